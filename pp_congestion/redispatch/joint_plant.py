"""Several points of a plant as one, for a problem in which their variables depend on each other."""

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import Limits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.optimize.successive import Ending, Plant, Trial, Watch


class JointPlant:
    """The problem has the variables of ``count`` points side by side, and then further ones, ``size`` in all."""

    def __init__(self, plant: Plant, count: int, size: int) -> None:
        self.plant, self.count, self.exact = plant, count, plant.exact
        self.width = plant.slack_ways.shape[1]
        self.variables: Ints = (self.width * np.arange(count)[:, None] + plant.variables).ravel()
        ways = np.kron(np.eye(count), plant.slack_ways)
        self.slack_ways: Floats = np.pad(ways, ((0, 0), (0, size - ways.shape[1])))

    def split(self, x: Floats) -> Floats:
        """A row for each point."""
        return x[0, : self.count * self.width].reshape(self.count, self.width)

    def try_out(self, points: Ints, x: Floats, *, complete: bool) -> Trial:
        """Solve every point."""
        return JointTrial(self.plant.try_out(np.arange(self.count), self.split(x), complete=complete))

    def learn(self, points: Ints, limits: list[Limits], binding: list[Binding], step: Floats) -> None:
        """See ``Plant``."""
        self.plant.learn(np.arange(self.count), limits, binding, self.split(step))


class JointTrial:
    """The items of all points follow each other, as they do in the limits of the trial itself."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self.complete, self.comparable = trial, trial.complete, trial.comparable
        self.solved: Bools = np.array([trial.solved.all()])
        self.error: Floats = trial.error.reshape(1, -1)
        self.error_band: Floats = trial.error_band.reshape(1, -1)
        self.watched = {
            kind: Watch(*(_in_a_row(np.broadcast_to(each, watch.excess.shape)) for each in watch))
            for kind, watch in trial.watched.items()
        }

    def linearise(self, problem: Problem, variables: Ints) -> tuple[list[Limits], list[Sides], Floats]:
        """See ``Trial``."""
        count = len(self._trial.solved)
        limits, expected, absorbed = self._trial.linearise(problem, variables.reshape(count, -1))
        joint = np.einsum("psv,pq->psqv", absorbed, np.eye(count))
        return limits, expected, joint.reshape(1, self.error.size, -1)


def _in_a_row(values: Floats) -> Floats:
    return values.swapaxes(0, 1).reshape(1, values.shape[1], -1)


def split_ending(ending: Ending, count: int, width: int, n_items: dict[str, int]) -> Ending:
    """The ending of a joint plant as one for each point. ``n_items`` has the size of the kinds of limit to keep."""
    x, planned = (each[0, : count * width].reshape(count, width) for each in (ending.x, ending.planned))
    parts = Ending.open(x)
    for name in ("status", "iterations", "promised", "objective", "broken", "gap"):
        getattr(parts, name)[:] = getattr(ending, name)[0]
    parts.planned = planned
    for kind in n_items.keys() & ending.binding[0].keys():
        found = ending.binding[0][kind]
        point, item = np.divmod(found.branch, n_items[kind])
        for k, binding in enumerate(parts.binding):
            binding[kind] = Binding(item, found.outage, found.side, found.shadow_price)[point == k]
    return parts
