"""Admittance matrices of the grid, and the voltages of a solved power flow."""

from dataclasses import dataclass

import numpy as np
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BS, BUS_TYPE, GS, REF, VA, VM
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse

from pp_congestion.arrays import Bools, Complexes, Ints, matrix
from pp_congestion.grid.ac_model import DEAD, PQ, PV, SLACK, AcModel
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


def grid_admittances(grid: Grid, *, shunts: bool = True) -> Admittances:
    """The admittances of the grid, with or without line charging, magnetising and bus shunts."""
    bus, branch, br = grid.internal["bus"].copy(), grid.internal["branch"][grid.branches.host], grid.branches
    if not shunts:
        bus[:, [GS, BS]] = 0
        branch[:, _CHARGING] = 0
    n, rows, f, t = len(bus), np.arange(len(br)), br.from_node, br.to_node
    y_tt, y_ff, y_ft, y_tf = (grid.internal["baseMVA"] * y for y in branch_vectors(branch, len(br)))
    ends = matrix([y_ff, y_ft], rows, [f, t], (len(br), n)), matrix([y_tf, y_tt], rows, [f, t], (len(br), n))
    y_bus = matrix(np.array([y_ff, y_ft, y_tf, y_tt]) * br.is_path, [f, f, t, t], [f, t, f, t], (n, n))
    y_bus += sparse.diags_array(bus[:, GS] + 1j * bus[:, BS], format="csr")
    return Admittances(y_bus, ends, np.column_stack([f, t]))


def solved_ends(flow: PowerFlow) -> tuple[Bools, Complexes, Ints]:
    """Which branches ``runpp`` had in service, and the voltages and the kinds of node at the ends of those."""
    ppc, rows = flow.net._ppc, flow.grid.branches.row
    live = ppc["internal"]["branch_is"][rows]
    nodes = ppc["branch"][rows[live]][:, [F_BUS, T_BUS]].real.astype(np.int64)
    bus = ppc["bus"].real
    kind = np.select([bus[:, BUS_TYPE] == REF, bus[:, BUS_TYPE] == idx_bus.PV], [SLACK, PV], PQ)
    kind[ppc["internal"].get("pq", [])] = PQ  # gens that have run into a reactive limit
    return live, bus[nodes, VM] * np.exp(1j * np.deg2rad(bus[nodes, VA])), kind[nodes]


def solved_nodes(flow: PowerFlow, model: AcModel) -> tuple[Complexes, Ints]:
    """The voltage and the kind of each of the model's nodes in a solution of ``runpp``."""
    live, at_ends, kinds = solved_ends(flow)
    voltage, kind = model.voltage.copy(), np.where(model.kind == SLACK, SLACK, DEAD)
    nodes = model.ends[flow.grid.branches.host[live]]
    voltage[nodes], kind[nodes] = at_ends, kinds
    return voltage, kind
