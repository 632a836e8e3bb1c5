"""One mixed-integer linear problem on HiGHS, which a deadline or Ctrl-C can stop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.lp import HUGE, LinearSolver
from pp_congestion.optimize.problem import Problem

GAP = 1e-7
_Status = highspy.HighsModelStatus
_ENDINGS = (_Status.kOptimal, _Status.kInfeasible, _Status.kTimeLimit, _Status.kInterrupt)


class Incumbent(NamedTuple):
    """The best point that was found, if any, and a bound on the cost: inf if there can be none."""

    x: Floats | None
    bound: float
    finished: bool


def solve_mixed(problem: Problem, start: Floats | None, holds: Callable[[Floats], bool]) -> Incumbent:
    """Search from the point ``start`` until the optimum is proved or ``problem.deadline`` has come.

    ``holds`` says whether a point keeps the limits that are no rows yet. If the best point does not, the search stops
    after half of the time, which leaves the other half for the problem with those rows.
    """
    solver, whole = LinearSolver(), np.flatnonzero(problem.integer).astype(np.int32)
    highs, halfway, useless = solver.highs, (time.monotonic() + problem.deadline) / 2, [False]
    solver.load(problem)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    highs.setOptionValue("mip_rel_gap", GAP)
    highs.setOptionValue("mip_feasibility_tolerance", 1e-8)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    if math.isfinite(halfway):
        highs.cbMipImprovingSolution += lambda event: useless.append(not holds(np.array(event.data_out.mip_solution)))

    with _deferred_interrupt() as interrupted:
        highs.cbMipInterrupt += lambda event: event.interrupt(
            bool(interrupted) or (useless[-1] and time.monotonic() > halfway)
        )
        for presolve in ("on", "off"):
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("time_limit", max(problem.deadline - time.monotonic(), 0.0))
            highs.run()
            if (status := highs.getModelStatus()) in _ENDINGS:
                break
            every = np.arange(problem.n_variables, dtype=np.int32)  # it is unbounded, or in numerical trouble
            highs.changeColsBounds(len(every), every, *np.clip([problem.lower, problem.upper], -HUGE, HUGE))
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return Incumbent(None, math.inf, True)
    if status not in _ENDINGS:
        raise ConvergenceError(f"the solver HiGHS stopped with the status '{highs.modelStatusToString(status)}'")
    info = highs.getInfo()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    x = np.array(highs.getSolution().col_value) if found else None
    return Incumbent(x, info.mip_dual_bound if info.mip_dual_bound < HUGE**2 else -math.inf, status == _Status.kOptimal)


@contextmanager
def _deferred_interrupt() -> Iterator[list[Any]]:
    """Collects Ctrl-C in a list, and passes it on at the end, as no exception may cross the solver."""
    caught: list[Any] = []
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield caught
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield caught
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(*caught[0])
