"""pandapower's verdict on one operating point."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, texts
from pp_congestion.errors import ConvergenceError, InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.powerflow import PowerFlow, run_flow
from pp_congestion.grid.setpoints import SetPoints, moved_copy
from pp_congestion.progress import progress_bar
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.sensitivity.screen import PairFlows, Screen, tolerance_mw
from pp_congestion.study.overloads import overload_table

DC_REPLAYS = 5
"""Outages that ``rundcpp`` replays. The screen is exact in DC, so this is a spot check of the worst ones."""
MAX_AC_OUTAGES = 50
MAX_PAIRS = 5_000_000


class Check:
    """Runs ``rundcpp`` on a copy of the net with some set points, and replays outages on request.

    Flows after the outages that have not been replayed come from the DC screen. ``AcCheck`` is the same in AC.
    """

    flow = "dc"

    def __init__(
        self, net: pandapowerNet, screen: Screen, points: SetPoints | None = None, *, run_control: bool = False
    ) -> None:
        self.net, self.points = net, points
        self._screen, self.grid, self.outages = screen, screen.model.grid, screen.outages
        self.intact = run_flow(moved_copy(net, points), self.grid, self.flow, run_control=run_control)
        self.replayed: list[int] = []
        self.failed: list[int] = []
        self.confirmed = True
        self._after: dict[int, PowerFlow] = {}
        self._worst: PairFlows | None = None

    @cached_property
    def screen(self) -> Screen:
        """The screen for this point. It is built anew if taps have moved, or to get DC flows beside AC ones."""
        points = self.points
        if points is None or (self.flow == "dc" and np.isnan(points.value[points.et == "trafo"]).all()):
            return self._screen
        model = DcModel(build_grid(moved_copy(self.net, points)))
        return Screen(model, self.outages, progress=self._screen.progress)

    @property
    def dc_state(self) -> tuple[Floats, Floats]:
        """The DC flows in the intact grid, and the units' injections."""
        return self.intact.p_mw, self.injection_mw

    @property
    def injection_mw(self) -> Floats:
        """What each unit injects in pandapower's flow of the intact grid."""
        return self.grid.units.sign * self.intact.unit_p_mw

    def confirm(self, predicted_mw: Floats, binding: Pairs | None = None) -> None:
        """Compare a DC prediction with pandapower's flow, and replay the outages that matter most.

        These are the outages of ``binding``, in its order, and then those with the highest overloads.
        """
        self.confirmed &= agree(predicted_mw, self.intact.p_mw)
        worst = self._worst_pairs()
        ranked = worst.outage[np.argsort(-np.abs(worst.flow_mw) / worst.limit_mw, kind="stable")]
        wanted = pd.unique(np.concatenate([np.arange(0) if binding is None else binding.outage, ranked]))
        self.replay(wanted[wanted >= 0][:DC_REPLAYS])

    def replay(self, outages: Ints) -> None:
        """Run pandapower's flow after each of the outages that has not been run yet."""
        new = [k for k in outages.tolist() if k not in self._after and k not in self.failed]
        with progress_bar("Replaying", len(new), "outages", self._screen.progress) as bar:
            for outage in new:
                state = self.screen.state(outage)
                try:
                    self._after[outage] = run_flow(
                        state.net(self.net, self.dc_state[1], self.points), self.grid, self.flow
                    )
                except ConvergenceError:
                    self.failed.append(outage)
                    continue
                self.replayed.append(outage)
                self.confirmed &= agree(state.flows(*self.dc_state), self._after[outage].p_mw)
                bar.update()

    def overloads(self, *, all_pairs: bool = False, relative: bool = False) -> PairFlows:
        """The overloads in the intact grid, and after each branch's worst outage or after every outage.

        The worst is that with the most MW, which soft limits price, or with ``relative`` the highest percentage.
        """
        if not all_pairs:
            return PairFlows.join([self._above(-1), self._worst_pairs().worst(relative=relative)])
        found, count = [], 0
        for pairs in self._every():
            found.append(pairs)
            if (count := count + len(pairs)) > MAX_PAIRS:
                raise InputError(f"more than {MAX_PAIRS:,} pairs are overloaded; name fewer outages or drop all_pairs")
        return PairFlows.join(found)

    def flows(self, pairs: Pairs) -> PairFlows:
        """The flows and limits of any pairs."""
        flow_mw, limit_mw = np.zeros((2, len(pairs)))
        solved = np.isin(pairs.outage, [-1, *self._after])
        if not solved.all():
            mix, (base_mw, injection_mw) = self.screen.mix(pairs[~solved]), self.dc_state
            flow_mw[~solved] = mix.branches @ base_mw + mix.units @ injection_mw
            limit_mw[~solved] = self.screen.limit_mw(pairs[~solved], mix)
        for outage in np.unique(pairs.outage[solved]).tolist():
            rows, state = pairs.outage == outage, self._after.get(outage, self.intact)
            flow_mw[rows] = state.load_mw[pairs.branch[rows]]
            limit_mw[rows] = state.limit_mw(outage >= 0)[pairs.branch[rows]]
        return PairFlows(pairs.branch, pairs.outage, flow_mw, limit_mw)

    def reactive(self, pairs: PairFlows) -> Bools:
        """Which of the pairs their reactive power alone takes beyond the limit."""
        return np.zeros(len(pairs), bool)

    def p_mw(self, pairs: PairFlows) -> Floats:
        """The active power of the pairs, which in AC is not their ``flow_mw``."""
        return pairs.flow_mw

    def table(self, pairs: PairFlows, **columns: Any) -> pd.DataFrame:
        """The pairs in the form of ``net.res_congestion``, with further ``columns``."""
        return overload_table(self._screen, pairs, p_mw=self.p_mw(pairs), flow=texts(self.flow, len(pairs)), **columns)

    def _every(self) -> Iterator[PairFlows]:
        yield from map(self._above, (-1, *self._after))
        for pairs in self.screen.every(*self._screen_arguments()) if len(self._screen.screened) else ():
            yield pairs[~np.isin(pairs.outage, list(self._after))]

    def _above(self, outage: int) -> PairFlows:
        state = self._after.get(outage, self.intact)
        limit_mw = state.limit_mw(outage >= 0)
        return PairFlows.above(state.load_mw, limit_mw, tolerance_mw(limit_mw), outage)

    def _screen_arguments(self) -> tuple[Floats, Floats, Floats, Floats]:
        limit_mw = self.grid.branches.limit_nminus1_mw
        return (*self.dc_state, limit_mw, tolerance_mw(limit_mw))

    def _worst_pairs(self) -> PairFlows:
        if self._worst is None:
            found = [PairFlows.none(), *map(self._above, self._after)]
            if len(rest := np.setdiff1d(self._screen.screened, list(self._after))):
                found.append(self.screen.extremes(*self._screen_arguments(), among=rest))
            self._worst = PairFlows.join(found).extremes()
        return self._worst


def agree(predicted_mw: Floats, actual_mw: Floats) -> bool:
    """Whether two sets of DC flows are the same but for rounding."""
    return bool(np.abs(predicted_mw - actual_mw).max(initial=0) <= 1e-6 * np.abs(actual_mw).max(initial=0) + 1e-7)
