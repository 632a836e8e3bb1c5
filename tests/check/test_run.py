"""check_net names each fault and nothing else, and every fix that it offers runs and removes its finding."""

import copy
import re

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from pp_congestion.study.records import records, stale_reason
from tests.helpers import assert_untouched, case, slow, solved, two_buses
from tests.traps import TRAPS, trap_net


def clean():
    """100 MW over a line of 200 MW, with prices for the ext_grid and the idle gen."""
    net = two_buses(limit_mw=200)
    pp.create_poly_cost(net, 0, "ext_grid", 20.0)
    pp.create_poly_cost(net, 0, "gen", 30.0)
    return net


def found(net):
    pc.check_net(net)
    return {(row.kind, row.et, row.element) for row in net.res_check.fillna({"element": -1}).itertuples()}


def paste(code, net):
    exec(code, {"net": net})


BUS = "pp.create_bus(net, 110.0)"
TRAFO = "pp.create_transformer_from_parameters(net, 0, 1, {}, 110, 110, 0.1, 10, 0, 0{})"
TRAFO3W = (
    f"pp.create_transformer3w_from_parameters(net, 0, {BUS}, {BUS}, 110, 110, 110, 50, 9900, 50,"
    " 9, 9, 9, 0, 0, 0, 0, 0)"
)
TAP = ", tap_side='hv', tap_neutral=0, tap_pos=2, tap_step_percent=1.5"
BIDS = "pc.create_bid(net, 'ext_grid', 0, 'both', 5); "
GEN_BID = "pc.create_bid(net, 'gen', 0, 'up', 5)"
SGEN = "pp.create_sgen(net, 1, 1.0, {}); pc.create_bid(net, 'sgen', 0, 'both', 0, quantity='q_mvar'); "
FAULTS = [
    (TRAFO.format(99.999, ""), "placeholder_low trafo 0", "sn_mva 99.999"),
    ("net.line['max_i_ka'] = 99999.0", "placeholder_high line 0", "max_i_ka 99999, carries 100.00 MW"),
    ("net.line['max_i_ka'] = 9900 / 110 / 3**0.5", "placeholder_high line 0", "9,900 MVA"),
    (TRAFO3W, "placeholder_high trafo3w_mv 0", "sn_mv_mva 9900"),
    ("net.line['max_i_ka'] = np.nan", "missing_rating line 0", "max_i_ka nan"),
    ("net.line['max_i_ka'] = 0.0", "missing_rating line 0", "max_i_ka 0"),
    ("net.line[['max_i_ka', 'max_loading_percent']] = 0.0", "unrated line 0", "carries 100.00 MW"),
    ("net.line[['max_i_ka', 'max_loading_percent']] = 99999.0, 0.0", "unrated line 0", "carries 100.00 MW"),
    ("net.line['in_service'] = False; pp.create_impedance(net, 0, 1, 0, 0.1, 50)", "unrated impedance 0", "above its"),
    (f"pp.create_switch(net, 1, {BUS}, 'b', z_ohm=0.1)", "unrated switch 0", "carries 0.00 MW"),
    ("pp.create_switch(net, 0, 0, 'l', in_ka=0.0)", "unrated switch 0", "in_ka"),
    (f"pp.create_switch(net, 1, {BUS}, 'b', in_ka=2.0)", "unwatched_switch switch 0", "in_ka 2"),
    ("net.line['max_loading_percent'] = 0.0", "unlimited line 0", "at 50.00 %"),
    ("net.line['max_loading_percent_nminus1'] = 0.0", "unlimited line 0", "only after an outage"),
    (TRAFO.format(100, TAP), "ignored_tap trafo 0", "+2 from neutral"),
    (BUS, "unsupplied bus 2", "110 kV"),
    ("pp.create_load(net, pp.create_bus(net, 110.0, in_service=False), 7)", "unsupplied load 1", "7.00 MW at bus 2"),
    ("net.gen['min_p_mw'] = 10.0", "out_of_range gen 0", "0.00 MW, min_p_mw 10.00"),
    ("pp.create_sgen(net, 1, 20, scaling=2.0, max_p_mw=30)", "out_of_range sgen 0", "40.00 MW, max_p_mw 30.00"),
    ("pp.create_dcline(net, 0, 1, 30, 0, 0, 1, 1, max_p_mw=20)", "out_of_range dcline 0", "30.00 MW, max_p_mw 20.00"),
    ("net.ext_grid['max_p_mw'] = 95.0", "slack_range ext_grid 0", "100.00 MW, max_p_mw 95.00"),
    ("net.ext_grid['max_p_mw'] = 50.0", "imbalance ext_grid 0", "clear_market"),
    ("net.ext_grid['max_p_mw'] = 50.0; net.gen['controllable'] = False", "imbalance ext_grid 0", "is meant"),
    ("net.ext_grid['min_p_mw'] = 25.0; net.gen['p_mw'] = 80.0", "imbalance ext_grid 0", "*= 105"),
    ("net.gen['vm_pu'] = 1.12", "voltage_set_point gen 0", "1.12, band 0.9 to 1.1"),
    ("net.gen['max_p_mw'] = np.nan", "unbounded gen 0", "without limit"),
    (BIDS, "frozen gen 0", "create_bids"),
    ("pc.create_bid(net, 'gen', 0, 'up', 5)", "frozen ext_grid 0", "at 100.00 MW"),
    (BIDS + "pc.create_bid(net, 'gen', 0, 'up', 5); net.gen['in_service'] = False", "unused_bid gen 0", "not used"),
    ("net['poly_cost'] = net.poly_cost[:1].copy()", "no_price gen 0", "for free"),
    ("net.poly_cost.loc[1, 'cp1_eur_per_mw'] = 0.0", "zero_price gen 0", "cp1_eur_per_mw"),
    ("net.poly_cost.drop(1, inplace=True); pp.create_pwl_cost(net, 0, 'gen', [[0, 99, 0]])", "zero_price gen 0", "pwl"),
    (BIDS + "pc.create_bid(net, 'gen', 0, 'up', 0)", "zero_price gen 0", "redispatch_bid"),
    (
        "net.poly_cost['redispatch_up_eur_per_mw'] = [5.0, 0.0]; net.poly_cost['redispatch_down_eur_per_mw'] = 5.0",
        "zero_price gen 0",
        "redispatch_up_eur_per_mw",
    ),
    ("pp.create_asymmetric_load(net, 1, 1, 2, 3, scaling=2)", "asymmetric asymmetric_load 0", "12.00 MW"),
    ("net.bus.loc[1, 'max_vm_pu'] = np.inf", "lost_in_json bus 1", "max_vm_pu inf becomes NaN"),
    (SGEN.format("sn_mva=5, in_service=False") + BIDS + GEN_BID, "unused_bid sgen 0", "not used"),
    (SGEN.format("sn_mva=5, scaling=0"), "unused_bid sgen 0", "not used"),
    (SGEN.format("sn_mva=np.nan"), "refused sgen 0", "give the bid a size; this stops a redispatch in AC"),
    (TRAFO.format(100, "") + "; pc.create_bid(net, 'trafo', 0, 'up', 1)", "refused trafo 0", "tap_pos must be set"),
    (BIDS + "pc.create_bid(net, 'gen', 0, 'up', 5, quantity='vm_pu')", "frozen gen 0", "it bids only vm_pu"),
    ("net.load['p_mw'] = np.nan", "refused load 0", "stops every study"),
    ("net.load['q_mvar'] = np.nan", "refused load 0", "stops studies in AC"),
    ("net.load['bus'] = 9", "refused load 0", "drop_elements"),
    ("net.line['max_p_mw'] = -1.0", "refused line 0", "max_p_mw"),
    ("net.gen['min_p_mw'] = 200.0", "refused gen 0", "stops a redispatch and a market"),
    ("net.gen[['min_p_mw', 'max_p_mw']] = 0.7, 0.5", "refused gen 0", "drop_elements"),
    ("net.poly_cost.loc[1, 'cp2_eur_per_mw2'] = -1.0", "refused poly_cost 1", "stops a market"),
    (BIDS + "net.redispatch_bid['element'] = 4", "refused redispatch_bid 0", "ext_grid 4 does not exist"),
    ("net.ext_grid['in_service'] = False", "refused ext_grid -1", "no slack"),
]


