"""Nodal and uniform markets against the thesis, rundcopp, hand arithmetic and finite differences."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pytest import approx

import pp_congestion as pc
from pp_congestion.market.clearing import clear_nodal
from pp_congestion.study.context import Study
from tests.helpers import assert_untouched, case, excess_percent, flows, indexed, solved, two_buses, without
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, add_line, trap_net

THESIS = json.loads((Path(__file__).parents[1] / "data" / "zhao14_market.json").read_text("utf-8"))["computed"]


def priced_pair(cheap=10.0, dear=30.0, **given):
    """100 MW of load behind a 60 MW line, with cheap power before the line and dear power at the load."""
    net = two_buses(**given)
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_poly_cost(net, 0, "ext_grid", cheap)
    if dear is not None:
        pp.create_poly_cost(net, 0, "gen", dear)
    return net


def dispatch(net):
    return indexed(net.res_market_unit).p_mw


def after_market(net):
    net = copy.deepcopy(net)
    pc.apply_market(net)
    return solved(net)


def marginal_cost(net, bus, step=1e-3, **options):
    """The central difference of the market's cost with a load at the bus."""
    net, costs = copy.deepcopy(net), []
    load = pp.create_load(net, bus, 0.0)
    for p_mw in (step, -step):
        net.load.loc[load, "p_mw"] = p_mw
        summary = pc.clear_market(net, **options)
        costs.append(summary.cost + summary.overload_cost)
    return (costs[0] - costs[1]) / (2 * step)


def curved(net):
    net.poly_cost["cp2_eur_per_mw2"] = np.linspace(0.05, 0.3, len(net.poly_cost))
    return net


def test_nodal_market_of_the_thesis():
    net = case("zhao14_market")
    summary = pc.clear_market(net)
    units, bus = net.res_market_unit, net.res_market_bus
    sellers, loads = units[units.et != "load"], units[units.et == "load"]
    costs = (summary.cost, summary.unconstrained_cost, summary.congestion_cost)
    assert costs == approx([THESIS["cost"][key] for key in ("constrained", "unconstrained", "congestion")], abs=1e-3)
    assert_allclose(sellers.p_mw, THESIS["dispatch_mw"]["constrained"], atol=1e-5)
    assert_allclose(sellers.p_unconstrained_mw, THESIS["dispatch_mw"]["unconstrained"], atol=1e-5)
    assert_allclose(bus.price.drop(7), [p for p in THESIS["lmp"]["constrained"] if p], atol=1e-5)
    assert 30 - 1e-6 <= bus.price[7] <= 35.670205
    assert_allclose(bus.price_unconstrained, 35.0)
    assert_allclose(bus.energy, 20.0)
    assert_allclose(loads.extra_charge, THESIS["lmp_allocation"]["allocation"], atol=1e-3)
    assert_allclose(-loads.revenue, THESIS["lmp_allocation"]["charge_constrained"], atol=1e-3)
    assert summary.extra_charge == approx(THESIS["lmp_allocation"]["total"], abs=1e-3)
    assert summary.secure and summary.confirmed


def test_uniform_market_of_the_thesis():
    net = case("zhao14_market")
    summary = pc.clear_market(net, pricing="uniform")
    units = indexed(net.res_market_unit)
    assert_allclose(net.res_market_bus.price, 35.0)
    assert (summary.cost, summary.congestion_cost) == approx((7625.0, 246.911), abs=1e-3)
    assert summary.uplift == approx(THESIS["uniform"]["rate"], abs=1e-6)
    assert_allclose(units.extra_charge["load"], THESIS["uniform"]["allocation"], atol=1e-4)
    assert_allclose(units.p_constrained_mw.iloc[:5], THESIS["dispatch_mw"]["constrained"], atol=1e-5)
    assert units.constrained_off_payment["ext_grid", 0] == approx((100 - 83.539265) * (35 - 20))
    assert summary.confirmed and not summary.secure and "leaves overloads" in repr(summary)
    assert summary.overload_mw == approx(70.3562 - 60, abs=1e-3)
    assert net.res_market_limit.p_mw.tolist() == approx([60.0])


def test_constrained_on_and_off_payments_by_hand():
    net = priced_pair()
    net.ext_grid["max_p_mw"] = 80.0
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0.0, min_p_mw=0, max_p_mw=100), "gen", 18.0)
    summary = pc.clear_market(net, pricing="uniform")
    units = net.res_market_unit
    assert (summary.min_price, summary.max_price, summary.congestion_rent) == approx((18, 18, 0))
    assert units.constrained_off_payment.tolist() == approx([20 * (18 - 10), 0, 0, 0])
    assert units.constrained_on_payment.tolist() == approx([0, 40 * (30 - 18), 0, 0])
    assert summary.uplift == approx(6.4)


