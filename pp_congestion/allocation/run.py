"""Allocate the cost of the net's last redispatch."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.bill import MAX_ROWS, SAMPLES, Bill, stored_options
from pp_congestion.allocation.rates import per_mwh, rate_fields
from pp_congestion.allocation.shares import INFLATION_LIMIT, Allocator, Rule, Shares
from pp_congestion.arrays import Floats, matrix
from pp_congestion.errors import shorten
from pp_congestion.grid.select import Slack
from pp_congestion.study import records
from pp_congestion.study.summary import Lines, Summary, amount, counted


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AllocationSummary(Summary):
    """What ``allocate_cost`` charged, per hour.

    Attributes:
        study: whose cost it is: ``"redispatch"``, or ``"stochastic_redispatch"`` for an expected cost.
        cost: the sum of all bills, which is the cost of the redispatch.
        payment: the part of that cost which goes to the payers themselves, for helping or for being shed.
        charged, credited: the sums of the positive bills, and of the negative ones without their sign.
        largest: the three highest bills as ``(et, element, cost)``; the highest credits if ``cost`` is negative.
        min_cost_per_mwh, max_cost_per_mwh: the range of the bills, each over its payer's MW.
        rates: that range in words, for loads and for generators, with their averages.
    """

    title: ClassVar[str] = "Cost allocation"
    study: str
    method: str
    cost: float
    payment: float
    charged: float
    credited: float
    n_payers: int
    largest: tuple[tuple[str, int, float], ...]
    min_cost_per_mwh: float = math.nan
    max_cost_per_mwh: float = math.nan
    rates: str = ""

    def lines(self) -> Lines:
        lines = [
            (
                "allocated" if self.study == "redispatch" else "expected cost",
                f"{amount(self.cost, 'per hour')} to {counted(self.n_payers, 'payer')}, by {self.method}",
            )
        ]
        if self.credited:
            lines.append(("bills", f"{amount(self.charged)} charged, {amount(self.credited)} credited"))
        if self.rates:
            lines.append(("per MWh", self.rates))
        if self.payment:
            lines.append((f"{'paid to' if self.payment > 0 else 'refunded by'} the payers", amount(abs(self.payment))))
        return [
            *lines,
            ("largest", "; ".join(f"{et} {element}: {amount(cost)}" for et, element, cost in self.largest)),
        ]


def allocate_cost(
    net: pandapowerNet,
    method: str = "ptdf",
    *,
    study: str | None = None,
    slack: Slack | None = None,
    counterflows: str = "reward",
    generator_share: float = 0.0,
    split: str = "shadow_price",
    samples: int = SAMPLES,
    seed: int = 0,
    zbus_voltages: str = "flat",
    zbus_shunts: bool = True,
    progress: bool = True,
) -> AllocationSummary:
    """Share the cost of the last redispatch among the loads, and write ``net.res_allocation``.

    Its ``cost`` is each payer's bill per hour, negative for a credit; the bills sum to the redispatch's
    ``cost``. Beside it stand ``cost_per_mwh``, the bill over the payer's ``p_mw``, the
    ``payment`` that the payer gets in the redispatch (``shed_payment`` of it for
    being shed) and ``net_cost``, the bill less the payment. ``res_allocation_branch`` has each overload's
    part, and ``res_allocation_detail`` each payer's part of that. Voltage limits have the same in
    ``res_allocation_voltage`` and its ``_detail``. Unless the method is pro rata, their cost is shared by the p.u.
    that each payer's MW and Mvar move that voltage.

    Args:
        method: ``"pro_rata"`` by MW; ``"ptdf"`` or ``"zbus"`` by the flow that a payer's MW cause on each
            overloaded branch (Zhao 2019, eq. 6.9 and 7.5); ``"tracing"`` by proportional sharing.
        study: ``"redispatch"``, or ``"stochastic_redispatch"`` for its expected cost and payments; by default
            the one that ran last.
        slack: for ``ptdf`` and ``zbus``, the bus (or ``{bus: weight}``) that is taken to supply the loads.
            By default all generation does, in proportion, so that the net's slack makes no difference.
        counterflows: ``"reward"`` credits those who relieve a branch, and ``"ignore"`` charges them nothing.
        generator_share: the part of the cost, from 0 to 1, that the generators pay; 0.5 gives eq. 6.1.
        split: how several overloads share the cost: ``"shadow_price"`` (times overload) or ``"shapley"``.
        samples, seed: the random orders that estimate the Shapley value of more than 8 branches.
        zbus_voltages, zbus_shunts: ``voltages`` and ``shunts`` of ``zbus_sensitivity``.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        StaleResultError: the net has no redispatch, or has changed since. Allocate before you apply.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14(chapter=5)
        >>> _ = pc.run_redispatch(net)
        >>> _ = pc.allocate_cost(net, slack=0)
        >>> net.res_allocation.cost.round().tolist()[:3]
        [642.0, 437.0, 726.0]
    """
    rule = Rule(
        method=method,
        slack=slack,
        counterflows=counterflows,
        generator_share=generator_share,
        zbus_voltages=zbus_voltages,
        zbus_shunts=zbus_shunts,
    )
    bill = Bill(net, study, split, samples, seed, progress)
    allocator = Allocator(bill.study, rule)
    shares, share = bill.shares(allocator)
    _note_weak_shares(bill, allocator, shares, share)
    payers, cost = bill.study.grid.units[allocator.payers], share * bill.cost
    payment = bill.paid(payers, "cost")
    columns = {
        "p_mw": bill.study.model.schedule_mw[allocator.payers],
        "share": share,
        "cost": cost,
        "payment": payment,
        "shed_payment": bill.paid(payers, "shed_cost"),
        "net_cost": cost - payment,
        "cost_per_mwh": per_mwh(cost, bill.study.model.schedule_mw[allocator.payers]),
    }
    tables = {
        "res_allocation": pd.DataFrame(payers.labels() | columns),
        "res_allocation_branch": bill.table(),
        "res_allocation_detail": _detail_table(bill, allocator, shares, voltages=False),
    }
    if len(bill.voltages):
        tables["res_allocation_voltage"] = bill.voltage_table()
        tables["res_allocation_voltage_detail"] = _detail_table(bill, allocator, shares, voltages=True)
    summary = AllocationSummary(
        study=bill.source,
        method=method,
        cost=bill.cost,
        payment=float(payment.sum()),
        charged=float(np.maximum(cost, 0).sum()),
        credited=float(np.maximum(-cost, 0).sum()),
        n_payers=len(payers),
        largest=tuple(
            (payers.et[k], int(payers.element[k]), float(cost[k]))
            for k in np.argsort(cost if bill.cost < 0 else -cost, kind="stable")[:3]
        ),
        **rate_fields(tables["res_allocation"], "p_mw"),
        notes=tuple(bill.study.notes),
    )
    records.store(net, "allocation", summary, tables, options=stored_options(rule, split), parent=bill.source)
    return summary


def _note_weak_shares(bill: Bill, allocator: Allocator, shares: Shares, share: Floats) -> None:
    """One note for all that is wrong with the shares, which ends with what suits the grid."""
    causes, found = bill.charged_elements, []
    effects = "effects" if len(bill.charged_voltages) else "flows"

    def names(chosen: np.ndarray) -> str:
        return shorten((f"{et} {element}" for et, element in dict.fromkeys(causes[chosen].pairs())), 4)

    inflated, times = (shares.inflation > INFLATION_LIMIT) & ~shares.uncaused, np.abs(share).sum()
    if inflated.any() and times > INFLATION_LIMIT:
        found.append(
            f"The payers' {effects} on {names(inflated)} nearly cancel, and this near-zero denominator inflates the"
            f" bills: without their signs, they add up to {times:,.1f} times the cost."
        )
    if shares.uncaused.any():
        text = f"The payers' {effects} on {names(shares.uncaused)} add up to a zero denominator"
        found.append(f"{text}, so that cost is shared pro rata.")
    warning = bool(found) or bool((causes.et[shares.reversed] == "bus").any())
    if shares.reversed.any():
        found.append(
            f"Together the payers relieve {names(shares.reversed)}, so those who help it most pay most for it."
        )
    if found:
        bill.study.note(" ".join([*found, bill.advice(allocator, shares)]), warning=warning)
    if bill.cost > 0 and not len(causes) and allocator.rule.method != "pro_rata":
        bill.study.note("No broken limit causes this cost, in the grid as it is switched, so it is shared pro rata.")
    if bill.cost < 0 and allocator.rule.method != "pro_rata":
        bill.study.note(
            "Refunds exceed payments, so the bills hand out a gain, and most of it to those who cause the overloads."
            " method='pro_rata' hands it out by MW."
        )


def _detail_table(bill: Bill, allocator: Allocator, shares: Shares, *, voltages: bool) -> pd.DataFrame:
    """One row for each payer and branch, or bus. Its outages are taken together, weighted by their cost."""
    grid, rows = bill.study.grid, np.flatnonzero((bill.charged_elements.et == "bus") == voltages)
    causes = bill.voltage_causes[bill.charged_voltages] if voltages else bill.causes[bill.charged]
    items, item = np.unique(causes.branch, return_inverse=True)
    by_item = matrix(bill.charged_weight[rows], item, rows, (len(items), len(shares.share)))
    part, count = by_item.sum(axis=1), len(allocator.payers)
    kept = np.argsort(-part, kind="stable")[: MAX_ROWS // count]
    if len(kept) < len(items):
        table, what = ("voltage_detail", "buses") if voltages else ("detail", "branches")
        bill.study.note(f"net.res_allocation_{table} holds only the {len(kept):,} dearest of {len(items):,} {what}.")
    own, contribution = (
        np.repeat(items[kept], count),
        (by_item[kept] @ shares.contribution_mw / part[kept, None]).ravel(),
    )
    if voltages:
        columns = {"limit_bus": grid.bus[own], "contribution_pu": contribution}
    else:
        branches = grid.branches
        columns = {
            "branch_et": branches.et[own],
            "branch_element": branches.element[own],
            "contribution_mw": contribution,
        }
    columns["cost"] = (by_item[kept] @ shares.share).ravel() * bill.cost
    return pd.DataFrame(grid.units.labels(np.tile(allocator.payers, len(kept))) | columns)
