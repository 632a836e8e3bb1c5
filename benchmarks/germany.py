"""The hourly year of SimBench's German grid: uniform market, cost-based N-1 redispatch with soft limits, and bills.

``python -m benchmarks germany`` runs scenario 0. ``python -m benchmarks.germany`` has options for a shorter run.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pp_congestion as pc
from benchmarks.contest import FAILED, describe, duration, print_table, silence, size
from benchmarks.measure import peak_mb, timed
from benchmarks.series import SAMPLED_STEPS, power_flows

OPTIONS = {"pricing": "uniform", "price_rule": "cost", "outages": "all", "overload_price": 1000.0, "n_jobs": 2}
TARGET_RUNDCPP, TARGET_MB = 0.5, 2000.0
POLL_SECONDS = 0.5
PER_STEP, PEAK = f"a step in `rundcpp` (target {TARGET_RUNDCPP:g})", f"peak (target {size(TARGET_MB)})"
HEADER = ("scenario", "steps", "loading", "run", "`rundcpp`", PER_STEP, PEAK, "answer")


def germany(scenario: int = 0, hours: int | None = None) -> int:
    """Print the table, and return the number of failures. On Linux the peak includes the workers'."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:  # unlike a Pool's, it may have workers
        try:
            row = fresh.submit(_row, scenario, hours).result()
        except Exception as error:
            row = {"answer": f"{FAILED}: {describe(error)}"}
    return print_table("A year of Germany", HEADER, [{"scenario": str(scenario)} | row])


def _row(scenario: int, hours: int | None) -> dict[str, str]:
    silence()
    (net, profiles), loading_seconds, _ = timed(partial(pc.networks.simbench_germany, scenario))
    steps = profiles["load", "p_mw"].index[:hours]
    rundcpp_seconds, _ = power_flows(net, profiles, steps[:: max(len(steps) // SAMPLED_STEPS, 1)])
    year = partial(pc.run_redispatch_series, net, profiles, time_steps=steps, progress=False, **OPTIONS)
    (summary, seconds, _), workers_mb = _with_workers_mb(partial(timed, year))
    ratio, mb = seconds / len(steps) / rundcpp_seconds, peak_mb() + workers_mb
    failed = int(net.res_series_step.cost.isna().sum())
    answer = f"cost {summary.total_cost:,.0f}, {len(net.res_series_allocation)} bills"
    return {
        "steps": f"{len(steps):,}",
        "loading": duration(loading_seconds),
        "run": duration(seconds),
        "`rundcpp`": duration(rundcpp_seconds),
        PER_STEP: f"{ratio:.2f}, {'met' if ratio <= TARGET_RUNDCPP else 'missed'}",
        PEAK: f"{size(mb)}, {'met' if mb <= TARGET_MB else 'missed'}",
        "answer": f"{FAILED}: {failed} steps have no answer" if failed else answer,
    }


def _with_workers_mb(call: Callable[[], Any]) -> tuple[Any, float]:
    """What the call returns, and the sum of the peaks of the processes that it starts, read from Linux's /proc."""
    peaks: dict[int, float] = {}
    with ThreadPoolExecutor(1) as thread:
        running, done = thread.submit(call), False
        while not done:
            done = bool(wait([running], POLL_SECONDS).done)
            for worker in multiprocessing.active_children():
                with suppress(OSError, IndexError):  # it has just ended
                    status = Path(f"/proc/{worker.pid}/status").read_text()
                    peaks[worker.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return running.result(), sum(peaks.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", type=int, choices=(0, 1, 2), default=0)
    parser.add_argument("--hours", type=int, help="run only the first hours of the year")
    return germany(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
