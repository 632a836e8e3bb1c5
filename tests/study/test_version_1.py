"""Results of format version 1 keep their own fingerprint, also beside those of later versions."""

import copy
import json
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.study.records import FORMAT_VERSION, records, stale_reason
from tests.helpers import slow
from tests.spellings import SPELLINGS, through_file

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")


@pytest.fixture(scope="module")
def saved():
    return pp.from_json(str(Path(__file__).parents[1] / "data" / "saved_v1.json"))


def stale(net):
    return {name for name, record in records(net).items() if stale_reason(net, record)}


def document(net, study):
    return json.loads("".join(net.res_study.record[net.res_study.study == study]))


@pytest.mark.parametrize("suffix", ["json", slow("xlsx"), slow("p")])
def test_both_versions_live_side_by_side_and_survive_saving(saved, suffix, tmp_path):
    net = copy.deepcopy(saved)
    pc.allocate_cost(net)
    net = through_file(net, suffix, tmp_path)
    old, child = records(net)["redispatch"], records(net)["allocation"]
    assert (old.version, old.reservations, child.version) == (1, None, FORMAT_VERSION)
    assert document(net, "redispatch") == document(saved, "redispatch")
    assert stale(net) == set()
    net.redispatch_bid.loc[0, "price"] += 1
    assert {"redispatch", "allocation"} <= stale(net) and "congestion" not in stale(net)
    net.load.loc[0, "p_mw"] += 1
    assert stale(net) == set(records(net))


def test_dtypes_and_new_own_columns_leave_them_valid(saved):
    net = SPELLINGS["nullable"](saved)
    net.redispatch_bid["received"] = pd.Timestamp("2030-01-07 08:00")
    assert stale(net) == set()
    pp.set_user_pf_options(net, trafo_model="pi")
    assert stale(net) == set(records(net))
