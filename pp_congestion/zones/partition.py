"""Group places by their values: bins, intersection, and merging of the most similar groups.

A partition is one label for each place, numbered from 0. Values have the shape (places, features).
"""

import heapq
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Columns, Floats, Ints, matrix, sum_by
from pp_congestion.grid.model import Grid
from pp_congestion.grid.topology import components

DECIMALS = 7
"""Values are rounded to this, so that the noise of a solver neither parts equal buses nor decides a tie."""
ALL_PAIRS_BELOW = 500
"""While there are more groups than this, only neighbours merge, which keeps the work close to linear."""


class Graph:
    """Vertices with their islands, and each pair of neighbours once."""

    def __init__(self, island: Ints, a: Ints, b: Ints) -> None:
        pairs = np.unique(np.minimum(a, b).astype(np.int64) * len(island) + np.maximum(a, b))
        low, high = np.divmod(pairs, len(island))
        self.island, self.edges = island, (low[low != high], high[low != high])

    def contracted(self, labels: Ints) -> "Graph":
        """The graph whose vertices are the groups."""
        return Graph(self.island[np.unique(labels, return_index=True)[1]], *(labels[end] for end in self.edges))

    def within(self, chosen: Bools) -> tuple[Ints, Bools, Ints, Ints]:
        """The chosen vertices, which edges link two of them, and the ends of those as positions among the chosen."""
        (a, b), position = self.edges, np.cumsum(chosen) - 1
        inside = chosen[a] & chosen[b]
        return np.flatnonzero(chosen), inside, position[a[inside]], position[b[inside]]

    def pieces(self, labels: Ints) -> Ints:
        """Split each group into its connected parts."""
        a, b = self.edges
        inside = labels[a] == labels[b]
        return renumber(components(len(labels), a[inside], b[inside]))

    def links(self, labels: Ints) -> list[set[int]]:
        """The neighbours of each group."""
        a, b, size = labels[self.edges[0]], labels[self.edges[1]], labels.max() + 1
        rows = matrix(1.0, [a, b], [b, a], (size, size)).tolil().rows
        return [set(row) - {group} for group, row in enumerate(rows)]


class Places(Graph):
    """The nodes that hold a bus, which are what zones are made of. Fused buses are one place.

    They come in the order of ``net.bus``, or ``by_label`` in one that does not depend on the order of rows.
    """

    def __init__(self, grid: Grid, *, by_label: bool = False) -> None:
        self.grid = grid
        self.live = grid.bus_node >= 0
        buses, nodes = grid.bus[self.live], grid.bus_node[self.live]
        order = np.argsort(buses) if by_label else np.arange(len(buses))
        first = order[np.sort(np.unique(nodes[order], return_index=True)[1])]
        self.bus, self.nodes = buses[first], nodes[first]
        self.of_bus = pd.Index(self.nodes).get_indexer(nodes)
        linked = abs(grid.incidence.T) @ abs(grid.incidence)
        # The star point of a trafo3w is no place, but it makes neighbours of the three buses.
        inner = linked[self.nodes][:, np.setdiff1d(np.arange(grid.n_nodes), self.nodes)]
        edges = (linked[self.nodes][:, self.nodes] + inner @ inner.T).nonzero()
        super().__init__(renumber(grid.island[self.nodes]), *edges)

    def by_bus(self, labels: Ints) -> pd.arrays.IntegerArray:
        """The label of each bus; missing where it is dead."""
        spread = np.zeros(len(self.live), np.int64)
        spread[self.live] = labels[self.of_bus]
        return pd.arrays.IntegerArray(spread, ~self.live)


@dataclass(frozen=True)
class Boxes(Columns):
    """The least, the greatest and the mean of each feature in each group, and the number or weight of its members."""

    low: Floats
    high: Floats
    mean: Floats
    count: Floats

    @classmethod
    def around(cls, values: Floats, labels: Ints, weight: Floats | None = None) -> "Boxes":
        """The boxes of a partition."""
        order = np.argsort(labels, kind="stable")
        starts = np.unique(labels[order], return_index=True)[1]
        ordered = values[order]
        low, high = (ufunc.reduceat(ordered, starts) for ufunc in (np.minimum, np.maximum))
        total = np.add.reduceat(ordered if weight is None else ordered * weight[order, None], starts)
        count = sum_by(labels, weight, len(starts))
        return cls(low, high, total / count[:, None], count)

    def union(self, a: int, others: Ints | int) -> tuple[Floats, Floats, Floats]:
        """The least, greatest and mean values if group ``a`` joined each of the others."""
        share = (self.count[others] / (self.count[others] + self.count[a]))[..., None]
        mean = self.mean[a] + share * (self.mean[others] - self.mean[a])
        return np.minimum(self.low[others], self.low[a]), np.maximum(self.high[others], self.high[a]), mean

    def absorb(self, a: int, b: int) -> None:
        """Add group ``b`` to group ``a``."""
        self.low[a], self.high[a], self.mean[a] = self.union(a, b)
        self.count[a] += self.count[b]


Measure = Callable[[Boxes, int, Ints], Floats]
"""How wide the union of one group with each of some others would be."""


def added_scatter(boxes: Boxes, a: int, others: Ints) -> Floats:
    """Ward's criterion: the root of what the union adds to the sum of squared distances from the groups' means.

    Minimising the widest range instead peels off single buses, and leaves most of a large grid in one zone.
    """
    apart, count = boxes.mean[others] - boxes.mean[a], boxes.count[others]
    return np.sqrt(np.einsum("ij,ij->i", apart, apart) * count * boxes.count[a] / (count + boxes.count[a]))


