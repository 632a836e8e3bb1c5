"""Redispatch one step from a net of its own, as ``run_redispatch`` does, with pandapower's flow."""

import numpy as np

from pp_congestion.allocation.causes import read_causes
from pp_congestion.allocation.shares import Allocator
from pp_congestion.congestion import check_schedule
from pp_congestion.errors import CongestionError
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch import results
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.run import formulate
from pp_congestion.redispatch.settlement import settle_checked
from pp_congestion.redispatch.solve import Outcome, solve
from pp_congestion.series.bills import step_shares
from pp_congestion.series.ledger import Ledger
from pp_congestion.series.states import checked_loading, dc_loading
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.reservations import Points


def solve_anew(ledger: Ledger, profiles: Profiles, step: int) -> None:
    """Record the step. If it has failed already, only its loading is recorded."""
    model, steps = ledger.model, np.array([step])
    options = model.job.options
    try:
        study = model.fresh_study(profiles, step)
    except CongestionError as error:
        ledger.fail(step, error)
        return
    grid = study.grid
    branches = model.study.grid.branches.find(grid.branches.et, grid.branches.element)
    ledger.sum["scheduled_mw"][model.movers.find(grid.units.et, grid.units.element)] += study.model.schedule_mw
    first = last = dc_loading(study.screen, study.model.flow_mw[None], study.model.unit_injection_mw[None])
    after: Check | None = None
    if not ledger.failed[step]:
        ledger.step["ac"][step] = options.flow == "ac"
        try:
            after = before = check_schedule(study, options.flow, options.max_ac_outages)
            first = last = checked_loading(before)
            if len(before.overloads()):
                form, _ = formulate(study, options, bid_table(study.net), before)
                outcome = solve(study, form, options, before)
                ledger.add_moves(steps, form.movers, settle_checked(form, outcome.x, outcome.check))
                ledger.sum["listed"][model.movers.find(grid.units.et, grid.units.element)[form.steps.owner]] += 1
                ledger.add_prices(branches[outcome.binding.branch], outcome.binding.shadow_price[None])
                _allocate(ledger, step, study, before, outcome)
                after, last = outcome.check, checked_loading(outcome.check)
            ledger.step["checked"][step], ledger.step["confirmed"][step] = True, after.confirmed
        except CongestionError as error:
            ledger.fail(step, error)
    ledger.add_loading(steps, first, last, branches)
    points = (
        study.points(after) if after else Points.of(study.net, grid, study.model.flow_mw, study.model.unit_injection_mw)
    )
    ledger.add_doubts(steps, points, study.doubts(points, after), branches)
    if after and after.failed:
        ledger.step["secure"][step] = False
        study.note("runpp did not converge after some outages; those steps do not count as secure.", warning=True)


def _allocate(ledger: Ledger, step: int, study: Study, before: Check, outcome: Outcome) -> None:
    rule = ledger.model.job.rule
    if rule is None:
        return
    allocator, limits = Allocator(study, rule), results.limit_table(study, before, outcome)
    share, ledger.step["inflated"][step] = step_shares(
        allocator,
        read_causes(study, limits),
        limits.shadow_price.to_numpy(float),
        limits.overload_before_mw.to_numpy(float),
        study.model.flow_mw,
        study.model.unit_injection_mw,
    )
    payers = study.grid.units[allocator.payers]
    ledger.sum["allocated"][ledger.model.movers.find(payers.et, payers.element)] += share * ledger.step["cost"][step]
