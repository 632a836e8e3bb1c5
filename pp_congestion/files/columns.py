"""A table that has been read, and its columns as text, numbers in a unit, times or elements."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, check_choice, shorten, warn
from pp_congestion.files import dates
from pp_congestion.files.cells import (
    NO_VALUE,
    CellError,
    as_texts,
    find_elements,
    parse_numbers,
    plain,
    quote,
    refuse_cells,
    strip_percent,
    whole,
)
from pp_congestion.files.titles import Doubt, doubts, zones_in
from pp_congestion.files.units import UNKNOWN, UNSURE, ZONE, Unit, parse_unit, rivals, scaled, shift, units_in_titles

Column = str | int
_FLAGS = dict.fromkeys(("yes", "y", "true", "x", "1", "ja", "wahr"), "yes")
_FLAGS |= dict.fromkeys(("no", "n", "false", "0", "nein", "falsch"), "no")


@dataclass(frozen=True)
class Options:
    """What the user says of a file, as ``read_table`` describes it."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("dayfirst", self.dayfirst, (None, True, False))
        check_choice("by", self.by, (None, "index", "name"))
        if self.timezone is not None:
            dates.check_timezone(self.timezone)


class Field(NamedTuple):
    """What the file says of a column. ``number`` counts from 1, and ``decimal`` is the mark of its neighbours.

    ``shown`` is the unit in its cells' number format, and ``merged`` the rows that repeat a merged cell.
    """

    header: str
    number: int
    units: tuple[Unit, ...]
    decimal: str | None
    shown: Unit | None = None
    merged: Sequence[int] = ()

    @property
    def own_units(self) -> tuple[Unit, ...]:
        """Those in the header, the row of units and the number format."""
        return (*self.units, self.shown) if self.shown and self.shown.kind != UNKNOWN else self.units


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a file. A column is addressed by its name in ``columns`` or by its position.

    ``source`` is the file (and sheet) as messages name it. A column without a header, such as the index that
    pandas saves, has the name ``""``. Headers that the reader did not ask for may repeat. ``titles`` are the
    rows above the header, the sheet's name and the file's, the nearest first.
    """

    source: str
    columns: list[str]
    header_row: int
    fields: list[Field]
    titles: tuple[str, ...]
    options: Options
    _units: Mapping[str, str] | None
    _cells: pd.DataFrame
    _warned: set[str] = field(default_factory=set)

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

    def label(self, column: Column) -> str:
        """A column as messages name it: by its header in the file, or else by its number."""
        if isinstance(column, str) and column not in self:
            return quote(column)
        own = self.fields[self.columns.index(column) if isinstance(column, str) else column]
        return quote(own.header) if own.header else str(own.number)

    def error(self, problem: str, *, rows: Any = (), column: Column | None = None) -> InputError:
        """An error that names the file, and the rows (numbers in the file) and column if given."""
        place = [self.source]
        if len(rows):
            place.append(f"row {shorten(rows, 4)}")
        if column is not None:
            place.append(f"column {self.label(column)}")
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
        known = {_word(spelling): meaning for spelling, meaning in meanings.items()}
        texts = self.text(column, default=default)
        chosen = pd.Series(texts).map({text: known.get(_word(text)) for text in set(texts)} | {default: default})
        with self.placing(column):
            refuse_cells(chosen.isna(), texts, f"is not one of {', '.join(dict.fromkeys(meanings.values()))}")
        return chosen.to_numpy(object)

    def flags(self, column: Column, *, default: bool | None = None) -> np.ndarray:
        """True or false for each row, from yes and no, 1 and 0 and the like."""
        return self.choice(column, _FLAGS, default=None if default is None else "yes" if default else "no") == "yes"

    def numbers(self, column: Column, *, default: float | None = None, unit: str | None = None) -> np.ndarray:
        """Finite floats. An empty cell or absent column gives ``default`` (NaN is allowed), or an error without one.

        They are converted to ``unit``, or else to the one that ``read_table`` was given for the column.
        """
        cells = self._column(column, default)
        if isinstance(column, str) and column not in self:
            return np.full(len(self), default, float)
        at = self._position(column)
        unit = (self._units or {}).get(self.columns[at]) if unit is None else unit
        if unit and (merged := self.is_merged(at)).any():
            self._warn_once(
                f"{self.label(at)} is merged into row {shorten(self.rows[merged])}, and counts in full in each."
            )
        cells, percent = strip_percent(cells) if unit in ("%", "p.u.") else (cells, False)
        with self.placing(column):
            written = parse_numbers(cells, self.options.decimal, self.fields[at].decimal)
            values = scaled(written, self._exponent(at, unit))
            if np.any(percent):
                values = np.where(percent, scaled(written, 0 if unit == "%" else -2), values)
            refuse_cells(np.isinf(values), cells, "is too large")
        self.refuse(default is None and np.isnan(values), "has no value, but needs a number", column=column)
        return values if default is None else np.where(np.isnan(values), default, values)

    def matrix(self, columns: Sequence[Column], *, default: float | None = None) -> np.ndarray:
        """``numbers`` of many columns, with one row for each of the table's."""
        values = np.empty((len(self), len(columns)), order="F")
        for i, column in enumerate(columns):
            values[:, i] = self.numbers(column, default=default)
        return values

    def stated(self, column: Column, unit: str) -> list[Unit]:
        """What the header, the row of units and the titles say of the unit of a column that is wanted in ``unit``."""
        own, titled = self.fields[self._position(column)].own_units, self._title_units[0]
        if any(each.is_sure and each.of_money for each in self._doubts):  # "in EUR million" does not state EUR
            titled = [each for each in titled if each.kind != "EUR"]
        fitting = [each for each in titled if unit and each.kind != "EUR" and shift(each, unit) is not None]
        fitting = fitting or [each for each in titled if unit in ("EUR", "EUR/a") and each.kind == "EUR"]
        if unit in ("%", "p.u.") and own:  # "in %" above a table with voltages in p.u. is about other columns
            return list(own)
        return [*own, *fitting] or [each for each in titled if each.kind in rivals(unit)]

    def zone(self, columns: Iterable[Column]) -> dates.Zone:
        """The zone of the times in these columns: what the file states, or else ``timezone``."""
        fields = [self.fields[self._position(column)] for column in columns]
        stated = [each.text for own in fields for each in own.units if each.kind == ZONE]
        headers = [" ".join([own.header, *(each.text for each in own.units)]) for own in fields]
        stated = stated or zones_in(headers, self.titles)
        stated = stated or [each.text for each in self._title_units[0] if each.kind == ZONE]
        names = {text.casefold(): text for text in stated}
        try:
            zones = {dates.named_zone(name, self.options.timezone) for name in names.values()}
        except InputError as error:
            raise self.error(str(error)) from None
        if len(zones) > 1:
            raise self.error(f"the times are said to be in {' and in '.join(names.values())}; keep one")
        return zones.pop() if zones else self.options.timezone

    def warn_of_unread(self, read: Iterable[Column], advice: str = "") -> None:
        """Name the other columns, except a count of the rows as pandas saves it. See also ``refuse_unit_columns``."""
        unread = self.refuse_unit_columns(read)
        unread = [at for at in unread if self.columns[at] not in ("", "step") or not self._counts_rows(at)]
        if unread:
            warn(f"{self.source}: these columns are not read: {shorten(map(self.label, unread))}. {advice}".strip())

    def refuse_unit_columns(self, read: Iterable[Column]) -> list[int]:
        """The positions of the other columns. One that holds each row's unit is refused, if that is not our own."""
        taken = {self._position(column) for column in read if not isinstance(column, str) or column in self}
        unread = [at for at in range(len(self.columns)) if at not in taken]
        is_text = (self._cells.dtypes == "O").to_numpy()
        for at in unread:
            if is_text[at]:
                texts = self.text(at, default="")
                is_called_so = plain(self.columns[at]) in ("unit", "units", "uom", "einheit")
                units = {text: parse_unit(text) for text in set(texts) if len(text) > (not is_called_so)}
                foreign = [text for text, unit in units.items() if unit and (unit.exponent or unit.kind == "MWh")]
                if foreign and (
                    all(units.values()) or (is_called_so and ("value" in self or max(map(len, foreign)) > 1))
                ):
                    problem = "is a unit for one row; state the unit in the header of the values, as in 'P (kW)'"
                    with self.placing(at):
                        refuse_cells(np.isin(texts, foreign), texts, problem)
        return unread

    def is_blank(self, columns: Iterable[Column]) -> np.ndarray:
        """The rows that have no value in any of these columns."""
        blank = np.ones(len(self), bool)
        for column in columns:
            if blank.any():
                blank[blank] = [text.lower() in NO_VALUE for text in as_texts(self._column(column, None)[blank])]
        return blank

    def is_merged(self, column: Column) -> np.ndarray:
        """The rows in which this column repeats a cell that is merged downwards."""
        return np.isin(self.rows, self.fields[self._position(column)].merged)

    def is_numeric(self, column: Column) -> bool:
        """Whether the column starts with a number, and so holds neither dates nor names."""
        try:
            return bool(np.isfinite(parse_numbers(self._column(column, None)[:1], None, "."))[0])
        except CellError:
            return False

    def timestamps(self, column: Column, *, unique: bool = True) -> pd.DatetimeIndex:
        """The dates in one column, with or without times. ``times.read_times`` reads them from several.

        They are in ``timezone`` if that was given, else in UTC if the file states a zone, else without one.
        ``unique`` refuses a repeated time, and the hour that a clock change skips in times without a zone.
        """
        texts = self.date_texts(column)
        with self.placing(column):
            stamps = dates.instants(*dates.wall_clock(texts, self.options.dayfirst), texts, self.zone([column]))
            if unique:
                dates.check_unique(stamps, texts)
        return stamps.tz_convert(self.options.timezone or "UTC") if stamps.tz else stamps

    def elements(
        self, net: pandapowerNet, et: str | np.ndarray, column: Column, *, by: str | None = None
    ) -> np.ndarray:
        """The indices in ``net[et]`` of elements given by index or name. ``et`` is one table, or one for each row.

        ``by`` is for a column whose header says that it holds names, or indices.
        """
        texts = self.text(column)
        with self.placing(column):
            return find_elements(net, np.broadcast_to(np.asarray(et, object), len(self)), texts, by or self.options.by)

    def header_elements(self, net: pandapowerNet, et: str | Sequence[str], labels: Sequence[str]) -> np.ndarray:
        """As ``elements``, for indices or names that the reader took from the header."""
        try:
            return find_elements(
                net, np.broadcast_to(np.asarray(et, object), len(labels)), as_texts(labels), self.options.by
            )
        except CellError as error:
            raise self.error(str(error), rows=[self.header_row]) from None

    def date_texts(self, column: Column) -> np.ndarray:
        """A column of dates or times as text, whatever a spreadsheet has made of them."""
        texts = np.array([dates.date_text(cell) for cell in self._column(column, None)], dtype=object)
        advice = "; if this row belongs to the header, join the two, as in 'load 3 Q (kvar)'"
        self.refuse(texts == "", "is empty" + advice * (texts[0] == ""), column=column)
        return texts

    @contextmanager
    def placing(self, column: Column) -> Iterator[None]:
        """Turn a CellError about the cells of this column into an InputError with file, rows and column."""
        try:
            yield
        except CellError as error:
            raise self.error(str(error), rows=self.rows[error.bad], column=column) from None

    @cached_property
    def _title_units(self) -> tuple[list[Unit], list[Unit]]:
        return units_in_titles(self.titles)

    @cached_property
    def _doubts(self) -> list[Doubt]:
        return list(doubts(self.titles))

    def _warn_once(self, problem: str, key: str = "") -> None:
        if (key or problem) not in self._warned:
            self._warned.add(key or problem)
            warn(f"{self.source}: {problem}")

    def _exponent(self, at: int, unit: str | None) -> int:
        """The power of ten that converts a column. Without a unit to convert to, it must need none."""
        own = self.fields[at].own_units
        stated = list(own) if unit is None else self.stated(at, unit)
        shifts = [shift(each, unit) if unit is not None else None if each.exponent else 0 for each in stated]
        for each, by in zip(stated, shifts, strict=True):
            if each.kind == UNSURE:
                problem = f"may be under the {quote(each.text)} to its left; give every column its unit"
                raise self.error(problem, column=at)
            if by is None or each.kind == UNKNOWN:
                said = "is" if each in own else "is, by the title or the name of its sheet or file,"
                problem = f"{said} in {quote(each.text)}, which is not converted" + (f" to {unit}" if unit else "")
                if (each.kind, unit) == ("MWh", "MW"):
                    problem += " unless each row of a series has a start and an end"
                raise self.error(problem, column=at)
        if len(set(shifts)) > 1:
            said = " and in ".join(dict.fromkeys(quote(each.text) for each in stated))
            where = "its header, the row of units, its number format, a title, or the name of its sheet or file"
            raise self.error(f"is said to be in {said} ({where}); keep one", column=at)
        if unit:
            self._question(at, unit, stated)
        return (shifts[0] or 0) if shifts else 0

    def _question(self, at: int, unit: str, stated: list[Unit]) -> None:
        """Refuse or report what may be a scale or a unit of this column, and was not obeyed."""
        own, shown = self.fields[at].own_units, self.fields[at].shown
        found = [each for each in self._doubts if each.concerns(unit) and not any(mine.exponent for mine in own)]
        if not own and (sure := [each.text for each in found if each.is_sure]):
            problem = f"is {quote(sure[0])} by a title or name, which is not converted"
            raise self.error(f"{problem}; state its unit in the header, such as kW or kEUR", column=at)
        mentions = [each.text for each in self._title_units[1] if not stated and shift(each, unit)]
        said = dict.fromkeys([*(each.text for each in found), *mentions], "a title or name mentions")
        said |= {shown.text: "a number format shows"} if shown and shown.kind == UNKNOWN else {}
        read = f"{self.label(at)} was read in {next((each.text for each in stated if each.exponent), unit)}"
        for text, where in said.items():
            self._warn_once(f"{where} {quote(text)}, but {read}. State its unit in the header, and only there.", text)

    def _counts_rows(self, at: int) -> bool:
        return all(whole(text).isdecimal() for text in self.text(at, default=""))

    def _position(self, column: Column) -> int:
        if not isinstance(column, str):
            return column
        if column not in self:
            raise self.error(f"the header has no column {column!r}", rows=[self.header_row])
        if self.columns.count(column) > 1:
            raise self.error(f"the header {column!r} is repeated", rows=[self.header_row])
        return self.columns.index(column)

    def _column(self, column: Column, default: object) -> np.ndarray:
        if isinstance(column, str) and column not in self and default is not None:
            return np.full(len(self), np.nan)
        cells = self._cells.iloc[:, self._position(column)]
        return cells.to_numpy(None if cells.dtype.kind in "iuf" else object)


def _word(text: str) -> str:
    """A choice without its case and punctuation. A number keeps its sign and its point."""
    return plain(text) if any(map(str.isalpha, text)) else whole(text)
