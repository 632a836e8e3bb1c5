"""Flow-based and NTC markets."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import pp_congestion as pc
from pp_congestion.grid.build import build_grid
from pp_congestion.market.exchange import domain, extent
from pp_congestion.sensitivity import screen
from tests.helpers import assert_untouched, slow, solved
from tests.market.zoned import REFERENCE, as_rows, flat_domain, in_three_zones, reference_case, ring4
from tests.random_nets import quick, random_net, seeds
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
NTC = {tuple(key.split(">")): mw for key, mw in REFERENCE["ring4"]["ntc"]["capacity_mw"].items()}


def assert_market(net, summary, expected):
    zones = net.res_market_zone.set_index("zone")
    assert summary.cost == pytest.approx(expected["cost"], rel=1e-7)
    assert summary.confirmed
    if expected["prices_unique"]:
        assert zones.price.to_dict() == pytest.approx(expected["price"], abs=1e-5)
    if expected["net_positions_unique"]:
        assert zones.net_position_mw.to_dict() == pytest.approx(expected["net_position_mw"], abs=1e-4)
    if expected["prices_unique"] and expected["net_positions_unique"]:
        assert summary.congestion_income == pytest.approx(expected["congestion_income"], abs=1e-3)
    if expected["dispatch_unique"]:
        left = net.res_market_overload
        assert left.overload_mw[left.outage_et.isna()].sum() == pytest.approx(expected["intact_overload_mw"], abs=1e-4)


@pytest.mark.parametrize(("name", "every"), [("ring4", 5), slow("ring4", 1), slow("case118", 1)])
def test_the_reference_markets(name, every):
    net, outages = reference_case(name)
    for expected in REFERENCE[name]["clearings"][::every]:
        options = {"shift_keys": expected["gsk"], "min_ram": expected["min_ram"]}
        options["outages"] = outages if expected["with_outages"] else None
        if expected["cost"] is None:
            with pytest.raises(pc.InfeasibleError, match=r"These rows cannot hold: .*with a RAM of"):
                pc.clear_market(net, pricing="flow_based", **options)
            continue
        summary = pc.clear_market(net, pricing="flow_based", **options)
        assert_market(net, summary, expected)
        limits = net.res_market_limit
        assert summary.congestion_income == pytest.approx(limits.shadow_price @ limits.ram_mw, abs=1e-5)
        found = pc.flow_based_domain(net, **options)
        assert (found.n_rows, found.n_lifted) == (expected["n_rows"], expected["n_rows_with_amr"])
        assert net.res_domain.ram_mw.sum() == pytest.approx(expected["sum_ram_mw"], abs=0.06)


@pytest.mark.parametrize("name", ["ring4", slow("case118")])
def test_the_reference_domains_and_ntc_markets(name):
    (net, outages), expected = reference_case(name), REFERENCE[name]
    pc.flow_based_domain(net, outages=outages)
    table = net.res_domain.join(net.res_domain_ptdf.sub(net.res_domain_ptdf.ptdf_C, axis=0))
    after = [None if pd.isna(et) else f"{et} {i}" for et, i in zip(table.outage_et, table.outage_element, strict=True)]
    keys = zip(table.et + " " + table.element.astype(str), after, table.direction, strict=True)
    columns = [
        "fmax_mw",
        "frm_mw",
        "fref_mw",
        "f0_mw",
        "amr_mw",
        "ram_mw",
        "max_z2z_ptdf",
        "ptdf_A",
        "ptdf_B",
        "ptdf_C",
    ]
    rows = dict(zip(keys, table[columns].to_numpy(), strict=True))
    for row in expected["domain"]["rows"]:
        assert rows[tuple(row[:3])] == pytest.approx(row[3:], abs=1e-3)

    ntc = {tuple(key.split(">")): mw for key, mw in expected["ntc"]["capacity_mw"].items()}
    summary = pc.clear_market(net, pricing="ntc", ntc=ntc)
    assert_market(net, summary, expected["ntc"])
    borders = net.res_market_exchange
    assert borders.shadow_price @ borders.ntc_mw == pytest.approx(summary.congestion_income, abs=1e-2)
    assert summary.congestion_rent == pytest.approx(summary.congestion_income)


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
@settings(quick, max_examples=5)
@given(seeds)
def test_the_domain_and_its_market_are_those_written_out(large, seed):
    net, min_ram = in_three_zones(random_net(seed)), [0.0, 0.3, 0.7][seed % 3]
    outages = [("line", 0), ("line", 3), ("line", 5)]
    options = {"outages": outages, "shift_keys": "flat", "min_ram": min_ram, "threshold": 0.2}
    expected = flat_domain(net, outages, 0.1, min_ram, 0.2)
    with pytest.MonkeyPatch.context() as patch:
        if large:
            patch.setattr(screen, "CACHE_ENTRIES", 0)
            patch.setattr(domain, "COMPILED_PAIRS", 0)
            patch.setattr(domain, "CHUNK", 7)
        pc.flow_based_domain(net, **options)
        rows = as_rows(net)
        assert rows.keys() == expected.keys()
        assert np.allclose(list(rows.values()), [expected[key] for key in rows], atol=1e-7)
        _, ram, *ptdf = np.array([expected[key] for key in rows]).T

        def farthest(direction):
            terms = {"A_ub": np.transpose(ptdf), "b_ub": ram, "A_eq": np.ones((1, 3)), "b_eq": [0]}
            return -linprog(-direction, bounds=(None, None), **terms).fun

        zones = net.res_domain_zone
        assert zones.max_net_position_mw.tolist() == pytest.approx([farthest(each) for each in np.eye(3)], abs=1e-5)
        assert zones.min_net_position_mw.tolist() == pytest.approx([-farthest(-each) for each in np.eye(3)], abs=1e-5)
        reached = [farthest(own) >= room - 1e-6 for own, room in zip(np.transpose(ptdf), ram, strict=True)]
        assert net.res_domain.presolved.tolist() == reached

        units = pd.concat([net[row.et].loc[[row.element]] for row in net.poly_cost.itertuples()])
        inside = (net.bus.zone[units.bus].to_numpy() == np.array(list("ABC"))[:, None]) * 1.0
        load_mw = net.load.p_mw.groupby(net.bus.zone[net.load.bus].to_numpy()).sum().reindex(list("ABC"), fill_value=0)
        terms = {"A_ub": np.transpose(ptdf) @ inside, "b_ub": ram + load_mw.to_numpy() @ ptdf}
        terms |= {"A_eq": np.ones((1, len(units))), "b_eq": [load_mw.sum()]}
        best = linprog(net.poly_cost.cp1_eur_per_mw, bounds=units[["min_p_mw", "max_p_mw"]].to_numpy(), **terms)
        if best.success:
            summary = pc.clear_market(net, pricing="flow_based", **options)
            limits = net.res_market_limit
            assert (summary.cost, summary.confirmed) == (pytest.approx(best.fun), True)
            assert summary.congestion_income == pytest.approx(limits.shadow_price @ limits.ram_mw, abs=1e-5)
        else:
            with pytest.raises(pc.InfeasibleError):
                pc.clear_market(net, pricing="flow_based", **options)


@settings(quick, max_examples=4)
@given(seeds)
def test_a_zone_for_each_bus_gives_the_nodal_market(seed):
    net = random_net(seed)
    pp.create_dcline(net, 1, 5, 3.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=10.0)
    options = {"outages": [("line", 0), ("line", 4)], "overload_price": 500.0}
    nodal, price = pc.clear_market(net, **options), net.res_market_bus.price
    exact = {"shift_keys": "flat", "frm": 0, "min_ram": None, "threshold": 0, "zones": {b: b for b in net.bus.index}}
    summary = pc.clear_market(net, pricing="flow_based", **options, **exact)
    assert summary.cost + summary.overload_cost == pytest.approx(nodal.cost + nodal.overload_cost)
    assert np.allclose(net.res_market_bus.price, price)


def test_a_large_domain_stores_the_rows_that_matter(monkeypatch):
    net = in_three_zones(random_net(3))
    whole = pc.flow_based_domain(net, outages="line", min_ram=0.2)
    rows = as_rows(net)
    monkeypatch.setattr(extent, "MAX_ROWS", 10)
    summary = pc.flow_based_domain(net, outages="line", min_ram=0.2)
    assert (summary.n_rows, summary.exact) == (whole.n_rows, False)
    assert summary.n_stored < whole.n_rows / 3
    pd.testing.assert_frame_equal(summary.zones, whole.zones)
    assert all(rows[key] == pytest.approx(values) for key, values in as_rows(net).items())
    assert "only the rows of the intact grid" in " ".join(summary.notes)


def test_each_branch_can_have_its_own_margin_and_floor():
    net = ring4()
    net.line["margin"] = [0.2, np.nan, 0.0, np.nan]
    pc.flow_based_domain(net, frm="margin", min_ram={("line", 0): 0.5, None: None}, critical=[("line", 0), ("line", 2)])
    forward = net.res_domain.query("direction == 1")
    assert forward[["element", "frm_mw", "ram_mw"]].to_numpy().ravel() == pytest.approx([0, 80, 200, 2, 0, 360])


def test_own_shift_keys_are_scaled_to_their_zone():
    net = ring4()
    pc.flow_based_domain(net, shift_keys={0: 30, 1: 10, 2: 1, 3: 5})
    assert net.res_domain_ptdf.iloc[0].tolist() == pytest.approx([1 / 16, -1 / 4, 0])


def test_an_empty_domain_names_its_rows():
    """Line 0 carries 330 MW without exchange. No trade takes it below 45 MW before line 2 or 3 is full."""
    net = ring4()
    net.line.loc[0, "max_i_ka"] /= 8
    before = copy.deepcopy(net)
    with pytest.raises(pc.InfeasibleError, match=r"domain is empty.*line 0 with a RAM of -285.00 MW") as error:
        pc.flow_based_domain(net, min_ram=None)
    assert len(error.value.overloads) > 1
    with pytest.raises(pc.InfeasibleError, match=r"line 0 with a RAM of -285.00 MW"):
        pc.clear_market(net, pricing="flow_based", min_ram=None)
    assert_untouched(net, before)
    assert pc.clear_market(net, pricing="flow_based", min_ram=None, overload_price=100).overload_cost > 0


def with_an_island():
    """Zone D has its own slack at 5, behind a dcline of 100 MW to bus 2."""
    net = ring4()
    bus = pp.create_bus(net, 100.0, zone="D")
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0.0, max_p_mw=500.0), "ext_grid", 5.0)
    pp.create_dcline(net, bus, 2, 20.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=100.0)
    return net


def test_a_dcline_trades_between_zones():
    """With NTC, its 100 MW at 5 take the place of B's at 50."""
    net = with_an_island()
    summary = pc.clear_market(net, pricing="ntc", ntc=NTC)
    assert (summary.cost, summary.congestion_income) == pytest.approx((21_200 - 4500, 6800 + 4500))
    assert net.res_market_zone.net_position_mw.tolist() == pytest.approx([180, -260, -20, 100])
    summary = pc.clear_market(net, pricing="flow_based", min_ram=0.2)
    limits, units = net.res_market_limit, net.res_market_unit
    assert summary.confirmed
    assert summary.congestion_income == pytest.approx(
        summary.congestion_rent + units.revenue[units.et == "dcline"].sum()
    )
    zones = pc.flow_based_domain(net, min_ram=0.2).zones.set_index("hub")
    assert zones.loc["D", "net_position_mw":].tolist() == pytest.approx([20, -100, 100])
    position = np.r_[net.res_market_zone.net_position_mw, -100, 100]
    room = net.res_domain.ram_mw - net.res_domain_ptdf.to_numpy() @ position
    assert (room.min(), (room < 1e-6).sum()) == pytest.approx((0, len(limits)), abs=1e-6)


