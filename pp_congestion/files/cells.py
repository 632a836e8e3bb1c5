"""What the text in a cell means: a header, a number in any locale, an element of the net.

The functions here know nothing of files. They raise ``CellError``, and the table adds file, row and column.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import shorten, warn

NO_VALUE = ("", "nan", "n/a", "na", "<na>", "null")  # not "-", which may be an accountant's zero
_SAMPLE_CELLS = 50_000
_WHOLE = re.compile(r"([0-9]{1,18})(?:[.,]0{1,2})?")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}")
    for mark, group in (".,", ",.")
}
_CURRENCY = re.compile(r"^(?:[€$£]|EUR|USD|GBP) ?|(?<=^-)[€$£]| ?(?:[€$£]|EUR|USD|GBP)$")
_SIGNS = {"€": "EUR", "$": "USD", "£": "GBP"}
_TO_ASCII = str.maketrans("\u2212\u2013\u2019", "--'") | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


class CellError(Exception):
    """The cells where ``bad`` is true cannot be read."""

    def __init__(self, bad: np.ndarray, problem: str) -> None:
        super().__init__(problem)
        self.bad = bad


@dataclass(frozen=True)
class Percentage:
    """A cell that a spreadsheet shows as 70% and stores as 0.7."""

    percent: float

    def __str__(self) -> str:
        return f"{self.percent:g}%"


def refuse_cells(bad: Any, cells: np.ndarray, problem: str) -> None:
    """Raise a CellError that quotes the first bad cell."""
    bad = np.asarray(bad, dtype=bool)
    if bad.any():
        raise CellError(bad, f"{quote(cells[bad][0])} {problem}")


def quote(cell: Any) -> str:
    """A cell as shown in a message."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def plain(text: object) -> str:
    """Only the letters and digits, in lower case: ``"P (MW)"`` and ``"p_mw"`` are the same header."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(text)))).casefold()


def as_text(cell: Any) -> str:
    """The cell without outer spaces and invisible characters; ``""`` if empty, and ``"3"`` for 3.0."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\ufeff]", "", cell))
        return " ".join(cell.split())
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def as_texts(cells: Any) -> np.ndarray:
    """``as_text`` of each cell, worked out once for each distinct one."""
    codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
    return np.array([*map(as_text, distinct), ""], dtype=object)[codes]


def whole(text: str) -> str:
    """``"2"`` for ``"2.0"``, as pandas writes the whole numbers of a column with a gap. Other text stays."""
    return match[1] if (match := _WHOLE.fullmatch(text)) else text


def decimal_mark(cells: Iterable[Any], between_commas: bool) -> str | None:
    """The decimal mark that the first cells prove: ``1,5`` proves the comma, ``1,500`` and ``15`` prove nothing.

    ``between_commas`` says that commas separate the cells. Then the mark is the point, unless a cell has a comma.
    """
    texts = {as_text(cell) for cell in itertools.islice(cells, _SAMPLE_CELLS) if isinstance(cell, str)}
    fits = ([mark for mark in ".," if _NUMBER[mark].fullmatch(_bare(text.rstrip("% ")))] for text in texts)
    marks = {marks[0] for marks in fits if len(marks) == 1}
    if len(marks) == 1:
        return marks.pop()
    return "." if between_commas and not any("," in text for text in texts) else None


