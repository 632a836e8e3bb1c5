"""Transfer capacities between zones (NTC). They limit the exchange over AC branches; a dcline has its own range."""

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError, shorten
from pp_congestion.market.clearing import balanced
from pp_congestion.market.exchange.hubs import Hubs
from pp_congestion.market.exchange.options import Capacities
from pp_congestion.market.formulation import Market
from pp_congestion.optimize.engine import Engine
from pp_congestion.optimize.lp import LinearSolver
from pp_congestion.optimize.problem import Problem
from pp_congestion.study.context import Study
from pp_congestion.study.summary import amount


class Borders:
    """A *border* is an entry of ``ntc``. It has an *exchange* for each island in which both its zones lie."""

    def __init__(self, study: Study, hubs: Hubs, ntc: Capacities) -> None:
        self.hubs, self.pairs = hubs, list(ntc.keys())
        self.ntc_mw: Floats = np.array([mw for _, mw in ntc.items()], float)
        found = []
        for border, pair in enumerate(self.pairs):
            sending, receiving = (self._hubs_of(zone) for zone in pair)
            own = [(border, a, b) for a in sending for b in receiving if hubs.island[a] == hubs.island[b]]
            if not own:
                raise InputError(
                    f"ntc names {pair!r}, but no AC grid joins these zones. A dcline trades within its own min_p_mw"
                    " and max_p_mw, without an entry."
                )
            found += own
        self.border, self.source, self.sink = np.array(found, np.int64).reshape(-1, 3).T

        self._sent = matrix(
            [[1.0], [-1.0]], [self.source, self.sink], np.arange(len(found)), (hubs.n_zones, len(found))
        )

        branches, names = hubs.grid.branches, hubs.names
        ends = hubs.of_node[[branches.from_node[hubs.is_tie], branches.to_node[hubs.is_tie]]]
        joined, given = {*zip(*ends, strict=True), *zip(*ends[::-1], strict=True)}, {own[1:] for own in found}
        for pairs, text in (
            (joined - given, "ntc has no entry for {}, so the market exchanges nothing that way."),
            (given - joined, "ntc lets the market exchange from {}, although no branch joins these zones."),
        ):
            if pairs:
                study.note(text.format(shorten(f"{names[a]} to {names[b]}" for a, b in sorted(pairs))), warning=True)

    def add_to(self, problem: Problem, market: Market) -> Ints:
        """Add the exchanges as the next variables, and return the row of each zone's export."""
        hubs, exchanges = self.hubs, self._add_exchanges(problem)
        adding = hubs.adding(hubs.zone_of_unit)[: hubs.n_zones]
        export_mw = adding @ market.study.model.unit_injection_mw + hubs.fixed_mw[: hubs.n_zones]
        rows = sparse.hstack([adding @ market.effect.unit, -self._sent])
        return problem.add_rows(np.r_[market.effect.variables, exchanges], rows, -export_mw, -export_mw)

    def table(self, exchange_mw: Floats, price: Floats) -> pd.DataFrame:
        """``res_market_exchange``, from the values of the exchanges and the price of each hub.

        Between zones of one price the market may send power round in circles. The table has the least exchanges.
        """
        problem, export_mw = Problem(), self._sent @ exchange_mw
        problem.add_rows(self._add_exchanges(problem), self._sent, export_mw, export_mw)
        problem.cost[:] = 1.0
        exchange_mw = least.x + 0.0 if (least := LinearSolver().solve(problem)) else exchange_mw
        spread, count = price[self.sink] - price[self.source], len(self.pairs)
        shadow_price = np.zeros(count)
        np.maximum.at(shadow_price, self.border, spread)
        columns = {name: [pair[k] for pair in self.pairs] for k, name in enumerate(("from_zone", "to_zone"))}
        figures = {"p_mw": sum_by(self.border, exchange_mw, count), "ntc_mw": self.ntc_mw}
        income = sum_by(self.border, exchange_mw * spread, count) + 0.0
        return pd.DataFrame(columns | figures | {"shadow_price": shadow_price.round(5), "congestion_income": income})

    def shortage(self, market: Market) -> str:
        """Which borders would need more capacity, or which zones cannot balance, in a market without a dispatch."""
        problem = balanced(market)[0]
        rows, hubs = self.add_to(problem, market), self.hubs
        lacking = problem.add_variables(np.zeros(2 * hubs.n_zones), np.inf)
        problem.cost[:], problem.quadratic[:], problem.ties, problem.nudged = 0.0, 0.0, None, np.arange(0)
        problem.cost[lacking], one, export_mw = 1.0, sparse.eye_array(hubs.n_zones), problem.row_upper[rows]
        whole = sparse.hstack([problem.matrix()[rows][:, : lacking[0]], one, -one])
        problem.row_lower[rows], problem.row_upper[rows] = -np.inf, np.inf
        problem.add_rows(np.arange(problem.n_variables), whole, export_mw, export_mw)
        short_mw, spare_mw = Engine(problem, []).solve().x[lacking].reshape(2, -1)
        needs = [
            f"zone {hubs.names[hub]} would have to {verb} {amount(size_mw[hub], 'MW')} more"
            for verb, size_mw in (("import", short_mw), ("export", spare_mw))
            for hub in np.flatnonzero(size_mw > 1e-6)
        ]
        why = shorten(needs, 5) or "a dcline within one zone stays at its schedule"
        return f"No dispatch balances every zone within the ntc: {why}."

    def _add_exchanges(self, problem: Problem) -> Ints:
        count = len(self.border)
        exchanges = problem.add_variables(np.zeros(count), self.ntc_mw[self.border])
        shared = matrix(1.0, self.border, np.arange(count), (len(self.pairs), count))
        several = np.flatnonzero(np.diff(shared.indptr) > 1)
        problem.add_rows(exchanges, shared[several], -np.inf, self.ntc_mw[several])
        return exchanges

    def _hubs_of(self, zone: object) -> list[int]:
        known = list(self.hubs.zone)
        own = [k for k, each in enumerate(known) if each == zone]
        if not (own := own or [k for k, each in enumerate(known) if str(each) == str(zone)]):
            raise InputError(f"ntc names the zone {zone!r}, but the zones are {shorten(dict.fromkeys(known))}")
        return own
