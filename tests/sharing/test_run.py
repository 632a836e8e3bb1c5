import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from scipy.optimize import linprog

import pp_congestion as pc
from pp_congestion.grid.model import Elements
from pp_congestion.sharing import core
from pp_congestion.sharing.colouring import Parts, Zones
from pp_congestion.sharing.least_cost import Fractions
from pp_congestion.sharing.priority import FLOW_KINDS, explain
from pp_congestion.sharing.results import summed_results
from pp_congestion.study.context import Study
from tests.helpers import assert_untouched, case, flows, indexed, slow, solved, two_buses
from tests.mixed_nets import mixed_net, rules
from tests.random_nets import quick, random_net, seeds
from tests.redispatch.remedy_cases import CASES as REMEDIES
from tests.redispatch.remedy_cases import remedy_case
from tests.sharing.cases import CASES, NETS, named, ring6, with_zones
from tests.traps import TRAPS, add_line, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def assert_bills_sum_to(net, cost, **options):
    for split in ("shadow_price", "least_cost"):
        summary, bills = pc.allocate_cost_to_zones(net, split=split, **options), net.res_allocation_zone
        expected = pytest.approx(cost, rel=1e-7, abs=1e-6)
        assert summary.cost == expected and bills.cost.sum() == expected and sum(summary.bills.values()) == expected
        assert bills[list(core.KINDS)].sum(axis=1).to_numpy() == pytest.approx(bills.cost.to_numpy())
        for table in ("overload", "detail", "branch"):
            for_flows = bills[list(FLOW_KINDS)].sum().sum()
            assert net[f"res_allocation_zone_{table}"].cost.sum() == pytest.approx(for_flows, rel=1e-6, abs=1e-6)
        overloads = net.res_allocation_zone_overload
        assert net.res_allocation_zone_detail.overload_mw.sum() == pytest.approx(overloads.overload_mw.sum())
        assert (overloads.cost > -1e-6).all()
    return summary


@pytest.mark.parametrize("given", CASES["one_element"])
def test_one_overload_is_shared_as_by_hand(given):
    parts = Parts(*(np.array([given[k]], float) for k in ("allocated", "internal", "pst")), np.zeros((1, 4)))
    parts.loop[0] = list(given["loop"].values())
    hosts, answer = np.array([["ABCD".index(zone) for zone in given["hosts"]]]), given["answer"]
    (mw,) = explain(parts, hosts, np.array([given["flow"] - given["fmax"]], float), np.array([0.1 * given["fmax"]]))
    assert mw[:, 0] == pytest.approx(list(answer["loop_mw"].values()))
    assert [mw[:, 1].sum(), mw[:, 2:].sum()] == pytest.approx([answer["internal_mw"], answer["other_mw"]])
    assert mw.sum(axis=1) / mw.sum() * given["cost"] == pytest.approx(list(answer["zone_cost"].values()))


@pytest.mark.parametrize("state", ["intact", "with_outages"])
@pytest.mark.parametrize("name", ["ring6", slow("case118")])
def test_the_reference_bills(name, state):
    net, answer = NETS[name](), CASES[name][f"sharing_{state}"]
    outages = [tuple(each) for each in CASES[name]["outages"]] if state != "intact" else None
    assert pc.run_redispatch(net, outages=outages).cost == pytest.approx(answer["redispatch_cost"])
    for split in ("shadow_price", "least_cost"):
        assert pc.allocate_cost_to_zones(net, split=split).bills == pytest.approx(answer[f"zone_cost_by_{split}"])
    assert len(net.res_allocation_zone_overload) == len(answer["overloads"])
    for row in answer["overloads"]:
        et, element = named(row["branch"])
        overload, detail = (
            table[(table.et == et) & (table.element == element) & (table.outage_et.notna() == bool(row["outage"]))]
            for table in (net.res_allocation_zone_overload, net.res_allocation_zone_detail)
        )
        expected = [row["fmax"], row["overload_mw"], row["least_cost_alone"]]
        assert overload[["limit_mw", "overload_mw", "weight"]].iloc[0].tolist() == pytest.approx(expected, abs=1e-4)
        mw = detail.pivot(index="zone", columns="kind", values="overload_mw")
        mw = mw.reindex(index=list("ABC"), columns=FLOW_KINDS).fillna(0.0)
        assert mw.loop.to_dict() == pytest.approx(row["loop_mw"], abs=1e-5)
        assert mw.internal.sum() == pytest.approx(row["internal_mw"], abs=1e-5)
        assert (mw.sum(axis=1) / row["overload_mw"]).to_dict() == pytest.approx(row["share"], abs=1e-5)


