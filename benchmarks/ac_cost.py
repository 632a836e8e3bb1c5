"""The cost of our AC redispatch beside that of ``runopp``, for the same bids and the same current limits.

Like ``runpp``, both leave reactive power unlimited. With the voltage set points held, they solve the same problem.
With them free inside the buses' bands, ours are bids for ``vm_pu`` at a price of 0, under ``voltage_limits``.
"""

import copy
from contextlib import suppress

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks import answers
from benchmarks.contest import FAILED, Disagreement, describe, print_table
from tests.helpers import excess_percent, indexed, solved

CASES = ("zhao14", "case30", "case118")
UNITS = ("ext_grid", "gen")
AGREEMENT = 0.005
"""Our binding branches may end 0.02 percentage points below their limit, which costs a little."""
OPF_OVERLOAD_PERCENT = 0.01
HELD, FREE = "`runopp`, voltages held", "`runopp`, voltages free"
OURS_FREE = "ours, voltages free"
HEADER = ("case", "ours", HELD, OURS_FREE, FREE, "answers")


def ac_cost() -> int:
    """Print the table, and return the number of failures."""
    from tests.redispatch.test_ac import NETS

    return print_table("AC redispatch cost per hour", HEADER, (_row(name, NETS[name]()) for name in CASES))


def _row(name: str, net: pandapowerNet) -> dict[str, str]:
    pp.set_user_pf_options(net, lightsim2grid=False)
    net, row = solved(net, "ac"), {"case": name}
    offers = _offers(net)
    try:
        ours = _our_cost(net, offers)
        row["ours"] = f"{ours:,.2f}"
        held = _opf_cost(net, offers, hold_voltages=True)
        row[HELD] = f"{held:,.2f} ({held / ours - 1:+.2%})"
        if not abs(held / ours - 1) <= AGREEMENT:
            raise Disagreement("the costs differ with the voltages held")
        ours = _our_cost(net, offers, free=True)
        row[OURS_FREE] = f"{ours:,.2f}"
        with suppress(pp.OPFNotConverged):
            row[FREE] = "does not converge"
            free = _opf_cost(net, offers, hold_voltages=False)
            row[FREE] = f"{free:,.2f} ({free / ours - 1:+.2%})"
            if ours > 1.01 * free:
                raise Disagreement("ours is more than 1 % dearer with the voltages free")
    except (pc.CongestionError, pp.OPFNotConverged, Disagreement) as error:
        return row | {"answers": f"{FAILED}: {describe(error)}"}
    return row | {"answers": "agree; `runpp` confirms each dispatch"}


def _output_mw(net: pandapowerNet) -> pd.Series:
    return pd.concat({et: net[f"res_{et}"].p_mw for et in UNITS})


def _offers(net: pandapowerNet) -> pd.DataFrame:
    """Each unit's AC schedule, range and prices: its bids, or else its marginal cost at the schedule both ways."""
    offers = pd.concat({et: net[et][["min_p_mw", "max_p_mw"]] for et in UNITS}).assign(p_mw=_output_mw(net))
    if "redispatch_bid" in net:
        prices = net.redispatch_bid.pivot(index=["et", "element"], columns="direction", values="price")
        return offers.assign(up=prices.up, down=prices.down)
    curves = indexed(net.poly_cost).reindex(offers.index)
    price = (curves.cp1_eur_per_mw + 2 * curves.cp2_eur_per_mw2 * offers.p_mw).abs()
    return offers.assign(up=price, down=price)


def _our_cost(net: pandapowerNet, offers: pd.DataFrame, *, free: bool = False) -> float:
    net = copy.deepcopy(net)
    net.pop("redispatch_bid", None)
    for direction in ("up", "down"):
        pc.create_bids(net, *(offers.index.get_level_values(i) for i in (0, 1)), direction, offers[direction])
    if free:
        _widen_band(net)
        for et in UNITS:
            pc.create_bids(net, et, net[et].index, "both", 0.0, quantity="vm_pu")
    return answers.cost(net, pc.run_redispatch(net, flow="ac", voltage_limits=free, progress=False))


def _widen_band(net: pandapowerNet) -> None:
    """So far that it holds the schedule's voltages."""
    vm_pu = net.res_bus.vm_pu
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = net.bus.min_vm_pu.clip(upper=vm_pu), net.bus.max_vm_pu.clip(vm_pu)


def _opf_cost(net: pandapowerNet, offers: pd.DataFrame, *, hold_voltages: bool) -> float:
    """What the bids are paid for ``runopp``'s dispatch, once ``runpp`` has confirmed it."""
    net = copy.deepcopy(net)
    net.poly_cost = net.poly_cost.iloc[:0]
    for (et, element), unit in offers.iterrows():
        low, high = min(unit.min_p_mw, unit.p_mw), max(unit.max_p_mw, unit.p_mw)
        net[et].loc[element, ["min_p_mw", "max_p_mw"]] = low, high
        # The curve reaches past the range, so that neither piece is empty for a unit at its limit.
        pp.create_pwl_cost(net, element, et, [[low - 1, unit.p_mw, -unit.down], [unit.p_mw, high + 1, unit.up]])
    vm_pu = net.res_bus.vm_pu
    if hold_voltages:
        held = net.bus.index.isin(np.r_[net.ext_grid.bus, net.gen.bus])
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = vm_pu.where(held, 0.5), vm_pu.where(held, 1.5)
    else:
        _widen_band(net)
    for et in UNITS:
        net[et]["controllable"], net[et]["min_q_mvar"], net[et]["max_q_mvar"] = True, -1e4, 1e4
    pp.runopp(net, init="pf")

    net.gen["p_mw"] = net.res_gen.p_mw
    for et in UNITS:
        net[et]["vm_pu"] = net[et].bus.map(net.res_bus.vm_pu)
    pp.runpp(net)
    if (excess := excess_percent(net).max()) > OPF_OVERLOAD_PERCENT:
        raise Disagreement(f"runpp shows runopp's dispatch {excess:.3f} percentage points over a limit")
    moved_mw = _output_mw(net) - offers.p_mw
    return float(np.maximum(offers.up * moved_mw, -offers.down * moved_mw).sum())