def test_a_dcline_within_a_zone_stays_at_its_schedule():
    net = ring4()
    pp.create_dcline(net, 0, 1, 50.0, 2.0, 0.0, 1.0, 1.0, max_p_mw=100.0)
    assert pc.clear_market(net, pricing="flow_based").confirmed
    assert net.res_market_unit.query("et == 'dcline'").p_mw.tolist() == [50]


def test_ntc_names_the_zone_that_cannot_balance():
    net = ring4()
    net.gen.loc[2, "max_p_mw"] = 100.0
    with pytest.raises(pc.InfeasibleError, match=r"zone B would have to import 40.00 MW more"):
        pc.clear_market(net, pricing="ntc", ntc=NTC)
    with pytest.warns(pc.CongestionWarning, match="no entry for A to C"):
        pc.clear_market(net, pricing="ntc", ntc={("A", "B"): 500})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pricing": "ntc"}, "needs the capacities"),
        ({"pricing": "ntc", "ntc": {("A", "X"): 1}}, "the zones are A, B, C"),
        ({"pricing": "ntc", "ntc": {("A", "B"): -1}}, "the ntc of"),
        ({"pricing": "ntc", "ntc": {"AB": 1}}, "each key of ntc"),
        ({"pricing": "zonal", "min_ram": 0.2}, "min_ram is only used with pricing='flow_based'"),
        ({"min_ram": 70}, "min_ram, a share of the limit"),
        ({"frm": "margin"}, "a column of the branches"),
        ({"frm": {("line", 9): 0.1}}, "does not exist"),
        ({"shift_keys": "merit"}, "shift_keys must be one of"),
        ({"shift_keys": {0: 1.0}}, "no weight to any supplied bus of zone B, C"),
        ({"shift_keys": {0: -1.0}}, "at least 0"),
        ({"zones": {0: "A"}}, "has no zone"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.clear_market(ring4(), **({"pricing": "flow_based"} | options))


def test_one_call_shows_what_a_higher_floor_gains_and_costs():
    net = ring4()
    table = pc.compare_markets(net, min_ram=[0.2, 0.7], ntc=NTC, price_rule="cost", move_price=0).table
    expected = {"flow_based: min_ram 0.2": 17_700, "flow_based: min_ram 0.7": 14_727.2727, "ntc": 21_200}
    assert table.generation_cost[3:].to_dict() == pytest.approx(expected)
    assert (table.generation_cost + table.redispatch_cost)[3:5].tolist() == pytest.approx([17_750] * 2)
    assert pc.score_zones(net, pricing="flow_based", min_ram=0.2).cost_above_nodal == pytest.approx(-50)


@pytest.mark.slow
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"pricing": "ntc", "ntc": NTC},
        {"pricing": "flow_based", "min_ram": 0.2, "shift_keys": "output", "outages": [("line", 2)]},
        {"pricing": "flow_based", "min_ram": 0.2, "base_case": "nodal"},
    ],
)
def test_each_step_of_a_series_is_its_own_market(options, coupled):
    net, level = with_an_island(), [0.6, 1.0, 0.8]
    if coupled:
        net.gen["ramp_up_mw_per_h"] = 1e4
    profiles = {(et, "p_mw"): pd.DataFrame(np.outer(level, net[et].p_mw)) for et in ("load", "gen")}
    summary = pc.run_market_series(net, profiles, **options)
    pc.run_redispatch_series(net, profiles, price_rule="cost", overload_price=1e4, **options)
    assert summary.confirmed
    for step, share in enumerate(level):
        own = with_an_island()
        own.load["p_mw"] *= share
        own.gen["p_mw"] *= share
        single = pc.clear_market(own, **options)
        assert net.res_market_series_step.cost[step] == pytest.approx(single.cost)
        assert net.res_market_series_step.overload_mw[step] == pytest.approx(single.overload_mw, abs=1e-6)
        for table in (net.res_market_series_position, net.res_series_position):
            found = table[table.step == step][own.res_market_zone.columns].reset_index(drop=True)
            pd.testing.assert_frame_equal(found, own.res_market_zone, atol=1e-6)


