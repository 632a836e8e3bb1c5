"""The lazy-limit loop: solve without limits, add the rows that are violated, solve again."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.errors import InputError
from pp_congestion.optimize.limits import Limits, Sides
from pp_congestion.optimize.lp import HUGE, ZERO_PRICE, LinearSolver, Optimum
from pp_congestion.optimize.problem import Problem
from pp_congestion.optimize.qp import solve_quadratic
from pp_congestion.optimize.ties import share_ties
from pp_congestion.optimize.whole import WholeSearch
from pp_congestion.progress import progress_bar

ROWS_PER_ROUND = 20
"""Rows added in the first round. One fix often cures many violations, so the number grows only gradually."""
FEW_ROWS = 100
RESTING_MW = 5.0


@dataclass(frozen=True)
class Binding(Sides):
    """The limits that bind, with the cost that one more MW of each would save."""

    shadow_price: Floats

    @classmethod
    def none(cls) -> "Binding":
        """No limits."""
        return cls(np.arange(0), np.arange(0), np.arange(0), np.zeros(0))

    def dearest_first(self) -> "Binding":
        """Sorted by shadow price."""
        return self[np.argsort(-self.shadow_price, kind="stable")]


@dataclass(frozen=True)
class Solution:
    """An optimum. ``x`` and ``duals`` cover the variables and rows that the problem had before the engine."""

    x: Floats
    duals: Floats
    """The change of the objective per unit by which a row's bounds rise."""
    cost: float
    """The objective without the price of overloads."""
    overload_mw: float
    """The sum of the overloads that soft limits leave."""
    overloads: dict[str, Floats]
    """These overloads for each pool of limits, shape (2, size): intact, and after the worst outage."""
    binding: list[Binding]
    """One entry for each of the engine's limits."""
    gap: float = 0.0
    """The share of the objective that better whole numbers might save; 0 if none can."""


class Infeasible(Exception):
    """The limits cannot be met. ``x`` has the least sum of overloads; None if the problem's own rows conflict."""

    def __init__(self, x: Floats | None, binding: Sequence[Binding] = ()) -> None:
        super().__init__("no solution meets all limits")
        self.x, self.binding = x, binding


class Unbounded(InputError):
    """The cost falls without end."""


class _Resting:
    """The limit rows that a quadratic solve leaves out, as its time grows with the square of their number.

    A row rests when it is far from binding. It returns once it is violated, and then stays for good.
    """

    def __init__(self, problem: Problem, first_limit: int) -> None:
        self._problem, self._woken = problem, np.arange(first_limit)
        self.rows: Ints = np.arange(0)

    def update(self, optimum: Optimum) -> bool:
        """Choose the rows for the next solve, and say whether the optimum violates one that was left out."""
        problem = self._problem
        if problem.n_rows <= FEW_ROWS or not problem.quadratic.any():
            return False
        room = problem.row_upper - problem.matrix() @ optimum.x
        violated = self.rows[room[self.rows] < 0]
        self._woken = np.union1d(self._woken, violated)
        self.rows = np.setdiff1d(np.union1d(self.rows, np.flatnonzero(room > RESTING_MW)), self._woken)
        return len(violated) > 0


