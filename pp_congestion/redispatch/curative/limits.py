"""The permanent limits after each outage and its own moves. An outage gets its variables once it breaks one."""

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, largest_by, matrix
from pp_congestion.errors import InputError
from pp_congestion.optimize.actions import DcEffect
from pp_congestion.optimize.limits import STRICTNESS, FlowLimits, Limits, Sides
from pp_congestion.optimize.problem import TIE_BREAK, Problem
from pp_congestion.redispatch.curative.offers import CurativeOffers
from pp_congestion.redispatch.curative.ranges import PushedRanges
from pp_congestion.sensitivity.screen import PairFlows, tolerance_mw

MOST_VARIABLES = 2_000_000
SECOND_TIE_BREAK = 1e-4
HIGHEST_PRICE = 1e6


class CurativeLimits(Limits):
    """``preventive`` gives the flows before any outage. ``limit_mw`` may be replaced between solves."""

    def __init__(
        self, offers: CurativeOffers, preventive: FlowLimits, problem: Problem, probability: Floats, *, soft: bool
    ) -> None:
        super().__init__(np.arange(problem.n_variables), preventive.size, kind="curative")
        self.offers, self.preventive, self.problem, self.probability = offers, preventive, problem, probability
        self.screen, self.limit_mw, self._soft = preventive.screen, preventive.limit_mw, soft
        self.blocks: dict[int, Ints] = {}
        """For each outage that has them, the problem's variables in the order of ``offers.block``."""
        self.ranges = PushedRanges(offers, preventive, problem)
        self._dc, self._mix = DcEffect(self.screen.model.grid, offers.effect), preventive.mix
        self._own_overloads, self._each_price, self._worst_mw = np.arange(0), 0.0, np.zeros(self.size)

    def after(self, x: Floats, flow_mw: Floats, injection_mw: Floats) -> dict[int, Floats]:
        """The flows after the moves of each outage that has variables, from those of the intact grid."""
        if not self.blocks:
            return {}
        own = x[np.array(list(self.blocks.values()))[:, self.offers.effect.variables]].T
        moved_mw = flow_mw + self._dc.flow_change(self.screen.model, own).T
        return {k: self.screen.state(k).flows(row, injection_mw) for k, row in zip(self.blocks, moved_mw, strict=True)}

    def above(self, x: Floats, state: tuple[Floats, Floats], margin_mw: Floats, *, every: bool) -> PairFlows:
        """The pairs beyond limit and margin. Of outages without variables ``every`` pair, or each one's worst."""
        found = [PairFlows.none()]
        for outage, flow_mw in self.after(x, *state).items():
            found.append(PairFlows.above(flow_mw, self.limit_mw * self.screen.state(outage).rating, margin_mw, outage))
        for pairs in self.screen.every(*state, self.limit_mw, margin_mw):
            pairs = pairs[~np.isin(pairs.outage, list(self.blocks))]
            found.append(pairs if every else pairs[largest_by(pairs.outage, pairs.overload_mw)])
        return PairFlows.join(found)

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        margin_mw = allowed_mw[1] + STRICTNESS * tolerance_mw(self.limit_mw)
        pairs = self.above(x, self.preventive.state(x), margin_mw, every=False)
        return self.unwatched(Sides(pairs.branch, pairs.outage, np.where(pairs.flow_mw < 0, -1, 1)), pairs.overload_mw)

    def watch(self, sides: Sides) -> sparse.csr_array:
        problem, mix, row = self.problem, self.screen.mix(sides), np.arange(len(sides))[:, None]
        self._add_blocks([outage for outage in np.unique(sides.outage).tolist() if outage not in self.blocks])
        own = np.array([self.blocks[outage] for outage in sides.outage.tolist()])[:, self.offers.effect.variables]
        parts = [
            (self.preventive.rows(sides, mix), self.preventive.variables),
            (sides.side[:, None] * self._dc.rows(self.screen.model, mix.branches), own),
        ]
        if self._soft:
            overloads = problem.add_variables(np.zeros(len(sides)), 0.0)
            self._own_overloads = np.r_[self._own_overloads, overloads]
            parts.append((-np.ones(row.shape), overloads[:, None]))
        self.watched, self._mix = Sides.join([self.watched, sides]), self._mix.joined(mix)
        self.variables = np.arange(problem.n_variables)
        if self._each_price:
            self._price_overloads()
        return sum(matrix(values, row, columns, (len(sides), problem.n_variables)) for values, columns in parts)

    def excess_mw(self, x: Floats | None = None) -> Floats:
        assert x is None
        sides, mix, (flow_mw, injection_mw) = self.watched, self._mix, self.preventive.state(None)
        return (
            sides.side * (mix.branches @ flow_mw + mix.units @ injection_mw) - self.limit_mw[sides.branch] * mix.rating
        )

    def part(self, overload_price: float | None, worst_mw: Floats) -> None:
        """Once the preventive moves are fixed, let each outage find its own best moves and pay its own overloads.

        No branch may get beyond ``worst_mw``, the overload that it has paid for. Costs are scaled to a size at which
        the solver tells them apart. Free moves become the smallest.
        """
        self._each_price, self._worst_mw = overload_price or np.inf, worst_mw + STRICTNESS * tolerance_mw(self.limit_mw)
        for outage, block in self.blocks.items():
            self.problem.cost[block[self.offers.known :]] = self._cost(outage)
        self._price_overloads()
        self.ranges.settle()

    def _price_overloads(self) -> None:
        if self._soft:
            price = self._each_price / np.maximum(self.probability[self.watched.outage], 1e-30)
            self.problem.upper[self._own_overloads] = self._worst_mw[self.watched.branch]
            self.problem.cost[self._own_overloads] = np.minimum(price, HIGHEST_PRICE)

    def _cost(self, outage: int) -> Floats:
        price, size = self.offers.price[self.offers.known :], self.offers.size[self.offers.known :]
        if not self._each_price:
            return self.probability[outage] * price + TIE_BREAK * size
        if self.probability[outage]:
            return price + SECOND_TIE_BREAK * size
        return size + SECOND_TIE_BREAK * price / max(price.max(initial=0), 1e3 if (price * (size == 0)).any() else 1.0)

    def _add_blocks(self, outages: list[int]) -> None:
        offers, problem, block, known = self.offers, self.problem, self.offers.block, self.offers.known
        width, rows = block.n_variables - known, block.matrix()
        if not outages:
            return
        if problem.n_variables + len(outages) * width > MOST_VARIABLES:
            raise InputError(
                f"the curative moves of {len(self.blocks) + len(outages):,} outages take more than {MOST_VARIABLES:,}"
                " variables; list fewer outages, or give fewer units a curative range"
            )
        upper = np.concatenate([self._upper(outage) for outage in outages])
        lower, integer = (np.tile(each[known:], len(outages)) for each in (block.lower, block.integer))
        new = problem.add_variables(lower, upper, np.concatenate(list(map(self._cost, outages))), integer=integer)
        stamped = []
        for outage, own in zip(outages, new.reshape(len(outages), width), strict=True):
            self.blocks[outage] = variables = np.r_[:known, own]
            balance = sparse.csr_array(self.screen.state(outage).slack_shares @ self._dc.node)
            for part, columns in ((rows, variables), (balance, variables[offers.effect.variables])):
                shape = part.shape[0], problem.n_variables
                stamped.append(sparse.csr_array((part.data, columns[part.indices], part.indptr), shape=shape))
        none = np.zeros(len(self.screen.model.grid.slack_nodes))
        sides = np.hstack([[np.r_[each, none] for each in self.ranges.row_bounds(outage)] for outage in outages])
        problem.add_rows(np.arange(problem.n_variables), sparse.vstack(stamped, format="csr"), *sides)

    def _upper(self, outage: int) -> Floats:
        """What has tripped or is cut off does not move."""
        offers, state = self.offers, self.screen.state(outage)
        upper, grid = offers.block.upper[offers.known :], state.grid
        if state.running.all() and not any(et == "trafo" for et, _ in state.trip.members):
            return upper
        stopped = np.zeros(len(offers.devices), bool)
        stopped[: len(offers.units)] = ~state.running[offers.units]
        ends = grid.units[~state.running & grid.units.of_type("dcline_from", "dcline_to")]
        gone = [*(("dcline", element) for element in ends.element.tolist()), *state.trip.members]
        stopped |= np.array([device in gone for device in offers.devices.pairs()], bool)
        return np.where((stopped @ abs(offers.move))[offers.known :] > 0, 0.0, upper)
