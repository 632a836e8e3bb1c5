"""The switching of a redispatch on a map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_congestion.arrays import Complexes, Ints
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.columns import labels, words
from pp_congestion.grid.switching import Switchings, interrupted, switched
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import BREAKER_LENGTH, HALO, Canvas
from pp_congestion.study.records import records

_MAX_LABELLED = 8


def stored_switchings(net: pandapowerNet, study: str) -> Switchings:
    """The actions of a current study. Only a redispatch has one switching for its whole result."""
    has_any = "res_redispatch_switching" in records(net)[study].tables
    return Switchings.from_table(net.get("res_redispatch_switching") if has_any else None)


def switched_canvas(canvas: Canvas, actions: Switchings) -> Canvas:
    """The same map after the actions."""
    if not len(actions):
        return canvas
    net = switched(canvas.net, actions)
    return canvas.of(net, build_grid(net).branches)


def cut_rows(canvas: Canvas, actions: Switchings) -> Ints:
    """The branches that are still on the switched map, but that an action has opened at one end."""
    cut = interrupted(canvas.net, actions[~actions.closed])
    rows = canvas.branches.find(cut.et, cut.element) if len(cut) else np.arange(0)
    return rows[rows >= 0]


def draw_switching(ax: Axes, before: Canvas, after: Canvas, actions: Switchings) -> list[Line2D]:
    """Mark the actions on the map after them, and return the entries for the legend."""
    entries = []
    for closed, canvas, word, marker in ((False, before, "opened", "X"), (True, after, "closed", "s")):
        own = actions[actions.closed == closed]
        if not len(own):
            continue
        hosts = interrupted(canvas.net, own)
        rows = canvas.branches.find(hosts.et, hosts.element)
        points = action_points(canvas, own, rows)
        if not closed:  # what is closed is drawn with the other branches
            canvas.lines(ax, rows[rows >= 0], style.DARK, 2.0, linestyle=":", label="open branch")
            couplers = canvas.net.switch.loc[hosts.element[(hosts.et == "switch") & (rows < 0)]]
            ends = np.array([canvas.at(couplers.bus), canvas.at(couplers.element)])
            ax.plot(ends.real, ends.imag, ":", color=style.DARK, linewidth=2 * canvas.scale, zorder=1.2)
        look: dict[str, Any] = {"marker": marker, "markersize": 9 if closed else 11, "label": word, "color": style.DARK}
        look |= {"markerfacecolor": style.YELLOW, "markeredgewidth": 1.0}
        ax.plot(points.real, points.imag, linestyle="", zorder=6.5, **look)
        entries.append(Line2D([], [], linestyle="" if closed else ":", **look))
        if len(actions) <= _MAX_LABELLED:
            _name(ax, points, style.element_labels(canvas.net, own.et, own.element), above=closed)
    return entries


def action_points(canvas: Canvas, actions: Switchings, rows: Ints) -> Complexes:
    """The middle of a branch or a coupler. A switch at a branch is near its own end of that."""
    net, points = canvas.net, np.zeros(len(actions), complex)
    for k, ((et, element), row) in enumerate(zip(actions.pairs(), rows, strict=True)):
        at = net[et].index.get_loc(element)
        if et != "switch":
            ends = ("hv_bus", "lv_bus") if et == "trafo" else ("from_bus", "to_bus")
            straight = canvas.at([labels(net, et, end)[at] for end in ends]).mean()
            points[k] = canvas.middles(rows[[k]])[0] if row >= 0 else straight
            continue
        points[k] = bus = canvas.at([labels(net, et, "bus")[at]])[0]
        if words(net, et, "et")[at] == "b":
            points[k] = (bus + canvas.at([labels(net, et, "element")[at]])[0]) / 2
        elif row >= 0:
            path = canvas.paths[row]
            path = path if abs(path[0] - bus) <= abs(path[-1] - bus) else path[::-1]
            along = np.r_[0.0, np.abs(np.diff(path)).cumsum()]
            points[k] = np.interp(BREAKER_LENGTH * along[-1], along, path)
    return points


def _name(ax: Axes, points: Complexes, names: list[str], *, above: bool) -> None:
    """Label the points. The names of those that lie close together share one label."""
    near = max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())) / 12
    first = (np.abs(points[:, None] - points) <= near).argmax(axis=1)
    look: dict[str, Any] = {"fontsize": 8.5, "ha": "center", "va": "bottom" if above else "top", "path_effects": HALO}
    for leader in np.unique(first):
        own = np.flatnonzero(first == leader)
        own = own[np.argsort(-points[own].imag, kind="stable")]
        anchor, text = points[own[0 if above else -1]], "\n".join(names[k] for k in own)
        shift = (0, 8 if above else -8)
        label = ax.annotate(text, (anchor.real, anchor.imag), shift, textcoords="offset points", zorder=7, **look)
        label.set_in_layout(False)
