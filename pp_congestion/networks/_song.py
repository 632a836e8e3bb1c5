"""The case of Song, Jeong, Yoon and Moon, *Model of Information Exchange for Decentralized Congestion
Management*."""

import pandapower as pp

from pp_congestion.networks._build import base_case, load_data, replace_units, set_limits


def song39() -> pp.pandapowerNet:
    """The 39-bus market of Song et al.: ten linear bids per MWh in ``poly_cost``, and two flowgates.

    Loads and schedule are those of case39, with the slack at bus 31. The paper gives no limits: 420 MW on
    line 4-14, 400 MW on line 16-24 and the units' ranges are chosen so that its shadow prices follow, after
    the outages of 16-17, 16-21 and 21-22. Bids tie, so cost and prices are unique but the dispatch is not.

    >>> song39().line.max_p_mw.dropna().tolist()
    [420.0, 400.0]
    """
    data = load_data("song39")
    net = base_case("case39")
    net.name = "song39"
    gens = data["gens"]
    schedule = net.gen.p_mw.set_axis(net.gen.bus + 1).reindex(gens["bus"])
    et, elements = replace_units(
        net, gens["bus"], slack_bus=31, p_mw=schedule, min_p_mw=gens["p_min_mw"], max_p_mw=gens["p_max_mw"]
    )
    pp.create_poly_costs(net, elements, et, cp1_eur_per_mw=gens["bid"])
    set_limits(net, data["flowgates"], data["limit_mw"])
    return net
