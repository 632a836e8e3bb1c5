"""Which rows, columns and plots the web page shows for each study. Other tables appear folded, as they are."""

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError, warn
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


@dataclass(frozen=True)
class Picture:
    """A plot for the page. Without a PNG, the description says why there is none."""

    description: str
    png: bytes
    width_px: int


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
        "Outages that split the grid or were not solved",
        "lost_load_mw",
        lambda table: ~table.status.isin(["screened", "inactive"]),
    ),
    "res_unsupplied": View("Unsupplied units", "p_mw"),
}


_PLOTS = {
    "congestion": [("plot_congestion", "Map of the loading as scheduled")],
    "redispatch": [("plot_redispatch", "Maps of the loading before and after the redispatch, with the units moved")],
    "allocation": [("plot_bills", "The largest bills")],
    "slack_comparison": [("plot_bill_ranges", "The range of the bills over the slacks")],
}
DPI = 130


def figures(report: Report, study: str) -> Iterator[Picture]:
    """The plots of a study. They are drawn without pyplot, so no window opens and no notebook shows them."""
    from pp_congestion import plotting
    from pp_congestion.plotting.style import detached_figures

    for name, description in _PLOTS.get(study, ()):
        buffer = io.BytesIO()
        try:
            with detached_figures(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show every name in full
                figure = np.ravel(getattr(plotting, name)(report.net))[0].figure
                figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
        except InputError as error:
            warn(f"The report has no plot for {report.studies[study].title}: {error}")
            yield Picture(f"No plot: {error}", b"", 0)
        else:
            yield Picture(description, buffer.getvalue(), round(90 * figure.get_figwidth()))
