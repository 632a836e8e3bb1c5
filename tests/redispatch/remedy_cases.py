"""Twelve cases for curative moves and switching.

Their answers come from HiGHS on pandapower's branch data, with a new factorisation for each topology.
A null in the file means infeasible.
"""

import copy
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp

import pp_congestion as pc
from tests.helpers import case

CASES = json.loads((Path(__file__).parents[1] / "data" / "remedies.json").read_text())


def remedy_case(name):
    """The net, and the options `outages` and `switching` as far as the case has them."""
    return copy.deepcopy(_case(name))


@cache
def _case(name):
    given = CASES[name]
    net = case(given["grid"]) if isinstance(given["grid"], str) else _built(given["grid"])
    net.poly_cost = net.poly_cost.iloc[:0]
    for et in ("load", "gen"):
        net[et]["p_mw"] *= given.get("scale", 1.0)
    if by_kv := given.get("line_max_p_mw_by_kv"):
        net.line["max_p_mw"] = [float(by_kv[f"{kv:g}"]) for kv in net.bus.vn_kv[net.line.from_bus]]
    for et in ("line", "trafo"):
        net[et]["max_loading_percent"] = float(given.get("permanent_percent", {}).get(et, 100))
        if "temporary_percent" in given:
            net[et]["max_loading_percent_nminus1"] = float(given["temporary_percent"][et])

    units = [(et, element) for et in ("ext_grid", "gen") for element in net[et].index]
    recipe = [(*unit, 40 + 7 * i % 23 + i / 100, 5 + 5 * i % 17 + i / 100) for i, unit in enumerate(units)]
    et, element, up, down = zip(*(recipe if given["prices"] == "recipe" else given["prices"]), strict=True)
    pc.create_bids(net, et, element, "up", up)
    pc.create_bids(net, et, element, "down", down)
    ranges = given.get("curative_mw", [])
    if isinstance(ranges, dict):
        ranges = [(et, i, ranges["share_of_max_p_mw"] * net[et].max_p_mw[i]) for et, i in units[:: ranges["every"]]]
    for et, element, p_mw in ranges:
        net[et].loc[element, "curative_mw"] = float(p_mw)

    options = {"outages": _lines(net, given["outage_lines"])} if "outage_lines" in given else {}
    if "candidate_lines" in given:
        options["switching"] = _lines(net, given["candidate_lines"])
        options["switching"] += [("switch", k) for k in given.get("candidate_switches", [])]
    return net, options


def _lines(net, listed):
    return [
        ("line", int(k))
        for k in (net.line.index.difference(listed["all_except"]) if "all_except" in listed else listed)
    ]


def _built(grid):
    net = case("empty")
    pp.create_buses(net, grid["buses"], 380.0)
    for start, end, x_ohm, limit_mw in grid["lines"]:
        pp.create_line_from_parameters(net, start, end, 1.0, 0.0, x_ohm, 0.0, limit_mw / (380 * np.sqrt(3)))
    for start, end in grid.get("couplers", []):
        pp.create_switch(net, start, end, "b")
    pp.create_ext_grid(net, grid["ext_grid"][0], min_p_mw=grid["ext_grid"][1], max_p_mw=grid["ext_grid"][2])
    for bus, p_mw, least, most in grid["gens"]:
        pp.create_gen(net, bus, p_mw, min_p_mw=least, max_p_mw=most)
    for bus, p_mw in grid["loads"]:
        pp.create_load(net, bus, p_mw)
    return net
