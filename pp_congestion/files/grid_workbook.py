"""Workbooks written by ``pandapower.to_excel``, and perhaps edited since.

``from_excel`` takes a title row for the header and a note for an element, so the sheets are checked first.
"""

import ast
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from pp_congestion.errors import InputError, shorten


def read_workbook(path: Path) -> pp.pandapowerNet:
    """Read the net, or name the sheet, row and column that prevent it."""
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    if missing := [sheet for sheet in ("bus", "parameters", "dtypes") if sheet not in sheets]:
        raise InputError(f"no sheet {missing[0]!r}, so this is not a net saved by pandapower.to_excel")
    net = pp.create_empty_network()
    for name, saved in sheets["dtypes"].groupby("element"):
        if name in sheets and isinstance(net.get(name), pd.DataFrame):
            dtypes = dict(zip(saved["column"], saved["dtype"], strict=True))
            sheets[name] = _checked_sheet(name, sheets[name], dtypes, net[name].columns)
    if "pwl_cost" in sheets:  # the lists were saved as text
        sheets["pwl_cost"]["points"] = sheets["pwl_cost"].points.map(_parse_points)
    net = from_dict_of_dfs(sheets, net)
    pp.convert_format(net)
    return net


def _parse_points(text: str) -> list[list[float]]:
    text = re.sub(r"np\.\w+\((.*?)\)", r"\1", text)
    return [list(segment) for segment in ast.literal_eval(text)]


def _checked_sheet(name: str, table: pd.DataFrame, dtypes: dict[str, str], standard: pd.Index) -> pd.DataFrame:
    spellings = {_plain(column): column for column in dtypes}
    table = table.rename(columns=lambda column: spellings.get(_plain(column), column))
    table = table.loc[:, ~(table.columns.astype(str).str.startswith("Unnamed: ") & table.isna().all())]
    needed = [column for column in standard if dtypes.get(column, "object") != "object"]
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
    refuse((index % 1 != 0) | index.duplicated(), "column A must hold a whole number that no other row has")
    table.index = index.astype(np.int64)
    for column in table.columns.intersection(list(dtypes)):
        if dtypes[column].startswith(("float", "int", "uint", "bool")):
            values = pd.to_numeric(table[column], errors="coerce")
            refuse(
                (values.isna() & table[column].notna()).to_numpy(),
                f"{column} is text, not a number or TRUE/FALSE",
            )
            if column in needed and not dtypes[column].startswith(("float", "boolean")):
                refuse(values.isna().to_numpy(), f"{column} is empty")
            table[column] = values
    return table


def _plain(header: object) -> str:
    return "".join(filter(str.isalnum, str(header))).lower()
