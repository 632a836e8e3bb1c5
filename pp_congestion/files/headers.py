"""Find the header among the first rows of a table, with the titles above it and its row of units."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_congestion.files.cells import as_text, plain
from pp_congestion.files.units import UNKNOWN, UNSURE, ZONE, Unit, header_units, parse_unit, split_unit, units_in_row

HEADER_WITHIN = 50
_REMARK = re.compile(r"([^(\[]+)[(\[]([^()\[\]]+)[)\]]")


@dataclass(frozen=True)
class Head:
    """The top of a table. ``at`` is the header's position among the rows, and ``body`` that of the first data.

    ``names`` has the reader's name for each column that it knows, and ``units`` what is stated of each column.
    """

    header: list[str]
    names: list[str | None]
    units: list[tuple[Unit, ...]]
    above: list[list[str]]
    at: int
    body: int


class Wanted:
    """The columns that a reader looks for, as ``read_table`` describes them."""

    def __init__(
        self,
        required: Sequence[str] = (),
        optional: Sequence[str] = (),
        aliases: Mapping[str, Sequence[str]] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.required, self.units = required, units
        self._spellings = {plain(other): name for name, others in (aliases or {}).items() for other in others}
        self._spellings |= {plain(name): name for name in (*optional, *required)}

    def holds_numbers(self, name: str | None) -> bool:
        """Whether this is a known column that is read as numbers. Without ``units``, any known column may be."""
        return name is not None and (self.units is None or name in self.units)

    def missing(self, head: Head) -> list[str]:
        """The required columns that a header lacks."""
        return [name for name in self.required if name not in head.names]

    def find_head(self, rows: Sequence[Sequence[Any]]) -> Head:
        """The header is the row with most known columns, or else the first that is as wide as most rows are."""
        known = [len({self._name(as_text(cell)) for cell in row[:200]} - {None}) for row in rows[:HEADER_WITHIN]]
        widths = [width(row) for row in rows[:HEADER_WITHIN]]
        usual = max(Counter(filter(None, widths)).items(), key=lambda item: item[::-1], default=(0, 0))[0]
        wide = next((i for i, each in enumerate(widths) if each >= usual), 0)
        if not self.required:  # a narrow "Date:" is a title, unless the data starts right below it
            data_follows = as_text(next(iter(rows[wide]), None))[:1].isdigit()
            known = [count if i >= wide - data_follows else 0 for i, count in enumerate(known)]
        return self._head(rows, int(np.argmax(known)) if any(known) else wide)

    def _head(self, rows: Sequence[Sequence[Any]], at: int) -> Head:
        header = _texts(rows[at])
        names = [self._name(text) for text in header]
        units = [header_units(text) if name else () for text, name in zip(header, names, strict=True)]
        for i, text in enumerate(header):  # "Volume (TJ)" is that column, in a unit to be refused
            remark = None if names[i] or not self.units else _REMARK.fullmatch(text)
            if remark and self.holds_numbers(name := self._name(remark[1].strip())) and name not in names:
                names[i], units[i] = name, (Unit(remark[2], UNKNOWN),)
        first = next((i for i, text in enumerate(header) if text), 0)
        first_is_number = bool(header and self.units and self.holds_numbers(names[first]))

        def take_units(row: list[str]) -> bool:
            start = 0 if any(row[:first]) else first
            found = units_in_row(row[start:], first_is_number and start == first)
            for i, unit in zip(range(start, len(header)), found or (), strict=False):
                units[i] += (unit,) if unit else ()
            return found is not None

        above = [row for row in map(_texts, rows[:at]) if row]
        is_aligned = above and len(above[-1]) > 1 and (not above[-1][0] or len(above[-1]) > 2)  # not "Unit:", "kW"
        if is_aligned and take_units(above[-1]):
            last, row = None, above.pop()
            for i in range(len(header)):  # a merged cell is saved as its first
                if i < len(row) and row[i]:
                    last = parse_unit(row[i])
                elif last and last.exponent and not header_units(header[i]):
                    units[i] += (Unit(last.text, UNSURE),)
        below = next((i for i in range(at + 1, min(len(rows), at + HEADER_WITHIN)) if width(rows[i])), None)
        body = below + 1 if below is not None and take_units(_texts(rows[below])) else at + 1
        return Head(header, names, units, above, at, body)

    def _name(self, header: str) -> str | None:
        """The column that a header stands for. ``P (kW)`` stands for the same as ``P (MW)``."""
        if not self._spellings or not header.strip("0123456789+-.,: "):
            return None
        if name := self._spellings.get(plain(header)):
            return name
        label, unit = split_unit(header)
        if unit is None:
            return None
        if unit.kind == ZONE:
            return self._spellings.get(plain(label))
        name = self._spellings.get(plain(label + unit.kind)) or self._spellings.get(plain(label))
        return name if name in (self.units or ()) or header.endswith((")", "]")) else None


def width(row: Sequence[Any]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1] is not None and as_text(row[i - 1])), 0)


def _texts(row: Iterable[Any]) -> list[str]:
    texts = [as_text(cell) for cell in row]
    return texts[: width(texts)]
