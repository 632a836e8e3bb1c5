"""Plots of the results on a net. Each ``plot_*`` takes ``ax`` and returns the axes, and none changes the net."""

from pp_congestion.plotting.breakdown import plot_breakdown
from pp_congestion.plotting.costs import plot_bill_ranges, plot_bills, plot_cost_curve
from pp_congestion.plotting.demand_response import plot_cost_distribution, plot_response_history
from pp_congestion.plotting.domain import plot_domain
from pp_congestion.plotting.hosting import plot_hosting_capacity, plot_hosting_curve
from pp_congestion.plotting.interactive.figure import explore
from pp_congestion.plotting.loading import plot_congestion, plot_redispatch
from pp_congestion.plotting.markets import plot_prices, plot_zones
from pp_congestion.plotting.period import plot_dispatch, plot_price_duration, plot_state_of_charge
from pp_congestion.plotting.reinforcements import plot_reinforcement_benefits, plot_reinforcements
from pp_congestion.plotting.series import plot_calendar, plot_congested_hours, plot_duration_curve
from pp_congestion.plotting.voltage_band import plot_voltage_band
from pp_congestion.plotting.voltage_map import plot_voltage_map
from pp_congestion.plotting.voltage_profile import plot_voltage_profile
from pp_congestion.plotting.zone_bills import plot_zone_bills

__all__ = [
    "explore",
    "plot_bill_ranges",
    "plot_bills",
    "plot_breakdown",
    "plot_calendar",
    "plot_congested_hours",
    "plot_congestion",
    "plot_cost_curve",
    "plot_cost_distribution",
    "plot_dispatch",
    "plot_domain",
    "plot_duration_curve",
    "plot_hosting_capacity",
    "plot_hosting_curve",
    "plot_price_duration",
    "plot_prices",
    "plot_redispatch",
    "plot_reinforcement_benefits",
    "plot_reinforcements",
    "plot_response_history",
    "plot_state_of_charge",
    "plot_voltage_band",
    "plot_voltage_map",
    "plot_voltage_profile",
    "plot_zone_bills",
    "plot_zones",
]
