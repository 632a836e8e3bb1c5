"""Power flow colouring: split DC flows into each zone's own flow, allocated flow and phase-shifter flow."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Columns, Floats, Ints, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.model import Grid
from pp_congestion.market.zonal import ZoneOption, read_zones, with_inner_nodes
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.outages import OutageFactors, Pairs
from pp_congestion.sensitivity.state import GridState
from pp_congestion.study.breakdown import stored_zones

NOISE_MW = 1e-8


@dataclass(frozen=True)
class Zones:
    """The zones that have a live bus, sorted by name and numbered from 0."""

    names: list[Any]
    of_node: Ints
    """Inner nodes, such as the star point of a trafo3w, have the zone of their element's first bus."""
    also_read: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def read(cls, net: pandapowerNet, grid: Grid, zones: ZoneOption) -> "Zones":
        """From the ``zones=`` option. By default they are those that the totals by zone have too."""
        also_read: tuple[str, ...] = ()
        if zones is None and (table := stored_zones(net)):
            zones, also_read = net[table].zone, (f"{table}.zone",)
        zoning, live = read_zones(net, grid, zones), grid.bus_node >= 0
        given = [_plain(name) for name in zoning.label[live].tolist()]
        names = sorted(set(given), key=lambda name: (0, name, "") if isinstance(name, Real) else (1, 0, str(name)))
        if len({str(name) for name in names}) < len(names):
            raise InputError("zones names one zone both by a number and by the same number as text")
        number, of_node = {name: k for k, name in enumerate(names)}, np.full(grid.n_nodes, -1)
        of_node[grid.bus_node[live]] = [number[name] for name in given]
        return cls(names, np.maximum(with_inner_nodes(grid, of_node), 0), also_read or zoning.also_read)


def zone_digest(label: pd.Series) -> str:
    """A short text that is the same for the same zone at each bus."""
    return hashlib.sha1(
        repr([(bus, str(_plain(name))) for bus, name in label.sort_index().items()]).encode()
    ).hexdigest()[:12]


def _plain(name: Any) -> Any:
    return int(name) if isinstance(name, float) and name.is_integer() else name


@dataclass(frozen=True)
class Parts(Columns):
    """The parts of some flows in MW, positive along the flow."""

    allocated: Floats
    internal: Floats
    pst: Floats
    loop: Floats
    """Shape (flows, zones)."""


class Trade(NamedTuple):
    """The injections of a state as the zonal market sees them. An *area* is the part of a zone in one island."""

    area: Ints
    """Of each node: its island times the number of zones, plus its zone."""
    keys: Floats
    """Each node's share of its area."""
    position_mw: Floats
    """What each area exports over the AC branches, shape (islands, zones)."""
    link_mw: Floats
    """What the dclines between areas inject at the nodes, less the same at the keys."""
    own_mw: Floats
    """What remains at each node. It is balanced in each area."""


