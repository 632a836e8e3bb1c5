"""Transmission congestion management for pandapower."""
