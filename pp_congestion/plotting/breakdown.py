"""A chart of the moves and payments by the units' type or by zone."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandapower import pandapowerNet

from pp_congestion.errors import StaleResultError, check_choice, check_count, check_flag
from pp_congestion.plotting import style
from pp_congestion.study.breakdown import type_names, zone_names
from pp_congestion.study.records import records, require

_MILLIONS = 1e6
"""From here on, figures are too long to be written out."""
_STUDIES = {"redispatch": ("run_redispatch", "MW", "per hour"), "series": ("run_redispatch_series", "MWh", "in total")}


def plot_breakdown(
    net: pandapowerNet,
    by: str = "type",
    *,
    study: str | None = None,
    payments: bool = False,
    max_rows: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Bars of how far the injection falls (left) and rises (right), in MW or for a series in MWh. Shed load is a rise.

    Args:
        by: ``"type"`` of the units, or ``"zone"``.
        study: ``"redispatch"`` or ``"series"``; by default the one that ran last.
        payments: show what the units refund (left) and are paid (right), per hour or over the period.
        max_rows: beyond so many, those that move least share the last row.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch_series(net, {("load", "scaling"): pd.DataFrame({0: [0.9, 1.0]})})
        >>> pc.plotting.plot_breakdown(net).get_title("left")
        'Moves by type'
    """
    check_choice("by", by, ("type", "zone"))
    check_choice("study", study, (None, *_STUDIES))
    check_flag("payments", payments)
    check_count("max_rows", max_rows)
    study = study or next((name for name in reversed(records(net)) if name in _STUDIES), "redispatch")
    call, unit, period = _STUDIES[study]
    if f"res_{study}_{by}" not in require(net, study, call).tables:
        raise StaleResultError(f"the results of {call} have no moves by {by}; call it again, and let it move units")
    rows = active_rows(net, study, by, max_rows)
    ax = style.own_axes(ax, (style.CHART_INCHES[0], chart_height(len(rows))))
    sides = (
        (("refunded", -1, style.GREEN), ("paid", 1, style.PURPLE))
        if payments
        else (("down", -1, style.ORANGE), ("up", 1, style.BLUE))
    )
    for name, sign, colour in sides:
        if (whole := rows[name].sum()) > 1e-6:
            label = f"{name}: {_figure(whole)} {period if payments else unit}"
            bars = ax.barh(np.arange(len(rows)), sign * rows[name], 0.7, color=colour, label=label)
            ax.bar_label(bars, [_figure(value) * (value > 1e-6) for value in rows[name]], padding=3, fontsize=8)
    ax.set_yticks(np.arange(len(rows)), [style.literal(name) for name in rows.index])
    ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    left, right = (rows[name].to_numpy().max(initial=0) for name, _, _ in sides)
    room = 0.3 * (left + right) or 1.0  # for the figures at the ends of the bars
    ax.set_xlim(-left - room * (left > 1e-6), right + room)
    ax.axvline(0, color=style.DARK, linewidth=0.8)
    ax.locator_params(axis="x", nbins=4)
    style.legend_below(ax)
    title, axis = ("Payments", f"payments ({period})") if payments else ("Moves", f"change of the injection ({unit})")
    style.finish_chart(ax, f"{title} by {by}", axis, "", values="x")
    if max(left, right) >= _MILLIONS:
        ax.xaxis.set_major_formatter(lambda value, _: f"{value / 1e6:,g} million" if value else "0")
    return ax


def active_rows(net: pandapowerNet, study: str, by: str, most: int = 12) -> pd.DataFrame:
    """``down``, ``up``, ``refunded`` and ``paid`` by name, for the rows in which any is not 0; the largest first."""
    table, columns = net.get(f"res_{study}_{by}"), ["down", "up", "refunded", "paid"]
    if table is None:  # to_excel drops empty tables
        return pd.DataFrame(columns=columns, dtype=float)
    rows = table.rename(columns=lambda name: name.partition("_mw")[0])[columns].astype(float)
    rows = rows.set_axis(type_names(table) if by == "type" else zone_names(table))[(rows > 1e-6).any(axis=1).to_numpy()]
    rows = rows.groupby(level=0, sort=False).sum()
    rows = rows.iloc[style.largest(rows.up + rows.down, len(rows))]
    if len(rows) <= most:
        return rows
    others = rows.iloc[most - 1 :]
    return pd.concat([rows.iloc[: most - 1], others.sum().to_frame(f"{len(others):,} others").T])


def chart_height(n_rows: int) -> float:
    """The inches that so many bars need."""
    return 1.6 + 0.28 * max(n_rows, 1)


def _figure(value: float) -> str:
    if value >= _MILLIONS:
        return f"{value / 1e6:,.{1 + (value < 1e7)}f} million"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
