"""Reports of markets over a period, of storage and of ramps."""

import re

import openpyxl
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.reports import content
from tests.period.nets import two_bus
from tests.plotting.test_period import battery_case, cleared
from tests.reports.test_write import no_plots  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:Controllable units without")


def page_of(net, tmp_path):
    pc.write_report(net, tmp_path / "r.html")
    return (tmp_path / "r.html").read_text("utf-8")


def rows_under(page, title):
    """The first table below a heading, as a dict for each row."""
    table = page.split(f"<h3>{title} <span")[1].split("</table>")[0]
    header, *rows = (re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t[hd]>", row) for row in table.split("<tr>")[1:])
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.usefixtures("no_plots")
def test_the_page_sums_up_each_storage(tmp_path):
    page = page_of(cleared(), tmp_path)
    figures = {"charged": 60, "discharged": 60, "lowest": 10, "highest": 70, "final": 10, "capacity": 100}
    expected = {f"{name} (MWh)": f"{value:.2f}" for name, value in figures.items()}
    assert rows_under(page, "Storage") == [{"element": "storage 0 (&lt;b&gt;cell&lt;/b&gt;)"} | expected]
    assert [row["cost (per hour)"] for row in rows_under(page, "Steps")] == ["700.00", "900.00", "1,500.00", "1,000.00"]
    coal = next(row for row in rows_under(page, "Energy and money by type") if row["type"] == "coal")
    assert coal["cost (over the period)"] == "3,600.00" and "by zone <span" not in page


@pytest.mark.slow
def test_the_page_has_the_plots_and_the_ramps(tmp_path):
    net, profiles = two_bus((60, 80, 140, 120), ramp=200)
    pc.run_market_series(net, profiles, step_hours=0.5)
    pc.run_redispatch_series(net, profiles, step_hours=0.5, pricing="uniform", price_rule="cost")
    page = page_of(net, tmp_path)
    assert page.count('alt="The energy in storage') == 2 and 'alt="The dispatch by' in page and "No plot" not in page
    assert rows_under(page, "Units with a ramp")[0]["ramp up (MW per h)"] == "200.00"


@pytest.mark.usefixtures("no_plots")
def test_the_steepest_changes_are_per_hour(tmp_path):
    net, profiles = two_bus((60, 140, 90), ramp=200, storage=False)  # the line holds the gen to 60, 100 and 90 MW
    pc.run_redispatch_series(net, profiles, step_hours=0.5, pricing="uniform", price_rule="cost", max_confirmed=0)
    (row,) = rows_under(page_of(net, tmp_path), "Units with a ramp")
    assert (row["steepest rise (MW per h)"], row["steepest fall (MW per h)"]) == ("80.00", "20.00")
    assert row["moved (MWh)"] == "20.00"


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_only_the_json_has_the_longest_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "MAX_STEPWISE_ROWS", 7)
    net, profiles = battery_case()
    hours = pd.date_range("2030-01-01", periods=4, freq="h")
    pc.run_market_series(net, {key: frame.set_axis(hours) for key, frame in profiles.items()})
    with pytest.warns(pc.CongestionWarning, match="leaves out res_market_series_"):
        pc.write_report(net, tmp_path / "r.xlsx")
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    ((notice,),) = book["res_market_series_price"].values
    assert "8 rows" in notice and ("warning", notice) in book["summary"].values
    first = (0, "2030-01-01T00:00:00", "storage", 0, "<b>cell</b>", pytest.approx(30), pytest.approx(40))
    assert list(book["res_market_series_storage"].values)[1][:7] == first
    pc.write_report(net, tmp_path / "r.json")
    again = pc.read_grid(tmp_path / "r.json")
    pd.testing.assert_frame_equal(again.res_market_series_price, net.res_market_series_price)
    assert rows_under(page_of(again, tmp_path), "Storage")[0]["charged (MWh)"] == "60.00"
