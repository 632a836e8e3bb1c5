"""Nets for the tests, and independent readings of pandapower's results."""

import copy
import warnings
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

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
