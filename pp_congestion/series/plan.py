"""Plan the redispatch of a window whose steps depend on each other. The block then records it like any other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import CongestionError, ConvergenceError
from pp_congestion.optimize.actions import add_balance
from pp_congestion.optimize.engine import Solution
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.steps import starts
from pp_congestion.period.coupling import Rules
from pp_congestion.period.solve import Task, solve_window
from pp_congestion.period.window import Stage, Window
from pp_congestion.profiles.model import Profile, Profiles
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.dispatch import formulate
from pp_congestion.redispatch.move_price import least_move_price
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import Ledger
from pp_congestion.series.states import dc_loading, dc_states, unit_states
from pp_congestion.study.context import Study

NO_MOVE = 1e-9


class Plan(NamedTuple):
    """The solution of each step that is congested or moves, and the ``move_price`` of each step's moves."""

    solutions: dict[int, Solution]
    move_price: list[Floats]
    warm: bool
    """Whether the solutions are those of the model's one problem."""


def can_plan(model: SeriesModel) -> bool:
    """Whether the steps can share a problem: in DC where the flows are linear, and in AC where they share a grid."""
    options = model.job.options
    if options.curative or options.switching is not None:
        return False
    return model.warm if options.is_ac else options.sensitivity == "ptdf" and model.form.taps.linear


def is_at_schedule(rules: Rules) -> bool:
    """Whether the last window has left every unit where the schedule has it."""
    return not any((np.abs(np.diff(each, axis=0)) > 1e-7).any() for each in rules.start)


def window_move_price(
    trades: list[Stage | None], moves: list[Ints], rules: Rules, idle_mw: Floats, apart: Bools | None = None
) -> list[Floats]:
    """The default ``move_price`` for the ``Formulation.trades`` of the steps, at which storage earns nothing either."""
    window = Window(trades, rules, idle_mw)
    every = np.concatenate([own + at for own, at in zip(moves, window.first, strict=False)])
    return np.split(least_move_price(window.problem, every, apart), starts([len(own) for own in moves])[1:-1])


def plan_in_dc(ledger: Ledger, profiles: Profiles, rules: Rules) -> Plan:
    """The ledger learns of the steps that fail."""
    model, options, steps = ledger.model, ledger.model.job.options, _DcSteps(ledger, profiles)
    if not steps.congested and is_at_schedule(rules):
        return Plan({}, [], steps.warm)
    steps.formulate()
    idle_mw, move_price = (
        model.coupling.schedule_mw(profiles),
        [np.full(len(own), options.move_price or 0.0) for own in steps.moves],
    )
    if steps.finds_move_price:
        move_price = window_move_price(steps.trades, steps.moves, rules, idle_mw)
        for stage, moves, price in zip(steps.stages, steps.moves, move_price, strict=True):
            if stage:
                stage.problem.cost[moves] += price
    time_limit_s = np.inf if options.time_limit_s is None else options.time_limit_s
    task = Task(rules, idle_mw, options.overload_price, "redispatch", steps.alone, time_limit_s=time_limit_s)
    solutions, errors, _ = solve_window(steps.stages, task)
    for step, error in errors.items():
        if step in steps.congested or not isinstance(error, ConvergenceError):  # else it stays at its schedule
            ledger.fail(step, error)
    moved = {
        step: own
        for step, own in solutions.items()
        if step in steps.congested or np.abs(own.x).max(initial=0) > NO_MOVE
    }
    return Plan(moved, move_price, steps.warm)


