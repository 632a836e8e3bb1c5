"""DC redispatch: prices, bids, shedding, soft limits, and properties on random nets."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import applied, case, excess_percent, indexed, solved, two_buses, written_out_cost
from tests.random_nets import quick, random_net, seeds
from tests.traps import trap_net


def bidding(**options):
    """40 MW too much on the line; the ext_grid goes down for 5."""
    net = two_buses(**options)
    pc.create_bid(net, "ext_grid", 0, "down", 5.0)
    return net


def test_steps_are_used_cheapest_first_whatever_their_order():
    net = bidding()
    pc.create_bids(net, "gen", [0, 0, 0], "up", [90.0, 30.0, 50.0], p_mw=[np.nan, 10, 25])
    assert pc.run_redispatch(net).cost == pytest.approx(10 * 30 + 25 * 50 + 5 * 90 + 40 * 5)
    assert net.res_redispatch_branch.shadow_price[0] == pytest.approx(95)


def test_steps_end_at_the_units_maximum():
    net = bidding()
    net.gen["max_p_mw"] = 15.0
    pc.create_bids(net, "gen", [0, 0], "up", [30.0, 50.0], p_mw=10)
    pc.create_bid(net, "load", 0, "down", 200.0)
    assert pc.run_redispatch(net).cost == pytest.approx(10 * 30 + 5 * 50 + 25 * 200 + 40 * 5)


def test_a_refund_lowers_the_cost():
    net = two_buses()
    pc.create_bids(net, ["gen", "ext_grid"], [0, 0], ["up", "down"], [50.0, -20.0])
    assert pc.run_redispatch(net).cost == pytest.approx(40 * 30)
    assert net.res_redispatch.cost.tolist() == pytest.approx([-800, 2000])


def test_loads_and_storage_go_down_to_relieve():
    net = bidding()
    pp.create_storage(net, 1, 0.0, 100, min_p_mw=-25, max_p_mw=25)
    pc.create_bids(net, ["storage", "load"], [0, 0], "down", [10.0, 70.0])
    summary = pc.run_redispatch(net)
    assert summary.cost == pytest.approx(25 * 10 + 15 * 70 + 40 * 5)
    assert (summary.up_mw, summary.down_mw, summary.shed_mw) == pytest.approx((40, 40, 0))
    pc.apply_redispatch(net)
    assert (net.storage.p_mw[0], net.load.p_mw[0]) == pytest.approx((-25, 85))


def test_the_selection_price_chooses_and_the_price_pays():
    net = bidding()
    pc.create_bid(net, "gen", 0, "up", 80.0, selection_price=10.0)
    pc.create_bid(net, "load", 0, "down", 20.0)
    assert pc.run_redispatch(net).cost == pytest.approx(40 * 85)


@pytest.mark.parametrize("down", [{"price": -31.0}, {"price": 0.0, "selection_price": -31.0}])
def test_bids_that_earn_by_cycling_are_refused(down):
    net = bidding()
    pc.create_bid(net, "gen", 0, "up", 30.0)
    pc.create_bid(net, "gen", 0, "down", **down)
    with pytest.raises(pc.InputError, match=r"up .* and down .* at once") as caught:
        pc.run_redispatch(net)
    assert (caught.value.table, caught.value.index) == ("gen", [0])


def test_equal_price_and_refund_move_no_more_than_needed():
    net = two_buses()
    pc.create_bids(net, ["gen", "gen", "ext_grid", "ext_grid"], [0] * 4, ["up", "down"] * 2, [30.0, -30.0] * 2)
    summary = pc.run_redispatch(net)
    assert (summary.cost, summary.up_mw) == pytest.approx((0, 40))


def test_nothing_moves_without_an_overload_even_if_a_trade_would_pay():
    net = two_buses(limit_mw=150)
    pc.create_bids(net, ["gen", "ext_grid"], [0, 0], ["up", "down"], [10.0, -20.0])
    summary = pc.run_redispatch(net)
    assert summary.secure and summary.cost == summary.up_mw == 0
    assert pc.allocate_cost(net).cost == 0 and net.res_allocation.share.tolist() == [1]


def test_a_trade_without_end_is_refused():
    net = bidding()
    pp.create_gen(net, 0, 0.0)
    pc.create_bids(net, ["gen", "gen", "ext_grid"], [0, 1, 0], ["up", "up", "down"], [50.0, 10.0, -20.0])
    with pytest.raises(pc.InputError, match="no lower bound"):
        pc.run_redispatch(net)


def test_the_three_price_rules_in_their_order():
    net = two_buses()
    with pytest.warns(pc.CongestionWarning, match="fewest MW"):
        summary = pc.run_redispatch(net)
    assert (summary.cost, summary.price_rule) == (pytest.approx(80), "least MW")

    pp.create_poly_cost(net, 0, "ext_grid", -12.0, cp2_eur_per_mw2=0.01)  # slope -10 at 100 MW
    pp.create_pwl_cost(net, 0, "gen", [[-10, 0, 7.0], [0, 100, 25.0]])
    summary = pc.run_redispatch(net)
    assert (summary.cost, summary.price_rule) == (pytest.approx(40 * 35), "cost curves")

    net.pwl_cost = net.pwl_cost.iloc[:0]
    pp.create_poly_cost(net, 0, "gen", 25.0, redispatch_up_eur_per_mw=60.0)
    net.poly_cost.loc[0, "redispatch_down_eur_per_mw"] = 3.0
    assert pc.run_redispatch(net).cost == pytest.approx(40 * 63)
    pc.create_bid(net, "gen", 0, "up", 70.0)
    summary = pc.run_redispatch(net)
    assert (summary.cost, summary.price_rule) == (pytest.approx(40 * 73), "bids")


def test_a_unit_outside_its_range_is_not_forced_back_and_goes_no_further():
    net = bidding(load_mw=220)
    net.gen["p_mw"] = 120.0
    pc.create_bid(net, "gen", 0, "both", 1.0)
    pc.create_bid(net, "load", 0, "down", 100.0)
    pc.run_redispatch(net)
    assert indexed(net.res_redispatch).p_mw["gen", 0] == 120


def test_slacks_without_a_bid_keep_their_total():
    net = trap_net("two_ext_grids")
    pc.create_bids(net, "gen", net.gen.index, "both", 10.0)
    assert pc.run_redispatch(net).secure
    change = applied(net).res_ext_grid.p_mw - solved(net).res_ext_grid.p_mw
    assert change.sum() == pytest.approx(0, abs=1e-8) and change.abs().min() > 0.1


def test_bids_of_dead_units_are_noted_and_unsupplied_load_is_reported():
    net = trap_net("dead_elements")
    pc.create_bids(net, "gen", net.gen.index, "both", 10.0)
    pc.create_bid(net, "ext_grid", 0, "both", 10.0)
    with pytest.warns(pc.CongestionWarning, match="7.00 MW of load and 3.00 MW of generation are unsupplied"):
        summary = pc.run_redispatch(net)
    assert summary.unsupplied_load_mw == 7 and "gen 3, gen 4" in summary.notes[0]
    assert indexed(net.res_unsupplied).p_mw.to_dict() == {("gen", 3): 3, ("load", 3): 7}


def test_infeasible_shedding_and_soft_limits():
    net = bidding()
    pc.create_bid(net, "gen", 0, "up", 30.0, p_mw=25)
    with pytest.raises(pc.InfeasibleError, match=r"line 0 .*overload_price.*shed_price") as caught:
        pc.run_redispatch(net)
    assert indexed(caught.value.overloads).overload_mw.to_dict() == {("line", 0): pytest.approx(15)}

    shed = pc.run_redispatch(net, shed_price=1000)
    assert shed.secure and (shed.bid_cost, shed.shed_cost, shed.shed_mw) == pytest.approx((950, 15_000, 15))
    assert shed.cost == pytest.approx(15_950) == pc.allocate_cost(net).cost

    soft = pc.run_redispatch(net, overload_price=100)
    assert not soft.secure and soft.confirmed and "NOT secure" in repr(soft)
    assert (soft.cost, soft.overload_cost, soft.overload_mw) == pytest.approx((25 * 35, 1500, 15))
    assert pc.run_redispatch(net, overload_price=34).cost == 0

    net.load["shed_price"] = 20.0
    assert pc.run_redispatch(net, shed_price=1000).cost == pytest.approx(40 * 25)


def test_limits_from_columns():
    net = trap_net("impedance")
    net.line["max_loading_percent"] = 0.0
    assert pc.find_congestion(net).secure
    net.impedance[["max_p_mw", "max_loading_percent"]] = 24.0, 50.0
    pc.run_redispatch(net)
    assert abs(applied(net).res_impedance.p_from_mw[0]) == pytest.approx(12)


@pytest.mark.parametrize(
    ("name", "et", "column"),
    [("trafo3w", "trafo3w", "max_loading_percent"), ("switch_with_impedance", "switch", "in_ka")],
)
def test_windings_and_switches_are_held_to_pandapowers_loading(name, et, column):
    net = trap_net(name)
    net.line["max_loading_percent"] = 0.0
    net.load = net.load.iloc[:3]
    base = solved(net)[f"res_{et}"]
    limit = 0.9 * base.loading_percent[0] if et == "trafo3w" else 100.0
    net[et][column] = limit if et == "trafo3w" else 0.9 * base.i_ka[0]
    assert pc.run_redispatch(net).secure
    assert applied(net)[f"res_{et}"].loading_percent[0] == pytest.approx(limit)


@quick
@given(seeds)
def test_the_lazy_optimum_is_that_of_the_problem_written_out(seed):
    net = random_net(seed)
    assert pc.run_redispatch(net).cost == pytest.approx(written_out_cost(net), abs=1e-5)
    assert excess_percent(applied(net)).max() < 1e-6


@quick
@given(seeds)
@pytest.mark.slow
def test_labels_base_power_and_slack_position_change_nothing(seed):
    def outcome(net):
        cost, bills = pc.run_redispatch(net).cost, []
        for method in ("ptdf", "zbus", "tracing"):
            pc.allocate_cost(net, method)
            bills.append(net.res_allocation.cost.to_numpy())
        return np.r_[cost, np.concatenate(bills)]

    net, random = random_net(seed), np.random.default_rng(seed)
    other, expected = copy.deepcopy(net), outcome(net)
    # The ext_grid and gen 0 change places.
    other.gen.loc[0, ["bus", "p_mw"]] = net.ext_grid.bus[0], solved(net).res_ext_grid.p_mw[0]
    other.ext_grid.loc[0, "bus"] = net.gen.bus[0]
    other.poly_cost.loc[[0, 1], "cp1_eur_per_mw"] = net.poly_cost.cp1_eur_per_mw[[1, 0]].to_numpy()
    other.sn_mva = 250.0
    pp.toolbox.reindex_buses(other, dict(enumerate(100 + 3 * random.permutation(len(net.bus)))))
    pp.toolbox.reindex_elements(other, "line", 50 + 2 * random.permutation(len(net.line)))
    assert outcome(other) == pytest.approx(expected, abs=1e-5)


@quick
@given(seeds)
def test_shadow_prices_are_finite_differences_of_the_cost(seed):
    net = random_net(seed)
    cost, table = pc.run_redispatch(net).cost, net.res_redispatch_branch
    dearest = table.loc[table.shadow_price.idxmax()]
    net.line.loc[dearest.element, "max_i_ka"] *= 1 + 1e-3 / dearest.limit_mw
    assert (cost - pc.run_redispatch(net).cost) / 1e-3 == pytest.approx(dearest.shadow_price, abs=1e-3)


@pytest.mark.slow
def test_the_polish_grid():
    net = case("case3120sp")
    assert pc.find_congestion(net).n_overloads == (excess_percent(solved(net)) > 0).sum() == 18
    summary = pc.run_redispatch(net)
    assert summary.secure and summary.confirmed and excess_percent(applied(net)).max() < 1e-6
    free = net.poly_cost.query("cp1_eur_per_mw == 0 and cp2_eur_per_mw2 == 0")
    units = [net[row.et].loc[row.element] for row in free.itertuples()]
    movers = [unit for unit in units if unit.in_service and not unit.min_p_mw == unit.p_mw == unit.max_p_mw]
    assert f"is 0 for {len(movers)} units" in " ".join(summary.notes)
    assert pc.allocate_cost(net).cost == pytest.approx(summary.cost) == net.res_allocation.cost.sum()
    assert pc.run_redispatch(net, sensitivity="zbus", zbus_shunts=False).sensitivity == "zbus"
    assert excess_percent(applied(net)).max() < 1e-4


def test_an_impossible_real_grid_names_what_stays_overloaded():
    net = case("case2869pegase")
    with pytest.raises(pc.InfeasibleError, match="overload_price") as caught:
        pc.run_redispatch(net)
    soft = pc.run_redispatch(net, overload_price=1e7)
    assert caught.value.overloads.overload_mw.sum() == pytest.approx(soft.overload_mw, rel=1e-4)
    excess = excess_percent(applied(net))
    assert set(excess.index[excess > 1e-4]) == set(indexed(soft.overloads).index)
