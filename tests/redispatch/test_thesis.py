"""The four cases of Zhao (2019), against values computed independently with pandapower and SciPy."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import applied, case, excess_percent, flows

COSTS = {"zhao14": 7692.02, "zhao30": 16188.52, "zhao57": 16051.77, "zhao118": 19611.36}
pytestmark = [pytest.mark.parametrize("name", COSTS), pytest.mark.filterwarnings("ignore:.*denominator")]


def reference(name):
    """The computed values, the congested branch, and the sign of the thesis's direction on it."""
    data = json.loads((Path(__file__).parents[1] / "data" / f"{name}.json").read_text())
    branch = data["inputs"]["congested_branch"]
    sign = 1 if branch["pandapower_side_at_from_bus"] in ("from", "hv") else -1
    return data["computed"], (branch["pandapower_table"], branch["pandapower_index"]), sign


def moves(net):
    return net.res_redispatch.sort_values("bus").delta_p_mw.to_numpy()


def test_redispatch(name):
    net, (computed, branch, sign) = case(name), reference(name)
    expected = computed["redispatch_ch4"]
    summary = pc.run_redispatch(net)
    assert summary.cost == pytest.approx(COSTS[name], abs=0.01)
    assert summary.secure and summary.confirmed and summary.n_overloads_before == 1
    assert moves(net) == pytest.approx(expected["dp_mw"], abs=1e-3)
    assert sign * flows(applied(net))[branch] == pytest.approx(expected["dc_flow_after_mw"])
    row = net.res_redispatch_branch.set_index(["et", "element"]).loc[branch]
    assert row.shadow_price == pytest.approx(expected["cost_per_mw_of_limit"], abs=0.01)
    level = 100 * (1 - abs(expected["dc_flow_after_mw"] / computed["flow_mw"]))
    assert row.level_of_overloading_percent == pytest.approx(level, abs=1e-4)


def test_factors(name):
    net, (computed, branch, sign) = case(name), reference(name)
    assert sign * pc.ptdf(net, [branch]).to_numpy()[0] == pytest.approx(computed["ptdf"], abs=1e-7)
    for key, shunts in (("matpower_data", True), ("matpower_data_no_shunts", False)):
        factors = (
            sign * pc.zbus_sensitivity(net, [branch], shunts=shunts, end="from" if sign > 0 else "to").to_numpy()[0]
        )
        assert factors == pytest.approx(computed["zs_eq_5_20"][key]["flat"]["zs"], abs=1e-6)


def test_allocation(name):
    net, (computed, *_) = getattr(pc.networks, name)(chapter=5), reference(name)
    expected = computed["allocation"]
    assert pc.run_redispatch(net).cost == pytest.approx(expected["total"], abs=0.01)
    pc.allocate_cost(net, "pro_rata")
    assert net.res_allocation.cost.to_numpy() == pytest.approx(expected["pro_rata"], abs=0.01)
    bills = pc.compare_slacks(net).bills
    assert list(bills.columns + 1) == [int(bus) for bus in expected["ptdf_by_slack"]]
    table = np.array(list(expected["ptdf_by_slack"].values())).T
    assert bills.to_numpy() == pytest.approx(table, abs=0.01, rel=1e-5)
    assert net.res_allocation_range["range"].to_numpy() == pytest.approx(np.ptp(table, axis=1), abs=0.02, rel=1e-5)
    pc.allocate_cost(net, "ptdf", slack=int(bills.columns[1]))
    assert net.res_allocation.cost.to_numpy() == pytest.approx(table[:, 1], abs=0.01, rel=1e-5)


def test_zbus_single_step(name):
    net, (computed, branch, sign) = getattr(pc.networks, name)(chapter=5), reference(name)
    expected = computed["zs_eq_5_20"]["matpower_data"]["flat"]
    limit_mw = net[branch[0]].max_p_mw[branch[1]]
    summary = pc.run_redispatch(net, sensitivity="zbus", correct=False)
    left = abs(flows(applied(net))[branch]) - limit_mw
    assert summary.secure == (left < 0) and not summary.confirmed
    assert summary.overload_mw == pytest.approx(max(left, 0), abs=1e-6)
    if sign < 0:  # the thesis takes eq. 5.20 at the other end of this transformer: check its eq. 5.24 instead
        row = pc.zbus_sensitivity(net, [branch]).iloc[0][net.res_redispatch.bus]
        assert row.to_numpy() @ net.res_redispatch.delta_p_mw == pytest.approx(computed["flow_mw"] - limit_mw)
        return
    assert summary.cost == pytest.approx(expected["cost"], abs=0.02)
    assert left == pytest.approx(abs(expected["dc_flow_after_mw"]) - limit_mw, abs=1e-3)
    pc.allocate_cost(net, "zbus", slack=int(net.ext_grid.bus[0]))
    assert net.res_allocation.cost.to_numpy() == pytest.approx(expected["allocation"], abs=0.02)


def test_zbus_corrected(name):
    net = case(name)
    if name == "zhao118":  # line charging takes the factors 0.7 MW per MW from the flows
        with pytest.warns(pc.CongestionWarning, match="too far from the real flows"):
            summary = pc.run_redispatch(net, sensitivity="zbus")
        assert (summary.sensitivity, summary.cost) == ("ptdf", pytest.approx(COSTS[name], abs=0.01))
    summary = pc.run_redispatch(net, sensitivity="zbus", zbus_shunts=name != "zhao118")
    assert summary.secure and summary.confirmed and summary.sensitivity == "zbus"
    assert excess_percent(applied(net)).max() == pytest.approx(0, abs=2e-4)
    assert COSTS[name] - 0.05 <= summary.cost < 1.01 * COSTS[name]


def test_zbus_with_ac_voltages(name):
    net, (computed, branch, sign) = case(name), reference(name)
    expected = computed["zs_eq_5_20"]["matpower_data"]["ac_modified_case"]
    if expected is None:
        with pytest.raises(pc.ConvergenceError, match="did not converge"):
            pc.zbus_sensitivity(net, [branch], voltages="ac")
    else:
        pp.set_user_pf_options(net, trafo_model="pi")
        factors = sign * pc.zbus_sensitivity(net, [branch], voltages="ac").to_numpy()[0]
        assert factors == pytest.approx(expected["zs"], abs=1e-6)
