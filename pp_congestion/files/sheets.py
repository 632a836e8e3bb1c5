"""The sheets of a file: a CSV file is one, and a workbook or an archive has several."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import pandas as pd

from pp_congestion.errors import InputError
from pp_congestion.files.access import check_workbook, decode
from pp_congestion.files.archives import Member, unpack
from pp_congestion.files.cells import Percentage, decimal_mark, quote
from pp_congestion.files.formats import TELLING_FORMAT, Looks, Shown, as_shown, take_units
from pp_congestion.files.headers import HEADER_WITHIN, Head, Wanted, width
from pp_congestion.files.units import Unit

MAX_ROWS = 2_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 100_000_000
MAX_WORKBOOK_CELLS = 20_000_000
_SAMPLE_ROWS = 400
_SAMPLE_CHARACTERS = 2_000_000
_LONG_NUMBER = re.compile(r"\d(?:\d{7}|[eE][+-]?\d)")  # only these need the exact parser, which is three times slower
_DELIMITERS = "\t;,|"
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
_NOT_READ = (".xls", ".xlsb", ".ods", ".numbers", ".json", ".parquet", ".pdf", ".tar", ".tgz", ".7z", ".bz2", ".xz")


class Body(NamedTuple):
    """The cells below a header, indexed by their row in the file.

    ``decimal`` is the mark that the columns show which the reader did not ask for by name, the first aside. ``units``
    are those in the number formats of each column, ``merged`` its rows that repeat a merged cell.
    """

    cells: pd.DataFrame
    decimal: str | None
    between_commas: bool = False
    units: Mapping[int, Unit] = {}
    merged: Mapping[int, Sequence[int]] = {}
    hidden: Sequence[int] = ()


class Sheet:
    """``name`` is None for a file that is one table. ``titles`` are its own name and those of the files around it."""

    hidden = False

    def __init__(self, name: str | None, titles: Sequence[str]) -> None:
        self.name, self.titles = name, tuple(titles)

    @property
    def head(self) -> Head | None:
        """The header, or None if the sheet starts with no table."""
        return None

    @property
    def is_empty(self) -> bool:
        """Whether nothing is lost by passing over the sheet."""
        return False

    def body(self, head: Head, decimal: str | None) -> Body:
        """The cells below the header."""
        raise InputError(f"{quote(self.name)} is not a table")


def open_sheets(path: Path, wanted: Wanted, encoding: str | None) -> list[Sheet]:
    """The sheets of a workbook, the files of an archive, or the one table of a text file. None is parsed yet."""
    members = unpack(path)
    if sum(member.is_workbook for member in members) > 1:
        raise InputError("holds several workbooks; unpack it first")
    sheets: list[Sheet] = []
    for member in members:
        name = member.name if member.packed else None
        folders = reversed(PurePosixPath(member.name).parts[-5:-1])
        titles = [_stem(member.name), *([*folders, _stem(path.name)] if member.packed else [])]
        if len(members) > 1 and member.suffix not in _TEXT and not member.is_workbook:
            sheets.append(Sheet(name, titles))
        elif member.suffix in _NOT_READ:
            raise InputError(f"{member.suffix} files are not read; save the table as .xlsx or .csv")
        elif member.is_archive:
            raise InputError("holds another archive; unpack it first")
        elif member.is_workbook:
            book = _Workbook(member.data)
            sheets += [_Worksheet(book, page, titles, wanted) for page in book.values.worksheets]
        else:
            sheets.append(_Text(member, path / member.name if member.packed else path, titles, wanted, encoding))
    return sheets


def _stem(name: str) -> str:
    path = PurePosixPath(name)
    return path.stem if path.suffix.lower() in (*_TEXT, ".xlsx", ".xlsm", ".zip") else path.name


def check_shape(rows: int, columns: int, cells: int, most_cells: int | None = None) -> None:
    """Refuse a table that is past a limit."""
    limits = (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (cells, most_cells or MAX_CELLS, "cells")
    for count, most, what in limits:
        if count > most:
            raise InputError(f"more than the limit of {most:,} {what}")


def _other_cells(rows: Sequence[Sequence[Any]], head: Head) -> Iterator[Any]:
    return (cell for row in rows for cell, name in zip(row[1:], head.names[1:], strict=False) if name is None)


class _Layout(NamedTuple):
    """The first rows as a delimiter splits them, and where in the text each ends."""

    delimiter: str
    rows: list[list[str]]
    ends: list[int]
    head: Head


class _Text(Sheet):
    """Delimited text. Known columns and the first stay text; pandas converts the others where it can."""

    def __init__(self, member: Member, path: Path, titles: list[str], wanted: Wanted, encoding: str | None) -> None:
        super().__init__(member.name if member.packed else None, titles)
        self._data, self._path, self._wanted, self._encoding = member.data, path, wanted, encoding

    @cached_property
    def _text(self) -> str:
        text = decode(self._data, self._path, self._encoding).rstrip("\n")
        self._data = b""
        check_shape(text.count("\n") + 1, 0, 0)
        return text

    @property
    def head(self) -> Head:
        return self._layout.head

    @cached_property
    def _layout(self) -> _Layout:
        start = self._text[:_SAMPLE_CHARACTERS]
        if len(start) < len(self._text):
            start = start[: max(start.rfind("\n"), 0)] or start
        told = re.match(r'"?sep=([\t -!#-~])"?.*\n', start)
        found, too_wide = [], 0
        for delimiter in told[1] if told else _DELIMITERS:
            rows, ends = _split(start, delimiter)
            if (widest := max(map(len, rows), default=0)) > MAX_COLUMNS:
                too_wide = widest
            elif rows:
                rows[0] = [] if told else rows[0]
                head = self._wanted.find_head(rows)
                sizes, size = [len(row) for row in rows[head.at :] if row], len(rows[head.at])
                regular = size > 1 and 2 * sizes.count(size) > len(sizes)
                fit = (len(set(head.names) - {None}), regular, size > 1)
                found.append((fit, _Layout(delimiter, rows, ends, head)))
        if not any(fit[1] for fit, _ in found):
            check_shape(0, too_wide, 0)
        if not found:
            raise InputError("the first row is not a row of a table: it has a cell of over 100,000 characters")
        return max(found, key=lambda candidate: candidate[0])[1]

    def body(self, head: Head, decimal: str | None) -> Body:
        delimiter, sample, ends, _ = self._layout
        text, columns = self._text[ends[head.body - 1] :], max(map(len, sample[head.at :]))
        check_shape(0, columns, max((self._text.count("\n") + 1) * columns, text.count(delimiter)))
        mark = decimal or decimal_mark(_other_cells(sample[head.body :], head), delimiter == ",")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                cells = pd.read_csv(
                    io.BytesIO(f"{delimiter * columns}\n{text}".encode()),  # pandas would cut a first row that is long
                    sep=delimiter,
                    header=None,
                    names=range(columns + 1),  # one more, to notice a row that is too long
                    index_col=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    dtype={i: object for i, name in enumerate(head.names) if i == 0 or name},
                    keep_default_na=False,
                    na_values=[""],
                    decimal=mark or "\x01",
                    float_precision="round_trip" if _LONG_NUMBER.search(text, 0, _SAMPLE_CHARACTERS) else "high",
                )
        except pd.errors.ParserError as error:
            if long := re.search(r"in line (\d+), saw (\d+)", str(error)):
                row = int(long[1]) + head.body - 1
                raise InputError(f"row {row} has {long[2]} cells, but the header has {len(head.header)}") from None
            if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
                row = int(unclosed[1]) + head.body
                raise InputError(f"row {row} opens a quotation mark that is never closed") from None
            raise
        return Body(cells.set_axis(cells.index + head.body, copy=False).iloc[1:], mark, delimiter == ",")


def _split(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    file, rows, ends = io.StringIO(text), [], []
    try:
        for row in itertools.islice(csv.reader(file, delimiter=delimiter, skipinitialspace=True), _SAMPLE_ROWS):
            rows.append(row)
            ends.append(file.tell())
    except csv.Error:  # a cell of enormous length, or a whole row under the wrong delimiter
        pass
    return rows, ends


class _Workbook:
    def __init__(self, data: bytes) -> None:
        check_workbook(io.BytesIO(data))
        self._data, self._archive = data, zipfile.ZipFile(io.BytesIO(data))
        self.values = self.load(data_only=True)

    def load(self, data_only: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only)

    def scan(self, page: Any, looks: Looks) -> bool:
        """Refuse a sheet with too many cells before parsing it. True if it has formulas that no spreadsheet has run."""
        cells, formulas, tail = 0, False, b""
        for chunk in self._chunks(page):
            cells, formulas = cells + chunk.count(b"<c "), formulas or b"</f>" in chunk
            check_shape(0, 0, cells, MAX_WORKBOOK_CELLS)
            looks.scan(tail + chunk)
            tail = chunk[-600:]
        return formulas and b'fullCalcOnLoad="1"' in self._archive.read("xl/workbook.xml")

    def has_values(self, page: Any) -> bool:
        """Whether any cell is filled, without parsing the sheet."""
        return any(re.search(rb"[/:](?:v|is|f)>", chunk) for chunk in self._chunks(page))

    def _chunks(self, page: Any) -> Iterator[bytes]:
        with self._archive.open(page._worksheet_path) as xml:
            while chunk := xml.read(1 << 24):
                yield chunk

    @cached_property
    def has_formats(self) -> bool:
        """Whether any cell may show a percent sign or a unit. Only then are the formats read, which is slower."""
        styles = self._archive.read("xl/styles.xml") if "xl/styles.xml" in self._archive.namelist() else b""
        return bool(TELLING_FORMAT.search(styles))


class _Worksheet(Sheet):
    def __init__(self, book: _Workbook, page: Any, titles: list[str], wanted: Wanted) -> None:
        super().__init__(page.title, [page.title, *titles])
        self._book, self._page, self._wanted, self.hidden = book, page, wanted, page.sheet_state != "visible"
        page.reset_dimensions()  # some programs state them wrongly

    @cached_property
    def head(self) -> Head | None:
        rows = list(self._page.iter_rows(max_row=HEADER_WITHIN + 1, values_only=True))
        return self._wanted.find_head(rows) if any(map(width, rows[:HEADER_WITHIN])) else None

    @property
    def is_empty(self) -> bool:
        return self.head is None and not self._book.has_values(self._page)

    def body(self, head: Head, decimal: str | None) -> Body:
        first, has_formulas = head.body + 1, self._book.scan(self._page, looks := Looks())
        values = self._page.iter_rows(min_row=first, values_only=not self._book.has_formats)
        if self._book.has_formats:
            values = ([as_shown(cell) for cell in row] for row in values)
        if has_formulas:
            formulas = self._book.load(data_only=False)[self.name]
            formulas.reset_dimensions()
            values = map(_with_formulas, values, formulas.iter_rows(min_row=first, values_only=True))
        numbers, rows, columns, seen = [], [], len(head.header), 0
        for number, row in enumerate(values, first):
            seen += len(row)
            if used := width(row):
                numbers.append(number)
                rows.append(list(row[:used]))
                columns = max(columns, used)
            check_shape(number, columns, max(seen, (len(rows) + 1) * columns), MAX_WORKBOOK_CELLS)
        units, merged = take_units(rows) if self._book.has_formats else {}, looks.fill_merged(numbers, rows)
        cells = pd.DataFrame(rows, index=numbers, dtype=object).infer_objects()
        return Body(
            cells,
            decimal_mark(_other_cells(rows, head), False),
            False,
            units,
            merged,
            sorted(looks.hidden & {*numbers}),
        )


def _with_formulas(values: Sequence[Any], formulas: Sequence[Any]) -> list[Any]:
    """Libraries save a formula with no result, or with 0. It is kept as text, which no number column accepts."""
    pairs = zip(values, formulas, strict=True)
    return [formula if _is_zero(value) and isinstance(formula, str) else value for value, formula in pairs]


def _is_zero(value: Any) -> bool:
    return not (value.value if isinstance(value, Shown) else value.percent if isinstance(value, Percentage) else value)
