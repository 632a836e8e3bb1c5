"""One block of steps in AC: all states at once, and the congested steps side by side in a few linear problems."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.allocation.shares import Allocator
from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import CongestionError, ConvergenceError, InfeasibleError
from pp_congestion.grid.setpoints import moved_copy
from pp_congestion.optimize import successive
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.successive import Ending
from pp_congestion.period.coupling import Rules
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch.ac_plant import AcPlant
from pp_congestion.redispatch.search import search
from pp_congestion.redispatch.settlement import Terms, settle
from pp_congestion.redispatch.solve import HURRIED, bindings
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.series.ac_bills import ac_shares
from pp_congestion.series.ac_plan import AcWindow, plan_in_ac
from pp_congestion.series.ledger import REDISPATCHED, Ledger, choose_samples
from pp_congestion.series.plan import NO_MOVE, is_at_schedule
from pp_congestion.series.states import (
    Loading,
    ac_loading,
    ac_points,
    dc_states,
    step_points,
    unit_states,
)
from pp_congestion.series.zone_bills import Step
from pp_congestion.study.check import DC_REPLAYS
from pp_congestion.study.findings import named

SIDE_BY_SIDE = 12_000
"""The most variables of the steps that share one linear problem."""
FEW_STEPS = 8
"""Up to so many are solved one by one. That costs little time, and breaks ties as ``run_redispatch`` does."""
EXPLAINED = 2
"""So many infeasible steps of a block are solved once more on their own, for the full diagnosis."""
_ENDED = (successive.CONVERGED, successive.UNPROVED)


class AcPlan(NamedTuple):
    """The steps of a window that are congested or move, and how each ends."""

    steps: Ints
    ending: Ending
    move_price: float


class AcBlock:
    """Records the steps that need no net of their own."""

    def __init__(self, ledger: Ledger, profiles: Profiles, tick: Callable[[], object]) -> None:
        self.ledger, self.model, self.profiles, self.tick = ledger, ledger.model, profiles, tick
        model, job, units = self.model, self.model.job, self.model.study.grid.units
        assert model.solver is not None
        self.states = unit_states(job.net, units, profiles)
        points = ac_points(job.net, units, profiles, self.states)
        self.before = AcScan(model.solver, points, model.study.screen.screened)
        self.loading, self.schedule_mw = ac_loading(self.before), units.sign * self.before.injection_mw
        self.anew, self._explained = np.zeros(len(profiles), bool), 0
        self._moved: dict[int, tuple[Floats, AcScan, int, Ints]] = {}
        """For each step that has been redispatched: ``x``, the scan there, its row in it, and the binding outages."""

    def plan(self, rules: Rules) -> AcPlan:
        """Solve the steps of a window together. Those that keep a hard limit broken fail, and the others go again."""
        ledger, model, grid = self.ledger, self.model, self.model.study.grid
        live = self.before.solved & ~np.isin(np.arange(len(self.profiles)), list(ledger.lost))
        congested, idle_mw = self._breaks_limits(self.before, self.loading), model.coupling.schedule_mw(self.profiles)
        while live.any() and ((congested & live).any() or not is_at_schedule(rules)):
            steps = np.flatnonzero(live)
            errors: dict[int, CongestionError] = {}
            try:
                plant = self._plant(steps)
                ending, move_price = plan_in_ac(AcWindow(model, rules, idle_mw, steps, plant, self._move_to))
                after = plant.scan(np.arange(len(steps)), ending.x, self.before.outages)
                loading = ac_loading(after)
                broken = self._breaks_limits(after, loading, hard_only=True) | ~after.solved
                if ending.status[0] in _ENDED and not broken.any():
                    moved = congested[steps] | (np.abs(ending.x[:, model.form.moves]) > NO_MOVE).any(axis=1)
                    return AcPlan(steps[moved], ending[np.flatnonzero(moved)], move_price)
                if ending.status[0] != successive.INFEASIBLE or not broken.any():
                    text = f"the window did not converge within {model.job.options.max_iterations} iterations."
                    errors = dict.fromkeys(
                        steps[broken if broken.any() else congested[steps]].tolist(),
                        ConvergenceError(f"{text} Raise max_iterations, or lower horizon."),
                    )
                else:
                    tied = f" with the ramps and energy of {named(grid.units, model.coupling.rows[rules.members])}"
                    errors = {
                        steps[k]: self._infeasible(after, loading, k, tied) for k in np.flatnonzero(broken).tolist()
                    }
            except CongestionError as error:
                errors = dict.fromkeys(steps[congested[steps]].tolist(), error)
            for step, failure in (
                errors or dict.fromkeys(steps.tolist(), ConvergenceError("the window did not converge."))
            ).items():
                ledger.fail(step, failure)
                live[step] = False
        return AcPlan(np.arange(0), Ending.open(np.zeros((0, 0))), 0.0)

    def run(self, priority: Floats, plan: AcPlan | None = None) -> Ints:
        """Returns the steps that are left to be solved on their own."""
        ledger, model, before = self.ledger, self.model, self.before
        for step in np.flatnonzero(~before.solved & ~ledger.failed).tolist():
            ledger.fail(step, ConvergenceError("pandapower's AC power flow did not converge."))
        congested = self._breaks_limits(before, self.loading) & ~ledger.failed & (not model.job.find_only)
        if plan is not None:
            if len(own := np.flatnonzero(plan.steps < len(self.profiles))):
                self._redispatch(plan.steps[own], plan.ending[own])
                ledger.step["move_price"][plan.steps[own]] = plan.move_price
        elif congested.any():
            self.anew = congested & model.needs_own_net(self.profiles, self.states)
            steps, problem = np.flatnonzero(congested & ~self.anew), model.form.problem
            size = max(SIDE_BY_SIDE // max(problem.n_variables, len(before.outages), 40), 1)
            size = 1 if problem.integer.any() or len(steps) <= FEW_STEPS else size
            for part in np.array_split(steps, -(-len(steps) // size)) if len(steps) else ():
                self._redispatch(part)

        still = np.setdiff1d(np.flatnonzero(before.solved & ~self.anew), list(self._moved)).astype(np.int64)
        rows = slice(None) if len(still) == len(self.anew) else still
        ledger.add_loading(still, *[self.loading.rows(rows)] * 2)
        ledger.add_voltages(still, before, rows, before=True, after=True)
        self._add_doubts(np.arange(len(self.anew)), before, still)
        own = np.flatnonzero(before.solved & ~self.anew)
        ledger.step["planned_mw"][:] = model.coupling.schedule_mw(self.profiles)
        ledger.add_schedule(own, model.study.grid.units, self.schedule_mw[own])
        self._keep_samples(np.flatnonzero(~self.anew & ~ledger.failed), priority)
        return np.flatnonzero(self.anew)

    def _breaks_limits(self, scan: AcScan, loading: Loading, *, hard_only: bool = False) -> Bools:
        options, broken = self.model.job.options, np.zeros(len(scan.points), bool)
        if not (hard_only and options.overload_price is not None):
            broken |= loading.overload_mw.any(axis=1)
        if options.voltage_limits and not (hard_only and options.voltage_price is not None):
            broken |= scan.outside.any(axis=(1, 2, 3))
        return broken

    def _move_to(self, step: int) -> None:
        self.model.move_to(self.profiles, self.states, step, self.schedule_mw[step])
        if len(self.model.form.unpaid) or self.model.job.options.finds_move_price:
            self.model.form.allow_unpaid(self.before.intact.states.s_mva[step].real.sum())

    def _net_at(self, step: int, x: Floats) -> pandapowerNet:
        self._move_to(step)
        return moved_copy(self.before.points.net(step), self.model.form.set_points(x))

    def _plant(self, steps: Ints) -> AcPlant:
        model, start = self.model, AcScan(self.before.solver, self.before.points[steps], self.before.outages)
        return AcPlant(model.study, model.form, model.job.options, start, lambda k, x: self._net_at(steps[k], x))

    def _redispatch(self, steps: Ints, ending: Ending | None = None) -> None:
        model, form, options = self.model, self.model.form, self.model.job.options
        try:
            plant = self._plant(steps)
            lower, upper, cost, quadratic, *terms = self._problems(steps, None if ending else plant)
            ending = ending or search(plant, form, options, (lower, upper, cost, quadratic))
        except CongestionError:  # each step finds out for itself whose it is
            self.anew[steps] = True
            return
        start, after = plant.before, plant.scan(np.arange(len(steps)), ending.x, plant.before.outages)
        loading = ac_loading(after)
        ended = np.isin(ending.status, _ENDED)
        good = ended & after.solved & ~self._breaks_limits(after, loading, hard_only=True)
        for k in np.flatnonzero(~good).tolist():
            if ending.status[k] == successive.INFEASIBLE and self._explained >= EXPLAINED:
                self.ledger.fail(steps[k], self._infeasible(after, loading, k))
                self.tick()
            else:
                self.anew[steps[k]], self._explained = True, self._explained + 1
        if not len(rows := np.flatnonzero(good)):
            return

        own, x, ledger = steps[rows], ending.x[rows], self.ledger
        moved_mw = form.grid.units.sign * (after.injection_mw - start.injection_mw)[rows]
        settled = settle(form, x, Terms(*(each[rows] for each in terms)), moved_mw, ac=True)
        ledger.add_moves(own, model.movers, settled)
        ledger.add_loading(own, self.loading.rows(own), loading.rows(rows))
        ledger.add_voltages(own, start, rows, before=True, after=False)
        ledger.add_voltages(own, after, rows, before=False, after=True)
        self._add_doubts(steps, after, rows)
        binding = [bindings(ending, k) for k in rows.tolist()]
        for step, k, (flows, voltages) in zip(own.tolist(), rows.tolist(), binding, strict=True):
            ledger.add_binding(step, flows, voltages)
            self._moved[step] = ending.x[k], after, k, np.r_[flows.outage, voltages.outage]
            self.tick()
        ledger.step["gap"][own] = np.nan
        if ending.gap[rows].any():
            model.study.note(HURRIED)
        if (ending.status[rows] == successive.UNPROVED).any():
            model.study.note("In some steps the iterations ran out. Their dispatch holds, but may not be the cheapest.")
        self._allocate(own, start, rows, binding)
        if ledger.zone_book:
            flow_mw, schedule_mw = dc_states(model.study.model, self.states.p_mw[own])
            for k, (flows, voltages) in enumerate(binding):
                state = flow_mw[k], form.grid.units.sign * schedule_mw[k]
                ledger.zone_book.add(Step(*state, settled[k : k + 1], flows, (start, int(rows[k]), voltages)))

    def _problems(self, steps: Ints, plant: AcPlant | None) -> list[Floats]:
        """The bounds, the costs and the ``Terms`` of the steps, a row each. The plant is for ``move_price``."""
        form, problem, rows = self.model.form, self.model.form.problem, []
        absorbed = plant.rows.absorbed(plant.before) if plant and self.model.job.options.finds_move_price else None
        for k, step in enumerate(steps.tolist()):
            self._move_to(step)
            if absorbed is not None:
                form.steer(absorbed[k])
            self.ledger.step["move_price"][step] = form.move_price(0 * problem.cost)
            arrays = problem.lower, problem.upper, problem.cost, problem.quadratic
            rows.append((*map(np.copy, arrays), *Terms.of(form)))
        return [np.array(each) for each in zip(*rows, strict=True)]

    def _infeasible(self, after: AcScan, loading: Loading, row: int, tied: str = "") -> InfeasibleError:
        grid, left = self.model.study.grid, []
        if loading.overload_mw[row].any():
            worst = int(loading.overload_mw[row].argmax())
            left.append(f"{named(grid.branches, [worst])} at {loading.percent[row, worst]:.1f} %")
        if self.model.job.options.voltage_limits and len(voltages := after.voltages(row)):
            left.append(f"bus {grid.bus[voltages.branch[0]]} at {voltages.vm_pu[0]:.4f} p.u.")
        return InfeasibleError(f"No redispatch keeps every limit{tied}. At best that leaves {' and '.join(left)}")

    def _allocate(self, steps: Ints, start: AcScan, rows: Ints, binding: list[tuple[Binding, Binding]]) -> None:
        study, rule, ledger = self.model.study, self.model.job.rule, self.ledger
        if rule is not None:
            allocator, (flow_mw, schedule_mw) = Allocator(study, rule), dc_states(study.model, self.states.p_mw[steps])
            injection_mw = study.grid.units.sign * schedule_mw
            share, ledger.step["inflated"][steps] = ac_shares(allocator, start, rows, binding, flow_mw, injection_mw)
            ledger.share[steps[:, None], allocator.payers] = share

    def _add_doubts(self, steps: Ints, scan: AcScan, rows: Ints) -> None:
        """The scan has a point for each of the steps, of which those at ``rows`` count."""
        if not len(rows):
            return
        study, flow_mw = self.model.study, scan.intact.p_mw
        if len(scan.outages):  # what outages ask of the slacks is worked out in DC
            flow_mw = dc_states(study.model, study.grid.units.sign * scan.points.injection_mw)[0]
        profiles = self.profiles if len(steps) == len(self.profiles) else self.profiles[steps]
        points = step_points(self.model.job.net, study.grid, profiles, flow_mw, scan.injection_mw)
        self.ledger.add_doubts(steps, points, study.doubts(points, scan), rows=rows)

    def _keep_samples(self, candidates: Ints, priority: Floats) -> None:
        """Keep the set points and the solution of the steps that ``runpp`` may be asked to confirm."""
        model, ledger = self.model, self.ledger
        keys = {"cost": np.where(ledger.step["status"] == REDISPATCHED, ledger.step["cost"], np.nan)}
        keys |= {"use": ledger.step["use"], "priority": priority}
        cost, use, drawn = (each[candidates] for each in keys.values())
        steps = np.sort(candidates[choose_samples(cost, use, drawn, model.job.max_confirmed)])
        values, outages = np.full((len(steps), len(model.movers)), np.nan), np.full((len(steps), DC_REPLAYS), -1)
        flow_mw, vm_pu = self.before.intact.p_mw[steps], self.before.intact.bus_vm_pu[steps]
        for row, step in enumerate(steps.tolist()):
            if step in self._moved:
                x, scan, k, binding = self._moved[step]
                self._move_to(step)
                values[row] = model.form.set_points(x).value
                flow_mw[row], vm_pu[row] = scan.intact.p_mw[k], scan.intact.bus_vm_pu[k]
                outages[row, : min(len(binding), DC_REPLAYS)] = binding[:DC_REPLAYS]
        ledger.sample = {name: each[steps] for name, each in keys.items()}
        ledger.sample |= {
            "position": steps,
            "set_points": values,
            "flow_mw": flow_mw,
            "vm_pu": vm_pu,
            "outages": outages,
        }
