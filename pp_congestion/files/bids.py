"""Read redispatch bids from a CSV file or a workbook."""

import copy

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import shorten, warn
from pp_congestion.files.tables import Table, read_table
from pp_congestion.grid.checks import require_net
from pp_congestion.paths import FilePath
from pp_congestion.redispatch.bids import BID_TYPES, TABLE, create_bids
from pp_congestion.study.inputs import next_label

_ALIASES = {
    "et": ("type", "element_type"),
    "element": ("element_index", "unit"),
    "p_mw": ("mw", "quantity", "quantity_mw", "volume", "volume_mw"),
    "price": ("price_per_mwh", "price_eur_per_mwh"),
    "name": ("element_name",),
}
_DIRECTIONS = {"up": "up", "down": "down", "both": "both", "upward": "up", "downward": "down"}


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
    """Add the bids in a CSV or xlsx file to ``net.redispatch_bid``, and return their indices.

    The columns are the arguments of ``create_bid``: ``et``, ``element`` (an index or a name), ``direction``,
    ``price`` (per MWh, paid by the operator) and optionally ``p_mw`` (empty: all the headroom) and
    ``selection_price``. A column ``name`` may stand in for ``element``. If one row is refused, the net
    stays as it was.

    Args:
        replace: drop the net's bids first. Without it, reading a file twice offers each step twice.
        sheet: the sheet of a workbook, if several hold bids.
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
        optional=("element", "name", "p_mw", "selection_price"),
        aliases=_ALIASES,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        by=by,
    )
    et = table.choice("et", {**{kind: kind for kind in BID_TYPES}, "generator": "gen", "transformer": "trafo"})
    if "name" in table and "element" not in table:
        elements = table.elements(net, et, "name", by="name")
    else:
        elements = table.elements(net, et, "element")
    _check_unused(table)
    direction, price = table.choice("direction", _DIRECTIONS), table.numbers("price")
    p_mw, selection_price = (table.numbers(column, default=np.nan) for column in ("p_mw", "selection_price"))

    known = net.get(TABLE)
    kept = None if replace or known is None or not len(known) else known
    trial = copy.copy(net)
    if kept is None:
        trial.pop(TABLE, None)
    with table.blaming_rows(next_label(trial, TABLE)):
        rows = create_bids(
            trial, list(et), elements, list(direction), price, p_mw=p_mw, selection_price=selection_price
        )
    if kept is not None:
        _warn_of_copies(table, trial[TABLE].loc[rows], kept)
    net[TABLE] = trial[TABLE]
    return rows


def _check_unused(table: Table) -> None:
    """A size under another header would silently turn into all the headroom."""
    unused = [name for name in table.columns if name and name not in (*_ALIASES, "direction", "selection_price")]
    if unused and "p_mw" not in table:
        warn(
            f"{table.source} has no column 'p_mw', so each bid offers all of its unit's headroom. "
            f"Not read: {shorten(map(repr, unused))}."
        )


def _warn_of_copies(table: Table, new: pd.DataFrame, known: pd.DataFrame) -> None:
    if pd.concat([known, new])[list(new)].duplicated().to_numpy()[len(known) :].all():
        warn(f"The net already had the bids of {table.source} and now has them twice; replace=True avoids that.")
