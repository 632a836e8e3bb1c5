"""A series gives at every step what run_redispatch gives on a net with that step's values."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings

import pp_congestion as pc
from tests.helpers import assert_untouched, case, indexed
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, add_line, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def frame(net, table, column, factors, seed=0):
    """The net's column times a factor for each step, with 5 % of noise."""
    noise = np.random.default_rng(seed).uniform(0.95, 1.05, (len(factors), len(net[table])))
    return pd.DataFrame(np.outer(factors, net[table][column]) * noise, columns=net[table].index)


def varied(net, factors=(0.3, 1.0, 1.06, 0.97, 1.02, 1.04)):
    tables = [et for et in ("load", "gen", "sgen", "storage") if len(net[et])]
    return {(et, "p_mw"): frame(net, et, "p_mw", factors, seed) for seed, et in enumerate(tables)}


def net_at(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), values in profiles.items():
        for element, value in values.iloc[step].items():
            net[table].loc[element, column] = value
    return net


def assert_like_single_runs(net, profiles, *, steps=None, series=None, **options):
    """Compare the steps' costs. Returns the summary and the nets of the single runs."""
    summary = pc.run_redispatch_series(net, profiles, **{"max_confirmed": 1, **options, **(series or {})})
    table, singles = net.res_series_step, []
    for step in range(len(table)) if steps is None else steps:
        single = net_at(net, profiles, step)
        try:
            expected = pc.run_redispatch(single, **options)
        except pc.InfeasibleError:
            assert table.status[step] == "infeasible"
            continue
        assert table.cost[step] == pytest.approx(expected.cost, rel=1e-6, abs=1e-5)
        assert table.overload_mw[step] == pytest.approx(expected.overload_mw, abs=1e-4)
        assert table.secure[step] == expected.secure
        singles.append(single)
    assert summary.confirmed
    assert (table.status == "redispatched").any()
    return summary, singles


def wind_farm():
    """Two sgens behind a line of 50 MW, and two loads at the slack."""
    net = case("empty")
    pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, 0)
    add_line(net, 0, 1, max_p_mw=50.0)
    pp.create_sgens(net, [1, 1], 0.0)
    pp.create_loads(net, [0, 0], [30.0, 10.0])
    return net


WIND = {("sgen", "p_mw"): pd.DataFrame({0: [10.0, 40.0, 5.0, 60.0], 1: [20.0, 20.0, 65.0, 40.0]}, index=[7, 5, 6, 9])}


def test_totals_by_hand():
    net = wind_farm()
    pc.create_curtailment_bids(net, price=[60.0, 90.0], balancing_price=40.0)
    before = copy.deepcopy(net)
    summary = pc.run_redispatch_series(net, WIND, step_hours=0.25, allocation="pro_rata")
    steps, line, units = net.res_series_step, net.res_series_branch.iloc[0], indexed(net.res_series_unit)
    assert steps.step.tolist() == [7, 5, 6, 9]
    assert steps.cost.tolist() == pytest.approx([0, 10 * 100, 5 * 100 + 15 * 130, 50 * 100])
    assert steps.curtailed_mw.tolist() == pytest.approx([0, 10, 20, 50])
    assert steps.worst_loading_before_percent.tolist() == pytest.approx([60, 120, 140, 200])
    assert (line.congested_hours, line.overloaded_hours, line.binding_hours) == (0.75, 0, 0.75)
    assert (line.worst_loading_before_percent, line.worst_loading_percent) == pytest.approx((200, 100))
    assert line.reinforcement_value == pytest.approx((100 + 130 + 100) / 4)
    assert units.curtailed_mwh.tolist() == pytest.approx([0, 65 / 4, 15 / 4])
    assert units.up_mwh.tolist() == pytest.approx([20, 0, 0])
    assert units.cost.tolist() == pytest.approx([20 * 40, 65 / 4 * 60, 15 / 4 * 90])
    assert units.scheduled_mwh["sgen", 0] == pytest.approx(115 / 4)
    assert net.res_series_allocation.cost.tolist() == pytest.approx([0.75 * 8450 / 4, 0.25 * 8450 / 4])
    assert (summary.total_cost, summary.cost, summary.curtailed_mwh) == pytest.approx((8450 / 4, 8450 / 4, 20))
    assert summary.secure
    assert "rundcpp confirms 4 of 4 steps, the dearest included" in repr(summary)
    for name in net.keys() - before.keys():
        del net[name]
    assert_untouched(net, before)