@pytest.mark.slow
def test_a_storage_shifts_energy_between_the_steps_of_a_coupled_market():
    """B's price is 10 when its load is low and 50 when not, so 20 MWh save 800."""
    net = ring4()
    profiles = {("load", "p_mw"): pd.DataFrame(np.outer([0.1, 1.0], net.load.p_mw))}
    for options in ({"pricing": "ntc", "ntc": NTC}, {"pricing": "flow_based", "min_ram": 0.0, "base_case": "uniform"}):
        own = copy.deepcopy(net)
        plain = pc.run_market_series(own, profiles, **options).total_cost
        pp.create_storage(own, 2, 0.0, 20.0, soc_percent=0.0, min_p_mw=-20, max_p_mw=20, controllable=True)
        summary = pc.run_market_series(own, profiles, **options)
        assert own.res_market_series_storage.e_mwh.tolist() == pytest.approx([20, 0])
        assert summary.confirmed
        assert options["pricing"] != "ntc" or plain - summary.total_cost == pytest.approx(800)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAPS)
def test_on_every_trap_the_net_positions_are_what_rundcpp_sends_out(name):
    net = trap_net(name)
    grid = build_grid(net)
    net.bus["zone"] = np.where(grid.bus_node == grid.bus_node[2], "B", "A")
    for et in ("gen", "ext_grid"):
        net[et][["min_p_mw", "max_p_mw"]] = 0.0, 400.0
    pc.flow_based_domain(net, outages="line")
    base = net.res_domain_zone.groupby("island").net_position_mw.sum()
    assert np.allclose(base, 0, atol=1e-6)
    for options in ({"pricing": "flow_based"}, {"pricing": "ntc", "ntc": {("A", "B"): 300, ("B", "A"): 300}}):
        own = copy.deepcopy(net)
        summary = pc.clear_market(own, overload_price=1e3, **options)
        assert summary.confirmed
        if not len(net.dcline):
            assert summary.congestion_income == pytest.approx(summary.congestion_rent, abs=1e-6)
            pc.apply_market(own)
            expected = -solved(own).res_bus.p_mw[net.bus.zone == "B"].sum()
            assert own.res_market_zone.query("zone == 'B'").net_position_mw.sum() == pytest.approx(expected, abs=1e-6)


