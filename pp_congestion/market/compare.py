"""Compare market designs on one net, for its snapshot or over a period. This module stands above ``series``."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.errors import InfeasibleError, InputError, check_choice, check_number
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList
from pp_congestion.grid.setpoints import moved_copy
from pp_congestion.market.clearing import Clearing
from pp_congestion.market.exchange.options import FRM, MIN_RAM, THRESHOLD, ZONAL, Capacities, Exchange, Share, ShiftKeys
from pp_congestion.market.formulation import Market
from pp_congestion.market.run import clear, settle
from pp_congestion.market.zonal import Design, ZoneOption, has_zones, read_zones
from pp_congestion.period.coupling import coupling_inputs
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.redispatch.offers import PRICE_INPUTS
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.results import PRICE_RULES, describe_move_price
from pp_congestion.redispatch.run import redispatch
from pp_congestion.series.compare import compare_over_period
from pp_congestion.series.runner import Division
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.reservations import merged
from pp_congestion.study.summary import Lines, Summary, amount, counted

ZoneOptions: TypeAlias = ZoneOption | Sequence[str] | Mapping[str, ZoneOption]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarketComparison(Summary):
    """What ``compare_markets`` found.

    Attributes:
        table: ``net.res_market_comparison``, with the designs as its index.
        hours: the length of the period that its money is for; None if that is per hour, for a snapshot.
    """

    title: ClassVar[str] = "Market designs, per hour"
    table: pd.DataFrame = field(repr=False)
    hours: float | None = None

    def __post_init__(self) -> None:
        if self.hours is not None:
            object.__setattr__(self, "title", f"Market designs, in total over {self.hours:,g} h")

    def lines(self) -> Lines:
        lines = []
        for row in self.table.itertuples():
            text = f"generation {amount(row.generation_cost)}, redispatch {amount(row.redispatch_cost)}"
            text += f", rent {amount(row.congestion_rent)}"
            text += "" if math.isnan(row.trade_charge) else f", trade {amount(row.trade_charge)}"
            text += "" if row.secure else "; NOT secure"
            text += "" if row.confirmed else "; not confirmed by rundcpp"
            lines.append((str(row.Index), text))
        insecure = int((~self.table.secure).sum())
        return lines + self.worded(
            f"NOT secure in {counted(insecure, 'design')}" if insecure else "secure in every design"
        )


def compare_markets(
    net: pandapowerNet,
    profiles: ProfileFrames | None = None,
    *,
    zones: ZoneOptions = None,
    pricing: str | Sequence[str] | None = None,
    shift_keys: ShiftKeys = "capacity",
    frm: Share = FRM,
    min_ram: Share | Sequence[float | None] | None = MIN_RAM,
    threshold: float = THRESHOLD,
    critical: BranchList | None = None,
    base_case: str = "schedule",
    ntc: Capacities | None = None,
    trade: tuple[int, int, float] | None = None,
    outages: OutageOption = None,
    shed_price: float | None = None,
    overload_price: float | None = None,
    price_rule: str | None = None,
    move_price: float | None = None,
    step_hours: float = 1.0,
    time_steps: Iterable[Any] | None = None,
    horizon: int | None = None,
    look_ahead: int | None = None,
    final_soc: str = "initial",
    n_jobs: int = 1,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> MarketComparison:
    """Clear the nodal, the uniform and any zonal markets, and redispatch what each of them leaves.

    It writes ``net.res_market_comparison``, one row a design, and leaves the results of ``clear_market`` and
    ``run_redispatch`` alone. ``redispatch_cost`` is what ``run_redispatch`` pays after ``apply_market``, and
    ``compensation_cost`` what it costs to reach the nodal dispatch if units are only made whole.

    Args:
        profiles: as in ``run_redispatch_series``. With them, money is the total over the period, and not per hour.
        zones: as in ``clear_market``; or, for several zonal designs, a list of columns of ``net.bus`` or a
            mapping from a name to such zones. With None, a net without zones gets no zonal design.
        pricing: the markets in these zones: any of ``"zonal"``, ``"flow_based"`` and ``"ntc"``. By default the first,
            and each of the others if one of its options differs from the default.
        shift_keys, frm, min_ram, threshold, critical, base_case, ntc: as in ``clear_market``. A list as
            ``min_ram`` gives a flow-based design for each value.
        trade: ``(source bus, sink bus, MW)``: a fixed bilateral trade that is added to the net for every design.
            ``trade_charge`` is its MW times the price at the sink less that at the source.
        outages, overload_price: for the markets and the redispatch.
        shed_price, price_rule, move_price: for the redispatch.
        step_hours, time_steps, horizon, look_ahead, final_soc, n_jobs, client, checkpoint: with ``profiles``, as in
            ``run_redispatch_series``.
        progress: show a bar once a run takes more than a few seconds.

    Raises:
        InfeasibleError: not even the nodal market can meet the limits.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.clusters118()
        >>> table = pc.compare_markets(net, zones=["zone", "cluster"], trade=(115, 74, 200)).table
        >>> table.trade_charge.round().to_dict()
        {'nodal': 54.0, 'uniform': 0.0, 'zonal: zone': 0.0, 'zonal: cluster': 108.0}
    """
    check_overload_price(overload_price)
    options = Options(
        shed_price=shed_price, overload_price=overload_price, price_rule=price_rule, move_price=move_price
    )
    study = Study(net, outages=outages, progress=progress)
    floors = list(min_ram) if isinstance(min_ram, list | tuple | np.ndarray) else None
    exchange = Exchange(shift_keys, frm, min_ram if floors is None else None, threshold, critical, base_case, ntc)
    designs = _designs(study, zones, pricing, exchange, floors)
    work = net if trade is None else _with_trade(study, trade)
    used: dict[str, Any] = {"trade": trade, "shed_price": shed_price, "overload_price": overload_price}
    used |= {"price_rule": price_rule, "move_price": move_price}
    also_read = [*PRICE_INPUTS, *exchange.also_read()]
    also_read += dict.fromkeys(name for own in designs.values() if own.zoning for name in own.zoning.also_read)
    for kind in {own.pricing for own in designs.values()}:
        used |= exchange.recorded(kind) | ({"min_ram": floors} if floors else {})
    how = Division(horizon=horizon, look_ahead=look_ahead, n_jobs=n_jobs, client=client, checkpoint=checkpoint)
    if profiles is not None:
        period = {"time_steps": time_steps, "step_hours": step_hours, "final_soc": final_soc, "outages": outages}
        rows, used["hours"] = compare_over_period(study, work, profiles, designs, options, trade, how, period)
        also_read += coupling_inputs(net)
    elif how != Division() or time_steps is not None or (step_hours, final_soc) != (1.0, "initial"):
        raise InputError("step_hours, time_steps, horizon and the other options of a period need profiles")
    else:
        own = study if trade is None else Study(work, outages=outages, progress=progress)
        own.notes = study.notes
        rows = _compare_once(Market(own), designs, options, trade)

    table = pd.DataFrame([row | {"reservations": ", ".join(row["reservations"])} for row in rows])
    comparison = MarketComparison(
        table=table.set_index("design"),
        hours=used.get("hours"),
        reservations=merged({row["design"]: row["reservations"] for row in rows}),
        notes=tuple(study.notes),
    )
    study.store("market_comparison", comparison, {"res_market_comparison": table}, options=used, also_read=also_read)
    return comparison


def _compare_once(
    market: Market, designs: dict[str, Design], options: Options, trade: tuple[int, int, float] | None
) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    overload_price = options.overload_price
    for name, (pricing, zoning, exchange) in designs.items():
        outcome = clear(market, pricing, zoning, overload_price=overload_price, exchange=exchange)
        summary = settle(outcome, overload_price)[0]
        row = {
            "design": name,
            "generation_cost": summary.cost,
            "redispatch_cost": 0.0,
            "compensation_cost": 0.0,
            "congestion_rent": summary.congestion_rent,
            "load_payment": summary.load_payment,
            "trade_charge": math.nan,
            "overload_mw": summary.overload_mw,
            "secure": summary.secure,
            "confirmed": summary.confirmed,
            "reservations": summary.reservations,
        }
        if not summary.secure and name != "nodal":
            row |= _redispatch(outcome.traded, name, options, summary.confirmed)
            row["compensation_cost"] = rows[0]["generation_cost"] - summary.cost
        if trade is not None:
            source, sink = outcome.traded.price[market.grid.nodes_of(trade[:2], "trade")]
            row["trade_charge"] = trade[2] * (sink - source)
        rows.append(row)
    return rows


def _designs(study: Study, zones: Any, pricing: Any, exchange: Exchange, floors: list[Any] | None) -> dict[str, Design]:
    """Every design by its name. ``floors`` are the values of ``min_ram`` to try."""
    given = exchange.given()
    kinds = ["zonal", *["flow_based"] * bool({*given} - {"ntc"}), *["ntc"] * ("ntc" in given)]
    if pricing is not None:
        kinds = list(pricing) if isinstance(pricing, list | tuple) else [pricing]
    for kind in kinds:
        check_choice("pricing", kind, ZONAL)
    exchange.check_use(*kinds)
    plain = replace(exchange, ntc=None)
    variants = {"zonal": {"": Exchange()}, "ntc": {"": Exchange(ntc=exchange.ntc)}, "flow_based": {"": plain}}
    if floors is not None:
        own = [replace(plain, min_ram=floor) for floor in floors]
        variants["flow_based"] = {f"min_ram {each.min_ram}": each for each in own}
    designs = {name: Design(name) for name in ("nodal", "uniform")}
    for label, option in _named_zones(study, zones, required=pricing is not None or bool(given)).items():
        zoning = read_zones(study.net, study.grid, option)
        for kind in kinds:
            for variant, options in variants[kind].items():
                details = ", ".join(filter(None, (label, variant)))
                designs[f"{kind}: {details}" if details else kind] = Design(kind, zoning, options)
    return designs


def _named_zones(study: Study, zones: Any, *, required: bool) -> dict[str, ZoneOption]:
    if zones is None:
        return {"": None} if required or has_zones(study.net) else {}
    if isinstance(zones, list | tuple):
        if not all(isinstance(column, str) for column in zones):
            raise InputError("a list of zones must hold names of columns of net.bus; else pass {name: zones}")
        return {column: column for column in zones}
    return dict(zones) if isinstance(zones, Mapping) and all(isinstance(name, str) for name in zones) else {"": zones}


def _with_trade(study: Study, trade: Any) -> pandapowerNet:
    """A working copy of the net with the trade as a fixed sgen and a fixed load."""
    if not isinstance(trade, tuple | list) or len(trade) != 3:
        raise InputError(f"trade must be (source bus, sink bus, MW), not {trade!r}")
    check_number("the MW of the trade", trade[2])
    if len(np.unique(study.grid.island[study.grid.nodes_of(trade[:2], "trade")])) > 1:
        raise InputError("the trade's buses are in different islands", table="bus", index=trade[:2])
    work = moved_copy(study.net, None)
    for et, create, bus in (("sgen", pp.create_sgen, trade[0]), ("load", pp.create_load, trade[1])):
        # A label that no cost row or bid of a deleted unit can still point to.
        named = [work[name].element[work[name].et == et] for name in PRICE_INPUTS if len(work.get(name, ()))]
        index = int(np.max(np.concatenate([[0], work[et].index, *named]))) + 1
        create(work, bus, p_mw=float(trade[2]), controllable=False, index=index)
    return work


def _redispatch(clearing: Clearing, design: str, options: Options, confirmed: bool) -> dict[str, Any]:
    """The columns that ``run_redispatch`` decides, after the clearing has been applied to a working copy."""
    market, study = clearing.market, clearing.market.study
    work = moved_copy(study.net, market.set_points(clearing.p_mw))
    after = Study(work, outages=study.outages.rules if len(study.outages) else None, progress=study.progress)
    try:
        summary = redispatch(after, options)[0]
    except InfeasibleError as error:
        causes = " ".join(error.causes.values())
        study.note(f"No redispatch removes the overloads of the design {design!r}. {causes}".rstrip())
        return {"redispatch_cost": math.nan}
    if options.finds_move_price and summary.move_price:
        study.note(f"Design {design!r}: {describe_move_price(summary.move_price)}")
    if summary.price_rule == "cost curves":
        study.note(f"The redispatch is priced by {PRICE_RULES[summary.price_rule]}.")
    return {
        "redispatch_cost": summary.cost,
        "secure": summary.secure,
        "confirmed": confirmed and summary.confirmed,
        "reservations": summary.reservations,
    }
