"""How the expected cost depends on the enrolled capacity (Tabandeh et al. 2015, Table 5)."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.demand_response.decomposition import decide
from pp_congestion.demand_response.outcomes import Outcomes
from pp_congestion.demand_response.planner import INPUTS, TAIL_PROBABILITY, Options, Planner
from pp_congestion.errors import InputError, check_number, shorten
from pp_congestion.grid.outages import OutageOption
from pp_congestion.progress import progress_bar
from pp_congestion.study.context import Study
from pp_congestion.study.summary import Lines, Summary, amount


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResponseSweep(Summary):
    """What ``sweep_demand_response`` found. ``table`` is a copy of ``net.res_stochastic_sweep``."""

    title: ClassVar[str] = "Expected cost by enrolled capacity"
    table: pd.DataFrame = field(repr=False)

    def lines(self) -> Lines:
        return [
            (
                f"{row.enrolled_percent:g} % of the load",
                f"{amount(row.cost, 'per hour')}, calling {amount(row.called_mw, 'MW')}"
                if row.solved
                else "no solution",
            )
            for row in self.table.itertuples()
        ]


def sweep_demand_response(
    net: pandapowerNet,
    enrolled_percent: Iterable[float],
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
    progress: bool = True,
) -> ResponseSweep:
    """Solve the stochastic redispatch for several enrolled capacities, and write ``net.res_stochastic_sweep``.

    Each row has the expected costs per hour and the MW of ``StochasticSummary``, over the same scenarios; NaN
    where the capacity has no solution. The options are those of ``run_stochastic_redispatch``.

    Args:
        enrolled_percent: the capacities, from 0 to 100 % of each load that has a resource. Several resources
            on one load share that in proportion to their ``p_mw``.

    Raises:
        InfeasibleError: not even the largest capacity has a solution.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.tabandeh24()
        >>> pc.sweep_demand_response(net, [0, 4, 8], max_scenarios=25).table.cost.round().tolist()
        [38294.0, 36452.0, 34611.0]
    """
    percents = list(enrolled_percent) if isinstance(enrolled_percent, Iterable) else []
    if not percents:
        raise InputError(f"enrolled_percent must list at least one percentage, not {enrolled_percent!r}")
    for percent in percents:
        check_number("enrolled_percent", percent, most=100)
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
    planner = Planner(Study(net, outages=outages, progress=progress), options)
    study, form, by_load = planner.study, planner.form, planner.form.by_load
    weight = planner.resources.enrolled_mw + (by_load.T @ (by_load @ planner.resources.enrolled_mw) == 0)
    whole_mw = weight * (by_load.T @ (form.load_mw / (by_load @ weight)))

    rows = []
    with progress_bar("Sweeping", len(percents), "capacities", progress) as bar:
        for percent in percents:
            enrolled_mw = percent / 100 * whole_mw
            largest = percent == max(percents)
            plan = planner.plan(enrolled_mw) if largest else decide(planner.recourse, planner.scenarios, enrolled_mw)
            row = {"enrolled_percent": float(percent), "enrolled_mw": enrolled_mw.sum(), "solved": plan is not None}
            if plan is not None:
                figures = Outcomes(form, planner.scenarios, plan.reactions).figures(tail_probability)
                row |= {"called_mw": plan.called_mw.sum(), **figures}
            rows.append(row)
            bar.update()
    table = pd.DataFrame(rows)
    if not np.all(table.solved):
        unsolved = shorten(f"{percent:g} %" for percent in table.enrolled_percent[~table.solved])
        study.note(f"At {unsolved}, some scenario keeps an overload. Pass shed_price or overload_price for a cost.")
    summary = ResponseSweep(table=table.copy(), notes=tuple(study.notes))
    study.store("stochastic_sweep", summary, {"res_stochastic_sweep": table}, options=asdict(options), also_read=INPUTS)
    return summary
