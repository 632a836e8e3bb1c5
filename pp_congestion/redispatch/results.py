"""The result tables and the summary of a redispatch."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, Texts, sum_by, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import labels
from pp_congestion.grid.model import table_of
from pp_congestion.grid.powerflow import outside_band
from pp_congestion.grid.ranges import unit_ranges
from pp_congestion.grid.select import Element
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import Sides
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.settlement import Settlement
from pp_congestion.redispatch.solve import Outcome
from pp_congestion.sensitivity.ac_scan import Voltages
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.findings import named
from pp_congestion.study.overloads import level_of_overloading, pair_columns
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted
from pp_congestion.study.voltages import band_columns, bus_columns

PRICE_RULES = {
    "bids": "the net's bids",
    "cost curves": "marginal costs at the schedule, paid both ways; price_rule='cost' settles as operators do",
    "cost": "along the cost curves: a unit that rises is paid, and one that falls refunds",
    "least MW": "none given, so 1 per MWh moved",
}


def describe_move_price(move_price: float, lead: str = "") -> str:
    """The note on a default ``move_price`` above 0."""
    return (
        f"Trade would pay at this schedule, so by default a move_price of {lead}{amount(move_price, 'per MWh')} keeps"
        " the operator from it. That favours few MW over cheap ones, burdens storage both ways, and counts against"
        " overload_price and shed_price. Pass move_price=0 for the cheapest dispatch."
    )


def price_lines(price_rule: str, move_price: float, lead: str = "") -> Lines:
    """The lines of a summary that say how moves are priced."""
    steered = ("move price", f"{lead}{amount(move_price, 'per MWh')} steers the choice, and is not paid")
    return [("prices", PRICE_RULES[price_rule])] + [steered] * bool(move_price)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RedispatchSummary(CheckedSummary):
    """What ``run_redispatch`` did. Costs are per hour, and ``overloads`` are those that remain.

    Attributes:
        cost: all that the operator pays: ``bid_cost + shed_cost + remedy_cost + curative_cost + switching_cost``.
        overload_cost: ``overload_price`` times ``overload_mw``. Nobody is paid it, so it is not in ``cost``.
        overload_mw: the sum of the overloads that remain.
        up_mw, down_mw: by how much the bids raise and lower the injection into the grid, shedding included.
        remedy_saving: what taps, dclines, reactive power and voltage set points saved, overload cost included. It
            is inf if there is no solution without them, and NaN if none takes part.
        price_rule: where the prices came from: ``"bids"``, ``"cost curves"``, ``"least MW"`` or ``"cost"``.
        move_price: what has steered the choice per MWh moved. It is not in ``cost``.
        gap: the share of the cost, with that of overloads and ``move_price``, that a better choice of whole numbers
            might save. It is 0 if the optimum is proved, and NaN if it is a local one, as in AC.
        curative_cost, n_playbooks: the expected cost of the moves after outages, and the outages that have some.
        n_switchings, switching_cost: the actions, and the sum of their prices.
        switching_saving: what they save, overload cost included; inf if there is no solution without them.
        switching_proved: no other choice is better. If that is not proved, ``gap`` is NaN.
        curative, switching: the lines on these.
        breakdown: the lines that sum up ``net.res_redispatch_type`` and ``res_redispatch_zone``.
        voltage_cost: ``voltage_price`` times the p.u. that stay outside the band. It is not in ``cost`` either.
        iterations: the dispatches that the power flow has judged.
        loss_change_mw: the rise of the AC losses.
        losses_covered_by: the units that cover it unpaid. If there is none, the accepted bids do.
        voltage_violations_before, voltage_violations: in AC, the buses outside their voltage band.
    """

    title: ClassVar[str] = "Redispatch"
    cost: float
    bid_cost: float
    shed_cost: float
    remedy_cost: float
    overload_cost: float
    overload_mw: float
    up_mw: float
    down_mw: float
    shed_mw: float
    n_units_moved: int
    n_remedies_moved: int
    n_overloads_before: int
    remedy_saving: float
    price_rule: str
    sensitivity: str
    iterations: int
    loss_change_mw: float
    losses_covered_by: tuple[Element, ...]
    voltage_violations_before: tuple[int, ...]
    voltage_violations: tuple[int, ...]
    voltage_cost: float = 0.0
    move_price: float = 0.0
    gap: float = 0.0
    curative_cost: float = 0.0
    n_playbooks: int = 0
    n_switchings: int = 0
    switching_cost: float = 0.0
    switching_saving: float = math.nan
    switching_proved: bool = True
    curative: tuple[tuple[str, str], ...] = ()
    switching: tuple[tuple[str, str], ...] = ()
    breakdown: tuple[tuple[str, str], ...] = ()

    def lines(self) -> Lines:
        moved = f"{amount(self.up_mw, 'MW')} up and {amount(self.down_mw, 'MW')} down"
        lines = [
            ("overloads", f"{self.n_overloads_before:,} before, {len(self.overloads):,} after"),
            *self.switching,
            ("moved", f"{moved}, by {counted(self.n_units_moved, 'unit')}"),
            ("cost", amount(self.cost, "per hour")),
            *price_lines(self.price_rule, self.move_price if self.n_units_moved else 0.0),
            *self.curative,
            *self.breakdown,
        ]
        if self.shed_mw:
            lines.append(("load shed", f"{amount(self.shed_mw, 'MW')}, for {amount(self.shed_cost)} of the cost"))
        if self.overload_cost:
            lines.append(
                (
                    "overload cost",
                    f"{amount(self.overload_cost)} for {amount(self.overload_mw, 'MW')}, on top",
                )
            )
        if self.voltage_cost:
            lines.append(
                ("voltage cost", f"{amount(self.voltage_cost)} for {self.voltages.violation_pu.sum():.4g} p.u., on top")
            )
        if not math.isnan(self.remedy_saving):
            saved = (
                "no solution without them" if math.isinf(self.remedy_saving) else f"saved {amount(self.remedy_saving)}"
            )
            lines.append(
                (
                    "remedies",
                    f"{self.n_remedies_moved} moved, for {amount(self.remedy_cost)} of the cost; {saved}",
                )
            )
        if self.flow == "ac":
            by = shorten((f"{et} {element}" for et, element in self.losses_covered_by), 3)
            lines.append(
                (
                    "change in losses",
                    f"{amount(self.loss_change_mw, 'MW')}, covered by {by + ' unpaid' if by else 'the accepted bids'}",
                )
            )
            before, after = self.voltage_violations_before, self.voltage_violations
            lines.append(
                (
                    "outside voltage band",
                    f"{counted(len(before), 'bus', 'buses')} before, {len(after):,} after",
                )
            )
        return lines + self.verdict_lines()


def unit_table(study: Study, form: Formulation, x: Floats, settled: Settlement, *, curative: bool) -> pd.DataFrame:
    """``res_redispatch``: the units that bid, the slacks, whoever covers losses, and the dclines that bid."""
    units, links, count = study.grid.units, form.dclines, len(study.grid.units)
    unit_rows = np.union1d(form.steps.owner, np.flatnonzero(units.slack | (settled.delta_p_mw[0, :count] != 0)))
    rows = np.r_[unit_rows, np.flatnonzero(form.movers.et == "dcline")]
    link_bus = labels(study.net, "dcline", "from_bus")[study.net.dcline.index.get_indexer(links.devices.element)]
    before_mw, own = np.r_[form.actual_mw[unit_rows], links.value], {k: v[0, rows] for k, v in vars(settled).items()}
    columns = {
        "bus": np.r_[units.bus[unit_rows], link_bus],
        "p_before_mw": before_mw,
        "delta_p_mw": own["delta_p_mw"],
        "p_mw": before_mw + own["delta_p_mw"],
        **{name: own[name] for name in ("cost", "shed_mw", "shed_cost", "loss_mw")},
        "p_set_mw": form.set_points(x).value[rows],
    }
    if curative:
        columns["curative_cost"] = own["curative_cost"]
    return pd.DataFrame(form.movers.labels(rows) | columns)


def tap_table(form: Formulation, x: Floats, settled: Settlement) -> pd.DataFrame:
    """``res_redispatch_tap``: the transformers that bid."""
    taps, cost = form.taps, settled.cost[0, form.movers.et == "trafo"]
    columns = {"tap_pos_before": taps.value, "tap_pos": taps.value + taps.move(x), "cost": cost}
    return pd.DataFrame(taps.devices.labels() | columns)


def branch_table(before: Check, outcome: Outcome) -> pd.DataFrame:
    """``res_redispatch_branch``: the intact grid before and after, and each branch's value per MW of rating."""
    branches, first, last = before.grid.branches, before.intact, outcome.check.intact
    rated = np.isfinite(first.rating_mw)
    columns = {
        "p_before_mw": first.p_mw,
        "p_mw": last.p_mw,
        "limit_mw": first.limit_mw(),
        "loading_before_percent": np.where(rated, first.loading_percent, np.nan),
        "loading_percent": np.where(rated, last.loading_percent, np.nan),
        "level_of_overloading_percent": level_of_overloading(first.load_mw, first.limit_mw()),
        "shadow_price": sum_by(outcome.binding.branch, outcome.binding.shadow_price, len(branches)),
    }
    public = branches.public
    return pd.DataFrame(branches.labels(public) | {name: values[public] for name, values in columns.items()})


