"""Run one block of steps: flows for all of them at once, and a redispatch for the congested ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_congestion.allocation.shares import Allocator
from pp_congestion.arrays import Floats, Ints
from pp_congestion.profiles.model import Profiles
from pp_congestion.series.ac_block import AcBlock
from pp_congestion.series.anew import solve_anew
from pp_congestion.series.bills import block_shares
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import UNCONGESTED, Arrays, Ledger, choose_samples
from pp_congestion.series.market import clear_steps
from pp_congestion.series.states import dc_loading, dc_states, step_points, unit_states
from pp_congestion.series.warm import Dispatches, WarmSolver
from pp_congestion.study.check import DC_REPLAYS


class Block(NamedTuple):
    """Consecutive steps, of which the first is at position ``first`` of the series."""

    first: int
    profiles: Profiles
    priority: Floats
    """A random number from 0 to 1 for each step, by which samples are drawn."""


def run_block(model: SeriesModel, block: Block, tick: Callable[[], object] = lambda: None) -> Arrays:
    """The ledger of a block. ``tick`` is called after each step that is solved on its own."""
    profiles, study = block.profiles, model.study
    ledger = Ledger(model, len(profiles))
    study.notes.clear()
    study.warnings.clear()
    if model.job.pricing is not None:
        profiles, ledger.step["market_cost"], errors = clear_steps(model, profiles)
        for step, error in errors.items():
            ledger.fail(step, error)
    anew = np.arange(len(profiles))
    if model.solver is not None:
        anew = AcBlock(ledger, profiles, tick).run(block.priority)
    elif not (model.grid_keys or model.job.options.is_ac):
        anew = _run_arrays(ledger, block._replace(profiles=profiles), tick)
    for step in anew.tolist():
        solve_anew(ledger, profiles, step)
        tick()
    return ledger.arrays(block.first)


def _run_arrays(ledger: Ledger, block: Block, tick: Callable[[], object]) -> Ints:
    """Record the steps that need no net of their own, and return the others."""
    model, profiles = ledger.model, block.profiles
    job, study, units = model.job, model.study, model.study.grid.units
    states = unit_states(job.net, units, profiles)
    flow_mw, schedule_mw = dc_states(study.model, states.p_mw)
    before = dc_loading(study.screen, flow_mw, units.sign * schedule_mw)
    congested = before.overload_mw.any(axis=1) & ~ledger.failed & (not job.find_only)
    anew = congested & model.needs_own_net(profiles, states)

    solver = WarmSolver(model, profiles, states, flow_mw, schedule_mw)
    solved = solver.solve(np.flatnonzero(congested & ~anew), before, tick)
    for step, error in solver.errors.items():
        ledger.fail(step, error)
    still = np.setdiff1d(np.flatnonzero(~anew), solved.step)
    unchanged = before.rows(still)
    ledger.add_loading(still, unchanged, unchanged)
    after_mw, injection_mw = flow_mw.copy(), solver.injection_mw.copy()
    if len(solved):
        after_mw[solved.step], injection_mw[solved.step] = solver.after(solved.step, solved.x)
        ledger.add_loading(solved.step, before.rows(solved.step), solver.loading(solved))
        _record(ledger, solver, solved)
    if len(own := np.flatnonzero(~anew)):
        rows = own if anew.any() else slice(None)
        points = step_points(job.net, study.grid, profiles[rows], after_mw[rows], injection_mw[rows])
        ledger.add_doubts(own, points, study.doubts(points))
    ledger.sum["scheduled_mw"][: len(units)] += schedule_mw[~anew].sum(axis=0)
    _keep_samples(ledger, block, np.flatnonzero(~anew & ~ledger.failed), solver, solved)
    return np.flatnonzero(anew)


def _record(ledger: Ledger, solver: WarmSolver, solved: Dispatches) -> None:
    steps, watched, rule = solved.step, solver.limits.watched, ledger.model.job.rule
    ledger.add_moves(steps, ledger.model.movers, solved.settled)
    ledger.step["gap"][steps], ledger.step["move_price"][steps] = solver.gap[steps], solver.move_price[steps]
    ledger.add_prices(watched.branch, solved.shadow_price)
    if rule is not None:
        allocator, overload_mw = Allocator(solver.study, rule), np.maximum(solver.excess_mw(steps), 0.0)
        state = (solver.flow_mw[steps], solver.injection_mw[steps])
        share, ledger.step["inflated"][steps] = block_shares(
            allocator, watched, solved.shadow_price, overload_mw, *state
        )
        ledger.sum["allocated"][allocator.payers] += (share * ledger.step["cost"][steps, None]).sum(axis=0)


def _keep_samples(ledger: Ledger, block: Block, candidates: Ints, solver: WarmSolver, solved: Dispatches) -> None:
    """Keep the set points and the predicted flows of the steps that pandapower may be asked to confirm."""
    model = ledger.model
    cost = np.where(ledger.step["status"] == UNCONGESTED, np.nan, ledger.step["cost"])
    keys = {"cost": cost, "use": ledger.step["use"], "priority": block.priority}
    chosen = choose_samples(
        cost[candidates], keys["use"][candidates], block.priority[candidates], model.job.max_confirmed
    )
    steps = np.sort(candidates[chosen])
    moved, own = np.flatnonzero(np.isin(steps, solved.step)), solved[np.isin(solved.step, steps)]
    flow_mw = solver.flow_mw[steps]
    flow_mw[moved] = solver.after(own.step, own.x)[0]
    values, outages = np.full((len(steps), len(model.movers)), np.nan), np.full((len(steps), DC_REPLAYS), -1)
    for row, step, x, price in zip(moved, own.step.tolist(), own.x, own.shadow_price, strict=True):
        solver.move_to(step)
        values[row] = model.form.set_points(x).value
        dearest = np.argsort(-price, kind="stable")[: min(DC_REPLAYS, np.count_nonzero(price))]
        outages[row, : len(dearest)] = solver.limits.watched.outage[dearest]
    ledger.sample = {name: each[steps] for name, each in keys.items()}
    ledger.sample |= {"position": steps, "set_points": values, "flow_mw": flow_mw, "outages": outages}
