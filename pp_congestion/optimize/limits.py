"""Limits as the engine sees them: a large set of rows, of which it asks for the violated ones."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.actions import DcEffect, Effect
from pp_congestion.sensitivity.dc import Factors
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.sensitivity.screen import PairFlows, Screen, tolerance_mw
from pp_congestion.sensitivity.state import Mix

FLOWS = "flow"
"""The kind of the limits on branches."""
STRICTNESS = 0.01
"""A row is added once its limit is passed by this fraction of the tolerance that results are judged by."""
AnyMix = TypeVar("AnyMix")


@dataclass(frozen=True)
class Sides(Pairs):
    """One-sided limits. ``side`` has the sign of the value that is limited; in AC, 1 to 15 name the tangents.

    ``branch`` is the position of that value among those of its ``Limits``: a branch for flows, a bus for voltages.
    """

    side: Ints

    @property
    def keys(self) -> Ints:
        """One number that identifies each limit."""
        return ((self.outage + 1) << 32) + 32 * self.branch + self.side + 16


class Limits(ABC):
    """Bounds on ``size`` values of one operating point, which are linear in the problem's ``variables``.

    Soft limits have one overload for each value in the intact grid, and one for its worst outage. Limits of the
    same ``kind`` share these. Names that end in ``_mw`` stand for the unit of the values.
    """

    n_points = 1
    """How many independent operating points share the ``size`` values."""

    def __init__(self, variables: Ints, size: int, *, kind: str = FLOWS) -> None:
        self.variables, self.size, self.kind = variables, size, kind
        self.watched = Sides(np.arange(0), np.arange(0), np.arange(0))
        """The limits that are rows of the problem, in their order."""

    @abstractmethod
    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        """Limits not yet watched that ``x`` passes by more than ``allowed_mw``, the most urgent first.

        ``allowed_mw`` has shape (2, size): intact, and after an outage. An empty answer must mean that
        every limit holds.
        """

    @abstractmethod
    def watch(self, sides: Sides) -> Floats | sparse.csr_array:
        """Append the limits to ``watched`` and return their coefficients, shape (limits, variables)."""

    @abstractmethod
    def excess_mw(self, x: Floats | None = None) -> Floats:
        """By how much ``x`` (by default 0) passes each watched limit."""

    def unwatched(self, sides: Sides, urgency: Floats) -> Sides:
        """Drop the watched limits and sort the rest."""
        if not len(sides):
            return sides
        sides = sides[np.argsort(-urgency, kind="stable")]
        return sides[~np.isin(sides.keys, self.watched.keys)]


class BranchLimits(Limits, Generic[AnyMix]):
    """Limits with a value for each branch of a screen's grid: what a diagnosis and the steps of a window need."""

    def __init__(self, screen: Screen, effect: Effect) -> None:
        super().__init__(effect.variables, len(screen.model.flow_mw))
        self.screen, self.effect = screen, effect
        self.limit_mw = screen.model.grid.branches.limit_mw
        self.limit_nminus1_mw = screen.model.grid.branches.limit_nminus1_mw

    @property
    @abstractmethod
    def family(self) -> tuple[int, ...]:
        """The same for limits that have the same ``mix_of`` and ``rows``."""

    @abstractmethod
    def state(self, x: Floats | None) -> tuple[Floats, Floats]:
        """The flows in the intact grid and the units' injections at ``x``."""

    @abstractmethod
    def mix_of(self, sides: Sides) -> AnyMix:
        """How the flows of some limits follow from the intact grid."""

    @abstractmethod
    def rows(self, sides: Sides, mix: AnyMix) -> Floats:
        """The coefficients of some limits, whose ``mix`` this is."""

    @abstractmethod
    def passed_mw(self, sides: Sides, mix: AnyMix, x: Floats | None = None) -> Floats:
        """By how much ``x`` (by default 0) passes some limits, whose ``mix`` this is."""


