"""The voltage along the feeders."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import InputError, check_choice
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.model import Grid
from pp_congestion.grid.switching import switched
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import HALO
from pp_congestion.plotting.feeders import Feeders, has_lengths, trace_feeders
from pp_congestion.plotting.switching import stored_switchings
from pp_congestion.plotting.voltages import (
    BusVoltages,
    VoltageResult,
    count_outside,
    draw_band,
    mark_outside,
    read_voltages,
    usual_band,
    worst_labels,
)
from pp_congestion.study.summary import counted

_INCHES = (9.0, 5.2)
_FAINT = 0.25
_DOTTED = (0, (1, 1.5))


def plot_voltage_profile(
    net: pandapowerNet,
    study: str | None = None,
    *,
    distance: str | None = None,
    bus: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The voltages of an AC study in p.u. against the distance from the nearest slack, with their band.

    A redispatch is drawn before and after, and a series with the lowest and the highest voltage of each bus. The
    distance is that of the shortest way through closed switches. Transformers are dotted, branches that close
    a loop are faint, and dead buses are left out. A bar spans the voltages that a bus has after the outages.
    After a redispatch with switching, the ways are those of the switched grid.

    Args:
        study: ``"congestion"``, ``"redispatch"`` or ``"series"``; by default the last that ran in AC.
        distance: ``"km"`` of line, or ``"reactance"`` of all branches in p.u. on ``net.sn_mva``. The default is km,
            unless every line has 1 km, as in a converted MATPOWER case.
        bus: show only the way from the slack to this bus.

    Raises:
        InputError: the study ran in DC, or ``bus`` is not supplied.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.find_congestion(net, flow="ac")
        >>> pc.plotting.plot_voltage_profile(net, distance="km", bus=13).get_xlabel()
        'distance from the slack (km)'
    """
    check_choice("distance", distance, (None, "km", "reactance"))
    if bus is not None and (isinstance(bus, bool) or not isinstance(bus, Integral)):
        raise InputError(f"bus must be one index of net.bus, not {bus!r}")
    result, grid = read_voltages(net, study), build_grid(net)
    distance = distance or ("km" if has_lengths(net, grid) else "reactance")
    first = last = _trace(net, grid, distance, bus)
    if len(actions := stored_switchings(net, result.study)):
        last = _trace(other := switched(net, actions), build_grid(other), distance, bus)
    before, after, x = result.before[first.rows], result.after[last.rows], last.x

    ax, entries = style.own_axes(ax, _INCHES), list[Artist]()
    scale = float(np.clip((60 / len(x)) ** 0.3, 0.3, 1))
    for (label, color, vm_pu), way in zip(_curves(result), (first, last), strict=False):
        entries += _draw_curve(ax, way.feeders, _at_nodes(way.grid, way.rows, vm_pu[way.rows]), color, label, scale)
    if any((way.links & way.feeders.is_trafo).any() for way in (first, last)):
        entries.append(Line2D([], [], color=style.GREY, linestyle=_DOTTED, label="transformer"))
    if any((way.links & way.feeders.closes_loop).any() for way in (first, last)):
        entries.append(Line2D([], [], color=style.GREY, alpha=_FAINT, label="closes a loop"))
    entries += _draw_outages(ax, x, after, scale)
    entries += _draw_limits(ax, x, after)
    marked, when = (before, " before") if result.moves and not after.n_outside else (after, " after" * result.moves)
    rows, x = (first.rows, first.x) if marked is before else (last.rows, last.x)
    points, outage_points = (x[:, None] + 1j * vm_pu for vm_pu in (marked.vm_pu, marked.outage_vm_pu))
    entries += mark_outside(ax, marked, points, outage_points, max(7 * scale, 4.0), when)
    for row, worst_pu, text in worst_labels(net, net.bus.index[rows], marked):
        _label(ax, text, x[row], worst_pu, on_right=x[row] > x.max() / 2)

    change = f"{counted(before.n_outside, 'bus', 'buses')} outside the band before, {after.n_outside:,} after"
    title = change if result.moves else count_outside(after)
    along = "Voltage profile" if bus is None else f"On the way to bus {bus}"
    along += ", over all steps" * (result.study == "series")
    slack = "the nearest slack" if len(grid.slack_nodes) > 1 and bus is None else "the slack"
    unit = f"distance from {slack} (km)" if distance == "km" else f"reactance from {slack} (p.u. on {net.sn_mva:g} MVA)"
    style.legend_below(ax, entries, columns=3)
    return style.finish_chart(
        ax, f"{along}: {title}{result.caveat_after or result.caveat_before}", unit, "voltage (p.u.)"
    )


class _Way(NamedTuple):
    """What is shown of one topology: rows of ``net.bus``, their distances, and which of the feeders' links."""

    grid: Grid
    feeders: Feeders
    rows: Ints
    x: Floats
    links: Bools


