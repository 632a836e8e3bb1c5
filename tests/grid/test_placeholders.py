"""Placeholders are told from real ratings, and their fix lifts nothing else."""

import numpy as np
import pandapower as pp
import pytest

from pp_congestion.grid.build import build_grid
from pp_congestion.grid.placeholders import is_boundless, placeholder_fix, placeholder_ratings
from tests.helpers import case


def parallel_branches(max_i_ka, sn_mva):
    net = case("empty")
    pp.create_buses(net, 2, 380.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0] * len(max_i_ka), [1] * len(max_i_ka), 10, 0.04, 0.4, 0, max_i_ka)
    for size in sn_mva:
        pp.create_transformer_from_parameters(net, 0, 1, size, 380, 380, 0.1, 10, 0, 0)
    return net


def test_the_values_of_cases_and_converters_are_named():
    net = parallel_branches([99999, 9999, 999, 9.999, 9900 / 380 / 3**0.5], [99.999, 9900, 99999, 999 * 380 * 3**0.5])
    branches = build_grid(net).branches
    assert placeholder_ratings(net, branches).tolist() == [
        *("max_i_ka 99999", "max_i_ka 9999", "max_i_ka 999", "max_i_ka 9.999", "9,900 MVA"),
        *("sn_mva 99.999", "sn_mva 9900", "sn_mva 99999", "999 kA"),
    ]
    assert np.flatnonzero(~is_boundless(net, branches)).tolist() == [5]


def test_real_ratings_close_to_them_are_not():
    net = parallel_branches([0.999, 10.0, 9.9986, 999 / 380 / 3**0.5], [100, 99.9, 999, 10000])
    branches = build_grid(net).branches
    assert not any(placeholder_ratings(net, branches))
    assert placeholder_fix(net, branches, np.arange(8)) == ""


def test_the_fix_lifts_both_limits_and_spares_a_real_max_p_mw():
    net = parallel_branches([1.0], [99.999, 99.999, 99.999, 100])
    net.trafo["max_p_mw"], net.trafo["max_loading_percent_nminus1"] = [np.nan, 80, np.nan, np.nan], 120.0
    branches = build_grid(net).branches
    assert np.flatnonzero(placeholder_ratings(net, branches) != "").tolist() == [1, 3]
    exec(placeholder_fix(net, branches, np.array([1])), {"net": net})
    after = build_grid(net).branches
    assert after.limit_nminus1_mw[1:] == pytest.approx([np.inf, 96, np.inf, 120])
    assert after.limit_mw[1:] == pytest.approx([np.inf, 80, np.inf, 100])
    assert not any(placeholder_ratings(net, after))
