"""What a report says, whatever its format: the current studies, their tables with names, their assumptions."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import pandapower as pp
import pandas as pd

from pp_congestion._version import __version__
from pp_congestion.errors import StaleResultError, shorten
from pp_congestion.grid.model import table_of
from pp_congestion.reports.planning import completed
from pp_congestion.study.fixes import change_prose
from pp_congestion.study.records import Record, records, stale_reason
from pp_congestion.study.summary import counted

SHARED_TABLES = ("res_outage", "res_unsupplied")
"""Every study of the grid writes these anew, so they belong to the last one."""
STEPWISE_TABLES = {
    **{
        f"res_market_series_{name}": "res_market_series_step"
        for name in ("price", "dispatch", "mix", "storage", "position")
    },
    **{f"res_series_{name}": "res_series_step" for name in ("storage", "ramp", "switching", "position")},
}
"""The tables with a row for each step and element, and the tables of their steps."""
MAX_STEPWISE_ROWS = 500_000
"""A workbook leaves out such a table if it is longer. Millions of rows would take minutes to write and to open."""
CONVENTIONS = (
    "A branch is overloaded when pandapower's power flow shows its loading above max_loading_percent (100 if unset).",
    "Flow is positive into the from or hv end. A unit's change is that of its own p_mw, so shed load is negative.",
    "Totals up and down, also by type and by zone, are those of the injection, so shed load counts as up.",
    "Prices are per MWh and costs per hour, unless a line says otherwise, in the currency of the inputs.",
)
VOLTAGE_CONVENTION = (
    "A bus's voltage band is min_vm_pu to max_vm_pu (0.9 to 1.1 p.u. if unset). It decides the verdict only with"
    " voltage_limits. Direction 1 is its upper limit, and -1 its lower."
)
PERIOD_CONVENTION = (
    "A storage's power is positive when it charges, and its energy is that at the end of the step. Tables of steps"
    " give money per hour, and the other tables of a series give it over the period."
)
ZONE_CONVENTION = "A zone's net position is its generation less its load, so it is positive when the zone exports."
_POSITIONS = ("res_domain_zone", "res_market_zone", "res_market_series_position", "res_series_position")
NOT_ASSESSED = "Reservations were not assessed, as an earlier release saved this result. Run the study again for them."
_DOMAIN_ROW = ["et", "element", "outage_et", "outage_element", "direction", "presolved"]
_INDEXES = {
    "res_stochastic_resource": "resource",
    "res_stochastic_scenario": "scenario",
    "res_hosting_capacity": "bus",
    "res_application": "application",
}
_NAMED_BY = {"bus": "bus", "load": "load", "transaction": "transaction", "resource": "demand_response"}
"""The last word of a column that holds indices, and the table that has their names."""
_MENTION = re.compile(
    r"\b(line|trafo|trafo3w_[hml]v|impedance|dcline|switch|ext_grid|gen|sgen|load|storage"
    r"|bus(?= \d+ (?:at \d|without ))) (\d+)\b"
)
_REMEDY_OPTIONS = {"curative": ("outage_probability",), "switching": ("max_switchings", "switching_price", "radial")}
_FLOWS = {"dc": "DC (rundcpp): no losses, reactive power or voltage limits", "ac": "AC (runpp)"}


@dataclass(frozen=True)
class Report:
    """The results that fit the net as it is."""

    net: pp.pandapowerNet
    title: str
    studies: dict[str, Record]
    shared_tables: list[str]
    left_out: list[str]
    """One sentence for each study whose results are out of date."""
    stale_tables: list[str]
    notes: tuple[str, ...] = ()
    """The caller's own."""

    @property
    def origin(self) -> str:
        """The size of the grid, the time and the versions."""
        net = self.net
        size = [counted(len(net.bus), "bus", "buses"), counted(len(net.line), "line")]
        size.append(counted(len(net.trafo) + len(net.trafo3w), "transformer"))
        return (
            f"{', '.join(size)}. Written {datetime.now().astimezone():%Y-%m-%d %H:%M %Z} by pp_congestion"
            f" {__version__} with pandapower {pp.__version__}."
        )

    @property
    def warnings(self) -> list[str]:
        """What was left out, and the notes. One that several studies have is given once."""
        said_by: dict[str, list[str]] = {}
        for record in self.studies.values():
            for note in dict.fromkeys(record.notes):
                said_by.setdefault(note, []).append(record.title)
        notes = [
            f"{titles[0] if len(titles) == 1 else f'In {len(titles)} studies ({shorten(titles)})'}: {note}"
            for note, titles in said_by.items()
        ]
        return [*self.left_out, *self.notes, *notes]

    @property
    def conventions(self) -> list[str]:
        """How to read the figures."""
        ac = any(record.options.get("flow") == "ac" for record in self.studies.values())
        period = any(name in STEPWISE_TABLES for record in self.studies.values() for name in record.tables)
        zonal = any(name in _POSITIONS for record in self.studies.values() for name in record.tables)
        return [*CONVENTIONS, *[VOLTAGE_CONVENTION] * ac, *[PERIOD_CONVENTION] * period, *[ZONE_CONVENTION] * zonal]

    def exceeds_workbook(self, name: str) -> bool:
        """Whether a workbook leaves this table out."""
        return name in STEPWISE_TABLES and len(self.net.get(name, ())) > MAX_STEPWISE_ROWS

    def table(self, name: str, most: int | None = None) -> pd.DataFrame:
        """A result table, or its first rows, with names and times beside the indices, and its own if that tells."""
        table = completed(self.net, name, self.net[name].iloc[:most])
        if name in STEPWISE_TABLES:
            table, steps = table.copy(), self.net[STEPWISE_TABLES[name]]
            if name.endswith("_storage"):
                table.insert(1, "et", "storage")
            if "time" in steps:
                table.insert(1, "time", table.step.map(steps.set_index("step").time))
        if name == "res_domain_ptdf":  # its index alone ties it to the rows
            return pd.concat([with_names(self.net, self.net.res_domain.iloc[:most][_DOMAIN_ROW]), table], axis=1)
        if name == "res_zone" or name.endswith("_bus"):
            label = "bus"
        else:  # the results for the rows of an input table have its index
            source = name.removeprefix("res_")
            label = _INDEXES.get(name, source if isinstance(self.net.get(source), pd.DataFrame) else "")
        if label and label not in table:
            table = table.rename_axis(label).reset_index()
        return with_names(self.net, table)


