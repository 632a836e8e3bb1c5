"""What a spreadsheet shows beyond the values that it stores: units in number formats, merged and hidden cells."""

import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from pp_congestion.errors import InputError
from pp_congestion.files.cells import Percentage
from pp_congestion.files.units import UNKNOWN, Unit, parse_unit

TELLING_FORMAT = re.compile(rb'%|numFmtId="(?:9|10)"|formatCode="[^"]*(?:&quot;[^-"]|\\[A-Za-z]|\[\$[^-]|[0 ]k?W)')
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|General|[Ee][+-]|([^\W\d_])')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_HIDDEN = re.compile(rb' hidden="(?:1|true)"')


class Shown(NamedTuple):
    """A number that its format shows with a unit."""

    value: float
    unit: Unit

    def __str__(self) -> str:
        return f"{self.value:g} {self.unit.text}"


@dataclass
class Looks:
    """The hidden rows of a sheet, and the column, first row and last row of its merged cells."""

    hidden: set[int] = field(default_factory=set)
    merged: set[tuple[str, int, int]] = field(default_factory=set)

    def scan(self, xml: bytes) -> None:
        """Add those in a piece of the sheet's XML."""
        self.merged |= {(name.decode(), int(top), int(end)) for name, top, end in _MERGED.findall(xml)}
        for match in _HIDDEN.finditer(xml):
            tag = xml[max(match.start() - 300, 0) : match.start()].rpartition(b"<")[2]
            tag += xml[match.end() : match.end() + 300].partition(b">")[0]
            if row := re.match(rb'(?:\w+:)?row\b.*? r="(\d{1,7})"', tag):
                self.hidden.add(int(row[1]))

    def fill_merged(self, numbers: list[int], rows: list[list[Any]]) -> dict[int, list[int]]:
        """Repeat a cell in the rows that it is merged over. Returns the numbers of those rows for each column."""
        from openpyxl.utils import column_index_from_string

        filled: dict[int, list[int]] = {}
        reached: dict[str, int] = {}
        for name, top, end in sorted(self.merged):
            if top <= reached.get(name, 0):
                raise InputError(f"the merged cells at {name}{top} overlap")
            reached[name] = max(top, end)
            at, first = column_index_from_string(name) - 1, bisect_left(numbers, top)
            if numbers[first : first + 1] == [top] and at < len(rows[first]) and rows[first][at] is not None:
                for i in range(first + 1, bisect_right(numbers, end)):
                    rows[i] += [None] * (at + 1 - len(rows[i]))
                    rows[i][at] = rows[first][at]
                    filled.setdefault(at, []).append(numbers[i])
        return filled


def as_shown(cell: Any) -> Any:
    """A cell's value, with the percent sign or the unit that its format adds."""
    if type(cell.value) not in (int, float):
        return cell.value
    is_percentage, unit, thousands = _read_format(cell.number_format[:255])
    if is_percentage:
        return Percentage(round(100 * cell.value, 12))
    if unit is None:
        return cell.value
    value = cell.value / 1000**thousands if thousands and unit.kind != UNKNOWN else cell.value
    return Percentage(value) if unit.text == "%" else Shown(value, unit)


@lru_cache(1000)
def _read_format(code: str) -> tuple[bool, Unit | None, int]:
    """Whether it multiplies by 100, its unit, and how often it divides by 1000. A bare currency changes nothing."""
    code = code.partition(";")[0]
    digits = _LITERAL.sub("", code)
    text = "".join("".join(parts) for parts in _LITERAL.findall(code)).strip()
    unit = parse_unit(text) or (Unit(text, UNKNOWN) if any(map(str.isalpha, text)) else None)
    commas = re.search(r"[0#](,{1,4})[^0#]*$", digits)
    is_currency = unit and unit.kind == "EUR" and not unit.exponent
    return "%" in digits, None if is_currency else unit, len(commas[1]) if commas else 0


def take_units(rows: list[list[Any]]) -> dict[int, Unit]:
    """The unit of each column whose numbers all show the same. Where they differ, they become text such as ``5 kW``."""
    seen = dict[int, dict[tuple[str, int], Unit]]()
    for row in rows:
        for at, cell in enumerate(row):
            if isinstance(cell, Shown):
                seen.setdefault(at, {})[cell.unit[1:]] = cell.unit
    units: dict[int, Unit] = {}
    for at, kinds in seen.items():
        own = [row for row in rows if at < len(row) and row[at] is not None]
        unit = next(iter(kinds.values()))
        is_one = len(kinds) == 1 and (not unit.exponent or all(isinstance(row[at], Shown) for row in own))
        units |= {at: unit} if is_one else {}
        for row in own:
            if isinstance(row[at], Shown):
                row[at] = row[at].value if is_one else str(row[at])
    return units
