"""The redispatch at cost: hand-worked cases, and the identity with the markets."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import applied, assert_untouched, case, excess_percent, indexed, slow, solved, two_buses
from tests.random_nets import quick, random_net, seeds


def priced(cheap=10.0, dear=50.0, **quadratic):
    """100 MW from the slack over a line of 60 MW, so that 40 MW must move to the gen."""
    net = two_buses()
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 200.0
    pp.create_poly_cost(net, 0, "ext_grid", cheap, cp2_eur_per_mw2=quadratic.get("slack", 0.0))
    if dear is not None:
        pp.create_poly_cost(net, 0, "gen", dear, cp2_eur_per_mw2=quadratic.get("gen", 0.0))
    return net


def after_market(net):
    pc.clear_market(net, pricing="uniform")
    pc.apply_market(net)
    return net


def shuffled(net, seed):
    net, random = copy.deepcopy(net), np.random.default_rng(seed)
    for table in ("bus", "line", "gen", "sgen", "load", "poly_cost", "dcline"):
        net[table] = net[table].iloc[random.permutation(len(net[table]))]
    return net


def fuel_cost(net, flow="dc"):
    """The polynomial costs at pandapower's result."""
    net = solved(net, flow)
    rows = net.poly_cost.itertuples()
    p_mw = np.array([net[f"res_{row.et}"].p_mw[row.element] for row in rows])
    return float(net.poly_cost.cp1_eur_per_mw @ p_mw + net.poly_cost.cp2_eur_per_mw2 @ p_mw**2)


def test_a_unit_that_rises_is_paid_and_one_that_falls_refunds():
    net = priced()
    summary = pc.run_redispatch(net, price_rule="cost")
    assert indexed(net.res_redispatch).cost.to_dict() == pytest.approx({("ext_grid", 0): -400, ("gen", 0): 2000})
    assert (summary.price_rule, summary.move_price, summary.gap) == ("cost", 0, 0)
    assert net.res_redispatch_branch.shadow_price[0] == pytest.approx(40, abs=1e-9)


def test_the_default_pays_both_ways_and_points_to_the_rule():
    summary = pc.run_redispatch(priced())
    assert summary.cost == pytest.approx(40 * 60)
    assert "price_rule='cost'" in " ".join(str(summary).split())


def test_quadratic_costs_are_paid_along_the_curve():
    net = priced(slack=0.1, gen=0.5)
    pc.run_redispatch(net, price_rule="cost")
    expected = [-(10 * 40 + 0.1 * (100**2 - 60**2)), 50 * 40 + 0.5 * 40**2]
    assert net.res_redispatch.cost.tolist() == pytest.approx(expected)
    assert net.res_redispatch_branch.shadow_price[0] == pytest.approx((50 + 40) - (10 + 12))


def test_piecewise_costs_are_paid_segment_by_segment():
    net = two_buses()
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 70, 10], [70, 90, 20], [90, 200, 30]])
    pp.create_pwl_cost(net, 0, "gen", [[0, 15, 40], [15, 100, 70]])
    pc.run_redispatch(net, price_rule="cost")
    assert net.res_redispatch.cost.tolist() == pytest.approx([-(10 * 30 + 20 * 20 + 10 * 10), 15 * 40 + 25 * 70])


def test_a_bid_wins_for_its_unit_and_freezes_nobody():
    net = priced()
    pc.create_bid(net, "gen", 0, "up", 80.0)
    assert pc.run_redispatch(net, price_rule="cost").cost == pytest.approx(40 * (80 - 10))


def test_a_load_is_paid_what_it_loses_and_shed_for_no_less():
    net = priced(dear=500.0)
    net.load[["controllable", "min_p_mw", "max_p_mw"]] = True, 90.0, 100.0
    pp.create_poly_cost(net, 0, "load", -200.0)
    assert pc.run_redispatch(net, price_rule="cost", shed_price=300).cost == pytest.approx(10 * 200 + 30 * 300 - 400)
    assert pc.run_redispatch(net, price_rule="cost", shed_price=100).cost == pytest.approx(40 * 200 - 400)


def test_the_default_move_price_is_the_least_that_stops_trading():
    net = priced(cheap=50.0, dear=10.0)  # each MW from the gen saves 40, and moves 2 MW
    summary = pc.run_redispatch(net, price_rule="cost")
    assert (summary.move_price, summary.up_mw, summary.cost) == pytest.approx((20, 40, -1600))
    assert any("negative" in note for note in summary.notes)
    summary = pc.run_redispatch(net, price_rule="cost", move_price=19.9)
    assert (summary.up_mw, summary.cost) == pytest.approx((100, -4000))


