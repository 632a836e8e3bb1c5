"""The problems of several steps side by side, and their limits as one set."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints
from pp_congestion.optimize.engine import Binding, Solution
from pp_congestion.optimize.limits import BranchLimits, Limits, Sides
from pp_congestion.optimize.problem import Problem, Ties


def starts(sizes: Sequence[int]) -> Ints:
    """Where each of the parts begins when they are joined, and then their end."""
    return np.r_[0, np.cumsum(sizes, dtype=np.int64)]


def side_by_side(parts: Sequence[Problem]) -> Problem:
    """One problem with the variables and the rows of the parts, in their order."""
    whole, first = Problem(), starts([part.n_variables for part in parts])
    for name in ("lower", "upper", "cost", "quadratic", "integer", "row_lower", "row_upper"):
        setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
    whole.blocks = [diagonal([part.matrix() for part in parts], first)]
    whole.nudged = np.concatenate([part.nudged + at for part, at in zip(parts, first, strict=False)])
    ties = [part.ties._replace(variables=part.ties.variables + first[k]) for k, part in enumerate(parts) if part.ties]
    whole.ties = Ties(*map(np.concatenate, zip(*ties, strict=True))) if ties else None

    def guess(x: Floats) -> list[Floats]:
        own = [part.guess(x[first[k] : first[k + 1]]) for k, part in enumerate(parts)]
        return [np.concatenate([each[k] for each in own]) for k in (0, -1)]

    whole.guess = guess
    return whole


def diagonal(blocks: Sequence[sparse.csr_array], first: Ints) -> sparse.csr_array:
    """The rows of the blocks one below the other, with the columns of each from its place in ``first``."""
    indptr = starts(np.concatenate([np.diff(block.indptr) for block in blocks]))  # type: ignore[arg-type]
    indices = np.concatenate([block.indices + at for block, at in zip(blocks, first, strict=False)])
    data = np.concatenate([block.data for block in blocks])
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, first[-1]))


class StepLimits(Limits):
    """The flow limits of each step, whose variables begin at ``first``. A step may have None.

    Steps that have the same grid, factors and effect share the work on their rows.
    """

    def __init__(self, steps: Sequence[BranchLimits | None], first: Ints) -> None:
        self.steps, self._first = steps, first
        self._item = starts([own.size if own else 0 for own in steps])
        super().__init__(np.arange(first[-1]), int(self._item[-1]))
        self.n_points, self._excess_mw = len(steps), np.zeros(0)
        self._clean: dict[int, Floats] = {}
        """For each step the last point, with its allowed overloads, at which it broke no limit."""
        for own in filter(None, steps):
            own.watched = self.watched

    def violated(self, x: Floats, allowed_mw: Floats) -> Sides:
        found = [self.watched[:0]]
        for step, own in enumerate(self.steps):
            point, allowed = x[self._first[step] : self._first[step + 1]], allowed_mw[:, self._items(step)]
            state = np.concatenate([point, allowed.ravel()])
            if own and not (step in self._clean and np.abs(self._clean[step] - state).max() < 1e-9):
                if len(sides := own.violated(point, allowed)):
                    found.append(self.of_step(step, sides))
                else:
                    self._clean[step] = state
        rank = np.concatenate([np.arange(len(each)) for each in found])
        return Sides.join(found)[np.argsort(rank, kind="stable")]

    def watch(self, sides: Sides) -> sparse.csr_array:
        step, own_sides = self.locate(sides)
        families: dict[tuple[int, ...], list[int]] = {}
        for k in np.unique(step).tolist():
            families.setdefault(self._own(k).family, []).append(k)
        blocks, order, excess_mw = [], [], np.zeros(len(sides))
        for members in families.values():
            asked = np.flatnonzero(np.isin(step, members))
            _, first, row = np.unique(own_sides[asked].keys, return_index=True, return_inverse=True)
            leader, distinct, at = self._own(members[0]), own_sides[asked[first]], step[asked]
            mix = leader.mix_of(distinct)
            block = sparse.csr_array(leader.rows(distinct, mix))[row]
            columns = leader.variables[block.indices] + np.repeat(self._first[at], np.diff(block.indptr))
            blocks.append(sparse.csr_array((block.data, columns, block.indptr), shape=(len(asked), self._first[-1])))
            order.append(asked)
            for k in members:
                own = self._own(k)
                excess_mw[asked[at == k]] = own.passed_mw(distinct, mix)[row[at == k]]
                own.watched = Sides.join([own.watched, own_sides[asked[at == k]]])
        self.watched, self._excess_mw = Sides.join([self.watched, sides]), np.r_[self._excess_mw, excess_mw]
        return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]

    def excess_mw(self, x: Floats | None = None) -> Floats:
        assert x is None
        return self._excess_mw

    def of_step(self, step: int, sides: Sides) -> Sides:
        """Limits of one step as those of all."""
        return Sides(sides.branch + self._item[step], sides.outage, sides.side)

    def locate(self, sides: Sides) -> tuple[Ints, Sides]:
        """The step of each limit, and the limit as that step knows it."""
        step = np.searchsorted(self._item, sides.branch, side="right") - 1
        return step, Sides(sides.branch - self._item[step], sides.outage, sides.side)

    def split(self, solution: Solution, first_row: Ints) -> list[Solution]:
        """The part of a solution that belongs to each step. Costs are left at 0."""
        binding, overloads, parts = solution.binding[0], solution.overloads[self.kind], []
        step, sides = self.locate(binding)
        binding = Binding(**vars(sides), shadow_price=binding.shadow_price)
        for k in range(len(self.steps)):
            x, duals = solution.x[self._first[k] : self._first[k + 1]], solution.duals[first_row[k] : first_row[k + 1]]
            own = overloads[:, self._items(k)]
            parts.append(Solution(x, duals, 0.0, own.sum(), {self.kind: own}, [binding[step == k]], solution.gap))
        return parts

    def _items(self, step: int) -> slice:
        return slice(self._item[step], self._item[step + 1])

    def _own(self, step: int) -> BranchLimits:
        own = self.steps[step]
        assert own is not None
        return own
