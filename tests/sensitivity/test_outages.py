"""N-1: the screen against replays with rundcpp, and the preventive redispatch against the full problem."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings

import pp_congestion as pc
from pp_congestion.sensitivity import screen
from tests.helpers import applied, case, excess_percent, flows, indexed, solved, without, written_out_cost
from tests.random_nets import quick, random_net, seeds
from tests.traps import trap_net


def watch_everything(net):
    for et in ("line", "trafo"):
        net[et]["max_loading_percent"] = 0.0
        net[et]["max_loading_percent_nminus1"] = 1e-7
    return net


def assert_rows_match(rows, replay):
    expected = excess_percent(replay, "max_loading_percent_nminus1")
    rows = indexed(rows)
    assert set(expected.index[expected > 1e-5]) <= set(rows.index)
    assert rows.p_mw.to_numpy() == pytest.approx(flows(replay)[rows.index].to_numpy(), abs=1e-6)
    assert rows.loading_percent.to_numpy() == pytest.approx(expected[rows.index].to_numpy(), abs=1e-5)


@pytest.mark.parametrize(("name", "every"), [("case118", 1), ("case1354pegase", 150)])
@pytest.mark.slow
def test_outages_of_real_grids_equal_their_replays(name, every):
    net = watch_everything(case(name))
    outages = [(et, i) for et in ("line", "trafo") for i in net[et].index][::every]
    shifters = [("trafo", i) for i in net.trafo.index[net.trafo.shift_degree != 0]]
    assert bool(shifters) == (name == "case1354pegase")
    summary = pc.find_congestion(net, outages=outages + shifters, all_pairs=True)
    pairs = dict(list(net.res_congestion.groupby(["outage_et", "outage_element"])))
    report, work = net.res_outage.set_index(["outage_et", "outage_element"]), solved(net)
    load_mw = work.res_load.p_mw.clip(lower=0).sum()
    for et, element in outages + shifters:
        work[et].loc[element, "in_service"] = False
        pp.rundcpp(work)
        work[et].loc[element, "in_service"] = True
        cut = work.res_bus.va_degree.isna().sum()
        assert report.lost_buses[et, element] == cut and ((et, element) in summary.splitting_outages) == bool(cut)
        if not cut:
            assert_rows_match(pairs[et, element], work)
        elif name == "case118":
            assert report.lost_load_mw[et, element] == pytest.approx(load_mw - work.res_load.p_mw.sum())
            assert report.lost_generation_mw[et, element] == pytest.approx((net.gen.p_mw - work.res_gen.p_mw).sum())


@pytest.mark.parametrize("compiled", [False, True])
def test_the_default_keeps_each_branchs_worst_pair(compiled, monkeypatch):
    net = watch_everything(case("case300"))
    pc.find_congestion(net, outages="all", all_pairs=True)
    expected = net.res_congestion.groupby(["et", "element"]).loading_percent.max()
    if compiled:
        monkeypatch.setattr(screen, "CACHE_ENTRIES", 0)
    assert pc.find_congestion(net, outages="all").confirmed
    worst = indexed(net.res_congestion)
    assert worst.index.is_unique and worst.loading_percent[expected.index].to_numpy() == pytest.approx(
        expected.to_numpy()
    )
    for (et, element), row in worst.iloc[::40].iterrows():
        assert flows(without(net, (row.outage_et, row.outage_element)))[et, element] == pytest.approx(row.p_mw)


def test_groups_trip_together_and_are_labelled_by_position():
    net = watch_everything(trap_net("phase_shifter"))
    groups = [("line", 2), [("line", 5), ("trafo", 0), ("gen", 2)], [("line", 0), ("line", 1)]]
    summary = pc.find_congestion(net, outages=groups, all_pairs=True)
    assert_rows_match(net.res_congestion.query("outage_et == 'group'"), without(net, *groups[1]))
    assert summary.splitting_outages == (("group", 2),) and summary.confirmed
    assert net.res_outage.iloc[2][["members", "lost_load_mw", "lost_generation_mw"]].tolist() == [
        "line 0, line 1",
        80,
        10,
    ]


def test_a_trafo3w_with_an_empty_tertiary_is_screened():
    net = watch_everything(trap_net("trafo3w"))
    net.load = net.load.iloc[:-1]
    assert pc.find_congestion(net, outages=[("trafo3w", 0)]).n_outages == 1
    assert_rows_match(net.res_congestion.dropna(subset="outage_et"), without(net, ("trafo3w", 0)))


@pytest.mark.parametrize("et", ["line", "trafo"])
def test_one_circuit_of_several(et):
    net = watch_everything(trap_net("parallel_and_df"))
    assert pc.find_congestion(net, outages=pc.Outages([(et, 0)], circuits="one"), all_pairs=True).confirmed
    rows = net.res_congestion
    pc.find_congestion(net, outages=pc.Outages([(et, 0)], circuits="one"))
    assert net.res_congestion.loading_percent.to_numpy() == pytest.approx(rows.loading_percent.to_numpy())
    net[et].loc[0, "parallel"] = 1
    assert_rows_match(rows, solved(net))


def test_pickup_by_capacity():
    net = watch_everything(trap_net("plain"))
    assert pc.find_congestion(net, outages=pc.Outages([("gen", 2)], pickup="capacity")).confirmed
    rows = net.res_congestion
    net.gen.loc[[0, 1], "p_mw"] += 40 * np.array([25, 120]) / (25 + 120 + 300)
    assert_rows_match(rows, without(net, ("gen", 2)))


@settings(quick, max_examples=4)
@given(seeds)
@pytest.mark.slow
def test_the_lazy_optimum_is_that_of_the_full_problem(seed):
    net = random_net(seed, n_buses=7, n_gens=3)
    net.line["max_loading_percent_nminus1"] = 170.0
    outages = [[("line", i)] for i in net.line.index] + [[("gen", 0)], [("gen", 1), ("line", 7)]]
    soft = pc.run_redispatch(net, outages=outages, overload_price=400)
    assert soft.confirmed and soft.cost + soft.overload_cost == pytest.approx(written_out_cost(net, outages, 400))
    assert pc.allocate_cost(net).cost == pytest.approx(net.res_allocation.cost.sum())


def test_a_preventive_redispatch_holds_after_every_outage():
    net = trap_net("phase_shifter")
    net.gen["max_p_mw"] = 120.0
    net.line["max_i_ka"], net.line["max_loading_percent_nminus1"] = 0.25, 120.0
    outages = [("line", i) for i in net.line.index] + [("trafo", 0)]
    summary = pc.run_redispatch(net, outages="all")
    assert summary.secure and summary.confirmed and summary.confirmed_outages
    assert summary.cost == pytest.approx(written_out_cost(net, [[outage] for outage in outages]))
    after = applied(net)
    worst = [excess_percent(without(after, outage), "max_loading_percent_nminus1").max() for outage in outages]
    assert max(worst) == pytest.approx(0, abs=1e-6)
    assert summary.cost > pc.run_redispatch(net).cost


def test_pairs_that_nothing_can_fix_are_named():
    net = trap_net("plain")  # bus 1 draws at least 55 MW, over one line if the other trips
    net.line["max_p_mw"] = [200, 50, 200, 200, 200, 200]
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError, match="line 1 without line 0") as caught:
        pc.run_redispatch(net, outages="all")
    columns = ["et", "element", "outage_et", "outage_element", "overload_mw"]
    assert caught.value.overloads[columns].to_numpy().tolist() == [["line", 1, "line", 0, pytest.approx(5)]]
    assert net.keys() == before.keys()
    soft = pc.run_redispatch(net, outages="all", overload_price=1000)
    pd.testing.assert_frame_equal(soft.overloads[columns], caught.value.overloads[columns])
    assert pc.run_redispatch(net, outages=[("line", i) for i in range(1, 6)]).secure


def test_outages_that_change_nothing_are_listed_as_inactive():
    net = trap_net("open_switches")
    net.line.loc[5, "in_service"] = False
    pc.find_congestion(net, outages=[("line", 5), ("line", 6), ("line", 6)])
    assert net.res_outage.status.tolist() == ["inactive", "inactive"]


@pytest.mark.parametrize(
    ("outages", "message"),
    [
        ([("line", 99)], "net.line, index 99"),
        ([("ext_grid", 0)], "slack"),
        ([("bus", 0)], "type of an outage"),
        ("lines", "'lines'"),
        ([3], "such as"),
        (True, "list"),
        ([[]], "such as"),
    ],
)
def test_bad_outages(outages, message):
    with pytest.raises(pc.InputError, match=message):
        pc.find_congestion(trap_net("plain"), outages=outages)
