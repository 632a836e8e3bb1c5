"""The multi-state Markov model of what a resource delivers (Tabandeh et al. 2015, eq. 1-7)."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_congestion.arrays import Bools, Floats, Ints, sum_by
from pp_congestion.errors import InputError, check_count, check_number, shorten, warn
from pp_congestion.study.summary import Lines, Summary, counted

MAX_STATES = 1000
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResponseModel(Summary):
    """What ``fit_response_model`` found.

    Attributes:
        table: one row for each state: its ``share`` of the volume, its ``p_mw`` at the last enrolment, the
            ``hours`` spent in it and its ``probability``; per hour, ``rate_down``, ``rate_up`` and ``frequency``.
        rates: transitions per hour from the row's state to the column's.
        history: the observations used: ``delivered_mw``, their ``state`` and that state's ``state_mw``.
        expected_share: the part of a call that is delivered on average.
        n_gaps: missing values, and stretches of missing times, among the hours asked for.
        n_above, n_below: observations above the enrolled MW, and below 0.
    """

    title: ClassVar[str] = "Demand response model"
    table: pd.DataFrame = field(repr=False)
    rates: pd.DataFrame = field(repr=False)
    history: pd.DataFrame = field(repr=False)
    expected_share: float
    n_gaps: int
    n_above: int
    n_below: int

    def lines(self) -> Lines:
        states = (f"{100 * s:.3g} %: {p:.3f}" for s, p in zip(self.table.share, self.table.probability, strict=True))
        return [
            ("observed", f"{self.table.hours.sum():,g} hours"),
            ("delivers", f"{100 * self.expected_share:.1f} % of a call on average"),
            ("probabilities", shorten(states, 11)),
        ]


def fit_response_model(
    history: pd.Series | pd.DataFrame | ArrayLike,
    enrolled_mw: ArrayLike | None = None,
    *,
    states: int = 6,
    hours_of_day: int | Iterable[int] | None = None,
    called: ArrayLike | None = None,
    step_hours: float | None = None,
) -> ResponseModel:
    """Fit the states, transition rates and probabilities of a resource to the reductions that it delivered.

    Each observation goes to the nearest state, and from halfway to the lower one. Over-delivery counts as
    full delivery and a rise of the load as none. A gap is left out, and no transition is counted across it.
    A state that was never seen has probability 0 and rates of 0.

    Args:
        history: the MW by which the load fell, in order of time. A DataFrame, as ``read_history`` gives it,
            has the column ``delivered_mw`` and may have ``enrolled_mw`` and ``called``.
        enrolled_mw: what was promised, once or for each observation.
        states: the number of equally spaced states from no to full delivery.
        hours_of_day: use only these hours (0 to 23) of a history that is indexed by time.
        called: for each observation, whether the resource was called. The others are not used.
        step_hours: the duration of an observation; by default the step of the index, and at most 1.

    Example:
        >>> import pp_congestion as pc
        >>> model = pc.fit_response_model([0.1, 0.0, 1.9, 2.0, 1.1], 2.0, states=3)
        >>> model.table[["p_mw", "probability", "rate_down", "rate_up"]]
           p_mw  probability  rate_down  rate_up
        0   0.0          0.4        0.0      0.5
        1   1.0          0.2        0.0      0.0
        2   2.0          0.4        0.5      0.0
    """
    check_count("states", states, least=2)
    check_number("states", states, least=2, most=MAX_STATES)
    if step_hours is not None:
        check_number("step_hours", step_hours, least=1e-6)
    frame = _observations(history, enrolled_mw, called)
    in_hours, times_missing, step = _timing(frame.index, hours_of_day)
    delivered, enrolled, asked = frame.to_numpy().T
    wanted = in_hours & (asked != 0) & (enrolled != 0)
    used = wanted & ~np.isnan(delivered + enrolled + asked)
    if not used.any():
        raise InputError(f"none of the history's {len(frame):,} observations has a value in the hours asked for")
    # Observations follow each other when no gap lies between them; hours that are filtered out are no gap.
    stretch = np.cumsum(times_missing | (wanted & ~used))[used]
    share = delivered[used] / enrolled[used]
    state = np.ceil(np.clip(share, 0, 1) * (states - 1) - 0.5 - 1e-9).astype(np.int64)
    table, rates = _markov_chain(state, np.diff(stretch) == 0, states, step_hours or step)
    table.insert(1, "p_mw", table.share * enrolled[used][-1])
    counts = {
        "n_gaps": int(times_missing.sum() + (wanted & ~used).sum()),
        "n_above": int((share > 1 + 1e-9).sum()),
        "n_below": int((share < 0).sum()),
    }
    if np.median(share) > 2:
        warn("Most of the history is more than twice enrolled_mw. Are both in MW?")
    columns = {"delivered_mw": delivered[used], "state": state, "state_mw": state / (states - 1) * enrolled[used]}
    return ResponseModel(
        table=table,
        rates=pd.DataFrame(rates),
        history=pd.DataFrame(columns, index=frame.index[used]),
        expected_share=float(table.share @ table.probability),
        notes=_notes(table, **counts),
        n_gaps=counts["n_gaps"],
        n_above=counts["n_above"],
        n_below=counts["n_below"],
    )


def _markov_chain(state: Ints, adjoining: Bools, states: int, step_hours: float) -> tuple[pd.DataFrame, Floats]:
    """Eq. 3-7. The paper prints the bounds of the sums in eq. 5 and 6 the wrong way round."""
    hours = sum_by(state, None, states) * step_hours
    counts = sum_by((state[:-1] * states + state[1:])[adjoining], None, states**2).reshape(states, states)
    np.fill_diagonal(counts, 0)
    rates = np.divide(counts, hours[:, None], out=np.zeros_like(counts), where=hours[:, None] > 0)
    probability, down, up = hours / hours.sum(), np.tril(rates).sum(axis=1), np.triu(rates).sum(axis=1)
    columns = {
        "share": np.arange(states) / (states - 1),
        "hours": hours,
        "probability": probability,
        "rate_down": down,
        "rate_up": up,
        "frequency": probability * (down + up),
    }
    return pd.DataFrame(columns), rates


def _observations(history: Any, enrolled_mw: Any, called: Any) -> pd.DataFrame:
    """``delivered_mw``, ``enrolled_mw`` and ``called`` as floats, in order of time."""
    if isinstance(history, str | os.PathLike):
        raise InputError("history must hold the values; for a file, pass read_history(path)")
    if isinstance(history, pd.DataFrame):
        if "delivered_mw" not in history:
            raise InputError(f"history needs the column 'delivered_mw', but has {shorten(history.columns)}")
        enrolled_mw = history.get("enrolled_mw") if enrolled_mw is None else enrolled_mw
        called = history.get("called") if called is None else called
        history = history["delivered_mw"]
    if np.ndim(history) != 1:
        raise InputError("history must be a Series, or an array with one value for each observation")
    if enrolled_mw is None:
        raise InputError("enrolled_mw is needed: the MW that the resource had promised")
    index = history.index if isinstance(history, pd.Series) else pd.RangeIndex(len(history))
    given = {"history": history, "enrolled_mw": enrolled_mw, "called": True if called is None else called}
    columns = {name: _floats(name, values, index) for name, values in given.items()}
    if (columns["enrolled_mw"] < 0).any() or (len(index) and not (columns["enrolled_mw"] > 0).any()):
        raise InputError("enrolled_mw must be above 0")
    frame = pd.DataFrame(columns, index=index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
    return frame.sort_index(kind="stable") if isinstance(frame.index, pd.DatetimeIndex) else frame


def _floats(name: str, values: Any, index: pd.Index) -> Floats:
    """One value for each observation. A Series by time is matched by time, and anything else by position."""
    by_time = isinstance(values, pd.Series) and {type(values.index), type(index)} == {pd.DatetimeIndex}
    if by_time and not values.index.equals(index):
        if values.index.has_duplicates or (values.index.tz is None) != (index.tz is None):
            raise InputError(f"{name} cannot be matched to the history: its times repeat, or only one has a time zone")
        values = values.reindex(index)
    if np.ndim(values) > 1 or (np.ndim(values) == 1 and len(values) != len(index)):
        raise InputError(f"{name} must be one value, or one for each of the {len(index):,} observations")
    series = pd.Series(values if np.ndim(values) else [values])
    parsed = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = np.isinf(parsed) | (series.notna().to_numpy() & (np.isnan(parsed) | (series.dtype.kind in "mM")))
    if wrong.any():
        raise InputError(f"{name} must hold finite numbers, not {series[wrong].iloc[0]!r} at {index[wrong.argmax()]}")
    return np.broadcast_to(parsed, len(index))


def _timing(index: pd.Index, hours_of_day: Any) -> tuple[Bools, Bools, float]:
    """Which observations are in the hours, which come after missing times in those hours, and their duration."""
    hours = list(hours_of_day) if isinstance(hours_of_day, Iterable) else [hours_of_day]
    if hours_of_day is None:
        hours = list(range(24))
    elif not isinstance(index, pd.DatetimeIndex):
        raise InputError("hours_of_day needs a history that is indexed by time")
    elif not all(hour in range(24) for hour in hours):
        raise InputError(f"hours_of_day must be whole hours from 0 to 23, not {hours_of_day!r}")
    missing = np.zeros(len(index), bool)
    if not isinstance(index, pd.DatetimeIndex):
        return ~missing, missing, 1.0
    if index.hasnans:
        raise InputError("the history has an observation without a time")
    # Without a time zone, one hour of the night comes twice when the clocks go back.
    repeated = index[index.duplicated()]
    wrong = (repeated.hour > 3) | repeated.duplicated() | (index.tz is not None)
    if wrong.any():
        raise InputError(f"the history has several observations at {repeated[wrong][0]}; fit one resource at a time")
    spacing = pd.Series(index[1:] - index[:-1])
    step = spacing[spacing > pd.Timedelta(0)].mode().min() if index.nunique() > 1 else _HOUR
    before = np.flatnonzero(spacing > 1.5 * step)
    stride = max(step, _HOUR) if hours_of_day is not None else step
    for later in (step + k * stride for k in range(24)):
        skipped = index[before] + later
        missing[before + 1] |= (skipped + step / 2 < index[before + 1]) & skipped.hour.isin(hours)
    return np.asarray(index.hour.isin(hours)), missing, min(step / _HOUR, 1.0)


def _notes(table: pd.DataFrame, n_gaps: int, n_above: int, n_below: int) -> tuple[str, ...]:
    unseen = [f"{100 * share:.3g} %" for share in table.share[table.hours == 0]]
    notes = (
        (n_gaps, f"Left out, with the transitions across them: {counted(n_gaps, 'gap')}."),
        (n_above, f"Counted as full delivery: {counted(n_above, 'observation')} above the enrolled MW."),
        (n_below, f"Counted as no delivery: {counted(n_below, 'observation')} below 0."),
        (unseen, f"States that were never seen have probability 0: {shorten(unseen)}."),
    )
    return tuple(text for applies, text in notes if applies)
