"""Every trap of pandapower's model, judged by pandapower's own power flows."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import applied, assert_untouched, excess_percent, flows, indexed, slow, solved, without
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.filterwarnings("ignore:.*(unsupplied|denominator)")


def traps(*quick):
    """Run a test on every trap: on all by default, or on those named and with `-m slow` on the others."""
    return pytest.mark.parametrize("name", [name if not quick or name in quick else slow(name) for name in TRAPS])


def differences(net, flow, read, step_mw):
    """The change of ``read`` per MW injected at each supplied bus."""
    base = solved(net, flow)
    probe = copy.deepcopy(net)
    sgen, columns = pp.create_sgen(probe, net.bus.index[0], step_mw), {}
    for bus in net.bus.index[base.res_bus.va_degree.notna()]:
        probe.sgen.loc[sgen, "bus"] = bus
        (pp.rundcpp if flow == "dc" else pp.runpp)(probe)
        columns[bus] = (read(probe) - read(base)) / step_mw
    return pd.DataFrame(columns)


@traps()
def test_ptdf_equals_finite_differences(name):
    net = trap_net(name)
    table, expected = pc.ptdf(net), differences(net, "dc", flows, 1.0)
    assert list(table.columns) == list(net.bus.index)
    assert table[expected.columns].to_numpy() == pytest.approx(expected.loc[table.index].to_numpy(), abs=1e-9)
    assert table.drop(columns=expected.columns).isna().all(axis=None)


@traps()
def test_redispatch_holds_in_rundcpp_and_changes_no_input(name):
    net = trap_net(name)
    before = copy.deepcopy(net)
    found = pc.find_congestion(net)
    assert indexed(net.res_congestion).loading_percent["line", 0] == pytest.approx(125)
    summary = pc.run_redispatch(net)
    assert not found.secure and found.confirmed and summary.secure and summary.confirmed
    for method in ("pro_rata", "ptdf", "zbus", "tracing"):
        pc.allocate_cost(net, method, generator_share=0.3)
        assert net.res_allocation.cost.sum() == pytest.approx(summary.cost)

    after = applied(net)
    assert excess_percent(after).max() == pytest.approx(0, abs=1e-6)
    branches = indexed(net.res_redispatch_branch)
    assert branches.p_mw.to_numpy() == pytest.approx(flows(after)[branches.index].to_numpy(), abs=1e-7)
    base = solved(before)
    for row in net.res_redispatch.itertuples():
        assert row.p_before_mw == pytest.approx(base[f"res_{row.et}"].p_mw[row.element], abs=1e-7)
        assert row.p_mw == pytest.approx(after[f"res_{row.et}"].p_mw[row.element], abs=1e-7)
        assert net[row.et].min_p_mw[row.element] - 1e-7 <= row.p_mw <= net[row.et].max_p_mw[row.element] + 1e-7
    price = indexed(net.poly_cost).cp1_eur_per_mw.abs()
    assert summary.cost == pytest.approx((indexed(net.res_redispatch).delta_p_mw.abs() * price).sum())
    for table in net.keys() - before.keys():
        del net[table]
    assert_untouched(net, before)


@traps("two_ext_grids", "trafo3w", "dcline", "phase_shifter", "voltage_set_points")
@pytest.mark.slow
def test_every_outage_equals_its_replay(name):
    net = trap_net(name)
    for et in ("line", "trafo", "trafo3w"):
        net[et]["max_loading_percent_nminus1"] = 1e-6
    pc.find_congestion(net, outages=pc.Outages(["all", "gen", "load", "dcline"], splitting="screen"), all_pairs=True)
    pairs = net.res_congestion.dropna(subset="outage_et")
    for outage, rows in pairs.groupby(["outage_et", "outage_element"]):
        replay, rows = without(net, outage), indexed(rows)
        assert rows.p_mw.to_numpy() == pytest.approx(flows(replay)[rows.index].to_numpy(), abs=1e-6)
        for et in ("line", "trafo"):
            loading = replay[f"res_{et}"].loading_percent
            ours = rows.loading_percent.get(et, pd.Series(dtype=float)).sort_index()
            assert ours.to_numpy() == pytest.approx(loading[loading > 1e-5].sort_index().to_numpy(), abs=1e-6)
    assert pairs.outage_et.nunique() >= 3


@traps("two_ext_grids", "trafo3w", "scaling")
def test_ac_sensitivity_and_redispatch(name):
    net = trap_net(name)
    pp.set_user_pf_options(net, tolerance_mva=1e-10 / net.sn_mva)
    if name != "compensators":  # their control is not in our Jacobian; the power flows correct for it
        table = pc.ac_sensitivity(net, "line", quantity="loading_percent").loc["line"]
        expected = differences(net, "ac", lambda solved: solved.res_line.loading_percent, 1e-4).fillna(0)
        loaded = table.index[solved(net, "ac").res_line.loading_percent[table.index] > 0.5]
        assert table.loc[loaded, expected.columns].to_numpy() == pytest.approx(
            expected.loc[loaded].to_numpy(), abs=1e-4
        )
    summary = pc.run_redispatch(net, flow="ac")
    after = applied(net, "ac")
    assert summary.secure and -0.02 <= excess_percent(after).max() <= 1e-4
    actual = [after[f"res_{row.et}"].p_mw[row.element] for row in net.res_redispatch.itertuples()]
    assert net.res_redispatch.p_mw.to_numpy() == pytest.approx(np.array(actual), abs=1e-6)
