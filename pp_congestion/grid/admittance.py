"""The AC model: admittance matrices, and the voltages of a solved power flow."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BS, BUS_TYPE, GS, NONE, PQ, REF, VA, VM
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from pp_congestion.arrays import Bools, Complexes, Ints, matrix
from pp_congestion.grid.build import bus_nodes
from pp_congestion.grid.model import Grid
from pp_congestion.grid.powerflow import PowerFlow

_CHARGING = [idx_brch.BR_B, idx_brch.BR_G, idx_brch.BR_B_ASYM, idx_brch.BR_G_ASYM]


@dataclass(frozen=True)
class Admittances:
    """Admittances in MVA per p.u. voltage squared. Branch rows follow ``grid.branches``."""

    bus: sparse.csr_array
    ends: tuple[sparse.csr_array, sparse.csr_array]
    """Current into the from and the to end for each node voltage; zero rows for tripped branches."""
    end_nodes: Ints
    """Shape (branches, 2)."""


@dataclass(frozen=True)
class AcState:
    """A solved AC power flow. Its nodes differ from the grid's if an outage or an option changes the topology."""

    admittances: Admittances
    voltage: Complexes
    is_slack: Bools
    free_voltage: Bools
    """Nodes whose voltage magnitude no generator holds."""
    node: Ints
    """The node here of each of the grid's nodes that carries a bus; -1 for the others and for dead ones."""


def grid_admittances(grid: Grid, *, shunts: bool = True) -> Admittances:
    """The admittances of the grid, with or without line charging, magnetising and bus shunts."""
    bus, branch = grid.internal["bus"].copy(), grid.internal["branch"][grid.branches.host]
    if not shunts:
        bus[:, [GS, BS]] = 0
        branch[:, _CHARGING] = 0
    return _admittances(bus, branch, grid.internal["baseMVA"], np.ones(len(branch), bool), grid.branches.is_path)


def ac_state(flow: PowerFlow) -> AcState:
    """Read the model and the solution of ``runpp``."""
    ppc, grid = flow.net._ppc, flow.grid
    bus = ppc["bus"][ppc["bus"][:, BUS_TYPE] != NONE]
    rows = grid.branches.row
    live = ppc["internal"]["branch_is"][rows]
    admittances = _admittances(bus, ppc["branch"][rows], ppc["baseMVA"], live, grid.branches.is_path)
    free_voltage = bus[:, BUS_TYPE] == PQ
    free_voltage[ppc["internal"].get("pq", [])] = True  # gens that have run into a reactive limit
    node = np.full(grid.n_nodes + 1, -1)
    node[grid.bus_node] = bus_nodes(flow.net, len(bus))
    voltage = bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA]))
    return AcState(admittances, voltage, bus[:, BUS_TYPE] == REF, free_voltage, node[:-1])


def _admittances(bus: Any, branch: Any, base_mva: float, live: Bools, is_path: Bools) -> Admittances:
    n, rows = len(bus), np.flatnonzero(live)
    y_tt, y_ff, y_ft, y_tf = (base_mva * y for y in branch_vectors(branch[rows], len(rows)))
    end_nodes = np.where(live[:, None], branch[:, [F_BUS, T_BUS]].real, 0).astype(np.int64)
    f, t = end_nodes[rows].T
    ends = (
        matrix([y_ff, y_ft], rows, [f, t], (len(live), n)),
        matrix([y_tf, y_tt], rows, [f, t], (len(live), n)),
    )
    y_bus = matrix(np.array([y_ff, y_ft, y_tf, y_tt]) * is_path[rows], [f, f, t, t], [f, t, f, t], (n, n))
    return Admittances(y_bus + sparse.diags_array(bus[:, GS] + 1j * bus[:, BS], format="csr"), ends, end_nodes)
