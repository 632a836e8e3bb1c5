"""The commands. Each runs its studies on the net, prints their summaries and returns whether the result passes."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.allocation.run import allocate_cost
from pp_congestion.allocation.shares import NobodyToChargeError
from pp_congestion.check.run import check_net
from pp_congestion.cli import exchange
from pp_congestion.cli.ac_hint import ac_hint
from pp_congestion.cli.console import Console
from pp_congestion.cli.moves import move_lines
from pp_congestion.cli.options import (
    ALLOCATION_OPTIONS,
    FLOW_OPTIONS,
    MARKET_SERIES_OPTIONS,
    PRICE_OPTIONS,
    SAMPLE_OPTIONS,
    redispatch_options,
)
from pp_congestion.cli.ranges import fill_ranges
from pp_congestion.cli.schedule import schedule_by_market
from pp_congestion.cli.shared import (
    element_label,
    given,
    is_period,
    passes,
    period_options,
)
from pp_congestion.congestion import find_congestion
from pp_congestion.errors import ConvergenceError, shorten
from pp_congestion.market.compare import compare_markets
from pp_congestion.market.exchange.options import COUPLED
from pp_congestion.market.exchange.study import flow_based_domain
from pp_congestion.market.results import MarketSummary
from pp_congestion.market.run import clear_market
from pp_congestion.profiles.controllers import from_controllers
from pp_congestion.redispatch.run import run_redispatch
from pp_congestion.series.curtailment import create_curtailment_bids
from pp_congestion.series.market_results import MarketSeriesSummary
from pp_congestion.series.market_run import run_market_series
from pp_congestion.series.run import run_redispatch_series
from pp_congestion.study.summary import CheckedSummary, counted
from pp_congestion.zones.find import find_zones

_LISTED_ZONES = 12


def check(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """List what makes answers doubtful. Findings fail only with ``--strict``."""
    result = check_net(net)
    console.show(result)
    return not (args.strict and result.n_findings)


def study(net: pandapowerNet, args: Namespace, console: Console, allocate: Callable[..., None] | None = None) -> bool:
    """Find the broken limits, if asked after a market; redispatch, and allocate the cost."""
    fill_ranges(net, args, console)
    if args.pricing is not None:
        options = given(args, "pricing zones outages overload_price") | exchange.options(net, args)
        console.show(schedule_by_market(net, **options, progress=console.progress), without=["next"])
    shared: dict[str, Any] = {"outages": args.outages, "progress": console.progress}
    result: CheckedSummary = find_congestion(net, **given(args, FLOW_OPTIONS), **shared)
    console.show(result)
    if args.curative or not (result.secure or args.find_only):  # find_congestion knows only the temporary limits
        result = run_redispatch(net, **redispatch_options(args), **shared)
        console.show(result, move_lines(net))
        if result.cost:
            (allocate or _allocate)(net, args, console)
    if result.flow == "dc":
        console.say(f"\n{ac_hint(net)}")
    return passes(result.secure, result, args, console)


def _allocate(net: pandapowerNet, args: Namespace, console: Console) -> None:
    try:
        console.show(allocate_cost(net, **given(args, ALLOCATION_OPTIONS), progress=console.progress))
    except NobodyToChargeError as error:
        console.note(console.reword(f"The cost is not allocated, as {error}."))


def market(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Clear one market or compare the designs, for the snapshot or over a period."""
    options: dict[str, Any] = given(args, "zones outages overload_price") | {"progress": console.progress}
    options |= exchange.options(net, args)
    if is_period(args):
        options |= period_options(net, args)
    if args.compare:
        if is_period(args) and options["profiles"] is None:  # there, None stands for the snapshot
            options["profiles"] = from_controllers(net, options["time_steps"])
        comparison = compare_markets(net, **given(args, PRICE_OPTIONS), **options)
        console.show(comparison)
        return passes(bool(comparison.table.secure.all()), comparison, args, console)
    result: MarketSummary | MarketSeriesSummary
    if is_period(args):
        result = run_market_series(net, **given(args, f"pricing {MARKET_SERIES_OPTIONS}"), **options)
        price, when = net.res_market_series_bus.mean_price.dropna(), " on average"
    else:
        result = clear_market(net, **given(args, "pricing losses slack"), **options)
        price, when = net.res_market_bus.price.dropna(), ""
    differ = len(price) and np.ptp(price.values) > 1e-6
    extremes = {"cheapest": price.idxmin(), "dearest": price.idxmax()} if differ else {}
    lines = [(word, element_label(net, "bus", bus) + when) for word, bus in extremes.items()]
    console.show(result, exchange.zone_lines(net) if args.pricing in COUPLED and not when else lines)
    return passes(result.secure, result, args, console)


def domain(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Work out the flow-based domain. Only ``--market`` gives an operating point to judge."""
    options = given(args, "zones outages") | exchange.options(net, args)
    options["progress"] = console.progress
    console.show(flow_based_domain(net, **options))
    if not args.market:
        return True
    result = clear_market(net, pricing="flow_based", **options)
    console.show(result, exchange.zone_lines(net), without=["next"])
    return result.secure


def zones(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Divide the buses into zones. No operating point is judged, so it counts as secure."""
    options = given(args, "method flowgates threshold max_zones min_load_share connected outages overload_price")
    result = find_zones(net, **options, progress=console.progress)
    members = net.res_zone.groupby("zone").groups
    lines = [(f"zone {zone:.0f}", f"bus {shorten(buses, 12)}") for zone, buses in members.items()]
    if len(lines) > _LISTED_ZONES:
        lines[_LISTED_ZONES:] = [("", f"and {counted(len(lines) - _LISTED_ZONES, 'more zone')}; --out lists all")]
    console.show(result, lines)
    return True


def prepare_series(net: pandapowerNet, args: Namespace, console: Console) -> dict[str, Any]:
    """Write the prices and ranges of the flags into the net, and return the options of its series."""
    if args.curtailment_price is not None:
        create_curtailment_bids(net, price=args.curtailment_price, balancing_price=args.balancing_price)
    fill_ranges(net, args, console)
    options = redispatch_options(args) | given(args, f"{ALLOCATION_OPTIONS} {SAMPLE_OPTIONS} outages pricing zones")
    options |= exchange.options(net, args)
    if "method" in options:
        options["allocation"] = options.pop("method")
    return period_options(net, args) | options | {"progress": console.progress}


def series(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Redispatch every step of the profiles, or only find its broken limits."""
    result = run_redispatch_series(net, **prepare_series(net, args, console), find_only=args.find_only)
    steps = net.res_series_step
    failed = steps[steps.cost.isna()]
    console.show(
        result, [("first failure", f"step {row.step}: {console.reword(row.reason)}") for row in failed[:1].itertuples()]
    )
    if len(failed) and (steps.status[~steps.secure] == "not converged").all():
        raise ConvergenceError(f"{counted(len(failed), 'step')} did not converge; the others are secure")
    return passes(result.secure, result, args, console)
