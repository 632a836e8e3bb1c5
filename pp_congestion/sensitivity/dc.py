"""The DC power flow and its power transfer distribution factors (PTDF)."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_congestion.arrays import Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.model import Grid

BLOCK = 64
"""Right-hand sides solved at once: enough to hide the call overhead, few enough to stay in the cache."""


class Factors(Protocol):
    """A linear map from MW injected at the nodes to MW on the branches, with the slacks balancing."""

    def flow_change(self, injection_mw: Floats) -> Floats:
        """The change of every flow."""

    def rows(self, branches: Ints) -> Floats:
        """The rows of the map, shape (branches, nodes)."""


def factorise(square: sparse.sparray, what: str) -> Any:
    """A sparse LU of a matrix with a symmetric pattern. It is not Cholesky because reactances can be negative."""
    try:
        return splu(
            sparse.csc_array(square),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise InputError(f"the {what} is singular; look for reactances that cancel each other") from error


def free_nodes(grid: Grid) -> Ints:
    """The nodes whose angle is unknown: all but the slacks, and inner nodes of devices that have no branch."""
    free = np.isin(grid.island, grid.island[grid.slack_nodes])
    free[grid.slack_nodes] = False
    return np.flatnonzero(free)


class DcModel:
    """The factorised DC model. Every slack holds its angle, as in ``rundcpp``.

    Injections and flows are vectors, or matrices with one column for each case.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.free = free_nodes(grid)
        self._bf = sparse.diags_array(grid.branches.b_mw) @ grid.incidence[grid.branches.host]
        self._bf_free = self._bf[:, self.free]
        self.lu = factorise(grid.incidence[:, self.free].T @ self._bf_free, "susceptance matrix")

        held = self._bf[:, grid.slack_nodes] @ grid.slack_angle_rad + grid.branches.shift_mw
        self.no_load_mw: Floats = held - self.flow_change(grid.incidence.T @ held)
        """The flows that phase shifts and slack angles drive without any injection."""
        self.flow_mw: Floats = self.no_load_mw + self.flow_change(grid.injection_mw)
        """The flows at the schedule."""
        if not np.isfinite(self.flow_mw).all():
            raise InputError("the DC power flow gives flows that are not numbers; look for NaN in the net")
        surplus = (grid.incidence.T @ self.flow_mw - grid.injection_mw)[grid.slack_nodes]
        self.schedule_mw: Floats = grid.units.p_mw + self.slack_split @ surplus
        """What each unit gives at the schedule, slacks included, in its own sign."""

    @property
    def unit_injection_mw(self) -> Floats:
        """``schedule_mw`` as injections."""
        return self.grid.units.sign * self.schedule_mw

    @property
    def angles_rad(self) -> Floats:
        """Every node's angle at the schedule."""
        grid = self.grid
        held = self._bf[:, grid.slack_nodes] @ grid.slack_angle_rad + grid.branches.shift_mw
        angles = self.angle_change(grid.injection_mw - grid.incidence.T @ held)
        angles[grid.slack_nodes] = grid.slack_angle_rad
        return angles

    def angle_change(self, injection_mw: Floats) -> Floats:
        """The change of every node's angle, in radians."""
        angles = np.zeros(injection_mw.shape)
        angles[self.free] = self.lu.solve(injection_mw[self.free])
        return angles

    def flow_change(self, injection_mw: Floats) -> Floats:
        """PTDF x injection."""
        return self._bf_free @ self.lu.solve(injection_mw[self.free])

    def weighted_rows(self, weights: Floats) -> Floats:
        """The sum of all PTDF rows, each times its branch's weight, in one solve."""
        return self.angle_change(self._bf.T @ weights)

    def rows(self, branches: Ints) -> Floats:
        """The PTDF rows of the branches, shape (branches, nodes)."""
        rows = np.zeros((len(branches), self.grid.n_nodes))
        for start in range(0, len(branches), BLOCK):
            block = slice(start, start + BLOCK)
            rows[block, self.free] = self.lu.solve(self._bf_free[branches[block]].toarray().T).T
        return rows

    def transfers(self, branches: Ints) -> Floats:
        """The flows when 1 MW goes from each branch's from node to its to node, shape (all branches, branches)."""
        return self.flow_change(self.grid.incidence[branches].toarray().T)

    @cached_property
    def one_slack_each(self) -> bool:
        """Whether no island has slacks on several nodes, so that the branches have no say in who balances."""
        return len(np.unique(self.grid.island[self.grid.slack_nodes])) == len(self.grid.slack_nodes)

    @cached_property
    def slack_shares(self) -> sparse.csr_array:
        """Slack nodes x nodes: the share of an injection that each slack node absorbs."""
        grid = self.grid
        slack_island = grid.island[grid.slack_nodes]
        in_island = matrix(1.0, grid.island, np.arange(grid.n_nodes), (grid.n_islands, grid.n_nodes))
        if self.one_slack_each:
            return in_island[slack_island]
        coupling = (self._bf.T @ grid.incidence[:, grid.slack_nodes]).toarray()
        shares = -self.angle_change(coupling).T
        shares[np.arange(len(shares)), grid.slack_nodes] = 1.0
        return sparse.csr_array(shares)

    @cached_property
    def slack_split(self) -> sparse.csr_array:
        """Units x slack nodes: the slacks on one node take equal parts of what it has to give."""
        grid = self.grid
        slacks = np.flatnonzero(grid.units.slack)
        at = np.searchsorted(grid.slack_nodes, grid.units.node[slacks])
        count = sum_by(at, None, len(grid.slack_nodes))
        return matrix(1 / count[at], slacks, at, (len(grid.units), len(grid.slack_nodes)))


def rereference(island: Ints, rows: Floats, weights: Floats | None) -> Floats:
    """PTDF rows for power that is withdrawn by the nodes' ``weights``, in the islands that have any."""
    if weights is not None:
        for each in np.unique(island[weights > 0]):
            inside = island == each
            own = np.flatnonzero(inside & (weights > 0))
            np.subtract(rows, (rows[:, own] @ weights[own] / weights[own].sum())[:, None], out=rows, where=inside)
    return rows
