"""The commands hosting, reinforce and stochastic, and the flags for several reports and for exports."""

import gzip
from functools import cache
from pathlib import Path

import pandapower as pp
import pytest

import pp_congestion as pc
from tests.cli.test_commands import cli  # noqa: F401
from tests.helpers import slow
from tests.planning_nets import star

# ruff: noqa: F811

HOSTING, REINFORCE = "hosting star.json", "reinforce star.json --profiles wind.csv"
FILES = {
    "wind.csv": "time,sgen.0.p_mw\n2030-01-01 00:00,20\n2030-01-01 00:30,20\n",
    "calm.csv": "step,sgen.0.p_mw\n5,8\n6,4\n",
    "shapes.csv": "time;half (%);full\n2030-01-01 00:00;50;1\n2030-01-01 00:30;12,5;1\n",
    "counted.csv": "step,half\n1,0.5\n0,0.1\n",
    "column.csv": "half\n0.5\n0.1\n",
    "bare.csv": "0.5\n0.1\n0.2\n",
    "queue.csv": "name,bus,p_mw\nSun,1,40\n,1,30\n",
    "shaped.csv": "bus,p_mw,shape\n1,40,half\n1,30,full\n",
    "measures.csv": "name,et,element,annual_cost,max_p_mw\nbig,line,1,2e6,20\nsmall,line,1,1e6,12\n",
    "export.csv": "step;Netzlast [kW];Rest\n5;3000;-\n6;4000;-\n",
    "plain.csv": "step,0\n0,0.25\n",
}


@cache
def star_json():
    return pp.to_json(star())


@pytest.fixture
def run(cli):
    for name, text in (FILES | {"star.json": star_json()}).items():
        Path(name).write_text(text)
    Path("measures.csv.gz").write_bytes(gzip.compress(FILES["measures.csv"].encode()))
    return cli


@pytest.mark.parametrize(
    ("line", "code", "text"),
    [
        slow(HOSTING, 0, "bus 2: 0.00 MW, stopped by line 1 bus 1: 50.00 MW, stopped by line 0"),
        slow(f"{HOSTING} --load --buses 2", 0, "bus 2: 30.00 MW"),
        slow(f"{HOSTING} --buses 0 --slack 1=3 0", 0, "bus 0: 66.67 MW"),
        slow(f"{HOSTING} --buses 1 --ac --power-factor 0.9 --q-mode overexcited", 0, "0.9, overexcited"),
        slow(f"{HOSTING} --profiles wind.csv --shape shapes.csv --shape-column half", 0, "bus 1: 100.00 MW"),
        slow(f"{HOSTING} --profiles wind.csv --shape counted.csv --steps 0:1", 0, "bus 1: 500.00 MW"),
        slow(f"{HOSTING} --profiles calm.csv --shape column.csv", 0, "bus 1: 100.00 MW"),
        slow(f"{HOSTING} --profiles calm.csv --shape-sgen 0 --curtailment 0.1", 0, f"bus 1: {50 / 0.85:.2f} MW"),
        slow(f"{HOSTING} --profiles calm.csv export.csv --header Netzlast=load.0.p_mw", 0, "bus 1: 53.00 MW"),
        slow(f"{HOSTING} --profiles plain.csv --et sgen --column scaling", 0, "bus 2: 5.00 MW"),
        slow(f"{HOSTING} --applications queue.csv --rule queue", 1, "application 1 at bus 1: 10.00 of 30.00 MW"),
        slow(f"{HOSTING} --applications shaped.csv --profiles wind.csv --shape shapes.csv", 0, "2 in full"),
        slow(f"{HOSTING} --profiles wind.csv --shape shapes.csv", 2, "--shape-column must name one of 'half', 'full'"),
        slow(f"{HOSTING} --profiles wind.csv --shape bare.csv", 2, "must be the header"),
        slow(f"{HOSTING} --profiles wind.csv --shape calm.csv", 2, "calm.csv"),
        slow(f"{HOSTING} --profiles wind.csv --shape-sgen 4", 2, "sgen 4 has no profile"),
        slow(f"{HOSTING} --profiles export.csv", 2, "with --header"),
        slow(f"{HOSTING} --profiles calm.csv export.csv --header Last=load.0", 2, "has a column 'Last'"),
        slow(f"{REINFORCE} --candidates measures.csv.gz", 0, "net benefit 6,760,000.00 a year"),
        slow(f"{REINFORCE} --candidates measures.csv --budget 1.5e6", 0, "net benefit 752,000.00 a year"),
        slow(f"{REINFORCE} --annual-cost-per-km 1e5 --checkpoint saved", 0, "net benefit 7,760,000.00 a year"),
        slow("reinforce star.json --profiles calm.csv --annual-cost-per-km 1", 0, "nothing to rank"),
        slow(REINFORCE, 2, "pass --candidates"),
        slow("stochastic tabandeh24 --max-scenarios 25", 0, "33,690.42"),
        slow("stochastic star.json", 2, "no demand response"),
    ],
)
def test_results_and_exit_codes(run, line, code, text):
    done = run(line)
    assert done.code == code and text in done.out + done.err, done


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("hosting g --et load", "pass --load"),
        ("hosting g --curtailment 0.03", "--curtailment needs --period"),
        ("hosting g --period --curtailment 3", "a share such as 0.03"),
        ("hosting g --power-factor 0.9", "--power-factor needs --ac"),
        ("hosting g --applications a.csv --buses 1", "--buses does not go with"),
        ("hosting g --applications a.csv --out a.csv.json --interactive-map", "ends in .html"),
        ("hosting g --out a.html --out ./a.html", "twice"),
        ("series g --header a=load.0", "--header needs --profiles"),
        ("reinforce g --budget -1", "budget"),
        ("reinforce g --max-candidates 3", "needs --annual-cost-per-km"),
        ("reinforce g --apply b.json --out b.json", "the same file"),
        ("reinforce grid.json --apply grid.json --overwrite", "is an input"),
        ("reinforce g --apply grid.json", "pass --overwrite"),
        ("stochastic g --max-scenarios 5 --seed 1", "--seed does not go with"),
    ],
)
def test_flags_are_refused_before_the_grid_is_read(cli, line, text):
    done = cli(line)
    assert done.code == 2 and text in done.err and not done.out, done


@pytest.mark.slow
def test_the_built_grid_and_several_reports(run):
    outputs = "--apply built.json --out r.html --out r.json --interactive-map"
    assert run(f"{REINFORCE} --candidates measures.csv {outputs}").code == 0
    built, reported = pp.from_json("built.json"), pc.read_grid("r.json")
    assert (built.line.max_p_mw[1], built.reinforcement.built.tolist()) == (20, [True, False])
    assert "res_reinforcement" not in built and run("study built.json --find-only").code == 0
    assert reported.line.max_p_mw[1] == 10 and reported.res_reinforcement.chosen.tolist() == [True, False]
    assert 'id="map-data"' in Path("r.html").read_text("utf-8")
