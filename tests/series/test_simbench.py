"""A year of quarter-hours on SimBench's 1-HV-mixed--2-sw, which has three ext_grids in one island."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import applied, excess_percent


@pytest.fixture(scope="module")
def simbench_case():
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-HV-mixed--2-sw")
    profiles = simbench.get_absolute_values(net, True)
    del net["profiles"]
    pc.create_curtailment_bids(net, price=60.0, balancing_price=80.0)
    return net, profiles


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), values in profiles.items():
        net[table].loc[values.columns, column] = values.loc[step]
    return net


@pytest.mark.slow
def test_the_year(simbench_case):
    net, profiles = simbench_case
    year = copy.deepcopy(net)
    summary = pc.run_redispatch_series(year, profiles, step_hours=0.25, progress=False)
    steps = year.res_series_step
    assert len(steps) == 35_136
    assert (summary.secure, summary.confirmed, summary.dearest_checked) == (True, True, True)
    assert summary.total_cost == pytest.approx(140 * summary.curtailed_mwh)
    assert year.res_series_unit.cost.sum() == pytest.approx(summary.total_cost)
    assert year.res_series_allocation.cost.sum() == pytest.approx(summary.total_cost)

    random = np.random.default_rng(0)
    for step in [steps.cost.idxmax(), *random.choice(steps.step[steps.cost > 0], 2)]:
        single = at_step(net, profiles, step)
        assert steps.cost[step] == pytest.approx(pc.run_redispatch(single).cost, rel=1e-7)
        assert excess_percent(applied(single)).max() == pytest.approx(0, abs=1e-4)
    for step in random.choice(steps.step[steps.cost == 0], 2):
        single = at_step(net, profiles, step)
        pp.rundcpp(single)
        assert steps.worst_loading_percent[step] == pytest.approx(100 + excess_percent(single).max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
@pytest.mark.parametrize("options", [{"outages": "all", "overload_price": 1000.0}, {"outages": "all"}, {"flow": "ac"}])
def test_options(simbench_case, options):
    net, profiles = simbench_case
    period, count = copy.deepcopy(net), 12 if "flow" in options else 700
    summary = pc.run_redispatch_series(period, profiles, time_steps=range(0, 35_136, 35_136 // count), **options)
    assert summary.confirmed
    congested = period.res_series_step.query("status == 'redispatched'")
    for row in congested.sample(min(6, len(congested)), random_state=0).itertuples():
        assert row.cost == pytest.approx(pc.run_redispatch(at_step(net, profiles, row.step), **options).cost, rel=1e-6)
    assert len(congested)
