"""Which plots the web page shows for each study."""

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion import plotting
from pp_congestion.errors import InputError, warn
from pp_congestion.plotting.breakdown import active_rows, chart_height
from pp_congestion.plotting.domain_slice import EmptySliceError
from pp_congestion.plotting.loading import PAIR_INCHES
from pp_congestion.plotting.period import has_storage
from pp_congestion.plotting.style import detached_figures, new_figure
from pp_congestion.plotting.voltages import has_voltages
from pp_congestion.reports.content import Report

DPI = 130
Plot = tuple[Callable[[pandapowerNet], Any], str]
"""What draws on new axes, and its description."""


def _domain(net: pandapowerNet) -> Any:
    """A base case can lie so far outside the domain that no slice through it has a point."""
    try:
        return plotting.plot_domain(net)
    except EmptySliceError:
        return plotting.plot_domain(net, held="zero")


_PLOTS: dict[str, list[Plot]] = {
    "congestion": [(plotting.plot_congestion, "Map of the loading as scheduled")],
    "redispatch": [(plotting.plot_redispatch, "Maps of the loading before and after the redispatch, with the actions")],
    "allocation": [(plotting.plot_bills, "The largest bills")],
    "zone_allocation": [(plotting.plot_zone_bills, "The zones' bills, stacked by kind of flow")],
    "slack_comparison": [(plotting.plot_bill_ranges, "The range of the bills over the slacks")],
    "market": [(plotting.plot_prices, "Map of the prices")],
    "market_series": [
        (plotting.plot_dispatch, "The dispatch by type over time"),
        (plotting.plot_price_duration, "Duration curves of the prices"),
    ],
    "domain": [(_domain, "A slice of the flow-based domain")],
    "zones": [(plotting.plot_zones, "Map of the zones")],
    "stochastic_redispatch": [(plotting.plot_cost_distribution, "The probability of each cost")],
    "hosting_capacity": [(plotting.plot_hosting_capacity, "Map of the hosting capacity")],
    "reinforcement": [
        (plotting.plot_reinforcement_benefits, "The saving and the cost of each candidate"),
        (plotting.plot_reinforcements, "Map of the candidates"),
    ],
    "series": [
        (plotting.plot_congested_hours, "Map of the hours of congestion"),
        (plotting.plot_duration_curve, "Duration curve of the overload"),
        (plotting.plot_calendar, "The overload by day and time of day"),
    ],
}


@dataclass(frozen=True)
class Picture:
    """A plot for the page. Without a PNG, the description says why there is none."""

    description: str
    png: bytes
    width_px: int


def figures(report: Report, study: str) -> Iterator[Picture]:
    """The plots of a study. They are drawn without pyplot, so no window opens and no notebook shows them."""
    for draw, description in _plots(report, study):
        buffer = io.BytesIO()
        try:
            with detached_figures(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show every name in full
                figure = np.ravel(draw(report.net))[0].figure
                figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
        except InputError as error:
            warn(f"The report has no plot for {report.studies[study].title}: {error}")
            yield Picture(f"No plot: {error}", b"", 0)
        else:
            yield Picture(description, buffer.getvalue(), round(90 * figure.get_figwidth()))


def _plots(report: Report, study: str) -> list[Plot]:
    energy: Plot = (partial(plotting.plot_state_of_charge, study=study), "The energy in storage over time")
    curve: Plot = (plotting.plot_hosting_curve, "The curtailment against the size")
    has_curve = "res_hosting_curve" in report.studies[study].tables
    return _main_plots(report, study) + [energy] * has_storage(report.net, study) + [curve] * has_curve


def _main_plots(report: Report, study: str) -> list[Plot]:
    record, plots = report.studies[study], _PLOTS.get(study, [])
    sums = _breakdowns(report, study)
    if not has_voltages(study, record):
        return plots[:1] + sums + plots[1:]
    moves = study != "congestion" and not record.options.get("find_only")
    voltages: list[Plot] = [
        (partial(_voltage_maps, study=study), "Maps of the voltages before and after the redispatch")
        if moves
        else (partial(plotting.plot_voltage_map, study=study), "Map of the voltages"),
        (partial(plotting.plot_voltage_profile, study=study), "The voltages by distance from the slack"),
    ]
    voltages += sums
    if study != "series":
        return plots + voltages
    steps = report.net.res_series_step
    voltages.insert(0, (plotting.plot_voltage_band, "The range of the voltages over time"))
    if not (steps.voltage_violations_before > 0).any():
        return plots + voltages
    calendar = partial(plotting.plot_calendar, column="voltage_violations_before")
    voltages.insert(1, (calendar, "The buses outside their band by day and time of day"))
    return (plots if (steps.overload_before_mw > 0).any() else []) + voltages


def _breakdowns(report: Report, study: str) -> list[Plot]:
    """A single row, or rows without any type, say no more than the summary does."""
    return [
        (partial(_moves_and_payments, study=study, by=by), f"The moves and payments by {by}")
        for by in ("type", "zone")
        if f"res_{study}_{by}" in report.studies[study].tables
        and study in ("redispatch", "series")
        and len(active_rows(report.net, study, by)) > 1
        and report.net[f"res_{study}_{by}"][by].notna().any()
    ]


def _moves_and_payments(net: pandapowerNet, study: str, by: str) -> list[Any]:
    figure = new_figure((PAIR_INCHES[0], chart_height(len(active_rows(net, study, by)))))
    pair = zip((False, True), figure.subplots(1, 2), strict=True)
    return [plotting.plot_breakdown(net, by, study=study, payments=payments, ax=ax) for payments, ax in pair]


def _voltage_maps(net: pandapowerNet, study: str) -> list[Any]:
    pair = zip(("before", "after"), new_figure(PAIR_INCHES).subplots(1, 2), strict=True)
    return [plotting.plot_voltage_map(net, study, when=when, ax=ax) for when, ax in pair]
