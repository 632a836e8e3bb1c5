"""Buses, lines, transformers, shunts and slacks, with the flows of PyPSA's ``lpf``."""

import json
from typing import Any

import numpy as np
import pandapower as pp
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.files.from_pypsa.model import Component
from pp_congestion.files.from_pypsa.target import Target

_NONE = np.array(None)
_ELECTRIC = ("ac", "dc", "", "electricity")


def add_buses(target: Target) -> None:
    """Bus ``i`` is PyPSA's bus at position ``i``."""
    buses = target.network["buses"]
    carrier, x, y = buses.text("carrier"), buses.numbers("x"), buses.numbers("y")
    buses.refuse(~(np.isfinite(target.vn_kv) & (target.vn_kv > 0)), "v_nom must be positive")
    other = np.array([name.lower() not in _ELECTRIC for name in carrier], bool)
    carriers = ", ".join(map(repr, dict.fromkeys(carrier[other])))
    buses.warn(other, f"the carrier {carriers} is read as electricity, so it counts in totals of load and generation")
    placed = ((x != 0) | (y != 0)) & np.isfinite(x + y)  # PyPSA puts a bus without coordinates at the origin
    placed |= placed.sum() == len(buses) - 1 > 0
    points = [json.dumps({"coordinates": point, "type": "Point"}) for point in np.c_[x, y].tolist()]
    band = {
        column: np.where(given, buses.numbers(name), np.nan)
        for column, name in (("min_vm_pu", "v_mag_pu_min"), ("max_vm_pu", "v_mag_pu_max"))
        if (given := buses.differs(name)).any()
    }
    geo = np.where(placed & np.isfinite(x + y), np.array(points, object), _NONE)
    target.add("bus", buses, vn_kv=target.vn_kv, geo=geo, carrier=carrier, **band)


def add_lines(target: Target) -> None:
    """A type gives the impedance, and ``s_nom`` the rating of all circuits together."""
    lines, net = target.network["lines"], target.net
    start, end = target.buses(lines, "bus0"), target.buses(lines, "bus1")
    typed, kind = _types(lines, target.network["line_types"])
    length, count, s_nom = lines.numbers("length"), lines.numbers("num_parallel"), lines.capacity("s_nom")
    r, x = (np.where(typed, kind(f"{name}_per_length") * length / count, lines.numbers(name)) for name in "rx")
    b = np.where(typed, 2e-9 * np.pi * kind("f_nom") * kind("c_per_length") * length * count, lines.numbers("b"))
    direct = target.network["buses"].text("carrier")[start] == "DC"
    lines.warn(direct, "r stands in for x between DC buses, which is right only in DC flows")
    x = np.where(direct, r, x)
    built = lines.active & ~(typed & (count == 0)) & ~(lines.flags("s_nom_extendable") & (s_nom == 0))
    lines.warn(~built, "nothing is built, so it is out of service")
    lines.refuse(built & ~(np.isfinite(x) & (x != 0)), "the reactance is 0 or infinite; give x, or a type and a length")
    lines.warn(built & (s_nom == 0), "s_nom is 0, which is read as no limit; PyPSA's optimisation allows no flow")
    lines.read.add("carrier")
    km, circuits = np.where(length > 0, length, 1.0), _circuits(lines, typed)
    rated = np.isfinite(s_nom) & (s_nom > 0)
    target.add(
        "line",
        lines,
        in_service=built,
        from_bus=start,
        to_bus=end,
        std_type=np.where(typed, lines.text("type"), _NONE),
        length_km=km,
        parallel=circuits,
        r_ohm_per_km=r * circuits / km,
        x_ohm_per_km=x * circuits / km,
        c_nf_per_km=b / (2e-9 * np.pi * net.f_hz * km * circuits),
        g_us_per_km=lines.numbers("g") * 1e6 / (km * circuits),
        max_i_ka=np.where(rated, s_nom / (np.sqrt(3) * target.vn_kv[start] * circuits), np.nan),
        **_limits(target, lines, s_nom, built & rated, start, end, target.vn_kv[start] != target.vn_kv[end]),
    )


