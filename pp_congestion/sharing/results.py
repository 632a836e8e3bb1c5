"""The tables and the summary of the zones' bills."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pp_congestion.arrays import matrix
from pp_congestion.grid.model import Elements
from pp_congestion.sharing.core import KINDS, OTHER_KINDS, Shared, Sharer, Sums
from pp_congestion.sharing.priority import FLOW_KINDS
from pp_congestion.study.breakdown import zone_names
from pp_congestion.study.overloads import pair_columns
from pp_congestion.study.summary import Lines, Summary, amount, counted

KIND_NAMES = {
    "loop": "loop flow above the threshold",
    "internal": "internal flow",
    "tolerated_loop": "loop flow below the threshold",
    "allocated": "allocated flow",
    "pst": "phase-shifter flow",
    "reactive": "reactive flow and losses",
    "voltage": "voltage limits",
    "losses": "change in losses",
    "retrading": "re-trading",
    "switching": "switching",
    "unexplained": "unexplained",
}
SERIES_TABLES = {
    "res_allocation_zone": "res_series_zone_bill",
    "res_allocation_zone_branch": "res_series_zone_bill_branch",
}
"""Where a series keeps the sums."""
_LISTED = 8
_NOISE = 1e-9
"""Costs below this share of the largest are rounding."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ZoneAllocationSummary(Summary):
    """What ``allocate_cost_to_zones`` charged.

    Attributes:
        cost: the sum of the bills, which is the cost of the redispatch.
        per: what the costs are for: ``"per hour"``, or a period.
        bills: ``{zone: cost}``.
        by_kind: ``{kind: cost}``, with the kinds that are columns of ``net.res_allocation_zone``.
        n_branches: the overloaded branches that bear a cost.
        largest: the three dearest of them, as ``(et, element, cost)``.
    """

    title: ClassVar[str] = "Zones' bills"
    cost: float
    per: str
    split: str
    loop_threshold: float
    bills: dict[Any, float]
    by_kind: dict[str, float]
    n_branches: int
    largest: tuple[tuple[str, int, float], ...]

    def lines(self) -> Lines:
        split = "least cost" if self.split == "least_cost" else "shadow price times overload"
        names = zone_names(pd.DataFrame({"zone": pd.Series(list(self.bills), dtype=object)}))
        bills = sorted(zip(names, self.bills.values(), strict=True), key=lambda bill: -abs(bill[1]))
        listed = [f"{name}: {amount(cost)}" for name, cost in bills[:_LISTED]]
        if rest := bills[_LISTED:]:
            listed.append(f"{counted(len(rest), 'other')}: {amount(sum(cost for _, cost in rest))}")
        dearest = "; ".join(f"{et} {element}: {amount(cost)}" for et, element, cost in self.largest)
        lines = [
            ("allocated", f"{amount(self.cost, self.per)} to {counted(len(bills), 'zone')}"),
            ("bills", "; ".join(listed)),
            ("for overloads", self._kinds(FLOW_KINDS)),
            ("for no overload", self._kinds(OTHER_KINDS)),
            ("dearest", dearest and f"{dearest} (of {counted(self.n_branches, 'branch', 'branches')})"),
            ("rules", f"split by {split}; loop flows up to {100 * self.loop_threshold:g} % of a limit are tolerated"),
        ]
        return [line for line in lines if line[1]]

    def _kinds(self, kinds: Iterable[str]) -> str:
        return "; ".join(f"{KIND_NAMES[kind]}: {amount(self.by_kind[kind])}" for kind in kinds if self.by_kind[kind])


