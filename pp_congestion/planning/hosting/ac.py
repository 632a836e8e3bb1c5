"""The scenes in AC: states with new units, solved many at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Complexes, Floats, Ints
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.powerflow import TOLERANCE_PU, voltage_band
from pp_congestion.planning.hosting.connection import PU_PER_PERCENT
from pp_congestion.planning.hosting.scene import Scene
from pp_congestion.planning.hosting.variants import Sites, Variant
from pp_congestion.sensitivity.ac_flows import AcFlows
from pp_congestion.sensitivity.screen import tolerance_mw

HIGHEST_PU = 10.0
"""Stands in for a band without an upper end."""


class Probe(NamedTuple):
    """Solved states, a row each."""

    values: Complexes
    solved: Bools
    voltage: Complexes
    taps: Floats
    """Those of the controllers that move in whole steps."""


class AcScene(Scene):
    """``start`` has voltages near the solution of each step."""

    def __init__(self, variant: Variant, outage: int, sites: Sites, start: Complexes | None = None) -> None:
        self.variant, self.outage, self.sites, self.solver = variant, outage, sites, variant.solver
        rules, model, after = variant.rules, self.solver.model, outage >= 0
        limit_mw = model.ratings.limit_mva[int(after)] * variant.study.state(outage).ac_rating
        self._branches = np.flatnonzero(np.isfinite(limit_mw))
        self._buses = np.flatnonzero((model.bus_node >= 0) & rules.voltage_limits)
        low, high = np.clip(voltage_band(variant.study.net, after), 0.0, HIGHEST_PU)[:, self._buses]
        self._middle_pu, limit_mw, each_bus = (low + high) / 2, limit_mw[self._branches], np.ones(len(low))
        stepping = [each for each in self.solver.controllers if each.steps_per_pu is None]
        self._stepping = [self.solver.tapped.index((c.table, k)) for c in stepping for k in c.elements.tolist()]

        parts = [self._read(self._without_new(steps, start)) for steps in self.chunks(np.arange(len(variant.steps)))]
        self.before = Probe(*map(np.concatenate, zip(*parts, strict=True)))
        super().__init__(
            variant,
            outage,
            limits=np.r_[self._branches, len(variant.grid.branches) + self._buses],
            base=self.before.values,
            radius=np.r_[limit_mw, np.maximum((high - low) / 2, TOLERANCE_PU)],
            allowance=rules.negligible_percent * np.r_[limit_mw / 100, each_bus * PU_PER_PERCENT],
            tolerance=np.r_[tolerance_mw(limit_mw), each_bus * TOLERANCE_PU],
        )
        self.solved, self.is_voltage = self.before.solved, np.arange(len(self.limits)) >= len(limit_mw)
        self.nudge_mw = float(np.clip(0.002 * np.median(limit_mw), 1e-3, 1.0)) if len(limit_mw) else 0.01
        """Small enough for a derivative."""

    def chunks(self, rows: Ints) -> list[Ints]:
        """The rows in parts that can be solved at once."""
        return [rows[first : first + self.solver.chunk_size] for first in range(0, len(rows), self.solver.chunk_size)]

    def values(self, steps: Ints, output_mw: Floats) -> tuple[Complexes, Bools]:
        injections = self.variant.injections(self.sites)
        parts = [self.probe(steps[own], output_mw[own] @ injections) for own in self.chunks(np.arange(len(steps)))]
        return np.concatenate([each.values for each in parts]), np.concatenate([each.solved for each in parts])

    def probe(self, steps: Ints, added_mva: Complexes, start: Complexes | None = None) -> Probe:
        """The steps, each with what is added at the grid's nodes."""
        return self._read(self.flows(steps, added_mva, start))

    def flows(self, steps: Ints, added_mva: Complexes, start: Complexes | None = None) -> AcFlows:
        """The same states in full."""
        variant, model, rows = self.variant, self.solver.model, np.arange(len(steps))
        at_nodes, used = np.zeros((len(steps), model.n_nodes), complex), np.flatnonzero(model.grid_node >= 0)
        at_nodes[:, model.grid_node[used]] = added_mva[:, used]
        points = replace(
            variant.points[steps], added_mva=at_nodes, net=lambda k: variant.net_with(int(steps[k]), added_mva[k])
        )
        start = self.before.voltage[steps] if start is None else start
        return self.solver.solve(points, rows, np.full(len(rows), self.outage), start, insist=False)

    def slopes(self, injections: Complexes) -> Complexes:
        """The change of the values per MW of each row of ``injections``, at the most strained step."""
        steps = np.full(len(injections), self.strained[0])
        nudged = self.probe(steps, self.nudge_mw * injections)
        return (nudged.values - self.base[steps]) * nudged.solved[:, None] / self.nudge_mw

    @cached_property
    def strained(self) -> Ints:
        """The steps that have a solution, those nearest to a limit first."""
        steps = np.flatnonzero(self.solved)
        strain = [(np.abs(self.base[own]) / self.radius).max(axis=1, initial=0) for own in self.chunks(steps)]
        return steps[np.argsort(-np.concatenate(strain), kind="stable")]

    @cached_property
    def full_effect(self) -> Floats:
        """What a MW that counts in full does to each broken limit. For a voltage, that is a MVA at the bus itself."""
        effect, grid = np.ones(len(self.limits)), self.variant.grid
        for own in self.chunks(np.flatnonzero(self.broken & self.is_voltage)):
            rows, at_bus = np.arange(len(own)), np.zeros((len(own), grid.n_nodes), complex)
            at_bus[rows, grid.bus_node[self.limits[own] - len(grid.branches)]] = 1.0
            effect[own] = np.hypot(*(self.slopes(way * at_bus)[rows, own].real for way in (1, 1j)))
        return effect

    @cached_property
    def jump(self) -> Floats:
        """By how much a controller may change each value at once: a tap step, or anything if its kind is unknown."""
        if self.solver.run_control and self.solver.unmodelled:
            return np.full(len(self.limits), np.inf)
        tables = {self.solver.tapped[k][0] for k in self._stepping}
        steps = [np.abs(numbers(self.solver.net, table, "tap_step_percent", 0.0)).max() for table in tables]
        return 1.2 * max(steps, default=0.0) / 100 * np.where(self.is_voltage, 1.0, self.radius)

    def _without_new(self, steps: Ints, start: Complexes | None) -> AcFlows:
        points = self.variant.points[steps]
        if start is None:
            return self.solver.intact(points)
        return self.solver.solve(points, np.arange(len(steps)), np.full(len(steps), self.outage), start[steps])

    def _read(self, flows: AcFlows) -> Probe:
        branches, states = self._branches, flows.states
        through = flows.s_mva[:, branches, 0] - flows.s_mva[:, branches, 1]
        through.imag[:, flows.model.ratings.by_p[branches]] = 0.0
        through[through == 0] = 1.0
        values = np.zeros((len(states), len(branches) + len(self._buses)), complex)
        values[:, : len(branches)] = through * (flows.size_mw[:, branches] / np.abs(through))
        if len(self._buses):
            off_pu = flows.bus_vm_pu[:, self._buses] - self._middle_pu
            values[:, len(branches) :] = np.where(np.isnan(off_pu), 0.0, off_pu)
        return Probe(values, states.solved, states.voltage, states.taps[:, self._stepping])


def ac_scenes(variant: Variant, sites: Sites) -> Iterator[AcScene]:
    """The intact grid and each outage. An outage is not tried if the intact grid has no solution at any step."""
    intact = AcScene(variant, -1, sites)
    yield intact
    for outage in variant.outages[1:] if intact.solved.any() else ():
        yield AcScene(variant, outage, sites, intact.before.voltage)
