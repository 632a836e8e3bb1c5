"""Every study agrees with pandapower in every state, each of them built by hand and replayed."""

import copy
import re
from collections import Counter, namedtuple
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_congestion as pc
from tests.by_hand import BRANCH_TABLES, INTACT, Replay, bills
from tests.helpers import case, slow
from tests.mixed_nets import mixed_net, rules

pytestmark = pytest.mark.filterwarnings("ignore::pp_congestion.CongestionWarning")

SEEDS = range(4)
MORE_SEEDS = range(4, 8)
PRICE = 70.0
KINDS = {"splitting", "unsupplied", "unrated", "out_of_range", "voltage", "unverified"}
OVERLOAD_TABLES = {"find": "res_congestion", "redispatch": "res_redispatch_overload", "market": "res_market_overload"}

Run = namedtuple("Run", "net summary replay")


def close(expected, flow="dc"):
    return pytest.approx(expected, rel=1e-6, abs=1e-5 if flow == "dc" else 1e-3)


def over(seeds, more_seeds, *cases):
    """Parameters for each seed and case, of which the further seeds are slow."""
    cases = cases or [()]
    return [(seed, *c) for seed in seeds for c in cases] + [slow(seed, *c) for seed in more_seeds for c in cases]


def outage_of(row):
    return INTACT if pd.isna(row.outage_element) else (row.outage_et, row.outage_element)


def by_pair(table):
    """The rows of a result table by (branch, outage)."""
    rows = {((row.et, row.element), outage_of(row)): row for row in table.itertuples()}
    assert len(rows) == len(table)
    return rows


def tighten(net, factor):
    for et in ("line", "trafo", "trafo3w"):
        net[et]["max_loading_percent"] = net[et].max_loading_percent.fillna(100.0) * factor
        net[et]["max_loading_percent_nminus1"] *= factor
    net.switch["in_ka"] *= factor


def applied(net, apply):
    net = copy.deepcopy(net)
    apply(net)
    return net


@cache
def run(seed, study, flow="dc"):
    """A study of a seed's net, and the replay of all states at the dispatch that it ends with."""
    net, elements = mixed_net(seed, flow)
    options = {"outages": pc.Outages(elements, **rules(seed)), "progress": False}
    if study.endswith("soft"):
        tighten(net, 0.6 if flow == "dc" else 0.8)
        # Far enough above its limit, a double line's worst outage by percent is not its worst by MW.
        net.line.loc[net.line.index[0], ["max_loading_percent", "max_loading_percent_nminus1"]] *= 0.5
        options["overload_price"] = PRICE
    if flow == "ac":
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = (0.8, 1.2) if seed % 2 else (0.998, 1.03)
    if study == "find":
        summary, result = pc.find_congestion(net, flow=flow, **options), net
    elif study.startswith("market"):
        summary = pc.clear_market(net, **options)
        result = applied(net, pc.apply_market)
    else:
        if seed % 4 == 3 and flow == "dc":
            pc.create_bid(net, "trafo", net.trafo.index[0], "both", 3.0)
            pc.create_bid(net, "dcline", net.dcline.index[0], "both", 2.0)
        summary = pc.run_redispatch(net, flow=flow, shed_price=150.0 if "soft" in study else None, **options)
        result = applied(net, pc.apply_redispatch)
    return Run(net, summary, Replay(result, elements, **rules(seed), flow=flow))


def dc_studies(seed):
    """Each seed clears one market, with hard or with soft limits."""
    return "find", "redispatch", "redispatch soft", "market soft" if seed % 4 in (0, 3) else "market"


def dc_runs(first=0):
    runs = [(seed, study, "dc") for seed in (*SEEDS, *MORE_SEEDS) for study in dc_studies(seed)[first:]]
    return [run if run[0] in SEEDS else slow(*run) for run in runs]


AC_STUDIES = [("find", "ac"), ("redispatch", "ac"), ("redispatch soft", "ac")]
RUNS = dc_runs() + over([0], [1], AC_STUDIES[0]) + over([1], [0], AC_STUDIES[1])
RUNS += over([], [2, 3], *AC_STUDIES)
every_run = pytest.mark.parametrize(("seed", "study", "flow"), RUNS)


