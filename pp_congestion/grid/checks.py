"""Refuse nets that pandapower would solve wrongly, or on which it would fail without naming a cause."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.errors import InputError
from pp_congestion.grid.columns import flags, numbers, refuse

BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
    **dict.fromkeys(
        ("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt", "switch"), ("bus",)
    ),
}
_WINDINGS = ("hv", "mv", "lv")
_POSITIVE = {
    "bus": ("vn_kv",),
    "line": ("length_km", "parallel", "df"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": (*(f"sn_{w}_mva" for w in _WINDINGS), *(f"vn_{w}_kv" for w in _WINDINGS)),
    "impedance": ("sn_mva",),
    "ext_grid": ("vm_pu",),
    "gen": ("vm_pu",),
    "dcline": ("vm_from_pu", "vm_to_pu"),
    "motor": ("efficiency_percent",),
}
_NONZERO = {
    "line": ("x_ohm_per_km",),
    "trafo": ("vk_percent",),
    "trafo3w": tuple(f"vk_{w}_percent" for w in _WINDINGS),
    "impedance": ("xft_pu",),
    "xward": ("x_ohm",),
}
_FINITE = {
    "trafo": ("vkr_percent", "pfe_kw", "i0_percent", "shift_degree"),
    "trafo3w": tuple(f"vkr_{w}_percent" for w in _WINDINGS),
    "ext_grid": ("va_degree",),
    "gen": ("p_mw", "scaling"),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
}
# pandapower multiplies these by in_service, so a NaN spoils the flow even in a row that is out of service.
_FINITE_IN_EVERY_ROW = {
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "scaling")),
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    "ward": ("ps_mw", "pz_mw"),
    "xward": ("ps_mw", "pz_mw"),
    "shunt": ("p_mw", "step"),
}
_FINITE_FOR_AC = {
    "line": ("r_ohm_per_km", "c_nf_per_km"),
    "impedance": ("rft_pu",),
    **dict.fromkeys(("sgen", "load", "storage", "shunt"), ("q_mvar",)),
}
_UNSUPPORTED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")


def require_solvable(net: pandapowerNet) -> None:
    """Raise an InputError that names the first thing that stands in the way of a DC power flow."""
    require_net(net)
    for table in _UNSUPPORTED:
        if len(net.get(table, ())):
            advice = "remove it" if table == "tcsc" else "remove it, or model the link as a dcline"
            raise InputError(f"a {table} cannot be modelled; {advice}", table=table, index=net[table].index)
    for table in ("bus", *BUS_COLUMNS):
        if len(net[table]):
            _check_table(net, table)
    slack_gens = flags(net, "gen", "slack") & flags(net, "gen", "in_service")
    if not (slack_gens.any() or flags(net, "ext_grid", "in_service").any()):
        raise no_slack()


def require_net(net: pandapowerNet) -> None:
    """Refuse anything but a pandapower net."""
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")


def check_ac_data(net: pandapowerNet) -> None:
    """Refuse missing values that only an AC power flow reads."""
    for table, columns in _FINITE_FOR_AC.items():
        for column in columns:
            missing = ~np.isfinite(numbers(net, table, column)) & flags(net, table, "in_service")
            refuse(net, table, missing, column, "must be a finite number")


def no_slack() -> InputError:
    """The error for a net in which nothing balances the power."""
    return InputError(
        "the net has no slack: it needs an ext_grid, or a gen with slack=True, in service on a bus in service",
        table="ext_grid",
    )


def _check_table(net: pandapowerNet, table: str) -> None:
    index = net[table].index
    if index.dtype.kind not in "iu" or index.min() < 0:
        raise InputError("the index must consist of whole numbers that are not negative", table=table)
    if not index.is_unique:
        refuse(net, table, index.duplicated(), None, "the index occurs twice")
    for column in BUS_COLUMNS.get(table, ()):
        if column not in net[table]:
            raise InputError("is missing", table=table, column=column)
        unknown = ~np.isin(_whole(numbers(net, table, column)), net.bus.index.values)
        refuse(net, table, unknown, column, "names a bus that does not exist")
    if table == "switch":
        _check_switches(net)
        return
    state = numbers(net, table, "in_service")
    refuse(net, table, np.isnan(state), "in_service", "must be True or False")
    on = state != 0
    for column in _FINITE_IN_EVERY_ROW.get(table, ()):
        refuse(net, table, ~np.isfinite(numbers(net, table, column)), column, "must be a finite number")
    for rules, holds, problem in (
        (_FINITE, np.isfinite, "must be a finite number"),
        (_POSITIVE, lambda v: np.isfinite(v) & (v > 0), "must be a positive number"),
        (_NONZERO, lambda v: np.isfinite(v) & (v != 0), "must be a finite number other than 0"),
    ):
        for column in rules.get(table, ()):
            refuse(net, table, on & ~holds(numbers(net, table, column)), column, problem)


def _whole(values: np.ndarray) -> np.ndarray:
    """The values as integers, with -1 for those that are none."""
    return np.where(np.isfinite(values) & (values == values.round()), values, -1).astype(np.int64)


def _check_switches(net: pandapowerNet) -> None:
    for code, table in (("b", "bus"), ("l", "line"), ("t", "trafo"), ("t3", "trafo3w")):
        unknown = (net.switch.et.values == code) & (net[table].index.get_indexer(net.switch.element.values) < 0)
        refuse(net, "switch", unknown, "element", f"names a {table} that does not exist")
