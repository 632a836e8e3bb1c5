"""The five rules of curtailment (Zhao 2019, section 3.2.2), for any number of branches and outages.

Each variable is the MW cut from one transaction. Every rule sees all limits at once, so a cut that removes a
counterflow is answered like any other overload.
"""

from contextlib import suppress

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError
from pp_congestion.optimize.engine import ROWS_PER_ROUND, Engine, Infeasible
from pp_congestion.optimize.limits import FLOWS, FlowLimits, Sides
from pp_congestion.optimize.problem import NEGLIGIBLE, Problem
from pp_congestion.progress import progress_bar
from pp_congestion.study.causes import CUTS
from pp_congestion.study.leeway import Leeway
from pp_congestion.transactions.book import Book
from pp_congestion.transactions.inputs import TABLE, describe

RULES = ("first_come", "pro_rata", "minimum_net", "compensation", "willingness_to_pay")
TIE_BREAK = 1e-5
"""Added to the price of the first submission, and less to later ones: among equals, the latest is cut."""
_NO_CUT_MW = 1e-7


class CutLimits(FlowLimits):
    """The limits on the cuts, raised by ``excused_mw`` (shape (2, branches): intact, and after an outage)."""

    def __init__(self, book: Book, excused_mw: Floats | None = None) -> None:
        super().__init__(book.study.screen, book.cuts(np.arange(len(book))))
        self.excused_mw = np.zeros((2, self.size)) if excused_mw is None else excused_mw
        self._secure: Floats | None = None

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        own = x[self.variables]
        if self._secure is not None and np.abs(own - self._secure).max() < 1e-9:
            return self.watched[:0]  # most solves of a queue move nothing, and need no second screen
        found = super().violated(x, allowed_mw + self.excused_mw)
        self._secure = None if len(found) or allowed_mw.any() else own
        return found

    def excess_mw(self, x: Floats | None = None) -> Floats:
        return super().excess_mw(x) - self.excused_mw[(self.watched.outage >= 0).astype(int), self.watched.branch]


def check_prices(book: Book, rule: str) -> None:
    """Refuse the rule ``compensation`` unless every transaction has named its price."""
    if rule == "compensation" and (missing := book.table.compensation_price.isna().values).any():
        problem = f"the rule 'compensation' needs a price from {describe(book.table, missing)}"
        raise InputError(problem, table=TABLE, index=book.table.index[missing], column="compensation_price")


def find_cuts(book: Book, rule: str, *, selective: bool, overload_price: float | None) -> Floats:
    """The MW to cut from each transaction. Raises InfeasibleError if no cuts at all remove the overloads."""
    study, table = book.study, book.table
    latest_first = np.lexsort((-table.index.values, -table.order.values))
    problem = _problem(book, _price(book, rule) + TIE_BREAK * (1 + np.argsort(latest_first)) / len(book))
    cheapest = study.solve(problem, CutLimits(book), what="curtailment", overload_price=overload_price, means=CUTS)
    if rule in ("minimum_net", "compensation"):
        return _tidy(book, cheapest.x)

    # The other rules have no cost to weigh an overload against. They keep those that the least cut leaves.
    left_mw = cheapest.overloads[FLOWS]
    excused_mw = np.where(left_mw > _NO_CUT_MW, left_mw * (1 + 1e-6) + 1e-5, left_mw)
    if rule == "pro_rata":
        return _tidy(book, _pro_rata(book, CutLimits(book, excused_mw)))
    queue = latest_first
    if rule == "willingness_to_pay":
        queue = queue[np.argsort(table.willingness_to_pay.fillna(0.0).values[queue], kind="stable")]
    elif not selective:
        if (cut_mw := _in_turn(book, CutLimits(book, excused_mw), queue)) is not None:
            return _tidy(book, cut_mw)
        study.note("Cutting in strict order never gives a secure grid, so only the cuts that help are made.")
    return _tidy(book, _by_priority(book, CutLimits(book, excused_mw), queue))


def cut_leeway(book: Book, rule: str, cut_mw: Floats) -> Leeway:
    """What is left to cut."""
    limits = CutLimits(book)
    return Leeway(_problem(book, _price(book, rule)), limits.effect, cut_mw, limits.state(cut_mw)[1])


def _price(book: Book, rule: str) -> Floats | float:
    return book.table.compensation_price.values if rule == "compensation" else 1.0


def _problem(book: Book, cost: Floats | float = 0.0, quadratic: Floats | float = 0.0) -> Problem:
    problem = Problem()
    problem.add_variables(0.0, book.p_mw, cost, quadratic=quadratic)
    return problem


def _tidy(book: Book, cut_mw: Floats) -> Floats:
    return np.where(cut_mw < _NO_CUT_MW, 0.0, np.where(cut_mw > book.p_mw - _NO_CUT_MW, book.p_mw, cut_mw))


def _pro_rata(book: Book, limits: CutLimits) -> Floats:
    """The least sum of cut^2 / MW. For one overload, its optimum cuts in proportion to the flows on it."""
    weight = np.divide(book.p_mw.mean(), book.p_mw, out=np.ones(len(book)), where=book.p_mw > 0)
    return book.study.solve(_problem(book, quadratic=weight), limits, what="curtailment", means=CUTS).x


def _in_turn(book: Book, limits: CutLimits, queue: Ints) -> Floats | None:
    """Cut one transaction after the other, whatever its flows, and stop at the first secure point, if any."""
    size_mw, rows, x = book.p_mw[queue], np.zeros((0, len(book))), np.zeros(len(book))
    while len(sides := limits.violated(x, np.zeros((2, limits.size)))):
        rows = np.vstack([rows, limits.watch(sides[: ROWS_PER_ROUND + len(rows) // 2])[:, queue]])
        rows[np.abs(rows) < NEGLIGIBLE] = 0.0
        # While a transaction has its turn, each known limit holds from some cut on, or up to some cut.
        excess_mw = limits.excess_mw()[:, None] + np.cumsum(rows * size_mw, axis=1) - rows * size_mw
        reached = np.divide(-excess_mw, rows, out=np.zeros(rows.shape), where=rows != 0)
        cut_mw = np.minimum(np.where(rows < 0, reached, 0.0).max(axis=0, initial=0.0), size_mw)
        secure = np.flatnonzero((excess_mw + rows * cut_mw <= 1e-9).all(axis=0))
        if not len(secure):
            return None
        turn, x = secure[0], np.zeros(len(book))
        x[queue[:turn]], x[queue[turn]] = size_mw[:turn], cut_mw[turn]
    return x


def _by_priority(book: Book, limits: CutLimits, queue: Ints) -> Floats:
    """Cut the last of the queue as little as the others allow, then the one before it, and so on."""
    problem = _problem(book, 1.0 + np.argsort(queue))
    engine = Engine(problem, [limits])
    try:
        x = engine.solve().x
    except Infeasible as failure:
        raise book.study.diagnose(failure, problem, limits, what="curtailment", means=CUTS) from None
    with progress_bar("Curtailing", len(queue), "transactions", book.study.progress) as bar:
        for position in queue[::-1]:
            if x[position] > _NO_CUT_MW:
                problem.cost[: len(book)] = np.arange(len(book)) == position
                with suppress(Infeasible):  # only through rounding: x itself is a solution
                    x = engine.solve().x
            problem.upper[position] = np.clip(x[position], 0.0, book.p_mw[position])
            bar.update()
    return x
