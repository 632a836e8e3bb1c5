"""Curative moves against the reference cases, a written-out model, and pandapower's replay of every playbook."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import assert_untouched, case, excess_percent, indexed, slow, without
from tests.redispatch.remedy_cases import CASES, remedy_case
from tests.redispatch.written_out import WrittenOut, remedy_net

BRANCHES = [*(("line", k) for k in (0, 2, 4, 6, 7)), [("line", 1), ("line", 8)]]
UNITS = [("gen", 0), ("gen", 1), ("load", 3), [("line", 3), ("gen", 2)]]


def triangle():
    net, options = remedy_case("curative_triangle")
    return net, options | {"curative": True}


def replayed(net, outage):
    after = copy.deepcopy(net)
    pc.apply_curative(after, outage)
    pp.rundcpp(after)
    return after


def assert_playbooks_hold(net, outages, *, hard=True):
    """After each outage and its moves, pandapower shows the playbook's MW and no flow above a permanent limit."""
    table = net.res_redispatch_curative
    for outage in outages:
        after = replayed(net, outage)
        assert not hard or excess_percent(after).max() < 1e-3
        for move in table[(table.outage_et == outage[0]) & (table.outage_element == outage[1])].itertuples():
            row = net[move.et].loc[move.element]
            if move.et == "trafo":
                assert row.tap_min <= after.trafo.tap_pos[move.element] == move.tap_pos <= row.tap_max
                assert abs(move.delta_tap_pos) <= row.curative_steps
                continue
            actual = after.dcline if move.et == "dcline" else after[f"res_{move.et}"]
            assert actual.p_mw[move.element] == pytest.approx(move.p_mw, abs=1e-4)
            assert abs(move.delta_p_mw) <= row.curative_mw + 1e-5
            if move.et in ("gen", "ext_grid"):
                scheduled_mw = indexed(net.res_redispatch).p_before_mw[move.et, move.element]
                assert move.delta_p_mw < 0 or move.p_mw <= max(row.max_p_mw, scheduled_mw) + 1e-5
                assert move.delta_p_mw > 0 or move.p_mw >= min(row.min_p_mw, scheduled_mw) - 1e-5


