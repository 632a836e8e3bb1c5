"""The command that splits flows into trade, internal flows, loop flows and phase shifts."""

from argparse import ArgumentParser, Namespace

from pandapower import pandapowerNet

from pp_congestion.cli import values
from pp_congestion.cli.console import Console
from pp_congestion.cli.exchange import add_zones
from pp_congestion.cli.shared import given, refuse
from pp_congestion.sharing.decompose import decompose_flows

SHOWN = 20
"""Unless branches are named, those with the most loop flow."""


def add_flags(parser: ArgumentParser) -> None:
    """The options of ``decompose_flows``."""
    add_zones(parser)
    add = parser.add_argument
    add(
        "--branches",
        type=values.candidate,
        nargs="+",
        metavar="ET[:N]",
        help=f"default: the {SHOWN} with most loop flow",
    )
    add("--outage", type=values.element, action="append", metavar="ET:N", help="has tripped; may be repeated")
    add("--transit", action="store_true", help="split the trade into import and export, and transit")


def check_flags(args: Namespace) -> None:
    """Refuse the flags that nothing reads."""
    refuse(args, "out", "does not go with decompose, which only prints; the report of bills has the loop flows")


def run(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Print the parts of each flow."""
    parts = decompose_flows(net, **given(args, "branches zones outage transit"))
    count = len(parts)
    if args.branches is None:
        loop_mw = parts.filter(regex="^loop_").abs().sum(axis=1)
        parts = parts.loc[loop_mw.sort_values(ascending=False, kind="stable").index[:SHOWN]]
    console.say("\nDC flows in MW. The parts are positive along the flow, and sum to its size.")
    console.say((parts.round(2) + 0.0).reset_index().to_string(index=False, float_format="{:.2f}".format))
    if len(parts) < count:
        console.say(f"These {len(parts)} of {count:,} branches have the most loop flow; --branches names others.")
    return True
