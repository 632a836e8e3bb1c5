"""The flow-based domain. A row is a branch, a state and a direction, by which Fref and the PTDFs are signed.

PTDF = the state's nodal PTDF x the shift keys      F0  = Fref - PTDF x the base case's net positions
RAM  = max(Fmax - FRM - F0, min_ram x Fmax)         AMR = what the second term adds to the first

and the market keeps ``PTDF x net positions <= RAM``. A branch has rows in a state if it joins two zones, or if an
exchange between two hubs changes its flow there by at least the threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.select import select_branches
from pp_congestion.market.exchange.hubs import Hubs
from pp_congestion.market.exchange.options import FRM, MIN_RAM, Exchange, branch_shares
from pp_congestion.optimize.limits import STRICTNESS, Sides
from pp_congestion.sensitivity.screen import tolerance_mw
from pp_congestion.study.context import Study

CHUNK = 2_000_000
"""The pairs of branch and outage that are looked at together."""
COMPILED_PAIRS = 5_000_000
ROUNDING = 1e-9


@dataclass(frozen=True)
class Rows(Sides):
    """Rows of a domain. ``ptdf`` is from each hub to the slack, shape (rows, hubs)."""

    ptdf: Floats
    z2z: Floats
    """The largest PTDF from one hub to another."""
    fmax_mw: Floats
    frm_mw: Floats
    fref_mw: Floats
    f0_mw: Floats
    ram_mw: Floats

    @property
    def amr_mw(self) -> Floats:
        """What the floor adds to the RAM."""
        return self.ram_mw - (self.fmax_mw - self.frm_mw - self.f0_mw)

    def sides(self) -> Sides:
        """Their names alone."""
        return Sides(self.branch, self.outage, self.side)


class _Table(NamedTuple):
    """The LODF of some ``branches`` for the outages of one whole branch, shape (outages, branches)."""

    branches: Ints
    lodf: Floats
    keys: Floats | None
    """Those for which no other branch can be critical; None if it has all."""


class Frame:
    """What the domains of one grid share, whatever their base case."""

    def __init__(self, study: Study, hubs: Hubs, options: Exchange) -> None:
        net, grid, self.screen = study.net, study.grid, study.screen
        self.hubs, self.options, branches = hubs, options, grid.branches
        self.frm = branch_shares(net, grid, "frm", options.frm, FRM)
        self.floor = branch_shares(net, grid, "min_ram", options.min_ram, MIN_RAM)
        self.needed: Floats = np.where(hubs.is_tie, -np.inf, options.threshold - ROUNDING)
        """The zone-to-zone PTDF from which each branch is critical."""
        if options.critical is not None:
            listed = select_branches(net, grid, options.critical)[1]
            self.needed = np.where(np.isin(branches.host, listed), -np.inf, np.inf)
        self.outside = None if grid.n_islands == 1 else grid.island[branches.from_node, None] != hubs.island
        self.single, self.trips = self.screen.split(None)
        self.tripped = study.outages.branch[self.single]
        self._table: _Table | None = None

    def z2z(self, ptdf: Floats, branch: Ints) -> Floats:
        """The largest difference between the PTDFs of two hubs in each branch's island."""
        inside = True if self.outside is None else ~self.outside[branch]
        return ptdf.max(axis=1, where=inside, initial=-np.inf) - ptdf.min(axis=1, where=inside, initial=np.inf)

    def table(self, keys: Floats, z2z: Floats) -> _Table:
        """On a large grid it has only the branches that some outage might make critical."""
        known = self._table
        if known is None or not (known.keys is None or np.array_equal(known.keys, keys)):
            rated = np.isfinite(self.screen.model.grid.branches.limit_nminus1_mw) & (self.needed < np.inf)
            if not self.screen.is_small:
                rated &= z2z + self.screen.largest_shares(self.single, z2z[self.tripped]) >= self.needed
            branches = np.flatnonzero(rated)
            lodf = self.screen.lodf_of(self.single, branches)
            self._table = known = _Table(branches, lodf, None if self.screen.is_small else keys)
        return known


