"""Clear a market whose zones exchange within a flow-based domain, or within transfer capacities (NTC).

minimise    the sum of all cost curves
subject to  each island balances, and each unit keeps its range
            PTDF x positions <= RAM                                     flow-based, added lazily
      or    a zone's export = its exchanges, each from 0 to its NTC     NTC

Within a zone the units follow the merit order, and a dcline stays at its schedule.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import CongestionError, InfeasibleError, shorten
from pp_congestion.market.clearing import (
    Clearing,
    balanced,
    clear_nodal,
    clear_unconstrained,
    island_sum,
    priced,
    slack_reference,
)
from pp_congestion.market.exchange.domain import Domain, Frame, Rows
from pp_congestion.market.exchange.hubs import Hubs
from pp_congestion.market.exchange.ntc import Borders
from pp_congestion.market.exchange.options import Exchange
from pp_congestion.market.formulation import Market
from pp_congestion.market.zonal import Zoning
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.limits import BranchLimits, FlowLimits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.study.causes import MARKET
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import pair_columns
from pp_congestion.study.summary import amount


class DomainLimits(BranchLimits[Rows]):
    """The rows of a domain as limits on a market's variables."""

    def __init__(self, domain: Domain, market: Market) -> None:
        super().__init__(domain.screen, market.effect)
        self.domain, self.unit_injection_mw = domain, market.study.model.unit_injection_mw
        self._moves = domain.hubs.adding(domain.hubs.of_unit) @ market.effect.unit

    @property
    def family(self) -> tuple[int, ...]:
        return (id(self.domain),)

    def positions_mw(self, x: Floats | None) -> Floats:
        """The hubs' positions at ``x``."""
        own_mw = self.domain.hubs.positions_mw(self.unit_injection_mw)
        return own_mw if x is None else own_mw + self._moves @ x[self.variables]

    def state(self, x: Floats | None) -> tuple[Floats, Floats]:
        return self.domain.f0_mw + self.domain.ptdf @ self.positions_mw(x), self.domain.unit_injection_mw

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        return self.unwatched(*self.domain.violated(self.positions_mw(x)[None], allowed_mw)[:2])

    def watch(self, sides: Sides) -> Floats:
        self.watched = Sides.join([self.watched, sides])
        return self.rows(sides, self.mix_of(sides))

    def excess_mw(self, x: Floats | None = None) -> Floats:
        return self.passed_mw(self.watched, self.mix_of(self.watched), x)

    def mix_of(self, sides: Sides) -> Rows:
        return self.domain.rows(sides)

    def rows(self, sides: Sides, mix: Rows) -> Floats:
        return mix.ptdf @ self._moves

    def passed_mw(self, sides: Sides, mix: Rows, x: Floats | None = None) -> Floats:
        return mix.ptdf @ self.positions_mw(x) - mix.ram_mw


class Posed(NamedTuple):
    """The problem of one market, and what turns its solution into prices."""

    problem: Problem
    limits: DomainLimits | None
    priced: Callable[[Solution], Clearing]


