"""Solve each step of a large window by itself first, to learn which limits and which variables will matter."""

import numpy as np

from pp_congestion.optimize.engine import Engine
from pp_congestion.optimize.limits import FlowLimits, Sides
from pp_congestion.optimize.sifting import SiftingSolver
from pp_congestion.optimize.steps import StepLimits
from pp_congestion.period.window import Window

WIDE = 300
"""From so many variables a step on, the preview saves more time than it takes."""
KEPT_SHARE = 0.3
"""The share of a step's variables, those nearest to the margin, that the solver gets from the start."""


def preview(window: Window, limits: StepLimits, engine: Engine) -> None:
    """Give the engine those limits, and a solver that parks the other variables. The optimum stays the same."""
    stages = {
        k: (stage, stage.limits) for k, stage in enumerate(window.stages) if stage and type(stage.limits) is FlowLimits
    }
    problem, families = window.problem, {own.family for _, own in stages.values()}
    if len(families) != 1 or problem.quadratic.any() or problem.integer.any():
        return
    first, shared = next(iter(stages.values()))
    if (size := first.problem.n_variables) < WIDE:
        return
    own = FlowLimits(shared.screen, shared.effect, factors=shared.factors)
    alone = Engine(first.problem.copy(), [own], overload_price=engine.overload_price)
    single, parked, binding = alone.problem, np.zeros(problem.n_variables, np.int8), []
    single.ties, (stored, tied) = None, window.coupled_variables()
    for step, (stage, given) in stages.items():
        part = slice(window.first[step], window.first[step + 1])
        for name in ("lower", "upper", "cost"):
            getattr(single, name)[:size] = getattr(stage.problem, name)
        idle = np.flatnonzero(stored[part])
        single.lower[idle] = single.upper[idle] = np.clip(0.0, single.lower[idle], single.upper[idle])
        own.flow_mw, own.unit_injection_mw = given.flow_mw, given.unit_injection_mw
        if (solution := alone.try_solve()) is None:
            continue
        binding.append(limits.of_step(step, solution.binding[0]))
        reduced = np.array(alone.linear.highs.getSolution().col_dual)[:size]
        distance = np.where(stage.problem.lower < stage.problem.upper, np.abs(reduced), np.inf)
        far = (distance > np.quantile(np.minimum(distance, 1e30), KEPT_SHARE) + 1e-3) & ~tied[part]
        parked[part] = np.where(reduced < 0, 1, -1) * (far & np.isfinite(stage.problem.upper - stage.problem.lower))
    engine.linear = SiftingSolver(parked)
    if binding and len(sides := Sides.join(binding)):
        engine.watch(0, sides)
