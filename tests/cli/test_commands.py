"""The command line, run as a user would: what it prints, what it writes, and its exit codes."""

import copy
import dataclasses
import logging
import os
import re
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData

import pp_congestion as pc
from pp_congestion.cli import ac_hint, commands, grid, main
from pp_congestion.cli.console import Console, reword
from pp_congestion.study.summary import Summary
from tests.helpers import case, slow, two_buses

BIDS = "et;element;direction;price;p_mw\ngen;0;up;20,5;{mw}\next_grid;0;down;-5;\n"


@cache
def grid_json():
    net = two_buses()
    net.gen["name"] = "Süd\x1b[2J"
    return pp.to_json(net)


@cache
def read_once(source, content):
    return pc.read_grid(source)


def read_grid(source):
    """Reading a net takes longer than studying it, so each is read once."""
    return copy.deepcopy(read_once(source, Path(source).read_bytes() if os.path.isfile(source) else None))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs in a folder with grid.json, whose line is 40 MW over, and bids for all of that and for 10 MW."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(grid, "read_grid", read_grid)
    (tmp_path / "grid.json").write_text(grid_json())
    (tmp_path / "bids.csv").write_text(BIDS.format(mw=""))
    (tmp_path / "few.csv").write_text(BIDS.format(mw=10))

    def run(line):
        code = main(line.split())
        out, err = capsys.readouterr()
        assert "Traceback" not in err or code == 4
        return SimpleNamespace(code=code, out=" ".join(out.split()), err=err)

    return run


def test_study_of_the_thesis(cli):
    done = cli("study zhao14 --method pro_rata")
    assert (done.code, done.err) == (0, "")
    for text in (
        "rundcpp shows 1 overload",
        "cost 7,692.02 per hour",
        "secure with reservations (unrated), confirmed by rundcpp",
        "by pro_rata",
    ):
        assert text in done.out


def test_study_with_bids_and_report(cli):
    done = cli("study grid.json --bids bids.csv --out result.json")
    assert done.code == 0
    assert "gen 0 'Süd\\x1b[2J': up 40.00 MW for 820.00" in done.out
    net = pc.read_grid("result.json")
    assert net.res_allocation.cost.sum() == pytest.approx(40 * (20.5 - 5))

    again = cli("study result.json --bids few.csv --out second.json")
    assert again.code == 1
    assert "2 bids, in place of the grid's 2" in again.out
    assert "res_redispatch" not in pc.read_grid("second.json")


def test_an_infeasible_study_advises_flags_and_writes_what_it_found(cli, tmp_path):
    done = cli("study grid.json --bids few.csv --out report.html")
    assert done.code == 1
    assert all(text in done.err for text in ("30.00 MW", "--overload-price", "--shed-price"))
    first, *causes, advice = done.err.splitlines()
    assert first.startswith("error: No redispatch") and first.endswith("(+30.00 MW).")
    assert causes and all(re.match(r"  \w+: \w", line) for line in causes)
    assert advice.startswith("  Pass --overload-price")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "infeasible" in page
    assert "NOT secure" in page


@pytest.mark.parametrize(
    ("flags", "code", "text"),
    [
        ("--shed-price 1000", 0, "load shed 30.00 MW, for 30,000.00"),
        ("--overload-price 1000", 1, "overload cost 30,000.00 for 30.00 MW"),
        ("--find-only", 1, "highest loading 166.67 %"),
    ],
)
def test_prices_and_exit_codes(cli, flags, code, text):
    done = cli(f"study grid.json --bids few.csv {flags}")
    assert done.code == code
    assert text in done.out


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--ac", {"flow": "ac"}),
        ("--n-1", {"outages": "all"}),
        ("--outage line:2 --outage trafo:0", {"outages": [("line", 2), ("trafo", 0)]}),
        ("--sensitivity zbus --no-zbus-shunts", {"sensitivity": "zbus", "zbus_shunts": False}),
    ],
)
@pytest.mark.slow
def test_flags_are_the_options_of_python(cli, flags, options):
    assert f"cost {pc.run_redispatch(case('zhao14'), **options).cost:,.2f} per hour" in cli(f"study zhao14 {flags}").out


def test_a_secure_grid_needs_no_redispatch(cli):
    pp.to_json(two_buses(limit_mw=200), "grid.json")
    done = cli("study grid.json")
    assert (done.code, done.err) == (0, "")
    assert "Redispatch" not in done.out


