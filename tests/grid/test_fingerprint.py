"""The fingerprint changes with whatever changes pandapower's result, and with nothing that it does not read."""

import copy
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_congestion.grid.fingerprint import fingerprint
from pp_congestion.grid.schema import ELEMENTS, OPTIONS, STUDY_INPUTS
from tests.helpers import slow, solved
from tests.spellings import SPELLINGS, every_element, through_file

_SOURCES = (
    "auxiliary",
    "build_*",
    "pd2ppc",
    "powerflow",
    "results*",
    "run",
    "pf/run_newton_raphson_pf",
    "pf/run_dc_pf",
)
_FLOWS = [
    ("dc", {}),
    ("ac", {"enforce_q_lims": True, "enforce_p_lims": True, "consider_line_temperature": True}),
]
_RARE_FLOWS = [
    ("ac", {"tdpf": True, "tdpf_delay_s": 60.0}),
    ("ac", {"distributed_slack": True, "lightsim2grid": False}),
]
each_set_of_flows = pytest.mark.parametrize("flows", [_FLOWS, slow(_RARE_FLOWS)])


def names_in_pandapower():
    """Whatever its power flow's source spells out, and so might be a column or an option."""
    files = [path for name in _SOURCES for path in Path(pp.__file__).parent.glob(f"{name}.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in files)
    names = set(re.findall(r"""["']([a-z][a-z0-9_]+)["']""", source))
    taps = {f"tap{t}{rest}" for t in ("", "2") for rest in re.findall(r"""["']tap\{\w+\}(\w+)["']""", source)}
    return sorted(names | taps)


def rich_net():
    net = every_element()
    net.svc, net.ssc = net.svc.iloc[:0], net.ssc.iloc[:0]  # they cannot be combined with tdpf
    net.xward["bus"] = net.bus.index[-1]  # a distributed slack needs it away from the dcline
    net.line = net.line.assign(temperature_degree_celsius=40.0, alpha=0.004, tdpf=True)
    net.line = net.line.assign(conductor_outer_diameter_m=0.03, mc_joule_per_m_k=1500.0)
    return net


def results(net, flows):
    found = []
    for flow, options in flows:
        each = copy.copy(net)
        each["user_pf_options"] = net.user_pf_options | options
        each = solved(each, flow)
        found += [each[f"res_{table}"].to_numpy(float).ravel() for table in ELEMENTS]
    return np.concatenate(found)


def other_values(column, random):
    if column.dtype == bool:
        return ~column
    if column.dtype.kind in "fiu":
        return column.astype(float).fillna(0.0) + random.integers(1, 4)
    return "other"


@each_set_of_flows
def test_what_leaves_the_fingerprint_alone_leaves_pandapowers_results_alone(flows):
    random, net = np.random.default_rng(0), rich_net()
    prints, changed, count = fingerprint(net), copy.deepcopy(net), 0
    for table, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or not len(frame) or table.startswith(("_", "res_")):
            continue
        for column in frame.columns:
            before = changed[table]
            changed[table] = before.assign(**{column: other_values(frame[column], random)})
            if fingerprint(changed) == prints:
                count += 1
            else:
                changed[table] = before
    assert count > 50
    assert results(changed, flows) == pytest.approx(results(net, flows), nan_ok=True)


@pytest.mark.slow
@each_set_of_flows
def test_pandapower_reads_no_column_or_option_beyond_the_schema(flows):
    net, names = rich_net(), names_in_pandapower()
    changed = copy.deepcopy(net)
    assert {"leakage_reactance_ratio_hv", "loss_side", "tap2_pos", "switch_rx_ratio"} <= set(names)
    for table, known in ELEMENTS.items():
        unread = [name for name in names if name not in known and name not in net[table]]
        changed[table] = net[table].join(pd.DataFrame(0.37, net[table].index, unread))
    changed.user_pf_options.update({name: 0.37 for name in names if name not in OPTIONS})
    assert fingerprint(changed) == fingerprint(net)
    assert results(changed, flows) == pytest.approx(results(net, flows), nan_ok=True)


def test_each_cell_of_each_listed_column_counts():
    net = every_element()
    net.trafo["tap2_changer_type"] = "Ratio"
    prints = fingerprint(net)
    for table, columns in ELEMENTS.items():
        for name, column in columns.items():
            if not column.unless:
                cells = list(net[table].get(name, [None] * len(net[table])))
                flipped = not (column.default if pd.isna(cells[-1]) else cells[-1])
                cells[-1] = {"flag": flipped, "text": "other"}.get(column.kind, 77)
                changed = copy.copy(net)
                changed[table] = net[table].assign(**{name: cells})
                assert fingerprint(changed)[table] != prints[table], (table, name)


def test_characteristics_count_where_an_element_asks_for_them():
    net = every_element()
    net.gen["reactive_capability_curve"] = False
    curve = copy.deepcopy(net.q_capability_characteristic.q_max_characteristic.iloc[0])
    net.q_capability_characteristic["q_max_characteristic"] = [curve]
    unused = fingerprint(net)
    curve.y_vals = [2.0, 2.0]
    assert fingerprint(net) == unused
    net.gen.loc[0, "reactive_capability_curve"] = True
    used = fingerprint(net)
    curve.y_vals = [2.0, 2.001]
    net.trafo_characteristic_table.loc[2, "vk_percent"] += 0.001
    changed = {name for name, value in fingerprint(net).items() if value != used[name]}
    assert changed == {"q_capability_characteristic", "trafo_characteristic_table"}


@pytest.mark.parametrize(
    ("table", "column", "first", "second", "same"),
    [
        ("line", "max_loading_percent", np.nan, 100.0, True),
        ("line", "max_loading_percent", np.inf, 0.0, True),
        ("line", "max_loading_percent", np.inf, np.nan, False),
        ("line", "max_p_mw", np.inf, np.nan, False),
        ("gen", "max_p_mw", np.inf, np.nan, True),
        ("gen", "min_p_mw", -np.inf, np.nan, False),
        ("ext_grid", "min_p_mw", -np.inf, np.nan, True),
        ("gen", "controllable", None, True, True),
        ("sgen", "controllable", None, False, True),
        ("line", "x_ohm_per_km", 0.4, 0.400001, False),
        ("line", "r0_ohm_per_km", 0.1, 0.2, True),
        ("load", "sn_mva", 1.0, 2.0, True),
        ("poly_cost", "cq1_eur_per_mvar", 1.0, 2.0, True),
    ],
)
def test_values_count_by_their_meaning(table, column, first, second, same):
    net, prints = every_element(), []
    for value in (first, second):
        net[table][column] = value
        prints.append(fingerprint(net, STUDY_INPUTS))
    assert (prints[0] == prints[1]) == same


def test_options_count_by_value():
    net = every_element()
    plain = fingerprint(net)
    net["user_pf_options"] = {"tolerance_mva": np.float64(1e-8), "tdpf_delay_s": np.nan, "numba": 1.0, "mine": 3}
    assert fingerprint(net) == plain
    net.user_pf_options["trafo_model"] = "pi"
    assert fingerprint(net) != plain


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_do_not_count(spelling):
    net, also = rich_net(), [*STUDY_INPUTS, "bus.zone"]
    assert fingerprint(SPELLINGS[spelling](net), also) == fingerprint(net, also)


@pytest.mark.parametrize("suffix", ["json", "xlsx", "p"])
@pytest.mark.parametrize("spelling", [None, *(slow(name) for name in ("nullable", "NA", "categorical"))])
def test_files_do_not_count(spelling, suffix, tmp_path):
    net, also = rich_net(), [*STUDY_INPUTS, "bus.zone"]
    pp.create_pwl_cost(net, 0, "load", [[0, 1 / 3, -np.pi], [1 / 3, 80, 2]])
    pp.set_user_pf_options(net, tolerance_mva=1e-6, max_iteration=30, enforce_q_lims=True, init_vm_pu=None)
    loaded = through_file(SPELLINGS[spelling](net) if spelling else net, suffix, tmp_path)
    assert fingerprint(loaded, also) == fingerprint(net, also)
