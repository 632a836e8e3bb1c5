"""The reliability model, its tables on the net, its scenarios and its files."""

import copy
import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import pp_congestion as pc
from pp_congestion.demand_response.resources import States
from pp_congestion.demand_response.scenarios import choose_scenarios
from pp_congestion.files.histories import read_history
from tests.helpers import assert_untouched, case
from tests.random_nets import quick, seeds

DATA = json.loads((Path(__file__).parents[1] / "data" / "tabandeh24.json").read_text())
SYNTHETIC_MW = 0.4 * (np.array(list(DATA["state_series"]), int) - 1)
TABLE_1 = ["probability", "rate_down", "rate_up", "frequency"]


def hourly(values, start="2024-07-01", **options):
    return pd.Series(values, pd.date_range(start, periods=len(values), **{"freq": "h", **options}), dtype=float)


def test_table_1_from_the_synthetic_series():
    model = pc.fit_response_model(SYNTHETIC_MW, 2.0)
    np.testing.assert_allclose(model.table[TABLE_1], DATA["published"]["table1"], atol=1e-4)
    np.testing.assert_allclose(model.rates, DATA["published"]["transition_rates"], atol=1e-4)
    assert model.table.p_mw.tolist() == pytest.approx([0, 0.4, 0.8, 1.2, 1.6, 2])


def test_table_1_from_the_called_evenings_of_seven_years():
    random = np.random.default_rng(1)
    history = hourly(random.uniform(0, 2, 60072), "2006-01-01")
    evenings = np.sort(random.choice(np.flatnonzero(history.index.hour == 18), 619, replace=False))
    history.iloc[evenings] = SYNTHETIC_MW + random.uniform(-0.19, 0.19, 619)
    called = pd.Series(history.index.hour != 18, history.index)
    called.iloc[evenings] = True
    model = pc.fit_response_model(history[::-1], 2.0, hours_of_day=18, called=called)
    np.testing.assert_allclose(model.table[TABLE_1], DATA["published"]["table1"], atol=1e-4)


def test_over_delivery_ties_and_unseen_states():
    model = pc.fit_response_model([2.6, -0.3, 0.25, 0.26], 2.0, states=5)
    assert model.history.state.tolist() == [4, 0, 0, 1]
    assert (model.n_above, model.n_below) == (1, 1)
    assert (model.table.loc[[2, 3], TABLE_1] == 0).all(axis=None)
    assert "never seen have probability 0: 50 %, 75 %" in model.notes[-1]
    with pytest.warns(pc.CongestionWarning, match="in MW"):
        pc.fit_response_model([1500, 1800], 2.0)


@pytest.mark.parametrize("drop", [False, True])
def test_no_transition_is_counted_across_a_gap(drop):
    history = hourly([0, 0, np.nan, 1, 1, 0])
    model = pc.fit_response_model(history.dropna() if drop else history, 1.0, states=2)
    assert model.rates.to_numpy().tolist() == [[0, 0], [0.5, 0]]
    assert model.n_gaps == 1


@pytest.mark.parametrize(("hour", "rate"), [(3, 1.0), (42, 0.0)])
def test_only_gaps_in_the_hours_asked_for_count(hour, rate):
    history = hourly([0] * 24 + [1] * 48)
    model = pc.fit_response_model(history.drop(history.index[hour]), 1.0, states=2, hours_of_day=[18])
    assert model.rates.loc[0, 1] == rate


def test_rates_are_per_hour_whatever_the_step():
    for freq, rate in (("15min", 2.0), ("h", 0.5), ("D", 0.5)):
        history = hourly([0, 0, 1, 1], "2024-10-26 18:00", freq=freq, tz="Europe/Berlin")
        assert pc.fit_response_model(history, 1.0, states=2).table.rate_up[0] == rate
    assert pc.fit_response_model([0, 0, 1, 1], 1.0, states=2, step_hours=0.5).table.rate_up[0] == 1


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ([], {}, "none of"),
        ([np.nan], {}, "none of"),
        (["a"], {}, "finite numbers"),
        ([[1, 2]], {}, "one value for each"),
        ("history.csv", {}, "read_history"),
        ([1], {"enrolled_mw": 0}, "above 0"),
        ([1], {"enrolled_mw": None}, "enrolled_mw is needed"),
        ([1], {"states": 1}, "states"),
        ([1], {"hours_of_day": 18}, "indexed by time"),
        (hourly([1]), {"hours_of_day": 24}, "0 to 23"),
        ([1], {"called": [True, False]}, "called"),
        (pd.concat([hourly([1] * 9)] * 2), {}, "several observations"),
    ],
)
def test_bad_histories_are_named(history, options, message):
    with pytest.raises(pc.InputError, match=message):
        pc.fit_response_model(history, **{"enrolled_mw": 2.0, **options})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((99, 1, 1, [0.5, 0.5]), "load 99 does not exist"),
        ((0, -1, 1, [0.5, 0.5]), "p_mw"),
        ((0, 1, np.nan, [0.5, 0.5]), "price"),
        ((0, 1, 1, 4), "model 4 does not exist"),
        ((0, 1, 1, [0.5, 0.4]), "sum to 1"),
        ((0, 1, 1, {80: 1.0}), "share"),
        ((0, 1, 1, 0.8), "model must be"),
        (([0, 1], 1, 1, [0.5, 0.5]), "single values"),
    ],
)
def test_a_refused_resource_leaves_the_net_as_it_was(arguments, message):
    net = case("zhao14")
    before = copy.deepcopy(net)
    with pytest.raises(pc.InputError, match=message):
        pc.create_demand_response(net, *arguments)
    assert_untouched(net, before)


