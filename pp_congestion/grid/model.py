"""The grid as plain arrays. Nodes are the live rows of pandapower's internal model, not bus labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Bools, Columns, Floats, Ints, Texts, matrix, sum_by
from pp_congestion.errors import InputError

BRANCH_TYPES = ("line", "trafo", "trafo3w_hv", "trafo3w_mv", "trafo3w_lv", "impedance", "switch")
UNIT_TYPES = ("ext_grid", "gen", "sgen", "load", "storage")
"""The units that a study can move."""


def table_of(et: str) -> str:
    """The table that holds an element type: ``trafo3w`` for a winding, ``dcline`` for one of its ends."""
    return et.rpartition("_")[0] if et.startswith(("trafo3w_", "dcline_")) else et.partition(".")[0]


@dataclass(frozen=True)
class Elements(Columns):
    """Rows that are addressed as ``(et, element)``."""

    et: Texts
    element: Ints

    def find(self, et: Any, elements: Any) -> Ints:
        """The position of each element, or -1. ``et`` is one type, or one for each element."""
        elements = np.atleast_1d(np.asarray(elements, dtype=np.int64))
        types = np.broadcast_to(np.asarray(et, dtype=object), elements.shape)
        found = np.full(len(elements), -1)
        for kind in set(types):
            own, asked = np.flatnonzero(self.et == kind), types == kind
            found[asked] = np.append(own, -1)[pd.Index(self.element[own]).get_indexer(elements[asked])]
        return found

    def pairs(self) -> list[tuple[str, int]]:
        """Each row as ``(et, element)``."""
        return list(zip(self.et, self.element.tolist(), strict=True))

    def of_type(self, *types: str) -> Bools:
        """Which rows have one of the types."""
        return np.logical_or.reduce([self.et == kind for kind in types])

    def labels(self, rows: Any = slice(None)) -> dict[str, Any]:
        """The columns ``et`` and ``element`` of a result table."""
        return {"et": self.et[rows], "element": self.element[rows]}


@dataclass(frozen=True)
class Ratings(Elements):
    """What pandapower's ``loading_percent`` of each branch is measured against."""

    row: Ints
    """Position among all of pandapower's internal branches, dead ones included; for a breaker, its branch's."""
    entry: Ints
    """Position in what ``read_ratings`` returns."""
    end_mva: Floats
    """Rating of the from and the to end at 1 p.u., shape (branches, 2); inf where an end has none."""
    by_current: Bools
    """Whether the rating falls and rises with the voltage."""
    by_p: Bools
    """Whether ``max_p_mw`` replaces the rating, so that only active power counts."""
    max_percent: Floats
    """inf means unlimited."""
    max_percent_nminus1: Floats

    @cached_property
    def rating_mva(self) -> Floats:
        """The apparent power that loads each branch to 100 % at 1 p.u."""
        return self.rating_at(1.0)

    @cached_property
    def limit_mva(self) -> Floats:
        """The limits of that power in the intact grid and after an outage, shape (2, branches)."""
        return self.rating_mva * np.array([self.max_percent, self.max_percent_nminus1]) / 100

    @cached_property
    def end_weight(self) -> Floats:
        """What an MVA at each end counts for in MVA of the rating; 0 without one."""
        return np.where(np.isfinite(self.rating_mva), self.rating_mva, 0.0)[:, None] / self.end_mva

    def rating_at(self, vm_pu: Floats | float) -> Floats:
        """The MW that load each branch to 100 %, given the voltages at its ends, shape (branches, 2)."""
        return (self.end_mva * np.where(self.by_current[:, None], vm_pu, 1.0)).min(axis=1)


@dataclass(frozen=True)
class Branches(Ratings):
    """The live branches. Flow is positive into the from or hv end, and into a trafo3w's hv winding.

    The *breakers* come last: the rated switches of lines and transformers. A breaker is no path of its own. It
    repeats the nodes and the flow of its ``host``, and holds that flow against another rating.
    """

    host: Ints
    """The position of a breaker's branch, and of every other branch its own."""
    from_node: Ints
    to_node: Ints
    b_mw: Floats
    """MW per radian across the branch."""
    shift_mw: Floats
    """The flow that its phase shift drives when both ends have the same angle."""
    rating_mw: Floats
    """The flow at which ``rundcpp`` shows 100 %; inf if unrated."""

    @cached_property
    def limit_mw(self) -> Floats:
        """The limit in the intact grid; inf if there is none."""
        return self.rating_mw * self.max_percent / 100

    @cached_property
    def limit_nminus1_mw(self) -> Floats:
        """The limit after an outage; inf if there is none."""
        return self.rating_mw * self.max_percent_nminus1 / 100

    @cached_property
    def is_path(self) -> Bools:
        """All but the breakers."""
        return self.host == np.arange(len(self))

    @cached_property
    def public(self) -> Ints:
        """The branches that users see: all but the internal ones of xwards."""
        return np.flatnonzero(self.et != "xward")


