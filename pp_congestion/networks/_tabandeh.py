"""The case of Tabandeh, Abdollahi, Rashidinejad and Hajebrahimi, *Transmission Congestion Management Considering
Uncertainty of Demand Response Resources' Participation* (2015)."""

import numpy as np
import pandapower as pp

from pp_congestion.demand_response.model import fit_response_model
from pp_congestion.demand_response.resources import create_demand_responses
from pp_congestion.errors import check_number
from pp_congestion.networks._build import base_case, load_data, replace_loads, replace_units, set_limits
from pp_congestion.redispatch.bids import create_bids


def tabandeh24(*, enrolled_percent: float = 10.0) -> pp.pandapowerNet:
    """The 24-bus RTS of Tabandeh et al.: its market schedule, bids per MWh, and demand response at buses 2, 7 and 13.

    Unit ``Gn`` is gen ``n - 1``; those that the market left off are out of service. The ext_grid at bus 13 has no
    bid and takes the schedule's surplus of 0.01 MW. The value of lost load, 440 per MWh, is inferred from the
    paper's tables. The resources' model is fitted to a synthetic history that has the paper's transition rates.

    Args:
        enrolled_percent: each resource's capacity, in percent of its load. Tables 2 to 4 imply 10.

    >>> tabandeh24().demand_response.p_mw.round(1).tolist()
    [9.7, 12.5, 26.5]
    """
    check_number("enrolled_percent", enrolled_percent, most=100)
    data = load_data("tabandeh24")
    net = base_case("case24_ieee_rts")
    net.name = "tabandeh24"
    for et in ("line", "trafo"):
        net[et]["max_loading_percent"] = 100.0
    set_limits(net, data["limited"], data["limit_mw"])
    replace_loads(net, data["loads"]["bus"], data["loads"]["p_mw"])
    net.load["shed_price"] = float(data["shed_price"])

    units, bids = data["units"], data["bids"]
    p_mw, bidders = np.array([0.0, *units["p_mw"]]), np.array(bids["unit"])
    low, high = p_mw.copy(), p_mw.copy()
    low[[0, *bidders]], high[[0, *bidders]] = [np.nan, *bids["p_min_mw"]], [np.nan, *bids["p_max_mw"]]
    replace_units(net, [13, *units["bus"]], slack_bus=13, p_mw=p_mw, min_p_mw=low, max_p_mw=high)
    net.ext_grid["name"] = "slack"
    net.gen["name"] = [f"G{number}" for number in net.gen.index + 1]
    net.gen["in_service"] = net.gen.p_mw > 0
    net.gen["controllable"] = net.gen.index.isin(bidders - 1)
    for direction in ("up", "down"):
        create_bids(net, "gen", bidders - 1, direction, bids[direction])

    model = fit_response_model([int(state) - 1 for state in data["history"]], 5)
    loads = [data["loads"]["bus"].index(bus) for bus in data["resources"]["bus"]]
    names = [f"DRR{bus}" for bus in data["resources"]["bus"]]
    enrolled_mw = enrolled_percent / 100 * net.load.p_mw[loads]
    create_demand_responses(net, loads, enrolled_mw, data["resources"]["price"], model, name=names)
    return net
