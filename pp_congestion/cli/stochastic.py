"""The command that calls demand response before its delivery is known."""

from argparse import ArgumentParser, Namespace

from pandapower import pandapowerNet

from pp_congestion.cli import flags
from pp_congestion.cli.console import Console
from pp_congestion.cli.shared import element_label, given, listed, passes, refuse
from pp_congestion.demand_response.run import MAX_CONFIRMED, TAIL_PROBABILITY, run_stochastic_redispatch
from pp_congestion.study.summary import amount

_OPTIONS = (
    "max_scenarios samples seed outages shed_price overload_price price_rule move_price tail_probability max_confirmed"
)


def add_flags(parser: ArgumentParser) -> None:
    """The options of ``run_stochastic_redispatch``."""
    flags.add_strict(parser)
    flags.add_limits(parser)
    group = parser.add_argument_group("scenarios", "the grid must have resources in net.demand_response")
    add = group.add_mutually_exclusive_group().add_argument
    add("--max-scenarios", type=int, metavar="N", help="use only the likeliest, which biases the cost")
    add("--samples", type=int, metavar="N", help="use so many random ones (default: all, or 200 of over 1,500)")
    add = group.add_argument
    add("--seed", type=int, metavar="N", help="for their draw")
    add("--tail-probability", type=float, metavar="P", help=f"of the tail whose mean is given ({TAIL_PROBABILITY})")
    add("--max-confirmed", type=int, metavar="N", help=f"the most that rundcpp replays (default: {MAX_CONFIRMED})")
    group = parser.add_argument_group("redispatch in each scenario")
    flags.add_bids(group)
    flags.add_price_rule(group)
    group.add_argument("--shed-price", type=float, metavar="PRICE", help="allow load shedding, at this price per MWh")
    flags.add_tables(parser)


def check_flags(args: Namespace) -> None:
    """Refuse the flags that nothing reads."""
    if args.max_scenarios is not None:
        refuse(args, "seed", "does not go with --max-scenarios, which draws nothing")


def run(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Choose the volumes, and list the largest."""
    result = run_stochastic_redispatch(net, **given(args, _OPTIONS), progress=console.progress)
    called_mw = net.res_stochastic_resource.called_mw[lambda mw: mw > 1e-6].sort_values(ascending=False, kind="stable")
    texts = [
        f"resource {index} at {element_label(net, 'load', net.demand_response.load[index])}: {amount(mw, 'MW')}"
        for index, mw in called_mw.items()
    ]
    console.show(result, listed("largest calls", texts))
    return passes(result.secure, result, args, console)
