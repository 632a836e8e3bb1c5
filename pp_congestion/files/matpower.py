"""MATPOWER cases: read the matrices, check them, and convert them to a net with the same admittances.

pandapower's ``from_ppc`` does the conversion. The steps around it restore what it loses: the side of a tap,
the sign of a phase shift, the charging of a transformer, the status and rating of an impedance, the slack.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, RATE_B, RATE_C, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BUS_AREA, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, REF
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QMAX, QMIN, VG

from pp_congestion.errors import InputError, shorten, warn
from pp_congestion.files.converting import quietly
from pp_congestion.files.mat_file import read_variables
from pp_congestion.files.matlab import read_struct

Case = dict[str, Any]

_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_DCLINE = [
    *("from_bus", "to_bus", "in_service", "p_mw", "PT", "QF", "QT", "vm_from_pu", "vm_to_pu", "min_p_mw", "max_p_mw"),
    *("min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar", "loss_mw", "LOSS1"),
]
"""The columns of ``mpc.dcline``, by pandapower's names where it has one."""
_FINITE_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, GS, BASE_KV],
    "gen": [GEN_BUS, PG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
}
_PANDAPOWER_FIELDS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")
_DEFAULT_KV = 100.0
_ROUNDING = 1e-4
_MAX_BUS_NUMBER = 999_999_999
_READ = ("baseMVA", "bus", "gen", "branch", "gencost", "bus_name", "dcline", "dclinecost", *_PANDAPOWER_FIELDS)
_WITHOUT_EFFECT = ("version", "areas", "gentype", "genfuel", "internal")
OUTAGE_RATINGS = {"RATE_B": RATE_B, "RATE_C": RATE_C}


def parse_m(text: str) -> Case:
    """Read the fields of a case file. No MATLAB code is run."""
    return read_struct(text)


def load_mat(path: Path) -> Case:
    """Read a case saved as one struct of any name, or as separate variables."""
    variables = read_variables(path)
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"holds several cases ({shorten(cases)}); name the one to read 'mpc'")
    return cases.get("mpc") or next(iter(cases.values()), variables)


def to_net(case: Case, name: str, outage_rating: str | None = None) -> pp.pandapowerNet:
    """Convert a case as read by `parse_m` or `load_mat`, with buses counted from 1."""
    from pandapower.converter.pypower import from_ppc

    ppc = _checked(case)
    bus, branch = ppc["bus"], ppc["branch"]
    known = (*_READ, *_WITHOUT_EFFECT)
    if unread := [f"mpc.{key}" for key, value in case.items() if key not in known and key[0] != "_" and np.size(value)]:
        warn(f"{name}: these fields are not read: {shorten(unread)}.")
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
    limits = _loading_limits(branch, outage_rating, name)

    with quietly():  # what from_ppc logs is mended here, or is found by check_net
        net = from_ppc(ppc | {"branch": _with_impedance_bases(branch, bus, is_trafo)}, check_costs=False)
        # As magnetising current, charging would turn inductive and shift the DC flows of the T model.
        for end, tap in ((F_BUS, charged[:, TAP]), (T_BUS, 1.0)):
            q_mvar = -charged[:, BR_B] / 2 / tap**2 * net.sn_mva
            pp.create_shunts(net, charged[:, end].astype(int), q_mvar=q_mvar, vn_kv=1.0, name="transformer charging")
    net.name = name
    net.bus["in_service"] = ~isolated
    net.bus["area"] = bus[:, BUS_AREA].astype(np.int64)
    net.shunt["vn_kv"] = net.bus.vn_kv[net.shunt.bus].to_numpy()  # create_shunts can take those of other buses
    _restore_branches(net, branch, limits)
    if np.size(case.get("dcline", [])):
        _add_dclines(net, case, name)
    net.pwl_cost["points"] = net.pwl_cost.points.map(_levelled)
    return net


def _with_impedance_bases(branch: np.ndarray, bus: np.ndarray, is_trafo: np.ndarray) -> np.ndarray:
    """A copy in which unrated impedances have from_ppc's placeholder, which pandapower 3.4 fails to fill in."""
    kv, branch = pd.Series(bus[:, BASE_KV], bus[:, BUS_I]), branch.copy()
    across = kv[branch[:, F_BUS]].to_numpy() != kv[branch[:, T_BUS]].to_numpy()
    branch[across & ~is_trafo & (branch[:, RATE_A] == 0), RATE_A] = 99_999.0
    return branch


