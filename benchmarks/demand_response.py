"""Stochastic redispatch of 20 resources and 200 scenarios on PGLib case1354_pegase.

The target is under a minute and under 2 GB. The peers are one plain redispatch and pandapower's ``rundcopp``,
which would have to run once for each scenario even if the volumes were known.

Run it with ``python -m benchmarks.demand_response``.
"""

import copy

import numpy as np
import pandapower as pp

import pp_congestion as pc
from benchmarks.measure import peak_mb, timed
from tests.pglib import pglib_case

RESOURCES, SCENARIOS, SHED_PRICE = 20, 200, 1000.0
PROBABILITIES = np.array([245, 31, 82, 39, 128, 94]) / 619  # Tabandeh et al. (2015), Table 1


def congested_case():
    """The market's schedule without branch limits, with resources at the loads that relieve the overloads most."""
    net = pglib_case("case1354_pegase")
    market = copy.deepcopy(net)
    for et in ("line", "trafo", "impedance"):
        market[et]["max_loading_percent"], market[et]["max_p_mw"] = 0.0, np.nan
    market.impedance["max_p_mw"] = 1e6
    pp.rundcopp(market)
    for et in ("gen", "sgen"):
        net[et]["p_mw"] = market[f"res_{et}"].p_mw.round(6)
    overloads = pc.find_congestion(net).overloads
    factors = pc.ptdf(net, list(zip(overloads.et, overloads.element, strict=True)))
    relief = (-np.sign(overloads.p_mw.to_numpy()) @ factors[net.load.bus].to_numpy()) * net.load.p_mw.clip(lower=0)
    loads = relief.nlargest(RESOURCES).index
    prices = np.random.default_rng(0).uniform(5, 40, RESOURCES)
    pc.create_demand_responses(net, loads, 0.5 * net.load.p_mw[loads], prices, PROBABILITIES)
    return net


def main():
    net = congested_case()
    options = {"shed_price": SHED_PRICE, "progress": False}
    plain, plain_seconds, _ = timed(lambda: pc.run_redispatch(net, **options))
    opf_seconds = timed(lambda: pp.rundcopp(copy.deepcopy(net))).seconds
    print(f"{plain.n_overloads_before} overloads; without demand response they cost {plain.cost:,.2f} per hour")
    print(f"one run_redispatch {plain_seconds:.2f} s, one rundcopp {opf_seconds:.2f} s")
    for choice in ("samples", "max_scenarios"):
        summary, seconds, _ = timed(lambda c=choice: pc.run_stochastic_redispatch(net, **{c: SCENARIOS}, **options))
        called = net.res_stochastic_resource
        partly = ((called.called_mw > 1e-6) & (called.called_mw < called.enrolled_mw - 1e-6)).sum()
        print(
            f"{choice}={SCENARIOS}: {seconds:.1f} s in {summary.iterations} rounds,"
            f" {seconds / (SCENARIOS * opf_seconds):.3f} of {SCENARIOS} rundcopp,"
            f" {seconds / plain_seconds:.0f} times one run_redispatch; cost {summary.cost:,.2f},"
            f" {(called.called_mw > 1e-6).sum()} resources called, {partly} of them in part;"
            f" secure {summary.secure}, confirmed {summary.confirmed}"
        )
    print(f"peak memory {peak_mb():,.0f} MB")


if __name__ == "__main__":
    main()