@pytest.mark.parametrize(("selection", "paid"), [([200.0, 100.0], 130), ([100.0, 100.0], 100)])
def test_selection_price_chooses_and_price_is_paid(selection, paid):
    net = wind_farm()
    pc.create_curtailment_bids(net, price=[60.0, 90.0], balancing_price=40.0, selection_price=selection)
    assert_like_single_runs(net, WIND, steps=[1, 2])
    assert net.res_series_step.cost[1] == pytest.approx(10 * paid)


def test_equal_circuits_share_their_value():
    net = wind_farm()
    add_line(net, 0, 1)
    net.line["max_p_mw"] = 25.0
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    pc.run_redispatch_series(net, WIND, max_confirmed=0)
    assert net.res_series_branch.reinforcement_value.tolist() == pytest.approx([300, 300])
    assert net.res_series_branch.binding_hours.tolist() == [3, 3]


QUICK_TRAPS = ("slack_gen_beside_ext_grid", "scaling", "dcline")


@pytest.mark.parametrize("name", [n if n in QUICK_TRAPS else slow(n) for n in TRAPS])
def test_traps(name):
    net = trap_net(name)
    profiles = varied(net)
    for table, column in (("dcline", "p_mw"), ("ward", "ps_mw"), ("xward", "pz_mw")):
        if len(net[table]):
            profiles[table, column] = frame(net, table, column, [1.0, 0.5, -0.2, 1.2, 0.0, 1.0])
    net.storage[["max_e_mwh", "soc_percent"]] = 1000.0, 50.0  # a single run knows no limit of energy
    assert_like_single_runs(net, profiles, steps=[2], series={"final_soc": "free"}, overload_price=500.0)


def _least_mw(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    return {}


def _curves(net):
    net.poly_cost["cp2_eur_per_mw2"] = 0.1
    net.poly_cost = net.poly_cost.iloc[:-1].copy()
    pp.create_pwl_cost(net, 2, "gen", [[0, 40, 12.0], [40, 80, 45.0]])
    return {("poly_cost", "cp1_eur_per_mw"): frame(net, "poly_cost", "cp1_eur_per_mw", [1, 2, 0.5, 3, 1, 2])}


def _columns(net):
    net.poly_cost["redispatch_up_eur_per_mw"] = net.poly_cost["redispatch_down_eur_per_mw"] = 20.0
    return {("poly_cost", "redispatch_up_eur_per_mw"): frame(net, "poly_cost", "cp1_eur_per_mw", [1, 2, 0.5, 3, 1, 2])}


def _bids(net):
    pc.create_bids(net, "gen", [0, 0, 1, 2], "both", [30.0, 40.0, 35.0, 20.0], p_mw=[3.0, 20.0, np.nan, np.nan])
    pc.create_bids(net, "ext_grid", net.ext_grid.index, "both", 15.0)
    return {
        ("redispatch_bid", "price"): pd.DataFrame({0: [30, 50, 10, 45, 20, 60], 4: [15, 5, 25, 8, 9, 30]}),
        ("redispatch_bid", "p_mw"): pd.DataFrame({0: [3, 1, 2, 5, 0, 4]}),
        ("gen", "max_p_mw"): pd.DataFrame({0: [25, 14, 20, 12, 9, 16]}),
        ("gen", "scaling"): pd.DataFrame({0: [0, 1, 0.5, 1, 0, 1.2]}),
        ("load", "shed_price"): pd.DataFrame({0: [100, 60, 20, 300, 70, 90]}),
    }


@pytest.mark.parametrize(
    ("prices", "rule"), [(_least_mw, "least MW"), (_curves, "cost curves"), (_columns, "bids"), (_bids, "bids")]
)
def test_price_rules_with_profiles_and_two_ext_grids(prices, rule):
    net = trap_net("two_ext_grids")
    summary, _ = assert_like_single_runs(net, varied(net) | prices(net), steps=[2, 4], shed_price=400.0)
    assert summary.price_rule == rule


@pytest.mark.parametrize("case_name", ["phase_shifter", "dcline", slow("dcline with a profile")])
def test_remedies(case_name):
    net = trap_net(case_name.split()[0])
    pc.create_bids(net, "gen", net.gen.index, "both", 30.0)
    pc.create_bid(net, "ext_grid", 0, "both", 20.0)
    profiles, et = varied(net), "trafo" if case_name == "phase_shifter" else "dcline"
    pc.create_bid(net, et, net[et].index[0], "both", 2.0)
    net.dcline["max_p_mw"] = 60.0
    if "profile" in case_name:
        profiles["dcline", "p_mw"] = frame(net, "dcline", "p_mw", [1.0, 0.5, -0.2, 1.2, 0.0, 1.0])
    summary, _ = assert_like_single_runs(net, profiles, steps=[2, 3])
    assert indexed(net.res_series_unit).cost[et].sum() > 0
    assert net.res_series_unit.cost.sum() == pytest.approx(summary.total_cost)


@pytest.mark.parametrize(
    "options",
    [
        {"outages": "all", "overload_price": 300.0},
        slow({"outages": pc.Outages(["gen", [("line", 1), ("line", 4)]], pickup="capacity"), "shed_price": 900.0}),
        slow({"sensitivity": "zbus"}),
    ],
)
def test_options_of_run_redispatch(options):
    net = trap_net("plain")
    assert_like_single_runs(net, varied(net), steps=[3, 4], **options)


@settings(quick, max_examples=2)
@given(seeds)
def test_random_nets_match_in_every_table(seed):
    net = random_net(seed)
    pc.find_congestion(net)
    net.line["max_i_ka"] *= 1.0 if len(net.res_congestion) else 0.6
    _, singles = assert_like_single_runs(net, varied(net, [1.0, 0.9, 1.1, 0.95]), overload_price=1000.0)
    for single in singles:
        pc.allocate_cost(single)
    for ours, theirs, name, column in (
        ("res_series_unit", "res_redispatch", "cost", "cost"),
        ("res_series_allocation", "res_allocation", "cost", "cost"),
        ("res_series_branch", "res_redispatch_branch", "reinforcement_value", "shadow_price"),
    ):
        expected = sum(indexed(single[theirs])[column] for single in singles)
        assert indexed(net[ours])[name].to_dict() == pytest.approx(expected.to_dict(), rel=1e-6, abs=1e-5)


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        ("ptdf", {"slack": 3, "counterflows": "ignore"}),
        ("ptdf", {"generator_share": 0.4}),
        slow("tracing", {"generator_share": 0.5}),
    ],
)
def test_allocation_is_the_sum_of_allocate_cost(method, rule):
    net = trap_net("islands")
    series = {"allocation": method, "step_hours": 2.0, **rule}
    _, singles = assert_like_single_runs(net, varied(net, [1.0, 1.05]), series=series)
    for single in singles:
        pc.allocate_cost(single, method, **rule)
    expected = 2 * sum(single.res_allocation.cost for single in singles)
    assert net.res_series_allocation.cost.tolist() == pytest.approx(expected.tolist(), abs=1e-6)


