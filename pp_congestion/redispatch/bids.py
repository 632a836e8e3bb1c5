"""The table ``net.redispatch_bid``: creating rows, and reading them back checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, texts
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import cells, dead_rows, labels, numbers, refuse, words
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.study.inputs import extended, new_rows

TABLE = "redispatch_bid"
BID_TYPES = (*UNIT_TYPES, "dcline", "trafo")
QUANTITIES = {"p_mw": BID_TYPES, "q_mvar": ("sgen", "load", "storage"), "vm_pu": ("gen", "ext_grid")}
"""What a bid can move, and who can bid it."""
REACTIVE_TYPES, VOLTAGE_TYPES = (tuple(f"{et}.{name}" for et in QUANTITIES[name]) for name in ("q_mvar", "vm_pu"))
REMEDY_TYPES = ("dcline", "trafo", *REACTIVE_TYPES, *VOLTAGE_TYPES)
"""The ``et`` in a ``bid_table`` of all that is no unit's active power."""
COLUMNS = ("et", "element", "direction", "p_mw", "price", "selection_price")


def create_bid(
    net: pandapowerNet,
    et: str,
    element: int,
    direction: str,
    price: float,
    *,
    p_mw: float = np.nan,
    selection_price: float = np.nan,
    quantity: str = "p_mw",
) -> int:
    """Add one step of a unit's offer to ``net.redispatch_bid``, and return its index.

    Args:
        et: ``gen``, ``sgen``, ``ext_grid``, ``load`` or ``storage``; or a remedy: ``dcline``, or ``trafo``
            for its tap changer.
        direction: ``"up"`` raises the element's own ``p_mw``, so a load that consumes less goes ``"down"``.
            ``"both"`` offers the step either way. For a trafo, up raises ``tap_pos``.
        price: what the operator pays per MWh moved, or per tap step and hour. A negative price is a refund.
        p_mw: the size of the step. NaN offers all that is left up to ``max_p_mw`` or down to ``min_p_mw``.
            A unit's steps are used from the cheapest on.
        selection_price: decides which bids are used, where that differs from what they are paid.
        quantity: in AC also ``"q_mvar"`` of an sgen, load or storage, or ``"vm_pu"`` of a gen or ext_grid. The price is
            then per Mvar or per p.u. and hour, and ``p_mw`` is the size of the step in that unit.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> row = pc.create_bid(net, "load", 0, "down", 25.0, p_mw=10)
        >>> float(net.redispatch_bid.price[row])
        25.0
    """
    if any(np.ndim(value) for value in (et, element, direction, price, p_mw, selection_price, quantity)):
        raise InputError("create_bid takes single values; use create_bids for several")
    rows = create_bids(
        net, et, [element], direction, price, p_mw=p_mw, selection_price=selection_price, quantity=quantity
    )
    return int(rows[0])


def create_bids(
    net: pandapowerNet,
    et: str | Sequence[str],
    elements: Sequence[int] | np.ndarray | pd.Index,
    direction: str | Sequence[str],
    price: ArrayLike,
    *,
    p_mw: ArrayLike = np.nan,
    selection_price: ArrayLike = np.nan,
    quantity: str | Sequence[str] = "p_mw",
) -> np.ndarray:
    """Add one bid for each of the elements, and return their indices. If one is refused, none is added.

    Each argument is that of ``create_bid`` (prices per MWh, sizes in MW), once or for each element.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> len(pc.create_bids(net, "load", net.load.index, "down", 300.0, p_mw=0.1 * net.load.p_mw))
        9
    """
    given = dict(zip(COLUMNS, (et, elements, direction, p_mw, price, selection_price), strict=True))
    new = _checked(net, new_rows(net, TABLE, given | {"quantity": quantity}, len(np.atleast_1d(elements))))
    if (new.quantity == "p_mw").all() and "quantity" not in net.get(TABLE, ()):
        del new["quantity"]
    net[TABLE] = extended(net, TABLE, new)
    return new.index.to_numpy()


