"""The cost that is stored on a net, split among the limits that caused it."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.advice import advice, is_weak, try_alternatives, try_on_flows
from pp_congestion.allocation.causes import by_shadow_price, by_shapley_value, read_causes
from pp_congestion.allocation.shares import Allocator, Rule, Shares
from pp_congestion.arrays import Floats, sum_by, texts
from pp_congestion.demand_response.planner import STUDY as STOCHASTIC
from pp_congestion.demand_response.planner import coalition_cost
from pp_congestion.errors import check_choice, check_count
from pp_congestion.grid.model import Elements, Units
from pp_congestion.optimize.limits import Sides
from pp_congestion.redispatch.options import MW_PER_PU
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.study import records
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import pair_columns
from pp_congestion.study.voltages import bus_columns

MAX_ROWS = 1_000_000
"""The longest table with one row for each payer and branch, or payer and slack: what fits an Excel sheet."""
SAMPLES = 100
_TRIALS = 16
"""The most causes on which other options are tried."""


class Source(NamedTuple):
    """A study whose cost can be allocated, and where it keeps its results."""

    call: str
    units: str
    limits: str


SOURCES = {
    "redispatch": Source("run_redispatch", "res_redispatch", "res_redispatch_limit"),
    STOCHASTIC: Source("run_stochastic_redispatch", "res_stochastic_unit", "res_stochastic_limit"),
}


class Bill:
    """The cost on the net, split among the limits that caused it. ``source`` is by default the latest study."""

    def __init__(
        self, net: pandapowerNet, source: str | None, split: str, samples: int, seed: int, progress: bool
    ) -> None:
        check_choice("study", source, (None, *SOURCES))
        check_choice("split", split, ("shadow_price", "shapley"))
        check_count("samples", samples)
        check_count("seed", seed, least=0)
        self.source = source or next((name for name in reversed(records.records(net)) if name in SOURCES), "redispatch")
        call, units, limit_table = SOURCES[self.source]
        record = records.require(net, self.source, call)
        self.study, self._paid = Study.from_record(net, record, progress=progress), net[units]
        paying = (units, "res_redispatch_tap", "res_redispatch_setpoint", "res_redispatch_switching")
        self.cost = float(sum(net[name].cost.sum() for name in paying if record.tables.get(name)))
        limits = net.get(limit_table, pd.DataFrame(columns=["overload_before_mw", "shadow_price"]))
        voltages = net["res_redispatch_voltage"] if "res_redispatch_voltage" in record.tables else pd.DataFrame()
        voltages = voltages if len(voltages) else pd.DataFrame(columns=["violation_before_pu", "shadow_price"])
        self.limits, self.voltages = limits[limits.overload_before_mw > 0], voltages[voltages.violation_before_pu > 0]
        self.causes: Sides = read_causes(self.study, self.limits)
        self.voltage_causes: Sides = read_causes(self.study, self.voltages)
        weight = by_shadow_price(
            np.r_[self.limits.shadow_price.to_numpy(float), self.voltages.shadow_price.to_numpy(float) / MW_PER_PU],
            np.r_[
                self.limits.overload_before_mw.to_numpy(float),
                self.voltages.violation_before_pu.to_numpy(float) * MW_PER_PU,
            ],
        )
        self.weight, self.voltage_weight = np.split(weight, [len(self.limits)])
        if split == "shapley" and len(self.causes):
            game, part = coalition_cost if self.source == STOCHASTIC else None, 1 - self.voltage_weight.sum()
            self.weight = part * by_shapley_value(self.study, record, self.causes, self.limits, samples, seed, game)
            self.study.notes.clear()  # those of the redispatch that was solved again
        self.charged = np.flatnonzero(np.abs(self.weight) > 1e-12)
        self.charged_voltages = np.flatnonzero(self.voltage_weight > 1e-12)

    def shares(self, allocator: Allocator) -> tuple[Shares, Floats]:
        """The shares of each cause that has a cost, flows before voltages, and each payer's share of the whole."""
        model = self.study.model
        shares = allocator.shares(self.causes[self.charged], model.flow_mw, model.unit_injection_mw)
        if len(causes := self.voltage_causes[self.charged_voltages]):
            more = allocator.voltage_shares(causes, self._scan, np.zeros(len(causes), int), model.unit_injection_mw)
            shares = Shares(*map(np.concatenate, zip(shares, more, strict=True)))._replace(pro_rata=shares.pro_rata)
        return shares, self.charged_weight @ shares.share if len(shares.share) else shares.pro_rata

    def advice(self, allocator: Allocator, shares: Shares) -> str:
        """A sentence with the options that share soundly what ``shares`` does not."""
        weight = np.abs(self.charged_weight) * np.where(shares.uncaused, 1.0, shares.inflation) * is_weak(shares)
        rows = np.sort(np.argsort(-weight, kind="stable")[: min(_TRIALS, np.count_nonzero(weight))])
        model, count = self.study.model, len(self.charged)
        flows = self.causes[self.charged[rows[rows < count]]]
        voltages = self.voltage_causes[self.charged_voltages[rows[rows >= count] - count]]
        point, injection_mw = np.zeros(len(voltages), int), model.unit_injection_mw
        sound = [
            try_on_flows(allocator, flows, model.flow_mw, injection_mw),
            try_alternatives(
                allocator, lambda other: other.voltage_shares(voltages, self._scan, point, injection_mw), point
            ),
        ]
        return advice(np.concatenate(sound), weight[rows])

    @property
    def charged_weight(self) -> Floats:
        """The share of the cost of each row of ``shares``."""
        return np.r_[self.weight[self.charged], self.voltage_weight[self.charged_voltages]]

    @property
    def charged_elements(self) -> Elements:
        """The branch or the bus of each row of ``shares``."""
        grid, buses = self.study.grid, self.voltage_causes.branch[self.charged_voltages]
        branches = Elements(**grid.branches.labels(self.causes.branch[self.charged]))
        return Elements.join([branches, Elements(texts("bus", len(buses)), grid.bus[buses])])

    @cached_property
    def _scan(self) -> AcScan:
        solver = AcSolver(self.study.net, self.study.screen, run_control=self.study.flow.run_control)
        return AcScan(solver, solver.schedule(), np.arange(0))

    def paid(self, payers: Units, column: str) -> Floats:
        """What each payer gets in the redispatch: all of it (``cost``), or the part for shedding (``shed_cost``)."""
        payer = payers.find(self._paid.et.to_numpy(object), self._paid.element.values)
        return sum_by(payer[payer >= 0], self._paid[column].to_numpy(float)[payer >= 0], len(payers))

    def table(self) -> pd.DataFrame:
        """``res_allocation_branch``."""
        columns = {
            "overload_mw": self.limits.overload_before_mw.to_numpy(float),
            "shadow_price": self.limits.shadow_price.to_numpy(float),
            "share": self.weight,
            "cost": self.weight * self.cost,
        }
        if "curative" in self.limits:
            columns["curative"] = self.limits.curative.to_numpy(bool)
        return pd.DataFrame(pair_columns(self.study.screen, self.causes) | columns)

    def voltage_table(self) -> pd.DataFrame:
        """``res_allocation_voltage``."""
        columns = {
            "violation_pu": self.voltages.violation_before_pu.to_numpy(float),
            "shadow_price": self.voltages.shadow_price.to_numpy(float),
            "share": self.voltage_weight,
            "cost": self.voltage_weight * self.cost,
        }
        return pd.DataFrame(bus_columns(self.study.screen, self.voltage_causes, self.voltage_causes.side) | columns)


def stored_options(rule: Rule, split: str) -> dict:
    """The options as they go into the study's record."""
    slack = rule.slack if rule.slack is None or isinstance(rule.slack, int | np.integer) else "weights"
    return asdict(replace(rule, slack=None)) | {"slack": slack, "split": split}
