"""Solve a redispatch: in one exact step where the flows are linear, and else by successive linear programming."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.errors import CongestionError, ConvergenceError, InfeasibleError, InputError
from pp_congestion.grid.setpoints import moved_copy
from pp_congestion.optimize import successive
from pp_congestion.optimize.engine import Binding, Solution
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.successive import Ending
from pp_congestion.optimize.whole import OutOfTime
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.ac_plant import AcPlant
from pp_congestion.redispatch.curative.playbook import Playbook, read_playbook
from pp_congestion.redispatch.dc_plant import DcPlant
from pp_congestion.redispatch.exact import Exact
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import MW_PER_PU, Options
from pp_congestion.redispatch.search import programme, search
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.study.ac_check import DISAGREEMENT, AcCheck, scan_outages
from pp_congestion.study.causes import MOST_EXPLAINED
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.diagnosis import explain
from pp_congestion.study.overloads import infeasible_error
from pp_congestion.study.summary import amount, counted, describe_overloads, describe_voltages
from pp_congestion.study.voltage_diagnosis import explain_voltages
from pp_congestion.study.voltages import voltage_table

HURRIED = "time_limit_s ended the search for whole numbers, so a cheaper answer may have been missed."
_NEARBY = "Controllers or reactive limits make the flow jump, so the search may have missed a dispatch that holds."


@dataclass(frozen=True)
class Outcome:
    """A dispatch with pandapower's verdict, and the limits that bind, the dearest first."""

    x: Floats
    check: Check
    binding: Binding
    iterations: int
    sensitivity: str | None = None
    """The factors used, if they are not the ones asked for."""
    voltages: Binding = field(default_factory=Binding.none)
    """The voltage limits that bind, with their prices per p.u."""
    planned: Floats | None = None
    """The linear optimum around ``x``, where that is another point."""
    gap: float = 0.0
    """See ``RedispatchSummary``."""
    playbook: Playbook | None = None


def overload_mw(outcome: Outcome) -> float:
    """The sum of the overloads that stay, as soft limits charge them."""
    left_mw = outcome.playbook.left.overload_mw.sum() if outcome.playbook else 0.0
    return float(outcome.check.overloads().overload_mw.sum() + left_mw)


def no_action(formulation: Formulation, before: Check) -> Outcome:
    """The schedule as it is."""
    return Outcome(np.zeros(formulation.problem.n_variables), before, Binding.none(), 0)


def solve(study: Study, formulation: Formulation, options: Options, before: Check) -> Outcome:
    """The cheapest dispatch. If only the rules for orders forbid one, the error says so."""
    try:
        return _solve_with_any_factors(study, formulation, options, before)
    except InfeasibleError as error:
        if not formulation.orders:
            raise
        overloads, voltages = error.overloads.assign(cause="orders"), error.voltages
    advice = _without_orders(study, formulation, options, before)[1]
    left = [describe_overloads(overloads)] if len(overloads) else []
    left += [describe_voltages(voltages)] if len(voltages) else []
    best = f" The best that was found leaves {'; '.join(left)}." * bool(left)
    text = f"No redispatch keeps every limit with {options.order_rules}.{best} {advice}"
    raise InfeasibleError(
        text, overloads, {"orders": advice}, voltages.assign(cause="orders") if len(voltages) else None
    )


def blame_orders(study: Study, form: Formulation, options: Options, before: Check, found: Outcome) -> str:
    """If soft limits keep overloads that they would not keep without the rules for orders, a sentence on that."""
    if not form.orders or options.overload_price is None or not overload_mw(found):
        return ""
    try:
        outcome, advice = _without_orders(study, form, options, before)
    except CongestionError:
        return ""
    return advice if overload_mw(outcome) < 0.99 * overload_mw(found) else ""


