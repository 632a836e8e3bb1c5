"""The curative moves of a result: what they cost, what they leave, and pandapower's check of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats, Ints, texts
from pp_congestion.grid.model import Elements
from pp_congestion.grid.powerflow import run_flow
from pp_congestion.grid.setpoints import SetPoints, unit_set_points, write_set_points
from pp_congestion.optimize.engine import Binding
from pp_congestion.redispatch.curative.limits import CurativeLimits
from pp_congestion.sensitivity.screen import PairFlows, Screen, tolerance_mw
from pp_congestion.study.check import DC_REPLAYS, Check, agree
from pp_congestion.study.overloads import overload_table

NO_MOVE = 1e-6


@dataclass(frozen=True)
class Playbook:
    """Arrays have a row for each of ``outages``, and a column for each of ``devices``."""

    outages: Ints
    probability: Floats
    devices: Elements
    before: Floats
    """Each device's own value once the outage has happened."""
    move: Floats
    set_value: Floats
    cost: Floats
    """Per hour, if the outage happens."""
    shed_mw: Floats
    left: PairFlows
    """The permanent limits that stay broken after the moves: for each branch its worst outage."""
    binding: Binding
    flow_mw: dict[int, Floats]
    """The flows after the moves of the outages that had variables."""
    replayed: list[int]

    @classmethod
    def none(cls) -> "Playbook":
        """No outage needs a move."""
        nobody, empty = np.arange(0), np.zeros((0, 0))
        devices, left = Elements(texts("", 0), nobody), PairFlows.none()
        return cls(nobody, np.zeros(0), devices, empty, empty, empty, empty, empty, left, Binding.none(), {}, [])

    @property
    def expected_cost(self) -> Floats:
        """For each device."""
        return self.probability @ self.cost

    def table(self, screen: Screen) -> pd.DataFrame:
        """``res_redispatch_curative``."""
        row, device = np.nonzero(self.move)
        before, move, value = (each[row, device] for each in (self.before, self.move, self.set_value))
        is_tap = self.devices.et[device] == "trafo"
        columns = {
            "p_before_mw": np.where(is_tap, np.nan, before),
            "delta_p_mw": np.where(is_tap, 0.0, move),
            "p_mw": np.where(is_tap, np.nan, before + move),
            "shed_mw": self.shed_mw[row, device],
            "delta_tap_pos": np.where(is_tap, move, 0.0),
            "tap_pos": np.where(is_tap, value, np.nan),
            "cost": self.cost[row, device],
            "probability": self.probability[row],
            "p_set_mw": np.where(is_tap, np.nan, value),
        }
        return pd.DataFrame(screen.outages.columns(self.outages[row]) | self.devices.labels(device) | columns)


def permanent_overloads(check: Check) -> PairFlows:
    """For each branch, the outage that takes it furthest beyond its permanent limit if nothing moves."""
    limit_mw = check.grid.branches.limit_mw
    return check.screen.worst(*check.dc_state, limit_mw, tolerance_mw(limit_mw))


def permanent_table(screen: Screen, pairs: PairFlows, **columns: object) -> pd.DataFrame:
    """Overloads of the permanent limits after outages, in the form of ``net.res_congestion``."""
    percent = np.abs(pairs.flow_mw) / pairs.limit_mw * screen.model.grid.branches.max_percent[pairs.branch]
    return overload_table(screen, pairs, loading_percent=percent, **columns)


def read_playbook(limits: CurativeLimits, x: Floats, binding: Binding, check: Check) -> Playbook:
    """The moves at ``x``. ``rundcpp`` replays those whose limits bind most, and the largest."""
    offers, screen, grid, first = limits.offers, limits.screen, check.grid, x[: limits.offers.known]
    outages = np.array(sorted(limits.blocks), dtype=np.int64)
    move = np.array([offers.move @ x[limits.blocks[k]] for k in outages.tolist()]).reshape(
        len(outages), len(offers.devices)
    )
    move = np.where(np.abs(move) > NO_MOVE, np.where(offers.devices.et == "trafo", move.round(), move), 0.0)
    outages, move, count = outages[move.any(axis=1)], move[move.any(axis=1)], len(offers.units)

    now = [group.value + group.steps.net_move(group.accepted(first), len(group.devices)) for group in offers.groups]
    before, value = np.tile(np.concatenate(now), (len(outages), 1)), np.zeros(move.shape)
    for row, outage in enumerate(outages.tolist()):
        before[row, :count] = (grid.units.sign * screen.state(outage).injections(*check.dc_state))[offers.units]
        value[row] = before[row] + move[row]
        value[row, :count] = unit_set_points(grid, offers.units, value[row, :count], always=True).value
    ends = np.cumsum([len(group.devices) for group in offers.groups])[:-1]
    parts = zip(offers.groups, np.split(before, ends, axis=1), np.split(move, ends, axis=1), strict=True)
    paid = [group.payment(first, start, own) for group, start, own in parts]
    left = limits.above(x, check.dc_state, tolerance_mw(limits.limit_mw), every=True).worst()
    playbook = Playbook(
        outages=outages,
        probability=limits.probability[outages],
        devices=offers.devices,
        before=before,
        move=move,
        set_value=np.where(move != 0, value, np.nan),
        cost=np.hstack([cost for cost, _ in paid]),
        shed_mw=np.hstack([shed_mw for _, shed_mw in paid]),
        left=left,
        binding=binding,
        flow_mw=limits.after(x, *check.dc_state),
        replayed=[],
    )
    _replay(playbook, check)
    return playbook


def _replay(playbook: Playbook, check: Check) -> None:
    largest = playbook.outages[np.argsort(-np.abs(playbook.move).sum(axis=1), kind="stable")]
    wanted = pd.unique(np.r_[playbook.binding.outage, largest])
    for outage in wanted[np.isin(wanted, playbook.outages)][:DC_REPLAYS].tolist():
        work = check.screen.state(outage).net(check.net, check.dc_state[1], check.points)
        value = playbook.set_value[np.searchsorted(playbook.outages, outage)]
        write_set_points(work, SetPoints(playbook.devices.et, playbook.devices.element, value))
        check.confirmed &= agree(playbook.flow_mw[outage], run_flow(work, check.grid).p_mw)
        playbook.replayed.append(outage)