def assert_rows_hold(rows, replay):
    """Each row has the flow, and those of the limit, loading and overload that its table has, of its own state."""
    for pair, row in rows.items():
        branch = replay.pairs[pair]
        if row.et == "switch":
            assert abs(row.p_mw) == pytest.approx(abs(branch.p_mw), rel=1e-6 if replay.flow == "dc" else 0.02), pair
        elif replay.flow == "ac" and row.et in ("trafo3w_mv", "trafo3w_lv"):
            # pandapower shows no flow at the star point, so the winding's loss is between the two.
            assert row.p_mw == pytest.approx(branch.p_mw, rel=0.005, abs=0.01), pair
        else:
            assert row.p_mw == close(branch.p_mw, replay.flow), pair
        if np.isfinite(branch.limit_percent) and abs(branch.p_mw) > 1e-6:
            for column in {"limit_mw", "loading_percent", "overload_mw"} & set(row._fields):
                assert getattr(row, column) == close(getattr(branch, column), replay.flow), (pair, column)


@pytest.mark.parametrize(("seed", "flow"), over(SEEDS, MORE_SEEDS, ["dc"]) + over([0], [2, 3], ["ac"]))
@pytest.mark.slow
def test_all_pairs_has_the_flow_and_limit_of_every_branch_in_every_state(seed, flow):
    net, elements = mixed_net(seed)
    if seed % 4 == 1:
        elements = [*BRANCH_TABLES, "gen", "sgen", "storage", "dcline"]
    tighten(net, 0.02)
    replay = Replay(net, elements, **rules(seed), flow=flow)
    assert len(replay.overloads) > 0.6 * len(replay.pairs)

    pc.find_congestion(net, flow=flow, outages=pc.Outages(elements, **rules(seed)), all_pairs=True, progress=False)
    rows = by_pair(net.res_congestion)
    assert rows.keys() == replay.overloads.keys()
    assert_rows_hold(rows, replay)


@every_run
def test_secure_means_that_no_state_has_an_overload(seed, study, flow):
    _, summary, replay = run(seed, study, flow)
    assert summary.secure == (not replay.overloads), replay.overloads
    assert summary.secure or study not in ("redispatch", "market")
    assert summary.confirmed


@every_run
def test_the_overload_table_has_the_worst_state_of_each_branch(seed, study, flow):
    net, summary, replay = run(seed, study, flow)
    rows = by_pair(net[OVERLOAD_TABLES[study.split()[0]]])
    measure = "loading_percent" if study == "find" else "overload_mw"
    listed = {(key, name != INTACT): getattr(row, measure) for (key, name), row in rows.items()}
    assert len(listed) == len(rows)
    assert listed == close(replay.worst(measure), flow)
    assert_rows_hold(rows, replay)
    if study == "find":
        watched = [b for b in replay.intact.branches.values() if np.isfinite(b.limit_percent)]
        highest = max(b.loading_percent for b in (*watched, *replay.overloads.values()))
        assert summary.max_loading_percent == close(highest, flow)
    else:
        assert summary.overload_mw == close(replay.overload_mw, flow)
        assert summary.overload_cost == close(PRICE * replay.overload_mw, flow)


@pytest.mark.parametrize(("seed", "study", "flow"), dc_runs(first=1))
@pytest.mark.slow
def test_the_branch_and_limit_tables_have_the_flows_of_their_states(seed, study, flow):
    net, _, replay = run(seed, study, flow)
    prefix = f"res_{study.split()[0]}"
    assert_rows_hold(by_pair(net[f"{prefix}_branch"].assign(outage_element=np.nan)), replay)
    limits = by_pair(net[f"{prefix}_limit"])
    assert_rows_hold(limits, replay)
    for pair, row in limits.items():
        if row.shadow_price > 1e-6:
            assert abs(replay.pairs[pair].p_mw) > replay.pairs[pair].limit_mw - 1e-5, pair


@pytest.mark.parametrize("seed", [*SEEDS, *map(slow, MORE_SEEDS)])
@pytest.mark.slow
def test_the_outage_table_says_what_each_outage_cuts_off(seed):
    net, summary, replay = run(seed, "find", "dc")
    rows = {outage_of(row): row for row in net.res_outage.itertuples()}
    n_buses = len(replay.intact.island)
    status = {name: "splitting" if len(s.island) < n_buses else s.status for name, s in replay.outages.items()}
    assert {name: row.status for name, row in rows.items()} == status
    assert summary.n_outages == len(replay.states) - 1
    lost = {name: state.lost_load_mw for name, state in replay.outages.items()}
    assert {name: row.lost_load_mw for name, row in rows.items()} == close(lost)


