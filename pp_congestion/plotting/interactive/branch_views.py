"""The views that colour branches: the loading, a series' hours, and the rated voltages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from pp_congestion.arrays import Floats, Ints
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.powerflow import run_flow
from pp_congestion.grid.scratch import scratch_copy
from pp_congestion.plotting import loading, series, style, switching
from pp_congestion.plotting.interactive.actions import show_moves, show_switching, switched_sheet
from pp_congestion.plotting.interactive.places import branch_keys, bus_keys, keys_of, rated_kv
from pp_congestion.plotting.interactive.view import Sheet, View
from pp_congestion.plotting.voltages import BusVoltages, count_outside, read_voltages
from pp_congestion.study.records import Record
from pp_congestion.study.summary import amount, counted

NO_AXES: Any = None


def grid_views(sheet: Sheet) -> Iterator[View]:
    """The branches by rated voltage. It needs no study."""
    rows = sheet.canvas.branches.public
    title = f"{counted(len(sheet.canvas.points), 'bus', 'buses')}, and {counted(len(rows), 'branch', 'branches')}"
    view = View(sheet, "Grid", f"{title} in service")
    rows = view.without_open_ends()
    ends_kv = rated_kv(view.net)[view.ends[rows]]
    between = (ends_kv[:, 0] != ends_kv[:, 1]) | view.branches.of_type("trafo", "trafo3w_hv")[rows]
    colours = (style.RED, style.GREEN, style.BLUE, style.ORANGE, style.PURPLE, style.SKY)
    levels = np.unique(ends_kv[~between, 0])[::-1]
    for k, (vn_kv, color) in enumerate(zip(levels, colours, strict=False)):
        view.group(NO_AXES, rows[~between & (ends_kv[:, 0] == vn_kv)], f"{vn_kv:g} kV", color, max(3 - 0.7 * k, 1.2))
    lower = ~between & np.isin(ends_kv[:, 0], levels[len(colours) :])
    view.group(NO_AXES, rows[lower], "lower voltages", style.LIGHT, 1.2)
    view.group(NO_AXES, rows[between], "transformer", style.GREY, 1.1)
    view.buses()
    yield view


def congestion_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_congestion``."""
    view, net, options = View(sheet, "Loading as scheduled"), sheet.canvas.net, record.options
    flow = run_flow(scratch_copy(net), build_grid(net), options["flow"], run_control=bool(options.get("run_control")))
    _show_loading(view, flow.loading_percent, flow.p_mw, net.get("res_congestion"), "As scheduled")
    if options.get("voltage_limits"):
        _show_voltages(view, read_voltages(net, "congestion").after)
    yield view


def redispatch_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_redispatch``."""
    net, actions = sheet.canvas.net, switching.stored_switchings(sheet.canvas.net, "redispatch")
    before = View(sheet, "Loading before redispatch")
    after = View(switched_sheet(sheet, actions), "Loading after redispatch")
    first, last = (
        loading.branch_column(before, "loading_before_percent"),
        loading.branch_column(after, "loading_percent"),
    )
    broken = loading.unswitched_overloads(net, record) if len(actions) else loading.broken_limits(net, before, first)
    title, cut = "After all actions" if len(actions) else "After redispatch", switching.cut_rows(after, actions)
    _show_loading(before, first, loading.branch_column(before, "p_before_mw"), broken, "Before redispatch")
    _show_loading(after, last, loading.branch_column(after, "p_mw"), net.get("res_redispatch_overload"), title, cut)
    table = net.res_redispatch_branch
    for view, word, column in ((before, "after", "loading_percent"), (after, "before", "loading_before_percent")):
        known = table[table[column].notna()]
        view.say(keys_of(known), [f"{word} the redispatch: {percent:.1f} %" for percent in known[column]])
    say_shadow_prices(after, table, net.get("res_redispatch_limit"))
    show_moves(after, record)
    show_switching(sheet, after, actions)
    if record.options.get("voltage_limits"):
        voltages = read_voltages(net, "redispatch")
        _show_voltages(before, voltages.before)
        _show_voltages(after, voltages.after)
    yield from (before, after)


def series_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_congested_hours``, and the same for the overloads that the redispatch leaves."""
    net, moves = sheet.canvas.net, not record.options.get("find_only")
    table, steps = net.res_series_branch, net.res_series_step
    period = f"in {len(steps) * float(record.options['step_hours']):,g} hours"
    failed = int(steps.reason.notna().sum()) if "reason" in steps else 0
    stages = [("before redispatch" if moves else "as scheduled", "congested_hours", "worst_loading_before_percent")]
    stages += [("after redispatch", "overloaded_hours", "worst_loading_percent")] * moves
    for stage, column, _ in stages:
        count = int((table[column] > 0).sum())
        title = f"Series {stage}: {counted(count, 'branch', 'branches') if count else 'no branch'} overloaded {period}"
        view = View(sheet, f"Series {stage}", title + f"\n{counted(failed, 'step')} failed" * bool(failed))
        _show_hours(view, table, column, table[[hours for _, hours, _ in stages]].max(axis=None))
        view.buses()
        for own, hours, worst in stages:
            pairs = zip(table[hours], table[worst], strict=True)
            view.say(
                keys_of(table), [f"{own}: overloaded for {h:,g} h, highest loading {percent_of(p)}" for h, p in pairs]
            )
        say_reinforcement(view, table)
        yield view


