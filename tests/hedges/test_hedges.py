import copy
from functools import cache

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from scipy.optimize import linprog

import pp_congestion as pc
from tests.helpers import assert_untouched, case, flows, solved, without
from tests.random_nets import random_net, seeds
from tests.traps import add_line, trap_net
from tests.zones.test_find import SOME_TRAPS, few
from tests.zones.test_signals import FORMS, reloaded


@cache
def _triangle():
    net = case("empty")
    pp.create_buses(net, 3, 110.0)
    for a, b in ((0, 1), (1, 2), (0, 2)):
        add_line(net, a, b)
    net.line["max_p_mw"] = [500.0, 500.0, 60.0]
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=500.0), "ext_grid", 10.0)
    pp.create_poly_cost(net, pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=500.0), "gen", 40.0)
    pp.create_load(net, 2, 150.0)
    return net


def triangle():
    """Equal lines, so 2/3 of a trade from 0 to 2 takes line 2, which carries 60 MW at most.

    Bus 0 sells 90 MW. The prices are 10, 25 and 40, the shadow price is 45 and the rent 2700.
    """
    return copy.deepcopy(_triangle())


def random_bids(net, seed, count=12):
    random = np.random.default_rng(seed)
    buses = net.bus.index[:9]
    ends = np.array([random.choice(buses, 2, replace=False) for _ in range(count)]).T
    kind = random.choice(["obligation", "option"], count)
    pc.create_ftr_bids(net, *ends, random.uniform(20, 200, count), random.uniform(-1, 10, count), kind=kind)


def test_settlement_by_hand():
    net = triangle()
    pc.create_cfd(net, 2, 100.0, 35.0)
    pc.create_cfd(net, 0, 10.0, 35.0)
    pc.create_ftrs(net, [0, 2, 2, 1], [2, 1, 0, 2], [50, 10, 10, 4], kind=["obligation"] * 2 + ["option"] * 2)
    for options in ({}, {"direction": -1}, {"outage": ("line", 0)}):
        pc.create_flowgate_right(net, "line", 2, 10.0, **options)
    pc.clear_market(net)
    summary = pc.settle_hedges(net)
    assert net.res_cfd.payout.tolist() == pytest.approx([500, -250])
    assert net.res_ftr.payout.tolist() == pytest.approx([1500, -150, 0, 60])
    assert net.res_flowgate_right.payout.tolist() == pytest.approx([450, 0, 0])
    figures = (summary.cfd_payment, summary.payout, summary.congestion_rent, summary.surplus, summary.shortfall)
    assert figures == pytest.approx((250, 1860, 2700, 840, 0))
    assert net.res_right_shortfall.shortfall.sum() == pytest.approx(-840)


def test_a_derated_line_leaves_a_shortfall():
    net = triangle()
    pc.create_ftrs(net, [0, 2], [2, 0], [100.0, 10.0])
    assert pc.check_rights(net).feasible
    pc.clear_market(net)
    assert pc.settle_hedges(net).shortfall == 0
    net.line.loc[2, "max_p_mw"] = 40.0
    with pytest.raises(pc.StaleResultError):
        pc.settle_hedges(net)
    pc.clear_market(net)
    assert "res_ftr" not in net
    summary = pc.settle_hedges(net)
    assert (summary.shortfall, summary.funded_share) == pytest.approx((900, 0.7))
    assert net.res_ftr.paid.tolist() == pytest.approx([2100, -300])
    row = net.res_right_shortfall.iloc[0]
    assert (row.element, row.market_mw, row.rights_mw, row.shortfall) == pytest.approx((2, 40, 60, 900))
    assert pc.check_rights(net).overloads.overload_mw.tolist() == pytest.approx([20])


@pytest.mark.parametrize(("kind", "overloads"), [("obligation", []), ("option", [20.0])])
def test_only_an_obligations_counterflow_frees_capacity(kind, overloads):
    net = triangle()
    pc.create_ftr(net, 0, 2, 120.0)
    pc.create_ftr(net, 2, 0, 30.0, kind=kind)
    summary = pc.check_rights(net)
    assert summary.confirmed and net.res_right_overload.overload_mw.tolist() == pytest.approx(overloads)


@pytest.mark.parametrize(
    ("options", "gate", "awards", "prices"),
    [
        ({}, None, [70, 40], [6, 3]),
        ({"capacity_share": 0.5}, None, [25, 40], [6, 3]),
        ({"outages": "all"}, None, [20, 40], [6, 6]),
        ({}, {}, [55, 40], [6, 3]),
        ({}, {"direction": -1}, [70, 40], [6, 3]),
        ({}, {"outage": ("line", 0)}, [50, 40], [6, 0]),
        ({"overload_price": 3.0}, None, [200, 40], [2, 1]),
    ],
)
def test_auction_by_hand(options, gate, awards, prices):
    net = triangle()
    pc.create_ftr_bids(net, [0, 1 if gate else 0], [2, 2 if gate else 1], [200.0, 40.0], [6.0, 7.0])
    if gate is not None:
        pc.create_flowgate_right(net, "line", 2, 10.0, **gate)
    summary = pc.run_ftr_auction(net, **options)
    assert net.res_ftr_bid.p_mw.tolist() == pytest.approx(awards)
    assert net.res_ftr_bid.price.tolist() == pytest.approx(prices)
    assert summary.revenue == pytest.approx(np.dot(awards, prices))
    assert summary.confirmed and summary.feasible == ("overload_price" not in options)


