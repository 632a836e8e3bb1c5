"""Savings against hand arithmetic and pairs of plain series, and the chosen set against enumeration."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings, strategies

import pp_congestion as pc
from pp_congestion.planning.reinforcement.choice import Choice
from tests.helpers import assert_untouched, slow
from tests.planning.oracle import chain, feeders
from tests.random_nets import quick, random_net, seeds
from tests.traps import add_line, add_phase_shifter

WIND = {("sgen", "p_mw"): pd.DataFrame({0: [40.0, 80.0, 100.0]})}
YEAR = 8760 / 3


def windy(limits_mw=(50.0, 50.0)):
    """Behind the lines, 30 and 50 MW of wind are curtailed at 100 per MWh."""
    net = chain(limits_mw)
    pp.create_sgen(net, len(limits_mw), 0.0)
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    return net


def plain_cost(net, changes, profiles, **options):
    work = copy.deepcopy(net)
    for et, element, cells in changes:
        for column, value in cells.items():
            work[et].loc[element, column] = value
    summary = pc.run_redispatch_series(work, profiles, allocation=None, max_confirmed=0, **options)
    assert not summary.n_failed
    return (
        summary.total_cost
        + np.nan_to_num(summary.market_cost)
        + summary.overload_mwh * options.get("overload_price", 0)
    )


def test_sections_in_a_row_help_only_together():
    net = windy()
    for line in (0, 1):
        pc.create_reinforcement(net, "line", line, {"parallel": 2}, annual_cost=1e6)
    before, summary = copy.deepcopy(net), pc.rank_reinforcements(net, WIND)
    table = net.res_reinforcement
    assert table.saving.tolist() == [0, 0] and table.net_benefit.tolist() == [-1e6, -1e6] and table.chosen.all()
    assert (summary.saving, summary.curtailed_saving_mwh, summary.net_benefit) == pytest.approx(
        (8000, 80, 8000 * YEAR - 2e6)
    )
    assert table.added_benefit.tolist() == pytest.approx([8000 * YEAR - 1e6] * 2)
    assert summary.proved and summary.secure and summary.confirmed
    pd.testing.assert_frame_equal(net.line, before.line)
    assert pc.rank_reinforcements(net, WIND, budget=1.5e6).chosen == ()


def test_of_two_measures_for_one_bottleneck_the_better_is_built():
    net = windy([50.0])
    pc.create_reinforcement(net, "line", 0, {"parallel": 2}, annual_cost=9e6)
    pc.create_reinforcement(net, "line", 0, {"max_loading_percent": 180.0}, annual_cost=1e6, name="monitoring")
    pc.create_reinforcement(net, "line", 0, {"parallel": 3}, annual_cost=1e7)
    assert pc.rank_reinforcements(net, WIND, step_hours=0.5).names == ("monitoring",)
    assert net.res_reinforcement.saving.tolist() == pytest.approx([4000, 3500, 4000])
    assert "{0, 2}" not in net.res_reinforcement_set.members.tolist()
    assert pc.apply_reinforcements(net).tolist() == [1] and net.line.max_loading_percent[0] == 180
    assert pc.rank_reinforcements(net, WIND).chosen == () and net.res_reinforcement.index.tolist() == [0, 2]
    with pytest.raises(pc.InputError, match="only one can be built"):
        pc.apply_reinforcements(net, [0, 2])
    pc.apply_reinforcements(net, 2)
    with pytest.warns(pc.CongestionWarning, match="overwrites what reinforcement 2"):
        pc.apply_reinforcements(net, 0)


def test_a_weak_planned_line_makes_things_worse():
    """It takes half of the flow and carries 10 MW, so 20 MW get out instead of 50."""
    net = windy([50.0])
    add_line(net, 0, 1, 10.0, in_service=False)
    pc.create_reinforcement(net, "line", 1, {"in_service": True, "max_p_mw": 10.0}, annual_cost=0.0)
    assert pc.rank_reinforcements(net, WIND).chosen == ()
    assert net.res_reinforcement[["saving", "curtailed_saving_mwh"]].values.tolist() == [pytest.approx([-8000, -80])]


@pytest.mark.slow
def test_a_measure_gains_nothing_by_cutting_units_off():
    net = windy([50.0])
    add_line(net, 0, 1, 10.0)
    pp.create_load(net, 1, 5.0)
    pc.create_reinforcement(net, "line", 1, {"in_service": False}, annual_cost=0.0)
    pc.create_reinforcement(net, "line", 0, {"in_service": False, "line.1.in_service": False}, annual_cost=0.0)
    net.line["max_loading_percent_nminus1"] = 20.0
    with pytest.warns(pc.CongestionWarning, match="Reinforcement 0, 1 leaves units unsupplied"):
        assert pc.rank_reinforcements(net, WIND, outages="all", shed_price=2000.0).chosen == ()
    table = net.res_reinforcement
    assert table.saving[0] > 0 and table.weakens_supply.all()
    assert (table.unsupplied_mwh[1], table.violation_saving[1]) == pytest.approx((15.0, -30_000.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [(("line", 0, {"in_service": True}), "open switch"), (("trafo", 0, {"std_type": "63 MVA 110/10 kV"}), "winding")],
)
def test_a_measure_that_cannot_work_as_meant_is_named(change, message):
    net = feeders(1, 1)
    pp.create_switch(net, 1, 0, "l", closed=False)
    pc.create_reinforcement(net, *change, annual_cost=1.0)
    with pytest.warns(pc.CongestionWarning, match=message):
        pc.rank_reinforcements(net, {("load", "p_mw"): pd.DataFrame({0: [1.0]})})


def test_a_step_that_was_infeasible_is_not_free():
    """Of 90 MW, the line brings 50 and the gen 20. With 75 MW on the line the gen gives 15."""
    net = chain([50.0], [0.0])
    pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=20.0)
    pc.create_bids(net, ["gen", "ext_grid"], [0, 0], ["up", "down"], [70.0, 0.0])
    pc.create_reinforcement(net, "line", 0, {"max_loading_percent": 150.0}, annual_cost=1e6)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [10.0, 90.0]})}
    with pytest.warns(pc.CongestionWarning, match="counts 10,000"):
        summary = pc.rank_reinforcements(net, profiles)
    assert (summary.saving, summary.violation_saving) == pytest.approx((200_000 + 350, 200_000))
    assert (summary.n_insecure_before, summary.n_insecure, summary.chosen) == (1, 0, (0,))
    assert pc.rank_reinforcements(net, profiles, overload_price=500.0).saving == pytest.approx(10_000 + 350)


@pytest.mark.slow
def test_a_step_without_an_ac_solution_is_not_free_either():
    net = feeders(1)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 0.0
    pc.create_reinforcement(net, "line", 0, {"length_km": 300.0}, annual_cost=0.0)
    with pytest.warns(pc.CongestionWarning, match="had no answer"):
        pc.rank_reinforcements(net, {("load", "p_mw"): pd.DataFrame({0: [0.1, 8.0]})}, flow="ac")
    assert net.res_reinforcement.n_failed[0] >= 1 and net.res_reinforcement.saving[0] <= -10_000


@pytest.mark.slow
def test_a_battery_shifts_the_peak_and_an_idle_one_is_named():
    net, profiles = windy([50.0]), {("sgen", "p_mw"): pd.DataFrame({0: [80.0, 10.0]})}
    pp.create_storage(net, 1, 0.0, 20.0, soc_percent=0.0, min_p_mw=-25.0, max_p_mw=25.0, in_service=False)
    pc.create_reinforcement(net, "storage", 0, {"in_service": True, "bid_price": 1.0}, annual_cost=1e5)
    pc.create_reinforcement(net, "storage", 0, {"in_service": True}, annual_cost=1e5)
    with pytest.warns(pc.CongestionWarning, match="No slack bids down"):
        assert pc.rank_reinforcements(net, profiles).chosen == ()
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    with pytest.warns(pc.CongestionWarning, match="Nothing moves the device of reinforcement 1"):
        assert pc.rank_reinforcements(net, profiles).chosen == (0,)
    assert net.res_reinforcement.saving.tolist() == pytest.approx([20 * 60 - 2 * 20, 0.0])
    pc.apply_reinforcements(net)
    assert pc.run_redispatch_series(net, profiles).total_cost == pytest.approx(3000 - 1160)


@pytest.mark.slow
def test_a_phase_shifter_takes_the_place_of_a_switch():
    net = windy([30.0])
    bus = pp.create_bus(net, 110.0)
    add_line(net, bus, 1, 10.0)
    switch, trafo = pp.create_switch(net, 0, bus, "b"), add_phase_shifter(net, 0, bus, in_service=False)
    pc.create_reinforcement(
        net, "trafo", trafo, {"in_service": True, "bid_price": 0, ("switch", switch, "closed"): False}, annual_cost=1e6
    )
    assert pc.rank_reinforcements(net, WIND).saving == pytest.approx((20 + 40) * 100)
    pc.apply_reinforcements(net)
    assert not net.switch.closed[switch] and pc.run_redispatch_series(net, WIND).total_cost == 0


@pytest.mark.slow
def test_what_a_market_curtails_counts_and_what_fuel_plants_give_less_does_not():
    net = chain([50.0])
    pp.create_load(net, 0, 200.0)
    pp.create_sgens(net, [1, 0], 0.0, min_p_mw=0.0, max_p_mw=300.0, controllable=True)
    pp.create_poly_costs(net, [0, 1], "sgen", [0.0, 40.0])
    net.ext_grid["min_p_mw"] = net.ext_grid["max_p_mw"] = 0.0
    pc.create_reinforcement(net, "line", 0, {"parallel": 2}, annual_cost=1.0)
    for pricing in ("nodal", "uniform"):
        profiles = {("sgen", "max_p_mw"): WIND["sgen", "p_mw"]}
        summary = pc.rank_reinforcements(net, profiles, pricing=pricing, price_rule="cost")
        assert (summary.saving, summary.curtailed_saving_mwh) == pytest.approx((80 * 40, 80))


def meshed(seed, steps=12):
    net, random = random_net(seed), np.random.default_rng(seed)
    owners = [("ext_grid", 0), *(("gen", k) for k in net.gen.index)]
    pc.create_bids(net, *zip(*owners, strict=True), "both", random.uniform(5, 60, len(owners)))
    pc.create_bid(net, "gen", 0, "down", 1.0, p_mw=3.0)
    profiles = {("gen", "scaling"): pd.DataFrame(random.uniform(0.6, 1, (steps, len(net.gen))))}
    pp.rundcpp(net)
    lines = net.res_line.loading_percent.nlargest(4).index
    changes = [
        ("line", k, {"parallel": 2} if n % 2 else {"max_i_ka": 2 * net.line.max_i_ka[k]}) for n, k in enumerate(lines)
    ]
    return net, profiles, changes


OPTIONS = [
    {},
    {"outages": "all", "overload_price": 300.0, "shed_price": 200.0},
    {"pricing": "nodal"},
    {"pricing": "uniform", "price_rule": "cost"},
    {"flow": "ac", "overload_price": 1000.0},
]


@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
@pytest.mark.parametrize("options", [slow(each) for each in OPTIONS], ids=str)
def test_savings_equal_pairs_of_plain_series(options):
    net, profiles, changes = meshed(5)
    for change in changes:
        pc.create_reinforcement(net, *change, annual_cost=1e5)
    summary = pc.rank_reinforcements(net, profiles, max_sets=0, **options)
    base = plain_cost(net, [], profiles, **options)
    expected = [base - plain_cost(net, [change], profiles, **options) for change in changes]
    assert net.res_reinforcement.saving.tolist() == pytest.approx(expected, abs=1e-5 * base) and max(expected) > 0
    assert summary.confirmed and not summary.proved


@pytest.mark.slow
@settings(quick, max_examples=4)
@given(seeds)
def test_the_chosen_set_equals_enumeration(seed):
    net, profiles, changes = meshed(seed, steps=40)
    base, random = plain_cost(net, [], profiles, overload_price=1e3), np.random.default_rng(seed)
    costs = random.uniform(0.02, 0.3, 4) * base * 8760 / 40
    for change, cost in zip(changes, costs, strict=True):
        pc.create_reinforcement(net, *change, annual_cost=cost)
    benefits = {}
    for built in itertools.product([False, True], repeat=4):
        cost = plain_cost(net, itertools.compress(changes, built), profiles, overload_price=1e3)
        benefits[built] = (base - cost) * 8760 / 40 - costs @ built
    for budget in (None, 0.5 * costs.sum()):
        summary = pc.rank_reinforcements(net, profiles, budget=budget, overload_price=1e3)
        best = max((built for built in benefits if costs @ built <= (budget or np.inf)), key=benefits.get)
        assert summary.proved and tuple(net.res_reinforcement.chosen) == best
        assert summary.net_benefit == pytest.approx(benefits[best], abs=1.0)


@settings(quick, max_examples=40)
@given(seeds, strategies.sampled_from([3, 500]))
def test_whatever_the_savings_the_bound_holds_and_a_proof_is_true(seed, most_sets):
    random = np.random.default_rng(seed)
    cost, saving, budget = random.uniform(0, 30, 6), np.r_[0, random.uniform(-20, 100, 63)], random.uniform(20, 120)
    rivals = [2, 1, 0, 0, 0, 0]
    choice = Choice(cost, saving.item, lambda _: cost, rivals, most_saving=100.0, budget=budget, most_sets=most_sets)
    spent = np.array([cost @ [k >> bit & 1 for bit in range(6)] for k in range(64)])
    allowed = (spent <= budget) & (np.arange(64) & 3 != 3)
    best, found = (saving - spent)[allowed].max(), (saving - spent)[choice.best]
    assert allowed[choice.best] and best <= choice.bound + 1e-3
    assert choice.proved or most_sets == 3
    assert not choice.proved or found == pytest.approx(best, abs=1e-3)


@pytest.mark.slow
def test_many_candidates_find_the_rows_that_pay():
    """Three rows of three sections and three idle lines. The last row costs more than it saves."""
    net = chain([50.0] * 3)
    for first in (4, 7, 10):
        buses = pp.create_buses(net, 3, 110.0)
        pp.create_lines_from_parameters(net, [0, *buses[:2]], buses, 10.0, 0.04, 0.4, 0.0, net.line.max_i_ka[0])
        assert buses[0] == first
    pp.create_sgens(net, [3, 6, 9], 0.0)
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    for line in net.line.index:
        pc.create_reinforcement(net, "line", line, {"parallel": 2}, annual_cost=2e6)
    summary = pc.rank_reinforcements(net, {("sgen", "p_mw"): pd.DataFrame({0: [90.0], 1: [70.0], 2: [55.0]})})
    assert summary.chosen == (0, 1, 2, 3, 4, 5) and "NOT proved best" in str(summary)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"flow": "ac", "n_jobs": 2, "block_size": 2}], ids=str)
def test_a_checkpoint_keeps_the_sets(options, tmp_path):
    net = windy()
    for line in (0, 1):
        pc.create_reinforcement(net, "line", line, {"parallel": 2}, annual_cost=1e6)
    first = pc.rank_reinforcements(net, WIND, checkpoint=tmp_path, **options)
    net.reinforcement["annual_cost"] = 2e6
    again = pc.rank_reinforcements(net, WIND, checkpoint=tmp_path, **options)
    assert (first.n_resumed, again.n_resumed, again.net_benefit) == (0, 4, pytest.approx(first.net_benefit - 2e6))
    net.reinforcement.loc[0, "changes"] = '{"parallel": 3}'
    with pytest.raises(pc.InputError, match=r"net\.reinforcement changed"):
        pc.rank_reinforcements(net, WIND, checkpoint=tmp_path, **options)


def test_proposals_follow_the_shadow_prices_and_are_not_repeated():
    net = windy([500.0, 70.0, 50.0])
    with pytest.raises(pc.StaleResultError):
        pc.propose_reinforcements(net, annual_cost_per_km=1000.0)
    pc.run_redispatch_series(net, WIND, allocation=None)
    assert pc.propose_reinforcements(net, annual_cost_per_km=1000.0).tolist() == [0, 1]
    assert net.reinforcement[["element", "annual_cost"]].values.tolist() == [[2, 10_000], [1, 10_000]]
    assert not len(pc.propose_reinforcements(net, annual_cost_per_km=1000.0))


@pytest.mark.slow
def test_proposals_for_a_voltage_are_the_lines_on_the_way_to_it():
    net, options = feeders(), {"flow": "ac", "voltage_limits": True}
    pp.create_sgen(net, 4, 0.0)
    net.bus["max_vm_pu"], profiles = 1.02, {("sgen", "p_mw"): pd.DataFrame({0: [2.0, 9.0]})}
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    pc.run_redispatch_series(net, profiles, allocation=None, **options)
    pc.propose_reinforcements(net, annual_cost_per_km=1000.0)
    assert sorted(net.reinforcement.element) == [0, 1, 2]
    assert pc.rank_reinforcements(net, profiles, **options).chosen and (net.res_reinforcement.saving > 0).all()


def test_a_standard_type_changes_the_data_and_candidates_survive_saving():
    net = feeders(1, 1)
    pc.create_reinforcement(net, "trafo", 0, {"std_type": "40 MVA 110/20 kV"}, annual_cost=1.0, name="=larger")
    pc.apply_reinforcements(again := pp.from_json_string(pp.to_json(net)), 0)
    pp.change_std_type(net, 0, "40 MVA 110/20 kV", "trafo")
    columns = ["std_type", "sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "tap_pos"]
    assert again.trafo[columns].values.tolist() == net.trafo[columns].values.tolist() and again.reinforcement.built[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("cable", 0, {"parallel": 2}), "et must be"),
        (("line", 9, {"parallel": 2}), "does not exist"),
        (("line", 0, {}), "changes must be"),
        (("line", 0, {"paralel": 2}), "try 'parallel'"),
        (("line", 0, {"parallel": 1.5}), "whole number"),
        (("line", 0, {"parallel": 0}), "positive"),
        (("line", 0, {"max_i_ka": np.nan}), "finite number"),
        (("line", 0, {"in_service": "yes"}), "True or False"),
        (("line", 0, {"std_type": "thick"}), "std_types"),
    ],
)
def test_a_bad_candidate_is_named_and_not_added(change, message):
    before = copy.deepcopy(net := chain([50.0]))
    with pytest.raises(pc.InputError, match=message):
        pc.create_reinforcement(net, *change, annual_cost=1.0)
    assert_untouched(net, before)


def test_changes_that_would_not_take_effect_are_named():
    net = windy([50.0])
    net.line["max_p_mw"] = 50.0
    pc.create_reinforcement(net, "line", 0, {"parallel": 2}, annual_cost=1.0)
    with pytest.warns(pc.CongestionWarning, match="leaves max_p_mw as it is"):
        pc.rank_reinforcements(net, WIND)
    pc.create_reinforcement(net, "sgen", 0, {"p_mw": 2.0}, annual_cost=1.0)
    with pytest.raises(pc.StaleResultError):
        pc.apply_reinforcements(net)
    with pytest.raises(pc.InputError, match="its profile would overwrite"):
        pc.rank_reinforcements(net, WIND)
