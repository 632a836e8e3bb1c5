"""The sizes that fit together: linear problems whose rows are the limits, linearised anew at each answer."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Complexes, Floats, Ints
from pp_congestion.optimize.engine import Engine
from pp_congestion.optimize.problem import Problem, Ties
from pp_congestion.planning.hosting.room import Room
from pp_congestion.planning.hosting.scene import Scene, along
from pp_congestion.planning.hosting.survey import Survey
from pp_congestion.planning.hosting.variants import Sites

RULES = ("most", "queue", "pro_rata")
MOST_ROUNDS, HALVINGS = 25, 12
SETTLED = 1e-5
"""The share of the largest size by which an answer may still change."""
ROWS_PER_SCENE, CRITICAL_LIMITS = 10, 5
AC_MARGIN = 2e-5
"""The share of a limit that is kept free, so that the linearisation's error does not break it."""


class Row(NamedTuple):
    """``slope @ sizes <= most``, in shares of the limit."""

    step: int
    outage: int
    limit: int
    slope: Floats
    most: float


class Look(NamedTuple):
    """What the grid makes of some sizes. Without a solution at every step, the rows are incomplete."""

    rows: list[Row]
    holds: bool
    solved: bool
    nearest: tuple[int, int]
    """The step and the outage in which a limit is nearest."""


