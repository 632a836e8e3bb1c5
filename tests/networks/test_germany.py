"""SimBench's German grid, against SimBench's own loader and pandapower's power flow."""

import copy
import json
import sys
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc

SUPPLIERS = ("ext_grid", "gen", "sgen")
PRICES = {"waste": 5, "nuclear": 10, "lignite": 20, "hard coal": 35, "gas": 50, "import": 70, "oil": 120}
RENEWABLES = {"wind onshore", "wind offshore", "solar", "run of river", "biomass", "mixed renewables"}
every_scenario = pytest.mark.parametrize("scenario", [0, 1, 2])
loaded = cache(pc.networks.simbench_germany)


def germany(scenario):
    net, profiles = loaded(scenario)
    return copy.deepcopy(net), profiles


def suppliers(net):
    units = pd.concat({et: net[et][["type", "max_p_mw"]] for et in SUPPLIERS})
    return units.assign(price=net.poly_cost.set_index(["et", "element"]).cp1_eur_per_mw)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": 3}, "scenario"),
        ({"scenario": "0"}, "scenario"),
        ({"scenario": True}, "scenario"),
        ({"quarter_hours": "no"}, "quarter_hours"),
        ({"prices": {"coal": 30}}, "'hard coal'.*not 'coal'"),
        ({"prices": {"gas": np.nan}}, "price of gas"),
        ({"prices": [30]}, "dict"),
        ({"price_spread": 10}, "price_spread"),
        ({"dcline_mw": -1}, "dcline_mw"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.networks.simbench_germany(**options)


def test_the_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(pc.InputError, match="pip install simbench"):
        pc.networks.simbench_germany()


@pytest.mark.slow
@every_scenario
def test_the_market_can_balance_every_hour(scenario):
    net, profiles = germany(scenario)
    demand_mw, renewable_mw = profiles["load", "p_mw"].sum(axis=1), profiles["sgen", "max_p_mw"]
    assert all((net[et].min_p_mw == 0).all() and net[et].controllable.all() for et in SUPPLIERS)
    assert (renewable_mw >= 0).all(axis=None)
    assert demand_mw.between(0, net.gen.max_p_mw.sum()).all()  # even without renewables and the slack
    assert not net.storage.p_mw.any() and not net.storage.controllable.any() and not net.dcline.loss_percent.any()

    slack_mw = demand_mw - profiles["gen", "p_mw"].sum(axis=1) - profiles["sgen", "p_mw"].sum(axis=1)
    assert slack_mw.between(-1e-6, net.ext_grid.max_p_mw.item() + 1e-6).all()
    assert (profiles["gen", "p_mw"] <= net.gen.max_p_mw).all(axis=None)
    assert (profiles["sgen", "p_mw"] <= renewable_mw).all(axis=None)


@pytest.mark.slow
@every_scenario
def test_the_net_holds_a_balanced_hour_on_a_map(scenario):
    net, _ = germany(scenario)
    pp.rundcpp(net)
    assert 0 <= net.res_ext_grid.p_mw.item() <= net.ext_grid.max_p_mw.item() + 1e-6
    assert set(suppliers(net).type) == set(PRICES) | RENEWABLES
    east, north = np.array([json.loads(point)["coordinates"] for point in net.bus.geo]).T
    assert 5.5 < east.min() < east.max() < 15.5 and 47 < north.min() < north.max() < 55.5
    assert north[net.bus.zone == "south"].max() <= 50.4 < north[net.bus.zone == "north"].min()
    pp.runpp(net)


@pytest.mark.slow
@every_scenario
def test_a_market_and_its_redispatch_run_at_the_extremes(scenario):
    net, profiles = germany(scenario)
    residual_mw = profiles["load", "p_mw"].sum(axis=1) - profiles["sgen", "max_p_mw"].sum(axis=1)
    steps = sorted([residual_mw.idxmin(), residual_mw.idxmax()])
    with pytest.warns(pc.CongestionWarning, match="apart"):
        pc.run_redispatch_series(net, profiles, time_steps=steps, pricing="uniform", outages="all", overload_price=1e3)
    results = net.res_series_step
    assert results.cost.notna().all()
    for step, market_cost in zip(steps, results.market_cost, strict=True):  # the schedule is the market's
        pc.apply_profiles(net, profiles, step)
        pp.rundcpp(net)
        p_mw = pd.concat({et: net[f"res_{et}"].p_mw for et in SUPPLIERS})
        assert (p_mw * suppliers(net).price).sum() == pytest.approx(market_cost)


@pytest.mark.slow
def test_prices_spread_around_the_assumed_ones():
    units = suppliers(germany(0)[0])
    assert not units.price[units.type.isin(RENEWABLES)].any()
    for kind, price in PRICES.items():
        own = units[units.type == kind].sort_values("max_p_mw")
        assert np.average(own.price, weights=own.max_p_mw) == pytest.approx(price)
        assert own.price.between(0.9 * price, 1.1 * price).all() and own.price.is_monotonic_decreasing


@pytest.mark.slow
def test_the_assumptions_can_be_replaced():
    net, _ = pc.networks.simbench_germany(1, prices={"gas": 1, "solar": -5}, price_spread=0, dcline_mw=500)
    units = suppliers(net)
    expected = dict.fromkeys(RENEWABLES, 0) | PRICES | {"gas": 1, "solar": -5}
    assert (units.price == units.type.map(expected)).all()
    assert (net.gen.p_mw == net.gen.max_p_mw)[net.gen.type == "gas"].all()
    assert set(zip(net.dcline.min_p_mw, net.dcline.max_p_mw, strict=True)) == {(-500, 500)}


@pytest.mark.slow
def test_the_grid_and_its_year_are_simbenchs():
    import simbench

    theirs = simbench.get_simbench_net("1-EHV-mixed--2-no_sw")
    net, quarters = pc.networks.simbench_germany(2, quarter_hours=True)
    steps = quarters["load", "p_mw"].index
    assert steps.strftime("%d.%m.%Y %H:%M").tolist() == theirs.profiles["load"].time.tolist()
    hours = loaded(2)[1]["load", "p_mw"]
    assert len(hours) == 366 * 24 and hours.index.equals(steps[::4]) and hours.index.is_unique
    assert np.allclose(hours[0], quarters["load", "p_mw"][0].to_numpy().reshape(-1, 4).mean(axis=1))

    step = 30_001  # after both clock changes
    theirs.profiles = {name: frame.iloc[[step]].reset_index(drop=True) for name, frame in theirs.profiles.items()}
    values = simbench.get_absolute_values(theirs, True)
    pc.apply_profiles(net, quarters, steps[step])
    for et, their_column, column in (
        ("load", "p_mw", "p_mw"),
        ("load", "q_mvar", "q_mvar"),
        ("sgen", "p_mw", "max_p_mw"),
    ):
        expected = values[et, their_column].iloc[0].set_axis(theirs[et].name)
        assert np.allclose(net[et][column], expected[net[et].name], atol=0.01)

    slack = net.ext_grid.name.item()
    plants = theirs.ext_grid[theirs.ext_grid.name != slack]
    pp.create_gens(theirs, plants.bus.to_numpy(), 0.0, vm_pu=plants.vm_pu.to_numpy(), name=plants.name.to_numpy())
    theirs.ext_grid = theirs.ext_grid.drop(plants.index)
    for et in ("load", "gen", "sgen", "storage"):
        theirs[et]["p_mw"] = theirs[et].name.map(net[et].set_index("name").p_mw).fillna(0.0)
    for each in (net, theirs):
        each.dcline["p_mw"], each.dcline["loss_percent"] = 100.0, 0.0
        pp.rundcpp(each)
    assert len(net.bus) == len(theirs.bus)
    for et in ("line", "trafo"):
        assert net[et].name.tolist() == theirs[et].name.tolist()
        assert np.allclose(net[f"res_{et}"].loading_percent, theirs[f"res_{et}"].loading_percent)
