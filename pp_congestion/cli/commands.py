"""The commands. Each runs its studies on the net, prints their summaries and returns whether the result is secure."""

from argparse import Namespace
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.allocation.run import allocate_cost
from pp_congestion.allocation.shares import Rule
from pp_congestion.cli.console import Console
from pp_congestion.congestion import find_congestion
from pp_congestion.files.bids import read_bids
from pp_congestion.files.cells import as_text, quote
from pp_congestion.files.grids import read_grid
from pp_congestion.redispatch.options import Options
from pp_congestion.redispatch.run import run_redispatch
from pp_congestion.study.records import records
from pp_congestion.study.summary import Lines, amount, counted

_TABLE_OPTIONS = "sheet encoding decimal by"
_REDISPATCH_OPTIONS = (
    "flow sensitivity shed_price overload_price zbus_shunts tolerance_percent max_iterations max_ac_outages"
)
_ALLOCATION_OPTIONS = "method slack counterflows generator_share zbus_shunts"
_LISTED = 5


def _given(args: Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(args, name, None)) is not None}


def input_files(args: Namespace) -> list[str]:
    """Every file that the command reads."""
    return list(_given(args, "grid bids").values())


def load_grid(args: Namespace, console: Console) -> pandapowerNet:
    """The net with the bids of ``--bids``, and without results of earlier runs, which a report would mix in."""
    net = read_grid(args.grid)
    for table in ["res_study", *(table for record in records(net).values() for table in record.tables)]:
        net.pop(table, None)
    branches = sum(len(net[et]) for et in ("line", "trafo", "trafo3w", "impedance"))
    text = f"{args.grid}: {counted(len(net.bus), 'bus', 'buses')}, {counted(branches, 'branch', 'branches')}"
    if getattr(args, "bids", None) is not None:
        own = len(net.get("redispatch_bid", ()))
        rows = read_bids(net, args.bids, replace=True, **_given(args, _TABLE_OPTIONS))
        text += f"\n{args.bids}: {counted(len(rows), 'bid')}" + (f", in place of the grid's {own:,}" if own else "")
    console.say(text)
    return net


def study(net: pandapowerNet, args: Namespace, console: Console) -> bool:
    """Find the overloads, remove them and allocate the cost."""
    redispatch, allocation = _given(args, _REDISPATCH_OPTIONS), _given(args, _ALLOCATION_OPTIONS)
    Options(**redispatch), Rule(**allocation)  # refuse a bad option before the long part
    found = find_congestion(net, **_given(args, "flow outages max_ac_outages"), progress=console.progress)
    console.show(found)
    if found.secure or args.find_only:
        return found.secure
    result = run_redispatch(net, outages=args.outages, **redispatch, progress=console.progress)
    console.show(result, _largest_moves(net, net.res_redispatch))
    if result.cost:
        console.show(allocate_cost(net, **allocation, progress=console.progress))
    return result.secure


def _largest_moves(net: pandapowerNet, moves: pd.DataFrame) -> Lines:
    largest = moves.loc[moves.delta_p_mw.abs()[lambda size: size > 1e-6].nlargest(_LISTED).index]
    texts = [
        f"{_label(net, row.et, row.element)}: {'up' if row.delta_p_mw > 0 else 'down'}"
        f" {amount(abs(row.delta_p_mw), 'MW')} for {amount(row.cost)}"
        for row in largest.itertuples()
    ]
    return [("" if i else "largest moves", text) for i, text in enumerate(texts)]


def _label(net: pandapowerNet, et: str, element: int) -> str:
    name = as_text(net[et]["name"].get(element)) if "name" in net[et] else ""
    return f"{et} {element} {quote(name)}" if name else f"{et} {element}"
