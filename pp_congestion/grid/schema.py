"""Every table, column and option that a study reads, itself or through pandapower's ``rundcpp`` and ``runpp``.

The checks, the working copies and the fingerprint all follow this list. Whatever it lacks is the user's own.
A new column leaves saved fingerprints valid, as one that is absent or holds only its default is not hashed.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats


class Rule(NamedTuple):
    """What the values of live rows must be."""

    holds: Callable[[Floats], Bools]
    problem: str
    neutral: float
    """Stands in for the data of a dead row."""


class Column(NamedTuple):
    """The type of a column, and what its values mean."""

    kind: Literal["number", "count", "flag", "bus", "label", "id", "text", "points", "curve"] = "number"
    """A count may stay an integer, a label is an index of another table, and an id is a label that may be missing."""
    default: float = np.nan
    """What a missing value stands for."""
    rule: Rule | None = None
    ac: bool = False
    """The rule holds only for an AC power flow."""
    filled: bool = False
    """pandapower does not know the default, so working copies spell it out."""
    limit: bool = False
    """An infinite value is valid, and means no limit."""
    zero_is_unlimited: bool = False
    presence_counts: bool = False
    """pandapower tells a column without values from one that is absent."""
    unless: str | None = None
    """It is read only if the table lacks this column."""


_FINITE = Column(rule=Rule(np.isfinite, "must be a finite number", 0.0))
_POSITIVE = Column(rule=Rule(lambda v: (v > 0) & (v < np.inf), "must be a positive number", 1.0))
_NONZERO = Column(rule=Rule(lambda v: np.isfinite(v) & (v != 0), "must be a finite number other than 0", 1.0))
_FINITE_OR_NONE = Column(rule=Rule(lambda v: ~np.isinf(v), "must be a finite number, or NaN", np.nan))
_COSINE = Column(rule=Rule(lambda v: (v != 0) & (np.abs(v) <= 1), "must be from -1 to 1, and not 0", 1.0), ac=True)
_AC, _AC_POSITIVE = _FINITE._replace(ac=True), _POSITIVE._replace(ac=True)
_ZERO = Column(default=0.0, filled=True, rule=_FINITE_OR_NONE.rule)
_NUMBER, _TEXT, _BUS, _LABEL, _ID = Column(), Column("text"), Column("bus"), Column("label"), Column("id")
_STATE, _OFF, _ON = Column("flag"), Column("flag", 0.0), Column("flag", 1.0)
_LIMIT = Column(limit=True)
_UPPER, _LOWER = Column(default=np.inf, limit=True), Column(default=-np.inf, limit=True)
_PERCENT = Column(limit=True, zero_is_unlimited=True)


def _each(column: Column, names: str, *parts: str) -> dict[str, Column]:
    """The same column under several names. ``{}`` in a name stands for each of the parts."""
    return {name.format(part): column for name in names.split() for part in parts or ("",)}


def _taps(tap: str) -> dict[str, Column]:
    return {
        **_each(_FINITE_OR_NONE, "{}_pos {}_neutral {}_step_percent {}_step_degree", tap),
        **_each(_TEXT, "{}_side {}_changer_type", tap),
        f"{tap}_dependency_table": _OFF._replace(presence_counts=tap == "tap2"),
        f"{tap}_phase_shifter": _OFF._replace(unless=f"{tap}_changer_type"),
    }


_WINDINGS = ("hv", "mv", "lv")
_AT_BUS = {"in_service": _STATE, "bus": _BUS}
_BETWEEN = {"in_service": _STATE, "from_bus": _BUS, "to_bus": _BUS}
_LOADING = {
    "max_loading_percent": _PERCENT._replace(default=100.0),
    **_each(_PERCENT, "max_loading_percent_nminus1 max_loading_nminus1_percent"),
    "max_p_mw": _LIMIT,
}
_UNIT = {**_AT_BUS, **_each(_FINITE, "p_mw scaling"), "min_p_mw": _LIMIT, "max_p_mw": _UPPER, "controllable": _OFF}
_UNIT["curative_mw"] = _CURATIVE = Column(default=0.0, limit=True)
_Q_RANGE = {
    "min_q_mvar": _LOWER,
    "max_q_mvar": _UPPER,
    "reactive_capability_curve": _OFF,
    "id_q_capability_characteristic": _ID,
}
_TRANSFORMER = {
    **_each(_FINITE, "pfe_kw i0_percent"),
    **_taps("tap"),
    **_each(_LIMIT, "tap_min tap_max"),
    "id_characteristic_table": _ID,
    "tap_dependent_impedance": _OFF._replace(unless="tap_dependency_table"),
    **_LOADING,
}
_WARD = {**_AT_BUS, **_each(_FINITE, "ps_mw pz_mw"), **_each(_AC, "qs_mvar qz_mvar")}
_ASYMMETRIC = {**_AT_BUS, "scaling": _AC, **_each(_AC, "p_{}_mw q_{}_mvar", *"abc")}

ELEMENTS: dict[str, dict[str, Column]] = {
    "bus": {
        "in_service": _STATE,
        "vn_kv": _POSITIVE,
        "min_vm_pu": _LIMIT._replace(default=0.9),
        "max_vm_pu": _LIMIT._replace(default=1.1),
        **_each(_LIMIT, "min_vm_nminus1_pu max_vm_nminus1_pu"),
    },
    "line": {
        **_BETWEEN,
        **_each(_POSITIVE, "length_km df"),
        "parallel": _POSITIVE._replace(kind="count"),
        "x_ohm_per_km": _NONZERO,
        **_each(_AC, "r_ohm_per_km c_nf_per_km"),
        "g_us_per_km": _ZERO,
        "max_i_ka": _LIMIT,
        **_LOADING,
        "tdpf": _OFF,
        "alpha": Column(presence_counts=True),
        **_each(_NUMBER, "{}temperature_degree_celsius", "", "reference_", "air_"),
        **_each(_NUMBER, "wind_speed_m_per_s wind_angle_degree solar_radiation_w_per_sq_m solar_absorptivity"),
        **_each(_NUMBER, "emissivity r_theta_kelvin_per_mw conductor_outer_diameter_m mc_joule_per_m_k"),
    },
    "trafo": {
        "in_service": _STATE,
        **_each(_BUS, "hv_bus lv_bus"),
        **_each(_POSITIVE, "sn_mva vn_hv_kv vn_lv_kv df"),
        "parallel": _POSITIVE._replace(kind="count"),
        "vk_percent": _NONZERO,
        **_each(_FINITE, "vkr_percent shift_degree"),
        **_TRANSFORMER,
        **_taps("tap2"),
        "curative_steps": _CURATIVE,
        **_each(_ZERO._replace(default=0.5), "leakage_{}_ratio_hv", "resistance", "reactance"),
        **_each(_ID._replace(unless="tap_dependency_table"), "{}_percent_characteristic", "vk", "vkr"),
    },
    "trafo3w": {
        "in_service": _STATE,
        **_each(_BUS, "{}_bus", *_WINDINGS),
        **_each(_POSITIVE, "sn_{}_mva vn_{}_kv", *_WINDINGS),
        **_each(_NONZERO, "vk_{}_percent", *_WINDINGS),
        **_each(_FINITE, "vkr_{}_percent", *_WINDINGS),
        **_each(_FINITE, "shift_mv_degree shift_lv_degree"),
        **_TRANSFORMER,
        "tap_at_star_point": _OFF,
        "loss_side": _TEXT._replace(presence_counts=True),
        **_each(
            _ID._replace(unless="tap_dependency_table"),
            "vk_{}_percent_characteristic vkr_{}_percent_characteristic",
            *_WINDINGS,
        ),
    },
    "impedance": {
        **_BETWEEN,
        "sn_mva": _POSITIVE,
        "xft_pu": _NONZERO,
        **_each(_AC, "rft_pu rtf_pu"),
        "xtf_pu": _NONZERO._replace(ac=True),
        **_each(_ZERO, "gf_pu bf_pu gt_pu bt_pu"),
        **_LOADING,
        "max_p_mw": _UPPER,
    },
    "dcline": {
        **_BETWEEN,
        **_each(_FINITE, "p_mw loss_percent loss_mw"),
        **_each(_POSITIVE, "vm_from_pu vm_to_pu"),
        **_each(_LOWER, "min_q_from_mvar min_q_to_mvar"),
        **_each(_UPPER, "max_p_mw max_q_from_mvar max_q_to_mvar"),
        "min_p_mw": _LIMIT,
        "curative_mw": _CURATIVE,
        "controllable": _ON,
    },
    "ext_grid": {
        **_AT_BUS,
        "vm_pu": _POSITIVE,
        "va_degree": _FINITE,
        "slack_weight": _ZERO,
        "min_p_mw": _LOWER,
        "max_p_mw": _UPPER,
        "curative_mw": _CURATIVE,
    },
    "gen": {
        **_UNIT,
        **_Q_RANGE,
        "vm_pu": _POSITIVE,
        "sn_mva": _UPPER,
        "slack": _OFF,
        "slack_weight": _ZERO,
        "controllable": _ON,
    },
    "sgen": {**_UNIT, **_Q_RANGE, "q_mvar": _AC},
    "load": {
        **_UNIT,
        "q_mvar": _AC,
        **_each(_ZERO, "const_z_{}_percent const_i_{}_percent", *"pq"),
        "shed_price": _FINITE_OR_NONE,
    },
    "storage": {**_UNIT, "q_mvar": _AC, "min_p_mw": _LOWER},
    "motor": {
        **_AT_BUS,
        **_each(_FINITE, "pn_mech_mw loading_percent scaling"),
        "efficiency_percent": _POSITIVE,
        "cos_phi": _COSINE,
    },
    "ward": _WARD,
    "xward": {**_WARD, "x_ohm": _NONZERO, "r_ohm": _AC, "vm_pu": _AC_POSITIVE, "slack_weight": _ZERO},
    "shunt": {
        **_AT_BUS,
        **_each(_FINITE, "p_mw step"),
        "q_mvar": _AC,
        "vn_kv": Column(rule=Rule(lambda v: ~(v <= 0) & ~np.isinf(v), "must be a positive number, or NaN", np.nan)),
        "step_dependency_table": _OFF,
        "id_characteristic_table": _ID,
    },
    "asymmetric_load": _ASYMMETRIC,
    "asymmetric_sgen": _ASYMMETRIC,
    "svc": {
        **_AT_BUS,
        **_each(_NONZERO._replace(ac=True), "x_l_ohm x_cvar_ohm"),
        "thyristor_firing_angle_degree": _AC,
        **_each(_FINITE_OR_NONE, "set_vm_pu min_angle_degree max_angle_degree"),
        "controllable": _ON,
    },
    "ssc": {
        **_AT_BUS,
        **_each(_AC, "r_ohm va_internal_degree"),
        "x_ohm": _NONZERO._replace(ac=True),
        **_each(_AC_POSITIVE, "vm_internal_pu set_vm_pu"),
        "controllable": _ON,
    },
    "switch": {
        "closed": _STATE,
        "bus": _BUS,
        "et": _TEXT,
        "element": _LABEL,
        "z_ohm": _ZERO,
        "in_ka": _UPPER,
        **_LOADING,
    },
}
"""The element tables that are modelled."""

BUS_COLUMNS = {
    table: tuple(name for name, column in columns.items() if column.kind == "bus")
    for table, columns in ELEMENTS.items()
    if table != "bus"
}
UNSUPPORTED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
"""Refused if in service. Without them the rest of a DC grid has no effect."""

CHARACTERISTICS: dict[str, dict[str, Column]] = {
    "trafo_characteristic_table": {
        "id_characteristic": _ID,
        **_each(_NUMBER, "step voltage_ratio angle_deg vk_percent vkr_percent"),
        **_each(_NUMBER, "vk_{}_percent vkr_{}_percent", *_WINDINGS),
    },
    "shunt_characteristic_table": {"id_characteristic": _ID, **_each(_NUMBER, "step p_mw q_mvar")},
    "q_capability_characteristic": _each(Column("curve"), "q_min_characteristic q_max_characteristic"),
    "characteristic": {"object": Column("curve")},
}
"""What the power flow looks up for elements that ask for it."""

_RIGHT = {**_each(_LABEL, "source_bus sink_bus"), "p_mw": _FINITE, "kind": _TEXT}
_OWNER = {"et": _TEXT, "element": _LABEL}
STUDY_INPUTS: dict[str, dict[str, Column]] = {
    "poly_cost": {
        **_OWNER,
        **_each(_FINITE, "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2"),
        **_each(_FINITE_OR_NONE, "redispatch_{}_eur_per_mw", "up", "down"),
    },
    "pwl_cost": {**_OWNER, "power_type": _TEXT, "points": Column("points")},
    "redispatch_bid": {
        **_OWNER,
        "direction": _TEXT,
        "quantity": _TEXT,
        "p_mw": _UPPER,
        "price": _FINITE,
        "selection_price": _FINITE_OR_NONE,
    },
    "transaction": {"p_mw": _FINITE, "order": _ZERO, **_each(_FINITE_OR_NONE, "compensation_price willingness_to_pay")},
    "transaction_party": {
        **_OWNER,
        **_each(_LABEL, "transaction bus"),
        "role": _TEXT,
        "share": _FINITE,
        "bidder": _OFF,
    },
    "demand_response": {**_each(_LABEL, "load model"), **_each(_FINITE, "p_mw price"), "in_service": _ON},
    "demand_response_model": {"model": _LABEL, **_each(_FINITE, "share probability")},
    "cfd": {"bus": _LABEL, **_each(_FINITE, "p_mw strike_price")},
    "reinforcement": {**_OWNER, "changes": _TEXT, "annual_cost": _FINITE, "built": _OFF},
    "ftr": _RIGHT,
    "ftr_bid": {**_RIGHT, "price": _FINITE},
    "flowgate_right": {**_OWNER, "outage_et": _TEXT, "outage_element": _ID, **_each(_FINITE, "direction p_mw")},
}
"""What only some studies read. Their readers check them."""

RAMP_COLUMNS = ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
COUPLING: dict[str, Column] = {
    **{f"{et}.{name}": _UPPER for et in ("ext_grid", "gen", "sgen", "load", "storage") for name in RAMP_COLUMNS},
    "storage.soc_percent": _NUMBER,
    "storage.min_e_mwh": Column(default=0.0),
    "storage.max_e_mwh": _UPPER,
    **_each(Column(default=1.0), "storage.charge_efficiency storage.discharge_efficiency"),
}
"""The columns, as ``table.column``, that tie the steps of a series together. No other study reads them."""

SWITCHING: dict[str, Column] = {f"{et}.switching_price": _NUMBER for et in ("line", "trafo", "impedance", "switch")}
"""The same for a redispatch with ``switching``."""
EXTRA_COLUMNS = COUPLING | SWITCHING

TABLES = ELEMENTS | CHARACTERISTICS | STUDY_INPUTS

OPTIONS: dict[str, Any] = {
    "ac": True,
    "algorithm": "nr",
    "calculate_voltage_angles": True,
    "check_connectivity": True,
    "consider_line_temperature": False,
    "delta": 0,
    "delta_q": 0,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "init": "auto",
    "init_results": False,
    "init_va_degree": None,
    "init_vm_pu": None,
    "lightsim2grid": "auto",
    "max_iteration": "auto",
    "mode": "pf",
    "neglect_open_switch_branches": False,
    "numba": True,
    "only_v_results": False,
    "p_lim_default": 1e9,
    "permc_spec": None,
    "q_lim_default": 1e9,
    "recycle": None,
    "switch_rx_ratio": 2,
    "tdpf": False,
    "tdpf_delay_s": None,
    "tdpf_update_r_theta": True,
    "tolerance_mva": 1e-8,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "use_umfpack": True,
    "voltage_depend_loads": True,
}
"""The keys of ``net.user_pf_options`` that ``runpp`` reads, with its defaults."""
