"""The stochastic redispatch, against Tabandeh et al. (2015), hand arithmetic and the deterministic equivalent."""

import copy
import itertools
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import sparse
from scipy.optimize import linprog

import pp_congestion as pc
from tests.helpers import assert_untouched, case, excess_percent, solved, without
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, trap_net

DATA = json.loads((Path(__file__).parents[1] / "data" / "tabandeh24.json").read_text())
PUBLISHED, COMPUTED = DATA["published"], DATA["computed"]
QUICK_TRAPS = ("label_gaps", "islands", "two_ext_grids", "slack_gen", "scaling")


def run(net, **options):
    return pc.run_stochastic_redispatch(net, **{"max_confirmed": 1, **options})


@cache
def _paper(percent):
    net = pc.networks.tabandeh24(enrolled_percent=percent)
    return net, run(net, max_scenarios=25)


def paper(percent=10):
    """The paper's case after a run on its 25 scenarios, and the summary."""
    net, summary = _paper(percent)
    return copy.deepcopy(net), summary


def feeder(model=(0.2, 0.3, 0.5), p_mw=60.0, gen_mw=100.0):
    """100 MW behind a line of 80 MW. Relief costs 10 + 5 by the resource, and 50 + 5 by the gen."""
    net = case("empty")
    pp.create_buses(net, 2, 110.0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.04, 0.4, 0, 80 / (110 * 3**0.5))
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=gen_mw)
    pp.create_load(net, 1, 100.0)
    pc.create_bids(net, ["ext_grid", "gen"], [0, 0], ["down", "up"], [5.0, 50.0])
    pc.create_demand_response(net, 0, p_mw, 10.0, model)
    return net


def in_scenario(net, scenario):
    net = copy.deepcopy(net)
    pc.apply_stochastic_redispatch(net, scenario)
    return solved(net)


def test_the_papers_overloads():
    assert pc.find_congestion(case("tabandeh24")).overloads.loading_percent.round(1).tolist() == [120.6, 115.9]


def test_the_papers_25_scenarios():
    net, summary = paper()
    assert summary.cost == pytest.approx(33690.42, abs=0.005)
    assert summary.cost == pytest.approx(33559.747, rel=0.004)
    assert summary.coverage == pytest.approx(0.483215, abs=1e-6)
    assert summary.secure and summary.confirmed and summary.selection == "likeliest"
    assert summary.cost == pytest.approx(summary.bid_cost + summary.response_cost + summary.shed_cost)

    percent = (100 * net.res_stochastic_delivery.pivot(index="scenario", columns="resource", values="share")).round()
    table = net.res_stochastic_scenario.set_axis(pd.MultiIndex.from_frame(percent))
    table = table.loc[[tuple(row[:3]) for row in PUBLISHED["table2"]]]
    assert table.cost.tolist() == pytest.approx(COMPUTED["table2_cost"], abs=0.05)
    assert (table.probability * summary.coverage).tolist() == pytest.approx(
        [row[3] for row in PUBLISHED["table2"]], abs=1.5e-4
    )

    units = net.res_stochastic_unit
    shed, gens = units[units.shed_mw > 1e-6], units[(units.et == "gen") & (units.delta_p_mw.abs() > 1e-6)]
    table4 = COMPUTED["table4"]["up_mw"] | {unit: -mw for unit, mw in COMPUTED["table4"]["down_mw"].items()}
    assert {str(r.bus + 1): r.shed_mw for r in shed.itertuples()} == pytest.approx(
        COMPUTED["table3"]["shed_mw"], abs=1e-3
    )
    assert {str(r.element + 1): r.delta_p_mw for r in gens.itertuples()} == pytest.approx(table4, abs=1e-3)


def test_the_default_has_no_bias():
    net = case("tabandeh24")
    summary = run(net)
    assert (summary.n_scenarios, summary.coverage, summary.notes) == (216, 1.0, ())
    assert summary.cost == pytest.approx(32326.42, abs=0.005)
    assert run(net, samples=50).cost == pytest.approx(32326.42, rel=0.005)


