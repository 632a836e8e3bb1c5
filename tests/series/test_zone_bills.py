"""The zones' bills of a series are the sums of those of its steps."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import slow
from tests.market.zoned import in_three_zones, ring4
from tests.random_nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
LEVELS = [0.3, 1.0, 0.9]


def scaled(net):
    return {(et, "p_mw"): pd.DataFrame(np.outer(LEVELS, net[et].p_mw), columns=net[et].index) for et in ("load", "gen")}


@pytest.mark.parametrize(
    ("options", "rules"),
    [
        ({}, {}),
        slow({"outages": [("line", 0), ("line", 3)], "overload_price": 1e3}, {"split": "shadow_price"}),
        slow({"outages": [("line", 0)], "curative": True, "outage_probability": 0.1, "overload_price": 1e3}, {}),
        slow({"switching": "line", "switching_price": 1.0}, {"loop_threshold": 0.02}),
        slow({"flow": "ac", "overload_price": 1e3}, {"loop_threshold": 0.0}),
    ],
)
def test_the_bills_are_the_sums_of_single_runs(options, rules):
    net, expected = in_three_zones(random_net(2)), 0.0
    net.gen["curative_mw"], net.line["max_loading_percent_nminus1"] = 10.0, 130.0
    for level in LEVELS:
        own = copy.deepcopy(net)
        own.load["p_mw"] *= level
        own.gen["p_mw"] *= level
        pc.run_redispatch(own, **options)
        pc.allocate_cost_to_zones(own, **rules)
        expected += 0.5 * own.res_allocation_zone.set_index("zone")
    series = pc.run_redispatch_series(net, scaled(net), step_hours=0.5, bill_zones=True, **options, **rules)
    summary = pc.allocate_cost_to_zones(net, zones="zone", **rules)
    assert (summary.cost, summary.per) == (pytest.approx(series.total_cost), "over 1.5 h")
    assert summary.cost > 0
    atol = (1e-3 if "flow" in options else 1e-7) * summary.cost
    assert np.allclose(net.res_allocation_zone.set_index("zone"), expected, atol=atol)


@pytest.mark.slow
def test_a_flow_based_series_bills_its_zones_with_the_cost_of_recharging(tmp_path):
    net = ring4()
    pp.create_storage(net, 1, 0.0, 20.0, soc_percent=50.0, min_p_mw=-20, max_p_mw=20, controllable=False)
    pc.create_bid(net, "storage", 0, "both", 1.0)
    series = pc.run_redispatch_series(net, scaled(net), pricing="flow_based", price_rule="cost", move_price=0)
    assert "zones' bills" in repr(series)
    pp.to_json(net, tmp_path / "net.json")
    net = pp.from_json(tmp_path / "net.json")
    summary = pc.allocate_cost_to_zones(net)
    assert summary.cost == pytest.approx(series.total_cost)
    assert summary.by_kind["unexplained"] == 0
    assert pc.plotting.plot_zone_bills(net) is not None
    pc.write_report(net, tmp_path / "report.html")


def test_a_series_says_what_it_lacks_for_the_bills():
    net = ring4()
    pc.run_redispatch_series(net, scaled(net), max_confirmed=0)
    with pytest.raises(pc.InputError, match="bill_zones=True"):
        pc.allocate_cost_to_zones(net)
    pc.run_redispatch_series(net, scaled(net), bill_zones=True, loop_threshold=0.2, max_confirmed=0)
    with pytest.raises(pc.InputError, match=r"with loop_threshold=0\.2"):
        pc.allocate_cost_to_zones(net)
    with pytest.raises(pc.InputError, match="other zones"):
        pc.allocate_cost_to_zones(net, zones={0: "A", 1: "B", 2: "B", 3: "C"}, loop_threshold=0.2)
    assert pc.allocate_cost_to_zones(net, loop_threshold=0.2).cost == 0
