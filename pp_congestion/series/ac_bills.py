"""Allocate the cost of AC steps, as ``allocate_cost`` does."""

from collections.abc import Sequence

import numpy as np

from pp_congestion.allocation.advice import try_alternatives, try_on_flows
from pp_congestion.allocation.shares import Allocator, Shares
from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import Sides
from pp_congestion.redispatch.ac_rows import Wanted
from pp_congestion.redispatch.options import MW_PER_PU
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.sensitivity.screen import PairFlows, tolerance_mw
from pp_congestion.series.bills import mark, note_unallocated
from pp_congestion.study.context import Study


def ac_shares(
    allocator: Allocator,
    before: AcScan,
    points: Ints,
    binding: Sequence[tuple[Binding, Binding]],
    flow_mw: Floats,
    injection_mw: Floats,
) -> tuple[Floats, Ints]:
    """Each payer's share at some points of the scan, and their marks as in ``block_shares``.

    Each point has its binding flows and voltages, and a row of DC flows and injections.
    """
    count = len(points)
    row, causes, weight, is_voltage = _causes(before, points, binding, allocator.study.flow.voltage_limits)
    share, marks = np.zeros((count, len(allocator.payers))), np.zeros(count, np.int64)
    flows, voltages = np.flatnonzero(~is_voltage), np.flatnonzero(is_voltage)

    def of_voltages(who: Allocator, own: Ints) -> Shares:
        return who.voltage_shares(causes[own], before, points[row[own]], injection_mw[row[own]])

    def try_flows(rows: Ints) -> Bools:
        own = flows[rows]
        return try_on_flows(allocator, causes[own], flow_mw[row[own]], injection_mw[row[own]])

    def try_voltages(rows: Ints) -> Bools:
        return try_alternatives(allocator, lambda other: of_voltages(other, voltages[rows]), np.zeros(len(rows)))

    try:
        by_flow = allocator.shares(causes[flows], flow_mw[row[flows]], injection_mw[row[flows]])
        by_voltage = of_voltages(allocator, voltages)
    except InputError as error:
        for k in range(count if count > 1 else 0):
            one = slice(k, k + 1)
            share[one], marks[one] = ac_shares(
                allocator, before, points[one], binding[one], flow_mw[one], injection_mw[one]
            )
        note_unallocated(allocator.study, error)
        return share, marks
    for own, shares, trial in ((flows, by_flow, try_flows), (voltages, by_voltage, try_voltages)):
        share += matrix(weight[own], row[own], np.arange(len(own)), (count, len(own))) @ shares.share
        marks |= mark(shares, row[own], weight[own], count, trial)
    return share, marks


def ac_causes(
    study: Study, before: AcScan, point: int, flows: Binding, voltages: Binding
) -> tuple[PairFlows, tuple[Sides, Floats], Floats]:
    """One point's overloads that bind or are a branch's worst, their prices, and each bus's share of the cost."""
    points, bound = np.array([point]), Sides(flows.branch, flows.outage, np.sign(flows.side))
    _, causes, weight, is_voltage = _causes(before, points, [(flows, voltages)], study.flow.voltage_limits)
    sides = Sides.join([bound, _broken(before, points, np.arange(1), with_voltages=False)[1]])
    sides = sides[np.unique(sides.keys, return_index=True)[1]]
    over_mw = _excess(before, np.full(len(sides), point), sides, np.zeros(len(sides), bool))
    sides, over_mw = sides[over_mw > 1e-6], over_mw[over_mw > 1e-6]
    limit_mw = before.solver.model.ratings.limit_mva[(sides.outage >= 0).astype(int), sides.branch]
    overloads = PairFlows(sides.branch, sides.outage, sides.side * (limit_mw + over_mw), limit_mw)
    by_bus = sum_by(causes.branch[is_voltage], weight[is_voltage], len(study.grid.bus))
    return overloads, (bound, flows.shadow_price), by_bus


def _causes(
    before: AcScan, points: Ints, binding: Sequence[tuple[Binding, Binding]], with_voltages: bool
) -> tuple[Ints, Sides, Floats, Bools]:
    """The limits that share each point's cost: by price times violation or, failing that, by violation alone."""
    listed = [each for pair in binding for each in pair]
    found, part = Binding.join(listed), np.repeat(np.arange(len(listed)), list(map(len, listed)))
    row, is_voltage = part // 2, part % 2 == 1
    causes = Sides(found.branch, found.outage, np.sign(found.side))
    weight = found.shadow_price * np.maximum(_excess(before, points[row], causes, is_voltage), 0.0)
    if len(unpriced := np.flatnonzero(sum_by(row, weight, len(points)) == 0)):
        more_rows, more, more_is_voltage = _broken(before, points, unpriced, with_voltages)
        size = _excess(before, points[more_rows], more, more_is_voltage) * np.where(more_is_voltage, MW_PER_PU, 1.0)
        row, causes = np.r_[row, more_rows], Sides.join([causes, more])
        weight, is_voltage = np.r_[weight, np.maximum(size, 0.0)], np.r_[is_voltage, more_is_voltage]
    kept = weight > 0
    return row[kept], causes[kept], weight[kept] / sum_by(row, weight, len(points))[row[kept]], is_voltage[kept]


def _broken(before: AcScan, points: Ints, rows: Ints, with_voltages: bool) -> tuple[Ints, Sides, Bools]:
    own, limit_mva = points[rows], before.solver.model.ratings.limit_mva[: before.overload_mw.shape[1]]
    worst = before.overload.outage[own] if len(before.outages) else before.overload.outage
    over = Wanted.where(before.overload_mw[own] > tolerance_mw(limit_mva), worst)
    side = np.ones(len(over), np.int64)
    for flows, these, state in before.revisit(own[over.point], over.outage):
        side[these] = np.where(flows.p_mw[state, over.item[these]] < 0, -1, 1)
    voltages = [before.voltages(point) for point in own.tolist()] if with_voltages else []
    causes = Sides.join([Sides(over.item, over.outage, side), *(Sides(v.branch, v.outage, v.side) for v in voltages)])
    row = np.r_[rows[over.point], np.repeat(rows[: len(voltages)], list(map(len, voltages))).astype(np.int64)]
    return row, causes, np.arange(len(row)) >= len(over)


def _excess(before: AcScan, point: Ints, causes: Sides, is_voltage: Bools) -> Floats:
    """By how many MW or p.u. the schedule passes each limit."""
    excess = np.zeros(len(point))
    for flows, rows, state in before.revisit(point, causes.outage):
        on = is_voltage[rows]
        own, cell = causes[rows[~on]], (state[~on], causes.branch[rows[~on]])
        limit_mw = np.broadcast_to(flows.limit_mw, flows.size_mw.shape)[cell]
        excess[rows[~on]] = own.side * np.copysign(flows.size_mw[cell], flows.p_mw[cell]) - limit_mw
        own = causes[rows[on]]
        limit_pu = before.band_pu[(own.outage >= 0).astype(int), (own.side < 0).astype(int), own.branch]
        excess[rows[on]] = own.side * (flows.bus_vm_pu[state[on], own.branch] - limit_pu)
    return np.nan_to_num(excess)
