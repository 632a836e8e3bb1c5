"""Search the sets of actions, in the DC model, for each number of actions in turn.

Where they are few enough, all sets are bounded and those that might win are solved, which proves the best. Otherwise
the best smaller sets are extended by any one action, and by pairs of those nearest to the binding limits. A time limit
lets that neighbourhood grow until it is used up.
"""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain, combinations, islice

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError
from pp_congestion.grid.model import Elements
from pp_congestion.grid.switching import switched
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.curative.probability import probabilities
from pp_congestion.redispatch.dispatch import formulate
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.search import soft_price
from pp_congestion.redispatch.switching.bounds import Bounds
from pp_congestion.redispatch.switching.graph import Actions, Candidates
from pp_congestion.redispatch.switching.topology import NO_OVERLOAD_MW, Topology, Trial, on_grid
from pp_congestion.study.context import Study

FEW_SETS = 3_000
"""Up to so many sets are all solved if no bound applies."""
BOUNDED_ENTRIES = 8_000_000
"""Up to so many sets times variables are all bounded."""
NEAR_ENTRIES = 2_000_000
"""The same for the pairs of one round of the search that proves nothing."""
NEAR_SOLVES = 25
"""The most topologies that such a round solves."""
REMEMBERED = 4
"""So many of the latest shadow prices bound new sets from the start."""


class _TimeIsUp(Exception):
    pass