def bid_table(net: pandapowerNet) -> pd.DataFrame:
    """The net's bids, checked, with ``both`` split into two rows and ``selection_price`` filled in.

    A quantity other than ``p_mw`` becomes part of ``et``, as in ``"sgen.q_mvar"``. The bids of dead elements are
    never used, so they may hold anything.
    """
    table = net.get(TABLE)
    if table is None or not len(table):
        kinds = (object, np.int64, object, float, float, float)
        return pd.DataFrame({name: np.zeros(0, kind) for name, kind in zip(COLUMNS, kinds, strict=True)})
    table = _checked(net, table, spare_dead=True)
    quantity = table.pop("quantity").values
    if (other := quantity != "p_mw").any():
        table["et"] = np.where(other, table.et.values + "." + quantity, table.et.values)
    table["selection_price"] = table.selection_price.fillna(table.price)
    both = table.direction.values == "both"
    if both.any():
        table = pd.concat([table[~both], *(table[both].assign(direction=way) for way in ("up", "down"))])
    return table


def _checked(net: pandapowerNet, table: pd.DataFrame, *, spare_dead: bool = False) -> pd.DataFrame:
    """The known columns with their proper types. The first kind of fault is refused by row."""
    for column in ("et", "element", "direction", "price"):
        if column not in table:
            raise InputError("is missing", table=TABLE, column=column)
    holder: Any = {TABLE: table}

    def check(wrong: Bools, column: str, problem: str) -> None:
        if wrong.any():
            refuse(holder, TABLE, wrong, column, f"{problem}, not {cells(holder, TABLE, column)[wrong][0]!s}")

    et, direction = (words(holder, TABLE, column) for column in ("et", "direction"))
    check(~table.et.isin(BID_TYPES).to_numpy(bool), "et", f"must be one of {', '.join(BID_TYPES)}")
    number = numbers(holder, TABLE, "element")
    check(~np.isfinite(number) | (number != number.round()), "element", "must be the index of an element")
    element, used = labels(holder, TABLE, "element"), np.ones(len(table), bool)
    for kind in dict.fromkeys(et):
        own, rows = et == kind, net[kind].index.get_indexer(element)
        if (unknown := own & (rows < 0)).any():
            refuse(holder, TABLE, unknown, "element", f"{kind} {element[unknown][0]} does not exist")
        if spare_dead:
            used[own] = ~dead_rows(net, kind)[rows[own]]

    p_mw, price, selection = (numbers(holder, TABLE, c, used=used) for c in ("p_mw", "price", "selection_price"))
    for wrong, column, problem in (
        (~table.direction.isin(("up", "down", "both")).to_numpy(bool), "direction", "must be up, down or both"),
        (~np.isfinite(price), "price", "must be a finite number"),
        (np.isinf(selection), "selection_price", "must be a finite number, or NaN for the price"),
        (p_mw < 0, "p_mw", "must not be negative; direction says which way the unit moves"),
    ):
        check(wrong & used, column, problem)
        direction[wrong], p_mw[wrong], price[wrong], selection[wrong] = "up", 0.0, 0.0, np.nan
    quantity = words(holder, TABLE, "quantity") if "quantity" in table else texts(None, len(table))
    quantity[pd.isna(quantity) | (quantity == "")] = "p_mw"
    known = np.logical_or.reduce([(quantity == name) & np.isin(et, types) for name, types in QUANTITIES.items()])
    quantity[~used & ~known] = "p_mw"
    check(~np.isin(quantity, list(QUANTITIES)), "quantity", f"must be one of {', '.join(QUANTITIES)}")
    for name in set(quantity) - {"p_mw"}:
        check(
            (quantity == name) & ~np.isin(et, QUANTITIES[name]),
            "et",
            f"must be {' or '.join(QUANTITIES[name])} to bid {name}",
        )
    sized_taps = used & (et == "trafo") & np.isfinite(p_mw)
    refuse(holder, TABLE, sized_taps, "p_mw", "must be NaN: tap_min and tap_max limit a trafo")
    values = (et, element, direction, np.where(np.isinf(p_mw), np.nan, p_mw), price, selection)
    return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)) | {"quantity": quantity}, index=table.index)
