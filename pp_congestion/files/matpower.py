"""MATPOWER cases: read the matrices, check them, and convert them to a net with the same admittances.

pandapower's ``from_ppc`` does the conversion. The steps around it restore what it loses: the side of a tap,
the sign of a phase shift, the charging of a transformer, the status and rating of an impedance, the slack.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, REF
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QMAX, QMIN

from pp_congestion.errors import InputError, shorten, warn

Case = dict[str, Any]

_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_FINITE_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, GS, BASE_KV],
    "gen": [GEN_BUS, PG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
}
_PANDAPOWER_FIELDS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")
_DEFAULT_KV = 100.0
_STRING = r"'(?:[^'\n]|'')*'"


def parse_m(text: str) -> Case:
    """Read the literal fields of a case file. No MATLAB code is run."""
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", "", text)
    text = re.sub(rf"({_STRING})|[%#].*|\.\.\..*\n", lambda match: match[1] or " ", text)
    header = re.search(r"function\s+(\w+)\s*=", text)
    start = rf"(?m)(?:^|;)[ \t]*{header[1] if header else 'mpc'}\."
    fields = "baseMVA|bus|gen|branch|gencost|dcline"
    if code := re.search(rf"{start}({fields})[ \t]*\(", text):
        raise InputError(_needs_matlab(f"mpc.{code[1]} is changed by MATLAB code"))
    case: Case = {}
    for match in re.finditer(rf"{start}({fields})\s*=\s*(?:\[([^\]=]*)(\]?)([^;,\n]*)|([^;\n]*))", text):
        name, body, closed, rest, scalar = match.groups()
        if body is not None and not closed:
            raise InputError(f"mpc.{name} has no closing bracket: the file is cut off or damaged")
        if rest and rest.strip():
            raise InputError(_needs_matlab(f"mpc.{name} is changed by MATLAB code"))
        case[name] = _parse_matrix(name, scalar if body is None else body)
    if names := re.search(rf"{start}bus_name\s*=\s*\{{((?:{_STRING}|[^'}}])*+)\}}", text):
        case["bus_name"] = [name[1:-1].replace("''", "'") for name in re.findall(_STRING, names[1])]
    return case


def _needs_matlab(problem: str) -> str:
    return f"{problem}. Only plain numbers are read; MATPOWER's savecase writes a case that way"


def _parse_matrix(name: str, body: str) -> np.ndarray:
    rows = [cells for line in re.split("[;\n]", body) if (cells := line.replace(",", " ").split())]
    matrix = np.empty((len(rows), len(rows[0]) if rows else 0))
    for i, cells in enumerate(rows):
        if len(cells) != matrix.shape[1]:
            raise InputError(f"mpc.{name}, row {i + 1} has {len(cells)} values, but row 1 has {len(rows[0])}")
        try:
            matrix[i] = cells
        except ValueError as error:
            raise InputError(_needs_matlab(f"mpc.{name}, row {i + 1}: {error}")) from None
    return matrix


def load_mat(path: Path) -> Case:
    """Read a case saved as one struct of any name, or as separate variables."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError("MAT files of version 7.3 are not read; save the case with the option -v7") from None
    except Exception as error:
        raise InputError(f"cut off, or not a MAT file ({error})") from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"holds several cases ({shorten(cases)}); name the one to read 'mpc'")
    return cases.get("mpc") or next(iter(cases.values()), variables)