def _without_orders(study: Study, form: Formulation, options: Options, before: Check) -> tuple[Outcome, str]:
    assert form.orders is not None
    free, rows = copy.copy(form), form.orders.rows
    free.problem, free.orders = form.problem.copy(), None
    free.problem.row_lower[rows], free.problem.row_upper[rows] = -np.inf, np.inf
    free.problem.upper[form.orders.ordered] = 0.0
    outcome = _solve_with_any_factors(study, free, options, before)
    moved_mw, left_mw = np.abs(free.move_mw(outcome.x)), overload_mw(outcome)
    moved_mw = moved_mw[moved_mw > 1e-6]
    result = f"leaves only {amount(left_mw, 'MW')} of overload" if left_mw else "holds"
    return outcome, (
        f"Without {options.order_rules} a redispatch {result}. It moves {counted(len(moved_mw), 'unit')}, by"
        f" {amount(moved_mw.min(initial=np.inf), 'MW')} or more each."
    )


def _solve_with_any_factors(study: Study, formulation: Formulation, options: Options, before: Check) -> Outcome:
    """Where approximate factors lead nowhere, the exact ones take over."""
    if options.sensitivity == "ptdf" and options.flow == "dc" and formulation.taps.linear:
        return _solve_exact(study, formulation, options)
    if options.curative:
        raise InputError("with curative=True, a trafo that bids needs tap_changer_type 'Ideal' with a tap_step_degree")
    if options.sensitivity == options.exact_sensitivity or not options.correct:
        return _solve_successively(study, formulation, options, before)
    try:
        return _solve_successively(study, formulation, options, before)
    except (ConvergenceError, InfeasibleError):
        outcome = _solve_with_any_factors(study, formulation, replace(options, sensitivity=None), before)
    hint = " (zbus_shunts=False brings them closer)" if options.sensitivity == "zbus" and options.zbus_shunts else ""
    study.note(
        f"The {options.sensitivity} factors are too far from the real flows of this grid{hint}, so this result"
        f" uses sensitivity={options.exact_sensitivity!r}.",
        warning=True,
    )
    return replace(outcome, sensitivity=options.exact_sensitivity)


def bindings(ending: Ending, point: int) -> tuple[Binding, Binding]:
    """The flows and the voltages that bind at a point, the dearest first."""
    flows, voltages = (ending.binding[point].get(kind, Binding.none()).dearest_first() for kind in ("flow", "voltage"))
    return flows, replace(voltages, shadow_price=MW_PER_PU * voltages.shadow_price)


def failure(
    study: Study,
    form: Formulation,
    options: Options,
    ending: Ending,
    point: int,
    check: Check,
    most: int = MOST_EXPLAINED,
) -> CongestionError | None:
    """Why a point has no answer, if it has none. ``check`` is the flow at its end."""
    status, left, voltages = ending.status[point], check.overloads(), study.broken_voltages(check)
    if status == successive.UNBALANCED:
        return InfeasibleError(
            "No redispatch covers the change in losses: add bids in both directions.", check.table(left)
        )
    left = left if options.overload_price is None else left[:0]
    voltages = voltages if voltages and options.voltage_price is None else None
    if ending.gap[point] and options.correct and (len(left) or voltages):
        return OutOfTime()
    if status == successive.INFEASIBLE and (len(left) or voltages):
        leeway = form.leeway(ending.planned[point], check.injection_mw, ending.x[point], bindings(ending, point)[0])
        found = explain(study.net, check.screen, left, leeway, reactive=check.reactive(left), most=most)
        overloads, table = check.table(left, cause=found.cause), None
        if voltages and isinstance(check, AcCheck):
            more = explain_voltages(check, voltages, leeway, most=most)
            found, table = found.joined(more), voltage_table(study.screen, voltages, cause=more.cause)
        jumps = isinstance(check, AcCheck) and (options.run_control or check.scan.solver.model.limits_q)
        return infeasible_error("redispatch", overloads, found, _NEARBY * jumps, table)
    if status == successive.OPEN or (options.correct and (len(left) or voltages)):
        nearest = [describe_overloads(check.table(left))] if len(left) else []
        nearest += [describe_voltages(voltage_table(study.screen, voltages))] if voltages else []
        return _not_converged(options, "; ".join(nearest))
    return None


