"""Many linear problems that differ only in upper bounds, solved a basis at a time.

Bounds have no say in whether a basis is dual feasible. So the optimal basis of one case is optimal for every other
case in which its point keeps the bounds. HiGHS solves one case, and a few products settle all that share its basis.
"""

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.optimize.lp import HUGE, LinearSolver, Optimum
from pp_congestion.optimize.problem import Problem

TOGETHER = 2048
"""The cases on which each basis is tried. Cases that are alike should be neighbours."""
MOST_WAIT = 50
TOLERANCE = 1e-7


def solve_bunched(solver: LinearSolver, problem: Problem, upper: Floats, row_upper: Floats) -> Floats:
    """An optimum for each case, or NaN if it has none. The arrays have a row a case, and replace the problem's."""
    x = np.full(upper.shape, np.nan)
    misses = wait = 0  # where bases are seldom shared, they are seldom tried
    matrix, finite = problem.dense().T, np.minimum(upper, HUGE)
    for first in range(0, len(x), TOGETHER):
        cases = np.arange(first, min(first + TOGETHER, len(x)))
        while len(cases):
            own_upper, own_rows, is_open = finite[cases], row_upper[cases], np.ones(len(cases), bool)
            while 2 * is_open.sum() > len(cases):
                k = np.flatnonzero(is_open)[is_open.sum() // 2]
                problem.upper[:], problem.row_upper[:], is_open[k] = upper[cases[k]], own_rows[k], False
                if (optimum := solver.solve(problem)) is None or np.abs(optimum.x).max() > 0.99 * HUGE:
                    continue
                x[cases[k]] = optimum.x
                if (wait := wait - 1) < 0 and is_open.any():
                    shared, points = _sharing(solver, problem, matrix, optimum, own_upper, own_rows, is_open)
                    x[cases[shared]], is_open[shared] = points, False
                    misses = wait = 0 if len(shared) else min(misses + 1, MOST_WAIT)
            cases = cases[is_open]
    return x


def _sharing(
    solver: LinearSolver,
    problem: Problem,
    matrix: Floats,
    optimum: Optimum,
    upper: Floats,
    row_upper: Floats,
    is_open: Bools,
) -> tuple[Ints, Floats]:
    """The open cases for which the solver's basis is optimal, and their points."""
    basic, tight = solver.basis()
    reduced = problem.cost - optimum.duals @ matrix
    at_upper = np.where(np.abs(reduced) > 1e-9, reduced < 0, optimum.x > problem.lower)
    at_upper[basic] = False
    rest = np.where(at_upper, 0.0, problem.lower)
    rest[basic] = 0.0
    rows, value = matrix[tight], matrix[tight] @ optimum.x
    at_row_upper = problem.row_upper[tight] - value <= value - problem.row_lower[tight]
    wanted = np.where(at_row_upper, row_upper[:, tight], problem.row_lower[tight]) - rows @ rest
    values = (wanted - upper @ (rows * at_upper).T) @ np.linalg.inv(rows[:, basic]).T
    fits = (values >= problem.lower[basic] - TOLERANCE) & (values <= upper[:, basic] + TOLERANCE)
    cases = np.flatnonzero(fits.all(axis=1) & is_open)
    x = upper[cases] * at_upper + rest
    x[:, basic] = values[cases]
    sums = x @ matrix.T
    holds = ((sums <= row_upper[cases] + TOLERANCE) & (sums >= problem.row_lower - TOLERANCE)).all(axis=1)
    holds &= x.max(axis=1, initial=0) < 0.99 * HUGE
    return cases[holds], x[holds]
