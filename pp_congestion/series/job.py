"""What all blocks of a series share: the job that goes to the workers, and the model that each builds from it."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.allocation.shares import Allocator, Rule
from pp_congestion.arrays import Bools, Floats, Ints, equal_rows
from pp_congestion.grid.ac_options import check_ac_options
from pp_congestion.grid.columns import labels, numbers
from pp_congestion.grid.curves import COST_INPUTS
from pp_congestion.grid.model import Elements, Units, table_of
from pp_congestion.grid.outages import Outages
from pp_congestion.market.exchange.clearing import Coupler
from pp_congestion.market.exchange.hubs import Hubs
from pp_congestion.market.exchange.options import COUPLED, Exchange
from pp_congestion.market.formulation import Market
from pp_congestion.market.zonal import ZoneOption, read_zones
from pp_congestion.period.coupling import Coupling
from pp_congestion.profiles.model import Key, Profiles
from pp_congestion.redispatch.bids import REMEDY_TYPES, TABLE, bid_table
from pp_congestion.redispatch.dclines import Links, Reader
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.offers import Offers
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.run import prepared
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.series.states import VOLTAGE_KEYS, UnitStates, changes_grid, is_read_by_row
from pp_congestion.sharing.colouring import Zones
from pp_congestion.sharing.core import Sharer
from pp_congestion.study.context import Study


class Detail(NamedTuple):
    """The positions of the buses whose price is kept, and whether the dispatch is kept for every flexible unit."""

    buses: Ints
    every_unit: bool


@dataclass(frozen=True, kw_only=True)
class Job:
    """The inputs but for the profiles; see ``run_redispatch_series``. ``net`` is the ``widest_net``."""

    net: pandapowerNet
    keys: tuple[Key, ...]
    """The columns that have a profile."""
    varying: tuple[Key, ...]
    options: Options
    outages: Outages
    pricing: str | None
    zones: ZoneOption
    rule: Rule | None
    find_only: bool
    max_confirmed: int
    exchange: Exchange = field(default_factory=Exchange)
    zone_rules: dict[str, Any] | None = None
    """The options of the zones' bills; None if there are none."""
    step_hours: float = 1.0
    final_soc: str = "initial"
    one_way: bool = True
    """No storage charges and discharges at once."""
    detail: Detail | None = None
    """What a series of markets alone keeps of each step."""
    is_prepared: bool = False
    """Whether the options have been checked against the net."""

    @property
    def markets_only(self) -> bool:
        """Whether no redispatch is of any concern."""
        return self.find_only and self.detail is not None


class QuietStudy(Study):
    """A study that collects its warnings, so that the series issues each once and in the caller's process."""

    def __init__(self, net: pandapowerNet, job: Job) -> None:
        super().__init__(net, outages=job.outages, flow=job.options)
        self.warnings: list[str] = []

    def note(self, text: str, *, warning: bool = False) -> None:
        known = self.warnings if warning else self.notes
        if self.held is not None:
            super().note(text, warning=warning)
        elif text not in known:
            known.append(text)


