"""Hosting capacity: the new generation or load that fits at a bus."""
