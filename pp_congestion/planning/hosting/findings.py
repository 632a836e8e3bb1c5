"""What the answer of a hosting study rests on, and what it does not cover."""

from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Floats, Ints, sum_by
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.options import flow_options
from pp_congestion.grid.powerflow import TOLERANCE_PU, voltage_band
from pp_congestion.planning.hosting.ac import AcScene
from pp_congestion.planning.hosting.room import NO_LIMIT, NO_SOLUTION
from pp_congestion.planning.hosting.survey import Survey, limit_label
from pp_congestion.planning.hosting.variants import Outlook, Sites, Variant
from pp_congestion.series.results import step_columns
from pp_congestion.series.states import step_points
from pp_congestion.study.findings import mention_findings, named
from pp_congestion.study.reservations import KINDS, exposed_nodes, worst_sentences
from pp_congestion.study.summary import amount, counted


def stop_columns(period: Outlook, step: Ints, outage: Ints, limit: Ints) -> dict[str, Any]:
    """The columns that name what stops each row: the limit, the outage and, with profiles, the step."""
    names = np.full((4, len(step)), None, dtype=object)
    names[0, limit == NO_SOLUTION] = "convergence"
    stopped = limit != NO_LIMIT
    for variant in period.variants(np.unique(step[stopped])):
        for row in np.flatnonzero(stopped & np.isin(step, variant.steps)).tolist():
            if limit[row] >= 0:
                names[:2, row] = limit_label(variant, limit[row])
            if outage[row] >= 0:
                names[2:, row] = variant.study.outages.labels[[outage[row]]].pairs()[0]
    columns = {
        "limit_et": names[0],
        "limit_element": pd.array(names[1], "Int64"),
        "outage_et": names[2],
        "outage_element": pd.array(names[3], "Int64"),
    }
    if not period.is_snapshot:
        steps = step_columns(period.series.steps)
        columns["step"] = pd.arrays.IntegerArray(steps["step"][step], ~stopped)
        if "time" in steps:
            columns["time"] = np.where(stopped, steps["time"][step], np.full(len(step), None))
    return columns


def cut_off(period: Outlook) -> Bools:
    """The buses that an outage cuts off."""
    return np.append(exposed_nodes(period.study.screen), False)[period.study.grid.bus_node]


def describe_takers(period: Outlook) -> str:
    """Who gives less, or more, for the new power."""
    units, slack = period.study.grid.units, period.rules.slack
    slacks = np.flatnonzero(units.slack)
    own = f"the slack{'s' * (len(slacks) > 1)} ({named(units, slacks)})"
    if period.rules.is_ac and flow_options(period.net).get("distributed_slack"):
        own = "the gens and ext_grids by slack_weight, as the option distributed_slack is set"
    elif not period.study.model.one_slack_each:
        own += ", shared as the power flow shares it"
    if slack is None:
        return own
    buses = [slack] if isinstance(slack, int | np.integer) else [bus for bus, weight in slack.items() if weight > 0]
    return f"bus {shorten(buses, 3)}{' by weight' * (len(buses) > 1)}; what is left over goes to {own}"


def describe_band(period: Outlook) -> str:
    """The voltage band that holds, and where it is only the default."""
    live = period.study.grid.bus_node >= 0
    bands = np.unique(np.column_stack(voltage_band(period.net))[live], axis=0)
    text = shorten((f"{low:g} to {high:g}" for low, high in bands), 3) + " p.u."
    missing = sum(np.isnan(numbers(period.net, "bus", name)[live]) for name in ("min_vm_pu", "max_vm_pu"))
    if count := int(np.count_nonzero(missing)):
        text += f"; {counted(count, 'bus', 'buses')} without min_vm_pu or max_vm_pu use the default, 0.9 to 1.1"
    return text


