"""Redispatch every step of a period."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.shares import METHODS, Rule
from pp_congestion.errors import InputError, check_choice, check_count, check_flag, check_number, shorten, warn
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.outages import OutageOption, Outages
from pp_congestion.grid.select import Slack
from pp_congestion.market.formulation import Market
from pp_congestion.market.run import PRICINGS
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.profiles.checks import check_profiles
from pp_congestion.profiles.controllers import controllers
from pp_congestion.profiles.model import ProfileFrames, Profiles
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.offers import PRICE_INPUTS
from pp_congestion.redispatch.options import MAX_ITERATIONS, TOLERANCE_PERCENT, Options
from pp_congestion.series.block import Block, run_block
from pp_congestion.series.checkpoint import Checkpoint, describe_inputs
from pp_congestion.series.confirm import confirm_samples, explain_worst_step
from pp_congestion.series.job import Job, SeriesModel
from pp_congestion.series.ledger import Arrays, add_up
from pp_congestion.series.results import SeriesSummary, note_findings, result_tables, summarise
from pp_congestion.series.workers import check_workers, on_cluster, on_cores
from pp_congestion.study.check import MAX_AC_OUTAGES

BLOCK_STEPS = 1000
BLOCK_ENTRIES = 500_000
"""A block's steps times the grid's branches or units, so that each of its arrays takes at most 4 MB."""
SLOW_BLOCK_STEPS = 48
"""The size of blocks in which a step may take a power flow or a zonal market of its own."""


def run_redispatch_series(
    net: pandapowerNet,
    profiles: ProfileFrames | None = None,
    *,
    step_hours: float = 1.0,
    time_steps: Iterable[Any] | None = None,
    pricing: str | None = None,
    zones: ZoneOption = None,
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
    ac_margin_percent: float = 20.0,
    find_only: bool = False,
    allocation: str | None = "ptdf",
    slack: Slack | None = None,
    counterflows: str = "reward",
    generator_share: float = 0.0,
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

    The options from ``flow`` to ``time_limit_s`` are those of ``run_redispatch``, for each step. In AC, every step is
    solved in AC, and its voltages in p.u. are in ``res_series_step`` and ``res_series_bus``.

    Args:
        profiles: ``{(table, column): DataFrame}``, with a row for each step (integers or timestamps) and a
            column for each element index. None reads the net's ``ConstControl``s.
        step_hours: how long each step lasts; 0.25 for quarter-hours.
        time_steps: the labels of the steps to run; by default all.
        pricing, zones: first clear a ``"uniform"``, ``"zonal"`` or ``"nodal"`` market at each step, as
            ``clear_market`` and ``apply_market`` do with the same ``outages`` and ``overload_price``.
        ac_margin_percent: is accepted, and has no effect.
        find_only: move nothing, and only record the overloads and the voltages.
        allocation: the ``method`` of ``allocate_cost``, or None for no allocation.
        slack, counterflows, generator_share: as in ``allocate_cost``.
        max_confirmed, seed: how many steps pandapower's flow confirms: the dearest, the uncongested one nearest to
            a limit, and congested ones drawn at random.
        n_jobs: the number of local processes; -1 uses all cores.
        client: a ``dask.distributed.Client`` to run on.
        checkpoint: a folder that keeps the finished blocks. Call again with the same inputs to resume.
        block_size: the steps that are computed, handed to a worker and saved together.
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
    if zones is not None and pricing != "zonal":
        raise InputError(f"zones are only used with pricing='zonal', not with {pricing!r}")
    check_number("step_hours", step_hours, least=1e-9)
    check_number("ac_margin_percent", ac_margin_percent, most=100)
    check_flag("find_only", find_only)
    check_count("max_confirmed", max_confirmed, least=0)
    check_count("seed", seed, least=0)
    check_count("block_size", 1 if block_size is None else block_size)
    check_workers(n_jobs, client)

    series = check_profiles(net, profiles, time_steps)
    work = series.widest_net(net, run_control=run_control)
    model = SeriesModel(
        Job(
            net=work,
            keys=tuple(series.columns),
            varying=tuple(series.varying().columns),
            options=options,
            outages=outages if isinstance(outages, Outages) else Outages([] if outages is None else outages),
            pricing=pricing,
            zones=_zone_labels(net, work, zones) if pricing == "zonal" else None,
            rule=rule if allocation and not find_only else None,
            find_only=find_only,
            max_confirmed=max_confirmed,
        )
    )
    _note_inputs(model, net, series, step_hours, profiles is not None)
    study = model.study
    first_notes, first_warnings = study.notes.copy(), study.warnings.copy()
    for text in first_warnings:
        warn(text)

    size = block_size or _block_size(model)
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, describe_inputs(model, series, block_size=size, seed=seed))
    runner = _Runner(model, series, size, seed, saved)
    with progress_bar("Redispatching", len(series), "steps", progress) as bar:
        total = add_up(runner.blocks(n_jobs, client, bar), max_confirmed)

    study.notes[:], study.warnings[:] = first_notes, first_warnings
    confirm_samples(model, series, total)
    explain_worst_step(model, series, total)
    note_findings(model, series.steps, total)
    for text in study.warnings[len(first_warnings) :]:
        warn(text)
    tables = result_tables(model, series.steps, total, step_hours)
    summary = summarise(model, series.steps, total, tables["res_series_branch"], step_hours, runner.n_resumed)
    stored = asdict(options) | {
        "step_hours": step_hours,
        "pricing": pricing,
        "allocation": allocation,
        "find_only": find_only,
    }
    study.net = net
    study.store("series", summary, tables, options=stored, also_read=PRICE_INPUTS)
    return summary


class _Runner:
    """Cuts the series into blocks. The cuts never depend on the workers, so neither do the results."""

    def __init__(self, model: SeriesModel, series: Profiles, size: int, seed: int, saved: Checkpoint | None) -> None:
        self.model, self.series, self.size, self.saved = model, series, size, saved
        self.priority = np.random.default_rng(seed).random(len(series))
        self.n_resumed = 0

    def blocks(self, n_jobs: int, client: Any, bar: Any) -> Iterator[Arrays]:
        """The ledger of each block in turn, from the checkpoint where it has one."""
        starts, saved = range(0, len(self.series), self.size), self.saved
        done = {first for first in starts if saved and saved.load(first) is not None}
        todo = (self._block(first) for first in starts if first not in done)
        with closing(self._compute(todo, n_jobs if len(starts) - len(done) > 1 else 1, client, bar)) as computed:
            for first in starts:
                if saved and first in done:
                    arrays = saved.load(first) or run_block(self.model, self._block(first))
                    self.n_resumed += len(arrays["step.cost"])
                else:
                    arrays = next(computed)
                    if saved:
                        saved.save(first, arrays)
                bar.update(first + len(arrays["step.cost"]) - bar.n)
                yield arrays
            next(computed, None)  # lets the pool finish in the ordinary way

    def _block(self, first: int) -> Block:
        steps = slice(first, first + self.size)
        return Block(first, self.series[steps], self.priority[steps])

    def _compute(self, blocks: Iterable[Block], n_jobs: int, client: Any, bar: Any) -> Generator[Arrays, None, None]:
        if client is not None:
            return on_cluster(self.model.job, blocks, client)
        if n_jobs != 1:
            return on_cores(self.model.job, blocks, n_jobs)
        return (run_block(self.model, block, bar.update) for block in blocks)


def _block_size(model: SeriesModel) -> int:
    grid = model.study.grid
    at_once = model.warm or (model.job.find_only and not model.grid_keys)
    most = BLOCK_STEPS if at_once and model.job.pricing != "zonal" else SLOW_BLOCK_STEPS
    if model.job.options.is_ac and (model.solver is None or len(model.study.screen.screened)):
        most = SLOW_BLOCK_STEPS
    return int(np.clip(BLOCK_ENTRIES // max(len(grid.branches), len(grid.units)), 16, most))


def _zone_labels(net: pandapowerNet, work: pandapowerNet, zones: ZoneOption) -> pd.Series:
    """The zones by bus. They are read from the user's net, to which those of ``find_zones`` belong."""
    return read_zones(net, build_grid(work), zones).label


