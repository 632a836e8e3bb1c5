"""The options of flow-based and NTC markets."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, check_choice, check_number
from pp_congestion.grid.columns import is_element, numbers, refuse
from pp_congestion.grid.model import Grid, table_of
from pp_congestion.grid.outages import RATED_TABLES
from pp_congestion.grid.select import BranchList, as_list, select_branches

ShiftKeys: TypeAlias = str | Mapping[int, float] | pd.Series
Share: TypeAlias = float | str | Mapping[Any, float | None] | pd.Series
Capacities: TypeAlias = Mapping[tuple[Any, Any], float] | pd.Series
COUPLED = ("flow_based", "ntc")
ZONAL = ("zonal", *COUPLED)
"""The pricings that need zones."""
KEY_RULES, BASE_CASES = ("capacity", "output", "flat"), ("schedule", "uniform", "nodal")
FRM, MIN_RAM, THRESHOLD = 0.1, 0.7, 0.05


@dataclass(frozen=True, eq=False)
class Exchange:
    """See ``flow_based_domain`` and ``clear_market``."""

    shift_keys: ShiftKeys = "capacity"
    frm: Share = FRM
    min_ram: Share | None = MIN_RAM
    threshold: float = THRESHOLD
    critical: BranchList | None = None
    base_case: str = "schedule"
    ntc: Capacities | None = None

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold, most=2)
        check_choice("base_case", self.base_case, BASE_CASES)
        if self.critical is not None:
            object.__setattr__(self, "critical", as_list(self.critical, "critical"))
        if not isinstance(self.shift_keys, str | Mapping | pd.Series):
            raise InputError(f"shift_keys must be one of {KEY_RULES}, a column of net.bus or {{bus: weight}}")
        for name in ("frm", "min_ram"):
            share = getattr(self, name)
            by_branch = isinstance(share, Mapping | pd.Series)
            for key, value in share.items() if by_branch else [(None, share)] * (not isinstance(share, str)):
                if not (key is None or isinstance(key, str) or is_element(key)):
                    raise InputError(
                        f"the keys of {name} are branches such as ('line', 3), tables or None, not {key!r}"
                    )
                if value is not None or name == "frm":
                    check_number(f"{name}, a share of the limit,", value, most=1)
        if self.ntc is not None and not isinstance(self.ntc, Mapping | pd.Series):
            raise InputError(f"ntc must be {{(from zone, to zone): MW}}, not {type(self.ntc).__name__}")
        for pair, mw in () if self.ntc is None else self.ntc.items():
            if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
                raise InputError(f"each key of ntc is (from zone, to zone), with two different zones, not {pair!r}")
            check_number(f"the ntc of {pair!r}", mw)

    def given(self) -> list[str]:
        """The options that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return [f.name for f, value in values if type(value) is not type(f.default) or value != f.default]

    def check_use(self, *pricings: str | None) -> None:
        """Refuse the options that none of the pricings reads."""
        for name in self.given():
            if (needed := "ntc" if name == "ntc" else "flow_based") not in pricings:
                used = " or ".join(map(repr, pricings))
                raise InputError(f"{name} is only used with pricing={needed!r}, not with {used}")
        if "ntc" in pricings and self.ntc is None:
            raise InputError("pricing='ntc' needs the capacities, as in ntc={('A', 'B'): 500, ('B', 'A'): 300}")

    def recorded(self, pricing: str | None) -> dict[str, Any]:
        """The options that a pricing reads, as plain values."""
        names = [f.name for f in fields(self) if pricing == ("ntc" if f.name == "ntc" else "flow_based")]
        values = {name: getattr(self, name) for name in names}
        return {
            name: {_as_text(key): item for key, item in value.items()} if hasattr(value, "items") else value
            for name, value in values.items()
        }

    def also_read(self) -> list[str]:
        """The columns of the net that the options name."""
        columns = [f"bus.{self.shift_keys}"] if isinstance(self.shift_keys, str) else []
        shares = [share for share in (self.frm, self.min_ram) if isinstance(share, str)]
        own = [column for column in columns if self.shift_keys not in KEY_RULES]
        return own + [f"{table}.{share}" for share in shares for table in RATED_TABLES]


def _as_text(key: Any) -> str:
    if key is None:
        return "others"
    return (" " if is_element(key) and key[0] in RATED_TABLES else " to ").join(map(str, np.atleast_1d(key)))


def branch_shares(net: pandapowerNet, grid: Grid, name: str, share: Share | None, default: float) -> Floats:
    """``frm`` or ``min_ram`` for each branch, with -inf for None. A switch of a branch has that branch's."""
    branches, values = grid.branches, np.full(len(grid.branches), np.nan)
    if isinstance(share, str):
        if not any(share in net[table] for table in RATED_TABLES):
            raise InputError(f"{name} must be a number, {{branch: share}} or a column of the branches, not {share!r}")
        for et in set(branches.et[branches.public]):
            column, own = numbers(net, table := table_of(et), share), branches.et == et
            refuse(net, table, (column < 0) | (column > 1), share, "must be a share from 0 to 1")
            values[own] = column[net[table].index.get_indexer(branches.element[own])]
    elif isinstance(share, Mapping | pd.Series):
        for key, value in sorted(share.items(), key=lambda item: is_element(item[0])):  # single branches come last
            if key is None:
                default = -np.inf if value is None else value
            else:
                rows = select_branches(net, grid, [key])[1]
                values[rows[rows >= 0]] = -np.inf if value is None else value
    else:
        default = -np.inf if share is None else share
    values = np.where(np.isnan(values), values[branches.host], values)
    return np.where(np.isnan(values), default, values)
