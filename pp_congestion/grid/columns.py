"""Read columns of the user's tables, and refuse rows by name."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import InputError


def raw(frame: pd.DataFrame, column: Any) -> Any:
    """The array behind a column, not to be written to.

    A study reads some 400 columns, and building a Series for each took a tenth of its time.
    """
    return frame._get_column_array(frame.columns.get_loc(column))


def numbers(net: pandapowerNet, table: str, column: str, default: float = np.nan) -> Floats:
    """A column as floats, with ``default`` where the column or a value is missing."""
    frame = net[table]
    if column not in frame.columns:
        return np.full(len(frame), default, dtype=float)
    values = raw(frame, column)
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        values = values.astype(float)
    else:
        parsed = pd.to_numeric(frame[column], errors="coerce")
        refuse(net, table, (parsed.isna() & frame[column].notna()).to_numpy(), column, "is not a number")
        values = parsed.to_numpy(dtype=float, na_value=np.nan)
    return values if np.isnan(default) else np.where(np.isnan(values), default, values)


def flags(net: pandapowerNet, table: str, column: str, default: bool = False) -> Bools:
    """A column as booleans, with ``default`` where the column or a value is missing."""
    return numbers(net, table, column, float(default)) != 0


def labels(net: pandapowerNet, table: str, column: str | None = None) -> Ints:
    """The index of a table, or one of its columns that holds the labels of another table."""
    return np.asarray(net[table].index if column is None else raw(net[table], column), dtype=np.int64)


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
