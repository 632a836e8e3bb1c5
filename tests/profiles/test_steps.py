"""Profiles need to agree only on the steps that are asked for, as in pandapower's ``run_timeseries``."""

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_congestion as pc
from pp_congestion.cli import main

LOAD, GEN = pd.DataFrame({0: [100.0, 80.0, 60.0]}), pd.DataFrame({0: [0.0, 10.0]})
BY_HAND = [131.2, 91.9]  # 100 and 70 MW on a line of 76.21 MW


@pytest.fixture
def net():
    net = pp.create_empty_network()
    a, b = pp.create_buses(net, 2, 110.0)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 20.0, 0.06, 0.4, 9.0, 0.4)
    pp.create_load(net, b, 100.0, 30.0)
    pp.create_gen(net, b, 0.0, min_p_mw=0.0, max_p_mw=60.0)
    ConstControl(net, "load", "p_mw", 0, 0, DFData(LOAD))
    ConstControl(net, "gen", "p_mw", 0, 0, DFData(GEN))
    return net


def loadings(net, profiles, time_steps):
    pc.run_redispatch_series(net, profiles, time_steps=time_steps, find_only=True)
    return net.res_series_step.worst_loading_before_percent.round(1).tolist()


@pytest.mark.parametrize(
    "profiles", [None, {("load", "p_mw"): LOAD, ("gen", "p_mw"): GEN[::-1]}], ids=["controllers", "frames"]
)
def test_unequal_lengths(net, profiles):
    assert loadings(net, profiles, iter([0, 1])) == BY_HAND
    pc.apply_profiles(net, profiles, 1)
    assert (net.load.p_mw[0], net.gen.p_mw[0]) == (80, 10)
    with pytest.raises(pc.InputError, match=r"(controller 1|'gen', 'p_mw'\)) has no step 2"):
        loadings(net, profiles, [1, 2])
    with pytest.raises(pc.InputError, match="lacks step 2; time_steps can select"):
        loadings(net, profiles, None)


def test_timestamps_that_start_apart(net):
    hours = pd.date_range("2030-01-01", periods=3, freq="h")
    profiles = {("load", "p_mw"): LOAD.set_axis(hours), ("gen", "p_mw"): GEN.set_axis(hours[1:])}
    assert loadings(net, profiles, ["2030-01-01 01:00", "2030-01-01 02:00"]) == [105.0, 65.6]  # 80 and 50 MW


@pytest.mark.slow
def test_command_line(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    assert main(["series", str(tmp_path / "net.json"), "--steps", "1:2", "--find-only"]) == 0
    assert main(["series", str(tmp_path / "net.json"), "--steps", "1:3", "--find-only"]) == 2
