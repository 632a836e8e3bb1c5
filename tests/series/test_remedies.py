"""Curative moves and switching in a series, against one run for each step."""

import copy

import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import indexed, slow
from tests.redispatch.remedy_cases import remedy_case
from tests.redispatch.written_out import remedy_net

OUTAGES = [("line", 0), ("line", 4), ("gen", 1)]
CURATIVE = {"outages": OUTAGES, "curative": True, "outage_probability": dict.fromkeys(OUTAGES, 0.05)}
SWITCHING = {"switching": [("line", 2), ("line", 6), ("line", 11), ("line", 12), ("switch", 1)], "switching_price": 5.0}


def period():
    net = remedy_net(0, "coupler", "open")
    factors = pd.Series([1.0, 0.05, 0.9])
    return net, {(et, "p_mw"): factors.apply(lambda factor, et=et: factor * net[et].p_mw) for et in ("load", "gen")}


@pytest.mark.parametrize(
    "options",
    [slow(CURATIVE), slow(SWITCHING), slow(CURATIVE | SWITCHING), slow(CURATIVE | {"overload_price": 20.0})],
    ids=["curative", "switching", "both", "soft"],
)
def test_each_step_is_its_own_run(options):
    net, profiles = period()
    total = pc.run_redispatch_series(net, profiles, step_hours=0.5, **options)
    steps, bills = net.res_series_step, []
    for step in range(3):
        own = copy.deepcopy(net)
        pc.apply_profiles(own, profiles, step)
        summary = pc.run_redispatch(own, **options)
        names = ["cost", "overload_mw", *["curative_cost"] * ("curative" in options)]
        names += ["switching_cost"] * ("switching" in options)
        assert steps.loc[step, names].tolist() == pytest.approx([getattr(summary, name) for name in names], abs=1e-4)
        assert steps.secure[step] == summary.secure
        if "switching" in options:
            actions = net.res_series_switching[net.res_series_switching.step == step]
            assert indexed(actions).closed.to_dict() == indexed(own.res_redispatch_switching).closed.to_dict()
        pc.allocate_cost(own)
        bills.append(indexed(own.res_allocation).cost)
    assert total.total_cost == pytest.approx(0.5 * steps.cost.sum()) and total.cost > 0
    expected = 0.5 * pd.concat(bills, axis=1).sum(axis=1)
    assert indexed(net.res_series_allocation).cost.to_dict() == pytest.approx(expected.to_dict(), abs=1e-4)


def test_a_permanent_limit_that_an_outage_breaks_is_an_overload_before():
    """An import of 180 MW puts three lines 50 MW above their 130 after an outage, and moves remove 20 of these."""
    net, options = remedy_case("curative_triangle")
    net.line["max_loading_percent_nminus1"], net.line["max_i_ka"] = 200.0, 1.3 * net.line.max_i_ka
    pc.run_redispatch_series(net, {("load", "p_mw"): pd.DataFrame({0: [180.0, 100.0]})}, curative=True, **options)
    assert net.res_series_step.overload_before_mw.tolist() == pytest.approx([150, 0])
    assert net.res_series_step.cost.tolist() == pytest.approx([30 * 60, 0])
    assert net.res_series_branch.congested_hours.tolist() == [1, 1, 1]


@pytest.mark.slow
def test_workers_and_a_checkpoint_change_nothing(tmp_path):
    net, profiles = period()
    pc.run_redispatch_series(net, profiles, **CURATIVE | SWITCHING)
    for n_jobs in (2, 1):  # the second run reads what the first has saved
        other = period()[0]
        pc.run_redispatch_series(
            other, profiles, n_jobs=n_jobs, checkpoint=tmp_path, block_size=1, **CURATIVE | SWITCHING
        )
        for name in ("step", "switching", "allocation"):
            pd.testing.assert_frame_equal(other[f"res_series_{name}"], net[f"res_series_{name}"], atol=1e-6)
    other.line["switching_price"] = 1.0
    with pytest.raises(pc.InputError, match="belongs to other inputs"):
        pc.run_redispatch_series(other, profiles, checkpoint=tmp_path, block_size=1, **CURATIVE | SWITCHING)


def test_a_search_for_overloads_takes_no_remedies():
    with pytest.raises(pc.InputError, match="cannot go with curative or switching"):
        pc.run_redispatch_series(pc.networks.zhao14(), find_only=True, curative=True)
