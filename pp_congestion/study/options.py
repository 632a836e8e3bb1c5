"""The options that choose a study's power flow, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from pp_congestion.errors import InputError, check_choice, check_count, check_flag
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS
from pp_congestion.study.check import MAX_AC_OUTAGES


@dataclass(frozen=True, kw_only=True)
class FlowOptions:
    """See ``find_congestion``."""

    flow: str = "dc"
    max_ac_outages: int = MAX_AC_OUTAGES
    voltage_limits: bool = False
    run_control: bool = False

    def __post_init__(self) -> None:
        check_choice("flow", self.flow, FLOW_FUNCTIONS)
        check_count("max_ac_outages", self.max_ac_outages, least=0)
        for name, lacking in (("voltage_limits", "has no voltages"), ("run_control", "runs no controllers")):
            check_flag(name, getattr(self, name))
            if getattr(self, name) and not self.is_ac:
                raise InputError(f"{name}=True needs flow='ac', as a DC flow {lacking}")

    @property
    def is_ac(self) -> bool:
        """Whether ``runpp`` is the judge."""
        return self.flow == "ac"

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Self:
        """Those among the options of a record or a call, with the defaults for the others."""
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})
