"""Profiles from CSV files and workbooks."""

import numpy as np
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.files.profiles import read_profiles
from tests.series.test_run import WIND, wind_farm

pytestmark = pytest.mark.filterwarnings("error::pp_congestion.CongestionWarning")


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
    with pytest.warns(pc.CongestionWarning, match="but not 'Notes'"):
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


@pytest.mark.parametrize(
    ("name", "header", "key", "value"),
    [
        ("load.q_mvar (1).csv", "load 0", ("load", "q_mvar"), 8),
        ("load.q_mvar_2024.csv", "0", ("load", "q_mvar"), 8),
        ("Copy of LOAD Q MVAR.CSV", "0", ("load", "q_mvar"), 8),
        ("2024-01 loads reactive power v2.csv", "0", ("load", "q_mvar"), 8),
        ("winter_q_mvar_final.csv", "Town", ("load", "q_mvar"), 8),
        ("load_scaling_2024.csv", "load 0", ("load", "scaling"), 8),
        ("load_scaling_winter.csv", "0 (%)", ("load", "scaling"), 0.08),
        ("sgen.max_p_kw.csv", "0", ("sgen", "max_p_mw"), 0.008),
        ("load_kvar.csv", "0", ("load", "q_mvar"), 0.008),
        ("load.p_mw.csv", "0 [kW]", ("load", "p_mw"), 0.008),
        ("load.q_mvar.csv", "load.0.p_mw", ("load", "p_mw"), 8),
        ("line.max_loading_percent.csv", "load.0.scaling", ("load", "scaling"), 8),
        ("load_profile_q1.csv", "0", ("load", "p_mw"), 8),
        ("line outage case.csv", "Town", ("load", "p_mw"), 8),
        ("day.csv", "load 0 (Mvar)", ("load", "q_mvar"), 8),
        ("day.csv", "Town Q [kvar]", ("load", "q_mvar"), 0.008),
        ("day.csv", "load.Town.p_kw", ("load", "p_mw"), 0.008),
        ("day.csv", "Town in GW", ("load", "p_mw"), 8000),
        ("day.csv", "line.0.max_i_ka", ("line", "max_i_ka"), 8),
        ("day.csv", "line 0 max i (A)", ("line", "max_i_ka"), 0.008),
        ("day.csv", "load.0.shed_price (ct/kWh)", ("load", "shed_price"), 80),
    ],
)
def test_names_and_headers_state_table_column_and_unit(net, tmp_path, name, header, key, value):
    profiles = read(net, tmp_path, f"step,{header}\n0,8\n", name)
    assert {key: frame.to_dict("list") for key, frame in profiles.items()} == {key: {0: [value]}}


