"""Value the candidates for a reinforcement over a period, and choose among them."""

import math
import os
from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, check_choice, check_count, check_number, shorten, warn
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList
from pp_congestion.market.exchange.options import FRM, MIN_RAM, THRESHOLD, Capacities, Exchange, Share, ShiftKeys
from pp_congestion.market.run import PRICINGS
from pp_congestion.market.zonal import ZoneOption
from pp_congestion.planning.reinforcement.advice import DEVICES, check_candidates, stays_idle
from pp_congestion.planning.reinforcement.choice import Choice
from pp_congestion.planning.reinforcement.results import YEAR_HOURS, ReinforcementSummary, result_tables
from pp_congestion.planning.reinforcement.table import TABLE, read_candidates
from pp_congestion.planning.reinforcement.valuation import Valuer, default_overload_price, members
from pp_congestion.profiles.checks import check_profiles
from pp_congestion.profiles.controllers import ControllerFrames
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.options import MAX_ITERATIONS, TOLERANCE_PERCENT, Options
from pp_congestion.series.bunched import can_bunch
from pp_congestion.series.period import Period
from pp_congestion.series.run import summarise_period
from pp_congestion.series.runner import Division
from pp_congestion.study.check import MAX_AC_OUTAGES
from pp_congestion.study.summary import amount, counted

MOST_CANDIDATES = 500
ALL_SETS_UP_TO, SETS_PER_CANDIDATE = 8, 3
"""By default every set of so many candidates may be run. Of more, so many sets for each."""
FEW_STEPS = 1000
"""Up to so many steps that are solved together, as many sets are run for more candidates as for few."""


def rank_reinforcements(
    net: pandapowerNet,
    profiles: ProfileFrames | None,
    *,
    step_hours: float = 1.0,
    budget: float | None = None,
    max_sets: int | None = None,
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
    max_confirmed: int = 8,
    seed: int = 0,
    n_jobs: int = 1,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block_size: int | None = None,
    progress: bool = True,
) -> ReinforcementSummary:
    """Run the period with each candidate of ``net.reinforcement``, choose a set, and write ``net.res_reinforcement``.

    Its ``saving`` is by how much the measure alone lowers the cost of the period, so it is negative for one that makes
    things worse. ``net_benefit`` is that saving for a year, less ``annual_cost``. ``chosen`` marks the set with the
    highest net benefit. The grid stays as it is until ``apply_reinforcements``.

    The options not listed here are those of ``run_redispatch_series``. With ``pricing``, the markets' cost counts too.

    Args:
        budget: the most that the ``annual_cost`` of the chosen measures may add up to.
        max_sets: how many sets of several measures may be run. By default all of up to 8 candidates, which proves
            the choice, and else 3 for each candidate, or 256 where runs are quick. Beyond that, the chosen set is run
            without each of its measures.
        overload_price: what a MWh of overload that no redispatch removes counts for, so that no step is infeasible.
            By default 10,000, or 100 times the dearest bid or 10 times the shed price if that is more.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> profiles = {(et, "scaling"): pd.DataFrame({i: [0.3, 1.0] for i in net[et].index}) for et in ("load", "gen")}
        >>> _ = pc.create_reinforcement(net, "line", 5, {"max_p_mw": 130.0}, annual_cost=2e6)
        >>> pc.rank_reinforcements(net, profiles).chosen
        (0,)
        >>> net.res_reinforcement.saving.round(2).tolist()
        [7692.02]
    """
    given = dict(locals())
    options, exchange, how = Options.among(given), *(_among(kind, given) for kind in (Exchange, Division))
    check_choice("pricing", pricing, (None, *PRICINGS))
    if budget is not None:
        check_number("budget", budget)
    if max_sets is not None:
        check_count("max_sets", max_sets, least=0)
    check_count("max_confirmed", max_confirmed, least=0)
    candidates = read_candidates(net)
    if not 0 < (count := len(candidates.label)) <= MOST_CANDIDATES:
        problem = f"must have 1 to {MOST_CANDIDATES} candidates that are not built, not {count:,}"
        raise InputError(f"{problem}; see create_reinforcement and propose_reinforcements", table=TABLE)
    series = check_profiles(net, profiles, time_steps)
    by_controllers = profiles is None or isinstance(profiles, ControllerFrames)
    shared = {name: given[name] for name in ("outages", "pricing", "zones", "step_hours", "final_soc")}

    def period_of(grid: pandapowerNet, confirmed: int) -> Period:
        fixed = {"options": options, "exchange": exchange, "rule": None, "find_only": False}
        return Period(
            grid, series, time_steps, max_confirmed=confirmed, by_controllers=by_controllers, **shared, **fixed
        )

    warnings = check_candidates(first := period_of(net, 0), candidates)
    if overload_price is None:
        options = replace(options, overload_price=default_overload_price(first))
    valuer, years = Valuer(net, candidates, period_of, how, max_confirmed), len(series) * step_hours / YEAR_HOURS
    devices = [k for k, measure in enumerate(candidates.measures) if measure.et in DEVICES]
    if idle := [
        candidates.label[k] for k in devices if stays_idle(valuer.period(1 << k).model, candidates.measures[k])
    ]:
        warnings.append(
            f"Nothing moves the device of reinforcement {shorten(idle)}; give it a range, and a bid or a bid_price."
        )
    for text in warnings:
        warn(text)
    choice = _choose(valuer, years, budget, max_sets, progress)

    # The ordinary series of the chosen set gives the verdict, and checks the cost by another method.
    final = valuer.period(choice.best, max_confirmed)
    total, value = valuer.run(final, f"chosen-{choice.best:x}", warns=True), valuer(choice.best)
    verdict = summarise_period(final, total)[0]
    again = valuer.compare(valuer.steps_of(final.model, total))
    agrees = math.isclose(again.saving, value.saving, rel_tol=1e-5, abs_tol=1e-6 * abs(valuer.base_cost) + 1e-3)
    summary = ReinforcementSummary(
        chosen=tuple(candidates.label[members(choice.best)].tolist()),
        names=tuple(candidates.name[k] for k in members(choice.best)),
        n_candidates=count,
        overload_price=options.overload_price or 0.0,
        budget=budget,
        base_cost=valuer.base_cost,
        **{name: getattr(value, name) for name in ("saving", "violation_saving", "curtailed_saving_mwh")},
        annual_saving=value.saving / years,
        annual_cost=choice.cost_of(choice.best),
        net_benefit=choice.benefits[choice.best],
        proved=choice.proved,
        bound=choice.bound,
        n_sets=len(choice.benefits) - 1,
        n_resumed=valuer.n_resumed,
        n_insecure_before=valuer(0).n_insecure,
        confirmed=verdict.confirmed and all(each.confirmed for each in valuer.values.values()),
        notes=(
            *warnings,
            *_notes(valuer, value.saving, again.saving if not agrees else None, given),
            *verdict.notes,
        ),
        **{name: getattr(verdict, name) for name in _OF_THE_SERIES},
    )
    valuer.first.net, valuer.first.runner = net, final.runner
    recorded = asdict(options) | {"budget": budget, "max_sets": max_sets}
    valuer.first.store("reinforcement", summary, result_tables(valuer, choice, years), recorded, also_read=[TABLE])
    return summary


