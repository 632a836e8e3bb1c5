"""The price per MWh moved that keeps an operator from trading where the grid does not ask for it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.optimize.lp import LinearSolver
from pp_congestion.optimize.problem import TIE_BREAK, Problem

NO_ROOM_MW = 1e-5
CURVED_NOISE = 1e-2
"""With quadratic costs, a market evens out the marginal costs only to within this."""


def least_move_price(balanced: Problem, moves: Ints, apart: Bools | None = None) -> Floats:
    """For each of ``moves``, the most that a small balanced change saves per MWh, if no branch limit is in its way.

    At these prices on top, the schedule is the optimum of the problem without limits. Parts of the problem that no
    row joins, such as islands, each have a price of their own. So have the moves marked ``apart``, which leave that
    of the others as it would be without them.
    """
    cone = balanced.copy()
    if apart is not None and apart.any():
        cone.upper[moves[apart]] = 0.0
        prices = least_move_price(cone, moves)
        cone.upper, cone.cost[moves] = balanced.upper, cone.cost[moves] + prices
        prices[apart] += least_move_price(cone, moves[apart])
        return prices
    for lower, upper in ((cone.lower, cone.upper), (cone.row_lower, cone.row_upper)):
        lower[:], upper[:] = np.where(lower < -NO_ROOM_MW, -np.inf, 0.0), np.where(upper > NO_ROOM_MW, np.inf, 0.0)
    cone.lower[cone.integer] = cone.upper[cone.integer] = 0.0
    cone.nudged, part = np.arange(0), _parts(cone)
    parts, row = np.unique(part[moves], return_inverse=True)
    cone.add_rows(moves, matrix(1.0, row, np.arange(len(moves)), (len(parts), len(moves))), -np.inf, 1.0)
    if (optimum := LinearSolver().solve(cone)) is None:
        return np.zeros(len(moves))
    saving = -sum_by(part, cone.cost * optimum.x, 0)[part[moves]]
    return np.where(saving > (CURVED_NOISE if cone.quadratic.any() else 1e-9), (saving + TIE_BREAK).round(9), 0.0)


def _parts(problem: Problem) -> Ints:
    rows = problem.matrix()
    rows = rows[np.flatnonzero(np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper))]
    if rows.nnz == problem.n_variables and np.count_nonzero(np.diff(rows.indptr)) == 1:
        return np.zeros(problem.n_variables, np.int64)
    links = sparse.block_array([[None, rows.T], [rows, None]])
    return connected_components(links, directed=False)[1][: problem.n_variables]
