"""Sensitivities from the Jacobian of a solved AC power flow."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Complexes, Floats, Ints, matrix
from pp_congestion.grid.admittance import AcState, ac_state
from pp_congestion.grid.powerflow import PowerFlow
from pp_congestion.sensitivity.dc import BLOCK, factorise


class Gradient(NamedTuple):
    """Derivatives of some quantities, one row each."""

    node: Floats
    """Per MW injected at each of the grid's nodes."""
    shift: Floats
    """Per radian of phase shift on each of the branches named."""
    node_q: Floats
    """Per Mvar injected at each of the grid's nodes."""


class AcJacobian:
    """The AC flow, linearised: gens hold their voltage, and the slacks take the balance and the losses.

    Branch ends are numbered ``2 * branch + end``, with 0 for the from end. ``shifters`` are the branches
    whose phase shift may change.
    """

    def __init__(self, flow: PowerFlow, shifters: Ints | None = None) -> None:
        state = ac_state(flow)
        y, n = state.admittances, len(state.voltage)
        self.grid = flow.grid
        connected = np.bincount(y.end_nodes.ravel(), minlength=n) > 0
        angles = np.flatnonzero(~state.is_slack & connected)
        magnitudes = np.flatnonzero(state.free_voltage & connected)
        self._unknown = np.concatenate([angles, n + magnitudes])

        end_nodes = y.end_nodes.ravel()
        ends = np.arange(len(end_nodes))
        y_ends = sparse.vstack(y.ends, format="csr")[ends // 2 + ends % 2 * len(y.end_nodes)]
        d_ends = _power_derivatives(state, y_ends, end_nodes)
        d_nodes = _power_derivatives(state, y.bus, np.arange(n))
        self._d_power = d_ends[:, self._unknown]
        self._d_voltage = matrix(1.0, ends, n + end_nodes, (len(ends), 2 * n))[:, self._unknown]
        self._d_node_p = d_nodes.real[:, self._unknown]
        self._lu = factorise(_split(d_nodes)[self._unknown][:, self._unknown], "AC Jacobian")

        known = np.flatnonzero(state.node >= 0)
        self._at_node = matrix(1.0, state.node[known], known, (n, self.grid.n_nodes))
        self._injection = matrix(1.0, state.node[known], known, (2 * n, self.grid.n_nodes))[self._unknown]
        self._injection_q = matrix(1.0, n + state.node[known], known, (2 * n, self.grid.n_nodes))[self._unknown]

        # A branch sees its from angle less its shift, so the shift acts like minus that angle.
        shifters = np.arange(0) if shifters is None else shifters
        own = (2 * shifters[:, None] + [0, 1]).ravel()
        direct = -d_ends[own, np.repeat(y.end_nodes[shifters, 0], 2)] if len(own) else np.zeros(0, complex)
        on_paths = matrix(direct, own, np.arange(len(own)) // 2, (len(ends), len(shifters)))
        self._shift_power = on_paths[2 * self.grid.branches.host[ends // 2] + ends % 2]
        self._shift_nodes = matrix(1.0, end_nodes, ends, (n, len(ends))) @ on_paths
        self._shift_mismatch = _split(self._shift_nodes)[self._unknown]

    def change(self, injection_mw: Floats, injection_mvar: Floats, shift_rad: Floats) -> tuple[Complexes, Floats]:
        """The change of the complex power (MVA) and of the voltage (p.u.) at every branch end."""
        step = self._step(injection_mw, injection_mvar, shift_rad)
        return self._d_power @ step + self._shift_power @ shift_rad, self._d_voltage @ step

    def voltage_change(self, injection_mw: Floats, injection_mvar: Floats, shift_rad: Floats) -> Floats:
        """The change of the voltage (p.u.) at each of the grid's nodes."""
        return self._injection_q.T @ self._step(injection_mw, injection_mvar, shift_rad)

    def voltage_gradient(self, nodes: Ints) -> Gradient:
        """The gradient of the voltage at some of the grid's nodes."""
        no_shift = sparse.csr_array((len(nodes), self._shift_power.shape[1]))
        return self._gradient(sparse.csr_array(self._injection_q.T)[nodes], no_shift)

    def end_gradient(self, ends: Ints, on_power: Complexes, on_voltage: Floats) -> Gradient:
        """The gradient of Re(on_power * S) + on_voltage * |V| at each of the ends."""
        weight = sparse.diags_array(on_power)
        by_state = (weight @ self._d_power[ends]).real + sparse.diags_array(on_voltage) @ self._d_voltage[ends]
        return self._gradient(by_state, (weight @ self._shift_power[ends]).real)

    def slack_gradient(self) -> Gradient:
        """The gradient of what each of the grid's slack nodes absorbs."""
        pick = self._at_node[:, self.grid.slack_nodes].T
        node, shift, node_q = self._gradient(pick @ self._d_node_p, pick @ self._shift_nodes.real)
        return Gradient((pick @ self._at_node).toarray() - node, -shift, -node_q)

    def _step(self, injection_mw: Floats, injection_mvar: Floats, shift_rad: Floats) -> Floats:
        injected = self._injection @ injection_mw + self._injection_q @ injection_mvar
        return self._lu.solve(injected - self._shift_mismatch @ shift_rad)

    def _gradient(self, by_state: sparse.sparray, by_shift: sparse.sparray) -> Gradient:
        by_state = sparse.csr_array(by_state)
        (node, node_q), shift = np.zeros((2, by_state.shape[0], self.grid.n_nodes)), by_shift.toarray()
        for start in range(0, len(node), BLOCK):
            block = slice(start, start + BLOCK)
            adjoint = self._lu.solve(by_state[block].toarray().T, "T")
            node[block] = (self._injection.T @ adjoint).T
            node_q[block] = (self._injection_q.T @ adjoint).T
            shift[block] -= (self._shift_mismatch.T @ adjoint).T
        return Gradient(node, shift, node_q)


def _power_derivatives(state: AcState, y: sparse.csr_array, at: Ints) -> sparse.csr_array:
    """The derivatives of S = V[at] * conj(y V) by all angles and then by all magnitudes."""
    v = state.voltage
    own = matrix(v[at] * np.conj(y @ v), np.arange(len(at)), at, y.shape)
    others = sparse.diags_array(v[at]) @ (y @ sparse.diags_array(v)).conj()
    return sparse.hstack([1j * (own - others), (own + others) @ sparse.diags_array(1 / np.abs(v))], format="csr")


def _split(powers: sparse.sparray) -> sparse.csr_array:
    """All active rows above all reactive ones."""
    return sparse.vstack([powers.real, powers.imag], format="csr")