def random_states(seed, count, size):
    random = np.random.default_rng(seed)
    return [States(np.linspace(0, 1, size), random.dirichlet(np.ones(size))) for _ in range(count)]


@quick
@given(seeds)
def test_the_likeliest_scenarios_are_the_top_of_the_full_list(seed):
    states = random_states(seed, 5, 4)
    every = sorted(map(np.prod, itertools.product(*(own.probability for own in states))), reverse=True)
    scenarios = choose_scenarios(states, 40, None, 0)
    assert scenarios.probability * scenarios.coverage == pytest.approx(every[:40])
    own = [[s.probability[round(3 * share)] for s, share in zip(states, row, strict=True)] for row in scenarios.share]
    assert np.prod(own, axis=1) == pytest.approx(every[:40])


@pytest.mark.parametrize(
    ("seen", "expected"), [([0.8, 0.8, 0.8, 0.1], {0.1: 0.25, 0.8: 0.75}), ([2, 2, 1, 0], {0: 0.25, 0.5: 0.25, 1: 0.5})]
)
def test_a_series_of_probabilities_counts_by_its_labels(seen, expected):
    net = case("zhao14")
    pc.create_demand_response_model(net, pd.Series(seen).value_counts(normalize=True))
    assert net.demand_response_model.set_index("share").probability.to_dict() == expected
    with pytest.raises(pc.InputError, match="by every state from 0"):
        pc.create_demand_response_model(net, pd.Series([5, 5, 0]).value_counts(normalize=True))


def test_twenty_resources_of_six_states():
    states = random_states(0, 20, 6)
    likeliest = choose_scenarios(states, 200, None, 0)
    assert len(np.unique(likeliest.share, axis=0)) == 200
    assert likeliest.probability[0] * likeliest.coverage == pytest.approx(
        np.prod([own.probability.max() for own in states])
    )
    sample = choose_scenarios(states, None, None, 0)
    assert sample.selection == "sample"
    assert sample.probability @ sample.share == pytest.approx([s.share @ s.probability for s in states], abs=0.005)
    assert np.array_equal(sample.share, choose_scenarios(states, None, 200, 0).share)
    for other in (choose_scenarios(states, None, 200, 1), choose_scenarios(states, None, 200, 0, fresh=True)):
        assert not np.array_equal(sample.share, other.share)


@pytest.mark.parametrize(
    "text",
    [
        "time,delivered_mw,called\n2024-07-15 18:00,1.5,1\n2024-07-15 19:00,,1\n2024-07-15 20:00,0,0\n",
        "Site 7\n\nDate;Time;Reduction (MW);Event\n15.07.2024;20:00;0;\n15.07.2024;18:00;1,5;x\n15.07.2024;19:00;;x\n",
        ",delivered_mw,called\n2024-07-15 18:00,1.5,True\n2024-07-15 19:00,,True\n2024-07-15 20:00,0,False\n",
    ],
)
def test_a_history_file(text, tmp_path):
    (tmp_path / "history.csv").write_text(text)
    history = read_history(tmp_path / "history.csv")
    assert history.index.equals(pd.date_range("2024-07-15 18:00", periods=3, freq="h"))
    np.testing.assert_array_equal(history.to_numpy(float), [[1.5, 1], [np.nan, 1], [0, 0]])
    assert pc.fit_response_model(history, 3.0, states=3).table.probability.tolist() == [0, 1, 0]


def test_a_workbook_with_several_resources(tmp_path):
    path = tmp_path / "history.xlsx"
    pd.DataFrame({"Mill": [0.0, 2.0], "Dairy": [1.0, "broken"], "called": [True, False]}).to_excel(path, index=False)
    assert read_history(path, column="Mill").to_dict("list") == {"delivered_mw": [0, 2], "called": [True, False]}
    with pytest.raises(pc.InputError, match="row 3, column 'Dairy'"):
        read_history(path, column="Dairy")
    with pytest.raises(pc.InputError, match="delivered_mw"):
        read_history(path)
