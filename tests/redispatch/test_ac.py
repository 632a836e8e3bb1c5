"""AC congestion and redispatch, judged by runpp."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import applied, assert_untouched, case, excess_percent, indexed, slow, solved, two_buses, without
from tests.traps import trap_net

pytestmark = pytest.mark.filterwarnings("ignore:.*(denominator|fewest MW)")


def tightened(name, count=3, factor=0.85):
    """A case whose busiest lines are rated below their AC flow, and the others not at all."""
    net = case(name)
    current = solved(net, "ac").res_line
    busiest = current.p_from_mw.abs()[current.q_from_mvar.abs() < current.p_from_mw.abs() / 2].nlargest(count).index
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 0.0
    net.line.loc[busiest, "max_i_ka"] = factor * current.i_ka[busiest]
    net.line.loc[busiest, "max_loading_percent"] = 100.0
    return net


def by_current(net):
    net.line = net.line.drop(columns="max_p_mw")
    return net


def with_feed_in(net, scaling):
    net.sgen["scaling"], net.load["scaling"] = scaling, 0.1
    pc.create_bids(net, "sgen", net.sgen.index, "down", 50.0 + net.sgen.index % 7)
    pc.create_bids(net, "ext_grid", net.ext_grid.index, "both", 30.0)
    return net


def cigre():
    net = pp.networks.create_cigre_network_mv(with_der="pv_wind")
    return with_feed_in(net, 5.0)


NETS = {
    "zhao14": lambda: by_current(case("zhao14")),
    "case30": lambda: tightened("case30"),
    "case118": lambda: tightened("case118", 6),
    "cigre_mv": cigre,
    "mv_oberrhein": lambda: with_feed_in(case("mv_oberrhein"), 3.2),
}


def assert_ends_at_the_limit(net, summary, tolerance=0.02):
    assert summary.secure and summary.n_overloads_before
    after = applied(net, "ac")
    excess, binding = excess_percent(after), indexed(net.res_redispatch_branch).query("shadow_price > 0").index
    assert excess.max() <= 1e-4 and len(binding) and (excess[binding] >= -tolerance - 2e-4).all()
    return after


@pytest.mark.parametrize("name", NETS)
@pytest.mark.parametrize("sensitivity", ["ac", slow("ptdf"), slow("zbus")])
def test_runpp_confirms_the_redispatch(name, sensitivity):
    net = NETS[name]()
    summary = pc.run_redispatch(net, flow="ac", sensitivity=sensitivity, zbus_shunts=False)
    assert summary.sensitivity == sensitivity
    before, after = solved(net, "ac"), assert_ends_at_the_limit(net, summary)

    def losses(net):
        return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()

    assert summary.loss_change_mw == pytest.approx(losses(after) - losses(before), abs=1e-6)
    band = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).fillna({"min_vm_pu": 0.9, "max_vm_pu": 1.1})
    for state, buses in ((before, summary.voltage_violations_before), (after, summary.voltage_violations)):
        inside = state.res_bus.vm_pu.between(band.min_vm_pu - 1e-6, band.max_vm_pu + 1e-6)
        assert list(buses) == list(net.bus.index[~inside])
    assert pc.allocate_cost(net, split="shapley").cost == pytest.approx(summary.cost) == net.res_allocation.cost.sum()


def rated_at(net, witness, factor):
    """The net with every limit at a multiple of the witness's loading, plus a little."""
    flow = solved(witness, "ac")
    amperes, percent = flow.res_line.i_ka, flow.res_trafo.loading_percent
    net.line["max_i_ka"], net.line["max_loading_percent"] = factor * amperes + 0.02 * amperes.median(), 100.0
    net.trafo["max_loading_percent"] = factor * percent + 0.02 * percent.median()
    return net


@pytest.mark.parametrize("name", ["case14", slow("case57"), slow("case118")])
def test_limits_that_a_known_dispatch_meets_are_met_at_no_more_than_its_cost(name):
    """The trafos of these cases have huge ratings, so their limits are fractions of a per cent."""
    net = case(name)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -1e4, 1e4
    pc.create_bids(net, "gen", net.gen.index, "both", 10.0)
    pc.create_bid(net, "ext_grid", 0, "both", 10.0)
    witness, move = copy.deepcopy(net), np.random.default_rng(1).uniform(-0.2, 0.2, len(net.gen)) * net.gen.max_p_mw
    witness.gen["p_mw"] = (net.gen.p_mw + move - move.mean()).clip(net.gen.min_p_mw, net.gen.max_p_mw)
    summary = pc.run_redispatch(rated_at(net, witness, 1.01), flow="ac")
    assert_ends_at_the_limit(net, summary)
    slack_mw = solved(witness, "ac").res_ext_grid.p_mw[0] - solved(net, "ac").res_ext_grid.p_mw[0]
    assert summary.cost <= 10 * ((witness.gen.p_mw - net.gen.p_mw).abs().sum() + abs(slack_mw))


