"""Clear the markets of a period."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import sum_by
from pp_congestion.errors import ConvergenceError, InfeasibleError, InputError, check_choice, shorten
from pp_congestion.grid.columns import flags, labels, numbers, require_elements
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList
from pp_congestion.market.exchange.options import FRM, MIN_RAM, THRESHOLD, Capacities, Exchange, Share, ShiftKeys
from pp_congestion.market.run import PRICINGS
from pp_congestion.market.zonal import ZoneOption
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.redispatch.options import Options
from pp_congestion.series.energies import note_breaches
from pp_congestion.series.job import Detail
from pp_congestion.series.ledger import INFEASIBLE, NOT_CONVERGED, Arrays
from pp_congestion.series.market_results import MarketSeriesSummary, market_tables, summarise_markets
from pp_congestion.series.period import Period
from pp_congestion.series.results import note_findings
from pp_congestion.series.runner import Division

MAX_ROWS = 6_000_000
"""The most rows of the tables of prices and of the dispatch, which then take about 150 MB each."""


def run_market_series(
    net: pandapowerNet,
    profiles: ProfileFrames | None = None,
    *,
    pricing: str = "nodal",
    step_hours: float = 1.0,
    horizon: int | None = None,
    look_ahead: int | None = None,
    final_soc: str = "initial",
    simultaneous: str = "forbid",
    time_steps: Iterable[Any] | None = None,
    zones: ZoneOption = None,
    shift_keys: ShiftKeys = "capacity",
    frm: Share = FRM,
    min_ram: Share | None = MIN_RAM,
    threshold: float = THRESHOLD,
    critical: BranchList | None = None,
    base_case: str = "schedule",
    ntc: Capacities | None = None,
    outages: OutageOption = None,
    overload_price: float | None = None,
    buses: Iterable[int] | None = None,
    max_confirmed: int = 8,
    seed: int = 0,
    n_jobs: int = 1,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> MarketSeriesSummary:
    """Find the cheapest dispatch of a period and its prices, with the energy of storage and the units' ramps.

    It writes ``net.res_market_series_price`` (per MWh, for each step and bus), ``_dispatch`` (MW in each unit's own
    sign), ``_storage`` (``p_mw`` is positive when it charges, and ``e_mwh`` is at the end of the step), ``_step``
    (money per hour), and totals over the period. The net's inputs stay as they are.

    A controllable storage starts at ``soc_percent`` and stays from ``min_e_mwh`` to ``max_e_mwh``, with its
    ``charge_efficiency`` and ``discharge_efficiency``. Units keep ``ramp_up_mw_per_h`` and ``ramp_down_mw_per_h``.

    Args:
        profiles, step_hours, time_steps: as in ``run_redispatch_series``.
        pricing, zones, outages, overload_price: as in ``clear_market``.
        shift_keys, frm, min_ram, threshold, critical, base_case, ntc: as in ``clear_market``. Each step has its own
            base case.
        horizon: the number of steps that are solved together. By default one to seven days, the more the smaller
            the net. At the end of each such window, storage is back at its first energy.
        look_ahead: the last steps of a window, which the next one solves again. By default none without ramps, so
            that windows are independent and can run on workers, and with ramps a quarter of ``horizon`` or of a day.
        final_soc: ``"initial"`` ends the period with each storage's first energy, and ``"free"`` with any.
        simultaneous: whether a storage may charge and discharge in one step, which burns energy and pays at negative
            prices: ``"forbid"``, or ``"report"`` to allow it with a warning, as linear models such as PyPSA do.
        buses: those whose price is kept for each step. By default all; beyond six million rows, those with most load.
        max_confirmed, seed, n_jobs, client, checkpoint, progress: as in ``run_redispatch_series``.

    Raises:
        InfeasibleError: some step has no dispatch. The message names it, and the ramp, storage or branch.

    Example:
        >>> import pandapower as pp
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pp.create_storage(net, 2, 0, 40, soc_percent=0, min_p_mw=-20, max_p_mw=20, controllable=True)
        >>> profiles = {("load", "scaling"): pd.DataFrame({i: [0.4, 1.0] for i in net.load.index})}
        >>> summary = pc.run_market_series(net, profiles)
        >>> net.res_market_series_storage.e_mwh.round(1).tolist()
        [20.0, 0.0]
    """
    check_choice("pricing", pricing, PRICINGS)
    check_choice("simultaneous", simultaneous, ("forbid", "report"))
    exchange = Exchange(shift_keys, frm, min_ram, threshold, critical, base_case, ntc)
    how = Division(
        horizon=horizon, look_ahead=look_ahead, seed=seed, n_jobs=n_jobs, client=client, checkpoint=checkpoint
    )
    period = Period(
        net,
        profiles,
        time_steps,
        options=Options(overload_price=overload_price),
        outages=outages,
        pricing=pricing,
        zones=zones,
        exchange=exchange,
        rule=None,
        find_only=True,
        max_confirmed=max_confirmed,
        step_hours=step_hours,
        final_soc=final_soc,
        one_way=simultaneous == "forbid",
        detail=partial(_detail, buses),
    )
    total = period.run(how, "Clearing", progress, raise_first_failure)
    note_findings(period.model, period.series.steps, total)
    note_breaches(period, total)
    _note_tables(period, total, chosen=buses is not None)
    period.warn()
    tables = market_tables(period, total)
    summary = summarise_markets(period, total, tables)
    period.store("market_series", summary, tables, {"overload_price": overload_price, "simultaneous": simultaneous})
    return summary


def _detail(buses: Iterable[int] | None, net: pandapowerNet, n_steps: int) -> Detail:
    most = MAX_ROWS // n_steps
    n_free = sum(int(flags(net, et, "controllable", default=et in ("gen", "ext_grid")).sum()) for et in UNIT_TYPES)
    if buses is None:
        load_mw = sum_by(
            net.bus.index.get_indexer(labels(net, "load", "bus")) + 1,
            numbers(net, "load", "p_mw", 0.0),
            len(net.bus) + 1,
        )
        return Detail(np.sort(np.argsort(-load_mw[1:], kind="stable")[:most]), n_free <= most)
    if isinstance(buses, str) or not isinstance(buses, Iterable):
        raise InputError(f"buses must list indices of net.bus, not {buses!r}")
    require_elements(net, "bus", wanted := list(buses), "buses")
    if len(rows := pd.unique(net.bus.index.get_indexer(wanted))) > most:
        raise InputError(f"over {n_steps:,} steps, buses can list at most {most:,}")
    return Detail(rows, n_free <= most)


def raise_first_failure(steps: pd.Index, blocks: Iterator[Arrays]) -> Iterator[Arrays]:
    """Pass the blocks on until one has a step without a result."""
    first = 0
    for arrays in blocks:
        status = arrays["step.status"]
        if len(failed := np.flatnonzero(status >= INFEASIBLE)):
            kind = {INFEASIBLE: InfeasibleError, NOT_CONVERGED: ConvergenceError}.get(status[failed[0]], InputError)
            more = f" Step {shorten(steps[first + failed[1:]], 3)} has no dispatch either." * (len(failed) > 1)
            raise kind(f"In step {steps[first + failed[0]]}: {arrays['text.reasons'][0]}{more}")
        first += len(status)
        yield arrays


def _note_tables(period: Period, total: Arrays, *, chosen: bool) -> None:
    study, job, count = period.model.study, period.model.job, len(period.series)
    assert job.detail is not None
    if not chosen and len(job.detail.buses) < len(study.grid.bus):
        study.note(
            f"net.res_market_series_price has only the {len(job.detail.buses):,} buses with most load, to stay within"
            f" {MAX_ROWS:,} rows. Pass buses for others; net.res_market_series_bus sums up all."
        )
    if not job.detail.every_unit:
        study.note("net.res_market_series_dispatch has only storages and units with a ramp; see res_market_series_mix.")
    if job.pricing == "uniform" and (lost := np.isnan(total["step.constrained_cost"])).any():
        study.note(
            f"In {int(lost.sum()):,} of {count:,} steps no dispatch keeps the limits, so the congestion cost is unknown"
            " and their binding hours are missing. Pass overload_price for soft limits."
        )
