"""Turn the branches and slacks that a user names into positions in the grid."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints, sum_by
from pp_congestion.errors import InputError, check_choice
from pp_congestion.grid.columns import is_element, require_elements
from pp_congestion.grid.model import BRANCH_TYPES, Elements, Grid, table_of

Element = tuple[str, int]
BranchList = Element | str | Iterable[Element | str]
Slack = int | Mapping[int, float]


def windings(et: str) -> tuple[str, ...]:
    """The branch types that an element type stands for: three for ``trafo3w``."""
    return ("trafo3w_hv", "trafo3w_mv", "trafo3w_lv") if et == "trafo3w" else (et,)


def as_list(items: Any, name: str) -> list[Any]:
    """A list of the items; a single element or table name becomes a list of one."""
    if isinstance(items, str) or is_element(items):
        return [items]
    if not isinstance(items, Iterable) or isinstance(items, Mapping | pd.DataFrame):
        raise InputError(f"{name} must be a list of elements such as [('line', 3)], not {items!r}")
    return list(items)


def select_branches(net: pandapowerNet, grid: Grid, branches: BranchList | None) -> tuple[Elements, Ints]:
    """The labels of the branches asked for, and their positions in the grid (-1 if dead).

    None selects all live branches, and a table name all live branches of that table. A breaker has to be named.
    """
    live = grid.branches
    if branches is None:
        paths = live.public[live.is_path[live.public]]
        return Elements(**live.labels(paths)), paths
    named: list[Element] = []
    for item in as_list(branches, "branches"):
        if not (isinstance(item, str) or is_element(item)):
            raise InputError(f"a branch is (et, element), such as ('line', 3), not {item!r}")
        et = item if isinstance(item, str) else item[0]
        check_choice("the type of a branch", et, (*BRANCH_TYPES, "trafo3w"))
        for kind in windings(et):
            elements = live.element[(live.et == kind) & live.is_path] if isinstance(item, str) else [item[1]]
            named += [(kind, element) for element in elements]
    asked = Elements(np.array([n[0] for n in named], object), np.array([n[1] for n in named], np.int64))
    for et in set(asked.et):
        require_elements(net, table_of(et), asked.element[asked.et == et], "branches")
    found = live.find(asked.et, asked.element)
    fused = asked.element[(found < 0) & (asked.et == "switch")]
    if len(fused):
        problem = "only a closed bus-bus switch with z_ohm above 0 is a branch, or a live branch's switch with in_ka"
        raise InputError(problem, table="switch", index=fused)
    return asked, found


def slack_weights(grid: Grid, slack: Slack | None) -> Floats | None:
    """The weight of each node in a reference given as a bus or ``{bus: weight}``; None for the net's slacks."""
    if slack is None:
        return None
    given: dict[Any, Any] = dict(slack) if isinstance(slack, Mapping | pd.Series) else {}
    if isinstance(slack, int | np.integer) and not isinstance(slack, bool):
        given = {slack: 1.0}
    weights = pd.to_numeric(pd.Series(list(given.values()), dtype=object), errors="coerce").to_numpy(float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.sum() > 0):
        raise InputError(
            f"slack must be a bus or {{bus: weight}} with weights of at least 0, not all of them 0; got {slack!r}"
        )
    buses = [bus for bus, weight in zip(given, weights, strict=True) if weight > 0]
    return per_island(grid, sum_by(grid.nodes_of(buses, "slack"), weights[weights > 0], grid.n_nodes))


def per_island(grid: Grid, weights: Floats) -> Floats:
    """Scale the weights of the nodes so that they sum to one in each island that has any."""
    total = sum_by(grid.island, weights, grid.n_islands)[grid.island]
    return np.divide(weights, total, out=np.zeros(grid.n_nodes), where=total > 0)
