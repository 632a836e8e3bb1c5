"""The commands, their flags and their help. A flag has the name of the Python option that it sets."""

import argparse
import re
from typing import Any

from pp_congestion._version import __version__
from pp_congestion.cli import decompose, exchange, flags, grid, hosting, reinforce, stochastic, values
from pp_congestion.cli.bills import add_sharing_flags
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
_HOSTING_EXIT_CODES = """
exit codes:
  0  the capacities were found; with --applications, all fit in full
  1  an application is cut, or pandapower does not confirm the result; with --strict also a reservation
  2  bad input
  3  the power flow did not converge
  4  out of memory, or a fault of this program
"""
_DECOMPOSE_EXIT_CODES = """
exit codes:
  0  the flows were split
  2  bad input
  4  out of memory, or a fault of this program
"""
_OWN_EXIT_CODES = {"check": _CHECK_EXIT_CODES, "decompose": _DECOMPOSE_EXIT_CODES, "hosting": _HOSTING_EXIT_CODES}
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
    "decompose": ("clusters118 --zones cluster", "grid.json --branches line:3 trafo --outage line:5 --transit"),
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
    "stochastic": ("tabandeh24 --max-scenarios 25", "grid.json --bids bids.csv --shed-price 3000 --samples 500"),
    "hosting": (
        "mv_oberrhein --ac --voltage-limits --out capacity.html",
        "grid.json --load --n-1 --buses 4 7",
        "1-MV-rural--0-sw --ac --voltage-limits --steps 0:672 --shape-sgen 0 --curtailment 0.03",
        "grid.json --profiles year.csv --shape shapes.csv --applications queue.xlsx --rule queue",
    ),
    "reinforce": (
        "grid.json --profiles year.csv --bids bids.csv --candidates measures.xlsx --budget 5e6 --apply built.json",
        "1-HV-mixed--2-sw --curtailment-price 60 --balancing-price 80 --annual-cost-per-km 8000 --out plan.html",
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
    decompose.add_flags(_command(commands, "decompose", "split flows into trade, internal flows and loop flows"))
    _zones(_command(commands, "zones", "divide the buses into price zones"))
    _series(_command(commands, "series", "redispatch every step of a period and add up the results"))
    stochastic.add_flags(_command(commands, "stochastic", "call demand response whose delivery is uncertain"))
    hosting.add_flags(_command(commands, "hosting", "find how much new generation or load fits at each bus"))
    reinforce.add_flags(_command(commands, "reinforce", "value reinforcements over a period, and choose a set"))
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
        **_style([f"{name} {example}" for example in _EXAMPLES[name]], _OWN_EXIT_CODES.get(name, _EXIT_CODES)),
    )
    parser.set_defaults(help_text=parser.format_help, own_profiles=None)
    grid.add_flags(parser)
    add = parser.add_argument
    add(
        "--out",
        action="append",
        metavar="FILE",
        help="write a report: .html, .xlsx, or .json (the net with its results); may be repeated",
    )
    add("--interactive-map", action="store_true", help="add a map with zoom and search to the .html; needs plotly")
    add("--overwrite", action="store_true", help="let --out replace any file except an input")
    return parser


def _check(parser: argparse.ArgumentParser) -> None:
    flags.add_strict(parser, "there are findings")
    flags.add_bids(parser)
    flags.add_tables(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    flags.add_strict(parser)
    flags.add_redispatch(parser)
    flags.add_allocation(parser)
    flags.add_pricing(parser, "first clear such a market, and take its dispatch as the schedule")
    flags.add_tables(parser)


def _bills(parser: argparse.ArgumentParser) -> None:
    flags.add_strict(parser)
    flags.add_redispatch(parser)
    add_sharing_flags(parser)
    flags.add_pricing(parser, "first clear such a market, and take its dispatch as the schedule")
    flags.add_tables(parser)


def _domain(parser: argparse.ArgumentParser) -> None:
    flags.add_outages(parser)
    parser.add_argument("--market", action="store_true", help="also clear the flow-based market, and plot its point")
    exchange.add_flags(parser, parser, markets=False)


def _market(parser: argparse.ArgumentParser) -> None:
    flags.add_strict(parser)
    flags.add_limits(parser)
    group = flags.add_pricing(parser, "the design (default: nodal)")
    add = group.add_argument
    add("--losses", action="store_const", const=True, help="include losses in nodal prices")
    add("--slack", type=int, metavar="BUS", help="the bus whose price is called the energy price")
    add("--compare", action="store_true", help="compare all designs, each with the redispatch that it needs")
    add("--shed-price", type=float, metavar="PRICE", help="with --compare, let the redispatch shed load at this price")
    flags.add_price_rule(group, "with --compare, ")
    add = flags.add_period(
        parser, "--period, --profiles or --steps clears a period in place of the snapshot"
    ).add_argument
    add("--period", action="store_const", const=True, help="clear every step of the grid's own profiles")
    add(
        "--simultaneous",
        choices=("forbid", "report"),
        help="whether storage may charge and discharge in one step, as in PyPSA (default: forbid)",
    )
    add("--buses", type=int, nargs="+", action="extend", metavar="BUS", help="keep each step's price only for these")
    flags.add_profile_tables(parser)


def _zones(parser: argparse.ArgumentParser) -> None:
    flags.add_limits(parser)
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


def _series(parser: argparse.ArgumentParser) -> None:
    flags.add_strict(parser)
    flags.add_period(parser)
    flags.add_curtailment(flags.add_redispatch(parser))
    flags.add_allocation(parser)
    flags.add_pricing(parser, "first clear such a market at each step")
    flags.add_profile_tables(parser)
