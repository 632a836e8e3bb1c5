"""Joint outcomes of independent resources (Tabandeh et al. 2015, eq. 8)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.demand_response.resources import States
from pp_congestion.errors import InputError, check_count

ALL_UP_TO = 1500
"""By default all scenarios are used if there are at most this many, and a sample of ``SAMPLES`` otherwise."""
SAMPLES = 200
MAX_SCENARIOS = 50_000
MAX_ENTRIES = 1_000_000
"""Scenarios times resources: the rows of ``res_stochastic_delivery``, which then fits an Excel sheet."""


@dataclass(frozen=True)
class Scenarios:
    """Distinct outcomes, the weightiest first."""

    share: Floats
    """The part of its call that each resource delivers, shape (scenarios, resources)."""
    probability: Floats
    """Weights that sum to 1."""
    coverage: float
    """The probability that the real outcome is one of these."""
    selection: str
    """``"all"``, ``"likeliest"`` or ``"sample"``."""
    draws: int = 0

    def __len__(self) -> int:
        return len(self.probability)

    def describe(self) -> str:
        """How they were chosen, for a summary."""
        covering = f"which cover {100 * self.coverage:.3g} % of the probability"
        return {
            "all": f"all {len(self):,}",
            "likeliest": f"the {len(self):,} likeliest, {covering}",
            "sample": f"{self.draws:,} drawn, {len(self):,} of them distinct, {covering}",
        }[self.selection]


def choose_scenarios(
    states: Sequence[States], max_scenarios: int | None, samples: int | None, seed: int, *, fresh: bool = False
) -> Scenarios:
    """The scenarios that the options ask for. A ``fresh`` sample is independent of a plan's, whatever the seed."""
    check_count("seed", seed, least=0)
    for name, value in (("max_scenarios", max_scenarios), ("samples", samples)):
        if value is not None:
            check_count(name, value)
    if max_scenarios is not None and samples is not None:
        raise InputError("pass max_scenarios for the likeliest scenarios or samples for random ones, not both")
    total = math.prod(len(own.share) for own in states)
    if max_scenarios is None and samples is None and total > ALL_UP_TO:
        samples = SAMPLES
    count = int(samples or min(max_scenarios or total, total))
    if count > (most := min(MAX_SCENARIOS, MAX_ENTRIES // max(len(states), 1))):
        raise InputError(
            f"{len(states):,} resources allow at most {most:,} scenarios, not {count:,}; draw fewer samples"
        )

    if samples is None:
        state, selection = _likeliest(states, count), "all" if count == total else "likeliest"
    else:
        state, drawn = np.unique(_sample(states, count, seed, fresh), axis=0, return_counts=True)
        order = np.argsort(-drawn, kind="stable")
        state, selection = state[order], "sample"
    share, log_probability = np.zeros(state.shape), np.zeros(len(state))
    for k, own in enumerate(states):
        share[:, k] = own.share[state[:, k]]
        log_probability += np.log(own.probability[state[:, k]])
    weight = np.exp(log_probability - log_probability.max()) if samples is None else drawn[order]
    coverage = 1.0 if len(state) == total else float(np.exp(log_probability).sum())
    return Scenarios(share, weight / weight.sum(), coverage, selection, int(samples or 0))


def full_delivery(n_resources: int) -> Scenarios:
    """The one scenario of a planner who trusts every resource."""
    return Scenarios(np.ones((1, n_resources)), np.ones(1), 1.0, "all")


def _likeliest(states: Sequence[States], count: int) -> Ints:
    """Add one resource at a time and keep the best: each of the likeliest outcomes starts with one of those."""
    state, score = np.zeros((1, 0), np.int64), np.zeros(1)
    for own in states:
        joint = (score[:, None] + np.log(own.probability)).ravel()
        kept = np.argsort(-joint.round(10), kind="stable")[:count]
        earlier, last = np.divmod(kept, len(own.share))
        state, score = np.column_stack([state[earlier], last]), joint[kept]
    return state


def _sample(states: Sequence[States], count: int, seed: int, fresh: bool) -> Ints:
    """A Latin hypercube, in which each state has its due number of draws; or, if fresh, independent draws."""
    random = np.random.default_rng([seed, fresh])
    state = np.zeros((count, len(states)), np.int64)
    for k, own in enumerate(states):
        level = random.random(count) if fresh else (random.permutation(count) + random.random(count)) / count
        state[:, k] = np.searchsorted(np.cumsum(own.probability)[:-1], level, side="right")
    return state
