"""Checked profiles as arrays, and the net at one of their steps."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.controllers import active_controllers
from pp_congestion.grid.scratch import scratch_copy

Key: TypeAlias = tuple[str, str]
ProfileFrames: TypeAlias = Mapping[Key, pd.DataFrame]

FLAGS = ("in_service", "closed", "controllable", "slack")


class Profile(NamedTuple):
    """The values of one column, shape (steps, elements), for the elements at ``rows`` of its table."""

    rows: Ints
    values: Floats


@dataclass(frozen=True)
class Profiles:
    """Checked profiles over the same steps."""

    steps: pd.Index
    columns: dict[Key, Profile]

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, steps: slice | Ints) -> "Profiles":
        return Profiles(self.steps[steps], {key: Profile(p.rows, p.values[steps]) for key, p in self.columns.items()})

    def varying(self) -> "Profiles":
        """Without the profiles that are the same at every step."""
        return self._varying

    @cached_property
    def _varying(self) -> "Profiles":
        columns = self.columns.items()
        return Profiles(self.steps, {key: p for key, p in columns if (p.values.min(0) != p.values.max(0)).any()})

    def read(self, net: pandapowerNet, table: str, column: str, default: float = np.nan) -> Floats:
        """A whole column at every step, shape (steps, elements). The net fills in what has no profile."""
        fixed = np.broadcast_to(numbers(net, table, column, default), (len(self), len(net[table])))
        if (table, column) not in self.columns:
            return fixed
        profile, values = self.columns[table, column], fixed.copy()
        values[:, profile.rows] = profile.values
        return values

    def write(self, net: pandapowerNet, step: int, keys: Iterable[Key] | None = None) -> None:
        """Write the step at this position into the net."""
        keys = list(self.columns if keys is None else keys)
        columns = [numbers(net, *key) for key in keys]  # may refuse, so it comes before any change
        for (table, column), values in zip(keys, columns, strict=True):
            profile = self.columns[table, column]
            values[profile.rows] = profile.values[step]
            net[table][column] = values != 0 if column in FLAGS and not np.isnan(values).any() else values

    def net_at(self, net: pandapowerNet, step: int) -> pandapowerNet:
        """A working copy of the net at the step at this position."""
        work = copy.copy(net)
        for table in {table for table, _ in self.columns}:
            work[table] = net[table].copy()
        self.write(work, step)  # first, as it may bring dead elements to life
        return scratch_copy(work)

    def widest_net(self, net: pandapowerNet, *, run_control: bool = False) -> pandapowerNet:
        """The first step, with everything switched on that ever is. It leaves out what workers do not need."""
        first = {}
        for key, (rows, values) in self.columns.items():
            switches = key[1] in ("in_service", "closed", "scaling")
            at = np.abs(values).argmax(axis=0) if switches else np.zeros(len(rows), int)
            first[key] = Profile(rows, values[at, np.arange(len(rows))][None])
        work = Profiles(self.steps[:1], first).net_at(net, 0)
        for name in [name for name in work if name in ("profiles", "output_writer") or name.startswith("res_series")]:
            del work[name]
        acting = [k for k, each in active_controllers(net).items() if getattr(each, "data_source", None) is None]
        work["controller"], work["_ppc"] = net.controller.loc[acting if run_control else []], None
        return work
