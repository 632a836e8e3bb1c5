"""Run a redispatch on a net, and apply it."""

import math
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import texts
from pp_congestion.congestion import voltage_violations
from pp_congestion.errors import ConvergenceError, InfeasibleError, InputError
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.setpoints import SetPoints, write_set_points
from pp_congestion.redispatch import results
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.breakdown import breakdown
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.offers import PRICE_INPUTS, Offers
from pp_congestion.redispatch.options import MAX_ITERATIONS, TOLERANCE_PERCENT, Options
from pp_congestion.redispatch.results import RedispatchSummary
from pp_congestion.redispatch.settlement import settle_checked
from pp_congestion.redispatch.solve import Outcome, blame_orders, no_action, solve
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import MAX_AC_OUTAGES, Check
from pp_congestion.study.context import Study
from pp_congestion.study.records import require
from pp_congestion.study.voltage_diagnosis import explain_voltages


def run_redispatch(
    net: pandapowerNet,
    *,
    flow: str = "dc",
    sensitivity: str | None = None,
    outages: OutageOption = None,
    shed_price: float | None = None,
    overload_price: float | None = None,
    correct: bool = True,
    zbus_voltages: str = "flat",
    zbus_shunts: bool = True,
    tolerance_percent: float = TOLERANCE_PERCENT,
    max_iterations: int = MAX_ITERATIONS,
    max_ac_outages: int = MAX_AC_OUTAGES,
    voltage_limits: bool = False,
    voltage_price: float | None = None,
    run_control: bool = False,
    price_rule: str | None = None,
    move_price: float | None = None,
    min_move_mw: float | None = None,
    max_units: int | None = None,
    time_limit_s: float | None = None,
    progress: bool = True,
) -> RedispatchSummary:
    """Remove all overloads at least cost, and check the result with pandapower's flow.

    It writes ``net.res_redispatch``, where ``delta_p_mw`` is the change of the element's own ``p_mw`` and
    ``cost`` what the operator pays it per hour, and further ``res_redispatch_*`` tables. The set points
    change only with ``apply_redispatch``. Without an overload, nothing moves.

    Args:
        flow: ``"dc"`` or ``"ac"``: whether ``rundcpp`` or ``runpp`` judges the loading.
        sensitivity: ``"ptdf"`` (the default in DC), ``"ac"`` (the Jacobian, the default in AC) or ``"zbus"``.
        outages: as in ``find_congestion``. The dispatch holds after each of them without further action.
        shed_price: allows shedding any load, at this price per MWh. ``net.load.shed_price`` overrides it.
        overload_price: makes the limits soft. Each branch pays this per MW and hour for its overload in the
            intact grid, and again for that after its worst outage.
        correct: with approximate factors, repeat until pandapower's flow holds. False takes a single step
            and reports the overload that it leaves.
        zbus_voltages, zbus_shunts: ``voltages`` and ``shunts`` of ``zbus_sensitivity``.
        tolerance_percent: in AC, a binding branch ends at most this many percentage points below its limit.
        max_iterations: the most power flows of the correction.
        max_ac_outages: in AC, the most outages that ``runpp`` replays. All of them are solved in AC.
        voltage_limits: in AC, every bus must stay from ``min_vm_pu`` to ``max_vm_pu``, also after the outages.
        voltage_price: makes those limits soft, per p.u., bus and hour. With an ``overload_price`` it is by default
            1,000 times that.
        run_control: in AC, the net's controllers act in every state, as in ``runpp(run_control=True)``.
        price_rule: ``"cost"`` pays a unit that rises its extra cost along its curve, and one that falls refunds what
            it saves. Units with a bid keep it. By default only bids count, and without any the marginal costs,
            paid both ways.
        move_price: steers the choice by this price per MWh moved, and is not paid. With ``price_rule="cost"`` it is by
            default the least at which no move pays without an overload: 0 after a uniform market.
        min_move_mw: a unit moves at least this far, or not at all.
        max_units: at most so many units move. Taps and dclines do not count.
        time_limit_s: ends the search for whole numbers (those two options, taps, the direction of a dcline) with the
            best answer so far. ``summary.gap`` says how much cheaper the optimum may be.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InfeasibleError: nothing removes all overloads; its ``overloads`` are those that stay.
        ConvergenceError: ``runpp`` or the correction does not converge, or the time was up before any answer.

    Example:
        >>> import pp_congestion as pc
        >>> summary = pc.run_redispatch(pc.networks.zhao14())
        >>> round(summary.cost, 2), summary.secure
        (7692.02, True)
    """
    options = Options(
        flow=flow,
        sensitivity=sensitivity,
        shed_price=shed_price,
        overload_price=overload_price,
        correct=correct,
        zbus_voltages=zbus_voltages,
        zbus_shunts=zbus_shunts,
        tolerance_percent=tolerance_percent,
        max_iterations=max_iterations,
        max_ac_outages=max_ac_outages,
        voltage_limits=voltage_limits,
        voltage_price=voltage_price,
        run_control=run_control,
        price_rule=price_rule,
        move_price=move_price,
        min_move_mw=min_move_mw,
        max_units=max_units,
        time_limit_s=time_limit_s,
    )
    study = Study(net, outages=outages, progress=progress, flow=options)
    summary, tables, check = redispatch(study, options)
    study.store("redispatch", summary, tables, check=check, options=asdict(options), also_read=PRICE_INPUTS)
    return summary


