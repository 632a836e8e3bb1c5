"""The peers, each used as its manual shows. Converting the net to a peer's model is not timed."""

import copy
import os
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.converter.pypower import to_ppc
from pandapower.pypower.idx_brch import BR_X, F_BUS, RATE_A, T_BUS, TAP
from pandapower.pypower.idx_bus import GS, PD

from benchmarks.contest import Contestant, Disagreement
from pp_congestion.grid.build import build_grid
from pp_congestion.grid.select import Element

SCREENED = ("line", "trafo")
"""The branches of the N-1 cases, in the order in which lightsim2grid and pypowsybl number them."""

RUNDCPP = Contestant("one `rundcpp`", pp.rundcpp)
RUNPP = Contestant("one `runpp`", pp.runpp)


def rundcopp() -> Contestant:
    """pandapower's DC optimal power flow. Its answer is the cost per hour."""
    return Contestant("`rundcopp`", pp.rundcopp, _opf_cost)


def _opf_cost(net: pandapowerNet, _: None) -> float:
    return float(net.res_cost)


def pypsa_market(lines_out: list[int] | None = None) -> Contestant:
    """PyPSA's optimisation, secure against the outages of some lines if given. Its answer is the cost per hour.

    On large grids it spends far longer on building the model and on the voltage angles than HiGHS does on solving.
    """
    name = "PyPSA with HiGHS" + (", security-constrained" if lines_out else "")
    return Contestant(name, partial(_pypsa_optimize, lines_out), _pypsa_cost, _to_pypsa, "pypsa")


def pypsa_period(source: str | None = None) -> Contestant:
    """PyPSA's optimisation of the hours in ``net.period``, or of its own network at ``source``."""
    prepare = partial(_load_pypsa, source) if source else _period_to_pypsa
    return Contestant("PyPSA with HiGHS", partial(_pypsa_optimize, None), _pypsa_cost, prepare, "pypsa")


def _load_pypsa(source: str, net: pandapowerNet) -> Any:
    import pypsa

    with pypsa.option_context("general.allow_network_requests", False):  # it would look for a new release
        return pypsa.Network(source)


def _period_to_pypsa(net: pandapowerNet) -> Any:
    """With profiles of the loads' ``p_mw`` and the sgens' ``max_p_mw``, the gens' ramps, and storage that returns."""
    net = copy.deepcopy(net)
    profiles, storage = net.pop("period"), net.storage
    net.storage, loads = storage.iloc[:0], profiles["load", "p_mw"]
    net.load.loc[loads.columns, "p_mw"] = 0.0
    model = _to_pypsa(net)
    model.set_snapshots(loads.index)
    at_bus = loads.T.groupby(net.load.bus.astype(str)).sum().T.reindex(columns=model.loads.index, fill_value=0.0)
    model.loads_t.p_set = at_bus + model.loads.p_set
    if ("sgen", "max_p_mw") in profiles:
        available = profiles["sgen", "max_p_mw"].add_prefix("sgen ").rename_axis(columns="name")
        model.generators_t.p_max_pu = available / model.generators.p_nom[available.columns]
    for way in ("up", "down"):
        if (ramp := net.gen.get(f"ramp_{way}_mw_per_h")) is not None:
            model.generators[f"ramp_limit_{way}"] = ramp.add_prefix("gen ") / model.generators.p_nom
    storage = storage.add_prefix("storage ", axis=0)
    start = storage.soc_percent / 100 * storage.max_e_mwh - storage.min_e_mwh
    model.add(
        "StorageUnit",
        storage.index,
        bus=storage.bus.astype(str),
        p_nom=-storage.min_p_mw,
        p_min_pu=storage.max_p_mw / storage.min_p_mw,
        max_hours=(storage.min_e_mwh - storage.max_e_mwh) / storage.min_p_mw,
        efficiency_store=storage.charge_efficiency,
        efficiency_dispatch=storage.discharge_efficiency,
        state_of_charge_initial=start,
        state_of_charge_set=start.to_frame(loads.index[-1]).T.reindex(loads.index),
    )
    return model