def _not_converged(options: Options, left: str) -> ConvergenceError:
    text = f"the redispatch and pandapower's flow did not agree within {options.max_iterations} iterations."
    if left:
        price = "voltage_price" if options.voltage_limits and options.voltage_price is None else "overload_price"
        return ConvergenceError(
            f"{text} The last dispatch leaves {left}, so there may be none that holds. Raise max_iterations, or pass"
            f" {price} for the best result with soft limits."
        )
    return ConvergenceError(f"{text} Raise max_iterations or tolerance_percent.")


def _solve_exact(study: Study, formulation: Formulation, options: Options) -> Outcome:
    exact = Exact(study, formulation, options, options.overload_price)
    solution = exact.solve()
    outcome = confirmed(
        study, formulation, exact.flows, replace(solution, x=solution.x[: formulation.problem.n_variables])
    )
    if exact.curative is None:
        return outcome
    binding = solution.binding[1].dearest_first()
    return replace(outcome, playbook=read_playbook(exact.curative, exact.refined(solution), binding, outcome.check))


def confirmed(study: Study, formulation: Formulation, limits: FlowLimits, solution: Solution) -> Outcome:
    """An exact solution with the verdict of ``rundcpp``."""
    check, binding = study.check(formulation.set_points(solution.x)), solution.binding[0].dearest_first()
    check.confirm(limits.state(solution.x)[0], binding)
    return Outcome(solution.x, check, binding, 1, gap=solution.gap)


def _solve_successively(
    study: Study, form: Formulation, options: Options, before: Check, unmodelled: str = ""
) -> Outcome:
    if unmodelled and isinstance(before, AcCheck):
        before.scan.solver.unmodelled = unmodelled
    problem, one = form.problem, np.arange(1)
    plant = (
        _ac_plant(study, form, options, before)
        if isinstance(before, AcCheck)
        else DcPlant(study, form, options, before)
    )
    if isinstance(plant, AcPlant) and options.price_rule:
        form.steer(plant.rows.absorbed(plant.before)[0])
    arrays = problem.lower[None], problem.upper[None], problem.cost[None], problem.quadratic[None]
    with progress_bar("Correcting", None, "flows", study.progress) as bar:
        if options.correct:
            ending = search(plant, form, options, arrays, bar.update)
        else:
            ending = programme(plant, form, options, arrays).single_step()

    x, (binding, voltages) = ending.x[0], bindings(ending, 0)
    if isinstance(plant, DcPlant):
        check = plant.try_out(one, ending.x, complete=True).check
        check.confirm(check.intact.p_mw if options.correct else plant.predicted_mw(x), binding)
    else:
        scan = plant.scan(one, ending.x, study.screen.screened)
        check = AcCheck(study.net, study.screen, form.set_points(x), run_control=options.run_control, scan=scan)
        unmodelled = plant.solver.unmodelled
        check.replay_worst(options.max_ac_outages, np.r_[binding.outage, voltages.outage])
        if not unmodelled and (plant.solver.unmodelled or not check.confirmed):
            return _solve_successively(study, form, options, before, DISAGREEMENT)
        check.confirmed &= options.correct
    if error := failure(study, form, options, ending, 0, check):
        raise error
    if ending.status[0] == successive.UNPROVED:
        study.note(
            f"The iterations ran out. This dispatch holds, but one more step promised {100 * ending.promised[0]:.2g} %"
            " less; raise max_iterations."
        )
    is_local = options.is_ac or not form.taps.linear
    if is_local and ending.gap[0]:
        study.note(HURRIED)
    gap = math.nan if is_local else float(ending.gap[0])
    return Outcome(x, check, binding, int(ending.iterations[0]), voltages=voltages, planned=ending.planned[0], gap=gap)


def _ac_plant(study: Study, form: Formulation, options: Options, before: AcCheck) -> AcPlant:
    scan = before.scan
    if len(form.taps.devices):
        solver = AcSolver(study.net, study.screen, run_control=options.run_control, tapped=form.taps.devices.pairs())
        solver.unmodelled, points = scan.solver.unmodelled, solver.schedule()
        points.answers[0, -1] = solver.answer(before.intact, intact=True)
        scan = scan_outages(solver, points, study.screen)
    scan.solver.start_from(before.intact)
    return AcPlant(study, form, options, scan, lambda _, x: moved_copy(study.net, form.set_points(x)))
