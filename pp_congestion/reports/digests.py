"""What the page shows of the tables that have a row for each step and unit: one row a unit."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet


def storages(net: pandapowerNet, table: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """What each storage charges and discharges, how far a redispatch moves it, and the range of its energy."""
    powers = {
        "charged_mwh": table.get("charge_mw", table.p_mw.clip(lower=0)),
        "discharged_mwh": table.get("discharge_mw", (-table.p_mw).clip(lower=0)),
    }
    if "p_before_mw" in table:
        powers["moved_mwh"] = (table.p_mw - table.p_before_mw).abs()
    sums = step_hours * pd.DataFrame(powers).groupby(table.element).sum()
    energy = table.e_mwh.groupby(table.element).agg(lowest_mwh="min", highest_mwh="max", final_mwh="last")
    return sums.join(energy).assign(et="storage", capacity_mwh=net.storage.get("max_e_mwh")).reset_index()


def switchings(net: pandapowerNet, table: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """For how long each action of a series is in force, and its first and last step."""
    steps = table.groupby(["et", "element", "closed"]).step.agg(
        switched_hours="size", first_step="first", last_step="last"
    )
    return steps.assign(switched_hours=step_hours * steps.switched_hours).reset_index()


def ramps(net: pandapowerNet, table: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """How far each unit with a ramp is moved, and its steepest rise and fall beside the ramps in the net."""
    units = [table.et, table.element]
    rise = table.p_mw.groupby(units).diff() / step_hours
    steepest = pd.DataFrame({"steepest_rise": rise, "steepest_fall": -rise}).groupby(units).max().clip(lower=0)
    moved = step_hours * (table.p_mw - table.p_before_mw).abs().groupby(units).sum()
    found = moved.to_frame("moved_mwh")
    for way, change in (("up", "steepest_rise"), ("down", "steepest_fall")):
        found[change] = steepest[change]
        limits = [net[et].get(f"ramp_{way}_mw_per_h", {}).get(element, np.nan) for et, element in found.index]
        found[f"ramp_{way}"] = pd.to_numeric(pd.Series(limits, found.index), errors="coerce")
    return found.reset_index()


def positions(net: pandapowerNet, table: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """The range of each zone's price and net position, and its net exports and imports, over the steps that cleared."""
    p_mw = table.net_position_mw
    energies = table.assign(exported=step_hours * p_mw.clip(lower=0), imported=step_hours * (-p_mw).clip(lower=0))
    figures = {f"{how}_price": ("price", how) for how in ("min", "mean", "max")}
    figures |= {f"{how}_net_position_mw": ("net_position_mw", how) for how in ("min", "max")}
    figures |= {f"{way}_mwh": (way, "sum") for way in ("exported", "imported")}
    return energies.groupby(["zone", "island"], sort=False).agg(**figures).reset_index()
