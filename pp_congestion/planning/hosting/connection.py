"""What is to be connected, and the rules by which it fits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, check_choice, check_number, shorten
from pp_congestion.grid.select import Slack
from pp_congestion.study.options import FlowOptions

THRESHOLD = 0.05
NEGLIGIBLE_PERCENT = 1.0
PU_PER_PERCENT = 0.001
"""A voltage band of 0.1 p.u. either way stands for a limit of 100 %."""
SHAPE_NOISE, SHAPE_MOST = 0.01, 1.5
WHAT = {"sgen": "generation", "load": "load"}


@dataclass(frozen=True, kw_only=True)
class Rules(FlowOptions):
    """See ``find_hosting_capacity``."""

    power_factor: float = 1.0
    q_mode: str = "underexcited"
    slack: Slack | None = None
    threshold: float = THRESHOLD
    negligible_percent: float = NEGLIGIBLE_PERCENT

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("power_factor", self.power_factor, least=0.1, most=1)
        check_choice("q_mode", self.q_mode, ("underexcited", "overexcited"))
        check_number("threshold", self.threshold, most=1)
        check_number("negligible_percent", self.negligible_percent, most=100)
        if self.power_factor != 1 and not self.is_ac:
            raise InputError("power_factor needs flow='ac', as a DC flow has no reactive power")

    def mva_per_mw(self, et: str) -> complex:
        """What a new unit injects for each MW that it gives or draws."""
        check_choice("et", et, WHAT)
        mvar = math.tan(math.acos(self.power_factor))
        return complex(1 if et == "sgen" else -1, -mvar if self.q_mode == "underexcited" else mvar)

    def describe_negligible(self) -> str:
        """The rule for limits that are broken already."""
        voltage = f" (a voltage by {self.negligible_percent * PU_PER_PERCENT:g} p.u.)" * self.voltage_limits
        return (
            f"A bus that worsens such a limit has no capacity, unless each MW counts there for at most"
            f" {100 * self.threshold:g} %; it may then add {self.negligible_percent:g} % of the limit{voltage}."
        )


def read_shape(shape: Any, steps: pd.Index, every_step: pd.Index, name: str = "shape") -> Floats:
    """The output per MW of size at the ``steps``. A Series goes by label, and a list follows ``every_step``."""
    if shape is None:
        return np.ones(len(steps))
    if isinstance(shape, pd.DataFrame) and shape.shape[1] == 1:
        shape = shape.iloc[:, 0]
    if not isinstance(shape, pd.Series):
        if np.ndim(shape) != 1 or len(shape) not in (len(steps), len(every_step)):
            raise InputError(f"{name} must be a Series by step, or one value for each of the {len(steps):,} steps")
        shape = pd.Series(list(shape), index=steps if len(shape) == len(steps) else every_step)
    if not shape.index.is_unique:
        raise InputError(f"{name} repeats step {shorten(shape.index[shape.index.duplicated()], 4)}")
    if (lacking := ~steps.isin(shape.index)).any():
        raise InputError(f"{name} lacks step {shorten(steps[lacking], 4)}; its index must be that of the profiles")
    values = pd.to_numeric(shape.loc[steps], errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~((values >= -SHAPE_NOISE) & (values <= SHAPE_MOST))).any():
        raise InputError(
            f"{name} is the output per MW of size, from 0 to 1, but is {values[wrong][0]:g} at step"
            f" {shorten(steps[wrong], 4)}; divide a profile in MW by the plant's size"
        )
    if not (values > 0).any():
        raise InputError(f"{name} is 0 at every step")
    return np.maximum(values, 0.0)
