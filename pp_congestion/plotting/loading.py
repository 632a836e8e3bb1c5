"""Maps of the loading, as scheduled and after a redispatch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.outages import Outages
from pp_congestion.grid.powerflow import run_flow
from pp_congestion.grid.schema import BUS_COLUMNS
from pp_congestion.grid.scratch import scratch_copy
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.switching import cut_rows, draw_switching, stored_switchings, switched_canvas
from pp_congestion.plotting.voltages import BusVoltages, count_outside, read_voltages
from pp_congestion.redispatch.curative.playbook import permanent_overloads, permanent_table
from pp_congestion.study.context import Study
from pp_congestion.study.options import FlowOptions
from pp_congestion.study.records import Record, require
from pp_congestion.study.summary import counted

PAIR_INCHES = (12.0, 5.8)
_CLASSES = (
    (0, "below 70 % of its limit", style.LIGHT, 1.6),
    (70, "70 to 90 %", style.GREY, 2.6),
    (90, "90 to 100 %", style.DARK, 4.0),
)


class MoveGroup(NamedTuple):
    """Moves of one kind. ``mw`` has their size by bus, the largest first."""

    label: str
    marker: str
    color: str
    mw: pd.Series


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
    entries = draw_loading(ax, canvas, flow.loading_percent, net.get("res_congestion"), "As scheduled")
    if record.options.get("voltage_limits"):
        entries += _draw_voltages(ax, canvas, read_voltages(net, "congestion").after)
    style.legend_below(ax, entries, columns=3, drop_pt=4)
    return ax


def plot_redispatch(net: pandapowerNet, *, ax: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Map the loading before and after ``run_redispatch`` on two axes, and the units moved on the second.

    A triangle points up where a bus injects more, and down where it injects less, so shed load points up.
    Its area is proportional to the MW. ``ax`` is a pair of axes.

    The second map is of the switched grid: a cross marks what was opened, and a square what was closed. After
    ``curative=True``, a hexagon marks what moves after any outage, and branches that keep their temporary limit after
    outages but not their permanent one have a colour of their own.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch(net)
        >>> before, after = pc.plotting.plot_redispatch(net)
        >>> after.get_title("left")
        'After redispatch: no branch overloaded'
    """
    record = require(net, "redispatch", "run_redispatch")
    canvas, actions = Canvas(net, build_grid(net).branches), stored_switchings(net, "redispatch")
    switched = switched_canvas(canvas, actions)
    before, after = _pair(ax)
    first, last = branch_column(canvas, "loading_before_percent"), branch_column(switched, "loading_percent")
    broken = unswitched_overloads(net, record) if len(actions) else broken_limits(net, canvas, first)
    left, title = net.get("res_redispatch_overload"), "After all actions" if len(actions) else "After redispatch"
    entries = draw_loading(before, canvas, first, broken, "Before")
    entries += draw_loading(after, switched, last, left, title, hidden=cut_rows(switched, actions))
    if record.options.get("voltage_limits"):
        voltages = read_voltages(net, "redispatch")
        entries += _draw_voltages(before, canvas, voltages.before) + _draw_voltages(after, canvas, voltages.after)
    distinct = {entry.get_label(): entry for entry in entries}.values()
    style.legend_below(before, distinct, columns=4 if len(distinct) == 4 else 3, drop_pt=4)
    moves = _draw_moves(after, canvas, net, record.options.get("flow") == "ac")
    moves += draw_switching(after, canvas, switched, actions) + _draw_curative_moves(after, canvas, net, record)
    style.legend_below(after, moves, columns=3, drop_pt=4)
    return before, after


def _pair(ax: Sequence[Axes] | None) -> tuple[Axes, Axes]:
    if ax is None:
        ax = list(style.new_figure(PAIR_INCHES).subplots(1, 2))
    given = np.ravel(np.array(ax, object))
    if len(given) != 2 or not all(isinstance(one, Axes) for one in given):
        raise InputError("ax must be a pair of matplotlib Axes, as from plt.subplots(1, 2)")
    return given[0], given[1]


