"""A study mentions the findings that bear on its result, and no others."""

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from pp_congestion.study.context import Study
from pp_congestion.study.findings import mention_findings
from tests.helpers import two_buses


def notes(net, branches=(), **options):
    mention_findings(study := Study(net), np.array(branches, int), **options)
    return " ".join(study.notes)


def test_only_a_placeholder_that_decides_is_mentioned():
    net = two_buses()
    pp.create_transformer_from_parameters(net, 0, 1, 99.999, 110, 110, 0.1, 10, 0, 0)
    assert notes(net, [0]) == ""
    assert "placeholder rating (sn_mva 99.999) of 1 branch: trafo 0." in notes(net, [0, 1, 1])


def test_an_impedance_above_its_sn_mva_is_mentioned_until_it_has_a_limit():
    net = two_buses()
    net.line["in_service"] = False
    pp.create_impedance(net, 0, 1, 0.0, 0.05, sn_mva=50.0)
    assert notes(net, flow_mw=np.array([49.0])) == ""
    text = notes(net)
    assert "impedance 0" in text
    exec(text.split("`")[1], {"net": net})
    assert notes(net) == ""
    assert pc.find_congestion(net).overloads.overload_mw.tolist() == pytest.approx([50])


@pytest.mark.parametrize(
    ("kv", "columns", "gen_max_mw", "text"),
    [
        (110, {}, 50, ""),  # it feeds a distribution grid
        (380, {}, 150, ""),  # it is no larger than the other plant
        (380, {}, 50, "gives 100.00 MW, beyond the size of any plant"),
        (380, {"max_p_mw": 120}, 50, ""),
        (110, {"max_p_mw": 95}, 50, ""),  # 5 MW is less than a tenth of 95
        (110, {"max_p_mw": 90}, 50, "gives 100.00 MW against a max_p_mw of 90.00 MW"),
        (110, {"min_p_mw": 150, "max_p_mw": 200}, 50, "against a min_p_mw of 150.00 MW"),
    ],
)
def test_imbalance_of_an_ext_grid(kv, columns, gen_max_mw, text):
    net = two_buses()
    net.bus["vn_kv"], net.gen["max_p_mw"], net["ext_grid"] = kv, gen_max_mw, net.ext_grid.assign(**columns)
    assert text in notes(net) and bool(notes(net)) == bool(text)
    assert notes(net, from_schedule=False) == ""


@pytest.mark.parametrize(("p_mw", "is_large"), [(0.0, False), (95.0, False), (60.0, True)])
def test_a_slack_gen_is_measured_against_its_own_p_mw(p_mw, is_large):
    net = two_buses()
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, p_mw, slack=True)
    assert ("(gen 1) gives 100.00 MW against a p_mw of 60.00 MW" in notes(net)) == is_large == bool(notes(net))