def test_no_convergence_has_its_own_code(cli, tmp_path):
    pp.to_json(two_buses(load_mw=1e5), "grid.json")
    done = cli("study grid.json --ac --out report.html")
    assert done.code == 3
    assert "did not converge" in done.err
    assert not (tmp_path / "report.html").exists()


def test_each_warning_is_shown_once_and_libraries_stay_quiet(cli, monkeypatch, caplog):
    net = two_buses()
    pp.create_load(net, pp.create_bus(net, 110.0), 7.0)

    def noisy(_):
        logging.getLogger("pandapower").warning("noise")
        warnings.warn("noise", FutureWarning, stacklevel=1)
        return net

    monkeypatch.setattr(grid, "read_grid", noisy)
    done = cli("study grid.json --bids bids.csv")
    assert (done.out + done.err).count("7.00 MW of load") == 1
    assert done.err.startswith("warning: 7.00 MW of load")
    assert "noise" not in done.err + caplog.text
    assert logging.root.manager.disable == logging.NOTSET


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage:"),
        ("study", "required: GRID"),
        ("study missing.json", "missing.json: no such file"),
        ("study zhao41", "Did you mean 'zhao14'"),
        ("study grid.json --bids none.csv", "none.csv: no such file"),
        ("study grid.json --shed-price nan", "--shed-price must be a finite number"),
        ("study grid.json --shed 5", "unrecognized arguments"),
        ("study grid.json --sensitivity ac", "--sensitivity ac needs --ac"),
        ("study grid.json --voltage-limits", "--voltage-limits needs --ac"),
        ("series grid.json --run-control", "--run-control needs --ac"),
        ("series grid.json --voltage-price 5", "--voltage-price needs --ac and --voltage-limits"),
        ("study grid.json --ac --voltage-price 5", "--voltage-price needs --voltage-limits"),
        ("study grid.json --ac --voltage-limits --sensitivity ptdf", "--voltage-limits needs --sensitivity ac"),
        ("study grid.json --slack 9", "--slack 9 is not the index of a bus"),
        ("study grid.json --outage 3", "such as line:3"),
        ("study grid.json --out report.pdf", "must end in .html, .xlsx or .json"),
        ("study grid.json --out nowhere/report.html", "there is no folder"),
        ("series grid.json --curtailment-price 60", "go together"),
        ("series 1-HV-mixed--9-sw", "SimBench"),
        ("market grid.json --compare --pricing zonal", "--pricing does not go with --compare"),
    ],
)
def test_mistakes_are_refused_before_the_study(cli, line, message):
    done = cli(line)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


def test_an_ambiguous_file_names_the_flag_that_settles_it(cli, tmp_path):
    (tmp_path / "shed_price.csv").write_text(BIDS.format(mw="").replace("20,5", "1,500"))
    done = cli("study grid.json --bids shed_price.csv")
    assert done.code == 2
    assert done.err.startswith("error: shed_price.csv, row 2, column 'price'")
    assert "--decimal '.' or --decimal ','" in done.err
    assert "cost 59,800.00" in cli("study grid.json --bids shed_price.csv --decimal .").out


def test_out_never_replaces_an_input(cli, tmp_path):
    (tmp_path / "link.json").symlink_to("grid.json")
    (tmp_path / "bids.xlsx").write_text("mine")
    (tmp_path / "other.json").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for out in ("./grid.json --overwrite", "link.json --overwrite", "bids.xlsx --overwrite", "other.json"):
        done = cli(f"study grid.json --bids bids.xlsx --out {out}")
        assert (done.code, done.out) == (2, "")
        assert ("is an input" if "--" in out else "pass --overwrite") in done.err
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cli("study grid.json --out other.json --overwrite").code == 0


@pytest.mark.parametrize(("error", "code"), [(KeyError, 4), (MemoryError, 4), (KeyboardInterrupt, 130)])
def test_a_crash_does_not_read_as_overloaded(cli, monkeypatch, error, code):
    def crash(_):
        raise error

    monkeypatch.setattr(grid, "read_grid", crash)
    assert cli("study zhao14").code == code


def test_rewording_leaves_files_columns_and_other_options_alone():
    text = "a/shed_price/b.csv, column 'shed_price', net.load.shed_price, 'by=name', zbus_voltages='ac'"
    assert reword(text, ["--shed-price", "--by"]) == text
    assert reword("Try zbus_shunts=False or shed_price.", ["--no-zbus-shunts", "--shed-price"]) == (
        "Try --no-zbus-shunts or --shed-price."
    )


