"""SimBench's model of the German transmission grid and its year, made ready for a market."""

import json
from collections.abc import Mapping

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats
from pp_congestion.errors import InputError, check_choice, check_count, check_flag, check_number
from pp_congestion.networks._simbench import read_grid, read_shapes
from pp_congestion.redispatch.bids import create_bid

_PLANT_PRICES = {"waste": 5.0, "nuclear": 10.0, "lignite": 20.0, "hard coal": 35.0, "gas": 50.0, "oil": 120.0}
_RENEWABLES = ("wind onshore", "wind offshore", "solar", "run of river", "biomass", "mixed renewables")
FUEL_PRICES = dict.fromkeys(_RENEWABLES, 0.0) | _PLANT_PRICES | {"import": 70.0}
_READABLE = {"imp0": "import", "imp1": "import", "pv": "solar", "mixed": "mixed renewables"}
_AVAILABLE = 0.7
"""The share of its rating up to which SimBench's own schedule runs a plant."""
_SLACK = "EHV Ext_grid 2"
"""The most central of SimBench's seven slacks."""
_ZONE_BORDER = 50.4
"""Degrees north."""
_SUPPLIERS = ("ext_grid", "gen", "sgen")


def simbench_germany(
    scenario: int = 0,
    *,
    quarter_hours: bool = False,
    prices: Mapping[str, float] | None = None,
    price_spread: float = 0.1,
    dcline_mw: float = 2000.0,
) -> tuple[pandapowerNet, dict[tuple[str, str], pd.DataFrame]]:
    """SimBench's 380 and 220 kV grid of Germany and its year 2016, ready for a market: ``(net, profiles)``.

    The data come from the package ``simbench`` (the extra of that name), grid ``1-EHV-mixed--<scenario>-no_sw``.
    They are by the University of Kassel, TU Dortmund, RWTH Aachen University and Fraunhofer IEE, under the Open
    Database License 1.0. It is a benchmark, and its results are not those of the real grid.

    One nuclear plant is the slack, and SimBench's other six slacks are gens. Plants run from 0 to 70 % of their
    rating, and renewables from 0 to their profile of ``max_p_mw``. The border points can import, and nothing is
    exported. Storage is idle. ``bus.zone`` is ``"north"`` or ``"south"`` of 50.4° N. The profiles of ``p_mw`` are
    the merit order, so every step is balanced in DC. The net holds the first step whose load is nearest the mean.

    SimBench has no costs, so **the prices are assumptions**, in EUR per MWh of electricity by the units' ``type``:
    waste 5, nuclear 10, lignite 20, hard coal 35, gas 50, import 70, oil 120, and 0 for wind onshore,
    wind offshore, solar, run of river, biomass and mixed renewables.

    Args:
        scenario: SimBench's 0 (its present), 1 or 2 (its futures, with dclines and more mixed renewables).
        quarter_hours: give the 35,136 quarter-hours, for ``step_hours=0.25``, in place of their 8,784 hourly
            means. The steps are timestamps in the time zone Europe/Berlin.
        prices: ``{type: price}`` to replace some of the assumed prices.
        price_spread: stands for the plants' efficiencies. Within a fuel, prices rise from the largest plant to the
            smallest, from this share below the fuel's price to this share above it. 0 gives them all one price.
        dcline_mw: the rating of each dcline in either direction, an assumption too. They are made lossless, as
            the other branches are in DC, and the operator may move them for free.

    Raises:
        InputError: an option is not valid, or ``simbench`` is not installed.

    Example:
        >>> import pp_congestion as pc
        >>> net, profiles = pc.networks.simbench_germany(prices={"gas": 90.0})  # doctest: +SKIP
        >>> len(net.bus), profiles["load", "p_mw"].shape  # doctest: +SKIP
        (571, (8784, 363))
    """
    check_count("scenario", scenario, least=0)
    check_number("scenario", scenario, most=2)
    check_flag("quarter_hours", quarter_hours)
    check_number("price_spread", price_spread, most=1)
    check_number("dcline_mw", dcline_mw)
    prices = _with_assumed(prices)

    net = read_grid(scenario)
    net.name = f"SimBench Germany, scenario {scenario}"
    latitude = net.bus.geo.map(lambda point: json.loads(point)["coordinates"][1])
    net.bus["zone"] = np.where(latitude > _ZONE_BORDER, "north", "south")
    _keep_one_slack(net)
    _free_units(net)
    _rate_dclines(net, dcline_mw)
    _create_costs(net, prices, price_spread)
    profiles = _read_profiles(net, scenario, quarter_hours)
    demand_mw = profiles["load", "p_mw"].sum(axis=1)
    profiles |= _merit_order(net, demand_mw, profiles["sgen", "max_p_mw"])
    usual = (demand_mw - demand_mw.mean()).abs().idxmin()
    for (table, column), frame in profiles.items():
        net[table][column] = frame.loc[usual]
    return net, profiles


def _with_assumed(prices: Mapping[str, float] | None) -> dict[str, float]:
    if prices is None:
        return FUEL_PRICES
    if not isinstance(prices, Mapping):
        raise InputError(f"prices must be a dict {{type: price}}, not {type(prices).__name__}")
    for kind, price in prices.items():
        check_choice("a key of prices", kind, FUEL_PRICES)
        check_number(f"the price of {kind}", price, least=-1e6, most=1e6)
    return FUEL_PRICES | dict(prices)


