"""Redispatch at least cost: bids, remedies, the formulation, and the correction by pandapower's flow."""