def test_market(cli):
    net = two_buses()
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [10.0, 30.0])
    pp.to_json(net, "grid.json")
    nodal = cli("market grid.json")
    assert nodal.code == 0
    assert "prices 10.00 to 30.00 per MWh cost 1,800.00 per hour" in nodal.out
    assert "cheapest bus 0 dearest bus 1" in nodal.out
    assert cli("market grid.json --pricing uniform").code == 1
    assert "uniform generation 1,000.00" in cli("market grid.json --compare").out

    assert "zone 0 bus 0 zone 1 bus 1" in cli("zones grid.json --out zones.json").out
    assert "prices 10.00 to 30.00 per MWh" in cli("market zones.json --pricing zonal").out


def test_zones_for_flowgates(cli):
    expected = pc.find_zones(case("song39"), flowgates=[(("line", 3), ("line", 5)), ("line", 9)], max_zones=4)
    done = cli("zones song39 --flowgate line:3@line:5 --flowgate line:9 --max-zones 4")
    assert done.code == 0
    assert " ".join(repr(expected).split()) in done.out


def test_series_from_files(cli, tmp_path):
    (tmp_path / "load.csv").write_text("time;0\n01/02/2024 00:00;50\n01/02/2024 00:30;65\n01/02/2024 01:00;100\n")
    line = "series grid.json --profiles load.csv"
    assert "--dayfirst or --monthfirst" in cli(line).err
    line += " --monthfirst --bids"
    done = cli(f"{line} bids.csv --method pro_rata")
    assert (done.code, done.err) == (0, "")
    assert f"cost {(5 + 40) * 15.5 * 0.5:.2f} in total" in done.out
    assert f"cost {5 * 15.5 * 2:.2f} in total" in cli(f"{line} bids.csv --steps :2 --step-hours 2").out

    short = cli(f"{line} few.csv --out year.json")
    assert short.code == 1
    assert "first failure step 2" in short.out
    assert pc.read_grid("year.json").res_series_step.time[0].startswith("2024-01-02")


def test_series_with_curtailment_and_two_files(cli, tmp_path):
    net = two_buses(load_mw=0)
    pp.create_sgens(net, [1, 1], 0.0, name=["East", "West"])
    pp.to_json(net, "grid.json")
    for name, steps in (("East", "0,10\n1,40"), ("West", "0,10\n1,50"), ("late", "1,0\n2,0")):
        (tmp_path / f"{name}.csv").write_text(f"step,{'West' if name == 'late' else name}\n{steps}")
    line = "series grid.json --curtailment-price 60 --balancing-price 40 --profiles East.csv"
    assert f"cost {30 * (60 + 40):,.2f} in total" in cli(f"{line} West.csv").out
    assert "late.csv: its steps are not those of East.csv" in cli(f"{line} late.csv").err
    assert "sgen 0 has a profile in an earlier file" in cli(f"{line} East.csv").err
    assert "--steps selects none of the 2 steps" in cli(f"{line} --steps 2:").err
    assert "give files with --profiles" in cli("series grid.json").err


def test_series_from_controllers(cli):
    net = two_buses()
    ConstControl(net, "load", "p_mw", [0], ["a"], DFData(pd.DataFrame({"a": [70.0, 80.0, 90.0]})))
    pp.to_json(net, "grid.json")
    assert f"cost {(20 + 30) * 15.5:.2f} in total" in cli("series grid.json --bids bids.csv --steps 1:").out


@pytest.mark.slow
def test_series_of_a_simbench_code(cli):
    done = cli("series 1-HV-mixed--2-sw --curtailment-price 60 --balancing-price 80 --steps 0:672")
    assert "672 steps, 168.00 h" in done.out
    assert "secure in every step" in done.out


@pytest.mark.parametrize("command", ["", "study", "market", "domain", "zones", "series", "stochastic", "reinforce"])
def test_help(cli, command):
    done = cli(f"{command} --help")
    assert done.code == 0
    assert f"examples: pp-congestion {command}" in done.out
    assert "exit codes: 0 secure" in done.out


def test_version(cli):
    assert cli("--version").out == f"pp-congestion {pc.__version__}"


