"""Congestion distribution factors (Song et al., eq. 1-3)."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_congestion.arrays import Floats, Ints
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.model import Grid
from pp_congestion.grid.select import BranchList, Slack, slack_weights
from pp_congestion.sensitivity.dc import DcModel
from pp_congestion.sensitivity.tables import MAX_MEMORY_MB, OneOutage, bus_table, rows_under


def cdf(
    net: pandapowerNet,
    branches: BranchList | None = None,
    *,
    slack: Slack | None = None,
    outage: OneOutage | None = None,
    max_memory_mb: float = MAX_MEMORY_MB,
) -> pd.DataFrame:
    """Congestion distribution factors: MW on each branch per MW injected at a bus and taken, half each, at its ends.

    The difference between two buses is the share of a trade between them that the branch carries. Signs, the
    arguments and the result are those of ``ptdf``, but no choice of ``slack`` changes the factors.

    Example:
        >>> import pp_congestion as pc
        >>> factors = pc.cdf(pc.networks.song39(), [("line", 7)], outage=("line", 20))
        >>> factors.loc[("line", 7), [0, 3, 13]].round(3).tolist()
        [0.27, 0.379, -0.379]
    """
    model = DcModel(build_grid(net, rated=False))
    slack_weights(model.grid, slack)
    rows = rows_under(net, model, outage)
    return bus_table(net, model.grid, branches, lambda b: centre(model.grid, b, rows(b)), max_memory_mb)


def centre(grid: Grid, branches: Ints, rows: Floats) -> Floats:
    """Turn the branches' PTDF rows into CDF rows, in place. Other islands keep their zeros."""
    start, end, each = grid.branches.from_node[branches], grid.branches.to_node[branches], np.arange(len(branches))
    middle = np.nan_to_num(rows[each, start] + rows[each, end]) / 2  # a branch that is cut off carries nothing
    return np.subtract(rows, middle[:, None], out=rows, where=grid.island[start, None] == grid.island)
