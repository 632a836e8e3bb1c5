"""Asymmetric loads and sgens. ``runpp`` adds up their phases, and ``rundcpp`` leaves them out."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, sum_by
from pp_congestion.grid.columns import dead_rows, labels, numbers
from pp_congestion.grid.model import Grid


def asymmetric_units(net: pandapowerNet, grid: Grid) -> Floats:
    """At each node their MW of load, their MW of generation and their number."""
    at_node = np.zeros((grid.n_nodes, 3))
    for table, sign in (("asymmetric_load", -1.0), ("asymmetric_sgen", 1.0)):
        if len(net.get(table, ())) and (live := ~dead_rows(net, table)).any():
            p_mw = sum(numbers(net, table, f"p_{phase}_mw", 0.0, used=live) for phase in "abc")
            injection_mw = (sign * p_mw * numbers(net, table, "scaling", 1.0, used=live))[live]
            node = grid.bus_node[net.bus.index.get_indexer(labels(net, table, "bus")[live])]
            columns = np.maximum(-injection_mw, 0.0), np.maximum(injection_mw, 0.0), np.ones(len(node))
            at_node += sum_by(node[node >= 0], np.array(columns)[:, node >= 0], grid.n_nodes).T
    return at_node
