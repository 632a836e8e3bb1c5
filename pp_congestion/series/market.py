"""Clear a market at every step of a block. Its dispatch becomes the profile of ``p_mw``."""

from contextlib import suppress

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import CongestionError, InputError
from pp_congestion.market.clearing import Clearing, balanced, clear_nodal, clear_unconstrained, priced
from pp_congestion.market.formulation import Market
from pp_congestion.market.zonal import clear_zonal, read_zones
from pp_congestion.optimize.engine import Engine, Infeasible
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.profiles.model import Profile, Profiles
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.states import dc_states, unit_states

_TRADED = ("gen", "sgen", "load", "storage", "dcline")


def clear_steps(model: SeriesModel, profiles: Profiles) -> tuple[Profiles, Floats, dict[int, CongestionError]]:
    """The profiles as ``apply_market`` would leave each step, each market's cost, and why some have none."""
    net, markets = model.job.net, StepMarkets(model, profiles)
    p_mw = {et: profiles.read(net, et, "p_mw").copy() for et in _TRADED if len(net[et])}
    cost, errors = np.full(len(profiles), np.nan), {}
    places: dict[str, tuple[Bools, Ints]] = {}
    for step in range(len(profiles)):
        try:
            clearing = markets.clear(step)
        except CongestionError as error:
            errors[step] = error
            continue
        market = clearing.market
        cost[step], set_mw = clearing.cost, market.set_points(clearing.p_mw).value
        if model.grid_keys or not places:
            places = {
                et: (own := market.traders.et == et, net[et].index.get_indexer(market.traders.element[own]))
                for et in p_mw
            }
        for et, (own, rows) in places.items():
            p_mw[et][step, rows] = np.where(np.isnan(set_mw[own]), p_mw[et][step, rows], set_mw[own])
    traded = {(et, "p_mw"): Profile(np.arange(len(net[et])), values) for et, values in p_mw.items()}
    return Profiles(profiles.steps, profiles.columns | traded), cost, errors


class StepMarkets:
    """The markets of a block's steps. Where one problem serves them all, each starts from the last one's basis."""

    def __init__(self, model: SeriesModel, profiles: Profiles) -> None:
        self.model, self.profiles, self.job = model, profiles, model.job
        self.states = unit_states(model.job.net, model.study.grid.units, profiles)
        self.flow_mw, self.schedule_mw = dc_states(model.study.model, self.states.p_mw)
        self._market: Market | None = None
        if not model.grid_keys:
            with suppress(InputError):  # curves that are convex only in some ranges are checked step by step
                market = Market(model.study, reusable=True)
                self._market = None if market.has_lossy_dclines else market
        if self._market:
            problem, self._balance = balanced(self._market)
            self._limits = [FlowLimits(model.study.screen, market.effect)] if self.job.pricing == "nodal" else []
            self._engine = Engine(problem, self._limits, overload_price=self.job.options.overload_price)

    def clear(self, step: int) -> Clearing:
        """The market of one step. It is valid until the next call."""
        market, overload_price = self._move_to(step), self.job.options.overload_price
        if self.job.pricing == "zonal":
            zones = read_zones(market.study.net, market.grid, self.job.zones)
            return clear_zonal(market, zones.of_node, overload_price=overload_price)
        if market is self._market:
            market.write_to(self._engine.problem)
            for limits in self._limits:
                limits.flow_mw, limits.unit_injection_mw = (
                    self.flow_mw[step],
                    market.grid.units.sign * self.schedule_mw[step],
                )
            with suppress(Infeasible):  # the ordinary way then says why
                return priced(market, self._engine.solve(), self._balance)
        if self.job.pricing == "uniform":
            return clear_unconstrained(market)
        return clear_nodal(market, overload_price=overload_price)

    def _move_to(self, step: int) -> Market:
        model, profiles = self.model, self.profiles
        if model.grid_keys:
            return Market(model.fresh_study(profiles, step))
        keys = [key for key in model.price_keys if self._market is None or key[0] == "poly_cost"]
        profiles.write(model.study.net, step, keys)
        study = model.study_at(self.states.at(model.study.grid.units, step), self.flow_mw[step], self.schedule_mw[step])
        if self._market is None:
            return Market(study)
        self._market.move_to(study, model.dcline_reader(profiles, step), new_curves=bool(keys))
        return self._market
