"""The dispatch, the prices and the stored energy over a period."""

from collections.abc import Iterable
from datetime import date
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.patches import Patch
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, check_choice, check_count
from pp_congestion.grid.columns import numbers
from pp_congestion.plotting import style
from pp_congestion.plotting.timeline import Timeline, timeline
from pp_congestion.study.breakdown import type_names
from pp_congestion.study.records import records, require
from pp_congestion.study.summary import amount, counted

_CALLS = {"market_series": "run_market_series", "series": "run_redispatch_series"}
_INCHES = (9.0, 4.8)
_TINY = 1e-6
_MAX_SEPARATE = 3
"""More storages than these are added up, unless they are asked for."""
_COLOURS = [colour for colour in style.PALETTE if colour != style.PURPLE]
_AREAS = [*_COLOURS, style.GREY, *(to_hex(0.6 + 0.4 * np.array(to_rgb(colour))) for colour in _COLOURS[1:])]
"""Purple is for storage, and a light blue would pass for sky blue."""


def plot_dispatch(
    net: pandapowerNet,
    *,
    steps: slice | None = None,
    start: str | date | None = None,
    max_types: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Stack the MW of ``run_market_series`` by the units' type, the steadiest lowest, with the load as a line.

    What a type draws, as storage that charges or a slack that exports, is below zero. Units of one type are netted in
    each step. A long series is drawn by the means of several steps, such as a day's, so areas remain energies.
    What shunts draw and dclines lose is not part of the load.

    Args:
        steps: the positions of the steps to show, such as ``slice(0, 168)``; by default all.
        start: as in ``plot_calendar``.
        max_types: beyond so many, those with least energy share one area. Storage keeps its own.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.run_market_series(net, {("load", "scaling"): pd.DataFrame({0: [0.4, 1.0]})})
        >>> pc.plotting.plot_dispatch(net).get_title("left")
        'Dispatch of the nodal market over 2 hours'
    """
    check_count("max_types", max_types)
    options = require(net, "market_series", _CALLS["market_series"]).options
    table, step_hours = _chosen(net.res_market_series_step, steps), float(options["step_hours"])
    time = timeline(table, step_hours, start)
    ax, entries = style.own_axes(ax, _INCHES), list[Artist]()
    ends = {way: np.zeros(len(time.edges) - 1) for way in (1, -1)}
    for name, whole_mw, look in _areas(net.res_market_series_mix, max_types):
        if np.abs(mw := whole_mw[table.step].to_numpy()).max() <= _TINY:
            continue
        for way, end in ends.items():
            if (part := np.maximum(way * mw, 0.0)).max() > _TINY:
                ends[way] = end + way * time.mean(part)
                time.fill(ax, end, ends[way], linewidth=0, label=style.literal(name), **look)
        entries.append(Patch(linewidth=0, label=style.literal(name), **look))
    width = 1.8 if len(time.edges) < 200 else 0.9
    entries.append(time.line(ax, time.mean(table.load_mw), color=style.DARK, linewidth=width, label="load"))
    ax.axhline(0, color=style.DARK, linewidth=0.8)
    if not (ends[-1] < 0).any() and table.load_mw.min() >= 0:
        ax.set_ylim(bottom=0)
    style.legend_below(ax, entries, columns=5, drop_pt=40)
    title = f"Dispatch of the {options['pricing']} market over {len(table) * step_hours:,g} hours"
    return style.finish_chart(ax, title, time.finish(ax, "mean"), "power given to the grid (MW)")


def _areas(mix: pd.DataFrame, most: int) -> list[tuple[Any, pd.Series, dict[str, Any]]]:
    """The name, the MW given by step, and the look of each area, from the bottom. A dcline only moves power."""
    kinds = mix[mix.step == mix.step.iloc[0]]
    steps, names = mix.step.iloc[:: len(kinds)], np.array(type_names(kinds), dtype=object)
    p_mw = _by_step(mix, "p_mw", len(kinds), steps)

    def by_energy(*types: str) -> list[tuple[Any, pd.Series]]:
        own = kinds.et.isin(types).to_numpy()
        sums = pd.DataFrame(p_mw[:, own].T, names[own], steps).groupby(level=0, sort=False).sum()
        return sorted((row for row in sums.iterrows() if row[1].abs().max() > _TINY), key=lambda r: -r[1].abs().sum())

    plants = by_energy("ext_grid", "gen", "sgen")
    named, rest = (plants, []) if len(plants) <= most else (plants[: most - 1], plants[most - 1 :])
    areas = [(name, mw, {"facecolor": colour}) for (name, mw), colour in zip(named, cycle(_AREAS))]
    areas.sort(key=lambda area: area[1].std(ddof=0) / area[1].abs().mean())
    if rest:
        areas.append((f"{len(rest):,} others", sum(mw for _, mw in rest), {"facecolor": style.LIGHT}))
    storages = zip(by_energy("storage"), cycle(("", "////", "....", "xxxx")))
    return areas + [(name, -mw, {"facecolor": style.PURPLE, "hatch": hatch}) for (name, mw), hatch in storages]


def plot_price_duration(net: pandapowerNet, buses: Iterable[int] | None = None, *, ax: Axes | None = None) -> Axes:
    """For how many hours of ``run_market_series`` a price per MWh is at least so high. Each curve is sorted alone.

    By default it shows what the loads pay on average and, where they differ, each step's highest and lowest price.
    If a few steps would flatten the rest, the axis ends before them; the legend gives the whole range.

    Args:
        buses: show the prices of these, at most seven, which must be in ``net.res_market_series_price``.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.run_market_series(net, {("load", "scaling"): pd.DataFrame({0: [0.4, 1.0]})})
        >>> pc.plotting.plot_price_duration(net, [0, 3]).get_title("left")
        'Prices of the nodal market over 2 hours'
    """
    options = require(net, "market_series", _CALLS["market_series"]).options
    table, step_hours = net.res_market_series_step, float(options["step_hours"])
    if buses is not None:
        prices = net.res_market_series_price
        wanted = style.listed("buses", buses, prices.bus.unique(), "res_market_series_price")
        names = style.element_labels(net, ["bus"] * len(wanted), wanted)
        own = [prices.price[prices.bus == bus] for bus in wanted]
        curves = list(zip(names, own, style.PALETTE, strict=False))
    elif (table.max_price - table.min_price).max() > _TINY:
        curves = [
            ("dearest bus", table.max_price, style.ORANGE),
            ("loads' mean", table.mean_price, style.BLUE),
            ("cheapest bus", table.min_price, style.GREEN),
        ]
    else:
        curves = [("all buses", table.max_price, style.BLUE)]
    ax, shown = style.own_axes(ax), []
    for name, price, colour in curves:
        if len(values := np.sort(price.dropna().to_numpy(float))[::-1]):
            span = " to ".join(dict.fromkeys([amount(values[-1]), amount(values[0])]))
            hours, heights = np.arange(len(values) + 1) * step_hours, np.append(values, values[-1])
            ax.step(hours, heights, where="post", color=colour, linewidth=1.8, label=f"{name}: {span}")
            shown.append(values)
    end = len(table) * step_hours
    ax.set_xlim(-0.01 * end, end)
    ax.xaxis.set_major_formatter(style.thousands())
    style.legend_below(ax, columns=3 if buses is None else 2)
    y = "price (per MWh)" + "; extremes are cut off" * _cut_extremes(ax, shown)
    return style.finish_chart(ax, f"Prices of the {options['pricing']} market over {end:,g} hours", "duration (h)", y)


def _cut_extremes(ax: Axes, curves: list[Floats]) -> bool:
    """End the axis early if the highest and lowest tenth of the steps would take over two thirds of it."""
    if not curves or len(curves[0]) <= 200:
        return False
    lowest, low, high, highest = np.array([np.percentile(values, [0, 10, 90, 100]) for values in curves]).T
    if not _TINY < (span := high.max() - low.min()) < (highest.max() - lowest.min()) / 3:
        return False
    ax.set_ylim(
        max(low.min() - 0.25 * span, lowest.min() - 0.05 * span),
        min(high.max() + 0.25 * span, highest.max() + 0.05 * span),
    )
    return True


def plot_state_of_charge(
    net: pandapowerNet,
    storages: Iterable[int] | None = None,
    *,
    study: str | None = None,
    steps: slice | None = None,
    start: str | date | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The MWh in the storages that a series moves. After a redispatch, a dashed line is their schedule.

    A long series is drawn by the range within several steps, such as a day's, and its mean.

    Args:
        storages: at most seven indices of ``net.storage``. By default up to three are drawn each, and more as a sum.
        study: ``"market_series"`` or ``"series"``; by default the last that has moved a storage.
        steps, start: as in ``plot_dispatch``.

    Raises:
        InputError: the study could move no storage.

    Example:
        >>> import pandapower as pp
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pp.create_storage(net, 2, 0, 40, soc_percent=0, min_p_mw=-20, max_p_mw=20, controllable=True)
        >>> _ = pc.run_market_series(net, {("load", "scaling"): pd.DataFrame({i: [0.4, 1.0] for i in net.load.index})})
        >>> pc.plotting.plot_state_of_charge(net).get_title("left")
        'State of charge in the nodal market'
    """
    check_choice("study", study, (None, *_CALLS))
    ran = [name for name in reversed(records(net)) if name in _CALLS]
    study = study or next(iter([name for name in ran if has_storage(net, name)] + ran), "market_series")
    options = require(net, study, _CALLS[study]).options
    if not has_storage(net, study):
        how = "is controllable" if study == "market_series" else "is controllable or bids"
        raise InputError(f"{_CALLS[study]} has moved no storage; it only follows one that {how}")
    stored, every_step = net[f"res_{study}_storage"], net[f"res_{study}_step"]
    table, elements = _chosen(every_step, steps), pd.Index(stored.element.unique())
    time = timeline(table, float(options["step_hours"]), start)
    wanted = (
        list(elements) if storages is None else style.listed("storages", storages, elements, f"res_{study}_storage")
    )
    if storages is None and len(wanted) > _MAX_SEPARATE:
        groups = [(f"sum of {counted(len(wanted), 'storage')}", wanted)]
    else:
        names = style.element_labels(net, ["storage"] * len(wanted), wanted)
        groups = [(name, [element]) for name, element in zip(names, wanted, strict=True)]

    rows = net.storage.index.get_indexer(elements)
    full_mwh = numbers(net, "storage", "max_e_mwh", np.inf)[rows]
    share = np.where(np.isinf(full_mwh), np.nan, numbers(net, "storage", "soc_percent")[rows] / 100)
    first_mwh = np.maximum(share * full_mwh, numbers(net, "storage", "min_e_mwh", 0.0)[rows])
    earlier = pd.Index(every_step.step).get_indexer(table.step)

    def energies(column: str, own: Any) -> tuple[Floats, Floats]:
        """At the start and at the end of each step."""
        e_mwh = np.vstack([first_mwh, _by_step(stored, column, len(elements), every_step.step)])[:, own].sum(axis=1)
        return e_mwh[earlier], e_mwh[earlier + 1]

    ax, moves = style.own_axes(ax, _INCHES), study == "series" and not options.get("find_only")
    for (name, members), colour in zip(groups, style.PALETTE, strict=False):
        own = elements.get_indexer(members)
        after = energies("e_mwh", own)
        _draw_energy(ax, time, *after, band=True, color=colour, label=name)
        if moves and not np.allclose((before := energies("e_before_mwh", own))[1], after[1], atol=1e-4, equal_nan=True):
            look: dict[str, Any] = {"color": colour if len(groups) > 1 else style.ORANGE, "linestyle": "--"}
            _draw_energy(ax, time, *before, band=False, label=f"{name}, as scheduled", **look)
        if len(groups) == 1 and np.isfinite(full := full_mwh[own].sum()):
            ax.axhline(full, color=style.GREY, linestyle=":", label=f"max_e_mwh: {amount(full)}")
    if ax.dataLim.y0 >= -1e-4:
        ax.set_ylim(bottom=0)
    style.legend_below(ax, columns=3, drop_pt=40)
    when = "after the redispatch" if moves else "as scheduled"
    title = f"State of charge {when if study == 'series' else 'in the ' + options['pricing'] + ' market'}"
    return style.finish_chart(ax, title, time.finish(ax, "range and mean"), "stored energy (MWh)")


def has_storage(net: pandapowerNet, study: str) -> bool:
    """Whether a series that has run has the energy of any storage."""
    return bool(records(net)[study].tables.get(f"res_{study}_storage"))


def _draw_energy(ax: Axes, time: Timeline, begins: Floats, ends: Floats, *, band: bool, **look: Any) -> None:
    if time.merges:
        if band:
            low, high = -time.highest(-np.fmin(begins, ends)), time.highest(np.fmax(begins, ends))
            time.fill(ax, low, high, color=look["color"], alpha=0.25, linewidth=0)
        time.line(ax, time.mean(ends), linewidth=1.0, **look)
    else:
        heights = np.column_stack([time.mean(begins), time.mean(ends)]).ravel()
        ax.plot(np.repeat(time.edges, 2)[1:-1], heights, linewidth=1.8, **look)


def _by_step(table: pd.DataFrame, column: str, width: int, steps: pd.Series) -> Floats:
    """A column of a table with ``width`` rows for each step, in the shape (steps, width)."""
    rows = pd.Index(table.step.to_numpy()[::width]).get_indexer(steps)
    return table[column].to_numpy(float).reshape(-1, width)[rows]


def _chosen(table: pd.DataFrame, steps: slice | None) -> pd.DataFrame:
    if steps is None:
        return table
    parts = (steps.start, steps.stop) if isinstance(steps, slice) and steps.step in (None, 1) else ("",)
    if not all(part is None or isinstance(part, int | np.integer) for part in parts):
        raise InputError(f"steps must be a slice of positions, such as slice(0, 168), not {steps!r}")
    if not len(chosen := table.iloc[steps]):
        raise InputError(f"steps selects none of the {len(table):,} steps, which count from 0")
    return chosen
