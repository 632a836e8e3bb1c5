"""Run pandapower's own power flow on a working copy, and line its results up with the grid's arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet
from pandapower.pypower.idx_brch import F_BUS, PF, PT, QF, QT, T_BUS
from pandapower.pypower.idx_bus import VM

from pp_congestion.arrays import Bools, Complexes, Floats
from pp_congestion.errors import ConvergenceError
from pp_congestion.grid.ac_options import check_ac_options
from pp_congestion.grid.checks import check_ac_data
from pp_congestion.grid.columns import numbers, refuse
from pp_congestion.grid.controllers import active_controllers, give_own_controllers
from pp_congestion.grid.model import Grid, Ratings
from pp_congestion.grid.ratings import read_ratings
from pp_congestion.grid.scratch import pandapower_errors
from pp_congestion.grid.units import read_units

TOLERANCE_PU = 1e-6
"""By how much a voltage may pass its band through rounding."""
FLOW_FUNCTIONS = {"dc": "rundcpp", "ac": "runpp"}


@dataclass(frozen=True)
class PowerFlow:
    """A solved working copy. Arrays follow ``grid.branches``; a branch that has tripped shows 0."""

    net: pandapowerNet
    grid: Grid
    ratings: Ratings
    s_mva: Complexes
    """Complex power into the from and the to end, shape (branches, 2)."""
    vm_pu: Floats
    """Voltage at both ends, shape (branches, 2)."""
    loading_percent: Floats
    rating_mw: Floats
    """What 100 % stands for: in DC the flow, in AC the apparent power at 1 p.u."""

    @property
    def p_mw(self) -> Floats:
        """Active power into the from end."""
        return self.s_mva[:, 0].real

    @cached_property
    def load_mw(self) -> Floats:
        """The loading in MW, signed like the flow. In DC it is the flow itself."""
        rated = np.isfinite(self.rating_mw)
        size = np.multiply(self.loading_percent / 100, self.rating_mw, out=np.abs(self.p_mw), where=rated)
        return np.copysign(size, self.p_mw)

    def limit_mw(self, after_outage: bool = False) -> Floats:
        """The limit that applies to ``load_mw``."""
        percent = self.ratings.max_percent_nminus1 if after_outage else self.ratings.max_percent
        return self.rating_mw * percent / 100

    @property
    def bus_vm_pu(self) -> Floats:
        """The voltage of each row of ``net.bus``; NaN if it is dead."""
        return numbers(self.net, "res_bus", "vm_pu")

    @property
    def loss_mw(self) -> float:
        """The losses of all branches."""
        return float(self.s_mva.real[self.grid.branches.is_path].sum())

    @cached_property
    def unit_p_mw(self) -> Floats:
        """What each unit gives in its own sign. Only for a flow without an outage."""
        units = read_units(self.net, self.grid.bus_node)
        units = units[units.node >= 0]
        p_mw = units.p_mw
        for et in ("ext_grid", "gen"):
            rows = np.flatnonzero(units.et == et)
            p_mw[rows] = numbers(self.net, f"res_{et}", "p_mw")[self.net[et].index.get_indexer(units.element[rows])]
        return p_mw

    @property
    def actual_p_mw(self) -> Floats:
        """``unit_p_mw``, but with what each load draws at its voltage and not at 1 p.u."""
        units, p_mw = self.grid.units, self.unit_p_mw.copy()
        rows = np.flatnonzero(units.et == "load")
        p_mw[rows] = numbers(self.net, "res_load", "p_mw")[self.net.load.index.get_indexer(units.element[rows])]
        return p_mw


def run_flow(work: pandapowerNet, grid: Grid, flow: str = "dc", *, run_control: bool = False) -> PowerFlow:
    """Run ``rundcpp`` or ``runpp`` on a working copy (see ``moved_copy``) of the net behind ``grid``."""
    if flow == "ac":
        check_ac_options(work)
        check_ac_data(work)
    with pandapower_errors():
        if run_control and active_controllers(work):
            give_own_controllers(work)
            pp.runpp(work, run_control=True)
        else:
            getattr(pp, FLOW_FUNCTIONS[flow])(work)
    work._pd2ppc_lookups["branch"] = dict(work._pd2ppc_lookups["branch"])
    rows = grid.branches.row
    ratings = read_ratings(work)[grid.branches.entry]
    live = work._ppc["internal"]["branch_is"][rows, None]
    branch = work._ppc["branch"][rows].real
    s_mva = np.where(live, branch[:, [PF, PT]] + 1j * branch[:, [QF, QT]], 0)
    vm_pu = np.where(live, work._ppc["bus"][branch[:, [F_BUS, T_BUS]].astype(np.int64), VM], 1.0)
    if not (np.isfinite(s_mva).all() and np.isfinite(vm_pu).all()):
        raise ConvergenceError(f"pandapower's {FLOW_FUNCTIONS[flow]} gives flows that are not numbers")

    loading = 100 * _end_loading(ratings, s_mva, vm_pu).max(axis=1)
    for et in ("line", "trafo"):  # where pandapower has a figure of its own, that one counts
        own = np.flatnonzero((ratings.et == et) & ~ratings.by_p & live[:, 0] & np.isfinite(ratings.end_mva[:, 0]))
        loading[own] = numbers(work, f"res_{et}", "loading_percent")[work[et].index.get_indexer(ratings.element[own])]
    return PowerFlow(work, grid, ratings, s_mva, vm_pu, loading, ratings.rating_at(vm_pu if flow == "dc" else 1.0))


def _end_loading(ratings: Ratings, s_mva: Complexes, vm_pu: Floats) -> Floats:
    power = np.where(ratings.by_p[:, None], np.abs(s_mva.real), np.abs(s_mva))
    return power / ratings.end_mva / np.where(ratings.by_current[:, None], vm_pu, 1.0)


def voltage_band(net: pandapowerNet, after_outage: bool = False) -> tuple[Floats, Floats]:
    """The lowest and highest voltage allowed at each bus: 0.9 and 1.1 p.u. unless ``net.bus`` says otherwise."""
    low, high = numbers(net, "bus", "min_vm_pu", 0.9), numbers(net, "bus", "max_vm_pu", 1.1)
    if not after_outage:
        return low, high
    lower, higher = numbers(net, "bus", "min_vm_nminus1_pu"), numbers(net, "bus", "max_vm_nminus1_pu")
    return np.where(np.isnan(lower), low, lower), np.where(np.isnan(higher), high, higher)


def check_band(net: pandapowerNet, live: Bools) -> None:
    """Refuse a band that no voltage can keep, at one of the ``live`` buses."""
    for after, column in ((False, "min_vm_pu"), (True, "min_vm_nminus1_pu")):
        low, high = voltage_band(net, after)
        refuse(net, "bus", (low > high) & live, column, f"is above {column.replace('min_', 'max_')}")


def outside_band(flow: PowerFlow) -> Bools:
    """Which buses are outside their voltage band."""
    low, high = voltage_band(flow.net)
    return (flow.bus_vm_pu < low - TOLERANCE_PU) | (flow.bus_vm_pu > high + TOLERANCE_PU)
