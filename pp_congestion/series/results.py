"""The result tables and the summary of a series."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pp_congestion.allocation.rates import rate_fields
from pp_congestion.arrays import Bools, Floats, Ints, Texts, equal_rows, sum_by, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS, voltage_band
from pp_congestion.grid.switching import STATE_COLUMNS
from pp_congestion.redispatch.results import describe_move_price, price_lines
from pp_congestion.series.bills import note_weak_bills
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import (
    INFEASIBLE,
    NOT_CONVERGED,
    REDISPATCHED,
    STATUSES,
    VOLTAGE_COLUMNS,
    Arrays,
    worst_of,
)
from pp_congestion.series.totals import bill_table, move_breakdown, period_sums, unit_table
from pp_congestion.study.findings import mention_findings
from pp_congestion.study.reservations import KINDS
from pp_congestion.study.summary import Lines, Summary, amount, condensed, counted, not_checked

MARKET_COLUMNS = ("congestion_rent", "load_payment", "min_price", "max_price")
_STEP_COLUMNS = (
    *("secure", "cost", "up_mw", "down_mw", "curtailed_mw", "shed_mw", "overload_before_mw", "overload_mw"),
    *("worst_loading_before_percent", "worst_loading_percent"),
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SeriesSummary(Summary):
    """What ``run_redispatch_series`` found. Steps that failed add nothing to costs and energies.

    Attributes:
        total_cost: what the operator pays over the period.
        cost: the same per hour, as the mean of the steps that did not fail.
        hours: the length of the period.
        n_congested: the steps that break a limit before the redispatch.
        n_failed: the steps that are infeasible, did not converge or were refused.
        n_insecure: the steps that failed or keep an overload.
        up_mwh, down_mwh: by how much the injection is raised and lowered.
        curtailed_mwh, shed_mwh: the parts of that which turn sgens down and shed load.
        unsupplied_mwh: the load that no slack reaches; ``res_series_step.unsupplied_mw`` says when.
        secure: every step is. ``reservations`` says in how many steps each kind holds, and describes the worst.
        n_checked: the steps on which pandapower's flow was run; ``dearest_checked`` says if that one is among them.
        confirmed: there are such steps, and it agrees in all of them.
        bottlenecks: up to three branches as ``(et, element, reinforcement_value)``, the most valuable first.
        n_resumed: the steps that were taken from the checkpoint.
        n_outside_band_before, n_outside_band: in AC, the steps in which a bus is outside its voltage band.
        min_vm_pu, max_vm_pu: in AC, the extreme voltages after the redispatch, outages included.
        breakdown: lines on the largest rows of ``res_series_type`` and ``res_series_zone``.
        min_cost_per_mwh, max_cost_per_mwh, rates: as in ``allocate_cost``, for the period's bills.
        unallocated: the part of ``total_cost`` that arose in steps with nobody to charge.
        move_price, gap: the highest of any step; see ``RedispatchSummary``.
        horizon, coupled: the steps that were solved together, if they depend on each other, and the lines on that.
        market_cost, congestion_rent, n_binding: with ``pricing``, the markets' totals, and the steps in which a limit
            binds there.
        overload_mwh, worst_loading_percent: the overloads that stay, and the highest loading, outages included.
        curative_cost, switching_cost, n_switched: these parts of ``total_cost``, and the steps with a switching.
    """

    title: ClassVar[str] = "Redispatch series"
    total_cost: float
    cost: float
    hours: float
    n_steps: int
    n_congested: int
    n_failed: int
    n_insecure: int
    up_mwh: float
    down_mwh: float
    curtailed_mwh: float
    shed_mwh: float
    unsupplied_mwh: float = 0.0
    secure: bool
    confirmed: bool
    n_checked: int
    dearest_checked: bool
    flow: str
    pricing: str | None
    price_rule: str
    n_outages: int
    bottlenecks: tuple[tuple[str, int, float], ...]
    n_resumed: int
    n_outside_band_before: int = 0
    n_outside_band: int = 0
    min_vm_pu: float = math.nan
    max_vm_pu: float = math.nan
    find_only: bool = False
    breakdown: tuple[tuple[str, str], ...] = ()
    min_cost_per_mwh: float = math.nan
    max_cost_per_mwh: float = math.nan
    rates: str = ""
    unallocated: float = 0.0
    move_price: float = 0.0
    gap: float = 0.0
    horizon: int | None = None
    coupled: tuple[tuple[str, str], ...] = ()
    market_cost: float = math.nan
    congestion_rent: float = math.nan
    n_binding: int = 0
    overload_mwh: float = 0.0
    curative_cost: float = 0.0
    switching_cost: float = 0.0
    n_switched: int = 0
    worst_loading_percent: float = math.nan

    def lines(self) -> Lines:
        period = f"{counted(self.n_steps, 'step')}, {amount(self.hours, 'h')}"
        lines = [
            ("period", period + (f", each after a {self.pricing} market" if self.pricing else "")),
            ("congested", f"{counted(self.n_congested, 'step')} ({100 * self.n_congested / self.n_steps:.1f} %)"),
        ]
        if self.pricing:
            rent = f"; limits bind in {counted(self.n_binding, 'step')}, with a rent of {amount(self.congestion_rent)}"
            lines.insert(1, ("market", f"{amount(self.market_cost)} in total" + rent * bool(self.n_binding)))
            lines[2] = ("congested", f"{lines[2][1]} after the market")
        lines += self.coupled
        if not self.find_only:
            lines += [
                ("cost", f"{amount(self.total_cost)} in total, {amount(self.cost, 'per hour')} on average"),
                ("moved", f"{amount(self.up_mwh, 'MWh')} up and {amount(self.down_mwh, 'MWh')} down"),
                *price_lines(self.price_rule, self.move_price, "up to "),
                *self.breakdown,
            ]
        if self.curative_cost:
            lines.append(("curative cost", f"{amount(self.curative_cost)} of the cost is expected"))
        if self.n_switched:
            fee = f", for {amount(self.switching_cost)} of the cost" * bool(self.switching_cost)
            lines.append(("switching", f"in {counted(self.n_switched, 'step')}{fee}; see net.res_series_switching"))
        if self.rates and self.total_cost != self.unallocated:
            lines.append(("bills per MWh", self.rates))
        if self.unallocated:
            lines.append(("not allocated", f"{amount(self.unallocated)} of the cost"))
        if not math.isnan(self.max_vm_pu):
            after = f" before, {self.n_outside_band:,} after" * (not self.find_only)
            outside = f"outside the band in {counted(self.n_outside_band_before, 'step')}{after}"
            lines.append(("voltages", f"{self.min_vm_pu:.3f} to {self.max_vm_pu:.3f} p.u.; {outside}"))
        energies = {
            "curtailed": self.curtailed_mwh,
            "load shed": self.shed_mwh,
            "load unsupplied": self.unsupplied_mwh,
        }
        if "turned down" in dict(self.breakdown):  # the sum over all sgens would add wind to lignite
            del energies["curtailed"]
        lines += [(label, amount(value, "MWh")) for label, value in energies.items() if value]
        if self.bottlenecks:
            worth = (f"{et} {element}: {amount(value)}" for et, element, value in self.bottlenecks)
            soft = " (overload_price included)" * (self.n_insecure > self.n_failed and not self.find_only)
            lines.append(("one more MW saves", "; ".join(worth) + soft))
        if self.overload_mwh:
            lines.append(
                ("overloads left", f"{amount(self.overload_mwh, 'MWh')}, at up to {self.worst_loading_percent:.1f} %")
            )
        if self.n_failed:
            lines.append(
                ("failed", f"{counted(self.n_failed, 'step')}, not in the cost; see net.res_series_step.reason")
            )
        scope = f", with {counted(self.n_outages, 'outage')}" * bool(self.n_outages)
        if self.secure:
            lines += self.worded(f"secure in every step{scope}" + ";" * bool(self.reservations))
        else:
            lines += self.worded(f"NOT secure in {counted(self.n_insecure, 'step')}{scope}")
        return lines + closing_lines(self, self.flow, ", the dearest included" * self.dearest_checked)


def closing_lines(summary: Any, flow: str, among: str = "") -> Lines:
    """What was not checked, what pandapower has confirmed, and what was resumed, for the summary of a period."""
    function, steps = FLOW_FUNCTIONS[flow], f"{summary.n_checked:,} of {counted(summary.n_steps, 'step')}"
    text = f"{function} confirms {steps}{among}"
    if not summary.n_checked:
        text = f"{function} has confirmed no step"
    elif not summary.confirmed:
        text = f"{function} was run on {steps}, and does NOT agree in all"
    resumed = [("resumed", f"{counted(summary.n_resumed, 'step')} from the checkpoint")] * bool(summary.n_resumed)
    return [*not_checked(flow), ("confirmation", text), *resumed]


def result_tables(model: SeriesModel, steps: pd.Index, total: Arrays, step_hours: float) -> dict[str, pd.DataFrame]:
    """The tables of the whole series, from its ledger."""
    sums = period_sums(total, step_hours)
    tables = {
        "res_series_step": _step_table(model, steps, total),
        "res_series_branch": branch_table(model, sums, total),
        "res_series_unit": unit_table(model, sums),
    }
    if model.job.options.is_ac:
        tables["res_series_bus"] = _bus_table(model, sums, total)
    if model.job.rule is not None:
        tables["res_series_allocation"] = bill_table(model, sums)
    if model.job.options.switching is not None:
        step, table, element, closed = total["step.switched"].T
        et, labels = np.array(list(STATE_COLUMNS), dtype=object)[table], step_columns(steps, times=False)["step"]
        tables["res_series_switching"] = pd.DataFrame(
            {"step": labels[step], "et": et, "element": element, "closed": closed != 0}
        )
    if not model.job.find_only:
        tables |= move_breakdown(model, sums)[0]
    return tables


def step_columns(steps: pd.Index, *, times: bool = True) -> dict[str, Any]:
    """The columns that name the steps."""
    if not isinstance(steps, pd.DatetimeIndex):
        return {"step": steps.to_numpy(np.int64)}
    named = {"time": np.array([stamp.isoformat() for stamp in steps], dtype=object)} if times else {}
    return {"step": np.arange(len(steps))} | named


def reservation_kinds(total: Arrays) -> Texts:
    """The kinds of reservation of each step, as text."""
    patterns, pattern = np.unique(_doubted(total) @ 2 ** np.arange(len(KINDS)), return_inverse=True)
    kinds = [", ".join(kind for k, kind in enumerate(KINDS) if bits >> k & 1) or None for bits in patterns.tolist()]
    return np.array(kinds, dtype=object)[pattern]


def _step_table(model: SeriesModel, steps: pd.Index, total: Arrays) -> pd.DataFrame:
    columns = step_columns(steps) | {"status": np.array(STATUSES, dtype=object)[total["step.status"]]}
    columns |= {name: total[f"step.{name}"] for name in _STEP_COLUMNS}
    if model.job.pricing is not None:
        columns |= {name: total[f"step.{name}"] for name in ("market_cost", *MARKET_COLUMNS)}
    options = model.job.options
    parts = ["curative_cost"] * options.curative + ["switching_cost"] * (options.switching is not None)
    columns |= {name: total[f"step.{name}"] for name in parts}
    reason = np.full(len(steps), None, dtype=object)
    reason[total["step.status"] >= INFEASIBLE] = total["text.reasons"]
    flow = texts(model.job.options.flow, len(steps))
    columns |= {"flow": flow, "confirmed": total["step.confirmed"], "reason": reason}
    columns |= {"unsupplied_mw": total["step.unsupplied_mw"], "reservations": reservation_kinds(total)}
    return pd.DataFrame(columns | {name: total[f"step.{name}"] for name in (*VOLTAGE_COLUMNS, "move_price", "gap")})


def _bus_table(model: SeriesModel, sums: Arrays, total: Arrays) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for when in ("_before", ""):
        high, low = np.where(np.isinf(total[f"max.vm{when}"]), np.nan, total[f"max.vm{when}"])
        columns |= {
            f"lowest_vm{when}_pu": -low,
            f"highest_vm{when}_pu": high,
            f"outside{when}_hours": sums[f"outside{when}"],
        }
    columns["min_vm_pu"], columns["max_vm_pu"] = voltage_band(model.job.net)
    columns |= {"binding_hours": sums["bus_binding"], "shadow_price": sums["bus_price"]}
    return pd.DataFrame(columns, index=model.study.grid.bus)


def _doubted(total: Arrays) -> Bools:
    """Which step has which kind of reservation."""
    doubted = total["step.doubts"] > 0
    doubted[:, KINDS.index("unverified")] |= total["step.status"] == NOT_CONVERGED
    return doubted


def period_reservations(steps: pd.Index, total: Arrays) -> dict[str, str]:
    """For each kind, the steps that have it and the sentence of the worst."""
    reservations = {}
    for kind, sentence in worst_of(total).sentences().items():
        size = total["step.doubts"][:, KINDS.index(kind)]
        count, worst = int(np.count_nonzero(size)), steps[size.argmax()]
        some = f"In {counted(count, 'step')} ({shorten(steps[size > 0], 3)})"
        where = "In every step" if count == len(steps) else some
        where += f", most in step {worst}" * bool(np.ptp(size[size > 0]))
        reservations[kind] = f"In step {worst}: {sentence}" if count == 1 else f"{where}: {sentence}"
    if (diverged := total["step.status"] == NOT_CONVERGED).any():
        text = f"Step {shorten(steps[diverged], 3)} did not converge."
        reservations["unverified"] = f"{text} {reservations.get('unverified', '')}".rstrip()
    return reservations


def branch_table(model: SeriesModel, sums: Arrays, total: Arrays) -> pd.DataFrame:
    branches = model.study.grid.branches
    rated, twin = np.isfinite(branches.rating_mw), _twins(model, sums, total["max.loading_before"])
    binding, worth, count = (sum_by(twin, each, 0)[twin] for each in (sums["binding"], sums["shadow_price"], None))
    columns = {
        "congested_hours": sums["congested"],
        "overloaded_hours": sums["overloaded"],
        "binding_hours": np.minimum(binding, sums["twins_binding"]),
        "worst_loading_before_percent": np.where(rated, total["max.loading_before"], np.nan),
        "worst_loading_percent": np.where(rated, total["max.loading"], np.nan),
        "overload_before_mwh": sums["overload_before_mw"],
        "reinforcement_value": worth / count,
    }
    return pd.DataFrame(branches.labels() | columns).iloc[branches.public].reset_index(drop=True)


def _twins(model: SeriesModel, sums: Arrays, worst_percent: Floats) -> Ints:
    """A group for each branch. Those of one group always carry the same flow, and were loaded alike.

    Equal circuits are twins, and so are equal sections in a row. A solver gives their joint shadow price to any
    one of them, although reinforcing that one alone saves nothing.
    """
    overload_mwh, branches = sums["overload_before_mw"], model.study.grid.branches
    at_limit = worst_percent > (1 - 1e-6) * np.minimum(branches.max_percent, branches.max_percent_nminus1)
    alike = (overload_mwh > 0) | (at_limit & bool(model.job.pricing))
    group = np.where(alike, model.twins, -1 - np.arange(len(branches))) if alike.any() else np.arange(len(branches))
    return np.unique(np.c_[group, equal_rows(overload_mwh[:, None])], axis=0, return_inverse=True)[1].ravel()


def note_findings(model: SeriesModel, steps: pd.Index, total: Arrays) -> None:
    """Add what the user should know about the whole run to the study's notes."""
    study, status = model.study, total["step.status"]
    study.notes[:] = condensed([*study.notes, *total["text.notes"]])
    study.warnings[:] = condensed([*study.warnings, *total["text.warnings"]])
    if len(failed := np.flatnonzero(status >= INFEASIBLE)):
        text = f"Step {shorten(steps[failed], 3)} failed. The first reason: {total['text.reasons'][0]}"
        study.note(text, warning=True)
    gap = np.fmax(total["step.gap"], total.get("step.market_gap", 0.0))
    if (unproved := gap > 0).any():
        limit = "time_limit_s" if model.job.options.time_limit_s is not None else "Its limit on effort"
        what = "whole numbers" + " (such as whether a storage charges)" * bool(len(model.coupling))
        study.note(
            f"{limit} ended the search for {what} in {counted(int(unproved.sum()), 'step')}. The best answer there may"
            f" be up to {100 * gap[unproved].max():.3g} % cheaper."
        )
    if model.job.options.finds_move_price and (highest := np.nanmax(total["step.move_price"], initial=0)):
        study.note(describe_move_price(highest, "up to "))
    note_weak_bills(study, total["step.inflated"], total["step.cost"], total["sum.allocated"])
    if (lost := total["step.doubts"][:, KINDS.index("unsupplied")] > 0).any():
        text = f"No slack reaches some units in {counted(int(lost.sum()), 'step')}, and they are left out there"
        study.note(f"{text}; see net.res_series_step.unsupplied_mw.", warning=True)
    deciding = np.flatnonzero(total["sum.congested"] + total["sum.binding"])
    mention_findings(study, deciding, flow_mw=total["max.flow_mw"], from_schedule=False)


