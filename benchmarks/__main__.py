"""Time our whole calls beside the peers on the same inputs, check the answers, and print Markdown tables.

The exit status is 1 if a call fails or answers disagree. A missed target shows in the table only.
"""

import argparse
import sys

from benchmarks import contest
from benchmarks.ac import ac_outages, ac_secure, ac_year
from benchmarks.ac_cost import ac_cost
from benchmarks.decomposition import decomposition
from benchmarks.flow_based import flow_based
from benchmarks.germany import germany
from benchmarks.growth import growth, imports
from benchmarks.jobs import CONTESTS as DC_CONTESTS
from benchmarks.measure import hardware, timed, versions
from benchmarks.period import horizons, period, period_growth
from benchmarks.planning import planning
from benchmarks.remedies import remedies

CONTESTS = DC_CONTESTS | {
    job.__name__: job for job in (ac_year, ac_outages, ac_secure, period, remedies, flow_based, decomposition, planning)
}
TABLES = {table.__name__: table for table in (growth, imports, ac_cost, germany, period_growth, horizons)}
JOBS = (*CONTESTS, *TABLES)
PACKAGES = ("pp_congestion", "pandapower", "numpy", "scipy", "pandas", "numba", "highspy", "piqp")
PEERS = ("pypsa", "linopy", "lightsim2grid", "pypowsybl", "power-grid-model")
METHOD = f"""\
Each contestant runs in a new process. Our time is the whole call, from the net to the result tables, with its
checks; a peer's time leaves out converting the net. The first call includes late imports and loading compiled
code. Ratios use the median of up to {contest.WARM_CALLS} further calls, each on a new copy of the input; a peer
that takes over {contest.SLOW_SECONDS:g} s is timed once. The peak is the resident memory of the whole process up to
the end of the first call, with its imports and the net."""


def run(jobs: list[str]) -> int:
    """Print the tables of the jobs, and return the number of failures."""
    failures = 0
    if chosen := [CONTESTS[job] for job in jobs if job in CONTESTS]:
        rows = (row for job in chosen for each in job() for row in contest.rows(each))
        failures += contest.print_table("Beside the peers", contest.HEADER, rows)
    return failures + sum(TABLES[job]() for job in jobs if job in TABLES)


def main() -> int:
    """Run the jobs named on the command line, or all."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; by default all")
    jobs = parser.parse_args().jobs or list(JOBS)
    if unknown := [job for job in jobs if job not in JOBS]:
        parser.error(f"no job named {', '.join(unknown)}; choose from {', '.join(JOBS)}")
    contest.silence()
    print(f"Hardware: {hardware()}\n\nVersions: {versions(PACKAGES + PEERS)}\n\n{METHOD}")
    failures, seconds, _ = timed(lambda: run(jobs))
    outcome = f"{failures} {contest.FAILED}: see the rows above" if failures else "No check failed"
    print(f"\n{outcome}. The run took {seconds / 60:.1f} minutes.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