@quick
@given(seeds)
def test_the_least_costs_are_those_of_a_linear_program(seed):
    random = np.random.default_rng(seed)
    island = np.repeat([0, 1], 8)
    balance_mw = random.uniform(-9, 9, 16).round(seed % 2) * (np.arange(16) % 8 > 0) * (island == [[0], [1]])
    if seed % 3 == 0:
        balance_mw[:, 0] = 4.0, -3.9
    balance_mw[[0, 1], [7, 15]] -= balance_mw.sum(axis=1)
    cost, own = random.uniform(-3, 9, 16).round(), np.arange(20) % 2
    relief_mw = random.normal(size=(20, 16)) * ((island == own[:, None]) | (np.arange(16) == 0) & (seed % 3 == 0))
    relief_mw *= np.sign(relief_mw.sum(axis=1, keepdims=True))
    needed_mw = relief_mw.sum(axis=1) * np.minimum(random.uniform(0, 1.3, 20), 1)

    def least(relief, needed):
        return linprog(cost, [-relief], [-needed], balance_mw, [0, 0], (0, 1)).fun

    fractions, gain = Fractions(cost, balance_mw, island), least(0 * cost, 0)
    assert fractions.gain == pytest.approx(gain)
    expected = [least(*need) - gain for need in zip(relief_mw, needed_mw, strict=True)]
    for kin in (None, np.arange(20) % 3):
        assert fractions.extra_cost(relief_mw, needed_mw, own, kin) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.parametrize("options", [{}, {"outages": "all", "overload_price": 500.0}, {"price_rule": "cost"}])
def test_the_bills_sum_to_the_cost_on_the_traps(name, options):
    net = with_zones(trap_net(name))
    summary = assert_bills_sum_to(net, pc.run_redispatch(net, **options).cost)
    assert not any(summary.by_kind[kind] for kind in ("reactive", "voltage", "losses", "switching", "unexplained"))


@pytest.mark.slow
@quick
@given(seeds)
def test_bills_on_random_nets_follow_the_flows_and_the_threshold(seed):
    net = with_zones(random_net(seed), seed)
    cost = pc.run_redispatch(net, outages="all", overload_price=900.0).cost
    assert_bills_sum_to(net, cost)
    for row in net.res_allocation_zone_overload.iloc[::9].itertuples():
        outage = row.outage_et and (row.outage_et, row.outage_element)
        parts = pc.decompose_flows(net, [(row.et, row.element)], outage=outage).iloc[0]
        assert [row.limit_mw + row.overload_mw, row.allocated_mw, row.internal_mw] == pytest.approx(
            [abs(parts.p_mw), parts.allocated, parts.internal], abs=1e-6
        )
    loops = [pc.allocate_cost_to_zones(net, loop_threshold=each).by_kind["loop"] for each in (0.0, 0.1, 1.0)]
    assert (np.diff(loops) < 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_every_kind_of_outage_is_billed_by_its_own_flows(seed):
    net, outages = mixed_net(seed)
    cost = pc.run_redispatch(with_zones(net, seed), outages=pc.Outages(outages, **rules(seed)), overload_price=1e4).cost
    assert_bills_sum_to(net, cost)
    table = net.res_allocation_zone_overload
    parts_mw = table[["allocated_mw", "internal_mw", "pst_mw", "loop_mw"]].sum(axis=1)
    assert parts_mw.to_numpy() == pytest.approx((table.limit_mw + table.overload_mw).to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, given in REMEDIES.items() if not isinstance(given["grid"], str)])
