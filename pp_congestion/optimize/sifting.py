"""Linear problems with far more variables than matter: HiGHS sees only those that may leave their bound."""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.lp import ZERO_PRICE, LinearSolver, Optimum, packed
from pp_congestion.optimize.problem import Problem


class SiftingSolver(LinearSolver):
    """``parked`` is -1 for a variable that is expected at its lower bound, 1 at its upper one, and else 0.

    A parked variable joins once its reduced cost says that it should move, so the optimum is that of the whole problem.
    """

    def __init__(self, parked: Ints) -> None:
        super().__init__()
        self.highs.setOptionValue("simplex_scale_strategy", 0)  # MW and factors are of one size as they are
        self._parked, self._active, self._small = parked.copy(), np.arange(0), Problem()
        self._whole = Problem()

    def solve(self, problem: Problem) -> Optimum | None:
        if problem is self._small:  # the parent tries again
            return super().solve(problem)
        self._whole, parked = problem, np.pad(self._parked, (0, problem.n_variables - len(self._parked)))
        rows, self._parked = problem.matrix(), parked
        while True:
            x = np.select([parked < 0, parked > 0], [problem.lower, problem.upper])
            if (optimum := super().solve(self._restricted(rows @ x))) is None:
                wrong = parked != 0
            else:
                reduced = problem.cost - optimum.duals @ rows
                wrong = (parked * reduced > ZERO_PRICE) & (problem.lower < problem.upper)
            if not wrong.any():
                break
            parked[wrong] = 0
        if optimum is None:
            return None
        x[self._active] = optimum.x
        return optimum._replace(x=x)

    def _restricted(self, parked_value: Floats) -> Problem:
        whole, small = self._whole, self._small
        self._active = active = np.r_[self._active, np.setdiff1d(np.flatnonzero(self._parked == 0), self._active)]
        for name in ("lower", "upper", "cost", "quadratic", "integer"):
            setattr(small, name, getattr(whole, name)[active])
        if whole.n_rows > small.n_rows:
            small.blocks.append(whole.matrix()[small.n_rows :][:, active])
        small.row_lower, small.row_upper = whole.row_lower - parked_value, whole.row_upper - parked_value
        small.nudged = np.flatnonzero(np.isin(active, whole.nudged))
        return small

    def _entries(self, first_variable: int, n_rows: int) -> tuple[Ints, Ints, Floats]:
        return packed(self._whole.matrix()[:, self._active[first_variable:]][:n_rows].tocsc())
