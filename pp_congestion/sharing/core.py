"""Share the cost of a redispatch among zones. It works on arrays, for one operating point or each step of a series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.allocation.causes import by_shadow_price
from pp_congestion.arrays import Floats, matrix, sum_by
from pp_congestion.errors import InputError, check_choice, check_number
from pp_congestion.grid.model import Elements
from pp_congestion.optimize.limits import Sides
from pp_congestion.sensitivity.screen import PairFlows, tolerance_mw
from pp_congestion.sharing.colouring import Colouring, Parts, Zones
from pp_congestion.sharing.least_cost import Fractions
from pp_congestion.sharing.moves import Movers, Moves
from pp_congestion.sharing.priority import FLOW_KINDS, explain
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import MAX_LISTED_PAIRS

OTHER_KINDS = ("voltage", "losses", "retrading", "switching", "unexplained")
"""The costs that belong to no overload. Voltage falls on the zone of the bus, and the others are shared by load."""
KINDS = FLOW_KINDS + OTHER_KINDS
SPLITS = ("least_cost", "shadow_price")
_ENTRIES = 1_000_000
"""The most overloads times moves whose least costs are found at once."""


@dataclass(frozen=True)
class Sums:
    """Costs that add up over steps: ``sums + step.sums * hours``."""

    by_zone: Floats
    """Shape (zones, ``KINDS``). It sums to the cost."""
    by_branch: sparse.csr_array
    """The part that belongs to overloads, shape (branches, zones x ``FLOW_KINDS``) with the kinds running fastest."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.by_zone + other.by_zone, self.by_branch + other.by_branch)

    def __mul__(self, hours: float) -> "Sums":
        return Sums(self.by_zone * hours, self.by_branch * hours)


class Shared(NamedTuple):
    """The bills of one operating point per hour, and the overloads behind them."""

    sums: Sums
    overloads: PairFlows
    parts: Parts
    weight: Floats
    """Each overload's least cost, or its shadow price times its MW."""
    cost: Floats
    explained_mw: Floats
    """Shape (overloads, zones, ``FLOW_KINDS``)."""