def test_worst_loading_covers_outages():
    net = trap_net("plain")
    profiles = varied(net, [0.6, 1.0])
    pc.run_redispatch_series(net, profiles, outages="all", overload_price=10.0, max_confirmed=0)
    loadings = []
    for step in range(2):
        single = net_at(net, profiles, step)
        for line in net.line.index:
            single.line["in_service"] = single.line.index != line
            pp.rundcpp(single)
            loadings.append(single.res_line.loading_percent.fillna(0).to_numpy(copy=True))
    assert net.res_series_branch.worst_loading_before_percent.tolist() == pytest.approx(np.max(loadings, axis=0))


def test_profiles_that_change_the_grid():
    net = trap_net("plain")
    profiles = varied(net, [1.0, 1.0, 1.0]) | {
        ("line", "in_service"): pd.DataFrame({5: [False, True, True]}),
        ("gen", "in_service"): pd.DataFrame({0: [False, False, True]}),
        ("line", "max_i_ka"): frame(net, "line", "max_i_ka", [1.0, 2.0, 0.9]),
    }
    summary, _ = assert_like_single_runs(net, profiles, shed_price=500.0)
    assert "read anew at every step" in " ".join(summary.notes)
    assert net.res_series_allocation.cost.sum() == pytest.approx(summary.total_cost)


def test_ac_on_every_step_and_a_step_that_diverges():
    net = trap_net("plain")
    profiles = varied(net, [0.3, 1.0, 1.0]) | {("load", "q_mvar"): frame(net, "load", "q_mvar", [0.3, 2.0, 500.0])}
    summary, _ = assert_like_single_runs(net, profiles, steps=[0, 1], flow="ac")
    assert net.res_series_step.flow.tolist() == ["ac"] * 3
    assert net.res_series_step.status.tolist() == ["uncongested", "redispatched", "not converged"]
    assert not summary.secure


def test_ac_finds_an_overload_that_dc_misses():
    net = wind_farm()
    net.line["max_p_mw"], net.line["max_i_ka"] = np.nan, 0.25
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    profiles = {("sgen", "p_mw"): pd.DataFrame({0: [30.0]}), ("sgen", "q_mvar"): pd.DataFrame({0: [42.0]})}
    summary = pc.run_redispatch_series(net, profiles, flow="ac", ac_margin_percent=0)
    assert summary.secure and summary.confirmed and summary.total_cost > 0


