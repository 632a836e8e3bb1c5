"""Readers of people's files: grids, and tables of bids, profiles, histories and transactions."""
