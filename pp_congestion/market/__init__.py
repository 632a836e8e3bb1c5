"""Markets with nodal, uniform or zonal prices."""

from pp_congestion.market.compare import MarketComparison, compare_markets
from pp_congestion.market.results import MarketSummary
from pp_congestion.market.run import apply_market, clear_market

__all__ = ["MarketComparison", "MarketSummary", "apply_market", "clear_market", "compare_markets"]
