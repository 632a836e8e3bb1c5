"""``rundcpp`` as the plant of a successive linear programme: for Zbus factors, and for taps that are not linear."""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.actions import DcEffect
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import FlowLimits, Limits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.optimize.successive import Watch
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import Options
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.sensitivity.secant import SecantFactors
from pp_congestion.sensitivity.tables import zbus_factors
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study


def learning_zbus(study: Study, options: Options) -> SecantFactors | None:
    """The Zbus factors, if they are asked for."""
    if options.sensitivity != "zbus":
        return None
    return SecantFactors(zbus_factors(study.net, study.model, options.zbus_voltages, options.zbus_shunts), study.model)


def slack_errors(study: Study, form: Formulation, x: Floats, moved_mw: Floats) -> tuple[Floats, Floats]:
    """By how much each slack node gives more than ``x`` says, and by how much it may. A row for each point.

    ``moved_mw`` is how far each unit has moved in the power flow. Only a slack that is paid has to be exact.
    """
    at_node, effect = (study.model.slack_split > 0).astype(float), form.effect
    error_mw = (moved_mw - x[:, effect.variables] @ effect.unit.T) @ at_node
    paid = np.isin(np.arange(len(form.grid.units)), form.steps.owner) @ at_node > 0
    allowed_mw = np.minimum(1e-4 * np.abs(form.move_mw(x)).sum(axis=1, keepdims=True), 0.01) + 1e-6
    return error_mw, np.where(paid, allowed_mw, np.inf)


def slack_ways(study: Study, form: Formulation) -> Floats:
    """See ``Plant``."""
    ways = np.zeros((len(study.grid.slack_nodes), form.problem.n_variables))
    ways[:, form.effect.variables] = ((study.model.slack_split > 0).T.astype(float) @ form.effect.unit).toarray()
    return ways


class DcPlant:
    """One operating point."""

    def __init__(self, study: Study, form: Formulation, options: Options, before: Check) -> None:
        self.study, self.form, self.variables = study, form, form.effect.variables
        self.zbus, self.exact, self._options = learning_zbus(study, options), False, options
        self.slack_ways = slack_ways(study, form)
        self._first = self._last = DcTrial(self, np.zeros((1, form.problem.n_variables)), before)

    def try_out(self, points: Ints, x: Floats, *, complete: bool) -> "DcTrial":
        """Run ``rundcpp`` at ``x``."""
        if not np.array_equal(x, self._last.x):
            self._last = DcTrial(self, x.copy(), self.study.check(self.form.set_points(x[0])))
        return self._last

    def predicted_mw(self, x: Floats) -> Floats:
        """The flows at ``x`` by the factors as they were at the schedule."""
        limits = self._first.limits()
        limits.factors = learning_zbus(self.study, self._options) or limits.factors
        return limits.state(x)[0]

    def learn(self, points: Ints, limits: list[Limits], binding: list[Binding], step: Floats) -> None:
        """Correct the Zbus factors along the step."""
        if self.zbus is not None:
            self.zbus.learn(DcEffect(self.study.grid, self.form.effect).node @ step[0, self.variables])


class DcTrial:
    """The flows of ``rundcpp`` at one point, and the DC screen from there."""

    complete = comparable = True

    def __init__(self, plant: DcPlant, x: Floats, check: Check) -> None:
        self.plant, self.x, self.check, self.solved = plant, x, check, np.ones(1, bool)
        branches, over = check.grid.branches, check.overloads()
        excess_mw = np.array([np.abs(check.intact.p_mw) - branches.limit_mw, np.zeros(len(branches))])
        excess_mw[(over.outage >= 0).astype(int), over.branch] = over.overload_mw
        self.watched = {
            "flow": Watch(excess_mw[None], tolerance_mw(np.array([branches.limit_mw, branches.limit_nminus1_mw])))
        }
        moved_mw = (check.intact.unit_p_mw - plant.form.schedule_mw)[None]
        self.error, self.error_band = slack_errors(plant.study, plant.form, x, moved_mw)

    def limits(self) -> FlowLimits:
        """The limits whose flows are pandapower's here, and change from there by the plant's factors."""
        limits = FlowLimits(self.check.screen, self.plant.form.effect, factors=self.plant.zbus)
        limits.flow_mw, limits.unit_injection_mw = self.check.dc_state
        limits.anchor(self.x[0])
        return limits

    def linearise(self, problem: Problem, variables: Ints) -> tuple[list[Limits], list[Sides], Floats]:
        """See ``Trial``."""
        model = self.check.screen.model
        absorbed = model.slack_shares @ DcEffect(model.grid, self.plant.form.effect).node
        return [self.limits()], [], absorbed.toarray()[None]
