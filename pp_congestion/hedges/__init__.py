"""Contracts for difference and transmission rights: feasibility, auction and settlement."""