def test_rights_already_held_come_first():
    net = triangle()
    pc.create_ftr(net, 0, 2, 80.0)
    pc.create_ftr_bid(net, 0, 2, 50.0, 5.0, name="=A")
    assert pc.run_ftr_auction(net).awarded_mw == pytest.approx(10)
    assert pc.apply_ftr_auction(net).tolist() == [1] and net.ftr.name[1] == "=A"
    with pytest.raises(pc.StaleResultError):
        pc.apply_ftr_auction(net)
    pc.create_ftr(net, 0, 2, 15.0)
    with pytest.raises(pc.InfeasibleError, match="already held") as error:
        pc.run_ftr_auction(net)
    assert error.value.overloads.overload_mw.tolist() == pytest.approx([10])


@pytest.mark.parametrize(("seed", "large"), [(0, False), (1, True)])
def test_auction_matches_a_dense_problem_on_pandapowers_flows(seed, large, monkeypatch):
    net = random_net(seed, n_buses=7)
    random_bids(net, seed, 8)
    bids, outages = net.ftr_bid, [[("line", k)] for k in (0, 3, 5)] + [[("line", 7), ("line", 8)]]
    rows = []
    for members in [[], *outages]:
        after = without(net, *members)
        ptdf = np.array(pc.ptdf(after, [("line", k) for k in net.line.index]))
        path = ptdf[:, bids.source_bus] - ptdf[:, bids.sink_bus]
        rows += [np.where(bids.kind == "option", np.maximum(side * path, 0), side * path) for side in (1, -1)]
    limit_mw = np.tile(net.line.max_i_ka * 110 * np.sqrt(3), len(rows))
    best = linprog(-bids.price, np.vstack(rows), limit_mw, bounds=[(0, most) for most in bids.p_mw])
    if large:
        monkeypatch.setattr("pp_congestion.sensitivity.screen.CACHE_ENTRIES", 0)
        monkeypatch.setattr("pp_congestion.hedges.limits.CACHE_ENTRIES", 40)
    summary = pc.run_ftr_auction(net, outages=[each[0] for each in outages[:-1]] + outages[-1:])
    assert summary.value == pytest.approx(-best.fun) and summary.feasible and summary.confirmed
    assert summary.revenue == pytest.approx(net.res_ftr_limit.shadow_price @ net.res_ftr_limit.limit_mw)
    won, margin = net.res_ftr_bid, bids.price - net.res_ftr_bid.price
    assert (margin[won.p_mw > 1e-6] > -1e-6).all() and (margin[won.p_mw < bids.p_mw - 1e-6] < 1e-6).all()


@few
@given(seeds)
def test_feasible_rights_are_always_funded(seed):
    assert_funded(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 21))
def test_feasible_rights_are_funded_on_many_grids(seed):
    assert_funded(seed)


