"""Switching against the reference cases, brute force over a written-out model, and pandapower's flow."""

import copy
import time

import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.redispatch.switching import search
from tests.helpers import applied, assert_untouched, case, excess_percent, indexed, slow, solved, without
from tests.redispatch.remedy_cases import CASES, _built, remedy_case
from tests.redispatch.written_out import WrittenOut, remedy_net


def chosen(net):
    return frozenset(indexed(net.res_redispatch_switching).index)


def assert_holds(net, outages=(), flow="dc"):
    """Applied, the same buses are supplied and pandapower shows no overload, also after the outages."""
    after = applied(net, flow)
    assert after.res_bus.va_degree.isna().equals(solved(net, flow).res_bus.va_degree.isna())
    assert excess_percent(after).max() < 1e-3
    for outage in outages:
        state = without(after, outage, flow=flow)
        assert state.res_bus.va_degree.isna().equals(after.res_bus.va_degree.isna())
        assert excess_percent(state, "max_loading_percent_nminus1").max() < 1e-3
    return after


def small(lines, loads, gens, **more):
    """Lines as [from, to, ohm, MW] and a slack at bus 0. Each MW that a gen takes over from it costs 60."""
    buses = 1 + int(np.max(np.array(lines)[:, :2]))
    net = _built({"buses": buses, "lines": lines, "ext_grid": [0, 0, 1000], "gens": gens, "loads": loads, **more})
    pc.create_bid(net, "ext_grid", 0, "both", 10.0)
    pc.create_bids(net, "gen", net.gen.index, "both", 50.0)
    return net


@pytest.mark.parametrize(
    "name",
    [
        "double_circuit",
        "coupler",
        *map(slow, ["case30", "case118", "case118_n1", "case118_all", "case3120", "case3120_all"]),
    ],
)
def test_the_reference_cases(name):
    net, options = remedy_case(f"switching_{name}")
    expected = CASES[f"switching_{name}"]["expected"]
    exact, known = expected["at_most"], {k: v for k, v in expected.get("best_known", {}).items() if int(k) <= 3}
    most = max(map(int, exact | known))
    summary, by_count = pc.run_redispatch(net, max_switchings=most, **options), net.res_redispatch_saving

    costs = np.array([expected["no_switching"], *(each["cost"] for each in exact.values())], float)
    assert by_count.cost[: len(costs)].tolist() == pytest.approx(costs, abs=1e-3, nan_ok=True)
    assert by_count.saving[1 : len(costs)].tolist() == pytest.approx(-np.diff(costs), abs=2e-3, nan_ok=True)
    assert by_count.proved[: len(costs)].all() and summary.switching_proved == by_count.proved.all()
    assert np.isnan(summary.gap) != summary.switching_proved
    assert all(by_count.cost[int(k)] <= each["cost"] + 1e-3 for k, each in known.items())
    assert summary.cost == pytest.approx(by_count.cost[most], abs=1e-3) and summary.confirmed
    if best := exact.get(str(most)):
        switches = [("switch", k) for k in best.get("open_switches", [])]
        assert chosen(net) in [{*switches, *(("line", k) for k in lines)} for lines in best["open"]]
    assert_holds(net, options.get("outages", [])[::30])
    if alone := expected.get("with_line_131_as_only_candidate"):
        summary = pc.run_redispatch(net, outages=options["outages"], switching=[("line", 131)])
        assert (summary.cost, summary.n_switchings) == (pytest.approx(alone["cost"], abs=1e-3), 0)


def random_study(seed, features, rules):
    """A net, eight candidates with their prices, and the options for the search and for the model."""
    net, random = remedy_net(seed, *features.split()), np.random.default_rng(seed)
    net.line["max_i_ka"] *= 0.8
    every = [(et, k) for et in ("line", "switch", "trafo") for k in net[et].index]
    candidates = [*every[9:][-5:], *(every[k] for k in random.permutation(9))][:8]
    for et in ("line", "switch", "trafo"):
        net[et]["switching_price"] = random.choice([0.0, 15.0, 60.0], len(net[et])) * ("prices" in rules)
    outages = [("line", int(k)) for k in random.choice(len(net.line), 3, replace=False)] * ("outages" in rules)
    options = {"radial": "radial" in rules, "overload_price": 300.0 if "soft" in rules else None}
    options |= {"curative": True, "outage_probability": 0.05} if "curative" in rules else {}
    options |= {"price_rule": "cost"} if "linear" in features else {}
    prices = {(et, k): net[et].switching_price[k] for et, k in candidates}
    return net, prices, outages + [("gen", 1)] * ("gen" in rules), options


