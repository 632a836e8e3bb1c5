"""How large zones are, how well they fit the nodal prices, and how stable that fit is across snapshots."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.errors import shorten
from pp_congestion.study.summary import counted
from pp_congestion.zones.partition import Places
from pp_congestion.zones.sized import percent
from pp_congestion.zones.snapshots import Snapshots

TINY = 0.1
"""A zone is tiny below this part of an even share."""
SAME_PRICE = 1e-5
"""Prices that differ by less than this share of the mean absolute price are equal."""


class Fit:
    """The figures of a partition, with each place weighted by its load; in a net without load, all alike.

    Args:
        prices: shape (places, snapshots), NaN where a place is dead; None if there are none.
    """

    def __init__(self, places: Places, labels: Ints, points: Snapshots, prices: Floats | None) -> None:
        self.places, self.labels, self.points, self.count = places, labels, points, labels.max() + 1
        self.load_mw = points.load_mw(places)
        self.has_load = bool(self.load_mw.any())
        self.weight = self.load_mw / self.load_mw.sum() if self.has_load else np.full(len(labels), 1 / len(labels))
        self.share = np.bincount(labels, self.weight)
        self.has_prices = prices is not None
        prices = np.full((len(labels), len(points.weights)), np.nan) if prices is None else prices
        self.prices, self.priced = np.nan_to_num(prices), self.weight[:, None] * np.isfinite(prices)
        self.mean = self._means(labels)
        self.squares = np.nan_to_num(self.prices - self.mean[labels]) ** 2
        self.one_zone_squares = np.nan_to_num(self.prices - self._means(places.island)[places.island]) ** 2
        self.stays, self.judged = self._stays()

    def _sums(self, labels: Ints, values: Floats) -> Floats:
        return matrix(1.0, labels, np.arange(len(labels)), (labels.max() + 1, len(labels))) @ values

    def _means(self, labels: Ints) -> Floats:
        return _ratio(self._sums(labels, self.priced * self.prices), self._sums(labels, self.priced))

    def _stays(self) -> tuple[Floats, Floats]:
        """Whether each place is, in each snapshot, nearest in price to the zone that it is nearest to over all.

        The second array is the weight of that finding. It is 0 where the island has one price, or one zone with load.
        """
        prices, weights, island = self.prices, self.points.weights, self.places.island
        stays, judged = np.zeros(prices.shape), np.zeros(prices.shape)
        if not self.has_prices or len(weights) < 2:
            return stays, judged
        tolerance = SAME_PRICE * max(np.abs(prices).mean(), 1e-3)
        for each in range(island.max() + 1):
            members = np.flatnonzero((island == each) & (self.weight > 0))
            if len(zones := np.unique(self.labels[members])) < 2:
                continue
            own, is_priced = prices[members], self.priced[members] > 0
            nearest, usual, least = np.full(own.shape, np.inf), np.zeros(own.shape), np.full(len(own), np.inf)
            for mean in self.mean[zones]:
                apart = np.abs(own - mean)
                nearest = np.fmin(nearest, apart)
                overall = np.nan_to_num(apart * is_priced) ** 2 @ weights
                is_nearer = overall < least
                usual[is_nearer], least[is_nearer] = apart[is_nearer], overall[is_nearer]
            is_congested = (self.one_zone_squares[members] * is_priced).max(axis=0) > tolerance**2
            stays[members], judged[members] = usual <= nearest + tolerance, self.priced[members] * is_congested
        return stays, judged

    def _overall(self, values: Floats, weight: Floats) -> float:
        weights = self.points.weights
        return float(_ratio((values * weight).sum(axis=0) @ weights, weight.sum(axis=0) @ weights))

    def _by_zone(self, values: Floats, weight: Floats) -> Floats:
        weights = self.points.weights
        return _ratio(self._sums(self.labels, (values * weight) @ weights), self._sums(self.labels, weight @ weights))

    def figures(self) -> dict[str, Any]:
        """The fields of a ``ZoneSummary``."""
        return {
            "smallest_load_share": float(self.share.min()) if self.has_load else math.nan,
            "largest_load_share": float(self.share.max()) if self.has_load else math.nan,
            "price_distance": math.sqrt(self._overall(self.squares, self.priced)),
            "one_zone_price_distance": math.sqrt(self._overall(self.one_zone_squares, self.priced)),
            "stability": self._overall(self.stays, self.judged),
        }

    def zone_columns(self) -> dict[str, Floats]:
        """The figures of each zone."""
        return {
            "load_mw": np.bincount(self.labels, self.load_mw),
            "load_share": self.share if self.has_load else np.full(self.count, np.nan),
            "price_distance": np.sqrt(self._by_zone(self.squares, self.priced)),
            "stability": self._by_zone(self.stays, self.judged),
        }

    def snapshot_table(self) -> pd.DataFrame:
        """The figures of each snapshot; no rows without prices."""

        def mean(values: Floats, weight: Floats) -> Floats:
            return _ratio((values * weight).sum(axis=0), weight.sum(axis=0))

        columns = {
            "step": self.points.steps.to_flat_index(),
            "weight": self.points.weights,
            "price_distance": np.sqrt(mean(self.squares, self.priced)),
            "one_zone_price_distance": np.sqrt(mean(self.one_zone_squares, self.priced)),
            "stability": mean(self.stays, self.judged),
        }
        return pd.DataFrame(columns).iloc[: None if self.has_prices else 0]

    def notes(self, names: Ints, *, mention_tiny: bool = True) -> list[str]:
        """The notes on sizes. A zone that fills its islands cannot grow, and is not called tiny."""
        notes = []
        if not self.has_load and self.has_prices:
            notes.append("The net has no load, so every bus counts the same in the price distance and the stability.")
        island = self.places.island
        is_shared = np.bincount(np.unique(island * self.count + self.labels) // self.count) > 1
        can_grow = np.bincount(self.labels, is_shared[island]) > 0
        tiny = np.flatnonzero(can_grow & (self.share < TINY / self.count))
        if mention_tiny and len(tiny):
            buses, what = np.bincount(self.labels[self.places.of_bus]), "load" if self.has_load else "buses"
            named = [
                f"zone {names[zone]} ({counted(buses[zone], 'bus', 'buses')}, {percent(round(self.share[zone], 4))})"
                for zone in tiny[np.argsort(self.share[tiny], kind="stable")]
            ]
            notes.append(
                f"{counted(len(tiny), 'zone is', 'zones are')} tiny, with less than {percent(TINY / self.count)} of "
                f"the {what}: {shorten(named, 3)}."
                + " min_load_share in find_zones gives every zone a least share of the load."
                * self.has_load
            )
        return notes


def _ratio(amount: Floats, weight: Floats) -> Floats:
    return amount / np.where(weight > 0, weight, np.nan)
