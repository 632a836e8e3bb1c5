"""Read profiles from a CSV file or a workbook: one row for each step, and one column for each element."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.access import check_size, check_workbook, reading
from pp_congestion.files.cells import as_texts, quote
from pp_congestion.files.tables import Table, read_table
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.paths import FilePath, as_path
from pp_congestion.profiles.checks import check_column, profile_columns
from pp_congestion.profiles.model import FLAGS, Key

_ALIASES = {"step": ("time_step",), "time": ("timestamp", "datetime", "date_time", "zeit"), "date": ("datum",)}
_SEPARATOR = r"[\s.:/_-]+"
_TRUTH = {"true": "1", "false": "0", "1": "1", "0": "0", "yes": "1", "no": "0", "wahr": "1", "falsch": "0"}


def read_profiles(
    net: pandapowerNet,
    path: FilePath,
    *,
    et: str | None = None,
    column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    by: str | None = None,
) -> dict[Key, pd.DataFrame]:
    """The profiles in a CSV or xlsx file, as ``run_redispatch_series`` takes them. The net is not changed.

    The steps, integers or timestamps, are in the first column or in one named ``step``, ``time`` or ``date``.
    Every other header names an element by index or name: ``load.3.p_mw``, ``sgen.North wind.max_p_mw``, or
    just ``load 3`` for ``p_mw``. Values have the unit and sign of the net's column.

    In a file or sheet named like ``load.p_mw``, the index or name alone will do, and so it does for a name
    that only one table of units has. All sheets of a workbook that are named so are read together.

    Args:
        et, column: the table and the column of the headers that do not name theirs.
        sheet: the one sheet to read.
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
    options: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "dayfirst": dayfirst, "timezone": timezone}
    parts: dict[Key, list[pd.DataFrame]] = defaultdict(list)
    first: tuple[Table, pd.Index] | None = None
    for name in [sheet] if sheet is not None else _profile_sheets(net, path) or [None]:
        table = read_table(path, optional=tuple(_ALIASES), aliases=_ALIASES, sheet=name, by=by, **options)
        steps, used = _steps(table)
        first = first or (table, steps)
        if not steps.equals(first[1]):
            raise table.error(f"its steps are not those of {first[0].source}")
        named = _title_key(net, name or "") or _title_key(net, as_path(path).stem) or (None, "p_mw")
        for key, (positions, labels) in _headers(net, table, used, et or named[0], column or named[1]).items():
            elements = table.header_elements(net, key[0], labels)
            known = np.concatenate([*(part.columns for part in parts[key]), elements])
            if len(twice := pd.Index(known)[pd.Index(known).duplicated()]):
                raise table.error(f"{key[1]} of {key[0]} {shorten(twice.unique())} has several columns; keep one")
            parts[key].append(pd.DataFrame(_values(table, positions, key[1]), index=steps, columns=elements))
    return {key: pd.concat(frames, axis=1) for key, frames in parts.items()}


def _tables(net: pandapowerNet) -> str:
    """A pattern for the names of the net's input tables, the longest first."""
    names = [name for name, table in net.items() if isinstance(table, pd.DataFrame) and len(table)]
    names = [name for name in {*names, *UNIT_TYPES} if not name.startswith(("res_", "_"))]
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))


def _columns(net: pandapowerNet, et: str) -> str:
    """A pattern for the table's columns, in which a space may stand for an underscore."""
    names = sorted(map(str.lower, profile_columns(net, et)), key=len, reverse=True)
    return "|".join(re.escape(name).replace("_", "[ _]") for name in names)


def _title_key(net: pandapowerNet, title: str) -> Key | None:
    """The table and column that the name of a file or sheet stands for."""
    match = re.fullmatch(rf"({_tables(net)})(?:{_SEPARATOR}(.+))?", title.strip().lower())
    if match and (match[2] or "p_mw") in profile_columns(net, match[1]):
        return match[1], match[2] or "p_mw"
    return None


