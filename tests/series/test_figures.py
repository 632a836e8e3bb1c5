"""The figures of a series that get quoted: moves by type and zone, bills per MWh, and its notes."""

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.study.summary import condensed
from tests.helpers import case, slow


def exporter(near_mw=(), far_mw=(), local_mw=0.0):
    """A slack, a line of 50 MW, and 100 MW of wind behind it. Loads and some solar power may sit at either end."""
    net = case("empty")
    near, far = pp.create_buses(net, 2, 110.0, zone=["town", "coast"])
    pp.create_ext_grid(net, near)
    pp.create_sgen(net, far, 100.0, type="wind")
    for bus, p_mw in [(near, p) for p in near_mw] + [(far, p) for p in far_mw]:
        pp.create_load(net, bus, p_mw)
    pp.create_line(net, near, far, 10.0, "149-AL1/24-ST1A 110.0")
    net.line["max_p_mw"] = 50.0
    pc.create_curtailment_bids(net, price=60.0, balancing_price=40.0)
    if local_mw:
        pp.create_sgen(net, near, local_mw, type="solar")
    return net


def wind(*p_mw):
    return {("sgen", "p_mw"): pd.DataFrame({0: p_mw}, dtype=float)}


def test_energy_payments_and_rates_by_hand():
    net = exporter([150.0, 50.0, 0.0])
    net.redispatch_bid.loc[net.redispatch_bid.et == "sgen", "price"] = -10.0
    summary = pc.run_redispatch_series(net, wind(100, 70, 20), step_hours=0.5)  # 25 + 10 MWh too much
    columns = ["up_mwh", "down_mwh", "n_units_moved", "paid", "refunded", "cost"]
    for table in (net.res_series_type, net.res_series_zone[::-1]):
        assert table[columns].values.ravel() == pytest.approx([35, 0, 1, 1400, 0, 1400, 0, 35, 1, 0, 350, -350])
    assert net.res_series_allocation.cost_per_mwh.values == pytest.approx([3.5, 3.5, float("nan")], nan_ok=True)
    lines = dict(summary.lines())
    assert (lines["turned down"], lines["up by zone"]) == ("wind: 35.00 MWh", "town: 35.00 MWh")
    assert lines["bills per MWh"] == "3.50 for all loads" and "curtailed" not in lines  # 1,050 over 300 MWh


def test_zones_of_find_zones_are_used():
    net = exporter([200.0])
    pc.find_zones(net, flowgates=[("line", 0)])
    assert "zones of find_zones" in dict(pc.run_redispatch_series(net, wind(100)).lines())["down by zone"]


@pytest.mark.parametrize("options", [{}, slow({"flow": "ac"}), slow({"allocation": "zbus", "zbus_shunts": False})])
def test_loads_without_an_effect_inflate_nothing(options):
    net = exporter(far_mw=[1.0, 2.0])
    net.line["max_i_ka"] = 0.26
    summary = pc.run_redispatch_series(net, wind(100, 110), **options)
    assert net.res_series_allocation.share.tolist() == pytest.approx([1 / 3, 2 / 3])
    (note,) = [note for note in summary.notes if "pro rata" in note]
    assert note.startswith("In 2 steps, with 100 %") and "inflat" not in note
    assert note.endswith("This grid suits generator_share=1, which charges the feed-in.")


@pytest.mark.parametrize("series", [False, True])
def test_inflated_bills_name_what_suits(series):
    def run(**options):
        if series:
            return pc.run_redispatch_series(net, wind(100), **options), net.res_series_allocation
        return pc.allocate_cost(net, **options), net.res_allocation

    # The wind is 2/3 of all generation, so the loads cause 14 and -13 of the line's 61 MW, and the rest is exported.
    net = exporter([21.0], [39.0], local_mw=50.0)
    pc.run_redispatch(net)
    with pytest.warns(
        pc.CongestionWarning, match=r"27.0 times \w+ cost. This grid suits generator_share=1, [\w -]+\.$"
    ):
        run()
    summary, bills = run(generator_share=1)
    assert bills.cost.abs().sum() < 10 * 1100 and not any("suits" in note for note in summary.notes)


def test_one_cheap_inflated_step_does_not_inflate_the_period():
    net = exporter([21.0], [39.0], local_mw=50.0)
    profiles = wind(100, 300) | {("load", "p_mw"): pd.DataFrame({0: [21.0, 400.0]})}
    assert not any("inflat" in note for note in pc.run_redispatch_series(net, profiles).notes)


def test_a_grid_without_loads_gets_its_report(tmp_path):
    net = exporter()
    with pytest.warns(pc.CongestionWarning, match="nobody to charge.*generator_share=1"):
        summary = pc.run_redispatch_series(net, wind(100, 60))
    assert summary.unallocated == summary.total_cost == pytest.approx(6000)
    pc.write_report(net, tmp_path / "farm.xlsx")
    assert "not allocated" in pd.read_excel(tmp_path / "farm.xlsx").iloc[:, 0].tolist()
    assert pc.run_redispatch_series(net, wind(100, 60), generator_share=1).rates == "37.50 for all generators"


def test_a_negative_cost_is_handed_out_with_a_note():
    net = exporter([150.0, 50.0])
    net.redispatch_bid.loc[net.redispatch_bid.et == "sgen", ["price", "selection_price"]] = -60.0, 1.0
    assert any("hand out a gain" in note for note in pc.run_redispatch_series(net, wind(100)).notes)
    pc.run_redispatch(net)
    summary = pc.allocate_cost(net)
    assert summary.largest[0] == ("load", 0, pytest.approx(-750)) and summary.max_cost_per_mwh == pytest.approx(-5)
    assert any("hand out a gain" in note for note in summary.notes)


def test_notes_of_one_kind_are_counted():
    notes = ["It is 0 for 1 unit: gen 3.", "No slack.", "It is 0 for 1,200 units: sgen 1, gen 2 and 1198 more."]
    assert condensed([*notes, "No slack.", "No load."]) == [
        "It is 0 for 1 unit: gen 3. (The first of 2 such notes, which differ in elements or figures.)",
        "No slack.",
        "No load.",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("block_size", [2, 20])
def test_a_series_gives_a_note_once_whatever_its_blocks(block_size):
    net = exporter([200.0])
    for index in pp.create_sgens(net, [0] * 12, 1.0):
        pc.create_bid(net, "sgen", index, "down", 5.0)
    off = pd.DataFrame([[step != k for k in range(12)] for step in range(12)], columns=range(1, 13))
    tap = {("line", "length_km"): pd.DataFrame({0: range(1, 13)}, dtype=float), ("sgen", "in_service"): off}
    (note,) = [note for note in pc.run_redispatch_series(net, tap, block_size=block_size).notes if "not used" in note]
    assert "The first of 12 such notes" in note
