"""Separable quadratic problems, on interior point solvers."""

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats
from pp_congestion.optimize.chords import solve_by_chords
from pp_congestion.optimize.interior import ABSOLUTE, MAX_STEPS, RELATIVE, solve_dense
from pp_congestion.optimize.lp import LinearSolver, Optimum
from pp_congestion.optimize.problem import Problem

_DENSE_VARIABLES = 1500
"""Up to this size, a problem with many dense limit rows is faster in PIQP's dense solver."""
_MANY_ENTRIES = 5000
"""From this many coefficients on, ``solve_dense`` is faster than PIQP if the rows are dense."""
_MANY_VARIABLES, _LARGE_MW = 3000, 1000.0
"""The duality gap of a larger problem is measured against what is at stake, in which wider ranges count as this."""
_STALLED = 100
"""Rounding can hold PIQP just short of its tolerances. Its last point counts if it is within this many times them."""


def solve_quadratic(problem: Problem) -> Optimum | None:
    """The optimum, or None if there is none.

    That an interior point solver fails is no proof of infeasibility, so the simplex method then takes over.
    """
    free = problem.lower < problem.upper
    x, duals = np.where(free, 0.0, problem.lower), np.zeros(problem.n_rows)
    rows = problem.matrix()
    fixed = rows @ x
    lower, upper, rows = problem.row_lower - fixed, problem.row_upper - fixed, rows[:, free]
    empty = np.diff(rows.indptr) == 0
    if (lower[empty] > 1e-7).any() or (upper[empty] < -1e-7).any():
        return None
    if (problem.lower > problem.upper + 1e-7).any() or (lower > upper + 1e-7).any():
        return None
    if not free.any():
        return Optimum(x, duals)
    kept = ~empty & (np.isfinite(lower) | np.isfinite(upper))
    core = Problem()
    core.add_variables(problem.lower[free], problem.upper[free], problem.cost[free], quadratic=problem.quadratic[free])
    core.blocks, core.row_lower, core.row_upper = [rows[kept]], lower[kept], upper[kept]

    is_dense = rows.nnz >= max(_MANY_ENTRIES, 0.1 * core.n_rows * core.n_variables)
    optimum = solve_dense(core) if is_dense else _solve_piqp(core)
    if optimum is None:
        if (start := LinearSolver().solve(core)) is None:
            return None
        optimum = (_solve_piqp(core) if is_dense else None) or solve_by_chords(core, start.x)
    x[free], duals[kept] = np.clip(optimum.x, core.lower, core.upper), optimum.duals
    return Optimum(x, duals)


def nearly_optimal(problem: Problem) -> Floats | None:
    """A point that keeps every row and bound, for problems in which any such point will do and the cheapest is best."""
    optimum = _solve_piqp(problem, feasible_is_enough=True)
    return None if optimum is None else np.clip(optimum.x, problem.lower, problem.upper)


def _at_stake(problem: Problem) -> float:
    """The size of the terms of the cost. Rounding follows it, also where payments and refunds cancel to nothing."""
    return float(np.abs(problem.cost) @ np.minimum(problem.upper - problem.lower, _LARGE_MW))


def _solve_piqp(problem: Problem, *, feasible_is_enough: bool = False) -> Optimum | None:
    import piqp

    rows, size, equal = problem.matrix(), problem.n_variables, problem.row_lower >= problem.row_upper
    dense = size <= _DENSE_VARIABLES and rows.nnz > 0.1 * size**2
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = ABSOLUTE
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = RELATIVE
    if large := problem.n_variables > _MANY_VARIABLES:
        solver.settings.max_iter = MAX_STEPS
        solver.settings.eps_duality_gap_abs += RELATIVE * _at_stake(problem)
    if feasible_is_enough:
        solver.settings.max_iter, solver.settings.eps_abs, solver.settings.eps_duality_gap_rel = 30, 1e-8, 1e-10
    hessian = sparse.diags_array(2 * problem.quadratic)
    p, a, g = (
        np.asfortranarray(m.toarray()) if dense else sparse.csc_matrix(m) for m in (hessian, rows[equal], rows[~equal])
    )
    sides = problem.row_lower[~equal], problem.row_upper[~equal]
    solver.setup(p, problem.cost, a, problem.row_upper[equal], g, *sides, problem.lower, problem.upper)
    status, result, duals = solver.solve(), solver.result, np.zeros(problem.n_rows)
    info = result.info
    errors = np.array([info.primal_res, info.dual_res, info.duality_gap])
    allowed = [
        ABSOLUTE,
        ABSOLUTE * (100 if large else 1),
        solver.settings.eps_duality_gap_abs + RELATIVE * abs(info.primal_obj),
    ]
    close = (errors <= _STALLED * np.array(allowed)).all()
    close |= feasible_is_enough and info.primal_res <= _STALLED * ABSOLUTE
    if status != piqp.PIQP_SOLVED and not (status == piqp.PIQP_MAX_ITER_REACHED and close):
        return None
    duals[equal], duals[~equal] = -result.y, result.z_l - result.z_u
    return Optimum(np.array(result.x), duals)
