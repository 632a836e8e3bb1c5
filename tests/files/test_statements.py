"""What titles, names, number formats and the headers of times say is obeyed, refused or reported."""

import contextlib
import zipfile

import openpyxl
import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import two_buses

pytestmark = pytest.mark.filterwarnings("error::pp_congestion.CongestionWarning")
LOADS, SIZES = "time;Mill\n2024-07-15 18:00;750\n", "Bus;Size\n1;750\n"
COSTS = "Type;Element;Annual cost;parallel\nline;0;4;2\n"
BERLIN = "Europe/Berlin"


@pytest.fixture(scope="module")
def net():
    net = two_buses()
    net.load["name"] = "Mill"
    return net


@pytest.fixture
def write(tmp_path):
    def write(text, name="a.csv"):
        """A ``name`` that is none of a file is a title."""
        text, name = (text, name) if name.endswith(".csv") else (f"{name}\n{text}", "a.csv")
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(rows, formats=(), merge=(), hide=(), title="Sheet1"):
        book = openpyxl.Workbook()
        book.active.title = title
        for row in rows:
            book.active.append(row)
        for row, code in enumerate(formats, 2):
            book.active.cell(row, 2).number_format = code
        for cells in merge:
            book.active.merge_cells(cells)
        for row in hide:
            book.active.row_dimensions[row].hidden = True
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


def warns(message):
    return pytest.warns(pc.CongestionWarning, match=message) if message else contextlib.nullcontext()


def mill(net, path, **options):
    return pc.read_profiles(net, path, **options)["load", "p_mw"][0]


@pytest.mark.parametrize(
    "where",
    ["Sizes in kWp", "pv_kWp.csv", "Alle Angaben in Kilowatt", "In KiloWatt", "profile_kW15min.csv", "sitekW.csv"],
)
def test_other_spellings_of_kw(net, write, where):
    assert mill(net, write(LOADS, where)).tolist() == [0.75]
    assert pc.read_applications(net, write(SIZES, where)).p_mw.tolist() == [0.75]


@pytest.mark.parametrize(
    "where",
    [
        *(
            "bids_monday.csv",
            "profiles.csv",
            "load_TimeSeries.csv",
            "current_week.csv",
            "last_week.csv",
            "BaseCase.csv",
        ),
        *("Sites in Bavaria", "Values in March", "Stadtwerke Energie GmbH", "A town of 2 million people"),
        *("Load flow study, 110 kV", "Year end 2024", "Plan A", "Unit: Boxberg", "Cable 3 x 150"),
    ],
)
def test_harmless_titles_and_names(net, write, where):
    assert mill(net, write(LOADS, where)).tolist() == [750]
    pc.read_bids(net, write("et;element;direction;price;volume\ngen;0;up;4;5\n", where), replace=True)
    assert net.redispatch_bid[["price", "p_mw"]].values.tolist() == [[4, 5]]


@pytest.mark.parametrize(
    "where",
    [
        *("Values in MW x 10", "Scale factor;0.001", "Values in hp", "Unit;A", "LastgangKW.csv", "KWP Nord.csv"),
        *("Gigawatt project", "prices.csv", "soc.csv", "wind_capacity_factor.csv", "Energie", "generation.csv", ";hp"),
        "load_KA.csv",
    ],
)
def test_what_may_change_a_profile_is_reported(net, write, where):
    with warns("title"):
        assert mill(net, write(LOADS, where)).tolist() == [750]


@pytest.mark.parametrize("title", ["Values in 1000 MW", "In thousands", "Prices in EUR/MWh", "Strom in A"])
def test_a_profile_of_another_scale_or_quantity_is_refused(net, write, title):
    with pytest.raises(pc.InputError, match="by a title or name"):
        mill(net, write(LOADS, title))


@pytest.mark.parametrize("title", ["Kosten in Mio. €", "Costs in EUR million", "All costs in thousands"])
def test_a_scale_of_costs_belongs_in_the_header(net, write, title):
    with pytest.raises(pc.InputError, match=r"'Annual cost': is 'in .*' by a title"):
        pc.read_reinforcements(net, write(COSTS, title))
    pc.read_reinforcements(net, write(COSTS.replace("cost", "cost (MEUR)"), title), replace=True)
    assert net.reinforcement.annual_cost.tolist() == [4e6]


def test_costs_per_km_are_reported(net, write):
    with warns("mentions 'per km'"):
        pc.read_reinforcements(net, write(COSTS, "Costs per km"), replace=True)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("column;value;unit", "max_i_ka;900;A", "'A' is a unit for one row"),
        ("parallel", "+1", "must be the new value"),
        ("r_ohm_per_km (mOhm/km)", "90", "must be in the unit of r_ohm_per_km"),
        ("parallel", "2\nline;0;£5;3", "use one currency"),
    ],
)
def test_refused_reinforcements(net, write, header, cells, message):
    with pytest.raises(pc.InputError, match=message):
        pc.read_reinforcements(net, write(f"Type;Element;Annual cost;{header}\nline;0;4 €;{cells}\n"))


def test_a_value_per_km_in_its_own_unit(net, write):
    pc.read_reinforcements(net, write(COSTS.replace("parallel", "r_ohm_per_km (Ohm/km)")), replace=True)
    assert net.reinforcement.changes.tolist() == ['{"r_ohm_per_km": 2.0}']


def test_names_and_folders_tell_table_and_column(net, write, tmp_path):
    assert list(pc.read_profiles(net, write(LOADS, "loadQ.csv"))) == [("load", "q_mvar")]
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("load/q_mvar.csv", "step;0\n0;5")
        archive.writestr("kW/gen/p_mw.csv", "step;0\n0;750")
    read = pc.read_profiles(net, tmp_path / "a.zip")
    assert {key: frame[0][0] for key, frame in read.items()} == {("load", "q_mvar"): 5, ("gen", "p_mw"): 0.75}


