"""A linear or separable quadratic problem, built from sparse blocks."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints

NEGLIGIBLE = 1e-11
"""Coefficients below this are rounding noise of the factorisation, and are dropped."""
TIE_BREAK = 1e-6
"""Added to the cost of a move, so that of equally cheap answers the one that moves least wins."""


class Ties(NamedTuple):
    """How ``variables`` share what is equally cheap: each goes from its ``origin`` in proportion to its ``size``."""

    variables: Ints
    origin: Floats
    size: Floats


class Problem:
    """Minimise ``cost @ x + quadratic @ x**2`` with ``lower <= x <= upper`` and ``row_lower <= A x <= row_upper``.

    The arrays may be changed in place between solves; the engine passes the changes on to the solver.
    """

    def __init__(self) -> None:
        self.lower: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)
        self.cost: Floats = np.zeros(0)
        self.quadratic: Floats = np.zeros(0)
        self.integer: Bools = np.zeros(0, bool)
        self.row_lower: Floats = np.zeros(0)
        self.row_upper: Floats = np.zeros(0)
        self.blocks: list[sparse.csr_array] = []
        self.nudged: Ints = np.arange(0)
        """The variables whose cost includes a ``TIE_BREAK``, which is kept out of the shadow prices."""
        self.ties: Ties | None = None
        self.deadline = math.inf
        """The ``time.monotonic`` at which the search for whole numbers ends."""
        self.guess: Callable[[Floats], list[Floats]] = _rounded
        """Turns an optimum that ignores ``integer`` into points whose whole numbers are worth a try."""
        self.dive: Callable[[Floats, Callable[[Ints, Floats], Floats | None]], Floats | None] | None = None
        """Finds one more such point, with a function that solves for fixed values of some variables."""
        self._stacked: tuple[int, sparse.csr_array] | None = None
        self._dense: tuple[sparse.csr_array, Floats] | None = None

    @property
    def n_variables(self) -> int:
        """The number of variables."""
        return len(self.cost)

    @property
    def n_rows(self) -> int:
        """The number of constraints."""
        return len(self.row_lower)

    def add_variables(
        self, lower: Any, upper: Any, cost: Any = 0.0, *, quadratic: Any = 0.0, integer: Any = False
    ) -> Ints:
        """Add as many variables as the arguments have entries, and return their positions in ``x``."""
        given = np.broadcast_arrays(np.atleast_1d(lower), upper, cost, quadratic, integer)
        start = self.n_variables
        for name, values in zip(("lower", "upper", "cost", "quadratic", "integer"), given, strict=True):
            known = getattr(self, name)
            setattr(self, name, np.concatenate([known, values.astype(known.dtype)]))
        return np.arange(start, self.n_variables)

    def add_rows(self, variables: Ints, coefficients: Any, lower: Any, upper: Any) -> Ints:
        """Add ``lower <= coefficients @ x[variables] <= upper``, dense or sparse, and return the rows' positions."""
        block = sparse.csr_array(coefficients, dtype=float, copy=True)
        block.data[np.abs(block.data) < NEGLIGIBLE] = 0.0
        block.eliminate_zeros()
        count, start = block.shape[0], self.n_rows
        columns = np.asarray(variables, dtype=np.int64)[block.indices]
        block = sparse.csr_array((block.data, columns, block.indptr), shape=(count, self.n_variables))
        block.sum_duplicates()
        self.blocks.append(block)
        self.row_lower = np.concatenate([self.row_lower, np.broadcast_to(lower, count)])
        self.row_upper = np.concatenate([self.row_upper, np.broadcast_to(upper, count)])
        return np.arange(start, self.n_rows)

    def matrix(self, first_block: int = 0) -> sparse.csr_array:
        """The rows of all blocks from ``first_block`` on, over all variables."""
        width, known = self.n_variables, self._stacked
        if not first_block and known and known[0] == len(self.blocks) and known[1].shape[1] == width:
            return known[1]
        blocks = [
            sparse.csr_array((b.data, b.indices, b.indptr), shape=(b.shape[0], width))
            for b in self.blocks[first_block:]
        ]
        rows = sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array((0, width))
        self._stacked = self._stacked if first_block else (len(blocks), rows)
        return rows

    def dense(self) -> Floats:
        """``matrix`` as an array with a row for each variable."""
        rows = self.matrix()
        if self._dense is None or self._dense[0] is not rows:
            self._dense = rows, np.ascontiguousarray(rows.toarray().T)
        return self._dense[1]

    def objective(self, x: Floats) -> float:
        """The cost of the first ``len(x)`` variables."""
        return float(((self.cost[: len(x)] + self.quadratic[: len(x)] * x) * x).sum())

    def stacked(self, lower: Floats, upper: Floats, cost: Floats, quadratic: Floats) -> "Problem":
        """Independent copies side by side, one for each row of the arguments, which replace its own."""
        count, stack = len(cost), Problem()
        variables = stack.add_variables(
            lower.ravel(),
            upper.ravel(),
            cost.ravel(),
            quadratic=quadratic.ravel(),
            integer=np.tile(self.integer, count),
        )
        rows = sparse.kron(sparse.eye_array(count), self.matrix(), format="csr")
        stack.add_rows(variables, rows, np.tile(self.row_lower, count), np.tile(self.row_upper, count))
        return stack

    def copy(self) -> "Problem":
        """A problem that can be changed and extended without touching this one."""
        other = Problem()
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other


def _rounded(x: Floats) -> list[Floats]:
    return [x.round()]
