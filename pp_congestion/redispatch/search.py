"""Set up the successive linear programme of a redispatch, and start it more than once where the flow jumps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.problem import Problem
from pp_congestion.optimize.successive import Ending, Plant, Successive
from pp_congestion.optimize.trust_region import TrustRegion
from pp_congestion.redispatch.ac_plant import AcPlant
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.joint_plant import JointPlant
from pp_congestion.redispatch.options import MW_PER_PU, Options

Arrays = tuple[Floats, Floats, Floats, Floats]
"""The lower bounds, the upper bounds, the costs and the quadratic costs of some points, a row each."""
PENALTY = 1e4
"""While flows are approximate, hard limits are soft ones at this multiple of the highest bid."""
FIRST_RADIUS_PU = 0.05
"""How far a voltage set point may move in the first step."""
FIRST_RADIUS_STEPS = 2.0
"""The same for a tap that is not linear."""


class Joint(NamedTuple):
    """A problem that ties the points of a plant together, and a point ``start`` that keeps its rows."""

    problem: Problem
    n_points: int
    start: Floats


def _each(variables: Ints, form: Formulation, joint: Joint | None) -> Ints:
    """Variables of the formulation as those of the programme."""
    return (form.problem.n_variables * np.arange(joint.n_points if joint else 1)[:, None] + variables).ravel()


def soft_price(cost: Floats, overload_price: float | None) -> float:
    """The user's price, or one so far above every ``cost`` that limits hold wherever they can."""
    return PENALTY * max(float(np.abs(cost).max(initial=0)), 1.0) if overload_price is None else overload_price


def programme(
    plant: Plant,
    form: Formulation,
    options: Options,
    arrays: Arrays,
    radius_pu: float = FIRST_RADIUS_PU,
    joint: Joint | None = None,
) -> Successive:
    """The successive linear programme for some points."""
    problem, count = joint.problem if joint else form.problem, len(arrays[0])
    taps, voltages = (_each(remedy.variables, form, joint) for remedy in (form.taps, form.voltages))
    unit, radius = np.full(problem.n_variables, -1), np.full(problem.n_variables, np.inf)
    if options.is_ac or not form.taps.linear:  # the DC flow is linear otherwise, and Zbus factors learn that
        moves = np.r_[form.accepted[~form.grid.units.slack[form.steps.owner]], form.dclines.variables]
        unit[_each(moves, form, joint)], unit[_each(form.reactive.variables, form, joint)] = 0, 2
        unit[taps], unit[voltages] = 1, 3
        radius[voltages], radius[taps] = radius_pu, np.inf if form.taps.linear else FIRST_RADIUS_STEPS
    cost = np.append(np.delete(arrays[2], voltages, axis=1), problem.cost[voltages] / MW_PER_PU)
    soft = {"flow": options.overload_price}
    if options.voltage_limits:
        soft["voltage"] = None if options.voltage_price is None else options.voltage_price / MW_PER_PU
    dearest = max(soft_price(cost, None), *(10 * price for price in soft.values() if price is not None), 0.0)
    prices = {kind: dearest if price is None else price for kind, price in soft.items()}
    hard = [kind for kind, price in soft.items() if price is None]
    if isinstance(plant, AcPlant) and len(plant.rows.margin_mva):
        prices["apparent"], hard = 10 * dearest, [*hard, "apparent"]
    prices["reactive"] = dearest / 100
    plant = JointPlant(plant, joint.n_points, problem.n_variables) if joint else plant
    successive = Successive(plant, problem, arrays, TrustRegion(count, radius, unit, problem.integer), prices, hard)
    successive.x[:] = joint.start if joint else 0.0
    return successive


def search(
    plant: Plant,
    form: Formulation,
    options: Options,
    arrays: Arrays,
    tick: Callable[[], object] = lambda: None,
    joint: Joint | None = None,
) -> Ending:
    """The best ending of each point.

    Controllers, and gens that reach a reactive limit, leave the slopes blind to what lies beyond. There a smooth
    stand-in for the plant leads to a second start, from which the true one takes over.
    """
    most = options.max_iterations

    def on(own: Plant, terms: Arrays = arrays, radius_pu: float = FIRST_RADIUS_PU) -> Successive:
        return programme(own, form, options, terms, radius_pu, joint)

    best = on(plant).run(most, tick)
    if not isinstance(plant, AcPlant) or not plant.jumps:
        return best
    if (holding := plant.holding_voltages()) is not None:
        start = on(holding).run(most, tick).x
        best.take_better(on(plant, radius_pu=FIRST_RADIUS_PU / 50).run(most, tick, start))
    if len(plant.solver.controllers) and len(live := np.flatnonzero(best.broken)):
        start = on(plant.regulating()).run(most // 4 + 1, tick, live=live).x
        best.take_better(on(plant).run(most, tick, start, live))
    if len(form.voltages.variables) and len(live := np.flatnonzero(best.broken)):
        upper = arrays[1].copy()
        upper[:, _each(form.voltages.variables, form, joint)] = 0.0
        best.take_better(on(plant, (arrays[0], upper, *arrays[2:])).run(most, tick, live=live))
    return best
