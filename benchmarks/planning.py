"""Hosting capacity beside a bisection and beside one power flow, and a ranking beside one run of its year.

Run with ``python -m benchmarks planning``.
"""

import copy
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks.contest import Contest, Contestant, Disagreement, Rival
from tests.helpers import case

HIGHEST_MW, WITHIN = 64.0, 0.01
"""The bisection starts from this size, and ends once it knows the capacity within that share."""
CANDIDATES = 20
YEAR: dict[str, Any] = {"step_hours": 0.25, "progress": False}


def planning() -> Iterator[Contest]:
    """The three jobs."""
    import simbench

    net = case("mv_oberrhein")
    pp.set_user_pf_options(net, lightsim2grid=False)  # runpp would use it wherever it is installed
    yield Contest(
        "AC hosting capacity of all buses, mv_oberrhein",
        net,
        Contestant("`find_hosting_capacity`", _in_ac, _capacities),
        [
            Rival(
                Contestant("a bisection with `runpp`", _bisection, _as_it_is, _warmed_up), _within_a_percent, faster=50
            )
        ],
    )
    net = simbench.get_simbench_net("1-EHV-mixed--0-sw")
    del net["profiles"]
    yield Contest(
        "DC N-1 hosting capacity of all buses, SimBench 1-EHV-mixed--0-sw",
        net,
        Contestant("`find_hosting_capacity`", _with_outages, _described),
        [Rival(Contestant("one `rundcpp`", pp.rundcpp), within=200)],
    )
    net, profiles = _with_profiles(_year()[0])
    pc.run_redispatch_series(net, profiles, **YEAR)
    pc.propose_reinforcements(net, annual_cost_per_km=25_000.0, annual_cost_per_mva=1_000.0, max_candidates=CANDIDATES)
    yield Contest(
        f"{len(net.reinforcement)} candidates on a year of SimBench 1-HV-mixed--2-sw, and the choice among them",
        net,
        Contestant("`rank_reinforcements`", _rank, _beside_plain_runs, _with_profiles),
        [Rival(Contestant("one run of that year", _series, prepare=_with_profiles), within=10)],
    )


def _in_ac(net: pandapowerNet) -> Any:
    return pc.find_hosting_capacity(net, flow="ac", voltage_limits=True, progress=False)


def _with_outages(net: pandapowerNet) -> Any:
    return pc.find_hosting_capacity(net, outages="all", progress=False)


def _capacities(net: pandapowerNet, summary: Any) -> pd.Series:
    if not summary.confirmed:
        raise Disagreement("pandapower does not confirm the sample")
    return net.res_hosting_capacity.p_mw


def _described(net: pandapowerNet, summary: Any) -> str:
    return f"{len(_capacities(net, summary)):,} buses, {summary.n_outages:,} outages; confirmed by rundcpp"


def _warmed_up(net: pandapowerNet) -> pandapowerNet:
    pp.runpp(net := copy.deepcopy(net))
    return net


def _bisection(net: pandapowerNet) -> pd.Series:
    """Each flow starts from the last one's voltages."""
    new, found = pp.create_sgen(net, net.bus.index[0], 0.0), {}
    for bus in net.bus.index.difference(net.ext_grid.bus):
        net.sgen.loc[new, "bus"], low, high = bus, 0.0, HIGHEST_MW
        while high - low > WITHIN * low:
            net.sgen.loc[new, "p_mw"] = middle = (low + high) / 2
            pp.runpp(net, init="results")
            loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
            low, high = (
                (middle, high) if loading <= 100 and net.res_bus.vm_pu.between(0.9, 1.1).all() else (low, middle)
            )
        found[bus] = (low + high) / 2
    return pd.Series(found)


def _as_it_is(_: Any, result: Any) -> Any:
    return result


def _within_a_percent(ours: pd.Series, theirs: pd.Series) -> str:
    if not (apart := float(np.abs(ours[theirs.index] / theirs - 1).max())) <= WITHIN:
        raise Disagreement(f"a capacity differs by {100 * apart:.2f} %")
    return f"{len(theirs)} buses agree within {100 * apart:.2f} %"


@cache
def _year() -> tuple[pandapowerNet, dict]:
    import simbench

    net = simbench.get_simbench_net("1-HV-mixed--2-sw")
    profiles = simbench.get_absolute_values(net, True)
    del net["profiles"]
    pc.create_curtailment_bids(net, price=60.0, balancing_price=80.0)
    return net, profiles


def _with_profiles(net: pandapowerNet) -> tuple[pandapowerNet, dict]:
    return copy.deepcopy(net), _year()[1]


def _series(given: tuple[pandapowerNet, dict]) -> Any:
    return pc.run_redispatch_series(*given, **YEAR)


def _rank(given: tuple[pandapowerNet, dict]) -> Any:
    return pc.rank_reinforcements(*given, **YEAR)


def _beside_plain_runs(given: tuple[pandapowerNet, dict], summary: Any) -> str:
    """The best measure alone, and the chosen set."""
    (net, profiles), before = given, _series(_with_profiles(given[0])).total_cost
    best = net.res_reinforcement.saving.idxmax()
    for built, saving in (([best], net.res_reinforcement.saving[best]), (summary.chosen, summary.saving)):
        pc.apply_reinforcements(work := copy.deepcopy(net), built)
        if abs(before - _series((work, profiles)).total_cost - saving) > 1e-6 * before or not summary.confirmed:
            raise Disagreement(f"plain runs give another saving for {list(built)}")
    return f"{summary.n_sets} sets run; the savings equal those of plain runs"
