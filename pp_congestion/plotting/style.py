"""What all plots share: colours that colour-blind readers can tell apart, new axes, and labels."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.model import table_of
from pp_congestion.study.summary import amount

# The palette of M. Okabe and K. Ito, "Color Universal Design".
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW = PALETTE = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
)
LIGHT, GREY, DARK = "#c4c4c4", "#808080", "#222222"
MARKERS = "os^Dv"
CHART_INCHES = (7.5, 4.2)
MAP_INCHES = (8.0, 7.0)
_MAX_NAME = 22
_detached = ContextVar("detached", default=False)


@contextmanager
def detached_figures() -> Iterator[None]:
    """Within this, new figures have the default style, and pyplot knows nothing of them."""
    token = _detached.set(True)
    try:
        with matplotlib.style.context("default"):
            yield
    finally:
        _detached.reset(token)


def new_figure(inches: tuple[float, float]) -> Figure:
    """A figure that makes room for its legends."""
    if _detached.get():
        return Figure(figsize=inches, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=inches, layout="constrained")


def own_axes(ax: Axes | None, inches: tuple[float, float] = CHART_INCHES) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return new_figure(inches).subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def finish_chart(ax: Axes, title: str, x: str, y: str, *, values: str = "y") -> Axes:
    """Add the title and the axis labels, and grid lines and thousands separators on the axis of ``values``."""
    ax.set_title(title, loc="left")
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    axis = ax.xaxis if values == "x" else ax.yaxis
    axis.grid(True, color="#e6e6e6")
    axis.set_major_formatter(thousands())
    return ax


def thousands() -> FuncFormatter:
    """Tick labels such as 12,000, without an offset or a power of ten."""
    return FuncFormatter(lambda value, _: f"{round(value, 9) + 0.0:,.10g}")


def colour_range(values: Floats) -> tuple[Normalize, str]:
    """The range of a colour scale, and the ends that it cuts: of over 200 values, 2 % may lie beyond each."""
    low, high = np.percentile(values, [2, 98] if len(values) > 200 else [0, 100])
    if high - low < 1e-3:
        low, high = values.min(), values.max()
    if high - low < 1e-3:
        low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
    beyond = bool(values.min() < low - 1e-6) + 2 * bool(values.max() > high + 1e-6)
    return Normalize(low, high), ("neither", "min", "max", "both")[beyond]


def log_ticks(norm: Normalize) -> list[float]:
    """The round values within a logarithmic colour scale."""
    low, high = np.array([norm.vmin, norm.vmax], float)
    ticks = LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,), numticks=9).tick_values(low, high)
    return [float(tick) for tick in ticks if low * (1 - 1e-4) <= tick <= high * (1 + 1e-4)]


def colour_bar(ax: Axes, colours: Any, label: str, extend: str = "neither") -> Colorbar:
    """The scale of a plot's colours, to its right."""
    return ax.figure.colorbar(colours, ax=ax, label=label, extend=extend, shrink=0.8, pad=0.02, format=thousands())


def legend_below(ax: Axes, handles: Iterable[Any] | None = None, *, columns: int = 4, drop_pt: float = 36) -> None:
    """Put the legend under the axes, where it hides nothing."""
    shown = ax.get_legend_handles_labels()[0] if handles is None else list(handles)
    if not shown:
        return
    size = 9
    ax.legend(
        handles=shown,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=drop_pt / size,
        ncols=columns,
        frameon=False,
        fontsize=size,
        columnspacing=1.4,
    )


def literal(text: Any, most: int = _MAX_NAME) -> str:
    """A user's text for a plot: on one line, shortened, and never read as a formula."""
    plain = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return (plain if len(plain) <= most else plain[: most - 1] + "…").replace("$", r"\$")


def element_labels(net: pandapowerNet, types: Iterable[str], elements: Iterable[int]) -> list[str]:
    """``load 3``, or ``load 3 (Steelworks)`` if it has a name."""
    found = []
    for et, element in zip(types, elements, strict=True):
        table = net[table_of(et)]
        name = table["name"].get(element) if "name" in table else None
        found.append(f"{et} {element}" + ("" if pd.isna(name) or name == "" else f" ({literal(name)})"))
    return found


def largest(values: Any, count: int) -> np.ndarray:
    """The positions of the ``count`` largest values, the largest first."""
    return np.argsort(-np.asarray(values, float), kind="stable")[:count]


def listed(name: str, given: Any, known: Any, table: str) -> list[int]:
    """The indices that a user names, one for each colour at most."""
    wanted = [] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not 0 < len(wanted) <= len(PALETTE) or not all(isinstance(each, int | np.integer) for each in wanted):
        raise InputError(f"{name} must list 1 to {len(PALETTE)} indices, not {given!r}")
    if missing := [each for each in wanted if each not in known]:
        raise InputError(f"{name} lists {shorten(missing)}, which net.{table} does not have")
    return list(dict.fromkeys(wanted))


def span(values: pd.Series) -> str:
    """``1.00 to 2.50``, or one figure if the ends are the same."""
    return " to ".join(dict.fromkeys([amount(values.min()), amount(values.max())]))
