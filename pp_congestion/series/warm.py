"""Redispatch the congested steps of a block on one problem, each from the basis of the one before.

The engine solves the worst steps first, and so finds the limits that matter. The other steps are solved with just
those rows, some at a time, and their flows are checked together. A step that passes is optimal, as it is the optimum
of a relaxation. The few that do not go back to the engine.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_congestion.arrays import Bools, Columns, Floats, Ints, sum_by
from pp_congestion.errors import CongestionError
from pp_congestion.optimize.actions import DcEffect, add_balance
from pp_congestion.optimize.engine import Binding, Engine, Infeasible
from pp_congestion.optimize.limits import FlowLimits, Sides
from pp_congestion.optimize.lp import HUGE, ZERO_PRICE
from pp_congestion.optimize.ties import share_ties
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch.settlement import Settlement, Terms, settle
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.plan import Plan
from pp_congestion.series.states import Loading, UnitStates, dc_loading

FIRST_STEPS = 3
"""The steps that the engine solves before the others are tried with its rows."""
FEWEST_TOGETHER = 8
"""The steps that are then tried together. Their number doubles while few of them fail, and else halves."""
EXPLAINED = 3
"""The overloads of an infeasible step whose cause is looked for: those that its message names."""


@dataclass(frozen=True)
class Dispatches(Columns):
    """Redispatched steps, one row each."""

    step: Ints
    x: Floats
    settled: Settlement
    shadow_price: Floats
    """One column for each of the solver's ``limits.watched``."""


