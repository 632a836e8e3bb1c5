"""Linear problems on HiGHS, solved warm after every change."""

import os
from typing import Any, NamedTuple

import highspy
import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.problem import TIE_BREAK, Problem

HUGE = 1e7
"""Stands in for infinite bounds while a problem that lacks most of its limits is unbounded."""
_Status = highspy.HighsModelStatus
_OPTIONS = {"output_flag": False, "small_matrix_value": 1e-12}
ZERO_PRICE = 1e-7
_DUAL, _PRIMAL = 1, 4
_FALLBACKS = (("choose", _DUAL), ("choose", _PRIMAL), ("ipm", _DUAL))
"""What is tried in turn after numerical trouble. The dual simplex method gives up on very large prices."""

if hasattr(os, "register_at_fork"):
    # A forked child would inherit HiGHS's scheduler without its threads, and wait for them for ever. The
    # scheduler belongs to the thread that forks, and the next solve starts a new one.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


class Optimum(NamedTuple):
    """The variables, and for each row the change of the objective per unit by which its bound rises."""

    x: Floats
    duals: Floats
    nudge: Floats | None = None
    """The part of the duals that comes from the tie breaks."""

    @property
    def prices(self) -> Floats:
        """The duals without the tie breaks, unless these are all that a row has."""
        if self.nudge is None:
            return self.duals
        return np.where(np.abs(self.duals - self.nudge) > ZERO_PRICE, self.duals - self.nudge, self.duals)

    def padded(self, problem: Problem) -> "Optimum":
        """With zeros for the variables and rows that the problem has gained since."""
        more = np.zeros(problem.n_rows - len(self.duals))
        nudge = None if self.nudge is None else np.r_[self.nudge, more]
        return Optimum(np.r_[self.x, np.zeros(problem.n_variables - len(self.x))], np.r_[self.duals, more], nudge)


class LinearSolver:
    """Keeps a HiGHS model in step with a problem that grows and changes."""

    def __init__(self) -> None:
        self.highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self.highs.setOptionValue(name, value)
        self._known = Problem()
        self._boxed = False

    def solve(self, problem: Problem) -> Optimum | None:
        """The optimum of the linear part, without whole numbers, or None if infeasible."""
        if not problem.n_variables:
            feasible = (problem.row_lower <= 1e-9).all() and (problem.row_upper >= -1e-9).all()
            return Optimum(np.zeros(0), np.zeros(problem.n_rows)) if feasible else None
        highs = self.highs
        self.load(problem)
        highs.setOptionValue("presolve", "off")
        highs.run()
        status = highs.getModelStatus()
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible) and not self._boxed:
            self._boxed = True
            return self.solve(problem)
        for method, strategy in _FALLBACKS:
            if status not in (_Status.kOptimal, _Status.kInfeasible):
                status = self._start_afresh(method, strategy)
        if status == _Status.kOptimal:
            solution = highs.getSolution()
            return Optimum(np.array(solution.col_value), np.array(solution.row_dual), self._nudge(problem))
        if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
            return None
        raise ConvergenceError(f"the solver HiGHS stopped with the status '{highs.modelStatusToString(status)}'")

    def basis(self) -> tuple[Ints, Ints]:
        """The basic variables of the last optimum, and as many rows that are at a bound."""
        if not self.highs.getNumNz():
            return np.arange(0), np.arange(0)
        basic, tight = self.highs.getBasicVariables()[1], np.ones(self._known.n_rows, bool)
        tight[-1 - basic[basic < 0]] = False
        return basic[basic >= 0], np.flatnonzero(tight)

    def _nudge(self, problem: Problem) -> Floats | None:
        """The duals that the basis would have if the tie breaks were all the cost."""
        if not (len(problem.nudged) and self.highs.getNumNz()):
            return None
        status, basic = self.highs.getBasicVariables()
        cost = np.zeros(problem.n_variables + 1)
        cost[problem.nudged] = 1.0
        if status == highspy.HighsStatus.kOk:
            status, duals = self.highs.getBasisTransposeSolve(cost[np.maximum(basic, -1)])
        return TIE_BREAK * duals if status == highspy.HighsStatus.kOk else None

    def _start_afresh(self, method: str, strategy: int) -> highspy.HighsModelStatus:
        highs = self.highs
        highs.clearSolver()
        for name, value in (("presolve", "on"), ("solver", method), ("simplex_strategy", strategy)):
            highs.setOptionValue(name, value)
        highs.run()
        highs.setOptionValue("solver", "choose")
        highs.setOptionValue("simplex_strategy", _DUAL)
        return highs.getModelStatus()

    def load(self, problem: Problem) -> None:
        """Pass on what differs from the last solve, so that HiGHS keeps its basis."""
        highs, old, new = self.highs, self._known, problem.copy()
        if self._boxed:
            new.lower, new.upper = np.maximum(new.lower, -HUGE), np.minimum(new.upper, HUGE)
        n, m = old.n_variables, old.n_rows

        def changed(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return np.flatnonzero(np.logical_or.reduce([a != b[: len(a)] for a, b in pairs])).astype(np.int32)

        if len(at := changed((old.lower, new.lower), (old.upper, new.upper))):
            highs.changeColsBounds(len(at), at, new.lower[at], new.upper[at])
        if len(at := changed((old.cost, new.cost))):
            highs.changeColsCost(len(at), at, new.cost[at])
        if len(at := changed((old.row_lower, new.row_lower), (old.row_upper, new.row_upper))):
            highs.changeRowsBounds(len(at), at, new.row_lower[at], new.row_upper[at])
        if new.n_variables > n:
            starts, rows, values = self._entries(n, m)
            highs.addCols(
                new.n_variables - n, new.cost[n:], new.lower[n:], new.upper[n:], len(rows), starts, rows, values
            )
        if new.n_rows > m:
            starts, columns, values = packed(new.matrix(len(old.blocks)))
            highs.addRows(new.n_rows - m, new.row_lower[m:], new.row_upper[m:], len(values), starts, columns, values)
        self._known = new

    def _entries(self, first_variable: int, n_rows: int) -> tuple[Ints, Ints, Floats]:
        """What new variables have in the rows that HiGHS knows: nothing, as rows never change."""
        return np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)


def packed(compressed: Any) -> tuple[Ints, Ints, Floats]:
    """A sparse matrix by rows or by columns, as HiGHS takes it."""
    return compressed.indptr[:-1].astype(np.int32), compressed.indices.astype(np.int32), compressed.data
