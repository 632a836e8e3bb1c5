"""Offers to move, as steps in merit order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Columns, Floats, Ints, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.curves import Segments
from pp_congestion.grid.model import Elements
from pp_congestion.optimize.problem import TIE_BREAK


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
    on_curve: Bools
    """It is a part of a cost curve, so that taking it back refunds what it costs."""
    quadratic: Floats
    """Accepting ``a`` of a step costs ``price * a + quadratic * a**2``."""

    @classmethod
    def unlimited(cls, owner: Ints, direction: int, price: Floats, *, shed: bool = False) -> "Steps":
        """One step of all that is left for each owner whose price is not NaN."""
        owner, price = owner[~np.isnan(price)], price[~np.isnan(price)]
        count = len(owner)
        ways, size = np.full(count, direction), np.full(count, np.inf)
        return cls(owner, ways, size, price, price, np.full(count, shed), size < 0, np.zeros(count))

    @classmethod
    def from_bids(cls, bids: pd.DataFrame, owner: Ints) -> "Steps":
        """The rows of a ``bid_table``."""
        size = np.where(np.isnan(bids.p_mw.values), np.inf, bids.p_mw.values)
        direction = np.where(bids.direction.values == "up", 1, -1)
        prices, none = (bids.price.values, bids.selection_price.values), np.zeros(len(bids))
        return cls(owner, direction, size, *prices, none != 0, none != 0, none)

    @classmethod
    def along(cls, segments: Segments, value: Floats, lowest: Floats, highest: Floats) -> "Steps":
        """A step each way for each segment of the owners' cost curves, at what the move changes their cost."""
        now, direction = segments.clip(value), np.repeat([1, -1], len(segments))
        size = np.maximum(np.concatenate([segments.clip(highest) - now, now - segments.clip(lowest)]), 0.0)
        price = direction * np.tile(segments.slope + 2 * segments.quadratic * now, 2) + 0.0
        quadratic = np.tile(np.maximum(segments.quadratic, 0.0), 2)
        return cls(np.tile(segments.owner, 2), direction, size, price, price, size < 0, size >= 0, quadratic)

    def ordered(self) -> "Steps":
        """The steps in merit order."""
        return self[np.lexsort((self.price, self.selection_price, self.direction, self.owner))]

    @cached_property
    def cost(self) -> Floats:
        """The coefficient of each step in the objective. Of equal selection prices, the one paid less wins."""
        cost = self.selection_price + TIE_BREAK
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
            offered = sum_by(self.owner, np.where(self.direction < 0, volume, 0.0), value.shape[-1])
            volume[..., self.shed] = np.maximum(value - offered, 0.0)[..., self.owner[self.shed]]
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
