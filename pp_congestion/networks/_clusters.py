"""A substitute for the case of a paper on congestion-cluster pricing, attributed to Yoon, Ilic et al."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_congestion.networks._build import base_case, load_data, replace_units, set_limits


def clusters118() -> pp.pandapowerNet:
    """A 118-bus market with 3668 MW of load, costs ``a * P**2`` per hour and two partitions of the buses.

    ``net.bus.zone`` holds the 24 zones of the paper's Table I and ``net.bus.cluster`` the 25 clusters of
    Table II, both numbered from 1. Limits: 10 MW on line 15-17, 40 MW on transformer 65-68 and line 94-100.
    The paper's costs are unpublished, so its tables do not follow: here ``a`` is 25 over the unit's size in
    case118. Units have no upper limit, and the schedule is the cheapest one that ignores the grid.

    >>> net = clusters118()
    >>> net.bus.zone.nunique(), net.bus.cluster.nunique()
    (24, 25)
    """
    data = load_data("clusters118")
    net = base_case("case118")
    net.name = "clusters118"
    reduction = pd.Series(data["load_reduction"]["p_mw"], index=data["load_reduction"]["bus"])
    net.load["p_mw"] -= reduction.reindex(net.load.bus + 1, fill_value=0).to_numpy()
    a = np.array(data["gens"]["a"])
    schedule = net.load.p_mw.sum() / a / (1 / a).sum()
    et, elements = replace_units(net, data["gens"]["bus"], slack_bus=69, p_mw=schedule, min_p_mw=0.0, max_p_mw=np.nan)
    pp.create_poly_costs(net, elements, et, cp1_eur_per_mw=0.0, cp2_eur_per_mw2=a)
    set_limits(net, data["flowgates"], data["limit_mw"])
    for column, groups in (("zone", data["zones"]), ("cluster", data["clusters"])):
        net.bus[column] = pd.Series({bus - 1: n for n, buses in enumerate(groups, 1) for bus in buses})
    return net
