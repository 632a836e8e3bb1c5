"""The result tables that the auction and curtailment share, and writing them into the net."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.grid.setpoints import SetPoints, write_set_points
from pp_congestion.study.check import Check
from pp_congestion.study.records import require
from pp_congestion.transactions.book import Book

STUDY = "transactions"
"""The auction and curtailment share one record, so the later one replaces the earlier."""


def apply_transactions(net: pandapowerNet) -> None:
    """Write the last auction or curtailment into the net.

    The units get their new ``p_mw``, and the transactions their new MW and shares.

    Raises:
        StaleResultError: the net has neither result, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.transactions57()
        >>> _ = pc.curtail_transactions(net, "minimum_net")
        >>> pc.apply_transactions(net)
        >>> pc.find_congestion(net).secure
        True
    """
    require(net, STUDY, "run_adjustment_auction or curtail_transactions")
    p_mw, share = net.res_transaction.p_mw.astype(float), net.res_transaction_party.share.astype(float)
    write_set_points(net, SetPoints.from_table(net.get("res_transaction_unit", pd.DataFrame())))
    net.transaction["p_mw"], net.transaction_party["share"] = p_mw, share


def shared_tables(
    book: Book,
    before: Check,
    after: Check,
    party_mw: Floats,
    *,
    by_transaction: Mapping[str, Any],
    units: Ints,
    by_unit: Mapping[str, Any],
    left: pd.DataFrame,
) -> dict[str, pd.DataFrame]:
    """The tables for parties that end at ``party_mw``, with further columns for the transactions and ``units``.

    ``left`` has the overloads that remain.
    """
    grid, parties = book.study.grid, book.parties
    side = 2 * book.owner + (book.sign > 0)
    total_mw = sum_by(side, party_mw, 2 * len(book))
    p_mw = np.where(np.abs(total_mw[1::2] - book.p_mw) < 1e-9, book.p_mw, total_mw[1::2])
    share = np.divide(party_mw, total_mw[side], out=book.share.copy(), where=total_mw[side] > 1e-9)
    share = np.where(np.abs(share - book.share) < 1e-12, parties.share.values, share)

    first, last = before.intact, after.intact
    set_mw = np.full(len(grid.units), np.nan) if after.points is None else after.points.value
    unit_columns = {
        "p_before_mw": first.unit_p_mw,
        "delta_p_mw": (last.unit_p_mw - first.unit_p_mw).round(9) + 0.0,
        "p_mw": last.unit_p_mw,
        "p_set_mw": set_mw,
    }
    rated, public = np.isfinite(first.rating_mw), grid.branches.public
    branch_columns = {
        "p_before_mw": first.p_mw,
        "p_mw": last.p_mw,
        "limit_mw": first.limit_mw(),
        "loading_before_percent": np.where(rated, first.loading_percent, np.nan),
        "loading_percent": np.where(rated, last.loading_percent, np.nan),
    }
    return {
        "res_transaction": book.table[["name"]].assign(p_before_mw=book.p_mw, p_mw=p_mw, **by_transaction),
        "res_transaction_party": parties[["transaction", "role", "bus"]].assign(
            p_before_mw=book.party_mw, p_mw=party_mw, share=share
        ),
        "res_transaction_unit": pd.DataFrame(
            grid.units.labels(units) | {name: values[units] for name, values in unit_columns.items()} | dict(by_unit)
        ),
        "res_transaction_branch": pd.DataFrame(
            grid.branches.labels(public) | {name: values[public] for name, values in branch_columns.items()}
        ),
        "res_transaction_overload": left,
    }
