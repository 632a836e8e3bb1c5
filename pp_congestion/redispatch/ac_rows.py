"""The limits of AC states, linearised in the variables of a redispatch."""

from dataclasses import dataclass

import numpy as np

from pp_congestion.arrays import Bools, Columns, Floats, Ints
from pp_congestion.grid.model import table_of
from pp_congestion.optimize.actions import DcEffect, ac_rows
from pp_congestion.optimize.discs import DiscLimits, Discs
from pp_congestion.optimize.limits import Sides
from pp_congestion.redispatch.ac_remedies import apparent_limits
from pp_congestion.redispatch.dc_plant import learning_zbus
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.options import MW_PER_PU, Options
from pp_congestion.sensitivity.ac import Values, loading_phasor
from pp_congestion.sensitivity.ac_flows import AcFlows, AcPoints
from pp_congestion.sensitivity.ac_scan import AcScan
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.sensitivity.outages import Pairs
from pp_congestion.study.context import Study

ENTRIES = 500_000
"""Values times nodes that are differentiated at once. A problem with no more in all gets every limit."""
WIDEST_BAND_PU = 0.0, 2.0


@dataclass(frozen=True)
class Wanted(Columns):
    """Limits, each that of an item at one point under one outage."""

    point: Ints
    outage: Ints
    item: Ints

    @classmethod
    def none(cls) -> "Wanted":
        """No limits."""
        return cls(np.arange(0), np.arange(0), np.arange(0))

    @classmethod
    def where(cls, chosen: Bools, worst_outage: Ints) -> "Wanted":
        """Those chosen in an array of the shape (points, intact or worst outage, items)."""
        point, after, item = np.nonzero(chosen)
        outage = np.full(len(point), -1)
        outage[after == 1] = worst_outage[point[after == 1], item[after == 1]]
        return cls(point, outage, item)

    @classmethod
    def of(cls, limits: DiscLimits, sides: Sides, points: Ints) -> "Wanted":
        """Those of some sides, with the positions of their points replaced by ``points``."""
        own, discs = limits.discs_of(sides), limits.discs
        return cls(points[discs.point[own]], discs.outage[own], discs.item[own])

    def among(self, points: Ints) -> "Wanted":
        """Those of some points, which are sorted, numbered by their position there."""
        own = self[np.isin(self.point, points)]
        return Wanted(np.searchsorted(points, own.point), own.outage, own.item)

    def distinct(self) -> "Wanted":
        """Each once."""
        return self[np.unique(_keys(self), return_index=True)[1]]

    def find(self, discs: Discs) -> Ints:
        """The positions of their discs."""
        return np.flatnonzero(np.isin(_keys(discs), _keys(self)))


def _keys(limits: Wanted | Discs) -> Ints:
    return (limits.point << 44) + ((limits.outage + 1) << 22) + limits.item


