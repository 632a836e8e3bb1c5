"""Why overloads stay: one small net for each cause, where following the advice must help."""

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import case as stock_case
from tests.helpers import two_buses
from tests.traps import add_line, add_phase_shifter, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def bidding(*bids):
    net = two_buses()
    for et, direction in bids:
        pc.create_bid(net, et, 0, direction, 10.0)
    return net


def no_effect():
    net = bidding(("gen", "up"), ("ext_grid", "down"))
    net.gen["bus"] = 0
    return net, "No unit that can move has an effect on line 0", lambda: {"shed_price": 100.0}


def at_limits():
    net = bidding(("gen", "up"), ("ext_grid", "down"))
    net.gen["max_p_mw"] = 10.0
    return net, "at their limits: gen 0 (up)", lambda: net.gen.update({"max_p_mw": [45.0]})


def no_bid():
    net = bidding(("ext_grid", "down"))
    return net, "no bid left, such as gen 0 (up)", lambda: {} if pc.create_bid(net, "gen", 0, "up", 1.0) else None


def no_bid_that_is_large_enough():
    net = bidding(("ext_grid", "down"))
    pc.create_bid(net, "gen", 0, "up", 5.0, p_mw=15.0)
    return net, "no bid left, such as gen 0 (up)", lambda: net.redispatch_bid.update({"p_mw": {1: 45.0}})


def no_bid_of_a_phase_shifter():
    net = bidding(("ext_grid", "down"))
    net.gen["in_service"], net.line["max_i_ka"] = False, net.line.max_i_ka * 0.8
    add_phase_shifter(net, 0, 1)
    return net, "such as trafo 0", lambda: {} if pc.create_bid(net, "trafo", 0, "both", 1.0) else None


def slack_without_a_bid():
    net = bidding(("gen", "up"))
    return (
        net,
        "ext_grid 0 has no bid to go down",
        lambda: {} if pc.create_bid(net, "ext_grid", 0, "down", 1.0) else None,
    )


def slack_at_its_minimum():
    net = bidding(("gen", "up"), ("ext_grid", "down"))
    net.ext_grid["min_p_mw"] = 90.0
    return (
        net,
        "ext_grid 0 would have to go down, but is at or beyond its min_p_mw",
        lambda: net.ext_grid.update({"min_p_mw": [0.0]}),
    )


def slack_of_two_that_cannot_follow():
    """The slacks share the gen's move by impedance, so the second must go down too, but is at its minimum."""
    net = bidding(("gen", "up"), ("ext_grid", "down"))
    net.line["max_i_ka"] /= 2
    add_line(net, pp.create_bus(net, 110.0), 1, 10.0)
    pp.create_ext_grid(net, 2, min_p_mw=50.0)
    pc.create_bid(net, "ext_grid", 1, "down", 10.0)
    return net, "ext_grid 1 would have to go down", lambda: net.ext_grid.update({"min_p_mw": {1: 0.0}})


def placeholder():
    net = two_buses()
    net.line["in_service"], net.gen["in_service"], net.load["p_mw"] = False, False, 150.0
    pp.create_transformer_from_parameters(net, 0, 1, 99.999, 110, 110, 0.1, 10, 0, 0)
    return net, "placeholder (sn_mva 99.999)", lambda: net.trafo.update({"sn_mva": [200.0]})


def conflict():
    """The gen sits behind a line of 25 MW, and 40 MW are needed."""
    net = bidding(("gen", "up"), ("ext_grid", "down"))
    net.gen["bus"] = pp.create_bus(net, 110.0)
    add_line(net, 2, 1)
    add_line(net, 2, 1)
    net.line["max_p_mw"] = [60.0, 12.5, 12.5]
    return net, "loads another branch at its limit", lambda: net.line.update({"max_p_mw": [60.0, 25.0, 25.0]})


CASES = [
    no_effect,
    at_limits,
    no_bid,
    no_bid_that_is_large_enough,
    no_bid_of_a_phase_shifter,
    slack_without_a_bid,
    slack_at_its_minimum,
    slack_of_two_that_cannot_follow,
    placeholder,
    conflict,
]


@pytest.mark.parametrize("flow", ["dc", "ac"])
@pytest.mark.parametrize("case", CASES)
def test_the_error_and_the_soft_result_name_the_cause_and_its_cure_works(case, flow):
    net, words, cure = case()
    with pytest.raises(pc.InfeasibleError) as caught:
        pc.run_redispatch(net, flow=flow)
    error, soft = caught.value, pc.run_redispatch(net, flow=flow, overload_price=1e4)
    (cause,) = error.causes
    assert case.__name__.startswith(cause) and words in error.causes[cause] and words in str(error)
    assert set(error.overloads.cause) == set(net.res_redispatch_overload.cause) == {cause}
    assert list(soft.causes) == [cause] and words in soft.causes[cause] and soft.causes[cause] in soft.notes
    assert pc.run_redispatch(net, flow=flow, **(cure() or {})).secure


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_series_names_the_cause_too(case):
    net, words, _ = case()
    profiles = {("load", "scaling"): pd.DataFrame({0: [0.1, 1.0]}, index=[7, 8])}
    pc.run_redispatch_series(net, profiles)
    assert words in net.res_series_step.reason[1]
    notes = pc.run_redispatch_series(net, profiles, overload_price=1e4).notes
    assert [note for note in notes if "step 8" in note and words in note]


