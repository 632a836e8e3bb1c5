"""The released path of the functions in ``pp_congestion.reports.write``."""

from pp_congestion.reports.write import check_report_path, write_report

__all__ = ["check_report_path", "write_report"]
