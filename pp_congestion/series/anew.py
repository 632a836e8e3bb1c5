"""Redispatch one step from a net of its own, as ``run_redispatch`` does, with pandapower's flow."""

import numpy as np
import pandas as pd

from pp_congestion.allocation.causes import read_causes
from pp_congestion.allocation.shares import Allocator
from pp_congestion.arrays import Floats
from pp_congestion.errors import CongestionError
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch import results
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.curative.playbook import permanent_overloads
from pp_congestion.redispatch.curative.results import limit_rows
from pp_congestion.redispatch.dispatch import Solved, formulate, needs_action
from pp_congestion.redispatch.run import solve_all
from pp_congestion.redispatch.solve import confirmed
from pp_congestion.series.ac_bills import ac_shares
from pp_congestion.series.bills import step_shares
from pp_congestion.series.ledger import Ledger
from pp_congestion.series.plan import Plan
from pp_congestion.series.states import checked_loading, dc_loading
from pp_congestion.series.zone_bills import Step
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import DC_REPLAYS, Check
from pp_congestion.study.context import Study
from pp_congestion.study.reservations import Points


def solve_anew(ledger: Ledger, profiles: Profiles, step: int, plan: Plan | None = None) -> None:
    """Record the step, as ``plan`` has it if there is one. If it has failed already, only its loading is recorded."""
    model, steps = ledger.model, np.array([step])
    options = model.job.options
    try:
        study: Study = model.fresh_study(profiles, step)
    except CongestionError as error:
        ledger.fail(step, error)
        return
    grid = study.grid
    branches = model.study.grid.branches.find(grid.branches.et, grid.branches.element)
    ledger.add_schedule(steps, grid.units, study.model.schedule_mw[None])
    before: Check | None = None
    after: Check | None = None
    playbook = None
    try:
        if options.is_ac or not ledger.failed[step]:
            after = before = study.check()
            if isinstance(before, AcCheck) and (model.job.find_only or not study.breaks_limits(before)):
                before.replay_worst(min(options.max_ac_outages, DC_REPLAYS))
            moves = needs_action(study, options, before) if plan is None else step in plan.solutions
            if moves and not (model.job.find_only or ledger.failed[step]):
                solved = _redispatch(ledger, step, study, before, plan)
                study, after, playbook = solved.study, solved.outcome.check, solved.outcome.playbook
            ledger.step["checked"][step], ledger.step["confirmed"][step] = True, after.confirmed
    except CongestionError as error:
        ledger.fail(step, error)
    grid, now = study.grid, model.study.grid.branches.find(study.grid.branches.et, study.grid.branches.element)
    flow_mw, injection_mw = study.model.flow_mw, study.model.unit_injection_mw
    if before and after:
        first, loading = checked_loading(before), checked_loading(after)
        if options.curative and not model.job.find_only:
            broken = permanent_overloads(before)
            left = playbook.left if playbook else permanent_overloads(after)
            first.overload_mw[0, broken.branch] += broken.overload_mw
            loading.overload_mw[0, left.branch] += left.overload_mw
        ledger.add_loading(steps, first, loading, branches, now)
    elif not options.is_ac:
        loading = dc_loading(study.screen, flow_mw[None], injection_mw[None])
        ledger.add_loading(steps, loading, loading, branches)
    scan = after.scan if isinstance(after, AcCheck) else None
    if isinstance(before, AcCheck) and scan:
        ledger.add_voltages(steps, before.scan, slice(None), before=True, after=False)
        ledger.add_voltages(steps, scan, slice(None), before=False, after=True)
    points = study.points(after) if after else Points.of(study.net, grid, flow_mw, injection_mw)
    ledger.add_doubts(steps, points, study.doubts(points, scan), now)


def _redispatch(ledger: Ledger, step: int, first: Study, before: Check, plan: Plan | None) -> Solved:
    model, options, choice = ledger.model, ledger.model.job.options, None
    if plan is None:
        solved, choice = solve_all(first, options, before)
    else:
        form, rule = formulate(first, options, bid_table(first.net), before)
        form.price_moves(plan.move_price[step])
        outcome = confirmed(first, form, FlowLimits(first.screen, form.effect), plan.solutions[step])
        solved = Solved(first, form, rule, before, outcome)
    study, form, _, _, outcome = solved
    units, own = study.grid.units, study.grid.branches
    ledger.step["gap"][step], ledger.step["move_price"][step] = outcome.gap, form.move_price(outcome.x)
    ledger.add_moves(np.array([step]), form.movers, settled := solved.settled())
    if choice is not None:
        ledger.add_switching(step, choice)
    ledger.sum["listed"][model.movers.find(units.et, units.element)[form.steps.owner]] += 1
    binding = Binding.join([outcome.binding, *([outcome.playbook.binding] if outcome.playbook else [])])
    ledger.add_binding(step, binding, outcome.voltages, model.study.grid.branches.find(own.et, own.element))
    if ledger.zone_book:
        ac = (solved.before.scan, 0, outcome.voltages) if isinstance(solved.before, AcCheck) else None
        state, fee = (study.model.flow_mw, study.model.unit_injection_mw), ledger.step["switching_cost"][step]
        ledger.zone_book.add_own(study, form.movers, Step(*state, settled, binding, ac, outcome.playbook, fee))
    if model.job.rule is not None:
        allocator = Allocator(study, model.job.rule)
        share, ledger.step["inflated"][step] = _shares(allocator, solved)
        ledger.share[step, model.movers.find(units.et[allocator.payers], units.element[allocator.payers])] = share
    return solved


def _shares(allocator: Allocator, solved: Solved) -> tuple[Floats, int]:
    study, _, _, before, outcome = solved
    state = study.model.flow_mw, study.model.unit_injection_mw
    if isinstance(before, AcCheck) and study.breaks_limits(before):
        binding = [(outcome.binding, outcome.voltages)]
        share, inflated = ac_shares(allocator, before.scan, np.arange(1), binding, state[0][None], state[1][None])
        return share[0], inflated[0]
    limits = results.limit_table(study, before, outcome)
    if outcome.playbook:
        limits = pd.concat([part for part in (limits, limit_rows(solved)) if len(part)] or [limits], ignore_index=True)
    price, overload_mw = limits.shadow_price.to_numpy(float), limits.overload_before_mw.to_numpy(float)
    return step_shares(allocator, read_causes(study, limits), price, overload_mw, *state)
