"""Bids from files."""

import copy

import numpy as np
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import assert_untouched, case, two_buses

HEADER = "et,element,direction,price,p_mw\n"


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "bids.csv").write_text(text, "utf-8")
        return tmp_path / "bids.csv"

    return write


def test_bids_from_a_file_price_the_redispatch(write):
    net = two_buses()
    net.gen["name"] = "Süd"
    text = (
        "Bids for Monday\n\nType;Unit;Direction;Price (€/MWh);MW\nGen;süd;UP;20,5;10\ngen;0;up;50;\nExt grid;0;down;-5;"
    )
    assert pc.read_bids(net, write(text)).tolist() == [0, 1, 2]
    assert pc.run_redispatch(net).cost == pytest.approx(10 * 20.5 + 30 * 50 - 40 * 5)


@pytest.mark.parametrize("name", ["bids.csv", "bids.xlsx"])
def test_a_saved_table_comes_back(tmp_path, name):
    net = case("zhao14")
    saved = net.pop("redispatch_bid")
    (saved.to_csv if name.endswith("csv") else saved.to_excel)(tmp_path / name)
    pc.read_bids(net, tmp_path / name)
    pd.testing.assert_frame_equal(net.redispatch_bid, saved, check_like=True)


def test_a_name_column_holds_names_even_if_they_are_numbers(write):
    net = case("zhao14")
    net.load["name"] = net.load.index + 1
    rows = pc.read_bids(net, write("et,name,direction,price\nload,1,down,9"))
    assert net.redispatch_bid.element[rows].tolist() == [0]
    assert np.isnan(net.redispatch_bid.p_mw[rows]).all()


def test_bids_are_added_or_replace(write):
    net, path = case("zhao14"), write(HEADER + "load,0,down,9,\n")
    own = len(net.redispatch_bid)
    assert pc.read_bids(net, path).tolist() == [own]
    with pytest.warns(pc.CongestionWarning, match="has them twice; replace=True"):
        pc.read_bids(net, path)
    assert len(net.redispatch_bid) == own + 2
    assert pc.read_bids(net, path, replace=True).tolist() == net.redispatch_bid.index.tolist() == [0]


def test_a_size_under_an_unknown_header_is_reported(write):
    with pytest.warns(pc.CongestionWarning, match=r"no column 'p_mw'.*Not read: 'P \(kW\)'"):
        pc.read_bids(two_buses(), write("et,element,direction,price,P (kW)\ngen,0,up,9,500"))


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("line,0,up,1,", "'et': 'line' is not one of"),
        ("gen,99,up,1,", "'element': '99' is not the index or name of any gen"),
        ("gen,,up,1,", "'element': is empty"),
        ("gen,0,left,1,", "'direction': 'left' is not one of up, down, both"),
        ("gen,0,up,,", "'price': has no value"),
        ("gen,0,up,1,-5", "'p_mw': must not be negative"),
        ("trafo,0,up,1,5", "'p_mw': must be NaN"),
    ],
)
def test_a_bad_row_is_named_and_changes_nothing(write, row, message, replace):
    net = case("zhao14")
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=rf"bids\.csv, row 4, column {message}"):
        pc.read_bids(net, write(f"{HEADER}load,0,down,9,1\n\n{row}\n"), replace=replace)
    assert_untouched(net, before)
