"""read_grid: files as people save them, and MATPOWER cases against their own matrices."""

import zipfile
from functools import cache

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from matpowercaseframes import CaseFrames
from scipy.io import savemat

from pp_congestion import networks
from pp_congestion.errors import CongestionWarning, InputError
from pp_congestion.files import access
from pp_congestion.files.grids import read_grid
from tests.pglib import case_names, pglib_case, pglib_dc_case, pglib_path, published_dc_cost

# Branch 2 has its tap, shift and charging at the lower voltage. Branches 3 to 5 become impedances.
CASE = """function mpc = four
% mpc.bus = [ 9 9 9 ];
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 220 1 1.1 0.9;
 2 2 40 5 0 0 1 1 0 220 1 1.1 0.9;
 3 1 90 10 2 5 1 1 0 110 1 1.1 0.9;
 7 1 30 5 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
 1 0 0 99 -99 1 100 1 150 0;
 2 10 0 99 -99 1 100 0 300 0;
 2 60 0 99 -99 1 100 1 200 0;
];
mpc.branch = [
 1 2 0.01 0.1 0.02 0 0 0 0 0 1;
 3 1 0.01 0.2 0.04 120 0 0 0.95 3 1;
 2 7 0.02 0.15 0.01 70 0 0 0 0 1;
 2 3 0.02 0.3 0 0 0 0 0 0 1;
 1 7 0.02 0.3 0 50 0 0 0 0 0;
 3 7 0.01 0.1 0 60 0 0 0 0 1;
];
mpc.gencost = [
 2 0 0 3 0.1 20 5 0 0 0;
 1 0 0 2 0 0 300 900 0 0;
 1 0 0 3 0 0 100 1000 200 4000;
];
mpc.bus_name = {'Süd'; '50% {A}'; 'O''Hara'; 'D'};
"""
TABLES = ["bus", "line", "trafo", "impedance", "load", "gen", "sgen", "ext_grid", "shunt", "poly_cost"]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def matrices(path):
    frames = CaseFrames(str(path))
    return {"baseMVA": frames.baseMVA} | {
        name: getattr(frames, name).to_numpy(float) for name in ("bus", "gen", "branch", "gencost")
    }


def assert_same(net, other):
    for table in TABLES:
        pd.testing.assert_frame_equal(net[table], other[table])


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    folder = tmp_path_factory.mktemp("four")
    plain = CASE.replace("% mpc.bus = [ 9 9 9 ];", "").partition("mpc.bus_name")[0]
    with pytest.warns(UserWarning, match="Mixed cost models"):
        case = matrices(write(folder, "plain.m", plain))
    return read_grid(write(folder, "four.m", CASE)), case


@cache
def net_json():
    net = networks.zhao14()
    net.bus.loc[0, "name"] = "Süd"
    return pp.to_json(net).replace("\\\\u00fc", "ü")


