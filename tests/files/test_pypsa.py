"""``read_pypsa``. Flows and costs are PyPSA's own, or worked out by hand."""

import json
import pickle
import re
import sys
import warnings
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.cli import main
from pp_congestion.files.from_pypsa import folder, model, sources
from tests.files.pypsa_nets import blank, optimum, random_network, two_towns

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
BY_HAND = 50 * (0 + 40 + 50)  # the gas of two_towns


def read(source, **options):
    """The net, the profiles, and our warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net, profiles = pc.read_pypsa(source, **options)
    return net, profiles, "\n".join(str(w.message) for w in caught if w.category is pc.CongestionWarning)


def uncoupled_cost(net, profiles):
    hours = net.series_options["step_hours"]
    pc.run_redispatch_series(net, profiles, pricing="nodal", step_hours=hours, allocation=None)
    return hours * net.res_series_step.market_cost.sum(skipna=False)


def assert_same(one, other):
    for table in ["bus", "line", "trafo", "shunt", "load", "gen", "sgen", "ext_grid", "storage", "dcline", "poly_cost"]:
        pd.testing.assert_frame_equal(one[0][table], other[0][table], check_like=True)
    assert one[0].series_options == other[0].series_options and one[1].keys() == other[1].keys()
    for key, frame in one[1].items():
        pd.testing.assert_frame_equal(frame, other[1][key], check_freq=False)


@pytest.fixture(autouse=True)
def quick_empty_nets(monkeypatch):
    """Making an empty net takes longer than filling it."""

    def create(name=""):
        net = pickle.loads(empty_net())
        net.name = name
        return net

    empty_net()
    monkeypatch.setattr(pp, "create_empty_network", create)


@cache
def empty_net():
    return pickle.dumps(pp.create_empty_network())


@pytest.fixture
def saved(tmp_path):
    two_towns().export_to_csv_folder(tmp_path / "towns")
    return tmp_path / "towns"


def test_a_plain_network_needs_no_warning():
    net, profiles, said = read(two_towns())
    assert not said and set(profiles) == {("load", "p_mw"), ("sgen", "max_p_mw")}
    assert profiles["sgen", "max_p_mw"].to_dict("list") == {0: [200, 150, 50]}
    assert net.sgen[["name", "type"]].to_numpy().tolist() == [["Küste", "wind"], ["gas", "gas"]]
    assert json.loads(net.bus.geo[1])["coordinates"] == [11.5, 48.25] and net.bus.country.tolist() == ["DK", "DE"]
    assert uncoupled_cost(net, profiles) == pytest.approx(BY_HAND)
    result = pc.run_redispatch_series(net, profiles, pricing="uniform")
    assert result.total_cost == pytest.approx(50 * 40) and "anew" not in str(result)


@pytest.mark.parametrize("seed", range(6))
def test_flows_are_those_of_lpf(seed):
    network = random_network(seed, coupled=False, shifts=True)
    network.add("ShuntImpedance", "filter", bus="bus 3", g=1e-4, b=1e-4)
    rng = np.random.default_rng(seed)
    network.generators["p_set"] = rng.uniform(0, 50, len(network.generators))
    network.links["p_set"] = [-10.0, 15.0]
    net, profiles, said = read(network)
    assert "phase_shift acts" in said and len(net.ext_grid) == 3
    network.lpf()
    step = network.snapshots[2]
    pc.apply_profiles(net, profiles, step)
    pp.rundcpp(net)
    active = network.lines.active.to_numpy()
    assert net.res_line.p_from_mw[active].tolist() == pytest.approx(network.lines_t.p0.loc[step][active].tolist())
    assert (net.res_trafo.p_hv_mw * [1, -1, 1]).tolist() == pytest.approx(network.transformers_t.p0.loc[step].tolist())


@pytest.mark.parametrize("seed", range(2))
def test_ac_flows_are_those_of_pf(seed):
    network = random_network(seed, coupled=False, shifts=True)
    network.remove("Link", network.links.index)
    network.remove("Transformer", "typed")  # its iron losses are left out
    network.transformers["model"] = "pi"
    network.transformers["b"] = 0.0
    network.generators["p_set"] = 20.0
    network.generators.loc[["peak 6", "peak 8"], "control"] = "Slack"
    network.loads["q_set"] = 5.0
    network.add("ShuntImpedance", "filter", bus="bus 3", b=1e-3)
    net = read(network)[0]
    network.pf(network.snapshots[0])
    pp.runpp(net)
    assert net.res_bus.vm_pu.tolist() == pytest.approx(network.buses_t.v_mag_pu.iloc[0].tolist())


@pytest.mark.parametrize("seed", range(4))
def test_independent_steps_cost_what_pypsa_finds(seed):
    network = random_network(seed, coupled=False, changing_limits=seed > 1)
    assert uncoupled_cost(*read(network)[:2]) == pytest.approx(optimum(network), rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_period_costs_what_pypsa_finds(seed):
    network = random_network(seed, changing_limits=seed >= 10)
    net, profiles, _ = read(network)
    result = pc.run_market_series(net, profiles, horizon=6, simultaneous="report", **net.series_options)
    assert result.total_cost == pytest.approx(optimum(network), rel=1e-7)


@pytest.mark.parametrize("solved", [False, True])
def test_object_folder_and_file_give_the_same(solved, tmp_path):
    network = random_network(1, changing_limits=True)
    if solved:
        optimum(network)
    before = network.lines.copy()
    direct = read(network)
    pd.testing.assert_frame_equal(network.lines, before)
    network.export_to_csv_folder(tmp_path / "folder")
    network.export_to_netcdf(tmp_path / "file.nc")
    for name in ("folder", "file.nc"):
        again = read(tmp_path / name)
        assert_same(direct, again)
        assert again[2] == direct[2]
        assert pc.read_grid(tmp_path / name).line.equals(again[0].line)


def test_storage_ramps_and_the_options_that_match(tmp_path):
    network = two_towns()
    network.snapshot_weightings.loc[:, :] = 0.5
    network.generators.loc["gas", "ramp_limit_up"] = 0.1
    sizes = {"p_nom": 10, "p_min_pu": -0.5, "max_hours": 4, "state_of_charge_initial": 10}
    network.add("StorageUnit", "pump", bus="south", efficiency_store=0.8, marginal_cost=3, **sizes)
    net, _, said = read(network)
    assert "step_hours=0.5 and final_soc='free'" in said and net.sgen.ramp_up_mw_per_h[1] == 30
    columns = ["min_p_mw", "max_p_mw", "max_e_mwh", "soc_percent", "charge_efficiency", "discharge_efficiency"]
    assert net.storage.loc[0, columns].tolist() == [-10, 5, 40, 25, 0.8, 1]
    assert net.pwl_cost.points[0] == [[-10, 0, -3], [0, 10, 0]]
    pp.to_json(net, str(tmp_path / "net.json"))
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    assert pc.read_grid(tmp_path / "net.json").series_options == {"step_hours": 0.5, "final_soc": "free"}
    assert len(pc.read_grid(tmp_path / "net.xlsx").storage) == 1


def test_cycles_start_half_full_or_as_solved():
    network = two_towns()
    network.add("StorageUnit", "pump", bus="south", p_nom=20, cyclic_state_of_charge=True)
    net, _, said = read(network)
    assert (net.storage.soc_percent[0], net.series_options["final_soc"]) == (50, "initial") and "'pump'" in said
    optimum(network)
    net, _, said = read(network)
    assert net.storage.soc_percent[0] == pytest.approx(0) and "cycle" not in said  # it must take 20 MWh at once


def test_what_is_extendable_is_taken_as_built():
    network = two_towns()
    network.generators.loc["gas", ["p_nom_extendable", "p_nom", "capital_cost"]] = True, 0.0, 1.0
    optimum(network)
    net, _, said = read(network)
    assert net.sgen.max_p_mw[1] == pytest.approx(50) and "generators 'gas': nothing is extended" in said


def test_no_input_is_dropped_in_silence():
    """Any numeric input, set off its default, changes the net or its profiles, or is named."""
    network = blank(range(2))
    network.add("Bus", ["a", "b"], v_nom=110.0)
    ends = {"bus0": "a", "bus1": "b"}
    for kind, given in {
        "Line": ends | {"x": 1.0, "s_nom": 9.0},
        "Transformer": ends | {"x": 0.1, "s_nom": 9.0},
        "Link": ends | {"p_nom": 9.0},
        "Generator": {"bus": "a", "p_nom": 9.0},
        "StorageUnit": {"bus": "a", "p_nom": 9.0},
        "Store": {"bus": "a", "e_nom": 9.0},
        "Load": {"bus": "a", "p_set": 9.0},
        "ShuntImpedance": {"bus": "a", "b": 1.0},
    }.items():
        network.add(kind, "one", **given)

    def outcome():
        try:
            net, _, said = read(network)
        except pc.InputError as error:
            return str(error)
        return said + "".join(
            str(table.to_numpy().tolist()) for table in net.values() if isinstance(table, pd.DataFrame)
        )

    plain, silent = outcome(), []
    for each in network.components:
        for name in model.inputs(each.defaults).intersection(each.static.columns):
            if (before := each.static[name]).dtype.kind in "fib":
                each.static[name] = ~before if before.dtype == bool else 0.25
                silent += [f"{each.name}.{name}"] * (outcome() == plain and not each.name.endswith("Type"))
                each.static[name] = before
    assert silent == []


@pytest.mark.parametrize(
    ("kind", "given", "said"),
    [
        ("Generator", {"bus": "south", "committable": True, "p_min_pu": 0.4}, "generators 'odd': units are not comm"),
        ("Generator", {"bus": "south", "start_up_cost": 9.0}, "'odd': start_up_cost is left out"),
        ("Generator", {"bus": "south", "marginal_costs": 9.0}, "PyPSA's attribute is 'marginal_cost'"),
        ("Generator", {"bus": "south", "scaling": 9.0}, "'scaling' is not PyPSA's, and is left out"),
        ("Generator", {"bus": "south", "capital_cost": 9.0}, "without effect on the dispatch: capital_cost of gen"),
        ("StorageUnit", {"bus": "south", "standing_loss": [0, 0.1, 0]}, "'odd': standing_loss is left out"),
        ("StorageUnit", {"bus": "south", "marginal_cost": [0, 1, 2]}, "its mean stands in"),
        ("Bus", {"carrier": "heat"}, "buses 'odd': the carrier 'heat'"),
        ("Link", {"bus0": "north", "bus1": "south", "p_nom": 1, "p_min_pu": -1, "efficiency": 0.9}, "backwards"),
        ("Link", {"bus0": "north", "bus1": "south", "p_nom": 1, "p_min_pu": -1, "marginal_cost": 1}, "earns it"),
        ("Line", {"bus0": "north", "bus1": "south", "x": 1.0}, "lines 'odd': s_nom is 0"),
        ("GlobalConstraint", {"type": "transmission_volume_expansion_limit"}, "global_constraints 'odd': left out"),
    ],
)
def test_stand_ins_are_named(kind, given, said):
    network = two_towns()
    network.add(kind, "odd", **given)
    assert said in read(network)[2]


@pytest.mark.parametrize(
    ("kind", "given", "said", "optional"),
    [
        ("StorageUnit", {"bus": "south", "inflow": [1, 2, 3]}, "inflow", True),
        ("StorageUnit", {"bus": "south", "p_nom": 9, "state_of_charge_set": [1, 2, 3]}, "state_of_charge_set", True),
        ("Generator", {"bus": "south", "e_sum_max": 5.0}, "e_sum_max", True),
        ("GlobalConstraint", {"constant": 5.0}, "a limit on the whole period", True),
        ("Link", {"bus0": "north", "bus1": "south", "bus2": "north", "efficiency2": 0.2}, "bus2", True),
        ("Process", {"bus0": "north", "bus1": "south"}, "no counterpart", True),
        ("Link", {"bus0": "north", "bus1": "south", "efficiency": 3.0}, "efficiency", False),
        ("Line", {"bus0": "north", "bus1": "south", "s_nom": 5.0}, "reactance", False),
        ("Line", {"bus0": "north", "bus1": "south", "type": "rope"}, "type is not among", False),
        ("Line", {"bus0": "north", "bus1": "south", "x": 1, "s_nom": 5, "s_max_pu": [1, 0, 1]}, "s_max_pu", False),
        ("Transformer", {"bus0": "north", "bus1": "south", "x": 0.1}, "s_nom must be positive", False),
        ("Load", {"bus": "nowhere"}, "bus is 'nowhere', which is not the name of a bus", False),
        ("Load", {"bus": "south", "p_set": [1, np.nan, 1]}, "gaps", False),
        ("Generator", {"bus": "south", "p_nom": 5, "p_min_pu": 0.5, "p_max_pu": [1, 0, 1]}, "is above", False),
    ],
)
def test_what_has_no_stand_in_is_refused(kind, given, said, optional):
    network = two_towns()
    network.add(kind, "odd", **given)
    with pytest.raises(pc.InputError, match=f"'odd': .*{said}"):
        read(network)
    if optional:
        assert re.search(f"'odd': .*{said}.*left out", read(network, leave_out=True)[2])
    else:
        with pytest.raises(pc.InputError, match=said):
            read(network, leave_out=True)


def test_periods_that_are_refused():
    network = two_towns()
    network.snapshot_weightings.iloc[1] = 2.0
    with pytest.raises(pc.InputError, match="weightings 'objective' run from 1 to 2"):
        read(network)
    network = two_towns()
    network.set_investment_periods([2030, 2040])
    with pytest.raises(pc.InputError, match="investment periods"):
        read(network)


def test_a_single_snapshot_is_a_period_too():
    network = blank(["now"])
    network.add("Bus", "a")
    network.add("Generator", "plant", bus="a", p_nom=9.0, marginal_cost=2.0, marginal_cost_quadratic=1.0)
    network.add("Load", "town", bus="a", p_set=4.0)
    assert uncoupled_cost(*read(network)[:2]) == pytest.approx(2 * 4 + 4**2)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text, "utf-16"),
        (lambda text: text.replace("\n", "\r\n") + "\r\n", "cp1252"),
        (lambda text: text.replace(",", ";").replace(".", ","), "utf-8-sig"),
        (lambda text: re.sub(r"2030-01-13 (\d\d:\d\d):00", r"13.01.2030 \1", text), "utf-8"),
    ],
)
def test_a_folder_that_a_spreadsheet_saved(saved, change, encoding):
    for file in saved.glob("*.csv"):
        file.write_bytes(change(file.read_text("utf-8")).encode(encoding))
    assert_same(read(saved), read(two_towns()))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("loads-p_set.csv", ",town\n0,60\n1,120\n", "has 2 rows of values, but snapshots.csv has 3"),
        ("loads-p_set.csv", ",town\n2,100\n1,120\n0,60\n", "in the order of snapshots.csv"),
        ("loads-p_set.csv", ",town\n0,60\n1,much\n2,100\n", "row 3, column 'town': 'much' is not a number"),
        ("loads-p_set.csv", ",town\n", "no rows below the header"),
        ("loads-p_set.csv", ",village\n0,60\n1,120\n2,100\n", "'village'"),
        ("loads.csv", "name,bus\ntown,south\ntown,north\n", "loads 'town': the name is repeated"),
        ("loads.csv", "name,bus,active\ntown,south,maybe\n", "row 2, column 'active'"),
        ("loads.csv", "bus\nsouth\n", "has no column 'name'"),
        ("buses.csv", "name,v_nom\n", "has no buses"),
    ],
)
def test_faults_in_a_folder_are_placed(saved, name, text, said):
    (saved / name).write_text(text)
    with pytest.raises(pc.InputError, match=re.escape(said)):
        read(saved)


def test_stray_files_and_rows_are_named(saved):
    (saved / "generator.csv").write_text("name,bus\nlost,north\n")
    (saved / "buses.csv").write_text("name,v_nom\nnorth,220\nsouth,220\nTotal,440\n")
    said = read(saved)[2]
    assert "not read: generator.csv" in said and "'Total': nothing is connected" in said


def test_bad_sources(saved, tmp_path, monkeypatch):
    (tmp_path / "text.nc").write_text("no netCDF")
    two_towns().export_to_netcdf(tmp_path / "towns.nc")
    monkeypatch.setattr(folder, "MAX_FILE_MB", 1e-4)
    monkeypatch.setattr(sources, "MAX_UNPACKED_MB", 1e-6)
    for source, said in [
        (pp.create_empty_network(), "not pandapowerNet"),
        (tmp_path, "has no buses.csv"),
        (tmp_path / "none.nc", "no such file"),
        (tmp_path / "text.nc", "not a netCDF file"),
        (saved / "buses.csv", "give the folder"),
        (saved, "above the limit"),
        (tmp_path / "towns.nc", "unpacks to more than the limit"),
    ]:
        with pytest.raises(pc.InputError, match=said):
            read(source)
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(pc.InputError, match=r"extra \[pypsa\]"):
        read(tmp_path / "towns.nc")


def test_command_line_takes_the_profiles_and_their_length(tmp_path, monkeypatch, capsys):
    network = two_towns()
    network.snapshot_weightings.loc[:, :] = 2.0
    monkeypatch.chdir(tmp_path)
    network.export_to_csv_folder("towns")
    network.export_to_netcdf("towns.nc")
    for grid in ("towns", "towns.nc"):
        assert main(["series", grid, "--pricing", "uniform"]) == 0
        assert "4,000.00 in total" in capsys.readouterr().out  # 40 MW of gas for two hours
    main(["study", "towns", "--find-only"])
    assert "no schedule" in capsys.readouterr().out
