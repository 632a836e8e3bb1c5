"""The AC flow as the plant of a successive linear programme, for one operating point or many."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.grid.ac_model import PQ, PV
from pp_congestion.grid.powerflow import TOLERANCE_PU
from pp_congestion.optimize.discs import DiscLimits
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import Limits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.optimize.successive import Watch
from pp_congestion.redispatch.ac_rows import AcRows, Wanted
from pp_congestion.redispatch.dc_plant import slack_errors, slack_ways
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import MW_PER_PU, Options
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.study.context import Study

NEAR_SHARE = 0.7
"""A flow is offered to the linear problem once it has this share of its limit, or has been in it before."""
NEAR_PU = 0.01
"""The same for a voltage that is this near to an end of its band."""
INSIDE_SHARE, WIDEST_MVAR = 0.005, 1e4
"""A gen that is to hold its voltage keeps this share of its reactive range clear, at both ends."""
FEW_ENTRIES = 300_000
"""Up to so many states times nodes, every outage is solved at every iteration. Beyond, only those that matter are."""


class AcPlant:
    """The variables of ``form`` act on the points of ``before``, which is the scan at the schedule.

    Args:
        net_at: gives the net of a point with the set points of its ``x``.
    """

    def __init__(
        self,
        study: Study,
        form: Formulation,
        options: Options,
        before: AcScan,
        net_at: Callable[[int, Floats], pandapowerNet],
    ) -> None:
        self.study, self.form, self.options, self.before, self._net_at = study, form, options, before, net_at
        self.solver: AcSolver = before.solver
        self.variables, self.rows = form.effect.variables, AcRows(study, form, options, self.solver)
        self.slack_ways = slack_ways(study, form)
        self.held, self.held_range = np.arange(0), np.zeros((0, 2))
        """The nodes whose reactive range is a limit of the linear problem, in the plant of ``holding_voltages``."""
        self.exact = options.sensitivity == "ac" and not (self.solver.controllers or self.solver.unmodelled)

        # A binding limit is aimed at the middle of the band in which it may end. A held voltage needs no band.
        model, share = self.solver.model, options.tolerance_percent / 200
        size_mw = np.minimum(model.ratings.rating_mva, model.ratings.limit_mva.min(axis=0))
        self.margin_mw = share * np.where(np.isfinite(size_mw), size_mw, 0.0)
        self.margin_pu = share / 10 * (model.kind[model.bus_node] == PQ)

        self._every = before.outages[~before.failed.all(axis=0)]
        few = len(self._every) * len(before.points) * model.n_nodes <= FEW_ENTRIES
        self._active = self._every if few else self._near_outages(before)
        self.remembered = {kind: Wanted.none() for kind in ("flow", "voltage")}
        """The limits that have been in the linear problem; and below, those that were binding last."""
        self.binding = dict(self.remembered)
        start = np.zeros((len(before.points), form.problem.n_variables))
        self._last = AcTrial(self, np.arange(len(start)), start, before, complete=True, comparable=True)

    @property
    def jumps(self) -> bool:
        """Whether controllers or reactive limits act in the fast solver."""
        solver = self.solver
        return (
            self.options.sensitivity == "ac"
            and not solver.unmodelled
            and bool(solver.controllers or solver.model.limits_q)
        )

    def holding_voltages(self) -> "AcPlant | None":
        """A stand-in whose gens with a bid for vm_pu always hold it, and have their Mvar limited instead."""
        model, unit_vm = self.solver.model, self.form.effect.unit_vm
        nodes = np.arange(0) if unit_vm is None else model.unit_node[np.diff(unit_vm.indptr) > 0]
        if not len(nodes := nodes[(model.kind[nodes] == PV) & np.isfinite(model.q_limits[nodes]).any(axis=1)]):
            return None
        other, q_limits = self._stand_in(), model.q_limits.copy()
        q_range, q_limits[nodes] = np.clip(q_limits[nodes], -WIDEST_MVAR, WIDEST_MVAR), (-np.inf, np.inf)
        other.held, other.held_range = nodes, q_range + np.minimum(INSIDE_SHARE * np.diff(q_range), 1.0) * [1, -1]
        other.solver.model = replace(model, q_limits=q_limits)
        return other

    def regulating(self) -> "AcPlant":
        """A stand-in whose slopes take every tap controller to hold its voltage."""
        other = self._stand_in()
        other.solver.regulating, other.solver.past_tap_limits = self.solver.controllers, True
        return other

    def _stand_in(self) -> "AcPlant":
        other = copy.copy(self)
        other.rows, other._last = copy.copy(self.rows), copy.copy(self._last)
        other.solver = other.rows.solver = copy.copy(self.solver)
        other.remembered, other.binding, other._last.x = dict(self.remembered), dict(self.binding), np.full(1, np.nan)
        return other

    def try_out(self, points: Ints, x: Floats, *, complete: bool) -> "AcTrial":
        """Solve the points at ``x``."""
        last, complete = self._last, complete or len(self._active) == len(self._every)
        if np.array_equal(points, last.points) and np.array_equal(x, last.x) and (last.complete or not complete):
            return last
        scan = self.scan(points, x, self.before.outages if complete else self._active, insist=False)
        known, self._active = len(self._active), np.union1d(self._active, self._near_outages(scan))
        self._last = AcTrial(self, points, x.copy(), scan, complete=complete, comparable=known == len(self._active))
        return self._last

    def scan(self, points: Ints, x: Floats, outages: Ints, *, insist: bool = True) -> AcScan:
        """The AC solution of the points at ``x``."""
        last, effect, start = self._last, self.form.effect, self.before.points[points]
        same = all(map(np.array_equal, (points, x, outages), (last.points, last.x, last.scan.outages)))
        if same and last.scan.solved.all() and not last.scan.failed.any():
            return last.scan
        own, x = x[:, effect.variables], x.copy()
        moved = replace(
            start, injection_mw=start.injection_mw + own @ effect.unit.T, net=lambda k: self._net_at(points[k], x[k])
        )
        if effect.unit_q is not None:
            moved = replace(moved, injection_mvar=self.solver.reactive_mvar(start) + own @ effect.unit_q.T)
        if effect.unit_vm is not None:
            moved = replace(moved, vm_change_pu=own @ effect.unit_vm.T)
        if effect.tap is not None:
            taps = np.tile(self.solver.taps.position, (len(x), 1))
            taps[:, : effect.tap.shape[0]] += (own @ effect.tap.T).round()
            moved = replace(moved, taps=taps)
        for point in range(len(x) if self.solver.shares_unequally else 0):
            self.solver.ask_runpp(moved, point, -1)
        return AcScan(self.solver, moved, outages, insist=insist)

    def learn(self, points: Ints, limits: list[Limits], binding: list[Binding], step: Floats) -> None:
        """Remember the limits that the linear problem has needed."""
        for own, found in zip(limits, binding, strict=True):
            if isinstance(own, DiscLimits) and (kind := own.kind) in self.remembered:
                watched, self.binding[kind] = (Wanted.of(own, sides, points) for sides in (own.watched, found))
                self.remembered[kind] = Wanted.join([self.remembered[kind], watched]).distinct()
        self.rows.learn(step)

    def near(self, scan: AcScan, kind: str) -> Wanted:
        """The limits of a kind that are broken or nearly so: intact, and after the worst outage of each."""
        if kind == "flow":
            near = (
                scan.overload_mw > (NEAR_SHARE - 1) * self.solver.model.ratings.limit_mva[: scan.overload_mw.shape[1]]
            )
            return Wanted.where(near, scan.overload.outage)
        near = scan.violation_pu > -NEAR_PU
        return Wanted.join([Wanted.where(near[:, :, k], peak.outage) for k, peak in enumerate(scan.voltage)])

    def _near_outages(self, scan: AcScan) -> Ints:
        kinds = ("flow", "voltage") if self.options.voltage_limits else ("flow",)
        return np.intersect1d(np.concatenate([self.near(scan, kind).outage for kind in kinds]), self._every)


class AcTrial:
    """The AC flows of some of the plant's points at ``x``."""

    def __init__(
        self, plant: AcPlant, points: Ints, x: Floats, scan: AcScan, *, complete: bool, comparable: bool
    ) -> None:
        self.plant, self.points, self.x, self.scan = plant, points, x, scan
        self.complete, self.comparable, before = complete, comparable, plant.before
        # An outage that had a solution at the schedule must keep one.
        known_to_fail = before.failed[points[:, None], np.searchsorted(before.outages, scan.outages)]
        self.solved = scan.solved & ~(scan.failed & ~known_to_fail).any(axis=1)
        limits_mva = plant.solver.model.ratings.limit_mva[: before.overload_mw.shape[1]]
        self.watched = {
            "flow": Watch(
                self._by_state(scan.overload_mw) + plant.margin_mw, plant.margin_mw + tolerance_mw(limits_mva) / 2
            )
        }
        if plant.options.voltage_limits:
            violation_pu = np.nan_to_num(self._by_state(scan.violation_pu.max(axis=2)), nan=-np.inf, neginf=-np.inf)
            self.watched["voltage"] = Watch(
                MW_PER_PU * (violation_pu + plant.margin_pu), MW_PER_PU * (plant.margin_pu + TOLERANCE_PU / 2)
            )
        self._apparent = plant.rows.apparent(before.points[points], scan.points)
        if len(self._apparent):
            excess_mva = (np.abs(self._apparent.value) - self._apparent.radius).reshape(len(x), 1, -1)
            self.watched["apparent"] = Watch(excess_mva, plant.rows.margin_mva)
        if len(plant.held):
            q_mvar, (low, high) = scan.intact.given_mva(plant.held).imag[:, None], plant.held_range.T
            self.watched["reactive"] = Watch(
                np.maximum(q_mvar - high, low - q_mvar), np.minimum(INSIDE_SHARE * (high - low), 1.0) / 2 + 1e-6
            )
        self._moved_mw = scan.injection_mw - before.injection_mw[points]
        self.error, self.error_band = slack_errors(plant.study, plant.form, x, self._moved_mw)

    def linearise(self, problem: Problem, variables: Ints) -> tuple[list[Limits], list[Sides], Floats]:
        """See ``Trial``."""
        plant, scan, effect = self.plant, self.scan, self.plant.form.effect
        limits: list[Limits] = []
        expected = []
        for kind, watch in self.watched.items():
            n_items, origin = watch.excess.shape[2], self.x[:, effect.variables]
            if kind in ("apparent", "reactive"):
                discs = (
                    self._apparent if kind == "apparent" else plant.rows.reactive(scan, plant.held, plant.held_range)
                )
                limits.append(DiscLimits(discs, variables, origin, n_items, kind))
                continue
            known = [
                plant.near(scan, kind),
                plant.remembered[kind].among(self.points),
                plant.rows.all_if_few(scan, kind),
            ]
            wanted = Wanted.join(known).distinct()
            discs = (
                plant.rows.flows(scan, wanted, plant.margin_mw)
                if kind == "flow"
                else plant.rows.voltages(scan, wanted, plant.margin_pu)
            )
            limits.append(own := DiscLimits(discs, variables, origin, n_items, kind))
            expected.append(own.tangents(plant.binding[kind].among(self.points).find(discs)))

        # In AC, slacks on one node share the losses by slack_weight, so they do not move quite alike.
        twin_rows = effect.twin_rows + plant.form.problem.n_rows * np.arange(len(self.x))[:, None]
        problem.row_lower[twin_rows] = problem.row_upper[twin_rows] = self._moved_mw @ effect.twins.T
        return limits, expected, plant.rows.absorbed(scan)

    def _by_state(self, values: Floats) -> Floats:
        """With the axis of states that the scan at the schedule has, also if no outage matters any more."""
        missing = self.plant.before.overload_mw.shape[1] - values.shape[1]
        return np.concatenate([values, np.full_like(values, -np.inf)], axis=1) if missing else values
