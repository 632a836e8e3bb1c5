"""Hosting capacity in DC, against hand arithmetic and pandapower's flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import assert_untouched, slow
from tests.planning.oracle import chain, overloads, relaxed, with_unit
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, add_line, trap_net


def capacity(net, *buses, **options):
    summary = pc.find_hosting_capacity(net, *buses, **options)
    assert summary.confirmed or not summary.n_checked
    return net.res_hosting_capacity


def pair_of(row):
    return (row.limit_et, row.limit_element), ("", -1) if pd.isna(row.outage_et) else (
        row.outage_et,
        row.outage_element,
    )


def assert_tight(net, table, et="sgen", outages=(), flow="dc", above=1.0001, **rules):
    for row in table[table.status == "limited"].itertuples():
        assert not overloads(with_unit(net, row.Index, row.p_mw * (1 - 1e-7), et), outages, flow, **rules)
        assert pair_of(row) in overloads(with_unit(net, row.Index, row.p_mw * above, et), outages, flow, **rules)


def test_a_row_of_lines_by_hand():
    net = chain([100.0, 30.0], [40.0, 10.0])
    table = capacity(net)
    assert table.p_mw.tolist() == pytest.approx([np.inf, 150.0, 40.0])
    assert table.limit_element.tolist() == [pd.NA, 0, 1]
    assert capacity(net, et="load").p_mw.tolist() == pytest.approx([np.inf, 50.0, 20.0])
    assert capacity(net, [2, 1, 2]).index.tolist() == [2, 1]


@pytest.mark.parametrize("et", ["sgen", "load"])
@pytest.mark.parametrize("name", [slow(name) for name in TRAPS])
def test_the_traps_hold_at_the_capacity_and_fail_above(name, et):
    net = relaxed(trap_net(name))
    table = capacity(net, et=et, max_confirmed=20)
    pp.rundcpp(solved := copy.deepcopy(net))
    assert table.p_mw.isna().tolist() == solved.res_bus.va_degree.isna().tolist()
    assert (table.status == "limited").sum() >= 3
    assert_tight(net, table, et)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "trafo3w", "two_ext_grids", "parallel_and_df", "dcline", "phase_shifter"])
def test_outages_of_branches_and_units(name):
    net, outages = relaxed(trap_net(name)), ["line", "trafo", "trafo3w", "gen", "dcline", [("line", 1), ("line", 5)]]
    rules = {"circuits": "one", "pickup": "capacity", "splitting": "screen"}
    table = capacity(net, outages=pc.Outages(outages, **rules))
    assert table.outage_et.notna().any()
    assert_tight(net, table, outages=outages, **rules)


def test_a_broken_limit_blocks_only_the_buses_that_worsen_it():
    net = chain([100.0, 30.0], [0.0, 36.0])
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 110.0), 5.0, 0.04, 0.4, 0.0, 20 / (np.sqrt(3) * 110))
    table = capacity(net, et="load")
    assert table.p_mw.tolist() == pytest.approx([np.inf, 64.0, 0.0, 20.0])
    assert (table.status[2], table.limit_element[2]) == ("blocked", 1)
    summary = pc.find_hosting_capacity(net)
    assert net.res_hosting_capacity.p_mw[2] == pytest.approx(66.0)  # until the flow has turned round
    assert summary.broken == (("line", 1),) and "5 %" in str(summary)


def test_a_negligible_effect_may_add_one_percent_of_the_limit():
    """Of a load at bus 1, 2 % go the long way round, over a line of 10 MW that the load at bus 2 overloads."""
    net = chain([1000.0, 1000.0], [0.0, 30.0])
    add_line(net, 0, 2, 1.0)
    net.line["length_km"], net.line["max_p_mw"] = [2.0, 97.0, 1.0], [1000.0, 1000.0, 10.0]
    assert capacity(net, 1, et="load").p_mw[1] == pytest.approx(0.1 / 0.02)
    assert capacity(net, 1, et="load", negligible_percent=10).p_mw[1] == pytest.approx(1 / 0.02)
    assert capacity(net, 1, et="load", threshold=0.01).p_mw[1] == 0


def test_dead_buses_are_nan_and_a_saved_net_tells_them_from_unlimited_ones():
    net = chain([100.0, 30.0, 30.0])
    net.line.loc[2, "in_service"] = False
    assert capacity(net).p_mw.isna().tolist() == [False, False, False, True]
    again = pp.from_json_string(pp.to_json(net))
    assert again.res_hosting_capacity.status.tolist() == ["unlimited", "limited", "limited", "dead"]


def test_another_bus_takes_up_the_power():
    net = chain([10.0, 30.0, 50.0])
    summary = pc.find_hosting_capacity(net, slack=2)
    assert net.res_hosting_capacity.p_mw.tolist() == pytest.approx([10.0, 30.0, np.inf, 50.0])
    assert summary.confirmed and summary.taken_by.startswith("bus 2")
    assert capacity(net, 3, slack={np.int64(1): 1, 2: 3}).p_mw[3] == pytest.approx(50.0)
    assert capacity(net, 3, slack={1: 3, 2: 1}).p_mw[3] == pytest.approx(40.0)


def test_reservations_name_the_slacks_range_and_the_buses_that_an_outage_cuts_off():
    net = relaxed(trap_net("plain"))
    add_line(net, 2, pp.create_bus(net, 110.0))
    summary = pc.find_hosting_capacity(net, outages="all")
    assert net.res_hosting_capacity.cut_off.tolist() == [False] * 5 + [True]
    assert "bus 5" in summary.reservations["splitting"] and "outside its range" in summary.reservations["out_of_range"]


LOADS = {("load", "p_mw"): pd.DataFrame({0: [30.0, 10.0, 20.0, 0.0]}, index=[10, 11, 12, 13])}


def test_over_a_period_the_worst_step_decides():
    net = chain([50.0], [99.0])
    assert capacity(net, 1, profiles=LOADS)[["p_mw", "step"]].values.tolist() == [pytest.approx([50.0, 13])]
    table = capacity(net, 1, profiles=LOADS, shape=[1.0, 0.5, 1.0, 0.0])
    assert (table.p_mw[1], table.step[1]) == (pytest.approx(70.0), 12)
    table = capacity(net, 1, profiles=LOADS, shape=[1.0, 0.5, 1.0, 0.0], time_steps=[10, 11])
    assert (table.p_mw[1], table.step[1]) == (pytest.approx(80.0), 10)


def test_a_flexible_connection_by_hand():
    """The steps take 80, 60, 70 and 50 MW. At 62.5 MW, 12.5 + 2.5 of 250 are lost."""
    net = chain([50.0], [0.0])
    row = capacity(net, 1, profiles=LOADS, curtailment=0.06, step_hours=0.5).loc[1]
    assert row[["p_mw", "firm_p_mw", "curtailed_mwh", "curtailed_hours"]].tolist() == pytest.approx([62.5, 50, 7.5, 1])
    curve = net.res_hosting_curve.set_index("curtailment").p_mw
    assert (curve[0.0], curve[0.03]) == pytest.approx((50.0, 50 / 0.88)) and curve.is_monotonic_increasing


def test_a_few_blocked_steps_leave_a_flexible_connection_its_room():
    net, load = chain([50.0], [0.0]), np.r_[60.0, np.full(399, 20.0)]
    row = capacity(net, 1, et="load", profiles={("load", "p_mw"): pd.DataFrame({0: load})}, curtailment=0.03).loc[1]
    assert (row.firm_p_mw, row.p_mw) == pytest.approx((0.0, 399 * 30 / (400 * 0.97)))


def test_steps_at_which_a_bus_is_dead_deliver_nothing_and_their_spacing_is_checked():
    net, times = chain([50.0]), pd.date_range("2030-01-01", periods=3, freq="15min")
    profiles = {("line", "in_service"): pd.DataFrame({0: [True, False, False]}, index=times)}
    with pytest.warns(pc.CongestionWarning, match="0.25 h apart"):
        summary = pc.find_hosting_capacity(net, 1, profiles=profiles, shape=[0.1, 1, 1], curtailment=0.03)
    assert summary.max_p_mw == pytest.approx(500 / 0.97) and "dead at some steps" in summary.reservations["unsupplied"]


def test_steps_with_another_grid_and_with_timestamps():
    net, times = chain([50.0, 50.0]), pd.date_range("2030-01-01", periods=3, freq="h")
    add_line(net, 0, 1, 10.0)
    net.line.loc[2, "max_i_ka"] = net.line.max_i_ka[0]
    profiles = {("line", "in_service"): pd.DataFrame({1: [True, False, False], 2: [True, False, True]}, index=times)}
    table = capacity(net, profiles=profiles)
    assert table.p_mw.tolist() == pytest.approx([np.inf, 50.0, 50.0])
    assert table.time.tolist() == [None, "2030-01-01T01:00:00", "2030-01-01T00:00:00"]


@pytest.mark.slow
@quick
@given(seeds)
def test_a_period_is_the_least_of_its_steps_and_the_curve_follows_from_them(seed):
    net, random = random_net(seed), np.random.default_rng(seed)
    net.line["max_i_ka"] = 1.5
    profiles = {("load", "scaling"): pd.DataFrame(random.uniform(0.3, 1.2, (6, len(net.load))))}
    shape, by_step = random.uniform(0.1, 1, 6), []
    for step in range(6):
        pc.apply_profiles(work := copy.deepcopy(net), profiles, step)
        by_step.append(capacity(work, outages="all", max_confirmed=1).p_mw)
    table = capacity(net, outages="all", profiles=profiles, shape=shape, curtailment=0.05, max_confirmed=2)
    own = np.isfinite(table.p_mw).values
    room, size = np.array(by_step).T[own], table.p_mw.values[own, None]
    assert table.firm_p_mw.values[own] == pytest.approx((room / shape).min(axis=1))
    assert np.maximum(size * shape - room, 0).sum(axis=1) == pytest.approx(0.05 * size[:, 0] * shape.sum())


@pytest.mark.slow
def test_a_long_flexible_period_loses_the_share_asked_for():
    """Enough steps for the scouts, whose estimate a rare, deep dip makes wrong."""
    random = np.random.default_rng(1)
    load, shape = random.uniform(0, 30, 2000), random.beta(0.3, 3, 2000)
    net = chain([50.0], [0.0])
    size = capacity(net, 1, profiles={("load", "p_mw"): pd.DataFrame({0: load})}, shape=shape, curtailment=0.25).p_mw[1]
    assert np.maximum(size * shape - 50 - load, 0).sum() == pytest.approx(0.25 * size * shape.sum())
    for row in net.res_hosting_curve.itertuples():
        assert np.maximum(row.p_mw * shape - 50 - load, 0).sum() == pytest.approx(row.curtailed_mwh, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"et": "gen"}, "et must be"),
        ({"buses": [7]}, "does not exist"),
        ({"buses": "north"}, "by its index"),
        ({"power_factor": 0.9}, "needs flow='ac'"),
        ({"voltage_limits": True}, "needs flow='ac'"),
        ({"curtailment": 0.03}, "need profiles"),
        ({"profiles": LOADS, "curtailment": 3}, "a share such as 0.03"),
        ({"profiles": LOADS, "shape": [5.0, 1, 1, 1]}, "divide a profile in MW"),
        ({"profiles": LOADS, "shape": [0, 0, 0, 0]}, "0 at every step"),
        ({"profiles": LOADS, "shape": [1.0]}, "each of the 4 steps"),
        ({"profiles": LOADS, "shape": pd.Series([1.0] * 4)}, "lacks step 10"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(options, message):
    before = copy.deepcopy(net := chain([50.0], [0.0]))
    with pytest.raises(pc.InputError, match=message):
        pc.find_hosting_capacity(net, **options)
    assert_untouched(net, before)
