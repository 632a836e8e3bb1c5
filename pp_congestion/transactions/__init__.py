"""Bilateral transactions: who causes an overload, the adjustment auction, usage charges and curtailment."""

from pp_congestion.transactions.attribution import AttributionSummary, attribute_overloads, transaction_flows
from pp_congestion.transactions.auction import AuctionSummary, run_adjustment_auction
from pp_congestion.transactions.curtailment import CurtailmentSummary, compare_curtailment, curtail_transactions
from pp_congestion.transactions.inputs import create_transaction, create_transactions
from pp_congestion.transactions.results import apply_transactions

__all__ = [
    "AttributionSummary",
    "AuctionSummary",
    "CurtailmentSummary",
    "apply_transactions",
    "attribute_overloads",
    "compare_curtailment",
    "create_transaction",
    "create_transactions",
    "curtail_transactions",
    "run_adjustment_auction",
    "transaction_flows",
]
