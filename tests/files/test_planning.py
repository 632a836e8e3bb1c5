"""Candidates and applications from tables."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.planning_nets import star

HEAD = "name,et,element,annual_cost,"


@pytest.fixture(scope="module")
def _star():
    net = star()
    pp.create_switch(net, 0, 1, "l", name="Breaker")
    net.bus["name"] = ["Hub", "East", "North", "Far"]
    return net


@pytest.fixture
def net(_star):
    return copy.copy(_star)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return write


def candidates(net):
    rows = net.reinforcement.itertuples()
    return [(row.name, row.et, row.element, json.loads(row.changes), row.annual_cost) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "parallel,max_i_ka,closed\nA,line,1,1500,2,0.9,\nA,switch,0,,,,no\n",
        "Measure;Type;Element name;Cost (kEUR/a);Parallel;Max I (A);Closed\n"
        "A;Line;Way 2;1,5;2;900;\na;switch;Breaker;0;;;0",
        HEAD + "column,value\nA,line,1,1500,Parallel,2\nA,line,1,1500,max_i_ka,0.9\nA,switch,0,,closed,FALSE\n",
        HEAD + 'parallel,changes\nA,line,1,1500,2,"{""max_i_ka"": 0.9, ""switch.0.closed"": false}"\n',
    ],
)
def test_the_forms_of_one_measure(net, file, text):
    assert pc.read_reinforcements(net, file(text)).tolist() == [0]
    assert candidates(net) == [("A", "line", 1, {"parallel": 2, "max_i_ka": 0.9, "switch.0.closed": False}, 1500)]


def test_rows_without_a_name_stay_apart_and_replace_drops_the_known(net, file):
    path = file(HEAD + "std_type,remark\n,line,0,5,149-AL1/24-ST1A 110.0,soon\n,line,0,0,243-AL1/39-ST1A 110.0,\n")
    with pytest.warns(pc.CongestionWarning, match="not read: 'remark'"):
        assert pc.read_reinforcements(net, path).tolist() == [0, 1]
        with pytest.warns(pc.CongestionWarning, match="twice"):
            assert pc.read_reinforcements(net, path).tolist() == [2, 3]
        assert pc.read_reinforcements(net, path, replace=True).tolist() == [0, 1]
    assert candidates(net)[1] == (None, "line", 0, {"std_type": "243-AL1/39-ST1A 110.0"}, 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_table_of_a_net_comes_back(net, tmp_path, seed):
    random = np.random.default_rng(seed)
    for k in range(4):
        changes = {"max_i_ka": random.random(), ("sgen", 0, "in_service"): bool(k % 2)}
        pc.create_reinforcement(net, "line", k % 2, changes, annual_cost=float(random.integers(1e7)), name=f"no. {k}")
    net.reinforcement["built"] = random.random(4) < 0.5
    before = net.reinforcement
    before.to_csv(tmp_path / "saved.csv")
    pc.read_reinforcements(net, tmp_path / "saved.csv", replace=True)
    pd.testing.assert_frame_equal(net.reinforcement, before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parallel\nA,line,0,1,2\nB,line,7,1,2", "row 3, column 'element'"),
        ("parallel\nA,line,0,1,2\nB,sgen,0,1,2", "row 3, column 'parallel'.*no study reads"),
        ("parallel\nA,line,0,-1,2", "row 2.*negative"),
        ("parallel\nA,line,0,,2", "row 2, column 'annual_cost'.*needs a number"),
        ("parallel\nA,line,0,5,2\nA,line,1,5,2", "row 2, 3.*whole cost in one"),
        ("parallel\nA,line,0,5,2\nA,line,0,,3", "row 2, 3.*to 2 and to 3"),
        ("paralel\nA,line,0,5,2", "row 2: changes nothing.*'paralel'"),
        ("column,value\nA,line,0,5,paralel,2", "row 2.*try 'parallel'"),
        ("column,value\nA,line,0,5,parallel,", "row 2, column 'value'"),
        ("column\nA,line,0,5,parallel", "no column 'value'"),
        ("changes\nA,line,0,5,two circuits", "row 2, column 'changes'.*JSON"),
        ("std_type\nA,line,0,5,thick", "row 2.*net.std_types"),
        ("r_ohm_per_km (m)\nA,line,0,5,0.001", "not converted"),
        ("max_p_mw (MVA)\nA,line,0,5,30", "not converted"),
        ("parallel\n" + ",line,0,5,2\n" * 501, "at most 500"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refused_file_leaves_the_candidates(net, file, text, message):
    pc.create_reinforcement(net, "line", 0, {"parallel": 4}, annual_cost=1)
    with pytest.raises(pc.InputError, match=message):
        pc.read_reinforcements(net, file(HEAD + text), replace=True)
    assert candidates(net) == [(None, "line", 0, {"parallel": 4}, 1)]


def test_applications_in_their_order(net, file):
    path = file("Queue, all in kW\n\nProject;Bus name;Size;Type\nSun;East;40000;\n;East;20000,5;Generation\n")
    table = pc.read_applications(net, path)
    assert table.to_dict("list") == {"name": ["Sun", None], "bus": [1, 1], "et": [None, "sgen"], "p_mw": [40, 20.0005]}
    with pytest.warns(pc.CongestionWarning, match="not read: 'date'"):
        assert pc.read_applications(net, file("bus,mw,date\n1,4,May")).to_dict("list") == {"bus": [1], "p_mw": [4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,p_mw\n1,4\n9,4", "row 3, column 'bus'"),
        ("bus,p_mw\n1,-4", "row 2.*negative"),
        ("bus,p_mw,et\n1,4,storage", "row 2.*sgen, load"),
        ("bus,size (MVA)\n1,4", "not converted"),
        ("bus,p_mw\n" + "1,4\n" * 1001, "at most 1,000"),
    ],
    ids=lambda text: text[:30],
)
def test_refused_applications(net, file, text, message):
    with pytest.raises(pc.InputError, match=message):
        pc.read_applications(net, file(text))
