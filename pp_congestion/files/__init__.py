"""People's files: grids and tables in, reports out."""

from pp_congestion.files.bids import read_bids
from pp_congestion.files.grids import read_grid
from pp_congestion.files.histories import read_history
from pp_congestion.files.profiles import read_profiles
from pp_congestion.files.report import write_report
from pp_congestion.files.transactions import read_transactions

__all__ = ["read_bids", "read_grid", "read_history", "read_profiles", "read_transactions", "write_report"]
