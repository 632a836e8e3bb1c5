"""The planning plots show what hand arithmetic gives."""

import matplotlib.pyplot as plt
import pandapower as pp
import pytest

import pp_congestion as pc
from pp_congestion import plotting
from tests.planning_nets import ranked, star, star_profiles
from tests.plotting.test_explore import labels, points
from tests.plotting.test_remedies import marks, paths

pytestmark = [pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def saved(net):
    return pp.from_json_string(pp.to_json(net))


def test_the_map_tells_the_four_kinds_of_bus_apart_even_after_to_json():
    net = star()
    pc.find_hosting_capacity(net)
    for own in (net, saved(net)):
        ax = plotting.plot_hosting_capacity(own)
        assert ax.get_title("left") == "Hosting capacity for generation: 0.00 to 50.00 MW\neach bus alone, DC"
        found = [marks(ax, label) for label in ("no limit binds", "no capacity", "not supplied")]
        assert found == [[[0, 0]], [[0, 10]], [[10, 10]]]
        (dots,) = [each for each in ax.collections if each.get_label() == "capacity"]
        assert dots.get_offsets().tolist() == [[10, 0]] and dots.get_array().tolist() == pytest.approx([50])
        assert len(paths(ax, "its loading limits a bus")) == 2
        assert "line 0 (Way 1) limits 1 bus" in [text.get_text() for text in ax.texts]


def test_a_voltage_that_limits_is_marked_and_buses_not_asked_for_are_not():
    net = star()
    net.bus["max_vm_pu"] = [1.1, 1.001, 1.1, 1.1]
    pc.find_hosting_capacity(net, 1, flow="ac", voltage_limits=True)
    ax = plotting.plot_hosting_capacity(net)
    assert marks(ax, "its voltage limits a bus") == [[10, 0]] and not marks(ax, "not supplied")


def test_the_curve():
    net = star()
    pc.find_hosting_capacity(net, profiles=star_profiles(), shape=[1.0, 0.5], curtailment=0.1)
    ax = plotting.plot_hosting_curve(net)
    size_mw = 50 / 0.85  # it loses size - 50 of 1.5 * size
    curve = marks(ax, f"bus 1: {size_mw:.2f} MW")
    assert curve[0] == pytest.approx([50, 0]) and curve[-1] == pytest.approx([size_mw, 10])
    legend = plotting.plot_hosting_curve(saved(net), [0, 2, 3]).get_legend()
    expected = ["bus 0: no limit binds", "bus 2: no capacity", "bus 3: not supplied", "accepted: 10 %"]
    assert [text.get_text() for text in legend.get_texts()] == expected
    with pytest.raises(pc.InputError, match="buses lists 9"):
        plotting.plot_hosting_curve(net, [9])
    pc.find_hosting_capacity(net)
    with pytest.raises(pc.InputError, match="without curtailment"):
        plotting.plot_hosting_curve(net)


def test_reinforcements_on_the_maps_and_as_bars():
    net = ranked()
    for own in (net, saved(net)):
        ax = plotting.plot_reinforcements(own)
        assert ax.get_title("left").endswith("1 of 4 candidates chosen\nnet benefit of the set: 7,760,000.00 a year")
        assert marks(ax, "chosen") == marks(ax, "pays alone, not chosen") == [[0, 5]]
        assert marks(ax, "does not pay alone") == [[5, 5]] and marks(ax, "negative saving") == [[0, 10]]
        ax.figure.canvas.draw()
    ax = plotting.plot_reinforcement_benefits(net)
    alone, together = ([bar.get_width() / 876e3 for bar in bars] for bars in ax.containers)
    assert alone == pytest.approx([10, 2, 5, -10])  # the planned line takes a third of the flow
    assert together[0] == pytest.approx(10) and len(together) + len(ax.texts) == 4  # the others say "not run"
    assert [cost for cost, _ in marks(ax, "annual cost")] == [1e6, 1e6, 9e6, 0]
    ax = plotting.plot_reinforcement_benefits(net, max_rows=2)
    assert [text.get_text() for text in ax.get_yticklabels()] == [r"=1+1 <b>\$x\$</b> (chosen)", "more wind"]
    assert "2 not shown" in ax.get_title("left")

    figure = plotting.explore(net, "reinforcements", find=("line", 2))
    assert points(figure, None, "does not pay alone") == [(5, 5)]
    assert "planned: does not pay alone\na year it costs 9,000,000.00, saves 4,380,000.00" in labels(figure)["line 2"]
    assert not any("<b>$x" in text for text in figure.data[-1].hovertext)

    pc.apply_reinforcements(net)
    for plot in (plotting.plot_reinforcements, plotting.plot_reinforcement_benefits):
        with pytest.raises(pc.StaleResultError):
            plot(net)
