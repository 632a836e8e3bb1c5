"""Hosting capacity by pandapower alone: add the unit, run every state, and read the result tables."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from tests.by_hand import Replay
from tests.helpers import case


def relaxed(net):
    """A trap net whose overloaded line has room again."""
    net.line.loc[0, "max_i_ka"] *= 4
    return net


def with_unit(net, bus, p_mw, et="sgen", mvar_per_mw=0.0):
    """A copy with a new unit that draws so many Mvar per MW."""
    net = copy.deepcopy(net)
    if et == "sgen":
        pp.create_sgen(net, bus, p_mw, -mvar_per_mw * p_mw)
    else:
        pp.create_load(net, bus, p_mw, mvar_per_mw * p_mw)
    return net


def overloads(net, outages=(), flow="dc", **rules):
    """The overloaded pairs of branch and outage, as a replay by hand finds them."""
    return set(Replay(net, outages, flow=flow, **rules).overloads)


def broken(net, *, flow="ac", voltages=True, **options):
    """The lines, trafos and buses beyond their limit in the intact grid. It runs on the net itself."""
    try:
        pp.runpp(net, **options) if flow == "ac" else pp.rundcpp(net)
    except pp.LoadflowNotConverged:
        return {("convergence", None)}
    found = set()
    for et in ("line", "trafo"):
        limit = net[et].get("max_loading_percent", pd.Series(100.0, net[et].index)).fillna(100.0)
        found |= {(et, k) for k in net[et].index[net[f"res_{et}"].loading_percent > limit * (1 + 1e-6)]}
    if voltages and flow == "ac":
        band, vm_pu = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]), net.res_bus.vm_pu
        outside = (vm_pu < band.min_vm_pu.fillna(0.9) - 1e-6) | (vm_pu > band.max_vm_pu.fillna(1.1) + 1e-6)
        found |= {("bus", k) for k in net.bus.index[outside]}
    return found


def bisected(net, bus, *, et="sgen", mvar_per_mw=0.0, high=64.0, **options):
    """The largest output that breaks nothing, within 0.05 %."""
    work, low = with_unit(net, bus, 1.0, et, mvar_per_mw), 0.0
    while high - low > 5e-4 * high:
        work[et].loc[work[et].index[-1], "scaling"] = middle = (low + high) / 2
        low, high = (low, middle) if broken(work, **options) else (middle, high)
    return low


def chain(limits_mw, loads_mw=()):
    """A slack at bus 0 and a row of lines with these limits. Bus k + 1 has the k-th load."""
    net, count = case("empty"), len(limits_mw)
    pp.create_buses(net, count + 1, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(count), range(1, count + 1), 10.0, 0.04, 0.4, 0.0, 1.0)
    net.line["max_i_ka"] = np.array(limits_mw) / (np.sqrt(3) * 110)
    for k, p_mw in enumerate(loads_mw):
        pp.create_load(net, k + 1, p_mw)
    return net


def feeders(count=2, sections=4):
    """Cables from a 20 kV busbar behind a transformer with taps. Each bus has a load, and the band is 0.95 to 1.05."""
    net = case("empty")
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_transformer(net, 0, pp.create_bus(net, 20.0), "25 MVA 110/20 kV")
    for _ in range(count):
        buses = pp.create_buses(net, sections, 20.0)
        pp.create_lines(net, [1, *buses[:-1]], buses, 3.0, "NA2XS2Y 1x150 RM/25 12/20 kV")
        pp.create_loads(net, buses, 0.4, 0.1)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    return net
