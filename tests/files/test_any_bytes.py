"""Whatever the bytes, a reader of tables gives a result or an InputError that starts with the file's name."""

import copy
import gzip
import io
import random
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import pp_congestion as pc
from tests.files.test_archives import zipped
from tests.helpers import slow, two_buses

SAMPLES = [
    ("bids", "Bids in kW\n\nType;Element;Direction;Price;Volume;Quantity\n;;;EUR/MWh;kW;\ngen;0;up;4,5;10;P\n"),
    ("bids", 'et,name,direction,price,p_mw\ngen,"Süd",down,-1.5,\ngen,Süd,up,2e1,3\n'),
    ("transactions", "name,p_mw,role,bus,share,bidder,order\nA,5,seller,0,100%,x,1\nA,,buyer,1,1,,\n"),
    ("transactions", "MW\tseller\tbuyer\n5\t0\t1\n"),
    ("history", "Date;Hour;Delivered (kW);Called\n27.10.2024;0;1,5;x\n27.10.2024;1;;\n"),
    (
        "history",
        "Datum;von;bis;Zeitzone;Reduction [kWh]\n31.03.2024;01:45;03:00;CET;1\n31.03.2024;03:00;03:15;CEST;2\n",
    ),
    ("profiles", "step,load.0.p_mw,gen 0,line.0.in_service\n0,20.5,1,true\n1,22,2,false\n"),
    ("profiles", "Year,Month,Day,Period,Süd\n2024,1,1,24,20\n2024,1,2,1,22\n"),
    (
        "profiles",
        "MTU (CET/CEST);load 0 [MWh]\n31.03.2024 01:00 - 31.03.2024 02:00;1\n31.03.2024 02:00 - 31.03.2024 03:00;\n",
    ),
    ("profiles", "start,end,load.0.scaling\n2024-01-01T00:00Z,2024-01-01T01:00Z,70%\n"),
]
PIECES = [
    *',;\t|"\n\r -.:/%()[]=\0\ufeff²٣İ',
    *("", "0", "1", "24", "25", "99", "9" * 30, "9" * 5000, "1e999", "nan", "inf", "TRUE", "sep=", "x" * 2000, "\n\n"),
    *("kW", "(UTC)", "kvar", "EUR", "Unit", "load", "gen", "p_mw", "step", "time", "date", "hour", "minute", "period"),
    *("end", "end_date", "day", "2024-10-27", "02:30", "0001-01-01", "9999-12-31 24:00", "01/02/2024", "+01:00"),
]
OPTIONS = [*[{}] * 12, {"decimal": ","}, {"encoding": "utf-16"}, {"sheet": "t"}]
TIME_OPTIONS = [{}, {}, {"timezone": "Europe/Berlin"}, {"timezone": "America/Havana"}, {"dayfirst": False}]


def mutated(rng, text):
    """The text with a few words, cells or separators replaced, added or repeated."""
    parts = re.split(rng.choice([r"(\W)", r"([,;\t\n])"]), text)
    for _ in range(rng.choice([1, 1, 1, 1, 2, 3, 10])):
        if rng.random() < 0.7:  # the separators stay, so that most files get past the header
            parts[rng.randrange(0, len(parts), 2)] = rng.choice(rng.choice([PIECES, parts[::2]]))
        else:
            parts[rng.randrange(len(parts))] += rng.choice(rng.choice([PIECES, parts]))
    return "".join(parts)


def damaged(rng, data):
    """The bytes cut off, or with a few of them replaced."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 2, 20])):
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])


def as_workbook(rng, text):
    """The text's cells in a workbook, where some are numbers, dates or flags, and one part may be damaged."""
    typed = [True, 1e308, 0.5, 3, pd.Timestamp(2024, 1, 1), pd.Timestamp(2024, 1, 1, 5).time(), pd.Timedelta(hours=25)]
    rows = [re.split("[;,\t]", re.sub("[\0\r]", "", line)) for line in text.split("\n")]
    rows = [[rng.choice(typed) if rng.random() < 0.05 else cell for cell in row] for row in rows]
    pd.DataFrame(rows).to_excel(file := io.BytesIO(), sheet_name="t", header=False, index=False)
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    if rng.random() < 0.3:
        name = rng.choice(sorted(parts))
        parts[name] = damaged(rng, parts[name])
    return zipped(parts)


def any_file(rng, text):
    form = rng.choices(["text", "bytes", "noise", "gzip", "zip", "xlsx"], [20, 3, 1, 1, 2, 2])[0]
    data = mutated(rng, text).encode(rng.choice(["utf-8", "utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    if form == "xlsx":
        return "t.xlsx", as_workbook(rng, mutated(rng, text))
    if form == "gzip":
        return "t.csv.gz", damaged(rng, gzip.compress(data, mtime=0))
    if form == "zip":
        packed = zipped({"t.csv": text, "load.csv": data})
        return "t.zip", rng.choice([packed, damaged(rng, packed)])
    return "t.csv", data if form == "text" else damaged(rng, text.encode()) if form == "bytes" else rng.randbytes(200)


def try_files(folder, seeds):
    """How many files gave a result."""
    net, results = two_buses(), 0
    net.gen["name"] = "Süd"
    for seed in seeds:
        rng = random.Random(seed)
        kind, text = rng.choice(SAMPLES)
        name, data = any_file(rng, text)
        path, options = folder / name, rng.choice(OPTIONS) | (rng.choice(TIME_OPTIONS) if kind[0] in "hp" else {})
        path.write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", pc.CongestionWarning)
            try:
                assert np.isfinite(read(net, kind, path, options)).all(), seed
                results += 1
            except pc.InputError as error:
                assert str(error).startswith(str(path)) and len(str(error)) < 2000, seed
                assert name != "t.csv" or "damaged" not in str(error), seed
    return results


def read(net, kind, path, options):
    if kind == "bids":
        pc.read_bids(net, path, replace=True, **options)
        return net.redispatch_bid.price
    if kind == "history":
        return pc.read_history(path, **options).delivered_mw.dropna()
    if kind == "transactions":
        pc.read_transactions(fresh := copy.deepcopy(net), path, on_top=True, **options)
        return fresh.transaction.p_mw
    profiles = pc.read_profiles(net, path, **options).values()
    assert all(frame.index.is_unique and not frame.index.hasnans for frame in profiles)
    return np.concatenate([frame.to_numpy(float).ravel() for frame in profiles])


@pytest.mark.parametrize(("kind", "text"), SAMPLES, ids=range(len(SAMPLES)))
def test_the_samples_are_read(tmp_path, kind, text):
    net = two_buses()
    net.gen["name"] = "Süd"
    (tmp_path / "t.csv").write_text(text, "utf-8")
    assert len(read(net, kind, tmp_path / "t.csv", {}))


@pytest.mark.parametrize("seeds", [range(30), slow(range(30, 1500))], ids=str)
def test_any_bytes(tmp_path, seeds):
    assert 0 < try_files(tmp_path, seeds) < len(seeds)
