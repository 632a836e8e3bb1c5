"""What the period costs with a set of measures. A set is an integer with one bit for each candidate."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats
from pp_congestion.errors import CongestionError, InputError
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import table_of
from pp_congestion.planning.reinforcement.measure import changed
from pp_congestion.planning.reinforcement.table import TABLE, Candidates
from pp_congestion.redispatch.bids import TABLE as BIDS
from pp_congestion.redispatch.offers import PRICE_COLUMNS
from pp_congestion.redispatch.options import Options
from pp_congestion.series.bunched import Bunched, Costs, can_bunch
from pp_congestion.series.checkpoint import Checkpoint, describe_inputs
from pp_congestion.series.job import SeriesModel
from pp_congestion.series.ledger import INFEASIBLE, Arrays
from pp_congestion.series.period import Period
from pp_congestion.series.runner import Division
from pp_congestion.series.states import unit_states
from pp_congestion.study.reservations import exposed_nodes

LEAST_PRICE, TIMES_BID, TIMES_SHED = 10_000.0, 100.0, 10.0
"""By default a MWh of overload costs this much, or so many times the dearest bid or shed price if that is more."""


_BY_STEP = ("curtailed_mw", "overload_mw", "violation_pu", "unsupplied_mw")


def members(chosen: int) -> list[int]:
    """The positions of a set's candidates."""
    return [k for k in range(chosen.bit_length()) if chosen >> k & 1]


def default_overload_price(period: Period) -> float:
    """A price at which a limit gives way only where no move is worth the name."""
    steps, profiles = period.model.form.steps, period.series.columns
    size = np.maximum(np.abs(steps.price), np.abs(steps.selection_price))
    dearest = {False: size[~steps.shed].max(initial=0), True: size[steps.shed].max(initial=0)}
    for (table, column), profile in profiles.items():
        if "price" in column or table == "poly_cost":
            dearest[table == "load"] = max(dearest[table == "load"], np.abs(profile.values).max())
    return float(max(LEAST_PRICE, TIMES_BID * dearest[False], TIMES_SHED * dearest[True]))


def exposures(model: SeriesModel) -> dict[tuple[str, int], int]:
    """For each unit in service: 0 if no outage cuts it off, 1 if one does, and 2 if it is unsupplied anyway."""
    grid, exposed = model.study.grid, exposed_nodes(model.study.screen)
    levels = dict(zip(grid.units.pairs(), (exposed[grid.units.node] * 1).tolist(), strict=True))
    return levels | dict.fromkeys(grid.unsupplied.pairs(), 2)


class Steps(NamedTuple):
    """A run, per hour and step. ``cost`` is NaN where the step has failed."""

    cost: Floats
    curtailed_mw: Floats
    overload_mw: Floats
    violation_pu: Floats
    unsupplied_mw: Floats
    insecure: Bools
    harvest_mw: Floats
    """One value: after markets, the sum over the steps of what the sgens with a varying ``max_p_mw`` give; else NaN."""
    shadow_price: Floats
    """For each candidate, the sum over the steps of the price of its branch."""
    confirmed: Bools
    """One value."""
    supply: Bools
    """Whether some unit's supply is less safe than without measures, and whether one's is safer."""


class Value(NamedTuple):
    """A run beside that of the grid as it is, over the period."""

    saving: float
    violation_saving: float
    curtailed_saving_mwh: float
    n_insecure: int
    n_failed: int
    overload_mwh: float
    n_outside_band: int
    unsupplied_mwh: float
    weakens_supply: bool
    strengthens_supply: bool
    confirmed: bool
    shadow_price: Floats


