"""The flags for curative moves and switching."""

from pathlib import Path

import pandapower as pp
import pytest

import pp_congestion as pc
from tests.cli.test_commands import cli  # noqa: F401
from tests.plotting.test_remedies import ring
from tests.redispatch.remedy_cases import remedy_case

# ruff: noqa: F811


@pytest.mark.slow
def test_a_saved_net_holds_its_switching(cli):
    pp.to_json(ring(True)[0], "ring.json")
    flags = "--switching switch:0 --switching switch --max-switchings 2 --switching-price 5 --radial --shed-price 1000"
    done = cli(f"study ring.json {flags} --out result.json")
    assert done.code == 0 and "open switch 0, close switch 1" in done.out and "cost 10.00 per hour" in done.out
    assert "runpp shows no overload" in done.out
    net = pc.read_grid("result.json")
    pc.apply_redispatch(net)
    pp.rundcpp(net)
    assert net.switch.closed.tolist() == [False, True] and net.res_line.loading_percent.max() == pytest.approx(75)
    Path("day.csv").write_text("step,load.1.p_mw\n0,0.5\n1,3\n")
    done = cli(f"series ring.json --profiles day.csv {flags}")
    assert done.code == 0 and "switching in 1 step" in done.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load_mw", "probability", "cost"),
    [
        (180, "0.01", "3,636.00"),
        (180, "line:0=0.01 --outage-probability line:1=0.5", "4,212.00"),
        (120, "0.01", "36.00"),
    ],
)
def test_curative_moves_on_a_grid_without_ranges(cli, load_mw, probability, cost):
    """The import is 120 MW, and 100 after each outage; a MW costs 60. At 120 MW of load no temporary limit breaks."""
    net = remedy_case("curative_triangle")[0]
    net.load["p_mw"] = float(load_mw)
    del net.line["max_loading_percent_nminus1"], net.gen["curative_mw"], net.ext_grid["curative_mw"]
    pp.to_json(net, "triangle.json")
    flags = f"--n-1 --curative --temporary-percent 130 --curative-mw 20 --outage-probability {probability}"
    done = cli(f"study triangle.json {flags} --out result.json")
    assert done.code == 0 and f"cost {cost} per hour" in done.out and "Assumed for 3 branches" in done.out
    assert "playbook after line 0: " in done.out and "gen 0 up 20.00 MW" in done.out
    net = pc.read_grid("result.json")
    pc.apply_curative(net, ("line", 0))
    pp.rundcpp(net)
    assert net.res_line.loading_percent.max() == pytest.approx(100)


@pytest.mark.slow
def test_the_grids_own_ranges_stay(cli):
    net = remedy_case("curative_triangle")[0]
    pp.to_json(net, "triangle.json")
    done = cli("study triangle.json --n-1 --curative --temporary-percent 200 --curative-mw 1")
    assert "cost 3,600.00 per hour" in done.out and "Assumed for 0 branches" in done.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--curative", "--curative needs --n-1 or --outage"),
        ("--n-1 --curative --ac", "--curative needs DC"),
        ("--n-1 --curative --find-only", "does not go with --find-only"),
        ("--n-1 --curative-mw 5", "--curative-mw needs --curative"),
        ("--n-1 --curative --curative-mw -5", "--curative-mw must"),
        ("--n-1 --temporary-percent 30", "--temporary-percent must"),
        ("--n-1 --curative --outage-probability 2", "--outage-probability must"),
        ("--n-1 --curative --outage-probability often", "not a probability"),
        ("--n-1 --curative --outage-probability 0.1 --outage-probability line:0=0.2", "one number for all"),
        ("--radial", "--radial needs --switching"),
        ("--switching lines", "nor one of all, line"),
        ("--switching line --max-switchings -1", "--max-switchings must"),
    ],
)
def test_bad_flags(cli, flags, message):
    done = cli(f"study grid.json {flags}")
    assert done.code == 2 and message in done.err
