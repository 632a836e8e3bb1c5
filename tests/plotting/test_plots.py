"""The plots show the right things, at the right places, and leave the net alone."""

import copy
import json
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.dates import date2num
from scipy.spatial.distance import pdist

import pp_congestion as pc
from pp_congestion import plotting
from pp_congestion.plotting.layout import bus_points
from tests.helpers import assert_untouched, case, excess_percent, solved
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


@cache
def _studied():
    net = case("zhao14")
    pc.find_congestion(net)
    pc.run_redispatch(net)
    pc.allocate_cost(net)
    pc.compare_slacks(net)
    pc.find_zones(net, flowgates=[("line", 5)])
    run_series(net, [0.3, 1.0, 0.8, 0.3])
    return net


def studied():
    return copy.deepcopy(_studied())


def run_series(net, scaling, index=None, **options):
    profiles = {(et, "scaling"): pd.DataFrame(dict.fromkeys(net[et].index, scaling), index) for et in ("load", "gen")}
    pc.run_redispatch_series(net, profiles, max_confirmed=1, progress=False, **options)


def drawn(ax, label, kind=LineCollection):
    return [c for c in ax.collections if isinstance(c, kind) and c.get_label().startswith(label)]


def segments(ax, label):
    return [segment for lines in drawn(ax, label) for segment in lines.get_segments()]


def place(net, buses):
    return np.array([json.loads(net.bus.geo[bus])["coordinates"] for bus in buses])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


ON_A_NET = [
    *("plot_congestion", "plot_redispatch", "plot_bills", "plot_bill_ranges", "plot_zones"),
    *("plot_duration_curve", "plot_calendar", "plot_congested_hours"),
]


@pytest.mark.parametrize("name", ON_A_NET)
def test_a_plot_uses_the_given_axes_and_changes_nothing(name):
    net = studied()
    net.bus["geo"] = None
    for et in ("line", "load"):
        net[et]["name"] = "$\\frac{x^$ <b>\n" + "long" * 50
    before, pair = copy.deepcopy(net), name == "plot_redispatch"
    figure, ax = plt.subplots(1, 1 + pair, dpi=30)
    result = getattr(plotting, name)(net, ax=ax)
    figure.canvas.draw()
    assert list(np.ravel(result)) == list(np.ravel(ax))
    assert plt.get_fignums() == [figure.number]
    assert all(one.get_title("left") and legend(one) for one in np.ravel(result))
    assert_untouched(net, before)


