"""The decomposition of every branch's flow, beside pypowsybl's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet, topology

import pp_congestion as pc
from benchmarks.contest import Contest, Contestant, Disagreement, Rival
from tests.pglib import pglib_case
from tests.sharing import powsybl

TOLERANCE_MW = 0.2
"""The peer drops factors below 1e-5, which moves a part by up to some hundredths of a MW."""


def zoned_case(name: str) -> pandapowerNet:
    """The case without phase shifts, all gens at one fraction of their range, and three zones by distance.

    The peer cannot have a phase shifter between two zones.
    """
    net = pglib_case(name)
    net.trafo["shift_degree"] = 0.0
    low, high = (net.gen[column].sum() + net.ext_grid[column].sum() for column in ("min_p_mw", "max_p_mw"))
    fraction = (net.load.p_mw.sum() - net.sgen.p_mw.sum() - low) / (high - low)
    net.gen["p_mw"] = net.gen.min_p_mw + fraction * (net.gen.max_p_mw - net.gen.min_p_mw)
    hops = topology.calc_distance_to_bus(net, net.ext_grid.bus.iloc[0], weight=None).sort_index()
    order = hops.sort_values(kind="stable").index
    net.bus["zone"] = pd.Series(np.array(list("ABC"))[3 * np.arange(len(order)) // len(order)], order)
    return net


def decomposition(name: str = "case2869_pegase") -> Iterator[Contest]:
    """All branches of the intact grid."""
    ours = Contestant("decompose_flows", pc.decompose_flows, _our_parts)
    peer = Contestant("pypowsybl's flow decomposition", powsybl.decompose, _peer_parts, powsybl.build, "pypowsybl")
    title = f"flow decomposition of all branches, PGLib {name}"
    yield Contest(title, zoned_case(name), ours, [Rival(peer, same_parts, faster=100)], max_mb=1000)


def _our_parts(_: pandapowerNet, parts: pd.DataFrame) -> pd.DataFrame:
    return parts


def _peer_parts(_: Any, table: pd.DataFrame) -> pd.DataFrame:
    return powsybl.as_ours(table)


def same_parts(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """Every part of every flow agrees."""
    gap_mw = np.abs(ours.loc[theirs.index, theirs.columns].to_numpy() - theirs.to_numpy()).max()
    if not gap_mw <= TOLERANCE_MW:
        raise Disagreement(f"a part differs by {gap_mw:.3g} MW")
    return f"the parts of {len(theirs):,} flows agree within {gap_mw:.2g} MW"
