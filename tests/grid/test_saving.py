"""Values that a file format cannot keep: we keep their meaning, or say what was lost."""

import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.grid.saving import changed_by_json
from tests.helpers import two_buses
from tests.spellings import SPELLINGS, through_file

pytestmark = pytest.mark.filterwarnings("ignore:The net has neither bids")
LIMITS = [
    ("line", "max_loading_percent", np.inf, True),
    ("line", "max_i_ka", np.inf, True),
    ("gen", "min_p_mw", -np.inf, True),
    ("gen", "max_p_mw", np.inf, False),
    ("ext_grid", "min_p_mw", -np.inf, False),
]


@pytest.mark.parametrize(("table", "column", "value", "lost"), LIMITS)
@pytest.mark.slow
def test_to_json_makes_results_stale_only_where_the_meaning_changes(table, column, value, lost):
    net = two_buses()
    net[table][column] = value
    cost = pc.run_redispatch(net).cost
    assert changed_by_json(net).to_numpy().tolist() == [[table, 0, column, value, "becomes NaN"]] * lost
    loaded = pp.from_json_string(pp.to_json(net))
    if lost:
        with pytest.raises(pc.StaleResultError, match=f"inf has become NaN in net.{table}.{column}.*to_json"):
            pc.allocate_cost(loaded)
    else:
        assert pc.allocate_cost(loaded).cost == pytest.approx(cost)


@pytest.mark.parametrize("spelling", [None, "nullable", "NA"])
def test_a_report_keeps_every_number_for_pandapowers_own_reader(spelling, tmp_path):
    net = two_buses()
    extremes = [("gen", "sn_mva", sys.float_info.max), ("line", "r_ohm_per_km", 1.23456789e-13)]
    kept = [*(limit[:3] for limit in LIMITS), *extremes]
    for table, column, value in kept:
        net[table][column] = value
    with np.errstate(invalid="ignore"):
        net = SPELLINGS[spelling](net) if spelling else net
    assert pc.run_redispatch(net).cost == 0
    pc.write_report(net, tmp_path / "net.json")
    loaded = pp.from_json(str(tmp_path / "net.json"))
    assert [float(loaded[table][column][0]) for table, column, _ in kept] == [value for _, _, value in kept]
    assert loaded.line.max_i_ka.dtype == net.line.max_i_ka.dtype
    assert pc.allocate_cost(loaded).cost == 0


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_read_grid_opens_pandapowers_files_with_the_largest_float(suffix, tmp_path):
    net = two_buses()
    net.gen["sn_mva"], net.gen["min_q_mvar"] = sys.float_info.max, -sys.float_info.max
    pc.run_redispatch(net)
    assert changed_by_json(net).effect.tolist() == ["makes the file unreadable"] * 2
    loaded = through_file(net, suffix, tmp_path)
    assert (loaded.gen.sn_mva[0], loaded.gen.min_q_mvar[0]) == (sys.float_info.max, -sys.float_info.max)
    assert pc.allocate_cost(loaded).cost == pytest.approx(2 * (100 - 60))


def test_a_report_says_which_own_columns_become_text(tmp_path):
    net = two_buses()
    net.load["month"], net.load["customer"], net.load[7] = pd.Period("2030-01"), 12, 1.5
    net["my_table"] = pd.DataFrame({"phasor": [1j]})
    pc.run_redispatch(net)
    with pytest.warns(pc.CongestionWarning, match=r"net.load\['month'\], net.load\[7\], net.my_table\['phasor'\]\."):
        pc.write_report(net, tmp_path / "net.json")
    assert pc.read_grid(tmp_path / "net.json").load.loc[0, ["month", "customer", "7"]].tolist() == ["2030-01", 12, 1.5]
    assert 7 in net.load


def test_a_workbook_keeps_text_that_looks_like_a_number_or_like_nothing_and_its_options_work(tmp_path):
    net = two_buses()
    net.bus["zone"], net.bus["name"] = ["NA", "null"], ["007", "7"]
    pp.set_user_pf_options(net, tolerance_mva=1e-6, max_iteration=30, init_vm_pu=None)
    loaded = through_file(net, "xlsx", tmp_path)
    assert loaded.bus[["zone", "name"]].to_numpy().tolist() == [["NA", "007"], ["null", "7"]]
    first, second = (pc.find_congestion(each, flow="ac").overloads.loading_percent[0] for each in (net, loaded))
    assert first == pytest.approx(second)
