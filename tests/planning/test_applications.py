"""What fits together, against hand arithmetic, a linear programme written out, and pandapower's flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from scipy.optimize import linprog

import pp_congestion as pc
from tests.by_hand import Replay
from tests.helpers import assert_untouched
from tests.planning.oracle import broken, chain, feeders, with_unit
from tests.random_nets import quick, random_net, seeds
from tests.traps import add_line


def granted(net, applications, **options):
    assert pc.fit_applications(net, applications, **options).confirmed
    return net.res_application.p_mw.tolist()


@pytest.mark.parametrize(("rule", "p_mw"), [("most", [40, 20]), ("pro_rata", [40, 20]), ("queue", [60, 0])])
def test_two_behind_one_line(rule, p_mw):
    net = chain([60.0, 25.0])
    assert granted(net, {1: 80.0, 2: 40.0}, rule=rule) == pytest.approx(p_mw, abs=1e-4)
    assert net.res_application.alone_mw.tolist() == pytest.approx([60.0, 25.0])
    assert net.res_application.limit_element.tolist() == [0, 0]


def test_in_a_queue_one_that_is_cut_yields_to_a_later_one_of_negligible_effect():
    """The line to bus 2 carries 99 % of its MW and 2 % of those at bus 1."""
    net = chain([1000.0, 1000.0])
    add_line(net, 0, 2, 1.0)
    net.line["length_km"], net.line["max_p_mw"] = [2.0, 97.0, 1.0], [1000.0, 1000.0, 10.0]
    assert granted(net, {2: 100.0, 1: 50.0}, rule="queue") == pytest.approx([9 / 0.99, 50.0])


def test_wind_and_sun_share_a_line_as_they_peak_at_other_times():
    net, profiles = chain([60.0], [0.0]), {("load", "p_mw"): pd.DataFrame({0: [0.0, 0.0]})}
    wanted = pd.DataFrame({"bus": 1, "p_mw": 100.0, "shape": ["wind", "sun"]}, index=["North", "South"])
    shapes = pd.DataFrame({"wind": [1.0, 0.5], "sun": [0.5, 1.0]})
    assert granted(net, wanted, profiles=profiles, shape=shapes) == pytest.approx([40.0, 40.0])
    assert net.res_application.name.tolist() == ["North", "South"]


def test_a_counterflow_is_named_and_a_dead_bus_gets_nothing():
    net = chain([60.0, 100.0, 100.0])
    net.line.loc[2, "in_service"] = False
    wanted = pd.DataFrame({"bus": [1, 2, 2, 3], "p_mw": [50.0, 50.0, 20.0, 5.0], "et": [None, None, "load", None]})
    with pytest.warns(pc.CongestionWarning, match="rely on application 2:"):
        pc.fit_applications(net, wanted)
    assert net.res_application.p_mw.tolist() == pytest.approx([40.0, 40.0, 20.0, 0.0], abs=1e-4)
    assert net.res_application.status.tolist() == ["cut", "cut", "whole", "dead"]
    with pytest.warns(pc.CongestionWarning, match="rely on"):  # also where no limit binds
        assert pc.fit_applications(net, wanted[:3].assign(p_mw=[40.0, 35.0, 30.0])).n_whole == 3
    assert net.res_application.relied_on.tolist() == [False, False, True]


@pytest.mark.slow
def test_the_outage_that_takes_a_counterflow_away():
    """A generator on a spur relieves the line to two loads."""
    net = chain([60.0, 100.0])
    wanted = pd.DataFrame({"bus": [1, 1, 2], "p_mw": [50.0, 50.0, 40.0], "et": ["load", "load", "sgen"]})
    with pytest.warns(pc.CongestionWarning) as caught:
        summary = pc.fit_applications(net, wanted, outages=[("line", 1)])
    assert (
        "NOT shown to hold under N-1" in str(caught[-1].message) and "not screened" in summary.reservations["splitting"]
    )
    outages = pc.Outages([("line", 1)], splitting="screen")
    assert granted(net, wanted, outages=outages) == pytest.approx([30.0, 30.0, 40.0], abs=1e-4)


def test_an_application_without_any_effect_is_not_cut_pro_rata():
    net = chain([60.0])
    assert granted(net, pd.DataFrame({"bus": [0, 1, 1], "p_mw": [10.0, 50.0, 50.0]}), rule="pro_rata")[0] == 10.0


@pytest.mark.slow
@quick
@given(seeds)
def test_the_most_equals_a_linear_programme_on_pandapowers_flows(seed):
    net, wanted = random_net(seed), dict.fromkeys([1, 3, 4, 7], 300.0)
    net.line["max_i_ka"] = 1.2
    base = Replay(net, ["line"]).pairs
    flow, limit = (np.array([getattr(each, name) for each in base.values()]) for name in ("p_mw", "limit_mw"))
    after = [Replay(with_unit(net, bus, 1.0), ["line"]).pairs for bus in wanted]
    factors = np.array([[pairs[key].p_mw for key in base] for pairs in after]).T - flow[:, None]
    rows, room = np.vstack([factors, -factors]), np.r_[limit - flow, limit + flow]
    alone = [min(300.0, *(room[each > 1e-9] / each[each > 1e-9]), 300.0) for each in rows.T]
    best = -linprog(-np.ones(4), rows, room, bounds=[(0, each) for each in alone]).fun
    for rule in ("most", "queue", "pro_rata"):
        p_mw = np.array(granted(net, wanted, outages="line", rule=rule, max_confirmed=1))
        assert (rows @ p_mw <= room + 1e-4).all() and p_mw.sum() <= best + 1e-3
        assert rule != "most" or p_mw.sum() == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["most", "queue", "pro_rata"])
def test_in_ac_the_sizes_hold_and_none_that_is_cut_can_grow(rule):
    net, wanted = feeders(3), {5: 7.0, 3: 7.0, 9: 6.0, 7: 6.0, 13: 20.0}
    p_mw = granted(net, wanted, rule=rule, flow="ac", voltage_limits=True)
    pp.create_sgens(net, list(wanted), p_mw)
    assert not broken(net)
    for k in np.flatnonzero(net.res_application.status != "whole"):
        assert broken(with_unit(net, list(wanted)[k], 0.2))
    assert rule != "queue" or p_mw[0] == 7.0


@pytest.mark.parametrize(
    ("applications", "options", "message"),
    [
        ([1, 2], {}, "columns bus and p_mw"),
        ({1: -5.0}, {}, "p_mw of application 0"),
        ({"north": 5.0}, {}, "bus of application 0"),
        ({9: 5.0}, {}, "does not exist"),
        ({1: 5.0}, {"rule": "first"}, "rule must be"),
        (pd.DataFrame({"bus": [1], "p_mw": [1.0], "shape": ["wind"]}), {}, "must be a DataFrame"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(applications, options, message):
    before = copy.deepcopy(net := chain([50.0]))
    with pytest.raises(pc.InputError, match=message):
        pc.fit_applications(net, applications, **options)
    assert_untouched(net, before)
