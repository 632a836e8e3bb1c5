"""Cut the stored flow-based domain along the net positions of one or two zones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, check_choice, shorten
from pp_congestion.grid.columns import numbers
from pp_congestion.study.records import Record, records, require, stale_reason

FAR_MW, TOUCH_MW, SOLVER_MW, FLAT = 1e7, 1e-6, 1e-3, 1e-9
HELD = {"market": "the market's point", "base_case": "the base case", "zero": "no exchange"}
_OPTIONS = ("outages", "shift_keys", "frm", "min_ram", "threshold", "critical", "base_case")


class EmptySliceError(InputError):
    """The plane misses the domain."""


class Polygon(NamedTuple):
    """Corners, anticlockwise, and the row along the edge from each to the next. The frame's edges have -1."""

    corners: Floats
    rows: Ints

    @property
    def ends(self) -> Floats:
        """The other end of each edge."""
        return np.roll(self.corners, -1, axis=0)

    def within(self, low: Floats, high: Floats) -> "Polygon":
        """The part in a smaller frame."""
        polygon = self
        for normal, room_mw in zip(np.vstack([-np.eye(2), np.eye(2)]), np.r_[-low, high], strict=True):
            polygon = _cut(polygon, normal, room_mw, -1)
        return polygon


@dataclass(frozen=True)
class Slice:
    """The rows of ``res_domain`` as ``normal x (x, y) <= room_mw``. Hubs are positions in ``res_domain_zone``."""

    axes: list[int]
    """The hubs along x and y. With one, the slice is an interval and no row depends on y."""
    balance: int
    others: Ints
    """The other hubs of the island."""
    held: str
    normal: Floats
    room_mw: Floats
    held_mw: Floats
    points: dict[str, Floats]
    """The position of every hub in the base case, and in the market if there is one."""
    market_differs: list[str]
    """The options in which that market's domain differs from the stored one."""
    is_partial: bool

    def place(self, positions_mw: Floats) -> Floats:
        """The x and y of a point."""
        return np.append(positions_mw[self.axes], 0.0)[:2]

    def holds(self, positions_mw: Floats) -> bool:
        """Whether a point lies in the plane."""
        return bool(np.allclose(positions_mw[self.others], self.held_mw[self.others], rtol=0, atol=SOLVER_MW))

    def polygon(self) -> Polygon:
        """Cut a huge frame by the row that its corners pass furthest, until they pass none."""
        reach = np.array([FAR_MW, FAR_MW if len(self.axes) == 2 else 1.0])
        polygon = Polygon(reach * [(-1, -1), (1, -1), (1, 1), (-1, 1)], np.full(4, -1))
        size, left = np.hypot(*self.normal.T), np.arange(len(self.room_mw))
        size[size == 0] = 1.0
        normal, room_mw = self.normal / size[:, None], self.room_mw / size
        while len(polygon.rows):
            over_mw = (normal[left] @ polygon.corners.T).max(axis=1) - room_mw[left]
            left, over_mw = left[over_mw > TOUCH_MW], over_mw[over_mw > TOUCH_MW]
            if not len(left):
                break
            row = left[over_mw.argmax()]
            polygon, left = _cut(polygon, normal[row], room_mw[row], row), left[left != row]
        return polygon


def _cut(polygon: Polygon, normal: Floats, room_mw: float, row: int) -> Polygon:
    over_mw = polygon.corners @ normal - room_mw
    over_mw[np.abs(over_mw) <= TOUCH_MW] = 0.0
    corners, rows = [], []
    edges = zip(polygon.corners, polygon.ends, polygon.rows, over_mw, np.roll(over_mw, -1), strict=True)
    for start, end, own, here, there in edges:
        if here <= 0:
            corners.append(start)
            rows.append(row if here == 0 and there > 0 else own)
        if here * there < 0:
            corners.append(start + here / (here - there) * (end - start))
            rows.append(row if here < 0 else own)
    return Polygon(np.reshape(corners, (-1, 2)), np.array(rows, np.int64))


