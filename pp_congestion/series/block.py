"""Run one block of steps: flows for all of them at once, and a redispatch for the congested ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_congestion.allocation.shares import Allocator
from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.engine import Binding
from pp_congestion.period.coupling import Rules, Start
from pp_congestion.profiles.model import Profiles
from pp_congestion.series.ac_block import AcBlock
from pp_congestion.series.anew import solve_anew
from pp_congestion.series.bills import block_shares
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import UNCONGESTED, Arrays, Ledger, choose_samples
from pp_congestion.series.market import clear_steps, packed_schedule
from pp_congestion.series.plan import Plan, can_plan, held_apart, plan_in_dc
from pp_congestion.series.states import dc_loading, dc_states, step_points, unit_states
from pp_congestion.series.warm import Dispatches, WarmSolver
from pp_congestion.series.zone_bills import Step
from pp_congestion.study.check import DC_REPLAYS


class Block(NamedTuple):
    """Consecutive steps, of which the first is at position ``first`` of the series.

    Where steps depend on each other it is one window, whose ``profiles`` may look ahead beyond its own steps.
    """

    first: int
    profiles: Profiles
    priority: Floats
    """A random number from 0 to 1 for each of its own steps, by which samples are drawn."""
    start: Start | None = None
    is_last: bool = True


def run_block(model: SeriesModel, block: Block, tick: Callable[[], object] = lambda: None) -> Arrays:
    """The ledger of a block. ``tick`` is called after each step that is solved on its own."""
    profiles, study, job, count = block.profiles, model.study, model.job, len(block.priority)
    ledger, rules = Ledger(model, count), _rules(model, block)
    study.notes.clear()
    study.warnings.clear()
    if job.pricing is not None:
        profiles = clear_steps(model, profiles, ledger, rules)
    traded, plan, ac_plan = profiles, None, None
    if rules and model.coupling.moved.any():
        moving = rules.for_redispatch(model.coupling.moved)
        if not can_plan(model):
            profiles = held_apart(model, profiles, moving)
        elif job.options.is_ac:
            ac_plan = AcBlock(ledger, profiles, tick).plan(moving)
        else:
            plan = plan_in_dc(ledger, profiles, moving)
    profiles, anew = profiles[:count], np.arange(count)
    if model.solver is not None:
        anew = AcBlock(ledger, profiles, tick).run(block.priority, ac_plan)
    elif not (model.grid_keys or job.options.is_ac):
        anew = _run_arrays(ledger, block._replace(profiles=profiles), tick, plan)
    for step in anew.tolist():
        solve_anew(ledger, profiles, step, plan)
        tick()
    if job.pricing is not None:
        ledger.sample["schedule"] = packed_schedule(traded, ledger.sample["position"])
    if rules:
        ledger.add_energy(rules)
    return ledger.arrays(block.first)


def _rules(model: SeriesModel, block: Block) -> Rules | None:
    """What the market of a window has to keep. Each window ends at the energy with which the period began."""
    if block.start is None:
        return None
    coupling, job = model.coupling, model.job
    span = coupling.span(block.profiles, job.step_hours)
    final_mwh = coupling.due_mwh(span)[-1] * (np.nan if block.is_last and job.final_soc == "free" else 1.0)
    place = {"at_border": not block.is_last, "is_whole": block.is_last and block.first == 0}
    return Rules(span, block.start, coupling.traded, final_mwh, from_schedule=False, **place)


def _run_arrays(ledger: Ledger, block: Block, tick: Callable[[], object], plan: Plan | None) -> Ints:
    """Record the steps that need no net of their own, and return the others."""
    model, profiles = ledger.model, block.profiles
    job, study, units = model.job, model.study, model.study.grid.units
    states = unit_states(job.net, units, profiles)
    flow_mw, schedule_mw = dc_states(study.model, states.p_mw)
    before = dc_loading(study.screen, flow_mw, units.sign * schedule_mw)
    congested = before.overload_mw.any(axis=1)
    if job.options.curative:
        congested |= (before.percent > study.grid.branches.max_percent * (1 + 1e-6)).any(axis=1)
    congested &= ~ledger.failed & (not job.find_only)
    if plan is not None:
        congested = np.isin(np.arange(len(profiles)), list(plan.solutions))
    anew = congested & (model.needs_own_net(profiles, states) if plan is None else not plan.warm)

    solver = WarmSolver(model, profiles, states, flow_mw, schedule_mw)
    solved = solver.adopt(plan) if plan and plan.warm else solver.solve(np.flatnonzero(congested & ~anew), before, tick)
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
    ledger.add_schedule(own, units, schedule_mw[own])
    _keep_samples(ledger, block, np.flatnonzero(~anew & ~ledger.failed), solver, solved)
    return np.flatnonzero(anew)


def _record(ledger: Ledger, solver: WarmSolver, solved: Dispatches) -> None:
    steps, watched, rule = solved.step, solver.limits.watched, ledger.model.job.rule
    ledger.add_moves(steps, ledger.model.movers, solved.settled)
    ledger.step["gap"][steps], ledger.step["move_price"][steps] = solver.gap[steps], solver.move_price[steps]
    ledger.add_prices(steps, watched.branch, solved.shadow_price)
    for row, step in enumerate(steps.tolist() if ledger.zone_book else ()):
        assert ledger.zone_book
        binding = Binding(**vars(watched), shadow_price=solved.shadow_price[row])
        own = solved.settled[row : row + 1], binding[binding.shadow_price > 0]
        ledger.zone_book.add(Step(solver.flow_mw[step], solver.injection_mw[step], *own))
    if rule is not None:
        allocator, overload_mw = Allocator(solver.study, rule), np.maximum(solver.excess_mw(steps), 0.0)
        state = (solver.flow_mw[steps], solver.injection_mw[steps])
        share, ledger.step["inflated"][steps] = block_shares(
            allocator, watched, solved.shadow_price, overload_mw, *state
        )
        ledger.share[steps[:, None], allocator.payers] = share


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
