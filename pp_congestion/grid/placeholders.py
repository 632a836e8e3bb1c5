"""Recognise the numbers that case files and converters write where a branch has no rating.

Only these exact values count. A rule such as "above 100 kA" would hit real ratings where base voltages are made up.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints, Texts, texts
from pp_congestion.grid.columns import labels, numbers
from pp_congestion.grid.model import Ratings, table_of

LIMIT_COLUMNS = ("max_loading_percent", "max_loading_percent_nminus1", "max_loading_nminus1_percent")

_MVA = (9900.0, 9999.0, 99999.0)
"""MATPOWER's older cases; its Polish cases and from_pypowsybl; from_ppc and PGLib."""
_KA = (9.999, 99.999, 999.0, 9999.0, 99999.0)
"""Fields of nines in amperes, as in UCTE files; from_jao; from_ucte, from_cim and from_pypowsybl; from_ppc."""
_TOO_LOW_MVA = 99.999
"""from_ppc's 99999 over 1,000, as pandapower's PEGASE and RTE cases hold it. Real flows exceed it."""


@dataclass(frozen=True)
class _Quantity:
    """A figure of each row of a table in which placeholders show."""

    code: str
    """The Python that computes it, rounded as ``values`` are."""
    values: Floats
    placeholders: tuple[float, ...]
    wording: str
    is_max_p: bool = False


@dataclass(frozen=True)
class _Match:
    """The branches of one type that share a placeholder."""

    table: str
    quantity: _Quantity
    value: float
    rows: Ints


def placeholder_ratings(net: pandapowerNet, branches: Ratings) -> Texts:
    """For each branch, the placeholder that limits it, such as ``"sn_mva 99.999"``; ``""`` if there is none.

    An unlimited branch has none, nor has one whose placeholder is replaced by a real ``max_p_mw``.
    """
    found = texts("", len(branches))
    for match in _matches(net, branches):
        found[match.rows] = match.quantity.wording.format(match.value)
    return found


def is_boundless(net: pandapowerNet, branches: Ratings) -> Bools:
    """Which branches have a placeholder so high that they are in effect not watched."""
    boundless = np.zeros(len(branches), bool)
    for match in _matches(net, branches):
        boundless[match.rows] = match.value != _TOO_LOW_MVA or not match.table.startswith("trafo")
    return boundless | (np.isfinite(branches.limit_mva[0]) & (branches.limit_mva[0] > 1e20))


def placeholder_fix(net: pandapowerNet, branches: Ratings, rows: Ints | Bools) -> str:
    """One line of Python that lifts the limit of the placeholders among ``rows``; ``""`` if there are none.

    It selects by value, so it stays short and also lifts the table's other branches with the same placeholder.
    """
    statements = []
    for match in _matches(net, branches[rows]):
        table, where = match.table, f"{match.quantity.code} == {match.value:g}"
        if not match.quantity.is_max_p and "max_p_mw" in net[table]:
            where = f"({where}) & net.{table}.max_p_mw.isna()"
        statements.append(f"net.{table}.loc[{where}, {_limit_columns(net, table)}] = 0")
    return "; ".join(dict.fromkeys(statements))


def _limit_columns(net: pandapowerNet, table: str) -> str:
    """The columns that hold a table's limits in percent, as Python for ``.loc``."""
    names = [f'"{name}"' for name in LIMIT_COLUMNS if name == LIMIT_COLUMNS[0] or name in net[table]]
    return names[0] if len(names) == 1 else f"[{', '.join(names)}]"


def _matches(net: pandapowerNet, branches: Ratings) -> Iterator[_Match]:
    if not len(branches):
        return
    limited = np.isfinite(np.minimum(branches.max_percent, branches.max_percent_nminus1))
    starts = np.flatnonzero(np.r_[True, branches.et[1:] != branches.et[:-1]])
    run_types, run_lengths = branches.et[starts], np.diff(starts, append=len(branches))
    for et in dict.fromkeys(run_types):
        table, own = table_of(et), np.flatnonzero(np.repeat(run_types == et, run_lengths) & limited)
        if et == "xward" or not len(own):
            continue
        position = net[table].index.get_indexer(branches.element[own])
        left = np.ones(len(own), bool)
        for quantity in _quantities(net, et):
            applies, values = branches.by_p[own] == quantity.is_max_p, quantity.values[position]
            for value in quantity.placeholders:
                hit = (values == value) & applies & left
                if hit.any():
                    left &= ~hit
                    yield _Match(table, quantity, value, own[hit])


def _quantities(net: pandapowerNet, et: str) -> Iterator[_Quantity]:
    table = table_of(et)

    def column(name: str, placeholders: tuple[float, ...]) -> _Quantity:
        code, values = f"net.{table}.{name}.round(4)", numbers(net, table, name).round(4)
        return _Quantity(code, values, placeholders, f"{name} {{:g}}", is_max_p=name == "max_p_mw")

    if "max_p_mw" in net[table]:
        yield column("max_p_mw", _MVA)
    if table == "line":
        yield column("max_i_ka", _KA)
        kv = numbers(net, "bus", "vn_kv")[net.bus.index.get_indexer(labels(net, "line", "to_bus"))]
        code = "(3**0.5 * net.line.max_i_ka * net.line.to_bus.map(net.bus.vn_kv)).round(1)"
        yield _Quantity(code, (3**0.5 * numbers(net, "line", "max_i_ka") * kv).round(1), _MVA, "{:,.0f} MVA")
    elif table == "trafo":
        yield column("sn_mva", (_TOO_LOW_MVA, *_MVA))
        ka = numbers(net, "trafo", "sn_mva") / numbers(net, "trafo", "vn_hv_kv") / 3**0.5
        yield _Quantity("(net.trafo.sn_mva / net.trafo.vn_hv_kv / 3**0.5).round(2)", ka.round(2), (999.0,), "{:g} kA")
    elif table == "trafo3w":
        yield column(f"sn_{et[-2:]}_mva", (_TOO_LOW_MVA, *_MVA))
    elif table == "switch":
        yield column("in_ka", _KA)
