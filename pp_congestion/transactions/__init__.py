"""Bilateral transactions: who causes an overload, the adjustment auction, usage charges and curtailment."""
