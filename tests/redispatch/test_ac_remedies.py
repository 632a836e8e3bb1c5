"""Bids for reactive power, voltage set points and ordinary taps, each applied and replayed with runpp."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

import pp_congestion as pc
from tests.feeders import BAND, LINES, assert_holds, by_runpp, feeder, outside_pu, redispatched
from tests.helpers import case, slow, solved

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def at_the_band(net, et, element, column, low, high):
    """The value of one input at which the highest voltage is 1.03 p.u."""
    net = copy.deepcopy(net)

    def excess(value):
        net[et].loc[element, column] = value
        pp.runpp(net)
        return net.res_bus.vm_pu.max() - 1.03

    return brentq(excess, low, high, xtol=1e-6)


def add_unit(net, et, **given):
    """An idle unit at the far end."""
    extra = {"max_e_mwh": 1.0} if et == "storage" else {}
    return getattr(pp, f"create_{et}")(net, 5, 0.0, **extra, **given)


@pytest.mark.parametrize(("et", "way"), [("sgen", "down"), ("load", "up"), slow("storage", "up")])
def test_reactive_power_moves_in_the_units_own_sign_and_is_paid_in_actual_mvar(et, way):
    net = feeder()
    element = add_unit(net, et, q_mvar=0.2, scaling=0.5, min_q_mvar=-5.0, max_q_mvar=5.0)
    pc.create_bid(net, et, element, way, 2.0, quantity="q_mvar")
    summary = pc.run_redispatch(net, **BAND)
    assert_holds(net)
    set_mvar = at_the_band(net, et, element, "q_mvar", -8, 8)
    assert redispatched(net)[et].q_mvar[element] == pytest.approx(set_mvar, rel=5e-3)
    row = net.res_redispatch_setpoint.iloc[0]
    assert (row.value_before, row.value) == pytest.approx((0.1, 0.5 * set_mvar), rel=5e-3)
    assert summary.cost == summary.remedy_cost == pytest.approx(2 * 0.5 * abs(set_mvar - 0.2), rel=5e-3)


@pytest.mark.parametrize(("et", "way"), [slow("sgen", "up"), slow("load", "down"), ("storage", "down")])
def test_a_reactive_bid_in_the_wrong_direction_is_not_used(et, way):
    net = feeder()
    pc.create_bid(net, et, add_unit(net, et, sn_mva=5.0), way, 0.0, quantity="q_mvar")
    assert pc.run_redispatch(net, **BAND).n_remedies_moved == 0
    assert_holds(net)


@pytest.mark.parametrize(
    ("given", "size"),
    [({"min_q_mvar": -0.1}, np.nan), slow({"sn_mva": 0.1}, np.nan), slow({}, 0.1), slow({"min_q_mvar": -0.1}, 2.0)],
)
def test_reactive_power_ends_at_its_limit_and_curtailment_does_the_rest(given, size):
    net = feeder()
    element = add_unit(net, "sgen", scaling=2.0, **given)
    pc.create_bid(net, "sgen", element, "down", 1.0, p_mw=size, quantity="q_mvar")
    assert pc.run_redispatch(net, **BAND).down_mw > 0.1
    assert_holds(net)
    assert solved(redispatched(net), "ac").res_sgen.q_mvar[element] == pytest.approx(-0.1, abs=1e-4)


def test_an_inverter_at_full_power_is_curtailed_to_make_room_for_reactive_power():
    net = feeder(bids=False)
    net.sgen.loc[2, "sn_mva"] = 4.0
    pc.create_curtailment_bids(net, price=50.0, balancing_price=0.0, sgens=[2])
    pc.create_bid(net, "sgen", 2, "both", 0.0, quantity="q_mvar")
    summary = pc.run_redispatch(net, **BAND)
    assert_holds(net)
    assert np.hypot(*redispatched(net).sgen.loc[2, ["p_mw", "q_mvar"]]) <= 4 + 1e-6

    def excess(angle):
        net.sgen.loc[2, ["p_mw", "q_mvar"]] = 4 * np.cos(angle), -4 * np.sin(angle)
        pp.runpp(net)
        return net.res_bus.vm_pu.max() - 1.03

    assert summary.cost == pytest.approx(50 * 4 * (1 - np.cos(brentq(excess, 0, 1, xtol=1e-5))), rel=0.02)


@pytest.mark.slow
def test_reactive_power_relieves_a_line():
    net = case("empty")
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 10.0, 0.04, 0.4, 0.0, 0.3)
    pp.create_load(net, 1, 50.0, 40.0)
    pc.create_bid(net, "sgen", pp.create_sgen(net, 1, 0.0, sn_mva=40.0), "up", 3.0, quantity="q_mvar")
    summary = pc.run_redispatch(net, flow="ac")
    assert assert_holds(net).loading.max(axis=None) == pytest.approx(100, abs=0.03)
    assert summary.remedy_cost == pytest.approx(3 * redispatched(net).sgen.q_mvar[0])


@pytest.mark.parametrize("et", ["ext_grid", slow("gen")])
def test_a_voltage_set_point_moves_as_far_as_needed(et):
    net = feeder()
    if et == "gen":
        pp.create_gen(net, 1, 0.0, 1.0, scaling=0.5)
    pc.create_bid(net, et, 0, "both", 100.0, quantity="vm_pu")
    summary = pc.run_redispatch(net, **BAND)
    assert_holds(net)
    vm_pu = at_the_band(net, et, 0, "vm_pu", 0.95, 1.0)
    assert redispatched(net)[et].vm_pu[0] == pytest.approx(vm_pu, abs=3e-5)
    assert summary.cost == pytest.approx(100 * (1 - vm_pu), abs=3e-3)


@pytest.mark.parametrize("limit", ["band", slow("size")])
def test_a_voltage_set_point_stays_within_its_band_and_its_bid(limit):
    net = feeder()
    net.bus.loc[0, "min_vm_pu"] = 0.999 if limit == "band" else 0.9
    pc.create_bid(net, "ext_grid", 0, "down", 1.0, p_mw=0.001 if limit == "size" else np.nan, quantity="vm_pu")
    assert pc.run_redispatch(net, **BAND).down_mw > 0.1
    assert_holds(net)
    assert redispatched(net).ext_grid.vm_pu[0] == pytest.approx(0.999)


@pytest.mark.slow
def test_gens_on_one_bus_move_their_voltage_together():
    net = feeder()
    pp.create_gens(net, [1, 1], 0.0, 1.0)
    pc.create_bid(net, "gen", 1, "both", 100.0, quantity="vm_pu")
    pc.run_redispatch(net, **BAND)
    assert_holds(net)
    assert redispatched(net).gen.vm_pu.nunique() == 1


@pytest.mark.slow
def test_a_gen_at_its_reactive_limit_cannot_lower_the_voltage_further():
    net = feeder()
    net.user_pf_options = {"enforce_q_lims": True}
    pp.create_gen(net, 1, 0.0, solved(net, "ac").res_bus.vm_pu[1], min_q_mvar=-0.5, max_q_mvar=0.5)
    pc.create_bid(net, "gen", 0, "both", 10.0, quantity="vm_pu")
    summary = pc.run_redispatch(net, **BAND)
    assert_holds(net)
    assert solved(redispatched(net), "ac").res_gen.q_mvar[0] == pytest.approx(-0.5, abs=0.01)
    fixed = feeder()
    pp.create_sgen(fixed, 1, 0.0, -0.5)
    assert summary.bid_cost == pytest.approx(pc.run_redispatch(fixed, **BAND).cost, rel=0.01)


@pytest.mark.parametrize(
    ("price", "side", "outages"),
    [slow(1.0, "lv", []), slow(90.0, "hv", []), slow(30.0, "hv", LINES[:1])],
)
def test_a_tap_takes_the_cheapest_of_all_its_positions(price, side, outages):
    def build(tap_pos=0):
        net = feeder()
        net.trafo["tap_side"], net.trafo["tap_pos"] = side, tap_pos
        net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.965, 1.02
        return net

    costs = {}
    for position in range(5) if side == "hv" else range(-4, 1):
        try:
            costs[position] = price * abs(position) + pc.run_redispatch(build(position), **BAND, outages=outages).cost
        except pc.InfeasibleError:
            continue
    net = build()
    pc.create_bid(net, "trafo", 0, "both", price)
    summary = pc.run_redispatch(net, **BAND, outages=outages)
    assert_holds(net, outages)
    assert redispatched(net).trafo.tap_pos[0] == min(costs, key=costs.get)
    assert summary.cost == pytest.approx(min(costs.values()), rel=3e-3)


@pytest.mark.slow
def test_the_taps_of_parallel_trafos_against_every_pair_of_positions():
    net = feeder(bids=False)
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo = net.trafo.astype(feeder().trafo.dtypes).assign(sn_mva=4.2, tap_min=-1, tap_max=3)
    pc.create_bids(net, "trafo", [0, 1], "both", [10.0, 13.0])
    summary, costs = pc.run_redispatch(net, **BAND), []
    assert_holds(net)
    for taps in itertools.product(range(-1, 4), repeat=2):
        net.trafo["tap_pos"] = taps
        found = by_runpp(net)
        if outside_pu(net, found.vm_pu).max(axis=None) <= 0 and found.loading.max(axis=None) <= 100:
            costs.append(np.abs(taps) @ [10, 13])
    assert summary.cost == pytest.approx(min(costs))


@pytest.mark.parametrize(
    ("et", "quantity"), [("gen", "q_mvar"), ("sgen", "vm_pu"), ("trafo", "q_mvar"), ("sgen", "kv")]
)
def test_a_quantity_that_the_element_cannot_bid_is_refused(et, quantity):
    net = feeder(bids=False)
    pp.create_gen(net, 1, 0.0)
    with pytest.raises(pc.InputError, match=quantity):
        pc.create_bid(net, et, 0, "up", 1.0, quantity=quantity)


def test_reactive_power_without_an_end_is_refused():
    net = feeder()
    pc.create_bid(net, "sgen", 0, "down", 1.0, quantity="q_mvar")
    with pytest.raises(pc.InputError, match="min_q_mvar"):
        pc.run_redispatch(net, **BAND)


def test_a_tap_with_a_bid_and_a_controller_is_refused():
    net = feeder()
    DiscreteTapControl(net, 0, 0.99, 1.01)
    pc.create_bid(net, "trafo", 0, "both", 1.0)
    with pytest.raises(pc.InputError, match="both a bid and a controller"):
        pc.run_redispatch(net, **BAND, run_control=True)