def collect(net: pp.pandapowerNet, title: str | None) -> Report:
    """Sort the net's studies into current and stale ones. At least one must be current."""
    known = records(net)
    if not known:
        raise StaleResultError("the net has no results to report; run a study such as find_congestion first")
    reasons = {study: stale_reason(net, record) for study, record in known.items()}
    for study, record in known.items():  # a parent comes before its children
        reasons[study] = reasons[study] or reasons.get(record.parent or "", "")
    current = {study: record for study, record in known.items() if not reasons[study]}
    if not current:
        raise StaleResultError(f"the net's results are out of date: {[*reasons.values()][-1]}. Run the study again.")
    stale = [study for study in known if reasons[study]]
    last = [study for study, record in known.items() if record.parent is None and study != "check"][-1:]
    shared_fit = not set(last) & set(stale)
    grid_name = net.get("name") if isinstance(net.get("name"), str) else ""
    return Report(
        net=net,
        title=f"Congestion report: {grid_name}".removesuffix(": ") if title is None else str(title),
        studies={study: _with_named_text(net, record) for study, record in current.items()},
        shared_tables=[name for name in SHARED_TABLES if shared_fit and len(net.get(name, ()))],
        left_out=[f"{known[s].title} is left out of the report, as it is out of date: {reasons[s]}." for s in stale],
        stale_tables=[name for s in stale for name in known[s].tables] + ([] if shared_fit else [*SHARED_TABLES]),
    )