def _to_pypsa(net: pandapowerNet) -> Any:
    """For nets with linear costs, no phase shifts and everything in service. Every branch becomes a line."""
    import pypsa

    case = to_ppc(net, init="flat", mode="opf")
    bus, branch = case["bus"], case["branch"].real
    names = net.bus.index.astype(str)
    model = pypsa.Network()
    model.add("Bus", names, v_nom=1.0)
    model.add("Load", names, bus=names, p_set=bus[:, PD] + bus[:, GS])
    model.add(
        "Line",
        [f"{et} {element}" for et in ("line", "trafo", "impedance") for element in net[et].index],
        bus0=names[branch[:, F_BUS].astype(int)],
        bus1=names[branch[:, T_BUS].astype(int)],
        x=branch[:, BR_X] * branch[:, TAP] / case["baseMVA"],
        s_nom=branch[:, RATE_A],
    )
    for et, costs in net.poly_cost.groupby("et"):
        units = net[et].loc[costs.element]
        p_nom = np.maximum(units[["min_p_mw", "max_p_mw"]].abs().max(axis=1).to_numpy(), 1.0)
        model.add(
            "Generator",
            [f"{et} {element}" for element in units.index],
            bus=units.bus.astype(str).to_numpy(),
            p_nom=p_nom,
            p_min_pu=units.min_p_mw.to_numpy() / p_nom,
            p_max_pu=units.max_p_mw.to_numpy() / p_nom,
            marginal_cost=costs.cp1_eur_per_mw.to_numpy(),
        )
    return model


def _pypsa_optimize(lines_out: list[int] | None, model: Any) -> tuple[str, str]:
    # The direct interface spares PyPSA the LP file that it would write by default.
    options = {"solver_name": "highs", "io_api": "direct", "log_to_console": False}
    if lines_out:
        return model.optimize.optimize_security_constrained(branch_outages=[f"line {i}" for i in lines_out], **options)
    return model.optimize(**options)


def _pypsa_cost(model: Any, status: tuple[str, str]) -> float:
    if status[1] != "optimal":
        raise Disagreement(f"PyPSA ended as {status[1]}")
    return float(model.objective)


def contingency_sample(sample: list[Element], n_outages: int) -> Contestant:
    """``run_contingency`` on a sample. Its answer is each branch's highest loading after those outages."""
    from pandapower.contingency import run_contingency  # it loads other peers, which would count in every peak

    cases = {et: {"index": [element for kind, element in sample if kind == et]} for et in SCREENED}
    call = partial(run_contingency, nminus1_cases=cases, contingency_evaluation_function=pp.rundcpp)
    name = f"`run_contingency` in DC, scaled up from {len(sample)} outages"
    return Contestant(name, call, _contingency_loading, scale=(n_outages + 1) / (len(sample) + 1))  # one is intact


def _contingency_loading(net: pandapowerNet, result: dict) -> pd.Series:
    return pd.concat({et: pd.Series(result[et]["max_loading_percent"], result[et]["index"]) for et in SCREENED})


def lightsim_lodf(net: pandapowerNet, outages: list[Element]) -> Contestant:
    """Only ``get_lodf`` is timed, and not the scan for each branch's highest loading, which is its answer."""
    branches = build_grid(net).branches
    rating_mw = pd.Series(branches.rating_mw, pd.MultiIndex.from_arrays([branches.et, branches.element]))
    answer = partial(_lodf_loading, rating_mw[_labels(net)], outages)
    return Contestant("lightsim2grid's `get_lodf`", _get_lodf, answer, _to_lightsim, "lightsim2grid")


def _labels(net: pandapowerNet) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples([(et, element) for et in SCREENED for element in net[et].index])


def _to_lightsim(net: pandapowerNet) -> Any:
    from lightsim2grid.network import init_from_pandapower

    model = init_from_pandapower(net)
    model.dc_pf(np.ones(len(net.bus), complex), 1, 1e-8)
    return model