def test_a_low_overload_price_is_named_as_the_cause():
    net = bidding(("gen", "up"), ("ext_grid", "down"))  # relief costs 20 per MW
    assert list(pc.run_redispatch(net, overload_price=19.0).causes) == ["price"]
    assert pc.run_redispatch(net, overload_price=21.0).causes == {}


def test_shedding_is_advised_only_where_it_helps():
    net = two_buses(load_mw=0.0)
    net.gen["p_mw"] = net.gen["min_p_mw"] = 80.0
    with pytest.raises(pc.InfeasibleError, match=r"at their limits: gen 0 \(down\)") as caught:
        pc.run_redispatch(net)
    assert "shed_price" not in str(caught.value)


def test_reactive_power_alone():
    net = bidding(("ext_grid", "both"))
    net.gen["in_service"], net.load["q_mvar"] = False, 70.0
    with pytest.raises(pc.InfeasibleError) as caught:
        pc.run_redispatch(net, flow="ac", shed_price=100.0)
    assert list(caught.value.causes) == ["reactive"]


def test_a_unit_has_no_effect_after_its_own_outage():
    net = bidding(("gen", "up"), ("ext_grid", "down"))
    with pytest.raises(pc.InfeasibleError) as caught:
        pc.run_redispatch(net, outages=[("gen", 0)])
    assert caught.value.overloads.query("outage_et == 'gen'").cause.tolist() == ["no_effect"]


def test_a_market_speaks_of_controllable_units():
    net = two_buses()
    net.gen["controllable"] = False
    with pytest.raises(pc.InfeasibleError, match=r"are not controllable, such as gen 0 \(up\)"):
        pc.clear_market(net)
    assert list(pc.clear_market(net, overload_price=100.0).causes) == ["no_bid"]


def test_a_market_that_cannot_balance_says_by_how_much():
    net = trap_net("plain")
    net.ext_grid["max_p_mw"], net.load["scaling"] = 5.0, 2.0  # 340 MW of load, and 230 MW of capacity
    with pytest.raises(pc.InfeasibleError, match=r"110\.00 MW too much demand"):
        pc.clear_market(net)


def test_curtailment_blames_the_pool():
    net = two_buses()
    pc.create_transaction(net, 30.0, 0, 1)
    with pytest.raises(pc.InfeasibleError, match="is cut to 0") as caught:
        pc.curtail_transactions(net, "minimum_net")
    assert caught.value.overloads.cause.tolist() == ["at_limits"]
    assert list(pc.curtail_transactions(net, "minimum_net", overload_price=0.5).causes) == ["price"]


def diagnosed(net, **options):
    with pytest.raises(pc.InfeasibleError) as caught:
        pc.run_redispatch(net, **options)
    return caught.value


def test_the_unit_with_the_effect_is_named_first_and_a_partner_beside_it():
    net = stock_case("case39")
    net.line.loc[29, "max_p_mw"] = 400.0  # gen 5 sits alone behind it
    pc.create_bid(net, "ext_grid", 0, "down", 50.0)
    error = diagnosed(net)
    assert "such as gen 5 (down), gen 0 (up)" in error.causes["no_bid"] and "Shedding" not in str(error)
    pc.create_bid(net, "gen", 0, "up", 50.0)
    assert "such as gen 5 (down). " in diagnosed(net).causes["no_bid"]


def test_shedding_is_advised_with_the_bid_that_it_needs():
    net = bidding(("ext_grid", "up"))
    net.gen["in_service"] = False
    assert "pass shed_price, and let ext_grid 0 go down" in str(diagnosed(net))
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    assert pc.run_redispatch(net, shed_price=100.0).shed_mw == pytest.approx(40)


def test_a_conflict_names_the_limit_that_blocks():
    error = diagnosed(stock_case("case39"), outages="all")
    blocking = error.causes["conflict"].partition("state: ")[2]
    assert "line 28 without line 26" in blocking


@pytest.mark.parametrize("overload_price", [None, 1e4])
def test_no_conflict_is_claimed_where_another_outage_sets_the_overload(overload_price):
    """Without line 1, line 0 feeds the 60 MW of bus 1 alone, whatever the gen does."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1, 0], [1, 2, 2], 10.0, 0.1, 0.4, 0.0, 0.25)
    net.line["max_loading_percent"] = [100.0, 0.0, 0.0]
    pp.create_loads(net, [1, 2], [60.0, 40.0])
    pp.create_gen(net, 2, 30.0, min_p_mw=0.0, max_p_mw=100.0, controllable=True)
    options = {"outages": "all", "overload_price": overload_price}
    found = pc.run_redispatch(net, **options) if overload_price else diagnosed(net, **options)
    assert list(found.causes) == ["no_effect"] and "line 0 without line 1" in found.causes["no_effect"]


def test_a_generator_at_zero_is_not_told_to_go_lower():
    net = two_buses(load_mw=0.0)
    net.gen["in_service"] = False
    pp.create_sgens(net, [1], 30.0, min_p_mw=0.0, max_p_mw=30.0)
    pp.create_ward(net, 1, -70.0, 0.0, 0.0, 0.0)
    pc.create_curtailment_bids(net, price=1.0, balancing_price=1.0)
    text = diagnosed(net).causes["at_limits"]
    assert "sgen 0 (down). They are at 0 MW" in text and "Widen" not in text
