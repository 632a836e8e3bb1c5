"""One view of the map: its traces, as plotly reads them, and what it says of each element."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.colors import Colormap, LogNorm, Normalize, to_hex
from matplotlib.lines import Line2D

from pp_congestion.arrays import Complexes, Floats, Ints
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.interactive.places import Key, Names, Place, branch_keys, markup, open_ended, read_places
from pp_congestion.plotting.layout import read_geo
from pp_congestion.study.summary import counted

Trace = dict[str, Any]
Scale = Callable[[Floats], tuple[Normalize, str]]
MAX_IN_LABEL = 6
"""The elements that one label describes, where several are at the same point."""
SYMBOLS = dict(zip(style.MARKERS, ("circle", "square", "triangle-up", "diamond", "triangle-down"), strict=True))
"""plotly's name for each of matplotlib's markers."""
_MAX_RINGS = 100
_SPOTS_ACROSS = 60
"""A branch across the whole map would answer at so many points."""
_MAX_SPOTS_ASIDE = 4


class Sheet:
    """What the views of one switching state share: the places, and the points at which they answer the mouse."""

    def __init__(self, canvas: Canvas) -> None:
        self.canvas, self.names = canvas, Names(canvas.net)
        self.places: dict[Key, Place] = read_places(canvas, self.names)
        self.extent = float(max(np.ptp(canvas.points.real), np.ptp(canvas.points.imag))) or 1.0

    @cached_property
    def spots(self) -> dict[complex, tuple[Key, ...]]:
        """The elements at each point. Parallel circuits share theirs, as do a station's buses and transformers."""
        cell = self.extent / 2**18 / np.sqrt(2)  # round coordinates must not fall on the border of two cells
        found: dict[complex, dict[Key, complex]] = defaultdict(dict)
        for key, place in self.places.items():
            points = place.path
            if len(points) > 1:
                length = np.abs(np.diff(points)).sum() / self.extent
                count = 1 + 2 * min(round(length * _SPOTS_ACROSS / 2), _MAX_SPOTS_ASIDE)
                points = place.along(np.arange(1, count + 1) / (count + 1))
            for point, rounded in zip(points.tolist(), np.round(points / cell).tolist(), strict=True):
                found[rounded][key] = point
        return {next(iter(own.values())): tuple(own) for own in found.values()}

    @cached_property
    def homes(self) -> dict[Key, int]:
        """The position in ``spots`` that each element shares with the fewest others."""
        crowded_first = sorted(enumerate(self.spots.values()), key=lambda spot: -len(spot[1]))
        return {key: position for position, keys in crowded_first for key in keys}

    @cached_property
    def caveat(self) -> str:
        """Says which places are made up."""
        points = self.canvas.points
        true = sum(bool(points[row] == given[0]) for row, given in read_geo(self.canvas.net, "bus").items())
        if true < max(len(points) / 2, 2):
            return "generated layout, not geography"
        return f"{counted(len(points) - true, 'bus', 'buses')} without geodata at generated places" * (
            true < len(points)
        )

    @cached_property
    def headings(self) -> dict[Key, str]:
        """The first line of each element's label."""
        return {key: f"<b>{markup(place.label)}</b> {markup(place.detail)}" for key, place in self.places.items()}


