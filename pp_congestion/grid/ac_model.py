"""pandapower's AC model of a net as plain arrays, in MVA and per unit of voltage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from pandapower.auxiliary import _init_runpp_options
from pandapower.pypower import idx_bus
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QMAX, QMIN, VG
from pandapower.pypower.makeYbus import branch_vectors

from pp_congestion.arrays import Bools, Complexes, Floats, Ints, sum_by
from pp_congestion.grid.build import bus_nodes, convert
from pp_congestion.grid.checks import check_ac_data
from pp_congestion.grid.columns import flags, labels, numbers
from pp_congestion.grid.model import Grid, Ratings
from pp_congestion.grid.ratings import read_ratings
from pp_congestion.grid.schema import OPTIONS
from pp_congestion.grid.scratch import pandapower_errors, scratch_copy
from pp_congestion.grid.select import windings

PQ, PV, SLACK, DEAD = range(4)
HOLDERS = ("ext_grid", "gen", "dcline_from", "dcline_to")
"""The units that hold the voltage of their bus. All others are part of its load."""
_ARGUMENTS = (
    *("algorithm", "calculate_voltage_angles", "init", "max_iteration", "tolerance_mva", "trafo_model"),
    *("trafo_loading", "enforce_p_lims", "enforce_q_lims", "check_connectivity", "voltage_depend_loads"),
)


@dataclass(frozen=True)
class AcModel:
    """Its nodes differ from the grid's where an option changes the topology. Paths are ``grid.branches.is_path``."""

    grid: Grid
    ratings: Ratings
    """Of ``grid.branches``, under the net's ``trafo_loading``."""
    ends: Ints
    """The nodes of each path, shape (paths, 2)."""
    y: Complexes
    """Each path's admittances from-from, from-to, to-from and to-to; 0 for one that AC leaves out."""
    shunt: Complexes
    kind: Ints
    """``PQ``, ``PV`` or ``SLACK``; ``DEAD`` for the inner node of a device that has no branch."""
    voltage: Complexes
    """What the holders set: the magnitude, and at a slack the angle too. 1 elsewhere."""
    generation: Floats
    """The MW of the holders that are no slacks."""
    load: Complexes
    """What all other units draw at 1 p.u."""
    dependence: Floats
    """The shares of ``load`` at constant current and impedance: of P, then of Q. Shape (nodes, 4)."""
    q_limits: Floats
    """The least and the most Mvar of each node's holders; infinite unless the option enforce_q_lims is set."""
    q_range: Floats
    """The same as the gens and ext_grids state them, whether or not ``runpp`` obeys them."""
    bus_node: Ints
    """The node of each row of ``net.bus``; -1 if it is dead."""
    grid_node: Ints
    """The node here of each of the grid's nodes; -1 if there is none."""
    unit_q_mvar: Floats
    """What each sgen, load and storage injects; 0 for the other units."""
    tolerance_mva: float
    uses_angles: bool
    """False if the option calculate_voltage_angles drops phase shifts and slack angles."""

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.kind)

    @property
    def limits_q(self) -> bool:
        """Whether a gen gives up its voltage at a reactive limit."""
        return bool(np.isfinite(self.q_limits).any())

    @property
    def unit_node(self) -> Ints:
        """The node of each of the grid's units."""
        return self.grid_node[self.grid.units.node]


def build_ac_model(net: pandapowerNet, grid: Grid) -> AcModel:
    """Convert the net behind ``grid`` as ``runpp`` does, with its ``user_pf_options``."""
    check_ac_data(net)
    work = scratch_copy(net, results=False)
    ppci = _convert(work)
    bus, gen, options = ppci["bus"].real, ppci["gen"].real, work._options
    n, (ends, y, live) = len(bus), _paths(ppci, grid)

    is_slack = np.isin(np.arange(len(gen)), ppci["internal"]["ref_gens"])
    on = gen[:, GEN_STATUS] > 0
    gen, is_slack, at = gen[on], is_slack[on], gen[on, GEN_BUS].astype(np.int64)
    kind = np.select([bus[:, idx_bus.BUS_TYPE] == each for each in (idx_bus.REF, idx_bus.PV)], [SLACK, PV], PQ)
    kind[(sum_by(ends[live].ravel(), None, n) == 0) & (kind != SLACK)] = DEAD
    voltage = np.ones(n, complex)
    voltage[at] = gen[:, VG] * np.exp(1j * np.deg2rad(bus[at, idx_bus.VA]) * (kind[at] == SLACK))
    q_limits = np.tile([-np.inf, np.inf], (n, 1))
    if options["enforce_q_lims"]:
        q_limits[at] = np.column_stack([sum_by(at, gen[:, column], n) for column in (QMIN, QMAX)])[at]

    bus_node, grid_node, br = bus_nodes(work, n), np.full(grid.n_nodes + 1, -1), grid.branches
    grid_node[np.column_stack([br.from_node, br.to_node])[: len(live)][live]] = ends[live]
    grid_node[grid.bus_node] = bus_node
    dependence = bus[:, [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]]
    return AcModel(
        grid=grid,
        ratings=read_ratings(work)[br.entry],
        ends=ends,
        y=y,
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        kind=kind.astype(np.int8),
        voltage=voltage,
        generation=sum_by(at, gen[:, PG] * ~is_slack, n),
        load=bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD],
        dependence=np.ascontiguousarray(dependence * bool(options["voltage_depend_loads"])),
        q_limits=q_limits,
        q_range=_q_range(net, grid, grid_node, n),
        bus_node=bus_node,
        grid_node=grid_node[:-1],
        unit_q_mvar=_unit_q_mvar(net, grid),
        tolerance_mva=float(options["tolerance_mva"] * ppci["baseMVA"]),  # pandapower applies it per unit
        uses_angles=bool(options["calculate_voltage_angles"]),
    )


