"""The shortest vector within bounds that meets a few equations, for very many variables."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_congestion.arrays import Floats

MAX_STEPS = 30
TOLERANCE = 1e-8


def shortest(rows: sparse.csr_array, target: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """The x with the least sum of squares, ``rows @ x = target`` and ``lower <= x <= upper``; None if not found.

    This is Newton's method on the dual, where x is ``rows.T @ y`` cut off at the bounds. Any such x that meets
    the equations is the optimum. Rows that couple many others should come last, as they are eliminated in order.
    """

    def at(y: Floats) -> tuple[Floats, Floats, Floats, float]:
        wanted = rows.T @ y
        x = np.clip(wanted, lower, upper)
        return wanted, x, target - rows @ x, float(target @ y - (wanted - x / 2) @ x)

    y = np.zeros(len(target))
    wanted, x, missing, value = at(y)
    for _ in range(MAX_STEPS):
        if (error := np.abs(missing).max(initial=0)) <= TOLERANCE:
            return x
        free = rows[:, wanted == x]
        curvature = free @ free.T + (1e-10 + 1e-6 * min(error, 1.0)) * sparse.eye_array(len(y))
        step = splu(sparse.csc_array(curvature), permc_spec="NATURAL", diag_pivot_thresh=0.0).solve(missing)
        for length in 0.25 ** np.arange(20):
            wanted, x, missing, reached = at(y + length * step)
            if reached >= value - 1e-12 * abs(value):
                break
        y, value = y + length * step, reached
    return None