class Search:
    """``study`` is the DC study of the net as it is switched. ``derating`` scales the ratings of some branches."""

    def __init__(
        self, study: Study, options: Options, derating: tuple[Elements, Floats] | None, *, with_taps: bool
    ) -> None:
        self.candidates, self._options, self._derating = Candidates(study, options), options, derating
        self._study, self._with_taps, self._prices = study, with_taps, self.candidates.price.tolist()
        self._deadline = time.monotonic() + (math.inf if options.time_limit_s is None else options.time_limit_s)
        bids = bid_table(study.net)
        dearest = formulate(on_grid(study, study.grid), options, bids[bids.et.values != "trafo"])[0].problem.cost
        self._price = soft_price(np.r_[dearest, self.candidates.price / 100], options.overload_price)
        self._topologies: dict[Actions, Topology | None] = {(): self._topology_of(study)}
        self._splitting = set(study.outages.labels[study.outages.splitting].pairs())
        self._live = set(study.outages.labels[study.outages.screened].pairs())
        self.trials: dict[Actions, Trial | None] = {}
        """None for a set that is not allowed."""
        self.proved = [True]
        """For each number of actions from 0, whether no better set of at most so many exists."""
        self._tick: Callable[[], object] = lambda: None
        self._penalty = 0.0
        self.is_soft, self.overload_price = options.overload_price is not None, options.overload_price or 0.0

    def run(self) -> None:
        """Fill ``trials`` and ``proved``."""
        with progress_bar("Switching", None, "topologies", self._study.progress) as bar:
            self._tick = bar.update
            first = self.trial(())
            assert first is not None
            self._penalty = 1e-6 * min(abs(first.objective), abs(first.cost) + 1) + 1e-7  # fewer actions win a tie
            sizes = range(1, min(self._options.max_switchings, len(self.candidates)) + 1)
            self.proved += [False] * len(sizes)
            try:
                for size in sizes:
                    self.proved[size] = self._try_all(size) or self._try_near(size, 1)
                for width in [4**k for k in range(1, 12)] if math.isfinite(self._deadline) else ():
                    for size in (size for size in sizes if not self.proved[size]):
                        self.proved[size] = self._try_all(size, width) or self._try_near(size, width)
            except _TimeIsUp:
                pass
        exact = not any(trial.gap for trial in self.trials.values() if trial)
        self.proved = (np.logical_and.accumulate(self.proved) & exact).tolist()

    def value(self, actions: Actions) -> float:
        """What the search minimises."""
        trial = self.trials.get(actions)
        return math.inf if trial is None else trial.objective + self._fee(actions)

    def ranked(self, most: int) -> list[Actions]:
        """The solved sets of at most so many actions, the best first. Under hard limits, those that hold lead."""
        return sorted((own for own, trial in self.trials.items() if trial and len(own) <= most), key=self._rank)

    def trial(self, actions: Actions) -> Trial | None:
        """The redispatch with these actions, if they are allowed."""
        if actions not in self.trials:
            self.trials[actions] = None
            own, openings = self._split(actions)
            if self.candidates.allow(actions) and (topology := self._topology(own)):
                branches = topology.branch[list(openings)]
                if (branches >= 0).all() and self._keeps_outages(study := topology.opened(branches)):
                    self.trials[actions] = topology.solve(study, (time.monotonic() + self._deadline) / 2, self._ceiling)
                    self._tick()
        return self.trials[actions]

    def _best(self, most: int) -> Actions:
        return min((own for own, trial in self.trials.items() if trial and len(own) <= most), key=self._rank)

    def _rank(self, actions: Actions) -> tuple[bool, float, Actions]:
        trial = self.trials[actions]
        fails = trial is None or (not self.is_soft and trial.overload_mw > NO_OVERLOAD_MW)
        return fails, self.value(actions), actions

    def _fee(self, actions: Actions) -> float:
        return sum(self._prices[k] for k in actions) + self._penalty * len(actions)

    def _split(self, actions: Actions) -> tuple[Actions, Actions]:
        """Those that need a model of their own, and the openings."""
        is_opening = self.candidates.is_opening
        return tuple(k for k in actions if not is_opening[k]), tuple(k for k in actions if is_opening[k])

    def _keeps_outages(self, study: Study) -> bool:
        """No outage newly splits the grid. In a radial grid, that of a branch which has been closed always does."""
        outages = study.outages
        new = set(outages.labels[outages.splitting].pairs()) - self._splitting
        new |= set(outages.labels[outages.splitting & ~outages.screened].pairs()) & self._live  # it cut off no unit
        return not (new & self._live if self._options.radial else new)

    def _topology(self, own: Actions) -> Topology | None:
        if own not in self._topologies:
            if len(self._topologies) > 200:
                self._topologies.pop(list(self._topologies)[1])
            self._topologies[own] = None
            if self.candidates.keep_supply(own):
                try:
                    net = switched(self._study.net, self.candidates.states(own))
                    self._topologies[own] = self._topology_of(Study(net, outages=self._study.outages.rules))
                except InputError:  # such as gens with different voltages on one bus
                    pass
        return self._topologies[own]

    def _topology_of(self, study: Study) -> Topology:
        grid, br = study.grid, study.grid.branches
        if self._derating:
            factor = np.append(self._derating[1], 1.0)[self._derating[0].find(br.et, br.element)]
            grid = replace(grid, branches=replace(br, rating_mw=br.rating_mw * factor))
        branches = self.candidates.branch
        return Topology(on_grid(study, grid), self._options, self._price, branches, with_taps=self._with_taps)

    def _openable(self, topology: Topology) -> Ints:
        return np.flatnonzero((topology.branch >= 0) & self.candidates.is_opening)

    def _try_all(self, size: int, width: int = 1) -> bool:
        """Every set of this size, unless they are too many. Returns whether that was done."""
        others = np.flatnonzero(~self.candidates.is_opening).tolist()
        if sum(math.comb(len(others), count) for count in range(size + 1)) > 4 * FEW_SETS * width:
            return False
        own_sets = chain.from_iterable(combinations(others, count) for count in range(size + 1))
        supplied, effort = [own for own in own_sets if self._in_time() and self.candidates.keep_supply(own)], 0.0
        for own in supplied if len(supplied) <= FEW_SETS * width else ():
            topology = self._topology(own) if len(own) < size and self._in_time() else None
            count = math.comb(len(self._openable(topology)), size - len(own)) if topology else 1
            is_bounded = topology and Bounds.apply_to(topology.study, topology.form)
            effort += count * (
                max(len(topology.form.moves), 30) / BOUNDED_ENTRIES if topology and is_bounded else 1 / FEW_SETS
            )
            if effort > width:
                return False
        if len(supplied) > FEW_SETS * width:
            return False
        done = True
        for own in supplied:
            if len(own) == size:
                if self._in_time() and self.floor + self._fee(own) < self._to_beat(self._best(size)):
                    self.trial(own)
            elif topology := self._topology(own):
                done &= self._best_of(own, (), self._openable(topology), size - len(own), FEW_SETS * width)
        return done

    def _try_near(self, size: int, width: int) -> bool:
        """Extend the best smaller sets. It proves nothing, and returns False."""
        for count in range(1, min(size, 2 if width == 1 else 3) + 1):
            for base in self.ranked(size - count)[: 1 + int(math.log2(width))]:
                self._extend(base, count, width)
        best = self._best(size)
        if len(best) > 1 and (width > 1 or len(self.candidates) < 500):
            for base in combinations(best, len(best) - 1):
                self._extend(base, 1, width)
        return False

    def _extend(self, base: Actions, count: int, width: int) -> None:
        """Add so many of the actions that are nearest to the limits which bind with ``base``."""
        own, openings = self._split(base)
        topology, trial = self._topology(own), self.trial(base)
        if topology is None or trial is None:
            return
        hops = self.candidates.hops(Elements(**topology.study.grid.branches.labels(trial.prices.binding.branch)))
        others = np.setdiff1d(np.flatnonzero(~self.candidates.is_opening), base)
        others = others[np.argsort(hops[others], kind="stable")].tolist()
        most = NEAR_SOLVES * width
        self._best_of(own, openings, self._shortlist(topology, base, hops, count, width), count, most)
        for number in range(1, count + 1):
            supplied = (
                each
                for each in _nearest_first(others, number, 40 * most)
                if self._in_time() and self.candidates.keep_supply(own + each)
            )
            for added in islice(supplied, most * (4 if number == count else 1)):
                more = tuple(sorted(own + added))
                if number == count:
                    self.trial(tuple(sorted(base + added)))
                elif other := self._topology(more):
                    pool = np.setdiff1d(self._openable(other), base)
                    pool = pool[np.argsort(hops[pool], kind="stable")][: _most_items(count - number, 8 * most)]
                    self._best_of(more, openings, pool, count - number, most)

    def _shortlist(self, topology: Topology, base: Actions, hops: Floats, count: int, width: int) -> Ints:
        """The openings to combine, the most promising first."""
        pool, trial = np.setdiff1d(self._openable(topology), base), self.trials.get(base)
        if not topology.bounds or not trial:
            return pool[np.argsort(hops[pool], kind="stable")][: _most_items(count, NEAR_SOLVES * width * 4)]
        order = np.argsort(-topology.bounds.effects(topology.branch[pool], trial.prices), kind="stable")
        return pool[order][: None if count == 1 else _most_items(count, NEAR_ENTRIES * width // topology.bounds.width)]

    def _best_of(self, own: Actions, openings: Actions, pool: Ints, count: int, most: int) -> bool:
        """Solve, up to ``most`` times, whichever sets with so many more openings might win. True if none is left."""
        topology = self._topology(own)
        if topology is None or len(pool) < count or (topology.branch[list(openings)] < 0).any():
            return True
        added = np.fromiter(chain.from_iterable(combinations(pool.tolist(), count)), np.int64).reshape(-1, count)
        sets = np.hstack([np.tile(np.array(openings, np.int64), (len(added), 1)), added])
        size, bound = len(own) + sets.shape[1], np.full(len(sets), -np.inf)
        fee = self.candidates.price[sets].sum(axis=1) + self._fee(own) + self._penalty * sets.shape[1]
        bounds, best = topology.bounds if len(sets) > 1 else None, self._best(size)
        leaders = [
            self.trials.get(each) for each in (best, tuple(sorted(own + openings))) if self._split(each)[0] == own
        ]
        waiting = [*(trial.prices for trial in leaders if trial), *topology.known[-REMEMBERED:]]
        waiting, least = list({id(each): each for each in waiting}.values()), self._to_beat(best)
        while True:
            for prices in waiting if bounds else ():
                if bounds and len(sets) and self._in_time():
                    bound = np.maximum(bound, bounds.of(topology.branch[sets], prices, least - fee) + fee)
                    sets, bound, fee = (each[bound < least] for each in (sets, bound, fee))
            sets, bound, fee = (each[(bound < least) & (self.floor + fee < least)] for each in (sets, bound, fee))
            if not len(sets) or most <= 0 or not self._in_time():
                return not len(sets)
            actions = tuple(sorted(own + tuple(sets[(next_ := bound.argmin())].tolist())))
            is_new, bound[next_] = actions not in self.trials, np.inf
            trial, waiting = self.trial(actions), []
            if trial:
                waiting, most = [trial.prices], most - is_new
                best = min(best, actions, key=self._rank)
                least = self._to_beat(best)

    def _to_beat(self, best: Actions) -> float:
        """Any set that holds beats one that does not, however small its overload."""
        return max(self.value(best) - self._penalty / 2, self._ceiling if self._rank(best)[0] else -math.inf)

    @cached_property
    def _ceiling(self) -> float:
        """No redispatch that keeps hard limits costs as much, with its switching; -inf under soft limits."""
        topology, options = self._topologies[()], self._options
        assert topology is not None
        if self.is_soft:
            return -math.inf
        problem, chance = topology.form.problem, probabilities(topology.study, options).sum()
        most = problem.upper.clip(0.0, 2 * np.abs(topology.form.schedule_mw).sum() + 1)
        fees = np.sort(self.candidates.price)[::-1][: options.max_switchings].sum()
        return float((np.abs(problem.cost) + problem.quadratic * most) @ most * (1 + 2 * chance) + fees + 1)

    @cached_property
    def floor(self) -> float:
        """No redispatch costs less."""
        topology = self._topologies[()]
        assert topology is not None
        free_of_trade = self._options.finds_move_price and topology.study.model.one_slack_each
        return 0.0 if free_of_trade or (topology.form.problem.cost >= 0).all() else -math.inf

    def _in_time(self) -> bool:
        if time.monotonic() > self._deadline:
            raise _TimeIsUp
        return True


def _most_items(count: int, sets: int) -> int:
    """How many items have at most so many subsets of ``count``."""
    return int((sets * math.factorial(count)) ** (1 / count)) + 1


def _nearest_first(items: list[int], count: int, most: int) -> Iterable[Actions]:
    """Subsets of the first items, those of the very first before the others."""
    ranks = sorted(combinations(range(min(len(items), _most_items(count, most))), count), key=lambda each: each[::-1])
    return (tuple(items[k] for k in each) for each in ranks)