def _trace(net: pandapowerNet, grid: Grid, distance: str, bus: int | None) -> _Way:
    feeders = trace_feeders(net, grid, distance)
    nodes = np.isfinite(feeders.distance) if bus is None else feeders.way_to(int(grid.nodes_of([bus], "bus")[0]))
    rows = np.flatnonzero((grid.bus_node >= 0) & nodes[grid.bus_node])
    links = np.logical_and.reduce(nodes[feeders.ends], axis=1)
    return _Way(grid, feeders, rows, feeders.distance[grid.bus_node[rows]], links)


def _curves(result: VoltageResult) -> list[tuple[str, str, Floats]]:
    """The label, the colour and the voltages, shape (buses, curves), before and after."""
    sides, what = (2, "lowest and highest") if result.study == "series" else (1, "voltage")
    if not result.moves:
        return [(what, style.BLUE, result.after.vm_pu[:, :sides])]
    return [
        (f"{what} before", style.ORANGE, result.before.vm_pu[:, :sides]),
        (f"{what} after", style.BLUE, result.after.vm_pu[:, :sides]),
    ]


def _at_nodes(grid: Grid, rows: Ints, vm_pu: Floats) -> tuple[Floats, Bools]:
    """The voltages of some buses at their nodes, and which nodes those are. A star point takes that of its hv bus."""
    at_nodes = np.full((grid.n_nodes, vm_pu.shape[1]), np.nan)
    at_nodes[grid.bus_node[rows]] = vm_pu
    is_bus, windings = np.isfinite(at_nodes[:, 0]), grid.branches[grid.branches.et == "trafo3w_hv"]
    at_nodes[windings.to_node] = at_nodes[windings.from_node]
    return at_nodes, is_bus


def _draw_curve(
    ax: Axes, feeders: Feeders, at_nodes: tuple[Floats, Bools], color: str, label: str, scale: float
) -> list[Line2D]:
    vm_pu, is_bus = at_nodes
    width = scale * (0.7 if feeders.closes_loop.sum() > 10 else 1.4)  # a mesh is crowded
    for curve in vm_pu.T:
        paths = np.column_stack([feeders.distance, curve])[feeders.ends]
        known = np.isfinite(paths).all(axis=(1, 2))
        for loop, trafo in np.ndindex(2, 2):
            own = paths[known & (feeders.closes_loop == loop) & (feeders.is_trafo == trafo)]
            look: dict[str, Any] = {"alpha": _FAINT if loop else 1, "linestyle": _DOTTED if trafo else "-"}
            ax.add_collection(LineCollection(list(own), colors=color, linewidths=width, label=label, **look))
    x = np.repeat(feeders.distance[is_bus], vm_pu.shape[1])
    ax.plot(x, vm_pu[is_bus].ravel(), "o", color=color, markersize=4 * scale, markeredgewidth=0, label=label)
    return [Line2D([], [], color=color, marker="o", markersize=4, label=label)]


def _draw_outages(ax: Axes, x: Floats, voltages: BusVoltages, scale: float) -> list[Artist]:
    known = np.isfinite(voltages.outage_vm_pu).all(axis=1)
    if not known.any():
        return []
    low, high = voltages.outage_vm_pu[known].T
    return [ax.vlines(x[known], low, high, style.SKY, linewidth=2.5 * scale, alpha=0.5, zorder=1, label="range (N-1)")]


def _draw_limits(ax: Axes, x: Floats, voltages: BusVoltages) -> list[Artist]:
    """The usual band as lines, and a dash for each other limit that is in view."""
    usual, entries = usual_band(voltages.band_pu), draw_band(ax, voltages.band_pu)
    if np.isfinite(voltages.outage_vm_pu).any() and (voltages.outage_band_pu != voltages.band_pu).any():
        entries += draw_band(ax, voltages.outage_band_pu, "N-1 band", "-.")
    ax.margins(y=0.1)
    low, high = ax.get_ylim()
    bus, side = np.nonzero((voltages.band_pu != usual) & (voltages.band_pu > low) & (voltages.band_pu < high))
    if len(bus):
        look: dict[str, Any] = {"color": style.DARK, "markersize": 8, "label": "limit of another bus"}
        entries += ax.plot(x[bus], voltages.band_pu[bus, side], "_", **look)
    return list(entries)


def _label(ax: Axes, text: str, x: float, vm_pu: float, *, on_right: bool) -> None:
    above = vm_pu > np.mean(ax.get_ylim())
    ax.annotate(
        text,
        (x, vm_pu),
        (0, 7 if above else -7),
        textcoords="offset points",
        ha="right" if on_right else "left",
        va="bottom" if above else "top",
        fontsize=8.5,
        path_effects=HALO,
        zorder=7,
    ).set_in_layout(False)
