"""The one reader of people's tables: CSV or xlsx, packed or not. Every error names the file, the row and the cause.

A public reader takes those options of ``read_table`` that apply to it, under the same names, and passes them on.
"""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from pp_congestion.errors import InputError, shorten, warn
from pp_congestion.files.access import reading
from pp_congestion.files.cells import as_text, as_texts, decimal_mark, quote
from pp_congestion.files.columns import Field, Options, Table
from pp_congestion.files.headers import HEADER_WITHIN, Head, Wanted
from pp_congestion.files.sheets import Body, Sheet, check_shape, open_sheets
from pp_congestion.paths import FilePath, as_path

__all__ = ["Table", "read_table", "read_tables"]
Holds = Callable[[Sequence[str], Sequence[str]], bool]


def read_table(
    path: FilePath,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    by: str | None = None,
) -> Table:
    """Read a table with at least one row below its header. Other sheets are named in a warning.

    Args:
        required, optional: the columns to look for, whatever their case, spaces and punctuation. They get
            these names; any other column keeps its header.
        aliases: other headers for those columns, such as ``{"et": ["type"]}``.
        units: those columns that hold numbers, each with the unit that ``Table.numbers`` converts it to, such as
            ``"MW"``, ``"EUR/MWh"``, ``"EUR/a"``, ``"%"``, or ``""`` for a plain number. Only these columns settle
            each other's decimal mark. The columns that were not asked for settle theirs among themselves.
        sheet: the sheet of a workbook, or the file in an archive. Needed only if several hold such a table.
        encoding: of a CSV file. Needed only for code pages other than Windows-1252.
        decimal: ``"."`` or ``","``. Needed only if the numbers leave it open, as ``1,500`` does.
        dayfirst: whether ``01/02/2024`` is in February. Needed only if the dates leave it open.
        timezone: the zone of local times, such as ``"Europe/Berlin"``. Needed only at a clock change.
        by: ``"index"`` or ``"name"``. Needed only if numbers are both indices and names of elements.
    """
    options = Options(sheet, encoding, decimal, dayfirst, timezone, by)
    return read_tables(path, Wanted(required, optional, aliases, units), options)[0]


