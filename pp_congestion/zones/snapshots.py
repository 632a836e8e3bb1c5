"""The operating points that zones are designed for, with their weights."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError
from pp_congestion.grid.model import Grid
from pp_congestion.market.clearing import Clearing
from pp_congestion.market.formulation import Market
from pp_congestion.market.results import LOAD_TYPES
from pp_congestion.profiles.checks import check_profiles
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.progress import progress_bar
from pp_congestion.study.context import Study
from pp_congestion.zones.flowgates import Flowgate, clear_anyway, find_flowgates
from pp_congestion.zones.partition import Places

SnapshotOption: TypeAlias = ProfileFrames | Sequence[pandapowerNet] | pd.DataFrame | None


class Snapshots:
    """Profiles or variants of a net, or a table of their nodal prices; by default the net. Weights sum to one."""

    def __init__(self, study: Study, snapshots: SnapshotOption, weights: Any, overload_price: float | None) -> None:
        self.study, self.overload_price = study, overload_price
        self.table: pd.DataFrame | None = None
        listed = [study.net] if snapshots is None else snapshots
        self._net_at: Callable[[int], pandapowerNet]
        if isinstance(listed, pd.DataFrame):
            self.table, steps = listed, listed.index
        elif isinstance(listed, Mapping) and not isinstance(listed, pandapowerNet):
            profiles = check_profiles(study.net, listed)
            self._net_at, steps = partial(profiles.net_at, study.net), profiles.steps
        elif isinstance(listed, Sequence) and all(isinstance(each, pandapowerNet) for each in listed):
            self._net_at, steps = listed.__getitem__, pd.RangeIndex(len(listed))
        else:
            raise InputError("snapshots must be profiles, a list of nets, or a DataFrame of prices by bus")
        if not len(steps):
            raise InputError("snapshots is empty")
        if isinstance(weights, pd.Series) and weights.index.is_unique:
            weights = weights.reindex(steps)
        given = _read_weights(weights, len(steps))
        self.used = np.flatnonzero(given)
        self.weights: Floats = given[self.used] / given.sum()
        self.steps = steps[self.used]
        self._prices: list[pd.Series] = []
        self._load_mw: pd.Series | None = None

    def flowgates(self) -> list[Flowgate]:
        """The flowgates that any snapshot has and the net holds in service."""
        found = [gate for clearing in self._clearings(secure=False) for gate in find_flowgates(clearing)]
        found = list(dict.fromkeys(found))
        et, element = (np.array([branch[k] for branch, _ in found], object) for k in (0, 1))
        live = self.study.grid.branches.find(et, element) >= 0
        return [gate for gate, is_live in zip(found, live, strict=True) if is_live]

    def prices(self, places: Places, *, complete: bool = True) -> Floats:
        """The nodal prices, shape (places, snapshots). Unless ``complete``, a bus that is dead in one has NaN there.

        If the markets have been cleared for their flowgates, the prices are theirs.
        """
        if self.table is None:
            if not self._prices:
                deque(self._clearings(secure=True), maxlen=0)
            table = pd.DataFrame(self._prices)
        elif self.table.columns.has_duplicates:
            raise InputError("snapshots must have one column for each bus, but a label appears twice")
        else:
            table, complete = self.table.iloc[self.used], True
        buses = places.bus
        try:
            prices = table.reindex(columns=buses).to_numpy(float, na_value=np.nan).T
        except (TypeError, ValueError):
            raise InputError("snapshots must hold prices as numbers") from None
        if complete and (missing := ~np.isfinite(prices).all(axis=1)).any():
            raise InputError("has no price in some of the snapshots", table="bus", index=buses[missing])
        return prices

    def load_mw(self, places: Places) -> Floats:
        """The load of each place: its mean over the markets that have been cleared, and without those the net's."""
        grid = self.study.grid
        by_bus = _load_by_bus(grid) if self._load_mw is None else self._load_mw
        load_mw = by_bus.reindex(grid.bus[places.live], fill_value=0.0).to_numpy(float)
        return np.bincount(places.of_bus, load_mw).round(9)  # the last digits depend on the order of rows

    def _clearings(self, *, secure: bool) -> Iterator[Clearing]:
        """Clear each snapshot's market, and keep its prices and its load."""
        study, load_mw = self.study, pd.Series(dtype=float)
        with progress_bar("Clearing", len(self.used), "snapshots", study.progress) as bar:
            for net, weight in zip(map(self._net_at, self.used.tolist()), self.weights, strict=True):
                own = study if net is study.net else Study(net, outages=study.outages.rules)
                own.notes = study.notes
                clearing = clear_anyway(Market(own), self.overload_price, secure=secure)[0]
                self._prices.append(pd.Series(own.grid.by_bus(clearing.price), own.grid.bus))
                load_mw = load_mw.add(weight * _load_by_bus(own.grid), fill_value=0.0)
                yield clearing
                bar.update()
        self._load_mw = load_mw


def _load_by_bus(grid: Grid) -> pd.Series:
    """A negative load is generation, and counts as 0."""
    loads = grid.units[grid.units.of_type(*LOAD_TYPES)]
    return pd.Series(np.maximum(loads.p_mw, 0.0)).groupby(loads.bus).sum()


def _read_weights(weights: Any, count: int) -> Floats:
    try:
        values = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (count,) or not (0 < values.sum() < np.inf and values.min() >= 0):
        raise InputError(f"weights must be one number of at least 0 for each of the {count} snapshots, not all 0")
    return values
