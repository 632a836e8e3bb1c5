"""The interactive map, read from its figure. ``tests/reports/test_explorer.py`` has it in a browser."""

import html
import json
import re
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.plotting.interactive.places import markup
from tests.helpers import applied, case, solved
from tests.random_nets import random_net
from tests.traps import TRAPS, trap_net

pytest.importorskip("plotly")
explore = pc.plotting.explore


def triangle():
    """Three buses with geodata. Line 0 is overloaded, and lines 2 and 3 are parallel, in opposite directions."""
    net = case("empty")
    for name, point in (("North", (0, 4)), ("South", (0, 0)), ("East", (4, 0))):
        pp.create_bus(net, 110, name=name, geodata=point, zone=name[0])
    for start, end, i_ka, name in ((0, 1, 0.2, "Ridge"), (1, 2, 1, "Vale"), (0, 2, 1, "Coast A"), (2, 0, 1, "Coast B")):
        pp.create_line_from_parameters(net, start, end, 10, 0.05, 0.4, 0, i_ka, name=name)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=200, controllable=True)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=100, controllable=True, name="Peaker")
    pp.create_load(net, 1, 100)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 50)
    return net


def names(figure):
    return [button.label for button in figure.layout.updatemenus[0].buttons]


def view(figure, name=None):
    """The title and the traces that the menu's entry shows."""
    if name is None:
        return figure.layout.title.text, [trace for trace in figure.data if trace.visible]
    shown, layout = figure.layout.updatemenus[0].buttons[names(figure).index(name)].args
    return layout["title.text"], [trace for trace, on in zip(figure.data, shown["visible"], strict=True) if on]


def labels(figure, name=None):
    """What the view says of each element, as plain text."""
    found = {}
    for text in view(figure, name)[1][-1].hovertext:
        for part in text.split("<b>")[1:]:
            plain = html.unescape(re.sub("<[^>]*>", "", part.replace("<br>", "\n")))
            found[" ".join(plain.split()[:2])] = plain
    return found


def points(figure, name, entry):
    (trace,) = (trace for trace in view(figure, name)[1] if trace.name == entry)
    return [(x, y) for x, y in zip(trace.x, trace.y, strict=True) if np.isfinite(x)]


@pytest.mark.slow
def test_before_and_after_have_pandapowers_figures():
    net = triangle()
    pc.run_redispatch(net)
    untouched, figure = pp.to_json(net), explore(net)
    assert pp.to_json(net) == untouched
    assert names(figure) == ["Loading before redispatch", "Loading after redispatch", "Zones", "Grid"]
    for name, true in zip(names(figure), (solved(net), applied(net)), strict=False):
        said = labels(figure, name)
        for line, row in true.res_line.iterrows():
            towards = net.line.at[line, "to_bus" if row.p_from_mw > 0 else "from_bus"]
            expected = f"loading {row.loading_percent:.1f} % (limit 100 %), {abs(row.p_from_mw):.2f} MW towards bus"
            assert f"{expected} {towards}" in said[f"line {line}"]
    assert points(figure, "Loading before redispatch", "overloaded") == [(0, 4), (0, 0)]
    assert re.search("1 branch overloaded.*DC, intact grid only", view(figure, "Loading before redispatch")[0])
    assert f"gen 0 (Peaker): 0.00 to {applied(net).res_gen.p_mw[0]:.2f} MW" in said["bus 1"]
    assert said["line 0"].startswith("line 0 (Ridge) 110 kV, bus 0 (North) to bus 1 (South)")


def test_an_overload_after_an_outage_names_the_outage():
    net = triangle()
    pc.find_congestion(net, outages="line")
    percent = 100 * 100 / (np.sqrt(3) * 110 * 0.2)  # without the way round, it carries the whole load
    said = labels(explore(net))["line 0"]
    assert "OVERLOADED in the intact grid" in said and f"outage of line 1 (Vale): {percent:.1f} %" in said


@pytest.mark.slow
def test_a_limit_that_binds_after_an_outage_says_so():
    net = triangle()
    pc.clear_market(net, outages=[("line", 1)])
    said = labels(explore(net, "prices"))["line 0"]
    assert "limit binds after the outage of line 1 (Vale): shadow price 40.00 per MWh" in said