def test_the_volume_is_decided_before_the_outcome():
    net, summary = paper(100)
    expected = COMPUTED["first_stage_check"]
    assert summary.cost == pytest.approx(expected["first_stage_cost"], abs=0.005)
    assert net.res_stochastic_resource.called_mw.tolist() == pytest.approx(expected["first_stage_dr_mw"], abs=1e-3)
    pc.evaluate_demand_response(net)  # the 25 likeliest come first among all scenarios
    trials = net.res_stochastic_trial.query("plan == 'foresight' and scenario < 25")
    foresight = np.average(trials.cost, weights=trials.probability)
    assert foresight == pytest.approx(expected["volume_chosen_per_scenario_cost"], abs=0.005)


def test_table_5():
    table = pc.sweep_demand_response(case("tabandeh24"), [0, 2, 4, 6, 8], max_scenarios=25).table
    ours = table[["enrolled_percent", "bid_cost", "response_cost", "shed_cost", "cost"]].to_numpy()
    np.testing.assert_allclose(ours, COMPUTED["table5"], atol=0.005)
    np.testing.assert_allclose(ours, PUBLISHED["table5"], rtol=0.01)


def test_figures_by_hand():
    # Beyond 20 MW, one more MW costs 0.5 x 15 at full delivery and saves 0.3 x 0.5 x 40 at half: 20 MW is best.
    net = feeder()
    summary = run(net, tail_probability=0.25, max_confirmed=9)
    assert (summary.called_mw, summary.delivered_mw) == pytest.approx((20, 13))
    assert net.res_stochastic_scenario.cost.tolist() == pytest.approx([300, 700, 1100])
    assert (summary.cost, summary.response_cost, summary.shed_probability) == pytest.approx((580, 130, 0))
    assert (summary.worst_cost, summary.tail_cost) == pytest.approx((1100, (0.2 * 1100 + 0.05 * 700) / 0.25))
    assert net.res_stochastic_scenario.confirmed.all()
    assert net.res_stochastic_limit.shadow_price.tolist() == pytest.approx([580 / 20])
    assert "580.00 per hour" in repr(summary)


def test_evaluation_by_hand():
    net = feeder({0.5: 0.8, 1.0: 0.2})
    assert run(net).called_mw == pytest.approx(40)
    result = pc.evaluate_demand_response(net)
    assert (result.cost, result.standard_error) == pytest.approx((0.8 * 300 + 0.2 * 600, 0))
    assert (result.full_delivery_planned_cost, result.full_delivery_cost) == pytest.approx((300, 0.8 * 700 + 0.2 * 300))
    assert result.foresight_cost == pytest.approx(300)
    assert pc.evaluate_demand_response(net, called_mw=[0]).cost == pytest.approx(1100)
    sampled = pc.evaluate_demand_response(net, samples=4000, seed=3)
    assert sampled.standard_error == pytest.approx(300 * 0.4 / 4000**0.5, rel=0.05)
    assert 0 < abs(sampled.cost - 360) < 4 * sampled.standard_error
    for wrong in ([61], [-1], [1, 2], ["a"], 5):
        with pytest.raises(pc.InputError, match="called_mw"):
            pc.evaluate_demand_response(net, called_mw=wrong)


def test_without_shedding_the_call_covers_the_worst_delivery():
    net = feeder({0.4: 0.01, 1.0: 0.99}, gen_mw=4.0)
    assert run(net).called_mw == pytest.approx(16 / 0.4)
    result = pc.evaluate_demand_response(net)
    assert result.infeasible_probability == 0 and np.isnan(result.full_delivery_cost)
    assert result.table.infeasible_probability["full_delivery"] == pytest.approx(0.01)
    assert "no secure redispatch" in repr(result)
    assert pc.sweep_demand_response(net, [10, 50]).table.solved.tolist() == [False, True]


def test_an_infeasible_case_names_the_overload_and_soft_limits_price_it():
    net = feeder(gen_mw=4.0)
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError, match="probability of 20 %") as error:
        run(net)
    assert error.value.overloads.overload_mw.tolist() == pytest.approx([16])
    assert_untouched(net, before)

    summary = run(net, overload_price=1000.0)
    assert not summary.secure and summary.confirmed
    assert (summary.overload_mw, summary.overload_cost) == pytest.approx((0.2 * 16, 3200))
    assert net.res_stochastic_scenario.secure.tolist() == [True, True, False]
    assert net.res_stochastic_overload[["scenario", "overload_mw"]].to_numpy() == pytest.approx(np.array([[2, 16]]))

    net.load["shed_price"] = 300.0
    summary = run(net, shed_price=9000.0)
    assert (summary.shed_probability, summary.shed_cost) == pytest.approx((0.2, 0.2 * 16 * 300))


