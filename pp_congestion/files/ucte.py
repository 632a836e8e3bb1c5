"""UCTE-DEF files, through pandapower's converter.

That converter drops a load whose Q is blank, the ranges of units, and the rating and charging of whatever it makes an
impedance, and its taps differ from version to version. So the records are checked and filled in first, and the rest is
set afterwards.
"""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_congestion.errors import InputError, shorten
from pp_congestion.files.converting import ensure_slack, logged, make_symmetrical, quietly

Tables = dict[str, pd.DataFrame]

_NUMBERS = {  # the first and last column of each number in a record, counted from 1
    "N": "23-23 25-25 27-32 34-40 42-48 50-56 58-64 66-72 74-80 82-88 90-96 98-102 104-110 112-118 120-126",
    "L": "21-21 23-28 30-35 37-44 46-51",
    "T": "21-21 23-27 29-33 35-39 41-46 48-53 55-62 64-69 71-76",
    "R": "21-25 27-28 30-32 34-38 40-44 46-50 52-53 55-57 59-63",
}
_UNREAD = {
    "TT": "##TT is not read: transformers keep the impedance of ##T and the steps of ##R at every tap.",
    "E": "##E is not read: the exchanges are those that the nodes' powers give.",
}
_NUMBER = re.compile(r" *([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?)? *", re.ASCII)
_ENDS = ["node1", "node2", "order_code"]
_COUPLER = (2, 7)


def read_ucte(text: str) -> tuple[pp.pandapowerNet, list[str]]:
    """The net, and notes on what was left out or assumed."""
    from pandapower.converter.ucte.ucte_converter import UCTE2pandapower
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    records, notes = _records(text)
    with tempfile.TemporaryDirectory() as folder, quietly() as heard:
        clean = Path(folder, "grid.uct")  # in the locale's encoding, as the parser opens it so
        blocks = (f"##{block}\n" + "".join(f"{row}\n" for row in rows.values()) for block, rows in records.items())
        clean.write_text("".join(blocks), errors="replace")
        parser = UCTEParser(str(clean))
        parser.parse_file()
        tables = parser.get_data()
        for block, rows in records.items():
            tables[block]["line"] = [number for number, row in rows.items() if not row.startswith("##")]
        _check(tables)
        notes += _fill_in(tables)
        negative = tables["L"].x < 0
        tables["L"]["x"] = tables["L"].x.abs()
        converter = UCTE2pandapower(slack_as_gen=True)
        converter.clip_small_x_values = False
        net = converter.convert(tables | {"R": tables["R"][:0]})
        _restore_branches(net, tables, negative)
        _restore_nodes(net, tables["N"])
    return net, notes + ensure_slack(net) + logged(heard)


def _records(text: str) -> tuple[dict[str, dict[int, str]], list[str]]:
    """The records of each block by line number, with the ##Z lines among the nodes, and notes on the other blocks."""
    records: dict[str, dict[int, str]] = {block: {} for block in _NUMBERS}
    block, notes = "C", {}
    for number, row in enumerate(text.replace("\xa0", " ").split("\n"), 1):
        row = row.rstrip()
        if row.startswith("##Z"):
            block, records["N"][number] = "N", "##Z" + row[3:].strip()
        elif row.startswith("##"):
            block = "C" if row.startswith("##C") else (row[2:].split() or [""])[0]
            if block not in ("C", *_NUMBERS, *_UNREAD):
                notes[block] = f"line {number}: the block {row[:20]!r} is not known, and is not read."
        elif row and block in _UNREAD:
            notes[block] = _UNREAD[block]
        elif row and block in _NUMBERS:
            _check_columns(row, block, number)
            records[block][number] = row
    if all(row.startswith("##") for row in records["N"].values()):
        raise InputError("no nodes follow a line ##N, so this is not a UCTE file")
    return records, list(notes.values())


def _check_columns(row: str, block: str, number: int) -> None:
    if row[0].isspace() or "\t" in row:
        raise InputError(f"line {number}: UCTE has fixed columns, so a record has no tabs and starts in column 1")
    for span in _NUMBERS[block].split():
        first, last = map(int, span.split("-"))
        if not _NUMBER.fullmatch(row[first - 1 : last]) or row[first - 2 : first - 1].strip():
            raise InputError(
                f"line {number}: columns {first} to {last} must hold a number with a decimal point, after a space, "
                f"but the record has {row[first - 2 : last]!r}"
            )


