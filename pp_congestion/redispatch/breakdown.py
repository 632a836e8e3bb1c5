"""The moves and payments of a redispatch, by the units' type and by zone."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Texts
from pp_congestion.grid.columns import labels
from pp_congestion.redispatch.bids import REMEDY_TYPES
from pp_congestion.study.breakdown import Zones, bus_zones, by_type, by_zone, largest, type_names, zone_names
from pp_congestion.study.summary import amount

BreakdownLines = tuple[tuple[str, str], ...]
_DRAWING = ("load", "storage")


def breakdown(
    net: pandapowerNet, moves: pd.DataFrame, *remedies: pd.DataFrame | None
) -> tuple[dict[str, pd.DataFrame], BreakdownLines]:
    """``res_redispatch_type`` and ``res_redispatch_zone``, and their lines for the summary.

    Args:
        moves: ``res_redispatch``.
        remedies: ``res_redispatch_tap`` and ``res_redispatch_setpoint``, with which the costs add up to the whole.
    """
    ordered_mw = (moves.delta_p_mw - moves.loss_mw).to_numpy(float)
    up_mw, down_mw = injected(moves.et.to_numpy(object), np.maximum(ordered_mw, 0.0), np.maximum(-ordered_mw, 0.0))
    parts = [moves[["et", "element", "bus", "shed_mw", "cost"]].assign(up_mw=up_mw, down_mw=down_mw)]
    parts += [_paid_remedies(net, table) for table in remedies if table is not None and len(table)]
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.assign(paid=rows.cost.clip(lower=0.0), refunded=(-rows.cost).clip(lower=0.0))
    return move_tables(net, rows, "res_redispatch", "MW", bus_zones(net))


def injected(et: Texts, up: Floats, down: Floats) -> tuple[Floats, Floats]:
    """Turn the rise and fall of each mover's own ``p_mw`` into those of the injection, which no remedy changes."""
    draws, is_unit = np.isin(et, _DRAWING), ~np.isin(et, REMEDY_TYPES)
    return np.where(draws, down, up) * is_unit, np.where(draws, up, down) * is_unit


def move_tables(
    net: pandapowerNet, rows: pd.DataFrame, prefix: str, unit: str, zones: Zones
) -> tuple[dict[str, pd.DataFrame], BreakdownLines]:
    """Both tables and the lines, for movers with ``up``, ``down`` and ``shed`` in ``unit``, and their payments."""
    up, down, shed = (f"{name}_{unit.lower()}" for name in ("up", "down", "shed"))
    rows = rows.assign(n_units_moved=rows[up] + rows[down] > 1e-6)
    columns = [up, down, shed, "n_units_moved", "paid", "refunded", "cost"]
    types, places = by_type(net, rows, columns), by_zone(zones, rows, columns)
    lines = _type_lines(types, up, down, unit) + _zone_lines(places, up, down, unit, zones.source)
    paid, refunded = types.paid.sum(), types.refunded.sum()
    if min(paid, refunded) > 1e-6:
        lines.insert(0, ("payments", f"{amount(paid)} paid to units, {amount(refunded)} refunded by them"))
    return {f"{prefix}_type": types, f"{prefix}_zone": places}, tuple(lines)


def _paid_remedies(net: pandapowerNet, table: pd.DataFrame) -> pd.DataFrame:
    bus = np.zeros(len(table), np.int64)
    for et in set(table.et):
        own = (table.et == et).to_numpy()
        buses = labels(net, et, "hv_bus" if et == "trafo" else "bus")
        bus[own] = buses[net[et].index.get_indexer(table.element[own])]
    return table[["et", "element", "cost"]].assign(bus=bus, up_mw=0.0, down_mw=0.0, shed_mw=0.0)


def _type_lines(types: pd.DataFrame, up: str, down: str, unit: str) -> list[tuple[str, str]]:
    """Plants and consumers have lines of their own. Without any type, ``et`` alone is not worth a line."""
    if types["type"][types.n_units_moved > 0].isna().all():
        return []
    names, draws = type_names(types), types.et.isin(_DRAWING).to_numpy()
    ways = {
        "turned down": types[down] * ~draws,
        "turned up": types[up] * ~draws,
        "drawing less": types[up] * draws,
        "drawing more": types[down] * draws,
    }
    return [(label, text) for label, values in ways.items() if (text := largest(names, values.to_numpy(), unit))]


def _zone_lines(places: pd.DataFrame, up: str, down: str, unit: str, source: str) -> list[tuple[str, str]]:
    if len(places) < 2 or not places.n_units_moved.any():
        return []
    origin = f" (zones of {source})" * (source != "net.bus.zone")
    ways = {"down by zone": places[down], "up by zone": places[up]}
    named = {label: largest(zone_names(places), values.to_numpy(), unit) for label, values in ways.items()}
    return [(label, text + origin) for label, text in named.items() if text]
