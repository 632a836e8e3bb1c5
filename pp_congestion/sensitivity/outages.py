"""The states after a set of outages, and their factors for many of them at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Columns, Floats, Ints, matrix
from pp_congestion.grid.outages import OutageSet
from pp_congestion.sensitivity.dc import BLOCK, DcModel
from pp_congestion.sensitivity.state import GridState, Mix

CACHE_ENTRIES = 4_000_000
"""Factors are kept between screens while they have no more entries than this (32 MB)."""


@dataclass(frozen=True)
class Pairs(Columns):
    """Branches, each under one outage; outage -1 is the intact grid."""

    branch: Ints
    outage: Ints


def mixed_rows(mix: sparse.csr_array, rows: Callable[[Ints], Floats]) -> Floats:
    """``mix`` times a matrix with one row for each branch, of which ``rows`` gives just those that are needed."""
    used = np.unique(mix.indices)
    return mix[:, used] @ rows(used)


class OutageFactors:
    """The states of a set of outages. Those of one whole branch also come in blocks, as columns of the LODF."""

    def __init__(self, model: DcModel, outages: OutageSet) -> None:
        self.model, self.outages = model, outages
        self._states: dict[int, GridState] = {}

    def state(self, outage: int) -> GridState:
        """The grid after the outage at this position; the intact one for -1."""
        if outage not in self._states:
            if len(self._states) * 4 * len(self.model.grid.branches) > CACHE_ENTRIES:
                self._states.popitem()
            self._states[outage] = GridState(self.model, self.outages.trip(self.model.grid, outage), self.outages.rules)
        return self._states[outage]

    def lodf(self, outages: Ints) -> Floats:
        """The columns for outages of one whole branch that split nothing, shape (branches, outages)."""
        branches, tripped, column = self.model.grid.branches, self.outages.branch[outages], np.arange(len(outages))
        factors = self.model.transfers(tripped)
        factors /= 1 - factors[tripped, column]
        factors[tripped, column] = -1.0
        breakers = np.flatnonzero(~branches.is_path)
        factors[breakers] = factors[branches.host[breakers]]
        return factors

    def mix(self, pairs: Pairs) -> Mix:
        """How the flows of the pairs follow from the intact grid."""
        grid, count = self.model.grid, len(pairs)
        involved = np.unique(pairs.outage[pairs.outage >= 0])
        single = involved[self.outages.branch[involved] >= 0]
        plain = np.flatnonzero((pairs.outage < 0) | np.isin(pairs.outage, single))
        by_branch, by_unit = [(np.ones(len(plain)), plain, pairs.branch[plain])], [(np.zeros(0), plain[:0], plain[:0])]
        for start in range(0, len(single), BLOCK):
            block = single[start : start + BLOCK]
            rows = np.flatnonzero(np.isin(pairs.outage, block))
            factors = self.lodf(block)[pairs.branch[rows], np.searchsorted(block, pairs.outage[rows])]
            by_branch.append((factors, rows, self.outages.branch[pairs.outage[rows]]))
        rating = np.ones(count)
        for outage in np.setdiff1d(involved, single).tolist():
            rows = np.flatnonzero(pairs.outage == outage)
            *own, rating[rows] = self.state(outage).mix(pairs.branch[rows])
            for entries, part in zip((by_branch, by_unit), own, strict=True):
                entries.append((part.data, np.repeat(rows, np.diff(part.indptr)), part.indices))
        return Mix(_stack(by_branch, (count, len(grid.branches))), _stack(by_unit, (count, len(grid.units))), rating)

    def limit_mw(self, pairs: Pairs, mix: Mix) -> Floats:
        """The limits of the pairs, whose ``mix`` this is."""
        br = self.model.grid.branches
        return np.where(pairs.outage < 0, br.limit_mw[pairs.branch], br.limit_nminus1_mw[pairs.branch]) * mix.rating


def _stack(entries: list, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return matrix(values, rows, columns, shape)
