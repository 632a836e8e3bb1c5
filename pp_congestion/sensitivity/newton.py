"""Newton's method for many AC states of one grid, compiled.

All states share one pattern: a 2 x 2 block for each pair of nodes that a branch or the elimination joins. So the
order and every operation of the LU factorisation are listed once, and an outage only sets admittances to 0.

A node's unknowns are its angle and the logarithm of its magnitude, and its equations those for P and Q. Where a
value is held, its equation says just that. So the same matrix also gives the effect of a voltage set point.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Complexes, Floats, Ints, matrix
from pp_congestion.grid.ac_model import PQ, PV, AcModel
from pp_congestion.sensitivity.compiling import compiled, n_threads
from pp_congestion.sensitivity.dc import factorise

MAX_ITERATIONS = 30
REFACTOR_ABOVE = 0.05
"""The factors serve again while each iteration leaves less than this share of the mismatch."""
_ALONE_BELOW = 20_000
"""States times nodes below which threads cost more than they save."""


class Pattern(NamedTuple):
    """Blocks are numbered: the diagonal by node, then each link's upper block, then each link's lower one."""

    order: Ints
    start: Ints
    """The links of ``order[k]``, to nodes that come later, are ``start[k]`` up to ``start[k + 1]``."""
    other: Ints
    target: Ints
    """For each node in turn and each two of its links, the block that its elimination changes."""
    ends: Ints
    slots: Ints
    """The from-to and the to-from block of each path."""
    shunt: Complexes
    dependence: Floats


def find_pattern(model: AcModel) -> Pattern:
    """Order the nodes for little fill, and list the elimination."""
    n, (f, t) = model.n_nodes, model.ends.T
    linked = matrix(1.0, [f, t], [t, f], (n, n))
    dominant = sparse.diags_array(linked.sum(axis=1) + 1.0) - linked
    rank = factorise(dominant, "pattern").perm_c.astype(np.int64)
    later: list[set[int]] = [set() for _ in range(n)]
    for a, b in zip(np.minimum(rank[f], rank[t]).tolist(), np.maximum(rank[f], rank[t]).tolist(), strict=True):
        later[a].add(b)
    for k, own in enumerate(later):
        own.discard(k)
        if own:
            later[min(own)] |= own
    count = np.array([len(own) for own in later], np.int64)
    start, other = np.append(0, np.cumsum(count)), np.array([b for own in later for b in sorted(own)], np.int64)
    order, keys = np.argsort(rank), np.repeat(np.arange(n), count) * n + other

    def block(row: Ints, column: Ints) -> Ints:
        link = np.searchsorted(keys, np.minimum(row, column) * n + np.maximum(row, column))
        return np.where(row == column, order[row], n + link + len(keys) * (row > column))

    node = np.repeat(np.arange(n), count**2)
    first, second = np.divmod(np.arange(len(node)) - np.append(0, np.cumsum(count**2))[node], count[node])
    target = block(other[start[node] + first], other[start[node] + second])
    slots = np.column_stack([block(rank[f], rank[t]), block(rank[t], rank[f])])
    return Pattern(order, start, order[other], target, model.ends, slots, model.shunt, model.dependence)


def solve_states(
    pattern: Pattern,
    y: Complexes,
    generation: Complexes,
    load: Complexes,
    kind: Ints,
    voltage: Complexes,
    q_limits: Floats,
    tolerance_mva: float,
) -> tuple[Complexes, Bools]:
    """The power into both ends of every path, and which states converged. All but ``q_limits`` have a row a state.

    ``voltage`` holds the start and receives the solution. A node whose holders reach a reactive limit becomes
    ``PQ`` in ``kind``, with that limit in ``generation``.
    """
    s_mva, solved = np.empty((*y.shape[:2], 2), complex), np.zeros(len(y), bool)
    arrays = (y, generation, load, kind, voltage, s_mva, solved)
    _in_threads(lambda own: _solve(pattern, q_limits, tolerance_mva, *(each[own] for each in arrays)), kind.shape)
    return s_mva, solved


def solve_adjoints(
    pattern: Pattern, y: Complexes, load: Complexes, kind: Ints, voltage: Complexes, state: Ints, slopes: Floats
) -> None:
    """Turn the slopes of some values by the unknowns into those by the right sides, in place.

    ``slopes`` has the shape (values, nodes, 2), and ``state``, which is sorted, the state of each value.
    """
    _in_threads(lambda own: _adjoints(pattern, y, load, kind, voltage, state[own], slopes[own]), slopes.shape[:2])


def _in_threads(task: Callable[[slice], None], shape: tuple[int, ...]) -> None:
    count, parts = shape[0], min(shape[0], 2 * n_threads())
    if parts < 2 or count * shape[1] < _ALONE_BELOW:
        return task(slice(None))
    with ThreadPoolExecutor(n_threads()) as pool:
        list(pool.map(task, [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]))


@compiled
def _solve(
    pattern: Any,
    q_limits: Floats,
    tolerance_mva: float,
    y: Complexes,
    generation: Complexes,
    load: Complexes,
    kind: Ints,
    voltage: Complexes,
    s_mva: Complexes,
    solved: Bools,
) -> None:
    n = len(pattern.order)
    blocks, needed, step = np.empty((n + 2 * len(pattern.other), 4)), np.empty(n, np.complex128), np.empty((n, 2))
    for s in range(len(y)):
        v, own, iterations, last = voltage[s], kind[s], 0, 0.0
        while iterations <= MAX_ITERATIONS:
            _balance(pattern, y[s], load[s], v, s_mva[s], needed)
            worst = 0.0
            for i in range(n):
                step[i, 0] = generation[s, i].real - needed[i].real if own[i] <= PV else 0.0
                step[i, 1] = generation[s, i].imag - needed[i].imag if own[i] == PQ else 0.0
                size = abs(step[i, 0]) + abs(step[i, 1])
                worst = max(worst, size) if size == size else np.inf
            if worst < tolerance_mva:
                solved[s] = True
                for i in range(n):
                    held = min(max(needed[i].imag, q_limits[i, 0]), q_limits[i, 1])
                    if own[i] == PV and held != needed[i].imag:
                        own[i], generation[s, i], solved[s] = PQ, generation[s, i].real + 1j * held, False
                if solved[s]:
                    break
                iterations, last = 0, 0.0
                continue
            if not worst < 1e15:
                break
            if worst > REFACTOR_ABOVE * last:
                _factorise(pattern, y[s], load[s], own, v, blocks)
            _substitute(pattern, blocks, step)
            for i in range(n):
                half = 0.5 * step[i, 0]  # this turns by nearly that angle, and keeps the magnitude exactly
                v[i] *= complex(1 - half * half, step[i, 0]) * ((1 + step[i, 1]) / (1 + half * half))
            iterations, last = iterations + 1, worst


@compiled
def _adjoints(
    pattern: Any, y: Complexes, load: Complexes, kind: Ints, voltage: Complexes, state: Ints, slopes: Floats
) -> None:
    n, links = len(pattern.order), len(pattern.other)
    blocks = np.empty((n + 2 * links, 4))
    for row in range(len(state)):
        s, b = state[row], slopes[row]
        if row == 0 or s != state[row - 1]:
            _factorise(pattern, y[s], load[s], kind[s], voltage[s], blocks)
        for k in range(n):
            i = pattern.order[k]
            b0, b1 = blocks[i, 0] * b[i, 0] + blocks[i, 2] * b[i, 1], blocks[i, 1] * b[i, 0] + blocks[i, 3] * b[i, 1]
            b[i, 0], b[i, 1] = b0, b1
            for e in range(pattern.start[k], pattern.start[k + 1]):
                j, u = pattern.other[e], n + e
                b[j, 0] -= blocks[u, 0] * b0 + blocks[u, 2] * b1
                b[j, 1] -= blocks[u, 1] * b0 + blocks[u, 3] * b1
        for k in range(n - 1, -1, -1):
            i = pattern.order[k]
            for e in range(pattern.start[k], pattern.start[k + 1]):
                j, low = pattern.other[e], n + links + e
                b[i, 0] -= blocks[low, 0] * b[j, 0] + blocks[low, 2] * b[j, 1]
                b[i, 1] -= blocks[low, 1] * b[j, 0] + blocks[low, 3] * b[j, 1]


@compiled
def _balance(pattern: Any, y: Complexes, load: Complexes, v: Complexes, s_mva: Complexes, needed: Complexes) -> None:
    """The power into the ends of the paths, and what each node's holders would have to give."""
    for i in range(len(v)):
        square, share = v[i].real ** 2 + v[i].imag ** 2, pattern.dependence
        linear = np.sqrt(square) - 1
        needed[i] = square * pattern.shunt[i].conjugate() + complex(
            load[i].real * (1 + share[i, 0] * linear + share[i, 1] * (square - 1)),
            load[i].imag * (1 + share[i, 2] * linear + share[i, 3] * (square - 1)),
        )
    for b in range(len(y)):
        f, t = pattern.ends[b, 0], pattern.ends[b, 1]
        s_mva[b, 0] = v[f] * (y[b, 0] * v[f] + y[b, 1] * v[t]).conjugate()
        s_mva[b, 1] = v[t] * (y[b, 2] * v[f] + y[b, 3] * v[t]).conjugate()
        needed[f] += s_mva[b, 0]
        needed[t] += s_mva[b, 1]


