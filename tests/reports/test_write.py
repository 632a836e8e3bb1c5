"""Reports say what the results say, keep users' text as text, and destroy nothing."""

import copy
import dataclasses
import json
import os
import re
import shutil
import subprocess
from functools import cache
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.reports import page as report_html
from pp_congestion.reports import workbook as report_xlsx
from pp_congestion.reports.views import VIEWS
from pp_congestion.reports.write import check_report_path, write_report
from pp_congestion.study.records import records, store
from tests.helpers import applied, assert_untouched, case, excess_percent, two_buses
from tests.traps import TRAPS, trap_net

SCRIPT = "<script>document.title='run'</script><img src=x>"
NAMES = [SCRIPT, "=SUM(A1)", "{=A1}", "<r>Süd & 東京</r>"]


@cache
def _studied():
    net = case("zhao14")
    net.name = net.line.loc[5, "name"] = SCRIPT
    net.gen["name"] = NAMES
    net.load["name"] = "=1+1"
    pc.find_congestion(net)
    pc.run_redispatch(net)
    pc.allocate_cost(net)
    return net


def studied():
    return copy.deepcopy(_studied())


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(report_html, "figures", lambda report, study: [])


@pytest.fixture(scope="module")
def page_path(tmp_path_factory):
    path, net = tmp_path_factory.mktemp("report") / "report.html", studied()
    open_before = plt.get_fignums()
    write_report(net, path)
    assert plt.get_fignums() == open_before
    assert_untouched(net, _studied())
    return path


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source if isinstance(source, str) else source.read_text("utf-8"))
        self.text = " | ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []

    def all(self, name):
        return [attrs for tag, attrs in self.tags if tag == name]


