"""min_move_mw, max_units and time_limit_s."""

import copy
import itertools
import signal
import threading

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from pp_congestion.optimize import mip
from pp_congestion.optimize.problem import Problem
from tests.helpers import applied, assert_untouched, case, excess_percent, slow, two_buses
from tests.random_nets import quick, random_net, seeds


def three_gens():
    """40 MW must move to gens of 35 MW at 20, 10 MW at 30 and 100 MW at 60. The slack refunds 10."""
    net = two_buses()
    net.gen["max_p_mw"] = 35.0
    pp.create_gens(net, [1, 1], 0.0, min_p_mw=0, max_p_mw=[10, 100])
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_costs(net, net.gen.index, "gen", [20, 30, 60])
    return net


@pytest.mark.parametrize(
    ("rules", "moves_mw"),
    [
        ({}, [35, 5, 0]),
        ({"min_move_mw": 8}, [32, 8, 0]),
        ({"min_move_mw": 12}, [28, 0, 12]),
        ({"min_move_mw": 45}, [0, 0, 45]),
        ({"max_units": 2}, [0, 0, 40]),
    ],
)
def test_hand_worked_orders(rules, moves_mw):
    net = three_gens()
    summary = pc.run_redispatch(net, price_rule="cost", **rules)
    assert net.res_redispatch.delta_p_mw.tolist() == pytest.approx([-sum(moves_mw), *moves_mw])
    assert (summary.cost, summary.gap) == pytest.approx((np.dot(moves_mw, [10, 20, 50]), 0))


def test_under_soft_limits_the_rules_are_named_as_the_cause():
    summary = pc.run_redispatch(three_gens(), max_units=1, overload_price=500)
    assert (summary.overloads.cause.tolist(), list(summary.causes)) == (["orders"], ["orders"])


def test_rules_that_leave_no_answer_are_named():
    with pytest.raises(pc.InfeasibleError, match=r"with max_units=1.*moves 3 units") as caught:
        pc.run_redispatch(three_gens(), max_units=1)
    assert caught.value.overloads.cause.tolist() == ["orders"]
    net = three_gens()
    net.gen["max_p_mw"] = 1.0
    with pytest.raises(pc.InfeasibleError) as caught:
        pc.run_redispatch(net, max_units=1)
    assert "orders" not in caught.value.causes


@pytest.mark.parametrize("rules", [{"max_units": 1.5}, {"min_move_mw": -1}, {"time_limit_s": "1"}])
def test_bad_rules_are_refused(rules):
    with pytest.raises(pc.InputError, match=next(iter(rules))):
        pc.run_redispatch(three_gens(), **rules)


@pytest.mark.slow
@pytest.mark.parametrize("outages", [None, "all"])
@pytest.mark.parametrize("quadratic", [0.0, 0.2])
@quick
@given(seed=seeds)
def test_max_units_finds_the_best_of_all_sets(quadratic, outages, seed):
    net = random_net(seed, n_gens=4)
    net.poly_cost["cp2_eur_per_mw2"] = quadratic
    net.ext_grid["min_p_mw"] = net.ext_grid["max_p_mw"] = net.load.p_mw.sum() - net.gen.p_mw.sum()
    options = {"price_rule": "cost", "move_price": 0, "overload_price": 300.0, "outages": outages}

    def total(own, **rules):
        summary = pc.run_redispatch(own, **options, **rules)
        return summary.cost + summary.overload_cost

    costs = []
    for chosen in itertools.combinations(net.gen.index, 2):
        own = copy.deepcopy(net)
        own.gen["controllable"] = own.gen.index.isin(chosen)
        costs.append(total(own))
    assert total(net, max_units=2) == pytest.approx(min(costs), rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("seed", [1, slow(2), slow(3), slow(5)])
@pytest.mark.parametrize("flow", ["dc", slow("ac")])
def test_the_orders_keep_the_rules_and_the_limits(flow, seed):
    net = random_net(seed)
    net.line["max_i_ka"] *= 1.25
    summary = pc.run_redispatch(net, flow=flow, min_move_mw=12, max_units=4)
    moved_mw = (net.res_redispatch.delta_p_mw - net.res_redispatch.loss_mw).abs()
    assert 0 < summary.n_units_moved <= 4
    assert moved_mw[moved_mw > 1e-6].min() > 12 - 0.011
    assert excess_percent(applied(net, flow)).max() < 1e-3


def test_a_series_keeps_the_rules_in_every_step():
    net = three_gens()
    pc.run_redispatch_series(
        net, {("load", "p_mw"): pd.DataFrame({0: [100.0, 62.0]})}, price_rule="cost", min_move_mw=8
    )
    assert net.res_series_step.cost.tolist() == pytest.approx([32 * 10 + 8 * 20, 8 * 10])


def test_without_time_the_first_guess_is_returned_with_its_gap():
    summary = pc.run_redispatch(three_gens(), price_rule="cost", min_move_mw=8, time_limit_s=0)
    assert summary.secure
    assert summary.gap == pytest.approx((480 - 450) / 480, abs=1e-4)  # beside the cost without the rule
    assert any("time_limit_s" in note for note in summary.notes)


def test_without_time_and_without_an_answer_the_error_says_so():
    with pytest.raises(pc.ConvergenceError, match="time_limit_s"):
        pc.run_redispatch(three_gens(), price_rule="cost", max_units=2, time_limit_s=0)


@pytest.mark.slow
def test_the_gap_bounds_the_cost_on_a_large_grid():
    net = case("case3120sp")
    options = {"price_rule": "cost", "move_price": 100, "overload_price": 2000.0}

    def total(summary):
        return summary.cost + summary.overload_cost + 100 * (summary.up_mw + summary.down_mw)

    free, hurried = pc.run_redispatch(net, **options), pc.run_redispatch(net, max_units=8, time_limit_s=1, **options)
    assert hurried.n_units_moved <= 8
    assert total(free) - 1 <= total(hurried) * (1 - hurried.gap) <= total(hurried)


@pytest.mark.slow
def test_ctrl_c_stops_a_search_that_would_not_end():
    """A market split problem (Cornuejols and Dawande 1999) of this size keeps any solver busy for days."""
    weights, problem = np.random.default_rng(0).integers(0, 100, (8, 70)), Problem()
    target = weights.sum(axis=1) // 2
    problem.add_rows(problem.add_variables(np.zeros(70), 1.0, integer=True), weights, target, target)
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        mip.solve_mixed(problem, None, lambda x: True)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_leaves_the_net_as_it_was(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    run = mip.highspy.Highs.run

    def interrupted(highs):
        if len(highs.getLp().integrality_):
            signal.raise_signal(signal.SIGINT)
        return run(highs)

    monkeypatch.setattr(mip.highspy.Highs, "run", interrupted)
    net = three_gens()
    before = copy.deepcopy(net)
    with pytest.raises(KeyboardInterrupt):
        pc.run_redispatch(net, max_units=2)
    assert_untouched(net, before)
