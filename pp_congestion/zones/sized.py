"""Zones that each hold a share of the load: what rules them out, where the search starts, and how long it runs."""

from dataclasses import replace

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, shorten
from pp_congestion.zones.cuts import most_pieces
from pp_congestion.zones.exhaustive import MAX_VERTICES, any_partition
from pp_congestion.zones.partition import DECIMALS, Boxes, Places, added_scatter, merge, renumber
from pp_congestion.zones.search import Search

TOLERANCE = 1e-9
"""A zone may lack this much of its share, so that four equal loads make four quarters."""
UNLOADED_WEIGHT = 1e-6
"""The weight that all places share equally besides their load. It draws a bus without load to the zone most like it."""
MAX_FEATURES = 48
"""More snapshots or flowgates are reduced to this many principal components."""
COARSE = 600
"""The search explores a larger grid as this many groups of similar neighbours, and then refines the best result."""
STARTS, ROUNDS = 8, 40


def check_room(share: float, count: int) -> None:
    """Refuse more zones than the whole load has shares."""
    if count * (share - TOLERANCE) > 1:
        raise _impossible(
            share, count, f"together they would hold {percent(count * share)}", int(1 / share + TOLERANCE)
        )


def sized_zones(
    places: Places, values: Floats, parts: Ints, load_mw: Floats, share: float, max_zones: int | None, connected: bool
) -> Ints:
    """Zones with the least weighted scatter that can be found, each with this share of the load.

    There are ``max_zones`` unless there are fewer ``parts``. Without that, as many as are left of the parts once the
    small ones have merged.
    """
    if not load_mw.any():
        raise InputError("min_load_share needs load, but none is in service and supplied; leave it out")
    load = load_mw / load_mw.sum()
    weight = load + UNLOADED_WEIGHT / len(load)
    search = Search(places, _condensed(values, weight), weight, load, share - TOLERANCE, connected)
    _check_islands(places, load, share)
    if max_zones is None:
        parts = _merge_small(search, parts)
    count = int(min(parts.max() + 1, max_zones or np.inf))
    _check_buses(search, share, count)
    known = [parts] if parts.max() + 1 == count else []
    if len(load) <= MAX_VERTICES:
        if (feasible := any_partition(search, count)) is None:
            raise _impossible(share, count, "every partition has been ruled out", count - 1)
        known.append(feasible)
    labels = _best_found(search, known, count)
    if (smallest := np.bincount(labels, load).min()) < search.least:
        raise InputError(
            f"min_load_share={share:g} was not met, though it is not proved impossible: in the best {count} zones "
            f"found, the smallest holds {percent(smallest)} of the load. Lower it or max_zones"
            + (", or drop connected=True" if connected else "")
        )
    return renumber(labels)


def percent(share: float) -> str:
    """``12.5 %``."""
    return f"{100 * share:.4g} %"


def _impossible(share: float, count: int, reason: str, most: int) -> InputError:
    return InputError(
        f"min_load_share={share:g} is impossible for {count} zones: {reason}. Lower it, or max_zones to {most} or less"
    )


def _check_islands(places: Places, load: Floats, share: float) -> None:
    held = np.bincount(places.island, load)
    if held.min() < share - TOLERANCE:
        buses = shorten(places.bus[places.island == held.argmin()])
        raise InputError(
            f"min_load_share={share:g} is impossible: zones never span islands, and the island of bus {buses} holds "
            f"{percent(held.min())} of the load. Lower it, or take that island out of service"
        )


