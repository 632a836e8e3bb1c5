"""The rows of ``compare_markets`` for a period."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.market.zonal import Design
from pp_congestion.profiles.controllers import ControllerFrames
from pp_congestion.profiles.model import ProfileFrames
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.results import PRICE_RULES
from pp_congestion.series.job import Detail
from pp_congestion.series.market_run import raise_first_failure
from pp_congestion.series.period import Period
from pp_congestion.series.run import summarise_period
from pp_congestion.series.runner import Division
from pp_congestion.study.context import Study

MAX_CONFIRMED = 4


def compare_over_period(
    study: Study,
    net: pandapowerNet,
    profiles: ProfileFrames,
    designs: dict[str, Design],
    options: Options,
    trade: tuple[int, int, float] | None,
    how: Division,
    fields: dict[str, Any],
) -> tuple[list[dict[str, Any]], float]:
    """A row of totals for each design, of which the first is nodal, and the hours. The notes go to ``study``."""
    rows: list[dict[str, Any]] = []
    time_steps, step_hours = fields.pop("time_steps"), fields["step_hours"]
    time_steps = None if time_steps is None else list(time_steps)
    detail = None if trade is None else Detail(net.bus.index.get_indexer(list(trade[:2])), every_unit=False)
    for number, (name, (pricing, zoning, exchange)) in enumerate(designs.items()):
        period = Period(
            net,
            profiles,
            time_steps,
            options=options,
            pricing=pricing,
            exchange=exchange,
            zones=zoning.label if zoning else None,
            rule=None,
            find_only=name == "nodal",
            max_confirmed=MAX_CONFIRMED,
            detail=lambda *_: detail,
            by_controllers=isinstance(profiles, ControllerFrames),
            **fields,
        )
        own = how if how.checkpoint is None else replace(how, checkpoint=Path(how.checkpoint) / f"design-{number}")
        total = period.run(own, f"Clearing ({name})", study.progress, raise_first_failure if name == "nodal" else None)
        summary = summarise_period(period, total)[0]
        sums = {
            key: float(total[f"step.{key}"].sum() * step_hours)
            for key in ("market_cost", "congestion_rent", "load_payment")
        }
        charge = math.nan if trade is None else float(trade[2] * np.diff(total["step.price"]).sum() * step_hours)
        is_mended = name != "nodal" and summary.n_congested > 0
        row = {
            "design": name,
            "generation_cost": sums["market_cost"],
            "redispatch_cost": math.nan if summary.n_failed else summary.total_cost,
            "compensation_cost": rows[0]["generation_cost"] - sums["market_cost"] if is_mended else 0.0,
            "congestion_rent": sums["congestion_rent"],
            "load_payment": sums["load_payment"],
            "trade_charge": charge,
            "overload_mw": float(np.nanmean(total["step.overload_before_mw"])),
            "secure": summary.secure,
            "confirmed": summary.confirmed,
            "reservations": summary.reservations,
        }
        rows.append(row)
        if is_mended and summary.price_rule == "cost curves":
            study.note(f"The redispatch is priced by {PRICE_RULES[summary.price_rule]}.")
        known = [note.partition(": ")[2] for note in study.notes]
        for note in summary.notes:
            if note not in study.notes and note not in known:
                study.note(f"Design {name!r}: {note}" if number else note)
    return rows, summary.hours
