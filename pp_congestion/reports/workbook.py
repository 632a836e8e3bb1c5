"""The report as a workbook. Every cell is written with its type, so no text can become a formula or a link."""

import io
import math
import zipfile
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.errors import warn
from pp_congestion.reports.content import NOT_ASSESSED, Report, assumptions, is_unassessed
from pp_congestion.reports.planning import NO_LIMIT
from pp_congestion.reports.views import View, described

MAX_SHEET_ROWS = 1_048_575
"""What an Excel sheet holds below its header. A longer table continues on further sheets."""
_MAX_CELL = 32_767
_MARK = b"pp_congestion report"
"""The comment of the zip archive. A spreadsheet program drops it on saving, so an edited report has none."""


def render(report: Report) -> bytes:
    """A sheet ``summary``, and one sheet for each result table."""
    import xlsxwriter

    names = [name for record in report.studies.values() for name in record.tables] + report.shared_tables
    too_long = {
        name: f"The workbook leaves out {name}, as its {len(report.net[name]):,} rows are too many for a spreadsheet."
        " A .json report has them, and so has the workbook of a shorter period."
        for name in filter(report.exceeds_workbook, names)
    }
    for text in too_long.values():
        warn(text)
    report, buffer = replace(report, notes=(*report.notes, *too_long.values())), io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"constant_memory": True, "use_zip64": True}) as book:
        _write_summary(book, report)
        header = book.add_format({"bold": True, "bottom": 1})
        for name in names:
            if name in too_long:
                _write_text(book.add_worksheet(name), 0, 0, too_long[name])
                continue
            table = report.table(name) if name in report.net else pd.DataFrame()  # to_excel drops empty tables
            for part, start in enumerate(range(0, max(len(table), 1), MAX_SHEET_ROWS)):
                sheet = book.add_worksheet(f"{name.removeprefix('res_')} {part + 1}" if part else name)
                _write_table(sheet, table.iloc[start : start + MAX_SHEET_ROWS], header)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = _MARK
    return buffer.getvalue()


def is_report(path: Path) -> bool:
    """Whether the file is a workbook from ``render`` that nobody has saved since."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment == _MARK
    except zipfile.BadZipFile:
        return False


def _write_summary(book: Any, report: Report) -> None:
    sheet = book.add_worksheet("summary")
    heading = book.add_format({"bold": True, "font_size": 13})
    wrapped = book.add_format({"text_wrap": True, "valign": "top"})
    sheet.set_column(0, 0, 30)
    sheet.set_column(1, 1, 110)
    blocks = [(report.title, [("grid", report.origin), *(("warning", text) for text in report.warnings)])]
    for record in report.studies.values():
        options = [(f"option {name}", text) for name, text in assumptions(record)]
        lines = [(label, text) for label, text in record.lines]
        lines += [(kind, text) for kind, text in (record.reservations or {}).items() if kind not in dict(lines)]
        lines += [("reservations", NOT_ASSESSED)] if is_unassessed(record) else []
        sheets = [(name, _describe(view)) for name in record.tables if (view := described(name, record)).content]
        blocks.append((record.title, [*lines, *options, ("sheets", ", ".join(record.tables)), *sheets]))
    blocks.append(("Conventions", [("", text) for text in report.conventions]))
    row = 0
    for title, lines in blocks:
        _write_text(sheet, row, 0, title, heading)
        for offset, (label, text) in enumerate(lines, start=1):
            _write_text(sheet, row + offset, 0, label, wrapped)
            _write_text(sheet, row + offset, 1, text, wrapped)
        row += len(lines) + 2


def _describe(view: View) -> str:
    units = "; ".join(f"{column}: {unit}" for column, unit in view.units.items() if not view.digest)
    return f"{view.content}. {view.note}".rstrip() + f" Units: {units}" * bool(units)


def _write_table(sheet: Any, table: pd.DataFrame, header: Any) -> None:
    for column, label in enumerate(map(str, table.columns)):
        sheet.set_column(column, column, _width(label))
        _write_text(sheet, 0, column, label, header)
    sheet.freeze_panes(1, 0)
    if len(table):
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
    for row, values in enumerate(table.itertuples(index=False, name=None), start=1):
        for column, value in enumerate(values):
            if isinstance(value, bool | np.bool_):
                sheet.write_boolean(row, column, bool(value))
            elif isinstance(value, float | int | Real):
                if math.isfinite(value):
                    sheet.write_number(row, column, value)
                elif value == math.inf:
                    _write_text(sheet, row, column, NO_LIMIT)
            elif value is not None and value is not pd.NA and value is not pd.NaT:
                _write_text(sheet, row, column, str(value))


def _width(label: str) -> int:
    return 120 if label == "message" else 22 if label.endswith(("name", "kind")) else max(len(label) + 4, 12)


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    text = text.encode("utf-8", "replace").decode()[:_MAX_CELL]
    if text.startswith("<r>") and text.endswith("</r>"):  # xlsxwriter would pass this on as XML
        text += " "
    sheet.write_string(row, column, text, style)
