"""What the ordered moves of a redispatch do to the DC flows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix, sum_by
from pp_congestion.grid.model import UNIT_TYPES, Elements
from pp_congestion.grid.units import dcline_ends
from pp_congestion.redispatch.dclines import Links
from pp_congestion.redispatch.remedies import read_taps
from pp_congestion.study.context import Study

_LEAST_MW = 1e-7


class Moves(NamedTuple):
    """Moves that are balanced in each island. Every array has a column for each."""

    cost: Floats
    flow_mw: Floats
    """The change of the intact grid's flows."""
    unit_mw: sparse.csr_array
    """The change of the units' injections."""
    balance_mw: Floats
    """The change of each island's injection."""
    island: Ints
    loss_cost: float
    """The cost of what was taken off the moves to balance them: in AC they also cover the change of the losses."""


class Movers:
    """The units, dclines and trafos among some elements. Others, such as voltage set points, move no DC flow."""

    def __init__(self, study: Study, elements: Elements) -> None:
        self.model, self.grid, self.count = study.model, study.grid, len(elements)
        self._of_unit, self._of_link, self._of_tap = (
            np.flatnonzero(elements.of_type(*types)) for types in (UNIT_TYPES, ("dcline",), ("trafo",))
        )
        self._units = self.grid.units.find(elements.et[self._of_unit], elements.element[self._of_unit])
        self._links = Links(study, elements.element[self._of_link])
        self._shifters, self._mw_per_step = np.arange(0), np.zeros(0)
        if len(self._of_tap):
            taps = read_taps(study, elements[self._of_tap], "a bid")
            self._shifters, self._mw_per_step = taps.branch, -self.grid.branches.b_mw[taps.branch] * taps.radians
        nodes = np.zeros(self.count, np.int64)
        nodes[self._of_unit] = self.grid.units.node[self._units]
        nodes[self._of_link] = self.grid.units.node[self._links.ends[0]]
        nodes[self._of_tap] = self.grid.branches.from_node[self._shifters]
        self._island = self.grid.island[nodes]

    def moves(self, change: Floats, cost: Floats, injection_mw: Floats) -> Moves:
        """The moves from the units' ``injection_mw``. ``change`` is that of each element's ``p_mw`` or ``tap_pos``."""
        grid, units = self.grid, self.grid.units
        change = self._without_passive_slacks(np.where(np.abs(change) > _LEAST_MW, change, 0.0), cost)
        acting = np.concatenate([self._of_unit, self._of_link, self._of_tap])
        moved = np.sort(acting[change[acting] != 0])
        unit_mw = self._unit_mw(change, injection_mw)[:, moved]
        shifted_mw = self._mw_per_step * change[self._of_tap]
        shift_mw = matrix(shifted_mw, self._shifters, self._of_tap, (len(grid.branches), self.count))[:, moved]

        dense_mw = unit_mw.T.toarray()
        balance_mw = sum_by(grid.island[units.node], dense_mw, grid.n_islands).T
        balance_mw[np.abs(balance_mw) < _LEAST_MW] = 0.0
        kept = _balancing(balance_mw, np.isin(moved, self._of_unit))
        flow_mw = self.model.flow_change(grid.at_nodes(dense_mw).T - (grid.incidence.T @ shift_mw).toarray())
        flow_mw += shift_mw[grid.branches.host].toarray()
        return Moves(
            cost=cost[moved] * kept,
            flow_mw=flow_mw * kept,
            unit_mw=sparse.csr_array(unit_mw * kept),
            balance_mw=balance_mw * kept,
            island=self._island[moved],
            loss_cost=float(cost[moved] @ (1 - kept)),
        )

    def _without_passive_slacks(self, change: Floats, cost: Floats) -> Floats:
        """Unpaid slacks that pass power to each other follow the other moves, so only their sum is a move."""
        unpaid = self._of_unit[self.grid.units.slack[self._units] & (cost[self._of_unit] == 0)]
        _, first, island = np.unique(self._island[unpaid], return_index=True, return_inverse=True)
        total_mw = sum_by(island, change[unpaid], len(first))
        change[unpaid] = 0.0
        change[unpaid[first]] = np.where(np.abs(total_mw) > _LEAST_MW, total_mw, 0.0)
        return change

    def _unit_mw(self, change: Floats, injection_mw: Floats) -> sparse.csr_array:
        units, links = self.grid.units, self._links
        shape = (len(units), self.count)
        unit_mw = matrix(units.sign[self._units] * change[self._of_unit], self._units, self._of_unit, shape)
        if change[self._of_link].any():
            drawn_mw, losses = -injection_mw[np.array(links.ends)], (links.loss_percent, links.loss_mw)
            forward = (drawn_mw[0] > 0) & np.isclose(dcline_ends(drawn_mw[0], *losses)[1], drawn_mw[1])
            p_mw = np.where(forward, drawn_mw[0], -drawn_mw[1]) + change[self._of_link]
            unit_mw += matrix(drawn_mw - dcline_ends(p_mw, *losses), np.array(links.ends), self._of_link, shape)
        return unit_mw


def _balancing(balance_mw: Floats, is_unit: Floats) -> Floats:
    """The fraction of each move that is left once the units on an island's larger side are scaled down to the other."""
    left_mw = balance_mw.sum(axis=1, keepdims=True)
    larger = is_unit & (balance_mw * left_mw > 0) & (np.abs(left_mw) > 10 * _LEAST_MW)
    side_mw = (balance_mw * larger).sum(axis=1, keepdims=True)
    cut = np.divide(left_mw, side_mw, out=np.zeros(left_mw.shape), where=side_mw != 0)
    return 1 - (larger * np.minimum(cut, 1.0)).sum(axis=0)
