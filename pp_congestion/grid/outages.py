"""Read the outages that a user names, and find those that split the grid."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, Texts, sum_by, texts
from pp_congestion.errors import InputError, check_choice
from pp_congestion.grid.asymmetric import asymmetric_units
from pp_congestion.grid.columns import is_element, numbers, require_elements
from pp_congestion.grid.model import Elements, Grid, table_of
from pp_congestion.grid.select import Element, as_list, windings
from pp_congestion.grid.topology import NodeSets, bridges, cut_off

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
RATED_TABLES = (*BRANCH_TABLES, "switch")
UNIT_TABLES = ("gen", "sgen", "storage", "load", "dcline")
OutageList = str | Element | Iterable[str | Element | Iterable[Element]]


@dataclass(frozen=True)
class Outages:
    """Outages with the rules for studying them. Every ``outages=`` option takes one, or just its ``elements``.

    Args:
        elements: ``"all"`` (every line, trafo, trafo3w and impedance), or a list of elements such as
            ``("line", 3)`` or ``("gen", 0)``, table names such as ``"gen"`` (each of its elements in turn),
            and lists of elements that trip together.
        circuits: ``"all"`` trips a branch with ``parallel`` above 1 whole, as ``in_service=False`` does.
            ``"one"`` trips one circuit, and the rest carry on with their share of the rating.
        pickup: who replaces the power of a unit that trips. ``"slack"`` is what pandapower's flow does.
            With ``"capacity"`` the island's other controllable gens share it by ``max_p_mw``.
        splitting: an outage that cuts units off from every slack is always reported. ``"screen"`` also
            checks the flows in the rest of the grid, where the slacks make up the difference.

    Example:
        >>> import pp_congestion as pc
        >>> outages = pc.Outages(["line", [("trafo", 0), ("trafo", 1)]], circuits="one")
        >>> pc.find_congestion(pc.networks.zhao14(), outages=outages).n_outages
        16
    """

    elements: OutageList = "all"
    _: KW_ONLY
    circuits: str = "all"
    pickup: str = "slack"
    splitting: str = "report"

    def __post_init__(self) -> None:
        check_choice("circuits", self.circuits, ("all", "one"))
        check_choice("pickup", self.pickup, ("slack", "capacity"))
        check_choice("splitting", self.splitting, ("report", "screen"))
        object.__setattr__(self, "elements", as_list(self.elements, "outages"))


OutageOption = Outages | OutageList | None


def as_outages(outages: OutageOption) -> Outages:
    """The option with its rules, which are the defaults unless it states others."""
    return outages if isinstance(outages, Outages) else Outages([] if outages is None else outages)


class Trip(NamedTuple):
    """What an outage removes. ``GridState`` says what follows from that."""

    members: tuple[Element, ...] = ()
    branches: Ints = np.arange(0)
    share: Floats = np.zeros(0)
    """The share of each branch's circuits that trips."""
    units: Ints = np.arange(0)
    """The units that trip; not those that are cut off."""
    cut_nodes: Ints = np.arange(0)
    """The nodes that lose every slack."""
    cut_part: Ints = np.arange(0)
    """The connected part to which each of them belongs."""


