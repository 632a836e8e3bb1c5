"""Find the branches that exceed their limits after outages, block by block."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pp_congestion.arrays import Floats, Ints, largest_by
from pp_congestion.grid.outages import OutageSet
from pp_congestion.progress import progress_bar
from pp_congestion.sensitivity.dc import BLOCK, DcModel
from pp_congestion.sensitivity.outages import CACHE_ENTRIES, OutageFactors, Pairs

COMPILED_ENTRIES = 10_000_000
"""From so many steps times outages times branches on, the compiled scan is worth the time that it takes to load."""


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

    def worst(self, *, relative: bool = False) -> "PairFlows":
        """For each branch, the intact grid and the one outage that overloads it most: in MW, or in percent.

        The two differ only where an outage changes the branch's rating. Soft limits price the MW.
        """
        return self[self._worst_rows(relative)]

    def extremes(self) -> "PairFlows":
        """The pairs that are worst by either measure."""
        return self[np.union1d(self._worst_rows(False), self._worst_rows(True))]

    def _worst_rows(self, relative: bool) -> Ints:
        size = np.abs(self.flow_mw) / self.limit_mw if relative else self.overload_mw
        return largest_by(2 * self.branch + (self.outage >= 0), size)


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
        self._by_outage: Floats | None = None
        """``_lodf`` with a row for each outage, once the compiled scan is in use."""

    def lodf(self, outages: Ints) -> Floats:
        return super().lodf(outages) if self._lodf is None else self._lodf[:, np.searchsorted(self._single, outages)]

    def worst(
        self,
        flow_mw: Floats,
        unit_injection_mw: Floats,
        limit_mw: Floats,
        margin_mw: Floats,
        *,
        among: Ints | None = None,
    ) -> PairFlows:
        """The outage with the most MW of overload, for each branch that one takes beyond limit and margin."""
        return self.extremes(flow_mw, unit_injection_mw, limit_mw, margin_mw, among=among).worst()

    def extremes(
        self,
        flow_mw: Floats,
        unit_injection_mw: Floats,
        limit_mw: Floats,
        margin_mw: Floats,
        *,
        among: Ints | None = None,
    ) -> PairFlows:
        """The pairs of ``worst``, and those with the highest loading in percent."""
        single, trips = self.split(among)
        found = [PairFlows.none()]
        with progress_bar("Screening", len(single) + len(trips), "outages", self.progress) as bar:
            if len(single):
                scan = self._scan_small if self.is_small else self._scan_large
                branch, position, flows = scan(single, flow_mw, limit_mw + margin_mw, bar)
                found.append(PairFlows(branch, single[position], flows, limit_mw[branch]))
            for pairs in self._trips(trips, flow_mw, unit_injection_mw, limit_mw, margin_mw):
                found.append(pairs)
                bar.update()
        return PairFlows.join(found).extremes()

    def every(
        self, flow_mw: Floats, unit_injection_mw: Floats, limit_mw: Floats, margin_mw: Floats
    ) -> Iterator[PairFlows]:
        """All pairs beyond limit and margin, some outages at a time."""
        single, trips = self.split(None)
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

    def largest_flows(self, flow_mw: Floats, unit_injection_mw: Floats) -> Iterator[tuple[Floats, Floats | float]]:
        """For many steps, a row each: the size of the flows after the outages, with the factor on the ratings.

        The outages of one whole branch change no rating, and come first as one, with each branch's largest flow.
        """
        single, trips = self.split(None)
        if len(single):
            yield self._largest(single, flow_mw), 1.0
        for state in map(self.state, trips.tolist()):
            yield np.abs(state.flows(flow_mw, unit_injection_mw)), state.rating

    def injections_after(self, flow_mw: Floats, unit_injection_mw: Floats) -> Iterator[tuple[int, Ints, Floats]]:
        """For many steps, a row each: every outage that moves units which keep running, those units, and their MW."""
        single, trips = self.split(None)
        if len(single) and not self.model.one_slack_each:
            slacks = np.flatnonzero(self.model.grid.units.slack)
            before_mw = unit_injection_mw[:, slacks]
            for outage, factors in zip(single.tolist(), self._slack_lodf, strict=True):
                if np.abs(factors).max() > 1e-9:
                    yield outage, slacks, before_mw + flow_mw[:, self.outages.branch[outage], None] * factors
        for outage in trips.tolist():
            if not (state := self.state(outage)).keeps_injections:
                after_mw = state.injections(flow_mw, unit_injection_mw)
                moved = np.flatnonzero((after_mw != unit_injection_mw).any(axis=0) & state.running)
                yield outage, moved, after_mw[:, moved]

    @cached_property
    def _slack_lodf(self) -> Floats:
        """The MW that each slack gives more per MW that a tripped branch carried, shape (outages, slacks)."""
        grid = self.model.grid
        sent = self.model.slack_split[np.flatnonzero(grid.units.slack)] @ grid.incidence[:, grid.slack_nodes].T
        starts = range(0, len(self._single), BLOCK)
        return np.vstack([(sent @ self.lodf(self._single[start : start + BLOCK])).T for start in starts])

    def lodf_of(self, single: Ints, branches: Ints) -> Floats:
        """The LODF of some branches, shape (outages, branches)."""
        if self.is_small or not len(single):
            return self._factors(single)[branches].T.copy() if len(single) else np.zeros((0, len(branches)))
        return self._compiled().lodf(self.outages.branch[single], branches)

    def largest_shares(self, single: Ints, size: Floats) -> Floats:
        """For each branch, the most that it takes over of ``size``, which is a value for each outage's branch."""
        largest, every = np.zeros(len(self.model.flow_mw)), np.arange(len(self.model.flow_mw))
        for start in range(0, len(single), 8 * BLOCK):
            factors = self.lodf_of(single[start : start + 8 * BLOCK], every)
            factors *= size[start : start + 8 * BLOCK, None]
            largest = np.maximum.reduce([largest, factors.max(axis=0), -factors.min(axis=0)])
        return largest

    def split(self, among: Ints | None) -> tuple[Ints, Ints]:
        """The outages of one whole branch, and the others."""
        outages = self.screened if among is None else among
        is_single = self.outages.branch[outages] >= 0
        return outages[is_single], outages[~is_single]

    def _factors(self, single: Ints) -> Floats:
        """``lodf``, kept if it is small. The result must not be changed."""
        if self.is_small and self._lodf is None:
            self._lodf = self.lodf(self._single)
        return self._lodf if self._lodf is not None and np.array_equal(single, self._single) else self.lodf(single)

    def _after(self, single: Ints, flow_mw: Floats) -> Floats:
        after = self._factors(single) * flow_mw[self.outages.branch[single]]
        after += flow_mw[:, None]
        return after

    def _largest(self, single: Ints, flow_mw: Floats) -> Floats:
        largest_mw, flow_mw = np.zeros(flow_mw.shape), np.ascontiguousarray(flow_mw)
        raise_to_largest: Any = _raise_to_largest
        if self._by_outage is not None or flow_mw.size * len(single) >= COMPILED_ENTRIES:
            from pp_congestion.sensitivity.kernel import raise_to_largest

            if self.is_small and len(single) == len(self._single):
                if self._by_outage is None:
                    self._by_outage = self._factors(self._single).T.copy()
                raise_to_largest(largest_mw, flow_mw, self._by_outage, self.outages.branch[self._single])
                return largest_mw
        for start in range(0, len(single), BLOCK):
            block = single[start : start + BLOCK]
            raise_to_largest(largest_mw, flow_mw, self._factors(block).T.copy(), self.outages.branch[block])
        return largest_mw

    def _scan_small(self, single: Ints, flow_mw: Floats, above_mw: Floats, bar: Any) -> tuple[Ints, Ints, Floats]:
        if self._by_outage is None:
            after = self._after(single, flow_mw)
            branch = np.flatnonzero(np.maximum(after.max(axis=1), -after.min(axis=1)) > above_mw)
            after = after[branch]
        else:
            branch = np.flatnonzero(self._largest(single, flow_mw[None])[0] > above_mw)
            after = self._factors(single)[branch] * flow_mw[self.outages.branch[single]] + flow_mw[branch, None]
        position = np.abs(after).argmax(axis=1)
        bar.update(len(single))
        return branch, position, after[np.arange(len(branch)), position]

    def _scan_large(self, single: Ints, flow_mw: Floats, above_mw: Floats, bar: Any) -> tuple[Ints, Ints, Floats]:
        return self._compiled().scan(self.outages.branch[single], flow_mw, above_mw, bar.update)

    def _compiled(self) -> Any:
        from pp_congestion.sensitivity.kernel import Kernel  # compiles on first use, so small nets avoid it

        self._kernel = self._kernel or Kernel(self.model)
        return self._kernel

    def _trips(
        self, trips: Ints, flow_mw: Floats, unit_injection_mw: Floats, limit_mw: Floats, margin_mw: Floats
    ) -> Iterator[PairFlows]:
        for outage in trips.tolist():
            state = self.state(outage)
            yield PairFlows.above(state.flows(flow_mw, unit_injection_mw), limit_mw * state.rating, margin_mw, outage)


def _raise_to_largest(largest_mw: Floats, flow_mw: Floats, lodf: Floats, tripped: Ints) -> None:
    """``kernel.raise_to_largest`` for small cases, which need not wait for the compiler."""
    for factors, branch in zip(lodf, tripped, strict=True):
        np.maximum(largest_mw, np.abs(flow_mw[:, branch, None] * factors + flow_mw), out=largest_mw)