_OF_THE_SERIES = (
    "n_steps",
    "hours",
    "flow",
    "pricing",
    "n_outages",
    "n_insecure",
    "secure",
    "n_checked",
    "reservations",
)


def _among(kind: Any, given: dict[str, Any]) -> Any:
    return kind(**{field.name: given[field.name] for field in fields(kind)})


def _choose(valuer: Valuer, years: float, budget: float | None, max_sets: int | None, progress: bool) -> Choice:
    measures, count = valuer.candidates.measures, len(valuer.candidates.measures)
    if max_sets is None:
        is_quick = can_bunch(valuer.first.model) and len(valuer.first.series) <= FEW_STEPS
        max_sets = max(SETS_PER_CANDIDATE * count, 2**ALL_SETS_UP_TO * (count <= ALL_SETS_UP_TO or is_quick))
    with progress_bar("Ranking", count + min(max_sets, 2**count - count - 1), "runs", progress) as bar:

        def annual_saving(chosen: int) -> float:
            bar.update(bar.n < (bar.total or 0))
            value = valuer(chosen)  # what is saved by cutting units off is no reason to choose a set
            return (min(value.saving, 0.0) if value.weakens_supply else value.saving) / years

        return Choice(
            valuer.candidates.annual_cost,
            annual_saving,
            lambda chosen: valuer(chosen).shadow_price,
            [sum(one.clashes(other) << k for k, other in enumerate(measures)) for one in measures],
            most_saving=valuer.most_saving() / years,
            budget=np.inf if budget is None else budget,
            most_sets=max_sets,
        )


def _notes(valuer: Valuer, saving: float, other_saving: float | None, given: dict[str, Any]) -> list[str]:
    """What the savings rest on. Each is a warning too."""
    values, options, notes = valuer.values.values(), valuer.options, []
    prices = [
        ("overload_price", any(each.overload_mwh for each in values), "A MWh of overload", 1),
        ("voltage_price", any(each.n_outside_band for each in values), "An hour at 0.001 p.u. outside the band", 1e-3),
    ]
    for name, applies, what, size in prices:
        if applies and given[name] is None:
            notes.append(
                f"In some steps no redispatch keeps every limit. {what} counts {amount(size * getattr(options, name))}"
                f" there; see violation_saving. Pass {name} to value it yourself."
            )
    alone = {label: valuer(1 << k) for k, label in enumerate(valuer.candidates.label.tolist())}
    if weaker := [label for label, each in alone.items() if each.weakens_supply]:
        notes.append(
            f"Reinforcement {shorten(weaker)} leaves units unsupplied, or lets an outage cut them off. Its saving is"
            " not like for like, and no set that does so is chosen."
        )
    if safer := [label for label, each in alone.items() if each.strengthens_supply]:
        notes.append(
            f"Reinforcement {shorten(safer)} supplies units that were unsupplied or that an outage cut off. It bears"
            " the cost of securing them, but only load in the intact grid counts as a gain, so its saving is too low."
        )
    if len({each.unsupplied_mwh for each in values}) > 1:
        notes.append(f"A MWh of unsupplied load counts {amount(valuer.unsupplied_price)}; see unsupplied_mwh.")
    if most := max(each.n_failed for each in values):
        notes.append(
            f"Up to {counted(most, 'step')} of a run had no answer; see n_failed. Each counts"
            f" {amount(valuer.failure_cost)} an hour, at least as much as the dearest step without measures."
        )
    if other_saving is not None:
        notes.append(f"A second run of the chosen set saves {amount(other_saving)}, and the first {amount(saving)}.")
    for text in notes:
        warn(text)
    return notes