def summarise(
    model: SeriesModel, steps: pd.Index, total: Arrays, branches: pd.DataFrame, fields: dict[str, Any]
) -> SeriesSummary:
    """The summary, with the study's notes as they are."""
    status, cost, checked = total["step.status"], total["step.cost"], total["step.checked"]
    solved, study, step_hours = status < INFEASIBLE, model.study, model.job.step_hours
    if model.job.pricing:
        fields |= {
            name: float(np.nansum(total[f"step.{name}"]) * step_hours) for name in ("market_cost", "congestion_rent")
        }
        fields["n_binding"] = int(total["step.binding"].sum())
    gap = total["step.gap"][solved]
    dearest = branches[branches.reinforcement_value > 0].nlargest(3, "reinforcement_value")
    sums: dict[str, Any] = {
        f"{name}h": float(np.nansum(total[f"step.{name}"]) * step_hours)
        for name in ("up_mw", "down_mw", "curtailed_mw", "shed_mw", "unsupplied_mw", "overload_mw")
    }
    sums |= {name: float(np.nansum(total[f"step.{name}"]) * step_hours) for name in ("curative_cost", "switching_cost")}
    sums["n_switched"] = len(np.unique(total["step.switched"][:, 0]))
    sums["worst_loading_percent"] = float(np.fmax.reduce(total["step.worst_loading_percent"]))
    period, total_cost = period_sums(total, step_hours), float(cost[solved].sum() * step_hours)
    if not model.job.find_only:
        sums["breakdown"] = move_breakdown(model, period)[1]
    if model.job.rule is not None:
        bills = bill_table(model, period)
        left = total_cost - float(bills.cost.sum())
        rounding = 1e-6 * (np.abs(cost[solved]).sum() * step_hours + bills.cost.abs().sum())
        sums |= rate_fields(bills, "scheduled_mwh") | {"unallocated": left if abs(left) > rounding else 0.0}
    return SeriesSummary(
        **sums,
        **fields,
        total_cost=total_cost,
        cost=float(cost[solved].mean()) if solved.any() else math.nan,
        hours=len(status) * step_hours,
        n_steps=len(status),
        n_congested=int(total["step.congested"].sum()),
        n_failed=int((~solved).sum()),
        n_insecure=int((~total["step.secure"]).sum()),
        secure=bool(total["step.secure"].all()),
        confirmed=bool(checked.any() and total["step.confirmed"][checked].all()),
        n_checked=int(checked.sum()),
        dearest_checked=bool(
            (status == REDISPATCHED).any() and checked[np.where(status == REDISPATCHED, cost, -np.inf).argmax()]
        ),
        flow=model.job.options.flow,
        pricing=model.job.pricing,
        price_rule=model.price_rule,
        n_outages=len(study.screen.screened),
        bottlenecks=tuple(zip(dearest.et, dearest.element.tolist(), dearest.reinforcement_value.tolist(), strict=True)),
        n_outside_band_before=int((total["step.voltage_violations_before"] > 0).sum()),
        n_outside_band=int((total["step.voltage_violations"] > 0).sum()),
        min_vm_pu=float(np.fmin.reduce(total["step.min_vm_pu"])),
        max_vm_pu=float(np.fmax.reduce(total["step.max_vm_pu"])),
        find_only=model.job.find_only,
        move_price=float(total["step.move_price"][solved].max(initial=0)),
        gap=float(np.nanmax(gap)) if (gap > 0).any() else float(gap.sum()),
        reservations=period_reservations(steps, total),
        notes=(*study.warnings, *study.notes),
    )