def _check_buses(search: Search, share: float, count: int) -> None:
    """Refuse what two upper bounds on the number of zones rule out. The second is exact."""
    graph, least = search.graph, search.least
    if least <= 0:
        return
    usable = np.bincount(graph.island, np.minimum(search.load, share))
    if (most := int((usable // least).sum())) < count:
        raise _impossible(share, count, "too much of the load lies at single buses or in separate islands", most)
    is_radial = len(graph.edges[0]) == len(search.load) - len(usable)
    if search.connected and is_radial:
        most = most_pieces(graph, search.load, least, np.ones(len(graph.edges[0]))).max() + 1
        if most < count:
            raise _impossible(share, count, "this radial grid has no such connected parts", most)


def _condensed(values: Floats, weight: Floats) -> Floats:
    """The values about their mean, with a scatter of 1, few features, and those in an order of their own."""
    values = values[:, np.lexsort(values)] if values.shape[1] else np.zeros((len(values), 1))
    values = values - weight @ values / weight.sum()
    if values.shape[1] > MAX_FEATURES:  # subspace iteration
        scores = np.random.default_rng(0).normal(size=(len(values), MAX_FEATURES))
        for _ in range(3):
            axes = np.linalg.qr(values.T @ (weight[:, None] * scores))[0]
            scores = values @ axes
        values = scores
    return values / max(np.sqrt(weight @ (values**2).sum(axis=1)), 10.0**-DECIMALS)


def _merge_small(search: Search, parts: Ints) -> Ints:
    """Merge by Ward's criterion, but only where one of the two lacks load."""

    def measure(boxes: Boxes, a: int, others: Ints) -> Floats:
        is_short = np.minimum(boxes.count[a], boxes.count[others]) < search.least
        return np.where(is_short, added_scatter(boxes, a, others), np.inf)

    return merge(search.graph, search.values, parts, measure, connected=search.connected, weight=search.weight)


def _merged(search: Search, parts: Ints, count: int) -> Ints:
    graph, values, weight = search.graph, search.values, search.weight
    return merge(graph, values, parts, added_scatter, connected=search.connected, count=count, weight=weight)


def _coarsened(search: Search, size: int) -> tuple[Search, Ints]:
    """The search on about ``size`` groups of similar neighbours, none of them heavy, and the group of each vertex."""

    def measure(boxes: Boxes, a: int, others: Ints) -> Floats:
        return np.where(boxes.count[a] + boxes.count[others] <= 4 / size, added_scatter(boxes, a, others), np.inf)

    single = np.arange(len(search.load))
    group = merge(search.graph, search.values, single, measure, connected=True, count=size, weight=search.weight)
    totals = search.totals(group)
    weight, load, values = totals[:, 0], totals[:, 1], totals[:, 2:] / totals[:, :1]
    return replace(search, graph=search.graph.contracted(group), values=values, weight=weight, load=load), group


def _starts(search: Search, count: int, random: np.random.Generator) -> list[Ints]:
    """The greedy merge, and pieces of random spanning trees, which tend to hold enough load from the start."""
    graph = search.graph
    starts = [_merged(search, np.arange(len(search.load)), count)]
    a, b = graph.edges
    apart = np.linalg.norm(search.values[a] - search.values[b], axis=1).round(DECIMALS) + 10.0**-DECIMALS
    for _ in range(STARTS - 1):
        length, least = apart * random.lognormal(size=len(a)), max(search.least, 0.25 / count)
        for size in (least, search.least, least / 2, least / 4):
            if (pieces := most_pieces(graph, search.load, size, length)).max() + 1 >= count:
                starts.append(_merged(search, pieces, count))
                break
        else:
            starts.append(starts[0])
    return starts


def _best_found(search: Search, known: list[Ints], count: int) -> Ints:
    """Improve several starts, then the best for longer, and at last that or a better ``known`` one bus by bus."""
    if count == search.graph.island.max() + 1:
        return search.graph.island
    random = np.random.default_rng(0)
    coarse, group = _coarsened(search, max(COARSE, 4 * count))
    size = len(coarse.load)
    rounds = min(ROUNDS, 2 * size, 1 + ROUNDS * COARSE // size)  # a tiny grid needs few, and a huge one affords few
    best = min((coarse.improve(start, rounds, random) for start in _starts(coarse, count, random)), key=coarse.cost)
    best = coarse.improve(best, 4 * rounds, random)[group]
    best = min([*known, best], key=search.cost)
    for _ in range(STARTS):
        best = search.improve(best, rounds // 2, random)
        if np.bincount(best, search.load).min() >= search.least:
            break
    return best
