"""The units, flows and loadings of many steps at once. Arrays have one row for each step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.grid.ac_model import HOLDERS
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import UNIT_TYPES, Grid, Units
from pp_congestion.grid.ranges import unit_ranges
from pp_congestion.grid.units import dcline_ends, lowest_output
from pp_congestion.period.coupling import COUPLING_KEYS
from pp_congestion.profiles.model import Key, Profiles
from pp_congestion.redispatch.bids import TABLE
from pp_congestion.sensitivity.ac_flows import AcPoints
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.sensitivity.dc import BLOCK, DcModel
from pp_congestion.sensitivity.screen import Screen, tolerance_mw
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.reservations import Points

UNIT_KEYS = frozenset(
    {(et, column) for et in UNIT_TYPES for column in ("p_mw", "scaling", "min_p_mw", "max_p_mw")}
    | {(et, column) for et in ("ward", "xward") for column in ("ps_mw", "pz_mw")}
    | {("dcline", "p_mw")}
)
"""The profiles that ``unit_states`` reads."""
REACTIVE_KEYS = frozenset({(et, "q_mvar") for et in ("sgen", "load", "storage")})
"""Those that ``reactive_states`` reads as well."""
VOLTAGE_KEYS = frozenset({("gen", "vm_pu"), ("ext_grid", "vm_pu")})
_REACTIVE = ("q_mvar", "qs_mvar", "qz_mvar", "min_q_mvar", "max_q_mvar")
_ROW_INPUTS = (("load", "shed_price"), *(("dcline", column) for column in ("p_mw", "min_p_mw", "max_p_mw")))


def is_read_by_row(key: Key) -> bool:
    """Whether the offers read this profile from the net's table, so that it is written there step by step."""
    return key[0] in (TABLE, "poly_cost") or key in _ROW_INPUTS


def changes_grid(key: Key, study: Study) -> bool:
    """Whether steps that differ in this profile cannot share the study's grid."""
    if key in COUPLING_KEYS:
        return False
    picks_up = study.outages.rules.pickup == "capacity"
    if picks_up and key[0] in ("gen", "ext_grid") and key[1] in ("max_p_mw", "scaling"):
        return True
    if study.flow.is_ac and key in VOLTAGE_KEYS:  # units that share a bus might disagree at some step
        nodes = study.grid.units.node[study.grid.units.of_type(*HOLDERS)]
        return len(np.unique(nodes)) < len(nodes)
    if study.flow.is_ac:
        return not (key in REACTIVE_KEYS or is_read_by_row(key) or (key in UNIT_KEYS and key[1] != "pz_mw"))
    return not (key in UNIT_KEYS or is_read_by_row(key) or key[1] in _REACTIVE)


@dataclass(frozen=True)
class UnitStates:
    """The columns of ``Units`` that differ from step to step."""

    p_mw: Floats
    min_p_mw: Floats
    max_p_mw: Floats
    scaling: Floats

    def at(self, units: Units, step: int) -> Units:
        """The units at one step."""
        return replace(units, **{name: values[step] for name, values in vars(self).items()})


def unit_states(net: pandapowerNet, units: Units, profiles: Profiles) -> UnitStates:
    """What ``read_units`` gives at each step, for the ``units`` of the net."""
    columns = (units.p_mw, units.min_p_mw, units.max_p_mw, units.scaling)
    p_mw, lowest, highest, scaling = (np.tile(values, (len(profiles), 1)) for values in columns)
    for table in {table for table, _ in UNIT_KEYS & profiles.columns.keys()}:

        def read(column: str, et: str = table, default: float = np.nan, table: str = table) -> Floats:
            rows = net[table].index.get_indexer(units.element[units.et == et])
            return profiles.read(net, table, column, default)[:, rows]

        own = np.flatnonzero(units.et == table)
        if table == "dcline":
            for end, et in enumerate(("dcline_from", "dcline_to")):
                p_mw[:, units.et == et] = dcline_ends(*(read(c, et) for c in ("p_mw", "loss_percent", "loss_mw")))[end]
        elif table in ("ward", "xward"):
            p_mw[:, own] = read("ps_mw") + read("pz_mw")
        else:
            scaling[:, own] = factor = read("scaling", default=1.0)
            p_mw[:, own] = power = np.zeros(factor.shape) if table == "ext_grid" else read("p_mw") * factor
            highest[:, own] = most = read("max_p_mw", default=np.inf)
            lowest[:, own] = lowest_output(read("min_p_mw"), power, most, units.slack[own] | (table == "storage"))
    return UnitStates(p_mw, lowest, highest, scaling)


def reactive_states(net: pandapowerNet, units: Units, profiles: Profiles, states: UnitStates) -> Floats:
    """The Mvar that each sgen, load and storage injects at each step."""
    q_mvar = np.zeros(states.p_mw.shape)
    for table, column in REACTIVE_KEYS:
        own = np.flatnonzero(units.et == table)
        q_mvar[:, own] = profiles.read(net, table, column, 0.0)[:, net[table].index.get_indexer(units.element[own])]
    return q_mvar * states.scaling * units.sign


