"""The time axis of a series, divided into spans that are wide enough to see."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.errors import InputError

MAX_BINS = 750
"""About one for each pixel."""


@dataclass(frozen=True)
class Timeline:
    """Equal spans of time, called bins, each with one step or several. ``edges`` are in the ``unit`` of the axis."""

    edges: Floats
    of_step: Ints
    hours: float
    unit: str

    @property
    def merges(self) -> bool:
        """Whether the bins are longer than a step. The two steps of a repeated clock hour do not count."""
        return bool(np.median(np.bincount(self.of_step)[self.of_step]) > 1)

    def highest(self, values: Any) -> Floats:
        """The highest value in each bin; NaN in one without any."""
        highest = np.full(len(self.edges) - 1, np.nan)
        np.fmax.at(highest, self.of_step, np.asarray(values, float))
        return highest

    def mean(self, values: Any) -> Floats:
        """The mean in each bin; NaN in one without a step."""
        sums, counts = sum_by(self.of_step, np.asarray(values, float), 0), np.bincount(self.of_step)
        return sums / np.where(counts, counts, np.nan)

    def fill(self, ax: Axes, low: Floats, high: Floats, **look: Any) -> Artist:
        """Fill each bin between two values."""
        return ax.fill_between(np.repeat(self.edges, 2)[1:-1], np.repeat(low, 2), np.repeat(high, 2), **look)

    def line(self, ax: Axes, values: Floats, **look: Any) -> Artist:
        """Draw a value across each bin."""
        return ax.plot(np.repeat(self.edges, 2)[1:-1], np.repeat(values, 2), **look)[0]

    def finish(self, ax: Axes, shown: str) -> str:
        """Set the axis and return its label, which says what is ``shown`` of the steps in a bin."""
        ax.set_xlim(self.edges[0], self.edges[-1])
        if self.unit == "date":
            ax.xaxis.set_major_locator(AutoDateLocator())
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return self.unit + f"; the {shown} of every {self.hours:,.4g} h" * self.merges


def timeline(steps: pd.DataFrame, step_hours: float, start: str | date | None) -> Timeline:
    """One bin for each step where they fit, and else whole days or parts of one."""
    days, dated = step_days(steps, step_hours, start)
    unit, per_day = ("date", 1) if dated else ("time (h)", 24) if np.ptp(days) <= 3 else ("day", 1)
    gaps = np.diff(np.unique(days))
    width = float(np.median(gaps)) if len(gaps) else step_hours / 24
    if (least := np.ptp(days) / MAX_BINS) > width:
        width = float(np.ceil(least) if least > 0.25 else width * np.ceil(least / width))
    of_step = np.floor((days - days.min()) / width + 1e-3).astype(np.int64)
    return Timeline((days.min() + width * np.arange(of_step.max() + 2)) * per_day, of_step, 24 * width, unit)


def step_days(steps: pd.DataFrame, step_hours: float, start: str | date | None) -> tuple[Floats, bool]:
    """The start of each step in days, and whether these are matplotlib's dates."""
    if "time" in steps:
        if start is not None:
            raise InputError("start is for steps that are integers, but this series has timestamps")
        return date2num(pd.to_datetime(steps.time.str[:19]).to_numpy()), True
    days = steps.step.to_numpy(float) * step_hours / 24
    if start is None:
        return days, False
    try:
        first = date2num(datetime.fromisoformat(str(start)).replace(tzinfo=None))
    except ValueError:
        raise InputError(f"start must be a date such as '2016-01-31', not {start!r}") from None
    return days + first, True
