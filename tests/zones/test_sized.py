"""Zones with a least share of the load, and the figures of their fit."""

import copy
from itertools import product

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.topology import create_nxgraph

import pp_congestion as pc
from pp_congestion.zones import sized
from tests.helpers import assert_untouched, case, solved
from tests.random_nets import random_net
from tests.traps import TRAPS, trap_net
from tests.zones.test_find import groups, is_connected

slow = pytest.mark.slow


def graph_net(edges, load_mw, slacks=(0,)):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, len(load_mw), 110.0)
    pp.create_lines_from_parameters(net, *np.array(edges).T, 1.0, 0.0, 0.4, 0.0, 10.0)
    pp.create_loads(net, buses, load_mw)
    for bus in slacks:
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", 20.0)
    return net


def chain(load_mw):
    return graph_net([(bus, bus + 1) for bus in range(len(load_mw) - 1)], load_mw)


def by_prices(net, prices, **options):
    return pc.find_zones(net, method="price", snapshots=pd.DataFrame(prices), **options)


def load_by_bus(net):
    return net.load.groupby("bus").p_mw.sum().reindex(net.bus.index, fill_value=0.0).to_numpy()


def distance(prices, load, zone):
    """The RMS distance by its definition, for prices of the shape (snapshots, buses)."""
    total = 0.0
    for members in (zone == each for each in set(zone)):
        mean = np.average(prices[:, members], axis=1, weights=load[members])
        total += ((prices[:, members] - mean[:, None]) ** 2 @ load[members]).mean()
    return np.sqrt(total / load.sum())


def enumerated(graph, prices, load, count, share, connected):
    """The least distance of all partitions; inf if none has the share."""
    every = np.array([(0, *rest) for rest in product(range(count), repeat=len(load) - 1)])
    enough = np.all([(every == zone) @ load >= share * load.sum() - 1e-9 for zone in range(count)], axis=0)
    for zone in sorted(every[enough], key=lambda zone: distance(prices, load, zone)):
        if not connected or all(nx.is_connected(graph.subgraph(np.flatnonzero(zone == k))) for k in range(count)):
            return distance(prices, load, zone)
    return np.inf


@pytest.mark.parametrize("connected", [False, True])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 24))])
def test_small_graphs_get_the_best_of_all_partitions(seed, connected):
    random, size, count = np.random.default_rng(seed), 8, 2 + seed % 3
    graph = nx.Graph([(bus, int(random.integers(bus))) for bus in range(1, size)])
    graph.add_edges_from(random.choice(size, 2, replace=False).tolist() for _ in range(seed % 4))
    load = random.uniform(1, 10, size) * (random.random(size) < 0.85)
    prices, share = random.normal(30, 10, (3, size)), random.uniform(0.3, 0.95) / count
    net, options = graph_net(list(graph.edges), load), {"max_zones": count, "connected": connected}
    best = enumerated(graph, prices, load, count, share, connected)
    if np.isinf(best):
        with pytest.raises(pc.InputError, match="is impossible"):
            by_prices(net, prices, min_load_share=share, **options)
        return
    summary = by_prices(net, prices, min_load_share=share, **options)
    assert summary.price_distance == pytest.approx(best, rel=1e-5)
    assert distance(prices, load, net.res_zone.zone.to_numpy(int)) == pytest.approx(best, rel=1e-5)
    assert summary.n_zones == count and summary.smallest_load_share >= share and (is_connected(net) or not connected)


def test_a_tiny_zone_is_named_and_the_share_makes_it_grow_through_equal_prices():
    net, prices = chain([1.0, 19.0, 30.0, 50.0]), [[90.0, 10.0, 10.0, 10.0]]
    summary = by_prices(net, prices, max_zones=2)
    assert groups(net) == [[0], [1, 2, 3]]
    assert "zone 0 (1 bus, 1 %)" in summary.notes[0] and "min_load_share" in summary.notes[0]
    summary = by_prices(net, prices, max_zones=2, min_load_share=0.2, connected=True)
    assert groups(net) == [[0, 1], [2, 3]] and not summary.notes
    # Zone 0 has the mean 14: (76² + 19 * 4²) / 100. One zone has 10.8: (79.2² + 99 * 0.8²) / 100.
    assert (summary.price_distance**2, summary.one_zone_price_distance**2) == pytest.approx((60.8, 63.36))
    expected = [[0, 2, 20.0, 0.2, np.sqrt(304), np.nan], [1, 2, 80.0, 0.8, 0.0, np.nan]]
    assert net.res_zone_summary.to_numpy() == pytest.approx(np.array(expected), nan_ok=True)
    assert "20 % to 80 %" in repr(summary)


