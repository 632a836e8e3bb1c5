"""Bills per MWh, for one hour or a period."""

import math

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.study.summary import amount


def per_mwh(cost: Floats, energy: Floats) -> Floats:
    """Each bill over the MW or MWh that its payer draws or gives; NaN for a payer without any."""
    return np.divide(cost, energy, out=np.full(np.broadcast(cost, energy).shape, np.nan), where=energy > 1e-9) + 0.0


def rate_fields(bills: pd.DataFrame, energy: str) -> dict:
    """The fields of a summary for a table with ``et``, ``cost``, ``cost_per_mwh`` and the column ``energy``."""
    rated, parts = bills[bills.cost_per_mwh.notna()], []
    for side, own in rated.groupby(np.where(rated.et == "load", "loads", "generators")):
        low, high = amount(own.cost_per_mwh.min()), amount(own.cost_per_mwh.max())
        mean = amount(own.cost.sum() / own[energy].sum())
        parts.append(f"{low} for all {side}" if low == high else f"{low} to {high} for {side}, {mean} on average")
    return {
        "min_cost_per_mwh": float(rated.cost_per_mwh.min()) if len(rated) else math.nan,
        "max_cost_per_mwh": float(rated.cost_per_mwh.max()) if len(rated) else math.nan,
        "rates": "; ".join(reversed(parts)),
    }
