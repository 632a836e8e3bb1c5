import copy
import json
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from pandapower.topology import create_nxgraph
from scipy.cluster import hierarchy

import pp_congestion as pc
from pp_congestion.grid.build import build_grid
from pp_congestion.zones import partition
from pp_congestion.zones.borders import move_borders
from tests.helpers import assert_untouched, case, flows, solved, without
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, trap_net

DATA = Path(__file__).parents[1] / "data"
SONG, CLUSTERS = (json.loads((DATA / f"{name}.json").read_text()) for name in ("song39", "clusters118_zones"))
L4_14, L16_24, L16_17, L16_21, L21_22 = (("line", index) for index in (7, 23, 20, 22, 26))
SONG_GATES = {"16-17": (L4_14, L16_17), "16-21": (L16_24, L16_21), "21-22": (L16_24, L21_22)}
QUICK_TRAPS = ("dead_elements", "trafo3w", "fused_buses")
SOME_TRAPS = [name if name in QUICK_TRAPS else pytest.param(name, marks=pytest.mark.slow) for name in TRAPS]
few = settings(quick, max_examples=3)
CLUSTER_GATES = [("line", 19), ("trafo", 7), ("line", 142)]


def groups(net, first=0):
    return sorted(sorted(buses + first) for buses in net.res_zone.groupby("zone").groups.values())


def is_connected(net):
    graph = create_nxgraph(net)
    return all(nx.is_connected(graph.subgraph(buses)) for buses in groups(net))


@pytest.mark.parametrize(("table", "gate"), [(f"table{11 + k}", gate) for k, gate in enumerate(SONG_GATES.values())])
def test_cdf_gives_the_papers_tables_but_for_their_misprints(table, gate):
    factors = pc.cdf(case("song39"), [gate[0]], outage=gate[1]).iloc[0].to_numpy()
    assert factors == pytest.approx(SONG["recomputed"][table], abs=1e-5)
    differ = np.flatnonzero(np.abs(factors - SONG["published"][table]) > 1e-3) + 1
    assert differ.tolist() == SONG["misprinted_buses"][table]


def test_cdf_has_the_form_of_ptdf_and_no_slack():
    net = case("clusters118")
    factors, ptdf = pc.cdf(net, CLUSTER_GATES, slack=5), pc.ptdf(net, CLUSTER_GATES)
    assert factors.index.equals(ptdf.index) and factors.columns.equals(ptdf.columns)
    assert factors.to_numpy() == pytest.approx(np.array(list(CLUSTERS["cdf"].values())), abs=5e-4)


@few
@given(seeds)
def test_cdf_is_the_flow_of_power_taken_half_at_each_end(seed):
    net = random_net(seed)
    bus, before = seed % 9, flows(without(net, ("line", 10)))
    factor = pc.cdf(net, [("line", 2)], outage=("line", 10)).iloc[0][bus]
    pp.create_sgens(net, [bus, 2, 3], [1.0, -0.5, -0.5])
    assert factor == pytest.approx((flows(without(net, ("line", 10))) - before)["line", 2], abs=1e-9)


@pytest.mark.parametrize("name", SONG_GATES)
def test_one_flowgate_gives_table_14(name):
    net = case("song39")
    pc.find_zones(net, flowgates=[SONG_GATES[name]], threshold=0.2)
    assert groups(net, 1) == sorted(SONG["published"]["table14"][name])


def test_three_flowgates_give_table_4():
    net = case("song39")
    summary = pc.find_zones(net, flowgates=SONG_GATES.values(), threshold=0.2)
    assert groups(net, 1) == sorted(SONG["published"]["table4"].values())
    assert summary.max_effect == pytest.approx(-0.04108 + 0.18848, abs=1e-4)  # buses 11 and 13 in zone E
    assert net.res_zone_flowgate.outage_element.tolist() == [20, 22, 26]
    assert pc.score_zones(net).max_effect == summary.max_effect
    pc.find_zones(net, flowgates=net.res_zone_flowgate)
    assert groups(net, 1) == sorted(SONG["published"]["table4"].values())


@pytest.mark.parametrize("column", ["zone", "cluster"])
def test_scores_of_the_published_partitions(column):
    net = case("clusters118")
    score = pc.score_zones(net, zones=column, flowgates=CLUSTER_GATES)
    assert net.res_zone_score_flowgate.effect.tolist() == pytest.approx(CLUSTERS["max_spread"][column], abs=1e-4)
    assert score.cost == pytest.approx(CLUSTERS["cost"][column], abs=0.05)
    assert score.cost_above_nodal == pytest.approx(CLUSTERS["cost"][column] - CLUSTERS["cost"]["nodal"], abs=0.05)
    spread = pd.Series(CLUSTERS["lmp"]).groupby(net.bus[column]).agg(np.ptp)
    assert net.res_zone_score.set_index("zone").price_spread.sort_index().tolist() == pytest.approx(spread, abs=0.01)
    assert score.confirmed and score.overload_mw == 0


