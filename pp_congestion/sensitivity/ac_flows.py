"""AC operating points that are to be solved, and solved AC states. Arrays have a row for each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Columns, Complexes, Floats, Ints, sum_by
from pp_congestion.grid.ac_model import DEAD, AcModel


class Answer(NamedTuple):
    """A solution of ``runpp`` in the terms of the AC model."""

    voltage: Complexes
    kind: Ints
    s_mva: Complexes
    taps: Floats
    injection_mw: Floats | None
    """By unit; only for the intact grid."""


@dataclass(frozen=True)
class AcPoints:
    """Operating points of the intact grid. ``None`` leaves a value as the net has it."""

    injection_mw: Floats
    """What each unit is set to inject. The slacks' entries are not read."""
    net: Callable[[int], pandapowerNet]
    """Gives the net at one of the points, for what only ``runpp`` can solve."""
    injection_mvar: Floats | None = None
    vm_change_pu: Floats | None = None
    """By unit."""
    taps: Floats | None = None
    """The positions of the transformers of the solver's ``taps``, before controllers act."""
    added_mva: Complexes | None = None
    """What units that the grid does not have inject at each node of the AC model. ``net`` must add them."""
    answers: dict[tuple[int, int], Answer | None] = field(default_factory=dict)
    """What ``runpp`` has given for a point and an outage; None if it did not converge."""

    def __len__(self) -> int:
        return len(self.injection_mw)

    def __getitem__(self, rows: Ints) -> "AcPoints":
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, net=lambda row: self.net(int(rows[row])), answers={}, **arrays)


@dataclass(frozen=True)
class AcStates(Columns):
    """States as Newton's method takes and leaves them."""

    point: Ints
    outage: Ints
    y: Complexes
    circuits: Floats
    """The share that is in service of each path that has a tap."""
    taps: Floats
    generation: Complexes
    load: Complexes
    kind: Ints
    voltage: Complexes
    s_mva: Complexes
    """Into both ends of each path."""
    solved: Bools
    by_runpp: Bools


@dataclass(frozen=True)
class AcFlows:
    """Solved states as loadings and voltages. Those of a state that is not ``solved`` are 0 and NaN."""

    model: AcModel
    states: AcStates
    rating: Floats
    """The factor by which each state changes each branch's rating; one row if none does."""
    reported_mw: dict[int, Floats]
    """What the units inject in the intact states that ``runpp`` has solved."""

    @cached_property
    def vm_pu(self) -> Floats:
        """By node."""
        return np.where((self.states.kind == DEAD) | ~self.states.solved[:, None], np.nan, np.abs(self.states.voltage))

    @cached_property
    def bus_vm_pu(self) -> Floats:
        """By row of ``net.bus``."""
        vm_pu = self.vm_pu[:, self.model.bus_node]
        vm_pu[:, self.model.bus_node < 0] = np.nan
        return vm_pu

    @cached_property
    def s_mva(self) -> Complexes:
        """Into both ends of each of the grid's branches."""
        branches = self.model.grid.branches
        return self.states.s_mva if branches.is_path.all() else self.states.s_mva[:, branches.host]

    @property
    def p_mw(self) -> Floats:
        """Into the from end."""
        return self.s_mva[:, :, 0].real

    @cached_property
    def end_load_mw(self) -> Floats:
        """The loading of both ends in MW of the branch's rating. An end without a rating has 0."""
        ratings, ends = self.model.ratings, self.model.ends[self.model.grid.branches.host]
        size = np.abs(self.s_mva)
        size[:, ratings.by_p] = np.abs(self.s_mva[:, ratings.by_p].real)
        # The last column stands for the voltage of the ends whose rating does not follow it.
        vm_pu = np.column_stack([np.abs(self.states.voltage), np.ones(len(size))])
        size /= vm_pu[:, np.where(ratings.by_current[:, None], ends, -1)]
        size *= ratings.end_weight
        return size

    @cached_property
    def size_mw(self) -> Floats:
        """The size of ``PowerFlow.load_mw``."""
        size, unrated = np.maximum(*self.end_load_mw.transpose(2, 0, 1)), np.isinf(self.model.ratings.rating_mva)
        size[:, unrated] = np.abs(self.p_mw[:, unrated])
        return size

    @cached_property
    def limit_mw(self) -> Floats:
        """The limit of each branch in each state."""
        limits = self.model.ratings.limit_mva
        after = self.states.outage >= 0
        return limits[after.astype(int) if after.any() != after.all() else [int(after.any())]] * self.rating

    @cached_property
    def slack_mw(self) -> Floats:
        """What the slacks of each of the grid's slack nodes give together."""
        nodes = self.model.grid_node[self.model.grid.slack_nodes]
        return self.given_mva(nodes).real - self.states.generation[:, nodes].real

    def given_mva(self, nodes: Ints) -> Complexes:
        """What the holders of each of some nodes give together."""
        model, states = self.model, self.states
        path, end = np.nonzero(np.isin(model.ends, nodes))
        order = np.argsort(nodes)
        node, s_mva = order[np.searchsorted(nodes[order], model.ends[path, end])], states.s_mva[:, path, end]
        sent_mva = sum_by(node, s_mva.real, len(nodes)) + 1j * sum_by(node, s_mva.imag, len(nodes))
        return sent_mva + model.shunt[nodes].conj() * np.abs(states.voltage[:, nodes]) ** 2 + states.load[:, nodes]
