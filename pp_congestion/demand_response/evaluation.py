"""Try the called volumes on fresh scenarios, beside planning for full delivery and perfect foresight."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.demand_response.decomposition import decide, react
from pp_congestion.demand_response.outcomes import Outcomes
from pp_congestion.demand_response.planner import STUDY, Options, Planner
from pp_congestion.demand_response.scenarios import full_delivery
from pp_congestion.errors import InputError, shorten
from pp_congestion.study import records
from pp_congestion.study.context import Study
from pp_congestion.study.summary import Lines, Summary, amount

_PLANS = {"decision": "this decision", "full_delivery": "planned for full delivery", "foresight": "perfect foresight"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResponseEvaluation(Summary):
    """What ``evaluate_demand_response`` found, per hour. A cost is NaN if some scenario has no solution.

    Attributes:
        cost: the expected cost of the decision on the fresh scenarios.
        standard_error: that of ``cost``; 0 over all scenarios.
        infeasible_probability: that of the scenarios in which the decision leaves no secure redispatch.
        full_delivery_cost: the expected cost of the volumes that would be best if every resource delivered.
        full_delivery_planned_cost: what that planner believes they cost.
        foresight_cost: the expected cost if the outcome were known before the call.
        table: ``net.res_stochastic_evaluation``, indexed by plan.
    """

    title: ClassVar[str] = "Demand response on fresh scenarios"
    cost: float
    standard_error: float
    shed_probability: float
    infeasible_probability: float
    full_delivery_cost: float
    full_delivery_planned_cost: float
    foresight_cost: float
    n_scenarios: int
    selection: str
    coverage: float
    table: pd.DataFrame = field(repr=False)
    _scenarios: str = field(repr=False)

    def lines(self) -> Lines:
        lines = [("scenarios", self._scenarios)]
        for row in self.table.itertuples():
            error = f" +/- {amount(row.standard_error)}" if row.standard_error > 0 else ""
            text = f"{amount(row.cost)}{error} per hour"
            if row.infeasible_probability:
                text = f"no secure redispatch with a probability of {100 * row.infeasible_probability:.3g} %"
            if row.overload_mw > 0:
                text += f", and {amount(row.overload_mw, 'MW')} of overload"
            if not math.isnan(row.planned_cost):
                text += f" (planned: {amount(row.planned_cost)})"
            if not math.isnan(row.called_mw):
                text += f", calling {amount(row.called_mw, 'MW')}"
            lines.append((_PLANS[row.Index], text))
        return lines


def evaluate_demand_response(
    net: pandapowerNet,
    *,
    called_mw: ArrayLike | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> ResponseEvaluation:
    """Find the expected cost per hour of the last stochastic redispatch's volumes on scenarios it has not seen.

    The volumes stay fixed, and each scenario is redispatched with that study's options. The same is done for
    the volumes of a planner who counts on full delivery, and for one who knows the outcome. It writes
    ``net.res_stochastic_evaluation`` (a row for each plan) and ``res_stochastic_trial`` (for each plan and scenario).

    Args:
        called_mw: other volumes to try, one for each row of ``net.res_stochastic_resource``.
        samples, seed: draw so many scenarios, independently of those that the volumes were chosen on. By default
            all scenarios are used, or 200 if there are over 1,500.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        StaleResultError: the net has no stochastic redispatch, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.tabandeh24()
        >>> _ = pc.run_stochastic_redispatch(net, max_scenarios=25)
        >>> round(pc.evaluate_demand_response(net).cost, 2)
        32326.42
    """
    record = records.require(net, STUDY, "run_stochastic_redispatch")
    options = replace(Options.from_record(record), max_scenarios=None, samples=samples, seed=seed)
    planner = Planner(Study.from_record(net, record, progress=progress), options, fresh=True)
    form, scenarios, enrolled_mw = planner.form, planner.scenarios, planner.resources.enrolled_mw
    stored = net.res_stochastic_scenario
    planned = float(stored.probability @ stored.cost) if called_mw is None else math.nan
    plans: dict[str, tuple[Floats | None, float]] = {"decision": (_volumes(planner, called_mw), planned)}

    certain = full_delivery(len(enrolled_mw))
    if (trusting := decide(planner.recourse, certain, enrolled_mw)) is not None:
        plans["full_delivery"] = trusting.called_mw, Outcomes(form, certain, trusting.reactions).figures(1.0)["cost"]
    plans["foresight"] = None, math.nan

    rows, trials = [], []
    most_mw = np.minimum(enrolled_mw, form.by_load.T @ form.load_mw)
    for name, (volume_mw, planned) in plans.items():
        delivered_mw = scenarios.share * (most_mw if volume_mw is None else volume_mw)
        outcomes = Outcomes(form, scenarios, react(planner.recourse, delivered_mw, at_most=volume_mw is None))
        called = math.nan if volume_mw is None else volume_mw.sum()
        rows.append({"plan": name, "called_mw": called, "planned_cost": planned} | _figures(outcomes, options))
        trials.append(outcomes.scenario_table.reset_index(names="scenario"))
        trials[-1].insert(0, "plan", name)
    table = pd.DataFrame(rows)
    by_plan = table.set_index("plan").reindex(list(_PLANS))
    own: Any = by_plan.loc["decision"]
    summary = ResponseEvaluation(
        cost=float(own.cost),
        standard_error=float(own.standard_error),
        shed_probability=float(own.shed_probability),
        infeasible_probability=float(own.infeasible_probability),
        full_delivery_cost=float(by_plan.cost["full_delivery"]),
        full_delivery_planned_cost=float(by_plan.planned_cost["full_delivery"]),
        foresight_cost=float(by_plan.cost["foresight"]),
        n_scenarios=len(scenarios),
        selection=scenarios.selection,
        coverage=scenarios.coverage,
        table=by_plan.loc[list(plans)],
        _scenarios=scenarios.describe(),
        notes=tuple(planner.study.notes),
    )
    tables = {"res_stochastic_evaluation": table, "res_stochastic_trial": pd.concat(trials, ignore_index=True)}
    records.store(
        net, "stochastic_evaluation", summary, tables, options={"samples": samples, "seed": seed}, parent=STUDY
    )
    return summary


def _figures(outcomes: Outcomes, options: Options) -> dict[str, float]:
    figures, scenarios = outcomes.figures(options.tail_probability), outcomes.scenarios
    variance = scenarios.probability @ (outcomes.scenario_table.cost.to_numpy() - figures["cost"]) ** 2
    error = math.sqrt(variance / (scenarios.draws - 1)) if scenarios.draws > 1 else math.nan
    return figures | {
        "standard_error": 0.0 if scenarios.selection == "all" else error,
        "infeasible_probability": float(scenarios.probability @ ~outcomes.solved),
    }


def _volumes(planner: Planner, called_mw: Any) -> Floats:
    """The stored volumes, or the user's after a check."""
    resources, form = planner.resources, planner.form
    if called_mw is None:
        called_mw = planner.study.net.res_stochastic_resource.called_mw if len(resources.index) else []
    if isinstance(called_mw, pd.Series):
        called_mw = called_mw.reindex(resources.index)
    if np.shape(called_mw) != resources.index.shape:
        raise InputError(f"called_mw must have one value for each of the {len(resources.index)} resources in use")
    volume_mw = pd.to_numeric(pd.Series(called_mw), errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = ~((volume_mw >= 0) & (volume_mw <= resources.enrolled_mw + 1e-6))
    wrong |= form.by_load.T @ (form.by_load @ volume_mw > form.load_mw + 1e-6) > 0
    if wrong.any():
        names = shorten(resources.index[wrong])
        raise InputError(f"called_mw of resource {names} must lie from 0 to what is enrolled and the load draws")
    return volume_mw