def test_an_infeasible_step_is_recorded_and_the_run_goes_on():
    net = wind_farm()
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0, sgens=[0])
    with pytest.warns(pc.CongestionWarning, match="Step 6 failed"):
        summary = pc.run_redispatch_series(net, WIND)
    steps = net.res_series_step
    assert steps.status.tolist() == ["uncongested", "redispatched", "infeasible", "redispatched"]
    assert steps.secure.tolist() == [True, True, False, True]
    assert "At best the overload is 15.00 MW" in steps.reason[2]
    assert np.isnan(steps.cost[2])
    assert (summary.total_cost, summary.n_failed) == (pytest.approx(6000), 1)
    assert net.res_series_branch.overloaded_hours[0] == 1


@pytest.mark.parametrize(
    ("pricing", "name"), [("uniform", "dcline"), slow("zonal", "scaling"), slow("nodal", "two_ext_grids")]
)
def test_market_first(pricing, name):
    net = trap_net(name)
    net.dcline["max_p_mw"] = 30.0
    market = {"pricing": pricing, "overload_price": 2000.0}
    if pricing == "zonal":
        market["zones"] = {bus: int(bus in (1, 2, 3)) for bus in net.bus.index}
    profiles = varied(net, [0.9, 1.1])
    profiles["poly_cost", "cp1_eur_per_mw"] = frame(net, "poly_cost", "cp1_eur_per_mw", [1.0, 1.5])
    summary = pc.run_redispatch_series(net, profiles, **market)
    for step, row in net.res_series_step.iterrows():
        single = net_at(net, profiles, step)
        assert row.market_cost == pytest.approx(pc.clear_market(single, **market).cost)
        pc.apply_market(single)
        assert row.cost == pytest.approx(pc.run_redispatch(single, overload_price=2000.0).cost, abs=1e-5)
    assert summary.confirmed
    assert summary.total_cost > 0 or pricing != "uniform"


def test_controllers_read_like_profiles():
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    net = wind_farm()
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    source = DFData(WIND["sgen", "p_mw"].set_axis(["a", "b"], axis=1) / 2)
    ConstControl(net, "sgen", "p_mw", 0, "a", source, scale_factor=2.0)
    ConstControl(net, "sgen", "p_mw", [1], ["b"], source, scale_factor=2.0)
    ConstControl(net, "load", "p_mw", [0, 1], "missing", source, in_service=False)
    pc.run_redispatch_series(net, time_steps=[9, 5], max_confirmed=1)
    assert net.res_series_step.cost.tolist() == pytest.approx([5000, 1000])
    net.controller["in_service"] = True
    with pytest.raises(pc.InputError, match=r"controller, index 2.*no profile missing"):
        pc.run_redispatch_series(net)


@pytest.mark.parametrize("kind", ["json", "pickle", "excel"])
def test_timestamps_survive_saving(kind, tmp_path):
    net = wind_farm()
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    times = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    pc.run_redispatch_series(net, {("sgen", "p_mw"): WIND["sgen", "p_mw"].set_axis(times)}, max_confirmed=0)
    path = str(tmp_path / {"json": "net.json", "pickle": "net.p", "excel": "net.xlsx"}[kind])
    getattr(pp, f"to_{kind}")(net, path)
    loaded = getattr(pp, f"from_{kind}")(path)
    assert pd.to_datetime(loaded.res_series_step.time, utc=True).tolist() == times.tolist()
    for name in ("res_series_step", "res_series_branch", "res_series_unit", "res_series_allocation"):
        pd.testing.assert_frame_equal(loaded[name], net[name], check_dtype=False, check_index_type=False)


