"""Read bilateral transactions from a CSV file or a workbook."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints, Texts
from pp_congestion.errors import InputError
from pp_congestion.files.cells import CellError, find_elements
from pp_congestion.files.tables import Table, read_table
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.paths import FilePath
from pp_congestion.study.inputs import next_label
from pp_congestion.transactions.inputs import PARTY_TABLE, PRICES, ROLES, TABLE, add_transactions

_ALIASES = {
    "name": ("transaction",),
    "p_mw": ("mw", "quantity", "quantity_mw", "volume", "volume_mw"),
    "seller": ("seller_bus", "from_bus"),
    "buyer": ("buyer_bus", "to_bus"),
    "role": ("side",),
    "et": ("element_type",),
    "share_percent": ("percent",),
    "compensation_price": ("compensation",),
}
_UNITS = {"p_mw": "MW", "share": "p.u.", "share_percent": "%", "order": ""} | dict.fromkeys(PRICES, "EUR/MWh")
_OF_PARTIES = ("role", "bus", "et", "element", "share", "share_percent", "bidder")


def read_transactions(
    net: pandapowerNet,
    path: FilePath,
    *,
    on_top: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    by: str | None = None,
) -> np.ndarray:
    """Add the transactions in a table (CSV or xlsx, packed or not) to the net, and return their indices.

    A row is either a whole transaction (``p_mw``, ``seller``, ``buyer``) or one party of a transaction (``name``,
    ``p_mw``, ``role``, ``bus``, ``share`` or ``share_percent``, and optionally ``bidder``, ``et`` and ``element``).
    ``order``, ``compensation_price`` and ``willingness_to_pay`` (per MWh) are optional in both. What holds for a
    whole transaction need stand in its first row only. Buses and units are indices or names. If one row is
    refused, the net stays as it was.

    Args:
        on_top: as in ``create_transaction``: add an sgen for each seller and a load for each buyer.
        sheet, encoding, decimal, by: as in ``read_bids``.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "transactions.csv")
        ...     _ = path.write_text("Name;MW;Seller;Buyer\\nA;12,5;2;9\\n")
        ...     rows = pc.read_transactions(net, path, on_top=True, by="name")
        >>> net.transaction_party.bus.tolist()
        [1, 8]
    """
    require_net(net)
    table = read_table(
        path,
        required=("p_mw",),
        optional=("name", *ROLES, *_OF_PARTIES, "order", *PRICES),
        aliases=_ALIASES,
        units=_UNITS,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        by=by,
    )
    if ("role" in table) == ("seller" in table or "buyer" in table):
        problem = "the header needs either the columns 'seller' and 'buyer', or the columns 'role' and 'bus'"
        raise table.error(problem, rows=[table.header_row])
    names = pd.Series(table.text("name", default=None if "role" in table and "name" not in table else ""))
    names = names.mask(names == "")
    if "role" in table:
        table.refuse((names.index == 0) & names.isna(), "is empty", column="name")
        owner = pd.factorize(names.ffill())[0]
        parties, party_rows = _parties(net, table, by).assign(transaction=owner), np.arange(len(table))
    else:
        owner, party_rows = np.arange(len(table)), np.repeat(np.arange(len(table)), 2)
        texts = np.column_stack([table.text(role) for role in ROLES]).ravel()
        buses = _find(net, table, "bus", texts, party_rows, by)  # together, so that both count buses the same way
        parties = pd.DataFrame({"transaction": party_rows, "role": ROLES * len(table), "bus": buses, "share": 1.0})

    first = np.unique(owner, return_index=True)[1]
    values = {column: _for_each(table, column, owner) for column in ("p_mw", "order", *PRICES)}
    known = net[TABLE].get("name", ()) if len(net.get(TABLE, ())) else ()
    table.refuse(
        names.notna() & names.isin(known), f"is the name of a transaction in net.{TABLE} already", column="name"
    )
    deals = pd.DataFrame({"name": names.astype(object).where(names.notna(), None).values[first], **values})
    table.warn_of_unread(("name", *values, *(_OF_PARTIES if "role" in table else ROLES)))
    try:
        rows = add_transactions(net, deals, parties, on_top=on_top)
    except InputError as error:
        if error.table not in (TABLE, PARTY_TABLE):
            raise table.error(str(error)) from None
        at = (first if error.table == TABLE else party_rows)[np.array(error.index, int) - next_label(net, error.table)]
        raise table.error(str(error).partition(": ")[2], rows=table.rows[at], column=error.column) from None
    return rows


def _for_each(table: Table, column: str, owner: Ints) -> Floats:
    """The value of each transaction, on which those of its rows that have one must agree."""
    values = table.numbers(column, default=np.nan)
    own = pd.Series(values).groupby(owner).first().to_numpy()
    table.refuse(
        ~np.isnan(values) & (values != own[owner]), "differs from an earlier row of its transaction", column=column
    )
    return own


def _parties(net: pandapowerNet, table: Table, by: str | None) -> pd.DataFrame:
    if "share" in table and "share_percent" in table:
        raise table.error("the header has both 'share' and 'share_percent'; keep one", rows=[table.header_row])
    percent = "share_percent" in table
    columns = {
        "role": table.choice("role", {"seller": "seller", "buyer": "buyer", "sell": "seller", "buy": "buyer"}),
        "share": table.numbers("share_percent", default=100.0) / 100
        if percent
        else table.numbers("share", default=1.0),
        "bidder": table.flags("bidder", default=False),
    }
    et = table.choice("et", UNIT_TYPES, default="")
    bus, element = np.full((2, len(table)), np.nan)
    units, buses = table.text("element", default=""), table.text("bus", default="")
    named = (et != "") | (units != "")
    table.refuse(named & (et == ""), "is empty, but the row has an element", column="et")
    placed = ~named | (buses != "")
    element[named] = _find(net, table, et[named], units[named], np.flatnonzero(named), by)
    bus[placed] = _find(net, table, "bus", buses[placed], np.flatnonzero(placed), by)
    return pd.DataFrame(columns | {"bus": bus, "et": np.where(named, et, np.array(None)), "element": element})


def _find(net: pandapowerNet, table: Table, et: str | Texts, cells: Texts, at: Ints, by: str | None) -> Ints:
    """The elements that some cells name. ``at`` is the position of each cell's row."""
    try:
        return find_elements(net, np.broadcast_to(np.asarray(et, object), len(cells)), cells, by)
    except CellError as error:
        raise table.error(str(error), rows=np.unique(table.rows[at[error.bad]])) from None
