import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.redispatch.breakdown import breakdown
from pp_congestion.study.breakdown import bus_zones, by_type, by_zone, largest, unit_types


@pytest.fixture
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, index=[7, 3, 5], zone=["north", "south", None])
    pp.create_ext_grid(net, 5)
    pp.create_sgens(net, [7, 7, 3, 3], 10.0, type=["wind", "wind", "gas", "wye"])
    pp.create_load(net, 3, 40.0)
    return net


MOVES = pd.DataFrame(
    {
        "et": ["sgen"] * 4 + ["load", "ext_grid"],
        "element": [0, 1, 2, 3, 0, 0],
        "bus": [7, 7, 3, 3, 3, 5],
        "delta_p_mw": [-4.0, -6.0, 7.0, 0.0, -3.0, 0.5],
        "loss_mw": [0, 0, 0, 0, 0, 0.5],
        "shed_mw": [0, 0, 0, 0, 3.0, 0],
        "cost": [8.0, -6.0, 350.0, 0.0, 3000.0, 0.0],
    }
)


def test_moves_by_type_and_zone(net):
    tables, lines = breakdown(net, MOVES)
    assert tables["res_redispatch_type"].values.tolist() == [
        ["ext_grid", None, 0, 0, 0, 0, 0, 0, 0],
        ["load", None, 3, 0, 3, 1, 3000, 0, 3000],
        ["sgen", "gas", 7, 0, 0, 1, 350, 0, 350],
        ["sgen", "wind", 0, 10, 0, 2, 8, 6, 2],
        ["sgen", None, 0, 0, 0, 0, 0, 0, 0],
    ]
    zones = tables["res_redispatch_zone"][["zone", "up_mw", "down_mw", "cost"]]
    assert zones.values.tolist() == [["north", 0, 10, 2], ["south", 10, 0, 3350], [None, 0, 0, 0]]
    assert dict(lines) == {
        "payments": "3,358.00 paid to units, 6.00 refunded by them",
        "turned down": "wind: 10.00 MW",
        "turned up": "gas: 7.00 MW",
        "drawing less": "load: 3.00 MW",
        "down by zone": "north: 10.00 MW",
        "up by zone": "south: 10.00 MW",
    }


def test_paid_set_points_count_in_the_cost_only(net):
    tables, _ = breakdown(net, MOVES, None, pd.DataFrame({"et": ["sgen"], "element": [0], "cost": [5.0]}))
    assert tables["res_redispatch_zone"].loc[0, ["down_mw", "n_units_moved", "cost"]].tolist() == [10, 2, 7]


def test_without_types_and_zones_there_are_no_lines(net):
    del net.bus["zone"], net.sgen["type"]
    assert breakdown(net, MOVES.assign(cost=1.0))[1] == ()
    tables, lines = breakdown(net, MOVES.iloc[:0])
    assert not lines and not any(map(len, tables.values()))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([10.0, 2.0, np.nan], ["2", "10", None]),
        (pd.array([1, 1, None], dtype="Int64"), ["1", None]),
        (pd.Categorical(["b", "a", ""]), ["a", "b", None]),
        ([1, " 1", 1.0], ["1"]),
        ([[1], {"a": 1}, "x"], ["x", None]),
    ],
)
def test_zones_of_any_dtype(net, cells, expected):
    net.bus["zone"] = cells
    table = by_zone(bus_zones(net), MOVES, ["cost"])
    assert table.zone.tolist() == expected and table.cost.sum() == 3352


def test_pv_is_a_plant_unless_it_is_the_kind_of_a_bus(net):
    pp.create_gens(net, [3, 7], 1.0, type=["PV", "sync"])
    net.sgen["type"] = "PV"
    et, element = np.array(["gen", "gen", "sgen"], object), np.array([0, 1, 0])
    assert unit_types(net, et, element).tolist() == [None, None, "PV"]
    net.gen.loc[1, "type"] = "coal"
    assert unit_types(net, et, element).tolist() == ["PV", "coal", "PV"]


def test_found_zones_outlast_the_market_but_not_a_new_bus():
    net = pc.networks.zhao14_market()
    pc.clear_market(net, pricing="zonal", zones={bus: "ab"[bus > 4] for bus in net.bus.index})
    pc.apply_market(net)
    zones = bus_zones(net)
    assert (zones.source, zones.of_bus.tolist()) == ("the zonal market", ["a"] * 5 + ["b"] * 9)
    pp.create_bus(net, 110)
    assert bus_zones(net).source == "net.bus.zone"


@pytest.mark.parametrize("seed", range(3))
def test_sums_are_those_of_pandas_in_any_order(net, seed):
    random = np.random.default_rng(seed)
    rows = MOVES.sample(50, replace=True, random_state=seed).assign(cost=random.normal(size=50))
    kind = np.where(rows.et == "sgen", np.array(["wind", "wind", "gas", "~"])[rows.element], "~")
    assert by_type(net, rows, ["cost"]).cost.values == pytest.approx(rows.groupby([rows.et.values, kind]).cost.sum())


def test_the_smallest_are_summed():
    assert largest("abcde", np.array([1, 5, 0, 2, 3]), most=2) == "b: 5.00; e: 3.00; 2 others: 3.00"


def test_a_slack_counts_with_the_plants_of_its_type(net):
    net.ext_grid["type"] = "gas"
    assert dict(breakdown(net, MOVES.assign(loss_mw=0.0))[1])["turned up"] == "gas: 7.50 MW"
