"""People's files: grids and tables in, reports out."""

from pp_congestion.files.bids import read_bids
from pp_congestion.files.grids import read_grid
from pp_congestion.files.report import write_report

__all__ = ["read_bids", "read_grid", "write_report"]
