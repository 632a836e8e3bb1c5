"""Distribution feeders in which voltage binds first, and a plain loop of runpp to judge them by."""

import copy
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.by_hand import INTACT
from tests.helpers import case

BAND = {"flow": "ac", "voltage_limits": True}
LINES = [("line", 0), ("line", 1), ("line", 4)]
"""Outages of `feeder` that leave every bus supplied."""


def feeder(bids=True):
    """110 kV, a tapped trafo to bus 1, a 20 kV ring 1-2-3-4 and a spur to bus 5. Buses 3 and 5 are above 1.03 p.u."""
    net = copy.deepcopy(_feeder())
    if bids:
        pc.create_bids(net, "sgen", net.sgen.index, "down", [50.0, 60.0, 70.0])
        pc.create_bid(net, "ext_grid", 0, "both", 0.0)
    return net


@cache
def _feeder():
    net = _substation(5)
    for a, b, km in ((1, 2, 6), (2, 3, 7), (3, 4, 8), (3, 5, 3), (4, 1, 5)):
        pp.create_line_from_parameters(net, a, b, km, 0.3, 0.35, 10.0, 0.4)
    pp.create_sgens(net, [2, 3, 5], [2.0, 3.0, 4.0])
    pp.create_loads(net, [2, 4, 5], [0.6, 0.9, 0.4], [0.2, 0.3, 0.1])
    return net


def _substation(n_buses):
    net = case("empty")
    pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_buses(net, n_buses, 20.0, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 0, "tap_step_percent": 1.0}
    pp.create_transformer_from_parameters(
        net, 0, 1, 25.0, 110.0, 20.0, 0.3, 12.0, 14.0, 0.07, 150.0, tap_changer_type="Ratio", **taps
    )
    return net


def random_feeder(seed):
    """A meshed feeder with bids of the kinds that the seed picks, and outages. Curtailing it all restores the band."""
    random, net = np.random.default_rng(seed), _substation(8)
    uniform, buses = random.uniform, np.arange(2, 9)
    ends = [(bus - 1, bus) for bus in buses[:5]] + [(6, 1), (random.integers(2, 7), 7), (random.integers(2, 8), 8)]
    for a, b in ends:
        pp.create_line_from_parameters(net, a, b, uniform(2, 6), uniform(0.15, 0.4), 0.35, 50.0, uniform(0.15, 0.4))
    sgens = pp.create_sgens(net, random.choice(buses, 5), uniform(2, 4, 5), scaling=uniform(0.8, 1.2, 5), sn_mva=4.9)
    pp.create_loads(net, buses, uniform(0.05, 0.3, 7), uniform(0, 0.08, 7), scaling=uniform(0.8, 1.2, 7))
    net.bus.loc[1:, "max_vm_pu"] = uniform(1.015, 1.03, 8)
    pc.create_bids(net, "sgen", sgens, "down", uniform(30, 90, 5))
    pc.create_bid(net, "ext_grid", 0, "both", uniform(0, 20))
    if seed % 2:
        pc.create_bids(net, "sgen", sgens[:3], "both", uniform(0, 20, 3), quantity="q_mvar")
    if seed % 3 == 1:
        pc.create_bid(net, "trafo", 0, "both", uniform(5, 100))
    if seed % 5 == 2:
        pc.create_bid(net, "ext_grid", 0, "both", uniform(1e3, 1e4), quantity="vm_pu")
    return net, [("line", 0), ("line", 5), ("line", 3)] * (seed % 4 >= 2)


def by_runpp(net, outages=(), run_control=False):
    """`vm_pu` of the buses and `loading` of the lines and trafos, with a column for the intact grid and each outage."""
    work, vm_pu, loading = copy.deepcopy(net), {}, {}
    for name in (INTACT, *outages):
        if run_control:
            work = copy.deepcopy(net)
        if name != INTACT:
            work[name[0]].loc[name[1], "in_service"] = False
        pp.runpp(work, run_control=run_control)
        vm_pu[name] = work.res_bus.vm_pu.copy()
        loading[name] = pd.concat({et: work[f"res_{et}"].loading_percent for et in ("line", "trafo") if len(net[et])})
        if name != INTACT:
            work[name[0]].loc[name[1], "in_service"] = net[name[0]].in_service[name[1]]
    return SimpleNamespace(vm_pu=pd.DataFrame(vm_pu), loading=pd.DataFrame(loading).fillna(0.0))


def redispatched(net):
    """A copy of the net with its redispatch applied."""
    net = copy.deepcopy(net)
    pc.apply_redispatch(net)
    return net


def outside_pu(net, vm_pu):
    """By how much each voltage of `by_runpp` is outside the band of its bus; negative within it."""
    return np.maximum(vm_pu.sub(net.bus.max_vm_pu, axis=0), vm_pu.rsub(net.bus.min_vm_pu, axis=0))


def assert_holds(net, outages=(), run_control=False):
    """runpp finds the applied redispatch within the band and at most 100 % loaded. Returns what it found."""
    found = by_runpp(redispatched(net), outages, run_control)
    assert outside_pu(net, found.vm_pu).max(axis=None) <= 1e-6
    assert found.loading.max(axis=None) <= 100.001
    return found


def assert_same_states(net, outages, run_control=False, tolerance=1e-6):
    """Without replays, find_congestion has the loadings and extreme voltages of `by_runpp`. Returns its summary."""
    net = copy.deepcopy(net)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1e-3  # so that every loading is listed
    summary = pc.find_congestion(
        net,
        flow="ac",
        outages=pc.Outages(outages, circuits="all", pickup="slack", splitting="screen"),
        all_pairs=True,
        max_ac_outages=0,
        run_control=run_control,
    )
    table, buses = net.res_congestion.query("et in ('line', 'trafo')"), net.res_congestion_bus
    solved = net.res_outage.query("status != 'inactive'")
    solved = list(zip(solved.outage_et, solved.outage_element, strict=True))
    expected = by_runpp(
        net, list(zip(net.res_outage.outage_et, net.res_outage.outage_element, strict=True)), run_control
    )
    for name, loading in expected.loading.items():
        listed = name in solved
        rows = table[
            (table.outage_et == name[0]) & (table.outage_element == name[1]) if listed else table.outage_et.isna()
        ]
        found = rows.set_index(["et", "element"]).loading_percent.reindex(loading.index, fill_value=0.0)
        assert found.values == pytest.approx(loading.values, rel=tolerance, abs=2e-3), name
    after = expected.vm_pu[solved]
    for column, vm_pu in (
        ("", expected.vm_pu[INTACT]),
        ("lowest_", after.min(axis=1)),
        ("highest_", after.max(axis=1)),
    ):
        assert buses[f"{column}vm_pu"].values == pytest.approx(vm_pu.values, abs=tolerance, nan_ok=True), column
    return summary


def at_step(net, profiles, step):
    """A copy of the net with the values of one step."""
    net = copy.deepcopy(net)
    for (table, column), values in profiles.items():
        if len(values.columns):
            net[table].loc[values.columns, column] = values.loc[step]
    return net
