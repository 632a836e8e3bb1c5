"""One state of one grid at all of its steps: the values that have limits, and how far each may go."""

from abc import ABC, abstractmethod

import numpy as np

from pp_congestion.arrays import Bools, Complexes, Floats, Ints
from pp_congestion.planning.hosting.variants import Variant


class Scene(ABC):
    """Every limit is a disc around 0 that a value must stay in.

    A DC flow is its own value. An AC loading is a phasor in MW of the rating, and a voltage counts from the middle
    of its band. The ``allowance`` is what a negligible effect may add to a value that is outside already.

    Args:
        limits: the position of each branch or, counting on from the last branch, of each bus.
        base: the values without new units, shape (steps, limits).
    """

    def __init__(
        self,
        variant: Variant,
        outage: int,
        limits: Ints,
        base: Complexes,
        radius: Floats,
        allowance: Floats,
        tolerance: Floats,
    ) -> None:
        self.variant, self.outage, self.limits, self.base = variant, outage, limits, base
        self.radius, self.tolerance = radius, tolerance
        self.peak = np.abs(base).max(axis=0, initial=0)
        self.broken: Bools = self.peak > radius + tolerance
        """The limits that are broken at some step."""
        self.allowance = allowance * self.broken
        self.solved: Bools = np.ones(len(base), bool)
        """The steps that have a solution without new units."""

    def bounds(self, base: Complexes, lenient: Bools | bool = True, of: Ints | slice = slice(None)) -> Floats:
        """How far some values may go in their own direction: to the limit, or no further beyond it than they are."""
        return np.maximum(self.radius[of], np.abs(base) + self.allowance[of] * lenient + self.tolerance[of] / 2)

    def beyond(self, values: Complexes, base: Complexes, bounds: Floats, of: Ints | slice = slice(None)) -> Floats:
        """By how much some values have gone too far. One that has turned round must keep the limit."""
        return np.abs(values) - np.where(along(values, base) > 0, bounds, self.radius[of])

    def excess(self, values: Complexes, base: Complexes, bounds: Floats) -> Floats:
        """The same for all values, as a share of each limit."""
        return self.beyond(values, base, bounds) / self.radius

    @abstractmethod
    def values(self, steps: Ints, output_mw: Floats) -> tuple[Complexes, Bools]:
        """The values at steps where each site has an output, shape (steps, sites), and which have a solution."""


def along(values: Complexes, direction: Complexes | complex) -> Floats:
    """The scalar product of phasors."""
    return values.real * direction.real + values.imag * direction.imag