def _check(tables: Tables) -> None:
    def refuse(table: pd.DataFrame, bad: pd.Series, problem: str) -> None:
        if bad.any():
            raise InputError(f"line {shorten(table.line[bad])}: {problem}")

    nodes, lines, trafos, taps = (tables[block] for block in "NLTR")
    refuse(nodes, nodes.node.duplicated(), "the node is repeated")
    refuse(nodes, ~nodes.node.str.match(".{6}[0-9A-Z]"), "the 7th character of a node must be a voltage code")
    refuse(nodes, ~nodes.node_type.isin(range(4)), "the node type must be 0 to 3")
    if lines.empty and trafos.empty:
        raise InputError("it has neither lines (##L) nor transformers (##T): the file is cut off")
    for table, states in ((lines, (0, 1, 2, 7, 8, 9)), (trafos, (0, 1, 8, 9))):
        refuse(table, ~(table.node1.isin(nodes.node) & table.node2.isin(nodes.node)), "its node is not in ##N")
        refuse(table, ~table.status.isin(states), f"the status must be one of {shorten(states)}")
        refuse(table, table.x.isna() & ~table.status.isin(_COUPLER), "the reactance is missing")
        refuse(table, table.duplicated(_ENDS), "an earlier record has the same nodes and order code")
    refuse(lines, lines.node1.str[6] != lines.node2.str[6], "a line joins two voltage levels")
    refuse(trafos, ~((trafos.voltage1 > 0) & (trafos.voltage2 > 0)), "a rated voltage is missing")
    known = pd.MultiIndex.from_frame(taps[_ENDS]).isin(list(trafos[_ENDS].itertuples(index=False, name=None)))
    refuse(taps, ~known | taps.duplicated(_ENDS), "each record of ##R needs a transformer of its own in ##T")
    refuse(taps, ~taps.angle_reg_type.isin(("", "ASYM", "SYMM")), "the type must be ASYM or SYMM")
    for kind in ("phase", "angle"):
        step, position = taps[f"{kind}_reg_delta_u"].fillna(0), taps[f"{kind}_reg_n2"]
        refuse(taps, (step != 0) & (position.isna() | taps[f"{kind}_reg_n"].isna()), "a tap's number is missing")


def _fill_in(tables: Tables) -> list[str]:
    """Write the tables so that the converter drops nothing, and makes no impedances."""
    nodes, lines, trafos = (tables[block] for block in "NLT")
    notes, taps = [], tables["R"]
    for kind in ("phase", "angle"):
        if (beyond := taps[f"{kind}_reg_n2"].abs() > taps[f"{kind}_reg_n"]).any():
            notes.append(f"line {shorten(taps.line[beyond])}: the tap is outside its range, and stays there.")
    for table, columns in (
        (nodes, ["p_load", "q_load", "p_gen", "q_gen"]),
        (lines, list("rxb")),
        (trafos, list("rbgs")),
    ):
        table[columns] = table[columns].fillna(0.0)
    if (unset := (nodes.node_type >= 2) & ~(nodes.voltage > 0)).any():
        nodes.loc[unset & (nodes.node_type == 2), "node_type"] = 0
        nodes.loc[unset, "voltage"] = 1.0  # keeps the slack, whose set point is restored
        notes.append(f"line {shorten(nodes.line[unset])}: no voltage is given, so Q is fixed, or a slack has 1 p.u.")
    nodes["unset"] = unset
    lines["status"] = lines.status.replace({1: 0, 9: 8})
    lines.loc[lines.status.isin(_COUPLER), ["r", "x", "b"]] = 0.0
    for table in (lines, trafos):
        table["i"] = table.i.where(table.i > 0)
    if len(zero := [*lines.line[(lines.x == 0) & ((lines.r != 0) | (lines.b != 0))], *trafos.line[trafos.x == 0]]):
        notes.append(f"line {shorten(zero)}: a reactance of 0 became 0.001 ohm.")
        for table in (lines, trafos):
            table.loc[table.line.isin(zero), "x"] = 1e-3
    if (unrated := trafos.i.isna() & (trafos.s > 0)).any():
        notes.append(
            f"line {shorten(trafos.line[unrated])}: no current limit is given, so the nominal power is the limit."
        )
    trafos.loc[(trafos.g == 0) & (trafos.b == 0), "g"] = np.nan
    return notes