def branch_column(canvas: Canvas, column: str) -> Floats:
    """A column of ``res_redispatch_branch``, which may also list branches that are open on this map."""
    table, loading = canvas.net.res_redispatch_branch, np.full(len(canvas.branches), np.nan)
    rows = canvas.rows(table)
    loading[rows[rows >= 0]] = table[column].to_numpy(float)[rows >= 0]
    return loading


def is_permanent(table: pd.DataFrame) -> Bools:
    """The rows that are about a permanent limit after an outage."""
    return np.asarray(table.curative if "curative" in table else np.zeros(len(table)), bool)


def broken_limits(net: pandapowerNet, canvas: Canvas, intact: Floats) -> pd.DataFrame | None:
    """The overloads before the redispatch, with the columns of ``res_congestion`` that the map needs."""
    limits = net.get("res_redispatch_limit")
    if limits is None:  # to_excel drops empty tables
        return None
    broken = limits[limits.overload_before_mw > 1e-6]
    rows, branches = canvas.rows(broken), canvas.branches
    limit_percent = np.where(is_permanent(broken), branches.max_percent[rows], branches.max_percent_nminus1[rows])
    after_outage = (1 + broken.overload_before_mw / broken.limit_mw) * limit_percent
    return broken.assign(loading_percent=np.where(broken.outage_et.isna(), intact[rows], after_outage))


