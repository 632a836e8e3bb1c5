"""An AC series is a loop of runpp, and of single redispatches that runpp judges."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_congestion as pc
from tests.by_hand import INTACT
from tests.feeders import BAND, LINES, assert_holds, at_step, by_runpp, feeder, outside_pu, random_feeder, redispatched
from tests.helpers import indexed, slow

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
TABLES = ("res_series_step", "res_series_bus", "res_series_branch", "res_series_unit", "res_series_allocation")


@pytest.fixture(autouse=True)
def side_by_side(request, monkeypatch):
    """Even the few steps of these tests share their linear problem, unless other processes solve some of them."""
    if "checkpoint" not in request.node.name:
        monkeypatch.setattr("pp_congestion.series.ac_block.FEW_STEPS", 0)


def weather(net, count=3):
    """Calm at first, and then ever windier. The steps are labelled 10, 20 and so on."""
    random, steps = np.random.default_rng(0), 10 * np.arange(1, count + 1)
    wind = np.r_[0.2, np.linspace(0.95, 1.3, count - 1)][:, None]

    def varied(et, column, level):
        values = level * random.uniform(0.9, 1.1, (count, len(net[et]))) * net[et][column].values
        return pd.DataFrame(values, steps, net[et].index)

    levels = {("sgen", "p_mw"): wind, ("load", "p_mw"): 1.0, ("load", "q_mvar"): 1.5 - wind}
    return {key: varied(*key, level) for key, level in levels.items()}


def assert_voltages(row, net, vm_pu, when=""):
    """A row of res_series_step has the extremes and the count of `by_runpp`'s voltages."""
    found = row[[f"min_vm{when}_pu", f"max_vm{when}_pu"]].tolist()
    assert found == pytest.approx([vm_pu.min(axis=None), vm_pu.max(axis=None)], abs=3e-5 if not when else 1e-6)
    assert row[f"voltage_violations{when}"] == (outside_pu(net, vm_pu).max(axis=1) > 1e-6).sum()


def plain(net, profiles):
    return {}


def outages(net, profiles):
    return {"outages": LINES[:2]}


def unit_outages(net, profiles):
    return {"outages": [("load", 1), ("sgen", 0)]}


def soft_limits(net, profiles):
    net.line.loc[3, "max_i_ka"] = 0.1
    return {"voltage_price": 6000.0, "overload_price": 40.0}


def overloads_too(net, profiles):
    net.line.loc[0, "max_i_ka"] = 0.07
    return {}


def reactive_bids(net, profiles):
    net.sgen["sn_mva"] = [2.6, 4.0, 5.0]
    profiles["sgen", "q_mvar"] = 0.05 * profiles["sgen", "p_mw"]
    pc.create_bids(net, "sgen", [1, 2], "both", [2.0, 30.0], quantity="q_mvar")
    return {}


def reactive_limits_and_scaling(net, profiles):
    steps = profiles["sgen", "p_mw"].index
    net.sgen["min_q_mvar"] = -0.1
    profiles["sgen", "min_q_mvar"] = pd.DataFrame({2: [-0.1, -0.2, -0.4]}, steps)
    profiles["load", "scaling"] = pd.DataFrame({2: [1.0, 1.5, 0.7]}, steps)
    pc.create_bid(net, "sgen", 2, "down", 2.0, quantity="q_mvar")
    return {}


def voltage_bid(net, profiles):
    pc.create_bid(net, "ext_grid", 0, "both", 100.0, p_mw=0.01, quantity="vm_pu")
    return {}


def slack_voltage_profile(net, profiles):
    profiles["ext_grid", "vm_pu"] = pd.DataFrame({0: [1.0, 1.01, 0.995]}, profiles["sgen", "p_mw"].index)
    return {}


def band_profile(net, profiles):
    profiles["bus", "max_vm_pu"] = pd.DataFrame({5: [1.03, 1.02, 1.04]}, profiles["sgen", "p_mw"].index)
    return {}


def tap_bid(net, profiles):
    pc.create_bid(net, "trafo", 0, "both", 70.0)
    return {}


def tap_controller(net, profiles):
    DiscreteTapControl(net, 0, 0.98, 0.995)
    return {"run_control": True}


