"""Redispatch over many steps: profiles, blocks, workers and checkpoints."""
