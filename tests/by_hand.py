"""An oracle for outages: each state is built by hand in pandapower, solved, and read from its result tables.

Nothing here calls pp_congestion. An outage is named as in the result tables, and the intact grid is `INTACT`.
"""

import copy
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

INTACT = ("", -1)
BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
INJECTS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
GENERATORS = ("ext_grid", "gen", "sgen")
TABLES = ("bus", "switch", "dcline", *BRANCH_TABLES, *INJECTS)
SQRT3 = np.sqrt(3)

# A dcline is two units, one at each end. `injection_mw` is 0 for a unit that no slack reaches.
Unit = namedtuple("Unit", "et element bus injection_mw slack")


class Branch(namedtuple("Branch", "ends p_mw loading_percent rating_mw limit_percent")):
    """A branch in one state. A switch has no ends and shows the flow of its line or trafo."""

    @property
    def limit_mw(self):
        return self.rating_mw * self.limit_percent / 100

    @property
    def overloaded(self):
        return self.loading_percent > self.limit_percent * (1 + 1e-6)

    @property
    def overload_mw(self):
        return (self.loading_percent - self.limit_percent) / 100 * self.rating_mw if self.overloaded else 0.0


@dataclass
class State:
    """The grid after one outage. Only a `screened` state is solved."""

    tables: dict
    island: dict
    status: str
    cut_off: list
    picked_up: bool
    branches: dict = None
    units: list = None
    outside_range: list = None
    outside_band: bool = False

    @property
    def lost_load_mw(self):
        return -sum(unit.injection_mw for unit in self.cut_off if unit.et == "load")


def given(row, column, default):
    """A number of a table's row, or the default if it is missing."""
    value = getattr(row, column, None)
    return default if pd.isna(value) else value


def rows_of(table):
    """As `itertuples`, which takes longer than the power flow on tables this small."""
    names = ["Index", *table.columns]
    rows = zip(table.index.tolist(), table.to_numpy(object).tolist(), strict=True)
    return [SimpleNamespace(**dict(zip(names, [index, *values], strict=True))) for index, values in rows]


def live_rows(table):
    return [row for row in rows_of(table) if row.in_service]


def scheduled_units(tables):
    """The units in service, with the MW that they are set to inject. A slack is set to nothing."""
    units = [Unit("ext_grid", row.Index, row.bus, 0.0, True) for row in live_rows(tables["ext_grid"])]
    for et in ("gen", "sgen", "load", "storage"):
        for row in live_rows(tables[et]):
            slack = bool(given(row, "slack", False))
            units.append(Unit(et, row.Index, row.bus, 0.0 if slack else INJECTS[et] * row.p_mw * row.scaling, slack))
    for row in live_rows(tables["dcline"]):
        sender, receiver = (row.from_bus, row.to_bus) if row.p_mw > 0 else (row.to_bus, row.from_bus)
        arriving = abs(row.p_mw) * (1 - row.loss_percent / 100) - row.loss_mw
        units.append(Unit("dcline", row.Index, sender, -abs(row.p_mw), False))
        units.append(Unit("dcline", row.Index, receiver, arriving, False))
    return units


def islands(tables):
    """The island of each bus that a slack reaches. All switches must be closed ones of lines or trafos."""
    edges = [(row.from_bus, row.to_bus) for et in ("line", "impedance") for row in live_rows(tables[et])]
    edges += [(row.hv_bus, row.lv_bus) for et in ("trafo", "trafo3w") for row in live_rows(tables[et])]
    edges += [(row.hv_bus, row.mv_bus) for row in live_rows(tables["trafo3w"])]
    size = tables["bus"].index.max() + 1
    graph = coo_array((np.ones(len(edges)), tuple(np.array(edges, dtype=int).T)), shape=(size, size))
    part = connected_components(graph, directed=False)[1]
    supplied = {part[unit.bus] for unit in scheduled_units(tables) if unit.slack}
    return {bus: part[bus] for bus in tables["bus"].index if part[bus] in supplied}


def listed_outages(net, elements):
    """The members of each outage, by its name."""
    outages = {}
    for position, entry in enumerate(BRANCH_TABLES if elements == "all" else elements):
        if isinstance(entry, str):
            rows = [row for row in live_rows(net[entry]) if not given(row, "slack", False)]
            outages |= {(entry, row.Index): [(entry, row.Index)] for row in rows}
        elif isinstance(entry, tuple):
            outages[entry] = [entry]
        else:
            outages["group", position] = entry
    return outages


def trip(tables, et, element, circuits):
    table = tables[et] = tables[et].copy()
    parallel = table.at[element, "parallel"] if "parallel" in table else 1
    if circuits == "one" and parallel > 1:
        table.at[element, "parallel"] = parallel - 1
        if "max_p_mw" in table:
            table.at[element, "max_p_mw"] *= (parallel - 1) / parallel
    else:
        table.at[element, "in_service"] = False