def test_step_hours_that_contradict_the_timestamps():
    net = wind_farm()
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    profiles = {("sgen", "p_mw"): WIND["sgen", "p_mw"].set_axis(pd.date_range("2024-01-01", periods=4, freq="15min"))}
    with pytest.warns(pc.CongestionWarning, match="0.25 h apart"):
        pc.run_redispatch_series(net, profiles, max_confirmed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pc.run_redispatch_series(net, profiles, max_confirmed=0, step_hours=0.25)
    pc.apply_profiles(net, profiles, "2024-01-01 00:30")
    assert net.sgen.p_mw.tolist() == [5, 65]


GOOD = WIND["sgen", "p_mw"]


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({("sgen", "p_mw"): GOOD.mask(GOOD == 65)}, r"net.sgen, index 1, column 'p_mw'.*NaN.*step 6"),
        ({("sgen", "p_mw"): GOOD.astype(object).mask(GOOD == 65, "n/a")}, "not a number at step 6"),
        ({("sgen", "p_mw"): GOOD.mask(GOOD == 65, np.inf)}, "infinite"),
        (WIND | {("load", "p_mw"): GOOD.iloc[:3]}, r"\('load', 'p_mw'\) is not aligned.*lacks step 9"),
        (WIND | {("load", "p_mw"): GOOD.sort_index()}, "another order"),
        ({("sgen", "p_mw"): GOOD.set_axis([0, 4], axis=1)}, "net.sgen, index 4: does not exist"),
        ({("sgen", "p_mw"): GOOD.set_axis([0, 0], axis=1)}, "several columns"),
        ({("sgen", "p_mw"): GOOD.set_axis([1, 1, 2, 3])}, "repeats step 1"),
        ({("sgen", "p_mw"): GOOD.set_axis(list("abcd"))}, "integers or timestamps"),
        ({("sgen", "p_mw"): GOOD.iloc[:0]}, "no steps"),
        ({("sgen", "p_mv"): GOOD}, "'p_mv'.*not a column"),
        ({("wind", "p_mw"): GOOD}, "not an input table"),
        ({("sgen", "p_mw"): GOOD.values}, "must be a DataFrame"),
        ({("sgen", "min_p_mw"): GOOD, ("sgen", "max_p_mw"): GOOD.clip(upper=62)}, "above max_p_mw at step 6"),
        ({"sgen": GOOD}, r"must be \(table, column\)"),
        ({}, "no values"),
        (None, "no profiles"),
    ],
)
def test_bad_profiles_are_refused_by_name(profiles, message):
    net = wind_farm()
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        pc.run_redispatch_series(net, profiles)
    assert_untouched(net, before)


@pytest.mark.parametrize(
    "option",
    [{"step_hours": 0}, {"n_jobs": 0}, {"client": "here"}, {"pricing": "x"}, {"time_steps": []}, {"block_size": 0}],
)
def test_bad_options(option):
    with pytest.raises(pc.InputError, match=next(iter(option))):
        pc.run_redispatch_series(wind_farm(), WIND, **option)


def test_curtailment_bids_keep_the_users_own():
    net = wind_farm()
    pc.create_bid(net, "sgen", 1, "down", 5.0)
    with pytest.warns(pc.CongestionWarning, match="sgen 1"):
        pc.create_curtailment_bids(net, price=pd.Series({1: 70.0, 0: 60.0}), balancing_price=40.0)
    assert net.redispatch_bid.price.tolist() == [5, 60, 40]
    with pytest.raises(pc.InputError, match="one for each of the 2"):
        pc.create_curtailment_bids(net, price=[1, 2, 3], balancing_price=40.0)


def feeder(*loads_mw):
    """A slack, a line of 50 MW, and loads behind it. The sgen is behind it too."""
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, near)
    pp.create_sgen(net, far, 10.0)
    pp.create_loads(net, [near, far], loads_mw)
    pp.create_line(net, near, far, 10.0, "149-AL1/24-ST1A 110.0")
    net.line["max_p_mw"] = 50.0
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    return net


def test_shedding_needs_a_slack_that_goes_down():
    net, profiles = feeder(0.0, 70.0), {("load", "p_mw"): pd.DataFrame({1: [70.0]})}
    with pytest.warns(pc.CongestionWarning, match="Step 0 failed"):
        assert "No slack bids down" in " ".join(pc.run_redispatch_series(net, profiles, shed_price=1000.0).notes)
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    summary = pc.run_redispatch_series(net, profiles, shed_price=1000.0)
    assert summary.total_cost == pytest.approx(10 * 1000.0)
    assert [note for note in summary.notes if "price is 0" not in note] == []


def test_inflated_bills_are_a_warning_with_their_size():
    # The sgen is 2/3 of all generation, so the loads cause 21 * 2/3 = 14 and -39 * 1/3 = -13 MW: 27 against 1.
    net, profiles = feeder(21.0, 39.0), {("sgen", "p_mw"): pd.DataFrame({0: [100.0]})}
    pp.create_sgen(net, 0, 50.0)
    with pytest.warns(pc.CongestionWarning, match="add up to 27.0 times its cost"):
        pc.run_redispatch_series(net, profiles)
    pc.run_redispatch_series(net, profiles, counterflows="ignore")
    assert net.res_series_allocation.share.tolist() == pytest.approx([1.0, 0.0])
