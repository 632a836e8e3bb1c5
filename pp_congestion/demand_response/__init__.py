"""Demand response that may not show up: its reliability model, and the redispatch that plans for it."""

from pp_congestion.demand_response.evaluation import ResponseEvaluation, evaluate_demand_response
from pp_congestion.demand_response.model import ResponseModel, fit_response_model
from pp_congestion.demand_response.resources import (
    create_demand_response,
    create_demand_response_model,
    create_demand_responses,
)
from pp_congestion.demand_response.run import StochasticSummary, apply_stochastic_redispatch, run_stochastic_redispatch
from pp_congestion.demand_response.sweep import ResponseSweep, sweep_demand_response

__all__ = [
    "ResponseEvaluation",
    "ResponseModel",
    "ResponseSweep",
    "StochasticSummary",
    "apply_stochastic_redispatch",
    "create_demand_response",
    "create_demand_response_model",
    "create_demand_responses",
    "evaluate_demand_response",
    "fit_response_model",
    "run_stochastic_redispatch",
    "sweep_demand_response",
]
