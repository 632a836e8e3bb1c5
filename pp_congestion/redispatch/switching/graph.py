"""The candidates as edges of a graph, which says quickly whether a set of actions is allowed."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from pp_congestion.arrays import Bools, Floats, Ints, matrix
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.columns import numbers, refuse
from pp_congestion.grid.model import Elements
from pp_congestion.grid.switching import Switchings, interrupted, read_candidates, switched
from pp_congestion.grid.topology import components
from pp_congestion.redispatch.options import Options
from pp_congestion.study.context import Study

Actions = tuple[int, ...]
"""Positions of the candidates that change their state, in rising order."""


class Candidates:
    """What ``switching`` names, without what can have no effect and with one switch for each branch to open."""

    def __init__(self, study: Study, options: Options) -> None:
        net, self._radial = study.net, options.radial
        named = read_candidates(net, options.switching)
        branch, price = interrupted(net, named), _prices(study, named, options.switching_price)
        couplers = branch.element[branch.et == "switch"]
        self._grid = grid = study.grid
        if len(couplers) or not named.closed.all():  # every candidate is closed, and each coupler is a branch
            whole = switched(net, replace(named, closed=np.ones(len(named), bool)))
            if len(couplers):
                z_ohm = numbers(net, "switch", "z_ohm", 0.0)
                whole.switch["z_ohm"] = np.where(net.switch.index.isin(couplers) & (z_ohm <= 0), 1.0, z_ohm)
            self._grid = grid = build_grid(whole, rated=False)
        edge = grid.branches.find(branch.et, branch.element)
        self._blocked = np.bincount(edge[(edge >= 0) & ~named.closed], minlength=len(grid.branches))
        """How many open candidates interrupt each edge."""

        is_opening = named.closed & (branch.et != "switch")
        useful = (edge >= 0) & ~(is_opening & (self._blocked[edge] > 0))
        order = np.flatnonzero(useful & is_opening)[np.argsort(price[useful & is_opening], kind="stable")]
        kept = np.union1d(order[np.unique(edge[order], return_index=True)[1]], np.flatnonzero(useful & ~is_opening))
        self.named: Switchings = named[kept]
        self.branch: Elements = branch[kept]
        self.price, self._edge, self.is_opening = price[kept], edge[kept], is_opening[kept]
        """``is_opening``: it takes a branch out, which is a low-rank update. All others need a model of their own."""
        self._supplied = study.grid.bus_node >= 0

    def __len__(self) -> int:
        return len(self.named)

    def states(self, actions: Actions) -> Switchings:
        """The actions as new states."""
        own = self.named[list(actions)]
        return replace(own, closed=~own.closed)

    def keep_supply(self, actions: Actions) -> bool:
        """Whether the same buses are supplied as before."""
        return np.array_equal(self._reached(self._closed(actions)), self._supplied)

    def allow(self, actions: Actions) -> bool:
        """Whether they keep the supply and, with ``radial``, close no loop and join no two slacks."""
        closed = self._closed(actions)
        if not np.array_equal(self._reached(closed), self._supplied):
            return False
        for edge in np.flatnonzero(closed & (self._blocked > 0)) if self._radial else ():
            if np.array_equal(self._reached(closed & (np.arange(len(closed)) != edge)), self._supplied):
                return False
        return True

    def hops(self, sources: Elements) -> Floats:
        """The fewest branches between each candidate and one of some branches."""
        br, size = self._grid.branches, self._grid.n_nodes
        rows = br.find(sources.et, sources.element)
        if not len(nodes := np.unique(np.r_[br.from_node[rows[rows >= 0]], br.to_node[rows[rows >= 0]]])):
            return np.zeros(len(self))
        lengths = matrix(np.where(br.et == "switch", 0.01, 1.0), br.from_node, br.to_node, (size, size))
        far = csgraph.dijkstra(lengths, directed=False, indices=nodes, min_only=True)
        return far[br.from_node[self._edge]] + far[br.to_node[self._edge]]

    def _closed(self, actions: Actions) -> Bools:
        blocked, own = self._blocked.copy(), list(actions)
        np.add.at(blocked, self._edge[own], np.where(self.named.closed[own], 1, -1))
        return (blocked == 0) & self._grid.branches.is_path

    def _reached(self, closed: Bools) -> Bools:
        grid = self._grid
        part: Ints = components(grid.n_nodes, grid.branches.from_node[closed], grid.branches.to_node[closed])
        return np.isin(part, part[grid.slack_nodes])[grid.bus_node] & (grid.bus_node >= 0)


def _prices(study: Study, named: Switchings, default: float) -> Floats:
    net, price = study.net, np.zeros(len(named))
    for et in set(named.et):
        own = named.et == et
        listed = net[et].index.isin(named.element[own])
        values = numbers(net, et, "switching_price", default, used=listed)
        refuse(
            net, et, listed & ~((values >= 0) & np.isfinite(values)), "switching_price", "must be finite and at least 0"
        )
        price[own] = values[net[et].index.get_indexer(named.element[own])]
    return price
