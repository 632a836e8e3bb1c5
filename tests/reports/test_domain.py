"""The flow-based domain and the coupled markets in the page and the workbook."""

import pandas as pd
import pytest

import pp_congestion as pc
from tests.plotting.test_domain import chain, coupled
from tests.reports.test_remedies import page

pytestmark = [pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning"), pytest.mark.slow]


def test_domain_and_market(tmp_path):
    net = chain(("<b>", "=A1", "bus"))
    net.load.loc[2, "p_mw"], net.line["name"] = 100.0, ["west", "east"]
    text = page(coupled(net, min_ram=None, frm={("line", 1): 0.2}), tmp_path)
    for part in (
        "|Fmax (MW)|FRM (MW)|Fref (MW)|F0 (MW)|AMR (MW)|RAM (MW)|",
        "|line 1 (east)|1|=A1|bus|50.00|10.00|100.00|0.00|0.00|40.00|1.0000|",
        "|PTDF (&lt;b&gt;)|PTDF (=A1)|PTDF (bus)|",
        "|bus|-100.00|-40.00|40.00|",
        "|bus|30.00|-40.00|",
        "|min_ram|no floor|",
        "|frm|line 1: 20 % of the limit|",
        "Rows of the domain that bind",
    ):
        assert part in text
    assert "No plot" not in text and "A slice of the" in (tmp_path / "report.html").read_text("utf-8")
    pc.write_report(net, tmp_path / "report.xlsx")
    ptdf = pd.read_excel(tmp_path / "report.xlsx", sheet_name="res_domain_ptdf")
    assert (ptdf["ptdf_=A1"] - ptdf.ptdf_bus).tolist() == pytest.approx((ptdf.name == "east") * ptdf.direction)


@pytest.mark.parametrize("options", [{}, {"critical": []}])
def test_a_base_case_outside_the_domain_and_a_domain_without_rows_have_a_plot(tmp_path, options):
    net = chain("ABCD")
    net.load["p_mw"] = [0.0, 50.0, 45.0, 40.0]
    pc.flow_based_domain(net, **options)
    assert "No plot" not in page(net, tmp_path)


def test_ntc_for_a_snapshot_and_over_a_period(tmp_path):
    net, ntc = chain("AB"), {("A", "B"): 8, ("B", "A"): 0}
    profiles = {("load", "p_mw"): pd.DataFrame({1: [4.0, 10.0]})}
    pc.clear_market(net, pricing="ntc", ntc=ntc)
    pc.run_market_series(net, profiles, pricing="ntc", ntc=ntc, step_hours=0.5)
    pc.run_redispatch_series(net, profiles, pricing="ntc", ntc=ntc, step_hours=0.5)
    text = page(net, tmp_path)
    assert "|A|B|8.00|8.00|10.00|80.00|" in text and text.count("|ntc|A to B: 8 MW, B to A: 0 MW|") == 3
    assert text.count("|B|10.00|15.00|20.00|-8.00|-4.00|0.00|6.00|") == 2


def test_a_comparison_lists_every_floor(tmp_path):
    net = chain()
    pc.compare_markets(net, min_ram=[0.2, None])
    assert "|min_ram|20 % of the limit; no floor|" in page(net, tmp_path)
