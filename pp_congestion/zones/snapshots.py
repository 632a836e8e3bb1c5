"""The operating points that zones are designed for, with their weights."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError
from pp_congestion.market.formulation import Market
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

    def flowgates(self) -> list[Flowgate]:
        """The flowgates that any snapshot has and the net holds in service."""
        found = [gate for market in self._markets() for gate in find_flowgates(market, self.overload_price)]
        found = list(dict.fromkeys(found))
        et, element = (np.array([branch[k] for branch, _ in found], object) for k in (0, 1))
        live = self.study.grid.branches.find(et, element) >= 0
        return [gate for gate, is_live in zip(found, live, strict=True) if is_live]

    def prices(self, places: Places) -> Floats:
        """The nodal prices, shape (places, snapshots)."""
        grid = self.study.grid
        if self.table is None:
            clearings = (clear_anyway(market, self.overload_price, secure=True)[0] for market in self._markets())
            table = pd.DataFrame([pd.Series(c.market.grid.by_bus(c.price), c.market.grid.bus) for c in clearings])
        elif self.table.columns.has_duplicates:
            raise InputError("snapshots must have one column for each bus, but a label appears twice")
        else:
            table = self.table.iloc[self.used]
        buses = grid.bus[places.live][np.unique(places.of_bus, return_index=True)[1]]
        try:
            prices = table.reindex(columns=buses).to_numpy(float, na_value=np.nan).T
        except (TypeError, ValueError):
            raise InputError("snapshots must hold prices as numbers") from None
        if (missing := ~np.isfinite(prices).all(axis=1)).any():
            raise InputError("has no price in some of the snapshots", table="bus", index=buses[missing])
        return prices

    def _markets(self) -> Iterator[Market]:
        study = self.study
        with progress_bar("Clearing", len(self.used), "snapshots", study.progress) as bar:
            for net in map(self._net_at, self.used.tolist()):
                own = study if net is study.net else Study(net, outages=study.outages.rules)
                own.notes = study.notes
                yield Market(own)
                bar.update()


def _read_weights(weights: Any, count: int) -> Floats:
    try:
        values = np.ones(count) if weights is None else np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (count,) or not (0 < values.sum() < np.inf and values.min() >= 0):
        raise InputError(f"weights must be one number of at least 0 for each of the {count} snapshots, not all 0")
    return values