class Valuer:
    """Runs each set once.

    Args:
        period_of: gives the period of a net, in which pandapower confirms so many steps.
    """

    def __init__(
        self,
        net: pandapowerNet,
        candidates: Candidates,
        period_of: Callable[[pandapowerNet, int], Period],
        how: Division,
        max_confirmed: int,
    ) -> None:
        self.net, self.candidates, self.how, self.max_confirmed = net, candidates, how, max_confirmed
        self._period_of, self.values, self.n_resumed = period_of, dict[int, Value](), 0
        self.first = self.period(0)
        job, self._bunched, self._saved = self.first.model.job, Bunched(self.first.series), None
        self.options: Options = job.options
        self.step_hours = job.step_hours
        if how.checkpoint is not None:
            cuts = {name: getattr(how, name) for name in ("horizon", "look_ahead", "block_size", "seed")}
            inputs = describe_inputs(
                self.first.model, self.first.series, final=job.final_soc, hours=job.step_hours, **cuts
            )
            text = repr([measure.cells for measure in candidates.measures])
            self._saved = Checkpoint(how.checkpoint, inputs | {f"net.{TABLE}": hashlib.sha1(text.encode()).hexdigest()})
        self._exposures = exposures(self.first.model)
        self.unsupplied_price = job.options.shed_price or job.options.overload_price or 0.0
        self.base = self._steps(0)
        self._base_cost = self._with_violations(self.base)
        self.failure_cost = float(np.nanmax(self._base_cost, initial=self.options.overload_price or 0.0))
        """What an hour without any answer counts for: the dearest of the period, and at least a MW of overload."""
        self._base_cost = np.nan_to_num(self._base_cost, nan=self.failure_cost)
        self.base_cost = float(self._base_cost.sum() * self.step_hours)
        self.values[0] = self.compare(self.base)

    def __call__(self, chosen: int) -> Value:
        if chosen not in self.values:
            self.values[chosen] = self.compare(self._steps(chosen))
        return self.values[chosen]

    def period(self, chosen: int, max_confirmed: int | None = None) -> Period:
        """The period with a set built. pandapower confirms a step of each single measure."""
        count = min(self.max_confirmed, int(chosen.bit_count() <= 1)) if max_confirmed is None else max_confirmed
        try:
            return self._period_of(changed(self.net, (self.candidates.measures[k] for k in members(chosen))), count)
        except CongestionError as error:
            if not chosen:
                raise
            problem = f"once this is built, the net is refused: {error}"
            raise InputError(problem, table=TABLE, index=self.candidates.label[members(chosen)]) from None

    def run(self, period: Period, folder: str, *, warns: bool = False) -> Arrays:
        """The ordinary series. It resumes from a ``folder`` of its own in the checkpoint."""
        inside = Path(self._saved.folder, folder) if self._saved else None
        return period.run(replace(self.how, checkpoint=inside), "Redispatching", False, warns=warns)

    def most_saving(self) -> float:
        """What no set can exceed: the whole cost, unless markets or refunds can make a cost negative."""
        model, net = self.first.model, self.net
        prices = [model.form.steps.price, *(self.first.series.columns[key].values for key in model.price_keys)]
        prices += [numbers(net, "poly_cost", column) for column in PRICE_COLUMNS.values()]
        prices += [numbers(net, BIDS, "price")] if len(net.get(BIDS, ())) else []
        refunds = any((each < 0).any() for each in prices)
        most = self.base_cost + self.unsupplied_price * self.values[0].unsupplied_mwh
        return np.inf if refunds or model.job.pricing or self.options.price_rule == "cost" else most

    def steps_of(self, model: SeriesModel, total: Arrays) -> Steps:
        """What a ledger says."""
        failed, checked, traded = total["step.status"] >= INFEASIBLE, total["step.checked"], bool(model.job.pricing)
        cost = np.where(failed, np.nan, total["step.cost"] + (total["step.market_cost"] if traded else 0.0))
        return Steps(
            cost=cost,
            **{name: np.nan_to_num(total[f"step.{name}"]) for name in _BY_STEP},
            insecure=~total["step.secure"],
            harvest_mw=np.array([self._harvest_mw(model, total) if traded else np.nan]),
            shadow_price=self._by_candidate(model, total["sum.shadow_price"]),
            confirmed=np.array([total["step.confirmed"][checked].all()]),
            supply=self._supply(model),
        )

    def _harvest_mw(self, model: SeriesModel, total: Arrays) -> float:
        """A market curtails too, and fuel plants may be sgens. So only those that follow the weather count."""
        if (profile := self.first.series.columns.get(("sgen", "max_p_mw"))) is None:
            return np.nan
        elements = self.net.sgen.index[profile.rows[profile.values.min(axis=0) < profile.values.max(axis=0)]]
        own = (model.movers.et == "sgen") & np.isin(model.movers.element, elements)
        given_mw = total["sum.scheduled_mw"] + total["sum.up_mw"] - total["sum.down_mw"]
        return float(given_mw[own].sum()) if own.any() else np.nan

    def _steps_of_bunch(self, model: SeriesModel, found: Costs) -> Steps:
        dead, none = model.study.grid.unsupplied, 0 * found.cost
        dead_mw = unit_states(model.job.net, dead, self.first.series).p_mw if len(dead) else np.zeros((len(none), 0))
        return Steps(
            cost=found.cost,
            curtailed_mw=found.curtailed_mw,
            overload_mw=found.overload_mw,
            violation_pu=none,
            unsupplied_mw=np.maximum(-dead.sign * dead_mw, 0.0).sum(axis=1),
            insecure=found.overload_mw > 0,
            harvest_mw=np.array([np.nan]),
            shadow_price=self._by_candidate(model, found.shadow_price),
            confirmed=np.array([found.confirmed]),
            supply=self._supply(model),
        )

    def _supply(self, model: SeriesModel) -> Bools:
        changes = [level - self._exposures.get(unit, level) for unit, level in exposures(model).items()]
        return np.array([max(changes) > 0, min(changes) < 0])

    def _steps(self, chosen: int) -> Steps:
        if self._saved and (arrays := self._saved.load(chosen)) and arrays.keys() == set(Steps._fields):
            self.n_resumed += 1
            return Steps(**arrays)
        period = self.period(chosen) if chosen else self.first
        if found := can_bunch(period.model) and self._bunched.costs(period.model):
            steps = self._steps_of_bunch(period.model, found)
        else:
            steps = self.steps_of(period.model, total := self.run(period, f"set-{chosen:x}"))
            if not chosen and np.isnan(steps.cost).all():
                raise InputError(f"no step of the period has an answer. The first reason: {total['text.reasons'][0]}")
        if self._saved:
            self._saved.save(chosen, steps._asdict())
        return steps

    def _by_candidate(self, model: SeriesModel, price: Floats) -> Floats:
        """Equal circuits and equal sections in a row each count with the price of all."""
        branches, by_element = model.study.grid.branches, dict[tuple[str, int], float]()
        shared = np.bincount(model.twins, price)[model.twins] if price.any() else price
        for k in np.flatnonzero(shared).tolist():
            by_element[table_of(branches.et[k]), int(branches.element[k])] = shared[k]
        return np.array([max(by_element.get(c[:2], 0.0) for c in each.cells) for each in self.candidates.measures])

    def _with_violations(self, steps: Steps) -> Floats:
        prices = self.options.overload_price or 0.0, self.options.voltage_price or 0.0
        return steps.cost + (prices[0] * steps.overload_mw + prices[1] * steps.violation_pu)

    def compare(self, steps: Steps) -> Value:
        base, hours, cost = self.base, self.step_hours, self._with_violations(steps)
        both = ~np.isnan(base.cost + cost)
        # A measure must neither gain by a step that it makes fail, nor lose by one to which it gives an answer.
        cost = np.where(
            np.isnan(base.cost), np.fmin(cost, self.failure_cost), np.nan_to_num(cost, nan=self.failure_cost)
        )
        cost += self.unsupplied_price * (steps.unsupplied_mw - base.unsupplied_mw) * both
        saving = float((self._base_cost - cost).sum() * hours)
        if np.isnan(spared_mw := steps.harvest_mw[0] - base.harvest_mw[0]):
            spared_mw = (base.curtailed_mw - steps.curtailed_mw)[both].sum()
        return Value(
            saving=saving,
            violation_saving=saving - float((base.cost - steps.cost)[both].sum() * hours),
            curtailed_saving_mwh=float(hours * spared_mw),
            n_insecure=int(steps.insecure.sum()),
            n_failed=int(np.isnan(steps.cost).sum()),
            overload_mwh=float(steps.overload_mw.sum() * hours),
            n_outside_band=int(np.count_nonzero(steps.violation_pu)),
            unsupplied_mwh=float(steps.unsupplied_mw.sum() * hours),
            weakens_supply=bool(steps.supply[0]),
            strengthens_supply=bool(steps.supply[1]),
            confirmed=bool(steps.confirmed[0]),
            shadow_price=steps.shadow_price,
        )
