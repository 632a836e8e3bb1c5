"""Dtypes, the spelling of a missing value, dead rows and the user's own columns change no answer."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings

import pp_congestion as pc
from pp_congestion.grid.schema import ELEMENTS
from pp_congestion.grid.scratch import scratch_copy
from tests.helpers import assert_untouched, case, flows, slow, solved, two_buses
from tests.random_nets import quick, seeds
from tests.spellings import SPELLINGS, every_element

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
EXCESS_MW = 100 - 60


@cache
def reference(flow):
    return flows(solved(every_element(), flow))


def assert_same_flows(net):
    for flow, run in (("dc", pp.rundcpp), ("ac", pp.runpp)):
        run(work := scratch_copy(net))
        assert flows(work)[reference(flow).index].to_numpy() == pytest.approx(reference(flow).to_numpy(), abs=1e-6)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_pandapowers_flows_and_stays_as_it_is(spelling):
    net = SPELLINGS[spelling](every_element())
    before = copy.deepcopy(net)
    assert_same_flows(net)
    assert pc.find_congestion(net).overloads.loading_percent.to_numpy() == pytest.approx([100 / 0.9])
    for table in ELEMENTS:
        pd.testing.assert_frame_equal(net[table], before[table])


def _answers(net, folder):
    costs = [pc.run_redispatch(net, flow="ac", outages=[("line", 5), ("gen", 2)], overload_price=1e3).cost]
    costs.append(pc.allocate_cost(net).cost)
    profiles = {("load", "p_mw"): pd.DataFrame({0: [80.0, 30.0]}), ("line", "in_service"): pd.DataFrame({5: [1, 0]})}
    costs.append(pc.run_redispatch_series(net, profiles).cost)
    costs.append(pc.clear_market(net, pricing="zonal", zones="zone").cost)
    for suffix in ("html", "xlsx", "json"):
        pc.write_report(net, folder / f"report.{suffix}", overwrite=True)
    loaded = pc.read_grid(folder / "report.json")
    pc.apply_redispatch(loaded)
    return [*costs, *loaded.gen.p_mw]


@pytest.mark.parametrize("spelling", [slow(name) for name in SPELLINGS])
def test_every_spelling_goes_through_studies_series_and_reports(spelling, tmp_path):
    assert _answers(SPELLINGS[spelling](every_element()), tmp_path) == pytest.approx(
        _answers(every_element(), tmp_path)
    )


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_a_missing_flag_is_its_default(missing):
    net = two_buses()
    pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=60.0)
    pp.create_sgen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=60.0)
    pp.create_poly_costs(net, [0, 0, 1, 0], ["ext_grid", "gen", "gen", "sgen"], [1.0, 2.0, 50.0, 0.5])
    for table, column in (("gen", "controllable"), ("gen", "slack"), ("sgen", "controllable")):
        net[table][column] = pd.Series([missing] * len(net[table]), dtype=object)
    assert pc.run_redispatch(net).cost == pytest.approx(EXCESS_MW * (1 + 2))


@pytest.mark.parametrize(
    ("table", "column", "value", "problem"),
    [
        ("load", "in_service", "maybe", "must be True or False"),
        ("load", "in_service", pd.NA, "must be True or False"),
        ("gen", "slack", "no idea", "must be True or False"),
        ("switch", "closed", None, "must be True or False"),
        ("switch", "et", pd.NA, "must be one of"),
        ("load", "bus", 1.5, "names a bus"),
        ("load", "p_mw", pd.Timestamp("2030-01-07"), "is not a number"),
        ("line", "g_us_per_km", [1, 2], "is not a number"),
        ("trafo", "vkr_percent", 50.0, "must not exceed vk_percent"),
        ("trafo", "tap_step_percent", 1.0, "an ideal phase shifter"),
        ("trafo", "tap_pos", "high", "is not a number"),
        ("motor", "cos_phi", 0.0, "must be from -1 to 1"),
        ("ward", "qs_mvar", None, "must be a finite number"),
    ],
)
def test_what_cannot_be_converted_is_named(table, column, value, problem):
    net = every_element()
    net[table][column] = pd.Series([value, *net[table][column][1:]], dtype=object)
    with pytest.raises(pc.InputError, match=f"net.{table}, index 0, column '{column}': {problem}"):
        pc.find_congestion(net, flow="ac")


def test_the_bases_are_converted_and_the_frequency_matters_only_in_ac():
    net = two_buses()
    net["sn_mva"], net["f_hz"] = "100", None
    assert pc.run_redispatch(net).cost == pytest.approx(2 * EXCESS_MW)
    with pytest.raises(pc.InputError, match=r"net\.f_hz must be a positive number"):
        pc.find_congestion(net, flow="ac")


def test_a_label_may_occur_twice_unless_it_is_read():
    net = two_buses()
    pc.create_bid(net, "gen", 0, "up", 2.0)
    for table in ("gen", "gen", "redispatch_bid", "redispatch_bid"):
        net[table].insert(0, "owner", "us", allow_duplicates=True)
    pc.create_bid(net, "ext_grid", 0, "down", 1.0)
    assert pc.run_redispatch(net).cost == pytest.approx(EXCESS_MW * 3)
    net.gen.insert(0, "p_mw", 1.0, allow_duplicates=True)
    with pytest.raises(pc.InputError, match=r"net\.gen, column 'p_mw': occurs twice"):
        pc.run_redispatch(net)


@settings(quick, max_examples=5)
@given(seeds)
@pytest.mark.slow
def test_dead_rows_may_hold_anything(seed):
    random, net = np.random.default_rng(seed), every_element()
    nonsense = [np.nan, None, pd.NA, np.inf, 0, -1, 1e9, "junk"]
    for table in sorted(ELEMENTS.keys() - {"switch"}):
        net[table] = net[table].astype(object)
        share = random.random() ** 2
        row = [nonsense[random.integers(8)] if random.random() < share else cell for cell in net[table].iloc[0]]
        net[table].loc[net[table].index.max() + 1] = pd.Series(row, net[table].columns, object)
        net[table].loc[net[table].index.max(), "in_service"] = False
    assert_same_flows(net)
    assert pc.find_congestion(net).overloads.loading_percent.to_numpy() == pytest.approx([100 / 0.9])


def test_a_dead_bus_needs_no_voltage_and_its_units_no_data():
    net = two_buses()
    dead = pp.create_bus(net, 110.0, in_service=False)
    pp.create_line_from_parameters(net, dead, 1, 50.0, 0.06, 0.4, 300.0, 0.4)
    pp.create_load(net, dead, 1.0)
    expected = solved(net, "ac").res_line.loading_percent[0]
    net.bus.loc[dead, "vn_kv"] = net.load.loc[1, "p_mw"] = np.nan
    assert pc.find_congestion(net, flow="ac").overloads.loading_percent[0] == pytest.approx(expected)


def test_prices_of_dead_units_stop_nothing(tmp_path):
    net = two_buses()
    pp.create_gen(net, 1, 0.0, in_service=False)
    pp.create_load(net, 1, 5.0, in_service=False)
    net.load["shed_price"] = [np.nan, -1.0]
    pp.create_poly_costs(net, [0, 0, 1], ["ext_grid", "gen", "gen"], [1.0, 2.0, 0.0])
    pp.create_pwl_cost(net, 1, "load", [[5, 0, np.nan]])
    net.poly_cost["cp1_eur_per_mw"] = [1.0, 2.0, "ask"]
    assert pc.run_redispatch(net).cost == pytest.approx(EXCESS_MW * 3)
    pc.create_bids(net, ["ext_grid", "gen", "gen"], [0, 0, 1], ["down", "up", "up"], [1.0, 4.0, 0.0])
    net.redispatch_bid["price"], net.redispatch_bid["direction"] = [1.0, 4.0, "ask"], ["down", "up", None]
    assert pc.run_redispatch(net).cost == pytest.approx(EXCESS_MW * 5)
    pc.create_demand_responses(net, [0, 1], 10.0, 2.0, {1.0: 1.0})
    net.demand_response.loc[1, "price"] = np.nan
    assert pc.run_stochastic_redispatch(net).cost == pytest.approx(EXCESS_MW * 5 - 10 * (4 - 2))
    net.gen["in_service"] = True
    with pytest.raises(pc.InputError, match=r"net\.redispatch_bid, index 2"):
        pc.run_redispatch(net)


def test_a_profile_that_switches_a_row_on_does_not_get_stand_in_data():
    net = two_buses()
    pp.create_load(net, 1, np.nan, in_service=False)
    switched = {("load", "in_service"): pd.DataFrame({1: [False, True]})}
    with pytest.raises(pc.InputError, match=r"net\.load, index 1, column 'p_mw'"):
        pc.run_redispatch_series(net, switched)
    pc.run_redispatch_series(net, switched | {("load", "p_mw"): pd.DataFrame({1: [5.0, 5.0]})})
    assert net.res_series_step.cost.to_numpy() == pytest.approx([2 * EXCESS_MW, 2 * (EXCESS_MW + 5)])


@pytest.mark.parametrize("flow", ["dc", "ac"])
def test_facts_and_dc_grids_out_of_service_stop_nothing(flow):
    net = case("zhao14")
    expected = pc.find_congestion(net, flow=flow).overloads.loading_percent.to_numpy()
    pp.create_tcsc(net, 1, 2, 1, -10, 5, 170, in_service=False)
    a, b = pp.create_bus_dc(net, 110), pp.create_bus_dc(net, 110)
    pp.create_vsc(net, 1, a, 0.1, 5, 0.1, in_service=False)
    pp.create_line_dc_from_parameters(net, a, b, 10, 0.1, 1.0, in_service=False)
    before = copy.deepcopy(net)
    pc.ptdf(net)
    assert_untouched(net, before)
    assert pc.find_congestion(net, flow=flow).overloads.loading_percent.to_numpy() == pytest.approx(expected)
