"""Small nets whose planning results follow from hand arithmetic."""

import pandapower as pp
import pandas as pd

import pp_congestion as pc
from tests.helpers import case


def star():
    """Bus 0 is the slack. Line 0 takes 50 MW from bus 1, and line 1 takes 10 MW of the 20 of bus 2. Bus 3 is dead."""
    net = case("empty")
    for point in ((0, 0), (10, 0), (0, 10), (10, 10)):
        pp.create_bus(net, 110.0, geodata=point)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, 0, bus, 10, 0.1, 0.4, 0, 1, name=f"Way {bus}")
    net.line["max_p_mw"] = [50.0, 10.0]
    pp.create_sgen(net, 2, 20.0, name="Wind")
    pp.create_load(net, 1, 0.0)
    pc.create_curtailment_bids(net, price=100, balancing_price=0)
    return net


def star_profiles():
    return {("sgen", "p_mw"): pd.DataFrame({0: [20.0, 20.0]})}


def ranked():
    """Each MW more from bus 2 saves 100 an hour, so 876,000 a year, up to 10 MW."""
    net = star()
    planned = pp.create_line_from_parameters(net, 1, 2, 10, 0.1, 0.4, 0, 1, in_service=False)
    pc.create_reinforcement(net, "line", 1, {"max_p_mw": 20.0}, annual_cost=1e6, name="=1+1 <b>$x$</b>")
    pc.create_reinforcement(net, "line", 1, {"max_p_mw": 12.0}, annual_cost=1e6, name="small")
    pc.create_reinforcement(net, "line", planned, {"in_service": True}, annual_cost=9e6, name="planned")
    pc.create_reinforcement(net, "sgen", 0, {"scaling": 1.5}, annual_cost=0, name="more wind")
    pc.rank_reinforcements(net, star_profiles(), max_confirmed=0)
    return net
