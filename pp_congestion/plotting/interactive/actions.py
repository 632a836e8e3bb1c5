"""What a redispatch does, on the view after it: switching, moves and set points."""

import numpy as np
import pandas as pd

from pp_congestion.grid.switching import Switchings, interrupted
from pp_congestion.plotting import loading, style, switching
from pp_congestion.plotting.interactive.places import Key, bus_keys, keys_of
from pp_congestion.plotting.interactive.view import SYMBOLS, Sheet, View
from pp_congestion.study.records import Record
from pp_congestion.study.summary import amount, counted

_MAX_MOVES_AT_BUS = 4


def switched_sheet(sheet: Sheet, actions: Switchings) -> Sheet:
    """The sheet after the actions. What they open stays on it, to be pointed at."""
    if not len(actions):
        return sheet
    other = Sheet(switching.switched_canvas(sheet.canvas, actions))
    other.places = sheet.places | other.places
    return other


def show_switching(before: Sheet, view: View, actions: Switchings) -> None:
    """Mark the actions on a view of the grid after them, and name them in the labels of their branches."""
    for closed, canvas, word, symbol in ((False, before.canvas, "opened", "x"), (True, view, "closed", "square")):
        own = actions[actions.closed == closed]
        if not len(own):
            continue
        hosts = interrupted(canvas.net, own)
        keys = list(hosts.pairs())
        if not closed:
            paths = [before.places[key].path for key in keys if key in before.places]
            view.strokes(paths, "open branch", style.DARK, 2.0, "dot")
        points = switching.action_points(canvas, own, canvas.branches.find(hosts.et, hosts.element))
        look = {"symbol": symbol, "size": 12, "color": style.YELLOW, "line": {"width": 1, "color": style.DARK}}
        view.marks(points, word, look)
        view.say(keys, [f"{word}: {view.sheet.names.label(*action)}" for action in own.pairs()], [np.inf] * len(own))


def show_moves(view: View, record: Record) -> None:
    """Mark all that moves, as ``plot_redispatch`` does, and give the figures in the labels."""
    _show_units(view)
    _show_set_points(view)
    if record.options.get("curative"):
        _show_curative_moves(view)


def _show_units(view: View) -> None:
    net, label = view.net, view.sheet.names.label
    units, links = loading.unit_moves(net)
    groups = loading.move_groups(units)
    most = max((group.mw.max() for group in groups), default=0.0)
    for word, marker, color, mw in groups:
        size = np.maximum(26 * view.scale**0.3 * np.sqrt(mw.to_numpy(float) / most), 6)
        look = {"symbol": SYMBOLS[marker], "color": color, "size": size, "line": {"width": 0.5, "color": "white"}}
        view.marks(view.at(mw.index), word, look)

    def changes(table: pd.DataFrame) -> list[str]:
        return [
            f"{label(row.et, row.element)}: {amount(row.p_before_mw)} to {amount(row.p_mw, 'MW')}"
            for row in table.itertuples()
        ]

    named, further = units.groupby("bus").head(_MAX_MOVES_AT_BUS), units.bus.value_counts() - _MAX_MOVES_AT_BUS
    view.say(bus_keys(named.bus), changes(named), 1 + named.delta_p_mw.abs())
    further = further[further > 0]
    view.say(bus_keys(further.index), [f"and {counted(count, 'smaller move')}" for count in further])
    _show_devices(view, links, changes(links))


def _show_devices(view: View, links: pd.DataFrame, texts: list[str]) -> None:
    taps = view.net.get("res_redispatch_tap", pd.DataFrame(columns=["et", "element", "tap_pos", "tap_pos_before"]))
    taps = taps[taps.tap_pos != taps.tap_pos_before]
    view.say(keys_of(links), texts)
    view.say(keys_of(taps), [f"tap moved from {row.tap_pos_before:g} to {row.tap_pos:g}" for row in taps.itertuples()])
    moved = [view.sheet.places[key].middle for key in keys_of(links) + keys_of(taps) if key in view.sheet.places]
    view.marks(np.array(moved), "tap or dcline moved", {"symbol": "diamond", "color": style.GREEN, "size": 10})


def _show_set_points(view: View) -> None:
    table = view.net.get("res_redispatch_setpoint")
    if table is None:
        return
    for quantity, word, symbol, unit, decimals in (
        ("q_mvar", "reactive power", "circle", "Mvar", 3),
        ("vm_pu", "voltage set point", "cross", "p.u.", 4),
    ):
        moved = table[(table.quantity == quantity) & ((table.value - table.value_before).abs() > 1e-6)]
        texts = [
            f"{word} of {view.sheet.names.label(row.et, row.element)}:"
            f" {row.value_before:,.{decimals}f} to {row.value:,.{decimals}f} {unit}"
            for row in moved.itertuples()
        ]
        _show_at_hosts(view, keys_of(moved), texts, f"{word} moved", symbol, 9)


def _show_curative_moves(view: View) -> None:
    table = view.net.get("res_redispatch_curative")
    if table is None:
        return
    outages = table.groupby(["et", "element"]).size()
    texts = [f"{view.sheet.names.label(*key)} moves after {counted(count, 'outage')}" for key, count in outages.items()]
    _show_at_hosts(view, list(outages.index), texts, "moves after an outage", "hexagon-open", 16)


def _show_at_hosts(view: View, keys: list[Key], texts: list[str], label: str, symbol: str, size: int) -> None:
    """A trafo or dcline has a place of its own, and a unit that of its bus."""
    places = view.sheet.places
    hosts = [key if key[0] in ("trafo", "dcline") else ("bus", int(view.net[key[0]].bus.at[key[1]])) for key in keys]
    view.say(hosts, texts)
    points = np.array([places[key].middle for key in hosts if key in places])
    view.marks(points, label, {"symbol": symbol, "color": style.GREEN, "size": size, "line": {"width": 1}})
