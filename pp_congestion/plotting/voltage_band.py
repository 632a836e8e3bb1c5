"""The range of a series' voltages over time."""

from datetime import date

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from pandapower import pandapowerNet

from pp_congestion.plotting import style
from pp_congestion.plotting.timeline import Timeline, timeline
from pp_congestion.plotting.voltages import VoltageResult, draw_band, read_voltages, require_voltages

_STRIP = 0.03
"""The height of a strip of marks, as a share of the axes."""


def plot_voltage_band(net: pandapowerNet, *, start: str | date | None = None, ax: Axes | None = None) -> Axes:
    """The lowest to the highest voltage of all buses in p.u. over an AC series, before and after the redispatch.

    Outages are included. Strips at the bottom mark when a bus is outside its own band, and the steps that failed.
    A long series is drawn by the extremes of several steps, such as a day's, so that no peak is lost.

    Args:
        start: as in ``plot_calendar``.

    Raises:
        InputError: ``run_redispatch_series`` ran in DC.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
        >>> profiles = {(et, "scaling"): pd.DataFrame({i: [0.3, 1.0] for i in net[et].index}) for et in ("load", "gen")}
        >>> _ = pc.run_redispatch_series(net, profiles, flow="ac", find_only=True)
        >>> pc.plotting.plot_voltage_band(net).get_title("left")
        'Outside the voltage band for 0 of 2 hours'
    """
    step_hours = float(require_voltages(net, "series").options["step_hours"])
    result, steps = read_voltages(net, "series"), net.res_series_step
    bins = timeline(steps, step_hours, start)
    ax, entries = style.own_axes(ax, (9.0, 4.6)), list[Artist]()
    stages = (
        [("_before", " before", style.ORANGE), ("", " after", style.SKY)] if result.moves else [("", "", style.SKY)]
    )
    for when, word, color in stages:
        low, high = -bins.highest(-steps[f"min_vm{when}_pu"]), bins.highest(steps[f"max_vm{when}_pu"])
        entries.append(bins.fill(ax, low, high, color=color, linewidth=0.4, label=f"all buses{word}"))
    live = np.isfinite(result.before.vm_pu[:, 0])
    entries += draw_band(ax, result.before.band_pu[live if live.any() else slice(None)])
    entries += _draw_strips(ax, bins, steps, result)

    before, after = ((steps[f"voltage_violations{when}"] > 0).sum() * step_hours for when in ("_before", ""))
    title = f"Outside the voltage band for {before:,g} of {len(steps) * step_hours:,g} hours"
    title += f" before, {after:,g} after" * result.moves
    style.legend_below(ax, entries, columns=3)
    return style.finish_chart(ax, title + result.caveat_after, bins.finish(ax, "extremes"), "voltage (p.u.)")


def _draw_strips(ax: Axes, bins: Timeline, steps: pd.DataFrame, result: VoltageResult) -> list[Artist]:
    """Buses may have bands of their own, so the range alone does not tell when one is broken."""
    strips = [
        ("a bus is outside before", style.GREY, (steps.voltage_violations_before > 0) & result.moves),
        (f"a bus is outside{' after' * result.moves}", style.RED, steps.voltage_violations > 0),
        ("step failed", style.DARK, steps.reason.notna()),
    ]
    strips = [strip for strip in strips if strip[2].any()]
    low, high = ax.get_ylim()
    ax.set_ylim(low - (high - low) * 1.5 * _STRIP * len(strips), high)
    entries = []
    for k, (label, color, marked) in enumerate(reversed(strips)):
        bottom = np.where(bins.highest(marked) > 0, _STRIP * (0.3 + 1.25 * k), np.nan)
        look = {"color": color, "linewidth": 0.4, "label": label, "transform": ax.get_xaxis_transform()}
        entries.append(bins.fill(ax, bottom, bottom + _STRIP, **look))
    return entries[::-1]
