"""Profiles from CSV files and workbooks."""

import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.files.profiles import read_profiles
from tests.series.test_run import WIND, wind_farm


@pytest.fixture(scope="module")
def net():
    net = wind_farm()
    net.sgen["name"], net.load["name"] = ["North wind", "Süd 2.1"], ["Town", "North wind"]
    return net


def read(net, tmp_path, text, name="profiles.csv", **options):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return read_profiles(net, tmp_path / name, **options)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("step,sgen.0.p_mw,sgen.1.p_mw", {}),
        ("Step,SGEN 0,sgen_1_p_mw", {}),
        ("Step,Sgen.0.P Mw,Sgen 1 P MW", {}),
        (",sgen.North wind.p_mw,Süd 2.1 (MW)", {}),
        ("hour,0,1", {"et": "sgen"}),
        ("step,north wind,1", {"name": "sgen.p_mw.csv"}),
    ],
)
def test_headers(net, tmp_path, header, options):
    profiles = read(net, tmp_path, f"{header}\n7,10,20\n5,40,20\n6,5,65\n9,60,40\n", **options)
    assert profiles.keys() == WIND.keys()
    pd.testing.assert_frame_equal(profiles["sgen", "p_mw"], WIND["sgen", "p_mw"])


def test_local_times_across_a_clock_change(net, tmp_path):
    rows = "".join(f"27.10.2024;{hour}:00;1,5;TRUE\n" for hour in (1, 2, 2, 3))
    text = "Date;Time;Town;line.0.in_service\n" + rows
    with pytest.raises(pc.InputError, match="clock change"):
        read(net, tmp_path, text)
    profiles = read(net, tmp_path, text, timezone="Europe/Berlin")
    times = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")
    assert profiles["load", "p_mw"][0].to_dict() == dict.fromkeys(times, 1.5)
    assert profiles["line", "in_service"][0].all()


def test_a_workbook_with_a_sheet_for_each_profile(net, tmp_path):
    times = pd.date_range("2024-01-01", periods=4, freq="15min")
    frames = {key: WIND["sgen", "p_mw"].set_axis(times) for key in (("sgen", "max_p_mw"), ("load", "q_mvar"))}
    with pd.ExcelWriter(tmp_path / "year.xlsx") as writer:
        pd.DataFrame({"about": ["a scenario"]}).to_excel(writer, sheet_name="Notes")
        for key, frame in frames.items():
            frame.to_excel(writer, sheet_name=".".join(key))
    profiles = read_profiles(net, tmp_path / "year.xlsx")
    assert profiles.keys() == frames.keys()
    for key, frame in frames.items():
        pd.testing.assert_frame_equal(profiles[key], frame, check_freq=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step,sgen 0\n0,1\n1,\n", "row 3, column 'sgen 0': has no value"),
        ("step,sgen 0\n0,1\n0,2\n", "row 3.*repeats"),
        ("step,sgen 7\n0,1\n", "'7' is not the index or name of any sgen"),
        ("step,sgen.0.p_mv\n0,1\n", "'0.p_mv' is not the index or name"),
        ("step,North wind\n0,1\n", "name of a sgen and of a load"),
        ("step,0\n0,1\n", "pass et="),
        ("step,sgen 0,sgen.North wind\n0,1,2\n", "sgen 0 has several columns"),
        ("sgen 0,sgen 1\n3,1\n4,2\n", "first column must hold the steps"),
        ("step,sgen 0\n0.5,1\n", "whole number"),
        ("step\n0\n", "no column with a profile"),
    ],
)
def test_faults_are_named(net, tmp_path, text, message):
    with pytest.raises(pc.InputError, match=message):
        read(net, tmp_path, text)
