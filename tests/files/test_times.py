"""Time over several columns, as a start and an end, and in the zone that the file states."""

import itertools

import pandas as pd
import pytest

import pp_congestion as pc
from tests.helpers import two_buses

pytestmark = pytest.mark.filterwarnings("error::pp_congestion.CongestionWarning")
BERLIN = "Europe/Berlin"


@pytest.fixture(scope="module")
def net():
    return two_buses()


@pytest.fixture(params=["profiles", "history"])
def read(request, net, tmp_path):
    """Reads rows of times beside the values 1, 2, 3 and so on."""

    def read(header, rows, unit="", **options):
        path = tmp_path / "t.csv"
        path.write_text(f"{header};load 0{unit}\n" + "".join(f"{row};{i}\n" for i, row in enumerate(rows, 1)), "utf-8")
        if request.param == "history":
            return pc.read_history(path, column="load 0", **options).delivered_mw
        return pc.read_profiles(net, path, **options)["load", "p_mw"][0]

    return read


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("Datum von;Datum bis", ["15.03.2024 23:00;16.03.2024 00:00", "16.03.2024 00:00;16.03.2024 01:00"]),
        (
            "Start date;End date",
            ["Mar 15, 2024 11:00 PM;Mar 16, 2024 12:00 AM", "Mar 16, 2024 12:00 AM;Mar 16, 2024 1:00 AM"],
        ),
        ("End;Start", ["2024-03-15 23:59;2024-03-15 23:00", "2024-03-16 00:59;2024-03-16 00:00"]),
        ("Datum;Anfang;Ende", ["15.03.2024;23:00;00:00", "16.03.2024;00:00;01:00"]),
        (
            "Start date;Start time;End date;End time",
            ["2024-03-15;23:00;2024-03-15;24:00", "2024-03-16;0:00;2024-03-16;1:00"],
        ),
        ("Date;Interval", ["2024-03-15;23:00-24:00", "2024-03-16;00:00-01:00"]),
        ("Date;Hour", ["2024-03-15;23", "2024-03-16;0"]),
        ("Date;Hour", ["2024-03-15;24.0", "2024-03-16;1.0"]),
        ("Date;Hour", ["20240315;23:00", "20240316;00:00"]),
        ("Date;Hour ending", ["03/15/2024;24:00", "03/16/2024;01:00"]),
        ("Year;Month;Day;Period", ["2024;3;15;24", "2024;3;16;1"]),
        ("Tag;Monat;Jahr;Stunde;Minute", ["15;März;2024;23;0", "16;März;2024;0;0"]),
        ("Year;Month;Day;Time", ["2024;03;15;23:00", "2024;03;16;00:00"]),
        ("Day;Time", ["2024-03-15 00:00:00;23:00", "2024-03-16 00:00:00;00:00"]),
    ],
)
def test_columns_that_tell_the_time(read, header, rows):
    assert read(header, rows).to_dict() == {pd.Timestamp(2024, 3, 15, 23): 1, pd.Timestamp(2024, 3, 16): 2}


@pytest.mark.parametrize("minutes", [60, 30, 15])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_periods_run_on_across_a_clock_change(read, day, minutes):
    start = pd.Timestamp(day)
    true = pd.date_range(start, start + pd.Timedelta(days=2), freq=f"{minutes}min", tz=BERLIN, inclusive="left")
    numbers = pd.Series(true.date).groupby(true.date).cumcount() + 1
    rows = [f"{date};{number}" for date, number in zip(true.date, numbers, strict=True)]
    assert read("date;period", rows, timezone=BERLIN).index.equals(true)
    with pytest.raises(pc.InputError, match=r"as at a clock change.*timezone="):
        read("date;period", rows)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_hours_skip_and_repeat_with_the_clock(read, day, first):
    true = pd.date_range(day, f"{day} 23:00", freq="h", tz=BERLIN)
    assert read("date;hour", [f"{day};{hour + first}" for hour in true.hour], timezone=BERLIN).index.equals(true)


@pytest.mark.parametrize(
    ("header", "hours", "message"),
    [("date;hour", [1, 2], "hour 1 was read as the one from 1:00"), ("date;period", [0, 1], "were read as hours")],
)
def test_part_of_a_day_leaves_the_count_open(read, header, hours, message):
    with pytest.warns(pc.CongestionWarning, match=message):
        assert read(header, ["2024-01-01;1", "2024-01-01;2"]).index.hour.tolist() == hours


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time (UTC)", "2024-07-15 10:00"),
        ("utc_timestamp", "2024-07-15 10:00"),
        ("All times in UTC\nTime", "2024-07-15 10:00"),
        ("Time [UTC+1]", "2024-07-15 11:00"),
        ("MTU (CET/CEST)", "15.07.2024 12:00 - 15.07.2024 13:00"),
        ("MTU", "15.07.2024 12:00 - 15.07.2024 13:00 (CET/CEST)"),
        ("Date;Hour ending (EET/EEST)", "2024-07-15;14"),
        ("Datum;von;Zeitzone von", "15.07.2024;12:00;CEST"),
    ],
)
def test_a_stated_zone_is_obeyed(read, header, row):
    assert read(header, [row]).index.equals(pd.DatetimeIndex(["2024-07-15 10:00"], tz="UTC"))
    assert read(header, [row], timezone=BERLIN).index.hour.tolist() == [12]


