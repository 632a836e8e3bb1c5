"""Bad input names its cause and leaves the net as it was."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pytest

import pp_congestion as pc
from tests.helpers import assert_untouched, case
from tests.traps import trap_net

FAULTS = [
    ("load", 1, "p_mw", np.nan),
    ("load", 1, "p_mw", "much"),
    ("load", 2, "scaling", np.inf),
    ("load", 0, "bus", 77),
    ("load", 0, "shed_price", -1.0),
    ("gen", 1, "p_mw", np.nan),
    ("gen", 1, "min_p_mw", 500.0),
    ("gen", 0, "vm_pu", 0.0),
    ("bus", 3, "vn_kv", np.nan),
    ("line", 2, "x_ohm_per_km", np.nan),
    ("line", 2, "x_ohm_per_km", 0.0),
    ("line", 2, "length_km", 0.0),
    ("line", 2, "to_bus", 77),
    ("line", 3, "max_i_ka", 0.0),
    ("line", 3, "max_i_ka", np.nan),
    ("line", 3, "max_p_mw", -5.0),
    ("line", 3, "max_loading_percent", -5.0),
    ("dcline", 0, "loss_mw", np.nan),
    ("poly_cost", 1, "cp1_eur_per_mw", np.nan),
]


def refused(net, call, message=None):
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message) as caught:
        call(net)
    assert_untouched(net, before)
    return caught.value


@pytest.mark.parametrize(("table", "index", "column", "value"), FAULTS)
def test_a_bad_value_is_named_by_table_index_and_column(table, index, column, value):
    net = trap_net("dcline")
    if isinstance(value, str):
        net[table][column] = net[table][column].astype(object)
    net[table].loc[index, column] = value
    error = refused(net, pc.run_redispatch, f"net.{table}, index {index}, column '{column}'")
    assert (error.table, error.index, error.column) == (table, [index], column)


@pytest.mark.parametrize("table", ["ext_grid", "bus"])
def test_no_slack(table):
    net = trap_net("dcline")
    net[table].loc[0, "in_service"] = False
    refused(net, pc.find_congestion, "no slack")


def test_what_cannot_be_modelled_is_refused_by_name():
    net = trap_net("plain")
    pp.create_tcsc(net, 1, 2, 1, -10, 5, 170)
    refused(net, pc.ptdf, "net.tcsc, index 0")
    net = trap_net("plain")
    pp.create_vsc(net, 1, pp.create_bus_dc(net, 110), 0.1, 5, 0.1)
    refused(net, pc.find_congestion, "net.vsc, index 0")


def test_a_missing_column():
    net = trap_net("plain")
    net.load = net.load.drop(columns="bus")
    refused(net, pc.find_congestion, "net.load, column 'bus': is missing")


def test_other_things_than_nets():
    with pytest.raises(pc.InputError, match="pandapower net, not str"):
        pc.find_congestion("case14")
    refused(case("empty"), pc.run_redispatch, "no slack")


@pytest.mark.parametrize(
    "options",
    [
        {"flow": "AC"},
        {"sensitivity": "ac"},
        {"sensitivity": "lodf"},
        {"shed_price": -1},
        {"shed_price": "high"},
        {"overload_price": np.nan},
        {"tolerance_percent": 0},
        {"max_iterations": 1.5},
        {"correct": "no"},
    ],
)
def test_bad_options(options):
    refused(trap_net("plain"), lambda net: pc.run_redispatch(net, **options), next(iter(options)))


@pytest.mark.parametrize(
    "options", [{"method": "fair"}, {"counterflows": "no"}, {"generator_share": 2}, {"split": "even"}, {"slack": 99}]
)
def test_bad_allocation_options(options):
    net = trap_net("plain")
    pc.run_redispatch(net)
    refused(net, lambda net: pc.allocate_cost(net, **options), next(iter(options)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gen", [0, 9], "up", 1.0), "gen 9 does not exist"),
        (("gen", [0.5], "up", 1.0), "column 'element'"),
        (("motor", [0], "up", 1.0), "column 'et'"),
        (("gen", [0], "left", 1.0), "column 'direction'"),
        (("gen", [0], "up", np.nan), "column 'price'"),
        (("gen", [0, 1], "up", [1.0, 2.0, 3.0]), "price must be one value"),
    ],
)
def test_bad_bids_add_nothing(arguments, message):
    refused(case("zhao14"), lambda net: pc.create_bids(net, *arguments), message)


def test_a_bid_whose_unit_was_dropped():
    net = case("zhao14")
    net.gen = net.gen.drop(3)
    refused(net, pc.run_redispatch, "net.redispatch_bid.*gen 3 does not exist")


def test_errors_cross_process_boundaries_whole():
    error = pickle.loads(pickle.dumps(pc.InputError("is wrong", table="gen", index=[3], column="p_mw")))
    assert (str(error), error.index) == ("net.gen, index 3, column 'p_mw': is wrong", [3])
