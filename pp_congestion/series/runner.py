"""Cut a series into blocks, run them here or on workers, and add them up."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pp_congestion.errors import InputError, check_count
from pp_congestion.market.exchange.options import ZONAL
from pp_congestion.period.coupling import Start
from pp_congestion.profiles.model import Profiles
from pp_congestion.series.block import Block, run_block
from pp_congestion.series.checkpoint import Checkpoint, describe_inputs
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import Arrays
from pp_congestion.series.workers import check_workers, on_cluster, on_cores

BLOCK_STEPS = 1000
BLOCK_ENTRIES = 500_000
"""A block's steps times the grid's units or branches (twice with outages), so that no array passes 4 MB."""
SLOW_BLOCK_STEPS = 48
"""The size of blocks in which a step may take a power flow or a zonal market of its own."""
WINDOW_VARIABLES = {"dc": 12_000, "ac": 3_000}
"""By default a window has as many whole days, from 1 to ``MOST_DAYS``, as keep it within so many variables."""
MOST_DAYS = 7
MOST_VARIABLES = 5_000_000
MOST_AC_ENTRIES = 30_000_000
"""A window's steps times its slacks times its variables."""


@dataclass(frozen=True, kw_only=True)
class Division:
    """How and where a series is run; see ``run_redispatch_series``."""

    horizon: int | None = None
    look_ahead: int | None = None
    block_size: int | None = None
    seed: int = 0
    n_jobs: int = 1
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name, least in (("horizon", 1), ("look_ahead", 0), ("block_size", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=least)
        if self.horizon is not None and (self.look_ahead or 0) >= self.horizon:
            raise InputError(f"look_ahead is part of the horizon, so it must be below {self.horizon}")
        check_count("seed", self.seed, least=0)
        check_workers(self.n_jobs, self.client)


class Cut(NamedTuple):
    """A block has the steps from ``first`` to ``end``, and sees those to ``sight``."""

    first: int
    end: int
    sight: int


class Runner:
    """The cuts never depend on the workers, so neither do the results."""

    def __init__(self, model: SeriesModel, series: Profiles, how: Division) -> None:
        self.model, self.series, self.how, self.n_resumed = model, series, how, 0
        self.priority = np.random.default_rng(how.seed).random(len(series))
        self.horizon: int | None = None
        """The steps of a window, if they depend on each other."""
        self.look_ahead, self.in_turn = 0, False
        size = self._choose_windows() if len(model.coupling) else how.block_size or _block_size(model)
        self.cuts = self._cuts(size)
        options = {"horizon": size, "look_ahead": self.look_ahead} if self.horizon else {"block_size": size}
        self.saved = None
        if how.checkpoint is not None:
            self.saved = Checkpoint(how.checkpoint, describe_inputs(model, series, seed=how.seed, **options))

    def blocks(self, bar: Any) -> Iterator[Arrays]:
        """The ledger of each block in turn, from the checkpoint where it has one."""
        saved, starts = self.saved, self._starts()
        done = {cut.first for cut in self.cuts if saved and saved.load(cut.first) is not None}
        todo = (self._block(cut, starts) for cut in self.cuts if cut.first not in done)
        here = self.in_turn or (len(self.cuts) - len(done) < 2 and self.how.client is None)
        with closing(self._compute(todo, bar, here=here)) as computed:
            for cut in self.cuts:
                if saved and cut.first in done:
                    arrays = saved.load(cut.first) or run_block(self.model, self._block(cut, starts))
                    self.n_resumed += cut.end - cut.first
                else:
                    arrays = next(computed)
                    if saved:
                        saved.save(cut.first, arrays)
                if self.in_turn:
                    starts[cut.end] = Start(arrays["end.e_mwh"], arrays["end.p_mw"])
                bar.update(cut.end - bar.n)
                yield arrays
            next(computed, None)  # lets the pool finish in the ordinary way

    def _choose_windows(self) -> int:
        model, how, count = self.model, self.how, len(self.series)
        job, day = model.job, max(round(24 / model.job.step_hours), 2)
        span = model.coupling.span(self.series, job.step_hours)
        has_ramps = bool(np.isfinite([span.ramp_up_mw, span.ramp_down_mw]).any())
        width = max(len(model.form.moves) * (not job.find_only), model.market.free.sum() if model.market else 0)
        width += 3 * int(span.is_storage.sum())
        if how.horizon is None:
            kept = day * int(np.clip(WINDOW_VARIABLES[job.options.flow] // (day * width), 1, MOST_DAYS))
            kept = min(kept, BLOCK_STEPS)
            self.look_ahead = (-(-day // 4) * has_ramps) if how.look_ahead is None else how.look_ahead
            self.horizon = count if count <= 1.5 * kept else kept + self.look_ahead
        else:
            self.look_ahead = (how.horizon // 4 * has_ramps) if how.look_ahead is None else how.look_ahead
            self.horizon = how.horizon
        self.horizon = min(self.horizon, count)
        self.look_ahead *= self.horizon < count
        self.in_turn = self.horizon < count and (has_ramps or self.look_ahead > 0)
        most = MOST_VARIABLES // width
        if job.options.is_ac and model.coupling.moved.any():
            most = min(most, int(np.sqrt(MOST_AC_ENTRIES / width / len(model.study.grid.slack_nodes))))
        if self.horizon > max(most, 2):
            if how.horizon is not None:
                raise InputError(f"horizon is too long: on this net at most {max(most, 2):,} steps are solved together")
            self.horizon = max(most, 2)
            self.look_ahead, self.in_turn = min(self.look_ahead, self.horizon // 4), has_ramps or self.look_ahead > 0
        if self.in_turn and (how.n_jobs != 1 or how.client is not None):
            why = "Ramps tie" if has_ramps else "look_ahead ties"
            model.study.note(f"{why} each window to the one before, so they run in turn and not on workers.")
        return self.horizon

    def _cuts(self, size: int) -> list[Cut]:
        count, first, cuts = len(self.series), 0, []
        while first < count:
            sight = min(first + size, count)
            cuts.append(Cut(first, count if sight == count else sight - self.look_ahead, sight))
            first = cuts[-1].end
        return cuts

    def _starts(self) -> dict[int, Start]:
        """Where each window begins. Independent ones find each storage where its schedule or the market leaves it."""
        coupling = self.model.coupling
        if not len(coupling):
            return {}
        first = coupling.first_start()
        if self.in_turn or len(self.cuts) == 1:
            return {0: first}
        span = coupling.span(self.series, self.model.job.step_hours)
        planned_mwh = coupling.initial_mwh + span.stored_mwh(coupling.schedule_mw(self.series)).cumsum(axis=0)
        e_mwh = np.where(coupling.traded, coupling.due_mwh(span), planned_mwh)
        return {0: first} | {cut.end: first._replace(e_mwh=np.tile(e_mwh[cut.end - 1], (2, 1))) for cut in self.cuts}

    def _block(self, cut: Cut, starts: dict[int, Start]) -> Block:
        profiles, priority = self.series[cut.first : cut.sight], self.priority[cut.first : cut.end]
        return Block(cut.first, profiles, priority, starts.get(cut.first), cut.sight == len(self.series))

    def _compute(self, blocks: Iterable[Block], bar: Any, *, here: bool) -> Generator[Arrays, None, None]:
        if self.how.client is not None and not here:
            return on_cluster(self.model.job, blocks, self.how.client)
        if self.how.n_jobs != 1 and not here:
            return on_cores(self.model.job, blocks, self.how.n_jobs)
        return (run_block(self.model, block, bar.update) for block in blocks)


def _block_size(model: SeriesModel) -> int:
    grid = model.study.grid
    at_once = model.warm or (model.job.find_only and not model.grid_keys)
    most = BLOCK_STEPS if at_once and model.job.pricing not in ZONAL else SLOW_BLOCK_STEPS
    if model.job.options.is_ac and (model.solver is None or len(model.study.screen.screened)):
        most = SLOW_BLOCK_STEPS
    states = 2 if len(model.study.screen.screened) else 1
    return int(np.clip(BLOCK_ENTRIES // max(states * len(grid.branches), len(grid.units)), 16, most))
