"""The tables that hold cost curves."""

from pp_congestion.grid.curves import COST_INPUTS

__all__ = ["COST_INPUTS"]
