"""Plots of the results on a net. Each takes ``ax`` and returns the axes, and none changes the net."""

from pp_congestion.plotting.costs import plot_bill_ranges, plot_bills, plot_cost_curve
from pp_congestion.plotting.loading import plot_congestion, plot_redispatch

__all__ = [
    "plot_bill_ranges",
    "plot_bills",
    "plot_congestion",
    "plot_cost_curve",
    "plot_redispatch",
]
