"""Write a redispatch into its net: the preventive moves and the switching, and the moves after one outage."""

from collections.abc import Mapping

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError
from pp_congestion.grid.columns import is_element
from pp_congestion.grid.fingerprint import fingerprint
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.grid.outages import Outages
from pp_congestion.grid.select import Element
from pp_congestion.grid.setpoints import SetPoints, take_out, write_set_points
from pp_congestion.grid.switching import Switchings, switched, write_switchings
from pp_congestion.study.context import Study
from pp_congestion.study.records import records, require


def apply_redispatch(net: pandapowerNet) -> None:
    """Write the last redispatch into ``p_mw`` of the units and dclines, ``tap_pos``, ``q_mvar`` and ``vm_pu``.

    Its switching goes into ``in_service`` and ``closed``. ``scaling`` stays as it is, so ``p_mw`` becomes the actual
    MW divided by it. ``q_mvar`` and ``vm_pu`` change only where they bid, and the taps of controllers not at all.

    Raises:
        StaleResultError: the net has no redispatch, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> pc.apply_redispatch(net)
        >>> pc.find_congestion(net).secure
        True
    """
    require(net, "redispatch", "run_redispatch")
    _write(net, net)


def apply_curative(net: pandapowerNet, outage: Element) -> None:
    """Put the net into the state after an outage and its curative moves, so that ``rundcpp`` shows the flows there.

    It applies the redispatch, unless ``apply_redispatch`` has done so, takes the outage's elements out of service, and
    writes that outage's rows of ``net.res_redispatch_curative`` into ``p_mw`` and ``tap_pos``. To see several outages,
    apply each to a copy of the net.

    Args:
        outage: ``(outage_et, outage_element)``, such as ``("line", 3)``. A group is ``("group", its position)``.

    Raises:
        StaleResultError: the net has no redispatch, or has changed since in another way.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> net.line["max_loading_percent_nminus1"] = 300.0
        >>> net.gen["curative_mw"] = net.ext_grid["curative_mw"] = 30.0
        >>> _ = pc.run_redispatch(net, outages=[("line", 3)], curative=True)
        >>> pc.apply_curative(net, ("line", 3))
        >>> bool(net.line.in_service[3]), pc.find_congestion(net).secure
        (False, True)
    """
    record = records(net).get("redispatch")
    if not (record and record.options.get("applied") == fingerprint(net, record.also_read)):
        record = require(net, "redispatch", "run_redispatch")
    if not record.options.get("curative"):
        raise InputError("the last redispatch has no curative moves; run it with curative=True")
    rules = Outages(**record.options["outages"])
    study = Study(_applied(net, net), outages=rules)
    if not is_element(outage) or (position := int(study.outages.labels.find(*outage)[0])) < 0:
        raise InputError(f"outage must be one of the redispatch's outages as (et, element), not {outage!r}")
    moves = net.get("res_redispatch_curative", pd.DataFrame())
    moves = moves[(moves.outage_et == outage[0]) & (moves.outage_element == outage[1])] if len(moves) else moves
    state = study.state(position)
    points = [
        state.pickup(study.model.unit_injection_mw),
        *(SetPoints.from_table(moves, c) for c in ("p_set_mw", "tap_pos")),
    ]
    _write(net, net)
    for each in points:
        write_set_points(net, each)
    take_out(net, state.trip.members, one_circuit=rules.circuits == "one")


def applied_fingerprint(net: pandapowerNet, tables: Mapping[str, pd.DataFrame], also_read: list[str]) -> dict[str, str]:
    """That of the net once the redispatch of these tables has been applied."""
    return fingerprint(_applied(net, tables), also_read)


def _applied(net: pandapowerNet, tables: Mapping[str, pd.DataFrame]) -> pandapowerNet:
    other = switched(net, Switchings.from_table(tables.get("res_redispatch_switching")))
    for table in (*UNIT_TYPES, "dcline", "trafo"):
        other[table] = other[table].copy()
    write_set_points(other, _set_points(tables))
    return other


def _write(net: pandapowerNet, tables: Mapping[str, pd.DataFrame]) -> None:
    write_set_points(net, _set_points(tables))
    write_switchings(net, Switchings.from_table(tables.get("res_redispatch_switching")))


def _set_points(tables: Mapping[str, pd.DataFrame]) -> SetPoints:
    taps = SetPoints.from_table(tables.get("res_redispatch_tap", pd.DataFrame()), "tap_pos")
    others = tables.get("res_redispatch_setpoint", pd.DataFrame())
    if len(others):
        others = others.assign(et=others.et.astype(str) + "." + others.quantity.astype(str))
    return SetPoints.join(
        [SetPoints.from_table(tables["res_redispatch"]), taps, SetPoints.from_table(others, "set_value")]
    )
