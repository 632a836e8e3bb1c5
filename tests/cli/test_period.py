"""Markets over a period, and the flags for storage."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_congestion as pc
from pp_congestion.study.records import records
from tests.cli.test_commands import cli  # noqa: F401
from tests.helpers import slow
from tests.plotting.test_period import battery_case

# ruff: noqa: F811

DAY = "battery.json --profiles day.csv"


@pytest.fixture
def run(cli):
    """Of 370 MWh, 310 can come at 10 and the rest cost 50. The battery, which starts at 10 MWh, shifts up to 60."""
    pp.to_json(battery_case()[0], "battery.json")
    Path("day.csv").write_text("step,load.0.p_mw\n0,40\n1,60\n2,150\n3,120\n")
    Path("peak.csv").write_text("step,load.0.p_mw\n0,40\n1,900\n")
    return cli


@pytest.mark.parametrize(
    ("line", "code", "text"),
    [
        (f"market {DAY}", 0, "cost 4,100.00 in total"),
        slow(f"market {DAY} --step-hours 0.5 --simultaneous report --seed 1", 0, "cost 2,050.00 in total"),
        slow(f"market {DAY} --horizon 1 --look-ahead 0", 0, "cost 6,500.00 in total"),
        slow(f"market {DAY} --steps 2: --max-confirmed 1", 0, "confirms 1 of 2 steps"),
        slow(f"market {DAY} --steps 0:2 --final-soc free", 0, "cost 950.00 in total"),
        slow(f"market {DAY} --pricing uniform", 1, "the command series with --pricing uniform removes"),
        slow(f"series {DAY} --pricing nodal --horizon 1", 0, "market 6,500.00 in total"),
        slow(f"series {DAY} --pricing nodal --steps 0:2 --final-soc free", 0, "market 950.00 in total"),
        slow("market battery.json --profiles peak.csv --out r.html", 1, "In step 1"),
        slow("market battery.json --period", 2, "give files with --profiles"),
        slow(f"market {DAY} --buses 5", 2, "buses"),
    ],
)
def test_costs_and_exit_codes(run, line, code, text):
    done = run(line)
    assert done.code == code and text in done.out + done.err, done


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("--horizon 4", "--horizon needs --period"),
        ("--monthfirst", "--monthfirst needs --period"),
        ("--period --losses", "--losses is for a snapshot"),
        ("--period --compare --buses 1", "--buses does not go with --compare"),
        ("--period --horizon 2 --look-ahead 2", "--look-ahead is part of the horizon"),
    ],
)
def test_flags_that_do_not_fit_are_refused_before_the_grid_is_read(cli, flags, text):
    done = cli(f"market grid.json {flags}")
    assert (done.code, done.out) == (2, "") and text in done.err


@pytest.mark.slow
def test_the_saved_net_has_the_chosen_prices(run):
    assert run(f"market {DAY} --buses 0 --out day.json").code == 0
    net = pc.read_grid("day.json")
    assert list(records(net)) == ["market_series"]
    assert net.res_market_series_price.bus.tolist() == [0] * 4
    assert net.res_market_series_price.price.tolist() == pytest.approx([10] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [DAY, "controlled.json --period", "controlled.json --steps 0:4"])
def test_designs_are_compared_in_total(run, grid):
    net = battery_case()[0]
    ConstControl(net, "load", "p_mw", 0, profile_name=0, data_source=DFData(pd.DataFrame([40.0, 60, 150, 120])))
    pp.to_json(net, "controlled.json")
    done = run(f"market {grid} --compare --price-rule cost --out designs.html")
    assert done.code == 0 and "nodal generation 4,100.00" in done.out
    assert "uniform generation 3,700.00, redispatch 400.00" in done.out
    assert "does not run" not in done.out + done.err
    page = Path("designs.html").read_text("utf-8")
    assert "with money in total over 4 h" in page and "money per hour" not in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "texts"),
    [
        ("start,end,load.0.p_mw\n@12:00,@12:15,40\n@18:00,@18:15,40\n", ["2 steps, 0.5 h"]),
        ("time,load.0.p_mw\n@12:00,40\n@13:00,40\n@13:15,40\n@13:30,40\n", ["4 steps, 1.00 h", "0.25 to 1 h apart"]),
    ],
)
def test_a_step_lasts_what_the_file_states_and_a_guess_is_named(run, rows, texts):
    Path("times.csv").write_text(rows.replace("@", "2030-01-07 "))
    said = " ".join(
        " ".join(map(str, vars(run("series battery.json --profiles times.csv --find-only")).values())).split()
    )
    assert [text for text in texts if text not in said] == []
