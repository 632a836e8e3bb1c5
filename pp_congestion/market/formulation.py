"""A market as an optimisation problem (Zhao 2019, eq. 3.7-3.11).

minimise    the sum of all cost curves
subject to  min_p_mw <= p_mw <= max_p_mw for everybody who is flexible
            each island balances                       (added by the caller, with or without losses)
            every branch keeps its limit               (added lazily by the engine)
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.curves import Curves, read_curves
from pp_congestion.grid.model import Elements
from pp_congestion.grid.setpoints import SetPoints, unit_set_points
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem, Ties
from pp_congestion.redispatch.dclines import Links, Ranges, Reader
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
    """The variables of a market: for each segment of a cost curve, the change from the schedule.

    With ``reusable``, every segment of a controllable trader has one, so that ``move_to`` can follow any ranges.
    """

    def __init__(self, study: Study, *, reusable: bool = False) -> None:
        self.study, self.grid = study, study.grid
        units = self.grid.units
        ends = np.flatnonzero(units.of_type("dcline_from", "dcline_to")) if len(study.net.dcline) else np.arange(0)
        self._links, self.trader_of_unit = None, np.arange(len(units))
        if len(ends):
            elements, first, link = np.unique(units.element[ends], return_index=True, return_inverse=True)
            self._links, self._link_ends = Links(study, elements), ends[first]
            self._steered, self.trader_of_unit[ends] = self._links.controllable(), ends[0] + link
        self.free: Bools
        """Which traders are controllable."""
        self.traders = self._first = traders = self._traders(None)
        self._anywhere = self.free & reusable
        self.curves = self._all_curves = _curves(study, traders, self._anywhere)
        self.problem, actions = Problem(), Actions(self.grid)

        segments = self.curves.segments
        now, low, high = (segments.clip(p) for p in (traders.schedule_mw, traders.min_p_mw, traders.max_p_mw))
        is_slack = np.isin(segments.owner, np.flatnonzero(units.slack))
        self._used = (low != now) | (high != now) | is_slack | self._anywhere[segments.owner]
        self._owner, self._is_link = segments.owner[self._used], traders.et == "dcline"
        self._variables = self.problem.add_variables(np.zeros(len(self._owner)), 0.0)
        self._set_terms()
        link = self._is_link[self._owner]
        actions.move(self._variables[~link], self._owner[~link])
        if self._links and link.any():
            own = traders[self._is_link]
            ranges, ways = Ranges(own.schedule_mw, own.min_p_mw, own.max_p_mw), np.ones(link.sum())
            self._links.connect(self._variables[link], self._owner[link] - ends[0], ways, ranges, self.problem, actions)
        self.effect = actions.finish(self.problem)

    @property
    def has_lossy_dclines(self) -> bool:
        """Whether rows of the problem depend on the schedule."""
        return self._links is not None and bool((self._links.lossy & self._steered).any())

    def move_to(self, study: Study, dclines: Reader, *, new_curves: bool) -> None:
        """Start a ``reusable`` market without lossy dclines from another operating point of the same grid."""
        self.study, self.grid = study, study.grid
        self.traders = self._traders(dclines)
        if new_curves:
            self._all_curves = _curves(study, self._first, self._anywhere)
        self.curves = replace(self._all_curves, constant=self._all_curves.constant * self.traders.running)
        self._set_terms()

    def charging(self) -> tuple[sparse.csr_array, Floats]:
        """For each storage whose curve has a corner at 0 MW: a row that sums its variables above, and the jump."""
        segments, units = self.curves.segments, self.grid.units
        corner = (segments.start == 0) * 1.0 - (segments.end == 0)
        jump = sum_by(segments.owner, corner * segments.slope, len(self.traders)) * (self.traders.et == "storage")
        above = (segments.start >= 0)[self._used] & (jump[self._owner] > 0)
        shape = len(units), self.problem.n_variables
        return matrix(1.0, self._owner[above], self._variables[above], shape), jump

    def frozen(self) -> "Market":
        """A copy that stays where it is when this one moves on."""
        other = copy.copy(self)
        other.problem = self.problem.copy()
        return other

    def write_to(self, problem: Problem) -> None:
        """Pass the present terms on to a copy of ``problem`` that has grown since."""
        for name in ("lower", "upper", "cost", "quadratic"):
            getattr(problem, name)[self._variables] = getattr(self.problem, name)[self._variables]
        problem.ties = self.problem.ties

    def p_mw(self, x: Floats) -> Floats:
        """Each trader's own ``p_mw``."""
        move = sum_by(self._owner, x[self._variables], len(self.traders))
        p_mw = self.traders.schedule_mw + np.where(np.abs(move) < 1e-10, 0.0, move)
        return np.where(self._is_link & (np.abs(p_mw) < 1e-9), 0.0, p_mw)  # rounding must not turn a dcline round

    def unit_injection_mw(self, x: Floats) -> Floats:
        """What each of the grid's units injects."""
        return self.study.model.unit_injection_mw + self.effect.unit @ x[self.effect.variables]

    def set_points(self, p_mw: Floats) -> SetPoints:
        """The ``p_mw`` to write for each trader; NaN for those that stay and for slacks that have none."""
        traders, link = self.traders, self._is_link
        units = unit_set_points(self.grid, np.flatnonzero(~link), p_mw[~link])
        links = np.where(p_mw != traders.schedule_mw, p_mw, np.nan)[link]
        return SetPoints(traders.et, traders.element, np.r_[units.value, links])

    def _set_terms(self) -> None:
        """Units that tie share pro rata to their ranges, and a dcline stays at its schedule as far as it can."""
        problem, variables, traders, segments = self.problem, self._variables, self.traders, self.curves.segments
        segments = segments[self._used]
        now, low, high = (segments.clip(p) for p in (traders.schedule_mw, traders.min_p_mw, traders.max_p_mw))
        problem.lower[variables], problem.upper[variables] = low - now, high - now
        problem.cost[variables] = segments.slope + 2 * segments.quadratic * now
        problem.quadratic[variables] = np.where(low < high, segments.quadratic, 0.0)
        origin_mw, size_mw = np.where(self._is_link[self._owner], 0.0, np.clip(0.0, low, high) - now), high - low
        if (endless := np.isinf(size_mw)).any():
            load_mw = np.maximum(traders.schedule_mw, 0.0) @ (traders.sign < 0)
            size_mw[endless] = max(load_mw, size_mw[~endless].max(initial=1.0))
        problem.ties = Ties(variables, origin_mw, size_mw)

    def _traders(self, dclines: Reader | None) -> Traders:
        units, schedule_mw = self.grid.units, self.study.model.schedule_mw
        units.check_ranges()
        self.free = free = units.controllable & units.movable
        traders = Traders(
            **units.labels(),
            node=units.node,
            sign=units.sign,
            schedule_mw=schedule_mw,
            min_p_mw=np.where(free, units.min_p_mw, schedule_mw),
            max_p_mw=np.where(free, units.max_p_mw, schedule_mw),
            running=(units.scaling != 0) | units.slack,
        )
        if self._links is None:
            return traders
        p_mw, lowest, highest = self._links.ranges(schedule_mw, dclines)
        links = replace(
            traders[self._link_ends],
            et=texts("dcline", len(p_mw)),
            schedule_mw=p_mw,
            min_p_mw=np.where(self._steered, lowest, p_mw),
            max_p_mw=np.where(self._steered, highest, p_mw),
        )
        count = self.trader_of_unit[self._link_ends[0]]
        self.free = np.concatenate([free[:count], self._steered])
        return Traders.join([traders[:count], links])


def _curves(study: Study, traders: Traders, anywhere: Bools) -> Curves:
    """The net's curves, with the defaults of ``rundcopp`` where it has none. Some traders may be ``anywhere``."""
    low, high = np.where(anywhere, -np.inf, traders.min_p_mw), np.where(anywhere, np.inf, traders.max_p_mw)
    curves = read_curves(study.net, traders, traders.running, low, high)
    unpriced = (low < high) & ~curves.priced & (traders.et != "dcline")
    if not curves.priced.any():
        study.note("The net has no cost curves, so each MWh fed in costs 1, as in rundcopp.", warning=True)
        slope = (traders.sign * unpriced)[curves.segments.owner]
        return replace(curves, segments=replace(curves.segments, slope=slope))
    if unpriced.any():
        names = shorten(f"{et} {i}" for et, i in zip(traders.et[unpriced], traders.element[unpriced], strict=True))
        study.note(f"Controllable units without a cost curve bid 0, as in rundcopp: {names}.", warning=True)
    return curves
