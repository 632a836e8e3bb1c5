"""The ``in_ka`` of a line's or transformer's switch is a limit, judged by pandapower's ``res_switch``."""

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import applied, indexed, solved, two_buses, without
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def with_breaker(net, percent=125.0, flow="dc"):
    """The limit of line 0 moves to a switch, which is loaded to ``percent``. Returns the switch."""
    current_ka = solved(net, flow).res_line.i_ka[0]
    net.line.loc[0, "max_i_ka"] = 5.0
    return pp.create_switch(net, net.line.to_bus[0], 0, "l", in_ka=current_ka * 100 / percent)


@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.slow
def test_a_switch_limits_its_line_as_the_lines_own_rating_would(name):
    rated, net = trap_net(name), trap_net(name)
    switch = with_breaker(net)
    assert pc.run_redispatch(net).cost == pytest.approx(pc.run_redispatch(rated).cost)
    assert applied(net).res_switch.loading_percent[switch] == pytest.approx(100)
    assert net.res_redispatch_limit[["et", "element"]].to_numpy().tolist() == [["switch", switch]]


@pytest.mark.parametrize("method", ["ptdf", "zbus", "tracing"])
def test_the_bills_are_those_of_the_line(method):
    rated, net = trap_net("phase_shifter"), trap_net("phase_shifter")
    with_breaker(net)
    for each in (rated, net):
        pc.run_redispatch(each)
        pc.allocate_cost(each, method)
    assert net.res_allocation.cost.to_numpy() == pytest.approx(rated.res_allocation.cost.to_numpy())


def test_a_market_with_losses_counts_the_line_once():
    rated, net = trap_net("plain"), trap_net("plain")
    with_breaker(net)
    ours, theirs = (pc.clear_market(each, losses=True) for each in (net, rated))
    assert (ours.cost, ours.loss_mw) == pytest.approx((theirs.cost, theirs.loss_mw))


@pytest.mark.parametrize("flow", ["dc", "ac"])
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_phase_shifter_relieves_its_own_switch(flow, side):
    net = trap_net("phase_shifter")
    net.line["max_i_ka"], net.trafo["tap_pos"] = 5.0, -8
    current_ka = solved(net, flow).res_trafo[f"i_{side}_ka"][0]
    switch = pp.create_switch(net, net.trafo[f"{side}_bus"][0], 0, "t", in_ka=0.8 * current_ka)
    pc.find_congestion(net, flow=flow)
    assert indexed(net.res_congestion).loading_percent.to_dict() == {("switch", switch): pytest.approx(125)}
    pc.create_bid(net, "trafo", 0, "both", 1.0)
    summary = pc.run_redispatch(net, flow=flow)
    assert summary.n_remedies_moved == 1 and summary.up_mw < 1e-6
    assert 85 < applied(net, flow).res_switch.loading_percent[switch] <= 100


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_the_switch_of_a_winding_sees_that_windings_current(side):
    net = trap_net("trafo3w")
    current_ka = solved(net, "ac").res_trafo3w[f"i_{side}_ka"][0]
    switch = pp.create_switch(net, net.trafo3w[f"{side}_bus"][0], 0, "t3", in_ka=current_ka / 2)
    pc.find_congestion(net, flow="ac")
    assert indexed(net.res_congestion).loading_percent["switch", switch] == pytest.approx(200)


@pytest.mark.parametrize("large", [False, True])
def test_a_switch_carries_nothing_once_its_line_has_tripped(large, monkeypatch):
    if large:
        monkeypatch.setattr("pp_congestion.sensitivity.screen.CACHE_ENTRIES", 0)
    net = trap_net("plain")
    switch = with_breaker(net, 95.0)
    pc.find_congestion(net, outages="all")
    percent = [without(net, ("line", line)).res_switch.loading_percent.fillna(0)[switch] for line in net.line.index]
    (row,) = net.res_congestion.itertuples()
    assert (row.outage_element, row.loading_percent) == (np.argmax(percent), pytest.approx(max(percent)))
    assert pc.lodf(net, [("switch", switch)], [("line", 0)]).iloc[0, 0] == pytest.approx(-1)


@pytest.mark.parametrize("given", [{"in_ka": 0.0}, {"in_ka": np.nan}, {"in_ka": 0.01, "closed": False}])
def test_an_open_or_unrated_switch_is_no_limit(given):
    net = two_buses(load_mw=10.0)
    pp.create_switch(net, 0, 0, "l", **given)
    assert pc.find_congestion(net).secure


def test_switches_add_no_rows_to_the_factors_and_are_drawn():
    net = trap_net("plain")
    expected, switch = pc.ptdf(net), with_breaker(net)
    assert pc.ptdf(net).equals(expected)
    assert pc.ptdf(net, [("switch", switch)]).to_numpy()[0] == pytest.approx(expected.to_numpy()[0])
    pc.find_congestion(net)
    assert pc.plotting.plot_congestion(net).get_title("left") == "As scheduled: 1 branch overloaded"
