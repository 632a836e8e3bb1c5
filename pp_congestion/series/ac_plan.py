"""Plan the AC redispatch of a window whose steps depend on each other, as one successive linear programme."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import ConvergenceError
from pp_congestion.optimize.engine import Engine
from pp_congestion.optimize.successive import Ending
from pp_congestion.period.coupling import Rules
from pp_congestion.period.window import Stage, Way, Window
from pp_congestion.redispatch.ac_plant import AcPlant
from pp_congestion.redispatch.joint_plant import split_ending
from pp_congestion.redispatch.search import Joint, programme, search
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.plan import window_move_price

SCOUTING_ROUNDS, LAST_SEARCH, MOST_ROUNDS = 6, 1, 14
"""Storages that charge and discharge at once are held to their main way: first by the linear problem at the schedule,
which is quick, and then by the searches. After the last of these all storages are."""


class AcWindow(NamedTuple):
    """The ``steps`` of a window that take part, which are the points of ``plant``."""

    model: SeriesModel
    rules: Rules
    idle_mw: Floats
    steps: Ints
    plant: AcPlant
    move_to: Callable[[int], None]


def plan_in_ac(task: AcWindow) -> tuple[Ending, float]:
    """How each step ends, and the highest ``move_price``."""
    model, rules, idle_mw, steps, plant, move_to = task
    form, options, absorbed = model.form, model.job.options, plant.rows.absorbed(plant.before)
    stages: list[Stage | None] = [None] * len(idle_mw)
    trades, moves = stages.copy(), [np.arange(0)] * len(idle_mw)
    apart = []
    for k, step in enumerate(steps.tolist()):
        move_to(step)
        stages[step] = stage = Stage(form.problem.copy(), form.effect, form.grid.units, form.schedule_mw, None)
        trades[step], moves[step] = stage._replace(problem=form.trades(absorbed[k])), form.moves
        apart.append(form.covers_losses())
    window, move_price = Window(stages, rules, idle_mw), options.move_price or 0.0
    problem, start = window.problem, Window(trades, rules, idle_mw).problem
    if options.finds_move_price:
        prices = np.concatenate(window_move_price(trades, moves, rules, idle_mw, np.concatenate(apart)))
        move_price = float(prices[~np.concatenate(apart)].max(initial=0))
        problem.cost[(window.first[steps, None] + form.moves).ravel()] += prices
    problem.deadline, start.ties = form.problem.deadline + (options.time_limit_s or 0.0) * (len(steps) - 1), None
    start.cost, start.quadratic = np.where(start.lower == 0, 1.0, 0.0), np.zeros(problem.n_variables)

    widest, most = problem.upper.copy(), start.upper
    rule: Way = "main"
    searches, x = 0, None
    for round_ in range(MOST_ROUNDS):
        start.upper = np.minimum(most, problem.upper)
        if (nearest := Engine(start.copy(), []).try_solve()) is None:
            if rule == "schedule":
                break
            problem.upper, rule, x = widest.copy(), "schedule", None
            continue
        arrays = problem.lower[None], problem.upper[None], problem.cost[None], problem.quadratic[None]
        joint, scouting = Joint(problem, len(steps), nearest.x), searches == 0 and round_ < SCOUTING_ROUNDS
        if scouting or x is not None:
            first = joint._replace(start=nearest.x if x is None else x)
            found = programme(plant, form, options, arrays, joint=first).single_step().x[0]
            joint = joint if x is None else joint._replace(start=found)
        if not (scouting and window.both_mw(found).any()):
            ending, searches = search(plant, form, options, arrays, joint=joint), searches + 1
            found = x = ending.x[0]
        both = window.both_mw(found) > 0
        if not both.any():
            n_items = {"flow": len(model.study.grid.branches), "voltage": len(model.study.grid.bus)}
            return split_ending(ending, len(steps), form.problem.n_variables, n_items), move_price
        variables, upper = window.one_way(found, both | (searches >= LAST_SEARCH), rule=rule)
        problem.upper[variables] = upper
    raise ConvergenceError("no redispatch was found that keeps the ramps and the energy of storage; raise horizon")