def assert_reservations(summary, kinds):
    assert set(summary.reservations) == kinds, summary.reservations
    verdict = dict(summary.lines())["verdict"]
    assert all(re.search(kind.replace("_", "[_ ]"), verdict) for kind in kinds), verdict
    assert verdict.startswith("secure,") == (summary.secure and not kinds), verdict


@every_run
def test_the_reservations_are_those_of_all_states(seed, study, flow):
    _, summary, replay = run(seed, study, flow)
    assert_reservations(summary, replay.reservations)
    if "splitting" in replay.reservations:
        assert f"{replay.lost_load_mw:,.2f} MW" in summary.reservations["splitting"]


@pytest.mark.parametrize("study", [pc.find_congestion, pc.run_redispatch, pc.clear_market])
def test_the_verdict_says_if_no_outage_can_be_screened(study):
    net, _ = mixed_net(1)
    elements = [name for name, state in Replay(net, ["line"]).outages.items() if state.status == "splitting"]
    assert Replay(net, elements).reservations == {"splitting"}
    summary = study(net, outages=elements, progress=False)
    assert_reservations(summary, {"splitting"})
    assert "No outage was screened" in summary.reservations["splitting"]


def test_outages_that_runpp_has_not_replayed_are_solved_in_ac_all_the_same():
    net, elements = mixed_net(1, "ac")
    summary = pc.find_congestion(net, flow="ac", outages=pc.Outages(elements, **rules(1)), max_ac_outages=2)
    assert_reservations(summary, set())
    assert len(summary.confirmed_outages) == 2 < summary.n_outages


@pytest.mark.parametrize("pickup", ["slack", "capacity"])
@pytest.mark.parametrize("et", ["ext_grid", "gen"])
def test_a_unit_is_out_of_range_if_only_an_outage_takes_it_there(et, pickup):
    net, _ = mixed_net(1)
    elements, taker = [("load", net.load.index[0])], net[et].index[0]
    intact = next(unit for unit in Replay(net).intact.units if unit[:2] == (et, taker))
    net[et].loc[taker, "min_p_mw"] = intact.injection_mw - 0.5
    replay = Replay(net, elements, pickup=pickup)
    assert not replay.intact.outside_range
    assert replay.reservations == (set() if (et, pickup) == ("gen", "slack") else {"out_of_range"})
    assert_reservations(pc.find_congestion(net, outages=pc.Outages(elements, pickup=pickup)), replay.reservations)


def overload_costs(net, cost, schedule):
    """The cost of each overload of the schedule: its shadow price times its MW, scaled to the redispatch's cost."""
    weights = {
        pair: row.shadow_price * schedule.overloads[pair].overload_mw
        for pair, row in by_pair(net.res_redispatch_limit).items()
        if pair in schedule.overloads and row.shadow_price > 1e-9 and row.overload_before_mw > 0
    }
    return {pair: cost * weight / sum(weights.values()) for pair, weight in weights.items()}


def nonzero(values):
    return {key: value for key, value in values.items() if abs(value) > 1e-6}


def column_by_payer(table, column):
    return nonzero({(row.et, row.element): getattr(row, column) for row in table.itertuples()})


def caused_by(schedule, pair, method, slack):
    return schedule.traced_mw(*pair) if method == "tracing" else schedule.caused_mw(*pair, slack)


def expected_bills(schedule, costs, method="ptdf", slack=None, generator_share=0.0):
    total = Counter()
    for pair, cost in costs.items():
        total.update(bills(caused_by(schedule, pair, method, slack), cost, generator_share))
    return nonzero(total)


ALLOCATIONS = [("ptdf", False, 0.0), ("ptdf", False, 0.4), ("ptdf", True, 0.4), ("tracing", False, 0.4)]


def assert_allocation_holds(net, cost, schedule, method, slack_given, generator_share):
    slack = net.bus.index[2] if slack_given else None
    pc.allocate_cost(net, method, slack=slack, generator_share=generator_share, progress=False)
    costs = overload_costs(net, cost, schedule)
    assert costs
    assert nonzero({pair: row.cost for pair, row in by_pair(net.res_allocation_branch).items()}) == close(costs)
    detail = net.res_allocation_detail
    for key, name in costs:
        if sum(other == key for other, _ in costs) == 1:  # the table has one row for all outages of a branch
            rows = detail[(detail.branch_et == key[0]) & (detail.branch_element == key[1])]
            caused = caused_by(schedule, (key, name), method, slack)
            caused = {payer: mw for payer, mw in caused.items() if generator_share or payer[0] == "load"}
            assert column_by_payer(rows, "contribution_mw") == close(nonzero(caused)), (key, name)
    expected = expected_bills(schedule, costs, method, slack, generator_share)
    assert column_by_payer(net.res_allocation, "cost") == close(expected)