class AcRows:
    """Flows change by the AC derivatives or, with another ``sensitivity``, only in active power by DC factors."""

    def __init__(self, study: Study, form: Formulation, options: Options, solver: AcSolver) -> None:
        self.study, self.effect, self.solver, self._by_ac = study, form.effect, solver, options.sensitivity == "ac"
        self._zbus, self._dc = learning_zbus(study, options), DcEffect(study.grid, form.effect)
        self._most = max(ENTRIES // max(solver.model.n_nodes, len(study.grid.units), len(form.effect.variables)), 2)
        self._steers_q = form.effect.unit_q is not None or form.effect.unit_vm is not None or not form.taps.linear
        devices = form.reactive.devices
        sn_mva = apparent_limits(study, devices)
        units = study.grid.units.find([table_of(et) for et in devices.et], devices.element)
        self._rated_units, self._sn_mva = units[np.isfinite(sn_mva)], sn_mva[np.isfinite(sn_mva)]
        self.margin_mva = options.tolerance_percent / 200 * self._sn_mva

    def learn(self, step: Floats) -> None:
        """Correct the Zbus factors along a step."""
        if self._zbus is not None:
            self._zbus.learn(self._dc.node @ step[0, self.effect.variables])

    def all_if_few(self, scan: AcScan, kind: str) -> Wanted:
        """For one point of a small grid every limit of a kind, or those of the intact grid. That saves iterations."""
        model = self.solver.model
        limited = np.isfinite(model.ratings.limit_mva).any(axis=0) if kind == "flow" else model.bus_node >= 0
        items = np.flatnonzero(limited)
        for outages in (np.r_[-1, scan.outages], np.array([-1])) if len(scan.points) == 1 else ():
            if len(outages) * len(items) <= self._most // 4:
                outage, item = (each.ravel() for each in np.meshgrid(outages, items))
                return Wanted(np.zeros(len(item), np.int64), outage, item)
        return Wanted.none()

    def flows(self, scan: AcScan, wanted: Wanted, margin_mw: Floats) -> Discs:
        """The loading of each branch at its worse end; at both where reactive power moves, which can even them out."""
        parts = [self._no_discs(complex)]
        for flows, rows, state in scan.revisit(wanted.point, wanted.outage, self._most // 2):
            own = wanted[rows]
            limit_mw = np.broadcast_to(flows.limit_mw, flows.size_mw.shape)[state, own.item]
            load_mw = flows.end_load_mw[state, own.item]
            chosen = np.arange(2) == load_mw.argmax(axis=1)[:, None]
            chosen |= self._steers_q & (load_mw > 0)
            k, end = np.nonzero(chosen & (np.isfinite(limit_mw) & flows.states.solved[state])[:, None])
            own, state = own[k], state[k]
            value, radius = loading_phasor(flows, state, own.item, end), limit_mw[k] - margin_mw[own.item]
            parts.append(
                Discs(own.point, own.outage, own.item, end, value, radius, self._flow_rows(flows, state, own, end))
            )
        return Discs.join(parts)

    def voltages(self, scan: AcScan, wanted: Wanted, margin_pu: Floats) -> Discs:
        """The distance of each voltage from the middle of its band, in the unit of ``MW_PER_PU``."""
        parts = [self._no_discs(float)]
        for flows, rows, state in scan.revisit(wanted.point, wanted.outage, self._most):
            alive = ~np.isnan(flows.bus_vm_pu[state, wanted.item[rows]])
            own, state = wanted[rows[alive]], state[alive]
            high, low = np.clip(scan.band_pu[(own.outage >= 0).astype(int), :, own.item], *WIDEST_BAND_PU).T
            values = Values(self.solver, flows, state)
            values.add_voltage(np.arange(len(own)), self.solver.model.bus_node[own.item], MW_PER_PU)
            value, radius = flows.bus_vm_pu[state, own.item] - (high + low) / 2, (high - low) / 2 - margin_pu[own.item]
            end, slopes = np.zeros(len(own), np.int64), ac_rows(self.effect, values)
            parts.append(Discs(own.point, own.outage, own.item, end, MW_PER_PU * value, MW_PER_PU * radius, slopes))
        return Discs.join(parts)

    def apparent(self, schedule: AcPoints, points: AcPoints) -> Discs:
        """The apparent power of the units that bid reactive power. One beyond its ``sn_mva`` may not go further."""
        units, effect = self._rated_units, self.effect
        if not len(units) or effect.unit_q is None:
            return self._no_discs(complex)
        before, now = (
            (each.injection_mw + 1j * self.solver.reactive_mvar(each))[:, units] for each in (schedule, points)
        )
        point, item = np.indices(now.shape).reshape(2, -1)
        radius = np.maximum(self._sn_mva - self.margin_mva, np.abs(before))
        rows = (effect.unit[units] + 1j * effect.unit_q[units]).toarray()[item]
        return Discs(point, np.full(len(point), -1), item, np.zeros_like(item), now.ravel(), radius.ravel(), rows)

    def reactive(self, scan: AcScan, nodes: Ints, q_range: Floats) -> Discs:
        """The distance of the Mvar that some nodes' holders give in the intact grid from the middle of their range."""
        point, item = np.indices((len(scan.points), len(nodes))).reshape(2, -1)
        values, (low, high) = Values(self.solver, scan.intact, point), q_range[item].T
        values.add_given(np.arange(len(point)), nodes[item], reactive=True)
        value = scan.intact.given_mva(nodes).imag.ravel() - (high + low) / 2
        outage, end = np.full(len(point), -1), np.zeros_like(item)
        return Discs(point, outage, item, end, value, (high - low) / 2, ac_rows(self.effect, values))

    def absorbed(self, scan: AcScan) -> Floats:
        """What each slack node absorbs per variable, shape (points, slack nodes, variables)."""
        count, model = len(scan.points), self.solver.model
        if not self._by_ac:
            return np.tile((self.study.model.slack_shares @ self._dc.node).toarray(), (count, 1, 1))
        nodes = model.grid_node[model.grid.slack_nodes]
        values = Values(self.solver, scan.intact, np.repeat(np.arange(count), len(nodes)))
        values.add_given(np.arange(count * len(nodes)), np.tile(nodes, count))
        return -ac_rows(self.effect, values).reshape(count, len(nodes), -1)

    def _flow_rows(self, flows: AcFlows, state: Ints, own: Wanted, end: Ints) -> Floats:
        if not self._by_ac:
            mix = self.study.screen.mix(Pairs(own.item, own.outage))
            rows = (
                self._dc.rows(self._zbus or self.study.model, mix.branches) + (mix.units @ self.effect.unit).toarray()
            )
            return rows * self.solver.model.ratings.end_weight[own.item, end, None] + 0j
        values, twice = Values(self.solver, flows, np.repeat(state, 2)), np.repeat(np.arange(len(own)), 2)
        values.add_loading(np.arange(len(twice)), own.item[twice], end[twice], np.tile([1.0, -1j], len(own)))
        rows = ac_rows(self.effect, values)
        return rows[::2] + 1j * rows[1::2]

    def _no_discs(self, kind: type) -> Discs:
        none = np.arange(0)
        return Discs(
            none, none, none, none, np.zeros(0, kind), np.zeros(0), np.zeros((0, len(self.effect.variables)), kind)
        )
