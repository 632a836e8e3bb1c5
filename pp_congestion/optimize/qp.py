"""Separable quadratic problems on PIQP, an interior point solver."""

import numpy as np
import piqp
from scipy import sparse

from pp_congestion.optimize.lp import HUGE, Optimum
from pp_congestion.optimize.problem import Problem

_DENSE_VARIABLES = 1500
"""Up to this size, a problem with many dense limit rows is faster in the dense solver."""


def solve_quadratic(problem: Problem) -> Optimum | None:
    """The optimum, or None if PIQP finds none. That is no proof of infeasibility: the caller asks HiGHS."""
    free = problem.lower < problem.upper
    x, duals = np.where(free, 0.0, problem.lower), np.zeros(problem.n_rows)
    rows = problem.matrix()
    fixed = rows @ x
    lower, upper, rows = problem.row_lower - fixed, problem.row_upper - fixed, rows[:, free]
    empty = np.diff(rows.indptr) == 0
    if (lower[empty] > 1e-7).any() or (upper[empty] < -1e-7).any():
        return None
    if not free.any():
        return Optimum(x, duals)
    equal = (lower == upper) & ~empty
    ranged = (lower < upper) & ~empty & (np.isfinite(lower) | np.isfinite(upper))

    size = int(free.sum())
    dense = size <= _DENSE_VARIABLES and rows.nnz > 0.1 * size**2
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    hessian = sparse.diags_array(2 * problem.quadratic[free])
    p, a, g = (
        np.asfortranarray(m.toarray()) if dense else sparse.csc_matrix(m) for m in (hessian, rows[equal], rows[ranged])
    )
    data = (p, problem.cost[free], a, upper[equal], g, lower[ranged], upper[ranged])
    solver.setup(*data, problem.lower[free], problem.upper[free])
    status = solver.solve()
    if status != piqp.PIQP_SOLVED and not np.isfinite(problem.upper[free] - problem.lower[free]).all():
        solver.setup(*data, np.maximum(problem.lower[free], -HUGE), np.minimum(problem.upper[free], HUGE))
        status = solver.solve()
    if status != piqp.PIQP_SOLVED:
        return None
    result = solver.result
    x[free] = np.clip(result.x, problem.lower[free], problem.upper[free])
    duals[equal], duals[ranged] = -result.y, result.z_l - result.z_u
    return Optimum(x, duals)