def check_against_matrices(net, case):
    """Compare DC flows, ratings and Ybus with MATPOWER's branch model, written out here."""
    bus, gen, branch, base = case["bus"], case["gen"], case["branch"], case["baseMVA"]
    labels = pd.Index(bus[:, 0].astype(int) - 1)
    at_from, at_to, at_gen = (np.equal.outer(v, bus[:, 0]) * 1.0 for v in (branch[:, 0], branch[:, 1], gen[:, 0]))
    tap, shift, on = np.where(branch[:, 8] == 0, 1, branch[:, 8]), np.radians(branch[:, 9]), branch[:, 10]
    incidence, b = at_from - at_to, on / branch[:, 3] / tap
    power = ((gen[:, 1] * gen[:, 7]) @ at_gen - bus[:, 2] - bus[:, 4]) / base + (b * shift) @ incidence
    free = incidence[:, labels != net.ext_grid.bus.item()]
    angle = np.linalg.solve(free.T * b @ free, power[labels != net.ext_grid.bus.item()])
    flow = b * (free @ angle - shift) * base

    kv_from, kv_to = at_from @ bus[:, 9], at_to @ bus[:, 9]
    kind = np.where((tap != 1) | (shift != 0), "trafo", np.where(kv_from == kv_to, "line", "impedance"))
    pp.rundcpp(net)
    for et in ("line", "trafo", "impedance"):
        rows, result = kind == et, net[f"res_{et}"]
        side = "hv" if et == "trafo" else "from"
        turned = (kv_from < kv_to)[rows] & (et == "trafo")
        assert (net[et][f"{side}_bus"] + 1 == np.where(turned, branch[rows, 1], branch[rows, 0])).all()
        np.testing.assert_allclose(result[f"p_{side}_mw"], np.where(turned, -1, 1) * flow[rows], atol=1e-6)
    line_mw = net.line.max_i_ka * np.sqrt(3) * kv_from[kind == "line"]
    np.testing.assert_allclose(line_mw * net.line.max_loading_percent / 100, branch[kind == "line", 5])
    np.testing.assert_allclose(net.trafo.sn_mva * net.trafo.max_loading_percent / 100, branch[kind == "trafo", 5])
    np.testing.assert_allclose(net.impedance.max_p_mw.fillna(0), branch[kind == "impedance", 5])

    behind_tap = at_from / (tap * np.exp(1j * shift))[:, None]
    series, half = on / (branch[:, 2] + 1j * branch[:, 3]), 0.5j * on * branch[:, 4]
    ybus = (behind_tap - at_to).conj().T * series @ (behind_tap - at_to)
    ybus += np.diag(half @ (abs(behind_tap) ** 2 + at_to) + (bus[:, 4] + 1j * bus[:, 5]) / base)
    pp.runpp(net, numba=False, lightsim2grid=False, init="flat", tolerance_mva=1e12)  # only builds the matrices
    np.testing.assert_allclose(net._ppc["internal"]["Ybus"].toarray(), ybus, rtol=1e-7, atol=1e-7)


def test_matpower_traps(tmp_path, four):
    net = read_grid(write(tmp_path, "four.m", CASE))
    check_against_matrices(net, four[1])
    assert net.bus.name.to_dict() == {0: "Süd", 1: "50% {A}", 2: "O'Hara", 6: "D"}
    np.testing.assert_array_equal(net.impedance.max_p_mw, [70, np.nan, 50])
    assert net.gen[["p_mw", "in_service"]].values.tolist() == [[60, True]]  # the running unit holds the voltage
    assert net.pwl_cost.set_index("et").points.to_dict() == {
        "gen": [[0, 100, 10], [100, 200, 30]],
        "sgen": [[0, 300, 3]],
    }
    assert net.poly_cost[["et", "cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]].values.tolist() == [
        ["ext_grid", 0.1, 20, 5]
    ]


@pytest.mark.parametrize("seed", slow(*range(5)))
def test_random_taps_shifts_and_voltages_survive(tmp_path, seed):
    rng, case = np.random.default_rng(seed), matrices(pglib_path("case30_ieee"))
    branch = case["branch"]
    case["bus"][:, 9] = rng.choice([110, 220], 30)
    for column, values in ((4, [0, 0.1, -0.1]), (5, [0, 80]), (8, [0, 1, 0.9, 1.1]), (9, [0, 0, -4, 7])):
        branch[:, column] = rng.choice(values, len(branch))
    savemat(tmp_path / "random.mat", {"mpc": case})
    check_against_matrices(read_grid(tmp_path / "random.mat"), case)


@pytest.mark.parametrize("name", ["case89_pegase", *slow("case300_ieee", "case500_goc", "case1888_rte")])
def test_pglib_case_equals_its_matrices(name):
    check_against_matrices(pglib_case(name), matrices(pglib_path(name)))


@pytest.mark.parametrize("name", ["case89_pegase", *slow("case118_ieee__api", "case300_ieee", "case500_goc")])
def test_pglib_dc_case_gives_the_published_cost(name):
    net = pglib_dc_case(name)
    pp.rundcopp(net)
    assert net.res_cost == pytest.approx(published_dc_cost(name), rel=5e-5)


def test_pglib_names():
    assert case_names(max_buses=14) == ["case3_lmbd", "case5_pjm", "case14_ieee"]
    assert all(pglib_path(name).is_file() for variant in ("", "api", "sad") for name in case_names(variant))


@pytest.mark.parametrize(
    "content",
    [
        CASE.replace("\n", "\r\n").encode("utf-8-sig"),
        CASE.replace("\n", "\r").encode("utf-16"),
        CASE.replace(";\n ", "; ").replace(" 0 ", ", 0, ").replace(" 220 ", " ... wrapped\n 220 "),
        CASE.replace("mpc", "grid").replace("0.9;", "0.9 % ];") + "%{\ngrid.baseMVA = 1;\n%}\n",
    ],
    ids=["windows", "utf16", "commas", "comments"],
)
def test_m_file_spellings(tmp_path, four, content):
    assert_same(read_grid(write(tmp_path, "FOUR.M", content)), four[0])


def test_code_page_is_read_with_a_warning(tmp_path, four):
    with pytest.warns(CongestionWarning, match="Windows-1252"):
        assert_same(read_grid(write(tmp_path, "four.m", CASE.encode("cp1252"))), four[0])


@pytest.mark.parametrize("struct", slow("other", "mpc", None))
def test_mat_file_equals_m_file(tmp_path, four, struct):
    case = four[1] | {"bus_name": four[0].bus.name.to_numpy()}
    savemat(tmp_path / "four.mat", {struct: case} if struct else case)
    assert_same(read_grid(tmp_path / "four.mat"), four[0])


@pytest.mark.parametrize("change", [(" 1 3 0 0", " 1 2 0 0"), ("100 1 150", "100 0 150")])
def test_missing_slack_is_replaced_with_a_warning(tmp_path, change):
    with pytest.warns(CongestionWarning, match=r"no slack.*row 3, at bus 2"):
        net = read_grid(write(tmp_path, "four.m", CASE.replace(*change)))
    pp.rundcpp(net)
    assert net.ext_grid[["bus", "max_p_mw"]].values.tolist() == [[1, 200]]
    assert net.res_ext_grid.p_mw.item() == pytest.approx(40 + 90 + 2 + 30)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CASE.replace(" 110 ", " 0 "), "2 buses have no base voltage"),
        (CASE + "mpc.reserves.req = [60; 20];", "not read: mpc.reserves.req"),
    ],
    ids=["kv", "field"],
)
def test_what_is_assumed_or_left_out_is_reported(tmp_path, content, message):
    with pytest.warns(CongestionWarning, match=message):
        read_grid(write(tmp_path, "four.m", content))


