"""The options of a redispatch, checked."""

from dataclasses import dataclass

from pp_congestion.errors import InputError, check_choice, check_count, check_flag, check_number
from pp_congestion.study.context import check_overload_price
from pp_congestion.study.options import FlowOptions

TOLERANCE_PERCENT = 0.02
MAX_ITERATIONS = 40
MW_PER_PU = 1000.0
"""By default, 0.001 p.u. outside the band cost as much as 1 MW of overload. Linear problems count in that unit too."""


@dataclass(frozen=True, kw_only=True)
class Options(FlowOptions):
    """See ``run_redispatch``."""

    sensitivity: str | None = None
    shed_price: float | None = None
    overload_price: float | None = None
    voltage_price: float | None = None
    correct: bool = True
    zbus_voltages: str = "flat"
    zbus_shunts: bool = True
    tolerance_percent: float = TOLERANCE_PERCENT
    max_iterations: int = MAX_ITERATIONS

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = (None, "ptdf", "zbus", "ac") if self.flow == "ac" else (None, "ptdf", "zbus")
        check_choice(f"with flow={self.flow!r}, sensitivity", self.sensitivity, choices)
        check_choice("zbus_voltages", self.zbus_voltages, ("flat", "ac"))
        check_flag("correct", self.correct)
        check_flag("zbus_shunts", self.zbus_shunts)
        if self.shed_price is not None:
            check_number("shed_price", self.shed_price)
        check_overload_price(self.overload_price)
        check_number("tolerance_percent", self.tolerance_percent, least=1e-3, most=10)
        check_count("max_iterations", self.max_iterations)
        object.__setattr__(self, "sensitivity", self.sensitivity or self.exact_sensitivity)
        if self.voltage_limits and self.sensitivity != "ac":
            raise InputError(
                f"voltage_limits=True needs sensitivity='ac', as {self.sensitivity} factors have no voltages"
            )
        if self.voltage_price is not None:
            check_number("voltage_price", self.voltage_price)
            if not self.voltage_limits:
                raise InputError("voltage_price needs voltage_limits=True")
        elif self.voltage_limits and self.overload_price is not None:
            object.__setattr__(self, "voltage_price", MW_PER_PU * self.overload_price)

    @property
    def exact_sensitivity(self) -> str:
        """The factors that are the true derivatives of the flow."""
        return "ac" if self.flow == "ac" else "ptdf"
