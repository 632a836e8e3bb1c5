"""Temporary limits and curative ranges from flags, for the elements that have none."""

from argparse import Namespace

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.cli.console import Console
from pp_congestion.grid.columns import flags, numbers
from pp_congestion.grid.outages import RATED_TABLES
from pp_congestion.redispatch.bids import bid_table
from pp_congestion.study.summary import counted

_TEMPORARY, _ALIAS = "max_loading_percent_nminus1", "max_loading_nminus1_percent"


def fill_ranges(net: pandapowerNet, args: Namespace, console: Console) -> None:
    """Write ``--temporary-percent`` and ``--curative-mw`` into the net, and note that they are assumptions."""
    if args.temporary_percent is not None:
        count = sum(_fill_limits(net, et, args.temporary_percent) for et in RATED_TABLES)
        console.note(
            f"Assumed for {counted(count, 'branch', 'branches')} without a limit after outages:"
            f" {args.temporary_percent:g} % of the permanent limit."
        )
    if args.curative_mw is not None:
        count = sum(_fill_units(net, et, args.curative_mw) for et in ("gen", "sgen", "ext_grid"))
        console.note(
            f"Assumed for {counted(count, 'generating unit')} without a curative range: {args.curative_mw:g} MW each."
        )


def _fill_limits(net: pandapowerNet, et: str, percent: float) -> int:
    own = numbers(net, et, _TEMPORARY)
    missing = np.isnan(own) & np.isnan(numbers(net, et, _ALIAS))
    if et == "switch":
        missing &= np.isfinite(numbers(net, et, "in_ka")) | np.isfinite(numbers(net, et, "max_p_mw"))
    if missing.any():
        net[et][_TEMPORARY] = np.where(missing, numbers(net, et, "max_loading_percent", 100.0) * percent / 100, own)
    return int(missing.sum())


def _fill_units(net: pandapowerNet, et: str, p_mw: float) -> int:
    """Most sgens cannot be moved at all, so only those count that bid or are controllable."""
    own = numbers(net, et, "curative_mw")
    missing = np.isnan(own)
    if et == "sgen":
        bids = bid_table(net)
        missing &= flags(net, et, "controllable") | net.sgen.index.isin(bids.element[bids.et == et])
    if missing.any():
        net[et]["curative_mw"] = np.where(missing, p_mw, own)
    return int(missing.sum())
