"""The tables of who moved, was paid and is charged over the period."""

import numpy as np
import pandas as pd

from pp_congestion.allocation.rates import per_mwh
from pp_congestion.grid.model import table_of
from pp_congestion.redispatch.bids import REMEDY_TYPES
from pp_congestion.redispatch.breakdown import BreakdownLines, injected, move_tables
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import Arrays
from pp_congestion.study.breakdown import bus_zones


def period_sums(total: Arrays, step_hours: float) -> Arrays:
    """The ledger's sums, with each step weighted by its length."""
    return {key.removeprefix("sum."): values * step_hours for key, values in total.items() if key.startswith("sum.")}


def unit_table(model: SeriesModel, sums: Arrays) -> pd.DataFrame:
    """``res_series_unit``."""
    movers = model.movers
    columns = {
        "bus": model.mover_bus,
        "scheduled_mwh": np.where(movers.of_type(*REMEDY_TYPES), np.nan, sums["scheduled_mw"]),
        "up_mwh": sums["up_mw"],
        "down_mwh": sums["down_mw"],
        "curtailed_mwh": sums["down_mw"] * movers.of_type("sgen"),
        "shed_mwh": sums["shed_mw"],
        "cost": sums["cost"],
    }
    if model.form.has_remedies:
        columns["remedy_use"] = np.where(movers.of_type(*REMEDY_TYPES), sums["moved"], np.nan)
    return pd.DataFrame(movers.labels() | columns)[_listed(model, sums)].reset_index(drop=True)


def bill_table(model: SeriesModel, sums: Arrays) -> pd.DataFrame:
    """``res_series_allocation``. An ext_grid's energy is a balance of import and export, and so gives no rate."""
    payers, whole = model.study.grid.units[model.payers], sums["cost"].sum() + sums["switching_cost"][0]
    cost, energy_mwh = sums["allocated"][model.payers], sums["scheduled_mw"][model.payers]
    columns = {
        "share": cost / whole if whole else np.zeros(len(cost)),
        "cost": cost,
        "scheduled_mwh": energy_mwh,
        "cost_per_mwh": per_mwh(cost, energy_mwh * (payers.et != "ext_grid")),
    }
    return pd.DataFrame(payers.labels() | columns)


def move_breakdown(model: SeriesModel, sums: Arrays) -> tuple[dict[str, pd.DataFrame], BreakdownLines]:
    """``res_series_type`` and ``res_series_zone``, and their lines for the summary."""
    movers, net, given = model.movers, model.job.net, model.job.zones
    up_mwh, down_mwh = injected(movers.et, sums["up_mw"], sums["down_mw"])
    columns = {
        "et": [table_of(et) for et in movers.et],
        "element": movers.element,
        "bus": model.mover_bus,
        "up_mwh": up_mwh,
        "down_mwh": down_mwh,
        "shed_mwh": sums["shed_mw"],
        "paid": np.maximum(sums["cost"] + sums["refunded"], 0.0),
        "refunded": sums["refunded"],
        "cost": sums["cost"],
    }
    zones = bus_zones(net, given if isinstance(given, pd.Series) else None)
    return move_tables(net, pd.DataFrame(columns)[_listed(model, sums)], "res_series", "MWh", zones)


def _listed(model: SeriesModel, sums: Arrays) -> np.ndarray:
    """The movers that bid or moved, and the slacks."""
    units = model.study.grid.units
    listed = (sums["listed"] > 0) | (np.arange(len(model.movers)) >= len(units))
    listed[np.r_[model.form.steps.owner, np.flatnonzero(units.slack)]] = True
    return listed
