"""Read our answers from the net, and hold them against the peers' or against pandapower's power flow."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks.contest import Disagreement
from pp_congestion.grid.select import Element
from tests.helpers import excess_percent, indexed, solved

TOLERANCE = 1e-6
"""Relative for costs and loadings, and absolute for factors."""
OVERLOAD_PERCENT = 1e-4


def confirmed(_: pandapowerNet, summary: Any) -> str:
    """The study's own check by pandapower."""
    if not summary.confirmed:
        raise Disagreement("pandapower's flow is not the predicted one")
    return f"confirmed; {len(summary.overloads):,} overloads"


def replayed(net: pandapowerNet, summary: Any) -> str:
    """Apply a market or a redispatch: pandapower must show the intact grid's overloads that it lists, and no other."""
    confirmed(net, summary)
    (pc.apply_market if "res_market_unit" in net else pc.apply_redispatch)(net)
    excess = excess_percent(solved(net, summary.flow))
    left = summary.overloads
    listed = indexed(left[left.outage_et.isna() & (left.et != "impedance")]).index
    if wrong := set(excess.index[excess > OVERLOAD_PERCENT]) ^ set(listed):
        raise Disagreement(f"pandapower's flow differs on whether {len(wrong)} branches are overloaded")
    rest = f"{len(left):,} overloads stay" if len(left) else "secure"
    return f"pandapower's flow agrees: cost {summary.cost:,.2f}, {rest}"


def allocated(net: pandapowerNet, summary: Any) -> str:
    """A redispatch whose bills add up to its cost."""
    same_cost(summary.cost, net.res_allocation.cost.sum())
    return f"{replayed(net, summary)}; the bills add up"


def cost(net: pandapowerNet, summary: Any) -> float:
    """The cost per hour of a dispatch that pandapower's flow accepts."""
    replayed(net, summary)
    return summary.cost


def same_cost(ours: float, theirs: float) -> str:
    """Compare two costs per hour."""
    difference = abs(theirs / ours - 1)
    if not difference <= TOLERANCE:
        raise Disagreement(f"the costs are {ours:,.2f} and {theirs:,.2f}")
    return f"agree: cost {ours:,.2f}, to {difference:.0e}"


def worst_outages(net: pandapowerNet, summary: Any) -> pd.DataFrame:
    """Each branch that an outage overloads, with its worst outage."""
    confirmed(net, summary)
    return indexed(net.res_congestion.dropna(subset="outage_et"))


def same_overloads(outages: list[Element], ours: pd.DataFrame, theirs: pd.Series) -> str:
    """Compare our screen with a peer's highest loadings after some of the outages, where every limit is 100 %.

    The peer may find nothing worse than we do, and must find the same wherever it has tried our worst outage.
    """
    ours = ours[ours.index.isin(theirs.index)]
    tried = ours.index[pd.MultiIndex.from_frame(ours[["outage_et", "outage_element"]]).isin(outages)]
    above = theirs / ours.loading_percent.reindex(theirs.index, fill_value=100.0) - 1
    difference = np.max([above.fillna(np.inf).max(), above[tried].abs().max()])
    if not difference <= TOLERANCE:
        raise Disagreement(f"the worst loadings differ by {difference:.1e}, with {len(tried)} overloads in common")
    return f"agree: {len(tried):,} overloads, to {difference:.0e}, and none missed"


def gen_factors(net: pandapowerNet, factors: pd.DataFrame) -> np.ndarray:
    """The columns of a PTDF for the bus of each gen."""
    return factors[net.gen.bus].to_numpy()


def same_factors(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Compare two matrices of MW per MW."""
    difference = np.abs(ours - theirs).max()
    if not difference <= TOLERANCE:
        raise Disagreement(f"the factors differ by {difference:.1e}")
    return f"agree: {ours.size:,} factors, to {difference:.0e}"
