"""Orders that can be given: a least move for each unit, and a limit on their number.

A whole number from 0 to 1 for each unit and direction says whether it is ordered:

accepted <= volume x ordered                         for each step
sum of its accepted steps >= min_move_mw x ordered   for each unit and direction
ordered up + ordered down <= 1                       for each unit
sum of all ordered <= max_units
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix, sum_by
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.steps import Steps

ORDERED_TIE_BREAK = 1e-4
"""Added to each move, as the search for whole numbers does not see the usual tie break."""


@dataclass(frozen=True)
class Orders:
    """The variables ``ordered``, of which ``group`` has the position for each of the steps ``accepted``."""

    accepted: Ints
    group: Ints
    ordered: Ints
    rows: Ints
    least_mw: float
    most_units: int

    def guess(self, x: Floats) -> list[Floats]:
        """Order the units that move most in ``x``: those that move half of the least MW, and all that move."""
        moved_mw, guesses = sum_by(self.group, x[self.accepted], len(self.ordered)), []
        largest = np.argsort(-moved_mw, kind="stable")[: self.most_units]
        for threshold_mw in (self.least_mw / 2, 0.0):
            guesses.append(guess := x.round())
            guess[self.ordered] = 0.0
            guess[self.ordered[largest]] = moved_mw[largest] > threshold_mw + 1e-6
        return guesses

    def dive(self, x: Floats, solve: Callable[[Ints, Floats], Floats | None]) -> Floats | None:
        """Stop the smallest moves of ``x``, and solve again, until the rules hold. A move that is needed is ordered."""
        fixed = np.full(len(self.ordered), np.nan)
        while True:
            moved_mw = sum_by(self.group, x[self.accepted], len(self.ordered))
            excess = np.count_nonzero(moved_mw > 1e-6) - self.most_units
            wrong = np.flatnonzero(
                (moved_mw > 1e-6) & np.isnan(fixed) & ((moved_mw < self.least_mw - 1e-6) | (excess > 0))
            )
            if not len(wrong):
                return self.guess(x)[-1]
            wrong, count = (
                wrong[np.argsort(moved_mw[wrong], kind="stable")],
                (excess if excess > 0 else len(wrong)) // 2,
            )
            for stopped in [*(max(count, 1) >> k for k in range(int(max(count, 1)).bit_length())), 0]:
                tried = fixed.copy()
                tried[wrong[: max(stopped, 1)]] = 0.0 if stopped else 1.0
                if (found := solve(self.ordered[~np.isnan(tried)], tried[~np.isnan(tried)])) is not None:
                    x, fixed = found, tried
                    break
            else:
                return None


def add_orders(
    problem: Problem, steps: Steps, accepted: Ints, reach_mw: float, min_move_mw: float | None, max_units: int | None
) -> Orders:
    """Add the rules to the problem. ``reach_mw`` is more than any unit moves, and stands in for an endless volume."""
    usable = problem.upper[accepted] > 0
    steps, accepted, first_row = steps[usable], accepted[usable], problem.n_rows
    volume_mw, least_mw = np.minimum(problem.upper[accepted], reach_mw), min_move_mw or 0.0
    ways, group = np.unique(2 * steps.owner + (steps.direction > 0), return_inverse=True)
    count, every = len(ways), np.arange(len(steps))
    ordered = problem.add_variables(0.0, sum_by(group, volume_mw, count) >= least_mw - 1e-9, integer=True)

    both, caps = np.r_[accepted, ordered], matrix(-volume_mw, every, group, (len(steps), count))
    problem.add_rows(both, sparse.hstack([sparse.eye_array(len(steps)), caps]), -np.inf, 0.0)
    if least_mw:
        totals = matrix(1.0, group, every, (count, len(steps)))
        problem.add_rows(both, sparse.hstack([totals, -least_mw * sparse.eye_array(count)]), 0.0, np.inf)
        units, unit = np.unique(ways // 2, return_inverse=True)
        problem.add_rows(ordered, matrix(1.0, unit, np.arange(count), (len(units), count)), -np.inf, 1.0)
    if max_units is not None:
        problem.add_rows(ordered, np.ones((1, count)), -np.inf, max_units)
    rows = np.arange(first_row, problem.n_rows)
    orders = Orders(accepted, group, ordered, rows, least_mw, count if max_units is None else max_units)
    problem.guess, problem.dive = orders.guess, orders.dive
    return orders
