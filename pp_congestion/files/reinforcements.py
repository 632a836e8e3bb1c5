"""Read candidates for a reinforcement from a CSV file or a workbook."""

import copy
import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, warn
from pp_congestion.files.cells import plain, quote
from pp_congestion.files.tables import Table, read_table
from pp_congestion.files.units import column_unit
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.schema import COUPLING, ELEMENTS
from pp_congestion.paths import FilePath
from pp_congestion.planning.reinforcement.measure import BID_PRICE, Cell, Measure, read_measure
from pp_congestion.planning.reinforcement.run import MOST_CANDIDATES
from pp_congestion.planning.reinforcement.table import COLUMNS, TABLE, add_candidates

MOST_ROWS = 10 * MOST_CANDIDATES
_OWN = (*COLUMNS, "column", "value")
_KINDS: dict[str, str] = {
    name.rpartition(".")[2]: column.kind
    for columns in (*ELEMENTS.values(), COUPLING)
    for name, column in columns.items()
    if name not in _OWN
} | {"std_type": "text", BID_PRICE: "number"}
"""The net's columns that a header can name, and what they hold."""
_SPELLINGS = {plain(name): name for name in _KINDS}
_UNITS = {name: column_unit(name) for name, kind in _KINDS.items() if kind not in ("text", "flag", "bus")}
_ALIASES = {
    "et": ("type", "element_type"),
    "element": ("element_index", "element_name"),
    "name": ("measure",),
    "annual_cost": ("annuity", "yearly_cost", "cost_per_year", "cost_eur_a"),
    "value": ("new_value",),
    "std_type": ("standard_type",),
}
_TABLES = {et: et for et in ELEMENTS} | {"transformer": "trafo", "generator": "gen", "battery": "storage"}


def read_reinforcements(
    net: pandapowerNet,
    path: FilePath,
    *,
    replace: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    by: str | None = None,
) -> np.ndarray:
    """Add the candidates in a table (CSV or xlsx, packed or not) to ``net.reinforcement``, and return their indices.

    The columns are ``et``, ``element`` (an index or a name), ``annual_cost`` (a year, at least 0) and optionally
    ``name``. New values stand under the names of the net's columns, such as ``parallel`` or ``std_type``, where an
    empty cell changes nothing; or in the pair ``column`` and ``value``; or in ``changes``, as JSON text.

    Rows with one name form one measure, whose cost stands in one of them. If one row is refused, the net stays as it
    was. Units such as A or kEUR are converted where the file says so. Other columns are named in a warning.

    Args:
        replace: drop the net's candidates first.
        sheet, encoding, decimal, by: as in ``read_bids``.

    Example:
        >>> import pathlib, tempfile
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "candidates.csv")
        ...     _ = path.write_text("Name;Type;Element;Annual cost (kEUR);max_p_mw\\nUprate;line;5;400;130\\n")
        ...     rows = pc.read_reinforcements(net, path)
        >>> net.reinforcement.loc[rows, ["changes", "annual_cost"]].values.tolist()
        [['{"max_p_mw": 130.0}', 400000.0]]
    """
    require_net(net)
    table = read_table(
        path,
        required=("et", "element", "annual_cost"),
        optional=(*_OWN, *_KINDS),
        aliases=_ALIASES,
        units=_UNITS | {"annual_cost": "EUR/a", "value": ""},
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        by=by,
    )
    names, groups = table.text("name", default=""), defaultdict[Any, list[int]](list)
    for at, name in enumerate(names):
        groups[" ".join(name.casefold().split()) or at].append(at)
    if len(groups) > MOST_CANDIDATES or len(table) > MOST_ROWS:
        raise table.error(f"is too long: at most {MOST_CANDIDATES} measures in {MOST_ROWS:,} rows are taken")
    cost, built = np.full(len(table), np.nan), table.flags("built", default=False)
    counts = ~(table.is_merged("annual_cost") & (names != "") & (names == np.roll(names, 1)))
    cost[counts] = table.where(counts).numbers("annual_cost", default=np.nan)
    table.refuse(cost < 0, "must not be negative", column="annual_cost")
    parts = _row_measures(net, table)
    measures = [_merged(net, table, [parts[at] for at in own], own) for own in groups.values()]
    costs = [_cost(table, parts, cost, own) for own in groups.values()]
    table.warn_of_unread((*_OWN, *_KINDS), "A change goes under the name of the net's column, such as 'parallel'.")

    trial = copy.copy(net)
    known = trial.pop(TABLE, None) if replace else trial.get(TABLE)
    rows = add_candidates(trial, measures, costs, [names[own[0]] or None for own in groups.values()])
    trial[TABLE].loc[rows, "built"] = [built[own].all() for own in groups.values()]
    if known is not None and not replace:
        repeated = trial[TABLE][["et", "element", "changes"]].astype(str).duplicated()
        if repeated.iloc[len(known) :].all():
            warn(f"The net had the candidates of {table.source} and now has them twice; replace=True avoids that.")
    net[TABLE] = trial[TABLE]
    return rows


