"""Who may move, how far and at what price."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import as_numbers, cells, dead_rows, numbers, refuse
from pp_congestion.grid.costs import cost_rows, marginal_costs, poly_column
from pp_congestion.grid.curves import Segments, read_curves
from pp_congestion.grid.model import Units
from pp_congestion.grid.schema import SWITCHING
from pp_congestion.redispatch.bids import REMEDY_TYPES, TABLE
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study
from pp_congestion.study.findings import named
from pp_congestion.study.summary import counted

PRICE_INPUTS = (TABLE, "poly_cost", "pwl_cost")
PRICE_COLUMNS = {1: "redispatch_up_eur_per_mw", -1: "redispatch_down_eur_per_mw"}
"""The columns of ``net.poly_cost`` that stand for bids, by direction."""


def price_inputs(net: pandapowerNet, options: Options) -> list[str]:
    """What a redispatch reads beside the grid, for its fingerprint."""
    fees = SWITCHING if options.switching is not None else ()
    return [*PRICE_INPUTS, *(name for name in fees if len(net[name.partition(".")[0]]))]


class Offers:
    """Who offers to move, found once. Their steps can then be priced at many schedules.

    The owner and direction at each position of ``steps`` never change, so one problem serves them all.
    """

    def __init__(
        self, study: Study, bids: pd.DataFrame, shed_price: float | None, price_rule: str | None = None
    ) -> None:
        self._study, self._shed_price = study, shed_price
        units = study.grid.units
        units.check_ranges()
        bids = bids[~bids.et.isin(REMEDY_TYPES).values]
        owner = units.find(bids.et.values, bids.element.values)
        usable = np.append(units.movable, False)[owner]
        if not usable.all():
            names = shorten(
                dict.fromkeys(f"{et} {i}" for et, i in zip(bids.et[~usable], bids.element[~usable], strict=True))
            )
            study.note(f"The bids of units that are out of service, unsupplied or scaled to 0 are not used: {names}.")

        self.unused_bids = bids[~usable]
        self._bid_labels = bids.index[usable]
        self._bids = Steps.from_bids(bids[usable], owner[usable])
        self._others = np.setdiff1d(np.flatnonzero(units.movable), owner)
        self._poly = cost_rows(study.net, "poly_cost", units)[self._others]
        self._columns, self._shedding = self._column_offers(), _shedding(study, shed_price)
        self.explicit = len(bids) > 0 or any(map(len, self._columns))
        self._segments = self._read_curves() if price_rule == "cost" else None
        self._known: tuple[Steps, str] | None = None
        self._noted = False
        self.frozen: Ints = np.arange(0)
        """The controllable units that may not move, because others have bids and they have none."""
        if self.explicit and self._segments is None:
            self.frozen = np.r_[self._needed_slacks(), frozen_units(study.net, units, bids)]
        if len(self.frozen):
            study.note(describe_frozen(units, self.frozen))

    def reread(self, table: str) -> None:
        """Take over prices and sizes that have changed in one of the net's tables. None may turn NaN or from it."""
        net, self._known = self._study.net, None
        if table == TABLE:
            columns = ("p_mw", "price", "selection_price")
            size, price, chosen = (as_numbers(cells(net, TABLE, c))[0][self._bid_rows] for c in columns)
            size, chosen = np.where(np.isnan(size), np.inf, size), np.where(np.isnan(chosen), price, chosen)
            self._bids = replace(self._bids, size=size, price=price, selection_price=chosen)
        elif table == "poly_cost":
            self._columns = self._column_offers()
            self._segments = None if self._segments is None else self._read_curves()
        elif table == "load":
            self._shedding = _shedding(self._study, self._shed_price)

    def steps(self, schedule_mw: Floats, units: Units | None = None) -> tuple[Steps, str]:
        """The steps in merit order, and the rule that priced them. ``units`` has other ranges than the study's."""
        if self._segments is not None:
            return self._at_cost(
                self._segments, schedule_mw, self._study.grid.units if units is None else units
            ), "cost"
        if self._known is not None:
            return self._known
        parts, rule = [self._bids, *self._columns], "bids"
        if not self.explicit:
            parts, rule = _implied_offers(self._study, schedule_mw)
        steps = Steps.join([*parts, self._shedding]).ordered()
        steps.refuse_cycling(self._study.grid.units)
        if not self._noted:  # once, or a series would list the free units of every step
            self._note_free(steps, rule, schedule_mw)
        if rule != "cost curves":  # only these prices follow the schedule
            self._known = steps, rule
        return steps, rule

    def unpriced(self, schedule_mw: Floats) -> Ints:
        """The units that move although the net has no price for them."""
        units = self._study.grid.units
        if self.explicit:
            return np.arange(0)
        curveless = np.isnan(marginal_costs(self._study.net, units, schedule_mw)[0])
        return np.flatnonzero(units.controllable & units.movable & curveless)

    def free(self, steps: Steps, schedule_mw: Floats) -> Ints:
        """The units that have room to move at a stated price of 0, which no selection price replaces."""
        units, zero = self._study.grid.units, (steps.price == 0) & (steps.selection_price == 0) & ~steps.shed
        if not zero.any():
            return np.arange(0)
        room = steps.volumes(schedule_mw, units.min_p_mw, units.max_p_mw) > 0
        return np.setdiff1d(steps.owner[zero & room], self.unpriced(schedule_mw))

    def _read_curves(self) -> Segments:
        """The curves of the controllable units without a bid."""
        study, units = self._study, self._study.grid.units
        if not (len(study.net.poly_cost) or len(study.net.pwl_cost)):
            raise InputError("price_rule='cost' needs cost curves, but net.poly_cost and net.pwl_cost are empty")
        own = units.controllable & units.movable
        own[Steps.join([self._bids, *self._columns]).owner] = False
        curves = read_curves(study.net, units, own, units.min_p_mw, units.max_p_mw)
        if len(unpriced := np.flatnonzero(own & ~curves.priced & (units.min_p_mw < units.max_p_mw))):
            _note_unpriced(study, unpriced)
        return curves.segments[own[curves.segments.owner]]

    def _at_cost(self, segments: Segments, schedule_mw: Floats, units: Units) -> Steps:
        curves, shedding = Steps.along(segments, schedule_mw, units.min_p_mw, units.max_p_mw), self._shedding
        if not (len(shedding) or self.explicit):
            return curves.ordered()
        if len(shedding):  # shedding goes on where a load's curve ends, and is paid no less than that
            end = np.where(curves.direction < 0, 2 * curves.quadratic * np.minimum(curves.size, 1e9), 0.0)
            least = np.zeros(len(units))
            np.maximum.at(least, curves.owner, (end - curves.direction * curves.price) * (curves.size > 0))
            shedding = Steps.unlimited(shedding.owner, -1, np.maximum(shedding.price, least[shedding.owner]), shed=True)
        stated = Steps.join([self._bids, *self._columns, shedding])
        if self.explicit:
            stated.refuse_cycling(units)
        return Steps.join([stated, curves]).ordered()

    def _note_free(self, steps: Steps, rule: str, schedule_mw: Floats) -> None:
        self._noted = True
        if len(free := self.free(steps, schedule_mw)):
            price = "A bid's price" if rule == "bids" else "The marginal cost"
            names = named(self._study.grid.units, free)
            self._study.note(f"{price} is 0 for {counted(len(free), 'unit')}, so those moves are free: {names}.")

    def _needed_slacks(self) -> Ints:
        """The slacks without a bid, if all offers push the balance the same way, so that none can be taken."""
        units, steps = self._study.grid.units, Steps.join([self._bids, *self._columns, self._shedding])
        if len(np.unique(steps.direction * units.sign[steps.owner])) != 1:
            return np.arange(0)
        return np.setdiff1d(np.flatnonzero(units.slack), steps.owner)

    @cached_property
    def _bid_rows(self) -> Ints:
        return self._study.net[TABLE].index.get_indexer(self._bid_labels)

    def _column_offers(self) -> list[Steps]:
        net, columns = self._study.net, PRICE_COLUMNS.items()
        return [Steps.unlimited(self._others, way, poly_column(net, self._poly, name)) for way, name in columns]