def read_tables(path: FilePath, wanted: Wanted, options: Options, holds: Holds | None = None) -> list[Table]:
    """Every visible sheet of which ``holds(titles, header)`` is true, or else the one that ``read_table`` reads."""
    path = as_path(path)
    with reading(path, "table"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
        sheets = open_sheets(path, wanted, options.encoding)
        chosen = _choose(sheets, wanted, options.sheet, holds)
        others = [] if options.sheet is not None else [each for each in sheets if each not in dict(chosen)]
        unread = [quote(each.name) + " (hidden)" * each.hidden for each in others if not each.is_empty]
        bodies, cells = [], 0
        for each, head in chosen:
            bodies.append(None if wanted.missing(head) else _body(each, head, options))
            check_shape(0, 0, cells := cells + (bodies[-1].cells.size if bodies[-1] and len(chosen) > 1 else 0))
    tables = [_table(path, *each, body, wanted, options) for each, body in zip(chosen, bodies, strict=True)]
    if unread:
        read = shorten(quote(each.name) for each, _ in chosen)
        warn(f"{path}: read {read}, but not {shorten(unread)}. With sheet=, only that one is looked at.")
    return tables


def _body(sheet: Sheet, head: Head, options: Options) -> Body:
    try:
        return sheet.body(head, options.decimal)
    except InputError as error:
        raise (error if sheet.name is None else InputError(f"{quote(sheet.name)}: {error}")) from None


def _choose(sheets: list[Sheet], wanted: Wanted, name: str | None, holds: Holds | None) -> list[tuple[Sheet, Head]]:
    if name is None or [each.name for each in sheets] == [None]:
        candidates = [each for each in sheets if not each.hidden]
    else:
        asked = as_text(name).casefold()
        candidates = [each for each in sheets if asked == as_text(each.name).casefold()]
        candidates = candidates or [each for each in sheets if asked == each.titles[0].casefold()]
        if not candidates:
            raise InputError(f"no sheet {name!r}; it has {shorten(quote(each.name) for each in sheets)}")
    found = [(each, head) for each in candidates if (head := _head(each, len(candidates) > 1))]
    if not found:
        where = "any sheet" if name is None else quote(name)
        raise InputError(f"no table in the first {HEADER_WITHIN} rows of {where}")
    if holds and len(found) > 1 and (held := [each for each in found if holds(each[0].titles, each[1].header)]):
        return held
    fits = [(-len(wanted.missing(head)), len(head.header) > 1, any(head.names)) for _, head in found]
    fitting = [each for each, fit in zip(found, fits, strict=True) if fit == max(fits)]
    if len(fitting) > 1 and max(fits)[0] == 0:
        titles = [quote(each.name) for each, _ in fitting]
        raise InputError(f"several sheets hold such a table ({shorten(titles)}); choose one, as in sheet={titles[0]}")
    return fitting[:1]


def _head(sheet: Sheet, is_one_of_several: bool) -> Head | None:
    try:
        return sheet.head
    except InputError as error:
        raise (InputError(f"{quote(sheet.name)}: {error}") if is_one_of_several else error) from None


def _is_like_a_header(row: list[str], columns: int) -> bool:
    """A row with a cell above most columns, or with one word above the only column of values."""
    is_over_values = len(row) == columns == 2 and not row[0] and " " not in row[1]
    return is_over_values or (len(row) >= columns and sum(map(bool, row)) > max(1, columns // 2))


def _table(path: Path, sheet: Sheet, head: Head, body: Body | None, wanted: Wanted, options: Options) -> Table:
    """Name the columns, and drop empty rows and the empty columns that have no header."""
    source = str(path) if sheet.name is None else f"{path}, sheet {sheet.name!r}"
    place = f"{source}, row {head.at + 1}"
    if body is None:
        missing, headers = shorten(map(repr, wanted.missing(head))), shorten(map(quote, filter(None, head.header)))
        raise InputError(f"{place}: the header has no column {missing}; it has {headers}")
    for name in dict.fromkeys(filter(None, head.names)):
        if head.names.count(name) > 1:
            twins = (quote(header) for header, own in zip(head.header, head.names, strict=True) if own == name)
            raise InputError(f"{place}: the columns {shorten(twins)} all stand for {name!r}; keep one")
    end = len(head.header)
    cells = body.cells.reindex(columns=range(max(end, body.cells.shape[1])), copy=False)
    filled = cells.notna().to_numpy(bool, copy=True)
    for i in np.flatnonzero(cells.dtypes == "O"):
        filled[:, i] = as_texts(cells[i]) != ""
    if (beyond := filled[:, end:].any(axis=1)).any():
        raise InputError(
            f"{source}, row {shorten(cells.index[beyond])}: more cells than the header in row {head.at + 1} has; "
            "give every column a header, and put a cell that contains the separator in quotation marks"
        )
    if not filled.any():
        raise InputError(f"{place}: there are no rows below the header")
    if body.hidden:
        warn(f"{source}: row {shorten(body.hidden)} is hidden, but was read. Delete the rows that do not count.")
    if wide := [row for row in head.above if _is_like_a_header(row, end)]:
        warn(f"{place} is the header. The row above it with {shorten(map(quote, wide[0]), 4)} was taken as a title.")

    numeric = [i for i, name in enumerate(head.names) if wanted.holds_numbers(name)]
    mark = decimal_mark(itertools.chain.from_iterable(cells[numeric].head(20_000).to_numpy()), body.between_commas)
    kept = [i for i in range(end) if head.header[i] or filled[:, i].any()]
    fields = [
        Field(head.header[i], i + 1, head.units[i], mark if head.names[i] else body.decimal or mark) for i in kept
    ]
    fields = [
        own._replace(shown=body.units.get(i), merged=body.merged.get(i, ()))
        for i, own in zip(kept, fields, strict=True)
    ]
    titles = (*(" ".join(filter(None, row)) for row in reversed(head.above)), *sheet.titles)
    columns = [head.names[i] or head.header[i] for i in kept]
    cells = cells.iloc[filled.any(axis=1), kept]
    return Table(source, columns, head.at + 1, fields, titles, options, wanted.units, cells)
