"""Voltages as tables and in words."""

from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Ints
from pp_congestion.sensitivity.ac_scan import AcScan, Voltages
from pp_congestion.sensitivity.outages import OutageFactors, Pairs


def bus_columns(factors: OutageFactors, pairs: Pairs, side: Ints) -> dict[str, Any]:
    """The columns ``bus``, ``outage_et``, ``outage_element`` and ``direction``, which is +1 for the upper limit."""
    bus = {"bus": factors.model.grid.bus[pairs.branch]}
    return bus | factors.outages.columns(pairs.outage) | {"direction": side.astype(np.int64)}


def voltage_table(factors: OutageFactors, found: Voltages, **columns: Any) -> pd.DataFrame:
    """Voltages in the form of ``net.res_congestion_voltage``, with further ``columns``."""
    own = {"vm_pu": found.vm_pu, "limit_pu": found.limit_pu, "violation_pu": found.violation_pu}
    return pd.DataFrame(bus_columns(factors, found, found.side) | own | columns)


def band_columns(scan: AcScan) -> dict[str, Any]:
    """For each bus at the first point: its band, and with outages its extreme voltages after them."""
    columns = {"min_vm_pu": scan.band_pu[0, 1], "max_vm_pu": scan.band_pu[0, 0]}
    if len(scan.outages):
        columns |= {"lowest_vm_pu": scan.vm_pu[0, 1, 1], "highest_vm_pu": scan.vm_pu[0, 1, 0]}
    return columns