def _keep_one_slack(net: pandapowerNet) -> None:
    """Several slacks hold their angles, which would decide their output in place of the market."""
    plants = net.ext_grid[net.ext_grid.name != _SLACK]
    columns = ("name", "type", "vm_pu", "sn_mva", "max_p_mw", "min_q_mvar", "max_q_mvar")
    pp.create_gens(net, plants.bus.to_numpy(), 0.0, **{column: plants[column].to_numpy() for column in columns})
    net.ext_grid = net.ext_grid.drop(plants.index).reset_index(drop=True)


def _free_units(net: pandapowerNet) -> None:
    """Give the units the types and ranges of a market."""
    exports = net.load.profile.str.startswith("HSexp")  # each cancels the import at its own bus, at every step
    net.load = net.load[~exports].reset_index(drop=True).assign(type="load", controllable=False)
    net.sgen = net.sgen[net.sgen.p_mw > 0].reset_index(drop=True)
    idle = {"p_mw": 0.0, "min_p_mw": 0.0, "max_p_mw": 0.0, "controllable": False}  # their profiles never charge
    net.storage = net.storage[net.storage.max_e_mwh > 0].reset_index(drop=True).assign(type="storage", **idle)
    for et in _SUPPLIERS:
        net[et] = net[et].assign(type=net[et].type.replace(_READABLE), min_p_mw=0.0, controllable=True)
        net[et]["max_p_mw"] = net[et].max_p_mw.astype(float) * np.where(net[et].type.isin(_PLANT_PRICES), _AVAILABLE, 1)


def _rate_dclines(net: pandapowerNet, rating_mw: float) -> None:
    net.dcline = net.dcline.assign(loss_percent=0.0, min_p_mw=-float(rating_mw), max_p_mw=float(rating_mw))
    for index in net.dcline.index:
        create_bid(net, "dcline", index, "both", 0.0)


def _create_costs(net: pandapowerNet, prices: Mapping[str, float], spread: float) -> None:
    units = pd.concat({et: net[et][["type", "max_p_mw"]] for et in _SUPPLIERS})
    plants = units[units.type.isin(_PLANT_PRICES)]
    smallness = plants.groupby("type").max_p_mw.transform(_smallness).reindex(units.index, fill_value=0.0)
    price = units.type.map(prices)
    price += spread * smallness * price.abs()
    for et in _SUPPLIERS:
        pp.create_poly_costs(net, net[et].index, et, price[et].to_numpy())


def _smallness(size_mw: pd.Series) -> pd.Series:
    """From near -1 for the largest plant to near 1 for the smallest, with a mean of 0 over the MW."""
    of_size_mw = size_mw.groupby(size_mw).sum()
    smaller_mw = of_size_mw.cumsum() - of_size_mw / 2
    return 1 - 2 * size_mw.map(smaller_mw) / size_mw.sum()


def _read_profiles(net: pandapowerNet, scenario: int, quarter_hours: bool) -> dict[tuple[str, str], pd.DataFrame]:
    def scaled(shapes: pd.DataFrame, names: pd.Series, size: pd.Series) -> pd.DataFrame:
        return pd.DataFrame(shapes[names].to_numpy() * size.to_numpy(float), shapes.index, size.index)

    active, reactive = net.load.profile + "_pload", net.load.profile + "_qload"
    loads = read_shapes(scenario, "LoadProfile", [*active, *reactive], quarter_hours=quarter_hours)
    weather = read_shapes(scenario, "RESProfile", net.sgen.profile, quarter_hours=quarter_hours)
    return {
        ("load", "p_mw"): scaled(loads, active, net.load.p_mw),
        ("load", "q_mvar"): scaled(loads, reactive, net.load.q_mvar),
        ("sgen", "max_p_mw"): scaled(weather.clip(lower=0.0), net.sgen.profile, net.sgen.p_mw),
    }


def _merit_order(
    net: pandapowerNet, demand_mw: pd.Series, renewable_mw: pd.DataFrame
) -> dict[tuple[str, str], pd.DataFrame]:
    """The schedule that meets the demand from the cheapest units on. Those of one price share pro rata."""
    price = net.poly_cost.set_index(["et", "element"]).cp1_eur_per_mw
    most_mw = {et: net[et].max_p_mw.to_numpy()[None, :] for et in _SUPPLIERS} | {"sgen": renewable_mw.to_numpy()}
    p_mw: dict[str, Floats] = {et: np.zeros((len(demand_mw), len(net[et])), order="F") for et in _SUPPLIERS}
    unmet_mw = demand_mw.to_numpy()
    for level in np.unique(price):
        chosen = {et: price[et].to_numpy() == level for et in _SUPPLIERS}
        offers_mw = {et: most_mw[et][:, chosen[et]] for et in _SUPPLIERS}
        offered_mw = sum(offer.sum(axis=1) for offer in offers_mw.values())
        taken_mw = np.minimum(unmet_mw, offered_mw)
        share = np.divide(taken_mw, offered_mw, out=np.zeros_like(taken_mw), where=taken_mw > 0)
        for et, offer in offers_mw.items():
            p_mw[et][:, chosen[et]] = offer * share[:, None]
        unmet_mw = unmet_mw - taken_mw
    return {(et, "p_mw"): pd.DataFrame(p_mw[et], demand_mw.index, net[et].index) for et in ("gen", "sgen")}