def test_isolated_bus_keeps_its_units(tmp_path):
    net = read_grid(write(tmp_path, "four.m", CASE.replace(" 2 2 40", " 2 4 40")))
    assert net.bus.in_service.tolist() == [True, False, True, True]
    assert net.sgen.bus.tolist() == [1, 1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", *slow("utf-8", "utf-16-be")])
def test_json_encodings(tmp_path, encoding):
    net = read_grid(str(write(tmp_path, "net.json", net_json().replace("\n", "\r\n").encode(encoding))))
    assert (net.bus.name[0], net.line.max_p_mw[5], len(net.redispatch_bid)) == ("Süd", 66, 10)


@pytest.fixture(scope="module")
def workbook(tmp_path_factory):
    net, path = networks.zhao14(), tmp_path_factory.mktemp("excel") / "net.xlsx"
    pp.create_pwl_cost(net, 0, "gen", [[0, 100, np.float64(30)]])
    pp.to_excel(net, str(path))
    return path


def edited(workbook, folder, edit):
    book = openpyxl.load_workbook(workbook)
    edit(book["line"])
    book.save(folder / "net.xlsx")
    return folder / "net.xlsx"


def test_excel_with_harmless_edits(workbook, tmp_path):
    def edit(sheet):
        sheet["D1"] = " From Bus "
        sheet.insert_rows(4)
        sheet.insert_cols(3)

    net = read_grid(edited(workbook, tmp_path, edit))
    pp.rundcpp(net)
    assert net.res_line.p_from_mw[5] == pytest.approx(121.74, abs=0.005)  # Zhao, Table 4.2
    assert (net.line.max_p_mw[5], len(net.line), len(net.redispatch_bid)) == (66, 15, 10)
    assert net.pwl_cost.points.tolist() == [[[0, 100, 30]]]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda sheet: sheet.insert_rows(1), "lacks the column from_bus"),
        (lambda sheet: sheet.cell(3, 6, "1,5"), "row 3: length_km is text"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (lambda sheet: sheet.cell(3, 1, 0), "row 3: column A"),
                (lambda sheet: sheet.cell(3, 4, ""), "row 3: from_bus is empty"),
            ]
        ),
    ],
)
def test_excel_with_harmful_edits(workbook, tmp_path, edit, message):
    with pytest.raises(InputError, match=f"net.xlsx: sheet 'line'.*{message}"):
        read_grid(edited(workbook, tmp_path, edit))


