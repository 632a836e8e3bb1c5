"""What the numbers of an input column stand for, so that two spellings of one meaning compare equal."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.grid.columns import as_numbers, cells, dead_rows
from pp_congestion.grid.schema import EXTRA_COLUMNS, TABLES

HUGE = 1e30
"""From here on a number counts as infinite. Converters write the largest float for that, and files round it up."""
_UNREADABLE = -HUGE / 3


def meaning(net: pandapowerNet, table: str, name: str, values: Floats | None = None) -> Floats:
    """A column, or other ``values`` in its place, with defaults filled in and every "no limit" as inf."""
    column, unreadable = TABLES[table].get(name) or EXTRA_COLUMNS[f"{table}.{name}"], None
    if values is None:
        values, unreadable = as_numbers(cells(net, table, name))
    if column.zero_is_unlimited:
        values = np.where(values == 0, np.inf, values)
    if not (np.abs(values) < HUGE).all():
        huge = np.abs(values) >= HUGE
        if huge.any():  # where it is no limit, it is as unusable as NaN
            infinite = np.nan if column.rule and not np.isnan(column.rule.neutral) else np.copysign(np.inf, values)
            values = np.where(huge, infinite, values)
            if not column.limit:
                values[huge & dead_rows(net, table)] = np.nan
        if not np.isnan(column.default):
            values = np.where(np.isnan(values), column.default, values)
        elif (table, name) == ("gen", "min_p_mw"):  # a slack has no floor unless it is given one
            values = np.where(np.isneginf(values) & (meaning(net, table, "slack") != 0), np.nan, values)
    return values if unreadable is None else np.where(unreadable, _UNREADABLE, values)
