"""Bids for a grid that has no prices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten, warn
from pp_congestion.grid.checks import no_slack, require_net
from pp_congestion.grid.columns import flags, require_elements
from pp_congestion.grid.units import read_units
from pp_congestion.redispatch.bids import bid_table, create_bids
from pp_congestion.redispatch.offers import describe_frozen, frozen_units


def create_curtailment_bids(
    net: pandapowerNet,
    *,
    price: ArrayLike,
    balancing_price: ArrayLike,
    selection_price: ArrayLike = np.nan,
    sgens: Sequence[int] | np.ndarray | pd.Index | None = None,
) -> np.ndarray:
    """Let the sgens be turned down and the slacks make up for it. Returns the new rows of ``net.redispatch_bid``.

    The bids have no size, so in every step an sgen offers its whole output down to ``min_p_mw`` (by default 0).
    A unit that already bids in that direction keeps its own bids and gets no new one, with a warning.
    The slacks only go up: to balance load that is shed, give one a ``down`` bid with ``create_bid``.
    Once a net has bids, only units with one move. A warning names the controllable units that this freezes.

    Args:
        price: what an sgen is paid per MWh curtailed: one value, one for each sgen, or a Series by sgen index.
        balancing_price: what a slack is paid per MWh of extra output: one value, or one for each ext_grid
            and then each slack gen.
        selection_price: given like ``price``. It decides which sgens are curtailed, while ``price`` is paid.
        sgens: the indices of those that can be curtailed; by default all.

    Example:
        >>> import pandapower as pp
        >>> import pp_congestion as pc
        >>> net = pp.create_empty_network()
        >>> a, b = pp.create_buses(net, 2, 110.0)
        >>> _ = pp.create_ext_grid(net, a), pp.create_sgen(net, b, 80.0)
        >>> _ = pp.create_line(net, a, b, 10.0, "149-AL1/24-ST1A 110.0")
        >>> net.line["max_p_mw"] = 50.0
        >>> pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0).tolist()
        [0, 1]
        >>> round(pc.run_redispatch(net).cost)  # 30 MW at 60 + 40
        3000
    """
    require_net(net)
    chosen = net.sgen.index.to_numpy() if sgens is None else pd.unique(np.atleast_1d(sgens))
    require_elements(net, "sgen", chosen, "sgens")
    if not len(chosen):
        raise InputError("there is no sgen to curtail; give other units bids with create_bids", table="sgen")
    slacks = [("ext_grid", i) for i in net.ext_grid.index] + [
        ("gen", i) for i in net.gen.index[flags(net, "gen", "slack")]
    ]
    if not slacks:
        raise no_slack()
    offers = [("sgen", i, "down") for i in chosen.tolist()] + [(et, i, "up") for et, i in slacks]
    bids = pd.DataFrame(offers, columns=["et", "element", "direction"])
    by_sgen = pd.Index(chosen)
    bids["price"] = np.r_[_each("price", price, by_sgen), _each("balancing_price", balancing_price, len(slacks))]
    bids["selection"] = np.r_[_each("selection_price", selection_price, by_sgen, True), np.full(len(slacks), np.nan)]

    old = bid_table(net)
    known = set(old[["et", "element", "direction"]].itertuples(index=False, name=None))
    new = bids[[offer not in known for offer in offers]]
    if kept := [f"{offer[0]} {offer[1]}" for offer in offers if offer in known]:
        warn(f"These units keep the bids that they have, at their old prices: {shorten(kept)}.")
    if not len(new):
        return np.arange(0)
    _warn_of_frozen(net, old, bids)
    et, direction = new.et.tolist(), new.direction.tolist()
    return create_bids(net, et, new.element.values, direction, new.price.values, selection_price=new.selection.values)


def _warn_of_frozen(net: pandapowerNet, old: pd.DataFrame, new: pd.DataFrame) -> None:
    units = read_units(net, np.zeros(len(net.bus), np.int64))
    if len(frozen_units(net, units, old)):  # the earlier bids did that, and every redispatch says so
        return
    both = pd.DataFrame({name: np.r_[old[name].values, new[name].values] for name in ("et", "element")})
    if len(frozen := frozen_units(net, units, both)):
        warn(f"{describe_frozen(units, frozen)} Give them bids if they are to take part.")


def _each(name: str, given: ArrayLike, owners: pd.Index | int, may_be_nan: bool = False) -> np.ndarray:
    count = owners if isinstance(owners, int) else len(owners)
    if isinstance(given, pd.Series) and not isinstance(owners, int):
        if len(lacking := owners.difference(given.index)):
            raise InputError(f"has no value in {name}", table="sgen", index=lacking)
        given = given.loc[owners]
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of the {count} units") from None
    if np.isinf(values).any() or (np.isnan(values).any() and not may_be_nan):
        raise InputError(f"{name} must be finite")
    return values
