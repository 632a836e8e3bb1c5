"""Transmission congestion management for pandapower.

Hand a net to a study, and read the answer from the summary that it returns and from ``net.res_*``.
"""

from pp_congestion import networks
from pp_congestion._version import __version__
from pp_congestion.allocation.run import AllocationSummary, allocate_cost
from pp_congestion.allocation.slacks import SlackComparison, compare_slacks
from pp_congestion.congestion import CongestionSummary, find_congestion
from pp_congestion.errors import (
    CongestionError,
    CongestionWarning,
    ConvergenceError,
    InfeasibleError,
    InputError,
    StaleResultError,
)
from pp_congestion.files.grids import read_grid
from pp_congestion.grid.outages import Outages
from pp_congestion.redispatch.bids import create_bid, create_bids
from pp_congestion.redispatch.results import RedispatchSummary
from pp_congestion.redispatch.run import apply_redispatch, run_redispatch
from pp_congestion.sensitivity.tables import ac_sensitivity, lodf, ptdf, zbus_sensitivity

__all__ = [
    "AllocationSummary",
    "CongestionError",
    "CongestionSummary",
    "CongestionWarning",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Outages",
    "RedispatchSummary",
    "SlackComparison",
    "StaleResultError",
    "__version__",
    "ac_sensitivity",
    "allocate_cost",
    "apply_redispatch",
    "compare_slacks",
    "create_bid",
    "create_bids",
    "find_congestion",
    "lodf",
    "networks",
    "ptdf",
    "read_grid",
    "run_redispatch",
    "zbus_sensitivity",
]