def test_units_that_are_off_stay_off():
    net = feeder()
    net.gen["min_p_mw"] = 10.0
    assert "stay off: gen 0" in repr(run(net, shed_price=500.0))
    assert "gen" not in set(net.res_stochastic_action.et)


def test_a_load_never_falls_below_zero():
    net = feeder([0.5, 0.5], p_mw=150.0, gen_mw=0.0)
    net.line["max_p_mw"] = 1.0
    pc.create_demand_response(net, 0, 80.0, 11.0, [0.5, 0.5])
    summary = run(net, shed_price=1000.0)
    assert summary.called_mw <= 100 + 1e-6 and "More is enrolled" in summary.notes[0]
    assert net.res_stochastic_action.query("et == 'load'").p_mw.min() > -1e-6


def test_nothing_moves_without_an_overload():
    net = feeder()
    net.load["p_mw"], net.redispatch_bid["price"] = 70.0, [-40.0, 50.0]
    summary = run(net)
    assert (summary.cost, summary.called_mw, len(net.res_stochastic_action)) == (0, 0, 0)
    assert pc.evaluate_demand_response(net).foresight_cost == 0
    assert pc.allocate_cost(net).cost == 0
    assert in_scenario(net, 0).load.p_mw[0] == 70


def test_resources_out_of_service_leave_the_plain_redispatch():
    net = feeder()
    net.demand_response["in_service"] = False
    assert run(net).cost == run(net, samples=5).cost == pytest.approx(1100)
    assert pc.evaluate_demand_response(net).cost == pytest.approx(1100)
    assert pc.sweep_demand_response(net, [5]).table.cost[0] == pytest.approx(1100)


def test_remedies_are_reported_as_unused():
    net = trap_net("dcline")
    pc.create_bids(net, ["dcline", "gen", "ext_grid"], [0, 0, 0], "both", 5.0)
    pc.create_demand_response(net, 0, 5.0, 1.0, [0.5, 0.5])
    with pytest.warns(pc.CongestionWarning, match="phase shifters and dclines"):
        run(net, shed_price=500.0)


def deterministic_equivalent(net, outages, shed_price, overload_price):
    """Eq. 9-19 as one linear program with every limit, on flows measured with ``rundcpp``. None if infeasible."""
    resources, base = net.demand_response, solved(net)
    gen_mw = np.r_[base.res_ext_grid.p_mw, net.gen.p_mw]
    gen_bus, gen_max = np.r_[net.ext_grid.bus, net.gen.bus], np.r_[net.ext_grid.max_p_mw, net.gen.max_p_mw]
    limit = (net.line.max_i_ka * 110 * 3**0.5).to_numpy()
    incidence = np.eye(len(net.bus))[net.line.from_bus] - np.eye(len(net.bus))[net.line.to_bus]
    factors, flows = [], []
    for outage in [None, *outages]:
        weighted = incidence * ((net.line.index != outage) / net.line.length_km).to_numpy()[:, None]
        factors.append(weighted @ np.linalg.pinv(incidence.T @ weighted))
        flows.append((base if outage is None else without(net, ("line", outage))).res_line.p_from_mw.fillna(0))
    factors, flows, n_lines = np.vstack(factors), np.concatenate(flows), len(limit)
    overloads = np.kron(np.eye(2)[[0] + [1] * len(outages)], np.eye(n_lines))

    # Each scenario has the variables up, down, shed and overload.
    sign = np.r_[np.ones(len(gen_mw)), -np.ones(len(gen_mw)), np.ones(len(net.load))]
    moved = factors[:, np.r_[gen_bus, gen_bus, net.load.bus]] * sign
    price = net.poly_cost.cp1_eur_per_mw.to_numpy()
    cost = np.r_[price, price, np.full(len(net.load), shed_price or 0), np.full(2 * n_lines, overload_price or 0)]
    most = np.r_[gen_max - gen_mw, gen_mw, net.load.p_mw * bool(shed_price), [1e6 * bool(overload_price)] * 2 * n_lines]
    shed = np.eye(len(net.load), len(cost), 2 * len(gen_mw))
    own = np.vstack([np.hstack([moved, -overloads]), np.hstack([-moved, -overloads]), shed])
    own = np.vstack([own, *(way * np.r_[sign, np.zeros(2 * n_lines)] for way in (1, -1))])
    relief, ones = factors[:, net.load.bus[resources.load]], np.ones(len(resources))
    called = np.vstack([relief, -relief, np.eye(len(net.load))[:, resources.load], ones, -ones])
    limits = np.tile(limit, 1 + len(outages))
    room = np.r_[limits - flows, limits + flows, net.load.p_mw, 0, 0]

    models = [
        net.demand_response_model.query(f"model == {k}")[["share", "probability"]].values for k in resources.model
    ]
    joint = np.array(list(itertools.product(*models)))
    shares, probability = joint[..., 0], joint[..., 1].prod(axis=1)
    result = linprog(
        np.r_[probability @ shares * resources.price, np.kron(probability, cost)],
        sparse.hstack([np.vstack([called * share for share in shares]), sparse.block_diag([own] * len(shares))]),
        np.tile(room, len(shares)),
        bounds=[(0, high) for high in np.r_[resources.p_mw, np.tile(most, len(shares))]],
    )
    return result.fun if result.status == 0 else None


