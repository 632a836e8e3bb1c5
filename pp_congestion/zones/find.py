"""Divide the buses into zones, by their effect on the flowgates or by their prices."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, check_choice, check_count, check_flag, check_number, shorten
from pp_congestion.grid.outages import OutageOption
from pp_congestion.study import records
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.summary import Lines, Summary, amount, counted
from pp_congestion.zones import partition
from pp_congestion.zones.borders import move_borders
from pp_congestion.zones.flowgates import FlowgateOption, Flowgates, read_flowgates
from pp_congestion.zones.partition import DECIMALS, Boxes, Places, merge
from pp_congestion.zones.snapshots import SnapshotOption, Snapshots

THRESHOLDS = {"cdf": 0.2, "price": 0.05}
"""The papers' values, which apply when neither ``threshold`` nor ``max_zones`` is given."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ZoneSummary(Summary):
    """A partition of the buses, and how well it fits.

    Attributes:
        connected: the buses of every zone are linked by branches inside it.
        max_effect: the most MW that a flowgate carries per MW traded inside a zone; NaN without flowgates.
        price_spread: the widest range of nodal prices in a zone, per MWh; NaN if no prices were used.
    """

    title: ClassVar[str] = "Zones"
    n_zones: int
    connected: bool
    n_flowgates: int
    max_effect: float
    price_spread: float

    def lines(self) -> Lines:
        lines = [("zones", f"{self.n_zones:,}, {'all' if self.connected else 'not all'} connected")]
        if self.n_flowgates:
            gates = counted(self.n_flowgates, "flowgate")
            lines.append(("largest effect", f"{amount(self.max_effect)} MW per MW traded inside a zone, over {gates}"))
        if not math.isnan(self.price_spread):
            lines.append(("price spread", amount(self.price_spread, "per MWh inside a zone at most")))
        return lines


def find_zones(
    net: pandapowerNet,
    *,
    method: str = "cdf",
    flowgates: FlowgateOption = None,
    threshold: float | None = None,
    max_zones: int | None = None,
    connected: bool = False,
    min_load_share: float | None = None,
    outages: OutageOption = None,
    snapshots: SnapshotOption = None,
    weights: ArrayLike | None = None,
    overload_price: float | None = None,
    progress: bool = True,
) -> ZoneSummary:
    """Divide the buses into zones, and write ``net.res_zone`` and ``net.res_zone_flowgate``.

    Zones are numbered from 0 and never span islands. A dead bus has none.

    Args:
        method: ``"cdf"`` groups buses with similar effects on the flowgates, ``"price"`` those with similar
            nodal prices.
        flowgates: a list of branches and of pairs ``(branch, outage)``, or a table like ``net.res_congestion``.
            By default the limits that bind in the nodal market, and what ``outages`` overload at its dispatch.
        threshold: for ``"cdf"``, the width of a cluster as a share of the flowgate's largest factor. For
            ``"price"``, how far a price may lie from its zone's mean, as a share of that. Without it and
            ``max_zones``, 0.2 and 0.05.
        max_zones: the most similar zones merge until there are no more than this.
        connected: the buses of every zone must be linked by branches inside it.
        min_load_share: the least share of the net's load in each zone, from 0 to 1.
        outages: as in ``find_congestion``. With ``"price"``, the market keeps the limits after them.
        snapshots: the operating points to design for: profiles as in ``run_redispatch_series``, or a list of
            variants of the net. ``"price"`` also takes a DataFrame of nodal prices with a column for each bus.
        weights: how much each snapshot's prices count. One with 0 is left out.
        overload_price: makes the market's limits soft, as in ``clear_market``.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.clusters118()
        >>> summary = pc.find_zones(net, max_zones=25)
        >>> summary.n_zones, summary.n_flowgates, round(summary.max_effect, 2)
        (25, 3, 0.13)
    """
    check_choice("method", method, THRESHOLDS)
    check_flag("connected", connected)
    check_overload_price(overload_price)
    if threshold is not None:
        check_number("threshold", threshold, most=2.0)
    if min_load_share is not None:
        check_number("min_load_share", min_load_share, most=1.0)
    if max_zones is not None:
        check_count("max_zones", max_zones)
    elif threshold is None:
        threshold = THRESHOLDS[method]
    named = None if flowgates is None else read_flowgates(flowgates)
    if method == "cdf" and snapshots is not None and (named is not None or isinstance(snapshots, pd.DataFrame)):
        raise InputError(
            "with method='cdf', snapshots only serve to find flowgates: give profiles or nets, or flowgates"
        )

    study = Study(net, outages=outages, progress=progress)
    places, points = Places(study.grid), Snapshots(study, snapshots, weights, overload_price)
    if max_zones is not None and max_zones <= places.island.max():
        raise InputError(f"max_zones is {max_zones}, but each of the {places.island.max() + 1} islands needs a zone")
    if named is None:
        named = points.flowgates() if method == "cdf" else []
    gates = Flowgates(study, named)
    factors, price_spread = gates.cdf.T[places.nodes], math.nan
    if method == "cdf":
        labels = _by_cdf(places, factors, gates.tightness, threshold, max_zones, connected)
        if not len(gates):
            study.note("Nothing is congested, so each island is one zone. Pass flowgates, or outages such as 'all'.")
    else:
        prices = points.prices(places)
        labels = _by_price(places, prices, points.weights, threshold, max_zones, connected)
        price_spread = float((ranges(prices, labels) @ points.weights).max())
    if min_load_share:
        units = study.grid.units
        load = study.grid.at_nodes(np.maximum(units.p_mw, 0.0) * units.of_type("load"))[places.nodes]
        if np.bincount(labels, load).min() < min_load_share * load.sum():
            raise InputError(f"no zones were found that each hold {min_load_share:g} of the load; lower min_load_share")
    if not places.live.all():
        study.note(
            f"Buses that are out of service or unsupplied have no zone: {shorten(study.grid.bus[~places.live])}."
        )

    effect = ranges(factors, labels).max(axis=0)
    summary = ZoneSummary(
        n_zones=int(labels.max()) + 1,
        connected=bool(places.pieces(labels).max() == labels.max()),
        n_flowgates=len(gates),
        max_effect=float(effect.max()) if len(gates) else math.nan,
        price_spread=price_spread,
        notes=tuple(study.notes),
    )
    tables = {
        "res_zone": pd.DataFrame({"zone": places.by_bus(labels)}, index=study.grid.bus),
        "res_zone_flowgate": gates.table(effect),
    }
    options = {"method": method, "threshold": threshold, "max_zones": max_zones, "connected": connected}
    used = {"flowgates": named, "circuits": study.outages.rules.circuits}
    records.store(net, "zones", summary, tables, options=options | used)
    return summary


