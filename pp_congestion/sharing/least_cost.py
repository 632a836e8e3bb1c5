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
            self.gain = float(
                sum(self._least(each, np.zeros((1, len(cost))), np.zeros(1), np.arange(1))[0] for each in places)
            )

    def extra_cost(self, relief_mw: Floats, needed_mw: Floats, island: Ints, kin: Ints | None = None) -> Floats:
        """What each need adds to the cost of mere trade. ``relief_mw`` has the shape (needs, moves).

        Needs with the same ``kin`` are alike, such as those of one branch, which saves time.
        """
        extra, kin = np.zeros(len(needed_mw)), np.arange(len(needed_mw)) if kin is None else kin
        for each in np.unique(island[needed_mw > 0]):
            rows = np.flatnonzero((island == each) & (needed_mw > 0))
            needs = np.vstack([relief_mw[rows], 0 * self.cost]), np.append(needed_mw[rows], 0.0)
            least = self._least(each, *needs, np.append(kin[rows], -1))
            extra[rows] = least[:-1] - least[-1]
        return np.where(extra > _PRECISION * np.abs(self.cost).sum(), extra, 0.0)

    def _least(self, island: int, relief_mw: Floats, needed_mw: Floats, kin: Ints) -> Floats:
        if self.joined:
            return np.array([self._by_solver(*need) for need in zip(relief_mw, needed_mw, strict=True)])
        own = self.island == island
        cost, balance_mw, relief_mw = self.cost[own], self.balance_mw[island, own], relief_mw[:, own]
        order = np.lexsort((needed_mw, kin))
        _, first, count = np.unique(kin[order], return_index=True, return_counts=True)
        leaders = order[first + count // 2]
        ends = along_the_hull(cost, balance_mw, relief_mw[leaders], needed_mw[leaders])[1]
        return along_the_hull(cost, balance_mw, relief_mw, needed_mw, ends[:, np.searchsorted(kin[leaders], kin)])[0]

    def _by_solver(self, relief_mw: Floats, needed_mw: float) -> float:
        problem, left_mw = Problem(), self.balance_mw.sum(axis=1)
        fractions = problem.add_variables(np.zeros(len(self.cost)), 1.0, self.cost)
        problem.add_rows(fractions, self.balance_mw, np.minimum(left_mw, 0.0), np.maximum(left_mw, 0.0))
        problem.add_rows(fractions, relief_mw[None], needed_mw * (1 - _PRECISION), np.inf)
        optimum = LinearSolver().solve(problem)
        return float(self.cost.sum() if optimum is None else self.cost @ optimum.x)


def along_the_hull(
    cost: Floats, balance_mw: Floats, relief_mw: Floats, needed_mw: Floats, guess: Floats | None = None
) -> tuple[Floats, Floats]:
    """The least costs under one balance, for all needs at once, and the two fractions between which each lies.

    The least cost is convex and piecewise linear in the relief. Take a chord from a point with too little relief to
    one with enough. With relief priced at the chord's slope, the cheapest fractions lie furthest below the chord,
    and replace one of its ends. Once nothing lies below it, the chord is the piece that holds the answer.
    ``guess`` has balanced fractions to start from, shape (2, needs, moves).
    """
    idle, count = cheapest(cost[None], balance_mw)[0], len(needed_mw)
    least, tolerance = np.full(count, cost @ idle), _PRECISION * np.abs(cost).sum()
    short = np.column_stack([relief_mw @ idle, least])
    enough = np.column_stack([relief_mw.sum(axis=1), np.full(count, cost.sum())])
    rows = np.flatnonzero(short[:, 0] < np.minimum(needed_mw, enough[:, 0]) * (1 - _PRECISION))
    ends = np.tile(idle, (2, count * (guess is None), 1))

    def move_an_end(fractions: Floats) -> Floats:
        point = np.column_stack([np.einsum("ij,ij->i", fractions, relief_mw[rows]), fractions @ cost])
        suffices = point[:, 0] >= needed_mw[rows] * (1 - _PRECISION)
        enough[rows[suffices]], short[rows[~suffices]] = point[suffices], point[~suffices]
        if guess is None:
            ends[suffices * 1, rows] = fractions
        return point

    for each in () if guess is None else guess:
        move_an_end(each[rows])
    for _ in range(len(cost) ** 2 + 2):
        if not len(rows):
            return least, ends
        (low_mw, low), (high_mw, high) = short[rows].T, enough[rows].T
        slope = (high - low) / (high_mw - low_mw)
        least[rows] = low + slope * (needed_mw[rows] - low_mw)
        point = move_an_end(cheapest(cost - slope[:, None] * relief_mw[rows], balance_mw))
        rows = rows[point[:, 1] < low + slope * (point[:, 0] - low_mw) - tolerance]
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
