"""Sum the columns of a table of units by their ``type`` and by the zone of their bus.

Types and zones only describe a result, so nothing here refuses them: what cannot be read counts as missing.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Texts, sum_by, texts
from pp_congestion.grid.columns import as_labels
from pp_congestion.study.records import records
from pp_congestion.study.summary import amount

_NO_TEXT = {"", "nan", "none", "<na>"}
_NO_TYPE = {"wye", "delta", "sync", "async"}
"""What pandapower keeps in ``type`` about a unit's winding or machine, which is no kind of plant or consumer."""
_BUS_TYPES = {"pv", "pq", "ref", "slack"}

ZONE_SOURCES = {"res_market_bus": "the zonal market", "res_zone": "find_zones"}


class Zones(NamedTuple):
    """Each bus's zone as text or None, by bus label, and where that comes from."""

    of_bus: pd.Series
    source: str


def by_type(net: pandapowerNet, table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The sums of ``columns`` for each ``et`` and ``type``, of a table with ``et`` and ``element``.

    Units without a type have the type None. NaN adds nothing, and flags are counted.
    """
    et = table.et.to_numpy(object)
    return _sums({"et": et, "type": unit_types(net, et, table.element.to_numpy())}, table, columns)


def by_zone(zones: Zones, table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The sums of ``columns`` for each ``zone``, of a table with ``bus``. Buses without one have the zone None.

    The columns must mean the same for loads and plants, as injections and payments do.
    """
    return _sums({"zone": _look_up(zones.of_bus, table.bus.to_numpy())}, table, columns)


def unit_types(net: pandapowerNet, et: Texts, element: Any) -> Texts:
    """The ``type`` of each element as text, or None."""
    types = texts(None, len(et))
    for name in set(et.tolist()):
        own = _column(net.get(name), "type")
        words = own.map(lambda text: text and text.lower())
        void = words.isin(_NO_TYPE)
        if name in ("gen", "ext_grid") and (void | words.isna() | words.isin(_BUS_TYPES)).all():
            continue  # where no generator has a fuel, "PV" is the kind of its bus
        types[et == name] = _look_up(own[~void], element[et == name])
    return types


def bus_zones(net: pandapowerNet, given: pd.Series | None = None) -> Zones:
    """The zones ``given`` by bus label; else those of the later of a zonal market and ``find_zones``; else the buses'.

    Found zones outlast a change of the schedule, as by ``apply_market``, but not one of the set of buses.
    """
    if given is not None:
        return Zones(_column(given.to_frame("zone"), "zone"), "the zonal market")
    if table := stored_zones(net):
        return Zones(_column(net[table], "zone"), ZONE_SOURCES[table])
    return Zones(_column(net.bus, "zone"), "net.bus.zone")


def stored_zones(net: pandapowerNet) -> str | None:
    """The result table of the later of a zonal market and ``find_zones``, if one has zones for these buses."""
    stored = {"market": "res_market_bus", "zones": "res_zone"}
    for table in (stored[name] for name in reversed(records(net)) if name in stored):
        found = _column(net.get(table), "zone")
        if found.notna().any() and set(found.index) == set(net.bus.index):
            return table
    return None


def type_names(table: pd.DataFrame) -> list[str]:
    """A name for each row of ``by_type``: the type, with its ``et`` unless it is a plant's. Names may repeat."""
    types = [None if pd.isna(each) else each for each in table["type"]]
    typed = {et for et, own in zip(table.et, types, strict=True) if own is not None}

    def name(et: str, own: str | None) -> str:
        if own is None:
            return f"{et} without a type" if et in typed else et
        return own if et in ("gen", "sgen", "ext_grid", own) else f"{own} ({et})"

    return [name(*row) for row in zip(table.et, types, strict=True)]


def zone_names(table: pd.DataFrame) -> list[str]:
    """A name for each row of ``by_zone``."""
    return ["no zone" if pd.isna(z) else f"zone {z}" if str(z).lstrip("-").isdigit() else str(z) for z in table.zone]


def largest(names: Iterable[str], values: Floats, unit: str = "", most: int = 4) -> str:
    """The names with the largest positive sums, and the sum of the others; empty if there is none."""
    sums = pd.Series(values, list(names), dtype=float).groupby(level=0, sort=False).sum()
    ranked = sorted(((v, name) for name, v in sums.items() if v > 1e-6), key=lambda row: -row[0])
    shown, rest = (ranked, []) if len(ranked) <= most + 1 else (ranked[:most], ranked[most:])
    others = [(sum(value for value, _ in rest), f"{len(rest):,} others")] * bool(rest)
    return "; ".join(f"{name}: {amount(value, unit)}" for value, name in shown + others)


def _column(table: Any, column: str) -> pd.Series:
    """A column as text or None by label; empty if the table or the column is missing or ambiguous."""
    if not isinstance(table, pd.DataFrame) or list(table.columns).count(column) != 1:
        return pd.Series([], index=np.arange(0), dtype=object)
    own = pd.Series([_text(cell) for cell in table[column].tolist()], as_labels(table.index.values), dtype=object)
    return own[~own.index.duplicated()]


def _text(cell: Any) -> str | None:
    """The zones 1, 1.0 and "1" are one, as files turn each into the others."""
    if not pd.api.types.is_scalar(cell) or pd.isna(cell):
        return None
    text = str(int(cell) if isinstance(cell, float | np.floating) and float(cell).is_integer() else cell).strip()
    return None if text.lower() in _NO_TEXT else text


def _look_up(column: pd.Series, wanted: Any) -> Texts:
    return np.append(column.to_numpy(object), texts(None, 1))[column.index.get_indexer(as_labels(wanted))]


def _sums(keys: dict[str, Texts], table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    rows = list(zip(*keys.values(), strict=True))
    position = {row: k for k, row in enumerate(sorted(set(rows), key=lambda row: [_order(text) for text in row]))}
    group = np.array([position[row] for row in rows], dtype=np.int64)
    result = {name: np.array([row[k] for row in position], dtype=object) for k, name in enumerate(keys)}
    for name in columns:
        values = table[name].to_numpy(float, na_value=np.nan)
        sums = sum_by(group, np.where(np.isnan(values), 0.0, values), len(position))
        result[name] = sums.astype(np.int64) if table[name].dtype.kind in "biu" else sums
    return pd.DataFrame(result)


def _order(text: str | None) -> tuple[bool, str, str]:
    """Zone 2 comes before zone 10, and None last."""
    return text is None, re.sub(r"\d+", lambda digits: digits[0].zfill(20), (text or "").lower()), text or ""
