"""What may move after an outage, as a block of variables and rows that each outage gets a copy of.

0 <= move <= curative range                       for each device and direction
preventive + curative move within the range       for each device
preventive + curative <= size                     for each step of a bid
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_congestion.arrays import Floats, Ints, matrix, sum_by, texts
from pp_congestion.grid.columns import dead_rows, numbers, refuse
from pp_congestion.grid.model import UNIT_TYPES, Elements
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.dclines import Links
from pp_congestion.redispatch.formulation import Formulation
from pp_congestion.redispatch.remedies import Remedy, read_taps, refuse_devices
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study
from pp_congestion.study.findings import named


class Group(NamedTuple):
    """Devices of one kind with their steps, and each step's preventive variable (-1 if it has none) and volume."""

    devices: Elements
    value: Floats
    reach: Floats
    steps: Steps
    preventive: Ints
    volume: Floats

    def accepted(self, x: Floats) -> Floats:
        """What the preventive redispatch takes of each step."""
        move = self.steps.net_move(np.append(x, 0.0)[self.preventive], len(self.devices))
        return self.steps.fill(move, -move, self.volume)

    def payment(self, x: Floats, start: Floats, move: Floats) -> tuple[Floats, Floats]:
        """What each device is paid per hour for each row of moves from ``start``, and the MW of them that are shed."""
        steps, count, first = self.steps, len(self.devices), self.accepted(x)
        endless = steps.on_curve & np.isinf(_shared_size(self))  # a curve of one piece goes on where a unit is pushed
        start = np.where(sum_by(steps.owner, endless, count) > 0, start - self.value, steps.net_move(first, count))
        before, after = (steps.fill(at, -at, np.where(endless, np.inf, self.volume)) for at in (start, start + move))
        along = (steps.price + steps.quadratic * (after + before)) * (after - before)
        taken = steps.fill(move, -move, np.maximum(_shared_size(self) - first, 0.0))
        paid = np.where(steps.on_curve, along, steps.price * taken)
        return sum_by(steps.owner, paid, count) + 0.0, sum_by(steps.owner, taken * steps.shed, count)


def _shared_size(group: Group) -> Floats:
    """How much of each step the two stages have between them. A load's bids end where its shedding begins."""
    steps = group.steps
    stepped = steps.on_curve & (sum_by(steps.owner, steps.on_curve, 0)[steps.owner] > 2)
    sheds = np.isin(steps.owner, steps.owner[steps.shed]) & (steps.direction < 0)
    return np.where(stepped | sheds, group.volume, np.where(steps.on_curve, np.inf, steps.size))


def curative_range(study: Study, table: str, elements: Ints) -> Floats:
    """``curative_mw`` of some elements, or the whole ``curative_steps`` of trafos."""
    net, column = study.net, "curative_steps" if table == "trafo" else "curative_mw"
    values = numbers(net, table, column, 0.0)
    refuse(net, table, (values < 0) & ~dead_rows(net, table), column, "must not be negative; it holds both ways")
    return (np.floor(values + 1e-9) if table == "trafo" else values)[net[table].index.get_indexer(elements)]


