"""Set up the successive linear programme of a redispatch, and start it more than once where the flow jumps."""

from collections.abc import Callable

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.optimize.successive import Ending, Plant, Successive
from pp_congestion.optimize.trust_region import TrustRegion
from pp_congestion.redispatch.ac_plant import AcPlant
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import MW_PER_PU, Options

Arrays = tuple[Floats, Floats, Floats, Floats]
"""The lower bounds, the upper bounds, the costs and the quadratic costs of some points, a row each."""
PENALTY = 1e4
"""While flows are approximate, hard limits are soft ones at this multiple of the highest bid."""
FIRST_RADIUS_PU = 0.05
"""How far a voltage set point may move in the first step."""
FIRST_RADIUS_STEPS = 2.0
"""The same for a tap that is not linear."""


def soft_price(cost: Floats, overload_price: float | None) -> float:
    """The user's price, or one so far above every ``cost`` that limits hold wherever they can."""
    return PENALTY * max(float(np.abs(cost).max(initial=0)), 1.0) if overload_price is None else overload_price


def programme(
    plant: Plant, form: Formulation, options: Options, arrays: Arrays, radius_pu: float = FIRST_RADIUS_PU
) -> Successive:
    """The successive linear programme for some points."""
    problem, count = form.problem, len(arrays[0])
    unit, radius = np.full(problem.n_variables, -1), np.full(problem.n_variables, np.inf)
    if options.is_ac or not form.taps.linear:  # the DC flow is linear otherwise, and Zbus factors learn that
        unit[np.r_[form.accepted[~form.grid.units.slack[form.steps.owner]], form.dclines.variables]] = 0
        unit[form.taps.variables], unit[form.reactive.variables], unit[form.voltages.variables] = 1, 2, 3
        radius[form.voltages.variables] = radius_pu
        radius[form.taps.variables] = np.inf if form.taps.linear else FIRST_RADIUS_STEPS
    cost = np.delete(arrays[2], form.voltages.variables, axis=1)
    cost = np.append(cost, problem.cost[form.voltages.variables] / MW_PER_PU)
    soft = {"flow": options.overload_price}
    if options.voltage_limits:
        soft["voltage"] = None if options.voltage_price is None else options.voltage_price / MW_PER_PU
    dearest = max(soft_price(cost, None), *(10 * price for price in soft.values() if price is not None), 0.0)
    prices = {kind: dearest if price is None else price for kind, price in soft.items()}
    hard = [kind for kind, price in soft.items() if price is None]
    if isinstance(plant, AcPlant) and len(plant.rows.margin_mva):
        prices["apparent"], hard = 10 * dearest, [*hard, "apparent"]
    prices["reactive"] = dearest / 100
    return Successive(plant, problem, arrays, TrustRegion(count, radius, unit, problem.integer), prices, hard)


def search(
    plant: Plant, form: Formulation, options: Options, arrays: Arrays, tick: Callable[[], object] = lambda: None
) -> Ending:
    """The best ending of each point.

    Controllers, and gens that reach a reactive limit, leave the slopes blind to what lies beyond. There a smooth
    stand-in for the plant leads to a second start, from which the true one takes over.
    """
    most = options.max_iterations
    best = programme(plant, form, options, arrays).run(most, tick)
    if not isinstance(plant, AcPlant) or not plant.jumps:
        return best
    if (holding := plant.holding_voltages()) is not None:
        start = programme(holding, form, options, arrays).run(most, tick).x
        best.take_better(programme(plant, form, options, arrays, FIRST_RADIUS_PU / 50).run(most, tick, start))
    if len(plant.solver.controllers) and len(live := np.flatnonzero(best.broken)):
        start = programme(plant.regulating(), form, options, arrays).run(most // 4 + 1, tick, live=live).x
        best.take_better(programme(plant, form, options, arrays).run(most, tick, start, live))
    if len(form.voltages.variables) and len(live := np.flatnonzero(best.broken)):
        upper = arrays[1].copy()
        upper[:, form.voltages.variables] = 0.0
        best.take_better(programme(plant, form, options, (arrays[0], upper, *arrays[2:])).run(most, tick, live=live))
    return best
