"""The map of the hosting capacity, and the curve of a flexible connection."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, NullFormatter
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.planning.hosting.connection import WHAT
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.study.records import Record, require
from pp_congestion.study.summary import amount, counted

STATUS_WORDS = {"dead": "not supplied", "blocked": "no capacity", "unlimited": "no limit binds"}
_STATUS_LOOKS: dict[str, dict[str, Any]] = {
    "dead": {"marker": "+", "color": style.GREY},
    "blocked": {"marker": "x", "color": style.RED},
    "unlimited": {"marker": "o", "color": style.BLUE, "markerfacecolor": "none"},
}
_LINEAR_UP_TO = 20
"""Capacities that differ by more than this factor get a logarithmic scale."""
_LABELLED_SHARE = 0.05
"""A limit that stops a smaller share of the buses is one of many, as along a feeder."""
_DEFAULT_CURVES = 5


def plot_hosting_capacity(net: pandapowerNet, *, ax: Axes | None = None) -> Axes:
    """Map the result of ``find_hosting_capacity``: each bus by the MW that fit there alone.

    Buses with no capacity, no limit or no supply have marks of their own. The branches that stop more are dark, and a
    square marks a bus whose voltage does. Up to three limits that stop many buses are labelled.

    Example:
        >>> import pandapower.networks as pn
        >>> import pp_congestion as pc
        >>> net = pn.simple_four_bus_system()
        >>> _ = pc.find_hosting_capacity(net, 0)
        >>> pc.plotting.plot_hosting_capacity(net).get_title("left").splitlines()[0]
        'Hosting capacity for generation: no limit binds'
    """
    record = require(net, "hosting_capacity", "find_hosting_capacity")
    table, canvas = net.res_hosting_capacity, Canvas(net, build_grid(net).branches)
    ax = style.own_axes(ax, style.MAP_INCHES)
    scope = record.options["flow"].upper() + ", with the outages studied" * bool(record.options.get("outages"))
    entries = canvas.start(ax, f"{hosting_title(table, record)}\n{', '.join([*premises(table, record), scope])}")
    canvas.lines(ax, canvas.branches.public, style.LIGHT, 1.6)
    area = max(canvas.dot_area * 0.7, 12.0)
    entries += _draw_limits(ax, canvas, limit_counts(table), area)
    _draw_sizes(ax, canvas, table.p_mw[table.status == "limited"].astype(float), area)
    for status, look in _STATUS_LOOKS.items():
        if len(points := canvas.at(table.index[table.status == status])):
            size = {"markersize": area**0.5 + 1.5, "markeredgewidth": 1.3, "linestyle": "", "zorder": 4.2}
            entries += ax.plot(points.real, points.imag, label=STATUS_WORDS[status], **size, **look)
    canvas.buses(ax, dots=False)
    style.legend_below(ax, entries, columns=3, drop_pt=4)
    return ax


def hosting_title(table: pd.DataFrame, record: Record) -> str:
    """What is connected, and the range of the capacities that have a limit."""
    p_mw = table.p_mw[table.status.isin(["limited", "blocked"])].astype(float)
    otherwise = "no limit binds" if (table.status == "unlimited").any() else "no bus is supplied"
    return f"Hosting capacity for {WHAT[record.options['et']]}: {style.span(p_mw) + ' MW' if len(p_mw) else otherwise}"


def premises(table: pd.DataFrame, record: Record) -> list[str]:
    """What the capacities hold for."""
    share = record.options["curtailment"]
    over_steps = f"up to {100 * share:g} % curtailed" if share else "at every step"
    return ["each bus alone", *[over_steps] * ("step" in table)]


def limit_counts(table: pd.DataFrame) -> pd.DataFrame:
    """The branches and buses that stop more, as ``et`` and ``element``, and at how many ``buses`` they do."""
    counts = table[table.limit_element.notna()].groupby(["limit_et", "limit_element"]).size()
    return counts.rename_axis(["et", "element"]).reset_index(name="buses").astype({"element": int})


def _draw_limits(ax: Axes, canvas: Canvas, limits: pd.DataFrame, area: float) -> list[Line2D]:
    branches, buses = limits[limits.et != "bus"], limits[limits.et == "bus"]
    branches = branches[canvas.rows(branches) >= 0]  # a profile may have switched it on
    rows, points, entries = canvas.rows(branches), canvas.at(buses.element), []
    if len(rows):
        entries.append(canvas.group(ax, rows, "its loading limits a bus", style.DARK, 3.5))
    if len(points):
        look: dict[str, Any] = {"markersize": area**0.5 + 4, "markerfacecolor": "none", "zorder": 4.1}
        entries += ax.plot(points.real, points.imag, "s", color=style.PURPLE, label="its voltage limits a bus", **look)
    shown, points = pd.concat([branches, buses]), np.r_[canvas.middles(rows), points]
    matters = (shown.buses >= _LABELLED_SHARE * limits.buses.sum()).to_numpy()
    shown = shown[matters]
    names = style.element_labels(canvas.net, shown.et, shown.element)
    texts = [f"{name} limits {counted(n, 'bus', 'buses')}" for name, n in zip(names, shown.buses, strict=True)]
    canvas.call_out(ax, points[matters], texts, shown.buses)
    return entries


def capacity_scale(p_mw: Floats) -> tuple[Normalize, str]:
    """As ``style.colour_range``. A few buses beside a slack would flatten all others on a linear scale."""
    norm, extend = style.colour_range(p_mw)
    low, high = np.array([norm.vmin, norm.vmax], float)
    return LogNorm(low, high) if high > _LINEAR_UP_TO * low > 0 else norm, extend


def _draw_sizes(ax: Axes, canvas: Canvas, p_mw: pd.Series, area: float) -> None:
    """The weakest buses lie on top."""
    if not len(p_mw):
        return
    p_mw = p_mw.sort_values(ascending=False, kind="stable")
    (norm, extend), points = capacity_scale(p_mw.to_numpy()), canvas.at(p_mw.index)
    dots = ax.scatter(points.real, points.imag, area, p_mw, norm=norm, cmap="viridis", lw=0, zorder=4, label="capacity")
    bar = style.colour_bar(ax, dots, "hosting capacity (MW)", extend)
    if isinstance(norm, LogNorm):
        bar.locator = FixedLocator(style.log_ticks(norm))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())


def plot_hosting_curve(net: pandapowerNet, buses: Iterable[int] | None = None, *, ax: Axes | None = None) -> Axes:
    """The percentage of its energy that a flexible connection loses, against its size in MW.

    It needs ``find_hosting_capacity`` with ``curtailment``. Each curve starts at the firm capacity. Its dots are the
    rows of ``net.res_hosting_curve``, and the lines between them only guide the eye.

    Args:
        buses: up to seven. By default five, spread by rank from the weakest to the 90th percentile, as the
            strongest would flatten all other curves.

    Example:
        >>> import pandapower.networks as pn
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pn.simple_four_bus_system()
        >>> profiles = {("load", "scaling"): pd.DataFrame({0: [0.5, 1.0]})}
        >>> _ = pc.find_hosting_capacity(net, profiles=profiles, shape=[1.0, 0.4], curtailment=0.03)
        >>> pc.plotting.plot_hosting_curve(net, [3]).get_title("left")
        'Curtailment of new generation, each bus alone'
    """
    record = require(net, "hosting_capacity", "find_hosting_capacity")
    if not (share := record.options["curtailment"]):
        raise InputError("there is no curve, as find_hosting_capacity ran without curtailment; pass one such as 0.03")
    table, curves = net.res_hosting_capacity, net.res_hosting_curve
    wanted = _spread(table) if buses is None else style.listed("buses", buses, table.index, "res_hosting_capacity")
    ax, names = style.own_axes(ax), style.element_labels(net, ["bus"] * len(wanted), wanted)
    for k, (bus, name) in enumerate(zip(wanted, names, strict=True)):
        status, own = table.status[bus], curves[(curves.bus == bus) & np.isfinite(curves.p_mw.astype(float))]
        label = f"{name}: {STATUS_WORDS.get(status) or amount(table.p_mw[bus], 'MW')}"
        look: dict[str, Any] = {"color": style.PALETTE[k], "marker": style.MARKERS[k % len(style.MARKERS)]}
        ax.plot(own.p_mw, 100 * own.curtailment, markersize=4, linewidth=1.6, label=label, clip_on=False, **look)
    ax.axhline(100 * share, color=style.GREY, linestyle="--", linewidth=1, label=f"accepted: {100 * share:g} %")
    ax.set_xlim(0, None if ax.dataLim.x1 > 0 else 1)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_formatter(style.thousands())
    style.legend_below(ax, columns=2)
    title = f"Curtailment of new {WHAT[record.options['et']]}, each bus alone"
    return style.finish_chart(ax, title, "size (MW)", "energy curtailed (%)")


def _spread(table: pd.DataFrame) -> list[int]:
    """Buses with different capacities, evenly spread by rank. Those without a curve count only if all are such."""
    limited = table[table.status == "limited"].sort_values("p_mw", kind="stable").drop_duplicates("p_mw")
    buses = limited.index if len(limited) else table.index
    return buses[np.unique(np.linspace(0, 0.9 * (len(buses) - 1), _DEFAULT_CURVES).round().astype(int))].tolist()
