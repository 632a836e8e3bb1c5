"""The compiled outage screen for large grids: triangular solves and the scan of all flows in one pass."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, largest_by
from pp_congestion.sensitivity.compiling import compiled, n_threads
from pp_congestion.sensitivity.dc import DcModel

WIDTH = 32
"""Outages solved side by side, which the compiler turns into vector instructions."""
TASK = 8 * WIDTH
"""Outages that a thread takes at a time."""


class Kernel:
    """The LU factors of a DC model, laid out for ``_scan``."""

    def __init__(self, model: DcModel) -> None:
        lu, br, size = model.lu, model.grid.branches, len(model.free)
        # Nodes with a fixed angle map to one extra row, which stays zero.
        right, solved = np.full((2, model.grid.n_nodes), size)
        right[model.free], solved[model.free] = lu.perm_r, lu.perm_c
        ends = np.column_stack([br.from_node, br.to_node])
        lower, upper = sparse.tril(lu.L, -1, format="csr"), sparse.triu(lu.U, 1, format="csr")
        self._model = (
            (lower.indptr, lower.indices, lower.data),
            (upper.indptr, upper.indices, upper.data),
            1 / lu.U.diagonal(),
            right[ends],
            solved[ends],
            br.b_mw,
            br.host,
        )

    def scan(
        self, tripped: Ints, flow_mw: Floats, above_mw: Floats, done: Callable[[int], Any]
    ) -> tuple[Ints, Ints, Floats]:
        """The branches that an outage takes beyond ``above_mw``, the position of the worst outage, and the flow."""
        flow_mw = np.ascontiguousarray(flow_mw)

        def task(start: int) -> tuple[Ints, Ints, Floats]:
            position, flows = _scan(*self._model, tripped[start : start + TASK], flow_mw, above_mw)
            branch = np.flatnonzero(position >= 0)
            return branch, start + position[branch], flows[branch]

        parts = []
        with ThreadPoolExecutor(n_threads()) as pool:
            for part in pool.map(task, range(0, len(tripped), TASK)):
                parts.append(part)
                done(min(TASK, len(tripped) - TASK * (len(parts) - 1)))
        branch, position, flows = (np.concatenate(column) for column in zip(*parts, strict=True))
        worst = largest_by(branch, np.abs(flows))
        return branch[worst], position[worst], flows[worst]

    def lodf(self, tripped: Ints, branches: Ints) -> Floats:
        """The LODF of some branches, shape (outages, branches)."""
        factors = np.empty((len(tripped), len(branches)))

        def task(start: int) -> None:
            _fill(*self._model, tripped[start : start + TASK], branches, factors[start : start + TASK])

        with ThreadPoolExecutor(n_threads()) as pool:
            list(pool.map(task, range(0, len(tripped), TASK)))
        return factors


@compiled
def raise_to_largest(largest_mw: Floats, flow_mw: Floats, lodf: Floats, tripped: Ints) -> None:
    """Raise each step's row to the sizes of its flows after the outages, for each of which ``lodf`` has a row."""
    for first in range(0, len(flow_mw), 8):  # these steps' rows stay in the cache
        for outage, branch in enumerate(tripped):
            factors = lodf[outage]
            for step in range(first, min(first + 8, len(flow_mw))):
                before, largest, moved = flow_mw[step], largest_mw[step], flow_mw[step, branch]
                for k in range(len(factors)):
                    size = abs(before[k] + factors[k] * moved)
                    largest[k] = size if size > largest[k] else largest[k]


@compiled
def _eliminate(factor: Any, row: int, angles: Floats, total: Floats) -> None:
    """Set ``total`` to a row of ``angles`` less the row of a triangular factor times ``angles``."""
    start, columns, values = factor
    for k in range(WIDTH):
        total[k] = angles[row, k]
    for entry in range(start[row], start[row + 1]):
        other, value = columns[entry], values[entry]
        for k in range(WIDTH):
            total[k] -= value * angles[other, k]


@compiled
def _solve_transfers(
    lower: Any, upper: Any, pivot: Floats, right: Ints, block: Ints, angles: Floats, total: Floats
) -> None:
    """Set a column of ``angles`` for 1 MW from end to end of each branch of the block."""
    size = len(pivot)
    angles[:] = 0.0
    for k, branch in enumerate(block):
        angles[right[branch, 0], k] += 1.0
        angles[right[branch, 1], k] -= 1.0
    angles[size] = 0.0
    for row in range(size):
        _eliminate(lower, row, angles, total)
        for k in range(WIDTH):
            angles[row, k] = total[k]
    for row in range(size - 1, -1, -1):
        _eliminate(upper, row, angles, total)
        for k in range(WIDTH):
            angles[row, k] = total[k] * pivot[row]


@compiled
def _fill(
    lower: Any,
    upper: Any,
    pivot: Floats,
    right: Ints,
    solved: Ints,
    b_mw: Floats,
    host: Ints,
    tripped: Ints,
    branches: Ints,
    factors: Floats,
) -> None:
    angles, total = np.empty((len(pivot) + 1, WIDTH)), np.empty(WIDTH)
    for start in range(0, len(tripped), WIDTH):
        block = tripped[start : start + WIDTH]
        _solve_transfers(lower, upper, pivot, right, block, angles, total)
        for k, branch in enumerate(block):
            total[k] = 1.0 / (1.0 - b_mw[branch] * (angles[solved[branch, 0], k] - angles[solved[branch, 1], k]))
        for column, branch in enumerate(branches):
            here, there, b = solved[branch, 0], solved[branch, 1], b_mw[branch]
            for k in range(len(block)):
                share = b * (angles[here, k] - angles[there, k]) * total[k]
                factors[start + k, column] = -1.0 if block[k] == host[branch] else share


@compiled
def _scan(
    lower: Any,
    upper: Any,
    pivot: Floats,
    right: Ints,
    solved: Ints,
    b_mw: Floats,
    host: Ints,
    tripped: Ints,
    flow_mw: Floats,
    above_mw: Floats,
) -> tuple[Ints, Floats]:
    angles, total, transfer = np.empty((len(pivot) + 1, WIDTH)), np.empty(WIDTH), np.empty(WIDTH)
    highest, position, flows = above_mw.copy(), np.full(len(b_mw), -1), np.zeros(len(b_mw))
    for start in range(0, len(tripped), WIDTH):
        block = tripped[start : start + WIDTH]
        _solve_transfers(lower, upper, pivot, right, block, angles, total)
        transfer[:] = 0.0
        for k, branch in enumerate(block):
            own_share = b_mw[branch] * (angles[solved[branch, 0], k] - angles[solved[branch, 1], k])
            transfer[k] = flow_mw[branch] / (1.0 - own_share)
        for branch in range(len(b_mw)):
            here, there, b, before = solved[branch, 0], solved[branch, 1], b_mw[branch], flow_mw[branch]
            beyond, record = 0, highest[branch]
            for k in range(WIDTH):
                beyond += abs(before + b * (angles[here, k] - angles[there, k]) * transfer[k]) > record
            if beyond:
                for k in range(len(block)):
                    after = before + b * (angles[here, k] - angles[there, k]) * transfer[k]
                    if abs(after) > highest[branch] and block[k] != host[branch]:
                        highest[branch], position[branch], flows[branch] = abs(after), start + k, after
    return position, flows
