"""The net and the profiles while they are being built."""

import difflib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.errors import shorten
from pp_congestion.files.cells import quote
from pp_congestion.files.from_pypsa.model import Component, Network, inputs, varies
from pp_congestion.grid.schema import ELEMENTS
from pp_congestion.profiles.model import Key

_COUPLING = ("ramp_up_mw_per_h", "ramp_down_mw_per_h", "charge_efficiency", "discharge_efficiency")
_DERIVED = re.compile(r"v_nom|(bus|efficiency|delay|cyclic_delay|p)\d+")
"""Columns that PyPSA adds without listing them as attributes."""
_BLANK: dict[str, Callable[[pp.pandapowerNet, Ints], Any]] = {
    "bus": lambda net, at: pp.create_buses(net, len(at), 1.0),
    "line": lambda net, at: pp.create_lines_from_parameters(net, at, at, 1.0, 0.0, 1.0, 0.0, 1.0),
    "trafo": lambda net, at: pp.create_transformers_from_parameters(net, at, at, 1.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0),
    "shunt": lambda net, at: pp.create_shunts(net, at, 0.0),
    "load": lambda net, at: pp.create_loads(net, at, 0.0),
    "sgen": lambda net, at: pp.create_sgens(net, at, 0.0),
    "gen": lambda net, at: pp.create_gens(net, at, 0.0),
    "storage": lambda net, at: pp.create_storages(net, at, 0.0, 0.0),
    "dcline": lambda net, at: [pp.create_dcline(net, bus, bus, 0.0, 0.0, 0.0, 1.0, 1.0) for bus in at],
}
"""Rows with pandapower's defaults, for ``Target.add`` to fill."""


class Target:
    """Collects the elements. A value of shape (steps, elements) goes into the net at its first step."""

    def __init__(self, network: Network, steps: pd.Index, step_hours: float) -> None:
        self.network, self.steps, self.step_hours = network, steps, step_hours
        self.net = pp.create_empty_network(name=network.name)
        self._reserved = {table: {*self.net[table].columns, *_COUPLING} for table in _BLANK}
        self.connected = np.zeros(len(network["buses"]), bool)
        self.profiles: dict[Key, pd.DataFrame] = {}
        self.vn_kv, self.vm_pu = network["buses"].numbers("v_nom"), network["buses"].steady("v_mag_pu_set")

    def buses(self, component: Component, column: str = "bus") -> Ints:
        """The index of each element's bus."""
        at = self.network["buses"].names.get_indexer(component.text(column))
        unknown = shorten(map(quote, dict.fromkeys(component.text(column)[(at < 0) & component.active])), 4)
        component.refuse(at < 0, f"{column} is {unknown}, which is not the name of a bus")
        self.connected[at[at >= 0]] = True
        return np.maximum(at, 0).astype(np.uint32)

    def add(self, table: str, component: Component, chosen: Bools | None = None, **columns: Any) -> Ints:
        """Add the chosen elements with their names and the user's own columns, and return their indices."""
        chosen = np.ones(len(component), bool) if chosen is None else chosen
        start = len(self.net[table])
        index = np.arange(start, start + chosen.sum())
        if not len(index):
            return index
        own = self._own_columns(table, component)
        _BLANK[table](self.net, np.zeros(len(index), int))
        columns = {"name": component.names.to_numpy(object), "in_service": component.active} | columns
        for column, values in (own | columns).items():
            if np.ndim(values) == 2:
                values = self.follow(table, column, index, values[:, chosen])
            elif np.ndim(values):
                values = values[chosen]
            if start and column not in self.net[table]:
                self.net[table][column] = pd.Series(values, index)
            elif start:
                self.net[table].loc[index, column] = values
            else:
                self.net[table][column] = values
        return index

    def follow(self, table: str, column: str, index: Ints, values: Floats) -> Floats:
        """Give a profile to the elements whose value changes, and return the values of the first step."""
        if (changing := varies(values)).any():
            frame = pd.DataFrame(values[:, changing], self.steps, index[changing])
            earlier = self.profiles.get((table, column))
            self.profiles[table, column] = frame if earlier is None else pd.concat([earlier, frame], axis=1)
        return values[0].copy()

    def add_costs(self, et: str, index: Ints, linear: Floats, quadratic: Floats) -> None:
        """A row of ``poly_cost`` for each element."""
        if not len(index):
            return
        costs = self.net.poly_cost
        rows = np.arange(len(costs), len(costs) + len(index))
        terms = [name for name in costs.columns if name.startswith(("cp", "cq"))]  # a price of redispatch stays NaN
        new = pd.DataFrame(0.0, rows, terms).assign(element=index, et=et).reindex(columns=costs.columns)
        for column, values in (("cp1_eur_per_mw", linear), ("cp2_eur_per_mw2", quadratic)):
            new[column] = self.follow("poly_cost", column, rows, values + 0.0)
        self.net["poly_cost"] = pd.concat([costs, new.astype(costs.dtypes)])

    def _own_columns(self, table: str, component: Component) -> dict[str, np.ndarray]:
        kept = {}
        for name in component.static.columns.difference(component.attributes.index, sort=False):
            if _DERIVED.fullmatch(str(name)):
                continue
            filled = (component.static[name].notna() & (component.static[name] != "")).to_numpy()
            if name != "zone" and (name in ELEMENTS[table] or name in self._reserved[table]):
                component.warn(filled, f"the column {name!r} is not PyPSA's, and is left out")
                continue
            for meant in difflib.get_close_matches(str(name), inputs(component.attributes), 1, 0.88):
                component.warn(filled, f"the column {name!r} has no effect; PyPSA's attribute is {meant!r}")
            kept[name] = component.static[name].to_numpy(copy=True)
        return kept