@dataclass(frozen=True)
class Units(Elements):
    """Everything that injects or draws power. The ends of a dcline are ``dcline_from`` and ``dcline_to``.

    Powers are actual MW (scaling applied) in the element's own sign; ``sign`` turns them into injections.
    """

    bus: Ints
    node: Ints
    sign: Floats
    p_mw: Floats
    """The set point. What slacks really give is in ``DcModel.schedule_mw``."""
    min_p_mw: Floats
    max_p_mw: Floats
    scaling: Floats
    controllable: Bools
    slack: Bools

    def labels(self, rows: Any = slice(None)) -> dict[str, Any]:
        """The columns ``et``, ``element`` and ``bus`` of a result table."""
        return {**super().labels(rows), "bus": self.bus[rows]}

    @cached_property
    def movable(self) -> Bools:
        """Units whose output follows a set point that we can write. Scaling 0 switches a unit off."""
        return self.of_type(*UNIT_TYPES) & ((self.scaling != 0) | self.slack)

    def check_ranges(self) -> None:
        """Refuse units whose minimum lies above their maximum."""
        wrong = self.min_p_mw > self.max_p_mw
        if wrong.any():
            et = self.et[wrong][0]
            index = self.element[wrong & (self.et == et)]
            raise InputError("is above max_p_mw", table=et, index=index, column="min_p_mw")


@dataclass(frozen=True)
class Grid:
    """The supplied part of a net, as pandapower's DC power flow sees it."""

    branches: Branches
    units: Units
    unsupplied: Units
    """Units in service that no slack reaches."""
    bus: Ints
    """Every bus label, in the order of ``net.bus``."""
    bus_node: Ints
    """The node of each bus, or -1 if it is dead. Fused buses share one."""
    island: Ints
    """The island of each node, numbered from 0."""
    slack_nodes: Ints
    slack_angle_rad: Floats
    injection_mw: Floats
    """Net injection at each node, before the slacks balance."""
    vm_pu: Floats
    """The voltage with which ``rundcpp`` turns power into current."""
    internal: dict[str, Any]
    """pandapower's live bus and branch arrays, for this package's ``grid`` modules only."""

    @property
    def n_nodes(self) -> int:
        """The number of nodes, auxiliary ones included."""
        return len(self.island)

    @property
    def n_islands(self) -> int:
        """The number of islands."""
        return int(self.island.max()) + 1

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Branches x nodes: +1 at the from node, -1 at the to node. The row of a breaker is empty."""
        br, paths = self.branches, np.flatnonzero(self.branches.is_path)
        return matrix([[1.0], [-1.0]], paths, [br.from_node[paths], br.to_node[paths]], (len(br), self.n_nodes))

    def at_nodes(self, unit_injection_mw: Floats) -> Floats:
        """Add up one value for each unit (last axis) at the nodes."""
        return sum_by(self.units.node, unit_injection_mw, self.n_nodes)

    def nodes_of(self, buses: Any, named_by: str) -> Ints:
        """The nodes of bus labels. Unknown and dead buses are refused; ``named_by`` says who named them."""
        asked = pd.Index(list(buses), dtype=object, tupleize_cols=False)
        position = pd.Index(self.bus).get_indexer(asked)
        if (position < 0).any():
            raise InputError(f"does not exist, but is named by {named_by}", table="bus", index=asked[position < 0])
        nodes = self.bus_node[position]
        if (nodes < 0).any():
            problem = f"is out of service or unsupplied, but is named by {named_by}"
            raise InputError(problem, table="bus", index=asked[nodes < 0])
        return nodes

    def by_bus(self, values: Floats) -> Floats:
        """Spread values for each node (last axis) over all buses, with NaN at dead ones."""
        spread = values[..., self.bus_node]
        spread[..., self.bus_node < 0] = np.nan
        return spread
