"""The moves of a redispatch as lines to print."""

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.cli.shared import (
    element_label,
    listed,
)
from pp_congestion.errors import shorten
from pp_congestion.study.summary import Lines, amount

_LISTED_MOVES = 5


def move_lines(net: pandapowerNet) -> Lines:
    """The largest moves of each kind in the last redispatch."""
    return _largest_moves(net, net.res_redispatch) + _remedy_moves(net) + _playbook(net)


def _largest_moves(net: pandapowerNet, moves: pd.DataFrame) -> Lines:
    largest = moves.loc[moves.delta_p_mw.abs()[lambda size: size > 1e-6].nlargest(_LISTED_MOVES).index]
    texts = [
        f"{element_label(net, row.et, row.element)}: {_change(row.delta_p_mw)}"
        f"{', refunding' if row.cost < -1e-9 else ' for'} {amount(abs(row.cost))}"
        for row in largest.itertuples()
    ]
    return [("" if i else "largest moves", text) for i, text in enumerate(texts)]


def _remedy_moves(net: pandapowerNet) -> Lines:
    """The largest moves of taps, reactive power and voltage set points."""
    moves = net.get("res_redispatch_setpoint", pd.DataFrame())
    groups = dict(list(moves.groupby("quantity"))) if len(moves) else {}
    if "res_redispatch_tap" in net:
        groups["tap_pos"] = net.res_redispatch_tap.rename(columns=lambda name: name.replace("tap_pos", "value"))
    lines = []
    for quantity, own in groups.items():
        size = (own.value - own.value_before).abs()[lambda size: size > 1e-6]
        texts = [
            f"{element_label(net, row.et, row.element)}: {row.value_before:.5g} to {row.value:.5g}"
            f" for {amount(row.cost)}"
            for row in own.loc[size.sort_values(ascending=False, kind="stable").index].itertuples()
        ]
        lines += listed(quantity, texts, _LISTED_MOVES)
    return lines


def _playbook(net: pandapowerNet) -> Lines:
    """The moves after the outages that need the most MW."""
    table = net.get("res_redispatch_curative", pd.DataFrame())
    if not len(table):
        return []
    by_outage = table.groupby(["outage_et", "outage_element"])
    books = sorted(by_outage, key=lambda book: -round(book[1].delta_p_mw.abs().sum(), 6))
    texts = []
    for (et, element), rows in books:
        moves = [
            f"{row.et} {row.element} " + (f"to tap {row.tap_pos:g}" if row.et == "trafo" else _change(row.delta_p_mw))
            for row in rows.sort_values("delta_p_mw", key=abs, ascending=False).itertuples()
        ]
        texts.append(f"after {et} {element}: {shorten(moves, 4)}")
    return listed("playbook", texts, _LISTED_MOVES)


def _change(delta_p_mw: float) -> str:
    return f"{'up' if delta_p_mw > 0 else 'down'} {amount(abs(delta_p_mw), 'MW')}"
