"""A slice of the flow-based domain."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.plotting import style
from pp_congestion.plotting.domain_slice import FAR_MW, HELD, TOUCH_MW, EmptySliceError, Polygon, Slice, cut_domain
from pp_congestion.study.summary import amount, counted

_MAX_NAMED_ROWS = 12
_POINT_MW = 0.01
"""A slice or an edge that is no larger than this has no extent."""
_MARKS = {"base_case": ("base case", "s", style.GREEN, 12), "market": ("market", "*", style.RED, 13)}


def plot_domain(
    net: pandapowerNet,
    x: Any = None,
    y: Any = None,
    *,
    balance: Any = None,
    held: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the net positions of two zones, in MW of export, that the domain of ``flow_based_domain`` allows.

    A third zone takes the balance, and the island's other zones and dclines are held. The plot names the rows that
    bound this slice, and marks the base case and the point of a current flow-based market in the same zones. An
    island with two zones gives an interval. If only some rows are stored, the outline is dashed: the true slice lies
    within it.

    Args:
        x, y, balance: zones of one island, or their names in ``res_domain_zone.hub``. By default three of the
            island with the most: those with the largest net positions.
        held: where the others stay: ``"market"``, ``"base_case"`` or ``"zero"``. By default the first that there is.

    Raises:
        InputError: the slice is empty, or the island has one zone.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> zones = {bus: "ABC"[min(bus // 3, 2)] for bus in net.bus.index}
        >>> _ = pc.flow_based_domain(net, zones=zones)
        >>> _ = pc.clear_market(net, pricing="flow_based", zones=zones)
        >>> pc.plotting.plot_domain(net, "A", "C").get_title("left").splitlines()[1]
        'Zone B takes the balance'
    """
    cut = cut_domain(net, x, y, balance, held)
    whole = cut.polygon()
    if not len(whole.rows):
        raise _empty(net, cut)
    low, high = _window(cut, whole)
    polygon, is_interval = whole.within(low, high), len(cut.axes) == 1
    count = min(int((polygon.rows >= 0).sum()), _MAX_NAMED_ROWS)
    ax = style.own_axes(ax, (style.CHART_INCHES[0], (2.4 if is_interval else 5.6) + 0.2 * count))
    ax.fill(*polygon.corners.T, color=style.SKY, alpha=0.3, linewidth=0)
    ax.axvline(0, color=style.LIGHT, linewidth=0.8, zorder=0.6)
    style.legend_below(ax, _points(ax, cut) + _edges(net, ax, cut, polygon), columns=1, drop_pt=40)

    names = [style.literal(name) for name in net.res_domain_zone.hub]
    labels = [f"net position of zone {names[hub]} (MW, export is positive)" for hub in cut.axes]
    style.finish_chart(ax, _title(net, cut, whole, names), labels[0], "".join(labels[1:]), values="x")
    ax.set_title(ax.get_title("left"), loc="left", fontsize=10.5)
    ax.set_xlim(low[0], high[0])
    if is_interval:
        ax.set(ylim=(-1.6, 1.6), yticks=[])
        ax.spines["left"].set_visible(False)
    else:
        ax.set_ylim(low[1], high[1])
        ax.axhline(0, color=style.LIGHT, linewidth=0.8, zorder=0.6)
        ax.yaxis.grid(True, color="#e6e6e6")
        ax.yaxis.set_major_formatter(style.thousands())
    return ax


def _is_near(points: Floats) -> Any:
    return np.abs(points).max(axis=1) < 0.99 * FAR_MW


def _window(cut: Slice, whole: Polygon) -> tuple[Floats, Floats]:
    """The corners and the points, with a margin. Of an edge without an end, it has the point nearest to the origin."""
    near, marks = _is_near(whole.corners), [cut.place(point) for point in cut.points.values()]
    endless = whole.rows[(whole.rows >= 0) & ~near & ~_is_near(whole.ends)]
    feet = [cut.normal[row] * cut.room_mw[row] / (cut.normal[row] @ cut.normal[row]) for row in endless]
    points = np.array([*whole.corners[near], *feet, *marks, (0.0, 0.0)])
    span = np.ptp(points, axis=0)
    margin = np.maximum(span, max(0.1 * span.max(), 1.0)) * (0.08 if near.all() else 0.4)
    margin[1] = max(margin[1], 1.0)  # the band of an interval
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def _title(net: pandapowerNet, cut: Slice, whole: Polygon, names: list[str]) -> str:
    corners = whole.corners[:, : len(cut.axes)]
    extents = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)
    is_cut, dimensions = len(cut.others) > 0, int((extents > _POINT_MW).sum())
    title = "Slice of the flow-based domain" if is_cut else "Flow-based domain"
    if not _is_near(whole.corners).all():
        title += ": open where no row bounds it"
    elif dimensions < len(cut.axes):
        title += f": only a {('point', 'line')[dimensions]}"
    is_zone = net.res_domain_zone.zone.notna().to_numpy()[cut.others]
    kinds = [counted(int(is_zone.sum()), "other zone")] * bool(is_zone.any())
    kinds += [counted(int((~is_zone).sum()), "dcline end")] * (not is_zone.all())
    lines = [title, f"Zone {names[cut.balance]} takes the balance"]
    lines[1] += f"; {' and '.join(kinds)} held at {HELD[cut.held]}" * is_cut
    lines += ["Only some rows are stored, so the true one can be smaller"] * cut.is_partial
    return "\n".join(lines)


