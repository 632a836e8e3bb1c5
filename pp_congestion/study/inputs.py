"""Add rows to the input tables that ``create_*`` functions keep on a net."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError
from pp_congestion.grid.checks import require_net


def next_label(net: pandapowerNet, table: str) -> int:
    """The index that the next row of a table gets."""
    return int(net[table].index.max()) + 1 if len(net.get(table, ())) else 0


def new_rows(net: pandapowerNet, table: str, columns: Mapping[str, Any], count: int) -> pd.DataFrame:
    """The table's next ``count`` rows, still unchecked, from values that are given once or for each row."""
    require_net(net)
    values = {name: np.asarray(value, dtype=object) for name, value in columns.items()}
    for name, value in values.items():
        if value.shape not in ((), (count,)):
            raise InputError(f"{name} must be one value, or one for each of the {count} rows of net.{table} to add")
    index = next_label(net, table) + np.arange(count)
    return pd.DataFrame({name: np.broadcast_to(value, count) for name, value in values.items()}, index=index)


def extended(net: pandapowerNet, table: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The net's table, which may be missing, with the rows appended. The net stays as it is."""
    if not len(net.get(table, ())):
        return rows
    old = net[table]
    if old.columns.is_unique:
        return pd.concat([old, rows])
    own = old.columns.duplicated()  # pandas cannot line up a label that occurs twice
    return pd.concat([pd.concat([old.loc[:, ~own], rows]), old.loc[:, own]], axis=1)