def apply_redispatch(net: pandapowerNet) -> None:
    """Write the last redispatch into ``p_mw`` of the units and dclines, ``tap_pos``, ``q_mvar`` and ``vm_pu``.

    ``scaling`` stays as it is, so ``p_mw`` becomes the actual MW divided by it. The last two change only where
    they bid, and the taps of controllers not at all.

    Raises:
        StaleResultError: the net has no redispatch, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> pc.apply_redispatch(net)
        >>> pc.find_congestion(net).secure
        True
    """
    require(net, "redispatch", "run_redispatch")
    units = SetPoints.from_table(net.res_redispatch)
    taps = SetPoints.from_table(net.get("res_redispatch_tap", pd.DataFrame()), "tap_pos")
    others = net.get("res_redispatch_setpoint", pd.DataFrame())
    if len(others):
        others = others.assign(et=others.et.astype(str) + "." + others.quantity.astype(str))
    write_set_points(net, SetPoints.join([units, taps, SetPoints.from_table(others, "set_value")]))


def redispatch(study: Study, options: Options) -> tuple[RedispatchSummary, dict[str, pd.DataFrame], Check]:
    """The summary, the result tables and pandapower's check of a redispatch. Nothing is written to the net."""
    bids = bid_table(study.net)
    before = study.check()
    form, rule = formulate(study, options, bids, before)
    n_overloads = len(before.overloads())
    outcome, saving = _weigh_remedies(study, form, options, before, solve_if_needed(study, form, options, before))
    after = outcome.check

    settled = settle_checked(form, outcome.x, after)
    moves, taps = results.unit_table(study, form, outcome.x, settled), results.tap_table(form, outcome.x, settled)
    totals = results.totals(form, outcome.x, settled)
    planned = outcome.x if outcome.planned is None else outcome.planned
    leeway = form.leeway(planned, after.injection_mw, outcome.x, outcome.binding)
    if advice := blame_orders(study, form, options, before, after):
        left = study.overloads_left(after, None, None).assign(cause="orders")
        study.causes = {"orders": advice}
        study.note(advice)
    else:
        left = study.overloads_left(after, leeway, options.overload_price)
    voltages, ac_tables = study.broken_voltages(after), {}
    if isinstance(before, AcCheck) and isinstance(after, AcCheck):
        ac_tables["res_redispatch_bus"] = results.bus_table(study, before, after)
        if voltages is not None:
            cause = texts(None, len(voltages))
            if voltages and options.voltage_price is not None:
                cause = study.note_causes(explain_voltages(after, voltages, leeway, options.voltage_price))
            table = results.voltage_limit_table(study, before, after, outcome.voltages, voltages, cause)
            ac_tables["res_redispatch_voltage"] = table
    if (move_price := form.move_price(outcome.x)) and options.finds_move_price and outcome.iterations:
        study.note(results.describe_move_price(move_price))
    if outcome.gap > 0:
        text = f"time_limit_s ended the search. The best answer may be up to {100 * outcome.gap:.3g} % cheaper."
        study.note(text)
    if totals["cost"] < -1e-6 and rule == "cost":
        study.note(
            "The cost is negative: the schedule is not the cheapest, so the moves save more fuel than they need."
        )
    elif form.problem.objective(outcome.x) < 0:
        study.note("The cost is negative: refunds exceed the prices of other units, whatever the grid needs.")
    results.note_moves_from_outside(study, form, settled)
    steers = len(form.reactive.devices) or len(form.voltages.devices)
    set_points = results.set_point_table(form, outcome.x) if steers else None
    sums, sum_lines = breakdown(study.net, moves, taps, set_points)
    summary = RedispatchSummary(
        **totals,
        overload_mw=float(left.overload_mw.sum()),
        overload_cost=float(left.overload_mw.sum() * (options.overload_price or 0.0)),
        voltage_cost=_voltage_cost(study, after, options),
        n_overloads_before=n_overloads,
        remedy_saving=saving,
        price_rule=rule,
        move_price=move_price,
        gap=outcome.gap,
        breakdown=sum_lines,
        sensitivity=outcome.sensitivity or str(options.sensitivity),
        iterations=outcome.iterations,
        loss_change_mw=after.intact.loss_mw - before.intact.loss_mw,
        voltage_violations_before=voltage_violations(before),
        voltage_violations=voltage_violations(after),
        **study.verdict(after, left.copy(), deciding=np.r_[before.overloads().branch, outcome.binding.branch]),
    )
    tables = {
        "res_redispatch": moves,
        "res_redispatch_branch": results.branch_table(study, before, outcome),
        "res_redispatch_limit": results.limit_table(study, before, outcome),
        "res_redispatch_overload": left,
    }
    if len(taps):
        tables["res_redispatch_tap"] = taps
    if set_points is not None:
        tables["res_redispatch_setpoint"] = set_points
    return summary, tables | sums | ac_tables, after


