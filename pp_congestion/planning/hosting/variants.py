"""The steps of a hosting study, in groups that share one grid, and the places where new units would stand."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Columns, Complexes, Floats, Ints
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.ac_options import check_ac_options
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import labels, require_elements
from pp_congestion.grid.outages import OutageOption, as_outages
from pp_congestion.grid.select import slack_weights
from pp_congestion.grid.setpoints import with_sgens
from pp_congestion.planning.hosting.connection import Rules
from pp_congestion.profiles.checks import check_profiles
from pp_congestion.profiles.controllers import ControllerFrames, controllers
from pp_congestion.profiles.model import ProfileFrames, Profiles
from pp_congestion.sensitivity.ac_flows import AcPoints
from pp_congestion.sensitivity.ac_solver import AcSolver
from pp_congestion.series.states import ac_points, changes_grid, dc_states, unit_states
from pp_congestion.study.context import Study

MOST_ENTRIES = {"dc": 200_000_000, "ac": 50_000_000}
"""The steps times the branches and nodes, whose flows and voltages are all held at once."""
BLOCK_STEPS = 1024


@dataclass(frozen=True)
class Sites(Columns):
    """Where new units would stand."""

    bus: Ints
    """The position in ``net.bus``."""
    mva_per_mw: Complexes


def bus_positions(net: pandapowerNet, buses: Any, named_by: str) -> Ints:
    """The positions in ``net.bus`` of one label or several."""
    named = list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    if not named or not all(isinstance(bus, int | float | np.number) and not isinstance(bus, bool) for bus in named):
        raise InputError(f"{named_by} must name at least one bus, by its index in net.bus, not {shorten(named, 3)!r}")
    require_elements(net, "bus", named, named_by)
    return pd.Index(labels(net, "bus")).get_indexer(named)


class Variant:
    """One grid, with the ``steps`` that have it as positions in the period. Its arrays have a row for each."""

    def __init__(self, study: Study, rules: Rules, profiles: Profiles, steps: Ints) -> None:
        self.study, self.grid, self.rules, self.profiles, self.steps = study, study.grid, rules, profiles, steps
        self.outages: list[int] = [-1, *study.screen.screened.tolist()]
        self._weights = slack_weights(self.grid, rules.slack)

    @cached_property
    def dc_state(self) -> tuple[Floats, Floats]:
        """The DC flows and the units' injections, stored so that the steps of one branch or unit adjoin."""
        grid, count = self.grid, len(self.steps)
        flow_mw, injection_mw = (np.empty((count, len(each)), order="F") for each in (grid.branches, grid.units))
        for first in range(0, count, BLOCK_STEPS):
            block = slice(first, first + BLOCK_STEPS)
            flow_mw[block], injection_mw[block] = self.dc_at(block)
        return flow_mw, injection_mw

    def dc_at(self, steps: Ints | slice) -> tuple[Floats, Floats]:
        """The same at some steps."""
        p_mw = unit_states(self.study.net, self.grid.units, self.profiles[steps]).p_mw
        flow_mw, schedule_mw = dc_states(self.study.model, p_mw)
        return flow_mw, self.grid.units.sign * schedule_mw

    @cached_property
    def solver(self) -> AcSolver:
        """What solves the states in AC."""
        check_ac_options(self.study.net)
        solver = AcSolver(self.study.net, self.study.screen, run_control=self.rules.run_control)
        self.study.note_ac(solver)
        return solver

    @cached_property
    def points(self) -> AcPoints:
        """The steps without new units."""
        net, units = self.study.net, self.grid.units
        return ac_points(net, units, self.profiles, unit_states(net, units, self.profiles))

    def injections(self, sites: Sites) -> Complexes:
        """What a MW at each site injects at the grid's nodes, with those who take it up. Nothing at a dead bus."""
        grid, injection = self.grid, np.zeros((len(sites), self.grid.n_nodes), complex)
        live = np.flatnonzero(grid.bus_node[sites.bus] >= 0)
        node, mva = grid.bus_node[sites.bus[live]], sites.mva_per_mw[live]
        if self._weights is not None:
            injection[live] = -mva.real[:, None] * self._weights * (grid.island == grid.island[node, None])
        injection[live, node] += mva
        return injection

    def net_with(self, step: int, added_mva: Complexes) -> pandapowerNet:
        """The net at a step, with an sgen for each of the grid's nodes that has something added."""
        net, grid, nodes = self.profiles.net_at(self.study.net, step), self.grid, np.flatnonzero(added_mva)
        if not len(nodes):
            return net
        return with_sgens(net, grid.bus[(grid.bus_node == nodes[:, None]).argmax(axis=1)], added_mva[nodes])


class Outlook:
    """The net at each step of the profiles; without profiles, as it is. ``study`` has all that is ever switched on."""

    def __init__(
        self,
        net: pandapowerNet,
        profiles: ProfileFrames | None,
        time_steps: Iterable[Any] | None,
        outages: OutageOption,
        rules: Rules,
    ) -> None:
        require_net(net)
        if profiles is None and time_steps is not None:
            raise InputError("time_steps selects steps of the profiles, so it needs profiles")
        self.net, self.rules, self.is_snapshot = net, rules, profiles is None
        self.series = Profiles(pd.RangeIndex(1), {}) if profiles is None else check_profiles(net, profiles, time_steps)
        self.every_step = next((f.index for f in (profiles or {}).values() if f.shape[1]), self.series.steps)
        self._outages = as_outages(outages)
        self.study = study = self._study(self.series)
        size = len(self.series) * (len(study.grid.branches) + study.grid.n_nodes)
        if size > MOST_ENTRIES[rules.flow]:
            most = MOST_ENTRIES[rules.flow] * len(self.series) // size
            raise InputError(f"on this net the study holds at most {most:,} steps; choose some with time_steps")
        constant, others = controllers(net)
        if constant and not isinstance(profiles, ControllerFrames):
            study.note(f"The profiles of controller {shorten(constant)} are not read; pass a period as profiles.")
        if others and not rules.run_control:
            study.note(f"Controller {shorten(others)} does not run. Pass flow='ac' and run_control=True to run it.")
        changing = {key: each for key, each in self.series.varying().columns.items() if changes_grid(key, study)}
        self.group: Ints = np.zeros(len(self.series), np.int64)
        """For each step, which grid it has."""
        if changing:
            self.group = np.unique(np.hstack([p.values for p in changing.values()]), axis=0, return_inverse=True)[1]
            self.group = self.group.ravel()
            names = shorten(".".join(key) for key in changing)
            study.note(f"The profile of {names} gives {self.group.max() + 1:,} different grids, which takes longer.")

    def variants(self, steps: Ints) -> Iterator[Variant]:
        """The grids of some steps."""
        for group in np.unique(self.group[steps]).tolist():
            own = steps[self.group[steps] == group]
            profiles = self.series if len(own) == len(self.series) else self.series[own]
            study = self._study(profiles) if self.group.any() else self.study
            study.notes = self.study.notes
            yield Variant(study, self.rules, profiles, own)

    def at(self, step: int) -> Variant:
        """The grid of one step."""
        return next(self.variants(np.array([step])))

    def _study(self, profiles: Profiles) -> Study:
        work = profiles.widest_net(self.net, run_control=self.rules.run_control)
        return Study(work, outages=self._outages, flow=self.rules)
