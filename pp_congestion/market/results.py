"""The result tables and the summary of a market."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, sum_by
from pp_congestion.market.clearing import Clearing
from pp_congestion.market.exchange.hubs import Hubs
from pp_congestion.market.zonal import Zoning
from pp_congestion.study.check import Check
from pp_congestion.study.overloads import pair_columns
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted

LOAD_TYPES = ("load", "motor", "ward", "xward")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarketSummary(CheckedSummary):
    """What ``clear_market`` found. Money is per hour, prices are per MWh, and ``overloads`` are those that remain.

    Attributes:
        cost: the sum of all cost curves at the market's dispatch. What flexible loads gain counts negative.
        unconstrained_cost: the same if branches had no limits; NaN if that has no lower bound.
        congestion_cost: what the limits add to ``unconstrained_cost``. With uniform pricing it comes on top
            of ``cost``, and is the sum of the constrained-on and constrained-off payments.
        congestion_rent: what the congestion parts of the prices collect beyond what they pay out.
        load_payment: what the loads pay at the market's prices, without the uplift.
        extra_charge: what the loads pay more than without limits.
        uplift: with uniform pricing, ``congestion_cost`` per MWh of load; otherwise 0.
        loss_mw, loss_surplus: with ``losses``, the losses and what their marginal prices collect beyond their cost.
        overload_mw: the sum of the overloads at the market's dispatch.
        overload_cost: ``overload_price`` times the overloads that the market chose to leave; not in ``cost``.
        n_binding: the rows of ``net.res_market_limit``; with NTC, the borders whose capacity parts the prices.
        congestion_income: with zones, what importers pay beyond what exporters get. It is ``congestion_rent`` and
            what the dclines between the zones earn.
    """

    title: ClassVar[str] = "Market"
    pricing: str
    cost: float
    unconstrained_cost: float
    congestion_cost: float
    congestion_rent: float
    load_payment: float
    extra_charge: float
    uplift: float
    min_price: float
    max_price: float
    loss_mw: float
    loss_surplus: float
    overload_mw: float
    overload_cost: float
    n_binding: int
    congestion_income: float = math.nan

    def lines(self) -> Lines:
        low, high = amount(self.min_price), amount(self.max_price)
        lines = [
            ("pricing", self.pricing),
            ("prices", f"{low if low == high else f'{low} to {high}'} per MWh"),
            ("cost", amount(self.cost, "per hour")),
        ]
        limits = counted(self.n_binding, "binding limit")
        if self.pricing == "uniform":
            lines.append(("congestion cost", f"{amount(self.congestion_cost)} on top, for {limits}"))
            lines.append(("uplift", amount(self.uplift, "per MWh of load")))
        else:
            lines.append(("congestion cost", f"{amount(self.congestion_cost)} of the cost, for {limits}"))
            lines.append(("congestion rent", amount(self.congestion_rent, "per hour")))
            if abs(self.congestion_income - self.congestion_rent) > 1e-3:
                lines.append(("congestion income", f"{amount(self.congestion_income, 'per hour')}, with the dclines"))
        if self.loss_mw:
            lines.append(("losses", f"{amount(self.loss_mw, 'MW')}, with a surplus of {amount(self.loss_surplus)}"))
        if self.overload_cost:
            lines.append(("overload cost", f"{amount(self.overload_cost)} on top"))
        lines += self.verdict_lines()
        if len(self.overloads) and self.pricing != "nodal":
            lines.append(("next", f"the {self.pricing} market leaves overloads to apply_market and run_redispatch"))
        return lines


@dataclass(frozen=True)
class Outcome:
    """The clearings that a market design is settled on."""

    pricing: str
    traded: Clearing
    """The market's own dispatch and prices."""
    constrained: Clearing
    """The one that saw the limits: ``traded``, but the second stage with uniform pricing."""
    unconstrained: Clearing | None
    """None if its cost has no lower bound."""
    zoning: Zoning | None = None


