"""The room in DC, in closed form: what a limit leaves, divided by the share of a site's MW that reaches it."""

from collections.abc import Iterator

import numpy as np

from pp_congestion.arrays import Bools, Complexes, Floats, Ints
from pp_congestion.planning.hosting.room import Room
from pp_congestion.planning.hosting.scene import Scene
from pp_congestion.planning.hosting.variants import Sites, Variant
from pp_congestion.sensitivity.screen import tolerance_mw

NO_EFFECT = 1e-9
"""A smaller factor is rounding."""
REFRESH = 32
"""After so many outages, the bound on what the sites can add to each flow is worked out again."""


class DcScene(Scene):
    """It has only the ``branches`` that might reach their limit."""

    def __init__(self, variant: Variant, outage: int, branches: Ints, ptdf: Floats) -> None:
        state = variant.study.state(outage)
        limit_mw, base = state.limit_mw[branches], state.flows(*variant.dc_state, of=branches)
        allowance_mw = limit_mw * variant.rules.negligible_percent / 100
        super().__init__(variant, outage, branches, base, limit_mw, allowance_mw, tolerance_mw(limit_mw))
        self.factors = state.flows(ptdf, of=branches)
        """Shape (sites, limits)."""

    def values(self, steps: Ints, output_mw: Floats) -> tuple[Complexes, Bools]:
        return self.base[steps] + output_mw @ self.factors, self.solved[steps]

    def narrow(self, room: Room) -> None:
        """Narrow the room of every site."""
        if not len(self.limits):
            return
        steps, size = self.variant.steps, np.abs(self.factors)
        strict = np.maximum([self.radius - self.base, self.radius + self.base], 1e-12)
        left_mw = np.concatenate([strict, np.maximum(strict, self.allowance)])
        """What is left upwards and downwards, and the same for a negligible effect. Shape (4, steps, limits)."""
        kind = (self.factors < 0) + np.int8(2) * (size <= self.variant.rules.threshold)
        per_mw, limit = left_mw / room.shape[steps, None], np.arange(len(self.limits))
        used = np.where(size > NO_EFFECT, size, 0.0) / per_mw.min(axis=1)[kind, limit]
        """The share of what is left that each MW of size takes, at the step where that is most."""
        if room.is_flexible:
            for each in np.flatnonzero((binds := used * room.reach_mw[:, None] > 1).any(axis=1)).tolist():
                own = np.flatnonzero(binds[each])
                output_mw = left_mw[kind[each, own], :, own] / size[each, own, None]
                first = self.limits[own[output_mw.argmin(axis=0)]]
                room.narrow_steps(each, steps, output_mw.min(axis=0), self.outage, first)
            return
        site = np.flatnonzero(used.max(axis=1) * room.reach_mw > 1)
        limit = used[site].argmax(axis=1)
        step = per_mw.argmin(axis=1)[kind[site, limit], limit]
        output_mw = left_mw[kind[site, limit], step, limit] / size[site, limit]
        room.narrow(site, steps[step], output_mw, self.outage, self.limits[limit])


def dc_scenes(variant: Variant, sites: Sites, room: Room, *, together: bool = False) -> Iterator[DcScene]:
    """The intact grid and each outage, for sites within the room's reach: one at a time, or all ``together``."""
    ptdf = np.asfortranarray(variant.study.model.flow_change(variant.injections(sites).real.T).T)
    size = np.where(np.abs(ptdf) > NO_EFFECT, np.abs(ptdf), 0.0) * room.shape.max()
    flow_mw, injection_mw = (np.maximum(each.max(axis=0), -each.min(axis=0)) for each in variant.dc_state)
    for count, outage in enumerate(variant.outages):
        if count % REFRESH == 0 or count < 2:
            added_mw = size * room.reach_mw[:, None]
            most_mw = flow_mw + (added_mw.sum(axis=0) if together else added_mw.max(axis=0))
        state = variant.study.state(outage)
        yield DcScene(variant, outage, np.flatnonzero(state.flow_bound(most_mw, injection_mw) > state.limit_mw), ptdf)
