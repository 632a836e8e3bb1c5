"""The AC flow of many states: any operating points, each intact or after any outages.

What Newton's method here does not model, or does not solve, goes to ``runpp``.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pp_congestion.arrays import Bools, Complexes, Floats, Ints, matrix, sum_by
from pp_congestion.errors import ConvergenceError, InputError, shorten
from pp_congestion.grid.ac_model import DEAD, HOLDERS, PQ, PV, SLACK, TapTable, build_ac_model
from pp_congestion.grid.ac_options import only_in_runpp
from pp_congestion.grid.admittance import solved_nodes
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.controllers import MAX_ROUNDS, read_tap_controllers
from pp_congestion.grid.powerflow import PowerFlow, run_flow
from pp_congestion.grid.select import Element
from pp_congestion.sensitivity.ac_flows import AcFlows, AcPoints, AcStates, Answer
from pp_congestion.sensitivity.newton import Pattern, find_pattern, solve_states
from pp_congestion.sensitivity.outages import OutageFactors
from pp_congestion.sensitivity.state import GridState

CHUNK_ENTRIES = 250_000
"""States times branches that are solved at once."""
KEPT_CHUNKS = 8
"""The answers of ``runpp`` are kept while they take no more room than so many chunks."""
TOLERANCE_MVA = 1e-7
LOWEST_VM_PU = 0.5
"""A solution with a lower voltage may be the wrong one of two, so ``runpp`` is asked."""


class AcSolver:
    """Solves states of one net.

    Args:
        tapped: the transformers whose taps the operating points set.
    """

    def __init__(
        self, net: pandapowerNet, states: OutageFactors, *, run_control: bool = False, tapped: Sequence[Element] = ()
    ) -> None:
        self.net, self.states, self.grid, self.run_control = net, states, states.model.grid, run_control
        self.model = model = build_ac_model(net, self.grid)
        self.controllers, others = read_tap_controllers(net) if run_control else ([], [])
        controlled = [(each.table, element) for each in self.controllers for element in each.elements.tolist()]
        for table, element in set(controlled) & set(tapped):
            raise InputError("has both a bid and a controller; drop one of them", table=table, index=element)
        self.tapped = list(dict.fromkeys([*tapped, *controlled]))
        self.taps = TapTable(net, self.grid, [table for table, _ in self.tapped], [each for _, each in self.tapped])
        self.unmodelled = only_in_runpp(net) or (f"controller {shorten(others)}" if others else "")
        """What makes every state go to ``runpp``; empty if nothing does."""
        if not self.unmodelled and (np.isnan(self.taps.position).any() or len(set(controlled)) < len(controlled)):
            self.unmodelled = "a tap controller without tap_pos, or two on one transformer"
        self.regulating = [each for each in self.controllers if each.steps_per_pu is not None]
        """The controllers that the derivatives take to hold their voltage. The others keep their taps."""
        self.past_tap_limits = False
        """Whether those do so even at the end of their range."""
        self._holds = self.grid.units.of_type(*HOLDERS)
        angles = np.zeros(model.n_nodes + 1)
        angles[model.grid_node] = states.model.angles_rad * model.uses_angles
        self._start = np.where(model.kind == SLACK, model.voltage, np.abs(model.voltage) * np.exp(1j * angles[:-1]))
        self._start[model.kind == PQ] *= np.abs(model.voltage[model.kind != PQ]).mean()

    @cached_property
    def pattern(self) -> Pattern:
        """The structure of the Jacobian."""
        return find_pattern(self.model)

    def answer(self, flow: PowerFlow, *, intact: bool) -> Answer:
        """A solution of ``runpp`` for this net."""
        taps = np.array([flow.net[table].tap_pos.at[element] for table, element in self.tapped], float)
        injection_mw = self.grid.units.sign * flow.unit_p_mw if intact else None
        return Answer(*solved_nodes(flow, self.model), flow.s_mva[: len(self.model.y)], taps, injection_mw)

    def start_from(self, flow: PowerFlow) -> None:
        """Start from this solution of the intact grid from now on."""
        self._start = solved_nodes(flow, self.model)[0]

    def schedule(self) -> AcPoints:
        """The net as it is."""
        return AcPoints((self.grid.units.sign * self.grid.units.p_mw)[None], lambda _: self.net)

    def intact(self, points: AcPoints, *, insist: bool = True) -> AcFlows:
        """One state for each point."""
        return self.solve(points, np.arange(len(points)), np.full(len(points), -1), self._start[None], insist=insist)

    def after(self, points: AcPoints, intact: AcFlows, outages: Ints, *, insist: bool = True) -> Iterator[AcFlows]:
        """Each point that ``intact`` solves after each outage, in chunks of some points times some outages."""
        solved, room = np.flatnonzero(intact.states.solved), self.chunk_size
        width = max(min(len(outages), room), 1)
        for first in range(0, len(solved), room // width):
            for start in range(0, len(outages), width):
                point, outage = np.meshgrid(solved[first : first + room // width], outages[start : start + width])
                yield self.solve(points, point.T.ravel(), outage.T.ravel(), intact.states.voltage, insist=insist)

    @property
    def chunk_size(self) -> int:
        """The most states that should be solved at once."""
        return max(CHUNK_ENTRIES // max(len(self.grid.branches), len(self.grid.units)), 4)

    def solve(self, points: AcPoints, point: Ints, outage: Ints, start: Complexes, *, insist: bool = True) -> AcFlows:
        """The states of the points at the positions ``point``, each after its ``outage``.

        Args:
            start: voltages near the solution, for each point or in one row for all.
            insist: have ``runpp`` try the states that Newton's method here does not solve.
        """
        states, rating = self._intact_states(points, point, outage, start), np.ones((1, len(self.grid.branches)))
        whole = np.append(self.states.outages.branch, -1)[outage]
        states.y[np.flatnonzero(whole >= 0), whole[whole >= 0]] = 0.0
        states.circuits[whole[:, None] == self.taps.paths] = 0.0
        states.by_runpp[:] = bool(self.unmodelled)
        for each in np.unique(outage[(outage >= 0) & (whole < 0)]).tolist():
            state, rows = self.states.state(each), np.flatnonzero(outage == each)
            self._trip(points, states, rows, state)
            if (state.trip.share < 1).any():
                rating = np.broadcast_to(rating, (len(outage), rating.shape[1])).copy() if len(rating) == 1 else rating
                rating[rows] = state.ac_rating
        self._set_taps(states, slice(None))
        if points.answers:
            states.by_runpp[:] |= [key in points.answers for key in zip(point.tolist(), outage.tolist(), strict=True)]
        if not states.by_runpp.all():
            self._control(states) if self.controllers else self._newton(states)
        states.by_runpp[:] |= ~states.solved & insist
        reported = {row: self._take_answer(points, states, row) for row in np.flatnonzero(states.by_runpp).tolist()}
        if not states.solved.all():
            states.s_mva[~states.solved], states.voltage[~states.solved] = 0.0, 1.0
        return AcFlows(self.model, states, rating, {row: mw for row, mw in reported.items() if mw is not None})

    def reactive_mvar(self, points: AcPoints) -> Floats:
        """What each sgen, load and storage is set to inject at each point."""
        given = self.model.unit_q_mvar if points.injection_mvar is None else points.injection_mvar
        return np.broadcast_to(given, points.injection_mw.shape)

    def injections(self, points: AcPoints, intact: AcFlows) -> Floats:
        """What each unit injects at each point, the slacks included. Loads count at their set points."""
        slack, split = self.grid.units.slack, self.states.model.slack_split
        injection_mw = np.where(slack, self._slack_base_mw, points.injection_mw)
        beyond_mw = intact.slack_mw - (split > 0).T @ self._slack_base_mw
        injection_mw[:, slack] += beyond_mw @ split[np.flatnonzero(slack)].T.toarray()
        for row, reported_mw in intact.reported_mw.items():
            injection_mw[row] = reported_mw
        return injection_mw

    @cached_property
    def shares_unequally(self) -> bool:
        """Whether slacks on one bus have different weights. ``runpp`` then parts their losses in its own way."""
        units = self.grid.units[self.grid.units.slack]
        weight = [numbers(self.net, et, "slack_weight", 0.0)[self.net[et].index.get_loc(k)] for et, k in units.pairs()]
        return len(set(zip(units.node.tolist(), weight, strict=True))) > len(set(units.node.tolist()))

    @cached_property
    def _slack_base_mw(self) -> Floats:
        return self.grid.units.p_mw * self.grid.units.slack

    def _intact_states(self, points: AcPoints, point: Ints, outage: Ints, start: Complexes) -> AcStates:
        model, units, count = self.model, self.grid.units, len(point)
        own, row = np.unique(point, return_inverse=True)
        change: Complexes = (points.injection_mw[own] - units.sign * units.p_mw) * ~units.slack + 0j
        if points.injection_mvar is not None:
            change.imag = points.injection_mvar[own] - model.unit_q_mvar
        generation, load = self._at_nodes(change)
        if points.added_mva is not None:
            load = load - points.added_mva[own]
        voltage = np.array(np.broadcast_to(start if len(start) == 1 else start[own], load.shape))
        held = np.flatnonzero((model.kind == PV) | (model.kind == SLACK))
        vm_pu = np.abs(model.voltage[held])
        if points.vm_change_pu is not None:
            vm_pu = vm_pu + sum_by(model.unit_node, points.vm_change_pu[own], model.n_nodes)[:, held]
        facing = np.where(model.kind[held] == SLACK, model.voltage[held], voltage[:, held])
        voltage[:, held] = facing / np.abs(facing) * vm_pu
        return AcStates(
            point=point,
            outage=outage,
            y=np.repeat(model.y[None], count, axis=0),
            circuits=np.ones((count, len(self.taps.paths))),
            taps=np.tile(self.taps.position, (count, 1)) if points.taps is None else points.taps[point],
            generation=(model.generation + generation)[row],
            load=(model.load + load)[row],
            kind=np.tile(model.kind, (count, 1)),
            voltage=voltage[row],
            s_mva=np.zeros((count, len(model.y), 2), complex),
            solved=np.zeros(count, bool),
            by_runpp=np.zeros(count, bool),
        )

    def _at_nodes(self, change: Complexes) -> tuple[Complexes, Complexes]:
        """What more injection by the units adds to the nodes' generation and to their load."""
        both = (self._node_sums @ change.T).T
        return both[:, : self.model.n_nodes], both[:, self.model.n_nodes :]

    @cached_property
    def _node_sums(self) -> sparse.csr_array:
        n, count = self.model.n_nodes, len(self.grid.units)
        rows = self.model.unit_node + n * ~self._holds
        return matrix(np.where(self._holds, 1.0, -1.0), rows, np.arange(count), (2 * n, count))

    def _trip(self, points: AcPoints, states: AcStates, rows: Ints, state: GridState) -> None:
        model, tripped, circuits = self.model, state.trip.units, state.circuits[: len(self.model.y)]
        states.y[rows] *= circuits[:, None]
        states.circuits[rows] = circuits[self.taps.paths]
        kind, cut = model.kind.copy(), model.grid_node[state.trip.cut_nodes]
        if len(tripped):
            point = states.point[rows]
            change = points.injection_mw[point][:, tripped] @ state.takeover.T + 0j
            change[:, tripped] -= 1j * self.reactive_mvar(points)[point][:, tripped]
            generation, load = self._at_nodes(change)
            states.generation[rows] += generation
            states.load[rows] += load
            freed = model.unit_node[tripped[self._holds[tripped]]]
            kept = np.isin(freed, model.unit_node[self._holds & state.running])
            kind[freed[~kept]] = PQ
            # pandapower averages the voltage dependence over a bus's loads, and clips each unit to its own limits.
            types = self.grid.units.et[tripped]
            states.by_runpp[rows] |= "load" in types and model.dependence.any()
            states.by_runpp[rows] |= model.limits_q and (kept.any() or "sgen" in types)
        kind[cut[cut >= 0]] = DEAD
        states.kind[rows] = kind

    def _set_taps(self, states: AcStates, rows: Ints | slice) -> None:
        if len(self.taps.paths) and not np.isnan(self.taps.position).any():
            own = np.arange(len(states))[rows, None], self.taps.paths
            states.y[own] = self.taps.admittances(states.taps[rows]) * states.circuits[rows, :, None]

    def _newton(self, states: AcStates) -> None:
        arrays = (states.y, states.generation, states.load, states.kind, states.voltage)
        tolerance_mva = max(TOLERANCE_MVA, self._rounding_mva)
        states.s_mva[:], solved = solve_states(self.pattern, *arrays, self.model.q_limits, tolerance_mva)
        states.solved[:] = solved & (np.abs(states.voltage).min(axis=1) > LOWEST_VM_PU)

    @cached_property
    def _rounding_mva(self) -> float:
        """The mismatch that rounding leaves next to a very short branch."""
        return float(1e-14 * np.abs(self.model.y).max(initial=0))

    def _control(self, states: AcStates) -> None:
        """Solve the states with the tap controllers at work, level by level, as ``run_control`` does."""
        unsolved = (states.generation.copy(), states.kind.copy(), np.abs(states.voltage))
        self._newton(states)
        for level in sorted({level for each in self.controllers for level in each.levels}):
            rows = np.flatnonzero(states.solved)
            for _ in range(MAX_ROUNDS + 1):
                if not len(rows := rows[self._step_taps(states, rows, level)]):
                    break
                self._set_taps(states, rows)
                part = states[rows]
                part.generation[:], part.kind[:], vm_pu = (each[rows] for each in unsolved)
                part.voltage[:] *= np.where(part.kind == PV, vm_pu / np.abs(part.voltage), 1.0)
                self._newton(part)
                for name in ("generation", "kind", "voltage", "s_mva", "solved"):
                    getattr(states, name)[rows] = getattr(part, name)
                rows = rows[part.solved]
            states.solved[rows] = False

    def _step_taps(self, states: AcStates, rows: Ints, level: float) -> Bools:
        """Let each controller of the level take a step. Returns in which of the states one did."""
        moving = np.zeros(len(rows), bool)
        for control in (each for each in self.controllers if level in each.levels):
            members = [(control.table, element) for element in control.elements.tolist()]
            own, nodes = [self.tapped.index(member) for member in members], self.model.bus_node[control.bus]
            alive = (states.kind[rows[:, None], nodes] != DEAD) & (nodes >= 0)
            vm_pu = np.where(alive, np.abs(states.voltage[rows[:, None], nodes]), np.nan)
            moved, content = control.step(vm_pu, states.taps[rows[:, None], own])
            content |= ~states.circuits[rows][:, np.isin(self.taps.owner, own)].any(axis=1)
            states.taps[rows[~content, None], own] = moved[~content]
            moving |= ~content
        return moving

    def ask_runpp(self, points: AcPoints, point: int, outage: int) -> Answer | None:
        """pandapower's solution of one state; None if there is none."""
        if (point, outage) in points.answers:
            return points.answers[point, outage]
        work = self.states.state(outage).net(points.net(point), points.injection_mw[point])
        try:
            flow = run_flow(work, self.grid, "ac", run_control=self.run_control)
            answer = self.answer(flow, intact=outage < 0 and points.added_mva is None)
        except ConvergenceError:
            answer = None
        if len(points.answers) < KEPT_CHUNKS * self.chunk_size:
            points.answers[point, outage] = answer
        return answer

    def _take_answer(self, points: AcPoints, states: AcStates, row: int) -> Floats | None:
        """Put pandapower's solution in the row. Returns what the units inject, if the state is an intact one."""
        answer = self.ask_runpp(points, int(states.point[row]), int(states.outage[row]))
        states.solved[row] = answer is not None
        if answer is None:
            return None
        states.voltage[row], states.kind[row], states.s_mva[row], states.taps[row], injection_mw = answer
        self._set_taps(states, np.array([row]))
        return injection_mw