def strip_percent(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells without their percent signs, and which had one."""
    if cells.dtype.kind in "iuf":
        return cells, np.zeros(len(cells), bool)
    signed = np.array([len(text) > 1 and text.endswith("%") for text in as_texts(cells)], dtype=bool)
    cells = cells.copy()
    cells[signed] = [cell.percent if isinstance(cell, Percentage) else as_text(cell)[:-1] for cell in cells[signed]]
    return cells, signed


def _bare(text: str) -> str:
    """A number without its currency, and with ``-`` in front for an accountant's ``(5)`` and ``5-``."""
    text = text.translate(_TO_ASCII).removeprefix("'")
    if text[:1] + text[-1:] == "()":
        text = "-" + text[1:-1]
    text = _CURRENCY.sub("", text)
    return "-" + text[:-1] if text.endswith("-") else text


def _number(text: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    return float(re.sub("[, ']" if mark == "." else "[. ']", "", text).replace(",", "."))


def parse_numbers(cells: np.ndarray, decimal: str | None, likely: str | None) -> np.ndarray:
    """Finite floats, NaN where empty. ``decimal`` is the user's mark, ``likely`` that of other columns."""
    if cells.dtype.kind in "iuf":
        values = cells.astype(float)
    else:
        cells = cells.astype(object)
        typed = np.fromiter((type(cell) in (int, float) for cell in cells), bool, len(cells))
        values = np.where(typed, cells, np.nan).astype(float)
        texts = as_texts(np.where(typed, "", cells))
        values[~typed] = _parse_texts(texts, decimal, likely)[~typed]
    refuse_cells(np.isinf(values), cells, "is not a finite number")
    return values


def _parse_texts(texts: np.ndarray, decimal: str | None, likely: str | None) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    bare = [_bare(text) for text in distinct]
    filled = np.array([text.lower() not in NO_VALUE for text in bare], dtype=bool)[codes]
    point, comma = (np.array([_number(text, mark) for text in bare])[codes] for mark in ".,")
    no_point, no_comma = filled & np.isnan(point), filled & np.isnan(comma)
    unreadable = no_point & no_comma
    if unreadable.any() and texts[unreadable][0].startswith("="):
        refuse_cells(unreadable, texts, "is a formula without a result; open the file in a spreadsheet and save it")
    refuse_cells(unreadable, texts, "is not a number")
    signs = [
        _SIGNS.get(sign := match[0].strip(), sign) if (match := _CURRENCY.search(text)) else "" for text in distinct
    ]
    if len(used := list(dict.fromkeys(filter(None, signs)))) > 1:
        refuse_cells(np.isin(signs, used[1:])[codes], texts, f"is not in {used[0]} as others are; use one currency")
    if decimal:
        refuse_cells(no_point if decimal == "." else no_comma, texts, f"is not a number with decimal={decimal!r}")
        return point if decimal == "." else comma
    if no_point.any() != no_comma.any():
        likely = "," if no_point.any() else "."
    elif no_point.any():
        likely = None
    if likely is None:
        unclear = filled & ~no_point & ~no_comma & (point != comma)
        if unclear.any():
            both = f"{point[unclear][0]:g} or {comma[unclear][0]:g}"
            refuse_cells(unclear, texts, f"may mean {both}; say which with decimal='.' or decimal=','")
    return np.where(no_point | (likely == ","), comma, point)


def find_elements(net: pandapowerNet, types: np.ndarray, texts: np.ndarray, by: str | None) -> np.ndarray:
    """The index in ``net[type]`` of each element, which is given by that index or by its name.

    A number can be both. It is taken the way that fits all the cells, and refused if both ways do and differ.
    """
    refuse_cells(texts == "", texts, "is empty, but must be the index or name of an element")
    number = np.array([int(match[1]) if (match := _WHOLE.fullmatch(text)) else -1 for text in texts], np.int64)
    indexed, named, count = np.full(len(texts), -1), np.full(len(texts), -1), np.zeros(len(texts), int)
    for et in dict.fromkeys(types):
        here, table = types == et, net[et]
        if by != "name":
            indexed[here] = np.where(np.isin(number[here], table.index), number[here], -1)
        if by != "index" and "name" in table:
            named[here], count[here] = _find_names(table["name"], texts[here])
    is_index, is_name = indexed >= 0, count > 0
    unknown = ~is_index & ~is_name
    if unknown.any():
        refuse_cells(unknown, texts, f"is not the {by or 'index or name'} of any {types[unknown][0]}")
    if is_name.all() and not is_index.all() and (is_index & (indexed != named)).any():
        warn(
            f"Numbers were read as names, because {quote(texts[~is_index][0])} is the name of a "
            f"{types[~is_index][0]} and not an index. Confirm that with by='name'."
        )
    if is_index.all() != is_name.all():
        is_index, is_name = is_index & is_index.all(), is_name & is_name.all()
    if (both := is_index & is_name & (indexed != named)).any():
        et, index = types[both][0], named[both][0]
        advice = "say which is meant with by='index' or by='name'"
        refuse_cells(both, texts, f"is the index of one {et} and the name of another ({et} {index}); {advice}")
    if (repeated := ~is_index & (count > 1)).any():
        et, names = types[repeated][0], net[types[repeated][0]]["name"]
        holders = names.index[_folded(as_texts(names)) == loose_name(texts[repeated][0])]
        refuse_cells(repeated, texts, f"is a repeated name, of {et} {shorten(holders)}; give the index instead")
    return np.where(is_index, indexed, named)


def loose_name(text: str) -> str:
    """What all spellings of an element's name have in common."""
    return whole(text).casefold()


def _folded(texts: np.ndarray) -> np.ndarray:
    return np.array([loose_name(text) for text in texts], dtype=object)


def _find_names(names: pd.Series, texts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first element with each name and how many have it. Case and a final .0 count only to tell them apart."""
    known = as_texts(names)
    first, count = np.full(len(texts), -1), np.zeros(len(texts), int)
    for keys, wanted in ((_folded(known), _folded(texts)), (known, texts)):
        found = pd.Series(names.index, index=keys).groupby(level=0).agg(["first", "size"])
        at = found.index.get_indexer(wanted)
        first[at >= 0], count[at >= 0] = found.to_numpy()[at[at >= 0]].T
    return first, count
