"""Markets over a period."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from pp_congestion.series import market_run, runner
from tests.helpers import assert_untouched, excess_percent, slow, without
from tests.period.nets import (
    REFERENCE,
    assert_energies,
    assert_ramps,
    pglib_day,
    random_period,
    replayed,
    two_bus,
    written_out_cost,
)
from tests.random_nets import quick, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def prices(net, bus):
    return net.res_market_series_price.query("bus == @bus").price.tolist()


@pytest.mark.parametrize(
    ("terms", "step_hours", "cost", "at_the_load"),
    [
        ({"storage": False}, 1.0, 6000, [10, 10, 50, 50]),
        ({}, 1.0, 4700, [10, 10, 50, 50]),
        ({"storage": False, "ramp": 10}, 1.0, 9200, [-110, 50, 50, 50]),
        ({"ramp": 10}, 0.5, 3115, [-96, 36, 50, 50]),
        ({"ramp": 10}, 1.0, 5100, None),
    ],
)
def test_the_hand_worked_cases(terms, step_hours, cost, at_the_load):
    net, profiles = two_bus(**terms)
    summary = pc.run_market_series(net, profiles, step_hours=step_hours, max_confirmed=1)
    assert (summary.total_cost, summary.gap) == pytest.approx((cost, 0))
    assert summary.secure
    assert summary.confirmed
    assert at_the_load is None or prices(net, 1) == pytest.approx(at_the_load, abs=1e-8)
    assert_energies(net, net.res_market_series_storage, step_hours)


def test_the_totals_of_a_period():
    net, profiles = two_bus()
    net.gen["type"], net.bus["zone"] = "wind", ["north", "south"]
    summary = pc.run_market_series(net, profiles, max_confirmed=0)
    assert (summary.congestion_rent, summary.n_binding) == pytest.approx((2 * 100 * 40, 2))
    assert summary.load_payment == pytest.approx(100 * 10 + 260 * 50)
    assert net.res_market_series_branch[["binding_hours", "reinforcement_value"]].iloc[0].tolist() == pytest.approx(
        [2, 80]
    )
    types = net.res_market_series_type.set_index("et")
    assert types.loc["storage", ["drawn_mwh", "given_mwh", "revenue"]].tolist() == pytest.approx([50, 36, 1300])
    assert net.res_market_series_mix.query("type == 'wind'").p_mw.sum() == pytest.approx(350)
    assert net.res_market_series_zone.set_index("zone").given_mwh.to_dict() == pytest.approx(
        {"north": 350, "south": 60}
    )
    assert net.res_market_series_bus.mean_price.tolist() == pytest.approx([10, 30])


def test_a_uniform_market_leaves_overloads_and_says_what_they_cost():
    net, profiles = two_bus(storage=False)
    summary = pc.run_market_series(net, profiles, pricing="uniform", max_confirmed=2)
    assert (summary.total_cost, summary.congestion_cost, summary.n_insecure) == pytest.approx((3600, 2400, 2))
    assert net.res_market_series_step.overload_mw.tolist() == pytest.approx([0, 0, 40, 20])
    assert summary.confirmed


def test_charging_and_discharging_at_once_is_forbidden_or_reported():
    net, profiles = two_bus([130, 10, 10, 130], ramp=20, max_e_mwh=25.0)
    summary = pc.run_market_series(net, profiles, max_confirmed=0)
    assert (summary.total_cost, summary.gap) == pytest.approx((9150, 0))
    assert_energies(net, net.res_market_series_storage)
    with pytest.warns(pc.CongestionWarning, match="step 1, 2, storage 0 charges and discharges"):
        assert pc.run_market_series(net, profiles, simultaneous="report").total_cost == pytest.approx(8856)
    table = net.res_market_series_storage
    assert table.e_mwh.tolist() == pytest.approx(
        (5 + (0.8 * table.charge_mw - table.discharge_mw / 0.9).cumsum()).tolist()
    )


def test_an_empty_battery_delivers_nothing():
    net, profiles = two_bus([140] * 3, soc_percent=10.0)
    assert pc.run_market_series(net, profiles, final_soc="free", max_confirmed=0).total_cost == pytest.approx(9000)
    net.storage["soc_percent"] = 100.0
    summary = pc.run_market_series(net, profiles, final_soc="free", max_confirmed=0)
    assert summary.total_cost == pytest.approx(9000 - 45 * 0.9 * 50)


@pytest.mark.parametrize(
    ("name", "variant"), [slow(n, v) for n in ("case118", "case1354") for v in REFERENCE[n]["cost"]]
)
def test_the_costs_of_pypsa(name, variant):
    net, profiles = pglib_day(name, storage="storage" in variant, ramps="ramps" in variant)
    summary = pc.run_market_series(net, profiles)
    assert summary.total_cost == pytest.approx(REFERENCE[name]["cost"][variant], rel=1e-7)
    assert summary.secure
    assert summary.confirmed
    assert_energies(net, net.res_market_series_storage)


@pytest.mark.parametrize(("step_hours", "final_soc"), [(1.0, "initial"), slow(0.5, "free")])
@quick
@given(seed=seeds)
def test_random_periods_cost_what_scipy_finds(step_hours, final_soc, seed):
    net, profiles = random_period(seed, 4)
    expected = written_out_cost(net, profiles, step_hours, free_end=final_soc == "free")
    options = {"step_hours": step_hours, "final_soc": final_soc, "max_confirmed": 0}
    if expected is None:
        with pytest.raises(pc.InfeasibleError):
            pc.run_market_series(net, profiles, **options)
        return
    assert pc.run_market_series(net, profiles, **options).total_cost == pytest.approx(expected, rel=1e-7)
    assert_energies(net, net.res_market_series_storage, step_hours, ends=final_soc == "initial")
    assert_ramps(net, net.res_market_series_dispatch, step_hours)


@pytest.mark.parametrize("pricing", ["nodal", slow("uniform"), slow("zonal")])
@pytest.mark.parametrize("ramps", [True, False])
def test_energies_and_ramps_hold_across_the_borders_of_windows(ramps, pricing):
    net, profiles = random_period(3, 14, ramps=ramps)
    net.bus["zone"] = net.bus.index // 3
    options = {"pricing": pricing, "overload_price": 400.0, "max_confirmed": 1}
    whole = pc.run_market_series(net, profiles, **options)
    summary = pc.run_market_series(net, profiles, horizon=4, **options)
    assert (whole.horizon, summary.horizon, summary.confirmed) == (14, 4, True)
    assert pricing != "uniform" or summary.total_cost >= whole.total_cost
    assert_energies(net, net.res_market_series_storage)
    if ramps:
        assert_ramps(net, net.res_market_series_dispatch)


@pytest.mark.slow
def test_with_outages_every_step_holds_in_pandapower():
    net, profiles = random_period(1)
    net.line["max_loading_percent_nminus1"] = 200.0
    assert pc.run_market_series(net, profiles, outages="all").secure
    tight = 0.0
    for step in range(6):
        state = replayed(net, profiles, step, net.res_market_series_dispatch)
        for line in net.line.index:
            tight = max(tight, excess_percent(without(state, ("line", line)), "max_loading_percent_nminus1").max() + 1)
    assert tight == pytest.approx(1, abs=1e-3)


def test_a_profile_that_changes_the_grid_keeps_the_steps_together():
    net, profiles = two_bus()
    profiles["line", "max_loading_percent"] = pd.DataFrame({0: [100.0, 100.0, 100.0, 50.0]})
    assert pc.run_market_series(net, profiles).total_cost == pytest.approx(4700 + 50 * 40)
    assert_energies(net, net.res_market_series_storage)


@pytest.mark.parametrize("ramps", [True, False])
def test_a_checkpoint_resumes_with_the_energies_and_ramps_of_its_last_window(ramps, tmp_path):
    net, profiles = random_period(3, 10, ramps=ramps)
    options = {"horizon": 4, "overload_price": 400.0, "checkpoint": tmp_path, "max_confirmed": 0}
    pc.run_market_series(net, profiles, **options)
    first = copy.deepcopy(net)
    sorted(tmp_path.glob("block-*"))[1].unlink()
    assert 0 < pc.run_market_series(net, profiles, **options).n_resumed < 10
    for name in ("storage", "dispatch", "price"):
        pd.testing.assert_frame_equal(net[f"res_market_series_{name}"], first[f"res_market_series_{name}"])
    net.storage["soc_percent"] += 1
    with pytest.raises(pc.InputError, match="soc_percent"):
        pc.run_market_series(net, profiles, **options)


@pytest.mark.slow
def test_independent_windows_run_on_workers(monkeypatch):
    net, profiles = random_period(3, 12, ramps=False)
    options = {"horizon": 4, "overload_price": 400.0}
    pc.run_market_series(net, profiles, **options)
    expected = net.res_market_series_storage
    monkeypatch.setattr(runner, "run_block", None)
    pc.run_market_series(net, profiles, n_jobs=2, **options)
    pd.testing.assert_frame_equal(net.res_market_series_storage, expected)


def test_an_infeasible_period_names_the_step_and_what_is_to_blame():
    net, profiles = two_bus([20, 20, 90], ramp=10, storage=False)
    net.ext_grid["max_p_mw"] = 50.0
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError, match=r"step 2.*gen 0 would have to pass its ramp_up_mw_per_h by 10.00 MW"):
        pc.run_market_series(net, profiles)
    assert_untouched(net, before)

    net, profiles = two_bus([100, 125, 100])
    net.ext_grid["max_p_mw"] = 0.0
    with pytest.raises(pc.InfeasibleError, match=r"In step \d.*line 0.*storage 0"):
        pc.run_market_series(net, profiles)
    profiles["load", "p_mw"].iloc[1] = 190.0
    with pytest.raises(pc.InfeasibleError, match=r"In step 1.*line 0"):
        pc.run_market_series(net, profiles)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("storage", "charge_efficiency", 90.0),
        ("storage", "discharge_efficiency", 0.0),
        ("storage", "soc_percent", 120.0),
        ("storage", "max_e_mwh", 1.0),
        ("gen", "ramp_up_mw_per_h", -1.0),
        ("gen", "ramp_down_mw_per_h", "fast"),
    ],
)
def test_bad_terms_are_refused_by_name(table, column, value):
    net, profiles = two_bus()
    net[table][column] = value
    with pytest.raises(pc.InputError, match=f"net.{table}, index 0, column '{column}'"):
        pc.run_market_series(net, profiles)


def test_a_storage_without_a_state_of_charge_starts_halfway():
    net, profiles = two_bus(soc_percent=np.nan)
    with pytest.warns(pc.CongestionWarning, match="Without soc_percent"):
        pc.run_market_series(net, profiles, max_confirmed=0)
    assert net.res_market_series_storage.e_mwh.iloc[-1] == pytest.approx(27.5)


def test_the_tables_by_step_have_a_size_limit(monkeypatch):
    monkeypatch.setattr(market_run, "MAX_ROWS", 4)
    net, profiles = two_bus()
    summary = pc.run_market_series(net, profiles, max_confirmed=0)
    assert set(net.res_market_series_price.bus) == {1}
    assert set(net.res_market_series_dispatch.et) == {"storage"}
    assert sum("has only" in note for note in summary.notes) == 2
    pc.run_market_series(net, profiles, buses=[0], max_confirmed=0)
    assert prices(net, 0) == pytest.approx([10] * 4)


def test_the_results_survive_saving_and_go_stale_with_the_energy(tmp_path):
    net, profiles = two_bus(soc_percent=100 / 3)
    pc.run_market_series(net, profiles, max_confirmed=0)
    net = pp.from_json_string(pp.to_json(net))
    pc.write_report(net, tmp_path / "report.xlsx")
    net.storage["soc_percent"] = 50.0
    with pytest.raises(pc.StaleResultError, match="soc_percent"):
        pc.study.records.require(net, "market_series", "run_market_series")


def test_one_call_compares_the_designs_over_a_period():
    net, profiles = two_bus()
    net.bus["zone"] = ["north", "south"]
    comparison = pc.compare_markets(net, profiles, price_rule="cost", step_hours=1.0)
    table = comparison.table
    assert table.generation_cost.tolist() == pytest.approx([4700, 3600, 4700])
    assert table.redispatch_cost.tolist() == pytest.approx([0, 1100, 0], abs=1e-6)
    assert (table.congestion_rent["nodal"], comparison.hours) == pytest.approx((8000, 4))
    assert table.secure.all()
    assert "over 4 h" in str(comparison)
    with pytest.raises(pc.InputError, match="need profiles"):
        pc.compare_markets(net, horizon=2)


@pytest.mark.slow
def test_a_trade_is_charged_the_price_differences_of_the_period():
    net, profiles = two_bus(storage=False)
    table = pc.compare_markets(net, profiles, trade=(0, 1, 5.0), step_hours=0.5).table
    assert table.trade_charge.tolist() == pytest.approx([2 * 0.5 * 5 * 40, 0])


def test_a_storage_pays_its_cost_for_all_that_it_discharges():
    net, profiles = two_bus([130, 10, 10, 130], ramp=20, max_e_mwh=25.0)
    pp.create_pwl_cost(net, 0, "storage", [[-30, 0, -1.0], [0, 30, 0.0]])
    summary = pc.run_market_series(net, profiles, simultaneous="report", max_confirmed=0)
    assert summary.total_cost == pytest.approx(8856 + 43.2)


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_storage_ends_as_near_to_its_first_energy_as_its_range_allows(horizon):
    net, profiles = two_bus()
    profiles["storage", "max_e_mwh"] = pd.DataFrame({0: [50.0, 9.0, 50.0, 8.0]})
    pc.run_market_series(net, profiles, horizon=horizon, max_confirmed=0)
    assert net.res_market_series_storage.e_mwh.tolist()[1::2] == pytest.approx([9, 8])
    assert_energies(net, net.res_market_series_storage, ends=False)


def test_an_infeasible_window_is_not_taken_for_an_infeasible_period():
    net, profiles = two_bus([50, 50, 115, 50], soc_percent=0.0, min_e_mwh=0.0)
    net.ext_grid["max_p_mw"] = 0.0
    with pytest.raises(pc.InfeasibleError, match="Only the steps 2 to 3 were solved together"):
        pc.run_market_series(net, profiles, horizon=2)
    assert pc.run_market_series(net, profiles, max_confirmed=1).secure


@slow
def test_at_negative_prices_a_storage_takes_its_ways_in_turn():
    """Each pair of steps can draw 30 MWh and give 0.72 of that back, which earns 20 for each MWh that is lost."""
    net, profiles = two_bus([50] * 48, soc_percent=10.0, min_e_mwh=0.0, min_p_mw=-30.0, max_p_mw=30.0)
    net.poly_cost.loc[net.poly_cost.et == "gen", "cp1_eur_per_mw"] = -20.0
    summary = pc.run_market_series(net, profiles, max_confirmed=1)
    assert summary.total_cost <= -20 * (50 * 48 + 0.95 * 24 * 30 * 0.28)
    assert (net.res_market_series_storage[["charge_mw", "discharge_mw"]].min(axis=1) < 1e-6).all()
