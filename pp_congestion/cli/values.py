"""Read the values of flags that are more than a number or a word."""

import argparse
import re
from typing import Any

from pp_congestion.grid.switching import STATE_COLUMNS


def element(text: str) -> tuple[str, int]:
    """``line:3``."""
    if not (match := re.fullmatch(r"\s*(\w+)[: ]\s*(\d+)\s*", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a table and an index, such as line:3")
    return match[1].lower(), int(match[2])


def candidate(text: str) -> str | tuple[str, int]:
    """An element, a table, or ``all``."""
    tables = ("all", *STATE_COLUMNS)
    if (name := text.strip().lower()) in tables:
        return name
    try:
        return element(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(f"{error}, nor one of {', '.join(tables)}") from None


def probability(text: str) -> tuple[tuple[str, int] | None, float]:
    """``0.01`` or ``line:3=0.01``."""
    outage, _, number = text.rpartition("=")
    try:
        return element(outage) if outage else None, float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability, such as 0.01 or line:3=0.01") from None


def flowgate(text: str) -> tuple[Any, ...]:
    """``line:3`` or ``line:3@line:5``."""
    branch, _, outage = text.partition("@")
    return (element(branch), element(outage)) if outage else element(branch)


def steps(text: str) -> slice:
    """``0:96``."""
    if not (match := re.fullmatch(r"(\d*):(\d*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range of steps, such as 0:96")
    return slice(*(int(end) if end else None for end in match.groups()))


def header(text: str) -> tuple[str, str]:
    """``Netzlast=load.0.p_mw``."""
    own, _, meaning = (part.strip() for part in text.rpartition("="))
    if not own or not meaning:
        raise argparse.ArgumentTypeError(f"{text!r} is not a header and its profile, such as Netzlast=load.0.p_mw")
    return own, meaning


def weighted_bus(text: str) -> tuple[int, float]:
    """``4`` or ``4=0.25``."""
    bus, _, weight = text.partition("=")
    try:
        return int(bus), float(weight or 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a bus, or one with its weight, such as 4=0.25") from None
