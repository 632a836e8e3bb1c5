"""A unit that a file states is converted or refused, in every reader."""

import openpyxl
import pytest

import pp_congestion as pc
from tests.helpers import two_buses

pytestmark = pytest.mark.filterwarnings("error::pp_congestion.CongestionWarning")


@pytest.fixture(scope="module")
def net():
    return two_buses()


@pytest.fixture
def bid(net, tmp_path):
    def read(header, row="gen,0,up,45,9", name="bids.csv", title=""):
        (tmp_path / name).write_text(f"{title}Type,Element,Direction,{header}\n{row}\n", "utf-8")
        pc.read_bids(net, tmp_path / name, replace=True)
        return net.redispatch_bid[["price", "p_mw"]].iloc[0].tolist()

    return read


@pytest.mark.parametrize(
    ("header", "values"),
    [
        *(
            (f"Price,{size}", [45, 0.009])
            for size in ("kW", "P (kW)", "p_kw", "Volume in kW", "Quantity / KW", "P \uff08k W\uff09")
        ),
        ("Price,P [W]", [45, 0.000009]),
        ("Price (EUR),Volume (GW)", [45, 9000]),
        ("Price (ct/kWh),MW", [450, 9]),
        ("price_eur_per_kwh,MW", [45000, 9]),
        ("Price [PLN/MWh],MW", [45, 9]),
        ("Price,Quantity\n,,,EUR,MW", [45, 9]),
        ("Price,Quantity\n,,,EUR/MWh,kW", [45, 0.009]),
        ("Price,Volume (kW)\n-,-,-,(€/kWh),(kW)", [45000, 0.009]),
    ],
)
def test_headers_and_rows_of_units(bid, header, values):
    assert bid(header) == values


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ({"name": "bids_kw.csv"}, [45, 0.009]),
        ({"name": "bids_2024_kW.csv"}, [45, 0.009]),
        ({"name": "bids (KW).csv"}, [45, 0.009]),
        ({"name": "Gebote KW 12.csv"}, [45, 9]),
        ({"name": "gebote_kw12.csv"}, [45, 9]),
        ({"title": "Prices in ct/kWh and sizes in kW\n"}, [450, 0.009]),
        ({"title": "Prices in EUR/MWh for the 110 kV grid with 10 % more load\n"}, [45, 9]),
    ],
)
def test_titles_and_names(bid, where, values):
    assert bid("Price,Volume", **where) == values


@pytest.mark.parametrize("name", ["500 kW plants.csv", "KW Nord.csv"])
def test_a_unit_that_is_only_mentioned_is_reported(bid, name):
    with pytest.warns(pc.CongestionWarning, match="mentions '[kK]W', but 'Volume' was read in MW"):
        assert bid("Price,Volume", name=name) == [45, 9]
    assert bid("Price,MW", name=name) == [45, 9]


@pytest.mark.parametrize(
    ("header", "where", "message"),
    [
        ("Price,Volume (MWh)", {}, r"column 'Volume \(MWh\)': is in 'MWh', which is not converted to MW"),
        ("Price,Volume (MVA)", {}, "is in 'MVA'"),
        ("Price,Volume (hp)", {}, "is in 'hp'"),
        ("Price,Volume\n,,,EUR,hp", {}, "is in 'hp'"),
        ("Price (EUR/MW),MW", {}, "is in 'EUR/MW', which is not converted to EUR/MWh"),
        ("Price (ct),MW", {}, "is in 'ct'"),
        ("Price,MW\n,,,EUR,kW", {}, "is said to be in 'MW' and in 'kW'"),
        ("Price,p_mw", {"title": "All in kW\n"}, "is said to be in 'mw' and in 'kW'"),
        ("Price,Volume", {"name": "bids_kvar.csv"}, "by the title or the name of its sheet or file, in 'kvar'"),
        ("Price,Volume,UoM", {"row": "gen,0,up,45,9,kW"}, "row 2, column 'UoM': 'kW' is a unit for one row"),
        ("Price,kW,Quantity", {"row": "load,0,up,45,9,Q"}, "is in 'kW', which is not converted to Mvar"),
        ("Price,Volume (GW)", {"row": "gen,0,up,45,1e308"}, "is too large"),
    ],
)
def test_refused(bid, header, where, message):
    with pytest.raises(pc.InputError, match=message):
        bid(header, **where)


def test_a_reactive_bid_in_kvar(bid):
    assert bid("Price (ct/kvarh),Volume (kvar),Quantity", "load,0,up,45,9,Q") == [450, 0.009]


def test_a_history(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text("Delivered (kW);Enrolled;Mill [kW]\n;GW;\n1.500;2,5;250\n")
    with pytest.warns(pc.CongestionWarning, match=r"not read: 'Mill \[kW\]'"):
        assert pc.read_history(path).iloc[0].tolist() == [1.5, 2500]
    assert pc.read_history(path, column="Mill").delivered_mw.tolist() == [0.25]
    assert pc.read_history(path, column="Mill [kW]").delivered_mw.tolist() == [0.25]


@pytest.mark.parametrize(("header", "cells"), [("Share (%)", "100 25 75"), ("Share", "1 25% 0,75")])
def test_transactions(tmp_path, header, cells):
    net, path = two_buses(), tmp_path / "deals.csv"
    rows = map("".join, zip(("A;1500;3;seller;0;", "\n;;;buyer;0;", "\n;;;buyer;1;"), cells.split(), strict=True))
    path.write_text(f"Name;kW;Compensation (ct/kWh);Role;Bus;{header}\n{''.join(rows)}")
    pc.read_transactions(net, path, on_top=True)
    assert net.transaction[["p_mw", "compensation_price"]].iloc[0].tolist() == [1.5, 30]
    assert net.transaction_party.share.tolist() == [1, 0.25, 0.75]


def test_cells_that_a_spreadsheet_shows_as_percentages(net, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["step", "line.0.max_loading_percent", "load.0.scaling"])
    book.active.append([0, 0.7, 0.7])
    book.active.append([1, 80, 0.8])
    book.active["B2"].number_format = book.active["C2"].number_format = "0%"
    book.active["B3"].number_format = '0" %"'
    book.save(tmp_path / "day.xlsx")
    profiles = pc.read_profiles(net, tmp_path / "day.xlsx")
    assert profiles["line", "max_loading_percent"][0].tolist() == [70, 80]
    assert profiles["load", "scaling"][0].tolist() == [0.7, 0.8]
    book.active["C1"] = "load 0"
    book.save(tmp_path / "day.xlsx")
    with pytest.raises(pc.InputError, match="row 2, column 'load 0': '70%' is not a number"):
        pc.read_profiles(net, tmp_path / "day.xlsx")
