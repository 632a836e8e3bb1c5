"""The planning studies in the page, the workbook and the saved net."""

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.planning_nets import ranked, star, star_profiles
from tests.reports.test_remedies import page

pytestmark = [pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning"), pytest.mark.slow]


def sheet(path, name):
    rows = list(openpyxl.load_workbook(path)[name].iter_rows())
    assert not any(cell.data_type == "f" for row in rows for cell in row)
    return {column[0].value: [cell.value for cell in column[1:]] for column in zip(*rows, strict=True)}


@pytest.mark.parametrize("loses_inf", [False, True])
def test_no_limit_is_not_a_dead_bus(tmp_path, loses_inf):
    net = star()
    pc.find_hosting_capacity(net, profiles=star_profiles(), shape=[1.0, 0.5], curtailment=0.1)
    pc.fit_applications(net, pd.DataFrame({"bus": [0, 1, 3], "p_mw": 70.0, "name": ["=A1", "<i>b</i>", None]}))
    net = pp.from_json_string(pp.to_json(net)) if loses_inf else net
    text = page(net, tmp_path)
    assert "|0|no limit|unlimited|no limit|" in text and "|3|dead|" in text and "No plot" not in text
    assert text.index("|2|0.00|line 1 (Way 2)|") < text.index(f"|1|{50 / 0.85:.2f}|line 0 (Way 1)|")
    assert "|=A1|0|sgen|70.00|no limit|70.00|whole|" in text and "|&lt;i&gt;b&lt;/i&gt;|1|sgen|70.00|50.00|" in text
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 2

    pc.write_report(net, path := tmp_path / "report.xlsx")
    table = sheet(path, "res_hosting_capacity")
    assert table["bus"] == [0, 1, 2, 3] and table["firm_p_mw"] == ["no limit", pytest.approx(50), 0, None]
    assert sheet(path, "res_application")["alone_mw"] == ["no limit", pytest.approx(50), None]
    curve = sheet(path, "res_hosting_curve")["p_mw"]
    assert (curve[0], curve[-1]) == ("no limit", None)
    if not loses_inf:
        pc.write_report(net, tmp_path / "net.json")
        np.testing.assert_allclose(
            pc.read_grid(tmp_path / "net.json").res_hosting_capacity.firm_p_mw, [np.inf, 50, 0, np.nan]
        )


def test_reinforcements(tmp_path):
    net = ranked()
    text = page(net, tmp_path)
    assert "|0|=1+1 &lt;b&gt;$x$&lt;/b&gt;|yes|line 1|1,000,000.00|2,000.00|7,760,000.00|" in text
    assert "|3|more wind|no|sgen 0|0.00|-2,000.00|" in text and "No plot" not in text
    assert "With the chosen reinforcements: secure" in text and "Net benefit: 7,760,000.00 a year" in text
    pc.write_report(net, path := tmp_path / "report.xlsx")
    table = sheet(path, "res_reinforcement")
    assert table["name"][0] == "=1+1 <b>$x$</b>" and table["changes"][2] == '{"in_service": true}'
    pc.write_report(net, tmp_path / "net.json")
    loaded = pc.read_grid(tmp_path / "net.json")
    assert pc.apply_reinforcements(loaded).tolist() == [0] and loaded.line.max_p_mw[1] == 20