def test_buses_count_by_their_load_and_one_without_joins_the_zone_most_like_it():
    net, prices = chain([100.0, 100.0, 1.0, 0.0, 0.0]), [[10.0, 20.0, 60.0, 11.0, 19.0]]
    by_prices(net, prices, max_zones=2)
    assert groups(net) == [[0, 1, 3, 4], [2]]
    by_prices(net, prices, max_zones=2, min_load_share=0)
    assert groups(net) == [[0, 3], [1, 2, 4]]


def test_without_max_zones_the_small_zones_merge():
    net = chain([40.0, 5.0, 30.0, 25.0])
    by_prices(net, [[10.0, 18.0, 20.0, 40.0]], min_load_share=0.25, connected=True)
    assert groups(net) == [[0], [1, 2], [3]]
    assert by_prices(net, [[10.0, 18.0, 20.0, 40.0]], min_load_share=1).n_zones == 1
    assert by_prices(net, [[10.0] * 4], min_load_share=0.1, max_zones=3).n_zones == 1


def test_equal_loads_make_exact_shares():
    assert by_prices(chain([0.1] * 3), [[1.0, 2.0, 3.0]], max_zones=3, min_load_share=1 / 3).n_zones == 3


STAR = [(0, 1), (0, 2), (0, 3)]
RING = [(bus, (bus + 1) % 15) for bus in range(15)]


@pytest.mark.parametrize(
    ("edges", "load", "slacks", "share", "message"),
    [
        (STAR, [1, 1, 1, 1], [0], 0.6, "is impossible for 2 zones: together they would hold 120 %"),
        (STAR, [7, 1, 1, 1], [0], 0.4, "is impossible for 2 zones: too much of the load"),
        (STAR, [1, 1, 1, 1], [0], 0.3, "is impossible for 2 zones: this radial grid"),
        ([(0, 1), (2, 3)], [9, 9, 1, 1], [0, 2], 0.2, "the island of bus 2, 3 holds 10 %"),
        ([*STAR, (1, 2)], [1, 1, 1, 0], [0], 0.4, "is impossible for 2 zones: every partition"),
        pytest.param(RING, [1] * 15, [0], 0.49, "not proved impossible.*holds 46.67 %", marks=slow),
        (STAR, [0, 0, -1, 0], [0], 0.1, "needs load"),
        (STAR, [1, 1, 1, 1], [0], 10, "min_load_share must be a finite number from 0 to 1"),
    ],
)
def test_a_share_that_cannot_be_met_says_why(edges, load, slacks, share, message):
    net = graph_net(edges, np.array(load, float), slacks)
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        by_prices(net, [np.arange(len(load))], max_zones=2, min_load_share=share, connected=True)
    assert_untouched(net, before)


@pytest.mark.parametrize("connected", [False, True])
def test_the_island_that_gains_most_gets_the_spare_zone(connected):
    net = graph_net([(0, 1), (1, 2), (3, 4), (4, 5)], [1.0, 10.0, 10.0, 10.0, 10.0, 10.0], slacks=[0, 3])
    by_prices(net, [[90.0, 10.0, 10.0, 10.0, 10.0, 50.0]], max_zones=3, min_load_share=0.15, connected=connected)
    assert groups(net) == [[0, 1, 2], [3, 4], [5]]


def test_a_small_island_is_no_tiny_zone_and_a_net_without_load_counts_buses():
    net = graph_net([(0, 1)], [50.0, 50.0, 0.0], slacks=[0, 2])
    assert not by_prices(net, [[1.0, 2.0, 3.0]], max_zones=3).notes
    summary = by_prices(chain([0.0] * 3), [[10.0, 12.0, 50.0]], max_zones=2)
    assert np.isnan(summary.smallest_load_share) and "no load" in summary.notes[0]
    assert summary.price_distance == pytest.approx(np.sqrt(2 / 3))


