"""The command ``pp-congestion``."""

from pp_congestion.cli.run import main

__all__ = ["main"]
