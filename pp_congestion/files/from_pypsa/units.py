"""Loads, generators and links, with their ranges, costs and ramps."""

from typing import Any

import numpy as np

from pp_congestion.arrays import Floats
from pp_congestion.files.from_pypsa.model import Component
from pp_congestion.files.from_pypsa.target import Target


def add_loads(target: Target) -> None:
    """Loads are fixed."""
    loads = target.network["loads"]
    drawn = -loads.numbers("sign")
    p_mw, q_mvar = (np.nan_to_num(loads.values(name), posinf=np.inf) * drawn for name in ("p_set", "q_set"))
    target.add("load", loads, bus=target.buses(loads), type=carriers(loads), p_mw=p_mw, q_mvar=q_mvar)


def add_generators(target: Target) -> None:
    """Each becomes an sgen, or a gen if it holds a voltage that no slack holds for it. ``sign`` scales its power."""
    units = target.network["generators"]
    bus, sign, p_nom = target.buses(units), units.numbers("sign"), units.capacity("p_nom")
    units.refuse(sign == 0, "sign must not be 0")
    up, down = (units.steady(f"ramp_limit_{way}") * p_nom * np.abs(sign) / target.step_hours for way in ("up", "down"))
    units.refuse((up < 0) | (down < 0), "a ramp limit is negative")
    ramps = {"ramp_up_mw_per_h": np.where(sign > 0, up, down), "ramp_down_mw_per_h": np.where(sign > 0, down, up)}
    columns = {name: np.where(np.isfinite(mw), mw, np.nan) for name, mw in ramps.items() if np.isfinite(mw).any()}
    columns |= dispatch(units, *_range(units, p_nom), sign) | {"bus": bus, "type": carriers(units)}
    linear, quadratic = units.values("marginal_cost") / sign, units.values("marginal_cost_quadratic") / sign**2
    control = units.text("control")
    holds = (control == "PV") | ((control == "Slack") & ~np.isin(bus, target.net.ext_grid.bus))
    for table, chosen, own in (
        ("gen", holds, {"vm_pu": target.vm_pu[bus]}),
        ("sgen", ~holds, {"q_mvar": units.values("q_set") * sign}),
    ):
        index = target.add(table, units, chosen, **columns, **own)
        target.add_costs(table, index, linear[:, chosen], quadratic[:, chosen])


def add_links(target: Target) -> None:
    """A link becomes a dcline, whose ``p_mw`` is PyPSA's ``p0``."""
    links = target.network["links"]
    start, end = target.buses(links, "bus0"), target.buses(links, "bus1")
    for name in links.static.columns.astype(str):
        if name.startswith("bus") and name[3:].isdecimal() and int(name[3:]) > 1:
            links.omit(links.text(name) != "", f"a dcline has two ends, so {name} has no counterpart")
    links.read.update(name for name in links.attributes.index if name[-1].isdecimal())
    efficiency, (low, high) = links.steady("efficiency"), _range(links, links.capacity("p_nom"))
    links.refuse(~((efficiency > 0) & (efficiency <= 1)), "the efficiency of a dcline must be above 0 and at most 1")
    links.warn((low < 0) & (efficiency < 1), "running backwards loses power here, while in PyPSA it gains power")
    price = links.values("marginal_cost")
    links.warn((low < 0) & (price != 0), "running backwards costs marginal_cost here, while in PyPSA it earns it")
    index = target.add(
        "dcline",
        links,
        from_bus=start,
        to_bus=end,
        type=carriers(links),
        loss_percent=100 * (1 - efficiency),
        vm_from_pu=target.vm_pu[start],
        vm_to_pu=target.vm_pu[end],
        **dispatch(links, low, high, np.ones(len(links))),
    )
    target.add_costs("dcline", index, price, links.values("marginal_cost_quadratic"))


def dispatch(units: Component, low: Floats, high: Floats, sign: Floats) -> dict[str, Any]:
    """The columns for PyPSA's range and ``p_set``, times ``sign``. As in PyPSA, ``p_set`` fixes the dispatch."""
    p_set = units.values("p_set")
    given = ~np.isnan(p_set)
    fixed = given.all(axis=0)
    units.refuse(~fixed & (low > high + 1e-9), "p_min_pu is above p_max_pu")
    low = np.minimum(low, high)
    idle = np.clip(0.0, low[0], high[0])
    if (pinned := given & ~fixed).any():
        low, high = np.where(pinned, p_set, low), np.where(pinned, p_set, high)
    if (outside := fixed & ((p_set < low - 1e-9) | (p_set > high + 1e-9)).any(axis=0)).any():  # as for a power flow
        low = np.where(outside, np.minimum(low.min(axis=0), p_set.min(axis=0)), low)
        high = np.where(outside, np.maximum(high.max(axis=0), p_set.max(axis=0)), high)
    return {
        "controllable": ~fixed,
        "p_mw": np.where(given, p_set, idle) * sign + 0.0,
        "min_p_mw": _where(sign > 0, low, high) * sign + 0.0,
        "max_p_mw": _where(sign > 0, high, low) * sign + 0.0,
    }


def carriers(units: Component) -> np.ndarray:
    """The carriers, for the column ``type``."""
    return np.array([name or None for name in units.text("carrier")], object)


def share_of(share: Floats, capacity: Floats) -> Floats:
    """The product, in which none of an endless capacity is 0."""
    return np.where(share == 0, 0.0, share * capacity)


def _range(units: Component, p_nom: Floats) -> tuple[Floats, Floats]:
    low, high = (share_of(units.values(name), p_nom) for name in ("p_min_pu", "p_max_pu"))
    if (committable := units.flags("committable")).any():
        units.warn(committable, "units are not committed here, so it may run anywhere from 0 to its maximum")
        low, high = np.where(committable, np.minimum(low, 0), low), np.where(committable, np.maximum(high, 0), high)
    return low, high


def _where(chosen: np.ndarray, one: Floats, other: Floats) -> Floats:
    """``np.where`` that spreads a static value over the steps only if it must."""
    return one if chosen.all() else np.where(chosen, one, other)
