"""PTDF, LODF, Zbus and AC tables: references, outages, labels and size limits."""

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import case, flows, solved, without
from tests.random_nets import quick, random_net, seeds
from tests.traps import trap_net


@pytest.mark.parametrize("name", ["plain", "two_ext_grids", "islands"])
def test_weighted_slack_is_a_transfer_to_those_buses(name):
    net = trap_net(name)
    column = pc.ptdf(net, slack={2: 3, 4: 1})[1]
    before = flows(solved(net))
    pp.create_sgens(net, [1, 2, 4], [1.0, -0.75, -0.25])
    assert column.to_numpy() == pytest.approx((flows(solved(net)) - before)[column.index].to_numpy(), abs=1e-9)


def test_a_slack_in_one_island_leaves_the_other_alone():
    table = pc.ptdf(trap_net("islands"), [("line", 6)], slack=2)
    assert table.to_numpy()[0] == pytest.approx([0, 0, 0, 0, 0, 0, -1])


@pytest.mark.parametrize("outage", [("line", 1), [("line", 1), ("line", 5)]])
def test_ptdf_under_an_outage_is_that_of_the_net_without_it(outage):
    net = trap_net("phase_shifter")
    table = pc.ptdf(net, outage=outage, slack=3)
    tripped = without(net, *([outage] if isinstance(outage, tuple) else outage))
    assert table.to_numpy() == pytest.approx(pc.ptdf(tripped, table.index, slack=3).to_numpy(), abs=1e-9)


def test_buses_that_an_outage_cuts_off_are_nan():
    table = pc.ptdf(trap_net("plain"), outage=[("line", 0), ("line", 1)])
    assert table.isna().all().tolist() == [False, True, False, False, False]


def test_trafo3w_selects_its_windings_in_the_order_asked():
    table = pc.ptdf(trap_net("trafo3w"), [("trafo3w", 0), ("line", 2)])
    assert list(table.index) == [("trafo3w_hv", 0), ("trafo3w_mv", 0), ("trafo3w_lv", 0), ("line", 2)]
    assert table.loc[("trafo3w_lv", 0), 5] == pytest.approx(-1)


def test_lodf_predicts_rundcpp_and_marks_bridges():
    net = case("case300")
    table, before = pc.lodf(net), flows(solved(net))
    assert table.isna().all().sum() == table.isna().any().sum() == 89
    for outage in table.columns[::25]:
        replay = without(net, outage)
        assert table[outage].isna().all() == replay.res_bus.va_degree.isna().any()
        if table[outage].notna().all():
            assert (before + table[outage] * before[outage] - flows(replay)).abs().max() < 1e-6


def test_a_line_between_two_slacks_splits_nothing():
    net = trap_net("islands")
    tie = pp.create_line_from_parameters(net, 2, 6, 10, 0.04, 0.4, 0, 1)
    before = flows(solved(net))
    predicted = before + pc.lodf(net, outages=[("line", tie)])["line", tie] * before["line", tie]
    assert predicted.to_numpy() == pytest.approx(flows(without(net, ("line", tie))).to_numpy(), abs=1e-9)


def test_lodf_of_one_circuit():
    net = trap_net("parallel_and_df")
    before = flows(solved(net))
    column = pc.lodf(net, outages=pc.Outages([("line", 0)], circuits="one"))["line", 0]
    net.line.loc[0, "parallel"] = 1
    assert (before + column * before["line", 0]).to_numpy() == pytest.approx(flows(solved(net)).to_numpy())


@quick
@given(seeds)
def test_zbus_of_a_grid_with_one_r_to_x_ratio_and_no_shunts_is_the_ptdf(seed):
    net, slack = random_net(seed), {1: 0.2, 5: 0.8}
    zbus = pc.zbus_sensitivity(net, shunts=False, slack=slack)
    assert zbus.to_numpy() == pytest.approx(pc.ptdf(net, slack=slack).to_numpy(), abs=1e-9)


def test_flat_voltages_follow_the_vector_group():
    net = trap_net("vector_group")
    assert (pc.zbus_sensitivity(net) - pc.ptdf(net)).abs().max(axis=None) < 0.01


@pytest.mark.parametrize(("quantity", "column"), [("p_mw", "p_from_mw"), ("q_mvar", "q_from_mvar")])
def test_ac_sensitivity_obeys_reactive_limits(quantity, column):
    net = case("case14")
    net.gen["max_q_mvar"] = 15.0
    pp.set_user_pf_options(net, enforce_q_lims=True)
    table, before = pc.ac_sensitivity(net, "line", quantity=quantity), solved(net, "ac").res_line[column]
    pp.create_sgen(net, 12, 0.001)
    assert table[12].to_numpy() == pytest.approx((solved(net, "ac").res_line[column] - before) / 0.001, abs=1e-4)


@pytest.mark.parametrize("function", [pc.ptdf, pc.lodf, pc.zbus_sensitivity, pc.ac_sensitivity])
def test_a_table_past_the_memory_limit_is_refused(function):
    net = case("case118")
    with pytest.raises(pc.InputError, match="Ask for fewer"):
        function(net, max_memory_mb=0.1)
    assert len(function(net, [("line", 0)], max_memory_mb=0.1)) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"branches": [("line", 99)]}, "net.line, index 99"),
        ({"branches": [("pipe", 0)]}, "pipe"),
        ({"branches": [3]}, r"\(et, element\)"),
        ({"slack": 99}, "net.bus, index 99"),
        ({"slack": 6}, "unsupplied"),
        ({"slack": {1: -1.0, 2: 2.0}}, "weights"),
        ({"slack": {1: np.nan}}, "weights"),
        ({"outage": "all"}, "one element"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pc.InputError, match=message):
        pc.ptdf(trap_net("dead_elements"), **arguments)
