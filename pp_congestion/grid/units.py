"""Read everything that injects or draws power from the element tables."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, texts
from pp_congestion.grid.columns import flags, labels, numbers
from pp_congestion.grid.model import UNIT_TYPES, Units

_SOURCES = ("ext_grid", "gen", "sgen")


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # dead rows may hold anything
def read_units(net: pandapowerNet, bus_node: Ints) -> Units:
    """The units in service. ``bus_node`` holds the node of each row of ``net.bus``, or -1."""
    parts = [_movable(net, et) for et in UNIT_TYPES if len(net[et])]
    if len(net.motor):
        electric = numbers(net, "motor", "pn_mech_mw") / numbers(net, "motor", "efficiency_percent")
        drawn = electric * numbers(net, "motor", "loading_percent") * numbers(net, "motor", "scaling")
        parts.append(_units(net, "motor", drawn))
    for et in ("ward", "xward"):
        if len(net[et]):
            parts.append(_units(net, et, numbers(net, et, "ps_mw") + numbers(net, et, "pz_mw")))
    if len(net.dcline):
        ends = dcline_ends(*(numbers(net, "dcline", c) for c in ("p_mw", "loss_percent", "loss_mw")))
        parts += [_units(net, "dcline", p_mw, end=end) for end, p_mw in zip(("from", "to"), ends, strict=True)]
    units = Units.join(parts)
    node = np.append(bus_node, -1)[net.bus.index.get_indexer(units.bus)]
    return replace(units, node=node, p_mw=np.where(np.isfinite(units.p_mw) | (node >= 0), units.p_mw, 0.0))


def dcline_ends(p_mw: Floats, loss_percent: Floats, loss_mw: Floats) -> tuple[Floats, Floats]:
    """The MW that a dcline draws at its from and its to bus in pandapower's power flow."""
    sent = np.abs(p_mw)
    delivered = sent * (1 - loss_percent / 100) - loss_mw
    return np.where(p_mw > 0, sent, -delivered), np.where(p_mw > 0, -delivered, sent)


def lowest_output(min_p_mw: Floats, p_mw: Floats, max_p_mw: Floats, two_way: Bools) -> Floats:
    """``min_p_mw`` with NaN filled in: a generator stops at 0, and a load does not start to feed in."""
    floor = np.where(two_way, -np.inf, np.minimum(np.minimum(p_mw, max_p_mw), 0.0))
    return np.where(np.isnan(min_p_mw), floor, min_p_mw)


def _movable(net: pandapowerNet, et: str) -> Units:
    scaling = np.ones(len(net[et])) if et == "ext_grid" else numbers(net, et, "scaling", 1.0)
    p_mw = np.zeros(len(net[et])) if et == "ext_grid" else numbers(net, et, "p_mw") * scaling
    slack = flags(net, et, "slack") if et == "gen" else np.full(len(p_mw), et == "ext_grid")
    controllable = slack if et == "ext_grid" else flags(net, et, "controllable", default=et == "gen")
    low, high = numbers(net, et, "min_p_mw"), numbers(net, et, "max_p_mw", np.inf)
    return _units(
        net,
        et,
        p_mw,
        min_p_mw=lowest_output(low, p_mw, high, slack | (et == "storage")),
        max_p_mw=high,
        scaling=scaling,
        controllable=controllable | slack,
        slack=slack,
    )


def _units(net: pandapowerNet, table: str, p_mw: Floats, end: str = "", **given: Any) -> Units:
    count = len(p_mw)
    columns: dict[str, Any] = {
        "et": texts(f"{table}_{end}" if end else table, count),
        "element": labels(net, table),
        "bus": labels(net, table, f"{end}_bus" if end else "bus"),
        "node": np.full(count, -1),
        "sign": np.full(count, 1.0 if table in _SOURCES else -1.0),
        "p_mw": p_mw,
        "min_p_mw": p_mw,
        "max_p_mw": p_mw,
        "scaling": np.ones(count),
        "controllable": np.zeros(count, bool),
        "slack": np.zeros(count, bool),
    }
    return Units(**columns | given)[flags(net, table, "in_service")]
