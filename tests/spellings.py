"""A net with every kind of element, and ways to write any net differently without changing what it means."""

import copy
import datetime
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pp_congestion as pc
from tests.traps import TRAPS, add_line, add_trafo, trap_net

_PARTS = (
    *("fused_buses", "switch_with_impedance", "trafo3w", "impedance", "wards_motor_and_shunt", "dcline"),
    *("storage_and_sgen", "phase_shifter", "ratio_tap_and_rated_voltage", "open_switches"),
)


def every_element():
    """A congested net with a row in each table that the power flow reads. It converges in AC."""
    return copy.deepcopy(_every_element())


@cache
def _every_element():
    net = trap_net("plain")
    for part in _PARTS:
        TRAPS[part](net)
    net.trafo3w["shift_lv_degree"] = 0.0  # with an svc, runpp starts flat and would find a false solution
    end = pp.create_bus(net, 110.0)
    add_line(net, 3, end)
    pp.create_svc(net, 2, 100.0, -1000.0, 1.0, 145.0, controllable=False)
    pp.create_ssc(net, end, 0.5, 20.0, set_vm_pu=0.999)
    pp.create_asymmetric_load(net, 1, 0.3, 0.2, 0.1)
    pp.create_asymmetric_sgen(net, 1, 0.1, 0.2, 0.1)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_min": -1, "tap_max": 1}
    tabulated = {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0}
    add_trafo(net, 4, 3, sn_mva=30.0, **taps, **tabulated)
    steps = {"step": [-1, 0, 1], "voltage_ratio": [0.99, 1, 1.01], "angle_deg": 0.0, "vk_percent": [17.0, 18, 19]}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, **steps, "vkr_percent": 0.3})
    curve = {"p_mw": [0.0, 50.0], "q_min_mvar": [-1.0, -0.5], "q_max_mvar": [1.0, 0.5]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    net.gen.loc[0, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    net.bus["zone"] = np.where(net.bus.index.isin([0, 4]), "NA", "007")
    probe = copy.deepcopy(net)
    pp.rundcpp(probe)
    net.line.loc[0, "max_i_ka"] = 0.9 * probe.res_line.i_ka[0]
    return net


def _each_table(change):
    def respell(net):
        net = copy.deepcopy(net)
        for name, table in net.items():
            if isinstance(table, pd.DataFrame):
                net[name] = change(table)
        return net

    return respell


def _objects(missing):
    def change(table):
        cells = table.to_numpy(object).copy()
        cells[table.isna().to_numpy(bool)] = missing
        return pd.DataFrame(cells, table.index, table.columns, dtype=object)

    return change


def _each_column(change):
    def respell(table):
        lists = ("points", "object", "q_min_characteristic", "q_max_characteristic")
        return table.assign(**{name: change(table[name]) for name in table.columns if name not in lists})

    return respell


def _own_columns(table):
    table, count = table.copy(), len(table)
    table["received"] = pd.Timestamp("2030-01-07 08:00", tz="UTC")
    table["month"], table["day"] = pd.Period("2030-01"), datetime.date(2030, 1, 7)
    table["owner"], table["count"] = pd.Categorical(["a"] * count), pd.array([1] * count, "Int8")
    table["tags"], table["phasor"] = [{"a": [1]}] * count, 1j
    table[7], table["it's `odd`"], table["slack_note"] = 1.5, True, "no"
    return table


def _with_own_columns(net):
    net = copy.deepcopy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_")):
            net[name] = _own_columns(table)
    return net


def _nullable(table):
    return table.convert_dtypes().set_axis(
        table.index.astype("Int64") if table.index.dtype.kind == "i" else table.index
    )


SPELLINGS = {
    "nullable": _each_table(_nullable),
    "None": _each_table(_objects(None)),
    "NaN": _each_table(_objects(np.nan)),
    "NA": _each_table(_objects(pd.NA)),
    "categorical": _each_table(_each_column(lambda column: column.astype("category"))),
    "floats": _each_table(_each_column(lambda column: column.astype(float) if column.dtype.kind in "iub" else column)),
    "own columns": _with_own_columns,
}
"""Each gives a copy of a net, results included, that means the same."""


def through_file(net, suffix, folder):
    """The net after pandapower has saved it in one format, and ``read_grid`` (or pandapower's pickle) has loaded it."""
    path = str(folder / f"net.{suffix}")
    {"json": pp.to_json, "xlsx": pp.to_excel, "p": pp.to_pickle}[suffix](net, path)
    return pp.from_pickle(path) if suffix == "p" else pc.read_grid(path)
