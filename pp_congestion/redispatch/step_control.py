"""Move limits, which keep repeated linear solutions from jumping back and forth."""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.problem import Problem


class StepControl:
    """How far each of some variables may move in one iteration. There is no limit until one is needed."""

    def __init__(self, variables: Ints) -> None:
        self.variables = variables
        self._radius = np.full(len(variables), np.inf)
        self._last_step = np.zeros(len(variables))

    @property
    def active(self) -> bool:
        """Whether any variable is limited."""
        return bool(np.isfinite(self._radius).any())

    def restrict(self, problem: Problem, free: Problem, x: Floats) -> None:
        """Set the problem's bounds to those of ``free``, narrowed to the move limits around ``x``."""
        own = self.variables
        radius = np.where(problem.integer[own], np.floor(self._radius), self._radius)
        problem.lower[own] = np.maximum(free.lower[own], np.minimum(x[own], free.upper[own]) - radius)
        problem.upper[own] = np.minimum(free.upper[own], np.maximum(x[own], free.lower[own]) + radius)

    def record(self, step: Floats) -> None:
        """Rein in the variables that turned round, and loosen those that keep pushing the same way."""
        step = np.where(np.abs(step[self.variables]) > 1e-9, step[self.variables], 0.0)
        turned = step * self._last_step < 0
        pushing = (step * self._last_step > 0) & (np.abs(step) > 0.99 * self._radius)
        self._radius[turned] = np.abs(step[turned]) / 2
        self._radius[pushing] *= 1.5
        self._last_step = np.where(step != 0, step, self._last_step)

    def shrink(self, step: Floats) -> None:
        """Allow no variable more than half the largest move of a step that was too long."""
        if (longest := np.abs(step[self.variables]).max(initial=0)) > 1e-9:
            self._radius = np.minimum(self._radius, longest / 2)

    def widen(self) -> None:
        """Allow four times as much."""
        self._radius = 4 * np.maximum(self._radius, 1e-6)
