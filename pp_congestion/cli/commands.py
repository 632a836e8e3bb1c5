"""The commands. Each runs its studies on the net, prints their summaries and returns whether the result passes."""

from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.run import allocate_cost
from pp_congestion.allocation.shares import NobodyToChargeError, Rule
from pp_congestion.check.run import check_net
from pp_congestion.cli import exchange, grid, period
from pp_congestion.cli.ac_hint import ac_hint
from pp_congestion.cli.console import Console
from pp_congestion.cli.ranges import fill_ranges
from pp_congestion.cli.schedule import schedule_by_market
from pp_congestion.cli.shared import (
    NEEDS_PERIOD,
    PERIOD_OPTIONS,
    PROFILE_OPTIONS,
    TABLE_OPTIONS,
    element_label,
    given,
    is_period,
    listed,
    passes,
    period_options,
    refuse,
)
from pp_congestion.congestion import find_congestion
from pp_congestion.errors import ConvergenceError, InputError, check_number, shorten
from pp_congestion.files.bids import read_bids
from pp_congestion.market.compare import compare_markets
from pp_congestion.market.exchange.options import COUPLED, ZONAL
from pp_congestion.market.exchange.study import flow_based_domain
from pp_congestion.market.results import MarketSummary
from pp_congestion.market.run import clear_market
from pp_congestion.profiles.controllers import from_controllers
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.run import run_redispatch
from pp_congestion.series.curtailment import create_curtailment_bids
from pp_congestion.series.market_results import MarketSeriesSummary
from pp_congestion.series.market_run import run_market_series
from pp_congestion.series.run import run_redispatch_series
from pp_congestion.series.runner import Division
from pp_congestion.study.records import records
from pp_congestion.study.summary import CheckedSummary, Lines, amount, counted
from pp_congestion.zones.find import find_zones

_FLOW_OPTIONS = "flow max_ac_outages voltage_limits run_control"
PRICE_OPTIONS = "shed_price price_rule move_price"
_REDISPATCH_OPTIONS = (
    f"{_FLOW_OPTIONS} {PRICE_OPTIONS} sensitivity overload_price voltage_price zbus_shunts tolerance_percent"
    " max_iterations min_move_mw max_units time_limit_s curative switching max_switchings switching_price radial"
)
_ALLOCATION_OPTIONS = "method slack counterflows generator_share zbus_shunts"
_SAMPLE_OPTIONS = "max_confirmed seed"
_MARKET_SERIES_OPTIONS = f"{_SAMPLE_OPTIONS} simultaneous buses"
_REDISPATCHING = ("study", "bills", "series", "reinforce")
_LISTED_MOVES, _LISTED_ZONES = 5, 12


def input_files(args: Namespace) -> list[str]:
    """Every file that the command reads."""
    return [
        *given(args, "grid bids candidates applications shape").values(),
        *args.more_files,
        *(getattr(args, "profiles", None) or ()),
    ]


def check_flags(args: Namespace) -> None:
    """Refuse bad values, and flags that do not go together, before anything takes time."""
    if args.grid != period.GERMANY:
        refuse(args, "scenario", f"belongs to the grid {period.GERMANY}")
    if args.command in _REDISPATCHING:
        if args.sensitivity == "ac" and args.flow != "ac":
            raise InputError("--sensitivity ac needs --ac")
        if args.flow != "ac":
            refuse(args, "voltage_limits", "needs --ac, as a DC flow has no voltages")
            refuse(args, "voltage_price", "needs --ac and --voltage-limits")
            refuse(args, "run_control", "needs --ac, as a DC flow runs no controllers")
        _check_remedy_flags(args)
        Options(**_redispatch_options(args))
        Rule(**given(args, _ALLOCATION_OPTIONS))
        if args.pricing not in ZONAL and args.command != "bills":
            refuse(args, "zones", "needs --pricing zonal, flow_based or ntc")
    if hasattr(args, "min_ram"):
        exchange.check_flags(args)
    if hasattr(args, "curtailment_price") and (args.curtailment_price is None) != (args.balancing_price is None):
        raise InputError("--curtailment-price and --balancing-price go together")
    if args.command == "market":
        _check_market_flags(args)
    if not getattr(args, "profiles", None):
        refuse(args, "column headers", "needs --profiles")
    Division(**given(args, "horizon look_ahead seed n_jobs"))