def test_25_zones_beat_table_2_on_effect_and_cost():
    net = case("clusters118")
    summary = pc.find_zones(net, max_zones=25)
    assert set(zip(net.res_zone_flowgate.et, net.res_zone_flowgate.element, strict=True)) == set(CLUSTER_GATES)
    effect = pd.DataFrame(CLUSTERS["cdf"]).groupby(net.res_zone.zone).agg(np.ptp).max().max()
    assert summary.n_zones == 25 and summary.max_effect == pytest.approx(effect, abs=5e-4) and effect < 0.36
    market = pc.clear_market(net, pricing="zonal")
    assert market.secure and CLUSTERS["cost"]["nodal"] < market.cost < CLUSTERS["cost"]["cluster"]


@pytest.mark.parametrize("connected", [False, True])
def test_prices_stay_within_the_threshold_and_no_two_zones_could_merge(connected):
    net, price = case("clusters118"), np.array(CLUSTERS["lmp"])
    pc.find_zones(net, method="price", threshold=0.05, connected=connected)

    def deviation(buses):
        return np.abs(price[buses] / price[buses].mean() - 1).max()

    assert max(map(deviation, groups(net))) < 0.0501
    if connected:
        assert is_connected(net)
    else:
        assert min(deviation(a + b) for a, b in combinations(groups(net), 2)) > 0.0499


def test_weights_decide_between_snapshots():
    net = copy.deepcopy(random_net(0, n_buses=6))
    prices = pd.DataFrame([[10, 10, 10, 30, 30, 30], [10, 30, 10, 30, 10, 30]], index=["day", "night"])
    summary = pc.find_zones(net, method="price", snapshots=prices, weights=[9, 1], max_zones=2)
    assert groups(net) == [[0, 1, 2], [3, 4, 5]] and summary.price_spread == pytest.approx(2.0)
    pc.find_zones(net, method="price", snapshots=prices, weights=pd.Series({"night": 9, "day": 1}), max_zones=2)
    assert groups(net) == [[0, 2, 4], [1, 3, 5]]


def test_profiles_nets_and_prices_are_the_same_snapshots():
    net, nets, prices = case("clusters118"), [], []
    for level in (0.6, 1.2):
        nets.append(copy.deepcopy(net))
        nets[-1].load["p_mw"] *= level
        pc.clear_market(nets[-1])
        prices.append(nets[-1].res_market_bus.price)
    profiles = {("load", "p_mw"): pd.DataFrame([each.load.p_mw for each in nets], index=[0, 1])}
    found = []
    for snapshots in (pd.DataFrame(prices), nets, profiles):
        pc.find_zones(net, method="price", snapshots=snapshots, weights=[3, 1], max_zones=8)
        found.append(groups(net))
    assert found[0] == found[1] == found[2] and len(found[0]) == 8
    pc.find_zones(net, snapshots=profiles)
    binding = pd.concat([each.res_market_limit for each in nets])
    assert set(net.res_zone_flowgate.element) == set(binding.element)


def test_the_screen_finds_the_worst_outage_of_each_branch():
    net = random_net(3)
    pc.find_zones(net, outages="all")
    gates = net.res_zone_flowgate.dropna(subset="outage_et")
    pc.clear_market(net)
    pc.apply_market(net)
    loading = pd.DataFrame({k: without(net, ("line", k)).res_line.loading_percent for k in net.line.index})
    assert set(gates.element) == set(loading.index[loading.max(axis=1) > 100.001]) != set()
    for line, outage in zip(gates.element, gates.outage_element, strict=True):
        assert loading.loc[line, outage] == pytest.approx(loading.loc[line].max())


def test_merging_is_wards_linkage():
    places = partition.Places(build_grid(case("clusters118")))
    values = np.random.default_rng(0).normal(size=(118, 4))
    tree = hierarchy.linkage(values, "ward")
    for count in (3, 20, 70):
        labels = partition.merge(places, values, np.arange(118), partition.added_scatter, connected=False, count=count)
        assert labels.tolist() == partition.renumber(hierarchy.fcluster(tree, count, "maxclust")).tolist()


