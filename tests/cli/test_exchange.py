"""The command for the domain, and the flags of flow-based and NTC markets."""

from pathlib import Path

import pandapower as pp
import pytest

import pp_congestion as pc
from tests.cli.test_commands import cli  # noqa: F401
from tests.plotting.test_domain import chain

# ruff: noqa: F811


def write_chain(zones="ABC"):
    """C takes 100 MW through a line of 50, and makes the rest at 30 in place of 10 per MWh."""
    net = chain(zones)
    net.load.loc[2, "p_mw"] = 100.0
    pp.to_json(net, "chain.json")
    Path("day.csv").write_text("step,load.2.p_mw\n0,20\n1,100\n")


@pytest.mark.slow
def test_domain(cli):
    write_chain()
    done = cli("domain chain.json --frm 0.2 --min-ram none --shift-keys flat --threshold 0.1 --market --out d.json")
    assert done.code == 0 and "C: -40.00 to 40.00 MW" in done.out and "30.00 per MWh, imports 40.00 MW" in done.out
    net = pc.read_grid("d.json")
    assert "market (50.00, -10.00 MW)" in [t.get_text() for t in pc.plotting.plot_domain(net).get_legend().texts]
    assert "2 on 1 critical branch" in cli("domain chain.json --critical line:1 --base-case nodal").out


@pytest.mark.slow
@pytest.mark.parametrize("zones", ["ABC", (1.0, 2.0, 3.0), ("DE:LU", "B", "C")])
def test_ntc_names_zones_as_they_are_printed(cli, zones):
    write_chain(zones)
    a, b, c = (f"{zone:g}" if isinstance(zone, float) else zone for zone in zones)
    done = cli(f"market chain.json --pricing ntc --ntc {a}:{b}=80 --ntc {b}:{c}=25")
    assert done.code == 0 and f"zone {c} 30.00 per MWh, imports 25.00 MW" in done.out
    for ntc, text in ((f"{a}:X=1", "two different zones"), (f"{a}:{b}=1 {a}:{b}=2", "twice"), (f"{a}:{b}=-1", "ntc")):
        done = cli(f"market chain.json --pricing ntc --ntc {ntc}")
        assert done.code == 2 and text in done.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "designs"),
    [
        ("--min-ram 0.7", {"flow_based": 45}),
        ("--pricing flow_based", {"flow_based": 45}),
        ("--min-ram 1 none", {"flow_based: min_ram 1.0": 50, "flow_based: min_ram None": 45}),
        ("--frm 0.2 --ntc A:B=80 B:C=25", {"flow_based": 40, "ntc": 25}),
    ],
)
def test_compare(cli, flags, designs):
    write_chain()
    assert cli(f"market chain.json --compare --price-rule cost {flags} --out c.json").code == 0
    cost = pc.read_grid("c.json").res_market_comparison.set_index("design").generation_cost
    assert cost.iloc[3:].to_dict() == pytest.approx({name: 3200 - 20 * mw for name, mw in designs.items()})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "table"),
    [
        ("study chain.json", "res_market_zone"),
        ("bills chain.json", "res_market_zone"),
        ("market chain.json --profiles day.csv", "res_market_series_position"),
        ("series chain.json --profiles day.csv", "res_series_position"),
    ],
)
@pytest.mark.parametrize("flags", ["flow_based --frm 0.5 --min-ram 0.6", "ntc --ntc A:B=80 B:C=30"])
def test_every_command_with_a_market_takes_the_flags(cli, command, table, flags):
    write_chain()
    assert cli(f"{command} --zones zone --pricing {flags} --out r.json").code == 0
    assert pc.read_grid("r.json")[table].net_position_mw.iloc[-1] == pytest.approx(-30)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("market x --frm 0.1", "--frm needs --pricing flow_based or --compare"),
        ("study x --pricing zonal --min-ram none", "--min-ram needs --pricing flow_based"),
        ("series x --pricing flow_based --ntc A:B=1", "--ntc needs --pricing ntc"),
        ("market x --pricing ntc", "as in --ntc A:B=500"),
        ("market x --pricing ntc --ntc A=5", "such as A:B=500"),
        ("market x --pricing flow_based --min-ram 0.2 0.7", "only in the command market with --compare"),
        ("market x --compare --min-ram 0.2 70", "--min-ram, a share of the limit"),
        ("domain x --frm 10%", "not a share"),
        ("domain x --frm none", "not a share"),
        ("domain x --critical line:1 --threshold 0.1", "does not go with --critical"),
    ],
)
def test_refusals_come_before_the_grid_is_read(cli, line, text):
    done = cli(line)
    assert done.code == 2 and text in done.err
