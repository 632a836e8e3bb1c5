"""The oldest versions that are tested are those that are allowed, and their quirks reach no user's net."""

import configparser
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import pp_congestion as pc
from pp_congestion.market.zonal import has_zones
from tests.helpers import two_buses
from tests.spellings import every_element

ROOT = Path(__file__).parent.parent


def versions(text, operator):
    """``{name: version}`` from lines of requirements, each of which must have one clause with this operator."""
    found = {}
    for line in text.strip().splitlines():
        if not line.startswith("#"):
            requirement = Requirement(line)
            (found[requirement.name],) = (Version(c.version) for c in requirement.specifier if c.operator == operator)
    return found


def test_ci_pins_the_floor_of_every_required_dependency():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    floors = versions(setup["options"]["install_requires"], ">=")
    assert "pandapower" in floors
    assert versions((ROOT / ".ci" / "oldest.txt").read_text(encoding="utf-8"), "==") == floors


@pytest.mark.parametrize("blank", [None, ""])
def test_an_empty_zone_is_no_zone(blank):
    """``create_buses`` writes None in pandapower 3.5.6, and empty text in 3.4."""
    net = two_buses()
    net.bus["zone"] = blank
    with pytest.raises(pc.InputError, match="holds no zones"):
        pc.decompose_flows(net)
    net.bus["zone"] = ["north", blank]
    assert not has_zones(net)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
def test_a_tap_table_does_not_overwrite_the_transformer():
    """The power flow of pandapower 3.4 writes the table's ``vk_percent`` into ``net.trafo``."""
    net = every_element()
    net.trafo["vk_percent"] = 12.0
    assert pc.find_congestion(net).confirmed
    assert set(net.trafo.vk_percent) == {12.0}


@pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")
def test_a_matpower_transformer_that_is_off_stays_off(tmp_path):
    """``from_ppc`` of pandapower 3.4 puts every transformer in service."""
    text = """mpc.version = '2'; mpc.baseMVA = 100;
    mpc.bus = [1 3 0 0 0 0 1 1 0 220 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 110 1 1.1 0.9];
    mpc.gen = [1 50 0 99 -99 1 100 1 99 0];
    mpc.branch = [1 2 0 0.1 0 80 0 0 1.02 0 1 -360 360; 1 2 0 0.1 0 80 0 0 1.02 0 0 -360 360];
    """
    (tmp_path / "two.m").write_text(text, encoding="utf-8")
    assert pc.read_grid(tmp_path / "two.m").trafo.in_service.tolist() == [True, False]
