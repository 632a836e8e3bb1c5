"""Each payer's share of each overload."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_congestion.allocation.tracing import trace
from pp_congestion.arrays import Bools, Floats, Ints, sum_by
from pp_congestion.errors import InputError, check_choice, check_number
from pp_congestion.grid.select import Slack, per_island, slack_weights
from pp_congestion.optimize.limits import Sides
from pp_congestion.sensitivity.ac import Values
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.sensitivity.dc import Factors, rereference
from pp_congestion.sensitivity.outages import mixed_rows
from pp_congestion.sensitivity.state import GridState
from pp_congestion.sensitivity.tables import zbus_factors
from pp_congestion.study.context import Study

METHODS = ("pro_rata", "ptdf", "zbus", "tracing")
INFLATION_LIMIT = 10.0
"""Shares are inflated once, taken without their signs, they add up to more than this."""
_ENTRIES = 500_000


class NobodyToChargeError(InputError):
    """One side that has to pay has no power."""


@dataclass(frozen=True, kw_only=True)
class Rule:
    """How an overload's cost is shared; see ``allocate_cost``."""

    method: str = "ptdf"
    slack: Slack | None = None
    counterflows: str = "reward"
    generator_share: float = 0.0
    zbus_voltages: str = "flat"
    zbus_shunts: bool = True

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("counterflows", self.counterflows, ("reward", "ignore"))
        check_choice("zbus_voltages", self.zbus_voltages, ("flat", "ac"))
        check_number("generator_share", self.generator_share, most=1)


class Shares(NamedTuple):
    """Rows are the causes and columns the payers. Each row of ``share`` sums to one."""

    share: Floats
    contribution_mw: Floats
    """The flow that the payer causes in the direction of the overload, or the p.u.; NaN for ``pro_rata``."""
    pro_rata: Floats
    """The shares for a cost that has no cause."""
    inflation: Floats
    """For each cause, the sum of its shares without their signs; inf where it fell back to ``pro_rata``."""
    reversed: np.ndarray
    """The causes that the payers relieve in total, so that eq. 6.9 charges those who help."""

    @property
    def uncaused(self) -> Bools:
        """The causes on which the payers have no effect in total."""
        return np.isinf(self.inflation)


