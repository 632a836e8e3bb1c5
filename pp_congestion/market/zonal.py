"""Zonal prices: the market sees each zone as one node, through the shift keys of its units.

This is the cluster pricing of Yoon, Ilic et al. (eq. 11-21), extended to unit limits and linear costs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints, matrix, sum_by
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.columns import as_words, require_elements
from pp_congestion.grid.model import Grid
from pp_congestion.market.clearing import Clearing, balanced, clear_nodal, clear_unconstrained, priced
from pp_congestion.market.exchange.options import Exchange
from pp_congestion.market.formulation import Market
from pp_congestion.optimize.engine import Engine, Infeasible, Solution
from pp_congestion.optimize.limits import FlowLimits
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.study import records
from pp_congestion.study.causes import MARKET
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.overloads import dc_overloads

ZoneOption: TypeAlias = str | Mapping[int, Any] | pd.Series | None


@dataclass(frozen=True)
class Zoning:
    """A partition of the buses."""

    label: pd.Series
    """Each bus's zone as the user names it, in the order of ``net.bus``."""
    of_node: Ints
    """Each node's zone, numbered from 0; -1 for nodes without a bus."""
    also_read: tuple[str, ...]
    """Where in the net it came from, for ``Study.store``."""


class Design(NamedTuple):
    """A market: its pricing, and the zones and options that this reads."""

    pricing: str
    zoning: Zoning | None = None
    exchange: Exchange = Exchange()


def has_zones(net: pandapowerNet) -> bool:
    """Whether ``zones=None`` finds a partition: the result of ``find_zones``, or several zones in ``net.bus``."""
    return _has_found_zones(net) or ("zone" in net.bus and _without_blanks(net.bus.zone).nunique() > 1)


def _without_blanks(zones: pd.Series) -> pd.Series:
    """Empty text is no zone. ``create_buses`` of pandapower 3.4 writes it for none."""
    return zones.mask(as_words(zones) == "")


def _has_found_zones(net: pandapowerNet) -> bool:
    return "zone" in net.get("res_zone", ())


def read_zones(net: pandapowerNet, grid: Grid, zones: ZoneOption) -> Zoning:
    """Read ``zones=``: a column of ``net.bus``, a mapping from bus to zone, or None.

    None takes the zones that ``find_zones`` has found, and without those ``net.bus.zone``.
    """
    column = None
    also_read: tuple[str, ...] = ()
    if zones is None and _has_found_zones(net):
        records.require(net, "zones", "find_zones")
        given, also_read = net.res_zone.zone, ("res_zone.zone",)
    elif zones is None or isinstance(zones, str):
        column = "zone" if zones is None else zones
        if column not in net.bus or _without_blanks(net.bus[column]).isna().all():
            problem = "holds no zones; call find_zones, or pass zones= as a column of net.bus or as {bus: zone}"
            raise InputError(problem, table="bus", column=column)
        given, also_read = net.bus[column], (f"bus.{column}",)
    elif isinstance(zones, Mapping | pd.Series):
        given = zones if isinstance(zones, pd.Series) else pd.Series(list(zones.values()), index=list(zones))
        require_elements(net, "bus", given.index, "zones")
        if given.index.has_duplicates:
            raise InputError("is named twice by zones", table="bus", index=given.index[given.index.duplicated()])
    else:
        raise InputError(f"zones must be a column of net.bus or a mapping from bus to zone, not {type(zones).__name__}")

    label, live = given.reindex(grid.bus), grid.bus_node >= 0
    try:
        codes = pd.factorize(_without_blanks(label))[0]
    except TypeError:
        raise InputError("zones must give each bus one number or name, as in {bus: zone}") from None
    if (missing := live & (codes < 0)).any():
        raise InputError("has no zone", table="bus", index=grid.bus[missing], column=column)
    of_node = np.full(grid.n_nodes, -1)
    of_node[grid.bus_node[live]] = codes[live]
    if len(torn := grid.bus_node[live & (of_node[grid.bus_node] != codes)]):
        problem = "closed switches make these buses one node, so they must be in one zone"
        raise InputError(problem, table="bus", index=grid.bus[grid.bus_node == torn[0]], column=column)
    return Zoning(label, of_node, also_read)


def with_inner_nodes(grid: Grid, zone: Ints) -> Ints:
    """Nodes without a bus, such as the star point of a trafo3w, join the zone of a neighbour: the hv side first."""
    zone, branches = zone.copy(), grid.branches
    for _ in range(2):
        for here, there in ((branches.from_node, branches.to_node), (branches.to_node, branches.from_node)):
            open_ = (zone[there] < 0) & (zone[here] >= 0)
            zone[there[open_]] = zone[here[open_]]
    return zone


