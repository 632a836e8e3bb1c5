"""What can be pointed at and looked for on a map, and how users' text stays text in plotly."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Complexes, Floats
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import as_labels, flags, labels, words
from pp_congestion.grid.model import table_of
from pp_congestion.plotting.canvas import Canvas
from pp_congestion.plotting.layout import bus_positions

Key = tuple[str, int]
"""An element, such as ``("line", 3)`` or ``("bus", 0)``."""
Find = str | Key | Iterable[str | Key] | None
MAX_NAME = 60


def markup(text: str) -> str:
    """Plain text for plotly, which would read tags, entities, ``$formulas$`` and ``%{templates}`` in it."""
    return escape(text, quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def one_line(name: Any) -> str:
    """A user's name without line breaks and control characters; empty if there is none."""
    if name is None or name is pd.NA or (isinstance(name, float) and np.isnan(name)):
        return ""
    text = f"{name:.0f}" if isinstance(name, float) and name.is_integer() else str(name)
    return " ".join((text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)).split())


def shortened(name: str) -> str:
    """A name that fits a label."""
    return name if len(name) <= MAX_NAME else name[: MAX_NAME - 1] + "…"


class Names:
    """The names of a net's elements, as plain text."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net, self._tables = net, dict[str, dict[int, Any]]()

    def name(self, et: str, element: int) -> str:
        """The whole name; empty if there is none."""
        table = table_of(et)
        if table not in self._tables:
            self._tables[table] = dict(self._net.get(table, {}).get("name", {}).items())
        return one_line(self._tables[table].get(element))

    def label(self, et: str, element: int) -> str:
        """``line 3``, or ``line 3 (North to South)`` if it has a name."""
        label, name = f"{et} {int(element)}", self.name(et, element)
        return label if name in ("", label, str(int(element))) else f"{label} ({shortened(name)})"


@dataclass(frozen=True)
class Place:
    """A bus, branch, bus coupler or dcline. A bus has a path of one point."""

    label: str
    name: str
    detail: str
    """Its rated voltage and its buses."""
    path: Complexes

    def along(self, shares: Floats) -> Complexes:
        """The points at these shares of its length."""
        reached = np.concatenate([[0.0], np.abs(np.diff(self.path)).cumsum()])
        return np.interp(shares * reached[-1], reached, self.path)

    @property
    def middle(self) -> complex:
        """Where its marks and its label go."""
        return complex(self.along(np.array([0.5]))[0])


def branch_keys(canvas: Canvas, rows: Any) -> list[Key]:
    """The elements in these rows of a canvas."""
    return list(zip(canvas.branches.et[rows].tolist(), canvas.branches.element[rows].tolist(), strict=True))


def keys_of(table: pd.DataFrame) -> list[Key]:
    """The elements of a result table."""
    return list(zip(table.et.tolist(), table.element.tolist(), strict=True))


def bus_keys(buses: Any) -> list[Key]:
    """The elements with these bus labels."""
    return [("bus", bus) for bus in as_labels(np.asarray(buses)).tolist()]


def rated_kv(net: pandapowerNet) -> Floats:
    """The rated voltage of each bus. A dead one may have none."""
    return pd.to_numeric(net.bus.vn_kv, errors="coerce").to_numpy(float, na_value=np.nan)


def open_ended(net: pandapowerNet) -> set[Key]:
    """The lines and transformers with an open switch."""
    kinds, is_open = words(net, "switch", "et"), ~flags(net, "switch", "closed")
    elements = labels(net, "switch", "element")
    return {(et, int(element)) for et in ("line", "trafo") for element in elements[is_open & (kinds == et[0])]}


def read_places(canvas: Canvas, names: Names) -> dict[Key, Place]:
    """All that a canvas draws."""
    net, buses, vn_kv = canvas.net, bus_keys(canvas.net.bus.index), rated_kv(canvas.net)
    called = [names.label(*bus) for bus in buses]

    def place(key: Key, ends: Any, path: Complexes, state: str = "") -> Place:
        levels = "/".join(dict.fromkeys(f"{vn_kv[end]:g}" for end in ends if np.isfinite(vn_kv[end])))
        where = f"at {called[ends[0]]}" if ends[0] == ends[-1] else f"{called[ends[0]]} to {called[ends[1]]}"
        detail = ", ".join(filter(None, [levels and f"{levels} kV", where * (key[0] != "bus"), state]))
        return Place(names.label(*key), names.name(*key), detail, path)

    places = {key: place(key, [row], canvas.points[[row]]) for row, key in enumerate(buses)}
    couplers = net.switch[(words(net, "switch", "et") == "b") & flags(net, "switch", "closed")]
    links = net.dcline[flags(net, "dcline", "in_service")]
    for et, table, columns in (("switch", couplers, ["bus", "element"]), ("dcline", links, ["from_bus", "to_bus"])):
        ends = np.column_stack([bus_positions(net, table[column]) for column in columns])
        for element, own in zip(table.index.tolist(), ends, strict=True):
            places[et, element] = place((et, element), own, canvas.points[own])
    public, cut = canvas.branches.public, open_ended(net)
    for key, row in zip(branch_keys(canvas, public), public, strict=True):
        places[key] = place(key, canvas.ends[row], canvas.paths[row], "switched open" * (key in cut))
    return places


def search(places: dict[Key, Place], find: Find) -> list[Key]:
    """The elements that ``find`` names. A text is a whole name or ``line 3`` if any fits, and else part of a name."""
    if find is None:
        return []
    if isinstance(find, str):
        wanted = one_line(find).casefold()
        names = {key: place.name.casefold() for key, place in places.items()}
        found = [key for key, name in names.items() if wanted in (name, *_spellings(key))]
        found = found or [key for key, name in names.items() if wanted in name]
    elif isinstance(find, tuple) and len(find) == 2 and isinstance(find[1], int | np.integer):
        wanted = f"{find[0]} {find[1]}"
        found = [key for key in places if wanted in _spellings(key)]
    elif isinstance(find, Iterable):
        return list(dict.fromkeys(key for one in find for key in search(places, one)))
    else:
        raise InputError(f"find must be a name, an element such as ('line', 3), or a list of them, not {find!r}")
    if not wanted or not found:
        raise InputError(f"find: the map has no bus or branch {find!r}; branches out of service cannot be searched for")
    return found


def _spellings(key: Key) -> tuple[str, str]:
    """A winding is also found by its transformer."""
    return f"{key[0]} {key[1]}", f"{table_of(key[0])} {key[1]}"