def add_transformers(target: Target) -> None:
    """Each runs from its higher voltage to its lower one. Its magnetising current becomes two shunts."""
    trafos = target.network["transformers"]
    start, end = target.buses(trafos, "bus0"), target.buses(trafos, "bus1")
    typed, kind = _types(trafos, target.network["transformer_types"])
    count, extendable = trafos.numbers("num_parallel"), trafos.flags("s_nom_extendable")

    def either(of_type: Floats, name: str) -> Floats:
        return np.where(typed, of_type, trafos.numbers(name))

    base_mva = either(kind("s_nom"), "s_nom")
    s_nom = np.where(typed & ~extendable, base_mva, trafos.capacity("s_nom"))
    r = either(kind("vscr") / 100 / count, "r")
    x = either(np.sqrt(kind("vsc") ** 2 - kind("vscr") ** 2) / 100 / count, "x")
    iron = kind("pfe") / (1000 * base_mva)
    g, b = either(iron * count, "g"), either(-np.sqrt(np.maximum((kind("i0") / 100) ** 2 - iron**2, 0)) * count, "b")
    built = trafos.active & ~(typed & (count == 0)) & ~(extendable & (s_nom == 0))
    trafos.warn(~built, "nothing is built, so it is out of service")
    trafos.warn(built & typed & (count > 1), "as in PyPSA, the rating is that of one unit, whatever num_parallel is")
    trafos.warn(built & (g != 0), "the iron losses are left out, which matters only in AC")
    trafos.refuse(built & ~(np.isfinite(base_mva) & (base_mva > 0)), "s_nom must be positive, as x refers to it")
    trafos.refuse(built & ~(np.isfinite(x) & (x != 0)), "the reactance is 0 or infinite; give x or a type")
    trafos.read.add("model")

    ratio = trafos.numbers("tap_ratio")
    trafos.refuse(~typed & ~(ratio > 0), "tap_ratio must be positive")
    trafos.warn(~typed & trafos.differs("tap_position"), "as in PyPSA, tap_position has no effect without a type")
    turned = target.vn_kv[start] < target.vn_kv[end]
    high, low = np.where(turned, end, start), np.where(turned, start, end)
    shift = either(kind("phase_shift"), "phase_shift")
    looped = built & (shift != 0) & _shifts_drive_flows(target, start[built], end[built], shift[built])
    trafos.warn(looped, "phase_shift acts on the flows as in PyPSA's lpf; its optimisation may ignore it")
    circuits, tapped = _circuits(trafos, typed), typed | (ratio != 1) | trafos.differs("tap_side")
    side = np.where((either(kind("tap_side"), "tap_side") == 0) != turned, "hv", "lv").astype(object)
    target.add(
        "trafo",
        trafos,
        in_service=built,
        hv_bus=high,
        lv_bus=low,
        std_type=np.where(typed, trafos.text("type"), _NONE),
        vn_hv_kv=target.vn_kv[high],
        vn_lv_kv=target.vn_kv[low],
        parallel=circuits,
        sn_mva=s_nom / circuits,
        vk_percent=100 * np.sign(x) * np.hypot(r, x) * s_nom / base_mva,
        vkr_percent=100 * r * s_nom / base_mva,
        shift_degree=np.where(turned, -shift, shift) + 0.0,
        tap_changer_type=np.where(tapped, "Ratio", _NONE),
        tap_side=np.where(tapped, side, _NONE),
        tap_pos=np.where(typed, trafos.numbers("tap_position"), np.where(tapped, np.sign(ratio - 1), np.nan)),
        tap_neutral=np.where(typed, kind("tap_neutral"), np.where(tapped, 0.0, np.nan)),
        tap_step_percent=np.where(typed, kind("tap_step"), np.where(tapped, 100 * np.abs(ratio - 1), np.nan)),
        tap_min=np.where(typed, kind("tap_min"), np.where(tapped, -1.0, np.nan)),
        tap_max=np.where(typed, kind("tap_max"), np.where(tapped, 1.0, np.nan)),
        **_limits(target, trafos, s_nom, built, start, end, np.zeros(len(trafos), bool)),
    )
    for bus in (high, low):
        if (own := built & (b != 0)).any():
            pp.create_shunts(target.net, bus[own], (-b * base_mva / 2)[own], name=trafos.names[own].to_numpy(object))


