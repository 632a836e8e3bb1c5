"""Tell a slack that makes up for a schedule that does not balance from one that feeds its grid as meant."""

from dataclasses import dataclass

import numpy as np
from pandapower.pypower.idx_bus import BASE_KV

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.model import Grid

LARGE_SHARE = 0.1
"""An imbalance is large from this share of the slacks' size, or of the island's load where they state no size."""
TRANSMISSION_KV = 200.0


@dataclass(frozen=True)
class Imbalance:
    """What the slacks of one island give, beside what they can be expected to give."""

    slacks: Ints
    """Positions in ``grid.units``."""
    island: int
    p_mw: float
    expected_mw: float
    basis: str
    """What sets ``expected_mw``: ``"min_p_mw"``, ``"max_p_mw"``, ``"p_mw"``, or ``""`` if nothing is stated."""


def large_imbalances(grid: Grid, schedule_mw: Floats) -> list[Imbalance]:
    """The islands whose slacks together give far more or less than the net says of them.

    That is their range, or else the ``p_mw`` of slack gens. A slack that states neither counts only where it stands
    among the plants of a transmission grid and outdoes the largest. So one that feeds a distribution grid never does.
    """
    units, island_of = grid.units, grid.island[grid.units.node]
    found = []
    for island in np.unique(island_of[units.slack]).tolist():
        inside = island_of == island
        slacks = np.flatnonzero(inside & units.slack)
        p_mw = float(schedule_mw[slacks].sum())
        load_mw = float(np.maximum(-units.sign * units.p_mw, 0)[inside & ~units.slack].sum())
        expected_mw, basis, scale_mw = _expectation(grid, inside, slacks, p_mw, load_mw)
        if abs(p_mw - expected_mw) > max(LARGE_SHARE * scale_mw, 1e-6):
            found.append(Imbalance(slacks, island, p_mw, expected_mw, basis))
    return found


def _expectation(grid: Grid, inside: Bools, slacks: Ints, p_mw: float, load_mw: float) -> tuple[float, str, float]:
    """The nearest output that would be no surprise, what says so, and the MW against which the gap is measured."""
    units = grid.units
    low, high, planned = (float(column[slacks].sum()) for column in (units.min_p_mw, units.max_p_mw, units.p_mw))
    if not low <= p_mw <= high:
        size_mw = max(abs(bound) for bound in (low, high) if np.isfinite(bound)) or load_mw
        return (low, "min_p_mw", size_mw) if p_mw < low else (high, "max_p_mw", size_mw)
    if units.p_mw[slacks].all():
        return planned, "p_mw", load_mw
    if np.isfinite(high if p_mw > 0 else low):
        return p_mw, "", load_mw
    kv = grid.internal["bus"][units.node, BASE_KV]
    plants = inside & ~units.slack & (units.sign > 0) & (kv >= TRANSMISSION_KV)
    size_mw = np.where(np.isfinite(units.max_p_mw), units.max_p_mw, units.p_mw)[plants]
    if kv[slacks].max() < TRANSMISSION_KV or not len(size_mw) or abs(p_mw) <= size_mw.max():
        return p_mw, "", load_mw
    return 0.0, "", load_mw
