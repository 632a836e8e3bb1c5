"""A market before the study, grids without loads, and the case that brings its own year."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.cli import grid
from pp_congestion.study.records import records
from tests.cli.test_commands import cli  # noqa: F401
from tests.helpers import slow, two_buses
from tests.series.test_figures import exporter, wind

# ruff: noqa: F811


def priced(gen_mw=100.0):
    """The line carries 60 of the load's 100 MW at 10 per MWh. The gen costs 30, and is scheduled at 70 MW."""
    net = two_buses()
    net.gen[["p_mw", "max_p_mw", "controllable"]] = min(70.0, gen_mw), gen_mw, True
    net.bus["area"] = ["west", "east"]
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    pp.create_poly_cost(net, 0, "gen", 30.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "gen_mw", "studies"),
    [("uniform", 0, 4), ("nodal", 40, 2), ("zonal --zones area", 40, 2)],
)
def test_a_market_sets_the_schedule_and_stays_in_the_report(cli, flags, gen_mw, studies):
    pp.to_json(priced(), "priced.json")
    done = cli(f"study priced.json --pricing {flags} --out result.json")
    assert (done.code, done.err) == (0, "") and "--compare" not in done.out
    net = pc.read_grid("result.json")
    assert list(records(net)) == ["market", "congestion", "redispatch", "allocation"][:studies]
    assert net.gen.p_mw[0] == pytest.approx(gen_mw)
    assert net.res_market_unit.set_index("et").p_mw["gen"] == pytest.approx(gen_mw)
    pc.write_report(net, "again.xlsx")  # would warn of results that are out of date


@pytest.mark.slow
def test_a_uniform_market_clears_where_only_shedding_helps(cli):
    pp.to_json(priced(gen_mw=10.0), "priced.json")
    done = cli("study priced.json --pricing uniform --shed-price 500")
    assert done.code == 0 and "load shed 30.00 MW" in done.out


@pytest.mark.parametrize("flags", ["study grid.json --zones area", "check grid.json --scenario 1"])
def test_flags_without_their_subject_are_refused(cli, flags):
    done = cli(flags)
    assert done.code == 2 and flags.split()[2] in done.err


@pytest.mark.parametrize("command", [slow("study"), slow("series --profiles sgen.p_mw.csv")])
def test_a_grid_without_loads_gets_its_report(cli, command):
    pp.to_json(exporter(), "farm.json")
    Path("sgen.p_mw.csv").write_text("step,sgen.0.p_mw\n0,100\n")
    name, _, flags = command.partition(" ")
    done = cli(f"{name} farm.json {flags} --out farm.html")
    assert done.code == 0 and "5,000.00" in done.out and "--generator-share 1" in done.out + done.err
    assert "nobody to charge" in Path("farm.html").read_text("utf-8")


def test_germany_brings_its_profiles(cli, monkeypatch):
    monkeypatch.setattr("pp_congestion.reports.page.figures", lambda report, study: [])
    hours = pd.date_range("2016-01-01", periods=2, freq="h", tz="Europe/Berlin")
    profiles = {key: frame.set_axis(hours) for key, frame in wind(100, 70).items()}
    monkeypatch.setattr(grid, "simbench_germany", lambda scenario=0: (exporter([200.0 * scenario]), profiles))
    done = cli("series simbench_germany --scenario 2 --out year.html")
    assert done.code == 0 and "7,000.00 in total" in done.out and "8.75 for all loads" in done.out
    said = "fuel prices of simbench_germany are assumptions"
    assert said in done.out and "lignite 20" in done.out and said in Path("year.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("study priced.json --pricing uniform --price-rule cost", "ext_grid 0: down 40.00 MW, refunding 400.00"),
        ("study priced.json --pricing uniform --price-rule cost --move-price 5", "cost 800.00 per hour"),
        ("study priced.json --pricing uniform --price-rule cost --min-move-mw 50 --time-limit-s 9", "cost 1,000.00"),
        ("series priced.json --profiles p.csv --pricing uniform --price-rule cost --max-units 2", "800.00 in total"),
        ("market priced.json --compare --price-rule cost", "800.00"),
    ],
)
@pytest.mark.slow
def test_cost_based_redispatch(cli, line, expected):
    pp.to_json(priced(), "priced.json")
    Path("p.csv").write_text("step,load.0.p_mw\n0,100\n")
    done = cli(line)
    assert done.code == 0 and expected in done.out


@pytest.mark.parametrize("line", ["market grid.json --price-rule cost", "study grid.json --min-move-mw -1"])
def test_bad_rules_are_refused_before_the_grid_is_read(cli, line):
    done = cli(line)
    assert (done.code, done.out) == (2, "") and line.split()[2] in done.err


@pytest.mark.slow
def test_saved_zones_serve_a_study_after_a_market(cli):
    pp.to_json(priced(), "priced.json")
    cli("zones priced.json --max-zones 2 --out zones.json")
    for pricing, expected in (("zonal", "pricing zonal"), ("uniform", "zones of find_zones")):
        done = cli(f"study zones.json --pricing {pricing} --out result.xlsx")
        assert (done.code, done.err) == (0, "") and expected in done.out


@pytest.mark.slow
def test_decompose_prints_the_parts_of_a_flow(cli):
    """The west sends 30 MW to the east, all of it trade."""
    pp.to_json(priced(), "priced.json")
    for flags in ("", "--branches line:0 --transit", "--branches line"):
        done = cli(f"decompose priced.json --zones area {flags}")
        assert (done.code, done.err) == (0, "") and "line 0 30.00 30.00 0.00 0.00 0.00 0.00" in done.out
    assert "line 0 0.00 0.00" in cli("decompose priced.json --zones area --outage line:0").out
    assert "only prints" in cli("decompose priced.json --zones area --out flows.html").err
