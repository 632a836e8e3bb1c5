"""The one reader of people's tables, CSV or xlsx. Every error names the file, the row and the cause.

A public reader takes those options of ``read_table`` that apply to it, under the same names, and passes them on.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, check_choice, shorten
from pp_congestion.files import dates
from pp_congestion.files.access import check_size, reading
from pp_congestion.files.cells import CellError, as_texts, find_elements, parse_numbers, plain, quote, refuse_cells
from pp_congestion.files.sheets import Sheet, Wanted, is_units_row, read_csv, read_xlsx
from pp_congestion.paths import FilePath, as_path

Column = str | int
_WORKBOOKS = (".xlsx", ".xlsm")
_NOT_READ = (".xls", ".xlsb", ".ods", ".numbers", ".json", ".parquet", ".zip", ".gz", ".pdf")


def read_table(
    path: FilePath,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    aliases: Mapping[str, Sequence[str]] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    by: str | None = None,
) -> "Table":
    """Read a table with at least one row below its header. Title rows and empty rows are skipped.

    Args:
        required, optional: the columns to look for, whatever their case, spaces and punctuation. They get
            these names; any other column keeps its header.
        aliases: other headers for those columns, such as ``{"et": ["type"]}``.
        sheet: the sheet of a workbook. Needed only if several hold such a table.
        encoding: of a CSV file. Needed only for code pages other than Windows-1252.
        decimal: ``"."`` or ``","``. Needed only if the numbers leave it open, as ``1,500`` does.
        dayfirst: whether ``01/02/2024`` is in February. Needed only if the dates leave it open.
        timezone: the zone of local times, such as ``"Europe/Berlin"``. Needed only at a clock change.
        by: ``"index"`` or ``"name"``. Needed only if numbers are both indices and names of elements.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("dayfirst", dayfirst, (None, True, False))
    check_choice("by", by, (None, "index", "name"))
    if timezone is not None:
        dates.check_timezone(timezone)
    spellings = {plain(other): name for name, others in (aliases or {}).items() for other in others}
    wanted = Wanted(required, spellings | {plain(name): name for name in (*required, *optional)})
    path = as_path(path)
    with reading(path, "table"):
        if path.suffix.lower() in _NOT_READ:
            raise InputError(f"{path.suffix} files are not read; save the table as .xlsx or .csv")
        check_size(path)
        with path.open("rb") as file:
            is_workbook = file.read(4) == b"PK\3\4" or path.suffix.lower() in _WORKBOOKS
        found = read_xlsx(path, wanted, sheet) if is_workbook else read_csv(path, wanted, encoding, decimal)
    source = str(path) if found.name is None else f"{path}, sheet {found.name!r}"
    columns, cells = _tidy(source, found, wanted)
    return Table(source, columns, found.header_row, cells, decimal, found.decimal, dayfirst, timezone, by)