def add_shunts(target: Target) -> None:
    """Admittances in siemens become powers at the rated voltage."""
    shunts = target.network["shunt_impedances"]
    bus, g = target.buses(shunts), shunts.numbers("g")
    shunts.warn(g != 0, "g draws power as in PyPSA's lpf; its optimisation ignores it")
    per_siemens = -shunts.numbers("sign") * target.vn_kv[bus] ** 2
    columns = {"p_mw": g * per_siemens, "q_mvar": -shunts.numbers("b") * per_siemens, "vn_kv": target.vn_kv[bus]}
    target.add("shunt", shunts, bus=bus, **columns)


def add_slacks(target: Target) -> None:
    """One for each island, where PyPSA has its own. It is held at 0 MW, so in a market it supplies nothing."""
    net, generators = target.net, target.network["generators"]
    island = _islands(len(net.bus), *_branch_ends(net, "line", "trafo"))
    at, marked = target.buses(generators), generators.text("control") == "Slack"
    preferred = np.r_[at[marked & generators.active], at[generators.active], np.arange(len(net.bus))]
    for bus in preferred[np.unique(island[preferred], return_index=True)[1]]:
        pp.create_ext_grid(net, bus, target.vm_pu[bus], name=f"slack {net.bus.name[bus]}", min_p_mw=0.0, max_p_mw=0.0)
    free = np.zeros((1, len(net.ext_grid)))
    target.add_costs("ext_grid", net.ext_grid.index.to_numpy(), free, free)


def _types(branches: Component, types: Component) -> tuple[Bools, Any]:
    """Which branches have a type, and a function that gives an attribute of each one's type."""
    names = branches.text("type")
    at = types.names.get_indexer(names)
    branches.refuse((names != "") & (at < 0), f"the type is not among the {types.kind}")
    return names != "", lambda name: np.append(types.numbers(name), np.nan)[at]


def _circuits(branches: Component, typed: Bools) -> Ints:
    """Whole circuits trip one by one. A fraction of them is one equivalent branch."""
    count = branches.numbers("num_parallel")
    whole = (count >= 1) & (count % 1 == 0)
    branches.warn(~typed & ~whole, "as in PyPSA, num_parallel does not change the impedance without a type")
    return np.where(whole, count, 1).astype(np.uint32)


def _limits(
    target: Target, branches: Component, s_nom: Floats, rated: Bools, start: Ints, end: Ints, uneven: Bools
) -> dict[str, Floats]:
    """pandapower's DC loading is a current, so ``max_p_mw`` takes over where the voltage would change the limit."""
    share = branches.values("s_max_pu")
    branches.refuse(rated & ~((share > 0) & (share < np.inf)), "s_max_pu must be positive; switch it off with active")
    limits = {"max_loading_percent": np.where(rated, 100 * share, 0.0)}
    if (by_power := rated & (uneven | (target.vm_pu[start] != 1) | (target.vm_pu[end] != 1))).any():
        limits["max_p_mw"] = np.where(by_power, s_nom, np.nan)
    return limits


def _branch_ends(net: pp.pandapowerNet, *tables: str) -> tuple[Ints, Ints]:
    ends = {"line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"]}
    pairs = np.vstack([net[table].loc[net[table].in_service, ends[table]].to_numpy(np.int64) for table in tables])
    return pairs[:, 0], pairs[:, 1]


def _islands(count: int, start: Ints, end: Ints) -> Ints:
    return connected_components(coo_array((np.ones(len(start)), (start, end)), (count, count)), directed=False)[1]


def _shifts_drive_flows(target: Target, start: Ints, end: Ints, shift: Floats) -> bool:
    """Whether the shifts of the transformers fail to cancel around some loop."""
    if not shift.any():
        return False
    area = _islands(len(target.vn_kv), *_branch_ends(target.net, "line"))
    root, offset = np.arange(area.max() + 1), np.zeros(area.max() + 1)
    for one, other, degrees in zip(area[start], area[end], shift, strict=True):
        gap = offset[one] - degrees - offset[other]
        if root[one] == root[other] and abs(gap) > 1e-9:
            return True
        joined = root == root[other]
        offset[joined] += gap
        root[joined] = root[one]
    return False
