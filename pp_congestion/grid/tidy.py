"""Copy a table into the form that pandapower's power flow can read, whatever its dtypes and its dead rows hold."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools
from pp_congestion.grid.checks import ac_faults, dc_faults, unknown_buses
from pp_congestion.grid.columns import as_labels, as_words, cells, dead_rows, labels, numbers, raw, raw_at
from pp_congestion.grid.schema import ELEMENTS, TABLES, Column

_DTYPES = {
    kind: {np.dtype(name) for name in names}
    for kind, names in {
        "number": ["f8"],
        "count": ["f8", "u4", "i8"],
        "flag": ["?"],
        "bus": ["u4", "i8"],
        "label": ["u4", "i8"],
        "id": ["f8", "u4", "i8"],
        "text": ["O"],
    }.items()
}


def tidy_table(net: pandapowerNet, table: str) -> pd.DataFrame:
    """A copy of a table with pandapower's dtypes, and with neutral data in dead rows that hold unusable ones.

    A fault in a live row stays as it is for the checks to name, unless it has no place in the column's dtype.
    """
    frame, known = net[table], TABLES[table]
    names = frame.columns.tolist()
    converted = {}
    for position, name in enumerate(names):
        if name in known and not _is_tidy(raw_at(frame, position), known[name]):
            converted[name] = _converted(net, table, name, known[name])
    if not frame.columns.is_unique or frame.columns.inferred_type != "string":  # they break pandapower's queries
        for name in known:
            cells(net, table, name)
        frame = frame.loc[:, ~frame.columns.duplicated() & np.array([isinstance(name, str) for name in names])]
    frame = frame.copy()
    if not isinstance(frame.index.dtype, np.dtype) and frame.index.dtype.kind in "iu":
        frame.index = labels(net, table)
    for name, values in converted.items():
        frame[name] = values
    if table in ELEMENTS and _has_bus_labels(net) and (dead := dead_rows(net, table)).any():
        _neutralise(net, table, frame, dead)
    return frame


def _has_bus_labels(net: pandapowerNet) -> bool:
    index = net["bus"].index
    return len(index) > 0 and index.dtype.kind in "iu" and index.is_unique


def _is_tidy(values: Any, column: Column) -> bool:
    if column.kind == "curve" or (column.kind == "id" and isinstance(values.dtype, pd.Int64Dtype)):
        return True
    if not isinstance(values, np.ndarray) or values.dtype not in _DTYPES[column.kind]:
        return False
    if column.kind == "text":
        return type(pd.NA) not in set(map(type, values))
    return not (column.filled and np.isnan(values).any())


def _converted(net: pandapowerNet, table: str, name: str, column: Column) -> Any:
    if column.kind == "text":
        return as_words(cells(net, table, name))
    if column.kind in ("bus", "label"):
        return labels(net, table, name)
    values = numbers(net, table, name, column.default if column.filled or column.kind == "flag" else np.nan)
    if column.kind == "id":
        return pd.arrays.IntegerArray(as_labels(values), np.isnan(values))
    return values != 0 if column.kind == "flag" and not np.isnan(values).any() else values


def _neutralise(net: pandapowerNet, table: str, frame: pd.DataFrame, dead: Bools) -> None:
    """pandapower computes with dead rows too, and NaN times 0 spoils the whole flow."""
    if table == "ssc" and "controllable" in frame.columns:  # else it fails on bus labels with gaps
        raw(frame, "controllable")[dead] = True
    faults = chain(dc_faults(net, table), ac_faults(net, table))
    rows = dead & np.logical_or.reduce([fault.rows for fault in faults])
    if not rows.any():
        return
    for name, column in ELEMENTS[table].items():
        if name not in frame.columns:
            continue
        values = raw(frame, name)
        if column.kind == "bus":
            lost = rows & unknown_buses(net, as_labels(values))
            values[lost] = labels(net, "bus")[0]
            if "in_service" in frame.columns:
                raw(frame, "in_service")[lost] = False
        elif column.rule:
            values[rows] = column.default if column.filled else column.rule.neutral
        elif name.endswith("_dependency_table"):
            values[rows] = False
        elif name.endswith("_changer_type"):
            values[rows] = None
    if table == "bus":
        _borrow_voltages(net, frame, rows)


def _borrow_voltages(net: pandapowerNet, buses: pd.DataFrame, rows: Bools) -> None:
    """A line's data are converted with the voltage of its from bus, even if only its other end is in service."""
    start, end = (buses.index.get_indexer(labels(net, "line", column)) for column in ("from_bus", "to_bus"))
    for here, there in ((start, end), (end, start)):
        fed = (here >= 0) & (there >= 0) & rows[here] & ~rows[there] & ~dead_rows(net, "line")
        raw(buses, "vn_kv")[here[fed]] = raw(buses, "vn_kv")[there[fed]]
