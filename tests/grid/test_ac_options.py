"""Every key of user_pf_options that pandapower's source names is obeyed as runpp obeys it, or refused by name."""

import copy
import inspect
import re
from functools import cache

import pandapower as pp
import pandas as pd
import pytest
from pandapower.auxiliary import _init_runpp_options

import pp_congestion as pc
from tests.feeders import assert_holds, assert_same_states, by_runpp, redispatched
from tests.helpers import case, indexed, slow, solved, two_buses
from tests.traps import add_line, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")

Q_LIMITS = {"enforce_q_lims": True, "voltage_depend_loads": False}
CHANGING = [
    {"calculate_voltage_angles": False},
    {"consider_line_temperature": True},
    Q_LIMITS,
    Q_LIMITS | {"delta_q": 3.0},
    Q_LIMITS | {"delta": 5.0},
    {"distributed_slack": True},
    {"enforce_q_lims": True},
    {"neglect_open_switch_branches": True},
    Q_LIMITS | {"q_lim_default": 2.0},
    {"switch_rx_ratio": 0.5},
    {"tdpf": True, "tdpf_update_r_theta": False, "tdpf_delay_s": 600.0},
    {"trafo3w_losses": "star"},
    {"trafo_loading": "power"},
    {"trafo_model": "pi"},
    {"voltage_depend_loads": False},
]
"""Each changes what runpp finds in `sensitive_net`."""
NEUTRAL = [
    {"algorithm": "iwamoto_nr", "max_iteration": 30, "tolerance_mva": 1e-9, "lightsim2grid": False, "init": "flat"},
    {"algorithm": "fdbx", "max_iteration": 200, "voltage_depend_loads": False, "init": "results"},
    {
        "calculate_voltage_angles": "auto",
        "numba": False,
        "use_umfpack": False,
        "permc_spec": "NATURAL",
        "v_debug": True,
    },
    {"check_connectivity": False, "enforce_p_lims": True, "p_lim_default": 1e6},
    {"init_vm_pu": 1.01, "init_va_degree": "dc", "init_results": False, "copy_constraints_to_ppc": True},
]
REFUSED = {
    "ac": False,
    "mode": "opf",
    "only_v_results": True,
    "recycle": {"bus_pq": True, "trafo": False, "gen": False},
}
OUTAGES = [("line", 1), ("gen", 1)]


def sensitive_net(options):
    net = copy.deepcopy(_sensitive_net())
    net.user_pf_options = dict(options)
    return net