def cut_domain(net: pandapowerNet, x: Any, y: Any, balance: Any, held: str | None) -> Slice:
    """The slice for the arguments of ``plot_domain``."""
    check_choice("held", held, (None, *HELD))
    record = require(net, "domain", "flow_based_domain")
    hubs = net.res_domain_zone
    points, market = {"base_case": hubs.net_position_mw.to_numpy(float)}, _market(net)
    if market:
        points["market"] = _market_positions(net)
    *axes, taker = _choose(hubs, {"x": x, "y": y, "balance": balance}, [*points.values()][-1])
    held = held or [*points][-1]
    if held == "market" and not market:
        raise InputError("held='market' needs current results of clear_market(pricing='flow_based') in the same zones")
    range_mw = hubs[["min_net_position_mw", "max_net_position_mw"]].to_numpy(float).T
    nearest_mw = np.fmin(np.fmax(0.0, range_mw[0]), range_mw[1])  # a dcline may have to run
    held_mw = points.get(held, np.where(hubs.zone.isna(), nearest_mw, 0.0))

    island = np.flatnonzero(hubs.island == hubs.island.iloc[taker])
    others, ptdf = np.setdiff1d(island, [*axes, taker]), net.res_domain_ptdf.to_numpy(float).reshape(-1, len(hubs))
    against = ptdf - ptdf[:, [taker]]
    normal = np.zeros((len(ptdf), 2))
    normal[:, : len(axes)] = np.where(np.abs(against[:, axes]) > FLAT, against[:, axes], 0.0)
    room_mw = net.res_domain.ram_mw.to_numpy(float) - against[:, others] @ held_mw[others]
    room_mw[np.abs(ptdf[:, island]).max(axis=1) <= FLAT] = np.inf  # the rows of other islands
    used_mw = normal[:, : len(axes)] @ held_mw[axes]  # a market keeps its rows only to the solver's tolerance
    room_mw = np.where(used_mw < room_mw + SOLVER_MW, np.maximum(room_mw, used_mw), room_mw)
    return Slice(
        axes=axes,
        balance=taker,
        others=others,
        held=held,
        normal=normal,
        room_mw=room_mw,
        held_mw=held_mw,
        points=points,
        market_differs=[name for name in _OPTIONS if market and market.options.get(name) != record.options.get(name)],
        is_partial=record.options.get("is_partial", False),
    )


def _choose(hubs: pd.DataFrame, given: dict[str, Any], positions_mw: Floats) -> list[int]:
    """The hubs along the axes, and last the one that takes the balance."""
    named = {role: _find(hubs, role, zone) for role, zone in given.items() if zone is not None}
    if len(set(named.values())) < len(named):
        raise InputError("x, y and balance must be different zones")
    islands, is_zone = hubs.island.to_numpy(), hubs.zone.notna().to_numpy()
    if len(own := set(islands[list(named.values())])) > 1:
        raise InputError("x, y and balance must lie in one island, as the net positions of each island sum to 0")
    island = own.pop() if own else np.bincount(islands[is_zone].astype(int)).argmax()
    zones = np.flatnonzero(is_zone & (islands == island)).tolist()
    if len(zones) < 2:
        raise InputError(f"zone {hubs.hub.iloc[zones[0]]} is the only one in its island, so there is no slice to draw")
    if len(zones) == 2 and "y" in named:  # the second zone mirrors the first
        named["balance" if "balance" not in named else "x"] = named.pop("y")
    if len(zones) > 3:
        zones.sort(key=lambda zone: -round(abs(float(positions_mw[zone])), 3))
    free = iter(zone for zone in zones if zone not in named.values())
    roles = ("x", "y", "balance") if len(zones) > 2 else ("x", "balance")
    return [named[role] if role in named else next(free) for role in roles]


def _find(hubs: pd.DataFrame, role: str, zone: Any) -> int:
    own = [k for k, name in enumerate(hubs.hub) if str(name) == str(zone)]
    own = own or [k for k, label in enumerate(hubs.zone) if np.isscalar(zone) and pd.notna(label) and label == zone]
    if len(own) != 1 or pd.isna(hubs.zone.iloc[own[0]]):
        why = "lies in several islands" if len(own) > 1 else "is the end of a dcline" if own else "is no zone"
        names = shorten(map(repr, hubs.hub[hubs.zone.notna()]), 20)
        raise InputError(f"{role}={zone!r} {why}; choose from {names}")
    return own[0]


def _market(net: pandapowerNet) -> Record | None:
    """The current flow-based market, if it has the domain's zones, as far as the ends of the stored rows tell."""
    market = records(net).get("market")
    if market is None or market.options["pricing"] != "flow_based" or stale_reason(net, market):
        return None
    own, theirs = net.res_domain_zone.dropna(subset="zone"), net.res_market_zone
    if own.zone.tolist() != theirs.zone.tolist() or own.island.tolist() != theirs.island.tolist():
        return None
    rows = net.res_domain
    for et, *ends in (("line", "from_bus", "to_bus"), ("trafo", "hv_bus", "lv_bus")) if len(rows) else ():
        branches = rows[(rows.et == et) & (rows.direction > 0) & (rows.max_z2z_ptdf > FLAT)].drop_duplicates("element")
        for end, column in zip(ends, ("hub_from", "hub_to"), strict=True):
            zones = net.res_market_bus.zone.reindex(net[et][end].loc[branches.element])
            if zones.tolist() != branches[column].tolist():
                return None
    return market


def _market_positions(net: pandapowerNet) -> Floats:
    """The zones' net positions, and what each dcline between them injects at its ends."""
    units, positions_mw = net.res_market_unit, net.res_market_zone.net_position_mw.tolist()
    sent_mw = units[units.et == "dcline"].set_index("element").p_mw
    for name in net.res_domain_zone.hub.iloc[len(positions_mw) :: 2]:
        element = int(name.split()[1])
        p_mw, at = sent_mw[element], net.dcline.index.get_loc(element)
        loss_percent, loss_mw = (numbers(net, "dcline", column)[at] for column in ("loss_percent", "loss_mw"))
        ends = [-abs(p_mw), abs(p_mw) * (1 - loss_percent / 100) - loss_mw]
        positions_mw += ends if p_mw > 0 else ends[::-1]
    return np.array(positions_mw, float)
