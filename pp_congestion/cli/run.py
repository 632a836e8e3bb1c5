"""Run a command, and turn its outcome into an exit code."""

import argparse
import os
import sys
import traceback
from collections.abc import Sequence

from pandapower import pandapowerNet

from pp_congestion.cli import commands, decompose, hosting, reinforce, stochastic
from pp_congestion.cli.bills import bills
from pp_congestion.cli.console import Console
from pp_congestion.cli.inputs import forget_used_zones, how_to_fix, input_files, load_grid
from pp_congestion.cli.options import check_flags
from pp_congestion.cli.parser import build_parser, flags_of
from pp_congestion.errors import CongestionError, ConvergenceError, InfeasibleError, InputError
from pp_congestion.reports.write import check_report_path, write_report
from pp_congestion.study.records import records

SECURE, OVERLOADED, BAD_INPUT, NOT_CONVERGED, FAILED, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 3, 4, 130, 141
_COMMANDS = {
    "bills": bills,
    "decompose": decompose.run,
    "hosting": hosting.run,
    "reinforce": reinforce.run,
    "stochastic": stochastic.run,
}
"""Those with a module of their own."""
_FLAG_CHECKS = {
    "decompose": decompose.check_flags,
    "hosting": hosting.check_flags,
    "reinforce": reinforce.check_flags,
    "stochastic": stochastic.check_flags,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line with these arguments, by default those of the process, and return the exit code.

    Example:
        >>> main(["study", "zhao14", "--find-only"])  # doctest: +ELLIPSIS
        zhao14: 14 buses, ...
        1
    """
    parser = build_parser()
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    console = Console(flags_of(args))
    try:
        with console.catching_noise():
            return _run(args, console)
    except CongestionError as error:
        console.error(str(error))
        return NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT
    except KeyboardInterrupt:
        console.error("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # as in `pp-congestion ... | head`; Python would report it again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except MemoryError:
        console.error("out of memory")
    except Exception:  # Python's own exit code, 1, would read as "overloaded"
        traceback.print_exc()
        console.error("this is a fault of pp_congestion, not of your input; please report it with the lines above")
    return FAILED


def _run(args: argparse.Namespace, console: Console) -> int:
    check_flags(args)
    if args.command in _FLAG_CHECKS:
        _FLAG_CHECKS[args.command](args)
    inputs, outputs = input_files(args), _outputs(args)
    for path, has_map in outputs.items():
        check_report_path(path, overwrite=args.overwrite, inputs=inputs, interactive_map=has_map)
    net = load_grid(args, console)
    title, command = None, _COMMANDS.get(args.command) or getattr(commands, args.command)
    try:
        code = SECURE if command(net, args, console) else OVERLOADED
    except (InfeasibleError, ConvergenceError) as error:
        console.error(str(error), error.causes if isinstance(error, InfeasibleError) else None)
        code, reason = (
            (OVERLOADED, "infeasible") if isinstance(error, InfeasibleError) else (NOT_CONVERGED, "not converged")
        )
        title = f"{os.path.basename(args.grid)}: {reason}, so the results are incomplete"
    if console.offered_fix:
        console.say(how_to_fix(args))
    if outputs:
        _write(net, args, console, title, inputs)
    return code


def _outputs(args: argparse.Namespace) -> dict[str, bool]:
    """The reports to write, and whether each gets the interactive map."""
    outputs = {path: args.interactive_map and path.lower().endswith(".html") for path in args.out or ()}
    if args.interactive_map and not any(outputs.values()):
        raise InputError("--interactive-map needs --out with a file that ends in .html")
    if len(set(map(os.path.realpath, outputs))) < len(args.out or ()):
        raise InputError("--out names one file twice")
    return outputs


def _write(
    net: pandapowerNet, args: argparse.Namespace, console: Console, title: str | None, inputs: list[str]
) -> None:
    forget_used_zones(net, args)
    if not records(net):
        console.warning(f"There are no results, so {' or '.join(args.out)} was not written.")
        return
    title = title or net.name or os.path.basename(args.grid)
    options = {"title": title, "overwrite": args.overwrite, "inputs": inputs, "notes": console.notes}
    for path, has_map in _outputs(args).items():
        write_report(net, path, interactive_map=has_map, **options)
        console.say(f"\nWrote {path}")
