"""What each step of a period costs, and no more: in DC at fixed prices, where many steps share an optimal basis."""

from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.optimize.bunching import solve_bunched
from pp_congestion.profiles.model import Profiles
from pp_congestion.redispatch.settlement import Terms, settle
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.series.confirm import replay_dc
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.states import dc_loading, dc_states, unit_states
from pp_congestion.series.warm import WarmSolver
from pp_congestion.study.check import DC_REPLAYS

ENTRIES = 2_000_000
"""The steps times the variables or branches that are handled at once."""
MOST_FACTORS = 20_000_000
"""The units times the branches."""
SCREENED_STEPS = 512
NEW_ROWS_FROM = 40
"""In each round, so many steps at most bring the limits that they break."""


class Costs(NamedTuple):
    """Per hour, for each step; and the sum over the steps of each branch's shadow price."""

    cost: Floats
    curtailed_mw: Floats
    overload_mw: Floats
    shadow_price: Floats
    confirmed: bool
    """Whether ``rundcpp`` agrees at the dearest step."""


def can_bunch(model: SeriesModel) -> bool:
    """Whether the steps differ only in the bounds of one linear problem."""
    job, problem, grid = model.job, model.form.problem, model.study.grid
    tied = job.options.is_ac or job.pricing or len(model.coupling) or not model.warm
    moving = set(model.price_keys) & set(job.varying) or len(model.form.dclines.devices)
    linear = model.price_rule in ("bids", "least MW") and not (problem.integer.any() or problem.quadratic.any())
    return bool(linear and not (tied or moving) and len(grid.units) * len(grid.branches) <= MOST_FACTORS)


