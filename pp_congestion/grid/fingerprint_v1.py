"""The fingerprint of format version 1, against which results saved in that version are still compared.

What it hashes, and how, must never change.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.network_structure import get_structure_dict

from pp_congestion.grid.columns import raw
from pp_congestion.grid.options import flow_options
from pp_congestion.grid.schema import STUDY_INPUTS

GRID_TABLES = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "switch"),
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "ward", "xward", "shunt"),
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
_structure = cache(get_structure_dict)


def changed_inputs(net: pandapowerNet, also: Iterable[str], saved: Mapping[str, str]) -> list[str]:
    """The inputs that no longer have their ``saved`` hashes.

    Version 1 also hashed the types of options and the user's columns in our tables. A match without those counts.
    """
    options = net.get("user_pf_options") or {}
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    now = {"user_pf_options": {_settings_hash(net, each) for each in (options, plain, plain | flow_options(net))}}
    for name in (*GRID_TABLES, *also):
        table, _, column = name.partition(".")
        frame = net.get(table)
        if isinstance(frame, pd.DataFrame) and len(frame):
            columns = [c for c in frame.columns if (c == column if column else _matters(table, str(c)))]
            now[name] = {_hash(frame, columns)}
            if table in STUDY_INPUTS and not isinstance(_structure().get(table), dict):
                now[name].add(_hash(frame, [c for c in columns if c in STUDY_INPUTS[table]]))
    return sorted(name for name in now.keys() | saved.keys() if saved.get(name) not in now.get(name, ()))


def _settings_hash(net: pandapowerNet, options: Mapping[str, Any]) -> str:
    settings = [float(net.sn_mva), float(net.f_hz), sorted(map(str, options.items()))]
    return hashlib.sha1(json.dumps(settings).encode()).hexdigest()[:12]


@cache
def _matters(table: str, column: str) -> bool:
    standard = _structure().get(table)
    if not isinstance(standard, dict):
        return column != "name"
    return column not in _DESCRIPTIVE and (column in standard or bool(_OPTIONAL.fullmatch(column)))


def _hash(frame: pd.DataFrame, columns: list[Any]) -> str:
    order = slice(None) if frame.index.is_monotonic_increasing else np.argsort(frame.index.values)
    digest = hashlib.sha1(np.asarray(frame.index.values[order], dtype=np.int64).tobytes())
    for column in sorted(columns, key=str):
        try:
            with np.errstate(over="ignore"):
                data = _canonical(raw(frame, column)[order])
        except (TypeError, ValueError):  # no study of version 1 could store its results with such a column
            return ""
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
