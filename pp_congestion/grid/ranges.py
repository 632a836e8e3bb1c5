"""The ranges that the net states for its units, and how far an operating point lies outside them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import UNIT_TYPES, Units


@dataclass(frozen=True)
class Ranges:
    """In each unit's own sign, with one row for all points or a row for each. Infinite where none is stated."""

    low_mw: Floats
    high_mw: Floats

    def bounded(self) -> Ints:
        """The units that have a bound at some point."""
        return np.flatnonzero((np.isfinite(self.low_mw) | np.isfinite(self.high_mw)).any(axis=0))

    @staticmethod
    def tolerance_mw(injection_mw: Floats, *, ac: bool = False) -> Floats:
        """For each point, by how much a unit may pass its range: rounding, or what AC losses leave on a slack."""
        return (1e-4 if ac else 1e-6) * np.minimum(np.abs(injection_mw).sum(axis=1, keepdims=True), 100.0) + 1e-6

    def excess_mw(self, units: Ints, p_mw: Floats, tolerance_mw: Floats) -> Floats:
        """How far ``p_mw``, with a column for each of the units, is outside; 0 within the tolerance."""
        excess_mw = np.maximum(self.low_mw[:, units] - p_mw, p_mw - self.high_mw[:, units])
        return np.where(excess_mw > tolerance_mw, excess_mw, 0.0)

    def describe(self, point: int, unit: int) -> str:
        """``range 10 to 50``."""
        low, high = (bound[min(point, len(bound) - 1), unit] + 0.0 for bound in (self.low_mw, self.high_mw))
        if np.isinf(low) or np.isinf(high):
            return f"at most {high:,.6g}" if np.isinf(low) else f"at least {low:,.6g}"
        return f"range {low:,.6g} to {high:,.6g}"


def unit_ranges(net: pandapowerNet, units: Units, read: Callable[[str, str], Floats] | None = None) -> Ranges:
    """The ranges of the units that are switched on. A dcline's range bounds what its two ends draw.

    Args:
        read: gives a column of a table with one row or a row for each point; by default the net's.
    """
    read = read or (lambda table, column: numbers(net, table, column)[None])
    parts = []
    for et in (*UNIT_TYPES, "dcline_from", "dcline_to"):
        table = et.removesuffix("_from").removesuffix("_to")
        if not len(net[table]) or not len(own := np.flatnonzero(units.et == et)):
            continue
        low, high = read(table, "min_p_mw"), read(table, "max_p_mw")
        if table == "dcline":
            low = np.where(np.isnan(low), -high, low)
            low, high = (low, high) if et == "dcline_from" else (-high, -low)
            low, high = np.where(low > 0, low, np.nan), np.where(high >= 0, high, np.nan)
        elif table in ("gen", "sgen", "load", "storage") and (off := read(table, "scaling") == 0).any():
            off = off & ~np.isin(net[table].index, units.element[own[units.slack[own]]])
            low, high = np.where(off, np.nan, low), np.where(off, np.nan, high)
        rows = net[table].index.get_indexer(units.element[own])
        parts.append((own, low[:, rows], high[:, rows]))
    low_mw, high_mw = np.full((2, max(len(bound) for part in parts for bound in part[1:]), len(units)), np.nan)
    for own, low, high in parts:
        low_mw[:, own], high_mw[:, own] = low, high
    return Ranges(np.where(np.isnan(low_mw), -np.inf, low_mw), np.where(np.isnan(high_mw), np.inf, high_mw))
