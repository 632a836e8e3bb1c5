"""``runpp``'s verdict on one operating point, with every outage solved in AC."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.setpoints import SetPoints, moved_copy
from pp_congestion.progress import progress_bar
from pp_congestion.sensitivity.ac_flows import AcFlows, AcPoints, Answer
from pp_congestion.sensitivity.ac_scan import AcScan, Voltages
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.sensitivity.screen import PairFlows, Screen, tolerance_mw
from pp_congestion.study.check import Check

WORST_REPLAYS = 10
"""Where there are more outages than ``max_ac_outages``, ``runpp`` replays the binding ones and so many of the worst."""
DISAGREEMENT = "a state on which it disagreed with runpp"


class AcCheck(Check):
    """The outages come from the solver for many states. A ``flow_mw`` is the loading in MW of the rating.

    Args:
        scan: the solver's results at these set points, if the study has them. ``runpp`` then confirms them.
    """

    flow = "ac"

    def __init__(
        self,
        net: pandapowerNet,
        screen: Screen,
        points: SetPoints | None = None,
        *,
        run_control: bool = False,
        scan: AcScan | None = None,
    ) -> None:
        super().__init__(net, screen, points, run_control=run_control)
        solver = scan.solver if scan else AcSolver(moved_copy(net, points), screen, run_control=run_control)
        answer = solver.answer(self.intact, intact=True)
        self.confirmed = scan is None or agrees(scan.intact, 0, answer)
        if scan is None or not self.confirmed:
            own = scan.points if scan else solver.schedule()
            own.answers[0, -1] = answer
            scan = scan_outages(solver, own, screen)
        self._take(scan)

    @property
    def dc_state(self) -> tuple[Floats, Floats]:
        """The DC flows at the same set points, and the units' injections there."""
        return self.screen.model.flow_mw, self.screen.model.unit_injection_mw

    def replay_worst(self, most: int, binding: Ints | None = None) -> None:
        """Replay up to ``most`` outages: all if that many suffice, else the binding and the worst ones."""
        scan = self.scan
        wanted = scan.outages
        if len(wanted) > most:
            peaks = np.r_[self._worst_pairs().outage, scan.voltages(0).outage]
            order = np.lexsort((-np.nan_to_num(scan.strain[0]), ~np.isin(wanted, peaks)))
            worst = wanted[order[~scan.failed[0, order]]][:WORST_REPLAYS]
            wanted = pd.unique(np.r_[worst[:1], np.arange(0) if binding is None else binding[binding >= 0], worst])
        self.replay(wanted[:most])

    def replay(self, outages: Ints) -> None:
        """Run ``runpp`` after the outages. If it disagrees with the solver, it takes over all of them."""
        scan, new = self.scan, np.setdiff1d(outages, [*self.replayed, *self.failed]).astype(int)
        agreed = True
        with progress_bar("Replaying", len(new), "outages", self._screen.progress) as bar:
            for flows, rows, state in scan.revisit(np.zeros(len(new), int), new):
                for outage, row in zip(new[rows].tolist(), state.tolist(), strict=True):
                    answer = scan.solver.ask_runpp(scan.points, 0, outage)
                    column = np.searchsorted(scan.outages, outage)
                    scan.by_runpp[0, column], scan.failed[0, column] = True, answer is None
                    agreed &= answer is None or agrees(flows, row, answer)
                    bar.update()
        if not agreed:
            scan.solver.unmodelled = DISAGREEMENT
            scan = scan_outages(scan.solver, scan.points, self._screen)
        self._take(scan)

    def voltages(self) -> Voltages:
        """The voltages outside their band: intact, and after each bus's worst outage."""
        return self.scan.voltages(0)

    def vm_pu(self, pairs: Pairs) -> Floats:
        """The voltages of any buses under any outages."""
        vm_pu = np.zeros(len(pairs))
        for flows, rows, state in self._states(pairs):
            vm_pu[rows] = flows.bus_vm_pu[state, pairs.branch[rows]]
        return vm_pu

    def flows(self, pairs: Pairs) -> PairFlows:
        flow_mw, limit_mw = np.zeros((2, len(pairs)))
        for flows, rows, state in self._states(pairs):
            cell = state, pairs.branch[rows]
            flow_mw[rows] = np.copysign(flows.size_mw[cell], flows.p_mw[cell])
            limit_mw[rows] = np.broadcast_to(flows.limit_mw, flows.size_mw.shape)[cell]
        return PairFlows(pairs.branch, pairs.outage, flow_mw, limit_mw)

    def p_mw(self, pairs: PairFlows) -> Floats:
        p_mw = np.zeros(len(pairs))
        for flows, rows, state in self._states(pairs):
            p_mw[rows] = flows.p_mw[state, pairs.branch[rows]]
        return p_mw

    def reactive(self, pairs: PairFlows) -> Bools:
        share = np.zeros(len(pairs))
        for flows, rows, state in self._states(pairs):
            cell = state, pairs.branch[rows]
            share[rows] = np.abs(np.sin(np.angle(flows.s_mva[(*cell, flows.end_load_mw[cell].argmax(axis=1))])))
        return (share * np.abs(pairs.flow_mw) > pairs.limit_mw) & ~self.grid.branches.by_p[pairs.branch]

    def _take(self, scan: AcScan) -> None:
        if scan is not getattr(self, "scan", None):
            self.scan, self._worst = scan, None
        self.failed = scan.outages[scan.failed[0]].tolist()
        self.replayed = scan.outages[scan.by_runpp[0] & ~scan.failed[0]].tolist()

    def _states(self, pairs: Pairs) -> Iterator[tuple[AcFlows, Ints, Ints]]:
        return self.scan.revisit(np.zeros(len(pairs), int), pairs.outage)

    def _every(self) -> Iterator[PairFlows]:
        yield self._above(-1)
        for flows in self.scan.solver.after(self.scan.points, self.scan.intact, self.scan.outages):
            limit_mw = np.broadcast_to(flows.limit_mw, flows.size_mw.shape)
            state, branch = cell = np.nonzero(flows.size_mw > limit_mw + tolerance_mw(flows.limit_mw))
            flow_mw = np.copysign(flows.size_mw[cell], flows.p_mw[cell])
            yield PairFlows(branch, flows.states.outage[state], flow_mw, limit_mw[cell])

    def _worst_pairs(self) -> PairFlows:
        if self._worst is None:
            scan, self._worst = self.scan, PairFlows.none()
            if len(scan.outages):
                branch = np.flatnonzero(scan.overload.value[0] > tolerance_mw(scan.solver.model.ratings.limit_mva[1]))
                outage = np.r_[scan.overload.outage[0, branch], scan.loading.outage[0, branch]]
                self._worst = self.flows(Pairs(np.tile(branch, 2), outage)).extremes()
        return self._worst


def scan_outages(solver: AcSolver, points: AcPoints, screen: Screen) -> AcScan:
    """The points intact and after every outage that is screened."""
    with progress_bar("Solving", len(screen.screened) * len(points), "outages", screen.progress) as bar:
        return AcScan(solver, points, screen.screened, done=bar.update)


def agrees(flows: AcFlows, row: int, answer: Answer) -> bool:
    """Whether ``runpp`` gives a state the same flows, within what its own tolerance leaves."""
    allowed_mva = 1e-5 * np.abs(answer.s_mva).max(initial=0) + 100 * flows.model.tolerance_mva + 1e-6
    return bool(np.abs(flows.states.s_mva[row] - answer.s_mva).max(initial=0) <= allowed_mva)
