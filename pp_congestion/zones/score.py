"""Score any partition of the buses."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import sum_by
from pp_congestion.errors import check_choice
from pp_congestion.grid.curves import COST_INPUTS
from pp_congestion.grid.outages import OutageOption, Outages
from pp_congestion.grid.select import BranchList
from pp_congestion.market.exchange.clearing import Coupler
from pp_congestion.market.exchange.options import FRM, MIN_RAM, THRESHOLD, ZONAL, Capacities, Exchange, Share, ShiftKeys
from pp_congestion.market.formulation import Market
from pp_congestion.market.run import confirm
from pp_congestion.market.zonal import ZoneOption, clear_zonal, read_zones
from pp_congestion.study import records
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.summary import Lines, amount, verdict_text
from pp_congestion.zones.find import ZoneSummary, ranges
from pp_congestion.zones.fit import Fit
from pp_congestion.zones.flowgates import FlowgateOption, Flowgates, clear_anyway, find_flowgates, read_flowgates
from pp_congestion.zones.partition import Places, renumber
from pp_congestion.zones.snapshots import SnapshotOption, Snapshots


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ZoneScore(ZoneSummary):
    """How well a partition fits the grid and its market. Costs are per hour.

    Attributes:
        cost: of the zonal market's dispatch.
        cost_above_nodal: ``cost`` less ``nodal_cost``. It can be negative only if overloads are left.
        overload_mw: the sum of the overloads that ``rundcpp`` shows at the zonal market's dispatch.
        confirmed: ``rundcpp`` gives the flows that were predicted for that dispatch.
    """

    title: ClassVar[str] = "Zone score"
    cost: float
    nodal_cost: float
    cost_above_nodal: float
    overload_mw: float
    confirmed: bool

    def lines(self) -> Lines:
        left = f"{amount(self.overload_mw, 'MW')} left to redispatch" if self.overload_mw else "none"
        check = ", confirmed by rundcpp" if self.confirmed else "; rundcpp's flows differ"
        way = "below" if self.cost_above_nodal < -5e-3 else "above"
        return [
            *super().lines(),
            ("cost", f"{amount(self.cost, 'per hour')}, {amount(abs(self.cost_above_nodal))} {way} nodal"),
            ("overloads", verdict_text(left, self.reservations) + check),
            *self.reservations.items(),
        ]


def score_zones(
    net: pandapowerNet,
    *,
    zones: ZoneOption = None,
    flowgates: FlowgateOption = None,
    outages: OutageOption = None,
    snapshots: SnapshotOption = None,
    weights: ArrayLike | None = None,
    overload_price: float | None = None,
    pricing: str = "zonal",
    shift_keys: ShiftKeys = "capacity",
    frm: Share = FRM,
    min_ram: Share | None = MIN_RAM,
    threshold: float = THRESHOLD,
    critical: BranchList | None = None,
    base_case: str = "schedule",
    ntc: Capacities | None = None,
    progress: bool = True,
) -> ZoneScore:
    """Score a partition: the effect of trades inside a zone, the spread of nodal prices, and the cost above nodal.

    It writes ``net.res_zone_score``, one row a zone, ``res_zone_score_snapshot`` and ``res_zone_score_flowgate``.

    Args:
        zones: as in ``clear_market``; by default the zones found, and without those ``net.bus.zone``.
        flowgates: as in ``find_zones``. Zones found are by default scored on the flowgates they were made for.
        outages, overload_price: as in ``clear_market``, for both markets.
        snapshots, weights: as in ``find_zones`` with ``method="price"``. The load shares, the price distance and the
            stability are taken over them. The other figures stay those of the net as it is.
        pricing: the market in the zones: ``"zonal"``, ``"flow_based"`` or ``"ntc"``.
        shift_keys, frm, min_ram, threshold, critical, base_case, ntc: as in ``clear_market``.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pp_congestion as pc
        >>> score = pc.score_zones(pc.networks.clusters118(), zones="cluster")
        >>> round(score.max_effect, 2), round(score.cost, 1), round(score.cost_above_nodal, 1)
        (0.36, 37022.3, 13.0)
    """
    check_overload_price(overload_price)
    check_choice("pricing", pricing, ZONAL)
    exchange = Exchange(shift_keys, frm, min_ram, threshold, critical, base_case, ntc)
    exchange.check_use(pricing)
    found = records.records(net).get("zones") if zones is None else None
    if found and flowgates is None and outages is None and found.options["flowgates"]:
        flowgates, outages = found.options["flowgates"], Outages([], circuits=found.options["circuits"])
    named = None if flowgates is None else read_flowgates(flowgates)
    study = Study(net, outages=outages, progress=progress)
    zoning, market, places = read_zones(net, study.grid, zones), Market(study), Places(study.grid)
    points = Snapshots(study, snapshots, weights, overload_price)
    nodal, overload_price = clear_anyway(market, overload_price, secure=True)
    if named is None:
        named = find_flowgates(clear_anyway(market, overload_price, secure=False)[0])
    gates = Flowgates(study, named)
    if pricing == "zonal":
        zonal = clear_zonal(market, zoning.of_node, overload_price=overload_price)
    else:
        zonal = Coupler(study, zoning, pricing, exchange).clear(market, overload_price)
    check = confirm(zonal)

    labels = renumber(zoning.of_node[places.nodes])
    count, of_bus = labels.max() + 1, labels[places.of_bus]
    # No trade is possible between the parts of a zone that lie in different islands.
    parts = renumber(labels * (places.island.max() + 1) + places.island)
    part_effect, effect = ranges(gates.cdf.T[places.nodes], parts), np.zeros(count)
    np.maximum.at(effect, labels[np.unique(parts, return_index=True)[1]], part_effect.max(axis=1, initial=0.0))
    pieces = labels[np.unique(places.pieces(labels), return_index=True)[1]]
    prices = nodal.price[places.nodes, None] if snapshots is None else points.prices(places, complete=False)
    fit = Fit(places, labels, points, prices)
    table = pd.DataFrame(
        {
            "zone": zoning.label.to_numpy()[places.live][np.unique(of_bus, return_index=True)[1]],
            "n_buses": np.bincount(of_bus),
            "connected": sum_by(pieces, None, count) == 1,
            "effect": effect if len(gates) else np.nan,
            "price_spread": ranges(nodal.price[places.nodes, None], labels)[:, 0],
            **fit.zone_columns(),
        }
    ).infer_objects()
    for note in fit.notes(table.zone.to_numpy()):
        study.note(note)
    if snapshots is not None:
        study.note("Only the load shares, the price distance and the stability are taken over the snapshots.")
    verdict = study.verdict(check, deciding=nodal.binding.branch, from_schedule=False)
    summary = ZoneScore(
        n_zones=len(table),
        connected=bool(table.connected.all()),
        n_flowgates=len(gates),
        max_effect=float(effect.max()) if len(gates) else math.nan,
        price_spread=float(table.price_spread.max()),
        cost=zonal.cost,
        nodal_cost=nodal.cost,
        cost_above_nodal=zonal.cost - nodal.cost,
        overload_mw=float(check.overloads().overload_mw.sum()),
        confirmed=check.confirmed,
        reservations=verdict["reservations"],
        notes=verdict["notes"],
        **fit.figures(),
    )
    tables = {
        "res_zone_score": table,
        "res_zone_score_snapshot": fit.snapshot_table(),
        "res_zone_score_flowgate": gates.table(part_effect.max(axis=0)),
    }
    options = {"overload_price": overload_price, "pricing": pricing} | exchange.recorded(pricing)
    also_read = [*COST_INPUTS, *zoning.also_read, *exchange.also_read()]
    records.store(net, "zone_score", summary, tables, options=options, also_read=also_read)
    return summary
