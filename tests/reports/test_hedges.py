"""Contracts, rights and their auction on the page."""

import pytest

import pp_congestion as pc


@pytest.mark.slow
def test_each_study_of_hedges_shows_a_table_under_a_heading(tmp_path):
    net = pc.networks.zhao14_market()
    pc.create_cfd(net, 2, 50.0, 30.0)
    pc.create_ftr(net, 0, 2, 10.0)
    pc.create_flowgate_right(net, "line", 0, 5.0)
    pc.create_ftr_bid(net, 0, 2, 1000.0, 18.0)
    pc.run_ftr_auction(net)
    pc.clear_market(net)
    pc.settle_hedges(net)
    pc.write_report(net, tmp_path / "sold.html")
    page = (tmp_path / "sold.html").read_text("utf-8")
    payouts = [f"Payouts of the {kind}" for kind in ("contracts", "FTRs", "flowgate rights")]
    for heading in (*payouts, "Awards", "Limits that bind in the auction"):
        assert f"<h3>{heading}" in page

    net = pc.networks.zhao14_market()
    pc.create_ftr(net, 0, 2, 1000.0)
    pc.check_rights(net)
    pc.write_report(net, tmp_path / "oversold.html")
    assert "<h3>Overloads that the rights would cause" in (tmp_path / "oversold.html").read_text("utf-8")
