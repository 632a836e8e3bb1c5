"""Decide for a small grid whether any zones hold enough load. A set of vertices is the bits of an integer."""

from functools import cache

import numpy as np

from pp_congestion.arrays import Ints
from pp_congestion.zones.search import Search

MAX_VERTICES = 14


def any_partition(search: Search, count: int) -> Ints | None:
    """Some ``count`` zones that each hold the least load, or None if there are none."""
    size, island = len(search.load), search.graph.island
    sets = np.arange(2**size)
    holds = (sets[:, None] >> np.arange(size) & 1).astype(bool)
    links = search.links if search.connected else [np.flatnonzero(island == each).tolist() for each in island]
    reached = sets & -sets
    for _ in range(size):
        for vertex, others in enumerate(links):
            reached |= (reached >> vertex & 1) * sum(1 << other for other in others) & sets
    load = holds @ search.load
    allowed = sets[(sets > 0) & (reached == sets) & (load >= search.least)]

    @cache
    def divide(rest: int, count: int) -> tuple[int, ...] | None:
        if not count or not rest:
            return None if count or rest else ()
        zones = allowed[(allowed & ~rest == 0) & (allowed & (rest & -rest) > 0)]  # those of its first vertex
        for zone in zones[load[rest ^ zones] >= (count - 1) * search.least].tolist():
            if (others := divide(rest ^ zone, count - 1)) is not None:
                return (zone, *others)
        return None

    zones = divide(2**size - 1, count)
    return None if zones is None else holds[list(zones)].argmax(axis=0)