class CurativeOffers:
    """``block`` has the ``known`` variables of the preventive problem, and then those of one outage."""

    def __init__(self, study: Study, form: Formulation) -> None:
        self.study, self.form, self.known = study, form, form.problem.n_variables
        self.block, self._actions = Problem(), Actions(study.grid)
        self.block.add_variables(np.zeros(self.known), 0.0)
        self.groups: list[Group] = []
        self.range_rows: list[Ints] = []
        """For each group, the block's rows that keep its devices within their range."""
        self._entries: list[tuple[Floats, Ints, Ints]] = []
        self._prices: list[tuple[Ints, Floats]] = []
        self.units = self._add_units()
        """The positions of the first devices among the grid's units."""
        self._add_dclines()
        self._add_taps()
        self.devices = Elements.join([group.devices for group in self.groups])
        self.effect = self._actions.finish(self.block)
        size = self.block.n_variables
        direction, device, variable = map(np.concatenate, zip(*self._entries, strict=True))
        self.move = matrix(direction, device, variable, (len(self.devices), size))
        """The change of each device's own value per unit of each variable."""
        variables, prices = map(np.concatenate, zip(*self._prices, strict=True))
        self.price, self.size = sum_by(variables, prices, size), sum_by(variables, None, size)
        """What selects each variable, and 1 for those that are moves."""
        if (self.price < 0).any():  # an outage is no occasion to trade, so a gain counts as nothing
            paid = self.block.add_variables(0.0, np.inf)
            self.block.add_rows(np.r_[: size + 1], np.r_[self.price, -1.0][None], -np.inf, 0.0)
            self.price, self.size = np.r_[np.zeros(size), np.ones(len(paid))], np.r_[self.size, 0.0]
            self.move.resize((len(self.devices), size + 1))

    def _add_units(self) -> Ints:
        study, form, units = self.study, self.form, self.study.grid.units
        reach = np.zeros(len(units))
        for et in UNIT_TYPES:
            reach[units.et == et] = curative_range(study, et, units.element[units.et == et])
        offering = np.isin(np.arange(len(units)), form.steps.owner)
        if len(idle := np.flatnonzero((reach > 0) & ~offering & units.movable)):
            text = f"Units with curative_mw that make no offer stay as they are: {named(units, idle)}. Give them a bid."
            study.note(text, warning=True)
        own = np.flatnonzero((reach > 0) & offering)
        rows = np.flatnonzero(np.isin(form.steps.owner, own))
        steps = replace(form.steps[rows], owner=np.searchsorted(own, form.steps.owner[rows]))
        devices = Elements(units.et[own], units.element[own])
        group = Group(devices, form.schedule_mw[own], reach[own], steps, form.accepted[rows], form.volume[rows])
        variables, owner, direction = self._add(group)
        self._actions.move(variables, own[owner], direction)
        return own

    def _add_dclines(self) -> None:
        study, form = self.study, self.form
        every = Links(study, np.sort(study.net.dcline.index.to_numpy(np.int64)))
        reach = curative_range(study, "dcline", every.devices.element) * every.live
        links = Links(study, every.devices.element[reach > 0])
        ranges = links.ranges(form.schedule_mw)
        group = _of_remedy(form.dclines, links.devices, reach[reach > 0], *ranges)
        variables, owner, direction = self._add(group)
        # Losses depend on the whole flow, so a line with losses gets that, and its preventive effect is taken back.
        both = np.flatnonzero((group.preventive >= 0) & links.lossy[group.steps.owner])
        variables, owner = np.r_[variables, group.preventive[both]], np.r_[owner, group.steps.owner[both]]
        links.connect(
            variables, owner, np.r_[direction, group.steps.direction[both]], ranges, self.block, self._actions
        )
        ends = np.concatenate([end[links.lossy] for end in links.ends])
        taken = form.effect.unit[ends].tocoo()
        self._actions.move(form.effect.variables[taken.col], ends[taken.row], taken.data)

    def _add_taps(self) -> None:
        study, branches = self.study, self.study.grid.branches
        live = np.sort(branches.element[branches.et == "trafo"])
        reach = curative_range(study, "trafo", live)
        devices = Elements(texts("trafo", int(np.count_nonzero(reach))), live[reach > 0])
        if len(devices):
            taps = read_taps(study, devices, "curative_steps")
            problem = "has curative_steps, which needs tap_changer_type 'Ideal' with a tap_step_degree"
            refuse_devices(devices, ~taps.ideal, None, problem)
            group = _of_remedy(self.form.taps, devices, reach[reach > 0], taps.position, taps.lowest, taps.highest)
            variables, owner, direction = self._add(group, integer=True)
            self._actions.shift(variables, taps.branch[owner], direction * taps.radians[owner])

    def _add(self, group: Group, *, integer: bool = False) -> tuple[Ints, Ints, Ints]:
        """The group's variables, with the device and the direction of each."""
        block, steps, count, size = self.block, group.steps, len(group.devices), _shared_size(group)
        has_first = group.preventive >= 0
        back = np.flatnonzero(steps.on_curve & np.isfinite(size) & has_first)  # steps that can be taken back
        step, sign = np.r_[: len(steps), back], np.r_[np.ones(len(steps)), -np.ones(len(back))]
        owner, direction = steps.owner[step], steps.direction[step] * sign
        variables = block.add_variables(0.0, np.minimum(group.reach[owner], size[step]), integer=integer)
        both, every = np.r_[variables, group.preventive[has_first]], np.arange(len(step))
        step_of = np.r_[step, np.flatnonzero(has_first)]
        taken = matrix(np.r_[sign, np.ones(has_first.sum())], step_of, np.arange(len(both)), (len(steps), len(both)))

        limited = np.flatnonzero(np.isfinite(size) & has_first)
        block.add_rows(both, taken[limited], 0.0, size[limited])
        down, up = (sum_by(steps.owner, np.where(steps.direction == way, group.volume, 0.0), count) for way in (-1, 1))
        moved = matrix(steps.direction, steps.owner, np.arange(len(steps)), (count, len(steps))) @ taken
        self.range_rows.append(block.add_rows(both, moved, -down, up))
        ways = matrix(1.0, 2 * owner + (direction > 0), every, (2 * count, len(step)))
        several = np.flatnonzero(np.diff(ways.indptr) > 1)
        block.add_rows(variables, ways[several], -np.inf, group.reach[several // 2])

        steer = np.zeros(self.known + 1)
        steer[self.form.moves] = self.form.move_prices
        self._prices.append((variables, sign * steps.selection_price[step] + steer[group.preventive[step]]))
        self._entries.append((direction, owner + sum(len(each.devices) for each in self.groups), variables))
        self.groups.append(group)
        return variables, owner, direction


def _of_remedy(
    remedy: Remedy, devices: Elements, reach: Floats, value: Floats, lowest: Floats, highest: Floats
) -> Group:
    """Dclines or taps. One that takes no part in the preventive redispatch moves for free."""
    rows = np.flatnonzero(np.isin(remedy.devices.element[remedy.steps.owner], devices.element))
    owner = np.searchsorted(devices.element, remedy.devices.element[remedy.steps.owner[rows]])
    bidding = replace(remedy.steps[rows], owner=owner)
    others = np.setdiff1d(np.arange(len(devices)), bidding.owner)
    free = Steps.join([Steps.unlimited(others, way, np.zeros(len(others))) for way in (-1, 1)]).ordered()
    preventive = np.r_[remedy.variables[rows], np.full(len(free), -1)]
    volume = np.r_[remedy.volume[rows], free.volumes(value, lowest, highest)]
    return Group(devices, value, reach, Steps.join([bidding, free]), preventive, volume)