@pytest.mark.parametrize("name", ["case30", slow("case118"), slow("case300")])
def test_soft_limits_converge_when_nearly_every_branch_is_overloaded(name):
    net = rated_at(case(name), case(name), 0.9)
    summary = pc.run_redispatch(net, flow="ac", overload_price=500, max_iterations=15)
    excess = excess_percent(applied(net, "ac"))
    assert set(excess.index[excess > 1e-4]) == set(indexed(summary.overloads).index)
    pc.find_congestion(net, flow="ac")
    assert summary.cost + summary.overload_cost < 500 * net.res_congestion.overload_mw.sum()


@pytest.mark.slow
def test_an_impossible_case_with_much_reactive_power_is_called_infeasible():
    net = rated_at(case("case57"), case("case57"), 0.9)
    with pytest.raises(pc.InfeasibleError):
        pc.run_redispatch(net, flow="ac", shed_price=1000)


@pytest.mark.slow
def test_simbench_hv_with_high_feed_in():
    net = pytest.importorskip("simbench").get_simbench_net("1-HV-mixed--2-sw")
    del net["profiles"]
    net.load["scaling"], net.storage["scaling"] = 0.2, 0.0
    pc.create_curtailment_bids(net, price=60.0 + net.sgen.index.to_numpy() % 7, balancing_price=40.0)
    summary = pc.run_redispatch(net, flow="ac")
    after = assert_ends_at_the_limit(net, summary)
    assert len(net.ext_grid) == 3
    assert indexed(net.res_redispatch).p_mw["ext_grid"].to_numpy() == pytest.approx(after.res_ext_grid.p_mw, abs=0.01)
    assert pc.allocate_cost(net).cost == pytest.approx(summary.cost)

    # The first step curtails too much, so the outages examined there turn critical only later.
    summary = pc.run_redispatch(net, flow="ac", outages="all", max_ac_outages=6)
    after = applied(net)
    assert summary.secure and summary.confirmed_outages
    assert all(excess_percent(without(after, k, flow="ac")).max() <= 1e-4 for k in summary.confirmed_outages)


def test_find_congestion_obeys_the_users_options():
    net = trap_net("ratio_tap_and_rated_voltage")
    net.trafo["max_loading_percent"] = 1.0
    pp.set_user_pf_options(net, trafo_loading="power", algorithm="fdbx", max_iteration=100)
    pc.find_congestion(net, flow="ac")
    table, expected = indexed(net.res_congestion), solved(net, "ac")
    assert table.loading_percent["trafo", 0] == pytest.approx(expected.res_trafo.loading_percent[0])
    assert table.p_mw["line", 0] == pytest.approx(expected.res_line.p_from_mw[0])
    net.trafo["max_loading_percent"] = 100.0
    assert_ends_at_the_limit(net, pc.run_redispatch(net, flow="ac"))


def test_max_p_mw_limits_the_active_power_at_both_ends():
    net = case("zhao14")
    assert pc.run_redispatch(net, flow="ac", tolerance_percent=0.001).secure
    assert applied(net, "ac").res_line.p_from_mw[5] == pytest.approx(66, abs=1e-3)


def test_a_slack_with_bids_is_paid_for_the_losses_and_one_without_is_not():
    net = trap_net("plain")
    net.gen["max_p_mw"] = 120.0
    paid = pc.run_redispatch(net, flow="ac")
    moves = indexed(net.res_redispatch)
    assert paid.losses_covered_by == () and moves.delta_p_mw.sum() == pytest.approx(paid.loss_change_mw, abs=1e-6)
    assert paid.cost == pytest.approx((moves.delta_p_mw.abs() * indexed(net.poly_cost).cp1_eur_per_mw).sum())

    pc.create_bids(net, "gen", net.gen.index, "both", 10.0)
    unpaid = pc.run_redispatch(net, flow="ac")
    slack = indexed(net.res_redispatch).loc["ext_grid", 0]
    assert unpaid.losses_covered_by == (("ext_grid", 0),) and unpaid.up_mw == pytest.approx(unpaid.down_mw)
    assert slack.cost == 0 and slack.delta_p_mw == pytest.approx(unpaid.loss_change_mw, abs=1e-6) == slack.loss_mw


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zhao14", "case30"])
def test_free_voltage_set_points_cost_no_more_than_runopp(name):
    from benchmarks.ac_cost import _offers, _opf_cost, _our_cost

    net = solved(NETS[name](), "ac")
    offers = _offers(net)
    assert _our_cost(net, offers, free=True) <= 1.01 * _opf_cost(net, offers, hold_voltages=False)


