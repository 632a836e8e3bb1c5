"""The commands, their flags and their help. A flag has the name of the Python option that it sets."""

import argparse
import re
from typing import Any

from pp_congestion._version import __version__
from pp_congestion.allocation.shares import METHODS
from pp_congestion.cli import exchange, grid, values
from pp_congestion.cli.bills import add_sharing_flags
from pp_congestion.market.run import PRICINGS
from pp_congestion.zones.find import THRESHOLDS

_EXIT_CODES = """
exit codes:
  0  secure: pandapower's power flow shows that the result keeps every limit
  1  a limit is broken, or the study is infeasible; with --strict also a reservation
  2  bad input
  3  a power flow or a solver did not converge
  4  out of memory, or a fault of this program
"""
_CHECK_EXIT_CODES = """
exit codes:
  0  the grid was checked
  1  with --strict: there are findings
  2  a flag is wrong, or a file cannot be read
  4  out of memory, or a fault of this program
"""
_EXAMPLES = {
    "check": (
        "case2869pegase",
        "grid.json --bids bids.xlsx --strict --out findings.xlsx",
        "cgmes_model.zip cgmes_boundary.zip",
    ),
    "study": (
        "case3120sp",
        "case3120sp --pricing uniform --price-rule cost --min-move-mw 5",
        "grid.json --bids bids.xlsx --out report.html",
        "zhao30 --n-1 --shed-price 3000 --overload-price 10000",
        "case.m --n-1 --outage-rating RATE_B",
        "zhao14 --switching line --max-switchings 2",
        "zhao14 --outage line:3 --outage line:4 --curative --temporary-percent 130 --curative-mw 30",
        "zhao14 --ac --method tracing",
        "grid.json --bids bids.csv --ac --voltage-limits --run-control",
    ),
    "bills": (
        "clusters118 --zones cluster --pricing uniform --price-rule cost",
        "grid.json --n-1 --overload-price 10000 --loop-threshold 0.05 --out bills.html",
    ),
    "market": (
        "zhao14_market --out prices.xlsx",
        "clusters118 --pricing zonal --zones cluster",
        "clusters118 --compare",
        "clusters118 --compare --min-ram 0.2 0.7 none --price-rule cost",
        "grid.json --profiles day.csv --final-soc free --out day.html",
        "simbench_germany --steps 0:168 --overload-price 1000 --compare --price-rule cost",
        "network.nc --period --horizon 48 --out prices.json",
    ),
    "domain": ("clusters118 --min-ram 0.2", "grid.json --n-1 --base-case nodal --market --out domain.html"),
    "zones": (
        "clusters118 --max-zones 10 --connected",
        "song39 --flowgate line:3@line:5 --threshold 0.2",
        "clusters118 --method price --out zones.json",
    ),
    "series": (
        "1-HV-mixed--2-sw --curtailment-price 60 --balancing-price 80 --steps 0:672",
        "simbench_germany --pricing uniform --price-rule cost --n-1 --overload-price 1000 --n-jobs 2 --out year.html",
        "1-MV-rural--2-sw --ac --voltage-limits --find-only",
        "grid.json --profiles load.p_mw.csv sgen.p_mw.csv --bids bids.csv --out year.xlsx",
        "grid.json --profiles year.csv --timezone Europe/Berlin --n-jobs 4 --checkpoint saved",
    ),
}


