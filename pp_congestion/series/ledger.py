"""The results of a block of steps as flat arrays, which add up over blocks and fit in a checkpoint file."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints, sum_by
from pp_congestion.errors import CongestionError, ConvergenceError, InfeasibleError
from pp_congestion.grid.model import Elements
from pp_congestion.grid.switching import STATE_COLUMNS
from pp_congestion.optimize.engine import Binding
from pp_congestion.period.coupling import Rules
from pp_congestion.redispatch.settlement import Settlement
from pp_congestion.redispatch.switching.choice import Choice
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.series.book import Book
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.states import Loading
from pp_congestion.series.zone_bills import ZoneBook
from pp_congestion.study.reservations import KINDS, Doubt, Points, Worst

Arrays: TypeAlias = dict[str, np.ndarray]
"""Keys are ``step.*`` and ``sample.*`` (joined), ``sum.*``, ``max.*``, ``worst.*``, ``text.*`` and ``end.*``."""

STATUSES = ("uncongested", "redispatched", "congested", "infeasible", "not converged", "refused")
UNCONGESTED, REDISPATCHED, CONGESTED, INFEASIBLE, NOT_CONVERGED, REFUSED = range(len(STATUSES))
_PAID = ("cost", "curative_cost", "up_mw", "down_mw", "curtailed_mw", "shed_mw")
_SEARCHED = ("move_price", "gap", "switching_cost")
_LOADED = ("overload_before_mw", "overload_mw", "worst_loading_before_percent", "worst_loading_percent")
VOLTAGE_COLUMNS = tuple(
    f"{name}{when}{unit}"
    for when in ("_before", "")
    for name, unit in (("min_vm", "_pu"), ("max_vm", "_pu"), ("voltage_violations", ""))
)
_BY_BRANCH = ("congested", "overloaded", "binding", "overload_before_mw", "shadow_price")
_BY_MOVER = ("scheduled_mw", "up_mw", "down_mw", "shed_mw", "cost", "refunded", "allocated", "listed", "moved")


class Ledger:
    """Collects one block. Totals are sums over its steps, not yet weighted by their length."""

    def __init__(self, model: SeriesModel, count: int) -> None:
        self.model, movers, branches = model, model.movers, model.study.grid.branches
        self.step: Arrays = {name: np.zeros(count) for name in (*_PAID, *_SEARCHED)}
        self.step |= {name: np.full(count, np.nan) for name in (*_LOADED, *VOLTAGE_COLUMNS, "use", "unsupplied_mw")}
        self.step["violation_pu"] = np.zeros(count)
        self.step |= {name: np.zeros(count, bool) for name in ("secure", "confirmed", "checked")}
        self.step["inflated"] = np.zeros(count, np.int64)
        """The marks of ``series.bills``."""
        self.step |= {"status": np.zeros(count, np.int8)}
        self.step |= {"doubts": np.zeros((count, len(KINDS)))}
        self.worst = Worst.none()
        self.reasons: dict[int, str] = {}
        self.sum: Arrays = {name: np.zeros(len(branches)) for name in _BY_BRANCH}
        self.sum |= {name: np.zeros(len(movers)) for name in _BY_MOVER}
        self.max: Arrays = {name: np.zeros(len(branches)) for name in ("loading_before", "loading", "flow_mw")}
        n_buses = len(model.study.grid.bus) * model.job.options.is_ac
        self.sum |= {name: np.zeros(n_buses) for name in ("outside_before", "outside", "bus_binding", "bus_price")}
        self.max |= {name: np.full((2, n_buses), -np.inf) for name in ("vm_before", "vm")}
        """The highest voltages, and the lowest with their sign turned."""
        self.sample: Arrays = {name: np.arange(0) for name in ("position", "cost", "use", "priority")}
        self.step |= {name: np.zeros((count, len(model.coupling))) for name in ("planned_mw", "moved_mw", "both_mw")}
        """Of the coupled units: the schedule, its change, and what storages charge and discharge at once."""
        self.end: Arrays = {}
        self.switched: list[tuple[int, int, int, bool]] = []
        """Each action's step, table, element and new state."""
        self.shadow_price, self.share = np.zeros((count, len(branches))), np.zeros((count, len(movers)))
        """Each step's price of each branch, and each payer's share of its cost."""
        self.book = Book(model, count, self.step, self.sum, self.max) if model.market else None
        self.zone_book = ZoneBook(model, model.sharer, self.sum) if model.sharer else None
        self.lost: set[int] = set()
        """The steps that have failed, with those of a window that lie beyond the block."""

    def fail(self, step: int, error: CongestionError) -> None:
        """Record why a step has no result."""
        self.lost.add(step)
        if step >= len(self.share):
            return
        unsolved = NOT_CONVERGED if isinstance(error, ConvergenceError) else REFUSED
        self.step["status"][step] = INFEASIBLE if isinstance(error, InfeasibleError) else unsolved
        self.reasons[step] = str(error)

    @property
    def failed(self) -> Bools:
        """Which steps have no result."""
        return self.step["status"] >= INFEASIBLE

    def add_loading(
        self, steps: Ints, before: Loading, after: Loading, branches: Any = slice(None), switched: Any = None
    ) -> None:
        """Record the loading at some steps.

        ``branches`` are the model's positions of its columns, and ``switched`` those afterwards, with -1 for new ones.
        """
        for loading, when, count, rows in (
            (before, "_before", "congested", branches),
            (after, "", "overloaded", branches if switched is None else switched),
        ):
            self.step[f"overload{when}_mw"][steps] = loading.overload_mw.sum(axis=1)
            self.step[f"worst_loading{when}_percent"][steps] = loading.percent.max(1, initial=0, where=loading.use > 0)
            self.sum[count] += self._placed(np.count_nonzero(loading.overload_mw, axis=0), rows)
            worst = self.max[f"loading{when}"]
            np.maximum(worst, self._placed(loading.percent.max(axis=0, initial=0), rows), out=worst)
        self.sum["overload_before_mw"][branches] += before.overload_mw.sum(axis=0)
        self.step["use"][steps] = before.use.max(axis=1, initial=0)
        self.step["secure"][steps] = self.step["overload_mw"][steps] == 0

    def _placed(self, values: Floats, branches: Any) -> Floats:
        """Values of some of the model's branches as those of all."""
        placed = np.zeros(self.shadow_price.shape[1] + 1)
        placed[np.arange(len(placed) - 1) if isinstance(branches, slice) else branches] = values
        return placed[:-1]

    def add_switching(self, step: int, choice: Choice) -> None:
        """Record the switching of a step whose moves have been recorded."""
        actions, fee = choice.actions, choice.price.sum()
        self.switched += [
            (step, list(STATE_COLUMNS).index(et), element, closed)
            for (et, element), closed in zip(actions.pairs(), actions.closed, strict=True)
        ]
        self.step["switching_cost"][step], self.step["cost"][step] = fee, self.step["cost"][step] + fee
        if not choice.proved:
            self.step["gap"][step] = np.nan

    def add_voltages(self, steps: Ints, scan: AcScan, rows: Ints | slice, *, before: bool, after: bool) -> None:
        """Record some ``rows`` of a scan as the voltages of the steps before the redispatch, after it, or both.

        Call it after ``add_loading``.
        """
        if not len(steps):
            return
        vm_pu, outside = scan.vm_pu[rows], np.asarray(scan.outside[rows].any(axis=(1, 2)))
        ends = np.fmax.reduce(vm_pu[:, :, 0], axis=1), -np.fmin.reduce(vm_pu[:, :, -1], axis=1)
        high, low = (np.fmax.reduce(each, axis=1) for each in ends)
        for when in ["_before"] * before + [""] * after:
            self.step[f"max_vm{when}_pu"][steps], self.step[f"min_vm{when}_pu"][steps] = high, -low
            self.step[f"voltage_violations{when}"][steps] = outside.sum(axis=1)
            self.sum[f"outside{when}"] += outside.sum(axis=0)
            self.max[f"vm{when}"] = np.fmax(self.max[f"vm{when}"], [np.fmax.reduce(each, axis=0) for each in ends])
        if before:
            beyond_pu = np.fmax.reduce(scan.violation_pu[rows].reshape(len(steps), -1), axis=1)
            self.step["use"][steps] = np.fmax(self.step["use"][steps], 1 + 10 * beyond_pu)
        if after:
            self.step["secure"][steps] &= ~scan.failed[rows].any(axis=1)
            if self.model.job.options.voltage_limits:
                self.step["secure"][steps] &= ~outside.any(axis=1)
                self.step["violation_pu"][steps] = scan.total_violation_pu[rows]
            if scan.failed[rows].any():
                text = "runpp did not converge after some outages; those steps do not count as secure."
                self.model.study.note(text, warning=True)

    def add_binding(self, step: int, flows: Binding, voltages: Binding, branches: Any = slice(None)) -> None:
        """Record the limits that bind in one step."""
        rows = (
            np.arange(self.shadow_price.shape[1])[flows.branch]
            if isinstance(branches, slice)
            else branches[flows.branch]
        )
        np.add.at(self.shadow_price[step], rows[rows >= 0], flows.shadow_price[rows >= 0])
        if len(voltages):
            self.sum["bus_binding"][voltages.branch] += 1
            np.add.at(self.sum["bus_price"], voltages.branch, voltages.shadow_price)

    def add_schedule(self, steps: Ints, units: Elements, schedule_mw: Floats) -> None:
        """Record what the units give or draw before the redispatch, a row for each step."""
        model, coupled = self.model, self.model.coupling.units
        own = np.arange(len(units)) if units is model.study.grid.units else model.movers.find(units.et, units.element)
        self.sum["scheduled_mw"][own] += schedule_mw.sum(axis=0)
        if len(coupled):
            rows = units.find(coupled.et, coupled.element)
            self.step["planned_mw"][steps] = schedule_mw[:, rows] * (rows >= 0)

    def add_moves(self, steps: Ints, movers: Elements, settled: Settlement) -> None:
        """Record redispatched steps, which ``settled`` has a row for."""
        self.step["status"][steps], totals = REDISPATCHED, settled.totals(movers)
        for name in _PAID:
            self.step[name][steps] = totals[name]
        own = slice(None) if movers is self.model.movers else self.model.movers.find(movers.et, movers.element)
        up_mw, down_mw = np.maximum(settled.ordered_mw, 0.0), np.maximum(-settled.ordered_mw, 0.0)
        by_mover = {"up_mw": up_mw, "down_mw": down_mw, "shed_mw": settled.shed_mw, "cost": settled.cost}
        by_mover |= {"moved": np.abs(settled.remedy_move), "refunded": np.maximum(-settled.cost, 0.0)}
        for name, values in by_mover.items():
            self.sum[name][own] += values.sum(axis=0)
        self.sum["listed"][own] += (settled.delta_p_mw != 0).any(axis=0)
        if len(coupled := self.model.coupling.units):
            rows = movers.find(coupled.et, coupled.element)
            self.step["moved_mw"][steps] = settled.delta_p_mw[:, rows] * (rows >= 0)

    def add_doubts(
        self,
        steps: Ints,
        points: Points,
        doubts: dict[str, Doubt],
        branches: Any = slice(None),
        rows: Any = slice(None),
    ) -> None:
        """Record what ``secure`` does not cover at some steps, a point each, of which only ``rows`` count."""
        self.step["unsupplied_mw"][steps[rows]] = points.unsupplied_load_mw[rows]
        most_mw = np.abs(points.flow_mw[rows]).max(axis=0)
        np.maximum(self.max["flow_mw"], self._placed(most_mw, branches), out=self.max["flow_mw"])
        counts = np.zeros(len(steps), bool)
        counts[rows] = True
        for kind, doubt in doubts.items():
            self.step["doubts"][steps[rows], KINDS.index(kind)] = doubt.size[rows]
        own = {
            kind: doubt._replace(size=doubt.size * counts) for kind, doubt in doubts.items() if doubt.size[rows].any()
        }
        self.worst = self.worst.or_worse(Worst.of(own))

    def add_prices(self, steps: Ints, branches: Ints, shadow_price: Floats) -> None:
        """Record the prices of limits on the branches, shape (steps, limits). A branch may have several limits."""
        self.shadow_price[steps] = sum_by(branches, shadow_price, self.shadow_price.shape[1])

    def add_energy(self, rules: Rules) -> None:
        """Work out the energies from the recorded steps, which are the first of the window's, and where they end."""
        step, count = self.step, len(self.share)
        p_mw = np.array([step["planned_mw"], step["planned_mw"] + step["moved_mw"]])
        e_mwh = rules.start.e_mwh[:, None] + rules.span[:count].stored_mwh(p_mw, step["both_mw"]).cumsum(axis=1)
        step["planned_mwh"], step["e_mwh"] = e_mwh
        running = self.model.coupling.running(rules.span.profiles[count - 1 : count])[0] & ~self.failed[-1]
        self.end = {"e_mwh": e_mwh[:, -1], "p_mw": np.where(running, p_mw[:, -1], np.nan)}

    def _close(self) -> None:
        """Sum up the prices and the bills. A step that moves only for the sake of others is charged as those are."""
        price, congested, cost = self.shadow_price, self.step["congested"], self.step["cost"]
        if self.book:  # where the market has a limit, one more MW counts there and leaves the redispatch as it is
            price = np.where(self.book.shadow_price > 0, self.book.shadow_price, price)
            self.step["binding"] = np.count_nonzero(self.book.shadow_price, axis=1) > 0
            if self.model.job.pricing == "ntc":
                self.step["binding"] = self.step["congestion_rent"] > 1e-9 * np.abs(self.step["load_payment"]) + 1e-4
        self.sum["shadow_price"], self.sum["binding"] = price.sum(axis=0), np.count_nonzero(price, axis=0) * 1.0
        twins = self.model.twins if price.any() else np.arange(price.shape[1])
        self.sum["twins_binding"] = np.count_nonzero(sum_by(twins, price, price.shape[1]), axis=0)[twins] * 1.0
        serving, weight = ~congested & (cost != 0), (np.abs(cost) + 1e-9) * self.share.any(axis=1) * congested
        if serving.any() and weight.any():
            self.share[serving], self.step["inflated"][serving] = weight @ self.share / weight.sum(), 0
        self.sum["allocated"], self.sum["switching_cost"] = (
            cost @ self.share,
            self.step["switching_cost"].sum(keepdims=True),
        )

    def arrays(self, first: int) -> Arrays:
        """Everything recorded, for a block that starts at position ``first`` of the series."""
        self.step["secure"] &= ~self.failed
        self.step["congested"] = self.step["overload_before_mw"] > 0
        if self.model.job.options.curative:
            self.step["congested"] |= self.step["status"] != UNCONGESTED
        if self.model.job.options.voltage_limits:
            self.step["congested"] |= self.step["voltage_violations_before"] > 0
        self._close()
        if self.zone_book:
            self.zone_book.close()
        if self.model.job.find_only:
            self.step["status"][self.step["congested"] & ~self.failed] = CONGESTED
        for name in (*_PAID, *_SEARCHED):
            self.step[name][self.failed] = np.nan
        failed, study = np.flatnonzero(self.failed), self.model.study
        texts = {
            "reasons": [self.reasons[step] for step in failed.tolist()],
            "notes": study.notes,
            "warnings": study.warnings,
        }
        switched = np.array(self.switched, np.int64).reshape(-1, 4)
        switched[:, 0] += first
        groups = {
            "step": self.step | {"switched": switched},
            "sum": self.sum,
            "max": self.max,
            "end": self.end,
            "worst": self.worst._asdict(),
            "sample": self.sample | {"position": self.sample["position"] + first},
            "text": {name: np.array(values, dtype=str) for name, values in texts.items()},
        }
        return {f"{group}.{name}": values for group, arrays in groups.items() for name, values in arrays.items()}


