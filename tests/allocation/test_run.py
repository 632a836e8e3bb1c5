"""Cost allocation on nets small enough to work by hand."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings

import pp_congestion as pc
from pp_congestion.allocation import causes
from tests.helpers import case, indexed, two_buses, without
from tests.random_nets import quick, random_net, seeds
from tests.traps import add_line, add_phase_shifter, trap_net


def chain():
    """ext_grid, then lines limited to 70 and 40 MW to loads of 40 and 60 MW: 30 and 20 MW too much."""
    net = case("empty")
    pp.create_buses(net, 3, 110.0)
    add_line(net, 0, 1, max_p_mw=70.0)
    add_line(net, 1, 2, max_p_mw=40.0)
    pp.create_ext_grid(net, 0)
    pp.create_gens(net, [1, 2], 0.0, max_p_mw=100.0)
    pp.create_loads(net, [1, 2], [40.0, 60.0])
    pc.create_bids(net, ["ext_grid", "gen", "gen"], [0, 0, 1], ["down", "up", "up"], [0.0, 10.0, 50.0])
    assert pc.run_redispatch(net).cost == pytest.approx(10 * 10 + 20 * 50)
    return net


def triangle(loads):
    """Three equal lines with the only generation at bus 0; line 0, to bus 1, is overloaded."""
    net = case("empty")
    pp.create_buses(net, 3, 110.0)
    for a, b in ((0, 1), (1, 2), (0, 2)):
        add_line(net, a, b)
    pp.create_ext_grid(net, 0)
    pp.create_gens(net, [1, 2], 0.0, max_p_mw=100.0)
    pp.create_loads(net, [1, 2], loads)
    pc.create_bids(net, ["ext_grid", "gen", "gen"], [0, 0, 1], ["down", "up", "up"], [0.0, 10.0, 10.0])
    return net


def bills(net, *arguments, **options):
    summary = pc.allocate_cost(net, *arguments, **options)
    table = net.res_allocation
    assert table.cost.sum() == pytest.approx(summary.cost) and table.share.sum() == pytest.approx(1)
    return table.cost.tolist()


def test_pro_rata_with_and_without_generators():
    net = chain()
    assert bills(net, "pro_rata") == pytest.approx([440, 660])
    assert bills(net, "pro_rata", generator_share=0.5) == pytest.approx([550, 0, 0, 220, 330])


@pytest.mark.parametrize("method", ["ptdf", "tracing"])
def test_split_by_shadow_price_times_overload(method):
    net = chain()  # 10 x 30 for the first line and 40 x 20 for the second
    assert bills(net, method) == pytest.approx([0.4 * 300, 0.6 * 300 + 800], abs=1e-3)
    assert net.res_allocation_branch.cost.tolist() == pytest.approx([300, 800], abs=1e-3)
    detail = net.res_allocation_detail.set_index(["branch_element", "element"]).sort_index()
    assert detail.cost.tolist() == pytest.approx([120, 180, 0, 800], abs=1e-3)
    assert detail.contribution_mw.tolist() == pytest.approx([40, 60, 0, 60])


def test_split_by_shapley_value():
    net = chain()  # alone the lines cost 300 and 1000, together 1100
    assert bills(net, split="shapley") == pytest.approx([0.4 * 200, 0.6 * 200 + 900])
    assert net.res_allocation_branch.cost.tolist() == pytest.approx([200, 900])


def test_sampled_shapley_values_approach_the_exact_ones_and_follow_the_seed():
    costs = np.arange(1.0, 13)  # the airport game: a coalition pays for its dearest member

    def worth(coalition):
        return costs[coalition.bit_length() - 1] if coalition else 0.0

    values = causes.shapley_values(worth, 12, 4000, 1, False)
    assert values == pytest.approx(np.cumsum(1 / np.arange(12, 0, -1)), rel=0.2) and values.sum() == pytest.approx(12)
    assert (values == causes.shapley_values(worth, 12, 4000, 1, False)).all()
    assert (values != causes.shapley_values(worth, 12, 4000, 2, False)).any()


def test_counterflows_are_rewarded_or_ignored():
    net = triangle([30.0, 90.0])  # on line 1 the loads cause -10 and +30 MW
    net.line["max_p_mw"] = [np.nan, 15.0, np.nan]
    cost = pc.run_redispatch(net).cost
    assert bills(net) == pytest.approx([-0.5 * cost, 1.5 * cost])
    assert bills(net, counterflows="ignore") == pytest.approx([0, cost])


def test_tracing_follows_the_flows():
    net = triangle([30.0, 90.0])  # 50 MW reach bus 1, where 30 stay and 20 go on
    net.line["max_p_mw"] = [45.0, np.nan, np.nan]
    cost = pc.run_redispatch(net).cost
    assert bills(net, "tracing") == pytest.approx([0.6 * cost, 0.4 * cost])
    assert bills(net, "ptdf") == pytest.approx([0.4 * cost, 0.6 * cost])


def test_tracing_with_a_circulating_flow():
    net = triangle([30.0, 90.0])
    net.line = net.line.iloc[:2]
    add_phase_shifter(net, 2, 0, shift_degree=-20.0)
    f01, f12 = without(net).res_line.p_from_mw
    f20 = f12 - 90
    assert f20 > 0
    net.line["max_p_mw"] = [f01 - 5, np.nan]
    cost = pc.run_redispatch(net).cost
    round_trip = f12 / f01 * f20 / f12  # what is not drawn comes back, and is shared again
    assert bills(net, "tracing")[0] == pytest.approx(cost * 30 / f01 / (1 - round_trip))


def test_an_outage_is_allocated_by_the_flows_after_it():
    net = triangle([30.0, 90.0])
    net.line["max_p_mw"] = [100.0, np.nan, np.nan]
    cost = pc.run_redispatch(net, outages=[("line", 2)]).cost
    for method in ("ptdf", "tracing"):
        assert bills(net, method) == pytest.approx([0.25 * cost, 0.75 * cost])
    assert net.res_allocation_branch[["outage_et", "outage_element"]].to_numpy().tolist() == [["line", 2]]


def test_a_near_zero_denominator_warns_and_zero_falls_back():
    net = triangle([60.0, 61.0])
    net.line["max_p_mw"] = [np.nan, 0.1, np.nan]
    cost = pc.run_redispatch(net).cost
    with pytest.warns(pc.CongestionWarning, match="near-zero denominator"):
        assert bills(net) == pytest.approx([-60 * cost, 61 * cost])

    net = chain()
    net.load["bus"] = 2
    cost = pc.run_redispatch(net).cost
    with pytest.warns(pc.CongestionWarning, match="pro rata"):
        assert bills(net, slack=2) == pytest.approx([0.4 * cost, 0.6 * cost])


def test_the_default_reference_is_the_generation():
    net = trap_net("plain")
    pc.run_redispatch(net)
    generation = indexed(net.res_redispatch).groupby("bus").p_before_mw.sum().to_dict()
    assert bills(net) == pytest.approx(bills(net, slack=generation))


@pytest.mark.filterwarnings("ignore:.*denominator")
@settings(quick, max_examples=4)
@given(seeds)
def test_every_breakdown_sums_to_the_cost(seed):
    net = random_net(seed, n_buses=6, n_gens=3)
    cost = pc.run_redispatch(net, outages="all", overload_price=300).cost
    for method in ("pro_rata", "ptdf", "zbus", "tracing"):
        split = "shapley" if method == "ptdf" else "shadow_price"
        own = bills(net, method, counterflows="ignore", generator_share=0.25, split=split)
        assert sum(own) == pytest.approx(cost) == net.res_allocation_branch.cost.sum()
        assert net.res_allocation_detail.cost.sum() == pytest.approx(cost)
        assert split == "shapley" or min(own) >= -1e-9


def test_a_grid_without_load_can_charge_its_generators():
    net = two_buses(load_mw=0.0)
    net.gen["p_mw"] = 100.0
    pc.create_bids(net, ["gen", "ext_grid"], [0, 0], "both", 5.0)
    pc.run_redispatch(net)
    with pytest.raises(pc.InputError, match="generator_share=1"):
        pc.allocate_cost(net)
    assert bills(net, generator_share=1) == pytest.approx([0, 400])
