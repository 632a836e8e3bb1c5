"""UCTE, CGMES and JAO's model: against hand arithmetic and pypowsybl, and what is said of the parts left out."""

import logging
import math
import sys

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from pp_congestion.files import access, converting
from tests.files.operator_files import Cgmes, jao, line, node, read, regulation, trafo, ucte, zipped
from tests.files.test_grids import write

slow = pytest.mark.slow
SECOND, THIRD = "DAAAAA11 FBBBBB11 2", "DAAAAA11 FBBBBB11 3"


def test_ucte_keeps_what_the_converter_alone_would_drop(tmp_path):
    text = ucte(
        nodes=[node("FCCCCC11", load=("60.0", ""), gen=("", ""), limits=("0", "-80.0")), "", node("FDDDDD11")],
        lines=[
            line(SECOND, status=1, x="20.0", amperes="500"),
            line("FBBBBB11 FDDDDD11 1", x="-4.0", amperes=""),
            line("FDDDDD11 FCCCCC11 1", status=2, r="", x="", b="", amperes="900"),
        ],
        trafos=[trafo(THIRD, x="20.0", amperes="400")],
    )
    net, said = read(write(tmp_path, "day.uct", text + "##E\nDE FR   300.0\n"))
    assert net.bus[["name", "zone"]].values.tolist()[:2] == [["Süd", "DE"], ["FBBBBB11", "FR"]]
    assert net.line.x_ohm_per_km.tolist() == [10, 20, -4] and net.switch.in_ka.tolist() == [0.9]
    assert net.line.max_loading_percent.tolist() == [100, 100, 0]
    assert net.sgen[["name", "p_mw", "min_p_mw", "max_p_mw"]].values.tolist() == [["FCCCCC11", 0, 0, 80]]
    assert net.gen[["max_p_mw", "min_q_mvar", "max_q_mvar"]].values.tolist() == [[900, -900, 900]]
    pp.rundcpp(net)
    assert net.res_line.p_from_mw.tolist() == pytest.approx([180, 90, 60])
    assert net.res_trafo.loading_percent[0] == pytest.approx(90 / (3**0.5 * 380 * 0.4) * 100)
    assert "##E is not read" in said and "check_net finds" in said and "unrated" in said


@slow
@pytest.mark.parametrize("kv", [("380.0", "380.0"), ("400.0", "380.0")])
@pytest.mark.parametrize(
    "taps",
    [
        {"angle": ("1.5", "90.0", "12", "7"), "kind": "SYMM"},
        {"angle": ("1.5", "60.0", "12", "-5"), "kind": "ASYM"},
        {"ratio": ("-1.0", "9", "3")},
        {"ratio": ("1.0", "9", "3"), "angle": ("1.5", "90.0", "12", "7"), "kind": "SYMM"},
    ],
)
def test_ucte_phase_shifters_give_the_flows_of_pypowsybl(tmp_path, kv, taps):
    powsybl = pytest.importorskip("pypowsybl")
    text = ucte(trafos=[trafo(SECOND, kv)], taps=[regulation(SECOND, **taps)])
    path = write(tmp_path, "day.uct", text.replace("##ZFR\n", "").replace("FBBBBB11", "DAAAAA12").replace("ü", "u"))
    net, other = read(path)[0], powsybl.network.load(str(path))
    pp.runpp(net, numba=False)
    powsybl.loadflow.run_ac(other, powsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False))
    assert net.res_line[["p_from_mw", "q_from_mvar"]].values == pytest.approx(
        other.get_lines()[["p1", "q1"]].values, abs=0.01
    )


@slow
def test_ucte_tap_outside_its_range(tmp_path):
    text = ucte(trafos=[trafo(SECOND)], taps=[regulation(SECOND, ("1.0", "9", "15"))])
    net, said = read(write(tmp_path, "day.uct", text))
    assert net.trafo.tap_pos.tolist() == [15] and "the tap is outside its range" in said


@slow
def test_ucte_without_a_slack(tmp_path):
    net, said = read(write(tmp_path, "day.uct", ucte().replace("0 3 400", "0 2 400")))
    assert net.gen.slack.tolist() == [True] and "names no slack" in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus;kv\n1;380", "not a UCTE file"),
        (ucte(lines=[line(SECOND, x="1,5")]), "line 9: columns 30 to 35"),
        (ucte(lines=[line(SECOND).replace(" 0 ", " 0  ")]), "line 9: columns"),
        (ucte(lines=[line("DAAAAA11 FZZZZZ11 1")]), "line 9: its node is not"),
        (ucte(lines=[line(SECOND, x="")]), "line 9: the reactance is missing"),
        (ucte(nodes=[node("FBBBBB11")]), "line 7: the node is repeated"),
        (ucte(taps=[regulation(SECOND, ("1.0", "9", "3"))]), "line 11: each record of ##R"),
        (ucte().partition("##L")[0], "cut off"),
    ],
    ids=range(8),
)
def test_bad_ucte_is_refused_by_its_line(tmp_path, text, message):
    with pytest.raises(pc.InputError, match=f"day.uct: .*{message}"):
        pc.read_grid(write(tmp_path, "day.uct", text))


