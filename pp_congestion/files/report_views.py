"""Which rows, columns and plots the web page shows for each study. Other tables appear folded, as they are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd

from pp_congestion.files.report_content import Report


@dataclass(frozen=True)
class View:
    """A table as a reader wants it. Without a title it is folded."""

    title: str = ""
    order: str = ""
    """The column by whose magnitude the rows are sorted, the largest first."""
    rows: Callable[[pd.DataFrame], pd.Series] | None = None
    hidden: tuple[str, ...] = ()
    hidden_if_zero: tuple[str, ...] = ()

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows and columns to show."""
        table = table if self.rows is None else table[self.rows(table)]
        if self.order:
            table = table.sort_values(self.order, key=abs, ascending=False, kind="stable")
        zero = [column for column in self.hidden_if_zero if not table[column].any()]
        return table.drop(columns=[*self.hidden, *zero], errors="ignore")


_LEVEL = ("level_of_overloading_percent",)
VIEWS = {
    "res_congestion": View("Overloads", hidden=_LEVEL),
    "res_redispatch": View(
        "Actions",
        "delta_p_mw",
        lambda table: table.delta_p_mw.abs() > 1e-6,
        hidden=("p_set_mw",),
        hidden_if_zero=("shed_mw", "shed_cost", "loss_mw"),
    ),
    "res_redispatch_tap": View("Phase shifters", rows=lambda table: table.tap_pos != table.tap_pos_before),
    "res_redispatch_overload": View("Overloads that remain", hidden=_LEVEL),
    "res_redispatch_limit": View("Limits that were broken or now bind", "overload_before_mw", hidden=("direction",)),
    "res_redispatch_branch": View(order="loading_before_percent"),
    "res_redispatch_bus": View("Buses outside their voltage band", rows=lambda table: table.outside_band.astype(bool)),
    "res_allocation": View("Bills per hour", "cost"),
    "res_allocation_branch": View("Cost per hour of each overload", "cost"),
    "res_allocation_detail": View(order="cost"),
    "res_allocation_range": View("Range of the bills per hour", "range"),
    "res_outage": View(
        "Outages that split the grid or were not solved", "lost_load_mw", lambda table: table.status != "screened"
    ),
    "res_unsupplied": View("Unsupplied units", "p_mw"),
}


def figures(report: Report, study: str) -> Iterator[tuple[str, str]]:
    """The description and the base64 PNG of each plot of a study."""
    yield from ()
