"""A net saved with every one of our tables, in each format version, opens whole and stays usable."""

import copy
import re
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.study import records
from tests.helpers import case, excess_percent, solved
from tests.market.zoned import ring4
from tests.traps import trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
DATA = Path(__file__).parents[1] / "data"


def with_every_table():
    """A small net on which every study has run."""
    net = trap_net("phase_shifter")
    net.gen["max_p_mw"], net.line["max_loading_percent_nminus1"] = 120.0, 400.0
    pp.create_load(net, pp.create_bus(net, 110.0), 1.0)
    pc.create_bids(net, ["ext_grid", "gen", "gen", "gen", "trafo"], [0, 0, 1, 2, 0], "both", [5, 30, 20, 25, 900.0])
    pc.create_bid(net, "load", 0, "both", 2.0, p_mw=2.0, quantity="q_mvar")
    net.bus["min_vm_pu"] = 0.9976
    pc.create_transactions(net, [60, 30], [0, 4], [1, 3], compensation_price=[3, 4], willingness_to_pay=[2, 1])
    pc.create_demand_response(net, 0, 8.0, 10.0, [0.25, 0.75])
    pc.create_cfd(net, 1, 10.0, 20.0)
    pc.create_ftr(net, 0, 1, 5.0)
    pc.create_ftr_bid(net, 0, 2, 500.0, 3.0)
    pc.create_flowgate_right(net, "line", 0, 2.0)

    pc.find_congestion(net, outages="all", flow="ac")
    pc.find_zones(net, max_zones=3)
    pc.score_zones(net)
    pc.compare_markets(net)
    pc.clear_market(net)
    pc.publish_signals(net, probabilities={("line", 2): 0.1})
    pc.rank_suppliers(net, 1, 10.0)
    pc.check_rights(net)
    pc.run_ftr_auction(net)
    pc.settle_hedges(net)
    pc.attribute_overloads(net)
    pc.compare_curtailment(net)
    pc.run_adjustment_auction(net, separate_markets=False)
    pc.sweep_demand_response(net, [5, 10], shed_price=500)
    pc.run_stochastic_redispatch(net, shed_price=500)
    pc.evaluate_demand_response(net)
    pc.check_net(net)
    pc.run_redispatch_series(net, {("load", "p_mw"): pd.DataFrame({0: [80.0, 30.0]})}, flow="ac")
    pc.run_redispatch(
        net, flow="ac", voltage_limits=True, voltage_price=1e4, outages=[("line", 5), [("line", 2), ("gen", 2)]]
    )
    pc.allocate_cost(net)
    pc.compare_slacks(net)
    return net


def with_zones_and_periods():
    """Another, with the tables of coupled markets, periods and remedies."""
    net, outages = ring4(), [("line", 2)]
    net.gen["type"], net.gen["curative_mw"], net.gen["ramp_up_mw_per_h"] = ["lignite", "gas", "gas"], 30.0, 800.0
    net.line["max_loading_percent_nminus1"] = 120.0
    pp.create_line_from_parameters(net, 0, 2, 1.0, 0.0, 100.0, 0.0, 2.0, in_service=False)
    pp.create_storage(net, 2, 0.0, 20.0, soc_percent=50.0, min_p_mw=-20, max_p_mw=20, controllable=True)
    profiles = {("load", "p_mw"): pd.DataFrame([0.8 * net.load.p_mw.to_numpy(), net.load.p_mw.to_numpy()])}
    remedies = {"outages": outages, "curative": True, "switching": [("line", 4)], "price_rule": "cost"}

    pc.find_zones(net, method="price", max_zones=2, snapshots=profiles)
    pc.score_zones(net, snapshots=profiles)
    pc.flow_based_domain(net, zones="zone", outages=outages)
    pc.clear_market(net, pricing="ntc", zones="zone", ntc={("A", "B"): 60, ("A", "C"): 120})
    pc.run_market_series(net, profiles, pricing="flow_based", zones="zone")
    pc.run_redispatch_series(net, profiles, pricing="flow_based", zones="zone", **remedies)
    pc.run_redispatch(net, **(remedies | {"switching_price": 1.0}))
    pc.allocate_cost(net)
    pc.allocate_cost_to_zones(net, zones="zone")
    return net


