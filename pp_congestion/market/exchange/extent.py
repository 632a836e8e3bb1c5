"""How far a domain reaches, which of its rows can bind, and which are worth storing."""

from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints, largest_by, matrix
from pp_congestion.market.exchange.domain import Domain, Rows
from pp_congestion.optimize.limits import Sides
from pp_congestion.optimize.lp import HUGE, LinearSolver
from pp_congestion.optimize.problem import Problem

MAX_ROWS, MAX_ENTRIES = 100_000, 4_000_000
"""Up to so many rows, and rows times hubs, all are stored."""
MAX_TESTED = 3000
"""The most rows for which a linear problem of their own decides whether they can bind."""
TOUCH_MW = 1e-6


class Extent(NamedTuple):
    """The least and the greatest position of each hub, shape (2, hubs), and the rows that hold it there."""

    range_mw: Floats
    limiting: Sides


class Positions:
    """The linear problem of the hubs' positions. They sum to 0 in each island, and dclines keep their range.

    ``link_range_mw`` is by how much the position of each dcline's from end may change, shape (2, dclines).
    """

    def __init__(self, domain: Domain, link_range_mw: Floats) -> None:
        self.domain, self.problem, self.solver, hubs = domain, Problem(), LinearSolver(), domain.hubs
        self.hubs = every = self.problem.add_variables(np.full(len(hubs), -HUGE), HUGE)
        self.problem.add_rows(every, matrix(1.0, hubs.island, every, (hubs.grid.n_islands, len(hubs))), 0, 0)
        ends = every[hubs.n_zones :].reshape(-1, 2).T
        self.problem.lower[ends[0]], self.problem.upper[ends[0]] = domain.base_mw[ends[0]] + link_range_mw
        lost_mw, count = domain.base_mw[ends].sum(axis=0), ends.shape[1]
        self.problem.add_rows(every, matrix(1.0, np.arange(count), ends, (count, len(hubs))), lost_mw, lost_mw)
        self.rows, self._first_row = domain.rows(Sides(*np.zeros((3, 0), np.int64))), self.problem.n_rows

    def add(self, rows: Rows) -> bool:
        """Add the rows that are new, and say whether there were any."""
        rows = rows[np.unique(rows.keys, return_index=True)[1]]
        rows = rows[~np.isin(rows.keys, self.rows.keys)]
        if len(rows):
            self.problem.add_rows(self.hubs, rows.ptdf, -np.inf, rows.ram_mw)
            self.rows = Rows.join([self.rows, rows])
        return len(rows) > 0

    def farthest(self, direction: Floats) -> tuple[Floats, Ints] | None:
        """The point that goes farthest under the rows so far, and those that stop it. None if there is no point."""
        self.problem.cost[self.hubs] = -direction
        optimum = self.solver.solve(self.problem)
        return optimum and (optimum.x[self.hubs], np.flatnonzero(optimum.duals[self._first_row :] < -1e-9))

    def extent(self) -> Extent | None:
        """None if the domain is empty. All directions are solved in turn, and then screened together."""
        count = len(self.hubs)
        directions, points, holding = np.vstack([-np.eye(count), np.eye(count)]), np.zeros((2 * count, count)), {}
        open_ = np.arange(2 * count)
        while len(open_):
            for k in open_.tolist():
                if (found := self.farthest(directions[k])) is None:
                    return None
                points[k], holding[k] = found
            sides, excess_mw, point = self.domain.violated(points[open_])
            new = ~np.isin(sides.keys, self.rows.keys)
            rows, point = self.domain.rows(sides[new]), point[new]
            order = np.lexsort((-excess_mw[new] / (rows.z2z + 1e-9), point))
            rank = np.arange(len(order)) - np.searchsorted(point[order], point[order])
            self.add(rows[order[rank < 4 * count]])
            open_ = open_[np.unique(point)]
        range_mw = points.reshape(2, count, count).diagonal(axis1=1, axis2=2)
        range_mw = np.where(np.abs(range_mw) > 0.01 * HUGE, [[-np.inf], [np.inf]], range_mw)
        return Extent(range_mw, self.rows[np.unique(np.concatenate(list(holding.values())))].sides())

    def conflict(self) -> Rows:
        """Of a domain that is empty, rows that cannot hold together."""
        problem, count = self.problem.copy(), len(self.rows)
        problem.cost[:], problem.row_upper[self._first_row :] = 0.0, np.inf
        over = problem.add_variables(0.0, np.inf, 1.0)
        rows = problem.add_rows(
            np.r_[self.hubs, over], np.column_stack([self.rows.ptdf, -np.ones(count)]), -np.inf, self.rows.ram_mw
        )
        optimum = LinearSolver().solve(problem)
        return self.rows[optimum.duals[rows] < -1e-9 if optimum else slice(0)]

    def can_bind(self, rows: Rows, range_mw: Floats, *, complete: bool) -> tuple[Bools, bool]:
        """False for each row that no point of the domain reaches, and whether it is known that the others are reached.

        A row is out of reach if it is so within the hubs' ranges. If ``rows`` is ``complete`` and not too many are
        left, each of these is pushed as far as the others allow.
        """
        reach = _within(rows.ptdf, np.clip(range_mw, -HUGE, HUGE), self.domain.hubs.island) >= rows.ram_mw - TOUCH_MW
        left = rows[open_ := np.flatnonzero(reach)]
        if not complete or len(left) > MAX_TESTED:
            return reach, False
        reached = np.zeros(len(left), bool)
        for k in range(len(left)):
            while not reached[k] and (found := self.farthest(left.ptdf[k])):
                over_mw = left.ptdf @ found[0] - left.ram_mw
                if over_mw[k] < -TOUCH_MW:
                    break
                worst = np.argsort(-over_mw)[: len(self.hubs)]
                if not self.add(left[worst[over_mw[worst] > TOUCH_MW]]):
                    reached |= over_mw >= -TOUCH_MW
        reach[open_] = reached
        return reach, True


