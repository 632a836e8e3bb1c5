"""A net as pandapower's JSON, with the values that ``pandapower.to_json`` loses. ``from_json`` reads it as it is."""

import copy
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.io_utils import to_serializable

from pp_congestion.errors import shorten, warn
from pp_congestion.grid.columns import as_numbers, as_words, raw_at
from pp_congestion.grid.meaning import HUGE
from pp_congestion.grid.schema import TABLES

_TINY = 1e-7
"""``to_json`` writes 15 decimals, which leaves a smaller number fewer digits than a power flow needs."""


def render(net: pp.pandapowerNet) -> bytes:
    """The file's content. It warns of the user's own columns that can only be kept as text."""
    saved, as_text = copy.copy(net), []
    for name, frame in net.items():
        if isinstance(frame, pd.DataFrame) and not name.startswith("_"):
            frame, changed = _storable(frame, TABLES.get(name, ())) if name in TABLES or _is_odd(frame) else (frame, [])
            as_text += [f"net.{name}[{label!r}]" for label in changed if len(frame)]
            saved[name] = _with_exact_numbers(frame, is_input=name in TABLES)
    if as_text:
        warn(f"JSON cannot keep the type or the label of these columns, so they are saved as text: {shorten(as_text)}.")
    return str(pp.to_json(saved)).encode()


def _is_odd(frame: pd.DataFrame) -> bool:
    """Whether a table that no study reads, such as one with controllers or profiles, would spoil the file."""
    typed = (frame.iloc[:0, position] for position, dtype in enumerate(frame.dtypes) if dtype.kind not in "fiub")
    return not frame.columns.is_unique or not all(map(_comes_back, typed))


def _storable(frame: pd.DataFrame, known: Any) -> tuple[pd.DataFrame, list[Any]]:
    """The table with distinct labels of text and with types that come back, and the columns that this changed."""
    columns: dict[str, Any] = {}
    changed = []
    for position, label in enumerate(frame.columns):
        name, values = str(label), frame.iloc[:, position]
        while name in columns or (name != label and name in known):
            name += "_"
        kept = name in known or name == "object" or _comes_back(values)
        columns[name] = values.array if kept else [None if cell is None else str(cell) for cell in as_words(values)]
        if name != label or not kept:
            changed.append(label)
    return (pd.DataFrame(columns, index=frame.index) if changed else frame), changed


def _comes_back(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _comes_back(pd.Series(values.dtype.categories))
    if values.dtype == object:
        return all(map(_is_plain, values))
    return values.dtype.kind in "fiub" or isinstance(values.dtype, pd.StringDtype) or values.dtype == "datetime64[ns]"


def _is_plain(cell: Any) -> bool:
    if isinstance(cell, dict | list | tuple):
        return all(map(_is_plain, cell.values() if isinstance(cell, dict) else cell))
    return cell is None or cell is pd.NA or isinstance(cell, str | int | float | np.integer | np.floating | np.bool_)


def _with_exact_numbers(frame: pd.DataFrame, *, is_input: bool) -> Any:
    """The table, or its JSON with some numbers as text, which the reader converts by the column's dtype."""
    exact = frame
    for position in range(frame.shape[1]):
        stored = raw_at(frame, position)
        if stored.dtype.kind == "f" or (stored.dtype.kind == "O" and is_input):
            values = as_numbers(stored)[0] if stored.dtype.kind == "f" else _floats_among(stored)
            lost = (np.abs(values) >= HUGE) | (is_input & (values != 0) & (np.abs(values) < _TINY))
            if lost.any():
                objects = as_words(stored)
                objects[lost] = [repr(value) for value in values[lost].tolist()]
                exact = exact.copy() if exact is frame else exact
                exact.isetitem(position, objects)
    if exact is frame:
        return frame
    return to_serializable(exact) | {"dtype": frame.dtypes.astype(str).to_dict()}


def _floats_among(cells: Any) -> Any:
    return np.array([cell if isinstance(cell, float) else np.nan for cell in cells])
