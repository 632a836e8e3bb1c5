"""A measure as the cells of the net that it changes."""

import copy
import difflib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import require_elements
from pp_congestion.grid.schema import COUPLING, ELEMENTS, Column
from pp_congestion.redispatch.bids import TABLE as BIDS
from pp_congestion.redispatch.bids import create_bids

BID_PRICE = "bid_price"
"""Stands for a column: the element gets a bid both ways at this price."""
_BIDDERS = ("trafo", "storage", "dcline")
_TYPED = ("line", "trafo", "trafo3w")


class Cell(NamedTuple):
    """A place in the net."""

    et: str
    element: int
    column: str


@dataclass(frozen=True)
class Measure:
    """``given`` has the changes as the user states them, and ``cells`` has each standard type spelled out."""

    et: str
    element: int
    given: dict[Cell, Any]
    cells: dict[Cell, Any]

    def _named(self) -> dict[str, Any]:
        own = self.et, self.element
        return {c.column if c[:2] == own else ".".join(map(str, c)): value for c, value in self.given.items()}

    def as_json(self) -> str:
        """The text of ``net.reinforcement.changes``."""
        return json.dumps(self._named())

    def describe(self) -> str:
        """``line 3: parallel 2``."""
        return f"{self.et} {self.element}: " + ", ".join(f"{name} {value}" for name, value in self._named().items())

    def clashes(self, other: "Measure") -> bool:
        """Whether the two set one cell to different values, so that they are alternatives."""
        return any(other.cells.get(cell, value) != value for cell, value in self.cells.items())


def read_measure(net: pandapowerNet, et: Any, element: Any, changes: Any) -> Measure:
    """The measure, checked. ``changes`` is a mapping, or its JSON text."""
    if isinstance(changes, str):
        try:
            changes = json.loads(changes)
        except (ValueError, RecursionError):
            changes = None
    if not isinstance(changes, Mapping) or not changes:
        raise InputError("changes must be {column: value}, such as {'parallel': 2}, or that as JSON text")
    et, element = _element(net, et, element)
    given, cells = dict[Cell, Any](), dict[Cell, Any]()
    for key, value in changes.items():
        parts = key.split(".") if isinstance(key, str) else key if isinstance(key, tuple) else ()
        if len(parts) not in (1, 3) or not isinstance(parts[-1], str):
            raise InputError(f"a key of changes is a column, or (et, element, column) for another element, not {key!r}")
        table, label = _element(net, parts[0], parts[1]) if len(parts) == 3 else (et, element)
        cell = Cell(table, label, parts[-1])
        given[cell] = value = _value(net, cell, value)
        if cell.column == "std_type":
            data = net.std_types[cell.et][value].items()
            cells |= {cell._replace(column=name): each for name, each in data if name in net[cell.et]}
    return Measure(et, element, given, cells | given)


def changed(net: pandapowerNet, measures: Iterable[Measure]) -> pandapowerNet:
    """A net with the measures built, which shares the tables that they leave alone."""
    other, cells = copy.copy(net), {cell: value for measure in measures for cell, value in measure.cells.items()}
    for et in {cell.et for cell in cells}:
        other[et] = net[et].copy()
    for (et, element, column), value in cells.items():
        if column != BID_PRICE:
            _write(other[et], element, column, value)
            continue
        if len(bids := other.get(BIDS, ())):
            quantity = bids.quantity.fillna("p_mw") if "quantity" in bids else "p_mw"
            other[BIDS] = bids[(bids.et != et) | (bids.element != element) | (quantity != "p_mw")]
        create_bids(other, et, [element], "both", value)
    return other


def _write(frame: pd.DataFrame, element: int, column: str, value: Any) -> None:
    """The column keeps its dtype if that can hold the value."""
    old = frame[column] if column in frame else pd.Series(np.nan, frame.index)
    new = old.astype(object)
    new.at[element] = value
    is_whole = old.dtype.kind in "iu" and isinstance(value, int) and 0 <= value < 2**31
    keeps = is_whole or old.dtype == (bool if isinstance(value, bool) else object)
    frame[column] = new.astype(old.dtype) if keeps else new.infer_objects()


def _element(net: pandapowerNet, et: Any, element: Any) -> tuple[str, int]:
    if not isinstance(et, str) or et not in ELEMENTS:
        raise InputError(f"et must be a table such as 'line', 'trafo' or 'storage', not {et!r}")
    element = int(element) if isinstance(element, str) and element.isdecimal() else element
    if isinstance(element, bool) or not isinstance(element, Real) or element % 1:
        raise InputError(f"element must be an index of net.{et}, not {element!r}")
    require_elements(net, et, [element], "a reinforcement")
    return et, int(float(element))


def _value(net: pandapowerNet, cell: Cell, value: Any) -> Any:
    """The value as plain Python, if the column can hold it."""
    et, element, name = cell
    columns = ELEMENTS[et] | {key.partition(".")[2]: each for key, each in COUPLING.items() if key.startswith(f"{et}.")}
    columns |= {"std_type": Column("text")} if et in _TYPED else {}
    columns |= {BID_PRICE: Column()} if et in _BIDDERS else {}

    def refuse(problem: str) -> InputError:
        return InputError(problem, table=et, index=element, column=name)

    if name not in columns:
        close = shorten(map(repr, difflib.get_close_matches(name, columns)), 3)
        raise refuse("no study reads this column, so changing it would save nothing" + f"; try {close}" * bool(close))
    column, value = columns[name], value.item() if isinstance(value, np.generic) else value
    if column.kind == "flag":
        if not isinstance(value, Real) or value not in (0, 1):
            raise refuse(f"must become True or False, not {value!r}")
        return bool(value)
    if column.kind == "text":
        if not isinstance(value, str) or (name == "std_type" and value not in net.std_types.get(et, ())):
            raise refuse(f"must become {'a type of net.std_types' if name == 'std_type' else 'a text'}, not {value!r}")
        return value
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not (abs(value) < 1e300 or (column.limit and value == value))
    ):
        raise refuse(f"must become a finite number, not {value!r}")
    if column.rule and not column.rule.holds(np.array([float(value)]))[0]:
        raise refuse(f"{column.rule.problem}, not {value!r}")
    if value < 0 and name in (BID_PRICE, "max_i_ka", "max_loading_percent", "max_e_mwh"):
        raise refuse(f"must not become negative, as {value!r} is")
    if column.kind != "number" and value % 1:
        raise refuse(f"must become a whole number, not {value!r}")
    if column.kind == "bus":
        require_elements(net, "bus", [value], "a reinforcement")
    return value if column.kind == "number" else int(value)