@pytest.mark.parametrize(("fault", "expected", "text"), FAULTS, ids=[expected for _, expected, _ in FAULTS])
@pytest.mark.slow
def test_a_fault_is_the_only_finding_and_the_fix_in_its_message_removes_it(fault, expected, text):
    net = clean()
    exec(fault, {"net": net, "pp": pp, "pc": pc, "np": np})
    before = copy.deepcopy(net)
    kind, et, element = expected.split()
    assert found(net) == {(kind, et, int(element))}
    (message,) = net.pop("res_check").message
    del net["res_study"]
    assert_untouched(net, before)
    assert text in message
    paste(re.search("`(.*)`", message)[1], net)
    assert not {each for each, _, _ in found(net)} & {kind, "refused", "missing_rating"}


def test_a_clean_net_has_no_finding():
    net = clean()
    check = pc.check_net(net)
    assert (check.n_findings, check.counts, check.notes) == (0, {}, ())
    assert list(net.res_check.columns) == ["kind", "et", "element", "message"]
    assert str(check).split()[-2:] == ["findings", "none"]


def test_a_distribution_grid_has_no_finding():
    check = pc.check_net(case("create_cigre_network_mv"))
    assert check.n_findings == 0
    assert "create_curtailment_bids" in check.notes[0]


def test_several_refusals_are_listed_and_each_fix_selects_its_own_rows():
    net = clean()
    pp.create_loads(net, [1] * 20, 1.0)
    net.load.loc[1:10, "p_mw"] = net.load.loc[11:, "scaling"] = net.line["max_i_ka"] = np.nan
    check = pc.check_net(net)
    assert check.counts == {"refused": 20, "missing_rating": 1}
    assert "more may be found" in check.notes[0]
    paste(check.fixes["refused"].splitlines()[0].replace("= 1.0", "= 3.0"), net)
    assert net.load.p_mw.tolist() == [100] + [3] * 10 + [1] * 10


