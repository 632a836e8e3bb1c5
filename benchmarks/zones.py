"""Zones and an FTR auction on case9241pegase.

Run with ``python -m benchmarks.zones``; ``--outages`` adds the runs with every outage. Times are also given in
runs of ``rundcpp`` on the same net, and the clustering beside scipy's Ward linkage of the same factors.
"""

import copy
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from scipy.cluster import hierarchy

import pp_congestion as pc
from benchmarks.measure import peak_mb, timed

ZONES, FLOWGATES, BIDS = 25, 50, 1000


def report(name: str, call: Callable[[], Any], unit_seconds: float | None = None) -> float:
    """Print the time of the call and the peak memory of the process so far."""
    took = timed(call).seconds
    print(f"{name:<52}{took:7.2f} s {took / (unit_seconds or took):6.0f} x rundcpp {peak_mb():6.0f} MB", flush=True)
    return took


def with_bids(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy with random bids from gens to loads, a fifth of them for options."""
    net, random = copy.deepcopy(net), np.random.default_rng(0)
    ends = random.choice(net.gen.bus, BIDS), random.choice(net.load.bus, BIDS)
    kind = np.where(random.random(BIDS) < 0.2, "option", "obligation")
    pc.create_ftr_bids(net, *ends, random.uniform(5, 50, BIDS), random.uniform(0, 10, BIDS), kind=kind)
    return net


def main() -> None:
    warnings.simplefilter("ignore")
    net = pn.case9241pegase()
    pp.rundcpp(net)
    unit = report("rundcpp", partial(pp.rundcpp, net))
    gates = [("line", line) for line in net.res_line.loading_percent.nlargest(FLOWGATES).index]
    find = partial(pc.find_zones, net, max_zones=ZONES, progress=False)
    own = report(f"cdf zones, {FLOWGATES} flowgates given", partial(find, flowgates=gates), unit)
    report("the same, connected", partial(find, flowgates=gates, connected=True), unit)
    report("cdf zones, flowgates from the market", find, unit)
    report("price zones", partial(find, method="price"), unit)
    for count, share in ((4, 0.1), (ZONES, 0.02)):
        sized = partial(find, flowgates=gates, max_zones=count, min_load_share=share)
        report(f"{count} cdf zones of {share:.0%} of the load, flowgates given", sized, unit)
        report("the same, connected", partial(sized, connected=True), unit)
    auction = partial(pc.run_ftr_auction, with_bids(net), overload_price=1000.0, progress=False)
    report(f"auction of {BIDS} bids", auction, unit)
    if "--outages" in sys.argv:
        report("cdf zones, flowgates from market and screen", partial(find, outages="all"), unit)
        report("the auction with every outage", partial(auction, outages="all"), unit)
    factors = pc.cdf(net, gates).to_numpy().T
    peer = report("scipy's Ward linkage of the given flowgates alone", partial(hierarchy.ward, factors), unit)
    print(f"find_zones takes {own / peer:.2f} times as long as that")


if __name__ == "__main__":
    main()
