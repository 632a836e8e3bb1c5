"""Read the shapes of new units from a table: their output per MW of size, step by step."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.files.profiles import STEP_COLUMNS, counted_steps
from pp_congestion.files.tables import read_table
from pp_congestion.files.times import read_times
from pp_congestion.files.units import header_units, split_unit
from pp_congestion.paths import FilePath


def read_shapes(path: FilePath, **options: Any) -> pd.DataFrame:
    """A column for each shape, as a share of the size, under its header without the unit.

    The steps are as in a table of profiles. A table of one column has none, and counts its rows from 0.
    ``options`` are those of ``read_table``.
    """
    table = read_table(path, optional=tuple(STEP_COLUMNS), aliases=STEP_COLUMNS, units={}, **options)
    of_steps = [at for at, name in enumerate(table.columns) if name in STEP_COLUMNS or (at, name) == (0, "")]
    of_steps = of_steps or [0] * (len(table.columns) > 1)
    shapes = [at for at in range(len(table.columns)) if at not in of_steps]
    names = [split_unit(table.columns[at])[0].strip() or table.columns[at] for at in shapes]
    if not shapes or len(set(names)) < len(names):
        raise table.error("needs a column for each shape, each with a header of its own", rows=[table.header_row])
    if any(name[0] in "0123456789" and not any(map(str.isalpha, name)) for name in names if name and not of_steps):
        raise table.error("starts with a number, but must be the header", rows=[table.header_row])
    fields = list(table.fields)
    for at in shapes:
        fields[at] = fields[at]._replace(units=(*fields[at].units, *header_units(fields[at].header)))
    table = replace(table, fields=fields)
    steps: pd.Index = pd.RangeIndex(len(table))
    if of_steps:
        lone = next((table.columns.index(name) for name in ("date", "time", "step") if name in table), of_steps[0])
        times = read_times(table, shapes, None if table.is_numeric(lone) else lone)
        steps = counted_steps(table, lone) if times.stamps is None else times.stamps
        table = times.table
    return pd.DataFrame(np.column_stack([table.numbers(at, unit="p.u.") for at in shapes]), steps, names)
