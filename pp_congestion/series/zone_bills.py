"""The zones' bills of each redispatched step, added up over a series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Floats, sum_by
from pp_congestion.grid.model import Elements
from pp_congestion.optimize.engine import Binding
from pp_congestion.redispatch.curative.playbook import Playbook
from pp_congestion.redispatch.settlement import Settlement
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.series.ac_bills import ac_causes
from pp_congestion.series.job import SeriesModel
from pp_congestion.sharing.colouring import Zones
from pp_congestion.sharing.core import KINDS, Sharer, Sums
from pp_congestion.sharing.priority import FLOW_KINDS
from pp_congestion.sharing.results import SERIES_TABLES, summed_results
from pp_congestion.study.context import Study
from pp_congestion.study.summary import Lines


class Step(NamedTuple):
    """A redispatched step. The DC flows and the injections are those before it, and ``settled`` has its one row."""

    flow_mw: Floats
    injection_mw: Floats
    settled: Settlement
    binding: Binding
    ac: tuple[AcScan, int, Binding] | None = None
    """The AC flows before, the step's point among them, and the voltage limits that bind."""
    playbook: Playbook | None = None
    switching_cost: float = 0.0


class ZoneBook:
    """Adds ``zone_bill`` (zones x kinds) and ``zone_bill_branch`` to the sums of a ledger."""

    def __init__(self, model: SeriesModel, sharer: Sharer, sums: dict[str, Floats]) -> None:
        self._model, self._sharer, self._serving = model, sharer, np.zeros((len(sharer.zones), len(KINDS)))
        self._by_zone = sums["zone_bill"] = np.zeros(self._serving.shape)
        self._by_branch = sums["zone_bill_branch"] = np.zeros(sharer.nothing().by_branch.shape)

    def add(self, step: Step) -> None:
        """Record a step that has the model's grid."""
        self._add(self._sharer, step)

    def add_own(self, study: Study, movers: Elements, step: Step) -> None:
        """Record a step that was read from a net of its own."""
        job = self._model.job
        zones = Zones.read(study.net, study.grid, job.zones)
        known = self._sharer.zones
        numbers = np.array([known.names.index(name) for name in zones.names])
        zones = Zones(known.names, numbers[zones.of_node], ())
        self._add(Sharer(study, zones, movers, curative=job.options.curative, **(job.zone_rules or {})), step)

    def close(self) -> None:
        """What steps without an overload cost for the sake of the others is charged as those are."""
        overload_cost = self._by_branch.sum()
        if overload_cost > 0:
            factor = max(1 + self._serving.sum() / overload_cost, 0.0)
            self._serving *= 1 - (factor - 1) * overload_cost / (self._serving.sum() or 1.0)
            self._by_zone[:, : len(FLOW_KINDS)] *= factor
            self._by_branch *= factor
        self._by_zone += self._serving

    def _add(self, sharer: Sharer, step: Step) -> None:
        settled, study, playbook = step.settled, sharer.study, step.playbook
        terms: dict[str, Any] = {"shadow_prices": (step.binding, step.binding.shadow_price)}
        if step.ac is not None:
            scan, point, voltages = step.ac
            overloads, price, terms["voltage_share"] = ac_causes(study, scan, point, step.binding, voltages)
            terms |= {"overloads": overloads, "shadow_prices": price}
        if playbook is not None:
            expected = playbook.probability * playbook.cost.sum(axis=1)
            terms["curative_cost"] = sum_by(playbook.outages, expected, len(study.outages))
        change = np.where(settled.remedy_move != 0, settled.remedy_move, settled.ordered_mw)[0]
        costs = (settled.cost - settled.curative_cost)[0], float(settled.cost.sum()) + step.switching_cost
        shared = sharer.share(
            step.flow_mw, step.injection_mw, change, *costs, switching_cost=step.switching_cost, **terms
        )
        serves = len(self._model.coupling) and not len(shared.overloads) and not np.any(terms.get("voltage_share"))
        total = self._serving if serves else self._by_zone
        total += shared.sums.by_zone
        entries, own = shared.sums.by_branch.tocoo(), study.grid.branches
        rows = entries.row
        if sharer is not self._sharer:  # a branch that only this step's switching closes stays in the zones' sums
            rows = self._model.study.grid.branches.find(own.et[rows], own.element[rows])
        np.add.at(self._by_branch, (rows[rows >= 0], entries.col[rows >= 0]), entries.data[rows >= 0])


def zone_bill_results(model: SeriesModel, total: dict[str, np.ndarray]) -> tuple[Lines, dict[str, pd.DataFrame]]:
    """The line for the summary, and the tables, if the zones are billed."""
    if model.sharer is None:
        return [], {}
    sums = Sums(total["sum.zone_bill"], sparse.csr_array(total["sum.zone_bill_branch"])) * model.job.step_hours
    names, branches = model.sharer.zones.names, model.study.grid.branches
    summary, tables = summed_results(sums, names, branches, **(model.job.zone_rules or {}))
    return [("zones' bills", dict(summary.lines())["bills"])], {SERIES_TABLES[name]: t for name, t in tables.items()}