class Bunched:
    """Serves many grids with the same profiles. It keeps what the units give while they stay the same."""

    def __init__(self, profiles: Profiles) -> None:
        self.profiles = profiles
        self._known: tuple[bytes, tuple[Floats, Floats, Floats]] | None = None

    def costs(self, model: SeriesModel) -> Costs | None:
        """None if some step needs the ordinary series. ``can_bunch`` must hold."""
        count, grid = len(self.profiles), model.study.grid
        cost, curtailed_mw, overload_mw = np.zeros((3, count))
        steps, price, dearest = self._congested(model), np.zeros(len(grid.branches)), None
        width = max(model.form.problem.n_variables, len(grid.branches), len(grid.units))
        for own in np.array_split(steps, len(steps) * width // ENTRIES + 1) if len(steps) else ():
            solver = _Solver.of(model, self.profiles[own])
            if model.needs_own_net(solver.profiles, solver.states).any() or not solver.solve_all():
                return None
            cost[own], curtailed_mw[own] = solver.totals()
            overload_mw[own], price = solver.overload_mw, price + solver.shadow_prices()
            if dearest is None or cost[own].max() > dearest[0]:
                dearest = cost[own].max(), solver, int(cost[own].argmax())
        agrees = not (dearest and model.job.max_confirmed) or dearest[1].confirms(dearest[2])
        return Costs(cost, curtailed_mw, overload_mw, price, agrees)

    def _congested(self, model: SeriesModel) -> Ints:
        """The steps with an overload, those with the most MW of it first, as they tend to share a basis."""
        dc, screen, units = model.study.model, model.study.screen, model.study.grid.units
        per_mw = dc.flow_change(model.study.grid.at_nodes(np.diag(units.sign)).T).T
        (p_mw, low_mw, high_mw), limit_mw = self._outputs(model), model.study.grid.branches.limit_mw
        idle_mw, over_mw = dc.flow_mw - units.p_mw @ per_mw, np.zeros(len(p_mw))
        if not len(screen.screened):  # only the branches that some mix of the units' extremes overloads
            most_mw = np.abs(idle_mw + (low_mw + high_mw) / 2 @ per_mw) + (high_mw - low_mw) / 2 @ np.abs(per_mw)
            near = most_mw > limit_mw
            per_mw, idle_mw, limit_mw = per_mw[:, near], idle_mw[near], (limit_mw + tolerance_mw(limit_mw))[near]
        for first in range(0, len(p_mw), SCREENED_STEPS):
            block = slice(first, first + SCREENED_STEPS)
            flow_mw = p_mw[block] @ per_mw + idle_mw
            if len(screen.screened):
                over_mw[block] = dc_loading(screen, flow_mw, units.sign * p_mw[block]).overload_mw.sum(axis=1)
            else:
                over_mw[block] = (np.abs(flow_mw) - limit_mw).max(axis=1, initial=0)
        return np.argsort(-over_mw, kind="stable")[: np.count_nonzero(over_mw)]

    def _outputs(self, model: SeriesModel) -> tuple[Floats, Floats, Floats]:
        """Each unit's ``p_mw`` at each step, and its lowest and highest."""
        units, count = model.study.grid.units, len(self.profiles)
        key = repr(units.pairs()).encode() + units.p_mw.tobytes() + units.scaling.tobytes()
        if self._known and self._known[0] == key:
            return self._known[1]
        p_mw = np.empty((count, len(units)))
        for first in range(0, count, 2 * SCREENED_STEPS):
            block = slice(first, first + 2 * SCREENED_STEPS)
            p_mw[block] = unit_states(model.job.net, units, self.profiles[block]).p_mw
        outputs = p_mw, p_mw.min(axis=0), p_mw.max(axis=0)
        self._known = self._known or (key, outputs)
        return outputs


class _Solver(WarmSolver):
    """All its steps at once, with the limits that any of them has broken so far."""

    @classmethod
    def of(cls, model: SeriesModel, profiles: Profiles) -> "_Solver":
        states = unit_states(model.job.net, model.study.grid.units, profiles)
        return cls(model, profiles, states, *dc_states(model.study.model, states.p_mw))

    def solve_all(self) -> bool:
        """Whether every step has an optimum."""
        form, states, problem, steps = self.form, self.states, self.problem, np.arange(len(self.flow_mw))
        switched_on = ((states.scaling != 0) | self.units.slack)[:, form.steps.owner]
        self.volume_mw = np.where(
            switched_on, form.steps.volumes(self.schedule_mw, states.min_p_mw, states.max_p_mw), 0.0
        )
        self.x, self.overload_mw = np.zeros((len(steps), self._own_variables)), np.zeros(len(steps))
        x, over_mw = self.x, dc_loading(self.study.screen, self.flow_mw, self.injection_mw).overload_mw
        while len(steps):
            if not self._watch(steps, x, over_mw):
                return False
            upper, row_upper = (np.tile(each, (len(steps), 1)) for each in (problem.upper, problem.row_upper))
            upper[:, form.accepted], row_upper[:, self._own_rows :] = self.volume_mw[steps], -self.excess_mw(steps)
            x = solve_bunched(self._engine.linear, problem, upper, row_upper)
            if np.isnan(x).any():
                return False
            self.x[steps] = x[:, : self._own_variables]
            over_mw = dc_loading(self.study.screen, *self.after(steps, x)).overload_mw
            self.overload_mw[steps] = over_mw.sum(axis=1)
            fails = self.overload_mw[steps] > x[:, self._own_variables :].sum(axis=1) + 1e-6
            steps, x, over_mw = steps[fails], x[fails], over_mw[fails]
        return True

    def _watch(self, steps: Ints, x: Floats, over_mw: Floats) -> bool:
        """Add the limits that each branch's worst step breaks, and say whether there were any."""
        worst = over_mw.argmax(axis=0)[np.argsort(-over_mw.max(axis=0))[: np.count_nonzero(over_mw.any(axis=0))]]
        added = False
        for row in list(dict.fromkeys(worst.tolist()))[:NEW_ROWS_FROM]:
            self.limits.flow_mw, self.limits.unit_injection_mw = self.flow_mw[steps[row]], self.injection_mw[steps[row]]
            added |= self._engine.watch_violated(x[row])
        return added

    def totals(self) -> tuple[Floats, Floats]:
        """The cost and the curtailment of each step."""
        terms = Terms.of(self.form)._replace(volume_mw=self.volume_mw)
        totals = settle(self.form, self.x, terms).totals(self.model.movers)
        return totals["cost"], totals["curtailed_mw"]

    def shadow_prices(self, count: int = 8) -> Floats:
        """An estimate of each branch's sum over the steps, from a few of them."""
        price, steps = np.zeros(self.flow_mw.shape[1]), np.array_split(np.arange(len(self.x)), min(count, len(self.x)))
        for own in steps:
            self._solve_by_engine(step := int(own[len(own) // 2]))
            found = self._found.get(step, (None, np.zeros(0)))[1]
            price += len(own) * sum_by(self.limits.watched.branch[: len(found)], found, len(price))
        return price

    def confirms(self, step: int) -> bool:
        """Whether ``rundcpp`` shows the flows and the overload of a step."""
        self.move_to(step)
        flow_mw = self.after(np.array([step]), self.x[[step]])[0][0]
        sample = {"flow_mw": flow_mw, "outages": self.limits.watched.outage[:DC_REPLAYS]}
        net = self.profiles.net_at(self.model.job.net, step)
        left_mw = replay_dc(self.model, net, self.form.set_points(self.x[step]), sample)
        return bool(np.isclose(left_mw, self.overload_mw[step], rtol=1e-4, atol=1e-4))
