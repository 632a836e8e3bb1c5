"""Seeded random nets that mix most kinds of element, each with outages of every kind and rules to study them by.

The seed's remainders choose the features, so a few seeds in a row have them all. Its random numbers choose the rest.
"""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from tests.by_hand import INTACT, SQRT3, Replay
from tests.helpers import case


def rules(seed):
    """The keywords of `Outages` for a seed. Eight seeds in a row have every combination."""
    return {
        "pickup": ("capacity", "slack")[seed % 4 in (1, 2)],
        "circuits": ("one", "all")[seed % 2],
        "splitting": ("screen", "report")[seed % 8 in (2, 4, 5, 7)],
    }


def mixed_net(seed, flow="dc"):
    """A net and its list of outages. The ratings admit another dispatch than the schedule in every state.

    For AC, which takes longer, it is a third of the outages.
    """
    return copy.deepcopy(_build(seed, flow))


@cache
def _build(seed, flow):
    random = np.random.default_rng(seed)
    net, outages = _grid(seed, random)
    if flow == "ac":
        outages = outages[seed % 3 :: 3]
    _rate(net, Replay(net, outages, **rules(seed), flow=flow), seed, random)
    movable = net.gen.index[net.gen.controllable & ~net.gen.slack & (net.gen.scaling > 0)]
    shares = 0.4 * random.dirichlet(np.ones(len(movable)))
    shares[random.integers(2)] += 0.6
    total = (net.gen.p_mw * net.gen.scaling)[movable].sum()
    net.gen.loc[movable, "p_mw"] = np.minimum(total * shares, net.gen.max_p_mw[movable].fillna(np.inf))
    net.gen.loc[movable, "p_mw"] /= net.gen.scaling[movable]
    return net, outages


