"""Storage units and stores, and the ``final_soc`` that matches them."""

import numpy as np
import pandas as pd

from pp_congestion.arrays import Bools, Floats
from pp_congestion.files.from_pypsa.model import Component
from pp_congestion.files.from_pypsa.target import Target
from pp_congestion.files.from_pypsa.units import carriers, dispatch, share_of


def add_storage(target: Target) -> str:
    """Add both kinds to ``net.storage``, and return ``final_soc``."""
    units, stores = target.network["storage_units"], target.network["stores"]
    returning = [_add_units(target, units), _add_stores(target, stores)]
    if not any((returns & each.active).any() for each, returns in zip((units, stores), returning, strict=True)):
        return "free" if units.active.any() or stores.active.any() else "initial"
    for each, returns in zip((units, stores), returning, strict=True):
        each.warn(~returns, "PyPSA leaves the final charge free, but final_soc='initial' holds for all storage")
    return "initial"


def _add_units(target: Target, units: Component) -> Bools:
    p_nom = units.capacity("p_nom")
    low, high = (share_of(units.values(name), p_nom) for name in ("p_min_pu", "p_max_pu"))
    max_e_mwh = share_of(units.numbers("max_hours"), p_nom)
    charge, discharge = units.steady("efficiency_store"), units.steady("efficiency_dispatch")
    units.refuse((low > 0) | (high < 0), "p_min_pu must not be above 0, nor p_max_pu below")
    low = np.where(charge == 0, 0.0, low)  # the way to say that a reservoir has no pump
    charge = np.where(charge == 0, 1.0, charge)
    units.refuse(~((charge > 0) & (charge <= 1) & (discharge > 0) & (discharge <= 1)), "an efficiency is not in (0, 1]")
    names = "state_of_charge_initial", "cyclic_state_of_charge", "state_of_charge"
    soc_percent, returns = _charge(target, units, names, np.zeros(len(units)), max_e_mwh)
    index = target.add(
        "storage",
        units,
        bus=target.buses(units),
        type=carriers(units),
        q_mvar=0.0 - units.values("q_set"),
        max_e_mwh=max_e_mwh,
        soc_percent=soc_percent,
        charge_efficiency=charge,
        discharge_efficiency=discharge,
        **dispatch(units, low, high, -np.ones(len(units))),
    )
    price = units.steady("marginal_cost")
    units.omit(price < 0, "a negative marginal_cost of discharging makes no convex curve")
    reach = np.clip(np.nan_to_num(np.maximum(high.max(axis=0), -low.min(axis=0))), 1.0, 1e9)
    points = [
        [[-mw, 0.0, 0.0 - max(cost, 0.0)], [0.0, mw, 0.0]]
        for mw, cost in zip(reach.tolist(), price.tolist(), strict=True)
    ]
    if len(index):
        costs = pd.DataFrame({"power_type": "p", "element": index, "et": "storage", "points": points})
        target.net["pwl_cost"] = costs.astype(target.net.pwl_cost.dtypes)
    return returns


def _add_stores(target: Target, stores: Component) -> Bools:
    """A store has no limit of power, so it gets the one that fills it within a step."""
    e_nom = stores.capacity("e_nom")
    least, most = (share_of(stores.steady(name), e_nom) for name in ("e_min_pu", "e_max_pu"))
    stores.refuse((least < 0) | (least > most), "e_min_pu must be from 0 to e_max_pu")
    soc_percent, returns = _charge(target, stores, ("e_initial", "e_cyclic", "e"), least, most)
    power = (most - least)[None] / target.step_hours
    index = target.add(
        "storage",
        stores,
        bus=target.buses(stores),
        type=carriers(stores),
        q_mvar=0.0 - stores.values("q_set"),
        min_e_mwh=least,
        max_e_mwh=most,
        soc_percent=soc_percent,
        charge_efficiency=1.0,
        discharge_efficiency=1.0,
        **dispatch(stores, -power, power, -np.ones(len(stores))),
    )
    target.add_costs("storage", index, -stores.values("marginal_cost"), stores.values("marginal_cost_quadratic"))
    return returns


def _charge(
    target: Target, units: Component, names: tuple[str, str, str], least: Floats, most: Floats
) -> tuple[Floats, Bools]:
    """``soc_percent`` at the start, and who must end there. PyPSA chooses where a cycle starts, and we cannot."""
    initial, cycle, energy = names
    units.refuse(~np.isfinite(most), "the capacity for energy must be finite")
    start, cyclic = units.numbers(initial), units.flags(cycle)
    wanted = np.broadcast_to(units.values(f"{energy}_set"), (len(target.steps), len(units)))
    solved = np.full(len(units), np.nan)
    if energy in units.series:
        solved = units.series[energy].iloc[-1].reindex(units.names).to_numpy(float)
    known = np.where(np.isnan(wanted[-1]), np.clip(solved, least, most), wanted[-1])
    guess = np.where(start > 0, np.clip(start, least, most), (least + most) / 2)
    text = f"PyPSA chooses where its cycle starts; here that is {initial}, or half full without one"
    units.warn(cyclic & np.isnan(known) & (most > least), text)
    start = np.where(cyclic, np.where(np.isnan(known), guess, known), start)
    returns = np.isclose(wanted[-1], start, rtol=1e-9, atol=1e-9)
    other = ~np.isnan(wanted[:-1]).all(axis=0) | (~np.isnan(wanted[-1]) & ~returns)
    units.omit(other, f"{energy}_set has no counterpart, unless it is the initial charge at the last snapshot")
    units.refuse((start < least - 1e-9) | (start > most + 1e-9), f"{initial} is outside what it can hold")
    return np.clip(np.where(most > 0, 100 * start / most, 0.0), 0.0, 100.0), cyclic | returns