BAD_FILES = [
    ("a.json", "", "empty"),
    ("a.json", " \n", "empty"),
    ("a.json", '{"_module": "pandapower.aux', "cut off, or not JSON .line 1"),
    ("a.json", '{"type": "FeatureCollection"}', "not a pandapower net"),
    ("a.json", b"PK\3\4\x14\0\0\0\xff\xfe", "binary"),
    ("a.json", "{}".encode("utf-16")[:-1], "cut off"),
    ("a.xlsx", "bus;vn_kv", "not an Excel workbook"),
    ("a.mat", CASE, "not a MAT file"),
    ("a.p", "x", "pickle"),
    ("a.csv", "x", "must end in"),
    ("a.m", "x = 1;", "not a MATPOWER case"),
    ("a.m", CASE[: CASE.index(" 2 3 0.02")], "mpc.branch has no closing bracket"),
    ("a.m", CASE + "mpc.dcline = [1 2 1 10];", "mpc.dcline has 4 columns"),
    ("a.m", CASE + "mpc.gen = 'none';", "mpc.gen must be a matrix"),
    ("a.db", "x" * 200, "not a database"),
    ("a.m", CASE.replace("0.15", "0,15"), "mpc.branch, row 3 has 12 values"),
    ("a.m", CASE.replace("0.15", "NaN"), "mpc.branch, row 3: a value is NaN"),
    ("a.m", CASE.replace(" 3 7 ", " 3 8 "), "mpc.branch, row 6: its bus is not"),
    ("a.m", CASE.replace(" 7 1 30", " 3 1 30"), "mpc.bus, row 4: .*repeated"),
    ("a.m", CASE.replace(" 100 1 ", " 100 0 "), "no unit is in service"),
    ("a.m", CASE.replace("0 3 0.1", "0 4 0.1"), "mpc.gencost, row 1: .*second order"),
]


@pytest.mark.parametrize(("name", "content", "cause"), BAD_FILES, ids=[cause for *_, cause in BAD_FILES])
def test_bad_file_names_file_and_cause(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_grid(write(tmp_path, name, content))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "save"), [("net.xlsx", pp.to_excel), ("net.db", pp.to_sqlite)])
def test_a_net_saved_as_tables_keeps_its_groups_and_controllers(tmp_path, name, save):
    net = networks.zhao14()
    net.line["geo"] = np.nan  # as converters leave it
    if save is pp.to_excel:  # to_sqlite fails on groups
        pp.create_group(net, ["line", "gen"], [[0, 3], [1]], name="north")
    pp.control.ConstControl(net, "load", "p_mw", [2])
    save(net, str(tmp_path / name))
    loaded = read_grid(tmp_path / name)
    assert loaded.group.element_index.tolist() == net.group.element_index.tolist()
    assert loaded.group.index.tolist() == net.group.index.tolist()
    assert loaded.controller.object[0].element_index == [2]
    pp.rundcpp(loaded)
    assert loaded.res_line.p_from_mw[5] == pytest.approx(121.74, abs=0.005)  # Zhao, Table 4.2


def test_workbook_that_is_no_net(tmp_path):
    pd.DataFrame({"price": [1]}).to_excel(tmp_path / "bids.xlsx")
    with pytest.raises(InputError, match="no sheet 'bus'"):
        read_grid(tmp_path / "bids.xlsx")


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "MAX_FILE_MB", 1)
    monkeypatch.setattr(access, "MAX_UNPACKED_MB", 1)
    with pytest.raises(InputError, match="2 MB is above the limit of 1 MB"):
        read_grid(write(tmp_path, "big.json", " " * 2_000_000))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2_000_000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_grid(tmp_path / "big.xlsx")


def test_names():
    assert read_grid("zhao14").line.max_p_mw[5] == 66
    assert len(read_grid("case9").bus) == 9


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("Zhao_14", "Did you mean 'zhao14'"),
        ("case1354_pegase", "Did you mean 'case1354pegase'"),
        ("create_empty_network", "neither a case"),
        ("missing.json", "missing.json: no such file"),
        (".", "folder"),
        (14, "not int"),
    ],
)
def test_unknown_source(source, message):
    with pytest.raises(InputError, match=message):
        read_grid(source)
