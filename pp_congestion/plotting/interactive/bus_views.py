"""The views that colour buses: prices, zones, voltages and hosting capacity."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colormaps

from pp_congestion.grid.build import build_grid
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.plotting import markets, style, voltage_map
from pp_congestion.plotting.interactive import branch_views
from pp_congestion.plotting.interactive.actions import show_switching, switched_sheet
from pp_congestion.plotting.interactive.branch_views import NO_AXES
from pp_congestion.plotting.interactive.places import branch_keys, bus_keys, keys_of, one_line, shortened
from pp_congestion.plotting.interactive.view import Sheet, View
from pp_congestion.plotting.switching import stored_switchings
from pp_congestion.plotting.voltages import BusVoltages, count_outside, read_voltages
from pp_congestion.study.records import Record
from pp_congestion.study.summary import amount, counted

_SYMBOLS = dict(zip(style.MARKERS, ("circle", "square", "triangle-up", "diamond", "triangle-down"), strict=True))


def price_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_prices``."""
    net = sheet.canvas.net
    buses, table = net.res_market_bus.dropna(subset="price"), net.res_market_branch
    view = View(sheet, "Prices", f"{_design(record)}: {_span(buses.price)} per MWh")
    overloads = net.get("res_market_overload", table[:0])
    _show_limits(view, table[table.shadow_price > 1e-9], overloads, "")
    flows = pd.DataFrame(table[["loading_percent", "p_mw"]].to_numpy(float), view.rows(table))
    branch_views.say_flows(view, *flows[flows.index >= 0].reindex(range(len(view.branches))).to_numpy().T)
    branch_views.say_overloads(view, overloads)
    branch_views.say_shadow_prices(view, table, net.get("res_market_limit"))
    _show_prices(view, buses.price, "price")
    parts = [part for part in ("energy", "congestion", "loss") if (buses[part].abs() > 1e-9).any()]
    if len(parts) > 1:
        texts = [", ".join(f"{part} {amount(row[part])}" for part in parts) for row in buses.to_dict("records")]
        view.say(bus_keys(buses.index), texts)
    yield view


def market_series_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """The mean prices of a period, and the limits that bind in it."""
    net = sheet.canvas.net
    buses, table = net.res_market_series_bus.dropna(subset="mean_price"), net.res_market_series_branch
    hours = len(net.res_market_series_step) * float(record.options["step_hours"])
    title = f"{_design(record)} over {hours:,g} hours: mean prices of {_span(buses.mean_price)} per MWh"
    view = View(sheet, "Series: mean prices", title)
    _show_limits(view, table[table.binding_hours > 0], table[table.overloaded_hours > 0], " at times")
    texts = [
        f"binds for {row.binding_hours:,g} h, overloaded for {row.overloaded_hours:,g} h,"
        f" highest loading {branch_views.percent_of(row.worst_loading_percent)}"
        for row in table.itertuples()
    ]
    view.say(keys_of(table), texts, table.binding_hours + table.overloaded_hours)
    branch_views.say_reinforcement(view, table)
    _show_prices(view, buses.mean_price, "mean price")
    texts = [f"lowest {amount(row.min_price)}, highest {amount(row.max_price)}" for row in buses.itertuples()]
    view.say(bus_keys(buses.index), texts)
    yield view


def zone_views(sheet: Sheet, zones: ZoneOption) -> Iterator[View]:
    """As ``plot_zones``."""
    net, grid = sheet.canvas.net, build_grid(sheet.canvas.net)
    zone, names = pd.factorize(read_zones(net, grid, zones).label.where(grid.bus_node >= 0), sort=True)
    found = zones is None and len(net.get("res_zone", ())) > 0
    source = " of find_zones" if found else " of net.bus.zone" * (zones is None)
    view, public = View(sheet, "Zones", counted(len(names), "zone") + source), grid.branches.public
    labels, ends = [f"zone {shortened(one_line(name))}" for name in names], zone[view.ends[public]]
    between = (ends[:, 0] != ends[:, 1]) & (ends >= 0).all(axis=1)
    view.group(NO_AXES, public[~between], "", style.LIGHT, 1.6)
    view.group(NO_AXES, public[between], "between zones", style.GREY, 2.0, dashed=True)
    view.say(branch_keys(view, public[between]), [f"from {labels[a]} to {labels[b]}" for a, b in ends[between]])
    if found and len(net.get("res_zone_flowgate", ())):
        gates = np.setdiff1d(view.rows(net.res_zone_flowgate), -1)
        view.group(NO_AXES, gates, "flowgate", style.DARK, 5.0, ringed=True)
        view.say(branch_keys(view, gates), ["flowgate"] * len(gates), np.full(len(gates), 2))
    sizes = np.bincount(zone[zone >= 0])
    looks, listed = markets._zone_looks(sizes, ends[between]), len(names) <= markets._MAX_LEGEND_ZONES
    for look in pd.unique(looks[style.largest(sizes, len(sizes))]):
        own, (marker, color) = (zone >= 0) & (looks[zone] == look), markets._look(look)
        label = f"{labels[zone[own][0]]}: {counted(own.sum(), 'bus', 'buses')}" * listed
        size = np.maximum(view.dot_px, 12 / sizes[zone[own]] ** 0.125)  # a small zone must not get lost
        view.marks(view.points[own], label, {"symbol": _SYMBOLS[marker], "color": color, "size": size}, level=20)
    view.say(bus_keys(net.bus.index[zone >= 0]), [labels[k] for k in zone[zone >= 0]], np.ones(sizes.sum()))
    yield view