class Engine:
    """Solves a problem under limits, which are hard or soft: with an ``overload_price`` per MW, or one for each kind.

    Between solves, the problem's bounds and costs and the limits' flows may change. Rows once added stay,
    and a linear problem restarts from its last basis. Limits may add variables and rows when they are first watched.
    """

    def __init__(
        self,
        problem: Problem,
        limits: Sequence[Limits],
        *,
        overload_price: float | Mapping[str, float] | None = None,
        progress: bool = False,
    ) -> None:
        self.problem, self.limits = problem, list(limits)
        self.overload_price, self.progress = overload_price, progress
        self._own_variables, self._own_rows = problem.n_variables, problem.n_rows
        self.linear = LinearSolver()
        self._rows = [np.arange(0) for _ in self.limits]
        self._soft, self._priceless = np.arange(0), False
        # The variable that holds each value's overload, intact and after outages; -1 until it is needed.
        self._overloads = {each.kind: np.full((2, each.size), -1) for each in self.limits}

    def solve(self) -> Solution:
        """The optimum under all limits. Raises ``Infeasible`` if there is none."""
        if (solution := self.try_solve()) is not None:
            return solution
        least = self._least_overload()
        raise Infeasible(None) if least is None else Infeasible(least.x[: self._own_variables], self._binding(least))

    def try_solve(self) -> Solution | None:
        """The same, or None."""
        problem = self.problem
        for limits, rows in zip(self.limits, self._rows, strict=True):
            if len(rows):
                problem.row_upper[rows] = -limits.excess_mw()
        optimum, gap = self._optimise()
        if optimum is None:
            return None
        if np.abs(optimum.x[: self._own_variables]).max(initial=0) > 0.99 * HUGE:
            raise Unbounded("the cost has no lower bound: units without min_p_mw or max_p_mw trade without end")
        optimum = self._share_ties(optimum)
        x, overloads, paid = optimum.x[: self._own_variables], optimum.x[self._soft], optimum.x.copy()
        paid[self._soft] = 0.0
        duals, overload_mw = optimum.prices[: self._own_rows], float(overloads.sum())
        allowed, binding = self._allowed(optimum.x), self._binding(optimum)
        return Solution(x, duals, problem.objective(paid), overload_mw, allowed, binding, gap)

    def _binding(self, optimum: Optimum) -> list[Binding]:
        binding, prices = [], optimum.prices
        for limits, rows in zip(self.limits, self._rows, strict=True):
            price = -prices[rows]
            binding.append(Binding(**vars(limits.watched), shadow_price=price)[price > ZERO_PRICE])
        return binding

    def watch(self, position: int, sides: Sides) -> None:
        """Add rows of ``limits[position]``. The loop does this itself; a caller can save it rounds."""
        problem, limits = self.problem, self.limits[position]
        overloads, where = self._overloads[limits.kind], ((sides.outage >= 0).astype(int), sides.branch)
        missing = np.unique(np.ravel_multi_index(where, overloads.shape)[overloads[where] < 0])
        given = self.overload_price
        price = given[limits.kind] if isinstance(given, Mapping) else given or 0.0
        most = 0.0 if self.overload_price is None else np.inf
        overloads.flat[missing] = soft = problem.add_variables(np.zeros(len(missing)), most, price)
        self._soft = np.concatenate([self._soft, soft])

        count, known = len(sides), problem.n_variables
        own = matrix(-1.0, np.arange(count), np.arange(count), (count, count))
        coefficients = sparse.hstack([sparse.csr_array(limits.watch(sides)), own], format="csr")
        if problem.n_variables > known:
            self._own_variables = problem.n_variables
            problem.cost[known:] *= not self._priceless
        variables = np.concatenate([limits.variables, overloads[where]])
        rows = problem.add_rows(variables, coefficients, -np.inf, -limits.excess_mw()[-count:])
        self._rows[position] = np.concatenate([self._rows[position], rows])

    def harden(self) -> None:
        """Allow no overload from now on."""
        self.overload_price = None
        self.problem.upper[self._soft] = self.problem.cost[self._soft] = 0.0

    def holds(self, x: Floats) -> bool:
        """Whether the point keeps the limits that are no rows yet."""
        allowed = self._allowed(x)
        return not any(len(limits.violated(x, allowed[limits.kind])) for limits in self.limits)

    def watch_violated(self, x: Floats) -> bool:
        """Add rows for the worst of the limits that the point breaks, and say whether there were any."""
        rows_before, x = self.problem.n_rows, np.pad(x, (0, max(self.problem.n_variables - len(x), 0)))
        allowed = self._allowed(x)
        for position, limits in enumerate(self.limits):
            if len(sides := limits.violated(x, allowed[limits.kind])):
                self.watch(position, sides[: ROWS_PER_ROUND * limits.n_points + len(limits.watched) // 2])
        return self.problem.n_rows > rows_before

    def solve_fixed(self, variables: Ints, values: Floats) -> Optimum | None:
        """The optimum under all limits when some variables are fixed."""
        with self._changed(variables, lower=values, upper=values):
            return self._loop()

    def _optimise(self) -> tuple[Optimum | None, float]:
        """The best answer and its gap. Its duals are those with the whole numbers fixed."""
        problem = self.problem
        while (relaxed := self._loop()) is not None:
            if not len(whole := np.flatnonzero(problem.integer & (problem.lower < problem.upper))):
                return relaxed, 0.0
            search, count = WholeSearch(self, whole, relaxed), problem.integer.sum()
            best = search.run()
            if problem.integer.sum() == count:  # else limits have brought whole numbers of their own
                return best, search.gap
        return None, 0.0

    def _loop(self) -> Optimum | None:
        resting = _Resting(self.problem, self._own_rows)
        with progress_bar("Adding limits", None, "rounds", self.progress) as bar:
            while (optimum := self._solve_once(resting.rows)) is not None:
                woken = resting.update(optimum)
                if not (self.watch_violated(optimum.x) or woken):
                    break
                bar.update()
        return optimum

    def _share_ties(self, optimum: Optimum) -> Optimum:
        while self.problem.ties is not None and (x := share_ties(self.problem, optimum)) is not optimum.x:
            if not self.watch_violated(x):
                return optimum._replace(x=x)
            optimum = optimum.padded(self.problem)
        return optimum

    def _allowed(self, x: Floats) -> dict[str, Floats]:
        padded = np.append(np.maximum(x, 0), 0.0)
        return {pool: padded[variables] for pool, variables in self._overloads.items()}

    def _solve_once(self, resting: Ints) -> Optimum | None:
        if not self.problem.quadratic.any():
            return self.linear.solve(self.problem)
        problem = self.problem.copy()
        problem.row_upper[resting] = np.inf
        return solve_quadratic(problem)

    def _least_overload(self) -> Optimum | None:
        """Solve again for the least sum of overloads, whatever it costs."""
        if self.overload_price is not None:
            return None
        problem, own = self.problem, np.setdiff1d(np.arange(self.problem.n_variables), self._soft)
        self.overload_price, self._priceless = 1.0, True
        problem.upper[self._soft], problem.cost[self._soft] = np.inf, 1.0
        try:
            with self._changed(own, cost=np.zeros(len(own)), quadratic=np.zeros(len(own))):
                optimum = self._optimise()[0]
        finally:
            self._priceless = False
            self.harden()
        return optimum and optimum._replace(nudge=None)

    @contextmanager
    def _changed(self, variables: Ints, **arrays: Floats) -> Iterator[None]:
        """Change some of the problem's arrays for a while."""
        before = {name: getattr(self.problem, name)[variables] for name in arrays}
        try:
            for name, values in arrays.items():
                getattr(self.problem, name)[variables] = values
            yield
        finally:
            for name, values in before.items():
                getattr(self.problem, name)[variables] = values
