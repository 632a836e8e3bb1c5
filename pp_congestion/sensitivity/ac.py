"""Derivatives of solved AC states: how flows, voltages and the slacks' output follow what can be moved.

Holders and continuous tap controllers keep their voltage, and the slacks take the balance and the losses.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Complexes, Floats, Ints
from pp_congestion.grid.ac_model import HOLDERS, PQ, PV, SLACK
from pp_congestion.sensitivity.ac_flows import AcFlows
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.newton import solve_adjoints


class Gradient(NamedTuple):
    """The derivatives of some values, a row each."""

    node_p: Floats
    """Per MW generated at each node of the AC model."""
    node_q: Floats
    """Per Mvar there; 0 where the voltage is held."""
    node_vm: Floats
    """Per p.u. of the voltage that is held there; 0 where none is."""
    tap: Floats
    """Per step of each transformer of the solver's ``taps``."""


class Values:
    """Real values of solved states, each a weighted sum of powers into branch ends and of voltages.

    ``state`` is the position in ``flows`` of each value's state, and must be sorted.
    """

    def __init__(self, solver: AcSolver, flows: AcFlows, state: Ints) -> None:
        self.solver, self.flows, self.state = solver, flows, state
        self._slopes = np.zeros((len(state), solver.model.n_nodes, 2))
        self._on_ends = np.zeros((len(state), len(solver.taps.paths), 2), complex)
        self._own_p = np.zeros(self._slopes.shape[:2])

    def add_power(self, rows: Ints, path: Ints, end: Ints, weight: Complexes) -> None:
        """Add Re(weight * S) of the power into an end."""
        states, s, ends = self.flows.states, self.state[rows], self.solver.model.ends
        here, there = ends[path, end], ends[path, 1 - end]
        v = states.voltage[s, here]
        far = weight * v * np.conj(states.y[s, path, 1 + end] * states.voltage[s, there])
        near = far + 2 * weight * np.abs(v) ** 2 * np.conj(states.y[s, path, 3 * end])
        np.add.at(self._slopes, (rows, here), np.column_stack([-far.imag, near.real]))
        np.add.at(self._slopes, (rows, there), np.column_stack([far.imag, far.real]))
        term, tapped = np.nonzero(path[:, None] == self.solver.taps.paths)
        np.add.at(self._on_ends, (rows[term], tapped, end[term]), np.broadcast_to(weight, len(rows))[term])

    def add_voltage(self, rows: Ints, node: Ints, weight: Floats | float) -> None:
        """Add weight * |V|."""
        np.add.at(
            self._slopes[:, :, 1], (rows, node), weight * np.abs(self.flows.states.voltage[self.state[rows], node])
        )

    def add_loading(self, rows: Ints, branch: Ints, end: Ints, weight: Complexes) -> None:
        """Add Re(weight * c), where c is ``loading_phasor``."""
        model, s = self.solver.model, self.state[rows]
        path, by_current = model.grid.branches.host[branch], model.ratings.by_current[branch]
        node = model.ends[path, end]
        vm_pu = np.abs(self.flows.states.voltage[s, node])
        weight = np.where(model.ratings.by_p[branch], np.real(weight), weight)
        scale = model.ratings.end_weight[branch, end] * (1 - 2 * end) / np.where(by_current, vm_pu, 1.0)
        self.add_power(rows, path, end, weight * scale)
        self.add_voltage(rows, node, -(weight * loading_phasor(self.flows, s, branch, end)).real / vm_pu * by_current)

    def add_given(self, rows: Ints, node: Ints, *, reactive: bool = False) -> None:
        """Add the MW, or the Mvar, that the holders of a node give. Each row has one node."""
        model = self.solver.model
        weight = -1j if reactive else 1 + 0j
        at_node = np.column_stack(np.nonzero(np.isin(model.ends, node)))
        row, term = np.nonzero(node[:, None] == model.ends[tuple(at_node.T)])
        self.add_power(rows[row], at_node[term, 0], at_node[term, 1], np.full(len(row), weight))
        vm_pu = np.abs(self.flows.states.voltage[self.state[rows], node])
        self.add_voltage(rows, node, 2 * (weight * model.shunt[node].conj()).real * vm_pu)
        self._own_p[rows, node] = -float(not reactive)

    @cached_property
    def gradient(self) -> Gradient:
        """The derivatives. Nothing may be added after this."""
        solver, states, found = self.solver, self.flows.states, self._with_fixed_taps()
        if not solver.regulating or solver.unmodelled or not len(self.state):
            return found
        # The taps move just so that the voltages which their controllers watch stay.
        own = np.array([solver.tapped.index((c.table, k)) for c in solver.regulating for k in c.elements.tolist()])
        bus, lowest, highest = (
            np.concatenate([getattr(c, name) for c in solver.regulating]) for name in ("bus", "tap_min", "tap_max")
        )
        (distinct, state), count = np.unique(self.state, return_inverse=True), len(own)
        watched = Values(solver, self.flows, np.repeat(distinct, count))
        watched.add_voltage(np.arange(len(distinct) * count), np.tile(solver.model.bus_node[bus], len(distinct)), 1.0)
        slopes = [each.reshape(len(distinct), count, -1) for each in watched._with_fixed_taps()]
        position = states.taps[distinct][:, own]
        acts = ((position > lowest) & (position < highest)) | solver.past_tap_limits
        acts &= np.abs(slopes[3][:, np.arange(count), own]) > 1e-6
        inverse = np.linalg.pinv(slopes[3][:, :, own] * acts[:, :, None] * acts[:, None], rcond=1e-3)
        weight = np.einsum("vt,vtw->vw", found.tap[:, own], inverse[state])
        for values, slope in zip(found, slopes, strict=True):
            for k in range(count):
                values -= weight[:, k, None] * slope[state, k]
        return found

    def _with_fixed_taps(self) -> Gradient:
        solver, states, s, slopes = self.solver, self.flows.states, self.state, self._slopes
        solve_adjoints(solver.pattern, states.y, states.load, states.kind, states.voltage, s, slopes)
        kind, vm_pu = states.kind[s], np.abs(states.voltage)[s]
        node_p, node_q = slopes[:, :, 0] * (kind <= PV) + self._own_p, slopes[:, :, 1] * (kind == PQ)
        node_vm = slopes[:, :, 1] / vm_pu * ((kind == PV) | (kind == SLACK))
        tap, taps = np.zeros((len(s), len(solver.taps))), solver.taps
        if len(taps.paths) and not np.isnan(taps.position).any():
            # A step changes the power into both ends of its transformer, which the nodes there have to give.
            ends, y = solver.model.ends[taps.paths], taps.slopes(states.taps) * states.circuits[:, :, None]
            v = states.voltage[:, ends]
            step_mva = (v * np.conj(y[:, :, ::2] * v[:, :, :1] + y[:, :, 1::2] * v[:, :, 1:]))[s]
            weight = self._on_ends - ((node_p - self._own_p)[:, ends] - 1j * node_q[:, ends])
            np.add.at(tap.T, taps.owner, (weight * step_mva).real.sum(axis=2).T)
        return Gradient(node_p, node_q, node_vm, tap)

    @cached_property
    def by_unit(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives by each unit's injection of MW and of Mvar, and by its voltage set point.

        A unit that trips has none of its own. Those who pick it up have its MW.
        """
        model, outage = self.solver.model, self.flows.states.outage[self.state]
        node = model.unit_node
        p, q, vm = (each[:, node] for each in self.gradient[:3])
        if model.dependence.any():
            vm_pu, share = np.abs(self.flows.states.voltage[:, node])[self.state], model.dependence[node]
            drawn = ~model.grid.units.of_type(*HOLDERS) & (model.kind[node] != SLACK)
            p *= 1 + drawn * (share[:, 0] * (vm_pu - 1) + share[:, 1] * (vm_pu**2 - 1))
            q *= 1 + drawn * (share[:, 2] * (vm_pu - 1) + share[:, 3] * (vm_pu**2 - 1))
        for each in set(np.unique(outage).tolist()) & self.solver.states.outages.trips.keys():
            state, rows = self.solver.states.state(each), np.flatnonzero(outage == each)
            tripped = rows[:, None], state.trip.units
            p[tripped] += p[rows] @ state.takeover
            q[tripped] = 0.0
        return p, q, vm


def loading_phasor(flows: AcFlows, state: Ints, branch: Ints, end: Ints) -> Complexes:
    """A complex number whose size is ``end_load_mw``. Its real part is positive for power that flows forwards."""
    ratings, s_mva = flows.model.ratings, flows.s_mva[state, branch, end]
    vm_pu = np.abs(flows.states.voltage[state, flows.model.ends[flows.model.grid.branches.host[branch], end]])
    scale = ratings.end_weight[branch, end] * (1 - 2 * end) / np.where(ratings.by_current[branch], vm_pu, 1.0)
    return np.where(ratings.by_p[branch], s_mva.real, s_mva) * scale
