"""Nets with storage and ramps, and checks of the result tables that use nothing of the package."""

import copy
import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.helpers import case, solved
from tests.pglib import pglib_case
from tests.random_nets import random_net

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "storage.json").read_text())
BATTERY = {"min_p_mw": -30.0, "max_p_mw": 30.0, "min_e_mwh": 5.0, "max_e_mwh": 50.0, "soc_percent": 20.0}


def two_bus(load_mw=(40, 60, 140, 120), *, ramp=None, storage=True, **battery):
    """A gen at 10 behind a line of 100 MW. At the load are a slack at 50 and a storage."""
    net = case("empty")
    pp.create_buses(net, 2, 100.0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.5, 10.0, 0.0, 100 / (np.sqrt(3) * 100))
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1, min_p_mw=0.0, max_p_mw=200.0), "ext_grid", 50.0)
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0.0, min_p_mw=0.0, max_p_mw=200.0), "gen", 10.0)
    pp.create_load(net, 1, 40.0)
    if storage:
        terms = BATTERY | {"charge_efficiency": 0.8, "discharge_efficiency": 0.9} | battery
        pp.create_storage(net, 1, 0.0, controllable=True, **terms)
    if ramp is not None:
        net.gen[["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = float(ramp)
    return net, {("load", "p_mw"): pd.DataFrame({0: np.array(load_mw, float)})}


def pglib_day(name, *, storage=True, ramps=True):
    net, given = pglib_case({"case118": "case118_ieee", "case1354": "case1354_pegase"}[name]), REFERENCE[name]
    net.trafo["shift_degree"] = 0.0
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0
    for terms in given["storage"] if storage else ():
        pp.create_storage(net, p_mw=0.0, controllable=True, **terms)
    for way, share in zip(("up", "down"), given["ramp_shares"], strict=True) if ramps else ():
        net.gen[f"ramp_{way}_mw_per_h"] = (share * net.gen.max_p_mw).where(net.gen.max_p_mw > 0)
    loads = pd.DataFrame(np.outer(REFERENCE["load_factors"], net.load.p_mw), columns=net.load.index)
    return net, {("load", "p_mw"): loads}


def random_period(seed, n_steps=6, *, ramps=True):
    net, random = random_net(seed), np.random.default_rng(seed)
    net.line["max_i_ka"] *= 1.1
    for bus in random.choice(len(net.bus), 2, replace=False):
        size = random.uniform(5, 20)
        terms = {"min_p_mw": -size, "max_p_mw": size, "soc_percent": random.uniform(20, 80), "controllable": True}
        terms |= dict(zip(("charge_efficiency", "discharge_efficiency"), random.uniform(0.85, 1, 2), strict=True))
        pp.create_storage(net, bus, 0.0, 2 * size, min_e_mwh=0.2 * size, **terms)
        pp.create_poly_cost(net, net.storage.index[-1], "storage", 0.0)
    if ramps:
        net.gen[["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = random.uniform(8, 25, (len(net.gen), 2))
    level = random.uniform(0.6, 1.0, n_steps)
    return net, {("load", "p_mw"): pd.DataFrame(np.outer(level, net.load.p_mw))}


def assert_energies(net, table, step_hours=1.0, *, ends=True):
    """``e_mwh`` follows from ``p_mw``, stays in its range, and ends where it began."""
    for element, rows in table.groupby("element"):
        own, p_mw = net.storage.loc[element], rows.p_mw.to_numpy()
        start = own.soc_percent / 100 * own.max_e_mwh
        stored = np.where(p_mw > 0, p_mw * own.get("charge_efficiency", 1), p_mw / own.get("discharge_efficiency", 1))
        e_mwh = start + step_hours * stored.cumsum()
        np.testing.assert_allclose(rows.e_mwh, e_mwh, atol=1e-5)
        assert own.min_e_mwh - 1e-4 <= e_mwh.min() <= e_mwh.max() <= own.max_e_mwh + 1e-4
        assert not ends or abs(e_mwh[-1] - start) < 1e-4


def assert_ramps(net, table, step_hours=1.0):
    rise = table.query("et == 'gen'").pivot(index="step", columns="element", values="p_mw").diff().iloc[1:]
    assert rise.size
    assert not (rise > step_hours * net.gen.ramp_up_mw_per_h[rise.columns] + 1e-5).any().any()
    assert not (-rise > step_hours * net.gen.ramp_down_mw_per_h[rise.columns] + 1e-5).any().any()


def replayed(net, profiles, step, *tables, flow="dc"):
    """pandapower's flow with the loads of a step and the ``p_mw`` of the tables."""
    net = copy.deepcopy(net)
    for (et, column), frame in profiles.items():
        net[et].loc[frame.columns, column] = frame.iloc[step].to_numpy()
    for table in tables:
        for row in table[table.step == step].itertuples():
            if (et := getattr(row, "et", "storage")) != "ext_grid":
                net[et].loc[row.element, "p_mw"] = row.p_mw
    return solved(net, flow)


def written_out_cost(net, profiles, step_hours=1.0, *, free_end=False):
    """The nodal market of a ``random_period`` with angles, and a binary for each storage and step, in scipy."""
    loads, line, storage = profiles["load", "p_mw"].to_numpy(), net.line, net.storage
    plants = pd.concat([net.ext_grid, net.gen], ignore_index=True)
    count, n_buses, n_plants, n_storages = len(loads), len(net.bus), len(plants), len(storage)
    sizes = np.cumsum([0, n_buses, n_plants, *[n_storages] * 4])
    angle, p, c, d, e, way = (np.eye(sizes[-1])[a:b] for a, b in pairwise(sizes))
    at = np.eye(n_buses)
    across = at[line.from_bus] - at[line.to_bus]
    flow = (110**2 / (line.x_ohm_per_km * line.length_km)).to_numpy()[:, None] * across @ angle
    limit, size = np.sqrt(3) * 110 * line.max_i_ka.to_numpy(), storage.max_p_mw.to_numpy()
    start = (storage.soc_percent / 100 * storage.max_e_mwh).to_numpy()
    now, before = np.eye(count), np.eye(count, k=-1)

    def each(rows, lower, upper):
        return LinearConstraint(
            np.kron(now, rows), *(np.broadcast_to(b, (count, len(rows))).ravel() for b in (lower, upper))
        )

    gain = storage.charge_efficiency.to_numpy()[:, None] * c - d / storage.discharge_efficiency.to_numpy()[:, None]
    first = np.kron(now[0], start)
    ramps = [
        plants.get(f"ramp_{name}_mw_per_h", pd.Series(np.nan, plants.index)).fillna(1e6) for name in ("down", "up")
    ]
    demand = loads @ at[net.load.bus]
    constraints = [
        each(at[plants.bus].T @ p + at[storage.bus].T @ (d - c) - across.T @ flow, demand, demand),
        each(flow, -limit, limit),
        each(p, plants.min_p_mw, plants.max_p_mw),
        each(e, storage.min_e_mwh, storage.max_e_mwh),
        each(np.vstack([c, d]), 0, np.inf),
        each(way, 0, 1),
        each(c - size[:, None] * way, -np.inf, 0),
        each(d + size[:, None] * way, -np.inf, size),
        LinearConstraint(np.kron(now, e - step_hours * gain) - np.kron(before, e), first, first),
        LinearConstraint(
            np.kron((now - before)[1:], p), *(np.tile(step_hours * r, count - 1) for r in (-ramps[0], ramps[1]))
        ),
        *[LinearConstraint(np.kron(now[-1], e), start, start)] * (not free_end),
    ]
    cost = step_hours * np.tile(net.poly_cost.cp1_eur_per_mw.to_numpy()[:n_plants] @ p, count)
    whole = np.tile(way.sum(axis=0), count)
    return milp(
        cost, constraints=constraints, integrality=whole, bounds=Bounds(-1e5, 1e5), options={"mip_rel_gap": 1e-9}
    ).fun
