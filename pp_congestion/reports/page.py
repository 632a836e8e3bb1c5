"""The report as one web page that fetches nothing. Only an interactive map brings scripts."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.reports.content import NOT_ASSESSED, STEPWISE_TABLES, Report, assumptions, is_unassessed, with_names
from pp_congestion.reports.explorer import Explorer, explorer
from pp_congestion.reports.pictures import Picture, figures
from pp_congestion.reports.planning import NO_LIMIT
from pp_congestion.reports.views import View, described, view_of
from pp_congestion.study.fixes import as_html
from pp_congestion.study.records import Record
from pp_congestion.study.summary import counted

MAX_ROWS = 5000
"""The rows of a table with a heading. A folded table shows fewer."""
MAX_FOLDED_ROWS = 200
_OPEN_ROWS = 12
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="pp_congestion report">
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SETTINGS = """<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1080px;
  margin: 0 auto; padding: 16px 20px 48px; overflow-wrap: break-word }
h1 { font-size: 26px; margin-bottom: 4px }
h2 { font-size: 20px; margin-top: 36px; padding-bottom: 4px; border-bottom: 2px solid #ddd }
h3 { font-size: 16px; margin: 22px 0 6px }
a { color: #0072b2 } nav a { margin-right: 16px; display: inline-block }
.small { color: #595959; font-size: 13px; font-weight: normal }
.box { border-left: 6px solid; padding: 8px 14px; margin: 8px 0 }
.secure { border-color: #0072b2; background: #e8f3fa } .insecure { border-color: #d55e00; background: #fdeee3 }
.reserved { border-color: #e69f00; border-left-style: double; background: #fff8e6 }
.warnings { border-color: #8c8c8c; background: #f4f4f4 } .box ul { margin: 4px 0; padding-left: 20px }
code { display: block; margin: 3px 0; padding: 3px 6px; font-size: 12px; background: #ececec; user-select: all;
  overflow-wrap: anywhere; white-space: pre-wrap }
table { border-collapse: collapse } th, td { padding: 3px 14px 3px 0; text-align: left; vertical-align: top }
.facts th { color: #595959; font-weight: normal; min-width: 130px } .facts td { overflow-wrap: anywhere }
.data { overflow-x: auto } .data table { font-size: 13px; font-variant-numeric: tabular-nums }
.data th { border-bottom: 1px solid #888; vertical-align: bottom } .data td { border-bottom: 1px solid #eee }
.data td { min-width: 4em; max-width: 24em } .data .n { text-align: right } .data td.n { white-space: nowrap }
summary { cursor: pointer; color: #0072b2; margin: 6px 0 } img { max-width: 100%; margin-top: 12px }
@media print { nav { display: none } h2, h3 { break-after: avoid } tr, img { break-inside: avoid } }
</style>
"""
_SUBJECTS = {
    "congestion": "As scheduled",
    "redispatch": "After redispatch",
    "reinforcement": "With the chosen reinforcements",
}
_HEADLINES = (
    "capacity",
    "fit together",
    "chosen",
    "net benefit",
    "choice",
    "congested",
    "cost",
    "expected cost",
    "switching",
    "curative",
    "load shed",
    "overloaded",
    "voltages",
    "failed",
    "confirmation",
)
_QUANTITIES = {"q_mvar": "reactive power", "vm_pu": "voltage set point"}
_UNITS = {"_mw": "MW", "_mwh": "MWh", "_percent": "%", "_pu": "p.u.", "_hours": "h"}
_LABELS = {
    "p_mw": "power (MW)",
    "p_before_mw": "power before (MW)",
    "delta_p_mw": "change (MW)",
    "shadow_price": "shadow price (per MWh)",
    "price": "price (per MWh)",
    "p_unconstrained_mw": "power without limits (MW)",
    "cost_per_mwh": "cost (per MWh)",
    "min_cost_per_mwh": "min cost (per MWh)",
    "max_cost_per_mwh": "max cost (per MWh)",
    "min_price": "min price (per MWh)",
    "mean_price": "mean price (per MWh)",
    "max_price": "max price (per MWh)",
    "price_distance": "price distance (per MWh)",
    "one_zone_price_distance": "price distance with one zone (per MWh)",
    **{f"{name.lower()}_mw": f"{name} (MW)" for name in ("Fmax", "FRM", "Fref", "F0", "AMR", "RAM", "NTC")},
    "max_z2z_ptdf": "max zone-to-zone PTDF",
    "firm_p_mw": "firm power (MW)",
    "curtailed_saving_mwh": "less curtailed (MWh)",
    "n_insecure": "steps not secure",
    "n_failed": "steps without an answer",
    "n_outside_band": "steps outside the band",
    "n_buses": "buses",
    "n_units_moved": "units moved",
    "reinforcement_value": "one more MW saves",
    "voltage_violations": "buses outside band",
    "voltage_violations_before": "buses outside band before",
}


def render(report: Report, *, interactive_map: bool = False) -> bytes:
    """Verdicts and warnings first, then any interactive map, then each study, then the assumptions."""
    studies, title = report.studies, escape(report.title)
    the_map = explorer(report.net) if interactive_map else Explorer("")
    links = [("explore", "Map")] * bool(interactive_map)
    links += [(study, record.title) for study, record in studies.items()] + [("assumptions", "Assumptions")]
    policy = f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}{the_map.policy}">'
    parts = [_HEAD, policy, _SETTINGS, f"<title>{title}</title></head><body><h1>{title}</h1>"]
    parts.append(f'<p class="small">{escape(report.origin)}</p>')
    parts += filter(None, (_banner(study, record) for study, record in studies.items()))
    if report.warnings:
        parts.append(f'<div class="box warnings"><b>Warnings and notes</b>{_bullets(report.warnings)}</div>')
    parts += ["<nav><p>", *(f'<a href="#{escape(key)}">{escape(text)}</a>' for key, text in links), "</p></nav>"]
    parts += ['<h2 id="explore">Map</h2>', the_map.section] * bool(interactive_map)
    for study, record in studies.items():
        parts += [f'<h2 id="{escape(study)}">{escape(record.title)}</h2>', _facts(record.lines)]
        parts += map(_image, figures(report, study))
        parts.append(_tables(report, record.tables, record))
    if report.shared_tables:
        parts += ["<h2>Outages and supply</h2>", _tables(report, report.shared_tables)]
    parts += ['<h2 id="assumptions">Assumptions</h2>', _bullets(report.conventions)]
    for record in studies.values():
        if options := assumptions(record):
            parts += [f"<h3>{escape(record.title)}</h3>", _facts(options)]
    return (parts[0] + "\n".join([*parts[1:], f"{the_map.ending}</body></html>\n"])).encode("utf-8", "replace")


def is_report(path: Path) -> bool:
    """Whether the file is a page from ``render``."""
    with open(path, "rb") as file:
        return file.read(len(_HEAD)) == _HEAD.encode()


def _banner(study: str, record: Record) -> str:
    """The box at the top of the page for a study with a verdict, reservations or findings."""
    lines = {line[0]: line[1] for line in record.lines}
    if study == "check" and record.tables["res_check"]:
        kinds = ", ".join(label.replace("_", " ") for label in lines if label not in ("findings", ""))
        heading = f"{record.title}: {counted(record.tables['res_check'], 'finding')}"
        return f'<div class="box reserved"><b>{escape(heading)}</b> ({escape(kinds)})</div>'
    reservations = record.reservations or {}
    if record.secure is None and not reservations:
        return ""
    subject = _SUBJECTS.get(study, record.title)
    subject = "Series as scheduled" if record.options.get("find_only") else subject
    verdict = {True: "secure", False: "NOT secure", None: "result"}[record.secure]
    verdict += f" with reservations ({', '.join(reservations)})" if reservations else ""
    verdict = lines.get("verdict", verdict)
    scope = "with the outages studied" if record.options.get("outages") else "intact grid only"
    detail = [f"{label.capitalize()}: {lines[label].removesuffix('.')}." for label in _HEADLINES if label in lines]
    doubts = [f"{kind.replace('_', ' ').capitalize()}: {text}" for kind, text in reservations.items()]
    doubts += [NOT_ASSESSED] if is_unassessed(record) else []
    look = "insecure" if record.secure is False else "reserved" if doubts else "secure"
    return (
        f'<div class="box {look}"><b>{escape(subject)}: {escape(verdict)}</b>'
        f" ({scope})<br>{escape(' '.join(detail))}{_bullets(doubts) if doubts else ''}</div>"
    )


def _image(picture: Picture) -> str:
    if not picture.png:
        return f'<p class="small">{escape(picture.description)}</p>'
    source = f"data:image/png;base64,{base64.b64encode(picture.png).decode()}"
    return f'<img alt="{escape(picture.description)}" width="{picture.width_px}" src="{source}">'


def _bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{as_html(text)}</li>" for text in texts) + "</ul>"


def _facts(lines: Iterable[Sequence[str]]) -> str:
    rows = "".join(f"<tr><th>{escape(label)}</th><td>{as_html(text)}</td></tr>" for label, text in lines)
    return f'<table class="facts">{rows}</table>'


def _tables(report: Report, names: Iterable[str], record: Record | None = None) -> str:
    """The tables that a reader needs, open, and then the others, folded."""
    shown, folded = [], []
    for name in sorted(names, key=lambda name: not described(name, record).first):
        if not len(report.net.get(name, ())):
            continue
        view, table, rows = _selection(report, name, record)
        if not len(table):
            continue
        source = escape(f"net.{name}, {rows}")
        if name.endswith("_bus"):  # elsewhere these columns are voltages
            table = table.rename(columns={"min_vm_pu": "lower_limit_pu", "max_vm_pu": "upper_limit_pu"})
        if name.endswith(("_type", "_zone")) and ("n_units_moved" in table or "given_mwh" in table):
            table = _name_missing(table, name.rpartition("_")[2])
        if name == "res_domain_ptdf":  # a zone's name must not be read as a unit or an element
            table = table.rename(columns={c: f"PTDF ({c[5:]})" for c in table.columns if c.startswith("ptdf_")})
        header, body = _cells(table, view.units)
        if not view.title:
            source = f"{escape(view.content)}: {source}" if view.content else source
            folded.append(f"<details><summary>{source}</summary>{_grid(header, body)}</details>")
            continue
        shown.append(f'<h3>{escape(view.title)} <span class="small">{source}</span></h3>')
        shown += [f'<p class="small">{escape(view.note)}</p>'] * bool(view.note)
        if len(body) <= 2 * _OPEN_ROWS:
            shown.append(_grid(header, body))
        else:
            more = f"<summary>{len(body) - _OPEN_ROWS:,} more rows</summary>{_grid(header, body[_OPEN_ROWS:])}"
            shown.append(f"{_grid(header, body[:_OPEN_ROWS])}<details>{more}</details>")
    return "\n".join(shown + folded)


def _selection(report: Report, name: str, record: Record | None) -> tuple[View, pd.DataFrame, str]:
    """A table's view, what that shows, and how this relates to the whole table."""
    whole = report.net[name]
    view, rows = view_of(name, whole, record), counted(len(whole), "row")
    most = view.most or (MAX_ROWS if view.title else MAX_FOLDED_ROWS)
    where = "a .json report has all" if report.exceeds_workbook(name) else "an .xlsx report has all"
    if view.digest and record:
        units = view.digest(report.net, whole, float(record.options["step_hours"]))
        table = view.select(with_names(report.net, units)).head(most)
        shown = f"{len(table):,} of " * (len(table) < len(units)) + counted(len(units), view.digested)
        return view, table, f"{rows} summed up for {shown}; {where}"
    table = view.select(report.table(name, most if name in STEPWISE_TABLES else None)).head(most)
    return view, table, f"{len(table):,} of {rows}; {where}" if len(table) < len(whole) else rows


def _name_missing(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """A sum over what has no type or zone would read as a total if its cell were empty."""
    return table.assign(**{column: table[column].astype(object).where(table[column].notna(), f"no {column}")})


def _grid(header: str, body: list[str]) -> str:
    return f'<div class="data"><table><thead>{header}</thead><tbody>{"".join(body)}</tbody></table></div>'


def _cells(table: pd.DataFrame, units: Mapping[str, str]) -> tuple[str, list[str]]:
    """The header and the rows as HTML. An element's type, index and name share one cell."""
    table = table.dropna(axis=1, how="all").copy()
    if "quantity" in table:
        table["quantity"] = table.quantity.map(lambda quantity: _QUANTITIES.get(quantity, quantity))
    for column in [str(column) for column in table.columns]:
        prefix = column.removesuffix("element")
        is_element = prefix != column and f"{prefix}et" in table
        name = f"{prefix}name" if is_element else f"{column}_name"
        if is_element or name in table or column.rpartition("_")[2] == "bus":
            types = table.pop(f"{prefix}et") if is_element else [""] * len(table)
            names = table.pop(name) if name in table else [None] * len(table)
            table[column] = list(map(_element, types, table[column], names))
    header, columns = [], []
    for label, values in table.items():
        kind = ' class="n"' if values.dtype.kind in "fiu" else ""
        header.append(f"<th{kind}>{escape(_label(str(label), units))}</th>")
        decimals = _decimals(str(label), values)
        as_cell = as_html if label == "message" else escape
        columns.append([f"<td{kind}>{as_cell(_text(value, decimals))}</td>" for value in values])
    return f"<tr>{''.join(header)}</tr>", [f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True)]


def _element(et: Any, index: Any, name: Any) -> str:
    if pd.isna(index) or pd.isna(et):
        return ""
    et, _, quantity = str(et).partition(".")
    label = f"{et} {index:.0f}" if isinstance(index, float) else f"{et} {index}"
    label = label.strip() + ("" if pd.isna(name) or name == label.strip() else f" ({name})")
    return f"{label}: {_QUANTITIES.get(quantity, quantity)}" if quantity else label


def _label(column: str, units: Mapping[str, str]) -> str:
    if column in units:
        return f"{column.replace('_', ' ')} ({units[column]})"
    if column in _LABELS:
        return _LABELS[column]
    for suffix, unit in _UNITS.items():
        if column.endswith(suffix):
            return f"{column.removesuffix(suffix).replace('vm', 'voltage').replace('_', ' ')} ({unit})"
    return column.removesuffix("_element").replace("_", " ")


def _decimals(column: str, values: pd.Series) -> int:
    if column.endswith("_pu") or column in ("value", "value_before"):
        return 6 if column == "contribution_pu" else 4
    if values.dtype.kind != "f":
        return 2
    if column.startswith("PTDF") or column == "max_z2z_ptdf":
        return 4
    if column in ("zone", "from_zone", "to_zone", "hub_from", "hub_to") or column.startswith("voltage_violations"):
        return 0
    return 4 if column.endswith(("share", "probability")) or 1e-6 < values[values != np.inf].abs().max() < 1 else 2


def _text(value: Any, decimals: int) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float) and value == np.inf:
        return NO_LIMIT
    return f"{round(value, decimals) + 0.0:,.{decimals}f}" if isinstance(value, float) else str(value)
