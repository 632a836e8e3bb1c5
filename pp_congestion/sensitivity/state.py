"""The grid in one state: intact, or without some of its branches and units.

This is the one place that says what an outage does. The screen, the replay, the series, the allocation and the
hedges all ask it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.grid.ac_model import HOLDERS
from pp_congestion.grid.outages import Outages, Trip
from pp_congestion.grid.setpoints import SetPoints, moved_copy, take_out, write_set_points
from pp_congestion.grid.topology import cut_off
from pp_congestion.sensitivity.dc import DcModel, Factors


class Mix(NamedTuple):
    """The flows of some pairs are ``branches @ flow_mw + units @ unit_injection_mw`` of the intact grid."""

    branches: sparse.csr_array
    units: sparse.csr_array
    rating: Floats
    """The factor by which the outage changes each pair's rating."""

    def joined(self, other: "Mix") -> "Mix":
        """These pairs, and then the other's."""
        stacked = (sparse.vstack(pair, format="csr") for pair in zip(self[:2], other[:2], strict=True))
        return Mix(next(stacked), next(stacked), np.concatenate([self.rating, other.rating]))


class Response(NamedTuple):
    """In a state, flows are ``keep * flow + by_branch @ flow[trip.branches] + by_unit @ injection[trip.units]``."""

    keep: Floats
    by_branch: Floats
    by_unit: Floats


