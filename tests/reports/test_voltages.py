"""Reports show the voltages of AC studies."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.reports import page as report_html
from tests.plotting.test_voltages import AC, feeder, run_series, studied, vm_pu
from tests.reports.test_write import SCRIPT, Page

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


def page_of(net, folder):
    pc.write_report(net, folder / "report.html")
    return Page(folder / "report.html")


def pictures(page):
    assert "No plot" not in page.text
    return [image["alt"] for image in page.all("img")]


def test_voltage_tables_have_titles_units_and_names(tmp_path, monkeypatch):
    monkeypatch.setattr(report_html, "figures", lambda report, study: [])
    net, high = studied(), vm_pu(4.0)[3]
    net.bus.loc[13, "name"] = SCRIPT
    pc.allocate_cost(net, generator_share=1.0)
    page = page_of(net, tmp_path)
    for text in (
        f"bus 13 ({SCRIPT}) at {high:.4f} p.u.",
        f"bus | voltage (p.u.) | limit (p.u.) | violation (p.u.) | 13 ({SCRIPT}) | {high:.4f} | 1.0400",
        "Voltage limits that were broken or now bind",
        "shadow price (per p.u. and hour)",
        "Cost of each voltage limit",
        "outside (h) | lower limit (p.u.) | upper limit (p.u.)",
    ):
        assert text in page.text
    assert not page.all("script")
    pc.write_report(net, tmp_path / "report.xlsx")
    sheets = pd.read_excel(tmp_path / "report.xlsx", sheet_name=None)
    assert sheets["res_congestion_bus"].set_index("bus").vm_pu[13] == pytest.approx(high)
    assert sheets["res_series_bus"].set_index("bus").bus_name[13] == SCRIPT
    assert set(sheets["res_allocation_voltage_detail"].limit_bus_name) == {SCRIPT}
    assert "shadow_price: per p.u. and hour" in sheets["summary"].to_csv()


@pytest.mark.slow
def test_reactive_power_is_named_as_an_action(tmp_path):
    net = feeder()
    pc.create_bid(net, "sgen", 0, "down", 1.0, p_mw=0.2, quantity="q_mvar")
    pc.run_redispatch(net, **AC)
    run_series(net, [1.0, 4.0])
    page = page_of(net, tmp_path)
    assert "sgen 0 | reactive power | 0.0000 | -0.2000" in page.text
    assert "sgen 0: reactive power | 13" in page.text
    assert pictures(page).count("Maps of the voltages before and after the redispatch") == 2


@pytest.mark.slow
def test_a_series_that_only_finds_voltages_shows_neither_moves_nor_empty_plots(tmp_path):
    net = feeder()
    run_series(net, [1.0, 4.0], find_only=True)
    page = page_of(net, tmp_path)
    assert pictures(page) == [
        "The range of the voltages over time",
        "The buses outside their band by day and time of day",
        "Map of the voltages",
        "The voltages by distance from the slack",
    ]
    assert "Series as scheduled: NOT secure" in page.text
    assert not [text for text in page.texts if "before (" in text or text.startswith(("Actions", "up (MW)"))]


@pytest.mark.slow
def test_a_net_of_format_version_1_is_reported_with_plots(tmp_path):
    net = pc.read_grid(Path(__file__).parents[1] / "data" / "saved_v1.json")
    assert pictures(page_of(net, tmp_path))
    pc.write_report(net, tmp_path / "report.xlsx")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "save"), [("net.json", pp.to_json), ("net.xlsx", pp.to_excel)])
@pytest.mark.parametrize("feed_in_mw", [1.0, 4.0])
def test_voltages_are_reported_after_a_round_trip(tmp_path, name, save, feed_in_mw):
    net = feeder()
    net.sgen["p_mw"] = feed_in_mw
    pc.find_congestion(net, **AC)
    pc.run_redispatch(net, **AC)
    run_series(net, [0.0, feed_in_mw])
    save(net, str(tmp_path / name))
    page = page_of(pc.read_grid(tmp_path / name), tmp_path)
    assert pictures(page).count("The voltages by distance from the slack") == 3
