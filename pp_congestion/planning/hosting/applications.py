"""What fits together of a list of applications for a connection."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats
from pp_congestion.errors import InputError, check_choice, check_count, shorten
from pp_congestion.grid.columns import as_numbers, as_words
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS
from pp_congestion.grid.select import Slack
from pp_congestion.planning.hosting.connection import NEGLIGIBLE_PERCENT, THRESHOLD, Rules, read_shape
from pp_congestion.planning.hosting.findings import Findings, cut_off, stop_columns
from pp_congestion.planning.hosting.judge import Case, Judge
from pp_congestion.planning.hosting.room import NO_LIMIT
from pp_congestion.planning.hosting.summary import ApplicationSummary, shared_fields
from pp_congestion.planning.hosting.survey import Survey
from pp_congestion.planning.hosting.together import RULES, Fit, stopping_row
from pp_congestion.planning.hosting.variants import Outlook, Sites, bus_positions
from pp_congestion.profiles.model import ProfileFrames

MOST_APPLICATIONS = 1000
COLUMNS = ("name", "bus", "et", "p_mw", "shape")


def fit_applications(
    net: pandapowerNet,
    applications: pd.DataFrame | Mapping[int, float],
    *,
    rule: str = "most",
    et: str = "sgen",
    flow: str = "dc",
    outages: OutageOption = None,
    profiles: ProfileFrames | None = None,
    time_steps: Iterable[Any] | None = None,
    shape: pd.DataFrame | pd.Series | ArrayLike | None = None,
    voltage_limits: bool = False,
    run_control: bool = False,
    power_factor: float = 1.0,
    q_mode: str = "underexcited",
    slack: Slack | None = None,
    threshold: float = THRESHOLD,
    negligible_percent: float = NEGLIGIBLE_PERCENT,
    max_confirmed: int = 5,
    progress: bool = True,
) -> ApplicationSummary:
    """Find how many MW of each application fit when all are connected, and write ``net.res_application``.

    Its ``p_mw`` is at most the ``requested_mw``, and at most ``alone_mw``, the hosting capacity of its bus. All are
    sizes of at least 0. The options not listed here are those of ``find_hosting_capacity``.

    Args:
        applications: ``{bus: MW}``, or a table with ``bus``, ``p_mw`` and optionally ``et``, ``name`` and ``shape``.
        rule: ``"most"`` connects the most MW in all. ``"queue"`` serves them in their order. ``"pro_rata"`` cuts each
            in proportion to its size and to its effect on the limits that bind.
        et: for the applications that state none.
        shape: one for all, or a table with a row for each step, whose columns the applications name in ``shape``.
        max_confirmed: in how many of the critical steps and outages pandapower's flow confirms the answer.

    Example:
        >>> import pandapower as pp
        >>> import pp_congestion as pc
        >>> net = pp.create_empty_network()
        >>> a, b, c = pp.create_buses(net, 3, 110.0)
        >>> _ = pp.create_ext_grid(net, a), pp.create_lines(net, [a, b], [b, c], 10.0, "149-AL1/24-ST1A 110.0")
        >>> net.line["max_p_mw"] = 50.0
        >>> _ = pc.fit_applications(net, {b: 40.0, c: 30.0}, rule="queue")
        >>> net.res_application.p_mw.round(3).tolist()
        [40.0, 10.0]
    """
    rules = Rules.among(locals())
    check_choice("rule", rule, RULES)
    check_count("max_confirmed", max_confirmed, least=0)
    if profiles is None and shape is not None:
        raise InputError("shape describes a period, so it needs profiles")
    table, period = _read(applications, et), Outlook(net, profiles, time_steps, outages, rules)
    sites = Sites(bus_positions(net, table.bus, "applications"), np.array([rules.mva_per_mw(k) for k in table.et]))
    survey, shapes, wanted_mw = Survey(period, progress), _shapes(period, table, shape), table.p_mw.to_numpy()

    alone_mw, stops = np.zeros(len(table)), np.zeros((3, len(table)), np.int64)
    for own in table.groupby(table["shape"].astype(str)).indices.values():
        room = survey.room(sites[own], shapes[:, own[0]])
        alone_mw[own], stops[:, own] = room.firm_mw, (room.step, room.outage, room.limit)
    alone_mw[~survey.supplied[sites.bus]] = np.nan
    fit = Fit(survey, sites, shapes, wanted_mw, np.minimum(np.nan_to_num(alone_mw, posinf=np.inf), wanted_mw))
    p_mw, look = fit.solve(rule)

    for site in np.flatnonzero(p_mw < fit.most_mw).tolist():
        stops[:, site] = (stopping_row(look.rows, p_mw, site) or (0, -1, NO_LIMIT))[:3]
    stops[2, p_mw == wanted_mw] = NO_LIMIT
    critical = [look.nearest, *map(tuple, stops[:2, stops[2] != NO_LIMIT].T.tolist())]
    critical, judge = list(dict.fromkeys(critical)), Judge(survey)
    agrees = [judge.holds(Case(sites, p_mw * shapes[step], step, outage)) for step, outage in critical[:max_confirmed]]
    relied_on = fit.relied_on(p_mw)
    _note(fit, table, relied_on, agrees)

    whole, none = p_mw == wanted_mw, (p_mw == 0) & (wanted_mw > 0)
    status = np.select([np.isnan(alone_mw), whole, none], ["dead", "whole", "refused"], "cut").astype(object)
    result = table[["name", "bus", "et"]].assign(
        requested_mw=wanted_mw,
        alone_mw=alone_mw,
        p_mw=p_mw,
        status=status,
        **stop_columns(period, *stops),
        relied_on=relied_on,
    )
    steps = np.unique([step for step, _ in critical])
    summary = ApplicationSummary(
        rule=rule,
        requested_mw=float(wanted_mw.sum()),
        p_mw=float(p_mw.sum()),
        n_whole=int(whole.sum()),
        n_cut=int((~whole & ~none).sum()),
        n_refused=int(none.sum()),
        n_checked=len(agrees),
        confirmed=bool(agrees) and all(agrees),
        reservations=Findings(survey, sites, steps, p_mw * shapes[steps]).reservations(result, np.unique(sites.bus)),
        **shared_fields(survey),
    )
    period.study.net = net
    options = asdict(rules) | {"rule": rule}
    period.study.store("applications", summary, {"res_application": result}, options=options, unlimited=["alone_mw"])
    return summary


def _read(applications: Any, et: str) -> pd.DataFrame:
    """The applications with all ``COLUMNS``. An index that a saved net cannot keep becomes their name."""
    if isinstance(applications, Mapping | pd.Series):
        applications = pd.DataFrame(list(applications.items()), columns=["bus", "p_mw"])
    if not isinstance(applications, pd.DataFrame) or not {"bus", "p_mw"} <= set(applications.columns):
        raise InputError("applications must be {bus: MW}, or a DataFrame with the columns bus and p_mw")
    if not 0 < len(applications) <= MOST_APPLICATIONS or not applications.columns.is_unique:
        raise InputError(f"applications must have 1 to {MOST_APPLICATIONS:,} rows, and no column twice")
    given, index = applications.reindex(columns=COLUMNS), applications.index
    table = pd.DataFrame({name: as_words(given[name].values) for name in COLUMNS})
    table["p_mw"], table["bus"] = (as_numbers(given[name].values)[0] for name in ("p_mw", "bus"))
    for name, wrong, problem in (
        ("p_mw", ~(np.isfinite(table.p_mw) & (table.p_mw >= 0)), "a size of at least 0; et says whether it is a load"),
        ("bus", table.bus % 1 != 0, "an index of net.bus"),
    ):
        if wrong.any():
            raise InputError(f"{name} of application {shorten(index[wrong.values])} must be {problem}")
    table["bus"], table["et"] = table.bus.astype(np.int64), [kind or et for kind in table.et]
    if index.dtype.kind in "iu" and index.is_unique:
        return table.set_axis(index.to_numpy(np.int64))
    return table.assign(name=[name or str(label) for name, label in zip(table.name, index, strict=True)])


def _shapes(period: Outlook, table: pd.DataFrame, shape: Any) -> Floats:
    """The output per MW, shape (steps, applications). One that names no column of a table of shapes is constant."""
    steps, names = (period.series.steps, period.every_step), table["shape"].tolist()
    if not isinstance(shape, pd.DataFrame) or (shape.shape[1] == 1 and not any(names)):
        if any(names):
            raise InputError("the applications name shapes, so shape must be a DataFrame with these columns")
        return np.tile(read_shape(shape, *steps)[:, None], len(table))
    if not any(name is not None for name in names):
        raise InputError("shape has several columns, so the applications need a column shape that names one for each")
    if unknown := [name for name in dict.fromkeys(names) if name is not None and name not in shape.columns]:
        raise InputError(f"shape has no column {shorten(map(repr, unknown))}, which the applications name")
    known = {k: read_shape(None if k is None else shape[k], *steps, f"the shape {k!r}") for k in dict.fromkeys(names)}
    return np.column_stack([known[name] for name in names])


def _note(fit: Fit, table: pd.DataFrame, relied_on: Bools, agrees: list[bool]) -> None:
    study = fit.survey.period.study
    names = np.array([f"{label} ({name})" if name else str(label) for label, name in table.name.items()], object)
    if relied_on.any():
        text = (
            f"The others rely on application {shorten(names[relied_on])}: a limit that it relieves breaks without it."
        )
        study.note(text, warning=True)
    lost = relied_on & cut_off(fit.survey.period)[fit.sites.bus]
    if lost.any() and study.outages.rules.splitting == "report":
        study.note(
            f"An outage cuts off application {shorten(names[lost])}, so these sizes are NOT shown to hold under N-1."
            " Pass outages=pc.Outages(splitting='screen') for sizes that do.",
            warning=True,
        )
    if not fit.is_settled:
        study.note("The search did not settle, as taps jump or the AC flow ends. These sizes hold, but more may fit.")
    if not all(agrees):
        study.note(f"{FLOW_FUNCTIONS[study.flow.flow]} does not confirm that these sizes hold.", warning=True)
