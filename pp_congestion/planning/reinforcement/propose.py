"""Propose candidates from the shadow prices of a series."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, check_count, check_number, shorten, warn
from pp_congestion.grid.columns import numbers
from pp_congestion.planning.reinforcement.measure import Measure, read_measure
from pp_congestion.planning.reinforcement.table import add_candidates, read_candidates
from pp_congestion.study.context import Study
from pp_congestion.study.records import require

LEAST_SHARE = 0.01
"""A line is proposed for the voltages if it has this share of the effect of the one that has most."""


def propose_reinforcements(
    net: pandapowerNet,
    *,
    annual_cost_per_km: float | None = None,
    annual_cost_per_mva: float | None = None,
    max_candidates: int = 20,
) -> np.ndarray:
    """Add one more circuit as a candidate for each line and trafo that limited the last series. Returns the new rows.

    First come the branches with a shadow price, the dearest first. Next are the lines over which the voltage changes
    most on the way to a bus whose band binds. Last are those that were overloaded but did not bind, as they will once
    the others are relieved. A candidate that the net has already is not added again.

    Args:
        annual_cost_per_km: what a further circuit of a line costs a year. Without it, no lines are proposed.
        annual_cost_per_mva: the same for a further transformer, by its ``sn_mva``.
        max_candidates: the most rows to add.

    Raises:
        StaleResultError: the net has no results of ``run_redispatch_series``, or has changed since.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> _ = pc.run_redispatch_series(net, {("load", "scaling"): pd.DataFrame({0: [1.0, 0.9]})})
        >>> rows = pc.propose_reinforcements(net, annual_cost_per_km=30_000.0)
        >>> net.reinforcement.loc[rows, ["et", "element"]].values.tolist()
        [['line', 5]]
    """
    prices = {"line": ("annual_cost_per_km", annual_cost_per_km), "trafo": ("annual_cost_per_mva", annual_cost_per_mva)}
    if annual_cost_per_km is None and annual_cost_per_mva is None:
        raise InputError("pass annual_cost_per_km for lines, annual_cost_per_mva for transformers, or both")
    for name, price in prices.values():
        check_number(name, 0.0 if price is None else price)
    check_count("max_candidates", max_candidates)
    record = require(net, "series", "run_redispatch_series")
    table = net.res_series_branch.assign(voltage=_voltage_effects(net) if record.options.get("voltage_limits") else 0.0)
    order = ["reinforcement_value", "voltage", "overload_before_mwh"]
    table = table[(table[order] > 0).any(axis=1)].sort_values(order, ascending=False, kind="stable")

    known = [each.cells for each in read_candidates(net).measures]
    found: list[tuple[Measure, float, str]] = []
    passed = []
    for et, element in zip(table.et, table.element.tolist(), strict=True):
        if (price := prices.get(et, ("", None))[1]) is None:
            passed.append(f"{et} {element}")
        elif (measure := _another_circuit(net, et, element)).cells not in known:
            size = numbers(net, et, "length_km" if et == "line" else "sn_mva")[net[et].index.get_loc(element)]
            found.append(
                (measure, price * size, f"another {'circuit of' if et == 'line' else 'unit beside'} {et} {element}")
            )
    if passed:
        warn(f"Nothing is proposed for {shorten(passed)}: only lines and trafos whose cost is given get a candidate.")
    if len(found) > max_candidates:
        warn(f"{len(found) - max_candidates:,} more branches limit the series; max_candidates leaves them out.")
    return add_candidates(net, *zip(*found[:max_candidates], strict=True)) if found else np.arange(0)


def _another_circuit(net: pandapowerNet, et: str, element: int) -> Measure:
    circuits, most_mw = (numbers(net, et, name)[net[et].index.get_loc(element)] for name in ("parallel", "max_p_mw"))
    rating = {"max_p_mw": most_mw * (circuits + 1) / circuits} if np.isfinite(most_mw) else {}
    return read_measure(net, et, element, {"parallel": int(circuits) + 1} | rating)


def _voltage_effects(net: pandapowerNet) -> Floats:
    """For each row of ``res_series_branch``: a line's impedance times its highest flow, on the way to dear buses."""
    study, buses, table = Study(net), net.res_series_bus, net.res_series_branch
    grid, branches = study.grid, study.grid.branches
    weight = buses.shadow_price.abs() if buses.shadow_price.any() else buses.outside_before_hours
    weight = pd.Series(weight).reindex(grid.bus).fillna(0.0).to_numpy()[grid.bus_node >= 0]
    reached = np.abs(study.model.flow_change(np.bincount(grid.bus_node[grid.bus_node >= 0], weight, grid.n_nodes)))
    rows = branches.find(table.et.values, table.element.values)
    lines = np.flatnonzero(
        (table.et.values == "line") & (rows >= 0) & table.worst_loading_before_percent.notna().values
    )
    own, at = rows[lines], net.line.index.get_indexer(table.element.values[lines])
    impedance = np.hypot(numbers(net, "line", "r_ohm_per_km") / numbers(net, "line", "x_ohm_per_km"), 1.0)[at] / np.abs(
        branches.b_mw[own]
    )
    effect = np.zeros(len(table))
    effect[lines] = (
        reached[own] * impedance * branches.rating_mw[own] * table.worst_loading_before_percent.values[lines]
    )
    return np.where(effect > LEAST_SHARE * effect.max(initial=0), effect, 0.0)
