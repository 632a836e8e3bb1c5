"""The adjustment auction as a linear problem (eq. 16-26 of the paper in docs/transactions.md).

minimise    what the accepted offers are paid                                       (16, 17)
subject to  each island balances, and each offer keeps its range                    (21, 25)
            every branch keeps its limit                                            (23)
            the offers of one transaction balance each other                        (26)
            each offer's adjustment is split into parts within its range            (24)
            the parts bought for a transaction remove just its share of an overload (22)
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.errors import ConvergenceError, InputError
from pp_congestion.grid.select import Slack, slack_weights
from pp_congestion.optimize.actions import add_balance
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FLOWS, FlowLimits, Sides
from pp_congestion.optimize.problem import Problem
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.sensitivity.dc import rereference
from pp_congestion.sensitivity.outages import Pairs, mixed_rows
from pp_congestion.sensitivity.screen import PairFlows
from pp_congestion.transactions.attribution import overload_shares
from pp_congestion.transactions.book import Book
from pp_congestion.transactions.least_squares import shortest

MAX_COEFFICIENTS = 5_000_000
"""The most entries of eq. 22: offers times dominant flows."""


class Auction:
    """The offers and the burdens. An offer is all the steps of one unit, and adjustments are injections."""

    def __init__(self, book: Book, form: Formulation, over: PairFlows, slack: Slack | None) -> None:
        self.book, self.form, self.over = book, form, over
        self.study, steps = book.study, form.steps
        self._reference = slack_weights(self.study.grid, slack)
        self.units, self.step_offer = np.unique(steps.owner, return_inverse=True)
        count, way = len(self.units), steps.direction * self.study.grid.units.sign[steps.owner]
        self.adjustment = matrix(way, self.step_offer, np.arange(len(steps)), (count, len(steps)))
        """Offers x steps: the MW injected for each MW accepted."""
        self.lowest_mw = -sum_by(self.step_offer, np.where(way < 0, form.volume, 0.0), count)
        self.highest_mw = sum_by(self.step_offer, np.where(way > 0, form.volume, 0.0), count)
        self.party = book.bidding_party(self.units)

        self.sides = Sides(over.branch, over.outage, np.where(over.flow_mw < 0, -1, 1))
        self.share = overload_shares(self.sides.side[:, None] * book.flows(over))
        self.causes = np.flatnonzero(self.share.any(axis=0))
        """The transactions, and the pool, that have a share in some overload."""
        self.burdens: tuple[Ints, ...] = np.nonzero(self.share[:, self.causes])
        """The rows of eq. 22: an overload, and a position in ``causes``."""

    def factors(self, pairs: Pairs) -> Floats:
        """Eq. 20 without losses: the MW on each pair for one MW from each offer, shape (pairs, offers)."""
        grid, mix = self.study.grid, self.study.screen.mix(pairs)
        model, nodes = self.study.model, grid.units.node[self.units]
        rows = mixed_rows(
            mix.branches, lambda used: rereference(grid.island, model.rows(used), self._reference)[:, nodes]
        )
        return rows + mix.units[:, self.units].toarray()

    @cached_property
    def relief(self) -> sparse.csr_array:
        """The left side of eq. 22. Part ``(m, k)``, bought from offer k for cause m, has column ``m * offers + k``."""
        (overload, cause), count = self.burdens, len(self.units)
        if len(overload) * count > MAX_COEFFICIENTS:
            raise InputError(
                f"relief for each transaction takes {count:,} offers times {len(overload):,} dominant flows, which is"
                f" more than {MAX_COEFFICIENTS:,}; pass relief_per_transaction=False, or use fewer offers"
            )
        values = (-self.sides.side[:, None] * self.factors(self.over))[overload]
        rows, columns = np.arange(len(overload))[:, None], cause[:, None] * count + np.arange(count)
        return matrix(values, rows, columns, (len(overload), len(self.causes) * count))

    @cached_property
    def total(self) -> sparse.csr_array:
        """Offers x parts: the sum of each offer's parts."""
        parts = np.arange(len(self.causes) * len(self.units))
        return matrix(1.0, np.tile(np.arange(len(self.units)), len(self.causes)), parts, (len(self.units), len(parts)))

    def part_ranges(self, without: Ints | None = None) -> tuple[Floats, Floats]:
        """The lowest and the highest MW of each part (eq. 24), if some offers are withdrawn."""
        kept = ~np.isin(np.arange(len(self.units)), [] if without is None else without)
        lowest, highest = (np.where(kept, mw, 0.0) for mw in (self.lowest_mw, self.highest_mw))
        return np.tile(lowest, len(self.causes)), np.tile(highest, len(self.causes))

    def split(self, solution: Solution, without: Ints | None = None) -> Floats | None:
        """The even split of a solution that was found without eq. 22; None if none is found.

        If there is one, eq. 22 costs nothing, and the far larger problem that contains it need not be solved.
        """
        over, (overload, cause) = self.over, self.burdens
        left_mw = solution.overloads[FLOWS][(over.outage >= 0).astype(int), over.branch]
        burden_mw = self.share[overload, self.causes[cause]] * np.maximum(over.overload_mw - left_mw, 0.0)[overload]
        target = np.r_[burden_mw, self.adjustment @ solution.x[self.form.accepted]]
        return shortest(self._split_rows, target, *self.part_ranges(without))

    def even_split(self, parts_mw: Floats) -> Floats:
        """The split with the least sum of squares among those with the same adjustments and the same relief."""
        rows, ranges = self._split_rows, self.part_ranges()
        target = rows @ np.clip(parts_mw, *ranges)
        if (found := shortest(rows, target, *ranges)) is not None:
            return found
        problem = Problem()
        problem.add_rows(problem.add_variables(*ranges, quadratic=1.0), rows, target, target)
        try:
            return Engine(problem, []).solve().x
        except (ConvergenceError, Infeasible):
            text = "The split with the least sum of squares was not found, so the one shown is another of equal cost."
            self.study.note(text, warning=True)
            return parts_mw

    @cached_property
    def _split_rows(self) -> sparse.csr_array:
        return sparse.vstack([self.relief, self.total], format="csr")