class WarmSolver:
    """The engine of one block. It starts cold, so that the block's results depend on no other block."""

    def __init__(
        self, model: SeriesModel, profiles: Profiles, states: UnitStates, flow_mw: Floats, schedule_mw: Floats
    ) -> None:
        self.model, self.profiles, self.states = model, profiles, states
        self.study, self.form, self.units = model.study, model.form, model.study.grid.units
        self.flow_mw, self.schedule_mw, self.injection_mw = flow_mw, schedule_mw, self.units.sign * schedule_mw
        self.gap, self.move_price = np.zeros((2, len(flow_mw)))
        self.errors: dict[int, CongestionError] = {}
        self.problem = self.form.problem.copy()
        add_balance(self.problem, self.study.model, self.form.effect)
        self._own_variables, self._own_rows = self.problem.n_variables, self.problem.n_rows
        self.limits = FlowLimits(self.study.screen, self.form.effect)
        self._engine = Engine(self.problem, [self.limits], overload_price=model.job.options.overload_price)
        self._effect = DcEffect(self.study.grid, self.form.effect)
        self._found: dict[int, tuple[Floats, ...]] = {}
        self._loading = Loading(*np.full((3, *flow_mw.shape), np.nan))

    def solve(self, steps: Ints, before: Loading, tick: Callable[[], object]) -> Dispatches:
        """The cheapest redispatch of each step. For those without one, ``errors`` has that of ``run_redispatch``."""
        worst_first = steps[np.argsort(-before.overload_mw[steps].sum(axis=1), kind="stable")]
        alone = steps if self.problem.integer.any() or self.problem.quadratic.any() else worst_first[:FIRST_STEPS]
        steps, count = np.setdiff1d(steps, alone), FEWEST_TOGETHER
        while len(alone) or len(steps):
            for step in alone.tolist():
                self._solve_by_engine(step)
                tick()
            together, steps = steps[:count], steps[count:]
            alone = together[~self._solve_with_known_rows(together, tick)]
            count = 2 * count if len(alone) <= count / 8 else max(count // 2, FEWEST_TOGETHER)
        return self._dispatches(np.array(sorted(self._found), dtype=np.int64))

    def adopt(self, plan: Plan) -> Dispatches:
        """The steps of this block as they were solved together."""
        solutions = {step: own for step, own in sorted(plan.solutions.items()) if step < len(self.flow_mw)}
        binding = Binding.join([Binding.none(), *(own.binding[0] for own in solutions.values())])
        keys, first = np.unique(binding.keys, return_index=True)
        if len(keys):
            self.limits.watch(Sides(binding.branch, binding.outage, binding.side)[first])
        for step, own in solutions.items():
            self.model.move_to(self.profiles, self.states, step, self.schedule_mw[step])
            self.gap[step] = own.gap
            self.form.price_moves(plan.move_price[step])
            self._keep(
                step, own.x, sum_by(np.searchsorted(keys, own.binding[0].keys), own.binding[0].shadow_price, len(keys))
            )
        return self._dispatches(np.array(list(solutions), dtype=np.int64))

    def move_to(self, step: int) -> None:
        """Give the formulation and the problem this step's schedule, ranges and prices."""
        form = self.form
        self.model.move_to(self.profiles, self.states, step, self.schedule_mw[step])
        if not self.model.traded_out:
            form.steer()
        form.write_to(self.problem)

    def after(self, steps: Ints, x: Floats) -> tuple[Floats, Floats]:
        """The flows and the units' injections of the steps, each at its row of ``x``."""
        own = x[:, self.form.effect.variables].T
        flow_mw = self.flow_mw[steps] + self._effect.flow_change(self.study.model, own).T
        return flow_mw, self.injection_mw[steps] + (self.form.effect.unit @ own).T

    def loading(self, solved: Dispatches) -> Loading:
        """The loading after the redispatch."""
        if len(unknown := solved[np.isnan(self._loading.use[solved.step]).all(axis=1)]):
            self._find_loading(unknown.step, unknown.x)
        return self._loading.rows(solved.step)

    def _find_loading(self, steps: Ints, x: Floats) -> None:
        for known, found in zip(self._loading, dc_loading(self.study.screen, *self.after(steps, x)), strict=True):
            known[steps] = found

    def excess_mw(self, steps: Ints) -> Floats:
        """By how much each step's schedule passes each watched limit."""
        limits, mix = self.limits, self.limits.mix
        change_mw = mix.branches @ (self.flow_mw[steps] - limits.flow_mw).T
        change_mw += mix.units @ (self.injection_mw[steps] - limits.unit_injection_mw).T
        return limits.excess_mw() + limits.watched.side * change_mw.T

    def _solve_by_engine(self, step: int) -> None:
        limits = self.limits
        limits.flow_mw, limits.unit_injection_mw = self.flow_mw[step], self.injection_mw[step]
        try:
            self.move_to(step)
            solution = self._engine.solve()
        except Infeasible as failure:
            study = self.model.study_at(self.form.grid.units, self.flow_mw[step], self.schedule_mw[step])
            self.errors[step] = study.diagnose(failure, self.problem, limits, what="redispatch", most=EXPLAINED)
        except CongestionError as error:
            self.errors[step] = error.with_traceback(None)
        else:
            self.gap[step] = solution.gap
            binding = solution.binding[0]
            self._keep(step, solution.x, binding.shadow_price @ (binding.keys[:, None] == limits.watched.keys))

    def _solve_with_known_rows(self, steps: Ints, tick: Callable[[], object]) -> Bools:
        """Returns which of the steps that has settled."""
        allowed_mw = np.full(len(steps), np.nan)
        if not len(steps):
            return allowed_mw > 0
        for row, (step, excess_mw) in enumerate(zip(steps.tolist(), self.excess_mw(steps), strict=True)):
            self.problem.row_upper[self._own_rows :] = -excess_mw
            try:
                self.move_to(step)
                optimum = self._engine.linear.solve(self.problem)
            except CongestionError:
                continue
            if optimum is not None and np.abs(optimum.x).max(initial=0) < 0.99 * HUGE:
                x = share_ties(self.problem, optimum) if self.problem.ties else optimum.x
                self._keep(step, x[: self._own_variables], -optimum.prices[self._own_rows :])
                allowed_mw[row] = x[self._own_variables :].sum()
        settled = ~np.isnan(allowed_mw)
        x = np.array([self._found[step][0] for step in steps[settled].tolist()]).reshape(-1, self._own_variables)
        self._find_loading(steps[settled], x)
        settled &= self._loading.overload_mw[steps].sum(axis=1) <= allowed_mw + 1e-7
        self._loading.use[steps[~settled]] = np.nan
        for step in steps[~settled].tolist():
            self._found.pop(step, None)
        for _ in range(int(settled.sum())):
            tick()
        return settled

    def _keep(self, step: int, x: Floats, shadow_price: Floats) -> None:
        """Keep the step that the formulation is at, with the terms on which it is settled."""
        self.move_price[step] = self.form.move_price(x)
        self._found[step] = (x, shadow_price, *Terms.of(self.form))

    def _dispatches(self, steps: Ints) -> Dispatches:
        widths = (self._own_variables, len(self.limits.watched), *[len(self.form.moves)] * len(Terms._fields))
        x, price, *terms = tables = [np.zeros((len(steps), width)) for width in widths]
        for row, step in enumerate(steps.tolist()):
            for table, values in zip(tables, self._found[step], strict=True):
                table[row, : len(values)] = values
        return Dispatches(steps, x, settle(self.form, x, Terms(*terms)), np.where(price > ZERO_PRICE, price, 0.0))
