"""Successive linear programming, for one operating point or for many independent ones in one problem.

Each iteration solves the true flows at ``x``, linearises them, and takes the optimum of the linear problem within a
*trust region*. A *merit function* judges the step: the cost, plus each violation at twice its shadow price. A step
that gains less than a tenth of what the linear problem promised is poor, and the region shrinks. It may be
followed by one more step, which often corrects it; if the two together are still poor, both are taken back.

A point has *converged* when all of these hold:

1. every limit that the linear problem keeps holds in the true flows;
2. every binding limit is within its band of the value that was aimed at;
3. the slacks give what the variables say;
4. the linear problem promises less than ``COST_TOLERANCE`` of the objective. Unless the region holds the step
   back, it may also promise what the bands are worth.
"""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.optimize.engine import Binding, Engine
from pp_congestion.optimize.limits import Limits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.optimize.trust_region import TrustRegion

COST_TOLERANCE = 1e-4
STUCK_TOLERANCE = 1e-2
"""Hard limits cannot be met once a step that the region leaves free promises less than this share of their price."""
PATIENCE = 8
"""Until this iteration, such a point goes on to meet the limits that it can."""
POOR, GOOD = 0.1, 0.5
"""Shares of the promised gain."""
WEIGHT_DECAY = 0.1
"""The share of its weight in the merit function that a limit keeps when its shadow price falls."""
OPEN, CONVERGED, UNPROVED, INFEASIBLE, UNBALANCED = range(5)
"""``UNPROVED`` is the best point that met the limits when the iterations ran out. ``OPEN``: none did, and
``x`` is the last that was accepted."""


class Watch(NamedTuple):
    """The limits of one kind at some points. Arrays broadcast to the shape (points, intact or outage, items)."""

    excess: Floats
    """Beyond the value that is aimed at; -inf where there is no limit."""
    band: Floats
    """By how much a value may miss that aim."""


class Trial(Protocol):
    """The true flows at some points, a row each."""

    solved: Bools
    watched: dict[str, Watch]
    error: Floats
    """By how much each slack node gives more than the variables say."""
    error_band: Floats
    complete: bool
    """Whether every state was solved, and not only those that have mattered so far."""
    comparable: bool
    """Whether it has looked at no state that the last trial left out."""

    def linearise(self, problem: Problem, variables: Ints) -> tuple[list[Limits], list[Sides], Floats]:
        """The limits, those of each that are likely to bind, and what each slack node absorbs per variable."""


class Plant(Protocol):
    """What the variables act on."""

    variables: Ints
    slack_ways: Floats
    """The MW that each slack node gives more per unit of each of the problem's variables."""
    exact: bool
    """Whether its slopes are the true ones. If not, steps are not judged."""

    def try_out(self, points: Ints, x: Floats, *, complete: bool) -> Trial:
        """Solve the true flows."""

    def learn(self, points: Ints, limits: list[Limits], binding: list[Binding], step: Floats) -> None:
        """Take note of a linear solution."""


@dataclass
class Ending:
    """How each point has ended."""

    status: Ints
    x: Floats
    planned: Floats
    """The last linear optimum around ``x``."""
    iterations: Ints
    promised: Floats
    """The share of the objective that the linear problem still promised."""
    objective: Floats
    """The cost and the price of the limits that stay broken; inf for a point that has not ended."""
    broken: Bools
    """Whether any limit stays broken, hard or soft."""
    binding: list[dict[str, Binding]]
    gap: Floats
    """That of the last linear problem, if the time limit has ended its search for whole numbers."""

    @classmethod
    def open(cls, x: Floats) -> "Ending":
        """No point has ended."""
        count = len(x)
        figures = np.zeros(count, int), np.zeros(count), np.full(count, np.inf), np.ones(count, bool)
        return cls(np.full(count, OPEN), x.copy(), x.copy(), *figures, [{} for _ in range(count)], np.zeros(count))

    def __getitem__(self, points: Ints) -> "Ending":
        arrays = {name: values[points] for name, values in vars(self).items() if name != "binding"}
        return Ending(**arrays, binding=[self.binding[point] for point in points.tolist()])

    def take_better(self, other: "Ending") -> None:
        """Replace the points at which another run has ended better."""
        for point in np.flatnonzero(other.objective < self.objective).tolist():
            for name, values in vars(self).items():
                values[point] = getattr(other, name)[point]


@dataclass
class _Parts:
    """What the merit function adds up, for some points."""

    cost: Floats
    violation: dict[str, Floats]
    """By kind; the slacks' errors are the kind ``"balance"``."""

    def merit(self, weights: Mapping[str, Floats]) -> Floats:
        return self.cost + sum(_total(weights[kind] * each) for kind, each in self.violation.items())

    def __getitem__(self, rows: Ints) -> "_Parts":
        return _Parts(self.cost[rows], {kind: each[rows] for kind, each in self.violation.items()})

    def put(self, rows: Ints, other: "_Parts") -> None:
        self.cost[rows] = other.cost
        for kind, each in other.violation.items():
            self.violation[kind][rows] = each