def bus_table(outcome: Outcome) -> pd.DataFrame:
    """``res_market_bus``: the prices by bus label."""
    traded, free, grid = outcome.traded, outcome.unconstrained, outcome.traded.market.grid
    columns = {
        "price": traded.price,
        "energy": traded.energy,
        "congestion": traded.congestion,
        "loss": traded.loss,
        "price_unconstrained": free.price if free else np.full(grid.n_nodes, np.nan),
    }
    table = {name: grid.by_bus(values) + 0.0 for name, values in columns.items()}
    if outcome.zoning:
        table["zone"] = outcome.zoning.label.to_numpy()
    return pd.DataFrame(table, index=grid.bus)


def unit_table(outcome: Outcome) -> pd.DataFrame:
    """``res_market_unit``: everything that injects or draws power, with its dispatch and its money."""
    traded, free, market = outcome.traded, outcome.unconstrained, outcome.traded.market
    traders, p_mw, revenue = market.traders, traded.p_mw, traded.revenue()
    unknown, is_load = np.full(len(traders), np.nan), traders.of_type(*LOAD_TYPES)
    columns = {
        "bus": traders.bus,
        "flexible": traders.flexible,
        "p_before_mw": traders.schedule_mw,
        "p_mw": p_mw,
        "p_unconstrained_mw": free.p_mw if free else unknown,
        "price": traded.price[traders.node],
        "cost": market.curves.cost(p_mw),
        "revenue": revenue + 0.0,
        "extra_charge": np.where(is_load, free.revenue() - revenue if free else unknown, 0.0),
        "p_set_mw": market.set_points(p_mw).value,
    }
    if outcome.pricing == "uniform":
        columns |= _second_stage(outcome)
    return pd.DataFrame(traders.labels() | columns)


def _second_stage(outcome: Outcome) -> dict[str, Floats]:
    """Each trader is paid what the move costs it, less what it earns by it at the uniform price (eq. 3.5, 3.6)."""
    traded, market, p_mw = outcome.traded, outcome.traded.market, outcome.constrained.p_mw
    moved_mw = outcome.constrained.unit_injection_mw - traded.unit_injection_mw
    earned = sum_by(market.trader_of_unit, traded.price[market.grid.units.node] * moved_mw, len(p_mw))
    payment = market.curves.cost(p_mw) - market.curves.cost(traded.p_mw) - earned
    payment[np.abs(payment) < 1e-9] = 0.0
    is_on = np.where(market.traders.et == "dcline", 1.0, market.traders.sign) * (p_mw - traded.p_mw) > 0
    return {
        "p_constrained_mw": p_mw,
        "constrained_on_payment": np.where(is_on, payment, 0.0),
        "constrained_off_payment": np.where(is_on, 0.0, payment) + 0.0,
        "extra_charge": _uplift(outcome) * _demand_mw(outcome.constrained),
    }


def _demand_mw(clearing: Clearing) -> Floats:
    return np.maximum(clearing.p_mw, 0.0) * clearing.market.traders.of_type(*LOAD_TYPES)


def _uplift(outcome: Outcome) -> float:
    """Eq. 3.21."""
    demand_mw = float(_demand_mw(outcome.constrained).sum()) if outcome.pricing == "uniform" else 0.0
    return (outcome.constrained.cost - outcome.traded.cost) / demand_mw if demand_mw else 0.0


def branch_table(outcome: Outcome, check: Check) -> pd.DataFrame:
    """``res_market_branch``: pandapower's flows in the intact grid, and each branch's value per MW of rating."""
    branches, flow, binding = check.grid.branches, check.intact, outcome.constrained.binding
    columns = {
        "p_mw": flow.p_mw,
        "limit_mw": flow.limit_mw(),
        "loading_percent": np.where(np.isfinite(flow.rating_mw), flow.loading_percent, np.nan),
        "shadow_price": sum_by(binding.branch, binding.shadow_price, len(branches)),
    }
    if outcome.pricing == "uniform":
        columns["p_constrained_mw"] = outcome.constrained.flow_mw
    public = branches.public
    return pd.DataFrame(branches.labels(public) | {name: values[public] for name, values in columns.items()})


