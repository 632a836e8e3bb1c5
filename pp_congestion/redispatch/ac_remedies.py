"""Reactive power and voltage set points, which join an AC redispatch when they have a bid."""

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.grid.ac_model import HOLDERS
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import Elements, table_of
from pp_congestion.grid.powerflow import voltage_band
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.bids import REACTIVE_TYPES, VOLTAGE_TYPES
from pp_congestion.redispatch.remedies import Remedy, refuse_devices
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study

TIE_BREAK_PU = 1e-3
"""Added to free moves of a voltage, for which the usual tie break is too small to be seen."""


def add_reactive(study: Study, bids: pd.DataFrame, problem: Problem, actions: Actions) -> Remedy:
    """``q_mvar`` from ``min_q_mvar`` to ``max_q_mvar``, in actual Mvar. The plant also holds it within ``sn_mva``."""
    units, (bids, unit) = study.grid.units, _live(study, bids, REACTIVE_TYPES)
    if not len(bids):
        return Remedy.none()
    own, owner = np.unique(unit, return_inverse=True)
    devices, steps = Elements(units.et[own] + ".q_mvar", units.element[own]), Steps.from_bids(bids, owner).ordered()
    steps.refuse_cycling(units[own])
    q_mvar, sn_mva = device_column(study, devices, "q_mvar") * units.scaling[own], apparent_limits(study, devices)
    lowest = np.fmax(device_column(study, devices, "min_q_mvar"), -sn_mva)
    highest = np.fmin(device_column(study, devices, "max_q_mvar"), sn_mva)
    volume = steps.volumes(q_mvar, lowest, highest)
    unbounded = np.isin(np.arange(len(own)), steps.owner[np.isinf(volume)])
    problem_text = "bids reactive power without an end; set min_q_mvar and max_q_mvar or sn_mva, or give the bid a size"
    refuse_devices(devices, unbounded, None, problem_text)
    variables = problem.add_variables(0.0, volume, steps.cost)
    actions.move_q(variables, own[steps.owner], steps.direction)
    return Remedy(devices, q_mvar, steps, variables, volume, scaling=units.scaling[own])


def add_voltages(study: Study, bids: pd.DataFrame, problem: Problem, actions: Actions) -> Remedy:
    """``vm_pu`` within the band of the unit's bus. All who hold the voltage of that bus move with it."""
    units, (bids, unit) = study.grid.units, _live(study, bids, VOLTAGE_TYPES)
    if not len(bids):
        return Remedy.none()
    own = np.flatnonzero(units.of_type(*HOLDERS) & np.isin(units.node, units.node[unit]))
    linked = units.node[own[~units.of_type("gen", "ext_grid")[own]]]
    refuse_devices(
        units[unit], np.isin(units.node[unit], linked), None, "bids vm_pu, but a dcline holds its bus's voltage too"
    )
    devices = Elements(units.et[own] + ".vm_pu", units.element[own])
    steps = Steps.from_bids(bids, np.searchsorted(own, unit)).ordered()
    steps.refuse_cycling(units[own])
    vm_pu, bus = device_column(study, devices, "vm_pu"), study.net.bus.index.get_indexer(units.bus[own])
    low, high = voltage_band(study.net)
    volume = steps.volumes(vm_pu, np.maximum(low[bus], 0.5), np.minimum(high[bus], 1.5))
    variables = problem.add_variables(0.0, volume, steps.cost + TIE_BREAK_PU * (steps.selection_price <= 0))

    # The first bidder of a node moves its voltage, and the other bidders there are held to the same move.
    bidding = np.unique(steps.owner)
    nodes, first = np.unique(units.node[own[bidding]], return_index=True)
    leader = bidding[first][np.searchsorted(nodes, units.node[own])]
    leads = leader[steps.owner] == steps.owner
    actions.move_vm(variables[leads], own[steps.owner[leads]], steps.direction[leads])
    moves = matrix(steps.direction, steps.owner, np.arange(len(steps)), (len(own), len(steps)))
    others = bidding[leader[bidding] != bidding]
    problem.add_rows(variables, moves[others] - moves[leader[others]], 0, 0)
    return Remedy(devices, vm_pu, steps, variables, volume, leader=leader)


def apparent_limits(study: Study, devices: Elements) -> Floats:
    """The ``sn_mva`` of each device; inf if it has none."""
    sn_mva = device_column(study, devices, "sn_mva")
    return np.where(sn_mva > 0, sn_mva, np.inf)


def device_column(study: Study, devices: Elements, column: str) -> Floats:
    """A column of the devices' tables."""
    values = np.zeros(len(devices))
    for et in set(devices.et):
        table, own = table_of(et), devices.et == et
        values[own] = numbers(study.net, table, column)[study.net[table].index.get_indexer(devices.element[own])]
    return values


def _live(study: Study, bids: pd.DataFrame, types: tuple[str, ...]) -> tuple[pd.DataFrame, Ints]:
    """The bids of the types that can be used, and the position of each one's unit."""
    if not (own := np.isin(bids.et.values, types)).any():
        return bids.iloc[:0], np.arange(0)
    if not study.flow.is_ac:
        study.note("Bids for q_mvar and vm_pu are used only with flow='ac'.")
        return bids.iloc[:0], np.arange(0)
    units, bids = study.grid.units, bids[own]
    unit = units.find([table_of(et) for et in bids.et], bids.element.values)
    usable = np.append(units.movable | units.of_type(*HOLDERS), False)[unit]
    return bids[usable], unit[usable]
