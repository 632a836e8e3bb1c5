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
from pp_congestion.zones.fit import Fit
from pp_congestion.zones.flowgates import FlowgateOption, Flowgates, read_flowgates
from pp_congestion.zones.partition import DECIMALS, Boxes, Places, merge
from pp_congestion.zones.sized import check_room, percent, sized_zones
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
        smallest_load_share, largest_load_share: of a zone, from 0 to 1; NaN in a net without load.
        price_distance: the RMS distance of nodal prices from their zone's mean, per MWh, with buses weighted by
            their load; NaN without prices.
        one_zone_price_distance: the same if each island were one zone.
        stability: the share of the load, over the congested snapshots, whose price is nearest to the same zone's
            mean as over all snapshots together. NaN with one snapshot, one zone or no congestion.
    """

    title: ClassVar[str] = "Zones"
    n_zones: int
    connected: bool
    n_flowgates: int
    max_effect: float
    price_spread: float
    smallest_load_share: float = math.nan
    largest_load_share: float = math.nan
    price_distance: float = math.nan
    one_zone_price_distance: float = math.nan
    stability: float = math.nan

    def lines(self) -> Lines:
        lines = [("zones", f"{self.n_zones:,}, {'all' if self.connected else 'not all'} connected")]
        if self.n_zones > 1 and not math.isnan(self.smallest_load_share):
            least, most = (percent(round(share, 3)) for share in (self.smallest_load_share, self.largest_load_share))
            lines.append(("load", f"{least} to {most} in a zone"))
        if self.n_flowgates:
            gates = counted(self.n_flowgates, "flowgate")
            lines.append(("largest effect", f"{amount(self.max_effect)} MW per MW traded inside a zone, over {gates}"))
        if not math.isnan(self.price_spread):
            lines.append(("price spread", amount(self.price_spread, "per MWh inside a zone at most")))
        if not math.isnan(self.price_distance):
            distance = amount(self.price_distance, "per MWh from the zone's mean (RMS by load)")
            lines.append(("price distance", f"{distance}; {amount(self.one_zone_price_distance)} without zones"))
        if not math.isnan(self.stability):
            share = percent(round(self.stability, 3))
            lines.append(("stability", f"{share} of the load stays nearest to the same zone's price across snapshots"))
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
    """Divide the buses into zones, and write ``net.res_zone``.

    The figures are in ``net.res_zone_summary``, ``res_zone_snapshot`` and ``res_zone_flowgate``.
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
        min_load_share: the least share of the net's load in each zone, from 0 to 1. Buses then count by their load
            in MW, and a search improves on the merge. If ``max_zones`` zones of that size cannot be had, an
            ``InputError`` says whether they are impossible or only were not found.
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
        >>> pc.find_zones(net, max_zones=3, connected=True, min_load_share=0.2).smallest_load_share >= 0.2
        True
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
        check_room(min_load_share or 0.0, max_zones)
    elif threshold is None:
        threshold = THRESHOLDS[method]
    named = None if flowgates is None else read_flowgates(flowgates)
    if method == "cdf" and snapshots is not None and (named is not None or isinstance(snapshots, pd.DataFrame)):
        raise InputError(
            "with method='cdf', snapshots only serve to find flowgates: give profiles or nets, or flowgates"
        )

    study = Study(net, outages=outages, progress=progress)
    places = Places(study.grid, by_label=min_load_share is not None)
    points = Snapshots(study, snapshots, weights, overload_price)
    if max_zones is not None and max_zones <= places.island.max():
        raise InputError(f"max_zones is {max_zones}, but each of the {places.island.max() + 1} islands needs a zone")
    prices = None
    if named is None:
        named = points.flowgates() if method == "cdf" else []
        prices = points.prices(places, complete=method == "price")
    elif method == "price":
        prices = points.prices(places)
    gates = Flowgates(study, named)
    factors = gates.cdf.T[places.nodes]
    if method == "price" and prices is not None:
        values, labels = _by_price(places, prices, points.weights, threshold, connected)
    else:
        values, labels = _by_cdf(places, factors, gates.tightness, threshold, connected)
        if not len(gates):
            study.note("Nothing is congested, so each island is one zone. Pass flowgates, or outages such as 'all'.")
        if prices is not None and len(study.outages):
            study.note("The price figures are those of the intact grid's market; score_zones takes outages into them.")
    if min_load_share is not None:
        labels = sized_zones(places, values, labels, points.load_mw(places), min_load_share, max_zones, connected)
    elif max_zones is not None:
        labels = _merged_down(places, values, labels, max_zones, connected)
    fit, zones = Fit(places, labels, points, prices), np.arange(labels.max() + 1)
    for note in fit.notes(zones, mention_tiny=not min_load_share):
        study.note(note)
    if not places.live.all():
        study.note(
            f"Buses that are out of service or unsupplied have no zone: {shorten(study.grid.bus[~places.live])}."
        )

    price_spread = math.nan
    if method == "price":
        price_spread = float((ranges(fit.prices, labels) @ points.weights).max())
    effect = ranges(factors, labels).max(axis=0)
    summary = ZoneSummary(
        n_zones=int(labels.max()) + 1,
        connected=bool(places.pieces(labels).max() == labels.max()),
        n_flowgates=len(gates),
        max_effect=float(effect.max()) if len(gates) else math.nan,
        price_spread=price_spread,
        notes=tuple(study.notes),
        **fit.figures(),
    )
    tables = {
        "res_zone": pd.DataFrame({"zone": places.by_bus(labels)}, index=study.grid.bus),
        "res_zone_summary": pd.DataFrame(
            {"zone": zones, "n_buses": np.bincount(labels[places.of_bus])} | fit.zone_columns()
        ),
        "res_zone_snapshot": fit.snapshot_table(),
        "res_zone_flowgate": gates.table(effect),
    }
    options = {"method": method, "threshold": threshold, "max_zones": max_zones, "connected": connected}
    used = {"min_load_share": min_load_share, "flowgates": named, "circuits": study.outages.rules.circuits}
    records.store(net, "zones", summary, tables, options=options | used)
    return summary