@pytest.mark.parametrize("name", [*ON_A_NET, "plot_prices", "plot_cost_distribution"])
def test_stale_or_missing_results_are_refused_without_a_figure(name):
    net = studied()
    net.load.loc[0, "p_mw"] += 1
    with pytest.raises(pc.StaleResultError):
        getattr(plotting, name)(net)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plot_congestion", {"ax": "left"}, "one matplotlib Axes"),
        ("plot_redispatch", {"ax": [1, 2]}, "a pair"),
        ("plot_bills", {"methods": []}, "must not be empty"),
        ("plot_bills", {"methods": ["fair"]}, "method must be one of"),
        ("plot_bills", {"slack": 0}, "need methods"),
        ("plot_bill_ranges", {"max_payers": 0}, "max_payers"),
        ("plot_cost_curve", {"levels_percent": [100]}, "levels_percent"),
        ("plot_cost_curve", {"branch": "line"}, "must be one line"),
        ("plot_calendar", {"column": "status"}, "column must be one of"),
        ("plot_calendar", {"start": "03/04/2030"}, "start must be a date"),
        ("plot_response_history", {}, "fit_response_model"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(pc.InputError, match=message):
        getattr(plotting, name)(_studied(), **options)


def test_the_redispatch_map_has_the_overload_and_the_moves_of_the_thesis():
    net = studied()
    before, after = plotting.plot_redispatch(net)
    np.testing.assert_allclose(segments(before, "overloaded"), [place(net, [2, 3])])
    np.testing.assert_allclose(segments(after, "90 to 100"), [place(net, [2, 3])])
    assert not segments(after, "overloaded")
    assert "line 5: 184 %" in [text.get_text() for text in before.texts]  # 121.74 MW of 66
    (up,), (down,) = drawn(after, "up", PathCollection), drawn(after, "down", PathCollection)
    np.testing.assert_allclose(up.get_offsets(), place(net, [7, 5]))
    np.testing.assert_allclose(down.get_offsets(), place(net, [2]))
    np.testing.assert_allclose(up.get_sizes() / down.get_sizes(), np.array([52.94, 39.9]) / 92.84, rtol=1e-3)


def test_shed_load_and_remaining_overloads_are_shown():
    net = case("zhao14")
    net.trafo.loc[3, ["max_p_mw", "max_loading_percent"]] = 10.0, 100.0
    net.gen.loc[3, ["p_mw", "min_p_mw"]] = 30.0  # bus 7 cannot send less through its only branch
    pc.run_redispatch(net, shed_price=1.0, overload_price=1000)
    before, after = plotting.plot_redispatch(net)
    assert len(segments(before, "overloaded")) == 2
    np.testing.assert_allclose(segments(after, "overloaded"), [place(net, [6, 7])])
    (shed,) = drawn(after, "load shed", PathCollection)
    assert place(net, [3])[0].tolist() in shed.get_offsets().tolist()  # where line 5 ends


def test_loading_is_classed_against_the_limit_and_outages_stand_apart():
    net = case("zhao14")
    net.line.loc[5, ["max_p_mw", "max_loading_percent"]] = 260.0, 50.0  # 121.74 MW are 94 % of the 130 allowed
    pc.find_congestion(net)
    assert len(segments(plotting.plot_congestion(net), "90 to 100")) == 1
    pc.find_congestion(net, outages=[("line", 2)])  # all 160.1 MW of bus 2 then take line 5
    pc.run_redispatch(net, outages=[("line", 2)])
    for ax in (plotting.plot_congestion(net), plotting.plot_redispatch(net)[0]):
        assert len(segments(ax, "overloaded after an outage")) == 1
        assert "line 5: 62 % (N-1)" in [text.get_text() for text in ax.texts]


QUICK_TRAPS = ("label_gaps", "trafo3w", "switch_with_impedance", "dcline")


@pytest.mark.parametrize(
    "name", [name if name in QUICK_TRAPS else pytest.param(name, marks=pytest.mark.slow) for name in TRAPS]
)
def test_every_kind_of_element_is_drawn(name):
    net = trap_net(name)
    pc.run_redispatch(net, overload_price=1000)
    ax = plotting.plot_redispatch(net)[0]
    lines = [segment for label in ("no limit", "below", "70", "90", "overloaded") for segment in segments(ax, label)]
    assert len(lines) == len(net.res_redispatch_branch)
    assert np.isfinite(np.concatenate(lines)).all()
    assert len(segments(ax, "overloaded")) >= (excess_percent(solved(net)) > 1e-4).sum() > 0


@settings(quick, max_examples=3)
@given(seeds)
def test_the_overloads_on_the_map_are_pandapowers(seed):
    net = random_net(seed)
    pc.find_congestion(net)
    points, lines = bus_points(net)[0], net.line[solved(net).res_line.loading_percent > 100]
    expected = points[lines[["from_bus", "to_bus"]].to_numpy()]
    shown = [segment @ [1, 1j] for segment in segments(plotting.plot_congestion(net), "overloaded")]
    plt.close("all")
    assert sorted(map(str, shown)) == sorted(map(str, expected))
    assert pdist(np.column_stack([points.real, points.imag])).min() > 0.1


def test_a_generated_layout_unfolds_a_lattice():
    net, buses = case("empty"), np.arange(225).reshape(15, 15)
    pp.create_buses(net, buses.size + 3, 110.0)  # three stand alone
    start, end = np.r_[buses[:-1].ravel(), buses[:, :-1].ravel()], np.r_[buses[1:].ravel(), buses[:, 1:].ravel()]
    pp.create_lines_from_parameters(net, start, end, 1.0, 0.1, 0.4, 0.0, 1.0)
    points, has_geodata = bus_points(net)
    xy = np.column_stack([points.real, points.imag])
    assert not has_geodata
    assert np.corrcoef(pdist(xy[:225]), pdist(np.argwhere(buses >= 0)))[0, 1] > 0.98
    assert pdist(xy).min() > 0.3
    net.line.loc[:20, "in_service"] = False
    np.testing.assert_array_equal(bus_points(net)[0], points)


def test_geodata_is_kept_where_there_is_some():
    net = studied()
    known = place(net, net.bus.index) @ [1, 1j]
    net.bus.loc[9, "geo"] = None  # between buses 8 and 10
    pp.create_bus(net, 110.0)
    points = bus_points(net)[0]
    np.testing.assert_allclose(np.delete(points[:14], 9), np.delete(known, 9))
    assert abs(points[9] - (known[8] + known[10]) / 2) < abs(known[8] - known[10]) / 3
    assert points[14].real > known.real.max()


def test_lines_follow_their_route_and_bad_geodata_is_named():
    net, route = studied(), [[0.0, 0.0], [1.0, 2.0], [3.0, 1.0]]
    net.line.loc[5, "geo"] = json.dumps({"type": "LineString", "coordinates": route})
    np.testing.assert_allclose(segments(plotting.plot_congestion(net), "overloaded"), [route])
    net.bus.loc[3, "geo"] = "7.8, 48.4"
    with pytest.raises(pc.InputError, match=r"net\.bus, index 3, column 'geo'"):
        plotting.plot_congestion(net)


def test_an_overloaded_branch_without_length_is_circled():
    net = studied()
    net.bus.loc[2, "geo"] = net.bus.geo[3]  # as the buses of a transformer often are
    rings = drawn(plotting.plot_congestion(net), "", PathCollection)[0]
    np.testing.assert_allclose(rings.get_offsets(), place(net, [3]))


def test_bills_are_those_of_table_6_2():
    net = case("zhao14")
    net.line.loc[5, "max_p_mw"] = 81.5685
    pc.run_redispatch(net)
    before = copy.deepcopy(net)
    ax = plotting.plot_bills(net, ["pro_rata", "ptdf"], slack=0, max_payers=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["load 5", "load 2"]
    np.testing.assert_allclose([bars.datavalues for bars in ax.containers], [[1215.9, 663.2], [1184.3, 726.5]], atol=1)
    assert "2 largest of 9" in ax.get_title("left")
    assert_untouched(net, before)
    pc.compare_slacks(net)
    widest = segments(plotting.plot_bill_ranges(net), "range")[0]
    np.testing.assert_allclose(widest[:, 0], [-762.4, 1759.7], atol=1)  # Table 6.1, bus 5


def test_the_cost_curve_leaves_out_what_is_infeasible_and_marks_what_is_not_secure():
    net = studied()
    with pytest.warns(pc.CongestionWarning, match="level of 95 %"):
        ptdf, zbus, insecure = plotting.plot_cost_curve(net, levels_percent=[33, 95]).lines
    np.testing.assert_allclose(ptdf.get_ydata(), [5525.01, np.nan], atol=0.1)
    np.testing.assert_allclose(zbus.get_ydata(), [5518.96, np.nan], atol=0.1)
    np.testing.assert_allclose(insecure.get_xydata(), [[33, 5518.96]], atol=0.1)
    assert_untouched(net, _studied())


def test_prices_stand_at_their_buses():
    net = case("zhao14_market")
    pc.clear_market(net)
    ax = plotting.plot_prices(net)
    (dots,) = [c for c in ax.collections if c.get_array() is not None]
    price = dict(zip(map(tuple, dots.get_offsets().tolist()), dots.get_array(), strict=True))
    np.testing.assert_allclose([price[tuple(xy)] for xy in place(net, [0, 1, 2])], [20, 39.98, 37.8], atol=0.01)
    np.testing.assert_allclose(segments(ax, "limit binds")[0], place(net, [0, 1]))
    assert dots.colorbar.ax.get_ylabel() == "price (per MWh)"
    pc.clear_market(net, pricing="uniform")
    ax = plotting.plot_prices(net)
    assert (ax.get_title("left"), legend(ax)) == ("Uniform market: 35.00 per MWh", ["overloaded"])


def test_zones_have_their_buses_and_borders():
    net = studied()
    ax = plotting.plot_zones(net, {bus: "$north" if bus == 7 else "south" for bus in net.bus.index})
    assert legend(ax) == ["between zones", r"zone \$north: 1 bus", "zone south: 13 buses"]
    np.testing.assert_allclose(segments(ax, "between zones"), [place(net, [6, 7])])
    ax = plotting.plot_zones(net, {bus: bus for bus in net.bus.index})
    assert len(drawn(ax, "", PathCollection)) == 14  # each in a look of its own


def test_the_history_and_the_cost_distribution():
    history = pd.Series([0.1, 0.0, 1.9, 2.0, 1.1], pd.date_range("2030-01-01", periods=5, freq="h", tz="CET"))
    states, delivered = plotting.plot_response_history(pc.fit_response_model(history, 2.0, states=3)).lines
    assert (list(states.get_ydata()), list(delivered.get_ydata())) == ([0, 0, 2, 2, 1], list(history))
    net = case("tabandeh24")
    pc.run_stochastic_redispatch(net, max_scenarios=25, max_confirmed=1)
    ax = plotting.plot_cost_distribution(net)
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(100)
    assert "expected: 33,690" in legend(ax)


def test_the_duration_curve_and_the_hours_of_congestion():
    net = studied()
    hours, overload_mw = plotting.plot_duration_curve(net).lines[0].get_data()
    np.testing.assert_allclose(hours, range(5))
    np.testing.assert_allclose(overload_mw[:4], [121.744 - 66, 0.8 * 121.744 - 66, 0, 0], atol=1e-3)
    assert "line 5: 2 h" in [text.get_text() for text in plotting.plot_congested_hours(net).texts]
    assert plotting.plot_calendar(net, start="2030-01-01").get_xlim()[0] == date2num(np.datetime64("2030-01-01"))


def test_the_calendar_keeps_local_time_and_marks_failed_steps():
    net = case("zhao14")
    times = pd.date_range("2030-10-26 23:00", periods=6, freq="h", tz="CET")  # 02:00 comes twice
    run_series(net, [0.8, 0.3, 0.3, 1.0, 0.8, 5.0], times)
    ax = plotting.plot_calendar(net)
    cells = ax.images[-1].get_array()
    assert cells.shape == (24, 2)
    np.testing.assert_allclose([cells[23, 0], cells[2, 1]], [0.8 * 121.744 - 66, 121.744 - 66], atol=1e-3)
    assert legend(ax) == ["none", "1 step failed"]
    assert list(ax.lines[0].get_ydata()) == [3.5]
    assert "unknown for 1 h" in legend(plotting.plot_duration_curve(net, "cost"))[0]


@pytest.mark.slow
def test_a_grid_without_congestion_can_be_plotted_after_a_round_trip(tmp_path):
    net = case("zhao14")
    net.line.loc[5, "max_p_mw"] = 500.0
    pc.find_congestion(net)
    pc.run_redispatch(net)
    run_series(net, [0.3, 0.5])
    pp.to_excel(net, tmp_path / "net.xlsx")  # which drops the empty tables
    net = pc.read_grid(tmp_path / "net.xlsx")
    assert plotting.plot_congestion(net).get_title("left") == "As scheduled: no branch overloaded"
    assert plotting.plot_redispatch(net)[1].get_legend() is None
    assert plotting.plot_calendar(net).get_title("left") == "Congested for 0 of 2 hours"
    assert plotting.plot_duration_curve(net).get_xlim()[1] == 2
    assert plotting.plot_congested_hours(net).get_title("left").startswith("0 branches")


@pytest.mark.slow
def test_a_large_grid_has_few_labels_and_circled_overloads():
    net = case("case3120sp")
    net.bus["geo"] = None
    pc.find_congestion(net)
    ax = plotting.plot_congestion(net)
    (rings,) = drawn(ax, "", PathCollection)
    assert len(rings.get_offsets()) == (excess_percent(solved(net)) > 0).sum()
    assert len(ax.texts) == 3
