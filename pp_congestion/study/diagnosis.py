"""Why overloads stay, and what follows from that."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, Texts, largest_by, sum_by, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import Elements, Grid
from pp_congestion.grid.placeholders import placeholder_fix, placeholder_ratings
from pp_congestion.sensitivity.outages import mixed_rows
from pp_congestion.sensitivity.screen import PairFlows, Screen
from pp_congestion.study.findings import named
from pp_congestion.study.fixes import with_fix
from pp_congestion.study.leeway import LEAST_EFFECT, NO_ROOM_MW, WAYS, Leeway, Relief
from pp_congestion.study.summary import amount

CAUSES = ("placeholder", "reactive", "price", "conflict", "no_bid", "slack", "at_limits", "no_effect")
"""Of several causes, an overload's ``cause`` is the first."""
MOST_EXPLAINED = 100
"""So many of the largest overloads are examined, as each takes a PTDF row."""


@dataclass(frozen=True)
class Means:
    """What a study moves, in the words of its advice."""

    lacking: str = "have no bid left"
    enlist: str = "Give them bids with create_bid or create_curtailment_bids"
    shed: str = "pass shed_price"
    cuts: bool = False
    """Whether it cuts transactions, each of which balances by itself."""


BIDS = Means()
OFFERS = Means("have no offer left", "Add offers with create_bid", "give it an offer, or use curtail_transactions")
MARKET = Means(
    "are not controllable", "Make them controllable, with a cost curve", "make it controllable, with a cost curve"
)
CUTS = Means(cuts=True)


@dataclass(frozen=True)
class Diagnosis:
    """The causes of some overloads."""

    cause: Texts
    """For each overload, one of ``CAUSES``; None if it was not examined."""
    sentences: dict[str, str] = field(default_factory=dict)
    """For each cause found, where it holds and what to do."""
    shedding: str = ""
    """The advice to shed load, if that would help."""


def explain(
    net: pandapowerNet,
    screen: Screen,
    pairs: PairFlows,
    leeway: Leeway | None,
    means: Means = BIDS,
    *,
    overload_price: float | None = None,
    reactive: Bools | None = None,
    most: int = MOST_EXPLAINED,
) -> Diagnosis:
    """Why the overloads stay. Without a ``leeway``, only placeholder ratings are recognised.

    Args:
        reactive: the pairs that reactive power alone overloads.
    """
    case = _Case(net, screen, pairs, means)
    case.placeholders()
    if reactive is not None:
        text = "Reactive power alone overloads {}, and only active power moves. Change q_mvar, vm_pu or the taps."
        case.found("reactive", np.flatnonzero(reactive & case.open), text)
    worst = largest_by(2 * pairs.branch + (pairs.outage >= 0), pairs.overload_mw)
    order = np.lexsort((-pairs.overload_mw, ~np.isin(np.arange(len(pairs)), worst)))
    if leeway is not None and len(rows := order[case.open[order]][:most]):
        (case.cuts if means.cuts else case.moves)(rows, leeway, overload_price)
    return Diagnosis(case.cause, {c: case.sentences[c] for c in CAUSES if c in case.sentences}, case.shedding)


def explain_imbalance(grid: Grid, leeway: Leeway) -> str:
    """Why supply and demand cannot be balanced, from the leeway at the schedule."""
    units = grid.units
    island, room_mw = grid.island[units.node], leeway.offers()[0]
    for way, (more, advice) in enumerate((("demand", "Raise max_p_mw"), ("supply", "Lower min_p_mw"))):
        short_mw = -sum_by(island, room_mw[way], grid.n_islands)
        if short_mw.max() > NO_ROOM_MW:
            slacks = named(units, np.flatnonzero(units.slack & (island == short_mw.argmax())))
            return (
                f"In the island of {slacks}, there are at least {amount(short_mw.max(), 'MW')} too much {more}."
                f" {advice} of a generator, or make more units controllable."
            )
    if np.bincount(island[units.slack]).max() > 1:
        return f"{_SHARED} Widen their ranges, or keep one slack and make the others gens."
    return ""


_SHARED = "Several slacks in one island share every move as the grid dictates, so one that cannot follow stops all."
_PRICE = "Relieving {} costs more than overload_price. Raise it to remove them."
_CONFLICT = "Whatever is on offer to relieve {} loads another branch at its limit. Reinforce one of them."