def _levelled(points: list[list[float]]) -> list[list[float]]:
    """The segments without the dips in price that rounded points give a straight curve, which must stay convex."""
    slopes = np.array([slope for *_, slope in points])
    rising = np.maximum.accumulate(slopes)
    if not np.allclose(slopes, rising, rtol=_ROUNDING, atol=0):
        return points
    return [[start, end, slope] for (start, end, _), slope in zip(points, rising.tolist(), strict=True)]


def _matrix(case: Case, field: str, columns: int = 0) -> np.ndarray:
    try:
        matrix = np.array(case[field], dtype=float, ndmin=2)
    except (ValueError, TypeError):
        raise InputError(f"mpc.{field} must be a matrix of numbers") from None
    if matrix.shape[1] < columns:
        raise InputError(f"mpc.{field} has {matrix.shape[1]} columns, but needs {columns}")
    return matrix


def _checked(case: Case) -> Case:
    """Return a checked copy with buses counted from 0."""
    if missing := [f"mpc.{field}" for field in ("baseMVA", *_COLUMNS) if not np.size(case.get(field, []))]:
        raise InputError(f"cut off, or not a MATPOWER case of version 2: it has no {', '.join(missing)}")
    base = _matrix(case, "baseMVA").ravel()
    if base.size != 1 or not 0 < base[0] < np.inf:
        raise InputError("mpc.baseMVA must be one positive number")
    ppc: Case = {"baseMVA": float(base[0])} | {field: _matrix(case, field, n) for field, n in _COLUMNS.items()}
    bus, gen, branch = ppc["bus"], ppc["gen"], ppc["branch"]
    branch[:, RATE_A : RATE_C + 1] = np.nan_to_num(branch[:, RATE_A : RATE_C + 1], posinf=0, neginf=0)
    _refuse_rows("branch", branch[:, RATE_A] < 0, "RATE_A is negative")
    bus[:, BUS_AREA] = np.nan_to_num(bus[:, BUS_AREA]).clip(-_MAX_BUS_NUMBER, _MAX_BUS_NUMBER)
    for field, needed in _FINITE_COLUMNS.items():
        _refuse_rows(field, ~np.isfinite(ppc[field][:, needed]).all(axis=1), "a value is NaN or infinite")
    numbers = bus[:, BUS_I]
    unfit = (numbers < 1) | (numbers > _MAX_BUS_NUMBER) | (numbers % 1 != 0)
    _refuse_rows("bus", unfit, f"the bus number must be a whole number from 1 to {_MAX_BUS_NUMBER:,}")
    _refuse_rows("bus", pd.Index(numbers).duplicated(), "the bus number is repeated")
    _refuse_rows("bus", ~np.isin(bus[:, BUS_TYPE], (PQ, PV, REF, NONE)), "the bus type must be 1 to 4")
    for field, columns_with_buses in (("gen", [GEN_BUS]), ("branch", [F_BUS, T_BUS])):
        known = np.isin(ppc[field][:, columns_with_buses], numbers).all(axis=1)
        _refuse_rows(field, ~known, "its bus is not in mpc.bus")
        ppc[field][:, columns_with_buses] -= 1
    limits = gen[:, [PMAX, PMIN, QMAX, QMIN]]
    gen[:, [PMAX, PMIN, QMAX, QMIN]] = np.where(np.isinf(limits), np.nan, limits)
    names = np.ravel(case.get("bus_name", []))
    ppc["bus_name"] = [str(n).strip() for n in (names if np.size(names) == len(bus) else numbers.astype(int))]
    bus[:, BUS_I] -= 1
    if np.size(case.get("gencost", [])):
        ppc["gencost"] = _checked_costs(case, "gencost", len(gen))
    return ppc | {field: np.ravel(case[field]) for field in _PANDAPOWER_FIELDS if field in case}


def _checked_costs(case: Case, field: str, n_units: int) -> np.ndarray:
    costs = _matrix(case, field)
    if len(costs) not in (n_units, 2 * n_units) or costs.shape[1] <= COST:
        raise InputError(f"mpc.{field} needs a row of 5 or more values for each of the {n_units} units")
    _refuse_rows(field, ~np.isin(costs[:, MODEL], (PW_LINEAR, POLYNOMIAL)), "the model must be 1 or 2")
    piecewise, count = costs[:, MODEL] == PW_LINEAR, costs[:, NCOST]
    _refuse_rows(field, ~(count >= 0) | (count != np.floor(count)), "the count of values must be a whole number")
    used = COST + count.clip(max=costs.shape[1]) * np.where(piecewise, 2, 1)
    _refuse_rows(field, used > costs.shape[1], "it has fewer values than it announces")
    _refuse_rows(field, ~piecewise & (count > 3), "pandapower has no costs above second order")
    # from_ppc wants every piecewise row to fill an even width, and skips points that are NaN.
    costs = np.pad(costs, ((0, 0), (0, 2 + costs.shape[1] % 2)))
    costs[piecewise[:, None] & (np.arange(costs.shape[1]) >= used[:, None])] = np.nan
    costs[piecewise, NCOST] = (costs.shape[1] - COST) // 2
    return costs


