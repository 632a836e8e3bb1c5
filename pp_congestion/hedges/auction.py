"""The auction of financial transmission rights.

maximise    sum of bid price x MW awarded
subject to  0 <= MW awarded <= MW bid
            the awards and the rights already held are simultaneously feasible     (added lazily by the engine)
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError
from pp_congestion.grid.outages import OutageOption
from pp_congestion.hedges.rights import HELD_TABLES, Book, RightsSummary
from pp_congestion.hedges.tables import COLUMNS, append_rows, read_table
from pp_congestion.optimize.engine import Engine, Infeasible
from pp_congestion.optimize.problem import Problem
from pp_congestion.study import records
from pp_congestion.study.context import check_overload_price
from pp_congestion.study.diagnosis import explain
from pp_congestion.study.overloads import infeasible_error, overload_table, pair_columns
from pp_congestion.study.summary import Lines, amount


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FtrAuctionSummary(RightsSummary):
    """What an auction awarded. The verdict covers the awards together with the rights already held.

    Attributes:
        awarded_mw: the sum of the awards.
        revenue: what the winners pay per hour, at the clearing prices.
        value: the awards at their bid prices, per hour.
    """

    title: ClassVar[str] = "FTR auction"
    awarded_mw: float
    revenue: float
    value: float

    @property
    def cost(self) -> float:
        """What the rights cost their buyers per hour: the revenue."""
        return self.revenue

    def lines(self) -> Lines:
        return [
            ("awarded", amount(self.awarded_mw, "MW")),
            ("revenue", amount(self.revenue, "per hour")),
            ("value at bid prices", amount(self.value, "per hour")),
            *super().lines(),
        ]


def run_ftr_auction(
    net: pandapowerNet,
    *,
    outages: OutageOption = None,
    capacity_share: float = 1.0,
    overload_price: float | None = None,
    progress: bool = True,
) -> FtrAuctionSummary:
    """Award the most valuable bids of ``net.ftr_bid`` that fit the grid beside the rights already held.

    Writes ``net.res_ftr_bid`` (MW awarded, clearing price per MWh, payment per hour) and ``net.res_ftr_limit``.
    The other options are those of ``check_rights``.

    Args:
        overload_price: makes the limits soft, at this price per MWh oversold.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.create_ftr_bid(net, 0, 1, 100.0, 4.0)
        >>> round(pc.run_ftr_auction(net).awarded_mw, 1)
        71.6
    """
    check_overload_price(overload_price)
    book = Book(net, ("ftr", "ftr_bid"), outages, capacity_share, progress)
    held, bids, limits = book.tables["ftr"], book.tables["ftr_bid"], book.limits
    if not len(bids):
        raise InputError("has no bids; add some with create_ftr_bid", table="ftr_bid")

    problem = Problem()
    problem.add_variables(held.p_mw.to_numpy(), held.p_mw.to_numpy())
    awards = problem.add_variables(0.0, bids.p_mw.to_numpy(), -bids.price.to_numpy())
    try:
        solution = Engine(problem, [limits], overload_price=overload_price, progress=progress).solve()
    except Infeasible as failure:
        left = limits.overloads(problem.lower[limits.variables] if failure.x is None else failure.x)
        flows, screen = limits.as_flows(left), book.study.screen
        found = explain(net, screen, flows, None)
        advice = "The rights already held, or phase shifts, take more than there is."
        raise infeasible_error("award", overload_table(screen, flows, cause=found.cause), found, advice) from None

    p_mw = np.clip(solution.x, problem.lower[limits.variables], book.p_mw) + 0.0
    binding = solution.binding[0]
    binding = binding[np.argsort(-binding.shadow_price, kind="stable")]
    price, loads = binding.shadow_price @ limits.rows(binding)[:, awards], limits.loads(p_mw, binding)
    won = pd.DataFrame({"p_mw": p_mw[awards], "price": price, "payment": price * p_mw[awards]}, index=bids.index)
    scarce = pair_columns(book.study.screen, binding) | {
        "direction": binding.side,
        "p_mw": binding.side * loads.load_mw,
        "limit_mw": limits.limit_mw(binding),
        "shadow_price": binding.shadow_price,
    }
    summary = FtrAuctionSummary(
        awarded_mw=float(won.p_mw.sum()),
        revenue=float(won.payment.sum()),
        value=float(bids.price @ won.p_mw),
        **book.verdict(p_mw, loads),
    )
    book.study.store(
        "ftr_auction",
        summary,
        {"res_ftr_bid": won, "res_ftr_limit": pd.DataFrame(scarce)},
        options={"capacity_share": capacity_share, "overload_price": overload_price},
        also_read=(*HELD_TABLES, "ftr_bid"),
    )
    return summary


def apply_ftr_auction(net: pandapowerNet) -> np.ndarray:
    """Add the MW that ``run_ftr_auction`` awarded to ``net.ftr``, and return the new rights' indices.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.create_ftr_bid(net, 0, 1, 100.0, 4.0)
        >>> _ = pc.run_ftr_auction(net)
        >>> pc.apply_ftr_auction(net).tolist(), net.ftr.p_mw.round(1).tolist()
        ([0], [71.6])
    """
    records.require(net, "ftr_auction", "run_ftr_auction")
    won = read_table(net, "ftr_bid").assign(p_mw=net.res_ftr_bid.p_mw)
    won = won[won.p_mw > 1e-9]
    return append_rows(net, "ftr", {column: won[column].to_numpy() for column in ("name", *COLUMNS["ftr"])})
