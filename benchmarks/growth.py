"""How time and memory grow with the grid, and what importing the package costs."""

from collections.abc import Iterator

import numpy as np

from benchmarks import answers, peers
from benchmarks.contest import FAILED, describe, duration, print_table, run, size
from benchmarks.jobs import our_market, our_screen
from benchmarks.measure import import_costs, isolated
from tests.pglib import pglib_case

CASES = ("case118_ieee", "case1354_pegase", "case2869_pegase", "case9241_pegase", "case13659_pegase", "case30000_goc")
IMPORTS = 5


def growth() -> int:
    """Print the table of the PGLib cases, and return the number of failures."""
    header = ("PGLib case", "job", "first call", "warm", "in `rundcpp`", "peak", "added by the call", "answer")
    return print_table("Growth", header, (row for name in CASES for row in _rows(name)))


def _rows(name: str) -> Iterator[dict[str, str]]:
    net = pglib_case(name)
    unit_seconds = run(peers.RUNDCPP, net).seconds
    for job, contestant in (("nodal market", our_market()), ("full N-1 screen", our_screen(answers.confirmed))):
        row = {"PGLib case": name, "job": job}
        try:
            ours = run(contestant, net)
        except Exception as error:
            yield row | {"answer": f"{FAILED}: {describe(error)}"}
            continue
        yield row | {
            "first call": duration(ours.first_seconds),
            "warm": duration(ours.seconds),
            "in `rundcpp`": f"{ours.seconds / unit_seconds:,.1f} x",
            "peak": size(ours.peak_mb),
            "added by the call": size(ours.peak_mb - ours.idle_mb),
            "answer": ours.answer,
        }


def imports() -> int:
    """Print what each import adds, as the median of several new interpreters."""
    modules = ("pandapower", "pp_congestion")
    costs = np.median([isolated(import_costs, *modules) for _ in range(IMPORTS)], axis=0)
    rows = (
        {"import": name, "time": duration(seconds), "memory": size(mb), "of pandapower's time": f"{share:.0%}"}
        for name, (seconds, mb), share in zip(
            ("pandapower", "then pp_congestion"), costs, costs[:, 0] / costs[0, 0], strict=True
        )
    )
    return print_table("Import", ("import", "time", "of pandapower's time", "memory"), rows)