@quick
@given(seeds)
def test_random_markets_agree_with_rundcopp_and_collect_their_shadow_prices(seed):
    net = curved(random_net(seed)) if seed % 2 else random_net(seed)
    net.line["max_loading_percent"] = 100.0
    summary, peer = pc.clear_market(net), copy.deepcopy(net)
    pp.rundcopp(peer)
    assert summary.cost == approx(peer.res_cost, rel=1e-6)
    assert_allclose(net.res_market_bus.price, peer.res_bus.lam_p, atol=1e-3)
    limits = net.res_market_limit
    assert summary.congestion_rent == approx(limits.shadow_price @ limits.limit_mw, abs=1e-5)
    assert summary.congestion_rent == approx(-net.res_market_unit.revenue.sum(), abs=1e-5)


@pytest.mark.parametrize("name", TRAPS)
def test_traps_are_confirmed_and_priced_at_their_marginal_cost(name):
    net = curved(trap_net(name))
    summary = pc.clear_market(net)
    assert summary.secure and summary.confirmed
    after, units = after_market(net), net.res_market_unit
    assert excess_percent(after).max() < 1e-3
    branches = indexed(net.res_market_branch).p_mw
    assert_allclose(branches, flows(after)[branches.index], atol=1e-6)
    for et in {"ext_grid", "gen", "sgen", "storage", "load"} & set(units.et):
        own = units[units.et == et]
        assert_allclose(after[f"res_{et}"].p_mw[own.element], own.p_mw, atol=1e-6)
    bus, costs = net.load.bus.iloc[0], []
    load = pp.create_load(net, bus, 0.0)
    for p_mw in (0.01, -0.01):
        net.load.loc[load, "p_mw"] = p_mw
        costs.append(clear_nodal(Study(net)).cost)
    assert net.res_market_bus.price[bus] == approx((costs[0] - costs[1]) / 0.02, abs=1e-3)


@pytest.mark.parametrize("name", ["islands", "two_ext_grids", "dcline", "storage_and_sgen", "dead_elements"])
def test_uniform_payments_add_up_to_the_congestion_cost(name):
    net = trap_net(name)
    nodal, summary = pc.clear_market(net), pc.clear_market(net, pricing="uniform")
    units = net.res_market_unit
    paid = units.constrained_on_payment.sum() + units.constrained_off_payment.sum()
    assert summary.confirmed and paid == approx(nodal.cost - summary.cost, abs=1e-6)
    assert units.extra_charge.sum() == approx(paid, abs=1e-6)
    assert net.res_market_bus.price.round(9).nunique() == 1 + (name == "islands")


@pytest.mark.parametrize("overload_price", [None, 3.0])
def test_prices_under_outages_are_marginal_costs(overload_price):
    net = curved(trap_net("plain"))
    net.line["max_loading_percent_nminus1"] = 125.0
    options = {"outages": "all", "overload_price": overload_price}
    summary = pc.clear_market(net, **options)
    assert summary.confirmed and net.res_market_limit.outage_et.notna().any()
    assert summary.secure == (overload_price is None)
    assert net.res_market_bus.price[1] == approx(marginal_cost(net, 1, **options), abs=1e-3)
    if overload_price is None:
        after = after_market(net)
        worst = max(without(after, ("line", i)).res_line.loading_percent.max() for i in net.line.index)
        assert worst == approx(125.0, abs=1e-3)
    else:
        assert summary.overload_cost == approx(3.0 * summary.overload_mw)


def test_the_reference_moves_the_split_but_no_price():
    net = priced_pair()
    pc.clear_market(net, slack={0: 1, 1: 3})
    assert_allclose(net.res_market_bus[["price", "energy", "congestion"]], [[10, 25, -15], [30, 25, 5]])


