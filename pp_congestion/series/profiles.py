"""Profiles: checked against the net, read from its controllers, and written into it."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import numbers, require_elements
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.grid.scratch import scratch_copy

Key: TypeAlias = tuple[str, str]
ProfileFrames: TypeAlias = Mapping[Key, pd.DataFrame]

FLAGS = ("in_service", "closed", "controllable", "slack")
_OPTIONAL = {
    **dict.fromkeys(("gen", "sgen", "storage", "dcline"), ("min_p_mw", "max_p_mw")),
    "ext_grid": ("min_p_mw", "max_p_mw"),
    "load": ("min_p_mw", "max_p_mw", "shed_price"),
    **dict.fromkeys(("line", "trafo", "trafo3w", "impedance"), ("max_p_mw", "max_loading_percent")),
    "redispatch_bid": ("p_mw", "selection_price"),
    "poly_cost": ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"),
}
"""Columns that are read although the table may lack them."""
_NOT_NEGATIVE = (("redispatch_bid", "p_mw"), ("load", "shed_price"))
_CHECKED_AT_ONCE = 4096


class Profile(NamedTuple):
    """The values of one column, shape (steps, elements), for the elements at ``rows`` of its table."""

    rows: Ints
    values: Floats


@dataclass(frozen=True)
class Profiles:
    """Checked profiles over the same steps."""

    steps: pd.Index
    columns: dict[Key, Profile]

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, steps: slice | Ints) -> "Profiles":
        return Profiles(self.steps[steps], {key: Profile(p.rows, p.values[steps]) for key, p in self.columns.items()})

    def varying(self) -> "Profiles":
        """Without the profiles that are the same at every step."""
        columns = self.columns.items()
        return Profiles(self.steps, {key: p for key, p in columns if (p.values.min(0) != p.values.max(0)).any()})

    def read(self, net: pandapowerNet, table: str, column: str, default: float = np.nan) -> Floats:
        """A whole column at every step, shape (steps, elements). The net fills in what has no profile."""
        fixed = np.broadcast_to(numbers(net, table, column, default), (len(self), len(net[table])))
        if (table, column) not in self.columns:
            return fixed
        profile, values = self.columns[table, column], fixed.copy()
        values[:, profile.rows] = profile.values
        return values

    def write(self, net: pandapowerNet, step: int, keys: Iterable[Key] | None = None) -> None:
        """Write the step at this position into the net."""
        keys = list(self.columns if keys is None else keys)
        columns = [numbers(net, *key) for key in keys]  # may refuse, so it comes before any change
        for (table, column), values in zip(keys, columns, strict=True):
            profile = self.columns[table, column]
            values[profile.rows] = profile.values[step]
            net[table][column] = values != 0 if column in FLAGS and not np.isnan(values).any() else values

    def net_at(self, net: pandapowerNet, step: int) -> pandapowerNet:
        """A working copy of the net at the step at this position."""
        work = scratch_copy(net)
        for table in {table for table, _ in self.columns}:
            if work[table] is net[table]:
                work[table] = net[table].copy()
        self.write(work, step)
        return work

    def widest_net(self, net: pandapowerNet) -> pandapowerNet:
        """The first step, with everything switched on that ever is. It leaves out what workers do not need."""
        first = {}
        for key, (rows, values) in self.columns.items():
            switches = key[1] in ("in_service", "closed", "scaling")
            at = np.abs(values).argmax(axis=0) if switches else np.zeros(len(rows), int)
            first[key] = Profile(rows, values[at, np.arange(len(rows))][None])
        work = Profiles(self.steps[:1], first).net_at(net, 0)
        for name in [name for name in work if name in ("profiles", "output_writer") or name.startswith("res_series")]:
            del work[name]
        work["controller"], work["_ppc"] = copy.copy(net.controller.iloc[:0]), None
        return work


def apply_profiles(net: pandapowerNet, profiles: ProfileFrames | None, step: Any) -> None:
    """Write the values of one step into the net, for a closer look at it.

    Args:
        profiles: as in ``run_redispatch_series``; None reads the net's ``ConstControl``s.
        step: the label of the step, an integer or a timestamp.

    Example:
        >>> import pandas as pd
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14()
        >>> pc.apply_profiles(net, {("load", "p_mw"): pd.DataFrame({0: [10.0, 20.0]})}, 1)
        >>> float(net.load.p_mw[0])
        20.0
    """
    check_profiles(net, profiles, [step]).write(net, 0)


def check_profiles(net: pandapowerNet, frames: ProfileFrames | None, time_steps: Any = None) -> Profiles:
    """The profiles as arrays, for ``time_steps`` or all steps. Whatever does not fit is refused by name."""
    require_net(net)
    frames = _from_controllers(net) if frames is None else frames
    if not isinstance(frames, Mapping):
        raise InputError(f"profiles must be a dict {{(table, column): DataFrame}}, not {type(frames).__name__}")
    for key, frame in frames.items():
        if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(part, str) for part in key)):
            raise InputError(f"a key of profiles must be (table, column), such as ('load', 'p_mw'), not {key!r}")
        if not isinstance(frame, pd.DataFrame):
            raise _error(key, f"must be a DataFrame with a column for each element, not {type(frame).__name__}")
    frames = {key: frame for key, frame in frames.items() if frame.shape[1]}
    if not frames:
        raise InputError("profiles has no values: it needs a DataFrame with a column for at least one element")
    steps = _common_steps({f"the profile {key}": frame.index for key, frame in frames.items()})
    chosen = slice(None) if time_steps is None else _positions(steps, time_steps)
    profiles = Profiles(steps[chosen], {key: _profile(net, key, frames[key].iloc[chosen]) for key in sorted(frames)})
    _check_ranges(net, profiles)
    return profiles


def _error(key: Key, problem: str, index: Any = None) -> InputError:
    return InputError(f"its profile {problem}", table=key[0], index=index, column=key[1])


def _common_steps(indices: Mapping[str, pd.Index]) -> pd.Index:
    (first, steps), *others = indices.items()
    if not len(steps):
        raise InputError(f"{first} has no steps")
    if not (isinstance(steps, pd.DatetimeIndex) or steps.dtype.kind in "iu"):
        problem = (
            f"must be integers or timestamps, not {steps.tolist()[0]!r}; convert the index, as with pd.to_datetime"
        )
        raise InputError(f"the steps of {first} {problem}")
    if steps.hasnans:
        raise InputError(f"{first} has a step without a label, at position {np.flatnonzero(steps.isna())[0]}")
    if not steps.is_unique:
        hint = "; at a clock change, give the index its time zone" if isinstance(steps, pd.DatetimeIndex) else ""
        raise InputError(f"{first} repeats step {shorten(steps[steps.duplicated()].unique(), 4)}{hint}")
    for name, own in others:
        if len(own) == len(steps) and (own.equals(steps) or own.tolist() == steps.tolist()):
            continue
        mine, theirs = set(own), set(steps)
        problem = "repeats steps" if len(own) > len(mine) else "has the steps in another order"
        if lacking := [step for step in steps if step not in mine]:
            problem = f"lacks step {shorten(lacking, 4)}"
        elif extra := [step for step in own if step not in theirs]:
            problem = f"also has step {shorten(extra, 4)}"
        raise InputError(f"{name} is not aligned with {first}: it {problem}")
    return steps


def _positions(steps: pd.Index, time_steps: Any) -> Ints:
    if isinstance(time_steps, str) or not isinstance(time_steps, Iterable):
        raise InputError(f"time_steps must be a list or range of steps, not {time_steps!r}")
    asked = list(time_steps)
    labels = pd.Index(asked, tupleize_cols=False)
    if isinstance(steps, pd.DatetimeIndex) and labels.dtype.kind not in "iuf":
        labels = pd.to_datetime(labels, errors="coerce", format="ISO8601", utc=False)
        if isinstance(labels, pd.DatetimeIndex) and labels.tz is None and steps.tz is not None:
            labels = labels.tz_localize(steps.tz, ambiguous="NaT", nonexistent="NaT")
    positions = steps.get_indexer(labels)
    if (positions < 0).any():
        unknown = shorten((step for step, at in zip(asked, positions, strict=True) if at < 0), 4)
        raise InputError(f"the profiles have no step {unknown}; theirs run from {steps[0]} to {steps[-1]}")
    if not len(positions) or not labels.is_unique:
        raise InputError("time_steps must name at least one step, and none twice")
    return positions


def profile_columns(net: pandapowerNet, table: str) -> set[str]:
    """The columns of a table that a profile can name."""
    return {*map(str, net[table].columns), *_OPTIONAL.get(table, ())}


def check_column(net: pandapowerNet, table: str, column: str) -> None:
    """Refuse a column that cannot have a profile."""
    if table.startswith("res_") or not isinstance(net.get(table), pd.DataFrame):
        raise InputError(f"a profile is for {table!r}, which is not an input table of the net")
    if (table, column) == ("ext_grid", "p_mw"):
        raise _error((table, column), "cannot be kept: a slack gives what the power flow asks of it")
    if column not in profile_columns(net, table):
        raise InputError("has a profile, but is not a column of the table", table=table, column=column)
    if column in ("element", "et", "direction", "name", "points", "z_ohm") or column.endswith("bus"):
        raise InputError("cannot have a profile", table=table, column=column)


def _profile(net: pandapowerNet, key: Key, frame: pd.DataFrame) -> Profile:
    table, column = key
    check_column(net, table, column)
    elements = pd.Index([int(c) if isinstance(c, str) and c.isdecimal() else c for c in frame.columns], dtype=object)
    require_elements(net, table, elements, f"the profile of {column!r} (its columns must be indices of net.{table})")
    if not elements.is_unique:
        raise _error(key, "has several columns for the same element", elements[elements.duplicated()].unique())
    if not net[table].index.is_unique:
        raise InputError("the index must be unique", table=table, index=net[table].index[net[table].index.duplicated()])
    if not all(dtype.kind in "fiub" for dtype in frame.dtypes):
        frame = frame.apply(pd.to_numeric, errors="coerce")
    plain = all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)
    values = frame.to_numpy(float) if plain else frame.to_numpy(float, na_value=np.nan)

    def refuse(wrong: Any, problem: str) -> None:
        if wrong.any():
            steps = shorten(frame.index[wrong.any(axis=1)], 4)
            raise _error(key, f"{problem} at step {steps}", elements[wrong.any(axis=0)])

    refuse(np.isnan(values), "is NaN or not a number")
    if column not in ("min_p_mw", "max_p_mw"):
        refuse(np.isinf(values), "is infinite")
    if key in _NOT_NEGATIVE:
        refuse(values < 0, "is negative")
    if column in FLAGS:
        refuse((values != 0) & (values != 1), "is neither True nor False")
    return Profile(net[table].index.get_indexer(elements), values)


def _check_ranges(net: pandapowerNet, profiles: Profiles) -> None:
    for table in UNIT_TYPES:
        if not {(table, "min_p_mw"), (table, "max_p_mw")} & profiles.columns.keys():
            continue
        for start in range(0, len(profiles), _CHECKED_AT_ONCE):
            part = profiles[start : start + _CHECKED_AT_ONCE]
            wrong = part.read(net, table, "min_p_mw") > part.read(net, table, "max_p_mw")
            wrong &= part.read(net, table, "in_service") != 0
            if wrong.any():
                problem = f"is above max_p_mw at step {shorten(part.steps[wrong.any(axis=1)], 4)}"
                raise InputError(problem, table=table, index=net[table].index[wrong.any(axis=0)], column="min_p_mw")


def controllers(net: pandapowerNet) -> tuple[dict[int, Any], dict[int, Any]]:
    """The controllers in service, by index: the ``ConstControl``s that have a data source, and those of other kinds."""
    if not len(net.get("controller", ())):
        return {}, {}
    from pandapower.control import ConstControl

    active = net.controller.object[net.controller.in_service.astype(bool)].to_dict()
    constant = {index: c for index, c in active.items() if isinstance(c, ConstControl)}
    others = {index: c for index, c in active.items() if index not in constant}
    return {index: c for index, c in constant.items() if c.data_source is not None}, others


def _from_controllers(net: pandapowerNet) -> dict[Key, pd.DataFrame]:
    parts: dict[Key, list[pd.DataFrame]] = {}
    indices = {}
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
        parts.setdefault((control.element, control.variable), []).append(frame)
        indices[f"the data of controller {index}"] = source.index
    if not parts:
        raise InputError("there are no profiles: pass {(table, column): DataFrame}, or add ConstControls to the net")
    _common_steps(indices)
    return {key: pd.concat(frames, axis=1) for key, frames in parts.items()}
