"""The result tables and the summary of a redispatch."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pp_congestion.arrays import sum_by
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import labels
from pp_congestion.grid.powerflow import outside_band, voltage_band
from pp_congestion.grid.select import Element
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.solve import Outcome
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import level_of_overloading, pair_columns
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted

_PRICES = {
    "bids": "the net's bids",
    "cost curves": "marginal costs at the schedule, paid both ways",
    "least MW": "none given, so 1 per MWh moved",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RedispatchSummary(CheckedSummary):
    """What ``run_redispatch`` did. Costs are per hour, and ``overloads`` are those that remain.

    Attributes:
        cost: all that the operator pays: ``bid_cost + shed_cost + remedy_cost``.
        overload_cost: ``overload_price`` times ``overload_mw``. Nobody is paid it, so it is not in ``cost``.
        overload_mw: the sum of the overloads that remain.
        up_mw, down_mw: by how much the bids raise and lower the injection into the grid, shedding included.
        remedy_saving: what phase shifters and dclines saved, overload cost included. It is inf if there is
            no solution without them, and NaN if none takes part.
        price_rule: where the prices came from: ``"bids"``, ``"cost curves"`` or ``"least MW"``.
        iterations: the dispatches that pandapower's flow has judged.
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

    def lines(self) -> Lines:
        moved = f"{amount(self.up_mw, 'MW')} up and {amount(self.down_mw, 'MW')} down"
        lines = [
            ("overloads", f"{self.n_overloads_before:,} before, {len(self.overloads):,} after"),
            ("moved", f"{moved}, by {counted(self.n_units_moved, 'unit')}"),
            ("cost", amount(self.cost, "per hour")),
            ("prices", _PRICES[self.price_rule]),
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


def unit_table(study: Study, form: Formulation, outcome: Outcome) -> pd.DataFrame:
    """``res_redispatch``: the units that bid, the slacks, whoever covers losses, and the dclines that bid."""
    units, steps, count = study.grid.units, form.steps, len(study.grid.units)
    ordered = form.move_mw(outcome.x)
    actual = outcome.check.intact.unit_p_mw - form.schedule_mw
    # A slack gives what the power flow makes it give, and is paid for that as far as its bids reach.
    delta = np.where(units.of_type("gen", "ext_grid") & (np.abs(actual - ordered) > 1e-7), actual, ordered)
    accepted = form.settle(np.where(units.slack, delta, ordered))
    unpaid = (delta - steps.net_move(accepted, count)) * (outcome.check.flow == "ac")
    rows = np.union1d(steps.owner, np.flatnonzero(units.slack | (delta != 0)))
    columns = {
        "p_before_mw": form.schedule_mw,
        "delta_p_mw": delta,
        "p_mw": form.schedule_mw + delta,
        "cost": sum_by(steps.owner, steps.price * accepted, count),
        "shed_mw": sum_by(steps.owner, accepted * steps.shed, count),
        "shed_cost": sum_by(steps.owner, steps.price * accepted * steps.shed, count),
        "loss_mw": unpaid.round(9) + 0.0,
        "p_set_mw": form.unit_set_points(outcome.x).value,
    }
    table = pd.DataFrame(units.labels(rows) | {name: values[rows] for name, values in columns.items()})
    links = form.dclines
    if not len(links.devices):
        return table
    link_columns = links.devices.labels() | {
        "bus": labels(study.net, "dcline", "from_bus")[study.net.dcline.index.get_indexer(links.devices.element)],
        "p_before_mw": links.value,
        "delta_p_mw": links.move(outcome.x),
        "p_mw": links.value + links.move(outcome.x),
        "cost": links.payment(outcome.x),
        "shed_mw": 0.0,
        "shed_cost": 0.0,
        "loss_mw": 0.0,
        "p_set_mw": links.set_points(outcome.x).value,
    }
    return pd.concat([table, pd.DataFrame(link_columns)], ignore_index=True)


def tap_table(form: Formulation, outcome: Outcome) -> pd.DataFrame:
    """``res_redispatch_tap``: the phase shifters that bid."""
    taps = form.taps
    columns = {
        "tap_pos_before": taps.value,
        "tap_pos": taps.value + taps.move(outcome.x),
        "cost": taps.payment(outcome.x),
    }
    return pd.DataFrame(taps.devices.labels() | columns)


def branch_table(study: Study, before: Check, outcome: Outcome) -> pd.DataFrame:
    """``res_redispatch_branch``: the intact grid before and after, and each branch's value per MW of rating."""
    branches, first, last = study.grid.branches, before.intact, outcome.check.intact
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
    if before.flow == "ac":
        before.replay(np.intersect1d(binding.outage, list(outcome.check.after)).astype(int))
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


def bus_table(study: Study, before: Check, outcome: Outcome) -> pd.DataFrame:
    """``res_redispatch_bus``: the AC voltages, by bus label."""
    low, high = voltage_band(study.net)
    columns = {
        "vm_before_pu": before.intact.bus_vm_pu,
        "vm_pu": outcome.check.intact.bus_vm_pu,
        "min_vm_pu": low,
        "max_vm_pu": high,
        "outside_band_before": outside_band(before.intact),
        "outside_band": outside_band(outcome.check.intact),
    }
    return pd.DataFrame(columns, index=study.grid.bus)


def totals(form: Formulation, moves: pd.DataFrame, taps: pd.DataFrame) -> dict[str, Any]:
    """The fields of the summary that follow from ``res_redispatch`` and ``res_redispatch_tap``."""
    et, cost, unpaid = moves.et.values, moves.cost.values, moves.loss_mw.values
    link, ordered = et == "dcline", moves.delta_p_mw.values - unpaid
    injected = np.where((et == "load") | (et == "storage"), -ordered, ordered)[~link]
    remedy_cost, shed_cost = cost[link].sum() + taps.cost.values.sum(), moves.shed_cost.values.sum()
    paid_slack = np.isin(
        form.grid.units.find(et, moves.element.values), form.steps.owner[form.grid.units.slack[form.steps.owner]]
    )
    covering = (np.abs(unpaid) > 1e-6) & ~paid_slack
    return {
        "cost": float(cost.sum() + taps.cost.values.sum()),
        "bid_cost": float(cost[~link].sum() - shed_cost),
        "shed_cost": float(shed_cost),
        "remedy_cost": float(remedy_cost),
        "up_mw": float(np.maximum(injected, 0).sum()),
        "down_mw": float(np.maximum(-injected, 0).sum()),
        "shed_mw": float(moves.shed_mw.values.sum()),
        "n_units_moved": int((np.abs(injected) > 1e-6).sum()),
        "n_remedies_moved": int((ordered[link] != 0).sum() + (taps.tap_pos.values != taps.tap_pos_before.values).sum()),
        "losses_covered_by": tuple(zip(et[covering], moves.element.values[covering].tolist(), strict=True)),
    }