def test_a_line_with_an_open_switch_does_not_pass_for_a_connection():
    net = triangle()
    pp.create_switch(net, 1, 1, "l", closed=False)
    figure = explore(net, "grid")
    assert points(figure, None, "switched open") == [(0, 0), (4, 0)]
    assert [key for key, text in labels(figure).items() if "switched open" in text] == ["line 1"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
def test_hosting_capacity_tells_none_from_unlimited_and_from_a_dead_bus():
    net = triangle()
    pp.create_bus(net, 110, geodata=(4, 4), in_service=False)
    pc.find_hosting_capacity(net, et="load")  # line 0 is overloaded already
    figure = explore(net, "hosting_capacity")
    assert points(figure, None, "no capacity") == [(0, 0), (4, 0)] and points(figure, None, "not supplied") == [(4, 4)]

    net.load["p_mw"], net.line["max_p_mw"] = 10.0, [35.0, 500, 500, 500]
    pc.find_hosting_capacity(net, et="load", outages=[("line", 1)])
    for own in (net, pp.from_json_string(pp.to_json(net))):  # which loses inf
        figure = explore(own, "hosting_capacity")
        said = labels(figure)
        assert re.match("Hosting capacity for load: 25.00 to .*with the outages", figure.layout.title.text)
        assert points(figure, None, "no limit binds") == [(0, 4)] and "hosting" not in said["bus 3"]
        assert "25.00 MW\nlimited by line 0 (Ridge) after the outage of line 1 (Vale)" in said["bus 1"]
        assert "limits 2 buses" in said["line 0"]

    pc.find_hosting_capacity(net, et="load", profiles={("load", "p_mw"): pd.DataFrame({0: [1.0, 20, 5]})})
    assert f"{35 / 0.6 - 20:.2f} MW\nlimited by line 0 (Ridge)\nin the step 1" in labels(explore(net))["bus 1"]


@pytest.mark.slow
def test_hosting_capacities_far_apart_get_a_logarithmic_scale():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110, geodata=[(0, 0), (1, 0), (0, 1), (1, 1)])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0, 0], [1, 2, 3], 1, "149-AL1/24-ST1A 110.0")
    for limits_mw, colours, ticks in (([100, 10, 1], [2, 1, 0], "1 2 5 10 20 50 100"), ([10, 5, 1], [10, 5, 1], "")):
        net.line["max_p_mw"] = np.array(limits_mw, float)
        pc.find_hosting_capacity(net, [1, 2, 3])
        (marker,) = [t.marker for t in explore(net, "hosting_capacity").data if t.marker.cmax is not None]
        assert list(marker.color) == pytest.approx(colours, abs=1e-3)
        assert " ".join(marker.colorbar.ticktext or ()) == ticks


def test_parallel_circuits_share_their_labels_with_the_higher_loading_first():
    net = triangle()
    net.line.loc[3, "max_i_ka"] = 0.5
    pc.find_congestion(net)
    texts = [text for text in view(explore(net))[1][-1].hovertext if "Coast" in text]
    assert len(texts) > 1 and all(text.index("Coast B") < text.index("Coast A") for text in texts)


def test_a_crowded_point_counts_what_its_label_leaves_out():
    net = triangle()
    for _ in range(7):
        pp.create_line_from_parameters(net, 0, 2, 10, 0.05, 0.4, 0, 1)
    assert "and 3 more here: line 8, line 9, line 10" in labels(explore(net, "grid"))["line 7"]


def test_prices_and_zones():
    net = triangle()
    pc.clear_market(net)
    figure = explore(net, ["prices", "zones"], zones={0: "up", 1: "down", 2: "down"})
    said = labels(figure, "Prices")
    assert "price 10.00 per MWh" in said["bus 0"] and "price 50.00 per MWh" in said["bus 1"]
    assert f"shadow price {40 / 0.6:.2f}" in said["line 0"]  # it takes 1.5 / 2.5 of a transfer
    (dots,) = (trace for trace in view(figure, "Prices")[1] if trace.marker.colorscale)
    assert dict(zip(zip(dots.x, dots.y, strict=True), dots.marker.color, strict=True))[0, 0] == pytest.approx(50)
    assert points(figure, "Zones", "zone down: 2 buses") == [(0, 0), (4, 0)]
    assert "from zone up to zone down" in labels(figure, "Zones")["line 0"]


@pytest.mark.slow
def test_voltages_are_those_of_runpp():
    net = triangle()
    net.gen["in_service"], net.load["q_mvar"], net.bus["min_vm_pu"] = False, 30.0, 0.994
    pc.find_congestion(net, flow="ac")
    figure, vm_pu = explore(net, "voltages"), solved(net, "ac").res_bus.vm_pu
    assert list(vm_pu < 0.994) == [False, True, False] and points(figure, None, "below the band") == [(0, 0)]
    for bus in net.bus.index:
        assert f"{vm_pu[bus]:.4f} p.u., {'OUTSIDE its ' * (bus == 1)}band 0.994 to" in labels(figure)[f"bus {bus}"]


@pytest.mark.slow
def test_a_series_has_its_hours_and_prices():
    net, profiles = triangle(), {("load", "p_mw"): pd.DataFrame({0: [10.0, 100, 100, 10]})}
    pc.run_redispatch_series(net, profiles, step_hours=0.5)
    pc.run_market_series(net, profiles, step_hours=0.5)
    figure = explore(net)
    assert points(figure, "Series before redispatch", "1 h") == [(0, 4), (0, 0)]
    assert "no branch overloaded in 2 hours" in view(figure, "Series after redispatch")[0]
    worst = solved(net).res_line.loading_percent[0]
    assert f"overloaded for 1 h, highest loading {worst:.1f} %" in labels(figure)["line 0"]
    assert "mean price 30.00 per MWh\nlowest 10.00, highest 50.00" in labels(figure, "Series: mean prices")["bus 1"]