def to_net(case: Case, name: str) -> pp.pandapowerNet:
    """Convert a case as read by `parse_m` or `load_mat`, with buses counted from 1."""
    from pandapower.converter.pypower import from_ppc

    ppc = _checked(case)
    bus, branch = ppc["bus"], ppc["branch"]
    if np.size(case.get("dcline", [])):
        warn(f"{name}: mpc.dcline is not converted. Add those lines with pandapower.create_dcline.")
    if (no_kv := bus[:, BASE_KV] <= 0).any():
        bus[no_kv, BASE_KV] = _DEFAULT_KV
        warn(f"{name}: {no_kv.sum()} buses have no base voltage and got {_DEFAULT_KV:g} kV. MW are unaffected.")
    isolated = bus[:, BUS_TYPE] == NONE
    _choose_voltage_control(ppc, name)
    bus[isolated, BUS_TYPE] = PQ  # from_ppc would drop their units
    branch[branch[:, TAP] == 0, TAP] = 1
    is_trafo = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    charged = branch[is_trafo & (branch[:, BR_B] != 0) & (branch[:, BR_STATUS] != 0)]
    branch[is_trafo, BR_B] = 0

    with warnings.catch_warnings():  # raised inside from_ppc for a case without transformers
        warnings.filterwarnings("ignore", "Setting an item of incompatible dtype", FutureWarning)
        net = from_ppc(ppc, check_costs=False)
    net.name = name
    net.bus["in_service"] = ~isolated
    _restore_branches(net, branch)
    # As magnetising current, charging would turn inductive and shift the DC flows of the T model.
    for end, tap in ((F_BUS, charged[:, TAP]), (T_BUS, 1.0)):
        q_mvar = -charged[:, BR_B] / 2 / tap**2 * net.sn_mva
        pp.create_shunts(net, charged[:, end].astype(int), q_mvar=q_mvar, name="transformer charging")
    return net


def _checked(case: Case) -> Case:
    """Return a checked copy with buses counted from 0."""
    if missing := [f"mpc.{field}" for field in ("baseMVA", *_COLUMNS) if not np.size(case.get(field, []))]:
        raise InputError(f"cut off, or not a MATPOWER case of version 2: it has no {', '.join(missing)}")
    base = np.ravel(case["baseMVA"]).astype(float)
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise InputError("mpc.baseMVA must be one positive number")
    ppc: Case = {"baseMVA": float(base[0])}
    for field, columns in _COLUMNS.items():
        matrix = ppc[field] = np.array(case[field], dtype=float, ndmin=2)
        if matrix.shape[1] < columns:
            raise InputError(f"mpc.{field} has {matrix.shape[1]} columns, but needs {columns}")
    bus, gen, branch = ppc["bus"], ppc["gen"], ppc["branch"]
    branch[~np.isfinite(branch[:, RATE_A]), RATE_A] = 0
    for field, needed in _FINITE_COLUMNS.items():
        _refuse_rows(field, ~np.isfinite(ppc[field][:, needed]).all(axis=1), "a value is NaN or infinite")
    numbers = bus[:, BUS_I]
    _refuse_rows("bus", (numbers < 1) | (numbers % 1 != 0), "the bus number must be a whole number from 1")
    _refuse_rows("bus", pd.Index(numbers).duplicated(), "the bus number is repeated")
    _refuse_rows("bus", ~np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, NONE)), "the bus type must be 1 to 4")
    for field, columns_with_buses in (("gen", [GEN_BUS]), ("branch", [F_BUS, T_BUS])):
        known = np.isin(ppc[field][:, columns_with_buses], numbers).all(axis=1)
        _refuse_rows(field, ~known, "its bus is not in mpc.bus")
        ppc[field][:, columns_with_buses] -= 1
    limits = gen[:, [PMAX, PMIN, QMAX, QMIN]]
    gen[:, [PMAX, PMIN, QMAX, QMIN]] = np.where(np.isinf(limits), np.nan, limits)
    names = case.get("bus_name", [])
    ppc["bus_name"] = [str(n).strip() for n in (names if np.size(names) == len(bus) else numbers.astype(int))]
    bus[:, BUS_I] -= 1
    if np.size(case.get("gencost", [])):
        ppc["gencost"] = _checked_costs(np.array(case["gencost"], dtype=float, ndmin=2), len(gen))
    return ppc | {field: np.ravel(case[field]) for field in _PANDAPOWER_FIELDS if field in case}