class Findings:
    """The reservations for some cases, each at a ``step``.

    ``output_mw`` has the shape (cases, sites), or is a vector if each site is a case of its own.
    """

    def __init__(self, survey: Survey, sites: Sites, step: Ints, output_mw: Floats) -> None:
        self.survey, self.period, self.sites, self.step = survey, survey.period, sites, step
        self._output_mw, self._alone = output_mw, output_mw.ndim == 1
        self.vm_pu = np.full(len(sites), np.nan)
        """At each site's own bus in the intact grid, if it is a case of its own."""
        self.outside_pu, self.beyond_mw = np.zeros((2, len(step)))
        """For each case, how much further it takes a voltage outside its band, and a slack outside its range."""
        self._look()

    def _look(self) -> None:
        for variant in self.period.variants(np.unique(self.step)):
            scene = AcScene(variant, -1, self.sites) if variant.rules.is_ac else None
            cases = np.flatnonzero(np.isin(self.step, variant.steps))
            for part in np.array_split(cases, len(cases) * variant.grid.n_nodes // 200_000 + 1):
                if self._alone:
                    added = self._output_mw[part, None] * variant.injections(self.sites[part])
                else:
                    added = self._output_mw[part] @ variant.injections(self.sites)
                steps = np.searchsorted(variant.steps, self.step[part])
                self._look_at_slacks(variant, part, steps, added.real)
                if scene:
                    self._look_at_voltages(scene, part, steps, added)

    def _look_at_slacks(self, variant: Variant, cases: Ints, steps: Ints, added_mw: Floats) -> None:
        model, units, (flow_mw, injection_mw) = variant.study.model, variant.grid.units, variant.dc_state
        ranges = step_points(variant.study.net, variant.grid, variant.profiles, flow_mw, injection_mw).ranges
        slacks = np.flatnonzero(units.slack)
        low, high = (np.broadcast_to(each, injection_mw.shape)[steps][:, slacks] for each in vars(ranges).values())
        before = injection_mw[steps][:, slacks]
        after = before - (model.slack_split[slacks] @ (model.slack_shares @ added_mw.T)).T
        beyond = [np.maximum(np.maximum(low - p_mw, p_mw - high), 0.0) for p_mw in (before, after)]
        self.beyond_mw[cases] = (beyond[1] - beyond[0]).max(axis=1)

    def _look_at_voltages(self, scene: AcScene, cases: Ints, steps: Ints, added: Any) -> None:
        (low, high), vm_pu = voltage_band(scene.solver.net), scene.flows(steps, added).bus_vm_pu
        before = np.abs(scene.before.voltage[steps][:, scene.solver.model.bus_node])
        outside = [np.maximum(np.maximum(low - each, each - high), 0.0) for each in (before, vm_pu)]
        self.outside_pu[cases] = np.nan_to_num(outside[1] - outside[0]).max(axis=1)
        if self._alone:
            self.vm_pu[cases] = vm_pu[np.arange(len(cases)), self.sites.bus[cases]]

    def reservations(self, stops: pd.DataFrame, bus: Ints) -> dict[str, str]:
        """``stops`` has the ``stop_columns``, and ``bus`` the positions of all buses that were asked about."""
        survey, period, study = self.survey, self.period, self.period.study
        grid, alone = study.grid, self._alone
        variant = period.at(int(np.bincount(self.step).argmax()))
        points = step_points(variant.study.net, variant.grid, variant.profiles, *variant.dc_state)
        said = worst_sentences([variant.study.doubts(points)])
        said.pop("out_of_range", None)

        def add(kind: str, sentence: str) -> None:
            said[kind] = f"{sentence} {said.get(kind, '')}".rstrip()

        def where(cases: Any) -> str:
            if not alone:
                return "Together the applications take"
            labels = grid.bus[self.sites.bus[cases]]
            return f"At bus {shorten(labels, 3)} the capacity takes"

        if not period.rules.voltage_limits and (outside := self.outside_pu > 100 * TOLERANCE_PU).any():
            text = f"voltages outside their band, by up to {self.outside_pu.max():.3f} p.u. more than before."
            add("voltage", f"{where(outside)} {text} Pass voltage_limits=True to keep them in.")
        if len(cut := bus[cut_off(period)[bus]]):
            text = f"An outage cuts off bus {shorten(grid.bus[cut], 3)}, and a new unit there with it."
            if study.outages.rules.splitting == "report" and not (alone and period.rules.slack is None):
                text += " What that loss does to the rest is not screened; pass Outages(splitting='screen')."
            add("splitting", text)
        if len(dead := bus[(survey.supplied & survey.interrupted)[bus]]):
            add("unsupplied", f"Bus {shorten(grid.bus[dead], 3)} is dead at some steps, which do not count for it.")
        if len(unrated := study.unwatched.branches) and "unrated" not in said:
            add("unrated", f"No limit holds back {named(grid.branches, unrated)}.")
        if (beyond := self.beyond_mw > 1e-3).any():
            text = f"a slack outside its range, by up to {amount(self.beyond_mw.max(), 'MW')} more than before."
            add("out_of_range", f"{where(beyond)} {text} Only the grid limits it; see the option slack.")
        if count := int((stops.limit_et == "convergence").sum()):
            add("unverified", f"In {counted(count, 'row')} the AC flow loses its solution before any limit binds.")
        if survey.failed:
            names = shorten((f"{et} {element}" for et, element in sorted(survey.failed)), 3)
            add("unverified", f"Even without a new unit there is no AC solution without {names}, so that is left out.")
        if survey.unsolved.any():
            steps = shorten(period.series.steps[survey.unsolved], 3)
            add("unverified", f"Even without a new unit, step {steps} has no AC solution, and is left out.")
        if survey.failed or survey.unsolved.any():
            study.note(said["unverified"], warning=True)
        limits = stops[stops.limit_et.isin(set(grid.branches.et))]
        deciding = grid.branches.find(limits.limit_et.values, limits.limit_element.to_numpy(np.int64))
        mention_findings(study, deciding[deciding >= 0], from_schedule=period.is_snapshot)
        return {kind: said[kind] for kind in KINDS if kind in said}


def most_frequent(stops: pd.DataFrame) -> tuple[tuple[str, int, int], ...]:
    """The three limits that stop the most rows, as ``(et, element, rows)``."""
    stops = stops[stops.limit_element.notna()]
    group, limits = pd.factorize(
        pd.Series(zip(stops.limit_et, stops.limit_element.tolist(), strict=True), dtype=object)
    )
    counts = sum_by(group, None, len(limits))
    return tuple((limits[k][0], limits[k][1], int(counts[k])) for k in np.argsort(-counts, kind="stable")[:3])
