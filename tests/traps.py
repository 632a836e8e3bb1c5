"""One small congested net for each way in which pandapower's model can surprise.

Every net has linear costs on all gens and slacks, and line 0 is overloaded by a fifth of its flow.
"""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from tests.helpers import case

TRAPS = {}


def trap_net(name):
    """A fresh copy of the net for one trap."""
    return copy.deepcopy(_build(name))


def add_line(net, a, b, km=20.0, **given):
    return pp.create_line_from_parameters(net, a, b, km, 0.04, 0.4, 5.0, 5.0, **given)


def add_trafo(net, a, b, vn_hv_kv=110.0, vn_lv_kv=110.0, sn_mva=400.0, **given):
    return pp.create_transformer_from_parameters(net, a, b, sn_mva, vn_hv_kv, vn_lv_kv, 0.3, 18.0, 0, 0, **given)


def add_phase_shifter(net, a, b, **given):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -8, "tap_max": 8, "tap_pos": 0, "tap_step_degree": 0.5}
    return add_trafo(net, a, b, **{"tap_changer_type": "Ideal", **taps, **given})


@cache
def _mesh():
    """A ring of five buses with a chord: cheap power at buses 0 and 4, load and dear power at 1 to 3."""
    net = case("empty")
    pp.create_buses(net, 5, 110.0)
    for a, b, km in ((0, 1, 15), (1, 2, 25), (2, 3, 20), (3, 4, 30), (4, 0, 20), (0, 2, 45)):
        add_line(net, a, b, km)
    pp.create_ext_grid(net, 0, min_p_mw=-300, max_p_mw=300)
    pp.create_gens(net, [1, 3, 4], [10.0, 15.0, 40.0], min_p_mw=0.0, max_p_mw=[25.0, 120.0, 80.0])
    pp.create_loads(net, [1, 2, 3], [80.0, 60.0, 30.0], q_mvar=[10.0, 8.0, 4.0])
    return net


@cache
def _build(name):
    net = copy.deepcopy(_mesh())
    TRAPS[name](net)
    units = [(et, i) for et in ("ext_grid", "gen") for i in net[et].index]
    for k, (et, element) in enumerate(units):
        pp.create_poly_cost(net, element, et, 10.0 + 7 * k)
    probe = copy.deepcopy(net)
    pp.rundcpp(probe)
    net.line.loc[0, "max_i_ka"] *= 0.8 * probe.res_line.loading_percent[0] / 100
    return net


def trap(change):
    TRAPS[change.__name__] = change
    return change


@trap
def plain(net):
    pass


@trap
def label_gaps(net):
    pp.toolbox.reindex_buses(net, {0: 40, 1: 7, 2: 23, 3: 3, 4: 11})
    pp.toolbox.reindex_elements(net, "line", [0, 31, 9, 17, 4, 12])
    pp.toolbox.reindex_elements(net, "gen", [8, 2, 5])
    pp.toolbox.reindex_elements(net, "load", [6, 1, 30])


@trap
def fused_buses(net):
    bus = pp.create_bus(net, 110.0)
    pp.create_switch(net, 2, bus, "b")
    add_line(net, 2, bus)
    add_line(net, bus, 4, 40)
    pp.create_load(net, bus, 12.0)


@trap
def switch_with_impedance(net):
    pp.create_switch(net, 2, 4, "b", z_ohm=25.0)


@trap
def open_switches(net):
    pp.create_switch(net, 1, add_line(net, 1, 4), "l", closed=False)
    pp.create_switch(net, 3, add_trafo(net, 0, 3), "t", closed=False)
    pp.create_switch(net, 1, 3, "b", closed=False)


@trap
def dead_elements(net):
    dead, isolated = pp.create_bus(net, 110.0, in_service=False), pp.create_bus(net, 110.0)
    add_line(net, 1, dead)
    add_line(net, 1, 4, in_service=False)
    pp.create_load(net, isolated, 7.0)
    pp.create_gen(net, isolated, 3.0, min_p_mw=0, max_p_mw=50)
    pp.create_gen(net, 1, 30.0, min_p_mw=0, max_p_mw=50, in_service=False)
    pp.create_load(net, 2, 500.0, in_service=False)


@trap
def islands(net):
    a, b = pp.create_buses(net, 2, 110.0)
    add_line(net, a, b)
    pp.create_ext_grid(net, a, min_p_mw=-100, max_p_mw=100)
    pp.create_gen(net, b, 5.0, min_p_mw=0, max_p_mw=50)
    pp.create_load(net, b, 20.0)