def _restore_branches(net: pp.pandapowerNet, tables: Tables, negative: pd.Series) -> None:
    lines, trafos = tables["L"], tables["T"].merge(tables["R"], how="left", on=_ENDS)
    coupler = (lines[["r", "x", "b"]] == 0).all(axis=1)
    net.line["x_ohm_per_km"] *= np.where(negative[~coupler], -1, 1)
    net.line["max_loading_percent"] = np.where(lines.i[~coupler].isna(), 0.0, 100.0)
    net.switch["in_ka"] = lines.i[coupler].to_numpy() / 1e3
    net.trafo["df"] = net.trafo.df.astype(float).fillna(1.0)
    net.trafo["max_loading_percent"] = np.where(trafos.i.isna() & (trafos.s == 0), 0.0, 100.0)
    net.trafo[["pfe_kw", "i0_percent"]] = net.trafo[["pfe_kw", "i0_percent"]].astype(float).fillna(0.0)
    _set_taps(net.trafo, trafos, net.bus.ucte_name[net.trafo.hv_bus].to_numpy() == trafos.node2)


def _set_taps(trafo: pd.DataFrame, records: pd.DataFrame, at_hv: pd.Series) -> None:
    """Both regulations act at node 2. That of the angle is the second tap changer if there is one for the ratio."""
    ratio, angle = (records[f"{kind}_reg_delta_u"].fillna(0) != 0 for kind in ("phase", "angle"))
    for tap in ("tap", "tap2"):
        trafo[[f"{tap}_{name}" for name in ("min", "max", "neutral", "pos", "step_percent", "step_degree")]] = np.nan
        trafo[[f"{tap}_side", f"{tap}_changer_type"]] = None
    for tap, kind, rows in (
        ("tap", "phase", ratio),
        ("tap", "angle", angle & ~ratio),
        ("tap2", "angle", angle & ratio),
    ):
        values = {
            "min": -records[f"{kind}_reg_n"],
            "max": records[f"{kind}_reg_n"],
            "neutral": 0.0,
            "pos": records[f"{kind}_reg_n2"],
            "step_percent": records[f"{kind}_reg_delta_u"],
            "step_degree": records.angle_reg_theta.fillna(0) * (kind == "angle"),
            "side": at_hv.map({True: "hv", False: "lv"}),
            "changer_type": "Ratio",
        }
        for name, value in values.items():
            trafo[f"{tap}_{name}"] = trafo[f"{tap}_{name}"].mask(rows, value)
        make_symmetrical(trafo, rows & (records.angle_reg_type == "SYMM") & (kind == "angle"), tap)


def _restore_nodes(net: pp.pandapowerNet, nodes: pd.DataFrame) -> None:
    """Give buses their country as the zone, and units their range. UCTE counts generation as negative."""
    net.bus["name"] = net.bus["name"].where(net.bus["name"] != "", net.bus.ucte_name)
    net.bus["zone"] = net.bus.ucte_country.where(net.bus.ucte_country != "", None)
    ranges = 0.0 - nodes[["min_p_gen", "max_p_gen"]]
    idle = nodes.index[(ranges.fillna(0) != 0).any(axis=1)].difference([*net.gen.bus, *net.sgen.bus])
    if len(idle):
        pp.create_sgens(net, idle, p_mw=0.0, name=nodes.node[idle].to_numpy())
    net.gen.loc[nodes.unset[net.gen.bus].to_numpy(), "vm_pu"] = 1.0
    for units in (net.gen, net.sgen):
        for quantity, unit in (("p", "mw"), ("q", "mvar")):
            bounds = 0.0 - nodes.loc[units.bus, [f"min_{quantity}_gen", f"max_{quantity}_gen"]].to_numpy()
            turned = bounds[:, 0] > bounds[:, 1]  # files differ in which of the two they call the minimum
            bounds[turned] = bounds[turned, ::-1]
            units[f"min_{quantity}_{unit}"], units[f"max_{quantity}_{unit}"] = bounds.T
    net.gen["controllable"], net.sgen["controllable"] = True, False
