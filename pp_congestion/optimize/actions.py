"""What a problem's variables do to the grid, and the balance that they have to keep."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pp_congestion.arrays import Floats, Ints, matrix
from pp_congestion.grid.model import Grid
from pp_congestion.optimize.problem import Problem
from pp_congestion.sensitivity.ac import Values
from pp_congestion.sensitivity.dc import DcModel, Factors
from pp_congestion.sensitivity.outages import mixed_rows
from pp_congestion.sensitivity.state import GridState


@dataclass(frozen=True)
class Effect:
    """Changes from the schedule per unit of each variable. Every matrix has one column for each of ``variables``."""

    variables: Ints
    node: sparse.csr_array
    """MW injected at each node, those of the units included."""
    unit: sparse.csr_array
    """MW injected by each unit."""
    shifters: Ints
    shift: sparse.csr_array
    """Radians of phase shift on each of the branches ``shifters``."""
    twins: sparse.csr_array = field(default_factory=lambda: sparse.csr_array((0, 0)))
    """For each two slacks on one node, +1 and -1 at their positions among the units."""
    twin_rows: Ints = field(default_factory=lambda: np.arange(0))
    """The rows of the problem that hold ``twins @ unit @ x`` at 0."""
    passive: Ints = field(default_factory=lambda: np.arange(0))
    """The slacks that no action moves. They keep their total in each island."""
    unit_q: sparse.csr_array | None = None
    """Mvar injected by each unit. This and the next two act only in AC, and are None if no action has them."""
    unit_vm: sparse.csr_array | None = None
    """The p.u. by which each unit raises the voltage that is held at its node."""
    tap: sparse.csr_array | None = None
    """Steps of the transformers that have taps to move, in their order."""


class DcEffect:
    """An effect in the DC model, where a phase shift is a flow on its branch and a pair of injections."""

    def __init__(self, grid: Grid, effect: Effect) -> None:
        count = len(effect.shifters)
        b_mw = grid.branches.b_mw[effect.shifters]
        self.flow = matrix(-b_mw, effect.shifters, np.arange(count), (len(grid.branches), count)) @ effect.shift
        self.node = effect.node
        if count:
            self.node, self.flow = effect.node - grid.incidence.T @ self.flow, self.flow[grid.branches.host]

    def flow_change(self, factors: Factors, values: Floats) -> Floats:
        """The change of every flow when the effect's variables take the values."""
        return factors.flow_change(self.node @ values) + self.flow @ values

    def rows(self, factors: Factors, mix: sparse.csr_array) -> Floats:
        """The coefficients of the variables in ``mix @ flows``."""
        return mixed_rows(mix, lambda used: factors.rows(used) @ self.node + self.flow[used].toarray())


def ac_rows(effect: Effect, values: Values) -> Floats:
    """The coefficients of the effect's variables in values of AC states."""
    on_p, on_q, on_vm = values.by_unit
    rows = on_p @ effect.unit
    for slopes, block in ((on_q, effect.unit_q), (on_vm, effect.unit_vm), (values.gradient.tap, effect.tap)):
        if block is not None:
            rows += slopes[:, : block.shape[0]] @ block
    return rows