def test_a_missing_rating_does_not_hide_other_findings():
    net = clean()
    net.line["max_i_ka"], net.gen["min_p_mw"] = np.nan, 10.0
    assert found(net) == {("missing_rating", "line", 0), ("out_of_range", "gen", 0)}


def test_the_record_follows_prices_and_leaves_other_results_alone():
    net = clean()
    pc.find_congestion(net)
    pc.check_net(net)
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 0.0
    assert [bool(stale_reason(net, record)) for record in records(net).values()] == [False, True]


def test_free_bids_for_reactive_power_and_voltage_are_no_finding():
    net = clean()
    pc.create_bid(net, "load", 0, "both", 0.0, p_mw=5, quantity="q_mvar")
    pc.create_bid(net, "gen", 0, "both", 0.0, quantity="vm_pu")
    assert not found(net)


@pytest.mark.parametrize(
    ("fault", "kind", "left"),
    [
        ("net.redispatch_bid.loc[1, 'price'] = 0.0", "zero_price", {0: 5, 1: 50, 2: 0, 3: 5, 4: 0}),
        ("net.gen['scaling'] = 0.0", "unused_bid", {0: 5, 2: 0, 3: 5, 4: 0}),
        ("net.gen['in_service'] = False", "unused_bid", {0: 5, 3: 5, 4: 0}),
        ("net.redispatch_bid.loc[4, 'p_mw'] = np.nan", "refused", {0: 5, 1: 5, 2: 0, 3: 5}),
    ],
)
def test_a_fix_spares_the_bids_for_another_quantity(fault, kind, left):
    net = clean()
    ets, quantities = ["ext_grid", "gen", "gen", "load", "load"], ["p_mw", "p_mw", "vm_pu", "p_mw", "q_mvar"]
    pc.create_bids(net, ets, [0] * 5, "both", [5, 5, 0, 5, 0], p_mw=1.0, quantity=quantities)
    exec(fault, {"net": net, "np": np})
    paste(pc.check_net(net).fixes[kind], net)
    assert net.redispatch_bid.price.to_dict() == left
    assert not found(net)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "max_loading_percent", np.inf),
        *(slow("line", column, np.inf) for column in ("max_i_ka", "max_p_mw")),
        slow("gen", "min_p_mw", -np.inf),
        slow("gen", "max_p_mw", np.finfo(float).max),
    ],
)
def test_a_net_that_is_mended_for_json_comes_back_with_the_same_answer(table, column, value):
    net = clean()
    net.line["max_i_ka"] *= 60 / 200
    net[table][column] = value
    paste(pc.check_net(net).fixes["lost_in_json"], net)
    assert "lost_in_json" not in pc.check_net(net).counts
    result = pc.run_redispatch(pp.from_json_string(pp.to_json(net)))
    assert result.cost == pytest.approx(0 if table == "line" else 40 * (20 + 30))
    assert ("unrated" in result.reservations) == (table == "line")