def ranges(values: Floats, labels: Ints) -> Floats:
    """The range of each feature in each zone, shape (zones, features)."""
    boxes = Boxes.around(values, labels)
    return (boxes.high - boxes.low).round(12)


def _by_cdf(
    places: Places, factors: Floats, tightness: Floats, threshold: float | None, connected: bool
) -> tuple[Floats, Ints]:
    """The values to merge by, and the first zones: clusters for each flowgate, intersected (Song et al., 4.1).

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
    return factors * tightness, labels


def _by_price(
    places: Places, prices: Floats, weights: Floats, threshold: float | None, connected: bool
) -> tuple[Floats, Ints]:
    """The values to merge by, and the first zones, with prices near their mean (Yoon, Ilic et al., eq. 22-27)."""
    # The last digits of prices from an interior-point solver differ between buses that nothing parts.
    digits = 6 - int(np.ceil(np.log10(max(np.median(np.abs(prices)), 1e-3))))
    prices = prices.round(digits)
    labels = partition.equal_rows(prices, places.island)
    if connected:
        labels = places.pieces(labels)
    if threshold:
        deviation = partition.relative_deviation(weights)
        labels = merge(places, prices, labels, deviation, connected=connected, widest_allowed=threshold)
    return prices * np.sqrt(weights), labels


def _merged_down(places: Places, values: Floats, parts: Ints, max_zones: int, connected: bool) -> Ints:
    """Merge by Ward's criterion. Connected zones, whose merges had little choice, then get better borders."""
    labels = merge(places, values, parts, partition.added_scatter, connected=connected, count=max_zones)
    return move_borders(places, values, parts, labels) if connected else labels