def limit_table(study: Study, before: Check, outcome: Outcome) -> pd.DataFrame:
    """``res_redispatch_limit``: each limit that was broken or now binds, under its outage."""
    binding = outcome.binding
    broken = before.overloads()
    listed = np.column_stack([np.r_[binding.branch, broken.branch], np.r_[binding.outage, broken.outage]])
    distinct, first_seen, row = np.unique(listed, axis=0, return_index=True, return_inverse=True)
    pairs = Pairs(distinct[:, 0], distinct[:, 1])
    direction = np.sign(np.r_[binding.side, broken.flow_mw])[first_seen].astype(np.int64)
    first, last = before.flows(pairs), outcome.check.flows(pairs)
    columns = {
        "direction": direction,
        "p_before_mw": before.p_mw(first),
        "p_mw": outcome.check.p_mw(last),
        "limit_mw": first.limit_mw,
        "overload_before_mw": np.maximum(direction * first.flow_mw - first.limit_mw, 0.0),
        "shadow_price": sum_by(row.ravel()[: len(binding)], binding.shadow_price, len(pairs)),
    }
    return pd.DataFrame(pair_columns(study.screen, pairs) | columns)


def set_point_table(form: Formulation, x: Floats) -> pd.DataFrame:
    """``res_redispatch_setpoint``: the reactive power and the voltage set points that bid, or follow one that does."""
    parts = []
    for quantity, remedy in (("q_mvar", form.reactive), ("vm_pu", form.voltages)):
        columns = {
            "et": np.array([table_of(et) for et in remedy.devices.et], object),
            "element": remedy.devices.element,
            "quantity": texts(quantity, len(remedy.devices)),
            "value_before": remedy.value,
            "value": remedy.value + remedy.move(x),
            "cost": remedy.payment(x),
            "set_value": remedy.set_points(x).value,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def bus_table(study: Study, before: AcCheck, after: AcCheck) -> pd.DataFrame:
    """``res_redispatch_bus``: the AC voltages, by bus label."""
    columns = {
        "vm_before_pu": before.intact.bus_vm_pu,
        "vm_pu": after.intact.bus_vm_pu,
        **band_columns(after.scan),
        "outside_band_before": outside_band(before.intact),
        "outside_band": outside_band(after.intact),
    }
    return pd.DataFrame(columns, index=study.grid.bus)


def voltage_limit_table(
    study: Study, before: AcCheck, after: AcCheck, binding: Binding, left: Voltages, cause: Texts
) -> pd.DataFrame:
    """``res_redispatch_voltage``: each voltage limit that was broken, now binds or stays broken, under its outage."""
    listed = Sides.join([Sides(each.branch, each.outage, each.side) for each in (left, binding, before.voltages())])
    _, first, row = np.unique(listed.keys, return_index=True, return_inverse=True)
    own, causes = listed[first], texts(None, len(first))
    causes[row[: len(left)]] = cause
    limit_pu = after.scan.band_pu[(own.outage >= 0).astype(int), (own.side < 0).astype(int), own.branch]
    vm_before_pu, vm_pu = before.vm_pu(own), after.vm_pu(own)
    columns = {
        "vm_before_pu": vm_before_pu,
        "vm_pu": vm_pu,
        "limit_pu": limit_pu,
        "violation_before_pu": np.maximum(own.side * (vm_before_pu - limit_pu), 0.0),
        "violation_pu": np.maximum(own.side * (vm_pu - limit_pu), 0.0),
        "shadow_price": sum_by(row[len(left) : len(left) + len(binding)], binding.shadow_price, len(own)),
        "cause": causes,
    }
    return pd.DataFrame(bus_columns(study.screen, own, own.side) | columns)


def note_moves_from_outside(study: Study, form: Formulation, settled: Settlement) -> None:
    """Note the units that are paid to move from a schedule which their range says they cannot have."""
    units, ranges, schedule_mw = study.grid.units, unit_ranges(study.net, study.grid.units), form.schedule_mw[None]
    moved = np.flatnonzero(np.abs(settled.ordered_mw[0, : len(units)]) > 1e-6)
    excess_mw = ranges.excess_mw(moved, schedule_mw[:, moved], ranges.tolerance_mw(schedule_mw))[0]
    if count := int(np.count_nonzero(excess_mw)):
        worst = moved[excess_mw.argmax()]
        study.note(
            f"The redispatch moves {counted(count, 'unit')} from a schedule outside the range, worst"
            f" {named(units, [worst])} from {amount(schedule_mw[0, worst], 'MW')} ({ranges.describe(0, worst)});"
            " check_net lists them."
        )


def totals(form: Formulation, x: Floats, settled: Settlement) -> dict[str, Any]:
    """The fields of the summary that follow from the settlement."""
    units, sums = form.grid.units, settled.totals(form.movers)
    covering = np.abs(settled.loss_mw[0, : len(units)]) > 1e-6
    covering[form.steps.owner] &= ~units.slack[form.steps.owner]
    return {name: values[0].item() for name, values in sums.items() if name != "curtailed_mw"} | {
        "n_remedies_moved": sum(int(np.count_nonzero(remedy.move(x))) for remedy in form.remedies),
        "losses_covered_by": tuple(zip(units.et[covering], units.element[covering].tolist(), strict=True)),
    }
