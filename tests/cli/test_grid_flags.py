"""Operators' files on the command line, and the flags that say how a grid is read."""

import pandapower as pp
import pytest
from pandapower.control.basic_controller import Controller

import pp_congestion as pc
from pp_congestion.cli import main
from tests.files.operator_files import Cgmes, line, node, ucte, zipped
from tests.files.test_matpower import TWO
from tests.helpers import two_buses

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_ucte_file_is_redispatched_and_the_report_has_the_readers_warnings(tmp_path):
    """After an outage one line of 400 A must carry the load of 300 MW, less the idle unit's output."""
    unit = node("FCCCCC11", limits=("0", "-80.0"))
    text = ucte(nodes=[unit], lines=[line("DAAAAA11 FBBBBB11 2", amperes="400"), line("FBBBBB11 FCCCCC11 1", status=2)])
    (tmp_path / "day.uct").write_text(text + "##E\nDE FR   300.0\n", encoding="utf-8")
    (tmp_path / "bids.csv").write_text("et,element,direction,price\nsgen,FCCCCC11,up,50\ngen,DAAAAA11,down,0\n")
    for out in ("out.json", "out.html"):
        assert main(["study", "day.uct", "--n-1", "--bids", "bids.csv", "--out", out]) == 0
    assert pc.read_grid("out.json").res_redispatch.cost.sum() == pytest.approx(
        50 * (300 - 3**0.5 * 380 * 0.4), rel=1e-4
    )
    assert "##E is not read" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_cgmes_in_two_files(tmp_path, capsys):
    documents = Cgmes().documents()
    for name, boundary in (("model.zip", False), ("boundary.zip", True)):
        zipped(tmp_path / name, {key: text for key, text in documents.items() if ("BD" in key) == boundary})
    assert main(["check", "model.zip", "boundary.zip"]) == 0
    out, err = capsys.readouterr()
    assert "pc.read_grid(['model.zip', 'boundary.zip'])" in out and "The command check lists" in err
    assert main(["check", "model.zip"]) == 2
    assert "boundary set" in capsys.readouterr().err


def test_outage_rating(tmp_path):
    (tmp_path / "two.m").write_text(TWO)
    codes = [main(["study", "two.m", "--n-1", "--find-only", "--outage-rating", r]) for r in ("RATE_B", "RATE_C")]
    assert codes == [1, 0]
    assert main(["study", "simbench_germany", "--outage-rating", "RATE_B"]) == 2


def test_untrusted_also_holds_in_the_python_that_is_printed(capsys):
    net = two_buses()
    type("Own", (Controller,), {"__module__": "elsewhere"})(net)
    pp.to_json(net, "net.json")
    assert main(["check", "net.json", "--untrusted"]) == 0
    out, err = capsys.readouterr()
    assert "not built from an untrusted file" in err and "pc.read_grid('net.json', untrusted=True)" in out
