"""The command that finds what fits at each bus, or of a list of applications."""

from argparse import ArgumentParser, Namespace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.cli import flags, values
from pp_congestion.cli.console import Console
from pp_congestion.cli.period import Frames
from pp_congestion.cli.shared import (
    NEEDS_PERIOD,
    TABLE_OPTIONS,
    element_label,
    given,
    is_period,
    listed,
    passes,
    period_options,
    refuse,
)
from pp_congestion.errors import InputError, check_number, shorten
from pp_congestion.files.applications import read_applications
from pp_congestion.files.cells import as_text, quote
from pp_congestion.files.shapes import read_shapes
from pp_congestion.planning.hosting.applications import fit_applications
from pp_congestion.planning.hosting.connection import NEGLIGIBLE_PERCENT, THRESHOLD, Rules
from pp_congestion.planning.hosting.run import MOST_CURTAILMENT, find_hosting_capacity
from pp_congestion.planning.hosting.summary import ConnectionSummary
from pp_congestion.planning.hosting.together import RULES
from pp_congestion.profiles.controllers import from_controllers
from pp_congestion.study.summary import Lines, amount

_RULES = "flow voltage_limits run_control power_factor q_mode threshold negligible_percent"


def add_flags(parser: ArgumentParser) -> None:
    """The options of ``find_hosting_capacity`` and ``fit_applications``."""
    flags.add_strict(parser, "the result has reservations")
    add = parser.add_argument_group("the new unit").add_argument
    add("--buses", type=int, nargs="+", action="extend", metavar="BUS", help="where it may connect (default: all)")
    add("--load", action="store_true", help="it is a load, not generation")
    add("--power-factor", type=float, metavar="COS_PHI", help="with --ac (default: 1)")
    add("--q-mode", choices=("underexcited", "overexcited"), help="it then draws (default) or gives reactive power")
    add(
        "--slack",
        dest="slacks",
        type=values.weighted_bus,
        nargs="+",
        action="extend",
        metavar="BUS[=WEIGHT]",
        help="who takes up its power (default: the grid's slacks)",
    )
    flags.add_flow(group := flags.add_outages(parser))
    add = group.add_argument
    add("--threshold", type=float, metavar="SHARE", help=f"of a MW, negligible on a broken limit ({THRESHOLD})")
    add("--negligible-percent", type=float, metavar="PERCENT", help=f"what such a bus may add ({NEGLIGIBLE_PERCENT:g})")
    add("--max-confirmed", type=int, metavar="N", help="the answers that pandapower's flow confirms (default: 5)")
    add("--seed", type=int, metavar="N", help="for the draw of those buses")
    group = flags.add_steps(parser, "with --period, --profiles or --steps, the answer holds at every step")
    add = group.add_argument
    add("--period", action="store_const", const=True, help="take every step of the grid's own profiles")
    add("--curtailment", type=float, metavar="SHARE", help="of its energy that the unit accepts to lose, such as 0.03")
    add = group.add_mutually_exclusive_group().add_argument
    add("--shape", metavar="FILE", help=f"{flags.TABLE_FILE} with the output per MW of size, from 0 to 1, by step")
    add("--shape-sgen", type=int, metavar="INDEX", help="the shape is this sgen's profile, divided by its peak")
    group.add_argument("--shape-column", metavar="HEADER", help="the one to use of several shapes in the file")
    add = parser.add_argument_group("what fits together").add_argument
    add("--applications", metavar="FILE", help=f"{flags.TABLE_FILE} with bus, p_mw and optionally name, et and shape")
    add("--rule", choices=RULES, help="who is cut: for the most MW in all (default), by order, or in proportion")
    flags.add_profile_tables(parser)


def check_flags(args: Namespace) -> None:
    """Refuse bad values, and the flags that nothing reads."""
    if args.flow != "ac":
        refuse(args, "voltage_limits run_control power_factor q_mode", "needs --ac")
    if args.power_factor is None:
        refuse(args, "q_mode", "needs --power-factor")
    if args.profiles is None:
        refuse(args, "et", "is about the files of --profiles; for the capacity of new load, pass --load")
    if not is_period(args):
        refuse(args, "shape shape_sgen curtailment step_hours dayfirst timezone", NEEDS_PERIOD)
    if args.shape is None:
        refuse(args, "shape_column", "needs --shape")
    if args.applications is None:
        refuse(args, "rule", "needs --applications")
    else:
        refuse(args, "buses curtailment seed step_hours", "does not go with --applications")
    if len(dict(args.slacks or ())) < len(args.slacks or ()):
        raise InputError("--slack gives one bus twice")
    check_number("--curtailment, a share such as 0.03,", args.curtailment or 0.0, most=MOST_CURTAILMENT)
    Rules(**given(args, _RULES))


