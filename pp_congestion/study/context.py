"""The steps that every study takes: read the net, solve under the limits, ask pandapower, store the results."""

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Ints, Texts, texts
from pp_congestion.errors import CongestionError, ConvergenceError, InfeasibleError, check_number, warn
from pp_congestion.grid.ac_options import ignored_options
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.outages import OutageOption, Outages, read_outages
from pp_congestion.grid.powerflow import check_band
from pp_congestion.grid.select import Element
from pp_congestion.grid.setpoints import SetPoints
from pp_congestion.grid.switching import Switchings, switched
from pp_congestion.grid.unwatched import Unwatched, find_unwatched
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.problem import Problem
from pp_congestion.sensitivity.ac_scan import AcScan, Voltages
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.screen import PairFlows, Screen
from pp_congestion.sensitivity.state import GridState
from pp_congestion.study import records
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.causes import BIDS, MOST_EXPLAINED, Diagnosis, Means, joined_sentences
from pp_congestion.study.check import Check
from pp_congestion.study.diagnosis import explain, explain_imbalance
from pp_congestion.study.findings import mention_findings
from pp_congestion.study.leeway import Leeway
from pp_congestion.study.options import FlowOptions
from pp_congestion.study.overloads import (
    MAX_LISTED_PAIRS,
    SOFT_LIMITS_ADVICE,
    dc_overloads,
    infeasible_error,
    overload_table,
)
from pp_congestion.study.reservations import Doubt, Points, describe_failures, find_doubts, worst_sentences
from pp_congestion.study.summary import Summary, describe_overloads
from pp_congestion.study.voltages import voltage_table


