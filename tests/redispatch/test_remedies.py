"""Phase shifters and dclines in the redispatch."""

import copy
import math

import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import applied, excess_percent, indexed, two_buses, without
from tests.traps import add_phase_shifter, trap_net

KINDS = {
    "ideal": {},
    "on_the_lv_side": {"tap_side": "lv"},
    "ideal_in_percent": {"tap_step_degree": math.nan, "tap_step_percent": 0.9},
    "with_ratio": {"tap_changer_type": "Ratio", "tap_step_degree": 80.0, "tap_step_percent": 0.9},
}


def shifted(kind="ideal"):
    net = trap_net("plain")
    add_phase_shifter(net, 4, 1, sn_mva=150.0, tap_min=-3, tap_max=3, **KINDS[kind])
    net.line.loc[0, "max_i_ka"] *= 0.7
    return net


def best_by_enumeration(net, price, **options):
    costs = {}
    for position in range(-3, 4):
        fixed = copy.deepcopy(net)
        fixed.trafo["tap_pos"] = float(position)
        costs[position] = pc.run_redispatch(fixed, **options).cost + price * abs(position)
    return min(costs.values()), costs[0]


@pytest.mark.parametrize(
    ("kind", "price"), [("ideal", 0.0), ("ideal", 150.0), ("ideal", 1e4), *((k, 20.0) for k in list(KINDS)[1:])]
)
@pytest.mark.slow
def test_whole_taps_at_the_cost_found_by_enumeration(kind, price):
    net = shifted(kind)
    best, without_taps = best_by_enumeration(net, price)
    pc.create_bid(net, "trafo", 0, "both", price)
    summary = pc.run_redispatch(net)
    assert summary.secure and summary.confirmed and summary.price_rule == "cost curves"
    assert (summary.cost, summary.remedy_saving) == pytest.approx((best, without_taps - best), abs=0.05)
    assert pc.allocate_cost(net).cost == pytest.approx(summary.cost) and "remedies" in repr(summary)
    after = applied(net)
    assert after.trafo.tap_pos[0] in range(-3, 4) and excess_percent(after).max() < 1e-4
    assert summary.remedy_cost == price * abs(after.trafo.tap_pos[0])


def test_taps_with_outages_including_their_own():
    net = shifted()
    net.gen["max_p_mw"] = 120.0
    net.line["max_loading_percent_nminus1"] = 175.0
    best, _ = best_by_enumeration(net, 5.0, outages="all")
    pc.create_bid(net, "trafo", 0, "both", 5.0)
    summary = pc.run_redispatch(net, outages="all")
    assert summary.secure and summary.confirmed and summary.cost == pytest.approx(best)
    assert excess_percent(without(applied(net), ("trafo", 0)), "max_loading_percent_nminus1").max() < 1e-6


@pytest.mark.parametrize("kind", ["ideal", "with_ratio"])
def test_taps_in_ac(kind):
    net = shifted(kind)
    pc.create_bid(net, "trafo", 0, "both", 0.0)
    summary = pc.run_redispatch(net, flow="ac")
    assert summary.secure and summary.remedy_saving > 0 and excess_percent(applied(net, "ac")).max() < 1e-4


def test_a_trafo_that_shifts_no_phase_is_refused():
    net = trap_net("ratio_tap_and_rated_voltage")
    pc.create_bid(net, "trafo", 0, "both", 0.0)
    with pytest.raises(pc.InputError, match=r"net.trafo, index 0: .*shift no phase"):
        pc.run_redispatch(net)


def linked(p_mw, **limits):
    net = two_buses()
    pp.create_dcline(net, 0, 1, p_mw, 4.0, 1.0, 1.0, 1.0, **limits)
    pc.create_bids(net, ["gen", "ext_grid", "dcline"], [0, 0, 0], "both", [50.0, 10.0, 0.0])
    return net


@pytest.mark.parametrize(("start_mw", "lost_mw"), [(10.0, 1.4), (0.0, 1.0), (-20.0, 1.8)])
def test_a_dcline_takes_the_overload_with_its_losses_in_either_direction(start_mw, lost_mw):
    net, sent = linked(start_mw, max_p_mw=100.0), 41 / 0.96
    summary = pc.run_redispatch(net)
    assert summary.secure and summary.confirmed
    after = applied(net)
    assert after.res_line.loading_percent[0] == pytest.approx(100) and after.dcline.p_mw[0] <= sent + 1e-6
    # More losses have to be bought: at the ext_grid for 10, while the gen would cost 50.
    assert indexed(net.res_redispatch).p_mw["dcline", 0] == pytest.approx(sent)
    assert summary.cost == pytest.approx(10 * (sent - 40 - lost_mw))


def test_a_dcline_stops_at_its_limit():
    net = linked(10.0, max_p_mw=25.0)
    summary = pc.run_redispatch(net)
    # 23 MW arrive instead of 8.6, the gen gives the other 17, and the losses rise by 0.6 MW.
    assert summary.cost == pytest.approx(17 * 50 + 16.4 * 10)
    assert summary.remedy_saving == pytest.approx(31.4 * 60 - summary.cost)
    assert pc.run_redispatch(net, flow="ac").secure and applied(net, "ac").dcline.p_mw[0] == pytest.approx(25)


def test_a_remedy_that_alone_makes_a_solution():
    net = linked(10.0, max_p_mw=100.0)
    net.gen["max_p_mw"] = 0.0
    summary = pc.run_redispatch(net)
    assert summary.remedy_saving == math.inf and "no solution without them" in repr(summary)
