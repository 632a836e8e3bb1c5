"""Dclines, whose ``p_mw`` a market or a redispatch chooses."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pp_congestion.arrays import Bools, Floats, Ints, matrix, texts
from pp_congestion.grid.columns import flags, numbers
from pp_congestion.grid.curves import Segments, read_curves
from pp_congestion.grid.model import Elements
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.remedies import Remedy, refuse_devices
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study

_LEAST_FORWARD_MW = 1e-5
"""pandapower takes a dcline at exactly 0 MW to run backwards, which moves its ``loss_mw`` to the other end."""
Reader = Callable[[str], Floats]
"""Gives a column of ``net.dcline`` as it is at some step."""


class Ranges(NamedTuple):
    """The ``p_mw`` of some dclines, and its ends."""

    p_mw: Floats
    lowest: Floats
    highest: Floats


class Links:
    """Some dclines of a study."""

    def __init__(self, study: Study, elements: Ints) -> None:
        self.study, self.devices = study, Elements(texts("dcline", len(elements)), elements)
        self.rows = study.net.dcline.index.get_indexer(elements)
        self.loss_percent, self.loss_mw = (self._read(name)[self.rows] for name in ("loss_percent", "loss_mw"))
        self.lossy: Bools = (self.loss_percent != 0) | (self.loss_mw != 0)
        self.ends = [study.grid.units.find(et, elements) for et in ("dcline_from", "dcline_to")]
        self.live: Bools = (self.ends[0] >= 0) & (self.ends[1] >= 0)

    def controllable(self) -> Bools:
        """Those that may move without a bid."""
        return self.live & flags(self.study.net, "dcline", "controllable", default=True)[self.rows]

    def ranges(self, schedule_mw: Floats, read: Reader | None = None) -> Ranges:
        """``min_p_mw`` is by default ``-max_p_mw``, and that all the power in the units' schedule."""
        p_mw, lowest, highest = ((read or self._read)(name)[self.rows] for name in ("p_mw", "min_p_mw", "max_p_mw"))
        highest = np.where(np.isfinite(highest), highest, np.abs(schedule_mw).sum())
        lowest = np.where(np.isfinite(lowest), lowest, -highest)
        refuse_devices(self.devices, lowest > highest, "max_p_mw", "is below min_p_mw, or negative")
        return Ranges(p_mw, lowest, highest)

    def connect(
        self, variables: Ints, owner: Ints, direction: Floats, ranges: Ranges, problem: Problem, actions: Actions
    ) -> None:
        """Each variable changes the ``p_mw`` of its owner in its direction, with the power flow's losses."""
        plain = ~self.lossy[owner]
        for end, sign in zip(self.ends, (1.0, -1.0), strict=True):
            actions.move(variables[plain], end[owner[plain]], sign * direction[plain])
        if len(lossy := np.unique(owner[~plain])):
            move = matrix(direction, owner, np.arange(len(owner)), (len(self.lossy), len(owner)))[lossy]
            self._add_losses(lossy, variables, move, Ranges(*(each[lossy] for each in ranges)), problem, actions)

    def _add_losses(
        self, own: Ints, variables: Ints, move: sparse.csr_array, ranges: Ranges, problem: Problem, actions: Actions
    ) -> None:
        """p_mw = forward - backward, and a switch lets only one of them run: else the line could burn power."""
        (p_mw, lowest, highest), loss_mw, kept = ranges, self.loss_mw[own], 1 - self.loss_percent[own] / 100
        sent, returned, is_forward = np.maximum(p_mw, 0), np.maximum(-p_mw, 0), (p_mw > 0).astype(float)
        most_sent, most_returned = np.maximum(highest, sent), np.maximum(-lowest, returned)
        forward = problem.add_variables(-sent, np.inf)  # as everywhere, the variables are changes from the schedule
        backward = problem.add_variables(-returned, np.inf)
        switch = problem.add_variables(-is_forward, 1 - is_forward, integer=True)
        one, least = sparse.eye_array(len(own)), _LEAST_FORWARD_MW * (loss_mw != 0)
        problem.add_rows(np.r_[variables, forward, backward], sparse.hstack([move, -one, one]), 0, 0)
        for flow, slope, lower, upper in (
            (forward, -most_sent, -np.inf, most_sent * is_forward - sent),
            (forward, -least, np.minimum(least * is_forward - sent, 0), np.inf),
            (backward, most_returned, -np.inf, most_returned * (1 - is_forward) - returned),
        ):
            problem.add_rows(np.r_[flow, switch], sparse.hstack([one, sparse.diags_array(slope)]), lower, upper)
        for flow, drawn in ((forward, (1.0, -kept)), (backward, (-kept, 1.0)), (switch, (-loss_mw, loss_mw))):
            for end, drawn_there in zip(self.ends, drawn, strict=True):
                actions.move(flow, end[own], drawn_there)

    def _read(self, column: str) -> Floats:
        return numbers(self.study.net, "dcline", column)


class LinkOffers:
    """The dclines that bid, and with ``at_cost`` also the other controllable ones, along their cost curves."""

    def __init__(self, study: Study, bids: pd.DataFrame, *, at_cost: bool) -> None:
        bids, every = bids[bids.et.values == "dcline"], Links(study, np.sort(study.net.dcline.index.to_numpy(np.int64)))
        bidding = np.isin(every.devices.element, bids.element.values) & every.live
        moving = bidding | (every.controllable() & at_cost)
        self.links, self._at_cost = Links(study, every.devices.element[moving]), ~bidding[moving]
        bids = bids[np.isin(bids.element.values, self.links.devices.element)]
        self._bids = Steps.from_bids(bids, np.searchsorted(self.links.devices.element, bids.element.values))
        self._bids.refuse_cycling(self.links.devices)
        self.reread()

    def reread(self) -> None:
        """Take over the cost curves as they are in the net."""
        links = self.links
        ranges = links.ranges(links.study.model.schedule_mw)
        segments = read_curves(links.study.net, links.devices, self._at_cost, *ranges[1:]).segments
        self._segments: Segments = segments[self._at_cost[segments.owner]]

    def add(self, schedule_mw: Floats, problem: Problem, actions: Actions) -> Remedy:
        """Give the problem their variables."""
        if not len(self.links.devices):
            return Remedy.none()
        remedy = self.at(replace(Remedy.none(), devices=self.links.devices), schedule_mw)
        steps = remedy.steps
        variables = problem.add_variables(0.0, remedy.volume, steps.cost, quadratic=steps.quadratic)
        self.links.connect(variables, steps.owner, steps.direction, self.links.ranges(schedule_mw), problem, actions)
        return replace(remedy, variables=variables)

    def at(self, remedy: Remedy, schedule_mw: Floats, read: Reader | None = None) -> Remedy:
        """The remedy at another operating point. Only for lossless lines do the problem's rows hold there too."""
        ranges = self.links.ranges(schedule_mw, read)
        steps = Steps.join([self._bids, Steps.along(self._segments, *ranges)]).ordered()
        return replace(remedy, value=ranges.p_mw, steps=steps, volume=steps.volumes(*ranges))


def add_dclines(study: Study, bids: pd.DataFrame, problem: Problem, actions: Actions) -> Remedy:
    """The dclines that bid."""
    return LinkOffers(study, bids, at_cost=False).add(study.model.schedule_mw, problem, actions)