def _with_named_text(net: pp.pandapowerNet, record: Record) -> Record:
    """The record with ``line 3 (its name)`` wherever its lines, notes and reservations say ``line 3``."""

    def add_name(match: re.Match[str]) -> str:
        name = net[table_of(match[1])].get("name", {}).get(int(match[2]))
        return match[0] if pd.isna(name) or name == "" else f"{match[0]} ({name})"

    def named(text: str) -> str:
        return change_prose(text, lambda prose: _MENTION.sub(add_name, prose))

    return replace(
        record,
        lines=[[label, named(text)] for label, text in record.lines],
        notes=[named(note) for note in record.notes],
        reservations=record.reservations and {kind: named(text) for kind, text in record.reservations.items()},
    )


def is_unassessed(record: Record) -> bool:
    """Whether the record has a verdict from before reservations were assessed."""
    return record.secure is not None and record.reservations is None


def with_names(net: pp.pandapowerNet, table: pd.DataFrame) -> pd.DataFrame:
    """Add ``name`` after ``element``, ``bus_name`` after ``bus`` and so on, where the net has any."""
    table = table.reset_index(drop=True)
    named = table.copy()
    for column in map(str, table.columns):
        prefix = column.removesuffix("element")
        if prefix != column and f"{prefix}et" in table:
            types, label = table[f"{prefix}et"], f"{prefix}name"
        elif (word := column.rpartition("_")[2]) in _NAMED_BY and not (word == "transaction" and "name" in table):
            types, label = pd.Series(_NAMED_BY[word], table.index), f"{column}_name"
        else:
            continue
        names = pd.Series(None, table.index, dtype=object)
        for et in types.dropna().unique():
            source = net.get(table_of(str(et)))
            if isinstance(source, pd.DataFrame) and "name" in source:
                own = source["name"].dropna().astype(str)
                names[types == et] = table[column][types == et].map(own[own != ""])
        if label not in named and names.notna().any():
            named.insert(named.columns.get_loc(column) + 1, label, names)
    return named


def assumptions(record: Record) -> list[tuple[str, str]]:
    """The options of a study as pairs of name and text."""
    unused = ["applied", "is_partial"]  # recorded for later steps, and no choices of the user
    unused += ["threshold"] * (record.options.get("critical") is not None)
    unused += [name for remedy, names in _REMEDY_OPTIONS.items() if not record.options.get(remedy) for name in names]
    lines = [(name, _option_text(name, value)) for name, value in record.options.items() if name not in unused]
    return [(name, text) for name, text in lines if not name.startswith("zbus_") or "zbus" in dict(lines).values()]


def _option_text(name: str, value: Any) -> str:
    if name == "flow" and value in _FLOWS:
        return _FLOWS[value]
    if name in ("frm", "min_ram"):
        return _share_text(value)
    if name == "critical" and value is None:
        return "the branches between zones, and those whose zone-to-zone PTDF reaches the threshold"
    if name == "ntc" and value:
        return ", ".join(f"{border}: {mw:,g} MW" for border, mw in value.items())
    if value in (None, [], {}):
        return "none: the intact grid only" if name == "outages" else "not set"
    if name == "outage_probability" and isinstance(value, list):
        return shorten((f"{et} {element}: {probability:g}" for et, element, probability in value), 20)
    return _plain_text(value)


def _share_text(value: Any) -> str:
    if isinstance(value, dict):
        return shorten((f"{key}: {_share_text(item)}" for key, item in value.items()), 20)
    if isinstance(value, list):
        return "; ".join(map(_share_text, value))
    if isinstance(value, str):
        return f"the branches' column {value}"
    return "no floor" if value is None else f"{100 * value:g} % of the limit"


def _plain_text(value: Any) -> str:
    if isinstance(value, dict):
        return shorten((f"{key}: {_plain_text(item)}" for key, item in value.items() if item not in (None, [], {})), 20)
    if isinstance(value, list):
        is_element = len(value) == 2 and isinstance(value[0], str) and isinstance(value[1], int)
        if is_element:
            return f"{value[0]} {value[1]}"
        return shorten((_plain_text(item) for item in value if item not in (None, [])), 20)
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)
