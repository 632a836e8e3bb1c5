"""Questions that the graph answers exactly: islands, and what an outage cuts off from every slack."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.grid.model import Grid


def components(n_nodes: int, from_node: Ints, to_node: Ints) -> Ints:
    """Number the connected parts of a graph from 0."""
    graph = matrix(1.0, from_node, to_node, (n_nodes, n_nodes))
    return csgraph.connected_components(graph, directed=False)[1]


def cut_off(grid: Grid, removed: Ints) -> tuple[Bools, Ints]:
    """Which nodes lose every slack without the ``removed`` branches, and the part to which each node belongs."""
    kept = grid.branches.is_path.copy()
    kept[removed] = False
    part = components(grid.n_nodes, grid.branches.from_node[kept], grid.branches.to_node[kept])
    supplied = np.isin(part, part[grid.slack_nodes])
    return ~supplied & np.isin(grid.island, grid.island[grid.slack_nodes]), part


@dataclass(frozen=True)
class NodeSets:
    """Sets of nodes, kept as runs in one order of the nodes. So nested sets along a long feeder take little room."""

    place: Ints
    """Of each node in that order, from 1; 0 for a node that no slack reaches."""
    runs: sparse.csr_array
    """Sets x places: +1 at the last place of each run, and -1 at the place before its first."""

    def sums(self, node_values: Floats) -> Floats:
        """The sum over each set, shape (sets, k), of values of the shape (nodes, k)."""
        ordered = np.zeros((self.runs.shape[1], node_values.shape[1]))
        ordered[self.place] = node_values
        ordered[0] = 0.0
        return self.runs @ np.cumsum(ordered, axis=0)

    def holds(self, among: Bools) -> Bools:
        """Which nodes are in one of these sets."""
        return (np.cumsum((among * 1.0 @ self.runs)[::-1])[::-1][self.place] > 0.5) & (self.place > 0)

    def picked(self, sets: Ints, others: dict[int, Ints]) -> "NodeSets":
        """The sets at the positions ``sets`` (-1 is an empty one), with the nodes of ``others`` added by position."""
        known = np.flatnonzero(sets >= 0)
        runs = matrix(1.0, known, sets[known], (len(sets), self.runs.shape[0])) @ self.runs
        if others:
            place = self.place[np.concatenate(list(others.values()))]
            owner = np.repeat(list(others), [len(nodes) for nodes in others.values()])
            runs += matrix([[1.0], [-1.0]], owner, [place, place - 1], runs.shape)
        return NodeSets(self.place, runs)


def bridges(grid: Grid) -> tuple[Bools, NodeSets]:
    """Which branches alone connect some nodes to the slacks, and for each branch those nodes.

    All slacks count as one node: a branch between two parts that each keep a slack cuts nothing off.
    """
    root = n = grid.n_nodes
    merged = np.arange(n)
    merged[grid.slack_nodes] = root
    br = grid.branches
    a, b = (np.where(br.is_path, merged[end], root) for end in (br.from_node, br.to_node))
    order, parent = csgraph.depth_first_order(matrix(1.0, [a, b], [b, a], (n + 1, n + 1)), root)
    visit = np.zeros(n + 1, np.int64)
    visit[order] = np.arange(len(order))
    size, parents = [1] * (n + 1), parent.tolist()
    for node in order[:0:-1].tolist():
        size[parents[node]] += size[node]

    # In a depth-first tree each branch joins a node to one of its ancestors, and each subtree is one run
    # of the visiting order. So the branches that leave a subtree are a difference of running sums.
    upper, lower = np.where(visit[a] < visit[b], a, b), np.where(visit[a] < visit[b], b, a)
    leaving = sum_by(lower, None, n + 1) - sum_by(upper, None, n + 1)
    running = np.append(0.0, np.cumsum(leaving[order]))
    first, last = visit[lower], visit[lower] + np.array(size)[lower] - 1
    is_bridge = (parent[lower] == upper) & (running[last + 1] - running[first] == 1)
    rows = np.flatnonzero(is_bridge)
    runs = matrix([[1.0], [-1.0]], rows, [last[rows], first[rows] - 1], (len(br), n + 1))
    return is_bridge, NodeSets(visit[:n], runs)
