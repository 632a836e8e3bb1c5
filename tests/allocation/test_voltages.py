"""Each payer's share of a voltage limit's cost, against finite differences of runpp."""

import copy

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.feeders import BAND, LINES, feeder
from tests.helpers import indexed, slow

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def effects_pu(net, et, bus, outage=None):
    """For each unit of a table: the change of the voltage as its MW and Mvar grow, per share of growth."""
    net, effects = copy.deepcopy(net), {}
    if outage:
        net[outage[0]].loc[outage[1], "in_service"] = False
    for element, scaling in net[et].scaling.copy().items():
        vm_pu = []
        for factor in (1.001, 0.999):
            net[et].loc[element, "scaling"] = scaling * factor
            pp.runpp(net)
            vm_pu.append(net.res_bus.vm_pu[bus])
        net[et].loc[element, "scaling"] = scaling
        effects[element] = (vm_pu[0] - vm_pu[1]) / 0.002
    return pd.Series(effects)


@pytest.mark.parametrize("outage", [None, slow(LINES[0]), slow(("load", 1))])
def test_the_generators_pay_for_a_high_voltage_by_their_effect(outage):
    net = feeder()
    net.sgen["q_mvar"], net.sgen["scaling"] = [-0.3, 0.0, 0.4], [1.2, 0.9, 1.0]
    cost = pc.run_redispatch(net, **BAND, outages=[outage] if outage else None).cost
    pc.allocate_cost(net, generator_share=1.0)
    effects = effects_pu(net, "sgen", 5, outage)
    detail = indexed(net.res_allocation_voltage_detail)
    assert set(detail.limit_bus) == {5}
    assert detail.contribution_pu["sgen"].values == pytest.approx(effects.values, rel=1e-4)
    assert indexed(net.res_allocation).cost["sgen"].values == pytest.approx(cost * effects / effects.sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("counterflows", "const_z_percent"), [("reward", 0.0), slow("ignore", 0.0), slow("reward", 60.0)]
)
def test_the_loads_pay_for_a_low_voltage_and_a_capacitive_one_is_credited(counterflows, const_z_percent):
    net = feeder(bids=False)
    net.sgen["in_service"] = False
    net.load["p_mw"], net.load["q_mvar"] = [0.2, 0.9, 7.5], [-1.0, 0.3, 1.5]
    net.load.loc[2, ["const_z_p_percent", "const_z_q_percent"]] = const_z_percent
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    cost = pc.run_redispatch(net, **BAND, shed_price=100.0).cost
    pc.allocate_cost(net, counterflows=counterflows)
    effects = -effects_pu(net, "load", 5)
    assert cost > 0 > effects[0]
    effects = effects.clip(lower=0) if counterflows == "ignore" else effects
    assert net.res_allocation.cost.values == pytest.approx(cost * effects / effects.sum(), rel=1e-4)


@pytest.mark.slow
def test_pro_rata_goes_by_mw():
    net = feeder()
    cost = pc.run_redispatch(net, **BAND).cost
    pc.allocate_cost(net, "pro_rata")
    assert net.res_allocation.cost.values == pytest.approx(cost * net.load.p_mw / net.load.p_mw.sum())


@pytest.mark.parametrize("method", ["ptdf", slow("zbus"), slow("tracing")])
def test_a_voltage_and_a_line_with_a_remedy_each_pay_for_their_own(method):
    """The second feeder hangs on the slack's bus, so the two limits do not act on each other."""
    net = feeder()
    alone = pc.run_redispatch(copy.deepcopy(net), **BAND).cost
    far = pp.create_bus(net, 110.0)
    pp.create_line_from_parameters(net, 0, far, 1.0, 0.01, 0.1, 0.0, 10 / (3**0.5 * 110))
    pc.create_bid(net, "sgen", pp.create_sgen(net, far, 12.0), "down", 40.0)
    assert pc.run_redispatch(net, **BAND).cost == pytest.approx(alone + 80, rel=2e-3)
    pc.allocate_cost(net, method, generator_share=1.0)
    assert net.res_allocation_branch.cost.sum() == pytest.approx(80, rel=0.03)
    assert net.res_allocation_voltage.cost.sum() == pytest.approx(alone, rel=0.03)
    parts = pd.concat([net.res_allocation_detail, net.res_allocation_voltage_detail]).groupby(["et", "element"]).cost
    assert parts.sum().to_dict() == pytest.approx(indexed(net.res_allocation).cost.to_dict())


def test_a_voltage_that_no_payer_moves_is_paid_within_its_island():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0, min_vm_pu=0.97, max_vm_pu=1.1)
    pp.create_lines_from_parameters(net, [0, 2], [1, 3], 10.0, 0.3, 0.3, 0.0, 1.0)
    pp.create_ext_grid(net, 0), pp.create_ext_grid(net, 2)
    pp.create_loads(net, [1, 3], [6.0, 1.0])
    pc.create_bid(net, "ext_grid", 0, "down", 0.0)
    cost = pc.run_redispatch(net, shed_price=100.0, flow="ac", voltage_limits=True).cost
    pc.allocate_cost(net, generator_share=1.0)
    assert cost > 0 and net.res_allocation.cost.tolist() == pytest.approx([cost, 0])