def read_model(tmp_path, model):
    return read(zipped(tmp_path / "model.zip", model.documents()))


@slow
@pytest.mark.parametrize("form", ["files", "folder", "nested", "twice", "utf-16"])
def test_cgmes_in_any_wrapping(tmp_path, form):
    documents = Cgmes().documents()
    if form == "utf-16":
        documents = {name: text.replace("UTF-8", "UTF-16").encode("utf-16") for name, text in documents.items()}
    source = [write(tmp_path, name, text) for name, text in documents.items()]
    if form == "nested":
        inner = {
            f"in/{name}.ZIP": zipped(tmp_path / "a", {name: text}).read_bytes() for name, text in documents.items()
        }
        source = zipped(tmp_path / "all.zip", inner | {"__MACOSX/._EQ.xml": "x", "readme.txt": "x"})
    elif form == "twice":
        source.append(zipped(tmp_path / "all.zip", documents))
    net, said = read(tmp_path if form == "folder" else source)
    pp.rundcpp(net)
    assert net.res_line.p_from_mw.tolist() == pytest.approx([350, 50])
    assert "check_net finds" in said and ("readme.txt" in said) == (form == "nested")


@slow
@pytest.mark.parametrize("version", ["2.4.15", "3.0"])
def test_cgmes_limits_signs_and_what_is_left_out(tmp_path, version):
    model = Cgmes(version)
    model.limit("AB2", 800)
    model.limit("AB2", 700, "tatl")
    model.limit("BX1", 200, of="ApparentPowerLimit")
    model.line("capacitor", "AB", -40)
    model.trafo("T", 40)
    model.limit("T2", 500)
    model.trafo("spare", 40 if version == "3.0" else 1e12)
    model.add("SSH", "Equipment", "#spare", inService="false")
    model.equipment("Cut", "odd", "AB")
    net, said = read_model(tmp_path, model)
    pp.rundcpp(net)
    mw_per_ka = 3**0.5 * 400
    assert net.res_line.p_from_mw.tolist() == pytest.approx([350, 50, -87.5])
    assert net.res_line.loading_percent[:2].tolist() == pytest.approx([350 / mw_per_ka / 0.8 * 100, 25])
    assert net.res_trafo.loading_percent[0] == pytest.approx(87.5 / mw_per_ka / 0.5 * 100)
    assert "1 Cut ('odd')" in said and "1 temporary limits" in said


@slow
def test_cgmes_line_between_two_levels(tmp_path):
    model = Cgmes()
    model.add("EQ_BD", "BaseVoltage", "other", nominalVoltage=220)
    model.objects["TP_BD"][0] = model.objects["TP_BD"][0].replace("#_kv", "#_other")
    assert "line 1 joins two voltage levels" in read_model(tmp_path, model)[1]


@slow
def test_cgmes_symmetrical_phase_shifter(tmp_path):
    model = Cgmes()
    model.trafo("T", 10)
    steps = {"lowStep": -9, "highStep": 9, "neutralStep": 0, "voltageStepIncrement": 2}
    model.add("EQ", "PhaseTapChangerSymmetrical", "tap", TransformerEnd="#Tend1", **steps)
    model.add("SSH", "PhaseTapChangerSymmetrical", "#tap", step=5)
    net, said = read_model(tmp_path, model)
    pp.rundcpp(net)
    assert (
        net.res_line.p_from_mw[0] == pytest.approx(175 + 2 * math.atan(0.05) * 400**2 / 20) and "left out" not in said
    )


@slow
@pytest.mark.parametrize(("error_kv", "agrees"), [(0, True), (8, False)])
def test_cgmes_is_compared_with_its_solution_also_across_base_voltages(tmp_path, error_kv, agrees):
    model = Cgmes()
    model.add("EQ_BD", "BaseVoltage", "other", nominalVoltage=380)
    model.objects["TP_BD"][0] = model.objects["TP_BD"][0].replace("#_kv", "#_other")
    model.add("SV", "SvVoltage", "vA", TopologicalNode="#A", v=400, angle=0)
    model.add(
        "SV", "SvVoltage", "vX", TopologicalNode="#X", v=399.9 + error_kv, angle=-1.34
    )  # (350 MW * 10 + 50 MW * 5 ohm) / 400 kV^2
    net, said = read_model(tmp_path, model)
    assert "380, 400, so all became 400 kV" in said and ("differs from the SV" not in said) == agrees
    assert "runpp fails" not in said and pc.find_congestion(net).confirmed
    pc.write_report(net, tmp_path / "net.json")
    assert len(pp.from_json(str(tmp_path / "net.json")).bus) == 3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: {"EQ.xml": "<network/>"}, "EQ.xml: .*neither version"),
        (lambda d: {"EQ.xml": d["EQ.xml"].replace("?>", "?><!DOCTYPE a>")}, "DOCTYPE"),
        (lambda d: {"a.csv": "1"}, "no XML files"),
        (lambda d: {"a.zip": "1"}, "a.zip is cut off"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda d: {k: v for k, v in d.items() if "BD" not in k}, "boundary set"),
                (lambda d: {k: v for k, v in d.items() if "SSH" not in k}, "lacks the profile SSH"),
                (lambda d: d | {"later.xml": d["SSH.xml"].replace("300", "310")}, "one scenario"),
                (lambda d: d | {"TP.xml": d["TP.xml"].replace("#_town1", "#_city1")}, "load _town is at no node"),
                (lambda d: d | {"TP.xml": d["TP.xml"][:-99]}, "TP.xml: cannot be read"),
                (lambda d: d | {"new.xml": Cgmes("3.0").documents()["TP.xml"]}, "this is CGMES 3.0"),
            ]
        ),
    ],
)
def test_bad_cgmes_is_refused(tmp_path, edit, message):
    with pytest.raises(pc.InputError, match=f"model.zip: .*{message}"):
        pc.read_grid(zipped(tmp_path / "model.zip", edit(Cgmes().documents())))


