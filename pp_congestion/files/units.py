"""Units as headers, rows of units, titles and the names of files state them. A time zone counts as a time's unit."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

ZONE, UNKNOWN, UNSURE = "zone", "unknown", "unsure"
_LONGEST = 300
_PREFIXES = {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}
_POWERS = {"w": "MW", "var": "Mvar", "va": "MVA", "wh": "MWh", "varh": "Mvarh"}
_PLAIN = {
    **{
        prefix + name: (kind, exponent)
        for name, kind in _POWERS.items()
        for prefix, exponent in _PREFIXES.items()
        if prefix != "t" or name == "wh"
    },
    **{prefix + name: ("MW", _PREFIXES[prefix]) for prefix in "kmg" for name in ("wp", "w peak", "we", "wel", "w el")},
    **{
        prefix + name + ending: (kind, _PREFIXES[prefix[:1]])
        for prefix in ("", "kilo", "mega", "giga")
        for name, kind in {"watt": "MW", "watt hour": "MWh", "watt-hour": "MWh", "wattstunden": "MWh"}.items()
        for ending in ("", "s")
    },
    **dict.fromkeys(("amps", "ampere", "amperes"), ("kA", -3)),
    **dict.fromkeys(("pu", "p.u.", "p.u", "per unit"), ("p.u.", 0)),
    **dict.fromkeys(("%", "percent", "prozent"), ("p.u.", -2)),
    **dict.fromkeys(("°", "deg", "degree"), ("degree", 0)),
    "kv": ("kV", 0),
    "v": ("kV", -3),
    "ka": ("kA", 0),
    "a": ("kA", -3),
    "km": ("km", 0),
    "m": ("km", -3),
}
_CURRENCIES = {
    prefix + name: exponent
    for name in ("eur", "euro", "usd", "gbp", "chf", "€", "$", "£")
    for prefix, exponent in (("", 0), ("k", 3), ("t", 3), ("m", 6))
} | dict.fromkeys(("ct", "cent", "cents", "¢"), -2)
_PER = {name: unit for name, unit in _PLAIN.items() if unit[0] in _POWERS.values() and name[0] in "kmg"}
_PER |= dict.fromkeys(("a", "yr", "year", "jahr"), ("a", 0))
_AMBIGUOUS = ("w", "v", "a", "m", "va", "var", "wh", "deg", "watt", "watts", "amps", "ampere", "amperes")
"""Also ordinary parts of names, so they are units only alone, in brackets or after "in"."""


def _any_of(names: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))


_PRICE = rf"(?:({_any_of(_CURRENCIES)}|(?-i:[A-Z]{{3}}))(?: ?/ ?|[ _](?:per|pro|je)[ _]|_)|per[ _])({_any_of(_PER)})"
_ZONE = (
    r"(?:utc|gmt)(?: ?[+-]\d\d?(?::\d\d)?)?|[cew]et[/_][cew]est|mez[/_]mesz|ces?t|mes?z"
    r"|(?:europe|america|asia|africa|australia)/\w+"
)
_WORD = rf"{_PRICE}|{_ZONE}|{_any_of({*_PLAIN, *_CURRENCIES} - set(_AMBIGUOUS))}"
_BRACKETS = re.compile(r"[(\[\uff08\uff3b] ?(?:in )?([^()\[\]\uff08\uff3b]+?) ?[)\]\uff09\uff3d]")
_AT_END = re.compile(rf"(?i)(?:(?:^|[ _]in[ _]|[\s_.,/-]+|(?=%))(?P<unit>{_WORD})|[ _]in[ _](?P<short>[a-z]+))$")
_ZONE_FIRST = re.compile(r"(?i)(utc)[ _](.+)")
_SHORT = r"(?:w|watts?|amps|amperes?|(?-i:A|V|VA|Wh|var)(?![ -]?\w))"
_INTRODUCED = r"(?:(?<=[ _]in[ _])|(?<=^in )|(?<=unit )|(?<=unit: )|(?<=einheit )|(?<=einheit: ))"
_IN_TEXT = re.compile(rf"(?i)(?<![^\W\d_])(?:{_WORD}|(?<=[(\[])(?:w|watt)(?=[)\]])|{_INTRODUCED}{_SHORT})(?![^\W_])")
_JOINTS = re.compile(r"(?<=[a-z]{3})(?=[A-Z])(?!Watt)|(?<=[a-z]{3})(?=k[WV])|(?<=[kMG]W)(?=\d)|(?<=[kMG]Wh)(?=\d)")
_COLUMN_NAME = re.compile(r"(?i)(?<![a-z])(?:[pe]_mwh?|q_mvar|vm_pu|loading_percent)(?![a-z])")
_RESOLUTION = re.compile(r"(?i)(?:original|berechnete|calculated) ?(?:auflösung(?:en)?|resolutions?)")  # SMARD's
_NO_UNIT = re.compile(r"(?i)[(\[]?(?:-?|(?:units?|einheit(?:en)?):?|(?:(?:yy|jj|mm|dd|tt|hh|ss)[-./: ]?)+)[)\]]?")


class Unit(NamedTuple):
    """``text`` as it was written, which is ``10 ** exponent`` of the unit ``kind``: kW is -3 of MW."""

    text: str
    kind: str
    exponent: int = 0


def parse_unit(text: str) -> Unit | None:
    """The unit that the whole text is, with or without brackets. Every currency is of the kind EUR."""
    if len(text) > 40:
        return None
    text = match[1] if (match := _BRACKETS.fullmatch(text)) else text.removeprefix("in ")
    name = text.lower()
    if known := _PLAIN.get(name) or _PLAIN.get(name.replace(" ", "")):
        return Unit(text, *known)
    if name in _CURRENCIES:
        return Unit(text, "EUR", _CURRENCIES[name])
    if (price := re.fullmatch(_PRICE, text, re.IGNORECASE)) and price[2].lower() in _PER:
        kind, exponent = _PER[price[2].lower()]
        return Unit(text, f"EUR/{kind}", _CURRENCIES.get((price[1] or "").lower(), 0) - exponent)
    return Unit(text, ZONE) if re.fullmatch(_ZONE, name) else None


def split_unit(header: str) -> tuple[str, Unit | None]:
    """A header without its unit, and the unit: ``P (kW)``, ``P [kW]``, ``P in kW``, ``P / kW`` or ``p_kw``."""
    if len(header) > _LONGEST:
        return header, None
    for match in reversed(list(_BRACKETS.finditer(header))):
        if unit := parse_unit(match[1]):
            rest = header[match.end() :].strip()
            return f"{header[: match.start()].strip()} {'' if _RESOLUTION.fullmatch(rest) else rest}".strip(), unit
    if (end := _AT_END.search(header)) and (unit := parse_unit(end["unit"] or end["short"])):
        return header[: end.start()], unit
    if first := _ZONE_FIRST.fullmatch(header):
        return first[2], Unit(first[1], ZONE)
    return header, None


def header_units(header: str) -> tuple[Unit, ...]:
    """The units that a header states: none, one, or two as in ``p_mw (kW)``."""
    label, unit = split_unit(header)
    return tuple(filter(None, (unit, unit and split_unit(label)[1])))


def column_unit(column: str) -> str:
    """The unit of one of the net's columns, which its name tells; ``""`` for a plain number."""
    if unit := split_unit(column)[1]:
        return "%" if unit.text == "percent" else unit.kind
    return "EUR/MWh" if column.endswith("price") else "p.u." if column == "scaling" else ""