class Fit:
    """``shapes`` has a row for each step and a column for each site. No site gets more than ``most_mw``."""

    def __init__(self, survey: Survey, sites: Sites, shapes: Floats, wanted_mw: Floats, most_mw: Floats) -> None:
        self.survey, self.sites, self.shapes, self.wanted_mw, self.most_mw = survey, sites, shapes, wanted_mw, most_mw
        self._watched: dict[tuple[int, int], dict[tuple[int, int], complex]] = {}
        """For each grid and outage: the steps and limits that have been broken, and in which direction."""
        self.is_settled = True

    def solve(self, rule: str) -> tuple[Floats, Look]:
        """The sizes, which hold. They are the rule's own unless ``is_settled`` has become False."""
        size_mw, good_mw, look = self.most_mw, 0 * self.most_mw, self.look(self.most_mw)
        for _ in range(MOST_ROUNDS):
            good_mw = size_mw if look.holds else good_mw
            aim_mw = self._best(rule, look.rows) if look.solved else (good_mw + size_mw) / 2
            if look.holds and np.abs(aim_mw - size_mw).max() <= SETTLED * self.most_mw.max():
                return size_mw, look
            size_mw, look = aim_mw, self.look(aim_mw)
        self.is_settled = False
        for _ in range(0 if look.holds else HALVINGS):
            middle_mw = (good_mw + size_mw) / 2
            good_mw, size_mw = (middle_mw, size_mw) if self.look(middle_mw).holds else (good_mw, middle_mw)
        return (size_mw, look) if look.holds else (good_mw, self.look(good_mw))

    def look(self, size_mw: Floats) -> Look:
        """Solve every step and outage with these sizes."""
        period, rows, solved = self.survey.period, [], True
        worst = -np.inf, int(self.shapes.max(axis=1).argmax()), -1
        for scene in self._scenes():
            steps, own = scene.variant.steps, np.flatnonzero(scene.solved)
            values, has_solution = scene.values(own, self.shapes[steps[own]] * size_mw)
            solved &= bool(has_solution.all())
            if not (solved and len(scene.limits)):
                continue
            excess = (
                scene.excess(values, scene.base[own], scene.bounds(scene.base[own]))
                - scene.tolerance / 2 / scene.radius
            )
            step, most = excess.argmax(axis=0), excess.max(axis=0)
            worst = max(worst, (float(most.max()), int(steps[own[step[most.argmax()]]]), scene.outage))
            watched = self._watched.setdefault((int(period.group[steps[0]]), scene.outage), {})
            for k in np.argsort(-most, kind="stable")[: min(ROWS_PER_SCENE, int((most > 0).sum()))].tolist():
                watched[int(own[step[k]]), k] = values[step[k], k]
            rows += self._linearised(scene, watched, size_mw) if watched else []
        return Look(rows, solved and worst[0] <= 0, solved, worst[1:])

    def relied_on(self, size_mw: Floats) -> Bools:
        """The sites without which the others would break a limit by more than is negligible.

        All loads and all generation are left out at every step, and each site alone at the most critical ones.
        """
        found, is_load = np.zeros(len(size_mw), bool), self.sites.mva_per_mw.real < 0
        groups = [is_load, ~is_load] if is_load.any() and not is_load.all() else []
        for scene in (each for each in self._scenes() if len(each.limits)):
            own, critical = np.flatnonzero(scene.solved), set[int]()
            for absent in (np.zeros(len(size_mw), bool), *groups):
                excess = self._excess(scene, own, size_mw * ~absent)
                found |= absent & (excess.max() > 0)
                critical.update(own[excess.argmax(axis=0)[np.argsort(-excess.max(axis=0))[:CRITICAL_LIMITS]]].tolist())
            for step in critical:
                without_mw = size_mw * ~np.eye(len(size_mw), dtype=bool)
                found |= self._excess(scene, np.full(len(size_mw), step), without_mw).max(axis=1) > 0
        return found & (size_mw > 0)

    def _excess(self, scene: Scene, steps: Ints, size_mw: Floats) -> Floats:
        values, solved = scene.values(steps, self.shapes[scene.variant.steps[steps]] * size_mw)
        excess = scene.excess(values, scene.base[steps], scene.bounds(scene.base[steps]))
        return np.where(solved[:, None], excess - scene.variant.rules.negligible_percent / 100 - 1e-6, 1.0)

    def _scenes(self) -> Iterator[Scene]:
        envelope = self.shapes.max(axis=1)
        reach = Room(len(self.sites), envelope, reach_mw=self.most_mw)
        scenes = self.survey.scenes(self.sites, reach, np.flatnonzero(envelope > 0), together=True)
        return (scene for scene in scenes if scene.solved.any())

    def _linearised(self, scene: Scene, watched: dict[tuple[int, int], complex], size_mw: Floats) -> list[Row]:
        is_ac, count, rows = scene.variant.rules.is_ac, len(size_mw), []
        nudge_mw = np.clip(1e-4 * self.most_mw, 1e-4, None) if is_ac else np.ones(count)
        for step in sorted({step for step, _ in watched}):
            at = int(scene.variant.steps[step])
            output_mw = (size_mw - np.vstack([np.zeros(count), np.diag(nudge_mw)])) * self.shapes[at]
            values: Complexes = scene.values(np.full(count + 1, step), output_mw)[0]
            base, bounds = scene.base[step], scene.bounds(scene.base[step])
            for k, direction in ((k, each) for (own, k), each in watched.items() if own == step):
                direction = values[0, k] if along(values[0, k], direction) > 0 else direction
                size = along(values[:, k], direction / abs(direction)) / scene.radius[k]
                bound = (bounds[k] if along(base[k], direction) > 0 else scene.radius[k]) / scene.radius[k]
                slope = (size[0] - size[1:]) / nudge_mw
                most = max(bound - AC_MARGIN * is_ac - size[0] + slope @ size_mw, 0.0)
                rows.append(Row(at, scene.outage, int(scene.limits[k]), slope, most))
        return rows

    def _best(self, rule: str, rows: list[Row]) -> Floats:
        """The rule's sizes within the rows. It works in shares of the largest size, whatever the voltage level."""
        if not rows:
            return self.most_mw
        unit_mw, problem = self.most_mw.max(), Problem()
        wanted, most = self.wanted_mw / unit_mw, self.most_mw / unit_mw
        sizes = problem.add_variables(0.0, most, -1.0)
        slopes = np.array([row.slope for row in rows]) * unit_mw
        scale = np.maximum(np.abs(slopes).max(axis=1), 1e-9)
        problem.add_rows(sizes, slopes / scale[:, None], -np.inf, np.array([row.most for row in rows]) / scale)
        if rule == "queue":
            x = self._in_turn(problem, most, wanted)
        else:
            if rule == "pro_rata":
                problem.quadratic[:] = 0.5 / np.maximum(wanted, 1e-9)
            else:
                problem.ties = Ties(sizes, np.zeros(len(most)), wanted)
            x = Engine(problem, []).solve().x
            for k in np.flatnonzero(x > 0.99 * most).tolist():  # an interior point stops short of a bound that is free
                if (problem.dense()[k] * (most[k] - x[k]) <= problem.row_upper - x @ problem.dense() + 1e-9).all():
                    x[k] = most[k]
        return np.where(x < 1e-7, 0.0, np.where(x > most - 1e-7, self.most_mw, x * unit_mw))

    def _in_turn(self, problem: Problem, most: Floats, wanted: Floats) -> Floats:
        """Each gets what the earlier ones leave. One that is cut anyway yields to later ones of negligible effect."""
        engine, worth = Engine(problem, []), 1 / max(self.survey.period.rules.threshold, 1e-3)
        problem.upper[:] = 0.0
        for k in range(len(most)):
            problem.upper[k] = most[k]
            x = engine.solve().x
            is_whole: Bools = x[: k + 1] > wanted[: k + 1] - 1e-9
            problem.upper[: k + 1], problem.cost[k] = x[: k + 1], -worth
            problem.lower[: k + 1] = x[: k + 1] * np.where(is_whole, 1 - 1e-9, 0.0)
        return x


def stopping_row(rows: list[Row], size_mw: Floats, site: int) -> Row | None:
    """The row that more at this site would reach first; of those that are used up, the one that it loads most."""
    loaded = [row for row in rows if row.slope[site] > 1e-12]
    return min(loaded, key=lambda row: max(row.most - row.slope @ size_mw, 1e-4) / row.slope[site], default=None)
