"""The views of the planning studies: hosting capacity and reinforcements."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colormaps

from pp_congestion.plotting import hosting, reinforcements, style
from pp_congestion.plotting.interactive.branch_views import NO_AXES
from pp_congestion.plotting.interactive.places import Key, Place, bus_keys, keys_of, one_line, shortened
from pp_congestion.plotting.interactive.view import SYMBOLS, Sheet, View
from pp_congestion.study.records import Record
from pp_congestion.study.summary import amount, counted


def hosting_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_hosting_capacity``."""
    whole = sheet.canvas.net.res_hosting_capacity
    table = whole[whole.status != "dead"]
    p_mw, unlimited = table.p_mw.astype(float), table.status == "unlimited"
    title = f"{hosting.hosting_title(whole, record)}\n{', '.join(hosting.premises(whole, record))}"
    view = View(sheet, "Hosting capacity", title)
    texts = ["no limit binds" if free else amount(mw, "MW") for mw, free in zip(p_mw, unlimited, strict=True)]
    ranks = len(table) + p_mw.mask(unlimited).rank(ascending=False).fillna(0)
    view.say(bus_keys(table.index), [f"hosting capacity: {text}" for text in texts], ranks)
    if record.options["curtailment"]:
        firm_mw = table.firm_p_mw[np.isfinite(table.firm_p_mw)]
        view.say(bus_keys(firm_mw.index), [f"without curtailment: {amount(mw, 'MW')}" for mw in firm_mw])
    _show_stops(view, table[table.limit_element.notna()])
    diverging = table.index[table.limit_et == "convergence"]
    view.say(bus_keys(diverging), ["with more, the power flow finds no solution"] * len(diverging))
    if "step" in table:
        steps = table.get("time", table.step).dropna()
        view.say(bus_keys(steps.index), [f"in the step {step}" for step in steps])
    if "cut_off" in table:
        view.say(bus_keys(table.index), ["an outage cuts it off" * bool(cut) for cut in table.cut_off])
    some, label = p_mw[table.status == "limited"].sort_values(ascending=False), "hosting capacity (MW)"
    view.scale_of(view.at(some.index), some.to_numpy(), label, colormaps["viridis"], scale=hosting.capacity_scale)
    for status, look in (
        ("dead", {"symbol": "cross", "color": style.GREY}),
        ("blocked", {"symbol": "x", "color": style.RED}),
        ("unlimited", {"symbol": "circle-open", "color": style.BLUE, "line": {"width": 1.5}}),
    ):
        points = view.at(whole.index[whole.status == status])
        view.marks(points, hosting.STATUS_WORDS[status], look | {"size": view.dot_px + 1}, level=21)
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
    limits = hosting.limit_counts(table)
    view.say(keys_of(limits), [f"limits {counted(count, 'bus', 'buses')}" for count in limits.buses], limits.buses)
    rows = np.setdiff1d(view.rows(limits[limits.et != "bus"]), -1)
    view.group(NO_AXES, np.setdiff1d(view.without_open_ends(), rows), "", style.LIGHT, 1.6)
    view.group(NO_AXES, rows, "its loading limits a bus", style.DARK, 3.0)
    look = {"symbol": "square-open", "color": style.PURPLE, "size": view.dot_px + 5, "line": {"width": 1.5}}
    view.marks(view.at(limits.element[limits.et == "bus"]), "its voltage limits a bus", look, level=21)


def reinforcement_views(sheet: Sheet, record: Record) -> Iterator[View]:
    """As ``plot_reinforcements``."""
    net = sheet.canvas.net
    table = reinforcements.read_ranking(net)
    own = _with_places(sheet, reinforcements.changed_elements(table))
    view = View(own, "Reinforcements", reinforcements.ranking_title(net))
    view.group(NO_AXES, view.without_open_ends(), "", style.LIGHT, 1.6)
    view.buses()
    for verdict, (color, marker, width, size) in reinforcements.VERDICTS.items():
        keys = reinforcements.changed_elements(table[table.verdict == verdict])
        for is_planned, dash in ((False, "solid"), (True, "dot")):
            paths = [own.places[k].path for k in keys if reinforcements.is_planned_element(net, *k) == is_planned]
            view.strokes([path for path in paths if len(path) > 1], "", color, width, dash)
        look = {"symbol": SYMBOLS[marker], "color": color, "size": size + 2, "line": {"width": 1, "color": "white"}}
        view.marks(np.array([own.places[key].middle for key in keys]), verdict, look)
    for row in table.sort_values(["chosen", "net_benefit"], ascending=False).itertuples():
        added = f", and {amount(row.together)} with the chosen set" if np.isfinite(row.together) else ""
        for text in (
            f"{shortened(one_line(row.name))}: {row.verdict}",
            f"a year it costs {amount(row.annual_cost)}, saves {amount(row.alone)} alone{added}",
        ):
            view.say(row.elements, [text] * len(row.elements), [1 + row.chosen] * len(row.elements))
    yield view


def _with_places(sheet: Sheet, keys: list[Key]) -> Sheet:
    """The sheet with a place for each of these elements, also for units and for what is not built yet."""
    canvas, names, other = sheet.canvas, sheet.names, Sheet(sheet.canvas)
    for key in keys:
        detail = "out of service so far" * reinforcements.is_planned_element(canvas.net, *key)
        other.places.setdefault(key, Place(names.label(*key), names.name(*key), detail, canvas.path_of(*key)))
    return other
