"""Check the user's profiles against the net."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InputError, shorten
from pp_congestion.grid.checks import require_net
from pp_congestion.grid.columns import require_elements
from pp_congestion.grid.model import UNIT_TYPES
from pp_congestion.profiles.controllers import from_controllers
from pp_congestion.profiles.model import FLAGS, Key, Profile, ProfileFrames, Profiles
from pp_congestion.profiles.steps import at_steps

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
    if frames is None:
        frames, time_steps = from_controllers(net, time_steps), None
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
    chosen = at_steps({f"the profile {key}": frame for key, frame in frames.items()}, time_steps)
    frames = dict(zip(frames, chosen, strict=True))
    profiles = Profiles(chosen[0].index, {key: _profile(net, key, frames[key]) for key in sorted(frames)})
    _check_ranges(net, profiles)
    return profiles


def _error(key: Key, problem: str, index: Any = None) -> InputError:
    return InputError(f"its profile {problem}", table=key[0], index=index, column=key[1])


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
