"""The case of a paper on physical-flow congestion allocation, attributed to Tao and Gross (unconfirmed)."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_congestion.networks._build import base_case, load_data, replace_loads, replace_units, set_limits
from pp_congestion.redispatch.bids import create_bids
from pp_congestion.transactions.inputs import create_transactions


def transactions57() -> pp.pandapowerNet:
    """The 57-bus case with four transactions, named ``T1`` to ``T4``, and six offers with prices per MWh.

    The loads and gens are just what the transactions buy and sell, so there is no pool. The paper gives no
    limits: those of the lines 2-3, 3-4 and 3-15 are chosen to give its overloads. The order of submission and
    the prices for curtailment are chosen too. The gen at bus 2 sells nothing, and its offer takes it below 0 MW.

    >>> transactions57().transaction.p_mw.tolist()
    [282.0, 197.0, 322.0, 450.0]
    """
    data = load_data("transactions57")
    net = base_case("case57")
    net.name = "transactions57"
    p_mw = np.array([deal["mw"] for deal in data["transactions"]], float)
    sellers, buyers = (
        [{int(bus) - 1: percent / 100 for bus, percent in deal[side].items()} for deal in data["transactions"]]
        for side in ("sellers_pct", "buyers_pct")
    )
    sold, bought = (pd.DataFrame(side).mul(p_mw, axis=0).sum().sort_index() for side in (sellers, buyers))
    offers = pd.DataFrame(data["offers"]).eval("bus = bus - 1").set_index("bus")
    gens = offers[offers.et == "gen"]
    sold = sold.reindex(sold.index.union(gens.index), fill_value=0.0)
    low, high = ((sold + gens[column]).to_numpy() for column in ("min_mw", "max_mw"))
    replace_units(net, sold.index + 1, slack_bus=1, p_mw=sold, min_p_mw=np.fmin(low, 0.0), max_p_mw=high)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, sold[0]
    replace_loads(net, bought.index + 1, bought)
    set_limits(net, data["lines"], data["limit_mw"])
    _add_offers(net, offers)
    create_transactions(
        net,
        p_mw,
        sellers,
        buyers,
        name=[f"T{number + 1}" for number in range(len(p_mw))],
        compensation_price=data["compensation_price"],
        willingness_to_pay=data["willingness_to_pay"],
        bidders=[offers.index[offers.transaction == number + 1] for number in range(len(p_mw))],
    )
    return net


def _add_offers(net: pp.pandapowerNet, offers: Any) -> None:
    """The paper's offers are injections, so a load's increment is its bid to go down."""
    et, is_gen = offers.et.tolist(), offers.et == "gen"
    elements = [net[kind].index[net[kind].bus == bus][0] for bus, kind in offers.et.items()]
    more, less = (np.where(is_gen, *ways).tolist() for ways in (("up", "down"), ("down", "up")))
    create_bids(net, et, elements, more, offers.price_up, p_mw=offers.max_mw)
    create_bids(net, et, elements, less, -offers.price_down, p_mw=-offers.min_mw)
