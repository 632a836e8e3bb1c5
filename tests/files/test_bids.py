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
    with pytest.warns(pc.CongestionWarning, match=r"not read: 'Size'.*no column 'p_mw'"):
        pc.read_bids(two_buses(), write("et,element,direction,price,Size\ngen,0,up,9,500"))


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


def test_a_quantity_in_words_says_what_is_bid(write):
    net = two_buses()
    rows = "load;0;down;9;2,5; Q_Mvar\ngen;0;up;400;0,02;voltage\ngen;0;up;20;;\ngen;0;up;30;7;n/a\ngen;0;down;1;;MW"
    pc.read_bids(net, write(f"et;element;direction;price;volume;Quantity\n{rows}"))
    assert net.redispatch_bid.quantity.tolist() == ["q_mvar", "vm_pu", "p_mw", "p_mw", "p_mw"]
    np.testing.assert_equal(net.redispatch_bid.p_mw.values, [2.5, 0.02, np.nan, 7, np.nan])


@pytest.mark.parametrize("header", ["quantity", "Quantity (MW)"])
@pytest.mark.parametrize(("cell", "size"), [("2,5", 2.5), ("", np.nan)])
def test_a_quantity_in_numbers_is_the_size(write, header, cell, size):
    net = two_buses()
    with pytest.warns(pc.CongestionWarning, match=r"these columns are not read: 'note'\.$"):
        pc.read_bids(net, write(f"et;element;direction;price;{header};note\ngen;0;up;9;{cell};x\ngen;0;up;10;NaN;y"))
    np.testing.assert_equal(net.redispatch_bid.p_mw.values, [size, np.nan])
    assert "quantity" not in net.redispatch_bid


@pytest.mark.parametrize("name", ["bids.csv", "bids.xlsx"])
def test_a_saved_table_with_quantities_comes_back(tmp_path, name):
    net = two_buses()
    pc.create_bids(net, ["gen", "gen", "load"], [0] * 3, "up", 1.0, p_mw=0.05, quantity=["p_mw", "vm_pu", "q_mvar"])
    saved = net.pop("redispatch_bid")
    (saved.to_csv if name.endswith("csv") else saved.to_excel)(tmp_path / name)
    pc.read_bids(net, tmp_path / name)
    pd.testing.assert_frame_equal(net.redispatch_bid, saved, check_like=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("quantity\nload,0,up,1,5\nload,0,up,1,q_mvar", "row 2, 3, column 'quantity': is ambiguous: '5' is a size"),
        ("quantity,mw\nload,0,up,1,5,5", "row 2, column 'quantity': holds numbers, so it and another column both"),
        ("quantity\nload,0,up,1,qmva", "row 2, column 'quantity': 'qmva' is not a number, nor one of p_mw, q_mvar"),
        ("quantity\nload,0,up,1,vm_pu", "row 2, column 'et': must be gen or ext_grid to bid vm_pu"),
    ],
)
def test_an_unclear_quantity_is_refused(write, text, message):
    with pytest.raises(pc.InputError, match=message):
        pc.read_bids(two_buses(), write(f"et,element,direction,price,{text}"))


def test_reactive_power_under_a_header_of_its_own_is_reported(write):
    with pytest.warns(pc.CongestionWarning, match="not read: 'q_mvar'.*column 'quantity'"):
        pc.read_bids(two_buses(), write("et,element,direction,price,p_mw,q_mvar\nload,0,up,9,,5"))


def test_a_day_beside_the_prices_does_not_settle_their_decimal_mark(write):
    net, text = two_buses(), "Tag;Type;Element;Direction;Price;MW\n15.03;gen;0;up;1.500;"
    with pytest.raises(pc.InputError, match=r"row 2, column 'Price': '1\.500' may mean 1\.5 or 1500"):
        pc.read_bids(net, write(text + "10"))
    with pytest.warns(pc.CongestionWarning, match="not read: 'Tag'"):
        pc.read_bids(net, write(text + "2,5"))
    assert net.redispatch_bid.price.tolist() == [1500]


def test_a_header_that_says_index_is_obeyed(write):
    net = case("zhao14")
    net.load["name"] = net.load.index + 1
    rows = pc.read_bids(net, write("et,element index,direction,price\nload,1,down,9"))
    assert net.redispatch_bid.element[rows].tolist() == [1]
