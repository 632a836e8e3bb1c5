"""The first argument of every command: the grid, and the flags that say how to read it."""

from argparse import ArgumentParser, Namespace
from typing import Any

from pandapower import pandapowerNet

from pp_congestion.cli import period
from pp_congestion.cli.console import Console
from pp_congestion.files.from_pypsa.read import load_pypsa
from pp_congestion.files.grids import is_pypsa, read_grid
from pp_congestion.files.matpower import OUTAGE_RATINGS
from pp_congestion.networks import simbench_germany


def add_flags(parser: ArgumentParser) -> None:
    """The grid, and the options of ``read_grid``."""
    add = parser.add_argument_group("the grid").add_argument
    add(
        "grid",
        metavar="GRID",
        help="a pandapower file (.json, .xlsx, .db), a MATPOWER case (.m, .mat), UCTE (.uct), CGMES (.zip, .xml or a "
        "folder), JAO's static grid model (.xlsx), a PyPSA network (.nc or a CSV folder), a SimBench code, or a case "
        "such as case118",
    )
    add("more_files", nargs="*", default=[], metavar="GRID...", help="more CGMES files, such as the boundary set")
    add("--scenario", type=int, choices=(0, 1, 2), help="of the grid simbench_germany: its present (0) or a future")
    add("--outage-rating", choices=OUTAGE_RATINGS, help="of a MATPOWER case: the column with the limit after an outage")
    add(
        "--untrusted",
        action="store_const",
        const=True,
        help="for a stranger's file: do not import the Python modules that it names",
    )


def _source(args: Namespace) -> Any:
    return [args.grid, *args.more_files] if args.more_files else args.grid


def _options(args: Namespace) -> dict[str, Any]:
    return {name: value for name in ("outage_rating", "untrusted") if (value := getattr(args, name)) is not None}


def load(args: Namespace, console: Console) -> pandapowerNet:
    """The net. Profiles that come with it go to ``args.own_profiles``, and the reader's warnings into the report."""
    if not args.more_files and args.outage_rating is None:  # otherwise read_grid says what does not go together
        if args.grid == period.GERMANY:
            net, args.own_profiles = simbench_germany(args.scenario or 0)
            return net
        if period.is_simbench_code(args.grid):
            return period.simbench_grid(args.grid)
        if is_pypsa(args.grid):
            with console.keeping_warnings():
                net, args.own_profiles = load_pypsa(args.grid)
            return net
    with console.keeping_warnings():
        return read_grid(_source(args), **_options(args))


def as_python(args: Namespace) -> list[str]:
    """The statements that load the same net."""
    if period.is_simbench_code(args.grid):
        return ["import simbench", f"net = simbench.get_simbench_net({args.grid!r})"]
    if args.grid == period.GERMANY:
        return [f"net, _ = pc.networks.simbench_germany({args.scenario or 0})"]
    options = "".join(f", {name}={value!r}" for name, value in _options(args).items())
    return [f"net = pc.read_grid({_source(args)!r}{options})"]