class _Step(NamedTuple):
    """The linear optimum around some points."""

    x: Floats
    parts: _Parts
    shadow_price: dict[str, Floats]
    binding: dict[str, Binding]
    gap: float


class Successive:
    """Minimises copies of ``problem``, one for each row of ``lower``, ``upper``, ``cost`` and ``quadratic``.

    Args:
        prices: of a violation of each kind. Those of the ``hard`` kinds are so high that they hold wherever they can.
    """

    def __init__(
        self,
        plant: Plant,
        problem: Problem,
        bounds_and_cost: tuple[Floats, Floats, Floats, Floats],
        region: TrustRegion,
        prices: Mapping[str, float],
        hard: Collection[str],
    ) -> None:
        self.plant, self.problem, self.region, self.hard = plant, problem, region, hard
        self.lower, self.upper, self.cost, self.quadratic = bounds_and_cost
        self._dearest = max(float(np.abs(self.cost).max(initial=0)), 1e-6)
        self.prices = {**prices, "balance": 10 * max(*prices.values(), self._dearest)}
        count = len(self.cost)
        self.x, self._anchor, self._step = np.zeros((3, *self.cost.shape))
        """The present points, the last ones that were accepted, and the steps that led here."""
        self._promise, self._best = np.zeros(count), np.full(count, np.inf)
        self._on_trial, self._reopened = np.zeros((2, count), bool)
        self._weights: dict[str, Floats] = {}
        self._at_anchor = _Parts(np.zeros(count), {})
        self.ending = Ending.open(self.x)

    def run(
        self, max_iterations: int, tick: Callable[[], object], start: Floats | None = None, live: Ints | None = None
    ) -> Ending:
        """Iterate until the points ``live``, by default all, have ended. They begin at ``start``, by default 0."""
        live, complete, iteration = np.arange(len(self.cost)) if live is None else live, True, 0
        if start is not None:
            self.x[:] = start
        while len(live):
            trial = self._judged_trial(live, complete)
            here, step = self._parts(live, trial), self._solve(live, trial)
            self._reweigh(live, step)
            weights = self._weights_of(live)
            promise = here.merit(weights) - step.parts.merit(weights)
            status = self._status(live, trial, step, promise, iteration)
            last = iteration >= max_iterations
            complete = not trial.complete and bool((status == CONVERGED).any())
            if complete:  # the same points once more, now with every state
                self._step[live] = 0.0
                continue
            self._keep(live, trial, step, status, promise, iteration)
            self._promise[live] = np.where(self._on_trial[live], self._promise[live], promise)
            self._step[live], self.x[live] = step.x - self.x[live], step.x
            live, iteration = live[(status == OPEN) & (not last)], iteration + 1
            tick()
        unended = self.ending.status == OPEN
        self.ending.x[unended] = self._anchor[unended]
        return self.ending

    def single_step(self) -> Ending:
        """One linear solution from the start, whatever the true flows make of it."""
        every = np.arange(len(self.cost))
        trial = self.plant.try_out(every, self.x, complete=True)
        step = self._solve(every, trial)
        self._end(every, np.where(self._unmet(trial, step), INFEASIBLE, CONVERGED), step.x, step, every, 1)
        return self.ending

    def _judged_trial(self, live: Ints, complete: bool) -> Trial:
        """The flows at the new points, or at the last accepted ones where the steps are taken back."""
        trial = self.plant.try_out(live, self.x[live], complete=complete)
        here, step = self._parts(live, trial), self._step[live]
        if not self._weights:
            shapes = {kind: (len(self.cost), *each.shape[1:]) for kind, each in here.violation.items()}
            self._weights, self._at_anchor.violation = (
                {k: np.zeros(shape) for k, shape in shapes.items()} for _ in "ab"
            )
        weights = self._weights_of(live)
        gain = self._at_anchor[live].merit(weights) - here.merit(weights)
        unjudged = ~step.any(axis=1) | (not self.plant.exact) | (not trial.comparable)
        accepted = trial.solved & (unjudged | (gain >= POOR * self._promise[live]))
        taken_back = ~accepted & (self._on_trial[live] | ~trial.solved)

        self.region.follow(live, step, accepted & (unjudged | (gain >= GOOD * self._promise[live])))
        self.region.shrink(live[~accepted], step[~accepted])
        self._on_trial[live] = ~accepted & ~taken_back
        self._anchor[live[accepted]] = self.x[live[accepted]]
        self._at_anchor.put(live[accepted], here[np.flatnonzero(accepted)])
        if not taken_back.any():
            return trial
        self.x[live[taken_back]] = self._anchor[live[taken_back]]
        return self.plant.try_out(live, self.x[live], complete=False)

    def _cost(self, live: Ints, x: Floats) -> Floats:
        return _total((self.cost[live] + self.quadratic[live] * x) * x)

    def _parts(self, live: Ints, trial: Trial) -> _Parts:
        violation = {kind: np.maximum(watch.excess, 0.0) for kind, watch in trial.watched.items()}
        return _Parts(self._cost(live, self.x[live]), violation | {"balance": np.abs(trial.error)})

    def _solve(self, live: Ints, trial: Trial) -> _Step:
        x, (count, n_slacks) = self.x[live], trial.error.shape
        problem = self.problem.stacked(
            *self.region.bounds(live, x, self.lower[live], self.upper[live]), self.cost[live], self.quadratic[live]
        )
        if count == 1:  # each iteration may take half of the time that is left, and can always stay where it is
            problem.deadline = (time.monotonic() + self.problem.deadline) / 2
            problem.guess = lambda relaxed: [*self.problem.guess(relaxed[: x.size]), x[0]]
        variables = np.arange(x.size).reshape(x.shape)[:, self.plant.variables]
        limits, expected, absorbed = trial.linearise(problem, variables)

        # The balance may be missed, at the highest price of all, so that no point makes the others infeasible.
        missed = problem.add_variables(np.zeros(2 * trial.error.size), np.inf, self.prices["balance"])
        row, one = np.arange(trial.error.size).reshape(count, n_slacks), sparse.eye_array(trial.error.size)
        point, slack, column = np.nonzero(absorbed)
        slopes = matrix(absorbed[point, slack, column], row[point, slack], variables[point, column], (row.size, x.size))
        target = slopes @ x.ravel() + trial.error.ravel()
        balance = problem.add_rows(np.r_[: x.size, missed], sparse.hstack([slopes, one, -one]), target, target)

        engine = Engine(problem, limits, overload_price=self.prices)
        for position, sides in enumerate(expected):
            if len(sides):
                engine.watch(position, sides)
        solution = engine.solve()
        new_x = solution.x[: x.size].reshape(x.shape)
        new_x = np.where(self.problem.integer, new_x.round(), new_x)
        self.plant.learn(live, limits, solution.binding, new_x - x)

        left = {"balance": solution.x[missed].reshape(2, count, n_slacks).sum(axis=0)}
        price, binding = {"balance": np.abs(solution.duals[balance]).reshape(count, n_slacks)}, {}
        for own, found in zip(limits, solution.binding, strict=True):
            kind = own.kind
            by_state = sum_by((found.outage >= 0) * own.size + found.branch, found.shadow_price, 2 * own.size)
            for table, values in ((left, solution.overloads[own.kind]), (price, by_state)):
                table[kind] = values.reshape(2, count, -1).swapaxes(0, 1)[:, : trial.watched[kind].excess.shape[1]]
            binding[kind] = found
        return _Step(new_x, _Parts(self._cost(live, new_x), left), price, binding, solution.gap)

    def _reweigh(self, live: Ints, step: _Step) -> None:
        """The merit function is exact once each weight is above its limit's shadow price."""
        for kind, weights in self._weights.items():
            least = self._slack_price(live) if kind == "balance" else self._dearest
            wanted = np.maximum(np.maximum(2 * step.shadow_price[kind], WEIGHT_DECAY * weights[live]), least)
            weights[live] = np.minimum(wanted, self.prices[kind])

    def _slack_price(self, live: Ints) -> Floats:
        """The most that each slack node is paid for a MW."""
        return (np.abs(self.cost[live])[:, None] * (self.plant.slack_ways != 0)).max(axis=2, initial=0.0)

    def _can_give(self, live: Ints, error: Floats) -> Bools:
        """Whether the slacks' offers reach as far as their true output. They are then paid for that."""
        x, way = self.x[live, None], np.sign(error)[:, :, None] * self.plant.slack_ways
        room = np.select([way > 0, way < 0], [self.upper[live, None] - x, x - self.lower[live, None]])
        return np.abs(error) <= room.sum(axis=2)

    def _weights_of(self, live: Ints) -> dict[str, Floats]:
        return {kind: weights[live] for kind, weights in self._weights.items()}

    def _status(self, live: Ints, trial: Trial, step: _Step, promise: Floats, iteration: int) -> Ints:
        """The test of convergence. See the module's text."""
        scale, missed = self._scale(live, trial), step.parts.violation["balance"] > trial.error_band
        holds, loose, worth = (
            np.ones(len(live), bool),
            np.zeros(len(live)),
            _total(self._weights["balance"][live] * np.abs(trial.error)),
        )
        for kind, (excess, band) in trial.watched.items():
            kept, price = step.parts.violation[kind] <= band, step.shadow_price[kind]
            holds &= _total(kept & (excess > band)) == 0
            loose += _total(price * np.clip(-excess - band, 0.0, 1e12))
            worth += _total(np.where(kept & (price > 0), self._weights[kind][live] * band, 0.0))
        balanced = _total((np.abs(trial.error) > trial.error_band) & ~missed) == 0
        converged = holds & (loose <= 1e-2 * COST_TOLERANCE * scale) & balanced
        held_back = self.region.holds_back(live, step.x - self.x[live])
        converged &= promise <= COST_TOLERANCE * scale + worth * ~held_back

        # Limits that the linear problem cannot meet either are infeasible, unless the region is to blame.
        unmet = self._unmet(trial, step)
        stuck = unmet & self._broken(trial) & (promise <= np.where(held_back, COST_TOLERANCE, STUCK_TOLERANCE) * scale)
        stuck &= holds | (iteration >= PATIENCE)
        again = (stuck | (converged & missed.any(axis=1))) & held_back & ~self._reopened[live]
        self._reopened[live[again]] = True
        self.region.reopen(live[again])
        ended = np.select([stuck, converged & missed.any(axis=1)], [INFEASIBLE, UNBALANCED], CONVERGED)
        return np.where((stuck | (converged & ~self._broken(trial))) & ~again, ended, OPEN)

    def _scale(self, live: Ints, trial: Trial) -> Floats:
        """The size of the objective: the cost, and the price of the limits that are broken."""
        broken = (self.prices[kind] * np.maximum(excess - band, 0.0) for kind, (excess, band) in trial.watched.items())
        return np.abs(self._cost(live, self.x[live])) + sum(map(_total, broken)) + 1e-2

    def _broken(self, trial: Trial, kinds: Collection[str] | None = None) -> Bools:
        """Whether the true flows break a limit of some kinds, by default the hard ones."""
        broken = [_total(trial.watched[kind].excess > trial.watched[kind].band) for kind in kinds or self.hard]
        return sum(broken, np.zeros(len(trial.solved))) > 0

    def _unmet(self, trial: Trial, step: _Step) -> Bools:
        """Whether the linear problem breaks a hard limit."""
        unmet = [_total(step.parts.violation[kind] > trial.watched[kind].band + 1e-7) for kind in self.hard]
        return sum(unmet, np.zeros(len(trial.solved))) > 0

    def _keep(self, live: Ints, trial: Trial, step: _Step, status: Ints, promise: Floats, iteration: int) -> None:
        """Record the points that have ended, and of the others each best one that would do for an answer."""
        scale = self._scale(live, trial)
        objective = scale + 2 * np.minimum(self._cost(live, self.x[live]), 0.0)
        objective += _total(self._slack_price(live) * np.abs(trial.error))
        balanced = (np.abs(trial.error) <= trial.error_band) | self._can_give(live, trial.error)
        usable = ~self._broken(trial) & balanced.all(axis=1) & (iteration > 0)
        better = (status == OPEN) & usable & (objective < self._best[live])
        self._best[live[better]] = objective[better]
        surpassed = (status != OPEN) & (objective > self._best[live] + 10 * COST_TOLERANCE * scale)
        self.ending.status[live[surpassed & (status == CONVERGED)]] = CONVERGED  # at the earlier, better point
        rows = np.flatnonzero(better | ((status != OPEN) & ~surpassed))
        self.ending.objective[live[rows]] = np.where(status == UNBALANCED, np.inf, objective)[rows]
        self.ending.broken[live[rows]] = self._broken(trial, trial.watched)[rows]
        self.ending.promised[live[rows]] = (promise / scale)[rows]
        self._end(live[rows], np.where(better, UNPROVED, status)[rows], self.x[live[rows]], step, rows, iteration)

    def _end(self, points: Ints, status: Ints, x: Floats, step: _Step, rows: Ints, iteration: int) -> None:
        ending = self.ending
        ending.status[points], ending.x[points], ending.iterations[points] = status, x, iteration
        ending.planned[points], ending.gap[points] = step.x[rows], step.gap
        for kind, found in step.binding.items():
            row, item = np.divmod(found.branch, step.shadow_price[kind].shape[2])
            for point, own in zip(points.tolist(), row == rows[:, None], strict=True):
                ending.binding[point][kind] = Binding(
                    item[own], found.outage[own], found.side[own], found.shadow_price[own]
                )


def _total(values: Floats) -> Floats:
    """The sum for each point."""
    return values.sum(axis=tuple(range(1, values.ndim)))