@pytest.mark.parametrize(
    "text",
    [
        "step,load 0,load 1\n,kvar,kvar\n0,8,9",
        "step,load 0,load 1\n\nUnit,[kvar],[kvar]\n0,8,9",
        "step,load 0,load 1\n,Q (kvar),q_kvar\n0,8,9",
        "Unit:,kvar\nstep,load 0,load 1\n0,8,9",
        ",kvar,kvar\nstep,load 0,load 1\n0,8,9",
        "Reactive power in kvar\n\nstep,load 0,load 1\n0,8,9",
    ],
)
def test_rows_around_the_header_state_column_and_unit(net, tmp_path, text):
    assert read(net, tmp_path, text)["load", "q_mvar"].to_numpy().tolist() == [[0.008, 0.009]]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("without scaling.csv", {}, "mentions 'scaling', but was read as p_mw"),
        ("load_max.csv", {}, "mentions 'max'"),
        ("load.qmvr.csv", {}, "mentions 'qmvr'"),
        ("load.q_mvar.csv", {"column": "p_mw"}, "says q_mvar, but was read as p_mw, as column= says"),
        ("sgen.p_mw.csv", {"et": "load"}, "says sgen, but was read as load, as et= says"),
    ],
)
def test_a_name_that_is_not_obeyed_is_reported(net, tmp_path, name, options, message):
    with pytest.warns(pc.CongestionWarning, match=message):
        assert list(read(net, tmp_path, "step,Town\n0,8\n", name, **options)) == [("load", "p_mw")]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("load.p_mw.csv", "0,1\n20,30\n22,31", "first column must hold the steps"),
        ("load.p_mw.csv", "2024-01-01 00:00,0,1\n2024-01-01 01:00,1,1", "row 1: starts with a date"),
        ("load.q_mvar.csv", "step,0 (MW)\n0,1", "is in 'MW', which is not converted to Mvar"),
        ("load.vm_pu.csv", "step,0\n0,1", "'vm_pu': has a profile, but is not a column"),
        ("load in %.csv", "step,0\n0,1", "by the title or the name of its sheet or file, in '%'"),
        ("day.csv", "step,load 0 (MWh)\n0,1", "unless each row of a series has a start and an end"),
        ("day.csv", "step,load 0 (p.u.)\n0,1", "is in 'p.u.', which is not converted to MW"),
        ("day.csv", "step,load.0.p_mw (kW)\n0,1", "is said to be in 'kW' and in 'mw'"),
        ("day.csv", "step,load 0 (hp)\n0,1", r"'0 \(hp\)' is not the index or name"),
        ("p_mw and q_mvar.csv", "step,load 0\n0,1", "may be p_mw or q_mvar"),
        ("day.csv", ",kW,\nstep,load 0,load 1\n0,1,2", "column 'load 1': may be under the 'kW' to its left"),
        ("day.csv", "day,hour,load 0\n1,1,5\n1,2,5", "'day', 'hour' give no date"),
        ("day.csv", "step;load 0\n1.0;1.500\n2.0;2", "may mean 1.5 or 1500"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(net, tmp_path, name, text, message):
    with pytest.raises(pc.InputError, match=message):
        read(net, tmp_path, text, name)


def write_sheets(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for title, columns in sheets.items():
            pd.DataFrame({"step": [0, 1], **columns}).to_excel(book, sheet_name=title, index=False)
    return path


@pytest.mark.parametrize("first", ["Load", "Demand"])
def test_every_sheet_with_profiles_is_read(net, tmp_path, first):
    path = write_sheets(tmp_path / "day.xlsx", **{first: {"load 0": [20, 22]}, "Wind kW": {"sgen 1": [5000, 90000]}})
    profiles = read_profiles(net, path)
    assert profiles["load", "p_mw"][0].tolist() == [20, 22]
    assert profiles["sgen", "p_mw"][1].tolist() == [5, 90]


def test_sheets_that_are_alternatives_or_misnamed(net, tmp_path):
    path = write_sheets(tmp_path / "day.xlsx", Winter={"load 0": [20, 22]}, Summer={"load 0": [10, 11]})
    with pytest.raises(pc.InputError, match=r"'Summer': p_mw of load 0 is in .*'Winter' too; choose with sheet="):
        read_profiles(net, path)
    assert read_profiles(net, path, sheet="summer")["load", "p_mw"][0].tolist() == [10, 11]
    with pytest.raises(pc.InputError, match=r"the sheet 'load\.xyz' names no column"):
        read_profiles(net, write_sheets(path, **{"load.xyz": {"0": [1, 2]}, "sgen": {"0": [1, 2]}}))


def test_a_sheet_takes_its_column_from_the_name_of_the_file(net, tmp_path):
    path = write_sheets(tmp_path / "q_mvar.xlsx", load={"0": [1, 2]}, sgen={"0": [3, 4]})
    assert list(read_profiles(net, path)) == [("load", "q_mvar"), ("sgen", "q_mvar")]


def test_headers_choose_and_rename_columns(net, tmp_path):
    text = "time;Area;Version;Solar (kW);Total load [MW];Other\n2024-01-01;DE;1.2;1.500;2,5;n/e\n"
    profiles = read(net, tmp_path, text, headers={"solar": "sgen.1.max_p_mw", "Total load [MW]": "Town"})
    np.testing.assert_equal([profiles["sgen", "max_p_mw"][1].iloc[0], profiles["load", "p_mw"][0].iloc[0]], [1.5, 2.5])
    with pytest.raises(pc.InputError, match="the header has no column 'Wind'"):
        read(net, tmp_path, text, headers={"Wind": "sgen 0"})
    with pytest.raises(pc.InputError, match="headers must map"):
        read(net, tmp_path, text, headers=["Solar"])
