"""The limits that transmission rights must keep together.

An obligation loads a limit with its flow, an option only with flow in the limit's direction, and a flowgate
right with its MW. What phase shifts drive round the grid without any injection takes capacity too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Columns, Floats, Ints, largest_by, matrix
from pp_congestion.errors import InputError
from pp_congestion.optimize.limits import STRICTNESS, Limits, Sides
from pp_congestion.progress import progress_bar
from pp_congestion.sensitivity.dc import BLOCK
from pp_congestion.sensitivity.outages import CACHE_ENTRIES, mixed_rows
from pp_congestion.sensitivity.screen import PairFlows, Screen, tolerance_mw
from pp_congestion.sensitivity.tables import MAX_MEMORY_MB

SIGNS = np.array([1, -1])


@dataclass(frozen=True)
class Paths(Columns):
    """Rights from a source node to a sink node."""

    source: Ints
    sink: Ints
    option: Bools

    def injections(self, n_nodes: int) -> sparse.csr_array:
        """Nodes x paths: the injections of one MW on each."""
        return matrix([[1.0], [-1.0]], [self.source, self.sink], np.arange(len(self)), (n_nodes, len(self)))


@dataclass(frozen=True)
class Loads(Sides):
    """One-sided limits with the MW that rights take of each."""

    load_mw: Floats

    @classmethod
    def none(cls) -> "Loads":
        """No limits."""
        return cls(np.arange(0), np.arange(0), np.arange(0), np.zeros(0))

    @property
    def sides(self) -> Sides:
        """The limits alone."""
        return Sides(self.branch, self.outage, self.side)

    def on(self, sides: Sides) -> Floats:
        """The sum of the loads on each of the limits."""
        keys, group = np.unique(np.concatenate([sides.keys, self.keys]), return_inverse=True)
        return np.bincount(group[len(sides) :], self.load_mw, len(keys))[group[: len(sides)]]


class RightLimits(Limits):
    """The limits of a problem whose first variables are the MW on the paths.

    Args:
        reserved: the flowgate rights.
        share: the part of each limit that rights may take.
    """

    def __init__(self, screen: Screen, paths: Paths, reserved: Loads, share: float = 1.0) -> None:
        self.screen, self.model, self.paths, self.reserved = screen, screen.model, paths, reserved
        grid = self.model.grid
        super().__init__(np.arange(len(paths)), len(grid.branches))
        if 8e-6 * self.size * paths.option.sum() > MAX_MEMORY_MB:
            most = int(MAX_MEMORY_MB / 8e-6 / self.size)
            raise InputError(f"{paths.option.sum():,} options are too many; this grid allows {most:,} at once")
        self._limit_mw = share * np.array([grid.branches.limit_mw, grid.branches.limit_nminus1_mw])
        self._injections = paths.injections(grid.n_nodes)
        self._options = np.flatnonzero(paths.option)
        self._option_flows = np.zeros((self.size, len(self._options)))
        for start in range(0, len(self._options), BLOCK):
            block = slice(start, start + BLOCK)
            self._option_flows[:, block] = self.model.flow_change(self._injections[:, self._options[block]].toarray())
        self._suspects = np.arange(0)
        self._rows, self._free_mw = np.zeros((0, len(paths))), np.zeros(0)

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        margin_mw = allowed_mw + STRICTNESS * tolerance_mw(self._limit_mw)
        everything = self.screen.screened
        # A full screen is dear on a large grid, so the outages that have done harm before go first.
        for among in [everything] if self.screen.is_small else [np.arange(0), self._suspects, everything]:
            loads = self.above(x[self.variables], margin_mw, among)
            self._suspects = np.union1d(self._suspects, loads.outage[loads.outage >= 0])
            if len(found := self.unwatched(loads.sides, loads.load_mw - self.limit_mw(loads))):
                break
        return found

    def watch(self, sides: Sides) -> Floats:
        rows = self.rows(sides)
        self.watched = Sides.join([self.watched, sides])
        self._rows = np.vstack([self._rows, rows])
        self._free_mw = np.append(self._free_mw, self.limit_mw(sides) - self.fixed_mw(sides))
        return rows

    def excess_mw(self, x: Floats | None = None) -> Floats:
        return -self._free_mw if x is None else self._rows @ x[self.variables] - self._free_mw

    def rows(self, sides: Sides) -> Floats:
        """The MW that one MW on each path takes of each limit, shape (limits, paths)."""
        mix = self.screen.mix(sides).branches
        rows = sides.side[:, None] * mixed_rows(mix, lambda used: self.model.rows(used) @ self._injections)
        return np.maximum(rows, 0.0, out=rows, where=self.paths.option)

    def fixed_mw(self, sides: Sides) -> Floats:
        """What phase shifts and flowgate rights take of each limit."""
        return sides.side * (self.screen.mix(sides).branches @ self.model.no_load_mw) + self.reserved.on(sides)

    def limit_mw(self, sides: Sides) -> Floats:
        """The MW that rights may take of each limit."""
        return self._limit_mw[(sides.outage >= 0).astype(int), sides.branch] * self.screen.mix(sides).rating

    def loads(self, p_mw: Floats, sides: Sides) -> Loads:
        """What the rights take of some limits."""
        return Loads(sides.branch, sides.outage, sides.side, self.rows(sides) @ p_mw + self.fixed_mw(sides))

    def overloads(self, p_mw: Floats) -> Loads:
        """The limits passed by more than rounding: intact, and after the worst outage of each branch and direction."""
        return self.above(p_mw, tolerance_mw(self._limit_mw), self.screen.screened)

    def above(self, p_mw: Floats, margin_mw: Floats, among: Ints) -> Loads:
        """The limits that the rights pass by more than the margin, which has the shape (2, branches)."""
        firm_mw = self._firm_mw(p_mw)
        held = p_mw[self._options] > 0
        option_mw = self._option_flows[:, held] * p_mw[self._options[held]]
        limit_mw = self._limit_mw[1]
        found = [_exceeding(_both_ways(firm_mw, option_mw), self._limit_mw[0] + margin_mw[0], -1)]
        if held.any():
            found += self._after_outages(firm_mw, option_mw, margin_mw[1], among)
        elif len(among):
            no_units = np.zeros(len(self.model.grid.units))
            worst = self.screen.worst(firm_mw, no_units, limit_mw, margin_mw[1], among=among)
            found.append(Loads(worst.branch, worst.outage, np.where(worst.flow_mw < 0, -1, 1), np.abs(worst.flow_mw)))
        if len(self.reserved):
            found.append(self.loads(p_mw, self.reserved.sides))
        loads = Loads.join(found)
        after = (loads.outage >= 0).astype(int)
        excess_mw = loads.load_mw - self.limit_mw(loads) - margin_mw[after, loads.branch]
        worst_rows = largest_by(4 * loads.branch + 2 * after + (loads.side < 0), excess_mw)
        return loads[worst_rows[excess_mw[worst_rows] > 0]]

    def most_loaded(self, p_mw: Floats) -> Loads:
        """The limit of the intact grid of which the rights take the largest share."""
        both_ways = self._intact_mw(p_mw)
        if not both_ways.size:
            return Loads.none()
        way, branch = np.unravel_index([np.argmax(both_ways / self._limit_mw[0])], both_ways.shape)
        return self.loads(p_mw, Sides(branch, np.array([-1]), SIGNS[way]))

    def largest_mw(self, p_mw: Floats) -> Floats:
        """The most that the rights can put on each branch of the intact grid."""
        return self._intact_mw(p_mw).max(axis=0)

    def as_flows(self, loads: Loads) -> PairFlows:
        """The loads as signed flows beside their limits."""
        return PairFlows(loads.branch, loads.outage, loads.side * loads.load_mw, self.limit_mw(loads))

    def _intact_mw(self, p_mw: Floats) -> Floats:
        return _both_ways(self._firm_mw(p_mw), self._option_flows * p_mw[self._options])

    def _firm_mw(self, p_mw: Floats) -> Floats:
        return self.model.no_load_mw + self.model.flow_change(self._injections @ (p_mw * ~self.paths.option))

    def _after_outages(self, firm_mw: Floats, option_mw: Floats, margin_mw: Floats, among: Ints) -> Iterator[Loads]:
        screen, limit_mw = self.screen, self._limit_mw[1]
        is_single = screen.outages.branch[among] >= 0
        for outage in among[~is_single].tolist():
            state = screen.state(outage)
            both_ways = _both_ways(state.flows(firm_mw), state.flows(option_mw.T).T)
            yield _exceeding(both_ways, limit_mw * state.rating + margin_mw, outage)

        # An outage adds at most |LODF| times what the rights can put on the tripped branch. Only the few pairs
        # which that bound leaves in doubt are summed option by option.
        single, intact_mw = among[is_single], _both_ways(firm_mw, option_mw)
        most_mw, bar_mw = intact_mw.max(axis=0), np.tile(limit_mw + margin_mw, (2, 1))
        worst = np.full(bar_mw.shape, -1)
        step = max(CACHE_ENTRIES // (4 * option_mw.shape[1]), 1)
        with progress_bar("Screening", len(single), "outages", screen.progress) as bar:
            for start in range(0, len(single), BLOCK):
                block = single[start : start + BLOCK]
                tripped, lodf = screen.outages.branch[block], screen.lodf(block)
                doubts = np.argwhere(np.abs(lodf) * most_mw[tripped] > (bar_mw - intact_mw).min(axis=0)[:, None])
                for first in range(0, len(doubts), step):
                    branch, column = doubts[first : first + step].T
                    factor, other = lodf[branch, column], tripped[column]
                    options = option_mw[branch] + factor[:, None] * option_mw[other]
                    for way, load_mw in enumerate(_both_ways(firm_mw[branch] + factor * firm_mw[other], options)):
                        top = np.flatnonzero(load_mw > bar_mw[way, branch])
                        top = top[largest_by(branch[top], load_mw[top])]
                        bar_mw[way, branch[top]], worst[way, branch[top]] = load_mw[top], block[column[top]]
                bar.update(len(block))
        ways, branches = np.nonzero(worst >= 0)
        yield Loads(branches, worst[ways, branches], SIGNS[ways], bar_mw[ways, branches])


def _both_ways(firm_mw: Floats, option_mw: Floats) -> Floats:
    """The most that can flow forward and backward, shape (2, rows), when each option may or may not be used."""
    forward = np.maximum(option_mw, 0.0).sum(axis=1)
    return np.array([firm_mw + forward, forward - option_mw.sum(axis=1) - firm_mw])


def _exceeding(both_ways: Floats, bar_mw: Floats, outage: int) -> Loads:
    way, branch = np.nonzero(both_ways > bar_mw)
    return Loads(branch, np.full(len(branch), outage), SIGNS[way], both_ways[way, branch])
