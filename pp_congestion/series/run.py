"""Redispatch every step of a period."""

import os
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.shares import METHODS, Rule
from pp_congestion.errors import InputError, check_choice, check_flag, check_number
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList, Slack
from pp_congestion.market.exchange.options import (
    COUPLED,
    FRM,
    MIN_RAM,
    THRESHOLD,
    Capacities,
    Exchange,
    Share,
    ShiftKeys,
)
from pp_congestion.market.run import PRICINGS
from pp_congestion.market.zonal import ZoneOption
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.redispatch.options import MAX_ITERATIONS, TOLERANCE_PERCENT, Options
from pp_congestion.series.confirm import explain_worst_step
from pp_congestion.series.energies import coupling_fields, coupling_tables, note_breaches, position_tables
from pp_congestion.series.ledger import Arrays
from pp_congestion.series.period import Period
from pp_congestion.series.results import SeriesSummary, note_findings, result_tables, summarise
from pp_congestion.series.runner import Division
from pp_congestion.series.zone_bills import zone_bill_results
from pp_congestion.sharing.core import check_rules
from pp_congestion.study.check import MAX_AC_OUTAGES


def run_redispatch_series(
    net: pandapowerNet,
    profiles: ProfileFrames | None = None,
    *,
    step_hours: float = 1.0,
    time_steps: Iterable[Any] | None = None,
    pricing: str | None = None,
    zones: ZoneOption = None,
    shift_keys: ShiftKeys = "capacity",
    frm: Share = FRM,
    min_ram: Share | None = MIN_RAM,
    threshold: float = THRESHOLD,
    critical: BranchList | None = None,
    base_case: str = "schedule",
    ntc: Capacities | None = None,
    flow: str = "dc",
    sensitivity: str | None = None,
    outages: OutageOption = None,
    shed_price: float | None = None,
    overload_price: float | None = None,
    correct: bool = True,
    zbus_voltages: str = "flat",
    zbus_shunts: bool = True,
    tolerance_percent: float = TOLERANCE_PERCENT,
    max_iterations: int = MAX_ITERATIONS,
    max_ac_outages: int = MAX_AC_OUTAGES,
    voltage_limits: bool = False,
    voltage_price: float | None = None,
    run_control: bool = False,
    price_rule: str | None = None,
    move_price: float | None = None,
    min_move_mw: float | None = None,
    max_units: int | None = None,
    time_limit_s: float | None = None,
    curative: bool = False,
    outage_probability: Any = 0.0,
    switching: BranchList | None = None,
    max_switchings: int = 1,
    switching_price: float = 0.0,
    radial: bool = False,
    horizon: int | None = None,
    look_ahead: int | None = None,
    final_soc: str = "initial",
    ac_margin_percent: float = 20.0,
    find_only: bool = False,
    allocation: str | None = "ptdf",
    slack: Slack | None = None,
    counterflows: str = "reward",
    generator_share: float = 0.0,
    bill_zones: bool | None = None,
    loop_threshold: float = 0.1,
    split: str = "least_cost",
    max_confirmed: int = 8,
    seed: int = 0,
    n_jobs: int = 1,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block_size: int | None = None,
    progress: bool = True,
) -> SeriesSummary:
    """Redispatch every step of the profiles as ``run_redispatch`` would, and add up the results.

    It writes ``net.res_series_step``, with each step's ``cost`` per hour and ``secure``, and the totals over
    the period in ``res_series_branch``, ``res_series_unit`` and ``res_series_allocation``. A step that fails
    is recorded with its reason, and the run goes on. The net's inputs stay as they are.

    The options from ``flow`` to ``radial`` are those of ``run_redispatch``, for each step. In AC, every step is
    solved in AC, and its voltages in p.u. are in ``res_series_step`` and ``res_series_bus``.

    Args:
        profiles: ``{(table, column): DataFrame}``, with a row for each step (integers or timestamps) and a
            column for each element index. None reads the net's ``ConstControl``s.
        step_hours: how long each step lasts; 0.25 for quarter-hours.
        time_steps: the labels of the steps to run; by default all.
        pricing, zones: first clear a market at each step, as ``clear_market`` and ``apply_market`` do with the same
            ``outages`` and ``overload_price``.
        shift_keys, frm, min_ram, threshold, critical, base_case, ntc: as in ``clear_market``. Each step has its own
            base case.
        horizon, look_ahead, final_soc: as in ``run_market_series``, where storage or a unit with a ramp moves. The
            redispatch leaves each storage with the energy that its schedule has at the end of a window.
        ac_margin_percent: is accepted, and has no effect.
        find_only: move nothing, and only record the overloads and the voltages.
        allocation: the ``method`` of ``allocate_cost``, or None for no allocation.
        slack, counterflows, generator_share: as in ``allocate_cost``.
        bill_zones, loop_threshold, split: share each step's cost among the ``zones`` as ``allocate_cost_to_zones``
            does, which then reports the sums. By default after a flow-based or NTC market.
        max_confirmed, seed: how many steps pandapower's flow confirms: the dearest, the uncongested one nearest to
            a limit, and congested ones drawn at random.
        n_jobs: the number of local processes; -1 uses all cores.
        client: a ``dask.distributed.Client`` to run on.
        checkpoint: a folder that keeps the finished blocks. Call again with the same inputs to resume.
        block_size: the steps that are computed, handed to a worker and saved together. Steps that depend on
            each other go by ``horizon`` instead.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InputError: a profile does not fit the net or the others, or the checkpoint belongs to other inputs.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> profiles = {(et, "scaling"): pd.DataFrame({i: [0.3, 1.0] for i in net[et].index}) for et in ("load", "gen")}
        >>> summary = pc.run_redispatch_series(net, profiles, step_hours=0.5)
        >>> net.res_series_step.cost.round(2).tolist(), round(summary.total_cost, 2)
        ([0.0, 7692.02], 3846.01)
    """
    options = Options(
        flow=flow,
        sensitivity=sensitivity,
        shed_price=shed_price,
        overload_price=overload_price,
        correct=correct,
        zbus_voltages=zbus_voltages,
        zbus_shunts=zbus_shunts,
        tolerance_percent=tolerance_percent,
        max_iterations=max_iterations,
        max_ac_outages=max_ac_outages,
        voltage_limits=voltage_limits,
        voltage_price=voltage_price,
        run_control=run_control,
        price_rule=price_rule,
        move_price=move_price,
        min_move_mw=min_move_mw,
        max_units=max_units,
        time_limit_s=time_limit_s,
        curative=curative,
        outage_probability=outage_probability,
        switching=switching,
        max_switchings=max_switchings,
        switching_price=switching_price,
        radial=radial,
    )
    check_choice("allocation", allocation, (*METHODS, None))
    rule = Rule(
        method=allocation or "ptdf",
        slack=slack,
        counterflows=counterflows,
        generator_share=generator_share,
        zbus_voltages=zbus_voltages,
        zbus_shunts=zbus_shunts,
    )
    check_choice("pricing", pricing, (None, *PRICINGS))
    check_number("ac_margin_percent", ac_margin_percent, most=100)
    check_flag("find_only", find_only)
    if find_only and (curative or switching is not None):
        raise InputError("find_only=True moves and switches nothing, so it cannot go with curative or switching")
    check_choice("bill_zones", bill_zones, (None, False, True))
    check_rules(loop_threshold, split)
    bills = (pricing in COUPLED if bill_zones is None else bill_zones) and not find_only
    exchange = Exchange(shift_keys, frm, min_ram, threshold, critical, base_case, ntc)
    how = Division(
        horizon=horizon,
        look_ahead=look_ahead,
        block_size=block_size,
        seed=seed,
        n_jobs=n_jobs,
        client=client,
        checkpoint=checkpoint,
    )
    period = Period(
        net,
        profiles,
        time_steps,
        options=options,
        outages=outages,
        pricing=pricing,
        zones=zones,
        exchange=exchange,
        rule=rule if allocation and not find_only else None,
        zone_rules={"loop_threshold": loop_threshold, "split": split} if bills else None,
        bills_optional=bill_zones is None,
        find_only=find_only,
        max_confirmed=max_confirmed,
        step_hours=step_hours,
        final_soc=final_soc,
    )
    summary, tables = summarise_period(period, period.run(how, "Redispatching", progress))
    period.store(
        "series", summary, tables, asdict(period.model.job.options) | {"allocation": allocation, "find_only": find_only}
    )
    return summary


def summarise_period(period: Period, total: Arrays) -> tuple[SeriesSummary, dict[str, pd.DataFrame]]:
    """The summary and the result tables. Nothing is written to the net."""
    model, series, step_hours = period.model, period.series, period.model.job.step_hours
    explain_worst_step(model, series, total)
    note_findings(model, series.steps, total)
    note_breaches(period, total)
    period.warn()
    tables = result_tables(model, series.steps, total, step_hours) | coupling_tables(period, total)
    tables |= position_tables(period, total, "res_series_position")
    summary = summarise(model, series.steps, total, tables["res_series_branch"], coupling_fields(period, total))
    lines, bills = zone_bill_results(model, total)
    return replace(summary, breakdown=(*lines, *summary.breakdown)), tables | bills
