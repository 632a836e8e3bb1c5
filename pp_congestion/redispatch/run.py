"""Run a redispatch on a net."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import texts
from pp_congestion.congestion import voltage_violations
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList
from pp_congestion.redispatch import results
from pp_congestion.redispatch.apply import applied_fingerprint, apply_redispatch
from pp_congestion.redispatch.breakdown import breakdown
from pp_congestion.redispatch.curative.playbook import permanent_overloads
from pp_congestion.redispatch.curative.probability import with_probabilities
from pp_congestion.redispatch.curative.results import add_playbook, note_ranges
from pp_congestion.redispatch.dispatch import Solved, solve_study, weigh_remedies
from pp_congestion.redispatch.offers import price_inputs
from pp_congestion.redispatch.options import MAX_ITERATIONS, TOLERANCE_PERCENT, Options
from pp_congestion.redispatch.results import RedispatchSummary
from pp_congestion.redispatch.solve import blame_orders
from pp_congestion.redispatch.switching.choice import Choice, solve_with_switching
from pp_congestion.redispatch.switching.results import add_choice
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import MAX_AC_OUTAGES, Check
from pp_congestion.study.context import Study
from pp_congestion.study.voltage_diagnosis import explain_voltages

__all__ = ["apply_redispatch", "prepared", "redispatch", "run_redispatch", "solve_all"]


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
    curative: bool = False,
    outage_probability: Any = 0.0,
    switching: BranchList | None = None,
    max_switchings: int = 1,
    switching_price: float = 0.0,
    radial: bool = False,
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
        time_limit_s: ends the search for the switching, and that for whole numbers (those two options, taps, the
            direction of a dcline), with the best answer so far. ``summary.gap`` says how good that is.
        curative: after an outage, flows keep ``max_loading_percent_nminus1`` at once, and the permanent limit once
            units and dclines have moved by up to their ``curative_mw``, and phase shifters by their ``curative_steps``.
            These moves are in ``net.res_redispatch_curative``; see ``apply_curative``. In DC only.
        outage_probability: weighs the price of curative moves in ``cost``: one number, one for each outage, or
            ``{(et, element): probability}``. Moves that are free are the smallest that will do.
        switching: the lines, trafos, impedances and switches that may change their state, listed like ``outages``.
            The choice is in ``net.res_redispatch_switching``. No bus is cut off, and no outage newly splits the grid.
        max_switchings: the most that do. Moving an open point takes two.
        switching_price: what each action adds to ``cost``. A column ``switching_price`` of its table overrides it.
        radial: no switching closes a loop or joins two slacks.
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
        curative=curative,
        outage_probability=outage_probability,
        switching=switching,
        max_switchings=max_switchings,
        switching_price=switching_price,
        radial=radial,
    )
    study = Study(net, outages=outages, progress=progress, flow=options)
    options = prepared(study, options)
    summary, tables, solved = redispatch(study, options)
    stored, also_read = asdict(options), price_inputs(net, options)
    if options.curative:
        stored["applied"] = applied_fingerprint(net, tables, also_read)
    solved.study.net = net
    solved.study.store("redispatch", summary, tables, check=solved.outcome.check, options=stored, also_read=also_read)
    return summary


def prepared(study: Study, options: Options) -> Options:
    """The options, checked against the net."""
    options = with_probabilities(study, options)
    if options.curative:
        note_ranges(study)
    return options


def solve_all(study: Study, options: Options, before: Check) -> tuple[Solved, Choice | None]:
    """The redispatch, and the switching on which it rests if there are candidates."""
    if options.switching is None:
        return solve_study(study, options, before), None
    return solve_with_switching(study, options, before)


def redispatch(first: Study, options: Options) -> tuple[RedispatchSummary, dict[str, pd.DataFrame], Solved]:
    """The summary and the result tables of a redispatch. Nothing is written to the net."""
    unswitched = first.check()
    solved, choice = solve_all(first, options, unswitched)
    solved, saving = weigh_remedies(solved, options)
    study, form, rule, before, outcome = solved
    after, settled = outcome.check, solved.settled()
    fields = results.totals(form, outcome.x, settled)
    tables = {
        "res_redispatch": results.unit_table(study, form, outcome.x, settled, curative=options.curative),
        "res_redispatch_branch": results.branch_table(before, outcome),
        "res_redispatch_limit": results.limit_table(study, before, outcome),
    }
    if len(form.taps.devices):
        tables["res_redispatch_tap"] = results.tap_table(form, outcome.x, settled)
    if len(form.reactive.devices) or len(form.voltages.devices):
        tables["res_redispatch_setpoint"] = results.set_point_table(form, outcome.x)
    tables |= _what_is_left(solved, options)
    if options.curative:
        add_playbook(solved, tables, fields)
    if choice is not None:
        add_choice(choice, unswitched, solved, tables, fields)
    paid = (tables.get(f"res_redispatch_{name}") for name in ("tap", "setpoint"))
    sums, fields["breakdown"] = breakdown(study.net, tables["res_redispatch"], *paid)

    _note_costs(solved, options, fields["cost"])
    results.note_moves_from_outside(study, form, settled)
    left, deciding = tables["res_redispatch_overload"], np.r_[before.overloads().branch, outcome.binding.branch]
    summary = RedispatchSummary(
        **fields,
        overload_mw=float(left.overload_mw.sum()),
        overload_cost=float(left.overload_mw.sum() * (options.overload_price or 0.0)),
        voltage_cost=solved.voltage_cost(options),
        n_overloads_before=len(unswitched.overloads())
        + (len(permanent_overloads(unswitched)) if options.curative else 0),
        remedy_saving=saving,
        price_rule=rule,
        move_price=form.move_price(outcome.x),
        gap=outcome.gap if choice is None or choice.proved else np.nan,
        sensitivity=outcome.sensitivity or str(options.sensitivity),
        iterations=outcome.iterations,
        loss_change_mw=after.intact.loss_mw - unswitched.intact.loss_mw,
        voltage_violations_before=voltage_violations(unswitched),
        voltage_violations=voltage_violations(after),
        **study.verdict(after, left.copy(), deciding=deciding),
    )
    return summary, tables | sums, solved


def _what_is_left(solved: Solved, options: Options) -> dict[str, pd.DataFrame]:
    """The overloads and voltages after the redispatch, with the causes of those that soft limits leave."""
    study, form, _, before, outcome = solved
    after, planned = outcome.check, outcome.x if outcome.planned is None else outcome.planned
    leeway = form.leeway(planned, after.injection_mw, outcome.x, outcome.binding)
    if advice := blame_orders(study, form, options, before, outcome):
        left = study.overloads_left(after, None, None).assign(cause="orders")
        study.causes = {"orders": advice}
        study.note(advice)
    else:
        left = study.overloads_left(after, leeway, options.overload_price)
    tables, voltages = {"res_redispatch_overload": left}, study.broken_voltages(after)
    if isinstance(before, AcCheck) and isinstance(after, AcCheck):
        tables["res_redispatch_bus"] = results.bus_table(study, before, after)
        if voltages is not None:
            cause = texts(None, len(voltages))
            if voltages and options.voltage_price is not None:
                cause = study.note_causes(explain_voltages(after, voltages, leeway, options.voltage_price))
            table = results.voltage_limit_table(study, before, after, outcome.voltages, voltages, cause)
            tables["res_redispatch_voltage"] = table
    return tables


def _note_costs(solved: Solved, options: Options, cost: float) -> None:
    study, form, rule, _, outcome = solved
    if (move_price := form.move_price(outcome.x)) and options.finds_move_price and outcome.iterations:
        study.note(results.describe_move_price(move_price))
    if outcome.gap > 0:
        study.note(f"time_limit_s ended the search. The best answer may be up to {100 * outcome.gap:.3g} % cheaper.")
    if cost < -1e-6 and rule == "cost":
        study.note("The cost is negative: the schedule is not the cheapest, so the moves save more than they cost.")
    elif form.problem.objective(outcome.x) < 0:
        study.note("The cost is negative: refunds exceed the prices of other units, whatever the grid needs.")