class Allocator:
    """Shares causes among the loads and, with a ``generator_share``, the generators."""

    def __init__(self, study: Study, rule: Rule) -> None:
        self.study, self.rule = study, rule
        units = study.grid.units
        self._slack = slack_weights(study.grid, rule.slack)
        sides = (
            (-1.0, ("load",), 1 - rule.generator_share),
            (1.0, ("ext_grid", "gen", "sgen"), rule.generator_share),
        )
        self._sides = [(sign, units.of_type(*types), part) for sign, types, part in sides if part > 0]
        self.payers = np.flatnonzero(np.logical_or.reduce([members for _, members, _ in self._sides]))
        """Positions in ``grid.units``."""
        self._ptdf: dict[int, Floats] = {}

    def with_slack(self, slack: Slack) -> "Allocator":
        """The same rule with another reference; the PTDF rows computed so far serve both."""
        other = copy.copy(self)
        other._slack = slack_weights(self.study.grid, slack)
        return other

    def shares(self, causes: Sides, flow_mw: Floats, injection_mw: Floats) -> Shares:
        """The shares when the intact grid carries ``flow_mw`` and the units inject ``injection_mw``.

        Both are vectors, or have one row for each cause if the causes belong to different operating points.
        """
        return self._shares(causes, injection_mw, lambda *side: self._caused_mw(causes, flow_mw, injection_mw, *side))

    def voltage_shares(self, causes: Sides, scan: AcScan, point: Ints, injection_mw: Floats) -> Shares:
        """The same for voltage limits, each at a ``point`` of the scan.

        A payer's effect is its MW and Mvar in the limit's state, times the slopes of the voltage there.
        """
        solver, caused_pu = scan.solver, np.zeros((len(causes), len(self.payers)))
        most = max(_ENTRIES // max(solver.model.n_nodes, len(solver.grid.units)), 1)
        for flows, rows, state in scan.revisit(point, causes.outage, most) if self.rule.method != "pro_rata" else ():
            values, own = Values(solver, flows, state), causes[rows]
            values.add_voltage(np.arange(len(own)), solver.model.bus_node[own.branch], np.sign(own.side))
            p_mw, q_mvar = scan.injection_mw[point[rows]], solver.reactive_mvar(scan.points)[point[rows]]
            for outage in set(own.outage.tolist()) & self.study.outages.trips.keys():
                after, alike = self.study.state(outage), own.outage == outage
                p_mw[alike] = (p_mw[alike] + p_mw[alike][:, after.trip.units] @ after.takeover.T) * after.running
            on_p, on_q, _ = values.by_unit
            caused_pu[rows] = (on_p * p_mw + on_q * q_mvar)[:, self.payers]
        grid = self.study.grid
        near = grid.island[grid.bus_node[causes.branch]][:, None] == grid.island[grid.units.node[self.payers]]
        return self._shares(causes, injection_mw, lambda _, members: caused_pu * members[self.payers], near)

    def _shares(
        self, causes: Sides, injection_mw: Floats, caused: Callable[[float, Bools], Floats], near: Bools | None = None
    ) -> Shares:
        """A cause on which the payers have no effect goes pro rata to those ``near`` it, if there are any."""
        share, contribution = np.zeros((2, len(causes), len(self.payers)))
        pro_rata = np.zeros((*injection_mw.shape[:-1], len(self.payers)))
        inflation, flipped = np.ones(len(causes)), np.zeros(len(causes), bool)
        for sign, members, part in self._sides:
            size_mw = self._size_mw(injection_mw, sign, members)
            whole_mw = size_mw.sum(axis=-1, keepdims=True)
            if not (whole_mw > 0).all():
                who = "no load draws power; pass generator_share=1" if sign < 0 else "no generator gives power"
                raise NobodyToChargeError(f"there is nobody to charge: {who}")
            by_size = size_mw / whole_mw
            pro_rata += part * by_size
            if self.rule.method == "pro_rata" or not len(causes):
                share += part * by_size
                contribution[:] = np.nan
                continue
            caused_mw = caused(sign, members)
            counted_mw = np.maximum(caused_mw, 0.0) if self.rule.counterflows == "ignore" else caused_mw
            total_mw = counted_mw.sum(axis=1, keepdims=True)
            defined = np.abs(total_mw) > 1e-9 * whole_mw
            if near is not None:
                near_mw = (near * size_mw).sum(axis=1, keepdims=True)
                by_size = np.where(near_mw > 0, near * size_mw / np.where(near_mw > 0, near_mw, 1.0), by_size)
            own = np.where(defined, counted_mw / np.where(defined, total_mw, 1.0), by_size)
            share += part * own
            contribution += caused_mw
            inflation = np.maximum(inflation, np.where(defined[:, 0], np.abs(own).sum(axis=1), np.inf))
            flipped |= (defined & (total_mw < 0))[:, 0]
        return Shares(share, contribution, pro_rata, inflation, flipped)

    def _size_mw(self, injection_mw: Floats, sign: float, members: Bools) -> Floats:
        """What each payer of one side draws (sign -1) or gives (+1)."""
        return np.maximum(sign * injection_mw * members, 0.0)[..., self.payers]

    def _caused_mw(self, causes: Sides, flow_mw: Floats, injection_mw: Floats, sign: float, members: Bools) -> Floats:
        """The flow towards each overload that each payer causes, with the MW that it has in that overload's state."""
        caused_mw = np.zeros((len(causes), len(self.payers)))
        if self.rule.method == "ptdf":
            self._keep_rows(causes)
        for state, own in self._by_state(causes, injection_mw.ndim > 1):
            points = own if self.rule.method == "ptdf" else own[0]
            point = (flow_mw[points], injection_mw[points]) if injection_mw.ndim > 1 else (flow_mw, injection_mw)
            after_mw = state.injections(*point)
            if self.rule.method == "tracing":
                per_mw = self._traced(causes[own], state.flows(*point), after_mw, sign)
            else:
                # Loads are taken to be served by all generation in proportion, and generators to serve all load.
                by_factors = self._by_ptdf if self.rule.method == "ptdf" else self._by_zbus
                rows = by_factors(causes[own], state, np.maximum(-sign * after_mw, 0.0))
                per_mw = sign * np.sign(causes.side[own])[:, None] * rows
            caused_mw[own] = per_mw * self._size_mw(after_mw, sign, members)
        return caused_mw

    def _by_state(self, causes: Sides, own_points: bool) -> Iterator[tuple[GridState, Ints]]:
        """The causes that can be shared together, with their state.

        For the factors, a state in which the units give what they give in the intact grid counts as that one.
        """
        outages, position = np.unique(causes.outage, return_inverse=True)
        if self.rule.method != "tracing":
            outages[[self.study.state(outage).keeps_injections for outage in outages.tolist()]] = -1
        for outage in np.unique(outages).tolist():
            own = np.flatnonzero(outages[position] == outage)
            for part in own[:, None] if own_points and self.rule.method != "ptdf" else [own]:
                yield self.study.state(outage), part

    def _keep_rows(self, causes: Sides) -> None:
        """The PTDF rows are kept, for callers that share the same causes again and again."""
        keys, first = np.unique(causes.keys, return_index=True)
        if len(new := causes[first[~np.isin(keys, list(self._ptdf))]]):
            self._ptdf.update(zip(new.keys.tolist(), self._rows(new, self.study.model), strict=True))

    def _by_ptdf(self, causes: Sides, state: GridState, serving_mw: Floats) -> Floats:
        node, island = state.grid.units.node, state.island
        keys, position = np.unique(causes.keys, return_inverse=True)
        rows = rereference(island, np.array([self._ptdf[key] for key in keys.tolist()]), self._slack)[:, node][position]
        if self._slack is not None:
            return rows[:, self.payers]
        served_mw = sum_by(island[node], serving_mw, island.max() + 1)
        reference = sum_by(island[node], rows * serving_mw, island.max() + 1) / np.where(served_mw > 0, served_mw, 1.0)
        return rows[:, self.payers] - reference[:, island[node[self.payers]]]

    def _by_zbus(self, causes: Sides, state: GridState, serving_mw: Floats) -> Floats:
        study, grid, rule = self.study, self.study.grid, self.rule
        weights = grid.at_nodes(serving_mw) if self._slack is None else self._slack
        factors = zbus_factors(study.net, study.model, rule.zbus_voltages, rule.zbus_shunts, per_island(grid, weights))
        rows = self._rows(causes, factors)
        if state.island is not grid.island:  # each part is served from within
            rows = rereference(state.island, rows, weights)
        return rows[:, grid.units.node[self.payers]]

    def _traced(self, causes: Sides, flow_mw: Floats, injection_mw: Floats, sign: float) -> Floats:
        grid = self.study.grid
        own_mw = grid.at_nodes(np.maximum(sign * injection_mw, 0.0))
        return trace(grid, -sign * flow_mw, own_mw, causes.branch)[:, grid.units.node[self.payers]]

    def _rows(self, causes: Sides, factors: Factors) -> Floats:
        return mixed_rows(self.study.screen.mix(causes).branches, factors.rows)
