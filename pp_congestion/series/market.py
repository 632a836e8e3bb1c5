"""Clear the markets of a block, step by step or together. Their dispatch becomes the profile of ``p_mw``."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import CongestionError, InputError
from pp_congestion.market.clearing import Clearing, balanced, clear_nodal, clear_unconstrained, priced
from pp_congestion.market.exchange.clearing import Coupler
from pp_congestion.market.exchange.options import COUPLED, ZONAL
from pp_congestion.market.formulation import Market
from pp_congestion.market.run import one_price
from pp_congestion.market.zonal import clear_zonal, read_zones, zonal_limits, zonally_priced
from pp_congestion.optimize.engine import Engine, Solution
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.period.coupling import Rules
from pp_congestion.period.solve import Task, solve_window
from pp_congestion.period.window import Stage
from pp_congestion.profiles.model import Profile, Profiles
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import Ledger
from pp_congestion.series.states import dc_states, unit_states

TRADED = ("gen", "sgen", "load", "storage", "dcline")


class Cleared(NamedTuple):
    """The market of a step, or why it has none. A clearing is valid until the next one is asked for."""

    step: int
    clearing: Clearing | CongestionError
    gap: float = 0.0


def clear_steps(model: SeriesModel, profiles: Profiles, ledger: Ledger, rules: Rules | None = None) -> Profiles:
    """The profiles as ``apply_market`` would leave each step. The ledger records those that it has room for."""
    job, net, markets, book = model.job, model.job.net, StepMarkets(model, profiles, rules), ledger.book
    assert book is not None
    p_mw = {et: profiles.read(net, et, "p_mw").copy() for et in TRADED if len(net[et])}
    places: dict[str, tuple[Bools, Ints]] = {}
    idle = model.coupling.units[model.coupling.traded & (model.coupling.units.et == "storage")]
    for step, clearing, gap in markets.clear(str(job.pricing)):
        if isinstance(clearing, CongestionError):
            ledger.fail(step, clearing)
            if len(idle):
                p_mw["storage"][step, net.storage.index.get_indexer(idle.element)] = 0.0
            continue
        if step < book.count:
            book.add(step, clearing, gap, markets.both_mw[step])
        traders, set_mw = clearing.market.traders, clearing.market.set_points(clearing.p_mw).value
        if model.grid_keys or not places:
            places = {et: (own := traders.et == et, net[et].index.get_indexer(traders.element[own])) for et in p_mw}
        for et, (own, rows) in places.items():
            p_mw[et][step, rows] = np.where(np.isnan(set_mw[own]), p_mw[et][step, rows], set_mw[own])
    ledger.step["both_mw"] = markets.both_mw[: book.count].copy()
    if job.markets_only and job.pricing == "uniform":  # as in clear_market, the limits count in a second stage
        for step, clearing, _ in markets.clear("nodal"):
            if step < book.count and isinstance(clearing, Clearing):
                book.add_limits(step, clearing)
                ledger.step["constrained_cost"][step] = clearing.cost
    traded = {(et, "p_mw"): Profile(np.arange(len(net[et])), values) for et, values in p_mw.items()}
    return Profiles(profiles.steps, profiles.columns | traded)


class StepMarkets:
    """The markets of a block's steps, which ``rules`` tie together if they have members."""

    def __init__(self, model: SeriesModel, profiles: Profiles, rules: Rules | None) -> None:
        self.model, self.profiles, self.job = model, profiles, model.job
        self.rules = rules if rules and rules.members.any() else None
        self.states = unit_states(model.job.net, model.study.grid.units, profiles)
        self.flow_mw, self.schedule_mw = dc_states(model.study.model, self.states.p_mw)
        self.both_mw = np.zeros((len(profiles), len(model.coupling)))
        self._shared: Market | None = None
        """The one market that serves all steps, if there can be one."""
        if not model.grid_keys:
            with suppress(InputError):  # curves that are convex only in some ranges are checked step by step
                market = Market(model.study, reusable=True)
                self._shared = None if market.has_lossy_dclines else market
        if self._shared:
            self._problem, self._balance = balanced(self._shared)
            self._problem.matrix()  # once for all its copies
            self._limits = FlowLimits(model.study.screen, self._shared.effect)
            self._charging = self._shared.charging()[0] if self.rules else None

    def clear(self, pricing: str) -> Iterator[Cleared]:
        """The market of each step."""
        for step, clearing, gap in self._together(pricing, self.rules) if self.rules else self._one_by_one(pricing):
            parted = isinstance(clearing, Clearing) and not clearing.market.study.model.one_slack_each
            if pricing == "uniform" and parted:
                assert isinstance(clearing, Clearing)
                clearing = one_price(clearing)
            yield Cleared(step, clearing, gap)

    def _one_by_one(self, pricing: str) -> Iterator[Cleared]:
        """Where one problem serves all steps, each starts from the basis of the one before."""
        engine = None
        if self._shared and pricing not in ZONAL:
            limits = self._limits.at(self._limits.flow_mw, self._limits.unit_injection_mw)
            enforced = [limits] * (pricing == "nodal")
            engine = Engine(self._problem.copy(), enforced, overload_price=self.job.options.overload_price)
        for step in range(len(self.profiles)):
            try:
                market, solution = self._move_to(step), None
                if engine:
                    market.write_to(engine.problem)
                    limits.flow_mw, limits.unit_injection_mw = self.flow_mw[step], market.study.model.unit_injection_mw
                    solution = engine.try_solve()
                clearing = priced(market, solution, self._balance) if solution else self._alone(market, pricing)
            except CongestionError as error:
                yield Cleared(step, error)
            else:
                yield Cleared(step, clearing)

    def _alone(self, market: Market, pricing: str) -> Clearing:
        overload_price = self.job.options.overload_price
        if pricing in COUPLED:
            return self._coupler(market).clear(market, overload_price)
        if pricing == "zonal":
            return clear_zonal(market, self._zones(market), overload_price=overload_price)
        return (
            clear_unconstrained(market) if pricing == "uniform" else clear_nodal(market, overload_price=overload_price)
        )

    def _together(self, pricing: str, rules: Rules) -> list[Cleared]:
        """A zonal market predicts its flows from the window's uniform one, and a flow-based one from its base."""
        first = {"zonal": "uniform", "flow_based": self.job.exchange.base_case}.get(pricing, "schedule")
        bases = [] if first == "schedule" else self._together(first, rules)
        stages: list[Stage | None] = [None] * len(self.profiles)
        markets, pricers, cleared = {}, {}, {}
        for step in range(len(self.profiles)):
            try:
                base = bases[step].clearing if bases else None
                if isinstance(base, CongestionError):
                    raise base
                markets[step] = market = base.market if base else self._move_to(step).frozen()
                stages[step], pricers[step] = self._stage(market, pricing, base)
            except CongestionError as error:
                cleared[step] = Cleared(step, error)
        task = Task(
            rules,
            np.zeros(self.both_mw.shape),
            self.job.options.overload_price,
            "dispatch",
            alone=lambda step: self._alone(markets[step], pricing),
            one_way=self.job.one_way,
            offset=sum(own.curves.cost(own.traders.schedule_mw).sum() for own in markets.values()),
        )
        solutions, errors, self.both_mw = solve_window(stages, task)
        cleared |= {step: Cleared(step, error) for step, error in errors.items()}
        for step, solution in solutions.items():
            cleared[step] = Cleared(step, pricers[step](solution), solution.gap)
        return [cleared[step] for step in range(len(self.profiles))]

    def _stage(
        self, market: Market, pricing: str, base: Clearing | None
    ) -> tuple[Stage, Callable[[Solution], Clearing]]:
        """The problem of a step, and what turns its solution into prices."""
        model, limits = market.study.model, None
        charging = self._charging if self._shared else market.charging()[0]
        stage = partial(Stage, effect=market.effect, units=market.grid.units, schedule_mw=model.schedule_mw)
        if pricing in COUPLED:
            posed = self._coupler(market).pose(market, base)
            charging = charging.copy() if charging is not None else market.charging()[0]
            charging.resize((charging.shape[0], posed.problem.n_variables))
            return stage(posed.problem, limits=posed.limits, charging=charging), posed.priced
        if self._shared:
            problem, balance = self._problem.copy(), self._balance
            market.write_to(problem)
        else:
            problem, balance = balanced(market)
        if base:
            limits = zonal_limits(market, self._zones(market), base, self.job.options.overload_price)[0]
        elif pricing == "nodal":
            shared = self._shared and self._limits.at(model.flow_mw, model.unit_injection_mw)
            limits = shared or FlowLimits(market.study.screen, market.effect)

        def with_prices(solution: Solution) -> Clearing:
            clearing = priced(market, solution, balance)
            return zonally_priced(clearing, limits) if base and limits else clearing

        return stage(problem, limits=limits, charging=charging), with_prices

    def _coupler(self, market: Market) -> Coupler:
        shared = None if self.model.grid_keys else self.model.coupler
        return shared or self.model.coupler_of(market.study)

    def _zones(self, market: Market) -> Ints:
        return read_zones(market.study.net, market.grid, self.job.zones).of_node

    def _move_to(self, step: int) -> Market:
        model, profiles = self.model, self.profiles
        if model.grid_keys:
            return Market(model.fresh_study(profiles, step))
        keys = [key for key in model.price_keys if self._shared is None or key[0] == "poly_cost"]
        profiles.write(model.study.net, step, keys)
        study = model.study_at(self.states.at(model.study.grid.units, step), self.flow_mw[step], self.schedule_mw[step])
        if self._shared is None:
            return Market(study)
        self._shared.move_to(study, model.dcline_reader(profiles, step), new_curves=bool(keys))
        return self._shared


def packed_schedule(profiles: Profiles, steps: Ints) -> Floats:
    """The ``p_mw`` that the markets have left at some steps, a row each."""
    own = [profiles.columns[et, "p_mw"].values[steps] for et in TRADED if (et, "p_mw") in profiles.columns]
    return np.hstack([np.zeros((len(steps), 0)), *own])


def with_schedule(model: SeriesModel, step: Profiles, packed_mw: Floats) -> Profiles:
    """One step with a row of ``packed_schedule``."""
    sizes = {et: len(model.job.net[et]) for et in TRADED if len(model.job.net[et])}
    parts = dict(zip(sizes, np.split(packed_mw[None], np.cumsum(list(sizes.values())), axis=1), strict=False))
    return Profiles(
        step.steps, step.columns | {(et, "p_mw"): Profile(np.arange(sizes[et]), p) for et, p in parts.items()}
    )