def _refuse_rows(field: str, bad: ArrayLike, problem: str) -> None:
    if np.any(bad):
        raise InputError(f"mpc.{field}, row {shorten(np.flatnonzero(bad) + 1)}: {problem}")


def _choose_voltage_control(ppc: Case, name: str) -> None:
    """Make sure of a slack, and put the largest running unit first at each bus: from_ppc makes that one the gen.

    Ties are settled by the units' other values and their costs, and so never by the order of rows.
    """
    bus, gen = ppc["bus"], ppc["gen"]
    at = pd.Index(bus[:, BUS_I]).get_indexer(gen[:, GEN_BUS])
    running = (gen[:, GEN_STATUS] > 0) & (bus[at, BUS_TYPE] != NONE)
    if not running.any():
        raise InputError("no unit is in service, so the case has no slack")
    costs = ppc.get("gencost", gen[:, :0])
    size = np.nan_to_num(gen[:, PMAX], nan=np.inf)
    ranking = np.lexsort((*costs[: len(gen)].T[::-1], *-gen.T[:GEN_BUS:-1], gen[:, GEN_BUS], -size, ~running))
    if not (bus[at[running], BUS_TYPE] == REF).any():
        slack = ranking[0]
        bus[bus[:, BUS_TYPE] == REF, BUS_TYPE] = PV
        bus[at[slack], BUS_TYPE] = REF
        warn(
            f"{name} has no slack: no unit is in service at a reference bus. The largest unit "
            f"(mpc.gen, row {slack + 1}, at bus {gen[slack, GEN_BUS] + 1:.0f}) became the ext_grid."
        )
    holding = running & (bus[at, BUS_TYPE] != PQ)
    set_points = pd.Series(gen[holding, VG]).groupby(gen[holding, GEN_BUS].astype(int) + 1).nunique()
    if (set_points > 1).any():
        warn(f"{name}: the units at bus {shorten(set_points.index[set_points > 1])} differ in VG. The largest sets it.")
    leads = np.zeros(len(gen), dtype=bool)
    leads[ranking[np.unique(at[ranking], return_index=True)[1]]] = True
    rank = np.where(leads & (bus[at, BUS_TYPE] != PQ), 0, np.where(running, 1, 2))
    order = np.empty(len(gen), dtype=int)
    order[np.argsort(at, kind="stable")] = np.lexsort((rank, at))  # units only swap places within a bus
    first = np.flatnonzero(holding)[np.unique(at[holding], return_index=True)[1]]
    if len(passed := first[~leads[first]]):
        warn(
            f"{name}: at bus {shorten(gen[passed, GEN_BUS].astype(int) + 1)}, the largest unit is the gen or ext_grid,"
            " and not the first as in from_mpc. Check bids and outages that name units there by index."
        )
    ppc["gen"] = gen[order]
    if "gencost" in ppc:
        ppc["gencost"] = costs[np.r_[order, order + len(gen)][: len(costs)]]


def _loading_limits(branch: np.ndarray, outage_rating: str | None, name: str) -> pd.DataFrame:
    """The limits in percent of ``RATE_A``. A branch that is limited only after an outage gets that rating there."""
    limits = pd.DataFrame({"max_loading_percent": np.where(branch[:, RATE_A] == 0, 0.0, 100.0)})
    if outage_rating is None:
        return limits
    permanent, after = branch[:, RATE_A].copy(), branch[:, OUTAGE_RATINGS[outage_rating]]
    _refuse_rows("branch", after < 0, f"{outage_rating} is negative")
    if count := ((after == 0) & (permanent > 0)).sum():
        warn(f"{name}: {outage_rating} is 0 for {count:,} of the rated branches. They keep RATE_A after an outage.")
    if count := ((after > 0) & (after < permanent)).sum():
        warn(f"{name}: {outage_rating} is below RATE_A for {count:,} of the branches, and is applied as it is.")
    branch[:, RATE_A] = np.where(permanent == 0, after, permanent)
    with np.errstate(all="ignore"):
        return limits.assign(max_loading_percent_nminus1=np.where(after > 0, 100 * after / branch[:, RATE_A], np.nan))


