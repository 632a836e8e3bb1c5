"""Run a stochastic redispatch on a net, and apply one of its scenarios."""

from dataclasses import asdict, dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.demand_response.decomposition import Plan
from pp_congestion.demand_response.outcomes import Outcomes, scenario_set_points
from pp_congestion.demand_response.planner import INPUTS, STUDY, TAIL_PROBABILITY, Options, Planner
from pp_congestion.errors import InputError, check_count
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.setpoints import write_set_points
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.results import limit_table, price_lines
from pp_congestion.redispatch.solve import Outcome
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.records import require
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted

MAX_CONFIRMED = 5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StochasticSummary(CheckedSummary):
    """What ``run_stochastic_redispatch`` decided. Costs are per hour; costs and MW are expected values.

    ``secure`` holds for all scenarios that were used, and ``overloads`` are those of the worst.

    Attributes:
        cost: all that the operator pays: ``bid_cost + response_cost + shed_cost``.
        bid_cost: the redispatch of generation, and of other units with bids.
        overload_cost: ``overload_price`` times ``overload_mw``. Nobody is paid it, so it is not in ``cost``.
        called_mw, delivered_mw: the demand response that is asked for, and what comes of it.
        tail_cost: the mean cost of the dearest scenarios that together have ``tail_probability``.
        worst_cost: the cost of the dearest scenario.
        selection: which scenarios were used: ``"all"``, the ``"likeliest"`` or a ``"sample"``.
        coverage: the probability that the real outcome is one of them.
        confirmed_scenarios: those that ``rundcpp`` has replayed.
        price_rule, move_price: as in ``RedispatchSummary``.
        iterations: the rounds of the decomposition.
    """

    title: ClassVar[str] = "Stochastic redispatch"
    cost: float
    bid_cost: float
    response_cost: float
    shed_cost: float
    overload_cost: float
    overload_mw: float
    called_mw: float
    delivered_mw: float
    shed_mw: float
    shed_probability: float
    tail_probability: float
    tail_cost: float
    worst_cost: float
    n_scenarios: int
    selection: str
    coverage: float
    confirmed_scenarios: tuple[int, ...]
    n_overloads_before: int
    price_rule: str
    iterations: int
    _scenarios: str = field(repr=False)
    move_price: float = 0.0

    def lines(self) -> Lines:
        parts = (
            f"{amount(self.bid_cost)} bids, {amount(self.response_cost)} response, {amount(self.shed_cost)} shedding"
        )
        tail = f"{amount(self.tail_cost)} in the dearest {100 * self.tail_probability:g} %"
        lines = [
            ("overloads", f"{self.n_overloads_before:,} before, {len(self.overloads):,} after in the worst scenario"),
            ("scenarios", self._scenarios),
            ("called", f"{amount(self.called_mw, 'MW')}, of which {amount(self.delivered_mw, 'MW')} are expected"),
            ("expected cost", f"{amount(self.cost, 'per hour')}: {parts}"),
            ("worst cost", f"{tail}, {amount(self.worst_cost)} at most"),
            ("load shed", f"{amount(self.shed_mw, 'MW')} expected; probability {100 * self.shed_probability:.3g} %"),
            *price_lines(self.price_rule, self.move_price),
        ]
        if self.overload_cost:
            lines.append(
                ("overload cost", f"{amount(self.overload_cost)} for {amount(self.overload_mw, 'MW')}, on top")
            )
        replayed = f"{counted(len(self.confirmed_scenarios), 'scenario')} with rundcpp; the others hold in the DC model"
        every = len(self.confirmed_scenarios) == self.n_scenarios
        replayed = replayed if self.secure and not every else replayed.partition(";")[0]
        return [*lines, *self.verdict_lines(), ("replayed", replayed)]