@pytest.mark.parametrize(
    ("outages", "shed_price", "overload_price"),
    [
        ([0, 4], 300.0, None),
        ([2], None, None),
        pytest.param([], None, None, marks=pytest.mark.slow),
        pytest.param([0, 4], None, 150.0, marks=pytest.mark.slow),
    ],
)
@settings(quick, max_examples=3)
@given(seeds)
def test_the_decomposition_equals_the_deterministic_equivalent(outages, shed_price, overload_price, seed):
    net, random = random_net(seed), np.random.default_rng(seed)
    for load in random.choice(net.load.index, 3, replace=False):
        model = dict(zip(random.uniform(0, 1, 3), random.dirichlet(np.ones(3)), strict=True))
        pc.create_demand_response(net, load, net.load.p_mw[load], random.uniform(1, 40), model)
    expected = deterministic_equivalent(net, outages, shed_price, overload_price)
    options = {"outages": [("line", k) for k in outages], "shed_price": shed_price, "overload_price": overload_price}
    if expected is None:
        with pytest.raises(pc.InfeasibleError):
            run(net, **options)
        return
    summary = run(net, **options)
    assert summary.cost + summary.overload_cost == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert summary.confirmed and (summary.secure or overload_price)
    if overload_price is None:
        after = in_scenario(net, int(random.integers(27)))
        assert all(excess_percent(n).max() < 1e-4 for n in [after, *(without(after, ("line", k)) for k in outages)])


@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
@pytest.mark.parametrize("trap", [t if t in QUICK_TRAPS else pytest.param(t, marks=pytest.mark.slow) for t in TRAPS])
def test_pandapower_confirms_a_scenario_on_every_trap(trap):
    net = trap_net(trap)
    pc.create_demand_responses(net, net.load.index, 5.0, 1.0, {0.3: 0.4, 1.0: 0.6})
    summary = run(net, shed_price=500.0, max_scenarios=4)
    assert summary.secure and summary.confirmed and summary.called_mw > 0
    after = in_scenario(net, 1)
    assert excess_percent(after).max() < 1e-4
    for row in net.res_stochastic_action.query("scenario == 1").itertuples():
        assert after[f"res_{row.et}"].p_mw[row.element] == pytest.approx(row.p_mw, abs=1e-6)


