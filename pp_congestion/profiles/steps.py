"""The labels of the steps: integers or timestamps, the same in every profile."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Ints
from pp_congestion.errors import InputError, shorten


def common_steps(indices: Mapping[str, pd.Index]) -> pd.Index:
    """The steps that all the named indices share. One that differs is refused."""
    (first, steps), *others = indices.items()
    if not len(steps):
        raise InputError(f"{first} has no steps")
    if not (isinstance(steps, pd.DatetimeIndex) or steps.dtype.kind in "iu"):
        problem = (
            f"must be integers or timestamps, not {steps.tolist()[0]!r}; convert the index, as with pd.to_datetime"
        )
        raise InputError(f"the steps of {first} {problem}")
    if steps.hasnans:
        raise InputError(f"{first} has a step without a label, at position {np.flatnonzero(steps.isna())[0]}")
    if not steps.is_unique:
        hint = "; at a clock change, give the index its time zone" if isinstance(steps, pd.DatetimeIndex) else ""
        raise InputError(f"{first} repeats step {shorten(steps[steps.duplicated()].unique(), 4)}{hint}")
    for name, own in others:
        if len(own) == len(steps) and (own.equals(steps) or own.tolist() == steps.tolist()):
            continue
        mine, theirs = set(own), set(steps)
        problem = "repeats steps" if len(own) > len(mine) else "has the steps in another order"
        if lacking := [step for step in steps if step not in mine]:
            problem = f"lacks step {shorten(lacking, 4)}"
        elif extra := [step for step in own if step not in theirs]:
            problem = f"also has step {shorten(extra, 4)}"
        raise InputError(f"{name} is not aligned with {first}: it {problem}")
    return steps


def step_positions(steps: pd.Index, time_steps: Any) -> Ints:
    """The positions of the labels ``time_steps``."""
    if isinstance(time_steps, str) or not isinstance(time_steps, Iterable):
        raise InputError(f"time_steps must be a list or range of steps, not {time_steps!r}")
    asked = list(time_steps)
    labels = pd.Index(asked, tupleize_cols=False)
    if isinstance(steps, pd.DatetimeIndex) and labels.dtype.kind not in "iuf":
        labels = pd.to_datetime(labels, errors="coerce", format="ISO8601", utc=False)
        if isinstance(labels, pd.DatetimeIndex) and labels.tz is None and steps.tz is not None:
            labels = labels.tz_localize(steps.tz, ambiguous="NaT", nonexistent="NaT")
    positions = steps.get_indexer(labels)
    if (positions < 0).any():
        unknown = shorten((step for step, at in zip(asked, positions, strict=True) if at < 0), 4)
        raise InputError(f"the profiles have no step {unknown}; theirs run from {steps[0]} to {steps[-1]}")
    if not len(positions) or not labels.is_unique:
        raise InputError("time_steps must name at least one step, and none twice")
    return positions
