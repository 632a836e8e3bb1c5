"""Dates in tables: spellings, the order of day and month, and clock changes."""

import datetime

import pandas as pd
import pytest

from pp_congestion.errors import InputError
from pp_congestion.files.tables import read_table
from pp_congestion.files.times import read_times


@pytest.fixture
def stamps(tmp_path):
    def read(*cells, unique=True, **options):
        (tmp_path / "t.csv").write_text("time;p\n" + "".join(f"{cell};1\n" for cell in cells), "utf-8")
        return read_table(tmp_path / "t.csv", **options).timestamps("time", unique=unique)

    return read


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-15 13:45",
        "2024-03-15T13:45:00.000",
        "2024/3/15 13:45:00",
        "20240315T1345",
        "15.03.2024 13:45",
        "15.3.24, 13.45 Uhr",
        "15/03/2024 13h45",
        "3/15/2024 1:45 PM",
        "15-03-2024 13:45",
        "15-Mar-24 13:45",
        "15. März 2024 13:45",
        "Friday, March 15th, 2024 1:45 p.m.",
        "15.03.2024 13:45 - 15.03.2024 14:00",
    ],
)
def test_spellings(stamps, cell):
    assert stamps(cell).tolist() == [pd.Timestamp(2024, 3, 15, 13, 45)]


def test_midnight_and_noon(stamps):
    read = stamps("2024-01-01", "2024-01-02 12:00 AM", "2024-01-02 12:00 PM", "2024-01-02 24:00")
    assert read.strftime("%d %H").tolist() == ["01 00", "02 00", "02 12", "03 00"]


def test_day_or_month_first(stamps):
    with pytest.raises(InputError, match=r"row 3, column 'time': '01/02/2024' may have the day or the month first"):
        stamps("01/01/2024", "01/02/2024")
    assert stamps("01/02/2024", dayfirst=True).month[0] == 2
    assert stamps("01/02/2024", dayfirst=False).month[0] == 1
    assert stamps("01/02/2024", "13/02/2024").month.tolist() == [2, 2]
    assert stamps("01/02/2024", "01/13/2024").month.tolist() == [1, 1]
    assert stamps("01.02.2024").month[0] == 2
    assert stamps("2024-02-01", dayfirst=False).month[0] == stamps("2024-02-01", dayfirst=True).month[0] == 2
    assert stamps("24-01-25", dayfirst=True).year[0] == 2025


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "01/14/2024"], "row 3.*has the month first, but '13/01/2024' has the day first"),
        (["2024-01-01", "2023-02-29"], "row 3.*not a day of the calendar"),
        (["2024-01-101"], "not a day of the calendar"),
        (["2024-01-01 25:00"], "is not a date"),
        (["2024-01-01", ""], "row 3.*is empty"),
        (["2024-01-01", "Total"], "'Total' is not a date"),
        (["24-01-25"], "may start with the year"),
        (["45303,5"], "format these cells as dates"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "row 3.*has no UTC offset"),
        (["01.01.2024 00:00-00:15"], "end of an interval"),
        (["2024-01-01 10:00", "2024-01-01 11:00", "2024-01-01 10:00"], "row 4.*is repeated$"),
    ],
)
def test_refused(stamps, cells, message):
    with pytest.raises(InputError, match=message):
        stamps(*cells)


@pytest.mark.parametrize(("start", "row", "cause"), [("2024-03-31", 6, "missing hour"), ("2024-10-27", 8, "repeated")])
def test_clock_change(stamps, start, row, cause):
    true = pd.date_range(start, periods=10, freq="30min", tz="Europe/Berlin")
    local = true.strftime("%d.%m.%Y %H:%M")
    with pytest.raises(InputError, match=f"row {row}.*{cause}, as at a clock change.*timezone="):
        stamps(*local)
    assert stamps(*local, timezone="Europe/Berlin").equals(true)
    assert stamps(*local, unique=False).equals(true.tz_localize(None))
    assert stamps(*true).equals(true.tz_convert("UTC"))
    assert stamps(*true.strftime("%Y-%m-%d %H:%M (%Z)"), timezone="Europe/Berlin").equals(true)


def test_a_time_that_the_clock_skips(stamps):
    with pytest.raises(InputError, match=r"row 2.*does not exist in Europe/Berlin"):
        stamps("2024-03-31 02:30", timezone="Europe/Berlin")


def test_workbook_dates_and_separate_times(tmp_path):
    true = pd.date_range("2024-01-01 23:30", periods=3, freq="15min")
    drifted = true - datetime.timedelta(milliseconds=4)  # as filling down leaves them
    frame = pd.DataFrame({"stamp": drifted, "date": true.normalize(), "time": true.time})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    table = read_table(tmp_path / "t.xlsx")
    assert table.timestamps("stamp").equals(true)
    assert read_times(table, []).stamps.equals(true)
    assert not table.is_numeric("stamp")
