"""The AC screen: solve operating points intact and after outages, and keep only what is worst."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.powerflow import TOLERANCE_PU, voltage_band
from pp_congestion.sensitivity.ac_flows import AcFlows, AcPoints
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.outages import Pairs

SIDES = np.array([1, -1])
"""Arrays with an axis of sides have the upper limit first."""


@dataclass(frozen=True)
class Voltages(Pairs):
    """Voltages beside one end of their band, each under one outage. ``branch`` is the position in ``net.bus``."""

    side: Ints
    vm_pu: Floats
    limit_pu: Floats

    @property
    def violation_pu(self) -> Floats:
        """Negative within the band."""
        return self.side * (self.vm_pu - self.limit_pu)


class Peak:
    """The largest that some values have been after any outage, and which outage that was. Shape (points, values)."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.value, self.outage = np.full(shape, -np.inf), np.full(shape, -1)

    def add(self, point: Ints, outages: Ints, values: Floats) -> None:
        """Take in values of the shape (points, outages, values). NaN counts for nothing."""
        top = np.fmax.reduce(values, axis=1)
        row, item = np.nonzero(top > self.value[point])
        self.value[point[row], item] = top[row, item]
        self.outage[point[row], item] = outages[(values[row, :, item] == top[row, item, None]).argmax(axis=1)]


class AcScan:
    """Arrays have a row for each point. Those with an axis of two states have the intact grid, then the worst outage.

    Args:
        outages: the positions of those to solve.
        insist: as in ``AcSolver.solve``.
        done: is told how many states after outages have been solved.
    """

    def __init__(
        self,
        solver: AcSolver,
        points: AcPoints,
        outages: Ints,
        *,
        insist: bool = True,
        done: Callable[[int], object] = lambda _: None,
    ) -> None:
        self.solver, self.points, self.outages, self.insist = solver, points, outages, insist
        self.intact = solver.intact(points, insist=insist)
        self.band_pu = np.array([voltage_band(solver.net, after)[::-1] for after in (False, True)])
        """Shape (states, sides, buses)."""
        count, ratings = len(points) * bool(len(outages)), solver.model.ratings
        self.overload, self.loading = Peak((count, len(ratings))), Peak((count, len(ratings)))
        """The MW beyond the limit; and the loading in MW of the whole rating, whatever circuits have tripped."""
        self.voltage = [Peak((count, len(solver.grid.bus))) for _ in SIDES]
        """The voltage times each side."""
        self.strain = np.zeros((len(points), len(outages)))
        """After each outage, the highest flow as a share of its limit, or 1 + 10 x the p.u. outside the band."""
        self.failed, self.by_runpp = np.zeros((2, *self.strain.shape), bool)
        for flows in solver.after(points, self.intact, outages, insist=insist):
            self._add(flows)
            done(len(flows.states))

    @property
    def solved(self) -> Bools:
        """The points whose intact grid has a solution."""
        return self.intact.states.solved

    @cached_property
    def injection_mw(self) -> Floats:
        """What each unit injects in the intact grid."""
        return self.solver.injections(self.points, self.intact)

    @cached_property
    def overload_mw(self) -> Floats:
        """By how much each branch passes its limit, shape (points, states, branches); negative within it."""
        return self._both(self.intact.size_mw - self.intact.limit_mw, self.overload.value)

    @cached_property
    def vm_pu(self) -> Floats:
        """The highest and the lowest voltages, shape (points, states, sides, buses); NaN where there is none."""
        after = np.stack([side * peak.value for side, peak in zip(SIDES, self.voltage, strict=True)], axis=1)
        both = self._both(self.intact.bus_vm_pu[:, None], after)
        return np.where(np.isinf(both), np.nan, both) if len(self.outages) else both

    @cached_property
    def violation_pu(self) -> Floats:
        """By how much each of ``vm_pu`` is outside its band; negative inside, and NaN where there is none."""
        return SIDES[:, None] * (self.vm_pu - self.band_pu[: self.vm_pu.shape[1]])

    @cached_property
    def outside(self) -> Bools:
        """Which of ``vm_pu`` are outside their band by more than rounding."""
        return self.violation_pu > TOLERANCE_PU

    @property
    def total_violation_pu(self) -> Floats:
        """For each point, the sum over the buses: in the intact grid, and again after each one's worst outage."""
        return np.where(self.outside, self.violation_pu, 0.0).max(axis=2).sum(axis=(1, 2))

    def voltages(self, point: int, chosen: Bools | None = None) -> Voltages:
        """The voltages of one point that are outside their band, or those ``chosen``. The worst comes first."""
        after, side, bus = cell = np.nonzero(self.outside[point] if chosen is None else chosen)
        outage = np.full(len(bus), -1)
        for k, peak in enumerate(self.voltage if len(self.outages) else ()):
            outage[(after == 1) & (side == k)] = peak.outage[point, bus[(after == 1) & (side == k)]]
        vm_pu = np.broadcast_to(self.vm_pu[point], self.outside[point].shape)[cell]
        found = Voltages(bus, outage, SIDES[side], vm_pu, self.band_pu[cell])
        return found[np.argsort(-found.violation_pu, kind="stable")]

    def revisit(self, point: Ints, outage: Ints, most: int | None = None) -> Iterator[tuple[AcFlows, Ints, Ints]]:
        """Solve the states of some values again, for ``most`` values at a time.

        Yields the states, the positions of the values that belong to them, and the state of each of those.
        """
        width = len(self.solver.states.outages) + 1
        key = point * width + outage + 1
        order = np.argsort(key, kind="stable")
        keys, rank = np.unique(key[order], return_inverse=True)
        start = 0
        while start < len(order):
            stop = min(int(np.searchsorted(rank, rank[start] + self.solver.chunk_size)), start + (most or len(order)))
            own, after = np.divmod(keys[rank[start] : rank[stop - 1] + 1], width)
            if after.any():
                flows = self.solver.solve(self.points, own, after - 1, self.intact.states.voltage, insist=self.insist)
                yield flows, order[start:stop], rank[start:stop] - rank[start]
            else:
                yield self.intact, order[start:stop], point[order[start:stop]]
            start = stop

    def _both(self, intact: Floats, after: Floats) -> Floats:
        """Without outages, the axis of states has only the intact grid."""
        return np.stack(np.broadcast_arrays(intact, after), axis=1) if len(self.outages) else intact[:, None]

    def _add(self, flows: AcFlows) -> None:
        states = flows.states
        width = int(np.searchsorted(states.point, states.point[0], side="right"))
        point, outages = states.point[::width], states.outage[:width]

        def by_point(values: Floats) -> Floats:
            return values.reshape(len(point), width, -1)

        size_mw, vm_pu = np.where(states.solved[:, None], flows.size_mw, np.nan), flows.bus_vm_pu
        self.overload.add(point, outages, by_point(size_mw - flows.limit_mw))
        self.loading.add(point, outages, by_point(size_mw / flows.rating if len(flows.rating) > 1 else size_mw))
        self.voltage[0].add(point, outages, by_point(vm_pu))
        self.voltage[1].add(point, outages, by_point(-vm_pu))
        high, low = self.band_pu[1]
        beyond_pu = np.fmax.reduce(np.fmax(vm_pu - high, low - vm_pu), axis=1)
        strain = np.fmax((size_mw / flows.limit_mw).max(axis=1, initial=0), 1 + 10 * beyond_pu)
        cell = point[:, None], np.searchsorted(self.outages, outages)
        for table, values in ((self.strain, strain), (self.failed, ~states.solved), (self.by_runpp, states.by_runpp)):
            table[cell] = values.reshape(len(point), width)