@compiled
def _factorise(pattern: Any, y: Complexes, load: Complexes, kind: Ints, v: Complexes, blocks: Floats) -> None:
    """Set up the Jacobian, whose blocks are dP by angle and magnitude and then dQ, and replace it by its factors."""
    n, links, share = len(v), len(pattern.other), pattern.dependence
    blocks[:] = 0.0
    for b in range(len(y)):
        for end in range(2):
            i, j, slot = pattern.ends[b, end], pattern.ends[b, 1 - end], pattern.slots[b, end]
            far = v[i] * (y[b, 1 + end] * v[j]).conjugate()
            near = far + 2 * (v[i].real ** 2 + v[i].imag ** 2) * y[b, 3 * end].conjugate()
            if kind[i] <= PV:
                blocks[slot, 0] += far.imag
                blocks[slot, 1] += far.real
                blocks[i, 0] -= far.imag
                blocks[i, 1] += near.real
            if kind[i] == PQ:
                blocks[slot, 2] -= far.real
                blocks[slot, 3] += far.imag
                blocks[i, 2] += far.real
                blocks[i, 3] += near.imag
    for i in range(n):
        square = v[i].real ** 2 + v[i].imag ** 2
        size = np.sqrt(square)
        if kind[i] <= PV:
            blocks[i, 1] += 2 * square * (pattern.shunt[i].real + load[i].real * share[i, 1])
            blocks[i, 1] += size * load[i].real * share[i, 0]
        else:
            blocks[i, 0] = 1.0
        if kind[i] == PQ:
            blocks[i, 3] += 2 * square * (load[i].imag * share[i, 3] - pattern.shunt[i].imag)
            blocks[i, 3] += size * load[i].imag * share[i, 2]
        else:
            blocks[i, 3] = 1.0

    operation = 0
    for k in range(n):
        i, first, last = pattern.order[k], pattern.start[k], pattern.start[k + 1]
        scale = 1 / (blocks[i, 0] * blocks[i, 3] - blocks[i, 1] * blocks[i, 2])
        d0, d1, d2, d3 = scale * blocks[i, 3], -scale * blocks[i, 1], -scale * blocks[i, 2], scale * blocks[i, 0]
        blocks[i, 0], blocks[i, 1], blocks[i, 2], blocks[i, 3] = d0, d1, d2, d3
        for low in range(n + links + first, n + links + last):
            l0, l1 = blocks[low, 0] * d0 + blocks[low, 1] * d2, blocks[low, 0] * d1 + blocks[low, 1] * d3
            l2, l3 = blocks[low, 2] * d0 + blocks[low, 3] * d2, blocks[low, 2] * d1 + blocks[low, 3] * d3
            blocks[low, 0], blocks[low, 1], blocks[low, 2], blocks[low, 3] = l0, l1, l2, l3
            for u in range(n + first, n + last):
                u0, u1, u2, u3, at = blocks[u, 0], blocks[u, 1], blocks[u, 2], blocks[u, 3], pattern.target[operation]
                blocks[at, 0] -= l0 * u0 + l1 * u2
                blocks[at, 1] -= l0 * u1 + l1 * u3
                blocks[at, 2] -= l2 * u0 + l3 * u2
                blocks[at, 3] -= l2 * u1 + l3 * u3
                operation += 1


@compiled
def _substitute(pattern: Any, blocks: Floats, b: Floats) -> None:
    n, links = len(b), len(pattern.other)
    for k in range(n):
        b0, b1 = b[pattern.order[k], 0], b[pattern.order[k], 1]
        for e in range(pattern.start[k], pattern.start[k + 1]):
            j, low = pattern.other[e], n + links + e
            b[j, 0] -= blocks[low, 0] * b0 + blocks[low, 1] * b1
            b[j, 1] -= blocks[low, 2] * b0 + blocks[low, 3] * b1
    for k in range(n - 1, -1, -1):
        i = pattern.order[k]
        b0, b1 = b[i, 0], b[i, 1]
        for e in range(pattern.start[k], pattern.start[k + 1]):
            j, u = pattern.other[e], n + e
            b0 -= blocks[u, 0] * b[j, 0] + blocks[u, 1] * b[j, 1]
            b1 -= blocks[u, 2] * b[j, 0] + blocks[u, 3] * b[j, 1]
        b[i, 0], b[i, 1] = blocks[i, 0] * b0 + blocks[i, 1] * b1, blocks[i, 2] * b0 + blocks[i, 3] * b1