def test_each_island_has_its_own_move_price():
    net = priced()
    bus = pp.create_bus(net, 110.0)
    pp.create_load(net, bus, 10.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", 300)
    pp.create_poly_cost(net, pp.create_gen(net, bus, 0.0, min_p_mw=0, max_p_mw=10), "gen", 100)
    summary = pc.run_redispatch(net, price_rule="cost")
    assert (summary.move_price, summary.cost) == pytest.approx((0, 1600))


def test_cheap_demand_response_is_called_for_the_grid_alone_and_leaves_the_units_their_price():
    net = priced()
    pc.create_demand_response(net, 0, 60.0, 4.0, [0.0, 1.0])
    summary = pc.run_stochastic_redispatch(net, price_rule="cost")
    assert (summary.move_price, summary.called_mw, summary.cost) == pytest.approx((0, 40, 40 * (4 - 10)))


def test_a_move_price_steers_and_is_not_paid():
    net = case("empty")  # a triangle: the gen at the load takes 2/3 off line 0, the other 1/3
    pp.create_buses(net, 3, 110.0)
    pp.create_lines_from_parameters(net, [0, 0, 2], [1, 2, 1], 10, 0.04, 0.4, 0, 1.0)
    net.line["max_p_mw"] = [40.0, 200.0, 200.0]
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    pp.create_poly_costs(net, pp.create_gens(net, [1, 2], 0.0, min_p_mw=0, max_p_mw=90), "gen", [40, 20])
    pp.create_load(net, 1, 90)
    assert pc.run_redispatch(net, price_rule="cost").cost == pytest.approx(60 * 10)
    assert pc.run_redispatch(net, price_rule="cost", move_price=6).cost == pytest.approx(30 * 30)

    net.poly_cost["cp1_eur_per_mw"] = [10, 30, 20]  # now both cost 600, and the gen at the load moves half as much
    for rows in ([0, 1], [1, 0]):
        net.gen = net.gen.loc[rows]
        assert pc.run_redispatch(net, price_rule="cost").up_mw == pytest.approx(30)
        net.poly_cost["cp1_eur_per_mw"] = [10, 30, 10]  # paid both ways: 30 x 40 = 60 x 20
        assert pc.run_redispatch(net).up_mw == pytest.approx(30)
        net.poly_cost["cp1_eur_per_mw"] = [10, 30, 20]


def test_units_that_tie_move_pro_rata():
    net = priced()
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0, max_p_mw=300), "gen", 50)
    pc.run_redispatch(net, price_rule="cost")
    assert net.res_redispatch.delta_p_mw.tolist() == pytest.approx([-40, 10, 30])


@pytest.mark.parametrize("options", [{"price_rule": "costs"}, {"move_price": -1}, {"price_rule": "cost"}])
def test_bad_options_and_a_net_without_curves_are_refused(options):
    net = two_buses()
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=next(iter(options))):
        pc.run_redispatch(net, **options)
    assert_untouched(net, before)


def tied_net(seed, curves):
    net, random = random_net(seed), np.random.default_rng(seed)
    net.poly_cost["cp1_eur_per_mw"] = random.choice([10.0, 20.0, 30.0], len(net.poly_cost))
    net.gen["max_p_mw"] *= random.uniform(0.5, 1, len(net.gen))
    if curves == "quadratic":
        net.poly_cost["cp2_eur_per_mw2"] = random.choice([0.0, 0.1, 0.3], len(net.poly_cost))
    if curves == "piecewise":
        for gen, price in enumerate(net.poly_cost.cp1_eur_per_mw[1:3]):
            net.poly_cost = net.poly_cost.drop(gen + 1)
            pp.create_pwl_cost(net, gen, "gen", [[0, 20, price], [20, 50, price + 10], [50, 300, price + 20]])
    if curves == "dclines":
        pp.create_dcline(net, 0, 4, 3.0, 2.0, 0.0, 1.0, 1.0, max_p_mw=15.0)
        pp.create_dcline(net, 2, 6, 2.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=10.0)
    return net


@pytest.mark.parametrize("curves", ["linear", slow("quadratic"), slow("piecewise"), slow("dclines")])
@pytest.mark.parametrize("outages", [None, slow("all")])
@quick
@given(seed=seeds)
def test_after_a_uniform_market_it_costs_nodal_less_uniform_in_any_order_of_rows(curves, outages, seed):
    options = {"outages": outages, "overload_price": 500.0}
    net = tied_net(seed, curves)
    nodal = pc.clear_market(net, **options)
    moves = []
    for own in (net, shuffled(net, seed)):
        summary = pc.run_redispatch(after_market(own), price_rule="cost", **options)
        assert summary.confirmed
        assert summary.move_price == 0
        expected = nodal.congestion_cost + nodal.overload_cost
        assert summary.cost + summary.overload_cost == pytest.approx(expected, rel=1e-6, abs=1e-3)
        moves.append(indexed(own.res_redispatch).sort_index()[["p_before_mw", "delta_p_mw"]])
    pd.testing.assert_frame_equal(*moves, atol=2e-3)


