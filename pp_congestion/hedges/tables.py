"""The input tables of hedges, read back checked."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import labels, numbers, refuse, words
from pp_congestion.grid.model import BRANCH_TYPES, table_of
from pp_congestion.grid.outages import BRANCH_TABLES, UNIT_TABLES
from pp_congestion.study.inputs import extended, new_rows

COLUMNS = {
    "cfd": ("bus", "p_mw", "strike_price"),
    "ftr": ("source_bus", "sink_bus", "p_mw", "kind"),
    "ftr_bid": ("source_bus", "sink_bus", "p_mw", "price", "kind"),
    "flowgate_right": ("et", "element", "outage_et", "outage_element", "direction", "p_mw"),
}
_CHOICES = {"kind": ("obligation", "option"), "et": BRANCH_TYPES, "outage_et": (*BRANCH_TABLES, *UNIT_TABLES)}
_LABELS = ("bus", "source_bus", "sink_bus", "element", "direction")


def read_table(net: pandapowerNet, table: str) -> pd.DataFrame:
    """One of the net's tables of hedges, with its proper types; empty if the net has none."""
    require_net(net)
    frame = net.get(table)
    if frame is None or not len(frame):
        frame = pd.DataFrame(columns=COLUMNS[table], index=np.arange(0))
    return _checked(net, table, frame)


def append_rows(net: pandapowerNet, table: str, given: dict[str, Any], *, single: bool = False) -> np.ndarray:
    """Add rows from values given once or for each row, and return their indices. If one is refused, none is added."""
    lengths = [len(value) for value in given.values() if np.ndim(value)]
    if single and lengths:
        raise InputError(f"create_{table} takes single values")
    new = _checked(net, table, new_rows(net, table, given, lengths[0] if lengths else 1))
    net[table] = extended(net, table, new)
    return new.index.to_numpy()


def _checked(net: pandapowerNet, table: str, frame: pd.DataFrame) -> pd.DataFrame:
    holder: Any = {table: frame}

    def check(wrong: Any, column: str, problem: str) -> None:
        if np.any(wrong):
            refuse(holder, table, wrong, column, f"{problem}, not {frame[column].values[wrong][0]!s}")

    refuse(holder, table, frame.index.duplicated(), None, "the index must be unique")
    read: dict[str, Any] = {"name": words(holder, table, "name")}
    for column in COLUMNS[table]:
        if column not in frame:
            raise InputError("is missing", table=table, column=column)
        if column in _CHOICES:
            read[column] = words(holder, table, column)
            intact = pd.isna(read[column]) & (column == "outage_et")
            known = frame[column].isin(_CHOICES[column]).to_numpy(bool)
            check(~known & ~intact, column, f"must be one of {', '.join(_CHOICES[column])}")
            continue
        values = numbers(holder, table, column)
        unused = pd.isna(read["outage_et"]) if column == "outage_element" else np.zeros(len(frame), bool)
        check(unused & ~np.isnan(values), column, "must be empty where outage_et is")
        values = np.where(unused, 0.0, values)
        check(~np.isfinite(values), column, "must be a finite number")
        if column in (*_LABELS, "outage_element"):
            check(values != values.round(), column, "must be a whole number")
            values = values.astype(np.int64)
        if column.endswith("bus"):
            check(~np.isin(values, labels(net, "bus")), column, "must be a bus of the net")
        elif column.endswith("element"):
            types = read[column.replace("element", "et")]
            for et in dict.fromkeys(types[~unused]):
                unknown = ~np.isin(values, labels(net, table_of(et)))
                check((types == et) & unknown, column, f"must be a {et} of the net")
        elif column == "direction":
            check(np.abs(values) != 1, column, "must be 1 (into the from or hv end) or -1")
        elif column == "p_mw":
            check(values < 0, column, "must not be negative")
        read[column] = pd.arrays.IntegerArray(values, unused) if column == "outage_element" else values
    return pd.DataFrame(read, index=frame.index)
