"""Values that a net loses when pandapower saves it."""

from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.check.finding import Finding
from pp_congestion.grid.saving import changed_by_json

LARGE = 1e30
"""A limit of this size is none, and any file keeps it."""


def saving_findings(net: pandapowerNet) -> Iterator[Finding]:
    """One for each column and sign."""
    cells = changed_by_json(net)
    for (table, column, sign), own in cells.groupby(
        ["table", "column", np.sign(cells.value.astype(float))], sort=False
    ):
        if net[table].index.dtype.kind in "iu":
            details = [f"{column} {value:g} {effect}" for value, effect in zip(own.value, own.effect, strict=True)]
            template = f"net[{table!r}].loc[ROWS, {column!r}] = {sign * LARGE:g}"
            lead = "Save with write_report, or give it a finite value that means the same"
            marker = f"({column} {'-' * int(sign < 0)}"
            yield Finding("lost_in_json", table, own.element.to_numpy(np.int64), details, lead, template, marker=marker)
