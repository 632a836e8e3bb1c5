"""Some steps as one problem. For each storage and step, with ``h`` hours:

p_mw = charge - discharge                         with both from 0 to the unit's range
e = e before + h (charge_efficiency x charge - discharge / discharge_efficiency)
min_e_mwh <= e <= max_e_mwh                       and at the end of the window e is given, or free

and for each unit with a ramp:

-h ramp_down_mw_per_h <= p_mw - p_mw before <= h ramp_up_mw_per_h

As everywhere, the variables are changes from the schedule.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix
from pp_congestion.grid.model import Units
from pp_congestion.optimize.actions import Effect
from pp_congestion.optimize.limits import BranchLimits
from pp_congestion.optimize.problem import TIE_BREAK, Problem
from pp_congestion.optimize.steps import StepLimits, diagonal, side_by_side, starts
from pp_congestion.period.coupling import Rules

AT_ONCE_MW = 1e-6
Way = Literal["main", "schedule", "turns"]


class Stage(NamedTuple):
    """One step: its problem, what the variables do to its units, and its limits if it has any."""

    problem: Problem
    effect: Effect
    units: Units
    schedule_mw: Floats
    limits: BranchLimits | None
    charging: sparse.csr_array | None = None
    """For each unit whose cost curve has a corner at 0 MW, a row that sums its variables above that corner."""


class Breach(NamedTuple):
    """Variables by which an ``elastic`` window may break a rule upwards and downwards, each at a step and a unit."""

    variables: Ints
    step: Ints
    unit: Ints


class Window:
    """The stages with the rules between them. In a step whose stage is None, the units stay at ``idle_mw``.

    With ``elastic``, energies and ramps may be broken, and only that costs anything.
    """

    def __init__(self, stages: Sequence[Stage | None], rules: Rules, idle_mw: Floats, *, elastic: bool = False) -> None:
        self.stages, self.rules, self._elastic = stages, rules, elastic
        parts = [stage.problem if stage else Problem() for stage in stages]
        self.problem = problem = side_by_side(parts)
        self.first, self.first_row = (starts([getattr(p, size) for p in parts]) for size in ("n_variables", "n_rows"))
        if elastic:
            problem.cost[:], problem.quadratic[:], problem.ties, problem.nudged = 0.0, 0.0, None, np.arange(0)
        self.breaches: dict[str, Breach] = {}
        self._read_units(idle_mw)
        self._add_storages()
        self._add_ramps()

    def limits(self) -> StepLimits:
        """The stages' limits, none of which is watched yet."""
        return StepLimits([stage.limits if stage else None for stage in self.stages], self.first)

    def coupled_variables(self) -> tuple[Bools, Bools]:
        """Which of the stages' variables move a storage, and which any coupled unit."""
        is_storage = np.tile(self.rules.span.is_storage, len(self.stages))
        return is_storage @ abs(self._change) > 0, abs(self._change).sum(axis=0) > 0

    def both_mw(self, x: Floats) -> Floats:
        """What each storage with losses charges and discharges at once, shape (steps, storages)."""
        both_mw = np.minimum(*(self._base_mw + x[self._ways])) * self._lossy
        return np.where(both_mw > AT_ONCE_MW, both_mw, 0.0)

    def one_way(self, x: Floats, cells: Bools, *, other: bool = False, rule: Way = "main") -> tuple[Ints, Floats]:
        """The variables and their upper bounds by which storages keep to their main way at ``x``, or to the other.

        By the ``rule`` "schedule" that is the way of the schedule, where it has one, so that it stays possible. By
        "turns" a storage takes its ways in turn, each for the share of the time that it has at ``x``.
        """
        as_scheduled = self._base_mw.any(axis=0) & (rule == "schedule")
        charge_mw, discharge_mw = np.where(as_scheduled, self._base_mw, self._base_mw + x[self._ways])
        charges = charge_mw >= discharge_mw
        if rule == "turns":
            share = np.divide(charge_mw, charge_mw + discharge_mw, out=np.zeros(cells.shape), where=cells)
            charges = np.diff(np.floor(share.cumsum(axis=0) + 0.5), axis=0, prepend=0) > 0
        closed = (charges != other)[cells].astype(int)
        cell = np.arange(len(closed))
        return self._ways[:, cells][closed, cell], -self._base_mw[:, cells][closed, cell]

    def _read_units(self, idle_mw: Floats) -> None:
        """Find each coupled unit's schedule and range in every step, and its change as rows over the variables."""
        units, known, blocks, charging = self.rules.span.units, {}, [], []
        self._schedule_mw, self._range_mw = idle_mw.copy(), np.array([idle_mw, idle_mw])
        self._running = np.zeros(idle_mw.shape, bool)
        for step, stage in enumerate(self.stages):
            if stage is None:
                blocks.append(none := sparse.csr_array((len(units), 0)))
                charging.append(none)
                continue
            own, effect = stage.units, stage.effect
            if id(effect) not in known:
                rows = own.find(units.et, units.element)
                there = np.flatnonzero(rows >= 0)
                pick = matrix(1.0, there, rows[there], (len(units), len(own)))
                change = sparse.csr_array(pick * own.sign) @ effect.unit
                shape = len(units), stage.problem.n_variables
                spread = sparse.csr_array((change.data, effect.variables[change.indices], change.indptr), shape=shape)
                above = sparse.csr_array(shape) if stage.charging is None else pick @ stage.charging
                known[id(effect)] = there, rows[there], spread, above
            there, rows, block, above = known[id(effect)]
            blocks.append(block)
            charging.append(above)
            self._schedule_mw[step], self._range_mw[:, step] = 0.0, 0.0
            self._schedule_mw[step, there] = stage.schedule_mw[rows]
            self._range_mw[:, step, there] = own.min_p_mw[rows], own.max_p_mw[rows]
            self._running[step, there] = (own.scaling[rows] != 0) | own.slack[rows]
        self._change, self._charging = diagonal(blocks, self.first), diagonal(charging, self.first)

    def _add_storages(self) -> None:
        problem, rules, span = self.problem, self.rules, self.rules.span
        self.storages = own = np.flatnonzero(rules.members & span.is_storage)
        p_mw, shape = self._schedule_mw[:, own], (len(self.stages), len(own))
        self._base_mw = np.maximum([p_mw, -p_mw], 0.0)
        most_mw = np.maximum([self._range_mw[1][:, own], -self._range_mw[0][:, own]], self._base_mw)
        ways = problem.add_variables(-self._base_mw.ravel(), (most_mw - self._base_mw).ravel(), TIE_BREAK)
        self._ways, problem.nudged = ways.reshape(2, *shape), np.r_[problem.nudged, ways]
        gain, loss = (
            span.step_hours * span.charge_efficiency[:, own],
            span.step_hours / span.discharge_efficiency[:, own],
        )
        self._lossy = gain < loss
        if not len(own):
            return

        planned_mwh = (rules.start.e_mwh[0] + span.stored_mwh(self._schedule_mw).cumsum(axis=0))[:, own]
        lower, upper = span.min_e_mwh[:, own] - planned_mwh, span.max_e_mwh[:, own] - planned_mwh
        final_mwh, ahead_mwh = rules.final_mwh[own] - planned_mwh[-1], np.zeros(shape)
        if rules.from_schedule:
            lower, upper, final_mwh = np.minimum(lower, 0.0), np.maximum(upper, 0.0), 0.0 * final_mwh
            ahead_mwh[0] = np.diff(rules.start.e_mwh, axis=0)[0, own]
        lower[-1], upper[-1] = (np.where(np.isnan(final_mwh), each[-1], final_mwh) for each in (lower, upper))
        one, cells = sparse.eye_array(lower.size), np.indices(shape).reshape(2, -1)
        if self._elastic:
            energy = problem.add_variables(np.full(lower.size, -np.inf), np.inf)
            self._add_rule("energy", energy, one, lower.ravel(), upper.ravel(), cells[0], own[cells[1]])
        else:
            energy = problem.add_variables(lower.ravel(), upper.ravel())

        change, charging = (each[cells[0] * len(span.units) + own[cells[1]]] for each in (self._change, self._charging))
        problem.add_rows(np.r_[: self.first[-1], ways], sparse.hstack([change, -one, one]), 0, 0)
        if len(split := np.flatnonzero(np.diff(charging.indptr))):  # so that doing both at once pays for both
            problem.add_rows(
                np.r_[: self.first[-1], ways[: lower.size]], sparse.hstack([charging, -one], "csr")[split], 0, 0
            )
        flows = [sparse.diags_array(-gain.ravel()), sparse.diags_array(loss.ravel())]
        rise = one - sparse.eye_array(lower.size, k=-len(own))
        problem.add_rows(np.r_[ways, energy], sparse.hstack([*flows, rise]), ahead_mwh.ravel(), ahead_mwh.ravel())

    def _add_ramps(self) -> None:
        """A unit that is switched on or off, or has a step without a result, has no ramp there."""
        rules, span, count = self.rules, self.rules.span, len(self.rules.span.units)
        last_mw = rules.start.p_mw[int(rules.from_schedule)]
        rise_mw, planned_mw = (
            np.diff(self._schedule_mw, axis=0, prepend=p[None]) for p in (last_mw, rules.start.p_mw[0])
        )
        down_mw, up_mw = -span.ramp_down_mw, span.ramp_up_mw
        if rules.from_schedule:
            down_mw, up_mw = np.fmin(down_mw, planned_mw), np.fmax(up_mw, planned_mw)
        low, high = np.minimum(self._range_mw[0], self._schedule_mw), np.maximum(self._range_mw[1], self._schedule_mw)
        can_bind = (high - np.vstack([last_mw, low[:-1]]) > up_mw) | (low - np.vstack([last_mw, high[:-1]]) < down_mw)
        running = self._running & np.vstack([~np.isnan(last_mw), self._running[:-1]])
        step, unit = np.nonzero(running & can_bind & rules.members)
        if len(step):
            cell, row = step * count + unit, np.arange(len(step))
            pick = matrix(1.0, row, cell, (len(row), self._change.shape[0]))
            pick -= matrix(1.0, row[step > 0], cell[step > 0] - count, pick.shape)
            bounds = (down_mw - rise_mw)[step, unit], (up_mw - rise_mw)[step, unit]
            self._add_rule("ramp", np.arange(self.first[-1]), pick @ self._change, *bounds, step, unit)

    def _add_rule(
        self, kind: str, variables: Ints, rows: sparse.csr_array, lower: Floats, upper: Floats, step: Ints, unit: Ints
    ) -> None:
        if self._elastic:
            breach, one = self.problem.add_variables(np.zeros(2 * len(step)), np.inf, 1.0), sparse.eye_array(len(step))
            variables, rows = np.r_[variables, breach], sparse.hstack([rows, -one, one])
            self.breaches[kind] = Breach(breach.reshape(2, -1), step, unit)
        self.problem.add_rows(variables, rows, lower, upper)
