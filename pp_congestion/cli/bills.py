"""The command that goes from a schedule, or a market, to each zone's bill."""

from argparse import ArgumentParser, Namespace
from typing import Any

from pandapower import pandapowerNet

from pp_congestion.cli import commands
from pp_congestion.cli.console import Console
from pp_congestion.errors import InputError
from pp_congestion.grid.build import build_grid
from pp_congestion.market.zonal import read_zones
from pp_congestion.sharing.colouring import Zones
from pp_congestion.sharing.core import SPLITS, check_rules, require_several
from pp_congestion.sharing.run import allocate_cost_to_zones


def add_sharing_flags(parser: ArgumentParser) -> None:
    """The options of ``allocate_cost_to_zones``."""
    add = parser.add_argument_group("cost sharing").add_argument
    add("--loop-threshold", type=float, default=0.1, metavar="SHARE", help="of a limit, unbilled (default: 0.1)")
    add("--split", choices=SPLITS, default=SPLITS[0], help="how overloads share the cost (default: least_cost)")


def bills(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """``study``, with the cost shared among the zones. Options and zones are checked before anything takes time."""
    if args.find_only:
        raise InputError("--find-only moves nothing, so there would be no cost to share")
    check_rules(args.loop_threshold, args.split)
    grid = build_grid(net)
    require_several(Zones.read(net, grid, args.zones))
    zones = read_zones(net, grid, args.zones).label  # found zones would go stale with a market's schedule

    def allocate(*_: Any) -> None:
        rules = {"loop_threshold": args.loop_threshold, "split": args.split}
        console.show(allocate_cost_to_zones(net, zones=zones, **rules, progress=console.progress))

    for_market = None if args.pricing in ("nodal", "uniform") else args.zones
    passes = commands.study(net, Namespace(**vars(args) | {"zones": for_market}), console, allocate)
    if "res_allocation_zone" not in net:
        console.say("\nThere is no cost to share.")
    return passes
