"""Why overloads stay, and what follows from that."""

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, largest_by, sum_by, texts
from pp_congestion.errors import shorten
from pp_congestion.grid.columns import numbers
from pp_congestion.grid.model import Elements, Grid
from pp_congestion.grid.placeholders import placeholder_fix, placeholder_ratings
from pp_congestion.optimize.engine import Binding
from pp_congestion.sensitivity.outages import mixed_rows
from pp_congestion.sensitivity.screen import PairFlows, Screen
from pp_congestion.study.causes import (
    AC_BIDS,
    BIDS,
    MOST_EXPLAINED,
    SHARED,
    Blockers,
    Case,
    Diagnosis,
    Means,
    Slopes,
    name_under_outage,
)
from pp_congestion.study.findings import named
from pp_congestion.study.fixes import with_fix
from pp_congestion.study.leeway import NO_ROOM_MW, Leeway
from pp_congestion.study.summary import amount


def explain(
    net: pandapowerNet,
    screen: Screen,
    pairs: PairFlows,
    leeway: Leeway | None,
    means: Means = BIDS,
    *,
    overload_price: float | None = None,
    reactive: Bools | None = None,
    most: int = MOST_EXPLAINED,
) -> Diagnosis:
    """Why the overloads stay. Without a ``leeway``, only placeholder ratings are recognised.

    Args:
        reactive: the pairs that reactive power alone overloads.
    """
    branches, overload_mw = screen.model.grid.branches[pairs.branch], pairs.overload_mw
    pairs = pairs if leeway is None else _deciding(pairs, leeway.binding)
    case = Case(screen, branches, pairs.outage, overload_mw, means)
    if len(rows := np.flatnonzero((given := placeholder_ratings(net, branches)) != "")):
        fix = with_fix("Give the real rating, or lift the limit", placeholder_fix(net, branches, rows))
        values = shorten(dict.fromkeys(given[rows]), 3)
        case.found("placeholder", rows, f"The rating of {{}} is a placeholder ({values}). {fix}")
    if reactive is not None:
        case.found("reactive", np.flatnonzero(reactive & case.open), f"Reactive power alone overloads {{}}. {AC_BIDS}")
    worst = largest_by(2 * pairs.branch + (pairs.outage >= 0), overload_mw)
    order = np.lexsort((-overload_mw, ~np.isin(np.arange(len(pairs)), worst)))
    if leeway is not None and len(rows := order[case.open[order]][:most]):
        if len(binding := leeway.binding[:MOST_EXPLAINED]):
            own = PairFlows(binding.branch, binding.outage, binding.side.astype(float), np.zeros(len(binding)))
            every = screen.model.grid.branches
            names = [name_under_outage(screen, every, *pair) for pair in zip(own.branch, own.outage, strict=True)]
            case.blockers = Blockers(_flow_slopes(net, screen, own).unit, names)
        (case.cuts if means.cuts else case.moves)(rows, _flow_slopes(net, screen, pairs[rows]), leeway, overload_price)
    return case.diagnosis()


def _deciding(pairs: PairFlows, binding: Binding) -> PairFlows:
    """Only a branch's worst outage counts, so the one with the highest price stands for all of them."""
    after = binding[binding.outage >= 0].dearest_first()
    branch, first = np.unique(after.branch, return_index=True)
    own = np.isin(pairs.branch, branch) & (pairs.outage >= 0)
    deciding, outage, flow_mw = (
        after[first[np.searchsorted(branch, pairs.branch[own])]],
        pairs.outage.copy(),
        pairs.flow_mw.copy(),
    )
    outage[own], flow_mw[own] = deciding.outage, np.copysign(flow_mw[own], deciding.side)
    return PairFlows(pairs.branch, outage, flow_mw, pairs.limit_mw)


def explain_imbalance(grid: Grid, leeway: Leeway) -> str:
    """Why supply and demand cannot be balanced, from the leeway at the schedule."""
    units = grid.units
    island, room_mw = grid.island[units.node], leeway.offers()[0]
    for way, (more, advice) in enumerate((("demand", "Raise max_p_mw"), ("supply", "Lower min_p_mw"))):
        short_mw = -sum_by(island, room_mw[way], grid.n_islands)
        if short_mw.max() > NO_ROOM_MW:
            slacks = named(units, np.flatnonzero(units.slack & (island == short_mw.argmax())))
            return (
                f"In the island of {slacks}, there are at least {amount(short_mw.max(), 'MW')} too much {more}."
                f" {advice} of a generator, or make more units controllable."
            )
    if np.bincount(island[units.slack]).max() > 1:
        return f"{SHARED} Widen their ranges, or keep one slack and make the others gens."
    return ""


def _flow_slopes(net: pandapowerNet, screen: Screen, pairs: PairFlows) -> Slopes:
    grid = screen.model.grid
    br, units, mix, side = grid.branches, grid.units, screen.mix(pairs), np.sign(pairs.flow_mw)[:, None]
    by_node = mixed_rows(mix.branches, screen.model.rows)
    slope = side * (by_node[:, units.node] + mix.units.toarray())

    start = np.flatnonzero(units.et == "dcline_from")
    end = units.find("dcline_to", units.element[start])
    start, end = start[end >= 0], end[end >= 0]
    step, highest, lowest = (numbers(net, "trafo", name, 0.0) for name in ("tap_step_degree", "tap_max", "tap_min"))
    shifters = br.find("trafo", net.trafo.index[(step != 0) & (highest > lowest)])
    shifters = shifters[shifters >= 0]
    own = (mix.branches @ (br.host[:, None] == shifters)) - by_node @ grid.incidence[shifters].T
    links = Elements(texts("dcline", len(start)), units.element[start])
    devices = Elements.join([links, Elements(**br.labels(shifters))])
    return Slopes(
        slope, np.hstack([slope[:, end] - slope[:, start], own]), devices, grid.island[br.from_node[pairs.branch]]
    )
