"""The result tables and the summary of a series of markets."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.series.book import dispatched, type_groups
from pp_congestion.series.energies import by_step, coupling_fields, position_tables, storage_table
from pp_congestion.series.ledger import Arrays
from pp_congestion.series.period import Period
from pp_congestion.series.results import (
    MARKET_COLUMNS,
    branch_table,
    closing_lines,
    period_reservations,
    reservation_kinds,
    step_columns,
)
from pp_congestion.series.totals import period_sums
from pp_congestion.study.breakdown import bus_zones, by_type, by_zone, largest, type_names
from pp_congestion.study.summary import Lines, Summary, amount, counted

_TOTALS = ("given_mwh", "drawn_mwh", "cost", "revenue")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarketSeriesSummary(Summary):
    """What ``run_market_series`` found. Money is for the period, and prices are per MWh.

    Attributes:
        total_cost: the sum of all cost curves. ``cost`` is the same per hour.
        congestion_rent, load_payment: as in ``MarketSummary``.
        congestion_cost: with uniform pricing, what the limits would add to ``total_cost``; otherwise NaN.
        min_price, max_price: of any bus and step. ``mean_price`` is what the loads pay on average.
        n_binding: the steps in which a limit binds; with uniform pricing, in the nodal second stage.
        n_insecure: the steps whose dispatch leaves an overload. ``secure`` says that there is none.
        bottlenecks: up to three branches as ``(et, element, reinforcement_value)``, the most valuable first.
        horizon, coupled: the steps that were solved together, if they depend on each other, and the lines on that.
        gap: the most that a better choice of whole numbers might save in a window, as a share of its cost.
        n_checked, confirmed, n_resumed: as in ``SeriesSummary``.
        breakdown: the line on the largest rows of ``res_market_series_type``.
    """

    title: ClassVar[str] = "Market series"
    pricing: str
    total_cost: float
    cost: float
    hours: float
    n_steps: int
    congestion_rent: float
    congestion_cost: float
    load_payment: float
    min_price: float
    mean_price: float
    max_price: float
    n_binding: int
    n_insecure: int
    n_outages: int
    secure: bool
    confirmed: bool
    n_checked: int
    n_resumed: int
    bottlenecks: tuple[tuple[str, int, float], ...]
    horizon: int | None
    gap: float
    coupled: tuple[tuple[str, str], ...]
    breakdown: tuple[tuple[str, str], ...]

    def lines(self) -> Lines:
        prices = f"{amount(self.min_price)} to {amount(self.max_price, 'per MWh')}; loads pay {amount(self.mean_price)}"
        binding = f"limits bind in {counted(self.n_binding, 'step')}"
        lines = [
            ("period", f"{counted(self.n_steps, 'step')}, {amount(self.hours, 'h')}, with {self.pricing} pricing"),
            *self.coupled,
            ("cost", f"{amount(self.total_cost)} in total, {amount(self.cost, 'per hour')} on average"),
            ("prices", f"{prices} on average"),
            *self.breakdown,
        ]
        if self.pricing == "uniform":
            lines.append(("congestion cost", f"{amount(self.congestion_cost)} on top; {binding}"))
        else:
            lines.append(("congestion rent", f"{amount(self.congestion_rent)}; {binding}"))
        if self.bottlenecks:
            worth = "; ".join(f"{et} {element}: {amount(value)}" for et, element, value in self.bottlenecks)
            lines.append(("one more MW saves", worth))
        scope = f", with {counted(self.n_outages, 'outage')}" * bool(self.n_outages)
        if self.secure:
            lines += self.worded(f"secure in every step{scope}" + ";" * bool(self.reservations))
        else:
            lines += self.worded(f"NOT secure in {counted(self.n_insecure, 'step')}{scope}")
        if not self.secure and self.pricing != "nodal":
            lines.append(("next", f"run_redispatch_series(pricing={self.pricing!r}) removes the overloads"))
        return lines + closing_lines(self, "dc")


def market_tables(period: Period, total: Arrays) -> dict[str, pd.DataFrame]:
    """Every ``res_market_series_*`` table."""
    model, steps, job = period.model, period.series.steps, period.model.job
    assert model.market and job.detail
    traders, sums, bus = model.market.traders, period_sums(total, job.step_hours), model.study.grid.bus
    money = dict(zip(_TOTALS, (sums[name] for name in ("given_mw", "drawn_mw", "trader_cost", "revenue")), strict=True))
    units = pd.DataFrame(traders.labels() | {"bus": traders.bus} | money)
    groups = np.array(type_groups(model, traders)[0], dtype=object)
    highest, lowest = np.where(np.isinf(total["max.price"]), np.nan, total["max.price"])
    prices = {"min_price": -lowest + 0.0, "mean_price": _ratio(sums["price"], sums["priced"]), "max_price": highest}
    zones = bus_zones(period.net, job.zones if isinstance(job.zones, pd.Series) else None)
    branches = branch_table(model, sums, total)
    return {
        "res_market_series_step": _step_table(period, total),
        "res_market_series_price": by_step(steps, {"bus": bus[job.detail.buses]}, {"price": total["step.price"]}),
        "res_market_series_dispatch": by_step(
            steps, traders.labels(dispatched(model)), {"p_mw": total["step.dispatch"]}
        ),
        "res_market_series_mix": by_step(
            steps, {"et": groups[:, 0], "type": groups[:, 1]}, {"p_mw": total["step.mix"]}
        ),
        "res_market_series_storage": storage_table(period, total, redispatched=False),
        "res_market_series_bus": pd.DataFrame(prices, index=bus),
        "res_market_series_branch": branches[
            ["et", "element", "binding_hours", "overloaded_hours", "worst_loading_percent", "reinforcement_value"]
        ].copy(),
        "res_market_series_unit": units,
        "res_market_series_type": by_type(job.net, units, _TOTALS),
        "res_market_series_zone": by_zone(zones, units[units.et != "dcline"], _TOTALS),
    } | position_tables(period, total, "res_market_series_position")


def _step_table(period: Period, total: Arrays) -> pd.DataFrame:
    columns = step_columns(period.series.steps) | {"cost": total["step.market_cost"]}
    columns |= {name: total[f"step.{name}"] for name in (*MARKET_COLUMNS, "load_mw")}
    columns["mean_price"] = _ratio(total["step.load_payment"], total["step.load_mw"])
    columns["congestion_cost"] = total["step.constrained_cost"] - total["step.market_cost"]
    names = ("binding", "overload_mw", "worst_loading_percent", "secure", "confirmed", "unsupplied_mw")
    columns |= {name: total[f"step.{name}"] for name in names}
    return pd.DataFrame(columns | {"gap": total["step.market_gap"], "reservations": reservation_kinds(total)})


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.full(len(above), np.nan), where=below != 0)


def summarise_markets(period: Period, total: Arrays, tables: dict[str, pd.DataFrame]) -> MarketSeriesSummary:
    """The summary, with the study's notes as they are."""
    study, job, step, types = (
        period.model.study,
        period.model.job,
        *(tables[f"res_market_series_{name}"] for name in ("step", "type")),
    )
    branches, checked = tables["res_market_series_branch"], total["step.checked"]
    dearest = branches[branches.reinforcement_value > 0].nlargest(3, "reinforcement_value")
    sums: dict[str, Any] = {
        name: float(step[name].sum(skipna=False) * job.step_hours)
        for name in ("congestion_rent", "congestion_cost", "load_payment")
    }
    given = largest(type_names(types), types.given_mwh.to_numpy(), "MWh") if types["type"].notna().any() else ""
    return MarketSeriesSummary(
        **sums,
        **coupling_fields(period, total),
        pricing=str(job.pricing),
        total_cost=float(step.cost.sum() * job.step_hours),
        cost=float(step.cost.mean()),
        hours=len(step) * job.step_hours,
        n_steps=len(step),
        min_price=float(step.min_price.min()),
        mean_price=float(step.load_payment.sum() / step.load_mw.sum()) if step.load_mw.sum() else math.nan,
        max_price=float(step.max_price.max()),
        n_binding=int(step.binding.sum()),
        n_insecure=int((~step.secure).sum()),
        n_outages=len(study.screen.screened),
        secure=bool(step.secure.all()),
        confirmed=bool(checked.any() and total["step.confirmed"][checked].all()),
        n_checked=int(checked.sum()),
        bottlenecks=tuple(zip(dearest.et, dearest.element.tolist(), dearest.reinforcement_value.tolist(), strict=True)),
        gap=float(step.gap.max()),
        breakdown=(("generation", given),) * bool(given),
        reservations=period_reservations(period.series.steps, total),
        notes=(*study.warnings, *study.notes),
    )
