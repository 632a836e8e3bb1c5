"""What ``secure`` does not cover, for one operating point or many.

Each kind has one function here. It gives a size for every point, and the sentence for any one of them. A study
of one point shows that sentence; a series shows that of its worst step.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, Texts
from pp_congestion.errors import shorten
from pp_congestion.grid.ac_model import HOLDERS, PQ
from pp_congestion.grid.model import Grid
from pp_congestion.grid.outages import OutageSet
from pp_congestion.grid.ranges import Ranges, unit_ranges
from pp_congestion.grid.unwatched import Unwatched
from pp_congestion.sensitivity.ac_scan import AcScan, Voltages
from pp_congestion.sensitivity.screen import Screen
from pp_congestion.study.findings import named
from pp_congestion.study.summary import amount, counted

KINDS = ("voltage", "splitting", "unsupplied", "unrated", "out_of_range", "unverified")
NO_FLOW_MW = 1e-7
SLACK_CUT_SHARE = 0.9
TOLERANCE_MVAR = 1e-3


class Doubt(NamedTuple):
    """One kind of reservation at some points."""

    size: Floats
    """For each point, how grave it is; 0 where there is none."""
    sentence: Callable[[int], str]


@dataclass(frozen=True)
class Points:
    """Operating points of the intact grid, a row each."""

    flow_mw: Floats
    injection_mw: Floats
    ranges: Ranges
    unsupplied_mw: Floats
    """What each of ``grid.unsupplied`` would inject."""

    @classmethod
    def of(cls, net: pandapowerNet, grid: Grid, flow_mw: Floats, injection_mw: Floats) -> "Points":
        """One point or several, with the ranges and the unsupplied units that the net has."""
        flow_mw, injection_mw, dead = np.atleast_2d(flow_mw), np.atleast_2d(injection_mw), grid.unsupplied
        unsupplied_mw = np.broadcast_to(dead.sign * dead.p_mw, (len(flow_mw), len(dead)))
        return cls(flow_mw, injection_mw, unit_ranges(net, grid.units), unsupplied_mw)

    @property
    def unsupplied_load_mw(self) -> Floats:
        """The load that no slack reaches, at each point."""
        return np.maximum(-self.unsupplied_mw, 0.0).sum(axis=1)


def find_doubts(screen: Screen, unwatched: Unwatched, points: Points, ac: AcScan | None = None) -> dict[str, Doubt]:
    """The kinds that some point has. ``ac`` has the same points, if they were solved in AC."""
    doubts = {
        "voltage": _voltage(ac) if ac else None,
        "splitting": _splitting(screen, points),
        "unsupplied": _unsupplied(screen.model.grid, points),
        "unrated": _unrated(screen, unwatched, points, ac),
        "out_of_range": _both(_out_of_range(screen, points, ac is not None), _reactive(ac) if ac else None),
        "unverified": _both(
            _unverified(screen, ac, len(points.flow_mw)), None if ac else _left_out(unwatched, len(points.flow_mw))
        ),
    }
    return {kind: doubt for kind, doubt in doubts.items() if doubt is not None and doubt.size.any()}


def worst_sentences(blocks: Iterable[dict[str, Doubt]]) -> dict[str, str]:
    """The reservations for the doubts of some blocks of points: for each kind, the sentence of its worst point."""
    worst = Worst.none()
    for doubts in blocks:
        worst = worst.or_worse(Worst.of(doubts))
    return worst.sentences()


class Worst(NamedTuple):
    """For each of ``KINDS``, the size and the sentence of the worst point so far. It takes no memory per point."""

    size: Floats
    sentence: Texts

    @classmethod
    def none(cls) -> "Worst":
        """No reservation."""
        return cls.of({})

    @classmethod
    def of(cls, doubts: dict[str, Doubt]) -> "Worst":
        """The worst of some points."""
        found = [doubts.get(kind) for kind in KINDS]
        sentences = [doubt.sentence(int(doubt.size.argmax())) if doubt else "" for doubt in found]
        return cls(np.array([doubt.size.max() if doubt else 0.0 for doubt in found]), np.array(sentences, dtype=str))

    def or_worse(self, other: "Worst") -> "Worst":
        """The worse of the two for each kind; of equals, this one."""
        return Worst(np.maximum(self.size, other.size), np.where(other.size > self.size, other.sentence, self.sentence))

    def sentences(self) -> dict[str, str]:
        """As in ``summary.reservations``."""
        return {kind: str(text) for kind, text in zip(KINDS, self.sentence, strict=True) if text}


def merged(results: dict[str, dict[str, str]]) -> dict[str, str]:
    """The reservations of several named results as those of one: each kind with the sentence of its first result."""
    reservations = {}
    for kind in KINDS:
        having = {name: each[kind] for name, each in results.items() if kind in each}
        if having:
            first, sentence = next(iter(having.items()))
            if len(having) < len(results) or len(set(having.values())) > 1:
                others = f" (also {shorten(list(having)[1:])})" * (len(having) > 1)
                sentence = f"{first}{others}: {sentence}"
            reservations[kind] = sentence
    return reservations


def describe_failures(outages: OutageSet, failed: Ints) -> str:
    """The outages after which the AC flow has no solution."""
    return f"runpp did not converge after {counted(len(failed), 'outage')}: {named(outages.labels, failed)}."


def _both(first: Doubt | None, second: Doubt | None) -> Doubt | None:
    if first is None or second is None:
        return first or second
    both = first, second
    return Doubt(first.size + second.size, lambda k: " ".join(each.sentence(k) for each in both if each.size[k]))


def _voltage(ac: AcScan) -> Doubt | None:
    if not ac.outside.any():
        return None
    labels, buses = ac.solver.states.outages.labels, ac.solver.grid.bus

    def describe(found: Voltages) -> str:
        bus, outage, count = found.branch[0], found.outage[0], len(set(found.branch.tolist()))
        (high, low), without = (
            ac.band_pu[int(outage >= 0), :, bus],
            f" without {named(labels, [outage])}" if outage >= 0 else "",
        )
        return (
            f"{_are(count, 'bus', 'buses')} outside the voltage band, worst bus {buses[bus]}{without} at"
            f" {found.vm_pu[0]:.3f} p.u. (band {low:g} to {high:g})."
        )

    def sentence(point: int) -> str:
        found = ac.voltages(point)
        intact, after = found[found.outage < 0], found[found.outage >= 0]
        parts = [describe(intact)] if len(intact) else []
        if len(after) > len(intact) or (len(after) and after.violation_pu[0] > intact.violation_pu[0] + 5e-4):
            parts.append(f"After outages, {describe(after)}")
        return " ".join(parts)

    return Doubt(ac.violation_pu.max(axis=(1, 2, 3), where=ac.outside, initial=0), sentence)


def exposed_nodes(screen: Screen) -> Bools:
    """The nodes that an outage cuts off, other than one that cuts off the slack itself."""
    cut = screen.outages.cut
    return np.zeros(screen.model.grid.n_nodes, bool) if cut is None else cut.holds(~_cuts_slack(screen))


def _cuts_slack(screen: Screen) -> Bools:
    """An outage that parts the slack from most of the buses would hide every pocket behind its own figures."""
    return screen.outages.lost[:, 0] > np.count_nonzero(screen.model.grid.bus_node >= 0) * SLACK_CUT_SHARE


def _splitting(screen: Screen, points: Points) -> Doubt | None:
    outages = screen.outages
    if not len(cutting := np.flatnonzero(outages.lost[:, 3] > 0)):
        return None
    load_mw, generation_mw = (lost[:, cutting] for lost in outages.lost_mw(screen.model.grid, points.injection_mw))

    of_slack = _cuts_slack(screen)[cutting]
    pocket = ~of_slack | of_slack.all()

    def sentence(point: int) -> str:
        most = [
            f"{amount(mw.max(), 'MW')} of {what} ({named(outages.labels, [cutting[mw.argmax()]])})"
            for mw, what in ((load_mw[point] * pocket, "load"), (generation_mw[point] * pocket, "generation"))
            if mw.any()
        ]
        text = f"{counted(len(cutting), 'outage')} cut{'s' * (len(cutting) == 1)} off units"
        text += f": up to {' and '.join(most)}." if most else ", all at 0 MW."
        if not pocket.all():
            text += f" Beyond that, {named(outages.labels, cutting[of_slack])} can cut off the slack itself."
        if not len(screen.screened):
            return f"{text} No outage was screened, so N-1 is not shown."
        screened = outages.screened[cutting].all()
        return f"{text} The rest of the grid is {'screened' if screened else 'not screened'} after them."

    return Doubt(np.maximum(load_mw.max(axis=1) + 1e-6 * generation_mw.max(axis=1), NO_FLOW_MW), sentence)


def _unsupplied(grid: Grid, points: Points) -> Doubt:
    size_mw, load_mw = np.abs(points.unsupplied_mw), points.unsupplied_load_mw

    def sentence(point: int) -> str:
        units = _largest(size_mw[point])
        generation_mw = size_mw[point].sum() - load_mw[point]
        return (
            f"{amount(load_mw[point], 'MW')} of load and {amount(generation_mw, 'MW')} of generation are unsupplied,"
            f" as no slack reaches them: {named(grid.unsupplied, units)}."
        )

    return Doubt(load_mw + 1e-6 * size_mw.sum(axis=1), sentence)


def _unrated(screen: Screen, unwatched: Unwatched, points: Points, ac: AcScan | None) -> Doubt:
    branches, rows, couplers = screen.model.grid.branches, unwatched.branches, unwatched.couplers
    size_mw = np.abs(points.flow_mw[:, rows]) if ac is None else np.abs(ac.intact.s_mva[:, rows]).max(axis=2)
    size_mw = np.where(size_mw > NO_FLOW_MW, size_mw, NO_FLOW_MW * unwatched.after_outages)

    def sentence(point: int) -> str:
        parts, carrying = [], _largest(size_mw[point])
        if len(carrying):
            limit = "no limit"
            if unwatched.placeholder[carrying].any():
                limit = "only a placeholder" if unwatched.placeholder[carrying].all() else "no limit or a placeholder"
            elif np.isfinite(branches.limit_mw[rows[carrying]]).all():
                limit = "no limit after outages"
            parts.append(
                f"{counted(len(carrying), 'branch', 'branches')} with {limit}"
                f" carr{'ies' if len(carrying) == 1 else 'y'} up to {amount(size_mw[point].max(), 'MW')}:"
                f" {named(branches, rows[carrying])}."
            )
        if len(couplers):
            parts.append(
                f"The in_ka of {counted(len(couplers), 'bus-bus switch', 'bus-bus switches')} without z_ohm is not"
                f" watched, as pandapower fuses the buses: switch {shorten(couplers, 3)}."
            )
        return " ".join(parts)

    return Doubt(size_mw.max(axis=1, initial=float(len(couplers) > 0) * NO_FLOW_MW), sentence)


def _out_of_range(screen: Screen, points: Points, ac: bool) -> Doubt | None:
    units, ranges = screen.model.grid.units, points.ranges
    if not len(own := ranges.bounded()):
        return None
    tolerance_mw = ranges.tolerance_mw(points.injection_mw, ac=ac)
    excess_mw = ranges.excess_mw(own, units.sign[own] * points.injection_mw[:, own], tolerance_mw)

    # What outages add: the slacks, and the gens that pick up, give what is asked of them whatever their range.
    worst_mw, worst_outage, worst_p_mw = excess_mw.copy(), np.full(excess_mw.shape, -1), np.zeros(excess_mw.shape)
    if units.slack[own].any() or screen.outages.rules.pickup == "capacity":
        for outage, moved, after_mw in screen.injections_after(points.flow_mw, points.injection_mw):
            _, column, among = np.intersect1d(own, moved, assume_unique=True, return_indices=True)
            p_mw = units.sign[own[column]] * after_mw[:, among]
            over_mw = ranges.excess_mw(own[column], p_mw, tolerance_mw)
            point, k = np.nonzero(over_mw > worst_mw[:, column] + tolerance_mw)
            cell = point, column[k]
            worst_mw[cell], worst_outage[cell], worst_p_mw[cell] = over_mw[point, k], outage, p_mw[point, k]

    def describe(point: int, column: int, p_mw: float, where: str = "") -> str:
        name, bounds = named(units, [own[column]]), ranges.describe(point, own[column])
        return f"worst {name}{where} at {amount(p_mw, 'MW')} ({bounds})"

    def sentence(point: int) -> str:
        parts = []
        if len(outside := _largest(excess_mw[point])):
            first = own[outside[0]]
            parts.append(
                f"{_are(len(outside), 'unit')} outside the range by {amount(excess_mw[point].sum(), 'MW')} in all,"
                f" {describe(point, outside[0], units.sign[first] * points.injection_mw[point, first])}."
            )
        if len(pushed := _largest(worst_mw[point] * (worst_outage[point] >= 0))):
            where = f" without {named(screen.outages.labels, [worst_outage[point, pushed[0]]])}"
            outside_too = "further outside" if excess_mw[point, pushed].all() else "outside"
            parts.append(
                f"Outages take {counted(len(pushed), 'unit')} {outside_too} the range,"
                f" {describe(point, pushed[0], worst_p_mw[point, pushed[0]], where)}."
            )
        return " ".join(parts)

    return Doubt(worst_mw.sum(axis=1), sentence)


def _reactive(ac: AcScan) -> Doubt | None:
    model, units = ac.solver.model, ac.solver.grid.units
    if not len(nodes := np.flatnonzero(np.isfinite(model.q_range).any(axis=1))):
        return None
    q_mvar, (low, high) = ac.intact.given_mva(nodes).imag, model.q_range[nodes].T
    excess = np.maximum(low - q_mvar, q_mvar - high)
    excess *= (excess > TOLERANCE_MVAR) & (ac.intact.states.kind[:, nodes] != PQ) & ac.solved[:, None]

    def sentence(point: int) -> str:
        outside = _largest(excess[point])
        holders, first = np.flatnonzero(units.of_type(*HOLDERS) & np.isin(model.unit_node, nodes[outside])), outside[0]
        q, name = q_mvar[point, first], named(units, holders[model.unit_node[holders] == nodes[first]])
        text = (
            f"{_are(len(holders), 'unit')} outside the reactive range, worst {name} at {amount(q, 'Mvar')}"
            f" (limit {np.clip(q, low[first], high[first]):g})."
        )
        fix = " Voltages and flows change once gens keep to it: `pp.set_user_pf_options(net, enforce_q_lims=True)`"
        return text + fix * (not units.slack[holders].all())

    return Doubt(excess.sum(axis=1), sentence)


def _left_out(unwatched: Unwatched, count: int) -> Doubt | None:
    load_mw, generation_mw = unwatched.asymmetric_mw
    text = (
        f"rundcpp leaves out the asymmetric loads ({amount(load_mw, 'MW')}) and sgens ({amount(generation_mw, 'MW')});"
        " flow='ac' includes them."
    )
    return Doubt(np.full(count, load_mw + generation_mw), lambda _: text) if load_mw or generation_mw else None


def _unverified(screen: Screen, ac: AcScan | None, count: int) -> Doubt | None:
    outages = screen.outages
    if outages.rules.elements and not len(screen.screened) and not outages.lost[:, 3].any():
        return Doubt(np.ones(count), lambda _: "None of the outages named carries a flow, so none was screened.")
    if ac is None:
        return None
    return Doubt(ac.failed.sum(axis=1).astype(float), lambda k: describe_failures(outages, ac.outages[ac.failed[k]]))


def _largest(values: Floats) -> Ints:
    """The positions of the values above 0, the largest first."""
    return np.argsort(-values, kind="stable")[: np.count_nonzero(values > 0)]


def _are(count: int, noun: str, plural: str | None = None) -> str:
    return f"{counted(count, noun, plural)} {'is' if count == 1 else 'are'}"
