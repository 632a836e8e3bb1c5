"""Compare the nodal market's cost with the DC costs that PGLib-OPF publishes.

    python -m benchmarks.pglib_costs [--max-buses N] [CASE ...]

PGLib also limits the angle across each branch, which a pandapower net cannot state. A case that misses is
therefore cleared again with those limits as flow limits; if it then matches, they explain the miss.
"""

import argparse
import logging
from collections import Counter

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

import pp_congestion as pc
from pp_congestion.grid.build import build_grid
from tests.pglib import case_names, pglib_dc_case, published_dc_cost

TOLERANCE = 1e-4
MAX_ANGLE_DEGREE = 30.0
"""The limit of every branch in the typical and the api cases."""


def read_case(name: str) -> pandapowerNet:
    """The case in PGLib's DC model, in which a line without reactance has no susceptance and so carries nothing."""
    net = pglib_dc_case(name)
    net.line = net.line[np.isfinite(net.line.x_ohm_per_km)]
    return net


def limit_angles(net: pandapowerNet) -> None:
    """Lower each branch's limit to the flow at which its angle reaches PGLib's limit."""
    branches = build_grid(net).branches
    limit_mw = np.minimum(branches.limit_mw, np.abs(branches.b_mw) * np.deg2rad(MAX_ANGLE_DEGREE))
    for et in set(branches.et):
        own = branches.et == et
        net[et]["max_p_mw"] = pd.Series(limit_mw[own], index=branches.element[own])
        net[et]["max_loading_percent"] = 100.0


def compare(name: str) -> tuple[str, str]:
    """The verdict on one case, and its figures as text."""
    net, published = read_case(name), published_dc_cost(name)
    text = f"published {published:.4e}"
    for verdict in ("matched", "matched with angle limits"):
        try:
            summary = pc.clear_market(net, progress=False)
        except pc.CongestionError as error:
            return "NOT EXPLAINED", f"{text}; {error}"
        if not (summary.secure and summary.confirmed):
            return "NOT EXPLAINED", f"{text}; not confirmed by rundcpp"
        difference = summary.cost / published - 1
        text += f"  cost {summary.cost:,.2f} ({difference:+.1e})"
        if abs(difference) <= TOLERANCE:
            return verdict, text
        limit_angles(net)
    return "NOT EXPLAINED", text


def main() -> None:
    """Print one line for each case, and the counts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="by default all typical and api cases")
    parser.add_argument("--max-buses", type=int, default=13_659)
    options = parser.parse_args()
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    names = options.cases or [name for kind in ("", "api") for name in case_names(kind, max_buses=options.max_buses)]
    counts: Counter[str] = Counter()
    for name in names:
        verdict, text = compare(name)
        counts[verdict] += 1
        print(f"{name:26}{verdict:27}{text}", flush=True)
    print(f"{len(names)} cases: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))


if __name__ == "__main__":
    main()
