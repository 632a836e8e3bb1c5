"""Limits on the size of linearised values, real or complex, for many operating points in one problem.

The limit of a complex value is a circle. It is replaced by a fan of tangents around the present value, and their
mirror images for a real part of the other sign. None cuts off a point inside the circle. With one tangent alone, a
branch that carries much reactive power would slide along it, out of the circle.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Columns, Complexes, Floats, Ints
from pp_congestion.optimize.limits import STRICTNESS, Limits, Sides
from pp_congestion.sensitivity.screen import tolerance_mw

_TURNS = np.exp(1j * np.deg2rad([0, 4, -4, 12, -12, 35, -35]))
"""Where tangents touch the circle, seen from the present value."""


@dataclass(frozen=True)
class Discs(Columns):
    """``|value + rows @ (x - origin)| <= radius``, each for an item of one point under one outage."""

    point: Ints
    outage: Ints
    item: Ints
    end: Ints
    """0 or 1, for the items that have two values."""
    value: Complexes
    radius: Floats
    rows: Complexes
    """Over one point's variables."""


class DiscLimits(Limits):
    """Offers the engine the tangents of some discs. A side's ``branch`` is ``point * n_items + item``.

    Args:
        variables: their positions in the problem, a row for each point.
        origin: their values where the discs were linearised.
    """

    def __init__(self, discs: Discs, variables: Ints, origin: Floats, n_items: int, kind: str) -> None:
        super().__init__(variables.ravel(), len(variables) * n_items, kind=kind)
        self.discs, self.n_points, self._origin = discs, len(variables), origin
        self._item = discs.point * n_items + discs.item
        self._names = pd.Index(self._name(self._item, discs.outage, discs.end))
        facing = np.exp(1j * np.angle(np.abs(discs.value.real) + 1j * np.imag(discs.value)))
        turns = _TURNS if np.iscomplexobj(discs.rows) else _TURNS[:1]
        self._normals = np.stack([facing, -facing.conj()], axis=1)[:, :, None] * turns
        """Shape (discs, signs of the real part, turns)."""

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        discs = self.discs
        sides, excess = self._tightest(np.arange(len(discs)), self._values(x, slice(None)))
        margin = allowed_mw[(discs.outage >= 0).astype(int), self._item] + STRICTNESS * tolerance_mw(discs.radius)
        # Every point gets its most urgent limits first.
        broken = np.flatnonzero(excess > margin)
        broken = broken[np.lexsort((-excess[broken], discs.point[broken]))]
        rank = np.arange(len(broken)) - np.searchsorted(discs.point[broken], discs.point[broken])
        return self.unwatched(sides[broken[rank < self._per_point()]], -rank[rank < self._per_point()])

    def tangents(self, discs: Ints) -> Sides:
        """The tangents at the present values of some discs."""
        return self._tightest(discs, self.discs.value[discs])[0]

    def discs_of(self, sides: Sides) -> Ints:
        """The disc of each side."""
        return self._names.get_indexer(self._name(sides.branch, sides.outage, (np.abs(sides.side) - 1) % 2))

    def watch(self, sides: Sides) -> sparse.csr_array:
        self.watched = Sides.join([self.watched, sides])
        disc, normal = self._tangent(sides)
        rows, width = (normal.conj()[:, None] * self.discs.rows[disc]).real, self._origin.shape[1]
        columns = (self.discs.point[disc, None] * width + np.arange(width)).ravel()
        return sparse.csr_array(
            (rows.ravel(), columns, width * np.arange(len(disc) + 1)), (len(disc), self._origin.size)
        )

    def excess_mw(self, x: Floats | None = None) -> Floats:
        disc, normal = self._tangent(self.watched)
        return (normal.conj() * self._values(x, disc)).real - self.discs.radius[disc]

    def _per_point(self) -> int:
        """Neighbours are often violated together and cured together, so each of many points adds only a few."""
        return len(self.discs) if self.n_points == 1 else 2 + len(self.watched) // self.n_points

    def _values(self, x: Floats | None, discs: Ints | slice) -> Complexes:
        step = (0 if x is None else x[self.variables].reshape(self._origin.shape)) - self._origin
        rows = self.discs.rows[discs]
        change = rows @ step[0] if self.n_points == 1 else np.einsum("dv,dv->d", rows, step[self.discs.point[discs]])
        return self.discs.value[discs] + change

    def _tightest(self, discs: Ints, values: Complexes) -> tuple[Sides, Floats]:
        reach = (self._normals[discs].conj() * values[:, None, None]).real.reshape(len(discs), -1 if len(discs) else 1)
        backwards, turn = np.divmod(reach.argmax(axis=1), self._normals.shape[2])
        side = (1 - 2 * backwards) * (1 + 2 * turn + self.discs.end[discs])
        return Sides(self._item[discs], self.discs.outage[discs], side), reach.max(axis=1) - self.discs.radius[discs]

    def _tangent(self, sides: Sides) -> tuple[Ints, Complexes]:
        disc = self.discs_of(sides)
        return disc, self._normals[disc, (sides.side < 0).astype(int), (np.abs(sides.side) - 1) // 2]

    @staticmethod
    def _name(item: Ints, outage: Ints, end: Ints) -> Ints:
        return ((outage + 1) << 32) + 2 * item + end
