"""The solver for many states against a loop of runpp. No outage is replayed, so every figure is the solver's own."""

import pandapower as pp
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_congestion as pc
from tests.by_hand import BRANCH_TABLES
from tests.feeders import LINES, assert_holds, assert_same_states, by_runpp, feeder
from tests.helpers import case, slow, without
from tests.traps import TRAPS, trap_net

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


@pytest.mark.slow
def test_all_outages_of_case118():
    summary = assert_same_states(case("case118"), "all")
    assert (summary.n_outages, summary.confirmed_outages, summary.failed_outages) == (186, (), ())


@pytest.mark.parametrize("name", [name if name == "trafo3w" else slow(name) for name in TRAPS])
def test_all_outages_of_the_trap_nets(name):
    net = trap_net(name)
    tables = [et for et in (*BRANCH_TABLES, "gen", "sgen", "storage", "dcline") if len(net[et])]
    summary = assert_same_states(net, [*tables, ("load", net.load.index[-1])])
    assert bool(summary.confirmed_outages) == (name == "compensators")  # only runpp models an svc


@pytest.mark.parametrize(
    "control",
    [
        lambda net: DiscreteTapControl(net, 0, 0.975, 0.99),
        slow(lambda net: DiscreteTapControl(net, 0, 0.9, 0.92)),
        slow(lambda net: ContinuousTapControl(net, 0, 0.98, tol=1e-5)),
    ],
    ids=["discrete", "at_its_last_tap", "continuous"],
)
def test_a_tap_controller_acts_anew_in_every_state(control):
    net = feeder()
    net.load.loc[1, "q_mvar"] = 3.0
    control(net)
    summary = assert_same_states(net, [("line", 0), ("load", 1), ("sgen", 2)], run_control=True)
    assert not summary.confirmed_outages
    assert net.trafo.tap_pos[0] == 0


@pytest.mark.slow
def test_a_controller_of_the_users_own_goes_to_runpp():
    class Droop(pp.control.basic_controller.Controller):
        def wanted(self, net):
            return -10 * (net.res_bus.vm_pu[5] - 1)

        def is_converged(self, net):
            return abs(self.wanted(net) - net.sgen.q_mvar[2]) < 1e-3

        def control_step(self, net):
            net.sgen.loc[2, "q_mvar"] = self.wanted(net)

    net = feeder()
    Droop(net)
    assert assert_same_states(net, LINES[:1], run_control=True).confirmed_outages == (LINES[0],)


def test_an_outage_without_a_solution_is_named_although_none_is_replayed():
    net = case("empty")
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.5, max_vm_pu=1.5)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0], [1, 1], [10.0, 300.0], 0.04, 0.4, 0.0, 10.0)
    pp.create_load(net, 1, 100.0)
    with pytest.raises(pp.LoadflowNotConverged):
        without(net, ("line", 0), flow="ac")
    summary = pc.find_congestion(net, flow="ac", outages="all", max_ac_outages=0)
    assert (summary.secure, summary.failed_outages) == (False, (("line", 0),))


def test_a_cable_with_an_open_end_is_missed_when_it_trips():
    net = case("empty")
    pp.create_buses(net, 3, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 10.0, 0.04, 0.4, 0.0, 0.3)
    cable = "line", pp.create_line_from_parameters(net, 1, 2, 40.0, 0.04, 0.1, 250.0, 0.6)
    pp.create_switch(net, 2, cable[1], "l", closed=False)
    pp.create_load(net, 1, 50.0, q_mvar=40.0)
    summary = pc.find_congestion(net, flow="ac", outages=[cable], max_ac_outages=0)
    assert not summary.secure
    assert summary.max_loading_percent == pytest.approx(by_runpp(net, [cable]).loading.max(axis=None))


@pytest.mark.parametrize("max_ac_outages", [0, slow(50)])
def test_a_redispatch_holds_after_outages_that_only_its_own_moves_make_critical(max_ac_outages):
    """48 feeder circuits are nearer to their limit than corridor b, until power moves there."""
    net = case("empty")
    hub, a, b, far = pp.create_buses(net, 4, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    feeders = pp.create_buses(net, 24, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    ends = [a, a, b, b, far, *feeders, *feeders]
    pp.create_lines_from_parameters(net, [hub] * len(ends), ends, 10.0, 0.04, 0.4, 0.0, 0.25)
    pp.create_loads(net, feeders, 44.0)
    pp.create_ext_grid(net, hub)
    pp.create_sgens(net, [far, a, b], [100.0, 10.0, 10.0], q_mvar=[0.0, -42.0, -33.0])
    pc.create_bid(net, "sgen", 0, "down", 0.0)
    pc.create_bids(net, "sgen", [1, 2], "up", [10.0, 20.0])
    pc.create_bid(net, "ext_grid", 0, "up", 90.0)
    assert pc.run_redispatch(net, flow="ac", outages="all", max_ac_outages=max_ac_outages).secure
    loading = assert_holds(net, [("line", 0), ("line", 2)]).loading
    assert loading["line", 2]["line", 3] == pytest.approx(100, abs=0.1)