def second_island(net, profiles):
    a, b = pp.create_buses(net, 2, 20.0, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_line_from_parameters(net, a, b, 15.0, 0.3, 0.35, 10.0, 0.4)
    pp.create_load(net, b, 0.2)
    pp.create_load(net, pp.create_bus(net, 20.0), 0.3)
    pc.create_bid(net, "ext_grid", pp.create_ext_grid(net, a), "up", 5.0)
    pc.create_bid(net, "sgen", pp.create_sgen(net, b, 4.0), "down", 45.0)
    profiles["sgen", "p_mw"][3] = [4.0, 1.0, 5.0]
    return {}


def voltage_dependent_load(net, profiles):
    net.load.loc[2, ["const_z_p_percent", "const_i_q_percent"]] = 80.0
    pc.create_bid(net, "load", 2, "up", 5.0, p_mw=0.5)
    return {}


def unit_switched_off(net, profiles):
    profiles["sgen", "in_service"] = pd.DataFrame({0: [False, True, False]}, profiles["sgen", "p_mw"].index)
    return {}


KINDS = [
    plain,
    *map(
        slow,
        (outages, unit_outages, soft_limits, overloads_too, reactive_bids, reactive_limits_and_scaling, voltage_bid),
    ),
    *map(slow, (slack_voltage_profile, band_profile, tap_bid, tap_controller, second_island, voltage_dependent_load)),
    slow(unit_switched_off),
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_series_equals_single_runs(kind):
    net = feeder()
    profiles = weather(net)
    options = BAND | kind(net, profiles)
    states = options.get("outages", ()), options.get("run_control", False)
    summary = pc.run_redispatch_series(net, profiles, **options, step_hours=0.5, generator_share=1.0, max_confirmed=1)
    bills, highest = [], []
    for step, row in net.res_series_step.set_index("step").iterrows():
        single = at_step(net, profiles, step)
        alone = pc.run_redispatch(single, **options, max_ac_outages=0)
        assert (row.cost, row.secure) == (pytest.approx(alone.cost, rel=2e-3), alone.secure), step
        after = by_runpp(redispatched(single), *states) if kind is soft_limits else assert_holds(single, *states)
        assert_voltages(row, single, by_runpp(single, *states).vm_pu, "_before")
        assert_voltages(row, single, after.vm_pu)
        assert row.worst_loading_percent == pytest.approx(after.loading.max(axis=None), abs=0.1)
        highest.append(after.vm_pu.max(axis=1))
        if alone.cost:
            pc.allocate_cost(single, generator_share=1.0)
            bills.append(0.5 * indexed(single.res_allocation).cost)
    assert summary.confirmed and bills
    assert summary.total_cost == pytest.approx(0.5 * net.res_series_step.cost.sum())
    assert net.res_series_unit.cost.sum() == pytest.approx(summary.total_cost)
    highest_pu = pd.concat(highest, axis=1).max(axis=1).values
    assert net.res_series_bus.highest_vm_pu.values == pytest.approx(highest_pu, abs=5e-5, nan_ok=True)
    expected = pd.concat(bills, axis=1).sum(axis=1).to_dict()
    assert indexed(net.res_series_allocation).cost.to_dict() == pytest.approx(expected, abs=3e-3 * summary.total_cost)


@pytest.mark.parametrize("options", [{"flow": "ac"}, BAND | {"find_only": True, "outages": LINES[:1]}])
def test_voltages_are_reported_where_nothing_moves(options):
    net = feeder()
    profiles = weather(net)
    summary = pc.run_redispatch_series(net, profiles, **options, step_hours=0.25, max_confirmed=0)
    hours = 0.0
    for step, row in net.res_series_step.set_index("step").iterrows():
        vm_pu = by_runpp(at_step(net, profiles, step), options.get("outages", ())).vm_pu
        assert_voltages(row, net, vm_pu, "_before")
        assert_voltages(row, net, vm_pu)
        hours += 0.25 * (outside_pu(net, vm_pu).max(axis=1) > 0)
    assert net.res_series_bus.outside_hours.tolist() == hours.tolist()
    assert (summary.total_cost, summary.n_outside_band) == (0, 2)
    if "find_only" in options:
        assert net.res_series_step.status.tolist() == ["uncongested", "congested", "congested"] and not summary.secure
    else:
        assert summary.secure and "voltage" in summary.reservations


@pytest.mark.slow
def test_steps_that_fail_are_named_and_leave_the_others_alone():
    net = feeder()
    profiles = weather(net, 4)
    whole = copy.deepcopy(net)
    pc.run_redispatch_series(whole, profiles, **BAND, max_confirmed=0)
    profiles["load", "p_mw"].loc[[10, 30], 2] = 400.0, 14.0
    with pytest.raises(pp.LoadflowNotConverged):
        by_runpp(at_step(net, profiles, 10))
    assert by_runpp(at_step(net, profiles, 30)).vm_pu.min(axis=None) < 0.95  # and no bid lifts a voltage
    summary = pc.run_redispatch_series(net, profiles, **BAND, max_confirmed=0)
    steps = net.res_series_step
    assert (summary.secure, summary.n_failed, steps.secure.tolist()) == (False, 2, [False, True, False, True])
    assert "converge" in steps.reason[0] and "bus 5" in steps.reason[2]
    assert steps.cost[[1, 3]].tolist() == pytest.approx(whole.res_series_step.cost[[1, 3]].tolist(), rel=1e-3)


@pytest.mark.slow
def test_a_step_with_an_outage_that_does_not_converge_is_not_secure():
    net = feeder()
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 10.0, 0.5
    profiles = {("load", "p_mw"): pd.DataFrame({1: [1.0, 24.0]})}
    by_runpp(at_step(net, profiles, 1))
    with pytest.raises(pp.LoadflowNotConverged):
        by_runpp(at_step(net, profiles, 1), [("line", 4)])
    for find_only in (False, True):
        summary = pc.run_redispatch_series(
            net, profiles, flow="ac", outages=LINES, find_only=find_only, max_confirmed=0
        )
        assert (summary.secure, net.res_series_step.secure.tolist()) == (False, [True, False])


@pytest.mark.slow
def test_workers_and_a_checkpoint_change_nothing(tmp_path):
    def run(**options):
        net = feeder()
        summary = pc.run_redispatch_series(net, weather(net, 9), **BAND, block_size=3, max_confirmed=2, **options)
        return summary, [net[name] for name in TABLES]

    _, expected = run()
    first, resumed = run(n_jobs=2, checkpoint=tmp_path), run(checkpoint=tmp_path)
    assert (first[0].n_resumed, resumed[0].n_resumed) == (0, 9)
    for _, tables in (first, resumed):
        for table, other in zip(tables, expected, strict=True):
            pd.testing.assert_frame_equal(table, other)
    with pytest.raises(pc.InputError, match="checkpoint"):
        run(checkpoint=tmp_path, voltage_price=10.0)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["band", "q_mvar", "controller"])
def test_a_checkpoint_knows_the_inputs_that_only_ac_reads(tmp_path, change):
    net = feeder()
    control = DiscreteTapControl(net, 0, 0.98, 0.995)
    options = BAND | {"run_control": True, "checkpoint": tmp_path, "max_confirmed": 0}
    pc.run_redispatch_series(net, weather(net), **options)
    if change == "band":
        net.bus["max_vm_pu"] += 0.01
    elif change == "q_mvar":
        net.sgen["q_mvar"] = 0.1
    else:
        control.vm_upper_pu = 1.02
    with pytest.raises(pc.InputError, match="checkpoint"):
        pc.run_redispatch_series(net, weather(net), **options)


@pytest.mark.slow
def test_a_market_comes_first():
    net = feeder()
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -50.0, 50.0
    pp.create_poly_costs(net, [0, 1, 2, 0], ["sgen"] * 3 + ["ext_grid"], [35.0, 2.0, 3.0, 30.0])
    profiles = weather(net)
    profiles["sgen", "max_p_mw"] = 1.2 * profiles.pop(("sgen", "p_mw"))
    pc.run_redispatch_series(net, profiles, **BAND, pricing="nodal")
    for step, row in net.res_series_step.set_index("step").iterrows():
        single = at_step(net, profiles, step)
        pc.clear_market(single, pricing="nodal")
        pc.apply_market(single)
        assert_voltages(row, single, by_runpp(single).vm_pu, "_before")
        assert row.cost == pytest.approx(pc.run_redispatch(single, **BAND).cost, rel=2e-3)
        assert_voltages(row, single, assert_holds(single).vm_pu)
    assert net.res_series_step.cost.max() > 0


@cache
def _simbench(code):
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net(code)
    profiles = simbench.get_absolute_values(net, True)
    del net["profiles"]
    pc.create_curtailment_bids(net, price=1.0, balancing_price=0.0)
    return net, profiles


@pytest.mark.slow
def test_the_least_curtailment_in_a_step_of_simbench():
    """runopp needs 4.4855 MW, with reactive power and the slack's voltage held."""
    net = at_step(*_simbench("1-MV-rural--2-sw"), 19824)
    assert by_runpp(net).vm_pu.max(axis=None) == pytest.approx(1.0742, abs=1e-4)
    assert pc.run_redispatch(net, **BAND).cost == pytest.approx(4.4855, rel=0.01)
    assert_holds(net)
    assert (net.sgen.p_mw - redispatched(net).sgen.p_mw).sum() == pytest.approx(4.4855, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-MV-rural--2-sw", "1-LV-rural1--2-sw", "1-HV-mixed--2-sw"])
def test_random_steps_of_a_simbench_year(code):
    net, profiles = _simbench(code)
    net, random, run_control = copy.deepcopy(net), np.random.default_rng(0), "HV" in code
    for trafo in net.trafo.index if run_control else ():
        net.trafo.loc[trafo, "tap_changer_type"] = "Ratio"
        DiscreteTapControl(net, trafo, 1.015, 1.035)
    options = BAND | {"run_control": run_control, "max_confirmed": 0}
    pc.run_redispatch_series(net, profiles, **options, find_only=True)
    year = net.res_series_step.set_index("step")
    assert len(year) == 35_136 and set(year.status) == {"uncongested", "congested"}
    if "MV" in code:
        assert ((year.voltage_violations > 0).sum(), year.max_vm_pu.max()) == pytest.approx((9254, 1.0797), rel=5e-4)

    steps = np.unique([*random.choice(year.index, 3), *random.choice(year.index[~year.secure], 2)])
    assert pc.run_redispatch_series(net, profiles, **options, time_steps=steps).secure
    for step, row in net.res_series_step.set_index("step").iterrows():
        single = at_step(net, profiles, step)
        before = by_runpp(single, run_control=run_control)
        assert_voltages(year.loc[step], single, before.vm_pu, "_before")
        assert year.worst_loading_percent[step] == pytest.approx(before.loading[INTACT].max(), abs=1e-3)
        if row.cost or not year.secure[step]:
            assert row.cost == pytest.approx(pc.run_redispatch(single, **BAND, run_control=run_control).cost, rel=5e-3)
            assert_holds(single, run_control=run_control)


@pytest.mark.slow
def test_a_remedy_that_fights_a_controller_is_left_out():
    net, outages = random_feeder(122)
    ContinuousTapControl(net, 0, 0.995, tol=1e-6)
    net, options = at_step(net, weather(net), 30), {"outages": outages, "run_control": True, **BAND}
    summary = pc.run_redispatch(net, **options)
    net.redispatch_bid = net.redispatch_bid.iloc[:-1]  # without the slack's vm_pu
    assert summary.remedy_saving >= 0 and summary.cost <= pc.run_redispatch(net, **options).cost * 1.0001


def test_many_steps_share_a_linear_problem_and_cost_what_single_runs_cost():
    net = feeder()
    profiles = weather(net, 14)
    pc.run_redispatch_series(net, profiles, max_confirmed=0, **BAND)
    moved = net.res_series_step.query("status == 'redispatched'")
    assert len(moved) > 8 and moved.secure.all()
    for row in moved.iloc[::5].itertuples():
        single = at_step(net, profiles, row.step)
        assert row.cost == pytest.approx(pc.run_redispatch(single, **BAND).cost, rel=1e-4)
        assert_holds(single)
