"""The map of the voltages."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.errors import check_choice
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.model import Grid
from pp_congestion.grid.switching import switched
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.switching import draw_switching, stored_switchings
from pp_congestion.plotting.voltages import (
    VoltageResult,
    count_outside,
    mark_outside,
    read_voltages,
    usual_band,
    worst_labels,
)

_LEAST_RANGE_PU = 0.01


def plot_voltage_map(
    net: pandapowerNet, study: str | None = None, *, when: str = "after", ax: Axes | None = None
) -> Axes:
    """Map the voltages of an AC study in p.u. A triangle marks a bus above or below its band.

    The triangle is hollow if only an outage takes the bus there. For a series, each bus shows the voltage that
    came nearest to a limit or went furthest beyond it. The worst bus on each side is labelled.

    Args:
        study: ``"congestion"``, ``"redispatch"`` or ``"series"``; by default the last that ran in AC.
        when: ``"before"`` or ``"after"`` the redispatch, if there is one. Both have the same colour scale.
            The map after it shows its switching.

    Raises:
        InputError: the study ran in DC.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
        >>> _ = pc.find_congestion(net, flow="ac")
        >>> pc.plotting.plot_voltage_map(net).get_title("left")
        'As scheduled: no bus outside the band'
    """
    check_choice("when", when, ("before", "after"))
    result = read_voltages(net, study)
    voltages, grid = getattr(result, when), build_grid(net)
    canvas = unswitched = Canvas(net, grid.branches)
    actions = stored_switchings(net, result.study)
    if is_switched := when == "after" and len(actions):
        grid = build_grid(other := switched(net, actions))
        canvas = unswitched.of(other, grid.branches)
    ax = style.own_axes(ax, style.MAP_INCHES)
    caveat = result.caveat_after if when == "after" else result.caveat_before
    links = canvas.start(ax, f"{stage_name(result, when)}: {count_outside(voltages)}{caveat}")
    links += _draw_grid(ax, canvas, grid)
    links += draw_switching(ax, unswitched, canvas, actions) if is_switched else []

    vm_pu, points, area = voltages.critical_pu, canvas.points, max(canvas.dot_area * 0.7, 5.0)
    low_pu, high_pu = voltage_range(result)
    live, colours = np.isfinite(vm_pu), ScalarMappable(Normalize(low_pu, high_pu), "viridis")
    shown = points[live]
    ax.scatter(shown.real, shown.imag, area, colours.to_rgba(vm_pu[live]), linewidths=0, zorder=4, label="voltage")
    bar = style.colour_bar(ax, colours, f"{'most critical ' * (result.study == 'series')}voltage (p.u.)")
    for limit in usual_band(voltages.band_pu):
        if low_pu < limit < high_pu:
            bar.ax.axhline(limit, color=style.RED, linewidth=2)
    both = np.column_stack([points, points])
    crowding = float(np.clip(20 / max(voltages.n_outside, 1), 0.15, 1)) ** 0.3
    entries = mark_outside(ax, voltages, both, both, max(1.5 * area**0.5, 9 * crowding))
    if not live.all():
        dead = points[~live]
        entries += ax.plot(dead.real, dead.imag, "x", color=style.GREY, markersize=5, label="no voltage")
    canvas.buses(ax, dots=False)
    labels = worst_labels(net, net.bus.index, voltages)
    canvas.call_out(ax, points[[row for row, *_ in labels]], [text for *_, text in labels], np.zeros(len(labels)))
    style.legend_below(ax, entries + links, columns=3, drop_pt=4)
    return ax


def _draw_grid(ax: Axes, canvas: Canvas, grid: Grid) -> list[Line2D]:
    """The branches, with those dashed at which a feeder ends, and the slacks from which the feeders start."""
    branches, rows = grid.branches, grid.branches.public
    at_buses = np.isin(branches.from_node, grid.bus_node) & np.isin(branches.to_node, grid.bus_node)
    is_open = (branches.of_type("line", "trafo") & ~at_buses)[rows]
    canvas.lines(ax, rows[~is_open], style.GREY, 1.4)
    entries = (
        [canvas.group(ax, rows[is_open], "open at one end", style.LIGHT, 1.4, dashed=True)] if is_open.any() else []
    )
    slacks, size = canvas.at(grid.units.bus[grid.units.slack]), max(canvas.dot_area**0.5 + 4, 8)
    look: dict[str, Any] = {"color": style.DARK, "markerfacecolor": "none", "zorder": 4.5, "label": "slack"}
    return entries + ax.plot(slacks.real, slacks.imag, "s", markersize=size, **look)


def stage_name(result: VoltageResult, when: str) -> str:
    """How a title starts."""
    stage = ("Before" if when == "before" else "After redispatch") if result.moves else "As scheduled"
    return stage + ", over all steps" * (result.study == "series")


def voltage_range(result: VoltageResult) -> tuple[float, float]:
    """Nothing is cut off, as the extremes are what the map is for."""
    vm_pu = np.r_[result.before.critical_pu, result.after.critical_pu]
    vm_pu = vm_pu[np.isfinite(vm_pu)] if np.isfinite(vm_pu).any() else np.ones(1)
    margin = max(_LEAST_RANGE_PU - np.ptp(vm_pu), 0.0) / 2
    return vm_pu.min() - margin, vm_pu.max() + margin
