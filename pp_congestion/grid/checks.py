"""Refuse nets that pandapower would solve wrongly, or on which it would fail without naming a cause."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Ints
from pp_congestion.errors import InputError
from pp_congestion.grid.columns import dead_rows, flags, labels, numbers, raw_at, refuse, words
from pp_congestion.grid.options import base_value
from pp_congestion.grid.schema import BUS_COLUMNS, ELEMENTS, UNSUPPORTED

_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_RULES = {
    (table, ac): [(name, column.rule) for name, column in columns.items() if column.rule and column.ac == ac]
    for table, columns in ELEMENTS.items()
    for ac in (False, True)
}


class Fault(NamedTuple):
    """The rows of a table, live or dead, whose value in a column pandapower cannot use."""

    column: str
    rows: Bools
    problem: str


def require_solvable(net: pandapowerNet) -> None:
    """Raise an InputError that names the first thing that stands in the way of a DC power flow."""
    require_net(net)
    _check_base(net, "sn_mva")
    for table in UNSUPPORTED:
        if len(net.get(table, ())) and (live := ~dead_rows(net, table)).any():
            advice = "take it out of service" + ("" if table == "tcsc" else ", or model the link as a dcline")
            raise InputError(f"a {table} cannot be modelled; {advice}", table=table, index=net[table].index[live])
    for table in ELEMENTS:
        if len(net[table]):
            _check_layout(net, table)
            _refuse_live(net, table, dc_faults(net, table))
    if len(net.switch):
        _check_switches(net)
    slack_gens = flags(net, "gen", "slack") & flags(net, "gen", "in_service")
    if not (slack_gens.any() or flags(net, "ext_grid", "in_service").any()):
        raise no_slack()


check_net = require_solvable
"""Its name in the first release."""


def require_net(net: pandapowerNet) -> None:
    """Refuse anything but a pandapower net."""
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")


def check_ac_data(net: pandapowerNet) -> None:
    """Refuse missing values that only an AC power flow reads."""
    _check_base(net, "f_hz")
    for table in ELEMENTS:
        if len(net[table]):
            _refuse_live(net, table, ac_faults(net, table))


def no_slack() -> InputError:
    """The error for a net in which nothing balances the power."""
    return InputError(
        "the net has no slack: it needs an ext_grid, or a gen with slack=True, in service on a bus in service",
        table="ext_grid",
    )


def dc_faults(net: pandapowerNet, table: str) -> Iterator[Fault]:
    """What a DC power flow cannot use in an element table."""
    for column in BUS_COLUMNS.get(table, ()):
        yield Fault(column, unknown_buses(net, labels(net, table, column)), "names a bus that does not exist")
    yield from _broken_rules(net, table, ac=False)
    if table in ("trafo", "trafo3w"):
        yield from _transformer_faults(net, table)
    if table == "shunt":
        yield from _lookup_faults(net, table, "step_dependency_table", "id_characteristic_table")


def ac_faults(net: pandapowerNet, table: str) -> Iterator[Fault]:
    """What only an AC power flow cannot use in an element table."""
    yield from _broken_rules(net, table, ac=True)
    if table == "load":
        for power in "pq":
            impedance, current = (f"const_{part}_{power}_percent" for part in "zi")
            total = numbers(net, table, impedance, 0.0) + numbers(net, table, current, 0.0)
            yield Fault(impedance, total > 100, f"must not add up to more than 100 with {current}")


def unknown_buses(net: pandapowerNet, buses: Ints) -> Bools:
    """Which of the labels ``net.bus`` lacks."""
    index = net["bus"].index
    if index.is_monotonic_increasing and index.is_unique and len(index) and index[-1] - index[0] == len(index) - 1:
        return (buses < index[0]) | (buses > index[-1])
    return index.get_indexer(buses) < 0


def _refuse_live(net: pandapowerNet, table: str, faults: Iterator[Fault]) -> None:
    for column, rows, problem in faults:
        if rows.any():
            refuse(net, table, rows & ~dead_rows(net, table), column, problem)


def _check_base(net: pandapowerNet, name: str) -> None:
    if not 0 < base_value(net, name) < np.inf:
        raise InputError(f"net.{name} must be a positive number, not {net.get(name)!r}")


def _check_layout(net: pandapowerNet, table: str) -> None:
    frame = net[table]
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.columns, pd.MultiIndex):
        raise InputError("must be a DataFrame with one row of column labels", table=table)
    if frame.index.dtype.kind not in "iu" or labels(net, table).min() < 0:
        raise InputError("the index must consist of whole numbers that are not negative", table=table)
    if not frame.index.is_unique:
        refuse(net, table, frame.index.duplicated(), None, "the index occurs twice")
    for column in BUS_COLUMNS.get(table, ()):
        if column not in frame.columns:
            raise InputError("is missing", table=table, column=column)
    state = "closed" if table == "switch" else "in_service"
    refuse(net, table, np.isnan(numbers(net, table, state)), state, "must be True or False")


def _broken_rules(net: pandapowerNet, table: str, *, ac: bool) -> Iterator[Fault]:
    frame = net[table]
    position = {name: at for at, name in enumerate(frame.columns.tolist())}
    for name, rule in _RULES[table, ac]:
        if name in position or not np.isnan(rule.neutral):
            values = raw_at(frame, position[name]) if name in position else None
            if not (isinstance(values, np.ndarray) and values.dtype.kind == "f"):
                values = numbers(net, table, name)
            yield Fault(name, ~rule.holds(values), rule.problem)


def _transformer_faults(net: pandapowerNet, table: str) -> Iterator[Fault]:
    tabulated = flags(net, table, "tap_dependency_table")
    for winding in ("",) if table == "trafo" else ("_hv", "_mv", "_lv"):
        whole, real = f"vk{winding}_percent", f"vkr{winding}_percent"
        beyond = np.abs(numbers(net, table, real)) > np.abs(numbers(net, table, whole))
        yield Fault(real, beyond & ~tabulated, f"must not exceed {whole}")
    for tap in ("tap", "tap2"):
        if f"{tap}_step_degree" in net[table].columns:
            degree, percent = (numbers(net, table, f"{tap}_step_{unit}", 0.0) != 0 for unit in ("degree", "percent"))
            if (both := degree & percent & ~tabulated).any():
                both &= words(net, table, f"{tap}_changer_type") == "Ideal"
                both &= pd.notna(words(net, table, f"{tap}_side"))
                problem = f"an ideal phase shifter has either this or {tap}_step_degree"
                yield Fault(f"{tap}_step_percent", both, problem)
    yield from _lookup_faults(net, table, "tap_dependency_table", "id_characteristic_table")


def _lookup_faults(net: pandapowerNet, table: str, switch: str, key: str) -> Iterator[Fault]:
    if (asks := flags(net, table, switch)).any():
        source = f"{table.removesuffix('3w')}_characteristic_table"
        known = labels(net, source, "id_characteristic") if len(net.get(source, ())) else np.arange(0)
        unknown = ~np.isin(labels(net, table, key), known)
        yield Fault(key, asks & unknown, f"must be an id_characteristic of net.{source}, as {switch} is set")


def _check_switches(net: pandapowerNet) -> None:
    et, element = words(net, "switch", "et"), labels(net, "switch", "element")
    unnamed = np.ones(len(et), bool)
    for code, table in _SWITCHED.items():
        own = et == code
        unknown = own & (net[table].index.get_indexer(element) < 0)
        refuse(net, "switch", unknown, "element", f"names a {table} that does not exist")
        unnamed &= ~own
    refuse(net, "switch", unnamed, "et", f"must be one of {', '.join(_SWITCHED)}")