def unswitched_overloads(net: pandapowerNet, record: Record) -> pd.DataFrame:
    """The same before a switching. They are found anew, as ``res_redispatch_limit`` is of the switched grid."""
    rules = record.options.get("outages")
    study = Study(net, outages=Outages(**rules) if rules else None, flow=FlowOptions.among(record.options))
    check = study.check()
    parts = [check.table(check.overloads()).assign(curative=False)]
    if record.options.get("curative"):
        parts.append(permanent_table(study.screen, permanent_overloads(check)).assign(curative=True))
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def draw_loading(
    ax: Axes, canvas: Canvas, loading: Floats, overloads: pd.DataFrame | None, title: str, *, hidden: Ints | None = None
) -> list[Line2D]:
    """Draw the branches by their loading, and return the entries for the legend. ``hidden`` rows are left out."""
    if overloads is None:
        overloads = pd.DataFrame(columns=["et", "element", "outage_et", "loading_percent"])
    worst = overloads.assign(curative=is_permanent(overloads))
    worst = worst.sort_values(["curative", "loading_percent"], ascending=[True, False])
    worst = worst.drop_duplicates(["et", "element"])
    rows, permanent, branches = canvas.rows(worst), is_permanent(worst), canvas.branches
    outage = ~np.isin(rows, canvas.rows(overloads[overloads.outage_et.isna()]))
    count = counted(len(rows), "branch", "branches") if len(rows) else "no branch"
    after_outage = f", {outage.sum():,} only after an outage" if outage.any() else ""
    links = canvas.start(ax, f"{title}: {count} overloaded{after_outage}")

    others = np.setdiff1d(branches.public, rows if hidden is None else np.r_[rows, hidden])
    limited = np.isfinite(branches.limit_mw[others])
    used = 100 * np.nan_to_num(loading[others]) / branches.max_percent[others]
    level = np.digitize(used, [start for start, *_ in _CLASSES]) - 1
    entries = []
    if not limited.all():
        entries.append(canvas.group(ax, others[~limited], "no limit", style.LIGHT, 1.2, dashed=True))
    if limited.any():
        entries += [canvas.group(ax, others[limited & (level == k)], *look[1:]) for k, look in enumerate(_CLASSES)]
    for chosen, label, color, width in (
        (outage & permanent, "N-1: above the permanent limit only", style.PURPLE, 4.5),
        (outage & ~permanent, "overloaded after an outage", style.SKY, 5.0),
        (~outage, "overloaded", style.RED, 6.0),
    ):
        if chosen.any():
            entries.append(canvas.group(ax, rows[chosen], label, color, width, ringed=True))
    canvas.buses(ax)
    names = style.element_labels(canvas.net, worst.et, worst.element)
    states = np.select([permanent, worst.outage_et.notna()], [" (N-1, permanent limit)", " (N-1)"], "")
    texts = [
        f"{name}: {percent:.0f} %{state}"
        for name, percent, state in zip(names, worst.loading_percent, states, strict=True)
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


def unit_moves(net: pandapowerNet) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of ``res_redispatch`` that move, the largest move first: those of units, and those of dclines."""
    moves = net.res_redispatch[net.res_redispatch.delta_p_mw.abs() > 1e-6]
    moves = moves.sort_values("delta_p_mw", key=abs, ascending=False, kind="stable")
    return moves[moves.et != "dcline"], moves[moves.et == "dcline"]


def move_groups(units: pd.DataFrame) -> list[MoveGroup]:
    """The moves summed by bus, for each kind that occurs: up, down and load shed."""
    injected = units.delta_p_mw.where(~units.et.isin(["load", "storage"]), -units.delta_p_mw)
    shed = units.shed_mw > 1e-6
    kinds = (
        ((injected > 0) & ~shed, "up", "^", style.BLUE),
        (injected < 0, "down", "v", style.ORANGE),
        (shed, "load shed", "^", style.PURPLE),
    )
    groups = []
    for chosen, word, marker, color in kinds:
        if len(mw := injected[chosen].abs().groupby(units.bus[chosen]).sum().sort_values(ascending=False)):
            groups.append(MoveGroup(f"{word}: {_power(mw.sum())}", marker, color, mw))
    return groups


def _draw_moves(ax: Axes, canvas: Canvas, net: pandapowerNet, ac: bool) -> list[Line2D]:
    units, moved_links = unit_moves(net)
    groups, entries = move_groups(units), []
    most = max((group.mw.max() for group in groups), default=0.0)
    area = 520 * canvas.scale**0.6
    for label, marker, color, mw in groups:
        points, size = canvas.at(mw.index), np.maximum(area * mw / most, 14)
        look: dict[str, Any] = {"marker": marker, "color": color, "label": label}
        ax.scatter(points.real, points.imag, size, edgecolors="white", linewidths=0.4, zorder=4.5, **look)
        entries.append(Line2D([], [], linestyle="", markersize=9, **look))
    if most:
        look = {"markersize": area**0.5, "markerfacecolor": "none", "label": f"area of {_power(most)}"}
        entries.append(Line2D([], [], linestyle="", marker="^", color=style.GREY, **look))

    taps = net.get("res_redispatch_tap", pd.DataFrame(columns=["tap_pos", "tap_pos_before"]))
    links = net.dcline.loc[moved_links.element]
    shifters = canvas.middles(canvas.rows(taps[taps.tap_pos != taps.tap_pos_before]))
    points = np.r_[shifters, (canvas.at(links.from_bus) + canvas.at(links.to_bus)) / 2]
    if len(points):
        look = {"marker": "D", "color": style.GREEN, "label": f"{'tap' if ac else 'phase shifter'} or dcline moved"}
        entries += ax.plot(points.real, points.imag, linestyle="", markersize=8, zorder=5, **look)
    return entries + _draw_set_points(ax, canvas, net)


def _draw_curative_moves(ax: Axes, canvas: Canvas, net: pandapowerNet, record: Record) -> list[Line2D]:
    """Ring what moves after any outage. How far it moves differs by outage."""
    table = net.get("res_redispatch_curative") if record.options.get("curative") else None
    if table is None or not len(table):
        return []
    devices = table.drop_duplicates(["et", "element"])
    points = [canvas.middles(canvas.rows(devices[devices.et == "trafo"]))]
    for et, own in devices[devices.et != "trafo"].groupby("et"):
        points.append(np.mean([canvas.at(net[et].loc[own.element, end]) for end in BUS_COLUMNS[et]], axis=0))
    at = np.concatenate(points)
    look: dict[str, Any] = {"markerfacecolor": "none", "markersize": max(14 * canvas.scale, 6), "zorder": 4.8}
    return ax.plot(at.real, at.imag, "h", color=style.GREEN, label="moves after an outage", **look)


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