def frozen_units(net: pandapowerNet, units: Units, bids: pd.DataFrame) -> Ints:
    """The controllable units that make no offer while others do. Slacks, which seldom bid, are left out."""
    bids = bids[~bids.et.isin(REMEDY_TYPES).values]
    offering = np.isin(np.arange(len(units)), units.find(bids.et.values, bids.element.values))
    rows = cost_rows(net, "poly_cost", units)
    for name in PRICE_COLUMNS.values():
        offering |= ~np.isnan(poly_column(net, np.where(units.movable & ~offering, rows, -1), name))
    has_room = (units.p_mw < units.max_p_mw) | (units.p_mw > units.min_p_mw)
    could_move = units.controllable & units.movable & ~units.slack & has_room
    return np.flatnonzero(could_move & ~offering & (len(bids) > 0 or offering.any()))


def describe_frozen(units: Units, frozen: Ints) -> str:
    """The sentence that names the units which the bids freeze."""
    count = counted(len(frozen), "controllable unit")
    return f"Only units with a bid move, which freezes {count}: {named(units, frozen)}."


def unit_offers(study: Study, bids: pd.DataFrame, schedule_mw: Floats, shed_price: float | None) -> tuple[Steps, str]:
    """The steps of all units, owned by their positions in ``grid.units``, and the rule that priced them.

    The rule is the first that the net has of ``"bids"``, ``"cost curves"`` and ``"least MW"``.
    """
    return Offers(study, bids, shed_price).steps(schedule_mw)


def _implied_offers(study: Study, schedule_mw: Floats) -> tuple[list[Steps], str]:
    units = study.grid.units
    movers = np.flatnonzero(units.controllable & units.movable)
    above, below = (np.abs(slope[movers]) for slope in marginal_costs(study.net, units, schedule_mw))
    unpriced = np.isnan(above)
    if unpriced.all():
        text = "The net has neither bids nor cost curves, so the fewest MW are moved, at a price of 1 per MWh."
        study.note(text, warning=True)
    elif unpriced.any():
        _note_unpriced(study, movers[unpriced])
    fallback = 1.0 if unpriced.all() else 0.0
    parts = [Steps.unlimited(movers, way, np.where(unpriced, fallback, p)) for way, p in ((1, above), (-1, below))]
    return parts, "least MW" if unpriced.all() else "cost curves"


def _note_unpriced(study: Study, unpriced: Ints) -> None:
    names = shorten(f"{et} {element}" for et, element in study.grid.units[unpriced].pairs())
    study.note(f"Controllable units without a cost curve move for free, as in rundcopp: {names}.", warning=True)


def _shedding(study: Study, shed_price: float | None) -> Steps:
    net, units = study.net, study.grid.units
    price = numbers(net, "load", "shed_price", np.nan if shed_price is None else shed_price)
    refuse(
        net,
        "load",
        ((price < 0) | np.isinf(price)) & ~dead_rows(net, "load"),
        "shed_price",
        "must be a finite number of at least 0, or NaN",
    )
    loads = np.flatnonzero((units.et == "load") & units.movable)
    return Steps.unlimited(loads, -1, price[net.load.index.get_indexer(units.element[loads])], shed=True)
