"""The net's controllers: copies that may run, and the tap controllers as arrays."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.arrays import Bools, Floats, Ints
from pp_congestion.grid.scratch import pandapower_errors, scratch_copy

MAX_ROUNDS = 30
"""As in pandapower's ``run_control``."""


@dataclass(frozen=True)
class TapController:
    """A ``DiscreteTapControl`` or a ``ContinuousTapControl``, with an entry for each of its transformers."""

    table: str
    elements: Ints
    levels: tuple[float, ...]
    bus: Ints
    """The position in ``net.bus`` of the bus that it watches."""
    lowering: Floats
    """+1 if a higher tap position lowers that voltage, else -1."""
    tap_min: Floats
    tap_max: Floats
    low_pu: Floats
    high_pu: Floats
    """The dead band; for a continuous controller, both are its set point."""
    steps_per_pu: Floats | None
    """None for a discrete controller."""
    tolerance: float

    def step(self, vm_pu: Floats, position: Floats) -> tuple[Floats, Bools]:
        """For many states, a row each: the next positions, and whether the controller is content with these."""
        low, high = vm_pu < self.low_pu, vm_pu > self.high_pu
        way = self.lowering * (high.astype(float) - low)
        at_limit = ((way < 0) & (position <= self.tap_min)) | ((way > 0) & (position >= self.tap_max))
        if self.steps_per_pu is None:
            content, moved = way == 0, position + way * ~at_limit
        else:
            content = np.abs(1 - self.low_pu / vm_pu) < self.tolerance
            steps = np.nan_to_num((vm_pu - self.low_pu) * self.steps_per_pu * self.lowering)
            moved = np.clip(position + steps, self.tap_min, self.tap_max)
        return moved, np.asarray((content | at_limit | np.isnan(vm_pu)).all(axis=1))


def active_controllers(net: pandapowerNet) -> dict[int, Any]:
    """The controllers in service, by index."""
    if not len(net.get("controller", ())):
        return {}
    return dict(net.controller.object[net.controller.in_service.astype(bool)].items())


def controller_settings(net: pandapowerNet) -> dict[int, Any]:
    """What each controller in service has been told to do, without what it notes down as it runs."""
    settings = {}
    for index, control in active_controllers(net).items():
        names = inspect.signature(type(control).__init__).parameters
        given = {name: getattr(control, name, None) for name in names if name not in ("self", "net", "matching_params")}
        plain = {name: value for name, value in given.items() if np.asarray(value).dtype.kind in "fiubU"}
        settings[index] = [type(control).__name__, plain, *net.controller.loc[index, ["level", "order"]]]
    return settings


def give_own_controllers(work: pandapowerNet) -> None:
    """Controllers keep a state as they run, so a working copy needs its own. Their data sources stay shared."""
    table = work.controller.copy()
    shared = {id(source): source for each in table.object if (source := getattr(each, "data_source", None)) is not None}
    table["object"] = [copy.deepcopy(each, dict(shared)) for each in table.object]
    work["controller"] = table


def read_tap_controllers(net: pandapowerNet) -> tuple[list[TapController], list[int]]:
    """The tap controllers that have something to do, and the indices of those that only pandapower can run."""
    from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl

    work, taps, others = scratch_copy(net), [], []
    give_own_controllers(work)
    for index, control in active_controllers(work).items():
        if type(control) in (DiscreteTapControl, ContinuousTapControl):
            with pandapower_errors():
                control.initialize_control(work)
                if not control.nothing_to_do(work):
                    taps.append(_as_arrays(work, index, control, type(control) is ContinuousTapControl))
        elif type(control) is not ConstControl:  # that one acts only when a time series steps
            others.append(index)
    return taps, others


def _as_arrays(net: pandapowerNet, index: int, control: Any, continuous: bool) -> TapController:
    def each(value: Any) -> Floats:
        return np.broadcast_to(np.asarray(value, float), np.size(control.element_index))

    bounded = not continuous or control.check_tap_bounds
    return TapController(
        table=control.element,
        elements=np.atleast_1d(control.element_index).astype(np.int64),
        levels=tuple(np.atleast_1d(net.controller.level.at[index]).tolist()),
        bus=net.bus.index.get_indexer(np.atleast_1d(control.trafobus)),
        lowering=each(control.tap_side_coeff * control.tap_sign),
        tap_min=each(control.tap_min if bounded else -np.inf),
        tap_max=each(control.tap_max if bounded else np.inf),
        low_pu=each(control.vm_set_pu if continuous else control.vm_lower_pu),
        high_pu=each(control.vm_set_pu if continuous else control.vm_upper_pu),
        steps_per_pu=each(100 / control.tap_step_percent / control.t_nom) if continuous else None,
        tolerance=float(control.tol),
    )
