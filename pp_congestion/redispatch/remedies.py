"""What moves in a redispatch beside the units' active power, and the tap changers among it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Floats, Ints, sum_by, texts
from pp_congestion.errors import InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.columns import flags, numbers, words
from pp_congestion.grid.model import Elements, table_of
from pp_congestion.grid.setpoints import SetPoints, moved_copy
from pp_congestion.optimize.actions import Actions
from pp_congestion.optimize.problem import Problem
from pp_congestion.redispatch.steps import Steps
from pp_congestion.study.context import Study


@dataclass(frozen=True)
class Remedy:
    """The devices of one kind. Their value is ``tap_pos``, ``p_mw``, ``q_mvar`` or ``vm_pu``."""

    devices: Elements
    value: Floats
    steps: Steps
    variables: Ints
    volume: Floats
    linear: bool = True
    """Whether the DC flows are linear in the value."""
    scaling: Floats | float = 1.0
    """The value over what is written to the net."""
    leader: Ints | slice = field(default_factory=lambda: slice(None))
    """The device whose move each one makes."""

    @classmethod
    def none(cls) -> "Remedy":
        """No devices."""
        nobody, nothing = np.arange(0), np.zeros(0)
        return cls(Elements(texts("", 0), nobody), nothing, Steps.unlimited(nobody, 1, nothing), nobody, nothing)

    def move(self, x: Floats) -> Floats:
        """The change of each device's value."""
        return self.steps.net_move(x[..., self.variables], len(self.devices)).round(9)[..., self.leader]

    def payment(self, x: Floats, terms: tuple[Floats, Floats, Floats] | None = None) -> Floats:
        """What each device is paid per hour. ``terms`` are other volumes, prices and quadratic costs of its steps."""
        move, (volume, price, quadratic) = self.move(x), terms or (self.volume, self.steps.price, self.steps.quadratic)
        accepted = self.steps.fill(move, -move, volume)
        return sum_by(self.steps.owner, (price + quadratic * accepted) * accepted, len(self.devices))

    def set_points(self, x: Floats) -> SetPoints:
        """The new values of the devices that move."""
        move = self.move(x)
        value = np.where(np.abs(self.value + move) < 1e-9, 0.0, self.value + move)  # or a dcline might turn round
        return SetPoints(self.devices.et, self.devices.element, np.where(move != 0, value / self.scaling, np.nan))


def add_taps(study: Study, bids: pd.DataFrame, problem: Problem, actions: Actions) -> Remedy:
    """Whole tap steps between ``tap_min`` and ``tap_max``. In DC only their phase shift has an effect."""
    branches, bids = study.grid.branches, bids[bids.et.values == "trafo"]
    devices, steps = bidders("trafo", bids[branches.find("trafo", bids.element.values) >= 0])
    if not len(devices):
        return Remedy.none()
    taps = read_taps(study, devices, "a bid")
    volume = np.floor(steps.volumes(taps.position, taps.lowest, taps.highest) + 1e-9)
    variables = problem.add_variables(0.0, volume, steps.cost, integer=True)
    actions.shift(variables, taps.branch[steps.owner], steps.direction * taps.radians[steps.owner])
    actions.move_tap(variables, steps.owner, steps.direction)
    return Remedy(devices, taps.position, steps, variables, volume, bool(taps.ideal.all()))


class Taps(NamedTuple):
    """The tap changers of some trafos."""

    position: Floats
    lowest: Floats
    highest: Floats
    branch: Ints
    radians: Floats
    """The phase shift of one step."""
    ideal: Bools
    """Whether the DC flows are linear in the position."""


def read_taps(study: Study, devices: Elements, why: str) -> Taps:
    """Those of live trafos, which have ``why``, such as "a bid". One that can have no effect is refused."""
    net, branches = study.net, study.grid.branches
    if not branches.b_mw.all():  # the search for a switching has opened some, and kept their positions
        branches = build_grid(net).branches
    rows = net.trafo.index.get_indexer(devices.element)
    position, lowest, highest = (numbers(net, "trafo", name)[rows] for name in ("tap_pos", "tap_min", "tap_max"))
    for column, values in (("tap_pos", position), ("tap_min", lowest), ("tap_max", highest)):
        refuse_devices(devices, np.isnan(values), column, f"must be set for a trafo with {why}")
    refuse_devices(devices, lowest > highest, "tap_min", "is above tap_max")

    # pandapower knows several kinds of tap changer, so it is asked what one step does.
    probe = np.where(position < highest, 1.0, -1.0)
    probed = build_grid(moved_copy(net, SetPoints(devices.et, devices.element, position + probe))).branches
    branch = branches.find("trafo", devices.element)
    radians = (branches.shift_mw / branches.b_mw - probed.shift_mw / probed.b_mw)[branch] / probe
    if study.flow.is_ac:
        idle = (np.abs(radians) < 1e-9) & np.isclose(branches.b_mw, probed.b_mw, rtol=1e-9, atol=0)[branch]
        refuse_devices(
            devices,
            idle,
            None,
            f"has {why}, but its taps do nothing; set tap_changer_type, tap_side and tap_step_percent",
        )
    else:
        problem_text = f"has {why}, but its taps shift no phase; set tap_changer_type, tap_side and tap_step_degree"
        refuse_devices(devices, np.abs(radians) < 1e-9, None, f"{problem_text}, or pass flow='ac'")

    ideal = (words(net, "trafo", "tap_changer_type") == "Ideal") & ~flags(net, "trafo", "tap_dependency_table")
    return Taps(
        position, lowest, highest, branch, radians, (ideal & (numbers(net, "trafo", "tap_step_degree", 0.0) != 0))[rows]
    )


def bidders(et: str, bids: pd.DataFrame) -> tuple[Elements, Steps]:
    """The devices of one type that bid, and their steps."""
    elements, owner = np.unique(bids.element.values, return_inverse=True)
    devices, steps = Elements(texts(et, len(elements)), elements), Steps.from_bids(bids, owner).ordered()
    steps.refuse_cycling(devices)
    return devices, steps


def refuse_devices(devices: Elements, wrong: np.ndarray, column: str | None, problem: str) -> None:
    """Raise an InputError for the first type among the devices marked ``wrong``, if there are any."""
    if wrong.any():
        et = devices.et[wrong][0]
        raise InputError(problem, table=table_of(et), index=devices.element[wrong & (devices.et == et)], column=column)