def _grid(seed, random):
    """A 110 kV ring with chords, a 20 kV bus fed twice, a spur, and what else the seed asks for."""
    net, uniform = case("empty"), random.uniform
    net.user_pf_options = {"numba": False}
    spotless = seed % 6 == 1  # nothing in it calls for a reservation
    labels, vm_pu = {}, {}

    def label(et):
        return labels.setdefault(et, random.permutation(40).tolist()).pop()

    def bus(kv=110.0):
        index = pp.create_bus(net, kv, index=label("bus"))
        vm_pu[index] = uniform(0.99, 1.02)
        return index

    def line(a, b, **given):
        km = uniform(10, 40)
        return "line", pp.create_line_from_parameters(net, a, b, km, 0.04, 0.4, 5, 1, index=label("line"), **given)

    def trafo(a, b, lv_kv, **given):
        index = label("trafo")
        pp.create_transformer_from_parameters(
            net, a, b, 100, 110, lv_kv, 0.3, uniform(9, 16), 0, 0, index=index, **given
        )
        return "trafo", index

    def priced(et, index, sign=1):
        pp.create_poly_cost(net, index, et, sign * uniform(10, 60))
        return et, index

    def gen(at, **given):
        top = uniform(250, 400) if spotless else uniform(50, 120)
        given = {"min_p_mw": -50.0 * spotless, "max_p_mw": top, "scaling": uniform(0.7, 1.3), **given}
        given.setdefault("controllable", True)
        return priced("gen", pp.create_gen(net, at, uniform(8, 22), vm_pu[at], index=label("gen"), **given))

    def ext_grid(at, **given):
        limits = {"min_p_mw": -900.0, "max_p_mw": 900.0 if spotless else uniform(250, 350)}
        priced("ext_grid", pp.create_ext_grid(net, at, vm_pu[at], index=label("ext_grid"), **limits, **given))

    def load(at, **given):
        p_mw, scaling = uniform(14, 30), uniform(0.8, 1.2)
        return "load", pp.create_load(net, at, p_mw, 0.1 * p_mw, scaling=scaling, index=label("load"), **given)

    def sgen(at, **given):
        return "sgen", pp.create_sgen(net, at, uniform(5, 15), scaling=uniform(0.5, 1), index=label("sgen"), **given)

    ring = [bus() for _ in range(5)]
    lines = [
        line(a, b, parallel=1 + (k in (0, 3))) for k, (a, b) in enumerate(zip(ring, np.roll(ring, -1), strict=True))
    ]
    chord = line(ring[1], ring[3], parallel=3, df=0.9)
    idle = line(ring[0], ring[3], in_service=False)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_degree": 0.5}
    shifter = trafo(ring[0], ring[2], 110, tap_changer_type="Ideal", tap_pos=random.choice([-2, -1, 1, 2]), **taps)
    medium, low, spur = bus(20.0), bus(10.0), bus()
    feeder = trafo(ring[4], medium, 20, parallel=2)
    three = "trafo3w", label("trafo3w")
    pp.create_transformer3w_from_parameters(
        net, ring[2], medium, low, 110, 20, 10, 100, 80, 40, 12, 10, 14, 0.3, 0.3, 0.3, 0, 0, index=three[1]
    )
    radial = line(ring[random.integers(1, 5)], spur)

    ext_grid(ring[0])
    gens = [gen(ring[1]), gen(ring[3]), gen(ring[4], max_p_mw=np.nan), gen(ring[2], controllable=False)]
    gen(ring[1], scaling=0.0, min_p_mw=5.0)
    spur_gen = gen(spur)
    loads = [load(at, controllable=False) for at in (*ring[1:], medium, medium)]
    priced(*load(spur, controllable=True, min_p_mw=3.0, max_p_mw=40.0), sign=-1)
    wind = sgen(medium, controllable=False)
    priced(*sgen(spur, controllable=True, min_p_mw=0.0, max_p_mw=15.0))
    p_mw = uniform(5, 12) * (-1) ** (seed // 2)
    storage = "storage", pp.create_storage(net, ring[3], p_mw, 50.0, scaling=0.9, index=label("storage"))
    if seed % 3 == 0:
        load(low, controllable=False)

    groups = [[lines[0], gens[1]], [lines[2], chord, loads[0]], [gens[0], wind, storage]]
    singles = [lines[0], lines[1], lines[4], shifter, feeder, three, idle, gens[0], loads[2], wind, storage]
    if not spotless:
        singles.append(radial)
        groups += [[radial, gens[1]], [radial, spur_gen]]
    far_end = ring[4]
    if seed % 3 == 2:  # a second island, where the dcline ends if there is one
        far_end, other = bus(), bus()
        line(far_end, other, parallel=2)
        gen(other, slack=True, scaling=1.0, min_p_mw=-200.0, max_p_mw=200.0)
        gen(far_end)
        singles.append(load(far_end, controllable=False))
        load(other, controllable=False)
    if seed % 3 == 0:  # a second ext_grid, which one outage leaves in an island of its own
        near, far = bus(), bus()
        tie = line(ring[3], near)
        line(near, far)
        ext_grid(far, va_degree=uniform(-1, 1))
        gen(near)
        groups.append([tie, load(near, controllable=False), gens[0]])
        load(near, controllable=False)
        singles.append(tie)
    if seed % 4 >= 2:
        dcline = "dcline", label("dcline")
        ends = (ring[1], far_end) if seed % 2 else (far_end, ring[1])
        setting = {"loss_percent": 2.0, "loss_mw": 0.2, "vm_from_pu": vm_pu[ends[0]], "vm_to_pu": vm_pu[ends[1]]}
        pp.create_dcline(net, *ends, uniform(6, 14), **setting, max_p_mw=20.0, index=dcline[1])
        net.dcline["min_p_mw"] = 2.0
        singles.append(dcline)

    if seed % 4 == 2:
        pp.create_impedance(net, ring[1], ring[4], 0.01, 0.2, 100.0, index=label("impedance"))
    if seed % 6 in (3, 4):
        load(bus(), controllable=False)
    if seed % 6 == 5:  # a fixed unit above its range
        net.gen.loc[gens[3][1], "max_p_mw"] = 2.0
    if seed % 2 == 0:
        pp.create_switch(net, ring[1], lines[0][1], "l", in_ka=1.0, index=label("switch"))
        pp.create_switch(net, ring[3], lines[3][1], "l", in_ka=1.0, index=label("switch"))
        pp.create_switch(net, random.choice([ring[4], medium]), feeder[1], "t", in_ka=1.0, index=label("switch"))
    pp.create_switch(net, ring[1], lines[1][1], "l", index=label("switch"))
    return net, singles + groups


def _rate(net, replay, seed, random):
    """Give each branch limits a little above the highest flows of the replay."""
    for et in ("line", "trafo", "trafo3w"):
        net[et]["max_loading_percent"] = random.choice([100.0, 90.0, np.nan], len(net[et]))
        net[et]["max_loading_percent_nminus1"] = random.choice([120.0, 135.0, np.nan], len(net[et]))
    net.line["max_p_mw"] = net.trafo["max_p_mw"] = np.nan
    for key, branch in replay.intact.branches.items():
        et, element = key
        table = net[et.split("_")[0]]
        intact = after = 100.0
        if et not in ("switch", "impedance"):
            intact = np.nan_to_num(table.at[element, "max_loading_percent"], nan=100.0)
            after = np.nan_to_num(table.at[element, "max_loading_percent_nminus1"], nan=intact)
        used = max(
            s.branches[key].loading_percent / (intact if n == INTACT else after) for n, s in replay.states.items()
        )
        factor = used * random.uniform(1.05, 1.25) + 3 / branch.rating_mw
        if et in ("line", "trafo") and random.random() < 0.3:
            table.at[element, "max_p_mw"] = factor * branch.rating_mw
        elif et == "line":
            table.at[element, "max_i_ka"] *= factor
        elif et == "switch":
            table.at[element, "in_ka"] *= used * 1.02 + 1 / (SQRT3 * 110)
        elif et == "trafo":
            table.at[element, "df"] *= factor
        elif et == "trafo3w_mv":  # its sn_mva set the impedances too, so it is limited by percent
            windings = [b for (k, _), b in replay.pairs.items() if k[0].startswith("trafo3w")]
            highest = 1.1 * max(b.loading_percent for b in windings)
            table.loc[element, ["max_loading_percent", "max_loading_percent_nminus1"]] = highest, 1.05 * highest
    if seed % 6 == 3:
        net.line.loc[net.line.index[2], ["max_loading_percent", "max_loading_percent_nminus1"]] = 0.0, np.nan