def voltage_changes(net: pandapowerNet, units: Units, profiles: Profiles) -> Floats | None:
    """By how much each unit's ``vm_pu`` at each step is above that in the net; None without such a profile."""
    if not (keys := VOLTAGE_KEYS & profiles.columns.keys()):
        return None
    change_pu = np.zeros((len(profiles), len(units)))
    for table, column in keys:
        own = np.flatnonzero(units.et == table)
        rows = net[table].index.get_indexer(units.element[own])
        change_pu[:, own] = (profiles.read(net, table, column) - numbers(net, table, column))[:, rows]
    return change_pu


def ac_points(net: pandapowerNet, units: Units, profiles: Profiles, states: UnitStates) -> AcPoints:
    """The steps as the AC solver takes them."""
    q_mvar, vm_change_pu = reactive_states(net, units, profiles, states), voltage_changes(net, units, profiles)
    return AcPoints(units.sign * states.p_mw, lambda k: profiles.net_at(net, k), q_mvar, vm_change_pu)


def step_points(net: pandapowerNet, grid: Grid, profiles: Profiles, flow_mw: Floats, injection_mw: Floats) -> Points:
    """The operating points of the steps, with the ranges and the unsupplied units that each has."""

    def read(table: str, column: str) -> Floats:
        return profiles.read(net, table, column)[: None if (table, column) in profiles.columns else 1]

    dead = grid.unsupplied
    dead_mw = unit_states(net, dead, profiles).p_mw if len(dead) else np.zeros((len(profiles), 0))
    return Points(flow_mw, injection_mw, unit_ranges(net, grid.units, read), dead.sign * dead_mw)


def dc_states(model: DcModel, p_mw: Floats) -> tuple[Floats, Floats]:
    """The flows, and the schedule with what the slacks give, when the units are set to ``p_mw``."""
    grid, units = model.grid, model.grid.units
    change_mw = p_mw - units.p_mw
    injection_mw = matrix(units.sign, units.node, np.arange(len(units)), (grid.n_nodes, len(units))) @ change_mw.T
    flow_mw = np.empty((len(p_mw), len(grid.branches)))
    for start in range(0, len(p_mw), BLOCK):
        flow_mw[start : start + BLOCK] = model.flow_mw + model.flow_change(injection_mw[:, start : start + BLOCK]).T
    taken_mw = model.slack_split @ (model.slack_shares @ injection_mw)
    return flow_mw, np.where(units.slack, model.schedule_mw + change_mw - taken_mw.T, p_mw)


class Loading(NamedTuple):
    """Shape (steps, branches)."""

    percent: Floats
    """The highest loading, intact or after an outage; 0 for a branch without a rating."""
    overload_mw: Floats
    """The overload in the intact grid plus that after the worst outage, as ``run_redispatch`` counts them."""
    use: Floats
    """The highest flow as a fraction of its limit."""

    def rows(self, steps: Ints | slice) -> "Loading":
        """The loading at some of the steps."""
        return Loading(*(values[steps] for values in self))


def dc_loading(screen: Screen, flow_mw: Floats, injection_mw: Floats) -> Loading:
    """How the flows load the branches. ``injection_mw`` is that of each unit."""
    branches, size_mw = screen.model.grid.branches, np.abs(flow_mw)
    states = [_state(size_mw, branches.rating_mw, branches.limit_mw)]
    return _joined(states + _after_outages(screen, flow_mw, injection_mw))


def ac_loading(scan: AcScan) -> Loading:
    """The same for the points of an AC scan."""
    ratings = scan.solver.model.ratings
    intact = _state(scan.intact.size_mw, ratings.rating_mva, ratings.limit_mva[0])
    if not len(scan.outages):
        return intact
    worst = _state(np.maximum(scan.loading.value, 0.0), ratings.rating_mva, ratings.limit_mva[1])
    over_mw = np.where(scan.overload.value > tolerance_mw(ratings.limit_mva[1]), scan.overload.value, 0.0)
    return _joined([intact, worst._replace(overload_mw=over_mw)])


def checked_loading(check: Check) -> Loading:
    """The same for one step, from pandapower's flow."""
    if isinstance(check, AcCheck):
        return ac_loading(check.scan)
    return dc_loading(check.screen, check.intact.p_mw[None], check.injection_mw[None])


def _state(size_mw: Floats, rating_mw: Floats, limit_mw: Floats) -> Loading:
    over_mw = size_mw - limit_mw
    over_mw[over_mw <= tolerance_mw(limit_mw)] = 0.0
    return Loading(size_mw * (100 / rating_mw), over_mw, size_mw / limit_mw)


def _joined(states: list[Loading]) -> Loading:
    """The first state is the intact grid."""
    intact, *after = states
    if not after:
        return intact
    percent, overload_mw, use = (np.max(values, axis=0) for values in zip(*after, strict=True))
    return Loading(np.maximum(intact.percent, percent), intact.overload_mw + overload_mw, np.maximum(intact.use, use))


def _after_outages(screen: Screen, flow_mw: Floats, injection_mw: Floats) -> list[Loading]:
    """One state with each branch's worst case, or none without outages."""
    branches = screen.model.grid.branches
    worst: list[Loading] = []
    for size_mw, rating in screen.largest_flows(flow_mw, injection_mw):
        own = _state(size_mw, branches.rating_mw * rating, branches.limit_nminus1_mw * rating)
        worst = [Loading(*map(np.maximum, worst[0], own))] if worst else [own]
    return worst