@pytest.mark.parametrize("kind", ["json", *(pytest.param(k, marks=pytest.mark.slow) for k in ("pickle", "excel"))])
def test_resources_and_results_survive_saving(kind, tmp_path):
    net, summary = paper()
    path = str(tmp_path / {"json": "net.json", "pickle": "net.p", "excel": "net.xlsx"}[kind])
    pc.evaluate_demand_response(net, samples=5)
    pc.sweep_demand_response(net, [3], max_scenarios=2)
    getattr(pp, f"to_{kind}")(net, path)
    loaded = getattr(pp, f"from_{kind}")(path)
    assert pc.allocate_cost(loaded).cost == pytest.approx(summary.cost)
    assert pc.evaluate_demand_response(loaded, samples=5).cost == pytest.approx(net.res_stochastic_evaluation.cost[0])
    assert excess_percent(in_scenario(loaded, 7)).max() < 1e-4
    assert run(loaded, max_scenarios=25).cost == pytest.approx(summary.cost)
    assert pc.create_demand_response(loaded, 0, 1.0, 1.0, [0.5, 0.5]) == 3


def test_resources_are_not_cleared_with_the_results():
    net = feeder()
    pp.toolbox.clear_result_tables(net)
    assert run(net).cost == pytest.approx(580)


def test_inputs_stay_as_they_are_and_stale_results_are_refused():
    net = feeder()
    before = copy.deepcopy(net)
    run(net)
    assert_untouched({name: net[name] for name in before}, dict(before))
    with pytest.raises(pc.InputError, match="index 3: does not exist"):
        pc.apply_stochastic_redispatch(net, 3)
    net.demand_response_model["probability"] = [0.5, 0.3, 0.2]
    for step in (pc.evaluate_demand_response, pc.allocate_cost, lambda net: pc.apply_stochastic_redispatch(net, 0)):
        with pytest.raises(pc.StaleResultError, match="demand_response_model"):
            step(net)


@pytest.mark.parametrize(
    "options",
    [
        {"max_scenarios": 0},
        {"samples": 2.5},
        {"samples": 10**9},
        {"samples": 5, "max_scenarios": 5},
        {"seed": -1},
        {"shed_price": -1},
        {"overload_price": np.inf},
        {"tail_probability": 0},
        {"max_confirmed": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(pc.InputError, match=next(iter(options))):
        run(feeder(), **options)


def test_the_latest_study_is_allocated_with_payments_beside_charges():
    net = feeder()
    pc.create_bid(net, "load", 0, "down", 20.0, p_mw=5.0)
    plain = 5 * 25 + 15 * 55
    pc.run_redispatch(net)
    expected = run(net)
    assert pc.allocate_cost(net).cost == pytest.approx(expected.cost)
    paid = net.res_stochastic_unit.query("et == 'load'").cost.item()
    assert paid > expected.response_cost > 0
    assert net.res_allocation.loc[0, ["payment", "net_cost"]].tolist() == pytest.approx([paid, expected.cost - paid])
    assert pc.allocate_cost(net, study="redispatch").payment == pytest.approx(100)
    assert net.res_allocation.loc[0, ["cost", "net_cost"]].tolist() == pytest.approx([plain, plain - 100])
    pc.run_redispatch(net)
    assert pc.allocate_cost(net).study == "redispatch"
    assert pc.compare_slacks(net, slacks=[0], study="stochastic_redispatch").cost == pytest.approx(expected.cost)
    run(net)
    assert "res_allocation_slack" not in net and "res_allocation" in net


def test_the_expected_cost_is_split_by_shadow_price_or_shapley_value():
    net, summary = paper(100)
    pc.allocate_cost(net)
    assert net.res_allocation.cost.sum() == pytest.approx(summary.cost)
    assert net.res_allocation.shed_payment.sum() == pytest.approx(summary.shed_cost)
    assert net.res_allocation.payment.sum() == pytest.approx(summary.shed_cost + summary.response_cost)

    def cost_with(branch, limit_mw):
        other = copy.deepcopy(net)
        other[branch.et].loc[branch.element, "max_p_mw"] = limit_mw
        return run(other, max_scenarios=25).cost

    first, second = net.res_stochastic_limit.itertuples()
    saving = (summary.cost - cost_with(first, first.limit_mw + 0.01)) / 0.01
    assert first.shadow_price == pytest.approx(saving, rel=1e-4)
    pc.allocate_cost(net, split="shapley")
    shapley = (cost_with(second, 1e5) + summary.cost - cost_with(first, 1e5)) / 2
    assert net.res_allocation_branch.cost[0] == pytest.approx(shapley)
