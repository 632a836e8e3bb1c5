"""Which flows explain an overload, and which zone answers for each. The rules are after ACER's method."""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.sharing.colouring import Parts

FLOW_KINDS = ("loop", "internal", "tolerated_loop", "allocated", "pst", "reactive")
"""In the order in which they explain an overload. ``reactive`` is what the DC flows leave of an overload in AC."""


def zone_threshold_mw(loop_mw: Floats, tolerated_mw: Floats) -> Floats:
    """The loop flow that each zone may cause: equal parts of ``tolerated_mw``, and of what other zones leave unused."""
    rising = np.sort(loop_mw, axis=1)
    used_mw, sharing = np.cumsum(rising, axis=1) - rising, np.arange(rising.shape[1], 0, -1)
    return ((tolerated_mw[:, None] - used_mw) / sharing).max(axis=1)


def explain(parts: Parts, hosts: Ints, overload_mw: Floats, tolerated_mw: Floats) -> Floats:
    """The MW of each overload by zone and kind of flow, shape (overloads, zones, kinds).

    Loop flow above the threshold falls on the zone that causes it, and all else on the ``hosts``: the zones at the
    branch's two ends. A flow that relieves the branch earns nothing.
    """
    loop_mw, rows = np.maximum(parts.loop, 0.0), np.arange(len(hosts))
    excess_mw = np.maximum(loop_mw - zone_threshold_mw(loop_mw, tolerated_mw)[:, None], 0.0)
    excess = excess_mw.sum(axis=1)
    burden_mw = np.column_stack([excess, parts.internal, loop_mw.sum(axis=1) - excess, parts.allocated, parts.pst])
    reached_mw = np.minimum(np.cumsum(np.maximum(burden_mw, 0.0), axis=1), overload_mw[:, None])
    by_kind = np.diff(reached_mw, axis=1, prepend=0.0, append=overload_mw[:, None])

    explained_mw = np.zeros((*loop_mw.shape, len(FLOW_KINDS)))
    explained_mw[:, :, 0] = excess_mw * (by_kind[:, 0] / np.where(excess > 0, excess, 1.0))[:, None]
    for host in hosts.T:
        explained_mw[rows, host, 1:] += by_kind[:, 1:] / 2
    return explained_mw
