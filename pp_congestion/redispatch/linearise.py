"""The linear problem around an operating point that pandapower has solved."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints
from pp_congestion.grid.powerflow import PowerFlow
from pp_congestion.optimize.ac_limits import AcEffect, AcLimits, DcResponse
from pp_congestion.optimize.actions import DcEffect, Effect
from pp_congestion.optimize.limits import FlowLimits, Limits
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import Options
from pp_congestion.sensitivity.ac import AcJacobian
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.sensitivity.secant import SecantFactors
from pp_congestion.sensitivity.tables import zbus_factors
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study


class Lineariser:
    """Builds problems whose flows are pandapower's at a point, and change from there by the chosen factors."""

    def __init__(self, study: Study, formulation: Formulation, options: Options) -> None:
        self.study, self.formulation, self.options = study, formulation, options
        branches = study.grid.branches
        size_mw = np.minimum(branches.rating_mw, branches.limit_mw)  # a limit may be a small part of the rating
        share = options.tolerance_percent / 200 if options.flow == "ac" else 0.0
        self.margin_mw = share * np.where(np.isfinite(size_mw), size_mw, 0.0)
        """An AC redispatch aims at the middle of the band below the limit in which it may end."""
        self._zbus = None
        if options.sensitivity == "zbus":
            factors = zbus_factors(study.net, study.model, options.zbus_voltages, options.zbus_shunts)
            self._zbus = SecantFactors(factors, study.model)

    def learn(self, step: Floats) -> None:
        """Correct the Zbus factors along a step that has been taken."""
        if self._zbus is not None:
            effect = self.formulation.effect
            self._zbus.learn(DcEffect(self.study.grid, effect).node @ step[effect.variables])

    def build(self, check: Check, x: Floats, ac_outages: Ints, dc_outages: Ints) -> tuple[Problem, list[Limits]]:
        """The problem and its limits around ``x``. The AC outages must have been replayed by ``check``."""
        effect, problem = self.formulation.effect, self.formulation.problem.copy()
        limits: list[Limits] = []
        model = check.screen.model if self.options.flow == "dc" else self.study.model
        absorbed = model.slack_shares @ DcEffect(model.grid, effect).node
        if self.options.flow == "ac":
            for outage in (-1, *ac_outages.tolist()):
                flow = check.after.get(outage, check.intact)
                factors = self._ac_factors(flow, outage)
                own = self._effect_after(outage)
                limits.append(AcLimits(flow, factors, own, x, outage=outage, margin_mw=self.margin_mw))
                if outage < 0 and isinstance(factors, AcJacobian):
                    absorbed = AcEffect(model.grid, effect).rows(factors.slack_gradient())
        if self.options.flow == "dc" or len(dc_outages):
            dc = FlowLimits(check.screen, effect, factors=self._zbus, among=dc_outages)
            dc.flow_mw, dc.unit_injection_mw = check.dc_state
            dc.anchor(x)
            if self.options.flow == "ac":
                dc.limit_mw = np.full(dc.size, np.inf)
            limits.append(dc)

        by_slack_node = (self.study.model.slack_split > 0).T
        balance = absorbed @ x[effect.variables] + by_slack_node @ self.slack_error_mw(check, x)
        problem.add_rows(effect.variables, absorbed, balance, balance)
        # In AC, slacks on one node share the losses by slack_weight, so they do not move quite alike.
        apart = effect.twins @ (check.intact.unit_p_mw - self.formulation.schedule_mw)
        problem.row_lower[effect.twin_rows] = problem.row_upper[effect.twin_rows] = apart
        return problem, limits

    def slack_error_mw(self, check: Check, x: Floats) -> Floats:
        """By how much each slack gives more in pandapower's flow than ``x`` says; 0 for other units."""
        form = self.formulation
        planned = form.schedule_mw + form.effect.unit @ x[form.effect.variables]
        return np.where(form.grid.units.slack, check.intact.unit_p_mw - planned, 0.0)

    def _ac_factors(self, flow: PowerFlow, outage: int) -> AcJacobian | DcResponse:
        if self.options.sensitivity == "ac":
            return AcJacobian(flow, self.formulation.effect.shifters)
        branches = np.arange(len(flow.p_mw))
        mix = self.study.screen.mix(Pairs(branches, np.full(len(branches), outage)))
        return DcResponse(self._zbus or self.study.model, mix.branches)

    def _effect_after(self, outage: int) -> Effect:
        """A unit that trips no longer delivers its move; whoever picks up does."""
        state, effect = self.study.state(outage), self.formulation.effect
        if not len(state.trip.units):
            return effect
        at_nodes = sparse.csr_array(state.grid.at_nodes(state.takeover.T).T)
        return replace(effect, node=effect.node + at_nodes @ effect.unit[state.trip.units])
