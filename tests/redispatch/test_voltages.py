"""Voltage limits in the redispatch, judged by runpp."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

import pp_congestion as pc
from tests.by_hand import INTACT, given
from tests.feeders import BAND, LINES, assert_holds, by_runpp, feeder, outside_pu, random_feeder, redispatched
from tests.helpers import indexed, slow, solved

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def needed_mw(net, et, element, bus, vm_pu, outages=()):
    """By how much one unit must go down until the voltage of the bus is `vm_pu` in the last state."""
    net, p_mw = copy.deepcopy(net), net[et].p_mw[element]
    for table, index in outages:
        net[table].loc[index, "in_service"] = False

    def excess(down_mw):
        net[et].loc[element, "p_mw"] = p_mw - down_mw
        pp.runpp(net)
        return net.res_bus.vm_pu[bus] - vm_pu

    return brentq(excess, 0.0, p_mw, xtol=1e-5)


def heavy_feeder():
    """Bus 5 is below 0.95 p.u., and nothing bids."""
    net = feeder(bids=False)
    net.sgen["in_service"] = False
    net.load.loc[2, ["p_mw", "q_mvar"]] = 6.0, 1.5
    return net


def test_voltages_count_only_with_the_option():
    net = feeder()
    vm_pu = by_runpp(net).vm_pu[INTACT]
    above = vm_pu.index[vm_pu > 1.03].tolist()
    without = pc.run_redispatch(net, flow="ac")
    assert (without.secure, without.cost, list(without.voltage_violations)) == (True, 0, above)
    assert "voltage" in without.reservations
    found = pc.find_congestion(net, **BAND)
    assert not found.secure and "voltage" not in found.reservations
    assert found.voltages.set_index("bus").violation_pu.to_dict() == pytest.approx((vm_pu[above] - 1.03).to_dict())


def test_the_least_curtailment_restores_the_band():
    net = feeder()
    net.redispatch_bid.loc[:2, "price"] = 50.0  # so the sgen at the far end goes first
    summary = pc.run_redispatch(net, **BAND)
    assert (summary.secure, summary.confirmed) == (True, True)
    assert summary.cost == pytest.approx(50 * needed_mw(net, "sgen", 2, 5, 1.03), rel=5e-3)
    assert net.res_redispatch_bus.vm_pu.values == pytest.approx(assert_holds(net).vm_pu[INTACT].values)


def test_load_is_shed_to_lift_a_voltage():
    net = heavy_feeder()
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    summary = pc.run_redispatch(net, **BAND, shed_price=1000.0)
    assert_holds(net)
    assert summary.shed_mw == pytest.approx(needed_mw(net, "load", 2, 5, 0.95), rel=5e-3)
    assert net.res_redispatch_voltage.query("shadow_price > 0").direction.tolist() == [-1]


@pytest.mark.parametrize("after_pu", [np.nan, slow(1.05)])
def test_the_band_holds_after_outages(after_pu):
    net = feeder()
    net.bus["max_vm_nminus1_pu"] = after_pu
    summary = pc.run_redispatch(net, **BAND, outages=LINES, max_ac_outages=0)
    vm_pu = by_runpp(redispatched(net), LINES).vm_pu
    assert summary.secure and vm_pu[INTACT].max() <= 1.03
    assert vm_pu[LINES].max(axis=None) == pytest.approx(np.nan_to_num(after_pu, nan=1.03) - 2e-5, abs=2.1e-5)
    assert net.res_redispatch_bus.highest_vm_pu.values == pytest.approx(vm_pu[LINES].max(axis=1).values)
    for row in net.res_redispatch_voltage.dropna(subset="outage_et").itertuples():
        assert row.vm_pu == pytest.approx(vm_pu[row.outage_et, row.outage_element][row.bus])


@pytest.mark.parametrize(
    ("build", "column", "options"),
    [
        (feeder, "max_vm_pu", {}),
        slow(feeder, "max_vm_pu", {"outages": LINES}),
        slow(heavy_feeder, "min_vm_pu", {"shed_price": 1000.0}),
    ],
)
def test_a_shadow_price_is_the_saving_per_pu_of_a_wider_band(build, column, options):
    def run(wider_pu):
        net = build()
        pc.create_bid(net, "ext_grid", 0, "down", 0.0)
        net.bus.loc[5, column] += wider_pu * (1 if column == "max_vm_pu" else -1)
        cost = pc.run_redispatch(net, **BAND, **options, tolerance_percent=1e-3).cost
        return cost, net.res_redispatch_voltage.query("bus == 5").shadow_price.sum()

    assert run(0.0)[1] == pytest.approx((run(-2e-4)[0] - run(2e-4)[0]) / 4e-4, rel=0.01)


@pytest.mark.parametrize("outages", [[], slow(LINES)])
def test_soft_limits_leave_what_is_too_dear_to_remove(outages):
    net = feeder()
    outside = outside_pu(net, by_runpp(net, outages).vm_pu).clip(lower=0)
    summary = pc.run_redispatch(net, **BAND, outages=outages, voltage_price=10.0)
    assert (summary.secure, summary.cost, list(summary.causes)) == (False, 0, ["price"])
    assert "voltage_price" in summary.causes["price"]
    total_pu = outside[INTACT].sum() + outside[outages].max(axis=1).sum()
    assert summary.voltage_cost == pytest.approx(10 * total_pu)

    hard = pc.run_redispatch(net, **BAND, outages=outages)
    dear = pc.run_redispatch(net, **BAND, outages=outages, voltage_price=1e6)
    assert (dear.secure, dear.voltage_cost, dear.cost) == (True, 0, pytest.approx(hard.cost, rel=2e-3))


@pytest.mark.slow
@pytest.mark.parametrize("price", [5000.0, 7000.0])
def test_no_curtailment_beats_the_soft_optimum(price):
    net = feeder(bids=False)
    pc.create_curtailment_bids(net, price=50.0, balancing_price=0.0, sgens=[2])
    summary = pc.run_redispatch(net, **BAND, voltage_price=price)

    def total(down_mw):
        net.sgen.loc[2, "p_mw"] = 4.0 - down_mw
        return 50 * down_mw + price * outside_pu(net, by_runpp(net).vm_pu).clip(lower=0).values.sum()

    assert summary.cost + summary.voltage_cost == pytest.approx(total(summary.down_mw))
    assert summary.cost + summary.voltage_cost <= min(map(total, np.linspace(0, 3, 13))) * 1.003


def held_too_high(net):
    net.bus.loc[0, "max_vm_pu"] = 0.99


def only_the_slack_bids(net):
    net.redispatch_bid = net.redispatch_bid.query("et == 'ext_grid'")


def slack_cannot_follow(net):
    net.ext_grid["max_p_mw"] = solved(net, "ac").res_ext_grid.p_mw[0]


def all_at_their_minimum(net):
    net.sgen["min_p_mw"], net.load["min_p_mw"], net.load["max_p_mw"] = net.sgen.p_mw, net.load.p_mw, net.load.p_mw


def neighbour_must_stay_high(net):
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = 1.036, 1.1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (held_too_high, "set_point"),
        (only_the_slack_bids, "no_bid"),
        slow(slack_cannot_follow, "slack"),
        slow(all_at_their_minimum, "at_limits"),
        slow(neighbour_must_stay_high, "conflict"),
    ],
)
def test_the_diagnosis_names_the_cause(change, cause):
    net = feeder()
    change(net)
    with pytest.raises(pc.InfeasibleError) as raised:
        pc.run_redispatch(net, **BAND)
    assert list(raised.value.causes) == [cause]
    summary = pc.run_redispatch(net, **BAND, voltage_price=1e6)
    assert (summary.secure, list(summary.causes)) == (False, [cause])
    outside = outside_pu(net, by_runpp(redispatched(net)).vm_pu)[INTACT]
    left = net.res_redispatch_voltage.query("violation_pu > 1e-6").set_index("bus")
    assert left.violation_pu.to_dict() == pytest.approx(outside[outside > 1e-6].to_dict())
    assert set(left.cause) == {cause}


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"voltage_limits": True}, "flow='ac'"),
        ({"run_control": True}, "flow='ac'"),
        ({"flow": "ac", "voltage_price": 1.0}, "voltage_limits"),
        (BAND | {"voltage_price": -1.0}, "voltage_price"),
        ({"flow": "ac", "voltage_limits": "yes"}, "voltage_limits"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, named):
    with pytest.raises(pc.InputError, match=named):
        pc.run_redispatch(feeder(), **options)


def test_a_band_upside_down_is_refused():
    net = feeder()
    net.bus.loc[2, "min_vm_pu"] = 1.2
    with pytest.raises(pc.InputError, match="min_vm_pu"):
        pc.run_redispatch(net, **BAND)


@pytest.mark.slow
@pytest.mark.parametrize(("dead_band", "outages"), [((0.97, 0.985), []), ((0.985, 0.997), LINES), ((1.005, 1.02), [])])
def test_the_band_holds_with_a_tap_controller_at_work(dead_band, outages):
    net = feeder()
    net.sgen["p_mw"] *= 1.3
    DiscreteTapControl(net, 0, *dead_band)
    assert pc.run_redispatch(net, **BAND, outages=outages, run_control=True).secure
    found = assert_holds(net, outages, run_control=True)
    assert net.res_redispatch_bus.vm_pu.values == pytest.approx(found.vm_pu[INTACT].values)


@pytest.mark.slow
def test_mv_oberrhein_at_three_times_its_feed_in():
    net = pn.mv_oberrhein("generation")
    net.sgen["p_mw"] *= 3
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    assert by_runpp(net).vm_pu.max(axis=None) > 1.055
    pc.create_curtailment_bids(net, price=1.0, balancing_price=0.0)
    summary = pc.run_redispatch(net, **BAND)
    assert (summary.secure, summary.confirmed) == (True, True)
    assert assert_holds(net).vm_pu.max(axis=None) == pytest.approx(1.05, abs=1e-4)
    feed_in_mw = solved(net, "ac").res_sgen.p_mw.sum()
    assert summary.cost == pytest.approx(feed_in_mw - solved(redispatched(net), "ac").res_sgen.p_mw.sum())
    net.sgen["p_mw"] *= 1 - summary.cost / feed_in_mw  # as much, pro rata, is not enough
    assert by_runpp(net).vm_pu.max(axis=None) > 1.05


@pytest.mark.parametrize("seed", [seed if seed == 1 else slow(seed) for seed in range(8)])
def test_random_feeders(seed):
    net, outages = random_feeder(seed)
    summary = pc.run_redispatch(net, **BAND, outages=outages, max_ac_outages=0)
    assert (summary.secure, summary.confirmed) == (True, True)
    found = assert_holds(net, outages)
    assert net.res_redispatch_bus.vm_pu.values == pytest.approx(found.vm_pu[INTACT].values)

    moved = redispatched(net)
    before, after = solved(net, "ac"), solved(moved, "ac")
    assert (np.hypot(after.res_sgen.p_mw, after.res_sgen.q_mvar) <= np.maximum(4.9, before.res_sgen.p_mw) + 1e-6).all()
    paid = 0.0
    for bid in net.redispatch_bid.itertuples():
        column = "tap_pos" if bid.et == "trafo" else given(bid, "quantity", "p_mw")
        table = bid.et if column in ("tap_pos", "vm_pu") else f"res_{bid.et}"
        paid += bid.price * abs(after[table][column][bid.element] - before[table][column][bid.element])
    assert summary.cost == pytest.approx(paid, rel=1e-5)
    assert not pc.run_redispatch(moved, **BAND, outages=outages, max_ac_outages=0).cost

    if summary.remedy_cost:
        net.redispatch_bid = net.redispatch_bid.iloc[:6]
        plain = pc.run_redispatch(net, **BAND, outages=outages, max_ac_outages=0)
        assert summary.remedy_saving == pytest.approx(plain.cost - summary.cost, abs=2e-3 * plain.cost)
        assert summary.cost <= plain.cost * 1.002
    if (curtailed := indexed(net.res_redispatch).delta_p_mw["sgen"].min()) < -0.1:  # none of it is spare
        moved = redispatched(net)
        moved.sgen.loc[indexed(net.res_redispatch).delta_p_mw["sgen"].idxmin(), "p_mw"] -= 0.2 * curtailed
        found = by_runpp(moved, outages)
        assert outside_pu(net, found.vm_pu).max(axis=None) > 0 or found.loading.max(axis=None) > 100
