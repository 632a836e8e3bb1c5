"""Keep storages from charging and discharging at once, by branching on the way that each takes in a step.

Doing both burns energy, which pays where power is worth less than nothing. Each branch changes only bounds, so the
engine restarts warm. The first answer keeps every such storage to its main way; the search then tries the others.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.whole import relative_gap
from pp_congestion.period.window import Way, Window

EFFORT = 200_000
"""The solves of a search times the window's variables. A count, and not a time, makes the result repeatable."""
FEWEST_SOLVES, MOST_SOLVES = 4, 300
GOOD_GAP = 1e-3
"""Beyond it, a second first answer is tried, in which storages take their ways in turn."""


class _Branch(NamedTuple):
    bound: float
    closed: dict[int, float]
    """Upper bounds of variables."""


class OneWaySearch:
    """The search from the optimum ``relaxed``, in which some storage does both. Gaps count ``offset`` into the cost."""

    def __init__(self, window: Window, engine: Engine, relaxed: Solution, offset: float) -> None:
        self._window, self._engine, self._relaxed, self._offset = window, engine, relaxed, offset
        self._upper, self._solves = engine.problem.upper[: len(relaxed.x)].copy(), 0
        self._best: dict[int, float] = {}
        self._cost, self._found = np.inf, relaxed

    def run(self) -> Solution:
        """The best answer, with its gap. Raises ``Infeasible`` without a point if there can be none."""
        problem, most = self._engine.problem, np.clip(EFFORT // len(self._upper), FEWEST_SOLVES, MOST_SOLVES)
        ties, problem.ties = problem.ties, None
        self._dive("main")
        if np.isinf(self._cost) or relative_gap(self._cost, self._objective(self._relaxed)) > GOOD_GAP:
            self._dive("turns")
        if np.isinf(self._cost):
            self._dive("schedule")
        waiting = self._branches(self._relaxed, {})
        while waiting and self._solves < (most if np.isfinite(self._cost) else MOST_SOLVES):
            bound, closed = waiting.pop()
            if relative_gap(self._cost, bound) and (solution := self._solve(closed)):
                waiting += self._branches(solution, closed)
        if np.isinf(self._cost):
            if waiting:
                raise ConvergenceError(
                    "every answer that was found has a storage charge and discharge at once. Pass overload_price, or"
                    " a shorter horizon."
                )
            raise Infeasible(None)
        problem.ties = ties
        best = self._solve(self._best)
        assert best is not None
        if self._window.both_mw(best.x).any():  # another optimum of the same cost
            best = self._found
        gap = relative_gap(self._cost, min([self._cost, *(branch.bound for branch in waiting)]))
        return replace(best, gap=max(gap, best.gap))

    def _dive(self, rule: Way) -> None:
        solution: Solution | None = self._relaxed
        closed: dict[int, float] = {}
        while solution and (both := self._window.both_mw(solution.x) > 0).any():
            closed = closed | dict(zip(*self._window.one_way(solution.x, both, rule=rule), strict=True))
            solution = self._solve(closed)
        self._solves = 0

    def _branches(self, solution: Solution, closed: dict[int, float]) -> list[_Branch]:
        both_mw, bound = self._window.both_mw(solution.x), self._objective(solution)
        if not both_mw.any():
            return []
        cell: Floats = np.arange(both_mw.size).reshape(both_mw.shape) == both_mw.argmax()
        ways = [self._window.one_way(solution.x, cell, other=other) for other in (True, False)]
        return [_Branch(bound, closed | dict(zip(*way, strict=True))) for way in ways]

    def _solve(self, closed: dict[int, float]) -> Solution | None:
        upper, self._solves = self._engine.problem.upper, self._solves + 1
        upper[: len(self._upper)] = self._upper
        upper[list(closed)] = list(closed.values())
        if (solution := self._engine.try_solve()) is None:
            return None
        if (cost := self._objective(solution)) < self._cost and not self._window.both_mw(solution.x).any():
            self._best, self._cost, self._found = closed, cost, solution
        return solution

    def _objective(self, solution: Solution) -> float:
        price = self._engine.overload_price
        assert not isinstance(price, Mapping)
        return self._offset + solution.cost + (price or 0.0) * solution.overload_mw