class _Case:
    """Collects the causes. Each test of ``moves`` allows moves that the study did not have, and sees which help."""

    def __init__(self, net: pandapowerNet, screen: Screen, pairs: PairFlows, means: Means) -> None:
        self.net, self.screen, self.pairs, self.means, self.grid = net, screen, pairs, means, screen.model.grid
        self.cause, self.shedding = texts(None, len(pairs)), ""
        self.sentences: dict[str, str] = {}

    @property
    def open(self) -> Bools:
        """The overloads that have no cause yet."""
        return np.equal(self.cause, np.array(None))

    def found(self, cause: str, rows: Ints, sentence: str) -> None:
        """Record a cause of the overloads ``rows``, which ``sentence`` names in the place of its braces."""
        if len(rows):
            self.cause[rows[self.open[rows]]] = cause
            branches = self.pairs.branch[rows[np.argsort(-self.pairs.overload_mw[rows], kind="stable")]]
            self.sentences[cause] = sentence.replace("{}", named(self.grid.branches, dict.fromkeys(branches)), 1)

    def placeholders(self) -> None:
        """A stand-in for a missing rating."""
        branches = self.grid.branches[self.pairs.branch]
        given = placeholder_ratings(self.net, branches)
        if len(rows := np.flatnonzero(given != "")):
            fix = with_fix("Give the real rating, or lift the limit", placeholder_fix(self.net, branches, rows))
            values = shorten(dict.fromkeys(given[rows]), 3)
            self.found("placeholder", rows, f"The rating of {{}} is a placeholder ({values}). {fix}")

    def cuts(self, rows: Ints, leeway: Leeway, overload_price: float | None) -> None:
        """The causes where each variable cuts a transaction."""
        problem, variables = leeway.problem, leeway.effect.variables
        relief = -(self._slopes(rows)[0] @ leeway.effect.unit)
        left = problem.upper[variables] - leeway.x[variables] > NO_ROOM_MW
        helps = (relief > LEAST_EFFECT) & left
        if overload_price is not None:
            pays = (helps & (overload_price * relief > problem.cost[variables])).any(axis=1)
            self.found("price", rows[helps.any(axis=1) & ~pays], _PRICE)
        self.found("conflict", rows[helps.any(axis=1) & self.open[rows]], _CONFLICT)
        loaded = (relief > LEAST_EFFECT).any(axis=1)
        text = "Every transaction that loads {} is cut to 0. The rest is the pool's flow: use run_redispatch."
        self.found("at_limits", rows[loaded & self.open[rows]], text)
        text = "No transaction has an effect on {}. It is the pool's flow: use run_redispatch."
        self.found("no_effect", rows[self.open[rows]], text)

    def moves(self, rows: Ints, leeway: Leeway, overload_price: float | None) -> None:
        """The causes where units move."""
        grid, units, every = self.grid, self.grid.units, np.arange(len(rows))
        slope, device_slope, devices = self._slopes(rows)
        island = grid.island[grid.branches.from_node[self.pairs.branch[rows]]]
        relief = Relief(self.screen.model, slope, island, leeway.effect.passive)
        cost = np.where(units.movable, leeway.offers()[1], np.inf)
        offered, in_range = np.isfinite(cost), self._in_range(leeway.injection_mw)
        takes_part = (np.diff(leeway.effect.unit.indptr) > 0) & units.movable
        able = takes_part | (units.movable & (units.controllable | (units.et != "load")))
        unbid, slacks = in_range & able & ~offered & ~units.slack, units.slack & ~offered

        def helping(among: Ints, extra: Bools) -> Floats:
            gain = np.zeros((len(rows), *extra.shape))
            if extra.any():
                gain[among] = relief.gains(among, offered | extra) * extra
            return gain

        on_offer = relief.gains(every, offered).any(axis=(1, 2))
        if overload_price is not None:
            self.found("price", rows[on_offer & ~relief.pays(every, cost, overload_price)], _PRICE)
        unsettled = np.flatnonzero(self.open[rows])
        self.found("conflict", rows[on_offer & self.open[rows]], _CONFLICT)

        gain = helping(unsettled, unbid) + helping(np.flatnonzero(~on_offer), slacks)
        gain += helping(np.flatnonzero(~on_offer & ~gain.any(axis=(1, 2))), unbid | slacks)
        moved = self._moved_devices(leeway, devices)
        idle = (np.abs(device_slope) > LEAST_EFFECT) & ~moved & np.isin(every, unsettled)[:, None]
        if (own := (gain * unbid).any(axis=(1, 2)) | idle.any(axis=1)).any():
            names = shorten([*self._best(gain * unbid), *_names(devices[idle.any(axis=0)][:2])], 5)
            text = f"Units that would relieve {{}} {self.means.lacking}, such as {names}. {self.means.enlist}."
            self.found("no_bid", rows[own], text)
        if (own := (gain * slacks).any(axis=(1, 2))).any():
            self.found("slack", rows[own], self._blocking(gain * slacks, in_range))

        rest = np.flatnonzero(self.open[rows])
        stuck = helping(rest, able & ~offered) * (~units.slack & ~in_range)
        spent = (np.abs(device_slope) > LEAST_EFFECT) & moved & self.open[rows, None]
        if (own := stuck.any(axis=(1, 2)) | spent.any(axis=1)).any():
            names = shorten([*self._best(stuck), *_names(devices[spent.any(axis=0)][:2])], 5)
            advice = "Widen min_p_mw and max_p_mw if they allow it, or reinforce the grid."
            self.found(
                "at_limits", rows[own], f"The units that would relieve {{}} are at their limits: {names}. {advice}"
            )
        text = "No unit that can move has an effect on {}. Check the rating, or reinforce or switch the grid."
        self.found("no_effect", rows[self.open[rows]], text)

        sheddable = np.array([(units.et == "load") & units.movable & (leeway.injection_mw < -NO_ROOM_MW), able & False])
        gain = helping(unsettled, (sheddable | (in_range & able)) & ~offered) * (sheddable & ~offered)
        if gain.any():
            self.shedding = f"Shedding load would help, such as {shorten(self._best(gain, False))}: {self.means.shed}."

    def _slopes(self, rows: Ints) -> tuple[Floats, Floats, Elements]:
        """The MW towards each overload per MW from each unit, the same per MW of each device, and those devices.

        The devices are the dclines and the phase shifters.
        """
        grid, br, units, pairs = self.grid, self.grid.branches, self.grid.units, self.pairs[rows]
        mix, side = self.screen.mix(pairs), np.sign(pairs.flow_mw)[:, None]
        by_node = mixed_rows(mix.branches, self.screen.model.rows)
        slope = side * (by_node[:, units.node] + mix.units.toarray())

        start = np.flatnonzero(units.et == "dcline_from")
        end = units.find("dcline_to", units.element[start])
        start, end = start[end >= 0], end[end >= 0]
        step, highest, lowest = (numbers(self.net, "trafo", c, 0.0) for c in ("tap_step_degree", "tap_max", "tap_min"))
        shifters = br.find("trafo", self.net.trafo.index[(step != 0) & (highest > lowest)])
        shifters = shifters[shifters >= 0]
        own = (mix.branches @ (br.host[:, None] == shifters)) - by_node @ grid.incidence[shifters].T
        devices = Elements.join(
            [Elements(texts("dcline", len(start)), units.element[start]), Elements(**br.labels(shifters))]
        )
        return slope, np.hstack([slope[:, end] - slope[:, start], own]), devices

    def _moved_devices(self, leeway: Leeway, devices: Elements) -> Bools:
        """The devices that the study could move. A study that knows no bids has no say over phase shifters."""
        units, br, effect = self.grid.units, self.grid.branches, leeway.effect
        links = units.element[(units.et == "dcline_from") & (np.diff(effect.unit.indptr) > 0)]
        is_link = devices.et == "dcline"
        shifted = np.isin(devices.element, br.element[effect.shifters]) | (self.means != BIDS)
        return np.where(is_link, np.isin(devices.element, links), shifted)

    def _in_range(self, injection_mw: Floats) -> Bools:
        """By way: whether a unit's range has room. One that is not controllable needs a stated limit to go beyond."""
        units = self.grid.units
        p_mw = units.sign * injection_mw
        room_mw = np.array([units.max_p_mw - p_mw, p_mw - units.min_p_mw])
        has_room = (room_mw > NO_ROOM_MW) & (np.isfinite(room_mw) | units.controllable)
        return np.where(units.sign > 0, has_room, has_room[::-1])

    def _ranked(self, gain: Floats) -> list[tuple[int, int]]:
        total = gain.sum(axis=0)
        best = np.argsort(-total.ravel(), kind="stable")[: min(3, np.count_nonzero(total))]
        return [divmod(k, total.shape[1]) for k in best.tolist()]

    def _word(self, way: int, unit: int) -> str:
        return "up" if WAYS[way] * self.grid.units.sign[unit] > 0 else "down"

    def _best(self, gain: Floats, with_way: bool = True) -> list[str]:
        units = self.grid.units
        return [named(units, [u]) + (f" ({self._word(way, u)})" if with_way else "") for way, u in self._ranked(gain)]

    def _blocking(self, gain: Floats, in_range: Bools) -> str:
        units, reasons, advice = self.grid.units, [], []
        for way, unit in self._ranked(gain):
            word, name = self._word(way, unit), named(units, [unit])
            if in_range[way, unit]:
                reasons.append(f"{name} has no bid to go {word}")
                advice.append("give it one with create_bid")
            else:
                column = "max_p_mw" if word == "up" else "min_p_mw"
                reasons.append(f"{name} would have to go {word}, but is at or beyond its {column}")
                advice.append("widen its range")
        text = f"A slack blocks the relief of {{}}: {'; '.join(reasons)}."
        if np.bincount(self.grid.island[units.node[units.slack]]).max() > 1:
            text += f" {_SHARED}"
            advice.append("keep one slack and make the others gens")
        return f"{text} {', or '.join(dict.fromkeys(advice)).capitalize()}."


def _names(elements: Elements) -> Sequence[str]:
    return [named(elements, [k]) for k in range(len(elements))]
