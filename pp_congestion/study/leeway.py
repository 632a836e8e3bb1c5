"""What a study could still move at its result, and which of those moves would relieve a flow."""

from dataclasses import dataclass, field

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints, sum_by
from pp_congestion.optimize.actions import Actions, Effect, add_balance
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.lp import LinearSolver
from pp_congestion.optimize.problem import Problem
from pp_congestion.sensitivity.dc import DcModel

NO_ROOM_MW = 1e-6
LEAST_EFFECT = 1e-3
"""A balanced move has an effect if it takes this many MW per MW off the flow."""
WAYS = np.array([1.0, -1.0])
"""Arrays of the shape (2, units) are by way: injecting more, and injecting less."""


@dataclass(frozen=True)
class Leeway:
    """A problem at its result ``x``, where the units inject ``injection_mw``."""

    problem: Problem
    effect: Effect
    x: Floats
    injection_mw: Floats
    binding: Binding = field(default_factory=Binding.none)
    """The flows that bind there, as far as they are known."""

    def offers(self) -> tuple[Floats, Floats]:
        """By way and unit: the MW that the variables have left, and the cost of the next MW; inf if there is none."""
        problem, entries = self.problem, self.effect.unit.tocoo()
        variable = self.effect.variables[entries.col]
        counted = ~np.isin(entries.row, self.effect.passive) & (entries.data != 0)
        unit, variable, mw = entries.row[counted], variable[counted], entries.data[counted]
        x = self.x[variable]
        slope = (problem.cost[variable] + 2 * problem.quadratic[variable] * x) / mw
        room_mw, cost = np.zeros((2, entries.shape[0])), np.full((2, entries.shape[0]), np.inf)
        for k, way in enumerate(WAYS):
            left_mw = np.abs(mw) * np.where(way * mw > 0, problem.upper[variable] - x, x - problem.lower[variable])
            room_mw[k], usable = sum_by(unit, left_mw, entries.shape[0]), left_mw > NO_ROOM_MW
            np.minimum.at(cost[k], unit[usable], way * slope[usable])
        return room_mw, cost


class Relief:
    """Finds balanced moves that lower flows. ``slope`` has each flow's MW per MW that each unit injects."""

    def __init__(self, model: DcModel, slope: Floats, island: Ints, passive: Ints) -> None:
        units = model.grid.units
        self._model, self._slope, self._passive = model, slope, passive
        self.inside = island[:, None] == model.grid.island[units.node]
        self._shared = np.bincount(model.grid.island[units.node[units.slack]])[island] > 1
        """The flows in islands with several slacks, which cannot move as they like."""

    def gains(self, rows: Ints, allowed: Bools, partners: Bools | None = None) -> Floats:
        """The MW per MW that each allowed move takes off each flow, with a partner. Shape (rows, 2, units).

        It is 0 for the moves that are part of no relief. Where other moves help with one of the ``partners``,
        only those count.
        """
        cost = np.where(allowed, LEAST_EFFECT / 2, np.inf)
        gain = self._paired(rows, cost, 1.0)
        if partners is not None:
            direct = self._paired(rows, cost, 1.0, np.where(partners, cost, np.inf)) * ~partners
            gain = np.where(direct.any(axis=(1, 2), keepdims=True), direct, gain)
        if len(shared := np.flatnonzero(self._shared[rows] & gain.any(axis=(1, 2)))):
            gain[shared] = self._solved(rows[shared], allowed)
        return gain

    def pays(self, rows: Ints, cost: Floats, price: Floats | float) -> Bools:
        """Whether some pair of moves, at the ``cost`` per MW of each, earns more than that at ``price``."""
        return (self._paired(rows, cost, price) / (1 + price)).max(axis=(1, 2)) > 1e-6

    def _paired(self, rows: Ints, cost: Floats, price: Floats | float, partner_cost: Floats | None = None) -> Floats:
        loss = np.where(self.inside[rows, None], price * WAYS[:, None] * self._slope[rows, None], np.inf)
        least = (loss + (cost if partner_cost is None else partner_cost)).min(axis=2, keepdims=True)
        return np.maximum(-loss - cost - least[:, ::-1], 0.0)

    def _solved(self, rows: Ints, allowed: Bools) -> Floats:
        """The same where the grid decides how the slacks share each move: the moves of the best relief."""
        grid, problem, actions = self._model.grid, Problem(), Actions(self._model.grid)
        staying = np.setdiff1d(self._passive, np.flatnonzero(allowed.any(axis=0)))
        way, unit = np.nonzero(allowed)
        moves = problem.add_variables(np.zeros(len(unit)), 1.0)
        actions.move(moves, unit, WAYS[way] * grid.units.sign[unit])
        held = np.setdiff1d(np.flatnonzero(grid.units.slack), staying)
        actions.move(problem.add_variables(np.zeros(len(held)), 0.0), held)
        add_balance(problem, self._model, actions.finish(problem))
        solver, gain = LinearSolver(), np.zeros((len(rows), *allowed.shape))
        for k, row in enumerate(rows.tolist()):
            problem.cost[moves] = WAYS[way] * self._slope[row, unit] + LEAST_EFFECT / 2
            optimum = solver.solve(problem)
            if optimum is not None and (relief := -problem.objective(optimum.x)) > 1e-7:
                moved = np.where(optimum.x[moves] > 1e-7, optimum.x[moves], 0.0)
                gain[k, way, unit] = relief * moved / moved.sum()
        return gain
