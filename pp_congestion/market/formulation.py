"""A market as an optimisation problem (Zhao 2019, eq. 3.7-3.11).

minimise    the sum of all cost curves
subject to  min_p_mw <= p_mw <= max_p_mw for everybody who is flexible
            each island balances                       (added by the caller, with or without losses)
            every branch keeps its limit               (added lazily by the engine)
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import flags, numbers, refuse
from pp_congestion.grid.model import Elements
from pp_congestion.grid.setpoints import SetPoints, unit_set_points
from pp_congestion.market.curves import Curves, read_curves
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.remedies import add_dclines
from pp_congestion.study.context import Study


@dataclass(frozen=True)
class Traders(Elements):
    """The grid's units in their order, but with one row for each dcline, after all others."""

    bus: Ints
    node: Ints
    sign: Floats
    schedule_mw: Floats
    min_p_mw: Floats
    """Both limits are the schedule if the market cannot move the element."""
    max_p_mw: Floats
    running: Bools

    @property
    def flexible(self) -> Bools:
        """Whose ``p_mw`` the market chooses."""
        return self.min_p_mw < self.max_p_mw


class Market:
    """The variables of a market: for each segment of a cost curve, the change from the schedule."""

    def __init__(self, study: Study) -> None:
        self.study, self.grid = study, study.grid
        self.traders, self.trader_of_unit = _traders(study)
        self.curves = _curves(study, self.traders)
        self.problem, actions = Problem(), Actions(self.grid)
        traders, segments = self.traders, self.curves.segments

        now, low, high = (segments.clip(p) for p in (traders.schedule_mw, traders.min_p_mw, traders.max_p_mw))
        is_slack = np.isin(segments.owner, np.flatnonzero(self.grid.units.slack))
        used = (low != now) | (high != now) | is_slack
        marginal = segments.slope + 2 * segments.quadratic * now
        quadratic = np.where(low < high, segments.quadratic, 0.0)
        self._owner = segments.owner[used]
        self._variables = self.problem.add_variables(
            (low - now)[used], (high - now)[used], marginal[used], quadratic=quadratic[used]
        )
        self._is_link = traders.et == "dcline"
        link = self._is_link[self._owner]
        actions.move(self._variables[~link], self._owner[~link])
        if link.any():
            self._connect_dclines(self._variables[link], self._owner[link], actions)
        self.effect = actions.finish(self.problem)

    def p_mw(self, x: Floats) -> Floats:
        """Each trader's own ``p_mw``."""
        move = sum_by(self._owner, x[self._variables], len(self.traders))
        return self.traders.schedule_mw + np.where(np.abs(move) < 1e-10, 0.0, move)

    def unit_injection_mw(self, x: Floats) -> Floats:
        """What each of the grid's units injects."""
        return self.study.model.unit_injection_mw + self.effect.unit @ x[self.effect.variables]

    def set_points(self, p_mw: Floats) -> SetPoints:
        """The ``p_mw`` to write for each trader; NaN for those that stay and for slacks that have none."""
        traders, link = self.traders, self._is_link
        units = unit_set_points(self.grid, np.flatnonzero(~link), p_mw[~link])
        links = np.where(p_mw != traders.schedule_mw, p_mw, np.nan)[link]
        return SetPoints(traders.et, traders.element, np.r_[units.value, links])

    def _connect_dclines(self, variables: Ints, owner: Ints, actions: Actions) -> None:
        """Let the dclines move as in a redispatch, for nothing, and tie that move to their cost curves."""
        links, row = np.unique(self.traders.element[owner], return_inverse=True)
        ways = {"element": np.repeat(links, 2), "direction": np.tile(["up", "down"], len(links))}
        free = pd.DataFrame({"et": "dcline", **ways, "p_mw": np.nan, "price": 0.0, "selection_price": 0.0})
        remedy = add_dclines(self.study, free, self.problem, actions)
        self.problem.cost[remedy.variables] = 0.0
        steps = remedy.steps
        moved = matrix(steps.direction, steps.owner, np.arange(len(steps)), (len(links), len(steps)))
        costed = matrix(1.0, row, np.arange(len(row)), (len(links), len(row)))
        self.problem.add_rows(np.r_[remedy.variables, variables], sparse.hstack([moved, -costed]), 0, 0)


def _traders(study: Study) -> tuple[Traders, Ints]:
    """The traders, and the one that each of the grid's units belongs to."""
    net, units, schedule_mw = study.net, study.grid.units, study.model.schedule_mw
    units.check_ranges()
    free = units.controllable & units.movable
    traders = Traders(
        **units.labels(),
        node=units.node,
        sign=units.sign,
        schedule_mw=schedule_mw,
        min_p_mw=np.where(free, units.min_p_mw, schedule_mw),
        max_p_mw=np.where(free, units.max_p_mw, schedule_mw),
        running=(units.scaling != 0) | units.slack,
    )
    owner = np.arange(len(units))
    if not len(net.dcline) or not len(ends := np.flatnonzero(units.of_type("dcline_from", "dcline_to"))):
        return traders, owner

    links, first, link, n_ends = np.unique(
        units.element[ends], return_index=True, return_inverse=True, return_counts=True
    )
    rows = net.dcline.index.get_indexer(links)
    high = numbers(net, "dcline", "max_p_mw", np.inf)
    low = numbers(net, "dcline", "min_p_mw")
    low = np.where(np.isnan(low), -high, low)
    refuse(net, "dcline", (low > high) & net.dcline.index.isin(links), "max_p_mw", "is below min_p_mw, or negative")
    p_mw = numbers(net, "dcline", "p_mw")[rows]
    free = (n_ends == 2) & flags(net, "dcline", "controllable", default=True)[rows]
    dclines = replace(
        traders[ends[first]],
        et=texts("dcline", len(links)),
        schedule_mw=p_mw,
        min_p_mw=np.where(free, low[rows], p_mw),
        max_p_mw=np.where(free, high[rows], p_mw),
    )
    owner[ends] = ends[0] + link
    return Traders.join([traders[: ends[0]], dclines]), owner


def _curves(study: Study, traders: Traders) -> Curves:
    """The net's curves, with the defaults of ``rundcopp`` where it has none."""
    curves = read_curves(study.net, traders, traders.running, traders.min_p_mw, traders.max_p_mw)
    unpriced = traders.flexible & ~curves.priced & (traders.et != "dcline")
    if not curves.priced.any():
        study.note("The net has no cost curves, so each MWh fed in costs 1, as in rundcopp.", warning=True)
        slope = (traders.sign * unpriced)[curves.segments.owner]
        return replace(curves, segments=replace(curves.segments, slope=slope))
    if unpriced.any():
        names = shorten(f"{et} {i}" for et, i in zip(traders.et[unpriced], traders.element[unpriced], strict=True))
        study.note(f"Controllable units without a cost curve bid 0, as in rundcopp: {names}.", warning=True)
    return curves
