"""Steps shared by the bundled cases.

Buses are given as in the papers, counting from 1: bus ``n`` has the pandapower index ``n - 1``.
"""

import copy
import json
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandapower as pp
from numpy.typing import ArrayLike


def load_data(name: str) -> dict[str, Any]:
    """Read ``data/<name>.json``."""
    return json.loads(files("pp_congestion.networks").joinpath(f"data/{name}.json").read_text("utf-8"))


def base_case(name: str) -> pp.pandapowerNet:
    """Return a fresh IEEE case of ``pandapower.networks`` with no branch limits and set points of 1.0 pu.

    At 1.0 pu the DC ``loading_percent`` is exactly MW over rating. Buses are named by their number.
    The admittances of case57 and case118 are put back to those of MATPOWER.
    """
    return copy.deepcopy(_base_case(name))


@cache
def _base_case(name: str) -> pp.pandapowerNet:
    import pandapower.networks

    net = getattr(pandapower.networks, name)()
    net.bus["name"] = (net.bus.index + 1).astype(str)
    net.trafo["tap_dependency_table"] = False  # missing in the stored cases, which makes pandapower warn
    net.gen["vm_pu"] = 1.0
    net.ext_grid[["vm_pu", "va_degree"]] = 1.0, 0.0
    for et in ("line", "trafo"):
        net[et]["max_loading_percent"] = 0.0
        net[et]["max_p_mw"] = np.nan
    if name == "case57":
        net.trafo["tap_side"] = "lv"  # MATPOWER's tap is at the from bus, here always the lower voltage
    if name == "case118":
        _move_charging_to_shunts(net)
    return net


def _move_charging_to_shunts(net: pp.pandapowerNet) -> None:
    """Repair charged lines that are stored as transformers with a negative magnetising current.

    pandapower makes that current inductive, and its T model lets it shift even the DC flows.
    """
    charged = net.trafo[net.trafo.i0_percent < 0]
    half_mvar = (charged.i0_percent / 100 * charged.sn_mva / 2).to_numpy()
    for side in ("hv_bus", "lv_bus"):
        pp.create_shunts(net, charged[side].to_numpy(), q_mvar=half_mvar, name="line charging")
    net.trafo.loc[charged.index, "i0_percent"] = 0.0


def replace_loads(net: pp.pandapowerNet, buses: ArrayLike, p_mw: ArrayLike) -> None:
    """Replace all loads by fixed ones without reactive power, indexed in the order given."""
    net.load = net.load.iloc[:0]
    pp.create_loads(net, np.asarray(buses) - 1, np.asarray(p_mw, dtype=float), controllable=False)


def replace_units(
    net: pp.pandapowerNet,
    buses: ArrayLike,
    *,
    slack_bus: int,
    p_mw: ArrayLike,
    min_p_mw: ArrayLike,
    max_p_mw: ArrayLike,
) -> tuple[list[str], list[int]]:
    """Replace all units and their costs by controllable ones at 1.0 pu, named ``G<bus>``.

    The first unit at ``slack_bus`` becomes the ext_grid and the others gens.
    Returns the ``et`` and the ``element`` of each unit, in the order given.
    """
    for table in ("ext_grid", "gen", "sgen", "poly_cost"):
        net[table] = net[table].iloc[:0]
    bus = np.asarray(buses)
    p, low, high = (np.broadcast_to(np.asarray(v, float), bus.shape) for v in (p_mw, min_p_mw, max_p_mw))
    names = np.array([f"G{number}" for number in bus], dtype=object)
    slack = bus.tolist().index(slack_bus)
    rest = np.arange(len(bus)) != slack
    pp.create_ext_grid(
        net, slack_bus - 1, name=names[slack], min_p_mw=low[slack], max_p_mw=high[slack], controllable=True
    )
    gens = pp.create_gens(
        net,
        bus[rest] - 1,
        p[rest],
        name=names[rest],
        min_p_mw=low[rest],
        max_p_mw=high[rest],
        controllable=True,
    )
    return np.where(rest, "gen", "ext_grid").tolist(), np.insert(gens, slack, 0).tolist()


def find_branch(net: pp.pandapowerNet, bus_a: int, bus_b: int) -> tuple[str, int]:
    """Return ``(et, element)`` of the only line or transformer between two buses, in either direction."""
    ends = [bus_a - 1, bus_b - 1]
    (branch,) = [
        (et, int(element))
        for et, columns in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"]))
        for element in net[et].index[net[et][columns].isin(ends).all(axis=1)]
    ]
    return branch


def set_limit(net: pp.pandapowerNet, branch: tuple[str, int], limit_mw: float) -> None:
    """Limit a branch by ``max_p_mw``, and give it the rating at which pandapower sees the same limit."""
    et, element = branch
    table = net[et]
    table.loc[element, ["max_p_mw", "max_loading_percent"]] = limit_mw, 100.0
    if et == "line":
        vn_kv = net.bus.vn_kv[table.from_bus[element]]
        table.loc[element, "max_i_ka"] = limit_mw / (np.sqrt(3) * vn_kv)
    else:  # the percentages refer to sn_mva, and are rescaled so that the admittances stay
        ratio = limit_mw / table.sn_mva[element]
        table.loc[element, ["sn_mva", "vk_percent", "vkr_percent"]] *= ratio
        table.loc[element, "i0_percent"] /= ratio


def set_limits(net: pp.pandapowerNet, bus_pairs: Sequence[Sequence[int]], limits_mw: Sequence[float]) -> None:
    """Limit the branch between each pair of buses."""
    for (bus_a, bus_b), limit_mw in zip(bus_pairs, limits_mw, strict=True):
        set_limit(net, find_branch(net, bus_a, bus_b), limit_mw)
