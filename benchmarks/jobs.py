"""The jobs that have a target or a peer: their inputs, our call and its rivals."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks import answers, peers
from benchmarks.contest import Contest, Contestant, Disagreement, Rival
from pp_congestion.grid.select import Element
from tests.helpers import case
from tests.pglib import pglib_case

OVERLOAD_PRICE = 1000.0
SAMPLED_OUTAGES, MARKET_OUTAGES, MONITORED_LINES = 100, 50, 1000


def our_market(answer: Any = answers.replayed, **options: Any) -> Contestant:
    """``clear_market`` with the options."""
    return Contestant("`clear_market`", partial(pc.clear_market, progress=False, **options), answer)


def our_screen(answer: Any = answers.worst_outages) -> Contestant:
    """``find_congestion`` with every outage."""
    return Contestant("`find_congestion`", partial(pc.find_congestion, outages="all", progress=False), answer)


def market() -> Iterator[Contest]:
    """The nodal market beside two other optimisers."""
    title, net, ours = "nodal market, PGLib case2869_pegase", pglib_case("case2869_pegase"), our_market(answers.cost)
    yield Contest(title, net, ours, [Rival(peers.rundcopp(), answers.same_cost, faster=25)])
    rival = Rival(peers.pypsa_market(), answers.same_cost, faster=100)
    yield Contest(f"{title} without phase shifts", without_shifts(net), ours, [rival])


def large_market() -> Iterator[Contest]:
    """A market on which ``rundcopp`` does not converge."""
    net = pglib_case("case9241_pegase")
    yield Contest("nodal market, PGLib case9241_pegase", net, our_market(), [Rival(peers.RUNDCPP, within=5)])


def redispatch() -> Iterator[Contest]:
    """The Polish grid at its stock schedule."""
    ours = Contestant("`run_redispatch` and `allocate_cost`", _redispatch_and_allocate, answers.allocated)
    title = "DC redispatch and allocation, case3120sp"
    yield Contest(title, case("case3120sp"), ours, [Rival(peers.RUNDCPP, within=8)])


def _redispatch_and_allocate(net: pandapowerNet) -> Any:
    summary = pc.run_redispatch(net, progress=False)
    pc.allocate_cost(net, progress=False)
    return summary


def screen() -> Iterator[Contest]:
    """Every outage that does not split the grid."""
    net = case("case9241pegase")
    outages = screened_outages(net)
    sample = [outages[i] for i in np.random.default_rng(0).choice(len(outages), SAMPLED_OUTAGES, replace=False)]
    rivals = [
        Rival(peers.contingency_sample(sample, len(outages)), partial(answers.same_overloads, sample), faster=500),
        Rival(peers.lightsim_lodf(net, outages), partial(answers.same_overloads, outages), faster=4),
    ]
    yield Contest("full N-1 screen, case9241pegase", net, our_screen(), rivals, max_mb=1000)


def secure_market() -> Iterator[Contest]:
    """A market that holds after each of some outages."""
    net = without_shifts(pglib_case("case1354_pegase"))
    lines, n_binding = feasible_outages(net, MARKET_OUTAGES)
    title = f"N-1 market, PGLib case1354_pegase without phase shifts, {len(lines)} outages of which {n_binding} bind"
    ours = our_market(answers.cost, outages=[("line", line) for line in lines])
    yield Contest(title, net, ours, [Rival(peers.pypsa_market(lines), answers.same_cost, faster=100)])


def soft_market() -> Iterator[Contest]:
    """A market with every outage, which no dispatch can make secure."""
    title, net = "full N-1 market with soft limits, PGLib case9241_pegase", pglib_case("case9241_pegase")
    ours = our_market(outages="all", overload_price=OVERLOAD_PRICE)
    yield Contest(title, net, ours, [Rival(peers.RUNDCPP, within=300)], max_mb=2000)


def quadratic() -> Iterator[Contest]:
    """Markets with quadratic costs."""
    for name in ("case3022_goc", "case4917_goc", "case10000_goc"):
        title = f"quadratic costs, PGLib {name}"
        yield Contest(title, pglib_case(name), our_market(), [Rival(peers.RUNDCPP, within=50)])


def ac_redispatch() -> Iterator[Contest]:
    """The Polish grid in AC, where some overloads cannot be removed."""
    call = partial(pc.run_redispatch, flow="ac", overload_price=OVERLOAD_PRICE, progress=False)
    ours, net = Contestant("`run_redispatch`", call, answers.replayed), case("case3120sp")
    pp.set_user_pf_options(net, lightsim2grid=False)  # runpp would use it wherever it is installed
    yield Contest("AC redispatch with soft limits, case3120sp", net, ours, [Rival(peers.RUNPP, within=30)])


def powsybl() -> Iterator[Contest]:
    """Sensitivities and a screen. The screen has a smaller grid, since pypowsybl needs minutes for the larger."""
    net = as_powsybl_reads("case9241pegase")
    lines = np.random.default_rng(0).choice(net.line.index, MONITORED_LINES, replace=False).tolist()
    ours = Contestant("`ptdf`", partial(pc.ptdf, branches=[("line", line) for line in lines]), answers.gen_factors)
    title = f"PTDF of {len(lines):,} lines, case9241pegase without phase shifts"
    yield Contest(title, net, ours, [Rival(peers.powsybl_sensitivity(lines), answers.same_factors)])
    net = as_powsybl_reads("case2869pegase")
    outages = screened_outages(net)
    rival = Rival(peers.powsybl_security(net, outages), partial(answers.same_overloads, outages))
    yield Contest("full N-1 screen of the lines, case2869pegase without phase shifts", net, our_screen(), [rival])


def as_powsybl_reads(name: str) -> pandapowerNet:
    """A stock case without phase shifts or losses in shunts, with limits on the lines only, at nominal voltage."""
    net = without_shifts(case(name))
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0
    net.trafo["max_loading_percent"] = net.shunt["p_mw"] = 0.0
    return net


def without_shifts(net: pandapowerNet) -> pandapowerNet:
    """A copy for the peers that ignore phase shifts."""
    net = copy.deepcopy(net)
    net.trafo["shift_degree"] = 0.0
    return net


def screened_outages(net: pandapowerNet) -> list[Element]:
    """The branches whose outage does not split the grid."""
    net = copy.deepcopy(net)
    pc.find_congestion(net, outages="all", progress=False)
    screened = net.res_outage.query("status == 'screened'")
    return list(zip(screened.outage_et, screened.outage_element.tolist(), strict=True))


def feasible_outages(net: pandapowerNet, count: int) -> tuple[list[int], int]:
    """Lines drawn at random whose outages one dispatch withstands, and how many of them bind."""
    net = copy.deepcopy(net)
    lines = np.random.default_rng(0).permutation([i for et, i in screened_outages(net) if et == "line"]).tolist()
    while True:
        try:
            pc.clear_market(net, outages=[("line", line) for line in lines[:count]], progress=False)
            break
        except pc.InfeasibleError as error:
            if not (culprits := set(error.overloads.outage_element.dropna())):
                raise
            lines = [line for line in lines if line not in culprits]
    n_binding = net.res_market_limit.outage_element.nunique()
    if not n_binding:
        raise Disagreement("none of the outages binds")
    return lines[:count], n_binding


CONTESTS = {
    job.__name__: job
    for job in (market, large_market, redispatch, screen, secure_market, soft_market, quadratic, ac_redispatch, powsybl)
}
