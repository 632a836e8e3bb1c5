"""Read columns of the user's tables, and refuse rows by name.

Every dtype is read by value, and NaN, None and pd.NA all mean that a value is missing.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import InputError
from pp_congestion.grid.schema import BUS_COLUMNS, TABLES, Column

_WORDS = {"": np.nan, "none": np.nan, "<na>": np.nan, "true": 1.0, "false": 0.0}


def raw(frame: pd.DataFrame, column: Any) -> Any:
    """The array behind a column, not to be written to.

    A study reads some 400 columns, and building a Series for each took a tenth of its time.
    """
    position = frame.columns.get_loc(column)
    if not isinstance(position, int):
        raise InputError("occurs twice", column=column)
    return raw_at(frame, position)


def raw_at(frame: pd.DataFrame, position: int) -> Any:
    """``raw`` for the column at a position."""
    return frame._get_column_array(position)


def cells(net: pandapowerNet, table: str, column: str) -> Any:
    """Like ``raw``, but all NaN if the table lacks the column, and an error names the table."""
    frame = net[table]
    try:
        return raw(frame, column)
    except KeyError:
        return np.full(len(frame), np.nan)
    except InputError:
        raise InputError("occurs twice", table=table, column=column) from None


def as_numbers(values: Any) -> tuple[Floats, Bools | None]:
    """Cells of any dtype as new floats, NaN if missing or unreadable; and which are unreadable, if any are."""
    if values.dtype.kind in "fiub":
        plain = isinstance(values, np.ndarray)
        return values.astype(float) if plain else np.array(values.to_numpy(float, na_value=np.nan)), None
    objects = as_words(values)
    try:
        return objects.astype(float), None
    except (TypeError, ValueError, OverflowError):
        parsed = [_number(cell) for cell in objects]
    unreadable = np.array([number is None for number in parsed])
    return np.array(parsed, dtype=float), unreadable if unreadable.any() else None


def _number(cell: Any) -> float | None:
    try:
        return np.nan if cell is None else float(cell)
    except (TypeError, ValueError, OverflowError):
        return _WORDS.get(cell.strip().lower()) if isinstance(cell, str) else None


def as_words(values: Any) -> Any:
    """Cells of any dtype as new objects, with None for NaN, pd.NA and NaT."""
    objects = np.array(values, dtype=object)
    objects[pd.isna(objects)] = None
    return objects


def as_labels(values: Any) -> Ints:
    """Cells of any dtype as integers, with -1 for those that are no whole number."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return values.astype(np.int64, copy=False)
    floats = as_numbers(values)[0]
    return np.where((np.abs(floats) < 2**62) & (floats == np.floor(floats)), floats, -1).astype(np.int64)


def numbers(
    net: pandapowerNet, table: str, column: str, default: float = np.nan, *, used: Bools | None = None
) -> Floats:
    """A column as floats, with ``default`` where the column or a value is missing.

    What is no number is refused in the rows that are ``used``, by default the live ones, and else counts as missing.
    """
    if column not in net[table].columns:
        return np.full(len(net[table]), default, dtype=float)
    values, unreadable = as_numbers(cells(net, table, column))
    if unreadable is not None:
        used = ~dead_rows(net, table) if used is None else used
        is_flag = TABLES.get(table, {}).get(column, Column()).kind == "flag"
        refuse(net, table, unreadable & used, column, "must be True or False" if is_flag else "is not a number")
    return values if np.isnan(default) else np.where(np.isnan(values), default, values)


def flags(net: pandapowerNet, table: str, column: str, default: bool = False) -> Bools:
    """A column as booleans, with ``default`` where the column or a value is missing."""
    values = cells(net, table, column)
    if isinstance(values, np.ndarray) and values.dtype.kind == "b":
        return values.copy()
    return numbers(net, table, column, float(default)) != 0


def words(net: pandapowerNet, table: str, column: str) -> Any:
    """A column of text as objects, with None where the column or a value is missing, or the text is empty."""
    objects = as_words(cells(net, table, column))
    objects[objects == ""] = None
    return objects


def labels(net: pandapowerNet, table: str, column: str | None = None) -> Ints:
    """The index of a table, or one of its columns that holds the labels of another table (-1 for none)."""
    return as_labels(net[table].index.values if column is None else cells(net, table, column))


def dead_rows(net: pandapowerNet, table: str) -> Bools:
    """The rows that are out of service, or whose buses are. A line with one end in service still draws current."""
    dead = _switched_off(net, table)
    if table in BUS_COLUMNS and (off := _switched_off(net, "bus")).any():
        buses = labels(net, "bus")[off]
        ends = np.array([np.isin(labels(net, table, column), buses) for column in BUS_COLUMNS[table]])
        dead |= ends.any(axis=0) if table == "trafo" else ends.all(axis=0)
    return dead


def _switched_off(net: pandapowerNet, table: str) -> Bools:
    state = cells(net, table, "in_service")
    return ~state if isinstance(state, np.ndarray) and state.dtype.kind == "b" else as_numbers(state)[0] == 0


def refuse(net: pandapowerNet, table: str, wrong: Any, column: str | None, problem: str) -> None:
    """Raise an InputError for the rows marked ``wrong``, if there are any."""
    if np.any(wrong):
        raise InputError(problem, table=table, index=net[table].index[wrong], column=column)


def require_elements(net: pandapowerNet, table: str, elements: Any, named_by: str) -> None:
    """Refuse labels that are not in the table. ``named_by`` says where they came from."""
    wanted = pd.Index(list(elements), dtype=object, tupleize_cols=False)
    unknown = wanted[~wanted.isin(net[table].index)].unique()
    if len(unknown):
        raise InputError(f"does not exist, but is named by {named_by}", table=table, index=unknown)


def is_element(item: Any) -> bool:
    """Whether the item has the form ``(et, element)``."""
    return (
        isinstance(item, tuple | list)
        and len(item) == 2
        and isinstance(item[0], str)
        and isinstance(item[1], int | np.integer)
    )
