"""Separable quadratic problems on the simplex method, for those on which interior point solvers give up.

Each quadratic cost is replaced by chords that are short near the last point and ever longer away from it. The linear
optimum is the next point, until it stays where the chords are shortest.
"""

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, matrix
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.lp import HUGE, LinearSolver, Optimum
from pp_congestion.optimize.problem import Problem

_REACH = np.r_[0.0, 1e-6 * 4.0 ** np.arange(15), np.inf]
"""The distances of the chords' ends from the last point."""
MAX_ROUNDS = 60


def solve_by_chords(problem: Problem, start: Floats) -> Optimum:
    """The optimum of a problem for which ``start`` is feasible."""
    curved, x, cost = np.flatnonzero(problem.quadratic), start, np.inf
    quadratic, owner = problem.quadratic[curved, None], np.repeat(np.arange(len(curved)), 2 * len(_REACH) - 2)
    way = np.tile(np.repeat([1.0, -1.0], len(_REACH) - 1), len(curved))
    linear, solver = problem.copy(), LinearSolver()
    chords = linear.add_variables(np.zeros(len(owner)), 0.0)
    along = matrix(-way, owner, np.arange(len(owner)), (len(curved), len(owner)))
    links = linear.add_rows(np.r_[curved, chords], sparse.hstack([sparse.eye_array(len(curved)), along]), 0, 0)
    near, far = np.tile(_REACH[:-1], 2), np.tile(np.minimum(_REACH[1:], HUGE), 2)
    linear.upper[chords] = np.tile(far - near, len(curved))
    for _ in range(MAX_ROUNDS):
        linear.row_lower[links] = linear.row_upper[links] = x[curved]
        linear.cost[curved] = problem.cost[curved] + 2 * problem.quadratic[curved] * x[curved]
        linear.cost[chords] = (quadratic * (near + np.minimum(far, 5 * near + _REACH[1]))).ravel()
        if (optimum := solver.solve(linear)) is None:
            break
        last, x = x, optimum.x[: problem.n_variables]
        gain, cost = cost - problem.objective(x), problem.objective(x)
        if np.abs(x - last)[curved].max(initial=0) <= _REACH[2] or abs(gain) <= 1e-13 * abs(cost):
            return Optimum(x, optimum.duals[: problem.n_rows])
    raise ConvergenceError("no solver found the optimum of the quadratic costs, although the problem is feasible")
