"""An interior point method for separable quadratic problems with many dense rows (Mehrotra's predictor-corrector).

A general solver factorises a matrix with a row for each variable. Here the cost is separable, so each step
needs only the much smaller ``A D A'``, with a row for each limit, which BLAS forms and factorises at full speed.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from pp_congestion.arrays import Floats
from pp_congestion.optimize.lp import Optimum
from pp_congestion.optimize.problem import Problem

ABSOLUTE, RELATIVE = 1e-9, 1e-11
"""The tolerances of every quadratic solve, on the residuals and on the duality gap."""
MAX_STEPS = 80


class _Rows:
    """``A x - s = b``, with one ``s`` for each inequality. Columns with a single entry are kept sparse."""

    def __init__(self, rows: sparse.csr_array, ranged: Floats) -> None:
        count = np.bincount(rows.indices, minlength=rows.shape[1])
        self.wide = np.flatnonzero(count > 1)
        self.dense = rows[:, self.wide].toarray()
        single = rows @ sparse.diags_array((count == 1).astype(float))
        self.single = sparse.hstack([single, -sparse.eye_array(len(ranged), format="csc")[:, ranged]], format="csr")
        self.single.eliminate_zeros()
        self.single_t, self.squared = self.single.T, self.single.power(2)

    def times(self, x: Floats) -> Floats:
        return self.dense @ x[self.wide] + self.single @ x

    def transposed_times(self, y: Floats) -> Floats:
        product = self.single_t @ y
        product[self.wide] += y @ self.dense
        return product

    def factorise(self, weight: Floats) -> tuple[Floats, bool]:
        """The Cholesky factor of ``A diag(weight) A'``, made definite where rows repeat each other."""
        normal = dsyrk(1.0, (self.dense * np.sqrt(weight[self.wide])).T, trans=1)
        diagonal = normal.diagonal() + self.squared @ weight
        for shift in (1e-15, 1e-13, 1e-11):
            np.fill_diagonal(normal, diagonal * (1 + shift) + 1e-12)
            try:
                return cho_factor(normal, check_finite=False)
            except LinAlgError:
                continue
        raise LinAlgError


class _Point:
    """An iterate. Each finite bound has a distance ``gap`` and a multiplier ``price``, both above 0."""

    def __init__(self, problem: Problem) -> None:
        ranged = problem.row_lower < problem.row_upper
        none = np.zeros(ranged.sum())
        self.rows, self.right = _Rows(problem.matrix(), ranged), np.where(ranged, 0.0, problem.row_upper)
        self.cost, self.curvature = np.r_[problem.cost, none], np.r_[2 * problem.quadratic, none]
        lower, upper = np.r_[problem.lower, problem.row_lower[ranged]], np.r_[problem.upper, problem.row_upper[ranged]]
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self.at, self.side = np.r_[below, above], np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.bound = np.r_[lower[below], upper[above]]

        self.x, self.y = np.clip(0.0, lower, upper), np.zeros(len(ranged))
        boxed = np.isfinite(upper - lower)
        self.x[boxed] = (lower[boxed] + upper[boxed]) / 2
        width = np.where(boxed, upper - lower, np.abs(self.right - self.rows.times(self.x)).max() + 1.0)
        self.gap = np.maximum(self.side * (self.x[self.at] - self.bound), width[self.at] / 2)
        marginal = np.abs(self.cost + self.curvature * self.x)
        self.price = np.mean(marginal) * np.mean(self.gap) / self.gap + marginal[self.at] + 1e-3

    def measure(self) -> bool:
        """Compute the residuals, and say whether the point is optimal."""
        given, pulled = self.rows.times(self.x), self.rows.transposed_times(self.y)
        gradient = self.cost + self.curvature * self.x
        self.primal = self.right - given
        self.inside = self.side * (self.x[self.at] - self.bound) - self.gap
        self.dual = pulled + self._by_variable(self.side * self.price) - gradient
        objective = (self.cost + gradient) @ self.x / 2
        return (
            _small(np.r_[self.primal, self.inside], np.r_[given, self.x])
            and _small(self.dual, np.r_[gradient, pulled])
            and _small(self.gap @ self.price, objective)
        )

    def advance(self) -> None:
        """Take one step."""
        weight = 1 / (self.curvature + self._by_variable(self.price / self.gap) + 1e-10)
        factor, product = self.rows.factorise(weight), self.gap * self.price
        *_, gap, price, length = self._direction(weight, factor, -product)
        reached = (self.gap + length * gap) @ (self.price + length * price) / product.sum()
        target = reached**3 * product.mean() - product - length * gap * price
        x, y, gap, price, length = self._direction(weight, factor, target)
        self.x, self.y = self.x + length * x, self.y + length * y
        self.gap, self.price = self.gap + length * gap, self.price + length * price

    def _direction(self, weight: Floats, factor: tuple[Floats, bool], target: Floats) -> tuple:
        """The Newton step that changes ``gap * price`` by ``target``, and how far it can be followed."""
        x = weight * (self.dual + self._by_variable(self.side * (target - self.price * self.inside) / self.gap))
        y = np.zeros(len(self.y))
        for _ in range(3):  # the later passes remove the rounding errors of the first
            change = cho_solve(factor, self.primal - self.rows.times(x), check_finite=False)
            x, y = x + weight * self.rows.transposed_times(change), y + change
        gap = self.side * x[self.at] + self.inside
        price = (target - self.price * gap) / self.gap
        return x, y, gap, price, 0.995 / max(0.995, (-gap / self.gap).max(), (-price / self.price).max())

    def _by_variable(self, values: Floats) -> Floats:
        return np.bincount(self.at, values, len(self.x))


def solve_dense(problem: Problem) -> Optimum | None:
    """The optimum, or None if it is not reached. No variable may be fixed, and no row empty or without a bound."""
    with np.errstate(all="ignore"):
        point = _Point(problem)
        for _ in range(MAX_STEPS):
            if point.measure():
                return Optimum(point.x[: problem.n_variables], point.y)
            if not len(point.at) or not np.abs(point.y).max() < 1e13:  # prices run away if it is infeasible
                break
            try:
                point.advance()
            except LinAlgError:
                break
    return None


def _small(error: Floats, size: Floats) -> bool:
    return bool(np.abs(error).max() <= ABSOLUTE + RELATIVE * np.abs(size).max())