def limit_table(outcome: Outcome, check: Check) -> pd.DataFrame:
    """``res_market_limit``: the limits that bind, each under its outage, the dearest first."""
    binding = outcome.constrained.binding
    pairs = check.flows(binding)
    columns = {
        "direction": binding.side.astype(np.int64),
        "p_mw": pairs.flow_mw,
        "limit_mw": pairs.limit_mw,
        "shadow_price": binding.shadow_price,
    }
    if (between := outcome.constrained.between) and between.domain:
        rows = between.domain.rows(binding)
        columns |= {"ram_mw": rows.ram_mw + 0.0, "amr_mw": rows.amr_mw + 0.0}
    return pd.DataFrame(pair_columns(check.screen, binding) | columns)


def zone_figures(clearing: Clearing, hubs: Hubs) -> tuple[Floats, Floats]:
    """The price of each zone, and its net position: generation less load."""
    price, nodes = np.zeros(hubs.n_zones), hubs.grid.bus_node[hubs.grid.bus_node >= 0]
    price[hubs.of_node[nodes]] = clearing.price[nodes]
    return price + 0.0, hubs.positions_mw(clearing.unit_injection_mw)[: hubs.n_zones] + 0.0


def zone_tables(outcome: Outcome) -> dict[str, pd.DataFrame]:
    """``res_market_zone``, in which a zone has a row for each of its islands, and with NTC ``res_market_exchange``."""
    if outcome.zoning is None:
        return {}
    traded, between = outcome.traded, outcome.traded.between
    hubs = between.coupler.hubs if between else Hubs(traded.market.grid, outcome.zoning)
    price, position_mw = zone_figures(traded, hubs)
    columns = {"zone": hubs.zone, "price": price, "net_position_mw": position_mw, "island": hubs.island[: hubs.n_zones]}
    tables = {"res_market_zone": pd.DataFrame(columns).infer_objects()}
    if between and (borders := between.coupler.borders):
        exchange_mw = between.x[traded.market.problem.n_variables :][: len(borders.border)]
        tables["res_market_exchange"] = borders.table(exchange_mw, price)
    return tables


def totals(outcome: Outcome, units: pd.DataFrame, by_zone: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """The fields of the summary that follow from the clearings and ``res_market_unit``."""
    traded, free, grid = outcome.traded, outcome.unconstrained, outcome.traded.market.grid
    price, free_cost = traded.price[grid.bus_node[grid.bus_node >= 0]], free.cost if free else math.nan
    zones, borders = (by_zone.get(name) for name in ("res_market_zone", "res_market_exchange"))
    return {
        "congestion_income": math.nan
        if zones is None
        else float(-zones.price.values @ zones.net_position_mw.values) + 0.0,
        "pricing": outcome.pricing,
        "cost": traded.cost,
        "unconstrained_cost": free_cost,
        "congestion_cost": outcome.constrained.cost - free_cost,
        "congestion_rent": traded.congestion_rent,
        "load_payment": float(-units.revenue.values[traded.market.traders.of_type(*LOAD_TYPES)].sum()) + 0.0,
        "extra_charge": float(units.extra_charge.values.sum()),
        "uplift": _uplift(outcome),
        "min_price": float(price.min()),
        "max_price": float(price.max()),
        "loss_mw": float(traded.loss_mw.sum()),
        "loss_surplus": float(-traded.loss @ traded.injection_mw - traded.price[grid.slack_nodes] @ traded.loss_mw)
        + 0.0,
        "n_binding": len(outcome.constrained.binding) if borders is None else int((borders.shadow_price > 0).sum()),
    }
