"""Of all optima the one that shares ties pro rata. It is unique, so it does not depend on the order of the variables.

The optima are the points that keep the rows with a price where they are, and move only variables without a reduced
cost. Among them, the least sum of ``(x - origin)**2 / size`` gives each variable its share.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Floats
from pp_congestion.optimize.lp import ZERO_PRICE, Optimum
from pp_congestion.optimize.problem import NEGLIGIBLE, Problem
from pp_congestion.optimize.qp import nearly_optimal

TIED = 2e-7
"""A reduced cost up to this is the solver's rounding."""
DENSE_ENTRIES = 1_000_000
"""Up to so many rows times variables, a projection is tried before the quadratic solver."""
NOISE = 1e-8


def share_ties(problem: Problem, optimum: Optimum) -> Floats:
    """The optimum under the problem's present rows that follows its ``ties``; ``optimum.x`` itself if that does."""
    assert problem.ties is not None
    x, (variables, given_origin, given_size) = optimum.x, problem.ties
    small = problem.n_rows * problem.n_variables <= DENSE_ENTRIES
    columns: Any = problem.dense() if small else problem.matrix().T
    reduced = problem.cost + 2 * problem.quadratic * x - columns @ optimum.duals
    tied = np.abs(reduced) <= TIED + 1e-13 * np.abs(optimum.duals).max(initial=0)
    tied &= (problem.lower < problem.upper) & (problem.quadratic == 0) & ~problem.integer
    wanted, size = np.zeros((2, len(x)))
    wanted[variables], size[variables] = given_origin - x[variables], given_size
    if not size[tied].any():
        return x

    # From here on the variables are the changes of the tied ones, and 0 is feasible.
    value, held = x @ columns, (np.abs(optimum.duals) > ZERO_PRICE) | (problem.row_lower >= problem.row_upper)
    rows, wanted, size = (
        columns[tied].T if small else problem.matrix()[:, np.flatnonzero(tied)],
        wanted[tied],
        size[tied],
    )
    change = _projected(rows[held], wanted, size) if small else None
    if change is not None and np.abs(change).max() <= 10 * NOISE:
        return x
    lower, upper = np.minimum(problem.lower - x, 0.0)[tied], np.maximum(problem.upper - x, 0.0)[tied]
    row_lower, row_upper = (
        np.where(held, 0.0, nearest(bound - value, 0.0))
        for nearest, bound in ((np.minimum, problem.row_lower), (np.maximum, problem.row_upper))
    )
    if change is None or not (_within(change, lower, upper) and _within(rows @ change, row_lower, row_upper)):
        change = _solved(rows, (row_lower, row_upper), (lower, upper), wanted, size)
    if np.abs(change).max() <= 10 * NOISE:
        return x
    x = x.copy()
    x[tied] += np.where(change - lower < NOISE, lower, np.where(upper - change < NOISE, upper, change))
    return x


def _within(values: Floats, lower: Floats, upper: Floats) -> bool:
    return bool(((values >= lower - NOISE) & (values <= upper + NOISE)).all())


def _projected(held: Floats, wanted: Floats, size: Floats) -> Floats:
    """The change nearest to ``wanted`` that the rows do not feel. Variables without a size follow as they must."""
    sharing: Bools = size > 0
    felt, follow = held[:, sharing], np.zeros((0, np.count_nonzero(sharing)))
    if not sharing.all():
        follow = np.linalg.pinv(held[:, ~sharing], 1e-10) @ felt
        felt = felt - held[:, ~sharing] @ follow
    _, strength, directions = np.linalg.svd(felt, full_matrices=False)
    if np.count_nonzero(strength > 1e-9) == felt.shape[1]:
        return np.zeros(len(size))
    scale = np.sqrt(size[sharing])
    fixed = np.linalg.qr((directions[strength > 1e-9] * scale).T)[0]
    aim, change = wanted[sharing] / scale, np.zeros(len(size))
    change[sharing] = scale * (aim - fixed @ (aim @ fixed))
    change[~sharing] = -follow @ change[sharing]
    return change


def _solved(
    rows: Floats | sparse.csr_array,
    sides: tuple[Floats, Floats],
    bounds: tuple[Floats, Floats],
    wanted: Floats,
    size: Floats,
) -> Floats:
    """The same within all bounds. Should the solver fail, the optimum stays as it is."""
    face, weight = Problem(), np.divide(np.median(size[size > 0]), size, out=np.zeros(len(size)), where=size > 0)
    rows = sparse.csr_array(rows)
    used = np.flatnonzero(abs(rows).sum(axis=1) > NEGLIGIBLE)
    variables = face.add_variables(*bounds, -2 * weight * wanted, quadratic=weight)
    face.add_rows(variables, rows[used], sides[0][used], sides[1][used])
    change = nearly_optimal(face)
    return np.zeros(len(size)) if change is None else change
