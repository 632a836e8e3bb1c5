"""How much new generation or load fits at each bus."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import InputError, check_count, check_number, shorten
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS
from pp_congestion.grid.select import Slack
from pp_congestion.planning.hosting.connection import NEGLIGIBLE_PERCENT, THRESHOLD, Rules, read_shape
from pp_congestion.planning.hosting.findings import Findings, cut_off, most_frequent, stop_columns
from pp_congestion.planning.hosting.judge import Case, Judge
from pp_congestion.planning.hosting.room import Room
from pp_congestion.planning.hosting.summary import HostingSummary, shared_fields
from pp_congestion.planning.hosting.survey import Survey
from pp_congestion.planning.hosting.variants import Outlook, Sites, bus_positions
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.profiles.steps import describe_spacing

CURVE = (0.0, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1)
"""The shares of curtailed energy at which the curve is given, beside the one asked for."""
MOST_CURTAILMENT = 0.9


def find_hosting_capacity(
    net: pandapowerNet,
    buses: int | Iterable[int] | None = None,
    *,
    et: str = "sgen",
    flow: str = "dc",
    outages: OutageOption = None,
    profiles: ProfileFrames | None = None,
    time_steps: Iterable[Any] | None = None,
    step_hours: float = 1.0,
    shape: pd.Series | ArrayLike | None = None,
    curtailment: float = 0.0,
    voltage_limits: bool = False,
    run_control: bool = False,
    power_factor: float = 1.0,
    q_mode: str = "underexcited",
    slack: Slack | None = None,
    threshold: float = THRESHOLD,
    negligible_percent: float = NEGLIGIBLE_PERCENT,
    max_confirmed: int = 5,
    seed: int = 0,
    progress: bool = True,
) -> HostingSummary:
    """Find the MW of new generation or load that fit at each bus alone, and write ``net.res_hosting_capacity``.

    Its ``p_mw`` is a size of at least 0: inf where no limit binds, and NaN at a dead bus. ``limit_et`` and
    ``limit_element`` name the branch or bus that stops more. The other units keep their schedule.

    Args:
        buses: the indices of those to look at; by default all.
        et: ``"sgen"`` for generation, or ``"load"``.
        flow, outages, voltage_limits, run_control: as in ``find_congestion``.
        profiles, time_steps, step_hours: as in ``run_redispatch_series``. The capacity then holds at every step.
            Without ``profiles`` it holds for the net as it is.
        shape: the new unit's output per MW of size, from 0 to 1 for each step; by default constant.
        curtailment: the share of its energy that a flexible connection accepts to lose, such as 0.03.
            ``net.res_hosting_curve`` then has the sizes at other shares.
        power_factor, q_mode: in AC, the unit's cos phi. It draws reactive power if ``"underexcited"``, and gives
            it if ``"overexcited"``.
        slack: the bus, or ``{bus: weight}``, that takes up the new power; by default the net's slacks.
        threshold, negligible_percent: a bus that worsens a broken limit has no capacity, unless at most
            ``threshold`` of each MW reaches that limit. It may then add ``negligible_percent`` of the limit.
        max_confirmed, seed: at how many buses pandapower's flow confirms the answer: the weakest, the strongest, and
            others drawn at random.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pandapower as pp
        >>> import pp_congestion as pc
        >>> net = pp.create_empty_network()
        >>> a, b = pp.create_buses(net, 2, 110.0)
        >>> _ = pp.create_ext_grid(net, a), pp.create_load(net, b, 20.0)
        >>> _ = pp.create_line(net, a, b, 10.0, "149-AL1/24-ST1A 110.0")
        >>> net.line["max_p_mw"] = 50.0
        >>> _ = pc.find_hosting_capacity(net)
        >>> net.res_hosting_capacity.p_mw.round(6).tolist()  # 50 MW go out, and the load takes 20
        [inf, 70.0]
    """
    rules = Rules.among(locals())
    mva_per_mw = rules.mva_per_mw(et)
    check_number("curtailment, a share such as 0.03,", curtailment, most=MOST_CURTAILMENT)
    check_number("step_hours", step_hours, least=1e-9)
    check_count("max_confirmed", max_confirmed, least=0)
    check_count("seed", seed, least=0)
    if profiles is None and (shape is not None or curtailment):
        raise InputError("shape and curtailment describe a period, so they need profiles")
    period = Outlook(net, profiles, time_steps, outages, rules)
    grid, survey = period.study.grid, Survey(period, progress)
    if curtailment and (text := describe_spacing(period.series.steps, step_hours)):
        period.study.note(text, warning=True)
    bus = np.arange(len(grid.bus)) if buses is None else pd.unique(bus_positions(net, buses, "buses"))
    _, first, site = np.unique(
        bus if period.group.any() else grid.bus_node[bus], return_index=True, return_inverse=True
    )
    sites = Sites(bus[first], np.full(len(first), mva_per_mw))
    shares = np.union1d(CURVE, curtailment) if curtailment else np.zeros(1)
    room = survey.room(sites, read_shape(shape, period.series.steps, period.every_step), float(shares[-1]))

    live = survey.supplied[sites.bus]
    sizes_mw = np.where(live[:, None], room.sizes_mw(shares) if curtailment else room.firm_mw[:, None], np.nan)
    p_mw = sizes_mw[:, np.searchsorted(shares, curtailment)]
    checked, agrees = _confirm(survey, sites, room, p_mw, max_confirmed, seed)
    output_mw = np.where(np.isfinite(room.firm_mw), room.firm_mw, 0.0) * room.shape[room.step]
    findings = Findings(survey, sites, room.step, output_mw)

    status = np.select([~live, np.isinf(p_mw), p_mw == 0], ["dead", "unlimited", "blocked"], "limited").astype(object)
    columns = {"p_mw": p_mw, **stop_columns(period, room.step, room.outage, room.limit), "status": status}
    if rules.is_ac:
        columns["vm_pu"] = findings.vm_pu
    if len(period.study.outages):
        columns["cut_off"] = cut_off(period)[sites.bus]
    if curtailment:
        columns |= {"firm_p_mw": sizes_mw[:, 0], **_energies(room, p_mw, step_hours)}
    columns["confirmed"] = pd.arrays.BooleanArray(agrees, ~np.isin(np.arange(len(sites)), checked))
    table = pd.DataFrame(columns).iloc[site].set_axis(grid.bus[bus])
    tables = {"res_hosting_capacity": table}
    if curtailment:
        tables["res_hosting_curve"] = _curve_table(room, shares, sizes_mw, step_hours, site, grid.bus[bus])

    finite = table.p_mw[np.isfinite(table.p_mw)]
    summary = HostingSummary(
        et=et,
        has_shape=shape is not None,
        curtailment=float(curtailment),
        n_buses=len(table),
        n_blocked=int((table.status == "blocked").sum()),
        n_unlimited=int((table.status == "unlimited").sum()),
        n_dead=int((table.status == "dead").sum()),
        min_p_mw=float(finite.min()),
        median_p_mw=float(finite.median()),
        max_p_mw=float(finite.max()),
        bottlenecks=most_frequent(table),
        n_checked=len(checked),
        confirmed=bool(len(checked) and agrees[checked].all()),
        reservations=findings.reservations(table, bus),
        **shared_fields(survey),
    )
    options = asdict(rules) | {"et": et, "curtailment": curtailment, "step_hours": step_hours}
    period.study.net = net
    period.study.store("hosting_capacity", summary, tables, options=options, unlimited=("p_mw", "firm_p_mw"))
    return summary


def _confirm(survey: Survey, sites: Sites, room: Room, p_mw: Floats, most: int, seed: int) -> tuple[Ints, Bools]:
    """The sites on which pandapower's flow is run, and at which of all sites it agrees."""
    limited = np.random.default_rng(seed).permutation(np.flatnonzero(np.isfinite(room.firm_mw)))
    by_size = limited[np.argsort(room.firm_mw[limited], kind="stable")]
    by_size = by_size[room.firm_mw[by_size] > 0]
    checked, agrees = pd.unique(np.r_[by_size[:1], by_size[-1:], limited])[:most], np.zeros(len(sites), bool)
    judge = Judge(survey)
    for site in checked.tolist():
        step = int(room.step[site])
        stops = [(room.firm_mw[site] * room.shape[step], step, room.outage[site], room.limit[site])]
        if room.is_flexible and np.isfinite(p_mw[site]):  # also the step at which most is curtailed
            step = int((p_mw[site] * room.shape - room.output_mw[site]).argmax())
            stops.append((room.output_mw[site, step], step, room.step_outage[site, step], room.step_limit[site, step]))
        agrees[site] = True
        for output_mw, step, outage, limit in dict.fromkeys(stops):
            case = Case(sites[[site]], np.array([output_mw]), step, int(outage))
            states = ([case._replace(outage=-1)] * (case.outage >= 0) + [case]) * bool(output_mw)
            agrees[site] &= all(map(judge.holds, states)) and judge.fails(case, limit)
    if len(wrong := checked[~agrees[checked]]):
        study, function = survey.period.study, FLOW_FUNCTIONS[survey.period.rules.flow]
        labels = shorten(study.grid.bus[sites.bus[wrong]])
        study.note(f"{function} does not confirm the capacity of bus {labels}.", warning=True)
    return checked, agrees


def _energies(room: Room, size_mw: Floats, step_hours: float) -> dict[str, Floats]:
    lost_mw, steps = room.curtailed(size_mw)
    known = np.where(np.isfinite(size_mw), step_hours, np.nan)
    return {"curtailed_mwh": lost_mw * known, "curtailed_hours": steps * known}


def _curve_table(
    room: Room, shares: Floats, sizes_mw: Floats, step_hours: float, site: Ints, buses: Ints
) -> pd.DataFrame:
    energies = [_energies(room, size_mw, step_hours) for size_mw in sizes_mw.T]
    columns = {"bus": np.repeat(buses, len(shares)), "curtailment": np.tile(shares, len(buses))}
    values = {"p_mw": sizes_mw} | {name: np.column_stack([each[name] for each in energies]) for name in energies[0]}
    return pd.DataFrame(columns | {name: each[site].ravel() for name, each in values.items()})