@pytest.mark.slow
def test_as_a_process_in_an_ascii_terminal(cli):
    done = subprocess.run(
        [sys.executable, "-m", "pp_congestion", "study", "grid.json", "--bids", "few.csv", "--overload-price", "99"],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (1, "")
    assert "gen 0 'S?d" in done.stdout


@pytest.mark.slow
def test_the_polish_grid(cli):
    done = cli("study case3120sp")
    assert done.code == 0
    assert "18 before, 0 after" in done.out
    assert "runpp shows 44 overloads and 82 buses outside" in done.out


def test_check_exits_with_1_only_for_findings_with_strict(cli):
    plain = cli("check grid.json --out findings.xlsx")
    assert (plain.code, plain.err) == (0, "")
    assert "1 ext_grid, 1 gen without a bid or a cost curve" in plain.out
    assert pd.read_excel("findings.xlsx", "res_check").kind.tolist() == ["no_price"] * 2
    assert cli("check grid.json --strict").code == 1
    clean = cli("check grid.json --bids bids.csv --strict")
    assert (clean.code, clean.out.endswith("findings none")) == (0, True)


def test_the_python_that_check_prints_mends_the_grid(cli, capsys):
    net = two_buses()
    pp.create_sgens(net, [1] * 30, 2.0, max_p_mw=1.0)
    pp.to_json(net, "grid.json")
    main(["check", "grid.json", "--bids", "bids.csv", "--decimal", ","])
    *fixes, start, end = [
        line for line in capsys.readouterr().out.splitlines() if re.match(r"rows|net|import|pp\.", line)
    ]
    assert len(fixes) == 1 and "net.res_check" in fixes[0]
    exec("\n".join([start, *fixes, end]), {})
    assert cli("check fixed.json --strict").code == 0


def test_code_to_paste_is_not_reworded():
    text = "Pass shed_price, or: `net.load.shed_price = net.res_check.shed_price; f(shed_price=3)`"
    assert reword(text, ["--shed-price"]) == text.replace("Pass shed_price", "Pass --shed-price")


@pytest.mark.parametrize(
    ("line", "function", "counts"),
    [
        ("study grid.json --bids bids.csv", "run_redispatch", True),
        ("study grid.json --bids bids.csv", "find_congestion", False),
        ("market grid.json", "clear_market", True),
        ("market grid.json --compare", "compare_markets", True),
        ("series grid.json --bids bids.csv --profiles day.csv", "run_redispatch_series", True),
    ],
)
def test_strict_fails_on_a_reservation_of_the_final_result(cli, monkeypatch, line, function, counts):
    def reserved(*args, **options):
        return dataclasses.replace(getattr(pc, function)(*args, **options), reservations={"unrated": "A line."})

    Path("day.csv").write_text("step,load.0.p_mw\n0,80\n1,90\n")
    monkeypatch.setattr(commands, function, reserved)
    assert cli(line).code == 0
    strict = cli(f"{line} --strict")
    assert (strict.code, "reservations (unrated)" in strict.err) == (int(counts), counts)


def test_a_reservation_is_printed_once(capsys):
    class Reserved(Summary):
        def lines(self):
            return [("verdict", f"with {', '.join(self.reservations)}"), *self.reservations.items()]

    console = Console([])
    console.show(Reserved(reservations={"unrated": "Line 0.", "voltage": "Bus 1."}))
    console.show(Reserved(reservations={"unrated": "Line 0.", "voltage": "Bus 2."}))
    out = capsys.readouterr().out
    assert [out.count(text) for text in ("with unrated, voltage", "Line 0.", "Bus 1.", "Bus 2.")] == [2, 1, 1, 1]


def test_each_cause_gets_a_line(capsys):
    Console(["--shed-price"]).error("No way. One. Two. Pass shed_price.", {"a": "One.", "b": "Two."})
    assert capsys.readouterr().err == "error: No way.\n  a: One.\n  b: Two.\n  Pass --shed-price.\n"


def feeder():
    """Within every rating, but runpp puts the load at 0.93 p.u., below its band."""
    net = case("empty")
    pp.create_buses(net, 3, [110.0, 20.0, 20.0], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line_from_parameters(net, 1, 2, 10, 0.2, 0.3, 0, 1.0)
    pp.create_load(net, 2, 6.0, 2.5)
    return net


def lowest_vm_pu(net):
    pp.runpp(net)
    return net.res_bus.vm_pu.min()


@pytest.mark.parametrize(
    ("flags", "code", "text"),
    [
        ("", 0, "In AC, runpp shows 1 bus outside the voltage band in the intact grid; see --ac --voltage-limits."),
        ("--ac", 0, "secure with reservations (voltage)"),
        ("--ac --voltage-limits --find-only", 1, "NOT secure: runpp shows 1 bus outside"),
        slow("--ac --voltage-limits", 1, "error: No redispatch keeps every voltage"),
        slow("--ac --voltage-limits --voltage-price 100", 1, "voltage cost"),
        slow("--ac --voltage-limits --shed-price 100", 0, "load shed"),
        slow("--ac --voltage-limits --run-control", 0, "secure, confirmed by runpp"),
    ],
)
def test_a_voltage_is_a_limit_only_with_the_flag(cli, flags, code, text):
    net = feeder()
    assert lowest_vm_pu(copy.deepcopy(net)) < 0.95
    DiscreteTapControl(net, 0, 1.02, 1.04)
    pc.create_bid(net, "ext_grid", 0, "both", 1.0)
    pp.to_json(net, "grid.json")
    done = cli(f"study grid.json {flags}")
    assert (done.code, "In AC," in done.out) == (code, not flags), done.err
    assert text in done.out + done.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bid", "text"),
    [
        ("load,0,down,1,2.5,q_mvar", "q_mvar load 0: 2.5 to"),
        ("ext_grid,0,up,1,,vm_pu", "vm_pu ext_grid 0: 1 to 1.0"),
        ("trafo,0,both,1,,", "tap_pos trafo 0: 0 to -2 for 2.00"),
    ],
)
def test_the_saved_net_carries_the_remedies(cli, bid, text):
    pp.to_json(feeder(), "grid.json")
    Path("ac.csv").write_text(f"et,element,direction,price,p_mw,quantity\n{bid}\n")
    done = cli("study grid.json --bids ac.csv --ac --voltage-limits --out result.json")
    assert (done.code, text in done.out) == (0, True)
    net = pp.from_json("result.json")
    pc.apply_redispatch(net)
    assert lowest_vm_pu(net) >= 0.95 - 1e-6


@pytest.mark.parametrize(
    ("load_mw", "flags", "code", "text"),
    [
        (6, "--find-only", 0, "secure in every step"),
        (60, "--find-only", 1, "NOT secure in 1 step"),
        (6, "--find-only --ac --voltage-limits", 1, "outside the band in 1 step"),
        slow(6, "--find-only --ac", 0, "outside the band in 1 step"),
        slow(6000, "--find-only --ac", 3, "first failure step 1"),
        slow(6, "--ac --voltage-limits", 0, "1 step before, 0 after"),
    ],
)
def test_series_with_voltages_or_without_moves(cli, load_mw, flags, code, text):
    net = feeder()
    pc.create_bid(net, "trafo", 0, "both", 1.0) if "--ac" in flags else None
    pp.to_json(net, "grid.json")
    Path("day.csv").write_text(f"step,load.0.p_mw\n0,1\n1,{load_mw}\n")
    done = cli(f"series grid.json --profiles day.csv {flags}")
    assert (done.code, "cost " in done.out.replace("the cost;", "")) == (code, "--find-only" not in flags)
    assert text in done.out


def test_the_ac_flow_after_a_dc_study_changes_nothing(cli):
    """The line is at 60 MW, its limit, and also carries the reactive power of its resistance."""
    done = cli("study grid.json --bids bids.csv --out result.json")
    assert done.code == 0
    assert "In AC, runpp shows 1 overload in the intact grid; see --ac." in done.out
    net = pc.read_grid("result.json")
    assert (net.gen.p_mw[0], net.res_congestion.flow.tolist(), "res_congestion_bus" in net) == (0, ["dc"], False)


def test_the_ac_flow_after_a_dc_study_may_fail(cli, monkeypatch):
    pp.to_json(two_buses(limit_mw=1e6, load_mw=1e5), "grid.json")
    done = cli("study grid.json --strict")
    assert (done.code, done.err, "runpp does not converge" in done.out) == (0, "", True)
    monkeypatch.setattr(ac_hint, "find_congestion", lambda *_, **__: 1 / 0)
    done = cli("study grid.json")
    assert (done.code, done.err, "runpp could not be run" in done.out) == (0, "", True)