@pytest.mark.slow
def test_the_polish_grid():
    net = after_market(case("case3120sp"))
    summary = pc.run_redispatch(net, price_rule="cost")
    assert summary.cost == pytest.approx(10_623.43, abs=0.01)
    assert fuel_cost(applied(net)) - fuel_cost(net) == pytest.approx(summary.cost)
    assert excess_percent(applied(net)).max() < 1e-3


@pytest.mark.parametrize("curves", ["linear", slow("quadratic")])
@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
def test_in_ac_the_cost_is_the_change_of_the_fuel_cost_in_runpp(curves, seed):
    net = tied_net(seed, curves)
    net.line["max_i_ka"] *= 1.2
    net.ext_grid["max_p_mw"] *= 2
    summary = pc.run_redispatch(after_market(net), price_rule="cost", flow="ac")
    assert summary.secure
    assert summary.confirmed
    assert summary.cost == pytest.approx(fuel_cost(applied(net), "ac") - fuel_cost(net, "ac"), abs=0.01)


@pytest.mark.parametrize("pricing", ["uniform", None])
@pytest.mark.parametrize("curves", ["linear", slow("quadratic"), slow("piecewise"), slow("dclines"), slow("lossless")])
def test_each_step_of_a_series_is_a_single_run(curves, pricing):
    net = tied_net(4, "dclines" if curves == "lossless" else curves)
    net.dcline["loss_percent"] *= curves != "lossless"
    level = np.linspace(0.7, 1.0, 6)
    profiles = {
        ("load", "p_mw"): pd.DataFrame(np.outer(level, net.load.p_mw)),
        ("gen", "max_p_mw"): pd.DataFrame(np.outer(level[::-1], net.gen.max_p_mw)),
    }
    options = {"price_rule": "cost", "overload_price": 500.0}
    summary = pc.run_redispatch_series(net, profiles, pricing=pricing, **options)
    costs, paid = [], 0.0
    for step in range(len(level)):
        own = copy.deepcopy(net)
        pc.apply_profiles(own, profiles, step)
        costs.append(pc.run_redispatch(after_market(own) if pricing else own, **options).cost)
        paid = indexed(own.res_redispatch).cost + paid
    assert summary.confirmed
    assert any(costs)
    assert net.res_series_step.cost.tolist() == pytest.approx(costs, abs=1e-3)
    assert indexed(net.res_series_unit).cost[paid.index].tolist() == pytest.approx(paid.tolist(), abs=0.05)
    assert net.res_series_allocation.cost.sum() == pytest.approx(sum(costs), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("curves", ["linear", "quadratic", "lossless"])
def test_a_series_in_ac_costs_what_its_single_runs_cost(curves):
    net = tied_net(1, "dclines" if curves == "lossless" else curves)
    net.dcline["loss_percent"] = 0.0
    net.ext_grid["max_p_mw"] *= 2
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer(np.linspace(0.9, 1.0, 10), net.load.p_mw))}
    options = {"price_rule": "cost", "overload_price": 500.0, "flow": "ac"}
    assert pc.run_redispatch_series(net, profiles, pricing="uniform", **options).confirmed
    for step in (0, 9):
        own = copy.deepcopy(net)
        pc.apply_profiles(own, profiles, step)
        expected = pc.run_redispatch(after_market(own), **options).cost
        assert net.res_series_step.cost[step] == pytest.approx(expected, rel=0.01, abs=0.5)


def test_the_comparison_of_markets_then_ends_at_the_nodal_cost():
    table = pc.compare_markets(priced(), price_rule="cost").table
    assert (table.generation_cost + table.redispatch_cost).tolist() == pytest.approx([2600, 2600])


@pytest.mark.parametrize("split", ["shadow_price", "shapley"])
def test_the_bills_add_up_to_the_cost_without_the_move_price(split):
    net = priced()
    pc.run_redispatch(net, price_rule="cost", move_price=7)
    pc.allocate_cost(net, split=split)
    assert net.res_allocation.cost.sum() == pytest.approx(1600)


@pytest.mark.parametrize("quadratic", [0.0, 0.5])
def test_the_stochastic_redispatch_pays_along_the_curves(quadratic):
    """Half of the time all 30 MW come, at 30 each. The gen makes up the rest, and the slack refunds 10 for each MW."""
    net = priced(gen=quadratic)
    pc.create_demand_response(net, 0, 30.0, 30.0, [0.5, 0.5])
    summary = pc.run_stochastic_redispatch(net, price_rule="cost")
    assert summary.cost == pytest.approx(1300 + quadratic * (40**2 + 10**2) / 2)
    assert summary.called_mw == pytest.approx(30)
    assert summary.move_price == 0
