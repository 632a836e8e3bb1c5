"""Create contracts for difference, transmission rights and bids for them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.errors import InputError
from pp_congestion.grid.columns import is_element
from pp_congestion.grid.select import Element
from pp_congestion.hedges.tables import append_rows


def create_cfd(net: pandapowerNet, bus: int, p_mw: float, strike_price: float, *, name: str | None = None) -> int:
    """Add a contract for difference to ``net.cfd``, and return its index.

    Each hour the seller pays the buyer ``p_mw`` times the bus's price less ``strike_price`` (both per MWh).

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_cfd(pc.networks.zhao14_market(), 2, 50.0, 30.0)
        0
    """
    given = {"bus": bus, "p_mw": p_mw, "strike_price": strike_price, "name": name}
    return int(append_rows(net, "cfd", given, single=True)[0])


def create_ftr(
    net: pandapowerNet,
    source_bus: int,
    sink_bus: int,
    p_mw: float,
    *,
    kind: str = "obligation",
    name: str | None = None,
) -> int:
    """Add a financial transmission right to ``net.ftr``, and return its index.

    Each hour its holder gets ``p_mw`` times the price at the sink less that at the source.

    Args:
        kind: the holder of an ``"obligation"`` pays when the difference is negative; an ``"option"`` lapses.

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_ftr(pc.networks.zhao14_market(), 0, 2, 40.0, kind="option")
        0
    """
    given = {"source_bus": source_bus, "sink_bus": sink_bus, "p_mw": p_mw, "kind": kind, "name": name}
    return int(append_rows(net, "ftr", given, single=True)[0])


def create_ftrs(
    net: pandapowerNet,
    source_buses: ArrayLike,
    sink_buses: ArrayLike,
    p_mw: ArrayLike,
    *,
    kind: str | Sequence[str] = "obligation",
    name: str | Sequence[str] | None = None,
) -> np.ndarray:
    """Add several rights, and return their indices. Each argument is that of ``create_ftr``, once or for each.

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_ftrs(pc.networks.zhao14_market(), 0, [2, 3], [40.0, 10.0]).tolist()
        [0, 1]
    """
    given = {"source_bus": source_buses, "sink_bus": sink_buses, "p_mw": p_mw, "kind": kind, "name": name}
    return append_rows(net, "ftr", given)


def create_flowgate_right(
    net: pandapowerNet,
    et: str,
    element: int,
    p_mw: float,
    *,
    direction: int = 1,
    outage: Element | None = None,
    name: str | None = None,
) -> int:
    """Add a right to ``p_mw`` of one limit to ``net.flowgate_right``, and return its index.

    Each hour its holder gets ``p_mw`` times that limit's shadow price, which is never negative.

    Args:
        direction: 1 for flow into the branch's from or hv end, -1 for the other way.
        outage: the element after whose outage the limit holds; None for the intact grid.

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_flowgate_right(pc.networks.zhao14_market(), "line", 0, 20.0)
        0
    """
    if outage is not None and not is_element(outage):
        raise InputError(f"outage must be one element, such as ('line', 3), not {outage!r}")
    outage_et, outage_element = outage or (None, None)
    given = {"et": et, "element": element, "outage_et": outage_et, "outage_element": outage_element}
    rest = {"direction": direction, "p_mw": p_mw, "name": name}
    return int(append_rows(net, "flowgate_right", given | rest, single=True)[0])


def create_ftr_bid(
    net: pandapowerNet,
    source_bus: int,
    sink_bus: int,
    p_mw: float,
    price: float,
    *,
    kind: str = "obligation",
    name: str | None = None,
) -> int:
    """Add a bid for up to ``p_mw`` of a right (see ``create_ftr``) to ``net.ftr_bid``, and return its index.

    Args:
        price: the most that the bidder pays per MWh. A negative price asks to be paid, as for a counterflow.

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_ftr_bid(pc.networks.zhao14_market(), 0, 2, 100.0, 4.0)
        0
    """
    given = {"source_bus": source_bus, "sink_bus": sink_bus, "p_mw": p_mw, "price": price, "kind": kind, "name": name}
    return int(append_rows(net, "ftr_bid", given, single=True)[0])


def create_ftr_bids(
    net: pandapowerNet,
    source_buses: ArrayLike,
    sink_buses: ArrayLike,
    p_mw: ArrayLike,
    price: ArrayLike,
    *,
    kind: str | Sequence[str] = "obligation",
    name: str | Sequence[str] | None = None,
) -> np.ndarray:
    """Add several bids, and return their indices. Each argument is that of ``create_ftr_bid``, once or for each.

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_ftr_bids(pc.networks.zhao14_market(), 0, [2, 3], 100.0, [4.0, 3.0]).tolist()
        [0, 1]
    """
    ends = {"source_bus": source_buses, "sink_bus": sink_buses}
    return append_rows(net, "ftr_bid", ends | {"p_mw": p_mw, "price": price, "kind": kind, "name": name})