def _restore_branches(net: pp.pandapowerNet, branch: np.ndarray, limits: pd.DataFrame) -> None:
    kind = net._from_ppc_lookups["branch"].element_type.to_numpy()
    trafos, impedances = (branch[kind == et] for et in ("trafo", "impedance"))
    for et in ("line", "trafo", "impedance")[: 3 if "max_loading_percent_nminus1" in limits else 2]:
        for column, values in limits.items():
            net[et][column] = values.to_numpy()[kind == et]
    net.impedance["max_p_mw"] = np.where(impedances[:, RATE_A] == 0, np.nan, impedances[:, RATE_A])
    net.impedance["in_service"] = impedances[:, BR_STATUS] != 0
    net.trafo["in_service"] = trafos[:, BR_STATUS] != 0  # pandapower 3.4 puts every transformer in service
    turned = net.trafo.hv_bus.to_numpy() != trafos[:, F_BUS]  # MATPOWER's tap and shift are at the from bus
    net.trafo.loc[turned, "tap_side"] = "lv"
    net.trafo.loc[turned, "shift_degree"] = 0.0 - trafos[turned, SHIFT]
    del net["_from_ppc_lookups"]  # its unit rows are not those of the file


def _add_dclines(net: pp.pandapowerNet, case: Case, name: str) -> None:
    links = pd.DataFrame(_matrix(case, "dcline", len(_DCLINE))[:, : len(_DCLINE)], columns=_DCLINE)
    links = links.drop(columns=["PT", "QF", "QT"]).replace([np.inf, -np.inf], np.nan)
    needed = links.loc[:, ~links.columns.str.startswith(("min_", "max_"))]
    _refuse_rows("dcline", needed.isna().any(axis=1), "a value is NaN or infinite")
    ends, voltages = ["from_bus", "to_bus"], ["vm_from_pu", "vm_to_pu"]
    _refuse_rows("dcline", ~np.isin(links[ends] - 1, net.bus.index).all(axis=1), "its bus is not in mpc.bus")
    links[ends] = links[ends].astype(np.int64) - 1
    links["loss_percent"], on = 100 * links.pop("LOSS1"), links.in_service > 0
    links["in_service"] = on
    backward = on & (((links.p_mw <= 0) & (links.loss_mw != 0)) | ((links.p_mw < 0) & (links.loss_percent != 0)))
    if backward.any():
        warn(
            f"{name}: mpc.dcline, row {shorten(links.index[backward] + 1)} has losses and a PF of 0 or less. "
            "pandapower then takes them from what arrives at the from bus, and MATPOWER at the to bus."
        )
    # pandapower allows one set point at a bus.
    buses, given = links.loc[on, ends].to_numpy().ravel(), links.loc[on, voltages].to_numpy().ravel()
    held = pd.concat([net[et][net[et].in_service].set_index("bus").vm_pu for et in ("ext_grid", "gen")])
    held = held.combine_first(pd.Series(given).groupby(buses).max())[buses].to_numpy()
    links.loc[on, voltages] = held.reshape(-1, 2)
    if (held != given).any():
        warn(
            f"{name}: the voltage set points at bus {shorten(np.unique(buses[held != given]) + 1)} differ. "
            "A dcline there takes that of the unit, or else the highest."
        )
    links = links.reindex(columns=net.dcline.columns.union(links.columns, sort=False))
    net["dcline"] = links.astype(net.dcline.dtypes.to_dict()).assign(name=None)
    if np.size(case.get("dclinecost", [])):
        for link, row in enumerate(_checked_costs(case, "dclinecost", len(links))[: len(links)]):
            _add_dcline_cost(net, link, row)


def _add_dcline_cost(net: pp.pandapowerNet, link: int, row: np.ndarray) -> None:
    if row[MODEL] == POLYNOMIAL:
        cp2, cp1, cp0 = np.r_[0, 0, 0, row[COST : COST + int(row[NCOST])]][-3:]
        pp.create_poly_cost(net, link, "dcline", cp1, cp0, cp2_eur_per_mw2=cp2, check=False)
        return
    mw, cost = row[COST::2], row[COST + 1 :: 2]
    mw, cost = mw[~np.isnan(mw)], cost[~np.isnan(mw)]
    if len(mw) < 2 or not (np.diff(mw) > 0).all():
        raise InputError(f"mpc.dclinecost, row {link + 1}: it needs two or more points with rising MW")
    points = np.column_stack([mw[:-1], mw[1:], np.diff(cost) / np.diff(mw)])
    pp.create_pwl_cost(net, link, "dcline", points.tolist(), check=False)
