"""The voltage plots show what runpp gives, at the right places."""

import copy
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.dates import date2num
from pandapower.control import ContinuousTapControl
from pandapower.topology import calc_distance_to_bus

import pp_congestion as pc
from pp_congestion import plotting
from tests.helpers import applied, assert_untouched, case, solved, without
from tests.plotting.test_plots import drawn, legend, place, segments
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
PLOTS = ["plot_voltage_map", "plot_voltage_profile", "plot_voltage_band"]
AC = {"flow": "ac", "voltage_limits": True, "progress": False}


def feeder():
    """Buses 10 to 13 in a row at 0, 2, 5 and 9 km, with 4 MW of feed-in at the end. Bus 14 is dead."""
    net = case("empty")
    buses = pp.create_buses(net, 5, 20.0, index=range(10, 15), geodata=[(k, k % 2) for k in range(5)])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.04
    pp.create_lines_from_parameters(net, buses[:3], buses[1:4], [2.0, 3.0, 4.0], 0.6, 0.4, 0.0, 0.4)
    pp.create_ext_grid(net, 10)
    pp.create_sgen(net, 13, 4.0)
    pp.create_load(net, 13, 0.0)
    pc.create_curtailment_bids(net, price=50, balancing_price=10)
    return net


def run_series(net, feed_in_mw, index=None, load_mw=0.0, **options):
    table = pd.DataFrame({0: feed_in_mw}, index)
    profiles = {("sgen", "p_mw"): table, ("load", "p_mw"): table * 0 + np.reshape(load_mw, (-1, 1))}
    pc.run_redispatch_series(net, profiles, max_confirmed=0, **AC | options)


@cache
def _studied():
    net = feeder()
    run_series(net, [1.0, 4.0, 0.0], load_mw=[0.0, 0.0, 1.0])
    pc.find_congestion(net, **AC)
    pc.run_redispatch(net, **AC)
    return net


def studied():
    return copy.deepcopy(_studied())


def vm_pu(feed_in_mw, load_mw=0.0):
    net = feeder()
    net.sgen["p_mw"], net.load["p_mw"] = feed_in_mw, load_mw
    return solved(net, "ac").res_bus.vm_pu.dropna().to_numpy()


def marks(ax, label):
    return np.vstack([np.zeros((0, 2)), *(line.get_xydata() for line in ax.lines if line.get_label() == label)])


def area(ax, label):
    return np.vstack([path.vertices for fill in drawn(ax, label, PolyCollection) for path in fill.get_paths()])


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_uses_the_given_axes_and_changes_nothing(name):
    net = studied()
    net.bus["geo"], net.bus["name"] = None, "$\\frac{x^$ <b>\n" + "long" * 50
    before, (figure, ax) = copy.deepcopy(net), plt.subplots(dpi=30)
    options = {"when": "before"} if name == "plot_voltage_map" else {}
    assert getattr(plotting, name)(net, ax=ax, **options) is ax
    figure.canvas.draw()
    assert plt.get_fignums() == [figure.number] and legend(ax)
    assert_untouched(net, before)


