"""What every study of a period does: read the profiles, run the blocks, and have pandapower confirm a sample."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import check_choice, check_count, check_number, shorten, warn
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.outages import OutageOption, as_outages
from pp_congestion.grid.switching import read_candidates
from pp_congestion.market.exchange.options import ZONAL
from pp_congestion.market.run import check_zonal_options
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.period.coupling import coupling_inputs
from pp_congestion.profiles.checks import check_profiles
from pp_congestion.profiles.controllers import controllers
from pp_congestion.profiles.model import ProfileFrames, Profiles
from pp_congestion.profiles.steps import describe_spacing
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.offers import price_inputs
from pp_congestion.series.confirm import confirm_samples
from pp_congestion.series.job import Job, SeriesModel
from pp_congestion.series.ledger import Arrays, add_up
from pp_congestion.series.plan import can_plan
from pp_congestion.series.runner import Division, Runner
from pp_congestion.sharing.colouring import zone_digest
from pp_congestion.study.findings import named
from pp_congestion.study.summary import Summary


class Period:
    """A net with its profiles. ``fields`` are those of the ``Job`` that the caller decides.

    ``by_controllers`` says that the given profiles came from the net's ``ConstControl``s.
    """

    def __init__(
        self,
        net: pandapowerNet,
        profiles: ProfileFrames | Profiles | None,
        time_steps: Iterable[Any] | None,
        *,
        outages: OutageOption,
        zones: ZoneOption,
        detail: Callable[[pandapowerNet, int], Any] = lambda *_: None,
        bills_optional: bool = False,
        by_controllers: bool = False,
        **fields: Any,
    ) -> None:
        pricing, options = fields["pricing"], fields["options"]
        has_zones = pricing in ZONAL or fields.get("zone_rules") is not None
        check_zonal_options(pricing, None if has_zones else zones, fields["exchange"])
        check_number("step_hours", fields["step_hours"], least=1e-9)
        check_choice("final_soc", fields["final_soc"], ("initial", "free"))
        check_count("max_confirmed", fields["max_confirmed"], least=0)
        self.net = net
        self.series = profiles if isinstance(profiles, Profiles) else check_profiles(net, profiles, time_steps)
        work = self.series.widest_net(net, run_control=options.run_control)
        zoning = read_zones(net, build_grid(work), zones) if has_zones else None  # those of find_zones are on the net
        self._zones_read = zoning.also_read if zoning else ()
        if bills_optional and zoning and zoning.label.nunique() < 2:
            fields["zone_rules"] = None
        self.model = SeriesModel(
            Job(
                net=work,
                keys=tuple(self.series.columns),
                varying=tuple(self.series.varying().columns),
                outages=as_outages(outages),
                zones=zoning.label if zoning else None,
                detail=detail(work, len(self.series)),
                **fields,
            )
        )
        if options.switching is not None:
            read_candidates(net, options.switching)
        _note_inputs(self.model, net, self.series, profiles is not None and not by_controllers)
        _note_coupling(self.model, self.series, chosen=time_steps is not None)

    def run(
        self,
        how: Division,
        title: str,
        progress: bool,
        watch: Callable[[pd.Index, Iterator[Arrays]], Iterator[Arrays]] | None = None,
        *,
        warns: bool = True,
    ) -> Arrays:
        """The ledger of the whole series, with its samples confirmed. Each block passes through ``watch``."""
        model, study = self.model, self.model.study
        self.runner = Runner(model, self.series, how)
        first_notes, first_warnings = study.notes.copy(), study.warnings.copy()
        self._warned = set(first_warnings)
        for text in first_warnings if warns else ():
            warn(text)
        with progress_bar(title, len(self.series), "steps", progress) as bar:
            blocks = self.runner.blocks(bar)
            total = add_up(watch(self.series.steps, blocks) if watch else blocks, model.job.max_confirmed)
        study.notes[:], study.warnings[:] = first_notes, first_warnings
        confirm_samples(model, self.series, total)
        return total

    def warn(self) -> None:
        """Issue the warnings that have come up since the start."""
        for text in self.model.study.warnings:
            if text not in self._warned:
                warn(text)

    def store(
        self,
        name: str,
        summary: Summary,
        tables: dict[str, pd.DataFrame],
        options: dict[str, Any],
        also_read: Iterable[str] = (),
    ) -> None:
        """Write the results to the user's net."""
        job, study = self.model.job, self.model.study
        options |= {"step_hours": job.step_hours, "pricing": job.pricing, "final_soc": job.final_soc}
        options |= {"horizon": self.runner.horizon, "look_ahead": self.runner.look_ahead}
        options |= job.exchange.recorded(job.pricing) | (job.zone_rules or {})
        if job.zone_rules is not None:
            options["zones"] = zone_digest(job.zones)
        study.net = self.net
        study.store(
            name,
            summary,
            tables,
            options=options,
            also_read=[
                *price_inputs(self.net, job.options),
                *coupling_inputs(self.net),
                *job.exchange.also_read(),
                *self._zones_read,
                *also_read,
            ],
        )


def _note_inputs(model: SeriesModel, net: pandapowerNet, series: Profiles, profiles_given: bool) -> None:
    study, step_hours = model.study, model.job.step_hours
    constant, others = controllers(net)
    others = {} if model.job.options.run_control else others
    if unused := sorted({**others, **constant} if profiles_given else others):
        advice = " Pass flow='ac' and run_control=True to run it." * bool(others)
        study.note(
            f"Controller {shorten(unused)} does not run: only the profiles change the net.{advice}", warning=True
        )
    if text := describe_spacing(series.steps, step_hours):
        study.note(text, warning=True)
    if model.grid_keys:
        names = shorten(".".join(key) for key in model.grid_keys)
        study.note(f"The profile of {names} changes the grid, so the net is read anew at every step, which is slow.")
    if model.solver is not None and not (model.warm or model.job.find_only):
        study.note(
            "With these bids or options, each congested step is redispatched on a net of its own, which is slow."
        )
    if model.form.steps.shed.any() and not model.job.find_only and model.slacks_bid_only_up:
        study.note(
            "No slack bids down, so load is shed only as far as other units go down with it."
            " Give a slack a bid in the direction 'down' to let it take less."
        )


def _note_coupling(model: SeriesModel, series: Profiles, *, chosen: bool) -> None:
    coupling, study, units = model.coupling, model.study, model.study.grid.units
    if model.job.pricing and len(fixed := np.flatnonzero((units.et == "storage") & ~units.controllable)):
        study.note(
            "Storage that is not controllable takes no part in the market, and keeps its p_mw whatever its energy:"
            f" {named(units, fixed)}."
        )
    if not len(coupling):
        return
    gaps = np.diff(series.steps.values.astype("int64"))
    sampled = chosen and not isinstance(series.steps, pd.DatetimeIndex) and (gaps != 1).any()
    if sampled or (gaps <= 0).any() or len(set(gaps)) > 1:
        text = "The steps do not follow each other evenly, but storage and ramps take each to follow the last."
        study.note(text, warning=True)
    if coupling.moved.any() and not can_plan(model):
        study.note(
            "With these profiles, bids or options the steps cannot be redispatched together. So storage stays at its"
            " schedule and each step may use only half of what the schedule leaves of a ramp, which can cost more:"
            f" {named(coupling.units, np.flatnonzero(coupling.moved))}.",
            warning=True,
        )
