"""Who may move, how far and at what price."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Columns, Floats, Ints, sum_by
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import as_numbers, cells, dead_rows, numbers, refuse
from pp_congestion.grid.costs import cost_rows, marginal_costs, poly_column
from pp_congestion.grid.model import Elements, Units
from pp_congestion.redispatch.bids import REMEDY_TYPES, TABLE
from pp_congestion.study.context import Study
from pp_congestion.study.findings import named
from pp_congestion.study.summary import counted

TIE_BREAK = 1e-6
"""Added to prices of 0 and below when bids are selected, so that nothing moves for nothing."""
PRICE_INPUTS = (TABLE, "poly_cost", "pwl_cost")
PRICE_COLUMNS = {1: "redispatch_up_eur_per_mw", -1: "redispatch_down_eur_per_mw"}
"""The columns of ``net.poly_cost`` that stand for bids, by direction."""


@dataclass(frozen=True)
class Steps(Columns):
    """Offers to move. After ``ordered``, each owner's steps in one direction adjoin, the cheapest first."""

    owner: Ints
    direction: Ints
    """+1 raises the owner's own value, -1 lowers it."""
    size: Floats
    """inf offers all that is left."""
    price: Floats
    selection_price: Floats
    shed: Bools

    @classmethod
    def unlimited(cls, owner: Ints, direction: int, price: Floats, *, shed: bool = False) -> "Steps":
        """One step of all that is left for each owner whose price is not NaN."""
        owner, price = owner[~np.isnan(price)], price[~np.isnan(price)]
        count = len(owner)
        return cls(owner, np.full(count, direction), np.full(count, np.inf), price, price, np.full(count, shed))

    @classmethod
    def from_bids(cls, bids: pd.DataFrame, owner: Ints) -> "Steps":
        """The rows of a ``bid_table``."""
        size = np.where(np.isnan(bids.p_mw.values), np.inf, bids.p_mw.values)
        direction = np.where(bids.direction.values == "up", 1, -1)
        return cls(owner, direction, size, bids.price.values, bids.selection_price.values, np.zeros(len(bids), bool))

    def ordered(self) -> "Steps":
        """The steps in merit order."""
        return self[np.lexsort((self.price, self.selection_price, self.direction, self.owner))]

    @cached_property
    def cost(self) -> Floats:
        """The coefficient of each step in the objective. Of equal selection prices, the one paid less wins."""
        cost = self.selection_price + TIE_BREAK * (self.selection_price <= 0)
        apart = self.price != self.selection_price
        if apart.any():
            apart = np.isin(self.selection_price, self.selection_price[apart])
            cost[apart] += TIE_BREAK * (self.price[apart] - self.price[apart].min())
        return cost

    @cached_property
    def _later_steps(self) -> list[Ints]:
        """The positions of all second steps, of all third steps, and so on."""
        position = np.arange(len(self))
        starts = np.diff(2 * self.owner + (self.direction > 0), prepend=-1) != 0
        rank = position - np.maximum.accumulate(position * starts)
        return [np.flatnonzero(rank == k) for k in range(1, rank.max(initial=0) + 1)]

    def fill(self, up: Floats, down: Floats, size: Floats) -> Floats:
        """Spread each owner's ``up`` and ``down`` over its steps of the given sizes, in merit order.

        All may have a row for each of many dispatches.
        """
        left = np.maximum(np.where(self.direction > 0, up[..., self.owner], down[..., self.owner]), 0.0)
        for steps in self._later_steps:
            before, taken = left[..., steps - 1], size[..., steps - 1]
            left[..., steps] = np.subtract(before, taken, out=np.zeros(before.shape), where=before > taken)
        return np.minimum(left, size)

    def volumes(self, value: Floats, lowest: Floats, highest: Floats) -> Floats:
        """What each step can give within its owner's range. Shedding goes on from the bids down to 0."""
        volume = self.fill(highest - value, value - lowest, np.where(self.shed, 0.0, self.size))
        if self.shed.any():
            offered = sum_by(self.owner, np.where(self.direction < 0, volume, 0.0), len(value))
            volume[self.shed] = np.maximum(value - offered, 0.0)[self.owner[self.shed]]
        return volume

    def net_move(self, accepted: Floats, n_owners: int) -> Floats:
        """The change of each owner's value."""
        return sum_by(self.owner, self.direction * accepted, n_owners)

    def refuse_cycling(self, owners: Elements) -> None:
        """Refuse prices at which an owner would earn money by going up and down at once."""
        for price in (self.price, self.selection_price):
            cheapest = np.full((2, len(owners)), np.inf)
            np.minimum.at(cheapest, ((self.direction < 0).astype(int), self.owner), price)
            for owner in np.flatnonzero(cheapest.sum(axis=0) < -1e-9):
                up, down = cheapest[:, owner]
                raise InputError(
                    f"its bids would earn money by moving it up (at {up:g}) and down (at {down:g}) at once;"
                    " a refund must not exceed the price in the other direction",
                    table=owners.et[owner],
                    index=owners.element[owner],
                )


class Offers:
    """Who offers to move, found once. Their steps can then be priced at many schedules.

    The owner and direction at each position of ``steps`` never change, so one problem serves them all.
    """

    def __init__(self, study: Study, bids: pd.DataFrame, shed_price: float | None) -> None:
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
        self._explicit = len(bids) > 0 or any(map(len, self._columns))
        self._known: tuple[Steps, str] | None = None
        self._noted = False
        self.frozen: Ints = np.arange(0)
        """The controllable units that may not move, because others have bids and they have none."""
        if self._explicit:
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
        elif table == "load":
            self._shedding = _shedding(self._study, self._shed_price)

    def steps(self, schedule_mw: Floats) -> tuple[Steps, str]:
        """The steps in merit order, and the rule that priced them."""
        if self._known is not None:
            return self._known
        parts, rule = [self._bids, *self._columns], "bids"
        if not self._explicit:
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
        if self._explicit:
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
        names = shorten(f"{units.et[u]} {units.element[u]}" for u in movers[unpriced])
        study.note(f"Controllable units without a cost curve move for free, as in rundcopp: {names}.", warning=True)
    fallback = 1.0 if unpriced.all() else 0.0
    parts = [Steps.unlimited(movers, way, np.where(unpriced, fallback, p)) for way, p in ((1, above), (-1, below))]
    return parts, "least MW" if unpriced.all() else "cost curves"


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