class View(Canvas):
    """A canvas that collects traces. So what the static maps draw through their canvas, they can draw here."""

    def __init__(self, sheet: Sheet, name: str, title: str = "") -> None:
        vars(self).update(vars(sheet.canvas))
        self.sheet, self.name, self.title = sheet, name, title
        self._layers: list[tuple[float, Trace]] = []
        self._facts: dict[Key, list[str]] = defaultdict(list)
        self._ranks: dict[Key, float] = {}
        drawn = set(branch_keys(self, self.branches.public))
        for et, label, color, dash in (
            ("switch", "", style.LIGHT, "solid"),
            ("dcline", "dcline", style.GREY, "dashdot"),
        ):
            paths = [place.path for key, place in sheet.places.items() if key[0] == et and key not in drawn]
            self.strokes(paths, label, color, 1.6, dash)

    def start(self, ax: Any, title: str) -> list[Line2D]:
        """Take the title."""
        self.title = title
        return []

    def call_out(self, ax: Any, points: Complexes, texts: Iterable[str], rank: Any, most: int = 3) -> None:
        """Draw nothing, as every element has a label under the mouse."""

    def group(
        self, ax: Any, rows: Ints, label: str, color: str, width: float, *, dashed: bool = False, ringed: bool = False
    ) -> Any:
        """Draw branches of one kind. A ring shows those that are too short to see."""
        paths = [self.paths[row] for row in rows]
        self.strokes(paths, label, color, width, "dash" if dashed else "solid")
        if ringed:
            long = self.sheet.extent / 100
            places = [self.sheet.places[key] for key in branch_keys(self, rows)]
            if len(rows) > _MAX_RINGS or self.scale > 0.6:
                places = [place for place in places if np.abs(np.diff(place.path)).sum() < long]
            look = {"symbol": "circle-open", "color": color, "size": 13, "line": {"width": 2}}
            self.marks(np.array([place.middle for place in places]), "", look, group=label, level=25 + width)

    def buses(self, ax: Any = None, *, dots: bool = True) -> None:
        """Mark the buses. Where they are many, they are pale and lie under the branches that matter."""
        color, level = (style.DARK, 10) if self.scale > 0.6 else (style.GREY, 2)
        self.marks(self.points, "", {"color": color, "size": max(6 * self.scale**1.2, 3)}, level=level)

    def without_open_ends(self) -> Ints:
        """Dash the branches at which a feeder ends, and return the rows of the others."""
        rows, cut = self.branches.public, open_ended(self.net)
        is_open = np.array([key in cut for key in branch_keys(self, rows)], bool)
        self.group(None, rows[is_open], "switched open", style.LIGHT, 1.4, dashed=True)
        return rows[~is_open]

    def strokes(self, paths: list[Complexes], label: str, color: str, width: float, dash: str = "solid") -> None:
        """Draw paths in one trace, the wider ones on top."""
        if paths:
            line = {"color": color, "width": max(width * self.scale, 0.4 + width / 2.5), "dash": dash}
            self._layers.append((width, trace(joined(paths), label, mode="lines", line=line)))

    def marks(self, points: Complexes, label: str, marker: Trace, *, group: str = "", level: float = 40) -> None:
        """Draw markers. They go on and off with the legend's entry ``group``, if they have none of their own."""
        if len(points):
            marker = {"opacity": 1, "line": {"width": 0}} | marker
            own = trace(points, label, mode="markers", marker=marker, legendgroup=markup(group or label))
            self._layers.append((level, own))

    def scale_of(
        self,
        points: Complexes,
        values: Floats,
        label: str,
        colours: Colormap,
        span: Any = None,
        *,
        scale: Scale = style.colour_range,
    ) -> None:
        """Colour points by value, the later ones on top. Without a ``span``, the ``scale`` may cut off extremes."""
        if not len(values):
            return
        norm = scale(values)[0]
        low, high = np.array(span or (norm.vmin, norm.vmax), float).tolist()
        if values.min() < low - 1e-6 or values.max() > high + 1e-6:
            label += "; the ends include all beyond"
        bar = {"title": {"text": label, "side": "right"}, "thickness": 14, "len": 0.8, "tickformat": ",~r"}
        if isinstance(norm, LogNorm):  # plotly's colour scales are linear, so it gets the logarithms
            ticks = style.log_ticks(norm)
            bar |= {"tickvals": np.log10(ticks).tolist(), "ticktext": [style.thousands()(tick) for tick in ticks]}
            values, (low, high) = np.log10(values.clip(low, high)), np.log10([low, high]).tolist()
        steps = [[share, to_hex(colours(share))] for share in np.linspace(0, 1, 11).tolist()]
        look = {"color": values, "cmin": low, "cmax": high, "colorscale": steps, "colorbar": bar}
        self.marks(points, "", look | {"size": self.dot_px}, level=20)

    @property
    def dot_px(self) -> float:
        """The width of a bus that is coloured."""
        return max(1.2 * self.dot_area**0.5, 5.0)

    def say(self, keys: Iterable[Key], texts: Iterable[str], ranks: Any = None) -> None:
        """Add a line of plain text to each element's label. In a shared label, the highest rank comes first."""
        listed = list(keys)
        for key, text in zip(listed, texts, strict=True):
            if text:
                self._facts[key].append(markup(text))
        if ranks is not None:
            for key, rank in zip(listed, np.nan_to_num(np.asarray(ranks, float)).tolist(), strict=True):
                self._ranks[key] = max(rank, self._ranks.get(key, -np.inf))

    def traces(self) -> list[Trace]:
        """All that was drawn, and last the one trace that answers the mouse."""
        spots = self.sheet.spots
        labels = {keys: self._label(keys) for keys in set(spots.values())}
        texts = np.array([labels[keys] for keys in spots.values()], object)
        answers = trace(np.array(list(spots)), "", mode="none", hoverinfo="text", hovertext=texts)
        return [own for _, own in sorted(self._layers, key=lambda layer: layer[0])] + [answers]

    def _label(self, keys: tuple[Key, ...]) -> str:
        ranked = sorted(keys, key=lambda key: -self._ranks.get(key, -np.inf))
        lines = [
            line for key in ranked[:MAX_IN_LABEL] for line in (self.sheet.headings[key], *self._facts.get(key, ()))
        ]
        if others := ranked[MAX_IN_LABEL:]:
            named = ", ".join(f"{et} {element}" for et, element in others[:MAX_IN_LABEL])
            lines.append(f"<i>and {len(others):,} more here: {named}{', …' * (len(others) > MAX_IN_LABEL)}</i>")
        return "<br>".join(lines)


def joined(paths: list[Complexes]) -> Complexes:
    """Paths as one line with gaps."""
    gap = np.array([complex(np.nan, np.nan)])
    return np.concatenate([part for path in paths for part in (path, gap)] or [gap[:0]])


def trace(points: Complexes, label: str, **look: Any) -> Trace:
    """A trace that is in the legend if it has a label. It is SVG, as plotly's WebGL needs ``eval`` and a GPU."""
    named = {"name": markup(label), "legendgroup": markup(label), "showlegend": bool(label)}
    return {"type": "scatter", "x": points.real.copy(), "y": points.imag.copy(), "hoverinfo": "skip"} | named | look
