"""The steps that every study takes: read the net, solve under the limits, ask pandapower, store the results."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Ints
from pp_congestion.errors import ConvergenceError, InfeasibleError, check_number, shorten, warn
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.outages import OutageOption, Outages, read_outages
from pp_congestion.grid.select import Element
from pp_congestion.grid.setpoints import SetPoints
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.optimize.problem import Problem
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.screen import PairFlows, Screen
from pp_congestion.sensitivity.state import GridState
from pp_congestion.study import records
from pp_congestion.study.check import Check
from pp_congestion.study.overloads import MAX_LISTED_PAIRS, dc_overloads, infeasible_error, overload_table
from pp_congestion.study.summary import Summary, amount, counted

SOFT_LIMITS_ADVICE = "Pass overload_price for the best result with the remaining overloads listed."


class Study:
    """A net, checked and factorised, with its outages. Nothing is written to the net before ``store``."""

    def __init__(self, net: pandapowerNet, *, outages: OutageOption = None, progress: bool = False) -> None:
        self.net, self.progress = net, progress
        self.grid = build_grid(net)
        self.model = DcModel(self.grid)
        self.outages = read_outages(net, self.grid, outages, self.model.unit_injection_mw)
        self.screen = Screen(self.model, self.outages, progress=progress)
        self.notes: list[str] = []

    @classmethod
    def from_record(cls, net: pandapowerNet, record: records.Record, *, progress: bool = False) -> "Study":
        """The study behind stored results, with the same outages."""
        outages = record.options.get("outages")
        return cls(net, outages=Outages(**outages) if outages else None, progress=progress)

    def state(self, outage: int = -1) -> GridState:
        """The grid after the outage at this position of ``outages``; by default the intact one."""
        return self.screen.state(outage)

    def note(self, text: str, *, warning: bool = False) -> None:
        """Add a note to the summary, once, and issue it as a warning if asked."""
        if text not in self.notes:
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
        advice: str = SOFT_LIMITS_ADVICE,
    ) -> Solution:
        """The optimum under the limits, or an InfeasibleError that says why there is no such ``what``."""
        check_overload_price(overload_price)
        try:
            return Engine(problem, [limits], overload_price=overload_price, progress=self.progress).solve()
        except Infeasible as failure:
            raise self.diagnose(failure, limits, what=what, advice=advice) from None

    def diagnose(self, failure: Infeasible, limits: FlowLimits, *, what: str, advice: str) -> Exception:
        """The error to raise for an infeasible problem."""
        if failure.x is None:
            message = f"No {what} balances supply and demand in every island within the units' ranges."
            return InfeasibleError(message, overload_table(self.screen, PairFlows.none()))
        left = dc_overloads(limits.screen, *limits.state(failure.x), most_pairs=MAX_LISTED_PAIRS)
        if not len(left):
            return ConvergenceError(f"the {what} is too close to infeasible for the solver. {SOFT_LIMITS_ADVICE}")
        return infeasible_error(what, overload_table(self.screen, left), advice)

    def check(self, points: SetPoints | None = None, flow: str = "dc") -> Check:
        """Run pandapower's flow with the set points; without any, at the schedule."""
        return Check(self.net, self.screen, points, flow)

    def verdict(self, check: Check, overloads: pd.DataFrame | None = None) -> dict[str, Any]:
        """The fields of a ``CheckedSummary``. Call it last, as it takes the notes as they are."""
        overloads = check.table(check.overloads()) if overloads is None else overloads
        unsupplied = self.grid.unsupplied
        injection_mw = unsupplied.sign * unsupplied.p_mw
        load_mw, generation_mw = (
            float(np.maximum(-injection_mw, 0).sum()),
            float(np.maximum(injection_mw, 0).sum()),
        )
        if load_mw or generation_mw:
            self.note(
                f"{amount(load_mw, 'MW')} of load and {amount(generation_mw, 'MW')} of generation are unsupplied,"
                " as no slack reaches them; see net.res_unsupplied.",
                warning=True,
            )
        if check.failed:
            names = shorten(f"{et} {element}" for et, element in self._labels(np.array(check.failed)))
            self.note(f"runpp did not converge after {counted(len(check.failed), 'outage')}: {names}.", warning=True)
        return {
            "flow": check.flow,
            "secure": not len(overloads) and not check.failed,
            "confirmed": check.confirmed,
            "overloads": overloads,
            "n_outages": len(self.screen.screened),
            "confirmed_outages": self._labels(np.array(list(check.after), int)),
            "splitting_outages": self._labels(np.flatnonzero(self.outages.splitting)),
            "failed_outages": self._labels(np.array(check.failed, int)),
            "unsupplied_load_mw": load_mw,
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
    ) -> None:
        """Write the tables and their record, ``res_unsupplied``, and ``res_outage`` if there are outages."""
        unsupplied = self.grid.unsupplied
        shared = {"res_unsupplied": pd.DataFrame(unsupplied.labels() | {"p_mw": unsupplied.p_mw})}
        if len(self.outages):
            shared["res_outage"] = self._outage_table(check)
        options = {**(options or {}), "outages": self.outages.rules if len(self.outages) else None}
        records.store(self.net, name, summary, tables, options=options, also_read=also_read)
        self.net.update(shared)

    def _labels(self, outages: Ints) -> tuple[Element, ...]:
        labels = self.outages.labels[outages]
        return tuple(zip(labels.et, labels.element.tolist(), strict=True))

    def _outage_table(self, check: Check | None) -> pd.DataFrame:
        outages, every = self.outages, np.arange(len(self.outages))
        members, status = np.full(len(outages), None, dtype=object), outages.status.copy()
        for group in np.flatnonzero(outages.labels.et == "group").tolist():
            members[group] = ", ".join(f"{et} {element}" for et, element in outages.members(group))
        status[check.failed if check else []] = "not converged"
        columns = {
            "members": members,
            "status": status,
            "confirmed": np.isin(every, list(check.after) if check else []),
            "lost_buses": outages.lost[:, 0].astype(np.int64),
            "lost_load_mw": outages.lost[:, 1],
            "lost_generation_mw": outages.lost[:, 2],
        }
        return pd.DataFrame(outages.columns(every) | columns)


def check_overload_price(overload_price: float | None) -> None:
    """Refuse a price of overloads that is neither None nor a number of at least 0."""
    if overload_price is not None:
        check_number("overload_price", overload_price)