def with_planning():
    """A third, with the planner's tables."""
    net, profiles = trap_net("plain"), {("load", "p_mw"): pd.DataFrame({0: [80.0, 30.0]})}
    pc.create_reinforcement(net, "line", 0, {"max_i_ka": 1.0}, annual_cost=1e4, name="new conductors")
    pc.create_reinforcement(net, "line", 1, {"parallel": 2}, annual_cost=1e6)
    pc.find_hosting_capacity(net, flow="ac", outages=[("line", 2)], profiles=profiles, curtailment=0.03)
    pc.fit_applications(net, {1: 5000.0, 2: 10.0}, profiles=profiles)
    pc.rank_reinforcements(net, profiles)
    return net


def our_tables(net):
    theirs = {*case("empty"), "res_gen_3ph"}  # pandapower 3.4 lacks the last
    return {name: net[name] for name in net.keys() - theirs if isinstance(net[name], pd.DataFrame)}


@pytest.fixture(scope="module", params=sorted(DATA.glob("saved_v*.json")), ids=lambda path: path.stem)
def saved(request):
    return pp.from_json(str(request.param))


def test_its_results_are_still_valid_and_later_steps_work(saved, tmp_path):
    net = copy.deepcopy(saved)
    studies = records.records(net).values()
    assert len(studies) >= 19 and {records.stale_reason(net, record) for record in studies} == {""}
    pc.write_report(net, tmp_path / "report.html")
    assert pc.allocate_cost(net).cost == pytest.approx(saved.res_allocation.cost.sum())
    assert net.res_allocation.cost.to_numpy() == pytest.approx(saved.res_allocation.cost.to_numpy())
    pc.settle_hedges(net)
    for apply in (pc.apply_market, pc.apply_transactions, lambda net: pc.apply_stochastic_redispatch(net, 0)):
        apply(other := copy.deepcopy(net))
        assert excess_percent(solved(other)).max() < 1e-4
    pc.apply_redispatch(net)
    assert excess_percent(solved(net, "ac")).max() < 1e-4


@pytest.mark.slow
def test_the_studies_still_write_every_saved_column(saved):
    now = our_tables(with_every_table())
    for name, table in our_tables(saved).items():
        assert set(table.columns) <= set(now[name].columns), name


@pytest.mark.slow
def test_a_net_with_zones_and_periods_stays_usable_and_its_columns_are_still_written(tmp_path):
    net, now = pp.from_json(str(DATA / "saved_zones_v2.json")), with_zones_and_periods()
    assert {records.stale_reason(net, record) for record in records.records(net).values()} == {""}
    for name, table in our_tables(net).items():
        assert set(table.columns) <= set(now[name].columns), name
    pc.write_report(net, tmp_path / "report.html")
    bills = net.res_allocation_zone.cost.to_numpy()
    assert list(pc.allocate_cost_to_zones(net, zones="zone").bills.values()) == pytest.approx(bills)
    pc.apply_redispatch(net)
    assert excess_percent(solved(net)).max() < 1e-4


@pytest.mark.slow
def test_a_net_with_plans_stays_usable_and_its_columns_are_still_written(tmp_path):
    net, now = pp.from_json(str(DATA / "saved_planning_v2.json")), with_planning()
    assert [records.stale_reason(net, record) for record in records.records(net).values()] == [""] * 3
    for name, table in our_tables(net).items():
        assert set(table.columns) <= set(now[name].columns), name
    pc.write_report(net, tmp_path / "report.html")
    assert pc.apply_reinforcements(net).tolist() == [0]
    assert excess_percent(solved(net)).max() < 1e-4


def test_the_fixtures_hold_every_table_that_the_package_writes():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(pc.__file__).parent.rglob("*.py"))
    held = "".join(path.read_text(encoding="utf-8") for path in DATA.glob("saved_*.json"))
    assert [name for name in sorted(set(re.findall(r'"res_\w+"(?=[]:])', source))) if name not in held] == []
