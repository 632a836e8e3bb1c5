"""MATPOWER: the statements that are worked out or refused, dclines, ratings, the order of rows, and fuzzing."""

import random
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.io import savemat

import pp_congestion as pc
from pp_congestion.files.matlab import read_struct
from tests.files.operator_files import read
from tests.files.test_grids import CASE, matrices, slow, write
from tests.pglib import pglib_path

TWO = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 220 1 1.1 0.9; 2 1 50 0 0 0 7 1 0 220 1 1.1 0.9];
mpc.gen = [1 50 0 99 -99 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 40 45 60 0 0 1; 1 2 0 0.1 0 40 45 60 0 0 1];
"""
IDIOMS = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  % volts
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
fixed = 0;
if fixed
    for k = find(mpc.bus(:, end)), mpc.bus(k, PD) = 0; end
    disp('the end');
end
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("mpc.x = [1 -2, 3 - 4 5-6 +7];", [[1, -2, -1, -1, 7]]),
        ("mpc.x = [-2^2 2^-1 2^3^2 1 + 2*3 (1 + 2)*3 12/sqrt(16) 8/2/2];", [[-4, 0.5, 64, 7, 9, 3, 2]]),
        ("a = 3; mpc.x = [a (2) -a; 1. .5 1d2];", [[3, 2, -3], [1, 0.5, 100]]),
        ("mpc.x = [1 2; 3 4]; a = mpc.x; mpc.x(2, :) = 0; mpc.x = a - mpc.x;", [[0, 0], [3, 4]]),
        ("mpc.x = 6./[2 3] .* [1 2] .^ 2;", [[3, 8]]),
        ("define_constants; mpc.x = [PD ANGMIN PF MU_PMAX PC1 NCOST];", [[3, 12, 14, 22, 11, 4]]),
        ("if 1, mpc.x = 1; else, stop; end", [[1]]),
        ("if 0\n if a, b; else, c; end\nelse\n mpc.x = 2;\nend", [[2]]),
        ("function s = f()\ns.x = 1;\n%{\n%{\n%}\ns.x = 2;\n%}\nend\n", [[1]]),
        ("mpc.x = 1; return\nmpc.x = 2;", [[1]]),
    ],
)
def test_statements_give_what_matlab_gives(text, value):
    assert read_struct(text)["x"].tolist() == value


def test_the_idioms_of_distribution_cases(tmp_path):
    net = pc.read_grid(write(tmp_path, "two.m", TWO + IDIOMS))
    assert net.load[["p_mw", "q_mvar"]].values[0] == pytest.approx([0.05, 0.03])
    assert net.line.x_ohm_per_km.tolist() == pytest.approx([0.1, 0.1])


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:2, mpc.bus(k, 3) = 2 * mpc.bus(k, 3); end",
        "x = 1; eval('mpc.bus(2, 3) = 100');",
        "if 1, mpc = ext2int(mpc); end",
        "if unknown, mpc.baseMVA = 1; end",
        "if 0, a; elseif 1, mpc.baseMVA = 1; end",
        "if 0, mpc.baseMVA = 1;",
        "mpc.bus(2, :) = [];",
        "mpc.bus(3, 3) = 1;",
        "mpc.bus(0, 3) = 1;",
        "mpc.bus = mpc.bus';",
        "mpc.bus = mpc.bus * mpc.bus;",
        "mpc.branch = [mpc.branch; 1 2 0 0.1 0 40 45 60 0 0 1];",
        "mpc.baseMVA = sqrt(-1);",
        "mpc.baseMVA = 2 3;",
        "[a, mpc] = idx_bus;",
        "x = " + "(" * 5000,
        "x = [" + "1 " * 3000 + "]; y = x(x, x);",
    ],
    ids=lambda code: code[:40],
)
def test_any_other_statement_is_refused_by_its_line(tmp_path, code):
    with pytest.raises(pc.InputError, match=r"two\.m: line 12: "):
        pc.read_grid(write(tmp_path, "two.m", f"{TWO}%{{\n%}}\nx = ... on\n 1;\n\n{code}"))


def test_parallel_transformers_with_charging(tmp_path):
    net = pc.read_grid(write(tmp_path, "two.m", TWO.replace("0 40 45 60 0", "0.01 40 45 60 1.05")))
    pp.rundcpp(net)
    assert net.res_trafo.p_hv_mw.tolist() == pytest.approx([25, 25])
    assert net.shunt.q_mvar.tolist() == pytest.approx([-0.5 / 1.05**2] * 2 + [-0.5] * 2)
    assert net.bus.area.tolist() == [1, 7]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [("", ""), ("7 1 0 220", "7 1 0 110"), ("60 0 0", "60 0 1e-9")], ids=["line", "impedance", "trafo"]
)
@pytest.mark.parametrize("permanent", ["40", "0"])
def test_the_rating_after_an_outage(tmp_path, kind, permanent):
    """Each of two branches carries 25 MW, and 50 MW alone: above RATE_B, and below RATE_C."""
    path = write(tmp_path, "two.m", TWO.replace(*kind).replace(" 40 ", f" {permanent} "))
    secure = [
        pc.find_congestion(pc.read_grid(path, outage_rating=rating), outages="all").secure
        for rating in (None, "RATE_B", "RATE_C")
    ]
    assert secure == [permanent == "0", False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("last", "slopes"), [("9.99999", [5, 5]), ("9", [5, 4])])
def test_only_a_dip_from_rounding_is_levelled(tmp_path, last, slopes):
    net = pc.read_grid(write(tmp_path, "two.m", f"{TWO}mpc.gencost = [1 0 0 3 0 0 1 5 2 {last}];"))
    assert [segment[2] for segment in net.pwl_cost.points[0]] == slopes


def test_a_missing_outage_rating_keeps_the_permanent_one(tmp_path):
    net, said = read(write(tmp_path, "two.m", TWO.replace("45 60 0 0 1]", "0 60 0 0 1]")), outage_rating="RATE_B")
    np.testing.assert_array_equal(net.line.max_loading_percent_nminus1, [112.5, np.nan])
    assert "RATE_B is 0 for 1 of" in said
    with pytest.raises(pc.InputError, match="is for a MATPOWER file"):
        pc.read_grid("case9", outage_rating="RATE_B")


@pytest.mark.slow
def test_dclines_keep_their_losses_range_and_cost(tmp_path):
    links = """mpc.dcline = [1 2 1 20 0 0 0 1.02 1.01 5 30 -9 9 -Inf Inf 1 0.05; 2 1 0 9 0 0 0 1 1 0 9 0 0 0 0 0 0];
    mpc.dclinecost = [2 0 0 2 7 3 0 0; 1 0 0 2 0 0 9 18];"""
    net, said = read(write(tmp_path, "two.m", TWO + links))
    pp.runpp(net, numba=False)
    assert net.res_line.p_to_mw.sum() == pytest.approx(-(50 - (20 - 1 - 0.05 * 20)))
    assert net.res_bus.vm_pu.tolist() == pytest.approx([1, 1.01]) and "set points at bus 1 differ" in said
    assert net.dcline[["min_p_mw", "max_p_mw", "in_service"]].values.tolist() == [[5, 30, True], [0, 9, False]]
    assert net.poly_cost[["et", "cp1_eur_per_mw", "cp0_eur"]].values.tolist() == [["dcline", 7, 3]]
    assert net.pwl_cost.points.tolist() == [[[0, 9, 2]]]
    assert pc.find_congestion(net).confirmed


@pytest.mark.parametrize("seed", slow(0, 1))
def test_the_order_of_rows_changes_no_result(tmp_path, seed):
    rng, case = np.random.default_rng(seed), matrices(pglib_path("case24_ieee_rts"))
    case["gen"][:, 5] = rng.uniform(1, 1.03, len(case["gen"]))
    case["gen"][:, 1] *= rng.uniform(0.9, 1.3, len(case["gen"]))
    case["bus"][:, 5] = rng.uniform(0, 9, 24)
    case["bus"][case["bus"][:, 1] == 3, 1] = 2 + seed % 2
    case["branch"][:, 4] += 0.01

    def results():
        savemat(tmp_path / "case.mat", {"mpc": case})
        net, _ = read(tmp_path / "case.mat")
        pp.runpp(net, numba=False)
        holders = pd.concat([net.ext_grid, net.gen])[["bus", "vm_pu", "min_p_mw", "max_p_mw", "max_q_mvar"]]
        return np.r_[
            net.res_bus.sort_index().values.ravel(), holders.sort_values("bus").values.ravel(), net.res_ext_grid.p_mw
        ]

    expected, units = results(), rng.permutation(len(case["gen"]))
    case |= {name: rng.permutation(case[name]) for name in ("bus", "branch")}
    case |= {name: case[name][units] for name in ("gen", "gencost")}
    np.testing.assert_allclose(results(), expected, atol=1e-5)


PIECES = [
    *"[](){};,:=+-*/^'\"%.\n\0\xff",
    "...",
    "%{\n",
    "if ",
    "end",
    "else",
    "mpc",
    "NaN",
    "Inf",
    "1e999",
    "-1",
    "0",
    "1e300",
    "",
]
FULL = (
    CASE + IDIOMS + "mpc.dcline = [1 2 1 20 0 0 0 1 1 5 30 -9 9 -9 9 1 0.05];\nmpc.dclinecost = [1 0 0 2 0 0 9 18];\n"
)


def damaged(rng):
    """A case with a few words replaced or parts cut out."""
    words = FULL.split(" ")
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(words))
        words[at : at + rng.choice([0, 1, 1, 1, 9])] = [rng.choice(PIECES)]
    return " ".join(words)


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_any_text_parses_or_is_refused_by_its_line(seed):
    rng = random.Random(seed)
    for _ in range(500 if seed else 40):
        for text in (damaged(rng), "mpc.x = " + "".join(rng.choices(PIECES, k=rng.randrange(9)))):
            try:
                assert isinstance(read_struct(text), dict)
            except pc.InputError as error:
                assert 1 <= int(str(error).split(":")[0].removeprefix("line ")) <= text.count("\n") + 1


@pytest.mark.parametrize("seed", slow(0, 1))
def test_any_bytes_give_a_net_or_an_input_error(tmp_path, seed):
    rng = random.Random(seed)
    savemat(tmp_path / "good.mat", {"mpc": read_struct(FULL)})
    good = (tmp_path / "good.mat").read_bytes()
    for turn in range(25):
        noise, at = rng.randbytes(rng.randrange(200)), rng.randrange(len(good))
        binary = [("a.mat", content) for content in (noise, good[:at], good[:at] + noise + good[at + len(noise) :])]
        for name, content in (("a.m", damaged(rng)), ("a.m", noise), *binary * (turn == 0)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    assert len(pc.read_grid(write(tmp_path, name, content)).bus)
            except pc.InputError as error:
                assert name in str(error)


@pytest.mark.slow
def test_a_mat_file_on_which_scipy_crashes(tmp_path):
    savemat(tmp_path / "a.mat", {"bus": np.ones((2, 2))})
    doubles = b"\x09\0\0\0\x20\0\0\0"  # the tag of 32 bytes of them, which becomes a type that does not exist
    write(tmp_path, "a.mat", (tmp_path / "a.mat").read_bytes().replace(doubles, b"\0" + doubles[1:]))
    with pytest.raises(pc.InputError, match="not a MAT file"):
        pc.read_grid(tmp_path / "a.mat")


@pytest.mark.parametrize("piece", slow("%{\n", "'", "'a' ", "[", "1", "a.", " ", "...\n", "-", "if 0\n", "[a "))
def test_long_runs_of_one_piece_end(piece):
    """A pattern that went back over the text for each piece would not end on these."""
    with pytest.raises(pc.InputError):
        read_struct("mpc.x = [" + piece * 200_000)
