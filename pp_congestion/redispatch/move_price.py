"""The price per MWh moved that keeps an operator from trading where the grid does not ask for it."""

import numpy as np

from pp_congestion.arrays import Ints
from pp_congestion.optimize.lp import LinearSolver
from pp_congestion.optimize.problem import TIE_BREAK, Problem

NO_ROOM_MW = 1e-5
CURVED_NOISE = 1e-3
"""With quadratic costs, a market evens out the marginal costs only to within this."""


def least_move_price(balanced: Problem, moves: Ints) -> float:
    """The most that a small balanced change saves per MWh of ``moves``, if no branch limit is in its way.

    At this price on top of each move, the schedule is the optimum of the problem without limits.
    """
    cone = balanced.copy()
    for lower, upper in ((cone.lower, cone.upper), (cone.row_lower, cone.row_upper)):
        lower[:], upper[:] = np.where(lower < -NO_ROOM_MW, -np.inf, 0.0), np.where(upper > NO_ROOM_MW, np.inf, 0.0)
    cone.lower[cone.integer] = cone.upper[cone.integer] = 0.0
    cone.nudged = np.arange(0)
    cone.add_rows(moves, np.ones((1, len(moves))), -np.inf, 1.0)
    optimum = LinearSolver().solve(cone)
    saving = 0.0 if optimum is None else -float(cone.cost @ optimum.x)
    return round(saving + TIE_BREAK, 9) if saving > (CURVED_NOISE if cone.quadratic.any() else 1e-9) else 0.0