def summed_results(
    sums: Sums,
    zones: Sequence[Any],
    branches: Elements,
    *,
    loop_threshold: float,
    split: str,
    per: str = "per hour",
    notes: Iterable[str] = (),
) -> tuple[ZoneAllocationSummary, dict[str, pd.DataFrame]]:
    """The summary, ``res_allocation_zone`` and ``res_allocation_zone_branch``, of one step's sums or of many.

    ``zones`` are the names of the zones, and ``branches`` label the rows of ``sums.by_branch``.
    """
    noise, names = _NOISE * np.abs(sums.by_zone).max(), pd.Series(list(zones)).to_numpy()
    by_zone = np.where(np.abs(sums.by_zone) > noise, sums.by_zone, 0.0)
    bills, entries = by_zone.sum(axis=1), sums.by_branch.sorted_indices().tocoo()
    kept = np.abs(entries.data) > noise
    branch, cost, (zone, kind) = entries.row[kept], entries.data[kept], np.divmod(entries.col[kept], len(FLOW_KINDS))
    tables = {
        "res_allocation_zone": pd.DataFrame({"zone": names, "cost": bills} | dict(zip(KINDS, by_zone.T, strict=True))),
        "res_allocation_zone_branch": pd.DataFrame(
            branches.labels(branch) | {"zone": names[zone], "kind": np.array(FLOW_KINDS, object)[kind], "cost": cost}
        ),
    }
    charged, by_branch = np.unique(branch), sums.by_branch.sum(axis=1)
    dearest = charged[np.argsort(-np.abs(by_branch[charged]), kind="stable")[:3]]
    summary = ZoneAllocationSummary(
        cost=float(sums.by_zone.sum()),
        per=per,
        split=split,
        loop_threshold=float(loop_threshold),
        bills=dict(zip(zones, bills.tolist(), strict=True)),
        by_kind=dict(zip(KINDS, by_zone.sum(axis=0).tolist(), strict=True)),
        n_branches=len(charged),
        largest=tuple((str(branches.et[k]), int(branches.element[k]), float(by_branch[k])) for k in dearest),
        notes=(*notes, *_notes({kind: by_zone[:, k].any() for k, kind in enumerate(KINDS)})),
    )
    return summary, tables


def read_sums(by_zone: pd.DataFrame, by_branch: pd.DataFrame) -> tuple[Sums, list[Any], Elements]:
    """The arguments of ``summed_results``, from its tables."""
    row, branches = pd.MultiIndex.from_frame(by_branch[["et", "element"]]).factorize() if len(by_branch) else ([], [])
    zone, kind = pd.Index(by_zone.zone).get_indexer(by_branch.zone), pd.Index(FLOW_KINDS).get_indexer(by_branch.kind)
    shape = len(branches), len(by_zone) * len(FLOW_KINDS)
    entries = matrix(by_branch.cost.to_numpy(float), np.asarray(row), zone * len(FLOW_KINDS) + kind, shape)
    labels = Elements(np.array([et for et, _ in branches], object), np.array([i for _, i in branches], np.int64))
    return Sums(by_zone[list(KINDS)].to_numpy(float), entries), by_zone.zone.tolist(), labels


def _notes(has: dict[str, Any]) -> list[str]:
    notes = []
    if has["retrading"]:
        notes.append(
            "Some moves would pay without any overload, as the schedule is not the cheapest. That gain is shown as"
            " re-trading, and the overloads bear the cost beyond it."
        )
    if by_load := [KIND_NAMES[kind] for kind in OTHER_KINDS if has[kind] and kind != "voltage"]:
        notes.append(f"Shared by the zones' load, as no overload causes it: {', '.join(by_load)}.")
    return notes


def overload_tables(sharer: Sharer, shared: Shared) -> dict[str, pd.DataFrame]:
    """``res_allocation_zone_overload`` and ``res_allocation_zone_detail``, of one operating point."""
    pairs, parts, screen = shared.overloads, shared.parts, sharer.study.screen
    overloads = {
        "limit_mw": pairs.limit_mw,
        "overload_mw": pairs.overload_mw,
        "allocated_mw": parts.allocated,
        "internal_mw": parts.internal,
        "pst_mw": parts.pst,
        "loop_mw": parts.loop.sum(axis=1),
        "weight": shared.weight,
        "cost": shared.cost,
    }
    row, zone, kind = np.nonzero(shared.explained_mw > _NOISE * pairs.overload_mw[:, None, None])
    explained_mw = shared.explained_mw[row, zone, kind]
    detail = {
        "zone": pd.Series(sharer.zones.names).to_numpy()[zone],
        "kind": np.array(FLOW_KINDS, object)[kind],
        "overload_mw": explained_mw,
        "cost": explained_mw * (shared.cost / pairs.overload_mw)[row],
    }
    return {
        "res_allocation_zone_overload": pd.DataFrame(pair_columns(screen, pairs) | overloads),
        "res_allocation_zone_detail": pd.DataFrame(pair_columns(screen, pairs[row]) | detail),
    }
