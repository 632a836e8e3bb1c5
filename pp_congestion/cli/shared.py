"""What the commands share: flags as options, the period, and the exit code."""

from argparse import Namespace
from typing import Any

from pandapower import pandapowerNet

from pp_congestion.cli import period
from pp_congestion.cli.console import Console
from pp_congestion.errors import InputError
from pp_congestion.files.cells import as_text, quote
from pp_congestion.study.summary import Lines, Summary

TABLE_OPTIONS = "sheet encoding decimal by"
PROFILE_OPTIONS = f"{TABLE_OPTIONS} et column headers dayfirst timezone"
PERIOD_OPTIONS = "horizon look_ahead final_soc n_jobs checkpoint"
NEEDS_PERIOD = "needs --period, --profiles or --steps"


def given(args: Namespace, names: str) -> dict[str, Any]:
    """Those of these options whose flag was given."""
    return {name: value for name in names.split() if (value := getattr(args, name, None)) is not None}


def refuse(args: Namespace, names: str, reason: str) -> None:
    """Raise if any of these options was given."""
    for name in given(args, names):
        flag = "monthfirst" if name == "dayfirst" and not args.dayfirst else "header" if name == "headers" else name
        raise InputError(f"--{flag.replace('_', '-')} {reason}")


def passes(secure: bool, result: Summary, args: Namespace, console: Console) -> bool:
    """Whether the final result is secure and, with ``--strict``, has no reservations."""
    if secure and args.strict and result.reservations:
        console.error(f"--strict does not accept a result with reservations ({', '.join(result.reservations)})")
        return False
    return secure


def is_period(args: Namespace) -> bool:
    """Whether a command that also takes a snapshot is to study a period."""
    return bool(given(args, "period profiles steps"))


def period_options(net: pandapowerNet, args: Namespace) -> dict[str, Any]:
    """The profiles, and the options that every study of a period has."""
    profiles = period.load_profiles(net, args.profiles, given(args, PROFILE_OPTIONS), args.own_profiles)
    timing = period.timing(net, profiles, args.steps, args.step_hours)
    return {"profiles": profiles} | timing | given(args, PERIOD_OPTIONS)


def element_label(net: pandapowerNet, et: str, element: int) -> str:
    """``bus 3``, with its name if it has one."""
    name = as_text(net[et]["name"].get(element)) if "name" in net[et] else ""
    return f"{et} {element} {quote(name)}" if name else f"{et} {element}"


def listed(label: str, texts: list[str], most: int = 5) -> Lines:
    """The first texts as lines under one label, and the count of the others."""
    shown = texts[:most] + [f"and {len(texts) - most:,} more; --out lists all"] * (len(texts) > most)
    return [("" if k else label, text) for k, text in enumerate(shown)]