@cache
def _sensitive_net():
    """Line 0 is overloaded. The gens bid, and so does a load that follows its voltage."""
    net = trap_net("phase_shifter")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    net.trafo[["pfe_kw", "i0_percent"]] = 900.0, 3.0
    medium, low, far = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0), pp.create_bus(net, 110.0)
    pp.create_transformer3w_from_parameters(
        net, 2, medium, low, 110, 20, 10, 60, 40, 40, 12, 10, 14, 0.3, 0.3, 0.3, 500, 3
    )
    pp.create_switch(net, 2, far, "b", z_ohm=25.0)
    pp.create_switch(net, 4, add_line(net, 2, 4, 150), "l", closed=False)
    pp.create_loads(net, [medium, far], [9.0, 12.0], [2.0, 5.0])
    net.load.loc[0, ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 50.0, 30.0, 40.0
    net.gen["vm_pu"], net.gen["slack_weight"] = [1.015, 1.01, 1.0], [0.0, 0.5, 1.0]
    net.gen.loc[[0, 2], ["min_q_mvar", "max_q_mvar"]] = -8.0, 8.0
    thermal = {"temperature_degree_celsius": 80.0, "alpha": 0.004, "tdpf": True, "r_theta_kelvin_per_mw": 30.0}
    thermal |= {
        "conductor_outer_diameter_m": 0.03,
        "mc_joule_per_m_k": 500.0,
        "solar_absorptivity": 0.5,
        "emissivity": 0.5,
    }
    weather = {"wind_speed_m_per_s": 0.6, "wind_angle_degree": 45.0, "solar_radiation_w_per_sq_m": 900.0}
    net.line = net.line.assign(**thermal, **weather, air_temperature_degree_celsius=35.0)
    net.line.loc[0, "max_i_ka"] *= solved(net, "ac").res_line.loading_percent[0] / 125
    pc.create_bids(net, "gen", net.gen.index, "both", [20.0, 30.0, 40.0])
    pc.create_bid(net, "ext_grid", 0, "both", 10.0)
    pc.create_bid(net, "load", 0, "down", 25.0, p_mw=5.0)
    return net


def name_of(options):
    return ",".join(f"{name}={value}" for name, value in options.items())


@pytest.mark.slow
def test_the_cases_here_have_every_key_in_pandapowers_source():
    standard = re.search(r"standard_parameters = \[(.*?)\]", inspect.getsource(pp.set_user_pf_options), re.S)[1]
    named = {*re.findall(r"'(\w+)'", standard), *solved(two_buses(), "ac")._options}
    named |= set(re.findall(r'(?:kwargs|overrule_options)\.get\("(\w+)"', inspect.getsource(_init_runpp_options)))
    assert named == {*REFUSED, "run_control"}.union(*CHANGING, *NEUTRAL)


@pytest.mark.slow
def test_the_net_here_is_sensitive_to_the_options():
    found = [by_runpp(sensitive_net(options)).loading for options in [{}, *CHANGING]]
    for k, loading in enumerate(found):
        assert all((loading - other).abs().max(axis=None) > 1e-4 for other in found[:k]), k


@pytest.mark.parametrize(
    "options", [each if each == Q_LIMITS else slow(each) for each in CHANGING + NEUTRAL], ids=name_of
)
def test_an_option_is_obeyed_in_the_flows_and_in_the_mw_that_are_paid(options):
    net = sensitive_net(options)
    by_runpp_alone = {"check_connectivity", "distributed_slack", "tdpf", "enforce_p_lims"} & set(options)
    by_runpp_alone = by_runpp_alone or options == {"enforce_q_lims": True}
    assert bool(assert_same_states(net, OUTAGES).confirmed_outages) == bool(by_runpp_alone)
    summary = pc.run_redispatch(net, flow="ac")
    assert (summary.secure, summary.confirmed) == (True, True)
    before, after, moves = solved(net, "ac"), solved(redispatched(net), "ac"), indexed(net.res_redispatch)
    assert after.res_line.loading_percent[0] == pytest.approx(99.95, abs=0.051)
    price, cost = indexed(net.redispatch_bid).price, 0.0
    for (et, element), row in moves[moves.delta_p_mw != 0].iterrows():
        p_mw = before[f"res_{et}"].p_mw[element], after[f"res_{et}"].p_mw[element]
        assert (row.p_before_mw, row.p_mw) == pytest.approx(p_mw, abs=1e-4), (et, element)
        cost += price[et, element] * abs(p_mw[1] - p_mw[0] - row.loss_mw)
    assert summary.cost == pytest.approx(cost, rel=1e-4)

    profiles = {("load", "p_mw"): pd.DataFrame({1: [20.0, net.load.p_mw[1]]})}
    pc.run_redispatch_series(net, profiles, flow="ac", max_confirmed=0)
    assert net.res_series_step.cost[1] == pytest.approx(summary.cost, rel=2e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_an_option_that_gives_no_ac_flow_is_refused_by_name(name):
    net = two_buses()
    net.user_pf_options = {name: REFUSED[name]}
    profiles = {("load", "p_mw"): pd.DataFrame({0: [10.0, 100.0]})}
    for study in (
        pc.find_congestion,
        pc.run_redispatch,
        lambda net, flow: pc.run_redispatch_series(net, profiles, flow=flow),
    ):
        with pytest.raises(pc.InputError, match=f"option {name}="):
            study(net, flow="ac")


def test_run_control_among_the_options_is_not_read_by_runpp_and_a_note_says_so():
    net = two_buses()
    pp.set_user_pf_options(net, run_control=True)
    assert any("Pass run_control=True" in note for note in pc.find_congestion(net, flow="ac").notes)


def test_a_set_point_that_enforce_p_lims_would_change_is_refused():
    net = two_buses()
    net.gen["p_mw"], net.user_pf_options = 120.0, {"enforce_p_lims": True}
    assert solved(net, "ac").res_gen.p_mw[0] == 100
    with pytest.raises(pc.InputError, match="enforce_p_lims"):
        pc.run_redispatch(net, flow="ac")


def test_a_voltage_dependent_load_is_paid_for_the_mw_that_it_gives_up():
    net = case("empty")
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.08)
    pp.create_line_from_parameters(net, 0, 1, 20.0, 0.06, 0.4, 9.0, 0.4)
    pp.create_load(net, 1, 100.0, const_z_p_percent=100.0)
    pc.create_bid(net, "load", 0, "down", 100.0)
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    summary = pc.run_redispatch(net, flow="ac")
    assert_holds(net)
    given_up = solved(net, "ac").res_load.p_mw[0] - solved(redispatched(net), "ac").res_load.p_mw[0]
    assert indexed(net.res_redispatch).delta_p_mw["load", 0] == pytest.approx(-given_up)
    assert summary.cost == pytest.approx(100 * given_up)
