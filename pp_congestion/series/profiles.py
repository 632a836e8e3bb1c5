"""The released path of ``pp_congestion.profiles.checks.apply_profiles``."""

from pp_congestion.profiles.checks import apply_profiles

__all__ = ["apply_profiles"]