class Actions:
    """Collects what the variables do. All of it is a change from the schedule, so x = 0 is the net as it is."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        none = (np.zeros(0), np.arange(0), np.arange(0))
        self._entries: dict[str, list[Any]] = {kind: [none] for kind in ("unit", "q", "vm", "tap", "shift")}

    def move(self, variables: Any, units: Any, mw: Any = 1.0) -> None:
        """Each variable raises a unit's own ``p_mw`` by ``mw``. A slack that is named here moves only so."""
        self._add("unit", mw * self.grid.units.sign[units], units, variables)

    def move_q(self, variables: Any, units: Any, mvar: Any = 1.0) -> None:
        """Each variable raises a unit's own ``q_mvar`` by ``mvar``."""
        self._add("q", mvar * self.grid.units.sign[units], units, variables)

    def move_vm(self, variables: Any, units: Any, pu: Any = 1.0) -> None:
        """Each variable raises the voltage that a unit holds. Name only one unit for a node."""
        self._add("vm", pu, units, variables)

    def move_tap(self, variables: Any, trafos: Any, steps: Any = 1.0) -> None:
        """Each variable raises a ``tap_pos``. ``trafos`` count from 0 among those that move."""
        self._add("tap", steps, trafos, variables)

    def shift(self, variables: Any, branches: Any, radians: Any) -> None:
        """Each variable adds to a branch's phase shift."""
        self._add("shift", radians, branches, variables)

    def finish(self, problem: Problem, *, cover_losses: bool = False) -> Effect:
        """Add the rules for the slacks to the problem, and return the effect of all variables.

        Slacks on one node move alike. The slacks that no variable moves keep their total in each island,
        or with ``cover_losses`` change it by just what the changed AC losses need.
        """
        grid, units = self.grid, self.grid.units
        slacks = np.flatnonzero(units.slack)
        passive = np.setdiff1d(slacks, self._joined("unit")[1])
        free = problem.add_variables(np.full(len(passive), -np.inf), np.inf)
        self.move(free, passive)

        slacks = slacks[np.argsort(units.node[slacks], kind="stable")]
        first = np.flatnonzero(np.diff(units.node[slacks]) == 0)
        pairs = [slacks[first], slacks[first + 1]]
        twins = matrix([[1.0], [-1.0]], np.arange(len(first)), pairs, (len(first), len(units)))
        effect = self._effect(twins, problem.n_rows + np.arange(len(first)), passive)
        problem.add_rows(effect.variables, twins @ effect.unit, 0, 0)

        islands, row = np.unique(grid.island[units.node[passive]], return_inverse=True)
        totals = matrix(1.0, row, passive, (len(islands), len(units))) @ effect.unit
        if cover_losses:
            totals -= sparse.csr_array(islands[:, None] == grid.island, dtype=float) @ effect.node
        problem.add_rows(effect.variables, totals, 0, 0)
        return effect

    def _add(self, kind: str, values: Any, rows: Any, variables: Any) -> None:
        self._entries[kind].append([part.ravel() for part in np.broadcast_arrays(values, rows, variables)])

    def _joined(self, kind: str) -> tuple[Floats, Ints, Ints]:
        values, rows, variables = (np.concatenate(part) for part in zip(*self._entries[kind], strict=True))
        return values, rows.astype(np.int64), variables.astype(np.int64)

    def _effect(self, twins: sparse.csr_array, twin_rows: Ints, passive: Ints) -> Effect:
        grid = self.grid
        unit, q, vm, tap, shift = map(self._joined, ("unit", "q", "vm", "tap", "shift"))
        variables = np.unique(np.concatenate([unit[2], q[2], vm[2], tap[2], shift[2]]))
        shifters, shifter = np.unique(shift[1], return_inverse=True)

        def block(values: Floats, rows: Ints, columns: Ints, height: int) -> sparse.csr_array:
            return matrix(values, rows, np.searchsorted(variables, columns), (height, len(variables)))

        return Effect(
            variables=variables,
            node=block(unit[0], grid.units.node[unit[1]], unit[2], grid.n_nodes),
            unit=block(*unit, len(grid.units)),
            shifters=shifters,
            shift=block(shift[0], shifter, shift[2], len(shifters)),
            twins=twins,
            twin_rows=twin_rows,
            passive=passive,
            unit_q=block(*q, len(grid.units)) if len(q[0]) else None,
            unit_vm=block(*vm, len(grid.units)) if len(vm[0]) else None,
            tap=block(*tap, tap[1].max() + 1) if len(tap[0]) else None,
        )


def add_balance(problem: Problem, model: DcModel | GridState, effect: Effect) -> Ints:
    """Add one row for each slack node: it gives what the DC power flow asks of it. Returns the rows.

    A row's dual is the cost of one more MW of load at that node. For actions that belong to one state, pass that
    state as the ``model``.
    """
    return problem.add_rows(effect.variables, model.slack_shares @ DcEffect(model.grid, effect).node, 0, 0)
