"""Allocate the cost of each step, as ``allocate_cost`` does, and mark the steps whose shares are weak."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_congestion.allocation.advice import ALTERNATIVES, advice, is_weak, try_on_flows
from pp_congestion.allocation.causes import by_shadow_price
from pp_congestion.allocation.shares import INFLATION_LIMIT, Allocator, Shares
from pp_congestion.arrays import Bools, Floats, Ints, largest_by, matrix, sum_by
from pp_congestion.errors import InputError
from pp_congestion.optimize.limits import Sides
from pp_congestion.study.context import Study
from pp_congestion.study.overloads import dc_overloads
from pp_congestion.study.summary import counted

WEAK, UNCAUSED, REVERSED, TRIED = 1, 2, 4, 8
"""The bits of a step's marks. Those above ``TRIED`` say which of ``ALTERNATIVES`` gave sound shares."""
_SOUND = 2 * TRIED << np.arange(len(ALTERNATIVES))
_TRIALS = 4
"""The most steps of a block in which the alternatives are tried."""
_ENTRIES = 250_000
"""The most causes times units that are shared at once."""
_NOTABLE = 0.1
"""The part of a step's cost, or of the period's, from which a lack of cause is worth a note."""


def step_shares(
    allocator: Allocator,
    causes: Sides,
    shadow_price: Floats,
    overload_mw: Floats,
    flow_mw: Floats,
    injection_mw: Floats,
) -> tuple[Floats, Any]:
    """Each payer's share, and the step's marks. All are 0 if nobody can be charged.

    ``causes`` are limits with their shadow prices and their overloads before the redispatch.
    """
    weight = by_shadow_price(shadow_price, overload_mw)
    charged = np.abs(weight) > 1e-12
    causes, weight = causes[charged], weight[charged]
    try:
        shares = allocator.shares(causes, flow_mw, injection_mw)
    except InputError as error:
        note_unallocated(allocator.study, error)
        return np.zeros(len(allocator.payers)), 0
    if not charged.any():
        return shares.pro_rata, 0
    step = np.zeros(len(weight), np.int64)
    marks = mark(shares, step, weight, 1, lambda rows: try_on_flows(allocator, causes[rows], flow_mw, injection_mw))
    return weight @ shares.share, marks[0]


def block_shares(
    allocator: Allocator,
    causes: Sides,
    shadow_price: Floats,
    overload_mw: Floats,
    flow_mw: Floats,
    injection_mw: Floats,
) -> tuple[Floats, Ints]:
    """``step_shares`` for arrays with one row for each step."""
    weight = shadow_price * overload_mw
    share, marks = np.zeros((len(weight), len(allocator.payers))), np.zeros(len(weight), np.int64)
    has_cause = weight.sum(axis=1) > 0
    alone = ~has_cause
    if has_cause.any():
        weight[has_cause] /= weight[has_cause].sum(axis=1, keepdims=True)
        step, cause = np.nonzero(weight > 1e-12)

        def trial(rows: Ints) -> Bools:
            return try_on_flows(allocator, causes[cause[rows]], flow_mw[step[rows]], injection_mw[step[rows]])

        try:
            size, parts = max(_ENTRIES // injection_mw.shape[1], 1), []
            for rows in np.array_split(np.arange(len(step)), -(-len(step) // size)):
                at, own = step[rows], causes[cause[rows]]
                part = allocator.shares(own, flow_mw[at], injection_mw[at])
                share += matrix(weight[at, cause[rows]], at, np.arange(len(at)), (len(weight), len(at))) @ part.share
                parts.append((part.inflation, part.reversed))
            inflation, turned = map(np.concatenate, zip(*parts, strict=True))
            shares = part._replace(inflation=inflation, reversed=turned)
            marks = mark(shares, step, weight[step, cause], len(weight), trial)
        except InputError:  # some step has nobody to charge
            alone[:] = True
    for k in np.flatnonzero(alone):
        own, price, over_mw = causes, shadow_price[k], overload_mw[k]
        if not has_cause[k]:  # no limit that was broken has a price, so all that were broken count
            broken = dc_overloads(allocator.study.screen, flow_mw[k], injection_mw[k])
            own = Sides(broken.branch, broken.outage, np.sign(broken.flow_mw).astype(np.int64))
            price, over_mw = np.zeros(len(own)), broken.overload_mw
        share[k], marks[k] = step_shares(allocator, own, price, over_mw, flow_mw[k], injection_mw[k])
    return share, marks


def note_unallocated(study: Study, error: InputError) -> None:
    """Say why a step's cost is left with the operator."""
    study.note(f"The cost of some steps is not allocated, as {error}.", warning=True)


def mark(shares: Shares, step: Ints, weight: Floats, count: int, trial: Callable[[Ints], Bools]) -> Ints:
    """The marks of ``count`` steps, whose causes are the rows of ``shares``. ``trial`` tries options on some rows."""
    uncaused, turned = (sum_by(step, weight * own, count) > _NOTABLE for own in (shares.uncaused, shares.reversed))
    excess = weight * np.where(shares.uncaused, 1.0, shares.inflation)
    weak = uncaused | turned | (sum_by(step, excess, count) > INFLATION_LIMIT)
    marks = WEAK * weak + UNCAUSED * uncaused + REVERSED * turned
    if len(rows := np.flatnonzero(weak[step] & is_weak(shares))):
        rows = rows[largest_by(step[rows], excess[rows])]
        rows = rows[:: -(-len(rows) // _TRIALS)]
        marks[step[rows]] |= TRIED + trial(rows) @ _SOUND
    return marks


def note_weak_bills(study: Study, marks: Ints, cost: Floats, bills: Floats) -> None:
    """Note what makes the period's ``bills`` doubtful, and what suits the grid. ``cost`` is that of each step."""
    cost, tried = np.nan_to_num(cost), (marks & TRIED) > 0
    if not (whole := np.abs(cost).sum()):
        return
    found, times = [], np.abs(bills).sum() / whole
    if inflated := times > INFLATION_LIMIT:
        steps = counted(int(np.count_nonzero((marks > 0) & (marks & UNCAUSED == 0))), "step")
        found.append(
            f"In {steps} the payers' flows nearly cancel, which inflates their bills."
            f" Without their signs, the period's bills add up to {times:,.1f} times its cost."
        )
    for bit, text in (
        (UNCAUSED, "the payers have no effect on a broken limit, so its cost is shared pro rata"),
        (REVERSED, "the payers together relieve a broken limit, so those who help it most pay most for it"),
    ):
        own = (marks & bit) > 0
        if (part := np.abs(cost[own]).sum() / whole) > _NOTABLE:
            found.append(f"In {counted(int(own.sum()), 'step')}, with {100 * part:.0f} % of the cost, {text}.")
    if found:
        sound = (marks[tried, None] & _SOUND) > 0
        study.note(" ".join([*found, advice(sound, cost[tried], "allocation")]), warning=bool(inflated))
    if (part := -cost[cost < 0].sum() / whole) > _NOTABLE and bills.any():
        study.note(
            f"In {counted(int((cost < 0).sum()), 'step')} refunds exceed payments, so the bills of those steps hand"
            " out a gain, by the shares in which they would charge a cost."
        )
