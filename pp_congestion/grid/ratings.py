"""Label pandapower's internal branches, and read what their loading is measured against."""

from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV

from pp_congestion.arrays import Bools, Floats, Ints, texts
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import labels, numbers
from pp_congestion.grid.model import Ratings

_NMINUS1_COLUMNS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")


def read_ratings(net: pandapowerNet, *, check: bool = False) -> Ratings:
    """The ratings of all internal branches of a converted net. ``check`` refuses live ones that are unusable."""
    ppc = net._ppc
    end_kv = ppc["bus"][ppc["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64), BASE_KV]
    parts = [Ratings(texts("", 0), *_unrated(np.arange(0)))]
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        for et, rows in _sections(table, np.arange(start, stop)):
            live = ppc["internal"]["branch_is"][rows] & check
            parts.append(_read(net, table, et, rows, end_kv[rows], live))
    joined = Ratings.join(parts)
    return joined[np.argsort(joined.row)]


def _unrated(rows: Ints) -> tuple[Ints, Ints, Floats, Bools, Bools, Floats, Floats]:
    never, unlimited = np.zeros(len(rows), bool), np.full(len(rows), np.inf)
    return rows, rows, np.full((len(rows), 2), np.inf), never, never, unlimited, unlimited


def _sections(table: str, rows: Ints) -> Iterator[tuple[str, Ints]]:
    if table == "trafo3w":
        yield from zip(("trafo3w_hv", "trafo3w_mv", "trafo3w_lv"), np.split(rows, 3), strict=True)
    else:
        yield table, rows


def _read(net: pandapowerNet, table: str, et: str, rows: Ints, end_kv: Floats, checked: Bools) -> Ratings:
    own = np.flatnonzero(net._impedance_bb_switches) if table == "switch" else np.arange(len(rows))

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
        end_mva=end_mva,
        by_current=by_current & ~by_p,
        by_p=by_p,
        max_percent=np.where(percent > 0, percent, np.inf),
        max_percent_nminus1=np.where(after > 0, after, np.inf),
    )