def assert_best(seed, features, rules):
    net, prices, outages, options = random_study(seed, features, rules)
    costs = WrittenOut(net, outages).brute_force(list(prices), 2, prices=prices, **options)
    least = np.array([min(cost for own, cost in costs.items() if len(own) <= most) for most in range(3)])
    options |= {"outages": outages, "switching": list(prices), "max_switchings": 2}
    options |= {"move_price": 0.0} if "price_rule" in options else {}
    if np.isinf(least[2]):
        before = copy.deepcopy(net)
        with pytest.raises(pc.InfeasibleError, match="No switching of at most 2 actions"):
            pc.run_redispatch(net, **options)
        return assert_untouched(net, before)

    summary = pc.run_redispatch(net, **options)
    assert summary.n_overloads_before and summary.switching_proved and summary.confirmed
    assert [summary.cost + summary.overload_cost, costs[chosen(net)]] == pytest.approx([least[2]] * 2, abs=1e-2)
    assert net.res_redispatch_saving.cost.fillna(np.inf).tolist() == pytest.approx(least, abs=1e-2)
    assert summary.n_switchings == np.argmax(least < least[2] + 1e-6)
    for action, saving in indexed(net.res_redispatch_switching).saving.fillna(np.inf).items():
        assert saving == pytest.approx(costs.get(chosen(net) - {action}, np.inf) - least[2], abs=1e-2)
    if summary.secure:
        assert_holds(net, [outage for outage in outages if outage not in summary.splitting_outages])


@pytest.mark.parametrize(
    ("seed", "features", "rules"),
    [
        slow(1, "coupler", "prices"),
        slow(0, "coupler open", "outages prices"),
        slow(1, "spur open", "outages radial"),
        slow(2, "island", "outages gen soft"),
        slow(3, "slacks coupler", "prices"),
        slow(2, "slacks shifter", "outages curative"),
        slow(2, "shifter dcline spur", "outages"),
        slow(5, "linear coupler", "soft"),
        slow(6, "losses", "outages curative"),
        slow(7, "shedding spur", "outages gen prices"),
    ],
)
def test_the_choice_is_that_of_brute_force(seed, features, rules):
    assert_best(seed, features, rules)


@pytest.mark.slow
def test_a_search_without_proof_says_so(monkeypatch):
    monkeypatch.setattr(search, "BOUNDED_ENTRIES", 1)
    net, options = remedy_case("switching_double_circuit")
    summary = pc.run_redispatch(net, max_switchings=2, **options)
    assert summary.cost == pytest.approx(1800) and np.isnan(summary.gap)
    assert not summary.switching_proved and "not proved best" in str(summary)
    assert pc.run_redispatch(net, max_switchings=2, time_limit_s=20, **options).switching_proved


@pytest.mark.slow
def test_a_search_without_time_does_not_claim_that_nothing_helps():
    net, options = remedy_case("switching_coupler")
    summary = pc.run_redispatch(net, time_limit_s=0, **options)
    assert summary.cost == pytest.approx(5200) and "none found; not proved best" in str(summary)


@pytest.mark.slow
def test_the_time_limit_ends_a_long_search():
    net, options = remedy_case("switching_case118_all")
    start = time.process_time()
    summary = pc.run_redispatch(net, max_switchings=5, time_limit_s=1.5, **options)
    assert time.process_time() - start < 6 and not summary.switching_proved and summary.secure


def test_a_dear_action_that_holds_beats_a_tiny_overload():
    """Opening line 1 leaves 1 kW too much on line 0. Closing line 2 holds, at a high price."""
    net = small([[0, 1, 10, 99.999], [0, 1, 1000, 0.1], [0, 1, 1, 100.5]], [[1, 100]], [[1, 0, 0, 0]])
    net.line.loc[2, "in_service"] = False
    net.line["switching_price"] = [1e4, 0.0, 1e4]
    summary = pc.run_redispatch(net, switching="line", max_switchings=2)
    assert chosen(net) == {("line", 2)} and summary.cost == pytest.approx(1e4)


@pytest.mark.slow
def test_a_limit_that_is_worth_more_than_any_penalty_still_counts_as_one_that_can_hold():
    """Line 1 takes a hundred-thousandth of the import, of which 10 MW must go. Opening it is free."""
    net = small([[0, 1, 1, 200], [0, 1, 99_999, 9e-4]], [[1, 100]], [[1, 0, 0, 50]])
    summary = pc.run_redispatch(net, switching=[("line", 1)], switching_price=700.0)
    assert (summary.cost, summary.n_switchings) == (pytest.approx(600, abs=0.1), 0)
    assert net.res_redispatch_saving.cost.tolist() == pytest.approx([600, 600], abs=0.1)