class TapTable:
    """The admittances of some transformers at any tap position. pandapower converts each whole position once.

    A trafo3w has three paths, which share its position.
    """

    def __init__(self, net: pandapowerNet, grid: Grid, tables: list[str], elements: list[int]) -> None:
        self._net, self._grid, self.tables, self.elements = net, grid, tables, elements
        own = [
            (path, k)
            for k, (table, element) in enumerate(zip(tables, elements, strict=True))
            for path in grid.branches.find(list(windings(table)), [element] * len(windings(table)))
            if path >= 0
        ]
        self.paths, self.owner = np.array(own, np.int64).reshape(-1, 2).T
        self.position = self._column("tap_pos")
        self._known: dict[int, Complexes] = {}

    def __len__(self) -> int:
        return len(self.elements)

    def admittances(self, position: Floats) -> Complexes:
        """For positions of the shape (states, transformers): shape (states, paths, 4). Between steps it is a cubic."""
        position = np.nan_to_num(position[:, self.owner])
        below = np.floor(position)
        t, y = position - below, np.zeros((*position.shape, 4), complex)
        weights = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t**3 - t) / 6,
        )
        for offset, weight in enumerate(weights, start=-1):
            for step in np.unique(below[weight != 0]).tolist():
                y += (weight * (below == step))[..., None] * self._at(int(step) + offset)
        return y

    def slopes(self, position: Floats) -> Complexes:
        """The change of ``admittances`` per step: the mean of the steps either way that the range has."""
        up, down = np.fmin(position + 1, self._column("tap_max")), np.fmax(position - 1, self._column("tap_min"))
        return (self.admittances(up) - self.admittances(down)) / np.maximum(up - down, 1.0)[:, self.owner, None]

    def _column(self, name: str) -> Floats:
        net = self._net
        pairs = zip(self.tables, self.elements, strict=True)
        return np.array([numbers(net, table, name)[net[table].index.get_loc(element)] for table, element in pairs])

    def _at(self, step: int) -> Complexes:
        if step not in self._known:
            work = scratch_copy(self._net, results=False)
            for table in set(self.tables):
                own = np.isin(labels(work, table), np.array(self.elements)[np.array(self.tables) == table])
                listed = np.fmax(np.fmin(step, numbers(work, table, "tap_max")), numbers(work, table, "tap_min"))
                position = np.where(flags(work, table, "tap_dependency_table"), listed, step)  # a table has no more
                work[table]["tap_pos"] = np.where(own, position, numbers(work, table, "tap_pos"))
            self._known[step] = _paths(_convert(work), self._grid)[1][self.paths]
        return self._known[step]


def _convert(work: pandapowerNet) -> dict[str, Any]:
    """The steps of ``runpp`` that come before its solver. How it would start and solve is of no concern here."""
    unread = ("init", "init_results", "init_va_degree", "init_vm_pu", "lightsim2grid", "distributed_slack", "tdpf")
    work["user_pf_options"] = {name: value for name, value in work.user_pf_options.items() if name not in unread}
    arguments = {name: OPTIONS[name] for name in _ARGUMENTS} | {"init": "flat", "lightsim2grid": False}
    with pandapower_errors():
        _init_runpp_options(work, passed_parameters={}, **arguments)
    return convert(work)


def _paths(ppci: dict[str, Any], grid: Grid) -> tuple[Ints, Complexes, Bools]:
    rows, is_live = grid.branches.row[grid.branches.is_path], ppci["internal"]["branch_is"]
    live, ends, y = is_live[rows], np.zeros((len(rows), 2), np.int64), np.zeros((len(rows), 4), complex)
    branch = ppci["branch"][np.cumsum(is_live)[rows[live]] - 1]
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    ends[live], y[live] = branch[:, [F_BUS, T_BUS]].real, ppci["baseMVA"] * np.column_stack([y_ff, y_ft, y_tf, y_tt])
    return ends, y, live


def _q_range(net: pandapowerNet, grid: Grid, grid_node: Ints, n_nodes: int) -> Floats:
    holders = grid.units[grid.units.of_type(*HOLDERS)]
    q_range, own = np.tile([-np.inf, np.inf], (n_nodes, 1)), np.tile([-np.inf, np.inf], (len(holders), 1))
    for et in ("gen", "ext_grid"):
        rows = net[et].index.get_indexer(holders.element[holders.et == et])
        own[holders.et == et, 0] = numbers(net, et, "min_q_mvar", -np.inf)[rows]
        own[holders.et == et, 1] = numbers(net, et, "max_q_mvar", np.inf)[rows]
    q_range[grid_node[holders.node]] = 0.0
    np.add.at(q_range, grid_node[holders.node], own)
    return q_range


def _unit_q_mvar(net: pandapowerNet, grid: Grid) -> Floats:
    units, q_mvar = grid.units, np.zeros(len(grid.units))
    for et in ("sgen", "load", "storage"):
        own = np.flatnonzero(units.et == et)
        q_mvar[own] = numbers(net, et, "q_mvar", 0.0)[net[et].index.get_indexer(units.element[own])]
    return q_mvar * units.scaling * units.sign
