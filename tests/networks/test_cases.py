"""The bundled cases against their sources' figures, with pandapower alone."""

import copy
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_congestion import networks
from pp_congestion.errors import InputError
from pp_congestion.networks._build import find_branch

ZHAO = ["zhao14", "zhao30", "zhao57", "zhao118"]


@cache
def reference(name):
    return json.loads((Path(__file__).parents[1] / "data" / f"{name}.json").read_text())


def branch_result(net, name, column=None):
    branch = reference(name)["inputs"]["congested_branch"]
    column = column or f"p_{branch['pandapower_side_at_from_bus']}_mw"
    return net[f"res_{branch['pandapower_table']}"].at[branch["pandapower_index"], column]


@pytest.mark.parametrize("name", ZHAO)
@pytest.mark.parametrize("chapter", [4, 5])
def test_zhao_flow_and_loading(name, chapter):
    net = getattr(networks, name)(chapter=chapter)
    pp.rundcpp(net)
    flow, limit = (
        reference(name)["computed"]["flow_mw"],
        reference(name)["inputs"]["limit_mw"][f"ch{chapter}"],
    )
    assert branch_result(net, name) == pytest.approx(flow, abs=1e-5)
    assert branch_result(net, name, "loading_percent") == pytest.approx(100 * abs(flow) / limit, rel=1e-7)
    branches = pd.concat([net.line, net.trafo])
    assert branches.max_p_mw[branches.max_loading_percent != 0].tolist() == [limit]


@pytest.mark.parametrize("name", ZHAO)
def test_zhao_bids_give_the_redispatch_cost_in_rundcopp(name):
    net = getattr(networks, name)()
    pp.rundcpp(net)
    prices = net.redispatch_bid.pivot(index=["et", "element"], columns="direction", values="price")
    for (et, element), price in prices.iterrows():  # each move is a unit of its own beside the fixed schedule
        unit, p_mw = net[et].loc[element], net[f"res_{et}"].p_mw[element]
        for low, high, slope in ((0, unit.max_p_mw - p_mw, price.up), (unit.min_p_mw - p_mw, 0, -price.down)):
            move = pp.create_sgen(net, unit.bus, 0, min_p_mw=low, max_p_mw=high, controllable=True)
            pp.create_poly_cost(net, move, "sgen", slope)
        net[et].loc[element, ["min_p_mw", "max_p_mw"]] = p_mw
    pp.rundcopp(net)
    assert net.res_cost == pytest.approx(reference(name)["computed"]["redispatch_ch4"]["cost"], abs=0.01)


@pytest.mark.parametrize("name", ZHAO)
def test_zhao_admittances_give_the_factors_of_matpower_data(name):
    """Zhao's eq. 5.20 at flat voltages depends on every tap and shunt."""
    net = getattr(networks, name)()
    net.load["scaling"] = net.gen["scaling"] = 0.2  # only the matrices are needed
    pp.runpp(net, numba=False)
    inputs, ppci = reference(name)["inputs"], net._ppc["internal"]
    branch = inputs["congested_branch"]
    row = net._pd2ppc_lookups["branch"][branch["pandapower_table"]][0] + branch["pandapower_index"]
    current = ppci["Yt" if branch["pandapower_side_at_from_bus"] == "lv" else "Yf"][row].toarray()[0]
    keep = net.bus.index != inputs["slack_bus"] - 1
    factors = current[keep] @ np.linalg.inv(ppci["Ybus"].toarray()[np.ix_(keep, keep)])
    expected = np.array(reference(name)["computed"]["zs_eq_5_20"]["matpower_data"]["flat"]["zs"])
    np.testing.assert_allclose(factors.real, expected[keep], atol=1e-6)


def test_zhao14_market():
    net, expected = networks.zhao14_market(), reference("zhao14_market")["computed"]
    branches = reference("zhao14_market")["inputs"]["branches"]
    for run, state in ((pp.rundcpp, "unconstrained"), (pp.rundcopp, "constrained")):
        run(net)
        flows = pd.concat({"line": net.res_line.p_from_mw, "trafo": net.res_trafo.p_hv_mw})
        order = list(zip(branches["pandapower_table"], branches["pandapower_index"], strict=True))
        np.testing.assert_allclose(flows[order], expected["flow_mw"][state], atol=1e-3)
    assert net.res_cost == pytest.approx(expected["cost"]["constrained"], abs=1e-3)


@pytest.mark.parametrize(
    ("outage", "cost"), [(None, 45732.61), ((16, 17), 45802.18), ((16, 21), 45769.51), ((21, 22), 46043.51)]
)
def test_song39_cost_in_each_topology(outage, cost):
    net = networks.song39()
    if outage:
        net.line.loc[find_branch(net, *outage)[1], "in_service"] = False
    pp.rundcopp(net)
    assert net.res_cost == pytest.approx(cost, abs=0.01)


def test_clusters118_nodal_optimum_and_partitions():
    net = networks.clusters118()
    assert net.load.p_mw.sum() == pytest.approx(3668)
    pp.rundcopp(net)
    assert net.res_cost == pytest.approx(37009.309, abs=0.05)
    lines = net.res_line.p_from_mw[net.line.max_p_mw.notna()]
    np.testing.assert_allclose([*lines, net.res_trafo.p_hv_mw[7]], [-10, -40, -40], atol=1e-4)
    assert sorted(set(net.bus.zone)) == list(range(1, 25))
    assert sorted(set(net.bus.cluster)) == list(range(1, 26))
    assert (net.bus.zone[30 - 1], net.bus.cluster[70 - 1]) == (8, 12)  # the two repairs


@pytest.mark.parametrize("name", sorted(set(networks.__all__) - {"simbench_germany"}))
@pytest.mark.slow
def test_each_call_gives_a_fresh_net(name):
    first = getattr(networks, name)()
    before = copy.deepcopy(first)
    first.line["x_ohm_per_km"] *= 2
    first.load["p_mw"] = 0.0
    assert pp.toolbox.nets_equal(getattr(networks, name)(), before)


def test_unknown_chapter_is_refused():
    with pytest.raises(InputError, match="4 or 5"):
        networks.zhao14(chapter=3)