def test_the_fix_for_json_keeps_each_sign_among_many_rows():
    net = clean()
    pp.create_loads(net, [1] * 19, 0.0)
    net.load["mine"] = np.finfo(float).max * np.repeat([-1, 1], 10)
    paste(pc.check_net(net).fixes["lost_in_json"], net)
    assert net.load.mine.tolist() == [-1e30] * 10 + [1e30] * 10


def test_an_infinite_limit_is_restored_beside_one_for_outages():
    net = clean()
    net.line[["max_loading_percent", "max_loading_percent_nminus1"]] = np.inf, 120.0
    paste(pc.check_net(net).fixes["unlimited"], net)
    assert not found(net)


@pytest.mark.slow
def test_the_fix_for_asymmetric_units_keeps_runpp_and_shows_them_to_rundcpp():
    net = clean()
    for k in range(10):
        pp.create_asymmetric_load(net, 1, 1, 0, 0.5, q_b_mvar=0.3, scaling=2, in_service=k > 0)
    pp.create_asymmetric_sgen(net, 1, 1, 2, 4, q_c_mvar=1)
    pp.create_asymmetric_sgen(net, 1)
    before = copy.deepcopy(net)
    check = assert_printed_fixes_work(net)
    assert check.counts == {"asymmetric": 10}
    paste(check.fixes["asymmetric"], net)
    assert solved(net).res_ext_grid.p_mw[0] == pytest.approx(100 + 9 * 3 - 7)
    for each in (before, net):
        pp.runpp(each)
    np.testing.assert_allclose(net.res_gen, before.res_gen, atol=1e-6)


def assert_printed_fixes_work(net):
    """Paste each kind's lines as the terminal shows them, on a copy of its own."""
    check = pc.check_net(net)
    printed = str(check).splitlines()
    for kind, code in check.fixes.items():
        assert set(code.splitlines()) <= set(printed)
        assert max(map(len, code.splitlines())) < 400
        paste(code, mended := copy.deepcopy(net))
        assert not pc.check_net(mended).counts.keys() & {kind, "refused"}, kind
    return check


@pytest.mark.parametrize("name", [slow(name) for name in TRAPS])
def test_the_fixes_work_on_every_trap(name):
    assert_printed_fixes_work(trap_net(name))


def test_pegase():
    net = case("case2869pegase")
    check = assert_printed_fixes_work(net)
    low, high = int((net.trafo.sn_mva.round(3) == 99.999).sum()), int((net.line.max_i_ka > 9e4).sum())
    assert check.counts == {"placeholder_low": low, "placeholder_high": high, "imbalance": 1}
    text = " ".join(str(check).split())
    assert f"gives {solved(net).res_ext_grid.p_mw[0]:.2f} MW against a min_p_mw of 1,333.33 MW" in text
    assert "177 of 177 overloads" in text and "cost 1.00 per MWh" in text
    assert len(str(check).splitlines()) < 30


@pytest.mark.slow
def test_the_polish_grid():
    net = case("case3120sp")
    check = assert_printed_fixes_work(net)
    assert list(check.counts) == ["placeholder_high", "out_of_range", "zero_price"]
    listed = net.res_check.query("kind == 'out_of_range' and et == 'gen'").element
    assert sorted(listed) == net.gen.query("in_service and (p_mw < min_p_mw or p_mw > max_p_mw)").index.tolist()
