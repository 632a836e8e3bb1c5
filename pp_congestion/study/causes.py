"""Sort the limits that stay broken by their cause, and word the advice that follows from each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints, Texts, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.model import Elements
from pp_congestion.sensitivity.screen import Screen
from pp_congestion.study.findings import named
from pp_congestion.study.leeway import LEAST_EFFECT, NO_ROOM_MW, WAYS, Leeway, Relief

CAUSES = ("placeholder", "reactive", "set_point", "price", "conflict", "no_bid", "slack", "at_limits", "no_effect")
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

    def joined(self, other: "Diagnosis") -> "Diagnosis":
        """With the sentences of another too."""
        return Diagnosis(self.cause, joined_sentences(self.sentences, other.sentences), self.shedding or other.shedding)


class Slopes(NamedTuple):
    """How some violations, a row each, follow what can move."""

    unit: Floats
    """Per MW that each unit injects."""
    device: Floats
    """The same per MW of each of the ``devices``: the dclines and the phase shifters."""
    devices: Elements
    island: Ints


class Blockers(NamedTuple):
    """The limits that bind: how each follows each unit's injection, and its name."""

    slope: Floats
    names: Sequence[str]


def joined_sentences(first: dict[str, str], second: dict[str, str]) -> dict[str, str]:
    """The sentences of both for each cause."""
    both = {cause: " ".join(each[cause] for each in (first, second) if cause in each) for cause in CAUSES}
    return {cause: text for cause, text in both.items() if text}


SHARED = "Several slacks in one island share every move as the grid dictates, so one that cannot follow stops all."
PRICE = "Relieving {} costs more than overload_price. Raise it to remove them."
CONFLICT = "Whatever is on offer to relieve {} would break another limit."
AC_BIDS = "Bids for q_mvar, vm_pu or a trafo's tap may help; see create_bid."


