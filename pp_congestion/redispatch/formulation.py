"""Redispatch as a linear problem (Zhao 2019, eq. 4.11-4.15, for any number of branches).

minimise    sum of price x accepted volume over all steps
subject to  0 <= accepted <= the step's volume within its unit's range
            each island balances                       (added by the caller, for DC or AC)
            every branch keeps its limit               (added lazily by the engine)
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.grid.model import Elements, Units
from pp_congestion.grid.setpoints import SetPoints, unit_set_points
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.ac_remedies import add_reactive, add_voltages
from pp_congestion.redispatch.offers import TIE_BREAK, Steps
from pp_congestion.redispatch.remedies import Remedy, add_dclines, add_taps
from pp_congestion.study.context import Study
from pp_congestion.study.leeway import Leeway


class Formulation:
    """The variables of a redispatch from ``schedule_mw``. ``bids`` is the ``bid_table``, read for remedies."""

    def __init__(
        self,
        study: Study,
        steps: Steps,
        bids: pd.DataFrame,
        schedule_mw: Floats,
        *,
        cover_losses: bool = False,
    ) -> None:
        self.grid, self.steps, self.schedule_mw = study.grid, steps, schedule_mw
        units = self.grid.units
        self.problem, actions = Problem(), Actions(self.grid)

        self.volume = steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw)
        self.accepted = self.problem.add_variables(0.0, self.volume, steps.cost)
        actions.move(self.accepted, steps.owner, steps.direction)

        self.taps = add_taps(study, bids, self.problem, actions)
        self.dclines = add_dclines(study, bids, self.problem, actions)
        self.reactive = add_reactive(study, bids, self.problem, actions)
        self.voltages = add_voltages(study, bids, self.problem, actions)
        self.remedies: tuple[Remedy, ...] = (self.taps, self.dclines, self.reactive, self.voltages)
        self.actual_mw = schedule_mw
        """The schedule with what voltage-dependent loads really draw."""

        # These remedies change the losses although no unit moves. A slack that bids only one way takes that unpaid.
        ways = np.zeros((2, len(units)), bool)
        ways[(steps.direction < 0).astype(int), steps.owner] = True
        steers = cover_losses and (len(self.reactive.devices) or len(self.voltages.devices) or not self.taps.linear)
        self._unpaid = np.nonzero(~ways & ways.any(axis=0) & units.slack & bool(steers))
        self.unpaid = self.problem.add_variables(np.zeros(len(self._unpaid[0])), 0.0, TIE_BREAK)
        actions.move(self.unpaid, self._unpaid[1], 1 - 2 * self._unpaid[0])
        self.effect = actions.finish(self.problem, cover_losses=cover_losses)

    def reschedule(self, units: Units, steps: Steps, schedule_mw: Floats) -> None:
        """Start from another operating point of the same grid, with the same ``Offers``' steps at that point.

        Only bounds and costs of ``problem`` change, so an engine that holds it restarts warm.
        """
        self.grid, self.steps = replace(self.grid, units=units), steps
        self.schedule_mw = self.actual_mw = schedule_mw
        switched_on = (units.scaling != 0) | units.slack
        self.volume = steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw) * switched_on[steps.owner]
        self.problem.upper[self.accepted], self.problem.cost[self.accepted] = self.volume, steps.cost

    def allow_unpaid(self, loss_mw: float) -> None:
        """Let the slacks of ``unpaid`` move by as much as the losses at the schedule, within their range."""
        units = self.grid.units
        room_mw = np.array([units.max_p_mw - self.schedule_mw, self.schedule_mw - units.min_p_mw])[self._unpaid]
        self.problem.upper[self.unpaid] = np.clip(room_mw, 0.0, abs(loss_mw))

    @property
    def has_remedies(self) -> bool:
        """Whether anything takes part that is no unit's active power."""
        return any(len(remedy.devices) for remedy in self.remedies)

    @cached_property
    def movers(self) -> Elements:
        """The grid's units in their order, and then the remedies, as in ``set_points``."""
        units = self.grid.units
        return Elements.join([Elements(units.et, units.element), *(remedy.devices for remedy in self.remedies)])

    def leeway(
        self, x: Floats, injection_mw: Floats, solved_at: Floats | None = None, binding: Binding | None = None
    ) -> Leeway:
        """What is left to move at ``x``. The units inject ``injection_mw`` there, or at ``solved_at``."""
        if solved_at is not None:
            injection_mw = injection_mw + self.effect.unit @ (x - solved_at)[self.effect.variables]
        return Leeway(self.problem, self.effect, x, injection_mw, binding or Binding.none())

    def move_mw(self, x: Floats) -> Floats:
        """The change of each unit's own ``p_mw`` that its bids deliver."""
        move = self.steps.net_move(x[..., self.accepted], len(self.grid.units))
        return np.where(np.abs(move) < 1e-10, 0.0, move)

    def unit_set_points(self, x: Floats) -> SetPoints:
        """The ``p_mw`` to write for every unit; NaN for those that stay."""
        units, move = self.grid.units, self.move_mw(x)
        target = np.where(move == 0, units.p_mw, np.where(units.slack, self.schedule_mw, units.p_mw) + move)
        return unit_set_points(self.grid, np.arange(len(units)), target)

    def set_points(self, x: Floats) -> SetPoints:
        """Everything to write: the units, and then the remedies."""
        return SetPoints.join([self.unit_set_points(x), *(remedy.set_points(x) for remedy in self.remedies)])
