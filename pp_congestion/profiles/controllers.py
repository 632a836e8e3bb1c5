"""The profiles that a net holds in its ``ConstControl``s."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.controllers import active_controllers
from pp_congestion.profiles.model import Key
from pp_congestion.profiles.steps import at_steps


class ControllerFrames(dict[Key, pd.DataFrame]):
    """Profiles that came from the net's ``ConstControl``s, which therefore need no warning that they do not run."""


def controllers(net: pandapowerNet) -> tuple[dict[int, Any], dict[int, Any]]:
    """The controllers in service, by index: the ``ConstControl``s that have a data source, and those of other kinds."""
    if not (active := active_controllers(net)):
        return {}, {}
    from pandapower.control import ConstControl

    constant = {index: c for index, c in active.items() if isinstance(c, ConstControl)}
    others = {index: c for index, c in active.items() if index not in constant}
    return {index: c for index, c in constant.items() if c.data_source is not None}, others


def from_controllers(net: pandapowerNet, time_steps: Any = None) -> ControllerFrames:
    """The data of the controllers in service, as ``{(table, column): DataFrame}``, for ``time_steps`` or all steps."""
    keys, frames = _data(net)
    parts: dict[Key, list[pd.DataFrame]] = {}
    for key, frame in zip(keys, at_steps(frames, time_steps), strict=True):
        parts.setdefault(key, []).append(frame)
    return ControllerFrames({key: pd.concat(own, axis=1) for key, own in parts.items()})


def controller_steps(net: pandapowerNet) -> pd.Index:
    """The steps of the controller that has most."""
    return max((frame.index for frame in _data(net)[1].values()), key=len)


def _data(net: pandapowerNet) -> tuple[list[Key], dict[str, pd.DataFrame]]:
    keys, frames = [], {}
    for index, control in controllers(net)[0].items():
        source = getattr(control.data_source, "df", None)
        if not isinstance(source, pd.DataFrame):
            raise InputError("its data source is not a DFData; pass profiles instead", table="controller", index=index)
        elements = np.atleast_1d(control.element_index).tolist()
        names = list(control.profile_name) if np.ndim(control.profile_name) else [control.profile_name]
        if lacking := [name for name in names if name not in source.columns]:
            raise InputError(f"its data source has no profile {shorten(lacking)}", table="controller", index=index)
        frame = source[names * len(elements) if len(names) == 1 else names]
        if frame.shape[1] != len(elements):
            problem = f"has {frame.shape[1]} profiles for {len(elements)} elements"
            raise InputError(problem, table="controller", index=index)
        frame = frame.apply(pd.to_numeric, errors="coerce").set_axis(elements, axis=1) * control.scale_factor
        keys.append((control.element, control.variable))
        frames[f"the data of controller {index}"] = frame
    if not frames:
        raise InputError("there are no profiles: pass {(table, column): DataFrame}, or add ConstControls to the net")
    return keys, frames
