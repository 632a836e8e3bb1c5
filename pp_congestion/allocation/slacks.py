"""How the bills depend on the choice of the slack bus."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.bill import MAX_ROWS, SAMPLES, Bill, stored_options
from pp_congestion.allocation.rates import per_mwh
from pp_congestion.allocation.shares import INFLATION_LIMIT, Allocator, Rule
from pp_congestion.errors import InputError, check_choice, shorten
from pp_congestion.study import records
from pp_congestion.study.summary import Lines, Summary, amount, counted


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SlackComparison(Summary):
    """What ``compare_slacks`` found, per hour.

    Attributes:
        bills: one row ``(et, element)`` for each payer, and one column for each slack bus.
        widest_range: the largest difference between one payer's highest and lowest bill.
    """

    title: ClassVar[str] = "Bills by slack"
    cost: float
    bills: pd.DataFrame = field(repr=False)
    widest_range: float

    def lines(self) -> Lines:
        spread = self.bills.max(axis=1) - self.bills.min(axis=1)
        et, element = spread.idxmax()
        own = self.bills.loc[(et, element)]
        return [
            (
                "allocated",
                f"{amount(self.cost, 'per hour')}, for {counted(self.bills.shape[1], 'slack bus', 'slack buses')}",
            ),
            (
                "widest range",
                f"{et} {element}: {amount(own.min())} (bus {own.idxmin()}) to {amount(own.max())} (bus {own.idxmax()})",
            ),
        ]


def compare_slacks(
    net: pandapowerNet,
    method: str = "ptdf",
    *,
    slacks: Iterable[int] | None = None,
    study: str | None = None,
    counterflows: str = "reward",
    generator_share: float = 0.0,
    split: str = "shadow_price",
    samples: int = SAMPLES,
    seed: int = 0,
    zbus_voltages: str = "flat",
    zbus_shunts: bool = True,
    progress: bool = True,
) -> SlackComparison:
    """The bills of ``allocate_cost`` (per hour, negative for a credit) for each choice of the slack bus.

    It writes them to ``net.res_allocation_slack``, and each payer's lowest and highest bill to
    ``net.res_allocation_range``. The other arguments are those of ``allocate_cost``.

    Args:
        method: ``"ptdf"`` or ``"zbus"``.
        slacks: bus labels; by default every bus with a gen or an ext_grid. Payers times buses may be at
            most 1,000,000.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14(chapter=5)
        >>> _ = pc.run_redispatch(net)
        >>> pc.compare_slacks(net).bills.loc[("load", 1)].round().tolist()
        [437.0, 457.0, 527.0, -762.0, 1759.0]
    """
    check_choice("method", method, ("ptdf", "zbus"))
    rule = Rule(
        method=method,
        counterflows=counterflows,
        generator_share=generator_share,
        zbus_voltages=zbus_voltages,
        zbus_shunts=zbus_shunts,
    )
    bill = Bill(net, study, split, samples, seed, progress)
    units, allocator = bill.study.grid.units, Allocator(bill.study, rule)
    if slacks is not None and not isinstance(slacks, Iterable):
        raise InputError(f"slacks must be a list of buses, not {slacks!r}")
    buses = (
        np.unique(units.bus[units.of_type("gen", "ext_grid")]).tolist()
        if slacks is None
        else list(dict.fromkeys(slacks))
    )
    payers = units[allocator.payers]
    if not 0 < len(buses) * max(len(payers), 1) <= MAX_ROWS:
        raise InputError(f"slacks must name from 1 to {MAX_ROWS // max(len(payers), 1):,} buses, not {len(buses):,}")
    columns, inflated = [], []
    for bus in buses:
        share = bill.shares(allocator.with_slack(bus))[1]
        columns.append(share * bill.cost)
        inflated += [bus] * bool(np.abs(share).sum() > INFLATION_LIMIT)
    if inflated:
        bill.study.note(
            f"With the slack at bus {shorten(inflated)}, a near-zero denominator inflates the shares.",
            warning=True,
        )

    bills, labels = np.column_stack(columns), np.array(buses, dtype=np.int64)
    long = payers.labels(np.repeat(np.arange(len(payers)), len(buses)))
    ranges = {
        "min_cost": bills.min(axis=1),
        "max_cost": bills.max(axis=1),
        "range": np.ptp(bills, axis=1),
        "min_slack_bus": labels[bills.argmin(axis=1)],
        "max_slack_bus": labels[bills.argmax(axis=1)],
    }
    p_mw = bill.study.model.schedule_mw[allocator.payers]
    ranges |= {f"{name}_per_mwh": per_mwh(ranges[name], p_mw) for name in ("min_cost", "max_cost")}
    tables = {
        "res_allocation_slack": pd.DataFrame(long | {"slack_bus": np.tile(labels, len(payers)), "cost": bills.ravel()}),
        "res_allocation_range": pd.DataFrame(payers.labels() | ranges),
    }
    index = pd.MultiIndex.from_arrays([payers.et, payers.element], names=["et", "element"])
    summary = SlackComparison(
        cost=bill.cost,
        bills=pd.DataFrame(bills, index=index, columns=labels),
        widest_range=float(ranges["range"].max()),
        notes=tuple(bill.study.notes),
    )
    records.store(net, "slack_comparison", summary, tables, options=stored_options(rule, split), parent=bill.source)
    return summary
