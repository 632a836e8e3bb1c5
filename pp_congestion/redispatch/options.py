"""The options of a redispatch, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_congestion.errors import InputError, check_choice, check_count, check_flag, check_number
from pp_congestion.grid.select import as_list
from pp_congestion.study.context import check_overload_price
from pp_congestion.study.options import FlowOptions

TOLERANCE_PERCENT = 0.02
MAX_ITERATIONS = 40
MW_PER_PU = 1000.0
"""By default, 0.001 p.u. outside the band cost as much as 1 MW of overload. Linear problems count in that unit too."""


def check_price_rule(price_rule: str | None, move_price: float | None) -> None:
    """Refuse options that do not say how moves are priced."""
    check_choice("price_rule", price_rule, (None, "cost"))
    if move_price is not None:
        check_number("move_price", move_price)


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
    price_rule: str | None = None
    move_price: float | None = None
    min_move_mw: float | None = None
    max_units: int | None = None
    time_limit_s: float | None = None
    curative: bool = False
    outage_probability: Any = 0.0
    switching: Any = None
    max_switchings: int = 1
    switching_price: float = 0.0
    radial: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        choices = (None, "ptdf", "zbus", "ac") if self.flow == "ac" else (None, "ptdf", "zbus")
        check_choice(f"with flow={self.flow!r}, sensitivity", self.sensitivity, choices)
        check_choice("zbus_voltages", self.zbus_voltages, ("flat", "ac"))
        check_flag("correct", self.correct)
        check_flag("zbus_shunts", self.zbus_shunts)
        check_price_rule(self.price_rule, self.move_price)
        for name in ("shed_price", "min_move_mw", "time_limit_s"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if self.max_units is not None:
            check_count("max_units", self.max_units, least=0)
        check_overload_price(self.overload_price)
        check_number("tolerance_percent", self.tolerance_percent, least=1e-3, most=10)
        check_count("max_iterations", self.max_iterations)
        object.__setattr__(self, "sensitivity", self.sensitivity or self.exact_sensitivity)
        self._check_remedies()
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

    def _check_remedies(self) -> None:
        check_flag("curative", self.curative)
        check_flag("radial", self.radial)
        check_count("max_switchings", self.max_switchings, least=0)
        check_number("switching_price", self.switching_price)
        if self.curative and (self.is_ac or self.sensitivity != "ptdf"):
            raise InputError("curative=True needs flow='dc' and sensitivity='ptdf'")
        if not self.curative and not (np.isscalar(self.outage_probability) and self.outage_probability == 0):
            raise InputError("outage_probability prices curative moves, so it needs curative=True")
        if self.switching is not None:
            object.__setattr__(self, "switching", as_list(self.switching, "switching"))
        elif self.radial or self.switching_price or self.max_switchings != 1:
            raise InputError("max_switchings, switching_price and radial need candidates in switching")

    @property
    def finds_move_price(self) -> bool:
        """Whether ``move_price`` follows from the schedule."""
        return self.price_rule == "cost" and self.move_price is None

    @property
    def has_orders(self) -> bool:
        """Whether the choice of units takes whole numbers."""
        return bool(self.min_move_mw) or self.max_units is not None

    @property
    def order_rules(self) -> str:
        """Those rules as the user has passed them."""
        rules = {"min_move_mw": self.min_move_mw or None, "max_units": self.max_units}
        return " and ".join(f"{name}={value:g}" for name, value in rules.items() if value is not None)

    @property
    def exact_sensitivity(self) -> str:
        """The factors that are the true derivatives of the flow."""
        return "ac" if self.flow == "ac" else "ptdf"
