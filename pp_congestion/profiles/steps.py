"""The labels of the steps: integers or timestamps, the same in every profile."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Ints
from pp_congestion.errors import InputError, shorten


def at_steps(frames: Mapping[str, pd.DataFrame], time_steps: Any = None) -> list[pd.DataFrame]:
    """The named frames over the same steps: ``time_steps``, whatever else each has, or all of them."""
    if time_steps is None:
        _require_aligned({name: frame.index for name, frame in frames.items()})
        return list(frames.values())
    if isinstance(time_steps, str) or not isinstance(time_steps, Iterable):
        raise InputError(f"time_steps must be a list or range of steps, not {time_steps!r}")
    asked, first = list(time_steps), next(iter(frames.values())).index
    alike = {name: frame.index.equals(first) for name, frame in frames.items()}
    positions: dict[str | None, Ints] = {}
    chosen = {}
    for name, frame in frames.items():
        if (key := None if alike[name] else name) not in positions:
            _check_labels(name, frame.index)
            positions[key] = _positions(frame.index, asked, None if all(alike.values()) else name)
        chosen[name] = frame.iloc[positions[key]]
    return at_steps(chosen)


def describe_spacing(steps: pd.Index, step_hours: float) -> str:
    """A warning if timestamps are spaced otherwise than ``step_hours`` says; else empty."""
    if not isinstance(steps, pd.DatetimeIndex) or len(steps) < 2:
        return ""
    gaps = np.abs(np.diff(steps.values)) / np.timedelta64(1, "h")
    apart = float(np.median(gaps))
    if (gaps == apart).mean() <= 0.5 or np.isclose(apart, step_hours):
        return ""
    return f"The steps are {apart:g} h apart, but each counts for step_hours={step_hours:g} in the totals."


def _check_labels(name: str, steps: pd.Index) -> None:
    if not len(steps):
        raise InputError(f"{name} has no steps")
    if not (isinstance(steps, pd.DatetimeIndex) or steps.dtype.kind in "iu"):
        problem = (
            f"must be integers or timestamps, not {steps.tolist()[0]!r}; convert the index, as with pd.to_datetime"
        )
        raise InputError(f"the steps of {name} {problem}")
    if steps.hasnans:
        raise InputError(f"{name} has a step without a label, at position {np.flatnonzero(steps.isna())[0]}")
    if not steps.is_unique:
        hint = "; at a clock change, give the index its time zone" if isinstance(steps, pd.DatetimeIndex) else ""
        raise InputError(f"{name} repeats step {shorten(steps[steps.duplicated()].unique(), 4)}{hint}")


def _require_aligned(indices: Mapping[str, pd.Index]) -> None:
    (first, steps), *others = indices.items()
    _check_labels(first, steps)
    for name, own in others:
        if len(own) == len(steps) and (own.equals(steps) or own.tolist() == steps.tolist()):
            continue
        mine, theirs = set(own), set(steps)
        problem = "repeats steps" if len(own) > len(mine) else "has the steps in another order"
        if lacking := [step for step in steps if step not in mine]:
            problem = f"lacks step {shorten(lacking, 4)}"
        elif extra := [step for step in own if step not in theirs]:
            problem = f"also has step {shorten(extra, 4)}"
        hint = "; time_steps can select the steps that all have" if mine != theirs and mine & theirs else ""
        raise InputError(f"{name} is not aligned with {first}: it {problem}{hint}")


def _positions(steps: pd.Index, asked: list[Any], name: str | None) -> Ints:
    """The positions of some labels in the steps of one profile, or of all without a ``name``."""
    labels = pd.Index(asked, tupleize_cols=False)
    if isinstance(steps, pd.DatetimeIndex) and labels.dtype.kind not in "iuf":
        labels = pd.to_datetime(labels, errors="coerce", format="ISO8601", utc=False)
        if isinstance(labels, pd.DatetimeIndex) and labels.tz is None and steps.tz is not None:
            labels = labels.tz_localize(steps.tz, ambiguous="NaT", nonexistent="NaT")
    positions = steps.get_indexer(labels)
    if (positions < 0).any():
        unknown = shorten((step for step, at in zip(asked, positions, strict=True) if at < 0), 4)
        who, whose = (f"{name} has", "its own") if name else ("the profiles have", "theirs")
        raise InputError(f"{who} no step {unknown}; {whose} run from {steps[0]} to {steps[-1]}")
    if not len(positions) or not labels.is_unique:
        raise InputError("time_steps must name at least one step, and none twice")
    return positions
