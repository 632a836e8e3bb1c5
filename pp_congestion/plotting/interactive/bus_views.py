"""The views that colour buses: prices, zones and voltages."""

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
from pp_congestion.plotting.interactive.view import SYMBOLS, Sheet, View
from pp_congestion.plotting.switching import stored_switchings
from pp_congestion.plotting.voltages import BusVoltages, count_outside, read_voltages
from pp_congestion.study.records import Record
from pp_congestion.study.summary import amount, counted


def price_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_prices``."""
    net = sheet.canvas.net
    buses, table = net.res_market_bus.dropna(subset="price"), net.res_market_branch
    view = View(sheet, "Prices", f"{_design(record)}: {style.span(buses.price)} per MWh")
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
    title = f"{_design(record)} over {hours:,g} hours: mean prices of {style.span(buses.mean_price)} per MWh"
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
    looks, listed = markets.zone_looks(sizes, ends[between]), len(names) <= markets.MAX_LEGEND_ZONES
    for look in pd.unique(looks[style.largest(sizes, len(sizes))]):
        own, (marker, color) = (zone >= 0) & (looks[zone] == look), markets.marker_and_colour(look)
        label = f"{labels[zone[own][0]]}: {counted(own.sum(), 'bus', 'buses')}" * listed
        size = np.maximum(view.dot_px, 12 / sizes[zone[own]] ** 0.125)  # a small zone must not get lost
        view.marks(view.points[own], label, {"symbol": SYMBOLS[marker], "color": color, "size": size}, level=20)
    view.say(bus_keys(net.bus.index[zone >= 0]), [labels[k] for k in zone[zone >= 0]], np.ones(sizes.sum()))
    yield view


def voltage_views(sheet: Sheet, study: str) -> Iterator[View]:
    """As ``plot_voltage_map``, before and after a redispatch if there is one."""
    net = sheet.canvas.net
    result, actions = read_voltages(net, study), stored_switchings(net, study)
    for when in ("before", "after") if result.moves else ("after",):
        voltages, stage = getattr(result, when), f"{when} redispatch" if result.moves else "as scheduled"
        title = f"{voltage_map.stage_name(result, when)}: {count_outside(voltages)}{getattr(result, f'caveat_{when}')}"
        own = switched_sheet(sheet, actions) if when == "after" else sheet
        view = View(own, f"{'Series: voltages' if study == 'series' else 'Voltages'} {stage}", title)
        view.group(NO_AXES, view.without_open_ends(), "", style.GREY, 1.4)
        if own is not sheet:
            show_switching(sheet, view, actions)
        vm_pu, span = voltages.critical_pu, voltage_map.voltage_range(result)
        live = np.flatnonzero(np.isfinite(vm_pu))
        live = live[np.argsort(np.abs(vm_pu[live] - 1), kind="stable")]
        label = f"{'most critical ' * (study == 'series')}voltage (p.u.)"
        view.scale_of(view.points[live], vm_pu[live], label, colormaps["viridis"], span)
        view.marks(view.points[~np.isfinite(vm_pu)], "no voltage", {"symbol": "x", "color": style.GREY, "size": 7})
        _show_band(view, voltages)
        yield view


def _design(record: Record) -> str:
    pricing = record.options["pricing"]
    return f"{markets.DESIGNS.get(pricing, pricing.capitalize())} market"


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
