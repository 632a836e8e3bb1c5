"""Zonal markets and the comparison of designs."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pytest import approx

import pp_congestion as pc
from tests.helpers import applied, assert_untouched, case, excess_percent
from tests.market.test_run import after_market, curved, dispatch, priced_pair
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, add_line, trap_net

PAPER = json.loads((Path(__file__).parents[1] / "data" / "clusters118_market.json").read_text("utf-8"))
DESIGNS = {"nodal": "nodal", "zonal: zone": "table1_zones", "zonal: cluster": "table2_clusters"}


def test_nodal_prices_of_the_cluster_case():
    net, expected = case("clusters118"), PAPER["nodal"]["spot"]
    summary = pc.clear_market(net)
    assert (summary.cost, summary.congestion_rent) == approx((expected["cost"], expected["congestion_rent"]), abs=0.05)
    assert_allclose(net.res_market_bus.price, expected["lmp"], atol=0.005)


@pytest.mark.parametrize("column", ["zone", "cluster"])
def test_cluster_prices(column):
    net, expected = case("clusters118"), PAPER[DESIGNS[f"zonal: {column}"]]["spot"]
    summary = pc.clear_market(net, pricing="zonal", zones=column)
    assert summary.cost == approx(expected["cost"], abs=0.05) and summary.secure and summary.confirmed
    price, published = net.res_market_bus.groupby("zone").price, np.array(expected["cluster_price"], float)
    assert (price.max() == price.min()).all() and price.max().notna().all()
    assert_allclose(price.max()[~np.isnan(published)], published[~np.isnan(published)], atol=0.005)
    assert_allclose(net.res_market_bus.energy, expected["lambda"], atol=0.005)
    assert_allclose(net.res_market_limit.shadow_price, sorted(expected["mu"], reverse=True), atol=0.005)
    assert_allclose(net.res_market_unit.query("flexible").sort_values("bus").p_mw, expected["dispatch_mw"], atol=0.01)


def test_comparison_with_the_bilateral_trade():
    net = case("clusters118")
    before = copy.deepcopy(net)
    table = pc.compare_markets(net, zones=["zone", "cluster"], trade=(115, 74, 200)).table
    for design, key in DESIGNS.items():
        expected = PAPER[key]["with_bilateral"]
        assert table.generation_cost[design] == approx(expected["cost"], abs=0.05)
        assert table.trade_charge[design] == approx(expected["charge_116_to_75"], abs=0.05)
    assert table.secure.all() and table.confirmed.all()
    assert_untouched({name: net[name] for name in before}, before)


def test_comparison_by_hand():
    net = priced_pair()
    comparison = pc.compare_markets(net, zones={"one": {0: 1, 1: 1}, "two": {0: 1, 1: 2}})
    columns = ["generation_cost", "redispatch_cost", "compensation_cost", "congestion_rent", "overload_mw"]
    nodal, uniform = [1800, 0, 0, 1200, 0], [1000, 40 * (10 + 30), 40 * (30 - 10), 0, 40]
    assert_allclose(comparison.table[columns], [nodal, uniform, uniform, nodal], atol=1e-6)
    assert "zonal: two" in repr(comparison)
    assert pc.compare_markets(net).table.index.tolist() == ["nodal", "uniform"]


def test_comparison_says_when_no_redispatch_helps():
    net = priced_pair()
    pc.create_bid(net, "gen", 0, "up", 50.0, p_mw=5.0)
    comparison = pc.compare_markets(net)
    assert comparison.table.secure.tolist() == [True, False] and "No redispatch" in repr(comparison)


@pytest.mark.parametrize("trade", [(0, 1), (0, 9, 5.0), (0, 1, -5.0), "0-1"])
def test_bad_trades_are_refused(trade):
    with pytest.raises(pc.InputError, match="trade"):
        pc.compare_markets(priced_pair(), trade=trade)


@quick
@given(seeds)
@pytest.mark.slow
def test_zones_range_from_uniform_to_nodal_and_redispatch_does_the_rest(seed):
    net = curved(random_net(seed)) if seed % 2 else random_net(seed)
    nodal, prices, buses = pc.clear_market(net), net.res_market_bus.price, net.bus.index.to_series()
    assert pc.clear_market(net, pricing="zonal", zones=buses).cost == approx(nodal.cost)
    assert_allclose(net.res_market_bus.price, prices, atol=1e-5)
    assert pc.clear_market(net, pricing="zonal", zones=0 * buses).cost == approx(nodal.unconstrained_cost)

    assert pc.clear_market(net, pricing="zonal", zones=buses // 3).confirmed
    units, cost = net.res_market_unit.query("flexible"), net.poly_cost
    profit = units.price.values - (cost.cp1_eur_per_mw + 2 * cost.cp2_eur_per_mw2 * units.p_mw.values).values
    assert (profit[units.p_mw > 1e-5] > -1e-4).all()
    assert (profit[units.p_mw < net.load.p_mw.sum() - 1e-5] < 1e-4).all()
    pc.apply_market(net)
    pc.run_redispatch(net)
    assert excess_percent(applied(net)).max() < 1e-3


@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.slow
def test_zonal_verdict_is_that_of_rundcpp(name):
    net = trap_net(name)
    net.bus["zone"] = np.where(net.bus.index == net.line.from_bus[0], "west", "east")
    summary = pc.clear_market(net, pricing="zonal")
    assert summary.confirmed and summary.secure == (excess_percent(after_market(net)).max() < 1e-3)


def test_linear_units_are_keyed_by_range_and_empty_zones_by_load():
    net = priced_pair()
    far, other = pp.create_buses(net, 2, 110.0)
    add_line(net, 0, far)
    add_line(net, 1, other)
    pp.create_loads(net, [far, other], [3.0, 1.0])
    pc.clear_market(net, pricing="zonal", zones={0: "a", 1: "b", far: "c", other: "c"})
    assert net.res_market_bus.price.tolist() == approx([10, 30, 15, 15])

    net.gen["max_p_mw"] = 75.0
    pp.create_poly_cost(net, pp.create_gen(net, far, 0.0, min_p_mw=0, max_p_mw=25), "gen", 99.0)
    summary = pc.clear_market(net, pricing="zonal", zones={0: "a", 1: "b", far: "b", other: "b"})
    assert dispatch(net)["gen", 0] == approx(41 / 0.75) and summary.secure


def test_limits_inside_a_zone_are_left_to_redispatch():
    summary = pc.clear_market(priced_pair(), pricing="zonal", zones={0: 1, 1: 1})
    assert not summary.secure and summary.overload_mw == approx(40)
    assert "line 0, so the market ignores" in summary.notes[0]


def test_zonal_outages_hold_with_a_zone_for_each_bus():
    net = trap_net("plain")
    net.line["max_loading_percent_nminus1"] = 125.0
    nodal = pc.clear_market(net, outages="all")
    zonal = pc.clear_market(net, pricing="zonal", zones=net.bus.index.to_series(), outages="all")
    assert zonal.secure and zonal.cost == approx(nodal.cost) and nodal.cost > pc.clear_market(net).cost


def test_found_zones_come_first_and_changed_zones_make_results_stale():
    net = priced_pair()
    net.bus["zone"] = 1
    assert pc.clear_market(net, pricing="zonal").cost == approx(1000)
    net.bus.loc[1, "zone"] = 2
    with pytest.raises(pc.StaleResultError, match="zone"):
        pc.apply_market(net)
    net.bus["zone"] = 1
    pc.find_zones(net, flowgates=[("line", 0)])
    assert pc.clear_market(net, pricing="zonal").cost == approx(1800)


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        (None, "holds no zones"),
        ("area", "'area'.*holds no zones"),
        ({0: 1}, "index 1, 2.*has no zone"),
        ({0: 1, 1: "", 2: 1}, "index 1.*has no zone"),
        ({0: 1, 7: 1}, "index 7.*does not exist"),
        ({0: 1, 1: 1, 2: 2}, "index 1, 2.*one node"),
        ({0: [1], 1: [2], 2: [2]}, "one number or name"),
        (pd.Series([1, 2], [0, 0]), "named twice"),
        ([1, 2, 2], "not list"),
    ],
)
def test_bad_zones_are_refused(zones, message):
    net = priced_pair()
    pp.create_switch(net, 1, pp.create_bus(net, 110.0), "b")
    with pytest.raises(pc.InputError, match=message):
        pc.clear_market(net, pricing="zonal", zones=zones)
