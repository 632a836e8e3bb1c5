"""A fingerprint of a net's inputs, which tells whether results still belong to them.

It survives saving and loading: it ignores the order of rows, dtypes, empty columns and the last digits of
numbers. It also ignores names, geodata and columns of the user's own.
"""

import hashlib
import json
import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.network_structure import get_structure_dict

from pp_congestion.grid.checks import BUS_COLUMNS
from pp_congestion.grid.columns import raw

GRID_TABLES = (
    "bus",
    *BUS_COLUMNS,
    "asymmetric_load",
    "asymmetric_sgen",
    "svc",
    "ssc",
    "trafo_characteristic_table",
    "shunt_characteristic_table",
)
_DESCRIPTIVE = {"name", "geo", "std_type", "type", "zone"}
_OPTIONAL = re.compile(
    r"(min|max)_(p_mw|q_mvar|vm_pu)|max_loading_(percent|percent_nminus1|nminus1_percent)|controllable|shed_price"
    r"|tap2?_.*|leakage_.*|temperature_degree_celsius|alpha"
)


def fingerprint(net: pandapowerNet, also: Iterable[str] = ()) -> dict[str, str]:
    """A short hash for each table that the power flow reads, and for ``also`` (tables or ``table.column``)."""
    settings = [
        float(net.sn_mva),
        float(net.f_hz),
        sorted(map(str, (net.get("user_pf_options") or {}).items())),
    ]
    prints = {"user_pf_options": hashlib.sha1(json.dumps(settings).encode()).hexdigest()[:12]}
    for name in (*GRID_TABLES, *also):
        table, _, column = name.partition(".")
        frame = net.get(table)
        if isinstance(frame, pd.DataFrame) and len(frame):
            columns = [c for c in frame.columns if (c == column if column else _matters(table, str(c)))]
            prints[name] = _hash(frame, columns)
    return prints


@cache
def _matters(table: str, column: str) -> bool:
    standard = get_structure_dict().get(table)
    if not isinstance(standard, dict):
        return column != "name"
    return column not in _DESCRIPTIVE and (column in standard or bool(_OPTIONAL.fullmatch(column)))


def _hash(frame: pd.DataFrame, columns: list[Any]) -> str:
    order = slice(None) if frame.index.is_monotonic_increasing else np.argsort(frame.index.values)
    digest = hashlib.sha1(np.asarray(frame.index.values[order], dtype=np.int64).tobytes())
    for column in sorted(columns, key=str):
        data = _canonical(raw(frame, column)[order])
        if data:
            digest.update(str(column).encode() + data)
    return digest.hexdigest()[:12]


def _canonical(values: Any) -> bytes:
    """The values as bytes; empty if all are missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return _number_bytes(values.astype(float))
    values = np.asarray(values, dtype=object)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists, as in pwl_cost.points
        return b"|".join(_number_bytes(np.asarray(value, dtype=float).ravel()) for value in values)
    blank = [str(value) in ("", "nan", "None") for value in distinct]
    if all(empty or not isinstance(value, str) for value, empty in zip(distinct, blank, strict=True)):
        floats = [np.nan if empty else float(value) for value, empty in zip(distinct, blank, strict=True)]
        return _number_bytes(np.array([*floats, np.nan])[codes])
    words = ["" if empty else str(value) for value, empty in zip(distinct, blank, strict=True)]
    return "|".join(np.array([*words, ""], dtype=object)[codes]).encode()


def _number_bytes(values: Any) -> bytes:
    known = np.isfinite(values)  # JSON turns inf into NaN
    if not known.any():
        return b""
    # JSON keeps 15 decimals. The offset gives tiny numbers no more digits than that, and moves round
    # numbers away from the points at which single precision rounds one way or the other.
    rounded = np.where(known, values + np.pi / 100, np.inf).astype(np.float32)
    large = values[known & (np.abs(values) > 2**23)].round()  # labels beyond single precision
    return rounded.tobytes() + large[np.abs(large) < 2**40].tobytes()
