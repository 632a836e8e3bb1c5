"""Settle hedges at the prices of the last market (Zhao 2019, eq. 3.19 and 3.20)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import shorten
from pp_congestion.grid.setpoints import SetPoints, moved_copy
from pp_congestion.hedges.limits import Loads, Paths, RightLimits
from pp_congestion.hedges.rights import HELD_TABLES, end_nodes, read_sides
from pp_congestion.hedges.tables import read_table
from pp_congestion.market.exchange.options import ZONAL
from pp_congestion.study import records
from pp_congestion.study.context import Study
from pp_congestion.study.summary import Lines, Summary, amount

LIMIT = ["et", "element", "outage_et", "outage_element", "direction"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HedgeSummary(Summary):
    """What the hedges pay per hour.

    Attributes:
        cfd_payment: what the sellers of contracts for difference pay their buyers.
        payout: what the operator owes the holders of transmission rights, less what they owe.
        congestion_rent: what the market collects to pay that from.
        shortfall, surplus: by how much the payout exceeds the rent, or the rent the payout.
        funded_share: the part of every claim that the rent and the holders who owe can pay.
    """

    title: ClassVar[str] = "Hedges"
    cfd_payment: float
    payout: float
    congestion_rent: float
    shortfall: float
    surplus: float
    funded_share: float

    @property
    def cost(self) -> float:
        """What the rights cost the operator per hour: the payout."""
        return self.payout

    def lines(self) -> Lines:
        funding = f"full, with a surplus of {amount(self.surplus)}"
        if self.shortfall:
            funding = f"SHORT by {amount(self.shortfall)}; claims are paid at {100 * self.funded_share:.1f} %"
        lines = [
            ("owed for rights", amount(self.payout, "per hour")),
            ("congestion rent", amount(self.congestion_rent, "per hour")),
            ("funding", funding),
        ]
        return lines + ([("CfD sellers pay", amount(self.cfd_payment, "per hour"))] if self.cfd_payment else [])


def settle_hedges(net: pandapowerNet) -> HedgeSummary:
    """Settle ``net.cfd``, ``net.ftr`` and ``net.flowgate_right`` at the prices of the last ``clear_market``.

    It writes ``net.res_cfd``, ``res_ftr`` and ``res_flowgate_right``, where ``payout`` is what the buyer or
    holder is owed per hour, and ``res_right_shortfall``, which traces a shortfall to the limits oversold.

    Raises:
        StaleResultError: the net has no market results, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.create_ftr(net, 0, 1, 50.0)
        >>> _ = pc.clear_market(net)
        >>> summary = pc.settle_hedges(net)
        >>> round(summary.payout), summary.shortfall
        (999, 0.0)
    """
    record = records.require(net, "market", "clear_market")
    contracts, rights, gates = (read_table(net, name) for name in ("cfd", *HELD_TABLES))
    study = Study.from_record(moved_copy(net, SetPoints.from_table(net.res_market_unit)), record)
    grid, prices = study.grid, net.res_market_bus
    binding = net.res_market_limit.reindex(columns=[*LIMIT, "p_mw", "shadow_price"])
    if record.options["pricing"] == "uniform":  # its limits bind only in the second stage, which collects no rent
        binding = binding.iloc[:0]
    congestion = np.zeros(grid.n_nodes + 1)
    congestion[grid.bus_node] = prices.congestion.loc[grid.bus]
    rent = float(congestion[:-1] @ -(grid.incidence.T @ study.model.flow_mw)) + 0.0

    price = prices.price.loc[contracts.bus].to_numpy()
    cfd = pd.DataFrame({"price": price, "payout": contracts.p_mw * (price - contracts.strike_price)})

    source, sink = end_nodes(grid, rights)
    lossless = (prices.price - prices.loss).astype(float)
    spread = lossless.loc[rights.sink_bus].to_numpy() - lossless.loc[rights.source_bus].to_numpy()
    lapsed = (rights.kind == "option").to_numpy() & (spread < 0)
    ftr = pd.DataFrame({"price": spread, "payout": rights.p_mw * np.where(lapsed, 0.0, spread)})

    bound, claimed = read_sides(study.screen, binding), read_sides(study.screen, gates)
    known = (claimed.branch >= 0) & (gates.outage_et.isna().to_numpy() | (claimed.outage >= 0))
    shadow_price = known * Loads(**vars(bound), load_mw=binding.shadow_price.to_numpy(float)).on(claimed)
    gate = pd.DataFrame({"price": shadow_price, "payout": gates.p_mw * shadow_price})

    for name, table in (("cfd", cfd), ("ftr", ftr)):
        if len(dead := table.index[table.payout.isna()]):
            study.note(f"net.{name} {shorten(dead)} cannot be settled, as a bus has no price.", warning=True)
    payouts = np.nan_to_num(np.concatenate([ftr.payout, gate.payout]))
    shortfall, share = _funding(payouts, rent)
    for table in (ftr, gate):
        table["paid"] = table.payout * np.where(table.payout > 0, share, 1.0)

    used = ~lapsed & ~np.isnan(spread)
    paths = Paths(source, sink, np.zeros(len(used), bool))[used]
    reserved = Loads(**vars(claimed), load_mw=gates.p_mw.to_numpy())[known]
    rights_mw = RightLimits(study.screen, paths, reserved).loads(rights.p_mw.to_numpy()[used], bound).load_mw
    by_limit = binding.assign(rights_mw=rights_mw).drop(columns="p_mw")
    by_limit.insert(len(LIMIT), "market_mw", binding.direction * binding.p_mw)
    by_limit["shortfall"] = by_limit.shadow_price * (by_limit.rights_mw - by_limit.market_mw)
    if record.options["pricing"] in ZONAL and len(payouts):
        study.note("Zonal prices do not follow the rights' flows, so even feasible rights may lack funding.")

    summary = HedgeSummary(
        cfd_payment=float(cfd.payout.sum()),
        payout=float(payouts.sum()),
        congestion_rent=rent,
        shortfall=shortfall,
        surplus=max(rent - float(payouts.sum()), 0.0),
        funded_share=share,
        notes=tuple(study.notes),
    )
    tables = {"res_cfd": cfd, "res_ftr": ftr, "res_flowgate_right": gate, "res_right_shortfall": by_limit}
    also_read = (*record.also_read, "cfd", *HELD_TABLES)
    records.store(net, "hedges", summary, tables, also_read=also_read, parent="market")
    return summary


def _funding(payouts: Floats, rent: float) -> tuple[float, float]:
    """The shortfall, unless it is only rounding, and the part of each claim that can be paid."""
    claims, shortfall = float(payouts[payouts > 0].sum()), float(payouts.sum()) - rent
    if shortfall <= 1e-6 * (claims + abs(rent) + 1) or not claims:
        return 0.0, 1.0
    return min(shortfall, claims), max(1 - shortfall / claims, 0.0)
