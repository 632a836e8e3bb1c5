"""JAO's static grid model of the Core region, through pandapower's converter.

That converter takes a line's microsiemens for nanofarads, and the angle of a tap's added voltage for a fixed phase
shift. Those and its other slips are mended from the sheets.
"""

import re
import tempfile
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import connected_components, create_nxgraph

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.converting import logged, make_symmetrical, quietly

_LINE_SHEETS = ("Lines", "Tielines")
_SHEETS = (*_LINE_SHEETS, "Transformers")
_LINE_LIMITS = "Maximum Current Imax (A)"
_R, _X = "Resistance_R(\N{OHM SIGN})", "Reactance_X(\N{OHM SIGN})"
_LINE_B, _TRAFO_B, _TRAFO_G = "Susceptance_B(\u03bcS)", "Susceptance_B (\xb5S)", "Conductance_G (\xb5S)"
_THETA, _STEPS = "Theta θ (°)", ("Phase Regulation δu (%)", "Angle Regulation δu (%)")
_NEEDED = (_X, "Voltage_level(kV)", "Primary", "Secondary")
_NUMBERS = (*_NEEDED, _R, _LINE_B, _TRAFO_B, _TRAFO_G, _THETA, *_STEPS, "Length_(km)")
_AMPERES = re.compile(r"(?i)Fixed|Min|Max|Period.*|DLR.*")
_LINE_HEADERS = ("NE_name", "Full_name", "Substation_1", "Substation_2", _LINE_LIMITS, _LINE_B)
_TRAFO_HEADERS = ("Location", "Full Name", f"{_LINE_LIMITS} primary", "Phase Shifting Properties", _TRAFO_B)
_HEADERS = (
    *("EIC_Code", "TSO", "Comment", "Electrical Parameters", "Fixed", "Min", "Max"),
    *("Taps used for RAO", "Symmetrical/Asymmetrical", *_NUMBERS),
)


def is_jao(path: Path) -> bool:
    """Whether a workbook has the sheet of tie lines, which no pandapower net has."""
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist() and b'name="Tielines"' in archive.read("xl/workbook.xml")


def read_jao(path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    """The net, and notes on what was left out or assumed. No connection is invented."""
    from pandapower.converter.jao.from_jao import from_jao

    with tempfile.TemporaryDirectory() as folder, quietly() as heard:
        clean = Path(folder, "grid.xlsx")
        notes = _write_clean(path, clean)
        sheets = pd.read_excel(clean, sheet_name=None, header=[0, 1])
        try:
            net = from_jao(str(clean), None, extend_data_for_grid_group_connections=False)
            notes += _mend_lines(net, sheets) + _mend_trafos(net, sheets["Transformers"])
        except KeyError as error:
            raise InputError(
                f"{error} is missing. JAO's static grid model needs its two rows of headers as they are published"
            ) from error
    if (parts := len(list(connected_components(create_nxgraph(net))))) > 1:
        notes.append(f"the grid falls into {parts:,} parts, as substations are joined only where their names agree.")
    notes.append("JAO's model has no loads, generators or slack. Add them in Python before a study.")
    return net, notes + logged(heard)


def _cells(sheet: pd.DataFrame, header: str) -> pd.Series:
    return sheet.xs(header, level=1, axis=1).iloc[:, 0]


def _key(header: object) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(header)).casefold()))


def _write_clean(source: Path, target: Path) -> list[str]:
    """Copy the sheets with the converter's headers and real numbers: it takes any other text for a missing value."""
    import openpyxl

    book, clean, doubles = openpyxl.load_workbook(source, data_only=True), openpyxl.Workbook(write_only=True), []
    sheets = {}
    for name in _SHEETS:
        if name not in book.sheetnames:
            raise InputError(f"JAO's static grid model needs the sheet {name!r}")
        known = {_key(text): text for text in (*_HEADERS, *(_LINE_HEADERS if name in _LINE_SHEETS else _TRAFO_HEADERS))}
        rows = [(n, row) for n, row in enumerate(book[name].values, 1) if any(str(cell or "").strip() for cell in row)]
        headers = [[known.get(_key(cell), cell) for cell in row] for _, row in rows[:2]]
        if len(rows) < 3 or _X not in headers[1]:
            raise InputError(f"sheet {name!r} needs two rows of headers as JAO publishes them, and then the elements")
        sheets[name] = list(headers)
        for number, row in rows[2:]:
            cells = list(zip(row, map(str, headers[1]), strict=True))
            doubles += [number] * any(header in _STEPS and re.search(r"\d */", str(cell)) for cell, header in cells)
            sheets[name].append([_value(cell, header, f"sheet {name!r}, row {number}") for cell, header in cells])
    for name, table in sheets.items():
        sheet = clean.create_sheet(name)
        for row in table:
            sheet.append(row)
    clean.save(target)
    return [f"sheet 'Transformers', row {shorten(doubles)}: of two steps the second is taken."] if doubles else []


