"""The tables ``net.transaction`` and ``net.transaction_party``: creating rows, and reading them back checked."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import sum_by
from pp_congestion.errors import InputError, check_flag, shorten
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import flags, is_element, labels, numbers, refuse, words
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.grid.select import Element
from pp_congestion.study.inputs import extended, new_rows, next_label

TABLE, PARTY_TABLE = "transaction", "transaction_party"
TRANSACTION_INPUTS = (TABLE, PARTY_TABLE)
ROLES = ("seller", "buyer")
PRICES = ("compensation_price", "willingness_to_pay")
SHARE_TOLERANCE = 1e-6

Party = int | Element
Parties = Party | Mapping[Any, float]


def create_transaction(
    net: pandapowerNet,
    p_mw: float,
    sellers: Parties,
    buyers: Parties,
    *,
    name: str | None = None,
    order: int | None = None,
    compensation_price: float = np.nan,
    willingness_to_pay: float = np.nan,
    bidders: Party | Iterable[Party] = (),
    on_top: bool = False,
) -> int:
    """Add a bilateral transaction to ``net.transaction`` and ``net.transaction_party``, and return its index.

    The net's units always hold the physical schedule, and a transaction says whose power a part of it is.
    What no transaction claims is the pool.

    Args:
        p_mw: the MW that go from the sellers to the buyers.
        sellers, buyers: a bus, a unit such as ``("gen", 0)``, or a dict of these with shares that sum to 1.
            A bus stands for its units that feed in (sellers) or draw (buyers), in proportion to their MW.
        order: the place in the order of submission, lowest first; by default after all others.
        compensation_price: what the operator pays per MWh that the rule ``"compensation"`` cuts.
        willingness_to_pay: what the transaction pays per MWh not to be cut.
        bidders: the sellers and buyers whose offers in the adjustment auction belong to this transaction.
        on_top: the power is not in the net yet, so add an sgen for each seller and a load for each buyer.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> row = pc.create_transaction(net, 20, 1, {8: 0.75, 13: 0.25}, name="A", on_top=True)
        >>> net.load.p_mw.tail(2).tolist()
        [15.0, 5.0]
    """
    values: dict[str, Any] = {"name": name, "order": order}
    values |= dict(zip(PRICES, (compensation_price, willingness_to_pay), strict=True))
    if any(np.ndim(value) for value in (p_mw, *values.values())):
        raise InputError("create_transaction takes single values; use create_transactions for several")
    given: dict[str, Any] = values | {"bidders": [bidders], "on_top": on_top}
    return int(create_transactions(net, p_mw, [sellers], [buyers], **given)[0])


def create_transactions(
    net: pandapowerNet,
    p_mw: ArrayLike,
    sellers: Sequence[Parties] | np.ndarray,
    buyers: Sequence[Parties] | np.ndarray,
    *,
    name: str | Sequence[str] | None = None,
    order: ArrayLike | None = None,
    compensation_price: ArrayLike = np.nan,
    willingness_to_pay: ArrayLike = np.nan,
    bidders: Sequence[Party | Iterable[Party]] | None = None,
    on_top: bool = False,
) -> np.ndarray:
    """Add several transactions, and return their indices. If one is refused, none is added.

    ``sellers``, ``buyers`` and ``bidders`` have one entry for each transaction. The other arguments are those
    of ``create_transaction`` (MW, and prices per MWh), once or for each transaction.

    Example:
        >>> import pp_congestion as pc
        >>> pc.create_transactions(pc.networks.zhao14(), [20, 10], [0, 1], [8, 13], on_top=True).tolist()
        [0, 1]
    """
    lists = {"sellers": sellers, "buyers": buyers} | ({} if bidders is None else {"bidders": bidders})
    for key, entries in lists.items():
        listed = isinstance(entries, list | tuple | range | np.ndarray | pd.Series | pd.Index)
        if not listed or is_element(entries) or len(entries) != len(sellers):
            raise InputError(f"{key} must be a list with one entry for each transaction")
    count = len(sellers)
    given: dict[str, Any] = {"name": name, "p_mw": p_mw, "order": order}
    given |= dict(zip(PRICES, (compensation_price, willingness_to_pay), strict=True))
    table = new_rows(net, TABLE, given, count)
    deals = zip(sellers, buyers, [()] * count if bidders is None else bidders, strict=True)
    rows = [(position, *row) for position, deal in enumerate(deals) for row in _party_rows(*deal)]
    columns = ["transaction", "role", "bus", "et", "element", "share", "bidder"]
    return add_transactions(net, table, pd.DataFrame(rows, columns=columns, dtype=object), on_top=on_top)


def add_transactions(net: pandapowerNet, table: pd.DataFrame, parties: pd.DataFrame, *, on_top: bool) -> np.ndarray:
    """Check and append the rows, all or none. ``parties.transaction`` holds positions in ``table``."""
    require_net(net)
    check_flag("on_top", on_top)
    first, first_party = (next_label(net, name) for name in TRANSACTION_INPUTS)
    table = table.set_axis(first + np.arange(len(table)))
    parties = parties.set_axis(first_party + np.arange(len(parties))).assign(
        transaction=first + parties.transaction.to_numpy(np.int64)
    )
    holder: Any = {TABLE: table}
    order = numbers(holder, TABLE, "order")
    last = np.nanmax(np.r_[0, order, numbers(net, TABLE, "order") if first else []])
    table["order"] = np.where(np.isnan(order), last + np.cumsum(np.isnan(order)), order)
    table, parties = _checked(net, table, parties)
    if on_top and len(table):
        _add_units(net, table, parties)
    net[TABLE], net[PARTY_TABLE] = extended(net, TABLE, table), extended(net, PARTY_TABLE, parties)
    return table.index.to_numpy()


def transaction_tables(net: pandapowerNet) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The net's transactions and their parties, checked."""
    require_net(net)
    if not all(len(net.get(name, ())) for name in TRANSACTION_INPUTS):
        raise InputError("the net has no transactions; add them with create_transaction or read_transactions")
    return _checked(net, net[TABLE], net[PARTY_TABLE])


