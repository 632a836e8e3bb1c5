"""Nodal prices with marginal losses (Zhao 2019, eq. 3.12-3.18), by sequential quadratic programming.

A branch loses ``r * flow**2``, and the slacks of its island cover that. Each step takes the tangent of the
losses as the balance, and their curvature, valued at the energy price, as a cost. With the tangent alone the
dispatch would jump between corners for ever when costs are linear.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.errors import ConvergenceError
from pp_congestion.grid.admittance import grid_admittances
from pp_congestion.grid.model import Grid
from pp_congestion.market.clearing import Clearing, priced, slack_reference, solve
from pp_congestion.market.formulation import Market
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.problem import Problem

MAX_STEPS = 50
TOLERANCE = 1e-7
"""The iteration ends when no branch's marginal loss, in MW per MW, changes by more than this."""


def add_losses(lossless: Clearing, *, limited: bool = True, overload_price: float | None = None) -> Clearing:
    """Iterate from a lossless clearing to the one with losses, within the branch limits if ``limited``."""
    market, clearing = lossless.market, lossless
    model, grid, effect = market.study.model, market.grid, market.effect
    resistance, island = _resistance(grid), grid.island[grid.branches.from_node]
    in_island = matrix(1.0, island, np.arange(len(island)), (grid.n_islands, len(island)))
    covers = sparse.diags_array(slack_reference(market)[grid.slack_nodes]) @ in_island[grid.island[grid.slack_nodes]]
    base = market.problem.copy()
    flows = _add_flows(base, market)
    balance_rows = model.slack_shares @ effect.node
    for _ in range(MAX_STEPS):
        flow_mw, problem = clearing.flow_mw, base.copy()
        marginal, moved_mw = 2 * resistance * flow_mw, flow_mw - model.flow_mw
        energy = np.maximum(np.abs(clearing.energy), 1e-3 * np.abs(clearing.price).max() + 1e-6)
        problem.quadratic[flows] = energy[grid.branches.from_node] * np.maximum(resistance, 0.0)
        problem.cost[flows] = -2 * problem.quadratic[flows] * moved_mw
        tangent_mw = covers @ (resistance * flow_mw**2 - marginal * moved_mw)
        rows = sparse.hstack([balance_rows, -covers @ sparse.diags_array(marginal)])
        balance = problem.add_rows(np.r_[effect.variables, flows], rows, tangent_mw, tangent_mw)

        limits = FlowLimits(market.study.screen, effect) if limited else None
        solution = solve(market, problem, limits, overload_price, expected=clearing.binding)
        clearing = priced(market, solution, balance)
        loss = -model.weighted_rows((solution.duals[balance] @ covers) * marginal)
        loss_mw = covers @ (resistance * clearing.flow_mw**2)
        clearing = replace(clearing, price=clearing.price + loss, loss=loss, loss_mw=loss_mw)
        if np.abs(2 * resistance * clearing.flow_mw - marginal).max(initial=0) < TOLERANCE:
            return clearing
    raise ConvergenceError(f"the losses did not settle in {MAX_STEPS} steps; clear the market with losses=False")


def _resistance(grid: Grid) -> Floats:
    """The MW that each branch loses per squared MW of flow, at 1 p.u."""
    at_to_end = grid_admittances(grid, shunts=False).ends[1]
    series = at_to_end.multiply(grid.incidence < 0).sum(axis=1)
    return np.divide(series.real, np.abs(series) ** 2, out=np.zeros(len(series)), where=series != 0)


def _add_flows(problem: Problem, market: Market) -> Ints:
    """Add the change of every flow as a variable, tied to the injections through the angles."""
    grid, effect, free = market.grid, market.effect, market.study.model.free
    b_mw: Floats = grid.branches.b_mw
    flows = problem.add_variables(np.full(len(b_mw), -np.inf), np.inf)
    angles = problem.add_variables(np.full(len(free), -np.inf), np.inf)
    if len(b_mw):
        across, reactance = grid.incidence[:, free], sparse.diags_array(np.median(np.abs(b_mw)) / b_mw)
        problem.add_rows(np.r_[flows, angles], sparse.hstack([reactance, -across]), 0, 0)
        problem.add_rows(np.r_[flows, effect.variables], sparse.hstack([across.T, -effect.node[free]]), 0, 0)
    return flows
