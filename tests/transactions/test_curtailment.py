"""The five rules of curtailment against hand arithmetic and pandapower."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import pp_congestion as pc
from pp_congestion.transactions.rules import RULES
from tests.helpers import assert_untouched, case, excess_percent, flows, solved, without
from tests.random_nets import quick, seeds
from tests.transactions.nets import random_market, ring, settled, within_limits
from tests.traps import TRAPS, trap_net


def cuts(net, rule, **options):
    summary = pc.curtail_transactions(net, rule, **options)
    assert summary.confirmed and (summary.secure or "overload_price" in options)
    return net.res_transaction.curtailed_mw.tolist()


def four_trades():
    """On line 0 of a ring of four, A, B and C send 3/4, 1/2 and 1/4 of their MW, and D sends 1/4 against them.

    That is 30 + 30 + 20 - 5 = 75 MW, or 12 too many.
    """
    net = ring(4, {0: 63.0})
    pc.create_transactions(
        net,
        [40, 60, 80, 20],
        [0, 0, 0, 3],
        [1, 2, 3, 0],
        name=list("ABCD"),
        compensation_price=[30, 12, 8, 1],
        willingness_to_pay=[5, 7, 2, np.nan],
        on_top=True,
    )
    return net


BY_HAND = {
    "first_come": [0, 0, 68, 20],  # D goes first and adds 5 MW, so C has to remove 17
    "pro_rata": [30 * 12 / 42.5, 30 * 12 / 42.5, 20 * 12 / 42.5, 0],  # 30 * 3/4 + 30 * 1/2 + 20 * 1/4 = 42.5
    "minimum_net": [16, 0, 0, 0],
    "compensation": [0, 24, 0, 0],  # a MW of relief costs 40, 24 and 32
    "willingness_to_pay": [0, 0, 48, 0],  # D pays nothing, but cutting it does not help
}


@pytest.mark.parametrize("rule", RULES)
def test_five_rules_by_hand(rule):
    net = four_trades()
    assert cuts(net, rule) == pytest.approx(BY_HAND[rule], abs=1e-6)
    after = settled(net)
    assert after.res_line.p_from_mw[0] == pytest.approx(63)
    assert after.transaction.p_mw.tolist() == pytest.approx((net.transaction.p_mw - BY_HAND[rule]).tolist(), abs=1e-6)
    assert after.load.p_mw.tolist() == pytest.approx(after.transaction.p_mw.tolist())
    assert cuts(after, rule) == [0, 0, 0, 0] and not after.res_transaction.income.any()


def test_one_table_compares_the_rules():
    net = four_trades()
    before = copy.deepcopy(net)
    table = pc.compare_curtailment(net)
    assert_untouched(net, before)
    assert table.curtailed_mw.to_dict() == pytest.approx({rule: sum(mw) for rule, mw in BY_HAND.items()})
    assert table.cost.tolist() == pytest.approx([0, 0, 0, 24 * 12, 0])
    assert table.income.tolist() == pytest.approx([0, 0, 0, 0, 40 * 5 + 60 * 7 + 32 * 2])
    assert table.compensation_value["minimum_net"] == pytest.approx(16 * 30)

    net.transaction.loc[1, "compensation_price"] = np.nan
    table = pc.compare_curtailment(net)
    assert table.secure.tolist() == [True, True, True, False, True]
    assert "needs a price from transaction 'B'" in table.note["compensation"]


def test_order_of_submission_and_selective_cuts():
    net = four_trades()
    assert cuts(net, "first_come", selective=True) == pytest.approx([0, 0, 48, 0])
    net.transaction["order"] = [2, 9, 1, 3]
    assert cuts(net, "first_come") == pytest.approx([0, 24, 0, 0])


def test_among_equals_the_latest_is_cut():
    net = ring(3, {0: 50.0})
    pc.create_transactions(net, 30, [0] * 3, [1] * 3, order=[1, 3, 2], compensation_price=0.0, on_top=True)
    for rule in ("minimum_net", "compensation", "willingness_to_pay"):
        assert cuts(net, rule) == pytest.approx([0, 15, 0])


@pytest.mark.parametrize("rule", RULES)
def test_a_cut_that_removes_a_counterflow(rule):
    """In a triangle, B (0 to 1) alone overloads line 0, but runs against A (1 to 2) on line 1.

    A runs against B on line 0. The limits are 2b - a <= 90 and 2a - b <= 36, for a = 60 and b = 90.
    Cutting B to 75 would serve line 0 but overload line 1, so both must go down, to 54 and 72.
    """
    net = ring(3, {0: 30.0, 1: 12.0})
    pc.create_transactions(net, [60, 90], [1, 0], [2, 1], compensation_price=10.0, on_top=True)
    assert pc.find_congestion(net).overloads.element.tolist() == [0]
    # In strict order all of B goes before A is touched, and A alone may then have 18 MW.
    assert cuts(net, rule) == pytest.approx([42, 90] if rule == "first_come" else [6, 18], abs=1e-6)
    assert within_limits(settled(net))


def pool_and_counterflow(limit_mw):
    """The pool sends 60 MW over line 0, A adds 20 and the later B takes 10 away."""
    net = ring(3, {0: limit_mw})
    pp.create_load(net, 1, 90.0)
    pc.create_transactions(net, [30, 15], [0, 1], [1, 0], compensation_price=10.0, on_top=True)
    return net


def test_first_come_keeps_a_counterflow_that_the_pool_needs():
    net = pool_and_counterflow(54.0)
    summary = pc.curtail_transactions(net, "first_come")
    assert summary.secure and "strict order" in summary.notes[0]
    assert net.res_transaction.curtailed_mw.tolist() == pytest.approx([24, 0])


@pytest.mark.parametrize("rule", RULES)
def test_an_overload_that_no_cut_removes(rule):
    net = pool_and_counterflow(45.0)
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError, match="pool") as error:
        pc.curtail_transactions(net, rule)
    assert error.value.overloads.overload_mw.tolist() == pytest.approx([5])
    assert_untouched(net, before)
    assert cuts(net, rule, overload_price=100) == pytest.approx([30, 0], abs=1e-3)
    assert net.res_transaction_overload.overload_mw.tolist() == pytest.approx([5], abs=1e-3)


@pytest.mark.parametrize("rule", RULES)
def test_outages(rule):
    net = four_trades()
    net.line.loc[0, "max_p_mw"] = 100.0
    assert sum(cuts(net, rule, outages="all")) >= 60 - 1e-6  # without line 3, line 0 carries 40 + 60 + 80 - 20 MW
    after = settled(net)
    assert max(without(after, ("line", k)).res_line.p_from_mw[0] for k in (1, 2, 3)) == pytest.approx(100)


def test_the_outage_of_a_seller():
    """If the seller at bus 1 trips, the slack serves its buyer there, with 2/3 over line 0."""
    net = ring(3, {0: 40.0})
    pc.create_transaction(net, 90, 1, 1, on_top=True)
    assert cuts(net, "pro_rata", outages=[("sgen", 0)]) == pytest.approx([30])


def test_published_case_under_every_rule():
    assert pc.compare_curtailment(case("transactions57")).secure.all()


@settings(quick, max_examples=3)
@given(seeds)
def test_rules_on_random_nets(seed):
    """The factors come from pandapower's flows, and the optima from a dense linear problem."""
    net = random_market(seed)
    base, columns, table = solved(net).res_line.p_from_mw, [], net.transaction
    for _, parties in net.transaction_party.groupby("transaction"):
        trial = copy.deepcopy(net)
        for party in parties.itertuples():
            trial[party.et].loc[party.element, "p_mw"] -= party.share
        pp.rundcpp(trial)
        columns.append(trial.res_line.p_from_mw - base)
    factors, room = np.column_stack(columns), np.r_[net.line.max_p_mw - base, net.line.max_p_mw + base]
    rows, bounds = np.vstack([factors, -factors]), np.column_stack([0 * table.p_mw, table.p_mw])
    found = {rule: np.array(cuts(net, rule)) for rule in RULES}
    assert all((rows @ cut_mw <= room + 1e-5).all() for cut_mw in found.values())
    for rule, price in (("minimum_net", np.ones(len(table))), ("compensation", table.compensation_price.values)):
        assert price @ found[rule] == pytest.approx(linprog(price, rows, room, bounds=bounds).fun, rel=1e-4)
    slope = found["pro_rata"] / table.p_mw.values  # no direction lowers the sum of cut^2 / MW
    assert linprog(slope, rows, room, bounds=bounds).fun == pytest.approx(slope @ found["pro_rata"], rel=1e-5)
    for m in np.argsort(-table.willingness_to_pay.values):
        bounds[m, 1] = linprog(np.eye(len(table))[m], rows, room, bounds=bounds).fun + 1e-9
    assert found["willingness_to_pay"] == pytest.approx(bounds[:, 1], abs=1e-4)
    in_order = (found["first_come"] / table.p_mw.values)[np.argsort(table.order.values)]
    assert (np.diff(in_order) >= 0).all() and ((in_order > 0) & (in_order < 1)).sum() <= 1


