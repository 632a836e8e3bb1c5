"""Share the cost of the net's last redispatch among its zones."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.bill import Bill
from pp_congestion.arrays import Floats, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.model import Elements
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.optimize.limits import Sides
from pp_congestion.sensitivity.screen import PairFlows
from pp_congestion.sharing.colouring import Zones, zone_digest
from pp_congestion.sharing.core import Sharer, check_rules
from pp_congestion.sharing.results import (
    SERIES_TABLES,
    ZoneAllocationSummary,
    overload_tables,
    read_sums,
    summed_results,
)
from pp_congestion.study import records
from pp_congestion.study.breakdown import ZONE_SOURCES, stored_zones
from pp_congestion.study.summary import amount, counted

STUDY = "zone_allocation"


def allocate_cost_to_zones(
    net: pandapowerNet,
    *,
    zones: ZoneOption = None,
    loop_threshold: float = 0.1,
    split: str = "least_cost",
    progress: bool = True,
) -> ZoneAllocationSummary:
    """Share the cost of the last redispatch among the zones whose flows caused it, after ACER's method.

    The cost is split among the overloads, each a branch in one state. A zone pays for the part of an overload that
    its loop flow above the threshold explains, and the branch's own zones pay the rest.

    ``net.res_allocation_zone`` has each zone's ``cost`` per hour, and a column for each kind of flow and for each
    cost that no overload causes. The bills sum to the redispatch's ``cost``. ``res_allocation_zone_overload`` has
    each overload's flows and cost, ``res_allocation_zone_detail`` its MW and cost by zone and kind, and
    ``res_allocation_zone_branch`` the sum of those costs over the states.

    If ``run_redispatch_series`` has run later than ``run_redispatch``, the bills are its sums over the period. Each
    step is shared while the series runs, so that call needs ``bill_zones=True`` and the same options.

    Args:
        zones: a column of ``net.bus``, or ``{bus: zone}``. By default those of the later of a zonal market and
            ``find_zones``, else ``net.bus.zone``.
        loop_threshold: the share of a branch's limit, from 0 to 1, that the loop flows of all zones may take unbilled.
        split: how the overloads share the cost: by the ``"least_cost"`` at which the ordered moves would remove each
            alone, or by ``"shadow_price"`` times overload.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        StaleResultError: the net has no redispatch, or has changed since. Allocate before you apply.
        InputError: a live bus has no zone, or there is only one zone.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> zones = {bus: "north" if bus > 4 else "south" for bus in net.bus.index}
        >>> round(pc.allocate_cost_to_zones(net, zones=zones).cost, 2)
        7692.02
    """
    check_rules(loop_threshold, split)
    runs = [name for name in records.records(net) if name in ("redispatch", "series")]
    if runs[-1:] == ["series"]:
        return _of_the_series(net, zones, {"loop_threshold": loop_threshold, "split": split})
    bill = Bill(net, "redispatch", "shadow_price", 1, 0, progress)
    study, record = bill.study, records.records(net)["redispatch"]
    stored = {name.removeprefix("res_redispatch_"): net[name] for name, rows in record.tables.items() if rows}
    movers, change, move_cost = _ordered_moves(net.res_redispatch, stored)
    zoning, rules = Zones.read(net, study.grid, zones), dict[str, Any](loop_threshold=loop_threshold, split=split)
    sharer = Sharer(study, zoning, movers, curative=bool(record.options.get("curative")), **rules)
    shared = sharer.share(
        study.model.flow_mw,
        study.model.unit_injection_mw,
        change,
        move_cost,
        bill.cost,
        **_limits(bill),
        voltage_share=sum_by(bill.voltage_causes.branch, bill.voltage_weight, len(net.bus)),
        curative_cost=_curative_cost(bill, stored["curative"]) if "curative" in stored else None,
        switching_cost=float(stored["switching"].cost.sum()) if "switching" in stored else 0.0,
    )
    if zones is None and (table := stored_zones(net)):
        study.note(f"The zones are those of {ZONE_SOURCES[table]}.")
    if "overload" in stored:
        left = amount(stored["overload"].overload_mw.sum(), "MW")
        study.note(f"The redispatch leaves {left} of overloads, for which no zone is billed.", warning=True)
    if study.flow.is_ac and len(shared.overloads):
        study.note("The overloads are those of the AC flow, and the flows that explain them are DC flows.")
    if "switching" in stored:
        study.note("The overloads and flows are those of the grid as it is switched.")
    summary, tables = summed_results(shared.sums, zoning.names, study.grid.branches, notes=study.notes, **rules)
    tables |= overload_tables(sharer, shared)
    also_read = [*record.also_read, *zoning.also_read] if zoning.also_read else []
    records.store(net, STUDY, summary, tables, options=rules, also_read=also_read, parent="redispatch")
    return summary


def _of_the_series(net: pandapowerNet, zones: ZoneOption, rules: dict[str, Any]) -> ZoneAllocationSummary:
    record, call = records.require(net, "series", "run_redispatch_series"), "run_redispatch_series"
    if "loop_threshold" not in record.options:
        raise InputError(
            f"the last redispatch is a series, which has not billed the zones; call {call} with bill_zones=True"
        )
    if other := [f"{name}={record.options[name]!r}" for name, value in rules.items() if record.options[name] != value]:
        raise InputError(
            f"the series has billed the zones with {' and '.join(other)}; pass the same here and to {call}"
        )
    if zones is not None and zone_digest(read_zones(net, build_grid(net), zones).label) != record.options["zones"]:
        raise InputError(f"the series has billed other zones; leave zones out here, or pass them to {call}")
    steps, notes = net.res_series_step, []
    if failed := int(steps.cost.isna().sum()):
        notes.append(f"{counted(failed, 'step')} of the series failed, and cost nothing in these bills.")
    if left := int((steps.overload_mw[steps.cost.notna()] > 0).sum()):
        notes.append(f"The redispatch leaves overloads in {counted(left, 'step')}, for which no zone is billed.")
    per = f"over {len(steps) * record.options['step_hours']:,g} h"
    sums = read_sums(*(net[name] for name in SERIES_TABLES.values()))
    summary, tables = summed_results(*sums, per=per, notes=notes, **rules)
    records.store(net, STUDY, summary, tables, options=rules | {"per": per}, parent="series")
    return summary


def _ordered_moves(units: pd.DataFrame, stored: dict[str, pd.DataFrame]) -> tuple[Elements, Floats, Floats]:
    """Who was ordered to move before any outage, how far, and for what payment."""
    parts = [units.assign(change=units.delta_p_mw - units.loss_mw)]
    if (taps := stored.get("tap")) is not None:
        parts.append(taps.assign(change=taps.tap_pos - taps.tap_pos_before))
    moves = pd.concat([part[["et", "element", "change", "cost"]] for part in parts])
    moves = moves[moves.change != 0]
    movers, cost = Elements(moves.et.to_numpy(object), moves.element.to_numpy(np.int64)), moves.cost.to_numpy(float)
    if (later := stored.get("curative")) is not None:
        mover = movers.find(later.et.to_numpy(object), later.element.to_numpy(np.int64))
        cost = cost - sum_by(mover[mover >= 0], _expected(later)[mover >= 0], len(movers))
    return movers, moves.change.to_numpy(float), cost


def _expected(curative: pd.DataFrame) -> Floats:
    return (curative.cost * curative.probability).to_numpy(float)


def _limits(bill: Bill) -> dict[str, Any]:
    """The shadow prices and, as only the redispatch knows those of an AC flow, the overloads."""
    causes, limits, overloads = bill.causes, bill.limits, None
    if bill.study.flow.is_ac:
        overloads = PairFlows.none()
        if len(causes):
            causes = Sides(causes.branch, causes.outage, np.where(limits.p_before_mw < 0, -1, 1))
            limit_mw = limits.limit_mw.to_numpy(float)
            flow_mw = causes.side * (limit_mw + limits.overload_before_mw.to_numpy(float))
            overloads = PairFlows(causes.branch, causes.outage, flow_mw, limit_mw)
    return {"overloads": overloads, "shadow_prices": (causes, limits.shadow_price.to_numpy(float))}


def _curative_cost(bill: Bill, moves: pd.DataFrame) -> Floats:
    """The expected cost of the moves after each outage."""
    labels = bill.study.outages.labels
    outage = labels.find(moves.outage_et.to_numpy(object), moves.outage_element.to_numpy(np.int64))
    return sum_by(outage, _expected(moves), len(labels))
