"""Values that a net loses when pandapower saves it."""

import math
from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.check.finding import Finding
from pp_congestion.grid.meaning import HUGE
from pp_congestion.grid.saving import changed_by_json
from pp_congestion.grid.schema import TABLES, Column

_NO_RATING = 99999.0
"""A placeholder, so the verdict goes on saying that the branch is not watched."""


def saving_findings(net: pandapowerNet) -> Iterator[Finding]:
    """One for each column and value."""
    cells = changed_by_json(net)
    for (table, column, text), own in cells.groupby(["table", "column", cells.value.map("{:g}".format)], sort=False):
        if net[table].index.dtype.kind in "iu":
            details = [f"{column} {text} {effect}" for effect in own.effect]
            template = f"net[{table!r}].loc[ROWS, {column!r}] = {_stand_in(table, column, float(text))!r}"
            lead = "Save with write_report, or give it a finite value that means the same"
            elements = own.element.to_numpy(np.int64)
            yield Finding("lost_in_json", table, elements, details, lead, template, marker=f"({column} {text} ")


def _stand_in(table: str, name: str, value: float) -> float:
    """A number that any file keeps, and that is no limit either."""
    columns = TABLES.get(table, {})
    if value > 0 and columns.get(name, Column()).zero_is_unlimited:
        return 0.0
    if value > 0 and "max_loading_percent" in columns and name in ("max_i_ka", "in_ka", "max_p_mw"):
        return _NO_RATING
    return math.copysign(HUGE, value)
