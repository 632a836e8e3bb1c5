"""pypowsybl's flow decomposition of a net with zones A, B and C, for the tests and the benchmarks.

Its converter from pandapower makes one country and drops phase shifts, so the network is built here: without losses,
at one voltage, and with the reactances and injections of `rundcpp`. A phase shifter must lie inside a zone.
"""

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import BR_X, F_BUS, PF, SHIFT, T_BUS, TAP

from tests.helpers import solved

COUNTRIES = {"A": "FR", "B": "DE", "C": "BE"}
KV = 400.0


def build(net):
    """The peer's network. It takes lines, trafos and impedances between buses that are all live."""
    import pypowsybl

    net = solved(net)
    node = net._pd2ppc_lookups["bus"][net.bus.index]
    bus = pd.Series(net.bus.index.astype(str), node)
    rows = net._ppc["branch"].real
    branches = pd.DataFrame(
        {
            "voltage_level1_id": bus[rows[:, F_BUS].astype(int)].to_numpy(),
            "voltage_level2_id": bus[rows[:, T_BUS].astype(int)].to_numpy(),
            "r": 0.0,
            "x": rows[:, BR_X] * np.where(rows[:, TAP] == 0, 1, rows[:, TAP]) * KV**2 / net.sn_mva,
        },
        pd.Index([f"{et} {i}" for et in net._pd2ppc_lookups["branch"] for i in net[et].index], name="id"),
    )
    branches = branches.assign(bus1_id="b" + branches.voltage_level1_id, bus2_id="b" + branches.voltage_level2_id)
    shifts, names = rows[:, SHIFT] != 0, bus.tolist()
    station = pd.Series(["s" + name for name in names], names)
    station[branches.voltage_level2_id[shifts]] = station[branches.voltage_level1_id[shifts]].to_numpy()
    country = net.bus.zone.map(COUNTRIES).groupby(station.to_numpy()).first()

    model = pypowsybl.network.create_empty()
    model.create_substations(id=country.index.tolist(), country=country.tolist())
    levels = pd.DataFrame({"substation_id": station, "topology_kind": "BUS_BREAKER", "nominal_v": KV})
    model.create_voltage_levels(levels.rename_axis("id"))
    model.create_buses(id=["b" + name for name in names], voltage_level_id=names)
    model.create_lines(branches[~shifts].assign(g1=0.0, b1=0.0, g2=0.0, b2=0.0))
    for name, degrees in zip(branches.index[shifts], rows[shifts, SHIFT], strict=True):
        model.create_2_windings_transformers(branches.loc[[name]].assign(g=0.0, b=0.0, rated_u1=KV, rated_u2=KV))
        index, idle = pd.Index([name], name="id"), dict.fromkeys("bgrx", 0.0)
        changer = {"target_deadband": 0.0, "regulation_mode": "CURRENT_LIMITER", "low_tap": 0, "tap": 1}
        steps = pd.DataFrame(idle | {"rho": 1.0, "alpha": [0.0, -degrees]}, index.repeat(2))
        model.create_phase_tap_changers(pd.DataFrame(changer, index), steps)

    units = pd.concat(net[f"res_{et}"].p_mw.set_axis(net[et].bus) for et in ("ext_grid", "gen", "sgen") if len(net[et]))
    output_mw = units.clip(lower=0.0).groupby(level=0).sum()
    sent_mw = np.bincount(rows[:, F_BUS].astype(int), rows[:, PF], len(node))
    sent_mw -= np.bincount(rows[:, T_BUS].astype(int), rows[:, PF], len(node))
    load_mw = output_mw.reindex(net.bus.index, fill_value=0.0) - sent_mw[node]
    gens = {"min_p": -1e5, "max_p": 1e5, "target_v": KV, "voltage_regulator_on": True}
    model.create_generators(_at_buses("g", output_mw, "target_p").assign(**gens))
    model.create_loads(_at_buses("l", load_mw, "p0").assign(q0=0.0))
    return model


def _at_buses(prefix, p_mw, column):
    bus = p_mw.index.astype(str)
    columns = {"voltage_level_id": bus, "bus_id": "b" + bus, column: p_mw.to_numpy()}
    return pd.DataFrame(columns, pd.Index(prefix + bus, name="id"))


def decompose(model, outage=None, **parameters):
    """The peer's own table, for all branches."""
    import pypowsybl

    branches, run = model.get_branches().index.tolist(), pypowsybl.flowdecomposition.create_decomposition()
    if outage is None:
        run.add_precontingency_monitored_elements(branches)
    else:
        name = "{} {}".format(*outage)
        run.add_single_element_contingency(name)
        run.add_postcontingency_monitored_elements([each for each in branches if each != name], [name])
    return run.run(
        model,
        pypowsybl.flowdecomposition.Parameters(enable_losses_compensation=False, **parameters),
        pypowsybl.loadflow.Parameters(distributed_slack=False),
    )


def as_ours(table):
    """That table with the rows and columns of `decompose_flows`. Parts of no flow have no sign, and are left out."""
    names = {"dc_reference_flow": "p_mw", "commercial_flow": "allocated", "internal_flow": "internal"}
    names |= {"pst_flow": "pst"} | {f"loop_flow_from_{code.lower()}": f"loop_{z}" for z, code in COUNTRIES.items()}
    index = pd.MultiIndex.from_tuples([(et, int(i)) for et, i in table.branch_id.str.split()], names=["et", "element"])
    parts = table[list(names)].rename(columns=names).set_axis(index)
    return parts[parts.p_mw.abs() > 1e-3]
