"""OpenRAO through ``pypowsybl.rao``, for nets with lines, trafos, gens and one ext_grid that bid their whole range.

Converting the net and importing the CRAC are not timed.
"""

import copy
import io
import json
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from benchmarks.contest import Contestant, Disagreement
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.select import Element

VIOLATION_PENALTY = 1000.0
"""Per MW of the worst overload. At 100,000 OpenRAO chooses worse lines on case118, and cuts off a bus."""
_PREVENTIVE = [{"instant": "preventive"}]


class Plan(NamedTuple):
    """The MW by which each unit moves, by ``(et, element)``, and the lines to open."""

    delta_p_mw: pd.Series
    opened: list[int]


class _Subject(NamedTuple):
    model: Any
    crac: Any
    parameters: Any
    units: pd.DataFrame


def openrao(outages: list[Element], candidates: list[Element], max_switchings: int = 0) -> Contestant:
    """The cheapest preventive actions in DC. Outages and candidates are lines. Its answer is a ``Plan``."""
    provider = "FastRao" if outages else "SearchTreeRao"
    prepare = partial(_prepare, [k for _, k in outages], [k for _, k in candidates], max_switchings)
    return Contestant(f"OpenRAO's `{provider}`", partial(_run, provider), _plan, prepare, "pypowsybl")


def _prepare(outages: list[int], candidates: list[int], max_switchings: int, net: pandapowerNet) -> _Subject:
    import pypowsybl

    net = copy.deepcopy(net)
    pp.rundcpp(net)
    model = pypowsybl.network.convert_from_pandapower(net)
    lines, trafos = model.get_lines().index, model.get_2_windings_transformers().index
    # A CRAC is refused if a trafo has no current limit. The thresholds below are what counts.
    limit = {"side": "ONE", "name": "permanent", "type": "CURRENT", "value": 1e6, "acceptable_duration": -1}
    model.create_operational_limits(pd.DataFrame(limit, trafos.rename("element_id")))
    units = pd.concat({et: net[et][["min_p_mw", "max_p_mw"]].join(net[f"res_{et}"].p_mw) for et in ("gen", "ext_grid")})
    units["id"] = model.get_generators().index
    model.update_generators(id=list(units.id), target_p=list(units.p_mw))
    ids = pd.concat({"line": pd.Series(lines, net.line.index), "trafo": pd.Series(trafos, net.trafo.index)})
    crac = {
        "type": "CRAC",
        "version": "2.8",
        "id": "benchmark",
        "name": "benchmark",
        "instants": [{"id": kind, "kind": kind.upper()} for kind in ("preventive", "outage")],
        "contingencies": [{"id": f"out {k}", "networkElementsIds": [ids["line", k]]} for k in outages],
        "flowCnecs": _cnecs(net, ids, outages),
        "injectionRangeActions": _moves(net, units),
        "networkActions": [
            {
                "id": str(k),
                "onInstantUsageRules": _PREVENTIVE,
                "terminalsConnectionActions": [{"networkElementId": ids["line", k], "actionType": "open"}],
            }
            for k in candidates
        ],
    }
    imported = pypowsybl.rao.Crac.from_buffer_source(model, _buffer(crac), "crac.json")
    return _Subject(model, imported, _parameters(max_switchings), units)


def _cnecs(net: pandapowerNet, ids: pd.Series, outages: list[int]) -> list[dict[str, Any]]:
    """One for each branch and state."""
    branches = build_grid(net).branches
    states = [(None, {"instant": "preventive"}, branches.limit_mw)]
    states += [(k, {"instant": "outage", "contingencyId": f"out {k}"}, branches.limit_nminus1_mw) for k in outages]
    named = list(ids[branches.pairs()].items())
    return [
        {
            "id": f"{name} {outage}",
            "networkElementId": name,
            **state,
            "optimized": True,
            "monitored": False,
            "thresholds": [{"unit": "megawatt", "min": -mw, "max": mw, "side": 1}],
        }
        for outage, state, limit_mw in states
        for (branch, name), mw in zip(named, limit_mw.tolist(), strict=True)
        if np.isfinite(mw) and branch != ("line", outage)
    ]


def _moves(net: pandapowerNet, units: pd.DataFrame) -> list[dict[str, Any]]:
    price = net.redispatch_bid.set_index(["et", "element", "direction"]).price
    return [
        {
            "id": unit.id,
            "variationCosts": {way: float(price[(*unit.Index, way)]) for way in ("up", "down")},
            "onInstantUsageRules": _PREVENTIVE,
            "networkElementIdsAndKeys": {unit.id: 1.0},
            "ranges": [{"min": min(unit.min_p_mw, unit.p_mw), "max": max(unit.max_p_mw, unit.p_mw)}],
        }
        for unit in units.itertuples()
    ]


def _parameters(max_switchings: int) -> Any:
    from pypowsybl.rao import Parameters

    sensitivity = {"version": "1.0", "load-flow-parameters": {"version": "1.9", "dc": True}}
    tree = {
        "range-actions-optimization": {"pst-model": "APPROXIMATED_INTEGERS"},  # required even without taps
        "topological-actions-optimization": {"max-preventive-search-tree-depth": max_switchings},
        "costly-min-margin-parameters": {"shifted-violation-penalty": VIOLATION_PENALTY},
        "load-flow-and-sensitivity-computation": {"sensitivity-parameters": sensitivity},
    }
    given = Parameters().to_json() | {"extensions": {"open-rao-search-tree-parameters": tree}}
    given["objective-function"]["type"] = "MIN_COST"
    return Parameters.from_buffer_source(_buffer(given))


def _buffer(content: dict[str, Any]) -> io.BytesIO:
    return io.BytesIO(json.dumps(content).encode())


def _run(provider: str, subject: _Subject) -> Any:
    import pypowsybl

    return pypowsybl.rao.create_rao().run(subject.crac, subject.model, subject.parameters, provider)


def _plan(subject: _Subject, result: Any) -> Plan:
    if result.status().name != "DEFAULT":
        raise Disagreement(f"OpenRAO ended as {result.status().name}")
    moved, units = result.get_range_action_results(), subject.units
    moved = moved[moved.optimized_instant == "preventive"].set_index("remedial_action_id").optimized_set_point
    opened = sorted(set(map(int, result.get_network_action_results().remedial_action_id)))
    return Plan((units.id.map(moved) - units.p_mw).fillna(0.0), opened)