def test_cgmes_limits_of_size_and_missing_package(tmp_path, monkeypatch):
    inner = zipped(tmp_path / "inner.zip", {"EQ.xml": " " * 2_000_000})
    monkeypatch.setattr(access, "MAX_UNPACKED_MB", 1)
    with pytest.raises(pc.InputError, match="unpacks to more than"):
        pc.read_grid(zipped(tmp_path / "outer.zip", {"inner.zip": inner.read_bytes()}))
    with pytest.raises(pc.InputError, match="several files are read only as one CGMES"):
        pc.read_grid([write(tmp_path, "a.json", "{}"), inner])
    for name in [name for name in sys.modules if name.startswith("pandapower.converter.cim")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "lxml", None)
    with pytest.raises(pc.InputError, match=r"lxml.*\[converters\]"):
        pc.read_grid(inner)


def test_a_converter_is_heard_while_logging_is_off():
    handlers = logging.root.handlers[:]
    logging.disable()
    try:
        with converting.quietly() as heard:
            logging.getLogger("SomeConverter").warning("dropped %d lines\nwith a table", 2)
        assert heard == ["dropped 2 lines"]
        assert (logging.root.handlers, logging.root.manager.disable) == (handlers, logging.CRITICAL)
    finally:
        logging.disable(logging.NOTSET)


@slow
def test_jao_gives_the_flows_of_its_ohms(tmp_path):
    """The line at 380 kV has 1e-4 p.u. per MVA, and so have the line at 220 kV and each transformer."""

    def untidy(book):
        book["Lines"]["K2"] = "reactance X (\N{GREEK CAPITAL LETTER OMEGA}) "
        book["Lines"].insert_rows(4)
        book["Transformers"]["P4"] = "1/1,5"

    net, said = read(jao(tmp_path / "core.xlsx", untidy))
    assert net.trafo.tap_step_percent[1] == 1.5 and "row 4: of two steps" in said
    bus = net.bus.reset_index().set_index(["name", "vn_kv"])["index"]
    pp.create_ext_grid(net, bus["Ash", 380])
    pp.create_load(net, bus["Birch", 380], 400)
    pp.rundcpp(net)
    assert net.res_line.p_from_mw.tolist() == pytest.approx([300, 100, 0], abs=0.01)
    assert net.res_trafo.loading_percent[1] == pytest.approx(100 / (3**0.5 * 220 * 1.5) * 100, abs=0.01)
    assert net.line.max_i_ka[:2].tolist() == [2, 0.9] and net.line.max_loading_percent[2] == 0
    assert 2 * np.pi * 50 * net.line.c_nf_per_km[0] * 50 / 1e3 == pytest.approx(200)
    assert net.trafo.tap_pos.tolist() == [0, 10, 0] and net.trafo.tap_changer_type[2] == "Ideal"
    for text in ("line 1 has no fixed Imax", "trafo 2 lies within", "no loads, generators or slack", "check_net"):
        assert text in said
    assert pc.find_congestion(net, outages="all").confirmed


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda book: book["Lines"].cell(4, 11, "tbd"), "sheet 'Lines', row 4: Reactance"),
        (lambda book: book["Lines"].cell(3, 9, "2,000"), "row 3: Fixed is '2,000', whose mark"),
        (lambda book: book["Lines"].cell(3, 13, "50 km"), "row 3: Length"),
        (lambda book: book["Lines"].delete_rows(1), "two rows of headers"),
        (lambda book: book.remove(book["Transformers"]), "needs the sheet 'Transformers'"),
    ],
)
def test_bad_jao_is_refused(tmp_path, edit, message):
    with pytest.raises(pc.InputError, match=message):
        pc.read_grid(jao(tmp_path / "core.xlsx", edit))
