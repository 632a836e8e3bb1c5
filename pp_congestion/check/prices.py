"""Findings about who may move in a redispatch, and at what price."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Ints
from pp_congestion.check.finding import Finding, by_type
from pp_congestion.check.remedies import deleting, rows_of, try_remedies
from pp_congestion.grid.costs import cost_rows
from pp_congestion.grid.model import Units, table_of
from pp_congestion.redispatch.bids import QUANTITIES, TABLE, bid_table
from pp_congestion.redispatch.offers import PRICE_COLUMNS, Offers
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study
from pp_congestion.study.summary import amount, counted

_PRICE = 50.0
_LEAD = f"With your price per MWh in place of {_PRICE}"


def price_findings(study: Study) -> tuple[list[Finding], list[str]]:
    """The findings about the offers of a redispatch, and notes on them. Raises what a redispatch would."""
    net, units, schedule_mw = study.net, study.grid.units, study.model.schedule_mw
    bids = bid_table(net)
    offers = Offers(study, bids, None)
    steps, rule = offers.steps(schedule_mw)
    findings, unused = try_remedies(study, bids)
    unused = unused.append(offers.unused_bids.index)
    findings += [*_frozen(study, offers, bids), *_unused(bids, unused), *_unbounded(study, steps)]
    if units.slack[steps.owner].all() and rule != "bids":
        more = "moving active power needs bids for p_mw" if len(bids) else "a redispatch needs bids"
        return findings, [f"Only slacks may move, so {more}, such as those of create_curtailment_bids."]

    for et, _, rows in by_type(units, _marked(units, offers.unpriced(schedule_mw)), schedule_mw):
        price = -_PRICE if et == "load" else _PRICE  # a load's willingness to pay
        template = f'import pandapower as pp; pp.create_poly_costs(net, ROWS, "{et}", {price})'
        findings.append(Finding("no_price", et, units.element[rows], _at(study, rows), _LEAD, template))
    for et, _, rows in by_type(units, _marked(units, offers.free(steps, schedule_mw)), schedule_mw):
        template = _raise_bids(net, et, units[rows]) if rule == "bids" else _raise_curves(net, et, units[rows])
        findings.append(Finding("zero_price", et, units.element[rows], _at(study, rows), _LEAD, template))

    prices, count = np.unique(steps.price[~steps.shed]), len(np.unique(steps.owner[~steps.shed]))
    if rule == "cost curves" and count > 2 and len(prices) == 1 and prices[0] > 0:
        return findings, [
            f"All {counted(count, 'controllable unit')} cost {amount(prices[0])} per MWh, which looks like a"
            " placeholder. A redispatch then moves the fewest MW, and a market has no merit order."
        ]
    return findings, []


def _marked(units: Units, rows: Ints) -> Bools:
    return np.isin(np.arange(len(units)), rows)


def _at(study: Study, rows: Ints) -> list[str]:
    return [f"at {amount(p_mw, 'MW')}" for p_mw in study.model.schedule_mw[rows]]


def _frozen(study: Study, offers: Offers, bids: pd.DataFrame) -> Iterator[Finding]:
    units = study.grid.units
    for et, _, rows in by_type(units, _marked(units, offers.frozen), study.model.schedule_mw):
        template = f'import pp_congestion as pc; pc.create_bids(net, "{et}", ROWS, "both", {_PRICE})'
        remark = "If a plant is meant to stay, set its controllable to False." if not units.slack[rows].all() else ""
        details = _at(study, rows)
        for quantity in QUANTITIES:
            for k in np.flatnonzero(np.isin(units.element[rows], bids.element[bids.et == f"{et}.{quantity}"])):
                details[k] += f"; it bids only {quantity}"
        yield Finding("frozen", et, units.element[rows], details, _LEAD, template, remark)


def _unused(bids: pd.DataFrame, labels: pd.Index) -> Iterator[Finding]:
    unused = bids[bids.index.isin(labels)]
    for et, own in unused.groupby(unused.et.map(table_of).values, sort=False):
        elements, template = np.unique(own.element.values), deleting(bids, own)
        yield Finding("unused_bid", et, elements, [""] * len(elements), "To delete such bids", template)


def _unbounded(study: Study, steps: Steps) -> Iterator[Finding]:
    """A slack stands for a grid, and needs no bound."""
    units, schedule_mw = study.grid.units, study.model.schedule_mw
    endless = (steps.direction > 0) & np.isinf(steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw))
    for et, table, rows in by_type(units, _marked(units, steps.owner[endless]) & ~units.slack, schedule_mw):
        template = f'net.{table}.loc[ROWS, "max_p_mw"] = net.{table}.p_mw * net.{table}.scaling'
        lead = "Give its capacity; or to allow no more than the schedule"
        yield Finding("unbounded", et, units.element[rows], _at(study, rows), lead, template)


def _raise_bids(net: pandapowerNet, et: str, units: Units) -> str:
    bids = bid_table(net)
    has_bid = np.isin(units.element, bids.element[bids.et == et])
    cells = [(TABLE, "price")] if has_bid.any() else []
    cells += [("poly_cost", name) for name in PRICE_COLUMNS.values() if name in net.poly_cost and not has_bid.all()]
    rows = {table: rows_of(table, et) for table, _ in cells}
    if TABLE in rows and (others := [name for name in QUANTITIES if (bids.et == f"{et}.{name}").any()]):
        rows[TABLE] += f" & ~net.{TABLE}.quantity.isin({others})"
    return "; ".join(
        f'net.{table}.loc[{rows[table]} & (net.{table}.{name} == 0), "{name}"] = {_PRICE}' for table, name in cells
    )


def _raise_curves(net: pandapowerNet, et: str, units: Units) -> str:
    stepped, sign = cost_rows(net, "pwl_cost", units) >= 0, "-" if et == "load" else "+"
    statements = []
    if not stepped.all():
        statements.append(f'net.poly_cost.loc[{rows_of("poly_cost", et)}, "cp1_eur_per_mw"] {sign}= {_PRICE}')
    if stepped.any():
        raised = f"net.pwl_cost.points.map(lambda points: [[a, b, price {sign} {_PRICE}] for a, b, price in points])"
        statements.append(f'net.pwl_cost.loc[{rows_of("pwl_cost", et)}, "points"] = {raised}')
    return "; ".join(statements)
