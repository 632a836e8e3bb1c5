"""Maps of the loading, as scheduled and after a redispatch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.model import Branches
from pp_congestion.grid.powerflow import run_flow
from pp_congestion.grid.scratch import scratch_copy
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.voltages import BusVoltages, count_outside, read_voltages
from pp_congestion.study.records import require
from pp_congestion.study.summary import counted

PAIR_INCHES = (12.0, 5.8)
_CLASSES = (
    (0, "below 70 % of its limit", style.LIGHT, 1.6),
    (70, "70 to 90 %", style.GREY, 2.6),
    (90, "90 to 100 %", style.DARK, 4.0),
)


def plot_congestion(net: pandapowerNet, *, ax: Axes | None = None) -> Axes:
    """Map the result of ``find_congestion``: each branch by its loading in percent of its limit.

    Branches that only an outage overloads are light blue. The worst overloads carry their ``loading_percent``.
    With ``voltage_limits``, a square marks each bus outside its band.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.find_congestion(net)
        >>> pc.plotting.plot_congestion(net).get_title("left")
        'As scheduled: 1 branch overloaded'
    """
    record = require(net, "congestion", "find_congestion")
    grid = build_grid(net)
    flow = run_flow(
        scratch_copy(net), grid, record.options["flow"], run_control=bool(record.options.get("run_control"))
    )
    canvas = Canvas(net, grid.branches)
    ax = style.own_axes(ax, style.MAP_INCHES)
    entries = _draw_loading(ax, canvas, grid.branches, flow.loading_percent, net.get("res_congestion"), "As scheduled")
    if record.options.get("voltage_limits"):
        entries += _draw_voltages(ax, canvas, read_voltages(net, "congestion").after)
    style.legend_below(ax, entries, columns=3, drop_pt=4)
    return ax


def plot_redispatch(net: pandapowerNet, *, ax: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Map the loading before and after ``run_redispatch`` on two axes, and the units moved on the second.

    A triangle points up where a bus injects more, and down where it injects less, so shed load points up.
    Its area is proportional to the MW. ``ax`` is a pair of axes.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> before, after = pc.plotting.plot_redispatch(net)
        >>> after.get_title("left")
        'After redispatch: no branch overloaded'
    """
    record = require(net, "redispatch", "run_redispatch")
    branches = build_grid(net).branches
    canvas, table = Canvas(net, branches), net.res_redispatch_branch
    before, after = _pair(ax)
    loading = np.full((2, len(branches)), np.nan)
    loading[:, canvas.rows(table)] = table[["loading_before_percent", "loading_percent"]].to_numpy(float).T
    broken = _broken_limits(net, canvas, branches, loading[0])
    left = net.get("res_redispatch_overload")
    entries = _draw_loading(before, canvas, branches, loading[0], broken, "Before")
    entries += _draw_loading(after, canvas, branches, loading[1], left, "After redispatch")
    if record.options.get("voltage_limits"):
        voltages = read_voltages(net, "redispatch")
        entries += _draw_voltages(before, canvas, voltages.before) + _draw_voltages(after, canvas, voltages.after)
    distinct = {entry.get_label(): entry for entry in entries}.values()
    style.legend_below(before, distinct, columns=4 if len(distinct) == 4 else 3, drop_pt=4)
    style.legend_below(after, _draw_moves(after, canvas, net, record.options.get("flow") == "ac"), columns=3, drop_pt=4)
    return before, after


def _pair(ax: Sequence[Axes] | None) -> tuple[Axes, Axes]:
    if ax is None:
        ax = list(style.new_figure(PAIR_INCHES).subplots(1, 2))
    given = np.ravel(np.array(ax, object))
    if len(given) != 2 or not all(isinstance(one, Axes) for one in given):
        raise InputError("ax must be a pair of matplotlib Axes, as from plt.subplots(1, 2)")
    return given[0], given[1]


def _broken_limits(net: pandapowerNet, canvas: Canvas, branches: Branches, intact: Floats) -> pd.DataFrame | None:
    """The overloads before the redispatch, with the columns of ``res_congestion`` that the map needs."""
    limits = net.get("res_redispatch_limit")
    if limits is None:  # to_excel drops empty tables
        return None
    broken = limits[limits.overload_before_mw > 1e-6]
    rows = canvas.rows(broken)
    after_outage = (1 + broken.overload_before_mw / broken.limit_mw) * branches.max_percent_nminus1[rows]
    return broken.assign(loading_percent=np.where(broken.outage_et.isna(), intact[rows], after_outage))


