"""The cheapest balanced fractions of some moves that give a branch the relief it needs.

For each branch that is ``min cost @ a`` with ``relief @ a >= needed``, ``balance @ a = 0`` and ``0 <= a <= 1``.
All moves together are balanced, and give at least what is needed.
"""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.lp import LinearSolver
from pp_congestion.optimize.problem import Problem

_PRECISION = 1e-10


class Fractions:
    """``balance_mw`` is what each move injects in each island, shape (islands, moves), and ``island`` where it acts.

    Islands are solved apart and in closed form, unless a move joins two of them.
    """

    def __init__(self, cost: Floats, balance_mw: Floats, island: Ints) -> None:
        self.cost, self.balance_mw, self.island = cost, balance_mw, island
        self.joined = bool((np.count_nonzero(balance_mw, axis=0) > 1).any())
        self.gain = 0.0
        """The least cost without any need, which is 0 or negative: what the moves save as mere trade."""
        if (cost < 0).any():
            places = island[:1] if self.joined else np.unique(island)
            self.gain = float(sum(self._least(each, np.zeros((1, len(cost))), np.zeros(1))[0] for each in places))

    def extra_cost(self, relief_mw: Floats, needed_mw: Floats, island: Ints) -> Floats:
        """What each need adds to the cost of mere trade. ``relief_mw`` has the shape (needs, moves)."""
        extra = np.zeros(len(needed_mw))
        for each in np.unique(island[needed_mw > 0]):
            rows = np.flatnonzero((island == each) & (needed_mw > 0))
            least = self._least(each, np.vstack([relief_mw[rows], 0 * self.cost]), np.append(needed_mw[rows], 0.0))
            extra[rows] = least[:-1] - least[-1]
        return np.where(extra > _PRECISION * np.abs(self.cost).sum(), extra, 0.0)

    def _least(self, island: int, relief_mw: Floats, needed_mw: Floats) -> Floats:
        if self.joined:
            return np.array([self._by_solver(*need) for need in zip(relief_mw, needed_mw, strict=True)])
        own = self.island == island
        return along_the_hull(self.cost[own], self.balance_mw[island, own], relief_mw[:, own], needed_mw)

    def _by_solver(self, relief_mw: Floats, needed_mw: float) -> float:
        problem, left_mw = Problem(), self.balance_mw.sum(axis=1)
        fractions = problem.add_variables(np.zeros(len(self.cost)), 1.0, self.cost)
        problem.add_rows(fractions, self.balance_mw, np.minimum(left_mw, 0.0), np.maximum(left_mw, 0.0))
        problem.add_rows(fractions, relief_mw[None], needed_mw * (1 - _PRECISION), np.inf)
        optimum = LinearSolver().solve(problem)
        return float(self.cost.sum() if optimum is None else self.cost @ optimum.x)


def along_the_hull(cost: Floats, balance_mw: Floats, relief_mw: Floats, needed_mw: Floats) -> Floats:
    """The least costs under one balance, for all needs at once.

    The least cost is convex and piecewise linear in the relief. Take a chord from a point with too little relief to
    one with enough. With relief priced at the chord's slope, the cheapest fractions lie furthest below the chord,
    and replace one of its ends. Once nothing lies below it, the chord is the piece that holds the answer.
    """
    idle = cheapest(cost[None], balance_mw)[0]
    least, tolerance = np.full(len(needed_mw), cost @ idle), _PRECISION * np.abs(cost).sum()
    short = np.column_stack([relief_mw @ idle, least])
    enough = np.column_stack([relief_mw.sum(axis=1), np.full(len(least), cost.sum())])
    rows = np.flatnonzero(short[:, 0] < np.minimum(needed_mw, enough[:, 0]) * (1 - _PRECISION))
    for _ in range(len(cost) ** 2 + 2):
        if not len(rows):
            return least
        (low_mw, low), (high_mw, high) = short[rows].T, enough[rows].T
        slope = (high - low) / (high_mw - low_mw)
        least[rows] = low + slope * (needed_mw[rows] - low_mw)
        fractions = cheapest(cost - slope[:, None] * relief_mw[rows], balance_mw)
        point = np.column_stack([(fractions * relief_mw[rows]).sum(axis=1), fractions @ cost])
        below = point[:, 1] < low + slope * (point[:, 0] - low_mw) - tolerance
        suffices = point[:, 0] >= needed_mw[rows] * (1 - _PRECISION)
        enough[rows[suffices]], short[rows[~suffices]] = point[suffices], point[~suffices]
        rows = rows[below]
    raise ConvergenceError("the least cost of an overload was not found; pass split='shadow_price'")


def cheapest(cost: Floats, balance_mw: Floats) -> Floats:
    """The balanced fractions of least cost, for each row of costs.

    Start with all moves down. The MW that this takes out come back in merit order: by a move up, or by undoing one.
    """
    fractions, own = (cost < 0).astype(float), np.flatnonzero(balance_mw)
    order = own[np.argsort(cost[:, own] / balance_mw[own], axis=1)]
    size_mw, missing_mw = np.abs(balance_mw[order]), -balance_mw[balance_mw < 0].sum()
    used = np.clip((missing_mw - np.cumsum(size_mw, axis=1)) / size_mw + 1, 0.0, 1.0)
    np.put_along_axis(fractions, order, np.where(balance_mw[order] > 0, used, 1 - used), axis=1)
    return fractions
