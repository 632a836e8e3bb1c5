"""The profiles of a period: from files, or those that come with the grid."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten, warn
from pp_congestion.files.peek import find_headers
from pp_congestion.files.profiles import read_profiles
from pp_congestion.networks._germany import FUEL_PRICES
from pp_congestion.networks._simbench import import_simbench
from pp_congestion.profiles.controllers import controller_steps, controllers
from pp_congestion.profiles.model import Key

Frames = dict[Key, pd.DataFrame]
GERMANY = "simbench_germany"
"""The name of the case that comes with its profiles."""
GERMAN_PRICES = (
    f"The fuel prices of {GERMANY} are assumptions, as SimBench has no costs. Every cost and price here rests on them,"
    " and is not that of the real grid. In EUR per MWh of electricity, the plants of a fuel bid around: "
    + ", ".join(f"{fuel} {price:g}" for fuel, price in FUEL_PRICES.items() if price)
    + "; renewables bid 0."
)


def is_simbench_code(grid: str) -> bool:
    """Whether GRID is written like ``1-HV-mixed--2-sw``, and is no file."""
    return bool(re.fullmatch(r"\d+-\w+-\w+-[\d.a-z]*-\d+-\w+", grid)) and not os.path.exists(grid)


def simbench_grid(code: str) -> pandapowerNet:
    """The SimBench grid with this code."""
    if code not in import_simbench().collect_all_simbench_codes():
        raise InputError(f"{code!r} is not a SimBench code; an example is 1-HV-mixed--2-sw")
    return import_simbench().get_simbench_net(code)


def load_profiles(
    net: pandapowerNet, paths: list[str] | None, options: dict[str, Any], own: Frames | None = None
) -> Frames | None:
    """The profiles in the files, else a case's ``own`` or a SimBench grid's, else None for the controllers."""
    if paths:
        return _from_files(net, paths, options)
    if own is not None:
        return own
    if controllers(net)[0]:
        return None
    if not isinstance(net.get("profiles"), dict):
        raise InputError("the grid has neither SimBench profiles nor a ConstControl; give files with --profiles")
    frames = import_simbench().get_absolute_values(net, profiles_instead_of_study_cases=True)
    clock = net.profiles["load"].time  # German local time, in quarter-hours
    steps = pd.date_range(
        pd.to_datetime(clock.iloc[0], dayfirst=True), periods=len(clock), freq="15min", tz="Europe/Berlin"
    )
    return {key: frame.set_axis(steps) for key, frame in frames.items() if frame.size}


def _from_files(net: pandapowerNet, paths: list[str], options: dict[str, Any]) -> Frames:
    frames: Frames = {}
    for path, headers in zip(paths, _headers_by_file(paths, options), strict=True):
        own: dict[str, Any] = options | {"headers": headers or None}
        for key, frame in read_profiles(net, path, **own).items():
            if frames and not frame.index.equals(next(iter(frames.values())).index):
                raise InputError(f"{path}: its steps are not those of {paths[0]}")
            if key in frames and len(twice := frame.columns.intersection(frames[key].columns)):
                raise InputError(f"{path}: {key[1]} of {key[0]} {shorten(twice)} has a profile in an earlier file")
            frames[key] = pd.concat([frames[key], frame], axis=1) if key in frames else frame
    return frames


def _headers_by_file(paths: list[str], options: dict[str, Any]) -> list[dict[str, str]]:
    """Each ``--header`` is for the files that have it. A file that has none is read by its own headers."""
    headers = dict(options.get("headers", ()))
    if len(headers) < len(options.get("headers", ())):
        raise InputError("--header gives one header twice")
    if not headers or len(paths) == 1:
        return [headers] * len(paths)
    found = [find_headers(path, headers, options.get("encoding")) for path in paths]
    if missing := [name for name in headers if not any(name in own for own in found)]:
        raise InputError(f"--header: none of the profiles has a column {shorten(map(repr, missing))}")
    return [{name: headers[name] for name in own} for own in found]


def _spacing(steps: pd.DatetimeIndex) -> float:
    """The median hours between the steps. Where they are uneven or far apart, that is only a guess at their length."""
    gaps = np.diff(np.sort(steps.values)) / np.timedelta64(1, "h")
    hours = float(np.median(gaps))
    if hours > 1 or not np.allclose(gaps, hours):
        apart = f"{gaps.min():g} to {gaps.max():g}" if np.ptp(gaps) else f"{hours:g}"
        warn(f"The steps are {apart} h apart, and each counts {hours:g} h in the totals; --step-hours sets that.")
    return hours


def timing(net: pandapowerNet, frames: Frames | None, chosen: slice | None, step_hours: float | None) -> dict[str, Any]:
    """``time_steps`` for the steps at the chosen positions, and ``step_hours``, by default that of the timestamps."""
    steps = next(iter(frames.values())).index if frames else controller_steps(net)
    if chosen is not None and not len(steps[chosen]):
        raise InputError(f"--steps selects none of the {len(steps):,} steps, which count from 0")
    if step_hours is None and isinstance(steps, pd.DatetimeIndex) and len(steps) > 1:
        stated = {frame.attrs.get("step_hours") for frame in (frames or {}).values()} - {None}
        step_hours = stated.pop() if len(stated) == 1 else _spacing(steps)
    return {
        "time_steps": None if chosen is None else steps[chosen],
        "step_hours": 1.0 if step_hours is None else step_hours,
    }