def build_parser() -> argparse.ArgumentParser:
    """The parser of ``pp-congestion``. An option that is not given is None, and so keeps its default in Python."""
    parser = argparse.ArgumentParser(
        prog="pp-congestion",
        description="Congestion management for pandapower grids. Each command has its own --help.",
        **_style([f"{command} {examples[0]}" for command, examples in _EXAMPLES.items()]),
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    _check(_command(commands, "check", "list what in the grid's data makes answers doubtful, with fixes"))
    _study(_command(commands, "study", "find overloads, redispatch at least cost and allocate the cost"))
    _bills(_command(commands, "bills", "redispatch, and share the cost among the zones whose flows cause it"))
    _market(_command(commands, "market", "clear a market with nodal, uniform or zonal prices, once or over a period"))
    _domain(_command(commands, "domain", "work out the net positions that flow-based coupling allows"))
    _zones(_command(commands, "zones", "divide the buses into price zones"))
    _series(_command(commands, "series", "redispatch every step of a period and add up the results"))
    return parser


def flags_of(args: argparse.Namespace) -> set[str]:
    """The flags of the command that was chosen."""
    return set(re.findall(r"--[\w-]+", args.help_text()))


def _style(examples: list[str], exit_codes: str = _EXIT_CODES) -> dict[str, Any]:
    lines = "".join(f"  pp-congestion {example}\n" for example in examples)
    return {
        "epilog": f"examples:\n{lines}{exit_codes}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.",
        usage="%(prog)s GRID [options]",
        prog=f"pp-congestion {name}",
        **_style(
            [f"{name} {example}" for example in _EXAMPLES[name]], _CHECK_EXIT_CODES if name == "check" else _EXIT_CODES
        ),
    )
    parser.set_defaults(help_text=parser.format_help, own_profiles=None)
    grid.add_flags(parser)
    add = parser.add_argument
    add("--out", metavar="FILE", help="write a report: .html, .xlsx, or .json (the net with its results)")
    add("--overwrite", action="store_true", help="let --out replace any file except an input")
    return parser


def _outages(parser: argparse.ArgumentParser) -> Any:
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


def _limits(parser: argparse.ArgumentParser) -> Any:
    add = (group := _outages(parser)).add_argument
    add("--overload-price", type=float, metavar="PRICE", help="make limits soft, at this price per MWh of overload")
    return group


def _bids(group: Any) -> None:
    group.add_argument(
        "--bids",
        metavar="FILE",
        help="CSV or xlsx with et, element, direction, price, p_mw and quantity; replaces the grid's bids",
    )


def _strict(parser: argparse.ArgumentParser, when: str = "the final result has reservations, though secure") -> None:
    parser.add_argument("--strict", action="store_true", help=f"exit with 1 if {when}")


def _price_rule(group: Any, when: str = "") -> None:
    group.add_argument(
        "--price-rule",
        choices=("cost",),
        help=f"{when}pay units that rise their extra cost, and let those that fall refund what they save",
    )
    group.add_argument(
        "--move-price", type=float, metavar="PRICE", help=f"{when}steer by this price per MWh moved, which is not paid"
    )


def _redispatch(parser: argparse.ArgumentParser) -> Any:
    parser.add_argument("--find-only", action="store_true", help="only find the broken limits, and move nothing")
    add = _limits(parser).add_argument
    add("--ac", dest="flow", action="store_const", const="ac", help="judge by runpp, not by rundcpp")
    add("--voltage-limits", action="store_const", const=True, help="with --ac, each bus's voltage band is a limit too")
    add("--voltage-price", type=float, metavar="PRICE", help="make those limits soft, at this price per p.u. and hour")
    add("--run-control", action="store_const", const=True, help="with --ac, let the grid's controllers act")
    group = parser.add_argument_group("redispatch")
    _bids(group)
    _price_rule(group)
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


def _allocation(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("cost allocation")
    add = group.add_argument
    add("--method", choices=METHODS, help="how the cost is shared (default: ptdf)")
    add("--slack", type=int, metavar="BUS", help="the bus taken to supply the loads (default: all generation)")
    add("--counterflows", choices=("reward", "ignore"), help="for those who relieve a branch (default: reward)")
    add("--generator-share", type=float, metavar="SHARE", help="the part that generators pay, from 0 (default) to 1")
    return group


def _tables(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading tables (needed only if a message asks for one)")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="the code page of a CSV file, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--by", choices=("index", "name"), help="what a number that stands for an element is")
    return group


def _check(parser: argparse.ArgumentParser) -> None:
    _strict(parser, "there are findings")
    _bids(parser)
    _tables(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    _strict(parser)
    _redispatch(parser)
    _allocation(parser)
    _pricing(parser, "first clear such a market, and take its dispatch as the schedule")
    _tables(parser)


def _bills(parser: argparse.ArgumentParser) -> None:
    _strict(parser)
    _redispatch(parser)
    add_sharing_flags(parser)
    _pricing(parser, "first clear such a market, and take its dispatch as the schedule")
    _tables(parser)


def _pricing(parser: argparse.ArgumentParser, purpose: str) -> Any:
    group = parser.add_argument_group("market")
    group.add_argument("--pricing", choices=PRICINGS, help=purpose)
    exchange.add_flags(parser, group)
    return group


def _domain(parser: argparse.ArgumentParser) -> None:
    _outages(parser)
    parser.add_argument("--market", action="store_true", help="also clear the flow-based market, and plot its point")
    exchange.add_flags(parser, parser, markets=False)


def _market(parser: argparse.ArgumentParser) -> None:
    _strict(parser)
    _limits(parser)
    group = _pricing(parser, "the design (default: nodal)")
    add = group.add_argument
    add("--losses", action="store_const", const=True, help="include losses in nodal prices")
    add("--slack", type=int, metavar="BUS", help="the bus whose price is called the energy price")
    add("--compare", action="store_true", help="compare all designs, each with the redispatch that it needs")
    add("--shed-price", type=float, metavar="PRICE", help="with --compare, let the redispatch shed load at this price")
    _price_rule(group, "with --compare, ")
    add = _period(parser, "--period, --profiles or --steps clears a period in place of the snapshot").add_argument
    add("--period", action="store_const", const=True, help="clear every step of the grid's own profiles")
    add(
        "--simultaneous",
        choices=("forbid", "report"),
        help="whether storage may charge and discharge in one step, as in PyPSA (default: forbid)",
    )
    add("--buses", type=int, nargs="+", action="extend", metavar="BUS", help="keep each step's price only for these")
    _profile_tables(parser)


def _zones(parser: argparse.ArgumentParser) -> None:
    _limits(parser)
    add = parser.add_argument_group("zones").add_argument
    add("--method", choices=THRESHOLDS, help="group by effect on the flowgates (cdf, the default) or by nodal price")
    add("--max-zones", type=int, metavar="N", help="merge the most similar zones until there are no more")
    add("--threshold", type=float, metavar="SHARE", help="how much the buses of a zone may differ, as a share")
    add("--min-load-share", type=float, metavar="SHARE", help="the least share of the grid's load in each zone")
    add("--connected", action="store_const", const=True, help="keep each zone in one piece")
    add(
        "--flowgate",
        dest="flowgates",
        action="append",
        type=values.flowgate,
        metavar="ET:INDEX[@ET:INDEX]",
        help="a branch, or a branch @ an outage; may be repeated (default: what binds in the nodal market)",
    )


def _period(parser: argparse.ArgumentParser, description: str | None = None) -> Any:
    group = parser.add_argument_group("period", description)
    add = group.add_argument
    add(
        "--profiles",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="CSV or xlsx, a row a step, headers like load.3.p_mw (default: the grid's own, or its ConstControls)",
    )
    add("--steps", type=values.steps, metavar="START:STOP", help="only these steps, counted from 0 and without STOP")
    add("--step-hours", type=float, metavar="HOURS", help="how long a step lasts (default: as the timestamps, else 1)")
    add("--n-jobs", type=int, metavar="N", help="the number of processes; -1 uses all cores")
    add("--checkpoint", metavar="FOLDER", help="keep finished blocks here; the same command then resumes")
    add("--horizon", type=int, metavar="N", help="the steps solved together for storage and ramps (default: 1-7 days)")
    add("--look-ahead", type=int, metavar="N", help="the last steps of each such window, which the next solves again")
    add("--final-soc", choices=("initial", "free"), help="the energy of storage at the end (default: initial)")
    add("--max-confirmed", type=int, metavar="N", help="the steps that pandapower's flow confirms (default: 8)")
    add("--seed", type=int, metavar="N", help="for the draw of those steps")
    return group


def _profile_tables(parser: argparse.ArgumentParser) -> None:
    group = _tables(parser)
    group.add_argument("--et", metavar="TABLE", help="the table of the profiles whose headers name none, such as load")
    group.add_argument("--timezone", metavar="NAME", help="the zone of local times, such as Europe/Berlin")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is in January")


def _series(parser: argparse.ArgumentParser) -> None:
    _strict(parser)
    _period(parser)
    add = _redispatch(parser).add_argument
    add("--curtailment-price", type=float, metavar="PRICE", help="let sgens be turned down, at this price per MWh")
    add("--balancing-price", type=float, metavar="PRICE", help="and let the slacks make up for it, at this one")
    _allocation(parser)
    _pricing(parser, "first clear such a market at each step")
    _profile_tables(parser)
