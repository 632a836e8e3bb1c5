"""The settings of a net that its power flow reads, by value."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.grid.schema import OPTIONS


def flow_options(net: pandapowerNet) -> dict[str, Any]:
    """``net.user_pf_options`` in Python's own types, without those that are missing or that no flow reads.

    A workbook gives back numpy's types, NaN for None, and floats for whole numbers.
    """
    given = net.get("user_pf_options")
    options = {}
    for name, value in given.items() if isinstance(given, dict) else ():
        if name in OPTIONS and not (np.ndim(value) == 0 and pd.isna(value)):
            value = value.item() if isinstance(value, np.generic) else value
            if (name, value) == ("enforce_q_lims", 2):  # pypower's "one gen at a time"
                value = 2
            elif isinstance(value, int | float) and np.isfinite(value):
                value = _type_of(name)(value)
            options[name] = value
    return options


def _type_of(name: str) -> type:
    if name == "max_iteration":
        return int
    return bool if isinstance(OPTIONS[name], bool) or name in ("lightsim2grid", "recycle") else float


def base_value(net: pandapowerNet, name: str) -> float:
    """``net.sn_mva`` or ``net.f_hz``; NaN if it is no number."""
    try:
        return float(net[name])
    except (KeyError, TypeError, ValueError):
        return np.nan
