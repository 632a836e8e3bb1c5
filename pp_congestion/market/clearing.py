"""Clear a market on arrays. Nothing here writes to the net."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.grid.select import per_island
from pp_congestion.market.formulation import Market
from pp_congestion.optimize.actions import add_balance
from pp_congestion.optimize.engine import Binding, Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FlowLimits, Limits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.study.causes import MARKET
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.leeway import Leeway

if TYPE_CHECKING:
    from pp_congestion.market.exchange.clearing import Between


@dataclass(frozen=True)
class Clearing:
    """A dispatch and its prices. Prices are by node; ``grid.by_bus`` spreads them over the buses."""

    market: Market
    x: Floats
    price: Floats
    """The cost per MWh of more load: ``energy + congestion + loss``."""
    energy: Floats
    loss: Floats
    binding: Binding
    """The limits that bind, the dearest first."""
    overload_mw: float
    """The sum of the overloads that soft limits leave, as the market sees the flows."""
    loss_mw: Floats
    """The losses that each slack node covers."""
    between: "Between | None" = None
    """In a flow-based or NTC market, how the zones were coupled."""

    @property
    def congestion(self) -> Floats:
        """What binding limits add to each node's price."""
        return self.price - self.energy - self.loss

    @property
    def p_mw(self) -> Floats:
        """The own ``p_mw`` of each of ``market.traders``."""
        return self.market.p_mw(self.x)

    @property
    def cost(self) -> float:
        """The sum of all cost curves, per hour. The price of overloads is not in it."""
        return float(self.market.curves.cost(self.p_mw).sum())

    @property
    def unit_injection_mw(self) -> Floats:
        """What each of the grid's units injects."""
        return self.market.unit_injection_mw(self.x)

    @property
    def flow_mw(self) -> Floats:
        """The DC flow on each branch of the intact grid."""
        model, effect = self.market.study.model, self.market.effect
        return model.flow_mw + model.flow_change(effect.node @ self.x[effect.variables])

    @property
    def injection_mw(self) -> Floats:
        """The net injection at each node, less the losses that it covers."""
        return self.market.grid.incidence.T @ self.flow_mw

    @property
    def congestion_rent(self) -> float:
        """What the congestion parts of the prices collect beyond what they pay out, per hour."""
        return float(-self.congestion @ self.injection_mw) + 0.0

    @property
    def leeway(self) -> Leeway:
        """What is left to move."""
        return Leeway(self.market.problem, self.market.effect, self.x, self.unit_injection_mw, self.binding)

    def revenue(self) -> Floats:
        """What each trader earns per hour; negative if it pays."""
        market = self.market
        earned = self.price[market.grid.units.node] * self.unit_injection_mw
        return sum_by(market.trader_of_unit, earned, len(market.traders))

    def referred_to(self, weights: Floats | None) -> "Clearing":
        """The same prices, with ``energy`` as their weighted mean in each island that has weights."""
        if weights is None:
            return self
        island = self.market.grid.island
        has_weights = island_sum(island, weights) > 0
        energy = np.where(has_weights, island_sum(island, weights * self.price), self.energy)
        return replace(self, energy=energy, loss=self.loss - island_sum(island, weights * self.loss))


def clear_nodal(study: Study | Market, *, overload_price: float | None = None) -> Clearing:
    """The cheapest dispatch within all limits, with a price for each node.

    Raises:
        InfeasibleError: no dispatch meets the limits.
    """
    market = study if isinstance(study, Market) else Market(study)
    return clear_under(market, FlowLimits(market.study.screen, market.effect), overload_price)


def clear_unconstrained(study: Study | Market) -> Clearing:
    """The cheapest dispatch if branches had no limits (eq. 3.1-3.3)."""
    return clear_under(study if isinstance(study, Market) else Market(study), None, None)


def clear_under(market: Market, limits: FlowLimits | None, overload_price: float | None) -> Clearing:
    """The lossless clearing under the given limits."""
    problem, balance = balanced(market)
    return priced(market, solve(market, problem, limits, overload_price), balance)


def balanced(market: Market) -> tuple[Problem, Ints]:
    """A copy of the market's problem with the lossless balance, and the rows of that balance."""
    problem = market.problem.copy()
    return problem, add_balance(problem, market.study.model, market.effect)


def solve(
    market: Market,
    problem: Problem,
    limits: FlowLimits | None,
    overload_price: float | None,
    *,
    expected: Sides | None = None,
) -> Solution:
    """The optimum, or the error that says why there is none. The ``expected`` limits are rows from the start."""
    study = market.study
    check_overload_price(overload_price)
    enforced: list[Limits] = [] if limits is None else [limits]
    engine = Engine(problem, enforced, overload_price=overload_price, progress=study.progress)
    if enforced and expected is not None and len(expected):
        engine.watch(0, Sides(expected.branch, expected.outage, expected.side))
    try:
        return engine.solve()
    except Infeasible as failure:
        limits = limits or FlowLimits(study.screen, market.effect)
        raise study.diagnose(failure, problem, limits, what="dispatch", means=MARKET) from None


def priced(market: Market, solution: Solution, balance: Ints) -> Clearing:
    """Turn the duals into prices (eq. 3.14-3.18). The energy part is the mean price at an island's slacks."""
    model, grid, none = market.study.model, market.grid, np.arange(0)
    binding = Binding.join([Binding(none, none, none, np.zeros(0)), *solution.binding])
    binding = binding[np.argsort(-binding.shadow_price, kind="stable")]
    price = solution.duals[balance] @ model.slack_shares
    if len(binding):
        price -= model.weighted_rows((binding.side * binding.shadow_price) @ market.study.screen.mix(binding).branches)
    energy = island_sum(grid.island, slack_reference(market) * price)
    no_loss, x = np.zeros(grid.n_nodes), solution.x[: market.problem.n_variables]
    return Clearing(market, x, price, energy, no_loss, binding, solution.overload_mw, no_loss[grid.slack_nodes])


def slack_reference(market: Market) -> Floats:
    """Equal weights on the slack nodes of each island."""
    return per_island(market.grid, sum_by(market.grid.slack_nodes, None, market.grid.n_nodes))


def island_sum(island: Ints, values: Floats) -> Floats:
    """For each node, the sum of the values in its island."""
    return sum_by(island, values, 0)[island]