@pytest.mark.parametrize("name", PLOTS)
def test_missing_stale_and_dc_results_are_refused_without_a_figure(name):
    net = feeder()
    with pytest.raises(pc.StaleResultError, match="run_redispatch_series"):
        getattr(plotting, name)(net)
    run_series(net, [1.0], flow="dc", voltage_limits=False)
    with pytest.raises(pc.InputError, match=r"ran in DC.*flow='ac'"):
        getattr(plotting, name)(net)
    net = studied()
    net.sgen["p_mw"] = 3.0
    with pytest.raises(pc.StaleResultError, match="out of date"):
        getattr(plotting, name)(net)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plot_voltage_map", {"study": "market"}, "study must be one of"),
        ("plot_voltage_map", {"when": "now"}, "when must be one of"),
        ("plot_voltage_profile", {"distance": "miles"}, "distance must be one of"),
        ("plot_voltage_profile", {"bus": [11]}, "one index of net.bus"),
        ("plot_voltage_profile", {"bus": 3}, "does not exist"),
        ("plot_voltage_profile", {"bus": 14}, "unsupplied"),
        ("plot_voltage_band", {"start": "soon"}, "start must be a date"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(pc.InputError, match=message):
        getattr(plotting, name)(_studied(), **options)
    assert not plt.get_fignums()


def test_the_map_marks_the_bus_above_its_band_and_keeps_its_scale():
    net, expected = _studied(), vm_pu(4.0)
    assert (expected > 1.04).tolist() == [False, False, False, True]
    before, after = plotting.plot_voltage_map(net, when="before"), plotting.plot_voltage_map(net)
    for label, bus in (("above the band", 13), ("no voltage", 14), ("slack", 10)):
        np.testing.assert_allclose(marks(before, label), place(net, [bus]))
    assert f"bus 13: {expected[3]:.4f} p.u." in [text.get_text() for text in before.texts]
    assert after.get_title("left") == "After redispatch: no bus outside the band"
    for ax, own in ((before, expected), (after, applied(net, "ac").res_bus.vm_pu.dropna())):
        (dots,) = drawn(ax, "voltage", PathCollection)
        np.testing.assert_allclose(dots.get_facecolors(), plt.cm.viridis((own - 1) / (expected[3] - 1)), atol=0.01)


def test_the_profile_has_the_voltages_of_runpp_along_the_feeder():
    net, km = _studied(), [0, 2, 5, 9]
    ax = plotting.plot_voltage_profile(net)
    np.testing.assert_allclose(marks(ax, "voltage before"), np.c_[km, vm_pu(4.0)])
    np.testing.assert_allclose(marks(ax, "voltage after"), np.c_[km, applied(net, "ac").res_bus.vm_pu.dropna()])
    assert set(marks(ax, "band: 0.95 to 1.04 p.u.")[:, 1]) == {0.95, 1.04}
    assert ax.get_title("left") == "Voltage profile: 1 bus outside the band before, 0 after"
    ax = plotting.plot_voltage_profile(net, "congestion", distance="reactance", bus=12)
    np.testing.assert_allclose(marks(ax, "voltage")[:, 0], [0, 0.002, 0.005])  # 0.4 ohm per km of 400 ohm
    extremes = marks(plotting.plot_voltage_profile(net, "series"), "lowest and highest before")
    np.testing.assert_allclose(extremes[:, 1], np.c_[vm_pu(0.0, 1.0), vm_pu(4.0)].ravel())


@pytest.mark.parametrize(("closed", "km"), [(True, [0, 2, 5, 1]), (False, [0, 2, 5, 9])])
def test_the_distance_follows_closed_switches(closed, km):
    net = feeder()
    ties = pp.create_lines_from_parameters(net, [10, 10], [13, 13], [1.0, 6.0], 0.6, 0.4, 0.0, 0.4)
    pp.create_switches(net, [13, 13], ties, "l", closed)
    pc.find_congestion(net, **AC)
    ax = plotting.plot_voltage_profile(net)
    np.testing.assert_allclose(marks(ax, "voltage")[:, 0], km)
    assert len(segments(ax, "voltage")) == 3 + closed
    assert ("closes a loop" in legend(ax)) == closed
    assert len(segments(plotting.plot_voltage_map(net), "open at one end")) == 2 * (not closed)


def test_the_distance_is_from_the_nearest_slack():
    net = feeder()
    pp.create_ext_grid(net, 13)
    pc.find_congestion(net, **AC)
    np.testing.assert_allclose(marks(plotting.plot_voltage_profile(net), "voltage")[:, 0], [0, 2, 4, 0])


@pytest.mark.slow
@pytest.mark.parametrize("voltage_limits", [True, False])
def test_voltages_after_outages_are_told_apart(voltage_limits):
    net = feeder()
    twin = pp.create_line_from_parameters(net, 12, 13, 4.0, 0.6, 0.4, 0.0, 0.4)
    net.bus["max_vm_pu"], net.bus["max_vm_nminus1_pu"] = 1.045, 1.048
    worst_pu = without(net, ("line", twin), flow="ac").res_bus.vm_pu[13]
    assert solved(net, "ac").res_bus.vm_pu[13] < 1.045 and worst_pu > 1.048
    options = AC | {"outages": [("line", twin)], "voltage_limits": voltage_limits}
    pc.find_congestion(net, **options)
    ax = plotting.plot_voltage_profile(net)
    np.testing.assert_allclose(marks(ax, "above the band (N-1)"), [[9, worst_pu]])
    assert "N-1 band: 0.95 to 1.048 p.u." in legend(ax)
    pc.run_redispatch(net, **options)
    title = plotting.plot_voltage_map(net, when="before").get_title("left")
    assert ("1 only after an outage" if voltage_limits else "only the intact grid counts") in title


def test_the_band_spans_the_voltages_of_runpp():
    ax = plotting.plot_voltage_band(_studied())
    assert ax.get_title("left") == "Outside the voltage band for 1 of 3 hours before, 0 after"
    before, after = area(ax, "all buses before"), area(ax, "all buses after")
    np.testing.assert_allclose(np.unique(before[:, 1].round(7)), [vm_pu(0, 1)[3], 1, vm_pu(1)[3], vm_pu(4)[3]], 1e-6)
    assert after[:, 1].max() == pytest.approx(1.04, abs=1e-4)
    np.testing.assert_allclose(np.unique(area(ax, "a bus is outside before")[:, 0]), [1, 2])


@pytest.mark.slow
def test_a_year_is_drawn_by_days_and_keeps_a_single_peak():
    net, index = feeder(), pd.date_range("2016-01-01", periods=35_136, freq="15min")
    run_series(net, np.where(index == "2016-06-05 12:15", 4.0, 1.0), index, find_only=True, step_hours=0.25)
    ax = plotting.plot_voltage_band(net)
    x, y = area(ax, "all buses").T
    assert len(x) < 2000 and y.max() == pytest.approx(vm_pu(4.0)[3])
    np.testing.assert_allclose(np.unique(x[y > 1.04]), date2num(pd.to_datetime(["2016-06-05", "2016-06-06"])))
    assert ax.get_xlabel() == "date; the extremes of every 24 h"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load_mw", "title"),
    [([0.0, 5.0], "1 bus outside|1 after"), ([0.0, 500.0], "without the 1 step"), ([500.0] * 2, "without the 2 steps")],
)
def test_steps_that_are_infeasible_or_diverge_are_not_passed_over(load_mw, title):
    net = feeder()
    run_series(net, [1.0, 0.0], load_mw=load_mw)
    for name in PLOTS:
        ax = getattr(plotting, name)(net)
        assert re.search(title, ax.get_title("left"))
        ax.figure.canvas.draw()
    assert "step failed" in legend(ax)