def units_in_row(cells: list[str], first_is_number: bool) -> list[Unit | None] | None:
    """The unit in each cell if this is a row of units, else None. Some of them may be of an unknown kind."""
    if any(re.match(r"[-+(]?[.,]?\d", cell) for cell in cells):
        return None
    cells = [re.sub(r"(?i)^[pq][ _]", "", cell) for cell in cells]  # p_mw and Q (kvar) say no more than their units
    units = [None if _NO_UNIT.fullmatch(cell) else parse_unit(cell) or Unit(cell, UNKNOWN) for cell in cells]
    kinds = [unit.kind for unit in units if unit]
    starts_with_name = bool(units and units[0] and units[0].kind != ZONE and not first_is_number)
    return None if starts_with_name or not any(cells) or 2 * kinds.count(UNKNOWN) > len(kinds) else units


def spaced(title: str) -> str:
    """The start of a title, with spaces between words that are run together, as in ``loadQ`` and ``kW15min``."""
    return _JOINTS.sub(" ", title[:_LONGEST]).replace(" k W", " kW").replace(" k V", " kV")


def units_in_titles(titles: Iterable[str]) -> tuple[list[Unit], list[Unit]]:
    """The units that titles state, as ``load_kw`` does, and those that they only mention, as ``500 kW plant`` does.

    A name such as ``p_mw`` only says which column is meant. In German, KW is also a power station and, before a
    number, a week of the year.
    """
    stated: list[Unit] = []
    mentioned: list[Unit] = []
    for title in titles:
        title = _COLUMN_NAME.sub("", spaced(title))
        for match in _IN_TEXT.finditer(title):
            before, after = title[: match.start()], title[match.end() :]
            introduced = re.search(r"(?i)(?:[(\[:]|(?<![a-z])(?:in|p|units?|einheit))[ _]?$", before)
            is_week = match[0] in ("kw", "KW") and re.match(r"[ _-]\d\d?(?!\d)", after)
            is_amount = re.search(r"\d[ _-]?$", before) and not re.search(r"(?<!\d)20[1-9]\d[ _-]$", before)
            if (unit := parse_unit(match[0])) and not (is_week and not introduced):
                is_name = re.fullmatch(r"KW|[KMG]W(?:P|EL?)|(?i:\w+watt)", match[0])
                is_clear = (introduced and not is_week) or not (is_amount or is_week or is_name)
                (stated if is_clear else mentioned).append(unit)
    return stated, mentioned


def shift(unit: Unit, target: str) -> int | None:
    """The power of ten that takes values in ``unit`` to ``target``, or None if they are different quantities."""
    wanted = parse_unit(target)
    if wanted is None:
        return 0 if unit.kind == "p.u." and not unit.exponent else None
    if unit.kind == "EUR" and wanted.kind.startswith("EUR/"):  # "Price (EUR)" is per MWh, but "Price (ct)" may not be
        fits = wanted.kind == "EUR/a" or not unit.exponent
    else:  # pandapower's costs per MW are for an hour
        fits = unit.kind == wanted.kind or (unit.kind, wanted.kind) == ("EUR/MWh", "EUR/MW")
    return unit.exponent - wanted.exponent if fits else None


def rivals(target: str) -> tuple[str, ...]:
    """The other kinds of unit that a title could mean for a column in ``target``."""
    if target in ("MW", "Mvar"):
        return (*_POWERS.values(), "p.u.")
    return ("EUR/MW", "EUR/Mvar", "EUR/Mvarh") if target == "EUR/MWh" else ()


def scaled(values: np.ndarray, exponent: int) -> np.ndarray:
    """The values times ``10 ** exponent``. Division keeps 9 kW at exactly 0.009."""
    with np.errstate(over="ignore"):
        return values * 10.0**exponent if exponent >= 0 else values / 10.0**-exponent