QUICK_TRAPS = ("label_gaps", "two_ext_grids", "slack_gen", "scaling", "phase_shifter")


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in QUICK_TRAPS else pytest.mark.slow) for n in TRAPS])
def test_traps(name):
    """The slack sells most of the load behind the overloaded line."""
    net = trap_net(name)
    slack_bus, load_bus = net.line.loc[0, ["from_bus", "to_bus"]]
    way = np.sign(solved(net).res_line.p_from_mw[0])
    pc.create_transaction(net, 0.9 * net.load.p_mw.iloc[0] * net.load.scaling.iloc[0], slack_bus, load_bus)
    pc.create_transaction(net, 5.0, load_bus, slack_bus, on_top=True)
    parts = pc.transaction_flows(net)
    assert parts.sum(axis=1).to_numpy() == pytest.approx(flows(solved(net))[parts.index].to_numpy(), abs=1e-8)
    assert way * parts.loc[("line", 0), 0] > 0
    assert cuts(net, "pro_rata")[1] == 0
    assert excess_percent(settled(net)).max() == pytest.approx(0, abs=1e-4)
    summary = pc.run_adjustment_auction(net, overload_price=1e4, find_must_run=False)
    assert summary.confirmed and summary.secure == (excess_percent(settled(net)).max() < 1e-4)
    assert net.res_transaction_flow.groupby(["et", "element"], sort=False).p_mw.sum().tolist() == pytest.approx(
        net.res_transaction_limit.p_mw.tolist()
    )
