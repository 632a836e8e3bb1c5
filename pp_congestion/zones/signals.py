"""What an operator publishes so that traders can avoid congestion themselves (Song et al., sections 4.2 and 4.3)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InfeasibleError, InputError, check_number, shorten
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.curves import COST_INPUTS
from pp_congestion.grid.model import Grid, table_of
from pp_congestion.grid.outages import OutageSet
from pp_congestion.grid.select import BranchList, Slack, select_branches
from pp_congestion.market.clearing import clear_nodal
from pp_congestion.market.run import confirm
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.progress import progress_bar
from pp_congestion.sensitivity.outages import OutageFactors
from pp_congestion.sensitivity.tables import MAX_MEMORY_MB, OneOutage, ptdf
from pp_congestion.study import records
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.summary import Lines, Summary, amount, counted
from pp_congestion.zones.flowgates import FlowgateOption, Trip, describe_trip, read_flowgates, read_trip, read_trips


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SignalSummary(Summary):
    """What ``publish_signals`` found.

    Attributes:
        cost: the expected cost of the market's dispatch, per hour.
        n_cases: the states of the grid that were cleared.
        max_shadow_price: the highest expected shadow price of a flowgate, per MWh.
        confirmed: ``rundcpp`` gives the predicted flows in every case.
    """

    title: ClassVar[str] = "Published signals"
    cost: float
    n_cases: int
    n_zones: int
    n_flowgates: int
    max_shadow_price: float
    confirmed: bool

    def lines(self) -> Lines:
        verdict = ", confirmed by rundcpp" if self.confirmed else "; rundcpp's flows differ"
        return [
            ("published for", f"{counted(self.n_flowgates, 'flowgate')} and {counted(self.n_zones, 'zone')}"),
            ("cleared", counted(self.n_cases, "case") + verdict),
            ("expected cost", amount(self.cost, "per hour")),
            ("dearest flowgate", amount(self.max_shadow_price, "per MWh")),
        ]


def zonal_ptdf(
    net: pandapowerNet,
    branches: BranchList | None = None,
    *,
    zones: ZoneOption = None,
    slack: Slack | None = None,
    outage: OneOutage | None = None,
    max_memory_mb: float = MAX_MEMORY_MB,
) -> pd.DataFrame:
    """The plain mean of ``ptdf`` over the live buses of each zone, in MW per MW, with one column for each zone.

    ``zones`` is that of ``clear_market``; signs and the other arguments are those of ``ptdf``.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.song39()
        >>> halves = {bus: "north" if bus < 20 else "south" for bus in net.bus.index}
        >>> pc.zonal_ptdf(net, [("line", 23)], zones=halves, slack=38).round(3).to_numpy().tolist()
        [[0.0, -0.145]]
    """
    factors = ptdf(net, branches, slack=slack, outage=outage, max_memory_mb=max_memory_mb)
    return _zone_means(factors, read_zones(net, build_grid(net, rated=False), zones).label)


def _zone_means(factors: pd.DataFrame, label: pd.Series) -> pd.DataFrame:
    return factors.T.groupby(label.rename(None), observed=True).mean().T.round(14) + 0.0


def publish_signals(
    net: pandapowerNet,
    *,
    probabilities: Mapping[Any, float] | None = None,
    outage: OneOutage | None = None,
    flowgates: FlowgateOption = None,
    zones: ZoneOption = None,
    slack: Slack | None = None,
    overload_price: float | None = None,
    progress: bool = True,
) -> SignalSummary:
    """Work out the zonal PTDFs and each flowgate's expected shadow price per MWh (eq. 6).

    The nodal market is cleared anew after each outage. It writes ``net.res_signal``, ``res_signal_ptdf``,
    ``res_signal_bus``, ``res_signal_case`` and ``res_signal_limit``.

    Args:
        probabilities: ``{outage: probability}``, where an outage is an element or a tuple of them. The intact
            grid has the rest of 1.
        outage: one that has happened. It has probability 1, whatever ``probabilities`` says, and the PTDFs are
            those without it.
        flowgates: the branches to publish; by default all that bind in some case.
        zones, overload_price: as in ``clear_market``.
        slack: the reference of the PTDFs, as in ``ptdf``.
        progress: show a bar once the run takes more than a few seconds.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.song39()
        >>> _ = pc.publish_signals(net, probabilities={("line", 20): 0.15}, zones={b: b for b in net.bus.index})
        >>> net.res_signal[["et", "element", "shadow_price"]].round(3)
             et  element  shadow_price
        0  line        7         0.305
    """
    check_overload_price(overload_price)
    study, happened = Study(net, progress=progress), read_trip(outage)
    cases = _read_probabilities(probabilities)
    cases = {happened: 1.0} if happened else cases
    zoning = read_zones(net, study.grid, zones)
    asked = None if flowgates is None else list(dict.fromkeys(branch for branch, _ in read_flowgates(flowgates)))
    labels = None if asked is None else select_branches(net, study.grid, asked)[0]
    case_table, limits, confirmed = _clear_cases(study, cases, overload_price)

    weighted = limits.shadow_price * case_table.probability.to_numpy()[limits.case]
    expected = pd.DataFrame({"shadow_price": weighted, "signed_shadow_price": weighted * limits.direction})
    expected = expected.groupby([limits.et, limits.element]).sum().sort_values("shadow_price", ascending=False)
    branches = list(expected.index if labels is None else zip(labels.et, labels.element, strict=True))
    factors = ptdf(net, list(dict.fromkeys(branches)), slack=slack, outage=list(happened) or None)
    if len(left_out := expected.index.difference(factors.index)):
        study.note(f"Limits bind that are not among the flowgates: {shorten(f'{et} {i}' for et, i in left_out)}.")
    by_zone = _zone_means(factors, zoning.label)
    signal = expected.reindex(factors.index, fill_value=0.0).reset_index()
    long = signal.loc[signal.index.repeat(by_zone.shape[1]), ["et", "element"]].reset_index(drop=True)
    long = long.assign(zone=np.tile(by_zone.columns, len(signal)), ptdf=by_zone.to_numpy(float).ravel())

    summary = SignalSummary(
        cost=float(case_table.probability @ case_table.cost),
        n_cases=len(case_table),
        n_zones=by_zone.shape[1],
        n_flowgates=len(signal),
        max_shadow_price=float(signal.shadow_price.to_numpy().max(initial=0.0)),
        confirmed=confirmed,
        notes=tuple(study.notes),
    )
    tables = {
        "res_signal": signal,
        "res_signal_ptdf": long.infer_objects(),
        "res_signal_bus": pd.DataFrame({"zone": zoning.label.array}, index=study.grid.bus),
        "res_signal_case": case_table,
        "res_signal_limit": limits,
    }
    options = {"outage": happened, "slack": slack, "overload_price": overload_price}
    records.store(net, "signals", summary, tables, options=options, also_read=COST_INPUTS + zoning.also_read)
    return summary


def study_after(study: Study, outages: OutageSet, outage: int) -> Study:
    """The study of a copy of the net in which the outage has happened, with the limits that hold after one."""
    state, branches = OutageFactors(study.model, outages).state(outage), study.grid.branches
    work = state.net(study.net, study.model.unit_injection_mw)
    changed = branches[branches.max_percent_nminus1 != branches.max_percent]
    for et in set(changed.et):
        own, table = changed[changed.et == et], work[table_of(et)]
        percent = pd.Series(np.where(np.isinf(own.max_percent_nminus1), 0.0, own.max_percent_nminus1), own.element)
        known = table.get("max_loading_percent", np.nan)
        work[table_of(et)] = table.assign(max_loading_percent=percent.reindex(table.index).fillna(known))
    return Study(work)


def _read_probabilities(probabilities: Mapping[Any, float] | None) -> dict[Trip, float]:
    """The cases that can occur, the intact grid first."""
    if not isinstance(probabilities, Mapping | pd.Series | None):
        raise InputError("probabilities must be a mapping such as {('line', 3): 0.02}")
    cases: dict[Trip, float] = {}
    for outage, probability in () if probabilities is None else probabilities.items():
        trip = read_trip(outage)
        check_number(f"the probability of {outage!r}", probability, most=1.0)
        if not trip or trip in cases:
            raise InputError(f"probabilities must name each outage once, and leave out the intact grid: {outage!r}")
        cases[trip] = float(probability)
    rest = round(1 - sum(cases.values()), 12)
    if rest < 0:
        raise InputError(f"the probabilities sum to {1 - rest:g}, but the outages exclude each other")
    intact: dict[Trip, float] = {(): rest}
    return {trip: probability for trip, probability in (intact | cases).items() if probability > 0}


def _clear_cases(
    study: Study, cases: dict[Trip, float], overload_price: float | None
) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    """``res_signal_case``, ``res_signal_limit``, and whether pandapower confirms every dispatch."""
    outages = read_trips(study, filter(None, cases))
    positions = np.arange(len(cases)) - (() in cases)
    rows, limits, confirmed = [], [], True
    with progress_bar("Clearing", len(cases), "cases", study.progress) as bar:
        for case, (trip, outage) in enumerate(zip(cases, positions.tolist(), strict=True)):
            after = study_after(study, outages, outage) if trip else study
            after.notes = study.notes
            try:
                clearing = clear_nodal(after, overload_price=overload_price)
            except InfeasibleError as error:
                state = f"Without {describe_trip(trip)}: " if trip else ""
                raise InfeasibleError(f"{state}{error}", error.overloads, error.causes) from None
            confirmed &= confirm(clearing).confirmed
            binding = clearing.binding
            own = {"case": case, **after.grid.branches.labels(binding.branch), "direction": binding.side}
            limits.append(pd.DataFrame(own | {"shadow_price": binding.shadow_price}))
            rows.append((clearing.cost, clearing.overload_mw, _unsupplied_load_mw(after.grid)))
            bar.update()
    table = pd.DataFrame(outages.columns(positions) | {"probability": list(cases.values())})
    table[["cost", "overload_mw", "unsupplied_load_mw"]] = np.array(rows)
    if lost := int((table.unsupplied_load_mw > 0).sum()):
        text = (
            f"Load is unsupplied in {counted(lost, 'case')}, and its loss is not in the cost; see net.res_signal_case."
        )
        study.note(text, warning=True)
    return table, pd.concat(limits, ignore_index=True), confirmed


def _unsupplied_load_mw(grid: Grid) -> float:
    return float(np.maximum(-grid.unsupplied.sign * grid.unsupplied.p_mw, 0.0).sum())