@pytest.mark.parametrize(("seed", "method", "slack_given", "generator_share"), over(SEEDS, [4, 5, 6], *ALLOCATIONS))
def test_the_bills_of_several_overloads_follow_their_states(seed, method, slack_given, generator_share):
    net, summary, _ = run(seed, "redispatch", "dc")
    schedule = run(seed, "find", "dc").replay
    assert_allocation_holds(copy.deepcopy(net), summary.cost, schedule, method, slack_given, generator_share)


def billed_outages(seed):
    """Every fourth outage that is screened, from a start that moves with the seed, and that of a dcline."""
    names = list(run(seed, "find", "dc").replay.states)[1:]
    return [name for k, name in enumerate(names) if k % 4 == seed % 4 or name[0] == "dcline"]


@pytest.mark.parametrize("seed", [*SEEDS, *map(slow, MORE_SEEDS)])
def test_the_bills_follow_the_state_after_each_kind_of_outage(seed):
    """One line of the ring has the only limit, and only after the outage, so that this state is the one that pays."""
    schedule = run(seed, "find", "dc").replay
    for k, name in enumerate(billed_outages(seed)):
        net, _ = mixed_net(seed)
        branches, members = schedule.states[name].branches, schedule.members[name]
        line = max(net.line.index[:6], key=lambda index: abs(branches["line", index].p_mw))
        for et in ("line", "trafo", "trafo3w"):
            net[et]["max_loading_percent"] = net[et]["max_loading_percent_nminus1"] = 0.0
        net.switch["in_ka"] = np.nan
        net.line.loc[line, "max_loading_percent_nminus1"] = 0.9 * branches["line", line].loading_percent
        elements = [members if name[0] == "group" else name]
        summary = pc.run_redispatch(net, outages=pc.Outages(elements, **rules(seed)), shed_price=500.0, progress=False)
        replay = Replay(net, elements, **rules(seed), like=schedule)
        for allocation in (ALLOCATIONS[1], ALLOCATIONS[2 + k % 2]):
            assert_allocation_holds(net, summary.cost, replay, *allocation)


Step = namedtuple("Step", "summary schedule replay costs")


@cache
def run_series(seed, flow):
    """A series with soft limits, and each of its steps studied alone and replayed.

    Odd seeds switch the spur off in one step, so that their net is read anew at every step.
    """
    net, elements = mixed_net(seed, flow)
    elements = elements[seed % 2 :: 2]
    tighten(net, 0.8)
    random = np.random.default_rng(seed)
    profiles = {
        (et, column): pd.DataFrame(random.uniform(0.7, 1.0, (2, len(net[et]))), columns=net[et].index) * net[et][column]
        for et, column in (("load", "p_mw"), ("gen", "p_mw"), ("sgen", "scaling"), ("storage", "p_mw"))
    }
    if seed % 2:
        profiles["line", "in_service"] = pd.DataFrame({net.line.index[7]: [True, False]})
    options = {"outages": pc.Outages(elements, **rules(seed)), "overload_price": PRICE, "flow": flow, "progress": False}
    steps = []
    for step in range(2):
        alone = copy.deepcopy(net)
        for (et, column), frame in profiles.items():
            alone[et].loc[frame.columns, column] = frame.loc[step]
        summary = pc.run_redispatch(alone, **options)
        schedule = Replay(alone, elements, **rules(seed), flow=flow)
        replay = Replay(applied(alone, pc.apply_redispatch), elements, **rules(seed), flow=flow)
        steps.append(Step(summary, schedule, replay, overload_costs(alone, summary.cost, schedule)))
    summary = pc.run_redispatch_series(
        net, profiles, step_hours=0.5, generator_share=0.4, ac_margin_percent=100, **options
    )
    return net, summary, steps


SERIES = over([0, 1], [2, 3, 4, 5], ["dc"]) + over([], [1], ["ac"])


