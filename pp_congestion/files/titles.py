"""What running text says of a table besides a plain unit: a scale, an unknown unit, a zone, generation or load."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pp_congestion.files.units import ZONE, parse_unit, spaced, units_in_titles

SIDES = dict.fromkeys(("sgen", "generation", "generator", "erzeugung", "einspeisung"), "sgen")
SIDES |= dict.fromkeys(("load", "demand", "consumption", "last", "lasten", "verbrauch"), "load")
_MULTIPLE = r"(?:thousands?|[mb]illions?|tausend|millionen|milliarden|mio|mrd|tsd|mn|bn|'000s?|000s)"
_TENS = r"(?:10+(?:[.,' ]000)*|1(?:[.,' ]000)+|0[.,]0*1|10\^-?\d|1e-?\d)(?![.,]?\d)"
_SCALE = re.compile(
    rf"(?i)(?<![\w.,])(?<!\d )(?:(?P<sure>in (?:\S+ )?{_MULTIPLE})|{_MULTIPLE}"
    rf"|(?:[x\u00d7*]|(?:multiplied|divided|scaled) by) ?{_TENS}"
    r"|(?:scale|(?:scale |scaling |skalierungs|wandler)?fa[ck]tor|multiplier)[ :=]+"
    r"(?!1(?:[.,]0+)?(?![\d.,])|20\d\d)\d[\d.,]*"
    r"|(?:per|pro|je) (?:km|kilomet(?:er|re)|mile|month|monat))(?!\w)"
)
_TIMES_UNIT = re.compile(rf"(?i)\b(?:in|units? of) {_TENS} ?(\S+)")
_MONEY = re.compile(r"(?i)cost|kosten|price|preis|annuit|budget|capex|[€$£]|\b[ktm]?(?:euro?|usd|gbp|chf)\b")
_AS_UNIT = re.compile(
    r"(?i)(?:^\W*(?:unit|einheit)[ :=]+(?=\S+$)|\b(?:units?|einheit(?:en)?) ?[:=] ?"
    r"|\b(?:values|figures|sizes|volumes|costs|prices|power|angaben|werte|kosten|preise|leistung)"
    r"(?: are)?(?: given)? in )"
    r"(?!\d)((?-i:[a-z]{1,4}|\w*[A-Z]|\w*[a-z][A-Z]\w*|\w+/\w+)|\w*(?:watt|joule|amp|volt|power|dollar|pound)\w*)"
    r"(?=$|[,;.)]| and | und )"
)
_ENDS = re.compile(r"(?i)\b(?:end(?:s|e|ing)?|(?:intervall|perioden)ende|endzeit\w*)\b")
_STARTS = re.compile(r"(?i)start|begin|anfang")
_OF_TIMES = re.compile(r"(?i)stamp|stempel|interval|\b(?:hour|period)[ -]ending|\btimes\b|periodenende")
_ABBREVIATION = r"(?!ZEIT|DS?T\b|AT\b)([A-Z]{1,3}T|MSK)\b"


class Doubt(NamedTuple):
    """Words that may change what the numbers mean. ``of_money`` is None if they may be about any column."""

    text: str
    of_money: bool | None
    is_sure: bool

    def concerns(self, unit: str) -> bool:
        """Whether a column in this unit may be meant."""
        return unit.startswith("EUR") if self.of_money else unit[:1] == "M" or (self.of_money is None and "EUR" in unit)


def doubts(titles: Iterable[str]) -> Iterator[Doubt]:
    """Scales such as ``in thousands`` and ``x 10``, and what stands in the place of a unit but is none that we know."""
    for title in map(spaced, titles):
        for part in re.split(r"[,;] | and | und ", title.replace("_", " ")):
            of_power = any(unit.kind[0] == "M" for unit in units_in_titles([part])[0])
            of_money = True if _MONEY.search(part) else False if of_power else None
            if (match := _TIMES_UNIT.search(part)) and (unit := parse_unit(match[1].strip(".)]"))):
                if unit.kind not in ("kV", "km", "p.u."):
                    yield Doubt(match[0], of_money, True)
            elif match := _SCALE.search(part):
                yield Doubt(match[0], of_money, bool(match["sure"]))
            elif match := _AS_UNIT.search(part):
                unit, is_currency = parse_unit(match[1]), of_money and re.fullmatch("[A-Z]{2,3}", match[1])
                if unit.kind == "kA" if unit else not is_currency:
                    yield Doubt(match[1], of_money, False)


def zones_in(headers: Iterable[str], titles: Iterable[str]) -> list[str]:
    """The zones within the headers of times, as in ``HourUTC``, or else a title's abbreviation such as EST."""
    found: list[str] = []
    for header in headers:
        known = [unit.text for unit in units_in_titles([header])[0] if unit.kind == ZONE]
        found += known or re.findall(rf"\b{_ABBREVIATION}", spaced(header).replace("_", " "))
    pattern = rf"(?i:\btimes?(?:tamps)?(?: are)?(?: in)?|zone|zeiten in)[ :=(]+{_ABBREVIATION}(?![/+-]| [+-])"
    return found or [name for title in titles for name in re.findall(pattern, spaced(title)) if not parse_unit(name)]


def marks_ends(headers: Iterable[str], titles: Iterable[str]) -> bool:
    """Whether the headers of the times, or a title about times, call them the ends of their intervals."""
    texts = [spaced(text).replace("_", " ") for text in (*headers, *filter(_OF_TIMES.search, titles))]
    return any(map(_ENDS.search, texts)) and not any(map(_STARTS.search, texts))


def side(titles: Iterable[str]) -> tuple[str, bool]:
    """``"sgen"`` or ``"load"`` if the nearest title on that speaks of only one, and whether it says nothing else."""
    for title in titles:
        text = re.sub(r"load[ _-]?flow|\blast(?=[ _-][a-z])", "", spaced(title).lower())
        words = {word.removesuffix("s") for word in re.findall(r"[^\W\d_]+", text)}
        if found := {SIDES[word] for word in words if word in SIDES}:
            others = words - {*SIDES, "application", "request", "connection", "queue", "new", "for", "of", "anträge"}
            if "last" in words and others:
                continue
            return (found.pop(), not others and "last" not in words) if len(found) == 1 else ("", False)
    return "", False