def _show_hours(view: View, table: pd.DataFrame, column: str, most_hours: float) -> None:
    """Colour branches in up to five classes of hours, as a line in plotly has one colour. Views share them."""
    own = table[(table[column] > 0) & (view.rows(table) >= 0)]
    rows, hours = view.rows(own), own[column].to_numpy(float)
    view.group(NO_AXES, np.setdiff1d(view.branches.public, rows), "never overloaded", style.LIGHT, 1.6)
    view.say(keys_of(own), [""] * len(own), hours)
    if len(own):
        edges = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True).tick_values(0, most_hours))
        level = np.searchsorted(edges, hours)
        for k in np.unique(level):
            span = " to ".join(dict.fromkeys(f"{h:,g}" for h in (hours[level == k].min(), hours[level == k].max())))
            color = to_hex(series.hours_scale()(k / np.searchsorted(edges, most_hours)))
            view.group(NO_AXES, rows[level == k], f"{span} h", color, 5 + k / 3, ringed=True)


def say_reinforcement(view: View, table: pd.DataFrame) -> None:
    """What a higher limit is worth over a period."""
    own = table[table.reinforcement_value > 1e-9]
    view.say(keys_of(own), [f"one more MW would save {amount(value)}" for value in own.reinforcement_value])


def say_shadow_prices(view: View, table: pd.DataFrame, limits: pd.DataFrame | None) -> None:
    """The shadow price of each branch that binds, with the outage of its dearest limit."""
    own, outages = table[table.shadow_price > 1e-9], {}
    if limits is not None:
        dearest = limits.sort_values("shadow_price").drop_duplicates(["et", "element"], keep="last")
        for row in dearest[dearest.outage_et.notna()].itertuples():
            outage = view.sheet.names.label(row.outage_et, row.outage_element)
            outages[row.et, row.element] = f" after the outage of {outage}"
    texts = [
        f"limit binds{outages.get(key, '')}: shadow price {amount(price)} per MWh"
        for key, price in zip(keys_of(own), own.shadow_price, strict=True)
    ]
    view.say(keys_of(own), texts)


def say_flows(view: View, percent: Floats, p_mw: Floats) -> None:
    """Each branch's loading, limit and flow in the intact grid."""
    rows, branches = view.branches.public, view.branches
    rows = rows[np.isfinite(p_mw[rows])]
    limited, buses, texts = np.isfinite(branches.limit_mw), view.net.bus.index.tolist(), []
    for row in rows:
        ends = view.ends[row].tolist()
        way = f" towards bus {buses[ends[int(p_mw[row] > 0)]]}" * bool(ends[0] != ends[1] and abs(p_mw[row]) > 1e-6)
        used = (
            f"loading {percent_of(percent[row])} (limit {branches.max_percent[row]:g} %)"
            if limited[row]
            else "no limit"
        )
        texts.append(f"{used}, {amount(abs(p_mw[row]), 'MW')}{way}")
    view.say(branch_keys(view, rows), texts, np.where(limited, percent / branches.max_percent, 0)[rows])


def say_overloads(view: View, overloads: pd.DataFrame | None) -> None:
    """Each branch's worst overload in the intact grid and after an outage."""
    if overloads is None or not len(overloads):
        return
    table = overloads.assign(curative=loading.is_permanent(overloads), intact=overloads.outage_et.isna())
    table = table.sort_values(["intact", "loading_percent"], ascending=False)
    table, texts = table.drop_duplicates(["et", "element", "intact", "curative"]), []
    for row in table.itertuples():
        if row.intact:
            texts.append("OVERLOADED in the intact grid")
        else:
            what = "above the permanent limit" if row.curative else "OVERLOADED"
            outage = view.sheet.names.label(row.outage_et, row.outage_element)
            texts.append(f"{what} after the outage of {outage}: {percent_of(row.loading_percent)}")
    view.say(keys_of(table), texts, table.loading_percent)


def percent_of(percent: float) -> str:
    """A loading for a label."""
    return f"{percent:,.1f} %" if np.isfinite(percent) else "unknown"


def _show_loading(
    view: View, percent: Floats, p_mw: Floats, overloads: pd.DataFrame | None, title: str, hidden: Ints | None = None
) -> None:
    loading.draw_loading(NO_AXES, view, percent, overloads, title, hidden=hidden)
    say_flows(view, percent, p_mw)
    say_overloads(view, overloads)


def _show_voltages(view: View, voltages: BusVoltages) -> None:
    view.title += f"\n{count_outside(voltages)}"
    outside, look = voltages.ever_outside, {"symbol": "square-open", "color": style.RED, "line": {"width": 1.5}}
    view.marks(view.points[outside], "bus outside the band", look | {"size": max(11 * view.scale, 6)})
    view.say(bus_keys(view.net.bus.index[outside]), ["OUTSIDE its voltage band"] * voltages.n_outside)