def describe(table: pd.DataFrame, rows: Any) -> str:
    """Some transactions in words: by name where they have one, else by index."""
    chosen = table.name.iloc[rows]
    return shorten(f"transaction {i}" if pd.isna(name) else f"transaction {str(name)!r}" for i, name in chosen.items())


def _party_rows(sellers: Any, buyers: Any, bidders: Any) -> list[tuple[Any, ...]]:
    def key(party: Any) -> Any:
        if is_element(party):
            return tuple(party)
        if isinstance(party, int | np.integer) and not isinstance(party, bool):
            return party
        raise InputError(f"a party is a bus or a unit such as ('gen', 0), and several form a dict; got {party!r}")

    several = isinstance(bidders, Iterable) and not is_element(bidders)
    bidding = {key(party) for party in (bidders if several else [bidders])}
    rows, unknown = [], set(bidding)
    for role, given in zip(ROLES, (sellers, buyers), strict=True):
        for party, share in given.items() if isinstance(given, Mapping | pd.Series) else [(given, 1.0)]:
            place = (None, *party) if is_element(key(party)) else (party, None, None)
            rows.append((role, *place, share, key(party) in bidding))
            unknown.discard(key(party))
    if unknown:
        raise InputError(f"bidders must be among the sellers and buyers, but {shorten(unknown)} is not")
    return rows