class Coupler:
    """Poses the markets of one grid, at any operating point."""

    def __init__(self, study: Study, zoning: Zoning, pricing: str, options: Exchange) -> None:
        self.hubs, self.options = Hubs(study.grid, zoning), options
        self.frame = Frame(study, self.hubs, options) if pricing == "flow_based" else None
        self.borders = None if self.frame else Borders(study, self.hubs, {} if options.ntc is None else options.ntc)

    def domain(self, study: Study, base: Clearing | None) -> Domain:
        """The domain around a cleared market, or around the study's schedule."""
        assert self.frame is not None
        if base is not None:
            return Domain(self.frame, study, base.flow_mw, base.unit_injection_mw)
        units, p_mw = study.grid.units, study.model.schedule_mw
        beyond_mw = np.maximum(p_mw - units.max_p_mw, units.min_p_mw - p_mw)[units.slack]
        if beyond_mw.max(initial=0) > 0.02 * np.abs(p_mw).sum() / 2:
            study.note(
                "The base case is the net's schedule, in which a slack is far outside its range, so its flows are no"
                " forecast. Pass base_case='uniform' or 'nodal' to start from such a market.",
                warning=True,
            )
        return Domain(self.frame, study, study.model.flow_mw, study.model.unit_injection_mw)

    def base(
        self, market: Market, overload_price: float | None, unconstrained: Clearing | None = None
    ) -> Clearing | None:
        """The market that is the base case, if one is."""
        if self.options.base_case == "nodal":
            return clear_nodal(market, overload_price=overload_price)
        return (unconstrained or clear_unconstrained(market)) if self.options.base_case == "uniform" else None

    def pose(self, market: Market, base: Clearing | None) -> Posed:
        """The problem of a market."""
        hubs, effect, (problem, balance) = self.hubs, market.effect, balanced(market)
        problem.add_rows(effect.variables, effect.unit[hubs.inner_links], 0, 0)
        if self.borders:
            limits, keys = None, hubs.shift_keys(market.study, "flat", market.study.model.unit_injection_mw)
            exports = self.borders.add_to(problem, market)
        else:
            domain = self.domain(market.study, base)
            limits, keys = DomainLimits(domain, market), domain.keys

        def with_prices(solution: Solution) -> Clearing:
            nodal = priced(market, replace(solution, binding=solution.binding * bool(limits)), balance)
            price = hubs.mean(keys, nodal.price) + (0.0 if limits else solution.duals[exports][hubs.of_node])
            price = price.round(10) + 0.0
            energy = island_sum(market.grid.island, slack_reference(market) * price)
            return replace(
                nodal, price=price, energy=energy, between=Between(self, limits.domain if limits else None, solution.x)
            )

        return Posed(problem, limits, with_prices)

    def clear(self, market: Market, overload_price: float | None, *, unconstrained: Clearing | None = None) -> Clearing:
        """The cheapest dispatch and the zones' prices. ``unconstrained`` is that clearing, if it is known already."""
        problem, limits, with_prices = self.pose(market, self.base(market, overload_price, unconstrained))
        engine = Engine(problem, [limits] if limits else [], overload_price=overload_price)
        try:
            return with_prices(engine.solve())
        except Infeasible as failure:
            raise self._explain(market, failure, limits) from None

    def _explain(self, market: Market, failure: Infeasible, limits: DomainLimits | None) -> CongestionError:
        if limits and failure.x is not None:
            lead = "No net positions that the units can reach lie in the flow-based domain."
            return conflict_error(lead, limits.domain, limits.domain.rows(failure.binding[0]), soft=True)
        clear_unconstrained(market)  # raises if the units are to blame
        if self.borders:
            return InfeasibleError(self.borders.shortage(market))
        plain = FlowLimits(market.study.screen, market.effect)
        advice = "A dcline within one zone stays at its schedule."
        return market.study.diagnose(failure, market.problem, plain, what="dispatch", advice=advice, means=MARKET)


class Between(NamedTuple):
    """How the zones of a clearing were coupled. ``x`` has the variables of the exchanges too."""

    coupler: Coupler
    domain: Domain | None
    x: Floats


def row_columns(domain: Domain, rows: Rows) -> dict[str, Any]:
    """The columns of ``res_domain``."""
    hubs, branches = domain.hubs, domain.hubs.grid.branches
    ends: Ints = hubs.of_node[[branches.from_node[rows.branch], branches.to_node[rows.branch]]]
    hub_from, hub_to = hubs.zone[np.where(rows.side > 0, ends, ends[::-1])]
    figures = {
        name: getattr(rows, name) + 0.0 for name in ("fmax_mw", "frm_mw", "fref_mw", "f0_mw", "amr_mw", "ram_mw")
    }
    place = {"direction": rows.side.astype(np.int64), "hub_from": hub_from, "hub_to": hub_to}
    return pair_columns(domain.screen, rows) | place | figures | {"max_z2z_ptdf": rows.z2z}


def conflict_error(lead: str, domain: Domain, rows: Rows, *, soft: bool) -> InfeasibleError:
    """The error for rows that cannot hold together. They are its ``overloads``."""
    table = pd.DataFrame(row_columns(domain, rows[np.argsort(rows.ram_mw, kind="stable")]))
    named = [
        f"{row.et} {row.element}{' backwards' * (row.direction < 0)}"
        f"{'' if pd.isna(row.outage_et) else f' without {row.outage_et} {row.outage_element}'}"
        f" with a RAM of {amount(row.ram_mw, 'MW')}"
        for row in table.itertuples()
    ]
    advice = "Raise min_ram or lower frm" + ", or pass overload_price" * soft
    return InfeasibleError(f"{lead} These rows cannot hold: {shorten(named, 5)}. {advice}.", table)
