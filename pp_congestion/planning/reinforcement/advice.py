"""The candidates whose saving would not be what a planner takes it for."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import flags, labels, numbers, words
from pp_congestion.grid.schema import BUS_COLUMNS
from pp_congestion.planning.reinforcement.measure import BID_PRICE, Cell, Measure, changed
from pp_congestion.planning.reinforcement.table import TABLE, Candidates
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.period import Period

DEVICES = ("storage", "dcline", "trafo")
"""The tables whose elements may help only by being moved."""
_RATINGS = ("parallel", "max_i_ka", "df", "sn_mva", "sn_hv_mva", "sn_mv_mva", "sn_lv_mva")
_SWITCHES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def check_candidates(period: Period, candidates: Candidates) -> list[str]:
    """Refuse a change that a profile would overwrite. Returns warnings on the others."""
    net, profiles, outages = period.net, period.series.columns, period.model.job.outages
    capped, unchanged, doubled, freezing, apart, mismatched = [], [], [], [], [], []
    for label, measure in zip(candidates.label.tolist(), candidates.measures, strict=True):
        for et, element, column in measure.given:
            if (et, column) in profiles and net[et].index.get_loc(element) in profiles[et, column].rows:
                problem = f"changes {column} of {et} {element}, which its profile would overwrite at every step"
                raise InputError(problem, table=TABLE, index=label)
        rated = {cell[:2] for cell in measure.cells if cell.et in _SWITCHES and cell.column in _RATINGS}
        capped += [label] * any(_keeps_max_p(net, measure, *each) for each in rated)
        unchanged += [label] * all(_is_so(net, cell, value) for cell, value in measure.cells.items())
        apart += [label] * _stays_apart(net, measure)
        mismatched += [label] * any(_misses_its_bus(net, measure, cell) for cell in measure.cells)
        doubled += [label] * any(cell.column == "parallel" for cell in measure.cells)
        freezing += [label] * any(cell.column == BID_PRICE and cell.et == "storage" for cell in measure.cells)
    if freezing and not period.model.offers.explicit and period.model.price_rule != "cost":
        problem = "a bid for this storage would freeze all other units, which have none; make it controllable instead"
        raise InputError(problem, table=TABLE, index=freezing)
    batteries = [
        label for label, each in zip(candidates.label, candidates.measures, strict=True) if each.et == "storage"
    ]
    trips_whole = outages.circuits == "all" and len(period.model.study.screen.screened)
    sentences = {
        "Reinforcement {} leaves max_p_mw as it is, which replaces the rating; change that too.": capped,
        "Reinforcement {} changes nothing, as the net has these values already.": unchanged,
        "The branch of reinforcement {} has an open switch or a bus out of service, and so carries nothing.": apart,
        "A winding of reinforcement {} is rated for another voltage level than its bus.": mismatched,
        "No slack bids down, so the battery of reinforcement {} discharges only as far as other units go down. Let a"
        " slack take less, as with create_bid(net, 'ext_grid', 0, 'down', 0.0).": batteries
        if period.model.slacks_bid_only_up
        else [],
        "An outage trips all circuits of a branch, also the new one of reinforcement {}. If they fail one by one, pass"
        " outages=pc.Outages(circuits='one').": doubled if trips_whole else [],
    }
    return [text.format(shorten(labels)) for text, labels in sentences.items() if labels]


def stays_idle(model: SeriesModel, measure: Measure) -> bool:
    """Whether the measure brings a storage, a dcline or a phase shifter that nothing in the model can move."""
    form, units, (et, element) = model.form, model.study.grid.units, (measure.et, measure.element)
    columns = {cell.column for cell in measure.given if cell[:2] == (et, element)}
    if et == "storage":
        row = units.find(et, element)[0]
        has_room = row >= 0 and units.max_p_mw[row] > units.min_p_mw[row]
        moves = has_room and (row in form.steps.owner or (model.job.pricing and units.controllable[row]))
        return not moves and (et, "p_mw") not in model.job.keys
    if et == "dcline":
        return "in_service" in columns and form.dclines.devices.find(et, element)[0] < 0
    if et != "trafo" or not columns & {"in_service", "tap_step_degree", "tap_changer_type", "tap_min", "tap_max"}:
        return False
    shifts = numbers(model.job.net, et, "tap_step_degree", 0.0)[model.job.net.trafo.index.get_loc(element)] != 0
    return bool(shifts and form.taps.devices.find(et, element)[0] < 0)


def _stays_apart(net: pandapowerNet, measure: Measure) -> bool:
    et, element = measure.et, measure.element
    if et not in _SWITCHES or not measure.cells.get(Cell(et, element, "in_service")):
        return False
    work = changed(net, [measure])
    own = (words(work, "switch", "et") == _SWITCHES[et]) & (labels(work, "switch", "element") == element)
    ends = work.bus.index.get_indexer([work[et].at[element, column] for column in BUS_COLUMNS[et]])
    return not (flags(work, "switch", "closed")[own].all() and flags(work, "bus", "in_service")[ends].all())


def _misses_its_bus(net: pandapowerNet, measure: Measure, cell: Cell) -> bool:
    if cell.column not in ("vn_hv_kv", "vn_mv_kv", "vn_lv_kv"):
        return False
    column = f"{cell.column[3:5]}_bus"
    bus = measure.cells.get(cell._replace(column=column), net[cell.et].at[cell.element, column])
    return bool(abs(measure.cells[cell] / net.bus.vn_kv.get(bus, np.nan) - 1) > 0.2)


def _keeps_max_p(net: pandapowerNet, measure: Measure, et: str, element: int) -> bool:
    most_mw = numbers(net, et, "max_p_mw")[net[et].index.get_loc(element)]
    return bool(np.isfinite(most_mw)) and Cell(et, element, "max_p_mw") not in measure.cells


def _is_so(net: pandapowerNet, cell: Cell, value: object) -> bool:
    old = net[cell.et][cell.column].get(cell.element) if cell.column in net[cell.et] else None
    return (old == value) is True or (old == value) is np.True_