def _draw_loading(
    ax: Axes, canvas: Canvas, branches: Branches, loading: Floats, overloads: pd.DataFrame | None, title: str
) -> list[Line2D]:
    if overloads is None:
        overloads = pd.DataFrame(columns=["et", "element", "outage_et", "loading_percent"])
    worst = overloads.sort_values("loading_percent", ascending=False).drop_duplicates(["et", "element"])
    rows = canvas.rows(worst)
    outage = ~np.isin(rows, canvas.rows(overloads[overloads.outage_et.isna()]))
    count = counted(len(rows), "branch", "branches") if len(rows) else "no branch"
    after_outage = f", {outage.sum():,} only after an outage" if outage.any() else ""
    links = canvas.start(ax, f"{title}: {count} overloaded{after_outage}")

    others = np.setdiff1d(branches.public, rows)
    limited = np.isfinite(branches.limit_mw[others])
    used = 100 * np.nan_to_num(loading[others]) / branches.max_percent[others]
    level = np.digitize(used, [start for start, *_ in _CLASSES]) - 1
    entries = []
    if not limited.all():
        entries.append(canvas.group(ax, others[~limited], "no limit", style.LIGHT, 1.2, dashed=True))
    if limited.any():
        entries += [canvas.group(ax, others[limited & (level == k)], *look[1:]) for k, look in enumerate(_CLASSES)]
    for chosen, label, color, width in (
        (outage, "overloaded after an outage", style.SKY, 5.0),
        (~outage, "overloaded", style.RED, 6.0),
    ):
        if chosen.any():
            entries.append(canvas.group(ax, rows[chosen], label, color, width, ringed=True))
    canvas.buses(ax)
    names = style.element_labels(canvas.net, worst.et, worst.element)
    texts = [
        f"{name}: {percent:.0f} %{' (N-1)' * bool(after)}"
        for name, percent, after in zip(names, worst.loading_percent, worst.outage_et.notna(), strict=True)
    ]
    canvas.call_out(ax, canvas.middles(rows), texts, worst.loading_percent)
    return entries + links


def _draw_voltages(ax: Axes, canvas: Canvas, voltages: BusVoltages) -> list[Line2D]:
    ax.set_title(f"{ax.get_title('left')}\n{count_outside(voltages)}", loc="left")
    points = canvas.points[voltages.ever_outside]
    look: dict[str, Any] = {"markersize": max(9 * canvas.scale, 3), "markerfacecolor": "none", "zorder": 4.2}
    label = "bus outside the band"
    return ax.plot(points.real, points.imag, "s", color=style.RED, label=label, **look) if len(points) else []


def _power(p_mw: float) -> str:
    return f"{p_mw:,.1f} MW" if p_mw >= 1 else f"{1000 * p_mw:.3g} kW"


def _draw_moves(ax: Axes, canvas: Canvas, net: pandapowerNet, ac: bool) -> list[Line2D]:
    moves = net.res_redispatch[net.res_redispatch.delta_p_mw.abs() > 1e-6]
    units, entries = moves[moves.et != "dcline"], []
    injected = units.delta_p_mw.where(~units.et.isin(["load", "storage"]), -units.delta_p_mw)
    shed = units.shed_mw > 1e-6
    kinds = (
        ((injected > 0) & ~shed, "up", "^", style.BLUE),
        (injected < 0, "down", "v", style.ORANGE),
        (shed, "load shed", "^", style.PURPLE),
    )
    by_bus = [injected[chosen].abs().groupby(units.bus[chosen]).sum() for chosen, *_ in kinds]
    most = max((mw.max() for mw in by_bus if len(mw)), default=0.0)
    area = 520 * canvas.scale**0.6
    for mw, (_, label, marker, color) in zip(by_bus, kinds, strict=True):
        if len(mw):
            mw = mw.sort_values(ascending=False)
            points, size = canvas.at(mw.index), np.maximum(area * mw / most, 14)
            look: dict[str, Any] = {"marker": marker, "color": color, "label": f"{label}: {_power(mw.sum())}"}
            ax.scatter(points.real, points.imag, size, edgecolors="white", linewidths=0.4, zorder=4.5, **look)
            entries.append(Line2D([], [], linestyle="", markersize=9, **look))
    if most:
        look = {"markersize": area**0.5, "markerfacecolor": "none", "label": f"area of {_power(most)}"}
        entries.append(Line2D([], [], linestyle="", marker="^", color=style.GREY, **look))

    taps = net.get("res_redispatch_tap", pd.DataFrame(columns=["tap_pos", "tap_pos_before"]))
    links = net.dcline.loc[moves.element[moves.et == "dcline"]]
    shifters = canvas.middles(canvas.rows(taps[taps.tap_pos != taps.tap_pos_before]))
    points = np.r_[shifters, (canvas.at(links.from_bus) + canvas.at(links.to_bus)) / 2]
    if len(points):
        look = {"marker": "D", "color": style.GREEN, "label": f"{'tap' if ac else 'phase shifter'} or dcline moved"}
        entries += ax.plot(points.real, points.imag, linestyle="", markersize=8, zorder=5, **look)
    return entries + _draw_set_points(ax, canvas, net)


def _draw_set_points(ax: Axes, canvas: Canvas, net: pandapowerNet) -> list[Line2D]:
    table, entries = net.get("res_redispatch_setpoint"), list[Line2D]()
    if table is None:
        return entries
    for quantity, label, marker in (("q_mvar", "reactive power moved", "o"), ("vm_pu", "voltage set point moved", "P")):
        moved = table[(table.quantity == quantity) & ((table.value - table.value_before).abs() > 1e-6)]
        if len(moved):
            points = canvas.at([net[et].bus.at[index] for et, index in zip(moved.et, moved.element, strict=True)])
            look: dict[str, Any] = {"color": style.GREEN, "markeredgecolor": "white", "markeredgewidth": 0.5}
            entries += ax.plot(points.real, points.imag, marker, markersize=8, zorder=5, label=label, **look)
    return entries
