"""Flowgates, which are branches under an outage: read those that a user names, or find them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.errors import InfeasibleError, InputError, shorten
from pp_congestion.grid.columns import is_element
from pp_congestion.grid.model import table_of
from pp_congestion.grid.outages import OutageSet, read_outages
from pp_congestion.grid.select import Element, as_list, select_branches
from pp_congestion.market.clearing import Clearing, clear_unconstrained, clear_under
from pp_congestion.market.formulation import Market
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.sensitivity.cdf import centre
from pp_congestion.sensitivity.outages import OutageFactors, Pairs, mixed_rows
from pp_congestion.sensitivity.tables import MAX_MEMORY_MB
from pp_congestion.study.context import Study
from pp_congestion.study.findings import mention_findings
from pp_congestion.study.overloads import dc_overloads, pair_columns
from pp_congestion.study.summary import amount

Trip = tuple[Element, ...]
"""The elements that trip together; none for the intact grid."""
Flowgate = tuple[Element | str, Trip]
FlowgateOption: TypeAlias = Element | Iterable[Any] | pd.DataFrame | None
OVERLOAD_PRICE_FACTOR = 10.0
"""Limits that cannot be met become soft at this multiple of the highest price without limits."""


def read_trip(outage: Any) -> Trip:
    """The members of one outage, given as an element, a list of elements or None."""
    members = [] if outage is None else [outage] if is_element(outage) else outage
    if not isinstance(members, list | tuple) or not all(is_element(member) for member in members):
        raise InputError(f"an outage is (et, element), such as ('line', 3), or a list of them, not {outage!r}")
    return tuple(sorted({(table_of(et), int(element)) for et, element in members}))


def read_trips(study: Study, trips: Iterable[Trip]) -> OutageSet:
    """Distinct outages in their order, under the study's rules. Those that split the grid are studied too."""
    elements: list[Any] = [trip[0] if len(trip) == 1 else list(trip) for trip in trips]
    rules = replace(study.outages.rules, elements=elements, splitting="screen")
    return read_outages(study.net, study.grid, rules, study.model.unit_injection_mw)


def read_flowgates(flowgates: FlowgateOption) -> list[Flowgate]:
    """The ``flowgates`` option as distinct pairs of branch and outage."""
    items = _from_table(flowgates) if isinstance(flowgates, pd.DataFrame) else as_list(flowgates, "flowgates")
    read: list[Flowgate] = []
    for item in items:
        is_branch = isinstance(item, str) or is_element(item)
        if not (is_branch or (isinstance(item, tuple | list) and len(item) == 2 and is_element(item[0]))):
            raise InputError(f"a flowgate is a branch such as ('line', 3), or (branch, outage), not {item!r}")
        branch, outage = (item, None) if is_branch else item
        read.append((branch if isinstance(branch, str) else (branch[0], int(branch[1])), read_trip(outage)))
    return list(dict.fromkeys(read))


def _from_table(table: pd.DataFrame) -> list[Any]:
    if not {"et", "element"} <= set(table.columns):
        raise InputError("a table of flowgates needs the columns et and element, as net.res_congestion has them")
    rows = table.reindex(columns=["et", "element", "outage_et", "outage_element"])
    if (rows.outage_et == "group").any():
        raise InputError("a table does not hold the members of a group outage; name it as (branch, [elements])")
    try:
        return [
            ((et, int(element)), None if pd.isna(outage_et) else (outage_et, int(outage_element)))
            for et, element, outage_et, outage_element in rows.itertuples(index=False)
        ]
    except (TypeError, ValueError):
        raise InputError("element and outage_element of a table of flowgates must be indices") from None