class _DcSteps:
    """The stages of a window: from the one problem of a warm model, or else each from a net of its own."""

    def __init__(self, ledger: Ledger, profiles: Profiles) -> None:
        self._ledger, self._model, self._profiles = ledger, ledger.model, profiles
        model, count = ledger.model, len(profiles)
        self.finds_move_price = model.job.options.finds_move_price and not model.traded_out
        self.stages: list[Stage | None] = [None] * count
        self.trades: list[Stage | None] = [None] * count
        self.moves, self._studies = [np.arange(0)] * count, {}
        self._states = unit_states(model.job.net, model.study.grid.units, profiles)
        self._flow_mw, self._schedule_mw = dc_states(model.study.model, self._states.p_mw)
        self.warm = not model.needs_own_net(profiles, self._states).any()
        self._live = [step for step in range(count) if step not in ledger.lost]
        if self.warm:
            loading = dc_loading(model.study.screen, self._flow_mw, model.study.grid.units.sign * self._schedule_mw)
            self.congested = set(np.flatnonzero(loading.overload_mw.any(axis=1)).tolist()) - ledger.lost
            return
        self.congested = set()
        for step in self._live:
            try:
                self._studies[step] = study = model.fresh_study(profiles, step)
            except CongestionError as error:
                ledger.fail(step, error)
                continue
            if dc_loading(
                study.screen, study.model.flow_mw[None], study.model.unit_injection_mw[None]
            ).overload_mw.any():
                self.congested.add(step)

    def formulate(self) -> None:
        """Fill ``stages``, ``moves`` and, if they are needed, ``trades``."""
        model, form = self._model, self._model.form
        options = replace(model.job.options, move_price=model.job.options.move_price or 0.0)
        if self.warm:
            balanced, shared = form.problem.copy(), FlowLimits(model.study.screen, form.effect)
            add_balance(balanced, model.study.model, form.effect)
            balanced.matrix()  # once for all its copies
        for step in self._live if self.warm else list(self._studies):
            try:
                if self.warm:
                    model.move_to(self._profiles, self._states, step, self._schedule_mw[step])
                    problem = balanced.copy()
                    limits = shared.at(self._flow_mw[step], form.grid.units.sign * self._schedule_mw[step])
                    form.write_to(problem)
                else:
                    study = self._studies[step]
                    form = formulate(study, options, bid_table(study.net))[0]
                    problem, limits = form.problem.copy(), FlowLimits(study.screen, form.effect)
                    add_balance(problem, study.model, form.effect)
            except CongestionError as error:
                self._ledger.fail(step, error)
                continue
            self.stages[step] = stage = Stage(problem, form.effect, form.grid.units, form.schedule_mw, limits)
            self.moves[step] = form.moves
            if self.finds_move_price:
                self.trades[step] = stage._replace(problem=form.trades() if form.orders else problem)

    def alone(self, step: int) -> None:
        """Raises the error of ``run_redispatch`` for this step, if it has one."""
        stage, model = self.stages[step], self._model
        if step in self.congested and stage and stage.limits:
            study: Study = self._studies.get(step) or model.study_at(
                stage.units, self._flow_mw[step], stage.schedule_mw
            )
            limits = FlowLimits(study.screen, stage.effect)
            study.solve(
                stage.problem.copy(), limits, what="redispatch", overload_price=model.job.options.overload_price
            )


def held_apart(model: SeriesModel, profiles: Profiles, rules: Rules) -> Profiles:
    """Ranges so narrow that the steps keep the rules whatever each does: storage stays, and steps share each ramp."""
    net, coupling, span = model.job.net, model.coupling, rules.span
    states = unit_states(net, model.study.grid.units, profiles)
    p_mw = dc_states(model.study.model, states.p_mw)[1][:, coupling.rows]
    rise_mw = np.nan_to_num(np.diff(p_mw, axis=0, prepend=rules.start.p_mw[:1]))
    room_mw = np.maximum(np.minimum(span.ramp_up_mw - rise_mw, span.ramp_down_mw + rise_mw), 0.0) / 2
    room_mw = np.minimum(room_mw, np.vstack([room_mw[1:], room_mw[-1:]]))
    room_mw[:, span.is_storage] = 0.0
    low, high = states.min_p_mw[:, coupling.rows], states.max_p_mw[:, coupling.rows]
    columns = dict(profiles.columns)
    for column, values in (("min_p_mw", p_mw - room_mw), ("max_p_mw", p_mw + room_mw)):
        for et in set(span.units.et[rules.members]):
            own, whole = rules.members & (span.units.et == et), profiles.read(net, et, column).copy()
            whole[:, net[et].index.get_indexer(span.units.element[own])] = np.clip(values, low, high)[:, own]
            columns[et, column] = Profile(np.arange(len(net[et])), whole)
    return Profiles(profiles.steps, columns)