class SeriesModel:
    """The factorised grid and its offers. It is built once by each worker, and no block depends on another."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.price_keys = [key for key in job.keys if is_read_by_row(key)]
        """The profiles that are read from the net's tables, and so are written into ``study.net`` step by step."""
        net = copy.copy(job.net)
        for table in {table for table, _ in self.price_keys}:
            net[table] = net[table].copy()
        self.study = study = QuietStudy(net, job)
        if not job.find_only and job.options.curative and not job.is_prepared:
            self.job = job = replace(job, options=prepared(study, job.options), is_prepared=True)
        self.bids = bid_table({} if job.markets_only else net)
        if job.find_only:  # nothing moves, so what there is to say on offers is of no concern
            study = copy.copy(study)
            study.notes, study.warnings = [], []
        self.offers = Offers(
            study, self.bids, job.options.shed_price, None if job.find_only else job.options.price_rule
        )
        steps, self.price_rule = self.offers.steps(study.model.schedule_mw)
        self.form = Formulation(
            study, steps, self.bids, study.model.schedule_mw, job.options, cover_losses=job.options.is_ac
        )
        self._priced = np.unique(steps.owner[(steps.price != 0) & ~steps.shed])

        self.movers = self.form.movers
        self.mover_bus: Ints = np.concatenate(
            [study.grid.units.bus, *(_buses(net, r.devices) for r in self.form.remedies)]
        )
        self.payers: Ints = Allocator(study, job.rule).payers if job.rule else np.arange(0)
        self.grid_keys = [key for key in job.varying if changes_grid(key, study)]
        """The profiles for which the net has to be read anew at every step."""
        self.solver: AcSolver | None = None
        """In AC, what solves the steps together; None if each needs a net of its own."""
        if job.options.is_ac:
            check_ac_options(net)
            tapped = self.form.taps.devices.pairs()
            solver = AcSolver(net, study.screen, run_control=job.options.run_control, tapped=tapped)
            self.study.note_ac(solver)
            self.solver = None if self.grid_keys or solver.unmodelled or solver.shares_unequally else solver
        links = self.form.link_offers.links if self.form.link_offers and len(self.form.dclines.devices) else None
        self._dclines_vary = links is not None and self._start_or_range_varies(links)
        link_bids = (self.bids.price[self.bids.et == "dcline"] < 0).any()
        link_costs = any((net[table].et == "dcline").any() for table in COST_INPUTS)
        self.traded_out = job.pricing == "uniform" and not (self.offers.explicit or link_bids or link_costs)
        """Whether each step's market leaves no trade that pays at the prices of the redispatch."""
        units = study.grid.units
        traded, moved = units.controllable & units.movable, np.isin(np.arange(len(units)), steps.owner)
        self.coupling = Coupling(self.study, job.keys, traded & bool(job.pricing), moved & (not job.find_only))
        self.market = Market(self.study) if job.pricing else None
        """That of the first step, which has every trader."""
        self.coupler = self.coupler_of(self.study) if job.pricing in COUPLED else None
        """What poses the flow-based or NTC market of every step that has the model's grid."""
        self.hubs = self.coupler.hubs if self.coupler else None
        if job.pricing == "zonal":
            self.hubs = Hubs(study.grid, read_zones(net, study.grid, job.zones))
        self.sharer: Sharer | None = None
        if job.zone_rules is not None:
            zones = Zones.read(net, study.grid, job.zones)
            self.sharer = Sharer(self.study, zones, self.movers, curative=job.options.curative, **job.zone_rules)
        self.warm = not self.grid_keys and self._one_problem_serves(links)
        """Whether congested steps differ only in bounds and costs of one problem."""

    def coupler_of(self, study: Study) -> Coupler:
        """What poses the flow-based or NTC markets of the study's grid."""
        job = self.job
        return Coupler(study, read_zones(study.net, study.grid, job.zones), str(job.pricing), job.exchange)

    @property
    def slacks_bid_only_up(self) -> bool:
        """Whether slacks bid, but none of them to give less."""
        offers = self.form.steps
        ways = offers.direction[self.study.grid.units.slack[offers.owner]]
        return bool(len(ways) and (ways > 0).all())

    @cached_property
    def twins(self) -> Ints:
        """A group for each branch. Those of one group carry the same flow whatever the units do."""
        dc, grid = self.study.model, self.study.grid
        probe_mw = np.abs(dc.flow_change(grid.at_nodes(np.random.default_rng(0).normal(size=len(grid.units)))))
        return equal_rows(np.column_stack([probe_mw, np.abs(dc.flow_mw), np.minimum(grid.branches.limit_mw, 1e30)]))

    def study_at(self, units: Units, flow_mw: Floats, schedule_mw: Floats) -> QuietStudy:
        """The study at another operating point, with the same factors."""
        study = copy.copy(self.study)
        study.model, study.screen = copy.copy(study.model), copy.copy(study.screen)
        injection_mw = study.grid.injection_mw + study.grid.at_nodes(units.sign * (units.p_mw - study.grid.units.p_mw))
        study.grid = study.model.grid = replace(study.grid, units=units, injection_mw=injection_mw)
        study.model.flow_mw, study.model.schedule_mw, study.screen.model = flow_mw, schedule_mw, study.model
        return study

    def move_to(self, profiles: Profiles, states: UnitStates, step: int, schedule_mw: Floats) -> None:
        """Give the formulation a step's schedule, ranges and prices, but for the default ``move_price``."""
        if keys := [key for key in self.price_keys if key in self.job.varying]:
            profiles.write(self.study.net, step, keys)
            for table in {table for table, _ in keys}:
                self.offers.reread(table)
                if table == "poly_cost" and self.form.link_offers:
                    self.form.link_offers.reread()
        units = states.at(self.study.grid.units, step)
        dclines = self.dcline_reader(profiles, step) if self._dclines_vary else None
        self.form.reschedule(units, self.offers.steps(schedule_mw, units)[0], schedule_mw, dclines)

    def dcline_reader(self, profiles: Profiles, step: int) -> Reader:
        """What gives the columns of ``net.dcline`` at a step."""
        return lambda column: profiles[step : step + 1].read(self.job.net, "dcline", column)[0]

    def fresh_study(self, profiles: Profiles, step: int) -> QuietStudy:
        """The study of one step, read from a net of its own. Its notes go to this model's."""
        study = QuietStudy(profiles.net_at(self.job.net, step), self.job)
        study.notes, study.warnings = self.study.notes, self.study.warnings
        return study

    def needs_own_net(self, profiles: Profiles, states: UnitStates) -> Bools:
        """The steps that, if congested, the one problem cannot stand for."""
        bid_rows = [profiles.columns[key].rows for key in self.job.varying if key[0] == TABLE]
        if not self.warm or any(self.job.net[TABLE].et.iloc[rows].isin(REMEDY_TYPES).any() for rows in bid_rows):
            return np.ones(len(profiles), bool)
        # Where every unit with a price is scaled to 0, another price rule takes over.
        priced = self._priced[: 0 if self.price_rule == "cost" else None]
        switched_on = (states.scaling[:, priced] != 0) | self.study.grid.units.slack[priced]
        return ~switched_on.any(axis=1) & (len(priced) > 0)

    def _start_or_range_varies(self, links: Links) -> bool:
        unbounded = ~np.isfinite(numbers(self.job.net, "dcline", "max_p_mw")[links.rows])
        tables = ("dcline", "poly_cost") if self.job.options.price_rule else ("dcline",)
        return bool(unbounded.any() or self.job.pricing or any(table in tables for table, _ in self.job.varying))

    def _one_problem_serves(self, links: Links | None) -> bool:
        job = self.job
        if job.options.has_orders or job.options.curative or job.options.switching is not None:
            return False
        if job.options.sensitivity != job.options.exact_sensitivity:
            return False
        if not (self._serves_in_ac() if job.options.is_ac else self.form.taps.linear):
            return False
        if job.rule is not None and job.rule.method == "zbus":
            return False
        return not (links and self._dclines_vary and links.lossy.any())

    def _serves_in_ac(self) -> bool:
        """Not if a remedy starts from another value at each step, or if loads that move follow their voltage."""
        form, job = self.form, self.job
        if self.solver is None or not job.options.correct:
            return False
        if len(form.voltages.devices) and VOLTAGE_KEYS & set(job.varying):
            return False
        bidding = {table_of(et) for et in form.reactive.devices.et}
        if any(table in bidding and column in ("q_mvar", "scaling") for table, column in job.varying):
            return False
        return not (self.solver.model.dependence.any() and (form.grid.units.et[form.steps.owner] == "load").any())


def _buses(net: pandapowerNet, devices: Elements) -> Ints:
    buses = np.zeros(len(devices), np.int64)
    for et in set(devices.et):
        table, own = table_of(et), devices.et == et
        column = {"trafo": "hv_bus", "dcline": "from_bus"}.get(table, "bus")
        buses[own] = labels(net, table, column)[net[table].index.get_indexer(devices.element[own])]
    return buses
