"""Redispatch as an optimisation problem (Zhao 2019, eq. 4.11-4.15, for any number of branches).

minimise    sum of (price + move_price) x accepted + quadratic x accepted**2 over all steps
subject to  0 <= accepted <= the step's volume within its unit's range
            each island balances                       (added by the caller, for DC or AC)
            every branch keeps its limit               (added lazily by the engine)
"""

import math
import time
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Floats
from pp_congestion.grid.model import Elements, Units
from pp_congestion.grid.setpoints import SetPoints, unit_set_points
from pp_congestion.optimize.actions import Actions, add_balance
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.problem import TIE_BREAK, Problem, Ties
from pp_congestion.redispatch.ac_remedies import add_reactive, add_voltages
from pp_congestion.redispatch.dclines import LinkOffers, Reader
from pp_congestion.redispatch.move_price import least_move_price
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.orders import ORDERED_TIE_BREAK, Orders, add_orders
from pp_congestion.redispatch.remedies import Remedy, add_taps
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study
from pp_congestion.study.leeway import Leeway


class Formulation:
    """The variables of a redispatch from ``schedule_mw``. ``bids`` is the ``bid_table``, read for remedies.

    With ``remedies=False`` only the units' active power moves.
    """

    def __init__(
        self,
        study: Study,
        steps: Steps,
        bids: pd.DataFrame,
        schedule_mw: Floats,
        options: Options | None = None,
        *,
        cover_losses: bool = False,
        remedies: bool = True,
    ) -> None:
        self.grid, self.steps, self.schedule_mw = study.grid, steps, schedule_mw
        self._model, self._options, units = study.model, options or Options(), self.grid.units
        bids, at_cost = bids if remedies else bids.iloc[:0], self._options.price_rule == "cost"
        self.problem, actions = Problem(), Actions(self.grid)

        self.volume = steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw)
        self.accepted = self.problem.add_variables(0.0, self.volume, steps.cost, quadratic=steps.quadratic)
        actions.move(self.accepted, steps.owner, steps.direction)

        self.taps = add_taps(study, bids, self.problem, actions)
        self.link_offers = LinkOffers(study, bids, at_cost=at_cost and remedies) if len(study.net.dcline) else None
        self.dclines = self.link_offers.add(schedule_mw, self.problem, actions) if self.link_offers else Remedy.none()
        self.reactive = add_reactive(study, bids, self.problem, actions)
        self.voltages = add_voltages(study, bids, self.problem, actions)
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

        self.moves = np.concatenate([self.accepted, self.dclines.variables])
        """The variables that are MW moved."""
        self.problem.nudged = np.concatenate([self.moves, self.taps.variables])
        self.orders: Orders | None = None
        self._loss_mw = 0.0
        if self._options.has_orders:
            rules = self._options.min_move_mw, self._options.max_units
            self.orders = add_orders(self.problem, steps, self.accepted, self._reach_mw(), *rules)
        self._set_terms()

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        """All that is no unit's active power, in the order of ``movers``."""
        return self.taps, self.dclines, self.reactive, self.voltages

    def reschedule(self, units: Units, steps: Steps, schedule_mw: Floats, dclines: Reader | None = None) -> None:
        """Start from another operating point of the same grid, with the same ``Offers``' steps at that point.

        Only bounds and costs of ``problem`` change, so an engine that holds it restarts warm.
        """
        self.grid, self.steps = replace(self.grid, units=units), steps
        self.schedule_mw = self.actual_mw = schedule_mw
        switched_on = (units.scaling != 0) | units.slack
        self.volume = steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw) * switched_on[steps.owner]
        if dclines and self.link_offers and len(self.dclines.devices):
            self.dclines = self.link_offers.at(self.dclines, schedule_mw, dclines)
        self._set_terms()

    def steer(self, absorbed: Floats | None = None) -> None:
        """Under ``price_rule="cost"``, find the default ``move_price`` for the present schedule.

        ``absorbed`` is what each slack node takes up per variable of ``effect``; by default in the DC model.
        """
        if self._options.finds_move_price:
            self.price_moves(0.0)
            self.price_moves(least_move_price(self.trades(absorbed), self.moves, self.covers_losses()))

    def covers_losses(self) -> Bools:
        """Which of ``moves`` only take back what a slack gives for the AC losses, of which no market knows."""
        steps = self.steps
        own = self.grid.units.slack[steps.owner] & (steps.direction < 0) & (self.volume > 0)
        return np.r_[own & (self.volume <= 1.01 * self._loss_mw), np.zeros(len(self.dclines.steps), bool)]

    def trades(self, absorbed: Floats | None = None) -> Problem:
        """The balanced problem of the MW that may move, whatever the rules for orders say."""
        problem = self.problem.copy()
        problem.upper[np.concatenate([self.reactive.variables, self.voltages.variables, self.unpaid])] = 0.0
        if self.orders:
            problem.row_lower[self.orders.rows], problem.row_upper[self.orders.rows] = -np.inf, np.inf
        if absorbed is None:
            add_balance(problem, self._model, self.effect)
        else:
            problem.add_rows(self.effect.variables, absorbed, 0.0, 0.0)
        return problem

    def write_to(self, problem: Problem) -> None:
        """Pass the present terms on to a copy of ``problem`` that has grown since."""
        for name in ("upper", "cost", "quadratic"):
            getattr(problem, name)[self.moves] = getattr(self.problem, name)[self.moves]
        problem.ties, problem.deadline = self.problem.ties, self.problem.deadline

    def _set_terms(self) -> None:
        problem, options, links = self.problem, self._options, self.dclines
        problem.upper[self.moves] = volume_mw = np.concatenate([self.volume, links.volume])
        problem.quadratic[self.moves] = np.concatenate([self.steps.quadratic, links.steps.quadratic])
        problem.deadline = time.monotonic() + (math.inf if options.time_limit_s is None else options.time_limit_s)
        if options.price_rule == "cost" and not self.orders:
            size_mw = np.where(np.isinf(volume_mw), self._reach_mw(), volume_mw)
            problem.ties = Ties(self.moves, np.zeros(len(size_mw)), size_mw)
        self.price_moves(options.move_price or 0.0)

    def price_moves(self, move_price: Floats | float) -> None:
        """Set the ``move_price``: one for all ``moves``, or one for each."""
        self.move_prices = move_price + np.zeros(len(self.moves))
        self.problem.cost[self.moves] = np.concatenate([self.steps.cost, self.dclines.steps.cost]) + move_price
        self.problem.cost[self.moves] += ORDERED_TIE_BREAK * bool(self.orders)

    def move_price(self, x: Floats) -> float:
        """The highest that a move at ``x`` has, or without one, that any would have."""
        counts = ~self.covers_losses() if self._loss_mw else np.ones(len(self.moves), bool)
        moved = counts & (x[self.moves] > 1e-6)
        return float(self.move_prices[moved if moved.any() else counts].max(initial=0))

    def _reach_mw(self) -> float:
        """More than any unit has reason to move."""
        return 2 * float(np.abs(self.schedule_mw).sum()) + (self._options.min_move_mw or 0.0) + 1.0

    def allow_unpaid(self, loss_mw: float) -> None:
        """Let the slacks of ``unpaid`` move by as much as the losses at the schedule, within their range."""
        units, self._loss_mw = self.grid.units, abs(loss_mw)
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
        return np.where(np.abs(move) < (1e-6 if self.steps.quadratic.any() else 1e-10), 0.0, move)

    def unit_set_points(self, x: Floats) -> SetPoints:
        """The ``p_mw`` to write for every unit; NaN for those that stay."""
        units, move = self.grid.units, self.move_mw(x)
        target = np.where(move == 0, units.p_mw, np.where(units.slack, self.schedule_mw, units.p_mw) + move)
        return unit_set_points(self.grid, np.arange(len(units)), target)

    def set_points(self, x: Floats) -> SetPoints:
        """Everything to write: the units, and then the remedies."""
        return SetPoints.join([self.unit_set_points(x), *(remedy.set_points(x) for remedy in self.remedies)])
