"""Solve a window. Where that cannot be done, say which steps are to blame and why, and solve the others."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.errors import CongestionError, InfeasibleError, shorten
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.period.coupling import Rules
from pp_congestion.period.one_way import OneWaySearch
from pp_congestion.period.preview import preview
from pp_congestion.period.window import Stage, Window
from pp_congestion.sensitivity.screen import PairFlows
from pp_congestion.study.overloads import dc_overloads, overload_table
from pp_congestion.study.summary import amount, describe_overloads


class Task(NamedTuple):
    """How to solve a window.

    Attributes:
        what: the word for its result in an error.
        alone: raises the error of a step that has no answer even without the others.
        offset: the cost at the schedule.
    """

    rules: Rules
    idle_mw: Floats
    overload_price: float | None
    what: str
    alone: Callable[[int], object]
    one_way: bool = True
    offset: float = 0.0
    time_limit_s: float = np.inf


class Answer(NamedTuple):
    """The solution or the error of each step that has a stage, and what each unit charges and discharges at once."""

    solutions: dict[int, Solution]
    errors: dict[int, CongestionError]
    both_mw: Floats


def solve_window(stages: Sequence[Stage | None], task: Task) -> Answer:
    """Steps without an answer drop out, and their units stay idle."""
    stages, answer, tried_alone = list(stages), Answer({}, {}, np.zeros(task.idle_mw.shape)), False
    while live := [step for step, stage in enumerate(stages) if stage]:
        window = Window(stages, task.rules, task.idle_mw)
        window.problem.deadline = time.monotonic() + task.time_limit_s * len(live)
        limits = window.limits()
        engine = Engine(window.problem, [limits], overload_price=task.overload_price)
        try:
            preview(window, limits, engine)
            if (solution := engine.try_solve()) is None:
                errors = {} if tried_alone else _errors_alone(live, task)
                errors, tried_alone = errors or _conflicts(window, engine, task), True
            else:
                if task.one_way and window.both_mw(solution.x).any():
                    solution = _one_way(window, engine, solution, task)
                parts = limits.split(solution, window.first_row)
                answer.solutions.update({step: parts[step] for step in live})
                answer.both_mw[:, window.storages] = window.both_mw(solution.x)
                break
        except _Burning as failure:
            errors = failure.errors
        except CongestionError as error:
            errors = dict.fromkeys(live, error.with_traceback(None))
        answer.errors.update(errors)
        stages = [None if step in errors else stage for step, stage in enumerate(stages)]
    return answer


class _Burning(Exception):
    def __init__(self, errors: dict[int, CongestionError]) -> None:
        self.errors = errors


def _one_way(window: Window, engine: Engine, relaxed: Solution, task: Task) -> Solution:
    try:
        return OneWaySearch(window, engine, relaxed, task.offset).run()
    except Infeasible:
        both, units = window.both_mw(relaxed.x) > 0, task.rules.span.units[window.storages]
    errors: dict[int, CongestionError] = {}
    for step in np.flatnonzero(both.any(axis=1)).tolist():
        names = shorten(f"storage {element}" for element in units.element[both[step]])
        errors[step] = InfeasibleError(f"No {task.what} holds unless {names} charges and discharges at once.")
    raise _Burning(errors)


def _errors_alone(live: list[int], task: Task) -> dict[int, CongestionError]:
    errors = {}
    for step in live:
        try:
            task.alone(step)
        except CongestionError as error:
            errors[step] = error.with_traceback(None)
    return errors


def _conflicts(window: Window, engine: Engine, task: Task) -> dict[int, CongestionError]:
    """Each step has an answer by itself, so ramps or energies are to blame: with the branches, or without."""
    live, overloads = [step for step, stage in enumerate(window.stages) if stage], {}
    try:
        engine.solve()
    except Infeasible as failure:
        for step in live if failure.x is not None else ():
            assert failure.x is not None
            if len(left := _overloads(window, failure.x, step)):
                screen = window.stages[step].limits.screen  # type: ignore[union-attr]
                overloads[step] = overload_table(screen, left)
    breaches = find_breaches(window.stages, task)
    blamed = list(overloads) or sorted({step for step, _ in breaches} & set(live)) or live
    errors: dict[int, CongestionError] = {}
    steps = task.rules.span.profiles.steps
    window_text = (
        f" Only the steps {steps[0]} to {steps[-1]} were solved together; a longer horizon or look_ahead may find one."
    ) * (not task.rules.is_whole)
    for step in blamed:
        nearest = [text for _, text in sorted(breaches, key=lambda breach: abs(breach[0] - step))]
        left_text = f" At best that leaves {describe_overloads(overloads[step])}." if step in overloads else ""
        needed = f" For an answer, {'; '.join(nearest[:3])}." * bool(nearest)
        text = f"No {task.what} keeps the ramps and the energy of storage.{left_text}{needed}{window_text}"
        errors[step] = InfeasibleError(text, overloads.get(step))
    return errors


def _overloads(window: Window, x: Floats, step: int) -> PairFlows:
    stage = window.stages[step]
    if stage is None or stage.limits is None:
        return PairFlows.none()
    left = dc_overloads(stage.limits.screen, *stage.limits.state(x[window.first[step] : window.first[step + 1]]))
    enforced = np.where(left.outage < 0, stage.limits.limit_mw[left.branch], stage.limits.limit_nminus1_mw[left.branch])
    return left[np.isfinite(enforced)]


def find_breaches(stages: Sequence[Stage | None], task: Task) -> list[tuple[int, str]]:
    """The least by which ramps and energies would have to be broken, each with its step and in words."""
    window, rules, span = Window(stages, task.rules, task.idle_mw, elastic=True), task.rules, task.rules.span
    solution = Engine(
        window.problem, [window.limits()], overload_price=None if task.overload_price is None else 0.0
    ).try_solve()
    found = []
    for kind, (variables, steps, units) in window.breaches.items() if solution else ():
        assert solution is not None
        for way, row in zip(*np.nonzero(solution.x[variables] > 1e-6), strict=True):
            step, unit, size = int(steps[row]), units[row], solution.x[variables[way, row]]
            who, when = f"{span.units.et[unit]} {span.units.element[unit]}", f"step {span.profiles.steps[step]}"
            if kind == "ramp":
                column = f"ramp_{('up', 'down')[way]}_mw_per_h"
                text = f"{who} would have to pass its {column} by {amount(size, 'MW')} into {when}"
            elif step == len(stages) - 1 and not np.isnan(rules.final_mwh[unit]):
                end = "the end of a window (raise horizon)" if rules.at_border else "the end (see final_soc)"
                text = f"{who} would be {amount(size, 'MWh')} {('above', 'below')[way]} its due at {end}, in {when}"
            else:
                limit = ("above its max_e_mwh", "below its min_e_mwh")[way]
                text = f"{who} would have to be {amount(size, 'MWh')} {limit} in {when}"
            found.append((step, text))
    return found
