"""Two grids with three zones each, their decomposed flows and their bills."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp

from tests.helpers import case
from tests.pglib import pglib_case
from tests.traps import add_phase_shifter

CASES = json.loads((Path(__file__).parents[1] / "data" / "zone_bills.json").read_text())


def named(text):
    """("line", 4) for "line 4"."""
    et, element = text.split()
    return et, int(element)


def ring6():
    """Six equal reactances in a ring, one of them a phase shifter and one a double circuit."""
    given, net = CASES["ring6"]["net"], case("empty")
    pp.create_buses(net, 6, given["bus_kv"], zone=given["bus_zone"])
    for et, _, a, b, x_ohm, limit_mw in given["branches"]:
        if et == "line":
            pp.create_line_from_parameters(net, a, b, 1.0, 0.0, x_ohm, 0.0, limit_mw / (np.sqrt(3) * 100))
        else:
            add_phase_shifter(net, a, b, vn_hv_kv=100, vn_lv_kv=100, sn_mva=1000, tap_pos=2)
            net.trafo[["vk_percent", "vkr_percent", "tap_step_degree"]] = 100.0, 0.0, np.rad2deg(0.06)
    for et, element, bus, low, high, p_mw, price in given["units"]:
        if et == "gen":
            pp.create_gen(net, bus, p_mw, min_p_mw=low, max_p_mw=high)
        else:
            pp.create_ext_grid(net, bus, min_p_mw=low, max_p_mw=high)
        pp.create_poly_cost(net, element, et, price)
    for bus, p_mw in given["load_mw_by_bus"].items():
        pp.create_load(net, int(bus), p_mw)
    return net


def case118():
    """PGLib's case at its merit order, with three tighter lines and a phase shifter."""
    net = pglib_case("case118_ieee")
    number = net.bus.index + 1
    in_a, in_b = (number <= 32) | number.isin([113, 114, 115, 117]), (number <= 69) | (number == 116)
    net.bus["zone"] = np.select([in_a, in_b], ["A", "B"], "C")
    kv = net.bus.vn_kv[net.line.from_bus[[28, 34, 99]]].to_numpy()
    net.line.loc[[28, 34, 99], "max_i_ka"] = np.array([42, 200, 105]) / (np.sqrt(3) * kv)
    taps = {"tap_changer_type": "Ideal", "tap_side": "hv", "tap_step_percent": np.nan, "tap_step_degree": 1.0}
    for column, value in (taps | {"tap_neutral": 0, "tap_pos": 5}).items():
        net.trafo.loc[2, column] = value
    net.gen["p_mw"] = [CASES["case118"]["gen_p_mw_others_0"].get(str(gen), 0.0) for gen in net.gen.index]
    return net


NETS = {"ring6": ring6, "case118": case118}


def with_zones(net, seed=0, count=3):
    """The net with random zones, each of which has a bus. Buses that a switch joins share one."""
    zone = np.random.default_rng(seed).permutation(len(net.bus)) % count
    net.bus["zone"] = np.array(list("ABCDEFGH"))[zone]
    for switch in net.switch[net.switch.et == "b"].itertuples():
        net.bus.loc[switch.element, "zone"] = net.bus.zone[switch.bus]
    return net
