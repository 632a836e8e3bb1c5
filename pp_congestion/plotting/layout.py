"""Where buses and lines are drawn: at the net's geodata, and at generated places where it has none.

Points are complex numbers, x + iy.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pp_congestion.arrays import Complexes, Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import as_labels, dead_rows, labels, words
from pp_congestion.grid.schema import BUS_COLUMNS

_PIVOTS = 60
_SWEEPS = 120
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def read_geo(net: pandapowerNet, table: str) -> dict[int, Complexes]:
    """The points in the GeoJSON column ``geo``, by position in the table. Rows without any are left out."""
    found = {}
    for position, geo in enumerate(net[table].get("geo", ())):
        try:
            points = _points(geo)
        except (ValueError, TypeError, KeyError, IndexError):
            if dead_rows(net, table)[position]:
                continue
            problem = 'must be empty or GeoJSON, such as {"type": "Point", "coordinates": [7.8, 48.4]}'
            raise InputError(problem, table=table, index=net[table].index[position], column="geo") from None
        if len(points):
            found[position] = points
    return found


def _points(geo: Any) -> Complexes:
    if isinstance(geo, str):
        geo = None if geo.strip() in ("", "nan", "None") else json.loads(geo)
    if geo is None or geo is pd.NA or isinstance(geo, float) or not len(geo["coordinates"]):
        return np.zeros(0, complex)
    parts = geo["coordinates"] if geo.get("type") == "MultiLineString" else [geo["coordinates"]]
    xy = np.vstack([np.array(part, float) for part in parts])[:, :2]
    return xy[np.isfinite(xy).all(axis=1)] @ np.array([1, 1j])


def bus_points(net: pandapowerNet) -> tuple[Complexes, bool]:
    """A point for each row of ``net.bus``, and whether they rest on its geodata. The net is not changed."""
    points, graph = np.full(len(net.bus), np.nan, complex), _graph(net)
    given = read_geo(net, "bus")
    points[list(given)] = [point[0] for point in given.values()]
    known = np.isfinite(points)
    if known.all() and len(np.unique(points)) > 1:
        return points, True
    part = csgraph.connected_components(graph, directed=False)[1]
    # A few placed buses say too little about the shape of all the others.
    if known.mean() < 0.5 or len(np.unique(points[known])) < 2:
        return _packed(graph, part), False
    placed = np.isin(part, part[known])
    step = max(np.ptp(points[known].real), np.ptp(points[known].imag)) / np.sqrt(known.sum())
    between = np.flatnonzero(placed & ~known)
    if len(between):  # each at the mean of its neighbours, and a little off so that spurs show
        rows = sparse.csr_array(csgraph.laplacian(graph))[between]
        pull = -rows[:, np.flatnonzero(known)] @ points[known]
        points[between] = splu(rows[:, between].astype(complex).tocsc()).solve(pull) + _nudge(len(between)) * step / 3
    apart = np.flatnonzero(~placed)
    if len(apart):
        corner = points[placed].real.max() + step + 1j * points[placed].imag.min()
        points[apart] = corner + _packed(graph[apart][:, apart], part[apart]) * step / 2
    return points, True


def bus_positions(net: pandapowerNet, buses: Any) -> Ints:
    """The rows of ``net.bus`` with these labels."""
    return net.bus.index.get_indexer(as_labels(np.asarray(buses)))


def _graph(net: pandapowerNet) -> sparse.csr_array:
    """Which buses are joined, in service or not, so that switching does not change the picture."""
    couplers = words(net, "switch", "et") == "b"
    pairs = [(labels(net, "switch", "bus")[couplers], labels(net, "switch", "element")[couplers])]
    for table, ends in BUS_COLUMNS.items():
        pairs += [(labels(net, table, ends[0]), labels(net, table, end)) for end in ends[1:]]
    start, end = (bus_positions(net, np.concatenate(side)) for side in zip(*pairs, strict=True))
    kept = (start != end) & (start >= 0) & (end >= 0)
    graph = matrix(1.0, start[kept], end[kept], (len(net.bus), len(net.bus)))
    return (graph + graph.T).sign()


def _packed(graph: sparse.csr_array, part: Ints) -> Complexes:
    """Lay out each connected part, and stack the parts in columns, the largest first."""
    groups = sorted(pd.Series(part).groupby(part).indices.values(), key=len, reverse=True)
    shapes = [_stress_layout(graph[own][:, own]) if len(own) > 2 else np.arange(len(own)) + 0j for own in groups]
    height = max(np.ptp(shapes[0].imag), np.sqrt(len(groups)))
    points, x, y, right = np.zeros(len(part), complex), 0.0, 0.0, 0.0
    for own, shape in zip(groups, shapes, strict=True):
        if y and y + np.ptp(shape.imag) > height:
            x, y = right + 1, 0.0
        points[own] = shape + complex(x - shape.real.min(), y - shape.imag.min())
        y, right = y + np.ptp(shape.imag) + 1, max(right, x + np.ptp(shape.real))
    return points


def _stress_layout(graph: sparse.csr_array) -> Complexes:
    """Points whose distances resemble the number of branches between them, in time linear in the buses.

    Pivot MDS (Brandes and Pich) gives the start, and the sparse stress model (Ortmann, Klimenta and Brandes)
    refines it: each bus keeps its distance from those up to two branches away, and from a few pivots.
    """
    count = graph.shape[0]
    pivots, hops = _pivots(graph)
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:] @ np.array([1j, 1])
    near = sparse.coo_array((graph + graph @ graph).sign() + graph)
    bus, other, length = (values[near.row != near.col] for values in (near.row, near.col, 3 - near.data))
    points = points / np.abs(points[bus] - points[other])[length == 1].mean() + _nudge(count) / 10
    stands_for = np.bincount(hops.argmin(axis=1), minlength=len(pivots))
    far = np.where(hops > 2, np.minimum(stands_for, hops**2 / 4 + 1) / np.maximum(hops, 1) ** 2, 0.0)
    total = sum_by(bus, length**-2, count) + far.sum(axis=1)
    gather = matrix(length**-2, bus, np.arange(len(bus)), (count, len(bus)))
    points, reach = points.astype(np.complex64), (far * hops).astype(np.float32)  # single precision is faster
    pull = far.astype(np.complex64)
    for _ in range(_SWEEPS):
        wanted = gather @ (points[other] + length * _unit(points[bus] - points[other]))
        wanted += np.einsum("ij,j->i", pull, points[pivots])
        wanted += (reach * _unit(points[:, None] - points[pivots])).sum(axis=1)
        points += 0.9 * (wanted / total - points)
    return points.astype(complex)


def _pivots(graph: sparse.csr_array) -> tuple[list[int], Floats]:
    """Buses far from each other, and the number of branches from every bus to each of them."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return pivots, np.column_stack(hops)


def _unit(vectors: Complexes) -> Complexes:
    return vectors * (1 / np.maximum(np.abs(vectors), 1e-9))


def _nudge(count: int) -> Complexes:
    """Steps of length one that all point in different directions."""
    return np.exp(1j * _GOLDEN_ANGLE * np.arange(count))