def voltage_views(sheet: Sheet, study: str) -> Iterator[View]:
    """As ``plot_voltage_map``, before and after a redispatch if there is one."""
    net = sheet.canvas.net
    result, actions = read_voltages(net, study), stored_switchings(net, study)
    for when in ("before", "after") if result.moves else ("after",):
        voltages, stage = getattr(result, when), f"{when} redispatch" if result.moves else "as scheduled"
        title = f"{voltage_map._stage(result, when)}: {count_outside(voltages)}{getattr(result, f'caveat_{when}')}"
        own = switched_sheet(sheet, actions) if when == "after" else sheet
        view = View(own, f"{'Series: voltages' if study == 'series' else 'Voltages'} {stage}", title)
        view.group(NO_AXES, view.without_open_ends(), "", style.GREY, 1.4)
        if own is not sheet:
            show_switching(sheet, view, actions)
        vm_pu, span = voltages.critical_pu, voltage_map._colour_range(result)
        live = np.flatnonzero(np.isfinite(vm_pu))
        live = live[np.argsort(np.abs(vm_pu[live] - 1), kind="stable")]
        label = f"{'most critical ' * (study == 'series')}voltage (p.u.)"
        view.scale_of(view.points[live], vm_pu[live], label, colormaps["viridis"], span)
        view.marks(view.points[~np.isfinite(vm_pu)], "no voltage", {"symbol": "x", "color": style.GREY, "size": 7})
        _show_band(view, voltages)
        yield view


def hosting_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """The MW that each bus can take, and the branches that limit them."""
    whole, share = sheet.canvas.net.res_hosting_capacity, record.options["curtailment"]
    table = whole[whole.status != "dead"]
    p_mw, unlimited = table.p_mw.astype(float), table.status == "unlimited"
    what = "load" if record.options["et"] == "load" else "generation"
    title = f"Hosting capacity for {what}: {'no limit binds' if unlimited.all() else _span(p_mw[~unlimited]) + ' MW'}"
    title += "\neach bus alone, so the figures do not add up" + f"\nup to {100 * share:g} % curtailed" * bool(share)
    view = View(sheet, "Hosting capacity", title)
    texts = ["no limit binds" if free else amount(mw, "MW") for mw, free in zip(p_mw, unlimited, strict=True)]
    ranks = len(table) + p_mw.mask(unlimited).rank(ascending=False).fillna(0)
    view.say(bus_keys(table.index), [f"hosting capacity: {text}" for text in texts], ranks)
    if share:
        firm_mw = table.firm_p_mw[np.isfinite(table.firm_p_mw)]
        view.say(bus_keys(firm_mw.index), [f"without curtailment: {amount(mw, 'MW')}" for mw in firm_mw])
    _show_stops(view, table[table.limit_element.astype(float) >= 0])
    diverging = table.index[table.limit_et == "convergence"]
    view.say(bus_keys(diverging), ["with more, the power flow finds no solution"] * len(diverging))
    if "step" in table:
        view.title += "\nat every step"
        steps = table.get("time", table.step).dropna()
        view.say(bus_keys(steps.index), [f"in the step {step}" for step in steps])
    if "cut_off" in table:
        view.say(bus_keys(table.index), ["an outage cuts it off" * bool(cut) for cut in table.cut_off])
    some = p_mw[table.status == "limited"].sort_values(ascending=False)
    view.scale_of(view.at(some.index), some.to_numpy(), "hosting capacity (MW)", colormaps["viridis"])
    for status, word, look in (
        ("dead", "not supplied", {"symbol": "x", "color": style.GREY}),
        ("blocked", "no capacity", {"symbol": "x", "color": style.RED}),
        ("unlimited", "no limit binds", {"symbol": "circle-open", "color": style.BLUE, "line": {"width": 1.5}}),
    ):
        view.marks(view.at(whole.index[whole.status == status]), word, look | {"size": view.dot_px + 1}, level=21)
    yield view