class Colouring:
    """Decomposes the flows of any operating point, which is the intact grid's flows and the units' injections.

    A *colour* is a column of flows in the branches' own signs: one for each zone, then allocated, then phase shifts.
    """

    def __init__(self, model: DcModel, zones: Zones) -> None:
        self.model, self.grid, self.zones = model, model.grid, zones
        branches = self.grid.branches
        self.hosts: Ints = zones.of_node[np.column_stack([branches.from_node, branches.to_node])]
        """The zones at the two ends of each branch."""

    def colours(self, state: GridState, flow_mw: Floats, injection_mw: Floats) -> Floats:
        """Shape (branches, zones + 2). Each row sums to the flow in the state."""
        trade = self._trade(state, flow_mw, injection_mw)
        traded_mw = trade.keys * trade.position_mw.ravel()[trade.area] + trade.link_mw
        caused_mw = self._carried(state, np.column_stack([self._by_zone(trade.own_mw), traded_mw]))
        return np.column_stack([caused_mw, state.flows(flow_mw, injection_mw) - caused_mw.sum(axis=1)])

    def pair_colours(self, factors: OutageFactors, pairs: Pairs, flow_mw: Floats, injection_mw: Floats) -> Floats:
        """The colours of branches that each have their own outage. Most outages only redistribute the intact ones."""
        only_moves_flow = (factors.outages.branch >= 0) & factors.outages.screened & self.model.one_slack_each
        plain = np.append(only_moves_flow, True)[pairs.outage]
        colours = np.empty((len(pairs), len(self.zones) + 2))
        colours[plain] = factors.mix(pairs[plain]).branches @ self.colours(factors.state(-1), flow_mw, injection_mw)
        for outage in np.unique(pairs.outage[~plain]).tolist():
            rows = pairs.outage == outage
            colours[rows] = self.colours(factors.state(outage), flow_mw, injection_mw)[pairs.branch[rows]]
        return colours

    def parts(self, branches: Ints, colours: Floats, direction: Floats) -> Parts:
        """Name the colours of some branches, and sign them along ``direction``."""
        along = np.where(np.abs(colours) > NOISE_MW, colours * direction[:, None], 0.0)
        own, (start, end) = along[:, :-2], self.hosts[branches].T
        inside = (start == end)[:, None] & (start[:, None] == np.arange(len(self.zones)))
        return Parts(along[:, -2], np.where(inside, own, 0.0).sum(axis=1), along[:, -1], np.where(inside, 0.0, own))

    def transit(self, state: GridState, flow_mw: Floats, injection_mw: Floats) -> Floats:
        """The allocated flow of the exchanges in which neither of a branch's zones takes part.

        Each exporter supplies each importer of its island in proportion to their net positions.
        """
        trade = self._trade(state, flow_mw, injection_mw)
        position_mw = trade.position_mw[state.island[self.grid.branches.from_node]]
        foreign = (self.hosts[:, :, None] != np.arange(len(self.zones))).all(axis=1)
        exports, imports = (np.maximum(sign * position_mw, 0.0) for sign in (1, -1))
        sent, taken, whole = (mw.sum(axis=1, keepdims=True) for mw in (exports * foreign, imports * foreign, exports))
        with_foreign_mw = (exports * taken - imports * sent) / np.maximum(whole, NOISE_MW)
        per_mw, by_link = (self._carried(state, self._by_zone(each)) for each in (trade.keys, trade.link_mw))
        return ((per_mw * with_foreign_mw + by_link) * foreign).sum(axis=1)

    def _trade(self, state: GridState, flow_mw: Floats, injection_mw: Floats) -> Trade:
        grid, count = self.grid, len(self.zones)
        area, n_areas = state.island * count + self.zones.of_node, (state.island.max() + 1) * count
        node_mw = state.flows(flow_mw, injection_mw) @ grid.incidence  # with shunts, and with what the slacks give
        unit_mw = state.injections(flow_mw, injection_mw)
        keys = self._keys(area, n_areas, unit_mw, state.running, node_mw)
        link_mw = grid.at_nodes(unit_mw * self._joins_areas(area))
        link_mw -= keys * sum_by(area, link_mw, n_areas)[area]
        position_mw = sum_by(area, node_mw, n_areas)
        return Trade(area, keys, position_mw.reshape(-1, count), link_mw, node_mw - link_mw - keys * position_mw[area])

    def _keys(self, area: Ints, n_areas: int, unit_mw: Floats, running: Bools, node_mw: Floats) -> Floats:
        """By the first of these that an area has: output, generators, power at its nodes, nodes."""
        grid, generates = self.grid, self._generators & running
        output_mw = grid.at_nodes(np.where(generates & (unit_mw > NOISE_MW), unit_mw, 0.0))
        keys, keyed = np.zeros(grid.n_nodes), np.zeros(grid.n_nodes, bool)
        for weight in (output_mw, grid.at_nodes(generates * 1.0), np.abs(node_mw), np.ones(grid.n_nodes)):
            total = sum_by(area, weight, n_areas)[area]
            np.divide(weight, total, out=keys, where=~keyed & (total > NOISE_MW))
            keyed |= total > NOISE_MW
        return keys

    def _joins_areas(self, area: Ints) -> Bools:
        """The ends of the dclines that leave their area."""
        ends, other = self._link_ends
        of_unit, joins = np.append(area[self.grid.units.node], -1), np.zeros(len(self.grid.units), bool)
        joins[ends] = of_unit[ends] != of_unit[other]
        return joins

    def _by_zone(self, node_values: Floats) -> Floats:
        return node_values[:, None] * (self.zones.of_node[:, None] == np.arange(len(self.zones)))

    def _carried(self, state: GridState, node_mw: Floats) -> Floats:
        """The flows of injections that balance each other, so that no slack takes any part of them.

        In the model every slack holds its angle. Here all but one of each island turn until they take nothing.
        """
        flow_mw = state.flow_change(node_mw)
        if self.model.one_slack_each:
            return flow_mw
        nodes = self.grid.slack_nodes
        further = np.setdiff1d(np.arange(len(nodes)), np.unique(state.island[nodes], return_index=True)[1])
        per_radian, leaving = state.flows(self._turned[further]).T, self.grid.incidence[:, nodes[further]].T
        return flow_mw + per_radian @ np.linalg.solve(leaving @ per_radian, node_mw[nodes[further]] - leaving @ flow_mw)

    @cached_property
    def _turned(self) -> Floats:
        """The flows per radian of each slack's angle, shape (slack nodes, branches)."""
        grid = self.grid
        held = grid.branches.b_mw[:, None] * grid.incidence[grid.branches.host][:, grid.slack_nodes].toarray()
        return (held - self.model.flow_change(grid.incidence.T @ held)).T

    @cached_property
    def _generators(self) -> Bools:
        return self.grid.units.of_type("ext_grid", "gen", "sgen")

    @cached_property
    def _link_ends(self) -> tuple[Ints, Ints]:
        """The units that are ends of dclines, and the other end of each; -1 if that is dead."""
        units = self.grid.units
        ends = np.flatnonzero(units.of_type("dcline_from", "dcline_to"))
        other = np.where(units.et[ends] == "dcline_to", "dcline_from", "dcline_to").astype(object)
        return ends, units.find(other, units.element[ends])
