"""What the markets of a block leave in its ledger."""

import numpy as np

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.market.clearing import Clearing
from pp_congestion.market.exchange.hubs import Hubs, drawn_by_no_unit
from pp_congestion.market.formulation import Traders
from pp_congestion.market.results import LOAD_TYPES
from pp_congestion.series.job import SeriesModel
from pp_congestion.study.breakdown import unit_types

STEP_FIGURES = ("market_cost", "congestion_rent", "load_payment", "load_mw", "min_price", "max_price", "market_gap")
_BY_TRADER = ("given_mw", "drawn_mw", "trader_cost", "revenue")


def type_groups(model: SeriesModel, traders: Traders) -> tuple[list[tuple[str, str | None]], Ints]:
    """Each ``(et, type)`` among the traders, and the position of each trader's."""
    own = list(zip(traders.et, unit_types(model.job.net, traders.et, traders.element), strict=True))
    position = {key: k for k, key in enumerate(dict.fromkeys(own))}
    return list(position), np.array([position[key] for key in own], dtype=np.int64)


def dispatched(model: SeriesModel) -> Ints:
    """The traders whose dispatch is kept for each step."""
    assert model.market and model.job.detail
    traders, coupled = model.market.traders, model.coupling.units
    if model.job.detail.every_unit:
        return np.flatnonzero(model.market.free)
    return np.sort(traders.find(coupled.et, coupled.element))


class Book:
    """Adds its arrays to those of a ledger: by ``step``, and as ``sum`` and ``max`` over the steps."""

    def __init__(self, model: SeriesModel, count: int, step: dict, sums: dict, largest: dict) -> None:
        assert model.market is not None
        self.model, self.count, self._step, self._sum, self._max = model, count, step, sums, largest
        self._traders, self._detail, n_buses = model.market.traders, model.job.detail, len(model.study.grid.bus)
        self._is_load = self._traders.of_type(*LOAD_TYPES)
        self.shadow_price = np.zeros((count, len(model.study.grid.branches)))
        step |= {name: np.full(count, np.nan) for name in STEP_FIGURES}
        if model.hubs:
            step |= {name: np.full((count, model.hubs.n_zones), np.nan) for name in ("zone_price", "net_position_mw")}
        if self._detail:
            (groups, self._group), self._dispatched = type_groups(model, self._traders), dispatched(model)
            widths = {"price": len(self._detail.buses), "dispatch": len(self._dispatched), "mix": len(groups)}
            step |= {name: np.full((count, width), np.nan) for name, width in widths.items()}
            step["constrained_cost"] = np.full(count, np.nan)
            sums |= {name: np.zeros(len(self._traders)) for name in _BY_TRADER}
            sums |= {name: np.zeros(n_buses) for name in ("price", "priced")}
            largest["price"] = np.full((2, n_buses), -np.inf)

    def add(self, step: int, clearing: Clearing, gap: float, both_mw: Floats) -> None:
        """Record a step's market, in which the coupled units charge and discharge ``both_mw`` at once."""
        market, figures = clearing.market, self._step
        own, p_mw, price = market.traders, clearing.p_mw, market.grid.by_bus(clearing.price)
        values = np.zeros((3, len(self._traders)))
        rows = self._traders.find(own.et, own.element) if self.model.grid_keys else slice(None)
        values[:, rows] = p_mw, market.curves.cost(p_mw), clearing.revenue()
        if both_mw.any():
            units = self.model.coupling.units[both_mw > 0]
            jump = market.charging()[1][own.find(units.et, units.element)]
            values[1, self._traders.find(units.et, units.element)] += jump * both_mw[both_mw > 0]
        p_mw, cost, revenue = values
        has_rent = len(clearing.binding) or clearing.congestion.any()
        found = (
            cost.sum(),
            clearing.congestion_rent if has_rent else 0.0,
            -revenue @ self._is_load + 0.0,
            p_mw @ self._is_load,
            np.fmin.reduce(price),
            np.fmax.reduce(price),
            gap,
        )
        for name, value in zip(STEP_FIGURES, found, strict=True):
            figures[name][step] = value
        self.add_limits(step, clearing)
        if self.model.hubs:
            self._add_zones(step, clearing, self.model.hubs)
        if self._detail:
            figures["price"][step], figures["dispatch"][step] = price[self._detail.buses] + 0.0, p_mw[self._dispatched]
            figures["mix"][step] = sum_by(self._group, p_mw, figures["mix"].shape[1])
            given_mw: Floats = p_mw * self._traders.sign * (self._traders.et != "dcline")
            totals = np.maximum(given_mw, 0.0), np.maximum(-given_mw, 0.0), cost, revenue
            for name, total in zip(
                (*_BY_TRADER, "price", "priced"), (*totals, np.nan_to_num(price), ~np.isnan(price)), strict=True
            ):
                self._sum[name] += total
            np.fmax(self._max["price"], [price, -price], out=self._max["price"])

    def _add_zones(self, step: int, clearing: Clearing, hubs: Hubs) -> None:
        """The zones are those of the model's grid, even where this step's has fallen apart."""
        grid, units = clearing.market.grid, clearing.market.grid.units
        zone_of_bus = np.where(hubs.grid.bus_node >= 0, hubs.of_node[hubs.grid.bus_node], -1)
        live = (grid.bus_node >= 0) & (zone_of_bus >= 0)
        zone_of_node = np.zeros(grid.n_nodes, np.int64)
        zone_of_node[grid.bus_node[live]] = zone_of_bus[live]
        inner = np.isin(units.element, hubs.grid.units.element[hubs.inner_links])
        crosses = units.of_type("dcline_from", "dcline_to") & ~inner
        node_mw = grid.at_nodes(clearing.unit_injection_mw * ~crosses) + drawn_by_no_unit(grid)
        self._step["net_position_mw"][step] = sum_by(zone_of_node, node_mw, hubs.n_zones) + 0.0
        self._step["zone_price"][step, zone_of_bus[live]] = clearing.price[grid.bus_node[live]] + 0.0

    def add_limits(self, step: int, clearing: Clearing) -> None:
        """Record the limits that bind in a clearing."""
        binding, own = clearing.binding, clearing.market.grid.branches
        if len(binding):
            rows = binding.branch
            if self.model.grid_keys:
                rows = self.model.study.grid.branches.find(own.et[rows], own.element[rows])
            self.shadow_price[step] = sum_by(rows, binding.shadow_price, self.shadow_price.shape[1])
