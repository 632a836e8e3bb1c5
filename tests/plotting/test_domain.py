"""The slice of a flow-based domain against scipy, and the cases in which it is no closed polygon."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

import pp_congestion as pc
from pp_congestion.market.exchange import extent
from pp_congestion.plotting import plot_domain
from tests.helpers import case
from tests.market.zoned import case118, ring4

pytestmark = [pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def chain(zones="ABC", limits_mw=(100, 50, 30), net=None):
    """Buses in a row, each a zone with 10 MW of load and a gen that is dearer than the one before."""
    net = case("empty") if net is None else net
    buses = pp.create_buses(net, len(zones), 100.0, zone=list(zones))
    for start, limit_mw in zip(buses[:-1], limits_mw, strict=False):
        pp.create_line_from_parameters(net, start, start + 1, 1.0, 0.0, 1.0, 0.0, limit_mw / (np.sqrt(3) * 100))
    pp.create_poly_cost(net, pp.create_ext_grid(net, buses[0], min_p_mw=0, max_p_mw=500), "ext_grid", 10)
    for k, bus in enumerate(buses[1:]):
        pp.create_poly_cost(net, pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=500), "gen", 20 + 10 * k)
    pp.create_loads(net, buses, 10.0)
    return net


def coupled(net, **options):
    pc.flow_based_domain(net, **options)
    pc.clear_market(net, pricing="flow_based", **options)
    return net


def corners(ax):
    return np.unique(ax.patches[0].get_xy(), axis=0)


def legend(ax):
    return "\n".join(text.get_text() for text in ax.get_legend().get_texts())


def in_five_zones(seed):
    net = case118()
    starts = np.random.default_rng(seed).choice(range(10, 110, 8), 4, replace=False)
    net.bus["zone"] = np.searchsorted(np.sort(starts), range(118))
    return net


@pytest.mark.parametrize("seed", range(3))
def test_the_polygon_reaches_as_far_as_scipy_in_every_direction(seed):
    net, random = in_five_zones(seed), np.random.default_rng(seed)
    coupled(net, outages=[("line", int(k)) for k in random.choice(170, 8, False)], min_ram=0.7)
    x, y, balance, *others = random.permutation(5).tolist()
    polygon, market_mw = corners(plot_domain(net, x, y, balance=balance)), net.res_market_zone.net_position_mw
    bounds = [(market_mw[zone],) * 2 if zone in others else (None, None) for zone in range(5)]
    for angle in np.linspace(0, 2 * np.pi, 24):
        way = np.zeros(5)
        way[[x, y]] = np.cos(angle), np.sin(angle)
        best = linprog(-way, net.res_domain_ptdf, net.res_domain.ram_mw, np.ones((1, 5)), [0], bounds)
        assert (polygon @ way[[x, y]]).max() == pytest.approx(-best.fun, abs=0.01)


def test_rows_with_tiny_ptdfs_that_meet_at_the_market_leave_a_point():
    net = coupled(pc.networks.clusters118(), zones="zone", min_ram=0.2)
    ax, market_mw = plot_domain(net, 1, 2, balance=5), net.res_market_zone.set_index("zone").net_position_mw
    assert "only a point" in ax.get_title("left") and np.abs(corners(ax) - market_mw[[1, 2]].values).max() < 0.02


def test_a_chain_by_hand():
    """Line 0 carries A's export, and line 1 C's import; each keeps 90 % of its limit."""
    net = chain()
    net.line["name"] = ["$west", None]
    before = copy.deepcopy(coupled(net))
    ax = plot_domain(net, "A", "C")
    assert sorted(corners(ax).round(6).tolist()) == [[-90, -45], [-90, 45], [90, -45], [90, 45]]
    assert "Zone B takes the balance" in ax.get_title("left") and "zone C" in ax.get_ylabel()
    for text in ("market (20.00, -10.00 MW)", r"line 0 (\$west): RAM 90.00 MW", "line 1 backwards: RAM 45.00 MW"):
        assert text in legend(ax)
    ax.figure.canvas.draw()
    assert pp.toolbox.nets_equal(net, before)


@pytest.mark.parametrize("zones", [(), ("A", "B"), (None, "B")])
def test_two_zones_give_an_interval(zones):
    ax = plot_domain(coupled(chain("AB")), *zones)
    assert set(corners(ax)[:, 0].round(6)) == {-90, 90} and not len(ax.get_yticks())
    assert "market (10.00 MW)" in legend(ax) and "open" not in ax.get_title("left")


@pytest.mark.parametrize("critical", [[("line", 0)], []])
def test_an_open_domain_has_no_edge_where_it_is_open(critical):
    ax = plot_domain(coupled(chain(), critical=critical), "A", "C")
    assert "open" in ax.get_title("left") and legend(ax).count("RAM") == 2 * len(critical)
    assert (corners(ax)[:, 1].min(), corners(ax)[:, 1].max()) == pytest.approx(ax.get_ylim())


def test_a_domain_without_room_is_a_point():
    net = chain()
    pc.flow_based_domain(net, frm=1.0, min_ram=0.0)
    ax = plot_domain(net)
    assert "only a point" in ax.get_title("left") and "outside the domain" in legend(ax)
    assert legend(ax).count("bound by") == 4


def test_an_empty_slice_is_refused_with_its_row():
    net = chain("ABCD")
    net.load.loc[3, "p_mw"] = 40.0
    pc.flow_based_domain(net)
    with pytest.raises(pc.InputError, match=r"empty .* the base case, where line 2 is 13.00 MW beyond"):
        plot_domain(net, "A", "B", balance="C")
    assert not plt.get_fignums()
    assert "projected" in legend(plot_domain(net, held="zero"))
    pc.clear_market(net, pricing="flow_based")
    assert "1 other zone held at the market's point" in plot_domain(net).get_title("left")


@pytest.mark.parametrize(("ends", "p_mw", "loss"), [((0, 2), 5, 0), ((0, 2), 5, 4), ((2, 0), -5, 4), ((2, 0), 5, 0)])
def test_a_dcline_is_held_at_the_markets_power(ends, p_mw, loss):
    """C imports all that line 1 and the dcline bring, so the market lies on the edge of line 1."""
    net = chain()
    net.load.loc[2, "p_mw"] = 200.0
    net.gen.loc[1, "p_mw"] = 190.0
    pp.create_dcline(net, *ends, p_mw, loss, loss / 4, 1.0, 1.0, max_p_mw=20)
    net.dcline["min_p_mw"] = -20.0
    ax = plot_domain(coupled(net), "A", "C")
    assert "2 dcline ends held at the market's point" in ax.get_title("left")
    assert corners(ax)[:, 1].min() == pytest.approx(net.res_market_zone.net_position_mw[2])
    assert corners(ax)[:, 1].min() < -60
    with pytest.raises(pc.InputError, match="is the end of a dcline"):
        plot_domain(net, "dcline 0 from")


def test_islands():
    net = chain("E", net=chain("AD", (5,), net=chain()))
    pc.flow_based_domain(net)
    assert np.abs(corners(plot_domain(net))[:, 0]).max() == pytest.approx(90)
    assert set(corners(plot_domain(net, "D"))[:, 0].round(6)) == {-4.5, 4.5}
    for zones, text in (("A", "several islands"), ("BD", "one island"), ("E", "only one"), ("BB", "different")):
        with pytest.raises(pc.InputError, match=text):
            plot_domain(net, *zones)


def test_a_truncated_table_gives_an_outer_bound(monkeypatch):
    net, options = case118(), {"outages": [("line", k) for k in range(20, 60)]}
    pc.flow_based_domain(net, **options)
    whole = plot_domain(net)
    monkeypatch.setattr(extent, "MAX_ROWS", 100)
    pc.flow_based_domain(net, **options)
    part = plot_domain(net)
    assert "Only some rows" in part.get_title("left") and "Only some rows" not in whole.get_title("left")
    assert any(line.get_linestyle() == "--" for line in part.lines)
    ways = np.random.default_rng(0).normal(size=(2, 50))
    assert ((corners(part) @ ways).max(axis=0) >= (corners(whole) @ ways).max(axis=0) - 1e-3).all()


def test_only_a_current_market_in_the_same_zones_is_shown():
    net = chain("ABBC")
    with pytest.raises(pc.StaleResultError, match="flow_based_domain"):
        plot_domain(net)
    pc.flow_based_domain(net)
    pc.clear_market(net, pricing="flow_based", min_ram=0.2)
    assert "cleared with other min_ram" in legend(plot_domain(net))
    net.poly_cost["cp1_eur_per_mw"] += 1
    assert "market" not in legend(plot_domain(net))
    for options in ({"pricing": "zonal"}, {"pricing": "flow_based", "zones": dict(enumerate("AABC"))}):
        pc.clear_market(net, **options)
        assert "market" not in legend(plot_domain(net))
    for options, text in (({"held": "market"}, "needs current"), ({"held": "x"}, "held"), ({"x": ["A"]}, "no zone")):
        with pytest.raises(pc.InputError, match=text):
            plot_domain(net, **options)
    net.load["p_mw"] += 1
    with pytest.raises(pc.StaleResultError, match="out of date"):
        plot_domain(net)


@pytest.mark.parametrize(("pricing", "title"), [("flow_based", "Flow-based market"), ("ntc", "NTC market")])
def test_the_plots_of_a_zonal_market(pricing, title):
    net = ring4()
    net.bus["area"], net.bus["zone"] = net.bus.zone, None
    ntc = {(a, b): 500 for a in set(net.bus.area) for b in set(net.bus.area) if a != b}
    pc.clear_market(net, pricing=pricing, zones="area", ntc=ntc if pricing == "ntc" else None)
    assert pc.plotting.plot_prices(net).get_title("left").startswith(title)
    pc.apply_market(net)
    pc.run_redispatch(net, price_rule="cost")
    assert set(net.res_redispatch_zone.zone) == set(net.bus.area)
    pc.plotting.plot_breakdown(net, "zone")
