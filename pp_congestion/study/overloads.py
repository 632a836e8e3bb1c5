"""Overloads as tables, and the error for those that nothing removes."""

from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.errors import InfeasibleError
from pp_congestion.sensitivity.outages import OutageFactors, Pairs
from pp_congestion.sensitivity.screen import PairFlows, Screen, tolerance_mw
from pp_congestion.study.causes import Diagnosis
from pp_congestion.study.summary import amount, counted, describe_overloads, describe_voltages

SOFT_LIMITS_ADVICE = "Pass overload_price for the best result with the remaining overloads listed."
SOFT_BAND_ADVICE = "Pass voltage_price for the best result with the remaining violations listed."
MAX_LISTED_PAIRS = 100_000
"""An InfeasibleError lists every overloaded pair up to this many, and beyond that the worst of each branch."""


def pair_columns(factors: OutageFactors, pairs: Pairs) -> dict[str, Any]:
    """The columns ``et``, ``element``, ``outage_et`` and ``outage_element``."""
    return factors.model.grid.branches.labels(pairs.branch) | factors.outages.columns(pairs.outage)


def level_of_overloading(flow_mw: Floats, limit_mw: Floats) -> Floats:
    """The percentage of a flow that is too much (Zhao 2019, eq. 4.16); 0 within the limit."""
    size = np.abs(flow_mw)
    return 100 * np.divide(
        size - limit_mw, size, out=np.zeros(len(size)), where=size > limit_mw + tolerance_mw(limit_mw)
    )


def overload_table(factors: OutageFactors, pairs: PairFlows, **columns: Any) -> pd.DataFrame:
    """Pairs in the form of ``net.res_congestion``, the highest loading first. ``columns`` replace its own."""
    br = factors.model.grid.branches
    max_percent = np.where(pairs.outage < 0, br.max_percent[pairs.branch], br.max_percent_nminus1[pairs.branch])
    loading = np.abs(pairs.flow_mw) / pairs.limit_mw * max_percent
    table = pair_columns(factors, pairs) | {
        "p_mw": pairs.flow_mw,
        "limit_mw": pairs.limit_mw,
        "loading_percent": loading,
        "overload_mw": pairs.overload_mw,
        "level_of_overloading_percent": level_of_overloading(pairs.flow_mw, pairs.limit_mw),
        "flow": np.full(len(pairs), "dc", dtype=object),
    }
    order = np.lexsort((pairs.outage, pairs.branch, -loading.round(9)))
    return pd.DataFrame({name: values[order] for name, values in (table | columns).items()})


def dc_overloads(screen: Screen, flow_mw: Floats, unit_injection_mw: Floats, *, most_pairs: int = 0) -> PairFlows:
    """The overloads of DC flows: intact, and every pair if there are at most ``most_pairs``, else the worst."""
    br = screen.model.grid.branches
    intact = PairFlows.above(flow_mw, br.limit_mw, tolerance_mw(br.limit_mw))
    state = (flow_mw, unit_injection_mw, br.limit_nminus1_mw, tolerance_mw(br.limit_nminus1_mw))
    if most_pairs:
        found, count = [intact], 0
        for pairs in screen.every(*state):
            found.append(pairs)
            if (count := count + len(pairs)) > most_pairs:
                break
        else:
            return PairFlows.join(found)
    return PairFlows.join([intact, screen.worst(*state)])


def infeasible_error(
    what: str, overloads: pd.DataFrame, diagnosis: Diagnosis, advice: str = "", voltages: pd.DataFrame | None = None
) -> InfeasibleError:
    """The error for a ``what`` (such as "redispatch") that leaves these overloads and voltages at best."""
    parts = []
    if len(overloads):
        keyed = overloads.assign(after=overloads.outage_et.notna())
        keyed = keyed.sort_values("overload_mw", ascending=False, kind="stable")
        worst = keyed.drop_duplicates(["et", "element", "after"]).sort_index()
        branches = counted(len(worst.drop_duplicates(["et", "element"])), "branch", "branches")
        parts.append(
            f"No {what} removes every overload. At best the overload is {amount(worst.overload_mw.sum(), 'MW')} on"
            f" {branches}: {describe_overloads(worst)}."
        )
    if voltages is not None and len(voltages):
        parts.append(
            f"No {what} keeps every voltage in its band. At best that leaves"
            f" {counted(voltages.bus.nunique(), 'bus', 'buses')} outside: {describe_voltages(voltages)}."
        )
    soft = SOFT_LIMITS_ADVICE if len(overloads) or voltages is None else SOFT_BAND_ADVICE
    parts += [advice, *diagnosis.sentences.values(), soft, diagnosis.shedding]
    return InfeasibleError(" ".join(filter(None, parts)), overloads, diagnosis.sentences, voltages)
