"""How far each variable may move in one step of a successive linear programme."""

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints

NO_STEP = 1e-9


class TrustRegion:
    """A box around each of some operating points, with a radius for each variable.

    Args:
        radius: at the start, for each variable.
        unit: numbers the variables that have the same unit of measure alike; -1 for those that follow the others.
    """

    def __init__(self, n_points: int, radius: Floats, unit: Ints, integer: Bools) -> None:
        self._first, self._unit, self._integer = radius, unit, integer
        self._radius, self._last_step = np.tile(radius, (n_points, 1)), np.zeros((n_points, len(radius)))

    def bounds(self, points: Ints, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The variables' own bounds, narrowed to the box around ``x``."""
        radius = self._usable(points)
        return np.maximum(lower, np.minimum(x, upper) - radius), np.minimum(upper, np.maximum(x, lower) + radius)

    def holds_back(self, points: Ints, step: Floats) -> Bools:
        """Whether each step ends at the border of its box."""
        return np.asarray((np.abs(step) >= 0.999 * self._usable(points)).any(axis=1))

    def follow(self, points: Ints, step: Floats, good: Bools) -> None:
        """After a step: halve the radius of the variables that turned round, and if it was good, widen the others."""
        step, last, radius = np.where(np.abs(step) > NO_STEP, step, 0.0), self._last_step[points], self._radius[points]
        turned = (step * last < 0) & (self._unit >= 0)
        pushing = (step * last >= 0) & (step != 0) & (np.abs(step) >= 0.999 * self._usable(points)) & good[:, None]
        reach = np.where(np.isinf(radius), np.maximum(np.abs(step), np.abs(last)), radius)
        self._radius[points] = np.where(turned, reach / 2, radius * np.where(pushing, 2.0, 1.0))
        self._last_step[points] = np.where(step != 0, step, last)

    def shrink(self, points: Ints, step: Floats) -> None:
        """Allow no variable more than half of the longest move that one of its unit made in a poor step."""
        for unit in np.unique(self._unit[self._unit >= 0]).tolist():
            own = np.flatnonzero(self._unit == unit)
            longest = np.abs(step[:, own]).max(axis=1, keepdims=True)
            cell = points[:, None], own
            self._radius[cell] = np.minimum(self._radius[cell], np.where(longest > NO_STEP, longest / 2, np.inf))

    def reopen(self, points: Ints) -> None:
        """Return to the first radii."""
        self._radius[points], self._last_step[points] = self._first, 0.0

    def _usable(self, points: Ints) -> Floats:
        return np.where(self._integer, np.floor(self._radius[points]), self._radius[points])
