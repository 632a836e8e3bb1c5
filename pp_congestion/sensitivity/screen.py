"""Find the branches that exceed their limits after outages, block by block."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_congestion.arrays import Floats, Ints, largest_by
from pp_congestion.grid.outages import OutageSet
from pp_congestion.progress import progress_bar
from pp_congestion.sensitivity.dc import BLOCK, DcModel
from pp_congestion.sensitivity.outages import CACHE_ENTRIES, OutageFactors, Pairs


@dataclass(frozen=True)
class PairFlows(Pairs):
    """Pairs with their flows and limits."""

    flow_mw: Floats
    limit_mw: Floats

    @classmethod
    def none(cls) -> "PairFlows":
        """No pairs."""
        return cls(np.arange(0), np.arange(0), np.zeros(0), np.zeros(0))

    @classmethod
    def above(cls, flow_mw: Floats, limit_mw: Floats, margin_mw: Floats, outage: int = -1) -> "PairFlows":
        """The branches whose flow exceeds the limit by more than the margin, in one state of the grid."""
        branch = np.flatnonzero(np.abs(flow_mw) > limit_mw + margin_mw)
        return cls(branch, np.full(len(branch), outage), flow_mw[branch], limit_mw[branch])

    @property
    def overload_mw(self) -> Floats:
        """Negative within the limit."""
        return np.abs(self.flow_mw) - self.limit_mw

    def worst(self, *, relative: bool = True) -> "PairFlows":
        """For each branch, the intact grid and the one outage that loads it most (in percent, or in MW)."""
        size = np.abs(self.flow_mw) / self.limit_mw if relative else self.overload_mw
        return self[largest_by(2 * self.branch + (self.outage >= 0), size)]


def tolerance_mw(limit_mw: Floats) -> Floats:
    """By how much a flow may pass its limit through rounding: 0.0001 % of it."""
    return 1e-6 * np.where(np.isfinite(limit_mw), limit_mw, 0.0) + 1e-9


class Screen(OutageFactors):
    """Screens flows against the outages, without a dense LODF unless that is small.

    Every method takes the flows and the units' injections in the intact grid, the limits after an outage,
    and a finite margin for each branch. ``among`` narrows the outages down.
    """

    def __init__(self, model: DcModel, outages: OutageSet, *, progress: bool = False) -> None:
        super().__init__(model, outages)
        self.progress = progress
        self.screened = np.flatnonzero(outages.screened)
        self._single = self.screened[outages.branch[self.screened] >= 0]
        self.is_small = len(self._single) * len(model.grid.branches) <= CACHE_ENTRIES
        self._lodf: Floats | None = None
        self._kernel: Any = None

    def worst(
        self,
        flow_mw: Floats,
        unit_injection_mw: Floats,
        limit_mw: Floats,
        margin_mw: Floats,
        *,
        among: Ints | None = None,
        relative: bool = True,
    ) -> PairFlows:
        """The worst outage of each branch that some outage takes beyond limit and margin."""
        single, trips = self._split(among)
        found = [PairFlows.none()]
        with progress_bar("Screening", len(single) + len(trips), "outages", self.progress) as bar:
            if len(single):
                scan = self._scan_small if self.is_small else self._scan_large
                branch, position, flows = scan(single, flow_mw, limit_mw + margin_mw, bar)
                found.append(PairFlows(branch, single[position], flows, limit_mw[branch]))
            for pairs in self._trips(trips, flow_mw, unit_injection_mw, limit_mw, margin_mw):
                found.append(pairs)
                bar.update()
        return PairFlows.join(found).worst(relative=relative)

    def every(
        self, flow_mw: Floats, unit_injection_mw: Floats, limit_mw: Floats, margin_mw: Floats
    ) -> Iterator[PairFlows]:
        """All pairs beyond limit and margin, some outages at a time."""
        single, trips = self._split(None)
        with progress_bar("Screening", len(single) + len(trips), "outages", self.progress) as bar:
            for start in range(0, len(single), BLOCK):
                block = single[start : start + BLOCK]
                after = self._after(block, flow_mw)
                branch, column = np.nonzero(np.abs(after) > (limit_mw + margin_mw)[:, None])
                yield PairFlows(branch, block[column], after[branch, column], limit_mw[branch])
                bar.update(len(block))
            for pairs in self._trips(trips, flow_mw, unit_injection_mw, limit_mw, margin_mw):
                yield pairs
                bar.update()

    def _split(self, among: Ints | None) -> tuple[Ints, Ints]:
        outages = self.screened if among is None else among
        is_single = self.outages.branch[outages] >= 0
        return outages[is_single], outages[~is_single]

    def _after(self, single: Ints, flow_mw: Floats) -> Floats:
        if not self.is_small:
            lodf = self.lodf(single)
        else:
            if self._lodf is None:
                self._lodf = self.lodf(self._single)
            whole = np.array_equal(single, self._single)
            lodf = self._lodf if whole else self._lodf[:, np.searchsorted(self._single, single)]
        after = lodf * flow_mw[self.outages.branch[single]]
        after += flow_mw[:, None]
        return after

    def _scan_small(self, single: Ints, flow_mw: Floats, above_mw: Floats, bar: Any) -> tuple[Ints, Ints, Floats]:
        after = self._after(single, flow_mw)
        branch = np.flatnonzero(np.maximum(after.max(axis=1), -after.min(axis=1)) > above_mw)
        position = np.abs(after[branch]).argmax(axis=1)
        bar.update(len(single))
        return branch, position, after[branch, position]

    def _scan_large(self, single: Ints, flow_mw: Floats, above_mw: Floats, bar: Any) -> tuple[Ints, Ints, Floats]:
        from pp_congestion.sensitivity.kernel import Kernel  # compiles on first use, so small nets avoid it

        self._kernel = self._kernel or Kernel(self.model)
        return self._kernel.scan(self.outages.branch[single], flow_mw, above_mw, bar.update)

    def _trips(
        self, trips: Ints, flow_mw: Floats, unit_injection_mw: Floats, limit_mw: Floats, margin_mw: Floats
    ) -> Iterator[PairFlows]:
        for outage in trips.tolist():
            after = self.flows_after(outage, flow_mw, unit_injection_mw)
            yield PairFlows.above(after, limit_mw * self.response(outage).rating, margin_mw, outage)