@dataclass(frozen=True)
class OutageSet:
    """The outages of one study, by position. A group is labelled ``("group", its position in the list)``."""

    rules: Outages
    labels: Elements
    branch: Ints
    """The one whole branch that each outage removes; -1 for those in ``trips``, and for inactive ones."""
    screened: Bools
    lost: Floats
    """Buses, MW of load, MW of generation and units that each outage cuts off, shape (outages, 4)."""
    cut: NodeSets | None = None
    """The nodes that each outage cuts off; None without outages."""
    trips: dict[int, Trip] = field(default_factory=dict)
    """The outages that remove more, or less, than one whole branch of a grid that stays connected."""
    fixed_mw: Floats | None = None
    """The part of the load and of the generation in ``lost`` that belongs to no unit, shape (outages, 2)."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def splitting(self) -> Bools:
        """Which outages cut buses off from every slack."""
        return self.lost[:, 0] > 0

    def lost_mw(self, grid: Grid, injection_mw: Floats) -> tuple[Floats, Floats]:
        """The load and the generation that each outage cuts off, for each row of the units' injections."""
        assert self.cut is not None and self.fixed_mw is not None
        load_mw, generation_mw = (grid.at_nodes(np.maximum(sign * injection_mw, 0.0)).T for sign in (-1, 1))
        load_mw, generation_mw = (
            self.cut.sums(load_mw).T + self.fixed_mw[:, 0],
            self.cut.sums(generation_mw).T + self.fixed_mw[:, 1],
        )
        return load_mw.round(9) + 0.0, generation_mw.round(9) + 0.0

    def trip(self, grid: Grid, outage: int) -> Trip:
        """What the outage at this position removes; nothing for -1, the intact grid."""
        if outage < 0 or outage in self.trips:
            return self.trips.get(outage, Trip())
        branches = self.branch[[outage]] if self.branch[outage] >= 0 else np.arange(0)
        trip = Trip(self.members(outage), branches, np.ones(len(branches)))
        return trip if self.screened[outage] else _with_cut(grid, trip)

    @cached_property
    def status(self) -> Texts:
        """``splitting``, ``screened``, or ``inactive`` for an element that carries nothing."""
        return np.where(self.splitting, "splitting", np.where(self.screened, "screened", "inactive")).astype(object)

    def members(self, outage: int) -> tuple[Element, ...]:
        """The elements that trip."""
        if outage in self.trips:
            return self.trips[outage].members
        return ((self.labels.et[outage], int(self.labels.element[outage])),)

    def columns(self, outages: Ints) -> dict[str, Any]:
        """The columns ``outage_et`` and ``outage_element`` of a result table; -1 is the intact grid."""
        elements = np.append(self.labels.element, 0)[outages]
        return {
            "outage_et": np.append(self.labels.et, texts(None, 1))[outages],
            "outage_element": pd.arrays.IntegerArray(elements, outages < 0),
        }


def read_outages(
    net: pandapowerNet, grid: Grid, outages: OutageOption, injection_mw: Floats, *, ac: bool = False
) -> OutageSet:
    """Resolve the ``outages`` option. ``injection_mw`` (of each unit) gives the power that they cut off.

    With ``ac``, a branch that feeds nothing is screened too, as its charging is lost with it.
    """
    rules = as_outages(outages)
    labels, groups = _expand(net, grid, rules)
    if not len(labels):
        return OutageSet(rules, labels, labels.element, np.zeros(0, bool), np.zeros((0, 4)))

    at_node = np.column_stack(
        [
            sum_by(grid.bus_node[grid.bus_node >= 0], None, grid.n_nodes),
            grid.at_nodes(np.maximum(-injection_mw, 0)),
            grid.at_nodes(np.maximum(injection_mw, 0)),
            grid.at_nodes(np.ones(len(grid.units))),
        ]
    )
    asymmetric = asymmetric_units(net, grid)
    at_node[:, 1:] += asymmetric
    is_bridge, behind = bridges(grid)
    branch = grid.branches.find(labels.et, labels.element)
    screened = (branch >= 0) & ~np.append(is_bridge, False)[branch]

    one_circuit = np.zeros(len(labels), bool)
    for et in ("line", "trafo"):
        one_circuit[labels.et == et] = _circuits(net, rules, et, labels.element[labels.et == et]) > 1
    screen_splits = rules.splitting == "screen"
    compound = labels.of_type("group", "trafo3w", *UNIT_TABLES) | one_circuit
    buses, units = np.vstack([behind.sums(at_node[:, [0, 3]]), [0, 0]])[branch].T
    compound |= (screen_splits & (buses > 0)) | (ac & (branch >= 0) & ~screened & (units == 0))
    trips = {}
    for k in np.flatnonzero(compound).tolist():
        members = groups[labels.element[k]] if labels.et[k] == "group" else ((labels.et[k], int(labels.element[k])),)
        trips[k] = trip = _trip(net, grid, rules, members)
        cuts_units = at_node[trip.cut_nodes, 3].any()
        screened[k] = len(trip.branches) + len(trip.units) > 0 and (screen_splits or not cuts_units)
    branch[compound] = -1
    cut = behind.picked(branch, {k: trip.cut_nodes for k, trip in trips.items()})
    lost = cut.sums(np.hstack([at_node, asymmetric[:, :2]]))
    return OutageSet(rules, labels, branch, screened, lost[:, :4].round(9) + 0.0, cut, trips, lost[:, 4:])


