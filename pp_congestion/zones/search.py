"""An iterated local search for zones that are alike inside and each hold a share of the load.

The random numbers are seeded and the work is counted in rounds, so the same input gives the same zones.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.zones.cuts import Tree
from pp_congestion.zones.partition import Graph, renumber

SHORTFALL_PRICE = 1e6
"""The scatter is at most 1, so any load that a zone lacks outweighs it."""
NOISE = 1e-13
MAX_PASSES = 30
BLOCK = 1000


@dataclass(frozen=True)
class Search:
    """The vertices to divide, and the moves that improve a partition without changing its number of zones."""

    graph: Graph
    values: Floats
    """Shape (vertices, features), scaled to a weighted scatter of at most 1."""
    weight: Floats
    load: Floats
    """Each vertex's share of the load."""
    least: float
    connected: bool

    @cached_property
    def amounts(self) -> Floats:
        """What adds up over a zone: its weight, its load, and its weighted values."""
        return np.column_stack([self.weight, self.load, self.weight[:, None] * self.values])

    @cached_property
    def links(self) -> list[list[int]]:
        return [sorted(each) for each in self.graph.links(np.arange(len(self.load)))]

    def totals(self, labels: Ints) -> Floats:
        """The amounts of each zone."""
        return sum_by(labels, self.amounts.T, labels.max() + 1).T.copy()

    def zone_cost(self, totals: Floats) -> Floats:
        """A zone's weighted squared distances from its mean, but for a constant, and the price of what it lacks."""
        explained = (totals[..., 2:] ** 2).sum(axis=-1) / np.maximum(totals[..., 0], NOISE)
        lack = np.maximum(self.least - totals[..., 1], 0.0)
        # The square lets load pass from one short zone to a shorter one, and so across the grid.
        return SHORTFALL_PRICE * lack * (1 + lack) - explained

    def cost(self, labels: Ints) -> float:
        return float(self.zone_cost(self.totals(labels)).sum())

    def improve(self, labels: Ints, rounds: int, random: np.random.Generator) -> Ints:
        """Redraw a part of the partition and settle its borders, ``rounds`` times, and keep what is better."""
        best = self.settle(labels)
        least_cost, tried = self.cost(best), {renumber(best).tobytes()}
        for _ in range(rounds):
            trial = renumber(self.redraw(best, random))
            if trial.tobytes() in tried:
                continue
            tried.add(trial.tobytes())
            trial = self.settle(trial)
            if (cost := self.cost(trial)) < least_cost - NOISE:
                best, least_cost = trial, cost
        return best

    def redraw(self, labels: Ints, random: np.random.Generator) -> Ints:
        """Join two zones, and cut their union or another zone in two."""
        a, b = self._openings(labels)
        if not len(a):
            return labels
        chosen = random.integers(len(a))
        kept, freed = labels[a[chosen]], labels[b[chosen]]
        labels = np.where(labels == freed, kept, labels)
        divisible = np.flatnonzero(np.bincount(labels) > 1)
        zone = kept if random.random() < 0.5 else random.choice(divisible)
        members, _, a, b = self.graph.within(labels == zone)
        tree = self._tree(members, a, b, random)
        sums = tree.sums(self.amounts[members])
        cost = self.zone_cost(sums[1:]) + self.zone_cost(sums[0] - sums[1:])
        labels[members[tree.subtree(1 + int(cost.round(12).argmin()))]] = freed
        return labels

    def _openings(self, labels: Ints) -> tuple[Ints, Ints]:
        """Pairs of vertices whose zones may join."""
        if self.connected:
            a, b = self.graph.edges
        else:
            first = np.unique(labels, return_index=True)[1]
            a, b = (first[each] for each in np.nonzero(self.graph.island[first, None] == self.graph.island[first]))
        across = labels[a] != labels[b]
        return a[across], b[across]

    def _tree(self, members: Ints, a: Ints, b: Ints, random: np.random.Generator) -> Tree:
        """A random tree that tends to keep together the members that lie at one end of some direction."""
        values, weight = self.values[members], self.weight[members]
        values = values - weight @ values / weight.sum()
        score = random.normal(size=len(members))
        for _ in range(random.integers(4)):  # each turn brings it nearer to the direction of the widest scatter
            score = values @ (weight * score @ values)
            score = (score / max(score.std(), NOISE**2)).round(6)
        blur = 10 ** random.uniform(-2, 0.5)
        if not self.connected:
            return Tree.chain(score + blur * random.normal(size=len(score)))
        level = np.quantile(score, random.random())
        length = np.abs(score[a] - score[b]) if random.random() < 0.5 else -np.abs(score[a] + score[b] - 2 * level)
        return Tree.shortest(len(members), a, b, length + blur * random.random(len(a)))

    def settle(self, labels: Ints) -> Ints:
        """Move vertices to other zones while that lowers the cost. No zone is emptied, and none is cut in two."""
        labels = labels.copy()
        for _ in range(MAX_PASSES):
            totals, zone, sizes = self.totals(labels), labels.tolist(), np.bincount(labels)
            costs, moved = self.zone_cost(totals), False
            for vertex, target in self._promising(labels, totals):
                home = zone[vertex]
                if home == target or sizes[home] == 1:
                    continue
                group = [vertex]
                if self.connected:
                    if all(zone[other] != target for other in self.links[vertex]):
                        continue
                    group += _stranded(vertex, zone, self.links)
                both = [home, target]
                after = totals[both] + np.outer([-1, 1], self.amounts[group].sum(axis=0))
                cost = self.zone_cost(after)
                if cost[0] + cost[1] < costs[home] + costs[target] - NOISE:
                    totals[both], costs[both], labels[group], moved = after, cost, target, True
                    sizes[both] += [-len(group), len(group)]
                    for member in group:
                        zone[member] = target
            if not moved:
                break
        return labels

    def _promising(self, labels: Ints, totals: Floats) -> list[tuple[int, int]]:
        """The moves of single vertices that would lower the cost, as (vertex, zone), the best first."""
        if self.connected:
            a, b = self._openings(labels)
            vertex, target = np.divmod(np.unique(np.r_[a, b] * len(totals) + labels[np.r_[b, a]]), len(totals))
        else:
            vertex, target = np.arange(len(labels)), self._best_other(labels, totals)
        home, moved, costs = labels[vertex], self.amounts[vertex], self.zone_cost(totals)
        change = self.zone_cost(totals[home] - moved) - costs[home]
        change += self.zone_cost(totals[target] + moved) - costs[target]
        found = np.flatnonzero((change < -NOISE) & (home != target))
        found = found[np.argsort(change[found], kind="stable")]
        return list(zip(vertex[found].tolist(), target[found].tolist(), strict=True))

    def _best_other(self, labels: Ints, totals: Floats) -> Ints:
        """For each vertex, the other zone of its island that takes it at the least cost; its own if there is none."""
        mean, island = totals[:, 2:] / totals[:, :1], np.zeros(len(totals), np.int64)
        island[labels] = self.graph.island
        lack, best = np.maximum(self.least - totals[:, 1], 0.0), []
        for start in range(0, len(labels), BLOCK):
            rows = slice(start, start + BLOCK)
            values, weight = self.values[rows], self.weight[rows, None]
            apart = (values**2).sum(axis=1)[:, None] - 2 * values @ mean.T + (mean**2).sum(axis=1)
            added = apart * weight * totals[:, 0] / (weight + totals[:, 0])
            added -= SHORTFALL_PRICE * np.minimum(lack, self.load[rows, None]) * (1 + lack)
            added[self.graph.island[rows, None] != island] = np.inf
            added[np.arange(len(added)), labels[rows]] = SHORTFALL_PRICE
            best.append(added.argmin(axis=1))
        return np.concatenate(best)


def _stranded(vertex: int, zone: list[int], links: list[list[int]]) -> list[int]:
    """The vertices that would be cut off from the bulk of their zone if this one left it.

    A search starts at each of its neighbours. They take turns and unite where they meet, until one is left running.
    """
    home = zone[vertex]
    starts = [other for other in links[vertex] if zone[other] == home]
    owner = {start: start for start in starts}
    reached, fronts = {start: [start] for start in starts}, {start: deque([start]) for start in starts}
    stranded: list[int] = []
    while len(fronts) > 1:
        for search in list(fronts):
            if search not in fronts or len(fronts) == 1:
                continue
            front = fronts[search]
            for other in links[front.popleft()]:
                if zone[other] != home or other == vertex:
                    continue
                if other not in owner:
                    owner[other] = search
                    reached[search].append(other)
                    front.append(other)
                elif (met := owner[other]) != search:
                    owner.update(dict.fromkeys(reached[met], search))
                    reached[search] += reached[met]
                    front += fronts.pop(met)
            if not front and len(fronts) > 1:
                del fronts[search]
                stranded += reached[search]
    return stranded