def test_an_outage_that_splits_the_grid_as_it_is_may_do_so_after_a_moved_open_point():
    """Line 0 feeds buses 1 and 2 alone. With line 3 closed and line 2 open it still feeds bus 1 alone."""
    lines = [[0, 1, 10, 70], [0, 1, 10, 0.1], [1, 2, 10, 100], [0, 2, 10, 60], [0, 3, 10, 99], [0, 3, 10, 99]]
    net = small(lines, [[1, 50], [2, 50], [3, 10]], [[2, 0, 0, 50], [1, 0, 0, 0]])
    net.line["in_service"] = [True, False, True, False, True, True]
    options = {"outages": [("line", 0)], "switching": [("line", k) for k in (2, 3, 4, 5)], "max_switchings": 2}
    net.line["max_loading_percent_nminus1"] = 100.0
    net.line["switching_price"] = [0, 0, 5, 5, 0, 0]
    summary = pc.run_redispatch(net, **options)
    assert chosen(net) == {("line", 2), ("line", 3)} and summary.cost == pytest.approx(10)


def test_an_outage_that_is_screened_stays_so():
    """The group cuts off an empty bus. Without line 1 it would cut off the load too, and escape its limits."""
    net = small([[0, 1, 10, 100], [0, 1, 1000, 60], [0, 2, 10, 100]], [[1, 90]], [[1, 0, 0, 50]])
    summary = pc.run_redispatch(net, outages=[[("line", 0), ("line", 2)]], switching=[("line", 1)])
    assert (summary.cost, summary.n_switchings) == (pytest.approx(30 * 60), 0)


def priced_loop():
    """The slack at 30 per MWh supplies 100 MW, and a gen at 20 could give 10 of them. Line 1 is too weak."""
    net = small([[0, 1, 10, 200], [0, 1, 10, 46]], [[1, 100]], [[1, 0, 0, 10]])
    del net["redispatch_bid"]
    net.gen["controllable"] = True
    pp.create_poly_cost(net, 0, "ext_grid", 30.0)
    pp.create_poly_cost(net, 0, "gen", 20.0)
    return net


def test_the_cheapest_dispatch_is_sought_also_where_the_switching_removes_every_overload():
    net = priced_loop()
    net.line.loc[1, "max_i_ka"] /= 2
    summary = pc.run_redispatch(net, switching=[("line", 1)], price_rule="cost", move_price=0)
    assert [summary.cost, net.res_redispatch_saving.cost[1]] == pytest.approx([-100, -100])


@pytest.mark.slow
def test_a_choice_that_only_the_move_price_favours_is_not_called_a_saving():
    summary = pc.run_redispatch(priced_loop(), switching=[("line", 1)], price_rule="cost", move_price=8.0)
    assert summary.switching_saving == pytest.approx(-80) and "costs 80.00 more" in str(summary)


@pytest.mark.slow
def test_power_that_a_switching_shifts_between_slacks_is_named():
    net = small([[0, 1, 10, 200], [2, 1, 10, 40]], [[1, 100]], [[1, 0, 0, 50]])
    pp.create_ext_grid(net, 2)
    summary = pc.run_redispatch(net, switching="line")
    assert chosen(net) == {("line", 1)} and any("shifts 50.00 MW" in note for note in summary.notes)
    assert applied(net).res_ext_grid.p_mw.tolist() == pytest.approx([100, 0])


@pytest.mark.slow
def test_the_tables_show_the_net_before_and_after_and_the_bills_add_up():
    net, options = remedy_case("switching_double_circuit")
    summary = pc.run_redispatch(net, max_switchings=2, switching_price=100.0, **options)
    assert (summary.cost, summary.switching_cost, summary.switching_saving) == pytest.approx((2000, 200, 1300))
    assert net.line.in_service.all()
    branches = indexed(net.res_redispatch_branch).loc["line"]
    assert branches.p_before_mw.tolist() == pytest.approx(solved(net).res_line.p_from_mw.tolist())
    assert branches.p_mw.tolist() == pytest.approx(applied(net).res_line.p_from_mw.tolist())
    for split in ("shadow_price", "shapley"):
        pc.allocate_cost(net, split=split)
        assert net.res_allocation.cost.sum() == pytest.approx(2000)
    net.line["switching_price"] = 1000.0
    with pytest.raises(pc.StaleResultError):
        pc.apply_redispatch(net)
    assert pc.run_redispatch(net, max_switchings=2, switching_price=100.0, **options).n_switchings == 0


