"""The wording and the figures of reservations, on nets small enough to work by hand."""

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.cli import main
from tests.helpers import case, solved, two_buses
from tests.traps import add_line, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def verdict(summary):
    return dict(summary.lines())["verdict"]


def test_a_sound_net_is_plain_secure():
    summary = pc.run_redispatch(trap_net("plain"), outages=[("line", 3)])
    assert summary.reservations == {} and verdict(summary) == "secure, confirmed by rundcpp"


def test_voltages_are_named_intact_and_after_outages():
    net = two_buses(limit_mw=500.0)
    net.gen["in_service"], net.load["q_mvar"], net.bus["min_vm_pu"] = False, 60.0, 0.98
    net.line.loc[1] = net.line.loc[0]
    assert pc.find_congestion(net, flow="ac").reservations == {}
    summary = pc.find_congestion(net, flow="ac", outages=[("line", 1)])
    net.line.loc[1, "in_service"] = False
    vm_pu = solved(net, "ac").res_bus.vm_pu[1]
    assert f"bus 1 without line 1 at {vm_pu:.3f} p.u." in summary.reservations["voltage"]
    assert verdict(summary) == "secure with reservations (voltage), confirmed by runpp"
    assert f"1 bus is outside the voltage band, worst bus 1 at {vm_pu:.3f}" in str(pc.find_congestion(net, flow="ac"))


def test_what_an_outage_cuts_off_is_that_of_the_result():
    net = two_buses()
    text = pc.run_redispatch(net, outages="all").reservations["splitting"]
    assert "100.00 MW of load (line 0) and 40.00 MW of generation" in text and "No outage was screened" in text


def test_outages_that_name_nothing_in_service_are_no_proof():
    assert list(pc.find_congestion(two_buses(), outages=["sgen"]).reservations) == ["unverified"]


@pytest.mark.parametrize("given", [{"max_loading_percent": 0.0}, {"max_i_ka": 99999.0}])
def test_an_unwatched_line_counts_only_if_it_carries_flow(given):
    net = two_buses()
    net.line = net.line.assign(**given)
    assert "100.00 MW: line 0" in pc.find_congestion(net).reservations["unrated"]
    net.load["p_mw"] = 0.0
    assert pc.find_congestion(net).reservations == {}


def test_a_line_without_a_limit_after_outages():
    net = trap_net("plain")
    net.line["max_loading_percent_nminus1"] = [0.0] + [100.0] * 5
    assert pc.find_congestion(net).reservations == {}
    assert "no limit after outages" in pc.find_congestion(net, outages="all").reservations["unrated"]


def test_a_rated_coupler_counts_unless_it_leads_nowhere():
    net = two_buses(load_mw=10.0)
    pp.create_switch(net, 1, pp.create_bus(net, 110.0), "b", in_ka=0.01)
    assert pc.find_congestion(net).reservations == {}
    net.load["bus"] = 2
    assert "switch 0" in pc.find_congestion(net).reservations["unrated"]


@pytest.mark.parametrize(("p_mw", "outside"), [(15.0, False), (-40.0, False), (45.0, True), (-45.0, True)])
def test_a_dcline_has_a_range(p_mw, outside):
    net = trap_net("dcline")
    net.dcline["p_mw"] = p_mw
    assert ("out_of_range" in pc.find_congestion(net).reservations) == outside


def test_the_polish_redispatch_rests_on_units_outside_their_range():
    net = case("case3120sp")
    summary = pc.run_redispatch(net)
    units = pd.concat({et: net[et] for et in ("ext_grid", "gen", "sgen")}).loc[
        list(zip(net.res_redispatch.et, net.res_redispatch.element, strict=True))
    ]
    p_mw = net.res_redispatch.p_mw.to_numpy()
    count = ((p_mw < units.min_p_mw - 1e-3) | (p_mw > units.max_p_mw + 1e-3)).sum()
    assert summary.reservations["out_of_range"].startswith(f"{count} units are outside")
    assert [note for note in summary.notes if "from a schedule outside the range" in note]


@pytest.mark.parametrize("block_size", [None, 1])
def test_a_series_says_which_steps_lose_load(block_size):
    net = two_buses(limit_mw=500.0)
    profiles = {
        ("line", "in_service"): pd.DataFrame({0: [True, False, False]}, index=[4, 5, 6]),
        ("load", "p_mw"): pd.DataFrame({0: [10.0, 20.0, 30.0]}, index=[4, 5, 6]),
    }
    summary = pc.run_redispatch_series(net, profiles, step_hours=0.5, block_size=block_size)
    assert net.res_series_step.unsupplied_mw.tolist() == [0, 20, 30] and summary.unsupplied_mwh == 25
    assert net.res_series_step.reservations.tolist() == [None, "unsupplied", "unsupplied"]
    assert summary.reservations["unsupplied"].startswith("In 2 steps (5, 6), most in step 6: 30.00 MW of load")
    assert verdict(summary) == "secure in every step; with reservations (unsupplied)"


