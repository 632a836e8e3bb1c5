"""The nodal market against the DC costs that PGLib-OPF publishes."""

import pytest

from benchmarks.pglib_costs import compare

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