def test_the_other_series_plots_know_of_voltages_and_of_find_only():
    net = feeder()
    run_series(net, [1.0, 4.0], find_only=True)
    ax = plotting.plot_duration_curve(net, "voltage_violations_before")
    assert ax.get_title("left") == "Overloaded for 0 and outside the voltage band for 1 of 2 hours"
    assert ax.get_ylabel() == "buses outside the band"
    assert plotting.plot_congested_hours(net).get_title("left").startswith("0 branches")
    with pytest.raises(pc.InputError, match="find_only"):
        plotting.plot_calendar(net, "cost")


@pytest.mark.slow
def test_the_redispatch_map_shows_a_voltage_problem_and_its_remedies():
    net = feeder()
    pc.create_bid(net, "sgen", 0, "down", 1.0, p_mw=0.2, quantity="q_mvar")
    pc.create_bid(net, "ext_grid", 0, "down", 1.0, p_mw=0.002, quantity="vm_pu")
    pc.run_redispatch(net, **AC)
    before, after = plotting.plot_redispatch(net)
    assert before.get_title("left") == "Before: no branch overloaded\n1 bus outside the band"
    np.testing.assert_allclose(marks(before, "bus outside the band"), place(net, [13]))
    np.testing.assert_allclose(marks(after, "reactive power moved"), place(net, [13]))
    np.testing.assert_allclose(marks(after, "voltage set point moved"), place(net, [10]))


@pytest.mark.slow
def test_a_real_grid_with_two_substations_and_tap_control():
    net = case("mv_oberrhein")
    for trafo in net.trafo.index:
        ContinuousTapControl(net, trafo, 1.05)
    pc.find_congestion(net, run_control=True, **AC)
    ax, loading = plotting.plot_voltage_profile(net), plotting.plot_congestion(net)
    km = pd.concat([calc_distance_to_bus(net, bus) for bus in net.ext_grid.bus]).groupby(level=0).min()
    pp.runpp(net, run_control=True)
    np.testing.assert_allclose(marks(ax, "voltage"), np.c_[km[net.bus.index], net.res_bus.vm_pu], atol=1e-6)
    used = np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent]
    assert len(segments(loading, "70 to 90")) == ((used >= 70) & (used < 90)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAPS)
def test_every_live_bus_of_a_trap_is_drawn(name):
    net = trap_net(name)
    pc.find_congestion(net, **AC)
    expected = solved(net, "ac").res_bus.vm_pu.dropna()
    for distance in ("km", "reactance"):
        x, y = marks(plotting.plot_voltage_profile(net, distance=distance), "voltage").T
        np.testing.assert_allclose(np.unique(y.round(6)), np.unique(expected.round(6)), atol=2e-6)
        assert x.min() == 0 and np.isfinite(x).all()
    (dots,) = drawn(plotting.plot_voltage_map(net), "voltage", PathCollection)
    assert len(dots.get_offsets()) == len(expected)