class GridState:
    """The grid after a trip. It answers with flows, injections, factors, limits and a pandapower net.

    A state holds no operating point: its methods take that of the intact grid, as the flows and the units'
    injections. These are vectors, or matrices with a row for each step. Everything is a low-rank update of
    the intact grid's factors, computed when it is first asked for.

    A state is ``Factors`` too, for what is moved once it has come about.
    """

    def __init__(self, model: DcModel, trip: Trip, rules: Outages) -> None:
        self.model, self.grid, self.trip, self.rules = model, model.grid, trip, rules

    @property
    def is_intact(self) -> bool:
        """Whether nothing has tripped, so that the permanent limits apply."""
        return not self.trip.members

    @cached_property
    def island(self) -> Ints:
        """The island of each node. A trip can part an island, and each part that it cuts off is one too."""
        removed = self.trip.branches[self.trip.share == 1]
        stays_whole = not len(removed) or (self.model.one_slack_each and not len(self.trip.cut_nodes))
        return self.grid.island if stays_whole else cut_off(self.grid, removed)[1]

    @cached_property
    def running(self) -> Bools:
        """The units that neither trip nor are cut off."""
        running = ~np.isin(self.grid.units.node, self.trip.cut_nodes)
        running[self.trip.units] = False
        return running

    @property
    def keeps_injections(self) -> bool:
        """Whether every unit gives what it gives in the intact grid."""
        return not len(self.trip.units) and self._keeps_slack_shares

    @property
    def takeover(self) -> Floats:
        """The change of each unit's injection per MW that each tripped one injected, shape (units, tripped units).

        The slacks are left out: they give what the power flow asks of them.
        """
        units, tripped = self.grid.units, self.trip.units
        change = np.zeros((len(units), len(tripped)))
        if self.rules.pickup == "capacity" and len(tripped):
            able = units.controllable & units.movable & units.of_type("gen", "ext_grid") & self.running
            capacity_mw = np.where(able & np.isfinite(units.max_p_mw), np.maximum(units.max_p_mw, 0.0), 0.0)
            island = self.island[units.node]
            weights = capacity_mw[:, None] * (island[:, None] == island[tripped])
            np.divide(weights, weights.sum(axis=0), out=change, where=weights.sum(axis=0) > 0)
            change[units.slack] = 0.0
        change[tripped, np.arange(len(tripped))] = -1.0
        return change

    def flows(self, flow_mw: Floats, injection_mw: Floats | None = None, of: Ints | slice = slice(None)) -> Floats:
        """The flows ``of`` the branches here. Without ``injection_mw``, they are flows that no unit takes with it."""
        response, trip = self.response, self.trip
        after_mw = response.keep[of] * flow_mw[..., of] + flow_mw[..., trip.branches] @ response.by_branch[of].T
        if injection_mw is not None and len(trip.units):
            after_mw += injection_mw[..., trip.units] @ response.by_unit[of].T
        return after_mw

    def flow_bound(self, most_flow_mw: Floats, most_injection_mw: Floats) -> Floats:
        """A size that no flow here exceeds while the intact grid's flows and injections stay within these sizes."""
        response, trip = self.response, self.trip
        taken_mw = np.abs(response.by_branch) @ most_flow_mw[trip.branches]
        return response.keep * most_flow_mw + taken_mw + np.abs(response.by_unit) @ most_injection_mw[trip.units]

    def injections(self, flow_mw: Floats, injection_mw: Floats) -> Floats:
        """What each unit injects in this state, the slacks included."""
        if self.keeps_injections:
            return injection_mw
        model, grid = self.model, self.grid
        after_mw = (injection_mw + injection_mw[..., self.trip.units] @ self.takeover.T) * self.running
        change_mw = grid.at_nodes(after_mw - injection_mw)
        if self._keeps_slack_shares:
            asked_mw = -(model.slack_shares @ change_mw.T)
        else:
            sent_mw = (self.flows(flow_mw, injection_mw) - flow_mw) @ grid.incidence
            asked_mw = (sent_mw - change_mw)[..., grid.slack_nodes].T
        return after_mw + (model.slack_split @ asked_mw).T

    def mix(self, branches: Ints) -> Mix:
        """How the flows of some branches in this state follow from the intact grid."""
        response, trip, row = self.response, self.trip, np.arange(len(branches))[:, None]
        values = np.column_stack([response.keep[branches], response.by_branch[branches]])
        columns = np.column_stack([branches, np.tile(trip.branches, (len(branches), 1))])
        by_branch = matrix(values, row, columns, (len(branches), len(self.grid.branches)))
        by_unit = matrix(response.by_unit[branches], row, trip.units, (len(branches), len(self.grid.units)))
        return Mix(by_branch, by_unit, self.rating[branches])

    def flow_change(self, injection_mw: Floats) -> Floats:
        """This state's PTDF x injection at the nodes."""
        return self.flows(self.model.flow_change(injection_mw).T).T

    def rows(self, branches: Ints, factors: Factors | None = None) -> Floats:
        """Rows of this state's PTDF, or of other ``factors`` of the intact grid. Nodes that are cut off have 0."""
        intact, response = (factors or self.model).rows, self.response
        rows = intact(branches)
        if len(self.trip.branches):
            rows = response.keep[branches, None] * rows + response.by_branch[branches] @ intact(self.trip.branches)
        return rows

    @cached_property
    def slack_shares(self) -> sparse.csr_array:
        """Slack nodes x nodes: the share of an injection that each slack node absorbs."""
        if self._keeps_slack_shares:
            return self.model.slack_shares
        grid = self.grid
        leaving = sparse.csr_array(grid.incidence[:, grid.slack_nodes].T)
        used = np.unique(leaving.indices)
        shares = -(leaving[:, used] @ self.rows(used))
        shares[np.arange(len(shares)), grid.slack_nodes] += 1.0
        return sparse.csr_array(shares)

    @property
    def circuits(self) -> Floats:
        """The share of each branch's circuits that still carry power. A breaker has its branch's."""
        branches = self.grid.branches
        gone = sum_by(self.trip.branches, self.trip.share, len(branches))[branches.host]
        return np.where(np.isin(branches.from_node, self.trip.cut_nodes), 0.0, 1 - gone)

    @property
    def ac_rating(self) -> Floats:
        """The factor by which this state changes each branch's rating at 1 p.u.: what its circuits have left."""
        factor = np.ones(len(self.grid.branches))
        factor[self.trip.branches] = np.where(self.trip.share < 1, 1 - self.trip.share, 1.0)
        return factor

    @cached_property
    def rating(self) -> Floats:
        """The factor by which this state changes each branch's rating in ``rundcpp``.

        The circuits that remain have less of it, and a bus that loses its last gen falls back to 1 p.u.
        """
        br, units, trip = self.grid.branches, self.grid.units, self.trip
        factor = np.ones(len(br))
        if len(trip.units):
            holds_voltage = units.of_type(*HOLDERS)
            holds_voltage[trip.units] = False
            vm_pu = self.grid.vm_pu.copy()
            vm_pu[np.setdiff1d(units.node[trip.units], units.node[holds_voltage])] = 1.0
            rating_mw = br.rating_at(vm_pu[np.column_stack([br.from_node, br.to_node])])
            np.divide(rating_mw, br.rating_mw, out=factor, where=np.isfinite(rating_mw))
        return factor * self.ac_rating

    @property
    def limit_mw(self) -> Floats:
        """Each branch's limit in this state; inf if it has none."""
        branches = self.grid.branches
        return branches.limit_mw if self.is_intact else branches.limit_nminus1_mw * self.rating

    def net(self, net: pandapowerNet, injection_mw: Floats, points: SetPoints | None = None) -> pandapowerNet:
        """A working copy of the net in this state. The units inject ``injection_mw`` once ``points`` are written."""
        work = moved_copy(net, points)
        take_out(work, self.trip.members, one_circuit=self.rules.circuits == "one")
        write_set_points(work, self.pickup(injection_mw))
        return work

    def pickup(self, injection_mw: Floats) -> SetPoints:
        """The ``p_mw`` of the units that take over from those which trip."""
        units, taken_mw = self.grid.units, self.takeover @ injection_mw[self.trip.units] * self.running
        rows = np.flatnonzero(taken_mw)
        return SetPoints(units.et[rows], units.element[rows], (injection_mw + taken_mw)[rows] / units.scaling[rows])

    @cached_property
    def response(self) -> Response:
        """The outage distribution factors."""
        model, grid, trip, tripped = self.model, self.grid, self.trip, self.trip.branches
        count = len(grid.branches)
        # First the injections change: units trip, and each part that is cut off stops exporting.
        by_unit = model.flow_change(grid.at_nodes(self.takeover.T).T) if len(trip.units) else np.zeros((count, 0))
        if not len(tripped):
            return Response(np.ones(count), np.zeros((count, 0)), by_unit)
        _, first, part = np.unique(trip.cut_part, return_index=True, return_inverse=True)
        by_branch = np.zeros((count, len(tripped)))
        if len(first):
            to_first = matrix(1.0, trip.cut_nodes[first][part], trip.cut_nodes, (grid.n_nodes, grid.n_nodes))
            by_branch = -model.flow_change((to_first @ grid.incidence[tripped].T).toarray())

        # Then a transfer across each tripped branch stands in for it. Each part cut off leaves one
        # combination of these transfers free, so that many singular values are dropped.
        transfers, identity = model.transfers(tripped), np.eye(len(tripped))
        left, values, right = np.linalg.svd(identity - trip.share[:, None] * transfers[tripped])
        rank = len(values) - len(first)
        spread = transfers @ (right[:rank].T / values[:rank]) @ (left[:, :rank].T * trip.share)
        by_branch += spread @ (identity + by_branch[tripped])
        by_unit += spread @ by_unit[tripped]

        keep = self.circuits
        return Response(keep, keep[:, None] * by_branch, keep[:, None] * by_unit)

    @property
    def _keeps_slack_shares(self) -> bool:
        return not len(self.trip.branches) or (self.model.one_slack_each and not len(self.trip.cut_nodes))
