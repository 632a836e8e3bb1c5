"""Cut zones along spanning trees. Both sides of a tree's edge are connected, and all its cuts are priced at once."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.zones.partition import Graph, renumber


class Tree(NamedTuple):
    """Vertices in depth-first order. Those at the positions from ``i`` up to ``end[i]`` are a subtree."""

    order: Ints
    end: Ints

    @classmethod
    def chain(cls, score: Floats) -> "Tree":
        """The vertices in a row, by their score."""
        return cls(np.argsort(score, kind="stable"), np.full(len(score), len(score)))

    @classmethod
    def shortest(cls, size: int, a: Ints, b: Ints, length: Floats) -> "Tree":
        """The minimum spanning tree of a connected graph."""
        rank = np.argsort(np.argsort(length, kind="stable")) + 1.0  # scipy takes a length of 0 for no edge
        graph = matrix(rank, a, b, (size, size))
        graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        order, parents = csgraph.depth_first_order(csgraph.minimum_spanning_tree(graph), 0, directed=False)
        below, parent = [1] * size, parents.tolist()
        for vertex in order[:0:-1].tolist():
            below[parent[vertex]] += below[vertex]
        return cls(order, np.arange(size) + np.array(below)[order])

    def sums(self, values: Floats) -> Floats:
        """The sum over the subtree at each position. The first is the whole."""
        running = np.cumsum(values[self.order], axis=0)
        return running[self.end - 1] - running + values[self.order]

    def subtree(self, position: int) -> Ints:
        """The vertices that the cut above this position parts from the rest."""
        return self.order[position : self.end[position]]


def most_pieces(graph: Graph, load: Floats, least: float, length: Floats) -> Ints:
    """Cut the shortest tree of each island into as many pieces as can each hold the ``least`` load.

    Going up from the leaves, a subtree is cut off as soon as it holds enough. No partition of a tree has more pieces.
    """
    labels = np.zeros(len(load), np.int64)
    for island in range(graph.island.max() + 1):
        members, inside, a, b = graph.within(graph.island == island)
        tree = Tree.shortest(len(members), a, b, length[inside])
        members = members[tree.order]
        left, heads = load[members], []
        for position in reversed(range(len(members))):
            if left[position : tree.end[position]].sum() >= least:
                left[position : tree.end[position]] = 0.0
                heads.append(position)
        heads.reverse()
        labels[members] = members[heads[0]] if heads else members[0]  # what is left at the root joins the first piece
        for head in heads:
            labels[members[head : tree.end[head]]] = members[head]
    return renumber(labels)
