"""The hubs of a coupled market: its zones, and the ends of the dclines between them."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import as_numbers, require_elements
from pp_congestion.grid.model import Grid
from pp_congestion.market.exchange.options import KEY_RULES, ShiftKeys
from pp_congestion.market.zonal import Zoning, with_inner_nodes
from pp_congestion.study.context import Study


class Hubs:
    """First come the zones, of which one that lies in several islands is a hub in each.

    Each end of a dcline between two of them is a *virtual hub*, whose power enters at its own node. A hub's
    position is what it injects, so the positions in each island sum to 0.
    """

    def __init__(self, grid: Grid, zoning: Zoning) -> None:
        self.grid, units, live = grid, grid.units, np.flatnonzero(grid.bus_node >= 0)
        zone = with_inner_nodes(grid, zoning.of_node)
        key, bus_node = zone * grid.n_islands + grid.island, grid.bus_node[live]
        known, first = np.unique(key[bus_node], return_index=True)
        self.n_zones = len(known)
        self.of_node: Ints = np.searchsorted(known, key) * (zone >= 0)
        self.zone = zoning.label.to_numpy()[live[first]]
        """The user's label of each hub that is a zone."""

        sending = np.flatnonzero(units.et == "dcline_from")
        receiving = units.find("dcline_to", units.element[sending])
        self.zone_of_unit = self.of_node[units.node]
        crosses = (self.zone_of_unit[sending] != self.zone_of_unit[receiving]) & (receiving >= 0)
        self.inner_links = sending[~crosses]
        self.ends: Ints = np.column_stack([sending, receiving])[crosses].ravel()
        """The unit of each virtual hub."""
        self.of_unit = self.zone_of_unit.copy()
        self.of_unit[self.ends] = self.n_zones + np.arange(len(self.ends))
        self.island: Ints = grid.island[np.r_[bus_node[first], units.node[self.ends]]]
        self.fixed_mw = sum_by(self.of_node, drawn_by_no_unit(grid), len(self.island))
        self.is_tie: Bools = self.of_node[grid.branches.from_node] != self.of_node[grid.branches.to_node]

    def __len__(self) -> int:
        return len(self.island)

    @property
    def names(self) -> list[str]:
        """A name for each hub, which no other has."""
        zones, units = [str(zone) for zone in self.zone], self.grid.units[self.ends]
        count = Counter(zones)
        names = [f"{z} (island {i})" if count[z] > 1 else z for z, i in zip(zones, self.island, strict=False)]
        names += [f"dcline {element} {et.removeprefix('dcline_')}" for et, element in units.pairs()]
        return [f"{name} #{k}" if name in names[:k] else name for k, name in enumerate(names)]

    def adding(self, hub_of_unit: Ints) -> sparse.csr_array:
        """Hubs x units: what adds up the units."""
        return matrix(1.0, hub_of_unit, np.arange(len(hub_of_unit)), (len(self), len(hub_of_unit)))

    def positions_mw(self, unit_injection_mw: Floats) -> Floats:
        """What each hub injects. For a zone that is its net position: generation less load."""
        return sum_by(self.of_unit, unit_injection_mw, len(self)) + self.fixed_mw

    def mean(self, keys: Floats, values: Floats) -> Floats:
        """For each node, the mean of the values in its zone, weighted by the nodes' keys."""
        return sum_by(self.of_node, keys * values, self.n_zones)[self.of_node]

    def spread(self, keys: Floats) -> Floats:
        """Nodes x hubs: where each hub's power enters."""
        spread = np.zeros((self.grid.n_nodes, len(self)))
        spread[np.arange(self.grid.n_nodes), self.of_node] = keys
        spread[self.grid.units.node[self.ends], self.of_unit[self.ends]] = 1.0
        return spread

    def shift_keys(self, study: Study, rule: ShiftKeys, unit_injection_mw: Floats) -> Floats:
        """Each node's share of a change in its zone's net position, at the study's operating point."""
        grid, units = study.grid, study.grid.units
        flat = sum_by(grid.bus_node[grid.bus_node >= 0], None, grid.n_nodes)
        generates = units.of_type("ext_grid", "gen", "sgen")
        if not (isinstance(rule, str) and rule in KEY_RULES):
            weights = self._own_keys(study, rule)
        elif rule == "capacity":
            load_mw = max(-unit_injection_mw[units.sign < 0].sum(), 1.0)
            size_mw = np.where(np.isfinite(units.max_p_mw), np.maximum(units.max_p_mw, 0.0), load_mw)
            weights = grid.at_nodes(size_mw * (generates & units.controllable & units.movable))
        else:
            weights = flat if rule == "flat" else grid.at_nodes(np.maximum(unit_injection_mw, 0.0) * generates)
        if (lacking := sum_by(self.of_node, weights, self.n_zones) <= 1e-9).any():
            names = shorten(np.array(self.names)[np.flatnonzero(lacking)])
            if not (isinstance(rule, str) and rule in KEY_RULES):
                raise InputError(f"shift_keys gives no weight to any supplied bus of zone {names}")
            what = "controllable generation" if rule == "capacity" else "generation in the base case"
            study.note(f"A zone without {what} has equal shift keys for all its buses: {names}.")
            weights = np.where(lacking[self.of_node], flat, weights)
        return weights / sum_by(self.of_node, weights, self.n_zones)[self.of_node]

    def _own_keys(self, study: Study, given: ShiftKeys) -> Floats:
        if isinstance(given, str):
            if given not in study.net.bus:
                raise InputError(f"shift_keys must be one of {KEY_RULES} or a column of net.bus, not {given!r}")
            given = study.net.bus[given]
        given = given if isinstance(given, pd.Series) else pd.Series(list(given.values()), list(given), dtype=object)
        require_elements(study.net, "bus", given.index, "shift_keys")
        weights, unreadable = as_numbers(given.to_numpy())
        if (wrong := (weights < 0) | np.isinf(weights) | (False if unreadable is None else unreadable)).any():
            raise InputError("needs a number of at least 0 in shift_keys", table="bus", index=given.index[wrong])
        node = self.grid.bus_node[pd.Index(self.grid.bus).get_indexer(given.index)]
        return sum_by(node[node >= 0], np.nan_to_num(weights)[node >= 0], self.grid.n_nodes)


def drawn_by_no_unit(grid: Grid) -> Floats:
    """The injection at each node that comes from shunts. It counts as load."""
    return grid.injection_mw - grid.at_nodes(grid.units.sign * grid.units.p_mw)
