"""When, for how long and where a series is congested."""

from datetime import date

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, check_choice
from pp_congestion.grid.build import build_grid
from pp_congestion.plotting import style
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.timeline import step_days
from pp_congestion.plotting.voltages import require_voltages
from pp_congestion.study.records import require
from pp_congestion.study.summary import amount, counted

MAX_CALENDAR_DAYS = 40_000
_COLUMNS = {
    "cost": "redispatch cost (per hour)",
    "overload_before_mw": "overload before redispatch (MW)",
    "overload_mw": "overload after redispatch (MW)",
    "up_mw": "raised (MW)",
    "down_mw": "lowered (MW)",
    "curtailed_mw": "curtailed (MW)",
    "shed_mw": "load shed (MW)",
    "worst_loading_before_percent": "highest loading before redispatch (%)",
    "worst_loading_percent": "highest loading after redispatch (%)",
    "voltage_violations_before": "buses outside the band before redispatch",
    "voltage_violations": "buses outside the band after redispatch",
}
_OF_MOVES = ("cost", "up_mw", "down_mw", "curtailed_mw", "shed_mw")
_QUIET = "#ececec"


def plot_duration_curve(net: pandapowerNet, column: str = "overload_before_mw", *, ax: Axes | None = None) -> Axes:
    """For how many hours of ``run_redispatch_series`` a figure is at least so high.

    The curve ends shortly after the last step that is not 0. Steps without a value are counted in the legend.

    Args:
        column: of ``net.res_series_step``: ``"cost"`` per hour, one that ends in ``_mw`` or ``_percent``, or in
            AC ``"voltage_violations_before"`` or ``"voltage_violations"``.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> profiles = {(et, "scaling"): pd.DataFrame({i: [0.3, 1.0] for i in net[et].index}) for et in ("load", "gen")}
        >>> _ = pc.run_redispatch_series(net, profiles)
        >>> pc.plotting.plot_duration_curve(net).get_title("left")
        'Congested for 1 of 2 hours'
    """
    steps, step_hours, name = _steps(net, column)
    values = np.sort(steps[column].dropna().to_numpy(float))[::-1]
    hours = np.arange(len(values) + 1) * step_hours
    unknown = (len(steps) - len(values)) * step_hours
    label = f"{name}: at most {amount(values.max(initial=0))}"
    label += f"; unknown for {unknown:,g} h that failed" if unknown else ""
    ax, heights = style.own_axes(ax), np.append(values, values[-1] if len(values) else 0.0)
    ax.fill_between(hours, heights, step="post", color=style.BLUE, alpha=0.2, linewidth=0)
    ax.step(hours, heights, where="post", color=style.BLUE, linewidth=1.8, label=label)
    active = np.flatnonzero(np.abs(values) > 1e-9)
    end = min(1.1 * hours[active[-1] + 1], hours[-1]) if len(active) else len(steps) * step_hours
    ax.set_xlim(-0.01 * end, end)
    ax.set_ylim(bottom=0 if values.min(initial=0) >= 0 else None)
    ax.xaxis.set_major_formatter(style.thousands())
    style.legend_below(ax)
    return style.finish_chart(ax, _title(steps, step_hours), "duration (h)", name)


def plot_calendar(
    net: pandapowerNet, column: str = "overload_before_mw", *, start: str | date | None = None, ax: Axes | None = None
) -> Axes:
    """A figure of ``run_redispatch_series`` by day and time of day. Steps that failed are marked.

    Timestamps are shown in their own local time; where two steps share a cell, the higher one counts.

    Args:
        column: as in ``plot_duration_curve``.
        start: the time of step 0, such as ``"2016-01-01"``, if the steps are integers. Without it, step 0
            begins day 0.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> profiles = {(et, "scaling"): pd.DataFrame({i: [0.3, 1.0] for i in net[et].index}) for et in ("load", "gen")}
        >>> _ = pc.run_redispatch_series(net, profiles)
        >>> pc.plotting.plot_calendar(net, "cost", start="2030-01-01").get_ylabel()
        'time of day (h)'
    """
    steps, step_hours, name = _steps(net, column)
    days, dated = step_days(steps, step_hours, start)
    slots = int(np.clip(round(24 / step_hours), 1, 288))
    day, slot = np.divmod(np.floor(days * slots + 1e-4).astype(np.int64), slots)
    if np.ptp(day) >= MAX_CALENDAR_DAYS:
        raise InputError(f"the steps span {np.ptp(day):,} days, but a calendar shows at most {MAX_CALENDAR_DAYS:,}")
    cells, values = np.full((slots, np.ptp(day) + 1), np.nan), steps[column].to_numpy(float)
    np.fmax.at(cells, (slot, day - day.min()), values)
    ax = style.own_axes(ax, (9.0, 4.2))
    extent = (day.min(), day.max() + 1, 0, 24)

    def draw(shown: np.ndarray, colours: ListedColormap | str, norm: Normalize | None = None) -> ScalarMappable:
        sampling = "nearest" if shown.shape[1] <= 500 else "antialiased"  # more days than pixels: blend, not skip
        return ax.imshow(shown, colours, norm, aspect="auto", interpolation=sampling, origin="lower", extent=extent)

    zero = np.abs(cells) <= 1e-9
    entries: list[Artist] = []
    if zero.any():
        draw(np.where(zero, 0.0, np.nan), ListedColormap([_QUIET]))
        entries.append(Patch(color=_QUIET, label="none"))
    active = values[np.abs(values) > 1e-9]
    if len(active):
        norm, extend = style.colour_range(active)
        style.colour_bar(ax, draw(np.where(zero, np.nan, cells), hours_scale(), norm), name, extend)
    failed = steps.reason.notna().to_numpy() if "reason" in steps else np.zeros(len(steps), bool)
    if failed.any():
        x, y = day[failed] + 0.5, (slot[failed] + 0.5) * 24 / slots
        entries += ax.plot(x, y, "x", color=style.RED, markersize=4, label=f"{counted(failed.sum(), 'step')} failed")
    ax.set(xlim=extent[:2], ylim=(0, 24), yticks=range(0, 25, 6))
    ax.xaxis.set_major_locator(AutoDateLocator() if dated else MaxNLocator(integer=True))
    if dated:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    style.legend_below(ax, entries)
    style.finish_chart(ax, _title(steps, step_hours), "date" if dated else "day", "time of day (h)").grid(False)
    return ax