def _check_remedy_flags(args: Namespace) -> None:
    if args.outages is None:
        refuse(args, "curative temporary_percent", "needs --n-1 or --outage")
    if args.find_only:
        refuse(args, "curative switching", "does not go with --find-only, which moves nothing")
    if args.curative is None:
        refuse(args, "curative_mw outage_probability", "needs --curative")
    if args.switching is None:
        refuse(args, "max_switchings switching_price radial", "needs --switching")
    if args.temporary_percent is not None:
        check_number("--temporary-percent", args.temporary_percent, least=100)
    if args.curative_mw is not None:
        check_number("--curative-mw", args.curative_mw)
    for _, probability in args.outage_probability or ():
        check_number("--outage-probability", probability, most=1)


def _redispatch_options(args: Namespace) -> dict[str, Any]:
    options, named = given(args, _REDISPATCH_OPTIONS), dict(args.outage_probability or ())
    if len(named) < len(args.outage_probability or ()) or (None in named and len(named) > 1):
        raise InputError("--outage-probability is one number for all outages, or is given once for each outage")
    return options | {"outage_probability": named.get(None, named)} if named else options


def _check_market_flags(args: Namespace) -> None:
    if args.compare:
        if args.pricing not in COUPLED:
            refuse(args, "pricing", "does not go with --compare, except to add the design flow_based or ntc")
        refuse(args, f"losses slack {_MARKET_SERIES_OPTIONS}", "does not go with --compare")
    else:
        refuse(args, PRICE_OPTIONS, "needs --compare")
    if is_period(args):
        refuse(args, "losses slack", "is for a snapshot, and not for a period")
    else:
        names = f"step_hours {PERIOD_OPTIONS} {_MARKET_SERIES_OPTIONS} {PROFILE_OPTIONS}"
        refuse(args, names, NEEDS_PERIOD)


def load_grid(args: Namespace, console: Console) -> pandapowerNet:
    """The net with the bids of ``--bids``, and with no results of earlier runs but zones."""
    net = grid.load(args, console)
    forget(net, set(records(net)) - {"zones"})  # a report would show them as this run's; zones are an input
    if getattr(args, "slack", None) is not None and args.slack not in net.bus.index:
        raise InputError(f"--slack {args.slack} is not the index of a bus")
    branches = sum(len(net[et]) for et in ("line", "trafo", "trafo3w", "impedance"))
    text = f"{args.grid}: {counted(len(net.bus), 'bus', 'buses')}, {counted(branches, 'branch', 'branches')}"
    if getattr(args, "bids", None) is not None:
        own = len(net.get("redispatch_bid", ()))
        rows = read_bids(net, args.bids, replace=True, **given(args, TABLE_OPTIONS))
        text += f"\n{args.bids}: {counted(len(rows), 'bid')}" + (f", in place of the grid's {own:,}" if own else "")
    console.say(text)
    if args.grid == period.GERMANY and args.command != "check":
        console.note(period.GERMAN_PRICES)
    if args.own_profiles is not None and "series_options" in net:
        _follow_pypsa(net, args, console)
    return net


def _follow_pypsa(net: pandapowerNet, args: Namespace, console: Console) -> None:
    """A PyPSA network brings the defaults of the flags for its own period, but seldom a schedule."""
    for name, value in net.series_options.items():
        if hasattr(args, name) and getattr(args, name) is None and not getattr(args, "profiles", None):
            setattr(args, name, value)
    unscheduled = any(net[et].controllable.any() for et in ("gen", "sgen") if len(net[et]))
    if unscheduled and args.command in _REDISPATCHING and args.pricing is None:
        console.note("Generators without p_set have no schedule, so the slack supplies their part. Pass --pricing.")


def forget(net: pandapowerNet, studies: Collection[str]) -> None:
    """Remove the results of these studies."""
    for name, record in records(net).items():
        if name in studies:
            net["res_study"] = net.res_study[net.res_study.study != name]
            for table in record.tables:
                net.pop(table, None)


def forget_used_zones(net: pandapowerNet, args: Namespace) -> None:
    """Found zones belong to the schedule that ``study --pricing`` replaces. The results keep what they took of them."""
    if args.command in ("study", "bills") and args.pricing is not None:
        forget(net, ["zones"])


