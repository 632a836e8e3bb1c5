"""The units whose steps depend on each other, with their energies, efficiencies and ramps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import UNIT_TYPES, Elements
from pp_congestion.grid.schema import COUPLING, RAMP_COLUMNS
from pp_congestion.profiles.model import Profiles
from pp_congestion.study.context import Study
from pp_congestion.study.findings import named

COUPLING_KEYS = frozenset(tuple(name.split(".")) for name in COUPLING)


class Start(NamedTuple):
    """What a window takes over: for each coupled unit its energy, and its last ``p_mw`` or NaN.

    Row 0 is the schedule, which is the market's if there is one, and row 1 the state after the redispatch.
    """

    e_mwh: Floats
    p_mw: Floats


@dataclass(frozen=True)
class Span:
    """The terms of the coupled units over some steps, shape (steps, units). What does not apply is without a limit."""

    units: Elements
    profiles: Profiles
    step_hours: float
    min_e_mwh: Floats
    max_e_mwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    ramp_up_mw: Floats
    """Per step."""
    ramp_down_mw: Floats

    def __getitem__(self, steps: slice) -> "Span":
        parts = {name: each[steps] for name, each in vars(self).items() if name not in ("units", "step_hours")}
        return replace(self, **parts)

    @property
    def is_storage(self) -> Bools:
        """Which units have an energy."""
        return self.units.et == "storage"

    def stored_mwh(self, p_mw: Floats, both_mw: Floats | float = 0.0) -> Floats:
        """What each step adds to the energy. ``both_mw`` is charged and discharged at once."""
        charged = (np.maximum(p_mw, 0.0) + both_mw) * self.charge_efficiency
        return self.step_hours * (charged - (np.maximum(-p_mw, 0.0) + both_mw) / self.discharge_efficiency)


class Coupling:
    """The storages that a market or a redispatch moves, and the other units that it moves and that have a ramp.

    Args:
        traded, moved: which of the grid's units the market and the redispatch may move.
    """

    def __init__(self, study: Study, keys: tuple[tuple[str, str], ...], traded: Bools, moved: Bools) -> None:
        net, units = study.net, study.grid.units
        tied = units.et == "storage"
        for et in UNIT_TYPES:
            for column in RAMP_COLUMNS:
                if column in net[et]:
                    rows = net[et].index.get_indexer(units.element[units.et == et])
                    tied[units.et == et] |= (numbers(net, et, column)[rows] < np.inf) | ((et, column) in keys)
        self.rows: Ints = np.flatnonzero(tied & (traded | moved))
        """Positions in ``grid.units``."""
        self.units = Elements(units.et[self.rows], units.element[self.rows])
        self.traded, self.moved, self._net = traded[self.rows], moved[self.rows], net
        self.initial_mwh = self._initial_mwh(study) if len(self) else np.zeros(0)
        if any(column in net.dcline and net.dcline[column].notna().any() for column in RAMP_COLUMNS):
            study.note("The ramps of dclines are not modelled.", warning=True)

    def __len__(self) -> int:
        return len(self.rows)

    def span(self, profiles: Profiles, step_hours: float) -> Span:
        """The terms at the steps of the profiles, checked."""
        low, high = self.read(profiles, "min_e_mwh", 0.0), self.read(profiles, "max_e_mwh", np.inf)
        low = np.where(np.isinf(high), -np.inf, low)
        self._refuse(low > high, "max_e_mwh", "is below min_e_mwh")
        terms = {column: self.read(profiles, column, 1.0) for column in ("charge_efficiency", "discharge_efficiency")}
        for column, values in terms.items():
            self._refuse(~((values > 0) & (values <= 1)), column, "must be above 0 and at most 1, or NaN for 1")
        for column in RAMP_COLUMNS:
            terms[column.removesuffix("_per_h")] = values = step_hours * self.read(profiles, column, np.inf)
            self._refuse(values < 0, column, "must not be negative")
        return Span(self.units, profiles, step_hours, low, high, **terms)

    def read(self, profiles: Profiles, column: str, default: float) -> Floats:
        """A column of the units' tables at each step; the default for those whose table cannot have it."""
        values = np.full((len(profiles), len(self)), default)
        for et in set(self.units.et):
            if f"{et}.{column}" in COUPLING or column in ("p_mw", "scaling", "in_service"):
                own = self.units.et == et
                rows = self._net[et].index.get_indexer(self.units.element[own])
                values[:, own] = profiles.read(self._net, et, column, default)[:, rows]
        return values

    def running(self, profiles: Profiles) -> Bools:
        """Which units are switched on at each step."""
        return (self.read(profiles, "scaling", 1.0) != 0) & (self.read(profiles, "in_service", 1.0) != 0)

    def schedule_mw(self, profiles: Profiles) -> Floats:
        """The actual MW that the profiles give each unit that is no slack."""
        return self.read(profiles, "p_mw", 0.0) * self.read(profiles, "scaling", 1.0) * self.running(profiles)

    def due_mwh(self, span: Span) -> Floats:
        """The energy at which a window ends after each step: the first one, as far as that step's range allows."""
        return np.clip(self.initial_mwh, span.min_e_mwh, span.max_e_mwh)

    def first_start(self) -> Start:
        """The start of the period."""
        return Start(np.tile(self.initial_mwh, (2, 1)), np.full((2, len(self)), np.nan))

    def _initial_mwh(self, study: Study) -> Floats:
        now = Profiles(pd.RangeIndex(1), {})
        span, percent = self.span(now, 1.0), self.read(now, "soc_percent", np.nan)[0]
        low, high, is_storage = span.min_e_mwh[0], span.max_e_mwh[0], span.is_storage
        self._refuse(((percent < 0) | (percent > 100))[None], "soc_percent", "must be from 0 to 100")
        if (
            is_storage.any()
            and "efficiency_percent" in self._net.storage
            and "charge_efficiency" not in self._net.storage
        ):
            text = (
                "storage.efficiency_percent is not read; set charge_efficiency and discharge_efficiency, from 0 to 1."
            )
            study.note(text, warning=True)
        endless = np.isinf(high)
        low, high = np.where(endless, 0.0, low), np.where(endless, 0.0, high)
        given_mwh = percent / 100 * high
        for wrong, text in (
            (endless & is_storage, "Without max_e_mwh, only the energy at the end limits {}."),
            (~endless & np.isnan(percent), "Without soc_percent, {} starts halfway from min_e_mwh to max_e_mwh."),
            (~endless & (given_mwh < low - 1e-9), "The soc_percent of {} is below min_e_mwh, so it starts at that."),
        ):
            if wrong.any():
                study.note(text.format(named(self.units, np.flatnonzero(wrong))), warning=True)
        return np.where(np.isnan(percent), (low + high) / 2, np.maximum(given_mwh, low))

    def _refuse(self, wrong: Bools, column: str, problem: str) -> None:
        if len(own := self.units[wrong.any(axis=0)]):
            raise InputError(problem, table=own.et[0], index=own.element[own.et == own.et[0]], column=column)


@dataclass(frozen=True)
class Rules:
    """What one window of a market or a redispatch has to keep.

    Attributes:
        members: which of the span's units it moves.
        final_mwh: the energy at its end; NaN where that is free.
        from_schedule: it is a redispatch. That ends at the schedule's energy, and need not mend the schedule.
    """

    span: Span
    start: Start
    members: Bools
    final_mwh: Floats
    from_schedule: bool
    at_border: bool
    """Whether more steps follow."""
    is_whole: bool
    """Whether the window is the whole period."""

    def for_redispatch(self, members: Bools) -> "Rules":
        """The same window after its market."""
        return replace(self, members=members, from_schedule=True)


def coupling_inputs(net: pandapowerNet) -> list[str]:
    """The columns for the fingerprint of a series."""
    return [name for name in COUPLING if len(net[name.partition(".")[0]])]