def choose_samples(cost: Floats, use: Floats, priority: Floats, count: int) -> Ints:
    """The steps for pandapower to confirm: the dearest, the uncongested one nearest to a limit, then by priority.

    Uncongested steps have the cost NaN and come last. Choosing among the choices of all blocks gives the
    same as choosing among all steps.
    """
    quiet = np.isnan(cost)
    dearest = [] if quiet.all() else [np.nanargmax(cost)]
    nearest = [np.where(quiet, use, -1.0).argmax()] if quiet.any() else []
    others = np.argsort(quiet - priority, kind="stable")[:count]
    return np.array(list(dict.fromkeys([*dearest, *nearest, *others]))[:count], dtype=np.int64)


def worst_of(arrays: Arrays) -> Worst:
    """The worst reservation of each kind in a ledger."""
    return Worst(arrays["worst.size"], arrays["worst.sentence"])


def add_up(blocks: Iterable[Arrays], max_confirmed: int) -> Arrays:
    """The ledger of the whole series. Blocks are added in their order, so the sums are the same to the last bit."""
    total: Arrays = {}
    parts: dict[str, list[np.ndarray]] = {}
    said: dict[str, dict[str, None]] = {}
    worst = Worst.none()
    for block in blocks:
        worst = worst.or_worse(worst_of(block))
        for key, values in block.items():
            group = key.partition(".")[0]
            if group == "worst":
                total[key] = getattr(worst, key.partition(".")[2])
            elif group == "step" or key == "text.reasons":
                parts.setdefault(key, []).append(values.astype(object) if group == "text" else values)
            elif group == "text":
                said.setdefault(key, {}).update(dict.fromkeys(values.tolist()))
            elif key not in total or group == "end":
                total[key] = values
            elif group == "sample":
                total[key] = np.concatenate([total[key], values])
            else:
                total[key] = (np.add if group == "sum" else np.maximum)(total[key], values)
        kept = np.sort(
            choose_samples(total["sample.cost"], total["sample.use"], total["sample.priority"], max_confirmed)
        )
        total |= {key: values[kept] for key, values in total.items() if key.startswith("sample.")}
    total |= {key: np.array(list(notes), dtype=object) for key, notes in said.items()}
    return total | {key: np.concatenate(values) for key, values in parts.items()}
