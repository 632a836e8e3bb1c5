import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import assert_untouched, flows, slow, solved, without
from tests.random_nets import quick, random_net, seeds
from tests.sharing import powsybl
from tests.sharing.cases import CASES, NETS, named, ring6, with_zones
from tests.traps import TRAPS, add_line, trap_net


def assert_sums_to(parts, net):
    """`net` is solved."""
    expected = flows(net).reindex(parts.index).to_numpy()
    assert parts.p_mw.to_numpy() == pytest.approx(expected, abs=1e-6)
    assert parts.drop(columns="p_mw").sum(axis=1).to_numpy() == pytest.approx(np.abs(expected), abs=1e-6)


def signed(parts):
    return parts.drop(columns="p_mw").mul(np.where(parts.p_mw < -1e-8, -1, 1), axis=0)


def idle(net):
    """A copy without any injection, and with one slack for each island of the traps."""
    net = copy.deepcopy(net)
    for et in ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", "dcline"):
        net[et]["in_service"] = False
    net.gen["p_mw"] = 0.0
    net.ext_grid["in_service"] &= (net.ext_grid.bus != 3) | (len(net.ext_grid) == 1)
    return net


@pytest.mark.parametrize("name", ["ring6", slow("case118")])
def test_the_parts_are_those_of_pypowsybl(name):
    net, columns = NETS[name](), CASES[name]["columns"][1:]
    before = copy.deepcopy(net)
    for state, rows in CASES[name]["decomposition"].items():
        parts = pc.decompose_flows(net, outage=None if state == "intact" else named(state), transit=True)
        found = parts.loc[[named(row[0]) for row in rows], columns].to_numpy()
        assert found == pytest.approx(np.array([row[1:] for row in rows]), abs=2e-5)
    assert_untouched(net, before)


@pytest.mark.parametrize("name", [name if name == "two_ext_grids" else slow(name) for name in TRAPS])
def test_the_parts_sum_to_pandapowers_flow_and_pst_is_its_flow_without_injections(name):
    net = with_zones(trap_net(name))
    last_line, gen = ("line", net.line.index[-1]), ("gen", net.gen.index[1])
    for outage in ([], [last_line], [gen, ("line", 0)], *([(et, 0)] for et in ("dcline", "trafo3w") if len(net[et]))):
        parts = pc.decompose_flows(net, outage=outage or None)
        assert_sums_to(parts, without(net, *outage))
        expected = flows(without(idle(net), *outage)).reindex(parts.index)
        assert signed(parts).pst.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


@pytest.mark.slow
@quick
@given(seeds)
def test_an_outage_gives_the_parts_of_the_net_without_the_element(seed):
    net = with_zones(random_net(seed), seed)
    if seed % 2:
        pp.create_ext_grid(net, np.setdiff1d(net.bus.index, [*net.gen.bus, *net.ext_grid.bus])[0], va_degree=0.5)
    pp.create_dcline(net, *net.gen.bus[:2], 12.0, 1.0, 0.2, 1.0, 1.0)
    stub = pp.create_bus(net, 110.0, zone="A")
    pp.create_sgen(net, stub, 9.0)
    for outage in (("line", seed % 9), ("gen", 2), ("load", 3), ("dcline", 0), ("line", add_line(net, 0, stub))):
        after, parts = without(net, outage), pc.decompose_flows(net, outage=outage, transit=True)
        assert_sums_to(parts.drop(columns="allocated"), after)
        expected = pc.decompose_flows(after, parts.index.tolist(), transit=True)
        pd.testing.assert_frame_equal(parts, expected, atol=1e-6)


def test_a_further_slack_counts_as_a_gen_with_its_output():
    net = with_zones(trap_net("two_ext_grids"))
    parts, p_mw = pc.decompose_flows(net, transit=True), solved(net).res_ext_grid.p_mw[1]
    net.ext_grid.loc[1, "in_service"] = False
    pp.create_sgen(net, 3, p_mw)
    pd.testing.assert_frame_equal(parts, pc.decompose_flows(net, transit=True), atol=1e-6)


def test_an_outage_may_part_two_slacks():
    net = with_zones(trap_net("two_ext_grids"))
    outage = [("line", 2), ("line", 4)]
    parts = pc.decompose_flows(net, outage=outage)
    pd.testing.assert_frame_equal(parts, pc.decompose_flows(without(net, *outage), parts.index.tolist()), atol=1e-6)


@pytest.mark.parametrize(("to_bus", "changed"), [(3, ["allocated"]), (1, ["internal", "loop_A"])])
def test_a_dcline_is_trade_between_zones_and_own_supply_inside_one(to_bus, changed):
    net = ring6()
    before = signed(pc.decompose_flows(net))
    pp.create_dcline(net, 0, to_bus, 60.0, 0.0, 0.0, 1.0, 1.0)
    change = (signed(pc.decompose_flows(net)) - before).abs().max()
    assert change.index[change > 1e-6].tolist() == changed


def test_a_zone_without_output_or_generators_has_keys_too():
    net = ring6()
    for zones in (dict(enumerate("ABCDEF")), dict(enumerate("AABCDA"))):
        parts = pc.decompose_flows(net, zones=zones)
        assert_sums_to(parts, solved(net))
        assert parts.pst.abs().max() == pytest.approx(20.0)
    assert not pc.decompose_flows(net, zones=dict(enumerate("ABCDEF"))).filter(regex="loop|internal").any(axis=None)


def test_branches_are_chosen_and_zones_named_as_the_user_does():
    net = ring6()
    net.line.loc[1, "in_service"] = False
    parts = pc.decompose_flows(net, [("line", 1), "trafo"], zones=dict(enumerate([10.0, 10, 2, 2, 1, 1])))
    assert parts.index.tolist() == [("line", 1), ("trafo", 0)] and not parts.iloc[0].any()
    assert parts.columns.tolist() == ["p_mw", "allocated", "internal", "pst", "loop_1", "loop_2", "loop_10"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": {0: "A"}}, "has no zone"),
        ({"zones": dict(enumerate([1, 1, "1", 2, 2, 2]))}, "number as text"),
        ({"outage": "line"}, "one element"),
        ({"outage": ("ext_grid", 0)}, "slack"),
        ({"branches": [("line", 77)]}, "77"),
        ({"transit": "no"}, "transit"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.decompose_flows(ring6(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ring6", "case118", 1, 2])
def test_pypowsybl_gives_the_same_parts(name):
    pytest.importorskip("pypowsybl")
    net = NETS[name]() if name in NETS else with_zones(random_net(name), name)
    if name == "ring6":
        net.gen.loc[1, "p_mw"] = 500.0  # the slack then draws power, and so is no key
    for outage in (None, ("line", 49 if name == "case118" else 1)):
        theirs = powsybl.as_ours(powsybl.decompose(powsybl.build(net), outage, sensitivity_epsilon=0))
        ours = pc.decompose_flows(net, outage=outage)
        pd.testing.assert_frame_equal(ours[ours.p_mw.abs() > 1e-3], theirs, check_like=True, atol=1e-3, rtol=0)
