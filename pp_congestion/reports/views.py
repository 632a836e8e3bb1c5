"""Which rows, columns and plots the web page shows for each study. Other tables appear folded, as they are."""

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_congestion.errors import InputError, warn
from pp_congestion.reports.content import Report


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
        zero = [column for column in self.hidden_if_zero if column in table and not table[column].any()]
        return table.drop(columns=[*self.hidden, *zero], errors="ignore")


@dataclass(frozen=True)
class Picture:
    """A plot for the page. Without a PNG, the description says why there is none."""

    description: str
    png: bytes
    width_px: int


def _doubtful_steps(table: pd.DataFrame) -> pd.Series:
    """Results of format version 1 have no ``unsupplied_mw``."""
    return ~table.secure.astype(bool) | (table.get("unsupplied_mw", 0.0) > 0)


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
    "res_market_limit": View("Limits that bind", "shadow_price", hidden=("direction",)),
    "res_market_overload": View("Overloads that the market leaves", hidden=_LEVEL),
    "res_market_bus": View("Prices per MWh", "price", hidden_if_zero=("loss",)),
    "res_market_unit": View(
        "Dispatch, and money per hour", "p_mw", lambda table: table.flexible.astype(bool), ("flexible", "p_set_mw")
    ),
    "res_market_branch": View(order="loading_percent"),
    "res_market_comparison": View("Designs, with money per hour"),
    "res_zone": View("Zone of each bus"),
    "res_zone_flowgate": View("Flowgates"),
    "res_zone_score": View("Score of each zone"),
    "res_signal": View("Signals"),
    "res_supplier": View("Suppliers"),
    "res_attribution": View("Who causes each overload", "overload_mw"),
    "res_transaction": View("Transactions"),
    "res_transaction_overload": View("Overloads that remain", hidden=_LEVEL),
    "res_stochastic_resource": View("Demand response called"),
    "res_stochastic_unit": View("Expected actions", "cost", lambda table: table.delta_p_mw.abs() > 1e-6),
    "res_stochastic_overload": View("Overloads that remain", "overload_mw", hidden=_LEVEL),
    "res_stochastic_evaluation": View("Plans, with costs per hour"),
    "res_stochastic_sweep": View("Cost per hour by enrolled capacity"),
    "res_series_branch": View(
        "Bottlenecks", "reinforcement_value", lambda table: table.congested_hours + table.binding_hours > 0
    ),
    "res_series_unit": View(
        "Actions, and payments over the period",
        "cost",
        lambda table: table.up_mwh + table.down_mwh > 1e-6,
        hidden_if_zero=("curtailed_mwh", "shed_mwh"),
    ),
    "res_series_allocation": View("Bills over the period", "cost"),
    "res_series_step": View(
        "Steps that failed, are not secure or lose load",
        rows=_doubtful_steps,
        hidden_if_zero=("secure", "unsupplied_mw"),
    ),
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
    "market": [("plot_prices", "Map of the prices")],
    "zones": [("plot_zones", "Map of the zones")],
    "stochastic_redispatch": [("plot_cost_distribution", "The probability of each cost")],
    "series": [
        ("plot_congested_hours", "Map of the hours of congestion"),
        ("plot_duration_curve", "Duration curve of the overload"),
        ("plot_calendar", "The overload by day and time of day"),
    ],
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
