"""Which set of measures has the highest net benefit. Nothing is assumed of how their savings add up.

A measure can make another one useless, or useful, or make things worse. So a set is proved best only once every other
has been run, or costs more than any set could save beyond it. The likely sets are run first.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.planning.reinforcement.valuation import members

MOST_MISSES = 2
MOST_LISTED = 200_000
"""The sets that the enumeration goes through, whether or not it runs them."""


class Choice:
    """A set is an integer with one bit for each candidate. All money is a year's.

    Args:
        saving: runs a set, once.
        prices: of a set that has been run, the shadow price of each candidate's branch.
        rivals: for each candidate, the set of those that it cannot be built with.
        most_sets: how many sets of several measures may be run.
    """

    def __init__(
        self,
        cost: Floats,
        saving: Callable[[int], float],
        prices: Callable[[int], Floats],
        rivals: list[int],
        *,
        most_saving: float,
        budget: float,
        most_sets: int,
    ) -> None:
        self.cost, self._saving, self._prices, self._rivals = cost, saving, prices, rivals
        self._most_saving, self._budget, self._left = most_saving, budget * (1 + 1e-12), most_sets
        self.best, self.benefits = 0, {0: 0.0}
        alone = [self._run(1 << k) for k in range(len(cost))]
        self._order: list[int] = np.argsort(-np.array(alone), kind="stable").tolist()
        """The candidates, the best alone first."""
        self._follow_prices()
        self._improve(pairs=False)
        self._drop_groups(self.best)
        self._drop_groups(self._thin_out())
        self._improve(pairs=True)
        self.bound = self._enumerate()
        """No set has a higher net benefit."""
        start = -1
        while start != self.best:  # what each chosen measure adds is reported, so those sets are run in any case
            start = self.best
            for k in members(start):
                self._run(start & ~(1 << k))
        self.bound = max(self.bound, self.benefits[self.best])

    @property
    def proved(self) -> bool:
        """Whether no set is better."""
        return not self._exceeds(self.bound, self.benefits[self.best])

    def cost_of(self, chosen: int) -> float:
        """The sum of the measures' costs."""
        return float(self.cost[members(chosen)].sum())

    def _follow_prices(self) -> None:
        """Keep relieving the limit that is dearest for its cost, pay or not. This gets through sections in a row."""
        chosen = 0
        while True:
            worth = self._prices(chosen) / (self.cost + 1e-12)
            order = (k for k in sorted(self._order, key=lambda k: -worth[k]) if worth[k] > 0 and not chosen >> k & 1)
            following = next((chosen | 1 << k for k in order if self._is_open(chosen | 1 << k)), None)
            if following is None or not self._try(following):
                return
            chosen = following

    def _thin_out(self) -> int:
        """Build everything, and drop what does not pay beside the rest. This finds measures that need each other."""
        chosen = 0
        for k in self._order:
            chosen |= 1 << k if not chosen & self._rivals[k] and self.cost[k] <= self._budget else 0
        if self._left <= 0:
            return 0
        benefit = self._run(chosen)
        for k in reversed(self._order):
            if (
                chosen >> k & 1
                and self._left > 0
                and not self._exceeds(benefit, without := self._run(chosen & ~(1 << k)))
            ):
                chosen, benefit = chosen & ~(1 << k), without
        return chosen

    def _drop_groups(self, chosen: int) -> None:
        """Measures that need each other may not pay as a whole. Each one's loss is then alike: all that they save."""
        lost = {
            k: -self.benefits[rest] + self.cost[k] for k in members(chosen) if self._try(rest := chosen & ~(1 << k))
        }
        for first in sorted(lost, key=lambda k: lost[k]):
            if not (chosen >> first & 1 and self._try(rest := chosen & ~(1 << first))):
                continue
            misses = 0
            for k in sorted(lost.keys() & members(rest), key=lambda k: abs(lost[k] - lost[first])):
                if misses == MOST_MISSES or not self._try(fewer := rest & ~(1 << k)):
                    break
                gains = self._exceeds(self.benefits[fewer], self.benefits[rest])
                rest, misses = (fewer, 0) if gains else (rest, misses + 1)
            chosen = max(chosen, rest, key=lambda each: self.benefits[each])

    def _improve(self, *, pairs: bool) -> None:
        """Change one measure of the best set, or two, for as long as that helps."""
        start = -1
        while start != self.best:
            start = self.best
            for chosen in self._neighbours(start, pairs):
                if self._try(chosen) and self.best != start:
                    break

    def _neighbours(self, chosen: int, pairs: bool) -> Iterator[int]:
        prices = self._prices(chosen)
        inside = [k for k in reversed(self._order) if chosen >> k & 1]
        outside = sorted((k for k in self._order if not chosen >> k & 1), key=lambda k: prices[k] <= 0)
        promising = [k for k in outside if prices[k] > 0 or self.benefits[1 << k] > 0]
        swaps = ((a, b) for b in outside for a in inside)
        moves: Iterable[Iterable[int]] = zip([*promising, *inside])
        if pairs:
            moves = [*moves, *zip(outside), *combinations(inside, 2), *combinations(promising, 2), *swaps]
            moves += combinations(outside, 2)
        return (chosen ^ sum(1 << k for k in move) for move in moves)

    def _enumerate(self) -> float:
        """Run the sets that are left, the cheapest first. Returns the most that one which was not run could gain."""
        by_cost = np.argsort(self.cost, kind="stable").tolist()
        waiting = [(float(self.cost[k]), 0, 1 << k) for k in by_cost[:1]]
        for _ in range(MOST_LISTED):
            if not waiting or waiting[0][0] > self._budget or not self._may_win(waiting[0][0]):
                return -np.inf
            cost, last, chosen = heapq.heappop(waiting)
            if self._is_open(chosen) and not self._try(chosen):
                return self._most_saving - cost
            for k in by_cost[last + 1 : last + 2]:
                for following in (chosen | 1 << k, chosen ^ 1 << by_cost[last] | 1 << k):
                    heapq.heappush(waiting, (self.cost_of(following), last + 1, following))
        return self._most_saving - waiting[0][0] if waiting else -np.inf

    def _is_open(self, chosen: int) -> bool:
        """Whether the set can be built, and might be better than the best."""
        cost = self.cost_of(chosen)
        fits = cost <= self._budget and not any(chosen & self._rivals[k] for k in members(chosen))
        return fits and (chosen in self.benefits or self._may_win(cost))

    def _may_win(self, cost: float) -> bool:
        return self._exceeds(self._most_saving - cost, self.benefits[self.best])

    def _try(self, chosen: int) -> bool:
        """Run an open set if the effort allows it, and say whether its benefit is known."""
        if self._left > 0 and self._is_open(chosen):
            self._run(chosen)
        return chosen in self.benefits

    def _run(self, chosen: int) -> float:
        if chosen not in self.benefits:
            self._left -= chosen.bit_count() > 1
            self.benefits[chosen] = self._saving(chosen) - self.cost_of(chosen)
        benefit, best = self.benefits[chosen], self.benefits[self.best]
        is_leaner = chosen.bit_count() < self.best.bit_count() and not self._exceeds(best, benefit)
        if self.cost_of(chosen) <= self._budget and (self._exceeds(benefit, best) or is_leaner):
            self.best = chosen
        return benefit

    @staticmethod
    def _exceeds(benefit: float, other: float) -> bool:
        return benefit > other + 1e-7 * abs(other) + 1e-4
