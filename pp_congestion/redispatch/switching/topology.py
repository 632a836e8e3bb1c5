"""The cheapest redispatch of one topology, and of those that differ from it only by open branches."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Ints
from pp_congestion.grid.model import Elements, Grid
from pp_congestion.grid.outages import read_outages
from pp_congestion.grid.topology import bridges, components
from pp_congestion.optimize.engine import Binding
from pp_congestion.optimize.limits import Sides
from pp_congestion.optimize.whole import OutOfTime
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.dispatch import formulate
from pp_congestion.redispatch.exact import Exact
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.settlement import Terms, settle
from pp_congestion.redispatch.switching.bounds import Bounds, Prices
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.screen import Screen
from pp_congestion.study.context import Study

NO_OVERLOAD_MW = 1e-6


class Trial(NamedTuple):
    """A topology's redispatch under soft limits, without the price of its switching."""

    objective: float
    cost: float
    """What is paid, with curative moves at the prices that select them."""
    overload_mw: float
    prices: Prices
    gap: float


def on_grid(study: Study, grid: Grid) -> Study:
    """The study of a grid that has the same nodes and branches. Its notes go nowhere."""
    other = study.apart()
    other.grid, other.model, other.progress = grid, DcModel(grid), False
    if len(study.outages):
        other.outages = read_outages(study.net, grid, study.outages.rules, other.model.unit_injection_mw)
    other.screen = Screen(other.model, other.outages)
    return other


class Topology:
    """``branch`` has the position in its grid of each candidate that can be opened here, and else -1.

    Args:
        with_taps: whether the bids of trafos count.
    """

    def __init__(self, study: Study, options: Options, price: float, branches: Elements, *, with_taps: bool) -> None:
        self.study, self._options, self._price, bids = study, options, price, bid_table(study.net)
        self._bids = bids if with_taps else bids[bids.et.values != "trafo"]
        self.form = formulate(study, options, self._bids)[0]
        found = study.grid.branches.find(branches.et, branches.element)
        self.branch = np.where(np.append(bridges(study.grid)[0], True)[found], -1, found)
        self.known: list[Prices] = []
        """Those of the topologies solved so far."""

    @cached_property
    def bounds(self) -> Bounds | None:
        """None where there are none."""
        applies = Bounds.apply_to(self.study, self.form)
        return Bounds(self.study, self.form, self.branch[self.branch >= 0]) if applies else None

    def opened(self, branches: Ints) -> Study:
        """The study without some branches. Each stays as a loop at one node, so that no position changes."""
        if not len(branches):
            return self.study
        grid, br = self.study.grid, self.study.grid.branches
        gone = np.isin(br.host, branches)
        br = replace(
            br, to_node=np.where(gone, br.from_node, br.to_node), shift_mw=br.shift_mw * ~gone, b_mw=br.b_mw * ~gone
        )
        island = grid.island if self.study.model.one_slack_each else components(grid.n_nodes, br.from_node, br.to_node)
        return on_grid(self.study, replace(grid, branches=br, island=island))

    def solve(self, study: Study, deadline: float, ceiling: float) -> Trial:
        """The redispatch of a study from ``opened``. No dispatch that keeps hard limits costs ``ceiling``."""
        same = self.study.model.one_slack_each or study is self.study
        form = self.form if same else formulate(study, self._options, self._bids)[0]
        exact = Exact(study, form, self._options, self._price)
        exact.problem.ties, exact.problem.deadline = None, deadline
        if self.known and len(expected := self._expected(study)):
            exact.engine.watch(0, expected)
        solution = exact.engine.solve()
        if solution.overload_mw > NO_OVERLOAD_MW and solution.cost + self._price * solution.overload_mw < ceiling:
            exact.engine.harden()  # a limit may be worth more than its price
            with suppress(OutOfTime):
                solution = exact.engine.try_solve() or solution
        x = solution.x[: form.problem.n_variables]
        cost = float(settle(form, x[None], Terms.of(form)).cost.sum()) + solution.cost - form.problem.objective(x)
        prices = Prices(solution.binding[0], x, solution.duals[exact.balance])
        self.known.append(prices)
        objective = solution.cost + self._price * solution.overload_mw
        return Trial(objective, cost, solution.overload_mw, prices, solution.gap)

    def _expected(self, study: Study) -> Sides:
        """The limits that have been binding at first and of late."""
        sides = Binding.join([each.binding for each in (self.known[0], *self.known[-3:])])
        sides = sides[np.unique(sides.keys, return_index=True)[1]]
        sides = sides[np.append(study.outages.screened, True)[sides.outage]]
        return Sides(sides.branch, sides.outage, sides.side)
