"""A fingerprint of a net's inputs, which tells whether results still belong to them.

It covers what ``schema`` lists, by meaning. So it survives saving and loading: it ignores the order of rows,
dtypes, the spelling of a missing value or of its default, and the last digits of numbers.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.grid.columns import as_words, cells, dead_rows, labels
from pp_congestion.grid.controllers import controller_settings
from pp_congestion.grid.meaning import HUGE, meaning
from pp_congestion.grid.options import base_value, flow_options
from pp_congestion.grid.schema import ELEMENTS, EXTRA_COLUMNS, OPTIONS, TABLES, UNSUPPORTED, Column

_ASKED_FOR_BY = {
    "trafo_characteristic_table": (("trafo", "trafo3w"), "tap_dependency_table"),
    "shunt_characteristic_table": (("shunt",), "step_dependency_table"),
    "q_capability_characteristic": (("gen", "sgen"), "reactive_capability_curve"),
    "characteristic": (("trafo", "trafo3w"), "tap_dependent_impedance"),
}
_CURVE_DATA = ("x_vals", "y_vals", "interpolator_kind", "kwargs")


def fingerprint(net: pandapowerNet, also: Iterable[str] = ()) -> dict[str, str]:
    """A short hash for each input of the power flow, and for ``also`` (tables or ``table.column``)."""
    options = {name: _spelled(value) for name, value in flow_options(net).items()}
    changed = {name: text for name, text in options.items() if text != _spelled(OPTIONS[name])}
    prints = {name: f"{base_value(net, name):.7g}" for name in ("sn_mva", "f_hz")}
    prints["user_pf_options"] = _short(_spelled(changed).encode())
    for table in UNSUPPORTED:
        if len(net.get(table, ())) and not dead_rows(net, table).all():
            prints[table] = "in service"
    for name in (*ELEMENTS, *(table for table in _ASKED_FOR_BY if _is_looked_up(net, table)), *also):
        table, _, column = name.partition(".")
        frame = net.get(table)
        if name == "controller":
            prints[name] = _short(_spelled(controller_settings(net)).encode())
        elif isinstance(frame, pd.DataFrame) and len(frame):
            prints[name] = _hash(
                net, table, {column: EXTRA_COLUMNS.get(name, Column("text"))} if column else TABLES[table]
            )
    return prints


def _is_looked_up(net: pandapowerNet, table: str) -> bool:
    askers, switch = _ASKED_FOR_BY[table]
    return len(net.get(table, ())) > 0 and any(meaning(net, asker, switch).any() for asker in askers)


def _hash(net: pandapowerNet, table: str, columns: Mapping[str, Column]) -> str:
    index, present = labels(net, table), set(net[table].columns.tolist())
    order = slice(None) if net[table].index.is_monotonic_increasing else np.argsort(index, kind="stable")
    parts = [index[order].astype("<i8").tobytes()]
    for name in sorted(columns.keys() & present):
        column = columns[name]
        if column.unless in present:
            continue
        if column.kind in ("text", "points", "curve"):
            data = _object_bytes(cells(net, table, name)[order])
        else:
            data = _number_bytes(meaning(net, table, name)[order], column)
        if data or column.presence_counts:
            parts += [name.encode(), data]
    return _short(b"|".join(parts))


def _short(data: bytes) -> str:
    return hashlib.sha1(data).hexdigest()[:12]


def _number_bytes(values: Floats, column: Column) -> bytes:
    """The values as bytes; empty if all are the default."""
    if column.kind == "flag":
        values = np.sign(np.abs(values))
    missing = np.isnan(values)
    if missing.all() or (values[0] == column.default and (values == column.default).all()):
        return b""
    if column.kind in ("bus", "label", "id"):
        return np.where(missing, -1.0, values + 0.0).astype("<f8").tobytes()
    # JSON keeps 15 decimals. The offset gives tiny numbers no more digits than that, and moves round
    # numbers away from the points at which single precision rounds one way or the other.
    rounded = (values + np.pi / 100).astype("<f4")
    rounded[missing] = 2 * HUGE  # NaN has many bit patterns
    return rounded.tobytes()


def _object_bytes(values: Any) -> bytes:
    """Text, lists or curves as bytes; empty if all are missing."""
    objects = np.asarray(values, dtype=object)
    if pd.api.types.infer_dtype(objects) in ("mixed", "mixed-integer"):  # they may not be hashable
        objects = np.array([_spelled(cell) for cell in as_words(objects)], dtype=object)
    codes, distinct = pd.factorize(objects)
    spelled = np.array([*map(_spelled, distinct), ""], dtype=object)
    if not any(spelled):
        return b""
    vocabulary, number = np.unique(spelled, return_inverse=True)
    return "|".join(vocabulary).encode(errors="replace") + number[codes].astype("<i4").tobytes()


def _spelled(value: Any) -> str:
    """One text for each value: the same for 1, 1.0 and "1", and for a list, a tuple and an array."""
    if isinstance(value, Mapping):
        return str(sorted((str(key), _spelled(item)) for key, item in value.items()))
    if isinstance(value, list | tuple | pd.Series) or np.ndim(value):
        return str([_spelled(item) for item in value])
    if hasattr(value, "x_vals"):
        return type(value).__name__ + _spelled([getattr(value, name, None) for name in _CURVE_DATA])
    if isinstance(value, int | float | np.number | np.bool_):
        number = float(value)
        if not np.isfinite(number):
            return ""
        return str(int(number)) if number.is_integer() else f"{round(number, 13) * (1 + np.pi * 1e-10):.8g}"
    return "" if value is None or value is pd.NA else str(value)
