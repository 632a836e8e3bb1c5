"""Which table, element and column of the net a profile is for, by its header and the titles and names above it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, warn
from pp_congestion.files.cells import as_text, as_texts, loose_name, plain, quote, whole
from pp_congestion.files.columns import Table
from pp_congestion.files.titles import side
from pp_congestion.files.units import ZONE, Unit, header_units, parse_unit, spaced, split_unit, units_in_titles
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.profiles.checks import check_column, profile_columns
from pp_congestion.profiles.model import FLAGS

_SEPARATOR = r"[\s.:/_-]+"
_LONGEST = 300
_IN_WORDS = {
    **dict.fromkeys(("p", "activepower", "wirkleistung"), "p_mw"),
    **dict.fromkeys(("q", "reactive", "reactivepower", "blindleistung"), "q_mvar"),
    **dict.fromkeys(("voltage", "spannung"), "vm_pu"),
    **dict.fromkeys(("scaling", "scalingfactor", "scalingfactors", "skalierung"), "scaling"),
    **dict.fromkeys(("pmax", "maxp"), "max_p_mw"),
    **dict.fromkeys(("pmin", "minp"), "min_p_mw"),
}
_FILLERS = ("profile", "profiles", "profil", "timeseries", "series", "copy", "kopie", "of", "in", "csv")
_NOT_POWER = re.compile(
    r"prices?|\w*preise?|costs?|kosten|soc|ladezustand|fa[ck]tor(?:s|en)?|cf|relative?|normali[sz]ed|normiert"
    r"|availability|verfügbarkeit|temperature?|cosphi|percentages?"
)
_HINTS = ("max", "min", "maximum", "minimum", "energy", "energie", "arbeit", "currents", "charge")
"""Ordinary words too, so they count only beside the name of a table, or alone."""
_OPPOSITES = {("sgen", "load"): "generation", ("load", "sgen"): "load", ("load", "gen"): "load"}


class Target(NamedTuple):
    """What a header names, and the units that it states. ``et`` and ``column`` are ``""`` where it is silent.

    ``is_named`` says that the column is spelt as in the net, so that its name states a unit too.
    """

    et: str
    label: str
    column: str
    units: tuple[Unit, ...] = ()
    is_named: bool = False


class Title(NamedTuple):
    """The table and the column that a title states, and the columns or words that it only mentions."""

    et: str = ""
    column: str = ""
    mentions: tuple[str, ...] = ()


class Names:
    """The names in one net. ``et`` and ``column`` are the user's, for the headers that do not name theirs."""

    def __init__(self, net: pandapowerNet, et: str | None, column: str | None) -> None:
        self._net, self._et, self._column = net, et or "", column or ""
        tables = [name for name, table in net.items() if isinstance(table, pd.DataFrame) and len(table)]
        self._tables = sorted(name for name in {*tables, *UNIT_TYPES} if not name.startswith(("res_", "_")))
        self._prefix = re.compile(rf"(?is)({_any_of(self._tables)}){_SEPARATOR}(.+)", re.ASCII)
        self._quantities = {plain(name): name for et in self._tables for name in _quantities(net, et)} | _IN_WORDS
        self._names = cache(lambda et: {loose_name(text) for text in as_texts(net[et].get("name", []))} - {""})
        self._suffix = cache(
            lambda et: re.compile(rf"(?is)(.+?){_SEPARATOR}({_any_of(profile_columns(net, et), '[ _]')})", re.ASCII)
        )
        self._title = cache(self._read_title)

    def holds_profiles(self, titles: Sequence[str], header: Sequence[str]) -> bool:
        """Whether a sheet's own name states a table, or one of its headers names an element."""
        own = self._title(titles[0])
        if self._dotted(titles[0]) and own.mentions and not own.column and not self._column:
            raise InputError(f"the sheet {quote(titles[0])} names no column of that table; rename it, or pass sheet=")
        return bool(own.et) or any(self.is_profile(titles, text) for text in header[1:])

    def is_profile(self, titles: Sequence[str], header: str) -> bool:
        """Whether a header names an element."""
        return any(map(self._exists, self._readings(header, self._et or self._stated(titles).et)))

    def targets(self, table: Table, headers: Mapping[int, str]) -> dict[int, Target]:
        """For the header at each position, its table, element and column."""
        title, found, defaults = self._stated(table.titles), {}, {}
        said = side(table.titles)[0]
        foreign = [unit for unit in units_in_titles(table.titles)[0] if unit.kind != ZONE]
        for at, header in headers.items():
            target = self._target(table, at, header, self._et or title.et)
            if not self._prefix.fullmatch(header) and self._et and title.et not in ("", self._et):
                defaults["et"] = f"says {title.et}, but was read as {self._et}, as et= says."
            if not (self._et or self._prefix.fullmatch(header)) and (said, target.et) in _OPPOSITES:
                advice = "Name the table in the headers, as in load.3.p_mw, or with et=."
                defaults["et"] = (
                    f"speaks of {_OPPOSITES[said, target.et]}, but {quote(header)} is a {target.et}. {advice}"
                )
            if not target.column:
                stated = [*target.units, *table.stated(at, "MW")]
                if foreign and not (stated or self._column or title.column):
                    _refuse_other_quantity(table, at, foreign)
                is_reactive = stated and stated[0].kind in ("Mvar", "Mvarh")
                column = self._column or title.column or ("q_mvar" if is_reactive else "p_mw")
                named = sorted({word for word in title.mentions if header_units(word)})
                if len(named) > 1 and not self._column and not stated:
                    problem = f"may be {' or '.join(named)}, by the titles and names; say which in the header"
                    raise table.error(problem, rows=[table.header_row], column=at)
                others = [word for word in title.mentions if word != column and not (stated and _is_settled(word))]
                others += [unit.text for unit in foreign if not (stated or title.column)]
                if self._column and title.column not in ("", column):
                    defaults["column"] = f"says {title.column}, but was read as {column}, as column= says."
                elif not self._column and others:
                    advice = "Name the column in the headers, as in load.3.p_mw, or with column=."
                    defaults["column"] = f"mentions {quote(others[0])}, but was read as {column}. {advice}"
                target = target._replace(column=column)
            try:
                check_column(self._net, target.et, target.column)
            except InputError as error:
                raise table.error(str(error), rows=[table.header_row], column=at) from None
            found[at] = target
        for problem in defaults.values():
            warn(f"{table.source}: its title or name {problem}")
        return found

    def _target(self, table: Table, at: int, header: str, et: str) -> Target:
        readings = list(self._readings(header, et))
        known = [reading for reading in readings if self._exists(reading)]
        holders = list(dict.fromkeys(reading.et for reading in known if reading[1:] == known[0][1:]))
        if len(holders) == 1:
            return known[0]
        if readings and not known:  # its label is refused when it is looked up
            return min(readings, key=lambda reading: len(reading.label))
        cause = f"is the name of a {' and of a '.join(holders)}" if holders else "does not say which table it is of"
        advice = "write headers like load.3.p_mw, or pass et=, or choose the columns with headers="
        raise table.error(f"{cause}; {advice}", rows=[table.header_row], column=at)

    def _exists(self, target: Target) -> bool:
        return loose_name(target.label) in self._names(target.et) or whole(target.label).isdecimal()

    def _readings(self, header: str, et: str) -> Iterator[Target]:
        """The ways to read a header, the most literal first: a name may look like a table, a column or a unit."""
        if not header or len(header) > _LONGEST:
            return
        label, unit = split_unit(header)
        spellings: list[tuple[str, tuple[Unit, ...], bool]] = [(header, (), False)]
        if unit and label and unit.kind != ZONE:  # "load 3 Q (kvar)" is "load 3 q_mvar" in kvar
            spellings += [(f"{label}_{plain(unit.kind)}", (unit,), True), (label, (unit,), False)]
        for text, units, is_respelt in spellings:
            prefix = self._prefix.fullmatch(text)
            places = [(kind, text, bool(et) and not prefix) for kind in ([et] if et else UNIT_TYPES)]
            for kind, rest, is_told in places + ([(prefix[1].lower(), prefix[2], True)] if prefix else []):
                ways = [] if is_respelt else [Target(kind, rest, "", units)]
                if suffix := self._suffix(kind).fullmatch(rest):
                    column = suffix[2].lower().replace(" ", "_")
                    ways.append(Target(kind, suffix[1], column, units, not is_respelt))
                yield from (way for way in ways if is_told or loose_name(way.label) in self._names(kind))

    def _stated(self, titles: Sequence[str]) -> Title:
        """The nearest title that states a table or a column counts. One about another table says nothing."""
        read = [self._title(title) for title in titles]
        et = next((title.et for title in read if title.et), "")
        read = [title for title in read if title.et in ("", et)]
        columns = [title.column for title in read if title.column]
        return Title(et, next(iter(columns), ""), (*columns, *(word for title in read for word in title.mentions)))

    def _dotted(self, title: str) -> bool:
        return "." in title and title.strip().lower().partition(".")[0] in self._tables

    def _read_title(self, title: str) -> Title:
        """``load.q_mvar (1)`` and ``2024 load scaling`` state both; ``load flow with scaling`` only mentions one."""
        words = re.findall(r"[^\W_]+", as_text(spaced(title)).lower())
        tables = {plain(name) + ending: name for name in self._tables for ending in ("s", "")}
        found: list[tuple[str, str, int]] = []
        while words:
            for size in range(min(len(words), 6), 0, -1):
                text, unit = "".join(words[:size]), parse_unit(words[size - 1])
                ours = "".join(words[: size - 1]) + plain(unit.kind) if unit and size > 1 else text
                if name := tables.get(text):
                    found.append(("et", name, size))
                elif name := self._quantities.get(text) or self._quantities.get(ours):
                    found.append(("column", name, size))
                elif size > 1 and text not in _FILLERS:
                    continue
                elif not (re.fullmatch(r"[vq]?\d+", text) or text in _FILLERS or (unit and len(text) > 1)):
                    found.append(("word", text, size))
                words = words[size:]
                break
        ets, columns, others = ([name for kind, name, _ in found if kind == each] for each in ("et", "column", "word"))
        kinds = " ".join(kind for kind, _, _ in found)
        is_near = bool(ets) or len(others) == 1
        hints = [
            word for word in others if _NOT_POWER.fullmatch(word) or (is_near and word in _HINTS) or self._dotted(title)
        ]
        spelt_out = any(kind == "column" and size > 1 and name in title.lower() for kind, name, size in found)
        if len(set(ets)) > 1 or len(set(columns)) > 1:
            return Title(mentions=(*columns, *hints))
        if not others or (kinds.startswith("et column") and (spelt_out or self._dotted(title) or not hints)):
            return Title(next(iter(ets), ""), next(iter(columns), ""))
        return Title("", columns[0], tuple(hints)) if spelt_out else Title(mentions=(*columns, *hints))