class Case:
    """Collects the causes. Each test of ``moves`` allows moves that the study did not have, and sees which help."""

    def __init__(self, screen: Screen, subjects: Elements, outage: Ints, size: Floats, means: Means) -> None:
        self.outage, self.blockers = outage, Blockers(np.zeros((0, len(screen.model.grid.units))), ())
        self.screen, self.subjects, self.size, self.means, self.grid = screen, subjects, size, means, screen.model.grid
        self.cause, self.shedding = texts(None, len(size)), ""
        self.sentences: dict[str, str] = {}

    def diagnosis(self) -> Diagnosis:
        """What has been found."""
        return Diagnosis(self.cause, joined_sentences(self.sentences, {}), self.shedding)

    @property
    def open(self) -> Bools:
        """The overloads that have no cause yet."""
        return np.equal(self.cause, np.array(None))

    def found(self, cause: str, rows: Ints, sentence: str) -> None:
        """Record a cause of the overloads ``rows``, which ``sentence`` names in the place of its braces."""
        if len(rows):
            self.cause[rows[self.open[rows]]] = cause
            largest = rows[np.argsort(-self.size[rows], kind="stable")]
            first = dict(zip(self.subjects[largest[::-1]].pairs(), largest[::-1].tolist(), strict=True))
            own = sorted(first.values(), key=lambda row: (-self.size[row], row))
            names = shorten([*map(self._name, own[:3]), *own[3:]], 3)
            known = self.sentences.get(cause)
            self.sentences[cause] = (f"{known} " if known else "") + sentence.replace("{}", names, 1)

    def _name(self, row: int) -> str:
        return name_under_outage(self.screen, self.subjects, row, self.outage[row])

    def _conflict(self, rows: Ints, moves: Floats) -> None:
        """``moves`` has a relieving change of the units' injections for each of the rows."""
        loaded = moves @ self.blockers.slope.T > LEAST_EFFECT / 2
        if not loaded.any():
            return self.found("conflict", rows, CONFLICT)
        order = np.argsort(-self.size[rows] @ loaded, kind="stable")[: loaded.any(axis=0).sum()]
        names = shorten((self.blockers.names[k] for k in order), 3)
        text = "Whatever is on offer to relieve {} loads another branch at its limit, or the same in another state"
        self.found("conflict", rows, f"{text}: {names}. Reinforce one of these.")

    def cuts(self, rows: Ints, slopes: Slopes, leeway: Leeway, overload_price: float | None) -> None:
        """The causes where each variable cuts a transaction."""
        problem, variables = leeway.problem, leeway.effect.variables
        relief = -(slopes.unit @ leeway.effect.unit)
        left = problem.upper[variables] - leeway.x[variables] > NO_ROOM_MW
        helps = (relief > LEAST_EFFECT) & left
        if overload_price is not None:
            pays = (helps & (overload_price * relief > problem.cost[variables])).any(axis=1)
            self.found("price", rows[helps.any(axis=1) & ~pays], PRICE)
        own = helps.any(axis=1) & self.open[rows]
        self._conflict(rows[own], leeway.effect.unit.T[(relief * helps)[own].argmax(axis=1)].toarray())
        loaded = (relief > LEAST_EFFECT).any(axis=1)
        text = "Every transaction that loads {} is cut to 0. The rest is the pool's flow: use run_redispatch."
        self.found("at_limits", rows[loaded & self.open[rows]], text)
        text = "No transaction has an effect on {}. It is the pool's flow: use run_redispatch."
        self.found("no_effect", rows[self.open[rows]], text)

    def moves(self, rows: Ints, slopes: Slopes, leeway: Leeway, overload_price: Floats | float | None) -> None:
        """The causes where units move."""
        units, every, (slope, device_slope, devices, island) = self.grid.units, np.arange(len(rows)), slopes
        relief = Relief(self.screen.model, slope, island, leeway.effect.passive)
        cost = np.where(units.movable, leeway.offers()[1], np.inf)
        offered, in_range = np.isfinite(cost), self._in_range(leeway.injection_mw)
        takes_part = (np.diff(leeway.effect.unit.indptr) > 0) & units.movable
        able = takes_part | (units.movable & (units.controllable | (units.et != "load")))
        unbid, slacks = in_range & able & ~offered & ~units.slack, units.slack & ~offered

        # The two partners of a move gain alike. The one to name is that whose effect stands out.
        usual = np.ma.median(np.ma.array(slope, mask=~relief.inside), axis=1, keepdims=True).filled(0.0)
        stands_out = (np.abs(slope - usual) + LEAST_EFFECT)[:, None]

        def helping(among: Ints, extra: Bools) -> Floats:
            gain = np.zeros((len(rows), *extra.shape))
            if extra.any():
                gain[among] = relief.gains(among, offered | extra, offered) * extra
            return gain * stands_out

        at_hand = relief.gains(every, offered)
        on_offer = at_hand.any(axis=(1, 2))
        if overload_price is not None:
            self.found("price", rows[on_offer & ~relief.pays(every, cost, overload_price)], PRICE)
        unsettled = np.flatnonzero(self.open[rows])
        blocked = on_offer & self.open[rows]
        best = at_hand[blocked].argmax(axis=2)[:, :, None] == np.arange(len(units))
        self._conflict(rows[blocked], (WAYS[:, None] * best).sum(axis=1))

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
            at_zero = (np.abs(leeway.injection_mw) < NO_ROOM_MW) & units.of_type("gen", "sgen", "load") & ~units.slack
            widenable = stuck * ~(at_zero & ((WAYS[:, None] * units.sign < 0) | (units.max_p_mw <= 0)))
            names = shorten(
                [*self._best(widenable if widenable.any() else stuck), *_names(devices[spent.any(axis=0)][:2])], 5
            )
            advice = "Widen min_p_mw and max_p_mw if they allow it, or reinforce the grid."
            advice = advice if widenable.any() or spent.any() else "They are at 0 MW, so reinforce or switch the grid."
            text = f"The units that would relieve {{}} are at their limits: {names}. {advice}"
            self.found("at_limits", rows[own], text)
        text = "No unit that can move has an effect on {}. Check the rating, or reinforce or switch the grid."
        self.found("no_effect", rows[self.open[rows]], text)

        sheddable = np.array([(units.et == "load") & units.movable & (leeway.injection_mw < -NO_ROOM_MW), able & False])
        gain, also = helping(unsettled, sheddable & ~offered), ""
        if not gain.any():  # what is shed needs someone to generate less
            gain = helping(unsettled, (sheddable | (slacks & in_range & (WAYS[:, None] < 0))) & ~offered)
            also = f", and let {shorten(self._best(gain * slacks, False))} go down with create_bid"
        if (gain := gain * sheddable).any() and (self.means == BIDS or not also):
            names = shorten(self._best(gain, False))
            self.shedding = f"Shedding load would help, such as {names}: {self.means.shed}{also}."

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
        has_room = (room_mw > NO_ROOM_MW + 1e-3 * np.abs(p_mw) * units.slack) & (
            np.isfinite(room_mw) | units.controllable
        )
        return np.where(units.sign > 0, has_room, has_room[::-1])

    def _ranked(self, gain: Floats) -> list[tuple[int, int]]:
        total = gain.sum(axis=0)
        best = np.argsort(-total.ravel(), kind="stable")[: min(3, np.count_nonzero(total))]
        ranked = [divmod(k, total.shape[1]) for k in best.tolist()]
        if len(ways := {way for way, _ in ranked}) == 1 and total[other := 1 - ways.pop()].any():
            ranked[-1] = other, int(total[other].argmax())
        return ranked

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
            text += f" {SHARED}"
            advice.append("keep one slack and make the others gens")
        return f"{text} {', or '.join(dict.fromkeys(advice)).capitalize()}."


def name_under_outage(screen: Screen, elements: Elements, row: int, outage: int) -> str:
    """Such as ``line 3 without trafo 0``."""
    return named(elements, [row]) + (f" without {named(screen.outages.labels, [outage])}" if outage >= 0 else "")


def _names(elements: Elements) -> Sequence[str]:
    return [named(elements, [k]) for k in range(len(elements))]
