"""Curative moves and switching beside our plain redispatch and beside OpenRAO.

Run with ``python -m benchmarks remedies``. The cases are those of the tests.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks.contest import Contest, Contestant, Disagreement, Rival
from benchmarks.openrao import Plan, openrao
from pp_congestion.grid.select import Element
from tests.redispatch.remedy_cases import CASES, remedy_case

OPENINGS = 3
COST_TOLERANCE = 0.01
OVERLOAD_TOLERANCE_MW = 1e-3


class Replay(NamedTuple):
    """What ``rundcpp`` makes of a plan. The slack takes up its imbalance, and is paid for that at its bids."""

    cost: float
    overload_mw: float
    """The largest, in the intact grid or after any outage."""
    imbalance_mw: float
    opened: list[int]

    def __str__(self) -> str:
        text = f"{self.cost:,.2f}, {self.overload_mw:.2f} MW over a limit, {self.imbalance_mw:.2f} MW out of balance"
        return text + f", opens lines {', '.join(map(str, self.opened))}" * bool(self.opened)


def remedies() -> Iterator[Contest]:
    """Two contests with our own redispatch as the yardstick, and two with OpenRAO."""
    net, options = remedy_case("curative_case1354")
    call, best = _redispatch(**options), CASES["curative_case1354"]["expected"]["curative"]
    yield Contest(
        f"curative N-1, case1354pegase, {len(options['outages'])} outages",
        net,
        Contestant("`run_redispatch`", _redispatch(**options, curative=True), partial(_at_most, best)),
        [
            Rival(Contestant("preventive, at the permanent limits", call, prepare=_without_temporary), within=6),
            Rival(Contestant("preventive, at the temporary limits", call), within=6),
        ],
    )

    net, options = remedy_case("switching_case3120_all")
    best = CASES["switching_case3120_all"]["expected"]["best_known"][str(OPENINGS)]["cost"]
    yield Contest(
        f"{OPENINGS} openings among all lines, case3120sp",
        net,
        Contestant("`run_redispatch`", _redispatch(**options, max_switchings=OPENINGS), partial(_at_most, best)),
        [Rival(Contestant("one redispatch", _redispatch()), within=25)],
    )

    net, options = remedy_case("switching_case118")
    yield Contest(
        f"{OPENINGS} of {len(options['switching'])} candidates, case118",
        net,
        Contestant("`run_redispatch`", _redispatch(**options, max_switchings=OPENINGS), _plan),
        [Rival(openrao([], options["switching"], OPENINGS), partial(_compare, net, []), faster=10)],
    )

    net, options = remedy_case("curative_case118")
    yield Contest(
        f"preventive N-1, case118, {len(options['outages'])} outages",
        net,
        Contestant("`run_redispatch`", _redispatch(**options), _plan),
        [Rival(openrao(options["outages"], []), partial(_compare, net, options["outages"]), faster=10)],
    )


def _redispatch(**options: Any) -> Any:
    return partial(pc.run_redispatch, **options, progress=False)


def _without_temporary(net: pandapowerNet) -> pandapowerNet:
    net = copy.deepcopy(net)
    for et in ("line", "trafo"):
        net[et]["max_loading_percent_nminus1"] = net[et].max_loading_percent
    return net


def _at_most(best: float, _: pandapowerNet, summary: Any) -> str:
    if not summary.secure or summary.cost > best + COST_TOLERANCE:
        raise Disagreement(f"cost {summary.cost:,.2f} and secure={summary.secure}, but {best:,.2f} is possible")
    return f"secure at {summary.cost:,.2f}; the best known is {best:,.2f}"


def _plan(net: pandapowerNet, _: Any) -> Plan:
    opened = net.res_redispatch_switching.element.tolist() if "res_redispatch_switching" in net else []
    return Plan(net.res_redispatch.set_index(["et", "element"]).delta_p_mw, sorted(opened))


def _compare(net: pandapowerNet, outages: list[Element], ours: Plan, theirs: Plan) -> str:
    """A plan that leaves an overload may cost less than the optimum."""
    own, other = replay(net, ours, outages), replay(net, theirs, outages)
    text = f"by `rundcpp`, ours: {own}; OpenRAO's: {other}"
    beaten = other.overload_mw <= OVERLOAD_TOLERANCE_MW and other.cost < own.cost - COST_TOLERANCE
    if beaten or own.overload_mw > OVERLOAD_TOLERANCE_MW:
        raise Disagreement(text)
    return text


def replay(net: pandapowerNet, plan: Plan, outages: list[Element]) -> Replay:
    """Apply the plan to a copy of the net, and run ``rundcpp`` in the intact grid and after each outage."""
    net = copy.deepcopy(net)
    before_mw = _dispatch_mw(net)
    net.gen["p_mw"] += plan.delta_p_mw["gen"].reindex(net.gen.index, fill_value=0.0)
    net.line.loc[plan.opened, "in_service"] = False
    delta_mw = _dispatch_mw(net) - before_mw
    if net.res_bus.va_degree.isna().any():
        raise Disagreement(f"opening lines {plan.opened} cuts off a bus")
    price = net.redispatch_bid.pivot(index=["et", "element"], columns="direction", values="price")
    cost = (price.up * delta_mw.clip(lower=0) - price.down * delta_mw.clip(upper=0)).sum()
    overload_mw = _overload_mw(net, "max_loading_percent")
    for et, element in outages:
        was, net[et].at[element, "in_service"] = net[et].in_service[element], False
        pp.rundcpp(net)
        overload_mw = max(overload_mw, _overload_mw(net, "max_loading_percent_nminus1"))
        net[et].at[element, "in_service"] = was
    return Replay(float(cost), overload_mw, abs(float(plan.delta_p_mw.sum())), plan.opened)


def _dispatch_mw(net: pandapowerNet) -> pd.Series:
    pp.rundcpp(net)
    return pd.concat({et: net[f"res_{et}"].p_mw for et in ("gen", "ext_grid")}, names=["et", "element"])


def _overload_mw(net: pandapowerNet, column: str) -> float:
    """A line's ``max_p_mw`` takes the place of its rating."""
    line_mw = net.res_line.p_from_mw.abs() - net.line.max_p_mw * net.line[column] / 100
    trafo_mw = net.res_trafo.p_hv_mw.abs() * (1 - net.trafo[column] / net.res_trafo.loading_percent)
    return float(np.nanmax(np.r_[0.0, line_mw, trafo_mw]))
