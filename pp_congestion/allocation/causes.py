"""Split the cost of a redispatch among the overloads that caused it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.optimize.limits import Sides
from pp_congestion.progress import progress_bar
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.redispatch.dispatch import formulate
from pp_congestion.redispatch.exact import Exact
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.search import soft_price
from pp_congestion.study.context import Study
from pp_congestion.study.records import Record

EXACT_SHAPLEY = 8
"""Up to this many overloaded branches, every coalition is solved."""


def read_causes(study: Study, table: pd.DataFrame) -> Sides:
    """The limits in the rows of a table like ``res_redispatch_limit`` or ``res_redispatch_voltage``."""
    if not len(table):
        return Sides(np.arange(0), np.arange(0), np.arange(0))
    after = table.outage_et.isin(set(study.outages.labels.et)).to_numpy()
    outage = np.full(len(table), -1)
    outage[after] = study.outages.labels.find(
        table.outage_et.values[after], table.outage_element[after].to_numpy(np.int64)
    )
    if "bus" in table:
        item = study.net.bus.index.get_indexer(table.bus)
    else:
        item = study.grid.branches.find(table.et.to_numpy(object), table.element.values)
    return Sides(item, outage, table.direction.to_numpy(np.int64))


def by_shadow_price(shadow_price: Floats, overload_mw: Floats) -> Floats:
    """Shares by shadow price times overload; by overload alone if no overloaded limit has a price."""
    weight = shadow_price * overload_mw
    weight = weight if weight.sum() > 0 else overload_mw
    return weight / weight.sum() if weight.sum() > 0 else weight


def by_shapley_value(
    study: Study,
    record: Record,
    causes: Sides,
    table: pd.DataFrame,
    samples: int,
    seed: int,
    game: Callable[[Study, Record, np.ndarray], Callable[[int], float]] | None = None,
) -> Floats:
    """Shares by each overloaded branch's Shapley value; a branch's part goes to its limits by shadow price.

    A coalition's worth is the cost of the DC redispatch in which the other overloaded branches have no limit,
    unless ``game`` gives another.
    """
    shadow_price, overload_mw = table.shadow_price.to_numpy(float), table.overload_before_mw.to_numpy(float)
    players, player = np.unique(causes.branch, return_inverse=True)
    within = np.zeros(len(causes))
    for k in range(len(players)):
        within[player == k] = by_shadow_price(shadow_price[player == k], overload_mw[player == k])
    worth = (game or _coalition_cost)(study, record, players)
    value = shapley_values(worth, len(players), samples, seed, study.progress)
    if abs(value.sum()) < 1e-9:
        return by_shadow_price(shadow_price, overload_mw)
    return value[player] / value.sum() * within


def shapley_values(worth: Callable[[int], float], count: int, samples: int, seed: int, progress: bool) -> Floats:
    """The players' values in a game whose coalitions are bit masks: exact for a few, else from sampled orders."""
    worth, value = cache(worth), np.zeros(count)
    if count <= EXACT_SHAPLEY:
        for coalition in range(2**count):
            for player in range(count):
                if not coalition >> player & 1:
                    weight = 1 / (count * math.comb(count - 1, coalition.bit_count()))
                    value[player] += weight * (worth(coalition | 1 << player) - worth(coalition))
        return value
    random, order = np.random.default_rng(seed), np.arange(count)
    with progress_bar("Shapley value", samples, "orders", progress) as bar:
        for sample in range(samples):
            order = order[::-1] if sample % 2 else random.permutation(count)  # mirrored pairs cut the variance
            coalition = 0
            for player in order.tolist():
                value[player] += worth(coalition | 1 << player) - worth(coalition)
                coalition |= 1 << player
            bar.update()
    return value / samples


def _coalition_cost(study: Study, record: Record, players: np.ndarray) -> Callable[[int], float]:
    options = replace(Options.among(record.options), min_move_mw=None, max_units=None, time_limit_s=None)
    form, _ = formulate(study, options, bid_table(study.net))
    form.problem.ties = None  # only the cost counts
    exact = Exact(study, form, options, soft_price(form.problem.cost, options.overload_price))
    limits, branches = exact.flows, study.grid.branches
    intact_mw = branches.limit_mw.copy()
    if options.flow == "ac" and not record.tables.get(
        "res_redispatch_switching"
    ):  # leave each branch the room that it has in AC
        before = study.net.res_redispatch_branch.dropna(subset="limit_mw")
        own = branches.find(before.et.to_numpy(object), before.element.values)
        room_mw = before.limit_mw.values * (1 - before.loading_before_percent.values / branches.max_percent[own])
        intact_mw[own] = np.maximum(np.abs(study.model.flow_mw[own]) + room_mw, 0.0)

    def cost(coalition: int) -> float:
        outside = [branch for k, branch in enumerate(players) if not coalition >> k & 1]
        limits.limit_mw, limits.limit_nminus1_mw = intact_mw.copy(), branches.limit_nminus1_mw.copy()
        limits.limit_mw[outside] = limits.limit_nminus1_mw[outside] = np.inf
        if exact.curative:
            exact.curative.limit_mw = limits.limit_mw
        solution = exact.engine.solve()
        return solution.cost - form.move_prices @ solution.x[form.moves]

    return cost
