"""A year of quarter-hours on SimBench 1-HV-mixed--2-sw, beside a loop of ``rundcpp`` that is timed on a sample.

Run with ``python -m benchmarks.series``; ``--workers`` adds ``n_jobs=2`` and a Dask cluster on loopback.
"""

import argparse
import copy
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

import pandapower as pp
import simbench

import pp_congestion as pc
from benchmarks.measure import timed, traced_mb

SAMPLED_STEPS = 100


def power_flows(net: pp.pandapowerNet, profiles: dict, steps: range) -> tuple[float, float]:
    """The seconds that ``rundcpp`` takes for one step; writing the step's values is not counted."""
    net, times = copy.deepcopy(net), []
    pp.rundcpp(net)
    for step in steps:
        pc.apply_profiles(net, profiles, step)
        times.append(timed(partial(pp.rundcpp, net)))
    return fmean(each.seconds for each in times), fmean(each.processor_seconds for each in times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", action="store_true")
    workers = parser.parse_args().workers
    net = simbench.get_simbench_net("1-HV-mixed--2-sw")
    profiles = simbench.get_absolute_values(net, True)
    del net["profiles"]
    pc.create_curtailment_bids(net, price=60.0, balancing_price=80.0)
    count = len(profiles["load", "p_mw"])
    tenth = {key: frame.iloc[::10].copy() for key, frame in profiles.items()}
    run = partial(pc.run_redispatch_series, net, step_hours=0.25, progress=False)
    run(profiles, time_steps=range(10))
    loop = [count * each for each in power_flows(net, profiles, range(0, count, count // SAMPLED_STEPS))]

    def report(name: str, call: Callable[[], Any], *, in_process: bool = True) -> float:
        _, wall, processor = timed(call)
        by_processor = f" ({loop[1] / processor:.0f} times by processor time)" if in_process else ""
        cost = net.res_series_step.cost.sum() / 4
        print(f"{name:26} {wall:6.1f} s, {loop[0] / wall:4.0f} times faster{by_processor}, cost {cost:,.2f}")
        return processor

    print(f"{'loop of rundcpp':26} {loop[0]:6.0f} s for {count:,} steps")
    year = report("the year", partial(run, profiles))
    print(
        f"ten times the steps take {year / timed(partial(run, tenth)).processor_seconds:.1f} times the processor time"
    )
    report("the year with N-1", partial(run, profiles, outages="all", overload_price=1000.0))
    peaks = [traced_mb(partial(run, each)) for each in (tenth, profiles)]
    print(f"peak memory: {peaks[0]:.0f} MB for a tenth of the steps, {peaks[1]:.0f} MB for all")
    if workers:
        from distributed import LocalCluster

        report("n_jobs=2, with its start", partial(run, profiles, n_jobs=2), in_process=False)
        cluster = LocalCluster(host="127.0.0.1", dashboard_address=None, n_workers=2, threads_per_worker=1)
        with cluster, cluster.get_client() as client:
            report("Dask, 2 workers", partial(run, profiles, client=client), in_process=False)


if __name__ == "__main__":
    main()
