"""Read profiles from a table: one row for each step, and one column for each element."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten, warn
from pp_congestion.files import dates
from pp_congestion.files.cells import plain
from pp_congestion.files.columns import Options
from pp_congestion.files.headers import Wanted
from pp_congestion.files.profile_names import Names, Target
from pp_congestion.files.tables import Table, read_tables
from pp_congestion.files.times import TIME_COLUMNS, Times, read_times
from pp_congestion.files.units import column_unit, header_units
from pp_congestion.grid.checks import require_net
from pp_congestion.paths import FilePath
from pp_congestion.profiles.checks import check_column
from pp_congestion.profiles.model import FLAGS, Key

STEP_COLUMNS = {"step": ("time_step",), **TIME_COLUMNS}


def read_profiles(
    net: pandapowerNet,
    path: FilePath,
    *,
    et: str | None = None,
    column: str | None = None,
    headers: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    by: str | None = None,
) -> dict[Key, pd.DataFrame]:
    """The profiles in a table (CSV or xlsx, packed or not), as ``run_redispatch_series`` takes them.

    The steps, integers or timestamps, are in the first column or in those named ``step``, ``time``, ``date``,
    ``hour``, ``start`` and so on. Every other header names an element by index or name: ``load.3.p_mw``,
    ``sgen.North wind.max_p_mw``, or just ``load 3`` for ``p_mw``. Values have the sign of the net's column, and
    its unit unless the file states another, as ``load 3 (kW)`` does. The net is not changed.

    In a file or sheet named like ``load.p_mw``, the index or name alone will do, and so it does for a name
    that only one table of units has. All sheets of a workbook, or files of an archive, that hold profiles are
    read together; the others are named in a warning.

    Args:
        et, column: the table and the column of the headers that do not name theirs.
        headers: read only these columns, each as if it had another header: ``{"Solar": "sgen.3.max_p_mw"}``.
            The unit may be left out of the file's header, and still counts.
        sheet: the one sheet, or file in an archive, to read.
        encoding: the code page of a CSV file, if it is neither Unicode nor Windows-1252.
        decimal: ``"."`` or ``","``, if the numbers leave it open, as ``1,500`` does.
        dayfirst: whether ``01/02/2024`` is in February, if the dates leave it open.
        timezone: the zone of local times, such as ``"Europe/Berlin"``. It is needed at a clock change.
        by: ``"index"`` or ``"name"``, if numbers are both indices and names of elements.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "day.csv")
        ...     _ = path.write_text("step;load.0.p_mw;gen 1\\n0;20,5;40\\n1;22;45\\n")
        ...     profiles = pc.read_profiles(pc.networks.zhao14(), path)
        >>> profiles["load", "p_mw"][0].tolist(), profiles["gen", "p_mw"][1].tolist()
        ([20.5, 22.0], [40.0, 45.0])
    """
    require_net(net)
    if et is not None:
        check_column(net, str(et), str(column or "p_mw"))
    if headers is not None:
        texts = [*headers, *headers.values()] if isinstance(headers, Mapping) else []
        if not texts or not all(isinstance(text, str) and plain(text) for text in texts):
            raise InputError(f"headers must map headers to others, such as {{'Solar': 'sgen 3'}}, not {headers!r}")
    names, chosen = Names(net, et, column), tuple(headers or ())
    wanted = Wanted(chosen, tuple(STEP_COLUMNS), STEP_COLUMNS, dict.fromkeys(chosen, ""))
    options = Options(sheet, encoding, decimal, dayfirst, timezone, by)
    parts: dict[Key, list[tuple[str, pd.DataFrame]]] = defaultdict(list)
    first: tuple[str, pd.Index] | None = None
    for table in read_tables(path, wanted, options, None if headers else names.holds_profiles):
        steps, frames = _read(net, table, names, headers)
        first = first or (table.source, steps)
        if not steps.equals(first[1]):
            raise table.error(f"its steps are not those of {first[0]}")
        for key, frame in frames.items():
            for source, earlier in parts[key]:
                if len(twice := frame.columns.intersection(earlier.columns)):
                    raise table.error(f"{key[1]} of {key[0]} {shorten(twice)} is in {source} too; choose with sheet=")
            parts[key].append((table.source, frame))
    return {key: pd.concat([frame for _, frame in frames], axis=1) for key, frames in parts.items()}


def _read(
    net: pandapowerNet, table: Table, names: Names, headers: Mapping[str, str] | None
) -> tuple[pd.Index, dict[Key, pd.DataFrame]]:
    """The steps and the profiles of one sheet."""
    of_steps = [at for at, name in enumerate(table.columns) if name in STEP_COLUMNS and name not in (headers or ())]
    if not of_steps or table.columns[0] == "":
        _check_first_column(table, names, headers)
        of_steps.insert(0, 0)
    texts = {at: (headers or {}).get(name, name) for at, name in enumerate(table.columns) if at not in of_steps}
    texts = {at: text for at, text in texts.items() if headers is None or table.columns[at] in headers}
    if not texts:
        raise table.error("has steps, but no column with a profile")
    targets = names.targets(table, texts)
    fields = list(table.fields)
    for at, target in targets.items():
        named = header_units(target.column) if target.is_named and not headers else ()
        fields[at] = fields[at]._replace(units=(*fields[at].units, *target.units, *named))
    lone = next((table.columns.index(name) for name in ("date", "time", "step") if name in table), of_steps[0])
    times = read_times(replace(table, fields=fields), list(targets), None if table.is_numeric(lone) else lone)
    steps = counted_steps(table, lone) if times.stamps is None else times.stamps
    read = (*targets, *(times.columns or [lone]))
    if headers:
        table.refuse_unit_columns(read)
    else:
        table.warn_of_unread(read)

    groups: dict[Key, dict[int, Target]] = defaultdict(dict)
    for at, target in targets.items():
        groups[target.et, target.column][at] = target
    frames = {}
    for (et, column), group in groups.items():
        elements = pd.Index(table.header_elements(net, et, [target.label for target in group.values()]))
        if len(twice := elements[elements.duplicated()]):
            raise table.error(f"{column} of {et} {shorten(twice.unique())} has several columns; keep one")
        frames[et, column] = pd.DataFrame(_values(times, list(group), column), index=steps, columns=elements)
        if times.hours is not None and np.ptp(times.hours) == 0:
            frames[et, column].attrs["step_hours"] = float(times.hours[0])
    return steps, frames


def _check_first_column(table: Table, names: Names, headers: Mapping[str, str] | None) -> None:
    """Without a header that says so, the first column holds the steps only if its header says nothing else."""
    header = table.columns[0]
    if dates.is_date(header):
        raise table.error("starts with a date, but must be the header", rows=[table.header_row])
    if header in (headers or ()) or names.is_profile(table.titles, header):
        raise table.error("holds a profile, but the first column must hold the steps", column=0)


def counted_steps(table: Table, at: int) -> pd.Index:
    steps = table.numbers(at, unit="")
    problem = "holds the steps, so it must be a whole number or a date (in a spreadsheet, formatted as one)"
    table.refuse((steps != steps.round()) | (np.abs(steps) > 2**53), problem, column=at)
    problem = "repeats an earlier step"
    if len(parts := [table.label(name) for name in TIME_COLUMNS if name in table]) > 1:
        problem += f", and {shorten(parts)} give no date; add the year, month and day, or a column 'step'"
    table.refuse(pd.Index(steps).duplicated(), problem, column=at)
    is_time = table.columns[at] in ("date", "time", "start", "end")
    if steps.min() >= 1e9 or (is_time and (steps.min() > 40_000 or (len(steps) > 1 and np.diff(steps).min() > 1))):
        warn(
            f"{table.source}: the numbers under {table.label(at)} were read as those of steps, not as times, so they "
            "do not tell how long a step is. Write dates such as 2024-01-31 13:45, or count the steps under 'step'."
        )
    return pd.Index(steps.astype(np.int64))


def _values(times: Times, positions: list[int], column: str) -> np.ndarray:
    values = np.empty((len(times.table), len(positions)), bool if column in FLAGS else float, order="F")
    unit = column_unit(column)
    for i, at in enumerate(positions):
        values[:, i] = times.table.flags(at) if column in FLAGS else times.numbers(at, unit)
    return values