def test_the_page_has_verdicts_maps_actions_bills_and_assumptions(page_path):
    page = Page(page_path)
    for text in (
        "As scheduled: NOT secure",
        "After redispatch: secure with reservations (unrated), confirmed by rundcpp | (intact grid only)",
        "Cost: 7,692.02 per hour.",
        "gen 1 (=SUM(A1)) | 2 (3) | 160.10 | -92.84 | 67.26 | 3,713.66",  # 92.8415 MW at 40
        f"line 5 ({SCRIPT}) at 184.5 %",
        "Bills per hour",
        "load 5 (=1+1)",
        "flow | DC (rundcpp)",
    ):
        assert text in page.text
    assert [image["src"][:22] for image in page.all("img")] == ["data:image/png;base64,"] * 3
    assert not page.all("script") + page.all("link")
    assert {link["href"] for link in page.all("a")} == {f"#{heading['id']}" for heading in page.all("h2")}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_page_in_a_browser(page_path, tmp_path):
    frame = tmp_path / "frame.html"  # the page has no script, so another one asks the browser what it shows
    frame.write_text(
        f"""<iframe src="{page_path.as_uri()}" width="420" onload="
        const page = this.contentDocument, images = [...page.images];
        document.body.textContent = [
            page.title, page.scripts.length, images.filter(image => image.naturalWidth > 500).length,
            page.documentElement.scrollWidth <= 420, getComputedStyle(page.querySelector('.box')).borderLeftWidth,
        ].join(' | ')"></iframe>"""
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files", "--dump-dom"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'profile'}", frame.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert Page(shown).text == f"Congestion report: {SCRIPT} | 0 | 3 | true | 6px"


def test_the_workbook_has_every_table_and_no_formula(tmp_path):
    net = studied()
    write_report(net, tmp_path / "report.XLSX", title="=A1")
    sheets = pd.read_excel(tmp_path / "report.XLSX", sheet_name=None)
    assert set(sheets) == {"summary"} | {name for record in records(net).values() for name in record.tables}
    moves = sheets["res_redispatch"]
    assert list(moves.columns[:5]) == ["et", "element", "name", "bus", "bus_name"]
    assert moves.name[moves.et == "gen"].str.strip().tolist() == NAMES
    pd.testing.assert_frame_equal(moves[net.res_redispatch.columns], net.res_redispatch, check_dtype=False)
    book = openpyxl.load_workbook(tmp_path / "report.XLSX")
    assert book["summary"]["A1"].value == "=A1"
    assert all(cell.data_type != "f" and not cell.hyperlink for sheet in book for row in sheet for cell in row)
    assert_untouched(net, _studied())


def test_long_tables_continue_in_the_workbook_and_are_cut_openly_on_the_page(tmp_path, monkeypatch, no_plots):
    monkeypatch.setattr(report_xlsx, "MAX_SHEET_ROWS", 15)
    monkeypatch.setattr(report_html, "MAX_ROWS", 4)
    write_report(_studied(), tmp_path / "report.xlsx")
    write_report(_studied(), tmp_path / "report.html")
    sheets = pd.read_excel(tmp_path / "report.xlsx", sheet_name=["res_redispatch_branch", "redispatch_branch 2"])
    assert [len(sheet) for sheet in sheets.values()] == [15, 5]
    assert "net.res_allocation, 4 of 9 rows" in Page(tmp_path / "report.html").text


def test_json_gives_a_net_on_which_later_steps_work(tmp_path):
    net = studied()
    write_report(net, tmp_path / "net.json")
    assert_untouched(net, _studied())
    loaded = pc.read_grid(tmp_path / "net.json")
    assert loaded.gen.name.tolist() == NAMES
    assert loaded.res_allocation.cost.sum() == pytest.approx(7692.02, abs=0.01)
    assert excess_percent(applied(loaded)).max() < 1e-6


def test_without_current_results_nothing_is_written(tmp_path):
    with pytest.raises(pc.StaleResultError, match="no results"):
        write_report(case("zhao14"), tmp_path / "report.html")
    net = studied()
    pc.apply_redispatch(net)
    with pytest.raises(pc.StaleResultError, match=r"net\.gen changed"):
        write_report(net, tmp_path / "report.html")
    assert not os.listdir(tmp_path)


def test_stale_studies_are_left_out_of_every_format(tmp_path, no_plots):
    net = studied()
    net.redispatch_bid["price"] *= 2
    before = copy.deepcopy(net)
    for name in ("report.html", "report.xlsx", "report.json"):
        with pytest.warns(pc.CongestionWarning, match="left out") as caught:
            write_report(net, tmp_path / name)
        assert [str(warning.message).split(" is ")[0] for warning in caught] == ["Redispatch", "Cost allocation"]
    text = Page(tmp_path / "report.html").text
    assert "Redispatch is left out" in text and "7,692" not in text and "After redispatch" not in text
    sheets = pd.read_excel(tmp_path / "report.xlsx", sheet_name=None)
    assert list(sheets) == ["summary", "res_congestion"] and "left out" in sheets["summary"].iloc[1, 1]
    loaded = pp.from_json(tmp_path / "report.json")
    assert list(records(loaded)) == ["congestion"] and "res_redispatch" not in loaded
    assert_untouched(net, before)


@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
def test_what_is_not_secure_or_not_supplied_is_said(tmp_path, no_plots):
    net = case("zhao14")
    pp.create_load(net, pp.create_bus(net, 110.0), 7.0, name="Island")
    pc.run_redispatch(net, outages="all", overload_price=1.0)
    write_report(net, tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    for part in ("After redispatch: NOT secure", "Overloads that remain", "7.00 MW of load", "load 9 (Island)"):
        assert part in text
    assert re.search(r"Outages that split the grid.*trafo 3 \| splitting", text)


def test_bad_geodata_costs_only_the_map(tmp_path):
    net = case("zhao14")
    net.bus.loc[2, "geo"] = "somewhere"
    pc.find_congestion(net)
    with pytest.warns(pc.CongestionWarning, match="no plot for Congestion"):
        write_report(net, tmp_path / "report.html")
    assert "No plot: net.bus, index 2" in Page(tmp_path / "report.html").text


@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
@pytest.mark.slow
def test_other_studies_are_covered(tmp_path):
    net = case("zhao14_market")
    pc.find_zones(net, max_zones=3)
    pc.clear_market(net)
    pc.run_redispatch_series(net, {("load", "scaling"): pd.DataFrame({0: [1.0, 0.9]})}, max_confirmed=1)
    write_report(net, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "1 (2) | 39.98" in page.text and "Zone of each bus" in page.text and "Bottlenecks" in page.text
    assert len(page.all("img")) == 6
    assert [image["alt"] for image in page.all("img")].count("The moves and payments by zone") == 1
    write_report(net, tmp_path / "report.xlsx")
    prices = pd.read_excel(tmp_path / "report.xlsx", sheet_name="res_market_bus", index_col="bus")
    assert prices.price[1] == pytest.approx(39.98, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
@pytest.mark.parametrize("name", TRAPS)
def test_every_kind_of_element_is_reported(name, tmp_path):
    net = trap_net(name)
    pc.find_congestion(net, outages="all")
    pc.run_redispatch(net, outages="all", overload_price=1000)
    pc.allocate_cost(net)
    write_report(net, tmp_path / "report.html")
    write_report(net, tmp_path / "report.xlsx")
    page = Page(tmp_path / "report.html")
    assert len(page.all("img")) == 3
    assert not re.search(r"\b(nan|None|<NA>)\b", page.text)


@pytest.mark.parametrize("name", ["report.html", "report.xlsx", "report.json"])
def test_only_an_earlier_report_is_replaced_unasked(name, tmp_path, no_plots):
    path = tmp_path / name
    path.write_text("mine")
    with pytest.raises(pc.InputError, match="overwrite=True"):
        write_report(_studied(), path)
    assert path.read_text() == "mine"
    path.chmod(0o600)
    write_report(_studied(), path, overwrite=True)
    assert path.stat().st_size > 1000 and (os.name == "nt" or path.stat().st_mode & 0o777 == 0o600)
    if name.endswith("json"):
        with pytest.raises(pc.InputError, match="may be a grid"):
            write_report(_studied(), path)
    else:
        write_report(_studied(), path)
    assert os.listdir(tmp_path) == [name]


def test_an_edited_workbook_is_kept(tmp_path):
    path = tmp_path / "report.xlsx"
    write_report(_studied(), path)
    openpyxl.load_workbook(path).save(path)
    with pytest.raises(pc.InputError, match="is not a report as"):
        check_report_path(path)


def test_an_input_is_never_replaced_under_any_name(tmp_path):
    grid = tmp_path / "grid.json"
    grid.write_text("mine")
    (tmp_path / "soft.json").symlink_to(grid)
    (tmp_path / "hard.json").hardlink_to(grid)
    for name in ("grid.json", "soft.json", "hard.json", f"../{tmp_path.name}/grid.json"):
        for inputs in (grid, iter(["zhao14", str(grid)])):
            with pytest.raises(pc.InputError, match="is an input"):
                write_report(_studied(), tmp_path / name, overwrite=True, inputs=inputs)
    assert grid.read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("report.pdf", "must end in"),
        ("missing/report.html", "no folder"),
        ("folder.html", "is a folder"),
        ("x" * 300 + ".html", "cannot be written"),
        ("nul\0.html", "cannot be written"),
    ],
)
def test_a_bad_path_is_refused_before_the_study(name, message, tmp_path):
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(pc.InputError, match=message):
        check_report_path(tmp_path / name, overwrite=True)
    assert check_report_path(str(tmp_path / "good.html")) == tmp_path / "good.html"
    assert os.listdir(tmp_path) == ["folder.html"]


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "No space left"), pc.InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failed_write_leaves_the_earlier_file(failure, raised, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    path = tmp_path / "net.json"
    path.write_text("mine")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_report(_studied(), path, overwrite=True)
    assert (os.listdir(tmp_path), path.read_text()) == (["net.json"], "mine")


@pytest.mark.parametrize("inputs", [None, [3]])
def test_inputs_must_be_paths(inputs, tmp_path):
    with pytest.raises(pc.InputError, match="path"):
        pc.write_report(case("zhao14"), tmp_path / "report.html", inputs=inputs)


def banners(net, tmp_path):
    """The look and the text of each box of a study."""
    write_report(net, tmp_path / "report.html")
    boxes = re.findall(r'<div class="box (\w+)">(.*?)</div>', (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)
    return [(look, Page(text).text) for look, text in boxes if look != "warnings"]


@pytest.mark.parametrize(
    ("limit_mw", "study", "reservations", "look"),
    [
        (200, pc.find_congestion, {}, "secure"),
        (200, pc.find_congestion, {"out_of_range": "See gen 0."}, "reserved"),
        (60, pc.find_congestion, {"out_of_range": "See gen 0."}, "insecure"),
        (200, pc.compare_markets, {"out_of_range": "See gen 0."}, "reserved"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no cost curves")
def test_the_banner_lists_reservations(tmp_path, no_plots, limit_mw, study, reservations, look):
    net = two_buses(limit_mw)
    net.gen["name"] = SCRIPT
    summary = dataclasses.replace(study(net), reservations=reservations)
    store(net, next(iter(records(net))), summary, {})
    ((shown, text),) = banners(net, tmp_path)
    assert shown == look
    assert (f"Out of range: See gen 0 ({SCRIPT})." in text) == bool(reservations)


def test_a_result_without_assessed_reservations_says_so(tmp_path, no_plots):
    pc.find_congestion(net := two_buses(200))
    record = json.loads(net.res_study.record[0])
    del record["reservations"]
    net.res_study.loc[0, "record"] = json.dumps(record)
    ((look, text),) = banners(net, tmp_path)
    assert look == "reserved" and "were not assessed" in text
    write_report(net, tmp_path / "report.xlsx")
    assert "were not assessed" in pd.read_excel(tmp_path / "report.xlsx").to_csv()


def test_findings_head_the_page_and_their_fixes_are_code(tmp_path, no_plots):
    net = two_buses()
    pp.create_load(net, pp.create_bus(net, 110.0), 7.0)
    with pytest.warns(pc.CongestionWarning):
        pc.find_congestion(net)
    net.load.loc[1, "p_mw"] = 8.0
    check = pc.check_net(net)
    with pytest.warns(pc.CongestionWarning, match="out of date"):
        assert banners(net, tmp_path) == [("reserved", "Check of the data: 4 findings | (unsupplied, no price)")]
    page = Page(tmp_path / "report.html")
    assert check.fixes["unsupplied"] in page.texts
    assert "Unsupplied units" not in page.texts  # that table is the stale study's


def test_steps_that_lose_load_are_shown():
    steps = pd.DataFrame({"step": [0, 1, 2], "secure": [True, True, False], "unsupplied_mw": [0.0, 7.0, 0.0]})
    view = VIEWS["res_series_step"]
    assert view.select(steps).step.tolist() == [1, 2]
    assert view.select(steps.drop(columns="unsupplied_mw")).step.tolist() == [2]
