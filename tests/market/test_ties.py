"""Units that tie in a market share pro rata."""

import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from tests.helpers import case, indexed, slow
from tests.random_nets import quick, seeds
from tests.redispatch.test_cost_rule import shuffled, tied_net


def tied(buses, most_mw, limit_mw=20.0):
    """Gens at 10 in the north (0) and the south (1), where 100 MW of load and a slack at 90 are."""
    net = case("empty")
    pp.create_buses(net, 2, 110.0)
    pp.create_line(net, 0, 1, 10.0, "149-AL1/24-ST1A 110.0")
    net.line["max_p_mw"] = limit_mw
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1, min_p_mw=0, max_p_mw=200), "ext_grid", 90)
    pp.create_poly_costs(net, pp.create_gens(net, buses, 0.0, min_p_mw=0, max_p_mw=most_mw), "gen", 10)
    pp.create_load(net, 1, 100)
    return net


def dispatch(net, **options):
    pc.clear_market(net, **options)
    return net.res_market_unit.query("et == 'gen'").p_mw.tolist()


def test_a_tie_is_shared_by_the_size_of_the_ranges():
    assert dispatch(tied([0, 1], [100, 300]), pricing="uniform") == pytest.approx([25, 75])


def test_a_limit_caps_the_share_of_those_behind_it():
    assert dispatch(tied([0, 0, 1], [100, 300, 100])) == pytest.approx([5, 15, 80])


def test_a_dcline_that_makes_no_difference_stays_at_its_schedule():
    net = tied([0, 1], [100, 100])
    pp.create_dcline(net, 0, 1, 7.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=10.0)
    assert dispatch(net, pricing="uniform") == pytest.approx([50, 50])
    assert indexed(net.res_market_unit).p_mw["dcline", 0] == pytest.approx(7)


@pytest.mark.parametrize("buses", [[0, 1], [1, 0]])
def test_the_redispatch_after_a_tie_does_not_depend_on_who_comes_first(buses):
    table = pc.compare_markets(tied(buses, 100)).table
    assert table.redispatch_cost["uniform"] == pytest.approx((50 - 20) * (10 + 10))


@pytest.mark.parametrize("curves", ["linear", slow("quadratic"), slow("piecewise"), slow("dclines")])
@pytest.mark.parametrize("pricing", ["nodal", slow("zonal")])
@quick
@given(seed=seeds)
def test_no_dispatch_depends_on_the_order_of_rows(curves, pricing, seed):
    net = tied_net(seed, curves)
    net.bus["zone"] = net.bus.index // 3
    tables = []
    for own in (net, shuffled(net, seed)):
        assert pc.clear_market(own, pricing=pricing, overload_price=500.0).confirmed
        tables.append(indexed(own.res_market_unit).sort_index().p_mw)
    pd.testing.assert_series_equal(*tables, atol=2e-3)
