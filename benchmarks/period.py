"""Markets over a period with storage and ramps: beside PyPSA, as the period grows, and by ``horizon``.

``python -m benchmarks period period_growth horizons`` runs all three. ``python -m benchmarks.period`` has options
for a shorter run, and ``--pypsa`` takes a PyPSA folder or file in place of SimBench's German grid.
"""

import argparse
import copy
import sys
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks import contest
from benchmarks.contest import Contest, Contestant, Disagreement, Rival, duration, print_table, size
from benchmarks.measure import timed
from benchmarks.peers import pypsa_period
from tests.pglib import pglib_case

DAY, TWO_WEEKS = 24, 336
HORIZONS = (1, 6, 24, 48, 96, 168, None)
TARGET_GROWTH, TARGET_MB = 12.0, 2000.0
LOAD_FACTORS = (
    *(0.70, 0.66, 0.64, 0.63, 0.64, 0.68, 0.78, 0.89, 0.95, 0.97, 0.98, 0.97),
    *(0.94, 0.92, 0.91, 0.92, 0.95, 1.00, 0.99, 0.96, 0.91, 0.85, 0.79, 0.74),
)
STORAGE = pd.DataFrame(
    [
        (6245, -500.0, 500.0, 0.0, 3000.0, 50.0, 0.9, 0.9),
        (3144, -400.0, 300.0, 200.0, 2000.0, 25.0, 0.92, 0.96),
        (117, -200.0, 200.0, 0.0, 400.0, 0.0, 0.95, 0.95),
        (904, -300.0, 400.0, 100.0, 1600.0, 100.0, 0.85, 0.9),
    ],
    columns=[
        *("bus", "min_p_mw", "max_p_mw", "min_e_mwh", "max_e_mwh"),
        *("soc_percent", "charge_efficiency", "discharge_efficiency"),
    ],
)


def pegase(steps: int) -> pandapowerNet:
    """PGLib's case1354 with a daily load curve, four storages, and ramps of 10 % up and 12 % down an hour."""
    net = _for_pypsa(pglib_case("case1354_pegase"))
    rating = net.gen.max_p_mw.where(net.gen.max_p_mw > 0)
    net.gen["ramp_up_mw_per_h"], net.gen["ramp_down_mw_per_h"] = 0.1 * rating, 0.12 * rating
    _add_storage(net, STORAGE)
    loads = np.outer(np.resize(LOAD_FACTORS, steps), net.load.p_mw)
    net["period"] = {("load", "p_mw"): pd.DataFrame(loads, columns=net.load.index)}
    return net


def germany(steps: int) -> pandapowerNet:
    """The first hours of SimBench's German year, with 38 storages of six hours at random buses with load.

    Some loads alone overload their lines, so each gets a reserve at 300 per MWh.
    """
    net, year = _simbench()
    net, rng = _for_pypsa(copy.deepcopy(net)), np.random.default_rng(0)
    net.storage = net.storage.iloc[:0]
    mw, buses = rng.uniform(50, 450, 38).round(), rng.choice(net.load.bus.unique(), 38, replace=False)
    sizes = {"bus": buses, "min_p_mw": -mw, "max_p_mw": mw, "min_e_mwh": 0.0, "max_e_mwh": 6 * mw, "soc_percent": 50.0}
    _add_storage(net, pd.DataFrame(sizes | {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}))
    peak_mw = year["load", "p_mw"].max().clip(lower=0.0)
    reserve = pp.create_sgens(net, net.load.bus[peak_mw.index], 0.0, type="reserve", controllable=True)
    net.sgen.loc[reserve, ["min_p_mw", "max_p_mw"]] = np.c_[0 * peak_mw, peak_mw]
    pp.create_poly_costs(net, reserve, "sgen", 300.0, check=False)
    keys = ("load", "p_mw"), ("sgen", "max_p_mw")
    net["period"] = {key: year[key].iloc[:steps].reset_index(drop=True) for key in keys}
    return net


def from_pypsa(source: str, steps: int) -> pandapowerNet:
    """A PyPSA network, whose snapshots are repeated if there are too few."""
    net, profiles = pc.read_pypsa(source)
    rows = np.arange(steps) % len(next(iter(profiles.values())))
    net["period"] = {key: frame.iloc[rows].reset_index(drop=True) for key, frame in profiles.items()}
    return net


@cache
def _simbench() -> tuple[pandapowerNet, dict]:
    return pc.networks.simbench_germany()


def _for_pypsa(net: pandapowerNet) -> pandapowerNet:
    """PyPSA's optimisation knows neither phase shifts nor the voltages by which pandapower's DC loading goes."""
    net.trafo["shift_degree"] = 0.0
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0
    return net


def _add_storage(net: pandapowerNet, table: pd.DataFrame) -> None:
    index = pp.create_storages(net, table.bus, 0.0, table.max_e_mwh.to_numpy(), controllable=True)
    for column in table.columns.drop("bus"):
        net.storage.loc[index, column] = table[column].to_numpy()


def _clear(horizon: int | None, net: pandapowerNet) -> float:
    options = net.get("series_options", {})
    return pc.run_market_series(net, net.pop("period"), horizon=horizon, progress=False, **options).total_cost


