"""Reinforcements: what each would save over a period, and which to build."""
