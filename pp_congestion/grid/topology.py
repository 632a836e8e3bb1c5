"""Questions that the graph answers exactly: islands, and what an outage cuts off from every slack."""

import numpy as np
from scipy.sparse import csgraph

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.grid.model import Grid


def components(n_nodes: int, from_node: Ints, to_node: Ints) -> Ints:
    """Number the connected parts of a graph from 0."""
    graph = matrix(1.0, from_node, to_node, (n_nodes, n_nodes))
    return csgraph.connected_components(graph, directed=False)[1]


def cut_off(grid: Grid, removed: Ints) -> tuple[Bools, Ints]:
    """Which nodes lose every slack without the ``removed`` branches, and the part to which each node belongs."""
    kept = np.ones(len(grid.branches), bool)
    kept[removed] = False
    part = components(grid.n_nodes, grid.branches.from_node[kept], grid.branches.to_node[kept])
    supplied = np.isin(part, part[grid.slack_nodes])
    return ~supplied & np.isin(grid.island, grid.island[grid.slack_nodes]), part


def bridges(grid: Grid, node_values: Floats) -> tuple[Bools, Floats]:
    """Which branches alone connect some nodes to the slacks, and the sum of ``node_values`` behind each.

    ``node_values`` has shape (nodes, k), and the sums (branches, k). All slacks count as one node: a
    branch between two parts that each keep a slack cuts nothing off.
    """
    root = n = grid.n_nodes
    merged = np.arange(n)
    merged[grid.slack_nodes] = root
    a, b = merged[grid.branches.from_node], merged[grid.branches.to_node]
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
    values = np.column_stack([leaving, np.vstack([node_values, np.zeros(node_values.shape[1])])])
    running = np.vstack([np.zeros(values.shape[1]), np.cumsum(values[order], axis=0)])
    behind = running[visit[lower] + np.array(size)[lower]] - running[visit[lower]]
    is_bridge = (parent[lower] == upper) & (behind[:, 0] == 1)
    return is_bridge, behind[:, 1:] * is_bridge[:, None]
