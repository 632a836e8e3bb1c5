"""How the reports show the hosting capacity, the applications and the reinforcements."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

NO_LIMIT = "no limit"
"""How a page and a workbook write an infinite size. An empty cell is a bus without supply."""
_SIZES = {
    "res_hosting_capacity": ("p_mw", "firm_p_mw"),
    "res_hosting_curve": ("p_mw",),
    "res_application": ("alone_mw",),
}
_MONEY = dict.fromkeys(("saving", "violation_saving"), "over the period")
_MONEY |= dict.fromkeys(("annual_cost", "net_benefit"), "a year")
_IF_ANY = ("violation_saving", "curtailed_saving_mwh", "n_insecure", "n_failed", "overload_mwh", "n_outside_band")


def completed(net: pandapowerNet, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A planning table with what each measure changes, and with the inf that ``pandapower.to_json`` has lost."""
    if name == "res_reinforcement":
        return table.assign(changes=net.reinforcement.changes)
    if name not in _SIZES:
        return table
    status = table.bus.map(net.res_hosting_capacity.status) if name == "res_hosting_curve" else table.status
    sizes = {column: table[column].astype(float) for column in _SIZES[name] if column in table}
    return table.assign(**{column: mw.mask(mw.isna() & (status != "dead"), np.inf) for column, mw in sizes.items()})


def _stops(table: pd.DataFrame) -> pd.DataFrame:
    """An empty limit would not tell that the AC flow ends first. A step needs no number beside its time."""
    table = table.assign(status=table.status.mask(table.limit_et == "convergence", table.status + ": no AC solution"))
    return table.drop(columns="step") if "time" in table else table


def _capacities(table: pd.DataFrame) -> pd.DataFrame:
    """Most buses are not drawn for the sample, which "no" would make look like a fault."""
    table = _stops(table).assign(confirmed=table.confirmed.map({True: "yes"}))
    return table.sort_values("p_mw", kind="stable")


def _measures(table: pd.DataFrame) -> pd.DataFrame:
    """``name`` beside ``element`` would be read as the element's."""
    table = table.rename(columns={"name": "measure", "reinforcement": "index"})
    first = ["index", "measure", "chosen", "et", "element", "annual_cost", "saving", "net_benefit", "added_benefit"]
    return table[[*first, *table.columns.drop(first)]].sort_values(["chosen", "net_benefit"], ascending=False)


PLANNING_VIEWS: dict[str, dict[str, Any]] = {
    "res_hosting_capacity": {
        "title": "Capacity of each bus, the weakest first",
        "arrange": _capacities,
        "hidden_if_zero": ("cut_off",),
        "content": "The MW that fit at each bus, and the limit, outage and step that stop more",
        "note": "Each figure is for that bus alone, so they do not add up. A dead bus has none. Only a sample of the"
        " buses is confirmed. With curtailment, the limit and the step are those of the firm power.",
    },
    "res_hosting_curve": {
        "units": {"curtailment": "share of the energy"},
        "content": "The size that fits at each bus for each share of curtailed energy",
    },
    "res_application": {
        "title": "What each application gets",
        "arrange": _stops,
        "content": "The MW applied for, those that fit alone and together, and the limit that cuts them",
        "note": "The power holds with all applications connected. Alone is the capacity of the bus without the others.",
    },
    "res_reinforcement": {
        "title": "Candidates, the chosen ones first",
        "arrange": _measures,
        "hidden_if_zero": _IF_ANY,
        "units": _MONEY | {"added_benefit": "a year"},
        "content": "What each measure costs and saves, and the violations that remain with it",
        "note": "Figures are for each measure alone, and do not add up. A negative saving makes things worse. The added"
        " benefit is what the chosen set loses without the measure, or gains with it; empty if that was not run.",
    },
    "res_reinforcement_set": {
        "hidden_if_zero": _IF_ANY,
        "units": _MONEY,
        "content": "Every set that was run, by the indices of its measures; the chosen one comes first",
    },
}
"""The fields of each table's ``View``."""
