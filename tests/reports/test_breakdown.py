"""The moves by type and zone in plots and reports, and notes that several studies share."""

import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.plotting.style import detached_figures
from pp_congestion.reports.content import collect
from tests.series.test_figures import exporter, wind


@pytest.fixture
def net():
    net = exporter([200.0])
    net.sgen["type"] = "<b>$wind$"
    net.bus.loc[0, "zone"] = None
    pc.run_redispatch_series(net, wind(100, 70))
    return net


def test_bars_are_the_energies_and_payments(net):
    with detached_figures():
        moves = pc.plotting.plot_breakdown(net, "zone")
        paid = pc.plotting.plot_breakdown(net, payments=True, max_rows=1)
    names = [label.get_text() for label in moves.get_yticklabels()]
    down, up = ({name: bar.get_width() for name, bar in zip(names, bars, strict=True)} for bars in moves.containers)
    assert (down, up) == (pytest.approx({"coast": -70, "no zone": 0}), pytest.approx({"coast": 0, "no zone": 70}))
    assert [bar.get_width() for bar in paid.patches] == pytest.approx([7000])


def test_a_series_that_only_finds_has_no_chart(net):
    pc.run_redispatch_series(net, wind(100), find_only=True)
    with pytest.raises(pc.StaleResultError, match="no moves by type"):
        pc.plotting.plot_breakdown(net)


@pytest.mark.slow
def test_page_and_workbook(net, tmp_path):
    for name in ("r.html", "r.xlsx"):
        pc.write_report(net, tmp_path / name, notes="Prices are <assumed>.")
    page = (tmp_path / "r.html").read_text("utf-8")
    for text in ('alt="The moves and payments by zone"', "<td>no zone</td>", "&lt;b&gt;$wind$", "&lt;assumed&gt;"):
        assert text in page
    assert pd.read_excel(tmp_path / "r.xlsx", "res_series_type").down_mwh.tolist() == pytest.approx([0, 70])


@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
def test_a_note_of_several_studies_is_given_once():
    net = exporter([200.0])
    pc.create_bid(net, "load", 0, "down", 0.0, p_mw=1.0)
    pc.run_redispatch(net)
    pc.run_redispatch_series(net, wind(100))
    (note,) = [text for text in collect(net, None).warnings if "moves are free" in text]
    assert note.startswith("In 2 studies (Redispatch, Redispatch series): ")