def plot_congested_hours(net: pandapowerNet, *, ax: Axes | None = None) -> Axes:
    """Map the hours for which each branch is overloaded before the redispatch of ``run_redispatch_series``.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> profiles = {(et, "scaling"): pd.DataFrame({i: [0.3, 1.0] for i in net[et].index}) for et in ("load", "gen")}
        >>> _ = pc.run_redispatch_series(net, profiles)
        >>> pc.plotting.plot_congested_hours(net).get_title("left")
        '1 branch congested in 2 hours'
    """
    steps, step_hours, _ = _steps(net, "overload_before_mw")
    branches = build_grid(net).branches
    canvas, table = Canvas(net, branches), net.res_series_branch
    congested = table[(table.congested_hours > 0) & (canvas.rows(table) >= 0)]
    congested = congested.sort_values(["congested_hours", "overload_before_mwh"])
    rows, hours = canvas.rows(congested), congested.congested_hours.to_numpy(float)
    ax = style.own_axes(ax, style.MAP_INCHES)
    title = f"{counted(len(rows), 'branch', 'branches')} congested in {len(steps) * step_hours:,g} hours"
    entries = canvas.start(ax, title)
    entries.append(canvas.group(ax, np.setdiff1d(branches.public, rows), "never congested", style.LIGHT, 1.6))
    if len(rows):
        colours = ScalarMappable(Normalize(0, hours.max()), hours_scale())
        canvas.lines(ax, rows, colours.to_rgba(hours), 7.0)
        canvas.rings(ax, rows, colours.to_rgba(hours))
        style.colour_bar(ax, colours, "congested (h)")
    names = style.element_labels(net, congested.et, congested.element)
    texts = [f"{name}: {duration:,g} h" for name, duration in zip(names, hours, strict=True)]
    canvas.call_out(ax, canvas.middles(rows), texts, np.arange(len(rows)))
    canvas.buses(ax)
    style.legend_below(ax, entries, drop_pt=4)
    return ax


def _steps(net: pandapowerNet, column: str) -> tuple[pd.DataFrame, float, str]:
    """The steps, their length in hours, and what the column is called."""
    check_choice("column", column, _COLUMNS)
    options, name = require(net, "series", "run_redispatch_series").options, _COLUMNS[column]
    if column.startswith("voltage"):
        require_voltages(net, "series")
    if options.get("find_only"):
        if column in _OF_MOVES:
            raise InputError(f"the series ran with find_only=True and moved nothing, so it has no {column} to plot")
        name = name.replace(" before redispatch", "").replace(" after redispatch", "")
    return net.res_series_step, float(options["step_hours"]), name


def _title(steps: pd.DataFrame, step_hours: float) -> str:
    counts = steps.reindex(columns=["overload_before_mw", "voltage_violations_before"]).astype(float)
    overloaded, outside = (counts > 0).sum() * step_hours
    of_all = f"of {len(steps) * step_hours:,g} hours"
    if outside:
        return f"Overloaded for {overloaded:,g} and outside the voltage band for {outside:,g} {of_all}"
    return f"Congested for {overloaded:,g} {of_all}"


def hours_scale() -> ListedColormap:
    """From light to dark, without the yellow that would vanish on white."""
    return ListedColormap(colormaps["viridis"](np.linspace(0.85, 0, 256)))