@pytest.mark.slow
def test_a_switching_is_marked_and_its_line_can_still_be_found():
    net = triangle()
    pc.run_redispatch(net, switching=[("line", 0)])
    figure = explore(net, "redispatch", find="Ridge")
    assert points(figure, "Loading after redispatch", "opened") == [(0, 2)]
    said = labels(figure, "Loading after redispatch")
    assert "opened: line 0 (Ridge)" in said["line 0"] and "100.00 MW towards bus 1" in said["line 1"]


@pytest.mark.parametrize(
    ("find", "expected"),
    [
        (("line", 1), ["line 1 (Vale)"]),
        (" LINE  1", ["line 1 (Vale)"]),
        ("coast", ["line 2 (Coast A)<br>line 3 (Coast B)"]),
        (["east", ("bus", 0)], ["bus 2 (East)", "bus 0 (North)"]),
    ],
)
def test_find_names_and_shows_what_fits(find, expected):
    layout = explore(triangle(), "grid", find=find).layout
    assert [note.text for note in layout.annotations] == expected
    for note in layout.annotations:
        assert layout.xaxis.range[0] < note.x < layout.xaxis.range[1]
        assert layout.yaxis.range[0] < note.y < layout.yaxis.range[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"find": "Moor"}, "no bus or branch 'Moor'"),
        ({"find": ""}, "no bus or branch"),
        ({"find": ("line", 9)}, "no bus or branch"),
        ({"find": 3}, "find must be a name"),
        ({"layers": "loading"}, "layers"),
        ({"layers": []}, "layers is empty"),
        ({"layers": "prices"}, "no results of clear_market"),
        ({"layers": "voltages"}, "no voltages"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pc.InputError, match=message):
        explore(triangle(), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
@pytest.mark.parametrize("name", [*TRAPS, 0, 1, 2])
def test_every_line_and_trafo_has_pandapowers_loading_and_every_bus_a_label(name):
    net = trap_net(name) if name in TRAPS else random_net(name)
    pc.find_congestion(net)
    figure, true = explore(net), solved(net)
    said = labels(figure)
    assert {f"bus {bus}" for bus in net.bus.index} <= set(said)
    for et in ("line", "trafo"):
        for index, percent in true[f"res_{et}"].loading_percent.items():
            if percent > 0 and "no limit" not in said[f"{et} {index}"]:
                shown = re.search(r"loading ([\d,.]+) %", said[f"{et} {index}"])[1]
                assert float(shown.replace(",", "")) == pytest.approx(percent, abs=0.051)


def test_stale_results_are_left_out_or_refused():
    net = triangle()
    pc.find_congestion(net)
    net.load["p_mw"] = 20.0
    with pytest.warns(pc.CongestionWarning, match="find_congestion are out of date"):
        assert names(explore(net)) == ["Zones", "Grid"]
    with pytest.raises(pc.StaleResultError):
        explore(net, "congestion")


def test_made_up_places_are_said_to_be():
    net = triangle()
    assert "generated" not in explore(net).layout.title.text
    net.bus.loc[2, "geo"] = None
    assert "1 bus without geodata" in explore(net).layout.title.text
    net.bus["geo"] = None
    assert "not geography" in explore(net).layout.title.text


def test_any_text_comes_back_from_its_markup():
    rng = np.random.default_rng(0)
    for _ in range(300):
        text = "".join(rng.choice(["<", ">", "&", "&lt;", "#36;", "$", "%", "{", "}", "b", '"', "ü", " "], 12))
        assert html.unescape(markup(text)) == text and not re.search(r"[<>$]|%\{", markup(text))


def test_no_name_is_markup_anywhere_in_the_figure():
    net, name = triangle(), "<u>$x$</u>"
    net.bus["name"] = net.line["name"] = net.gen["name"] = name
    net.bus["zone"] = [name, name, "other"]
    pc.run_redispatch(net)
    text = json.dumps(json.loads(explore(net, find=("line", 0)).to_json()))
    assert "&lt;u&gt;&#36;x" in text and "<u>" not in text and "$" not in text


def test_without_plotly_the_error_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "plotly.graph_objects", None)
    with pytest.raises(pc.InputError, match=r"extra \[plotly\]"):
        explore(triangle())
    with pytest.raises(pc.InputError, match=r"extra \[plotly\]"):
        pc.check_report_path(tmp_path / "report.html", interactive_map=True)


@pytest.mark.slow
def test_the_package_imports_without_plotly():
    code = "import sys; sys.modules['plotly'] = None; import pp_congestion; print(pp_congestion.plotting.explore)"
    assert "explore" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