def _show_stops(view: View, table: pd.DataFrame) -> None:
    """What stops more at each of these buses, in its label and as a darker branch."""
    label = view.sheet.names.label
    texts = [
        f"limited by {'the voltage of ' * (row.limit_et == 'bus')}{label(row.limit_et, row.limit_element)}"
        + (f" after the outage of {label(row.outage_et, row.outage_element)}" if one_line(row.outage_et) else "")
        for row in table.itertuples()
    ]
    view.say(bus_keys(table.index), texts)
    counts = table.groupby(["limit_et", "limit_element"]).size()
    limits = counts.rename_axis(["et", "element"]).reset_index(name="buses").astype({"element": int})
    view.say(keys_of(limits), [f"limits {counted(count, 'bus', 'buses')}" for count in limits.buses], limits.buses)
    rows = np.setdiff1d(view.rows(limits[limits.et != "bus"]), -1)
    view.group(NO_AXES, np.setdiff1d(view.without_open_ends(), rows), "", style.LIGHT, 1.6)
    view.group(NO_AXES, rows, "limits a bus", style.DARK, 3.0)


def _design(record: Record) -> str:
    pricing = record.options["pricing"]
    return f"{markets._DESIGNS.get(pricing, pricing.capitalize())} market"


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys([amount(values.min()), amount(values.max())]))


def _show_limits(view: View, binding: pd.DataFrame, overloaded: pd.DataFrame, when: str) -> None:
    broken = np.setdiff1d(view.rows(overloaded), -1)
    bound = np.setdiff1d(view.rows(binding), np.r_[broken, -1])
    view.group(NO_AXES, np.setdiff1d(view.branches.public, np.r_[bound, broken]), "", style.LIGHT, 1.6)
    view.group(NO_AXES, bound, f"limit binds{when}", style.DARK, 5.0, ringed=True)
    view.group(NO_AXES, broken, f"overloaded{when}", style.RED, 5.5, ringed=True)


def _show_prices(view: View, price: pd.Series, word: str) -> None:
    """The extremes lie on top, and come first in a shared label."""
    unusual = (price - price.median()).abs().astype(float).sort_values(kind="stable")
    price = price.loc[unusual.index].astype(float)
    view.scale_of(view.at(price.index), price.to_numpy(), f"{word} (per MWh)", colormaps["viridis"])
    view.say(bus_keys(price.index), [f"{word} {amount(value)} per MWh" for value in price], 1e6 + unusual)


def _show_band(view: View, voltages: BusVoltages) -> None:
    """Mark the buses outside their band, and give each bus's voltages beside it."""
    size = view.dot_px + (5 if voltages.n_outside <= 100 else 2)
    for chosen, hollow in ((voltages.outside, False), (voltages.outside_after_outage, True)):
        for side, (word, way, color) in enumerate((("below", "down", style.PURPLE), ("above", "up", style.RED))):
            edge = {"width": 1.5 if hollow else 0.5, "color": style.DARK}
            look = {"symbol": f"triangle-{way}{'-open' * hollow}", "color": color, "size": size, "line": edge}
            view.marks(view.points[chosen[:, side]], f"{word} the band{' (N-1)' * hollow}", look)
    keys = bus_keys(view.net.bus.index)
    ranks = voltages.ever_outside + np.abs(voltages.critical_pu - 1)
    for start, vm_pu, band_pu, outside in (
        ("", voltages.vm_pu, voltages.band_pu, voltages.outside),
        ("after outages: ", voltages.outage_vm_pu, voltages.outage_band_pu, voltages.outside_after_outage),
    ):
        texts = []
        for own, (low, high), beyond in zip(vm_pu, band_pu, outside, strict=True):
            span = " to ".join(dict.fromkeys(f"{value:.4f}" for value in own[np.isfinite(own)]))
            texts.append(span and f"{start}{span} p.u., {'OUTSIDE its ' * any(beyond)}band {low:g} to {high:g}")
        view.say(keys, texts, ranks)
