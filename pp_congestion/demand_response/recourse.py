"""The second stage: the redispatch once it is known what the resources deliver (Tabandeh et al. 2015, eq. 9-19).

minimise    price x accepted volume of all bids and of shedding + price x delivered MW of all resources
subject to  delivered = share x called                 (these rows' duals are the slope of the cost)
            no load falls below 0
            each island balances
            every branch keeps its limit               (added lazily by the engine)

Scenarios differ only in the right side of the first rows, so one warm engine solves them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.demand_response.resources import Resources
from pp_congestion.errors import shorten
from pp_congestion.optimize.actions import Actions, add_balance
from pp_congestion.optimize.engine import Binding, Engine, Infeasible
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.problem import TIE_BREAK, Problem
from pp_congestion.redispatch.bids import REMEDY_TYPES, bid_table
from pp_congestion.redispatch.move_price import least_move_price
from pp_congestion.redispatch.offers import Offers
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study

EDGE_MW = 1e-6
"""A delivery this close to one with a solution counts as having one: the first stage often ends on that edge."""


@dataclass(frozen=True)
class Cut:
    """A plane ``offset + slope @ delivered_mw`` that touches a convex function of the delivery from below."""

    offset: float
    slope: Floats
    binding: Binding
    """The shadow prices that belong to the plane."""
    is_cost: bool
    """The function is the cost; or else the distance from a delivery that has a solution, which must be 0."""


@dataclass(frozen=True)
class Reaction:
    """The answer to one delivery. Without a solution, ``objective`` is inf and nothing moves."""

    objective: float
    overload_mw: float
    variables: Ints
    values: Floats
    """The variables that are not 0."""
    cut: Cut | None


class Formulation:
    """The variables and rows of one scenario."""

    def __init__(
        self,
        study: Study,
        resources: Resources,
        shed_price: float | None,
        *,
        congested: bool,
        price_rule: str | None = None,
        move_price: float | None = None,
    ) -> None:
        self.study, self.resources = study, resources
        units, schedule_mw = study.grid.units, study.model.schedule_mw
        self.steps, self.price_rule = _offers(study, shed_price, price_rule)
        steps, problem, actions = self.steps, Problem(), Actions(study.grid)

        self.congested = congested
        volume = steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw)
        self.accepted = problem.add_variables(
            0.0, volume if congested else np.zeros(len(steps)), steps.cost, quadratic=steps.quadratic
        )
        actions.move(self.accepted, steps.owner, steps.direction)

        count = len(resources.index)
        self.delivered = problem.add_variables(np.zeros(count), np.inf, np.maximum(resources.price, TIE_BREAK))
        actions.move(self.delivered, resources.unit, -1.0)
        # The two differences are 0, except in the search for the nearest delivery that has a solution.
        self.differences = problem.add_variables(np.zeros(2 * count), 0.0)
        one = sparse.eye_array(count)
        self.delivery = problem.add_rows(np.r_[self.delivered, self.differences], sparse.hstack([one, one, -one]), 0, 0)

        loads, row = np.unique(resources.unit, return_inverse=True)
        self.by_load, self.load_mw = matrix(1.0, row, np.arange(count), (len(loads), count)), schedule_mw[loads]
        lowered = matrix(1.0 * (steps.direction < 0), steps.owner, np.arange(len(steps)), (len(units), len(steps)))
        reductions = sparse.hstack([lowered[loads], self.by_load])
        problem.add_rows(np.r_[self.accepted, self.delivered], reductions, -np.inf, self.load_mw)

        self.effect = actions.finish(problem)
        add_balance(problem, study.model, self.effect)
        self.problem, self.move_price = problem, move_price or 0.0
        problem.cost[np.r_[self.accepted, self.delivered]] += self.move_price
        if price_rule == "cost" and move_price is None:
            self._steer()

    def _steer(self) -> None:
        """The units get the default ``move_price``, and each resource what keeps it from being called for profit."""
        problem, prices = self.problem, least_move_price(self.problem, self.accepted)
        problem.cost[self.accepted] += prices
        self.move_price = float(prices.max(initial=0))
        for row, variable in zip(self.delivery, self.delivered, strict=True):
            called = problem.copy()
            called.row_upper[row] = 1.0
            problem.cost[variable] += least_move_price(called, np.array([variable]))[0]


class Recourse:
    """Answers deliveries, and keeps the cuts that the answers give. They hold in every scenario.

    Args:
        free: ignore all prices but ``overload_price``.
        unlimited: branches to leave without a limit.
    """

    def __init__(
        self, form: Formulation, overload_price: float | None, *, free: bool = False, unlimited: Ints | None = None
    ) -> None:
        self.form, self.overload_price, self._unlimited = form, overload_price, unlimited
        self._engine = self._new_engine(overload_price)
        if free:
            self._engine.problem.cost[:] = self._engine.problem.quadratic[:] = 0.0
        self.cuts: list[Cut] = []
        self._slopes: set[tuple[bool, bytes]] = set()

    def react(self, delivered_mw: Floats, *, at_most: bool = False) -> Reaction:
        """The cheapest redispatch for this delivery or, with ``at_most``, for any up to it."""
        lowest_mw = np.zeros(len(delivered_mw)) if at_most else delivered_mw
        reaction = self._solve(self._engine, lowest_mw, delivered_mw)
        if reaction is not None:
            return reaction
        nearest = self._solve(self._nearest, lowest_mw, delivered_mw)
        if nearest is not None and nearest.objective < EDGE_MW:
            reaction = self._solve(self._engine, lowest_mw - 2 * EDGE_MW, delivered_mw + 2 * EDGE_MW)
        return reaction or Reaction(np.inf, 0.0, np.arange(0), np.zeros(0), nearest.cut if nearest else None)

    def remember(self, cut: Cut) -> None:
        """Add a cut to ``cuts``, unless it is there. A convex function has one touching plane for each slope."""
        key = (cut.is_cost, (cut.slope.round(9) + 0.0).tobytes())
        if key not in self._slopes:
            self._slopes.add(key)
            self.cuts.append(cut)

    @cached_property
    def _nearest(self) -> Engine:
        """Finds the distance to the nearest delivery that has a solution."""
        engine = self._new_engine(None if self.overload_price is None else 0.0)
        problem, differences = engine.problem, self.form.differences
        problem.cost[:] = problem.quadratic[:] = 0.0
        problem.cost[differences], problem.upper[differences] = 1.0, np.inf
        return engine

    def _new_engine(self, overload_price: float | None) -> Engine:
        limits = FlowLimits(self.form.study.screen, self.form.effect)
        if self._unlimited is not None:
            limits.limit_mw, limits.limit_nminus1_mw = limits.limit_mw.copy(), limits.limit_nminus1_mw.copy()
            limits.limit_mw[self._unlimited] = limits.limit_nminus1_mw[self._unlimited] = np.inf
        return Engine(self.form.problem.copy(), [limits], overload_price=overload_price)

    def _solve(self, engine: Engine, lowest_mw: Floats, highest_mw: Floats) -> Reaction | None:
        form = self.form
        engine.problem.row_lower[form.delivery], engine.problem.row_upper[form.delivery] = lowest_mw, highest_mw
        try:
            solution = engine.solve()
        except Infeasible:
            return None
        price = self.overload_price if engine is self._engine else None
        objective = solution.cost + (price or 0.0) * solution.overload_mw
        slope = solution.duals[form.delivery]
        offset = objective - slope @ np.where(slope > 0, lowest_mw, highest_mw)
        cut = Cut(float(offset), slope, solution.binding[0], is_cost=engine is self._engine)
        moved = np.flatnonzero(np.abs(solution.x) > 1e-10)
        return Reaction(objective, solution.overload_mw, moved, solution.x[moved], cut)


def _offers(study: Study, shed_price: float | None, price_rule: str | None) -> tuple[Steps, str]:
    """The steps of ``run_redispatch``, without those of generators that are off."""
    bids, units = bid_table(study.net), study.grid.units
    if bids.et.isin(REMEDY_TYPES).any():
        study.note("The stochastic redispatch does not use the bids of phase shifters and dclines.", warning=True)
    elif price_rule == "cost" and len(study.net.dcline):
        study.note("The stochastic redispatch does not move dclines.")
    steps, rule = Offers(study, bids, shed_price, price_rule).steps(study.model.schedule_mw)
    off = units.of_type("gen", "sgen") & ~units.slack & (units.p_mw == 0) & (units.min_p_mw > 0)
    if len(idle := np.intersect1d(np.flatnonzero(off), steps.owner)):
        names = shorten(f"{units.et[unit]} {units.element[unit]}" for unit in idle)
        study.note(f"Units at 0 MW with a min_p_mw above 0 are off, and stay off: {names}.")
    return steps[~off[steps.owner]], rule