def _expand(net: pandapowerNet, grid: Grid, rules: Outages) -> tuple[Elements, dict[int, tuple[Element, ...]]]:
    """One label for each distinct outage, and the members of the groups."""
    named: list[Element] = []
    listed: list[Element] = []
    groups = {}
    for position, item in enumerate(as_list(rules.elements, "outages")):
        if isinstance(item, str):
            check_choice("a name in outages", item, ("all", *BRANCH_TABLES, *UNIT_TABLES))
            for table in BRANCH_TABLES if item == "all" else (item,):
                named += [(table, element) for element in _live(grid, table).tolist()]
            continue
        members = [item] if is_element(item) else as_list(item, "an outage")
        if not members or not all(is_element(member) for member in members):
            raise InputError(f"an outage is (et, element), such as ('line', 3), or a list of them, not {item!r}")
        members = list(dict.fromkeys((table_of(et), int(element)) for et, element in members))
        listed += members
        named.append(members[0] if is_element(item) else ("group", position))
        groups[position] = tuple(members)
    _check_members(net, grid, listed)
    named = list(dict.fromkeys(named))
    return Elements(np.array([n[0] for n in named], object), np.array([n[1] for n in named], np.int64)), groups


def _live(grid: Grid, table: str) -> Ints:
    if table in BRANCH_TABLES:
        return pd.unique(grid.branches.element[grid.branches.of_type(*windings(table))])
    return pd.unique(grid.units.element[grid.units.of_type(*_ends(table)) & ~grid.units.slack])


def _ends(table: str) -> tuple[str, ...]:
    return ("dcline_from", "dcline_to") if table == "dcline" else (table,)


def _check_members(net: pandapowerNet, grid: Grid, members: list[Element]) -> None:
    slacks = grid.units[grid.units.slack]
    for et in dict.fromkeys(et for et, _ in members):
        elements = np.array([element for kind, element in members if kind == et])
        is_slack = (slacks.find(et, elements) >= 0) | (et == "ext_grid")
        if is_slack.any():
            problem = "the outage of a slack cannot be studied; make another unit the slack"
            raise InputError(problem, table=et, index=elements[is_slack])
        check_choice("the type of an outage", et, (*BRANCH_TABLES, *UNIT_TABLES))
        require_elements(net, et, elements, "outages")


def _circuits(net: pandapowerNet, rules: Outages, table: str, elements: Any) -> Floats:
    """Into how many parts the outage divides each branch."""
    if rules.circuits == "all" or table not in ("line", "trafo"):
        return np.ones(len(elements))
    return numbers(net, table, "parallel", 1.0)[net[table].index.get_indexer(elements)]


def _trip(net: pandapowerNet, grid: Grid, rules: Outages, members: tuple[Element, ...]) -> Trip:
    share = np.zeros(len(grid.branches))
    units = np.zeros(len(grid.units), bool)
    for table, element in members:
        if table in BRANCH_TABLES:
            rows = np.flatnonzero(grid.branches.element == element)
            rows = rows[np.isin(grid.branches.et[rows], windings(table))]
            share[rows] = 1 / _circuits(net, rules, table, [element])[0]
        else:
            rows = np.flatnonzero(grid.units.element == element)
            units[rows[np.isin(grid.units.et[rows], _ends(table))]] = True
    branches = np.flatnonzero(share)
    return _with_cut(grid, Trip(members, branches, share[branches], np.flatnonzero(units)))


def _with_cut(grid: Grid, trip: Trip) -> Trip:
    if not len(removed := trip.branches[trip.share == 1]):
        return trip
    dead, parts = cut_off(grid, removed)
    supplied = trip.units[~dead[grid.units.node[trip.units]]]
    return trip._replace(units=supplied, cut_nodes=np.flatnonzero(dead), cut_part=parts[dead])
