"""Saved nets that name classes and modules: those that cannot be imported, and those that must not be."""

import json
import sys
from functools import cache

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, SplineCharacteristic
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData

import pp_congestion as pc
from tests.files.operator_files import read
from tests.helpers import two_buses

pytestmark = pytest.mark.slow
MODULE = "harmless_probe"
SAVERS = [("net.json", pp.to_json), ("net.xlsx", pp.to_excel), ("net.db", pp.to_sqlite)]


@pytest.fixture
def probe(tmp_path, monkeypatch):
    """A module that can be imported and does nothing."""
    source = "from pandapower.control.basic_controller import Controller\nclass Own(Controller): pass\n"
    (tmp_path / f"{MODULE}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop(MODULE, None)


def with_controllers(module):
    net = two_buses()
    type("Own", (Controller,), {"__module__": module})(net)
    ConstControl(net, "load", "p_mw", 0, profile_name="a", data_source=DFData(pd.DataFrame({"a": [1.0, 2.0]})))
    ConstControl(net, "gen", "p_mw", 0, data_source=type("Source", (DFData,), {"__module__": module})(pd.DataFrame()))
    return net


@pytest.mark.parametrize(("name", "save", "module"), [*((*s, "nowhere") for s in SAVERS), (*SAVERS[0], "__main__")])
def test_a_controller_that_cannot_be_imported_is_left_out(tmp_path, name, save, module):
    save(with_controllers(module), str(tmp_path / name))
    net, said = read(tmp_path / name)
    assert f"'{module}.Own', '{module}.Source' cannot be imported" in said and "net.controller 0, 2" in said
    assert [controller.data_source.df.a.tolist() for controller in net.controller.object] == [[1, 2]]
    assert pc.find_congestion(net).confirmed


@pytest.mark.parametrize(("name", "save"), SAVERS)
def test_only_a_trusted_file_has_its_modules_imported(tmp_path, probe, name, save):
    save(with_controllers(MODULE), str(tmp_path / name))
    net, said = read(tmp_path / name, untrusted=True)
    assert MODULE not in sys.modules and net.controller.index.tolist() == [1] and "untrusted" in said
    assert type(read(tmp_path / name)[0].controller.object[0]) is sys.modules[MODULE].Own


def saved(module, name, value, **more):
    return {"_module": module, "_class": name, "_object": value, **more}


def frame(cell):
    text = json.dumps({"columns": ["a"], "index": [0], "data": [[cell]]})
    return saved("pandas.core.frame", "DataFrame", text, orient="split")


@cache
def plain_json():
    return pp.to_json(two_buses())


def holding(tmp_path, value):
    content = json.loads(plain_json())
    content["_object"]["extra"] = value
    (tmp_path / "net.json").write_text(json.dumps(content))
    return tmp_path / "net.json"


OWN = saved(MODULE, "Own", "{}")
PLACES = {
    "key": OWN,
    "function": saved(MODULE, "function", "Own"),
    "list": [{"deep": [OWN]}],
    "cell": frame(OWN),
    "table in a cell": frame(frame(OWN)),
    "array in a cell": frame(saved("numpy", "array", [OWN])),
    "attribute": frame(saved("pandapower.control", "ConstControl", json.dumps({"a": OWN}))),
    "escaped": saved("pandapower.control", "ConstControl", json.dumps({"a": OWN}).replace("_m", "\\u005fm")),
    "net as text": saved(
        "pandapower.auxiliary", "pandapowerNet", json.dumps(saved("pandapower.auxiliary", "pandapowerNet", {"a": OWN}))
    ),
    "spline": saved(
        SplineCharacteristic.__module__,
        "SplineCharacteristic",
        json.dumps({"index": OWN, "x_vals": [0, 1], "y_vals": [0, 1]}),
    ),
}


@pytest.mark.parametrize("place", PLACES)
def test_no_place_in_an_untrusted_file_imports(tmp_path, probe, place):
    path = holding(tmp_path, PLACES[place])
    net, said = read(path, untrusted=True)
    assert MODULE not in sys.modules and len(net.bus) == 2
    pp.from_json(str(path))
    assert (MODULE in said) == (MODULE in sys.modules)
    assert MODULE in said or place == "array in a cell"  # pandapower 3.4 does not look there


def test_an_untrusted_table_cannot_be_another_file(tmp_path, probe):
    (tmp_path / "other.json").write_text(frame(OWN)["_object"])
    with pytest.raises(pc.InputError, match="refers to another file"):
        pc.read_grid(holding(tmp_path, frame(0) | {"_object": str(tmp_path / "other.json")}), untrusted=True)


def test_an_untrusted_file_gives_no_functions_and_calls_no_other_classes(tmp_path):
    values = [saved("numpy", "function", "sqrt"), saved("pandas", "Timestamp", 0), saved("builtins", "str", 1)]
    assert read(holding(tmp_path, values), untrusted=True)[0].extra == [None] * 3


def test_the_geodata_of_an_untrusted_workbook_import_nothing(tmp_path, probe):
    pp.to_excel(two_buses(), str(tmp_path / "net.xlsx"))
    book = openpyxl.load_workbook(tmp_path / "net.xlsx")
    book["bus"].cell(2, [cell.value for cell in book["bus"][1]].index("geo") + 1, json.dumps(OWN))
    book.save(tmp_path / "net.xlsx")
    assert len(read(tmp_path / "net.xlsx", untrusted=True)[0].bus) == 2 and MODULE not in sys.modules


def test_an_honest_net_is_the_same_either_way(tmp_path):
    net = with_controllers("nowhere")
    net["controller"] = net.controller.loc[[1]]
    SplineCharacteristic(net, [0, 1, 2], [1, 2, 4])
    net["extra"] = {
        "a": (1, 2),
        "b": np.int32(3),
        "c": np.arange(2.0),
        "d": pd.Series([1.5]),
        "e": {4},
        "f": pd.Index([1]),
    }
    pc.find_congestion(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    loaded, said = read(tmp_path / "net.json", untrusted=True)
    assert not said and pp.to_json(loaded) == pp.to_json(pp.from_json(str(tmp_path / "net.json")))