def solve_if_needed(study: Study, form: Formulation, options: Options, before: Check) -> Outcome:
    """The redispatch; or the schedule, confirmed, if it breaks no limit."""
    if isinstance(before, AcCheck) and not study.breaks_limits(before):
        before.replay_worst(options.max_ac_outages)
    return solve(study, form, options, before) if study.breaks_limits(before) else no_action(form, before)


def formulate(
    study: Study, options: Options, bids: pd.DataFrame, before: Check | None = None, *, remedies: bool = True
) -> tuple[Formulation, str]:
    """The problem for the net's prices, and the rule that found them. In AC, ``before`` gives the schedule."""
    ac = before is not None and before.flow == "ac"
    schedule_mw = before.intact.unit_p_mw if before and ac else study.model.schedule_mw
    steps, rule = Offers(study, bids, options.shed_price, options.price_rule).steps(schedule_mw)
    if ac and (study.net.get("user_pf_options") or {}).get("distributed_slack"):
        study.note("With distributed_slack, a slack's output is not its own to offer, so its bids are not used.")
        steps = steps[~study.grid.units.slack[steps.owner]]
    form = Formulation(study, steps, bids, schedule_mw, options, cover_losses=ac, remedies=remedies)
    form.steer()
    if before and ac:
        if options.sensitivity != "ac" and (len(form.reactive.devices) or len(form.voltages.devices)):
            raise InputError(f"bids for q_mvar and vm_pu need sensitivity='ac', not {options.sensitivity!r}")
        form.actual_mw = before.intact.actual_p_mw
        form.allow_unpaid(before.intact.loss_mw)
    return form, rule


def _voltage_cost(study: Study, check: Check, options: Options) -> float:
    """Each bus pays for the intact grid, and again for its worst outage."""
    if not (isinstance(check, AcCheck) and options.voltage_price and study.broken_voltages(check)):
        return 0.0
    return options.voltage_price * float(check.scan.total_violation_pu[0])


def _total_cost(study: Study, form: Formulation, outcome: Outcome, options: Options) -> tuple[float, float]:
    """With the price of the limits that stay broken: by what is paid, and by the prices that select."""
    broken = (options.overload_price or 0.0) * outcome.check.overloads().overload_mw.sum()
    broken += _voltage_cost(study, outcome.check, options)
    paid = settle_checked(form, outcome.x, outcome.check).cost.sum()
    return float(paid + broken), float(form.problem.objective(outcome.x) + broken)


def _weigh_remedies(
    study: Study, form: Formulation, options: Options, before: Check, outcome: Outcome
) -> tuple[Outcome, float]:
    """The outcome and what its remedies save. If a local optimum makes them a loss, the outcome without them."""
    if not any(remedy.move(outcome.x).any() for remedy in form.remedies):
        return outcome, 0.0 if form.has_remedies else math.nan
    options = replace(options, move_price=form.move_price(outcome.x))
    cost = _total_cost(study, form, outcome, options)
    plain, _ = formulate(study, options, bid_table(study.net), before, remedies=False)
    plain.problem.deadline = form.problem.deadline
    try:
        without = solve(study, plain, options, before)
    except InfeasibleError:
        return outcome, math.inf
    except ConvergenceError:
        study.note("The redispatch without remedies did not converge, so their saving is unknown.")
        return outcome, math.nan
    saving, by_selection = np.subtract(_total_cost(study, plain, without, options), cost).tolist()
    if without.gap > 0 and by_selection >= 0:
        study.note("time_limit_s ended the redispatch without remedies, so their saving is unknown.")
        return outcome, math.nan
    if saving >= 0 or by_selection >= 0:
        return outcome, saving
    x = np.zeros(len(outcome.x))
    x[form.accepted] = without.x[plain.accepted]
    return replace(without, x=x, planned=None, gap=outcome.gap), 0.0