class FlowLimits(BranchLimits[Mix]):
    """Limits on DC flows, in both directions, in the intact grid and after the outages of a screen.

    ``flow_mw`` and ``unit_injection_mw`` (both at x = 0), ``limit_mw`` and ``limit_nminus1_mw`` may be
    replaced between solves.

    Args:
        factors: what predicts the change of the intact flows; the screen's PTDF by default.
        among: the outages to enforce; by default all that are screened.
    """

    def __init__(
        self,
        screen: Screen,
        effect: Effect,
        *,
        factors: Factors | None = None,
        among: Ints | None = None,
    ) -> None:
        model = screen.model
        super().__init__(screen, effect)
        self.factors = factors or model
        self.flow_mw, self.unit_injection_mw = model.flow_mw, model.unit_injection_mw
        self._among = screen.screened if among is None else among
        self._suspects = np.arange(0)
        self._dc = DcEffect(model.grid, effect)
        self.mix = screen.mix(self.watched)

    @property
    def family(self) -> tuple[int, ...]:
        return id(self.screen), id(self.factors), id(self.effect)

    def state(self, x: Floats | None) -> tuple[Floats, Floats]:
        if x is None:
            return self.flow_mw, self.unit_injection_mw
        own = x[self.variables]
        change = self._dc.flow_change(self.factors, own)
        return self.flow_mw + change, self.unit_injection_mw + self.effect.unit @ own

    def states(self, x: Floats) -> tuple[Floats, Floats]:
        """``state`` for each row of ``x``."""
        own = x[:, self.variables].T
        change_mw = self._dc.flow_change(self.factors, own)
        return self.flow_mw + change_mw.T, self.unit_injection_mw + (self.effect.unit @ own).T

    def at(self, flow_mw: Floats, unit_injection_mw: Floats) -> "FlowLimits":
        """The same limits from another operating point."""
        other = copy.copy(self)
        other.flow_mw, other.unit_injection_mw = flow_mw, unit_injection_mw
        return other

    def anchor(self, x: Floats) -> None:
        """Declare that ``flow_mw`` and ``unit_injection_mw`` as they are now hold at ``x`` and not at 0."""
        self.flow_mw, self.unit_injection_mw = self.state(-x)

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        flow_mw, injection_mw = self.state(x)
        margin = allowed_mw[0] + STRICTNESS * tolerance_mw(self.limit_mw)
        found = self._new(PairFlows.above(flow_mw, self.limit_mw, margin))
        if len(found) or not len(self._among):
            return found
        # A full screen is dear on a large grid, so the outages that have done harm before go first.
        margin = allowed_mw[1] + STRICTNESS * tolerance_mw(self.limit_nminus1_mw)
        for among in [self._among] if self.screen.is_small else [self._suspects, self._among]:
            worst = self.screen.worst(flow_mw, injection_mw, self.limit_nminus1_mw, margin, among=among)
            self._suspects = np.union1d(self._suspects, worst.outage)
            if len(found := self._new(worst)):
                break
        return found

    def watch(self, sides: Sides) -> Floats:
        mix = self.mix_of(sides)
        self.watched = Sides.join([self.watched, sides])
        self.mix = self.mix.joined(mix)
        return self.rows(sides, mix)

    def mix_of(self, sides: Sides) -> Mix:
        return self.screen.mix(sides)

    def rows(self, sides: Sides, mix: Mix) -> Floats:
        rows = self._dc.rows(self.factors, mix.branches)
        if mix.units.nnz:
            rows += (mix.units @ self.effect.unit).toarray()
        return sides.side[:, None] * rows

    def excess_mw(self, x: Floats | None = None) -> Floats:
        return self.passed_mw(self.watched, self.mix, x)

    def passed_mw(self, sides: Sides, mix: Mix, x: Floats | None = None) -> Floats:
        flow_mw, injection_mw = self.state(x)
        limit_mw = np.where(sides.outage < 0, self.limit_mw[sides.branch], self.limit_nminus1_mw[sides.branch])
        return sides.side * (mix.branches @ flow_mw + mix.units @ injection_mw) - limit_mw * mix.rating

    def _new(self, pairs: PairFlows) -> Sides:
        sides = Sides(pairs.branch, pairs.outage, np.where(pairs.flow_mw < 0, -1, 1))
        return self.unwatched(sides, pairs.overload_mw)
