"""The errors and the warning that this package raises."""

import math
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd


class CongestionError(Exception):
    """Base class of every error that pp_congestion raises."""


class InputError(CongestionError, ValueError):
    """The net, an option or a file is not valid.

    ``table``, ``index`` (a list of row labels) and ``column`` name the place where that is known.
    """

    def __init__(self, problem: str, *, table: str | None = None, index: Any = None, column: str | None = None) -> None:
        if index is None:
            index = []
        elif isinstance(index, str) or not isinstance(index, Iterable):
            index = [index]
        self.table, self.column = table, column
        self.index = [i.item() if hasattr(i, "item") else i for i in index]
        place = [f"net.{table}"] if table else []
        if self.index:
            place.append(f"index {shorten(self.index)}")
        if column:
            place.append(f"column {column!r}")
        super().__init__(f"{', '.join(place)}: {problem}" if place else problem)


class StaleResultError(InputError):
    """A step needs the results of an earlier one, and they are missing or belong to another state of the net."""


class InfeasibleError(CongestionError):
    """No allowed action keeps every branch within its limit.

    ``overloads`` lists the branches (and outages) that stay overloaded when the sum of overloads is least,
    with the columns of ``net.res_congestion``. It is empty when supply and demand cannot even be balanced.
    Its column ``cause`` says why each stays, and ``causes`` has a sentence of advice for each cause.
    With ``voltage_limits``, ``voltages`` lists the buses that stay outside their band.
    """

    def __init__(
        self,
        message: str,
        overloads: pd.DataFrame | None = None,
        causes: dict[str, str] | None = None,
        voltages: pd.DataFrame | None = None,
    ) -> None:
        super().__init__(message)
        self.overloads = pd.DataFrame() if overloads is None else overloads
        self.causes = causes or {}
        self.voltages = pd.DataFrame() if voltages is None else voltages


class ConvergenceError(CongestionError):
    """A power flow or a solver stopped without an answer."""


class CongestionWarning(UserWarning):
    """The answer stands, but rests on something that the user should know."""


def warn(message: str) -> None:
    """Issue a CongestionWarning that points at the first caller outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pp_congestion"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CongestionWarning, stacklevel=level)


def shorten(items: Iterable[Any], most: int = 8) -> str:
    """Join the first items with commas and count the rest."""
    listed = list(items)
    text = ", ".join(str(item) for item in listed[:most])
    return text if len(listed) <= most else f"{text} and {len(listed) - most} more"


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse an option that is not one of its choices."""
    allowed = list(choices)
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in allowed):
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def check_flag(name: str, value: Any) -> None:
    """Refuse a switch that is not True or False, as text such as "no" would count as True."""
    check_choice(name, bool(value) if isinstance(value, np.bool_) else value, (False, True))


def check_number(name: str, value: Any, *, least: float = 0.0, most: float = math.inf) -> None:
    """Refuse an option that is not a finite number between ``least`` and ``most``."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and least <= value <= most):
        span = f"of at least {least:g}" if math.isinf(most) else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be a finite number {span}, not {value!r}")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