class Sharer:
    """Built once for a study, and called for each operating point. Only building it reads the net.

    Args:
        zones: from ``Zones.read(net, study.grid, zones)``.
        movers: the elements that may move, such as ``Formulation.movers``.
        curative: whether the permanent limits hold after outages too.
    """

    def __init__(
        self,
        study: Study,
        zones: Zones,
        movers: Elements,
        *,
        loop_threshold: float = 0.1,
        split: str = "least_cost",
        curative: bool = False,
    ) -> None:
        check_rules(loop_threshold, split)
        require_several(zones)
        self.study, self.zones, self.loop_threshold, self.split = study, zones, loop_threshold, split
        self.colouring, self._movers = Colouring(study.model, zones), Movers(study, movers)
        branches = study.grid.branches
        self._after_mw = np.minimum(branches.limit_nminus1_mw, branches.limit_mw if curative else np.inf)
        self._consumers = study.grid.units.of_type("load", "motor", "ward", "xward")

    def nothing(self) -> Sums:
        """The sums of no step."""
        count = len(self.zones)
        shape = (len(self.study.grid.branches), count * len(FLOW_KINDS))
        return Sums(np.zeros((count, len(KINDS))), sparse.csr_array(shape))

    def share(
        self,
        flow_mw: Floats,
        injection_mw: Floats,
        change: Floats,
        move_cost: Floats,
        cost: float,
        *,
        overloads: PairFlows | None = None,
        shadow_prices: tuple[Sides, Floats] | None = None,
        voltage_share: Floats | None = None,
        curative_cost: Floats | None = None,
        switching_cost: float = 0.0,
    ) -> Shared:
        """Share one redispatch. Money is per hour.

        Args:
            flow_mw, injection_mw: the DC flow of each branch in the intact grid, and each unit's injection with that
                of the slacks, both before the redispatch.
            change: for each mover, the ordered change of its own ``p_mw``, or of a trafo's ``tap_pos``.
            move_cost: what each mover is paid for that, without curative moves.
            cost: the whole cost, to which the bills sum.
            overloads: those before the redispatch, as AC has to pass them. By default all that the DC flows have.
            shadow_prices: limits and their prices, for ``split="shadow_price"``.
            voltage_share: for each row of ``net.bus``, the share of the cost that its voltage limits cause.
            curative_cost: the part of ``cost`` that is expected after each of the study's outages.
            switching_cost: the part of ``cost`` that is paid for switching.
        """
        grid, count = self.study.grid, len(self.zones)
        pairs = self.overloads(flow_mw, injection_mw) if overloads is None else overloads
        moves, over_mw = self._movers.moves(change, move_cost, injection_mw), pairs.overload_mw
        fractions = Fractions(moves.cost, moves.balance_mw, moves.island)
        if self.split == "least_cost":
            weight = self._least_costs(pairs, moves, fractions)
        else:
            weight = _prices_of(pairs, shadow_prices) * over_mw

        pair_cost = _within_outages(pairs, curative_cost)
        left = cost - pair_cost.sum() - moves.loss_cost - fractions.gain - switching_cost
        voltage = np.zeros(count)
        if voltage_share is not None:
            voltage = left * sum_by(self.zones.of_node[grid.bus_node], voltage_share, count)
        left -= voltage.sum()
        pair_cost += left * by_shadow_price(weight / over_mw, over_mw)

        colours = self.colouring.pair_colours(self.study.screen, pairs, flow_mw, injection_mw)
        parts = self.colouring.parts(pairs.branch, colours, np.sign(pairs.flow_mw))
        explained_mw = explain(parts, self.colouring.hosts[pairs.branch], over_mw, self.loop_threshold * pairs.limit_mw)
        billed = explained_mw * (pair_cost / over_mw)[:, None, None]
        by_load = [moves.loss_cost, fractions.gain, switching_cost, 0.0 if len(pairs) else left]
        by_zone = np.column_stack([billed.sum(axis=0), voltage, np.outer(self._load_shares(injection_mw), by_load)])
        row, zone, kind = np.nonzero(billed)
        shape = (len(grid.branches), count * len(FLOW_KINDS))
        by_branch = matrix(billed[row, zone, kind], pairs.branch[row], zone * len(FLOW_KINDS) + kind, shape)
        return Shared(Sums(by_zone + 0.0, by_branch), pairs, parts, weight, pair_cost, explained_mw)

    def overloads(self, flow_mw: Floats, injection_mw: Floats) -> PairFlows:
        """Every overloaded pair of branch and state; if they are too many, each branch's worst outage."""
        screen, limit_mw = self.study.screen, self.study.grid.branches.limit_mw
        found = [PairFlows.above(flow_mw, limit_mw, tolerance_mw(limit_mw))]
        point, count = (flow_mw, injection_mw, self._after_mw, tolerance_mw(self._after_mw)), 0
        for pairs in screen.every(*point) if len(screen.screened) else ():
            found.append(pairs)
            if (count := count + len(pairs)) > MAX_LISTED_PAIRS:
                self.study.note(
                    f"More than {MAX_LISTED_PAIRS:,} pairs of branch and outage are overloaded, so the zones' bills"
                    " rest on the intact grid and each branch's worst outage."
                )
                return PairFlows.join([found[0], screen.worst(*point)])
        return PairFlows.join(found)

    def _least_costs(self, pairs: PairFlows, moves: Moves, fractions: Fractions) -> Floats:
        """Where the moves leave some of an overload, it is the least cost of the relief that they do give."""
        grid, least = self.study.grid, np.zeros(len(pairs))
        size = max(_ENTRIES // max(len(moves.cost), 1), 1)
        for start in range(0, len(pairs), size):
            own = pairs[start : start + size]
            mix = self.study.screen.mix(own)
            added_mw = mix.branches @ moves.flow_mw + (mix.units @ moves.unit_mw).toarray()
            relief_mw = -np.sign(own.flow_mw)[:, None] * added_mw
            needed_mw = np.minimum(own.overload_mw, relief_mw.sum(axis=1))
            needed_mw[needed_mw < tolerance_mw(own.limit_mw)] = 0.0
            island = grid.island[grid.branches.from_node[own.branch]]
            least[start : start + size] = fractions.extra_cost(relief_mw, needed_mw, island, own.branch)
        return least

    def _load_shares(self, injection_mw: Floats) -> Floats:
        zone, count = self.zones.of_node[self.study.grid.units.node], len(self.zones)
        load_mw = sum_by(zone, np.maximum(-injection_mw, 0.0) * self._consumers, count)
        return load_mw / load_mw.sum() if load_mw.any() else np.full(count, 1 / count)


def check_rules(loop_threshold: float, split: str) -> None:
    """Refuse options that are not valid."""
    check_number("loop_threshold", loop_threshold, most=1.0)
    check_choice("split", split, SPLITS)


def require_several(zones: Zones) -> None:
    """Refuse a single zone."""
    if len(zones) < 2:
        raise InputError(
            f"all buses are in the one zone {zones.names[0]!r}, so there is nothing to share; call find_zones, or"
            " pass zones= as a column of net.bus or as {bus: zone}"
        )


def _prices_of(pairs: PairFlows, shadow_prices: tuple[Sides, Floats] | None) -> Floats:
    """The shadow price of each overload. A limit that binds in the other direction is not its limit."""
    if shadow_prices is None:
        return np.zeros(len(pairs))
    sides, price = shadow_prices
    own = Sides(pairs.branch, pairs.outage, np.sign(pairs.flow_mw).astype(np.int64))
    row = pd.Index(own.keys).get_indexer(sides.keys)
    return sum_by(row[row >= 0], price[row >= 0], len(pairs))


def _within_outages(pairs: PairFlows, cost: Floats | None) -> Floats:
    """Each outage's cost, split among its overloads by their MW."""
    if cost is None:
        return np.zeros(len(pairs))
    state_mw = sum_by(pairs.outage + 1, pairs.overload_mw, len(cost) + 1)
    return np.append(0.0, cost)[pairs.outage + 1] * pairs.overload_mw / state_mw[pairs.outage + 1]