def relative_deviation(weights: Floats) -> Measure:
    """How far a member lies from the group's mean at most, as a share of that mean; both weighted over features."""

    def measure(boxes: Boxes, a: int, others: Ints) -> Floats:
        low, high, mean = boxes.union(a, others)
        return np.maximum(high - mean, mean - low) @ weights / np.maximum(np.abs(mean) @ weights, 10.0**-DECIMALS)

    return measure


def renumber(labels: Ints) -> Ints:
    """Number the groups from 0 in the order of their first members."""
    return pd.factorize(labels)[0]


def intersect(labels: Ints, other: Ints) -> Ints:
    """The partition in which two places are together if they are so in both."""
    return renumber(labels * (other.max() + 1) + other)


def equal_rows(values: Floats, labels: Ints) -> Ints:
    """Split the groups until the members of each have the same values."""
    for column in values.T:
        labels = intersect(labels, renumber(column + 0.0))
    return labels


def bins(factors: Floats, threshold: float) -> Ints:
    """Cluster one flowgate's CDFs in bins, cut from the top, of ``threshold`` times the largest magnitude.

    A place alone in its bin joins the nearest one that is not alone, if that is within one width.
    """
    width = threshold * np.abs(factors).max()
    if width < 10.0**-DECIMALS:
        return renumber(factors + 0.0)
    steps = ((factors.max() - factors) / width).round(DECIMALS - 2)
    labels = renumber(np.minimum(np.floor(steps), max(np.ceil(steps.max()) - 1, 0)))
    is_alone = np.bincount(labels)[labels] == 1
    alone, others = np.flatnonzero(is_alone), np.flatnonzero(~is_alone)
    if len(alone) and len(others):
        others = others[np.argsort(steps[others], kind="stable")]
        around = others[
            np.clip(np.searchsorted(steps[others], steps[alone]) + np.array([[-1], [0]]), 0, len(others) - 1)
        ]
        gap = np.abs(steps[around] - steps[alone])
        nearest = around[gap.argmin(axis=0), np.arange(len(alone))]
        labels[alone] = np.where(gap.min(axis=0) <= 1, labels[nearest], labels[alone])
    return labels


def merge(
    places: Graph,
    values: Floats,
    labels: Ints,
    measure: Measure,
    *,
    connected: bool,
    count: int = 1,
    widest_allowed: float = sys.float_info.max,
    weight: Floats | None = None,
) -> Ints:
    """Join the two groups with the narrowest union, again and again, and never across islands.

    It stops at ``count`` groups, or when every union would be wider than allowed. An infinite one never is allowed.
    """
    if labels.max() < count:
        return labels
    merger = _Merger(places, Boxes.around(values, labels, weight), labels, measure, widest_allowed)
    merger.run(count if connected else max(count, ALL_PAIRS_BELOW), merger.neighbours)
    if not connected:
        merger.run(count, merger.same_island)
    into = merger.into
    return renumber(components(len(into), np.arange(len(into)), into)[labels])


class _Merger:
    """Agglomerative clustering. scipy's has neither a neighbour constraint nor room for 10,000 places."""

    def __init__(self, places: Graph, boxes: Boxes, labels: Ints, measure: Measure, widest_allowed: float) -> None:
        size = len(boxes)
        self.boxes, self.measure, self.widest_allowed = boxes, measure, widest_allowed
        self.into, self.alive, self.left = np.arange(size), np.ones(size, bool), size
        self.island = np.zeros(size, np.int64)
        self.island[labels] = places.island
        self.links = places.links(labels)

    def neighbours(self, group: int) -> Ints:
        return np.array(sorted(self.links[group]), np.int64)

    def same_island(self, group: int) -> Ints:
        others = np.flatnonzero(self.alive & (self.island == self.island[group]))
        return others[others != group]

    def run(self, count: int, candidates: Callable[[int], Ints]) -> None:
        """Each group offers its best union. An offer counts only while both groups have the size it was made for."""
        if self.left <= count:
            return
        sizes = self.boxes.count
        offers: list[tuple[float, float, int, int, float, float]] = []

        def offer(a: int) -> None:
            others = candidates(a)
            if len(others):
                widths = self.measure(self.boxes, a, others).round(DECIMALS + 2)
                best = np.lexsort((sizes[others], widths))[0]
                if widths[best] <= self.widest_allowed:
                    b = int(others[best])
                    heapq.heappush(offers, (widths[best], sizes[a] + sizes[b], a, b, sizes[a], sizes[b]))

        for group in np.flatnonzero(self.alive).tolist():
            offer(group)
        while offers and self.left > count:
            *_, a, b, size_a, size_b = heapq.heappop(offers)
            if self.alive[a] and sizes[a] == size_a:
                if self.alive[b] and sizes[b] == size_b:
                    self._join(a, b)
                offer(a)

    def _join(self, a: int, b: int) -> None:
        self.boxes.absorb(a, b)
        self.into[b], self.alive[b], self.left = a, False, self.left - 1
        for other in self.links[b]:
            self.links[other].discard(b)
            self.links[other].add(a)
        self.links[a] = (self.links[a] | self.links[b]) - {a, b}
