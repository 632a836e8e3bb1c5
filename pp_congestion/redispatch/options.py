"""The options of a redispatch, checked."""

from dataclasses import dataclass

from pp_congestion.congestion import check_flow_options
from pp_congestion.errors import check_choice, check_count, check_flag, check_number
from pp_congestion.study.check import MAX_AC_OUTAGES
from pp_congestion.study.context import check_overload_price

TOLERANCE_PERCENT = 0.02
MAX_ITERATIONS = 40


@dataclass(frozen=True, kw_only=True)
class Options:
    """See ``run_redispatch``."""

    flow: str = "dc"
    sensitivity: str | None = None
    shed_price: float | None = None
    overload_price: float | None = None
    correct: bool = True
    zbus_voltages: str = "flat"
    zbus_shunts: bool = True
    tolerance_percent: float = TOLERANCE_PERCENT
    max_iterations: int = MAX_ITERATIONS
    max_ac_outages: int = MAX_AC_OUTAGES

    def __post_init__(self) -> None:
        check_flow_options(self.flow, self.max_ac_outages)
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

    @property
    def exact_sensitivity(self) -> str:
        """The factors that are the true derivatives of the flow."""
        return "ac" if self.flow == "ac" else "ptdf"
