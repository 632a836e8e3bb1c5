"""Open and close the elements of a net, and find the branch that each of them interrupts."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Ints
from pp_congestion.errors import InputError, check_choice
from pp_congestion.grid.columns import flags, is_element, labels, require_elements, words
from pp_congestion.grid.model import Elements

STATE_COLUMNS = {"line": "in_service", "trafo": "in_service", "impedance": "in_service", "switch": "closed"}


@dataclass(frozen=True)
class Switchings(Elements):
    """Lines, trafos, impedances and switches, each with a state."""

    closed: Bools

    @classmethod
    def from_table(cls, table: pd.DataFrame | None) -> "Switchings":
        """Read them from a result table."""
        if table is None or not len(table):
            return cls(np.zeros(0, object), np.zeros(0, np.int64), np.zeros(0, bool))
        return cls(table.et.to_numpy(object), table.element.to_numpy(np.int64), table.closed.to_numpy(bool))

    def words(self) -> list[str]:
        """Such as ``open line 3``."""
        return [f"{'close' if on else 'open'} {et} {i}" for (et, i), on in zip(self.pairs(), self.closed, strict=True)]


def read_candidates(net: pandapowerNet, items: list[Any]) -> Switchings:
    """What ``switching`` names, each once and as it is now, sorted. A table's name stands for all of its rows."""
    named: set[tuple[str, int]] = set()
    for item in items:
        if isinstance(item, str):
            check_choice("a name in switching", item, ("all", *STATE_COLUMNS))
            named |= {(et, i) for et in (STATE_COLUMNS if item == "all" else [item]) for i in labels(net, et).tolist()}
        elif is_element(item):
            check_choice("the type of a candidate in switching", item[0], STATE_COLUMNS)
            named.add((item[0], int(item[1])))
        else:
            raise InputError(f"switching lists tables, or elements such as ('line', 3), not {item!r}")
    ordered = sorted(named)
    found = Elements(np.array([et for et, _ in ordered], object), np.array([i for _, i in ordered], np.int64))
    closed = np.zeros(len(found), bool)
    for et in set(found.et):
        own = found.et == et
        require_elements(net, et, found.element[own], "switching")
        closed[own] = flags(net, et, STATE_COLUMNS[et])[net[et].index.get_indexer(found.element[own])]
    return Switchings(found.et, found.element, closed)


def write_switchings(net: pandapowerNet, switchings: Switchings) -> None:
    """Change the net in place."""
    for et in set(switchings.et):
        own, states = switchings[switchings.et == et], flags(net, et, STATE_COLUMNS[et])
        states[net[et].index.get_indexer(own.element)] = own.closed
        net[et][STATE_COLUMNS[et]] = states


def switched(net: pandapowerNet, switchings: Switchings) -> pandapowerNet:
    """A net with these states, which shares all other tables."""
    other = copy.copy(net)
    for et in set(switchings.et):
        other[et] = net[et].copy()
    write_switchings(other, switchings)
    return other


def interrupted(net: pandapowerNet, elements: Elements) -> Elements:
    """The branch that each element is or has at its end. A switch between buses is its own."""
    et, element = elements.et.copy(), elements.element.copy()
    if len(own := np.flatnonzero(et == "switch")):
        rows: Ints = net.switch.index.get_indexer(element[own])
        kind, other, bus = (
            words(net, "switch", "et")[rows],
            *(labels(net, "switch", c)[rows] for c in ("element", "bus")),
        )
        et[own] = [{"l": "line", "t": "trafo", "t3": "trafo3w"}.get(each, "switch") for each in kind]
        element[own] = np.where(kind == "b", element[own], other)
        for side in ("hv", "mv", "lv") if (kind == "t3").any() else ():
            at = labels(net, "trafo3w", f"{side}_bus")[net.trafo3w.index.get_indexer(other)]
            et[own[(kind == "t3") & (at == bus)]] = f"trafo3w_{side}"
    return Elements(et, element)