def pick_up(tables, island, tripped):
    """Write into the gens' `p_mw` their share of each tripped unit. The slacks' share comes out of the flow."""
    gens = tables["gen"] = tables["gen"].copy()
    takers = [("ext_grid", row) for row in live_rows(tables["ext_grid"])]
    takers += [("gen", row) for row in live_rows(gens) if row.slack or (row.controllable and row.scaling != 0)]
    takers = [(et, row) for et, row in takers if row.bus in island and np.isfinite(given(row, "max_p_mw", np.inf))]
    picked_up = False
    for unit in tripped:
        near = [(et, row) for et, row in takers if island[row.bus] == island.get(unit.bus)]
        capacity = sum(row.max_p_mw for _, row in near)
        for et, row in near:
            if et == "gen" and not row.slack:
                gens.at[row.Index, "p_mw"] += unit.injection_mw * row.max_p_mw / capacity / row.scaling
                picked_up = True
    return picked_up


def power_flows(work, variants, flow):
    """Pandapower's flow of each set of tables, as {table: [(row, its results)]}.

    A call costs the same for one small grid as for twenty, so they are solved side by side, as islands of one net.
    """
    stride = 1 + max(max(table.index, default=0) for table in variants[0].values())
    for name in TABLES:
        table = pd.concat([tables[name] for tables in variants])
        offset = stride * np.repeat(np.arange(len(variants)), [len(tables[name]) for tables in variants])
        table.index = table.index + offset
        for column in table.columns[table.columns.str.fullmatch(r"(\w+_)?bus|element")]:
            table[column] += offset
        work[name] = table
    (pp.rundcpp if flow == "dc" else pp.runpp)(work)
    solved = [{} for _ in variants]
    for name in TABLES:
        results, rows = {row.Index: vars(row) for row in rows_of(work[f"res_{name}"])}, {}
        for k, tables in enumerate(variants):
            if id(tables[name]) not in rows:
                rows[id(tables[name])] = rows_of(tables[name])
            solved[k][name] = [(row, results[row.Index + k * stride]) for row in rows[id(tables[name])]]
    return solved


def read_branches(solved, after_outage, flow):
    """Every branch and rated switch of a power flow."""
    kv = {row.Index: row.vn_kv for row, _ in solved["bus"]}
    branches = {}

    def rating_of(p_mw, loading, nominal_mw):
        # In DC the voltage set points count, so the rating is the flow that pandapower would show as 100 %.
        return abs(p_mw) / loading * 100 if flow == "dc" and loading > 1e-9 else nominal_mw

    def add(key, row, ends, p_mw, p_other_mw, loading, nominal_mw):
        p_mw, p_other_mw, loading = (0.0 if pd.isna(value) else value for value in (p_mw, p_other_mw, loading))
        limit = given(row, "max_loading_percent", 100.0)
        if after_outage:
            limit = given(row, "max_loading_percent_nminus1", limit)
        rating = given(row, "max_p_mw", None)
        if rating is None:
            rating = rating_of(p_mw, loading, nominal_mw)
        else:
            loading = max(abs(p_mw), abs(p_other_mw)) / rating * 100
        branches[key] = Branch(ends, p_mw, loading, rating, limit if limit and np.isfinite(rating) else np.inf)

    for row, res in solved["line"]:
        nominal = SQRT3 * kv[row.from_bus] * row.max_i_ka * row.df * row.parallel
        ends = row.from_bus, row.to_bus
        add(("line", row.Index), row, ends, res["p_from_mw"], res["p_to_mw"], res["loading_percent"], nominal)
    for row, res in solved["trafo"]:
        nominal = row.sn_mva * row.df * row.parallel
        ends = row.hv_bus, row.lv_bus
        add(("trafo", row.Index), row, ends, res["p_hv_mw"], res["p_lv_mw"], res["loading_percent"], nominal)
    for row, res in solved["impedance"]:
        add(("impedance", row.Index), row, (row.from_bus, row.to_bus), res["p_from_mw"], res["p_to_mw"], 0.0, np.inf)
    for row, res in solved["trafo3w"]:
        star = ("star", row.Index)
        for side in ("hv", "mv", "lv"):
            bus, sn_mva = getattr(row, f"{side}_bus"), getattr(row, f"sn_{side}_mva")
            loading = res[f"i_{side}_ka"] * SQRT3 * getattr(row, f"vn_{side}_kv") / sn_mva * 100
            ends, sign = ((bus, star), 1) if side == "hv" else ((star, bus), -1)
            add((f"trafo3w_{side}", row.Index), row, ends, sign * res[f"p_{side}_mw"], 0.0, loading, sn_mva)
    for row, res in solved["switch"]:
        if given(row, "in_ka", None):
            p_mw = branches[host(row)].p_mw
            loading = np.nan_to_num(res["loading_percent"])
            rating = rating_of(p_mw, loading, SQRT3 * kv[row.bus] * row.in_ka)
            branches["switch", row.Index] = Branch(None, p_mw, loading, rating, 100.0)
    return branches


