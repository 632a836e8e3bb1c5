import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import assert_untouched, case
from tests.random_nets import random_net
from tests.zones.test_find import L4_14, L16_17, L16_21, L16_24, L21_22, SONG, SONG_GATES

PAPER = SONG["published"]
ZONES = {bus - 1: zone for zone, buses in PAPER["table4"].items() for bus in buses}
PROBABILITIES = {L16_17: 0.15, L16_21: 0.03, L21_22: 0.02}
FORMS = ["json", "p", pytest.param("xlsx", marks=pytest.mark.slow)]
OPTIONS = {"probabilities": PROBABILITIES, "flowgates": [L4_14, L16_24], "zones": ZONES, "slack": 38}


def reloaded(net, form, path):
    file = str(path / f"net.{form}")
    save, load = {"json": (pp.to_json, pp.from_json), "p": (pp.to_pickle, pp.from_pickle)}.get(
        form, (pp.to_excel, pp.from_excel)
    )
    save(net, file)
    return load(file)


@pytest.mark.parametrize(
    ("outage", "ptdf", "prices", "costs", "signed"),
    [(None, "table5", "table6", "table7", "base"), (L16_17, "table8", "table9", "table10", "outage_16_17")],
)
def test_the_published_tables(outage, ptdf, prices, costs, signed):
    net = case("song39")
    assert pc.publish_signals(net, outage=outage, **OPTIONS).confirmed
    expected = np.array(list(PAPER[ptdf].values()))
    table = pc.zonal_ptdf(net, [L4_14, L16_24], zones=ZONES, slack=38, outage=outage)
    assert table.columns.tolist() == list("ABCDEFGH") and table.to_numpy() == pytest.approx(expected, abs=5e-4)
    assert net.res_signal_ptdf.ptdf.to_numpy() == pytest.approx(expected.ravel(), abs=5e-4)
    assert net.res_signal.shadow_price.tolist() == pytest.approx(list(PAPER[prices].values()), abs=5e-4)

    best = pc.rank_suppliers(net, 38, 880.0, absolute=True)
    by_bus = net.res_supplier.sort_values("bus")
    for column, name in (("energy_cost", "energy"), ("transmission_cost", "transmission"), ("cost", "total")):
        assert by_bus[column].tolist() == pytest.approx(PAPER[costs][name], abs=0.06)
    assert best.bus + 1 in ((37,) if outage else (35, 36))
    pc.rank_suppliers(net, 38, 880.0)
    by_bus = net.res_supplier.sort_values("bus")
    assert by_bus.transmission_cost.tolist() == pytest.approx(SONG["recomputed"]["signed"][signed], abs=0.01)


def test_each_outage_has_its_own_clearing():
    net = case("song39")
    summary = pc.publish_signals(net, probabilities=PROBABILITIES, zones=ZONES)
    costs = [each["cost"] for each in SONG["recomputed"]["cases"].values()]
    assert net.res_signal_case.cost.tolist() == pytest.approx(costs, abs=0.01)
    assert summary.cost == pytest.approx(np.dot([0.8, 0.15, 0.03, 0.02], costs), abs=0.01)
    assert net.res_signal.element.tolist() == [7, 23] and (net.res_signal.signed_shadow_price < 0).all()
    assert_untouched({name: net[name] for name in case("song39")}, case("song39"))


@pytest.mark.parametrize(("seed", "members"), [(0, [("line", 9)]), (1, [("line", 10), ("gen", 0)])])
def test_with_a_zone_for_each_bus_the_charge_is_the_difference_of_rundcopps_prices(seed, members):
    net = random_net(seed)
    net.line["max_loading_percent"], net.line["max_loading_percent_nminus1"] = 100.0, 250.0
    pc.publish_signals(net, outage=members, zones={bus: bus for bus in net.bus.index}, slack=seed)
    pc.rank_suppliers(net, 4, 10.0)
    net.line["max_loading_percent"] = 250.0
    for et, element in members:
        net[et].loc[element, "in_service"] = False
        net.poly_cost = net.poly_cost[(net.poly_cost.et != et) | (net.poly_cost.element != element)]
    pp.rundcopp(net)
    expected = 10 * (net.res_bus.lam_p[4] - net.res_bus.lam_p[net.res_supplier.bus])
    assert net.res_supplier.transmission_cost.tolist() == pytest.approx(expected.tolist(), abs=1e-3)
    assert expected.abs().max() > 1


def test_without_congestion_the_cheapest_bid_wins_and_a_tripped_unit_is_no_supplier():
    net = random_net(0)
    net.line["max_i_ka"] = 100.0
    zones = dict.fromkeys(net.bus.index, 0)
    assert pc.publish_signals(net, zones=zones, outage=("gen", 0)).n_flowgates == 0
    best = pc.rank_suppliers(net, 0, 10.0)
    assert best.n_suppliers == 5 and best.cost == pytest.approx(10 * net.poly_cost.cp1_eur_per_mw.drop(1).min())


def test_lost_load_limits_left_out_and_infeasible_cases_are_reported():
    net = case("song39")
    summary = pc.publish_signals(net, **OPTIONS | {"flowgates": [L4_14]})
    assert "not among the flowgates: line 23" in summary.notes[0]
    net.gen["min_p_mw"], net.ext_grid["max_p_mw"] = 0.0, 5000.0
    net.line["max_p_mw"] *= 10
    with pytest.warns(pc.CongestionWarning, match="unsupplied in 1 case"):
        pc.publish_signals(net, probabilities={("line", 21): 0.1}, zones=ZONES)
    assert net.res_signal_case.unsupplied_load_mw.tolist() == [0.0, 680.0]
    net = case("song39")
    net.line.loc[23, "max_p_mw"], net.gen["controllable"] = 100.0, False
    with pytest.raises(pc.InfeasibleError, match="Without line 22"):
        pc.publish_signals(net, outage=L16_21, zones=ZONES)


@pytest.mark.parametrize(
    ("probabilities", "message"),
    [
        ({L16_17: 0.7, L16_21: 0.4}, "sum to 1.1"),
        ({L16_17: -0.1}, "probability of"),
        ({L16_17: 0.1, (L16_17,): 0.1}, "each outage once"),
        ({("line", 99): 0.1}, "does not exist"),
        ({20: 0.1}, "an outage is"),
        ([0.1], "must be a mapping"),
    ],
)
def test_bad_probabilities(probabilities, message):
    with pytest.raises(pc.InputError, match=message):
        pc.publish_signals(case("song39"), probabilities=probabilities, zones=ZONES)


def test_a_buyer_is_one_bus():
    with pytest.raises(pc.InputError, match="one bus"):
        pc.rank_suppliers(case("song39"), [1, 2], 10.0)


@pytest.mark.parametrize("form", FORMS)
def test_zones_and_signals_survive_saving(form, tmp_path):
    net = case("song39")
    pp.create_bus(net, 345.0, in_service=False)
    pc.find_zones(net, flowgates=SONG_GATES.values())
    effect = pc.score_zones(net).max_effect
    pc.publish_signals(net, outage=L16_17, slack=38)
    net = reloaded(net, form, tmp_path)
    assert pc.rank_suppliers(net, 38, 880.0, absolute=True).cost == pytest.approx(6350.32, abs=0.06)
    assert pc.score_zones(net).max_effect == pytest.approx(effect)
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 1.0
    with pytest.raises(pc.StaleResultError, match="poly_cost"):
        pc.rank_suppliers(net, 38, 880.0)