def test_stability_is_the_load_that_stays_with_its_zone_in_congested_snapshots():
    net, halves = chain([10.0, 20.0, 30.0, 40.0]), {0: "west", 1: "west", 2: "east", 3: "east"}
    prices = pd.DataFrame([[10, 10, 30, 30], [10, 30, 30, 30], [20] * 4], index=["day", "night", "calm"])
    score = pc.score_zones(net, zones=halves, snapshots=prices, weights=[3, 1, 4])
    assert score.stability == pytest.approx((3 * 1.0 + 1 * 0.8) / 4)  # at night, bus 1 has the price of the east
    assert net.res_zone_score.stability.tolist() == pytest.approx([(3 + 1 / 3) / 4, 1.0])
    steps = net.res_zone_score_snapshot
    assert steps.step.tolist() == ["day", "night", "calm"]
    assert steps.stability.tolist() == pytest.approx([1.0, 0.8, np.nan], nan_ok=True)
    assert steps.price_distance.tolist() == pytest.approx([0.0, np.sqrt(80 / 3), 0.0])
    found = by_prices(net, prices, weights=[3, 1, 4], max_zones=2)
    assert (found.stability, found.price_distance) == pytest.approx((score.stability, score.price_distance))
    assert pc.score_zones(net, zones={0: 0, 1: 1, 2: 0, 3: 1}, snapshots=prices.iloc[[0, 0]]).stability == 1
    assert np.isnan(pc.score_zones(net, zones=halves).stability)


@slow
@pytest.mark.parametrize("method", ["cdf", "price"])
def test_profiles_give_the_mean_load_and_their_own_prices(method):
    net, prices, loads = case("clusters118"), [], []
    for seed in range(3):
        step = copy.deepcopy(net)
        step.load["p_mw"] *= np.random.default_rng(seed).uniform(0.6, 1.3, len(step.load))
        pc.clear_market(step)
        prices.append(step.res_market_bus.price.to_numpy())
        loads.append(step.load.p_mw)
    profiles = {("load", "p_mw"): pd.DataFrame(loads, index=range(3))}
    summary = pc.find_zones(net, method=method, snapshots=profiles, max_zones=4, min_load_share=0.2, connected=True)
    score, zone = pc.score_zones(net, snapshots=profiles), net.res_zone.zone.to_numpy(int)
    net.load["p_mw"] = np.mean(loads, axis=0)
    load = load_by_bus(net)
    assert net.res_zone_summary.load_mw.tolist() == pytest.approx(np.bincount(zone, load))
    assert np.bincount(zone, load).min() >= 0.2 * load.sum() and is_connected(net)
    assert summary.price_distance == pytest.approx(distance(np.array(prices), load, zone), rel=1e-5)
    assert (score.price_distance, score.stability) == pytest.approx((summary.price_distance, summary.stability))


@slow
def test_a_bus_that_is_dead_in_one_snapshot_is_left_out_there():
    net = chain([10.0, 20.0, 30.0])
    cut = copy.deepcopy(net)
    cut.line.loc[1, "in_service"] = False
    score = pc.score_zones(net, zones={0: 0, 1: 0, 2: 1}, snapshots=[net, cut])
    assert net.res_zone_score.load_mw.tolist() == [30.0, 15.0] and score.price_distance == pytest.approx(0, abs=1e-6)


@slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{"method": "price"}, {"connected": True, "outages": "all"}, {"max_zones": None}])
def test_the_order_of_rows_does_not_matter(seed, options):
    net = random_net(seed, n_buses=30)
    shuffled = copy.deepcopy(net)
    for table in ("bus", "line", "load", "gen"):
        shuffled[table] = net[table].sample(frac=1, random_state=seed)
    for each in (net, shuffled):
        pc.find_zones(each, **{"max_zones": 4, "min_load_share": 0.15} | options)
    assert shuffled.res_zone.zone.sort_index().equals(net.res_zone.zone)


@slow
@pytest.mark.parametrize("name", TRAPS)
def test_traps(name):
    net = trap_net(name)
    live = solved(net).res_bus.va_degree.notna()
    pc.find_zones(net, method="price", max_zones=3, connected=True, min_load_share=0)
    assert net.res_zone.zone.notna().equals(live) and is_connected(net)
    assert net.res_zone_summary.n_buses.sum() == live.sum()
    assert net.res_zone_summary.load_share.sum() == pytest.approx(1)
    fused = net.switch[(net.switch.et == "b") & net.switch.closed & ~(net.switch.z_ohm > 0)]
    assert net.res_zone.zone[fused.bus].tolist() == net.res_zone.zone[fused.element].tolist()


@slow
def test_a_coarse_grid_and_few_components_still_find_planted_zones(monkeypatch):
    monkeypatch.setattr(sized, "COARSE", 40)
    net, random = case("clusters118"), np.random.default_rng(0)
    cells = nx.voronoi_cells(create_nxgraph(net), {10, 50, 100}, weight=lambda *_: 1).values()
    prices = random.normal(0, 1, (2 * sized.MAX_FEATURES, 118))
    for buses in cells:
        prices[:, list(buses)] += random.normal(30, 5, (len(prices), 1))
    by_prices(net, prices, max_zones=3, min_load_share=0.1, connected=True)
    assert groups(net) == sorted(map(sorted, cells))
