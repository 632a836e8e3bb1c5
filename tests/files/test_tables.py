"""The table reader: every way of saving one small table gives the same values, or a message with the place."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_congestion.errors import CongestionWarning, InputError
from pp_congestion.files import access, sheets
from pp_congestion.files.tables import read_table
from tests.helpers import case

CLEAN = "name,p_mw,price\nSüd,1.5,1234.5\nNord,20,-0.25\n"
ROWS = [["name", "p_mw", "price"], ["Süd", 1.5, 1234.5], ["Nord", 20, -0.25]]
COLUMNS = {"required": ("name", "p_mw", "price")}


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def write(**pages):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in pages.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


def assert_clean(table):
    assert table.text(0).tolist() == ["Süd", "Nord"]
    assert table.matrix([1, 2]).tolist() == [[1.5, 1234.5], [20, -0.25]]


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 big-endian without mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": "name;p_mw;price\nSüd;1,5;1234,5\nNord;20;-0,25",
    "quoted decimal commas": 'name,p_mw,price\nSüd,"1,5","1234,5"\nNord,20,"-0,25"',
    "thousands with points": "name;p_mw;price\nSüd;1,5;1.234,50 €\nNord;20;-0,25 €",
    "thousands with commas": 'name,p_mw,price\nSüd,1.5,"$1,234.50"\nNord,20,($0.25)',
    "thousands with spaces": "name;p_mw;price\nSüd;1,5;1\u202f234,5\nNord;2E1;\u22120,25",
    "swiss, and trailing minus": "name;p_mw;price\nSüd;+1.5;1'234.5\nNord;20.;.25-",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "header spelling": " NAME , P (MW) ,Price [EUR/MWh]" + CLEAN[15:],
    "title rows": '"Bids, final\nversion"\nExported,today\n\n' + CLEAN,
    "padded title": "Bids;;\n;;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.split()),
    "units row": CLEAN.replace("price\n", "price\n,MW,[EUR/MWh]\n"),
    "spaces and decomposed accent": CLEAN.replace("Süd", '"\u00a0Su\u0308d "').replace(",", ", "),
}


@pytest.mark.parametrize("columns", [COLUMNS, {}], ids=["known header", "any header"])
@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_ways_of_saving(table, content, columns):
    assert_clean(table(content, **columns))


def test_code_pages(table):
    with pytest.warns(CongestionWarning, match="read as Windows-1252"):
        assert_clean(table(CLEAN.encode("cp1252")))
    assert table("name,p\nŁódź,1".encode("cp1250"), encoding="cp1250").text("name")[0] == "Łódź"


def test_rows_are_counted_as_in_a_spreadsheet(table):
    read = table('Title\n\nname,p_mw,price\n"a\nb",1,2\n\nc,x,3\n', **COLUMNS)
    assert (read.header_row, read.rows.tolist()) == (3, [4, 6])
    with pytest.raises(InputError, match=r"t\.csv, row 6, column 'p_mw': 'x' is not a number"):
        read.numbers("p_mw")
    assert read.where([True, False]).numbers("p_mw").tolist() == [1]


def test_text_stays_text(table):
    assert table("name,p\n007,1\nNA,2\n1.10,3\n=A1,4").text("name").tolist() == ["007", "NA", "1.10", "=A1"]


def test_defaults_choices_and_aliases(table):
    read = table(
        "Side,size\nUP,\n,n/a\n Down ,3", optional=("way", "p_mw"), aliases={"way": ["side"], "p_mw": ["size"]}
    )
    assert read.choice("way", ("up", "down"), default="both").tolist() == ["up", "both", "down"]
    assert read.numbers("p_mw", default=7).tolist() == [7, 7, 3]
    assert read.numbers("absent", default=0).tolist() == [0, 0, 0]
    with pytest.raises(InputError, match="row 2, 3, column 'size': has no value"):
        read.numbers("p_mw")
    with pytest.raises(InputError, match="row 4, column 'Side': 'Down' is not one of up"):
        read.choice("way", ("up",), default="up")


@pytest.mark.parametrize("required", [("p",), ()])
@pytest.mark.parametrize(("cell", "with_point", "with_comma"), [("1,500", 1500, 1.5), ("1.500", 1.5, 1500)])
def test_a_number_that_is_open_needs_the_option(table, cell, with_point, with_comma, required):
    text = f"name;p;q\na;2;1\nb;{cell};1\n"
    with pytest.raises(InputError, match=f"row 3, column 'p': '{cell}' may mean .* decimal="):
        table(text, required=required).numbers("p")
    for mark, value in ((".", with_point), (",", with_comma)):
        assert table(text, required=required, decimal=mark).numbers("p")[1] == value
        assert table(text + f"c;1;0{mark}5", required=required and ("p", "q")).numbers("p")[1] == value


@pytest.mark.parametrize("options", [{}, {"optional": ("day",), "units": {"p": "MW"}}], ids=["ignored", "text"])
def test_only_columns_of_numbers_settle_the_decimal_mark(table, workbook, options):
    rows = [["day", "version", "p"], ["15.03", "1.2", "1.500"]]
    text = "\n".join(map(";".join, rows))
    for read in (table(text, required=("p",), **options), read_table(workbook(a=rows), required=("p",), **options)):
        with pytest.raises(InputError, match=r"'1\.500' may mean 1\.5 or 1500"):
            read.numbers("p")


def test_a_remark_does_not_unsettle_the_decimal_mark(table):
    assert table('note,p\n"2,5",1.500', required=("p",)).numbers("p").tolist() == [1.5]


def test_a_second_header_is_reported(table):
    with pytest.warns(CongestionWarning, match="row 2 is the header. The row above it with '', 'up', 'down'"):
        assert_clean(table(",up,down\n" + CLEAN, **COLUMNS))


def test_flags(table):
    read = table("a;b\n1.0;-1\nWAHR;1\nnein;1\n0,0;1\n;1", optional=("a", "b"))
    assert read.flags("a", default=False).tolist() == [True, True, False, False, False]
    with pytest.raises(InputError, match="row 2, column 'b': '-1' is not one of yes, no"):
        read.flags("b")


def test_a_point_between_commas_is_decimal(table):
    assert table("name,p\na,1.500").numbers("p").tolist() == [1.5]


def test_a_single_column_is_not_split_at_its_decimal_commas(table):
    assert table("p\n1,5\n2,25\n3,5\n", optional=("p",)).numbers("p").tolist() == [1.5, 2.25, 3.5]


@pytest.mark.parametrize(
    "cell", ["1,2,3", "12,34.5", "1 2", "5 kW", "10%", "#DIV/0!", "inf", "1e999", "TRUE", "10²", "-"]
)
def test_not_numbers(table, cell):
    with pytest.raises(InputError, match=r"row 2, column 'p': .* is not a (finite )?number"):
        table(f"name;p\na;{cell}").numbers("p")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "the file is empty"),
        (b"\x89PNG\0\0\xff", {}, "binary"),
        (b"PK\3\4 cut off", {}, "not an Excel workbook"),
        ("name,p_mw,price\n\n", {}, "row 1: there are no rows below the header"),
        ("x\nname,cost\na,1", {}, "row 2: the header has no column 'p_mw', 'price'; it has 'name', 'cost'"),
        ("name,p_mw,Price,price\na,1,2,3", {}, "'Price', 'price' all stand for 'price'"),
        (CLEAN + "West,1,5,20\n", {}, "row 4: more cells than the header"),
        (CLEAN + "a,1,2\n" * 500 + "West,1,5,20,5,7\n", {}, "row 504 has 6 cells"),
        (CLEAN + '"West,1,5\n', {}, "row 4 opens a quotation mark"),
        (CLEAN, {"encoding": "latin-99"}, "encoding='latin-99' is not known"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"decimal": ";"}, "decimal must be one of"),
        (CLEAN, {"timezone": "Berlin"}, "timezone='Berlin' is not known"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_refused_files(table, content, options, message):
    with pytest.raises(InputError, match=message):
        table(content, **COLUMNS, **options)


def test_refused_paths(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf")
    for path, message in (("none.csv", "no such file"), ("", "is a folder"), ("old.xls", r"save the table as \.xlsx")):
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / path)
    with pytest.raises(InputError, match="not StringIO"):
        read_table(io.StringIO(CLEAN))


@pytest.mark.parametrize(("limit", "what"), [("MAX_ROWS", "rows"), ("MAX_COLUMNS", "columns"), ("MAX_CELLS", "cells")])
def test_size_limits(table, workbook, monkeypatch, limit, what):
    monkeypatch.setattr(sheets, limit, 2)
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_CELLS", sheets.MAX_CELLS)
    for read in (lambda: table(CLEAN), lambda: read_table(workbook(a=ROWS))):
        with pytest.raises(InputError, match=f"more than the limit of 2 {what}"):
            read()


def test_large_files_are_refused_unread(tmp_path, monkeypatch):
    with open(tmp_path / "t.csv", "wb") as file:
        file.truncate(501_000_000)
    with pytest.raises(InputError, match="501 MB is above the limit of 500 MB"):
        read_table(tmp_path / "t.csv")
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2_000_000))
    monkeypatch.setattr(access, "MAX_UNPACKED_MB", 1)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("columns", [COLUMNS, {}], ids=["known header", "any header"])
def test_workbook_with_cover_title_gaps_and_numbers_as_text(workbook, columns):
    rows = [["Bids"], [], *([None, *row] for row in (ROWS[0], ["Süd ", "1,5", 1234.5], [" "], ROWS[2]))]
    with pytest.warns(CongestionWarning, match=r"read 'bids', but not 'cover'\. "):
        read = read_table(workbook(cover=[["Read me"]], empty=[], bids=rows), **columns)
    assert_clean(read)
    assert read.rows.tolist() == [4, 6]
    assert read.source.endswith("t.xlsx, sheet 'bids'")


def test_hidden_sheets_and_late_tables_are_reported(workbook):
    book = openpyxl.load_workbook(path := workbook(old=ROWS, new=ROWS, far=[[]] * 60 + ROWS))
    book["old"].sheet_state, book.active = "hidden", 1
    book.save(path)
    with pytest.warns(CongestionWarning, match=r"read 'new', but not 'old' \(hidden\), 'far'"):
        assert_clean(read_table(path, **COLUMNS))


def test_several_sheets(workbook):
    path = workbook(old=[ROWS[0], ["x", 0, 0]], new=ROWS)
    with pytest.raises(InputError, match=r"several sheets hold such a table \('old', 'new'\)"):
        read_table(path, **COLUMNS)
    with pytest.raises(InputError, match="no sheet 'newer'; it has 'old', 'new'"):
        read_table(path, sheet="newer")
    assert_clean(read_table(path, sheet="New"))


@pytest.mark.parametrize("cell", [True, datetime.datetime(2024, 5, 1)])
def test_what_a_spreadsheet_made_of_a_number_is_refused(workbook, cell):
    with pytest.raises(InputError, match=r"row 3, column 'p': .* is not a number"):
        read_table(workbook(a=[["name", "p"], ["a", 1], ["b", cell]])).numbers("p")


def test_formulas_count_by_their_result(workbook, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "x.xlsx") as book:
        page = book.add_worksheet()
        page.write_row(0, 0, ["done", "not done"])
        page.write_formula(1, 0, "=2*3", None, 6)
        page.write_formula(1, 1, "=2*3")
    assert read_table(tmp_path / "x.xlsx").numbers("done").tolist() == [6]
    for path in (tmp_path / "x.xlsx", workbook(a=[["done", "not done"], [6, "=2*3"]])):
        with pytest.raises(InputError, match=r"row 2, column 'not done': '=2\*3' is a formula without a result"):
            read_table(path).numbers("not done", default=np.nan)


def net_with_buses(names):
    net = case("empty")
    pp.create_buses(net, len(names), 110.0, name=list(names.values()), index=list(names))
    return net


def test_elements_by_index_or_name(table):
    net = net_with_buses({5: "Süd", 7: "nord", 9: "Nord", 11: None, 13: "400"})
    read = table("bus,p\n5,1\n SÜD,1\nnord,1\nNord,1\n11.0,1\n400,1")
    assert read.elements(net, "bus", "bus").tolist() == [5, 5, 7, 9, 11, 13]
    assert read.header_elements(net, "bus", ["Süd", "9"]).tolist() == [5, 9]
    for cell, message in (("NORD", "is a repeated name, of bus 7, 9"), ("6", "is not the index or name of any bus")):
        with pytest.raises(InputError, match=f"row 3, column 'bus': '{cell}' {message}"):
            table(f"bus,p\n5,1\n{cell},1").elements(net, "bus", "bus")
    with pytest.raises(InputError, match="row 1: 'West' is not"):
        read.header_elements(net, "bus", ["West"])


def test_a_final_zero_counts_only_between_names_that_differ_by_it(table):
    net = net_with_buses({5: "1.0", 6: "1", 7: "2.0", 8: "2.1"})
    assert table("bus;p\n1;0\n1.0;0\n2;0\n2.1;0", by="name").elements(net, "bus", 0).tolist() == [6, 5, 7, 8]


def test_numbers_that_are_indices_and_names(table):
    net = net_with_buses({0: 1, 1: 2, 2: 3})

    def buses(*cells, **options):
        return table("bus,p\n" + "".join(f"{cell},1\n" for cell in cells), **options).elements(net, "bus", 0).tolist()

    with pytest.raises(InputError, match=r"'1' is the index of one bus and the name of another \(bus 0\).*by='name'"):
        buses(1, 2)
    assert buses(1, 2, by="index") == [1, 2]
    assert buses(1, 2, by="name") == [0, 1]
    assert buses("1.0", "3.00", by="name") == [0, 2]
    assert buses(0, 2) == [0, 2]
    with pytest.warns(CongestionWarning, match="read as names, because '3' is the name of a bus"):
        assert buses(1, 3) == [0, 2]
    with pytest.raises(InputError, match="row 3"):
        buses(0, 1, 3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    values=st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3), min_size=1),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_saves_comes_back_exactly(tmp_path_factory, values, style, encoding):
    path = tmp_path_factory.getbasetemp() / "round.csv"
    frame = pd.DataFrame([[0.5] * 3, *values], columns=["a", "b", "c"])
    frame.to_csv(path, sep=style[0], decimal=style[1], encoding=encoding)
    read = read_table(path, optional=("a",))
    assert read.columns == ["", "a", "b", "c"]
    assert np.array_equal(read.matrix(["a", "b", "c"]), frame)
