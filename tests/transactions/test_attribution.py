"""Creating and reading transactions, their flows and overloads, and stored results."""

import copy
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from pp_congestion.files.transactions import read_transactions
from pp_congestion.transactions import attribution, relief
from tests.helpers import assert_untouched, case, solved
from tests.transactions.nets import offer, ring, settled
from tests.traps import trap_net

DATA = Path(__file__).parents[1] / "data"
REFERENCE = json.loads((DATA / "transactions57.json").read_text())


def by_transaction(net, column):
    return net.res_attribution.dropna(subset="transaction").pivot(index="element", columns="transaction")[column].values


def test_flows_and_shares_of_the_published_case():
    net, expected = case("transactions57"), REFERENCE["computed"]
    summary = pc.attribute_overloads(net)
    assert by_transaction(net, "p_mw") == pytest.approx(np.array(expected["flow_by_transaction"]), abs=1e-3)
    assert by_transaction(net, "overload_mw") == pytest.approx(np.array(expected["allocation"]), abs=1e-3)
    assert net.res_attribution_limit.p_mw.tolist() == pytest.approx(expected["flow"], abs=1e-3)
    assert net.res_attribution_limit.counter_mw.tolist() == pytest.approx([-55.3128, -97.8488, -36.9421], abs=1e-3)
    assert summary.pool_overload_mw == 0 and not pc.transaction_flows(net).pool.any()


def test_table_1_from_the_papers_own_flows():
    """Each line of Table 5 is a spur from the slack, on which the transactions trade their published flows."""
    published = REFERENCE["published"]
    flow_mw, net = np.array(published["table5"]["flow"][:3]), case("empty")
    pp.create_buses(net, 4, 110.0)
    pp.create_ext_grid(net, 3)
    pp.create_lines_from_parameters(net, [3] * 3, [0, 1, 2], 10.0, 0.1, 0.4, 0.0, 10.0)
    net.line["max_p_mw"] = flow_mw.sum(axis=1) - published["table1"]["overload"]
    for column in flow_mw.T:
        drawn_mw = pd.Series([*column, -column.sum()])
        total_mw = drawn_mw.clip(lower=0).sum()
        pc.create_transaction(
            net, total_mw, -drawn_mw[drawn_mw < 0] / total_mw, drawn_mw[drawn_mw > 0] / total_mw, on_top=True
        )
    pc.attribute_overloads(net)
    assert by_transaction(net, "overload_mw") == pytest.approx(np.array(published["table1"]["allocation"]), abs=0.05)


def test_the_pool_has_its_share_and_flows_keep_pandapowers_sign():
    """Line 2 runs from bus 2 to 0. The pool's 90 MW and A's 30 MW to bus 2 send 2/3 against that, B's 15 MW with it."""
    net = ring(3, {2: 62.0})
    pp.create_load(net, 2, 120.0)
    pc.create_transaction(net, 30, 0, 2)
    pc.create_transaction(net, 15, 2, 0, on_top=True)
    summary = pc.attribute_overloads(net)
    table = net.res_attribution
    assert table.cause.tolist() == ["transaction", "transaction", "pool"]
    assert table.p_mw.tolist() == pytest.approx([-20, 10, -60])
    assert table.dominant.tolist() == [True, False, True]
    assert table.overload_mw.tolist() == pytest.approx([2, 0, 6]) and summary.pool_overload_mw == pytest.approx(6)

    pc.attribute_overloads(net, outages=[("line", 1)])
    assert net.res_attribution.dropna(subset="outage_et").p_mw.tolist() == pytest.approx([-30, 15, -90])


@pytest.mark.parametrize(("seller", "buyer", "sign"), [(0, 1, 1), (1, 0, -1)])
def test_the_conductance_term(seller, buyer, sign):
    """r = 1 and x = 4 ohm at 110 kV, so g = 12100 / 17 and b = 4 g MW, and 60 MW take 60 * 4 / 12100 rad."""
    net = ring(3, {0: 50.0})
    pc.create_transaction(net, 90, seller, buyer, on_top=True)
    g, angle = 12100 / 17, 60 * 4 / 12100
    expected = sign * (g * angle / 2 + 4 * g) * angle
    assert pc.transaction_flows(net, ("line", 0), conductance=True).values[0] == pytest.approx([expected, 0])
    pc.attribute_overloads(net, conductance=True)
    assert net.res_attribution.p_mw.tolist() == pytest.approx([expected, 0])
    assert net.res_attribution.overload_mw.tolist() == pytest.approx([10, 0])