class Domain:
    """The rows, made on demand, for one base case: the study's grid with these flows and injections."""

    def __init__(self, frame: Frame, study: Study, flow_mw: Floats, unit_injection_mw: Floats) -> None:
        self.frame, self.hubs, self.screen, self._branches = frame, frame.hubs, frame.screen, study.grid.branches
        self.flow_mw, self.unit_injection_mw = flow_mw, unit_injection_mw
        self.keys = self.hubs.shift_keys(study, frame.options.shift_keys, unit_injection_mw)
        self.base_mw = self.hubs.positions_mw(unit_injection_mw)
        self.ptdf = study.model.flow_change(self.hubs.spread(self.keys))
        self.f0_mw = flow_mw - self.ptdf @ self.base_mw
        self._z2z = frame.z2z(self.ptdf, np.arange(len(flow_mw)))
        self._table = frame.table(self.keys, self._z2z)

    def rows(self, sides: Sides) -> Rows:
        """The figures of some rows."""
        frame, branch, br = self.frame, sides.branch, self._branches
        ptdf, fref_mw = self.ptdf[branch], self.flow_mw[branch]
        fmax_mw = np.where(sides.outage < 0, br.limit_mw[branch], br.limit_nminus1_mw[branch])
        is_single = np.append(self.screen.outages.branch, -1)[sides.outage] >= 0
        if len(own := np.flatnonzero(is_single)):
            at = np.searchsorted(frame.single, sides.outage[own])
            factor = self._table.lodf[at, np.searchsorted(self._table.branches, branch[own])]
            ptdf[own] += factor[:, None] * self.ptdf[frame.tripped[at]]
            fref_mw[own] += factor * self.flow_mw[frame.tripped[at]]
        if len(own := np.flatnonzero(~is_single & (sides.outage >= 0))):
            mix = self.screen.mix(sides[own])
            ptdf[own], fmax_mw[own] = mix.branches @ self.ptdf, fmax_mw[own] * mix.rating
            fref_mw[own] = mix.branches @ self.flow_mw + mix.units @ self.unit_injection_mw
        ptdf, fref_mw, frm_mw = ptdf * sides.side[:, None], fref_mw * sides.side, frame.frm[branch] * fmax_mw
        f0_mw = fref_mw - ptdf @ self.base_mw
        ram_mw = np.maximum(fmax_mw - frm_mw - f0_mw, frame.floor[branch] * fmax_mw)
        figures = ptdf, frame.z2z(ptdf, branch), fmax_mw, frm_mw, fref_mw, f0_mw, ram_mw
        return Rows(branch, sides.outage, sides.side, *figures)

    def violated(self, positions_mw: Floats, allowed_mw: Floats | None = None) -> tuple[Sides, Floats, Ints]:
        """Each branch's worst row beyond its RAM at each point, a row of ``positions_mw``; the excess; the point.

        Outages are looked at only for the points that keep the rows of the intact grid.
        """
        moved_mw, br = positions_mw @ self.ptdf.T, self._branches
        allowed_mw = np.zeros((2, len(br))) if allowed_mw is None else allowed_mw
        found = [self._beyond(-1, self._z2z, self.f0_mw, moved_mw, br.limit_mw, allowed_mw[0])]
        left = np.setdiff1d(np.arange(len(moved_mw)), found[0][2])
        if len(left) and len(self.frame.single):
            found += self._beyond_after_singles(moved_mw, left, allowed_mw[1])
        for outage in self.frame.trips.tolist() if len(left) else ():
            state = self.screen.state(outage)
            f0_mw, after_mw = state.flows(self.f0_mw, self.unit_injection_mw), state.flows(moved_mw[left])
            limit_mw = np.where(state.circuits > 0, state.limit_mw, np.inf)
            sides, excess_mw, point = self._beyond(outage, None, f0_mw, after_mw, limit_mw, allowed_mw[1])
            found.append((sides, excess_mw, left[point]))
        sides_found, excess, points = zip(*found, strict=True)
        return Sides.join(sides_found), np.concatenate(excess), np.concatenate(points)

    def whole_states(self) -> Iterator[tuple[int, Ints]]:
        """The critical branches of the intact grid, and after each outage that is not one of a whole branch."""
        br = self._branches
        yield -1, np.flatnonzero(np.isfinite(br.limit_mw) & (self._z2z >= self.frame.needed))
        for outage in self.frame.trips.tolist():
            state = self.screen.state(outage)
            rated = np.flatnonzero(np.isfinite(state.limit_mw) & (state.circuits > 0))
            yield outage, rated[self._z2z_after(outage, rated) >= self.frame.needed[rated]]

    def after_singles(self) -> Iterator[tuple[Ints, Bools, Floats]]:
        """Some branches at a time: after which of the other outages each is critical, and its F0 there."""
        frame, branches = self.frame, self._table.branches
        size = max(CHUNK // max(len(frame.single), 1), 1)
        for start in range(0, len(branches) if len(frame.single) else 0, size):
            own, lodf = branches[start : start + size], self._table.lodf[:, start : start + size]
            margin = self._z2z[own] - frame.needed[own]
            selected = np.repeat([margin >= 0], len(lodf), axis=0)
            at, column = np.nonzero(np.abs(lodf) * self._z2z[frame.tripped, None] >= np.abs(margin))
            selected[at, column] = self._is_critical(own[column], at, lodf[at, column])
            selected &= self._branches.host[own] != frame.tripped[:, None]
            yield own, selected, lodf * self.f0_mw[frame.tripped, None] + self.f0_mw[own]

    def _is_critical(self, branch: Ints, at: Ints, lodf: Floats) -> Bools:
        """For pairs of a branch and the position of an outage among the single ones."""
        frame, tripped = self.frame, self.frame.tripped[at]
        margin = self._z2z[branch] - frame.needed[branch]
        critical, close = margin >= 0, np.flatnonzero(np.abs(lodf) * self._z2z[tripped] >= np.abs(margin))
        ptdf = self.ptdf[branch[close]] + lodf[close, None] * self.ptdf[tripped[close]]
        critical[close] = frame.z2z(ptdf, branch[close]) >= frame.needed[branch[close]]
        return critical & (self._branches.host[branch] != tripped)

    def _z2z_after(self, outage: int, branch: Ints) -> Floats:
        return self.frame.z2z(self.screen.state(outage).mix(branch).branches @ self.ptdf, branch)

    def _room_mw(self, branch: Ints, limit_mw: Floats, allowed_mw: Floats) -> tuple[Floats, Floats]:
        """A row is broken if the whole flow passes the first of these, and the part from the exchanges the second."""
        frame, limit_mw = self.frame, limit_mw[branch]
        margin_mw = allowed_mw[branch] + STRICTNESS * tolerance_mw(limit_mw)
        return (1 - frame.frm[branch]) * limit_mw + margin_mw, frame.floor[branch] * limit_mw + margin_mw

    def _beyond(
        self, outage: int, z2z: Floats | None, f0_mw: Floats, moved_mw: Floats, limit_mw: Floats, allowed_mw: Floats
    ) -> tuple[Sides, Floats, Ints]:
        """The broken rows of one state."""
        branch = np.flatnonzero(np.isfinite(limit_mw))
        excess_mw, side = _excess(f0_mw[branch], moved_mw[:, branch], *self._room_mw(branch, limit_mw, allowed_mw))
        point, column = np.nonzero(excess_mw > 0)
        if len(column):
            own = self._z2z_after(outage, branch[column]) if z2z is None else z2z[branch[column]]
            critical = own >= self.frame.needed[branch[column]]
            point, column = point[critical], column[critical]
        return Sides(branch[column], np.full(len(point), outage), side[point, column]), excess_mw[point, column], point

    def _beyond_after_singles(self, moved_mw: Floats, points: Ints, allowed_mw: Floats) -> list:
        """Only a branch whose largest flows pass both of its rooms is looked at outage by outage."""
        frame, (branches, lodf, _), found = self.frame, self._table, []
        whole_mw, floor_mw = self._room_mw(branches, self._branches.limit_nminus1_mw, allowed_mw)
        largest_mw = self._largest(np.vstack([moved_mw[points] + self.f0_mw, moved_mw[points]]))
        suspect = (largest_mw[: len(points)] > whole_mw) & (largest_mw[len(points) :] > floor_mw)
        for point, columns in zip(points.tolist(), map(np.flatnonzero, suspect), strict=True):
            for part in np.array_split(columns, len(columns) * len(lodf) // CHUNK + 1) if len(columns) else ():
                own, factors = branches[part], lodf[:, part]
                after = (factors * each[frame.tripped, None] + each[own] for each in (self.f0_mw, moved_mw[point]))
                excess_mw, side = _excess(next(after), next(after), whole_mw[part], floor_mw[part])
                at, column = np.nonzero(excess_mw > 0)
                critical = self._is_critical(own[column], at, factors[at, column])
                excess_mw[at[~critical], column[~critical]] = 0.0
                at, column = excess_mw.argmax(axis=0), np.flatnonzero(excess_mw.max(axis=0) > 0)
                at = at[column]
                sides = Sides(own[column], frame.single[at], side[at, column])
                found.append((sides, excess_mw[at, column], np.full(len(at), point)))
        return found

    def _largest(self, flow_mw: Floats) -> Floats:
        """For each row of flows, the largest size that an outage gives it on each branch of the table."""
        (branches, lodf, _), tripped = self._table, self.frame.tripped
        if lodf.size * len(flow_mw) < COMPILED_PAIRS:
            return np.array([np.abs(lodf * each[tripped, None] + each[branches]).max(axis=0) for each in flow_mw])
        from pp_congestion.sensitivity.kernel import raise_to_largest

        largest_mw, ordered_mw = np.zeros((len(flow_mw), len(branches))), flow_mw.take(np.r_[branches, tripped], axis=1)
        raise_to_largest(largest_mw, ordered_mw, lodf, len(branches) + np.arange(len(tripped)))
        return largest_mw


def _excess(f0_mw: Floats, moved_mw: Floats, whole_mw: Floats, floor_mw: Floats) -> tuple[Floats, Ints]:
    """By how much the RAM is passed in the direction of the flow, and that direction. The other cannot be passed."""
    flow_mw = f0_mw + moved_mw
    side = np.where(flow_mw < 0, -1, 1)
    return np.minimum(side * flow_mw - whole_mw, side * moved_mw - floor_mw), side
