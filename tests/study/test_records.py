"""Results survive saving, and are never used once they are out of date."""

import copy
import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.study.records import records, stale_reason
from tests.helpers import case, excess_percent, solved, two_buses
from tests.traps import trap_net

FORMATS = {
    "json": (pp.to_json, pp.from_json),
    "p": (pp.to_pickle, pp.from_pickle),
    "xlsx": (pp.to_excel, pp.from_excel),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_results_survive_saving_and_later_steps_still_work(suffix, tmp_path):
    net = trap_net("phase_shifter")
    net.line["max_loading_percent_nminus1"] = 260.0
    net.line.loc[3, "max_loading_percent"] = 0.0
    pc.create_bid(net, "trafo", 0, "both", 500.0)
    outages = pc.Outages(["line", [("line", 5), ("gen", 2)]], circuits="one")
    pc.find_congestion(net, outages=outages)
    pc.run_redispatch(net, flow="ac", outages=outages)
    pc.allocate_cost(net)
    pc.compare_slacks(net)
    save, load = FORMATS[suffix]
    save(net, path := str(tmp_path / f"net.{suffix}"))
    loaded = load(path)

    ours = [name for name in net.keys() - trap_net("phase_shifter").keys() if len(net[name])]
    assert len(ours) >= 13
    for name in ours:
        assert len(name) <= 31 and net[name].index.name is None and net[name].index.dtype.kind == "i"
        assert not np.isinf(net[name].select_dtypes(float)).any(axis=None)
        first, second = (table.astype(object).where(table.notna(), None) for table in (net[name], loaded[name]))
        pd.testing.assert_frame_equal(first, second, check_dtype=False, check_index_type=False, obj=name)
    pc.allocate_cost(loaded)
    assert loaded.res_allocation.cost.to_numpy() == pytest.approx(net.res_allocation.cost.to_numpy())
    pc.apply_redispatch(loaded)
    assert excess_percent(solved(loaded, "ac")).max() < 1e-4


def test_a_stock_grid_is_not_stale_after_saving():
    net = case("case300")
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 0.0
    pc.run_redispatch(net)
    assert pc.allocate_cost(pp.from_json_string(pp.to_json(net))).cost == 0


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("load", "p_mw", 50.001),
        ("line", "in_service", False),
        ("line", "max_loading_percent", 90.0),
        ("gen", "max_p_mw", 150.0),
        ("redispatch_bid", "price", 1.0),
        ("redispatch_bid", "direction", "down"),
    ],
)
@pytest.mark.parametrize("step", [pc.allocate_cost, pc.apply_redispatch])
def test_a_changed_input_makes_results_stale(table, column, value, step):
    net = case("zhao14")
    pc.run_redispatch(net)
    net[table].loc[0, column] = value
    with pytest.raises(pc.StaleResultError, match=f"net.{table} changed"):
        step(net)


def test_missing_cleared_and_applied_results():
    net = case("zhao14")
    with pytest.raises(pc.StaleResultError, match=r"run_redispatch.*call it first"):
        pc.apply_redispatch(net)
    pc.run_redispatch(net)
    cleared = copy.deepcopy(net)
    pp.toolbox.clear_result_tables(cleared)
    pc.apply_redispatch(net)
    for stale in (net, cleared):
        with pytest.raises(pc.StaleResultError):
            pc.apply_redispatch(stale)


def test_power_flows_names_and_own_columns_do_not_matter():
    net = case("zhao14")
    cost = pc.run_redispatch(net).cost
    pp.runpp(net)
    net.load["name"], net.load["customer_number"] = "a load", 7
    pc.find_congestion(net, outages="all")
    assert pc.allocate_cost(net).cost == pytest.approx(cost)


def test_a_new_redispatch_removes_the_old_allocation():
    net = case("zhao14")
    pc.run_redispatch(net, flow="ac")
    pc.allocate_cost(net)
    pc.run_redispatch(net)
    assert "res_allocation" not in net and "res_redispatch_bus" not in net


def test_results_of_a_newer_format_are_refused():
    net = case("zhao14")
    pc.run_redispatch(net)
    net.res_study["format_version"] += 1
    with pytest.raises(pc.InputError, match="newer pp_congestion"):
        pc.allocate_cost(net)


def test_summaries_are_frozen_and_readable():
    summary = pc.run_redispatch(case("zhao14"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        summary.cost = 0
    assert "7,692.02 per hour" in repr(summary) and "confirmed by rundcpp" in summary._repr_html_()
    assert "<b>x" not in dataclasses.replace(summary, notes=("<b>x",))._repr_html_()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::pp_congestion.CongestionWarning")
@pytest.mark.parametrize(("second_studied", "merge_results"), [(True, True), (True, False), (False, True)])
def test_results_of_merged_nets_are_stale_and_stop_nothing(second_studied, merge_results):
    first, second = two_buses(), two_buses()
    for net in (first, second) if second_studied else (first,):
        pc.run_redispatch(net)
        pc.allocate_cost(net)
    merged = pp.toolbox.merge_nets(first, second, validate=False, merge_results=merge_results)
    assert len(pc.find_congestion(merged).overloads) == 2
    assert [name for name, record in records(merged).items() if not stale_reason(merged, record)] == ["congestion"]
    assert pc.run_redispatch(merged).cost == pytest.approx(4 * (100 - 60))
    assert "res_allocation" not in merged and pc.allocate_cost(merged).cost == pytest.approx(4 * (100 - 60))


def test_own_columns_in_our_tables_do_not_matter():
    net = case("zhao14")
    net.redispatch_bid["received"] = pd.Timestamp("2030-01-07 08:00")
    cost = pc.run_redispatch(net).cost
    net.redispatch_bid["comment"], net.poly_cost[3] = "accepted", 1.0
    assert pc.allocate_cost(net).cost == pytest.approx(cost)


def test_results_that_are_no_numbers_any_more_are_named():
    net = case("zhao14")
    cost = pc.run_redispatch(net).cost
    net["res_redispatch"] = net.res_redispatch.convert_dtypes()
    assert pc.allocate_cost(net).cost == pytest.approx(cost)
    net.res_redispatch["cost"] = net.res_redispatch.cost.astype("category")
    with pytest.raises(pc.StaleResultError, match=r"net\.res_redispatch\.cost has been given a dtype"):
        pc.allocate_cost(net)
