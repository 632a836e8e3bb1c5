"""Transmission congestion management for pandapower.

Hand a net to a study, and read the answer from the summary that it returns and from ``net.res_*``.
"""

from pp_congestion import networks, plotting
from pp_congestion._version import __version__
from pp_congestion.allocation.run import AllocationSummary, allocate_cost
from pp_congestion.allocation.slacks import SlackComparison, compare_slacks
from pp_congestion.check.run import NetCheck, check_net
from pp_congestion.congestion import CongestionSummary, find_congestion
from pp_congestion.demand_response.evaluation import ResponseEvaluation, evaluate_demand_response
from pp_congestion.demand_response.model import ResponseModel, fit_response_model
from pp_congestion.demand_response.resources import (
    create_demand_response,
    create_demand_response_model,
    create_demand_responses,
)
from pp_congestion.demand_response.run import StochasticSummary, apply_stochastic_redispatch, run_stochastic_redispatch
from pp_congestion.demand_response.sweep import ResponseSweep, sweep_demand_response
from pp_congestion.errors import (
    CongestionError,
    CongestionWarning,
    ConvergenceError,
    InfeasibleError,
    InputError,
    StaleResultError,
)
from pp_congestion.files.applications import read_applications
from pp_congestion.files.bids import read_bids
from pp_congestion.files.from_pypsa.read import read_pypsa
from pp_congestion.files.grids import read_grid
from pp_congestion.files.histories import read_history
from pp_congestion.files.profiles import read_profiles
from pp_congestion.files.reinforcements import read_reinforcements
from pp_congestion.files.transactions import read_transactions
from pp_congestion.grid.outages import Outages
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
from pp_congestion.market.compare import MarketComparison, compare_markets
from pp_congestion.market.exchange.study import DomainSummary, flow_based_domain
from pp_congestion.market.results import MarketSummary
from pp_congestion.market.run import apply_market, clear_market
from pp_congestion.planning.hosting.applications import fit_applications
from pp_congestion.planning.hosting.run import find_hosting_capacity
from pp_congestion.planning.hosting.summary import ApplicationSummary, HostingSummary
from pp_congestion.planning.reinforcement.propose import propose_reinforcements
from pp_congestion.planning.reinforcement.results import ReinforcementSummary
from pp_congestion.planning.reinforcement.run import rank_reinforcements
from pp_congestion.planning.reinforcement.table import apply_reinforcements, create_reinforcement
from pp_congestion.profiles.checks import apply_profiles
from pp_congestion.redispatch.apply import apply_curative
from pp_congestion.redispatch.bids import create_bid, create_bids
from pp_congestion.redispatch.results import RedispatchSummary
from pp_congestion.redispatch.run import apply_redispatch, run_redispatch
from pp_congestion.reports.write import check_report_path, write_report
from pp_congestion.sensitivity.cdf import cdf
from pp_congestion.sensitivity.tables import ac_sensitivity, lodf, ptdf, zbus_sensitivity
from pp_congestion.series.curtailment import create_curtailment_bids
from pp_congestion.series.market_results import MarketSeriesSummary
from pp_congestion.series.market_run import run_market_series
from pp_congestion.series.results import SeriesSummary
from pp_congestion.series.run import run_redispatch_series
from pp_congestion.sharing.decompose import decompose_flows
from pp_congestion.sharing.results import ZoneAllocationSummary
from pp_congestion.sharing.run import allocate_cost_to_zones
from pp_congestion.transactions.attribution import AttributionSummary, attribute_overloads, transaction_flows
from pp_congestion.transactions.auction import AuctionSummary, run_adjustment_auction
from pp_congestion.transactions.curtailment import CurtailmentSummary, compare_curtailment, curtail_transactions
from pp_congestion.transactions.inputs import create_transaction, create_transactions
from pp_congestion.transactions.results import apply_transactions
from pp_congestion.zones.find import ZoneSummary, find_zones
from pp_congestion.zones.score import ZoneScore, score_zones
from pp_congestion.zones.signals import SignalSummary, publish_signals, zonal_ptdf
from pp_congestion.zones.suppliers import SupplierSummary, rank_suppliers

__all__ = [
    "AllocationSummary",
    "ApplicationSummary",
    "AttributionSummary",
    "AuctionSummary",
    "CongestionError",
    "CongestionSummary",
    "CongestionWarning",
    "ConvergenceError",
    "CurtailmentSummary",
    "DomainSummary",
    "FtrAuctionSummary",
    "HedgeSummary",
    "HostingSummary",
    "InfeasibleError",
    "InputError",
    "MarketComparison",
    "MarketSeriesSummary",
    "MarketSummary",
    "NetCheck",
    "Outages",
    "RedispatchSummary",
    "ReinforcementSummary",
    "ResponseEvaluation",
    "ResponseModel",
    "ResponseSweep",
    "RightsSummary",
    "SeriesSummary",
    "SignalSummary",
    "SlackComparison",
    "StaleResultError",
    "StochasticSummary",
    "SupplierSummary",
    "ZoneAllocationSummary",
    "ZoneScore",
    "ZoneSummary",
    "__version__",
    "ac_sensitivity",
    "allocate_cost",
    "allocate_cost_to_zones",
    "apply_curative",
    "apply_ftr_auction",
    "apply_market",
    "apply_profiles",
    "apply_redispatch",
    "apply_reinforcements",
    "apply_stochastic_redispatch",
    "apply_transactions",
    "attribute_overloads",
    "cdf",
    "check_net",
    "check_report_path",
    "check_rights",
    "clear_market",
    "compare_curtailment",
    "compare_markets",
    "compare_slacks",
    "create_bid",
    "create_bids",
    "create_cfd",
    "create_curtailment_bids",
    "create_demand_response",
    "create_demand_response_model",
    "create_demand_responses",
    "create_flowgate_right",
    "create_ftr",
    "create_ftr_bid",
    "create_ftr_bids",
    "create_ftrs",
    "create_reinforcement",
    "create_transaction",
    "create_transactions",
    "curtail_transactions",
    "decompose_flows",
    "evaluate_demand_response",
    "find_congestion",
    "find_hosting_capacity",
    "find_zones",
    "fit_applications",
    "fit_response_model",
    "flow_based_domain",
    "lodf",
    "networks",
    "plotting",
    "propose_reinforcements",
    "ptdf",
    "publish_signals",
    "rank_reinforcements",
    "rank_suppliers",
    "read_applications",
    "read_bids",
    "read_grid",
    "read_history",
    "read_profiles",
    "read_pypsa",
    "read_reinforcements",
    "read_transactions",
    "run_adjustment_auction",
    "run_ftr_auction",
    "run_market_series",
    "run_redispatch",
    "run_redispatch_series",
    "run_stochastic_redispatch",
    "score_zones",
    "settle_hedges",
    "sweep_demand_response",
    "transaction_flows",
    "write_report",
    "zbus_sensitivity",
    "zonal_ptdf",
]
