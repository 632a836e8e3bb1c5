"""pandapower's own verdict on a net with new units."""

from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Complexes, Floats, Ints
from pp_congestion.errors import ConvergenceError
from pp_congestion.grid.powerflow import TOLERANCE_PU, run_flow, voltage_band
from pp_congestion.planning.hosting.connection import PU_PER_PERCENT
from pp_congestion.planning.hosting.room import NO_SOLUTION
from pp_congestion.planning.hosting.scene import along
from pp_congestion.planning.hosting.survey import Survey, limit_label
from pp_congestion.planning.hosting.variants import Sites, Variant

ABOVE = 0.01
"""By this share a capacity is raised to see it fail."""
BLOCKED_MW = 0.01
"""What is added where the capacity is 0."""
SLACK_PERCENT = 100 * TOLERANCE_PU / 0.1
"""What rounding and the tolerance of ``runpp`` may leave."""


class Case(NamedTuple):
    """New units at a step of the period, after an outage."""

    sites: Sites
    output_mw: Floats
    step: int
    outage: int


class Reading(NamedTuple):
    """For each branch and then each bus: the percent by which it passes its limit, and in which direction."""

    percent: Floats
    direction: Complexes
    net: pandapowerNet


class Judge:
    """Runs ``rundcpp`` or ``runpp`` on a copy of the net."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.rules = survey, survey.period.rules
        self._variants: dict[int, Variant] = {}
        self._before: dict[tuple[int, int], Reading | None] = {}
        self._held: tuple[Case | None, pandapowerNet | None] = None, None

    def holds(self, case: Case) -> bool:
        """Whether no limit breaks, and none that is broken gets worse by more than is negligible."""
        if (after := self._beyond(case)) is None:
            return False
        self._held = case, after.net
        if not len(beyond := np.flatnonzero(after.percent > SLACK_PERCENT)):
            return True
        allowed = self.rules.negligible_percent + SLACK_PERCENT
        return bool(self._known(case, beyond).all() and (self._added(case, after)[beyond] <= allowed).all())

    def fails(self, case: Case, limit: int) -> bool:
        """Whether a little more takes that limit beyond its bound, and further than it was."""
        more_mw = case.output_mw * (1 + ABOVE) if case.output_mw.any() else case.output_mw + BLOCKED_MW
        near = self._held[1] if limit != NO_SOLUTION and self._held[0] is case else None
        if (after := self._beyond(case._replace(output_mw=more_mw), near)) is None or limit == NO_SOLUTION:
            return after is None
        if after.percent[limit] <= 0 or not self._known(case, np.array([limit]))[0]:
            return bool(after.percent[limit] > 0)
        return bool(self._added(case, after)[limit] > 0)

    def variant(self, step: int) -> Variant:
        """The grid of a step."""
        if step not in self._variants:
            self._variants[step] = self.survey.period.at(step)
        return self._variants[step]

    def _known(self, case: Case, limits: Ints) -> Bools:
        return np.array([limit_label(self.variant(case.step), k) in self.survey.broken for k in limits.tolist()])

    def _added(self, case: Case, after: Reading) -> Floats:
        """What the new units add to each percentage. A limit that is now broken the other way round was not before."""
        if (key := (case.step, case.outage)) not in self._before:
            self._before[key] = self._beyond(case._replace(output_mw=0 * case.output_mw))
        if (before := self._before[key]) is None:
            return np.full(len(after.percent), np.nan)
        return np.where(along(after.direction, before.direction) > 0, after.percent - before.percent, np.inf)

    def _beyond(self, case: Case, near: pandapowerNet | None = None) -> Reading | None:
        """``runpp`` starts from the voltages of a ``near`` solution, unless the user has chosen another start."""
        variant, rules, after = self.variant(case.step), self.rules, case.outage >= 0
        net = variant.net_with(0, case.output_mw @ variant.injections(case.sites))
        work = variant.study.state(case.outage).net(net, variant.dc_state[1][0])
        if near is not None and rules.is_ac and not any(name.startswith("init") for name in work.user_pf_options):
            work.update({name: near[name] for name in ("res_bus", "res_line", "res_trafo", "res_trafo3w", "res_xward")})
            work.user_pf_options["init"] = "results"
        try:
            flow = run_flow(work, variant.grid, rules.flow, run_control=rules.run_control)
        except ConvergenceError:
            return None if near is None else self._beyond(case)  # only a flow from the usual start may count as failed
        percent = 100 * (np.abs(flow.load_mw) / flow.limit_mw(after) - 1)
        through = flow.s_mva[:, 0] - flow.s_mva[:, 1]
        if not rules.voltage_limits:
            return Reading(percent, through, work)
        (low, high), vm_pu = voltage_band(work, after), flow.bus_vm_pu
        outside = np.nan_to_num(np.maximum(low - vm_pu, vm_pu - high) / PU_PER_PERCENT, nan=-100.0)
        return Reading(np.r_[percent, outside], np.r_[through, np.where(vm_pu - high > low - vm_pu, 1.0, -1.0)], work)
