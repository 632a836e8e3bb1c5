"""Read cost curves from ``net.poly_cost`` and ``net.pwl_cost``."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import labels, numbers, refuse, words
from pp_congestion.grid.model import Elements


def cost_rows(net: pandapowerNet, table: str, elements: Elements) -> Ints:
    """The position of each element's row of active power costs in the table, or -1."""
    frame = net[table]
    if not len(frame):
        return np.full(len(elements), -1)
    active = words(net, table, "power_type") != "q" if table == "pwl_cost" else True
    refuse(net, table, np.isnan(numbers(net, table, "element")), "element", "must name an element")
    owner = np.where(active, elements.find(words(net, table, "et"), labels(net, table, "element")), -1)
    twice = (owner >= 0) & (np.bincount(owner + 1)[owner + 1] > 1)
    refuse(net, table, twice, "element", "one element has several cost rows")
    rows = np.full(len(elements) + 1, -1)
    rows[owner] = np.arange(len(frame))
    return rows[:-1]


def poly_column(net: pandapowerNet, rows: Ints, column: str, default: float = np.nan) -> Floats:
    """A column of ``net.poly_cost`` at ``rows``, with ``default`` for -1 and for a missing column."""
    given = column in net.poly_cost
    used = np.zeros(len(net.poly_cost) + 1, bool)
    used[rows] = True
    values = np.append(numbers(net, "poly_cost", column, np.nan if given else default, used=used[:-1]), default)[rows]
    wrong = np.isinf(values) | (np.isnan(values) & ~np.isnan(default))
    if wrong.any():
        index = net.poly_cost.index[rows[wrong]]
        raise InputError("must be a finite number", table="poly_cost", index=index, column=column)
    return values


def pwl_segments(net: pandapowerNet, row: int) -> Floats:
    """The segments of one row of ``net.pwl_cost``: from MW, to MW and slope, shape (segments, 3)."""
    try:
        points = np.asarray(net.pwl_cost.points.iloc[row], dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if not (points.ndim == 2 and points.shape[1] == 3 and np.isfinite(points).all()) or not (
        (points[:, 0] <= points[:, 1]).all() and np.allclose(points[1:, 0], points[:-1, 1])
    ):
        problem = "must be rising, adjoining segments [from MW, to MW, price]"
        raise InputError(problem, table="pwl_cost", index=net.pwl_cost.index[row], column="points")
    return points


def marginal_costs(net: pandapowerNet, elements: Elements, p_mw: Floats) -> tuple[Floats, Floats]:
    """The slope of each element's cost curve just above and just below ``p_mw``; NaN if it has no curve."""
    poly, pwl = cost_rows(net, "poly_cost", elements), cost_rows(net, "pwl_cost", elements)
    slope = poly_column(net, poly, "cp1_eur_per_mw", 0) + 2 * poly_column(net, poly, "cp2_eur_per_mw2", 0) * p_mw
    above = np.where(poly >= 0, slope, np.nan)
    below = above.copy()
    for unit in np.flatnonzero(pwl >= 0):
        segments = pwl_segments(net, pwl[unit])
        above[unit] = segments[np.searchsorted(segments[1:, 0], p_mw[unit] + 1e-9), 2]
        below[unit] = segments[np.searchsorted(segments[1:, 0], p_mw[unit] - 1e-9), 2]
    return above, below
