"""The adjustment auction against the published case, hand arithmetic and pandapower."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from hypothesis import Phase, assume, given, settings
from scipy import sparse

import pp_congestion as pc
from pp_congestion.optimize.engine import Engine
from pp_congestion.optimize.problem import Problem
from pp_congestion.transactions import relief
from pp_congestion.transactions.least_squares import shortest
from tests.helpers import assert_untouched, case, solved, without
from tests.random_nets import quick, seeds
from tests.transactions.nets import offer, random_market, ring, settled, within_limits

COMPUTED = json.loads((Path(__file__).parents[1] / "data" / "transactions57.json").read_text())["computed"]
OFFER_BUSES = [2, 11, 7, 8, 1, 5]


def injections(net):
    units = net.res_transaction_unit.query("et != 'ext_grid'").set_index("bus")
    return (units.delta_p_mw * np.where(units.et == "load", -1, 1)).reindex(OFFER_BUSES, fill_value=0.0).to_numpy()


def bids_at(net, bus):
    bids = net.redispatch_bid
    return np.array([net[et].bus[element] == bus for et, element in zip(bids.et, bids.element, strict=True)])


def assert_matches(net, summary, expected):
    limits = net.res_transaction_limit
    assert summary.secure and summary.confirmed
    assert summary.cost == pytest.approx(expected["cost"], abs=1e-3)
    assert injections(net) == pytest.approx(expected["net_mw"], abs=1e-3)
    assert limits.usage_price.to_numpy() == pytest.approx(expected["mu"], abs=1e-3)
    assert (limits.p_mw - limits.p_before_mw).to_numpy() == pytest.approx(expected["flow_change_mw"], abs=1e-3)


def test_published_case():
    net = case("transactions57")
    summary = pc.run_adjustment_auction(net)
    assert_matches(net, summary, COMPUTED["relief"])
    flows = net.res_transaction_flow.query("cause == 'transaction'")
    assert flows.p_mw.to_numpy() == pytest.approx(np.ravel(COMPUTED["flow_by_transaction_after_relief"]), abs=1e-3)
    assert flows.groupby("element").usage_charge.sum().tolist() == pytest.approx(
        COMPUTED["total_charge_by_line"], abs=0.01
    )
    assert net.res_transaction.usage_charge.tolist() == pytest.approx(COMPUTED["total_charge_by_transaction"], abs=0.01)
    split = net.res_transaction_split.pivot(index="transaction", columns="bus", values="injection_mw")
    assert split[OFFER_BUSES].to_numpy() == pytest.approx(np.array(COMPUTED["split_with_tie_break"]), abs=1e-3)
    needed = [int(bus) - 1 for bus, result in COMPUTED["without_offer_at_bus"].items() if result == "infeasible"]
    assert sorted(net[et].bus[element] for et, element in summary.must_run) == sorted(needed)

    after = settled(net)
    assert after.res_line.loading_percent[[1, 17]].tolist() == pytest.approx([100, 100])
    sellers = after.transaction_party.query("transaction == 3 and role == 'seller'")
    assert (450 * sellers.share).tolist() == pytest.approx([351 - 10, 99 + 10])
    assert after.transaction.p_mw.tolist() == [282, 197, 322, 450]


def test_a_dear_offer_at_bus_9_freezes_its_transaction():
    net = case("transactions57")
    net.redispatch_bid.loc[bids_at(net, 8) & (net.redispatch_bid.direction == "up"), "price"] = 35.0
    assert_matches(net, pc.run_adjustment_auction(net, find_must_run=False), COMPUTED["price_up_bus9_35"])
    assert net.res_transaction_unit.query("et != 'ext_grid'").must_run.isna().all()


@pytest.mark.parametrize(("bus", "expected"), COMPUTED["without_offer_at_bus"].items())
def test_without_one_offer(bus, expected):
    net = case("transactions57")
    net.redispatch_bid = net.redispatch_bid[~bids_at(net, int(bus) - 1)]
    if expected != "infeasible":
        assert_matches(net, pc.run_adjustment_auction(net, find_must_run=False), expected)
        return
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError) as error:
        pc.run_adjustment_auction(net)
    assert len(error.value.overloads)
    assert_untouched(net, before)


def test_the_two_simpler_schemes():
    """Without eq. 22 and 26 the auction is a plain redispatch, which rundcopp solves too."""
    net = case("transactions57")
    assert_matches(net, pc.run_adjustment_auction(net, relief_per_transaction=False), COMPUTED["relief"])
    own = net.res_transaction_split.query("cause == 'transaction'")
    assert own.groupby("transaction").injection_mw.sum().to_dict() == pytest.approx({2: 0, 3: 0}, abs=1e-9)

    plain = pc.run_adjustment_auction(net, relief_per_transaction=False, separate_markets=False)
    peer = case("transactions57")
    peer.gen["controllable"] = False
    peer.ext_grid[["min_p_mw", "max_p_mw"]] = 479.0
    for bid in peer.redispatch_bid.itertuples():
        sign = 1 if (bid.direction == "up") == (bid.et == "gen") else -1
        low, high = sorted([0, sign * bid.p_mw])
        sgen = pp.create_sgen(peer, peer[bid.et].bus[bid.element], 0, min_p_mw=low, max_p_mw=high, controllable=True)
        pp.create_poly_cost(peer, sgen, "sgen", sign * bid.price)
    pp.rundcopp(peer)
    assert plain.cost == pytest.approx(peer.res_cost, abs=1e-3)
    assert net.res_transaction_party.share.tolist() == net.transaction_party.share.tolist()


def rho_case(limit_mw=71.0):
    """A triangle. A sends 90 MW from bus 0 to 1, and B 60 MW from bus 0 to 2: 60 + 20 MW on line 0.

    On line 2, which runs from bus 2 to 0, they are 30 + 40 MW the other way.
    """
    net = ring(3, {0: limit_mw})
    pc.create_transactions(net, [90, 60], [0, 0], [1, 2], name=["A", "B"], on_top=True)
    return net


def test_the_rho_term_by_hand_and_by_finite_difference():
    """Line 0 has 9 MW too many: 6.75 of A and 2.25 of B. Bus 1 relieves it by 2/3 per MW, bus 2 by 1/3.

    Line 2 has 3.5 MW too many: 1.5 of A and 2 of B. Bus 1 relieves it by 1/3 per MW, bus 2 by 2/3.
    So eq. 22 asks (12, -3.75) MW of the buses 1 and 2 for A, and (2.5, 1.75) MW for B. In all, bus 1 gives
    14.5 MW at 30, bus 2 pays 12 for 2 MW, and bus 0 pays 10 for 12.5 MW: 435 - 24 - 125 = 286.

    One more MW of relief on line 0 takes +2 at bus 1, -1 at bus 2 and -1 at bus 0: 60 - 12 - 10 = 38.
    On line 2 it takes -1, +2 and -1: -30 + 24 - 10 = -16.
    A negative price cannot come from mu, which is never below 0: it is all rho.
    """

    def auction(limits_mw, **options):
        net = rho_case()
        net.line.loc[[0, 2], "max_p_mw"] = limits_mw
        for bus, up, down in ((0, 50, 10), (1, 30, 5), (2, 60, 12)):
            offer(net, bus, up, down, 50, 50)
        return net, pc.run_adjustment_auction(net, find_must_run=False, **options)

    net, summary = auction([71, 66.5])
    limits = net.res_transaction_limit
    assert summary.cost == pytest.approx(14.5 * 30 - 2 * 12 - 12.5 * 10)
    assert limits.usage_price.tolist() == pytest.approx([38, -16])
    assert limits.burden_price[1] <= -16 + 1e-6
    split = net.res_transaction_split.pivot(index="transaction", columns="bus", values="injection_mw")
    assert split[[1, 2]].to_numpy() == pytest.approx(np.array([[12, -3.75], [2.5, 1.75]]), abs=1e-6)
    # A keeps 53.25 and 28.5 MW on the two lines, and B 17.75 and 38 MW.
    assert net.res_transaction.usage_charge.tolist() == pytest.approx([38 * 53.25 - 16 * 28.5, 38 * 17.75 - 16 * 38])
    for price, step in zip(limits.usage_price, 0.01 * np.eye(2), strict=True):
        tighter, wider = (auction([71, 66.5] + sign * step)[1].cost for sign in (-1, 1))
        assert (tighter - wider) / 0.02 == pytest.approx(price, abs=1e-4)
    # Without eq. 22, line 2 may end below its limit: 13.5 MW go from bus 0 to bus 1, at 30 - 10.
    assert auction([71, 66.5], relief_per_transaction=False)[1].cost == pytest.approx(270)


def test_the_error_names_eq_22_when_that_is_the_obstacle():
    """Two offers have one degree of freedom, which cannot relieve two lines by exactly 9 and 3.5 MW."""
    net = rho_case()
    net.line.loc[2, "max_p_mw"] = 66.5
    offer(net, 0, 50, 10, 50, 50), offer(net, 1, 30, 5, 50, 50)
    with pytest.raises(pc.InfeasibleError, match=r"relief_per_transaction=False the offers suffice, at a cost of 270"):
        pc.run_adjustment_auction(net)


def test_soft_limits_weigh_an_overload_once():
    """Relief costs (30 - 10) / (2/3) = 30 per MW, and bus 1 can give 6 of the 9 MW."""
    net = rho_case()
    offer(net, 0, 50, 10, 50, 50), offer(net, 1, 30, 5, 9, 9)
    with pytest.raises(pc.InfeasibleError, match=r"3\.00 MW") as error:
        pc.run_adjustment_auction(net)
    assert error.value.overloads.overload_mw.tolist() == pytest.approx([3])
    assert pc.run_adjustment_auction(net, overload_price=29).overload_mw == pytest.approx(9)
    summary = pc.run_adjustment_auction(net, overload_price=31)
    assert (summary.cost, summary.overload_mw, summary.overload_cost) == pytest.approx((180, 3, 93))
    assert not summary.secure and summary.must_run is None
    assert net.res_transaction_limit.usage_price.tolist() == pytest.approx([31])
    assert net.res_transaction_flow.p_mw.tolist() == pytest.approx([60 - 4.5, 20 - 1.5, 0], abs=1e-6)


def test_the_reference_bus_changes_the_split_and_not_the_flows():
    net = rho_case()
    offer(net, 0, 50, 10, 50, 50), offer(net, 1, 30, 5, 50, 50)
    for slack, bus, expected in ((None, 1, [10.125, 3.375]), (1, 0, [-10.125, -3.375])):
        assert pc.run_adjustment_auction(net, slack=slack).cost == pytest.approx(270)
        assert net.res_transaction_split.query(f"bus == {bus}").injection_mw.tolist() == pytest.approx(expected)
        assert net.res_transaction_flow.p_mw.tolist() == pytest.approx([53.25, 17.75, 0], abs=1e-6)


def test_a_transaction_that_bids_on_both_sides_shrinks():
    """Its seller pays 10 and its buyer is paid 30, for the 13.5 MW that relieve 9 MW."""
    net = ring(3, {0: 51.0})
    pc.create_transaction(net, 90, 0, 1, bidders=[0, 1], on_top=True)
    pc.create_bids(net, ["sgen", "load"], [0, 0], "down", [-10, 30])
    assert pc.run_adjustment_auction(net).cost == pytest.approx(270)
    assert net.res_transaction.offer_payment.tolist() == pytest.approx([270])
    assert settled(net).transaction.p_mw.tolist() == pytest.approx([76.5])


def test_an_offer_belongs_to_one_transaction():
    net = case("transactions57")
    net.transaction_party["bidder"] |= net.transaction_party.bus == 0
    pc.create_bid(net, "ext_grid", 0, "down", 1.0)
    with pytest.raises(pc.InputError, match=r"ext_grid 0 .* 'T1', transaction 'T2'"):
        pc.run_adjustment_auction(net)


def test_nothing_is_bought_without_an_overload():
    net = rho_case(100.0)
    offer(net, 0, 50, 40, 50, 50), offer(net, 1, 30, 5, 50, 50)
    summary = pc.run_adjustment_auction(net)
    assert (summary.cost, summary.usage_charge, summary.must_run, summary.secure) == (0, 0, (), True)
    assert settled(net).sgen.p_mw.tolist() == net.sgen.p_mw.tolist()


def test_outages():
    """Without line 2, all 150 MW take line 0, which may carry 120: A answers for 18 MW and B for 12."""
    net = rho_case(120.0)
    offer(net, 0, 50, 10, 50, 50), offer(net, 1, 30, 5, 50, 50)
    summary = pc.run_adjustment_auction(net, outages="all")
    assert summary.secure and summary.confirmed and summary.cost == pytest.approx(30 * 20)
    assert net.res_transaction.burden_mw.tolist() == pytest.approx([18, 12])
    assert net.res_transaction.usage_charge.tolist() == pytest.approx([20 * 72, 20 * 48])
    assert without(settled(net), ("line", 2)).res_line.p_from_mw[0] == pytest.approx(120)


@settings(quick, max_examples=4, phases=[Phase.generate])
@given(seeds)
def test_invariants_on_random_nets(seed):
    net = random_market(seed)
    plain = pc.run_adjustment_auction(net, relief_per_transaction=False, find_must_run=False)
    # Eq. 22 sets each overloaded flow by itself, which it cannot do if these lines form a loop.
    overloaded = [("line", k) for k in net.res_transaction_limit.query("overload_before_mw > 0").element]
    assume(np.linalg.matrix_rank(pc.ptdf(net, overloaded), tol=1e-9) == len(overloaded))
    summary = pc.run_adjustment_auction(net, find_must_run=False)
    assert summary.cost >= plain.cost - 1e-6 and summary.notes == plain.notes
    after, limits, flows = settled(net), net.res_transaction_limit, net.res_transaction_flow
    assert within_limits(after)
    total = flows.groupby("element").p_mw.sum()
    assert total.to_numpy() == pytest.approx(after.res_line.p_from_mw[total.index].to_numpy(), abs=1e-6)
    dominant = flows.query("burden_mw > 0")
    direction = np.sign(solved(net).res_line.p_from_mw[dominant.element].to_numpy())
    relief_mw = direction * (dominant.p_before_mw - dominant.p_mw)
    assert relief_mw.to_numpy() == pytest.approx(dominant.burden_mw.to_numpy(), abs=1e-6)

    dearest = limits.loc[limits.usage_price.abs().idxmax()]
    net.line.loc[dearest.element, "max_p_mw"] -= 1e-3
    rise = pc.run_adjustment_auction(net, find_must_run=False).cost - summary.cost
    assert rise / 1e-3 == pytest.approx(dearest.usage_price, rel=1e-4)


def test_the_full_problem_agrees_with_the_short_cut(monkeypatch):
    monkeypatch.setattr(relief, "shortest", lambda *_: None)
    test_published_case()
    test_soft_limits_weigh_an_overload_once()


@pytest.mark.parametrize("seed", range(5))
def test_the_shortest_vector_against_an_interior_point_solver(seed):
    random = np.random.default_rng(seed)
    rows, lower, upper = sparse.csr_array(random.normal(size=(6, 30))), -random.integers(0, 2, 30), random.random(30)
    target, problem = rows @ random.uniform(lower, upper), Problem()
    problem.add_rows(problem.add_variables(lower, upper, quadratic=1.0), rows, target, target)
    assert shortest(rows, target, lower, upper) == pytest.approx(Engine(problem, []).solve().x, abs=1e-5)
    assert shortest(rows, target + 100, lower, upper) is None
