"""The plots of a period show what hand arithmetic gives."""

import copy
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion import plotting
from pp_congestion.plotting import timeline
from tests.helpers import assert_untouched
from tests.period.nets import random_period, two_bus

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def battery_case():
    """The battery goes from 10 MWh to 40 and 70, then to 30 and 10. Only in step 2 does the dear slack run."""
    terms = {"max_e_mwh": 100.0, "soc_percent": 10.0, "charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    net, profiles = two_bus((40, 60, 150, 120), min_p_mw=-40.0, **terms)
    net.gen["type"], net.ext_grid["type"], net.storage["name"] = "coal", "$gas$", "<b>cell</b>"
    return net, profiles


@cache
def _cleared():
    net, profiles = battery_case()
    pc.run_market_series(net, profiles, max_confirmed=0)
    return net


def cleared():
    return copy.deepcopy(_cleared())


def areas(ax):
    """The signed area of each label, by the shoelace formula."""
    found = {}
    for fill in ax.collections:
        for x, y in (path.vertices.T for path in fill.get_paths()):
            key = fill.get_label(), 1 if y.mean() > 0 else -1
            found[key] = found.get(key, 0) + abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    return found


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines if not line.get_label().startswith("_")}


def test_areas_are_energies_and_charging_is_below_zero():
    net = cleared()
    before = copy.deepcopy(net)
    ax = plotting.plot_dispatch(net)
    energies = {("coal", 1): 70 + 90 + 100 + 100, (r"\$gas\$", 1): 10, ("storage", 1): 60, ("storage", -1): 60}
    assert areas(ax) == pytest.approx(energies)
    assert curves(ax)["load"][::2] == pytest.approx([40, 60, 150, 120])
    assert areas(plotting.plot_dispatch(net, max_types=1))["2 others", 1] == pytest.approx(370)
    late = plotting.plot_dispatch(net, steps=slice(2, None))
    assert late.get_xlim() == pytest.approx((2, 4)) and ("storage", -1) not in areas(late)
    assert_untouched(net, before)


def test_merged_steps_keep_the_charging_and_the_peak(monkeypatch):
    monkeypatch.setattr(timeline, "MAX_BINS", 0.8)
    ax = plotting.plot_dispatch(cleared())
    assert ax.get_xlabel() == "time (h); the mean of every 4 h"
    assert (areas(ax)["storage", 1], areas(ax)["storage", -1]) == pytest.approx((60, 60))
    band = plotting.plot_state_of_charge(cleared()).collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((10, 70))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_what_is_given_less_what_is_drawn_is_the_load(seed):
    net, profiles = random_period(seed, ramps=False)
    pp.create_ward(net, 1, 3.0, 0.0, 0.0, 0.0)
    pp.create_dcline(net, 0, 3, 1.0, 0.0, 0.0, 1.0, 1.0)
    pc.run_market_series(net, profiles, step_hours=0.5, overload_price=1e3)
    stacked = sum(way * area for (_, way), area in areas(plotting.plot_dispatch(net)).items())
    assert stacked == pytest.approx(0.5 * (profiles["load", "p_mw"].sum(axis=1) + 3).sum())


def test_prices_are_sorted_for_each_curve():
    net, profiles = two_bus((40, 140, 60), storage=False)
    pc.run_market_series(net, profiles, step_hours=0.5, max_confirmed=0)
    ax = plotting.plot_price_duration(net)
    assert curves(ax)["dearest bus: 10.00 to 50.00"] == pytest.approx([50, 10, 10, 10])
    assert curves(ax)["cheapest bus: 10.00"] == pytest.approx([10] * 4)
    assert ax.lines[0].get_xdata() == pytest.approx([0, 0.5, 1, 1.5])
    assert list(curves(plotting.plot_price_duration(net, [1]))) == ["bus 1: 10.00 to 50.00"]
    with pytest.raises(pc.InputError, match="has moved no storage"):
        plotting.plot_state_of_charge(net)


@pytest.mark.slow
def test_a_rare_price_does_not_flatten_the_rest():
    net, profiles = two_bus([40] * 150 + [140] * 149 + [310], storage=False)
    pc.run_market_series(net, profiles, overload_price=5000.0)
    ax = plotting.plot_price_duration(net)
    assert ax.get_ylim()[1] < 100 and "cut off" in ax.get_ylabel() and "dearest bus: 10.00 to 5,010.00" in curves(ax)


def test_the_energy_runs_from_the_start_to_the_end_of_each_step():
    label = "storage 0 (<b>cell</b>)"
    drawn = curves(plotting.plot_state_of_charge(cleared()))
    assert drawn[label] == pytest.approx([10, 40, 40, 70, 70, 30, 30, 10]) and "max_e_mwh: 100.00" in drawn
    assert curves(plotting.plot_state_of_charge(cleared(), steps=slice(2, 3)))[label] == pytest.approx([70, 30])


@pytest.mark.slow
def test_a_redispatch_shows_its_schedule_and_many_storages_their_sum():
    net, profiles = battery_case()
    for _ in range(3):
        pp.create_storage(net, 0, 0.0, 10.0, soc_percent=50.0, min_p_mw=-1e-9, max_p_mw=1e-9, controllable=True)
    hours = pd.date_range("2030-01-01", periods=4, freq="h")
    profiles = {key: frame.set_axis(hours) for key, frame in profiles.items()}
    net.storage.loc[0, "discharge_efficiency"] = 0.99  # so that the uniform market leaves it idle
    pc.run_redispatch_series(net, profiles, pricing="uniform", price_rule="cost")
    ax = plotting.plot_state_of_charge(net)
    assert curves(ax)["sum of 4 storages, as scheduled"] == pytest.approx([25] * 8, abs=1e-4)
    assert curves(ax)["sum of 4 storages"].max() == pytest.approx(85, abs=1e-4) and ax.get_xlabel() == "date"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plotting.plot_dispatch, {"steps": (0, 2)}, "must be a slice"),
        (plotting.plot_dispatch, {"steps": slice(9, None)}, "none of the 4 steps"),
        (plotting.plot_price_duration, {"buses": [7]}, "buses lists 7"),
        (plotting.plot_price_duration, {"buses": 0}, "must list 1 to 7"),
        (plotting.plot_state_of_charge, {"storages": [1]}, "storages lists 1"),
        (plotting.plot_state_of_charge, {"study": "market"}, "study"),
    ],
)
def test_bad_options_open_no_figure(plot, options, message):
    with pytest.raises(pc.InputError, match=message):
        plot(cleared(), **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", ["plot_dispatch", "plot_price_duration", "plot_state_of_charge"])
def test_stale_results_are_refused(name):
    net = cleared()
    net.storage["soc_percent"] = 50.0
    with pytest.raises(pc.StaleResultError):
        getattr(plotting, name)(net)
