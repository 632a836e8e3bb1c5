"""Curtail transactions by one rule, or compare all five."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import CongestionError, check_choice, check_flag, shorten
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.setpoints import unit_set_points
from pp_congestion.study.causes import CUTS
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted
from pp_congestion.transactions.attribution import check_as_scheduled
from pp_congestion.transactions.book import Book
from pp_congestion.transactions.inputs import TRANSACTION_INPUTS
from pp_congestion.transactions.results import STUDY, shared_tables
from pp_congestion.transactions.rules import RULES, CutLimits, check_prices, cut_leeway, find_cuts

_COMPARED = ("curtailed_mw", "n_curtailed", "cost", "income", "compensation_value", "overload_mw", "secure")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CurtailmentSummary(CheckedSummary):
    """What ``curtail_transactions`` did. Money is per hour, and ``overloads`` are those that remain.

    Attributes:
        cost: the compensation that the operator pays; 0 under any other rule than ``"compensation"``.
        income: what the MW that stay pay the operator under ``"willingness_to_pay"``, if there was an overload.
        compensation_value: the cuts at their compensation prices, under any rule; NaN if one has no price.
    """

    title: ClassVar[str] = "Curtailment"
    rule: str
    curtailed_mw: float
    n_curtailed: int
    n_transactions: int
    cost: float
    income: float
    compensation_value: float
    n_overloads_before: int
    overload_mw: float

    def lines(self) -> Lines:
        among = f"{self.n_curtailed:,} of {counted(self.n_transactions, 'transaction')}"
        lines = [
            ("rule", self.rule),
            ("overloads", f"{self.n_overloads_before:,} before, {len(self.overloads):,} after"),
            ("curtailed", f"{amount(self.curtailed_mw, 'MW')}, from {among}"),
        ]
        if self.rule == "compensation":
            lines.append(("cost", amount(self.cost, "per hour")))
        if self.rule == "willingness_to_pay":
            lines.append(("income", amount(self.income, "per hour")))
        return lines + self.verdict_lines()


def curtail_transactions(
    net: pandapowerNet,
    rule: str,
    *,
    selective: bool = False,
    outages: OutageOption = None,
    overload_price: float | None = None,
    progress: bool = True,
) -> CurtailmentSummary:
    """Cut transactions until no branch is overloaded, and check the result with ``rundcpp``.

    A cut lowers all sellers and buyers of a transaction by their shares. It writes ``net.res_transaction``, with
    ``curtailed_mw``, and further ``res_transaction_*`` tables. The net changes only with ``apply_transactions``.

    Args:
        rule: ``"first_come"`` cuts the latest submission first, whatever its flows. ``"pro_rata"`` cuts in
            proportion to the flows that cause an overload. ``"minimum_net"`` cuts the fewest MW, and
            ``"compensation"`` pays the least. ``"willingness_to_pay"`` cuts the lowest bid first, where it helps.
        selective: ``"first_come"`` too makes only the cuts that help. The other rules always do.
        outages: as in ``find_congestion``. The result holds after each of them without further action.
        overload_price: makes the limits soft. Under ``"compensation"`` it is money per MW and hour. The other
            rules leave the overloads whose removal takes more than this many MW of cuts per MW.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InfeasibleError: no cuts remove all overloads; its ``overloads`` are those that stay.

    Example:
        >>> import pp_congestion as pc
        >>> summary = pc.curtail_transactions(pc.networks.transactions57(), "pro_rata")
        >>> summary.secure, summary.n_overloads_before
        (True, 3)
    """
    check_choice("rule", rule, RULES)
    check_overload_price(overload_price)
    check_flag("selective", selective)
    book = Book(study := Study(net, outages=outages, progress=progress))
    summary, tables, check = _curtail(book, check_as_scheduled(study), rule, selective, overload_price)
    options = {"rule": rule, "selective": selective, "overload_price": overload_price}
    study.store(STUDY, summary, tables, check=check, options=options, also_read=TRANSACTION_INPUTS)
    return summary


def compare_curtailment(
    net: pandapowerNet,
    *,
    selective: bool = False,
    outages: OutageOption = None,
    overload_price: float | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """One row for each rule of ``curtail_transactions``, whose options these are. The net is not changed.

    The columns are those of its summary: ``curtailed_mw``, ``n_curtailed``, ``cost``, ``income`` and
    ``compensation_value`` per hour, ``overload_mw`` and ``secure``. ``note`` says why a rule has no result, or
    what it had to assume, and ``reservations`` names the kinds of those that it has.

    Example:
        >>> import pp_congestion as pc
        >>> pc.compare_curtailment(pc.networks.transactions57()).curtailed_mw.idxmin()
        'minimum_net'
    """
    check_overload_price(overload_price)
    check_flag("selective", selective)
    book = Book(study := Study(net, outages=outages, progress=progress))
    before, common = check_as_scheduled(study), list(study.notes)
    rows: list[dict[str, Any]] = []
    for rule in RULES:
        study.notes = list(common)
        try:
            summary = _curtail(book, before, rule, selective, overload_price)[0]
        except CongestionError as error:
            rows.append({"secure": False, "note": str(error)})
        else:
            note = " ".join(summary.notes[len(common) :])
            rows.append(
                {name: getattr(summary, name) for name in _COMPARED}
                | {"note": note, "reservations": ", ".join(summary.reservations)}
            )
    table = pd.DataFrame(rows, index=pd.Index(RULES, name="rule"), columns=[*_COMPARED, "note", "reservations"])
    return table.astype({"n_curtailed": "Int64"})


def _curtail(
    book: Book, before: Check, rule: str, selective: bool, overload_price: float | None
) -> tuple[CurtailmentSummary, dict[str, pd.DataFrame], Check]:
    check_prices(book, rule)
    study, table, n_overloads = book.study, book.table, len(before.overloads())
    cut_mw, after = np.zeros(len(book)), before
    if n_overloads:
        cut_mw = find_cuts(book, rule, selective=selective, overload_price=overload_price)
        after = _check_cuts(book, cut_mw)
    kept_mw = book.p_mw - cut_mw
    value = np.where(cut_mw > 0, table.compensation_price.values * cut_mw, 0.0)
    charged = rule == "willingness_to_pay" and n_overloads > 0
    columns = {
        "curtailed_mw": cut_mw,
        "cost": value if rule == "compensation" else np.zeros(len(book)),
        "income": table.willingness_to_pay.fillna(0.0).values * kept_mw * charged,
    }
    units = np.flatnonzero((abs(book.unit).sum(axis=1) > 0) | study.grid.units.slack)
    party_mw = kept_mw[book.owner] * book.share
    left = study.overloads_left(after, cut_leeway(book, rule, cut_mw), overload_price, CUTS)
    tables = shared_tables(book, before, after, party_mw, by_transaction=columns, units=units, by_unit={}, left=left)
    summary = CurtailmentSummary(
        rule=rule,
        curtailed_mw=float(cut_mw.sum()),
        n_curtailed=int((cut_mw > 0).sum()),
        n_transactions=len(book),
        cost=float(columns["cost"].sum()),
        income=float(columns["income"].sum()),
        compensation_value=float(value.sum()),
        n_overloads_before=n_overloads,
        overload_mw=float(left.overload_mw.sum()),
        **study.verdict(after, left.copy(), deciding=before.overloads().branch),
    )
    return summary, tables, after


def _check_cuts(book: Book, cut_mw: Floats) -> Check:
    study, units = book.study, book.study.grid.units
    move_mw, schedule_mw = -units.sign * (book.unit @ cut_mw), study.model.schedule_mw
    target_mw = schedule_mw + move_mw
    target_mw[np.abs(target_mw) < 1e-9] = 0.0
    points = unit_set_points(study.grid, np.arange(len(units)), np.where(move_mw == 0, units.p_mw, target_mw))
    check = study.check(points)
    check.confirm(CutLimits(book).state(cut_mw)[0])
    lowest_mw, highest_mw = np.minimum(units.min_p_mw, schedule_mw), np.maximum(units.max_p_mw, schedule_mw)
    if len(outside := np.flatnonzero((target_mw < lowest_mw - 1e-6) | (target_mw > highest_mw + 1e-6))):
        names = shorten(f"{units.et[u]} {units.element[u]}" for u in outside)
        study.note(f"The cuts take units beyond their min_p_mw or max_p_mw: {names}.")
    return check
