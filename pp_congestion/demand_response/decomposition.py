"""The first stage: the volumes to call, by the L-shaped method (Van Slyke and Wets 1969) with a cut for each scenario.

minimise    sum of probability x estimate over the scenarios
subject to  0 <= called <= enrolled, and no more at a load than it draws
            estimate >= cut(share x called)            (for cuts of the cost)
            0 >= cut(share x called)                   (for cuts of the distance from a solution)

The cost is one convex, piecewise linear function of the delivery, so a cut found in one scenario serves all,
and after finitely many rounds the estimates are the costs and the volumes are optimal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.demand_response.recourse import Reaction, Recourse
from pp_congestion.demand_response.scenarios import Scenarios
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.lp import LinearSolver, Optimum
from pp_congestion.optimize.problem import Problem
from pp_congestion.progress import progress_bar

GAP = 1e-9
"""The expected cost is this close to its lower bound at the end, relative to its size."""
CURVED_GAP = 1e-6
"""The same with quadratic costs, which cuts approach but never reach."""
MAX_ROUNDS = 500
_BLOCK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Plan:
    """The optimal volumes, with the reaction in each scenario and the limits' expected shadow prices."""

    called_mw: Floats
    reactions: list[Reaction]
    binding: Binding
    rounds: int


def react(recourse: Recourse, delivered_mw: Floats, *, at_most: bool = False) -> list[Reaction]:
    """The reaction to each row of deliveries. Equal rows are solved once, and similar ones in turn."""
    distinct, row = np.unique(delivered_mw, axis=0, return_inverse=True)
    reactions = []
    with progress_bar("Redispatching", len(distinct), "scenarios", recourse.form.study.progress) as bar:
        for delivery in distinct:
            reactions.append(recourse.react(delivery, at_most=at_most))
            bar.update()
    return [reactions[k] for k in row.ravel()]


def decide(recourse: Recourse, scenarios: Scenarios, enrolled_mw: Floats) -> Plan | None:
    """The volumes with the least expected cost; None if no volumes leave a solution in every scenario."""
    master, called_mw, reactions = _Master(recourse, scenarios, enrolled_mw), None, []
    allowed = CURVED_GAP if recourse.form.problem.quadratic.any() else GAP
    with progress_bar("Choosing volumes", None, "rounds", recourse.form.study.progress) as bar:
        for rounds in range(1, MAX_ROUNDS + 1):
            if not master.solve():
                return None
            repeated = called_mw is not None and np.array_equal(called_mw, master.called_mw)
            if not repeated:
                called_mw = master.called_mw
                reactions = react(recourse, scenarios.share * called_mw)
            objective = np.array([reaction.objective for reaction in reactions])
            if np.isfinite(objective).all():
                gap, size = scenarios.probability @ np.array([objective - master.estimate, np.abs(objective)]).T
                if repeated or gap <= allowed * max(size, 1.0):
                    return Plan(master.called_mw, reactions, master.binding(), rounds)
            elif repeated:
                break
            for reaction in reactions:
                if reaction.cut is None:  # no delivery at all has a solution
                    return None
                recourse.remember(reaction.cut)
            bar.update()
    raise ConvergenceError("the volumes to call do not settle; the case may be on the edge of infeasible")


class _Master:
    """The first stage under the recourse's cuts, which become rows for a scenario once they matter there."""

    def __init__(self, recourse: Recourse, scenarios: Scenarios, enrolled_mw: Floats) -> None:
        form, self.cuts, self.share = recourse.form, recourse.cuts, scenarios.share
        self.problem, self._solver = Problem(), LinearSolver()
        useful = form.congested & self.share.any(axis=0)
        self._called = self.problem.add_variables(0.0, np.where(useful, enrolled_mw, 0.0))
        # Weights around 1 keep small probabilities clear of the solver's tolerances.
        self._estimates = self.problem.add_variables(0.0, 0.0, len(scenarios) * scenarios.probability)
        self._own_rows = len(self.problem.add_rows(self._called, form.by_load, -np.inf, form.load_mw))
        self._keys = np.arange(0)
        """Cut x scenarios + scenario, for each further row."""
        self.called_mw: Floats = np.zeros(len(enrolled_mw))
        self.estimate: Floats = np.full(len(scenarios), -np.inf)
        self._optimum = Optimum(np.zeros(0), np.zeros(self._own_rows))

    def solve(self) -> bool:
        """Update ``called_mw`` and ``estimate``. False if the cuts leave no volumes."""
        problem = self.problem
        offset, is_cost = np.array([cut.offset for cut in self.cuts]), np.array([c.is_cost for c in self.cuts], bool)
        slope = np.array([cut.slope for cut in self.cuts]).reshape(len(self.cuts), len(self._called))
        if is_cost.any():
            problem.lower[self._estimates], problem.upper[self._estimates] = -np.inf, np.inf
        while len(keys := self._violated(offset, slope, is_cost)):
            cut, scenario = np.divmod(keys, len(self.share))
            own = matrix(-1.0 * is_cost[cut], np.arange(len(keys)), scenario, (len(keys), len(self.share)))
            rows = sparse.hstack([sparse.csr_array(slope[cut] * self.share[scenario]), own])
            problem.add_rows(np.r_[self._called, self._estimates], rows, -np.inf, -offset[cut])
            self._keys = np.r_[self._keys, keys]
            if (optimum := self._solver.solve(problem)) is None:
                return False
            self._optimum = optimum
            self.called_mw = np.clip(optimum.x[self._called], 0.0, problem.upper[self._called]) + 0.0
            if is_cost.any():
                self.estimate = optimum.x[self._estimates]
        return True

    def binding(self) -> Binding:
        """The cuts' shadow prices, mixed by the duals of their rows. These are the duals of the whole problem."""
        weight = np.bincount(self._keys // len(self.share), -self._optimum.duals[self._own_rows :]) / len(self.share)
        parts = [(self.cuts[k].binding, weight[k]) for k in np.flatnonzero(weight > 0)]
        return Binding.join([replace(own, shadow_price=own.shadow_price * part) for own, part in parts])

    def _violated(self, offset: Floats, slope: Floats, is_cost: np.ndarray) -> Ints:
        """In each scenario, the highest cut of each kind if it is violated and not yet a row."""
        count, keys = len(self.share), [np.arange(0)]
        delivered_mw = self.share * self.called_mw
        for cuts, bound in ((np.flatnonzero(is_cost), self.estimate), (np.flatnonzero(~is_cost), np.zeros(count))):
            blocks = min(-(-count * len(cuts) // _BLOCK_ENTRIES), count)
            for block in np.array_split(np.arange(count), blocks) if blocks else ():
                values = delivered_mw[block] @ slope[cuts].T + offset[cuts]
                highest = values.max(axis=1)
                above = highest - bound[block] > 0.1 * GAP * np.maximum(np.abs(highest), 1.0)
                keys.append((cuts[values.argmax(axis=1)] * count + block)[above])
        return np.setdiff1d(np.concatenate(keys), self._keys)