def _row_measures(net: pandapowerNet, table: Table) -> list[Measure]:
    """What each row changes, checked."""
    et = table.choice("et", _TABLES)
    told = {"elementname": "name", "elementindex": "index"}.get(plain(table.label("element")))
    elements, found = table.elements(net, et, "element", by=told).tolist(), defaultdict[int, list[Measure]](list)
    for at, column, changes in _changes(net, table):
        try:
            found[at].append(read_measure(net, et[at], elements[at], changes))
        except InputError as error:
            raise table.error(str(error), rows=table.rows[[at]], column=column) from None
    advice = "give a new value under a column of the net such as 'parallel', or under 'column' and 'value'"
    headers = ", ".join(table.label(at) for at, name in enumerate(table.columns) if name not in (*_OWN, *_KINDS, ""))
    advice += f". These columns are not read: {headers[:200]}" * bool(headers)
    table.refuse([at not in found for at in range(len(table))], f"changes nothing; {advice}")
    return [_merged(net, table, found[at], [at]) for at in range(len(table))]


def _changes(net: pandapowerNet, table: Table) -> Iterator[tuple[int, str, Any]]:
    """Each change in the table: the position of its row, its column in the file, and what ``read_measure`` takes."""
    sources = [(name, name, ~table.is_blank([name])) for name in table.columns if name in _KINDS]
    if "column" in table or "value" in table:
        paired = ~table.is_blank(["column", "value"])
        named = np.full(len(table), "", object)
        named[paired] = [_SPELLINGS.get(plain(text), text) for text in table.where(paired).text("column")]
        sources += [("value", name, named == name) for name in dict.fromkeys(named[paired])]
    for column, name, rows in sources:
        if rows.any():
            values = _values(net, table.where(rows), column, name.rpartition(".")[2])
            yield from (
                (at, column, {name: value}) for at, value in zip(np.flatnonzero(rows).tolist(), values, strict=True)
            )
    if "changes" in table:
        texts = table.text("changes", default="")
        yield from ((at, "changes", texts[at]) for at in np.flatnonzero(~table.is_blank(["changes"])).tolist())


def _values(net: pandapowerNet, table: Table, column: str, name: str) -> list[Any]:
    """The cells of a column of the file, as the net's column ``name`` holds them."""
    kind = _KINDS.get(name, "text")
    if kind in ("text", "flag"):
        return list(table.text(column) if kind == "text" else table.flags(column))
    if kind == "bus":
        return list(table.elements(net, "bus", column))
    if not re.search("^p_mw|q_mvar|tap|degree|price|^min_", name):  # these have a sign of their own
        problem = "starts with a plus, but must be the new value and not what is added"
        table.refuse([text.startswith("+") for text in table.text(column)], problem, column=column)
    if name.endswith("_per_km"):
        fields, at = list(table.fields), table.columns.index(column)
        own = {"km", plain(name.partition("_")[2]), plain(name.partition("_")[2].replace("per", ""))}
        if any(plain(unit.text) not in own for unit in table.stated(column, "km")):
            raise table.error(f"must be in the unit of {name}, as it is not converted", column=column)
        fields[at] = fields[at]._replace(units=())
        table = dataclasses.replace(table, fields=fields)
    values = table.numbers(column, unit=_UNITS[name]).tolist()
    return [int(value) if name == "parallel" and value.is_integer() else value for value in values]


def _merged(net: pandapowerNet, table: Table, parts: list[Measure], rows: list[int]) -> Measure:
    """One measure with the changes of all, which belongs to the element of the first."""
    given = dict[Cell, Any]()
    for cell, value in (change for part in parts for change in part.given.items()):
        if given.setdefault(cell, value) != value:
            problem = f"one measure sets {cell.column} of {cell.et} {cell.element} to {given[cell]} and to {value}"
            raise table.error(f"{problem}; alternatives need rows and names of their own", rows=table.rows[rows])
    return parts[0] if len(parts) == 1 else read_measure(net, parts[0].et, parts[0].element, given)


def _cost(table: Table, parts: list[Measure], cost: np.ndarray, rows: list[int]) -> float:
    """Costs beside several elements could be each one's part, or the repeated total."""
    stated = [at for at in rows if cost[at] > 0] or [at for at in rows if cost[at] == 0][:1]
    if not stated:
        raise table.error("has no value, but needs a number", rows=table.rows[rows], column="annual_cost")
    if len({(parts[at].et, parts[at].element, cost[at]) for at in stated}) > 1:
        name = quote(table.text("name", default="")[rows[0]])
        problem = (
            f"the rows named {name} are one measure; give its whole cost in one of them, or give each its own name"
        )
        raise table.error(problem, rows=table.rows[stated], column="annual_cost")
    return float(cost[stated[0]])
