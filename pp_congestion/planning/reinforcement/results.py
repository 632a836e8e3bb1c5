"""The tables and the summary of a ranking."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pp_congestion.errors import shorten
from pp_congestion.grid.powerflow import FLOW_FUNCTIONS
from pp_congestion.planning.reinforcement.choice import Choice
from pp_congestion.planning.reinforcement.valuation import Value, Valuer, members
from pp_congestion.study.summary import Lines, Summary, amount, counted, not_checked

YEAR_HOURS = 8760.0
_LEFT = ("n_insecure", "n_failed", "overload_mwh", "n_outside_band", "unsupplied_mwh", "weakens_supply")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReinforcementSummary(Summary):
    """What ``rank_reinforcements`` found. The figures are those of the chosen set, run as a whole.

    Attributes:
        chosen, names: its indices in ``net.reinforcement``, and their names.
        base_cost: what the period costs without any measure, violations included.
        saving, violation_saving, curtailed_saving_mwh: over the period. The second is the part of the first that
            values violations, unsupplied load and steps without an answer.
        annual_saving, annual_cost, net_benefit: a year, of 8,760 h.
        proved: no set within the budget is better. Else none has a higher net benefit than ``bound``.
        n_sets: the sets that were run, the single measures among them; ``n_resumed`` came from the checkpoint.
        n_insecure_before, n_insecure: the steps that keep a violation after the redispatch, or have no answer.
        secure: with the chosen set, no step does.
        confirmed: pandapower's flow agrees in ``n_checked`` steps of the chosen set, and in one of each measure.
    """

    title: ClassVar[str] = "Reinforcements"
    chosen: tuple[int, ...]
    names: tuple[str, ...]
    n_candidates: int
    n_steps: int
    hours: float
    flow: str
    pricing: str | None
    n_outages: int
    overload_price: float
    budget: float | None
    base_cost: float
    saving: float
    violation_saving: float
    curtailed_saving_mwh: float
    annual_saving: float
    annual_cost: float
    net_benefit: float
    proved: bool
    bound: float
    n_sets: int
    n_resumed: int
    n_insecure_before: int
    n_insecure: int
    secure: bool
    n_checked: int
    confirmed: bool

    def lines(self) -> Lines:
        period = f"{counted(self.n_steps, 'step')}, {amount(self.hours, 'h')}"
        if not math.isclose(self.hours, YEAR_HOURS, rel_tol=0.01):
            period += f", which count {YEAR_HOURS / self.hours:,.4g} times for a year"
        named = shorten((f"{label} ({name})" for label, name in zip(self.chosen, self.names, strict=True)), 4)
        within = "" if self.budget is None else f" within a budget of {amount(self.budget)} a year"
        included = f", the {self.pricing} markets included" * bool(self.pricing)
        lines = [
            ("period", period),
            ("without measures", f"a cost of {amount(self.base_cost)}{included}; {self._left(self.n_insecure_before)}"),
            (
                "chosen",
                f"{len(self.chosen):,} of {counted(self.n_candidates, 'candidate')}{within}"
                + f": {named}" * bool(named),
            ),
        ]
        if self.chosen:
            part = f", of which {amount(self.violation_saving)} for violations" * (abs(self.violation_saving) > 0.005)
            energy = (
                f"{amount(abs(self.curtailed_saving_mwh), 'MWh')} {'more' if self.curtailed_saving_mwh < 0 else 'less'}"
            )
            year = f"{amount(self.annual_saving)} saved, {amount(self.annual_cost)} spent"
            lines += [
                ("saving", f"{amount(self.saving)} over the period{part}; {energy} curtailed"),
                ("net benefit", f"{amount(self.net_benefit)} a year: {year}"),
            ]
        proof = f"proved best, after {counted(self.n_sets, 'run')}"
        if not self.proved:
            most = f"; none can exceed {amount(self.bound)}" * math.isfinite(self.bound)
            proof = f"NOT proved best: the best of {counted(self.n_sets, 'set')} run{most}. max_sets allows more."
        lines.append(("choice", proof + f" ({self.n_resumed:,} from the checkpoint)" * bool(self.n_resumed)))
        scope = f", with {counted(self.n_outages, 'outage')}" * bool(self.n_outages)
        finding = f"secure in every step after the redispatch{scope}" + ";" * bool(self.reservations)
        lines += self.worded(finding if self.secure else f"NOT secure in {counted(self.n_insecure, 'step')}{scope}")
        function = FLOW_FUNCTIONS[self.flow]
        text = f"{function} confirms {counted(self.n_checked, 'step')} of the chosen set, and one of each measure alone"
        if not self.confirmed:
            text = (
                f"{function} does NOT agree in all steps that it ran"
                if self.n_checked
                else f"{function} has confirmed no step"
            )
        return [*lines, *not_checked(self.flow), ("confirmation", text)]

    @staticmethod
    def _left(count: int) -> str:
        return (
            f"{counted(count, 'step')} stay{'s' * (count == 1)} insecure" if count else "every step can be made secure"
        )


def result_tables(valuer: Valuer, choice: Choice, years: float) -> dict[str, pd.DataFrame]:
    """``res_reinforcement`` and ``res_reinforcement_set``. ``years`` is the length of the period."""
    candidates, best, values = valuer.candidates, choice.best, valuer.values
    each, known = range(len(candidates.label)), choice.benefits.get
    table = pd.DataFrame(
        {
            "name": np.array(candidates.name, object),
            "et": np.array([measure.et for measure in candidates.measures], object),
            "element": [measure.element for measure in candidates.measures],
            **_figures([values[1 << k] for k in each], candidates.annual_cost, years),
            "chosen": [bool(best >> k & 1) for k in each],
            "added_benefit": [known(best | 1 << k, np.nan) - known(best & ~(1 << k), np.nan) for k in each],
        },
        index=candidates.label,
    )
    sets = sorted(choice.benefits, key=lambda chosen: (chosen != best, -choice.benefits[chosen]))
    names = ["{" + ", ".join(map(str, candidates.label[members(chosen)])) + "}" for chosen in sets]
    figures = _figures([values[chosen] for chosen in sets], np.array([choice.cost_of(k) for k in sets]), years)
    tried = pd.DataFrame({"members": names, **figures, "chosen": np.arange(len(sets)) == 0})
    return {"res_reinforcement": table, "res_reinforcement_set": tried}


def _figures(values: list[Value], annual_cost: np.ndarray, years: float) -> dict[str, np.ndarray]:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(value, name) for value in values])

    savings = {name: column(name).round(6) + 0.0 for name in ("saving", "violation_saving", "curtailed_saving_mwh")}
    money = {"annual_cost": annual_cost, "net_benefit": savings["saving"] / years - annual_cost}
    return savings | money | {name: column(name) for name in _LEFT}
