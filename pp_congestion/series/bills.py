"""Allocate the cost of each step, as ``allocate_cost`` does."""

import numpy as np

from pp_congestion.allocation.causes import by_shadow_price
from pp_congestion.allocation.shares import INFLATION_LIMIT, Allocator
from pp_congestion.arrays import Bools, Floats, matrix
from pp_congestion.errors import InputError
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
    alone = ~has_cause
    if has_cause.any():
        weight[has_cause] /= weight[has_cause].sum(axis=1, keepdims=True)
        step, cause = np.nonzero(weight > 1e-12)
        try:
            shares = allocator.shares(causes[cause], flow_mw[step], injection_mw[step])
            share += matrix(weight[step, cause], step, np.arange(len(step)), (len(weight), len(step))) @ shares.share
            inflated[step[shares.inflation > INFLATION_LIMIT]] = True
        except InputError:  # some step has nobody to charge
            alone[:] = True
    for k in np.flatnonzero(alone):
        own, price, over_mw = causes, shadow_price[k], overload_mw[k]
        if not has_cause[k]:  # no limit that was broken has a price, so all that were broken count
            broken = dc_overloads(allocator.study.screen, flow_mw[k], injection_mw[k])
            own = Sides(broken.branch, broken.outage, np.sign(broken.flow_mw).astype(np.int64))
            price, over_mw = np.zeros(len(own)), broken.overload_mw
        share[k], inflated[k] = step_shares(allocator, own, price, over_mw, flow_mw[k], injection_mw[k])
    return share, inflated