def test_a_bus_stands_for_its_units_in_proportion_to_what_no_party_names():
    net = ring(3, {0: 70.0})
    pp.create_loads(net, [1, 1, 1], [30.0, 30.0, 60.0], scaling=[1.0, 2.0, 0.5])
    pc.create_transaction(net, 30, 0, ("load", 2))
    pc.create_transaction(net, 45, 0, 1)
    pc.curtail_transactions(net, "first_come")
    assert settled(net).res_load.p_mw.tolist() == pytest.approx([25, 50, 30])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"buyers": {1: 0.5, 2: 0.48}}, "buyers' shares of transaction 'X' sum to 0.98, not 1"),
        ({"sellers": {}}, "sellers' shares of transaction 'X' sum to 0"),
        ({"sellers": {0: 1.5, 2: -0.5}}, "'share'.*'X' has -0.5"),
        ({"sellers": [0, 2]}, "a party is a bus"),
        ({"buyers": 7}, "index of net.bus.*'X' has 7"),
        ({"buyers": ("load", 9)}, "index of net.load"),
        ({"buyers": ("line", 0)}, "'et'"),
        ({"sellers": ("ext_grid", 0)}, "must be buses"),
        ({"p_mw": -1}, "'p_mw'.*'X'"),
        ({"p_mw": "much"}, "not a number"),
        ({"order": 1.5}, "whole number"),
        ({"willingness_to_pay": -1}, "willingness_to_pay"),
        ({"bidders": [2]}, "2 is not"),
    ],
)
def test_bad_transactions_are_refused_whole(given, message):
    net = ring(3, {})
    pc.create_transaction(net, 5, 0, 1, on_top=True)
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        pc.create_transaction(net, **{"p_mw": 10, "sellers": 0, "buyers": 1} | given, name="X", on_top=True)
    assert_untouched(net, before)


def test_transactions_that_do_not_fit_the_net():
    net = ring(3, {})
    with pytest.raises(pc.InputError, match="no transactions"):
        pc.attribute_overloads(net)
    pc.create_transaction(net, 10, 0, 1, name="X")
    with pytest.raises(pc.InputError, match=r"'X' names a bus at which no unit draws.*on_top"):
        pc.attribute_overloads(net)
    pp.create_load(net, 1, 8.0)
    with pytest.warns(pc.CongestionWarning, match=r"load 0 by 2\.00 MW"):
        assert pc.transaction_flows(net, ("line", 0)).values[0] == pytest.approx([20 / 3, -4 / 3])
    net.transaction_party.loc[1, "share"] = 0.9
    with pytest.raises(pc.InputError, match=r"'X' sum to 0\.9"):
        pc.attribute_overloads(net)

    net = trap_net("islands")
    pc.create_transaction(net, 1, *net.ext_grid.bus.iloc[:2], on_top=True)
    with pytest.raises(pc.InputError, match="sells in one island and buys in another"):
        pc.curtail_transactions(net, "pro_rata")


def congested():
    net = ring(3, {0: 70.0})
    pc.create_transactions(net, [90, 60], [0, 0], [1, 2], name=["=A", None], on_top=True)
    offer(net, 0, 50, 10, 50, 50), offer(net, 1, 30, 5, 50, 50)
    return net


def test_size_limits(monkeypatch):
    net = congested()
    monkeypatch.setattr(relief, "MAX_COEFFICIENTS", 3)
    with pytest.raises(pc.InputError, match="2 offers times 2 dominant flows"):
        pc.run_adjustment_auction(net)
    monkeypatch.setattr(attribution, "MAX_ROWS", 1)
    with pytest.raises(pc.InputError, match="times 2 transactions"):
        pc.attribute_overloads(net)


@pytest.mark.parametrize(
    ("kind", "auction"),
    [
        ("json", True),
        ("pickle", True),
        ("excel", True),
        ("json", False),
        pytest.param("excel", False, marks=pytest.mark.slow),
    ],
)
def test_results_survive_saving(kind, auction, tmp_path):
    net = congested()
    pc.attribute_overloads(net)
    pc.run_adjustment_auction(net) if auction else pc.curtail_transactions(net, "pro_rata")
    path = str(tmp_path / f"net.{ {'json': 'json', 'pickle': 'p', 'excel': 'xlsx'}[kind] }")
    net.transaction["name"] = ["A", None]
    getattr(pp, f"to_{kind}")(net, path)
    loaded = getattr(pp, f"from_{kind}")(path)
    assert loaded.res_attribution.transaction.isna().tolist() == [False, False, True]
    pc.apply_transactions(loaded)
    assert solved(loaded).res_line.p_from_mw[0] == pytest.approx(70)
    assert pc.attribute_overloads(loaded).secure


def test_stale_results_are_not_applied():
    net = congested()
    with pytest.raises(pc.StaleResultError):
        pc.apply_transactions(net)
    pc.run_adjustment_auction(net)
    pc.curtail_transactions(net, "minimum_net")
    assert "res_transaction_split" not in net
    net.transaction.loc[0, "p_mw"] = 80.0
    with pytest.raises(pc.StaleResultError, match=r"net\.transaction"):
        pc.apply_transactions(net)