@pytest.mark.parametrize(("seed", "flow"), SERIES)
def test_each_step_of_a_series_has_the_overloads_of_all_its_states(seed, flow):
    net, summary, steps = run_series(seed, flow)
    assert any(step.summary.cost > 0 for step in steps)
    for row, step in zip(net.res_series_step.itertuples(), steps, strict=True):
        assert row.cost == close(step.summary.cost, flow)
        assert row.secure == (not step.replay.overloads)
        assert row.overload_before_mw == close(step.schedule.overload_mw, flow)
        assert row.overload_mw == close(step.replay.overload_mw, flow)
        assert row.worst_loading_before_percent == close(step.schedule.max_loading_percent, flow)
        assert row.worst_loading_percent == close(step.replay.max_loading_percent, flow)
    assert summary.secure == (not any(step.replay.overloads for step in steps))


@pytest.mark.parametrize(("seed", "flow"), SERIES)
def test_each_step_of_a_series_has_its_own_reservations(seed, flow):
    net, summary, steps = run_series(seed, flow)
    listed = [set(re.findall(r"\w+", kinds)) for kinds in net.res_series_step.reservations.fillna("")]
    assert listed == [step.replay.reservations for step in steps]
    assert net.res_series_step.unsupplied_mw.tolist() == close([step.replay.unsupplied_load_mw for step in steps])
    assert_reservations(summary, set().union(*listed))


@pytest.mark.parametrize("seed", [0, 1, *map(slow, [2, 3, 4, 5])])
def test_the_bills_of_a_series_are_the_sum_of_its_steps(seed):
    net, _, steps = run_series(seed, "dc")
    total = Counter()
    for step in steps:
        total.update(expected_bills(step.schedule, step.costs, generator_share=0.4))
    assert column_by_payer(net.res_series_allocation, "cost") == close({payer: 0.5 * c for payer, c in total.items()})


def test_the_oracle_gives_bills_that_were_worked_out_on_paper():
    """Without gen 0, the slack (110 MW) and gen 1 (30 MW, at bus 2) supply both loads of a ring of equal lines."""
    net = case("empty")
    pp.create_buses(net, 3, 110.0)
    pp.create_lines_from_parameters(net, [0, 0, 1], [1, 2, 2], 10.0, 0.04, 0.4, 0.0, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_gens(net, [1, 2], [60.0, 30.0])
    pp.create_loads(net, [1, 2], [60.0, 80.0])
    caused = Replay(net, [("gen", 0)]).caused_mw(("line", 0), ("gen", 0))
    assert [caused["load", 0], caused["load", 1]] == close([60 * (2 / 3 - 1 / 14), 80 * (1 / 3 - 1 / 14)])
    assert list(bills(caused, 1000.0, 0.0).values()) == pytest.approx([630.25, 369.75], abs=0.01)


def test_the_seeds_exercise_every_kind():
    schedules = [run(seed, "find", "dc").replay for seed in SEEDS]
    states = [state for replay in schedules for state in replay.outages.values()]
    assert all(replay.overloads for replay in schedules)
    assert {state.status for state in states} == {"screened", "splitting", "inactive"}
    assert any(state.cut_off and state.status == "screened" for state in states)
    assert any(state.picked_up and state.outside_range for state in states)

    outage_kinds = {"line", "trafo", "trafo3w", "gen", "sgen", "load", "storage", "dcline", "group"}
    assert {name[0] for replay in schedules for _, name in replay.overloads} >= outage_kinds
    assert {name[0] for seed in SEEDS for name in billed_outages(seed)} == outage_kinds
    billed = [schedules[seed].states[name] for seed in SEEDS for name in billed_outages(seed)]
    assert any(state.picked_up for state in billed) and any(state.cut_off for state in billed)

    left = [run(seed, study, "dc").replay for seed in SEEDS for study in dc_studies(seed)[2:]]
    assert {key[0] for replay in left for key, _ in replay.overloads} >= {"line", "trafo", "trafo3w_mv", "switch"}
    assert any(worst_outages_differ(replay) for replay in left)
    assert any(abs(left[2 * seed].lost_load_mw - schedules[seed].lost_load_mw) > 0.01 for seed in SEEDS)

    found = [replay.reservations for replay in (*schedules, run(0, "find", "ac").replay)]
    assert set().union(*found) == KINDS - {"unverified"}
    assert not run(1, "redispatch", "dc").replay.reservations and not run(1, "redispatch", "ac").replay.reservations


def worst_outages_differ(replay):
    """Whether some branch's worst outage by percent is not its worst by MW."""
    by_mw, by_percent = replay.worst("overload_mw"), replay.worst("loading_percent")
    return any(
        branch.loading_percent == by_percent[key, True] and branch.overload_mw < by_mw[key, True] - 0.01
        for (key, name), branch in replay.overloads.items()
        if name != INTACT
    )