def _ours(horizon: int | None) -> Contestant:
    return Contestant("`run_market_series`", partial(_clear, horizon), _cost)


def _cost(net: pandapowerNet, cost: float) -> float:
    return cost


def _same_cost(ours: float, theirs: float) -> str:
    if not abs(ours - theirs) <= 1e-7 * abs(theirs):
        raise Disagreement(f"the cost is {ours:,.2f}, and PyPSA's {theirs:,.2f}")
    return f"both cost {ours:,.2f}"


def _large(source: str | None, steps: int) -> tuple[str, pandapowerNet]:
    net = from_pypsa(source, steps) if source else germany(steps)
    return f"{net.name if source else 'Germany'} ({len(net.bus):,} buses, {len(net.storage)} storages)", net


def period(source: str | None = None, steps: int = DAY) -> Iterator[Contest]:
    """A day solved as a whole. A PyPSA network of the user's is solved over all its snapshots."""
    rival = Rival(pypsa_period(), _same_cost, faster=10)
    yield Contest(f"case1354, {steps} steps with storage and ramps", pegase(steps), _ours(steps), [rival])
    steps = len(next(iter(pc.read_pypsa(source)[1].values()))) if source else steps
    name, net = _large(source, steps)
    yield Contest(f"{name}, {steps} steps", net, _ours(steps), [Rival(pypsa_period(source), _same_cost, faster=5)])


def period_growth(source: str | None = None, steps: int = DAY) -> int:
    """Print what ten times the steps take with the default ``horizon``, and return the number of failures."""
    ratio, peak = f"ratio (target {TARGET_GROWTH:g})", f"peak (target {size(TARGET_MB)})"
    header = ("grid", f"{steps} steps", f"{10 * steps} steps", ratio, peak)

    def row(name: str, *nets: pandapowerNet) -> dict[str, str]:
        try:
            few, many = (contest.run(_ours(None), net) for net in nets)
        except Exception as error:
            return {"grid": name, ratio: f"{contest.FAILED}: {contest.describe(error)}"}
        times = many.seconds / few.seconds
        verdicts = ["met" if met else "**missed**" for met in (times <= TARGET_GROWTH, many.peak_mb <= TARGET_MB)]
        figures = f"{times:.1f}, {verdicts[0]}", f"{size(many.peak_mb)}, {verdicts[1]}"
        return dict(zip(header, (name, duration(few.seconds), duration(many.seconds), *figures), strict=True))

    cases = [
        ("case1354 with storage and ramps", pegase(steps), pegase(10 * steps)),
        (*_large(source, steps), _large(source, 10 * steps)[1]),
    ]
    return print_table("Ten times the steps of a market", header, (row(*case) for case in cases))


def horizons(source: str | None = None, steps: int = TWO_WEEKS) -> int:
    """Print what each ``horizon`` costs beside the optimum of the whole period, and return the number of failures."""
    name, net = _large(source, steps)
    header = ("horizon", "time", "cost", "above the optimum", "share of the storage's saving")
    idle = copy.deepcopy(net)
    idle.storage["in_service"] = False
    without = _clear(None, idle)  # it also loads the compiled code
    whole = timed(partial(_clear, steps, copy.deepcopy(net)))

    def row(horizon: int | None) -> dict[str, str]:
        label = {None: "the default", steps: f"{steps}, the whole period"}.get(horizon, str(horizon))
        try:
            cost, seconds, _ = whole if horizon == steps else timed(partial(_clear, horizon, copy.deepcopy(net)))
        except pc.CongestionError as error:
            return {"horizon": label, "cost": f"{contest.FAILED}: {contest.describe(error)}"}
        saving = without - whole.result
        kept = f"{100 * (without - cost) / saving:.1f} %" if saving > 1e-9 * abs(without) else "none"
        figures = duration(seconds), f"{cost:,.0f}", f"{100 * (cost / whole.result - 1):.4f} %", kept
        return dict(zip(header, (label, *figures), strict=True))

    chosen = [horizon for horizon in HORIZONS if horizon is None or horizon < steps]
    return print_table(f"Horizons on {name}, {steps} steps", header, map(row, [*chosen, steps]))


def _beside_pypsa(source: str | None, **options: Any) -> int:
    rows = (row for each in period(source, **options) for row in contest.rows(each))
    return print_table("Beside PyPSA", contest.HEADER, rows)


def main() -> int:
    """Print the tables named on the command line, or all."""
    tables = {"period": _beside_pypsa, "period_growth": period_growth, "horizons": horizons}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.period", description=__doc__)
    parser.add_argument("--only", choices=tables, help="one of the tables")
    parser.add_argument("--pypsa", metavar="PATH", help="a PyPSA folder or netCDF file")
    parser.add_argument("--steps", type=int, help=f"by default {DAY}, and {TWO_WEEKS} for the horizons")
    args = parser.parse_args()
    contest.silence()
    options = {} if args.steps is None else {"steps": args.steps}
    return int(sum(tables[name](args.pypsa, **options) for name in ([args.only] if args.only else tables)) > 0)


if __name__ == "__main__":
    sys.exit(main())
