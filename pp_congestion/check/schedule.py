"""Findings about the schedule: dead parts, and set points that the units cannot have."""

from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.check.finding import Finding, by_type
from pp_congestion.grid.columns import flags, labels, numbers
from pp_congestion.grid.model import Grid
from pp_congestion.grid.powerflow import voltage_band
from pp_congestion.study.summary import amount

TOLERANCE_MW = 1e-6


def schedule_findings(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    """Every finding about buses and set points. The slacks' output is no set point."""
    yield from _unsupplied(net, grid)
    yield from _units_out_of_range(net, grid)
    yield from _dclines_out_of_range(net, grid)
    yield from _voltage_set_points(net, grid)


def against_range(p_mw: float, lowest: float, highest: float) -> str:
    """``80.00 MW, max_p_mw 50.00``."""
    bound = f"min_p_mw {amount(lowest)}" if p_mw < lowest else f"max_p_mw {amount(highest)}"
    return f"{amount(p_mw, 'MW')}, {bound}"


def _unsupplied(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    units, lead = grid.unsupplied, "Close the open switch or add a slack; or if it is meant to be off"
    injection_mw = units.sign * units.p_mw
    load_mw, generation_mw = (amount(np.maximum(way * injection_mw, 0).sum(), "MW") for way in (-1, 1))
    remark = f"That is {load_mw} of load and {generation_mw} of generation."
    for et, table, rows in by_type(units, np.ones(len(units), bool), units.p_mw):
        details = [f"{amount(units.p_mw[k], 'MW')} at bus {units.bus[k]}" for k in rows]
        template = f'net.{table}.loc[ROWS, "in_service"] = False'
        yield Finding("unsupplied", et, units.element[rows], details, lead, template, remark)
    dead = (grid.bus_node < 0) & flags(net, "bus", "in_service")
    if dead.any():
        details = [f"{kv:g} kV" for kv in numbers(net, "bus", "vn_kv")[dead]]
        yield Finding("unsupplied", "bus", grid.bus[dead], details, lead, 'net.bus.loc[ROWS, "in_service"] = False')


def _units_out_of_range(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    units = grid.units
    excess_mw = np.maximum(units.min_p_mw - units.p_mw, units.p_mw - units.max_p_mw)
    outside = (excess_mw > TOLERANCE_MW) & units.movable & ~units.slack & (units.min_p_mw <= units.max_p_mw)
    remark = f"They are {amount(excess_mw[outside].sum(), 'MW')} outside in all." if outside.sum() > 1 else ""
    if idle := np.count_nonzero(outside & (units.p_mw == 0) & (units.sign > 0)):
        remark += f" At 0 MW: {idle:,}; set in_service to False for a plant that is off."
    for et, table, rows in by_type(units, outside, excess_mw):
        details = [against_range(units.p_mw[k], units.min_p_mw[k], units.max_p_mw[k]) for k in rows]
        scaling = "" if (units.scaling[rows] == 1).all() else f" / net.{table}.scaling"
        ends = (("lower", "min_p_mw"), ("upper", "max_p_mw"))
        bounds = ", ".join(f"{end}=net.{table}.{name}{scaling}" for end, name in ends if name in net[table])
        template = f'net.{table}.loc[ROWS, "p_mw"] = net.{table}.p_mw.clip({bounds})'
        lead = "If the ranges are right, to move p_mw into them"
        yield Finding("out_of_range", et, units.element[rows], details, lead, template, remark.strip())


def _dclines_out_of_range(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    if not len(net.dcline):
        return
    index, p_mw = labels(net, "dcline"), numbers(net, "dcline", "p_mw")
    highest, lowest = numbers(net, "dcline", "max_p_mw", np.inf), numbers(net, "dcline", "min_p_mw")
    lowest = np.where(np.isnan(lowest), -highest, lowest)
    live = (grid.units.find("dcline_from", index) >= 0) | (grid.units.find("dcline_to", index) >= 0)
    rows = np.flatnonzero(live & (np.maximum(lowest - p_mw, p_mw - highest) > TOLERANCE_MW) & (lowest <= highest))
    if len(rows):
        details = [against_range(p_mw[k], lowest[k], highest[k]) for k in rows]
        lower = (
            "net.dcline.min_p_mw.fillna(-net.dcline.max_p_mw)" if "min_p_mw" in net.dcline else "-net.dcline.max_p_mw"
        )
        template = f'net.dcline.loc[ROWS, "p_mw"] = net.dcline.p_mw.clip({lower}, net.dcline.max_p_mw)'
        yield Finding(
            "out_of_range", "dcline", index[rows], details, "If the ranges are right, to move p_mw into them", template
        )


def _voltage_set_points(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    for table in ("ext_grid", "gen"):
        index, vm_pu = labels(net, table), numbers(net, table, "vm_pu")
        at = net.bus.index.get_indexer(labels(net, table, "bus"))
        lowest, highest = (bound[at] for bound in voltage_band(net))
        excess = np.maximum(lowest - vm_pu, vm_pu - highest)
        rows = np.flatnonzero((excess > 1e-6) & (grid.units.find(table, index) >= 0))
        if len(rows := rows[np.argsort(-excess[rows], kind="stable")]):
            details = [f"{vm_pu[k]:.4g}, band {lowest[k]:g} to {highest[k]:g}" for k in rows]
            bounds = [
                _band_code(net, table, name, bound[rows])
                for name, bound in (("min_vm_pu", lowest), ("max_vm_pu", highest))
            ]
            template = f'net.{table}.loc[ROWS, "vm_pu"] = net.{table}.vm_pu.clip({", ".join(bounds)})'
            yield Finding("voltage_set_point", table, index[rows], details, "If the band is right", template)


def _band_code(net: pandapowerNet, table: str, column: str, bounds: np.ndarray) -> str:
    """One end of the band at the units' buses, as Python."""
    if np.ptp(bounds) == 0:
        return repr(float(bounds[0]))
    unstated = np.isnan(numbers(net, "bus", column))
    default = voltage_band(net)[column == "max_vm_pu"][unstated]
    return f"net.{table}.bus.map(net.bus.{column})" + (f".fillna({default[0]})" if len(default) else "")