@pytest.mark.slow
def test_rules_for_orders_count_in_the_choice():
    net, *_ = random_study(2, "coupler", "")
    rules, costs = {"min_move_mw": 15.0, "max_units": 2, "overload_price": 300.0}, []
    lines = [("line", k) for k in range(6)]
    for opened in ([], *([line] for line in lines)):
        summary = pc.run_redispatch(without(net, *opened), **rules)
        costs.append(summary.cost + summary.overload_cost)
    summary = pc.run_redispatch(net, switching=lines, **rules)
    assert summary.switching_proved and summary.cost + summary.overload_cost == pytest.approx(min(costs))


@pytest.mark.slow
def test_the_order_of_rows_changes_nothing_and_a_saved_choice_applies():
    net, _, outages, _ = random_study(0, "coupler open", "outages prices")
    tables = []
    for _ in range(2):
        pc.run_redispatch(net, outages=outages, switching="all", max_switchings=2, overload_price=300.0)
        tables.append(net.res_redispatch_switching)
        for name in ("bus", "line", "switch", "gen", "redispatch_bid"):
            net[name] = net[name].sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(*tables)
    saved = pp.from_json_string(pp.to_json(net), convert=False)
    assert len(tables[0])
    pd.testing.assert_frame_equal(applied(saved).res_line, applied(net).res_line, check_like=True, atol=1e-6)


@pytest.fixture(scope="module")
def simbench_net():
    return pytest.importorskip("simbench").get_simbench_net("1-HV-mixed--0-sw")


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["dc", "ac"])
def test_a_busbar_split_on_simbench(simbench_net, flow):
    net = copy.deepcopy(simbench_net)
    net.user_pf_options, net.line["max_loading_percent"] = {"numba": False}, 52.0
    pc.create_bids(net, "sgen", net.sgen.index, "down", 80.0)
    pc.create_bids(net, "ext_grid", net.ext_grid.index, "both", 10.0)
    couplers, costs = [324, 328, 335, 336, 357, 371, 375, 376, 379], {}
    for k in couplers if flow == "dc" else couplers[:1]:
        net.switch.loc[k, "closed"] = False
        summary = pc.run_redispatch(net, flow=flow, overload_price=1e5)
        costs[k], net.switch.loc[k, "closed"] = summary.cost + summary.overload_cost, True
    summary = pc.run_redispatch(net, flow=flow, switching=[("switch", k) for k in couplers])
    assert chosen(net) == {("switch", min(costs, key=costs.get))} and summary.switching_saving > 400
    assert summary.cost == pytest.approx(min(costs.values()), rel=1e-3) and summary.switching_proved == (flow == "dc")
    assert_holds(net, flow=flow)


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["dc", "ac"])
def test_a_moved_open_point_on_mv_oberrhein(flow):
    net = case("mv_oberrhein")
    net.user_pf_options = {"numba": False}
    net.line.loc[192, "max_loading_percent"] = 50.0
    pc.create_bids(net, "ext_grid", net.ext_grid.index, "both", 0.0)
    options = {"switching": "switch", "max_switchings": 2, "radial": True, "shed_price": 1000.0}
    summary = pc.run_redispatch(net, flow=flow, **options)
    assert sorted(net.res_redispatch_switching.closed) == [False, True]
    assert summary.cost == pytest.approx(0, abs=1e-6) and summary.switching_saving > 500
    graph = top.create_nxgraph(assert_holds(net, flow=flow))
    assert graph.number_of_edges() == len(net.bus) - len(net.ext_grid)  # a tree for each slack


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"switching": "gen"}, "a name in switching"),
        ({"switching": ("line", 99)}, "does not exist"),
        ({"switching": [("bus", 1)]}, "the type of a candidate"),
        ({"switching": [[("line", 0), ("line", 1)]]}, "switching lists tables"),
        ({"switching": "line", "max_switchings": 1.5}, "whole number"),
        ({"switching": "line", "switching_price": -1}, "at least 0"),
        ({"switching": "switch"}, "switching_price"),
        ({"radial": True}, "need candidates"),
    ],
)
def test_bad_input_is_refused(options, message):
    net, _ = remedy_case("switching_coupler")
    net.switch["switching_price"] = -1.0
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        pc.run_redispatch(net, **options)
    assert_untouched(net, before)