def test_borders_that_are_not_full_do_not_bind():
    """A gives its 900 MW at 10 and C the last 100 at 30, so 500 MW leave A."""
    net, wide = ring4(), dict.fromkeys(NTC, 5000.0)
    summary = pc.clear_market(net, pricing="ntc", ntc=wide)
    assert (summary.n_binding, summary.congestion_rent, net.res_market_zone.price.tolist()) == (0, 0, [30] * 3)
    assert net.res_market_exchange.p_mw.sum() == pytest.approx(500)
    profiles = {("load", "p_mw"): pd.DataFrame([net.load.p_mw.to_numpy()])}
    assert pc.run_market_series(net, profiles, pricing="ntc", ntc=wide, max_confirmed=0).n_binding == 0


@pytest.mark.slow
def test_the_bills_follow_the_markets_zones_and_name_what_is_left():
    net = ring4()
    assert "move_price" in repr(pc.compare_markets(net, pricing="flow_based", price_rule="cost", frm=0.5, min_ram=0.6))
    pc.clear_market(net, pricing="flow_based", zones={0: "X", 1: "X", 2: "Y", 3: "Y"}, min_ram=1.0)
    pc.apply_market(net)
    pc.run_redispatch(net, price_rule="cost", overload_price=1.0)
    summary = pc.allocate_cost_to_zones(net)
    assert list(summary.bills) == ["X", "Y"]
    assert "for which no zone is billed" in " ".join(summary.notes)
    profiles = {("load", "p_mw"): pd.DataFrame([net.load.p_mw.to_numpy()])}
    assert pc.run_redispatch_series(net, profiles, pricing="flow_based", zones=dict.fromkeys(range(4), "one")).secure
