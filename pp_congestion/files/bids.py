"""Read redispatch bids from a CSV file or a workbook."""

import copy
import dataclasses

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, warn
from pp_congestion.files.cells import plain, quote
from pp_congestion.files.tables import Table, read_table
from pp_congestion.files.units import header_units, shift
from pp_congestion.grid.checks import require_net
from pp_congestion.paths import FilePath
from pp_congestion.redispatch.bids import BID_TYPES, QUANTITIES, TABLE, create_bids
from pp_congestion.study.inputs import next_label

_ALIASES = {
    "et": ("type", "element_type"),
    "element": ("element_index", "unit"),
    "p_mw": ("mw", "quantity_mw", "volume", "volume_mw"),
    "price": ("price_per_mwh", "price_eur_per_mwh"),
    "name": ("element_name",),
}
_UNITS = {"p_mw": "MW", "quantity": "MW", "price": "EUR/MWh", "selection_price": "EUR/MWh"}
_OTHER_UNITS = {"q_mvar": {"MW": "Mvar", "EUR/MWh": "EUR/Mvarh"}, "vm_pu": {"MW": "p.u.", "EUR/MWh": "EUR"}}
_DIRECTIONS = {"up": "up", "down": "down", "both": "both", "upward": "up", "downward": "down"}
_QUANTITIES = {
    plain(spelling): quantity
    for quantity, others in {
        "p_mw": ("P", "MW", "active power"),
        "q_mvar": ("Q", "Mvar", "reactive power"),
        "vm_pu": ("V", "p.u.", "voltage"),
    }.items()
    for spelling in (quantity, *others)
}


def read_bids(
    net: pandapowerNet,
    path: FilePath,
    *,
    replace: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    by: str | None = None,
) -> np.ndarray:
    """Add the bids in a table (CSV or xlsx, packed or not) to ``net.redispatch_bid``, and return their indices.

    The columns are the arguments of ``create_bid``: ``et``, ``element`` (an index or a name), ``direction``,
    ``price`` (per MWh, paid by the operator) and optionally ``p_mw`` (empty: all the headroom),
    ``selection_price`` and ``quantity``. A column ``name`` may stand in for ``element``. If one row is refused,
    the net stays as it was.

    Sizes in kW and prices per kWh are converted where the file says so. Other columns are named in a warning.

    A ``quantity`` of ``q_mvar`` or ``vm_pu`` makes that row's size Mvar or p.u., and its price one per that unit
    and hour. A column ``quantity`` that holds numbers is the size, ``p_mw``.

    Args:
        replace: drop the net's bids first. Without it, reading a file twice offers each step twice.
        sheet: the sheet of a workbook or the file in an archive, if several hold bids.
        encoding: the code page of a CSV file, if it is neither Unicode nor Windows-1252.
        decimal: ``"."`` or ``","``, if the numbers leave it open, as ``1,500`` does.
        by: ``"index"`` or ``"name"``, if numbers are both indices and names of elements.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "bids.csv")
        ...     _ = path.write_text("Type;Element;Direction;Price;MW\\nload;0;down;25,5;10\\n")
        ...     rows = pc.read_bids(net, path)
        >>> net.redispatch_bid.price[rows].tolist()
        [25.5]
    """
    require_net(net)
    table = read_table(
        path,
        required=("et", "direction", "price"),
        optional=("element", "name", "p_mw", "selection_price", "quantity"),
        aliases=_ALIASES,
        units=_UNITS,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        by=by,
    )
    table, quantity = _tell_quantity(table)
    et = table.choice("et", {**{kind: kind for kind in BID_TYPES}, "generator": "gen", "transformer": "trafo"})
    which = "name" if "name" in table and "element" not in table else "element"
    told = "name" if which == "name" else "index" if plain(table.label(which)) == "elementindex" else None
    elements = table.elements(net, et, which, by=told)
    direction, price = table.choice("direction", _DIRECTIONS), _amounts(table, "price", quantity, None)
    p_mw, selection_price = (_amounts(table, column, quantity, np.nan) for column in ("p_mw", "selection_price"))
    table.warn_of_unread(("et", which, "direction", *_UNITS), _advice(table))

    known = net.get(TABLE)
    kept = None if replace or known is None or not len(known) else known
    trial = copy.copy(net)
    if kept is None:
        trial.pop(TABLE, None)
    with table.blaming_rows(next_label(trial, TABLE)):
        rows = create_bids(
            trial,
            list(et),
            elements,
            list(direction),
            price,
            p_mw=p_mw,
            selection_price=selection_price,
            quantity=quantity,
        )
    if kept is not None:
        _warn_of_copies(table, trial[TABLE].loc[rows], kept)
    net[TABLE] = trial[TABLE]
    return rows


def _tell_quantity(table: Table) -> tuple[Table, list[str]]:
    """What each row bids. A column ``quantity`` that holds sizes instead becomes the table's ``p_mw``."""
    texts, choices = table.text("quantity", default=""), ", ".join(QUANTITIES)
    meanings = {text: _QUANTITIES.get(plain(text)) for text in set(texts)}
    named = np.array([meanings[text] is not None for text in texts])
    sized = np.array([any(map(str.isdigit, text)) for text in texts])
    try:
        if (others := ~named & ~sized).any():  # these must be empty, in any spelling
            table.where(others).numbers("quantity", default=np.nan)
    except InputError as error:
        raise InputError(f"{error}, nor one of {choices}") from None
    advice = f"put the sizes under 'p_mw', and only {choices} under 'quantity'"
    if sized.any() and named.any():
        problem = f"is ambiguous: {quote(texts[sized][0])} is a size, but {quote(texts[named][0])} says what is bid"
        rows = np.sort([table.rows[sized][0], table.rows[named][0]])
        raise table.error(f"{problem}; {advice}", rows=rows, column="quantity")
    if sized.any() and "p_mw" in table:
        problem = "holds numbers, so it and another column both stand for 'p_mw'"
        raise table.error(f"{problem}; {advice}", rows=table.rows[sized], column="quantity")
    if not named.any() and "p_mw" not in table:
        table = dataclasses.replace(table, columns=["p_mw" if name == "quantity" else name for name in table.columns])
    return table, [meanings[text] or "p_mw" for text in texts]


def _amounts(table: Table, column: str, quantity: list[str], default: float | None) -> np.ndarray:
    """Sizes or prices, each in the unit of its row's quantity. MW and per MWh stand for that unit in any row."""
    values, unit = np.empty(len(table)), _UNITS[column]
    stated = table.stated(column, unit) if column in table else []
    is_usual = all(shift(each, unit) == 0 for each in stated)
    for kind in dict.fromkeys(quantity):
        rows, own = np.array(quantity) == kind, unit if is_usual or kind == "p_mw" else _OTHER_UNITS[kind][unit]
        values[rows] = table.where(rows).numbers(column, default=default, unit=own)
    return values


def _advice(table: Table) -> str:
    """A size under another header turns into all the headroom."""
    if any(unit.kind in ("Mvar", "p.u.") for name in table.columns for unit in header_units(name)):
        advice = "To bid q_mvar or vm_pu, write that in a column 'quantity', and the size under 'p_mw'. "
    else:
        advice = ""
    return advice + ("" if "p_mw" in table else "There is no column 'p_mw', so each bid offers all of the headroom.")


def _warn_of_copies(table: Table, new: pd.DataFrame, known: pd.DataFrame) -> None:
    if pd.concat([known, new])[list(new)].fillna({"quantity": "p_mw"}).duplicated().to_numpy()[len(known) :].all():
        warn(f"The net already had the bids of {table.source} and now has them twice; replace=True avoids that.")
