"""Whose flow a branch carries, and whose overload it is (eq. 10-15 of the paper in docs/transactions.md)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, check_flag, shorten
from pp_congestion.grid.admittance import grid_admittances
from pp_congestion.grid.model import Grid
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList, select_branches
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import pair_columns
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted
from pp_congestion.transactions.book import Book
from pp_congestion.transactions.inputs import TRANSACTION_INPUTS, describe

MAX_ROWS = 5_000_000
"""The most rows of a result table that lists each transaction on each limit."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AttributionSummary(CheckedSummary):
    """What ``attribute_overloads`` found.

    Attributes:
        overload_mw: the sum of the overloads.
        pool_overload_mw: the part of it that no transaction causes.
        n_dominant: the transactions that have a share in an overload.
        largest: the three with the most MW of overload, in words.
    """

    title: ClassVar[str] = "Overloads by transaction"
    overload_mw: float
    pool_overload_mw: float
    n_transactions: int
    n_dominant: int
    largest: tuple[str, ...]

    def lines(self) -> Lines:
        lines = [
            ("overload", f"{amount(self.overload_mw, 'MW')}, of which the pool causes {amount(self.pool_overload_mw)}"),
            ("caused by", f"{self.n_dominant:,} of {counted(self.n_transactions, 'transaction')}"),
        ]
        return lines + [("most by", shorten(self.largest))] * bool(self.largest) + self.verdict_lines()


def transaction_flows(
    net: pandapowerNet, branches: BranchList | None = None, *, conductance: bool = False
) -> pd.DataFrame:
    """The MW that each transaction sends over each branch, positive into the from or hv end.

    Rows are ``(et, element)``. Columns are the transactions' indices and ``"pool"``, the flow that no
    transaction causes. A row sums to the flow of ``rundcpp``.

    Args:
        branches: as in ``ptdf``; all by default.
        conductance: include the branch's resistance (eq. 10). The flows are then those at the sending end,
            and no longer sum to the DC flow.

    Example:
        >>> import pp_congestion as pc
        >>> pc.transaction_flows(pc.networks.transactions57(), [("line", 1)]).round(1).values.tolist()
        [[100.9, 49.0, 9.9, -55.3, 0.0]]
    """
    check_flag("conductance", conductance)
    book = Book(Study(net))
    asked, position = select_branches(net, book.study.grid, branches)
    live = position[position >= 0]
    own = book.flows(Pairs(live, np.full(len(live), -1)))
    if conductance:
        own *= conductance_factor(book.study.grid, live, own.sum(axis=1))[:, None]
    flows = np.zeros((len(asked), len(book) + 1))
    flows[position >= 0] = own
    index = pd.MultiIndex.from_arrays([asked.et, asked.element], names=["et", "element"])
    return pd.DataFrame(flows, index=index, columns=[*book.table.index, "pool"], copy=False)


def attribute_overloads(
    net: pandapowerNet, *, outages: OutageOption = None, conductance: bool = False, progress: bool = True
) -> AttributionSummary:
    """Share each overload among the flows that run with it, in proportion to their MW.

    It writes ``net.res_attribution``, with one row for each overload and transaction and one for the pool, and
    ``net.res_attribution_limit``. Flows are positive into the from or hv end. Counterflows have no share.

    Args:
        outages: as in ``find_congestion``. Each branch's worst outage is attributed, beside the intact grid.
        conductance: as in ``transaction_flows``. It scales all flows of a branch alike, so the shares stay.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.transactions57()
        >>> _ = pc.attribute_overloads(net)
        >>> net.res_attribution.query("element == 1").overload_mw.round(2).tolist()
        [3.11, 1.51, 0.3, 0.0, 0.0]
    """
    check_flag("conductance", conductance)
    book = Book(study := Study(net, outages=outages, progress=progress))
    check = check_as_scheduled(study)
    over = check.overloads()
    check_rows(book, over)
    direction, flows = np.sign(over.flow_mw)[:, None], book.flows(over)
    share = overload_shares(direction * flows)
    if conductance:
        one_circuit_mw = over.flow_mw / study.screen.mix(over).rating
        flows *= conductance_factor(study.grid, over.branch, one_circuit_mw)[:, None]
    burden = share * over.overload_mw[:, None]
    limits = {
        "p_mw": over.flow_mw,
        "limit_mw": over.limit_mw,
        "overload_mw": over.overload_mw,
        "dominant_mw": (flows * (share > 0)).sum(axis=1),
        "counter_mw": (flows * (share == 0)).sum(axis=1),
        "pool_mw": flows[:, -1],
    }
    tables = {
        "res_attribution": cause_table(book, over, p_mw=flows, dominant=share > 0, share=share, overload_mw=burden),
        "res_attribution_limit": pd.DataFrame(pair_columns(study.screen, over) | limits),
    }
    total = burden.sum(axis=0)
    largest = [m for m in np.argsort(-total[:-1], kind="stable")[:3] if total[m] > 0]
    summary = AttributionSummary(
        overload_mw=float(total.sum()),
        pool_overload_mw=float(total[-1]),
        n_transactions=len(book),
        n_dominant=int((total[:-1] > 0).sum()),
        largest=tuple(f"{describe(book.table, [m])} ({amount(total[m], 'MW')})" for m in largest),
        **study.verdict(check),
    )
    options = {"conductance": conductance}
    study.store("attribution", summary, tables, check=check, options=options, also_read=TRANSACTION_INPUTS)
    return summary


def check_as_scheduled(study: Study) -> Check:
    """pandapower's verdict on the schedule, compared with the model's."""
    check = study.check()
    check.confirm(study.model.flow_mw)
    return check


def overload_shares(along_mw: Floats) -> Floats:
    """Eq. 15, for flows of shape (overloads, causes) that are positive along each net flow."""
    dominant = np.maximum(along_mw, 0.0)
    total = dominant.sum(axis=1, keepdims=True)
    return np.divide(dominant, total, out=np.zeros(dominant.shape), where=total > 0)


def conductance_factor(grid: Grid, branches: Ints, flow_mw: Floats) -> Floats:
    """Eq. 10 over its lossless form: (g dtheta / 2 + b) x, with the DC angle along the flow."""
    if not len(branches):
        return np.zeros(0)
    series = grid_admittances(grid, shunts=False).ends[0][branches, grid.branches.from_node[branches]]
    r_by_x = np.divide(series.real, -series.imag, out=np.zeros(len(branches)), where=series.imag != 0)
    return (r_by_x * np.abs(flow_mw) / grid.branches.b_mw[branches] / 2 + 1) / (r_by_x**2 + 1)


def check_rows(book: Book, pairs: Pairs) -> None:
    """Refuse a ``cause_table`` that would be too long."""
    if len(pairs) * len(book) > MAX_ROWS:
        raise InputError(
            f"{len(pairs):,} limits times {len(book):,} transactions are more than {MAX_ROWS:,} rows;"
            " name fewer outages, or merge transactions"
        )


def cause_table(book: Book, pairs: Pairs, **columns: Any) -> pd.DataFrame:
    """One row for each pair and cause, from columns of shape (pairs, transactions + 1)."""
    row, cause = np.divmod(np.arange(len(pairs) * (len(book) + 1)), len(book) + 1)
    where = {name: values[row] for name, values in pair_columns(book.study.screen, pairs).items()}
    return pd.DataFrame(where | book.labels(cause) | {name: values.ravel() for name, values in columns.items()})