def host(switch):
    """The line or trafo of a row of the switch table."""
    return {"l": "line", "t": "trafo"}[switch.et], switch.element


def read_state(state, solved, after_outage, flow):
    """Fill a state with the results of its power flow."""
    rows = {(et, row.Index): row for et in (*INJECTS, "dcline") for row, _ in solved[et]}
    given_mw = {(et, row.Index): res["p_mw"] for et in ("ext_grid", "gen") for row, res in solved[et]}
    state.branches = read_branches(solved, after_outage, flow)
    state.units = [
        unit._replace(injection_mw=given_mw[unit[:2]]) if unit.slack else unit
        for unit in scheduled_units(state.tables)
        if unit.bus in state.island
    ]
    state.outside_range = []
    for unit in state.units:
        row = rows[unit.et, unit.element]
        p_mw = row.p_mw if unit.et == "dcline" else INJECTS[unit.et] * unit.injection_mw
        inside = given(row, "min_p_mw", -np.inf) - 1e-4 <= p_mw <= given(row, "max_p_mw", np.inf) + 1e-4
        if not inside and given(row, "scaling", 1.0) != 0:
            state.outside_range.append(unit)
    state.outside_band = flow == "ac" and any(
        res["vm_pu"] < given(row, "min_vm_pu", 0.9) or res["vm_pu"] > given(row, "max_vm_pu", 1.1)
        for row, res in solved["bus"]
    )