def test_stepped_offers_and_bids():
    net = priced_pair(dear=None)
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, 20], [10, 30, 40], [30, 100, 70]])
    net.load[["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 100.0
    pp.create_pwl_cost(net, 0, "load", [[0, 80, -90], [80, 100, -35]])
    summary = pc.clear_market(net)
    assert dispatch(net).tolist() == approx([60, 20, 80])
    assert net.res_market_unit.cost.tolist() == approx([600, 200 + 400, -7200])
    assert (summary.max_price, summary.congestion_rent) == approx((40, 30 * 60))


def test_elastic_load_and_storage_follow_the_price():
    net = priced_pair()
    pp.create_load(net, 1, 1.0, controllable=True, min_p_mw=0, max_p_mw=50, scaling=2.0)
    pp.create_poly_cost(net, 1, "load", -50.0, cp2_eur_per_mw2=0.5, cp0_eur=7.0)
    for bus in (0, 1):
        index = pp.create_storage(net, bus, 0.0, 99, controllable=True, min_p_mw=-5, max_p_mw=5)
        pp.create_pwl_cost(net, index, "storage", [[-5, 0, -25], [0, 5, -15]])
    summary = pc.clear_market(net)
    assert dispatch(net).tolist() == approx([65, 55, 100, 20, 5, -5])
    assert summary.cost == approx(650 + 1650 + (7 - 1000 + 200) - 75 + 125)
    assert after_market(net).load.p_mw[1] == approx(10.0)


def test_fixed_units_cost_what_they_give_and_dead_ones_nothing():
    net = priced_pair()
    for options in ({}, {"in_service": False}, {"scaling": 0.0}, {"bus": pp.create_bus(net, 110.0)}):
        index = pp.create_sgen(net, **{"bus": 1, "p_mw": 4.0, "max_p_mw": 1.0} | options)
        pp.create_poly_cost(net, index, "sgen", 2.0, cp0_eur=100.0, cp2_eur_per_mw2=-0.25)
    with pytest.warns(pc.CongestionWarning, match="unsupplied"):
        assert pc.clear_market(net).cost == approx(600 + 36 * 30 + 100 + 8 - 4)
    assert np.isnan(net.res_market_bus.price[2])


def test_a_schedule_outside_the_range_is_brought_back():
    net = priced_pair(limit_mw=500)
    net.gen["p_mw"], net.ext_grid["max_p_mw"] = 250.0, 70.0
    pc.clear_market(net)
    assert dispatch(net).tolist() == approx([70, 30, 100])


@pytest.mark.parametrize("quadratic", [0.0, 1e-4])
@pytest.mark.parametrize(("ends", "sign"), [((0, 1), 1), ((1, 0), -1)])
def test_a_dcline_runs_either_way_with_the_losses_of_the_power_flow(ends, sign, quadratic):
    net = priced_pair()
    net.poly_cost.loc[0, "cp2_eur_per_mw2"] = quadratic
    pp.create_dcline(net, *ends, 5.0, 10.0, 1.0, 1.0, 1.0, max_p_mw=20)
    pp.create_poly_cost(net, 0, "dcline", 2.0)
    summary = pc.clear_market(net)
    assert dispatch(net).tolist() == approx([80, 100 - 60 - 17, 100, sign * 20], abs=1e-6)
    assert summary.cost == approx(800 + 6400 * quadratic + 23 * 30 + 40) and summary.confirmed
    assert net.res_market_unit.revenue.iloc[-1] == approx(17 * 30 - 20 * (10 + 160 * quadratic))
    assert after_market(net).dcline.p_mw[0] == approx(sign * 20)


@pytest.mark.parametrize("quadratic", [0.0, 1e-4])
def test_a_dcline_burns_no_power_at_negative_prices(quadratic):
    net = priced_pair(cheap=-10.0, limit_mw=500)
    net.poly_cost.loc[0, "cp2_eur_per_mw2"] = quadratic
    pp.create_dcline(net, 0, 1, 5.0, 10.0, 0.0, 1.0, 1.0, max_p_mw=20, min_p_mw=-15)
    assert pc.clear_market(net).confirmed
    assert dispatch(net).tolist() == approx([102, 0, 100, 20], abs=1e-6)


def test_a_dcline_that_is_not_controllable_stays():
    net = priced_pair()
    pp.create_dcline(net, 0, 1, 5.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=20, controllable=False)
    pc.clear_market(net)
    assert dispatch(net).tolist() == approx([65, 35, 100, 5])


def test_marginal_losses_by_hand():
    net = priced_pair(limit_mw=500, dear=10.04)
    summary, r = pc.clear_market(net, losses=True), 0.4 / 110**2
    flow = (10.04 / 10 - 1) / (2 * r)  # where the delivered power is as dear as the local one
    assert dispatch(net).tolist() == approx([flow + r * flow**2, 100 - flow, 100], abs=1e-3)
    assert_allclose(net.res_market_bus.iloc[:, :4], [[10, 10, 0, 0], [10.04, 10, 0, 0.04]], atol=1e-5)
    assert (summary.loss_mw, summary.loss_surplus) == approx((r * flow**2, 10 * r * flow**2), rel=1e-4)
    assert summary.confirmed


@pytest.mark.parametrize("name", ["plain", "islands", "two_ext_grids", "phase_shifter", "dcline"])
def test_prices_with_losses_are_marginal_costs(name):
    net = trap_net(name)
    summary = pc.clear_market(net, losses=True)
    assert summary.secure and summary.confirmed
    assert net.res_market_bus.price[2] == approx(marginal_cost(net, 2, step=0.01, losses=True), abs=1e-3)
    assert summary.congestion_rent + summary.loss_surplus == approx(-net.res_market_unit.revenue.sum(), abs=1e-3)
    if name == "plain":
        assert summary.loss_mw == approx(solved(after_market(net), "ac").res_line.pl_mw.sum(), rel=0.15)


def test_missing_costs_are_reported():
    with pytest.warns(pc.CongestionWarning, match="no cost curves"):
        assert pc.clear_market(two_buses()).cost == approx(100)
    with pytest.warns(pc.CongestionWarning, match="bid 0.*gen 0"):
        assert pc.clear_market(priced_pair(dear=None)).cost == approx(0)


def test_a_cost_that_only_the_grid_bounds():
    net = priced_pair(cheap=30.0, dear=10.0)
    net.ext_grid["min_p_mw"] = net.gen["max_p_mw"] = np.nan
    summary = pc.clear_market(net)
    assert summary.cost == approx(160 * 10 - 60 * 30) and np.isnan(summary.congestion_cost)
    with pytest.raises(pc.InputError, match="no lower bound"):
        pc.clear_market(net, pricing="uniform")


@pytest.mark.parametrize("quadratic", [0.0, 0.1])
@pytest.mark.parametrize("options", [{}, {"pricing": "uniform"}, {"pricing": "zonal", "zones": {0: "a", 1: "b"}}])
def test_infeasible_markets_are_diagnosed_and_change_nothing(options, quadratic):
    net = priced_pair(load_mw=175.0)
    net.poly_cost["cp2_eur_per_mw2"] = quadratic
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError, match="line 0") as error:
        pc.clear_market(net, **options)
    assert error.value.overloads.overload_mw.tolist() == approx([15.0])
    assert_untouched(net, before)
    assert pc.clear_market(net, overload_price=1000, **options).overload_cost == approx(15_000)
    net.ext_grid["max_p_mw"] = 10.0
    with pytest.raises(pc.InfeasibleError, match="balances supply and demand"):
        pc.clear_market(net, **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda net: pp.create_poly_cost(net, 0, "gen", 9, cp2_eur_per_mw2=-1), {}, "gen 0 .*not convex"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 5, 9], [5, 99, 8]]), {}, "pwl_cost.*gen 0 .*not convex"),
        (lambda net: pp.create_pwl_cost(net, 0, "ext_grid", [[0, 5, 9]], check=False), {}, "second cost curve"),
        (lambda net: pp.create_poly_cost(net, 0, "gen", np.nan), {}, "cp1_eur_per_mw.*finite"),
        (lambda net: pp.create_gen(net, 0, 0, min_p_mw=5, max_p_mw=1), {}, "above max_p_mw"),
        (len, {"pricing": "lmp"}, "pricing must be one of"),
        (len, {"zones": "zone"}, "only used with pricing='zonal'"),
        (len, {"losses": True, "pricing": "uniform"}, "only priced with pricing='nodal'"),
        (len, {"losses": "no"}, "losses must be one of"),
        (len, {"overload_price": -1}, "overload_price"),
        (len, {"slack": 9}, "does not exist"),
    ],
)
def test_bad_input_is_refused_by_name(change, options, message):
    net = priced_pair(dear=None)
    change(net)
    with pytest.raises(pc.InputError, match=message):
        pc.clear_market(net, **options)


