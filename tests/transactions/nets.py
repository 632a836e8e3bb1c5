"""Small nets with transactions, simple enough to work by hand."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

import pp_congestion as pc
from tests.helpers import case, solved
from tests.random_nets import random_net


@cache
def _ring(size):
    net = case("empty")
    buses = pp.create_buses(net, size, 110.0)
    pp.create_lines_from_parameters(net, buses, np.roll(buses, -1), 10.0, 0.1, 0.4, 0.0, 10.0)
    pp.create_ext_grid(net, 0)
    net.line["max_p_mw"] = np.nan
    return net


def ring(size, limits):
    """Equal lines, of which line n runs from bus n to the next, with the slack at bus 0.

    A transfer across d lines sends 1 - d / size that way, and d / size the other way round.
    """
    net = copy.deepcopy(_ring(size))
    net.line.loc[list(limits), "max_p_mw"] = list(limits.values())
    return net


def offer(net, bus, up, down, up_mw, down_mw):
    """An idle sgen that is paid ``up`` to raise its injection and pays ``down`` to lower it."""
    sgen = pp.create_sgen(net, bus, 0.0, min_p_mw=-down_mw, max_p_mw=up_mw)
    pc.create_bids(net, "sgen", [sgen, sgen], ["up", "down"], [up, -down])
    return sgen


def random_market(seed, count=6):
    """A random pool within its limits, with transactions on top that overload some lines, and wide offers."""
    random, net = np.random.default_rng(seed), random_net(seed)
    pool_mw = solved(net).res_line.p_from_mw.abs()
    ends = np.array([random.choice(len(net.bus), 3, replace=False) for _ in range(count)])
    pc.create_transactions(
        net,
        random.uniform(10, 60, count),
        ends[:, 0],
        [{first: 0.7, second: 0.3} for first, second in ends[:, 1:]],
        order=random.permutation(count),
        compensation_price=random.uniform(5, 50, count),
        willingness_to_pay=random.uniform(0, 9, count),
        on_top=True,
    )
    added_mw = np.maximum(solved(net).res_line.p_from_mw.abs() - pool_mw, 0)
    net.line["max_p_mw"] = pool_mw + 1 + added_mw * random.uniform(0.5, 1.3, len(net.line))
    net.line.loc[added_mw.idxmax(), "max_p_mw"] = pool_mw[added_mw.idxmax()] + 0.6 * added_mw.max()
    sgens = pp.create_sgens(net, net.bus.index, 0.0, min_p_mw=-200.0, max_p_mw=200.0)
    pc.create_bids(net, "sgen", sgens, "up", random.uniform(30, 60, len(sgens)))
    pc.create_bids(net, "sgen", sgens, "down", -random.uniform(5, 25, len(sgens)))
    return net


def settled(net):
    """A copy with the result applied, after pandapower's power flow."""
    net = copy.deepcopy(net)
    pc.apply_transactions(net)
    return solved(net)


def within_limits(net):
    """Whether no line of a solved net carries more than its ``max_p_mw``."""
    return not (net.res_line.p_from_mw.abs() > net.line.max_p_mw + 1e-5).any()