class Replay:
    """The intact grid and every outage of a list, at the net's set points.

    `like` is a replay of the same grid by the same rules, whose finite differences need not be taken again.
    """

    def __init__(self, net, elements=(), *, circuits="all", pickup="slack", splitting="report", flow="dc", like=None):
        self.flow, self.members = flow, listed_outages(net, elements)
        self.work = copy.deepcopy(net)
        intact = {name: net[name].copy() for name in TABLES}
        supplied, units = islands(intact), scheduled_units(intact)
        self.unsupplied = [unit for unit in units if unit.bus not in supplied and unit.injection_mw]
        units = [unit for unit in units if unit.bus in supplied]
        self.outages = {}
        for name, members in {INTACT: [], **self.members}.items():
            tables = dict(intact)
            live = [(et, element) for et, element in members if intact[et].at[element, "in_service"]]
            live = [member for member in live if member[0] in BRANCH_TABLES or member in {u[:2] for u in units}]
            for et, element in live:
                trip(tables, et, element, circuits)
            island = islands(tables)
            tripped = [unit for unit in units if unit[:2] in members]
            cut_off = [unit for unit in units if unit.bus not in island and unit not in tripped]
            status = "splitting" if cut_off and splitting == "report" else "screened"
            picked_up = pickup == "capacity" and pick_up(tables, island, tripped)
            status = "inactive" if members and not live else status
            self.outages[name] = State(tables, island, status, cut_off, picked_up)
        self.intact = self.outages.pop(INTACT)
        self.states = {INTACT: self.intact} | {name: s for name, s in self.outages.items() if s.status == "screened"}
        flows = power_flows(self.work, [state.tables for state in self.states.values()], flow)
        for (name, state), solved in zip(self.states.items(), flows, strict=True):
            read_state(state, solved, name != INTACT, flow)
        self.pairs = {(key, name): b for name, state in self.states.items() for key, b in state.branches.items()}
        self.overloads = {pair: branch for pair, branch in self.pairs.items() if branch.overloaded}
        self._factors = like._factors if like else {}

    def worst(self, measure):
        """The highest value of each overloaded branch, by (branch, whether it is after an outage)."""
        worst = {}
        for (key, name), branch in self.overloads.items():
            worst[key, name != INTACT] = max(worst.get((key, name != INTACT), 0.0), getattr(branch, measure))
        return worst

    @property
    def overload_mw(self):
        return sum(self.worst("overload_mw").values())

    @property
    def max_loading_percent(self):
        return max(branch.loading_percent for branch in self.pairs.values() if np.isfinite(branch.limit_percent))

    @property
    def lost_load_mw(self):
        return max((state.lost_load_mw for state in self.outages.values()), default=0.0)

    @property
    def unsupplied_load_mw(self):
        return -sum(unit.injection_mw for unit in self.unsupplied if unit.et == "load")

    @property
    def reservations(self):
        """The kinds of reservation of a study that solves every state in the flow asked for."""
        holds = {
            "splitting": any(state.cut_off for state in self.outages.values()),
            "unsupplied": self.unsupplied,
            "unrated": any(np.isinf(b.limit_percent) and abs(b.p_mw) > 1e-6 for b in self.pairs.values()),
            "out_of_range": any(state.outside_range for state in self.states.values()),
            "voltage": any(state.outside_band for state in self.states.values()),
            "unverified": self.outages
            and len(self.states) == 1
            and not any(state.cut_off for state in self.outages.values()),
        }
        return {kind for kind, true in holds.items() if true}

    def factors(self, name):
        """The MW more on each branch for 1 MW more at each bus of a state, as {bus: {branch: MW}}."""
        tables, island = self.states[name].tables, self.states[name].island
        topology = tuple(member for member in self.members.get(name, ()) if member[0] in BRANCH_TABLES)
        if topology not in self._factors:
            tables = tables | {"dcline": tables["dcline"].iloc[:0]}  # it changes no difference, and is slow
            probe = tables["load"].iloc[:1].assign(scaling=1.0, in_service=True)
            variants = [tables | {"load": probe.assign(p_mw=0.0)}]
            variants += [tables | {"load": probe.assign(bus=bus, p_mw=-1.0)} for bus in island]
            base, *probed = (read_branches(solved, False, "dc") for solved in power_flows(self.work, variants, "dc"))
            self._factors[topology] = {
                bus: {key: branch.p_mw - base[key].p_mw for key, branch in branches.items()}
                for bus, branches in zip(island, probed, strict=True)
            }
        return self._factors[topology]

    def caused_mw(self, key, name, slack=None):
        """The flow that each load and generator causes on a branch in a state, in the direction of its flow."""
        state, factors = self.states[name], self.factors(name)
        direction, caused = np.sign(state.branches[key].p_mw), {}
        for unit in payers(state):
            if state.island.get(slack) == state.island[unit.bus]:
                partner = factors[slack][key]
            else:
                sign = 1 if unit.et == "load" else -1
                near = [other for other in state.units if state.island[other.bus] == state.island[unit.bus]]
                weights = [max(sign * other.injection_mw, 0.0) for other in near]
                partner = np.average([factors[other.bus][key] for other in near], weights=weights)
            caused[unit[:2]] = direction * unit.injection_mw * (factors[unit.bus][key] - partner)
        return caused

    def traced_mw(self, key, name):
        """The part of a branch's flow that ends in each load, and that comes from each generator."""
        state = self.states[name]
        branch = state.branches[host(state.tables["switch"].loc[key[1]]) if key[0] == "switch" else key]
        carrying = [b for b in state.branches.values() if b.ends and abs(b.p_mw) > 1e-9]
        nodes = {node: k for k, node in enumerate({*state.island, *(end for b in carrying for end in b.ends)})}
        traced = {}
        for downstream in (1, -1):
            passed, taken = np.zeros((len(nodes), len(nodes))), np.zeros(len(nodes))
            for b in carrying:
                start, end = b.ends if downstream * b.p_mw > 0 else b.ends[::-1]
                passed[nodes[end], nodes[start]] += abs(b.p_mw)
            for unit in state.units:
                taken[nodes[unit.bus]] += max(-downstream * unit.injection_mw, 0.0)
            through = np.maximum(passed.sum(axis=0) + taken, 1e-12)
            entering = np.zeros(len(nodes))
            entering[nodes[branch.ends[int(downstream * branch.p_mw > 0)]]] = abs(branch.p_mw)
            part = np.linalg.solve(np.eye(len(nodes)) - passed / through, entering) / through
            for unit in payers(state):
                if (unit.et == "load") == (downstream == 1):
                    traced[unit[:2]] = part[nodes[unit.bus]] * abs(unit.injection_mw)
        return traced


def payers(state):
    """The loads that draw and the generators that inject in a state."""
    return [u for u in state.units if u.et in ("load", *GENERATORS) and INJECTS[u.et] * u.injection_mw > 1e-9]


def bills(caused_mw, cost, generator_share):
    """Each payer's part of one overload's cost, or None if the flows of a side cancel."""
    parts = {}
    for tables, share in ((("load",), 1 - generator_share), (GENERATORS, generator_share)):
        side = {payer: mw for payer, mw in caused_mw.items() if payer[0] in tables}
        if share:
            if abs(sum(side.values())) < 1e-6:
                return None
            parts |= {payer: cost * share * mw / sum(side.values()) for payer, mw in side.items()}
    return parts