def _checked(net: pandapowerNet, table: pd.DataFrame, parties: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The known columns with their proper types. The first kind of fault is refused by row."""
    holder: Any = {TABLE: table, PARTY_TABLE: parties}
    for name, columns in ((TABLE, ("p_mw",)), (PARTY_TABLE, ("transaction", "role", "share"))):
        refuse(holder, name, holder[name].index.duplicated(), None, "appears twice")
        for column in set(columns) - set(holder[name]):
            raise InputError("is missing", table=name, column=column)
    names = words(holder, TABLE, "name")
    p_mw, order = numbers(holder, TABLE, "p_mw"), numbers(holder, TABLE, "order", 0.0)
    prices = {column: numbers(holder, TABLE, column) for column in PRICES}
    table = pd.DataFrame({"name": names, "p_mw": p_mw, "order": order, **prices}, index=table.index)
    for wrong, column, problem in (
        (~np.isfinite(p_mw) | (p_mw < 0), "p_mw", "a finite number of at least 0"),
        (~np.isfinite(order) | (order != order.round()), "order", "a whole number"),
        *((np.isinf(p) | (p < 0), c, "a finite number of at least 0, or NaN") for c, p in prices.items()),
    ):
        if wrong.any():
            refuse(holder, TABLE, wrong, column, f"must be {problem}, which it is not in {describe(table, wrong)}")
    parties = _checked_parties(net, holder, table)
    owner = table.index.get_indexer(parties.transaction)
    for role in ROLES:
        total = sum_by(owner, parties.share.values * (parties.role.values == role), len(table))
        if (wrong := np.abs(total - 1) > SHARE_TOLERANCE).any():
            sums = shorten(f"{value:.7g}" for value in total[wrong])
            refuse(holder, TABLE, wrong, None, f"the {role}s' shares of {describe(table, wrong)} sum to {sums}, not 1")
    return table.astype({"order": np.int64}), parties


def _checked_parties(net: pandapowerNet, holder: Any, table: pd.DataFrame) -> pd.DataFrame:
    parties = holder[PARTY_TABLE]
    label, bus, element, share = (numbers(holder, PARTY_TABLE, c) for c in ("transaction", "bus", "element", "share"))
    owner = table.index.get_indexer(label)
    refuse(holder, PARTY_TABLE, owner < 0, "transaction", "is not in net.transaction; drop a transaction's parties too")

    def check(wrong: Any, column: str, problem: str) -> None:
        if wrong.any():
            value = parties[column].values[wrong][0] if column in parties else None
            where = describe(table, owner[wrong][:1])
            refuse(holder, PARTY_TABLE, wrong, column, f"{problem}, but {where} has {value!s}")

    et = words(holder, PARTY_TABLE, "et")
    named = pd.notna(et) | ~np.isnan(element)
    check(~parties.role.isin(ROLES).to_numpy(bool), "role", "must be seller or buyer")
    check(~np.isfinite(share) | (share < 0), "share", "must be a number from 0 to 1")
    check(named & ~pd.Index(et).isin(UNIT_TYPES), "et", f"must be one of {', '.join(UNIT_TYPES)}")
    for kind in dict.fromkeys(et[named]):
        own, row = et == kind, net[kind].index.get_indexer(element)
        check(own & (row < 0), "element", f"must be an index of net.{kind}")
        home = labels(net, kind, "bus")[row]
        check(own & ~np.isnan(bus) & (bus != home), "bus", f"must be the bus of its {kind}, or empty")
        bus = np.where(own, home, bus)
    check(net.bus.index.get_indexer(bus) < 0, "bus", "must be an index of net.bus")
    columns = {
        "transaction": label.astype(np.int64),
        "role": parties.role.to_numpy(object),
        "bus": bus.astype(np.int64),
        "et": et,
        "element": pd.array(element, dtype="Int64"),
        "share": share,
        "bidder": flags(holder, PARTY_TABLE, "bidder"),
    }
    return pd.DataFrame(columns, index=parties.index)


def _add_units(net: pandapowerNet, table: pd.DataFrame, parties: pd.DataFrame) -> None:
    """Give each party a unit of its own, and name it in ``parties``."""
    if parties.et.notna().any():
        raise InputError("on_top=True adds units of its own, so the sellers and buyers must be buses")
    owner = table.index.get_indexer(parties.transaction)
    p_mw = table.p_mw.values[owner] * parties.share.values
    names = np.where(table.name.isna(), "transaction " + table.index.astype(str), table.name)[owner]
    for role, et, create in (("seller", "sgen", pp.create_sgens), ("buyer", "load", pp.create_loads)):
        own = parties.role.values == role
        parties.loc[own, "element"] = np.asarray(create(net, parties.bus.values[own], p_mw[own], name=names[own]))
        parties.loc[own, "et"] = et