def _value(cell: object, header: str, place: str) -> object:
    is_current = _AMPERES.fullmatch(header)
    if not (is_current or header in _NUMBERS):
        return (
            unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip() or None if isinstance(cell, str) else cell
        )
    if isinstance(cell, int | float):
        return cell
    text = str(cell or "").rpartition("/")[2] if header in _STEPS else str(cell or "")
    if not re.search(r"\d", text) and header not in _NEEDED:
        return None
    if is_current and re.fullmatch(r"\d{1,3}[.,]\d{3}", text.strip()):
        raise InputError(f"{place}: {header} is {cell!r}, whose mark may be for thousands; store it as a number")
    if not re.fullmatch(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?", text.strip()):
        raise InputError(f"{place}: {header} is {cell or ''!r}, which is not a plain number")
    return float(text.replace(",", "."))


def _mend_lines(net: pp.pandapowerNet, sheets: dict[str, pd.DataFrame]) -> list[str]:
    line, notes = net.line, []
    total_us = pd.concat([_cells(sheets[name], _LINE_B) for name in _LINE_SHEETS])
    line["c_nf_per_km"] = total_us.fillna(0).to_numpy() * 1e3 / (2 * np.pi * net.f_hz) / line.length_km
    limits = pd.concat([sheets[name][_LINE_LIMITS].filter(regex=_AMPERES) for name in _LINE_SHEETS], ignore_index=True)
    limits = limits.where(limits > 0)
    amperes = limits["Fixed"].fillna(limits.min(axis=1))
    line["max_i_ka"] = (amperes / 1e3).fillna(line.max_i_ka)
    line["max_loading_percent"] = np.where(amperes.isna(), 0.0, 100.0)
    if (varying := limits["Fixed"].isna() & amperes.notna()).any():
        notes.append(
            f"line {shorten(line.index[varying])} has no fixed Imax, and got its lowest seasonal or dynamic one."
        )
    ends = pd.DataFrame(np.sort(line[["from_bus", "to_bus"]].to_numpy()), line.index).assign(code=line.EIC_Code)
    operators = line.TSO[line.Tieline.astype(bool)].groupby([ends[0], ends[1], ends.code]).transform("nunique")
    if (operators > 1).any():
        notes.append(
            f"line {shorten(operators.index[operators > 1])}: two operators list a tie line with the same code and "
            "ends. Both rows are in service, in parallel; check whether they are one line."
        )
    return notes


def _mend_trafos(net: pp.pandapowerNet, sheet: pd.DataFrame) -> list[str]:
    trafo, notes = net.trafo, []
    primary_kv = _cells(sheet, "Primary")
    ratio = primary_kv / trafo.vn_hv_kv  # amperes and ohms are those of the primary side, which may be the lower
    trafo["sn_mva"] *= ratio
    r, x = (_cells(sheet, header).fillna(0) * trafo.sn_mva / primary_kv**2 * 100 for header in (_R, _X))
    trafo["vk_percent"], trafo["vkr_percent"] = np.copysign(np.hypot(r, x), x), r
    b, g = (_cells(sheet, header).fillna(0) * 1e-6 for header in (_TRAFO_B, _TRAFO_G))
    trafo["pfe_kw"] = g * primary_kv**2 * 1e3
    trafo["i0_percent"] = np.hypot(b, g) * primary_kv**2 / trafo.sn_mva * 100

    angle_percent = trafo.tap_step_degree.fillna(0)
    shifts, theta = angle_percent != 0, _cells(sheet, _THETA)
    if (both := shifts & (trafo.tap_step_percent != 0)).any():
        notes.append(f"trafo {shorten(trafo.index[both])} regulates ratio and angle. Its tap is that of the angle.")
    trafo["shift_degree"], trafo["tap_changer_type"] = 0.0, "Ratio"
    trafo["tap_step_percent"] = angle_percent.where(shifts, trafo.tap_step_percent)
    trafo["tap_step_degree"] = theta.fillna(90).where(shifts, 0.0)
    from_one = (trafo.tap_min > 0) | (trafo.tap_max < 0)
    trafo["tap_pos"] = trafo["tap_neutral"] = ((trafo.tap_min + trafo.tap_max) // 2).where(from_one, 0.0)
    kind = _cells(sheet, "Symmetrical/Asymmetrical").astype(str).str.strip().str.lower()
    make_symmetrical(trafo, shifts & kind.str.startswith("sym"))
    net["trafo"] = trafo.drop(columns="tap_phase_shifter", errors="ignore")

    ends = pd.concat([net.line.from_bus, net.line.to_bus, trafo.hv_bus, trafo.lv_bus]).value_counts()
    if (loose := (ends[trafo.lv_bus].to_numpy() == 1) & net.bus["name"][trafo.lv_bus].str.endswith(" (2)")).any():
        notes.append(
            f"trafo {shorten(trafo.index[loose.to_numpy()])} lies within one voltage level, as phase shifters do. The "
            "file does not say which line it feeds, so it ends at a bus of its own and carries nothing."
        )
    return notes