def test_a_title_tells_the_kind_of_applications(net, write, workbook):
    assert pc.read_applications(net, write(SIZES, "Load applications")).et.tolist() == ["load"]
    rows = [["Bus", "Size", "Type"], [1, 5], [1, 5, "sgen"]]
    assert pc.read_applications(net, workbook(rows, title="load")).et.tolist() == ["load", "sgen"]
    assert "et" not in pc.read_applications(net, write(SIZES, "Load flow study"))
    with warns("mentions loads"):
        assert "et" not in pc.read_applications(net, write(SIZES, "High load case"))


@pytest.mark.parametrize(
    ("code", "mw", "message"),
    [
        *((code, 0.75, "") for code in ('#,##0 "kW"', r"0\ \k\W", '0.0" kW";[Red]-0.0" kW"', '0.00,"MW"')),
        *((code, 750, "") for code in ('0 "MW"', "0.00E+00", '_(* #,##0_);_(* "-"_)')),
        ('0 "hp"', 750, "number format shows 'hp'"),
    ],
)
def test_a_unit_in_the_number_format(net, workbook, code, mw, message):
    with warns(message):
        assert pc.read_applications(net, workbook([["Bus", "Size"], [1, 750]], [code])).p_mw.tolist() == [mw]


@pytest.mark.parametrize(
    ("header", "other", "message"),
    [("Size", "0", "'750 kW' is not a"), ("Size", '0 "MW"', "'750 kW' is not a"), ("MW", '0 "kW"', "'MW' and in 'kW'")],
)
def test_number_formats_that_disagree(net, workbook, header, other, message):
    with pytest.raises(pc.InputError, match=message):
        pc.read_applications(net, workbook([["Bus", header], [1, 750], [1, 2]], ['0 "kW"', other]))


def test_merged_and_hidden_cells(net, workbook):
    rows = [["Bus", "Size", "Type"], [1, 7, "load"], [0, 9], [0, 3]]
    assert pc.read_applications(net, workbook(rows, merge=["C2:C3"])).et.tolist() == ["load", "load", None]
    with warns("'Size' is merged into row 3"):
        assert pc.read_applications(net, workbook(rows, merge=["B2:B3"])).p_mw.tolist() == [7, 7, 3]
    with warns("row 3 is hidden, but was read"):
        assert len(pc.read_applications(net, workbook(rows, hide=[3]))) == 3


def test_the_merged_cost_of_a_measure_counts_once(net, workbook):
    rows = [
        ["Name", "Annual cost", "Type", "Element", "max_p_mw"],
        ["a", 4, "line", 0, 90],
        [None, None, "gen", 0, 200],
    ]
    pc.read_reinforcements(net, workbook(rows, merge=["A2:A3", "B2:B3"]), replace=True)
    assert net.reinforcement.annual_cost.tolist() == [4]


@pytest.mark.parametrize(
    ("header", "zone", "utc"),
    [
        ("HourUTC", BERLIN, "18:00"),
        ("Time (EDT)", "America/New_York", "22:00"),
        ("Time EPT", "America/New_York", "22:00"),
    ],
)
def test_zones_in_headers(net, write, header, zone, utc):
    assert mill(net, write(LOADS.replace("time", header)), timezone=zone).index[0] == pd.Timestamp(f"2024-07-15 {utc}Z")


@pytest.mark.parametrize("header", ["Time (EST)", "time_AEST", "All times in PST\ntime"])
def test_a_zone_that_timezone_contradicts(net, write, header):
    path = write(LOADS.replace("time", header))
    with pytest.raises(pc.InputError, match="which timezone='Europe/Berlin' is not"):
        mill(net, path, timezone=BERLIN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (LOADS.replace("time", header), "those of their ends")
            for header in ("time (interval ending)", "Interval Ending", "Timestamps mark the end of an interval\ntime")
        ),
        (LOADS + "2024-07-15 17:45;1", "runs backwards in row 3"),
        ("timestamp;Mill\n1710525600;750\n1710526500;1", "not as times"),
        ("Datum;Mill\n45366;750\n45367;1", "not as times"),
        ("start;end;Mill\n2024-07-15 12:00;12:15;750\n2024-07-15 18:00;18:15;1", "step_hours=0.25"),
    ],
)
def test_times_that_may_mislead_are_reported(net, write, text, message):
    with warns(message):
        assert mill(net, write(text)).iloc[0] == 750


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Datum;Uhrzeit;Mill\n15.03.2024;23:45;1\n15.03.2024;00:00;1", "row 3: 00:00 follows the last hour"),
        ("time;Mill\n;P\n;kW\n2024-07-15 18:00;1", "if this row belongs to the header"),
    ],
)
def test_refused_times(net, write, text, message):
    with pytest.raises(pc.InputError, match=message):
        mill(net, write(text))


def test_days_with_a_clock_change(net, write):
    rows = "".join(f"27.10.2024 0{hour}:00;{value}\n" for hour, value in ((3, 4), (2, 3), (2, 2), (1, 1)))
    with warns("runs backwards"):
        assert mill(net, write("time;Mill\n" + rows), timezone=BERLIN).sort_index().tolist() == [1, 2, 3, 4]
    rows = "".join(f"31.03.2024;{hour};1\n" for hour in range(1, 24))
    read = mill(net, write("Datum;Stunde;Mill\n" + rows), timezone=BERLIN)
    assert read.index.tolist() == pd.date_range("2024-03-31", periods=23, freq="h", tz=BERLIN).tolist()
