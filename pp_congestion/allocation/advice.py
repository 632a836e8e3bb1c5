"""When shares are not to be trusted, and which options give better ones on the same grid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pp_congestion.allocation.shares import INFLATION_LIMIT, Allocator, NobodyToChargeError, Shares
from pp_congestion.arrays import Bools, Floats
from pp_congestion.optimize.limits import Sides

ALTERNATIVES: tuple[tuple[str, Any, str], ...] = (
    ("generator_share", 1, "charges the feed-in"),
    ("generator_share", 0, "charges the loads"),
    ("slack", None, "lets all generation supply the loads"),
    ("counterflows", "ignore", "gives no credits"),
    ("method", "tracing", "follows the flows"),
)
"""An option, its value and what that does."""
_EXPLAINED = 0.5
"""The part of an overloaded flow that the payers must cause, or their shares of it say little."""
_SUITED = 2 / 3
"""The part of the doubtful cost for which an option must give sound shares to be named."""


def is_weak(shares: Shares) -> Bools:
    """The causes whose shares are inflated, have no denominator, or charge those who help."""
    return (shares.inflation > INFLATION_LIMIT) | shares.reversed


def try_on_flows(allocator: Allocator, causes: Sides, flow_mw: Floats, injection_mw: Floats) -> Bools:
    """Which of ``ALTERNATIVES`` (columns) give sound shares of each overload. The states are as in ``shares``."""
    points = [np.broadcast_to(each, (len(causes), each.shape[-1])) for each in (flow_mw, injection_mw)]
    states = zip(causes.branch.tolist(), causes.outage.tolist(), *points, strict=True)
    carried_mw = np.abs([allocator.study.state(outage).flows(*point)[branch] for branch, outage, *point in states])
    return try_alternatives(allocator, lambda other: other.shares(causes, flow_mw, injection_mw), carried_mw)


def try_alternatives(allocator: Allocator, share: Callable[[Allocator], Shares], carried_mw: Floats) -> Bools:
    """The same for any causes that ``share`` shares. ``carried_mw`` is the flow of each, and 0 for a voltage."""
    sound = np.zeros((len(carried_mw), len(ALTERNATIVES)), bool)
    for k, (option, value, _) in enumerate(ALTERNATIVES if len(carried_mw) else ()):
        if getattr(allocator.rule, option) is value or (value is not None and getattr(allocator.rule, option) == value):
            continue
        rule = replace(allocator.rule, **{option: value})
        try:
            shares = share(Allocator(allocator.study, rule))
        except NobodyToChargeError:
            continue
        counted = shares.contribution_mw.clip(min=0.0 if rule.counterflows == "ignore" else -np.inf)
        sound[:, k] = ~is_weak(shares) & (counted.sum(axis=1) >= _EXPLAINED * carried_mw)
    return sound


def advice(sound: Bools, cost: Floats, method: str = "method") -> str:
    """A sentence that names what suits the causes tried, each with its ``cost``. ``method`` is that option's name."""
    if not np.abs(cost).sum():
        return "Try generator_share=1 if feed-in causes the overloads, or else counterflows='ignore'."
    suited = np.abs(cost) @ sound >= _SUITED * np.abs(cost).sum()
    named: Sequence[str] = [
        f"{method if option == 'method' else option}={value!r}, which {effect}"
        for (option, value, effect), suits in zip(ALTERNATIVES, suited, strict=True)
        if suits
    ]
    if not named:
        return f"No other option that goes by cause does better on this grid; {method}='pro_rata' shares by MW."
    return f"This grid suits {'; or '.join(named)}."
