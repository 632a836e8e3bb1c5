"""Contracts for difference and transmission rights: feasibility, auction and settlement."""

from pp_congestion.hedges.auction import FtrAuctionSummary, apply_ftr_auction, run_ftr_auction
from pp_congestion.hedges.create import (
    create_cfd,
    create_flowgate_right,
    create_ftr,
    create_ftr_bid,
    create_ftr_bids,
    create_ftrs,
)
from pp_congestion.hedges.rights import RightsSummary, check_rights
from pp_congestion.hedges.settle import HedgeSummary, settle_hedges

__all__ = [
    "FtrAuctionSummary",
    "HedgeSummary",
    "RightsSummary",
    "apply_ftr_auction",
    "check_rights",
    "create_cfd",
    "create_flowgate_right",
    "create_ftr",
    "create_ftr_bid",
    "create_ftr_bids",
    "create_ftrs",
    "run_ftr_auction",
    "settle_hedges",
]