def named_ring():
    net = ring(3, {})
    net.bus["name"] = ["North", "East", "South"]
    return net


def read(tmp_path, text, net=None, **options):
    net, path = net or named_ring(), tmp_path / "deals.csv"
    path.write_text(text, encoding="utf-8")
    read_transactions(net, path, **options)
    return net


def test_a_file_gives_the_same_tables_as_create_transaction(tmp_path):
    made = named_ring()
    prices = {"compensation_price": 12.5, "willingness_to_pay": 3}
    pc.create_transaction(made, 120.5, {0: 0.25, 1: 0.75}, 2, name="Süd", order=2, bidders=0, on_top=True, **prices)
    pc.create_transaction(made, 1250, 0, 1, name="Mill", order=1, bidders=1, compensation_price=30, on_top=True)
    typed = (
        "Trades for Monday\n\nTransaction;MW;Side;Bus;Percent;Bidder;Order;Compensation;Willingness to pay\n"
        "Süd;120,5;Seller;North;25;x;2;12,5;3\n;;Seller;East;75;;;;\n;;Buyer;South;;;;;\n"
        "Mill;1.250;Seller;North;;;1;30;\n;;Buyer;East;;x;;;\n"
    )
    nets = [read(tmp_path, text, on_top=True) for text in (typed, (DATA / "transactions.csv").read_text("utf-8"))]
    pd.read_csv(DATA / "transactions.csv").to_excel(tmp_path / "deals.xlsx")
    read_transactions(workbook := named_ring(), tmp_path / "deals.xlsx", on_top=True)
    for net in (made, *nets, workbook):
        net.sgen["curve_style"] = None  # pandapower 3.4 writes "" for the first sgens and NaN for later ones
    for net in (*nets, workbook):
        assert_untouched(net, made)


def test_a_file_with_one_row_each_or_with_units(tmp_path):
    with pytest.warns(pc.CongestionWarning, match="not read: 'note'"):
        net = read(tmp_path, "p_mw,seller,buyer,note\n10,0,2,a\n20,1,2,b\n", on_top=True)
    assert net.transaction_party.bus.tolist() == [0, 2, 1, 2] and net.transaction.order.tolist() == [1, 2]
    read(tmp_path, "name,p_mw,role,bus,et,element\nA,5,seller,North,,\nA,5,buyer,,load,1\n", net)
    assert net.transaction_party.tail(2).bus.tolist() == [0, 2] and net.transaction.order.tolist() == [1, 2, 3]
    with pytest.raises(pc.InputError, match=r"row 2.*already"):
        read(tmp_path, "name,p_mw,seller,buyer\nA,5,0,1\n", net)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "name,p_mw,role,bus,share\nA,5,seller,0,1\nA,5,buyer,1,0.5\n",
            r"row 2: the buyers' shares of .*'A' sum to 0.5",
        ),
        ("name,p_mw,role,bus\nA,5,seller,0\nA,6,buyer,1\n", "row 3, column 'p_mw': differs"),
        ("name,p_mw,role,bus\nA,5,seller,0\nA,5,broker,1\n", "row 3, column 'role'"),
        ("name,p_mw,role,bus\n,5,seller,0\nA,5,buyer,1\n", "row 2, column 'name'"),
        ("name,p_mw,role,bus,share\nA,5,seller,0,1\nA,5,buyer,1,-1\n", "row 3, column 'share'"),
        ("p_mw,seller,buyer\n5,North,East\n5,North,West\n", "row 3.*'West'"),
        ("p_mw,seller,buyer\n5,0,1\n-5,0,1\n", "row 3, column 'p_mw'"),
        ("p_mw,bus\n5,0\n", "needs either"),
    ],
)
def test_bad_files_name_the_row_and_change_nothing(text, message, tmp_path):
    net = named_ring()
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        read(tmp_path, text, net, on_top=True)
    assert_untouched(net, before)


@pytest.mark.parametrize(
    ("call", "args", "switch"),
    [
        (pc.create_transaction, (5.0, 0, 3), "on_top"),
        (pc.transaction_flows, (), "conductance"),
        (pc.attribute_overloads, (), "conductance"),
        (pc.run_adjustment_auction, (), "relief_per_transaction"),
        (pc.run_adjustment_auction, (), "separate_markets"),
        (pc.run_adjustment_auction, (), "find_must_run"),
        (pc.curtail_transactions, ("first_come",), "selective"),
        (pc.compare_curtailment, (), "selective"),
    ],
)
def test_text_is_no_switch(call, args, switch):
    with pytest.raises(pc.InputError, match=f"{switch} must be"):
        call(case("transactions57"), *args, **{switch: "no"})
