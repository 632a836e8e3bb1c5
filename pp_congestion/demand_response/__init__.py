"""Demand response that may not show up: its reliability model, and the redispatch that plans for it."""
