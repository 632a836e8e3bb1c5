"""Nets saved as tables: workbooks of ``pandapower.to_excel``, perhaps edited since, and databases of ``to_sqlite``.

``from_excel`` takes a title row for the header and a note for an element, so the sheets are checked first.
"""

import ast
import math
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.saved_objects import Decoder

_TEXT_TYPES = ("object", "string", "category")
_WORDS = {"true": True, "false": False, **dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "null", "none"), np.nan)}
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic")


def read_workbook(path: Path, decoder: Decoder) -> pp.pandapowerNet:
    """Read the net, or name the sheet, row and column that prevent it."""
    sheets = _read_sheets(path)
    net = pp.create_empty_network()
    for name, saved in sheets["dtypes"].groupby("element"):
        if name in sheets:
            dtypes = dict(zip(saved["column"], saved["dtype"], strict=True))
            sheets[name] = _typed(sheets[name], dtypes)
            if isinstance(net.get(name), pd.DataFrame):
                sheets[name] = _checked_sheet(name, sheets[name], dtypes, net[name].columns)
    return _assemble(sheets, net, decoder)


def read_database(path: Path, decoder: Decoder) -> pp.pandapowerNet:
    """Read the net in a SQLite file, which is opened for reading only."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        if missing := [name for name in ("bus", "parameters", "dtypes") if name not in names]:
            raise InputError(f"no table {missing[0]!r}, so this is not a net saved by pandapower.to_sqlite")
        queries = {name: 'SELECT * FROM "' + name.replace('"', '""') + '"' for name in names}
        tables = {name: pd.read_sql_query(query, database, index_col="index") for name, query in queries.items()}
    return _assemble({name: t.rename_axis(None) for name, t in tables.items()}, pp.create_empty_network(), decoder)


def _assemble(tables: dict[str, pd.DataFrame], net: pp.pandapowerNet, decoder: Decoder) -> pp.pandapowerNet:
    """Make a net of the tables. Cells that hold JSON go through our decoder, and pandapower sees none of them."""
    if "pwl_cost" in tables:  # the lists were saved as text
        tables["pwl_cost"]["points"] = tables["pwl_cost"].points.map(_parse_points, na_action="ignore")
    if "element_index" in tables.get("group", ()):
        tables["group"]["element_index"] = tables["group"].element_index.map(_parse_list, na_action="ignore")
    decoded = {}
    for name, table in tables.items():
        if "geo" in table:  # to_excel writes a missing one so, and pandapower's reader refuses that
            table["geo"] = table.geo.mask(table.geo == "NaN", None)
        if name not in ("parameters", "user_pf_options") and not name.endswith(("_profiles", "_std_types", "_geodata")):
            for column in table.columns.intersection(_JSON_COLUMNS):
                decoded[name, column] = table[column].map(decoder.decode, na_action="ignore").to_numpy()
                table[column] = "null"
    net = from_dict_of_dfs(tables, net)
    for (name, column), values in decoded.items():
        net[name][column] = values
    return decoder.finish(net)


def _read_sheets(path: Path) -> dict[str, pd.DataFrame]:
    """The tables' cells as they are, since pandas would read the zone "NA" as missing and the name "007" as 7."""
    try:
        return _parse(path)
    except OverflowError:  # the largest float was rounded up when it was written
        import openpyxl

        book = openpyxl.load_workbook(path, data_only=True)
        for cell in (cell for sheet in book for row in sheet.iter_rows() for cell in row):
            if isinstance(cell.value, float) and np.isinf(cell.value):
                cell.value = repr(math.copysign(sys.float_info.max, cell.value))
        return _parse(book)


def _parse(source: object) -> dict[str, pd.DataFrame]:
    with pd.ExcelFile(source, engine="openpyxl") as book:
        if missing := [sheet for sheet in ("bus", "parameters", "dtypes") if sheet not in book.sheet_names]:
            raise InputError(f"no sheet {missing[0]!r}, so this is not a net saved by pandapower.to_excel")
        dtypes = book.parse("dtypes", index_col=0)
        verbatim, tables = {"dtype": object, "keep_default_na": False, "na_values": [""]}, set(dtypes["element"])
        return {
            name: dtypes if name == "dtypes" else book.parse(name, index_col=0, **verbatim if name in tables else {})
            for name in book.sheet_names
        }


def _typed(table: pd.DataFrame, dtypes: dict[str, str]) -> pd.DataFrame:
    """Read numbers, and words such as "n/a" for none, in the columns that were not saved as text."""
    texts = {_plain(column) for column, dtype in dtypes.items() if dtype in _TEXT_TYPES}
    for column in table.columns:
        if _plain(column) not in texts:
            cells = [_cell(cell) for cell in table[column]]
            table[column] = pd.Series(cells, table.index, dtype=object).infer_objects()
    return table.set_axis(table.index.infer_objects())


def _cell(cell: object) -> object:
    if isinstance(cell, int) and abs(cell) >= 2**63:
        return float(cell)
    if not isinstance(cell, str):
        return cell
    try:
        return _WORDS[cell.strip().lower()] if cell.strip().lower() in _WORDS else float(cell)
    except ValueError:
        return cell


def _parse_list(text: str) -> object:
    """The list, or the text if it holds none."""
    try:
        return list(ast.literal_eval(re.sub(r"np\.\w+\((.*?)\)", r"\1", text)))
    except (ValueError, TypeError, SyntaxError):
        return text


def _parse_points(text: str) -> object:
    """The segments, or the text if it holds none: a study names it if the unit is in service."""
    segments = _parse_list(text)
    is_curve = isinstance(segments, list) and all(isinstance(segment, list | tuple) for segment in segments)
    return [list(segment) for segment in segments] if isinstance(segments, list) and is_curve else text


def _checked_sheet(name: str, table: pd.DataFrame, dtypes: dict[str, str], standard: pd.Index) -> pd.DataFrame:
    spellings = {_plain(column): column for column in dtypes}
    table = table.rename(columns=lambda column: spellings.get(_plain(column), column))
    table = table.loc[:, ~(table.columns.astype(str).str.startswith("Unnamed: ") & table.isna().all())]
    needed = [column for column in standard if dtypes.get(column, "object") not in _TEXT_TYPES]
    if missing := [column for column in needed if column not in table]:
        raise InputError(
            f"sheet {name!r} lacks the column {shorten(missing)}; the header belongs in row 1 and the index in column A"
        )
    filled = table.index.notna() | table.notna().any(axis=1).to_numpy()
    table, rows = table[filled].copy(), np.flatnonzero(filled) + 2

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise InputError(f"sheet {name!r}, row {shorten(rows[bad])}: {problem}")

    index = pd.to_numeric(table.index, errors="coerce")
    repeated = index.duplicated() & (name != "group")  # a group has a row for each type of element
    refuse((index % 1 != 0) | repeated, "column A must hold a whole number that no other row has")
    table.index = index.astype(np.int64)
    for column in table.columns.intersection(list(dtypes)):
        if dtypes[column].lower().startswith(("float", "int", "uint", "bool")):
            values = pd.to_numeric(table[column], errors="coerce")
            refuse(
                (values.isna() & table[column].notna()).to_numpy(),
                f"{column} is text, not a number or TRUE/FALSE",
            )
            if column in needed and dtypes[column].startswith(("int", "uint", "bool")) and dtypes[column] != "boolean":
                refuse(values.isna().to_numpy(), f"{column} is empty")
            table[column] = values
    return table


def _plain(header: object) -> str:
    return "".join(filter(str.isalnum, str(header))).lower()
