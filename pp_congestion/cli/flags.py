"""The groups of flags that several commands have."""

import argparse
from typing import Any

from pp_congestion.allocation.shares import METHODS
from pp_congestion.cli import exchange, values
from pp_congestion.market.run import PRICINGS

TABLE_FILE = "CSV or xlsx, also as .gz or .zip,"


def add_outages(parser: argparse.ArgumentParser) -> Any:
    """The outages to study."""
    group = parser.add_argument_group("limits")
    add = group.add_mutually_exclusive_group().add_argument
    add("--n-1", dest="outages", action="store_const", const="all", help="also after the outage of any one branch")
    add(
        "--outage",
        dest="outages",
        action="append",
        type=values.element,
        metavar="ET:INDEX",
        help="also after this outage, such as line:3 or gen:0; may be repeated",
    )
    return group


def add_limits(parser: argparse.ArgumentParser) -> Any:
    """The outages, and the price of soft limits."""
    add = (group := add_outages(parser)).add_argument
    add("--overload-price", type=float, metavar="PRICE", help="make limits soft, at this price per MWh of overload")
    return group


def add_bids(group: Any) -> None:
    """The file of bids."""
    group.add_argument(
        "--bids",
        metavar="FILE",
        help=f"{TABLE_FILE} with et, element, direction, price, p_mw and quantity; replaces the grid's bids",
    )


def add_strict(parser: argparse.ArgumentParser, when: str = "the final result has reservations, though secure") -> None:
    """The flag that makes doubts an exit code."""
    parser.add_argument("--strict", action="store_true", help=f"exit with 1 if {when}")


def add_price_rule(group: Any, when: str = "") -> None:
    """How moves are paid and steered."""
    group.add_argument(
        "--price-rule",
        choices=("cost",),
        help=f"{when}pay units that rise their extra cost, and let those that fall refund what they save",
    )
    group.add_argument(
        "--move-price", type=float, metavar="PRICE", help=f"{when}steer by this price per MWh moved, which is not paid"
    )


def add_flow(group: Any) -> None:
    """The power flow that judges, and what it looks at."""
    add = group.add_argument
    add("--ac", dest="flow", action="store_const", const="ac", help="judge by runpp, not by rundcpp")
    add("--voltage-limits", action="store_const", const=True, help="with --ac, each bus's voltage band is a limit too")
    add("--run-control", action="store_const", const=True, help="with --ac, let the grid's controllers act")


def add_curtailment(group: Any) -> None:
    """The prices of ``create_curtailment_bids``."""
    add = group.add_argument
    add("--curtailment-price", type=float, metavar="PRICE", help="let sgens be turned down, at this price per MWh")
    add("--balancing-price", type=float, metavar="PRICE", help="and let the slacks make up for it, at this one")


def add_redispatch(parser: argparse.ArgumentParser, *, find_only: bool = True) -> Any:
    """The options of ``run_redispatch``."""
    parser.set_defaults(find_only=False)
    if find_only:
        parser.add_argument("--find-only", action="store_true", help="only find the broken limits, and move nothing")
    add_flow(limits := add_limits(parser))
    add = limits.add_argument
    add(
        "--voltage-price",
        type=float,
        metavar="PRICE",
        help="make the voltage limits soft, at this price per p.u. and hour",
    )
    group = parser.add_argument_group("redispatch")
    add_bids(group)
    add_price_rule(group)
    add = group.add_argument
    add("--shed-price", type=float, metavar="PRICE", help="allow load shedding, at this price per MWh")
    add("--min-move-mw", type=float, metavar="MW", help="a unit moves at least this far, or not at all")
    add("--max-units", type=int, metavar="N", help="move at most so many units")
    add("--time-limit-s", type=float, metavar="SECONDS", help="end each search with the best so far")
    add(
        "--sensitivity",
        choices=("ptdf", "zbus", "ac"),
        help="the factors to optimise with (default: ptdf; with --ac, ac)",
    )
    add("--tolerance-percent", type=float, metavar="POINTS", help="with --ac, how far below its limit a branch may end")
    add("--max-iterations", type=int, metavar="N", help="the most power flows to correct approximate factors")
    add("--max-ac-outages", type=int, metavar="N", help="with --ac, the most outages that runpp confirms")
    add(
        "--no-zbus-shunts",
        dest="zbus_shunts",
        action="store_const",
        const=False,
        help="leave shunts out of Zbus factors",
    )
    _curative(parser)
    _switching(parser)
    return group


