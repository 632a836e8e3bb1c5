"""Label pandapower's internal branches, and read what their loading is measured against."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV

from pp_congestion.arrays import Bools, Floats, Ints, texts
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import flags, labels, numbers, raw
from pp_congestion.grid.model import Ratings

_BREAKER_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_NMINUS1_COLUMNS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")


def read_ratings(net: pandapowerNet, *, check: bool = False) -> Ratings:
    """The ratings of all internal branches of a converted net in their order, and then those of the breakers.

    ``check`` refuses live ones that are unusable.
    """
    ppc = net._ppc
    end_kv = ppc["bus"][ppc["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64), BASE_KV]
    checked, parts = ppc["internal"]["branch_is"] & check, [_no_ratings()]
    for table, (start, stop) in sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        for et, rows in _sections(table, np.arange(start, stop)):
            own = np.flatnonzero(net._impedance_bb_switches) if table == "switch" else np.arange(len(rows))
            parts.append(_read(net, table, et, own, rows, end_kv[rows], checked[rows]))
    for own, rows, measured in _breakers(net):
        parts.append(_read(net, "switch", "switch", own, rows, np.where(measured, end_kv[rows], np.inf), checked[rows]))
    joined = Ratings.join(parts)
    return replace(joined, entry=np.arange(len(joined)))


def _no_ratings() -> Ratings:
    none, never, nothing = np.arange(0), np.zeros(0, bool), np.zeros(0)
    return Ratings(texts("", 0), none, none, none, np.zeros((0, 2)), never, never, nothing, nothing)


def _breakers(net: pandapowerNet) -> Iterator[tuple[Ints, Ints, Bools]]:
    """The closed, rated switches of each kind of branch: their positions, their branches' rows, the ends that count.

    As in ``res_switch``, a line's switch sees the line's larger current, and a transformer's that of its side.
    """
    if not len(net.switch) or not (rated := numbers(net, "switch", "in_ka") > 0).any():
        return
    rated &= flags(net, "switch", "closed")
    for code, table in _BREAKER_TABLES.items():
        if not len(own := np.flatnonzero(rated & (raw(net.switch, "et") == code))):
            continue
        position = net[table].index.get_indexer(labels(net, "switch", "element")[own])
        rows, measured = net._pd2ppc_lookups["branch"][table][0] + position, np.ones((len(own), 2), bool)
        if table != "line":
            bus = labels(net, "switch", "bus")[own]
            at_hv = bus == labels(net, table, "hv_bus")[position]
            measured = np.column_stack([at_hv, ~at_hv])
            if table == "trafo3w":
                rows += len(net.trafo3w) * np.where(at_hv, 0, 1 + (bus == labels(net, table, "lv_bus")[position]))
        yield own, rows, measured


def _sections(table: str, rows: Ints) -> Iterator[tuple[str, Ints]]:
    if table == "trafo3w":
        yield from zip(("trafo3w_hv", "trafo3w_mv", "trafo3w_lv"), np.split(rows, 3), strict=True)
    else:
        yield table, rows


def _read(net: pandapowerNet, table: str, et: str, own: Ints, rows: Ints, end_kv: Floats, checked: Bools) -> Ratings:
    """The ratings of the elements at the positions ``own`` of a table, which are the internal branches ``rows``."""

    def column(name: str, default: float = np.nan) -> Floats:
        return numbers(net, table, name, default)[own]

    def check(wrong: Bools, name: str, problem: str) -> None:
        if (wrong & checked).any():
            raise InputError(problem, table=table, index=labels(net, table)[own][wrong & checked], column=name)

    end_mva = np.full((len(rows), 2), np.inf)
    by_current = table in ("line", "switch") or net._options["trafo_loading"] == "current"
    if table == "line":
        end_mva = np.sqrt(3) * end_kv * (column("max_i_ka") * column("df") * column("parallel"))[:, None]
    elif table == "switch":
        end_mva = np.sqrt(3) * end_kv * column("in_ka", np.inf)[:, None]
    elif table == "trafo":
        for end, side in enumerate(("hv", "lv")):
            ratio = end_kv[:, end] / column(f"vn_{side}_kv") if by_current else 1.0
            end_mva[:, end] = column("sn_mva") * column("df") * column("parallel") * ratio
    elif table == "trafo3w":
        side = et[-2:]
        end = 0 if side == "hv" else 1
        end_mva[:, end] = column(f"sn_{side}_mva") * (end_kv[:, end] / column(f"vn_{side}_kv") if by_current else 1)

    max_p_mw = column("max_p_mw")
    check(max_p_mw <= 0, "max_p_mw", "must be positive; NaN keeps the rating")
    by_p = max_p_mw > 0
    end_mva[by_p] = max_p_mw[by_p, None]

    percent = after = column("max_loading_percent", 100.0)
    check(percent < 0, "max_loading_percent", "must not be negative; 0 means unlimited")
    for name in reversed(_NMINUS1_COLUMNS):
        given = column(name)
        check(given < 0, name, "must not be negative; 0 means unlimited")
        after = np.where(np.isnan(given), after, given)

    unusable = ~(end_mva > 0).all(axis=1)
    advice = "must be positive; set max_loading_percent to 0 for a branch without a limit"
    check(unusable & ((percent > 0) | (after > 0)), "in_ka" if table == "switch" else "max_i_ka", advice)
    end_mva[unusable] = np.inf
    return Ratings(
        et=texts(et, len(rows)),
        element=labels(net, table)[own],
        row=rows,
        entry=rows,
        end_mva=end_mva,
        by_current=by_current & ~by_p,
        by_p=by_p,
        max_percent=np.where(percent > 0, percent, np.inf),
        max_percent_nminus1=np.where(after > 0, after, np.inf),
    )
