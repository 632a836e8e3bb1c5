"""Clear a market on a net, and apply its dispatch."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, sum_by
from pp_congestion.errors import InputError, check_choice, check_flag
from pp_congestion.grid.curves import COST_INPUTS
from pp_congestion.grid.outages import OutageOption
from pp_congestion.grid.select import BranchList, Slack, per_island, slack_weights
from pp_congestion.grid.setpoints import SetPoints, write_set_points
from pp_congestion.market import results
from pp_congestion.market.clearing import Clearing, clear_nodal, clear_unconstrained, island_sum, slack_reference
from pp_congestion.market.exchange.clearing import Coupler
from pp_congestion.market.exchange.options import FRM, MIN_RAM, THRESHOLD, ZONAL, Capacities, Exchange, Share, ShiftKeys
from pp_congestion.market.formulation import Market
from pp_congestion.market.results import LOAD_TYPES, MarketSummary, Outcome
from pp_congestion.market.zonal import ZoneOption, Zoning, clear_zonal, read_zones
from pp_congestion.optimize.engine import Unbounded
from pp_congestion.study.causes import MARKET
from pp_congestion.study.check import Check
from pp_congestion.study.context import Study, check_overload_price
from pp_congestion.study.records import require
from pp_congestion.study.reservations import Points

PRICINGS = ("nodal", "uniform", *ZONAL)


def clear_market(
    net: pandapowerNet,
    *,
    pricing: str = "nodal",
    zones: ZoneOption = None,
    outages: OutageOption = None,
    losses: bool = False,
    overload_price: float | None = None,
    slack: Slack | None = None,
    shift_keys: ShiftKeys = "capacity",
    frm: Share = FRM,
    min_ram: Share | None = MIN_RAM,
    threshold: float = THRESHOLD,
    critical: BranchList | None = None,
    base_case: str = "schedule",
    ntc: Capacities | None = None,
    progress: bool = True,
) -> MarketSummary:
    """Find the cheapest dispatch for the net's cost curves and its prices, and check it with ``rundcpp``.

    It writes ``net.res_market_bus``, where ``price`` is the cost per MWh of more load, and
    ``res_market_unit``, ``_branch``, ``_limit`` and ``_overload``. Powers are actual MW in the element's own
    sign, and so are the cost curves: a load's willingness to pay is a negative price. The set points change
    only with ``apply_market``. With zones, ``res_market_zone`` has each one's price and net position, which is
    positive when it exports.

    Args:
        pricing: ``"nodal"`` keeps every limit and gives each bus its price. ``"uniform"`` ignores the limits,
            and then pays units to move to the nodal dispatch. ``"zonal"`` gives each zone one price, and so do
            ``"flow_based"`` and ``"ntc"``, which limit the exchanges as European markets do. All but the first can
            leave overloads, which the summary lists.
        zones: for the last three, a column of ``net.bus`` or a mapping from bus to zone. By default the zones
            that ``find_zones`` has found, and without those ``net.bus.zone``.
        outages: as in ``find_congestion``. The limits hold after each of them without further action.
        losses: for nodal pricing, the slacks also cover the branches' losses, and prices include them.
        overload_price: makes the limits soft, as in ``run_redispatch``.
        slack: the bus, or ``{bus: weight}``, whose price is called ``energy``. It changes no ``price``.
        shift_keys, frm, min_ram, threshold, critical, base_case: for ``"flow_based"``; see ``flow_based_domain``.
        ntc: for ``"ntc"``, ``{(from zone, to zone): MW}``. A direction that is missing has 0, and dclines trade on top.
        progress: show a bar once the run takes more than a few seconds.

    Raises:
        InputError: a cost curve is not convex, or the cost has no lower bound.
        InfeasibleError: no dispatch meets the limits; its ``overloads`` are those that stay.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> summary = pc.clear_market(net)
        >>> round(summary.cost, 2), round(summary.congestion_cost, 2), summary.secure
        (7871.91, 246.91, True)
        >>> net.res_market_bus.price.head(3).round(2).tolist()
        [20.0, 39.98, 37.8]
    """
    check_choice("pricing", pricing, PRICINGS)
    check_flag("losses", losses)
    check_overload_price(overload_price)
    exchange = Exchange(shift_keys, frm, min_ram, threshold, critical, base_case, ntc)
    check_zonal_options(pricing, zones, exchange)
    if losses and pricing != "nodal":
        raise InputError(f"losses are only priced with pricing='nodal', not with {pricing!r}")
    study = Study(net, outages=outages, progress=progress)
    zoning = read_zones(net, study.grid, zones) if pricing in ZONAL else None
    reference = slack_weights(study.grid, slack)
    outcome = clear(
        Market(study),
        pricing,
        zoning,
        losses=losses,
        overload_price=overload_price,
        reference=reference,
        exchange=exchange,
    )
    summary, tables, check = settle(outcome, overload_price)
    options = {"pricing": pricing, "losses": bool(losses), "overload_price": overload_price, "slack": slack}
    options |= exchange.recorded(pricing)
    also_read = [*COST_INPUTS, *(zoning.also_read if zoning else ()), *exchange.also_read()]
    study.store("market", summary, tables, check=check, options=options, also_read=also_read)
    return summary


def check_zonal_options(pricing: str | None, zones: ZoneOption, exchange: Exchange) -> None:
    """Refuse the options that the pricing does not read."""
    if zones is not None and pricing not in ZONAL:
        raise InputError(f"zones are only used with pricing='zonal', 'flow_based' or 'ntc', not with {pricing!r}")
    exchange.check_use(pricing)


def apply_market(net: pandapowerNet) -> None:
    """Write the last market's dispatch, ``res_market_unit.p_mw``, into ``p_mw`` of the units and dclines.

    ``scaling`` stays as it is, so ``p_mw`` becomes the actual MW divided by it. After a uniform or zonal
    market, ``run_redispatch`` removes the overloads that it has left.

    Raises:
        StaleResultError: the net has no market results, or has changed since.

    Example:
        >>> import pp_congestion as pc
        >>> net = pc.networks.zhao14_market()
        >>> _ = pc.clear_market(net)
        >>> pc.apply_market(net)
        >>> pc.find_congestion(net).secure
        True
    """
    require(net, "market", "clear_market")
    write_set_points(net, SetPoints.from_table(net.res_market_unit))


def clear(
    market: Market,
    pricing: str,
    zoning: Zoning | None = None,
    *,
    losses: bool = False,
    overload_price: float | None = None,
    reference: Floats | None = None,
    exchange: Exchange | None = None,
) -> Outcome:
    """Run the clearings of one design. Nothing is written to the net."""
    if not market.study.model.one_slack_each:
        market.study.note(
            "Several slacks in one island hold their angles, as in rundcpp, so the grid decides how they share."
            " That can part the prices although no limit binds."
        )
    if zoning is not None:
        free = clear_unconstrained(market)
        if pricing == "zonal":
            zonal = clear_zonal(
                market, zoning.of_node, overload_price=overload_price, unconstrained=free, reference=reference
            )
        else:
            coupler = Coupler(market.study, zoning, pricing, exchange or Exchange())
            zonal = coupler.clear(market, overload_price, unconstrained=free).referred_to(reference)
        return Outcome(pricing, zonal, zonal, one_price(free), zoning)
    nodal = clear_nodal(market, overload_price=overload_price)
    if pricing == "uniform":
        free = one_price(clear_unconstrained(market))
        return Outcome(pricing, free, nodal, free)
    if losses:
        from pp_congestion.market.losses import add_losses

        nodal = add_losses(nodal, overload_price=overload_price)
    try:
        free = nodal
        if len(nodal.binding):
            free = add_losses(nodal, limited=False) if losses else clear_unconstrained(market)
    except Unbounded:
        market.study.note("Only the branch limits keep the cost bounded, so there is no unconstrained dispatch.")
        return Outcome(pricing, nodal.referred_to(reference), nodal, None)
    return Outcome(pricing, nodal.referred_to(reference), nodal, free)


def settle(outcome: Outcome, overload_price: float | None) -> tuple[MarketSummary, dict[str, pd.DataFrame], Check]:
    """The summary, the result tables and pandapower's check of the market's dispatch."""
    study, check = outcome.traded.market.study, confirm(outcome.traded)
    second = check if outcome.pricing != "uniform" else confirm(outcome.constrained)
    check.confirmed &= second.confirmed
    traded, units = outcome.traded, results.unit_table(outcome)
    left = study.overloads_left(check, traded.leeway if outcome.pricing == "nodal" else None, overload_price, MARKET)
    points = Points.of(study.net, study.grid, check.intact.p_mw, traded.unit_injection_mw)  # with the losses
    by_zone = results.zone_tables(outcome)
    summary = MarketSummary(
        **results.totals(outcome, units, by_zone),
        overload_mw=float(left.overload_mw.sum()),
        overload_cost=outcome.constrained.overload_mw * (overload_price or 0.0),
        **study.verdict(
            check, left.copy(), deciding=outcome.constrained.binding.branch, points=[points], from_schedule=False
        ),
    )
    tables = {
        "res_market_bus": results.bus_table(outcome),
        "res_market_unit": units,
        "res_market_branch": results.branch_table(outcome, check),
        "res_market_limit": results.limit_table(outcome, second),
        "res_market_overload": left,
    }
    return summary, tables | by_zone, check


def confirm(clearing: Clearing) -> Check:
    """Have ``rundcpp`` confirm the flows of a clearing and what its slacks give. It knows no losses."""
    market, study = clearing.market, clearing.market.study
    check = study.check(market.set_points(clearing.p_mw))
    check.confirm(clearing.flow_mw, clearing.binding)
    expected_mw = clearing.unit_injection_mw - study.model.slack_split @ clearing.loss_mw
    error_mw = market.grid.at_nodes(expected_mw - check.dc_state[1])
    check.confirmed &= bool(np.abs(error_mw).max() <= 1e-6 * np.abs(expected_mw).max() + 1e-7)
    return check


def one_price(clearing: Clearing) -> Clearing:
    """One price in each island. Only several slacks can part them; it is then the mean that the loads pay."""
    grid, traders = clearing.market.grid, clearing.market.traders
    load_mw = sum_by(traders.node, np.maximum(clearing.p_mw, 0.0) * traders.of_type(*LOAD_TYPES), grid.n_nodes)
    weights = per_island(grid, load_mw + 1e-12 * slack_reference(clearing.market))
    price = island_sum(grid.island, weights * clearing.price)
    return replace(clearing, price=price, energy=price)