@pytest.mark.parametrize("name", ["triangle", slow("case39"), slow("case118"), slow("case1354")])
def test_the_reference_cases(name):
    net, options = remedy_case(f"curative_{name}")
    expected, chance = (CASES[f"curative_{name}"][key] for key in ("expected", "probability"))

    def cost(own, **more):
        try:
            summary = pc.run_redispatch(own, progress=False, **more)
        except pc.InfeasibleError:
            return None
        assert summary.secure and summary.confirmed
        return summary.cost

    permanent, wide = copy.deepcopy(net), copy.deepcopy(net)
    for et in ("line", "trafo"):
        del permanent[et]["max_loading_percent_nminus1"]
    for et in ("ext_grid", "gen"):
        wide[et]["curative_mw"] = 100 * wide[et].get("curative_mw", 0.0)
    found = {
        "outages": len(options["outages"]),
        "n0": cost(net),
        "preventive_temporary": cost(net, **options),
        "preventive_permanent": cost(permanent, **options),
        "curative_with_100_times_the_mw": cost(wide, curative=True, **options),
        "curative": cost(net, curative=True, **options),
        "curative_expected": cost(net, curative=True, outage_probability=chance, **options),
    }
    assert found == pytest.approx(expected, abs=1e-3)
    with_moves = net.res_redispatch_curative.outage_element.unique().tolist()
    assert_playbooks_hold(net, [("line", k) for k in with_moves[:: len(with_moves) // 5 + 1]])


@pytest.mark.parametrize(
    ("seed", "features", "pickup", "chance", "overload_price"),
    [
        slow(1, "steps", "slack", 0.05, None),
        slow(2, "shifter", "capacity", 0.0, 300.0),
        slow(7, "", "slack", 0.0, 300.0),
        slow(1, "shedding storage", "capacity", "each", None),
        slow(5, "dcline", "capacity", 0.05, None),
        slow(1, "losses", "slack", "each", None),
        slow(1, "shifter", "slack", 0.05, None),
        slow(8, "slacks", "capacity", 0.05, None),
        slow(1, "island spur coupler", "slack", 0.05, None),
        slow(5, "", "capacity", 0.0, None),
        slow(1, "pwl", "slack", 0.05, None),
        slow(0, "linear", "capacity", "each", None),
        slow(1, "quadratic", "slack", 0.0, None),
    ],
)
def test_the_cost_is_that_of_the_written_out_model(seed, features, pickup, chance, overload_price):
    net = remedy_net(seed, *features.split())
    outages = BRANCHES + UNITS * (features not in ("pwl", "quadratic"))
    outages += [(et, 0) for et in ("dcline", "trafo") if len(net[et])]
    model, at_cost = WrittenOut(net, outages, pickup=pickup), features in ("pwl", "linear", "quadratic")
    chance = {name: 0.01 * (k % 4) for k, name in enumerate(model.outages)} if chance == "each" else chance
    options = {"curative": True, "outage_probability": chance, "overload_price": overload_price}
    expected = model.cost(**options, price_rule="cost" if at_cost else None)
    options |= {"outages": pc.Outages(outages, pickup=pickup)} | (
        {"price_rule": "cost", "move_price": 0} if at_cost else {}
    )
    if np.isinf(expected):
        before = copy.deepcopy(net)
        with pytest.raises(pc.InfeasibleError):
            pc.run_redispatch(net, **options)
        return assert_untouched(net, before)

    summary, table = pc.run_redispatch(net, **options), net.res_redispatch_curative
    weighed = (table.cost * table.probability).groupby([table.outage_et, table.outage_element]).sum()
    assert summary.cost + summary.overload_cost - weighed.clip(upper=0).sum() == pytest.approx(expected, abs=5e-3)
    assert summary.curative_cost == pytest.approx(weighed.sum())
    assert summary.confirmed and summary.n_playbooks == len(weighed) > 0
    assert_playbooks_hold(net, weighed.index.tolist(), hard=summary.secure)
    for move in table.itertuples() if at_cost else ():
        curve = model.devices((), True)[move.et, move.element].curve if features != "linear" else None
        if curve:
            assert move.cost == pytest.approx(np.diff(np.interp([move.p_before_mw, move.p_mw], *curve))[0], abs=5e-3)


def feeder_with_a_spare():
    """A slack at 0 MW, a 100 MW line that may carry 150 for a while, and 120 MW of load behind it with gen 0."""
    net = case("empty")
    pp.create_buses(net, 2, 110.0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.04, 0.4, 0, 100 / (np.sqrt(3) * 110))
    net.line["max_loading_percent_nminus1"] = 150.0
    pp.create_ext_grid(net, 0, min_p_mw=0.0, max_p_mw=200.0, curative_mw=50.0)
    pp.create_gens(net, [1, 1], [120.0, 0.0], min_p_mw=0.0, max_p_mw=[120.0, 50.0], controllable=True)
    pp.create_load(net, 1, 120.0)
    net.gen["curative_mw"] = [0.0, 50.0]
    pc.create_bids(net, ["ext_grid", "gen"], [0, 1], "both", [10.0, 50.0])
    return net


def test_a_slack_that_has_taken_over_can_come_down_again():
    net = feeder_with_a_spare()
    summary = pc.run_redispatch(net, outages=[("gen", 0)], curative=True, outage_probability=0.1)
    assert summary.cost == pytest.approx(0.1 * 20 * 60) and summary.n_overloads_before == 1
    moves = net.res_redispatch_curative[["p_before_mw", "p_mw"]].to_numpy()
    assert moves == pytest.approx(np.array([[120, 100], [0, 20]]))


def test_a_gen_that_has_taken_over_has_less_room_left():
    net = feeder_with_a_spare()
    net.ext_grid["max_p_mw"], net.gen.loc[1, "max_p_mw"] = 285.0, 15.0  # it picks up 6 MW, and 9 are left
    net.load["shed_price"], net.load["curative_mw"] = 1000.0, 10.0
    pc.run_redispatch(net, outages=pc.Outages([("gen", 0)], pickup="capacity"), curative=True, outage_probability=0.1)
    moves = indexed(net.res_redispatch_curative)
    assert moves.p_mw.to_dict() == pytest.approx({("ext_grid", 0): 100, ("gen", 1): 15, ("load", 0): 115})
    assert moves.shed_mw.sum() == pytest.approx(5)


def test_a_curve_is_paid_from_where_the_outage_has_left_its_unit():
    net = feeder_with_a_spare()
    del net["redispatch_bid"]
    net.gen.loc[0, "controllable"] = False
    pp.create_poly_cost(net, 0, "ext_grid", 10.0, cp2_eur_per_mw2=0.1)
    pp.create_poly_cost(net, 1, "gen", 50.0, cp2_eur_per_mw2=0.5)
    pc.run_redispatch(net, outages=[("gen", 0)], curative=True, price_rule="cost")
    assert net.res_redispatch_curative.cost.tolist() == pytest.approx([-200 + 0.1 * (100**2 - 120**2), 1000 + 200])


@pytest.mark.slow
def test_free_moves_are_the_smallest():
    """With the preventive set points fixed and every bid at 1, the model's cost of one outage is its least MW."""
    net, outages = remedy_net(1), BRANCHES[:5]
    pc.run_redispatch(net, outages=outages, curative=True)
    moved_mw = net.res_redispatch_curative.delta_p_mw.abs().groupby(net.res_redispatch_curative.outage_element).sum()
    pc.apply_redispatch(net)
    net.redispatch_bid["price"] = 1.0
    least_mw = [WrittenOut(net, [outage]).cost(curative=True, outage_probability=1e-3) * 1e3 for outage in outages]
    assert len(moved_mw) and moved_mw.reindex([k for _, k in outages], fill_value=0).tolist() == pytest.approx(
        least_mw, abs=1e-3
    )


@pytest.mark.slow
def test_a_playbook_is_the_same_after_applying_and_saving():
    net, outages = remedy_net(1, "shifter", "dcline", "storage"), pc.Outages(BRANCHES + UNITS, pickup="capacity")
    for et in ("gen", "load"):
        net[et]["scaling"], net[et]["p_mw"] = 0.5, 2 * net[et].p_mw
    pc.run_redispatch(net, outages=outages, curative=True, switching=[("line", 5), ("line", 3)])
    names = list(
        dict.fromkeys(zip(*net.res_redispatch_curative[["outage_et", "outage_element"]].to_numpy().T, strict=True))
    )
    assert_playbooks_hold(net, [*names, ("line", 0)])
    done = copy.deepcopy(net)
    pc.apply_redispatch(done)
    for other in (done, *(pp.from_json_string(pp.to_json(each), convert=False) for each in (net, done))):
        for outage in (names[0], names[-1]):
            pd.testing.assert_frame_equal(replayed(other, outage).res_line, replayed(net, outage).res_line, atol=1e-6)


@pytest.mark.slow
def test_a_playbook_is_refused_where_it_does_not_belong():
    net, options = triangle()
    with pytest.raises(pc.StaleResultError):
        pc.apply_curative(net, ("line", 0))
    pc.run_redispatch(net)
    with pytest.raises(pc.InputError, match="no curative moves"):
        pc.apply_curative(net, ("line", 0))
    pc.run_redispatch(net, **options)
    before = copy.deepcopy(net)
    for outage in (("line", 9), ("gen", 0), "line", 0):
        with pytest.raises(pc.InputError, match="one of the redispatch's outages"):
            pc.apply_curative(net, outage)
    assert_untouched(net, before)
    pc.apply_curative(net, ("line", 0))
    before.gen["curative_mw"] = 1.0
    for stale in (net, before):
        with pytest.raises(pc.StaleResultError):
            pc.apply_curative(stale, ("line", 1))


@pytest.mark.slow
def test_without_a_range_or_time_a_warning_says_so():
    net, options = triangle()
    net.gen["curative_mw"] = net.ext_grid["curative_mw"] = np.nan
    with pytest.warns(UserWarning, match="no unit or dcline has a curative_mw"):
        assert pc.run_redispatch(net, **options).cost == pytest.approx(4800)
    net, options = triangle()
    del net.line["max_loading_percent_nminus1"]
    with pytest.warns(UserWarning, match="no time for curative moves"):
        assert pc.run_redispatch(net, **options).cost == pytest.approx(4800)


@pytest.mark.slow
def test_soft_limits_charge_what_the_moves_leave():
    """The import of 180 MW falls by 20 after an outage. A line pays 5 intact, at once, and after the moves."""
    net, options = triangle()
    summary = pc.run_redispatch(net, **options, overload_price=5.0)
    left = net.res_redispatch_overload
    assert (summary.cost, summary.secure) == (0, False)
    assert left.overload_mw[left.curative].tolist() == pytest.approx([60] * 3)
    assert summary.overload_cost == pytest.approx(5 * (20 + 3 * 50 + 3 * 60))
    assert replayed(net, ("line", 0)).res_line.p_from_mw.abs().max() == pytest.approx(160)


def test_the_error_names_the_permanent_limits():
    net, options = triangle()
    net.gen["max_p_mw"] = 70.0
    with pytest.raises(pc.InfeasibleError, match="After the curative moves") as caught:
        pc.run_redispatch(net, **options)
    assert caught.value.overloads.overload_mw.to_numpy() == pytest.approx(10)


@pytest.mark.slow
def test_the_bills_add_up_to_the_expected_cost():
    net = remedy_net(1, "shifter", "dcline")
    summary = pc.run_redispatch(net, outages=BRANCHES + UNITS, curative=True, outage_probability=0.05)
    for split in ("shadow_price", "shapley"):
        pc.allocate_cost(net, split=split)
        assert summary.curative_cost > 0 and net.res_allocation.cost.sum() == pytest.approx(summary.cost)


@pytest.mark.slow
def test_rules_for_orders_hold_for_the_preventive_moves():
    net = remedy_net(1)
    free = pc.run_redispatch(net, outages=BRANCHES, curative=True)
    summary = pc.run_redispatch(net, outages=BRANCHES, curative=True, min_move_mw=12.0, max_units=3)
    moved_mw = net.res_redispatch.delta_p_mw.abs()
    assert summary.cost > free.cost and summary.n_units_moved <= 3 and moved_mw[moved_mw > 1e-6].min() > 12 - 1e-6
    assert_playbooks_hold(net, [*BRANCHES[:5], ("group", 5)])
    pc.apply_redispatch(net)
    assert all(excess_percent(without(net, k), "max_loading_percent_nminus1").max() < 1e-3 for k in BRANCHES[:5])


@pytest.mark.slow
def test_the_order_of_rows_changes_nothing():
    net, tables = remedy_net(1, "shifter", "dcline", "storage", "shedding"), []
    for _ in range(2):
        pc.run_redispatch(net, outages=BRANCHES + UNITS, curative=True, outage_probability=0.05)
        keys = ["outage_et", "outage_element", "et", "element"]
        tables.append(net.res_redispatch_curative.sort_values(keys, ignore_index=True))
        for name in ("bus", "line", "gen", "load", "redispatch_bid"):
            net[name] = net[name].sample(frac=1, random_state=1)
    pd.testing.assert_frame_equal(*tables, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        ({"outages": None}, 20.0, "needs outages"),
        ({"flow": "ac"}, 20.0, "needs flow='dc'"),
        ({"curative": False, "outage_probability": 0.1}, 20.0, "needs curative=True"),
        ({"outage_probability": [0.1, 0.2]}, 20.0, "2 values for 3 outages"),
        ({"outage_probability": 1.5}, 20.0, "from 0 to 1"),
        ({"outage_probability": [0.1, np.nan, 0.1]}, 20.0, "outage_probability of line 1"),
        ({"outage_probability": {("line", 7): 0.1}}, 20.0, "not among the outages"),
        ({"outage_probability": pd.Series([0.1, 0.2, 0.3], index=[2, 1, 0])}, 20.0, "another order"),
        ({}, -1.0, "must not be negative"),
        ({}, "fast", "not a number"),
    ],
)
def test_bad_input_is_refused(options, column, message):
    net, usual = triangle()
    net.gen["curative_mw"] = column
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        pc.run_redispatch(net, **usual | options)
    assert_untouched(net, before)
