"""Why voltages stay outside their band."""

from dataclasses import replace

import numpy as np

from pp_congestion.arrays import texts
from pp_congestion.grid.ac_model import PQ
from pp_congestion.grid.model import Elements
from pp_congestion.optimize.actions import ac_rows
from pp_congestion.sensitivity.ac import Values
from pp_congestion.sensitivity.ac_scan import Voltages
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.causes import AC_BIDS, BIDS, CONFLICT, MOST_EXPLAINED, PRICE, Case, Diagnosis, Slopes
from pp_congestion.study.leeway import NO_ROOM_MW, Leeway


def explain_voltages(
    check: AcCheck,
    voltages: Voltages,
    leeway: Leeway,
    voltage_price: float | None = None,
    *,
    most: int = MOST_EXPLAINED,
) -> Diagnosis:
    """Why voltages stay outside their band. They come with the worst first, and ``voltage_price`` is per p.u."""
    grid, scan, effect, problem = check.grid, check.scan, leeway.effect, leeway.problem
    case = Case(
        check.screen,
        Elements(texts("bus", len(voltages)), grid.bus[voltages.branch]),
        voltages.outage,
        voltages.violation_pu,
        BIDS,
    )
    own, node = voltages[:most], scan.solver.model.bus_node[voltages.branch[:most]]
    on_p, direct = np.zeros((len(own), len(grid.units))), np.zeros((len(own), len(effect.variables)))
    held = np.zeros(len(own), bool)
    for flows, rows, state in scan.revisit(np.zeros(len(own), int), own.outage):
        values = Values(scan.solver, flows, state)
        values.add_voltage(np.arange(len(rows)), node[rows], own.side[rows])
        direct[rows] = ac_rows(effect, values)
        on_p[rows], held[rows] = values.by_unit[0], flows.states.kind[state, node[rows]] != PQ
    direct -= on_p @ effect.unit

    # Reactive power, set points and taps need no partner.
    x, cost, every = leeway.x[effect.variables], problem.cost[effect.variables], np.arange(len(own))
    room = np.where(direct < 0, problem.upper[effect.variables] - x, x - problem.lower[effect.variables])
    helps = np.abs(direct) * np.minimum(room, 1e3) > 1e-6
    if voltage_price is not None:
        pays = (helps & (voltage_price * np.abs(direct) > -np.sign(direct) * cost)).any(axis=1)
        case.found("price", every[helps.any(axis=1) & ~pays], PRICE)
    case.found("conflict", every[helps.any(axis=1) & case.open[every]], CONFLICT)
    text = (
        "A gen or slack holds the voltage of {} there. Change its vm_pu or the band, or bid it with quantity='vm_pu'."
    )
    case.found("set_point", every[held & case.open[every]], text)
    if len(rows := every[case.open[every]]):
        scale = np.maximum(np.abs(on_p[rows]).max(axis=1, keepdims=True), 1e-12)  # an effect counts beside the largest
        island = grid.island[grid.bus_node[own.branch[rows]]]
        slopes = Slopes(on_p[rows] / scale, np.zeros((len(rows), 0)), case.subjects[:0], island)
        case.moves(rows, slopes, leeway, None if voltage_price is None else voltage_price * scale[:, :, None])
    found = case.diagnosis()
    sentences = {
        cause: text.replace("overload_price", "voltage_price").replace("the rating", "the band")
        for cause, text in found.sentences.items()
    }
    if last := next((cause for cause in reversed(sentences) if cause not in ("price", "set_point")), None):
        moved = np.abs(effect.unit @ leeway.x[effect.variables]) > NO_ROOM_MW
        shed = " Loads that are shed or turned down still draw their Mvar." * bool(
            (moved & (grid.units.et == "load")).any()
        )
        sentences[last] += f"{shed} {AC_BIDS}"
    return replace(found, sentences=sentences)