def _profile_sheets(net: pandapowerNet, path: FilePath) -> list[str | None]:
    """The visible sheets that are named after a table; none for a CSV file."""
    path = as_path(path)
    if path.suffix.lower() not in (".xlsx", ".xlsm"):
        return []
    import openpyxl

    with reading(path, "table"):
        check_size(path)
        check_workbook(path)
        with path.open("rb") as file:
            pages = openpyxl.load_workbook(file, read_only=True).worksheets
        titles = [page.title for page in pages if page.sheet_state == "visible"]
        like = [title for title in titles if re.match(rf"({_tables(net)})\.", title.strip().lower())]
        if unknown := [title for title in like if not _title_key(net, title)]:
            raise InputError(f"the sheet {quote(unknown[0])} names no column of that table; rename it, or pass sheet=")
    return [title for title in titles if _title_key(net, title)]


def _steps(table: Table) -> tuple[pd.Index, set[int]]:
    """The steps, and the positions of the columns that hold no profile."""
    named = {name: table.columns.index(name) for name in _ALIASES if name in table}
    at = next((named[name] for name in ("date", "time", "step") if name in named), 0)
    used = {at, *named.values()} | ({0} if table.columns[0] == "" else set())
    if "date" in named and "time" in named:
        return table.timestamps(at, time=named["time"]), used
    if not table.is_numeric(at):
        return table.timestamps(at), used
    steps = table.numbers(at)
    problem = "holds the steps, so it must be a whole number or a date (in a spreadsheet, formatted as one)"
    table.refuse((steps != steps.round()) | (np.abs(steps) > 2**53), problem, column=at)
    table.refuse(pd.Index(steps).duplicated(), "repeats an earlier step", column=at)
    return pd.Index(steps.astype(np.int64)), used


def _headers(
    net: pandapowerNet, table: Table, used: set[int], et: str | None, column: str
) -> dict[Key, tuple[list[int], list[str]]]:
    """For each table and column, the positions of its headers and the indices or names in them."""
    prefix = re.compile(rf"({_tables(net)}){_SEPARATOR}(.+)", re.IGNORECASE)
    kinds = [et] if et else UNIT_TYPES
    names = {kind: {text.casefold() for text in as_texts(net[kind].get("name", []))} - {""} for kind in kinds}
    suffixes: dict[str, re.Pattern[str]] = {}
    found: dict[Key, tuple[list[int], list[str]]] = {}
    for position, header in enumerate(table.columns):
        label, own = re.sub(r"(?i) ?[(\[] ?MW ?[)\]]$", "", header), column
        holders = [kind for kind in kinds if label.casefold() in names[kind]]
        match = None if holders else prefix.fullmatch(label)
        if position in used:
            if position == 0 and (holders or match):
                raise table.error("holds a profile, but the first column must hold the steps", column=0)
            continue
        if match:
            kind = match[1].lower()
            suffixes.setdefault(kind, re.compile(rf"(?i)(.+?)(?:{_SEPARATOR}({_columns(net, kind)}))?"))
            label, given = suffixes[kind].fullmatch(match[2]).groups()  # type: ignore[union-attr]
            own = given.lower().replace(" ", "_") if given else column
        elif len(holders) == 1 or (et and label):
            kind = et or holders[0]
        else:
            cause = f"is the name of a {' and of a '.join(holders)}" if holders else "does not say which table it is of"
            advice = "write headers like load.3.p_mw, or pass et="
            raise table.error(f"{cause}; {advice}", rows=[table.header_row], column=position)
        try:
            check_column(net, kind, own)
        except InputError as error:
            raise table.error(str(error), rows=[table.header_row], column=position) from None
        positions, labels = found.setdefault((kind, own), ([], []))
        positions.append(position)
        labels.append(label)
    if not found:
        raise table.error("has steps, but no column with a profile")
    return found


def _values(table: Table, positions: list[int], column: str) -> np.ndarray:
    if column in FLAGS:
        return np.column_stack([table.choice(position, _TRUTH) == "1" for position in positions])
    return table.matrix(positions)
