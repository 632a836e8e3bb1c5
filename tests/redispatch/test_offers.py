"""A redispatch says who may not move, and who moves for nothing."""

import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import two_buses


def bidding(price=5.0):
    net = two_buses()
    pc.create_bid(net, "ext_grid", 0, "down", price)
    pc.create_bid(net, "gen", 0, "up", 20.0)
    return net


def test_only_units_that_could_move_count_as_frozen():
    net = bidding()
    pp.create_gen(net, 1, 0.0, max_p_mw=10, controllable=False)
    pp.create_gen(net, 1, 5.0, min_p_mw=5, max_p_mw=5, controllable=True)
    assert not pc.run_redispatch(net).notes
    pp.create_gen(net, 1, 0.0, max_p_mw=10, controllable=True)
    assert pc.run_redispatch(net).notes == ("Only units with a bid move, which freezes 1 controllable unit: gen 3.",)


def test_a_price_of_zero_is_noted_unless_a_selection_price_decides():
    net = bidding(price=0.0)
    assert pc.run_redispatch(net).notes == ("A bid's price is 0 for 1 unit, so those moves are free: ext_grid 0.",)
    net.redispatch_bid["selection_price"] = 7.0
    assert not pc.run_redispatch(net).notes


@pytest.mark.filterwarnings("error::pp_congestion.CongestionWarning")
def test_curtailment_bids_warn_if_they_freeze_a_plant():
    net = two_buses()
    pp.create_sgen(net, 1, 10.0)
    with pytest.raises(pc.CongestionWarning, match="freezes 1 controllable unit: gen 0"):
        pc.create_curtailment_bids(net, price=60, balancing_price=80)
    pc.create_bid(net, "gen", 0, "both", 30.0)
    assert len(pc.create_curtailment_bids(net, price=60, balancing_price=80)) == 2


def test_the_reactive_bid_of_a_dead_unit_freezes_nobody():
    net = two_buses()
    pp.create_poly_cost(net, 0, "gen", 30.0), pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    pc.create_bid(net, "sgen", pp.create_sgen(net, 1, 0.0, in_service=False), "both", 1.0, quantity="q_mvar")
    assert pc.run_redispatch(net).cost == pytest.approx(40 * (30 + 10))