def _note_inputs(
    model: SeriesModel, net: pandapowerNet, series: Profiles, step_hours: float, profiles_given: bool
) -> None:
    study = model.study
    if model.job.pricing is not None:
        Market(study)  # refuses unusable cost curves before the run
    constant, others = controllers(net)
    others = {} if model.job.options.run_control else others
    if unused := sorted({**others, **constant} if profiles_given else others):
        advice = " Pass flow='ac' and run_control=True to run it." * bool(others)
        study.note(
            f"Controller {shorten(unused)} does not run: only the profiles change the net.{advice}", warning=True
        )
    if isinstance(series.steps, pd.DatetimeIndex) and len(series) > 1:
        gaps = np.abs(np.diff(series.steps.values)) / np.timedelta64(1, "h")
        apart = float(np.median(gaps))
        if (gaps == apart).mean() > 0.5 and not np.isclose(apart, step_hours):
            text = f"The steps are {apart:g} h apart, but each counts for step_hours={step_hours:g} in the totals."
            study.note(text, warning=True)
    if model.grid_keys:
        names = shorten(".".join(key) for key in model.grid_keys)
        study.note(f"The profile of {names} changes the grid, so the net is read anew at every step, which is slow.")
    if model.solver is not None and not (model.warm or model.job.find_only):
        study.note(
            "With these bids or options, each congested step is redispatched on a net of its own, which is slow."
        )
    offers, units = model.form.steps, study.grid.units
    slack_ways = offers.direction[units.slack[offers.owner]]
    if offers.shed.any() and not model.job.find_only and len(slack_ways) and (slack_ways > 0).all():
        study.note(
            "No slack bids down, so load is shed only as far as other units go down with it."
            " Give a slack a bid in the direction 'down' to let it take less."
        )
