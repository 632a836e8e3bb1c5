"""The flow-based domain and its market on a large grid, beside one ``rundcpp``.

Run with ``python -m benchmarks flow_based``.
"""

from collections.abc import Iterator
from typing import Any

import networkx as nx
import pandapower as pp
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph
from scipy.sparse.csgraph import dijkstra

import pp_congestion as pc
from benchmarks.contest import Contest, Contestant, Disagreement, Rival
from tests.pglib import pglib_case

ZONES = 12


def flow_based() -> Iterator[Contest]:
    """Both calls together. The base case is the dispatch of a uniform market."""
    net = pglib_case("case2869_pegase")
    pc.clear_market(net, pricing="uniform", overload_price=1000.0, progress=False)
    pc.apply_market(net)
    net.bus["zone"] = _around_distant_buses(net)
    yield Contest(
        f"flow-based domain and market, case2869_pegase, {ZONES} zones, all outages",
        net,
        Contestant("`flow_based_domain` and `clear_market`", _domain_and_market, _checked),
        [Rival(Contestant("one `rundcpp`", pp.rundcpp), within=100)],
        max_mb=2000,
    )


def _around_distant_buses(net: pandapowerNet) -> Any:
    """Each bus joins the nearest centre, and each centre is as many branches from the earlier ones as can be."""
    graph = nx.to_scipy_sparse_array(create_nxgraph(net, multi=False), net.bus.index, weight=None)
    centres = [0]
    while len(centres) < ZONES:
        centres.append(dijkstra(graph, indices=centres, min_only=True).argmax())
    return dijkstra(graph, indices=centres).argmin(axis=0)


def _domain_and_market(net: pandapowerNet) -> tuple[Any, Any]:
    options: dict[str, Any] = {"zones": "zone", "outages": "all", "progress": False}
    return pc.flow_based_domain(net, **options), pc.clear_market(net, pricing="flow_based", **options)


def _checked(net: pandapowerNet, results: tuple[Any, Any]) -> str:
    domain, market = results
    if not (domain.confirmed and market.confirmed):
        raise Disagreement("rundcpp does not confirm the flows")
    flow_mw = net.res_domain_ptdf.to_numpy() @ net.res_market_zone.net_position_mw.to_numpy()
    if (over_mw := (flow_mw - net.res_domain.ram_mw).max()) > 1e-3:
        raise Disagreement(f"the market passes a RAM by {over_mw:.3g} MW")
    return f"{domain.n_rows:,} rows; the market keeps the {domain.n_stored:,} stored ones; confirmed by rundcpp"
