"""Redispatch one step from a net of its own, as ``run_redispatch`` does, with pandapower's flow."""

import numpy as np

from pp_congestion.allocation.causes import read_causes
from pp_congestion.allocation.shares import Allocator
from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import CongestionError
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch import results
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.run import formulate
from pp_congestion.redispatch.settlement import settle_checked
from pp_congestion.redispatch.solve import Outcome, confirmed, solve
from pp_congestion.series.ac_bills import ac_shares
from pp_congestion.series.bills import step_shares
from pp_congestion.series.ledger import Ledger
from pp_congestion.series.plan import Plan
from pp_congestion.series.states import checked_loading, dc_loading
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import DC_REPLAYS, Check
from pp_congestion.study.context import Study
from pp_congestion.study.reservations import Points


def solve_anew(ledger: Ledger, profiles: Profiles, step: int, plan: Plan | None = None) -> None:
    """Record the step, as ``plan`` has it if there is one. If it has failed already, only its loading is recorded."""
    model, steps = ledger.model, np.array([step])
    options = model.job.options
    try:
        study = model.fresh_study(profiles, step)
    except CongestionError as error:
        ledger.fail(step, error)
        return
    grid = study.grid
    branches = model.study.grid.branches.find(grid.branches.et, grid.branches.element)
    ledger.add_schedule(steps, grid.units, study.model.schedule_mw[None])
    before: Check | None = None
    after: Check | None = None
    try:
        if options.is_ac or not ledger.failed[step]:
            after = before = study.check()
            if isinstance(before, AcCheck) and (model.job.find_only or not study.breaks_limits(before)):
                before.replay_worst(min(options.max_ac_outages, DC_REPLAYS))
            moves = study.breaks_limits(before) if plan is None else step in plan.solutions
            if moves and not (model.job.find_only or ledger.failed[step]):
                after = _redispatch(ledger, step, study, before, branches, plan)
            ledger.step["checked"][step], ledger.step["confirmed"][step] = True, after.confirmed
    except CongestionError as error:
        ledger.fail(step, error)
    flow_mw, injection_mw = study.model.flow_mw, study.model.unit_injection_mw
    if before and after:
        ledger.add_loading(steps, checked_loading(before), checked_loading(after), branches)
    elif not options.is_ac:
        loading = dc_loading(study.screen, flow_mw[None], injection_mw[None])
        ledger.add_loading(steps, loading, loading, branches)
    scan = after.scan if isinstance(after, AcCheck) else None
    if isinstance(before, AcCheck) and scan:
        ledger.add_voltages(steps, before.scan, slice(None), before=True, after=False)
        ledger.add_voltages(steps, scan, slice(None), before=False, after=True)
    points = study.points(after) if after else Points.of(study.net, grid, flow_mw, injection_mw)
    ledger.add_doubts(steps, points, study.doubts(points, scan), branches)


def _redispatch(ledger: Ledger, step: int, study: Study, before: Check, branches: Ints, plan: Plan | None) -> Check:
    model, units = ledger.model, study.grid.units
    form, _ = formulate(study, model.job.options, bid_table(study.net), before)
    if plan is None:
        outcome = solve(study, form, model.job.options, before)
    else:
        form.price_moves(plan.move_price[step])
        outcome = confirmed(study, form, FlowLimits(study.screen, form.effect), plan.solutions[step])
    ledger.step["gap"][step], ledger.step["move_price"][step] = outcome.gap, form.move_price(outcome.x)
    ledger.add_moves(np.array([step]), form.movers, settle_checked(form, outcome.x, outcome.check))
    ledger.sum["listed"][model.movers.find(units.et, units.element)[form.steps.owner]] += 1
    ledger.add_binding(step, outcome.binding, outcome.voltages, branches)
    if model.job.rule is not None:
        allocator = Allocator(study, model.job.rule)
        share, ledger.step["inflated"][step] = _shares(allocator, before, outcome)
        payers = model.movers.find(units.et[allocator.payers], units.element[allocator.payers])
        ledger.share[step, payers] = share
    return outcome.check


def _shares(allocator: Allocator, before: Check, outcome: Outcome) -> tuple[Floats, int]:
    study, state = allocator.study, (allocator.study.model.flow_mw, allocator.study.model.unit_injection_mw)
    if isinstance(before, AcCheck):
        binding = [(outcome.binding, outcome.voltages)]
        share, inflated = ac_shares(allocator, before.scan, np.arange(1), binding, state[0][None], state[1][None])
        return share[0], inflated[0]
    limits = results.limit_table(study, before, outcome)
    price, overload_mw = limits.shadow_price.to_numpy(float), limits.overload_before_mw.to_numpy(float)
    return step_shares(allocator, read_causes(study, limits), price, overload_mw, *state)
