"""Limits on other quantities than flows, and actions that belong to one state or one step."""

import numpy as np
import pytest

from pp_congestion.grid.setpoints import unit_set_points
from pp_congestion.optimize.actions import Actions, add_balance
from pp_congestion.optimize.band import BandLimits, StateFlows
from pp_congestion.optimize.engine import Engine
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.problem import Problem
from pp_congestion.study.context import Study
from tests.helpers import solved, two_buses


def raising_the_gen(study, problem, model, most_mw, price):
    """The gen goes up and the slack down."""
    actions, moves = Actions(study.grid), problem.add_variables([0.0, 0.0], most_mw, [price, 0.0])
    actions.move(moves, study.grid.units.find(["gen", "ext_grid"], [0, 0]), np.array([1.0, -1.0]))
    effect = actions.finish(problem)
    add_balance(problem, model, effect)
    return moves[0], effect


def test_a_move_after_an_outage_spares_one_before_it():
    """Two lines of 60 MW feed 100 MW. After an outage 40 MW must come from the gen, of which 25 can wait."""
    net = two_buses()
    net.line.loc[1] = net.line.loc[0]
    study, problem = Study(net, outages=[("line", 0)]), Problem()
    state = study.state(0)
    preventive, before = raising_the_gen(study, problem, study.model, 100.0, 10.0)
    curative, within = raising_the_gen(study, problem, state, 25.0, 1.0)
    limits = BandLimits(StateFlows(state, before, within), -state.limit_mw, state.limit_mw, kind="flow", outage=0)
    solution = Engine(problem, [limits]).solve()
    assert solution.x[[preventive, curative]] == pytest.approx([15, 25])
    assert solution.binding[0].shadow_price == pytest.approx([10])

    work = state.net(net, study.model.unit_injection_mw, unit_set_points(study.grid, np.array([1]), np.array([40.0])))
    assert solved(work).res_line.loading_percent[1] == pytest.approx(100)


def test_steps_have_their_own_actions_and_can_be_coupled():
    """The line needs 40 MW of relief in the second step and none in the first, but the gen ramps by 15 MW."""
    study, problem = Study(two_buses()), Problem()
    (first, early), (second, late) = (raising_the_gen(study, problem, study.model, 100.0, 10.0) for _ in range(2))
    limits = [FlowLimits(study.screen, effect, scenario=step) for step, effect in enumerate((early, late))]
    limits[0].flow_mw = np.array([50.0])
    problem.add_rows(np.array([first, second]), [[-1.0, 1.0]], -15, 15)
    assert Engine(problem, limits).solve().x[[first, second]] == pytest.approx([25, 40])