def _curative(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("after an outage (with --n-1 or --outage)").add_argument
    add(
        "--temporary-percent",
        type=float,
        metavar="PERCENT",
        help="the limit after an outage, in percent of the permanent one, for branches that have none",
    )
    add("--curative", action="store_const", const=True, help="restore the permanent limits by moves after each outage")
    add("--curative-mw", type=float, metavar="MW", help="how far a generating unit without a range may move then")
    add(
        "--outage-probability",
        action="append",
        type=values.probability,
        metavar="[ET:INDEX=]P",
        help="weighs the cost of those moves: one number, or repeated for single outages (default: 0)",
    )


def _switching(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("switching").add_argument
    add(
        "--switching",
        action="append",
        type=values.candidate,
        metavar="ET[:INDEX]",
        help="what may be opened or closed, such as line:3 or switch:7, a whole table or all; may be repeated",
    )
    add("--max-switchings", type=int, metavar="N", help="the most actions (default: 1)")
    add("--switching-price", type=float, metavar="PRICE", help="what each action costs per hour (default: 0)")
    add("--radial", action="store_const", const=True, help="close no loop, and join no two slacks")


def add_allocation(parser: argparse.ArgumentParser) -> Any:
    """The options of ``allocate_cost``."""
    group = parser.add_argument_group("cost allocation")
    add = group.add_argument
    add("--method", choices=METHODS, help="how the cost is shared (default: ptdf)")
    add("--slack", type=int, metavar="BUS", help="the bus taken to supply the loads (default: all generation)")
    add("--counterflows", choices=("reward", "ignore"), help="for those who relieve a branch (default: reward)")
    add("--generator-share", type=float, metavar="SHARE", help="the part that generators pay, from 0 (default) to 1")
    return group


def add_tables(parser: argparse.ArgumentParser) -> Any:
    """What settles an ambiguous table."""
    group = parser.add_argument_group("reading tables (needed only if a message asks for one)")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the file in an archive")
    add("--encoding", metavar="NAME", help="the code page of a CSV file, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--by", choices=("index", "name"), help="what a number that stands for an element is")
    return group


def add_pricing(parser: argparse.ArgumentParser, purpose: str) -> Any:
    """The design of a market, and its options."""
    group = parser.add_argument_group("market")
    group.add_argument("--pricing", choices=PRICINGS, help=purpose)
    exchange.add_flags(parser, group)
    return group


def add_steps(parser: argparse.ArgumentParser, description: str | None = None) -> Any:
    """The profiles, and their steps."""
    group = parser.add_argument_group("period", description)
    add = group.add_argument
    add(
        "--profiles",
        nargs="+",
        action="extend",
        metavar="FILE",
        help=f"{TABLE_FILE} with a row a step and headers like load.3.p_mw (default: the grid's own, or ConstControls)",
    )
    add("--steps", type=values.steps, metavar="START:STOP", help="only these steps, counted from 0 and without STOP")
    add("--step-hours", type=float, metavar="HOURS", help="how long a step lasts (default: as the timestamps, else 1)")
    return group


def add_period(parser: argparse.ArgumentParser, description: str | None = None) -> Any:
    """The profiles, and how a series runs through them."""
    add = (group := add_steps(parser, description)).add_argument
    add("--n-jobs", type=int, metavar="N", help="the number of processes; -1 uses all cores")
    add("--checkpoint", metavar="FOLDER", help="keep finished blocks here; the same command then resumes")
    add("--horizon", type=int, metavar="N", help="the steps solved together for storage and ramps (default: 1-7 days)")
    add("--look-ahead", type=int, metavar="N", help="the last steps of each such window, which the next solves again")
    add("--final-soc", choices=("initial", "free"), help="the energy of storage at the end (default: initial)")
    add("--max-confirmed", type=int, metavar="N", help="the steps that pandapower's flow confirms (default: 8)")
    add("--seed", type=int, metavar="N", help="for the draw of those steps")
    return group


def add_profile_tables(parser: argparse.ArgumentParser) -> None:
    """The same as ``add_tables``, and what profiles need beyond it."""
    group = add_tables(parser)
    group.add_argument("--et", metavar="TABLE", help="the table of the profiles whose headers name none, such as load")
    group.add_argument("--column", metavar="NAME", help="their column likewise, such as max_p_mw")
    group.add_argument(
        "--header",
        dest="headers",
        action="append",
        type=values.header,
        metavar="HEADER=PROFILE",
        help="read only such columns of an export, as in Netzlast=load.0.p_mw; may be repeated",
    )
    group.add_argument("--timezone", metavar="NAME", help="the zone of local times, such as Europe/Berlin")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is in January")
