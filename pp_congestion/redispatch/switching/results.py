"""What a switching adds to the tables and the summary of a redispatch."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.errors import shorten
from pp_congestion.optimize.engine import Binding
from pp_congestion.redispatch import results
from pp_congestion.redispatch.dispatch import Solved
from pp_congestion.redispatch.solve import Outcome
from pp_congestion.redispatch.switching.choice import Choice
from pp_congestion.study.ac_check import AcCheck
from pp_congestion.study.check import Check
from pp_congestion.study.findings import named
from pp_congestion.study.summary import amount

NO_LOSS = 5e-3
_BEFORE = ["p_before_mw", "loading_before_percent", "level_of_overloading_percent"]


def add_choice(
    choice: Choice, unswitched: Check, solved: Solved, tables: dict[str, pd.DataFrame], fields: dict[str, Any]
) -> None:
    """Add the choice's tables, its cost and its lines. What is "before" in the branch and bus tables is unswitched."""
    tables["res_redispatch_switching"], tables["res_redispatch_saving"] = choice.table(), choice.by_count
    if len(choice.actions):
        tables["res_redispatch_branch"] = _branch_table(unswitched, tables["res_redispatch_branch"])
        if isinstance(unswitched, AcCheck) and isinstance(solved.outcome.check, AcCheck):
            tables["res_redispatch_bus"] = results.bus_table(solved.study, unswitched, solved.outcome.check)
        _note_slacks(unswitched, solved)
    if (choice.by_count.saving < -NO_LOSS).any() or (choice.saving < -NO_LOSS).any():
        solved.study.note(
            "The switching is chosen by the prices that select, with move_price and selection_price. Its savings count"
            " what is paid, so some are negative."
        )
    fee = float(choice.price.sum())
    fields |= {"cost": fields["cost"] + fee, "switching_cost": fee, "switching_saving": choice.total_saving}
    fields |= {"n_switchings": len(choice.actions), "switching_proved": choice.proved, "switching": _lines(choice)}


def _note_slacks(unswitched: Check, solved: Solved) -> None:
    """Slacks that share an island give what the flow asks of them, and a switching changes that."""
    old, new = unswitched.screen.model, solved.study.model
    slacks = np.flatnonzero(old.grid.units.slack)
    units = old.grid.units[slacks]
    change_mw = new.schedule_mw[new.grid.units.find(units.et, units.element)] - old.schedule_mw[slacks]
    if len(moved := np.flatnonzero(np.abs(change_mw) > 1e-3)) > 1:
        solved.study.note(
            f"The switching itself shifts {amount(change_mw.clip(0).sum(), 'MW')} in DC between slacks, for which"
            f" nobody is paid: {named(units, moved)}. Their p_before_mw is that of the switched grid."
        )


def _branch_table(unswitched: Check, after: pd.DataFrame) -> pd.DataFrame:
    """The branches that are live before or after. One that is open carries nothing."""
    first = results.branch_table(unswitched, Outcome(np.zeros(0), unswitched, Binding.none(), 0)).set_index(
        ["et", "element"]
    )
    last = after.set_index(["et", "element"])
    table = last.reindex(first.index.append(last.index.difference(first.index)))
    opened, closed = ~table.index.isin(last.index), ~table.index.isin(first.index)
    table[_BEFORE] = first[_BEFORE]
    table.loc[closed, _BEFORE], table.loc[opened, ["p_mw", "loading_percent", "shadow_price"]] = 0.0, 0.0
    table.loc[opened, "limit_mw"] = first.limit_mw
    return table.reset_index()


def _lines(choice: Choice) -> tuple[tuple[str, str], ...]:
    if not len(choice.by_count):
        return (("switching", "none is needed"),)
    text = shorten(choice.actions.words()) if len(choice.actions) else "none helps" if choice.proved else "none found"
    if math.isinf(choice.total_saving):
        text += "; no solution without"
    elif choice.total_saving < -NO_LOSS:
        text += f"; costs {amount(-choice.total_saving)} more, but less by the prices that select"
    elif len(choice.actions):
        text += f"; saves {amount(choice.total_saving)}"
    lines = [("switching", text + ("; proved best" if choice.proved else "; not proved best"))]
    if choice.price.any():
        lines.append(("switching cost", f"{amount(choice.price.sum())} of the cost"))
    if len(choice.by_count) > 2:
        costs = (
            f"{count}: {amount(cost) if cost < math.inf else 'no solution'}"
            for count, cost in enumerate(choice.by_count.cost)
        )
        lines.append(("DC cost by actions", "; ".join(costs)))
    return tuple(lines)