@pytest.mark.parametrize("start", ["2024-03-31 01:00", "2024-10-27 01:00"])
def test_energy_between_start_and_end_is_mean_power(read, start):
    true = pd.date_range(start, periods=14, freq="15min", tz=BERLIN)
    clock = true.strftime("%d.%m.%Y %H:%M")
    rows = map(";".join, itertools.pairwise(clock))
    power = read("Datum von;Datum bis", rows, " [MWh] Originalauflösungen", timezone=BERLIN)
    assert power.to_dict() == {stamp: 4 * i for i, stamp in enumerate(true[:-1], 1)}


def test_the_energy_of_a_short_day(read):
    power = read("start;end", ["2024-03-31;2024-04-01", "2024-04-01;2024-04-02"], " (GWh)", timezone=BERLIN)
    assert power.tolist() == pytest.approx([1000 / 23, 2000 / 24])


def test_zones_marked_only_at_the_clock_change(read):
    clock = ["01:00:00", "02:00:00 (CEST)", "02:00:00 (CET)", "03:00:00", "04:00:00"]
    rows = [f"27/10/2024 {clock[i]} - 27/10/2024 {clock[i + 1]}" for i in range(4)]
    assert read("MTU (CET/CEST)", rows).index.equals(pd.date_range("2024-10-26 23:00", periods=4, freq="h", tz="UTC"))


def test_an_empty_row_for_the_hour_that_the_clock_skips(net, tmp_path):
    rows = (f'"31.03.2024 0{hour}:00 - 31.03.2024 0{hour + 1}:00","{mw}"' for hour, mw in enumerate([5, 6, "", 7]))
    (tmp_path / "t.csv").write_text('"Time (CET/CEST)","load 0 [MW]"\n' + "\n".join(rows))
    power = pc.read_profiles(net, tmp_path / "t.csv")["load", "p_mw"][0]
    assert power.tolist() == [5, 6, 7] and power.index.hour.tolist() == [23, 0, 1]


def test_rows_of_different_lengths_are_reported(read):
    with pytest.warns(pc.CongestionWarning, match="last from 15 to 60 minutes"):
        read("date;from;to", ["2024-01-01;00:00;01:00", "2024-01-01;01:00;01:15"])


def test_a_time_column_that_is_not_needed_is_reported(net, tmp_path):
    (tmp_path / "t.csv").write_text("step,timestamp,hour,load 0\n0,2024-01-01 05:00,5,20\n")
    with pytest.warns(pc.CongestionWarning, match=r"not read: 'hour'\.$"):
        assert pc.read_profiles(net, tmp_path / "t.csv")["load", "p_mw"].index.hour.tolist() == [5]


@pytest.mark.parametrize(
    ("header", "row", "options", "message"),
    [
        ("start;end", "2024-01-02 10:00;2024-01-02 09:00", {}, "column 'end': .* is not after the start"),
        ("start;end", "2024-01-02 10:00;2024-02-30 09:00", {}, "row 2, column 'end': .* not a day of the calendar"),
        ("year;month;day;period", "2024;2;30;24", {}, "'2024-2-30' is not a day of the calendar"),
        ("year;month;day;period", "24;2;3;24", {}, "column 'year': must have four digits"),
        ("date;hour", "2024-01-01;1,5", {}, "column 'hour': must be a whole number from 0 to 25"),
        ("date;hour ending", "2024-01-01;0", {}, "counts from 1"),
        ("date;hour", "2024-01-01;25", {"timezone": BERLIN}, "is past the end of that day"),
        ("date;period", "2024-01-01;30", {}, "30 periods fill no day"),
        ("date;hour;interval", "2024-01-01;24;4", {}, "has both hours and periods"),
        ("time (CET)", "2024-01-01 10:00", {"timezone": "UTC"}, "are in CET, which timezone='UTC' is not"),
        ("time (Europe/Nowhere)", "2024-01-01 10:00", {}, "is not known"),
    ],
)
def test_refused(read, header, row, options, message):
    with pytest.raises(pc.InputError, match=message):
        read(header, [row], **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("time,mw\n45488.75,1", "format these cells as dates"), ("site,mw\nA,1\nA,2\nTotal,3", "row 4: is a total")],
)
def test_a_history_whose_rows_are_no_times(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(pc.InputError, match=message):
        pc.read_history(tmp_path / "t.csv")


def test_an_end_without_a_start_is_reported(read):
    with pytest.warns(pc.CongestionWarning, match="their times are those of their ends"):
        assert read("Datum;bis", ["01.01.2024;00:15", "01.01.2024;00:30"]).index.minute.tolist() == [15, 30]