def assert_funded(seed):
    net, outages = random_net(seed), [None, "all"][seed % 2]
    pc.clear_market(net, outages=outages, overload_price=500.0)
    random_bids(net, seed, 25)
    # Bids at the true price differences win the rights that pay most, which is the hardest case.
    price = net.res_market_bus.price.to_numpy()
    net.ftr_bid["price"] = price[net.ftr_bid.sink_bus] - price[net.ftr_bid.source_bus]
    pc.create_flowgate_right(net, "line", seed % 9, 2.0)
    pc.run_ftr_auction(net, outages=outages)
    pc.apply_ftr_auction(net)
    assert pc.check_rights(net, outages=outages).feasible
    summary = pc.settle_hedges(net)
    assert summary.payout <= summary.congestion_rent + 1e-4 and summary.shortfall == 0
    assert net.res_right_shortfall.shortfall.sum() == pytest.approx(-summary.surplus, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*unsupplied")
@pytest.mark.parametrize("name", SOME_TRAPS)
def test_traps(name):
    net = trap_net(name)
    market = pc.clear_market(net)
    buses = solved(net).res_bus.dropna(subset="va_degree").index
    pc.create_ftr_bids(net, buses[0], buses[1:3], 1000.0, [5.0, 2.0], kind=["obligation", "option"])
    auction = pc.run_ftr_auction(net)
    pc.apply_ftr_auction(net)
    summary = pc.settle_hedges(net)
    assert auction.feasible and auction.confirmed and summary.congestion_rent == pytest.approx(market.congestion_rent)
    assert summary.shortfall == 0 or "Several slacks" in auction.notes[0]


def test_loop_flow_of_a_phase_shifter_takes_capacity():
    net = triangle()
    pp.create_transformer_from_parameters(net, 0, 1, 400, 110, 110, 0.3, 18, 0, 0, shift_degree=2.0)
    pc.create_ftr_bid(net, 0, 2, 500.0, 1.0)
    net.load["p_mw"] = pc.run_ftr_auction(net).awarded_mw
    assert flows(solved(net))["line", 2] == pytest.approx(60)


def test_other_markets():
    net = triangle()
    pc.create_ftr(net, 0, 2, 90.0)
    pc.create_flowgate_right(net, "line", 2, 1.0)
    pc.clear_market(net, pricing="uniform")
    summary = pc.settle_hedges(net)
    assert (summary.payout, summary.congestion_rent) == pytest.approx((0, 0))
    market = pc.clear_market(net, losses=True)
    assert pc.settle_hedges(net).congestion_rent == pytest.approx(market.congestion_rent)
    assert net.res_ftr.price[0] == pytest.approx(net.res_market_bus.congestion[2])
    pc.clear_market(net, pricing="zonal", zones={0: "a", 1: "a", 2: "b"})
    assert "Zonal" in pc.settle_hedges(net).notes[0] and net.res_ftr.payout[0] == pytest.approx(2700)


def test_a_right_at_a_dead_bus_is_named():
    net = triangle()
    pc.create_ftrs(net, 0, [1, 2], 10.0)
    net.bus.loc[1, "in_service"] = False
    with pytest.raises(pc.InputError, match="index 0, column 'sink_bus': is out of service"):
        pc.check_rights(net)
    pc.clear_market(net)
    with pytest.warns(pc.CongestionWarning, match="ftr 0 cannot be settled"):
        assert pc.settle_hedges(net).payout == pytest.approx(300)


def test_no_hedges():
    net = triangle()
    pc.clear_market(net)
    assert pc.check_rights(net).feasible and pc.settle_hedges(net).surplus == pytest.approx(2700)
    with pytest.raises(pc.InputError, match="create_ftr_bid"):
        pc.run_ftr_auction(net)


@pytest.mark.parametrize(
    ("create", "message"),
    [
        (lambda net: pc.create_ftr(net, 0, 9, 1.0), "must be a bus"),
        (lambda net: pc.create_ftr(net, 0, 1, -1.0), "must not be negative"),
        (lambda net: pc.create_ftr(net, 0, [1, 2], 1.0), "single values"),
        (lambda net: pc.create_ftr(net, 0, 1, 1.0, kind="swap"), "obligation, option"),
        (lambda net: pc.create_ftrs(net, [0, 1], [1, 2, 0], 1.0), "one for each of the 2"),
        (lambda net: pc.create_ftr_bids(net, 0, [1, 2], 1.0, [1.0, np.nan]), "index 1, column 'price'"),
        (lambda net: pc.create_cfd(net, 0.5, 1.0, 1.0), "whole number"),
        (lambda net: pc.create_cfd(net, 0, 1.0, "high"), "not a number"),
        (lambda net: pc.create_flowgate_right(net, "line", 9, 1.0), "must be a line"),
        (lambda net: pc.create_flowgate_right(net, "line", 0, 1.0, direction=0), "must be 1"),
        (lambda net: pc.create_flowgate_right(net, "line", 0, 1.0, outage=("trafo", 0)), "must be a trafo"),
        (lambda net: pc.create_flowgate_right(net, "line", 0, 1.0, outage="all"), "one element"),
        (lambda net: pc.check_rights(net, capacity_share=80), "capacity_share"),
    ],
)
def test_bad_input_changes_nothing(create, message):
    net = triangle()
    with pytest.raises(pc.InputError, match=message):
        create(net)
    assert_untouched(net, triangle())


@pytest.mark.parametrize("form", FORMS)
def test_hedges_survive_saving(form, tmp_path):
    net = triangle()
    pc.create_cfd(net, 2, 10.0, 35.0)
    pc.create_flowgate_right(net, "line", 2, 10.0, outage=("line", 0))
    pc.create_flowgate_right(net, "line", 2, 5.0)
    pc.create_ftr_bid(net, 0, 2, 200.0, 6.0, kind="option")
    pc.clear_market(net, outages=[("line", 0)])
    pc.settle_hedges(net)
    pc.run_ftr_auction(net)
    net = reloaded(net, form, tmp_path)
    pc.apply_ftr_auction(net)
    summary = pc.settle_hedges(net)
    assert (summary.payout, summary.congestion_rent, summary.cfd_payment) == pytest.approx((1800, 1800, 50))