def _within(ptdf: Floats, range_mw: Floats, island: Ints) -> Floats:
    """The most that each row can take within the ranges: the hubs with the highest PTDF export first."""
    most_mw = ptdf @ range_mw[0]
    for each in np.unique(island):
        own = np.flatnonzero(island == each)
        order = np.argsort(-ptdf[:, own], axis=1)
        room_mw = np.diff(range_mw[:, own], axis=0)[0][order]
        raised_mw = np.clip(-range_mw[0, own].sum() - (room_mw.cumsum(axis=1) - room_mw), 0.0, room_mw)
        most_mw += (np.take_along_axis(ptdf[:, own], order, axis=1) * raised_mw).sum(axis=1)
    return most_mw


def stored_rows(domain: Domain, limiting: Sides) -> tuple[Rows, int]:
    """The rows for the tables, and how many the domain has.

    Of a large one these are the rows of the intact grid, for each branch and direction the outage with the highest F0,
    and the ``limiting`` ones.
    """
    most = min(MAX_ROWS, MAX_ENTRIES // len(domain.hubs))
    every, count, none = [], 0, limiting[:0]
    intact, highest = [limiting], np.full((2, len(domain.flow_mw)), -np.inf)
    outage = np.zeros(highest.shape, np.int64)

    def keep_higher(branch: Ints, way: int, outages: Ints | int, f0_mw: Floats) -> None:
        outage[way, branch] = np.where(f0_mw > highest[way, branch], outages, outage[way, branch])
        highest[way, branch] = np.maximum(f0_mw, highest[way, branch])

    for state, branch in domain.whole_states():
        count, sides = count + 2 * len(branch), _both_ways(branch, np.full(len(branch), state))
        every.append(sides if count <= most else none)
        if state < 0:
            intact.append(sides)
            continue
        f0_mw = domain.screen.state(state).flows(domain.f0_mw, domain.unit_injection_mw)[branch]
        for way, sign in enumerate((1, -1)):
            keep_higher(branch, way, state, sign * f0_mw)
    for branch, selected, f0_mw in domain.after_singles():
        if (count := count + 2 * int(np.count_nonzero(selected))) <= most:
            at, column = np.nonzero(selected)
            every.append(_both_ways(branch[column], domain.frame.single[at]))
        for way, sign in enumerate((1, -1)):
            signed_mw = np.where(selected, sign * f0_mw, -np.inf)
            at = signed_mw.argmax(axis=0)
            keep_higher(branch, way, domain.frame.single[at], signed_mw[at, np.arange(len(at))])
    ways, branches = np.nonzero(highest > -np.inf)
    sides = Sides.join(every if count <= most else [*intact, Sides(branches, outage[ways, branches], 1 - 2 * ways)])
    sides = sides[largest_by(sides.keys, np.zeros(len(sides)))]
    return domain.rows(sides[np.lexsort((sides.branch, -sides.side, sides.outage))]), count


def _both_ways(branch: Ints, outage: Ints) -> Sides:
    return Sides(np.tile(branch, 2), np.tile(outage, 2), np.repeat([1, -1], len(branch)))