def run(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Capacities pass unless pandapower disagrees. Applications must also fit in full."""
    options = given(args, f"{_RULES} outages max_confirmed buses curtailment seed rule")
    options |= {"et": "load" if args.load else "sgen", "progress": console.progress}
    options |= {"slack": dict(args.slacks)} if args.slacks else {}
    table = args.applications and read_applications(net, args.applications, **given(args, TABLE_OPTIONS))
    if is_period(args):
        options |= _period(net, args, console)
    result: ConnectionSummary
    if args.applications is None:
        result, fits = find_hosting_capacity(net, **options), True
        console.show(result, _capacity_lines(net))
    else:
        options.pop("step_hours", None)
        result = fit_applications(net, table, **options)
        fits = result.n_whole == len(table)
        console.show(result, _cut_lines(net))
    return passes(fits and (result.confirmed or not result.n_checked), result, args, console)


def _period(net: pandapowerNet, args: Namespace, console: Console) -> dict[str, Any]:
    options = period_options(net, args)
    if options["profiles"] is None:  # here, None stands for the snapshot
        options["profiles"] = from_controllers(net, options["time_steps"])
    if args.shape is not None:
        options["shape"] = _shapes(args, next(iter(options["profiles"].values())).index)
    elif args.shape_sgen is not None:
        options["shape"] = _sgen_shape(options["profiles"], args.shape_sgen)
        console.note(f"The shape is the profile of {element_label(net, 'sgen', args.shape_sgen)}, divided by its peak.")
    return options


def _shapes(args: Namespace, steps: pd.Index) -> pd.DataFrame:
    """Beside profiles with times, numbered steps are positions from 0."""
    shapes = read_shapes(args.shape, **given(args, "sheet encoding decimal dayfirst timezone"))
    if isinstance(steps, pd.DatetimeIndex) and not isinstance(shapes.index, pd.DatetimeIndex):
        if not shapes.index.isin(range(len(steps))).all():
            raise InputError(f"{args.shape}: its steps must be times, or count from 0 to {len(steps) - 1}")
        shapes.index = steps[shapes.index]
    elif isinstance(shapes.index, pd.RangeIndex) and len(shapes) == len(steps):
        shapes.index = steps
    if args.shape_column in shapes:
        return shapes[[args.shape_column]]
    if args.shape_column is not None or (args.applications is None and shapes.shape[1] > 1):
        raise InputError(f"{args.shape}: --shape-column must name one of {shorten(map(quote, shapes.columns))}")
    return shapes


def _sgen_shape(profiles: Frames, sgen: int) -> pd.Series:
    own = {column: frame[sgen] for (et, column), frame in profiles.items() if et == "sgen" and sgen in frame}
    output = own.get("p_mw", own.get("max_p_mw", 1.0)) * own.get("scaling", 1.0)
    if not isinstance(output, pd.Series) or not output.max() > 0:
        raise InputError(f"--shape-sgen: sgen {sgen} has no profile of p_mw, max_p_mw or scaling that rises above 0")
    return output / output.max()


def _stop(row: Any) -> str:
    """What keeps more from fitting."""
    if pd.isna(row.limit_element):
        return ", as the AC flow ends" * (row.limit_et == "convergence")
    outage = "" if pd.isna(row.outage_element) else f" after the outage of {row.outage_et} {row.outage_element}"
    return f", stopped by {'the voltage of ' * (row.limit_et == 'bus')}{row.limit_et} {row.limit_element}{outage}"


def _capacity_lines(net: pandapowerNet) -> Lines:
    table = net.res_hosting_capacity
    rows = table[table.status.isin(["limited", "blocked"])].sort_values("p_mw", kind="stable").itertuples()
    texts = [f"{element_label(net, 'bus', row.Index)}: {amount(row.p_mw, 'MW')}{_stop(row)}" for row in rows]
    return listed("weakest", texts)


def _cut_lines(net: pandapowerNet) -> Lines:
    texts = [
        f"{quote(row.name) if as_text(row.name) else f'application {row.Index}'} at bus {row.bus}:"
        f" {amount(row.p_mw)} of {amount(row.requested_mw, 'MW')}"
        + (", as the bus has no supply" if row.status == "dead" else _stop(row))
        for row in net.res_application[net.res_application.status != "whole"].itertuples()
    ]
    return listed("cut", texts)