def test_curative_moves_and_switching_are_billed(name):
    net, options = remedy_case(name)
    options |= {"switching_price": 3.0} if "switching" in options else {"curative": True, "outage_probability": 0.02}
    done = pc.run_redispatch(net, overload_price=1e4, **options)
    summary = assert_bills_sum_to(with_zones(net, count=2), done.cost)
    assert summary.by_kind["switching"] == pytest.approx(done.switching_cost)
    assert not summary.by_kind["unexplained"]


@pytest.mark.parametrize("remedy", ["trafo", "dcline", "dcline to an island"])
def test_a_single_overload_costs_alone_what_its_remedies_cost(remedy):
    net = with_zones(trap_net({"trafo": "phase_shifter", "dcline": "dcline"}.get(remedy, "islands")))
    if remedy == "dcline to an island":
        pp.create_dcline(net, 1, 6, 2.0, 2.0, 0.1, 1.0, 1.0, max_p_mw=15)
    for way in ("up", "down"):
        pc.create_bids(net, ["ext_grid"] * len(net.ext_grid), net.ext_grid.index, way, 5.0)
        pc.create_bids(net, "gen", net.gen.index, way, 40.0)
        pc.create_bid(net, remedy.split()[0], 0, way, 1.0)
    done = pc.run_redispatch(net)
    assert done.remedy_cost > 0 and not assert_bills_sum_to(net, done.cost).by_kind["losses"]
    (least,) = net.res_allocation_zone_overload.weight
    assert least == pytest.approx(done.cost, rel=1e-5) or (remedy == "trafo" and 0.5 * done.cost < least < done.cost)


