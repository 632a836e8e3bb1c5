"""Draw branches, buses and labels on a map, at sizes that suit the number of buses."""

import copy
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from pandapower import pandapowerNet

from pp_congestion.arrays import Complexes, Ints
from pp_congestion.grid.columns import flags, labels, words
from pp_congestion.grid.model import Branches, table_of
from pp_congestion.grid.schema import BUS_COLUMNS
from pp_congestion.plotting.layout import bus_points, bus_positions, read_geo
from pp_congestion.plotting.style import DARK, GREY, LIGHT, largest

MAX_LABELLED_BUSES = 40
BREAKER_LENGTH = 0.2
HALO = [withStroke(linewidth=2.5, foreground="white")]


class Canvas:
    """The shape of a grid. ``branches`` are the ones that can be drawn, and ``rows`` are positions in them."""

    def __init__(self, net: pandapowerNet, branches: Branches) -> None:
        self.net, self.branches = net, branches
        self.points, has_geodata = bus_points(net)
        self._routes = read_geo(net, "line") if has_geodata else {}
        self.ends, self.paths = self._paths(self._routes)
        self.scale = float(np.clip((30 / len(net.bus)) ** 0.25, 0.25, 1))
        """Shrinks lines and markers on a large grid."""
        self.dot_area = 170 * self.scale**2.5
        x, y = self.points.real, self.points.imag
        # Longitude and latitude, as far as numbers can tell. Nearer the equator the difference does not show.
        in_degrees = has_geodata and np.abs(x).max() <= 180 and 25 < np.abs(y).min() <= np.abs(y).max() < 80
        self._aspect = 1 / np.cos(np.radians(y.mean())) if in_degrees else 1.0

    def of(self, net: pandapowerNet, branches: Branches) -> "Canvas":
        """The same places, for the same net switched otherwise."""
        other = copy.copy(self)
        other.net, other.branches = net, branches
        other.ends, other.paths = other._paths(self._routes)
        return other

    def _paths(self, routes: dict[int, Complexes]) -> tuple[Ints, list[Complexes]]:
        net, branches = self.net, self.branches
        ends, points = np.zeros((len(branches), 2), np.int64), np.zeros((len(branches), 2), complex)
        for et in set(branches.et[branches.is_path]) - {"xward"}:
            rows, table = np.flatnonzero((branches.et == et) & branches.is_path), table_of(et)
            columns = ["bus", "element"] if et == "switch" else list(BUS_COLUMNS[table])
            buses = np.column_stack([labels(net, table, column) for column in columns])
            buses = buses[net[table].index.get_indexer(branches.element[rows])]
            at = bus_positions(net, buses.ravel()).reshape(buses.shape)
            ends[rows] = at[:, [0, columns.index(f"{et[-2:]}_bus")]] if table == "trafo3w" else at
            points[rows] = self.points[ends[rows]]
            if table == "trafo3w":  # the windings meet at a star point
                points[rows, 0] = self.points[at].mean(axis=1)
        paths = list(points)
        for row, route in zip(branches.find("line", net.line.index[list(routes)]), routes.values(), strict=True):
            if row >= 0 and len(route) > 1:
                paths[row] = route
        for row in np.flatnonzero(~branches.is_path):  # a breaker is a stub at its end of its branch
            host = branches.host[row]
            at = bus_positions(net, [net.switch.bus.at[branches.element[row]]])[0]
            start, towards = points[host] if ends[host, 1] != at else points[host, ::-1]
            ends[row], paths[row] = at, np.array([start, start + BREAKER_LENGTH * (towards - start)])
        return ends, paths

    def at(self, buses: Any) -> Complexes:
        """The points of bus labels."""
        return self.points[bus_positions(self.net, buses)]

    def rows(self, table: pd.DataFrame) -> Ints:
        """The branches in the columns ``et`` and ``element`` of a result table."""
        return self.branches.find(table.et.to_numpy(), table.element.to_numpy()) if len(table) else np.arange(0)

    def middles(self, rows: Ints) -> Complexes:
        """The point halfway along each branch."""
        return np.array([halfway(self.paths[row]) for row in rows], complex)

    def path_of(self, et: str, element: int) -> Complexes:
        """Where any element is, in service or not. A bus, a unit or a switch at a branch has one point."""
        if et == "bus":
            return self.at([element])
        row, columns = self.net[et].index.get_loc(element), BUS_COLUMNS[et]
        if et == "line" and len(self._routes.get(row, ())) > 1:
            return self._routes[row]
        if et == "switch" and words(self.net, et, "et")[row] == "b":
            columns = ("bus", "element")
        points = self.at([labels(self.net, et, column)[row] for column in columns])
        return points.mean(keepdims=True) if et == "trafo3w" else points

    def start(self, ax: Axes, title: str) -> list[Line2D]:
        """Turn the axes into a map with bus couplers and dclines, and return the entries for the legend."""
        ax.set_title(title, loc="left")
        ax.set_axis_off()
        ax.set_aspect(self._aspect, adjustable="datalim")
        ax.update_datalim(_xy(self.points))
        ax.margins(0.1 if len(self.points) <= MAX_LABELLED_BUSES else 0.02)
        ax.autoscale_view()
        links = self.net.dcline[flags(self.net, "dcline", "in_service")]
        if len(links):
            ends = np.column_stack([self.at(links.from_bus), self.at(links.to_bus)])
            ax.add_collection(LineCollection(list(map(_xy, ends)), colors=GREY, linestyles="-."))
        couplers = self.net.switch[(words(self.net, "switch", "et") == "b") & flags(self.net, "switch", "closed")]
        if len(couplers):
            ends = np.column_stack([self.at(couplers.bus), self.at(couplers.element)])
            ax.add_collection(LineCollection(list(map(_xy, ends)), colors=LIGHT, linewidths=self.scale, zorder=1))
        return [Line2D([], [], color=GREY, linestyle="-.", label="dcline")] if len(links) else []

    def lines(self, ax: Axes, rows: Ints, color: Any, width: float, **style: Any) -> None:
        """Draw branches in one colour or in one each, the wider ones on top."""
        self.draw_paths(ax, [self.paths[row] for row in rows], color, width, **style)

    def draw_paths(self, ax: Axes, paths: list[Complexes], color: Any, width: float, **style: Any) -> None:
        """The same for any paths."""
        style |= {"colors": color, "linewidths": width * self.scale, "zorder": 1 + width / 10}
        ax.add_collection(LineCollection(list(map(_xy, paths)), **style))

    def rings(self, ax: Axes, rows: Ints, color: Any) -> bool:
        """Circle a few branches if the grid is large or one is too short to see. Say if that was done."""
        if not 0 < len(rows) <= 100:
            return False
        shortest = min(np.abs(np.diff(self.paths[row])).sum() for row in rows)
        if len(self.points) <= 5 * MAX_LABELLED_BUSES and shortest > np.abs(self.points - self.points[0]).max() / 100:
            return False
        size, points = float(np.clip(40 / len(rows) ** 0.4, 7, 11)), self.middles(rows)
        ax.scatter(points.real, points.imag, size**2, "none", edgecolors=color, linewidths=size / 8, zorder=5)
        return True

    def group(
        self, ax: Axes, rows: Ints, label: str, color: str, width: float, *, dashed: bool = False, ringed: bool = False
    ) -> Line2D:
        """Draw branches of one kind, and return their entry for the legend."""
        style: dict[str, Any] = {"linestyle": (0, (4, 2)) if dashed else "-", "label": label}
        self.lines(ax, rows, color, width, **style)
        if ringed and self.rings(ax, rows, color):
            style |= {"marker": "o", "markersize": 10, "markerfacecolor": "none"}
        return Line2D([], [], color=color, linewidth=min(width * 0.7, 3.0), **style)

    def buses(self, ax: Axes, *, dots: bool = True) -> None:
        """Mark the buses, with their indices on a small grid."""
        if dots and len(self.points) <= 10 * MAX_LABELLED_BUSES:
            ax.scatter(self.points.real, self.points.imag, 16 * self.scale**3, DARK, linewidths=0, zorder=4)
        if len(self.points) <= MAX_LABELLED_BUSES:
            style: dict[str, Any] = {"fontsize": 8, "color": "#555555", "path_effects": HALO, "zorder": 6}
            for bus, xy in zip(self.net.bus.index, _xy(self.points), strict=True):
                ax.annotate(str(bus), xy, (8, 7), textcoords="offset points", **style)

    def call_out(self, ax: Axes, points: Complexes, texts: Iterable[str], rank: Any, most: int = 3) -> None:
        """Label the points with the highest ``rank``. The labels stand in the nearest corner, off the grid."""
        listed, x, y = list(texts), self.points.real, self.points.imag
        offset = points - complex(x.min() + x.max(), y.min() + y.max()) / 2
        used: Counter[tuple[bool, bool]] = Counter()
        for k in sorted(largest(rank, most), key=lambda k: -np.abs(offset[k].imag)):
            right, top = corner = (bool(offset[k].real > 0), bool(offset[k].imag > 0))
            inset, used[corner] = 0.03 + 0.05 * used[corner], used[corner] + 1
            leader = {"arrowstyle": "-", "color": DARK, "linewidth": 0.7, "linestyle": ":", "relpos": (1 - right, 0.5)}
            ax.annotate(
                listed[k],
                (points[k].real, points[k].imag),
                (0.99 if right else 0.01, 1 - inset if top else inset),
                textcoords="axes fraction",
                ha="right" if right else "left",
                va="center",
                fontsize=8.5,
                zorder=7,
                bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": LIGHT, "alpha": 0.9},
                arrowprops=leader,
            ).set_in_layout(False)


def halfway(path: Complexes) -> complex:
    """The middle one of a path's points, or the point between the middle two."""
    return complex(path[len(path) // 2] + path[(len(path) - 1) // 2]) / 2


def _xy(points: Complexes) -> np.ndarray:
    return np.column_stack([points.real, points.imag])
