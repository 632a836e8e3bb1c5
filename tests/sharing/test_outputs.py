"""The plot, the reports and the command."""

from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pp_congestion as pc
from tests.cli.test_commands import cli  # noqa: F401
from tests.sharing.cases import CASES, ring6

# ruff: noqa: F811

BILLS = CASES["ring6"]["sharing_intact"]["zone_cost_by_least_cost"]


@pytest.mark.parametrize("max_rows", [12, 2])
def test_the_bars_are_the_bills(max_rows):
    net = ring6()
    pc.run_redispatch(net)
    with pytest.raises(pc.StaleResultError, match="allocate_cost_to_zones"):
        pc.plotting.plot_zone_bills(net)
    pc.allocate_cost_to_zones(net)
    ax = pc.plotting.plot_zone_bills(net, max_rows=max_rows, ax=Figure().subplots())
    widths = pd.DataFrame([bars.datavalues for bars in ax.containers]).sum()
    found = dict(zip((label.get_text() for label in ax.get_yticklabels()), widths, strict=True))
    assert found == pytest.approx(BILLS if max_rows > 2 else {"A": BILLS["A"], "2 others": BILLS["B"] + BILLS["C"]})


@pytest.mark.slow
def test_reports_hold_the_bills_and_keep_a_zones_name_as_text(tmp_path):
    net = ring6()
    net.bus["zone"] = net.bus.zone.replace({"A": "=1+1", "B": "<b>$B$</b>"})
    pc.run_redispatch(net)
    pc.allocate_cost_to_zones(net)
    for suffix in ("html", "xlsx", "json"):
        pc.write_report(net, tmp_path / f"bills.{suffix}")
    page = (tmp_path / "bills.html").read_text(encoding="utf-8")
    assert "11,538.26" in page and "stacked by kind of flow" in page and "<b>$B$" not in page
    sheet = pd.read_excel(tmp_path / "bills.xlsx", "res_allocation_zone").set_index("zone")
    assert sheet.cost["=1+1"] == pytest.approx(BILLS["A"])
    saved = pc.read_grid(tmp_path / "bills.json")
    pc.plotting.plot_zone_bills(saved, ax=Figure().subplots())
    assert pc.allocate_cost_to_zones(saved).bills["C"] == pytest.approx(BILLS["C"])
    saved.bus.loc[0, "zone"] = "C"
    with pytest.raises(pc.StaleResultError, match="zone"):
        pc.plotting.plot_zone_bills(saved)


@pytest.mark.slow
def test_the_command_goes_from_a_schedule_or_a_market_to_the_bills(cli):
    pp.to_json(ring6(), "ring.json")
    done = cli("bills ring.json --zones zone --out bills.json")
    assert done.code == 0 and "A: 11,538.26; B: 4,699.03; C: 3,012.70" in done.out
    assert pc.read_grid("bills.json").res_allocation_zone.cost.tolist() == pytest.approx(list(BILLS.values()))
    assert "A: 19,285.26" in cli("bills ring.json --outage line:1 --split shadow_price").out
    assert "no cost to share" in cli("bills ring.json --pricing nodal").out
    assert cli("zones ring.json --max-zones 3 --out zones.json").code == 0
    assert cli("bills zones.json --pricing uniform --out found.html").code == 0
    assert "Each zone&#x27;s bill" in Path("found.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [("", "one zone"), ("--loop-threshold 10", "--loop-threshold"), ("--find-only", "no cost"), ("--zones x", "'x'")],
)
def test_the_command_refuses_before_it_solves(cli, flags, message):
    done = cli(f"bills case14 {flags}")
    assert done.code == 2 and message in done.err and "Redispatch" not in done.out
