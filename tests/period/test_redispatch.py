"""The redispatch of steps that depend on each other."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import excess_percent, slow
from tests.period.nets import assert_energies, assert_ramps, random_period, replayed, two_bus
from tests.random_nets import quick, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def feeder(load_mw=(50, 110, 50), **battery):
    """The slack feeds the load over the line of 100 MW. A battery there bids 2, the slack 1, and shedding costs 500."""
    net, profiles = two_bus(load_mw, **battery)
    net.ext_grid["bus"], net.gen["in_service"] = 0, False
    pc.create_bids(net, ["ext_grid", "storage"], [0, 0], "both", [1.0, 2.0])
    net.load["shed_price"] = 500.0
    return net, profiles


def test_a_battery_that_relieves_a_line_gets_its_energy_back():
    net, profiles = feeder()
    summary = pc.run_redispatch_series(net, profiles, max_confirmed=3)
    assert summary.total_cost == pytest.approx(3 * (10 + 10 / 0.72))
    assert (summary.n_congested, summary.secure, summary.confirmed) == (1, True, True)
    assert net.res_series_allocation.cost.sum() == pytest.approx(summary.total_cost)
    assert_energies(net, net.res_series_storage)

    summary = pc.run_redispatch_series(net, profiles, final_soc="free", max_confirmed=0)
    assert summary.total_cost == pytest.approx(3 * (10 + (10 / 0.9 - 5) / 0.8))


def test_a_battery_gives_no_more_than_it_holds():
    net, profiles = feeder([110, 110, 50])
    assert pc.run_redispatch_series(net, profiles, max_confirmed=0).shed_mwh == pytest.approx(20 - 5 * 0.9)
    del net.load["shed_price"]
    summary = pc.run_redispatch_series(net, profiles, max_confirmed=0)
    assert net.res_series_step.status.tolist()[:2] == ["infeasible"] * 2
    assert "line 0" in net.res_series_step.reason[1]
    assert "storage 0" in net.res_series_step.reason[1]
    assert not summary.secure


def test_a_step_that_fails_leaves_the_others_their_answer():
    net, profiles = feeder([50, 160, 50, 110, 50])
    del net.load["shed_price"]
    summary = pc.run_redispatch_series(net, profiles, max_confirmed=0)
    assert (summary.n_failed, summary.total_cost) == pytest.approx((1, 3 * (10 + 10 / 0.72)))
    assert_energies(net, net.res_series_storage)


def test_a_slow_plant_starts_to_rise_before_the_overload():
    net, profiles = two_bus([50, 50, 130, 50], ramp=20, storage=False)
    net.ext_grid["bus"], net.gen["bus"] = 0, 1
    pc.run_redispatch_series(net, profiles, max_confirmed=0)
    assert net.res_series_ramp.p_mw.tolist() == pytest.approx([0, 10, 30, 10])


def test_a_schedule_that_breaks_the_energy_is_named_and_not_made_worse():
    net, profiles = feeder([50, 115, 50])
    net.storage["p_mw"] = -5.0
    with pytest.warns(pc.CongestionWarning, match="schedule takes the state of charge of storage 0"):
        pc.run_redispatch_series(net, profiles, max_confirmed=0)
    table = net.res_series_storage
    assert (table.e_mwh >= np.minimum(table.e_before_mwh, 5) - 1e-6).all()


def test_a_market_before_it_keeps_its_prices_and_its_congestion():
    net, profiles = two_bus([120, 140], storage=False)
    summary = pc.run_redispatch_series(net, profiles, pricing="nodal", max_confirmed=0)
    assert net.res_series_branch[["binding_hours", "reinforcement_value"]].iloc[0].tolist() == pytest.approx([2, 80])
    assert net.res_series_step.max_price.tolist() == pytest.approx([50, 50])
    assert (summary.n_binding, summary.congestion_rent, summary.market_cost) == pytest.approx((2, 8000, 5000))


@pytest.mark.parametrize("outages", [None, slow("all")])
@quick
@given(seed=seeds)
def test_at_cost_it_ends_at_the_nodal_market_of_the_period(outages, seed):
    net, profiles = random_period(seed, 4)
    options = {"overload_price": 300.0, "outages": outages, "max_confirmed": 0}
    nodal = pc.run_market_series(net, profiles, **options)
    summary = pc.run_redispatch_series(net, profiles, pricing="uniform", price_rule="cost", **options)
    expected = nodal.total_cost + 300 * net.res_market_series_step.overload_mw.sum()
    found = summary.market_cost + summary.total_cost + 300 * net.res_series_step.overload_mw.sum()
    assert found == pytest.approx(expected, rel=1e-5)
    assert_energies(net, net.res_series_storage)
    assert_ramps(net, net.res_series_ramp)


def test_by_default_the_operator_does_not_trade_with_a_battery():
    net, profiles = feeder([50, 110, 50])
    net.redispatch_bid = net.redispatch_bid.iloc[:0]
    profiles["poly_cost", "cp1_eur_per_mw"] = pd.DataFrame({0: [10.0, 10.0, 90.0]})
    summary = pc.run_redispatch_series(net, profiles, price_rule="cost", max_confirmed=0)
    assert summary.move_price == pytest.approx((0.72 * 90 - 10) / (2 * 1.72))
    assert net.res_series_storage.p_mw.tolist() == pytest.approx([10 / 0.72, -10, 0])


@pytest.mark.parametrize("flow", ["dc", slow("ac")])
@pytest.mark.parametrize("ramps", [True, False])
def test_energies_and_ramps_hold_across_the_borders_of_windows(ramps, flow):
    net, profiles = random_period(3, 14, ramps=ramps)
    options = {"pricing": "uniform", "overload_price": 400.0, "flow": flow, "max_confirmed": 2}
    summary = pc.run_redispatch_series(net, profiles, horizon=5, **options)
    assert (summary.n_failed, summary.confirmed) == (0, True)
    assert (net.res_series_storage.p_mw != net.res_series_storage.p_before_mw).any()
    assert_energies(net, net.res_series_storage)
    if ramps:
        assert_ramps(net, net.res_series_ramp)


@pytest.mark.parametrize("change", ["rating", slow("orders"), slow("dcline")])
def test_steps_with_nets_of_their_own_are_still_solved_together(change):
    net, profiles = feeder()
    options, cost = {}, 3 * (10 + 10 / 0.72)
    if change == "rating":
        profiles["line", "max_loading_percent"] = pd.DataFrame({0: [100.0, 105.0, 100.0]})
        cost /= 2
    if change == "orders":
        options, cost = {"min_move_mw": 15}, 3 * (15 + 15 / 0.72)
    if change == "dcline":
        pp.create_dcline(net, 0, 1, 0.0, 2.0, 0.0, 1.0, 1.0, max_p_mw=10.0)
        pc.create_bid(net, "dcline", 0, "both", 100.0)
        profiles["dcline", "max_p_mw"] = pd.DataFrame({0: [10.0, 9.0, 10.0]})
    summary = pc.run_redispatch_series(net, profiles, **options)
    assert (summary.total_cost, summary.confirmed) == pytest.approx((cost, True))
    assert_energies(net, net.res_series_storage)


@pytest.mark.parametrize("outages", [None, slow("all")])
def test_in_ac_runpp_confirms_every_step_and_the_battery_is_refilled(outages):
    net, profiles = feeder()
    if outages:
        net.line.loc[1] = net.line.loc[0]
    summary = pc.run_redispatch_series(net, profiles, flow="ac", outages=outages, max_confirmed=1)
    assert (summary.secure, summary.confirmed, summary.shed_mwh) == (True, True, 0)
    assert_energies(net, net.res_series_storage)
    net.line = net.line.iloc[:1]
    worst = [
        excess_percent(replayed(net, profiles, step, net.res_series_storage, flow="ac")).max() for step in range(3)
    ]
    assert -0.03 < max(worst) < 1e-3


@pytest.mark.slow
def test_in_ac_a_step_that_fails_is_named_with_the_storage():
    net, profiles = feeder([110, 50, 105, 50])
    del net.load["shed_price"]
    pc.run_redispatch_series(net, profiles, flow="ac")
    assert net.res_series_step.secure.tolist() == [False, True, True, True]
    assert "storage 0" in net.res_series_step.reason[0]
    assert_energies(net, net.res_series_storage)


@pytest.mark.parametrize("flow", ["dc", slow("ac")])
def test_a_full_battery_does_not_burn_what_would_be_curtailed(flow):
    net, profiles = two_bus([0, 0], soc_percent=100.0)
    net.ext_grid[["bus", "min_p_mw"]], net.gen["in_service"] = (0, -200.0), False
    pp.create_sgen(net, 1, 0.0)
    profiles["sgen", "p_mw"] = pd.DataFrame({0: [120.0, 50.0]})
    pc.create_bids(net, ["ext_grid", "storage", "sgen"], [0, 0, 0], ["both", "both", "down"], [1.0, 0.0, 60.0])
    summary = pc.run_redispatch_series(net, profiles, flow=flow, max_confirmed=0)
    assert summary.curtailed_mwh == pytest.approx(20, abs=1.0 if flow == "ac" else 1e-6)
    assert_energies(net, net.res_series_storage)


def test_where_steps_cannot_share_a_problem_the_storage_stays():
    net, profiles = feeder()
    before = copy.deepcopy(net)
    with pytest.warns(pc.CongestionWarning, match="storage stays at its schedule"):
        summary = pc.run_redispatch_series(net, profiles, sensitivity="zbus")
    assert summary.shed_mwh == pytest.approx(10, abs=1e-3)
    assert_energies(before, net.res_series_storage)


def test_equal_circuits_that_stay_overloaded_bind_once_in_each_hour():
    net, profiles = two_bus([230, 230, 230], storage=False)
    net.line.loc[1], net.ext_grid["max_p_mw"] = net.line.loc[0], 0.0
    net.gen["max_p_mw"] = 300.0
    pc.run_redispatch_series(net, profiles, pricing="uniform", overload_price=100.0, max_confirmed=0)
    assert net.res_series_branch.binding_hours.tolist() == [3, 3]


@pytest.mark.slow
def test_in_ac_the_losses_on_a_dear_slack_do_not_idle_the_battery():
    net, profiles = two_bus()
    summary = pc.run_redispatch_series(net, profiles, pricing="uniform", price_rule="cost", flow="ac")
    assert summary.total_cost == pytest.approx(4700 - 3600, rel=0.03)
    assert summary.move_price < 0.5
