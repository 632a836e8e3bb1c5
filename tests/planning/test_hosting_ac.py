"""Hosting capacity in AC, against bisection with runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_congestion as pc
from pp_congestion.planning.hosting import ac_search
from tests.helpers import case
from tests.planning.oracle import bisected, broken, feeders, overloads, relaxed, with_unit
from tests.planning.test_hosting_dc import assert_tight, capacity
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.slow
AC = {"flow": "ac", "voltage_limits": True}


@pytest.mark.parametrize("name", TRAPS)
def test_runpp_confirms_every_bus_of_the_traps(name):
    net = relaxed(trap_net(name))
    net.line["max_i_ka"] = net.line.max_i_ka.clip(upper=1.2)
    table = capacity(net, flow="ac", max_confirmed=20)
    assert table.confirmed[table.status == "limited"].fillna(False).all()
    if name != "compensators":  # the oracle does not copy these devices
        assert_tight(net, table[table.limit_et != "convergence"].iloc[-2:], flow="ac", above=1.001)


@pytest.mark.parametrize(("et", "power_factor"), [("sgen", 1.0), ("sgen", 0.9), ("load", 0.95)])
def test_mv_oberrhein(et, power_factor):
    net = case("mv_oberrhein")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.04
    table = capacity(net, et=et, power_factor=power_factor, **AC)
    for bus in table[table.status == "limited"].p_mw.sort_values().index[[0, 60, -1]]:
        expected = bisected(net, bus, et=et, mvar_per_mw=np.tan(np.arccos(power_factor)))
        assert table.p_mw[bus] == pytest.approx(expected, rel=1e-3)


def test_a_low_voltage_grid():
    net = case("create_kerber_landnetz_freileitung_1")
    table = capacity(net, **AC)
    assert {"bus", "trafo"} <= set(table.limit_et)
    for bus in table.index[[1, 7, -1]]:
        assert table.p_mw[bus] == pytest.approx(bisected(net, bus, high=1.0), rel=1e-3)


def test_reactive_power_either_way_and_the_reservation_without_voltage_limits():
    net = feeders()
    for q_mode, sign in (("underexcited", 1), ("overexcited", -1)):
        row = capacity(net, 5, power_factor=0.95, q_mode=q_mode, **AC).loc[5]
        assert row.p_mw == pytest.approx(bisected(net, 5, mvar_per_mw=sign * np.tan(np.arccos(0.95))), rel=1e-3)
    assert (row.limit_et, row.limit_element, row.vm_pu) == ("bus", 5, pytest.approx(1.05, abs=1e-4))
    assert "voltage_limits=True" in pc.find_hosting_capacity(net, 5, flow="ac").reservations["voltage"]


def test_a_voltage_that_is_too_high_blocks_its_feeder_only():
    net = feeders()
    pp.create_sgen(net, 5, 10.0)
    assert broken(before := copy.deepcopy(net)) == {("bus", 5)}
    table = capacity(net, **AC)
    assert (table.p_mw[[2, 3, 4, 5]] == 0).all() and (table.p_mw[[6, 7, 8, 9]] > 5).all()
    assert broken(after := with_unit(net, 7, table.p_mw[7])) <= {("bus", 5)}
    assert after.res_bus.vm_pu[5] - before.res_bus.vm_pu[5] <= 0.001
    assert capacity(net, 5, et="load", **AC).p_mw[5] > 10


def test_the_summary_states_the_band_and_who_takes_the_power():
    net = relaxed(trap_net("plain"))
    net.gen["slack_weight"] = 1.0
    pp.set_user_pf_options(net, distributed_slack=True, lightsim2grid=False)
    summary = pc.find_hosting_capacity(net, 2, **AC)
    assert summary.confirmed and "slack_weight" in summary.taken_by and "5 buses without min_vm_pu" in summary.band


def test_outages():
    net = relaxed(trap_net("plain"))
    net.line["max_i_ka"] = 1.2
    table = capacity(net, flow="ac", outages=["line", "gen"])
    assert table.outage_et.notna().sum() == 4
    assert_tight(net, table, outages=["line", "gen"], flow="ac", above=1.001)


def test_the_power_flow_may_end_before_any_limit():
    net = feeders(1)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 0.0
    summary = pc.find_hosting_capacity(net, 5, et="load", flow="ac")
    row = net.res_hosting_capacity.loc[5]
    assert row.limit_et == "convergence" and "loses its solution" in summary.reservations["unverified"]
    assert not overloads(with_unit(net, 5, row.p_mw, "load"), flow="ac")
    assert broken(with_unit(net, 5, 1.02 * row.p_mw, "load")) == {("convergence", None)}


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_controllers_act_at_every_output_up_to_the_capacity(kind):
    net = feeders()
    if kind == "discrete":
        DiscreteTapControl(net, 0, 0.99, 1.012)
    else:
        ContinuousTapControl(net, 0, 1.0, tol=1e-6)
    options = {"power_factor": 0.8, "q_mode": "overexcited", "run_control": True, **AC}
    table = capacity(net, [1, 3, 5], **options)
    for bus, p_mw in table.p_mw.items():
        for share in (*np.linspace(0.2, 1, 9), 1.005):
            assert bool(broken(with_unit(net, bus, share * p_mw, mvar_per_mw=-0.75), run_control=True)) == (share > 1)
    assert net.trafo.tap_pos[0] == 0


def test_a_voltage_that_leaves_its_band_just_before_the_tap_moves():
    net = feeders()
    DiscreteTapControl(net, 0, 0.98, 1.02)
    net.bus.loc[1, "max_vm_pu"] = 1.019
    p_mw = capacity(net, 1, power_factor=0.8, q_mode="overexcited", run_control=True, **AC).p_mw[1]
    assert p_mw == pytest.approx(bisected(net, 1, mvar_per_mw=-0.75), rel=1e-3)  # no tap has moved yet
    assert not broken(with_unit(net, 1, 1.3 * p_mw, mvar_per_mw=-0.75), run_control=True)


def period(net, count):
    random = np.random.default_rng(3)
    pp.create_sgen(net, 4, 3.0)
    profiles = {("load", "scaling"): pd.DataFrame(random.uniform(0.2, 2, (count, len(net.load))))}
    return profiles | {("sgen", "scaling"): pd.DataFrame({0: random.random(count)})}, random.beta(1, 2, count)


def test_a_period_against_the_bisection_of_each_step():
    net = feeders()
    profiles, shape = period(net, 4)
    room = []
    for step in range(4):
        pc.apply_profiles(work := copy.deepcopy(net), profiles, step)
        room.append(bisected(work, 5))
    row = capacity(net, 5, profiles=profiles, shape=shape, curtailment=0.2, **AC).loc[5]
    assert (row.firm_p_mw, row.step) == (pytest.approx(min(room / shape), rel=2e-3), np.argmin(room / shape))
    assert np.maximum(row.p_mw * shape - room, 0).sum() == pytest.approx(0.2 * row.p_mw * shape.sum(), rel=1e-2)


@pytest.mark.parametrize("options", [{}, {"curtailment": 0.03}, {"et": "load", "power_factor": 0.9}])
def test_the_estimate_skips_no_step_that_matters(options, monkeypatch):
    net = feeders()
    profiles, shape = period(net, 600)
    screened = capacity(net, profiles=profiles, shape=shape, **options, **AC)
    monkeypatch.setattr(ac_search, "SAMPLE", 600)
    every = capacity(net, profiles=profiles, shape=shape, **options, **AC)
    assert screened.p_mw.tolist() == pytest.approx(every.p_mw.tolist(), rel=1e-3)


def test_a_step_without_a_solution_is_named():
    net = feeders()
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 900.0]})}
    with pytest.warns(pc.CongestionWarning, match="step 1 has no AC solution"):
        summary = pc.find_hosting_capacity(net, profiles=profiles, **AC)
    assert "unverified" in summary.reservations and "1 of 2 steps" in str(summary)
    with pytest.raises(pc.ConvergenceError, match="even without a new unit"):
        pc.find_hosting_capacity(net, profiles=profiles, time_steps=[1], **AC)
