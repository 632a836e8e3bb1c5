"""Formulate and solve the redispatch of a net as it is switched."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_congestion.errors import ConvergenceError, InfeasibleError, InputError
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.curative.playbook import permanent_overloads
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.offers import Offers
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.remedies import add_taps
from pp_congestion.redispatch.settlement import Settlement, settle_checked
from pp_congestion.redispatch.solve import Outcome, no_action, overload_mw, solve
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study


class Solved(NamedTuple):
    """A redispatch, with the study that it belongs to and the flow at the schedule there."""

    study: Study
    form: Formulation
    price_rule: str
    before: Check
    outcome: Outcome

    def settled(self) -> Settlement:
        """Who moves and is paid."""
        return settle_checked(self.form, self.outcome.x, self.outcome.check, self.outcome.playbook)

    def broken_cost(self, options: Options) -> float:
        """The price of the soft limits that stay broken."""
        return (options.overload_price or 0.0) * overload_mw(self.outcome) + self.voltage_cost(options)

    def voltage_cost(self, options: Options) -> float:
        """Each bus pays for the intact grid, and again for its worst outage."""
        check = self.outcome.check
        if not (isinstance(check, AcCheck) and options.voltage_price and self.study.broken_voltages(check)):
            return 0.0
        return options.voltage_price * float(check.scan.total_violation_pu[0])

    def objective(self, options: Options) -> float:
        """The cost by the prices that select, with that of the soft limits."""
        expected = self.outcome.playbook.expected_cost.sum() if self.outcome.playbook else 0.0
        return float(self.form.problem.objective(self.outcome.x) + expected + self.broken_cost(options))


def needs_action(study: Study, options: Options, before: Check) -> bool:
    """Whether the schedule breaks a limit; with ``curative`` also a permanent one after an outage."""
    return study.breaks_limits(before) or (options.curative and len(permanent_overloads(before)) > 0)


def solve_study(study: Study, options: Options, before: Check, *, always: bool = False) -> Solved:
    """The redispatch; or, unless ``always``, the confirmed schedule if it breaks no limit."""
    form, rule = formulate(study, options, bid_table(study.net), before)
    if isinstance(before, AcCheck) and not study.breaks_limits(before):
        before.replay_worst(options.max_ac_outages)
    acts = always or needs_action(study, options, before)
    outcome = solve(study, form, options, before) if acts else no_action(form, before)
    return Solved(study, form, rule, before, outcome)


def taps_are_linear(study: Study) -> bool:
    """Whether the DC flows are linear in the taps that bid."""
    return add_taps(study, bid_table(study.net), Problem(), Actions(study.grid)).linear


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


def weigh_remedies(solved: Solved, options: Options) -> tuple[Solved, float]:
    """The result and what its remedies save. If a local optimum makes them a loss, the result without them."""
    study, form, rule, before, outcome = solved
    if not any(remedy.move(outcome.x).any() for remedy in form.remedies):
        return solved, 0.0 if form.has_remedies else math.nan
    options = replace(options, move_price=form.move_price(outcome.x))
    plain, _ = formulate(study, options, bid_table(study.net), before, remedies=False)
    plain.problem.deadline = form.problem.deadline
    try:
        without = Solved(study, plain, rule, before, solve(study, plain, options, before))
    except InfeasibleError:
        return solved, math.inf
    except ConvergenceError:
        study.note("The redispatch without remedies did not converge, so their saving is unknown.")
        return solved, math.nan
    paid, paid_without = (float(each.settled().cost.sum()) + each.broken_cost(options) for each in (solved, without))
    is_better = without.objective(options) >= solved.objective(options)
    if without.outcome.gap > 0 and is_better:
        study.note("time_limit_s ended the redispatch without remedies, so their saving is unknown.")
        return solved, math.nan
    if paid_without >= paid or is_better:
        return solved, paid_without - paid
    x = np.zeros(len(outcome.x))
    x[form.accepted] = without.outcome.x[plain.accepted]
    return solved._replace(outcome=replace(without.outcome, x=x, planned=None, gap=outcome.gap)), 0.0
