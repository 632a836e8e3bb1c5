"""What happens in each scenario, as arrays and as tables."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Floats, matrix
from pp_congestion.demand_response.recourse import Formulation, Reaction
from pp_congestion.demand_response.scenarios import Scenarios
from pp_congestion.grid.setpoints import SetPoints, unit_set_points
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.sensitivity.dc import BLOCK
from pp_congestion.sensitivity.screen import PairFlows
from pp_congestion.study.leeway import Leeway
from pp_congestion.study.overloads import dc_overloads, overload_table
from pp_congestion.study.reservations import Points

NOISE_MW = 1e-6
TOTALS = ("cost", "bid_cost", "response_cost", "shed_cost", "delivered_mw", "shed_mw", "overload_mw")


class Outcomes:
    """The reactions to a set of scenarios."""

    def __init__(self, form: Formulation, scenarios: Scenarios, reactions: list[Reaction]) -> None:
        self.form, self.scenarios, self.reactions = form, scenarios, reactions
        self.solved = np.isfinite([reaction.objective for reaction in reactions])
        self.x = matrix(
            np.concatenate([reaction.values for reaction in reactions]),
            np.repeat(np.arange(len(reactions)), [len(reaction.values) for reaction in reactions]),
            np.concatenate([reaction.variables for reaction in reactions]),
            (len(reactions), form.problem.n_variables),
        )

    @cached_property
    def by_unit(self) -> dict[str, sparse.csr_array]:
        """Each figure as a matrix of scenarios x units."""
        form, steps, resources = self.form, self.form.steps, self.form.resources
        units = form.study.grid.units

        def summed(values: Any, variables: Any, owners: Any, x: Any = self.x) -> sparse.csr_array:
            return x @ matrix(values, variables, owners, (form.problem.n_variables, len(units)))

        costs = {
            "bid_cost": summed(steps.price * ~steps.shed, form.accepted, steps.owner)
            + summed(steps.quadratic, form.accepted, steps.owner, self.x.power(2)),
            "response_cost": summed(resources.price, form.delivered, resources.unit),
            "shed_cost": summed(steps.price * steps.shed, form.accepted, steps.owner),
        }
        return {
            "delta_p_mw": self.x[:, form.effect.variables] @ form.effect.unit.T @ sparse.diags_array(units.sign),
            "delivered_mw": summed(1.0, form.delivered, resources.unit),
            "shed_mw": summed(1.0 * steps.shed, form.accepted, steps.owner),
            "cost": costs["bid_cost"] + costs["response_cost"] + costs["shed_cost"],
            **costs,
        }

    @cached_property
    def scenario_table(self) -> pd.DataFrame:
        """One row for each scenario; NaN where it has no solution."""
        totals = {name: values.sum(axis=1) for name, values in self.by_unit.items()}
        totals["overload_mw"] = np.array([reaction.overload_mw for reaction in self.reactions])
        columns = {name: np.where(self.solved, totals[name], np.nan) for name in TOTALS}
        return pd.DataFrame({"probability": self.scenarios.probability} | columns)

    def figures(self, tail_probability: float) -> dict[str, Any]:
        """The expected totals and the risks. With a scenario that has no solution, the totals are NaN."""
        table, probability = self.scenario_table, self.scenarios.probability
        cost = table.cost.to_numpy()
        dearest = np.argsort(-cost, kind="stable")
        tail = np.diff(np.minimum(np.cumsum(probability[dearest]), tail_probability), prepend=0.0)
        return {name: float(probability @ table[name].to_numpy()) for name in TOTALS} | {
            "shed_probability": float(probability @ (table.shed_mw.to_numpy() > NOISE_MW)),
            "tail_cost": float(tail @ cost[dearest] / tail.sum()),
            "worst_cost": float(cost.max()),
        }

    def resource_table(self, called_mw: Floats) -> pd.DataFrame:
        """``res_stochastic_resource``, by resource."""
        resources, units = self.form.resources, self.form.study.grid.units
        delivered_mw = self.scenarios.probability @ self.scenarios.share * called_mw
        columns = {
            "load": units.element[resources.unit],
            "bus": units.bus[resources.unit],
            "enrolled_mw": resources.enrolled_mw,
            "called_mw": called_mw,
            "delivered_mw": delivered_mw,
            "cost": resources.price * delivered_mw,
        }
        return pd.DataFrame(columns, index=resources.index)

    def delivery_table(self, called_mw: Floats) -> pd.DataFrame:
        """``res_stochastic_delivery``: one row for each scenario and resource."""
        share = self.scenarios.share
        scenario, resource = np.indices(share.shape).reshape(2, share.size)
        columns = {"share": share.ravel(), "delivered_mw": (share * called_mw).ravel()}
        return pd.DataFrame({"scenario": scenario, "resource": self.form.resources.index[resource]} | columns)

    def unit_table(self) -> pd.DataFrame:
        """``res_stochastic_unit``: expected values for the units that bid or respond, and the slacks."""
        form, study = self.form, self.form.study
        rows = np.unique(np.r_[form.steps.owner, form.resources.unit, np.flatnonzero(study.grid.units.slack)])
        expected = {name: (self.scenarios.probability @ values)[rows] for name, values in self.by_unit.items()}
        return pd.DataFrame(study.grid.units.labels(rows) | {"p_before_mw": study.model.schedule_mw[rows]} | expected)

    @cached_property
    def action_table(self) -> pd.DataFrame:
        """``res_stochastic_action``: one row for each scenario and unit that moves or is paid in it."""
        grid, schedule_mw = self.form.study.grid, self.form.study.model.schedule_mw
        active = sparse.csr_array(abs(self.by_unit["delta_p_mw"]) + abs(self.by_unit["cost"]) > 1e-10)
        scenario, unit = (part.astype(np.int64) for part in active.sorted_indices().nonzero())
        columns = {
            name: sparse.csr_array(values)[scenario, unit] if len(unit) else np.zeros(0)
            for name, values in self.by_unit.items()
        }
        p_mw = schedule_mw[unit] + columns["delta_p_mw"]
        return pd.DataFrame(
            {"scenario": scenario, **grid.units.labels(unit), "p_before_mw": schedule_mw[unit], "p_mw": p_mw}
            | columns
            | {"p_set_mw": unit_set_points(grid, unit, p_mw).value}
        )

    def state(self, scenario: int) -> tuple[Floats, Floats]:
        """The predicted flows and the units' injections in a scenario."""
        return self._limits.state(self.x[[scenario]].toarray()[0])

    def points(self) -> Iterator[Points]:
        """The operating point of every scenario, a block at a time."""
        study = self.form.study
        for start in range(0, len(self.reactions), BLOCK):
            yield Points.of(study.net, study.grid, *self._limits.states(self.x[start : start + BLOCK].toarray()))

    def leeway(self, scenario: int) -> Leeway:
        """What is left to move in a scenario, in which the delivery is as it is."""
        problem, delivered, x = self.form.problem.copy(), self.form.delivered, self.x[[scenario]].toarray()[0]
        problem.lower[delivered] = problem.upper[delivered] = x[delivered]
        return Leeway(problem, self.form.effect, x, self._limits.state(x)[1])

    def overload_table(self) -> pd.DataFrame:
        """``res_stochastic_overload``: what soft limits leave in each scenario."""
        screen = self.form.study.screen
        scenarios = np.flatnonzero(self.scenario_table.overload_mw > 0)
        parts = [dc_overloads(screen, *self.state(scenario)) for scenario in scenarios.tolist()]
        scenario = np.repeat(scenarios, np.array([len(part) for part in parts], int))
        table = overload_table(screen, PairFlows.join([PairFlows.none(), *parts]), scenario=scenario)
        table.insert(0, "scenario", table.pop("scenario"))
        return table.sort_values("scenario", kind="stable", ignore_index=True)

    @cached_property
    def _limits(self) -> FlowLimits:
        return FlowLimits(self.form.study.screen, self.form.effect)


def scenario_set_points(actions: pd.DataFrame, scenario: int) -> SetPoints:
    """The set points of one scenario in ``res_stochastic_action``."""
    return SetPoints.from_table(actions[actions.scenario == scenario] if len(actions) else actions)