def _get_lodf(model: Any) -> np.ndarray:
    return model.get_lodf()


def _lodf_loading(rating_mw: pd.Series, outages: list[Element], model: Any, lodf: np.ndarray) -> pd.Series:
    flow_mw = np.r_[model.get_line_res1_full()[0], model.get_trafo_res1_full()[0]]
    worst_mw = np.zeros(len(flow_mw))
    for block in np.array_split(rating_mw.index.get_indexer(outages), 50):
        after_mw = flow_mw[:, None] + lodf[:, block] * flow_mw[block]
        after_mw[block, np.arange(len(block))] = 0.0
        worst_mw = np.maximum(worst_mw, np.abs(after_mw).max(axis=1))
    return 100 * worst_mw / rating_mw


def powsybl_security(net: pandapowerNet, outages: list[Element]) -> Contestant:
    """The DC security analysis in its fast mode on every core. Its answer is the highest loading of the lines.

    It reports only violations, so other lines count as unloaded. It filters those of lines that are overloaded
    in the intact grid, so these are left out.
    """
    prepare = partial(_powsybl_contingencies, _labels(net).get_indexer(outages))
    return Contestant("pypowsybl's DC security analysis", _powsybl_screen, _powsybl_loading, prepare, "pypowsybl")


def _powsybl_contingencies(positions: np.ndarray, net: pandapowerNet) -> tuple[Any, Any, pd.Series]:
    import pypowsybl

    model, analysis = pypowsybl.network.convert_from_pandapower(net), pypowsybl.security.create_analysis()
    lines = model.get_lines().index
    analysis.add_single_element_contingencies(list(lines.append(model.get_2_windings_transformers().index)[positions]))
    return model, analysis, pd.Series(net.line.index, lines)


def _powsybl_screen(subject: tuple[Any, Any, pd.Series]) -> pd.DataFrame:
    import pypowsybl

    model, analysis, _ = subject
    parameters = pypowsybl.security.Parameters(
        load_flow_parameters=pypowsybl.loadflow.Parameters(distributed_slack=False),
        provider_parameters={"dcFastMode": "true", "threadCount": str(os.cpu_count())},
    )
    return analysis.run_dc(model, parameters).limit_violations


def _powsybl_loading(subject: tuple[Any, Any, pd.Series], violations: pd.DataFrame) -> pd.Series:
    lines, found = subject[2], violations.reset_index()
    loading = (100 * found.value.abs() / found.limit).groupby(found.subject_id).max().reindex(lines.index).fillna(0.0)
    loading = loading.drop(found.subject_id[found.contingency_id == ""])
    return pd.concat({"line": loading.rename(lines)})


def powsybl_sensitivity(lines: list[int]) -> Contestant:
    """The DC sensitivity analysis. Its answer is the PTDF of the lines for the bus of each gen."""
    prepare = partial(_powsybl_factors, lines)
    return Contestant("pypowsybl's DC sensitivity analysis", _powsybl_ptdf, _powsybl_matrix, prepare, "pypowsybl")


def _powsybl_factors(lines: list[int], net: pandapowerNet) -> tuple[Any, Any]:
    import pypowsybl

    model, analysis = pypowsybl.network.convert_from_pandapower(net), pypowsybl.sensitivity.create_dc_analysis()
    gens = model.get_generators().index[: len(net.gen)]
    analysis.add_branch_flow_factor_matrix(list(model.get_lines().index[net.line.index.get_indexer(lines)]), list(gens))
    return model, analysis


def _powsybl_ptdf(subject: tuple[Any, Any]) -> pd.DataFrame:
    import pypowsybl

    model, analysis = subject
    return analysis.run(model, pypowsybl.loadflow.Parameters(distributed_slack=False)).get_sensitivity_matrix()


def _powsybl_matrix(_: Any, factors: pd.DataFrame) -> np.ndarray:
    return factors.to_numpy().T
