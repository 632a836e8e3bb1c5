"""The table ``net.reinforcement``: creating candidates, reading them back, and building them."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, check_number, shorten, warn
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import flags, labels, numbers, refuse, require_elements, words
from pp_congestion.planning.reinforcement.measure import Measure, changed, read_measure
from pp_congestion.study.inputs import extended, next_label
from pp_congestion.study.records import require

TABLE = "reinforcement"
COLUMNS = ("name", "et", "element", "changes", "annual_cost", "built")


class Candidates(NamedTuple):
    """The rows of the table that are not built yet."""

    label: Ints
    name: list[str]
    measures: list[Measure]
    annual_cost: Floats


def create_reinforcement(
    net: pandapowerNet,
    et: str,
    element: int,
    changes: Mapping[Any, Any],
    *,
    annual_cost: float,
    name: str | None = None,
) -> int:
    """Add a candidate to ``net.reinforcement``, and return its index. The grid stays as it is.

    Args:
        et, element: what the measure changes, such as ``"line", 3``.
        changes: ``{column: new value}``, such as ``{"parallel": 2}``, ``{"std_type": "63 MVA 110/20 kV"}``, or
            ``{"in_service": True}`` for a planned line or battery. A key such as ``("switch", 4, "closed")`` changes
            another element with it. ``"bid_price"`` lets a trafo's taps, a storage or a dcline move at that price.
        annual_cost: what it costs a year, at least 0 and in the money of the bids: the annuity plus the upkeep.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> row = pc.create_reinforcement(net, "line", 5, {"parallel": 2, "max_p_mw": 132.0}, annual_cost=2e6)
        >>> net.reinforcement.changes[row]
        '{"parallel": 2, "max_p_mw": 132.0}'
    """
    require_net(net)
    check_number("annual_cost", annual_cost)
    return int(add_candidates(net, [read_measure(net, et, element, changes)], [annual_cost], [name])[0])


def add_candidates(
    net: pandapowerNet, measures: Sequence[Measure], annual_cost: Sequence[float], names: Sequence[Any]
) -> Ints:
    """Append measures that have been checked, and return their indices."""
    index = next_label(net, TABLE) + np.arange(len(measures))
    columns = (
        np.array([None if name is None else str(name) for name in names], object),
        np.array([measure.et for measure in measures], object),
        np.array([measure.element for measure in measures], np.int64),
        np.array([measure.as_json() for measure in measures], object),
        np.array(annual_cost, float),
        np.zeros(len(measures), bool),
    )
    net[TABLE] = extended(net, TABLE, pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index=index))
    return index


def read_candidates(net: pandapowerNet) -> Candidates:
    """The candidates, checked. One without a name is named by what it changes."""
    require_net(net)
    if not len(net.get(TABLE, ())):
        return Candidates(np.arange(0), [], [], np.zeros(0))
    table = net[TABLE]
    for column in ("et", "element", "changes", "annual_cost"):
        if column not in table:
            raise InputError("is missing", table=TABLE, column=column)
    refuse(net, TABLE, table.index.duplicated() | (labels(net, TABLE) < 0), None, "the index must be unique integers")
    is_open, cost = ~flags(net, TABLE, "built"), numbers(net, TABLE, "annual_cost")
    refuse(net, TABLE, is_open & ~(np.isfinite(cost) & (cost >= 0)), "annual_cost", "must be a number of at least 0")
    measures = []
    for label, *row in table.loc[is_open, ["et", "element", "changes"]].itertuples():
        try:
            measures.append(read_measure(net, *row))
        except InputError as error:
            raise InputError(str(error), table=TABLE, index=label) from None
    names = [
        str(name or each.describe()) for name, each in zip(words(net, TABLE, "name")[is_open], measures, strict=True)
    ]
    return Candidates(labels(net, TABLE)[is_open], names, measures, cost[is_open])


def apply_reinforcements(net: pandapowerNet, reinforcements: int | Iterable[int] | None = None) -> np.ndarray:
    """Write the chosen measures into the net's elements, mark them as ``built``, and return their indices.

    Args:
        reinforcements: indices of ``net.reinforcement`` to build instead of those that ``rank_reinforcements`` chose.

    Raises:
        StaleResultError: none are named, and the net has no ranking or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> row = pc.create_reinforcement(net, "line", 5, {"max_p_mw": 130.0}, annual_cost=2e6)
        >>> _ = pc.apply_reinforcements(net, row)
        >>> pc.find_congestion(net).secure
        True
    """
    if reinforcements is None:
        require(net, "reinforcement", "rank_reinforcements")
        reinforcements = net.res_reinforcement.index[flags(net, "res_reinforcement", "chosen")]
    candidates = read_candidates(net)
    if not (named := list(reinforcements) if isinstance(reinforcements, Iterable) else [reinforcements]):
        return np.arange(0)
    if TABLE not in net:
        raise InputError("has no candidates; add some with create_reinforcement", table=TABLE)
    require_elements(net, TABLE, named, "reinforcements")
    rows = np.flatnonzero(np.isin(candidates.label, named))
    for a in rows:
        if clashing := [b for b in rows if candidates.measures[a].clashes(candidates.measures[b])]:
            problem = "these set one column to different values, so only one can be built"
            raise InputError(problem, table=TABLE, index=candidates.label[[a, *clashing]])
    _warn_of_overwriting(net, [candidates.measures[k] for k in rows])
    other = changed(net, [candidates.measures[k] for k in rows])
    other[TABLE] = net[TABLE].assign(built=flags(net, TABLE, "built") | net[TABLE].index.isin(named))
    net.update(
        {name: table for name, table in other.items() if isinstance(table, pd.DataFrame) and table is not net.get(name)}
    )
    return candidates.label[rows]


def _warn_of_overwriting(net: pandapowerNet, measures: list[Measure]) -> None:
    undone = []
    for label, *row in net[TABLE].loc[flags(net, TABLE, "built"), ["et", "element", "changes"]].itertuples():
        with suppress(InputError):  # its element may be gone since
            undone += [label] * any(read_measure(net, *row).clashes(measure) for measure in measures)
    if undone:
        warn(f"This overwrites what reinforcement {shorten(undone)} has built.")
