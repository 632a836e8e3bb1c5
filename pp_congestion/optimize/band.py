"""Limits on any quantity that is linear in the variables, or has been linearised."""

from typing import Protocol

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.actions import DcEffect, Effect
from pp_congestion.optimize.limits import STRICTNESS, Limits, Sides
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.sensitivity.state import GridState


class Quantity(Protocol):
    """Some values in one state of the grid, as a function of the problem's ``variables``."""

    variables: Ints

    def at(self, x: Floats) -> Floats:
        """All values, when ``variables`` take the values ``x``. NaN is within every band."""

    def rows(self, items: Ints) -> Floats:
        """The slopes of some values, shape (items, variables)."""


class BandLimits(Limits):
    """``lower <= quantity <= upper``, for the state at the position ``outage``. Bounds may be infinite."""

    def __init__(
        self,
        quantity: Quantity,
        lower: Floats,
        upper: Floats,
        *,
        kind: str,
        outage: int = -1,
        scenario: int = 0,
        weight: float = 1.0,
    ) -> None:
        super().__init__(quantity.variables, len(upper), kind=kind, scenario=scenario, weight=weight)
        self.quantity, self.outage, self._bounds = quantity, outage, np.array([upper, -lower])

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        excess = self._excess(x)
        margin = allowed_mw[int(self.outage >= 0)] + STRICTNESS * tolerance_mw(np.abs(self._bounds))
        below, item = np.nonzero(excess > margin)
        return self.unwatched(Sides(item, np.full(len(item), self.outage), 1 - 2 * below), excess[below, item])

    def watch(self, sides: Sides) -> Floats:
        self.watched = Sides.join([self.watched, sides])
        return sides.side[:, None] * self.quantity.rows(sides.branch)

    def excess_mw(self, x: Floats | None = None) -> Floats:
        return self._excess(x)[(self.watched.side < 0).astype(int), self.watched.branch]

    def _excess(self, x: Floats | None) -> Floats:
        values = self.quantity.at(np.zeros(len(self.variables)) if x is None else x[self.variables])
        return np.array([values, -values]) - self._bounds


class StateFlows:
    """The DC flows in one state, with the actions taken before it came about and those that belong to it alone.

    Balance the latter with ``add_balance(problem, state, within)``.
    """

    def __init__(self, state: GridState, before: Effect, within: Effect) -> None:
        self.variables = np.r_[before.variables, within.variables]
        self._state, self._unit, self._count = state, before.unit, len(before.variables)
        self._before, self._within = DcEffect(state.grid, before), DcEffect(state.grid, within)

    def at(self, x: Floats) -> Floats:
        """All flows."""
        model, (before, within) = self._state.model, np.split(x, [self._count])
        flow_mw = model.flow_mw + self._before.flow_change(model, before) + self._within.flow_change(model, within)
        return self._state.flows(flow_mw, model.unit_injection_mw + self._unit @ before)

    def rows(self, items: Ints) -> Floats:
        """The slopes of some flows."""
        model, mix = self._state.model, self._state.mix(items)
        before = self._before.rows(model, mix.branches) + (mix.units @ self._unit).toarray()
        return np.hstack([before, self._within.rows(model, mix.branches)])
