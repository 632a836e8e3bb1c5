"""A chart of the zones' bills by what they are for."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandapower import pandapowerNet

from pp_congestion.errors import check_count
from pp_congestion.plotting import style
from pp_congestion.plotting.breakdown import chart_height
from pp_congestion.sharing.core import KINDS
from pp_congestion.sharing.priority import FLOW_KINDS
from pp_congestion.sharing.results import KIND_NAMES
from pp_congestion.sharing.run import STUDY
from pp_congestion.study.breakdown import zone_names
from pp_congestion.study.records import require
from pp_congestion.study.summary import amount

_COLOURS = (style.RED, style.BLUE, style.ORANGE, style.SKY, style.GREEN, style.PURPLE)
_HATCHES = ("////", "....", "\\\\\\\\", "xxxx", "")
"""Costs that no overload causes are grey."""


def plot_zone_bills(net: pandapowerNet, *, max_rows: int = 12, ax: Axes | None = None) -> Axes:
    """A bar for each zone's bill from ``allocate_cost_to_zones``, stacked by kind of flow. Credits go to the left.

    Args:
        max_rows: beyond so many zones, those with the smallest bills share the last row.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> _ = pc.allocate_cost_to_zones(net, zones={bus: bus // 5 for bus in net.bus.index})
        >>> pc.plotting.plot_zone_bills(net).get_title("left")
        "The zones' bills"
    """
    check_count("max_rows", max_rows)
    per = require(net, STUDY, "allocate_cost_to_zones").options.get("per", "per hour")
    rows = _rows(net.res_allocation_zone, max_rows)
    ax, place = style.own_axes(ax, (style.CHART_INCHES[0], chart_height(len(rows)) + 0.5)), np.arange(len(rows))
    looks: list[dict[str, Any]] = [{"color": colour} for colour in _COLOURS[: len(FLOW_KINDS)]]
    looks += [{"color": style.LIGHT, "edgecolor": style.GREY, "hatch": hatch} for hatch in _HATCHES]
    left, right = np.zeros((2, len(rows)))
    for kind, look in zip(KINDS, looks, strict=True):
        if (cost := rows[kind].to_numpy()).any():
            ax.barh(place, cost, 0.7, np.where(cost < 0, left, right), label=KIND_NAMES[kind], linewidth=0, **look)
            left, right = left + np.minimum(cost, 0), right + np.maximum(cost, 0)
    for row, bill in enumerate(left + right):
        ax.annotate(amount(bill), (right[row], row), (3, 0), textcoords="offset points", va="center", fontsize=8)
    ax.set_yticks(place, [style.literal(name) for name in rows.index])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlim(1.05 * left.min(), right.max() + (0.2 * (right.max() - left.min()) or 1.0))
    ax.axvline(0, color=style.DARK, linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    style.legend_below(ax, columns=3)
    return style.finish_chart(ax, "The zones' bills", f"cost ({per})", "", values="x")


def _rows(bills: pd.DataFrame, most: int) -> pd.DataFrame:
    """The costs by kind under the zones' names, the largest bill first."""
    rows = bills[list(KINDS)].astype(float).set_axis(zone_names(bills))
    rows = rows.iloc[style.largest(bills.cost.abs(), len(rows))]
    if len(rows) <= most:
        return rows
    others = rows.iloc[most - 1 :]
    return pd.concat([rows.iloc[: most - 1], others.sum().to_frame(f"{len(others):,} others").T])
