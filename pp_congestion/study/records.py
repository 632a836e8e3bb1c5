"""Store a study's tables on the net, with a record of the inputs that they belong to.

The records live in ``net.res_study``: one JSON document for each study, cut into parts that fit an Excel cell.
Each keeps the format version in which it was written, and is compared with that version's fingerprint.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, StaleResultError
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import as_numbers, cells, labels, raw
from pp_congestion.grid.fingerprint import fingerprint
from pp_congestion.grid.fingerprint_v1 import changed_inputs
from pp_congestion.grid.saving import lost_limits
from pp_congestion.grid.schema import ELEMENTS
from pp_congestion.study.summary import Summary

FORMAT_VERSION = 2
_PART = 30_000
_SINCE_VERSION_2 = ("reservations", "infinite", "floats", "merged")


@dataclass(frozen=True)
class Record:
    """How a study's results came about."""

    title: str
    lines: list[list[str]]
    notes: list[str]
    secure: bool | None
    options: dict[str, Any]
    tables: dict[str, int]
    """The result tables and their lengths."""
    also_read: list[str]
    """The inputs beyond the grid, as tables or ``table.column``."""
    inputs: dict[str, str] = field(repr=False)
    parent: str | None
    """The study whose results this one builds on."""
    reservations: dict[str, str] | None = None
    """None for results of format version 1, in which they were not assessed."""
    infinite: list[str] = field(default_factory=list)
    """The inputs, as ``table.column``, with an infinite limit that ``pandapower.to_json`` would lose."""
    floats: dict[str, list[str]] = field(default_factory=dict, repr=False)
    """The columns of each result table that later steps compute with."""
    merged: bool = False
    """The net was merged from several that had results of this study."""
    version: int = FORMAT_VERSION


def records(net: pandapowerNet) -> dict[str, Record]:
    """The record of each study that has run on the net, the oldest first."""
    require_net(net)
    table = net.get("res_study")
    if not isinstance(table, pd.DataFrame) or not len(table):
        return {}
    versions = labels(net, "res_study", "format_version")
    if versions.max() > FORMAT_VERSION:
        raise InputError("was written by a newer pp_congestion; upgrade, or delete it", table="res_study")
    try:
        texts: dict[tuple[str, int], str] = {}
        for study, version, part in zip(table.study, versions.tolist(), table.record, strict=True):
            texts[study, version] = texts.get((study, version), "") + part
        known: dict[str, Record] = {}
        for (study, version), text in texts.items():
            for document in _documents(text):
                record = Record(**document, version=version)
                if study in known:  # merge_nets has joined the records and the result tables of two nets
                    record = replace(record, merged=True, tables=known[study].tables | record.tables)
                known[study] = record
        return known
    except (AttributeError, TypeError, json.JSONDecodeError) as error:
        raise InputError("is damaged; delete it and run the studies again", table="res_study") from error


def _documents(text: str) -> Iterator[Any]:
    position, decoder = 0, json.JSONDecoder()
    while position < len(text):
        document, position = decoder.raw_decode(text, position)
        yield document


def store(
    net: pandapowerNet,
    study: str,
    summary: Summary,
    tables: Mapping[str, pd.DataFrame],
    *,
    options: Mapping[str, Any] | None = None,
    also_read: Iterable[str] = (),
    parent: str | None = None,
    unlimited: Iterable[str] = (),
) -> None:
    """Write the result tables as a study's last step. What built on its earlier results is removed.

    Only the columns named in ``unlimited`` keep inf, as NaN means something else there.
    """
    known, also = records(net), list(also_read)
    dropped = {study} | {name for name, record in known.items() if record.tables.keys() & tables.keys()}
    for name, record in known.items():  # a parent comes before its children
        if record.parent in dropped:
            dropped.add(name)
    kept = {name: record for name, record in known.items() if name not in dropped}
    source = known[parent] if parent is not None and not also else None
    also = source.also_read if source else also
    if source and source.version == FORMAT_VERSION:  # the caller has just checked that its inputs still hold
        inputs, infinite = source.inputs, source.infinite
    else:
        inputs = fingerprint(net, also)
        read = (*ELEMENTS, *(name for name in also if "." not in name))
        infinite = [f"{table}.{column}" for table, column, _ in lost_limits(net, read)]
    floats = {name: [c for c in table.columns if raw(table, c).dtype.kind == "f"] for name, table in tables.items()}
    kept[study] = Record(
        title=summary.title,
        lines=[list(line) for line in summary.lines()],
        notes=list(summary.notes),
        secure=getattr(summary, "secure", None),
        options=_with_plain_keys(dict(options or {})),
        tables={name: len(table) for name, table in tables.items()},
        also_read=also,
        inputs=inputs,
        parent=parent,
        reservations=dict(summary.reservations),
        infinite=infinite,
        floats=floats,
    )
    written = {
        name: _without_inf(table, [c for c in floats[name] if c not in unlimited]) for name, table in tables.items()
    }
    written["res_study"] = _as_table(kept)
    for name in dropped & known.keys():
        for table in known[name].tables:
            net.pop(table, None)
    net.update(written)


