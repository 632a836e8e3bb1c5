"""What a command starts from: its files, and the net without the results of earlier runs."""

from argparse import Namespace
from collections.abc import Collection

from pandapower import pandapowerNet

from pp_congestion.cli import grid, period
from pp_congestion.cli.console import Console
from pp_congestion.cli.options import (
    REDISPATCHING,
)
from pp_congestion.cli.shared import (
    TABLE_OPTIONS,
    given,
)
from pp_congestion.errors import InputError
from pp_congestion.files.bids import read_bids
from pp_congestion.grid.outages import BRANCH_TABLES
from pp_congestion.study.records import records
from pp_congestion.study.summary import counted


def input_files(args: Namespace) -> list[str]:
    """Every file that the command reads."""
    return [
        *given(args, "grid bids candidates applications shape").values(),
        *args.more_files,
        *(getattr(args, "profiles", None) or ()),
    ]


def load_grid(args: Namespace, console: Console) -> pandapowerNet:
    """The net with the bids of ``--bids``, and with no results of earlier runs but zones."""
    net = grid.load(args, console)
    forget(net, set(records(net)) - {"zones"})  # a report would show them as this run's; zones are an input
    if getattr(args, "slack", None) is not None and args.slack not in net.bus.index:
        raise InputError(f"--slack {args.slack} is not the index of a bus")
    branches = sum(len(net[et]) for et in BRANCH_TABLES)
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
    if unscheduled and args.command in REDISPATCHING and args.pricing is None:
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