class ZonalFactors:
    """The PTDF as a zonal market has it: power injected anywhere in a zone is spread by the zone's keys (eq. 17).

    A zone that lies in several islands is one zone in each of them.
    """

    def __init__(self, market: Market, zone_of_node: Ints) -> None:
        grid = market.grid
        self.model: DcModel = market.study.model
        self.zone = np.unique((zone_of_node + 1) * grid.n_islands + grid.island, return_inverse=True)[1]
        self.keys = shift_keys(market, self.zone)
        """Each node's share of its zone."""
        self._spread = matrix(self.keys, np.arange(grid.n_nodes), self.zone, (grid.n_nodes, self.zone.max() + 1))

    def mean(self, values: Floats) -> Floats:
        """Replace the nodes' values (last axis) by the mean of their zone, weighted by the keys."""
        return (values @ self._spread)[..., self.zone]

    def flow_change(self, injection_mw: Floats) -> Floats:
        """The change of every flow."""
        return self.model.flow_change(self._spread @ sum_by(self.zone, injection_mw, 0))

    def rows(self, branches: Ints) -> Floats:
        """The zonal PTDF of each node, shape (branches, nodes)."""
        return self.mean(self.model.rows(branches))


def shift_keys(market: Market, zone: Ints) -> Floats:
    """Each node's share of a change in its zone's net export, by the first rule that the zone allows.

    1. ``1 / cp2`` of the flexible units, if all of them have a quadratic cost (eq. 19);
    2. the width of their ranges, of which no more than the net's total load counts;
    3. without flexible units, the load;
    4. without load, equal shares.
    """
    traders, segments, n_nodes = market.traders, market.curves.segments, market.grid.n_nodes
    flexible = traders.flexible & (traders.et != "dcline")
    quadratic = sum_by(segments.owner, segments.quadratic, len(traders))
    curved = flexible & (quadratic > 0)
    has_linear = sum_by(zone[traders.node], flexible & ~curved, zone.max() + 1) > 0
    load_mw = np.maximum(traders.schedule_mw, 0.0) * (traders.sign < 0) * (traders.et != "dcline")
    rules = (
        np.divide(1.0, quadratic, out=np.zeros(len(traders)), where=curved & ~has_linear[zone[traders.node]]),
        flexible * np.minimum(traders.max_p_mw - traders.min_p_mw, max(load_mw.sum(), 1.0)),
        load_mw,
    )
    keys = np.ones(n_nodes)
    for weights in reversed(rules):
        at_nodes = sum_by(traders.node, weights, n_nodes)
        keys = np.where(sum_by(zone, at_nodes, 0)[zone] > 0, at_nodes, keys)
    return keys / sum_by(zone, keys, 0)[zone]


def clear_zonal(
    study: Study | Market,
    zone_of_node: Ints,
    *,
    overload_price: float | None = None,
    unconstrained: Clearing | None = None,
    reference: Floats | None = None,
) -> Clearing:
    """The cheapest dispatch with one price in each zone, under the limits as the shift keys predict them.

    The prediction starts from the flows of the ``unconstrained`` clearing. Hard limits that no exchange
    between the zones can meet are left to redispatch. ``reference`` is passed to ``Clearing.referred_to``.
    """
    check_overload_price(overload_price)
    market = study if isinstance(study, Market) else Market(study)
    limits, solution, balance = zonal_limits(
        market, zone_of_node, unconstrained or clear_unconstrained(market), overload_price
    )
    return zonally_priced(priced(market, solution, balance).referred_to(reference), limits)


def zonally_priced(nodal: Clearing, limits: FlowLimits) -> Clearing:
    """The clearing with the mean price in each zone of the ``zonal_limits``."""
    assert isinstance(limits.factors, ZonalFactors)
    return replace(nodal, price=limits.factors.mean(nodal.price))


def zonal_limits(
    market: Market, zone_of_node: Ints, base: Clearing, overload_price: float | None
) -> tuple[FlowLimits, Solution, Ints]:
    """The limits that the zones' exchanges can meet, the optimum under them, and the rows of its balance."""
    study, branches, factors = market.study, market.grid.branches, ZonalFactors(market, zone_of_node)
    limit_mw = np.stack([branches.limit_mw, branches.limit_nminus1_mw])
    ends = zone_of_node[[branches.from_node, branches.to_node]]
    is_tie = (ends[0] != ends[1]) & (ends >= 0).all(axis=0)
    while True:
        problem, balance = balanced(market)
        limits = FlowLimits(study.screen, market.effect, factors=factors)
        limits.flow_mw, limits.unit_injection_mw = base.flow_mw, base.unit_injection_mw
        limits.anchor(base.x)
        limits.limit_mw, limits.limit_nminus1_mw = limit_mw
        try:
            solution = Engine(problem, [limits], overload_price=overload_price, progress=study.progress).solve()
            break
        except Infeasible as failure:
            left = dc_overloads(study.screen, *limits.state(failure.x))
            left = left[np.isfinite(limit_mw[(left.outage >= 0).astype(int), left.branch])]
            if failure.x is None or not len(left):
                raise study.diagnose(failure, problem, limits, what="zonal dispatch", means=MARKET) from None
        if is_tie[left.branch].all():
            clear_nodal(market)  # raises if the grid is to blame and not the keys
        else:
            left = left[~is_tie[left.branch]]
        limit_mw[(left.outage >= 0).astype(int), left.branch] = np.inf

    if len(dropped := np.flatnonzero((limit_mw != [branches.limit_mw, branches.limit_nminus1_mw]).any(axis=0))):
        names = shorten(f"{branches.et[b]} {branches.element[b]}" for b in dropped)
        study.note(f"No exchange between the zones meets the limits of {names}, so the market ignores them.")
    return limits, solution, balance
