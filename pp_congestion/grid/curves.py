"""The cost curves of units and dclines, as convex segments."""

from dataclasses import dataclass, replace

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Columns, Floats, Ints, sum_by
from pp_congestion.errors import InputError
from pp_congestion.grid.costs import cost_rows, poly_column, pwl_segments
from pp_congestion.grid.model import Elements

COST_INPUTS = ("poly_cost", "pwl_cost")


@dataclass(frozen=True)
class Segments(Columns):
    """Each owner's segments adjoin and cover every ``p_mw``. On one, the marginal cost is ``slope + 2 quadratic p``."""

    owner: Ints
    start: Floats
    end: Floats
    slope: Floats
    quadratic: Floats

    def clip(self, p_mw: Floats) -> Floats:
        """The point of each segment that is nearest to its owner's ``p_mw``."""
        return np.clip(p_mw[self.owner], self.start, self.end)

    def area(self, p_mw: Floats) -> Floats:
        """Each owner's marginal cost, integrated from 0 to ``p_mw``."""
        here, zero = self.clip(p_mw), np.clip(0.0, self.start, self.end)
        return sum_by(self.owner, (here - zero) * (self.slope + self.quadratic * (here + zero)), len(p_mw))


@dataclass(frozen=True)
class Curves:
    """The cost per hour of each element as a function of its own ``p_mw``."""

    segments: Segments
    constant: Floats
    """The cost at 0 MW."""
    priced: Bools
    """Who has a row in a cost table."""

    def cost(self, p_mw: Floats) -> Floats:
        """The cost of each element."""
        return self.constant + self.segments.area(p_mw)


def read_curves(net: pandapowerNet, elements: Elements, running: Bools, low: Floats, high: Floats) -> Curves:
    """The curves of the ``running`` elements; the others cost nothing. A dcline's curve is one of the MW sent.

    A curve must be convex from ``low`` to ``high``, the range in which the element can be moved.
    """
    poly, pwl = (np.where(running, cost_rows(net, table, elements), -1) for table in COST_INPUTS)
    constant, slope, quadratic = (
        poly_column(net, poly, column, 0.0) for column in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
    )
    twice = (pwl >= 0) & ((slope != 0) | (quadratic != 0))
    _refuse(net, elements, twice, "poly_cost", poly, None, "has a second cost curve in net.pwl_cost; keep one")
    problem = "has a cost that is not convex: cp2 must be at least 0, also for a load or storage"
    _refuse(net, elements, (quadratic < 0) & (low < high), "poly_cost", poly, "cp2_eur_per_mw2", problem)

    plain = np.flatnonzero(pwl < 0)
    everywhere = np.full(len(plain), np.inf)
    parts = [Segments(plain, -everywhere, everywhere, slope[plain], quadratic[plain])]
    if len(stepped := np.flatnonzero(pwl >= 0)):
        points = [pwl_segments(net, row) for row in pwl[stepped]]
        parts.append(_stepped(stepped, points))
        # As in pandapower, the line of the first segment passes through the origin.
        first_mw, first_slope = np.zeros((2, len(elements)))
        first_mw[stepped], first_slope[stepped] = np.array([each[0, [0, 2]] for each in points]).T
        constant += first_slope * first_mw - parts[-1].area(first_mw)
    segments = _both_ways(Segments.join(parts), elements.et == "dcline")

    used = segments[segments.clip(low) < segments.clip(high)]
    used = used[np.lexsort((used.start, used.owner))]
    falling = np.isin(np.arange(len(elements)), used.owner[1:][(np.diff(used.owner) == 0) & (np.diff(used.slope) < 0)])
    problem = "has a cost that is not convex: its price per MWh falls as p_mw rises"
    _refuse(net, elements, falling & (pwl >= 0), "pwl_cost", pwl, "points", problem)
    _refuse(net, elements, falling, "poly_cost", poly, "cp1_eur_per_mw", problem)
    return Curves(segments, constant, (poly >= 0) | (pwl >= 0))


def _stepped(owners: Ints, points: list[Floats]) -> Segments:
    """The first and the last price of a piecewise linear curve go on beyond its ends."""
    count = np.array([len(each) for each in points])
    start, _, slope = np.concatenate(points).T
    last = np.cumsum(count) - 1
    start[last - count + 1] = -np.inf
    end = np.roll(start, -1)
    end[last] = np.inf
    return Segments(np.repeat(owners, count), start, end, slope, np.zeros(len(slope)))


def _both_ways(segments: Segments, mirrored: Bools) -> Segments:
    """Make some owners' curves functions of ``abs(p_mw)``."""
    if not mirrored.any():
        return segments
    own = mirrored[segments.owner]
    forward = segments[own & (segments.end > 0)]
    forward = replace(forward, start=np.maximum(forward.start, 0.0))
    backward = replace(forward, start=-forward.end, end=-forward.start, slope=-forward.slope)
    return Segments.join([segments[~own], forward, backward])


def _refuse(
    net: pandapowerNet, elements: Elements, wrong: Bools, table: str, rows: Ints, column: str | None, problem: str
) -> None:
    if wrong.any():
        name = f"{elements.et[wrong][0]} {elements.element[wrong][0]}"
        raise InputError(f"{name} {problem}", table=table, index=net[table].index[rows[wrong]], column=column)