def how_to_fix(args: Namespace) -> str:
    """How a user of the command line applies the Python that it has printed."""
    steps = grid.as_python(args)
    if getattr(args, "bids", None) is not None:
        options = "".join(f", {name}={value!r}" for name, value in given(args, TABLE_OPTIONS).items())
        steps.append(f"pc.read_bids(net, {args.bids!r}, replace=True{options})")
    steps += ["pc.check_net(net)"] if args.command == "check" else []
    without = ", without --bids" if getattr(args, "bids", None) is not None else ""
    return (
        f"\nTo use a fix, run it in Python between these two lines, and then pass fixed.json as the grid{without}:\n"
        f"import pandapower as pp, pp_congestion as pc; {'; '.join(steps)}\n"
        "pp.to_json(net, 'fixed.json')"
    )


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
    result: CheckedSummary = find_congestion(net, **given(args, _FLOW_OPTIONS), **shared)
    console.show(result)
    if args.curative or not (result.secure or args.find_only):  # find_congestion knows only the temporary limits
        result = run_redispatch(net, **_redispatch_options(args), **shared)
        console.show(result, _largest_moves(net, net.res_redispatch) + _remedy_moves(net) + _playbook(net))
        if result.cost:
            (allocate or _allocate)(net, args, console)
    if result.flow == "dc":
        console.say(f"\n{ac_hint(net)}")
    return passes(result.secure, result, args, console)


def _allocate(net: pandapowerNet, args: Namespace, console: Console) -> None:
    try:
        console.show(allocate_cost(net, **given(args, _ALLOCATION_OPTIONS), progress=console.progress))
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
        result = run_market_series(net, **given(args, f"pricing {_MARKET_SERIES_OPTIONS}"), **options)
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
    options = _redispatch_options(args) | given(args, f"{_ALLOCATION_OPTIONS} {_SAMPLE_OPTIONS} outages pricing zones")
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


def _largest_moves(net: pandapowerNet, moves: pd.DataFrame) -> Lines:
    largest = moves.loc[moves.delta_p_mw.abs()[lambda size: size > 1e-6].nlargest(_LISTED_MOVES).index]
    texts = [
        f"{element_label(net, row.et, row.element)}: {_change(row.delta_p_mw)}"
        f"{', refunding' if row.cost < -1e-9 else ' for'} {amount(abs(row.cost))}"
        for row in largest.itertuples()
    ]
    return [("" if i else "largest moves", text) for i, text in enumerate(texts)]


def _remedy_moves(net: pandapowerNet) -> Lines:
    """The largest moves of taps, reactive power and voltage set points."""
    moves = net.get("res_redispatch_setpoint", pd.DataFrame())
    groups = dict(list(moves.groupby("quantity"))) if len(moves) else {}
    if "res_redispatch_tap" in net:
        groups["tap_pos"] = net.res_redispatch_tap.rename(columns=lambda name: name.replace("tap_pos", "value"))
    lines = []
    for quantity, own in groups.items():
        size = (own.value - own.value_before).abs()[lambda size: size > 1e-6]
        texts = [
            f"{element_label(net, row.et, row.element)}: {row.value_before:.5g} to {row.value:.5g}"
            f" for {amount(row.cost)}"
            for row in own.loc[size.sort_values(ascending=False, kind="stable").index].itertuples()
        ]
        lines += listed(quantity, texts, _LISTED_MOVES)
    return lines


def _playbook(net: pandapowerNet) -> Lines:
    """The moves after the outages that need the most MW."""
    table = net.get("res_redispatch_curative", pd.DataFrame())
    if not len(table):
        return []
    by_outage = table.groupby(["outage_et", "outage_element"])
    books = sorted(by_outage, key=lambda book: -round(book[1].delta_p_mw.abs().sum(), 6))
    texts = []
    for (et, element), rows in books:
        moves = [
            f"{row.et} {row.element} " + (f"to tap {row.tap_pos:g}" if row.et == "trafo" else _change(row.delta_p_mw))
            for row in rows.sort_values("delta_p_mw", key=abs, ascending=False).itertuples()
        ]
        texts.append(f"after {et} {element}: {shorten(moves, 4)}")
    return listed("playbook", texts, _LISTED_MOVES)


def _change(delta_p_mw: float) -> str:
    return f"{'up' if delta_p_mw > 0 else 'down'} {amount(abs(delta_p_mw), 'MW')}"