class Flowgates:
    """Some flowgates with their CDFs, shape (flowgates, nodes).

    What an outage cuts off counts as if it stood at the slacks, which make up for its power.
    """

    def __init__(self, study: Study, named: list[Flowgate]) -> None:
        grid, model = study.grid, study.model
        trips = {trip: k for k, trip in enumerate(dict.fromkeys(trip for _, trip in named if trip))}
        self.factors = OutageFactors(model, read_trips(study, trips))
        by_trip: dict[Trip, list[Element | str]] = {}
        for branch, trip in named:
            by_trip.setdefault(trip, []).append(branch)
        parts = [Pairs(np.arange(0), np.arange(0))]
        for trip, branches in by_trip.items():
            labels, found = select_branches(study.net, grid, branches)
            if len(dead := labels[found < 0]):
                problem = "is out of service or unsupplied, so it cannot be a flowgate"
                raise InputError(problem, table=table_of(dead.et[0]), index=dead.element[dead.et == dead.et[0]])
            if trip and not self.factors.outages.screened[trips[trip]]:
                study.note(f"The outage of {describe_trip(trip)} changes nothing, as it carries no power.")
            active = trip and self.factors.outages.screened[trips[trip]]
            parts.append(Pairs(found, np.full(len(found), trips[trip] if active else -1)))
        self.pairs = pairs = Pairs.join(parts)
        if 8e-6 * len(pairs) * grid.n_nodes > MAX_MEMORY_MB / 4:  # clustering holds several copies
            most = int(MAX_MEMORY_MB / 32e-6 / grid.n_nodes)
            raise InputError(f"{len(pairs):,} flowgates are too many; this grid allows {most:,}. Name fewer.")
        mention_findings(study, pairs.branch, from_schedule=False)
        mix = self.factors.mix(pairs)
        self.cdf: Floats = centre(grid, pairs.branch, mixed_rows(mix.branches, model.rows))
        self.limit_mw: Floats = self.factors.limit_mw(pairs, mix)

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def tightness(self) -> Floats:
        """The lowest limit over each flowgate's own. One without a limit counts like the strongest that has one."""
        rated = self.limit_mw[np.isfinite(self.limit_mw)]
        return rated.min() / np.minimum(self.limit_mw, rated.max()) if len(rated) else np.ones(len(self))

    def table(self, effect: Floats) -> pd.DataFrame:
        """The flowgates with their limits and the largest effect of a trade inside a zone."""
        return pd.DataFrame(pair_columns(self.factors, self.pairs) | {"limit_mw": self.limit_mw, "effect": effect})


def describe_trip(trip: Trip) -> str:
    """``line 3, trafo 0``."""
    return shorten(f"{et} {element}" for et, element in trip)


def clear_anyway(market: Market, overload_price: float | None, *, secure: bool) -> tuple[Clearing, float | None]:
    """The nodal market, in the intact grid or also ``secure`` against the outages, and the overload price used.

    A grid whose limits cannot be met needs zones too, so there the limits become soft.
    """
    study = market.study

    def clear(price: float | None) -> Clearing:
        among = None if secure else np.arange(0)
        return clear_under(market, FlowLimits(study.screen, market.effect, among=among), price)

    try:
        return clear(overload_price), overload_price
    except InfeasibleError as error:
        if not len(error.overloads):
            raise
    price = OVERLOAD_PRICE_FACTOR * max(float(np.abs(clear_unconstrained(market).price).max()), 1.0)
    study.note(
        f"No dispatch meets every limit, so overloads are priced at {amount(price)} per MWh; overload_price sets that.",
        warning=True,
    )
    return clear(price), price


def find_flowgates(clearing: Clearing) -> list[Flowgate]:
    """The limits that bind in the intact grid's market, and the worst outage of each branch that it leaves insecure."""
    study = clearing.market.study
    insecure = dc_overloads(study.screen, clearing.flow_mw, clearing.unit_injection_mw)
    pairs = Pairs.join([Pairs(each.branch, each.outage) for each in (clearing.binding, insecure)])
    labels = study.grid.branches[pairs.branch]
    return [
        ((et, element), read_trip(study.outages.members(outage)) if outage >= 0 else ())
        for et, element, outage in zip(labels.et, labels.element.tolist(), pairs.outage.tolist(), strict=True)
    ]