class Study:
    """A net, checked and factorised, with its outages. Nothing is written to the net before ``store``."""

    def __init__(
        self,
        net: pandapowerNet,
        *,
        outages: OutageOption = None,
        progress: bool = False,
        flow: FlowOptions | None = None,
    ) -> None:
        self.net, self.progress, self.flow = net, progress, flow or FlowOptions()
        self.grid = build_grid(net)
        if self.flow.voltage_limits:
            check_band(net, self.grid.bus_node >= 0)
        self.model = DcModel(self.grid)
        self.outages = read_outages(net, self.grid, outages, self.model.unit_injection_mw, ac=self.flow.is_ac)
        self.screen = Screen(self.model, self.outages, progress=progress)
        self.notes: list[str] = []
        self.held: list[tuple[str, bool]] | None = None
        self.causes: dict[str, str] = {}
        """Why the overloads of the last result stay, if soft limits have left them."""

    @classmethod
    def from_record(cls, net: pandapowerNet, record: records.Record, *, progress: bool = False) -> "Study":
        """The study behind stored results, with the same outages, and as they are switched."""
        outages = record.options.get("outages")
        flow = FlowOptions.among(record.options)
        if "res_redispatch_switching" in record.tables:
            net = switched(net, Switchings.from_table(net.get("res_redispatch_switching")))
        return cls(net, outages=Outages(**outages) if outages else None, progress=progress, flow=flow)

    def apart(self, net: pandapowerNet | None = None) -> "Study":
        """This study, or the same of another net, which keeps its notes to itself until it is to ``rejoin``."""
        other = copy.copy(self)
        if net is not None:
            vars(other).pop("unwatched", None)
            Study.__init__(other, net, outages=self.outages.rules, progress=self.progress, flow=self.flow)
        other.notes, other.held = self.notes.copy(), []
        return other

    def rejoin(self, first: "Study") -> None:
        """Pass on the notes that were held, and from now on share those of the study that this came from."""
        for text, warning in self.held or ():
            first.note(text, warning=warning)
        self.notes, self.held = first.notes, None

    def state(self, outage: int = -1) -> GridState:
        """The grid after the outage at this position of ``outages``; by default the intact one."""
        return self.screen.state(outage)

    def note(self, text: str, *, warning: bool = False) -> None:
        """Add a note to the summary, once, and issue it as a warning if asked."""
        if self.held is not None:
            self.held.append((text, warning))
        elif text not in self.notes:
            self.notes.append(text)
            if warning:
                warn(text)

    def solve(
        self,
        problem: Problem,
        limits: FlowLimits,
        *,
        what: str,
        overload_price: float | None = None,
        means: Means = BIDS,
    ) -> Solution:
        """The optimum under the limits, or an InfeasibleError that says why there is no such ``what``."""
        check_overload_price(overload_price)
        try:
            return Engine(problem, [limits], overload_price=overload_price, progress=self.progress).solve()
        except Infeasible as failure:
            raise self.diagnose(failure, problem, limits, what=what, means=means) from None

    def diagnose(
        self,
        failure: Infeasible,
        problem: Problem,
        limits: FlowLimits,
        *,
        what: str,
        advice: str = "",
        means: Means = BIDS,
        most: int = MOST_EXPLAINED,
    ) -> CongestionError:
        """The error to raise for an infeasible problem. It names the causes of the ``most`` largest overloads."""
        x = np.zeros(problem.n_variables) if failure.x is None else failure.x
        flow_mw, injection_mw = limits.state(x)
        leeway = Leeway(problem, limits.effect, x, injection_mw, *failure.binding[:1])
        if failure.x is None:
            message = f"No {what} balances supply and demand in every island within the units' ranges."
            message = f"{message} {explain_imbalance(self.grid, leeway)}".rstrip()
            return InfeasibleError(message, overload_table(self.screen, PairFlows.none(), cause=texts(None, 0)))
        left = dc_overloads(limits.screen, flow_mw, injection_mw, most_pairs=MAX_LISTED_PAIRS)
        if not len(left):
            return ConvergenceError(f"the {what} is too close to infeasible for the solver. {SOFT_LIMITS_ADVICE}")
        found = explain(self.net, self.screen, left, leeway, means, most=most)
        return infeasible_error(what, overload_table(self.screen, left, cause=found.cause), found, advice)

    def overloads_left(
        self, check: Check, leeway: Leeway | None, overload_price: float | None, means: Means = BIDS
    ) -> pd.DataFrame:
        """The overloads of a result as a table. If soft limits have left them, the notes and ``cause`` say why."""
        left, self.causes = check.overloads(), {}
        if len(left) and len(highest := self._higher_in_percent(check, left)):
            text = describe_overloads(check.table(highest), 1)
            self.note(f"The overloads listed are each branch's largest in MW. Higher in percent: {text}.")
        if overload_price is None or leeway is None or not len(left):
            return check.table(left, cause=texts(None, len(left)))
        reactive = check.reactive(left)
        found = explain(self.net, check.screen, left, leeway, means, overload_price=overload_price, reactive=reactive)
        return check.table(left, cause=self.note_causes(found))

    def note_causes(self, found: Diagnosis) -> Texts:
        """Note why soft limits stay broken, and return the cause of each."""
        self.causes = joined_sentences(self.causes, found.sentences)
        for sentence in filter(None, [*found.sentences.values(), found.shedding]):
            self.note(sentence)
        return found.cause

    @staticmethod
    def _higher_in_percent(check: Check, left: PairFlows) -> PairFlows:
        highest = check.overloads(relative=True)
        return highest[np.abs(highest.flow_mw) / highest.limit_mw > 1.001 * np.abs(left.flow_mw) / left.limit_mw]

    def check(self, points: SetPoints | None = None, flow: str | None = None) -> Check:
        """Run pandapower's flow, by default the study's, with the set points; without any, at the schedule."""
        if (flow or self.flow.flow) == "dc":
            return Check(self.net, self.screen, points)
        return AcCheck(self.net, self.screen, points, run_control=self.flow.run_control)

    def broken_voltages(self, check: Check) -> Voltages | None:
        """The voltages outside their band, if the study holds them to it."""
        return check.voltages() if self.flow.voltage_limits and isinstance(check, AcCheck) else None

    def breaks_limits(self, check: Check) -> bool:
        """Whether a flow or, if they are limited, a voltage is beyond its limit."""
        return bool(len(check.overloads()) or self.broken_voltages(check))

    def note_ac(self, solver: AcSolver) -> None:
        """Note what an AC study leaves aside, and what makes it slow."""
        if text := ignored_options(self.net):
            self.note(text, warning=True)
        if solver.unmodelled:
            self.note(f"runpp solves every state, which is slow, because of {solver.unmodelled}.")

    @cached_property
    def unwatched(self) -> Unwatched:
        """The branches and switches that no limit watches."""
        return find_unwatched(self.net, self.grid, outages=len(self.screen.screened) > 0)

    def doubts(self, points: Points, ac: AcScan | None = None) -> dict[str, Doubt]:
        """What ``secure`` does not cover at the points, of which ``ac`` is the AC solution."""
        doubts = find_doubts(self.screen, self.unwatched, points, ac)
        return {kind: doubt for kind, doubt in doubts.items() if not (kind == "voltage" and self.flow.voltage_limits)}

    def points(self, check: Check) -> Points:
        """The operating point that pandapower has solved."""
        flow_mw = check.dc_state[0] if len(self.screen.screened) else check.intact.p_mw
        return Points.of(self.net, self.grid, flow_mw, check.injection_mw)

    def verdict(
        self,
        check: Check,
        overloads: pd.DataFrame | None = None,
        *,
        deciding: Ints | None = None,
        points: Iterable[Points] | None = None,
        from_schedule: bool = True,
    ) -> dict[str, Any]:
        """The fields of a ``CheckedSummary``. Call it last, as it takes the notes as they are.

        Args:
            deciding: the branches that were overloaded or bind, on whose ratings the result rests.
            points: the operating points that the verdict covers, in blocks, if that is not the one of ``check``.
            from_schedule: False for a study that sets the schedule aside.
        """
        overloads = check.table(check.overloads()) if overloads is None else overloads
        own = self.points(check)
        explained = overloads.cause.values == "placeholder" if "cause" in overloads else np.zeros(len(overloads), bool)
        left = self.grid.branches.find(overloads.et.values, overloads.element.values)
        deciding = np.setdiff1d(left if deciding is None else np.r_[deciding, left], left[explained])
        mention_findings(self, deciding, flow_mw=check.intact.p_mw, from_schedule=from_schedule)
        scan, voltages = check.scan if isinstance(check, AcCheck) else None, self.broken_voltages(check)
        if scan:
            self.note_ac(scan.solver)
        reservations = worst_sentences(self.doubts(block, scan) for block in points or [own])
        if "unsupplied" in reservations:
            reservations["unsupplied"] += " See net.res_unsupplied."
            self.note(reservations["unsupplied"], warning=True)
        if check.failed:
            self.note(describe_failures(self.outages, np.array(check.failed)), warning=True)
        return {
            "flow": check.flow,
            "secure": not (len(overloads) or voltages or check.failed),
            "voltages": pd.DataFrame() if voltages is None else voltage_table(self.screen, voltages),
            "confirmed": check.confirmed,
            "overloads": overloads,
            "n_outages": len(self.screen.screened),
            "confirmed_outages": self._labels(np.array(check.replayed, int)),
            "splitting_outages": self._labels(np.flatnonzero(self.outages.splitting)),
            "failed_outages": self._labels(np.array(check.failed, int)),
            "unsupplied_load_mw": float(own.unsupplied_load_mw[0]),
            "causes": self.causes,
            "reservations": reservations,
            "notes": tuple(self.notes),
        }

    def store(
        self,
        name: str,
        summary: Summary,
        tables: Mapping[str, pd.DataFrame],
        *,
        check: Check | None = None,
        options: Mapping[str, Any] | None = None,
        also_read: Iterable[str] = (),
        unlimited: Iterable[str] = (),
    ) -> None:
        """Write the tables and their record, ``res_unsupplied``, and ``res_outage`` if there are outages."""
        unsupplied = self.grid.unsupplied
        shared = {"res_unsupplied": pd.DataFrame(unsupplied.labels() | {"p_mw": unsupplied.p_mw})}
        if len(self.outages):
            shared["res_outage"] = self._outage_table(check)
        options = {**(options or {}), "outages": self.outages.rules if len(self.outages) else None}
        also_read = [*also_read, *["controller"] * self.flow.run_control]
        records.store(self.net, name, summary, tables, options=options, also_read=also_read, unlimited=unlimited)
        self.net.update(shared)

    def _labels(self, outages: Ints) -> tuple[Element, ...]:
        return tuple(self.outages.labels[outages].pairs())

    def _outage_table(self, check: Check | None) -> pd.DataFrame:
        outages, every = self.outages, np.arange(len(self.outages))
        members, status = np.full(len(outages), None, dtype=object), outages.status.copy()
        for group in np.flatnonzero(outages.labels.et == "group").tolist():
            members[group] = ", ".join(f"{et} {element}" for et, element in outages.members(group))
        status[check.failed if check else []] = "not converged"
        columns = {
            "members": members,
            "status": status,
            "confirmed": np.isin(every, check.replayed if check else []),
            "lost_buses": outages.lost[:, 0].astype(np.int64),
            "lost_load_mw": outages.lost[:, 1],
            "lost_generation_mw": outages.lost[:, 2],
        }
        return pd.DataFrame(outages.columns(every) | columns)


def check_overload_price(overload_price: float | None) -> None:
    """Refuse a price of overloads that is neither None nor a number of at least 0."""
    if overload_price is not None:
        check_number("overload_price", overload_price)
