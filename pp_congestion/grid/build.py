"""Read the DC model from pandapower's internal arrays."""

from typing import Any

import numpy as np
from pandapower import pandapowerNet
from pandapower.auxiliary import _add_auxiliary_elements, _init_rundcpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_X, F_BUS, SHIFT, T_BUS
from pandapower.pypower.idx_bus import BUS_TYPE, GS, PD, REF, VA, VM
from pandapower.pypower.idx_gen import GEN_BUS, PG
from pandapower.pypower.makeBdc import calc_b_from_branch

from pp_congestion.arrays import Ints, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.checks import require_solvable
from pp_congestion.grid.columns import labels
from pp_congestion.grid.model import Branches, Grid, Ratings, table_of
from pp_congestion.grid.ratings import read_ratings
from pp_congestion.grid.scratch import pandapower_errors, scratch_copy
from pp_congestion.grid.topology import components
from pp_congestion.grid.units import read_units


def build_grid(net: pandapowerNet, *, rated: bool = True) -> Grid:
    """Check the net and convert it as ``rundcpp`` does. With ``rated=False`` the ratings may be unusable."""
    require_solvable(net)
    work = scratch_copy(net, results=False)
    ppci = _convert(work)
    bus, gen = ppci["bus"], ppci["gen"]
    ratings = read_ratings(work, check=rated)
    branches = _branches(ratings[ppci["internal"]["branch_is"][ratings.row]], ppci)
    bus_node = bus_nodes(work, len(bus))
    units = read_units(net, bus_node)
    slack_nodes = np.flatnonzero(bus[:, BUS_TYPE] == REF)
    return Grid(
        branches=branches,
        units=units[units.node >= 0],
        unsupplied=units[units.node < 0],
        bus=labels(net, "bus"),
        bus_node=bus_node,
        island=components(len(bus), branches.from_node, branches.to_node),
        slack_nodes=slack_nodes,
        slack_angle_rad=np.deg2rad(bus[slack_nodes, VA]),
        injection_mw=sum_by(gen[:, GEN_BUS].astype(np.int64), gen[:, PG], len(bus)) - bus[:, PD] - bus[:, GS],
        vm_pu=bus[:, VM],
        internal={"bus": bus, "branch": ppci["branch"], "baseMVA": ppci["baseMVA"]},
    )


def bus_nodes(converted: pandapowerNet, n_nodes: int) -> Ints:
    """The node of each row of ``net.bus``, or -1 if the bus is dead."""
    nodes = converted._pd2ppc_lookups["bus"][labels(converted, "bus")]
    return np.where(nodes < n_nodes, nodes, -1)


def _convert(work: pandapowerNet) -> dict[str, Any]:
    """The steps of ``rundcpp`` that come before its solver, with its default options."""
    with pandapower_errors():
        _init_rundcpp_options(
            work,
            trafo_model="t",
            trafo_loading="current",
            recycle=None,
            check_connectivity=True,
            switch_rx_ratio=2,
            trafo3w_losses="hv",
        )
    return convert(work)


def convert(work: pandapowerNet) -> dict[str, Any]:
    """pandapower's internal arrays for a working copy whose options are set."""
    with pandapower_errors():
        _add_auxiliary_elements(work)
        kinds = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
        work["_pd2ppc_lookups"] = {kind: np.array([], dtype=np.int64) for kind in kinds}
        work["_ppc"], ppci = _pd2ppc(work)
    work._pd2ppc_lookups["branch"] = dict(work._pd2ppc_lookups["branch"])
    work._ppc["internal"]["branch_is"] = ppci["internal"]["branch_is"]
    return ppci


def _branches(live: Ratings, ppci: dict[str, Any]) -> Branches:
    host = np.cumsum(ppci["internal"]["branch_is"])[live.row] - 1
    branch = ppci["branch"].real[host]
    wrong = (branch[:, BR_X] == 0) | ~np.isfinite(branch[:, BR_X] + branch[:, SHIFT])
    if wrong.any():
        et = live.et[wrong][0]
        problem = "its data give a reactance that is 0 or NaN, which a DC power flow cannot solve"
        raise InputError(problem, table=table_of(et), index=live.element[wrong & (live.et == et)])
    ends = branch[:, [F_BUS, T_BUS]].astype(np.int64)
    b_mw = calc_b_from_branch(branch, len(branch)) * ppci["baseMVA"]
    return Branches(
        **vars(live),
        host=host,
        from_node=ends[:, 0].copy(),
        to_node=ends[:, 1].copy(),
        b_mw=b_mw,
        shift_mw=-b_mw * np.deg2rad(branch[:, SHIFT]),
        rating_mw=live.rating_at(ppci["bus"][ends, VM]),
    )
