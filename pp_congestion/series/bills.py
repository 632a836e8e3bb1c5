"""Allocate the cost of each step, as ``allocate_cost`` does."""

import numpy as np

from pp_congestion.allocation.causes import by_shadow_price
from pp_congestion.allocation.shares import INFLATION_LIMIT, Allocator
from pp_congestion.arrays import Bools, Floats, matrix
from pp_congestion.errors import InputError
from pp_congestion.grid.select import slack_weights
from pp_congestion.optimize.limits import Sides
from pp_congestion.study.overloads import dc_overloads


def step_shares(
    allocator: Allocator,
    causes: Sides,
    shadow_price: Floats,
    overload_mw: Floats,
    flow_mw: Floats,
    injection_mw: Floats,
) -> tuple[Floats, bool]:
    """Each payer's share, and whether a near-zero denominator inflates it. All are 0 if nobody can be charged.

    ``causes`` are limits with their shadow prices and their overloads before the redispatch.
    """
    weight = by_shadow_price(shadow_price, overload_mw)
    charged = np.abs(weight) > 1e-12
    try:
        shares = allocator.shares(causes[charged], flow_mw, injection_mw)
    except InputError as error:
        allocator.study.note(f"The cost of some steps is not allocated, as {error}.", warning=True)
        return np.zeros(len(allocator.payers)), False
    if not charged.any():
        return shares.pro_rata, False
    return weight[charged] @ shares.share, bool((shares.inflation > INFLATION_LIMIT).any())


def block_shares(
    allocator: Allocator,
    causes: Sides,
    shadow_price: Floats,
    overload_mw: Floats,
    flow_mw: Floats,
    injection_mw: Floats,
) -> tuple[Floats, Bools]:
    """``step_shares`` for arrays with one row for each step."""
    weight = shadow_price * overload_mw
    share, inflated = np.zeros((len(weight), len(allocator.payers))), np.zeros(len(weight), bool)
    has_cause = weight.sum(axis=1) > 0
    together = has_cause & (allocator.rule.method != "tracing")
    if together.any():
        weight = weight[together] / weight[together].sum(axis=1, keepdims=True)
        share[together], inflated[together] = _shares_together(allocator, causes, weight, injection_mw[together])
    for k in np.flatnonzero(~together | np.isnan(share).any(axis=1)):
        own, price, over_mw = causes, shadow_price[k], overload_mw[k]
        if not has_cause[k]:  # no limit that was broken has a price, so all that were broken count
            broken = dc_overloads(allocator.study.screen, flow_mw[k], injection_mw[k])
            own = Sides(broken.branch, broken.outage, np.sign(broken.flow_mw).astype(np.int64))
            price, over_mw = np.zeros(len(own)), broken.overload_mw
        share[k], inflated[k] = step_shares(allocator, own, price, over_mw, flow_mw[k], injection_mw[k])
    return share, inflated


def _shares_together(allocator: Allocator, causes: Sides, weight: Floats, injection_mw: Floats) -> tuple[Floats, Bools]:
    """``Allocator.shares`` by PTDF or pro rata, for all steps at once. NaN where its denominator is 0."""
    study, rule, payers = allocator.study, allocator.rule, allocator.payers
    grid, units = study.grid, study.grid.units
    used = np.flatnonzero(weight.max(axis=0) > 1e-12)
    mix = study.screen.mix(causes[used]).branches
    branches = np.unique(mix.indices)
    rows = causes.side[used, None] * (mix[:, branches] @ study.model.rows(branches))
    in_island = matrix(1.0, np.arange(len(units)), grid.island[units.node], (len(units), grid.n_islands))
    slack = slack_weights(grid, rule.slack)

    share, inflated = np.zeros((len(weight), len(payers))), np.zeros(len(weight), bool)
    for sign, members, part in allocator._sides:
        size_mw = np.maximum(sign * injection_mw * members, 0.0)[:, payers]
        whole_mw = size_mw.sum(axis=1, keepdims=True)
        if rule.method == "pro_rata":
            share += part * size_mw / np.where(whole_mw > 0, whole_mw, np.nan)
            continue
        serving_mw = np.maximum(-sign * injection_mw, 0.0)
        served_mw = serving_mw @ in_island
        for cause, row in zip(used, rows, strict=True):
            at = np.flatnonzero(weight[:, cause] > 1e-12)
            if slack is None:
                reference = (serving_mw[at] * row[units.node]) @ in_island / np.where(served_mw > 0, served_mw, 1)[at]
            else:
                reference = np.bincount(grid.island, slack * row)[None]
            nodes = units.node[payers]
            caused_mw = sign * (row[nodes] - reference[:, grid.island[nodes]]) * size_mw[at]
            counted_mw = np.maximum(caused_mw, 0.0) if rule.counterflows == "ignore" else caused_mw
            total_mw = counted_mw.sum(axis=1, keepdims=True)
            own = counted_mw / np.where(np.abs(total_mw) > 1e-9 * whole_mw[at], total_mw, np.nan)
            share[at] += part * weight[at, cause, None] * own
            inflated[at] |= np.abs(own).sum(axis=1) > INFLATION_LIMIT
    return share, inflated
