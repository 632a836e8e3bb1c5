"""Whole numbers under lazy limits and quadratic costs, by outer approximation (Duran and Grossmann 1986).

A mixed-integer linear problem, with the limits known so far and tangents for the quadratic costs, proposes whole
numbers and bounds the cost from below. With those fixed, the engine finds an answer that keeps every limit, and
the rows and tangents that were missing. That repeats until the best answer meets the bound, or the time is up.
"""

import math
import time
from typing import Protocol

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.lp import Optimum
from pp_congestion.optimize.mip import solve_mixed
from pp_congestion.optimize.problem import Problem

PROVED = 1e-6
"""An answer is optimal if the bound is within this share of its cost."""


def relative_gap(cost: float, bound: float) -> float:
    """By which share the cost is above its bound: 0 if that proves it, and inf without an answer."""
    if math.isinf(cost):
        return math.inf
    return 0.0 if cost - bound <= PROVED * max(abs(cost), 1.0) else (cost - bound) / max(abs(cost), abs(bound))


class OutOfTime(ConvergenceError):
    """The time limit came before any answer."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "time_limit_s ended the search before it had found an answer that holds. There may be one:"
            " raise the limit, or pass overload_price for the best result with soft limits."
        )


class Lazy(Protocol):
    """What the search needs of the engine."""

    problem: Problem

    def solve_fixed(self, variables: Ints, values: Floats) -> Optimum | None:
        """The optimum under all limits when some variables are fixed."""

    def holds(self, x: Floats) -> bool:
        """Whether the point keeps the limits that are no rows yet."""

    def watch_violated(self, x: Floats) -> bool:
        """Add rows for limits that the point breaks, and say whether there were any."""


class WholeSearch:
    """The search from ``relaxed``, the optimum without whole numbers."""

    def __init__(self, engine: Lazy, whole: Ints, relaxed: Optimum) -> None:
        self._engine, self._problem, self._whole, self._relaxed = engine, engine.problem, whole, relaxed
        self._count = self._problem.integer.sum()
        self._curved = np.flatnonzero(self._problem.quadratic)
        self._touched = [relaxed.x[self._curved]]
        self._tried: set[bytes] = set()
        self._best: Optimum | None = None
        self._halfway = (time.monotonic() + self._problem.deadline) / 2
        self._cost, self._bound = math.inf, self._problem.objective(relaxed.x)

    @property
    def gap(self) -> float:
        """By which share of its cost the best answer may be dearer than the optimum."""
        return relative_gap(self._cost, self._bound)

    def run(self) -> Optimum | None:
        """The best answer; None if there can be none. Raises ``OutOfTime`` if the deadline comes before the first."""
        problem = self._problem
        for guess in problem.guess(self._relaxed.x):
            if self.gap:
                self._try(guess)
        if self.gap and problem.dive and (dived := problem.dive(self._relaxed.x, self._solve_in_time)) is not None:
            self._try(dived)
        while self.gap and time.monotonic() < problem.deadline and problem.integer.sum() == self._count:
            width = problem.n_variables
            found = solve_mixed(*self._master(), lambda x: self._engine.holds(x[: problem.n_variables]))
            self._bound, size = max(self._bound, found.bound), problem.n_rows
            if found.x is None and found.finished:
                return self._best and self._best.padded(problem)
            if found.x is not None:
                self._touched.append(found.x[self._curved])
                self._engine.watch_violated(found.x[:width])
                if not self._try(found.x) and found.finished and problem.n_rows == size:
                    self._bound = self._cost  # nothing new is proposed, so the rest is rounding
                    return self._best and self._best.padded(problem)
        if problem.integer.sum() > self._count:
            return None
        if self._best is None:
            self._try(np.zeros(problem.n_variables))
        if self._best is None:
            raise OutOfTime
        return self._best.padded(problem)

    def _solve_in_time(self, variables: Ints, values: Floats) -> Floats | None:
        in_time = time.monotonic() < self._halfway
        return optimum.x if in_time and (optimum := self._engine.solve_fixed(variables, values)) else None

    def _try(self, x: Floats) -> bool:
        """Solve with the whole numbers of ``x``, unless they have been tried. Returns whether they were new."""
        problem, whole = self._problem, self._whole
        values = np.clip(x[whole].round(), problem.lower[whole], problem.upper[whole]) + 0.0
        if values.tobytes() in self._tried:
            return False
        self._tried.add(values.tobytes())
        if (optimum := self._engine.solve_fixed(whole, values)) is not None:
            self._touched.append(optimum.x[self._curved])
            if (cost := problem.objective(optimum.x)) < self._cost:
                self._best, self._cost = optimum, cost
        return True

    def _master(self) -> tuple[Problem, Floats | None]:
        """The problem with a variable above the tangents for each quadratic cost, and the best answer in it."""
        master, curved, count = self._problem.copy(), self._curved, len(self._curved)
        start = None if self._best is None else self._best.padded(master).x
        if not count:
            return master, start
        quadratic = master.quadratic[curved]
        above = master.add_variables(np.zeros(count), np.inf, 1.0)
        points = np.column_stack(
            [np.tile(np.arange(count), len(self._touched)), np.concatenate(self._touched).round(7)]
        )
        own, at = np.unique(points[points[:, 1] != 0], axis=0).T
        own, row = own.astype(np.int64), np.arange(len(at))
        slopes, ones = (matrix(each, row, own, (len(at), count)) for each in (2 * quadratic[own] * at, -1.0))
        master.add_rows(np.r_[curved, above], sparse.hstack([slopes, ones]), -np.inf, quadratic[own] * at**2)
        return master, None if start is None else np.r_[start, quadratic * start[curved] ** 2]
