"""JAO's static grid model of the Core region, through pandapower's converter.

That converter takes a line's microsiemens for nanofarads, and the angle of a tap's added voltage for a fixed phase
shift. Those and its other slips are mended from the sheets.
"""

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
_FIRST_ROW = 3


def is_jao(path: Path) -> bool:
    """Whether a workbook has the sheet of tie lines, which no pandapower net has."""
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist() and b'name="Tielines"' in archive.read("xl/workbook.xml")


def read_jao(path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    """The net, and notes on what was left out or assumed. No connection is invented."""
    from pandapower.converter.jao.from_jao import from_jao

    with quietly() as heard:
        with pd.ExcelFile(path, engine="openpyxl") as book:
            if missing := [name for name in _SHEETS if name not in book.sheet_names]:
                raise InputError(f"JAO's static grid model needs the sheet {missing[0]!r}")
            sheets = {name: book.parse(name, header=[0, 1]) for name in _SHEETS}
        try:
            _check(sheets)
            net = from_jao(str(path), None, extend_data_for_grid_group_connections=False)
            notes = _mend_lines(net, sheets) + _mend_trafos(net, sheets["Transformers"])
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


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.astype(str).str.strip().str.replace(",", "."), errors="coerce")


def _check(sheets: dict[str, pd.DataFrame]) -> None:
    for name, sheet in sheets.items():
        for header in (
            "Reactance_X(\N{OHM SIGN})",
            *(("Voltage_level(kV)",) if name in _LINE_SHEETS else ("Primary", "Secondary")),
        ):
            if (bad := _numbers(_cells(sheet, header)).isna()).any():
                raise InputError(f"sheet {name!r}, row {shorten(sheet.index[bad] + _FIRST_ROW)}: {header} is no number")


def _mend_lines(net: pp.pandapowerNet, sheets: dict[str, pd.DataFrame]) -> list[str]:
    line, notes = net.line, []
    total_us = pd.concat([_numbers(_cells(sheets[name], "Susceptance_B(μS)")) for name in _LINE_SHEETS])
    line["c_nf_per_km"] = total_us.fillna(0).to_numpy() * 1e3 / (2 * np.pi * net.f_hz) / line.length_km
    limits = pd.concat([sheets[name][_LINE_LIMITS].apply(_numbers) for name in _LINE_SHEETS], ignore_index=True)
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
    primary_kv = _numbers(_cells(sheet, "Primary"))
    ratio = primary_kv / trafo.vn_hv_kv  # amperes and ohms are those of the primary side, which may be the lower
    trafo["sn_mva"] *= ratio
    trafo[["vk_percent", "vkr_percent"]] = trafo[["vk_percent", "vkr_percent"]].div(ratio, axis=0)
    b, g = (_numbers(_cells(sheet, f"{name} (µS)")).fillna(0) * 1e-6 for name in ("Susceptance_B", "Conductance_G"))
    trafo["pfe_kw"] = g * primary_kv**2 * 1e3
    trafo["i0_percent"] = np.hypot(b, g) * primary_kv**2 / trafo.sn_mva * 100

    angle_percent = trafo.tap_step_degree.fillna(0)
    shifts, theta = angle_percent != 0, _numbers(_cells(sheet, "Theta θ (°)"))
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