@dataclass(frozen=True)
class Rules:
    """The switches of an auction."""

    relief_per_transaction: bool
    separate_markets: bool
    overload_price: float | None


class Model:
    """The problem under one set of rules, kept for warm solves."""

    def __init__(self, auction: Auction, rules: Rules) -> None:
        self.auction, self.rules = auction, rules
        study, form = auction.study, auction.form
        self.problem = form.problem.copy()
        add_balance(self.problem, study.model, form.effect)
        if rules.separate_markets:
            self._separate_markets()
        self.parts = self.burden_rows = waived = np.arange(0)
        if rules.relief_per_transaction:
            waived = self._relieve_each()
        self.limits = FlowLimits(study.screen, form.effect)
        self.engine = Engine(self.problem, [self.limits], overload_price=rules.overload_price, progress=study.progress)
        if len(waived):
            self._pay_for(waived)

    def without(self, offers: Ints) -> Solution | None:
        """A solution that uses none of the offers, if there is one."""
        auction, problem = self.auction, self.problem
        parts = self.parts.reshape(-1, max(len(auction.units), 1))[:, offers]
        own = np.r_[auction.form.accepted[np.isin(auction.step_offer, offers)], parts.ravel()]
        lower, upper = problem.lower[own], problem.upper[own]
        problem.lower[own] = problem.upper[own] = 0.0
        try:
            return self.engine.solve()
        except Infeasible:
            return None
        finally:
            problem.lower[own], problem.upper[own] = lower, upper

    def _separate_markets(self) -> None:
        """Eq. 26. A party can give up no more than it trades."""
        auction, book = self.auction, self.auction.book
        owned = np.flatnonzero(auction.party >= 0)
        party = auction.party[owned]
        markets, market = np.unique(book.owner[party], return_inverse=True)
        parties, row = np.unique(party, return_inverse=True)
        balance = matrix(1.0, market, owned, (len(markets), len(auction.units)))
        growth = matrix(book.sign[party], row, owned, (len(parties), len(auction.units)))
        self.problem.add_rows(auction.form.accepted, balance @ auction.adjustment, 0, 0)
        self.problem.add_rows(auction.form.accepted, growth @ auction.adjustment, -book.party_mw[parties], np.inf)

    def _relieve_each(self) -> Ints:
        """Eq. 22 and 24. Returns a variable for the MW of each overload that are not bought off."""
        auction, problem = self.auction, self.problem
        relief, (overload, cause) = auction.relief, auction.burdens
        self.parts = problem.add_variables(*auction.part_ranges())
        whole = sparse.hstack([auction.total, -auction.adjustment])
        problem.add_rows(np.r_[self.parts, auction.form.accepted], whole, 0, 0)

        waived = problem.add_variables(0.0, auction.over.overload_mw)
        share = auction.share[overload, auction.causes[cause]]
        spared = matrix(share, np.arange(len(share)), overload, (len(share), len(waived)))
        burden_mw = share * auction.over.overload_mw[overload]
        rows = sparse.hstack([relief, spared])
        self.burden_rows = problem.add_rows(np.r_[self.parts, waived], rows, burden_mw, burden_mw)
        return waived

    def _pay_for(self, waived: Ints) -> None:
        """Waive no more than the overload that the engine allows, which is none under hard limits."""
        problem, first = self.problem, self.problem.n_variables
        self.engine.watch(0, self.auction.sides)
        allowed = problem.blocks[-1][:, first:]  # each new row has -1 at its branch's overload
        rows = sparse.hstack([sparse.eye_array(len(waived)), allowed])
        problem.add_rows(np.r_[waived, first : problem.n_variables], rows, -np.inf, 0)


def must_run(auction: Auction, rules: Rules) -> Bools | None:
    """The offers without which the hard limits cannot be met; None if they cannot even be met with all offers.

    Offers are withdrawn in groups, and only a group that is missed is halved. The problem without eq. 22 is
    asked first: it is far smaller, and what it cannot do without, the full one cannot either.
    """
    hard = replace(rules, overload_price=None)
    plain, full = Model(auction, replace(hard, relief_per_transaction=False)), cache(lambda: Model(auction, hard))

    def feasible_without(offers: Ints) -> bool:
        solution = plain.without(offers)
        if solution is None or not rules.relief_per_transaction:
            return solution is not None
        return auction.split(solution, offers) is not None or full().without(offers) is not None

    if rules.overload_price is not None and not feasible_without(np.arange(0)):
        return None
    needed, groups = np.zeros(len(auction.units), bool), [np.arange(len(auction.units))]
    with progress_bar("Finding must-run offers", len(needed), "offers", auction.study.progress) as bar:
        while groups:
            group = groups.pop()
            missed = not feasible_without(group)
            if missed and len(group) > 1:
                groups += np.array_split(group, 2)
            else:
                needed[group] = missed
                bar.update(len(group))
    return needed