def _tidy(source: str, sheet: Sheet, wanted: Wanted) -> tuple[list[str], pd.DataFrame]:
    """Name the columns, and drop empty rows and the empty columns that have no header."""
    place = f"{source}, row {sheet.header_row}"
    if missing := wanted.missing(sheet.header):
        headers = shorten(map(quote, filter(None, sheet.header)))
        raise InputError(f"{place}: the header has no column {shorten(map(repr, missing))}; it has {headers}")
    names = [wanted.name(header) or header for header in sheet.header]
    for name in dict.fromkeys(wanted.spellings.values()):
        if names.count(name) > 1:
            twins = (quote(header) for header in sheet.header if wanted.name(header) == name)
            raise InputError(f"{place}: the columns {shorten(twins)} all stand for {name!r}; keep one")
    cells = sheet.cells.reindex(columns=range(max(len(names), sheet.cells.shape[1])), copy=False)
    names += [""] * (cells.shape[1] - len(names))
    filled = cells.notna().to_numpy()
    for i in np.flatnonzero(cells.dtypes == "O"):
        filled[:, i] = as_texts(cells[i]) != ""
    if len(cells) and is_units_row(cells.iloc[0]):
        filled[0] = False
    end = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if (beyond := filled[:, end:].any(axis=1)).any():
        raise InputError(
            f"{source}, row {shorten(cells.index[beyond])}: more cells than the header in row {sheet.header_row} has; "
            "give every column a header, and put a cell that contains the separator in quotation marks"
        )
    if not filled.any():
        raise InputError(f"{place}: there are no rows below the header")
    kept = [i for i, name in enumerate(names) if name or filled[:, i].any()]
    return [names[i] for i in kept], cells.iloc[filled.any(axis=1), kept]


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a file. A column is addressed by its name in ``columns`` or by its position.

    ``source`` is the file (and sheet) as messages name it. A column without a header, such as the index that
    pandas saves, has the name ``""``. Headers that the reader did not ask for may repeat.
    """

    source: str
    columns: list[str]
    header_row: int
    _cells: pd.DataFrame
    _decimal: str | None
    _likely_decimal: str | None
    _dayfirst: bool | None
    _timezone: str | None
    _by: str | None

    def __len__(self) -> int:
        return len(self._cells)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @property
    def rows(self) -> np.ndarray:
        """The number of each row in the file, counted from 1 as a spreadsheet does."""
        return self._cells.index.to_numpy()

    def where(self, chosen: np.ndarray) -> "Table":
        """Only the rows where the mask is true."""
        return replace(self, _cells=self._cells[np.asarray(chosen)])

    def error(self, problem: str, *, rows: Any = (), column: Column | None = None) -> InputError:
        """An error that names the file, and the rows (numbers in the file) and column if given."""
        place = [self.source]
        if len(rows):
            place.append(f"row {shorten(rows, 4)}")
        if column is not None:
            name = column if isinstance(column, str) else self.columns[column]
            place.append(f"column {quote(name) if name else int(column) + 1}")
        return InputError(f"{', '.join(place)}: {problem}")

    def refuse(self, bad: Any, problem: str, *, column: Column | None = None) -> None:
        """Raise ``error`` for the rows where the mask ``bad`` is true, if there are any."""
        if np.any(bad):
            raise self.error(problem, rows=self.rows[np.asarray(bad)], column=column)

    @contextmanager
    def blaming_rows(self, first_index: int = 0) -> Iterator[None]:
        """Around a ``create_*`` call that adds one row for each of the file's, from the index ``first_index`` on.

        Its InputError about ``net.<table>, index ...`` becomes one about the file's rows.
        """
        try:
            yield
        except InputError as error:
            at = [i - first_index for i in error.index if isinstance(i, int) and 0 <= i - first_index < len(self)]
            if not at:
                raise self.error(str(error)) from None
            raise self.error(str(error).partition(": ")[2], rows=self.rows[at], column=error.column) from None

    def text(self, column: Column, *, default: str | None = None) -> np.ndarray:
        """Strings without outer spaces. An empty cell or absent column gives ``default``, or an error without one."""
        texts = as_texts(self._column(column, default))
        self.refuse(default is None and texts == "", "is empty", column=column)
        texts[texts == ""] = default
        return texts

    def choice(
        self, column: Column, choices: Sequence[str] | Mapping[str, str], *, default: str | None = None
    ) -> np.ndarray:
        """One of ``choices`` for each row, whatever its case. A mapping leads from each spelling to its meaning."""
        meanings = choices if isinstance(choices, Mapping) else {choice: choice for choice in choices}
        known = {plain(spelling): meaning for spelling, meaning in meanings.items()}
        texts = self.text(column, default=default)
        chosen = pd.Series(texts).map({text: known.get(plain(text)) for text in set(texts)} | {default: default})
        with self._placing(column):
            refuse_cells(chosen.isna(), texts, f"is not one of {', '.join(dict.fromkeys(meanings.values()))}")
        return chosen.to_numpy(object)

    def numbers(self, column: Column, *, default: float | None = None) -> np.ndarray:
        """Finite floats. An empty cell or absent column gives ``default`` (NaN is allowed), or an error without one."""
        with self._placing(column):
            values = parse_numbers(self._column(column, default), self._decimal, self._likely_decimal)
        self.refuse(default is None and np.isnan(values), "has no value, but needs a number", column=column)
        return values if default is None else np.where(np.isnan(values), default, values)

    def matrix(self, columns: Sequence[Column], *, default: float | None = None) -> np.ndarray:
        """``numbers`` of many columns, with one row for each of the table's."""
        values = np.empty((len(self), len(columns)), order="F")
        for i, column in enumerate(columns):
            values[:, i] = self.numbers(column, default=default)
        return values

    def is_numeric(self, column: Column) -> bool:
        """Whether the column starts with a number, and so holds neither dates nor names."""
        try:
            return bool(np.isfinite(parse_numbers(self._column(column, None)[:1], None, "."))[0])
        except CellError:
            return False

    def timestamps(self, column: Column, *, time: Column | None = None, unique: bool = True) -> pd.DatetimeIndex:
        """Dates with or without times, in the file's order; ``time`` is a second column with the time of day.

        They are in ``timezone`` if that was given, else in UTC if they carry offsets, else without a zone.
        ``unique`` refuses a repeated time, and the hour that a clock change skips in times without a zone.
        """
        texts = self._date_texts(column)
        if time is not None:
            days = pd.Series(texts).str.removesuffix(" 00:00:00")
            texts = (days + " " + self._date_texts(time)).to_numpy(object)
        with self._placing(column):
            stamps = dates.parse_dates(texts, self._dayfirst, self._timezone)
            if unique:
                dates.check_unique(stamps, texts)
        return stamps

    def elements(
        self, net: pandapowerNet, et: str | np.ndarray, column: Column, *, by: str | None = None
    ) -> np.ndarray:
        """The indices in ``net[et]`` of elements given by index or name. ``et`` is one table, or one for each row.

        ``by`` is for a column whose header says that it holds names, or indices.
        """
        texts = self.text(column)
        with self._placing(column):
            return find_elements(net, np.broadcast_to(np.asarray(et, object), len(self)), texts, by or self._by)

    def header_elements(self, net: pandapowerNet, et: str | Sequence[str], labels: Sequence[str]) -> np.ndarray:
        """As ``elements``, for indices or names that the reader took from the header."""
        try:
            return find_elements(net, np.broadcast_to(np.asarray(et, object), len(labels)), as_texts(labels), self._by)
        except CellError as error:
            raise self.error(str(error), rows=[self.header_row]) from None

    def _date_texts(self, column: Column) -> np.ndarray:
        texts = np.array([dates.date_text(cell) for cell in self._column(column, None)], dtype=object)
        self.refuse(texts == "", "is empty", column=column)
        return texts

    def _column(self, column: Column, default: object) -> np.ndarray:
        if isinstance(column, str):
            if column not in self:
                if default is None:
                    raise self.error(f"the header has no column {column!r}", rows=[self.header_row])
                return np.full(len(self), np.nan)
            if self.columns.count(column) > 1:
                raise self.error(f"the header {column!r} is repeated", rows=[self.header_row])
            column = self.columns.index(column)
        cells = self._cells.iloc[:, column]
        return cells.to_numpy(None if cells.dtype.kind in "iuf" else object)

    @contextmanager
    def _placing(self, column: Column) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise self.error(str(error), rows=self.rows[error.bad], column=column) from None
