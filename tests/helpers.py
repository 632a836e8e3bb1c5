"""Nets for the tests, and independent readings of pandapower's results."""

import copy
import warnings
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from scipy.optimize import linprog

import pp_congestion as pc


@cache
def _load(name):
    if name == "empty":
        return pp.create_empty_network()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(pc.networks if name in pc.networks.__all__ else pn, name)()


def case(name):
    """A fresh copy of a bundled case, one of pandapower's, or of the "empty" net."""
    return copy.deepcopy(_load(name))


def solved(net, flow="dc"):
    """A copy of the net after pandapower's power flow."""
    net = copy.deepcopy(net)
    (pp.rundcpp if flow == "dc" else pp.runpp)(net)
    return net


def applied(net, flow="dc"):
    """A copy of the net with its redispatch applied, after pandapower's power flow."""
    net = copy.deepcopy(net)
    pc.apply_redispatch(net)
    return solved(net, flow)


def flows(net):
    """The MW into each branch's from or hv end, from the res tables of a solved net."""
    columns = {
        "line": net.res_line.p_from_mw,
        "trafo": net.res_trafo.p_hv_mw,
        "trafo3w_hv": net.res_trafo3w.p_hv_mw,
        "trafo3w_mv": -net.res_trafo3w.p_mv_mw,
        "trafo3w_lv": -net.res_trafo3w.p_lv_mw,
        "impedance": net.res_impedance.p_from_mw,
        "switch": net.res_switch.get("p_from_mw", pd.Series(dtype=float)),
    }
    return pd.concat({et: p for et, p in columns.items() if len(p)}).fillna(0.0)


def excess_percent(net, column="max_loading_percent"):
    """The loading of each line, trafo and trafo3w of a solved net less its limit, in percentage points."""
    parts = {}
    for et in ("line", "trafo", "trafo3w"):
        if len(net[et]):
            table = net[et].reindex(columns=list({column, "max_loading_percent"})).astype(float)
            limit = table[column].fillna(table.max_loading_percent).fillna(100.0).replace(0.0, np.inf)
            parts[et] = net[f"res_{et}"].loading_percent.fillna(0.0) - limit
    return pd.concat(parts)


def without(net, *elements, flow="dc"):
    """A solved copy of the net with the elements out of service."""
    net = copy.deepcopy(net)
    for et, element in elements:
        net[et].loc[element, "in_service"] = False
    (pp.rundcpp if flow == "dc" else pp.runpp)(net)
    return net


def indexed(table):
    """A result table with the index (et, element)."""
    return table.set_index(["et", "element"])


def assert_untouched(net, before):
    """The net has the same tables with the same content as its earlier deep copy."""
    assert net.keys() == before.keys()
    for name, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], table, check_exact=True, obj=name)


def two_buses(limit_mw=60.0, load_mw=100.0):
    """ext_grid - line - load, with an idle 100 MW gen at the load and no prices."""
    net = case("empty")
    pp.create_buses(net, 2, 110.0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.04, 0.4, 0, limit_mw / (np.sqrt(3) * 110))
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 0.0, min_p_mw=0, max_p_mw=100)
    pp.create_load(net, 1, load_mw)
    return net


def written_out_cost(net, outages=(), overload_price=None):
    """The cost of redispatch at marginal costs, with every limit as a row and all factors from rundcpp.

    For nets with one ext_grid, gens, linear costs and rated lines. Each outage is a list of elements.
    """
    units = [("ext_grid", 0)] + [("gen", i) for i in net.gen.index]
    base = solved(net)
    schedule = np.r_[base.res_ext_grid.p_mw, base.res_gen.p_mw]
    low, high = (np.r_[net.ext_grid[column], net.gen[column]] for column in ("min_p_mw", "max_p_mw"))
    price = indexed(net.poly_cost).cp1_eur_per_mw[units].to_numpy()

    def loading(state):
        return (np.sign(state.res_line.p_from_mw) * state.res_line.loading_percent).fillna(0.0).to_numpy()

    n_lines, rows, bounds = len(net.line), [], []
    mw_per_percent = np.sqrt(3) * 110 * net.line.max_i_ka.to_numpy() / 100
    for outage in [(), *outages]:
        state = without(net, *outage)
        before, slopes = loading(state), [np.zeros(n_lines)]
        for gen in net.gen.index:
            state.gen.loc[gen, "p_mw"] += 1
            pp.rundcpp(state)
            state.gen.loc[gen, "p_mw"] -= 1
            slopes.append(loading(state) - before)
        slope = np.column_stack(slopes)
        limit = net.line.get("max_loading_percent_nminus1", 100.0) if outage else 100.0
        excess = np.kron([0, 1] if outage else [1, 0], -np.diag(1 / mw_per_percent))
        rows += [np.hstack([slope, -slope, excess]), np.hstack([-slope, slope, excess])]
        bounds += [limit - before, limit + before]
    room = np.maximum(np.r_[high - schedule, schedule - low, np.full(2 * n_lines, 1e6 if overload_price else 0)], 0)
    result = linprog(
        np.r_[price, price, np.full(2 * n_lines, overload_price or 0)],
        np.vstack(rows),
        np.concatenate(bounds),
        [np.r_[np.ones(len(units)), -np.ones(len(units)), np.zeros(2 * n_lines)]],
        [0.0],
        np.column_stack([np.zeros(len(room)), room]),
    )
    return result.fun if result.success else None


def slow(*values):
    """Parameters of a test that run only with `pytest -m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)