def run_stochastic_redispatch(
    net: pandapowerNet,
    *,
    max_scenarios: int | None = None,
    samples: int | None = None,
    seed: int = 0,
    outages: OutageOption = None,
    shed_price: float | None = None,
    overload_price: float | None = None,
    price_rule: str | None = None,
    move_price: float | None = None,
    tail_probability: float = TAIL_PROBABILITY,
    max_confirmed: int = MAX_CONFIRMED,
    progress: bool = True,
) -> StochasticSummary:
    """Choose how much demand response to call before its delivery is known, at the least expected cost, in DC.

    Redispatch and shedding follow in each scenario. The volumes are in ``net.res_stochastic_resource``, each
    scenario's cost per hour in ``res_stochastic_scenario``, and the changes of the units' own ``p_mw`` in
    ``res_stochastic_action``. By default all scenarios are used, or a sample of 200 if there are over 1,500.

    Args:
        max_scenarios: use only so many of the likeliest scenarios, scaled to a probability of 1, as Tabandeh
            et al. (2015) do. That biases the cost.
        samples, seed: use so many random scenarios instead.
        outages, shed_price, overload_price: as in ``run_redispatch``, for each scenario. The value of lost load
            per MWh is ``net.load.shed_price`` or else ``shed_price``; a load with neither is not shed.
        price_rule, move_price: as in ``run_redispatch``. By default a resource that is cheaper than the market
            gets a ``move_price`` of its own, so that it is not called for profit.
        tail_probability: the part of the probability over which ``tail_cost`` is the mean.
        max_confirmed: the most scenarios that ``rundcpp`` replays: the worst, the cheapest, then the likeliest.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InfeasibleError: no volumes remove all overloads in every scenario; ``overloads`` are those of the worst.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.tabandeh24()
        >>> round(pc.run_stochastic_redispatch(net, max_scenarios=25).cost, 2)
        33690.42
        >>> net.res_stochastic_resource.called_mw.round(1).tolist()
        [9.7, 12.5, 26.5]
    """
    check_count("max_confirmed", max_confirmed)
    options = Options(
        max_scenarios=max_scenarios,
        samples=samples,
        seed=seed,
        shed_price=shed_price,
        overload_price=overload_price,
        tail_probability=tail_probability,
        price_rule=price_rule,
        move_price=move_price,
    )
    study = Study(net, outages=outages, progress=progress)
    planner = Planner(study, options)
    plan, scenarios = planner.plan(planner.resources.enrolled_mw), planner.scenarios
    outcomes = Outcomes(planner.form, scenarios, plan.reactions)
    check, confirmed = _confirm(study, plan, outcomes, max_confirmed)

    figures, overloads = outcomes.figures(tail_probability), outcomes.overload_table()
    if scenarios.coverage < 1 and overload_price is None:
        study.note("Other outcomes may have no secure redispatch; evaluate_demand_response tries fresh ones.")
    left = study.overloads_left(check, outcomes.leeway(confirmed[0]), overload_price)
    deciding = np.r_[planner.before.overloads().branch, plan.binding.branch]
    verdict = study.verdict(check, left, deciding=deciding, points=outcomes.points())
    verdict["secure"] &= not len(overloads)
    if scenarios.coverage < 1 - 1e-9:
        unsolved = f"Outcomes with a probability of {100 * (1 - scenarios.coverage):.3g} % are not among the scenarios."
        verdict["reservations"]["unverified"] = f"{verdict['reservations'].get('unverified', '')} {unsolved}".lstrip()
    summary = StochasticSummary(
        **figures,
        overload_cost=figures["overload_mw"] * (overload_price or 0.0),
        called_mw=float(plan.called_mw.sum()),
        tail_probability=tail_probability,
        n_scenarios=len(scenarios),
        selection=scenarios.selection,
        coverage=scenarios.coverage,
        confirmed_scenarios=tuple(confirmed),
        n_overloads_before=len(planner.before.overloads()),
        price_rule=planner.form.price_rule,
        move_price=planner.form.move_price,
        iterations=plan.rounds,
        _scenarios=scenarios.describe(),
        **verdict,
    )
    every = outcomes.scenario_table.index
    limits = limit_table(study, planner.before, Outcome(np.zeros(0), check, plan.binding, plan.rounds))
    tables = {
        "res_stochastic_resource": outcomes.resource_table(plan.called_mw),
        "res_stochastic_scenario": outcomes.scenario_table.assign(
            secure=~every.isin(overloads.scenario), confirmed=every.isin(confirmed) & check.confirmed
        ),
        "res_stochastic_delivery": outcomes.delivery_table(plan.called_mw),
        "res_stochastic_action": outcomes.action_table,
        "res_stochastic_unit": outcomes.unit_table(),
        "res_stochastic_limit": limits.drop(columns="p_mw"),
        "res_stochastic_overload": overloads,
    }
    study.store(STUDY, summary, tables, check=check, options=asdict(options), also_read=INPUTS)
    return summary


def apply_stochastic_redispatch(net: pandapowerNet, scenario: int) -> None:
    """Write one scenario into ``p_mw``: the delivered response, the redispatch and the shedding.

    ``scenario`` is an index of ``net.res_stochastic_scenario``. As with ``apply_redispatch``, ``p_mw`` becomes
    the actual MW divided by ``scaling``. To see several scenarios, apply each to a copy of the net.

    Raises:
        StaleResultError: the net has no stochastic redispatch, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.tabandeh24()
        >>> _ = pc.run_stochastic_redispatch(net, max_scenarios=25)
        >>> pc.apply_stochastic_redispatch(net, 3)
        >>> pc.find_congestion(net).secure
        True
    """
    require(net, STUDY, "run_stochastic_redispatch")
    check_count("scenario", scenario, least=0)
    if scenario not in net.res_stochastic_scenario.index:
        raise InputError("does not exist", table="res_stochastic_scenario", index=scenario)
    write_set_points(net, scenario_set_points(net.get("res_stochastic_action", pd.DataFrame()), scenario))


def _confirm(study: Study, plan: Plan, outcomes: Outcomes, most: int) -> tuple[Check, list[int]]:
    """Replay some scenarios. The check is that of the worst, and is confirmed only if all of them are."""
    table = outcomes.scenario_table
    ranked = np.lexsort((table.cost, table.overload_mw.round(6)))
    chosen = pd.unique(np.r_[ranked[-1], ranked[0], table.index])[:most].tolist()
    worst = None
    with progress_bar("Replaying", len(chosen), "scenarios", study.progress) as bar:
        for scenario in chosen:
            check = study.check(scenario_set_points(outcomes.action_table, scenario))
            cut = plan.reactions[scenario].cut
            binding = cut.binding[np.argsort(-cut.binding.shadow_price, kind="stable")] if cut else None
            check.confirm(outcomes.state(scenario)[0], binding)
            worst = worst or check
            worst.confirmed &= check.confirmed
            bar.update()
    assert worst is not None
    return worst, chosen