def test_borders_move_until_no_bus_can_improve_the_connected_zones():
    places, buses = partition.Places(build_grid(case("clusters118"))), np.arange(118)
    values = np.random.default_rng(0).normal(size=(118, 2))

    def scatter(labels):
        return sum(values[labels == zone].var(axis=0).sum() * (labels == zone).sum() for zone in set(labels))

    merged = partition.merge(places, values, buses, partition.added_scatter, connected=True, count=8)
    moved = move_borders(places, values, buses, merged)
    assert moved.max() == places.pieces(moved).max() == 7
    assert (least := scatter(moved)) < scatter(merged)
    a, b = places.edges
    for bus, neighbour in zip(np.r_[a, b], np.r_[b, a], strict=True):
        other = np.where(buses == bus, moved[neighbour], moved)
        assert scatter(other) > least - 1e-6 or places.pieces(other).max() > 7


@few
@given(seeds)
def test_connected_zones_are_connected_and_the_effect_is_that_of_the_worst_trade(seed):
    net = random_net(seed, n_buses=14)
    gates = [("line", 0), (("line", 5), ("line", 15))]
    summary = pc.find_zones(net, flowgates=gates, max_zones=2 + seed % 4, connected=True)
    assert summary.n_zones == len(groups(net)) <= 2 + seed % 4 and summary.connected and is_connected(net)
    ptdf = pd.concat([pc.ptdf(net, [("line", 0)]), pc.ptdf(net, [("line", 5)], outage=("line", 15))])
    assert summary.max_effect == pytest.approx(ptdf.T.groupby(net.res_zone.zone).agg(np.ptp).max().max())


@pytest.mark.parametrize("name", SOME_TRAPS)
def test_traps(name):
    net = trap_net(name)
    live = solved(net).res_bus.va_degree.notna()
    for method in ("cdf", "price"):
        summary = pc.find_zones(net, method=method, max_zones=4, connected=True)
        assert net.res_zone.zone.notna().equals(live) and summary.n_zones <= 4 and is_connected(net)


def test_a_zone_for_each_bus_costs_what_nodal_prices_do():
    net = random_net(1)
    score = pc.score_zones(net, zones={bus: f"zone {bus}" for bus in net.bus.index})
    net.line["max_loading_percent"] = 100.0
    pp.rundcopp(net)
    assert score.cost == pytest.approx(net.res_cost, rel=1e-6)
    assert (score.max_effect, score.price_spread, score.cost_above_nodal) == pytest.approx((0, 0, 0), abs=1e-6)


def test_a_grid_without_congestion_is_one_zone_and_one_beyond_relief_still_gets_zones():
    net = case("song39")
    net.line["max_p_mw"] *= 10
    summary = pc.find_zones(net)
    assert summary.n_zones == 1 and "Nothing is congested" in repr(summary)
    net = random_net(2)
    net.line["max_i_ka"] = 0.001
    with pytest.warns(pc.CongestionWarning, match="No dispatch meets every limit"):
        assert pc.find_zones(net, max_zones=3).n_zones == 3


def test_islands_never_share_a_zone():
    net = random_net(0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, pp.create_bus(net, 110.0)), "ext_grid", 20.0)
    pc.find_zones(net, max_zones=2)
    assert groups(net) == [list(range(9)), [9]]
    with pytest.raises(pc.InputError, match="2 islands"):
        pc.find_zones(net, max_zones=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kmeans"}, "method must be"),
        ({"threshold": 20}, "threshold must be"),
        ({"max_zones": 0}, "max_zones must be"),
        ({"connected": "yes"}, "connected must be"),
        ({"flowgates": [7]}, "a flowgate is"),
        ({"flowgates": [("line", 99)]}, "does not exist"),
        ({"flowgates": [(("line", 7), ("line", 99))]}, "does not exist"),
        ({"flowgates": [(("line", 7), "all")]}, "an outage is"),
        ({"flowgates": pd.DataFrame({"line": [7]})}, "needs the columns"),
        ({"snapshots": [1]}, "snapshots must be"),
        ({"snapshots": []}, "is empty"),
        ({"weights": [1, 2]}, "weights must be"),
        ({"snapshots": pd.DataFrame({0: [1.0]})}, "only serve to find flowgates"),
        ({"snapshots": pd.DataFrame({0: [1.0]}), "method": "price"}, "has no price"),
    ],
)
def test_bad_options_change_nothing(options, message):
    net = case("song39")
    with pytest.raises(pc.InputError, match=message):
        pc.find_zones(net, **options)
    assert_untouched(net, case("song39"))


def test_zones_go_stale():
    net = case("song39")
    pc.find_zones(net, flowgates=[L4_14])
    net.line.loc[0, "in_service"] = False
    with pytest.raises(pc.StaleResultError, match="find_zones"):
        pc.score_zones(net)
