"""Redispatch over many steps: profiles, blocks, workers and checkpoints."""

from pp_congestion.series.curtailment import create_curtailment_bids
from pp_congestion.series.profiles import apply_profiles
from pp_congestion.series.results import SeriesSummary
from pp_congestion.series.run import run_redispatch_series

__all__ = ["SeriesSummary", "apply_profiles", "create_curtailment_bids", "run_redispatch_series"]
