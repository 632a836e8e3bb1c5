"""AC in bulk: a SimBench year, and every outage of two large grids."""

import copy
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

import pp_congestion as pc
from benchmarks import answers, peers
from benchmarks.contest import Contest, Contestant, Disagreement, Rival
from pp_congestion.grid.select import Element
from tests.helpers import case

GRID, STEPS, SAMPLED = "1-MV-rural--2-sw", 35_136, 100
MAX_MB, OVERLOAD_PRICE = 2000, 1000.0
SAMPLED_STEPS = range(0, STEPS, STEPS // SAMPLED)


@cache
def _year() -> tuple[pandapowerNet, dict]:
    import simbench

    net = simbench.get_simbench_net(GRID)
    profiles = simbench.get_absolute_values(net, True)
    del net["profiles"]
    pp.set_user_pf_options(net, lightsim2grid=False)  # runpp would use it wherever it is installed
    pc.create_curtailment_bids(net, price=60.0, balancing_price=80.0)
    return net, {key: frame for key, frame in profiles.items() if frame.shape[1]}


def _with_profiles(net: pandapowerNet) -> tuple[pandapowerNet, dict]:
    return copy.deepcopy(net), _year()[1]


def _warmed_up(net: pandapowerNet) -> pandapowerNet:
    """A sample stands for the whole loop, so the compiling in pandapower's first flow must not be part of it."""
    pp.runpp(net := copy.deepcopy(net))
    return net


def _warm_with_profiles(net: pandapowerNet) -> tuple[pandapowerNet, dict]:
    return _with_profiles(_warmed_up(net))


def _series(given: tuple[pandapowerNet, dict], **options: Any) -> Any:
    return pc.run_redispatch_series(*given, flow="ac", step_hours=0.25, progress=False, **options)


def _highest_before(given: tuple[pandapowerNet, dict], summary: Any) -> np.ndarray:
    if not summary.confirmed or summary.n_failed or (not summary.find_only and summary.n_outside_band):
        raise Disagreement("a step failed, was not confirmed, or stays outside its band")
    return given[0].res_series_step.max_vm_before_pu.to_numpy()


def _loop_of_steps(given: tuple[pandapowerNet, dict]) -> np.ndarray:
    (net, profiles), highest = given, np.full(STEPS, np.nan)
    for step in SAMPLED_STEPS:
        for (table, column), frame in profiles.items():
            net[table][column] = frame.values[step]
        pp.runpp(net)
        highest[step] = net.res_bus.vm_pu.max()
    return highest


def _to_power_grid_model(net: pandapowerNet) -> tuple[Any, dict]:
    """Storage becomes load, and the source an ideal one."""
    from power_grid_model import PowerGridModel, initialize_array
    from power_grid_model_io.converters import PandaPowerConverter

    net, profiles = _with_profiles(net)
    stored = pp.create_loads(net, net.storage.bus, 0.0, net.storage.q_mvar)
    net.storage, converter = net.storage.iloc[:0], PandaPowerConverter()
    net.trafo["vector_group"] = "YNd"
    data, _ = converter.load_input_data(net)
    data["source"]["sk"] = 1e40
    loads, sgens = (
        initialize_array("update", kind, (STEPS, len(net[et])))
        for kind, et in (("sym_load", "load"), ("sym_gen", "sgen"))
    )
    loads["id"] = [converter.get_id("load", index, "const_power") for index in net.load.index]
    loads["p_specified"] = 1e6 * np.hstack([profiles["load", "p_mw"], profiles["storage", "p_mw"]])
    loads["q_specified"][:, : -len(stored)] = 1e6 * profiles["load", "q_mvar"]
    sgens["id"], sgens["p_specified"] = (
        [converter.get_id("sgen", k) for k in net.sgen.index],
        1e6 * profiles["sgen", "p_mw"],
    )
    return PowerGridModel(data), {"sym_load": loads, "sym_gen": sgens}


def _power_grid_model(given: tuple[Any, dict]) -> np.ndarray:
    wanted = {"node": ["u_pu"], "line": ["loading"], "transformer": ["loading"]}
    result = given[0].calculate_power_flow(
        update_data=given[1], calculation_method="iterative_current", threading=0, output_component_types=wanted
    )
    return result["node"]["u_pu"].max(axis=1)


def _returned(_: Any, result: Any) -> Any:
    return result


def _same_voltages(tolerance_pu: float, ours: np.ndarray, theirs: np.ndarray) -> str:
    known = ~np.isnan(theirs)
    if not (difference := np.abs(ours - theirs)[known].max()) <= tolerance_pu:
        raise Disagreement(f"the voltages differ by {difference:.1e} p.u.")
    return f"agree: the extreme voltages of {known.sum():,}, to {difference:.0e} p.u."


def ac_year() -> Iterator[Contest]:
    """The violations of a year, and the curtailment that removes them."""
    net, same = _year()[0], partial(_same_voltages, 1e-6)
    name = f"a loop of `runpp`, from {len(SAMPLED_STEPS)} steps"
    loop = Contestant(name, _loop_of_steps, _returned, _warm_with_profiles, scale=STEPS / len(SAMPLED_STEPS))
    batch = Contestant("power-grid-model", _power_grid_model, _returned, _to_power_grid_model, "power_grid_model_io")
    for title, options, rivals in (
        (
            "violations",
            {"find_only": True},
            [Rival(loop, same, faster=300), Rival(batch, partial(_same_voltages, 1e-4))],
        ),
        ("curtailment to the band", {"voltage_limits": True}, [Rival(loop, same, faster=30)]),
    ):
        ours = Contestant("`run_redispatch_series`", partial(_series, **options), _highest_before, _with_profiles)
        yield Contest(f"AC year of {GRID}: {title}", net, ours, rivals, MAX_MB)


def _lowest_after_outages(net: pandapowerNet, summary: Any) -> np.ndarray:
    answers.confirmed(net, summary)
    return net.res_congestion_bus.lowest_vm_pu.to_numpy()


def _loop_of_outages(outages: list[Element], net: pandapowerNet) -> np.ndarray:
    lowest = np.full(len(net.bus), np.inf)
    for et, element in outages:
        net[et].at[element, "in_service"] = False
        try:
            pp.runpp(net)
            lowest = np.fmin(lowest, net.res_bus.vm_pu.to_numpy())
        except pp.LoadflowNotConverged:
            pass
        net[et].at[element, "in_service"] = True
    return lowest


def _none_lower(ours: np.ndarray, theirs: np.ndarray) -> str:
    if not (missed := (ours - theirs).max()) <= 1e-6:
        raise Disagreement(f"a voltage is {missed:.1e} p.u. lower than we found")
    return f"no voltage lower than ours, and {np.count_nonzero(theirs - ours < 1e-6):,} the same"


def _to_contingencies(outages: list[Element], net: pandapowerNet) -> tuple[Any, np.ndarray]:
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_pandapower

    model = init_from_pandapower(net)
    voltage = model.ac_pf(model.dc_pf(np.ones(len(net.bus), complex), 1, 1e-8), 30, 1e-8)
    analysis = ContingencyAnalysisCPP(model)
    for et, element in outages:
        analysis.add_n1(net[et].index.get_loc(element) + len(net.line) * (et == "trafo"))
    return analysis, voltage


def _contingencies(given: tuple[Any, np.ndarray]) -> Any:
    given[0].compute(given[1], 30, 1e-8)
    given[0].compute_flows()


def _lightsim_lowest(given: tuple[Any, np.ndarray], _: None) -> np.ndarray:
    vm_pu = np.abs(given[0].get_voltages())
    return vm_pu.min(axis=0, where=vm_pu > 0, initial=np.inf)


def _polish_or_pegase(name: str) -> pandapowerNet:
    net = case(name)
    pp.set_user_pf_options(net, lightsim2grid=False)
    return net


def ac_outages() -> Iterator[Contest]:
    """Every outage in AC: the whole call beside ``runpp``, and without the replays beside lightsim2grid."""
    for name in ("case1354pegase", "case3120sp"):
        net = _polish_or_pegase(name)
        find = partial(pc.find_congestion, flow="ac", outages="all", progress=False)
        find(listed := copy.deepcopy(net), max_ac_outages=0)
        solved = listed.res_outage[listed.res_outage.status != "splitting"]
        outages = list(zip(solved.outage_et, solved.outage_element.tolist(), strict=True))
        some = outages[:: len(outages) // SAMPLED]
        peer = partial(_loop_of_outages, some)
        loop = Contestant(
            f"a loop of `runpp`, from {len(some)} outages", peer, _returned, _warmed_up, scale=len(outages) / len(some)
        )
        title = f"all {len(outages):,} outages in AC, {name}"
        ours = Contestant("`find_congestion`", find, _lowest_after_outages)
        yield Contest(title, net, ours, [Rival(loop, _none_lower, faster=30)], MAX_MB)
        prepare = partial(_to_contingencies, outages)
        lightsim = Contestant("lightsim2grid", _contingencies, _lightsim_lowest, prepare, "lightsim2grid")
        ours = Contestant("`find_congestion`", partial(find, max_ac_outages=0), _lowest_after_outages)
        yield Contest(f"{title}, without replays", net, ours, [Rival(lightsim, _none_lower, faster=1)], MAX_MB)


def ac_secure() -> Iterator[Contest]:
    """The Polish grid in AC under every outage."""
    call = partial(pc.run_redispatch, flow="ac", outages="all", overload_price=OVERLOAD_PRICE, progress=False)
    ours, title = (
        Contestant("`run_redispatch`", call, answers.replayed),
        "AC N-1 redispatch with soft limits, case3120sp",
    )
    yield Contest(title, _polish_or_pegase("case3120sp"), ours, [Rival(peers.RUNPP, within=600)], MAX_MB)
