"""Store a study's tables on the net, with a record of the inputs that they belong to.

The records live in ``net.res_study``: one JSON document for each study, cut into parts that fit an Excel cell.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, StaleResultError
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import raw
from pp_congestion.grid.fingerprint import fingerprint
from pp_congestion.study.summary import Summary

FORMAT_VERSION = 1
_PART = 30_000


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


def records(net: pandapowerNet) -> dict[str, Record]:
    """The record of each study that has run on the net, the oldest first."""
    require_net(net)
    table = net.get("res_study")
    if not isinstance(table, pd.DataFrame) or not len(table):
        return {}
    try:
        if table.format_version.max() > FORMAT_VERSION:
            raise InputError("was written by a newer pp_congestion; upgrade, or delete it", table="res_study")
        documents: dict[str, str] = {}
        for study, part in zip(table.study, table.record, strict=True):
            documents[study] = documents.get(study, "") + part
        return {study: Record(**json.loads(text)) for study, text in documents.items()}
    except (AttributeError, TypeError, json.JSONDecodeError) as error:
        raise InputError("is damaged; delete it and run the studies again", table="res_study") from error


def store(
    net: pandapowerNet,
    study: str,
    summary: Summary,
    tables: Mapping[str, pd.DataFrame],
    *,
    options: Mapping[str, Any] | None = None,
    also_read: Iterable[str] = (),
    parent: str | None = None,
) -> None:
    """Write the result tables as a study's last step. What built on its earlier results is removed."""
    known, also = records(net), list(also_read)
    dropped = {study} | {name for name, record in known.items() if record.tables.keys() & tables.keys()}
    for name, record in known.items():  # a parent comes before its children
        if record.parent in dropped:
            dropped.add(name)
    kept = {name: record for name, record in known.items() if name not in dropped}
    if parent is not None and not also:  # the caller has just checked that the parent's inputs still hold
        also, inputs = known[parent].also_read, known[parent].inputs
    else:
        inputs = fingerprint(net, also)
    kept[study] = Record(
        title=summary.title,
        lines=[list(line) for line in summary.lines()],
        notes=list(summary.notes),
        secure=getattr(summary, "secure", None),
        options=dict(options or {}),
        tables={name: len(table) for name, table in tables.items()},
        also_read=also,
        inputs=inputs,
        parent=parent,
        reservations=dict(summary.reservations),
    )
    written = {name: _without_inf(table) for name, table in tables.items()} | {"res_study": _as_table(kept)}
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
    for name, length in record.tables.items():
        if len(net.get(name, ())) != length:
            return f"net.{name} is missing or has been changed"
    now = fingerprint(net, record.also_read)
    changed = sorted(name for name in now.keys() | record.inputs.keys() if now.get(name) != record.inputs.get(name))
    if not changed:
        return ""
    names = ", ".join(f"net.{name}" for name in changed)
    return f"{names} changed since (applying results is such a change, so do that last)"


def _without_inf(table: pd.DataFrame) -> pd.DataFrame:
    """JSON cannot hold inf, so a missing limit or rating is NaN in every format."""
    infinite = [
        name for name in table.columns if raw(table, name).dtype.kind == "f" and np.isinf(raw(table, name)).any()
    ]
    return table.assign(**{name: table[name].mask(np.isinf(table[name])) for name in infinite}) if infinite else table


def _as_table(known: dict[str, Record]) -> pd.DataFrame:
    rows = []
    for study, record in known.items():
        # No part may start with "=", which a spreadsheet would take for a formula.
        text = json.dumps(vars(record), default=_plain).replace("=", "\\u003d")
        rows += [(study, FORMAT_VERSION, text[start : start + _PART]) for start in range(0, len(text), _PART)]
    return pd.DataFrame(rows, columns=["study", "format_version", "record"])


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if isinstance(value, Mapping | pd.Series):
        return {str(key): item for key, item in value.items()}
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else list(value)
