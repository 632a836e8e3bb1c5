"""Where controllers or reactive limits make the flow jump, the slopes at the schedule must not have the last word."""

import copy

import pandapower as pp
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_congestion as pc
from tests.feeders import BAND, assert_holds
from tests.helpers import applied, case, solved
from tests.traps import add_line

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def test_a_gen_at_its_reactive_limit_is_released_by_its_set_point():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0, min_vm_pu=[0.9, 0.9, 0.985], max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    add_line(net, 0, 1), add_line(net, 1, 2)
    net.line["max_i_ka"] = 5.0
    pp.create_gen(net, 1, 0.0, 0.92, min_q_mvar=-10.0, max_q_mvar=80.0, controllable=False)
    pp.create_load(net, 2, 30.0, 25.0)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    before = solved(net, "ac")
    assert before.res_gen.q_mvar[0] == pytest.approx(-10) and before.res_bus.vm_pu[2] < 0.985
    pc.create_bid(net, "gen", 0, "both", 0.0, quantity="vm_pu")
    summary = pc.run_redispatch(net, **BAND)
    assert summary.secure and summary.cost < 1e-4 and applied(net, "ac").res_bus.vm_pu[2] >= 0.985


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "control"),
    [
        (6, lambda net, k: DiscreteTapControl(net, k, 1.02, 1.04)),
        (7, lambda net, k: ContinuousTapControl(net, k, 1.02)),
    ],
)
def test_curtailment_counts_on_the_controllers_to_follow(factor, control):
    import pandapower.networks as pn

    net = pn.mv_oberrhein("generation")
    net.sgen["p_mw"] *= factor
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    pc.create_curtailment_bids(net, price=60.0, balancing_price=0.0)
    for trafo in net.trafo.index.tolist():
        control(net, trafo)
    witness = copy.deepcopy(net)
    witness.sgen["p_mw"] *= 0.1
    pp.runpp(witness, run_control=True)
    assert witness.res_bus.vm_pu.between(0.95, 1.05).all()
    summary = pc.run_redispatch(net, run_control=True, **BAND)
    assert summary.secure and summary.cost < 60 * 0.9 * (net.sgen.p_mw * net.sgen.scaling).sum()
    assert_holds(net, run_control=True)


@pytest.mark.slow
def test_set_points_under_reactive_limits_never_make_it_dearer():
    net, outages = case("case118"), [("gen", 3), ("line", 30), ("line", 35), ("line", 90)]
    net.bus["min_vm_pu"] = 0.96
    pp.set_user_pf_options(net, enforce_q_lims=True)
    options = {"outages": outages, "shed_price": 3000.0, "voltage_price": 1e7, **BAND}
    fixed = pc.run_redispatch(net, **options)
    pc.create_bids(net, "gen", net.gen.index, "both", 10.0, quantity="vm_pu")
    free = pc.run_redispatch(net, **options)
    assert free.secure and free.cost < fixed.cost + fixed.voltage_cost
    assert_holds(net, outages)