def _checked_costs(costs: np.ndarray, n_units: int) -> np.ndarray:
    if len(costs) not in (n_units, 2 * n_units) or costs.shape[1] <= COST:
        raise InputError(f"mpc.gencost needs a row of 5 or more values for each of the {n_units} units")
    _refuse_rows("gencost", ~np.isin(costs[:, MODEL], (PW_LINEAR, POLYNOMIAL)), "the model must be 1 or 2")
    piecewise = costs[:, MODEL] == PW_LINEAR
    used = COST + costs[:, NCOST] * np.where(piecewise, 2, 1)
    _refuse_rows("gencost", used > costs.shape[1], "it has fewer values than it announces")
    _refuse_rows("gencost", ~piecewise & (costs[:, NCOST] > 3), "pandapower has no costs above second order")
    # from_ppc wants every piecewise row to fill an even width, and skips points that are NaN.
    costs = np.pad(costs, ((0, 0), (0, 2 + costs.shape[1] % 2)))
    costs[piecewise[:, None] & (np.arange(costs.shape[1]) >= used[:, None])] = np.nan
    costs[piecewise, NCOST] = (costs.shape[1] - COST) // 2
    return costs


def _refuse_rows(field: str, bad: ArrayLike, problem: str) -> None:
    if np.any(bad):
        raise InputError(f"mpc.{field}, row {shorten(np.flatnonzero(bad) + 1)}: {problem}")


def _choose_voltage_control(ppc: Case, name: str) -> None:
    """Make sure of a slack, and put a running unit first at each bus: from_ppc makes that one the gen."""
    bus, gen = ppc["bus"], ppc["gen"]
    at = pd.Index(bus[:, BUS_I]).get_indexer(gen[:, GEN_BUS])
    running = (gen[:, GEN_STATUS] > 0) & (bus[at, BUS_TYPE] != NONE)
    if not running.any():
        raise InputError("no unit is in service, so the case has no slack")
    rank = np.where(running, 1, 2)
    if not (bus[at[running], BUS_TYPE] == REF).any():
        slack = np.argmax(np.where(running, np.nan_to_num(gen[:, PMAX], nan=np.inf), -np.inf))
        bus[bus[:, BUS_TYPE] == REF, BUS_TYPE] = PV
        bus[at[slack], BUS_TYPE], rank[slack] = REF, 0
        warn(
            f"{name} has no slack: no unit is in service at a reference bus. The largest unit "
            f"(mpc.gen, row {slack + 1}, at bus {gen[slack, GEN_BUS] + 1:.0f}) became the ext_grid."
        )
    order = np.empty(len(gen), dtype=int)
    order[np.argsort(at, kind="stable")] = np.lexsort((rank, at))  # units only swap places within a bus
    ppc["gen"] = gen[order]
    if "gencost" in ppc:
        costs = ppc["gencost"]
        ppc["gencost"] = costs[np.r_[order, order + len(gen)][: len(costs)]]


def _restore_branches(net: pp.pandapowerNet, branch: np.ndarray) -> None:
    kind = net._from_ppc_lookups["branch"].element_type.to_numpy()
    lines, trafos, impedances = (branch[kind == et] for et in ("line", "trafo", "impedance"))
    for table, rows in ((net.line, lines), (net.trafo, trafos)):
        table["max_loading_percent"] = np.where(rows[:, RATE_A] == 0, 0.0, 100.0)
    net.impedance["max_p_mw"] = np.where(impedances[:, RATE_A] == 0, np.nan, impedances[:, RATE_A])
    net.impedance["in_service"] = impedances[:, BR_STATUS] != 0
    turned = net.trafo.hv_bus.to_numpy() != trafos[:, F_BUS]  # MATPOWER's tap and shift are at the from bus
    net.trafo.loc[turned, "tap_side"] = "lv"
    net.trafo.loc[turned, "shift_degree"] = 0.0 - trafos[turned, SHIFT]
    del net["_from_ppc_lookups"]  # its unit rows are not those of the file
