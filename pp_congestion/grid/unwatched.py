"""The branches and switches that no limit watches."""

from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.asymmetric import asymmetric_units
from pp_congestion.grid.columns import flags, labels, numbers, raw
from pp_congestion.grid.model import Grid
from pp_congestion.grid.placeholders import is_boundless
from pp_congestion.grid.schema import BUS_COLUMNS
from pp_congestion.grid.topology import bridges


@dataclass(frozen=True)
class Unwatched:
    """What can carry any flow without an overload."""

    branches: Ints
    placeholder: Bools
    """Which of them have a limit, but one that stands for none."""
    after_outages: Bools
    """Which of them an outage can load, even if they carry nothing in the intact grid."""
    couplers: Ints
    """The labels of the closed bus-bus switches that have an ``in_ka``, but no flow in pandapower's model."""
    asymmetric_mw: Floats
    """The load and the generation that ``rundcpp`` leaves out."""


def find_unwatched(net: pandapowerNet, grid: Grid, *, outages: bool) -> Unwatched:
    """The unwatched elements of a study of the intact grid, or of one with ``outages``."""
    br, boundless = grid.branches, is_boundless(net, grid.branches)
    unlimited = np.isinf(br.limit_mw) | (np.isinf(br.limit_nminus1_mw) & outages)
    rows = np.flatnonzero((unlimited | boundless) & br.is_path & (br.et != "xward"))
    in_loop = np.zeros(len(rows), bool)
    if outages and len(rows):
        in_loop = ~bridges(grid)[0][rows] & (br.from_node != br.to_node)[rows]
    return Unwatched(
        rows, boundless[rows], in_loop, _rated_couplers(net, grid), asymmetric_units(net, grid).sum(axis=0)[:2]
    )


def _rated_couplers(net: pandapowerNet, grid: Grid) -> Ints:
    if not len(net.switch) or not (rated := numbers(net, "switch", "in_ka") > 0).any():
        return np.arange(0)
    fused = (raw(net.switch, "et") == "b") & flags(net, "switch", "closed") & ~(numbers(net, "switch", "z_ohm") > 0)
    ends = np.array([net.bus.index.get_indexer(labels(net, "switch", end)[fused]) for end in ("bus", "element")])
    used = np.zeros(len(net.bus), bool)
    for table, columns in BUS_COLUMNS.items():
        for column in columns if table != "switch" and len(net[table]) else ():
            used[net.bus.index.get_indexer(numbers(net, table, column)[flags(net, table, "in_service")])] = True
    used[np.isin(grid.bus_node, _switch_branch_nodes(grid))] = True

    # A switch that leads only to empty buses carries nothing.
    carrying = (grid.bus_node[ends] >= 0).all(axis=0)
    while True:
        dead_end = ~used & (np.bincount(ends[:, carrying].ravel(), minlength=len(used)) == 1)
        if not (idle := dead_end[ends].any(axis=0) & carrying).any():
            return labels(net, "switch")[fused][carrying & rated[fused]]
        carrying &= ~idle


def _switch_branch_nodes(grid: Grid) -> Ints:
    br = grid.branches
    own = (br.et == "switch") & br.is_path
    return np.r_[br.from_node[own], br.to_node[own]]
