"""What ``pandapower.to_json`` does to a net's inputs: it writes inf as NaN, and the largest floats out of range."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import as_numbers, cells, raw_at
from pp_congestion.grid.meaning import meaning
from pp_congestion.grid.schema import TABLES

LARGEST_IN_JSON = 1.797693134862315e308
"""With 15 digits, anything from here on is rounded to a number that no float can hold."""


def changed_by_json(net: pandapowerNet) -> pd.DataFrame:
    """The cells whose meaning ``pandapower.to_json`` would change. ``write_report`` keeps them all.

    The columns are ``table``, ``element`` (the row's index), ``column``, ``value`` and ``effect``, which is
    ``"becomes NaN"`` or ``"makes the file unreadable"`` (for ``pandapower.from_json``).

    >>> import pp_congestion as pc
    >>> net = pc.networks.zhao14()
    >>> net.line.loc[2, "max_loading_percent"] = net.gen.loc[0, "max_p_mw"] = float("inf")
    >>> changed_by_json(net).to_numpy().tolist()
    [['line', 2, 'max_loading_percent', inf, 'becomes NaN']]
    """
    require_net(net)
    found = []
    for table, column, rows in lost_limits(net, TABLES):
        values = as_numbers(cells(net, table, column))[0][rows]
        found += [(table, i, column, v, "becomes NaN") for i, v in zip(net[table].index[rows], values, strict=True)]
    for table, frame in net.items():
        if isinstance(frame, pd.DataFrame) and len(frame) and not table.startswith("_"):
            for position, column in enumerate(frame.columns):
                if (stored := raw_at(frame, position)).dtype.kind == "f":
                    values = as_numbers(stored)[0]
                    for row in np.flatnonzero(np.isfinite(values) & (np.abs(values) >= LARGEST_IN_JSON)):
                        found.append((table, frame.index[row], column, values[row], "makes the file unreadable"))
    return pd.DataFrame(found, columns=["table", "element", "column", "value", "effect"])


def lost_limits(net: pandapowerNet, tables: Iterable[str]) -> Iterator[tuple[str, str, Bools]]:
    """The table, column and rows of the infinite limits for which NaN would mean something else."""
    for table in tables:
        if table not in TABLES or not len(net.get(table, ())):
            continue
        present = set(net[table].columns.tolist())
        for name, column in TABLES[table].items():
            if column.limit and name in present:
                values = as_numbers(cells(net, table, name))[0]
                if (infinite := np.isinf(values)).any():
                    now, then = meaning(net, table, name), meaning(net, table, name, np.where(infinite, np.nan, values))
                    if (rows := np.isinf(now) & (now != then)).any():
                        yield table, name, rows
