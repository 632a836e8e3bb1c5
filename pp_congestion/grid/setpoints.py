"""Write set points and outages into a net's element tables."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Complexes, Floats, Ints, sum_by
from pp_congestion.grid.columns import numbers, require_elements
from pp_congestion.grid.model import Elements, Grid
from pp_congestion.grid.scratch import scratch_copy


@dataclass(frozen=True)
class SetPoints(Elements):
    """New values for ``p_mw`` of units and dclines, and for ``tap_pos`` of trafos. NaN writes nothing.

    An ``et`` such as ``"sgen.q_mvar"`` names another column.
    """

    value: Floats

    @classmethod
    def from_table(cls, table: pd.DataFrame, column: str = "p_set_mw") -> "SetPoints":
        """Read them from a result table with the columns ``et`` and ``element``."""
        if not len(table):
            return cls(np.zeros(0, object), np.zeros(0, np.int64), np.zeros(0))
        return cls(table.et.to_numpy(object), table.element.to_numpy(np.int64), table[column].to_numpy(float))


def unit_set_points(grid: Grid, rows: Ints, p_mw: Floats, *, always: bool = False) -> SetPoints:
    """The ``p_mw`` to write so that the units give ``p_mw`` actual MW; NaN where nothing is to be written.

    A slack follows from the power flow. A slack gen's ``p_mw`` is kept up to date all the same, unless it
    shares its bus with another slack: there the value would change how they share. ``always`` also writes
    a value that the net has already.
    """
    units = grid.units
    slacks_at_node = sum_by(units.node[units.slack], None, grid.n_nodes)
    shares_bus = units.slack & (slacks_at_node[units.node] > 1)
    writable = ((units.et != "ext_grid") & (units.scaling != 0) & ~shares_bus)[rows] & (
        always | (p_mw != units.p_mw[rows])
    )
    value = np.divide(p_mw, units.scaling[rows], out=np.full(len(rows), np.nan), where=writable)
    return SetPoints(units.et[rows], units.element[rows], value)


def write_set_points(net: pandapowerNet, points: SetPoints) -> None:
    """Change the net in place: all of the set points or, if one names an unknown element, none."""
    points = points[~np.isnan(points.value)]
    changes = []
    for kind in dict.fromkeys(points.et):
        own, (et, _, column) = points[points.et == kind], kind.partition(".")
        column = column or ("tap_pos" if et == "trafo" else "p_mw")
        rows = net[et].index.get_indexer(own.element)
        if (rows < 0).any():
            require_elements(net, et, own.element, "the results")
        values = numbers(net, et, column)
        values[rows] = own.value
        changes.append((et, column, values))
    for et, column, values in changes:
        net[et][column] = values


def moved_copy(net: pandapowerNet, points: SetPoints | None) -> pandapowerNet:
    """A working copy of the net with the set points written."""
    work = scratch_copy(net)
    if points is not None:
        write_set_points(work, points)
    return work


def with_sgens(net: pandapowerNet, buses: Ints, s_mva: Complexes) -> pandapowerNet:
    """A net with further sgens that inject ``s_mva``. It shares all other tables."""
    other, old = copy.copy(net), net.sgen
    columns = {"bus": buses, "p_mw": s_mva.real, "q_mvar": s_mva.imag, "scaling": 1.0, "in_service": True}
    columns |= {name: False for name in ("controllable", "reactive_capability_curve") if name in old}
    new = pd.DataFrame(columns, index=np.arange(len(buses)) + (old.index.max() + 1 if len(old) else 0))
    other["sgen"] = (
        pd.concat([old.loc[:, ~old.columns.duplicated()], new]) if len(old) else new.reindex(columns=old.columns)
    )
    return other


def take_out(work: pandapowerNet, members: Sequence[tuple[str, Any]], *, one_circuit: bool) -> None:
    """Switch elements of a working copy off, or with ``one_circuit`` one of the circuits of those that have several."""
    for table, element in members:
        frame = work[table]
        circuits = frame.at[element, "parallel"] if table in ("line", "trafo") else 1
        if one_circuit and circuits > 1:
            frame.at[element, "parallel"] = circuits - 1
            if "max_p_mw" in frame:
                frame["max_p_mw"] = numbers(work, table, "max_p_mw")
                frame.at[element, "max_p_mw"] *= 1 - 1 / circuits
        else:
            frame.at[element, "in_service"] = False
