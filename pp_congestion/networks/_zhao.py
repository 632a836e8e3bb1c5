"""The cases of J. Zhao, *Transmission Congestion Management and Security Cost Optimization in Deregulated
Electricity Markets*, PhD thesis, University of Strathclyde, 2019."""

from typing import Any

import pandapower as pp

from pp_congestion.errors import InputError
from pp_congestion.networks._build import base_case, load_data, replace_loads, replace_units, set_limits
from pp_congestion.redispatch.bids import create_bids


def zhao14(*, chapter: int = 4) -> pp.pandapowerNet:
    """Zhao's 14-bus redispatch case: 121.7 MW flow on line 3-4, limited to 66 MW (chapter 5: 81.57 MW).

    Every unit bids one price per MWh, paid for a move in either direction. ``chapter`` is 4 or 5.

    >>> zhao14().line.max_p_mw.dropna().to_dict()
    {5: 66.0}
    """
    return _redispatch_case("zhao14", chapter)


def zhao30(*, chapter: int = 4) -> pp.pandapowerNet:
    """Zhao's 30-bus case: 224.7 MW flow on transformer 4-12, limited to 107.84 MW (chapter 5: 181.97 MW).

    Bids are as in `zhao14`. The schedule is too heavy for an AC power flow to converge.

    >>> zhao30(chapter=5).trafo.max_p_mw.dropna().to_dict()
    {4: 181.9714}
    """
    return _redispatch_case("zhao30", chapter)


def zhao57(*, chapter: int = 4) -> pp.pandapowerNet:
    """Zhao's 57-bus case: 213.1 MW flow on transformer 7-29, limited to 196.01 MW (chapter 5: 196.0073 MW).

    Bus 7 is the lv side, so the flow is negative. Bids are as in `zhao14`. The taps are on the lv side,
    unlike those of pandapower's case57, which makes the admittance matrix equal MATPOWER's.
    The schedule is too heavy for an AC power flow to converge.

    >>> zhao57().trafo.max_p_mw.dropna().to_dict()
    {6: 196.01}
    """
    return _redispatch_case("zhao57", chapter)


def zhao118(*, chapter: int = 4) -> pp.pandapowerNet:
    """Zhao's 118-bus case: -211.4 MW flow on line 23-24, limited to 2.11 MW (chapter 5: 2.1143 MW).

    Bids are as in `zhao14`. pandapower's case118 stores four charged lines as transformers; here their
    charging is held in shunts, so the admittance matrix equals MATPOWER's and the T and pi models agree.

    >>> zhao118().line.max_p_mw.dropna().to_dict()
    {28: 2.11}
    """
    return _redispatch_case("zhao118", chapter)


def zhao14_market() -> pp.pandapowerNet:
    """Zhao's 14-bus market of chapter 3: five linear bids per MWh in ``poly_cost``, and 275 MW of load.

    Line 1-2 is limited to 60 MW and all other branches to 100 MW. The schedule is the merit order,
    which puts 70.4 MW on line 1-2.

    >>> zhao14_market().poly_cost.cp1_eur_per_mw.tolist()
    [20.0, 50.0, 45.0, 35.0, 30.0]
    """
    data = load_data("zhao14_market")
    net, et, elements = _scheduled_net("zhao14_market", data)
    pp.create_poly_costs(net, elements, et, cp1_eur_per_mw=data["gens"]["bid"])
    branches = data["branches"]
    set_limits(net, list(zip(branches["from_bus"], branches["to_bus"], strict=True)), branches["limit_mw"])
    return net


def _redispatch_case(name: str, chapter: int) -> pp.pandapowerNet:
    if chapter not in (4, 5):
        raise InputError(f"chapter must be 4 or 5, not {chapter!r}")
    data = load_data(name)
    net, et, elements = _scheduled_net(name, data)
    set_limits(net, [data["congested_branch"]], [data["limit_mw"][f"ch{int(chapter)}"]])
    directions = ["up"] * len(et) + ["down"] * len(et)
    prices = data["gens"]["bid_up"] + data["gens"]["bid_down"]
    create_bids(net, et * 2, elements * 2, directions, prices)
    return net


def _scheduled_net(name: str, data: dict[str, Any]) -> tuple[pp.pandapowerNet, list[str], list[int]]:
    net = base_case(data["base_case"])
    net.name = name
    replace_loads(net, data["loads"]["bus"], data["loads"]["p_mw"])
    gens = data["gens"]
    et, elements = replace_units(
        net,
        gens["bus"],
        slack_bus=data["slack_bus"],
        p_mw=gens["schedule_mw"],
        min_p_mw=gens["p_min_mw"],
        max_p_mw=gens["p_max_mw"],
    )
    return net, et, elements
