"""The loadings and the voltages of one AC power flow, linearised."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.grid.model import Grid
from pp_congestion.grid.powerflow import PowerFlow
from pp_congestion.optimize.actions import DcEffect, Effect
from pp_congestion.optimize.limits import STRICTNESS, Limits, Sides
from pp_congestion.sensitivity.ac import AcJacobian, Gradient
from pp_congestion.sensitivity.dc import Factors
from pp_congestion.sensitivity.screen import tolerance_mw

_TURNS = np.exp(1j * np.deg2rad([0, 4, -4, 12, -12, 35, -35]))
"""Where tangents touch the circle, seen from the present flow."""
_SIDES = np.multiply.outer([1, -1], np.arange(1, 2 * len(_TURNS) + 1))
"""The side of a limit, by direction and then by turn and end."""


class DcResponse(NamedTuple):
    """DC factors of the intact grid, and how the flows after the outage follow from the intact ones."""

    factors: Factors
    mix: sparse.csr_array


class AcEffect:
    """An effect in the terms of the AC Jacobian."""

    def __init__(self, grid: Grid, effect: Effect) -> None:
        self._effect, count = effect, len(grid.units)
        at_nodes = matrix(1.0, grid.units.node, np.arange(count), (grid.n_nodes, count))
        self._node_q = sparse.csr_array(effect.node.shape) if effect.unit_q is None else at_nodes @ effect.unit_q

    def of(self, step: Floats) -> tuple[Floats, Floats, Floats]:
        """The MW and Mvar at the nodes, and the phase shifts."""
        return self._effect.node @ step, self._node_q @ step, self._effect.shift @ step

    def rows(self, gradient: Gradient) -> Floats:
        """The coefficients of the variables."""
        return gradient.node @ self._effect.node + gradient.node_q @ self._node_q + gradient.shift @ self._effect.shift


class Voltages:
    """The voltage of each bus in p.u., around the flow that ``origin`` gives. It is a ``Quantity``."""

    def __init__(self, flow: PowerFlow, jacobian: AcJacobian, effect: Effect, origin: Floats) -> None:
        self.variables, self._origin = effect.variables, origin[effect.variables]
        self._vm_pu, self._node, self._jacobian = flow.bus_vm_pu, flow.grid.bus_node, jacobian
        self._ac = AcEffect(flow.grid, effect)

    def at(self, x: Floats) -> Floats:
        """All voltages; NaN at dead buses."""
        return self._vm_pu + self._jacobian.voltage_change(*self._ac.of(x - self._origin))[self._node]

    def rows(self, items: Ints) -> Floats:
        """The slopes at some positions of ``net.bus``."""
        return self._ac.rows(self._jacobian.voltage_gradient(self._node[items]))


class AcLimits(Limits):
    """Both ends of every branch, in MW of its rating, around the flow that ``origin`` gives.

    An end's limit is a circle in P and Q. It is replaced by a fan of tangents around the present flow, and
    their mirror images for active power the other way. None cuts off a point inside the circle. With one
    tangent alone, a branch that carries much reactive power would slide along it, out of the circle.

    Args:
        factors: the AC Jacobian, or DC factors, which predict a change of active power only.
        margin_mw: how far to stay below each branch's limit.
    """

    def __init__(
        self,
        flow: PowerFlow,
        factors: AcJacobian | DcResponse,
        effect: Effect,
        origin: Floats,
        *,
        outage: int = -1,
        margin_mw: Floats | float = 0.0,
    ) -> None:
        super().__init__(effect.variables, len(flow.p_mw))
        self._factors, self._ac, self._outage = factors, AcEffect(flow.grid, effect), outage
        self._origin = origin[effect.variables]
        self._dc = DcEffect(flow.grid, effect)
        rating_mw = np.where(np.isfinite(flow.rating_mw), flow.rating_mw, 0.0)
        self._limit_mw = flow.limit_mw(outage >= 0) - margin_mw

        # Arrays by direction, turn, branch and end. Power that flows forwards is negative at the to end.
        on_power, on_voltage = (rating_mw[:, None] * slope for slope in flow.loading_slopes())
        turns = np.where(flow.ratings.by_p[:, None], 1.0, _TURNS[:, None, None])
        forwards = np.abs(on_power.real) * [1, -1]
        self._on_power = (np.stack([forwards, -forwards])[:, None] + 1j * on_power.imag) * turns
        self._on_voltage = on_voltage
        self._value_mw = (self._on_power * flow.s_mva).real

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        excess = self._excess(x)
        margin = allowed_mw[int(self._outage >= 0)] + STRICTNESS * tolerance_mw(self._limit_mw)
        worst = excess.transpose(2, 0, 1, 3).reshape(-1, _SIDES.size)
        branch = np.flatnonzero(worst.max(axis=1) > margin)
        side = _SIDES.ravel()[worst[branch].argmax(axis=1)]
        return self.unwatched(Sides(branch, np.full(len(branch), self._outage), side), worst[branch].max(axis=1))

    def watch(self, sides: Sides) -> Floats:
        self.watched = Sides.join([self.watched, sides])
        direction, turn, branch, end = _position(sides)
        on_power = self._on_power[direction, turn, branch, end]
        if isinstance(self._factors, AcJacobian):
            gradient = self._factors.end_gradient(2 * branch + end, on_power, self._on_voltage[branch, end])
            return self._ac.rows(gradient)
        rows = self._dc.rows(self._factors.factors, self._factors.mix[branch])
        return (on_power.real * (1 - 2 * end))[:, None] * rows

    def excess_mw(self, x: Floats | None = None) -> Floats:
        return self._excess(x)[_position(self.watched)]

    def _excess(self, x: Floats | None) -> Floats:
        step = (0 if x is None else x[self.variables]) - self._origin
        if isinstance(self._factors, AcJacobian):
            power, voltage = self._factors.change(*self._ac.of(step))
            change = (self._on_power * power.reshape(-1, 2)).real + self._on_voltage * voltage.reshape(-1, 2)
        else:
            p_mw = self._factors.mix @ self._dc.flow_change(self._factors.factors, step)
            change = self._on_power.real * p_mw[:, None] * [1, -1]
        return self._value_mw + change - self._limit_mw[:, None]


def _position(sides: Sides) -> tuple:
    turn, end = np.divmod(np.abs(sides.side) - 1, 2)
    return (sides.side < 0).astype(int), turn, sides.branch, end