def ranges(values: Floats, labels: Ints) -> Floats:
    """The range of each feature in each zone, shape (zones, features)."""
    boxes = Boxes.around(values, labels)
    return (boxes.high - boxes.low).round(12)


def _by_cdf(
    places: Places, factors: Floats, tightness: Floats, threshold: float | None, max_zones: int | None, connected: bool
) -> Ints:
    """Cluster for each flowgate and intersect (Song et al., section 4.1), then merge down (Yoon, Ilic et al., III.C).

    Factors count relative to their flowgate's limit, since a trade harms a weak flowgate more than a strong one.
    """
    factors, labels = factors.round(DECIMALS), places.island
    if threshold:
        for column in factors.T:
            labels = partition.intersect(labels, partition.bins(column, threshold))
    else:
        labels = partition.equal_rows(factors, labels)
    if connected:
        labels = places.pieces(labels)
    if max_zones is None:
        return labels
    return _merged_down(places, factors * tightness, labels, max_zones, connected)


def _by_price(
    places: Places, prices: Floats, weights: Floats, threshold: float | None, max_zones: int | None, connected: bool
) -> Ints:
    """Merge while prices stay near their zone's mean (eq. 22-27), then on by Ward's criterion."""
    # The last digits of prices from an interior-point solver differ between buses that nothing parts.
    digits = 6 - int(np.ceil(np.log10(max(np.median(np.abs(prices)), 1e-3))))
    prices = prices.round(digits)
    labels = partition.equal_rows(prices, places.island)
    if connected:
        labels = places.pieces(labels)
    if threshold:
        deviation = partition.relative_deviation(weights)
        labels = merge(places, prices, labels, deviation, connected=connected, widest_allowed=threshold)
    if max_zones is None:
        return labels
    return _merged_down(places, prices * np.sqrt(weights), labels, max_zones, connected)


def _merged_down(places: Places, values: Floats, parts: Ints, max_zones: int, connected: bool) -> Ints:
    """Merge by Ward's criterion. Connected zones, whose merges had little choice, then get better borders."""
    labels = merge(places, values, parts, partition.added_scatter, connected=connected, count=max_zones)
    return move_borders(places, values, parts, labels) if connected else labels
