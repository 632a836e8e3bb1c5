"""The nodal market against the DC costs that PGLib-OPF publishes."""

import pytest

import pp_congestion as pc
from benchmarks.pglib_costs import compare
from tests.pglib import pglib_case, published_dc_cost

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
LARGE = ["case2869_pegase", "case3022_goc", "case9241_pegase", "case10000_goc"]


@pytest.mark.parametrize(
    "name",
    ["case118_ieee__api", "case500_goc__api", *(pytest.param(name, marks=pytest.mark.slow) for name in LARGE)],
)
def test_published_cost(name):
    verdict, figures = compare(name)
    assert verdict == "matched", figures


def test_angle_limits_explain_a_miss():
    verdict, figures = compare("case60_c__api")
    assert verdict == "matched with angle limits", figures


@pytest.mark.slow
def test_losses_settle_where_rounding_holds_the_solver_short_of_its_tolerance():
    summary = pc.clear_market(pglib_case("case3022_goc"), losses=True, progress=False)
    assert summary.confirmed and summary.secure and summary.loss_mw > 0
    assert summary.cost == pytest.approx(published_dc_cost("case3022_goc"), rel=0.02)
