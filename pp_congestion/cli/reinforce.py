"""The command that values reinforcements over a period, and chooses a set."""

import copy
import os
from argparse import ArgumentParser, Namespace
from typing import Any

from pandapower import pandapowerNet

from pp_congestion.cli import commands, flags
from pp_congestion.cli.console import Console
from pp_congestion.cli.inputs import forget, input_files
from pp_congestion.cli.shared import TABLE_OPTIONS, given, listed, passes, refuse
from pp_congestion.errors import InputError, check_count, check_number
from pp_congestion.files.cells import quote
from pp_congestion.files.reinforcements import read_reinforcements
from pp_congestion.paths import write_atomically
from pp_congestion.planning.reinforcement.propose import propose_reinforcements
from pp_congestion.planning.reinforcement.run import rank_reinforcements
from pp_congestion.planning.reinforcement.table import TABLE, apply_reinforcements, read_candidates
from pp_congestion.reports import saved_net
from pp_congestion.reports.content import SHARED_TABLES
from pp_congestion.reports.write import check_report_path
from pp_congestion.series.run import run_redispatch_series
from pp_congestion.study.records import records
from pp_congestion.study.summary import Lines, amount, counted

_COSTS = "annual_cost_per_km annual_cost_per_mva"
_PROPOSAL_PRICE = 10_000.0
"""An infeasible step has no shadow prices, so the series from which candidates are proposed has soft limits."""


def add_flags(parser: ArgumentParser) -> None:
    """The candidates, and the options of ``rank_reinforcements``."""
    flags.add_strict(parser, "the result with the chosen set has reservations, though secure")
    add = parser.add_argument_group("candidates", "by default those of the grid's net.reinforcement").add_argument
    add(
        "--candidates",
        metavar="FILE",
        help=f"{flags.TABLE_FILE} with name, et, element, annual_cost and the changes; replaces the grid's",
    )
    add("--annual-cost-per-km", type=float, metavar="COST", help="also propose another circuit for lines that limit")
    add("--annual-cost-per-mva", type=float, metavar="COST", help="and another unit for transformers that do")
    add("--max-candidates", type=int, metavar="N", help="the most to propose (default: 20)")
    add = parser.add_argument_group("the choice").add_argument
    add("--budget", type=float, metavar="COST", help="the most that the chosen measures may cost a year")
    add("--max-sets", type=int, metavar="N", help="the most sets of several measures to run")
    add("--apply", metavar="FILE", help="write the grid with the chosen measures built to this .json")
    flags.add_period(parser)
    flags.add_curtailment(flags.add_redispatch(parser, find_only=False))
    flags.add_pricing(parser, "first clear such a market at each step, whose cost counts too")
    flags.add_profile_tables(parser)


def check_flags(args: Namespace) -> None:
    """Refuse bad values, and a path that the built grid could not take."""
    if not given(args, _COSTS):
        refuse(args, "max_candidates", "needs --annual-cost-per-km or --annual-cost-per-mva")
    for name, value in given(args, f"{_COSTS} budget").items():
        check_number(name, value)
    for name, value in given(args, "max_candidates max_sets").items():
        check_count(name, value, least=int(name == "max_candidates"))
    if args.apply is not None:
        if not args.apply.lower().endswith(".json"):
            raise InputError(f"--apply {args.apply}: the name of the grid must end in .json")
        if os.path.realpath(args.apply) in map(os.path.realpath, args.out or ()):
            raise InputError("--apply and --out name the same file")
        _check_target(args)


def run(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Rank the candidates. The result passes if every step is secure with the chosen set."""
    if args.candidates is not None:
        own = len(net.get(TABLE, ()))
        rows = read_reinforcements(net, args.candidates, replace=True, **given(args, TABLE_OPTIONS))
        replaced = f", in place of the grid's {own:,}" * bool(own)
        console.say(f"{args.candidates}: {counted(len(rows), 'candidate')}{replaced}")
    proposes = bool(given(args, _COSTS))
    if not len(read_candidates(net).label) and not proposes:
        raise InputError("there are no candidates; pass --candidates, or --annual-cost-per-km to have some proposed")
    options = commands.prepare_series(net, args, console)
    if proposes:
        series = run_redispatch_series(net, **_proposal_options(options))
        console.show(series)
        rows = propose_reinforcements(net, **given(args, f"{_COSTS} max_candidates"))
        console.say(f"\nProposed {counted(len(rows), 'candidate')}.")
        if not len(read_candidates(net).label):
            console.note("There is nothing to rank" + f", so {args.apply} was not written" * bool(args.apply) + ".")
            return passes(series.secure, series, args, console)
    result = rank_reinforcements(net, **options, **given(args, "budget max_sets"))
    console.show(result, _ranking_lines(net))
    if args.apply is not None:
        _write_built(net, args, console)
    return passes(result.secure, result, args, console)


def _proposal_options(options: dict[str, Any]) -> dict[str, Any]:
    """That series needs no bills. A checkpoint belongs to one study, so it gets a folder within the ranking's."""
    own: dict[str, Any] = {"overload_price": _PROPOSAL_PRICE, "allocation": None} | options
    return own | {"checkpoint": os.path.join(own["checkpoint"], "proposal")} if "checkpoint" in own else own


def _ranking_lines(net: pandapowerNet) -> Lines:
    table = net.res_reinforcement.sort_values("net_benefit", ascending=False, kind="stable")

    def texts(rows: Any) -> list[str]:
        return [
            f"{row.Index} {quote(row.name)}: saves {amount(row.net_benefit + row.annual_cost)} a year and costs"
            f" {amount(row.annual_cost)}{'; chosen' * row.chosen}"
            for row in rows.itertuples()
        ]

    harmful = table.saving < -0.005
    return listed("each alone", texts(table[~harmful]), 8) + listed("worse alone", texts(table[harmful][::-1]), 3)


def _check_target(args: Namespace) -> Any:
    return check_report_path(args.apply, overwrite=args.overwrite, inputs=input_files(args))


def _write_built(net: pandapowerNet, args: Namespace, console: Console) -> None:
    """The net itself stays as it was, as building puts the results for the report out of date."""
    built = copy.copy(net)
    rows = apply_reinforcements(built)
    forget(built, records(built))
    for name in SHARED_TABLES:
        built.pop(name, None)
    write_atomically(_check_target(args), saved_net.render(built))
    console.say(f"\nWrote {args.apply}, with {counted(len(rows), 'measure')} built")
