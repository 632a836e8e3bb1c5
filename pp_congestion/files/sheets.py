"""Find the header and the cells below it in a CSV file or a workbook."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.access import check_workbook, read_text
from pp_congestion.files.cells import as_text, decimal_marks, plain, quote

MAX_ROWS = 2_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 100_000_000
MAX_WORKBOOK_CELLS = 20_000_000
HEADER_WITHIN = 50
_SAMPLE_CELLS = 50_000
_SAMPLE_CHARACTERS = 2_000_000
_LONG_NUMBER = re.compile(r"\d(?:\d{7}|[eE][+-]?\d)")  # only these need the exact parser, which is three times slower
_DELIMITERS = "\t;,|"
_UNITS = r"MW|(?:[A-Z]{3}|[€$£]) ?(?:/|per) ?MWh"
_UNIT = re.compile(rf"(?i)[(\[] ?(?:{_UNITS}|EUR|USD|[€$£]) ?[)\]]$")


@dataclass(frozen=True)
class Sheet:
    """A header, the cells below it (indexed by their row in the file), and the decimal mark if the file shows one."""

    header: list[str]
    header_row: int
    cells: pd.DataFrame
    decimal: str | None
    name: str | None = None


@dataclass(frozen=True)
class Wanted:
    """The columns that a reader looks for. ``spellings`` maps each plain spelling to the column's name."""

    required: Sequence[str]
    spellings: Mapping[str, str]

    def name(self, header: Any) -> str | None:
        """The column that a header stands for. A price may carry its unit, as in ``Price (EUR/MWh)``."""
        text = as_text(header)
        return self.spellings.get(plain(text)) or self.spellings.get(plain(_UNIT.sub("", text)))

    def missing(self, row: Iterable[Any]) -> list[str]:
        """The required columns that a header lacks."""
        found = set(map(self.name, row))
        return [name for name in self.required if name not in found]

    def find_header(self, rows: Sequence[Sequence[Any]]) -> tuple[int, int]:
        """The position of the header among the first rows, and how many known columns it has.

        It is the row with most known columns, or else the first that is as wide as most rows are.
        """
        rows = rows[:HEADER_WITHIN]
        known = [len(set(map(self.name, row[:200])) - {None}) for row in rows]
        widths = [_width(row) for row in rows]
        usual = max(Counter(filter(None, widths)).items(), key=lambda item: item[::-1], default=(0, 0))[0]
        wide = next((i for i, width in enumerate(widths) if width >= usual), 0)
        if not self.required:  # a narrow "Date:" is a title, unless the data starts right below it
            data_follows = as_text(next(iter(rows[wide]), None))[:1].isdigit()
            known = [count if i >= wide - data_follows else 0 for i, count in enumerate(known)]
        return (int(np.argmax(known)), max(known)) if any(known) else (wide, 0)


def is_units_row(row: Iterable[Any]) -> bool:
    """Whether a row only states our own units, as some do below the header."""
    return all(re.fullmatch(rf"[(\[]?(?:{_UNITS}|Mvar|-)?[)\]]?", as_text(cell)) for cell in row)


def _width(row: Sequence[Any]) -> int:
    return next((i for i in range(len(row), 0, -1) if as_text(row[i - 1])), 0)


def _check_shape(rows: int, columns: int, cells: int, most_cells: int) -> None:
    limits = (rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (cells, most_cells, "cells")
    for count, most, what in limits:
        if count > most:
            raise InputError(f"more than the limit of {most:,} {what}")


def _mark(rows: Iterable[Sequence[Any]]) -> str | None:
    cells = itertools.islice(itertools.chain.from_iterable(rows), _SAMPLE_CELLS)
    marks = decimal_marks({as_text(cell) for cell in cells if isinstance(cell, str)})
    return marks.pop() if len(marks) == 1 else None


def read_csv(path: Path, wanted: Wanted, encoding: str | None, decimal: str | None) -> Sheet:
    """Read delimited text. Known columns and the first stay text; pandas converts the others where it can."""
    text = read_text(path, encoding).rstrip("\n")
    lines = text.count("\n") + 1
    _check_shape(lines, 0, 0, MAX_CELLS)
    delimiter, sample, at = _layout(text, wanted)
    header = [as_text(cell) for cell in sample[at]]
    width = max(map(len, sample[at:]))
    _check_shape(lines, width, lines * width, MAX_CELLS)
    if wanted.missing(header):
        return Sheet(header, at + 1, pd.DataFrame(), None)
    mark = decimal or _mark(sample[at + 1 :])
    if mark is None and delimiter == "," and not any("," in cell for row in sample[at + 1 :] for cell in row):
        mark = "."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=delimiter,
                names=range(width + 1),  # one more, to notice a row that is too long
                index_col=False,
                skiprows=at + 1,
                skip_blank_lines=False,
                skipinitialspace=True,
                dtype={i: object for i, cell in enumerate(header) if i == 0 or wanted.name(cell)},
                keep_default_na=False,
                na_values=[""],
                decimal=mark or "\x01",
                float_precision="round_trip" if _LONG_NUMBER.search(text, 0, _SAMPLE_CHARACTERS) else "high",
            )
    except pd.errors.ParserError as error:
        if long := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(f"row {long[1]} has {long[2]} cells, but the header has {len(header)}") from None
        if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
            raise InputError(f"row {int(unclosed[1]) + 1} opens a quotation mark that is never closed") from None
        raise
    return Sheet(header, at + 1, cells.set_axis(cells.index + at + 2), mark)


