"""A buyer's choice of supplier from the published signals (Song et al., eq. 7-9)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, check_flag, check_number
from pp_congestion.grid.select import Element
from pp_congestion.market.formulation import Market
from pp_congestion.study import records
from pp_congestion.study.context import Study
from pp_congestion.study.summary import Lines, Summary, amount
from pp_congestion.zones.flowgates import read_trip, read_trips
from pp_congestion.zones.signals import study_after


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SupplierSummary(Summary):
    """The cheapest supplier, with what it costs per hour in all and for transmission alone."""

    title: ClassVar[str] = "Suppliers"
    supplier: Element
    bus: int
    cost: float
    transmission_cost: float
    n_suppliers: int

    def lines(self) -> Lines:
        return [
            (f"cheapest of {self.n_suppliers:,}", f"{self.supplier[0]} {self.supplier[1]} at bus {self.bus}"),
            ("cost", f"{amount(self.cost, 'per hour')}, of which {amount(self.transmission_cost)} for transmission"),
        ]


def rank_suppliers(net: pandapowerNet, bus: int, p_mw: float, *, absolute: bool = False) -> SupplierSummary:
    """Rank the generators by what ``p_mw`` from each would cost a buyer at ``bus``, in ``net.res_supplier``.

    Energy costs what the supplier's curve asks for its first ``p_mw``. Transmission is the trade's flow on each
    flowgate times its expected shadow price, both from ``publish_signals``; a counterflow earns. All is per hour.

    Args:
        absolute: charge the magnitude of the supplier's zonal PTDF, as the paper does. That takes the ``slack``
            of ``publish_signals`` for the buyer, and charges counterflows too.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.song39()
        >>> _ = pc.publish_signals(net, outage=("line", 20), zones={b: b for b in net.bus.index})
        >>> pc.rank_suppliers(net, 38, 500.0).bus
        36
    """
    check_number("p_mw", p_mw)
    if not np.isscalar(bus):
        raise InputError(f"bus must be the index of one bus, not {bus!r}")
    check_flag("absolute", absolute)
    record = records.require(net, "signals", "publish_signals")
    study = Study(net)
    if happened := read_trip(record.options["outage"]):
        study = study_after(study, read_trips(study, [happened]), 0)
    market, grid = Market(study), study.grid
    traders, curves, node = market.traders, market.curves, grid.nodes_of([bus], "bus")[0]
    sells = traders.of_type("ext_grid", "gen", "sgen") & curves.priced
    rows = np.flatnonzero(sells & (grid.island[traders.node] == grid.island[node]))
    if not len(rows):
        raise InputError("no generator with a cost curve is connected to this buyer", table="bus", index=bus)
    energy = (curves.cost(np.full(len(traders), float(p_mw))) - curves.constant)[rows]

    zone = net.res_signal_bus.zone
    per_mw = pd.Series(0.0, zone.dropna().unique())
    if len(net.res_signal):
        flows = net.res_signal_ptdf.merge(net.res_signal, on=["et", "element"])
        charge = flows.shadow_price * flows.ptdf.abs() if absolute else flows.signed_shadow_price * flows.ptdf
        per_mw = charge.groupby(flows.zone).sum()
    seller_zone = zone.loc[traders.bus[rows]].array
    transmission = p_mw * (per_mw.reindex(seller_zone).to_numpy(float) - (0.0 if absolute else per_mw.loc[zone[bus]]))

    columns = {"zone": seller_zone, "max_p_mw": traders.max_p_mw[rows], "energy_cost": energy}
    table = pd.DataFrame(
        traders.labels(rows) | {"bus": traders.bus[rows]} | columns | {"transmission_cost": transmission}
    )
    table["cost"] = table.energy_cost + table.transmission_cost
    table["rank"] = table.cost.round(6).rank(method="min").astype(np.int64)
    table = table.sort_values("rank", kind="stable", ignore_index=True)
    best = table.iloc[0]
    if best.max_p_mw < p_mw:
        study.note(f"It can deliver only {amount(best.max_p_mw, 'MW')}; the ranking does not look at capacity.")
    summary = SupplierSummary(
        supplier=(best.et, int(best.element)),
        bus=int(best.bus),
        cost=float(best.cost),
        transmission_cost=float(best.transmission_cost),
        n_suppliers=len(table),
        notes=tuple(study.notes),
    )
    options = {"bus": bus, "p_mw": p_mw, "absolute": absolute}
    records.store(net, "suppliers", summary, {"res_supplier": table}, options=options, parent="signals")
    return summary
