"""The playbook and the switching in the page, the workbook and the saved net."""

import re

import pandas as pd
import pytest

import pp_congestion as pc
from tests.plotting.test_remedies import ring
from tests.redispatch.remedy_cases import remedy_case

pytestmark = [pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning"), pytest.mark.slow]


def page(net, tmp_path):
    """The page's text, with a bar between its cells."""
    pc.write_report(net, tmp_path / "report.html")
    return re.sub(r"(<[^>]*>\s*)+", "|", (tmp_path / "report.html").read_text(encoding="utf-8"))


def test_switching(tmp_path):
    """Without the two actions, 2 MW are shed at 1,000 and the slack falls by as much at 1."""
    net, options = ring(True)
    net.switch["name"] = ["<b>west</b>", "=east"]
    pc.run_redispatch(net, **options, switching_price=5)
    text = page(net, tmp_path)
    assert "|element|action|cost (per hour)|" in text and "|switch 0 (&lt;b&gt;west&lt;/b&gt;)|open|5.00|" in text
    assert "|switch 1 (=east)|close|5.00|" in text and "What each further switching action saves" in text
    assert "|10.00|1,992.00|yes|" in text and "No plot" not in text and "outage_probability" not in text
    pc.write_report(net, tmp_path / "report.xlsx")
    sheets = pd.read_excel(tmp_path / "report.xlsx", sheet_name=None, header=None)
    assert sheets["res_redispatch_switching"][2].tolist() == ["name", "<b>west</b>", "=east"]
    assert "saving: per hour" in sheets["summary"].set_index(0)[1]["res_redispatch_saving"]


def test_playbook(tmp_path):
    """The import falls from 120 to 100 MW after each outage."""
    net, options = remedy_case("curative_triangle")
    pc.run_redispatch(net, **options, curative=True, outage_probability=[0.01, 0.02, 0.03])
    text = page(net, tmp_path)
    assert "|line 0|ext_grid 0|120.00|-20.00|100.00|" in text and "cost (per hour, if the outage happens)" in text
    assert "|100.00|permanent, after curative moves|" in text and "|130.00|temporary|" in text
    assert "line 0: 0.01, line 1: 0.02" in text and "|applied|" not in text and "No plot" not in text


def test_series(tmp_path):
    net, options = ring(False)
    times = pd.date_range("2030-01-01", periods=3, freq="30min")
    profiles = {("load", "p_mw"): pd.DataFrame({1: [0.5, 3.0, 3.0]}, times)}
    pc.run_redispatch_series(net, profiles, **options, step_hours=0.5, switching_price=5)
    text = page(net, tmp_path)
    assert "|element|action|switched (h)|first step|last step|line 1|open|1.00|1|2|line 2|close|1.00|1|2|" in text
    pc.write_report(net, tmp_path / "report.xlsx")
    sheet = pd.read_excel(tmp_path / "report.xlsx", "res_series_switching")
    assert pd.to_datetime(sheet.time).tolist() == times[[1, 1, 2, 2]].tolist()