def _layout(text: str, wanted: Wanted) -> tuple[str, list[list[str]], int]:
    """The delimiter, the first rows split by it, and the position of the header among them."""
    start = text[:_SAMPLE_CHARACTERS]
    if len(start) < len(text):
        start = start[: max(start.rfind("\n"), 0)] or start
    told = re.match(r'"?sep=(.)"?.*\n', start)
    found = []
    for delimiter in told[1] if told else _DELIMITERS:
        rows: list[list[str]] = []
        try:
            rows.extend(
                itertools.islice(csv.reader(io.StringIO(start), delimiter=delimiter, skipinitialspace=True), 400)
            )
        except csv.Error:  # a cell of enormous length, or a whole row under the wrong delimiter
            if not rows:
                continue
        if told:
            rows[0] = []
        at, known = wanted.find_header(rows)
        sizes = [len(row) for row in rows[at:] if row]
        regular = len(rows[at]) > 1 and 2 * sizes.count(len(rows[at])) > len(sizes)
        found.append(((known, regular, len(rows[at]) > 1, -at), delimiter, rows, at))
    if not found:
        raise InputError("the first row is not a row of a table: it has a cell of over 100,000 characters")
    best = max(found, key=lambda candidate: candidate[0][:3])
    return best[1:]


def read_xlsx(path: Path, wanted: Wanted, sheet: str | None) -> Sheet:
    """Read the sheet asked for, or the only visible one that has the required columns."""
    import openpyxl

    check_workbook(path)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        page, at = _choose_sheet(book.worksheets, wanted, sheet)
        values = page.iter_rows(min_row=at + 1, values_only=True)
        if _scan(file, page):
            formulas = openpyxl.load_workbook(file, read_only=True)[page.title]
            formulas.reset_dimensions()
            values = map(_with_formulas, values, formulas.iter_rows(min_row=at + 1, values_only=True))
        rows, width, seen = [], 0, 0
        for number, row in enumerate(values, at + 1):
            seen += len(row)
            if used := _width(row):
                rows.append((number, row[:used]))
                width = max(width, used)
            _check_shape(number, width, max(seen, len(rows) * width), MAX_WORKBOOK_CELLS)
    numbers, body = [number for number, _ in rows[1:]], [row for _, row in rows[1:]]
    cells = pd.DataFrame(body, index=numbers, dtype=object).infer_objects()
    return Sheet([as_text(cell) for cell in rows[0][1]], at + 1, cells, _mark(body), page.title)


def _scan(file: BinaryIO, page: Any) -> bool:
    """Refuse a sheet with too many cells before parsing it. True if it has formulas that no spreadsheet has run."""
    cells, formulas = 0, False
    with zipfile.ZipFile(file) as archive, archive.open(page._worksheet_path) as xml:
        while chunk := xml.read(1 << 24):
            cells, formulas = cells + chunk.count(b"<c "), formulas or b"</f>" in chunk
            _check_shape(0, 0, cells, MAX_WORKBOOK_CELLS)
        return formulas and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")


def _with_formulas(values: Sequence[Any], formulas: Sequence[Any]) -> list[Any]:
    """Libraries save a formula with no result, or with 0. It is kept as text, which no number column accepts."""
    return [value or formula for value, formula in zip(values, formulas, strict=True)]


def _choose_sheet(pages: list[Any], wanted: Wanted, sheet: str | None) -> tuple[Any, int]:
    if sheet is None:
        chosen = [page for page in pages if page.sheet_state == "visible"]
    else:
        chosen = [page for page in pages if as_text(page.title).casefold() == as_text(sheet).casefold()]
        if not chosen:
            raise InputError(f"no sheet {sheet!r}; it has {shorten(quote(page.title) for page in pages)}")
    found = []
    for page in chosen:
        page.reset_dimensions()  # some programs state them wrongly
        rows = list(page.iter_rows(max_row=HEADER_WITHIN, values_only=True))
        if any(map(_width, rows)):
            at, known = wanted.find_header(rows)
            fit = (-len(wanted.missing(rows[at])), _width(rows[at]) > 1, known > 0)
            found.append((fit, page, at))
    if not found:
        raise InputError(
            f"no table in the first {HEADER_WITHIN} rows of {'any sheet' if sheet is None else quote(sheet)}"
        )
    best = max(fit for fit, _, _ in found)
    fitting = [(page, at) for fit, page, at in found if fit == best]
    if len(fitting) > 1 and best[0] == 0:
        titles = [quote(page.title) for page, _ in fitting]
        raise InputError(f"several sheets hold such a table ({shorten(titles)}); choose one, as in sheet={titles[0]}")
    return fitting[0]
