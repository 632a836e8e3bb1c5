"""Zone design, and the signals that an operator publishes for zones."""

from pp_congestion.sensitivity.cdf import cdf
from pp_congestion.zones.find import ZoneSummary, find_zones
from pp_congestion.zones.score import ZoneScore, score_zones
from pp_congestion.zones.signals import SignalSummary, publish_signals, zonal_ptdf
from pp_congestion.zones.suppliers import SupplierSummary, rank_suppliers

__all__ = [
    "SignalSummary",
    "SupplierSummary",
    "ZoneScore",
    "ZoneSummary",
    "cdf",
    "find_zones",
    "publish_signals",
    "rank_suppliers",
    "score_zones",
    "zonal_ptdf",
]