def _refuse_other_quantity(table: Table, at: int, units: Sequence[Unit]) -> None:
    """``Prices in EUR/MWh`` are no powers. The bare KA in ``load_KA`` may be a town, so it is only a mention."""
    for unit in units:
        introduced = re.compile(rf"(?i)(?<![a-z])in[ _]{re.escape(unit.text)}")
        if "/" in unit.kind or any(map(introduced.search, table.titles)):
            problem = f"is in {quote(unit.text)} by a title or name, which p_mw is not; name its column"
            raise table.error(f"{problem} in the header or with column=", rows=[table.header_row], column=at)


def _is_settled(word: str) -> bool:
    """Whether a stated unit of power shows that this word of a title is not what the values are."""
    return bool(_NOT_POWER.fullmatch(word)) or word in ("energy", "energie", "arbeit", "currents")


def _any_of(names: Sequence[str] | set[str], underscore: str = "_") -> str:
    return "|".join(re.escape(name).replace("_", underscore) for name in sorted(names, key=len, reverse=True))


def _quantities(net: pandapowerNet, et: str) -> list[str]:
    """The columns of a table that a title may name: those with a unit, prices, and a few others."""
    columns = profile_columns(net, et)
    return [name for name in columns if header_units(name) or name.endswith("price") or name in (*FLAGS, "tap_pos")]