def test_trade_that_pays_without_an_overload_is_not_put_to_one():
    """The gen at the load is 30 dearer for 40 MW. Beside it, 10 MW of a gen at 80 give way to it at 50."""
    net = two_buses(load_mw=110.0)
    pp.create_gen(net, 1, 10.0, min_p_mw=0, max_p_mw=10)
    pp.create_load(net, 0, 330.0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 1000.0
    for et, element, price in (("ext_grid", 0, 20.0), ("gen", 0, 50.0), ("gen", 1, 80.0)):
        pp.create_poly_cost(net, element, et, price)
    assert pc.run_redispatch(net, price_rule="cost", move_price=0.0).cost == pytest.approx(1200 - 300)
    summary = assert_bills_sum_to(net, 900.0, zones={0: "A", 1: "B"})
    assert summary.bills == pytest.approx({"A": 600 - 225, "B": 600 - 75}) and "re-trading" in summary.notes[0]


@pytest.mark.slow
def test_in_ac_the_cover_of_losses_is_shown_as_such():
    net = with_zones(trap_net("plain"))
    done = pc.run_redispatch(net, flow="ac")
    summary, moves = assert_bills_sum_to(net, done.cost), net.res_redispatch
    larger = moves[moves.delta_p_mw * done.loss_change_mw > 0]
    assert summary.by_kind["losses"] == pytest.approx(
        larger.cost.sum() * done.loss_change_mw / larger.delta_p_mw.sum(), rel=1e-3
    )
    assert net.res_allocation_zone_overload.overload_mw.sum() == net.res_redispatch_limit.overload_before_mw.sum()


@pytest.mark.slow
def test_a_voltage_is_billed_to_the_zone_of_its_bus():
    net = case("empty")
    pp.create_buses(net, 2, 110.0, zone=["A", "B"], min_vm_pu=0.9, max_vm_pu=1.02)
    add_line(net, 0, 1, 100.0)
    pp.create_ext_grid(net, 0)
    pp.create_sgen(net, 1, 10.0, q_mvar=20.0, min_q_mvar=-20, max_q_mvar=20)
    pc.create_bid(net, "sgen", 0, "down", 3.0, quantity="q_mvar")
    done = pc.run_redispatch(net, flow="ac", voltage_limits=True)
    assert done.remedy_cost > 0 and assert_bills_sum_to(net, done.cost).by_kind["losses"] == pytest.approx(
        done.bid_cost
    )
    assert net.res_allocation_zone.voltage.tolist() == pytest.approx([0.0, done.remedy_cost])


def test_without_an_overload_every_bill_is_zero():
    net = two_buses(limit_mw=200.0)
    pc.run_redispatch(net)
    assert assert_bills_sum_to(net, 0.0, zones={0: 1, 1: 2}).bills == {1: 0.0, 2: 0.0}


def test_too_many_overloaded_pairs_give_way_to_the_worst(monkeypatch):
    monkeypatch.setattr(core, "MAX_LISTED_PAIRS", 2)
    net = ring6()
    summary = assert_bills_sum_to(net, pc.run_redispatch(net, outages="all", overload_price=500.0).cost)
    assert "worst outage" in summary.notes[0]
    assert net.res_allocation_zone_overload.groupby(["et", "element"]).size().max() <= 2


def test_the_sums_of_steps_are_those_of_single_calls():
    """One Sharer, built on the first step's net, is handed pandapower's flows of each."""
    study, expected = Study(ring6(), outages=[("line", 1)]), 0.0
    units, zones = study.grid.units, Zones.read(study.net, study.grid, None)
    sharer = core.Sharer(study, zones, Elements(units.et, units.element))
    sums = sharer.nothing()
    for load_mw, hours in ((420.0, 0.5), (380.0, 2.0)):
        net = ring6()
        net.load.loc[2, "p_mw"] = load_mw
        before, cost = solved(net), pc.run_redispatch(net, outages=[("line", 1)]).cost
        pc.allocate_cost_to_zones(net)
        expected = net.res_allocation_zone.set_index("zone") * hours + expected
        injection_mw = units.sign * [before[f"res_{et}"].p_mw[element] for et, element in units.pairs()]
        moves = indexed(net.res_redispatch)[["delta_p_mw", "cost"]].reindex(units.pairs()).fillna(0.0).to_numpy().T
        sums += sharer.share(flows(before)[study.grid.branches.pairs()].values, injection_mw, *moves, cost).sums * hours
    _, tables = summed_results(sums, zones.names, study.grid.branches, loop_threshold=0.1, split="least_cost")
    pd.testing.assert_frame_equal(tables["res_allocation_zone"].set_index("zone"), expected)
    by_branch = tables["res_allocation_zone_branch"].groupby("zone").cost.sum()
    assert by_branch.to_numpy() == pytest.approx(expected.cost.to_numpy())


def test_bad_input_leaves_the_net_as_it_is_and_a_new_redispatch_drops_the_bills():
    net = ring6()
    with pytest.raises(pc.StaleResultError, match="run_redispatch"):
        pc.allocate_cost_to_zones(net)
    pc.run_redispatch(net)
    before = copy.deepcopy(net)
    for options, message in (
        ({"zones": dict.fromkeys(range(6), "A")}, "one zone 'A'"),
        ({"zones": {0: "A", 1: "B"}}, "index 2, 3, 4, 5: has no zone"),
        ({"loop_threshold": 10}, "loop_threshold"),
        ({"split": "shapley"}, "split"),
    ):
        with pytest.raises(pc.InputError, match=message):
            pc.allocate_cost_to_zones(net, **options)
    assert_untouched(net, before)
    pc.allocate_cost_to_zones(net)
    pc.allocate_cost(net)
    assert "res_allocation_zone" in net
    pc.run_redispatch(net)
    assert "res_allocation_zone" not in net
