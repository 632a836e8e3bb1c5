"""Maps show a switching where it is, and keep permanent limits apart from temporary ones."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from pp_congestion import plotting
from tests.helpers import case
from tests.redispatch.remedy_cases import remedy_case

pytestmark = [pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def ring(by_switch):
    """Line 0 feeds 3 MW at each of buses 1 and 2, and takes 4. It holds once bus 2 is fed through line 3."""
    net = case("empty")
    for point in ((0, 0), (0, 10), (10, 10), (10, 0)):
        pp.create_bus(net, 20.0, geodata=point)
    for k, (km, limit_mw) in enumerate(((1, 4), (1, 9), (2, 5), (5, 5))):
        pp.create_line_from_parameters(net, k, (k + 1) % 4, km, 0.1, 0.1, 0.0, limit_mw / (20 * np.sqrt(3)))
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2], 3.0)
    if by_switch:
        pp.create_switches(net, [2, 2], [1, 2], "l", closed=[True, False])
    else:
        net.line.loc[2, "in_service"] = False
    options = {"max_switchings": 2, "radial": True, "shed_price": 1000, "progress": False}
    return net, options | {"switching": "switch" if by_switch else "line"}


def marks(ax, label):
    return [point for line in ax.lines if line.get_label() == label for point in line.get_xydata().tolist()]


def paths(ax, *labels):
    return [path.tolist() for lines in ax.collections if lines.get_label() in labels for path in lines.get_segments()]


@pytest.mark.parametrize(("by_switch", "opened", "closed"), [(False, [5, 10], [10, 5]), (True, [8, 10], [10, 8])])
def test_a_moved_open_point(by_switch, opened, closed):
    net, options = ring(by_switch)
    pc.run_redispatch(net, **options)
    kept = copy.deepcopy(net)
    before, after = plotting.plot_redispatch(net)
    assert before.get_title("left") == "Before: 1 branch overloaded"
    assert after.get_title("left") == "After all actions: no branch overloaded"
    assert paths(before, "overloaded") == [[[0, 0], [0, 10]]] and not marks(before, "opened")
    assert (marks(after, "opened"), marks(after, "closed")) == ([opened], [closed])
    assert paths(after, "open branch") == [[[0, 10], [10, 10]]]
    assert paths(after, "70 to 90 %") == [[[0, 0], [0, 10]]]
    assert paths(after, "below 70 % of its limit") == [[[10, 10], [10, 0]], [[10, 0], [0, 0]]]
    assert net.line.equals(kept.line) and net.switch.equals(kept.switch)


def test_voltage_plots_follow_the_switching():
    net, options = ring(True)
    pc.run_redispatch(net, flow="ac", **options)
    assert marks(plotting.plot_voltage_map(net), "closed") == [[10, 8]]
    assert not marks(plotting.plot_voltage_map(net, when="before"), "closed")
    whole, way = plotting.plot_voltage_profile(net), plotting.plot_voltage_profile(net, bus=2)
    pc.apply_redispatch(net)
    pp.runpp(net, numba=False)
    assert np.allclose(marks(whole, "voltage after"), np.column_stack([[0, 1, 7, 5], net.res_bus.vm_pu]))
    assert [x for x, _ in marks(way, "voltage before")] == [0, 1, 2]
    assert [x for x, _ in marks(way, "voltage after")] == [0, 7, 5]


def test_a_split_busbar_and_the_plots_that_solve_again():
    net, options = remedy_case("switching_coupler")
    pc.run_redispatch(net, **options)
    after = plotting.plot_redispatch(net)[1]
    assert len(marks(after, "opened")) == 1 and "switch 0" in [text.get_text() for text in after.texts]
    assert [line.get_linestyle() for line in after.lines].count(":") == 1
    assert plotting.plot_bills(net, ["pro_rata", "ptdf"]).get_title("left") == "Bills for 1,200 per hour"
    plotting.plot_cost_curve(net, levels_percent=[5], sensitivities=["ptdf"])


@pytest.mark.parametrize("switches", [False, True])
def test_a_permanent_limit_is_not_shown_as_a_temporary_one(switches):
    """After an outage the triangle imports its 120 MW over one path, rated 100 MW and 130 for a while."""
    net, options = remedy_case("curative_triangle")
    net.load["p_mw"] = 120.0
    if switches:  # a spare circuit of the direct line, which helps after its outage
        net.line.loc[3] = net.line.loc[
            net.line.index[(net.line.from_bus == 0) & (net.line.to_bus == net.load.bus[0])][0]
        ]
        net.line.loc[3, "in_service"], options["switching"] = False, [("line", 3)]
    summary = pc.run_redispatch(net, **options, curative=True, outage_probability=0.01)
    assert summary.n_switchings == switches
    before, after = plotting.plot_redispatch(net)
    assert len(paths(before, "N-1: above the permanent limit only")) == 3
    assert not paths(before, "overloaded", "overloaded after an outage")
    labels = [text.get_text() for text in before.texts if ":" in text.get_text()]
    assert len(labels) == 3 and all(label.endswith(": 120 % (N-1, permanent limit)") for label in labels)
    assert len(marks(after, "moves after an outage")) == (0 if switches else 2)
