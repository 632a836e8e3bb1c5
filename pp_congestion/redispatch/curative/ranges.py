"""The range of a unit whose output an outage changes: a slack, or a gen that takes over from a tripped unit.

The outage itself may take such a unit out of its range. It then need not return, but no move takes it further out.
That is an either-or, so it gets a whole number, and only once an optimum has broken it.
"""

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.optimize.actions import DcEffect
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.curative.offers import CurativeOffers
from pp_congestion.sensitivity.dc import BLOCK
from pp_congestion.sensitivity.state import GridState

BEYOND_MW = 1e-6


class PushedRanges:
    """For the units of ``offers``. Only gens and slacks are pushed, so their MW are injections."""

    def __init__(self, offers: CurativeOffers, preventive: FlowLimits, problem: Problem) -> None:
        self._offers, self._preventive, self._problem = offers, preventive, problem
        units, schedule_mw = offers.study.grid.units, offers.form.schedule_mw
        self._ends = np.array([np.minimum(units.min_p_mw, schedule_mw), np.maximum(units.max_p_mw, schedule_mw)])
        self._pushed: dict[int, Bools] = {}
        self._kept: set[tuple[int, int, int]] = set()
        self._choices: list[tuple[Ints, Floats, float]] = []
        """Each whole number, with the slopes and the room of its unit before the moves."""

    def row_bounds(self, outage: int) -> tuple[Floats, Floats]:
        """Those of the block after an outage. A unit that is pushed up can come down further, and the reverse."""
        offers, state = self._offers, self._preventive.screen.state(outage)
        lower, upper, units = offers.block.row_lower.copy(), offers.block.row_upper.copy(), state.grid.units
        if not state.keeps_injections:
            self._pushed[outage] = pushed = ((units.slack | state.takeover.any(axis=1)) & state.running)[offers.units]
            lost_mw = (units.sign * self._ends)[:, ~state.running] if state.model.one_slack_each else np.array([-1, 1])
            lower[offers.range_rows[0][pushed & (lost_mw > 0).any()]] = -np.inf
            upper[offers.range_rows[0][pushed & (lost_mw < 0).any()]] = np.inf
        return lower, upper

    def keep(self, x: Floats, blocks: dict[int, Ints]) -> bool:
        """Forbid the moves at ``x`` that end outside a range, and say whether there were any."""
        offers, known = self._offers, len(self._kept)
        point = self._preventive.state(x)
        for outage, pushed in self._pushed.items():
            state, move_mw = self._preventive.screen.state(outage), (offers.move @ x[blocks[outage]])[: len(pushed)]
            side = np.where(move_mw > 0, 1, -1)
            end_mw = self._ends[(side > 0).astype(int), offers.units]
            beyond_mw = np.minimum(side * (state.injections(*point)[offers.units] + move_mw - end_mw), side * move_mw)
            broken = np.flatnonzero(pushed & (beyond_mw > BEYOND_MW)).tolist()
            new = [k for k in broken if (outage, k, int(side[k])) not in self._kept]
            for k, push in zip(new, self._pushes(state, offers.units[new]), strict=True):
                self._kept.add((outage, k, int(side[k])))
                self._add(state, blocks[outage], k, int(side[k]), push)
        self.settle()
        return len(self._kept) > known

    def settle(self) -> None:
        """Once the preventive moves are fixed, so is which units are still within their range."""
        problem, own = self._problem, self._preventive.variables
        for goes, slopes, room_mw in self._choices if (problem.lower[own] == problem.upper[own]).all() else ():
            problem.lower[goes] = problem.upper[goes] = slopes @ problem.lower[own] < room_mw - BEYOND_MW

    def _pushes(self, state: GridState, units: Ints) -> Floats:
        """By how much more the outage changes some units per unit of each preventive variable."""
        effect, model = self._preventive.effect, state.model
        dc, slopes = DcEffect(model.grid, effect), np.zeros((len(units), len(effect.variables)))
        for start in range(0, slopes.shape[1] if len(units) else 0, BLOCK):
            own = np.eye(slopes.shape[1], min(BLOCK, slopes.shape[1] - start), -start)
            injection_mw = (effect.unit @ own).T
            pushed_mw = state.injections(dc.flow_change(model, own).T, injection_mw) - injection_mw
            slopes[:, start : start + BLOCK] = pushed_mw[:, units].T
        return slopes

    def _add(self, state: GridState, block: Ints, device: int, side: int, push: Floats) -> None:
        """Either the device does not move to that side, or it ends within its range."""
        offers, problem, effect = self._offers, self._problem, self._preventive.effect
        unit, move = offers.units[device], side * offers.move[[device]].toarray()[0]
        flow_mw, injection_mw = self._preventive.state(None)
        before_mw, far_mw = state.injections(flow_mw, injection_mw)[unit], 2 * np.abs(injection_mw).sum() + 1
        bounds = np.array([offers.form.problem.lower, offers.form.problem.upper])[:, effect.variables]
        most_mw = (side * push * bounds.clip(-far_mw, far_mw)).max(axis=0).sum()
        most_mw = max(most_mw + side * (before_mw - injection_mw[unit]), 0.0)
        goes = problem.add_variables(0.0, 1.0, integer=True)
        problem.add_rows(np.r_[block, goes], np.r_[move, -offers.groups[0].reach[device]][None], -np.inf, 0.0)
        slopes = side * (push + effect.unit[[unit]].toarray()[0])
        room_mw = side * (self._ends[int(side > 0), unit] - before_mw)
        row = np.r_[slopes, move, most_mw][None]
        problem.add_rows(np.r_[effect.variables, block, goes], row, -np.inf, room_mw + most_mw)
        self._choices.append((goes, slopes, room_mw))