def _points(ax: Axes, cut: Slice) -> list[Line2D]:
    """A point outside the plane is hollow, as the outline does not tell whether the domain has it."""
    entries = []
    for kind, positions_mw in cut.points.items():
        (label, marker, color, size), place, in_plane = _MARKS[kind], cut.place(positions_mw), cut.holds(positions_mw)
        label += f" ({', '.join(amount(value) for value in place[: len(cut.axes)])} MW)"
        if kind == "market" and cut.market_differs:
            label += f", cleared with other {', '.join(cut.market_differs)}"
        if not in_plane:
            label += ", projected onto the slice"
        elif (cut.normal @ place - cut.room_mw > _POINT_MW).any():
            label += ", outside the domain"
        look: dict[str, Any] = {"marker": marker, "markersize": size, "color": color, "linestyle": "", "zorder": 6}
        entries += ax.plot(*place, markerfacecolor=color if in_plane else "none", label=label, **look)
    return entries


def _edges(net: pandapowerNet, ax: Axes, cut: Slice, polygon: Polygon) -> list[Line2D]:
    """Draw the rows, and number the longest."""
    length = np.hypot(*(polygon.ends - polygon.corners).T)
    if length.max() <= _POINT_MW:
        return _rows_through(net, cut, polygon.corners[0])
    bounding = np.flatnonzero((polygon.rows >= 0) & (length > _POINT_MW))
    named = np.sort(bounding[style.largest(length[bounding], _MAX_NAMED_ROWS)]).tolist()
    entries = []
    for edge in bounding.tolist():
        row, ends = net.res_domain.iloc[polygon.rows[edge]], np.array([polygon.corners[edge], polygon.ends[edge]])
        color = style.ORANGE if row.amr_mw > TOUCH_MW else style.BLUE
        (line,) = ax.plot(*ends.T, color=color, linewidth=2, linestyle="--" if cut.is_partial else "-", zorder=3)
        if edge in named:
            number, normal = str(named.index(edge) + 1), cut.normal[polygon.rows[edge]]
            offset = 10 * normal / np.hypot(*normal)
            ax.annotate(
                number, ends.mean(axis=0), offset, textcoords="offset points", ha="center", va="center", zorder=7
            )
            raised = ", raised by min_ram" * bool(row.amr_mw > TOUCH_MW)
            line.set_label(f"{number}  {_row_name(net, row)}: RAM {amount(row.ram_mw, 'MW')}{raised}")
            entries.append(line)
    if more := len(bounding) - len(named):
        entries.append(Line2D([], [], linestyle="", label=f"and {counted(more, 'row')} with shorter edges"))
    return entries


def _rows_through(net: pandapowerNet, cut: Slice, point: Floats) -> list[Line2D]:
    """A slice that is one point has no edges to number."""
    rows = np.flatnonzero(cut.room_mw - cut.normal @ point < _POINT_MW * np.hypot(*cut.normal.T))
    shown = net.res_domain.iloc[rows[:_MAX_NAMED_ROWS]]
    labels = [f"bound by {_row_name(net, row)}: RAM {amount(row.ram_mw, 'MW')}" for row in shown.itertuples()]
    labels += [f"and {counted(len(rows) - len(shown), 'more row')}"] * (len(rows) > len(shown))
    return [Line2D([], [], linestyle="", label=label) for label in labels]


def _row_name(net: pandapowerNet, row: Any) -> str:
    name = style.element_labels(net, [row.et], [row.element])[0] + " backwards" * bool(row.direction < 0)
    if pd.isna(row.outage_et):
        return name
    return f"{name} without {style.element_labels(net, [row.outage_et], [int(row.outage_element)])[0]}"


def _empty(net: pandapowerNet, cut: Slice) -> EmptySliceError:
    over_mw = cut.normal @ cut.place(cut.held_mw) - cut.room_mw
    worst = _row_name(net, net.res_domain.iloc[int(over_mw.argmax())])
    return EmptySliceError(
        f"the slice is empty with the other hubs held at {HELD[cut.held]}, where {worst} is"
        f" {amount(over_mw.max(), 'MW')} beyond its RAM. Choose other zones or another held, or first call"
        " clear_market(pricing='flow_based') with the domain's options."
    )
