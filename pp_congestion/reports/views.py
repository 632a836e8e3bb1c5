"""Which rows and columns of each table the web page shows. Other tables appear folded, as they are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.reports import digests
from pp_congestion.reports.planning import PLANNING_VIEWS
from pp_congestion.reports.zone_bills import ZONE_BILL_VIEWS
from pp_congestion.study.records import Record


@dataclass(frozen=True)
class View:
    """A table as a reader wants it. Without a title it is folded."""

    title: str = ""
    order: str = ""
    """The column by whose magnitude the rows are sorted, the largest first."""
    rows: Callable[[pd.DataFrame], pd.Series] | None = None
    hidden: tuple[str, ...] = ()
    hidden_if_zero: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    """The units of columns whose names do not tell them."""
    content: str = ""
    """What the whole table holds, for the workbook and for the line of a folded table."""
    first: bool = False
    """Whether it comes before the other tables of its study."""
    most: int = 0
    """The most rows to show, if fewer than usual."""
    digest: Callable[[pandapowerNet, pd.DataFrame, float], pd.DataFrame] | None = None
    """Makes what is shown in the table's place, from the net, the table and the hours of a step."""
    digested: str = "unit"
    """What a row of the digest stands for."""
    note: str = ""
    """How to read the table, for the page and the workbook."""
    arrange: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    """Sorts and words the table for the page, where ``order`` does not suffice."""

    def select(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows and columns to show."""
        table = table if self.rows is None else table[self.rows(table)]
        table = table if self.arrange is None else self.arrange(table)
        if self.order:
            table = table.sort_values(self.order, key=abs, ascending=False, kind="stable")
        zero = [column for column in self.hidden_if_zero if column in table and not table[column].any()]
        return _in_words(table.drop(columns=[*self.hidden, *zero], errors="ignore"))


def _in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Name the action of a switching and the kind of a limit, of which yes and no would not tell."""
    if "closed" in table:
        table = table.assign(closed=np.where(table.closed, "close", "open")).rename(columns={"closed": "action"})
    if "curative" in table:
        states = [table.curative.astype(bool), table.outage_et.notna()]
        kind = np.select(states, ["permanent, after curative moves", "temporary"], "permanent")
        table = table.drop(columns="curative")
        after = "limit_mw" if "limit_mw" in table else "overload_mw"
        table.insert(table.columns.get_loc(after) + 1, "kind_of_limit", kind)
    return table


def _doubtful_steps(table: pd.DataFrame) -> pd.Series:
    """Results of format version 1 have no ``unsupplied_mw``."""
    return ~table.secure.astype(bool) | (table.get("unsupplied_mw", 0.0) > 0)


def _outside_band(table: pd.DataFrame) -> pd.Series:
    return table.outside_band.astype(bool) | table.outside_band_before.astype(bool)


def _breakdown(by: str, unit: str, period: str) -> View:
    return View(
        f"Moves and payments by {by}",
        "cost",
        lambda table: (table.n_units_moved > 0) | (table.paid + table.refunded > 1e-9),
        hidden_if_zero=(f"shed_{unit}", "refunded"),
        units=dict.fromkeys(("paid", "refunded", "cost"), period),
        content=f"The rise and fall of the injection, in which shed load is a rise, and the payments, by {by}",
    )


def _energies(title: str, most: int = 0) -> View:
    return View(
        title,
        "given_mwh",
        lambda table: table.given_mwh + table.drawn_mwh > 1e-6,
        units=dict.fromkeys(("cost", "revenue"), _PERIOD),
        content="The energy given to the grid and drawn from it, its cost, and the revenue, which is negative if paid",
        first=not most,
        most=most,
    )


_PERIOD = "over the period"
_WEEK = 168
_MARKET_MONEY = ("congestion_rent", "load_payment")
_LEVEL = ("level_of_overloading_percent",)
_PER_HOUR = {"cost": "per hour"}
_PER_PU = {"shadow_price": "per p.u. and hour"}
_OF_MOVES = ("cost", "up_mw", "down_mw", "curtailed_mw", "shed_mw", "binding_hours", "shadow_price")
_SET_POINT = "Mvar or p.u."
_OF_LIMITS = ("res_redispatch_limit", "res_redispatch_overload")
_PERMANENT = (
    "After an outage, the temporary limit holds at once, and the permanent one after the curative moves."
    " In the workbook and the net, the column curative marks the latter."
)
_SWITCHED = "Before means the schedule on the switched grid, so an overload that the switching alone removes is absent."
_TRUE = "The power is the true flow, which the domain only predicts. The RAM is what the exchanges may add."
_POSITIONS = View(
    "Prices and net positions of the zones",
    hidden_if_zero=("island",),
    content="The price per MWh and the net position of each zone in each step's market",
    digest=digests.positions,
    digested="zone",
)
VIEWS = {
    "res_congestion": View("Overloads", hidden=_LEVEL),
    "res_congestion_voltage": View(
        "Voltages outside their band",
        "violation_pu",
        hidden=("direction",),
        content="Each voltage outside its band, intact and after the bus's worst outage",
    ),
    "res_congestion_bus": View(content="The voltage and band of every bus, and its extremes after outages"),
    "res_redispatch": View(
        "Actions",
        "delta_p_mw",
        lambda table: (table.delta_p_mw.abs() > 1e-6) | (abs(table.get("curative_cost", 0.0)) > 1e-9),
        hidden=("p_set_mw",),
        hidden_if_zero=("shed_mw", "shed_cost", "loss_mw", "curative_cost"),
        units={"curative_cost": "expected, per hour"},
    ),
    "res_redispatch_switching": View(
        "Switching",
        hidden_if_zero=("cost",),
        units=dict.fromkeys(("cost", "saving"), "per hour"),
        content="What is opened or closed before any outage; closed is the new state",
        note="The saving is what leaving out just this action would add in the DC model, so savings do not add up."
        " An action has none if there is no solution without it.",
        first=True,
    ),
    "res_redispatch_saving": View(
        "What each further switching action saves",
        hidden_if_zero=("overload_mw",),
        units=dict.fromkeys(("cost", "saving"), "per hour"),
        content="The best switching in the DC model for each number of actions",
        note="Costs are those of the DC model, with the price of soft limits. A row without a cost has no solution."
        " The saving is over the row before.",
        first=True,
    ),
    "res_redispatch_curative": View(
        "Playbook: the moves after each outage",
        hidden=("p_set_mw",),
        hidden_if_zero=("probability", "shed_mw", "delta_tap_pos"),
        units={"cost": "per hour, if the outage happens"},
        content="The playbook: the curative moves after each outage",
        note="Moves start from the state right after the outage. An outage that is not listed needs none.",
    ),
    "res_redispatch_type": _breakdown("type", "mw", "per hour"),
    "res_redispatch_zone": _breakdown("zone", "mw", "per hour"),
    "res_series_type": _breakdown("type", "mwh", _PERIOD),
    "res_series_zone": _breakdown("zone", "mwh", _PERIOD),
    "res_redispatch_tap": View("Taps", rows=lambda table: table.tap_pos != table.tap_pos_before),
    "res_redispatch_setpoint": View(
        "Reactive power and voltage set points",
        "cost",
        lambda table: (table.value - table.value_before).abs() > 1e-6,
        hidden=("set_value",),
        units={"value_before": _SET_POINT, "value": _SET_POINT, "set_value": _SET_POINT} | _PER_HOUR,
        content="The reactive power and the voltage set points that bid",
    ),
    "res_redispatch_overload": View("Overloads that remain", hidden=_LEVEL),
    "res_redispatch_limit": View("Limits that were broken or now bind", "overload_before_mw", hidden=("direction",)),
    "res_redispatch_branch": View(order="loading_before_percent"),
    "res_redispatch_bus": View(
        "Buses outside their voltage band, before or after",
        rows=_outside_band,
        content="The voltage and band of every bus before and after, and its extremes after outages",
    ),
    "res_redispatch_voltage": View(
        "Voltage limits that were broken or now bind",
        "violation_before_pu",
        hidden=("direction",),
        units=_PER_PU,
        content="Each voltage limit that was broken, binds or stays broken",
    ),
    "res_allocation": View("Bills per hour", "cost"),
    "res_allocation_branch": View("Cost per hour of each overload", "cost"),
    "res_allocation_detail": View(order="cost"),
    "res_allocation_voltage": View(
        "Cost of each voltage limit",
        "cost",
        lambda table: table.share > 0,
        hidden=("direction",),
        units=_PER_PU | _PER_HOUR,
        content="The part of the cost that each broken voltage limit causes",
    ),
    "res_allocation_voltage_detail": View(
        order="cost", units=_PER_HOUR, content="Each payer's effect on each voltage with a cost, and its part of that"
    ),
    **{name: View(**fields) for name, fields in (ZONE_BILL_VIEWS | PLANNING_VIEWS).items()},
    "res_allocation_range": View("Range of the bills per hour", "range"),
    "res_market_limit": View("Limits that bind", "shadow_price", hidden=("direction",)),
    "res_market_overload": View("Overloads that the market leaves", hidden=_LEVEL),
    "res_market_zone": View(
        "Zones", hidden_if_zero=("island",), content="The price per MWh and the net position of each zone", first=True
    ),
    "res_market_exchange": View(
        "Exchanges between zones",
        units={"congestion_income": "per hour"},
        content="The commercial exchange over each border, which is not its physical flow, and its capacity",
        first=True,
    ),
    "res_domain_zone": View(
        "Net positions: the base case, and what the domain allows",
        hidden=("zone",),
        hidden_if_zero=("island",),
        content="Each hub's net position in the base case, and its least and greatest",
        note="A range needs the other hubs to give way, and ignores what the units can do. An empty end is open.",
        first=True,
    ),
    "res_domain": View(
        "Rows that may bind",
        "max_z2z_ptdf",
        lambda table: table.presolved.astype(bool),
        ("presolved",),
        content="A row for each critical branch, state and direction; presolved is false if it can never bind",
        note="Each row holds PTDF x net positions <= RAM, with RAM = Fmax - FRM - F0 + AMR. Flows are signed by the"
        " direction, where 1 is from the from or hv end.",
        most=500,
    ),
    "res_domain_ptdf": View(
        rows=lambda table: table.presolved.astype(bool),
        hidden=("presolved",),
        content="The PTDF from each hub to the slack for the rows of res_domain, of which only differences tell",
    ),
    "res_market_series_position": _POSITIONS,
    "res_series_position": _POSITIONS,
    "res_market_bus": View("Prices per MWh", "price", hidden_if_zero=("loss",)),
    "res_market_unit": View(
        "Dispatch, and money per hour", "p_mw", lambda table: table.flexible.astype(bool), ("flexible", "p_set_mw")
    ),
    "res_market_branch": View(order="loading_percent"),
    "res_market_comparison": View("Designs, with money per hour"),
    "res_market_series_type": _energies("Energy and money by type"),
    "res_market_series_zone": _energies("Energy and money by zone"),
    "res_market_series_unit": _energies("The units that give most", most=200),
    "res_market_series_branch": View(
        "Bottlenecks",
        "reinforcement_value",
        lambda table: table.binding_hours + table.overloaded_hours > 0,
        hidden_if_zero=("overloaded_hours",),
        content="For how long each branch binds or is overloaded, and what one more MW of it saves over the period",
        first=True,
    ),
    "res_market_series_bus": View(
        "Prices by bus", "mean_price", content="The lowest, mean and highest price per MWh of each bus"
    ),
    "res_market_series_storage": View(
        "Storage",
        "discharged_mwh",
        content="The power of each storage in each step, positive when it charges, and its energy at the end",
        digest=digests.storages,
    ),
    "res_market_series_step": View(
        "Steps",
        hidden=("confirmed",),
        hidden_if_zero=("overload_mw", "unsupplied_mw", "gap", "congestion_rent"),
        units=dict.fromkeys(("cost", "congestion_cost", *_MARKET_MONEY), "per hour"),
        content="The money, the prices per MWh and the verdict of each step",
        most=_WEEK,
    ),
    "res_market_series_price": View(content="The price per MWh in each step and at each bus"),
    "res_market_series_dispatch": View(content="The power in each step of the units that the market moves"),
    "res_market_series_mix": View(content="The power in each step by type, in the sign of its units"),
    "res_zone_summary": View("Size and fit of each zone"),
    "res_zone_snapshot": View("Fit of the zones in each snapshot", most=_WEEK),
    "res_zone_score_snapshot": View("Fit of the zones in each snapshot", most=_WEEK),
    "res_zone_score_flowgate": View("Flowgates"),
    "res_zone": View("Zone of each bus"),
    "res_zone_flowgate": View("Flowgates"),
    "res_zone_score": View("Score of each zone"),
    "res_signal": View("Signals"),
    "res_supplier": View("Suppliers"),
    "res_cfd": View("Payouts of the contracts per hour", "payout"),
    "res_ftr": View("Payouts of the FTRs per hour", "payout"),
    "res_flowgate_right": View("Payouts of the flowgate rights per hour", "payout"),
    "res_ftr_bid": View("Awards, with payments per hour", "p_mw"),
    "res_ftr_limit": View("Limits that bind in the auction", "shadow_price"),
    "res_right_overload": View("Overloads that the rights would cause", hidden=_LEVEL),
    "res_attribution": View("Who causes each overload", "overload_mw"),
    "res_transaction": View("Transactions"),
    "res_transaction_overload": View("Overloads that remain", hidden=_LEVEL),
    "res_stochastic_resource": View("Demand response called"),
    "res_stochastic_unit": View("Expected actions", "cost", lambda table: table.delta_p_mw.abs() > 1e-6),
    "res_stochastic_overload": View("Overloads that remain", "overload_mw", hidden=_LEVEL),
    "res_stochastic_evaluation": View("Plans, with costs per hour"),
    "res_stochastic_sweep": View("Cost per hour by enrolled capacity"),
    "res_series_branch": View(
        "Bottlenecks", "reinforcement_value", lambda table: table.congested_hours + table.binding_hours > 0
    ),
    "res_series_unit": View(
        "Actions, and payments over the period",
        "cost",
        lambda table: (
            (table.up_mwh + table.down_mwh > 1e-6) | (table.cost.abs() > 1e-9) | (table.get("remedy_use", 0) > 0)
        ),
        hidden_if_zero=("curtailed_mwh", "shed_mwh"),
    ),
    "res_series_bus": View(
        "Buses that leave their voltage band or bind",
        "outside_before_hours",
        lambda table: table.outside_before_hours + table.outside_hours + table.binding_hours > 0,
        hidden_if_zero=("binding_hours", "shadow_price"),
        units={"shadow_price": "per p.u., over the period"},
        content="The extreme voltages of every bus, and its hours outside the band",
    ),
    "res_series_storage": View(
        "Storage",
        "moved_mwh",
        content="The power of each storage in each step, positive when it charges, and its energy at the end",
        digest=digests.storages,
    ),
    "res_series_ramp": View(
        "Units with a ramp",
        "moved_mwh",
        units=dict.fromkeys(("steepest_rise", "steepest_fall", "ramp_up", "ramp_down"), "MW per h"),
        content="The power of each unit with a ramp in each step, before and after the redispatch",
        digest=digests.ramps,
    ),
    "res_series_switching": View(
        "Switching",
        "switched_hours",
        content="What is opened or closed in each step; closed is the new state",
        note="Each step starts from the net's own switching.",
        digest=digests.switchings,
        digested="action",
    ),
    "res_series_allocation": View("Bills over the period", "cost"),
    "res_series_step": View(
        "Steps that failed, are not secure or lose load",
        rows=_doubtful_steps,
        hidden_if_zero=("secure", "unsupplied_mw", "curtailed_mw", "shed_mw", "overload_before_mw", "overload_mw"),
        units=dict.fromkeys(("market_cost", "curative_cost", "switching_cost", *_MARKET_MONEY), "per hour"),
    ),
    "res_outage": View(
        "Outages that split the grid or were not solved",
        "lost_load_mw",
        lambda table: ~table.status.isin(["screened", "inactive"]),
    ),
    "res_unsupplied": View("Unsupplied units", "p_mw"),
}


def described(name: str, record: Record | None) -> View:
    """The view of a table, with the units that its study gives it."""
    view = VIEWS.get(name, View())
    if name == "res_market_comparison" and record and (hours := record.options.get("hours")):
        period = f"in total over {hours:,g} h, and the mean overload that the market leaves"
        return View(f"Designs, with money {period}", content=f"The designs, with money {period}")
    if name == "res_market_limit" and record and record.options.get("pricing") == "flow_based":
        return replace(view, title="Rows of the domain that bind", content="The rows that bind", hidden=(), note=_TRUE)
    if record and name in _OF_LIMITS:
        notes = [_PERMANENT] * bool(record.options.get("curative"))
        notes += [_SWITCHED] * bool(name == "res_redispatch_limit" and record.tables.get("res_redispatch_switching"))
        return replace(view, content=view.content or view.title, note=" ".join(notes)) if notes else view
    return view


def view_of(name: str, table: pd.DataFrame, record: Record | None) -> View:
    """The view of a table, without what says nothing under the options of its study."""
    view = described(name, record)
    if name == "res_market_series_step" and len(table) > _WEEK:
        title, order = ("most overload", "overload_mw") if table.overload_mw.any() else ("extreme prices", "mean_price")
        return replace(view, title=f"Steps with {title}", order=order)
    if name in ("res_redispatch_zone", "res_series_zone", "res_market_series_zone") and table.zone.isna().all():
        return replace(view, rows=lambda table: table.zone.notna())
    if record is None:
        return view
    if name == "res_redispatch_bus" and "res_redispatch_voltage" in record.tables:  # that one has the violations
        return View(content=view.content)
    if not record.options.get("find_only"):
        return view
    if name == "res_series_unit":
        return View()
    twins = [column for column in table if "_before" in column and column.replace("_before", "") in table]
    view = replace(view, hidden=(*view.hidden, *twins, *_OF_MOVES, "overloaded_hours", "reinforcement_value"))
    return replace(view, order="congested_hours") if name == "res_series_branch" else view