def test_the_profile_of_a_load_that_is_never_supplied_counts():
    net = two_buses(limit_mw=500.0)
    load = pp.create_load(net, pp.create_bus(net, 110.0), 1.0)
    pc.run_redispatch_series(net, {("load", "p_mw"): pd.DataFrame({load: [0.0, 7.0]})})
    assert net.res_series_step.unsupplied_mw.tolist() == [0, 7]


def test_a_range_may_have_a_profile():
    net = two_buses(limit_mw=500.0)
    net.gen["p_mw"] = 30.0
    pc.run_redispatch_series(net, {("gen", "max_p_mw"): pd.DataFrame({0: [50.0, 20.0]})})
    assert net.res_series_step.reservations.tolist() == [None, "out_of_range"]


def test_every_study_with_a_verdict_names_its_reservations():
    net = trap_net("plain")
    add_line(net, 1, 4, max_loading_percent=0.0, km=200.0)
    pc.create_transaction(net, 60.0, 0, 1, compensation_price=3.0)
    pc.create_demand_response(net, 0, 8.0, 10.0, [0.25, 0.75])
    pc.create_ftr(net, 0, 1, 5.0)
    pc.create_ftr_bid(net, 0, 2, 5.0, 3.0)
    for summary in (
        pc.clear_market(net),
        pc.compare_markets(net),
        pc.attribute_overloads(net),
        pc.curtail_transactions(net, "pro_rata"),
        pc.run_adjustment_auction(net, separate_markets=False),
        pc.run_stochastic_redispatch(net),
        pc.check_rights(net),
        pc.run_ftr_auction(net),
    ):
        assert "line 6" in summary.reservations["unrated"] and "with reservations (unrated)" in verdict(summary)
    assert set(pc.compare_curtailment(net).reservations) == set(net.res_market_comparison.reservations) == {"unrated"}
    assert "unrated" in pc.score_zones(net, zones=dict.fromkeys(net.bus.index, "all")).reservations


def test_scenarios_that_were_left_out_are_unverified():
    assert "unverified" in pc.run_stochastic_redispatch(case("tabandeh24"), max_scenarios=5).reservations


def test_strict_fails_on_a_reservation(tmp_path):
    net = two_buses()
    for code, percent in ((0, 100.0), (1, 0.0)):
        net.line["max_loading_percent"] = percent
        pp.to_json(net, path := str(tmp_path / "grid.json"))
        assert (main(["study", path]), main(["study", path, "--strict"])) == (0, code)


def test_gens_beyond_their_reactive_range_are_named_until_runpp_holds_them_to_it():
    net = two_buses(limit_mw=500.0)
    net.load["q_mvar"], net.gen["min_q_mvar"], net.gen["max_q_mvar"] = 30.0, -5.0, 5.0
    text = pc.find_congestion(net, flow="ac").reservations["out_of_range"]
    assert f"gen 0 at {solved(net, 'ac').res_gen.q_mvar[0]:,.2f} Mvar (limit 5)" in text and "enforce_q_lims" in text
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert pc.find_congestion(net, flow="ac").reservations == {}


def test_asymmetric_loads_are_left_out_in_dc_and_count_as_cut_off():
    net = two_buses(limit_mw=500.0)
    add_line(net, 1, bus := pp.create_bus(net, 110.0))
    pp.create_asymmetric_load(net, bus, 1.0, 2.0, 3.0, scaling=2.0)
    assert "asymmetric loads (12.00 MW)" in pc.find_congestion(net).reservations["unverified"]
    in_ac = pc.find_congestion(net, flow="ac", outages=[("line", 1)]).reservations
    assert list(in_ac) == ["splitting"] and "12.00 MW of load (line 1)" in in_ac["splitting"]


def test_the_slacks_own_transformer_does_not_hide_a_pocket():
    text = pc.find_congestion(case("case39"), outages="all").reservations["splitting"]
    assert "680.00 MW of load (line 21)" in text and "trafo 1 can cut off the slack itself" in text


def test_a_dc_verdict_says_what_it_has_not_checked():
    net = two_buses(limit_mw=500.0)
    assert "voltages" in dict(pc.find_congestion(net).lines())["not checked"]
    assert "not checked" not in dict(pc.find_congestion(net, flow="ac").lines())
