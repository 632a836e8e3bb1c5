"""How far each node is from its nearest slack, and by which way."""

from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet
from scipy.sparse import csgraph

from pp_congestion.arrays import Bools, Floats, Ints, matrix
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import Grid

_SHORTEST = 1e-12
"""A sparse graph cannot have an edge of length 0."""


@dataclass(frozen=True)
class Feeders:
    """The shortest ways from the slacks through the live branches."""

    distance: Floats
    """Of each node."""
    parent: Ints
    """The node before each node; negative at a slack."""
    ends: Ints
    """The pairs of nodes that branches join, shape (links, 2). Parallel branches are one link."""
    is_trafo: Bools

    @property
    def closes_loop(self) -> Bools:
        """The links that lie on no shortest way."""
        start, end = self.ends.T
        return (self.parent[start] != end) & (self.parent[end] != start)

    def way_to(self, node: int) -> Bools:
        """Which nodes lie between a node and its slack, both included."""
        on_way = np.zeros(len(self.parent), bool)
        while node >= 0:
            on_way[node], node = True, self.parent[node]
        return on_way


def has_lengths(net: pandapowerNet, grid: Grid) -> bool:
    """Whether ``length_km`` says anything: a converted MATPOWER case gives every line 1 km."""
    return bool((_length_km(net, grid)[grid.branches.et == "line"] != 1).any())


def trace_feeders(net: pandapowerNet, grid: Grid, distance: str) -> Feeders:
    """Measure in ``"km"`` of line, or by ``"reactance"`` in p.u. on ``net.sn_mva``."""
    branches = grid.branches
    length = _length_km(net, grid) if distance == "km" else float(net.sn_mva) / np.abs(branches.b_mw)
    ends = np.sort(np.column_stack([branches.from_node, branches.to_node]), axis=1)
    rows = np.flatnonzero(branches.is_path & (ends[:, 0] != ends[:, 1]))
    rows = rows[np.argsort(length[rows], kind="stable")]
    rows = rows[np.unique(ends[rows], axis=0, return_index=True)[1]]
    graph = matrix(np.maximum(length[rows], _SHORTEST), ends[rows, 0], ends[rows, 1], (grid.n_nodes, grid.n_nodes))
    far, parent, _ = csgraph.dijkstra(
        graph, directed=False, indices=grid.slack_nodes, return_predecessors=True, min_only=True
    )
    return Feeders(far, parent, ends[rows], np.char.startswith(branches.et[rows].astype(str), "trafo"))


def _length_km(net: pandapowerNet, grid: Grid) -> Floats:
    length_km, lines = np.zeros(len(grid.branches)), grid.branches.et == "line"
    length_km[lines] = numbers(net, "line", "length_km")[net.line.index.get_indexer(grid.branches.element[lines])]
    return length_km
