"""The asymmetric loads and sgens, which a DC flow leaves out."""

from collections.abc import Iterator

import numpy as np
from pandapower import pandapowerNet

from pp_congestion.check.finding import Finding
from pp_congestion.grid.columns import dead_rows, labels, numbers
from pp_congestion.grid.model import Grid
from pp_congestion.study.summary import amount


def asymmetric_findings(net: pandapowerNet, grid: Grid) -> Iterator[Finding]:
    """Those that are supplied and have active power. The fix keeps the result of ``runpp``."""
    for et in ("load", "sgen"):
        table = f"asymmetric_{et}"
        if not len(net.get(table, ())):
            continue
        live = ~dead_rows(net, table)
        p_mw = sum(numbers(net, table, f"p_{phase}_mw", 0.0, used=live) for phase in "abc")
        p_mw = p_mw * numbers(net, table, "scaling", 1.0, used=live)
        supplied = grid.bus_node[net.bus.index.get_indexer(labels(net, table, "bus"))] >= 0
        rows = np.flatnonzero(live & supplied & (p_mw != 0))
        if len(rows := rows[np.argsort(-np.abs(p_mw[rows]), kind="stable")]):
            template = (
                f"import pandapower as pp; old = net.{table}.loc[ROWS].query('in_service');"
                " pq = [old.filter(regex=f'^{x}_[abc]_m').sum(axis=1).values for x in 'pq'];"
                f" pp.create_{et}s(net, old.bus.values, *pq, scaling=old.scaling.values);"
                f" net.{table}.loc[old.index, 'in_service'] = False"
            )
            lead = f"Study in AC; or unless you need runpp_3ph, to put balanced {et}s in their place"
            details = [amount(p_mw[k], "MW") for k in rows]
            yield Finding("asymmetric", table, labels(net, table)[rows], details, lead, template)