def require(net: pandapowerNet, study: str, call: str) -> Record:
    """The record of a study, if its results are there and fit the net as it is. ``call`` is what makes them."""
    record = records(net).get(study)
    if record is None:
        raise StaleResultError(f"the net has no results of {call}; call it first")
    if reason := stale_reason(net, record):
        raise StaleResultError(f"the results of {call} are out of date: {reason}. Call it again.")
    return record


def stale_reason(net: pandapowerNet, record: Record) -> str:
    """Why the results no longer fit the net; empty if they do."""
    if record.merged:
        return "they belong to the nets from which this one was merged"
    for name, length in record.tables.items():
        if len(net.get(name, ())) != length:
            return f"net.{name} is missing or has been changed"
        for column in record.floats.get(name, ()) if length else ():
            if cells(net, name, column).dtype.kind not in "fiu":
                return f"net.{name}.{column} has been given a dtype that is not numeric"
    if record.version == 1:
        changed = changed_inputs(net, record.also_read, record.inputs)
    else:
        now = fingerprint(net, record.also_read)
        changed = sorted(name for name in now.keys() | record.inputs.keys() if now.get(name) != record.inputs.get(name))
    if not changed:
        return ""
    names = ", ".join(f"net.{name}" for name in changed)
    if lost := [name for name in record.infinite if name.partition(".")[0] in changed and _lost_its_inf(net, name)]:
        return (
            f"{names} changed since, as inf has become NaN in {', '.join(f'net.{name}' for name in lost)}, where"
            " that means something else (pandapower.to_json does this, and write_report does not)"
        )
    return f"{names} changed since (applying results is such a change, so do that last)"


def _lost_its_inf(net: pandapowerNet, name: str) -> bool:
    table, _, column = name.partition(".")
    values = as_numbers(cells(net, table, column))[0] if table in net else np.zeros(0)
    return bool(np.isnan(values).any() and not np.isinf(values).any())


def _without_inf(table: pd.DataFrame, floats: list[str]) -> pd.DataFrame:
    """JSON cannot hold inf, so a missing limit or rating is NaN in every format."""
    infinite = [name for name in floats if np.isinf(raw(table, name)).any()]
    return table.assign(**{name: table[name].mask(np.isinf(table[name])) for name in infinite}) if infinite else table


def _as_table(known: dict[str, Record]) -> pd.DataFrame:
    rows = []
    for study, record in known.items():
        # No part may start with "=", which a spreadsheet would take for a formula.
        text = json.dumps(_document(record), default=_plain).replace("=", "\\u003d")
        rows += [(study, record.version, text[start : start + _PART]) for start in range(0, len(text), _PART)]
    return pd.DataFrame(rows, columns=["study", "format_version", "record"])


def _document(record: Record) -> dict[str, Any]:
    """The fields that the record's version has. The version itself is a column of the table."""
    left_out = ("version", *(_SINCE_VERSION_2 if record.version == 1 else ()))
    document = {name: value for name, value in vars(record).items() if name not in left_out}
    return document | {"merged": True} if record.merged else document


def _with_plain_keys(value: Any) -> Any:
    """JSON takes no numpy integer for a key."""
    if not isinstance(value, dict):
        return value
    return {key.item() if isinstance(key, np.generic) else key: _with_plain_keys(item) for key, item in value.items()}


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, Mapping | pd.Series):
        return {str(key): item for key, item in value.items()}
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else list(value)
