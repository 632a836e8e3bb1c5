"""Flows after outages, as linear functions of the flows before them (line outage distribution factors)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Columns, Floats, Ints, matrix
from pp_congestion.grid.outages import OutageSet, Trip, rating_after, replacement
from pp_congestion.sensitivity.dc import BLOCK, DcModel

CACHE_ENTRIES = 4_000_000
"""Factors are kept between screens while they have no more entries than this (32 MB)."""


@dataclass(frozen=True)
class Pairs(Columns):
    """Branches, each under one outage; outage -1 is the intact grid."""

    branch: Ints
    outage: Ints


class Mix(NamedTuple):
    """The flows of some pairs are ``branches @ flow_mw + units @ unit_injection_mw`` of the intact grid."""

    branches: sparse.csr_array
    units: sparse.csr_array
    rating: Floats
    """The factor by which the outage changes each pair's rating."""


def mixed_rows(mix: sparse.csr_array, rows: Callable[[Ints], Floats]) -> Floats:
    """``mix`` times a matrix with one row for each branch, of which ``rows`` gives just those that are needed."""
    used = np.unique(mix.indices)
    return mix[:, used] @ rows(used)


class Response(NamedTuple):
    """After a trip, flows are ``keep * flow + by_branch @ flow[trip.branches] + by_unit @ injection[trip.units]``."""

    keep: Floats
    by_branch: Floats
    by_unit: Floats
    rating: Floats


class OutageFactors:
    """The factors of a set of outages, computed for those asked."""

    def __init__(self, model: DcModel, outages: OutageSet) -> None:
        self.model, self.outages = model, outages
        self._responses: dict[int, Response] = {}

    def lodf(self, outages: Ints) -> Floats:
        """The columns for outages of one whole branch that split nothing, shape (branches, outages)."""
        tripped, column = self.outages.branch[outages], np.arange(len(outages))
        factors = self.model.transfers(tripped)
        factors /= 1 - factors[tripped, column]
        factors[tripped, column] = -1.0
        return factors

    def response(self, outage: int) -> Response:
        """The factors of an outage in ``outages.trips``."""
        if outage not in self._responses:
            if len(self._responses) * 4 * len(self.model.grid.branches) > CACHE_ENTRIES:
                self._responses.popitem()
            self._responses[outage] = self._respond(self.outages.trips[outage])
        return self._responses[outage]

    def flows_after(self, outage: int, flow_mw: Floats, unit_injection_mw: Floats) -> Floats:
        """All flows after one outage that is screened."""
        if outage not in self.outages.trips:
            return flow_mw + self.lodf(np.array([outage]))[:, 0] * flow_mw[self.outages.branch[outage]]
        trip, response = self.outages.trips[outage], self.response(outage)
        moved = response.by_branch @ flow_mw[trip.branches] + response.by_unit @ unit_injection_mw[trip.units]
        return response.keep * flow_mw + moved

    def mix(self, pairs: Pairs) -> Mix:
        """How the flows of the pairs follow from the intact grid."""
        grid, count = self.model.grid, len(pairs)
        keep, rating, none = np.ones(count), np.ones(count), np.arange(0)
        by_branch, by_unit = [(np.zeros(0), none, none)], [(np.zeros(0), none, none)]
        involved = np.unique(pairs.outage[pairs.outage >= 0])
        single = involved[self.outages.branch[involved] >= 0]
        for start in range(0, len(single), BLOCK):
            block = single[start : start + BLOCK]
            rows = np.flatnonzero(np.isin(pairs.outage, block))
            factors = self.lodf(block)[pairs.branch[rows], np.searchsorted(block, pairs.outage[rows])]
            by_branch.append((factors, rows, self.outages.branch[pairs.outage[rows]]))
        for outage in np.setdiff1d(involved, single).tolist():
            trip, response = self.outages.trips[outage], self.response(outage)
            rows = np.flatnonzero(pairs.outage == outage)
            own = pairs.branch[rows]
            keep[rows], rating[rows] = response.keep[own], response.rating[own]
            by_branch.append(_entries(response.by_branch[own], rows, trip.branches))
            by_unit.append(_entries(response.by_unit[own], rows, trip.units))
        by_branch.append((keep, np.arange(count), pairs.branch))
        return Mix(_stack(by_branch, (count, len(grid.branches))), _stack(by_unit, (count, len(grid.units))), rating)

    def _respond(self, trip: Trip) -> Response:
        model, grid, tripped = self.model, self.model.grid, trip.branches
        # First the injections change: units trip, and each part that is cut off stops exporting.
        by_unit = model.flow_change(replacement(grid, self.outages.rules, trip).toarray())
        _, first, part = np.unique(trip.cut_part, return_index=True, return_inverse=True)
        to_first = matrix(1.0, trip.cut_nodes[first][part], trip.cut_nodes, (grid.n_nodes, grid.n_nodes))
        by_branch = -model.flow_change((to_first @ grid.incidence[tripped].T).toarray())

        # Then a transfer across each tripped branch stands in for it. Each part cut off leaves one
        # combination of these transfers free, so that many singular values are dropped.
        transfers, identity = model.transfers(tripped), np.eye(len(tripped))
        left, values, right = np.linalg.svd(identity - trip.share[:, None] * transfers[tripped])
        rank = len(values) - len(first)
        spread = transfers @ (right[:rank].T / values[:rank]) @ (left[:, :rank].T * trip.share)
        by_branch += spread @ (identity + by_branch[tripped])
        by_unit += spread @ by_unit[tripped]

        keep = np.where(np.isin(grid.branches.from_node, trip.cut_nodes), 0.0, 1.0)
        keep[tripped] *= 1 - trip.share
        return Response(keep, keep[:, None] * by_branch, keep[:, None] * by_unit, rating_after(grid, trip))


def _entries(values: Floats, rows: Ints, columns: Ints) -> tuple[Floats, Ints, Ints]:
    return values.ravel(), np.repeat(rows, len(columns)), np.tile(columns, len(rows))


def _stack(entries: list, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return matrix(values, rows, columns, shape)
