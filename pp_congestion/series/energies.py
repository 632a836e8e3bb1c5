"""What a series reports step by step on its storages, ramps and zones."""

from typing import Any

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Floats
from pp_congestion.errors import shorten
from pp_congestion.series.ledger import INFEASIBLE, Arrays
from pp_congestion.series.period import Period
from pp_congestion.series.results import step_columns
from pp_congestion.study.findings import named
from pp_congestion.study.summary import Lines, amount, counted

TOLERANCE = 1e-4


def by_step(steps: pd.Index, labels: dict[str, Any], values: dict[str, Floats]) -> pd.DataFrame:
    """A row for each step and label, from arrays of the shape (steps, labels)."""
    columns = {"step": np.repeat(step_columns(steps, times=False)["step"], len(next(iter(labels.values()))))}
    columns |= {name: np.tile(each, len(steps)) for name, each in labels.items()}
    return pd.DataFrame(columns | {name: each.ravel() for name, each in values.items()}, copy=False)


def position_tables(period: Period, total: Arrays, name: str) -> dict[str, pd.DataFrame]:
    """The table of each zone's price and net position at each step, if the market has zones."""
    if (hubs := period.model.hubs) is None:
        return {}
    values = {"price": total["step.zone_price"], "net_position_mw": total["step.net_position_mw"]}
    labels = {"zone": hubs.zone, "island": hubs.island[: hubs.n_zones]}
    return {name: by_step(period.series.steps, labels, values).infer_objects()}


def storage_table(period: Period, total: Arrays, *, redispatched: bool) -> pd.DataFrame:
    """The power of each storage that moves, positive when it charges, and its energy at the end of each step."""
    units = period.model.coupling.units
    own = units.et == "storage"
    planned_mw, moved_mw, both_mw = (total[f"step.{name}"][:, own] for name in ("planned_mw", "moved_mw", "both_mw"))
    p_mw, none = planned_mw + moved_mw, np.zeros((len(period.series), len(units)))
    values = {"p_mw": p_mw + 0.0, "e_mwh": total.get("step.e_mwh", none)[:, own].round(9) + 0.0}
    if redispatched:
        values |= {"p_before_mw": planned_mw, "e_before_mwh": total["step.planned_mwh"][:, own].round(9) + 0.0}
    else:
        values |= {"charge_mw": np.maximum(p_mw, 0.0) + both_mw, "discharge_mw": np.maximum(-p_mw, 0.0) + both_mw}
    return by_step(period.series.steps, {"element": units.element[own]}, values)


def coupling_tables(period: Period, total: Arrays) -> dict[str, pd.DataFrame]:
    """``res_series_storage`` and ``res_series_ramp``, if there are such units."""
    units, tables = period.model.coupling.units, {}
    if (units.et == "storage").any():
        tables["res_series_storage"] = storage_table(period, total, redispatched=True)
    if (own := units.et != "storage").any():
        planned_mw = np.where(total["step.status"][:, None] < INFEASIBLE, total["step.planned_mw"][:, own], np.nan)
        values = {"p_before_mw": planned_mw, "p_mw": planned_mw + total["step.moved_mw"][:, own]}
        tables["res_series_ramp"] = by_step(period.series.steps, units.labels(own), values)
    return tables


def coupling_fields(period: Period, total: Arrays) -> dict[str, Any]:
    """The fields of a summary on how the steps were tied together."""
    runner, units = period.runner, period.model.coupling.units
    fields = {"n_resumed": runner.n_resumed, "horizon": runner.horizon, "coupled": ()}
    if not runner.horizon:
        return fields
    n_storages, windows = int((units.et == "storage").sum()), len(runner.cuts)
    who = [counted(n_storages, "storage")] * bool(n_storages)
    who += [f"the ramps of {counted(len(units) - n_storages, 'unit')}"] * (len(units) > n_storages)
    how = f"all {counted(len(period.series), 'step')} solved together"
    if windows > 1:
        ahead = f", of which {runner.look_ahead:,} only look ahead" * bool(runner.look_ahead)
        how = f"{windows:,} windows of {counted(runner.horizon, 'step')}{ahead}; a longer horizon may cost less"
    lines: Lines = [("coupled by", f"{' and '.join(who)}; {how}")]
    if n_storages:
        p_mw = (total["step.planned_mw"] + total["step.moved_mw"])[:, units.et == "storage"]
        both_mw, hours = total["step.both_mw"].sum(), period.model.job.step_hours
        charged, given = (amount(hours * (np.maximum(way * p_mw, 0.0).sum() + both_mw), "MWh") for way in (1, -1))
        lines.append(("storage", f"{charged} charged, {given} discharged"))
    return fields | {"coupled": tuple(lines)}


def note_breaches(period: Period, total: Arrays) -> None:
    """Note the ramps and energies that the result breaks. Only a schedule does that, which is not forced back."""
    model, series = period.model, period.series
    if not len(model.coupling):
        return
    span, e_mwh = model.coupling.span(series, model.job.step_hours), total["step.e_mwh"]
    rise_mw = np.diff(total["step.planned_mw"] + total["step.moved_mw"], axis=0, prepend=np.nan)
    running = model.coupling.running(series) & (total["step.status"] < INFEASIBLE)[:, None]
    running[1:] &= running[:-1].copy()
    margin_mw = 0.02 if model.job.options.is_ac else TOLERANCE  # a slack follows the losses
    found: dict[str, Bools] = {
        "takes the state of charge of {} beyond min_e_mwh or max_e_mwh": span.is_storage
        & ((e_mwh < span.min_e_mwh - TOLERANCE) | (e_mwh > span.max_e_mwh + TOLERANCE)),
        "breaks the ramp of {}": running
        & ((rise_mw > span.ramp_up_mw + margin_mw) | (-rise_mw > span.ramp_down_mw + margin_mw)),
    }
    for text, broken in found.items():
        if broken.any():
            who, when = named(span.units, np.flatnonzero(broken.any(axis=0))), series.steps[broken.any(axis=1)]
            text = f"The schedule {text.format(who)} in step {shorten(when, 3)}. The redispatch does not mend that."
            model.study.note(text, warning=True)
    if (both := total["step.both_mw"] > 0).any():
        who, when = named(span.units, np.flatnonzero(both.any(axis=0))), shorten(series.steps[both.any(axis=1)], 3)
        model.study.note(
            f"In step {when}, {who} charges and discharges at once to burn energy; see charge_mw and discharge_mw.",
            warning=True,
        )
