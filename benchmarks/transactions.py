"""Attribution and curtailment of 1,000 transactions on case2869pegase, and the growth of the auction.

Run with ``python -m benchmarks.transactions``. Times are also given in runs of ``rundcpp`` on the same net.
"""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import pp_congestion as pc
from benchmarks.measure import peak_mb, timed
from pp_congestion.transactions.rules import RULES

TRADED_MW = 10_000.0
AUCTION_SIZES = ((10, 100), (100, 100), (1000, 100), (100, 25), (100, 400))
"""Transactions and offers."""


def with_transactions(pool: pp.pandapowerNet, count: int, seed: int = 0) -> pp.pandapowerNet:
    """A copy with random transactions from gens to loads on top."""
    net, random = copy.deepcopy(pool), np.random.default_rng(seed)
    pc.create_transactions(
        net,
        TRADED_MW * random.dirichlet(np.full(count, 4.0)),
        random.choice(net.gen.bus, count),
        random.choice(net.load.bus, count),
        compensation_price=random.uniform(5, 50, count),
        willingness_to_pay=random.uniform(0, 10, count),
        on_top=True,
    )
    return net


def dc_flow_mw(net: pp.pandapowerNet) -> np.ndarray:
    pp.rundcpp(net)
    return net.res_line.p_from_mw.abs().to_numpy()


def unlimited_pool() -> pp.pandapowerNet:
    net = pn.case2869pegase()
    net.trafo["max_loading_percent"], net.line["max_loading_percent"] = 0.0, 100.0
    return net


def curtailment_case(pool: pp.pandapowerNet) -> pp.pandapowerNet:
    """Each line may carry 1.2 times the pool's flow plus 100 MW, so cuts can always make the grid secure."""
    net = with_transactions(pool, 1000)
    net.line["max_p_mw"] = 1.2 * dc_flow_mw(pool) + 100
    return net


def auction_case(pool: pp.pandapowerNet, transactions: int, offers: int) -> pp.pandapowerNet:
    """The five lines that the offers can relieve most are 20 MW over their limit."""
    net, random = with_transactions(pool, transactions), np.random.default_rng(1)
    gens = random.permutation(net.gen.index)[:offers]
    net.gen[["min_p_mw", "max_p_mw"]] = -np.inf, np.inf
    pc.create_bids(net, "gen", gens, "up", random.uniform(30, 60, offers), p_mw=100.0)
    pc.create_bids(net, "gen", gens, "down", -random.uniform(5, 25, offers), p_mw=100.0)
    flow_mw = dc_flow_mw(net)
    reach = pc.ptdf(net, "line")[net.gen.bus[gens[:25]]].std(axis=1).to_numpy() * (flow_mw > 100)
    distinct = np.unique(reach.round(3), return_index=True)[1]  # one of several lines in series
    net.line["max_p_mw"] = flow_mw + np.where(np.isin(np.arange(len(reach)), distinct[-5:]), -20.0, 200.0)
    return net


def main() -> None:
    warnings.simplefilter("ignore")
    pool = unlimited_pool()
    net = curtailment_case(pool)
    unit = min(timed(partial(pp.rundcpp, net)).seconds for _ in range(5))

    def show(label: str, call: Callable[[], Any], detail: Callable[[Any], str]) -> None:
        result, took, _ = timed(call)
        print(f"{label:<46}{took:7.2f} s {took / unit:7.1f} x rundcpp   {detail(result)}", flush=True)

    print(f"case2869pegase, one rundcpp: {unit:.3f} s; attributing by one flow a transaction takes 1000 x rundcpp")
    show("transaction_flows, 1000 transactions", partial(pc.transaction_flows, net), lambda t: f"{t.size:,} flows")
    show("attribute_overloads", partial(pc.attribute_overloads, net), lambda s: f"{len(s.overloads)} overloads")
    for rule in RULES:
        call = partial(pc.curtail_transactions, net, rule, progress=False)
        show(f"curtail_transactions, {rule}", call, lambda s: f"{s.curtailed_mw:,.0f} MW cut, secure: {s.secure}")
    for transactions, offers in AUCTION_SIZES:
        net = auction_case(pool, transactions, offers)
        print(f"auction, {transactions} transactions and {offers} offers")
        for label, options in (
            ("without eq. 22", {"relief_per_transaction": False, "find_must_run": False}),
            ("with eq. 22", {"find_must_run": False}),
            ("with eq. 22 and the must-run search", {}),
        ):
            call = partial(pc.run_adjustment_auction, net, progress=False, **options)
            show(f"  {label}", call, lambda s: f"cost {s.cost:,.2f}, secure: {s.secure}")
    print(f"peak memory: {peak_mb():,.0f} MB")


if __name__ == "__main__":
    main()