def test_distributed_slack():
    net = trap_net("plain")
    net.gen["slack_weight"], net.gen["max_p_mw"] = 0.2, 120.0
    pp.set_user_pf_options(net, distributed_slack=True, lightsim2grid=False)
    summary = pc.run_redispatch(net, flow="ac")
    after = assert_ends_at_the_limit(net, summary)
    assert indexed(net.res_redispatch).p_mw["gen"].to_numpy() == pytest.approx(after.res_gen.p_mw.to_numpy())
    assert len(summary.losses_covered_by) == 4


@pytest.mark.parametrize("study", [pc.find_congestion, pc.run_redispatch])
def test_a_flow_that_does_not_converge_is_an_error(study):
    net = case("zhao57")
    before = copy.deepcopy(net)
    with pytest.raises(pc.ConvergenceError, match="did not converge"):
        study(net, flow="ac")
    assert_untouched(net, before)


def test_an_outage_that_does_not_converge_is_never_secure():
    net = two_buses(limit_mw=5000, load_mw=400)
    net.gen["in_service"] = False
    pp.create_line_from_parameters(net, 0, 1, 200, 0.04, 0.4, 0, 50)
    with pytest.warns(pc.CongestionWarning, match="did not converge after 1 outage: line 0"):
        summary = pc.find_congestion(net, flow="ac", outages="all")
    assert not summary.secure and summary.failed_outages == (("line", 0),)
    assert net.res_outage.status.tolist() == ["not converged", "screened"]


def test_reactive_power_alone_cannot_be_redispatched():
    net = trap_net("plain")
    bus = pp.create_bus(net, 110.0)
    line = pp.create_line_from_parameters(net, 2, bus, 1, 0.04, 0.4, 0, 0.05)
    pp.create_load(net, bus, 1.0, q_mvar=15.0)
    assert pc.run_redispatch(net).secure
    with pytest.raises(pc.InfeasibleError) as caught:
        pc.run_redispatch(net, flow="ac")
    assert caught.value.overloads.element.tolist() == [line]


@pytest.mark.parametrize("sensitivity", ["ac", slow("ptdf")])
def test_outages_hold_in_ac(sensitivity):
    net = trap_net("phase_shifter")
    net.gen["max_p_mw"] = 120.0
    net.line["max_i_ka"], net.line["max_loading_percent_nminus1"] = 0.27, 120.0
    summary = pc.run_redispatch(net, flow="ac", outages=["all", ("gen", 2)], sensitivity=sensitivity)
    assert summary.secure and len(summary.confirmed_outages) == 8
    after = applied(net)
    replays = [without(after, outage, flow="ac") for outage in summary.confirmed_outages]
    assert -0.0202 < max(excess_percent(replay, "max_loading_percent_nminus1").max() for replay in replays) <= 1e-4
    assert pc.allocate_cost(net).cost == pytest.approx(summary.cost)


@pytest.mark.slow
def test_outages_beyond_the_replays_hold_in_ac_too():
    net = tightened("case118", 6, factor=1.15)
    summary = pc.find_congestion(net, flow="ac", outages="all", max_ac_outages=3)
    assert len(summary.confirmed_outages) == net.res_outage.confirmed.sum() == 3
    assert set(net.res_congestion.flow) == {"ac"}
    for row in net.res_congestion.itertuples():
        outage = (row.outage_et, row.outage_element)
        replay = without(net, outage, flow=row.flow)
        assert row.loading_percent == pytest.approx(replay.res_line.loading_percent[row.element])

    summary = pc.run_redispatch(net, flow="ac", outages="all", max_ac_outages=12, overload_price=2000)
    after = applied(net)
    left = summary.overloads.groupby("element").loading_percent.max()
    screened = net.res_outage.query("status == 'screened'")
    for outage in zip(screened.outage_et, screened.outage_element, strict=True):
        excess = excess_percent(without(after, outage, flow="ac"))["line"]
        assert (excess <= (left - 100).reindex(excess.index).fillna(0) + 1e-4).all()


@pytest.mark.slow
def test_the_polish_grid_with_soft_limits():
    net = case("case3120sp")
    summary = pc.run_redispatch(net, flow="ac", overload_price=1000)
    excess = excess_percent(applied(net, "ac"))
    assert set(excess.index[excess > 1e-4]) == set(indexed(summary.overloads).index)
    assert len(summary.overloads) < summary.n_overloads_before and summary.losses_covered_by == ()
