"""Tables in gzip and zip files, and the limits on what they unpack to."""

import gzip
import io
import struct
import zipfile

import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.files import access, archives
from tests.helpers import two_buses

pytestmark = pytest.mark.filterwarnings("error::pp_congestion.CongestionWarning")
TEXT = b"step,0\n0,20\n1,22\n"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook():
    pd.read_csv(io.BytesIO(TEXT)).to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


def with_directory_field(data, offset, layout, value):
    """A zip file whose directory states something else of its first member."""
    data = bytearray(data)
    struct.pack_into(layout, data, data.index(b"PK\1\2") + offset, value)
    return bytes(data)


@pytest.fixture(scope="module")
def net():
    return two_buses()


@pytest.fixture
def read(net, tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content)
        return {key: frame[0].tolist() for key, frame in pc.read_profiles(net, tmp_path / name, **options).items()}

    return read


PACKED = {
    "load.q_mvar.csv.gz": lambda: gzip.compress(TEXT),
    "load.q_mvar.GZ": lambda: gzip.compress(TEXT[:9]) + gzip.compress(TEXT[9:]),
    "load.q_mvar (1).csv.gz": lambda: TEXT,
    "load.q_mvar.xlsx.gz": lambda: gzip.compress(workbook()),
    "load.q_mvar.zip": lambda: zipped({"export.csv": TEXT}),
    "mac.zip": lambda: zipped({"a/": "", "a/load.q_mvar.csv": TEXT, "__MACOSX/a/._load.q_mvar.csv": b"\0\5"}),
    "book.zip": lambda: zipped({"load.q_mvar.xlsx": workbook()}),
}


@pytest.mark.parametrize("name", PACKED)
def test_a_packed_table_is_read_by_its_name(read, name):
    assert read(name, PACKED[name]()) == {("load", "q_mvar"): [20, 22]}


def test_the_files_of_an_archive_are_like_sheets(read):
    data = zipped({"load.p_kw.csv": TEXT, "day/gen.p_mw.csv": TEXT, "README.txt": "By the operator", "map.png": b"\0"})
    with pytest.warns(pc.CongestionWarning, match=r"but not 'README\.txt', 'map\.png'"):
        assert read("day.zip", data) == {("load", "p_mw"): [0.02, 0.022], ("gen", "p_mw"): [20, 22]}
    for sheet in ("day/gen.p_mw.csv", "gen.p_mw"):
        assert read("day.zip", data, sheet=sheet) == {("gen", "p_mw"): [20, 22]}


def test_each_reader_finds_its_table_in_an_archive(tmp_path):
    net, path = two_buses(), tmp_path / "all.zip"
    files = {"a.csv": "et,element,direction,price\ngen,0,up,9", "b.csv": "delivered\n2"}
    path.write_bytes(zipped(files))
    with pytest.warns(pc.CongestionWarning, match=r"read 'a\.csv', but not 'b\.csv'"):
        pc.read_bids(net, path)
    assert net.redispatch_bid.price.tolist() == [9]
    assert pc.read_history(path, sheet="b.csv").delivered_mw.tolist() == [2]


BIG = b"0" * 2_000_000
REFUSED = {
    "gzip file is cut off": ("t.csv.gz", lambda: gzip.compress(TEXT)[:-6]),
    "zip file is cut off": ("t.zip", lambda: zipped({"t.csv": TEXT})[:-9]),
    "the file is empty": ("t.csv.gz", lambda: gzip.compress(b"")),
    "holds 0 files": ("t.zip", lambda: zipped({})),
    "holds 201 files": ("t.zip", lambda: zipped({f"{i}.csv": "" for i in range(archives.MAX_MEMBERS + 1)})),
    "holds another archive": ("t.zip", lambda: zipped({"t.zip": zipped({"t.csv": TEXT})})),
    "holds several workbooks": ("t.zip", lambda: zipped({"a.xlsx": "", "b.xlsx": ""})),
    "json files are not read": ("t.json.gz", lambda: gzip.compress(b"{}")),
    "protected by a password": ("t.zip", lambda: with_directory_field(zipped({"t.csv": TEXT}), 8, "<H", 1)),
    "not packed with Deflate": ("t.zip", lambda: zipped({"t.csv": TEXT}, zipfile.ZIP_BZIP2)),
    "gz: unpacks to more than the limit of 1 MB": ("t.gz", lambda: gzip.compress(BIG) + gzip.compress(b"0")),
    "zip: unpacks to more than the limit of 1 MB": ("t.zip", lambda: zipped(dict.fromkeys("abc", BIG[:400_000]))),
    "damaged.*CRC": ("t.zip", lambda: with_directory_field(zipped({"t.csv": BIG}), 24, "<I", 10)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(read, monkeypatch, message):
    monkeypatch.setattr(access, "MAX_FILE_MB", 1)
    name, content = REFUSED[message]
    with pytest.raises(pc.InputError, match=message):
        read(name, content())