@trap
def two_ext_grids(net):
    pp.create_ext_grid(net, 3, va_degree=-1.0, min_p_mw=-300, max_p_mw=300)
    net.gen.loc[0, "max_p_mw"] = 100.0


@trap
def two_ext_grids_on_one_bus(net):
    pp.create_ext_grid(net, 0, min_p_mw=-300, max_p_mw=300)


@trap
def slack_gen(net):
    net.ext_grid = net.ext_grid.iloc[:0]
    pp.create_gen(net, 0, 999.0, slack=True, min_p_mw=0, max_p_mw=300)


@trap
def slack_gen_beside_ext_grid(net):
    pp.create_gen(net, 0, 20.0, slack=True, min_p_mw=0, max_p_mw=300)


@trap
def trafo3w(net):
    lv = pp.create_bus(net, 20.0)
    pp.create_transformer3w_from_parameters(
        net, 4, 2, lv, 110, 112, 21, 150, 100, 40, 12, 10, 14, 0.3, 0.3, 0.3, 0, 0, shift_lv_degree=150
    )
    pp.create_load(net, lv, 9.0)


@trap
def impedance(net):
    pp.create_impedance(net, 4, 2, rft_pu=0.01, xft_pu=0.15, sn_mva=100, xtf_pu=0.16)


@trap
def wards_motor_and_shunt(net):
    pp.create_ward(net, 2, 6.0, 1.0, 3.0, 0.5)
    pp.create_xward(net, 2, 4.0, 1.0, 2.0, 0.5, 1.0, 30.0, 1.0)
    pp.create_motor(net, 1, 3.0, 0.9, efficiency_percent=90, loading_percent=80)
    pp.create_shunt(net, 3, 2.0, p_mw=1.5)


@trap
def dcline(net):
    pp.create_dcline(net, 4, 2, 15.0, 2.0, 0.4, 1.0, 1.0, max_p_mw=40)


@trap
def storage_and_sgen(net):
    pp.create_storage(net, 1, 6.0, 50.0, min_p_mw=-10, max_p_mw=10, controllable=True)
    pp.create_sgen(net, 4, 12.0, min_p_mw=0, max_p_mw=12, controllable=True)
    pp.create_poly_cost(net, 0, "storage", -5.0)
    pp.create_poly_cost(net, 0, "sgen", 2.0)


@trap
def scaling(net):
    net.gen["scaling"] = [0.5, 1.6, 0.9]
    net.load["scaling"] = [1.1, 0.7, 1.0]
    pp.create_gen(net, 1, 30.0, scaling=0.0, min_p_mw=0, max_p_mw=50)


@trap
def parallel_and_df(net):
    net.line.loc[0, ["parallel", "df"]] = 2, 0.8
    add_trafo(net, 4, 2, sn_mva=80.0, parallel=2, df=0.9)


@trap
def phase_shifter(net):
    add_phase_shifter(net, 4, 2, tap_pos=3, shift_degree=1.0)


@trap
def ratio_tap_and_rated_voltage(net):
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_pos": 1, "tap_step_percent": 1.0}
    add_trafo(net, 4, 2, vn_lv_kv=111.0, tap_changer_type="Ratio", **taps)


@trap
def vector_group(net):
    a, b = pp.create_buses(net, 2, 20.0)
    add_trafo(net, 1, a, vn_lv_kv=20.0, sn_mva=40.0, shift_degree=150)
    add_trafo(net, 2, b, vn_lv_kv=20.0, sn_mva=40.0, shift_degree=150)
    add_line(net, a, b, 2.0)
    pp.create_load(net, b, 8.0)


@trap
def voltage_set_points(net):
    net.ext_grid["vm_pu"] = 1.02
    net.gen["vm_pu"] = [1.01, 0.99, 1.015]


@trap
def negative_reactance(net):
    bus = pp.create_bus(net, 110.0)
    add_line(net, 4, bus, 60)
    pp.create_impedance(net, bus, 2, rft_pu=0.0, xft_pu=-0.05, sn_mva=100)


@trap
def compensators(net):
    pp.create_svc(net, 2, 1.0, -10.0, 1.0, 145.0, controllable=False)
    pp.create_ssc(net, 2, 0.5, 20.0, set_vm_pu=0.995)


@trap
def base_power(net):
    net.sn_mva = 250.0
    net.line["max_loading_percent"] = [100.0, np.nan, 0.0, 80.0, 120.0, 100.0]