def test_only_apply_changes_inputs_and_never_from_stale_results():
    net = priced_pair()
    with pytest.raises(pc.StaleResultError):
        pc.apply_market(net)
    before = copy.deepcopy(net)
    pc.clear_market(net)
    assert_untouched({name: net[name] for name in before}, before)
    for change in (lambda net: add_line(net, 0, 1), lambda net: net.poly_cost.drop(0, inplace=True)):
        changed = copy.deepcopy(net)
        change(changed)
        with pytest.raises(pc.StaleResultError):
            pc.apply_market(changed)


@pytest.mark.parametrize(
    ("suffix", "save", "load"),
    [("json", pp.to_json, pp.from_json), ("p", pp.to_pickle, pp.from_pickle), ("xlsx", pp.to_excel, pp.from_excel)],
)
def test_results_survive_saving(suffix, save, load, tmp_path):
    net = priced_pair()
    net.bus["zone"] = ["north", "south"]
    pc.compare_markets(net)
    pc.clear_market(net, pricing="zonal")
    save(net, path := str(tmp_path / f"net.{suffix}"))
    loaded = load(path)
    assert loaded.res_market_bus.price.tolist() == approx([10, 30])
    assert loaded.res_market_comparison.design.tolist() == ["nodal", "uniform", "zonal"]
    pc.apply_market(loaded)
    assert loaded.gen.p_mw[0] == approx(40)
